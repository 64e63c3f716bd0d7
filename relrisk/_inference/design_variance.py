"""How rows were drawn: the variance of a weighted total of scores, and other weights to refit by.

Each design has `variance` and `resample`. Those with sampling units have `marks`, and some of them
`replicates`. In memory a design holds each row's unit. The rows of a Dask table carry theirs in
`cluster`, as a 64-bit key.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from relrisk._errors import NotApplicable, warn
from relrisk._numerics.rows import CASE_CONTROL, Rows, group_totals
from relrisk._records import record
from relrisk._typing import Array, Totals

Scores = Callable[[Rows], Array]

FEW_CLUSTERS = 30  # under which the normal distribution gives intervals that are too short
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples spread evenly


class Replicates(NamedTuple):
    """Fixed sets of weights. The variance is Σ scale · (replicate's estimate − estimate)²."""

    scales: Array
    factor: Callable[[int], Any]  # of each row's weight; on Dask, a function of a partition


def _carrying(rows: Rows, units: Array | None) -> Rows:
    return rows if units is None else replace(rows, cluster=units)


def crossed_keys(keys: Array) -> Array:
    """One key for each combination of several, which are a line each."""
    return reduce(
        lambda crossed, key: crossed * _GOLDEN + key, keys, np.zeros(keys.shape[1], np.uint64)
    )


def _marks(keys: Array | None) -> Array:
    """Numbers between 0 and 1 that keep different keys well apart."""
    assert keys is not None
    return (keys.astype(np.uint64) * _GOLDEN) / 2.0**64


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


def _redraw_one_fewer(rng: np.random.Generator, counts: Array, strata: Array) -> Array:
    """The same within each stratum. One with a single member is left as it is."""
    factor = np.ones(len(counts))
    for members in _members(strata):
        if counts[members].sum() > 1.5:
            members = members[counts[members] > 0]
            factor[members] = _draw_one_fewer(rng, counts[members])
    return factor


def _within_strata(
    values: Array, counts: Array, strata: Array, factors: Array | float = 1
) -> Array:
    """Σ over strata of factor · n s², with s² the sample covariance of its n members' values."""
    sizes = np.bincount(strata, counts)
    centred = values - (group_totals(values * counts, strata) / sizes)[:, strata]
    return centred * (counts * (factors * sizes / np.maximum(sizes - 1, 1))[strata]) @ centred.T


def _positive_part(variance: Array, bound: Array) -> Array:
    """A two-way variance without its negative eigenvalues; NaN if it has no others.

    They are taken relative to its upper `bound`, so that the result is the same in any units.
    """
    if not np.isfinite(variance).all():
        return variance
    scale = np.sqrt(np.maximum(bound.diagonal(), 1e-300))[:, None]
    sizes, axes = np.linalg.eigh(bound / scale / scale.T)
    told = sizes > 1e-12 * sizes[-1]
    axes, roots = axes[:, told], np.sqrt(sizes[told])
    whitener = axes / roots / scale
    shares, turn = np.linalg.eigh(whitener.T @ variance @ whitener)
    if not (shares < -1e-4).any():
        return variance
    warn(
        "Two-way clustering gave a negative variance for some combination of the estimates, as it "
        "can when a grouping has few clusters or is also a term of the model. That part was set to "
        "zero, and the standard errors are unreliable or missing. Compare them with those from "
        "each grouping alone, and report the largest."
    )
    root = (scale * axes * roots) @ turn * np.sqrt(shares.clip(0))
    return root @ root.T if shares[-1] > 0 else np.full_like(variance, np.nan)


@record("independent")
@dataclass(frozen=True, eq=False)
class Independent:
    """People drawn one by one."""

    strata: Array | None = None  # of a fixed size; for resampling alone
    rescaled: bool = False  # whether they are so small that resampling must allow for it

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        return rows.total(lambda block: (block.squares(scores(block)),), width)[0]

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        strata = np.zeros(len(rows), int) if self.strata is None else 6 * self.strata
        if rows.kind is not None:  # the study fixed each design's size, and its cases'
            strata = strata + 2 * rows.kind + (rows.kind == CASE_CONTROL) * (rows.outcome > 0)
        return (_redraw_one_fewer if self.rescaled else _redraw)(rng, rows.counts, strata)


@record("clusters")
@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters drawn one by one."""

    codes: Array | None  # None where the rows carry their own
    corrected: bool = True

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        gram, n_clusters = _carrying(rows, self.codes).cluster_gram(scores)
        return gram * n_clusters / (n_clusters - self.corrected)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        assert self.codes is not None
        n_clusters = self.codes.max() + 1
        strata = np.zeros(n_clusters, int)
        if rows.kind is not None:  # a cluster that is all case-control is drawn among its like
            strata = (np.bincount(self.codes, rows.kind != CASE_CONTROL) == 0).astype(int)
        return _redraw(rng, np.ones(n_clusters), strata)[self.codes]

    def replicates(self) -> Replicates:
        """The jackknife, which leaves out each cluster in turn."""
        codes = self.codes
        assert codes is not None
        n_clusters = codes.max() + 1
        return Replicates(np.full(n_clusters, 1 - 1 / n_clusters), lambda i: 1.0 * (codes != i))

    def marks(self, rows: Rows) -> list[tuple[Rows, Scores]]:
        """The rows, with what gives each a number that its whole cluster shares."""
        return [(_carrying(rows, self.codes), lambda block: _marks(block.cluster))]


@record("two-way clusters")
@dataclass(frozen=True, eq=False)
class TwoWayClusters:
    """Rows that are correlated if they share either label (Cameron, Gelbach and Miller 2011)."""

    codes: Array | None  # a line for each way; None where the rows carry their own
    corrected: bool = True

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        one_way = Clusters(None, self.corrected)
        first, second, both = (one_way.variance(each, scores) for each in self._ways(rows))
        return _positive_part(first + second - both, first + second + both)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        raise NotApplicable(
            "The bootstrap cannot resample clusters in two ways at once. Use this fit's own "
            "intervals, or fit again with one grouping."
        )

    def marks(self, rows: Rows) -> list[tuple[Rows, Scores]]:
        return [Clusters(None).marks(each)[0] for each in self._ways(rows)[:2]]

    def _ways(self, rows: Rows) -> list[Rows]:
        def by(key: Callable[..., Array]) -> Rows:
            return rows.map(lambda part: replace(part, cluster=key(part.cluster)))

        if self.codes is None:
            return [by(key) for key in (itemgetter(0), itemgetter(1), crossed_keys)]
        first, second = self.codes
        both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        return [_carrying(rows, codes) for codes in (first, second, both)]


@record("survey")
@dataclass(frozen=True, eq=False)
class StratifiedUnits:
    """Primary sampling units drawn within strata.

    Units whose rows were all dropped still count, with a total of zero, as in a domain analysis.
    """

    unit: Array | None  # of each row; None where the rows carry keys
    stratum: Array  # of each unit
    copies: Array  # how many units each stands for, where people are the units
    scale: Array | float = (
        1.0  # of each stratum's variance: for a finite population, or lonely units
    )
    keys: Array | None = None  # of the units, in rising order
    by_person: bool = False  # whether people are the units

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        """Σ over strata of scale · n/(n − 1) · (Σ t tᵀ − T Tᵀ/n), from totals t and T alone.

        The total of a lonely unit is not centred.
        """
        rows, sizes = _carrying(rows, self.unit), self.sizes
        light = replace(self, unit=None)
        root = np.sqrt(self.scale * sizes / np.maximum(sizes - 1, 1))

        def scaled(block: Rows) -> Array:
            return scores(block) * root[light.strata_of(block)]

        def by_stratum(block: Rows) -> Totals:
            return (group_totals(block.weigh(scaled(block)), light.strata_of(block), len(sizes)),)

        if self.by_person or (self.copies != 1).any():
            squares = Independent().variance(rows, scaled, width)
        else:
            squares = rows.cluster_gram(scaled)[0]
        totals = rows.total(by_stratum, width)[0]
        return squares - totals * ((sizes > 1.5) / sizes) @ totals.T

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        """With Rao and Wu's rescaling. A lonely unit counts twice, or not at all."""
        drawn = _redraw_one_fewer(rng, self.copies, self.stratum)
        lonely = (self.sizes < 1.5)[self.stratum]
        drawn[lonely] = 2 * rng.integers(2, size=lonely.sum())
        reach = np.sqrt(self.scale * np.ones(len(self.sizes)))[self.stratum]
        return np.where(reach == 1, drawn, 1 + reach * (drawn - 1))[self.unit]

    def replicates(self) -> Replicates:
        """The stratified jackknife: a unit is left out, and the rest of its stratum stand in."""
        sizes, own = self.sizes, self.stratum[self.unit]
        scales = (self.scale * np.maximum(sizes - 1, 1) / sizes)[self.stratum]
        units = np.flatnonzero((scales > 0) & np.isin(self.stratum, own))

        def factor(i: int) -> Array:
            stratum = self.stratum[units[i]]
            raised = sizes[stratum] / max(sizes[stratum] - 1, 1)
            return np.where(own == stratum, raised * (self.unit != units[i]), 1.0)

        return Replicates(scales[units], factor)

    def marks(self, rows: Rows) -> list[tuple[Rows, Scores]]:
        if self.by_person:
            return []
        return [(_carrying(rows, self.unit), lambda block: _marks(block.cluster))]

    @property
    def sizes(self) -> Array:
        """How many units each stratum has."""
        return np.bincount(self.stratum, self.copies)

    def held(self) -> Array:
        """How many of them have some of the rows."""
        assert self.unit is not None
        return np.bincount(
            self.stratum, self.copies * (np.bincount(self.unit, minlength=len(self.copies)) > 0)
        )

    def strata_of(self, rows: Rows) -> Array:
        keys = rows.cluster
        assert keys is not None
        return self.stratum[keys if self.keys is None else self.keys.searchsorted(keys)]


@record("replicate weights")
@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """A survey whose design is known only through the sets of weights that come with it."""

    factors: Array | None  # over the full weights, a line each; None where the rows carry them
    scales: Array

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        def shifts(block: Rows) -> Totals:
            assert block.cluster is not None
            return (block.weigh(scores(block)) @ (block.cluster - 1).T,)

        totals = _carrying(rows, self.factors).total(shifts, width + len(self.scales))[0]
        return totals * self.scales @ totals.T

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        raise NotApplicable(
            "Replicate weights do not say which rows were sampled together, so there is no "
            "bootstrap. This fit's standard errors already come from refitting under each of them."
        )

    def replicates(self) -> Replicates:
        if self.factors is None:
            return Replicates(self.scales, lambda i: lambda part: part.cluster[i])
        return Replicates(self.scales, self.factors.__getitem__)

    def marks(self, rows: Rows) -> list[tuple[Rows, Scores]]:
        """The rows of one unit have the same factors, unless the weights were calibrated."""
        mixture = _marks(np.arange(1, len(self.scales) + 1)) - 0.5
        return [(_carrying(rows, self.factors), lambda block: mixture @ (block.cluster - 1))]


@record("nested")
@dataclass(frozen=True, eq=False)
class NestedControls:
    """All of a cohort's cases, and its non-cases drawn without replacement within strata."""

    stratum: Array  # of each row
    cases: Array  # this and the next two are by stratum, counted before any row was dropped
    controls: Array
    noncases: Array
    finite: bool
    case: Array | None = None  # of each row; None where its outcome tells

    def variance(self, rows: Rows, scores: Scores, width: int = 1) -> Array:
        each = rows.stack(scores, width) * (rows.weights / rows.counts)
        fraction, control = self.controls / self.noncases, ~self._is_case(rows)
        values = np.hstack([each[:, control], np.zeros((len(each), len(fraction)))])
        drawing = _within_strata(values, *self._with_dropped(rows, 0), 1 - fraction)
        if self.finite:
            return drawing
        cohort = each * (rows.counts * np.where(control, fraction[self.stratum], 1)) @ each.T
        return drawing + cohort

    def resample(self, rows: Rows, rng: np.random.Generator) -> Array:
        factor, control = np.ones(len(rows)), ~self._is_case(rows)
        drawn = _redraw_one_fewer(rng, *self._with_dropped(rows, 0))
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

    def _is_case(self, rows: Rows) -> Array:
        return rows.outcome > 0 if self.case is None else self.case

    def _with_dropped(self, rows: Rows, outcome: int) -> tuple[Array, Array]:
        """The counts and strata of the controls or the cases, then of those that were dropped."""
        own, sampled = self._is_case(rows) == outcome, (self.controls, self.cases)[outcome]
        counts, strata = rows.counts[own], self.stratum[own]
        dropped = np.maximum(sampled - np.bincount(strata, counts, len(sampled)), 0)
        return np.append(counts, dropped), np.append(strata, np.arange(len(sampled)))


Sampling = (
    Independent | Clusters | TwoWayClusters | StratifiedUnits | ReplicateWeights | NestedControls
)
