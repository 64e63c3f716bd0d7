"""How many outcomes are known at each level, and what a user must be told of the rest."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from relrisk._errors import listing, persons
from relrisk._formulas.design import Design
from relrisk._formulas.treatment import Treatment
from relrisk._study.losses.outcome import (
    CENSORED,
    COMPETING,
    EVENT,
    FOLLOWED,
    MISSING,
    STATES,
    PartialOutcome,
)
from relrisk._study.selection import Attrition
from relrisk._tables.table import Table
from relrisk._typing import Array

_FEW_FOLLOWED = 10
HEAVY = 20  # a weight above this is a chance of under 5%
_MANY_RARE = 0.005  # of all the people; fewer than that can hardly move a risk


class Extent(NamedTuple):
    largest: Array  # weight, by stratum
    rare: float  # how many people would have a heavy weight, were they seen at the horizon


def n_strata(strata: Treatment) -> int:
    return 1 if strata.cells is None else len(strata.cells)


def strata_of(strata: Treatment, table: Table) -> Array:
    return np.zeros(len(table), np.intp) if strata.cells is None else strata.codes(table)


def stratum_labels(strata: Treatment) -> pd.Index:
    if strata.cells is None:
        return pd.Index(["all"], name=":".join(strata.labels))
    return strata.cell_index()


def count_states(stratum: Array, size: int, state: Array, counts: Array | None) -> Array:
    """People, with a line for each stratum and a column for each state."""
    cells = stratum * len(STATES) + state
    return np.bincount(cells, counts, size * len(STATES)).reshape(size, -1).astype(float)


def count_table(outcome: object, people: Array, index: pd.Index) -> pd.DataFrame:
    """The states that this outcome can have."""
    shown = [EVENT]
    if isinstance(outcome, PartialOutcome):
        shown += [COMPETING, CENSORED, FOLLOWED] * (outcome.timing is not None)
        shown += [MISSING] * (outcome.observed is not None)
    columns = {"people": people.sum(axis=1)} | {STATES[i]: people[:, i] for i in shown}
    return whole_numbers(pd.DataFrame(columns, index))


def whole_numbers(counts: pd.DataFrame) -> pd.DataFrame:
    """As integers, unless the user's counts of people were fractions."""
    whole = np.abs(counts - counts.round()).to_numpy().max() < 1e-6
    return counts.round().astype(int) if whole else counts


def _where(strata: Treatment, places: Array) -> str:
    if strata.cells is None:
        return "the study"
    return f"{':'.join(strata.labels)} = {listing(strata.cell_index()[places].tolist(), 5)}"


def refuse_unknowable(
    outcome: PartialOutcome, strata: Treatment, people: Array, last: Array
) -> None:
    """`last` is each stratum's longest time of follow-up."""
    timing = outcome.timing
    if (unobserved := people[:, :MISSING].sum(axis=1) == 0).any():
        raise ValueError(
            f"{outcome.name!r} is missing for everyone in {_where(strata, unobserved)}, so nobody "
            "can stand for them. Leave them out with subset=, or merge the level with another."
        )
    if timing is None:
        return
    # Where nobody is censored every outcome is known, however early the last of them came.
    if (short := (last < timing.horizon) & (people[:, CENSORED] > 0)).any():
        first = np.flatnonzero(short)[[last[short].argmin()]]
        raise ValueError(
            f"The horizon, {timing.describe()}, is past the last follow-up in "
            f"{_where(strata, first)}, at {timing.describe(last[first[0]])}, so the data say "
            f"nothing of the risk by then. Choose a horizon of at most "
            f"{timing.written(last[first[0]])}, and better one that more people reach."
        )
    if not people[:, EVENT].any():
        raise NoEvents(
            f"Nobody had the event {outcome.event}, so risks cannot be compared. Choose a later "
            f"horizon, and check that it is in the units of {timing.name!r}."
        )
    if not people[:, [COMPETING, FOLLOWED]].any():
        raise ValueError(
            f"Everyone who was not censored had the event {outcome.event}, so risks cannot be "
            f"compared. Choose an earlier horizon, and check that it is in the units of "
            f"{timing.name!r}."
        )


class NoEvents(ValueError):
    """A horizon before the first event."""


def describe_attrition(
    outcome: PartialOutcome, strata: Treatment, people: Array, extent: Extent
) -> Attrition:
    counts = count_table(outcome, people, stratum_labels(strata))
    counts["largest_weight"] = extent.largest
    censored, missing = people[:, CENSORED].any(), people[:, MISSING].any()
    timing, by = outcome.timing, "" if strata.cells is None else ":".join(strata.labels)
    facts, assumptions = [], []
    if timing is not None:
        if timing.competing:
            facts.append(("Competing events", ", ".join(map(str, timing.competing))))
        model = "Kaplan-Meier" if outcome.censoring is None else "Cox model"
        facts.append(("Censoring", f"{model}{f', by {by}' * bool(by)}" if censored else "none"))
    if censored:
        given = [*filter(None, [by]), *_names(outcome.censoring)]
        assumptions.append(
            "People whose outcome is known by the horizon are weighted to stand for those who "
            "were censored before it. The estimates are right only if censoring is unrelated to "
            f"the risk{' among people of the same ' * bool(given)}{_joined(given)}"
            + (
                ". If it depends on covariates, name them in Followup(censoring=)."
                if outcome.censoring is None
                else f", and the Cox model of censoring ({_formula(outcome.censoring)}) is right."
            )
        )
    if outcome.observed is not None:
        facts.append(("Outcomes missing", f"{people[:, MISSING].sum():,.0f}"))
    if missing:
        given = _names(outcome.observed)
        assumptions.append(
            "People whose outcome was observed are weighted to stand for those in whom it is "
            "missing. The estimates are right only if it is missing at random"
            f"{' among people of the same ' * bool(given)}{_joined(given)}, and the logistic model "
            f"of being observed ({_formula(outcome.observed)}) is right."
        )
    options = " and ".join(["followup="] * bool(censored) + ["observed="] * bool(missing))
    warnings = _warnings(outcome, strata, people, extent)
    return Attrition(strata, counts, options, tuple(facts), tuple(assumptions), tuple(warnings))


def _names(design: Design | None) -> list[str]:
    return [] if design is None else list(map(str, design.columns))


def _formula(design: Design | None) -> str:
    assert design is not None
    terms = dict.fromkeys(product.term for product in design.products if product.codes)
    return " + ".join(terms) or "1"


def _joined(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)


def _warnings(
    outcome: PartialOutcome, strata: Treatment, people: Array, extent: Extent
) -> list[str]:
    notes = []
    few = (people[:, FOLLOWED] < _FEW_FOLLOWED) & (people[:, CENSORED] > 0)
    if outcome.timing is not None and few.any():
        notes.append(
            f"Few people were followed to the horizon, {outcome.timing.describe()}: only "
            f"{', '.join(f'{n:,.0f}' for n in people[few, FOLLOWED][:5])} in "
            f"{_where(strata, few)}. The risk there rests on them, and its confidence interval "
            "may be too narrow. Choose an earlier horizon."
        )
    remedies = ["choose an earlier horizon"] * bool(people[:, CENSORED].any())
    remedies += ["simplify censoring="] * (outcome.censoring is not None)
    remedies += ["simplify observed="] * (outcome.observed is not None)
    remedy = (
        f"{' or '.join(remedies).capitalize()}, or leave out the kinds of people whose outcome is "
        "seldom known."
    )
    if (heavy := extent.largest > HEAVY).any():
        heaviest = np.array([extent.largest.argmax()])
        notes.append(
            f"Some weights are extreme: one person in {_where(strata, heaviest)} "
            f"stands for {extent.largest[heavy].max():,.0f}. The estimates may rest on a few "
            f"people, and their confidence intervals may be too narrow. {remedy}"
        )
    elif extent.rare > _MANY_RARE * people.sum():
        seen = "observed" if outcome.timing is None else "followed to the horizon"
        notes.append(
            f"For {persons(extent.rare)}, the chance of being {seen} is under "
            f"{1 / HEAVY:.0%}, so their weights would be extreme and hardly anyone stands for "
            f"them. The estimates may be biased. {remedy}"
        )
    return notes
