"""The result of a marginal structural model."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import check_fraction, listing, warn
from relrisk._inference.bootstrap import Refit
from relrisk._inference.confinement import Regressors
from relrisk._inference.design_variance import Sampling
from relrisk._msm.balance import period_balance, regime_weights
from relrisk._msm.fit import fit_msm, influence_root
from relrisk._msm.sample import MSMSample
from relrisk._msm.weighting import LINKS, Weighted, Weighting
from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._results.effects.standardized import (
    LevelRisks,
    Standardized,
    is_impossible,
    standardized,
)
from relrisk._results.effects.uncertainty import Joint, Sampled
from relrisk._results.model import Model
from relrisk._results.precision import conclude
from relrisk._results.results import Results
from relrisk._results.summary import Grid, frame_grid
from relrisk._results.weighting import RowWeights
from relrisk._typing import Array, Chosen, Label, TableLike


@record("structural results")
class MSMResults(Results):
    """The fit of a marginal structural model.

    Attributes
    ----------
    weights : Series
        Each row's inverse probability weight, without its sampling weight.
    effective_sample_size : float
        The number of equally weighted people who would give the same precision (Kish 1965).

    Examples
    --------
    >>> round(msm_fit.effective_sample_size)
    1183
    """

    _sample: MSMSample

    _in_place_of_check = (
        "An MSM depends on its propensity models. Judge those with balance() and weight_summary()."
    )

    def standardize(
        self,
        *,
        regimes: Iterable[Label] | None = None,
        reference: Label = None,
        alpha: float = 0.05,
    ) -> Standardized:
        """The risk if everyone followed each regime, and their ratios and differences.

        Parameters
        ----------
        regimes : list of tuple, optional
            The regimes to show, each with a level for each treatment, such as ``[(0, 0), (1, 1)]``.
            By default all are shown, up to 4,096.
        reference : tuple, optional
            The regime that the others are compared with. By default it is the first.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        Standardized
            Its tables are indexed by regime. A risk that the data cannot estimate is NaN.

        Examples
        --------
        >>> msm_fit.standardize().risks["estimate"].round(3).to_dict()
        {0: 0.194, 1: 0.19}
        """
        check_fraction("alpha", alpha)
        sample = self._sample
        codes = sample.regimes(regimes)
        base = codes[:, :1] if reference is None else sample.regimes([reference])
        codes = codes if (codes == base).all(axis=0).any() else np.hstack([base, codes])
        labels, risks = sample.labels(codes), self._marginal(codes)
        place = int((codes == base).all(axis=0).argmax())
        found = standardized(risks, labels, place, None, alpha, **self._about)
        if (unknown := np.isnan(risks.values)).any():
            warn(
                f"Nobody followed the regime {listing(labels[unknown].tolist())}; its risk is NaN."
            )
        _warn_of_impossible(labels, risks)
        self._flag(found.risks["std_err"].to_numpy()[~unknown], "risks")
        return found

    @property
    def weights(self) -> pd.Series:
        return self._row_weights().series(self._sample.selection)

    @property
    def effective_sample_size(self) -> float:
        return float(self._fit.details["weights"]["effective"].iloc[0])

    def weight_summary(self) -> pd.DataFrame:
        """The spread of the weights: overall, and in each regime if there are at most 64.

        Returns
        -------
        DataFrame
            The number of ``people``, their ``effective`` number, and the weights' ``mean``,
            ``sd``, ``min``, ``median`` and ``max`` in the population.

        Examples
        --------
        >>> msm_fit.weight_summary()["people"].to_dict()
        {'all': 1629.0, '(0)': 1201.0, '(1)': 428.0}
        """
        return self._fit.details["weights"].copy()

    def balance(self, covariates: Chosen = None) -> pd.DataFrame:
        """Standardized mean differences between treatment levels, before and after weighting.

        For each treatment, the weights are those of that treatment and the earlier ones, without
        stabilization. A difference that stays above about 0.1 after weighting suggests that the
        propensity model needs another term.

        Parameters
        ----------
        covariates : list of str, optional
            Columns of the table. By default, the terms of each treatment's propensity formula.

        Returns
        -------
        DataFrame
            Indexed by treatment, level and covariate, with ``before`` and ``after``.

        Examples
        --------
        >>> msm_fit.balance().round(2).loc["qsmk", 1, "age"].to_dict()
        {'before': 0.31, 'after': -0.0}
        """
        if covariates is None:
            return self._fit.details["balance"].copy()
        return period_balance(self._sample, self._solution.weights, covariates)

    def _row_weights(self) -> RowWeights:
        self._sample.selection.table("Listing the weights")
        return regime_weights(self._sample, self._solution.weights.used)

    @cached_property
    def _solution(self) -> Weighted:
        return self._sample.weighting.solve(self._sample.rows)

    def _stripped(self, remove_data: bool) -> Any:
        stripped = super()._stripped(remove_data)
        stripped.__dict__.pop("_solution", None)
        return stripped

    def _level_risks(self, data: TableLike | None, levels: Chosen) -> LevelRisks:
        if data is not None or levels is not None:
            raise ValueError(
                "With an MSM, this takes neither data= nor levels=. Leave them out, or use the "
                "fit of an odds-product model."
            )
        regimes = self._sample.regimes()
        risks, labels = self._marginal(regimes), self._sample.labels(regimes)
        _warn_of_impossible(labels, risks)
        return LevelRisks(risks, labels, 0)

    def _marginal(self, regimes: Array) -> Joint:
        sample = self._sample
        estimate = self._fit.estimate
        covariance = self._fit.covariance
        draws = self._fit.draws
        design, known = sample.design_under(regimes)
        link = LINKS[sample.structure.link]
        _, risks, slopes = link(np.tensordot(estimate.params, design, 1))
        rows = sample.rows if sample.structure.baseline else None
        weights = np.ones(1) if rows is None else rows.weights
        means = risks @ weights / weights.sum()
        gradients = ((design * slopes) @ weights).T / weights.sum()
        values = np.where(known, means, np.nan)
        if draws is not None:
            assert draws.seeds is not None
            found = []
            for params, seed in zip(draws.params, draws.seeds.tolist(), strict=True):
                own = weights
                if rows is not None and covariance.sampling is not None:
                    own = weights * covariance.sampling.resample(rows, np.random.default_rng(seed))
                found.append(link(np.tensordot(params, design, 1))[1] @ own / own.sum())
            return Joint(values, gradients, estimate, None, Sampled(np.array(found), values))
        if estimate.scales is not None and rows is not None:

            def mean(params: Array, own: Rows) -> Array:
                return (
                    link(np.tensordot(params, own.designs[0], 1))[1]
                    @ own.weights
                    / own.weights.sum()
                )

            root = self._replicated_root(values, mean, replace(rows, designs=(design,)))
            return Joint(values, gradients, estimate, root)
        if estimate.scales is not None:
            replicated = estimate.replicated(estimate.params, estimate.root)
            root = estimate.root_of(values, link(replicated @ design[..., 0])[1])
            return Joint(values, gradients, estimate, root)
        if rows is None:
            return Joint(values, gradients, estimate, gradients @ estimate.root)
        influence = gradients @ self._solution.influence + (risks - means[:, None]) / weights.sum()
        return Joint(values, gradients, estimate, influence_root(influence, rows, covariance))

    def _fitted_to(self, model: Model, sample: MSMSample) -> Results:
        return conclude(type(self)(model, fit_msm(sample, self._fit.covariance)), self.use_t)

    def _refit(self, sampling: Sampling) -> Refit:
        return Refit(partial(_refit, self._sample.weighting), self._sample.rows, sampling)

    def _regressors(self) -> Regressors:
        return Regressors(self._sample.rows, lambda rows: rows.designs[0], len(self.params))

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Effective size", f"{self.effective_sample_size:,.0f}")]

    def _more_grids(self, alpha: float) -> list[Grid]:
        spread = self.weight_summary()
        spread[["people", "effective"]] = spread[["people", "effective"]].round().astype(int)
        return [frame_grid("Inverse probability weights", spread, 3)]


def _warn_of_impossible(labels: pd.Index, risks: Joint) -> None:
    if (outside := is_impossible(risks.values)).any():
        warn(
            f"The risk under {listing(labels[outside].tolist())} lies outside 0 to 1. Use "
            'link="logit" and normalize=True, or add terms to the formula.'
        )


def _refit(weighting: Weighting, rows: Rows, drawn: Array) -> Array | None:
    found = weighting.solve(rows.scaled(drawn))
    return found.params if found.converged else None
