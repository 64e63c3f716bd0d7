"""Logistic regression within matched sets (Breslow and Day 1980, chapter 7)."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from relrisk._errors import check_choice, check_count, warn
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Clusters, Independent, Sampling
from relrisk._numerics.likelihood import Terms
from relrisk._numerics.newton import MAXITER
from relrisk._records import record
from relrisk._results.coefficients import Block
from relrisk._results.diagnosis import announce, diagnose
from relrisk._results.model import Model
from relrisk._results.pairwise import CodedTerm, categorical_terms
from relrisk._results.precision import conclude
from relrisk._results.results import Fit
from relrisk._stratified.conditional_logit.maximum import estimate_conditional
from relrisk._stratified.conditional_logit.results import ConditionalLogitResults, few_units
from relrisk._stratified.conditional_logit.sample import MatchedSample, read_matched
from relrisk._study.arrays import Assembly
from relrisk._study.covariance_choice import choose_covariance
from relrisk._study.options import RowOptions
from relrisk._typing import Array, Label, Options, PerRow, TableLike


@record("conditional logit")
class ConditionalLogit(Model):
    """Conditional logistic regression, for matched sets or strata.

    Each set has its own baseline risk, which the exact conditional likelihood removes, so only
    comparisons within a set count. A set may have any number of cases and controls. If the controls
    were drawn from those still at risk when their case arose, the odds ratios estimate rate ratios.

    This constructor takes arrays. Most users want `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome; or two columns, that count cases and controls.
    exog : array_like
        The covariates. They need no intercept.
    strata, event, freq_weights, subset, missing
        As in `from_formula`.

    Examples
    --------
    >>> infert = relrisk.datasets.infert()
    >>> model = relrisk.ConditionalLogit(
    ...     infert["case"], infert[["spontaneous", "induced"]], strata=infert["stratum"]
    ... )
    >>> model.exog_names
    ['spontaneous', 'induced']
    """

    _title = "Conditional logistic regression"
    _sample: MatchedSample

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        strata: PerRow,
        event: Label = None,
        freq_weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "raise",
    ) -> None:
        table = Assembly(endog)
        outcome = " + ".join(table.variables(endog, "endog", "y", ("cases", "controls")))
        formula = f"{outcome} ~ {table.terms(exog, 'exog', 'x') or 1}"
        self._adopt(
            read_matched(formula, table.frame(), strata, RowOptions.among(locals())), formula
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        strata: PerRow | None = None,
        event: Label = None,
        freq_weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
    ) -> "ConditionalLogit":
        """Make the model from a formula and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            ``"case ~ exposed + age"``, or ``"cases + controls ~ ..."`` for grouped counts. A term
            that is constant within every set is refused, unless it modifies another's effect,
            as a matched ``sex`` does in ``exposed*sex``.
        data : table
            A pandas or polars data frame, a pyarrow table or a dict of columns.
        strata : str, list of str, Series or array
            Each row's matched set; or several columns, whose combinations are the sets.
        event : optional
            The outcome's label for a case.
        freq_weights : str, Series or array, optional
            How many members of its set each row stands for. They do not repeat whole sets.
        subset : str, Series or array, optional
            The rows to use: True or False for each row, the name of such a column, or index labels.
        missing : {"drop", "raise"}
            Whether to drop a row that has a missing value, or to raise an error. The rest of its
            set is kept.

        Returns
        -------
        ConditionalLogit

        Examples
        --------
        >>> result = relrisk.ConditionalLogit.from_formula(
        ...     "case ~ alcohol + tobacco", relrisk.datasets.esoph(), strata="age_group"
        ... ).fit()
        >>> result.params.round(4).to_dict()
        {'alcohol': 1.0591, 'tobacco': 0.436}
        """
        return cls._of(read_matched(formula, data, strata, RowOptions.among(locals())), formula)

    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        method: str = "newton",
        start_params: ArrayLike | None = None,
        maxiter: int = MAXITER,
        *,
        use_t: bool | None = None,
        disp: object = None,
    ) -> ConditionalLogitResults:
        """Fit the model by maximizing the conditional likelihood.

        Parameters
        ----------
        cov_type : str
            How the standard errors are found. ``"nonrobust"`` (the default) and ``"eim"`` are the
            usual model-based ones, and are equal here. The robust kinds of `GOP.fit` treat each set
            as one observation, and so need many sets.
        cov_kwds : dict, optional
            For clusters of whole sets, ``{"groups": labels}``: a column name, a Series or an
            array. ``"use_correction": False`` leaves out the small-sample factor.
        method : {"newton"}
            Only Newton's method is offered.
        start_params : array_like, optional
            Starting values for the coefficients.
        maxiter : int
            The largest number of iterations.
        use_t : bool, optional
            As in `GOP.fit`.
        disp
            Accepted as in statsmodels. Fitting prints nothing.

        Returns
        -------
        ConditionalLogitResults

        Warns
        -----
        ConvergenceWarning
            If a covariate separates the cases from their controls, or `maxiter` is reached.

        Examples
        --------
        >>> model = relrisk.ConditionalLogit.from_formula(
        ...     "case ~ spontaneous + induced", relrisk.datasets.infert(), strata="stratum"
        ... )
        >>> model.fit().bse.round(4).to_dict()
        {'spontaneous': 0.3524, 'induced': 0.3607}
        """
        check_choice("method", method, ("newton",))
        check_count("maxiter", maxiter, 0)
        sample, names = self._sample, tuple(self._sample.names)
        sample.selection.parts("Fitting")
        covariance, sampling = self._set_covariance(cov_type, cov_kwds)
        start = np.zeros(len(names))
        if start_params is not None:
            start = self._working(start_params, "start_params")
        estimate, llf = estimate_conditional(
            sample.likelihood, covariance, sampling, start, maxiter
        )
        remedy = 'Use conf_int(method="profile") for likelihood-ratio limits.'
        to_named, terms = sample.basis.to_named, tuple(sample.design.terms)
        notes = diagnose(
            estimate, to_named, names, len(names), remedy * (not covariance.is_clustered)
        )
        fit = Fit("maximum likelihood", estimate, covariance, to_named, names, terms)
        fit = replace(fit, notes=announce(notes), details={"llf": llf})
        return conclude(ConditionalLogitResults(self, fit), use_t)

    def loglike(self, params: ArrayLike) -> float:
        """The conditional log-likelihood at these coefficients, in the order of `exog_names`.

        Examples
        --------
        >>> d = relrisk.datasets.infert()
        >>> model = relrisk.ConditionalLogit(d["case"], d["induced"], strata=d["stratum"])
        >>> round(model.loglike([0.0]), 2)
        -90.78
        """
        return float(self._evaluate(params).value)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`.

        Examples
        --------
        >>> d = relrisk.datasets.infert()
        >>> model = relrisk.ConditionalLogit(d["case"], d["induced"], strata=d["stratum"])
        >>> model.score([0.0]).round(2)
        array([1.67])
        """
        return self._evaluate(params).score @ self._sample.basis.to_working

    def hessian(self, params: ArrayLike) -> Array:
        """The matrix of second derivatives of `loglike`.

        Examples
        --------
        >>> d = relrisk.datasets.infert()
        >>> model = relrisk.ConditionalLogit(d["case"], d["induced"], strata=d["stratum"])
        >>> model.hessian([0.0]).round(2)
        array([[-22.44]])
        """
        to_working = self._sample.basis.to_working
        return -to_working.T @ self._evaluate(params).information @ to_working

    @property
    def endog(self) -> Array:
        """The outcome, 1 for a case. A row of grouped counts is two rows here."""
        return self._sample.outcome.values(self._selection.table("endog"))

    @property
    def exog(self) -> Array:
        """The covariates of the same rows, a column for each coefficient."""
        return self._sample.design.build(self._selection.table("exog")).T

    def _evaluate(self, params: ArrayLike) -> Terms:
        return self._sample.likelihood.evaluate(self._working(params))

    def _set_covariance(
        self, cov_type: str, cov_kwds: Options | None
    ) -> tuple[Covariance, Sampling]:
        """The covariance, with a small-sample factor that counts sets; and how they were drawn."""
        sample = self._sample
        n_params, n_sets = len(sample.names), sample.n_informative
        covariance = choose_covariance(sample.selection, cov_type, cov_kwds, n_params)
        if cov_type in ("nonrobust", "eim"):
            return covariance, Independent()
        sampling = sample.of_sets(covariance.sampling)
        cautions = few_units(sample, sampling, f"cov_type={cov_type!r}")
        if cautions and not covariance.use_t:  # CR2 and the jackknife allow for it
            warn(cautions[0])
        if cov_type == "HC1" or getattr(sampling, "corrected", False):
            factor = (n_sets - (cov_type == "cluster")) / (n_sets - n_params)
            covariance = replace(covariance, factor=factor)
        if isinstance(sampling, Clusters) and sampling.codes is not None:  # those that inform
            covariance = replace(covariance, df=int(sampling.codes.max()))
        return covariance, sampling

    def _facts(self) -> list[tuple[str, str]]:
        sample = self._sample
        one_sided = sample.n_sets - sample.n_informative
        facts = [
            ("Event", sample.outcome.event),
            *self._selection.facts(),
            ("Events", f"{sample.n_cases:,.0f}"),
            ("Matched sets", f"{sample.n_sets:,}"),
            ("Sets with no information", f"{one_sided + sample.n_uniform:,}"),
            ("Sets with one outcome", f"{one_sided:,}"),
            ("Sets of identical members", f"{sample.n_uniform:,}"),
        ]
        return facts + [("Absorbed by the sets", term) for term in sample.absorbed]

    def _categorical_terms(self) -> list[CodedTerm]:
        return list(categorical_terms(self._sample.design))

    def _blocks(self) -> list[Block]:
        return [Block("Log odds ratio", slice(None), "Odds ratio")]
