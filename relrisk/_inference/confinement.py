"""Contrasts that rest on a single cluster, and so cannot be told from that cluster's own luck.

The residuals of an arm that lies in one cluster sum to zero there. Every variance between clusters
then leaves that arm out, and shows no sign of having done so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._typing import Array, Totals

_LOST_SHARE = 0.01  # of a contrast's variance, beyond which it has no interval


class Regressors(NamedTuple):
    """The linear model that an estimator resembles, with its coefficients in the same order."""

    rows: Rows
    columns: Callable[[Rows], Array]  # a line for each coefficient, and then any others
    n_effects: int  # how many of the first lines are effects


@record("confined")
@dataclass(frozen=True, eq=False)
class Confined:
    """Directions of the parameters that move the fitted values of one sampling unit alone."""

    directions: Array  # a column each; they are among the columns of `metric`
    metric: Array  # the root of a covariance from the regressors alone

    @classmethod
    def everywhere(cls, n_params: int) -> "Confined":
        return cls(np.eye(n_params), np.eye(n_params))

    def involves(self, gradients: Array) -> Array:
        lost, whole = (((gradients @ x) ** 2).sum(axis=1) for x in (self.directions, self.metric))
        return (lost > _LOST_SHARE * whole) & (whole > 1e-24)


def find_confined(
    regressors: Regressors, marks: Callable[[Rows], Array], n_params: int
) -> Confined | None:
    """Those that move an effect. `marks` gives each row a number that its whole unit shares.

    Weigh the rows by the square of a combination of the columns. It lies in one unit just if the
    marks then have no variance, so one pass finds it, however many the units.
    """
    rows, columns, n_effects = regressors

    def work(block: Rows) -> Totals:
        lines = columns(block) * np.sqrt(block.weights)
        marked = lines * marks(block)
        return lines @ lines.T, marked @ lines.T, marked @ marked.T

    gram, first, second = rows.total(work, 4 * n_params)
    sizes, axes = np.linalg.eigh(gram)
    told = sizes > 1e-11 * sizes[-1]
    metric = axes[:, told] / np.sqrt(sizes[told])
    means, turn = np.linalg.eigh(metric.T @ first @ metric)
    metric = metric @ turn
    alone = (metric * (second @ metric)).sum(axis=0) - means**2 < 1e-11
    alone &= np.linalg.norm(metric[:n_effects], axis=0) > 1e-5 * np.linalg.norm(metric, axis=0)
    return Confined(metric[:n_params, alone], metric[:n_params]) if alone.any() else None
