"""The last step of every fit: what its design can say of its precision."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import listing, warn
from relrisk._inference.bootstrap import refit_each
from relrisk._inference.confinement import Confined
from relrisk._inference.estimate import Estimate
from relrisk._inference.freedom import Freedom, Satterthwaite
from relrisk._results.diagnosis import describe_replicates
from relrisk._results.results import R, Results


def conclude(result: R, use_t: bool | None = None) -> R:
    """Give a new result its degrees of freedom, and the covariance of its refits if it needs one.

    Contrasts for which the design has no variance lose their intervals.
    """
    if use_t not in (None, True, False):
        raise ValueError(f"use_t must be True, False or None, not {use_t!r}.")
    fit, covariance = result._fit, result._fit.covariance
    estimate = replace(fit.estimate, freedom=_freedom(result, use_t), confined=_confined(result))
    cautions = result.model._cautions() + _describe_rounding(result)
    for caution in cautions:
        warn(caution)
    notes = cautions + _describe_confinement(result, estimate)
    if covariance.refits:
        estimate, troubles = _refitted(result, estimate)
        notes += troubles
        if estimate.n_failed:
            description = f"{covariance.description}, {estimate.n_failed:,} failed"
            covariance = replace(covariance, description=description)
    notes = fit.notes + covariance.notes + notes
    return result._with(estimate=estimate, covariance=covariance, notes=notes)


def _describe_rounding(result: Results) -> tuple[str, ...]:
    """The relative error of a sandwich is about 1e-18 times the square of this condition."""
    estimate, weighted = result._fit.estimate, result.model._selection.census.weight > 0
    bread = estimate.bread if weighted and estimate.converged else None
    if bread is None or not np.isfinite(bread).all() or np.linalg.cond(bread) < 3e7:
        return ()
    return (
        "Some groups have over ten million times the weight of others, so that rounding error "
        "makes the standard errors unreliable. Put the weights of all groups on one scale.",
    )


def _freedom(result: Results, use_t: bool | None) -> Freedom | Satterthwaite:
    covariance = result._fit.covariance
    if not (covariance.use_t if use_t is None else use_t):
        return Freedom()
    if covariance.kind == "CR2":
        return result._fit.estimate.freedom
    if np.isinf(covariance.df):
        return Freedom(max(result.df_resid, 1))
    return Freedom(covariance.df, adjusted=covariance.use_t)


def _confined(result: Results) -> tuple[Confined, ...]:
    estimate, covariance = result._fit.estimate, result._fit.covariance
    if covariance.df < 1:
        return (Confined.everywhere(len(estimate.params)),)
    if np.isinf(covariance.df) or (regressors := result._regressors()) is None:
        return estimate.confined
    return covariance.confined(regressors, len(estimate.params))


def _describe_confinement(result: Results, estimate: Estimate) -> tuple[str, ...]:
    if not estimate.confined:
        return ()
    fit = result._fit
    unit = (
        "cluster" if fit.covariance.is_clustered and not fit.covariance.facts else "sampling unit"
    )
    lacking = result.params.index[estimate.lacks_variance(fit.to_named)]
    what = listing(lacking) if len(lacking) else "some contrasts"
    if fit.covariance.df < 1:
        note = (
            "The rows that are used lie in one sampling unit of each stratum, which leaves no "
            "degrees of freedom. There are estimates, but no standard errors, confidence intervals "
            "or p-values. Widen the subset."
        )
    else:
        note = (
            f"The design gives no variance for {what}, so there is no standard error, confidence "
            f"interval or p-value. A level of the treatment, or a group with an effect of its own, "
            f"lies in a single {unit}, and its effect cannot be told from chance differences "
            f"between {unit}s. Each needs at least two: merge it with another, or leave it out."
        )
    warn(note)
    return (note,)


def _refitted(result: Results, estimate: Estimate) -> tuple[Estimate, tuple[str, ...]]:
    covariance = result._fit.covariance
    if estimate.boundary is None and not estimate.converged:
        return replace(estimate, root=estimate.root * np.nan), ()  # its own note says why
    assert covariance.sampling is not None
    refit = result._refit(covariance.sampling)
    sampling: Any = refit.sampling
    estimate, n_lacking = refit_each(refit, sampling.replicates(), estimate)
    assert estimate.scales is not None
    name = "jackknife" if covariance.kind == "jackknife" else "survey"
    notes = describe_replicates(name, len(estimate.scales), estimate.n_failed, n_lacking)
    for note in notes:
        warn(note, ConvergenceWarning if estimate.n_failed else UserWarning)
    return estimate, tuple(notes)
