"""Checks of inverse probability weights."""

import numpy as np

from relrisk._results.results import Results
from relrisk._results.weighting import WeightedFit, row_weights
from relrisk._typing import Chosen
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, legend, name_axes, row_canvas, text

_IMBALANCE = 0.1  # the usual bound on a standardized difference (Austin 2009)


def weights(result: Results, *, ax: Axes = None) -> Axes:
    """The inverse probability weights of each treatment: their histogram, range and median.

    Parameters
    ----------
    result : result
        The result of `fit_marginal`, or the fit of an `MSM`. Over 64 levels or regimes are shown
        as one.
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
    used, rows, codes, labels = found = row_weights(_weighted(result, "weights"))
    table, names = found.spread(), labels.tolist() or ["all"]
    table = table.iloc[-len(names) :]
    notes = [
        f"{row.people:,.0f} people; effective size {row.effective:,.0f}"
        for row in table.itertuples()
    ]
    edges = np.geomspace(used.min() / 1.05, used.max() * 1.05, 61)
    with row_canvas(ax, names, notes, 0.55) as ax:
        ax.set_xscale("log")
        for row in range(len(table)):
            members = (codes == row) | labels.empty
            marks.ridge(ax, row, used[members], edges, rows.weights[members])
        floors = np.arange(len(table)) + 0.35
        ax.hlines(floors, table["min"], table["max"], color="black", linewidth=1)
        ax.plot(table["median"], floors, "o", color="black", markersize=4, label="median")
        ax.plot(table["max"], floors, "|", color="black", label="max")
        name_axes(ax, "Inverse probability weight", tuple(labels.names))
    return ax


def balance(result: Results, covariates: Chosen = None, *, ax: Axes = None) -> Axes:
    """Standardized mean differences before and after weighting, with lines at ±0.1.

    Parameters
    ----------
    result : result
        The result of `fit_marginal`, or the fit of an `MSM`.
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
    table = _weighted(result, "balance").balance(covariates)
    if table.empty:
        raise ValueError("No propensity formula has a covariate; name some with covariates=.")
    table = table.iloc[np.argsort(table.index.droplevel(2).factorize()[0], kind="stable")]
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


def _weighted(result: Results, figure: str) -> WeightedFit:
    if not isinstance(result, WeightedFit):
        raise ValueError(
            f"plot.{figure} needs the result of fit_marginal or the fit of an MSM, not "
            f"{type(result).__name__}."
        )
    return result
