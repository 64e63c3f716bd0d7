"""The result of `fit_dr`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import NotApplicable, warn
from relrisk._inference.bootstrap import Refit
from relrisk._inference.design_variance import Sampling, Scores
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.moments import Test
from relrisk._odds_product.checks.results import CheckedResults
from relrisk._odds_product.checks.table import Row, effect_check, likelihood_checks
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.doubly_robust.checks import effect_search, is_usable
from relrisk._odds_product.estimators.doubly_robust.equations import (
    Solution,
    Transported,
)
from relrisk._odds_product.estimators.doubly_robust.fit import solve_dr
from relrisk._odds_product.estimators.doubly_robust.solvers import solver, with_propensity
from relrisk._odds_product.risks.cautions import warn_of_impossible_risks
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._records import record
from relrisk._results.coefficients import Block
from relrisk._results.effects.uncertainty import Joint
from relrisk._results.model import Model
from relrisk._results.precision import conclude
from relrisk._results.results import Fit, Results
from relrisk._typing import Array, PerRow


@record("doubly robust results")
class DoublyRobustResults(CheckedResults):
    """The result of ``fit_dr()``: a doubly robust estimate of the conditional effect.

    The coefficients are valid if either the nuisance model or the propensity model is right. Since
    the nuisance model may be the wrong one, this result predicts the effect but not each row's
    risk. `standardize` finds the risk under each treatment by scaling the observed outcomes by the
    fitted effect, and so it is doubly robust too.

    Examples
    --------
    >>> nhefs = relrisk.datasets.nhefs()
    >>> result = relrisk.BinaryOP.from_formula("death ~ qsmk", nhefs, nuisance="sex + age").fit_dr()
    >>> result.relative_risks()["estimate"].round(2).tolist()
    [0.99]
    """

    _method = "fit_dr"

    def __init__(self, model: Model, fit: Fit, solution: Solution) -> None:
        super().__init__(model, fit)
        self._solution = solution

    @cached_property
    def _solution(self) -> Solution:
        return solver(self._sample, self._fit.details["method"])(self._fitted_rows()[0])

    def _fitted_rows(self, by: PerRow | None = None) -> tuple[Rows, pd.Index | None]:
        self._sample.selection.parts("Standardizing")
        return with_propensity(self._sample, by, self._fit.covariance.clusters)

    def _row_scores(self) -> Scores:
        return self._solution.whole_influence(self._fitted_rows()[0])

    def _quantity(
        self, scale: str, positions: Array, own: bool = False, reference: Array | None = None
    ) -> Quantity:
        quantity = super()._quantity(scale, positions, own, reference)
        if scale == "mean":
            return Transported(**vars(quantity))
        if not quantity.is_linear:
            raise NotApplicable(
                "A doubly robust fit estimates the effect alone, and no risks, so it cannot give "
                f"a {scale} at given covariates. Use standardize(), or the result of fit()."
            )
        return quantity

    def _marginal(self, *args: Any, **kwargs: Any) -> tuple[Joint, pd.Index | None]:
        risks, groups = super()._marginal(*args, **kwargs)
        if (boundary := self._fit.estimate.boundary) is not None and boundary.flat.size:
            warn(
                "A doubly robust fit finds each risk by scaling the events seen at the other "
                "levels, which it cannot do where a level has none. The risks that are not 0 are "
                "shown as NaN. Use fit_marginal(), or fit_firth().",
                ConvergenceWarning,
            )
            risks = replace(risks, values=np.where(risks.values < 1e-9, risks.values, np.nan))
        warn_of_impossible_risks(self._sample.spec, risks.values)
        return risks, groups

    def _checks(self) -> dict[str, Row]:
        """A constant ratio by its own equations; the rest, of the outcome model behind them."""
        if not is_usable(self._solution):
            raise NotApplicable(
                "check() tests the model at its estimate, and this fit has no finite one. Merge "
                "sparse categories, or remove their terms, and check that model."
            )
        names = ["calibration", "constant_ratio", "nuisance_form"]
        rows = dict.fromkeys(
            names + ["dose_shape"] * self._sample.spec.treatment.is_dose, (Test(), "")
        )
        if outcome := self._at_maximum(None):
            rows = likelihood_checks(outcome, self._advice)
        method, covariance = self._fit.details["method"], self._fit.covariance
        search = effect_search(self._sample, self._solution, method, covariance)
        return rows | {"constant_ratio": effect_check(*search, self._advice)}

    def _blocks(self) -> list[Block]:
        return super()._blocks()[:1]

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Propensity", self._fit.details["propensity"])]

    def _fitted_to(self, model: Model, sample: Sample) -> Results:
        found = solve_dr(sample, self._fit.details["method"], self._fit.covariance, {})
        return conclude(type(self)(model, *found), self.use_t)

    def _refit(self, sampling: Sampling) -> Refit:
        solve = partial(_refit, solver(self._sample, self._fit.details["method"]))
        return Refit(solve, self._fitted_rows()[0], sampling)


def _refit(solve: Callable[[Rows], Solution], rows: Rows, drawn: Array) -> Array | None:
    found = solve(rows.reweighted(drawn))
    diverges = found.boundary is not None and found.boundary.flat.size
    return found.params if found.solved and not diverges else None
