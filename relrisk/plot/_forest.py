"""Forest plots."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import check_choice, listing
from relrisk._inference.design_variance import Clusters
from relrisk._odds_product.estimators.marginal.tables import MarginalTables
from relrisk._odds_product.estimators.mixed.results import MixedResults
from relrisk._results.effects.meaning import even_scales, row_measures, row_scales
from relrisk._results.effects.standardized import Standardized
from relrisk._results.interface import fit_of, sample_of
from relrisk._results.results import Results
from relrisk._tables.columns import read_column
from relrisk._typing import Array, Chosen, Label, Options
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, name_axes, row_canvas, text, texts
from relrisk.plot._columns import Entry, columned
from relrisk.plot._fits import ratio_name
from relrisk.report import Table
from relrisk.report._interface import layout_of

Effects: TypeAlias = pd.DataFrame | Standardized | MarginalTables
Limits = tuple[float, float] | None

_COLUMNS = ["estimate", "lower", "upper"]
# By scale: the axis's name if the table states no measure, and the value of no effect.
_SCALES: dict[str, tuple[str, float | None]] = {
    "ratio": ("Relative effect", 1),
    "risk": ("Risk", None),
    "linear": ("Effect size", 0),
    "difference": ("Risk difference", 0),
}
_MEASURES = {"reri": "Relative excess risk due to interaction"}
_POINT = {"color": marks.COLOURS[0], "marker": "s", "markersize": 5, "linestyle": ""}


def forest(
    table: Table | Effects | Mapping[Label, Effects] | Sequence[Effects],
    *,
    scale: str | None = None,
    label: str | None = None,
    model: str | None = None,
    limits: Limits = None,
    ax: Axes = None,
) -> Axes:
    """A forest plot: a row for each estimate, with its interval drawn and in figures.

    An interval that is infinite, or too wide for the axis, ends in an arrow.

    Parameters
    ----------
    table : Table, DataFrame, result or dict
        The `Table` of `report.subgroups` or `report.effects` is drawn as journals do, with its
        headings, counts, estimates and p-values in titled columns. A DataFrame needs the columns
        ``estimate``, ``lower`` and ``upper``, and its index names the rows. The result of
        `fit_marginal` or `standardize` stands for its ratios. To join several of these, such as
        an overall effect and its subgroups, pass a list, or a dict from their headings to them.
    scale : {"ratio", "risk", "difference", "linear"}, optional
        Ratios go on a log axis with a line at 1, and the last two have a line at 0. With a `Table`
        or a result, this chooses what to draw, and the default is the ratios. A DataFrame from
        relrisk knows its scale. Any other is read as ratios, unless it has a negative value or its
        intervals show otherwise.
    label : str, optional
        The name of the x axis. By default it is the measure that the table states.
    model : str, optional
        The title of the one model of a `Table` to draw. By default a table of subgroups shows its
        last model, and a table of effects shows them all.
    limits : (low, high), optional
        The range of the x axis.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot, report
    >>> plot.forest(report.subgroups("died ~ sex", titanic, by="class")).get_xlabel()
    'Risk ratio'
    >>> parts = {"Overall": titanic_fit.standardize(), "Sex": titanic_fit.standardize(by="sex")}
    >>> ax = plot.forest(parts)
    >>> [tick.get_text() for tick in ax.get_yticklabels()][:5]
    ['Overall', '2nd', '3rd', 'Sex', '2nd, female']
    """
    if scale is not None:
        check_choice("scale", scale, _SCALES)
    if isinstance(table, Table):
        return _of_report(table, scale or "ratio", label, model, limits, ax)
    if model is not None:
        raise ValueError("model= chooses among the models of a table from relrisk.report.")
    parts = list(table.values()) if isinstance(table, Mapping) else table
    several = parts if isinstance(parts, list | tuple) and parts else [table]
    frames = [_frame(part, scale) for part in several]
    values = np.hstack([_read(frame) for frame in frames])
    scale = scale or _scale_of(frames, values)
    if scale == "ratio" and (values < 0).any():
        raise ValueError('A ratio cannot be negative; for log ratios, pass scale="linear".')
    _check_limits(limits, scale)
    name, held = label or _axis_name(frames, scale), _held(frames)
    names = [_row_names(frame.index, held) for frame in frames]
    title = ", ".join(f"{key} = {text(value)}" for key, value in held.items())
    headings = texts(table) if isinstance(table, Mapping) else _subgroup_headings(frames)
    if not headings:
        with row_canvas(ax, [row for own in names for row in own], _figures(values)) as ax:
            _draw(ax, values, scale, limits=limits)
            name_axes(ax, name, _heading(frames[-1].index, held), title)
        return ax
    entries, figures = [], iter(_figures(values))
    for heading, own in zip(headings, names, strict=True):
        if len(own) == 1 and not own[0]:
            entries.append(Entry(heading, (), [next(figures)], bold=True))
        else:
            entries.append(Entry(heading, bold=True))
            entries += [Entry(text(row), (), [next(figures)], 1) for row in own]
    drawn = np.full((3, len(entries)), np.nan)
    drawn[:, [bool(entry.right) for entry in entries]] = values
    with columned(ax, Entry(title, (), [f"{name} (CI)"]), entries) as ax:
        _draw(ax, drawn, scale, limits=limits)
        name_axes(ax, name)
    return ax


def _of_report(
    table: Table, scale: str, label: str | None, model: str | None, limits: Limits, ax: Axes
) -> Axes:
    layout, measure = layout_of(table), "difference" if scale == "linear" else scale
    if not any(measure in row.intervals for row in layout.rows):
        raise ValueError(
            f"This table has no {measure}s to draw. report.effects has risks, ratios and "
            "differences, and report.subgroups has the last two."
        )
    _check_limits(limits, scale)
    models = list(dict.fromkeys(str(row.model) for row in layout.rows))
    model = models[-1] if model is None and "subgroup" in table.frame else model
    if model is not None:
        check_choice("model", model, models)
    sides = [[x for x in layout.columns if x.measure == wanted] for wanted in (None, measure)]
    rows = [row for row in layout.rows if model in (None, row.model)]
    rows = [row for row in rows if measure == "ratio" or set(row.cells) != {"p"}]  # p for trend
    entries, values = [], np.array([row.intervals.get(measure, [np.nan] * 3) for row in rows]).T
    for row, estimate in zip(rows, values[0], strict=True):
        cells = {key: cell.text for key, cell in row.cells.items()}
        if measure in row.intervals and np.isnan(estimate):
            cells[measure] = "Not estimable"
        left, right = ([cells.get(column.key, "") for column in side] for side in sides)
        entries.append(Entry(row.label.text, left, right, row.indent, row.heading))
    left, right = ([column.title.text for column in side] for side in sides)
    with columned(ax, Entry(layout.stub.text, left, right), entries) as ax:
        _draw(ax, values, scale, np.array([row.heading for row in rows]), limits=limits, reach=5)
        name_axes(ax, label or layout.axes[measure])
    return ax


def studies(
    result: Results,
    *,
    at: Options | None = None,
    levels: Chosen = None,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """The studies of `fit_mixed`: each one's shrunken effect, their mean, and a new study's.

    For categories of treatment, a cross marks each study's crude effect.

    Parameters
    ----------
    result : result
        That of `fit_mixed`.
    at : dict, optional
        The covariates of the mean and the new study, as in `relative_risks`.
    levels, alpha, ax
        As in `risks`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> [tick.get_text() for tick in plot.studies(bcg_fit).get_yticklabels()[-2:]]
    ['Mean', 'New study']
    """
    if not isinstance(result, MixedResults):
        raise ValueError("plot.studies needs the result of fit_mixed; for a table, use forest.")
    options: Options = {"levels": levels, "alpha": alpha}
    sample = sample_of(result)
    scale = "difference" if sample.spec.difference else "ratio"
    mean = result.risk_differences if sample.spec.difference else result.relative_risks
    own = result.study_effects(**options)
    summaries = {"Mean": mean(at, **options)}
    if "rr" in result.tau.index or "rd" in result.tau.index:
        summaries["New study"] = result.prediction_interval(at, **options)
    # One level needs no name beside each study.
    skip = sample.spec.treatment.labels * (len(own) == len(result.random_effects))
    names = _row_names(own.index, skip)
    for name, table in summaries.items():
        names += [(name, *rest) for rest in _row_names(table.index, skip)]
    values = np.hstack([_read(table) for table in (own, *summaries.values())])
    crude = _crude(result, levels)
    with row_canvas(ax, names, _figures(values)) as ax:
        _draw(ax, values, scale, np.arange(len(names)) >= len(own), crude)
        ax.axhline(len(own) - 0.5, **marks.GUIDE | {"linestyle": ":"})
        if len(crude):
            cross = _POINT | {"marker": "x", "color": "0.2"}
            ax.plot(crude, range(len(crude)), label="crude", **cross)
        x_name = ratio_name(sample, "Relative risk" if scale == "ratio" else "Risk difference")
        title = "Squares: shrunken; crosses: crude" if len(crude) else ""
        name_axes(ax, x_name, _heading(own.index, skip), title)
    return ax


def _frame(table: object, scale: str | None) -> pd.DataFrame:
    if isinstance(table, Standardized | MarginalTables):
        names = {None: "ratios", "ratio": "ratios", "risk": "risks"}
        return getattr(table, names.get(scale, "differences"))
    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table.columns):
        has = listing(table.columns) if isinstance(table, pd.DataFrame) else type(table).__name__
        raise ValueError(
            f"plot.forest needs a table from relrisk.report, or a DataFrame with "
            f"{listing(_COLUMNS)}, such as result.relative_risks() or "
            f"result.standardize().ratios; not {has}."
        )
    return table


def _read(table: pd.DataFrame) -> Array:
    values = np.full((3, len(table)), np.nan)
    for line, name in zip(values, _COLUMNS, strict=True):
        column = read_column(name, table[name])
        present = np.ones(len(table), bool) if column.missing is None else ~column.missing
        line[present] = column.take(present).numbers()
    if (wrong := values[1] > values[2]).any():
        raise ValueError(f"lower is above upper in row {table.index[wrong].tolist()[0]!r}.")
    return values


def _scale_of(frames: list[pd.DataFrame], values: Array) -> str:
    scales = {scale for frame in frames for scale in _scales(frame)}
    if len({"linear" if scale == "difference" else scale for scale in scales}) > 1:
        kinds = "ratios with other effects" if "ratio" in scales else "risks with differences"
        raise ValueError(
            f"The table mixes {kinds}, which cannot share an axis. Pick rows of one kind, or pass "
            "scale=."
        )
    return min(scales, default="linear" if (values < 0).any() else "ratio")


def _scales(table: pd.DataFrame) -> set[str]:
    """Those that it states, or else those on which its intervals are even."""
    if (stated := set(row_scales(table)) - {""}) or "std_err" not in table:
        return stated
    even = even_scales(table)
    even = even[even.any(axis=1)]
    if len(even) and even.all().any():
        return {even.all().idxmax()}
    return set(even.idxmax(axis=1)) if even["ratio"].any() else set()


def _axis_name(frames: list[pd.DataFrame], scale: str) -> str:
    """A scale that the user chose may no longer be that of the stated measure."""
    measures = dict.fromkeys(measure for frame in frames for measure in row_measures(frame))
    stated = {own for frame in frames for own in row_scales(frame)}
    if {"", "linear"} & set(measures) or {x == "ratio" for x in stated} != {scale == "ratio"}:
        return _SCALES[scale][0]
    return " or ".join(_MEASURES.get(x, x.replace("_", " ")) for x in measures).capitalize()


def _check_limits(limits: Limits, scale: str) -> None:
    least = 0 if scale == "ratio" else -np.inf
    if limits is not None and not (
        np.shape(limits) == (2,) and least < limits[0] < limits[1] < np.inf
    ):
        raise ValueError(
            f"limits must be two numbers, the lower first{', both above 0' * (least == 0)}"
            f", such as {(0.5, 4) if least == 0 else (-10, 10)}; not {limits!r}."
        )


def _held(frames: list[pd.DataFrame]) -> dict[Label, Label]:
    """The levels of the index that have one value in all the rows, if another level varies."""
    values: dict[Label, set[Label]] = {}
    for index in (frame.index for frame in frames):
        for i, name in enumerate(index.names):
            values.setdefault(name, set()).update(index.get_level_values(i))
    held = {name: next(iter(own)) for name, own in values.items() if len(own) == 1}
    shared = set.intersection(*(set(frame.index.names) for frame in frames)) - {None}
    return {name: x for name, x in held.items() if name in shared and len(held) < len(values)}


def _subgroup_headings(frames: list[pd.DataFrame]) -> list[str]:
    """The variables by which each table is split further than the others; none if all are alike."""
    shared = set.intersection(*(set(frame.index.names) for frame in frames)) | {None}
    own = [tuple(name for name in frame.index.names if name not in shared) for frame in frames]
    return [text(names) or "Overall" for names in own] if any(own) else []


def _row_names(index: pd.Index, skip: Collection[Label] = ()) -> list[tuple[str, ...]]:
    """A bare number says little, so it comes with its name if there are several."""
    if index.nlevels == 1 and len({isinstance(x, tuple) for x in index}) > 1:
        # pd.concat has joined the rows of an overall effect to those of its subgroups.
        return [(x,) for x in texts(x if isinstance(x, tuple) else (x, "overall") for x in index)]
    columns = []
    for i, name in enumerate(index.names):
        if name not in skip:
            own = index.get_level_values(i)
            named = name is not None and index.nlevels > 1
            columns.append(
                [
                    f"{name} = {words}" if named and not isinstance(x, str) else words
                    for x, words in zip(own, texts(own), strict=True)
                ]
            )
    return list(zip(*columns, strict=True)) or [()] * len(index)


def _heading(index: pd.Index, skip: Collection[Label] = ()) -> tuple[Label, ...]:
    """The names that the rows do not give themselves."""
    return tuple(
        name
        for i, name in enumerate(index.names)
        if name is not None
        and name not in skip
        and (index.nlevels == 1 or all(isinstance(x, str) for x in index.get_level_values(i)))
    )


def _figures(values: Array) -> list[str]:
    """To two decimals, or as many more as the narrower intervals need."""
    with np.errstate(invalid="ignore"):
        widths = values[2] - values[1]
    widths = widths[np.isfinite(widths) & (widths > 0)]
    digits = int(np.clip(1 - np.floor(np.log10(np.median(widths))), 2, 6)) if len(widths) else 2

    def figure(value: float) -> str:
        if not np.isfinite(value):
            return "?" if np.isnan(value) else "∞" if value > 0 else "−∞"
        fixed = value == 0 or 10.0**-digits / 2 <= abs(value) < 1e5
        return (f"{value:.{digits}f}" if fixed else f"{value:.1g}").replace("-", "−")

    notes = []
    for estimate, lower, upper in values.T:
        limits = f"{figure(lower)} to {figure(upper)}"
        limits = "no interval" if np.isnan([lower, upper]).all() else limits
        notes.append("no estimate" if np.isnan(estimate) else f"{figure(estimate)} ({limits})")
    return notes


def _draw(
    ax: Axes,
    values: Array,
    scale: str,
    summaries: Array | None = None,
    others: ArrayLike = (),
    limits: Limits = None,
    reach: float = 50,
) -> None:
    """The rows of `summaries` get diamonds. The axis leaves room for `others` too."""
    null, rows = _SCALES[scale][1], np.arange(values.shape[1])
    spanned = np.hstack([values, np.tile(others, (3, 1))])
    low, high = (
        limits
        if limits is not None
        else (
            marks.ratio_limits(spanned, reach)
            if scale == "ratio"
            else marks.axis_limits(spanned, null)
        )
    )
    ax.set_xlim(low, high)
    ax.set_xscale("log" if scale == "ratio" else "linear")
    if null is not None:
        ax.axvline(null, **marks.GUIDE)
    # With one limit missing, the line runs from the estimate to the other.
    ends = np.where(np.isnan(values[1:]), values[0], values[1:]).clip(low, high)
    ax.hlines(rows, *ends, color=_POINT["color"], linewidth=1.3)
    inside = np.where((low <= values[0]) & (values[0] <= high), values[0], np.nan)
    pooled = np.zeros(len(rows), bool) if summaries is None else summaries
    ax.plot(inside[~pooled], rows[~pooled], label="estimate", **_POINT)
    if pooled.any():
        diamond = _POINT | {"marker": "D", "markersize": 7, "color": "black"}
        ax.plot(inside[pooled], rows[pooled], label="summary", **diamond)
    for edge, arrow, beyond in ((low, "<", values < low), (high, ">", values > high)):
        if len(cut := rows[beyond.any(axis=0)]):
            style = _POINT | {"marker": arrow, "clip_on": False}
            ax.plot(np.full(len(cut), edge), cut, label="beyond", **style)


def _crude(result: Results, levels: Chosen) -> Array:
    """Each study's unadjusted effect, by level and study, where the rows tell one."""
    sample = sample_of(result)
    treatment, shown = sample.spec.treatment, sample.levels(levels)
    if sample.selection.tables is None or treatment.is_dose or sample.spec.combined:
        return np.zeros(0)
    rows, studies = sample.rows, fit_of(result).covariance.sampling
    assert isinstance(studies, Clusters) and (study := studies.codes) is not None
    members = (sample.spec.cohort.own(rows) == shown.positions.T[:, :, None]).all(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        risks = np.array(
            [
                np.bincount(study, w * rows.outcome) / np.bincount(study, w)
                for w in members * rows.weights
            ]
        )
        own, base = risks[shown.others], risks[shown.reference]
        found = own - base if sample.spec.difference else np.where(own > 0, own / base, np.nan)
    return np.where(np.isfinite(found), found, np.nan).ravel()
