"""`pool`, for fits and for their tables."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from relrisk._errors import listing
from relrisk._odds_product.estimators.marginal.results import MarginalResults, pool_marginal
from relrisk._results.effects.standardized import Standardized
from relrisk._results.pooled import pool_fits, pool_standardized, pool_tables
from relrisk._results.results import Results


def pool(
    results: Iterable[Any],
    *,
    alpha: float = 0.05,
    df_complete: float | None = None,
    scale: str | None = None,
) -> Any:
    """Combine analyses of multiply imputed tables by Rubin's rules.

    The degrees of freedom are those of Barnard and Rubin (1999). Ratios are pooled on the log
    scale and risks on the logit scale.

    Parameters
    ----------
    results : list
        One item for each imputed table. They may be fits of the same model, tables of effects, or
        results of `standardize`.
    alpha : float
        Significance level for pooled tables. The default, 0.05, gives 95% confidence intervals.
    df_complete : float, optional
        The degrees of freedom that the analysis would have if nothing were missing. By default they
        are those of the fits' or tables' own t intervals. For fits with normal intervals, they are
        those of the design (such as the number of clusters minus one) or else the residual ones.
        For tables with normal intervals, they are infinite.
    scale : {"ratio", "risk", "difference", "linear"}, optional
        What a table holds, if it does not come straight from relrisk. Rows that are named for
        their measure, as those of `mantel_haenszel` are, are each pooled on their own scale.

    Returns
    -------
    PooledResults, DataFrame or Standardized
        Pooled fits, a pooled table or pooled standardized effects, to match what was given.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> known = titanic["age"].dropna()
    >>> ages = [titanic["age"].fillna(pd.Series(rng.choice(known, 1309))) for _ in range(5)]
    >>> pooled = relrisk.pool(
    ...     relrisk.GOP.from_formula("died ~ class", titanic.assign(age=age), nuisance="age").fit()
    ...     for age in ages
    ... )
    >>> pooled.nobs, bool(pooled.df.min() > 4)
    (1309, True)
    """
    several = isinstance(results, Iterable) and not isinstance(results, pd.DataFrame)
    members = list(results) if several else []
    if len(members) < 2:
        raise ValueError("pool needs a list of at least 2 results, one for each imputed table.")
    if df_complete is not None and not df_complete > 0:
        raise ValueError(f"df_complete must be above 0, not {df_complete!r}.")
    if len({type(member) for member in members}) == 1:
        if isinstance(members[0], MarginalResults):
            return pool_marginal(members, df_complete)
        if isinstance(members[0], Results):
            return pool_fits(members, df_complete)
        if isinstance(members[0], pd.DataFrame):
            return pool_tables(members, alpha, df_complete, scale)
        if isinstance(members[0], Standardized):
            return pool_standardized(members, alpha, df_complete)
    kinds = listing(dict.fromkeys(type(member).__name__ for member in members))
    raise ValueError(
        f"pool needs relrisk fits of one kind, or their tables of effects, not {kinds}."
    )
