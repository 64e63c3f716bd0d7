"""The result of `fit_dr`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable
from relrisk._inference.bootstrap import Refit
from relrisk._inference.design_variance import Sampling, Scores
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.doubly_robust.equations import (
    Setting,
    Solution,
    Transported,
    solve_doubly_robust,
)
from relrisk._odds_product.estimators.doubly_robust.gamma_regression import solve_gamma_regression
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._odds_product.risks.results import RiskResults
from relrisk._records import record
from relrisk._results.coefficients import Block
from relrisk._results.model import Model
from relrisk._results.results import Fit
from relrisk._study.positivity import orthonormal_design
from relrisk._typing import Array, PerRow


def with_propensity(sample: Sample, rows: Rows) -> Rows:
    """The rows with the propensity's design last, and with the cell of a discrete dose."""
    spec, table = sample.spec, sample.selection.table("fit_dr")
    design = rows.designs[1]
    if spec.propensity.names != spec.nuisance.names:
        design = orthonormal_design(spec.propensity, table, rows, "propensity:")
    if spec.treatment.is_dose and spec.treatment.cells is not None:
        rows = replace(rows, level=spec.treatment.codes(table))
    return replace(rows, designs=(*rows.designs[:2], design))


def solver(sample: Sample, method: str) -> Callable[..., Solution]:
    spec = sample.spec
    exposure = None if spec.treatment.cells is None else spec.exposure
    doses = (
        [dose.position(np.array([dose.reference])) for dose in spec.treatment.variables]
        if spec.treatment.is_dose
        else None
    )
    reference = np.zeros((spec.cohort.widths[0], 1)) if doses is None else np.array(doses)
    setting = Setting(spec.cohort, sample.basis.spread, spec.blocks[0].stop, reference, exposure)
    if method == "dukes-vansteelandt":
        return partial(solve_gamma_regression, setting)
    return partial(solve_doubly_robust, setting, method == "efficient")


@record("doubly robust results")
class DoublyRobustResults(RiskResults):
    """Effect coefficients that are consistent if the nuisance or the propensity model is right.

    It has no model of the risks that can be trusted, so it predicts relative risks alone.
    `standardize` carries each observed outcome to the other treatments by the fitted effect,
    and so is doubly robust too.
    """

    def __init__(self, model: Model, fit: Fit, solution: Solution) -> None:
        super().__init__(model, fit)
        self._solution = solution

    @cached_property
    def _solution(self) -> Solution:
        return solver(self._sample, self._fit.details["method"])(self._fitted_rows()[0])

    def _fitted_rows(self, by: PerRow | None = None) -> tuple[Rows, pd.Index | None]:
        rows, groups = super()._fitted_rows(by)
        return with_propensity(self._sample, rows), groups

    def _row_scores(self) -> Scores:
        return self._solution.influence

    def _quantity(
        self, scale: str, positions: Array, own: bool = False, reference: Array | None = None
    ) -> Quantity:
        quantity = super()._quantity(scale, positions, own, reference)
        if scale == "mean":
            return Transported(**vars(quantity))
        if not quantity.is_linear:
            raise NotApplicable(
                f"A doubly robust fit estimates the effect alone, so it has no {scale} for a row "
                "on another scale. Use standardize(), or the result of fit()."
            )
        return quantity

    def _blocks(self) -> list[Block]:
        return super()._blocks()[:1]

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Propensity", self._fit.details["propensity"])]

    def _refit(self, sampling: Sampling) -> Refit:
        solve = partial(_refit, solver(self._sample, self._fit.details["method"]))
        return Refit(solve, self._fitted_rows()[0], sampling)


def _refit(solve: Callable[[Rows], Solution], rows: Rows, drawn: Array) -> Array | None:
    found = solve(rows.reweighted(drawn))
    diverges = found.boundary is not None and found.boundary.flat.size
    return found.params if found.solved and not diverges else None
