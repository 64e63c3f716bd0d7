"""A marginal dose-response curve, with its covariance and its troubles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._formulas.treatment import Treatment
from relrisk._inference.confinement import Regressors
from relrisk._inference.covariance import Covariance, sandwich
from relrisk._inference.estimate import Boundary, Estimate
from relrisk._numerics.rows import Rows, with_losses
from relrisk._odds_product.estimators.marginal import wording
from relrisk._odds_product.estimators.marginal.columns import subgroup_names
from relrisk._odds_product.estimators.marginal.curve.equations import (
    Curves,
    CurveSetting,
    Influence,
    solve_curves,
)
from relrisk._odds_product.estimators.marginal.curve.problem import CurveQuestion
from relrisk._odds_product.estimators.marginal.overlap import measure_overlap
from relrisk._odds_product.estimators.marginal.problem import Estimated
from relrisk._odds_product.estimators.marginal.targeting import Learned
from relrisk._typing import Array


def estimate_curves(
    question: CurveQuestion,
    setting: CurveSetting,
    treatment: Treatment,
    covariance: Covariance,
    carried: Sequence[Rows],
    repeats: Sequence[Learned | None],
) -> Estimated:
    """`carried` has the rows for each of the `repeats`."""
    solutions = list(map(partial(_solve, question, setting, covariance), carried, repeats))
    found, params, roots = zip(*solutions, strict=True)
    first, solved = found[0], all(each.solved for each in found)
    alive = np.all([each.found for each in found], axis=0)
    axes = np.eye(question.n_params)[:, :-2][:, ~alive[question.groups]]
    boundary = Boundary(axes, axes[:, :0], axes[:, :0]) if axes.size and solved else None
    median, root = question.median(np.array(params), roots)
    assert root is not None
    estimate = Estimate(median, root, solved and boundary is None, 1, boundary)
    members = Regressors(carried[0], partial(_members, question, setting), len(question.groups))
    counts = pd.DataFrame({"known": alive.repeat(len(question.levels))})
    shares = first.sizes @ first.bin_shares.reshape(question.n_groups, -1) / first.sizes.sum()
    return Estimated(
        "doubly robust curve",
        replace(estimate, confined=covariance.confined(members, question.n_params)),
        _names(question),
        counts.assign(people=np.nan, events=np.nan, complete=np.nan),
        measure_overlap(setting, carried[0], shares, first.models.predicted),
        _lost_curves(question, alive, treatment) + wording.unsolved(solved, first.perfect),
    )


def _solve(
    question: CurveQuestion,
    setting: CurveSetting,
    covariance: Covariance,
    rows: Rows,
    learned: Learned | None,
) -> tuple[Curves, Array, Array]:
    """The solution, the parameters, and their covariance root."""
    assert covariance.sampling is not None
    curves = solve_curves(rows, setting, learned)
    params, bread = question.curve_params(curves)
    influence = Influence.of(curves, rows)
    scores = with_losses(rows, influence, influence.through_outcomes)
    variance = covariance.sampling.variance(rows, scores, setting.width)
    return curves, params, sandwich(bread, variance, covariance)


def _members(question: CurveQuestion, setting: CurveSetting, rows: Rows) -> Array:
    """Which rows each parameter is of. No row is of the two shares of events."""
    return np.vstack([setting.members(rows)[question.groups], np.zeros((2, len(rows)))])


def _names(question: CurveQuestion) -> tuple[str, ...]:
    doses = question.levels.delete(question.reference)
    short = [f"{dose:g}" for dose in doses]
    labels = short if len(set(short)) == len(doses) else doses
    levels = [f"{question.levels.name}[T.{label}]" for label in labels]
    subgroups = subgroup_names(question.subgroups)
    return tuple(f"{level}:{own}" if own else level for level in levels for own in subgroups)


def _lost_curves(question: CurveQuestion, alive: Array, treatment: Treatment) -> list[str]:
    if alive.all():
        return []
    whose, merge = "", ""
    if question.subgroups is not None:
        lost = np.array(subgroup_names(question.subgroups))[~alive]
        whose, merge = f" of {listing(lost.tolist(), 5)}", "merge subgroups, "
    return [
        f"The curve{whose} cannot be estimated, and is shown as NaN. Some range of "
        f"{treatment.name} has too few events, or too few people without one. Use SplineOP with "
        f"fewer knots= or narrower bounds=, {merge}or group the dose into a few levels. If some "
        "propensities are near 0, one large weight may be the cause, so try min_propensity= first."
    ]
