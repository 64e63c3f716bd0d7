"""The power of a normal test, and of an exact test of a count."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from relrisk._typing import Array


@dataclass(frozen=True)
class Test:
    """A test of a ratio of 1. A two-sided one has half of alpha in each tail."""

    alpha: float
    alternative: str

    @property
    def tail(self) -> float:
        return self.alpha / 2 if self.alternative == "two-sided" else self.alpha

    @property
    def critical(self) -> float:
        return float(-special.ndtri(self.tail))

    def normal(self, shift: Any, null_sd: Any, sd: Any) -> Any:
        """For a statistic whose mean moves from 0 to `shift`, and its spread from `null_sd`."""
        reach = self.critical * null_sd
        return self._either(special.ndtr((shift - reach) / sd), special.ndtr((-shift - reach) / sd))

    def student(self, shift: float, null_sd: float, sd: float, df: float) -> float:
        """The same, where the spread is estimated on `df` degrees of freedom."""
        if df < 1 or df > 1e6 or abs(shift) > 1000 * sd:
            return 0.0 if df < 1 else self.normal(shift, null_sd, sd)
        reach = -special.stdtrit(df, self.tail) * null_sd / sd
        # Far out in a tail, some versions of scipy give NaN for 0.
        below = (np.nan_to_num(special.nctdtr(df, side * shift / sd, -reach)) for side in (-1, 1))
        return self._either(*below)

    def exact(self, law: Any, null: tuple[Any, ...], true: tuple[Any, ...], slack: int = 0) -> Any:
        """For a count whose scipy `law` has these parameters. `slack` widens each tail."""
        low, high = self.accepted(law, null)
        return self._either(law.sf(high - slack, *true), law.cdf(low - 1 + slack, *true))

    def accepted(self, law: Any, null: tuple[Any, ...]) -> tuple[Array, Array]:
        """The least and the greatest count that neither tail rejects."""
        low = law.ppf(self.tail, *null)
        return low + (law.cdf(low, *null) <= self.tail), law.isf(self.tail, *null)

    def width(self, std_err: Any, df: float = np.inf) -> Any:
        """Of the two-sided Wald interval."""
        if df < 1:
            return 1e300  # there is none, but a search needs a number
        tail = self.alpha / 2
        return -2 * (special.ndtri(tail) if df > 1e9 else special.stdtrit(df, tail)) * std_err

    def _either(self, above: Any, below: Any) -> Any:
        return above * (self.alternative != "smaller") + below * (self.alternative != "larger")
