"""A grid of treatments and covariates, and its lines, groups and legend."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing, nearest
from relrisk._formulas.raw_doses import chosen, in_raw_units, raw_name, to_raw
from relrisk._formulas.treatment import Dose, Levels, Treatment, by_variable
from relrisk._formulas.treatment_coding import MOST_DOSES
from relrisk._odds_product.design.covariate_grid import covariate_grid
from relrisk._odds_product.design.sample import Sample
from relrisk._study.reading import measured
from relrisk._tables.quantiles import quantiles
from relrisk._tables.value_counts import merge, tally
from relrisk._typing import Array, Chosen, Label, Name, PerRow, TableLike
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, text
from relrisk.plot._fits import OURS, as_list
from relrisk.plot._series import Curves, Series, YAxis

_POINTS = 101


@dataclass(frozen=True, eq=False)
class Chart:
    """The points at which a fit is read: each treatment that is `shown`, in each row of `grid`."""

    over: Name
    grid: pd.DataFrame
    shown: Levels
    labels: pd.Index | None  # of the treatments that are drawn

    @classmethod
    def of(
        cls,
        sample: Sample,
        over: Name,
        by: PerRow,
        at: TableLike,
        levels: Chosen,
        needed: list[Name],
    ) -> "Chart":
        treatment = sample.spec.treatment
        if not (at is None or isinstance(at, Mapping)):
            raise ValueError('at must be a dict of values, such as {"sex": "male"}.')
        at, groups = dict(at or {}), [] if by is None else as_list(by)
        if over in groups:
            raise ValueError(f"{over!r} cannot be both over and by.")
        if over in treatment.labels:
            levels = _doses(sample, over, levels)
        elif over in raw_names(treatment):
            levels = _raw_doses(treatment.variables[0], levels)
        elif over not in at:
            at[over] = _spanning(sample, over, "over")
        at |= {name: _spanning(sample, name, "by") for name in groups if name not in at}
        shown = sample.levels(levels)
        return cls(over, covariate_grid(sample, at, needed).drop_duplicates(), shown, shown.labels)

    def showing(self, labels: pd.Index | None) -> "Chart":
        return Chart(self.over, self.grid, self.shown, labels)

    def draw(self, ax: Axes, fits: Mapping[str, Array], y_name: str, y_axis: YAxis) -> Axes:
        """Each fit has its estimates and limits: (3, treatments, rows)."""
        (along, values, _), (line, lines, by_line), (group, groups, by_group) = self._keys()
        marks.check_styles(len(lines), "levels", "Pick some with levels=.")
        remedy = f"Fix some of {listing(by_group)} with at=."
        marks.check_styles(len(fits) * len(groups), "groups", remedy)
        ticks = [value for (value,) in values]
        x = np.array(ticks, float) if marks.are_numbers(ticks) else np.arange(len(ticks))
        series = []
        for (fit, found), g, k in product(fits.items(), range(len(groups)), range(len(lines))):
            rows = np.flatnonzero((line == k) & (group == g))
            rows = rows[np.argsort(x[along[rows]])]
            own = found.reshape(3, -1)[:, rows]
            series.append(Series(fit, lines[k], groups[g], x[along[rows]], own))
        peers = [name for name in fits if len(fits) == 1 and name != OURS]
        title = ", ".join([*peers, *held(self.grid.drop(columns=self.over, errors="ignore"))])
        smooth = len(x) > MOST_DOSES and not isinstance(ticks[0], str)
        figure = Curves(series, by_line, by_group, ticks, smooth)
        return figure.draw(ax, y_axis, self.over, y_name, title)

    def _keys(self) -> list[tuple[Array, list[tuple[Label, ...]], tuple[Label, ...]]]:
        """Of x, the lines and the groups: each point's code, the codes' labels, and their names."""
        left = pd.DataFrame(index=[0]) if self.labels is None else self.labels.to_frame(index=False)
        points = pd.concat(
            [
                left.iloc[np.arange(len(left)).repeat(len(self.grid))].reset_index(drop=True),
                pd.concat([self.grid] * len(left), ignore_index=True),
            ],
            axis=1,
        )
        lines = [name for name in left if name != self.over]
        groups = [name for name in varying(self.grid) if name != self.over]
        return [(*coded(points[names]), tuple(names)) for names in ([self.over], lines, groups)]


def coded(frame: pd.DataFrame) -> tuple[Array, list[tuple[Label, ...]]]:
    """Each row's code, and the distinct rows in their order."""
    rows = list(frame.itertuples(index=False, name=None)) or [()] * len(frame)
    codes = {row: i for i, row in enumerate(dict.fromkeys(rows))}
    return np.array([codes[row] for row in rows]), list(codes)


def varying(grid: pd.DataFrame) -> list[Label]:
    return [name for name in grid if grid[name].nunique() > 1]


def held(grid: pd.DataFrame) -> list[str]:
    """The covariates that have one value."""
    return [f"{name} = {text(grid[name].iloc[0])}" for name in grid if name not in varying(grid)]


def _spanning(sample: Sample, name: Name, role: str) -> Any:
    """Values that span a covariate: its own if they are few."""
    known = sample.covariates()
    if name not in known:
        raise ValueError(
            f"{role} names {name!r}, which is not a covariate of the model.{nearest(name, known)} "
            f"Its covariates are {listing(known, 20) or 'none'}."
        )
    if len(typical := sample.typical_values(name)) != 1:
        return typical
    if (tables := sample.selection.tables) is None:
        raise ValueError(f"This result holds no rows; give the values, as at={{{name!r}: [...]}}.")
    tables = tables.map(partial(measured, [name]))  # a term such as x.fillna(0) keeps its gaps
    found = merge(tables.scan(lambda t: tally(t.columns[name], None, MOST_DOSES)), MOST_DOSES)
    if found.complete:
        return sorted(found.values)
    if role == "over":
        return np.linspace(found.low, found.high, _POINTS)
    return quantiles(tables.map(lambda t: (t.columns[name].values, t.count)), [0.25, 0.5, 0.75])


def raw_names(treatment: Treatment) -> list[Name]:
    """The column behind a lone transformed dose, along which it can be drawn."""
    lone = treatment.is_dose and len(treatment.variables) == 1
    return [raw_name(dose) for dose in treatment.variables if lone and dose.raw_range]


def _raw_doses(dose: Dose, levels: Chosen) -> Chosen:
    if levels is not None:
        return in_raw_units(dose, as_list(levels))
    return chosen(None, np.linspace(to_raw(dose, dose.low), to_raw(dose, dose.high), _POINTS))


def _doses(sample: Sample, over: Any, levels: Any) -> Any:
    """`levels`, with a fine grid for a numeric dose that lies along x."""
    treatment = sample.spec.treatment
    wanted = dict(
        zip(treatment.labels, by_variable(levels, treatment.labels, "levels"), strict=True)
    )
    dose = treatment.variables[treatment.labels.index(over)]
    if treatment.is_dose and dose.scores is None and wanted[over] is None:
        wanted[over] = np.linspace(dose.low, dose.high, _POINTS)
    return wanted
