"""Degrees of freedom: how far a variance that is itself estimated widens an interval."""

from dataclasses import dataclass

import numpy as np

from relrisk._numerics.blocks import each_block
from relrisk._records import record
from relrisk._typing import Array


def _hotelling(df: float, rank: int) -> tuple[float, float]:
    left = df - rank + 1
    return (left / df, left) if left > 1e-9 else (np.nan, np.nan)


@record("freedom")
@dataclass(frozen=True)
class Freedom:
    """The same degrees of freedom for every contrast; infinite for the normal distribution."""

    df: float = np.inf
    adjusted: bool = False  # whether joint tests are Hotelling's (Korn and Graubard 1990)

    def each(self, gradients: Array) -> Array | float:
        """The degrees of freedom of the functions that have these gradients, a line each."""
        return self.df

    def joint(self, gradients: Array, rank: int) -> tuple[float, float]:
        """(m, d), such that m W / rank is F on `rank` and d. NaN if too few are left for a test."""
        if self.adjusted and np.isfinite(self.df):
            return _hotelling(self.df, rank)
        return 1.0, self.df


@record("satterthwaite")
@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """Each contrast's own degrees of freedom under CR2 (Pustejovsky and Tipton 2018).

    In coordinates where the information is the identity, let A be a cluster's part of it, and
    F = (I − A)^(−1/2). Under the working model, the corrected totals of a contrast c in clusters g
    and h have the covariance δ cᵀF A F c − (A F c)ᵀ(A F c), so no matrix of rows is needed.
    """

    whitener: Array  # from a gradient to those coordinates
    axes: Array  # (clusters, p, p): the eigenvectors of A, a column each
    leverages: Array  # (clusters, p): its eigenvalues, or 0 for one that is 1
    copies: Array  # how many clusters each stands for

    def each(self, gradients: Array) -> Array:
        def work(block: slice) -> Array:
            spread, shared = self._parts(gradients[block] @ self.whitener)
            own, lost = (spread**2).sum(axis=2), (shared**2).sum(axis=2)
            between = (shared * self.copies[:, None]).swapaxes(1, 2) @ shared
            squares = (own * (own - 2 * lost)) @ self.copies + (between**2).sum(axis=(1, 2))
            return ((own - lost) @ self.copies) ** 2 / squares

        with np.errstate(divide="ignore", invalid="ignore"):  # a constant has no variance
            found = np.concatenate(list(each_block(work, len(gradients), self.leverages.size)))
        return np.where(found > 1, found, 1.0)

    def joint(self, gradients: Array, rank: int) -> tuple[float, float]:
        """The approximation by Hotelling's T², known as HTZ."""
        whitened = gradients @ self.whitener
        whitened = whitened / np.linalg.norm(whitened, axis=1, keepdims=True)
        contrasts = np.linalg.svd(whitened, full_matrices=False)[2][:rank]
        spread, shared = (part.swapaxes(0, 1) for part in self._parts(contrasts))
        own, lost = (part @ part.swapaxes(1, 2) for part in (spread, shared))
        sizes, axes = np.linalg.eigh(np.tensordot(self.copies, own - lost, 1))
        if not sizes[0] > 1e-10:
            return np.nan, np.nan
        unit = (axes / np.sqrt(sizes)).T  # so that the estimated covariance has the mean I
        own, lost, shared = unit @ own @ unit.T, unit @ lost @ unit.T, unit @ shared
        traces = [np.trace(part, axis1=1, axis2=2) for part in (own, lost)]
        within = (own * (own - 2 * lost)).sum(axis=(1, 2)) + traces[0] * (traces[0] - 2 * traces[1])
        between = np.tensordot(shared * self.copies[:, None, None], shared, (0, 0))
        crossed = (between * (between + between.transpose(2, 1, 0, 3))).sum()
        return _hotelling(rank * (rank + 1) / (self.copies @ within + crossed), rank)

    def _parts(self, contrasts: Array) -> tuple[Array, Array]:
        """A^(1/2) F c in each cluster's own axes, and A F c: (contrasts, clusters, p)."""
        turned = contrasts @ self.axes
        corrected = turned / np.sqrt(1 - self.leverages)[:, None]
        shared = (corrected * self.leverages[:, None]) @ self.axes.swapaxes(1, 2)
        return (corrected * np.sqrt(self.leverages)[:, None]).swapaxes(0, 1), shared.swapaxes(0, 1)
