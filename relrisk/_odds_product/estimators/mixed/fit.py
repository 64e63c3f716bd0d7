"""`fit_mixed`."""

from typing import Any

import numpy as np

from relrisk._errors import NotApplicable, check_choice
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Clusters
from relrisk._inference.estimate import Estimate
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.rows import group_totals
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.mixed.quadrature import Marginal, maximize_marginal, shrinkage
from relrisk._odds_product.estimators.mixed.results import MixedResults, Studies, by_study
from relrisk._results.diagnosis import diagnose
from relrisk._results.model import Model, announce
from relrisk._results.results import Fit
from relrisk._typing import Array

LEAST_STUDIES = 3


class Mixed(Model):
    _sample: Sample

    def fit_mixed(self, groups: Any, random: str = "rr") -> MixedResults:
        """A normal random intercept by study (Yin 2020, §5.6), by adaptive quadrature.

        Parameters
        ----------
        groups : str, Series or array
            The study of each row. At least 3 are needed.
        random : {"rr", "nuisance", "both"}
            Which formula gets the intercept; with both, the two are independent. In the effect
            it is one shift that the levels of a categorical treatment share, or one in each
            dose's slope.

        Returns
        -------
        MixedResults
            Its coefficients are those of the mean study, with errors from the observed
            information.

        Examples
        --------
        >>> result = relrisk.BinaryOP.from_formula(
        ...     "cases + noncases ~ vaccinated", relrisk.datasets.bcg(), nuisance="C(trial)"
        ... ).fit_mixed("trial")
        >>> print(f"{result.params['vaccinated']:.4f}, tau² {result.tau['rr'] ** 2:.4f}")
        -0.7145, tau² 0.2723
        """
        check_choice("random", random, ("rr", "nuisance", "both"))
        sample, spec = self._sample, self._sample.spec
        sample.selection.table("fit_mixed")
        if sample.selection.is_weighted:
            raise NotApplicable(
                "fit_mixed is not valid with sampling weights, as the likelihood is then not the "
                'sampling model. Use fit(cov_type="cluster"); or freq_weights, if they are counts.'
            )
        codes, labels = sample.selection.groups(groups, "groups")
        if len(labels) < LEAST_STUDIES:
            raise ValueError(
                f"{labels.name!r} has {len(labels)} of the {LEAST_STUDIES} or more studies that it "
                "takes to estimate a variance between them. Use fit(), with the study as a term."
            )
        centres = _study_means(sample, codes, random)
        names, loads, units = _random_terms(sample, random)
        likelihood = by_study(sample, codes)
        fixed, marginal = find_maximum(likelihood), Marginal(likelihood, loads)
        found, root = maximize_marginal(marginal, fixed, loads)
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
            *shrinkage(marginal, found.params),
        )
        fit = Fit(
            "maximum likelihood, mixed",
            estimate,
            Covariance("nonrobust", Clusters(codes), description="nonrobust (observed)"),
            to_named,
            tuple(sample.names),
            tuple(spec.terms),
            announce(diagnose(estimate, to_named, sample.names, spec.blocks[0].stop, "")),
            details={"llf": found.terms.value, "studies": studies},
        )
        return MixedResults(self, fit)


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
