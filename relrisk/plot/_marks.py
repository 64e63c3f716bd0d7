"""Curves, intervals and histograms that can be told apart in greyscale."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from relrisk._errors import optional
from relrisk._typing import Array, Label
from relrisk.plot._canvas import Axes, Style, name_ticks, text

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00")
GUIDE: Style = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
_DASHES = (
    (),
    (4, 1.6),
    (1, 1.4),
    (5, 1.4, 1, 1.4),
    (9, 2),
    (4, 1.2, 1, 1.2, 1, 1.2),
    (2, 3.5),
    (7, 1.4, 2.5, 1.4),
    (1, 1, 1, 4),
    (3, 1, 3, 4),
    (1, 1, 1, 1, 1, 4),
    (7, 5),
)
MARKERS = "os^Dv<>PX*ph"
MOST_STYLES = len(MARKERS)


def check_styles(count: int, what: str, remedy: str) -> None:
    if count > MOST_STYLES:
        raise ValueError(
            f"The figure would have {count:,} {what}, and no more than {MOST_STYLES} can be told "
            f"apart. {remedy}"
        )


def dashed(i: int) -> Style:
    pattern = (0, _DASHES[i]) if i else "-"
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": pattern, "linewidth": 1.8}


def marked(i: int) -> Style:
    return {"marker": MARKERS[i], "markersize": 5} | ({"markerfacecolor": "white"} if i % 2 else {})


def are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in values)


def place(ax: Axes, values: Sequence[Any]) -> Array:
    """Where values lie along x: numbers at themselves, and labels in turn."""
    if are_numbers(values):
        if all(float(x).is_integer() for x in values):
            ticker = optional("matplotlib.ticker", "plot")
            ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        return np.array(values, dtype=float)
    name_ticks(ax, "x", range(len(values)), values)
    return np.arange(len(values), dtype=float)


def dodges(x: Array, count: int) -> Array:
    """Small shifts along x, so that the intervals of several series do not hide each other."""
    gap = np.diff(np.unique(x)).min() if np.ptp(x) else 1.0
    return (np.arange(count) - (count - 1) / 2) * gap * min(0.06, 0.6 / count)


def band(
    ax: Axes, x: Array, values: Array, style: Style, label: Label, shade: float = 0.16
) -> None:
    """`values` holds the estimates, and the lower and upper limits."""
    # Each marker starts at its own place, so that those of curves that coincide all show.
    start = 0.02 + 0.023 * (len(ax.lines) % 4)
    ax.plot(x, values[0], label=text(label), markevery=(start, 0.1), **style)
    if shade:
        ax.fill_between(x, *values[1:], color=style["color"], alpha=shade, linewidth=0)


def bars(ax: Axes, x: Array, values: Array, style: Style, label: Label) -> None:
    ax.plot(x, values[0], label=text(label), **(marked(0) | style))
    ax.vlines(x, *values[1:], color=style["color"], linewidth=0.9, alpha=0.7)


def ratio_limits(values: Array, reach: float = 50) -> tuple[float, float]:
    """The range of a log axis, which a nearly unbounded interval is not allowed to flatten."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = axis_limits(np.log(values), 0, np.log(reach))
    return np.exp(max(low, -700)), np.exp(min(high, 700))


def axis_limits(values: Array, null: float | None, reach: float = np.inf) -> tuple[float, float]:
    """A range with `null`, the estimates, and their limits as far as `reach` beyond them."""
    estimates, limits = values[0].ravel(), values[1:].reshape(2, -1)
    shown = np.isfinite(estimates)
    # An estimate with no limit at all may have run off to infinity.
    if (trusted := shown & np.isfinite(limits).all(axis=0)).any():
        near = np.abs(estimates - np.median(estimates[trusted])) < 2 * reach
        shown &= trusted | near
    core = np.append(estimates[shown], [] if null is None else [null])
    core = core if len(core) else np.zeros(1)
    ends = np.append(core, limits[np.isfinite(limits)].clip(core.min() - reach, core.max() + reach))
    margin = 0.06 * np.ptp(ends) or 0.5
    return ends.min() - margin, ends.max() + margin


def ratio_axis(ax: Axes, values: Array) -> None:
    """Make y a log axis for these estimates and limits."""
    _widen(ax, *ratio_limits(values))
    ax.set_yscale("log")
    ax.axhline(1, **GUIDE)


def risk_axis(ax: Axes, values: Array) -> None:
    """Make y an axis for these risks and limits, with a line at 1 if an estimate passes it."""
    highest, top = (np.fmax.reduce(each, None, initial=0) for each in (values[0], values))
    top = min(top, max(1.2 * highest, 1)) or 1  # a Poisson band could flatten everything else
    _widen(ax, -0.02 * top, 1.03 * top)
    if highest > 1:
        ax.axhline(1, **GUIDE)


def _widen(ax: Axes, low: float, high: float) -> None:
    """Set the range of y, but keep in view what is drawn there or on axes that share it."""
    if any(each.has_data() for each in ax.get_shared_y_axes().get_siblings(ax)):
        bottom, top = ax.get_ylim()
        low, high = min(low, bottom) if bottom > 0 or low <= 0 else low, max(high, top)
    ax.set_ylim(low, high)


def ridge(ax: Axes, row: int, values: Array, edges: Array, weights: Array | None = None) -> None:
    """A histogram that stands on its row."""
    heights = np.histogram(values, edges, weights=weights)[0]
    floor = row + 0.35
    tops = floor - 0.75 * heights / (heights.max() or 1)
    ax.stairs(tops, edges, baseline=floor, fill=True, color=COLOURS[0], alpha=0.45, linewidth=0)
