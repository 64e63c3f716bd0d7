"""A treatment, as categories or as doses, and its positions among the anchors."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from relrisk._formulas.design import unknown_level
from relrisk._formulas.expressions import Expression
from relrisk._records import record
from relrisk._tables.labels import as_decimals, meaning, plain_label
from relrisk._tables.table import Table
from relrisk._typing import Array, Chosen, Label, Name


def find_level(name: str, level: Any, levels: Sequence[Label], indicator: bool = False) -> int:
    """The place of a level that the user names."""
    for key in (meaning,) if indicator else (lambda x: x, plain_label, str, _short):
        if np.ndim(level) == 0 and key(level) in (keys := [key(each) for each in levels]):
            return keys.index(key(level))
    raise unknown_level(name, level, levels)


def _short(level: Label) -> Label:
    return as_decimals(np.array([level])).item() if isinstance(level, float) else level


def _recoded(variable: "Categories | Dose", table: Table, levels: Sequence[Label]) -> Array:
    column = variable.expression.evaluate(table)
    if variable.indicator:
        return column.by_meaning(levels, variable.spellings)
    return column.recoded(levels)


@record("categories")
@dataclass(frozen=True, eq=False)
class Categories:
    expression: Expression
    levels: tuple[Label, ...]
    reference: int
    indicator: bool = False  # whether it reads as 0/1
    spellings: tuple[Label, ...] = ()  # and then, the labels that stood for those

    def codes(self, table: Table) -> Array:
        return _recoded(self, table, self.levels)

    def place(self, level: Label) -> int:
        return find_level(self.expression.label, level, self.levels, self.indicator)

    def coefficient(self, code: int, marked: bool = True) -> str:
        name = self.expression.name
        if marked and self.indicator and code == 1:
            return name
        level = self.levels[code]
        return f"{name}[{'T.' * marked}{level if isinstance(level, str) else repr(level)}]"


@record("dose")
@dataclass(frozen=True, eq=False)
class Dose:
    expression: Expression
    low: float
    high: float
    reference: float
    levels: tuple[Label, ...] | None  # the values or labels that occur; None if continuous
    scores: dict[Label, float] | None = None  # of labels, those that do not occur too
    indicator: bool = False
    spellings: tuple[Label, ...] = ()  # as in Categories
    raw_range: tuple[float, float] | None = None  # of its column, if a transform can be undone

    @property
    def anchors(self) -> Array:
        """The positions whose risks make up the odds product, a line each."""
        return np.array([[0.0], [1.0]])

    @property
    def slopes(self) -> dict[str, float]:
        """The names of its coefficients, and what a unit of each adds to its own predictor."""
        return {self.expression.name: self.high - self.low}

    def shown(self, quartiles: Callable[["Dose"], Sequence[float]]) -> tuple[Label, ...]:
        """The doses in a table of effects, by default."""
        return self.levels or (self.low, *quartiles(self), self.high)

    def codes(self, table: Table) -> Array:
        assert self.levels is not None
        return _recoded(self, table, self.levels)

    def values(self, table: Table) -> Array:
        if self.scores is None:
            return self.expression.evaluate(table).typed().numbers()
        codes = _recoded(self, table, list(self.scores))
        return np.array(list(self.scores.values())).take(codes)

    def score(self, level: Label) -> float:
        name, labels = self.expression.label, list(self.scores or ())
        if isinstance(level, int | float | np.number) and level not in labels:
            return float(plain_label(level))
        if self.scores is None:
            raise ValueError(f"The dose {name!r} is numeric, so {level!r} cannot be a level of it.")
        return self.scores[labels[find_level(name, level, labels, self.indicator)]]

    def label(self, score: float) -> Label:
        named = (level for level in self.scores or self.levels or () if self.score(level) == score)
        return next(named, int(score) if float(score).is_integer() else score)

    def position(self, values: Array) -> Array:
        """From 0 at the lower bound to 1 at the upper."""
        position = (values - self.low) / (self.high - self.low)
        # A bound that was stored in single precision may miss itself by rounding.
        slack = min(1e-7 * max(abs(self.low), abs(self.high)) / (self.high - self.low), 1e-5)
        if position.min(initial=0) >= 0 and position.max(initial=0) <= 1:
            return position
        if (outside := ~(np.abs(position - 0.5) <= 0.5 + slack)).any():
            raise ValueError(
                f"The dose {self.expression.label!r} has the value {values[outside][0]:g}, outside "
                f"its bounds, {self.low:g} to {self.high:g}. Fit with wider bounds=(low, high)."
            )
        return position.clip(0, 1)


class Levels(NamedTuple):
    """The treatments in a table of effects."""

    labels: pd.Index
    positions: Array  # a column each
    reference: int

    @property
    def others(self) -> Array:
        return np.delete(np.arange(len(self.labels)), self.reference)


@record("treatment")
@dataclass(frozen=True, eq=False)
class Treatment:
    """One variable, or the variables of a joint treatment."""

    variables: tuple[Any, ...]  # all Categories, or all Doses
    # The combinations of levels that occur, by code and in order; None if a dose is continuous.
    cells: tuple[tuple[int, ...], ...] | None

    @property
    def is_dose(self) -> bool:
        return isinstance(self.variables[0], Dose)

    @property
    def name(self) -> str:
        return ":".join(each.expression.name for each in self.variables)

    @property
    def labels(self) -> list[str]:
        return [each.expression.label for each in self.variables]

    @property
    def expressions(self) -> list[Expression]:
        return [each.expression for each in self.variables]

    @property
    def origin(self) -> Array:
        """The position of the reference, as a column."""
        if not self.is_dose:
            return self.positions[:, [self.baseline]]
        return np.vstack([dose.position(np.array([dose.reference])) for dose in self.variables])

    @property
    def baseline(self) -> int:
        """The reference's cell; for doses, the first if the reference does not occur."""
        assert self.cells is not None
        if not self.is_dose:
            return self.cells.index(tuple(each.reference for each in self.variables))
        return self._place_of_reference(self._cell_labels())

    @property
    def reference(self) -> str:
        labels = [
            each.label(each.reference) if self.is_dose else each.levels[each.reference]
            for each in self.variables
        ]
        return ", ".join(map(str, labels))

    @property
    def anchors(self) -> Array:
        if self.is_dose:
            corners = itertools.product(*(dose.anchors for dose in self.variables))
            return np.array([np.concatenate(corner) for corner in corners])
        return self.positions.T.copy()

    @property
    def positions(self) -> Array:
        """Of the cells, a column each."""
        if self.cells is None:
            return np.zeros((self.anchors.shape[1], 0))
        if not self.is_dose:
            return np.delete(np.eye(len(self.cells)), self.baseline, axis=0)
        return self._dose_positions(self._cell_labels())

    def cell_names(self) -> list[str]:
        return [":".join(map(str, cell)) for cell in self._cell_labels()]

    def cell_index(self) -> pd.Index:
        return labelled(self._cell_labels(), self.labels)

    def codes(self, table: Table) -> Array:
        """Each row's cell."""
        codes = [each.codes(table) for each in self.variables]
        if len(codes) == 1:
            return codes[0]
        shape = [len(each.levels) for each in self.variables]
        known = np.ravel_multi_index(tuple(zip(*self.cells or (), strict=True)), shape)
        return known.searchsorted(np.ravel_multi_index(codes, shape))

    def doses(self, table: Table) -> Array:
        """Each row's position."""
        lines = [each.position(each.values(table)) for each in self.variables]
        return np.atleast_2d(lines[0]) if len(lines) == 1 else np.array(lines)

    def levels(self, chosen: Chosen, quartiles: Any) -> Levels:
        """The levels that are `chosen`, or the default ones, with the reference.

        `quartiles` gives those of a continuous dose. Doses in raw units come as a function.
        """
        if callable(chosen):
            return chosen(self)
        wanted = by_variable(chosen, self.labels, "levels")
        if self.is_dose:
            pairs = zip(self.variables, wanted, strict=True)
            each = [_dose_levels(dose, own, quartiles) for dose, own in pairs]
            cells = list(itertools.product(*each))
            positions, reference = self._dose_positions(cells), self._place_of_reference(cells)
        else:
            kept = [
                range(len(one.levels)) if own is None else {*map(one.place, own), one.reference}
                for one, own in zip(self.variables, map(_as_list, wanted), strict=True)
            ]
            codes = set(itertools.product(*kept))
            places = [i for i, cell in enumerate(self.cells or ()) if cell in codes]
            cells = [self._cell_labels()[i] for i in places]
            positions, reference = self.positions[:, places], places.index(self.baseline)
        return Levels(labelled(cells, self.labels), positions, reference)

    def _cell_labels(self) -> list[tuple[Label, ...]]:
        return [
            tuple(each.levels[code] for each, code in zip(self.variables, cell, strict=True))
            for cell in self.cells or ()
        ]

    def _dose_positions(self, cells: Sequence[tuple[Label, ...]]) -> Array:
        columns = zip(self.variables, zip(*cells, strict=True), strict=True)
        lines = [dose.position(np.array([*map(dose.score, own)])) for dose, own in columns]
        return np.vstack(lines)

    def _place_of_reference(self, cells: Sequence[tuple[Label, ...]]) -> int:
        def is_reference(cell: tuple[Label, ...]) -> bool:
            pairs = zip(self.variables, cell, strict=True)
            return all(dose.score(level) == dose.reference for dose, level in pairs)

        return int(np.argmax([*map(is_reference, cells)]))


def labelled(cells: Sequence[tuple[Label, ...]], names: Sequence[Name]) -> pd.Index:
    """An index with a level for each name."""
    if len(names) == 1:
        return pd.Index([cell[0] for cell in cells], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_tuples(list(cells), names=list(names))


def by_variable(value: Any, labels: Sequence[Label], role: str) -> list[Any]:
    """An argument's value for each variable of the treatment."""
    if isinstance(value, Mapping) and (len(labels) > 1 or list(value) == list(labels)):
        for key in set(value) - set(labels):
            raise ValueError(f"{role} names {key!r}, but the treatments are {list(labels)}.")
        return [value.get(label) for label in labels]
    if value is None or len(labels) == 1:
        return [value] * len(labels)
    if role == "reference" and isinstance(value, tuple | list) and len(value) == len(labels):
        return list(value)
    raise ValueError(f"{role} must be a mapping by treatment, such as {{{labels[0]!r}: ...}}.")


def _as_list(levels: Any) -> list[Label] | None:
    if levels is None:
        return None
    given = levels if pd.api.types.is_list_like(levels) else [levels]
    return pd.Series([plain_label(level) for level in given]).tolist()


def _dose_levels(dose: Dose, chosen: Chosen, quartiles: Any) -> list[Label]:
    levels = _as_list(chosen) or dose.shown(quartiles)
    if dose.reference not in map(dose.score, levels):
        levels = [*levels, dose.label(dose.reference)]
    return sorted(dict.fromkeys(levels), key=dose.score)
