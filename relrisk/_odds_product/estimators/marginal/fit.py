"""`fit_marginal`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, listing, warn
from relrisk._formulas.treatment import Treatment
from relrisk._inference.confinement import Regressors
from relrisk._inference.covariance import SANDWICHES, Covariance, sandwich
from relrisk._inference.design_variance import Clusters, StratifiedUnits, TwoWayClusters
from relrisk._inference.estimate import Boundary, Estimate
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows, with_losses
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.marginal.columns import subgroup_names
from relrisk._odds_product.estimators.marginal.learners import CrossFitting
from relrisk._odds_product.estimators.marginal.overlap import Overlap, measure_overlap
from relrisk._odds_product.estimators.marginal.problem import (
    Question,
    all_levels,
    chosen_levels,
    read_all,
)
from relrisk._odds_product.estimators.marginal.targeting import (
    Learned,
    Setting,
    Targeted,
    carrying,
    solve,
)
from relrisk._records import record
from relrisk._results.diagnosis import announce
from relrisk._results.results import Fit
from relrisk._results.weighting import balance_table
from relrisk._study.covariance_choice import choose_covariance
from relrisk._typing import Array, Chosen, Options, PerRow, Totals


@record("marginal details")
@dataclass(frozen=True, eq=False)
class Details:
    question: Question
    counts: pd.DataFrame  # by risk: people, events, outcomes `complete`, and if it is `known`
    overlap: pd.DataFrame
    balance: pd.DataFrame
    learners: dict[str, str]  # the name of each one's class, by argument
    folds: int
    repeats: int
    # These two have a value for each row, and go when the rows do.
    groups: Array | None
    learned: Sequence[Learned | None]


def fit_marginal(
    sample: Sample,
    by: PerRow | None,
    target: str,
    levels: Chosen,
    learning: CrossFitting,
    min_propensity: float | None,
    cov_type: str | None,
    cov_kwds: Options | None,
) -> Fit:
    selection, treatment = sample.selection, sample.spec.treatment
    _check(treatment, target, min_propensity)
    everyone = all_levels(treatment)
    covariance = choose_covariance(
        selection, cov_type or "HC0", cov_kwds, len(everyone), SANDWICHES
    )
    rows, subgroups, groups = read_all(sample, by, covariance.clusters)
    question = Question(
        *chosen_levels(sample, levels), subgroups, target == "treated", min_propensity or 0.0
    )
    return answer(sample, question, rows, groups, learning, covariance)


@progress("Fitting the marginal risks")
def answer(
    sample: Sample,
    question: Question,
    rows: Rows,
    groups: Array | None,
    learning: CrossFitting,
    covariance: Covariance,
) -> Fit:
    selection, treatment = sample.selection, sample.spec.treatment
    setting, everyone = question.setting(sample), all_levels(treatment)
    people, events, complete, weights = rows.total(partial(_count, setting))
    repeats: list[Learned | None] = [None]
    if learning.learners:
        selection.table("A learner")
        units = _units(covariance)
        repeats = [*learning.predict(setting, rows, units, selection.census.weight > 0)]
        _check_learned(setting, rows, repeats)

    carried = [rows.map(partial(carrying, learned)) for learned in repeats]
    solutions = list(map(partial(_solve, question, setting, covariance), carried, repeats))
    found, predicted, params, roots = zip(*solutions, strict=True)
    shares = weights.reshape(question.n_groups, -1).sum(axis=0) / weights.sum()
    overlap = measure_overlap(setting, predicted[0], shares)

    shown = question.shown(setting)[:-2]
    known = (complete > 0).reshape(question.n_groups, -1)
    if question.treated:
        known &= known[:, [1 - treatment.baseline]]
    tallies = {"people": people, "events": events, "complete": complete, "known": known.ravel()}
    counts = pd.DataFrame(tallies).iloc[shown]
    solved = all(each.solved for each in found)
    estimate = _estimate(question, counts, *question.median(np.array(params), roots), solved)
    cells = Regressors(rows, partial(_cell_columns, setting, shown), len(shown))
    estimate = replace(estimate, confined=covariance.confined(cells, len(estimate.params)))
    troubles = _empty_cells(question, counts, treatment)
    troubles += _unsolved(solved, found[0].perfect[shown].any())
    details = Details(
        question,
        counts,
        overlap.table(everyone).iloc[question.codes],
        _balance(overlap, setting, treatment),
        {role: type(learner).__name__ for role, learner in learning.learners.items()},
        learning.folds,
        learning.repeats,
        groups,
        repeats,
    )
    names = _names(treatment, question)
    return Fit(
        "targeted maximum likelihood",
        estimate,
        covariance,
        question.contrasts,
        names,
        (treatment.name,) * len(names),
        announce(troubles) + _positivity(overlap, setting, treatment),
        details=details,
    )


def _check(treatment: Treatment, target: str, floor: float | None) -> None:
    check_choice("target", target, ("all", "treated"))
    if treatment.cells is None:
        raise ValueError(
            f"fit_marginal needs a treatment of few values, which {treatment.name} is not."
        )
    n_levels = len(treatment.cells)
    if target == "treated" and n_levels != 2:
        raise ValueError(
            f'target="treated" needs a treatment of two levels, and {treatment.name} has '
            f'{n_levels}. Keep two of them with subset=, or use target="all".'
        )
    if floor is not None and not 0 <= floor < 1 / n_levels:
        raise ValueError(
            f"min_propensity must be at least 0 and under 1/{n_levels}, such as "
            f"{0.02 / n_levels:.1g}, not {floor!r}."
        )


def _count(setting: Setting, rows: Rows) -> Totals:
    complete = rows.counts if rows.seen is None else rows.counts * (rows.seen > 0)
    lines = rows.counts, rows.counts * rows.outcome, complete, rows.weights
    return tuple(np.bincount(setting.cell(rows), line, setting.n_cells) for line in lines)


def _cell_columns(setting: Setting, shown: Array, rows: Rows) -> Array:
    """Which rows each risk is of. No row is of the two shares of events."""
    return 1.0 * (np.append(shown, [-1, -1])[:, None] == setting.cell(rows))


def _units(covariance: Covariance) -> Array | None:
    """Each row's cluster or sampling unit."""
    sampling = covariance.sampling
    if isinstance(sampling, StratifiedUnits) and (sampling.copies == 1).all():
        return sampling.unit
    if isinstance(sampling, TwoWayClusters):
        raise ValueError(
            "Cross-fitting cannot keep clusters whole in two ways at once. Give one grouping, or "
            "leave out the learners."
        )
    return sampling.codes if isinstance(sampling, Clusters) else None


def _check_learned(setting: Setting, rows: Rows, repeats: list[Learned | None]) -> None:
    assert rows.level is not None
    weighted = rows.level == setting.family.baseline if setting.treated else True
    for shares in (each.shares for each in repeats if each and each.shares is not None):
        zero = (shares[rows.level, np.arange(len(rows))] < 1e-12) & weighted
        if zero.any() and not setting.floor:
            raise ValueError(
                f"propensity_learner gave {rows.counts @ zero:,.0f} people no chance of the "
                "treatment that they had, so their weights are infinite. Set a lower bound with "
                "min_propensity=0.01, or use a smoother learner."
            )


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


def _balance(overlap: Overlap, setting: Setting, treatment: Treatment) -> pd.DataFrame:
    """Without a subgroup's indicator that is one of the formulas' columns too."""
    lines = overlap.balance.reshape(-1, len(setting.columns.names))
    distinct = np.sort(np.unique(lines.astype(np.float32), axis=1, return_index=True)[1])
    names = [setting.columns.names[j] for j in distinct]
    totals, levels = overlap.balance[..., distinct], all_levels(treatment)
    return balance_table(totals, treatment.name, levels, treatment.baseline, names)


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

    def where(cells: pd.Series) -> str:
        lines = (x if index.nlevels > 1 else (x,) for x in index[cells.to_numpy()])
        pairs = (zip(index.names, line, strict=True) for line in lines)
        return listing((", ".join(f"{name} = {x}" for name, x in own) for own in pairs), 5)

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


def _unsolved(solved: bool, perfect: bool) -> list[str]:
    if not solved:
        return [
            "The fit did not converge, so its estimates and errors are unreliable. Use fewer "
            "terms in nuisance= and propensity=."
        ]
    return [
        "The outcome model predicts every outcome at some level of the treatment exactly, as "
        "happens when it has too many terms for the events, or when a covariate is a consequence "
        "of the outcome. The standard errors are then too small. Use fewer terms in nuisance=."
    ] * bool(perfect)


def _positivity(overlap: Overlap, setting: Setting, treatment: Treatment) -> tuple[str, ...]:
    """The warning says who has such propensities. The note does not, since it is saved."""
    notes, labels = [], treatment.cell_names()
    if setting.floor:
        bounded = overlap.n_bounded[setting.family.baseline if setting.treated else slice(None)]
        notes.append(
            f"The propensities of {np.sum(bounded):,.0f} people were raised to min_propensity = "
            f"{setting.floor:g}. The estimate leans on the outcome model for people like them."
        )
    rare = np.flatnonzero(overlap.rare[:, 0])[:3]
    if not len(rare):
        return tuple(notes)
    facts = [
        f"The chance of {treatment.name} = {labels[k]} is under {overlap.threshold[k]:.1g} for "
        f"{overlap.rare[k, 0]:,.0f} people, and falls to {overlap.lowest[k]:.1g}."
        for k in rare
    ]
    places = [
        fact + overlap.where(k, setting.columns.names) for fact, k in zip(facts, rare, strict=True)
    ]
    first = (
        "Some propensities are near 0 or 1, so the treatments hardly overlap for some people, and "
        "the estimate may be unstable."
    )
    helps = len(labels) == 2 and not setting.treated and setting.family.baseline not in rare
    last = (
        "Restrict the study with subset= to people who could have had any level, "
        + 'estimate the effect among the treated with target="treated", ' * helps
        + f"or bound the propensities with min_propensity={overlap.threshold[rare].max():.1g}."
    )
    warn(" ".join([first, *places, last]))
    return (*notes, " ".join([first, *facts, last]))
