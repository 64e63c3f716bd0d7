"""Which rows are used. They are chosen once, for every block of a model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing, nearest
from relrisk._numerics.rows import TWO_PHASE
from relrisk._records import record
from relrisk._tables.columns import Column, read_column
from relrisk._tables.labels import meaning
from relrisk._typing import Array, Label, Name

DESIGNS = ("cohort", "case-control", "two-phase")


@record("table")
@dataclass(frozen=True, eq=False)
class Table:
    """The used columns of the used rows. A row of grouped counts is two rows here."""

    columns: dict[Name, Column]
    index: pd.Index  # of all the user's rows
    positions: Array | None = None  # of these rows among those; None if they are the same
    weight: Array | None = None
    count: Array | None = None
    event: Array | None = None  # for grouped counts, whether the row is the cases
    kind: Array | None = None  # the place of each row's design in DESIGNS
    n_missing: int = 0
    n_excluded: int = 0  # by `subset`, or a weight of zero

    def __len__(self) -> int:
        return len(self.index if self.positions is None else self.positions)

    @property
    def places(self) -> Array:
        return np.arange(len(self.index)) if self.positions is None else self.positions

    def take(self, index: Array) -> "Table":
        arrays: dict[str, Any] = {
            name: None if getattr(self, name) is None else getattr(self, name)[index]
            for name in ("weight", "count", "event", "kind")
        }
        columns = {name: column.take(index) for name, column in self.columns.items()}
        positions = index if self.positions is None else self.positions[index]
        return replace(self, columns=columns, positions=positions, **arrays)

    def detached(self) -> "Table":
        """With no label that belongs only to rows which were left out."""
        if self.positions is None:
            return self
        index = self.index
        if index.name is not None or index.dtype.kind not in "iu":  # else mere row numbers
            # The other rows keep their places, for arguments that are matched by position.
            places = np.full(len(index), self.positions[0])
            places[self.positions] = self.positions
            index = index[places]
        columns = {name: column.detached() for name, column in self.columns.items()}
        return replace(self, columns=columns, index=index)

    def where(self, keep: Array) -> "Table":
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def complete(self, names: Iterable[Name]) -> Array:
        """Which rows have a value in each of these columns."""
        present = np.ones(len(self), bool)
        for name in names:
            if (missing := self.columns[name].missing) is not None:
                present &= ~missing
        return present

    def firsts(self) -> Array:
        """Where each of the user's rows starts."""
        return np.flatnonzero(np.diff(self.places, prepend=-1))

    def row_label(self, row: Any) -> Label:
        return self.index[self.places[[row]]].tolist()[0]


@dataclass(frozen=True, eq=False)
class Reader:
    """The rules by which rows are kept. Each argument is the name of a column."""

    required: tuple[Name, ...]
    exposure: tuple[Name, ...] = ()  # required too, but in two-phase rows
    carried: tuple[Name, ...] = ()  # never a reason to drop a row
    weights: Name = None
    counts: Name = None
    subset: Name = None
    design: Name = None
    missing: str = "drop"
    grouped: Callable[[Table], tuple[Array, Array]] | None = None  # cases and non-cases
    # For each term that deals with missing values itself, the rows in which it has a value.
    computed: Mapping[Name, Callable[[Table], Array]] = field(default_factory=dict)
    time: Name = None  # of follow-up, if it is required; making an infinite one missing is no cure

    @property
    def names(self) -> list[Name]:
        roles = [self.weights, self.counts, self.design, self.subset]
        names = [*self.required, *self.exposure, *self.carried]
        return list(dict.fromkeys(names + [name for name in roles if name is not None]))

    def read(self, part: tuple[pd.Index, dict[Name, pd.Series]]) -> Table:
        index, series = part
        table = Table({name: read_column(name, series[name]) for name in self.names}, index)
        if self.subset is not None:
            table = table.where(_truths(table.columns[self.subset]))
        n_chosen = len(table)
        table = self._drop_missing(table)
        n_complete = len(table)
        table = self._weigh(table)
        kept = {n: table.columns[n] for n in (*self.required, *self.exposure, *self.carried)}
        for name in (*self.required, *self.exposure):
            if name != self.time:
                _refuse_infinite(kept[name], table)
        n_used = len(table) if table.event is None else len(table.firsts())
        n_excluded = len(index) - n_chosen + n_complete - n_used
        return replace(table, columns=kept, n_missing=n_chosen - n_complete, n_excluded=n_excluded)

    def _drop_missing(self, table: Table) -> Table:
        roles = [name for name in (self.weights, self.counts, self.design) if name is not None]
        keep, measured = table.complete([*self.required, *roles]), table.complete(self.exposure)
        if self.design is not None:
            table = replace(table, kind=_designs(table.columns[self.design]))
            measured |= table.kind == TWO_PHASE
        computed = {name: has_value(table) for name, has_value in self.computed.items()}
        for present in (measured, *computed.values()):
            keep &= present
        if len(table) and self.missing == "raise" and not keep.all():
            lost = table.where(~keep).columns
            names = [name for name, column in lost.items() if column.missing is not None]
            names = names or [name for name, present in computed.items() if not present.all()]
            raise ValueError(
                f"{listing(names)} has missing values, first in row "
                f'{table.row_label(keep.argmin())!r}. Fill them in, or pass missing="drop".'
            )
        return table.where(keep)

    def _weigh(self, table: Table) -> Table:
        weight, count = (
            None if name is None else amounts(table.columns[name], table)
            for name in (self.weights, self.counts)
        )
        table = replace(table, weight=weight, count=count)
        if self.grouped is not None and len(table):
            pairs = np.column_stack(self.grouped(table)).ravel()
            table = table.take(np.repeat(np.arange(len(table)), 2))
            count = pairs if table.count is None else pairs * table.count
            table = replace(table, count=count, event=np.arange(len(table)) % 2 == 0)
        for role in ("weight", "count"):
            if getattr(table, role) is not None:
                table = table.where(getattr(table, role) > 0)
        return table


def amounts(column: Column, table: Table) -> Array:
    """Weights or counts."""
    values = column.numbers().astype(float) if len(table) else np.zeros(0)
    wrong = ~np.isfinite(values) | (values < 0)
    if wrong.any():
        raise ValueError(
            f"{column.name!r} has the value {values[wrong][0]:g} in row "
            f"{table.row_label(wrong.argmax())!r}. Weights and counts must be finite and not "
            "negative: correct it, or make it missing."
        )
    return values


def _refuse_infinite(column: Column, table: Table) -> None:
    if column.values.dtype.kind == "f" and (infinite := np.isinf(column.values)).any():
        raise ValueError(
            f"{column.name!r} is infinite ({column.values[infinite][0]}) in row "
            f"{table.row_label(infinite.argmax())!r}. Correct the value, or make it missing."
        )


def _truths(column: Column) -> Array:
    present = column.present
    present[present] = column.take(present).by_meaning([False, True])
    return present


def _designs(column: Column) -> Array:
    kinds = np.zeros(len(column.values), np.int8)
    present = slice(None) if column.missing is None else ~column.missing
    codes, labels = column.take(present).coded()
    lookup = np.array([DESIGNS.index(x) if x in DESIGNS else -1 for x in map(meaning, labels)])
    if len(codes):
        kinds[present] = lookup.take(codes)
    if kinds.min(initial=0) < 0:
        wrong = labels[np.unique(codes[kinds[present] < 0])].tolist()
        raise ValueError(
            f"{column.name!r} has the label {listing(wrong, 5)}. A row's design must be one of "
            f"{listing(DESIGNS)}.{nearest(wrong[0], DESIGNS)}"
        )
    return kinds
