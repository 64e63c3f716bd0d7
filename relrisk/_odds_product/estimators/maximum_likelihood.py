"""Maximum likelihood: `fit`, and its result."""

from dataclasses import replace
from functools import partial

import numpy as np

from relrisk._errors import check_choice, check_count
from relrisk._inference.bootstrap import Refit
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Sampling
from relrisk._inference.estimate import Estimate
from relrisk._inference.maximum import Maximum, examine, find_maximum, with_covariance
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import MAXITER, alternate, maximize_along
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.alarms import calibration_notes
from relrisk._odds_product.checks.results import CheckedResults
from relrisk._odds_product.design.call import fit_arguments
from relrisk._odds_product.design.crowding import crowding_notes
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.risks.nesting import is_nested
from relrisk._records import record
from relrisk._results.diagnosis import announce, diagnose
from relrisk._results.likelihood import LikelihoodResults
from relrisk._results.model import Model
from relrisk._results.precision import conclude
from relrisk._results.results import Fit, Results
from relrisk._study.covariance_choice import choose_covariance
from relrisk._typing import Array, Options


@progress("Fitting the model")
def fit_maximum(
    sample: Sample,
    cov_type: str,
    cov_kwds: Options | None,
    method: str,
    start: Array | None,
    maxiter: int | None,
) -> Fit:
    check_choice("method", method, ("newton", "alternating"))
    maxiter = MAXITER * (1 if method == "newton" else 10) if maxiter is None else maxiter
    check_count("maxiter", maxiter, 0)
    likelihood = sample.likelihood
    covariance = choose_covariance(sample.selection, cov_type, cov_kwds, likelihood.n_params)
    if method == "newton":
        found = find_maximum(likelihood, start, maxiter)
    else:
        start = default_starts(likelihood)[0] if start is None else start
        found = examine(likelihood, alternate(likelihood, start, sample.spec.blocks, maxiter))
    return _at_maximum(sample, found, covariance, fit_arguments("HC0", cov_type, cov_kwds))


def _at_maximum(sample: Sample, found: Maximum, covariance: Covariance, arguments: Options) -> Fit:
    clustered = sample.likelihood.on(sample.labelled(cluster=covariance.clusters)[0])
    estimate = with_covariance(clustered, found, covariance)
    fit = named_fit(sample, "maximum likelihood", estimate, covariance, _remedy(sample, covariance))
    return replace(
        fit,
        notes=fit.notes + calibration_notes(sample, found, covariance, estimate.root),
        details={"llf": found.value, "arguments": arguments},
    )


def _remedy(sample: Sample, covariance: Covariance) -> str:
    remedies = ["fit_firth() for a finite estimate"] * (not sample.spec.combined)
    if not (sample.selection.is_weighted or covariance.is_clustered):
        remedies.append('conf_int(method="profile") for likelihood-ratio limits')
    return f"Use {', or '.join(remedies)}." if remedies else ""


def named_fit(
    sample: Sample, estimator: str, estimate: Estimate, covariance: Covariance, remedy: str = ""
) -> Fit:
    """An estimate of all the coefficients, with their names; it warns if it has to."""
    spec, to_named = sample.spec, sample.basis.to_named
    names = tuple(spec.names)
    crowded = bool(crowding_notes(sample))
    notes = announce(diagnose(estimate, to_named, names, spec.blocks[0].stop, remedy, crowded))
    return Fit(estimator, estimate, covariance, to_named, names, tuple(spec.terms), notes)


@record("maximum likelihood results")
class MaximumLikelihoodResults(LikelihoodResults, CheckedResults):
    """The result of ``fit()``: an odds-product model fitted by maximum likelihood.

    It has the tables of `RiskResults` and the likelihood-ratio tests of `LikelihoodResults`, and
    `check` tests its assumptions. As in ``sm.GLM``, it also has ``resid_response``,
    ``resid_pearson``, ``resid_deviance``, ``deviance`` and ``pearson_chi2``.

    Examples
    --------
    >>> result = relrisk.BinaryOP.from_formula("died ~ sex", titanic).fit()
    >>> result.relative_risks()[["estimate", "lower", "upper"]].round(2)
          estimate  lower  upper
    sex
    male      2.97   2.55   3.46
    """

    def _objective(self) -> Likelihood:
        return self._sample.likelihood

    def _null_maximum(self) -> float:
        likelihood, n_effects = self._objective(), self._sample.spec.blocks[0].stop
        start = likelihood.guess()
        start[:n_effects] = 0
        return maximize_along(likelihood, start, np.eye(len(start))[:, n_effects:]).terms.value

    def _contains(self, restricted: Results) -> bool:
        return type(restricted) is MaximumLikelihoodResults and is_nested(
            restricted._sample, self._sample
        )

    def _fitted_to(self, model: Model, sample: Sample) -> Results:
        covariance = self._fit.covariance.for_rows(sample.selection.is_weighted)
        fit = _at_maximum(sample, find_maximum(sample.likelihood), covariance, {})
        return conclude(type(self)(model, fit), self.use_t)

    def _refit(self, sampling: Sampling) -> Refit:
        # Where another peak is nearly as high, it will be the higher in some resamples.
        alone = self.converged and len(default_starts(self._sample.likelihood)) == 1
        start = self._fit.estimate.params if alone else None
        effects = self._fit.to_named[self._sample.spec.blocks[0]]
        solve = partial(refit_maximum, self._sample.likelihood.on(None), start, effects)
        return Refit(solve, self._fitted_rows()[0], sampling)


def refit_maximum(
    likelihood: Likelihood, start: Array | None, effects: Array, rows: Rows, drawn: Array
) -> Array | None:
    """A resample's estimate, unless one of the `effects` diverges."""
    found = find_maximum(likelihood.on(rows.resampled(drawn)), start)
    diverges = found.boundary is not None and found.boundary.diverges(effects).any()
    return found.params if found.finished and not diverges else None
