"""`fit_dr`."""

import numpy as np
from scipy import special

from relrisk._errors import NotApplicable, check_choice, listing, warn
from relrisk._formulas.dose_spline import Spline
from relrisk._inference.covariance import SANDWICHES, Covariance, sandwich
from relrisk._inference.design_variance import Independent, Sampling
from relrisk._inference.estimate import Estimate
from relrisk._inference.propensity import Discrete
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.call import fit_arguments, written
from relrisk._odds_product.design.crowding import crowding_notes
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.doubly_robust.checks import effect_notes
from relrisk._odds_product.estimators.doubly_robust.equations import Solution
from relrisk._odds_product.estimators.doubly_robust.solvers import (
    propensity_design,
    solver,
    with_propensity,
)
from relrisk._results.diagnosis import announce, diagnose
from relrisk._results.results import Fit
from relrisk._study.covariance_choice import choose_covariance
from relrisk._study.positivity import Rare, near_certain, rare_rows
from relrisk._tables.table import Table
from relrisk._typing import Options

_METHODS = {
    "efficient": "doubly robust, efficient",
    "simple": "doubly robust, simple",
    "dukes-vansteelandt": "Dukes-Vansteelandt",
}
_CENTRED = (
    "The estimating equations are numerically unstable at the reference dose, which suggests that "
    "the propensity model is wrong. They were solved at the mean dose instead, where they "
    "estimate the same effect."
)
_NORMAL = (
    "If the nuisance model is wrong, this estimate is valid only if the dose is normally "
    'distributed given the covariates, and lies well inside its bounds. fit_dr("simple") needs '
    "only a right model of the dose's mean."
)
_FALSE_ALARMS = 0.001  # the chance, in large samples, that two consistent estimates seem to differ


def fit_dr(
    sample: Sample, method: str, cov_type: str, cov_kwds: Options | None
) -> tuple[Fit, Solution]:
    check_choice("method", method, _METHODS)
    sample.selection.parts("fit_dr")
    treatment = sample.spec.treatment
    if treatment.cells is None and isinstance(treatment.variables[0], Spline):
        raise NotApplicable(
            "fit_dr cannot fit a spline in a dose of over 10 values, because its propensity model "
            "gives only the mean of such a dose. Use fit_marginal(), whose curve is doubly robust."
        )
    if method == "dukes-vansteelandt":
        _check_gamma_regression(sample)
    n_params = len(sample.spec.effect.names)
    covariance = choose_covariance(sample.selection, cov_type, cov_kwds, n_params, SANDWICHES)
    arguments = {} if method == "efficient" else {"method": written(method, "method")}
    arguments |= fit_arguments("HC0", cov_type, cov_kwds)
    return solve_dr(sample, method, covariance, arguments)


@progress("Solving the doubly robust equations")
def solve_dr(
    sample: Sample, method: str, covariance: Covariance, arguments: Options
) -> tuple[Fit, Solution]:
    spec = sample.spec
    effects, names = spec.blocks[0], spec.effect.names
    rows = with_propensity(sample, cluster=covariance.clusters)[0]
    found = solver(sample, method)(rows)
    assert covariance.sampling is not None
    variance = found.variance
    if variance is None or not isinstance(covariance.sampling, Independent):
        with np.errstate(all="ignore"):  # of a fit that failed
            width = 4 * sample.likelihood.width
            variance = covariance.sampling.variance(rows, found.whole_influence(rows), width)
    bread, to_named = np.eye(len(names)), sample.basis.to_named[effects, effects]
    root = sandwich(bread, variance, covariance)
    converged = found.solved and found.boundary is None
    estimate = Estimate(
        found.params,
        root,
        converged,
        found.iterations,
        found.boundary if found.solved else None,
        bread,
    )
    unsolved = (
        "The estimating equations have no solution that could be found, as when a level has few "
        "events or the propensity model is far from right. Simplify the effect or the propensity "
        "formula, or try another method=."
    )
    notes = (
        diagnose(estimate, to_named, names, len(names), "Use fit_firth().")
        if found.solved
        else [unsolved]
    )
    propensity = "multinomial logit" if len(spec.treatment.cells or ()) > 2 else "logistic"
    remarks = _positivity(sample, found, rows) + (_CENTRED,) * found.centred
    if spec.treatment.cells is None:
        propensity = "normal, cut at the bounds" if method == "efficient" else "linear mean"
        if method == "efficient" and converged:
            remarks += _disagreement(sample, found, rows, covariance.sampling) or (_NORMAL,)
    remarks += effect_notes(sample, found, method, covariance)
    fit = Fit(
        _METHODS[method],
        estimate,
        covariance,
        to_named,
        names,
        spec.effect.terms,
        announce(notes + _outcome_notes(sample, found) * converged) + remarks,
        details={"method": method, "propensity": propensity, "arguments": arguments},
    )
    return fit, found


def _check_gamma_regression(sample: Sample) -> None:
    spec = sample.spec
    if spec.difference:
        raise NotApplicable(
            'method="dukes-vansteelandt" is a log-link regression, so it has no meaning for '
            'rd=. Use "efficient" or "simple".'
        )
    sharing = (spec.effect.loads != 0).sum(axis=0) > 1
    if not spec.treatment.is_dose and sharing.any():
        raise NotApplicable(
            'method="dukes-vansteelandt" fits each level against the reference, so it has no '
            f"meaning for the shared {listing(np.array(spec.effect.names)[sharing].tolist())}. "
            'Give each level its own coefficient, or use "efficient".'
        )


def _outcome_notes(sample: Sample, found: Solution) -> list[str]:
    if found.outcome is None or found.outcome.boundary is None:
        return []
    diverging = found.outcome.boundary.diverges(sample.basis.to_named)
    usable = " The effect estimates and their standard errors remain usable."
    return [
        "The outcome model behind this fit has no finite maximum: it diverges in "
        f"{listing(np.array(sample.names)[diverging].tolist())}, as when a stratum has "
        f"no events or only events.{usable * (not crowding_notes(sample))}"
    ]


def _disagreement(
    sample: Sample, efficient: Solution, rows: Rows, sampling: Sampling
) -> tuple[str, ...]:
    """Hausman's (1978) test against the simple estimate, which needs no law for the dose."""
    spec = sample.spec
    simple = solver(sample, "simple")(rows, earlier=efficient)
    if not simple.solved:
        return ()
    one, other = efficient.whole_influence(rows), simple.whole_influence(rows)
    variance = sampling.variance(
        rows,
        lambda block: one(block) - other(block),
        4 * sample.likelihood.width,
    )
    gaps = efficient.params - simple.params
    limit = special.ndtri(_FALSE_ALARMS / 2 / len(gaps))
    if not (gaps**2 > limit**2 * variance.diagonal()).any():
        return ()
    note = (
        "The efficient and the simple estimates differ by more than chance, a sign that the "
        f"nuisance model is wrong and that {spec.treatment.name!r} is not normally distributed "
        'given the covariates. Revise the nuisance formula, or use fit_dr("simple"), which needs '
        "only a right model of the dose's mean."
    )
    warn(note)
    return (note,)


def _positivity(sample: Sample, found: Solution, rows: Rows) -> tuple[str, ...]:
    spec, model = sample.spec, found.propensities[0]
    if not isinstance(model, Discrete):
        return ()
    if len(found.propensities) > 1 or model.family.baseline != spec.exposure.baseline:
        model = Discrete.fit(rows, spec.exposure)  # those were fitted to pairs of levels
    build, columns, n_levels = (
        propensity_design(sample),
        spec.propensity.columns,
        model.family.n_levels,
    )

    def rare(table: Table) -> list[Rare | None]:
        own = Rows((build(table),), np.zeros(len(table)))
        return rare_rows(own.stack(lambda x: model.probabilities(x)[1], n_levels), columns, table)

    parts = sample.selection.parts("fit_dr").scan(rare)
    notes = near_certain(parts, spec.treatment.name, spec.treatment.cell_names())
    for note in notes:
        warn(note)
    return tuple(notes)
