"""Curves by level and group: their styles, their key, and their panels when there are many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relrisk._typing import Array, Label
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, Style, canvas, legend, name_axes, panels, texts

Key = tuple[Label, ...]
YAxis = Callable[[Axes, Array], None]  # sets the scale and the range, for estimates and limits

MOST_IN_ONE = 6


class Series(NamedTuple):
    fit: str
    line: Key  # the treatment's level
    group: Key
    x: Array  # numbers, or the places of labels
    values: Array  # the estimates, and their lower and upper limits


@dataclass(frozen=True, eq=False)
class Curves:
    series: Sequence[Series]
    by_line: Key  # the names of the variables
    by_group: Key
    ticks: Sequence[Label] | None  # the values along x, unless each series has its own
    smooth: bool

    def draw(self, ax: Axes, y_axis: YAxis, x_name: Label, y_name: str, title: str = "") -> Axes:
        values = np.hstack([each.values for each in self.series])
        split = "group" if len(self._distinct("group")) > 1 else "line"
        if ax is not None or len(self.series) <= MOST_IN_ONE:
            with canvas(ax) as ax:
                y_axis(ax, values)
                legend(ax, *self._plot(ax, self.series, None))
                name_axes(ax, x_name, y_name, title)
            return ax
        keys, names = self._distinct(split), getattr(self, f"by_{split}")
        words = zip(*map(texts, zip(*keys, strict=True)), strict=True)
        with panels(len(keys), title) as axes:
            for ax, key, own in zip(axes, keys, words, strict=True):
                y_axis(ax, values)
                found = self._plot(ax, [s for s in self.series if getattr(s, split) == key], split)
                heading = ", ".join(f"{n} = {x}" for n, x in zip(names, own, strict=True))
                name_axes(ax, x_name, y_name, heading)
            legend([ax for ax in axes if ax.get_subplotspec().is_first_row()][-1], *found)
        return axes[0]

    def _distinct(self, field: str) -> list[Key]:
        return list(dict.fromkeys(getattr(each, field) for each in self.series))

    def _plot(
        self, ax: Axes, series: Sequence[Series], split: str | None
    ) -> list[tuple[Label, list[tuple[Label, Style]]]]:
        """Draw one panel, and give the sections of its key. `split` is what the panels part."""
        fits = self._distinct("fit")
        lines: list[Key] = [()] if split == "line" else self._distinct("line")
        groups: list[Key] = [()] if split == "group" else self._distinct("group")
        by_line = self.by_line * (split != "line")
        styles: dict[Key, Style] = {}
        for f, fit in enumerate(fits):
            for group in groups:
                bare = len(fits) * len(groups) == 1 or len(fits) > 1 and not styles and self.smooth
                own = {} if bare else marks.marked(len(styles)) | ({"linewidth": 0.7} if f else {})
                # With no levels to show, the line styles are free for the groups and the fits.
                own = own if by_line else marks.dashed(len(styles)) | own
                styles[(fit,) * (len(fits) > 1) + group] = own
        shifts = np.zeros(len(series))
        if self.ticks is not None:
            shifts = marks.dodges(marks.place(ax, self.ticks), len(series))
        for each, shift in zip(series, shifts, strict=True):
            fit_name = (each.fit,) * (len(fits) > 1)
            style = marks.dashed(0 if split == "line" else lines.index(each.line))
            style |= styles[fit_name + each.group * (split != "group")]
            label = each.line + fit_name + each.group
            if self.smooth:
                shade = min(0.16, 1 / len(lines) / len(groups)) * (each.fit == fits[0])
                marks.band(ax, each.x, each.values, style, label, shade)
            else:
                marks.bars(ax, each.x + shift, each.values, style, label)
        ax.margins(x=0 if self.smooth else 0.08)
        levels = [(label, marks.dashed(k)) for k, label in enumerate(lines) if by_line]
        others = [(key, {"color": "0.25", "linewidth": 1.8} | own) for key, own in styles.items()]
        heading = ("fit",) * (len(fits) > 1) + self.by_group * (split != "group")
        return [(by_line, list(levels)), (heading, list(others) if len(others) > 1 else [])]
