"""The one mechanism of estimated weights, which every estimator shares.

A row whose outcome is known has the weight `Rows.seen`, one over its chance of being known, and
any other row has 0. An estimator multiplies by it each term that has the outcome. The part of a
row's influence that then carries the weight is all that is needed to allow for its estimation.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from relrisk._inference.design_variance import Scores
from relrisk._numerics.rows import Rows
from relrisk._typing import Array, Totals

_WIDTH = 64  # about how many numbers an estimator's scores make of a row


class Cause(Protocol):
    """A fitted model of one way to lose an outcome. It has rows of its own kind."""

    def refit(self, rows: Rows) -> "Cause":
        """The same model, fitted under other weights."""

    def log_weights(self, rows: Rows) -> Array:
        """Minus the log of each row's chance to escape it."""

    def worst_log_weights(self, rows: Rows) -> Array:
        """The same, had each row been exposed to it for as long as any."""

    def totals(self, rows: Rows, carried: Array) -> Array:
        """What `influence` needs of these rows, whose weighted terms are `carried`."""

    def influence(self, totals: Array) -> Scores:
        """How each row moves the total of those terms, by its part in this model's fit."""


@dataclass(frozen=True, eq=False)
class FittedLosses:
    """How some rows' outcomes were lost."""

    known: Array
    views: tuple[Rows, ...]  # the rows as each cause sees them, without weights
    causes: tuple[Cause, ...]

    def take(self, index: slice | Array) -> "FittedLosses":
        views = tuple(view.take(index) for view in self.views)
        return FittedLosses(self.known[index], views, self.causes)

    def weigh(self, rows: Rows) -> Rows:
        """The rows, with these losses and the weights that make up for them."""
        pairs = zip(self.causes, self.views, strict=True)
        logs = sum(cause.log_weights(view) for cause, view in pairs)
        # The limit is for rows that a resample left out, whose chance may have run to 0.
        return replace(rows, seen=np.exp(np.minimum(logs, 100)) * self.known, losses=self)

    def refit(self, rows: Rows) -> Rows:
        views = (rows.map(partial(_view, i)) for i in range(len(self.causes)))
        causes = tuple(cause.refit(view) for cause, view in zip(self.causes, views, strict=True))
        return replace(rows.map(partial(_weighed, causes)), losses=replace(self, causes=causes))

    def term(self, rows: Rows, carried: Scores) -> Scores:
        totals = rows.total_of_parts(partial(_totals, carried))
        terms = [cause.influence(own) for cause, own in zip(self.causes, totals, strict=True)]
        return partial(_added, terms)


def _view(which: int, rows: Rows) -> Rows:
    assert isinstance(rows.losses, FittedLosses)
    return replace(rows.losses.views[which], weight=rows.weight)


def _weighed(causes: tuple[Cause, ...], rows: Rows) -> Rows:
    assert isinstance(rows.losses, FittedLosses)
    return replace(rows.losses, causes=causes).weigh(rows)


def _totals(carried: Scores, rows: Rows) -> Totals:
    assert isinstance(rows.losses, FittedLosses)
    weighted = rows.weigh(rows.stack(carried, _WIDTH))
    pairs = zip(rows.losses.causes, rows.losses.views, strict=True)
    return tuple(cause.totals(view, weighted) for cause, view in pairs)


def _added(terms: list[Scores], rows: Rows) -> Array:
    assert isinstance(rows.losses, FittedLosses)
    first, *rest = (term(view) for term, view in zip(terms, rows.losses.views, strict=True))
    return sum(rest, first)
