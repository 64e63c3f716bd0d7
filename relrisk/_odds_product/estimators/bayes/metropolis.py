"""The Metropolis-Hastings samplers of Yin (2020), §3.5.

They move in coordinates where the posterior is about uncorrelated, so that a block or a component
is not held back by the rest. All chains take each step together, in one pass over the rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from relrisk._inference.covariance import invert
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood, predict_many
from relrisk._numerics.newton import Penalized, maximize
from relrisk._numerics.progress import progress
from relrisk._typing import Array


def _log_posterior(
    likelihood: Likelihood, prior: Penalized, n_chains: int
) -> Callable[[Array], Array]:
    """A function of a line of parameters for each chain."""
    rows, family = likelihood.rows.collapsed(), likelihood.family
    size = max(1, 16_384 // n_chains)
    blocks = [rows.take(slice(first, first + size)) for first in range(0, len(rows), size)]
    tiled = [replace(b, designs=()).take(np.tile(np.arange(len(b)), n_chains)) for b in blocks]

    def log_density(params: Array) -> Array:
        slopes, away = params @ likelihood.spread.T, params - prior.mean
        total = -(away @ prior.precision * away).sum(axis=1) / 2
        for block, repeated in zip(blocks, tiled, strict=True):
            predictors = predict_many(block.designs, family.widths, slopes)
            total += (
                family.terms(repeated, predictors, "value").value.reshape(n_chains, -1)
                @ block.weights
            )
        return total

    return log_density


def sample_posterior(
    likelihood: Likelihood,
    prior_mean: Array,
    prior_precision: Array,
    blocks: Sequence[Array],
    shape: tuple[int, int],
    n_warmup: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draws of the shape (chains, draws), and the share of proposals that were accepted."""
    n_chains, n_draws = shape
    posterior = Penalized(likelihood, prior_mean, prior_precision)
    mode = maximize(posterior, default_starts(likelihood)[0])
    covariance = invert(mode.terms.information)
    if np.isnan(covariance).any():
        covariance = invert(posterior.evaluate(mode.params, "expected").information)
    root, log_density = _cholesky(covariance), _log_posterior(likelihood, posterior, n_chains)
    # Spread wider than the posterior, so that R-hat can tell if the chains have not met.
    params = mode.params + 1.5 * rng.standard_normal((n_chains, len(root))) @ root.T
    sizes = np.array([len(block) for block in blocks])
    scales, targets = 2.4 / np.sqrt(sizes), 0.234 + 0.206 / sizes
    path, accepted, tuned = np.empty((n_warmup + n_draws, *params.shape)), 0, 0
    with np.errstate(all="ignore"), progress("Sampling", len(path)) as stage:
        density = np.nan_to_num(log_density(params), nan=-np.inf)
        for step in range(len(path)):
            noise = rng.standard_normal(params.shape)
            thresholds = np.log(rng.random((len(blocks), n_chains)))
            for i, block in enumerate(blocks):
                proposed = params + scales[i] * noise[:, block] @ root[:, block].T
                found = log_density(proposed)
                moved = found - density > thresholds[i]
                params = np.where(moved[:, None], proposed, params)
                density = np.where(moved, found, density)
                if step < n_warmup:
                    scales[i] *= np.exp((moved.mean() - targets[i]) / (step - tuned + 5) ** 0.6)
                else:
                    accepted += moved.sum()
            path[step] = params
            if 50 <= step < n_warmup and step in (n_warmup // 3, 2 * n_warmup // 3):
                recent = path[step // 3 : step].reshape(-1, len(root))
                # Few effective draws would spoil a normal approximation that may be good.
                trust = len(recent) / (len(recent) + 30 * len(root) ** 1.5)
                covariance = trust * np.cov(recent.T) + (1 - trust) * covariance
                root, tuned = _cholesky(covariance), step
            stage.done += 1
    return path[n_warmup:].swapaxes(0, 1), accepted / (n_draws * n_chains * len(blocks))


def _cholesky(covariance: Array) -> Array:
    return np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
