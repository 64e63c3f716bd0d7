"""The results of `fit` and `fit_firth`."""

from functools import partial
from typing import Any

import numpy as np

from relrisk._inference.bootstrap import Refit
from relrisk._inference.maximum import find_maximum
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import maximize_along
from relrisk._numerics.rows import Rows
from relrisk._odds_product.estimators.firth import reduce_bias
from relrisk._odds_product.risks.nesting import is_nested
from relrisk._odds_product.risks.results import RiskResults
from relrisk._records import record
from relrisk._results.likelihood import LikelihoodResults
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
        return type(restricted) is MaximumResults and is_nested(restricted._sample, self._sample)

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

    def _bootstrap_caveats(self) -> list[str]:
        boundary = find_maximum(self._sample.likelihood).boundary
        effects = self._fit.to_named[self._sample.spec.blocks[0]]
        if boundary is None or not (boundary.diverges(effects) | boundary.pins(effects)).any():
            return []
        return [
            "A cell with no events, or only events, is the same in every resample, so these "
            "bootstrap intervals are too short. Use those of fit_firth() itself, or profile limits."
        ]


def _refit_firth(likelihood: Likelihood, start: Array, rows: Rows, drawn: Array) -> Array | None:
    params, _, solved = reduce_bias(likelihood.on(rows.reweighted(drawn)), start)
    return params if solved else None
