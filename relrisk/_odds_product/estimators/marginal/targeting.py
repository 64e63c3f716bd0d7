"""Targeted maximum likelihood (van der Laan and Rubin 2006), with the weighted fluctuation.

With m the outcome model's risk at a level, e its propensity, and T whether a row is in the target
population, each *cell* (a level within a subgroup) solves

    Σ 1{Z = level} h (Y − m*) = 0,   with m* = expit(logit m + ε) and h = P(T | V) / e,
    Σ T (m* − μ) = 0

for the shift ε and the risk μ. Levels vary fastest among the cells.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relrisk._numerics.likelihood import Terms, Want, chain_rows
from relrisk._numerics.multinomial import Multinomial, logistic_terms
from relrisk._numerics.newton import maximize_along
from relrisk._numerics.rows import Rows
from relrisk._odds_product.estimators.marginal.columns import (
    Columns,
    outcome_design,
    pick,
)
from relrisk._odds_product.estimators.marginal.regressions import Logit, fit_outcome, fit_propensity
from relrisk._typing import Array, Totals

# Where the mean of m(1 − m) in a cell is below this, the outcome model has fitted every row.
PERFECT = 1e-8


class Learned(NamedTuple):
    """Cross-fitted predictions, a line for each level; None where a regression serves."""

    logits: Array | None
    shares: Array | None


@dataclass(frozen=True, eq=False)
class Setting:
    """What is to be estimated."""

    columns: Columns
    family: Multinomial  # of the treatment
    n_groups: int
    treated: bool  # whether the target is the treated, and not everyone
    floor: float  # the least propensity

    @property
    def n_cells(self) -> int:
        return self.n_groups * self.family.n_levels

    @property
    def width(self) -> int:
        return 4 * self.n_cells + self.family.n_levels * len(self.columns.names)

    @property
    def contrasts(self) -> Array:
        """The treatments at which the outcome model predicts, a column each."""
        return self.family.indicators

    def coded(self, rows: Rows) -> Rows:
        """The rows with the levels of `family`."""
        return rows

    def own_design(self, rows: Rows) -> Array:
        assert rows.level is not None
        return outcome_design(self.columns, self.family.indicators.take(rows.level, axis=1), rows)

    def cell(self, rows: Rows) -> Array:
        assert rows.level is not None
        return rows.level if rows.group is None else rows.group * self.family.n_levels + rows.level

    def in_target(self, rows: Rows) -> Array:
        assert rows.level is not None
        return 1.0 * (rows.level != self.family.baseline) if self.treated else np.ones(len(rows))

    def by_cell(self, by_level: Array, rows: Rows) -> Array:
        """From a line for each level to one for each cell, with 0 outside a row's subgroup."""
        if rows.group is None:
            return by_level
        member = np.arange(self.n_groups)[:, None, None] == rows.group
        return (member * by_level).reshape(self.n_cells, -1)

    def by_level(self, by_cell: Array, rows: Rows) -> Array:
        """From a number for each cell to a line for each level, of each row's own subgroup."""
        table = by_cell.reshape(self.n_groups, -1).T
        return table if rows.group is None else table.take(rows.group, axis=1)

    def weights(self, rows: Rows) -> Array:
        """h at each row's own level, of rows that `Models.predicted` gave."""
        shares, baseline = rows.designs[2], self.family.baseline
        weights = 1 / np.maximum(_own(shares, rows), max(self.floor, 1e-100))
        if not self.treated:
            return weights
        return np.where(rows.level == baseline, weights * shares[1 - baseline], 1)


@dataclass(frozen=True, eq=False)
class Models:
    """The two regressions. In place of one that is None, the rows carry a learner's predictions."""

    setting: Setting
    outcome: Logit | None
    propensity: Logit | None

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, learned: Learned | None) -> "Models":
        """With `learned`, the rows must be those that `carrying` gives."""
        logits, shares = learned or (None, None)
        design = partial(pick, setting.columns.propensity)
        return cls(
            setting,
            fit_outcome(rows, setting.own_design) if logits is None else None,
            fit_propensity(rows, design, setting.family) if shares is None else None,
        )

    def predicted(self, rows: Rows) -> Rows:
        """The rows with three designs: their columns, and each level's logit m and propensity."""
        logits, shares = (rows.stack(f, self.setting.width) for f in (self.logits, self._shares))
        return replace(rows, designs=(rows.designs[0], logits, shares))

    def logits(self, rows: Rows) -> Array:
        if self.outcome is None:
            return rows.designs[1]
        columns, contrasts = self.setting.columns, self.setting.contrasts
        shared, own = np.split(self.outcome.slopes[0], [len(columns.shared)])
        slopes = np.zeros((contrasts.shape[1], len(columns.names)))
        slopes[:, columns.shared] = shared
        slopes[:, columns.modifiers] += contrasts.T @ own.reshape(len(contrasts), -1)
        return slopes @ rows.designs[0]

    def _shares(self, rows: Rows) -> Array:
        if self.propensity is None:
            return rows.designs[-1]
        design = pick(self.setting.columns.propensity, rows)
        return self.setting.family.probabilities(self.propensity.slopes @ design)[1]


def _own(by_level: Array, rows: Rows) -> Array:
    assert rows.level is not None
    return by_level.take(rows.level * np.intp(len(rows)) + np.arange(len(rows)))


def fast_expit(logits: Array) -> Array:
    with np.errstate(over="ignore"):  # NumPy's exp takes a fraction of the time of SciPy's expit
        return 1 / (1 + np.exp(-logits))


@dataclass(frozen=True, eq=False)
class _Fluctuation:
    """The log-likelihood of the shifts, for rows with offsets, and with cells as levels."""

    rows: Rows

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        def work(rows: Rows) -> Totals:
            assert rows.level is not None
            logits = rows.designs[0] + params.take(rows.level)
            value, *by_row = logistic_terms(rows.outcome, logits, "observed")
            by_cell = (np.bincount(rows.level, rows.weigh(x.ravel()), len(params)) for x in by_row)
            return rows.weights @ value, *by_cell

        value, score, information = self.rows.total(work, 8)
        return Terms(value, score, np.diag(information))


def _solve_shifts(rows: Rows, setting: Setting) -> tuple[Array, Array, bool]:
    """Each cell's ε, whether it was free to move, and whether the equations were solved."""

    def light(own: Rows) -> Rows:
        weights = own.if_seen(own.weigh(setting.weights(own)))
        offsets = _own(own.designs[1], own)[None]
        return Rows((offsets,), own.outcome, setting.cell(own), weight=weights)

    def tally(own: Rows) -> Totals:
        assert own.level is not None
        lines = own.outcome, 1 - own.outcome, (own.outcome - fast_expit(own.designs[0][0])) ** 2
        return tuple(np.bincount(own.level, own.weigh(x), setting.n_cells) for x in lines)

    rows = rows.map(light)
    events, others, misfit = rows.total(tally, 4)
    free = (events > 0) & (others > 0) & (misfit > PERFECT * (events + others))
    axes = np.eye(setting.n_cells)[:, free]
    found = maximize_along(_Fluctuation(rows), np.zeros(setting.n_cells), axes)
    shifts = np.select([events == 0, others == 0], [-np.inf, np.inf], found.params)
    return shifts, free, found.status == "maximum"


class _Point(NamedTuple):
    """What the equations need of some rows."""

    logits: Array
    risks: Array  # m*, by level
    shares: Array
    weights: Array  # h by cell, which is 0 but in a row's own
    residuals: Array  # Y − m*


def _point(models: Models, shifts: Array, rows: Rows) -> _Point:
    setting, (_, logits, shares) = models.setting, rows.designs
    risks = fast_expit(logits + setting.by_level(shifts, rows))
    member = np.arange(setting.n_cells)[:, None] == setting.cell(rows)
    weights = member * rows.if_seen(setting.weights(rows))
    return _Point(logits, risks, shares, weights, rows.outcome - _own(risks, rows))


@dataclass(frozen=True, eq=False)
class Targeted:
    """The cells' risks; then the shares of all rows that are events off and at the reference."""

    models: Models
    shifts: Array
    risks: Array
    sizes: Array  # the weight over which each is a mean
    perfect: Array  # cells with both outcomes, all of which the outcome model has fitted exactly
    solved: bool
    # What each set of equations adds to the totals of the cells; the regressions' are None with
    # learners, whose influence function is the efficient one.
    by_fluctuation: Array
    by_outcome: Array | None = None
    by_propensity: Array | None = None

    def influence(self, rows: Rows) -> Array:
        """Each row's, on `risks`."""
        point = _point(self.models, self.shifts, rows)
        return self._of_outcomes(rows, point) + self._of_covariates(rows, point)

    def through_outcomes(self, rows: Rows) -> Array:
        """The part of that influence which needs the outcome, and so has the weight `seen`."""
        return self._of_outcomes(rows, _point(self.models, self.shifts, rows))

    def _of_outcomes(self, rows: Rows, point: _Point) -> Array:
        setting = self.models.setting
        cells = self.by_fluctuation[:, None] * point.weights * point.residuals
        if self.by_outcome is not None:
            residuals = rows.outcome - fast_expit(_own(point.logits, rows))
            cells += self.by_outcome @ setting.own_design(rows) * rows.if_seen(residuals)
        return np.vstack([cells, _events(setting, rows)]) / self.sizes[:, None]

    def _of_covariates(self, rows: Rows, point: _Point) -> Array:
        setting, family = self.models.setting, self.models.setting.family
        centred = point.risks - setting.by_level(self.risks[:-2], rows)
        cells = setting.by_cell(centred * setting.in_target(rows), rows)
        if self.by_propensity is not None:
            design = pick(setting.columns.propensity, rows)
            residuals = family.residuals(rows, point.shares)
            cells += self.by_propensity @ chain_rows((design,), family.widths, residuals)
        return np.vstack([cells, -self.risks[-2:, None].repeat(len(rows), 1)]) / self.sizes[:, None]


def _events(setting: Setting, rows: Rows) -> Array:
    exposed = rows.level != setting.family.baseline
    return np.array([exposed, ~exposed]) * rows.if_seen(rows.outcome)


def _derivatives(models: Models, rows: Rows, point: _Point) -> Totals:
    """Of the mean and the fluctuation equations by outcome slope; of the last by propensity's."""
    setting = models.setting
    columns, family = setting.columns, setting.family
    slopes = rows.weigh(point.risks * (1 - point.risks))
    both = np.vstack([pick(columns.shared, rows), pick(columns.modifiers, rows)]).T
    means = setting.by_cell(slopes * setting.in_target(rows), rows) @ both
    fluctuations = point.weights * _own(slopes, rows) @ both
    residuals = family.residuals(rows, point.shares)
    log_weights = -residuals * (_own(point.shares, rows) > setting.floor)  # by predictor
    if setting.treated:
        log_weights = (log_weights + 1 + residuals) * (rows.level == family.baseline)
    gradients = chain_rows((pick(columns.propensity, rows),), family.widths, log_weights)
    return means, fluctuations, point.weights * rows.weigh(point.residuals) @ gradients.T


def solve(rows: Rows, setting: Setting, learned: Learned | None) -> tuple[Targeted, Rows]:
    """The solution, and the rows with the predictions that its influence needs."""
    models = Models.fit(rows, setting, learned)
    rows = rows.map(models.predicted)
    shifts, free, solved = _solve_shifts(rows, setting)

    def work(rows: Rows) -> Totals:
        point, target = _point(models, shifts, rows), rows.weigh(setting.in_target(rows))
        totals = setting.by_cell(point.risks, rows) @ target, _events(setting, rows) @ rows.weights
        group = np.zeros(len(rows), np.intp) if rows.group is None else rows.group
        sizes = np.bincount(group, target, setting.n_groups).repeat(setting.family.n_levels)
        return (
            np.concatenate(totals),
            np.append(sizes, [rows.weights.sum()] * 2),
            *(() if learned else _derivatives(models, rows, point)),
        )

    totals, sizes, *derivatives = rows.total(work, setting.width)
    sizes = np.where(sizes > 0, sizes, 1)  # a subgroup with nobody in the target has no risk
    solved &= all(each.finished for each in (models.outcome, models.propensity) if each)
    perfect = np.isfinite(shifts) & ~free
    found = Targeted(models, shifts, totals / sizes, sizes, perfect, solved, 1.0 * free)
    return _stacked(found, *derivatives) if derivatives else found, rows


def _stacked(found: Targeted, means: Array, fluctuations: Array, by_propensity: Array) -> Targeted:
    """With the influence of the estimated shifts and of both regressions."""
    setting, outcome, propensity = vars(found.models).values()
    # The intercept's column holds the derivatives by ε.
    ratio = found.by_fluctuation * means[:, 0] / np.maximum(fluctuations[:, 0], 1e-300)
    net = means - ratio[:, None] * fluctuations
    shared, modifiers = np.split(net, [len(setting.columns.shared)], axis=1)
    levels = np.tile(setting.family.indicators.T, (setting.n_groups, 1))
    own = (levels[:, :, None] * modifiers[:, None]).reshape(setting.n_cells, -1)
    return replace(
        found,
        by_fluctuation=ratio,
        by_outcome=outcome.through(np.hstack([shared, own])),
        by_propensity=propensity.through(ratio[:, None] * by_propensity),
    )


def carrying(learned: Learned | None, rows: Rows) -> Rows:
    """The rows with a learner's predictions after their columns."""
    given = (each for each in learned or () if each is not None)
    return replace(rows, designs=(*rows.designs, *given))
