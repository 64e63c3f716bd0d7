"""How relative risks, odds ratios and odds products lie among pairs of risks (Yin 2020, §1)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from relrisk._errors import check_choice
from relrisk._results.results import Results
from relrisk._typing import Array
from relrisk.measures import odds_ratio_to_risk_ratio
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import PLAIN, Axes, canvas, legend, name_axes, text
from relrisk.plot._fits import as_list, event_name, risk_sample

_VALUES = {
    "relative risk": (0.25, 0.5, 1, 2, 4),
    "odds ratio": (0.05, 0.25, 1, 4, 20),
    "odds product": (0.01, 0.1, 1, 10, 100),
}
_MOST_POINTS = 5_000


def labbe(
    risks: Results | pd.DataFrame = None, *, lines: Any = "relative risk", ax: Axes = None
) -> Axes:
    """A L'Abbé plot: the risk with treatment against that without, with lines of equal effect.

    Every line of constant relative risk meets every line of constant odds product, once. That is
    why the two can be modelled apart, whereas a baseline risk of 0.6 rules out a ratio of 2.

    Parameters
    ----------
    risks : result or DataFrame, optional
        Points to show: a fit's risks in its own rows, or a table with a column for each level,
        the reference first. Of more than 5,000 distinct rows, an even sample is drawn.
    lines : str, list of str, or dict
        Any of ``"relative risk"``, ``"odds ratio"`` and ``"odds product"``; in a dict, each with
        its values. The odds product is that of the two risks.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> ax = plot.labbe(lines={"odds product": [0.1, 1, 10], "relative risk": 2})
    >>> [label.get_text() for label in ax.texts]
    ['0.1', '1', '10', '2']
    """
    chosen: Any = lines if isinstance(lines, Mapping) else dict.fromkeys(as_list(lines))
    for kind in chosen:
        check_choice("lines", kind, _VALUES)
    chosen = {k: _positive("lines", _VALUES[k] if v is None else v) for k, v in chosen.items()}
    points, of = (pd.DataFrame(), "") if risks is None else _pairs(risks)
    with canvas(ax, 3.8, 3.8) as ax:
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        curves, keys, levels = [], [], []
        for i, (kind, values) in enumerate(chosen.items()):
            style = marks.dashed(i) | {"color": "0.35", "linewidth": 0.9}
            curves += [(ax.plot(*_contour(kind, v), label=kind, **style)[0], v) for v in values]
            keys.append((kind, style))
        for i in range(1, points.shape[1]):
            style = marks.dashed(i - 1) | marks.marked(i - 1) | {"linestyle": "", "markersize": 4}
            label = points.columns[i]
            ax.plot(points.iloc[:, 0], points.iloc[:, i], label=text(label), clip_on=False, **style)
            levels.append((label, style))
        _label_curves(ax, curves)
        name = text(tuple(name for name in points.columns.names if name is not None))
        legend(ax, ("constant", keys), (name, levels if len(levels) > 1 else []))
        sides = ["without treatment", "with treatment"]
        if risks is not None:
            sides = [f"at {name + ' = ' if name else ''}{text(x)}" for x in points.columns]
            sides[1:] = sides[1:] if len(levels) == 1 else [f"at each other {name or 'level'}"]
        name_axes(ax, *(f"Risk {of}{side}" for side in sides))
    return ax


def rr_by_prevalence(
    odds_ratios: Sequence[float] = (0.1, 0.2, 0.5, 1, 2, 5, 10), *, ax: Axes = None
) -> Axes:
    """The relative risk that each odds ratio stands for, as the outcome grows common.

    Parameters
    ----------
    odds_ratios : list of numbers
        A curve for each.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> risk, ratio = plot.rr_by_prevalence([3]).lines[-1].get_xydata()[100]
    >>> print(f"{risk:.1f} {ratio:.1f}")
    0.5 1.5
    """
    values, risk = _positive("odds_ratios", odds_ratios), np.linspace(0, 1, 201)
    with canvas(ax) as ax:
        marks.ratio_axis(ax, np.tile(values, (3, 1)))
        ax.set_xlim(0, 1)
        style = marks.dashed(0) | {"linewidth": 1.3}
        curves = [(ax.plot(risk, odds_ratio_to_risk_ratio(v, risk), **style)[0], v) for v in values]
        _label_curves(ax, curves, 0.1)
        name_axes(ax, "Risk without treatment", "Relative risk", "Curves of constant odds ratio")
    return ax


def _positive(name: str, values: Any) -> Array:
    found = pd.to_numeric(pd.Series(as_list(values)), errors="coerce").to_numpy(float)
    if not len(found) or not (np.isfinite(found) & (found > 0)).all():
        raise ValueError(f"The values of {name} must be numbers above 0, not {values!r}.")
    return found


def _contour(kind: str, value: float) -> tuple[Array, Array]:
    if kind == "relative risk":
        risk = np.linspace(0, min(1, 1 / value), 201)
        return risk, value * risk
    logit, half = np.linspace(-12, 12, 481), np.log(value) / 2
    if kind == "odds ratio":
        return special.expit(logit - half), special.expit(logit + half)
    return special.expit(half + logit), special.expit(half - logit)


def _pairs(risks: Results | pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The distinct rows of risks with the reference first, and words for their outcome."""
    of = ""
    if not isinstance(risks, pd.DataFrame):
        sample = risk_sample(risks, "labbe", whole=True)
        sample.selection.table("plot.labbe")
        shown, of = sample.levels(), f"of {event_name(sample.outcome)} "
        risks = risks.predict(which="risks").iloc[:, [shown.reference, *shown.others]]
    values = risks.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if risks.shape[1] < 2 or not (risks.isna() | (np.abs(values - 0.5) <= 0.5)).all(axis=None):
        raise ValueError("risks must have two or more columns of numbers from 0 to 1.")
    marks.check_styles(risks.shape[1] - 1, "levels", "Pass a table with some of them.")
    points = pd.DataFrame(values, columns=risks.columns).drop_duplicates()
    return points.iloc[:: max(-(-len(points) // _MOST_POINTS), 1)], of


def _label_curves(ax: Axes, curves: Sequence[tuple[Any, float]], x: float | None = None) -> None:
    """Write each value on its curve: near `x`, or its middle, but clear of the other labels."""
    to_axes, taken = ax.transData + ax.transAxes.inverted(), np.zeros((0, 2))
    for line, value in curves:
        data = line.get_xydata()
        spots = to_axes.transform(data)
        wish = np.abs(spots[:, 0] - x) if x else np.abs(np.linspace(-1, 1, len(spots)))
        if line.get_label() == "relative risk":  # these part as they go
            wish = np.abs(np.linspace(-0.85, 0.15, len(spots)))
        apart = np.abs(spots[:, None] - taken) / [0.13, 0.07]
        crowded = 1 - apart.max(axis=2).min(axis=1, initial=1)
        outside = np.maximum(np.abs(spots - 0.5) - [0.44, 0.47], 0).sum(axis=1)
        best = np.argmin(wish + 100 * crowded + 100 * outside)
        taken = np.vstack([taken, spots[best]])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(*data[best], text(value), ha="center", va="center", size="small", bbox=box, **PLAIN)
