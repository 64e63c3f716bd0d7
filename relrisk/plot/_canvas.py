"""Axes on which labels stay text, and are neither cut off nor overlapped."""

import itertools
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import optional
from relrisk._typing import Label

Axes = Any  # matplotlib's, which is optional
Style = dict[str, Any]

PLAIN = {"parse_math": False, "usetex": False}  # a $ or a _ in a label is not markup
_MOST_ROWS = 300
_WIDEST = 14  # inches, to which a plot grows so that its ticks stay upright
_NOTE = "row note"


@contextmanager
def canvas(ax: Axes, width: float = 4.6, height: float = 3.4) -> Iterator[Axes]:
    """The axes to draw on. A new figure grows around a plot of this many inches."""
    pyplot = optional("matplotlib.pyplot", "plot") if ax is None else None
    if pyplot is not None:
        ax = pyplot.figure(figsize=(width, height), layout="none").add_subplot()
        ax.figure.subplots_adjust(0, 0, 1, 1)
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, optional("matplotlib.axes", "plot").Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    yield ax
    if pyplot is not None:
        if (key := ax.get_legend()) is not None:
            ax.figure.set_figheight(
                max(height, key.get_window_extent().height / ax.figure.dpi + 0.2)
            )
        ax.figure.set_figwidth(min(width * _wrap_ticks(ax), _WIDEST))
        _fit_text(ax)
        _grow(ax)
    else:
        for _ in range(2):  # the text must fit the axes, whose room depends on the text
            _make_room(ax)
            _fit_text(ax)
        _make_room(ax)


@contextmanager
def panels(count: int, title: str) -> Iterator[list[Axes]]:
    """A new figure of several plots on the same scales, row by row."""
    n_columns = 2 if count == 4 else min(count, 3 if count < 10 else 4)
    n_rows = -(-count // n_columns)
    size = 0.6 + 3 * n_columns, 0.7 + 2.5 * n_rows
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, sharex=True, sharey=True).ravel().tolist()
    for spare, above in zip(grid[count:], grid[count - n_columns :], strict=False):
        spare.remove()
        above.tick_params(axis="x", labelbottom=True)
    axes = grid[:count]
    yield axes
    for i, ax in enumerate(axes):
        ax.spines[["top", "right"]].set_visible(False)
        ax.xaxis.label.set_visible(i >= count - n_columns)
        ax.yaxis.label.set_visible(i % n_columns == 0)
    keys = [key.get_window_extent().width for ax in axes if (key := ax.get_legend())]
    width = min(size[0] * _wrap_ticks(axes[-1]), _WIDEST) + max(keys, default=0) / figure.dpi
    figure.set_figwidth(width)
    if title:
        figure.suptitle(textwrap.fill(title, int(11 * width)), fontsize="medium", **PLAIN)
    _make_room(axes[0])
    for ax in axes:
        _fit_text(ax)


def text(label: Label, width: int = 10_000, figures: int = 4) -> str:
    """A value, or a tuple of them, as it reads on a figure."""
    return textwrap.fill(_rounded(label, figures), width, break_long_words=width > 20)


def texts(labels: Iterable[Label], width: int = 10_000) -> list[str]:
    """The same, with enough figures to tell the labels apart."""
    labels = list(labels)
    for figures in range(4, 17):
        if len(set(found := [text(x, width, figures) for x in labels])) == len(set(labels)):
            return found
    return [text(label, width) for label in labels]


def _rounded(label: Label, figures: int) -> str:
    if isinstance(label, tuple):
        return ", ".join(_rounded(part, figures) for part in label)
    if isinstance(label, pd.Interval):
        ends = _rounded((label.left, label.right), figures)
        return "(["[label.closed_left] + ends + ")]"[label.closed_right]
    if not isinstance(label, float | np.floating):
        return str(label)
    size = abs(float(label))
    whole = len(f"{size:.0f}") if size < 1e9 else 0  # these digits all stay
    return f"{label:.{max(figures, whole)}g}"


def _plain_number(value: Any, _: object = None) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:g}"


def name_axes(ax: Axes, x: Label, y: Label = "", title: str = "") -> None:
    ax.set_xlabel(text(x), **PLAIN)
    ax.set_ylabel(text(y), **PLAIN)
    if title:
        ax.set_title(title, fontsize="medium", **PLAIN)


def name_ticks(
    ax: Axes, which: str, places: ArrayLike, labels: Iterable[Label], width: int = 14
) -> None:
    getattr(ax, f"set_{which}ticks")(places, texts(labels, width))
    for each in getattr(ax, f"get_shared_{which}_axes")().get_siblings(ax):
        for tick in getattr(each, f"{which}axis").get_major_ticks():
            tick.label1.set(**PLAIN)


def legend(ax: Axes, *sections: tuple[Label, Sequence[tuple[Label, Style]]]) -> None:
    """A key beside the plot, where it hides nothing. Each section is a heading and its entries."""
    line = optional("matplotlib.lines", "plot").Line2D
    entries: list[tuple[Label, Style | None]] = []
    for heading, own in sections:
        entries += [(heading, None)] * bool(own and text(heading)) + list(own)
    if not entries:
        return
    key = ax.legend(
        [line([], [], **(style or {"linestyle": ""})) for _, style in entries],
        ["."] * len(entries),  # matplotlib drops a label that starts with an underscore
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handlelength=3.4,
    )
    words = texts((label for label, _ in entries), 26)
    for shown, label, (_, style) in zip(key.get_texts(), words, entries, strict=True):
        shown.set(text=label, fontweight="normal" if style else "bold", **PLAIN)


def check_rows(count: int) -> None:
    if not 0 < count <= _MOST_ROWS:
        raise ValueError(f"The figure would have {count:,} rows; it needs from 1 to {_MOST_ROWS}.")


@contextmanager
def row_canvas(
    ax: Axes, labels: Sequence[Label], notes: Sequence[str] = (), inches: float = 0.28
) -> Iterator[Axes]:
    """Axes with row i at y = i, from the top down; its label on the left, its note on the right."""
    check_rows(len(labels))
    lines = max(text(label, 40).count("\n") + 1 for label in labels)
    with canvas(ax, 3.8, max(len(labels) * max(inches, 0.19 * lines + 0.06), 1.1)) as ax:
        name_ticks(ax, "y", range(len(labels)), labels, 40)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
        for row, note in enumerate(notes):
            place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
            ax.annotate(note, (1, row), (10, 0), va="center", gid=_NOTE, **place, **PLAIN)
        yield ax


def _fit_text(ax: Axes) -> None:
    """Suit the ticks, labels and titles to the size that the axes have now."""
    ax.apply_aspect()
    box = ax.get_window_extent()
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            _ratio_ticks(axis)
    for label, side in ((ax.title, 0), (ax.xaxis.label, 0), (ax.yaxis.label, 1)):
        words = label.get_text()
        width = max(map(len, words.split("\n")))
        while width > 16 and label.get_window_extent().size[side] > box.size[side]:
            width = int(0.9 * width)
            label.set_text(textwrap.fill(words.replace("\n", " "), width))
    if _wrap_ticks(ax) > 1.6:  # too small to read, if they stayed upright
        ax.tick_params(axis="x", labelrotation=90)
    notes = [each for each in ax.texts if each.get_gid() == _NOTE]
    for labels, side in ((ax.get_xticklabels(), 0), (ax.get_yticklabels(), 1), (notes, 1)):
        if (crowding := _crowding(labels, side)) > 1:
            for label in labels:
                label.set_fontsize(label.get_fontsize() / crowding / 1.05)


def _wrap_ticks(ax: Axes) -> float:
    """Put each word of crowded ticks on its own line. Give the factor by which room still lacks."""
    labels = ax.get_xticklabels()
    named = isinstance(
        ax.xaxis.get_major_locator(), optional("matplotlib.ticker", "plot").FixedLocator
    )
    if named and _crowding(labels, 0) > 1:
        words = [label.get_text() for label in labels]
        width = max(len(word) for each in words for word in each.split() or [""])
        name_ticks(ax, "x", ax.get_xticks(), words, max(width, 1))
    return max(1.02 * _crowding(ax.get_xticklabels(), 0), 1)


def _crowding(labels: Sequence[Any], side: int) -> float:
    """The room that neighbours need along x (0) or y (1), over the room that they have."""
    boxes = [each.get_window_extent() for each in labels if each.get_text()]
    spans = sorted((box.get_points()[:, side].mean(), box.size[side]) for box in boxes)
    pairs = itertools.pairwise(spans)
    return max((0.55 * (a + b) / (y - x) for (x, a), (y, b) in pairs if y > x), default=0)


def _ratio_ticks(axis: Any) -> None:
    """Round numbers such as 0.5, 1 and 2, as many as there is room for."""
    ticker = optional("matplotlib.ticker", "plot")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    room = max(min(axis.get_tick_space() / 1.3, 9), 2)
    locator = ticker.LogLocator(numticks=int(room))
    for steps in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
        if np.diff(np.log10([*steps, 10])).min() * room >= decades:
            locator = ticker.LogLocator(subs=steps, numticks=99)
    if decades < 0.5:
        locator = ticker.MaxNLocator(max(round(room), 3), steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FuncFormatter(_plain_number))
    axis.set_minor_locator(ticker.NullLocator())


def _grow(ax: Axes) -> None:
    """Widen a figure that the axes fill, until it holds their labels too."""
    figure, outer = ax.figure, ax.get_tightbbox().padded(0.06 * ax.figure.dpi)
    corners = (ax.get_window_extent().get_points() - outer.min) / outer.size
    figure.set_size_inches(outer.size / figure.dpi)
    figure.subplots_adjust(*corners.ravel())
    figure.set_layout_engine("constrained")  # for whatever the user adds


def _make_room(ax: Axes) -> None:
    """Lay out the user's figure: by its own engine, or else only if our labels need it."""
    figure = ax.figure.figure
    engines = optional("matplotlib.layout_engine", "plot")
    engine = figure.get_layout_engine()
    if engine is not None and not isinstance(engine, engines.PlaceHolderLayoutEngine):
        engine.execute(figure)
    elif ax.figure is figure and all(each.get_subplotspec() for each in figure.axes):
        box = ax.get_tightbbox()
        inside = figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        if not inside or any(box.overlaps(a.get_tightbbox()) for a in figure.axes if a is not ax):
            figure.tight_layout()
