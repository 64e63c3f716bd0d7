"""The bootstrap, as a change of weights: no row is copied, and no design is built again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from relrisk._estimation.estimate import Draws
from relrisk._estimation.parallel import draw_seeds, run_seeded
from relrisk._estimation.sampling import Sampling
from relrisk._likelihoods.rows import Rows
from relrisk._typing import Array


@dataclass(frozen=True, eq=False)
class Refit:
    """`solve` gets the rows and how often each was drawn. It gives None where it fails."""

    solve: Callable[[Rows, Array], Array | None]
    rows: Rows
    sampling: Sampling

    def __call__(self, rng: np.random.Generator) -> Array | None:
        return self.solve(self.rows, self.sampling.resample(self.rows, rng))


def replicate(refit: Refit, n_reps: int, seed: Any, n_jobs: int | None) -> Draws:
    seeds = draw_seeds(seed, n_reps)
    found = run_seeded(refit, seeds, n_jobs, "bootstrap")
    solved = np.array([params is not None for params in found])
    return Draws(np.array([p for p in found if p is not None]), seeds[solved], int((~solved).sum()))
