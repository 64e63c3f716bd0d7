"""How rows were drawn: the variance of a weighted total of scores, and how to resample."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relrisk._numerics.rows import CASE_CONTROL, Rows, group_totals
from relrisk._records import record
from relrisk._typing import Array

Scores = Callable[[Rows], Array]


def _members(strata: Array) -> list[Array]:
    """The places of each stratum's members."""
    order = np.argsort(strata, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)


def _draw(rng: np.random.Generator, counts: Array, size: float) -> Array:
    """How often each row recurs among `size` draws of a person, as a multiple of its count."""
    return rng.multinomial(round(size), counts / counts.sum()) / counts


def _redraw(rng: np.random.Generator, counts: Array, strata: Array) -> Array:
    """The same, when each stratum is resampled to its own size."""
    factor = np.empty(len(counts))
    for members in _members(strata):
        factor[members] = _draw(rng, counts[members], counts[members].sum())
    return factor


def _draw_one_fewer(rng: np.random.Generator, counts: Array) -> Array:
    """Rao and Wu's (1988) resample, whose variance is unbiased in a stratum of any size."""
    size = round(counts.sum())
    return _draw(rng, counts, size - 1) * size / (size - 1)


def _within_strata(
    values: Array, counts: Array, strata: Array, factors: Array | float = 1
) -> Array:
    """Σ over strata of factor · n s², with s² the sample covariance of its n members' values."""
    sizes = np.bincount(strata, counts)
    centred = values - (group_totals(values * counts, strata) / sizes)[:, strata]
    return centred * (counts * (factors * sizes / np.maximum(sizes - 1, 1))[strata]) @ centred.T


@record("independent")
@dataclass(frozen=True, eq=False)
class Independent:
    """People drawn one by one."""

    strata: Array | None = None  # of a fixed size; for resampling alone

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        return rows.total(lambda block: (block.squares(scores(block)),), width)[0]

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        strata = np.zeros(len(rows), int) if self.strata is None else 6 * self.strata
        if rows.kind is not None:  # the study fixed each design's size, and its cases'
            strata = strata + 2 * rows.kind + (rows.kind == CASE_CONTROL) * (rows.outcome > 0)
        return _redraw(rng, rows.counts, strata)


@record("clusters")
@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters drawn one by one."""

    codes: Array | None  # None where the rows carry their own
    corrected: bool = True

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        labelled = rows if self.codes is None else replace(rows, cluster=self.codes)
        gram, n_clusters = labelled.cluster_gram(scores)
        if n_clusters < 2:
            raise ValueError("The cluster labels name a single cluster; at least 2 are needed.")
        return gram * n_clusters / (n_clusters - self.corrected)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        assert self.codes is not None
        n_clusters = self.codes.max() + 1
        strata = np.zeros(n_clusters, int)
        if rows.kind is not None:  # a cluster that is all case-control is drawn among its like
            strata = (np.bincount(self.codes, rows.kind != CASE_CONTROL) == 0).astype(int)
        return _redraw(rng, np.ones(n_clusters), strata)[self.codes]


@record("survey")
@dataclass(frozen=True, eq=False)
class StratifiedUnits:
    """Primary sampling units drawn with replacement within strata.

    Units whose rows were all dropped still count, with a total of zero, as in a domain analysis.
    """

    unit: Array  # of each row
    stratum: Array  # of each unit
    copies: Array  # how many units each stands for: its count, where rows are the units

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        weighted = rows.weigh(rows.stack(scores, width))
        totals = group_totals(weighted, self.unit, len(self.stratum)) / self.copies
        return _within_strata(totals, self.copies, self.stratum)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        factor = np.empty(len(self.stratum))
        for members in _members(self.stratum):
            factor[members] = _draw_one_fewer(rng, self.copies[members])
        return factor[self.unit]


@record("nested")
@dataclass(frozen=True, eq=False)
class NestedControls:
    """All of a cohort's cases, and its non-cases drawn without replacement within strata."""

    stratum: Array  # of each row
    cases: Array  # this and the next two are by stratum, counted before any row was dropped
    controls: Array
    noncases: Array
    finite: bool

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        each = rows.stack(scores, width) * (rows.weights / rows.counts)
        fraction, control = self.controls / self.noncases, rows.outcome == 0
        values = np.hstack([each[:, control], np.zeros((len(each), len(fraction)))])
        drawing = _within_strata(values, *self._with_dropped(rows, 0), 1 - fraction)
        if self.finite:
            return drawing
        cohort = each * (rows.counts * np.where(control, fraction[self.stratum], 1)) @ each.T
        return drawing + cohort

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        factor, control = np.ones(len(rows)), rows.outcome == 0
        counts, strata = self._with_dropped(rows, 0)
        drawn = np.ones(len(counts))
        for members in _members(strata):
            if counts[members].sum() > 1.5:
                members = members[counts[members] > 0]
                drawn[members] = _draw_one_fewer(rng, counts[members])
        drawn, stratum = drawn[: control.sum()], self.stratum[control]
        if self.finite:  # Rao and Wu's rescaling for a draw without replacement
            factor[control] = 1 + np.sqrt(1 - self.controls / self.noncases)[stratum] * (drawn - 1)
            return factor
        # A new cohort: its cases one by one, and how many non-cases each stratum has.
        cells = np.append(self._with_dropped(rows, 1)[0], self.noncases)
        cohort = np.ones(len(cells))
        cohort[cells > 0] = _draw(rng, cells[cells > 0], cells.sum())
        factor[~control] = cohort[: (~control).sum()]
        factor[control] = drawn * cohort[-len(self.noncases) :][stratum]
        return factor

    def _with_dropped(self, rows: Rows, outcome: int) -> tuple[Array, Array]:
        """The counts and strata of the controls or the cases, then of those that were dropped."""
        own, sampled = rows.outcome == outcome, (self.controls, self.cases)[outcome]
        counts, strata = rows.counts[own], self.stratum[own]
        dropped = np.maximum(sampled - np.bincount(strata, counts, len(sampled)), 0)
        return np.append(counts, dropped), np.append(strata, np.arange(len(sampled)))


Sampling = Independent | Clusters | StratifiedUnits | NestedControls
