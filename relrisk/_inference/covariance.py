"""The one covariance path: a bread, and the variance of a total of scores."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from relrisk._inference.confinement import Confined, Regressors, find_confined
from relrisk._inference.design_variance import Clusters, ReplicateWeights, Sampling, Scores
from relrisk._inference.estimate import Boundary
from relrisk._numerics.blocks import eigen
from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._typing import Array, Name

SANDWICHES = ("HC0", "HC1", "cluster", "jackknife")  # for any estimator that has a refit
LEVERAGED = ("HC2", "HC3", "CR2")  # for a likelihood of single rows
MODEL_BASED = ("nonrobust", "eim", "opg")
COV_TYPES = (*SANDWICHES, *LEVERAGED, *MODEL_BASED)


@record("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """Which covariance was asked for.

    An estimator takes the jackknife and replicate weights for the sandwiches that they resemble.
    Refits replace that first answer once there is a result.
    """

    kind: str
    sampling: Sampling | None  # None once the rows are removed
    factor: float = 1.0  # the small-sample factor, beyond the sampling's own
    description: str = ""
    clusters: Name = None  # the columns of a Dask table that have them
    df: float = np.inf  # of the design, whether or not intervals use them
    use_t: bool = False  # whether they do by default
    facts: tuple[tuple[str, str], ...] = ()  # of the design, for the summary
    notes: tuple[str, ...] = ()

    @property
    def is_sandwich(self) -> bool:
        return self.kind in (*SANDWICHES, *LEVERAGED)

    @property
    def is_clustered(self) -> bool:
        return self.kind in ("cluster", "CR2", "jackknife")

    @property
    def refits(self) -> bool:
        return self.kind == "jackknife" or isinstance(self.sampling, ReplicateWeights)

    def for_rows(self, weighted: bool) -> "Covariance":
        """Itself; or a sandwich, if it trusts a likelihood that has come to be weighted."""
        if self.is_sandwich or not weighted:
            return self
        return replace(self, kind="HC0", description="HC0 (sandwich)")

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        """Of the weighted total of scores that no leverage has corrected. It has `df`."""
        assert self.sampling is not None
        factor = 1 + 1 / self.df if self.kind == "CR2" else self.factor
        return factor * self.sampling.variance(rows, scores, width)

    def confined(self, regressors: Regressors, n_params: int) -> tuple[Confined, ...]:
        """The directions of the parameters in which the design gives no variance."""
        if np.isinf(self.df):
            return ()
        marked = cast(Clusters, self.sampling).marks(regressors.rows)
        found = (
            find_confined(regressors._replace(rows=rows), marks, n_params) for rows, marks in marked
        )
        return tuple(each for each in found if each is not None)


def matrix_root(covariance: Array) -> Array:
    """Of one matrix, or of each in a stack; NaN for one that is not finite."""
    finite = np.isfinite(covariance).all(axis=(-2, -1), keepdims=True)
    covariance = np.where(finite, covariance, 0)
    # By way of the correlations, so that a small variance keeps its digits beside a large one.
    scale = np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 1e-300))[..., None]
    sizes, axes = eigen(covariance / scale / scale.swapaxes(-2, -1))
    return np.where(finite, scale * axes * np.sqrt(np.maximum(sizes, 0))[..., None, :], np.nan)


def invert(information: Array, boundary: Boundary | None = None) -> Array:
    """The inverse over the directions that are free; NaN if it is not positive definite there."""
    free = np.eye(len(information)) if boundary is None else boundary.free()
    inner = free.T @ information @ free
    if np.isfinite(inner).all():
        sizes, axes = eigen(inner)
        if (sizes > 0).all():
            axes = free @ axes
            return axes / sizes @ axes.T
    return np.full_like(information, np.nan)


def sandwich(bread: Array, variance: Array, covariance: Covariance) -> Array:
    """The root of the sandwich covariance."""
    return bread @ matrix_root(covariance.factor * variance)
