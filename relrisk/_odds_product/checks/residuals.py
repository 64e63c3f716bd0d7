"""What the calibration test needs of a block of rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relrisk._numerics.blocks import inner
from relrisk._numerics.likelihood import Likelihood, chain_rows
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.contrasts import Contrasts, is_cohort
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._typing import Array, Totals
from relrisk.parameterization._surface import Risk, Surface


@dataclass(frozen=True, eq=False)
class AtEstimate:
    """A model at its estimate. It holds no rows, and so can be sent to where they are."""

    likelihood: Likelihood
    cohort: Cohort
    params: Array
    contrasts: Contrasts
    is_weighted: bool

    def influence(self, through_scores: Array, rows: Rows) -> Array:
        return Residuals(self, rows).influence(through_scores)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Its methods share the fitted risks, which are the dearest part of each."""

    fitted: AtEstimate
    rows: Rows

    def totals(self) -> Totals:
        """T, M, and the variance of T if rows are independent and nothing is estimated."""
        return self._totals(self._risks)

    def known_totals(self) -> Totals:
        """The same, of cohort rows whose one design is their log-likelihood."""
        return self._totals(np.abs(np.exp(self.rows.designs[0]) + (self.rows.outcome - 1)))

    def derivative(self) -> Totals:
        """Σ a ∇pᵀ, by the slopes of the effect and the nuisance."""
        return (inner(self.rows.weigh(self._a * self.rows.if_seen(self._risks)), self._slopes),)

    def compared(self) -> Totals:
        """The total risk if everyone had each compared treatment, and its gradient by slope."""
        rows, at = self.rows, self.fitted.contrasts.compared.T[:, :, None]
        risks = np.exp(self._surface.log_risk(at)) * rows.population_weights
        gradients = self._surface.gradient(at) * risks[:, None]
        effect = (gradients[:, :-1] @ rows.designs[0].T).reshape(len(at), -1)
        return risks.sum(axis=1), np.concatenate([effect, gradients[:, -1] @ rows.designs[1].T], 1)

    def influence(self, through_scores: Array) -> Array:
        rows, outcome = self.rows, self.rows.outcome
        own = self._a * rows.if_seen(outcome - self._risks)
        if rows.kind is not None:
            scores = self.fitted.likelihood.slope_scores(self.fitted.params, rows)
            return own - through_scores @ scores
        by_log_risk = rows.if_seen(outcome - (1 - outcome) * self._risk.odds)
        return own - through_scores @ self._slopes * by_log_risk

    def _totals(self, risks: Array) -> Totals:
        rows, a = self.rows, self._a
        residuals, means = rows.if_seen(rows.outcome - risks), a * risks
        weighted = rows.weigh(rows.if_seen(means))
        total, expected = inner(a, rows.weigh(residuals)[None])[:, 0], inner(weighted, a)
        if self.fitted.is_weighted:  # the weights may depend on the outcome
            return total, expected, rows.squares(a * residuals)
        return total, expected, expected - inner(weighted, means)

    @cached_property
    def _own(self) -> Array:
        return self.fitted.cohort.own(self.rows)

    @cached_property
    def _a(self) -> Array:
        a = self.fitted.contrasts(self._own)
        return a if self.rows.kind is None else a * is_cohort(self.rows)

    @cached_property
    def _surface(self) -> Surface:
        fitted = self.fitted
        return fitted.cohort.surface(fitted.likelihood.predictors(fitted.params, self.rows))

    @cached_property
    def _risk(self) -> Risk:
        return self._surface.risk(self._own)

    @cached_property
    def _risks(self) -> Array:
        return np.exp(self._risk.log_p)

    @cached_property
    def _slopes(self) -> Array:
        """Each row's gradient of log p."""
        gradient = self._surface.gradient(self._own)
        return chain_rows(self.rows.designs[:2], self.fitted.cohort.widths, gradient)
