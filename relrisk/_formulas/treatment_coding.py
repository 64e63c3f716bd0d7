"""From the values that a treatment takes, and the user's options, to its coding."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from relrisk._errors import listing, warn
from relrisk._formulas.advice import curve_advice
from relrisk._formulas.design import coded_levels
from relrisk._formulas.dose_spline import DEFAULT_KNOTS, place_spline
from relrisk._formulas.expressions import Expression
from relrisk._formulas.raw_doses import raw_range
from relrisk._formulas.syntax import as_typed
from relrisk._formulas.treatment import Categories, Dose, Treatment, by_variable
from relrisk._tables.labels import (
    LETTERS,
    are_numbers,
    meaning,
    meanings,
    parse_numbers,
    plain_label,
)
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Table
from relrisk._tables.value_counts import (
    ValueCounts,
    reads_as_indicator,
    refuse_numeric_text,
    warn_of_twins,
)
from relrisk._typing import Bounds, Label, Namespace, Numbers, Scoring

MOST_LEVELS = 100
MOST_DOSES = 10  # a dose with more values is continuous


@dataclass(frozen=True)
class Coding:
    """How a model reads its treatment."""

    kind: str  # "binary", "categories", "doses" or "spline"
    reference: Label = None
    bounds: Bounds | None = None
    scores: Scoring | None = None
    knots: Numbers = DEFAULT_KNOTS

    @property
    def is_dose(self) -> bool:
        return self.kind in ("doses", "spline")

    def read(
        self,
        expressions: Sequence[Expression],
        tallies: Sequence[ValueCounts],
        tables: Partitions,
        names: Namespace,
        outcome: str,
    ) -> Treatment:
        labels = [expression.label for expression in expressions]
        if self.kind == "spline" and len(labels) > 1:
            raise ValueError(
                f"SplineOP takes one dose, not {':'.join(labels)}. To let its curve differ by "
                "another variable, name that variable in rr=. For two doses, use MonotoneOP."
            )
        if len(labels) > {"binary": 1, "doses": 2}.get(self.kind, len(labels)):
            limit = "one variable" if self.kind == "binary" else "one or two doses"
            raise ValueError(f"This model takes {limit}, not {':'.join(labels)}. Use GOP.")
        options = [
            by_variable(getattr(self, o), labels, o) for o in ("reference", "bounds", "scores")
        ]
        variables: list[Any] = []
        for expression, found, reference, bounds, scores in zip(
            expressions, tallies, *options, strict=True
        ):
            if found.counts is None:
                raise ValueError(
                    f"The treatment {expression.name} must be a single column. "
                    f"{curve_advice(outcome, expression.columns[0])}, which makes the spline."
                )
            if (
                len(found.values if expression.categorical else {*meanings(found.values).values()})
                < 2
            ):
                raise ValueError(
                    f"The treatment {expression.label!r} has the one value {found.describe()} in "
                    "the rows used, so there is nothing to compare."
                )
            if self.kind == "doses":
                dose = _in_raw_units(_dose(expression, found, bounds, scores), tables)
                variables.append(_with_reference(dose, reference))
            elif self.kind == "spline":
                limits = None if bounds is None else _bounds(expression, bounds)
                dose = _in_raw_units(_dose(expression, found, None, scores), tables)
                spline = place_spline(dose, tables, self.knots, limits)
                variables.append(_with_reference(spline, reference))
            else:
                variables.append(_categories(expression, found, reference, names, self.kind))
        return Treatment(tuple(variables), _cells(variables, tables))


def _whole(levels: Sequence[Any]) -> tuple[Label, ...]:
    """Levels are named alike whether a column holds 1 or 1.0."""
    whole = all(isinstance(level, float) and level.is_integer() for level in levels)
    return tuple(map(int, levels)) if whole else tuple(levels)


def _categories(
    expression: Expression, found: ValueCounts, reference: Label, names: Namespace, kind: str
) -> Categories:
    name = expression.label
    indicator = reads_as_indicator(found) and not expression.categorical
    if kind == "binary" and not indicator and (len(found.values) > 2 or not found.complete):
        raise ValueError(
            f"The treatment {name!r} must have two levels, but has (with counts) "
            f"{found.describe()}. Use GOP for categories, SplineOP or MonotoneOP for a dose, or "
            "correct the stray values."
        )
    if (
        not indicator
        and not expression.categorical
        and any(isinstance(meaning(value), str) for value in found.values)
    ):
        _refuse_stray_text(found)
    if not found.complete:
        raise ValueError(
            f"The treatment {name!r} has more than {MOST_LEVELS} levels. Use SplineOP or "
            "MonotoneOP for a dose, or group the levels."
        )
    if indicator and {str(value).strip().casefold() for value in found.values} >= LETTERS:
        warn(
            f"{name!r} has the values {found.describe()}. N and F are both read as no, and Y and T "
            f"as yes. If they are four levels, write C({as_typed(expression.inner)}) in GOP."
        )
    contrast, levels = coded_levels(expression, found, names)
    levels = (0, 1) if indicator else levels
    levels = levels if expression.categorical else _whole(levels)  # C(...) names as patsy does
    warn_of_twins(name, levels)
    coded = Categories(expression, levels, 0, indicator, tuple(found.values) * indicator)
    if not (contrast is None or contrast is patsy.Treatment or type(contrast) is patsy.Treatment):
        raise ValueError(
            f"{expression.name}: a treatment's levels are compared with a reference level, so "
            "Treatment(...) is the only contrast for it."
        )
    inside = getattr(contrast, "reference", None)
    places = {coded.place(level) for level in (reference, inside) if level is not None}
    if len(places) > 1:
        raise ValueError(f"reference={reference!r} contradicts {expression.name}; give one.")
    return replace(coded, reference=places.pop() if places else 0)


def _refuse_stray_text(found: ValueCounts) -> None:
    """Levels such as 0, 1, 2+ are labels; but 0, 1 and "." are numbers and a missing value."""
    strays = [meaning(value) for value in found.values if isinstance(meaning(value), str)]
    if not found.complete or not all(any(map(str.isdigit, stray)) for stray in strays):
        refuse_numeric_text(found)


def _dose(
    expression: Expression, found: ValueCounts, bounds: Bounds | None, scores: Scoring
) -> Dose:
    name, values = expression.label, found.values
    if expression.categorical:
        raise ValueError(
            f"{expression.name} makes categories of a dose, but this model needs its numbers. "
            "Remove C(), or use GOP for categories."
        )
    indicator = scores is None and found.kind != "numbers" and reads_as_indicator(found)
    levels: Any = _whole(values)
    if indicator:
        levels, scores = (0, 1), {0: 0, 1: 1}
    elif scores is None and found.kind == "ordered":
        scores = _ranks(name, found, levels)
    if scores is None:
        if not all(isinstance(value, int | float) for value in values):
            refuse_numeric_text(found)
            example = ", ".join(f"{value!r}: ..." for value in values[:10])
            raise ValueError(
                f"The dose {name!r} has labels with no order: {listing(values)}. Give each its "
                f"number, in scores={{{example}}}, or make it an ordered categorical."
            )
        observed = values if np.isnan(found.low) else [found.low, found.high]
        levels = tuple(sorted(levels)) if found.complete and len(levels) <= MOST_DOSES else None
    else:
        scores = _scores(name, scores, levels)
        observed = [scores[level] for level in levels]
        levels = tuple(sorted(levels, key=scores.__getitem__))
    low, high = _bounds(expression, (min(observed), max(observed)) if bounds is None else bounds)
    dose = Dose(expression, low, high, low, levels, scores, indicator, tuple(values) * indicator)
    dose.position(np.array(observed, dtype=float))
    return dose


def _in_raw_units(dose: Dose, tables: Partitions) -> Dose:
    return dose if dose.scores else replace(dose, raw_range=raw_range(dose.expression, tables))


def _ranks(name: str, found: ValueCounts, levels: Sequence[Label]) -> dict[Label, float] | None:
    """The scores of an ordered categorical: 0, 1, ..., or None if it is numbers in their order."""
    refuse_numeric_text(found)
    numbers = parse_numbers(levels)
    if are_numbers(levels) and (np.diff(numbers) > 0).all():
        return None
    if np.isfinite(numbers).all() and (np.diff(numbers) != 1).any():
        own = dict(zip(levels, _whole(numbers.tolist()), strict=True))
        warn(
            f"The dose {name!r} is an ordered categorical, so its labels {listing(levels, 5)} are "
            f"scored 0, 1, 2 and so on. To use the numbers that they show, pass scores={own}."
        )
    return {label: score for score, label in enumerate(levels)}


def _with_reference(dose: Dose, reference: Label) -> Dose:
    name, low, high = dose.expression.label, dose.low, dose.high
    if isinstance(reference, float) and dose.scores is None:
        # A value taken from a single-precision column stands for that column's own.
        own: tuple[Any, ...] = (low, high, *(dose.levels or ()))
        reference = next((x for x in own if float(np.float32(x)) == reference), reference)
    if reference is not None and not low <= dose.score(reference) <= high:
        raise ValueError(
            f"reference={reference!r} lies outside the bounds of {name!r}, {low:g} to {high:g}. "
            "Pick another, or pass wider bounds=(low, high)."
        )
    return dose if reference is None else replace(dose, reference=dose.score(reference))


def _scores(name: str, scores: Scoring, levels: Sequence[Label]) -> dict[Label, float]:
    try:
        given = {plain_label(k): float(v) for k, v in scores.items()}
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"scores must map each label of {name!r} to a number.") from None
    if lacking := [level for level in levels if not math.isfinite(given.get(level, np.nan))]:
        raise ValueError(f"scores has no number for {listing(lacking)} of {name!r}; add it.")
    return given


def _bounds(expression: Expression, bounds: Bounds) -> tuple[float, float]:
    name = expression.label
    try:
        low, high = (float(plain_label(bound)) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(
            f"The bounds of {name!r} must be two finite numbers, the lower first, not {bounds!r}. "
            "For an unbounded dose, write a bounded function of it, such as "
            f"np.arctan({as_typed(expression.inner)})."
        )
    return low, high


def _cells(variables: Sequence[Any], tables: Partitions) -> tuple[tuple[int, ...], ...] | None:
    if any(each.levels is None for each in variables):
        return None
    shape = [len(each.levels) for each in variables]
    if len(shape) > 1 and math.prod(shape) > MOST_LEVELS:
        raise ValueError(
            f"The joint treatment has {math.prod(shape):,} levels; the limit is {MOST_LEVELS}. "
            "Group some levels, or use MonotoneOP for numeric doses."
        )
    cells = list(itertools.product(*map(range, shape)))
    if len(shape) == 1:
        return tuple(cells)

    def count(table: Table) -> Any:
        codes = np.ravel_multi_index([each.codes(table) for each in variables], shape)
        return np.bincount(codes, minlength=len(cells))

    sizes = sum(tables.scan(count))
    if isinstance(variables[0], Categories) and not np.all(sizes):
        empty = zip(variables, cells[np.argmin(sizes)], strict=True)
        where = " and ".join(f"{one.expression.label} = {one.levels[i]!r}" for one, i in empty)
        raise ValueError(
            f"No row has {where}, so that cell of the joint treatment has no risk. Merge levels, "
            "or make one column of the combinations that occur."
        )
    return tuple(cells[i] for i in np.flatnonzero(sizes))
