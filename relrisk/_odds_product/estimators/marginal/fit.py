"""`fit_marginal`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, persons, warn
from relrisk._formulas.treatment import Treatment
from relrisk._inference.covariance import SANDWICHES, Covariance
from relrisk._inference.design_variance import Clusters, StratifiedUnits, TwoWayClusters
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.marginal.by_level import estimate_levels
from relrisk._odds_product.estimators.marginal.curve.fit import estimate_curves
from relrisk._odds_product.estimators.marginal.curve.problem import CurveQuestion
from relrisk._odds_product.estimators.marginal.learners import CrossFitting
from relrisk._odds_product.estimators.marginal.overlap import Overlap
from relrisk._odds_product.estimators.marginal.problem import (
    Estimated,
    Question,
    chosen_levels,
    read_all,
)
from relrisk._odds_product.estimators.marginal.targeting import (
    Learned,
    Setting,
    carrying,
)
from relrisk._records import record
from relrisk._results.diagnosis import announce
from relrisk._results.results import Fit
from relrisk._results.weighting import balance_table
from relrisk._study.covariance_choice import choose_covariance
from relrisk._typing import Array, Chosen, Options, PerRow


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
    groups: PerRow | None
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
    _check_target(treatment, target)
    size = len(treatment.cells or treatment.anchors)
    covariance = choose_covariance(selection, cov_type or "HC0", cov_kwds, size, SANDWICHES)
    rows, subgroups, groups = read_all(sample, by, covariance.clusters)
    floor = min_propensity or 0.0
    question: Question
    if treatment.cells is None:
        question = CurveQuestion.of(sample, levels, subgroups, floor)
    else:
        question = Question(*chosen_levels(sample, levels), subgroups, target == "treated", floor)
    n_levels = len(question.arms(treatment))
    if not 0 <= floor < 1 / n_levels:
        raise ValueError(
            f"min_propensity must be at least 0 and under 1/{n_levels}, such as "
            f"{0.02 / n_levels:.1g}, not {floor!r}."
        )
    return answer(sample, question, rows, groups, learning, covariance)


@progress("Fitting the marginal risks")
def answer(
    sample: Sample,
    question: Question,
    rows: Rows,
    groups: PerRow | None,
    learning: CrossFitting,
    covariance: Covariance,
) -> Fit:
    selection, treatment = sample.selection, sample.spec.treatment
    setting, arms = question.setting(sample), question.arms(treatment)
    rows = rows.map(setting.coded)
    repeats: list[Learned | None] = [None]
    if learning.learners:
        selection.table("A learner")
        units = _units(covariance)
        repeats = [*learning.predict(setting, rows, units, selection.census.weight > 0)]
        _check_learned(setting, rows, repeats)

    carried = [rows.map(partial(carrying, learned)) for learned in repeats]
    estimator: Callable[..., Estimated] = (
        estimate_curves if isinstance(question, CurveQuestion) else estimate_levels
    )
    found = estimator(question, setting, treatment, covariance, carried, repeats)
    details = Details(
        question,
        found.counts,
        found.overlap.table(arms).iloc[question.shown_arms],
        _balance(found.overlap, setting, treatment.name, arms),
        {role: type(learner).__name__ for role, learner in learning.learners.items()},
        learning.folds,
        learning.repeats,
        groups,
        repeats,
    )
    return Fit(
        found.method,
        found.estimate,
        covariance,
        question.contrasts,
        found.names,
        (treatment.name,) * len(found.names),
        announce(found.troubles) + _positivity(found.overlap, setting, treatment.name, arms),
        details=details,
    )


def _check_target(treatment: Treatment, target: str) -> None:
    check_choice("target", target, ("all", "treated"))
    if target == "treated" and len(treatment.cells or ()) != 2:
        raise ValueError(
            f'target="treated" needs a treatment of two levels, and {treatment.name} has '
            f"{len(treatment.cells or ()) or 'many'}. Keep two of them with subset=, or use "
            'target="all".'
        )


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
                f"propensity_learner gave {persons(rows.counts[zero].sum())} no chance of the "
                "treatment that they had, so their weights are infinite. Set a lower bound with "
                "min_propensity=0.01, or use a smoother learner."
            )


def _balance(overlap: Overlap, setting: Setting, name: str, arms: pd.Index) -> pd.DataFrame:
    """Without a subgroup's indicator that is one of the formulas' columns too."""
    lines = overlap.balance.reshape(-1, len(setting.columns.names))
    distinct = np.sort(np.unique(lines.astype(np.float32), axis=1, return_index=True)[1])
    names = [setting.columns.names[j] for j in distinct]
    return balance_table(overlap.balance[..., distinct], name, arms, setting.family.baseline, names)


def _positivity(overlap: Overlap, setting: Setting, name: str, arms: pd.Index) -> tuple[str, ...]:
    """The warning says who has such propensities. The note does not, since it is saved."""
    notes, labels = [], [":".join(map(str, arm)) for arm in arms.to_frame().itertuples(False)]
    if setting.floor:
        bounded = overlap.n_bounded[setting.family.baseline if setting.treated else slice(None)]
        notes.append(
            f"The propensities of {persons(np.sum(bounded))} were raised to min_propensity = "
            f"{setting.floor:g}. For people like them, the estimate depends mostly on the outcome "
            "model."
        )
    rare = np.flatnonzero(overlap.rare[:, 0])[:3]
    if not len(rare):
        return tuple(notes)
    facts = [
        f"The chance of {name} = {labels[k]} is under {overlap.threshold[k]:.1g} for "
        f"{persons(overlap.rare[k, 0])}, and falls to {overlap.lowest[k]:.1g}."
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
