"""The (multinomial) logit model of a discrete treatment."""

from dataclasses import dataclass

import numpy as np

from relrisk._numerics.likelihood import Terms, Want
from relrisk._numerics.rows import Rows
from relrisk._typing import Array


def log_normalize(logs: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(logs) over the first axis, and each term's share of it."""
    top = logs.max(axis=0)
    terms = logs - top
    total = np.exp(terms, out=terms).sum(axis=0)
    terms /= total
    return top + np.log(total), terms


def logistic_terms(events: Array, logits: Array, want: Want) -> Terms:
    """Those of two levels, from one exponential. `logits` has one line."""
    signs = 2.0 * events - 1
    margins = signs * logits[0]
    odds = np.exp(-np.abs(margins))  # of the less likely level
    value = np.minimum(margins, 0) - np.log1p(odds)
    if want == "value":
        return Terms(value)
    likelier = 1 / (1 + odds)
    misfit = np.maximum(odds, margins < 0) * likelier
    information = None if want == "score" else (odds * likelier**2)[None, None]
    return Terms(value, (signs * misfit)[None], information)


@dataclass(frozen=True, eq=False)
class Multinomial:
    n_levels: int
    baseline: int = 0
    anchored = None

    @property
    def widths(self) -> tuple[int, ...]:
        return (self.n_levels - 1,)

    @property
    def indicators(self) -> Array:
        """A line for each predictor, a column for each level."""
        return np.delete(np.eye(self.n_levels), self.baseline, axis=0)

    def probabilities(self, predictors: Array) -> tuple[Array, Array]:
        """Each level's log probability, and its probability."""
        zero = np.zeros((1, predictors.shape[1]))
        logits = np.concatenate([predictors[: self.baseline], zero, predictors[self.baseline :]])
        log_total, shares = log_normalize(logits)
        logits -= log_total
        return logits, shares

    def residuals(self, rows: Rows, shares: Array) -> Array:
        return (self._others(np.arange(self.n_levels))[:, None] == rows.level) - self._others(
            shares
        )

    def information(self, shares: Array) -> Array:
        mean = self._others(shares)
        return (np.eye(len(mean))[:, :, None] - mean) * mean[:, None]

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        assert rows.level is not None
        if self.n_levels == 2:
            return logistic_terms(rows.level != self.baseline, predictors, want)
        logs, shares = self.probabilities(predictors)
        value = logs.take(rows.level * len(rows) + np.arange(len(rows)))
        if want == "value":
            return Terms(value)
        information = None if want == "score" else self.information(shares)
        return Terms(value, self.residuals(rows, shares), information)

    def guess(self, rows: Rows) -> Array:
        return np.zeros(self.n_levels - 1)

    def _others(self, by_level: Array) -> Array:
        return np.delete(by_level, self.baseline, axis=0) if self.baseline else by_level[1:]
