"""What every check comes down to: some numbers that are near zero if an assumption holds."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import NestedControls, Scores
from relrisk._inference.freedom import Freedom
from relrisk._numerics.rows import Rows, with_losses
from relrisk._typing import Array

# A direction with less than this share of its yardstick's variance is one that the fit has
# balanced exactly, as a saturated model does.
_BALANCED = 1e-9


class Test(NamedTuple):
    """A chi-squared statistic. With no degrees of freedom there was nothing to test."""

    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan

    @property
    def strength(self) -> float:
        """Its normal deviate, after Wilson and Hilferty, which ranks p-values that underflow."""
        if np.isnan(self.pvalue):
            return -np.inf
        spread = 2 / (9 * self.df)
        return (np.cbrt(self.statistic / self.df) - 1 + spread) / np.sqrt(spread)


@dataclass(frozen=True, eq=False)
class Moments:
    values: Array
    variance: Array
    yardstick: Array  # a variance of their natural size, which is positive definite
    working: Array | None = None  # a steadier variance, if theirs is too noisy to invert
    df: float = np.inf  # of the variance

    @classmethod
    def of(
        cls, values: Array, influence: Scores, yardstick: Array, rows: Rows, covariance: Covariance
    ) -> "Moments":
        """With the variance that the fit's design gives to the total of each row's `influence`."""
        width = 8 * sum(map(len, getattr(rows, "designs", ()))) + len(values)
        influence = with_losses(rows, influence)
        if np.isfinite(covariance.df):  # else their mean would pass for variance among few clusters
            (weight,) = rows.total(lambda block: (block.weights.sum(),))
            influence = partial(_centred, influence, values / weight)
        variance = _as_a_sample(covariance).variance(rows, influence, width)
        return cls(values, variance, yardstick, None, covariance.df)

    def test(self, contrasts: Array | None = None) -> Test:
        """That these combinations of the values, a line each, are zero; by default all of them."""
        contrasts = np.eye(len(self.values)) if contrasts is None else contrasts
        if not contrasts.size or not np.isfinite(self.variance).all():
            return Test()
        contrasts = _whitened(contrasts, self.yardstick)
        standard = self.variance if self.working is None else self.working
        contrasts = _whitened(contrasts, standard, _BALANCED)
        if not (df := len(contrasts)):
            return Test()
        scaled = contrasts @ self.values
        statistic = float(scaled @ scaled)
        if self.working is None:
            factor, left = Freedom(self.df, adjusted=True).joint(contrasts, df)
            return Test(statistic, df, _tail(factor * statistic / df, df, left))
        # Rao and Scott (1984): scale it by the mean design effect, and allow for their spread.
        effects = contrasts @ self.variance @ contrasts.T
        statistic *= df / effects.trace()
        effective = effects.trace() ** 2 / np.sum(effects**2)
        return Test(statistic, df, _tail(statistic / df, effective, effective * self.df))


def _whitened(contrasts: Array, variance: Array, least: float | None = None) -> Array:
    """Combinations of them that are uncorrelated and have unit variance, less any that has none."""
    own = contrasts @ variance @ contrasts.T
    sizes, axes = np.linalg.eigh(own) if len(own) > 1 else (own.diagonal(), np.eye(len(own)))
    first = sizes.searchsorted(1e-13 * sizes[-1] if least is None else least, "right")
    return (axes[:, first:] / np.sqrt(sizes[first:])).T @ contrasts


def _tail(ratio: float, df: float, left: float) -> float:
    """Of the F distribution."""
    return float(
        special.chdtrc(df, ratio * df) if np.isinf(left) else special.fdtrc(df, left, ratio)
    )


def _centred(influence: Scores, mean: Array, rows: Rows) -> Array:
    return influence(rows) - mean[:, None]


def _as_a_sample(covariance: Covariance) -> Covariance:
    """No finite population follows a model exactly, so a test must take it as drawn from one."""
    if isinstance(sampling := covariance.sampling, NestedControls):
        return replace(covariance, sampling=replace(sampling, finite=False))
    return covariance
