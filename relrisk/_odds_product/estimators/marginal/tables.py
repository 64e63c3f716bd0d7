"""What a marginal fit and a pool of such fits both offer: the tables, and a trial's tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable, check_choice
from relrisk._odds_product.estimators.marginal.problem import Question
from relrisk._results.coefficients import Block
from relrisk._results.effects.standardized import Standardized
from relrisk._results.effects.uncertainty import Normal, Sampled
from relrisk._results.hypotheses import as_series
from relrisk._results.interface import fit_of, linear
from relrisk._results.results import Results
from relrisk._results.summary import Grid
from relrisk._typing import Array

_SCALES = ("ratio", "difference")


class MarginalTables(Results):
    """A subclass gives `standardize`, `_question` and `_differences`."""

    def __repr__(self) -> str:
        return f"<Marginal risks, by {self._fit.estimator}: see .summary()>"

    def standardize(self, *, alpha: float = 0.05) -> Standardized:
        raise NotImplementedError

    @property
    def risks(self) -> pd.DataFrame:
        """The risk if everyone had each level, with its 95% confidence interval."""
        return self.standardize().risks

    @property
    def ratios(self) -> pd.DataFrame:
        """Each level's risk divided by the reference's. ``std_err`` is that of the log ratio."""
        return self.standardize().ratios

    @property
    def differences(self) -> pd.DataFrame:
        """Each level's risk minus the reference's, with its 95% confidence interval."""
        return self.standardize().differences

    def nnt(self, *, harmful: bool = True, alpha: float = 0.05) -> pd.DataFrame:
        r"""The number needed to treat for one more person to benefit, or to be harmed.

        It is one divided by the risk difference. When the confidence interval of the difference
        includes 0, that of the number needed to treat runs from a number needed for benefit (NNTB),
        through infinity, to a number needed for harm (NNTH), and is reported in that way (Altman
        1998).

        Parameters
        ----------
        harmful : bool
            Whether the event is a bad one, such as death. Pass False for a cure.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            The ``estimate``, and its ``direction``, ``"benefit"`` or ``"harm"``. ``lower`` and
            ``upper`` are the limits in that direction. If ``upper`` is infinite, the interval also
            includes every number from ``opposite`` upwards in the other direction. ``text`` has all
            this in the form that a paper would print.

        Examples
        --------
        >>> print(*marginal_fit.nnt()["text"], sep="\n")
        NNTB 51.5 (NNTB 10.6 to infinity to NNTH 18.0)
        NNTB 8.2 (NNTB 5.1 to 21.3)
        """
        table = self.standardize(alpha=alpha).differences
        value = table["estimate"].to_numpy()
        ends = np.sort(table[["lower", "upper"]].to_numpy().T * np.where(value < 0, -1, 1), axis=0)
        benefit = (value < 0) == harmful
        with np.errstate(divide="ignore"):
            found = {
                "estimate": 1 / np.abs(value),
                "direction": np.where(np.isnan(value), "", np.where(benefit, "benefit", "harm")),
                "lower": 1 / ends[1],
                "upper": 1 / np.maximum(ends[0], 0),
                "opposite": np.where(ends[0] < 0, -1 / ends[0], np.nan),
            }
        frame = pd.DataFrame(found, table.index)
        return frame.assign(text=[_nnt_text(*line) for line in frame.itertuples(index=False)])

    def noninferiority(
        self, margin: float, scale: str = "ratio", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Test whether each level is worse than the reference by less than a margin.

        Parameters
        ----------
        margin : float
            The smallest effect that would be unacceptable. For a bad event, such as death, it is
            a ratio above 1 or a difference above 0, such as 1.25 or 0.05. For a good event, such
            as cure, it is a ratio below 1 or a difference below 0, such as 0.8 or -0.1.
        scale : {"ratio", "difference"}
            The scale of the margin.
        alpha : float
            Significance level of the two-sided interval. The default, 0.05, gives 95% intervals,
            and so the usual one-sided test at 0.025.

        Returns
        -------
        DataFrame
            The table of ratios or differences, with the ``margin``, the one-sided ``pvalue``
            against an effect as bad as the margin or worse, and ``noninferior``, which is True
            where the whole interval lies on the good side of the margin.

        Examples
        --------
        >>> marginal_fit.noninferiority(1.1)["noninferior"].to_dict()
        {'levamisole': False, 'levamisole+5FU': True}
        """
        check_choice("scale", scale, _SCALES)
        ratio = scale == "ratio"
        if not (0 < margin < np.inf and margin != 1 if ratio else 0 < abs(margin) < 1):
            wanted = (
                "a risk ratio other than 1, such as 1.25"
                if ratio
                else "a risk difference between -1 and 1 other than 0, such as 0.05 for five points"
            )
            raise ValueError(f"On the {scale} scale, margin must be {wanted}; not {margin!r}.")
        tables, null = self.standardize(alpha=alpha), np.log(margin) if ratio else margin
        result = self._on(scale)
        found = linear(result, fit_of(result).to_named)
        if isinstance(found, Normal):
            shifted: Normal | Sampled = replace(found, values=found.values - null)
        else:
            shifted = replace(found, draws=found.draws - null)
        half, good = shifted.pvalues() / 2, (found.values - null) * null < 0
        table = tables.ratios if ratio else tables.differences
        table["pvalue"] = np.where(good, half, 1 - half)
        inside = table["upper"] < margin if null > 0 else table["lower"] > margin
        return table.assign(margin=margin, noninferior=inside)

    def heterogeneity(self, scale: str = "ratio") -> pd.Series:
        """Test whether the effect is the same in all the subgroups of ``by``.

        This is the Wald test whose p-value papers print as "p for interaction". With more than two
        levels, the effects of all of them are tested together.

        Parameters
        ----------
        scale : {"ratio", "difference"}
            Whether to compare the ratios or the differences. If the subgroups' risks differ, an
            effect can be the same on one scale and not on the other.

        Returns
        -------
        Series
            The ``statistic``, its degrees of freedom ``df``, and the ``pvalue``. The statistic is
            chi-squared, or F where the fit's intervals use the t distribution.

        Examples
        --------
        >>> marginal_fit.model.fit_marginal(by="male").heterogeneity()["df"].item()
        2.0
        """
        check_choice("scale", scale, _SCALES)
        n_groups = self._question.n_groups
        if n_groups < 2:
            raise NotApplicable(
                "heterogeneity compares two or more subgroups. Name the column that holds them, "
                'as in fit_marginal(by="sex").'
            )
        gaps = np.diff(np.eye(n_groups), axis=0)
        test = self._on(scale).wald_test(np.kron(np.eye(len(self.params) // n_groups), gaps))
        return as_series(test)

    @property
    def _question(self) -> Question:
        raise NotImplementedError

    def _differences(self) -> Results:
        """A result whose coefficients are the risk differences."""
        raise NotImplementedError

    def _on(self, scale: str) -> Results:
        return self if scale == "ratio" else self._differences()

    def _curve_grids(self, alpha: float) -> list[Grid]:
        return []

    def _bends(self) -> Array:
        raise NotApplicable(
            "fit_marginal estimates each of a few levels on its own, so it has no curve to test "
            "for a bend. For a dose of few values, use nonlinearity() of a SplineOP's fit()."
        )

    def _blocks(self) -> list[Block]:
        return [Block("Log risk ratios, which params holds", slice(None))]


def _nnt_text(estimate: float, direction: str, lower: float, upper: float, opposite: float) -> str:
    own, other = ("NNTB", "NNTH") if direction == "benefit" else ("NNTH", "NNTB")

    def shown(number: float) -> str:
        return "infinity" if np.isinf(number) else f"{number:,.{int(number < 100)}f}"

    if np.isnan(estimate):
        return "unknown"
    if np.isnan(lower):
        return f"{own} {shown(estimate)} (no interval)"
    ends = [f"{own} {shown(lower)}", shown(upper)]
    if not np.isnan(opposite):  # Altman's order: from benefit, through infinity, to harm
        ends = [*ends, f"{other} {shown(opposite)}"][:: 1 if own == "NNTB" else -1]
    return f"{own} {shown(estimate)} ({' to '.join(ends)})"
