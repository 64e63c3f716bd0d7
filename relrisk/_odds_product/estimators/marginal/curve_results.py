"""The result of `fit_marginal` for a continuous dose."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from relrisk._errors import check_fraction
from relrisk._formulas.raw_doses import chosen
from relrisk._inference.bootstrap import Refit
from relrisk._inference.design_variance import Sampling
from relrisk._odds_product.estimators.marginal.curve.problem import CurveQuestion, refit_curves
from relrisk._odds_product.estimators.marginal.results import (
    MarginalResults,
    all_zero,
)
from relrisk._odds_product.risks.dose_curve import nonlinearity_grids, with_spline_facts
from relrisk._records import record
from relrisk._results.effects.standardized import Standardized, standardized
from relrisk._results.effects.uncertainty import Joint, Sampled
from relrisk._results.results import Results
from relrisk._results.summary import Grid
from relrisk._typing import Array, Chosen


@record("marginal curve results")
class MarginalCurveResults(MarginalResults):
    """The risk if everyone had each dose, along a curve.

    It has the tables and tests of `MarginalResults`. `standardize` reads the curve at any other
    doses, and `nonlinearity` tests whether it bends. The propensity is the chance of each of some
    ranges of the dose, so `overlap`, `balance` and `weight_summary` go by those ranges. Hardly
    anyone has exactly a given dose, so `counts` is NaN.

    Examples
    --------
    >>> model = relrisk.SplineOP.from_formula("died ~ age", titanic, nuisance="sex + C(class)")
    >>> curve = model.fit_marginal()
    >>> curve.standardize(levels=[5, 60]).risks["estimate"].round(2).to_dict()
    {5: 0.3, 28: 0.58, 60: 0.68}
    """

    def standardize(
        self, *, levels: Chosen = None, doses: Chosen = None, alpha: float = 0.05
    ) -> Standardized:
        """The tables `risks`, `ratios` and `differences` together, at any doses.

        Parameters
        ----------
        levels : list of numbers, optional
            The doses to show, on the formula's scale. By default they are those of the fit.
        doses : list of numbers, optional
            In place of `levels`, doses in the units of their column, if the formula transforms it.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        Standardized

        Examples
        --------
        >>> model = relrisk.SplineOP.from_formula("died ~ np.log(age)", titanic)
        >>> model.fit_marginal().standardize(doses=[5, 60]).risks.index.tolist()
        [5, 28, 60]
        """
        check_fraction("alpha", alpha)
        wanted = chosen(levels, doses)
        shown = self._question if wanted is None else self._question.at(self._sample, wanted)
        risks = self._risks(doses=shown.codes)
        return standardized(
            risks, shown.levels, shown.reference, shown.subgroups, alpha, **self._about
        )

    def nonlinearity(self) -> pd.Series:
        """Test whether the curve bends.

        This is a Wald test that the log risks at the bounds and the knots lie on a straight line.
        The curves of all subgroups are tested together.

        Returns
        -------
        Series
            The ``statistic``, its degrees of freedom ``df``, and the ``pvalue``.

        Examples
        --------
        >>> model = relrisk.SplineOP.from_formula("died ~ age", titanic, nuisance="sex")
        >>> int(model.fit_marginal().nonlinearity()["df"])
        3
        """
        return all_zero(self._bent())

    @property
    def _question(self) -> CurveQuestion:
        assert isinstance(self._details.question, CurveQuestion)
        return self._details.question

    @property
    def _alive(self) -> Array:
        """Which subgroups have a curve."""
        return self._details.counts["known"].to_numpy()[self._question.places[0]]

    def _risks(self, shares: bool = False, doses: Array | None = None) -> Joint:
        question, estimate, draws = self._question, self._fit.estimate, self._fit.draws
        at = question.codes if doses is None else doses

        def risks(params: Array) -> Array:
            parts = [question.risks(params, at), params[..., -2:]]
            return np.concatenate(parts[: 1 + shares], axis=-1)

        values = risks(estimate.params)
        gradients = risks(estimate.params + 1e-30j * np.eye(question.n_params)).imag.T * 1e30
        known = np.append(self._alive.repeat(len(at)), [True, True])[: len(values)]
        shown = np.where(known, values, np.nan)
        if draws is not None:
            return Joint(shown, gradients, estimate, None, Sampled(risks(draws.params), shown))
        if estimate.scales is None:
            return Joint(shown, gradients, estimate, gradients @ estimate.root)
        replicated = risks(estimate.replicated(estimate.params, estimate.root))
        return Joint(shown, gradients, estimate, estimate.root_of(values, replicated))

    def _bent(self) -> Results:
        """A result whose coefficients are all 0 if the curves are straight."""
        bends = self._question.bends
        names = tuple(f"bend {i + 1}" for i in range(len(bends)))
        return Results(self.model, replace(self._fit, to_named=bends, names=names, terms=names))

    def _refit(self, sampling: Sampling) -> Refit:
        (rows, learned), question = self._rows(), self._question
        setting = question.setting(self._sample)
        solve = partial(refit_curves, question, setting, learned, self._alive)
        return Refit(solve, rows, sampling, reports_covariates=False)

    def _facts(self) -> list[tuple[str, str]]:
        return with_spline_facts(super()._facts(), self._question.spline)

    def _more_grids(self, alpha: float) -> list[Grid]:
        return [*super()._more_grids(alpha), *nonlinearity_grids(self)]
