"""A transformed dose, such as ``np.log2(flc)``, in the units of its own column."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._formulas.expressions import Expression
from relrisk._formulas.treatment import Dose, Levels, Treatment, by_variable, labelled
from relrisk._tables.columns import Column
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Table
from relrisk._typing import Array, Chosen, Label, Name

_POINTS = 513  # each search narrows a bracket about 500-fold
_SEARCHES = 6


def chosen(levels: Chosen, doses: Chosen) -> Chosen:
    """The two ways of choosing what a table shows, as one that `Treatment.levels` takes."""
    if levels is not None and doses is not None:
        raise ValueError(
            "Give levels= or doses=, not both. levels= is on the scale of the formula's dose, "
            "transformed if it is, and doses= is in the units of its column."
        )
    return levels if doses is None else partial(_raw_levels, doses)


def raw_range(expression: Expression, tables: Partitions) -> tuple[float, float] | None:
    """That of the column behind a transformed dose; None unless the transform can be undone."""
    if expression.is_column or len(expression.columns) != 1 or not expression.rowwise:
        return None
    (name,) = expression.columns
    if expression.dtypes.get(name) not in (("integers", ()), ("floats", ())):
        return None
    ends = tables.scan(lambda t: (t.columns[name].values.min(), t.columns[name].values.max()))
    low, high = float(np.min(ends)), float(np.max(ends))
    steps = np.diff(_transform(expression, np.linspace(low, high, _POINTS)))
    return (low, high) if (steps >= 0).all() or (steps <= 0).all() else None


def has_raw_units(dose: Dose) -> bool:
    """Whether it is a numeric column, or a rising or falling function of one."""
    return dose.scores is None and (dose.expression.is_column or dose.raw_range is not None)


def raw_name(dose: Dose) -> Name:
    return dose.expression.columns[0] if dose.raw_range else dose.expression.label


def from_raw(dose: Dose, raw: Array) -> Array:
    """Doses on the formula's scale; NaN where the transform has no value."""
    return raw if dose.raw_range is None else _transform(dose.expression, raw)


def to_raw(dose: Dose, value: float) -> float:
    """The raw dose that has this value; the nearest, if the transform never reaches it."""
    if dose.raw_range is None:
        return value
    low, high = dose.raw_range
    sign = np.sign(np.diff(from_raw(dose, np.array(dose.raw_range))))

    def gaps(*raw: float) -> Array:
        return sign * (from_raw(dose, np.array(raw)) - value)

    # Bounds may be wider than the data. Steps shrink where they would leave the transform's domain.
    for side in (-1, 1):
        end, step = (low if side < 0 else high), high - low
        for _ in range(200):
            here, there = side * gaps(end, end + side * step)
            if here >= 0:
                break
            end, step = (end + side * step, 2 * step) if there > here else (end, step / 2)
        low, high = min(low, end), max(high, end)
    for _ in range(_SEARCHES):
        grid = np.linspace(low, high, _POINTS)
        place = int(np.clip((gaps(*grid) < 0).sum(), 1, _POINTS - 1))
        low, high = grid[place - 1 : place + 1]
    return float(f"{low if gaps(low)[0] >= 0 else high:.12g}")


def in_raw_units(dose: Dose, levels: Sequence[Label]) -> Chosen:
    """The same levels, to be labelled by their raw doses if they have any."""
    if dose.raw_range is None:
        return list(levels)
    return chosen(None, [to_raw(dose, dose.score(level)) for level in levels])


def level_values(dose: Dose, shown: Levels) -> Array:
    """The doses of a table on the formula's scale, whichever way they were chosen."""
    values = np.array([*map(dose.score, shown.labels)])
    values = values if shown.labels.name == dose.expression.label else from_raw(dose, values)
    values[shown.reference] = dose.reference
    return values


def _raw_levels(wanted: Chosen, treatment: Treatment) -> Levels:
    """Levels that are labelled by their raw doses, with the reference."""
    if not treatment.is_dose or not all(map(has_raw_units, treatment.variables)):
        raise ValueError(
            "doses= needs a numeric dose that is a column, or a rising or falling function of one "
            f"column, and {treatment.name} is neither. Choose with levels= instead."
        )
    names = [*map(raw_name, treatment.variables)]
    given = by_variable(wanted, names, "doses")
    cells = list(itertools.product(*map(_with_values, treatment.variables, given)))
    labels = labelled([tuple(label for label, _ in cell) for cell in cells], names)
    values = np.array([[value for _, value in cell] for cell in cells])
    lines = [dose.position(own) for dose, own in zip(treatment.variables, values.T, strict=True)]
    at_reference = values == [dose.reference for dose in treatment.variables]
    return Levels(labels, np.vstack(lines), int(at_reference.all(axis=1).argmax()))


def _with_values(dose: Dose, given: Any) -> list[tuple[Label, float]]:
    """Raw doses in order, each with its value on the formula's scale."""
    listed = list(given) if pd.api.types.is_list_like(given) else [given] * (given is not None)
    raw = np.array(listed)
    if raw.ndim != 1 or raw.dtype.kind not in "iuf":
        raise ValueError(f"doses must be numbers, in the units of {raw_name(dose)!r}: {given!r}.")
    values = from_raw(dose, raw.astype(float))
    if not np.isfinite(values).all():
        raise ValueError(
            f"{dose.expression.label} is infinite or undefined at the dose "
            f"{raw[~np.isfinite(values)][0]:g}. Leave it out of doses=."
        )
    same = np.abs(values - dose.reference) < 1e-10 * (dose.high - dose.low)
    found = dict(zip(raw.tolist(), np.where(same, dose.reference, values), strict=True))
    if not same.any():
        reference = to_raw(dose, dose.reference)
        found[int(reference) if reference.is_integer() else reference] = dose.reference
    return sorted(found.items())


def _transform(expression: Expression, raw: Array) -> Array:
    (name,) = expression.columns
    table = Table({name: Column(name, "numbers", raw)}, pd.RangeIndex(len(raw)))
    try:
        return expression.evaluate(table).numbers().astype(float)
    except ValueError:  # it is undefined at some of them
        if not 1 < len(raw) < _POINTS:
            return np.full(len(raw), np.nan)
        return np.concatenate([_transform(expression, each) for each in raw[:, None]])
