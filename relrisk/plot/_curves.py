"""What a fit says of risks, as curves over a covariate or a dose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from relrisk._compare import PEERS, Peer, fit_peers, peer_risks
from relrisk._errors import NotApplicable, check_choice, check_fraction, listing, nearest
from relrisk._formulas.grid import covariate_grid
from relrisk._formulas.quantiles import quantiles
from relrisk._formulas.sample import Sample
from relrisk._formulas.tally import merge, tally
from relrisk._formulas.treatment import Levels, by_variable
from relrisk._formulas.treatment_reading import MOST_DOSES
from relrisk._results.doubly_robust import DoublyRobustResults
from relrisk._results.prediction import new_rows
from relrisk._results.risks import RiskResults
from relrisk._typing import Array
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, Style, canvas, legend, name_axes, text

OURS = "relrisk"
_POINTS = 101


def risks(
    result: Any,
    over: Any,
    by: Any = None,
    *,
    at: Mapping[Any, Any] | None = None,
    levels: Any = None,
    fits: str | Sequence[str] = OURS,
    alpha: float = 0.05,
    ax: Axes = None,
) -> Axes:
    """The risk at each level of the treatment, over a covariate, with pointwise bands.

    Levels differ by line style and groups by marker. Labels, or numbers with at most 10 values,
    get points with intervals in place of curves.

    Parameters
    ----------
    result : result
        A fit of one of the four odds-product models.
    over : str
        The covariate along x, across its range in the data; or the treatment, as for a dose.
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
        One less the level of the bands.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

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
            values = peer_risks(name, peer, sample, chart.grid, positions, alpha)
            found[fit_name(name, peer)] = values
    chart.check(len(found))
    with canvas(ax) as ax:
        marks.risk_axis(ax, np.hstack(list(found.values())))
        chart.draw(ax, found, risk_name(sample.outcome))
    return ax


def relative_risks(
    result: Any,
    over: Any,
    by: Any = None,
    *,
    at: Mapping[Any, Any] | None = None,
    levels: Any = None,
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
    values = pointwise(result, "ratio", chart.grid, chart.shown, alpha)
    if over not in sample.spec.treatment.labels:
        others = chart.shown.others
        values, chart = values[:, others], chart.showing(chart.shown.labels[others])
    chart.check()
    with canvas(ax) as ax:
        marks.ratio_axis(ax, values)
        chart.draw(ax, {OURS: values}, ratio_name(sample))
    return ax


def odds_products(
    result: Any,
    over: Any,
    by: Any = None,
    *,
    at: Mapping[Any, Any] | None = None,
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
    found = result._linear(gradients)
    result._flag(found.errors, "odds products")
    with np.errstate(over="ignore"):
        values = np.exp([found.values, *found.limits(alpha)])[:, None]
    chart.check()
    with canvas(ax) as ax:
        marks.ratio_axis(ax, values)
        chart.draw(ax, {OURS: values}, f"Odds product of {event_name(sample.outcome)}")
    return ax


@dataclass(frozen=True, eq=False)
class Chart:
    """The points at which a fit is read: each treatment that is `shown`, in each row of `grid`."""

    over: Any
    grid: pd.DataFrame
    shown: Levels
    labels: pd.Index | None  # of the treatments that are drawn

    @classmethod
    def of(
        cls, sample: Sample, over: Any, by: Any, at: Any, levels: Any, needed: list[Any]
    ) -> "Chart":
        treatment = sample.spec.treatment
        if not (at is None or isinstance(at, Mapping)):
            raise ValueError('at must be a dict of values, such as {"sex": "male"}.')
        at, groups = dict(at or {}), [] if by is None else as_list(by)
        if over in groups:
            raise ValueError(f"{over!r} cannot be both over and by.")
        if over in treatment.labels:
            levels = _doses(sample, over, levels)
        elif over not in at:
            at[over] = _spanning(sample, over, "over")
        at |= {name: _spanning(sample, name, "by") for name in groups if name not in at}
        shown = sample.levels(levels)
        return cls(over, covariate_grid(sample, at, needed).drop_duplicates(), shown, shown.labels)

    def showing(self, labels: pd.Index | None) -> "Chart":
        return Chart(self.over, self.grid, self.shown, labels)

    def check(self, n_fits: int = 1) -> None:
        lines, groups = self._keys()[1:]
        marks.check_styles(len(lines[1]), "levels", "Pick some with levels=.")
        varying = listing(groups[2])
        marks.check_styles(n_fits * len(groups[1]), "groups", f"Fix some of {varying} with at=.")

    def draw(self, ax: Axes, fits: Mapping[str, Array], y_name: str) -> None:
        """Each fit has its estimates and limits: (3, treatments, rows)."""
        (along, values, _), (line, lines, by_line), (group, groups, by_group) = self._keys()
        x = marks.place(ax, [value for (value,) in values])
        smooth = len(x) > MOST_DOSES and not isinstance(values[0][0], str)
        several = len(fits) * len(groups) > 1
        shifts = iter(marks.dodges(x, len(fits) * len(groups) * len(lines)))
        styles: list[tuple[Any, Style]] = []
        for f, (fit, found) in enumerate(fits.items()):
            found = found.reshape(3, -1)
            for g, group_label in enumerate(groups):
                own: Style = marks.marked(len(styles)) if several else {}
                own |= {"linewidth": 0.7} if f else {}
                if len(fits) > 1 and not styles and smooth:
                    own = {}
                if not by_line:  # the line styles are free for the groups
                    own = marks.dashed(g) | own
                name = (fit,) * (len(fits) > 1) + group_label
                styles.append((name, {"color": "0.25", "linewidth": 1.8} | own))
                for k, line_label in enumerate(lines):
                    rows = np.flatnonzero((line == k) & (group == g))
                    rows = rows[np.argsort(x[along[rows]])]
                    style, label = marks.dashed(k) | own, line_label + name
                    if smooth:
                        shade = 0 if f else min(0.16, 1 / len(lines) / len(groups))
                        marks.band(ax, x[along[rows]], found[:, rows], style, label, shade)
                    else:
                        marks.bars(ax, x[along[rows]] + next(shifts), found[:, rows], style, label)
        keys = [(label, marks.dashed(k)) for k, label in enumerate(lines) if by_line]
        heading = ("fit",) * (len(fits) > 1) + by_group
        legend(ax, (by_line, keys), (heading, styles if several else []))
        peers = [name for name in fits if len(fits) == 1 and name != OURS]
        title = ", ".join([*peers, *held(self.grid.drop(columns=self.over, errors="ignore"))])
        name_axes(ax, self.over, y_name, title)
        ax.margins(x=0 if smooth else 0.08)

    def _keys(self) -> list[tuple[Array, list[tuple[Any, ...]], tuple[Any, ...]]]:
        """Of x, the lines and the groups: each point's code, the codes' labels, and their names."""
        left = pd.DataFrame(index=[0]) if self.labels is None else self.labels.to_frame(index=False)
        points = pd.concat(
            [
                left.iloc[np.arange(len(left)).repeat(len(self.grid))].reset_index(drop=True),
                pd.concat([self.grid] * len(left), ignore_index=True),
            ],
            axis=1,
        )
        lines = [name for name in left if name != self.over]
        groups = [name for name in varying(self.grid) if name != self.over]
        return [(*coded(points[names]), tuple(names)) for names in ([self.over], lines, groups)]


def coded(frame: pd.DataFrame) -> tuple[Array, list[tuple[Any, ...]]]:
    """Each row's code, and the distinct rows in their order."""
    rows = list(frame.itertuples(index=False, name=None)) or [()] * len(frame)
    codes = {row: i for i, row in enumerate(dict.fromkeys(rows))}
    return np.array([codes[row] for row in rows]), list(codes)


def varying(grid: pd.DataFrame) -> list[Any]:
    return [name for name in grid if grid[name].nunique() > 1]


def held(grid: pd.DataFrame) -> list[str]:
    """The covariates that have one value."""
    return [f"{name} = {text(grid[name].iloc[0])}" for name in grid if name not in varying(grid)]


def as_list(names: Any) -> list[Any]:
    return list(names) if pd.api.types.is_list_like(names) else [names]


def risk_sample(result: Any, figure: str, whole: bool = False) -> Sample:
    """`whole` asks for a model of the risks, and not of the effect alone."""
    if not isinstance(result, RiskResults):
        raise ValueError(
            f"plot.{figure} needs the fit of BinaryOP, MonotoneOP, GOP or the combined model, not "
            f"{type(result).__name__}."
        )
    if whole and isinstance(result, DoublyRobustResults):
        raise NotApplicable(
            f"A doubly robust fit estimates the effect alone, so it has no plot.{figure}. Use "
            "plot.relative_risks, or the result of fit()."
        )
    return result._sample


def chosen_fits(result: Any, fits: Any) -> dict[str, Peer | None]:
    """The GLMs that are named, and None for our own fit."""
    names = as_list(fits)
    for name in names or [None]:
        check_choice("fits", name, (OURS, *PEERS))
    others = [name for name in names if name != OURS]
    peers = fit_peers(result, others)[0] if others else {}
    return {name: peers.get(name) for name in names}


def fit_name(name: str, peer: Peer | None) -> str:
    return f"{name} (did not converge)" if peer and peer.trouble else name


def event_name(outcome: Any) -> str:
    return outcome.name if outcome.grouped or outcome.labels[1] == 1 else outcome.event


def risk_name(outcome: Any) -> str:
    return f"Risk of {event_name(outcome)}"


def ratio_name(sample: Sample) -> str:
    treatment = sample.spec.treatment
    return f"Relative risk against {', '.join(treatment.labels)} = {treatment.reference}"


def ratio_covariates(sample: Sample) -> list[Any]:
    return sample.covariates(1 + sample.spec.difference)


def pointwise(result: Any, scale: str, grid: pd.DataFrame, shown: Levels, alpha: float) -> Array:
    """Risks or ratios with their limits, the reference's too: (3, treatments, rows)."""
    check_fraction("alpha", alpha)
    reference = shown.positions[:, shown.reference] if scale == "ratio" else None
    quantity = result._quantity(scale, shown.positions, False, reference)
    rows = new_rows(result._sample.predictor(len(quantity.widths)), None, grid)[0]
    found = result._pointwise(quantity, rows, alpha, f"{scale}s")
    return np.array([found[name] for name in ("estimate", "lower", "upper")])


def _spanning(sample: Sample, name: Any, role: str) -> Any:
    """Values that span a covariate: its own if they are few."""
    known = sample.covariates()
    if name not in known:
        raise ValueError(
            f"{role} names {name!r}, which is not a covariate of the model.{nearest(name, known)} "
            f"Its covariates are {listing(known, 20) or 'none'}."
        )
    if len(typical := sample.typical_values(name)) != 1:
        return typical
    if (tables := sample.selection.tables) is None:
        raise ValueError(f"This result holds no rows; give the values, as at={{{name!r}: [...]}}.")
    found = merge(tables.scan(lambda t: tally(t.columns[name], None, MOST_DOSES)), MOST_DOSES)
    if found.complete:
        return sorted(found.values)
    if role == "over":
        return np.linspace(found.low, found.high, _POINTS)
    return quantiles(tables.map(lambda t: (t.columns[name].values, t.count)), [0.25, 0.5, 0.75])


def _doses(sample: Sample, over: Any, levels: Any) -> Any:
    """`levels`, with a fine grid for a numeric dose that lies along x."""
    treatment = sample.spec.treatment
    chosen = dict(
        zip(treatment.labels, by_variable(levels, treatment.labels, "levels"), strict=True)
    )
    dose = treatment.variables[treatment.labels.index(over)]
    if treatment.is_dose and dose.scores is None and chosen[over] is None:
        chosen[over] = np.linspace(dose.low, dose.high, _POINTS)
    return chosen


def _completed(sample: Sample, grid: pd.DataFrame) -> pd.DataFrame:
    """With any value for the effect's own covariates, on which the nuisance does not depend."""
    grid = grid.copy()
    for name in (name for name in sample.covariates() if name not in grid):
        grid[name] = sample.typical_values(name)[0]
    return grid
