"""The logistic regressions of the outcome and of the treatment."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relrisk._inference.covariance import invert
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.basis import gram_roots, orthonormalize
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import Rows
from relrisk._typing import Array

Design = Callable[[Rows], Array]


@dataclass(frozen=True, eq=False)
class Logit:
    """A fitted (multinomial) logit model, whose columns may be redundant or may separate."""

    family: Multinomial
    slopes: Array  # a line for each predictor
    whitener: Array  # from scores by slope to those in working coordinates
    inverse: Array  # of the information there, over the directions that do not diverge
    finished: bool

    @classmethod
    def fit(cls, rows: Rows, family: Multinomial) -> "Logit":
        """The rows have one design, and the response as `level`."""
        roots, weight = rows.total_of_parts(gram_roots)
        whitener = orthonormalize(np.vstack(roots) / np.sqrt(weight))[0]
        rows = rows.map(lambda own: replace(own, designs=(whitener @ own.designs[0],)))
        (width,) = family.widths
        found = find_maximum(Likelihood(family, rows, np.eye(width * len(whitener))))
        return cls(
            family,
            found.params.reshape(width, -1) @ whitener,
            np.kron(np.eye(width), whitener),
            invert(found.information, found.boundary),
            found.finished,
        )

    def through(self, derivatives: Array) -> Array:
        """What a score by slope adds to totals that have these derivatives by slope."""
        return derivatives @ self._covariance

    def leverage(self, scores: Array) -> Array:
        """How much a unit of each row's weight raises the log of its own fitted chance."""
        return (self._covariance @ scores * scores).sum(axis=0)

    @cached_property
    def _covariance(self) -> Array:
        return self.whitener.T @ self.inverse @ self.whitener


def fit_outcome(rows: Rows, design: Design) -> Logit:
    def response(own: Rows) -> Rows:
        weight = own.weight if own.seen is None else own.if_seen(own.weights)
        return Rows((design(own),), own.outcome, own.outcome.astype(np.intp), weight=weight)

    return Logit.fit(rows.map(response), Multinomial(2))


def fit_propensity(rows: Rows, design: Design, family: Multinomial) -> Logit:
    def response(own: Rows) -> Rows:
        return Rows((design(own),), own.outcome, own.level, weight=own.weight)

    return Logit.fit(rows.map(response), family)
