"""The one covariance path: a bread, and the variance of a total of scores."""

from dataclasses import dataclass

import numpy as np

from relrisk._inference.design_variance import Sampling
from relrisk._inference.estimate import Boundary
from relrisk._records import record
from relrisk._typing import Array, Name

SANDWICHES = ("HC0", "HC1", "cluster")
COV_TYPES = (*SANDWICHES, "nonrobust", "eim", "opg")


@record("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """Which covariance was asked for."""

    kind: str
    sampling: Sampling | None  # None once the rows are removed
    factor: float = 1.0  # the small-sample factor, beyond the sampling's own
    description: str = ""
    clusters: Name = None  # the column of a Dask table that has them

    @property
    def is_sandwich(self) -> bool:
        return self.kind in SANDWICHES


def matrix_root(covariance: Array) -> Array:
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    # By way of the correlations, so that a small variance keeps its digits beside a large one.
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))[:, None]
    sizes, axes = np.linalg.eigh(covariance / scale / scale.T)
    return scale * axes * np.sqrt(np.maximum(sizes, 0))


def invert(information: Array, boundary: Boundary | None = None) -> Array:
    """The inverse over the directions that are free; NaN if it is not positive definite there."""
    free = np.eye(len(information)) if boundary is None else boundary.free()
    inner = free.T @ information @ free
    if np.isfinite(inner).all():
        sizes, axes = np.linalg.eigh(inner)
        if (sizes > 0).all():
            axes = free @ axes
            return axes / sizes @ axes.T
    return np.full_like(information, np.nan)


def sandwich(bread: Array, variance: Array, covariance: Covariance) -> Array:
    """The root of the sandwich covariance."""
    return bread @ matrix_root(covariance.factor * variance)
