"""The chance that an outcome is observed: a logistic model.

The rows here have its covariates as their one design, and 1 as their `level` if it was observed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relrisk._inference.covariance import invert
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import Rows
from relrisk._typing import Array


@dataclass(frozen=True, eq=False)
class Observation:
    slopes: Array
    bread: Array

    @classmethod
    def fit(cls, rows: Rows, width: int) -> "Observation":
        found = find_maximum(Likelihood(Multinomial(2), rows, np.eye(width)))
        return cls(found.params, invert(found.information, found.boundary))

    def refit(self, rows: Rows) -> "Observation":
        return self.fit(rows, len(self.slopes))

    def log_weights(self, rows: Rows) -> Array:
        return np.logaddexp(0, -self.slopes @ rows.designs[0])

    worst_log_weights = log_weights

    def totals(self, rows: Rows, carried: Array) -> Array:
        return carried * np.expm1(-self.log_weights(rows)) @ rows.designs[0].T

    def influence(self, totals: Array) -> Callable[[Rows], Array]:
        through = totals @ self.bread

        def term(rows: Rows) -> Array:
            return through @ (rows.designs[0] * (rows.level - np.exp(-self.log_weights(rows))))

        return term
