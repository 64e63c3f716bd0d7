"""The likelihood of an outcome given treatment and covariates, for all three cohort models."""

from dataclasses import dataclass

import numpy as np

from relrisk._numerics.likelihood import Terms, Want
from relrisk._numerics.rows import Rows
from relrisk._typing import Array
from relrisk.parameterization._surface import (
    DifferenceSurface,
    Factored,
    RatioSurface,
    Risk,
    Surface,
    has_many_levels,
    outer,
    ratio_surface,
)


@dataclass(frozen=True, eq=False)
class Cohort:
    """The models differ only in their anchors."""

    anchors: Array
    positions: Array  # of the treatment's discrete levels, a column each
    difference: bool = False

    @property
    def widths(self) -> tuple[int, ...]:
        return self.anchors.shape[1], 1

    @property
    def anchored(self) -> "Cohort":
        return self

    @property
    def has_interior(self) -> bool:
        levels = set(map(tuple, self.positions.T))
        return not levels or not levels <= set(map(tuple, self.anchors))

    def surface(self, predictors: Array) -> Surface:
        kind = DifferenceSurface if self.difference else ratio_surface
        return kind(self.anchors, predictors[: self.anchors.shape[1] + 1])

    def anchor_risks(self, predictors: Array) -> Risk:
        return self.surface(predictors).risk(self.anchors[:, :, None])

    def own(self, rows: Rows) -> Array:
        """The position of each row's own treatment."""
        if rows.dose is not None:
            return rows.dose
        assert rows.level is not None
        return self.positions.take(rows.level, axis=1)

    def terms(self, rows: Rows, predictors: Array, want: Want, factored: bool = False) -> Terms:
        terms = bernoulli(self.surface(predictors), self.own(rows), rows.outcome, want, factored)
        if rows.seen is None:
            return terms
        return Terms(*(None if each is None else each * rows.seen for each in terms))

    def compact_terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        """The same, but for many levels the information is `Factored`."""
        return self.terms(rows, predictors, want, has_many_levels(self.anchors))

    def guess(self, rows: Rows) -> Array:
        weights = rows.if_seen(rows.population_weights)
        events = weights @ rows.outcome
        logit = np.log((events + 0.5) / (max(weights.sum() - events, 0) + 0.5))
        return np.append(np.zeros(self.anchors.shape[1]), len(self.anchors) * logit)


def bernoulli(
    surface: Surface, position: Array, outcome: Array, want: Want, factored: bool = False
) -> Terms:
    """The terms of y log p + (1 − y) log(1 − p)."""
    risk = surface.risk(position)
    outcome = outcome.astype(risk.odds.dtype, copy=False)
    spared = 1 - outcome
    value = outcome * risk.log_p + spared * risk.log_q
    if want == "value":
        return Terms(value)
    gradient = surface.gradient(position)
    spared_odds = spared * risk.odds
    residual = outcome - spared_odds  # (y − p) / (1 − p)
    if want == "score":
        return Terms(value, residual * gradient)
    weight = risk.odds if want == "expected" else spared_odds * (1 + risk.odds)
    if factored:
        assert isinstance(surface, RatioSurface)
        flat = Factored(np.zeros_like(gradient), ())
        diagonal, pairs = surface.factored_hessian(-residual) if want == "observed" else flat
        compact = Factored(diagonal, ((gradient * weight, gradient), *pairs))
        return Terms(value, residual * gradient, compact)
    information = outer(gradient, weight)
    if want == "observed":
        information -= surface.hessian(position, residual)
    return Terms(value, residual * gradient, information)
