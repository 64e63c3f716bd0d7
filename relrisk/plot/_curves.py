"""What a fit says of risks, as curves over a covariate or a dose."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from relrisk._compare import peer_risks
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.risks.interface import pointwise
from relrisk._odds_product.risks.prediction import new_rows
from relrisk._results.interface import flag, linear
from relrisk._results.results import Results
from relrisk._typing import Chosen, Name, Options, PerRow
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, text
from relrisk.plot._chart import Chart, raw_names
from relrisk.plot._fits import (
    OURS,
    chosen_fits,
    event_name,
    fit_name,
    ratio_covariates,
    ratio_name,
    risk_name,
    risk_sample,
)


def risks(
    result: Results,
    over: Name,
    by: PerRow | None = None,
    *,
    at: Options | None = None,
    levels: Chosen = None,
    fits: str | Sequence[str] = OURS,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """The risk at each level of the treatment, over a covariate, with pointwise bands.

    Levels differ by line style and groups by marker. Labels, or numbers with at most 10 values,
    get points with intervals in place of curves. More than six curves are split into panels, one
    for each group, unless you pass `ax`.

    Parameters
    ----------
    result : result
        A fit of one of the four odds-product models.
    over : str
        The covariate along x, across its range in the data; or the treatment, as for a dose.
        The column behind a transformed dose draws that dose in its raw units.
    by : str or list of str, optional
        Covariates that make groups: each of their values, or quartiles if they have over 10.
    at : dict, optional
        Values of covariates, `over` and `by` among them. As in `relative_risks`, one that is
        left out takes each of its categories, or its median. The title shows those held fixed.
    levels : list, or mapping by treatment, optional
        The levels or doses to show, beside the reference.
    fits : str or list of str
        Any of ``"relrisk"``, ``"Poisson"``, ``"logistic"`` and ``"log-binomial"``, as `compare`
        fits them. The first has the bands, and the others are thin lines.
    alpha : float
        Significance level. The default, 0.05, gives 95% confidence bands.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
        Those of the first panel, if there are several. ``ax.figure`` holds them all.

    Examples
    --------
    >>> from relrisk import plot
    >>> ax = plot.risks(titanic_fit, "age", at={"sex": "male"}, fits=["relrisk", "Poisson"])
    >>> ax.get_ylabel(), ax.get_title()
    ('Risk of died', 'sex = male')
    """
    sample = risk_sample(result, "risks", whole=True)
    chart = Chart.of(sample, over, by, at, levels, sample.covariates())
    positions, found = chart.shown.positions, {}
    for name, peer in chosen_fits(result, fits).items():
        if peer is None:
            found[name] = pointwise(result, "risk", chart.grid, chart.shown, alpha)
        else:
            values = peer_risks(name, peer, result, chart.grid, positions, alpha)
            found[fit_name(name, peer)] = values
    return chart.draw(ax, found, risk_name(sample.outcome), marks.risk_axis)


def relative_risks(
    result: Results,
    over: Name,
    by: PerRow | None = None,
    *,
    at: Options | None = None,
    levels: Chosen = None,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """Relative risks against the reference level, over a covariate or a dose, on a log axis.

    Parameters
    ----------
    result, over, by, at, levels, alpha, ax
        As in `risks`. A doubly robust fit will do.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> plot.relative_risks(titanic_fit, "age", "sex").get_ylabel()
    'Relative risk against class = 1st'
    """
    sample = risk_sample(result, "relative_risks")
    chart = Chart.of(sample, over, by, at, levels, ratio_covariates(sample))
    values, name = pointwise(result, "ratio", chart.grid, chart.shown, alpha), ratio_name(sample)
    if over in raw_names(sample.spec.treatment):
        name = f"Relative risk against {over} = {text(chart.shown.labels[chart.shown.reference])}"
    if over not in chart.shown.labels.names:
        others = chart.shown.others
        values, chart = values[:, others], chart.showing(chart.shown.labels[others])
    return chart.draw(ax, {OURS: values}, name, marks.ratio_axis)


def odds_products(
    result: Results,
    over: Name,
    by: PerRow | None = None,
    *,
    at: Options | None = None,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """The nuisance model over a covariate, on a log axis.

    It is the product of the odds at every level; for a dose, at its two bounds.

    Parameters
    ----------
    result, over, by, at, alpha, ax
        As in `risks`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> plot.odds_products(titanic_fit, "age", "sex").get_yscale()
    'log'
    """
    sample = risk_sample(result, "odds_products", whole=True)
    if over in sample.spec.treatment.labels:
        raise ValueError(f"The odds product is free of the treatment, {over!r}; pick a covariate.")
    chart = Chart.of(sample, over, by, at, None, sample.spec.nuisance.columns).showing(None)
    rows = new_rows(sample.predictor(), None, _completed(sample, chart.grid))[0]
    first = sample.spec.cohort.widths[0] * len(rows.designs[0])
    gradients = rows.designs[1].T @ sample.basis.spread[first : first + len(rows.designs[1])]
    found = linear(result, gradients)
    flag(result, found.errors, "odds products")
    with np.errstate(over="ignore"):
        values = np.exp([found.values, *found.limits(alpha)])[:, None]
    y_name = f"Odds product of {event_name(sample.outcome)}"
    return chart.draw(ax, {OURS: values}, y_name, marks.ratio_axis)


def _completed(sample: Sample, grid: pd.DataFrame) -> pd.DataFrame:
    """With any value for the effect's own covariates, on which the nuisance does not depend."""
    grid = grid.copy()
    for name in (name for name in sample.covariates() if name not in grid):
        grid[name] = sample.typical_values(name)[0]
    return grid
