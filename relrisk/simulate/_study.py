"""Monte Carlo studies, with the measures and errors of Morris, White and Crowther (2019)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationError

from relrisk._errors import CHECKING, check_count, check_fraction, listing
from relrisk._numerics.parallel import draw_seeds, run_seeded
from relrisk._results.summary import Grid, Summarized, Summary, number
from relrisk._typing import Array, Seed
from relrisk.simulate._quantities import Found, quantities, true_values
from relrisk.simulate._warnings import recorded_warnings

# What a fit raises of a sample that it cannot use. Anything else is a fault in the analysis.
_REFUSALS = (ValueError, ArithmeticError, np.linalg.LinAlgError, PerfectSeparationError)
_MISSING = Found(np.nan, np.nan, np.nan, np.nan, False)
_MEASURES = ["bias", "sd", "sd_accuracy", "coverage", "width", "power", "failed", "unconverged"]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarized):
    """The bias, coverage and power of an analysis over many samples, as `study` returns them.

    Attributes
    ----------
    performance : DataFrame
        A row for each quantity. ``bias`` is the mean error of the estimates, ``sd`` their standard
        deviation, and ``width`` the mean width of the confidence intervals. For a table of ratios,
        these are on the log scale. ``sd_accuracy`` is the mean standard error divided by ``sd``,
        and should be near 1. ``coverage`` is the share of intervals that include the truth, and
        ``power`` the share that exclude no effect. All these leave out the runs that failed.
        ``failed`` is the share of runs with no estimate or no interval, and ``unconverged`` the
        share whose fit did not converge, whether or not they failed.
    mc_errors : DataFrame
        The Monte Carlo standard error of each of those.
    estimates : DataFrame
        A row for each run and a column for each quantity; NaN where it failed.
    truth : Series
        By quantity, on the scale of `estimates`.
    messages : Series
        How many runs gave each warning or error.

    Examples
    --------
    >>> from relrisk import simulate
    >>> population = simulate.Population.binary(rr=0.5, nuisance=-1)
    >>> def run(rng):
    ...     return relrisk.BinaryOP.from_formula("y ~ z", population.cohort(200, rng)).fit()
    >>> simulate.study(run, population.params, n_runs=10, seed=1).estimates.shape
    (10, 1)
    """

    performance: pd.DataFrame
    mc_errors: pd.DataFrame
    estimates: pd.DataFrame
    truth: pd.Series
    messages: pd.Series

    def summary(self) -> Summary:
        """A printable summary of the performance, its Monte Carlo errors, and common warnings.

        Examples
        --------
        >>> from relrisk import simulate
        >>> population = simulate.Population.binary(rr=0.5, nuisance=-1)
        >>> def run(rng):
        ...     return relrisk.BinaryOP.from_formula("y ~ z", population.cohort(200, rng)).fit()
        >>> print(simulate.study(run, population.params, n_runs=10, seed=1).summary())
        Monte Carlo study of 10 runs...
        """
        body = []
        for name, truth in self.truth.items():
            values, errors = self.performance.loc[name], self.mc_errors.loc[name]
            body.append([str(name), number(truth, 3), *map(_text, values)])
            body.append(["", "", *(f"({_text(error)})" * (error == error) for error in errors)])
        title = f"Monte Carlo study of {len(self.estimates):,} runs (errors in brackets)"
        notes = [f"{n:,} of the runs: {text}" for text, n in self.messages.head(3).items()]
        return Summary([Grid(title, ["", "truth", *_MEASURES], body)], notes)


def _text(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.1e}" if 0 < abs(value) < 5e-4 else f"{value:.3f}"


class _Run(NamedTuple):
    found: dict[str, Found]
    messages: list[str]
    error: Exception | None = None


def study(
    run: Callable[[np.random.Generator], Any],
    truth: Any,
    *,
    n_runs: int = 1000,
    seed: Seed = None,
    n_jobs: int | None = None,
    alpha: float = 0.05,
) -> Study:
    """Run a simulation study: repeat an analysis on new samples, and compare it with the truth.

    Parameters
    ----------
    run : callable
        A function that draws one sample and analyses it. It is given a NumPy random generator,
        which must be its only source of randomness. It returns a fitted result (which may be from
        statsmodels), a table of effects, the result of `standardize`, or a dict of these. A run
        that raises a ValueError or a numerical error counts as failed. Warnings are counted, and
        not shown. Fits skip their automatic calibration test here, so call ``check()`` in `run` if
        you need it.
    truth : mapping or Series
        The true value of each coefficient or row to report on. If `run` returns a dict, use the
        same keys here. `Population.params` and `Population.standardize` supply these values.
    n_runs : int
        The number of samples. With 2,000, a coverage of 95% has a Monte Carlo error of 0.5
        percentage points.
    seed : int or Generator, optional
        Makes the study repeatable, at any `n_jobs`. Two studies with the same seed get the same
        random numbers.
    n_jobs : int, optional
        The number of parallel workers, as in joblib.
    alpha : float
        Significance level for the coefficients of a fit. The default, 0.05, gives 95% confidence
        intervals. A table of effects keeps its own intervals.

    Returns
    -------
    Study

    Examples
    --------
    >>> from relrisk import simulate
    >>> population = simulate.Population.binary(rr=0.5, nuisance=-1)
    >>> def run(rng):
    ...     result = relrisk.BinaryOP.from_formula("y ~ z", population.cohort(200, rng)).fit()
    ...     return {"fit": result, "marginal": result.standardize().ratios}
    >>> truth = {"fit": population.params, "marginal": population.standardize()["ratios"]}
    >>> list(simulate.study(run, truth, n_runs=10, seed=1).performance.index)
    ['fit: z', 'marginal: 1']
    """
    check_count("n_runs", n_runs, 2)
    check_fraction("alpha", alpha)
    true = pd.Series(dict(true_values(truth)), name="truth")
    task = partial(_attempt, run, list(true.index), alpha)
    runs = run_seeded(task, draw_seeds(seed, n_runs), n_jobs, "study")
    if all(each.error is not None for each in runs):
        raise ValueError(f"Every run failed. The first raised: {runs[0].error}") from runs[0].error
    estimates, measures = {}, {}
    for name, value in true.items():
        if not (scales := [each.found[name].scale for each in runs if name in each.found]):
            known = next(each.found for each in runs if each.error is None)
            raise ValueError(f"truth names {name!r}, but the runs give {listing(known, 20)}.")
        if scales[0] == "ratio" and value <= 0:
            raise ValueError(f"The truth of {name!r} must be a ratio, not its log, {value:g}.")
        found = np.array([each.found.get(name, _MISSING)[:5] for each in runs], dtype=float).T
        estimates[name], measures[name] = _measure(found, value, scales[0])
    performance, errors = (
        pd.DataFrame(each, true.index, _MEASURES) for each in np.stack([*measures.values()], axis=1)
    )
    messages = Counter(text for each in runs for text in each.messages).most_common()
    counts = pd.Series(dict(messages), dtype=int, name="runs")
    return Study(performance, errors, pd.DataFrame(estimates).rename_axis("run"), true, counts)


def _attempt(run: Any, names: list[str], alpha: float, rng: np.random.Generator) -> _Run:
    with recorded_warnings() as caught:
        checking = CHECKING.set(False)
        try:
            given = run(rng)
        except _REFUSALS as error:
            return _Run({}, [f"{type(error).__name__}: {error}"], error)
        finally:
            CHECKING.reset(checking)
        converged = not any(isinstance(each, ConvergenceWarning) for each in caught)
        found = dict(quantities(given, alpha, converged))
    if set(names) <= set(found):  # otherwise a message may have to list the rest
        found = {name: found[name] for name in names}
    texts = (f"{type(each).__name__}: {each}" for each in caught)
    return _Run(found, list(dict.fromkeys(texts)))


def _mean(values: Array) -> tuple[float, float]:
    """A mean over runs, and its Monte Carlo error."""
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _measure(found: Array, truth: float, scale: str) -> tuple[Array, Array]:
    """A quantity's estimates; and its measures, above their errors."""
    shown, std_err, lower, upper, converged = found
    measures = np.full((len(_MEASURES), 2), np.nan)
    with np.errstate(all="ignore"):  # limits may be infinite, and estimates all alike
        link: Any = np.log if scale == "ratio" else np.asarray
        estimate, lower, upper, truth = map(link, (shown, lower, upper, truth))
        usable = np.isfinite(estimate) & ~np.isnan(lower) & ~np.isnan(upper)
        measures[-2:] = _mean(~usable), _mean(converged == 0)
        if usable.sum() > 1:
            estimate, std_err, lower, upper = (x[usable] for x in (estimate, std_err, lower, upper))
            sd = estimate.std(ddof=1)
            accuracy = std_err.mean() / sd
            # Each run's influence on log sd: the errors hold for estimates with heavy tails too.
            influence = (estimate - estimate.mean()) ** 2 / (2 * sd**2)
            measures[:-2] = [
                _mean(estimate - truth),
                (sd, sd * _mean(influence)[1]),
                (accuracy, accuracy * _mean(std_err / std_err.mean() - influence)[1]),
                _mean((lower <= truth) & (truth <= upper)),
                _mean(upper - lower),
                (np.nan, np.nan) if scale == "risk" else _mean((lower > 0) | (upper < 0)),
            ]
    return np.where(usable, shown, np.nan), measures.T
