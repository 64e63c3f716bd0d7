"""Long work: seeded tasks on joblib workers, with a progress bar once it has taken a while."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relrisk._numerics.progress import progress
from relrisk._typing import Array, Seed


def draw_seeds(seed: Seed, n_tasks: int) -> Array:
    """A seed for each task, so that no answer depends on which worker ran it."""
    return np.random.default_rng(seed).integers(2**63, size=n_tasks)


def _run(task: Callable[[np.random.Generator], Any], seeds: Array) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in seeds.tolist()]


def run_seeded(
    task: Callable[[np.random.Generator], Any], seeds: Array, n_jobs: int | None, label: str
) -> list[Any]:
    from joblib import Parallel, delayed

    batches = np.array_split(seeds, min(len(seeds), 100))
    try:
        workers = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the backend gives its results only when it has them all
        workers = Parallel(n_jobs)
    results: list[Any] = []
    with progress(label, len(seeds)) as stage:
        for batch in workers(delayed(_run)(task, own) for own in batches):
            results += batch
            stage.done += len(batch)
    return results
