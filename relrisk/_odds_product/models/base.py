"""What the four odds-product models share."""

from dataclasses import fields
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from relrisk._errors import NotApplicable, listing
from relrisk._formulas.treatment_coding import Coding
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Scores
from relrisk._inference.estimate import Estimate
from relrisk._numerics.likelihood import Want
from relrisk._odds_product.design.crowding import crowding_notes
from relrisk._odds_product.design.sample import Sample, read_sample
from relrisk._odds_product.estimators.bayes.fit import fit_bayes
from relrisk._odds_product.estimators.bayes.priors import Prior
from relrisk._odds_product.estimators.bayes.results import BayesResults
from relrisk._odds_product.estimators.maximum_likelihood import (
    MaximumLikelihoodResults,
    fit_maximum,
    named_fit,
)
from relrisk._odds_product.estimators.mixed.fit import fit_mixed
from relrisk._odds_product.estimators.mixed.results import MixedResults
from relrisk._results.coefficients import Block
from relrisk._results.model import M, Model
from relrisk._results.pairwise import CodedTerm, categorical_terms
from relrisk._results.precision import conclude
from relrisk._study.arrays import Assembly
from relrisk._study.options import RowOptions
from relrisk._typing import Array, Chosen, Options, PerRow, Seed, TableLike

_WITHOUT_CONSTANT = {
    "rr": "the relative risk is held at 1",
    "rd": "the risk difference is held at 0",
    "nuisance": "the risks are held around one half",
    "propensity": "the treatments are held equally likely",
}


class OddsProductModel(Model, GenericLikelihoodModel):
    """The base of the four models. It skips statsmodels' set-up, which would copy the designs."""

    _sample: Sample
    k_extra = 0

    @classmethod
    def _from_formula(cls: type[M], coding: Coding, arguments: Options) -> M:
        """`arguments` is the `locals()` of a `from_formula`."""
        effect = "rr" if arguments.get("rd") is None else "rd"
        formulas = {role: arguments[role] for role in (effect, "nuisance", "propensity")}
        formula, options = arguments["formula"], RowOptions.among(arguments)
        return cls._of(read_sample(formula, arguments["data"], formulas, coding, options), formula)

    def _read_arrays(
        self, endog: ArrayLike, treatment: ArrayLike, exogs: Options, coding: Coding, **options: Any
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
        if unknown := set(options) - {each.name for each in fields(RowOptions)}:
            raise TypeError(f"{type(self).__name__} has no argument {listing(sorted(unknown))}.")
        formula, rows = f"{outcome} ~ {joint}", RowOptions.among({"missing": "raise"} | options)
        self._adopt(read_sample(formula, table.frame(), formulas, coding, rows), formula)
        for role, exog in exogs.items():
            table.warn_of_no_constant(exog, f"exog_{role}", _WITHOUT_CONSTANT[role])

    def fit(
        self,
        cov_type: str = "HC0",
        cov_kwds: Options | None = None,
        method: str = "newton",
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        *,
        use_t: bool | None = None,
        disp: object = None,
    ) -> MaximumLikelihoodResults:
        """Estimate the conditional effect by maximum likelihood.

        The conditional effect compares people who have the same covariates. This fit assumes that
        it varies only with the terms in ``rr``, and that the nuisance model is right. For the
        effect in the whole population, use `fit_marginal`.

        Parameters
        ----------
        cov_type : str
            How the standard errors are found. For independent people, ``"HC0"`` (the default) is
            the robust sandwich estimator, and ``"HC1"``, ``"HC2"`` and ``"HC3"`` correct it for
            small samples. For clusters, ``"CR2"`` and ``"jackknife"`` hold with as few as eight,
            and ``"cluster"`` needs 30 or more. ``"nonrobust"``, ``"eim"`` and ``"opg"`` trust the
            model: they invert the observed information, the expected information, or the outer
            product of the scores.
        cov_kwds : dict, optional
            For clusters, ``{"groups": labels}``: a column name, a Series or an array.
            ``"cluster"`` also takes a list of two, for two-way clustering, and
            ``"use_correction": False`` leaves out its small-sample factor.
        method : {"newton", "alternating"}
            Newton's method, or the algorithm of Yin (2020), which updates the effect and the
            nuisance coefficients in turn. They reach the same maximum.
        start_params : array_like, optional
            Starting values for the coefficients, in the order of `exog_names`.
        maxiter : int, optional
            The largest number of iterations. By default it is 200, or 2,000 for ``"alternating"``.
        use_t : bool, optional
            Whether intervals and p-values use the t distribution, and joint tests F. By default
            they do for ``"CR2"``, the jackknife and a `Survey`, and otherwise use the normal.
        disp
            Accepted as in statsmodels. Fitting prints nothing.

        Returns
        -------
        MaximumLikelihoodResults

        Warns
        -----
        ConvergenceWarning
            If some estimate is infinite, as when a level has no events, or the fit did not
            converge.
        SpecificationWarning
            If the fitted risks do not add up to the events seen, or a dose's effect is not the
            straight line that the model assumes. The result's `check` says what to change.

        Examples
        --------
        >>> model = relrisk.GOP.from_formula("died ~ class", titanic, rr="sex", nuisance="sex*age")
        >>> model.fit(cov_type="nonrobust").mle_retvals["converged"]
        True
        """
        start = None if start_params is None else self._working(start_params, "start_params")
        fit = fit_maximum(self._sample, cov_type, cov_kwds, method, start, maxiter)
        return conclude(MaximumLikelihoodResults(self, fit), use_t)

    def fit_bayes(
        self,
        prior_mean: Prior = None,
        prior_scale: Prior = None,
        draws: int = 4000,
        chains: int = 4,
        sampler: str = "block",
        seed: Seed = None,
        *,
        warmup: int = 1000,
    ) -> BayesResults:
        """A Bayesian fit, with normal priors on the coefficients.

        The posterior is sampled by Markov chain Monte Carlo (Yin 2020, §3.5).

        Parameters
        ----------
        prior_mean, prior_scale : number, array or mapping by name, optional
            The means and standard deviations of the priors, such as ``prior_scale={"treated": 1}``.
            They are 0 and 10 by default. For a coefficient that neither argument mentions, that
            default applies after its column is centred and scaled, so that its units do not matter.
        draws : int
            The number of draws that each chain keeps.
        chains : int
            The number of chains.
        sampler : {"block", "componentwise", "hamiltonian"}
            The first two are Yin's Metropolis-Hastings samplers, which update a group of
            coefficients, or one coefficient, at a time. Hamiltonian Monte Carlo gives nearly
            independent draws, so 1,000 of them after a warmup of 100 are usually enough, and it is
            far quicker on a large table.
        seed : int or Generator, optional
            Makes the draws repeatable.
        warmup : int
            The number of steps in which each chain tunes itself before it keeps any draws.

        Returns
        -------
        BayesResults

        Warns
        -----
        ConvergenceWarning
            If R-hat or the effective sample size shows that the chains have not converged. This
            check needs the ``bayes`` extra.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula("died ~ sex", titanic)
        >>> posterior = model.fit_bayes(prior_scale={"sex[T.male]": 1}, seed=1)
        >>> posterior.relative_risks()[["estimate", "lower"]].round(1)
              estimate  lower
        sex
        male       3.0    2.6
        """
        fit = fit_bayes(self._sample, prior_mean, prior_scale, draws, chains, sampler, seed, warmup)
        return BayesResults(self, fit)

    def fit_mixed(
        self,
        groups: PerRow,
        random: str = "rr",
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        use_t: bool | None = None,
    ) -> MixedResults:
        """A random-effects fit, for several studies or centres whose effects differ.

        Each study gets a normally distributed random intercept (Yin 2020, §5.6). The likelihood is
        computed by adaptive quadrature.

        Parameters
        ----------
        groups : str, Series or array
            The study or centre of each row. At least 3 are needed.
        random : {"rr", "nuisance", "both"}
            What varies between studies: the effect (``"rr"``), as in a random-effects
            meta-analysis; the level of risk (``"nuisance"``); or both, independently. A random
            effect shifts the log risk ratios of all levels of a categorical treatment alike. For a
            dose, it shifts the slope.
        cov_type : {"nonrobust", "jackknife"}
            How the standard errors are found: from the model's observed information, or by leaving
            out each study in turn.
        cov_kwds : dict, optional
            Not needed, since the jackknife's groups are the studies.
        use_t : bool, optional
            Whether the coefficients have t intervals, on one degree of freedom fewer than there
            are studies. By default they do only with the jackknife.

        Returns
        -------
        MixedResults
            Its coefficients are those of an average study, and ``tau`` is the standard deviation
            between studies.

        Examples
        --------
        >>> result = relrisk.BinaryOP.from_formula(
        ...     "cases + noncases ~ vaccinated", relrisk.datasets.bcg(), nuisance="C(trial)"
        ... ).fit_mixed("trial")
        >>> print(f"{result.params['vaccinated']:.4f}, tau² {result.tau['rr'] ** 2:.4f}")
        -0.7145, tau² 0.2723
        """
        fit = fit_mixed(self._sample, groups, random, cov_type, cov_kwds, use_t)
        return conclude(MixedResults(self, fit), use_t)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood at these coefficients, given in the order of `exog_names`.

        Examples
        --------
        >>> round(titanic_fit.model.loglike(titanic_fit.params), 3)
        -464.009
        """
        return self._sample.likelihood.evaluate(self._working(params), "value").value

    def nloglike(self, params: ArrayLike) -> float:
        """The negative of `loglike`.

        Examples
        --------
        >>> round(titanic_fit.model.nloglike(titanic_fit.params), 3)
        464.009
        """
        return -self.loglike(params)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`, which is 0 at the maximum likelihood estimate.

        Examples
        --------
        >>> bool(np.abs(titanic_fit.model.score(titanic_fit.params)).max() < 1e-4)
        True
        """
        score = self._sample.likelihood.evaluate(self._working(params), "score").score
        return score @ self._sample.basis.to_working

    def hessian(self, params: ArrayLike) -> Array:
        """The matrix of second derivatives of `loglike`.

        Examples
        --------
        >>> titanic_fit.model.hessian(titanic_fit.params).shape
        (9, 9)
        """
        return -self._named_information(params, "observed")

    def information(self, params: ArrayLike) -> Array:
        """The expected (Fisher) information matrix at these coefficients.

        Examples
        --------
        >>> titanic_fit.model.information(titanic_fit.params).shape
        (9, 9)
        """
        return self._named_information(params, "expected")

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each fitted row's contribution to `loglike`, multiplied by its weight.

        Examples
        --------
        >>> float(titanic_fit.model.loglikeobs(titanic_fit.params).sum().round(3))
        -464.009
        """
        likelihood, working = self._sample.likelihood, self._working(params)
        return self._by_row(
            "loglikeobs", lambda rows: likelihood.terms(working, rows, "value").value
        )

    def score_obs(self, params: ArrayLike) -> Array:
        """Each fitted row's contribution to `score`, with a column for each coefficient.

        Examples
        --------
        >>> titanic_fit.model.score_obs(titanic_fit.params).shape
        (1046, 9)
        """
        likelihood, working = self._sample.likelihood, self._working(params)
        to_named = (likelihood.spread @ self._sample.basis.to_working).T
        return self._by_row(
            "score_obs", lambda rows: to_named @ likelihood.slope_scores(working, rows)
        ).T

    def predict(
        self,
        params: ArrayLike,
        data: TableLike | None = None,
        which: str = "risk",
        *,
        exog: TableLike | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict as a result's `predict` does, but at any coefficients.

        Examples
        --------
        >>> new = {"class": ["1st"], "sex": ["female"], "age": [30]}
        >>> titanic_fit.model.predict(titanic_fit.params, new).round(3).tolist()
        [0.033]
        """
        working = self._working(params)
        estimate = Estimate(working, np.zeros((len(working), 0)), True, 0)
        fit = named_fit(self._sample, "given coefficients", estimate, Covariance("none", None))
        return MaximumLikelihoodResults(self, fit).predict(data, which, exog=exog)

    def hessian_factor(self, *args: object, **kwargs: object) -> NoReturn:
        """Not offered, because each row has several linear predictors. Use `hessian`."""
        raise NotApplicable(
            "hessian_factor is not offered: each row has several linear predictors in this model. "
            "Use hessian."
        )

    def expandparams(self, params: ArrayLike) -> NoReturn:
        """Not offered, because no coefficient can be held fixed."""
        raise NotApplicable("expandparams is not offered, since no coefficient can be held fixed.")

    def reduceparams(self, params: ArrayLike) -> NoReturn:
        """Not offered, because no coefficient can be held fixed."""
        raise NotApplicable("reduceparams is not offered, since no coefficient can be held fixed.")

    def initialize(self) -> None:
        """Does nothing: a model is ready when it is made."""

    @property
    def endog(self) -> Array:
        """The outcome, 1 for the event. A row of grouped counts is two rows here."""
        self._selection.table("endog")
        return self._sample.rows.outcome.copy()

    @property
    def exog(self) -> Array:
        """The design matrix: the columns of the effect, and then those of the nuisance model."""
        return self._sample.glm_design()

    @property
    def nparams(self) -> int:
        """The number of coefficients."""
        return len(self._sample.names)

    @property
    def df_model(self) -> int:
        """The number of coefficients, not counting the nuisance intercept."""
        return self.nparams - ("nuisance:Intercept" in self._sample.names)

    @property
    def df_resid(self) -> float:
        """The number of people minus the number of coefficients."""
        return self._selection.census.nobs - self.nparams

    def _named_information(self, params: ArrayLike, want: Want) -> Array:
        to_working = self._sample.basis.to_working
        return (
            to_working.T
            @ self._sample.likelihood.evaluate(self._working(params), want).information
            @ to_working
        )

    def _by_row(self, what: str, work: Scores) -> Array:
        firsts, rows = self._selection.table(what).firsts(), self._sample.rows
        values = rows.weigh(rows.stack(work, self.nparams))
        return values if len(firsts) == len(rows) else np.add.reduceat(values, firsts, axis=-1)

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

    def _cautions(self) -> tuple[str, ...]:
        return crowding_notes(self._sample)

    def _default_levels(self) -> Chosen:
        treatment, labels = self._sample.spec.treatment, self._sample.levels().labels
        if not treatment.is_dose:
            return None
        return {name: labels.unique(i) for i, name in enumerate(treatment.labels)}

    def _categorical_terms(self) -> list[CodedTerm]:
        spec = self._sample.spec
        treatment, effect = spec.treatment, spec.effect
        terms = list(categorical_terms(spec.nuisance, "nuisance:"))
        own = [i for i, term in enumerate(effect.terms) if term == treatment.name]
        names = [effect.names[i] for i in own]
        if own and not treatment.is_dose:
            coding = np.insert(effect.loads[:, own], treatment.baseline, 0, axis=0)
            terms.insert(0, CodedTerm(treatment.name, treatment.cell_names(), names, coding))
        # A modifier of an effect that has one coefficient in each of its subgroups.
        for prefix in dict.fromkeys([*names, treatment.name]):
            for term in categorical_terms(effect.design, f"{prefix}:"):
                if term.coefficients[0] in effect.names:
                    name = effect.terms[effect.names.index(term.coefficients[0])]
                    alone = effect.terms.count(name) == len(term.coefficients)
                    terms.append(term._replace(name=name) if alone else term)
        return terms

    def _blocks(self) -> list[Block]:
        spec = self._sample.spec
        effect = Block("Effect: log relative risk", spec.blocks[0], "Effect: relative risk")
        if spec.difference:
            effect = Block("Effect: arctanh risk difference", spec.blocks[0])
        general = "generalized " * (len(spec.treatment.anchors) > 2)
        titles = [f"Nuisance: log {general}odds product", "Propensity: log odds of the treatment"]
        return [effect, *map(Block, titles, spec.blocks[1:])]
