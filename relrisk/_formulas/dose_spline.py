"""A dose whose effect is a natural cubic spline: its basis, and where its knots go."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import interpolate, linalg

from relrisk._formulas.treatment import Dose
from relrisk._records import record
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import quantiles
from relrisk._tables.table import Table
from relrisk._typing import Array, Label, Numbers

DEFAULT_KNOTS = 3
MOST_KNOTS = 20
_TAILS = (0.01, 0.99)
_SHOWN = (0.05, 0.25, 0.5, 0.75, 0.95)

Doses = tuple[Array, Array | None]  # values, and how many people have each


@record("spline dose")
@dataclass(frozen=True, eq=False)
class Spline(Dose):
    """Its anchors are the coefficients of cubic B-splines, which no point of the curve exceeds.

    A natural spline has no curvature at its bounds, which makes the second coefficient from each
    end an average of its neighbours. The first is 0, since the baseline risk has the level.
    """

    knots: tuple[float, ...] = ()
    percentiles: tuple[float, ...] = ()  # the doses that a table shows by default

    @cached_property
    def anchors(self) -> Array:
        free = np.eye(len(self.knots) + 2)
        first, second = self._unit_knots[4:6]
        last, before = 1 - self._unit_knots[[-5, -6]]
        near_low = (second * free[0] + first * free[1]) / (first + second)
        near_high = (before * free[-1] + last * free[-2]) / (before + last)
        return np.vstack([free[0], near_low, free[1:-1], near_high, free[-1]])[:, 1:]

    @property
    def slopes(self) -> dict[str, float]:
        return {f"{self.expression.name}[spline {i + 1}]": 1 for i in range(len(self.knots) + 1)}

    @property
    def bends(self) -> Array:
        """Combinations of its coefficients, a line each, that are all 0 for a straight line."""
        line = np.convolve(self._unit_knots[1:-1], np.ones(3) / 3, "valid")  # Greville's points
        return linalg.null_space(np.delete(line, [0, 1, -2])[None]).T

    def position(self, values: Array) -> Array:
        """The spline's columns, a line for each coefficient. They are flat beyond the bounds."""
        if not np.isfinite(values).all():
            raise ValueError(f"A dose of {self.expression.label!r} must be a finite number.")
        scaled = ((np.asarray(values, float) - self.low) / (self.high - self.low)).clip(0, 1)
        return interpolate.BSpline(self._unit_knots, self.anchors, 3)(scaled).T.copy()

    def basis(self, values: Array) -> Array:
        """The same, after an intercept."""
        return np.vstack([np.ones(len(values)), self.position(values)])

    def grid(self, steps: int) -> Array:
        """Doses from bound to bound, with so many even steps from each knot to the next."""
        ends = [self.low, *self.knots, self.high]
        places = np.arange(steps * (len(ends) - 1) + 1) / steps
        return np.interp(places, np.arange(len(ends)), ends)

    def shown(self, quartiles: object = None) -> tuple[Label, ...]:
        return self.levels or tuple(map(self.label, self.percentiles))

    @cached_property
    def _unit_knots(self) -> Array:
        inner = (np.array(self.knots) - self.low) / (self.high - self.low)
        return np.concatenate([np.zeros(4), inner, np.ones(4)])


def place_spline(
    dose: Dose,
    tables: Partitions,
    knots: Numbers = DEFAULT_KNOTS,
    bounds: tuple[float, float] | None = None,
) -> Spline:
    """The spline in a dose, with its median as the reference."""
    name, doses = dose.expression.label, tables.map(partial(dose_values, dose))
    given, n_knots = _read_knots(knots)
    even = np.arange(1, n_knots + 1) / (n_knots + 1)
    tails, shown, spaced = np.split(quantiles(doses, [*_TAILS, *_SHOWN, *even]), [2, 7])
    if dose.levels is not None:  # a percentile may fall between two of few levels
        scores = np.array([*map(dose.score, dose.levels)])
        shown = scores[scores.searchsorted(shown, "right") - 1]
    low, high = bounds or tails.tolist()
    if low == high:
        raise ValueError(
            f"Nearly every row has the same {name!r}, {low:g}, so that its 1st and 99th "
            "percentiles are equal. Give wider bounds=(low, high), or compare the exposed with "
            "the unexposed in BinaryOP."
        )
    if given is not None and not _between(given, low, high):
        raise ValueError(
            f"The knots of {name!r} must differ from each other and lie strictly between its "
            f"bounds, {low:g} and {high:g}, but they are {_listed(given)}. Move them, or pass "
            "wider bounds=(low, high). The default bounds are the 1st and 99th percentiles."
        )
    placed = given
    if placed is None:
        placed = spaced if _between(spaced, low, high) else _untied(doses, low, high, n_knots)
    percentiles = np.unique(shown.clip(low, high))
    if len(percentiles) < len(_SHOWN):
        percentiles = np.union1d(percentiles, placed)
    own: dict[str, Any] = {"low": low, "high": high, "reference": float(shown[2].clip(low, high))}
    own |= {"knots": tuple(placed.tolist()), "percentiles": tuple(percentiles.tolist())}
    spline = Spline(**{field.name: getattr(dose, field.name) for field in fields(dose)} | own)
    _check_support(spline, doses, n_knots)
    return spline


def dose_values(dose: Dose, table: Table) -> Doses:
    return dose.values(table), table.count


def _read_knots(knots: Numbers) -> tuple[Array | None, int]:
    """Their values if they are given, and their number."""
    values = np.array(knots)
    counted = values.ndim == 0 and values.dtype.kind in "iu"
    listed = values.ndim == 1 and values.dtype.kind in "iuf"
    size = int(values) if counted else len(values) if listed else 0
    if not 1 <= size <= MOST_KNOTS:
        raise ValueError(
            f"knots must be a whole number from 1 to {MOST_KNOTS}, or a list of that many doses "
            f"such as [10, 20], not {knots!r}. For a straight line, use MonotoneOP."
        )
    return None if counted else np.sort(values.astype(float)), size


def _between(knots: Array, low: float, high: float) -> bool:
    return bool((np.diff([low, *knots, high]) > 1e-9 * (high - low)).all())


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _untied(doses: Partitions, low: float, high: float, n_knots: int) -> Array:
    """Knots at quantiles of the doses between the bounds; fewer, if those have too few values.

    A value that many share takes one knot, and the other knots are spread over the other rows.
    """
    knots = np.zeros(0)
    while len(knots) < n_knots:
        rest = doses.map(partial(_inside, low, high, knots))
        if not any(rest.scan(lambda part: len(part[0]))):
            break
        found = quantiles(rest, np.linspace(0, 1, n_knots - len(knots) + 2)[1:-1])
        found = np.max(rest.scan(partial(_at_or_below, found)), axis=0)
        values, repeats = np.unique(found, return_counts=True)
        knots = np.union1d(knots, values[repeats > 1] if repeats.max() > 1 else values)
    return knots


def _inside(low: float, high: float, taken: Array, part: Doses) -> Doses:
    values, counts = part
    kept = (values > low) & (values < high) & ~np.isin(values, taken)
    return values[kept], None if counts is None else counts[kept]


def _at_or_below(limits: Array, part: Doses) -> list[float]:
    values = part[0].astype(float)
    return [values[values <= limit].max(initial=-np.inf) for limit in limits]


def _check_support(spline: Spline, doses: Partitions, n_knots: int) -> None:
    """The doses must tell every coefficient of the curve from the others."""
    found = np.unique(np.concatenate(doses.scan(partial(_representatives, spline))))
    name = spline.expression.label
    if len(found) < n_knots + 2 or len(spline.knots) < n_knots:
        most = min(len(found) - 2, len(spline.knots))
        fewer = f"Use knots={most}, or" if most > 0 else "Use MonotoneOP for a straight line, or"
        if not len(spline.knots) and spline.levels is None:
            fewer = "Pass wider bounds=(low, high), or use"
        raise ValueError(
            f"{name!r} has too few distinct values for knots={n_knots}: it needs {n_knots} "
            f"between its bounds, {spline.low:g} and {spline.high:g}, and one at each. {fewer} "
            "GOP for a relative risk at each value."
        )
    basis = spline.basis(found)
    if np.linalg.matrix_rank(basis, 1e-7) < len(basis):
        raise ValueError(
            f"Too few values of {name!r} lie near some of its knots, "
            f"{_listed(spline.knots)}, to estimate the curve there. Remove a knot, or "
            "move it to where the doses are."
        )


def _representatives(spline: Spline, part: Doses) -> Array:
    """The least and the greatest dose in each of some narrow ranges between the knots."""
    values = np.sort(part[0].astype(float).clip(spline.low, spline.high))
    above = values.searchsorted(spline.grid(8))
    return values[np.concatenate([above, above - 1]).clip(0, len(values) - 1)]
