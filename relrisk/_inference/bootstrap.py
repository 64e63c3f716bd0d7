"""The bootstrap, as a change of weights: no row is copied, and no design is built again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relrisk._inference.design_variance import Sampling
from relrisk._inference.estimate import Draws
from relrisk._numerics.parallel import draw_seeds, run_seeded
from relrisk._numerics.rows import Rows
from relrisk._typing import Array, Seed


@dataclass(frozen=True, eq=False)
class Refit:
    """`solve` gets the rows and how often each was drawn. It gives None where it fails."""

    solve: Callable[[Rows, Array], Array | None]
    rows: Rows
    sampling: Sampling

    def __call__(self, rng: np.random.Generator) -> tuple[Array | None, bool]:
        """The estimate, and whether the resample lacks the rows to tell some coefficient."""
        drawn = self.sampling.resample(self.rows, rng)
        grams = (design * (drawn > 0) @ design.T for design in self.rows.designs)
        sizes = [np.linalg.eigvalsh(gram) for gram in grams]
        return self.solve(self.rows, drawn), any(own[0] < 1e-12 * own[-1] for own in sizes)


def replicate(refit: Refit, n_reps: int, seed: Seed, n_jobs: int | None) -> tuple[Draws, int]:
    """The draws, and how many of them have a coefficient that their rows could not tell."""
    seeds = draw_seeds(seed, n_reps)
    found, lacking = zip(*run_seeded(refit, seeds, n_jobs, "bootstrap"), strict=True)
    solved = np.array([params is not None for params in found])
    kept = np.array([params for params in found if params is not None])
    return Draws(kept, seeds[solved], int((~solved).sum())), int((solved & lacking).sum())
