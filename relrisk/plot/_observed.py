"""The risks that the data show, with no model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import check_count, check_fraction
from relrisk._formulas.treatment_coding import MOST_DOSES, Coding
from relrisk._formulas.variables import Variables
from relrisk._inference.design_variance import Independent, Sampling
from relrisk._numerics.rows import Rows, with_losses
from relrisk._results.effects.uncertainty import critical_value
from relrisk._study.options import RowOptions
from relrisk._study.reading import read_study
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._study.selection import row_weights
from relrisk._tables.columns import Column
from relrisk._tables.groups import crossed_codes, group_codes
from relrisk._tables.partitions import InMemory
from relrisk._tables.quantiles import quantiles
from relrisk._tables.value_counts import refuse_numeric_text, tally
from relrisk._typing import Array, Label, Name, PerRow, TableLike
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes
from relrisk.plot._fits import as_list, event_name
from relrisk.plot._series import Curves, Series

_POINTS = 61
_MOST_BINS = 100


def observed_risks(
    formula: str,
    data: TableLike,
    over: Name = None,
    by: PerRow | None = None,
    *,
    bins: ArrayLike = 5,
    smooth: float | None = None,
    event: Label = None,
    weights: PerRow | None = None,
    freq_weights: PerRow | None = None,
    sampling: SamplingDesign | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """The share of people with the event at each level, binned or smoothed over a covariate.

    Lines that keep their order support a monotone model, and lines that cross speak against it.
    The intervals are Wilson's, on the effective number of people (Korn and Graubard 1998).

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment"``.
    data : table
        The rows.
    over : str, optional
        The column along x. By default the treatment is, and it may then be a continuous dose.
    by : str or list of str, optional
        Columns that make groups.
    bins : int or list of numbers
        For numbers with over 10 values: how many bins of about equal size, or their edges, each
        bin holding its upper edge. A point lies at the mean of its people.
    smooth : float, optional
        In place of bins, a running mean that reaches this far either way, with tricube weights.
    event, weights, freq_weights, sampling, subset, missing
        As in `GOP.from_formula`.
    alpha, ax
        As in `risks`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> ax = plot.observed_risks("died ~ class", titanic)
    >>> ax.lines[0].get_ydata().round(2).tolist()
    [0.38, 0.57, 0.74]
    """
    check_fraction("alpha", alpha)
    if smooth is not None and (isinstance(smooth, bool) or not 0 < smooth < np.inf):
        raise ValueError(f"smooth must be a distance along x, above 0, not {smooth!r}.")
    options, variables = RowOptions.among(locals()), Variables(formula, data)
    codes = variables.treatment("over= or by= for each of {}")
    groupings = [] if by is None else as_list(by)
    study = read_study(variables, options, codes, [over] * (over is not None) + groupings)
    outcome, selection = study.outcome, study.selection
    table = selection.table("plot.observed_risks")
    rows = Rows((), outcome.values(table), None, None, row_weights(table, selection.census))
    rows = replace(rows, count=table.count)
    level, lines, by_line = np.zeros(len(rows), int), [()], ()
    along = study.expressions[codes[0]].evaluate(table) if over is None else table.columns[over]
    name = study.expressions[codes[0]].label if over is None else over
    if over is None and len(codes) == 1 and _is_continuous(along):
        labels = None
    else:
        treatment = study.treatment(Coding("categories"), codes)
        cells = treatment.levels(None, None).labels
        if over is None:
            name, x, labels = tuple(cells.names), treatment.codes(table), cells.tolist()
        else:
            level, lines, by_line = treatment.codes(table), _tuples(cells), tuple(cells.names)
            x, labels = _categories(along)
    if labels is None:
        x = along.numbers().astype(float)
    elif smooth is not None:
        raise ValueError(f"smooth= needs numbers with over {MOST_DOSES} values along x.")
    group, groups = np.zeros(len(rows), int), [()]
    if groupings:
        group, index = crossed_codes([table.columns[each] for each in groupings])
        groups = _tuples(index)
    marks.check_styles(len(lines), "levels", "Group them, or leave out over= to put them along x.")
    marks.check_styles(len(groups), "groups", "Group the values of by=, or use subset=.")

    design = selection.sampling or Independent()
    critical = critical_value(alpha, selection.design.df if selection.design else np.inf)
    cell = x if labels is not None else None if smooth else binned(x, rows, bins)
    series = []
    for k, g in np.unique(np.column_stack([level, group]), axis=0).tolist():
        members = (level == k) & (group == g)
        if cell is None:
            own, values = _smoothed(x, members, smooth, rows, design, critical)
        else:
            own, values = in_cells(x, np.where(members, cell, -1), rows, design, critical)
        if labels is not None:
            own = own.round().astype(int)
            own = np.array(labels, float)[own] if marks.are_numbers(labels) else own
        series.append(Series("", lines[k], groups[g], own, values))
    figure = Curves(series, by_line, tuple(groupings), labels, bool(smooth))
    return figure.draw(ax, marks.risk_axis, name, f"Observed risk of {event_name(outcome)}")


def binned(x: Array, rows: Rows, bins: Any) -> Array:
    """Each row's bin; -1 outside the edges that were given."""
    if np.ndim(bins) == 0:
        check_count("bins", bins)
        if bins > _MOST_BINS:
            raise ValueError(f"bins must be at most {_MOST_BINS}, not {bins}.")
        if len(distinct := np.unique(x)) <= bins:
            return distinct.searchsorted(x)
        return quantiles(InMemory((x, rows.weight)), np.arange(1, bins) / bins).searchsorted(x)
    edges = np.asarray(bins, dtype=float)
    inside = len(edges) > 1 and (np.diff(edges) > 0).all() and (edges[0] <= x) & (x <= edges[-1])
    if not np.any(inside):
        raise ValueError(
            f"bins must be a number, or rising edges with some of the data, {x.min():g} to "
            f"{x.max():g}, between them; not {bins!r}."
        )
    return np.where(inside, edges[1:-1].searchsorted(x), -1)


def in_cells(
    x: Array, cell: Array, rows: Rows, sampling: Sampling, critical: float
) -> tuple[Array, Array]:
    """The mean x of each cell that has rows, and its risk with limits. Cell -1 is left out."""
    kept = cell >= 0
    cells, weights = np.unique(cell[kept]), rows.weights[kept]
    centres = (
        np.bincount(cell[kept], weights * x[kept])[cells] / np.bincount(cell[kept], weights)[cells]
    )
    return centres, _shares(
        lambda own: own == cells[:, None], cell, len(cells), rows, sampling, critical
    )


def _smoothed(
    x: Array, members: Array, reach: Any, rows: Rows, sampling: Sampling, critical: float
) -> tuple[Array, Array]:
    centres = np.linspace(x[members].min(), x[members].max(), _POINTS)

    def tricube(own: Array) -> Array:
        return (1 - np.minimum(np.abs(own - centres[:, None]) / reach, 1) ** 3) ** 3

    return centres, _shares(
        tricube, np.where(members, x, np.inf), _POINTS, rows, sampling, critical
    )


def _shares(
    kernel: Callable[[Array], Array],
    x: Array,
    n: int,
    rows: Rows,
    sampling: Sampling,
    critical: float,
) -> Array:
    """`n` weighted shares of events, and their limits. `kernel` gives the weights of each."""
    rows = replace(rows, designs=(x[None],))

    def sums(block: Rows) -> tuple[Array, ...]:
        k, w, c = 1.0 * kernel(block.designs[0][0]), block.if_seen(block.weights), block.counts
        return k @ w, k @ (w * block.outcome), k**2 @ (w**2 / c), k @ c, k**2 @ c

    total, events, squares, people, people_squares = rows.total(sums, n)
    with np.errstate(divide="ignore", invalid="ignore"):  # where there is nobody
        p = np.minimum(events / total, 1)
        centre = np.nan_to_num(p)[:, None]

        def residuals(block: Rows) -> Array:
            return kernel(block.designs[0][0]) * block.if_seen(block.outcome - centre)

        variance = sampling.variance(rows, with_losses(rows, residuals), n).diagonal()
        # With no events, or only events, the data tell no variance, and Kish's number stands in.
        told = (p * (1 - p) > 1e-12) & (variance > 0)
        size = total**2 * np.where(told, p * (1 - p) / variance, 1 / squares)
        z2 = critical**2 / np.minimum(size, people**2 / people_squares)
        reach = np.sqrt(z2 * p * (1 - p) + z2**2 / 4)
        return np.array([p, *((p + z2 / 2 + sign * reach) / (1 + z2) for sign in (-1, 1))])


def _is_continuous(column: Column) -> bool:
    column.refuse_dates()
    return column.kind == "numbers" and not tally(column, None, MOST_DOSES).complete


def _categories(column: Column) -> tuple[Any, list[Label] | None]:
    """Codes and labels; or nothing, if the column is continuous."""
    if _is_continuous(column):
        return None, None
    refuse_numeric_text(found := tally(column, None, _MOST_BINS))
    if not found.complete:
        raise ValueError(f"{column.name!r} has over {_MOST_BINS} labels; group them.")
    codes, labels = group_codes(column)
    return codes, labels.tolist()


def _tuples(index: pd.Index) -> list[Any]:
    return index.tolist() if index.nlevels > 1 else [(label,) for label in index]
