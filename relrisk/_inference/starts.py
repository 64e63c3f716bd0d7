"""Where to start a climb. The likelihood is not concave, and may have several peaks."""

import itertools
from collections.abc import Sequence

import numpy as np

from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import Optimum, Penalized, maximize, solve_definite
from relrisk._typing import Array

# A peak this much lower in log-likelihood is not the highest in more rows of the same kind.
_OUTCLASSED = 15
# Information below this leaves some linear predictor with a standard error of over 1.4.
_WEAK = 0.5
_WEAK_DOSE = 4 * _WEAK  # a dose's mirrored peaks survive up to a standard error of 0.7
_UNEVEN = 20 * _WEAK  # and up to one of 0.3, a ridge may hide a peak some way off
_ROUGH_STEPS, _ROUGH = 20, 3e-2  # a start need only lie on the slope of its peak
_HOME = 5e-8  # this near a maximum, one exact pass gives the estimate and its covariance
_SAME_PEAK = 0.1  # rough climbs that end a few `_ROUGH` apart have found one peak
_LIGHT_PRIOR = 0.05  # a standard deviation of 4.5, which holds back only a run to infinity
_HIGH_RISK = 0.9  # above it, the kink between two anchors starts to show
_MOST_WORK = 50_000  # rows times coefficients; larger problems seldom repay a restart
_FAR = 8  # a move in the predictors that takes risks to near 0 or 1, past any nearby ridge
_STEEP = 10  # multiplies the nuisance until it is nearly a step
_REACH = 3  # standard errors, at which a quadratic log-likelihood has dropped by 4.5
_NOT_QUADRATIC = 1.3  # times that drop


def default_starts(likelihood: Likelihood) -> list[Array]:
    """One for each peak that may be the highest, the likeliest first.

    Few rows start from no effect and the overall risk; many, from the fit to a few of them.
    """
    likelihood = likelihood.on(likelihood.rows.merged)
    few = likelihood.rows.thinned()
    if few is None:
        return _mirrored_starts(likelihood)
    likelihood = likelihood.rough()
    small = likelihood.on(few)
    weight, n_rows = few.total(lambda rows: (rows.weights.sum(), len(rows)))
    objective = _tamed(small, weight / n_rows / 4)  # what one row of even odds would tell
    peaks = [
        maximize(objective, start, _ROUGH_STEPS, enough=_ROUGH) for start in default_starts(small)
    ]
    (whole,) = likelihood.rows.total_of_parts(lambda rows: (rows.weights.sum(),))
    return [
        _home_in(likelihood, peak.params, peak.terms.information * whole / weight)
        for peak in _contenders(peaks, _OUTCLASSED * weight / n_rows)
    ]


def _home_in(likelihood: Likelihood, params: Array, information: Array) -> Array:
    """Newton's steps with no line search, for as long as they shrink.

    A fresh information doubles the cost of a pass. The first step has that of a few of the rows,
    and a last one can do with an old one.
    """
    last, stale = 1.0, True
    for first in (True, False, False, False):
        with np.errstate(all="ignore"):
            terms = likelihood.evaluate(params, "score" if stale else "observed")
        information = information if stale else terms.information
        step = solve_definite(information, terms.score)
        if step is None or not (size := float(np.linalg.norm(step))) < last:
            break
        left = size * (last if stale else size)  # about how far the maximum still is
        params, last, stale = params + step, size, not first and size**3 < _HOME
        if left < _HOME:
            break
    return params


def _tamed(likelihood: Likelihood, strength: float) -> Penalized:
    """A light penalty keeps a start finite when the rows happen to separate."""
    return Penalized(likelihood, likelihood.guess(), strength * np.eye(likelihood.n_params))


def _contenders(peaks: list[Optimum], margin: float) -> list[Optimum]:
    best, *rest = sorted(peaks, key=lambda peak: -peak.terms.value)
    kept = [best]
    for peak in rest:
        distinct = all(np.linalg.norm(peak.params - other.params) > _SAME_PEAK for other in kept)
        if distinct and peak.terms.value > best.terms.value - margin:
            kept.append(peak)
    return kept


def _mirrored_starts(likelihood: Likelihood) -> list[Array]:
    """A peak often has a mirror image, which may be the higher.

    Reversing a dose's effect leaves the risk midway between its bounds as it was. Under a risk
    difference, the nuisance may slope either way where the smaller risk is near 0.
    """
    cohort = likelihood.family.anchored
    if cohort is None or not (cohort.has_interior or cohort.difference):
        return [likelihood.guess()]
    objective = _tamed(likelihood, _LIGHT_PRIOR)
    first = maximize(objective, objective.mean, _ROUGH_STEPS, enough=_ROUGH)
    n_anchors, n_effects = cohort.anchors.shape
    reversals = [(-1,) * n_effects]  # a spline turns over as a whole, and two doses one by one
    if n_anchors == 2**n_effects:
        _, *reversals = itertools.product((1, -1), repeat=n_effects)
    if cohort.difference:
        centre = (first.params @ objective.mean) / max(objective.mean @ objective.mean, 1e-300)
        starts = [_scaled(likelihood, first.params, (1, -1)) + 2 * centre * objective.mean]
    else:
        starts = [_scaled(likelihood, first.params, signs) for signs in reversals]
    peaks = [first, *(maximize(objective, start, _ROUGH_STEPS, enough=_ROUGH) for start in starts)]
    weight, n_rows = likelihood.rows.total(lambda rows: (rows.weights.sum(), len(rows)))
    return [peak.params for peak in _contenders(peaks, _OUTCLASSED * weight / n_rows)]


def _scaled(likelihood: Likelihood, params: Array, factors: Sequence[float]) -> Array:
    """The parameters whose first few predictors are those of `params` times `factors`."""
    scales, light = np.ones((sum(likelihood.family.widths), 1)), likelihood.on(None)
    scales[: len(factors), 0] = factors
    return likelihood.nearest(lambda rows: scales * light.predictors(params, rows))


def other_starts(likelihood: Likelihood, found: Optimum) -> list[Array]:
    """Where else a higher peak may lie, if few rows tell little and have doses or risks near 1."""
    rows, cohort = likelihood.rows, likelihood.family.anchored
    if cohort is None or len(rows) * likelihood.n_params > _MOST_WORK:
        return []
    sizes, axes = np.linalg.eigh(found.terms.information)
    if sizes[0] > (_WEAK_DOSE if cohort.has_interior else _WEAK):
        uneven = cohort.has_interior and sizes[0] < _UNEVEN
        return _beyond_ridges(likelihood, found, (axes / np.sqrt(sizes)).T[:2]) if uneven else []
    risks = cohort.anchor_risks(likelihood.predictors(found.params, rows))
    near_one = risks.log_p.max() > np.log(_HIGH_RISK)
    if not (near_one or cohort.has_interior):
        return []
    prior = Penalized(
        likelihood, np.zeros(likelihood.n_params), _LIGHT_PRIOR * np.eye(likelihood.n_params)
    )
    inside = maximize(prior, likelihood.guess(), enough=1e-3)
    weakest = np.linalg.eigh(inside.terms.information)[1].T[:2]
    starts = [inside.params + reach * axis for axis in weakest for reach in (-_FAR, _FAR)]
    if near_one and cohort.has_interior:  # the nuisance may do best as a step from 0 to 1
        starts.append(_scaled(likelihood, found.params, [1] * cohort.anchors.shape[1] + [_STEEP]))
    return starts


def _beyond_ridges(likelihood: Likelihood, found: Optimum, errors: Array) -> list[Array]:
    """Points some standard errors away, if the likelihood is far from quadratic that far out."""
    points = [found.params + reach * error for error in errors for reach in (-_REACH, _REACH)]
    drops = [found.terms.value - likelihood.evaluate(point, "value").value for point in points]
    return points if max(drops) > _NOT_QUADRATIC * _REACH**2 / 2 else []
