"""Risks over the time of follow-up, with the numbers at risk."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, collected_warnings, optional, warn
from relrisk._results.effects.meaning import about
from relrisk._results.effects.over_time import EarlyHorizon, followed_outcome
from relrisk._results.interface import sample_of
from relrisk._results.results import Results
from relrisk._study.followup import Horizon
from relrisk._study.losses.at_risk import count_at_risk
from relrisk._typing import Array
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import PLAIN, Axes, texts
from relrisk.plot._series import MOST_IN_ONE, Curves, Series

_N_HORIZONS = 30
_LINE = 12  # points from one line of the numbers at risk to the next


def cumulative_risks(
    result: Results,
    horizons: Iterable[Horizon] | None = None,
    *,
    scale: str = "risk",
    at_risk: bool = True,
    alpha: float = 0.05,
    ax: Axes = None,
    **options: Any,
) -> Axes:
    """Adjusted curves of the risk over time, or of its ratio or difference, with pointwise bands.

    It draws ``result.over_time(horizons)``, and joins the horizons with straight lines. With
    competing events the curves are cumulative incidences. A band begins once each level has had
    an event.

    Parameters
    ----------
    result : result
        A fit of a model that has ``followup=``.
    horizons : list of numbers, or of timedeltas, optional
        By default 30, evenly spaced up to the fit's own. Each one takes a fit.
    scale : {"risk", "ratio", "difference"}
        What to draw. Ratios and differences are against the reference level.
    at_risk : bool
        Whether to print the numbers at risk under the plot. They are left out if there are
        subgroups, or more than six levels.
    alpha, ax
        As in `risks`.
    **options
        Any others of ``over_time``, such as ``by`` or ``levels``.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> ax = plot.cumulative_risks(followup_fit, [365, 730, 1095, 1460, 1825], scale="ratio")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('days', 'Risk ratio against arm = observation')
    """
    check_choice("scale", scale, ("risk", "ratio", "difference"))
    if not isinstance(result, Results):
        raise ValueError(
            "plot.cumulative_risks needs the fit of a model that has followup=, not "
            f"{type(result).__name__}."
        )
    sample = sample_of(result)
    outcome, timing = followed_outcome(sample, "plot.cumulative_risks")
    if horizons is None:
        grid = np.linspace(0, timing.horizon, _N_HORIZONS + 1)[1:].tolist()
        horizons = [pd.Timedelta(days=x).round("us") for x in grid] if timing.durations else grid
    with collected_warnings() as said:
        table = getattr(result.over_time(horizons, alpha=alpha, **options), f"{scale}s")
    for message, kind in said:
        if kind is not EarlyHorizon:  # the figure shows it, by having no band there
            warn(message, kind)

    n_treatments = len(sample.selection.attrition.strata.labels)
    times = np.array([timing.read(each) for each in table.index.unique(0)])
    series = _series(table, times, n_treatments, scale)
    by_line, by_group = np.split(np.array(table.index.names[1:], object), [n_treatments])
    marks.check_styles(len({each.line for each in series}), "levels", "Pick some with levels=.")
    marks.check_styles(len({each.group for each in series}), "subgroups", "Merge some.")
    ticker = optional("matplotlib.ticker", "plot")
    ticks = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(0, times[-1])
    ticks = ticks[(ticks >= 0) & (ticks <= times[-1])]
    y_axis = {"risk": marks.risk_axis, "ratio": marks.ratio_axis, "difference": _difference_axis}

    def axes(own: Axes, values: Array) -> None:
        y_axis[scale](own, values)
        own.set_xlim(0, times[-1])
        if at_risk and not len(by_group) and len(series) + (scale != "risk") <= MOST_IN_ONE:
            counts = count_at_risk(outcome, sample.selection, ticks, pd.RangeIndex(len(ticks)))
            _print_at_risk(own, ticks, counts["at_risk"])

    event = outcome.name if outcome.labels[1] == 1 else outcome.event_at_any_time
    y_name = f"{'Cumulative incidence' if timing.competing else 'Risk'} of {event}"
    if scale != "risk":
        y_name = f"Risk {scale} against {', '.join(by_line)} = {about(table)['reference']}"
    x_name = timing.name + " (days)" * (timing.durations and timing.name != "days")
    curves = Curves(series, tuple(by_line), tuple(by_group), None, True)
    return curves.draw(ax, axes, x_name, y_name)


def _series(table: pd.DataFrame, times: Array, n_treatments: int, scale: str) -> list[Series]:
    """Risks and differences start from 0, where a ratio has no value."""
    values = table[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, len(times), -1)
    values = np.where(np.isfinite(values), values, np.nan)
    keys = table.index[: values.shape[2]]
    if scale == "ratio":  # one that has no interval has run off to 0 or to infinity
        values[0][np.isnan(values[1]) & ~(np.abs(np.log10(values[0] + 1e-99)) < 3)] = np.nan
    else:
        times, values = np.append(0, times), np.insert(values, 0, 0, axis=1)
    return [
        Series("", tuple(key[:n_treatments]), tuple(key[n_treatments:]), times, values[..., i])
        for i, (_, *key) in enumerate(keys)
    ]


def _difference_axis(ax: Axes, values: Array) -> None:
    ax.set_ylim(*marks.axis_limits(values, 0))
    ax.axhline(0, **marks.GUIDE)


def _print_at_risk(ax: Axes, ticks: Array, counts: pd.Series) -> None:
    """`counts` has the levels in turn, for each tick."""
    ax.set_xticks(ticks)
    lines = counts.to_numpy().reshape(len(ticks), -1).T
    names = texts(tuple(key) for _, *key in counts.index[: len(lines)])
    margin = 6 + 3 * len(f"{lines.max():,.0f}")

    def write(words: str, x: float, shift: float, line: int, **style: str) -> None:
        offset = shift, -44 - _LINE * line
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        look = {"fontsize": "small", "va": "center", "annotation_clip": False}
        ax.annotate(words, (x, 0), offset, **place, **look, **style, **PLAIN)

    write("Number at risk", 0, -margin, 0, ha="right", fontweight="bold")
    for line, (name, numbers) in enumerate(zip(names, lines, strict=True), 1):
        write(name, 0, -margin, line, ha="right")
        for x, number in zip(ticks, numbers, strict=True):
            write(f"{number:,.0f}", x, 0, line, ha="center")
