"""The (multinomial) logit model of a discrete treatment."""

from dataclasses import dataclass

import numpy as np

from relrisk._likelihoods.likelihood import Terms, Want
from relrisk._likelihoods.rows import Rows
from relrisk._typing import Array


def log_normalize(logs: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(logs) over the first axis, and each term's share of it."""
    top = logs.max(axis=0)
    terms = np.exp(logs - top)
    total = terms.sum(axis=0)
    return top + np.log(total), terms / total


@dataclass(frozen=True, eq=False)
class Multinomial:
    n_levels: int
    baseline: int = 0

    @property
    def widths(self) -> tuple[int, ...]:
        return (self.n_levels - 1,)

    @property
    def indicators(self) -> Array:
        """A line for each predictor, a column for each level."""
        return np.delete(np.eye(self.n_levels), self.baseline, axis=0)

    def probabilities(self, predictors: Array) -> tuple[Array, Array]:
        """Each level's log probability, and its probability."""
        logits = np.dot(self.indicators.T, predictors)
        log_total, shares = log_normalize(logits)
        return logits - log_total, shares

    def information(self, shares: Array) -> Array:
        mean = np.delete(shares, self.baseline, axis=0)
        return (np.eye(len(mean))[:, :, None] - mean) * mean[:, None]

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        logs, shares = self.probabilities(predictors)
        own = np.arange(self.n_levels)[:, None] == rows.level
        value = (logs * own).sum(axis=0)
        if want == "value":
            return Terms(value)
        score = np.dot(self.indicators, own - shares)
        return Terms(value, score, None if want == "score" else self.information(shares))

    def guess(self, rows: Rows) -> Array:
        return np.zeros(self.n_levels - 1)
