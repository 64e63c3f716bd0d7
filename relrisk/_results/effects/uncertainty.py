"""Estimates with their errors, from a covariance or from draws, and the table that shows them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from relrisk._errors import check_fraction
from relrisk._inference.estimate import Estimate
from relrisk._typing import Array

# From the scale on which an interval is made, back to the one on which it is shown.
BACK: dict[str, Callable[[Array], Array]] = {
    "linear": np.asarray,
    "ratio": np.exp,
    "risk": special.expit,
    "difference": np.tanh,
}


def critical_value(alpha: float, df: Array | float) -> Any:
    """How many standard errors an interval reaches on each side."""
    check_fraction("alpha", alpha)
    finite = np.isfinite(df)
    student = special.stdtrit(np.where(finite, df, 1), alpha / 2)
    return -np.where(finite, student, special.ndtri(alpha / 2))


@dataclass(frozen=True, eq=False)
class Normal:
    """Estimates that are about normal, or t. An error is NaN where there is no Wald interval."""

    values: Array
    errors: Array
    df: Any = np.inf

    def limits(self, alpha: float) -> Array:
        reach = self.errors * critical_value(alpha, self.df)
        return np.array([self.values - reach, self.values + reach])

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.errors

    def pvalues(self) -> Array:
        tail, finite = -np.abs(self.statistics), np.isfinite(self.df)
        student = special.stdtr(np.where(finite, self.df, 1), tail) if np.any(finite) else 0
        return 2 * np.where(finite, student, special.ndtr(tail))

    def shown(self, scale: str) -> tuple[Array, Array]:
        """The estimates and errors of a table. A ratio's error stays on the log scale."""
        shown = BACK[scale](self.values)
        slope: Any = 1 - shown**2 if scale == "difference" else 1
        return shown, self.errors * (
            shown * special.expit(-self.values) if scale == "risk" else slope
        )

    def without(self, spoiled: Array) -> "Normal":
        return replace(self, errors=np.where(spoiled, np.nan, self.errors))


@dataclass(frozen=True, eq=False)
class Sampled:
    """Bootstrap replicates about `centre`, or posterior draws if that is None; a line each."""

    draws: Array
    centre: Array | None

    @property
    def values(self) -> Array:
        return self.draws.mean(axis=0) if self.centre is None else self.centre

    @property
    def errors(self) -> Array:
        return _ignoring_gaps(np.nanstd, self.draws, ddof=1)

    def limits(self, alpha: float) -> Array:
        check_fraction("alpha", alpha)
        quantile = np.nanquantile if np.isnan(self.draws).any() else np.quantile
        return _ignoring_gaps(quantile, self.draws, [alpha / 2, 1 - alpha / 2])

    def pvalues(self) -> Array:
        """The least alpha at which the interval leaves out zero, as far as the draws tell."""
        tail = np.minimum((self.draws <= 0).sum(axis=0), (self.draws >= 0).sum(axis=0))
        n_draws = (~np.isnan(self.draws)).sum(axis=0)
        return np.where(
            n_draws > 0, np.minimum(2 * np.maximum(tail, 0.5) / np.maximum(n_draws, 1), 1), np.nan
        )

    def shown(self, scale: str) -> tuple[Array, Array]:
        if scale == "ratio":
            return np.exp(self.values), self.errors
        back = Sampled(
            BACK[scale](self.draws), None if self.centre is None else BACK[scale](self.centre)
        )
        return back.values, back.errors

    def without(self, spoiled: Array) -> "Sampled":
        return replace(self, draws=np.where(spoiled, np.nan, self.draws)) if spoiled.any() else self


def _ignoring_gaps(function: Any, draws: Array, *args: Any, **kwargs: Any) -> Array:
    """NaN, and no warning, for a column with too few values."""
    lacking = (~np.isnan(draws)).sum(axis=0) <= kwargs.get("ddof", 0)
    with np.errstate(all="ignore"):
        found = function(np.where(lacking, 0, draws), *args, axis=0, **kwargs)
    return np.where(lacking, np.nan, found)


Uncertain = Normal | Sampled


@dataclass(frozen=True, eq=False)
class Joint:
    """Several estimates with their covariance, or their draws, from which others follow."""

    values: Array
    gradients: Array  # by parameter, to tell which functions a boundary spoils
    estimate: Estimate
    root: Array | None = None
    sampled: Sampled | None = None

    def of(self, within: Callable[[Array], Array], n_groups: int = 1) -> Uncertain:
        """An analytic function, which works along the last axis.

        With `n_groups`, it is applied to each of that many equal runs of the estimates, and the
        runs vary fastest in the result.
        """
        grouped = self.values.reshape(n_groups, -1)

        def function(flat: Array) -> Array:
            found = within(flat.reshape(*flat.shape[:-1], *grouped.shape))
            return found.swapaxes(-2, -1).reshape(*flat.shape[:-1], -1)

        def chained(lines: Array) -> Array:
            found = jacobian @ lines.reshape(*grouped.shape, lines.shape[1])
            return np.concatenate(list(found.swapaxes(0, 1)) or [lines[:0]])

        with np.errstate(all="ignore"):
            # The complex step gives the derivative to rounding, with nothing to cancel.
            steps = 1e-30 * np.fmax(np.abs(grouped), 1e-200)
            moved = within(grouped + 1j * np.eye(grouped.shape[1])[:, None] * steps)
            jacobian = moved.imag.transpose(1, 2, 0) / steps[:, None]
            values = function(self.values)
            estimate, gradients = self.estimate, chained(self.gradients)
            spoiled = estimate.spoiled(gradients) | ~np.isfinite(values)
            if self.sampled is not None:
                centre = None if self.sampled.centre is None else values
                return Sampled(function(self.sampled.draws), centre).without(spoiled)
            assert self.root is not None
            root = chained(self.root)
            if estimate.scales is not None:  # each replicate goes through the function itself
                replicated = function(estimate.replicated(self.values, self.root))
                whole = np.isfinite(replicated).all(axis=0)
                root[whole] = estimate.root_of(values, replicated)[whole]
            df = estimate.freedom.each(gradients)
            return Normal(values, np.linalg.norm(root, axis=1), df).without(spoiled)


def table_columns(found: Uncertain, scale: str, alpha: float, contrast: bool) -> dict[str, Array]:
    with np.errstate(over="ignore"):
        estimate, std_err = found.shown(scale)
        lower, upper = BACK[scale](found.limits(alpha))
    columns = {"estimate": estimate, "std_err": std_err, "lower": lower, "upper": upper}
    columns |= {"pvalue": found.pvalues()} if contrast else {}
    return columns | {"df": np.broadcast_to(getattr(found, "df", np.inf), estimate.shape)}


def effect_table(
    found: Uncertain, index: pd.Index, scale: str, alpha: float = 0.05, contrast: bool | None = None
) -> pd.DataFrame:
    """The table of effects that every result gives. All but risks are contrasts by default."""
    contrast = scale != "risk" if contrast is None else contrast
    return as_table(table_columns(found, scale, alpha, contrast), index, scale)


def as_table(columns: dict[str, Array], index: pd.Index, scale: str) -> pd.DataFrame:
    """The degrees of freedom are not a column. If they are finite, `freedom_of` finds them."""
    table = pd.DataFrame({name: own for name, own in columns.items() if name != "df"}, index=index)
    table.attrs["scale"] = scale  # for `pool` and `plot.forest`
    return with_freedom(table, columns.get("df", np.zeros(0)))


def with_freedom(table: pd.DataFrame, df: Array) -> pd.DataFrame:
    """The table, told each row's degrees of freedom."""
    if np.isfinite(df).any():
        by_row = dict(zip(table.index, df.tolist(), strict=True))
        table.attrs["df"] = float(df[0]) if (df == df[0]).all() else by_row
    return table


def freedom_of(table: pd.DataFrame) -> Array:
    """Each row's degrees of freedom; the table's fewest for one that has been renamed."""
    df = table.attrs.get("df", np.inf)
    if not isinstance(df, dict):
        return np.full(len(table), df, float)
    fewest = min(df.values())
    return np.array([df.get(label, fewest) for label in table.index], float)
