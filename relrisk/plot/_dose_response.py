"""The dose-response figure that journals print."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._formulas.dose_spline import Doses
from relrisk._formulas.raw_doses import from_raw, has_raw_units, raw_name, to_raw
from relrisk._formulas.treatment import Dose
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.risks.interface import drawn_dose
from relrisk._results.interface import sample_of
from relrisk._results.results import Results
from relrisk._tables.table import Table
from relrisk._typing import Array, Chosen, Options, PerRow
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, canvas, legend, name_axes, text
from relrisk.plot._chart import Chart, coded, held, varying
from relrisk.plot._fits import ratio_covariates

_POINTS, _BARS, _MOST_VALUES = 101, 50, 1000
_SPIKE = 6  # times the height of a tall bar
_FLOOR = 0.17  # the share of the height that the distribution of the dose takes


def dose_response(
    result: Results,
    by: PerRow | None = None,
    *,
    at: Options | None = None,
    standardize: bool = False,
    doses: Chosen = None,
    log_dose: bool | None = None,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """The relative risk against the dose, with its confidence band and the doses beneath.

    The reference dose is marked, and the band is pointwise. A transformed dose, such as
    ``np.log2(flc)``, is drawn in the units of its column. The histogram counts the fitted rows
    without their sampling weights, and is left out if the result was saved without its rows. A
    spike, such as that of the unexposed, is cut short and labelled with its share of the rows.

    Parameters
    ----------
    result : result
        Any fit of `SplineOP`, or of `MonotoneOP` with one numeric dose. The result of
        ``fit_marginal`` gives the marginal curve, one for each of its subgroups.
    by : str or list of str, optional
        Covariates that get a curve for each of their values, or for each quartile.
    at : dict, optional
        Values of the effect modifiers. One that is left out takes each of its categories, or its
        median. The title shows those that are held fixed.
    standardize : bool
        Whether to draw the ratios of the result's ``standardize(by=by)``, which average over the
        covariates, in place of those at given covariates.
    doses : list of numbers, optional
        The doses to draw, in the units of their column. Two of them give the ends of the axis.
        By default the curve runs between the dose's bounds.
    log_dose : bool, optional
        Whether the dose's axis is logarithmic. By default it is if the formula takes its log.
    alpha : float
        Significance level. The default, 0.05, gives a 95% confidence band.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> result = relrisk.SplineOP.from_formula(
    ...     "relapse ~ np.sqrt(age_months)", relrisk.datasets.wilms(), reference=np.sqrt(24)
    ... ).fit()
    >>> ax = plot.dose_response(result)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('age_months', 'Relative risk against age_months = 24')
    """
    dose = drawn_dose(result)
    name, reference = raw_name(dose), to_raw(dose, dose.reference)
    x, logged = _grid(dose, doses, log_dose)
    points = {"doses" if has_raw_units(dose) else "levels": x, "alpha": alpha}
    table, measure, title = _ratios(result, dose, by, at, standardize, points)
    keys = table.index.to_frame(index=False)
    along, keys = keys.iloc[:, 0].to_numpy(float), keys.iloc[:, 1:]
    codes, groups = coded(keys[varying(keys)])
    marks.check_styles(len(groups), "curves", f"Fix some of {listing(varying(keys))} with at=.")
    values = table[["estimate", "lower", "upper"]].to_numpy(float).T
    with canvas(ax) as ax:
        marks.ratio_axis(ax, values)
        ax.set_xscale("log" if logged else "linear")
        inside = bool(x[0] <= reference <= x[-1])
        for g, group in enumerate(groups):
            own = np.column_stack([along[codes == g], values[:, codes == g].T])
            own = np.vstack([own, *[[reference, 1, 1, 1]] * inside])
            own = own[np.argsort(own[:, 0])].T
            marks.band(ax, own[0], own[1:], marks.dashed(g), group, min(0.2, 0.5 / len(groups)))
        if inside:
            ax.axvline(reference, linestyle=":", **marks.GUIDE)
            ax.plot(reference, 1, "o", color="black", markersize=5, clip_on=False, zorder=3)
        _distribution(ax, sample_of(result), dose, x[0], x[-1], logged)
        ax.set_xlim(x[0], x[-1])
        entries = [(group, marks.dashed(g)) for g, group in enumerate(groups) if group]
        legend(ax, (tuple(varying(keys)), entries))
        name_axes(ax, name, f"{measure} against {name} = {text(float(f'{reference:.4g}'))}", title)
    return ax


def _grid(dose: Dose, doses: Chosen, logged: bool | None) -> tuple[Array, bool]:
    """The doses along x, and whether that axis is logarithmic."""
    ends = [to_raw(dose, dose.low), to_raw(dose, dose.high)] if doses is None else doses
    x = np.unique(pd.to_numeric(pd.Series(ends), errors="coerce").to_numpy(float))
    if len(x) < 2 or not np.isfinite(x).all():
        raise ValueError(f"doses must be two or more different numbers, not {doses!r}.")
    if logged and x[0] <= 0:
        raise ValueError(
            f"A logarithmic axis cannot show the dose {x[0]:g}. Pass log_dose=False, or start "
            "above 0 with doses=(low, high)."
        )
    if logged is None:
        steps = np.diff(from_raw(dose, np.geomspace(x[0], x[-1], 5))) if x[0] > 0 else [0, 1]
        logged = dose.raw_range is not None and bool(np.allclose(steps, steps[0], 1e-6, 0))
    if len(x) == 2:
        x = (np.geomspace if logged else np.linspace)(x[0], x[1], _POINTS)
    return x, logged


def _ratios(
    result: Any,
    dose: Dose,
    by: PerRow | None,
    at: Options | None,
    standardize: bool,
    points: Mapping[str, Any],
) -> tuple[pd.DataFrame, str, str]:
    """The table to draw, what it holds, and the figure's title."""
    if hasattr(result, "ratios"):
        if by is not None or at is not None:
            raise ValueError(
                "A marginal curve averages over the covariates, so it takes neither by= nor at= "
                'here. For subgroups, draw the result of a call such as fit_marginal(by="sex").'
            )
        return result.standardize(**points).ratios, "Marginal risk ratio", ""
    if standardize:
        if at is not None:
            raise ValueError("standardize=True averages over the covariates, so leave out at=.")
        return result.standardize(by=by, **points).ratios, "Standardized risk ratio", ""
    sample = sample_of(result)
    grid = Chart.of(sample, dose.expression.label, by, at, None, ratio_covariates(sample)).grid
    if by is not None and (others := set(varying(grid)) - set(ratio_covariates(sample))):
        raise ValueError(
            f"The model's curve does not depend on {listing(sorted(map(str, others)))}. To give "
            "each group a curve of its own, name the variable in rr= and fit again."
        )
    return result.relative_risks(grid, **points), "Relative risk", ", ".join(held(grid))


def _distribution(
    ax: Axes, sample: Sample, dose: Dose, low: float, high: float, logged: bool
) -> None:
    """A histogram along the foot of the axes, in room that is made for it beneath the curve."""
    tables = sample.selection.tables
    if tables is None:
        return
    forth, back = (np.log, np.exp) if logged else (np.array, np.array)
    doses = tables.map(partial(_raw_values, dose))
    edges = np.linspace(forth(low), forth(high), _BARS + 1)
    values = np.unique(np.concatenate(doses.scan(partial(_few_values, low, high))))
    if 1 < len(values) <= _MOST_VALUES:
        edges = _between(forth(values), edges)
    parts = doses.scan(lambda part: np.histogram(part[0], back(edges), weights=part[1])[0])
    counts = np.sum(parts, axis=0)
    heights = counts / np.diff(edges)
    # A spike, as at a dose of 0, would flatten the other bars. It is cut short, and labelled.
    spikes = (heights > _SPIKE * np.quantile(heights, 0.9)) & (np.quantile(heights, 0.9) > 0)
    if spikes.any():
        heights[spikes] = 1.5 * heights[~spikes].max()
    for place in np.flatnonzero(spikes):
        share = f" {counts[place] / sample.selection.census.nobs:.0%}"
        corner = back(edges[place + 1]), 0.9 * _FLOOR
        ax.text(*corner, share, transform=ax.get_xaxis_transform(), va="top", fontsize="small")
    if not any(patch.get_gid() == "doses" for patch in ax.patches):
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom * (bottom / top) ** (_FLOOR / (1 - _FLOOR)), top)
    heights = 0.9 * _FLOOR * heights / (heights.max() or 1)
    style = {"fill": True, "color": "0.6", "alpha": 0.7, "linewidth": 0, "gid": "doses"}
    ax.stairs(heights, back(edges), transform=ax.get_xaxis_transform(), **style)


def _raw_values(dose: Dose, table: Table) -> Doses:
    values = table.columns[raw_name(dose)].values if dose.raw_range else dose.values(table)
    return values, table.count


def _few_values(low: float, high: float, part: Doses) -> Array:
    return np.unique(part[0][(part[0] >= low) & (part[0] <= high)])[: _MOST_VALUES + 1]


def _between(values: Array, edges: Array) -> Array:
    """The edges moved to halfway between rounded doses, whose bars would otherwise be a comb."""
    padded = np.pad(values.astype(float), 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return middles[np.union1d(values.searchsorted(edges[:-1]), len(values))]
