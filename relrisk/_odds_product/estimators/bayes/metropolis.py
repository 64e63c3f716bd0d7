"""The Metropolis-Hastings samplers of Yin (2020), §3.5.

They move in coordinates where the posterior is about uncorrelated, so that a block or a component
is not held back by the rest.
"""

from collections.abc import Sequence

import numpy as np

from relrisk._numerics.progress import progress
from relrisk._odds_product.estimators.bayes.posterior import Posterior
from relrisk._typing import Array


def sample_metropolis(
    posterior: Posterior,
    blocks: Sequence[Array],
    n_draws: int,
    n_warmup: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draws of the shape (chains, draws), and the share of proposals that were accepted."""
    params = posterior.starts(rng)
    sizes = np.array([len(block) for block in blocks])
    scales, targets = 2.4 / np.sqrt(sizes), 0.234 + 0.206 / sizes
    path, accepted, tuned = np.empty((n_warmup + n_draws, *params.shape)), 0, 0
    with np.errstate(all="ignore"), progress("Sampling", len(path)) as stage:
        density = np.nan_to_num(posterior.evaluate(params).value, nan=-np.inf)
        for step in range(len(path)):
            noise = rng.standard_normal(params.shape)
            thresholds = np.log(rng.random((len(blocks), len(params))))
            for i, block in enumerate(blocks):
                proposed = params + scales[i] * noise[:, block] @ posterior.root[:, block].T
                found = posterior.evaluate(proposed).value
                moved = found - density > thresholds[i]
                params = np.where(moved[:, None], proposed, params)
                density = np.where(moved, found, density)
                if step < n_warmup:
                    scales[i] *= np.exp((moved.mean() - targets[i]) / (step - tuned + 5) ** 0.6)
                else:
                    accepted += moved.sum()
            path[step] = params
            if posterior.learn(path, step, n_warmup):
                tuned = step
            stage.done += 1
    return path[n_warmup:].swapaxes(0, 1), accepted / (n_draws * len(params) * len(blocks))
