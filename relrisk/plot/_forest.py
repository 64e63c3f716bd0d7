"""Forest plots."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from relrisk._errors import check_choice, listing
from relrisk._inference.design_variance import Clusters
from relrisk._odds_product.estimators.mixed.results import MixedResults
from relrisk._results.interface import fit_of, sample_of
from relrisk._results.results import Results
from relrisk._tables.columns import read_column
from relrisk._typing import Array, Chosen, Label, Options
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, name_axes, row_canvas, text
from relrisk.plot._fits import ratio_name

_COLUMNS = ["estimate", "lower", "upper"]
# By scale: the axis's name, the value of no effect, and the link on which intervals are even.
_SCALES: dict[str, tuple[str, float | None, Callable[[Array], Array]]] = {
    "ratio": ("Ratio", 1, np.log),
    "risk": ("Risk", None, special.logit),
    "linear": ("Estimate", 0, np.asarray),
    "difference": ("Risk difference", 0, np.arctanh),
}
_POINT = {"color": marks.COLOURS[0], "marker": "s", "markersize": 5, "linestyle": ""}


def forest(
    table: pd.DataFrame, *, scale: str | None = None, label: str | None = None, ax: Axes = None
) -> Axes:
    """A table of effects: a row for each estimate, with its interval drawn and in figures.

    An interval that is infinite, or too wide for the axis, ends in an arrow. One that is NaN is
    said to be missing.

    Parameters
    ----------
    table : DataFrame
        With ``estimate``, ``lower`` and ``upper``; its index names the rows. To set several side
        by side, join them with ``pd.concat({"crude": a, "adjusted": b})``.
    scale : {"ratio", "risk", "difference", "linear"}, optional
        Ratios go on a log axis with a line at 1, and the last two have a line at 0. relrisk's
        tables know their scale. Any other is read as ratios, unless it has a negative value or
        its ``std_err`` shows otherwise.
    label : str, optional
        The name of the x axis.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> ax = plot.forest(titanic_fit.standardize().ratios, label="Relative risk")
    >>> [tick.get_text() for tick in ax.get_yticklabels()]
    ['2nd', '3rd']
    """
    values = _read(table)
    scale = table.attrs.get("scale") if scale is None else scale
    name = "Estimate" if scale is None else _SCALES.get(scale, ("",))[0]
    scale = _evident_scale(table, values) if scale is None else scale
    check_choice("scale", scale, _SCALES)
    if scale == "ratio" and (values < 0).any():
        raise ValueError('A ratio cannot be negative; for log ratios, pass scale="linear".')
    with row_canvas(ax, _row_names(table.index), _figures(values)) as ax:
        _draw(ax, values, scale)
        name_axes(ax, label or name, _heading(table.index))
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
    skip = len(sample.spec.treatment.labels) * (len(own) == len(result.random_effects))
    names = _row_names(own.index, skip)
    for name, table in summaries.items():
        names += [(name, *rest) for rest in _row_names(table.index, skip)]
    values = np.hstack([_read(table) for table in (own, *summaries.values())])
    crude = _crude(result, levels)
    with row_canvas(ax, names, _figures(values)) as ax:
        _draw(ax, values, scale, len(own), crude)
        ax.axhline(len(own) - 0.5, **marks.GUIDE | {"linestyle": ":"})
        if len(crude):
            cross = _POINT | {"marker": "x", "color": "0.2"}
            ax.plot(crude, range(len(crude)), label="crude", **cross)
        x_name = ratio_name(sample)
        x_name = x_name if scale == "ratio" else x_name.replace("Relative risk", "Risk difference")
        title = "Squares: shrunken; crosses: crude" if len(crude) else ""
        name_axes(ax, x_name, _heading(own.index, skip), title)
    return ax


def _read(table: pd.DataFrame) -> Array:
    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table.columns):
        has = listing(table.columns) if isinstance(table, pd.DataFrame) else type(table).__name__
        raise ValueError(
            f"plot.forest needs a DataFrame with {listing(_COLUMNS)}, such as "
            f"result.relative_risks() or result.standardize().ratios; not {has}."
        )
    values = np.full((3, len(table)), np.nan)
    for line, name in zip(values, _COLUMNS, strict=True):
        column = read_column(name, table[name])
        present = np.ones(len(table), bool) if column.missing is None else ~column.missing
        line[present] = column.take(present).numbers()
    if (wrong := values[1] > values[2]).any():
        raise ValueError(f"lower is above upper in row {table.index[wrong].tolist()[0]!r}.")
    return values


def _evident_scale(table: pd.DataFrame, values: Array) -> str:
    """Our own tables give themselves away, by the link on which their intervals are even."""
    if "std_err" in table:
        with np.errstate(all="ignore"):
            linked = np.array([link(values) for _, _, link in _SCALES.values()])
            estimate, lower, upper = linked.swapaxes(0, 1)
            even = np.abs(lower + upper - 2 * estimate) < 1e-9 * (upper - lower)
        even = even[:, even.any(axis=0) & np.isfinite(values).all(axis=0)]
        if even.size and even.all(axis=1).any():
            return list(_SCALES)[even.all(axis=1).argmax()]
        if even[0].any():
            raise ValueError(
                "The table mixes ratios with other effects, which cannot share an axis. Pick "
                "rows of one kind, or pass scale=."
            )
    return "linear" if (values < 0).any() else "ratio"


def _row_names(index: pd.Index, skip: int = 0) -> list[tuple[str, ...]]:
    """A bare number says little, so it comes with its name if there are several."""
    names = index.names[skip:]
    rows = [row[skip:] for row in index.to_frame().itertuples(index=False, name=None)]
    return [
        tuple(
            text(x) if isinstance(x, str) or name is None or len(row) < 2 else f"{name} = {text(x)}"
            for name, x in zip(names, row, strict=True)
        )
        for row in rows
    ]


def _heading(index: pd.Index, skip: int = 0) -> tuple[Label, ...]:
    return tuple(name for name in index.names[skip:] if name is not None)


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
    ax: Axes, values: Array, scale: str, n_squares: int | None = None, others: ArrayLike = ()
) -> None:
    """Rows after the squares are diamonds. The axis leaves room for `others` too."""
    null, rows = _SCALES[scale][1], np.arange(values.shape[1])
    spanned = np.hstack([values, np.tile(others, (3, 1))])
    low, high = (
        marks.ratio_limits(spanned) if scale == "ratio" else marks.axis_limits(spanned, null)
    )
    ax.set_xlim(low, high)
    ax.set_xscale("log" if scale == "ratio" else "linear")
    if null is not None:
        ax.axvline(null, **marks.GUIDE)
    # With one limit missing, the line runs from the estimate to the other.
    ends = np.where(np.isnan(values[1:]), values[0], values[1:]).clip(low, high)
    ax.hlines(rows, *ends, color=_POINT["color"], linewidth=1.3)
    inside = np.where((low <= values[0]) & (values[0] <= high), values[0], np.nan)
    ax.plot(inside[:n_squares], rows[:n_squares], label="estimate", **_POINT)
    if n_squares is not None:
        diamond = _POINT | {"marker": "D", "markersize": 7, "color": "black"}
        ax.plot(inside[n_squares:], rows[n_squares:], label="summary", **diamond)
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
