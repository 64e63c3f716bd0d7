"""A doubly robust dose-response curve, after Kennedy, Ma, McHugh and Small (2017).

With m the outcome model's risk, m̄(z) its mean over a subgroup at the dose z, and w the share of a
row's bin of doses over that bin's propensity (Naimi, Moodie, Auger and Kaufman 2014), the
*pseudo-outcome* is ξ = (Y − m(Z, V)) w + m̄(Z). Each subgroup's curve solves

    Σ b(Z) (ξ − expit(θ·b(Z))) = 0,   with b an intercept and the spline's basis.

Many ξ lie outside [0, 1], and clipping them would bias the curve. m̄ is interpolated from a grid,
which keeps the work linear in the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from relrisk._formulas.dose_bins import Bins
from relrisk._formulas.dose_spline import Spline
from relrisk._numerics.basis import block_diagonal
from relrisk._numerics.likelihood import Likelihood, Terms, Want, chain_rows
from relrisk._numerics.newton import maximize
from relrisk._numerics.rows import Rows
from relrisk._odds_product.estimators.marginal.columns import outcome_design, pick
from relrisk._odds_product.estimators.marginal.targeting import (
    PERFECT,
    Learned,
    Models,
    Setting,
    fast_expit,
)
from relrisk._typing import Array, Totals
from relrisk.parameterization._surface import log_expit

_NODES = 6  # of the grid, from one knot to the next
_MAXITER = 30
_CERTAIN = 18  # a logit past which a curve has run off to a risk of 0 or 1


@dataclass(frozen=True, eq=False)
class CurveSetting(Setting):
    """The levels of its `family` are bins of the dose, and each row carries the dose itself."""

    spline: Spline
    bins: Bins

    @cached_property
    def grid(self) -> Array:
        return self.spline.grid(_NODES)

    @cached_property
    def contrasts(self) -> Array:
        return self.spline.position(self.grid)

    @property
    def width(self) -> int:
        return super().width + 4 * self.n_groups * len(self.grid)

    def coded(self, rows: Rows) -> Rows:
        return replace(rows, level=self.bins.codes(_doses(rows)))

    def own_design(self, rows: Rows) -> Array:
        return outcome_design(self.columns, self.spline.position(_doses(rows)), rows)

    def interpolation(self, rows: Rows) -> Array:
        """The weight of each node of the grid in a value at each row's own dose."""
        return self._cardinal(_doses(rows).clip(self.spline.low, self.spline.high)).T

    def members(self, rows: Rows) -> Array:
        """A line of 0s and 1s for each subgroup."""
        return 1.0 * (np.arange(self.n_groups)[:, None] == _groups(rows))

    def by_group(self, lines: Array, rows: Rows) -> Array:
        """The lines for each subgroup in turn, with 0 outside a row's own."""
        if rows.group is None:
            return lines
        return (self.members(rows)[:, None] * lines).reshape(-1, len(rows))

    @cached_property
    def _cardinal(self) -> interpolate.BSpline:
        return interpolate.make_interp_spline(self.grid, np.eye(len(self.grid)))


def _doses(rows: Rows) -> Array:
    assert rows.dose is not None
    return rows.dose[0]


def _groups(rows: Rows) -> Array:
    return np.zeros(len(rows), np.intp) if rows.group is None else rows.group


class _Point(NamedTuple):
    """What the equations need of some rows. It is made block by block, since it is wide."""

    basis: Array  # b(Z)
    nodes: Array  # the interpolation at Z
    grid_risks: Array  # m(z, V) at the nodes
    risks: Array  # m(Z, V)
    shares: Array  # the propensities
    weights: Array  # w, times the weight of the outcome

    def averaged(self, means: Array, rows: Rows) -> Array:
        """m̄(Z)."""
        return np.take_along_axis(means @ self.nodes, _groups(rows)[None], axis=0)[0]


def _point(setting: CurveSetting, models: Models, bin_shares: Array, rows: Rows) -> _Point:
    basis, nodes = setting.spline.basis(_doses(rows)), setting.interpolation(rows)
    rows = models.predicted(rows)
    grid_risks = fast_expit(rows.designs[1])
    if models.outcome is None:
        risks = (grid_risks * nodes).sum(axis=0)
    else:
        design = outcome_design(setting.columns, basis[1:], rows)
        risks = fast_expit(models.outcome.slopes[0] @ design)
    weights = rows.if_seen(setting.weights(rows) * bin_shares.take(setting.cell(rows)))
    return _Point(basis, nodes, grid_risks, risks, rows.designs[2], weights)


class _QuasiLogit:
    """The logistic log-likelihood, for outcomes that may be any number."""

    widths, anchored = (1,), None

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        log_p = log_expit(predictors)
        risks = np.exp(log_p)
        value = log_p - (1 - rows.outcome) * predictors
        return Terms(value[0], rows.outcome - risks, (risks * (1 - risks))[None])

    def guess(self, rows: Rows) -> Array:
        return np.zeros(1)


@dataclass(frozen=True, eq=False)
class Curves:
    """Each subgroup's curve, and the shares of rows that are events off and at the reference."""

    setting: CurveSetting
    models: Models
    bin_shares: Array  # by cell, within each subgroup
    sizes: Array  # the weight of each subgroup
    means: Array  # m̄: (subgroups, nodes)
    event_shares: Array
    coefficients: Array  # θ: (subgroups, basis)
    found: Array  # whether each subgroup's equations have a root
    bread: Array
    perfect: bool  # whether there are both outcomes, and the outcome model has fitted every one

    def point(self, rows: Rows) -> _Point:
        return _point(self.setting, self.models, self.bin_shares, rows)

    @property
    def solved(self) -> bool:
        return all(each.finished for each in (self.models.outcome, self.models.propensity) if each)


def solve_curves(rows: Rows, setting: CurveSetting, learned: Learned | None) -> Curves:
    models = Models.fit(rows, setting, learned)

    def work(rows: Rows) -> Totals:
        cells = np.bincount(setting.cell(rows), rows.weights, setting.n_cells)
        risks = fast_expit(models.logits(rows))
        weighted = rows.weigh(setting.members(rows))
        return cells, weighted @ risks.T, _events(setting, rows) @ rows.weights

    cells, means, events = rows.total(work, setting.width)
    cells = cells.reshape(setting.n_groups, -1)
    sizes = cells.sum(axis=1).clip(1e-300)  # a resample may leave a subgroup empty
    means = means / sizes[:, None]
    bin_shares = (cells / sizes[:, None]).ravel()

    def light(rows: Rows) -> Rows:
        def lines(block: Rows) -> Array:
            point = _point(setting, models, bin_shares, block)
            residuals = block.outcome - point.risks
            pseudo = residuals * point.weights + point.averaged(means, block)
            return np.vstack([pseudo, block.if_seen(residuals**2), point.basis])

        found = rows.stack(lines, setting.width)
        return Rows((found[2:], found[1:2]), found[0], weight=rows.weight, group=rows.group)

    rows = rows.map(light)
    (misfit,) = rows.total(lambda block: (block.designs[1][0] @ block.weights,))
    nodes = setting.spline.basis(setting.grid).T
    starts = np.linalg.lstsq(nodes, special.logit(means.clip(1e-4, 1 - 1e-4)).T, None)[0].T
    solutions = map(partial(_regress, rows, nodes), range(setting.n_groups), starts)
    coefficients, found, breads = zip(*solutions, strict=True)
    return Curves(
        setting,
        models,
        bin_shares,
        sizes,
        means,
        events / sizes.sum(),
        np.array(coefficients),
        np.array(found),
        block_diagonal(breads),
        any(found) and misfit < PERFECT * sizes.sum(),
    )


def _regress(rows: Rows, nodes: Array, group: int, start: Array) -> tuple[Array, bool, Array]:
    """A subgroup's coefficients, whether they are a root, and the inverse of their information."""

    def own(rows: Rows) -> Rows:
        rows = replace(rows, designs=rows.designs[:1])
        return rows if rows.group is None else rows.take(np.flatnonzero(rows.group == group))

    likelihood = Likelihood(_QuasiLogit(), rows.map(own), np.eye(len(start)))
    found = maximize(likelihood, start, _MAXITER)
    if found.status == "maximum" and np.abs(nodes @ found.params).max() < _CERTAIN:
        sizes = np.linalg.eigvalsh(found.terms.information)
        if sizes[0] > 1e-11 * sizes[-1]:
            return found.params, True, np.linalg.inv(found.terms.information)
    return 0 * start, False, np.zeros((len(start), len(start)))


def _events(setting: CurveSetting, rows: Rows) -> Array:
    exposed = _doses(rows) != setting.spline.reference
    return np.array([exposed, ~exposed]) * rows.if_seen(rows.outcome)


@dataclass(frozen=True, eq=False)
class Influence:
    """Each row's on the coefficients and the shares of events, through all that was estimated.

    The fields are the derivatives of the curves' equations. Those through the regressions are None
    with learners, whose influence function is the efficient one.
    """

    curves: Curves
    by_means: Array  # (equations, subgroups × nodes)
    by_bins: Array  # (equations, cells)
    by_outcome: Array | None = None
    by_propensity: Array | None = None

    @classmethod
    def of(cls, curves: Curves, rows: Rows) -> "Influence":
        models, setting = curves.models, curves.setting
        work = partial(_derivatives, curves)
        by_means, by_bins, *others = rows.total(work, 2 * setting.width)
        by_means = by_means / curves.sizes.repeat(len(setting.grid))
        by_bins = by_bins / curves.sizes.repeat(len(setting.bins)) / curves.bin_shares.clip(1e-300)
        if models.outcome is None or models.propensity is None:
            return cls(curves, by_means, by_bins)
        of_means, by_outcome, by_propensity = others
        shared, modifiers = np.split(of_means, [len(setting.columns.shared)], axis=1)
        nodes = np.tile(setting.contrasts.T, (setting.n_groups, 1))
        own = (nodes[:, :, None] * modifiers[:, None]).reshape(len(nodes), -1)
        return cls(
            curves,
            by_means,
            by_bins,
            models.outcome.through(by_means @ np.hstack([shared, own]) + by_outcome),
            models.propensity.through(by_propensity),
        )

    def __call__(self, rows: Rows) -> Array:
        curves, setting = self.curves, self.curves.setting
        point, groups, members = curves.point(rows), _groups(rows), setting.members(rows)
        fitted = fast_expit((curves.coefficients.T[:, groups] * point.basis).sum(axis=0))
        lines = setting.by_group(point.basis * (point.averaged(curves.means, rows) - fitted), rows)
        lines += self.by_means @ setting.by_group(point.grid_risks, rows)
        lines += self.by_bins[:, setting.cell(rows)] - self._centres @ members
        if self.by_propensity is not None:
            scores = _propensity_scores(setting, point, rows)
            own = point.weights * (rows.outcome - point.risks) * self._leverage(rows, point, scores)
            lines += self.by_propensity @ scores + setting.by_group(point.basis * own, rows)
        centres = -curves.event_shares[:, None].repeat(len(rows), axis=1) / curves.sizes.sum()
        return np.vstack([curves.bread @ lines, centres]) + self._of_outcomes(rows, point)

    def _leverage(self, rows: Rows, point: _Point, scores: Array) -> Array:
        """The share by which each person lowers their own w, through the propensities and bins.

        The derivatives count a person's effect on their own term, which the jackknife does not.
        That would shrink the influence of just those whose weights are large, so it is put back.
        """
        curves, setting = self.curves, self.curves.setting
        assert curves.models.propensity is not None
        shares = curves.bin_shares.take(setting.cell(rows)).clip(1e-300)
        by_share = (1 / shares - 1) / curves.sizes.take(_groups(rows))
        net = curves.models.propensity.leverage(scores) - by_share
        return net * _is_free(setting, point, rows) * rows.weights / rows.counts

    def through_outcomes(self, rows: Rows) -> Array:
        """The part that needs the outcome, and so has the weight `seen`."""
        return self._of_outcomes(rows, self.curves.point(rows))

    def _of_outcomes(self, rows: Rows, point: _Point) -> Array:
        curves, setting = self.curves, self.curves.setting
        lines = setting.by_group(point.basis * point.weights, rows)
        if self.by_outcome is not None:
            design = outcome_design(setting.columns, point.basis[1:], rows)
            lines = lines + rows.if_seen(self.by_outcome @ design)
        events = _events(setting, rows) / curves.sizes.sum()
        return np.vstack([curves.bread @ lines * (rows.outcome - point.risks), events])

    @cached_property
    def _centres(self) -> Array:
        """The mean, in each subgroup, of the terms for m̄ and for the bins' shares."""
        curves, n_groups = self.curves, len(self.curves.sizes)
        terms = self.by_means * curves.means.ravel(), self.by_bins * curves.bin_shares
        means, bins = (each.reshape(len(each), n_groups, -1).sum(axis=2) for each in terms)
        return means + bins


def _derivatives(curves: Curves, rows: Rows) -> Totals:
    """Of the equations by m̄ and by the log of the bins' shares; then, for two regressions, of m̄ by
    the outcome's slopes, and of the equations by the slopes of each."""
    setting, models, point = curves.setting, curves.models, curves.point(rows)
    columns = setting.columns
    basis = rows.weigh(setting.by_group(point.basis, rows))
    terms = basis * (point.weights * (rows.outcome - point.risks))
    cells = np.array([np.bincount(setting.cell(rows), line, setting.n_cells) for line in terms])
    always = basis @ setting.by_group(point.nodes, rows).T, cells
    if models.outcome is None or models.propensity is None:
        return always
    risks = point.grid_risks
    both = rows.weigh(np.vstack([pick(columns.shared, rows), pick(columns.modifiers, rows)]))
    design = outcome_design(columns, point.basis[1:], rows)
    return (
        *always,
        setting.by_group(risks * (1 - risks), rows) @ both.T,
        -basis * (point.weights * point.risks * (1 - point.risks)) @ design.T,
        -terms * _is_free(setting, point, rows) @ _propensity_scores(setting, point, rows).T,
    )


def _is_free(setting: CurveSetting, point: _Point, rows: Rows) -> Array:
    """Whether each row's own propensity is above the floor."""
    assert rows.level is not None
    return np.take_along_axis(point.shares, rows.level[None], axis=0)[0] > setting.floor


def _propensity_scores(setting: CurveSetting, point: _Point, rows: Rows) -> Array:
    design, family = pick(setting.columns.propensity, rows), setting.family
    return chain_rows((design,), family.widths, family.residuals(rows, point.shares))
