"""From a model's sample to the doses, spline and bins of a marginal curve, and its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from relrisk._formulas.dose_bins import Bins, cut_dose
from relrisk._formulas.dose_spline import Spline, place_spline
from relrisk._formulas.raw_doses import level_values
from relrisk._formulas.treatment import Treatment
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.marginal.columns import Columns
from relrisk._odds_product.estimators.marginal.curve.equations import (
    Curves,
    CurveSetting,
    solve_curves,
)
from relrisk._odds_product.estimators.marginal.problem import Question
from relrisk._odds_product.estimators.marginal.targeting import Learned, carrying
from relrisk._records import record
from relrisk._typing import Array, Chosen


@record("marginal curve question")
@dataclass(frozen=True, eq=False)
class CurveQuestion(Question):
    """Its `codes` are the doses of its levels, on the formula's scale.

    Between the log risks of those levels and the two shares of events, the working parameters
    have each subgroup's log risks at the spline's bounds and knots, which fix its whole curve.
    """

    spline: Spline
    bins: Bins

    @classmethod
    def of(
        cls, sample: Sample, levels: Chosen, subgroups: pd.Index | None, floor: float
    ) -> "CurveQuestion":
        spline, selection = _spline(sample), sample.selection
        n_columns = len(Columns.of(sample.spec, subgroups).propensity)
        bins = cut_dose(spline, selection.parts("This"), selection.census.nobs, n_columns)
        levels = list(spline.shown()) if levels is None else levels
        return cls(*_doses(sample, levels), subgroups, False, floor, spline, bins)

    def at(self, sample: Sample, levels: Chosen) -> "CurveQuestion":
        """For the index of a table at other doses."""
        labels, doses, reference = _doses(sample, levels)
        return replace(self, levels=labels, codes=doses, reference=reference)

    @property
    def n_params(self) -> int:
        return self.places.size + self.support.size + 2

    @property
    def support(self) -> Array:
        """The places of the log risks at the bounds and knots, a line for each subgroup."""
        count = self.n_groups * len(self.spline.grid(1))
        return self.places.size + np.arange(count).reshape(self.n_groups, -1)

    @property
    def groups(self) -> Array:
        """The subgroup of each parameter but the last two."""
        sizes = len(self.levels), self.support.shape[1]
        return np.concatenate([np.arange(self.n_groups).repeat(size) for size in sizes])

    @property
    def bends(self) -> Array:
        """From the parameters to the changes in each curve's slope, on the log scale."""
        lines = np.eye(self.n_params)[self.support]
        slopes = np.diff(lines, axis=1) / np.diff(self.spline.grid(1))[:, None]
        return np.diff(slopes, axis=1).reshape(-1, self.n_params)

    @property
    def shown_arms(self) -> Array:
        return np.arange(len(self.bins))

    def arms(self, treatment: Treatment) -> pd.Index:
        return pd.Index(self.bins.labels(), name=treatment.labels[0])

    def setting(self, sample: Sample) -> CurveSetting:
        family = Multinomial(len(self.bins), int(self.bins.codes(np.array(self.spline.reference))))
        columns = self._columns(sample, family)
        # Weights by bin leave confounding within each, which only the outcome model can remove.
        columns = replace(columns, shared=np.union1d(columns.shared, columns.propensity))
        return CurveSetting(
            columns, family, self.n_groups, False, self.floor, self.spline, self.bins
        )

    def curve_params(self, curves: Curves) -> tuple[Array, Array]:
        """The parameters, and their derivatives by the coefficients and the shares of events."""
        eye = np.eye(self.n_groups)
        bases = (self.spline.basis(doses).T for doses in (self.codes, self.spline.grid(1)))
        design = np.vstack([np.kron(eye, basis) for basis in bases])
        risks = special.expit(design @ curves.coefficients.ravel())
        slopes = np.zeros((self.n_params, design.shape[1] + 2))
        slopes[:-2, :-2], slopes[-2:, -2:] = design * (1 - risks)[:, None], np.eye(2)
        return np.append(np.log(risks), curves.event_shares), slopes

    def risks(self, params: Array, doses: Array) -> Array:
        """At any doses, for each subgroup in turn. It works along the last axis."""
        spline, logs = self.spline, params[..., self.support]
        between = np.linalg.solve(spline.basis(spline.grid(1)), spline.basis(doses))
        logits = (logs - np.log(-np.expm1(logs))) @ between
        return (1 / (1 + np.exp(-logits))).reshape(*params.shape[:-1], -1)

    def median(self, params: Array, roots: Sequence[Array] = ()) -> tuple[Array, Array | None]:
        """The levels' risks are read from the median curve, so that they lie on it."""
        found, root = super().median(params, roots)
        if len(params) > 1:
            found[: self.places.size] = np.log(self.risks(found, self.codes))
        return found, root


def _spline(sample: Sample) -> Spline:
    """The model's own; or for a monotone model the default one, with that model's reference."""
    dose, *others = sample.spec.treatment.variables
    if others:
        raise ValueError(
            "fit_marginal draws a curve for one continuous dose, and cannot take two. Move the "
            "other to nuisance=, or group each dose into a few levels."
        )
    if isinstance(dose, Spline):
        return dose
    try:
        spline = place_spline(dose, sample.selection.parts("This"))
    except ValueError:
        raise ValueError(
            f"So many rows share a few values of {dose.expression.label!r} that the marginal "
            "curve's default spline does not suit it. Make the model with SplineOP, whose knots= "
            "and bounds= the curve then uses, or group the dose into at most 10 values."
        ) from None
    return replace(spline, reference=dose.reference)


def _doses(sample: Sample, levels: Chosen) -> tuple[pd.Index, Array, int]:
    shown = sample.levels(levels)
    (dose,) = sample.spec.treatment.variables
    return shown.labels, level_values(dose, shown), shown.reference


def refit_curves(
    question: CurveQuestion,
    setting: CurveSetting,
    repeats: Sequence[Learned | None],
    alive: Array,
    rows: Rows,
    drawn: Array,
) -> Array | None:
    """The parameters under other weights; None if a subgroup that is `alive` has no curve."""
    found = [
        solve_curves(rows.map(partial(carrying, x)).reweighted(drawn), setting, x) for x in repeats
    ]
    if not all(each.solved and each.found[alive].all() for each in found):
        return None
    return question.median(np.array([question.curve_params(each)[0] for each in found]))[0]
