"""The marginal risks of a treatment of few levels, with their covariance and their troubles."""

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
from relrisk._odds_product.estimators.marginal.overlap import measure_overlap
from relrisk._odds_product.estimators.marginal.problem import Estimated, Question
from relrisk._odds_product.estimators.marginal.targeting import Learned, Setting, Targeted, solve
from relrisk._typing import Array, Totals


def estimate_levels(
    question: Question,
    setting: Setting,
    treatment: Treatment,
    covariance: Covariance,
    carried: Sequence[Rows],
    repeats: Sequence[Learned | None],
) -> Estimated:
    """`carried` has the rows for each of the `repeats`."""
    people, events, complete, weights = carried[0].total(partial(_count, setting))
    solutions = list(map(partial(_solve, question, setting, covariance), carried, repeats))
    found, predicted, params, roots = zip(*solutions, strict=True)
    shares = weights.reshape(question.n_groups, -1).sum(axis=0) / weights.sum()

    shown = question.shown(setting)[:-2]
    known = (complete > 0).reshape(question.n_groups, -1)
    if question.treated:
        known &= known[:, [1 - treatment.baseline]]
    tallies = {"people": people, "events": events, "complete": complete, "known": known.ravel()}
    counts = pd.DataFrame(tallies).iloc[shown]
    solved = all(each.solved for each in found)
    estimate = _estimate(question, counts, *question.median(np.array(params), roots), solved)
    cells = Regressors(carried[0], partial(_cell_columns, setting, shown), len(shown))
    troubles = _empty_cells(question, counts, treatment)
    return Estimated(
        "targeted maximum likelihood",
        replace(estimate, confined=covariance.confined(cells, len(estimate.params))),
        _names(treatment, question),
        counts,
        measure_overlap(setting, predicted[0], shares),
        troubles + wording.unsolved(solved, found[0].perfect[shown].any()),
    )


def _count(setting: Setting, rows: Rows) -> Totals:
    complete = rows.counts if rows.seen is None else rows.counts * (rows.seen > 0)
    lines = rows.counts, rows.counts * rows.outcome, complete, rows.weights
    return tuple(np.bincount(setting.cell(rows), line, setting.n_cells) for line in lines)


def _cell_columns(setting: Setting, shown: Array, rows: Rows) -> Array:
    """Which rows each risk is of. No row is of the two shares of events."""
    return 1.0 * (np.append(shown, [-1, -1])[:, None] == setting.cell(rows))


def _solve(
    question: Question,
    setting: Setting,
    covariance: Covariance,
    rows: Rows,
    learned: Learned | None,
) -> tuple[Targeted, Rows, Array, Array]:
    """The solution, the rows with their predictions, the parameters, and their covariance root."""
    assert covariance.sampling is not None
    found, rows = solve(rows, setting, learned)
    params, slopes = question.params(found)
    influence = with_losses(rows, found.influence, found.through_outcomes)
    variance = covariance.sampling.variance(rows, influence, setting.width)
    bread = slopes[:, None] * np.eye(len(variance))[question.shown(setting)]
    return found, rows, params, sandwich(bread, variance, covariance)


def _estimate(
    question: Question, counts: pd.DataFrame, params: Array, root: Array | None, solved: bool
) -> Estimate:
    """A risk of 0 has no Wald interval, nor has the ratio of two risks of 1."""
    assert root is not None
    flat = (~counts["known"] | (counts["events"] == 0)).to_numpy(copy=True)
    certain = (counts["events"] == counts["complete"]).to_numpy() & ~flat
    others = np.delete(question.places, question.reference, axis=0)
    flat[others] |= certain[others] & certain[question.places[question.reference]]
    axes = np.eye(len(params))[:, :-2][:, flat]
    boundary = Boundary(axes, axes[:, :0], axes[:, :0]) if flat.any() and solved else None
    return Estimate(params, root, solved and boundary is None, 1, boundary)


def _names(treatment: Treatment, question: Question) -> tuple[str, ...]:
    """As the intercepts of a conditional effect are named, each with its subgroup."""
    variables, cells = treatment.variables, treatment.cells or ()

    def name(place: int, code: int) -> str:
        each = variables[place]
        if treatment.is_dose:
            return f"{each.expression.name}[T.{each.levels[code]}]"
        return each.coefficient(code, len(variables) == 1)

    others = np.delete(question.codes, question.reference)
    levels = [":".join(name(*pair) for pair in enumerate(cells[k])) for k in others]
    subgroups = subgroup_names(question.subgroups)
    return tuple(f"{level}:{own}" if own else level for level in levels for own in subgroups)


def _empty_cells(question: Question, counts: pd.DataFrame, treatment: Treatment) -> list[str]:
    index = question.index
    counts = counts.iloc[question.places.ravel()]

    def shown(label: object) -> object:
        return f"{label:.10g}" if isinstance(label, float) else label

    def where(cells: pd.Series) -> str:
        lines = (x if index.nlevels > 1 else (x,) for x in index[cells.to_numpy()])
        pairs = (zip(index.names, line, strict=True) for line in lines)
        return listing((", ".join(f"{name} = {shown(x)}" for name, x in own) for own in pairs), 5)

    notes, known = [], counts["known"]
    seen = " whose outcome is known" * bool((counts["complete"] < counts["people"]).any())
    if not known.all():
        notes.append(
            f"The risk is unknown where {where(~known)}, because at some level of "
            f"{treatment.name} the subgroup has nobody{seen}. It is shown as NaN. Merge the "
            "subgroup with another."
        )
    if (none := known & (counts["events"] == 0)).any():
        notes.append(
            f"There are no events where {where(none)}. The risk is estimated as 0, and it has no "
            "confidence interval or p-value, nor have its ratios and differences. For an "
            "interval, use fit_firth() or the profile limits of fit()."
        )
    if (every := known & (counts["events"] == counts["complete"])).any():
        notes.append(
            f"Everyone{seen} has the event where {where(every)}. The risk is estimated as 1, with "
            "no confidence interval, and the intervals of its contrasts take it as certain."
        )
    return notes
