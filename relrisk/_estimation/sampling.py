"""How rows were drawn: the variance of a weighted total of scores, and how to resample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relrisk._likelihoods.rows import CASE_CONTROL, Rows, group_totals
from relrisk._records import record
from relrisk._typing import Array

Scores = Callable[[Rows], Array]


def _redraw(rng: np.random.Generator, counts: Array, strata: Array) -> Array:
    """How often each row recurs when each stratum is resampled, as a multiple of its count."""
    factor = np.empty(len(counts))
    order = np.argsort(strata, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        own = counts[members]
        factor[members] = rng.multinomial(round(own.sum()), own / own.sum()) / own
    return factor


@record("independent")
@dataclass(frozen=True, eq=False)
class Independent:
    """People drawn one by one."""

    strata: Array | None = None  # of a fixed size; for resampling alone

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        def work(block: Rows) -> tuple[Array]:
            values = scores(block)
            if block.weight is not None:
                values = values * (block.weight / np.sqrt(block.counts))
            return (np.dot(values, values.T),)

        return rows.total(work, width)[0]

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
        sizes = np.bincount(self.stratum, self.copies)
        centred = (
            totals - (group_totals(totals * self.copies, self.stratum) / sizes)[:, self.stratum]
        )
        return centred * (self.copies * (sizes / (sizes - 1))[self.stratum]) @ centred.T

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        """Rao and Wu's (1988) draw of one unit fewer than each stratum has."""
        factor = np.empty(len(self.stratum))
        for stratum in range(self.stratum.max() + 1):
            copies = self.copies[self.stratum == stratum]
            size = round(copies.sum())
            drawn = rng.multinomial(size - 1, copies / copies.sum())
            factor[self.stratum == stratum] = drawn / copies * size / (size - 1)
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
        drawing = (1 - fraction) * self.controls / np.maximum(self.controls - 1, 1)
        factor = control * drawing[self.stratum]
        if not self.finite:  # the cohort's own variance
            factor = factor + np.where(control, fraction[self.stratum], 1)
        totals = group_totals(each * (rows.counts * control), self.stratum, len(fraction))
        squares = each * (rows.counts * factor) @ each.T
        return squares - totals * (drawing / self.controls) @ totals.T

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        factor, counts = np.ones(len(rows)), rows.counts

        def draw(members: Any, of: float, size: int) -> Array:
            # The last cell stands for the rows that were dropped.
            shares = np.append(counts[members], max(of - counts[members].sum(), 0))
            return rng.multinomial(size, shares / shares.sum())[:-1] / counts[members]

        cases, noncases = self.cases, self.noncases
        if not self.finite:
            cells = np.append(cases, noncases)
            cases, noncases = np.split(rng.multinomial(round(cells.sum()), cells / cells.sum()), 2)
        for h, size in enumerate(self.controls):
            case, control = ((self.stratum == h) & (rows.outcome == y) for y in (1, 0))
            if size > 1:
                factor[control] = draw(control, size, round(size) - 1) * size / (size - 1)
            if self.finite:  # Rao and Wu's rescaling for a draw without replacement
                factor[control] = 1 + np.sqrt(1 - size / noncases[h]) * (factor[control] - 1)
                continue
            factor[control] *= noncases[h] / self.noncases[h]
            if case.any():
                factor[case] = draw(case, self.cases[h], cases[h])
        return factor


Sampling = Independent | Clusters | StratifiedUnits | NestedControls
