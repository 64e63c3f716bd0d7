"""An estimate in working coordinates, and which functions of it have a Wald interval."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from relrisk._inference.confinement import Confined
from relrisk._inference.freedom import Freedom, Satterthwaite
from relrisk._numerics.basis import involved, triangle
from relrisk._records import record
from relrisk._typing import Array

# A pinned contrast takes from a function's variance the square of their correlation. Beyond a
# tenth, the standard error that is left is not shown.
_PINNED_CORRELATION = 0.1**0.5


@record("boundary")
@dataclass(frozen=True, eq=False)
class Boundary:
    """How a fit without a finite maximum meets the edge of the parameter space."""

    flat: Array  # orthonormal directions along which it runs to infinity
    pinned: Array  # orthonormal contrasts that a kink holds at zero
    metric: Array  # the root of a covariance from the design alone, to correlate functions by
    certain: bool = False  # whether some risks run to 1

    def diverges(self, gradients: Array) -> Array:
        return involved(self.flat, gradients)

    def pins(self, gradients: Array) -> Array:
        if not self.pinned.size:
            return np.zeros(len(gradients), bool)
        contrasts = linalg.orth(self.metric.T @ self.pinned)
        return involved(contrasts, gradients @ self.metric, _PINNED_CORRELATION)

    def free(self) -> Array:
        """Orthonormal directions that are neither flat nor pinned."""
        return linalg.null_space(np.hstack([self.flat, self.pinned]).T, 1e-3)


@record("draws")
@dataclass(frozen=True, eq=False)
class Draws:
    """Bootstrap replicates or posterior draws of the parameters, a line each."""

    params: Array
    seeds: Array | None = None  # of each replicate's resampling; None for a posterior
    n_failed: int = 0

    def root(self) -> Array:
        """The root of their covariance."""
        centred = (self.params - self.params.mean(axis=0)) / np.sqrt(len(self.params) - 1)
        return triangle(centred).T


@record("estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    params: Array
    root: Array  # the covariance is root @ root.T; a root keeps digits that its square loses
    converged: bool
    iterations: int
    boundary: Boundary | None = None
    bread: Array | None = None  # from a total of scores to the parameters, for a sandwich
    freedom: Freedom | Satterthwaite = Freedom()
    confined: tuple[Confined, ...] = ()  # where the design gives no variance
    scales: Array | None = (
        None  # of fixed replicates, if each gave a column of `root`; 0 if it failed
    )

    @property
    def n_failed(self) -> int:
        return 0 if self.scales is None else int((self.scales == 0).sum())

    def replicated(self, values: Array, root: Array) -> Array:
        """The replicates behind a root that `root_of` made, a line each."""
        assert self.scales is not None
        return values + (root / np.sqrt(np.where(self.scales > 0, self.scales, 1))).T

    def root_of(self, values: Array, replicated: Array) -> Array:
        """The root of the covariance of estimates, from their value in each fixed replicate."""
        assert self.scales is not None
        return (replicated - values).T * np.sqrt(self.scales)

    def root_through(self, function: Callable[[Array], Array], slopes: Array) -> Array:
        """The same of a function of each parameter alone, from its replicates or its `slopes`."""
        if self.scales is None:
            return slopes[:, None] * self.root[: len(slopes)]
        replicated = function(self.replicated(self.params, self.root))
        return np.where(slopes[:, None] == 0, 0, self.root_of(function(self.params), replicated))

    def lacks_variance(self, gradients: Array) -> Array:
        """Which functions, given by their gradients, rest on a single sampling unit."""
        found = [each.involves(gradients) for each in self.confined]
        return np.any([np.zeros(len(gradients), bool), *found], axis=0)

    def spoiled(self, gradients: Array) -> Array:
        """Which functions, given by their gradients, have no Wald interval."""
        lacking = self.lacks_variance(gradients)
        if self.boundary is None:
            return lacking
        return lacking | self.boundary.diverges(gradients) | self.boundary.pins(gradients)

    def std_err(self, gradients: Array) -> Array:
        errors = np.linalg.norm(gradients @ self.root, axis=1)
        return np.where(self.spoiled(gradients), np.nan, errors)

    def covariance(self, gradients: Array) -> Array:
        root = np.where(self.spoiled(gradients)[:, None], np.nan, gradients @ self.root)
        return root @ root.T
