"""The results of `fit` and `fit_firth`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from relrisk._estimation.bootstrap import Refit
from relrisk._estimation.firth import reduce_bias
from relrisk._estimation.maximum import find_maximum
from relrisk._estimation.newton import maximize, maximize_along
from relrisk._estimation.starts import default_starts
from relrisk._likelihoods.likelihood import Likelihood
from relrisk._likelihoods.rows import Rows
from relrisk._records import record
from relrisk._results.likelihood import LikelihoodResults
from relrisk._results.risks import RiskResults
from relrisk._typing import Array


@record("maximum likelihood results")
class MaximumResults(LikelihoodResults, RiskResults):
    """The maximum likelihood fit of an odds-product model."""

    def _objective(self) -> Likelihood:
        self._sample.selection.parts("This")
        return self._sample.likelihood

    def _null_maximum(self) -> float:
        likelihood, n_effects = self._objective(), self._sample.spec.blocks[0].stop
        start = likelihood.guess()
        start[:n_effects] = 0
        return maximize_along(likelihood, start, np.eye(len(start))[:, n_effects:]).terms.value

    def _contains(self, restricted: Any) -> bool:
        return type(restricted) is MaximumResults and self._spans(restricted)

    def _spans(self, restricted: RiskResults) -> bool:
        """Whether this model can match risks that the other gives at arbitrary coefficients.

        Names cannot tell: a monotone model lies within the generalized odds product's only if
        the nuisance is saturated.
        """
        large, small = self._sample, restricted._sample
        if (
            not np.array_equal(large.counts, small.counts)
            or large.spec.combined != small.spec.combined
        ):
            return False
        if any(s.selection.tables is None or s.selection.is_distributed for s in (large, small)):
            return set(small.spec.names) <= set(large.spec.names) and type(self.model) is type(
                restricted.model
            )
        if not np.array_equal(large.rows.outcome, small.rows.outcome):
            return False
        if large.spec.combined:  # whose designs are orthonormal
            wide, narrow = large.rows.designs[2], small.rows.designs[2]
            if not np.allclose(
                narrow @ large.rows.weigh(wide).T @ wide / self.nobs, narrow, atol=1e-5
            ):
                return False
        measured = np.flatnonzero(
            np.ones(len(large.rows)) if large.rows.level is None else large.rows.level >= 0
        )
        rows, other = (
            replace(s.rows, designs=s.rows.designs[:2]).take(measured) for s in (large, small)
        )
        params = np.random.default_rng(0).normal(0, 0.5, small.spec.blocks[1].stop)
        quantity = restricted._quantity("mean", small.spec.treatment.positions[:, :0], True)
        risks = other.stack(lambda block: quantity.evaluate(params / len(params) ** 0.5, block)[0])[
            0
        ]
        spread = self._quantity("mean", quantity.positions).slopes(rows, large.spec.blocks[1].stop)[
            1
        ]
        matching = Likelihood(large.spec.cohort, replace(rows, outcome=risks, weight=None), spread)
        exact = (risks * np.log(risks) + (1 - risks) * np.log1p(-risks)).sum()
        return bool(
            exact - maximize(matching, np.zeros(spread.shape[1])).terms.value < 1e-10 * len(risks)
        )

    def _refit(self, sampling: Any) -> Refit:
        # Where another peak is nearly as high, it will be the higher in some resamples.
        alone = self.converged and len(default_starts(self._sample.likelihood)) == 1
        start = self._fit.estimate.params if alone else None
        effects = self._fit.to_named[self._sample.spec.blocks[0]]
        solve = partial(refit_maximum, self._sample.likelihood.on(None), start, effects)
        return Refit(solve, self._sample.rows, sampling)


def refit_maximum(
    likelihood: Likelihood, start: Any, effects: Array, rows: Rows, drawn: Array
) -> Array | None:
    """A resample's estimate, unless one of the `effects` diverges."""
    found = find_maximum(likelihood.on(rows.reweighted(drawn)), start)
    diverges = found.boundary is not None and found.boundary.diverges(effects).any()
    return found.params if found.finished and not diverges else None


@record("firth results")
class FirthResults(RiskResults):
    """The bias-reduced fit of an odds-product model."""

    def _refit(self, sampling: Any) -> Refit:
        solve = partial(_refit_firth, self._sample.likelihood.on(None), self._fit.estimate.params)
        return Refit(solve, self._sample.rows, sampling)


def _refit_firth(likelihood: Likelihood, start: Array, rows: Rows, drawn: Array) -> Array | None:
    params, _, solved = reduce_bias(likelihood.on(rows.reweighted(drawn)), start)
    return params if solved else None
