"""Mean bias reduction (Firth 1993).

The link is not canonical, so the adjusted score is no gradient of a penalty: it is solved as an
equation.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from relrisk._errors import CHECKING, check_count
from relrisk._inference.bootstrap import Refit
from relrisk._inference.covariance import invert
from relrisk._inference.design_variance import Sampling
from relrisk._inference.maximum import at_root, find_maximum, with_covariance
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood, chain_total, split
from relrisk._numerics.newton import MAXITER, Penalized, find_root, maximize
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.alarms import calibration_notes
from relrisk._odds_product.checks.results import CheckedResults
from relrisk._odds_product.design.call import fit_arguments
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.maximum_likelihood import named_fit
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._records import record
from relrisk._results.results import Fit
from relrisk._study.covariance_choice import choose_covariance
from relrisk._typing import Array, Options, Totals
from relrisk.parameterization._surface import outer


def _predictor_covariance(
    designs: tuple[Array, ...], widths: tuple[int, ...], slopes: Array
) -> Array:
    """Each row's covariance of its predictors, from that of the slopes."""
    lines = [design for design, width in zip(designs, widths, strict=True) for _ in range(width)]
    sizes = tuple(map(len, lines))
    result = np.empty((len(lines), len(lines), designs[0].shape[1]))
    for a, (design, band) in enumerate(zip(lines, split(slopes, sizes), strict=True)):
        for b, part in enumerate(split(band.T @ design, sizes)):
            result[a, b] = (part * lines[b]).sum(axis=0)
    return result


def adjusted_score(likelihood: Likelihood, params: Array) -> tuple[Array, Array]:
    """score + ½ Σ p/(1 − p) · [dᵀI⁻¹d + tr(I⁻¹∇² log p)] d; and I⁻¹."""
    family, spread = likelihood.family, likelihood.spread
    assert isinstance(family, Cohort)
    _, score, information = likelihood.evaluate(params, "expected")
    inverse = invert(information)
    by_slope = spread @ inverse @ spread.T

    def work(rows: Rows) -> Totals:
        surface, position = family.surface(likelihood.predictors(params, rows)), family.own(rows)
        gradient, odds = surface.gradient(position), surface.risk(position).odds
        curvature = outer(gradient, odds) + surface.hessian(position, odds)
        leverage = (curvature * _predictor_covariance(rows.designs, family.widths, by_slope)).sum(
            (0, 1)
        )
        return (chain_total(rows.designs, family.widths, rows.weigh(gradient * leverage / 2)),)

    return score + likelihood.rows.merged.total(work, likelihood.width)[0] @ spread, inverse


def reduce_bias(
    likelihood: Likelihood, start: Array | None = None, maxiter: int = MAXITER
) -> tuple[Array, int, bool]:
    """Gives the estimate, the steps taken, and whether it solves the equation."""
    origin = likelihood.guess()
    starts = [] if start is None else [start]
    # A penalty of about the adjustment's strength gives a finite start that is already near.
    for strength in (0.5, 5.0):
        penalized = Penalized(likelihood, origin, strength * np.eye(len(origin)))
        first = (
            starts.pop()
            if starts
            else maximize(penalized, default_starts(likelihood)[0], enough=0.01).params
        )
        with np.errstate(all="ignore"):
            found = _solve(likelihood, first, maxiter)
        if found[2]:
            break
    return found


def _solve(likelihood: Likelihood, params: Array, maxiter: int) -> tuple[Array, int, bool]:
    """Scoring while it closes in quickly; then Newton's method, whose steps cost more."""
    best, least, steps = params, np.inf, 0
    for steps in range(1, maxiter + 1):
        score, inverse = adjusted_score(likelihood, params)
        step = inverse @ score
        if np.linalg.norm(step) < 1e-10:
            return params + step, steps, True
        if not score @ step < 0.6 * least and (steps > 5 or not np.isfinite(step).all()):
            break
        if score @ step < least:
            best, least = params, score @ step
        params = params + step * min(1, 1 / np.linalg.norm(step))

    def equations(params: Array) -> tuple[Array, Array]:
        score = adjusted_score(likelihood, params)[0]
        moved = [adjusted_score(likelihood, params + h)[0] for h in 1e-6 * np.eye(len(params))]
        return score, (np.array(moved) - score).T / 1e-6

    if steps >= maxiter:
        return params, steps, False
    params, more, solved = find_root(equations, best, min(maxiter - steps, 30))
    return params, steps + more, solved


def fit_firth(sample: Sample, cov_type: str | None, cov_kwds: Options | None, maxiter: int) -> Fit:
    check_count("maxiter", maxiter)
    sample.selection.table("fit_firth")
    likelihood, default = sample.likelihood, "HC0" if sample.selection.is_weighted else "eim"
    covariance = choose_covariance(
        sample.selection, cov_type or default, cov_kwds, likelihood.n_params
    )
    found = at_root(likelihood, *reduce_bias(likelihood, None, maxiter), covariance)
    estimate = with_covariance(likelihood, found, covariance)
    fit = named_fit(sample, "Firth's bias reduction", estimate, covariance)
    notes = fit.notes
    if CHECKING.get() and estimate.converged:  # the test is made at the likelihood's maximum
        top = find_maximum(likelihood, estimate.params)
        notes += calibration_notes(sample, top, covariance, estimate.root)
    arguments = fit_arguments(default, cov_type, cov_kwds)
    return replace(fit, notes=notes, details={"arguments": arguments})


@record("firth results")
class FirthResults(CheckedResults):
    """The bias-reduced fit of an odds-product model."""

    _method = "fit_firth"

    def _refit(self, sampling: Sampling) -> Refit:
        solve = partial(_refit_firth, self._sample.likelihood.on(None), self._fit.estimate.params)
        return Refit(solve, self._sample.rows, sampling)

    def _bootstrap_caveats(self) -> list[str]:
        boundary = find_maximum(self._sample.likelihood).boundary
        effects = self._fit.to_named[self._sample.spec.blocks[0]]
        if boundary is None or not (boundary.diverges(effects) | boundary.pins(effects)).any():
            return []
        return [
            "A cell with no events, or only events, is the same in every resample, so these "
            "bootstrap intervals are too short. Use those of fit_firth() itself, or profile limits."
        ]


def _refit_firth(likelihood: Likelihood, start: Array, rows: Rows, drawn: Array) -> Array | None:
    params, _, solved = reduce_bias(likelihood.on(rows.resampled(drawn)), start)
    return params if solved else None
