"""`fit_mixed`."""

from dataclasses import replace

import numpy as np

from relrisk._errors import NotApplicable, check_choice
from relrisk._formulas.dose_spline import Spline
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Clusters
from relrisk._inference.estimate import Estimate
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import group_totals
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.mixed.quadrature import (
    Integrated,
    maximize_integrated,
    shrinkage,
)
from relrisk._odds_product.estimators.mixed.results import Studies, by_study
from relrisk._results.diagnosis import announce, diagnose
from relrisk._results.results import Fit
from relrisk._study.covariance_choice import choose_covariance
from relrisk._typing import Array, Options, PerRow

LEAST_STUDIES = 3


@progress("Fitting the model")
def fit_mixed(
    sample: Sample,
    groups: PerRow,
    random: str,
    cov_type: str,
    cov_kwds: Options | None,
    use_t: bool | None,
) -> Fit:
    check_choice("cov_type", cov_type, ("nonrobust", "jackknife"))
    check_choice("random", random, ("rr", "nuisance", "both"))
    spec = sample.spec
    sample.selection.table("fit_mixed")
    sample.selection.refuse_weighting("fit_mixed", 'fit(cov_type="cluster")')
    codes, labels = sample.selection.groups(groups, "groups")
    if len(labels) < LEAST_STUDIES:
        raise ValueError(
            f"It takes at least {LEAST_STUDIES} studies to estimate a variance between them, and "
            f"{labels.name!r} has {len(labels)}. Use fit(), with the study as a term."
        )
    covariance = Covariance("nonrobust", Clusters(codes), description="nonrobust (observed)")
    if cov_type == "jackknife":
        covariance = _by_study(sample, codes, {"groups": groups, **(cov_kwds or {})})
    elif cov_kwds:
        raise ValueError('fit_mixed takes cov_kwds only with cov_type="jackknife". Leave it out.')
    elif use_t:
        covariance = replace(covariance, df=len(labels) - 1)
    centres = _study_means(sample, codes, random)
    names, loads, units = _random_terms(sample, random)
    likelihood = by_study(sample, codes)
    fixed, integrated = find_maximum(likelihood), Integrated(likelihood, loads)
    found, root = maximize_integrated(integrated, fixed, loads)
    n_fixed, to_named = likelihood.n_params, sample.basis.to_named
    converged = found.status == "maximum" and fixed.boundary is None
    boundary = fixed.boundary if found.status != "limit" else None
    estimate = Estimate(
        found.params[:n_fixed], root[:n_fixed], converged, found.iterations, boundary
    )
    studies = Studies(
        labels,
        names,
        loads,
        units,
        found.params[n_fixed:],
        root,
        centres,
        *shrinkage(integrated, found.params),
    )
    return Fit(
        "maximum likelihood, mixed",
        estimate,
        covariance,
        to_named,
        tuple(sample.names),
        tuple(spec.terms),
        announce(diagnose(estimate, to_named, sample.names, spec.blocks[0].stop, "")),
        details={"llf": found.terms.value, "studies": studies},
    )


def _by_study(sample: Sample, codes: Array, options: Options) -> Covariance:
    covariance = choose_covariance(sample.selection, "jackknife", options, len(sample.names))
    if not np.array_equal(getattr(covariance.sampling, "codes", ()), codes):
        raise ValueError("The jackknife of fit_mixed leaves out each study; leave cov_kwds out.")
    return covariance


def _study_means(sample: Sample, codes: Array, random: str) -> Array:
    """Of the effect's design. It refuses a random intercept that fixed terms already give."""
    rows, means = sample.rows, []
    sizes = np.bincount(codes, rows.weights)
    for design, block in zip(rows.designs, ("rr", "nuisance"), strict=False):
        means.append(group_totals(rows.weigh(design), codes) / sizes)
        explained = (
            (means[-1] ** 2).sum(axis=0) @ sizes / sizes.sum()
        )  # as the design is orthonormal
        if random in (block, "both") and explained > len(sizes) - 1e-6:
            raise ValueError(
                f"{block}= already gives each study its own intercept, so nothing is left for a "
                f"random one. Remove the study from {block}=, or change random=."
            )
    return means[0]


def _random_terms(sample: Sample, random: str) -> tuple[tuple[str, ...], Array, Array]:
    """Their names, what they add to the predictors, and the size of their units as reported."""
    treatment, widths = sample.spec.treatment, sample.spec.family.widths
    effects, terms = np.eye(sum(widths))[: widths[0]], []
    if random != "nuisance" and isinstance(treatment.variables[0], Spline):
        raise NotApplicable(
            "A spline has no one slope that could vary between studies. Use "
            'fit_mixed(..., random="nuisance"), fit(cov_type="cluster"), or MonotoneOP.'
        )
    if random != "nuisance" and treatment.is_dose:
        for load, dose in zip(effects, treatment.variables, strict=True):
            name = "rr" if len(effects) == 1 else f"rr:{dose.expression.name}"
            terms.append((name, load, dose.high - dose.low))
    elif random != "nuisance":
        terms.append(("rr", effects.sum(axis=0), 1.0))
    if random != "rr":
        terms.append(("nuisance", np.eye(sum(widths))[widths[0]], 1.0))
    names, loads, units = zip(*terms, strict=True)
    return names, np.array(loads).T, np.array(units)
