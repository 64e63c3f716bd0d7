"""From a study's tables to the weights that make up for its lost outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relrisk._errors import warn
from relrisk._formulas.design import Design
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.treatment import Treatment
from relrisk._inference.losses.censoring import Censoring, Slots
from relrisk._inference.losses.observation import Observation
from relrisk._inference.losses.weights import Cause, FittedLosses
from relrisk._numerics.basis import gram_roots, orthonormalize
from relrisk._numerics.rows import Rows
from relrisk._study.losses.attrition import (
    HEAVY,
    Extent,
    count_states,
    describe_attrition,
    n_strata,
    refuse_unknowable,
    strata_of,
)
from relrisk._study.losses.outcome import CENSORED, MISSING, PartialOutcome
from relrisk._study.selection import Attrition, Census, Selection, row_weights
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Table
from relrisk._typing import Array


class _Part(NamedTuple):
    """What the models of loss need of one part of a table."""

    table: Table
    stratum: Array
    state: Array
    time: Array
    weight: Array | None


@dataclass(frozen=True, eq=False)
class Weigher:
    """Gives rows the weights of their outcomes. With no losses it leaves them as they are."""

    losses: Callable[[Table], FittedLosses] | None = None
    causes: tuple[Cause, ...] = ()
    attrition: Attrition | None = None

    def __call__(self, table: Table, rows: Rows) -> Rows:
        return rows if self.losses is None else self.losses(table).weigh(rows)

    def whole(self, rows: Rows) -> Rows:
        """A Dask table's rows, with the fitted models at hand as those in memory have them."""
        if self.losses is None or rows.losses is not None:
            return rows
        return replace(rows, losses=FittedLosses(np.zeros(0, bool), (), self.causes))


def weigh_study(
    outcome: Outcome, strata: Treatment, selection: Selection
) -> tuple[Weigher, Selection]:
    """The weights of a new model, with their warnings; and the selection that tells of them."""
    weigher = fit_weights(outcome, strata, selection)
    for note in weigher.attrition.warnings if weigher.attrition else ():
        warn(note)
    return weigher, replace(selection, attrition=weigher.attrition)


def fit_weights(outcome: Outcome, strata: Treatment, selection: Selection) -> Weigher:
    """Each cell of `strata` has its own curve of censoring; if it has none, there is one curve."""
    if not isinstance(outcome, PartialOutcome):
        return Weigher()
    read = partial(_read, outcome, strata, selection.census)
    parts, size = selection.parts("This").map(read), n_strata(strata)
    counts, last, times = zip(*parts.scan(partial(_survey, size)), strict=True)
    people = np.sum(counts, axis=0)
    refuse_unknowable(outcome, strata, people, np.max(last, axis=0))

    makers: list[Callable[[_Part], Rows]] = []
    fits: list[Callable[[Rows], Cause]] = []
    if people[:, CENSORED].any():
        slots = Slots(tuple(np.unique(np.concatenate(own)) for own in zip(*times, strict=True)))
        makers.append(partial(_censoring_view, slots, _orthonormal(outcome.censoring, parts)))
        fits.append(partial(Censoring.fit, slots=slots))
    if people[:, MISSING].any():
        design = _orthonormal(outcome.observed, parts)
        makers.append(partial(_observation_view, design))
        fits.append(partial(Observation.fit, width=len(design.whitener)))
    viewed = parts.map(lambda part: (part, tuple(make(part) for make in makers)))
    causes = tuple(fit(viewed.map(partial(_weighted, i)).rows()) for i, fit in enumerate(fits))

    found = viewed.map(lambda pair: (pair[0], _losses(causes, *pair)))
    largest, rare = zip(*found.scan(partial(_extremes, size)), strict=True)
    extent = Extent(np.max(largest, axis=0), sum(rare))
    attrition = describe_attrition(outcome, strata, people, extent)
    if not causes:
        return Weigher(attrition=attrition)
    if not selection.is_distributed:
        own = found.rows()[1]
        return Weigher(lambda _: own, causes, attrition)

    def losses(table: Table) -> FittedLosses:
        part = read(table)
        return _losses(causes, part, tuple(make(part) for make in makers))

    return Weigher(losses, causes, attrition)


def _read(outcome: PartialOutcome, strata: Treatment, census: Census, table: Table) -> _Part:
    state, time = outcome.states(table)
    return _Part(table, strata_of(strata, table), state, time, row_weights(table, census))


def _survey(size: int, part: _Part) -> tuple[Array, Array, list[Array]]:
    """By stratum: the people in each state, the last time, and the times of censoring."""
    censored = np.flatnonzero(part.state == CENSORED)
    time, stratum = part.time[censored], part.stratum[censored]
    return (
        count_states(part.stratum, size, part.state, part.table.count),
        _largest(part.time, part.stratum, size),
        [np.unique(time[stratum == k]) for k in range(size)],
    )


def _largest(values: Array, stratum: Array, size: int) -> Array:
    return np.array([values[stratum == k].max(initial=0) for k in range(size)])


class _Orthonormal(NamedTuple):
    design: Design | None
    whitener: Array

    def build(self, table: Table) -> Array:
        if self.design is None:
            return np.zeros((0, len(table)))
        return self.whitener @ self.design.build(table)


def _orthonormal(design: Design | None, parts: Partitions) -> _Orthonormal:
    """Redundant columns are passed over, since no coefficient of these models is reported."""
    if design is None:
        return _Orthonormal(None, np.zeros((0, 0)))
    found = parts.scan(
        lambda part: gram_roots(Rows((design.build(part.table),), part.state, weight=part.weight))
    )
    root = np.vstack([roots[0] for roots, _ in found]) / np.sqrt(sum(each for _, each in found))
    return _Orthonormal(design, orthonormalize(root)[0])


def _censoring_view(slots: Slots, design: _Orthonormal, part: _Part) -> Rows:
    censored = (part.state == CENSORED).view(np.int8)
    slot = slots.place(part.stratum, part.time, censored)
    return Rows((design.build(part.table),), censored, group=slot)


def _observation_view(design: _Orthonormal, part: _Part) -> Rows:
    observed = (part.state != MISSING).astype(np.intp)
    return Rows((design.build(part.table),), observed, observed)


def _weighted(which: int, pair: tuple[_Part, tuple[Rows, ...]]) -> Rows:
    return replace(pair[1][which], weight=pair[0].weight)


def _losses(causes: tuple[Cause, ...], part: _Part, views: tuple[Rows, ...]) -> FittedLosses:
    return FittedLosses(part.state < CENSORED, views, causes)


def _extremes(size: int, pair: tuple[_Part, FittedLosses]) -> tuple[Array, float]:
    """The largest weight in each stratum, and the people who have little chance to be seen."""
    part, losses = pair
    seen = losses.weigh(Rows((), part.state)).seen
    assert seen is not None
    pairs = zip(losses.causes, losses.views, strict=True)
    worst = sum((cause.worst_log_weights(view) for cause, view in pairs), np.zeros(len(seen)))
    rare, counts = worst > np.log(HEAVY), part.table.count
    return _largest(seen, part.stratum, size), rare.sum() if counts is None else rare @ counts
