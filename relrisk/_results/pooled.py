"""Fits to imputed tables as one, by Rubin's rules (Barnard and Rubin 1999)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable, check_choice, listing, warn
from relrisk._formulas.raw_doses import chosen
from relrisk._inference.estimate import Boundary, Estimate
from relrisk._records import record
from relrisk._results.coefficients import Block, difference_grids
from relrisk._results.diagnosis import announce
from relrisk._results.effects.meaning import (
    LINKS,
    about,
    describe,
    even_scales,
    row_measures,
    row_scales,
)
from relrisk._results.effects.over_time import OverTime
from relrisk._results.effects.standardized import Standardized
from relrisk._results.effects.uncertainty import BACK, Normal, effect_table, freedom_of
from relrisk._results.hypotheses import quadratic_form
from relrisk._results.results import Results
from relrisk._results.summary import Grid
from relrisk._study.followup import Horizon
from relrisk._study.losses.attrition import whole_numbers
from relrisk._typing import Array, Chosen, Label, TableLike


def _degrees_of_freedom(
    within: Array, between: Array, n_imputations: int, df_complete: Array | float
) -> Array:
    """`between` includes its factor 1 + 1/m."""
    with np.errstate(divide="ignore", invalid="ignore"):
        share = between / (within + between)
        observed = df_complete * (1 - 2 / (df_complete + 3)) * (1 - share)
        return 1 / (share**2 / (n_imputations - 1) + 1 / observed)


@record("pooled results")
class PooledResults(Results):
    """Fits to several imputed tables, combined by Rubin's rules. `relrisk.pool` makes it.

    Its confidence intervals and tests use the t distribution.

    Attributes
    ----------
    df, fmi : Series
        Each coefficient's degrees of freedom, and its fraction of missing information.

    Examples
    --------
    >>> pooled = relrisk.pool([titanic_fit, titanic_fit])
    >>> pooled.params.head(2).round(2).to_dict()
    {'class[T.2nd]': 1.38, 'class[T.3rd]': 3.01}
    """

    _in_place_of_check = "Check the fit of each imputed table before you pool them."

    @property
    def fmi(self) -> pd.Series:
        within, between = ((part**2).sum(axis=1) for part in self._roots(self._fit.to_named))
        return 1 - (1 - 2 / (self.df + 3)) * within / (within + between)

    def relative_risks(
        self,
        at: TableLike | None = None,
        *,
        levels: Chosen = None,
        doses: Chosen = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The conditional risk ratios of the fits, pooled.

        The arguments are those of `RiskResults.relative_risks`. A numeric covariate that ``at``
        leaves out takes its median in the first imputed table.

        Examples
        --------
        >>> relrisk.pool([titanic_fit, titanic_fit]).relative_risks().shape
        (4, 5)
        """
        return self._conditional("relative_risks", at, chosen(levels, doses), alpha)

    def risk_differences(
        self,
        at: TableLike | None = None,
        *,
        levels: Chosen = None,
        doses: Chosen = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The conditional risk differences of the fits, pooled as in `relative_risks`.

        Examples
        --------
        >>> relrisk.pool([titanic_fit, titanic_fit]).risk_differences().shape
        (4, 5)
        """
        return self._conditional("risk_differences", at, chosen(levels, doses), alpha)

    def standardize(self, *args: Any, alpha: float = 0.05, **kwargs: Any) -> Standardized:
        """The marginal risks, ratios and differences of the fits, pooled.

        The arguments are those of each fit's own ``standardize``.

        Examples
        --------
        >>> pooled = relrisk.pool([titanic_fit, titanic_fit])
        >>> pooled.standardize().ratios["estimate"].round(2).tolist()
        [1.56, 1.98]
        """
        if not hasattr(self._members[0], "standardize"):
            raise NotApplicable(
                "These pooled fits have no standardize(), because the separate fits have none."
            )
        unchosen = kwargs.get("levels") is None and kwargs.get("doses") is None
        if unchosen and hasattr(self._members[0], "relative_risks"):
            kwargs["levels"] = self.model._default_levels()
        found = [member.standardize(*args, **kwargs) for member in self._members]
        return pool_standardized(found, alpha, self._df_given)

    def over_time(
        self, horizons: Horizon | Iterable[Horizon], *, alpha: float = 0.05, **options: Any
    ) -> OverTime:
        """The marginal effects of the fits at several horizons, pooled.

        The arguments are those of `Results.over_time`. The numbers at risk are averaged over the
        imputed tables.

        Examples
        --------
        >>> relrisk.pool([followup_fit, followup_fit]).over_time([365, 730]).ratios.shape
        (4, 5)
        """
        horizons = list(horizons) if isinstance(horizons, Iterator) else horizons
        found = [member.over_time(horizons, **options) for member in self._members]
        at_risk = whole_numbers(sum(each.at_risk for each in found) / len(found))
        return OverTime(**vars(pool_standardized(found, alpha, self._df_given)), at_risk=at_risk)

    @property
    def _members(self) -> list[Any]:
        return self._fit.details["members"]

    def _conditional(self, name: str, at: TableLike, levels: Chosen, alpha: float) -> pd.DataFrame:
        grid = self._members[0]._grid(name, at)
        levels = self.model._default_levels() if levels is None else levels
        tables = [getattr(member, name)(grid, levels=levels) for member in self._members]
        return pool_tables(tables, alpha, self._df_given, None)

    def _roots(self, gradients: Array) -> list[Array]:
        """Of the variance within the imputations, and of that between them."""
        return np.split(gradients @ self._fit.estimate.root, [-len(self._members)], axis=1)

    def _complete(self, gradients: Array) -> Array | float:
        """The degrees of freedom had nothing been missing."""
        if not self._fit.details.get("own_df"):
            return self._fit.details["df_complete"]
        fits = (member._fit for member in self._members)
        return np.mean(
            [fit.estimate.freedom.each(gradients @ fit.to_named) for fit in fits], axis=0
        )

    @property
    def _df_given(self) -> float | None:
        """None where each contrast takes the degrees of freedom of the fits' own t intervals."""
        return None if self._fit.details.get("own_df") else self._fit.details["df_complete"]

    def _design_facts(self) -> list[tuple[str, str]]:
        facts = list(self._fit.covariance.facts)
        if np.isinf(self._fit.covariance.df):
            return facts
        return [*facts, ("Degrees of freedom", f"{self.df.min():,.1f} to {self.df.max():,.1f}")]

    def _normal(self, gradients: Array) -> Normal:
        within, between = ((part**2).sum(axis=1) for part in self._roots(gradients))
        df = _degrees_of_freedom(within, between, len(self._members), self._complete(gradients))
        return replace(super()._normal(gradients), df=df)

    def _joint(self, matrix: Array, targets: Array) -> tuple[float, int, float]:
        """The D₁ test of Li, Raghunathan and Rubin (1991)."""
        found, (within, between) = self._wald(matrix), self._roots(matrix)
        if len(matrix) == 1 or np.isnan(found.errors).any():
            return (
                float((((found.values - targets) / found.errors) ** 2).sum()),
                len(matrix),
                float(found.df.min()),
            )
        statistic, rank = quadratic_form(found.values - targets, within)
        increase = sum(quadratic_form(column, within)[0] for column in between.T) / rank
        t = rank * (len(self._members) - 1)
        inverse = 1 / max(increase, 1e-12)
        df = (
            4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2
            if t > 4
            else t * (1 + 1 / rank) * (1 + inverse) ** 2 / 2
        )
        multiplier, complete = 1.0, self._fit.details["df_complete"]
        if self._fit.details.get("own_df"):  # the design's own adjustment of a joint test
            fits = (member._fit for member in self._members)
            adjusted = [fit.estimate.freedom.joint(matrix @ fit.to_named, rank) for fit in fits]
            multiplier, complete = np.mean(adjusted, axis=0)
        return multiplier * statistic / (1 + increase), rank, float(np.minimum(df, complete))

    def _stripped(self, remove_data: bool) -> Any:
        members = [member._stripped(remove_data) for member in self._members]
        return Results._stripped(
            self._with(details=self._fit.details | {"members": members}), remove_data
        )

    def _blocks(self) -> list[Block]:
        return self._members[0]._blocks()

    def _effect_grids(self, alpha: float) -> list[Grid]:
        shown = self._members[0]._effect_grids(alpha)
        return difference_grids(self.risk_differences, alpha) if shown else []

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *super()._facts()[:-1],
            ("Imputations", str(len(self._members))),
            ("Largest FMI", f"{self.fmi.max():.2f}"),
        ]


def _meaning(result: Results) -> list[Label]:
    """What must be the same for coefficients to mean the same."""
    facts = dict(result.model._facts())
    named = [facts.get(name) for name in ("Event", "Reference", "Link")]
    return [
        result.model._title,
        result._fit.estimator,
        result._blocks()[0].title,
        *named,
        *result.params.index,
    ]


def one_spline(members: Sequence[Results]) -> str:
    """The arguments that give every model the spline of the first. Nothing if they share it."""
    facts = [dict(member.model._facts()) for member in members]
    splines = {(own["Knots"], own["Bounds"], own["Reference"]) for own in facts if "Knots" in own}
    if len(splines) < 2:
        return ""
    knots, bounds, reference = (facts[0].get(name) for name in ("Knots", "Bounds", "Reference"))
    return f"knots=[{knots}], bounds=({str(bounds).replace(' to', ',')}), reference={reference}"


def _transform_states(result: Results) -> str:
    designs = getattr(getattr(result._sample, "spec", None), "designs", ())
    return repr(
        [(f.expression.states, f.expression.summaries) for d in designs for f in d.factors.values()]
    )


def pool_fits(members: Sequence[Results], df_complete: float | None) -> PooledResults:
    first, size = members[0], len(members)
    if spline := one_spline(members):
        raise ValueError(
            "The fits have different splines, as when the dose was imputed and so its percentiles "
            f"differ. Give every fit the same one, such as {spline}."
        )
    for member in members:
        if _meaning(member) != _meaning(first):
            differing = (
                set(_meaning(member)) ^ set(_meaning(first)) or "the order of their coefficients"
            )
            raise ValueError(
                f"The fits are not of one model: they differ in {differing}. Use the same "
                "formulas, levels and reference."
            )
    _warn_of_other_rows([member.nobs for member in members])
    if len(set(map(_transform_states, members))) > 1:
        warn(
            "A transform such as center or bs took its centre or knots from the data, and they "
            "differ between imputations, so its coefficients cannot be averaged. Give it fixed "
            "values, or pool tables of effects."
        )
    params = np.array([member._fit.to_named @ member._fit.estimate.params for member in members])
    within = [
        member._fit.to_named @ member._fit.estimate.root / np.sqrt(size) for member in members
    ]
    between = (params - params.mean(axis=0)).T * np.sqrt((1 + 1 / size) / (size - 1))
    spoiled = np.any([member.bse.isna() for member in members], axis=0)
    flat, notes = np.eye(len(spoiled))[:, spoiled], []
    if n_failed := sum(not member.converged for member in members):
        notes.append(f"{n_failed} of the {size} fits did not converge; see their own summaries.")
    if spoiled.any():
        notes.append(f"{listing(first.params.index[spoiled])} lacks a standard error in some fit.")
    boundary = Boundary(flat, flat[:, :0], flat[:, :0]) if spoiled.any() else None
    codes = getattr(first._fit.covariance.sampling, "codes", None)
    default = first.df_resid if codes is None or first.cov_type != "cluster" else int(codes.max())
    default = default if np.isinf(first._fit.covariance.df) else first._fit.covariance.df
    own_df = df_complete is None and all(member.use_t for member in members)
    fit = replace(
        first._fit,
        estimator="Rubin's rules",
        estimate=Estimate(
            params.mean(axis=0),
            np.nan_to_num(np.hstack([*within, between])),
            not n_failed,
            0,
            boundary,
        ),
        to_named=np.eye(len(spoiled)),
        notes=announce(notes),
        draws=None,
        details={
            "members": list(members),
            "df_complete": df_complete or max(default, 1),
            "own_df": own_df,
        },
    )
    return PooledResults(first.model, fit)


def _warn_of_other_rows(sizes: Sequence[float]) -> None:
    if len(set(sizes)) > 1:
        warn(
            f"The pooled fits use different numbers of rows: {listing(sizes)}. Rubin's rules are "
            "for completed tables. If one is the incomplete original (imputation 0 in a long file "
            "from mice or Stata), leave it out."
        )


def _check_alike(tables: Sequence[pd.DataFrame]) -> None:
    """Refuse tables that do not hold the same quantities, row for row."""
    if not all({"estimate", "std_err"} <= set(table) for table in tables):
        raise ValueError("Each table needs the columns estimate and std_err.")
    if not all(table.index.equals(tables[0].index) for table in tables):
        raise ValueError(
            "The tables have different rows, as when a covariate's median differs between "
            "imputations. Give every covariate a value with at=, or pool the fits themselves."
        )

    def stated(fact: str) -> list[Any]:
        return [about(table)[fact] for table in tables if fact in about(table)]

    for row in zip(*map(row_measures, tables), strict=True):
        if len(measures := set(row) - {""}) > 1:
            raise ValueError(
                f"The tables hold different measures: {listing(sorted(measures))}. Pool each "
                "measure by itself."
            )
    for references in (stated("reference"), [t.columns.name for t in tables if t.columns.name]):
        if len(set(references)) > 1:
            raise ValueError(
                "The tables compare with different reference levels: "
                f"{listing(dict.fromkeys(references))}. Give every fit the same reference=."
            )
    if len(events := dict.fromkeys(stated("event"))) > 1:
        warn(f"The pooled tables are of different events: {listing(events)}. Check event=.")
    _warn_of_other_rows(stated("nobs"))


def _pooling_scales(table: pd.DataFrame, given: str | None) -> Array:
    """The scale of each row. A ratio's `std_err` is of its log, so no other scale can read it."""
    scales = row_scales(table)
    if given is None:
        if (scales == "").any():
            raise ValueError(f"Say what the tables hold with scale=, one of {listing(BACK)}.")
        return scales
    check_choice("scale", given, BACK)
    clash = (scales != "") & ((scales == "ratio") != (given == "ratio"))
    clash &= ~even_scales(table)[given].to_numpy()  # or else the user has transformed that row
    if "scale" not in table.attrs:
        return np.where(clash, scales, given)
    if clash.any():
        warn(
            f"scale={given!r} contradicts the tables, which were made on the scale "
            f"{table.attrs['scale']!r}. Unless you have transformed them, leave scale= out."
        )
    return np.full(len(table), given, object)


def pool_tables(
    tables: Sequence[pd.DataFrame], alpha: float, df_complete: float | None, scale: str | None
) -> pd.DataFrame:
    """By default, the degrees of freedom had nothing been missing are the tables' own."""
    _check_alike(tables)
    df = df_complete or np.mean([freedom_of(table) for table in tables], axis=0)
    first, scales = tables[0], _pooling_scales(tables[0], scale)
    values, errors = (
        np.array([table[name] for table in tables], dtype=float) for name in ("estimate", "std_err")
    )
    kinds = list(dict.fromkeys(scales)) or [scale or "linear"]
    parts = [
        effect_table(_pool_on(kind, values, errors, df), first.index, kind, alpha) for kind in kinds
    ]
    pooled = parts[0]
    if len(parts) > 1:
        pooled = pd.concat(parts).iloc[
            pd.Index(kinds).get_indexer(scales) * len(first) + np.arange(len(first))
        ]
    if "measure" in first:
        pooled.insert(0, "measure", first["measure"].to_numpy())
    pooled.columns.name, facts = first.columns.name, about(first)
    return describe(pooled, facts.pop("measure", None), **facts)


def _pool_on(scale: str, values: Array, errors: Array, df_complete: Array | float) -> Normal:
    """Rubin's rules for estimates as a table shows them, a line for each imputation."""
    size = len(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = errors / {"risk": values * (1 - values), "difference": 1 - values**2}.get(scale, 1)
        values = LINKS[scale](values)
        within, between = (errors**2).mean(axis=0), values.var(axis=0, ddof=1) * (1 + 1 / size)
        mean = values.mean(axis=0)
    df = _degrees_of_freedom(within, between, size, df_complete)
    return Normal(mean, np.sqrt(within + between), df)


def pool_standardized(
    members: Sequence[Standardized], alpha: float, df_complete: float | None
) -> Standardized:
    tables = zip(*((each.risks, each.ratios, each.differences) for each in members), strict=True)
    risks, ratios, differences = (pool_tables(own, alpha, df_complete, None) for own in tables)
    return Standardized(risks, ratios, differences)
