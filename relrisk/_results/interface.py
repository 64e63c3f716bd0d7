"""What the tools (compare, measures, plot, pool, simulate) may read of any result.

These are functions, not members, so that a result shows its users only what is theirs.
"""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from relrisk._results.effects.standardized import LevelRisks
from relrisk._results.effects.uncertainty import Uncertain
from relrisk._results.pooled import PooledResults, pool_tables
from relrisk._results.results import Fit, Results
from relrisk._typing import Array, Chosen, TableLike


def fit_of(result: Results) -> Fit:
    return result._fit


def sample_of(result: Results) -> Any:
    """Its rows and formulas, in the form of its own family."""
    return result._sample


def design_freedom(result: Results) -> float:
    """The degrees of freedom of another estimate from the same clusters or sampling design."""
    return result._fit.covariance.df if result.use_t else math.inf


def origin(result: Results) -> dict[str, object]:
    """What a table made from it says of where it came from, for `describe`."""
    return result._about


def linear(result: Results, gradients: Array) -> Uncertain:
    """Linear functions of the working parameters."""
    return result._linear(gradients)


def flag(result: Results, errors: Array, what: str) -> None:
    """Warn if some of these have no interval, or if the fit did not converge."""
    result._flag(errors, what)


def pooled_table(
    result: PooledResults, table: Callable[[Any], pd.DataFrame], alpha: float
) -> pd.DataFrame:
    """A table of each of the fits that were pooled, by Rubin's rules."""
    return pool_tables([*map(table, result._members)], alpha, result._df_given, None)


def level_risks(result: Results, data: TableLike | None, levels: Chosen) -> LevelRisks:
    """The risks if everyone had each level."""
    return result._level_risks(data, levels)
