"""What the samplers share. All chains take each step together, in one pass over the rows."""

from dataclasses import replace

import numpy as np

from relrisk._inference.covariance import invert
from relrisk._inference.starts import default_starts
from relrisk._numerics.likelihood import Likelihood, Terms, Want, predict_many, split
from relrisk._numerics.newton import Penalized, maximize
from relrisk._typing import Array


class Posterior:
    """Its log density, and a normal approximation that the warm-up improves.

    The samplers move in coordinates where that is standard: `centre` + `root` @ u.
    """

    def __init__(
        self, likelihood: Likelihood, prior_mean: Array, prior_precision: Array, n_chains: int
    ) -> None:
        self._likelihood, self._n_chains = likelihood, n_chains
        self._prior = penalized = Penalized(likelihood, prior_mean, prior_precision)
        mode = maximize(penalized, default_starts(likelihood)[0])
        self._covariance = invert(mode.terms.information)
        if np.isnan(self._covariance).any():
            self._covariance = invert(penalized.evaluate(mode.params, "expected").information)
        self.centre, self.root = mode.params, _cholesky(self._covariance)
        rows, size = likelihood.rows.collapsed(), max(1, 16_384 // n_chains)
        blocks = [rows.take(slice(first, first + size)) for first in range(0, len(rows), size)]
        self._blocks = [
            (block, replace(block, designs=()).take(np.tile(np.arange(len(block)), n_chains)))
            for block in blocks
        ]

    def starts(self, rng: np.random.Generator) -> Array:
        """Spread wider than the posterior, so that R-hat can tell if the chains have not met."""
        noise = rng.standard_normal((self._n_chains, len(self.root)))
        return self.centre + 1.5 * noise @ self.root.T

    def evaluate(self, params: Array, want: Want = "value") -> Terms:
        """The log density, and for "score" its gradient, at a line of parameters for each chain."""
        family, spread = self._likelihood.family, self._likelihood.spread
        slopes, away = params @ spread.T, params - self._prior.mean
        pull = away @ self._prior.precision
        total, by_slope = -(pull * away).sum(axis=1) / 2, np.zeros(slopes.shape)
        for block, repeated in self._blocks:
            predictors = predict_many(block.designs, family.widths, slopes)
            value, score, _ = family.terms(repeated, predictors, want)
            total += value.reshape(len(params), -1) @ block.weights
            if score is not None:
                lines = split(
                    block.weigh(score.reshape(len(score), len(params), -1)), family.widths
                )
                pairs = zip(lines, block.designs, strict=True)
                by_slope += np.hstack([part for own, x in pairs for part in own @ x.T])
        return Terms(total, None if want == "value" else by_slope @ spread - pull)

    def learn(self, path: Array, step: int, n_warmup: int) -> bool:
        """Twice in the warm-up, move the approximation toward the draws. Says if it has."""
        if not (50 <= step < n_warmup and step in (n_warmup // 3, 2 * n_warmup // 3)):
            return False
        recent = path[step // 3 : step].reshape(-1, len(self.root))
        # Few effective draws would spoil a normal approximation that may be good.
        trust = len(recent) / (len(recent) + 30 * len(self.root) ** 1.5)
        self._covariance = trust * np.cov(recent.T) + (1 - trust) * self._covariance
        self.centre = trust * recent.mean(axis=0) + (1 - trust) * self.centre
        self.root = _cholesky(self._covariance)
        return True


def _cholesky(covariance: Array) -> Array:
    return np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
