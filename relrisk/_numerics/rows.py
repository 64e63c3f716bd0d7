"""The arrays that a likelihood sums over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from relrisk._numerics.blocks import add_up, each_block, inner
from relrisk._numerics.repeats import find_repeats, mostly_repeat
from relrisk._typing import Array, Totals

COHORT, CASE_CONTROL, TWO_PHASE = range(3)
MANY_ROWS = 40_000


class Losses(Protocol):
    """How some outcomes came to be unknown: the fitted models behind `Rows.seen`."""

    def take(self, index: slice | Array) -> "Losses": ...

    def refit(self, rows: "Rows") -> "Rows":
        """The rows, or a Dask table's, with `seen` estimated again under their weights."""

    def term(self, rows: "Rows", carried: Callable[["Rows"], Array]) -> Callable[["Rows"], Array]:
        """How each row moves the weighted total of `carried`, through the estimate of `seen`."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows run along the last axis of every array, so that each column is contiguous."""

    designs: tuple[Array, ...]
    outcome: Array
    level: Array | None = None  # code of a discrete treatment; -1 where it was not measured
    dose: Array | None = None  # position of each dose between its bounds
    weight: Array | None = None  # sampling weight times count
    count: Array | None = None  # how many people the row stands for
    kind: Array | None = None  # COHORT, CASE_CONTROL or TWO_PHASE
    cluster: Array | None = None
    group: Array | None = None  # the subgroup, in a table of standardized effects
    seen: Array | None = None  # the weight of each outcome: 0 if it is unknown; None if none is
    losses: Losses | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def n_columns(self) -> tuple[int, ...]:
        return tuple(map(len, self.designs))

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def counts(self) -> Array:
        return np.ones(len(self)) if self.count is None else self.count

    @property
    def population_weights(self) -> Array:
        """Weights under which the rows represent the population."""
        return self.weights if self.kind is None else self.weights * (self.kind != CASE_CONTROL)

    def weigh(self, values: Array) -> Array:
        return values if self.weight is None else values * self.weight

    def if_seen(self, values: Array) -> Array:
        """Terms that have the outcome, weighted to make up for the rows that lack it."""
        return values if self.seen is None else values * self.seen

    def squares(self, values: Array) -> Array:
        """Σ over people of w² v vᵀ, with w the sampling weight."""
        if self.weight is not None:
            values = values * (self.weight / np.sqrt(self.counts))
        return inner(values, values)

    def take(self, index: slice | Array) -> "Rows":
        def cut(array: Array) -> Array:
            return array[..., index] if isinstance(index, slice) else array.take(index, axis=-1)

        designs, *rest, losses = (getattr(self, name) for name in _FIELDS)
        others: list[Any] = [None if array is None else cut(array) for array in rest]
        others.append(losses and losses.take(index))
        return Rows(tuple(map(cut, designs)), *others)

    def scaled(self, factor: Array) -> "Rows":
        """The rows with their weights multiplied, and `seen` estimated again under those."""
        rows = replace(self, weight=self.weights * factor)
        return rows if self.losses is None else self.losses.refit(rows)

    def reweighted(self, factor: Array) -> "Rows":
        """The same, less the rows that then count for nothing."""
        return self.scaled(factor).take(np.flatnonzero(factor))

    def thinned(self) -> "Rows | None":
        """A sixteenth of many rows; None of few."""
        return None if len(self) < MANY_ROWS else self._thinned

    @cached_property
    def _thinned(self) -> "Rows":
        return self.every(16)

    def every(self, stride: int) -> "Rows":
        """One row in `stride`, evenly spread but in no periodic pattern."""
        starts = np.arange(0, len(self), stride)
        picks = starts + np.random.default_rng(0).integers(stride, size=len(starts))
        return self.take(picks.clip(max=len(self) - 1))

    @property
    def merged(self) -> "Rows":
        """The rows with equal ones merged, if that pays. It leaves weighted totals as they were.

        That holds for `weigh` and `squares`; but `counts` are then effective ones, not people.
        """
        return self if self._repeats is None else self._repeats[0]

    def merged_factor(self, factor: Array) -> Array:
        """The factor for the `merged` rows' weights that does what this one does for these."""
        if self._repeats is None:
            return factor
        merged, codes = self._repeats
        return np.bincount(codes, self.weigh(factor)) / merged.weights

    def resampled(self, factor: Array) -> "Rows":
        """`reweighted`, and merged: for an estimator that needs only weighted totals."""
        return self.merged.reweighted(self.merged_factor(factor))

    def grams_where(self, factor: Array) -> Totals:
        """Each design's Gram matrix over the rows that this factor keeps, up to their weights."""
        present = self.merged_factor(factor != 0) > 0
        return tuple(design * present @ design.T for design in self.merged.designs)

    def collapsed(self) -> "Rows":
        """The rows with equal ones merged, whether or not that pays."""
        return (self._repeats or self._merge())[0]

    @cached_property
    def _repeats(self) -> "tuple[Rows, Array] | None":
        # A lost outcome's influence depends on more than these arrays hold.
        if self.seen is not None or not mostly_repeat(self._tables()):
            return None
        return self._merge() if self.weight is None or self.weight.min() > 0 else None

    def _tables(self) -> list[Array]:
        others = (getattr(self, name) for name in _FIELDS[1:-1] if name not in ("weight", "count"))
        designs = {id(design): design for design in self.designs}.values()
        return [np.atleast_2d(each) for each in (*designs, *others) if each is not None]

    def _merge(self) -> "tuple[Rows, Array]":
        firsts, codes = find_repeats(self._tables())
        weight = count = np.bincount(codes, self.weight).astype(float)
        if self.weight is not None:  # Kish's effective count keeps the sum of squared weights
            count = weight * (weight / np.bincount(codes, self.weight**2 / self.counts))
        merged = replace(self.take(firsts), weight=weight, count=count)
        vars(merged)["_repeats"] = None
        return merged, codes

    def map(self, change: Callable[["Rows"], "Rows"]) -> "Rows":
        """`change(rows)`, in a form that the partitions of a Dask table have too."""
        return change(self)

    def with_designs(self, which: slice) -> "Rows":
        return replace(self, designs=self.designs[which])

    def total_of_parts(self, work: Callable[["Rows"], Totals]) -> Totals:
        """`total` with no blocks but a Dask table's partitions, for totals that are long."""
        return work(self)

    def total(self, work: Callable[["Rows"], Totals], width: int = 1) -> Totals:
        """The sum over blocks of what `work` returns."""
        return add_up(each_block(lambda block: work(self.take(block)), len(self), width))

    def stack(self, work: Callable[["Rows"], Array], width: int = 1) -> Array:
        """What `work` returns for each row, side by side."""
        parts = list(each_block(lambda block: work(self.take(block)), len(self), width))
        return np.concatenate(parts, axis=-1)

    def cluster_gram(self, scores: Callable[["Rows"], Array]) -> tuple[Array, int]:
        """Σ t tᵀ over the clusters' weighted totals t of `scores`, and how many they are."""
        assert self.cluster is not None
        totals = group_totals(self.weigh(self.stack(scores)), self.cluster)
        return totals @ totals.T, totals.shape[1]


_FIELDS = tuple(field.name for field in fields(Rows))


def joined(parts: Sequence[Rows]) -> Rows:
    """Sets of rows that have the same arrays, and no losses, end to end."""

    def join(arrays: Sequence[Array]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays, axis=-1)

    designs, *rest = ([getattr(part, name) for part in parts] for name in _FIELDS)
    return Rows(tuple(map(join, zip(*designs, strict=True))), *map(join, rest))


def with_losses(
    rows: Rows, scores: Callable[[Rows], Array], carried: Callable[[Rows], Array] | None = None
) -> Callable[[Rows], Array]:
    """`scores`, with the term for the estimation of `rows.seen`; as they are if all are seen.

    `carried` gives the part of them that is multiplied by `seen`, if that is not the whole.
    """
    if rows.losses is None:
        return scores
    term = rows.losses.term(rows, carried or scores)
    return lambda block: scores(block) + term(block)


def group_totals(values: Array, codes: Array, n_groups: int | None = None) -> Array:
    """The total of each line of `values` within each group."""
    n_rows = len(codes)
    shape = (n_groups or int(codes.max(initial=-1)) + 1, n_rows)
    member = sparse.csc_array((np.ones(n_rows), codes, np.arange(n_rows + 1)), shape=shape)
    return (member @ values.T).T
