"""Checks of a marginal structural model's weights."""

import numpy as np

from relrisk._msm.results import MSMResults, used_weights
from relrisk._results.interface import sample_of
from relrisk._results.results import Results
from relrisk._typing import Chosen
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, legend, name_axes, row_canvas, text

_IMBALANCE = 0.1  # the usual bound on a standardized difference (Austin 2009)


def weights(result: Results, *, ax: Axes = None) -> Axes:
    """The inverse probability weights in each regime: their histogram, range and median.

    Parameters
    ----------
    result : result
        The fit of an `MSM`. With over 64 regimes, they are shown as one.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> plot.weights(msm_fit).get_ylabel()
    'qsmk'
    """
    _check(result, "weights")
    sample, table = sample_of(result), result.weight_summary()
    sample.selection.table("plot.weights")
    used, regime, names = used_weights(result), np.zeros(len(sample.rows), int), ["all"]
    treatments = tuple(each.treatment.expression.label for each in sample.structure.exposures)
    if len(table) > 1:
        codes, regime = np.unique(sample.treated, axis=1, return_inverse=True)
        table, names = table.iloc[1:], sample.labels(codes).tolist()
    notes = [
        f"{row.people:,.0f} people; effective size {row.effective:,.0f}"
        for row in table.itertuples()
    ]
    edges = np.geomspace(used.min() / 1.05, used.max() * 1.05, 61)
    with row_canvas(ax, names, notes, 0.55) as ax:
        ax.set_xscale("log")
        for row in range(len(table)):
            members = regime.ravel() == row
            marks.ridge(ax, row, used[members], edges, sample.rows.weights[members])
        floors = np.arange(len(table)) + 0.35
        ax.hlines(floors, table["min"], table["max"], color="black", linewidth=1)
        ax.plot(table["median"], floors, "o", color="black", markersize=4, label="median")
        ax.plot(table["max"], floors, "|", color="black", label="max")
        name_axes(ax, "Inverse probability weight", treatments)
    return ax


def balance(result: Results, covariates: Chosen = None, *, ax: Axes = None) -> Axes:
    """Standardized mean differences before and after weighting, with lines at ±0.1.

    Parameters
    ----------
    result : result
        The fit of an `MSM`.
    covariates : list of str, optional
        As in its `balance`.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> [tick.get_text() for tick in plot.balance(msm_fit).get_yticklabels()]
    ['sex', 'age', 'smokeyrs']
    """
    _check(result, "balance")
    table = result.balance(covariates)
    if table.empty:
        raise ValueError("No propensity formula has a covariate; name some with covariates=.")
    arms = [f"{name} = {text(level)}" for name, level, _ in table.index]
    single = len(set(arms)) == 1
    names = [x if single else f"{arm}: {x}" for arm, (*_, x) in zip(arms, table.index, strict=True)]
    styles = {
        "before": {"color": marks.COLOURS[1], "linestyle": "", **marks.marked(1)},
        "after": {"color": marks.COLOURS[0], "linestyle": "", **marks.marked(0)},
    }
    with row_canvas(ax, names) as ax:
        rows = np.arange(len(table))
        ax.hlines(rows, table["before"], table["after"], color="0.75", linewidth=0.8)
        for name, style in styles.items():
            ax.plot(table[name], rows, label=name, **style)
        for x in (0, -_IMBALANCE, _IMBALANCE):
            ax.axvline(x, linestyle=":" if x else "-", **marks.GUIDE)
        legend(ax, ("weighting", list(styles.items())))
        name_axes(ax, "Standardized mean difference", title=arms[0] * single)
    return ax


def _check(result: Results, figure: str) -> None:
    if not isinstance(result, MSMResults):
        raise ValueError(f"plot.{figure} needs the fit of an MSM, not {type(result).__name__}.")
