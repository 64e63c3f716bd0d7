"""The result of `fit_marginal`, and of pooling several."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable, check_fraction
from relrisk._inference.bootstrap import Refit
from relrisk._inference.design_variance import Sampling
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.marginal import wording
from relrisk._odds_product.estimators.marginal.fit import Details, answer
from relrisk._odds_product.estimators.marginal.learners import CrossFitting
from relrisk._odds_product.estimators.marginal.problem import (
    NO_RISK,
    Question,
    read_again,
    refit,
)
from relrisk._odds_product.estimators.marginal.tables import MarginalTables
from relrisk._odds_product.estimators.marginal.targeting import Learned, Models, carrying
from relrisk._odds_product.risks.dose_curve import nonlinearity_grids
from relrisk._records import record
from relrisk._results.effects.standardized import LevelRisks, Standardized, standardized
from relrisk._results.effects.uncertainty import Joint, Sampled, Uncertain
from relrisk._results.hypotheses import as_series
from relrisk._results.model import Model
from relrisk._results.pooled import PooledResults, one_spline, pool_fits
from relrisk._results.precision import conclude
from relrisk._results.results import Fit, Results
from relrisk._results.summary import Grid, Summary
from relrisk._results.weighting import (
    MOST_LISTED,
    RowWeights,
    balance_table,
    balance_totals,
    named_covariates,
)
from relrisk._typing import Array, Chosen, Label, TableLike


@record("marginal results")
class MarginalResults(MarginalTables):
    """The result of ``fit_marginal()``: the risks if everyone had each level of the treatment.

    Attributes
    ----------
    risks, ratios, differences : DataFrame
        The risks, and their ratios and differences against the reference level, with 95% confidence
        intervals. They are indexed by level, and then by subgroup.
    params : Series
        The log risk ratios.

    Examples
    --------
    >>> marginal_fit.ratios["estimate"].round(2).to_dict()
    {'levamisole': 0.96, 'levamisole+5FU': 0.77}
    """

    _in_place_of_check = (
        "It does not assume a constant risk ratio, and is valid if either its outcome model or "
        "its propensity model is right. To judge the propensity model, see balance() and overlap."
    )

    _sample: Sample
    _learning = CrossFitting(None, None, 2, 1, None)  # a file holds no learners

    def __init__(self, model: Model, fit: Fit, learning: CrossFitting) -> None:
        super().__init__(model, fit)
        self._learning = learning

    def standardize(self, *, alpha: float = 0.05) -> Standardized:
        """The tables `risks`, `ratios` and `differences` together, at any confidence level.

        Parameters
        ----------
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        Standardized

        Examples
        --------
        >>> marginal_fit.standardize(alpha=0.1).ratios["upper"].round(2).tolist()
        [1.09, 0.88]
        """
        check_fraction("alpha", alpha)
        question = self._question
        found = standardized(
            self._risks(),
            question.levels,
            question.reference,
            question.subgroups,
            alpha,
            **self._about,
        )
        counts = self._details.counts.iloc[question.places.ravel()]
        certain = (counts["events"] == counts["complete"]).to_numpy()
        found.risks.loc[certain, ["std_err", "lower", "upper"]] = np.nan
        return found

    @property
    def counts(self) -> pd.DataFrame:
        """The observed ``people`` and ``events`` behind each row of `risks`, without weights."""
        question = self._question
        counts = self._details.counts.iloc[question.places.ravel()]
        return counts[["people", "events"]].set_axis(question.index)

    @property
    def overlap(self) -> pd.DataFrame:
        """How well the treatment groups overlap, with a row for each level.

        It shows the range of everyone's propensity for that level (before ``min_propensity`` is
        applied), the largest weight, and the ``effective`` sample size, which is the number of
        equally weighted people who would give the same precision (Kish 1965). The weights for
        censoring or for missing outcomes are not included.
        """
        return self._details.overlap.copy()

    @property
    def weights(self) -> pd.Series:
        """Each row's inverse probability weight, without its sampling weight."""
        return self._row_weights().series(self._sample.selection)

    def weight_summary(self) -> pd.DataFrame:
        """The spread of the inverse probability weights, overall and at each level.

        Returns
        -------
        DataFrame
            The number of ``people``, their ``effective`` number, and the weights' ``mean``,
            ``sd``, ``min``, ``median`` and ``max``.

        Examples
        --------
        >>> marginal_fit.weight_summary()["people"].tolist()
        [929.0, 310.0, 304.0, 315.0]
        """
        return self._row_weights().spread()

    def balance(self, covariates: Chosen = None) -> pd.DataFrame:
        """Standardized mean differences from the reference level, before and after weighting.

        A difference that stays above about 0.1 after weighting suggests that the propensity model
        needs another term.

        Parameters
        ----------
        covariates : list of str, optional
            Columns of the table. By default, the terms of the model's formulas.

        Returns
        -------
        DataFrame
            Indexed by treatment, level and covariate, with ``before`` and ``after``.

        Examples
        --------
        >>> marginal_fit.balance().round(2).loc["arm", "levamisole", "age"].to_dict()
        {'before': 0.06, 'after': 0.06}
        """
        if covariates is None:
            return self._details.balance.copy()
        names, values = named_covariates(self._sample.selection, covariates)
        weights, rows, codes, _ = self._row_weights()
        treatment = self._sample.spec.treatment
        levels, family = self._question.arms(treatment), self._question.setting(self._sample).family
        members = np.arange(len(levels))[:, None] == codes
        totals = balance_totals(values, members, rows.weights, rows.weigh(weights))
        return balance_table(totals, treatment.name, levels, family.baseline, names)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered, since a marginal fit estimates averages over people."""
        raise NotApplicable(
            "A marginal fit estimates average risks, so it has no risk for each row. Read them in "
            ".risks, or use predict on the result of fit()."
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The events, risks, ratios and differences, the overlap, and what was assumed.

        The arguments are those of `Results.summary`.

        Examples
        --------
        >>> print(marginal_fit.summary())
        Marginal risks...
        """
        return _reordered(self, super().summary(yname, xname, title or self._title, alpha), alpha)

    @property
    def df_model(self) -> int:
        return len(self.params)

    @property
    def _title(self) -> str:
        return wording.title(self._question)

    @property
    def _details(self) -> Details:
        return self._fit.details

    @property
    def _question(self) -> Question:
        return self._details.question

    def _named_values(self) -> Array:
        question = self._question
        with np.errstate(divide="ignore", invalid="ignore"):
            risks = self._risks().values[question.places]
            ratios = np.log(np.delete(risks, question.reference, 0) / risks[question.reference])
        return np.where(np.isfinite(ratios), 0, ratios).ravel() + super()._named_values()

    def _risks(self, shares: bool = False) -> Joint:
        """With `shares`, the two shares of events follow the risks."""
        estimate, draws = self._fit.estimate, self._fit.draws
        known, n = self._details.counts["known"].to_numpy(), len(estimate.params) - 2 * (not shares)

        def risks(params: Array) -> Array:
            logs = params[..., :-2]
            found = np.where(known, np.where(logs == NO_RISK, 0, np.exp(logs)), np.nan)
            return np.concatenate([found, params[..., -2:]], axis=-1)[..., :n]

        values, gradients = risks(estimate.params), np.eye(n, len(estimate.params))
        if draws is not None:
            return Joint(values, gradients, estimate, None, Sampled(risks(draws.params), values))
        slopes = np.append(np.nan_to_num(values[: len(known)]), [1, 1])[:n]
        return Joint(values, gradients, estimate, estimate.root_through(risks, slopes))

    def _differences(self) -> Results:
        estimate, draws = self._fit.estimate, self._fit.draws
        risks = np.exp(estimate.params)
        return Results(
            self.model,
            replace(
                self._fit,
                estimate=replace(estimate, params=risks, root=estimate.root_through(np.exp, risks)),
                draws=draws and replace(draws, params=np.exp(draws.params)),
            ),
        )

    def _level_risks(self, data: TableLike | None, levels: Chosen) -> LevelRisks:
        question = self._question
        if data is not None or levels is not None or question.subgroups is not None:
            raise ValueError(
                "With a marginal fit this needs a fit without by=, and takes neither data= nor "
                "levels=. For a subgroup, make the model with subset=."
            )
        return LevelRisks(self._risks(), question.levels, question.reference)

    def _rows(self) -> tuple[Rows, list[Learned | None]]:
        details = self._details
        learned = [each and Learned(*each) for each in details.learned]  # a file holds tuples
        rows = read_again(self._sample, details.groups, self._fit.covariance.clusters)
        return rows.map(self._question.setting(self._sample).coded), learned

    def _row_weights(self) -> RowWeights:
        self._sample.selection.table("Listing the weights")
        rows, (learned, *_) = self._rows()
        rows, setting = carrying(learned, rows), self._question.setting(self._sample)
        rows = Models.fit(rows, setting, learned).predicted(rows)
        labels = self._question.arms(self._sample.spec.treatment)
        assert rows.level is not None
        weights = setting.weights(rows)
        return RowWeights(
            weights, rows, rows.level, labels[: len(labels) * (len(labels) <= MOST_LISTED)]
        )

    def _fitted_to(self, model: Model, sample: Sample) -> Results:
        details, covariance = self._details, self._fit.covariance
        if details.learners and not self._learning.learners:
            raise NotApplicable(
                "over_time trains the learners again, and a saved result does not hold them. Call "
                "result.model.fit_marginal() with the learners, and then its over_time."
            )
        rows = read_again(sample, details.groups, covariance.clusters)
        fit = answer(sample, details.question, rows, details.groups, self._learning, covariance)
        return conclude(type(self)(model, fit, self._learning), self.use_t)

    def _refit(self, sampling: Sampling) -> Refit:
        (rows, learned), question = self._rows(), self._question
        alive = self._fit.estimate.params != NO_RISK
        solve = partial(refit, question, question.setting(self._sample), learned, alive)
        return Refit(solve, rows, sampling, reports_covariates=False)

    def _stripped(self, remove_data: bool) -> Any:
        stripped = super()._stripped(remove_data)
        if not remove_data:
            return stripped
        return stripped._with(details=replace(self._details, groups=None, learned=()))

    def _facts(self) -> list[tuple[str, str]]:
        question = self._question
        reference = ", ".join(map(str, question.levels.to_frame().iloc[question.reference]))
        facts = dict(super()._facts()) | {"Reference": reference}
        facts["Converged"] = "yes" if self.converged or self._fit.estimate.boundary else "NO"
        return [fact for fact in facts.items() if fact[0] not in ("Bounds", "Knots")]

    def _more_grids(self, alpha: float) -> list[Grid]:
        attrition = self._sample.selection.attrition
        return [wording.overlap_grid(self.overlap, attrition.weighting if attrition else "")]

    def _assumptions(self) -> list[str]:
        details, attrition = self._details, self._sample.selection.attrition
        learning = details.learners, details.folds, details.repeats
        lost = attrition.weighting if attrition else ""
        return wording.assumptions(self._sample.spec, details.question, *learning, lost)


@record("pooled marginal results")
class PooledMarginalResults(PooledResults, MarginalTables):
    """Marginal fits to several imputed tables, combined by Rubin's rules.

    It has the tables and tests of `MarginalResults`.

    Examples
    --------
    >>> relrisk.pool([marginal_fit, marginal_fit]).ratios["estimate"].round(2).tolist()
    [0.96, 0.77]
    """

    @property
    def counts(self) -> pd.DataFrame:
        """The ``people`` and ``events`` behind each row of `risks`, averaged over the tables."""
        return sum(member.counts for member in self._members) / len(self._members)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The summary of `MarginalResults`, without its table of overlap.

        Examples
        --------
        >>> print(relrisk.pool([marginal_fit, marginal_fit]).summary())
        Marginal risks...
        """
        title = title or wording.title(self._question)
        return _reordered(self, super().summary(yname, xname, title, alpha), alpha)

    @property
    def _question(self) -> Question:
        return self._members[0]._question

    def _differences(self) -> Results:
        members = [member._differences() for member in self._members]
        return pool_fits(members, self._df_given)

    def _assumptions(self) -> list[str]:
        return self._members[0]._assumptions()


@record("pooled marginal curve results")
class PooledMarginalCurveResults(PooledMarginalResults):
    """Marginal dose-response curves from several imputed tables, combined by Rubin's rules.

    Examples
    --------
    >>> curve = relrisk.SplineOP.from_formula("died ~ age", titanic).fit_marginal()
    >>> len(relrisk.pool([curve, curve]).standardize(levels=[5, 60]).ratios)
    2
    """

    def nonlinearity(self) -> pd.Series:
        """Test whether the pooled curve bends, as `MarginalCurveResults.nonlinearity` does.

        If the dose was imputed, give every model the same knots and bounds.

        Examples
        --------
        >>> curve = relrisk.SplineOP.from_formula("died ~ age", titanic).fit_marginal()
        >>> int(relrisk.pool([curve, curve]).nonlinearity()["df"])
        3
        """
        return all_zero(pool_fits([member._bent() for member in self._members], self._df_given))

    def _more_grids(self, alpha: float) -> list[Grid]:
        return nonlinearity_grids(self)


def all_zero(result: Results) -> pd.Series:
    return as_series(result.wald_test(np.eye(len(result.params))))


def _reordered(
    result: MarginalResults | PooledMarginalResults, plain: Summary, alpha: float
) -> Summary:
    """The tables that a reader came for go before the coefficients."""
    (header, *rest), tables = plain.tables, result.standardize(alpha=alpha)
    grids = wording.effect_grids(result.counts, tables, result._question, alpha)
    return Summary([header, *grids, *rest[::-1]], [*plain.notes, *result._assumptions()])


def pool_marginal(members: Sequence[MarginalResults], df_complete: float | None) -> Results:
    if len({member._question.treated for member in members}) > 1:
        raise ValueError(
            "The fits estimate different effects, because they differ in target=. Give them all "
            "the same one."
        )
    curves = members[0]._sample.spec.treatment.cells is None
    if curves and len({tuple(member._question.levels) for member in members}) > 1:
        asked = [member._question for member in members]
        shown = ", ".join(f"{dose:g}" for dose in np.delete(asked[0].codes, asked[0].reference))
        # A line's default reference is its lowest dose, and the highest of those is in every range.
        reference = max(float(each.codes[each.reference]) for each in asked)
        same = one_spline(members) or f"reference={reference!r}"
        raise ValueError(
            "The curves are reported at different doses, as when the dose was imputed and so its "
            f"percentiles differ. Make every model with the same arguments, such as {same}. Then "
            f"give every fit_marginal() the same doses, such as levels=[{shown}]."
        )
    pooled = pool_fits(members, df_complete)
    kind = PooledMarginalCurveResults if curves else PooledMarginalResults
    return kind(pooled.model, pooled._fit)


def attributable_ratios(result: MarginalResults) -> tuple[list[Uncertain], Label]:
    """The log of the share of events that would remain if everyone had the reference level.

    It is given for the population and then for the exposed, and with it that level.
    """
    _, levels, reference = result._level_risks(None, None)
    risks, question = result._risks(shares=True), result._question

    def remaining(exposed: bool, p: Array) -> Array:
        base, away, at = (p[..., [i]] for i in (question.reference, -2, -1))
        if question.treated:
            prevented = away * (1 - base / p[..., [1 - question.reference]])
        else:
            prevented = away + at - base
        return np.log(1 - prevented / (away if exposed else away + at))

    return [risks.of(partial(remaining, exposed)) for exposed in (False, True)], levels[reference]
