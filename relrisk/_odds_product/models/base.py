"""What the four odds-product models share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from relrisk._errors import NotApplicable, check_choice, check_count, listing
from relrisk._formulas.treatment_coding import Coding
from relrisk._inference.covariance import Covariance
from relrisk._inference.estimate import Estimate
from relrisk._inference.maximum import examine, find_maximum, with_covariance
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import MAXITER, alternate
from relrisk._odds_product.design.sample import Sample, make_sample
from relrisk._odds_product.design.spec import read_spec
from relrisk._odds_product.estimators.bayes.fit import Bayesian
from relrisk._odds_product.estimators.maximum_likelihood import MaximumResults
from relrisk._odds_product.estimators.mixed.fit import Mixed
from relrisk._results.coefficients import Block
from relrisk._results.diagnosis import diagnose
from relrisk._results.model import announce
from relrisk._results.results import Fit
from relrisk._study.arrays import Assembly
from relrisk._typing import Array

_OPTIONS = {"event", "weights", "freq_weights", "sampling", "subset", "missing", "design"}


class OddsProductModel(Bayesian, Mixed, GenericLikelihoodModel):
    """The base of the four models. It skips statsmodels' set-up, which would copy the designs."""

    _sample: Sample
    k_extra = 0

    def _read(
        self, formula: Any, data: Any, formulas: Mapping[str, Any], coding: Coding, **options: Any
    ) -> Any:
        return self._adopt(
            make_sample(*read_spec(formula, data, formulas, coding, **options)), formula
        )

    def _read_arrays(
        self, endog: Any, treatment: Any, exogs: Mapping[str, Any], coding: Coding, **options: Any
    ) -> None:
        table = Assembly(endog)
        outcome = " + ".join(table.variables(endog, "endog", "y", ("cases", "noncases")))
        joint = ":".join(table.variables(treatment, "treatment", "z", ("z1", "z2")))
        pairs = zip(exogs.items(), "vxw", strict=True)
        formulas = {
            role: table.terms(exog, f"exog_{role}", letter) for (role, exog), letter in pairs
        }
        effect = next(iter(formulas))
        formulas[effect] = formulas[effect] or "1"
        options = {"event": None, "missing": "raise"} | options
        if unknown := set(options) - _OPTIONS:
            raise TypeError(f"{type(self).__name__} has no argument {listing(sorted(unknown))}.")
        self._read(f"{outcome} ~ {joint}", table.frame(), formulas, coding, **options)

    def fit(
        self,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "newton",
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        disp: Any = None,
    ) -> MaximumResults:
        """Maximum likelihood.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "cluster", "nonrobust", "eim", "opg"}
            A sandwich; or the inverse of the observed information, of the expected information,
            or of the outer product of scores.
        cov_kwds : dict, optional
            For clusters, ``{"groups": labels}``: a column name, a Series or an array.
            ``"use_correction": False`` leaves out the small-sample factor.
        method : {"newton", "alternating"}
            Newton's method, or the block algorithm of Yin (2020). They reach the same maximum.
        start_params : array_like, optional
            Where to start.
        maxiter : int, optional
            The most steps: by default 200, or 2,000 cycles of the block algorithm.
        disp
            Accepted as in statsmodels. Fitting prints nothing.

        Returns
        -------
        MaximumResults

        Warns
        -----
        ConvergenceWarning
            If there is no finite maximum, or it was not reached.

        Examples
        --------
        >>> model = relrisk.GOP.from_formula("died ~ class", titanic, nuisance="sex*age")
        >>> model.fit(cov_type="nonrobust").mle_retvals["converged"]
        True
        """
        check_choice("method", method, ("newton", "alternating"))
        maxiter = MAXITER * (1 if method == "newton" else 10) if maxiter is None else maxiter
        check_count("maxiter", maxiter, 0)
        likelihood = self._likelihood()
        covariance = self._covariance(cov_type, cov_kwds, likelihood.n_params)
        start = None if start_params is None else self._working(start_params, "start_params")
        clustered = likelihood.on(self._sample.labelled(cluster=covariance.clusters)[0])
        if method == "newton":
            found = find_maximum(likelihood, start, maxiter)
        else:
            start = default_starts(likelihood)[0] if start is None else start
            found = examine(
                likelihood, alternate(likelihood, start, self._sample.spec.blocks, maxiter)
            )
        estimate = with_covariance(clustered, found, covariance)
        fit = self._record("maximum likelihood", estimate, covariance, self._remedy(covariance))
        return MaximumResults(self, replace(fit, details={"llf": found.value}))

    def loglike(self, params: Any) -> float:
        """The log-likelihood of the coefficients, in the order of `exog_names`."""
        return self._likelihood().evaluate(self._working(params), "value").value

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        score = self._likelihood().evaluate(self._working(params), "score").score
        return score @ self._sample.basis.to_working

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        return -self._named_information(params, "observed")

    def information(self, params: Any) -> Array:
        """The expected information."""
        return self._named_information(params, "expected")

    def loglikeobs(self, params: Any) -> Array:
        """Each used row's part of `loglike`, its weight included."""
        likelihood, working = self._likelihood(), self._working(params)
        return self._by_row(
            "loglikeobs", lambda rows: likelihood.terms(working, rows, "value").value
        )

    def score_obs(self, params: Any) -> Array:
        """Each used row's part of `score`, a row each."""
        likelihood, working = self._likelihood(), self._working(params)
        to_named = (likelihood.spread @ self._sample.basis.to_working).T
        return self._by_row(
            "score_obs", lambda rows: to_named @ likelihood.slope_scores(working, rows)
        ).T

    def predict(self, params: Any, data: Any = None, which: str = "risk") -> Any:
        """What a result's `predict` gives, at any coefficients."""
        working = self._working(params)
        estimate = Estimate(working, np.zeros((len(working), 0)), True, 0)
        fit = self._record("given coefficients", estimate, Covariance("none", None))
        return MaximumResults(self, fit).predict(data, which)

    def hessian_factor(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered."""
        raise NotApplicable(
            "A row has several linear predictors, so its Hessian has no one factor."
        )

    def initialize(self) -> None:
        """Does nothing: a model is ready when it is made."""

    @property
    def endog(self) -> Array:
        """The outcome, 1 for the event. A row of grouped counts is two rows here."""
        self._selection.table("endog")
        return self._sample.rows.outcome.copy()

    @property
    def exog(self) -> Array:
        """The effect columns, a treatment's contrast times a covariate; then the nuisance ones."""
        return self._sample.glm_design()

    @property
    def nparams(self) -> int:
        """The number of coefficients."""
        return len(self._sample.names)

    @property
    def df_model(self) -> int:
        """The number of coefficients, less the nuisance intercept."""
        return self.nparams - ("nuisance:Intercept" in self._sample.names)

    @property
    def df_resid(self) -> float:
        """The number of people, less that of coefficients."""
        return self._selection.census.nobs - self.nparams

    def _likelihood(self, in_memory_for: str = "") -> Likelihood:
        if in_memory_for:
            self._selection.table(in_memory_for)
        self._selection.parts("Fitting")
        return self._sample.likelihood

    def _named_information(self, params: Any, want: Any) -> Array:
        to_working = self._sample.basis.to_working
        return (
            to_working.T
            @ self._likelihood().evaluate(self._working(params), want).information
            @ to_working
        )

    def _by_row(self, what: str, work: Any) -> Array:
        firsts, rows = self._selection.table(what).firsts(), self._sample.rows
        values = rows.weigh(rows.stack(work, self.nparams))
        return values if len(firsts) == len(rows) else np.add.reduceat(values, firsts, axis=-1)

    def _remedy(self, covariance: Covariance) -> str:
        remedies = ["fit_firth() for a finite estimate"] * hasattr(self, "fit_firth")
        if not (self._selection.is_weighted or covariance.kind == "cluster"):
            remedies.append('conf_int(method="profile") for likelihood-ratio limits')
        return f"Use {', or '.join(remedies)}." if remedies else ""

    def _record(
        self, estimator: str, estimate: Estimate, covariance: Covariance, remedy: str = ""
    ) -> Fit:
        """An estimate of all the coefficients, with their names; it warns if it has to."""
        spec, to_named = self._sample.spec, self._sample.basis.to_named
        names = tuple(spec.names)
        notes = announce(diagnose(estimate, to_named, names, spec.blocks[0].stop, remedy))
        return Fit(estimator, estimate, covariance, to_named, names, tuple(spec.terms), notes)

    def _facts(self) -> list[tuple[str, str]]:
        spec = self._sample.spec
        treatment = spec.treatment
        facts = [
            ("Event", spec.outcome.event),
            ("Treatment", treatment.name),
            ("Reference", treatment.reference),
        ]
        if treatment.is_dose:
            facts.append(
                ("Bounds", ", ".join(f"{d.low:g} to {d.high:g}" for d in treatment.variables))
            )
        return [
            *facts,
            *self._selection.facts(),
            ("Events", f"{self._sample.counts[:, 1].sum():,.0f}"),
        ]

    def _blocks(self) -> list[Block]:
        spec = self._sample.spec
        effect = Block("Effect: log relative risk", spec.blocks[0], "Effect: relative risk")
        if spec.difference:
            effect = Block("Effect: arctanh risk difference", spec.blocks[0])
        general = "generalized " * (len(spec.treatment.anchors) > 2)
        titles = [f"Nuisance: log {general}odds product", "Propensity: log odds of the treatment"]
        return [effect, *map(Block, titles, spec.blocks[1:])]
