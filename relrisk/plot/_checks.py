"""Checks of a fit: against the data, and against a model that assumes less."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from relrisk._errors import NotApplicable, check_fraction, listing
from relrisk._inference.design_variance import Independent
from relrisk._numerics.rows import COHORT
from relrisk._odds_product.design.covariate_grid import covariate_grid
from relrisk._odds_product.risks.interface import pointwise
from relrisk._results.effects.uncertainty import critical_value
from relrisk._results.interface import design_freedom, fit_of
from relrisk._results.results import Results
from relrisk._typing import Options
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, canvas, legend, name_axes, name_ticks
from relrisk.plot._chart import coded, held, varying
from relrisk.plot._fits import (
    OURS,
    chosen_fits,
    event_name,
    fit_name,
    ratio_covariates,
    ratio_name,
    risk_sample,
)
from relrisk.plot._observed import binned, in_cells


def calibration(
    result: Results,
    *,
    bins: ArrayLike = 10,
    fits: str | Sequence[str] = OURS,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """Observed risks against fitted ones, in bins of the fitted risk.

    Of a combined model it shows the cohort rows, and of `fit_mixed` the mean study's risks.

    Parameters
    ----------
    result, fits, alpha, ax
        As in `risks`.
    bins : int or list of numbers
        As in `observed_risks`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> plot.calibration(titanic_fit, fits=["relrisk", "Poisson"]).get_xlabel()
    'Fitted risk of died'
    """
    check_fraction("alpha", alpha)
    sample = risk_sample(result, "calibration", whole=True)
    table, rows = sample.selection.table("plot.calibration"), sample.rows
    used = np.ones(len(rows), bool) if rows.kind is None else rows.kind == COHORT
    if not used.any():
        raise ValueError("plot.calibration needs cohort rows: the others were chosen by outcome.")
    found = {}
    for name, peer in chosen_fits(result, fits).items():
        fitted, cell = np.zeros(len(rows)), np.full(len(rows), -1)
        if peer is None:  # a row of grouped counts is two rows here
            fitted = result.predict().to_numpy().repeat(np.diff(table.firsts(), append=len(rows)))
        else:
            fitted[used] = peer.risks
        if np.isfinite(fitted[used]).all():
            # Rounding must not part rows that are alike.
            cell[used] = binned(fitted[used].round(12), rows.take(np.flatnonzero(used)), bins)
        sampling = fit_of(result).covariance.sampling or Independent()
        critical = critical_value(alpha, design_freedom(result))
        found[fit_name(name, peer)] = in_cells(fitted, cell, rows, sampling, critical)
    with canvas(ax, 3.8, 3.8) as ax:
        styles = [marks.dashed(i) | marks.marked(i) | {"linewidth": 1} for i in range(len(found))]
        for (name, (x, values)), style in zip(found.items(), styles, strict=True):
            marks.bars(ax, x, values, style, name)
        top = 1.03 * max(*ax.dataLim.max, 1e-300)
        ax.axline((0, 0), slope=1, **marks.GUIDE)
        ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
        if list(found) != [OURS]:
            legend(ax, ("", list(zip(found, styles, strict=True))))
        event = event_name(sample.outcome)
        name_axes(ax, f"Fitted risk of {event}", f"Observed risk of {event}")
    return ax


def monotonicity(
    monotone: Results,
    gop: Results,
    *,
    at: Options | None = None,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """A monotone model's relative risks as lines, against those of `GOP` as points.

    The title has both AICs, and the likelihood-ratio test if one model is nested in the other.
    As a rule it is not, unless the nuisance model is saturated.

    Parameters
    ----------
    monotone, gop : result
        Fits to the same rows, with the same reference, of one treatment as a dose and as
        categories.
    at : dict, optional
        As in `relative_risks`. Each combination is a group.
    alpha, ax
        As in `risks`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> scores = {"1st": 0, "2nd": 1, "3rd": 2}
    >>> dose = relrisk.MonotoneOP.from_formula("died ~ class", titanic, rr="sex", scores=scores)
    >>> free = relrisk.GOP.from_formula("died ~ class", titanic, rr="sex")
    >>> "on 2 df" in plot.monotonicity(dose.fit(), free.fit()).get_title()
    True
    """
    small, large = (risk_sample(result, "monotonicity") for result in (monotone, gop))
    treatment = small.spec.treatment
    if not treatment.is_dose or large.spec.treatment.is_dose or len(treatment.variables) > 1:
        raise ValueError("plot.monotonicity needs a MonotoneOP fit of one dose, then a GOP fit.")
    if treatment.labels != large.spec.treatment.labels or not np.allclose(
        small.counts, large.counts
    ):
        raise ValueError("The two fits must have the same outcome, treatment and rows.")
    dose, cells = treatment.variables[0], large.levels()
    labels = cells.labels.tolist()
    scores = np.array([dose.score(label) for label in labels])
    if scores[cells.reference] != dose.reference:
        raise ValueError(
            f"The fits have different references, {treatment.reference} and "
            f"{large.spec.treatment.reference}. Give both the same reference=."
        )
    if extra := [name for name in ratio_covariates(small) if name not in large.covariates()]:
        raise ValueError(f"The GOP fit lacks {listing(extra)}; give both the same covariates.")
    needed = list(dict.fromkeys(ratio_covariates(large) + ratio_covariates(small)))
    grid = covariate_grid(large, at, needed).drop_duplicates()
    groups = coded(grid[varying(grid)])[1]
    marks.check_styles(len(groups), "groups", f"Fix some of {listing(varying(grid))} with at=.")
    points = pointwise(gop, "ratio", grid, cells, alpha)
    shown = small.levels(labels)  # the log ratio and its limits are straight lines from 1
    lines = pointwise(monotone, "ratio", grid, shown, alpha)
    with canvas(ax) as ax:
        marks.ratio_axis(ax, np.hstack([points, lines]))
        keys = []
        for g, (label, shift) in enumerate(
            zip(groups, marks.dodges(scores, len(groups)), strict=True)
        ):
            line, point = marks.dashed(g), marks.marked(g) | {"linestyle": ""}
            marks.band(ax, np.sort(scores), lines[..., g], line, ("monotone", *label))
            marks.bars(ax, scores + shift, points[..., g], line | point, ("GOP", *label))
            keys += [(label, line | marks.marked(g))] * bool(label)
        name_ticks(ax, "x", scores, labels)
        models = [("monotone", {}), ("GOP", marks.marked(0) | {"linestyle": ""})]
        models = [(name, {"color": "0.25"} | style) for name, style in models]
        legend(ax, ("fit", models), (tuple(varying(grid)), keys))
        title = "\n".join(filter(None, [", ".join(held(grid)), *_verdict(monotone, gop)]))
        name_axes(ax, treatment.labels[0], ratio_name(small), title)
    return ax


def _verdict(monotone: Results, gop: Results) -> list[str]:
    aic = [getattr(result, "aic", np.nan) for result in (monotone, gop)]
    lines = ["AIC: monotone {:.1f}, GOP {:.1f}".format(*aic)] * bool(np.isfinite(aic).all())
    try:
        statistic, pvalue, df = gop.compare_lr_test(monotone)
    except ValueError as error:
        unnested = "not nested" in str(error) and not isinstance(error, NotApplicable)
        reason = "the models are not nested" if unnested else "none holds for these fits"
        return [*lines, f"No likelihood-ratio test: {reason}"]
    shown = "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"
    return [*lines, f"Likelihood ratio {statistic:.1f} on {df} df, p {shown}"]
