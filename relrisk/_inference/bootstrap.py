"""The bootstrap, the jackknife and replicate weights, each as a change of weights.

No row is copied, and no design is built again. An estimator that gives a `Refit` has all three.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relrisk._inference.design_variance import FEW_CLUSTERS, Independent, Replicates, Sampling
from relrisk._inference.estimate import Draws, Estimate
from relrisk._numerics.parallel import run_seeded
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._typing import Array

_NEGLIGIBLE = 0.05  # of a variance


@dataclass(frozen=True, eq=False)
class Refit:
    """`solve` gets the rows and a factor for each one's weight. It gives None where it fails."""

    solve: Callable[[Rows, Array], Array | None]
    rows: Rows
    sampling: Sampling
    reports_covariates: bool = True  # if not, a resample may lack any of their columns

    def __call__(self, rng: np.random.Generator) -> tuple[Array | None, bool]:
        """The estimate, and whether the resample lacks the rows to tell some coefficient."""
        return self.under(self.sampling.resample(self.rows, rng))

    def under(self, factor: Array) -> tuple[Array | None, bool]:
        grams = self.rows.grams_where(factor) if self.reports_covariates else ()
        sizes = [np.linalg.eigvalsh(gram) for gram in grams]
        return self.solve(self.rows, factor), any(own[0] < 1e-12 * own[-1] for own in sizes)


def replicate(refit: Refit, seeds: Array, n_jobs: int | None) -> tuple[Draws, int]:
    """The draws, and how many of them have a coefficient that their rows could not tell."""
    found, lacking = zip(*run_seeded(refit, seeds, n_jobs, "bootstrap"), strict=True)
    solved = np.array([params is not None for params in found])
    kept = np.array([params for params in found if params is not None])
    return Draws(kept, seeds[solved], int((~solved).sum())), int((solved & lacking).sum())


def refit_each(refit: Refit, replicates: Replicates, estimate: Estimate) -> tuple[Estimate, int]:
    """The estimate with the covariance of fixed replicates; and the same count as `replicate`'s.

    They are centred on the full sample's estimate. The others stand in for one that fails.
    """
    params = np.tile(estimate.params, (len(replicates.scales), 1))
    solved, n_lacking = np.zeros(len(params), bool), 0
    with progress("Refitting", len(params)) as stage:
        for i in range(len(params)):
            found, lacking = refit.under(replicates.factor(i))
            if found is not None:
                params[i], solved[i], n_lacking = found, True, n_lacking + lacking
            stage.done += 1
    scales = replicates.scales * solved
    if not solved.any():
        return replace(estimate, root=np.full(params.T.shape, np.nan), scales=scales), 0
    estimate = replace(estimate, scales=scales * (replicates.scales.sum() / scales.sum()))
    return replace(estimate, root=estimate.root_of(estimate.params, params)), n_lacking


def few_units(df: float) -> list[str]:
    """Percentiles take no account of degrees of freedom."""
    note = (
        f"The clusters or sampling units give only {df:g} degrees of freedom. The bootstrap's "
        "percentile intervals do not allow for that, and are too narrow. Use the fit's own t "
        'intervals: those of a Survey, or of cov_type="jackknife" for clusters.'
    )
    return [note] * (df + 1 < FEW_CLUSTERS)


def allow_for_small_strata(refit: Refit) -> tuple[Refit, list[str]]:
    """Resampling a stratum of n to its own size loses 1/n of its variance."""
    sampling = refit.sampling
    if not isinstance(sampling, Independent) or sampling.strata is None:
        return refit, []
    sizes = np.bincount(sampling.strata, refit.rows.counts)
    n_single, negligible = int((sizes < 1.5).sum()), _NEGLIGIBLE * sizes.sum()
    cause = (
        f"{n_single:,} of the bootstrap's {len(sizes):,} strata have one member, who is the same "
        "in every resample"
    )
    remedy = "Merge them with similar strata, or leave strata= out."
    if n_single > negligible:
        raise ValueError(f"{cause}, so it can give no interval. {remedy}")
    if len(sizes) > negligible:
        refit = replace(refit, sampling=replace(sampling, rescaled=True))
    return refit, [f"{cause}, which narrows the intervals a little. {remedy}"] * bool(n_single)
