"""The calibration test: do the fitted risks add up to the events that were seen?

In a Poisson or logistic fit the residuals Y − p̂ sum to zero at each level, and have no trend in a
dose. Here they do so only if the model is right. With a = (1, Z), T = Σ a (Y − p̂), and
M = Σ p̂ a aᵀ, M⁻¹T is the *shift* in the log ratios that would restore the balance. Estimation
takes (Σ a ∇pᵀ) H⁻¹ s from each row's term of T. The same test finds bends in a dose's effect, when
a also has hinges at the dose's quartiles.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from relrisk._formulas.dose_spline import Spline
from relrisk._inference.covariance import Covariance, invert
from relrisk._inference.design_variance import Independent, Scores
from relrisk._inference.maximum import Maximum
from relrisk._numerics.blocks import inner
from relrisk._numerics.likelihood import Likelihood, chain_rows, cross
from relrisk._numerics.rows import COHORT, Rows
from relrisk._odds_product.checks.moments import Moments, Test
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._odds_product.risks.averages import Averages
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._tables.dask_table import parts_of
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import extent, weighted_quantiles
from relrisk._typing import Array, Totals

# A fit is warned of at these levels. Together they must stay under 2% when the model is right.
_SHIFT_LEVEL, _BEND_LEVEL = 0.01, 0.002
_LEAST_SHIFT = 0.5  # standard errors of the standardized log ratio
_BEYOND_DOUBT, _NOWHERE_NEAR = 1e-6, 0.1  # p-values that a rough variance settles
# A variance with this relative error settles a p-value that is this many times off its level.
_PRECISE, _MARGIN = 0.07, 3
_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The vector a, as a function of a treatment's position."""

    loads: Array  # the model's own contrasts, a line each
    compared: Array  # positions whose ratios to the first show what a shift does
    hinges: tuple[tuple[Array, float], ...] = ()  # a dose as a sum over a position, and its knot
    crossed: bool = False  # whether the product of two doses comes last

    @property
    def n_own(self) -> int:
        return 1 + len(self.loads)

    def __call__(self, positions: Array) -> Array:
        bends = [np.maximum(np.dot(dose, positions) - knot, 0) for dose, knot in self.hinges]
        if self.crossed:
            bends.append(positions[0] * positions[1])
        return np.vstack([np.ones(positions.shape[1]), np.dot(self.loads, positions), *bends])


def _contrasts(sample: Sample, rows: Rows) -> Contrasts:
    """A dose's knots are placed among these rows."""
    spec, cohort = sample.spec, sample.spec.cohort
    loads = linalg.orth(spec.effect.loads).T if len(spec.effect.loads) > 1 else np.ones((1, 1))
    variable = spec.treatment.variables[0]
    if not spec.treatment.is_dose:
        return Contrasts(loads, np.roll(cohort.positions, -spec.treatment.baseline, axis=1))

    def along(line: Array) -> Partitions:
        return parts_of(rows).map(partial(_doses, cohort, line))

    lines = np.eye(cohort.widths[0])
    if spec.combined and not sample.counts[COHORT].any():
        return Contrasts(loads, cohort.positions)
    if isinstance(variable, Spline):  # it can bend at its own knots, so these lie between them
        line, shown = np.abs(linalg.null_space(variable.bends)[:, 0]), sample.levels()
        shares = (np.arange(len(line)) + 0.5) / len(line)
        hinges = tuple((line, knot) for knot in _knots(along(line), shares)[0])
        return Contrasts(loads, np.roll(shown.positions, -shown.reference, axis=1), hinges)
    knots, ends = zip(*(_knots(along(line), _QUARTILES) for line in lines), strict=True)
    hinges = tuple((line, knot) for line, own in zip(lines, knots, strict=True) for knot in own)
    low, high = np.array(ends).T
    moves = np.hstack([np.zeros((len(low), 1)), np.diag(high - low)])
    return Contrasts(loads, low[:, None] + moves, hinges, len(lines) == 2)


def _doses(cohort: Cohort, line: Array, rows: Rows) -> tuple[Array, Array]:
    own = _is_cohort(rows)
    return np.dot(line, cohort.own(rows))[own], rows.weights[own]


def _knots(doses: Partitions, shares: Array) -> tuple[Array, Array]:
    """Quantiles of the doses strictly inside their range, so that a spike at zero takes no knot.

    Then the first and the last of them, or else the ends of the range.
    """
    low, high, _ = extent(doses)

    def inside(part: tuple[Array, Array]) -> tuple[Array, Array]:
        own = (part[0] > low) & (part[0] < high)
        return part[0][own], part[1][own]

    knots = np.unique(weighted_quantiles(doses.map(inside), shares))
    return knots, knots[[0, -1]] if len(knots) > 1 else np.array([low, high])


def _is_cohort(rows: Rows) -> Array | slice:
    return slice(None) if rows.kind is None else rows.kind == COHORT


def _fewest(rows: Rows) -> Rows:
    """Some thousands of the rows at most: enough to place a knot, or to find a mean gradient."""
    fewer = rows.thinned()
    return rows if fewer is None else _fewest(fewer)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The work on a block of rows. It holds no rows, and so can be sent to where they are."""

    likelihood: Likelihood
    cohort: Cohort
    params: Array
    contrasts: Contrasts
    is_weighted: bool

    def totals(self, rows: Rows) -> Totals:
        """T, M, and the variance of T if rows are independent and nothing is estimated."""
        return self._totals(rows, *self._parts(rows)[:2])

    def known_totals(self, rows: Rows) -> Totals:
        """The same, of cohort rows whose one design is their log-likelihood."""
        return self._totals(rows, *self._from_values(rows, rows.designs[0]))

    def _from_values(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        return self.contrasts(self.cohort.own(rows)), np.abs(np.exp(values) + (rows.outcome - 1))

    def _totals(self, rows: Rows, a: Array, risk: Array) -> Totals:
        weighted = rows.weigh(rows.if_seen(a))
        total, expected = inner(weighted, (rows.outcome - risk)[None])[:, 0], weighted * risk
        if self.is_weighted:  # the weights may depend on the outcome
            return total, inner(expected, a), rows.squares(a * rows.if_seen(rows.outcome - risk))
        return total, inner(expected, a), inner(expected * (1 - risk), a)

    def derivative(self, rows: Rows) -> Totals:
        """Σ a ∇pᵀ, by the slopes of the effect and the nuisance."""
        a, risk, gradient = self._parts(rows, True)
        gradient = rows.weigh(gradient * rows.if_seen(risk))[None]
        effect, nuisance = rows.designs[:2]
        parts = cross(a, gradient[:, :-1], effect), cross(a, gradient[:, -1:], nuisance)
        return (np.hstack(parts),)

    def influence(self, through_scores: Array, rows: Rows) -> Array:
        value, score, _ = self.likelihood.terms(self.params, rows, "score")
        scores = chain_rows(rows.designs, self.likelihood.family.widths, score)
        known = rows.seen is None and rows.kind is None
        a, risk = self._from_values(rows, value) if known else self._parts(rows)[:2]
        return a * rows.if_seen(rows.outcome - risk) - through_scores @ scores

    def _parts(self, rows: Rows, derivative: bool = False) -> tuple[Array, Array, Array]:
        """Each row's a, its risk and the gradient of log p."""
        surface = self.cohort.surface(self.likelihood.predictors(self.params, rows))
        own = self.cohort.own(rows)
        a = self.contrasts(own) if rows.kind is None else self.contrasts(own) * _is_cohort(rows)
        return a, np.exp(surface.log_risk(own)), surface.gradient(own) if derivative else own


class Calibration:
    """The tests at a likelihood's maximum. Each pass over the rows is made only if it is needed.

    With `quick`, the knots of a dose come from a subsample of many rows, and the risks from the
    last pass of the fit, or else in single precision.
    """

    def __init__(
        self,
        sample: Sample,
        found: Maximum,
        covariance: Covariance,
        quick: bool = False,
    ) -> None:
        spec, likelihood, rows = sample.spec, sample.likelihood, sample.rows.merged
        self._sample = sample
        self._likelihood, self._found, self._covariance = likelihood, found, covariance
        placed = _fewest(rows) if quick else rows
        self.contrasts = _contrasts(sample, placed)
        self._work = _Residuals(
            (likelihood if placed is rows else likelihood.rough()).on(None),
            spec.cohort,
            found.params,
            self.contrasts,
            sample.selection.is_weighted,
        )
        if quick and found.by_row is not None and rows.seen is None and rows.kind is None:
            totals = replace(rows, designs=(found.by_row,)).total(self._work.known_totals)
        else:
            totals = rows.total(self._work.totals, likelihood.width)
        self._total, self._expected, independent = totals
        # Estimation only lessens the variance of T, so this gives tests that are conservative.
        self._rough = Moments(self._total, independent, self._expected)
        own = self.contrasts.n_own
        self._to_shifts = np.zeros((own, len(self._total)))
        self._to_shifts[:, :own] = np.nan_to_num(invert(self._expected[:own, :own]))

    @cached_property
    def _to_bends(self) -> Array:
        return np.linalg.pinv(self._expected, 1e-13, hermitian=True)[self.contrasts.n_own :]

    def shifts(self) -> Test:
        return self._moments.test(self._to_shifts[1:])

    def bends(self) -> Test:
        return self._moments.test(self._to_bends)

    def shifted_ratios(self) -> Array:
        """The shift in the log ratio of each compared treatment to the first."""
        moved = (
            self._to_shifts
            @ self._total
            @ self.contrasts(self.contrasts.compared)[: self.contrasts.n_own]
        )
        return moved[1:] - moved[0]

    def is_shifted(self, root: Array) -> bool:
        """Whether the shift is both real and large enough to matter, beside this covariance."""
        shifts = np.abs(self.shifted_ratios())
        if (
            not shifts.max(initial=0) > 1e-7
            or not (shifts > _LEAST_SHIFT * self._errors(root)).any()
        ):
            return False
        return self._rejects(self._to_shifts[1:], _SHIFT_LEVEL)

    def is_bent(self) -> bool:
        # Estimation takes little from a bend's variance, so the rough test can rule one out.
        return self._rough.test(self._to_bends).pvalue < 0.05 and self._rejects(
            self._to_bends, _BEND_LEVEL
        )

    def _rejects(self, contrasts: Array, level: float) -> bool:
        rows = self._sample.rows.merged
        if isinstance(self._covariance.sampling, Independent):
            if self._rough.test(contrasts).pvalue < _BEYOND_DOUBT:
                return True
            fewer = rows.thinned() if isinstance(rows, Rows) and rows.losses is None else None
            if fewer:
                pvalue, is_precise = self._by_subsample(contrasts, fewer, len(rows))
                if pvalue > (_MARGIN * level if is_precise else _NOWHERE_NEAR):
                    return False
                if is_precise and pvalue < level / _MARGIN:
                    return True
        return self._moments.test(contrasts).pvalue < level

    def _errors(self, root: Array) -> Array:
        """Of the compared treatments' standardized log ratios, with the covariates held fixed."""
        likelihood, compared = self._likelihood, self.contrasts.compared
        rows = self._sample.rows.merged
        averages = Averages(Quantity(self._work.cohort, likelihood.spread, "mean", compared))
        rows, stride = _fewest(rows), compared.size // 500  # a row's work grows with that size
        rows = rows.map(partial(Rows.every, stride=stride)) if stride > 1 else rows
        means, gradients, _ = averages.with_gradients(self._found.params, rows)
        gradients = gradients / means[:, None]
        return np.linalg.norm((gradients[1:] - gradients[0]) @ root, axis=1)

    @cached_property
    def _moments(self) -> Moments:
        rows, covariance = self._sample.rows.merged, self._covariance
        influence = self._influence(rows)
        if not isinstance(covariance.sampling, Independent):
            rows = self._sample.labelled(cluster=covariance.clusters)[0]
        return Moments.of(self._total, influence, self._expected, rows, covariance)

    def _by_subsample(self, contrasts: Array, fewer: Rows, n_rows: int) -> tuple[float, bool]:
        """The p-value by the variance in some independent rows, and whether that is precise."""
        factor = n_rows / len(fewer)
        influence = fewer.stack(self._influence(fewer, factor), self._likelihood.width)
        moments = Moments(self._total, factor * fewer.squares(influence), self._expected)
        shares = (contrasts @ fewer.weigh(influence)) ** 2 / fewer.counts
        precise = (shares**2).sum(axis=1) < (_PRECISE * shares.sum(axis=1)) ** 2
        return moments.test(contrasts).pvalue, bool(precise.all())

    def _influence(self, rows: Rows, factor: float = 1.0) -> Scores:
        found, spread = self._found, self._likelihood.spread
        derivative = factor * rows.total(self._work.derivative, self._likelihood.width)[0]
        inverse = invert(found.information, found.boundary)
        through = derivative @ spread[: derivative.shape[1]] @ inverse @ spread.T
        return partial(self._work.influence, through)


def has_maximum(found: Maximum, n_effects: int) -> bool:
    """Whether there is a maximum to test at. A stratum with no events leaves one for the rest."""
    boundary = found.boundary
    if boundary is None:
        return found.converged
    effects = np.eye(n_effects, len(found.params))
    return not (boundary.certain or boundary.pinned.size or boundary.diverges(effects).any())
