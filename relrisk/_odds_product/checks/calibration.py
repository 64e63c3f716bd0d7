"""The calibration test: do the fitted risks add up to the events that were seen?

In a Poisson or logistic fit the residuals Y − p̂ sum to zero at each level, and have no trend in a
dose. Here they do so only if the model is right. With a = (1, Z), T = Σ a (Y − p̂), and
M = Σ p̂ a aᵀ, M⁻¹T is the *shift* in the log ratios that would restore the balance. Estimation
takes (Σ a ∇pᵀ) H⁻¹ s from each row's term of T. The same test finds bends in a dose's effect, when
a also has hinges at the dose's quartiles.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from relrisk._inference.covariance import Covariance, invert
from relrisk._inference.design_variance import Independent
from relrisk._inference.maximum import Maximum
from relrisk._numerics.blocks import block_size
from relrisk._numerics.newton import solve_definite
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.contrasts import place_contrasts
from relrisk._odds_product.checks.moments import Moments, Test
from relrisk._odds_product.checks.residuals import AtEstimate, Residuals
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._typing import Array, Totals

# A fit is warned of at these levels. Together they must stay under 2% when the model is right.
_SHIFT_LEVEL, _BEND_LEVEL = 0.01, 0.002
_LEAST_SHIFT = 0.5  # standard errors of the standardized log ratio
_BEYOND_DOUBT, _NOWHERE_NEAR = 1e-6, 0.1  # p-values that a rough variance settles
# A variance with this relative error settles a p-value that is this many times off its level.
_PRECISE, _MARGIN = 0.07, 3
_FEW = 1500  # rows


def _fewest(rows: Rows) -> Rows:
    """Some thousands of the rows at most: enough to place a knot, or to find a mean gradient."""
    fewer = rows.thinned()
    if fewer is not None:
        return _fewest(fewer)
    if isinstance(rows, Rows) and len(rows) >= 2 * _FEW:
        return rows.every(len(rows) // _FEW)
    return rows


def _on_block(work: Callable[[Residuals], Totals], fitted: AtEstimate, rows: Rows) -> Totals:
    return work(Residuals(fitted, rows))


class Calibration:
    """The tests at a likelihood's maximum. Each pass over the rows is made only if it is needed.

    With `quick` and many rows, a subsample places the knots of a dose, and gives the variance
    unless the verdict is close. The risks then come from the last pass of the fit.
    """

    def __init__(
        self,
        sample: Sample,
        found: Maximum,
        covariance: Covariance,
        quick: bool = False,
    ) -> None:
        likelihood, rows = sample.likelihood, sample.rows.merged
        cohort = cast(Cohort, likelihood.family.anchored)
        self._sample, self._rows = sample, rows
        self._likelihood, self._found, self._covariance = likelihood, found, covariance
        self._few = few = _fewest(rows) if quick else rows
        self.contrasts = place_contrasts(sample, cohort, few)
        self._fitted = AtEstimate(
            (likelihood if few is rows else likelihood.rough()).on(None),
            cohort,
            found.params,
            self.contrasts,
            sample.selection.is_weighted,
        )
        self._held: dict[Rows, Residuals] = {}
        if few is rows or found.by_row is None or rows.seen is not None or rows.kind is not None:
            totals = self._sum(Residuals.totals, rows)
        else:
            totals = self._sum(Residuals.known_totals, replace(rows, designs=(found.by_row,)))
        self._total, self._expected, independent = totals
        # Estimation only lessens the variance of T, so this gives tests that are conservative.
        self._rough = Moments(self._total, independent, self._expected)
        own = self.contrasts.n_own
        self._to_shifts = np.zeros((own, len(self._total)))
        if np.isfinite(inverse := invert(self._expected[:own, :own])).all():
            self._to_shifts[:, :own] = inverse

    @cached_property
    def _to_bends(self) -> Array:
        return np.linalg.pinv(self._expected, 1e-13, hermitian=True)[self.contrasts.n_own :]

    def shifts(self) -> Test:
        return self._moments.test(self._to_shifts[1:])

    def bends(self) -> Test:
        return self._moments.test(self._to_bends)

    @cached_property
    def shifted_ratios(self) -> Array:
        """The shift in the log ratio of each compared treatment to the first."""
        moved = self._to_shifts[1:] @ self._total @ self.contrasts.loads @ self.contrasts.compared
        return moved[1:] - moved[0]

    def is_shifted(self, root: Array) -> bool:
        """Whether the shift is both real and large enough to matter, beside this covariance."""
        shifts = np.abs(self.shifted_ratios)
        if not shifts.max(initial=0) > 1e-7:
            return False
        matters = bool((shifts > _LEAST_SHIFT * self._errors(root)).any())
        return matters and self._rejects(self._to_shifts[1:], _SHIFT_LEVEL)

    def is_bent(self) -> bool:
        # Estimation takes little from a bend's variance, so the rough test can rule one out.
        return self._rough.test(self._to_bends).pvalue < 0.05 and self._rejects(
            self._to_bends, _BEND_LEVEL
        )

    def _rejects(self, contrasts: Array, level: float) -> bool:
        verdict = None
        if self._few is not self._rows and isinstance(self._covariance.sampling, Independent):
            verdict = self._quick_verdict(contrasts, level)
        return self._moments.test(contrasts).pvalue < level if verdict is None else verdict

    def _quick_verdict(self, contrasts: Array, level: float) -> bool | None:
        """Of many independent rows, by ever better variances; None if it needs the exact one."""
        rows = self._rows
        if self._rough.test(contrasts).pvalue < _BEYOND_DOUBT:
            return True
        if not isinstance(rows, Rows) or rows.losses is not None:
            return None
        for fewer in dict.fromkeys([self._few, rows.thinned() or self._few]):  # which may coincide
            pvalue, is_precise = self._by_subsample(contrasts, fewer, len(rows))
            if is_precise and not level / _MARGIN < pvalue < level * _MARGIN:
                return pvalue < level
        return False if rows.thinned() and pvalue > _NOWHERE_NEAR else None

    def _errors(self, root: Array) -> Array:
        """Of the compared treatments' standardized log ratios, with the covariates held fixed."""
        rows, stride = self._few, self.contrasts.compared.size // 500
        if stride > 1:  # a row's work grows with that size
            rows = rows.map(partial(Rows.every, stride=stride))
        risks, slopes = self._sum(Residuals.compared, rows)
        gradients = slopes / risks[:, None] @ self._likelihood.spread[: slopes.shape[1]]
        return np.linalg.norm((gradients[1:] - gradients[0]) @ root, axis=1)

    @cached_property
    def _moments(self) -> Moments:
        rows, covariance, through = self._rows, self._covariance, self._through(self._rows)
        if not isinstance(covariance.sampling, Independent):
            rows = self._sample.labelled(cluster=covariance.clusters)[0]
        elif (held := self._holding(rows)) and rows.losses is None:
            variance = covariance.factor * rows.squares(held.influence(through))
            return Moments(self._total, variance, self._expected, None, covariance.df)
        influence = partial(self._fitted.influence, through)
        return Moments.of(self._total, influence, self._expected, rows, covariance)

    def _by_subsample(self, contrasts: Array, fewer: Rows, n_rows: int) -> tuple[float, bool]:
        """The p-value by the variance in some independent rows, and whether that is precise."""
        factor = n_rows / len(fewer)
        through = factor * self._through(fewer)
        if held := self._holding(fewer):
            influence = held.influence(through)
        else:
            of_block = partial(self._fitted.influence, through)
            influence = fewer.stack(of_block, self._likelihood.width)
        moments = Moments(self._total, factor * fewer.squares(influence), self._expected)
        shares = (contrasts @ fewer.weigh(influence)) ** 2 / fewer.counts
        precise = (shares**2).sum(axis=1) < (_PRECISE * shares.sum(axis=1)) ** 2
        return moments.test(contrasts).pvalue, bool(precise.all())

    def _through(self, rows: Rows) -> Array:
        """What a score by slope takes from these rows' T."""
        found, spread = self._found, self._likelihood.spread
        (derivative,) = self._sum(Residuals.derivative, rows)
        by_params = derivative @ spread[: derivative.shape[1]]
        solved = solve_definite(found.information, by_params.T) if found.converged else None
        if solved is not None:
            return (spread @ solved).T  # far quicker than an inverse
        return by_params @ invert(found.information, found.boundary) @ spread.T

    def _holding(self, rows: Rows) -> Residuals | None:
        """Rows in memory that make one block are worked on once, for all the passes."""
        if isinstance(rows, Rows) and len(rows) <= block_size(self._likelihood.width):
            return self._held.setdefault(rows, Residuals(self._fitted, rows))
        return None

    def _sum(self, work: Callable[[Residuals], Totals], rows: Rows) -> Totals:
        if held := self._holding(rows):
            return work(held)
        return rows.total(partial(_on_block, work, self._fitted), self._likelihood.width)


def has_maximum(found: Maximum, n_effects: int) -> bool:
    """Whether there is a maximum to test at. A stratum with no events leaves one for the rest."""
    boundary = found.boundary
    if boundary is None:
        return found.converged
    effects = np.eye(n_effects, len(found.params))
    return not (boundary.certain or boundary.pinned.size or boundary.diverges(effects).any())
