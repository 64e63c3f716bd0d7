"""Mean bias reduction (Firth 1993).

The link is not canonical, so the adjusted score is no gradient of a penalty: it is solved as an
equation.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import CHECKING, check_count
from relrisk._inference.bootstrap import Refit
from relrisk._inference.covariance import Covariance, invert, matrix_root
from relrisk._inference.design_variance import Sampling
from relrisk._inference.maximum import at_root, find_maximum, with_covariance
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood, chain_rows, chain_total, split
from relrisk._numerics.newton import MAXITER, Penalized, find_root, maximize
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.alarms import calibration_notes
from relrisk._odds_product.checks.results import CheckedResults
from relrisk._odds_product.design.call import fit_arguments
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.maximum_likelihood import named_fit
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._records import record
from relrisk._results.effects.uncertainty import Joint
from relrisk._results.model import Model
from relrisk._results.precision import conclude
from relrisk._results.results import Fit, Results
from relrisk._study.covariance_choice import choose_covariance
from relrisk._typing import Array, Options, TableLike, Totals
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


def _added_events(
    likelihood: Likelihood, params: Array, by_slope: Array, rows: Rows
) -> tuple[Array, Array]:
    """The score of an event in each row, and the fraction of one that the adjustment adds there."""
    family = likelihood.family
    assert isinstance(family, Cohort)
    surface, position = family.surface(likelihood.predictors(params, rows)), family.own(rows)
    gradient, odds = surface.gradient(position), surface.risk(position).odds
    curvature = outer(gradient, odds) + surface.hessian(position, odds)
    spread = _predictor_covariance(rows.designs, family.widths, by_slope)
    return gradient, rows.if_seen((curvature * spread).sum((0, 1)) / 2)


def _root_of_added_events(likelihood: Likelihood, params: Array) -> Array:
    """What those events add to the root of a sandwich covariance.

    Without them a level that has no events has next to no variance. With them, the sandwich of a
    saturated model is close to the inverse of the expected information.
    """
    bread = invert(likelihood.evaluate(params, "expected").information) @ likelihood.spread.T

    def work(rows: Rows) -> Totals:
        gradient, added = _added_events(likelihood, params, likelihood.spread @ bread, rows)
        scores = chain_rows(rows.designs, likelihood.family.widths, gradient)
        return (scores * rows.weigh(added.clip(0)) @ scores.T,)

    return bread @ matrix_root(likelihood.rows.total(work, likelihood.width)[0])


def adjusted_score(likelihood: Likelihood, params: Array) -> tuple[Array, Array]:
    """score + ½ Σ p/(1 − p) · [dᵀI⁻¹d + tr(I⁻¹∇² log p)] d; and I⁻¹."""
    family, spread = likelihood.family, likelihood.spread
    _, score, information = likelihood.evaluate(params, "expected")
    inverse = invert(information)
    by_slope = spread @ inverse @ spread.T

    def work(rows: Rows) -> Totals:
        gradient, added = _added_events(likelihood, params, by_slope, rows)
        return (chain_total(rows.designs, family.widths, rows.weigh(gradient * added)),)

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
    return _fit(sample, covariance, maxiter, fit_arguments(default, cov_type, cov_kwds))


@progress("Fitting the model")
def _fit(sample: Sample, covariance: Covariance, maxiter: int, arguments: Options) -> Fit:
    likelihood = sample.likelihood
    details: dict[str, object] = {"arguments": arguments}
    found = at_root(likelihood, *reduce_bias(likelihood, None, maxiter), covariance)
    estimate = with_covariance(likelihood, found, covariance)
    if sample.rows.losses is not None:  # which leaves no covariance but a sandwich
        details["added"] = added = _root_of_added_events(likelihood, estimate.params)
        estimate = replace(estimate, root=np.hstack([estimate.root, added]))
    fit = named_fit(sample, "Firth's bias reduction", estimate, covariance)
    notes = fit.notes
    if CHECKING.get() and estimate.converged:  # the test is made at the likelihood's maximum
        top = find_maximum(likelihood, estimate.params)
        notes += calibration_notes(sample, top, covariance, estimate.root)
    return replace(fit, notes=notes, details=details)


@record("firth results")
class FirthResults(CheckedResults):
    """The result of ``fit_firth()``: an odds-product model fitted with Firth's bias reduction.

    It has the tables and predictions of `RiskResults`.

    Examples
    --------
    >>> table = {"cases": [0, 5], "noncases": [20, 15], "exposed": [1, 0]}
    >>> result = relrisk.BinaryOP.from_formula("cases + noncases ~ exposed", table).fit_firth()
    >>> result.relative_risks()["estimate"].round(3).tolist()
    [0.091]
    """

    _method = "fit_firth"

    def _fitted_to(self, model: Model, sample: Sample) -> Results:
        covariance = self._fit.covariance.for_rows(sample.selection.is_weighted)
        return conclude(type(self)(model, _fit(sample, covariance, MAXITER, {})), self.use_t)

    def _marginal(
        self, positions: Array, data: TableLike | None = None, *args: Any, **kwargs: Any
    ) -> tuple[Joint, pd.Index | None]:
        risks, groups = super()._marginal(positions, data, *args, **kwargs)
        added = (self._fit.details or {}).get("added")
        from_scores = data is None and risks.estimate.scales is None
        if added is not None and risks.root is not None and from_scores:
            risks = replace(risks, root=np.hstack([risks.root, risks.gradients @ added]))
        return risks, groups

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
            "bootstrap intervals are too narrow. Use those of fit_firth() itself, or profile "
            "limits."
        ]


def _refit_firth(likelihood: Likelihood, start: Array, rows: Rows, drawn: Array) -> Array | None:
    params, _, solved = reduce_bias(likelihood.on(rows.resampled(drawn)), start)
    return params if solved else None
