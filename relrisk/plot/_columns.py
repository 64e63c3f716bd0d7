"""Rows of text in titled columns on both sides of a plot, as journals print a forest plot."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from relrisk._errors import optional
from relrisk.plot._canvas import PLAIN, Axes, canvas, check_rows, text
from relrisk.report._layout import stacked

_SIZE, _GAP, _INDENT = 9, 12, 9  # points
_LABEL, _TITLE = 44, 22  # characters in a line


class Entry(NamedTuple):
    label: str
    left: Sequence[str] = ()
    right: Sequence[str] = ()
    indent: int = 0
    bold: bool = False


@contextmanager
def columned(ax: Axes, header: Entry, entries: Sequence[Entry]) -> Iterator[Axes]:
    """Axes with entry i at y = i, from the top down. One with no cells may run over the columns."""
    check_rows(len(entries))
    given = ax is not None
    labels = [text(x.label, _LABEL if any(x.left) or any(x.right) else 2 * _LABEL) for x in entries]
    inches = 0.07 + 0.15 * max(label.count("\n") + 1 for label in labels)
    with canvas(ax, 3.2, max(len(entries) * inches, 0.8)) as ax:
        ax.set_yticks(range(len(entries)), labels, **PLAIN)
        ax.set_ylim(len(entries) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
        ax.spines[["left", "top", "right"]].set_visible(False)
        _place(ax, header, entries, given)
        yield ax


def _place(ax: Axes, header: Entry, entries: Sequence[Entry], given: bool) -> None:
    ticks, rows = ax.yaxis.get_major_ticks(len(entries)), ax.get_yaxis_transform()
    style = {"textcoords": "offset points", "fontsize": _SIZE, **PLAIN}

    def column(side: int, title: str, cells: Sequence[str]) -> list[Axes]:
        title = "\n".join(stacked(title, _TITLE))
        words = [ax.annotate(title, (side, 1), (0, 5), xycoords=ax.transAxes, va="bottom", **style)]
        words[0].set_fontweight("bold")
        return words + [
            ax.annotate(cell, (side, y), (0, 0), xycoords=rows, va="center_baseline", **style)
            for y, cell in enumerate(cells)
            if cell
        ]

    def width(words: Axes) -> float:
        return words.get_window_extent().width * 72 / ax.figure.dpi

    left, right = (
        [
            column(
                side, title, [((x.left, x.right)[side] or [""] * len(titles))[i] for x in entries]
            )
            for i, title in enumerate(titles)
        ]
        for side, titles in enumerate((header.left, header.right))
    )
    (stub,) = column(0, header.label, [])
    for tick, entry in zip(ticks, entries, strict=True):
        tick.label1.set(ha="left", fontsize=_SIZE, fontweight="bold" if entry.bold else "normal")
    needs = [width(t.label1) + _INDENT * x.indent for t, x in zip(ticks, entries, strict=True)]
    beside = [need for need, x in zip(needs, entries, strict=True) if any(x.left)]
    lefts, rights = ([max(map(width, words)) + _GAP for words in side] for side in (left, right))
    reach = max(max([width(stub), *beside]) + sum(lefts), *needs) + _GAP / 2

    scale = 1.0
    if given and ax.get_subplotspec():  # leave the plot a quarter of its place in the figure
        spec = ax.get_subplotspec()
        room = (
            ax.figure.bbox.width * 72 / ax.figure.dpi * len(spec.colspan) / spec.get_geometry()[1]
        )
        scale = min(0.7 * room / (reach + sum(rights)), 1)
    centres = [*(np.cumsum(lefts) - np.divide(lefts, 2) - sum(lefts))]
    centres += [*(np.cumsum(rights) - np.divide(rights, 2) + _GAP / 2)]  # clear of any arrow
    for words, x in zip([[stub], *left, *right], [-reach, *centres], strict=True):
        for each in words:
            each.set(x=scale * x, fontsize=scale * _SIZE, ha="left" if each is stub else "center")
    for tick, entry in zip(ticks, entries, strict=True):
        tick.set_pad(scale * (reach - _INDENT * entry.indent))
        tick.label1.set_fontsize(scale * _SIZE)
        tick.label1.set_transform(ax.get_yaxis_text1_transform(tick.get_pad())[0])
    _rule(ax, -scale * reach, scale * (sum(rights) + _GAP / 2))


def _rule(ax: Axes, start: float, stop: float) -> None:
    """The line under the titles, which runs this many points beyond each side of the plot."""
    offset = optional("matplotlib.transforms", "plot").offset_copy
    ends = [offset(ax.transAxes, ax.figure, x, 0, "points") for x in (start, stop)]
    line = optional("matplotlib.patches", "plot").ConnectionPatch(
        (0, 1), (1, 1), *ends, color="black", linewidth=0.8, clip_on=False
    )
    ax.add_artist(line)
