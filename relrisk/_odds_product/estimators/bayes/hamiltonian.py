"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014).

Under the normal approximation a trajectory is a rotation, which is made exactly, and a quarter
turn gives an independent draw. Only the posterior's departure from it needs the gradient. So a
large study takes one pass over the rows for each draw, and a skewed posterior takes several.
"""

import math

import numpy as np

from relrisk._numerics.likelihood import Terms
from relrisk._numerics.progress import progress
from relrisk._odds_product.estimators.bayes.posterior import Posterior
from relrisk._typing import Array

_TURN = np.pi / 2
_MOST_LEAPS = 24
_ACCEPTANCE = 0.8


def sample_hamiltonian(
    posterior: Posterior, n_draws: int, n_warmup: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Draws of the shape (chains, draws), and the share of proposals that were accepted."""
    params = posterior.starts(rng)
    path, accepted, tuned, angle = np.empty((n_warmup + n_draws, *params.shape)), 0, 0, _TURN
    with np.errstate(all="ignore"), progress("Sampling", len(path)) as stage:
        here = posterior.evaluate(params, "score")
        for step in range(len(path)):
            # Uneven leaps keep a trajectory from resonating, and the short ones pass steep places.
            angles = angle * rng.triangular(0.4, 1.1, 1.3, (len(params), 1))
            n_leaps = min(math.ceil(_TURN / angle - 0.25), _MOST_LEAPS)
            momentum = rng.standard_normal(params.shape)
            proposed, there, gain = _trajectory(posterior, params, here, momentum, angles, n_leaps)
            chance = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0))
            moved = rng.random(len(params)) < chance
            params[moved] = proposed[moved]
            here.value[moved], here.score[moved] = there.value[moved], there.score[moved]
            if step < n_warmup:
                change = (chance.mean() - _ACCEPTANCE) / (step - tuned + 5) ** 0.6
                angle = min(angle * np.exp(2 * change), _TURN)
            else:
                accepted += moved.sum()
            path[step] = params
            if posterior.learn(path, step, n_warmup):
                tuned = step
            stage.done += 1
    return path[n_warmup:].swapaxes(0, 1), accepted / (n_draws * len(params))


def _trajectory(
    posterior: Posterior, params: Array, terms: Terms, momentum: Array, angles: Array, n_leaps: int
) -> tuple[Array, Terms, Array]:
    """Where each chain ends, the terms there, and the log of its acceptance ratio."""
    centre, root, cos, sin = posterior.centre, posterior.root, np.cos(angles), np.sin(angles)
    place = np.linalg.solve(root, (params - centre).T).T
    before = terms.value - (momentum**2).sum(axis=1) / 2
    push = angles / 2 * (terms.score @ root + place)
    for _ in range(n_leaps):
        momentum = momentum + push
        place, momentum = cos * place + sin * momentum, cos * momentum - sin * place
        params = centre + place @ root.T
        terms = posterior.evaluate(params, "score")
        push = angles / 2 * (terms.score @ root + place)
        momentum += push
    return params, terms, terms.value - (momentum**2).sum(axis=1) / 2 - before
