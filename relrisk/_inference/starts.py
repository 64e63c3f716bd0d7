"""Where to start a climb. The likelihood is not concave, and may have several peaks."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from relrisk._inference.boundary import outcome_family
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import Optimum, Penalized, maximize, solve_definite
from relrisk._numerics.rows import Rows
from relrisk._typing import Array

# A peak this much lower in log-likelihood is not the highest in more rows of the same kind.
_OUTCLASSED = 15
# Information below this leaves some linear predictor with a standard error of over 1.4.
_WEAK = 0.5


def default_starts(likelihood: Likelihood) -> list[Array]:
    """One for each peak that may be the highest, the likeliest first.

    Few rows start from no effect and the overall risk; many, from the fit to a few of them.
    """
    few = likelihood.rows.thinned()
    if few is None:
        return _mirrored_starts(likelihood)
    small, light = likelihood.on(few), likelihood.on(None)
    weight, n_rows = few.total(lambda rows: (rows.weights.sum(), len(rows)))
    objective = _tamed(small, weight / n_rows / 4)
    peaks = [maximize(objective, start, 20, enough=3e-2) for start in default_starts(small)]

    # Their information is nearly as good for a step as the whole's, which costs as much again.
    def step_on(peak: Optimum) -> Array:
        def work(rows: Rows) -> tuple[Any, ...]:
            return light.on(rows).evaluate(peak.params, "score").score, rows.weights.sum()

        score, whole = likelihood.rows.total(work, likelihood.width)
        step = solve_definite(peak.terms.information * whole / weight, score)
        return peak.params if step is None or np.linalg.norm(step) > 1 else peak.params + step

    return [step_on(peak) for peak in _contenders(peaks, _OUTCLASSED * weight / n_rows)]


def _tamed(likelihood: Likelihood, strength: float) -> Penalized:
    """A light penalty keeps a start finite when the rows happen to separate."""
    return Penalized(likelihood, likelihood.guess(), strength * np.eye(likelihood.n_params))


def _contenders(peaks: list[Optimum], margin: float) -> list[Optimum]:
    best, *rest = sorted(peaks, key=lambda peak: -peak.terms.value)
    kept = [best]
    for peak in rest:
        distinct = all(np.linalg.norm(peak.params - other.params) > 0.1 for other in kept)
        if distinct and peak.terms.value > best.terms.value - margin:
            kept.append(peak)
    return kept


def _mirrored_starts(likelihood: Likelihood) -> list[Array]:
    """A peak often has a mirror image, which may be the higher.

    Reversing a dose's effect leaves the risk midway between its bounds as it was. Under a risk
    difference, the nuisance may slope either way where the smaller risk is near 0.
    """
    cohort = outcome_family(likelihood)
    if cohort is None or not (cohort.has_interior or cohort.difference):
        return [likelihood.guess()]
    objective = _tamed(likelihood, 0.05)
    first = maximize(objective, objective.mean, 20, enough=3e-2)
    _, *reversals = itertools.product((1, -1), repeat=cohort.widths[0])
    if cohort.difference:
        centre = (first.params @ objective.mean) / max(objective.mean @ objective.mean, 1e-300)
        starts = [_scaled(likelihood, first.params, (1, -1)) + 2 * centre * objective.mean]
    else:
        starts = [_scaled(likelihood, first.params, signs) for signs in reversals]
    peaks = [first, *(maximize(objective, start, 20, enough=3e-2) for start in starts)]
    weight, n_rows = likelihood.rows.total(lambda rows: (rows.weights.sum(), len(rows)))
    return [peak.params for peak in _contenders(peaks, _OUTCLASSED * weight / n_rows)]


def _scaled(likelihood: Likelihood, params: Array, factors: Sequence[float]) -> Array:
    """The parameters whose first few predictors are those of `params` times `factors`."""
    scales, light = np.ones((sum(likelihood.family.widths), 1)), likelihood.on(None)
    scales[: len(factors), 0] = factors
    return likelihood.nearest(lambda rows: scales * light.predictors(params, rows))


def other_starts(likelihood: Likelihood, found: Optimum) -> list[Array]:
    """Where else a higher peak may lie, if few rows tell little and have doses or risks near 1."""
    rows, cohort = likelihood.rows, outcome_family(likelihood)
    if cohort is None or len(rows) * likelihood.n_params > 50_000:
        return []
    sizes, axes = np.linalg.eigh(found.terms.information)
    if sizes[0] > _WEAK * (4 if cohort.has_interior else 1):
        uneven = cohort.has_interior and sizes[0] < 20 * _WEAK
        return _beyond_ridges(likelihood, found, (axes / np.sqrt(sizes)).T[:2]) if uneven else []
    surface = cohort.surface(likelihood.predictors(found.params, rows))
    near_one = surface.log_risk(cohort.anchors[:, :, None]).max() > np.log(0.9)
    if not (near_one or cohort.has_interior):
        return []
    prior = Penalized(likelihood, np.zeros(likelihood.n_params), 0.05 * np.eye(likelihood.n_params))
    inside = maximize(prior, likelihood.guess(), enough=1e-3)
    weakest = np.linalg.eigh(inside.terms.information)[1].T[:2]
    starts = [inside.params + reach * axis for axis in weakest for reach in (-8, 8)]
    if near_one and cohort.has_interior:  # the nuisance may do best as a step from 0 to 1
        starts.append(_scaled(likelihood, found.params, [1] * cohort.widths[0] + [10]))
    return starts


def _beyond_ridges(likelihood: Likelihood, found: Optimum, errors: Array) -> list[Array]:
    """Points three standard errors away, if the likelihood is far from quadratic that far out."""
    points = [found.params + reach * error for error in errors for reach in (-3, 3)]
    drops = [found.terms.value - likelihood.evaluate(point, "value").value for point in points]
    return points if max(drops) > 1.3 * 3**2 / 2 else []
