"""Wald tests of linear hypotheses, for every result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from relrisk._errors import NotApplicable, listing
from relrisk._results.effects.uncertainty import Normal
from relrisk._results.pairwise import CodedTerm, find_term, pairwise_contrasts
from relrisk._results.summary import Summary, frame_grid
from relrisk._typing import Array, Label

Hypothesis = str | ArrayLike | tuple[ArrayLike, ArrayLike]


class Contrasts(ContrastResults):
    """Tests of single contrasts, each with its own degrees of freedom."""

    def __init__(self, effects: Array, tested: Normal) -> None:
        super().__init__(
            effect=effects, statistic=tested.statistics, sd=tested.errors, distribution="norm"
        )
        self.pvalue = np.squeeze(tested.pvalues())
        self._effects = Normal(effects, tested.errors, tested.df)
        if np.isfinite(tested.df).any():
            self.distribution, self.df_denom = "t", tested.df

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._effects.limits(alpha).T

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        return Summary(
            [frame_grid(title or "Test for Constraints", self.summary_frame(xname, alpha))]
        )


class Hypotheses:
    """Tests, for a result that has `params`, `_terms`, `_wald` and `_joint`."""

    params: pd.Series
    df_resid: Any
    _terms: Sequence[str]

    @property
    def use_t(self) -> bool:
        raise NotImplementedError

    def _wald(self, matrix: Array) -> Normal:
        raise NotImplementedError

    def _categorical_terms(self) -> list[CodedTerm]:
        raise NotImplementedError

    def _root(self, matrix: Array) -> Array:
        """Of the covariance of these contrasts."""
        raise NotImplementedError

    def _joint(self, matrix: Array, targets: Array) -> tuple[float, int, float]:
        """The Wald statistic, and its numerator and denominator degrees of freedom."""
        raise NotImplementedError

    def t_test(
        self, r_matrix: Hypothesis, cov_p: None = None, use_t: bool | None = None
    ) -> Contrasts:
        """Test linear hypotheses about the coefficients, each one separately.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Hypotheses written with the names of the coefficients, such as ``"a = b"``. As in
            statsmodels, it may also be a matrix R, to test R b = 0, or a pair (R, q), to test R b =
            q.
        cov_p
            Not offered: the fit's own covariance is used.
        use_t : bool, optional
            Pass False for the normal distribution, or True for the t distribution. That has the
            fit's own degrees of freedom if it has any, and otherwise the residual ones. The default
            follows the fit.

        Returns
        -------
        ContrastResults
            As in statsmodels.

        Examples
        --------
        >>> test = titanic_fit.t_test("class[T.3rd] = class[T.2nd]")
        >>> test.effect.round(3), test.sd.round(3)
        (array([1.635]), array([0.294]))
        """
        _refuse(cov_p=cov_p)
        matrix, targets = self._constraints(r_matrix)
        found = self._wald(matrix)
        df = found.df
        if use_t is not None:
            df = np.where(np.isinf(df), self.df_resid, df) if use_t else np.inf
        return Contrasts(found.values, Normal(found.values - targets, found.errors, df))

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: None = None,
        *,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test several linear hypotheses about the coefficients jointly.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        cov_p
            Not offered: the fit's own covariance is used.
        use_f : bool, optional
            Whether to give the statistic as F, or as chi-squared. By default it is F if the fit has
            t intervals.
        scalar : bool
            Whether the statistic is a number, or a 1 × 1 array.

        Returns
        -------
        ContrastResults
            As in statsmodels.

        Examples
        --------
        >>> round(titanic_fit.wald_test("class[T.2nd] = 0, class[T.3rd] = 0").statistic, 1)
        68.5
        """
        _refuse(cov_p=cov_p)
        matrix, targets = self._constraints(r_matrix)
        statistic, rank, df = self._joint(matrix, targets)
        if use_f is False and np.isfinite(df):  # without the factor that makes it F
            statistic = quadratic_form(self._wald(matrix).values - targets, self._root(matrix))[0]
        value: Any = statistic if scalar else np.array([[statistic]])
        if use_f or (use_f is None and not np.isinf(df)):
            return ContrastResults(F=value / rank, df_num=rank, df_denom=min(df, 1e10))
        return ContrastResults(
            statistic=value, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )

    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """The same as `wald_test`, with an F statistic in place of chi-squared.

        Examples
        --------
        >>> round(titanic_fit.f_test("class[T.2nd] = 0, class[T.3rd] = 0").statistic, 1)
        34.2
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formulas, by a joint Wald test of all its coefficients.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one coefficient.
        extra_constraints : list of (str, hypothesis), optional
            Further named tests.
        combine_terms : list of str, optional
            For each, a test of all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels; the table always holds numbers.

        Returns
        -------
        WaldTestResults
            As in statsmodels, with the tests in `table`.

        Examples
        --------
        >>> titanic_fit.wald_test_terms().table["df_constraint"].head(3).to_dict()
        {'class': 2, 'class:sex': 2, 'class:age': 1}
        """
        terms, identity = np.array(self._terms, dtype=object), np.eye(len(self._terms))
        tests = [(term, identity[terms == term]) for term in dict.fromkeys(self._terms)]
        tests = [(term, matrix) for term, matrix in tests if len(matrix) > skip_single]
        tests += [
            (part, identity[[part in term for term in terms]]) for part in combine_terms or ()
        ]
        tests += extra_constraints or []
        lines = []
        for _, hypothesis in tests:
            test = self.wald_test(hypothesis)
            df = (test.df_num, test.df_denom) if test.distribution == "F" else (test.df_denom,)
            lines.append((test.statistic, float(test.pvalue), *df))
        width = len(lines[0]) if lines else 3
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][:width]
        table = pd.DataFrame(lines, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if width == 4 else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[Label] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a categorical term, correcting for multiple tests.

        The contrasts are differences of coefficients, so for a treatment they are log ratios. If
        the effect has modifiers, they apply where those are 0 or at their reference level.

        Parameters
        ----------
        term_name : str
            A term of `wald_test_terms`, such as the treatment's name.
        method : str or list of str
            The correction, as in statsmodels' ``multipletests``; by default Holm-Šidák.
        alpha : float
            The significance level for the column ``reject``. The intervals are 95% ones, and are
            not corrected.
        factor_labels : list, optional
            Other names for the levels.

        Returns
        -------
        MultiCompResult
            As in statsmodels, with the tests in ``result_frame``.

        Examples
        --------
        >>> titanic_fit.t_test_pairwise("class").result_frame["coef"].round(2).to_dict()
        {'2nd-1st': 1.38, '3rd-1st': 3.01, '3rd-2nd': 1.63}
        """
        names = list(self.params.index)
        term = find_term(term_name, self._categorical_terms(), names)
        if factor_labels is not None:
            if len(factor_labels) != len(term.levels):
                raise ValueError(f"factor_labels needs a name for each of {listing(term.levels)}.")
            term = term._replace(levels=list(factor_labels))
        matrix, labels = pairwise_contrasts(term, names)
        tests = self.t_test(matrix)
        frame = tests.summary_frame(labels)
        pvalues = np.atleast_1d(tests.pvalue)
        for each in [method] if isinstance(method, str) else method:
            # A contrast with no p-value still counts among the tests.
            with np.errstate(divide="ignore"):
                reject, corrected = multipletests(np.nan_to_num(pvalues, nan=1), alpha, each)[:2]
            frame[f"pvalue-{each}"] = np.where(np.isnan(pvalues), np.nan, corrected)
            frame[f"reject-{each}"] = reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=matrix,
            term=term.name,
            contrast_labels=labels,
            term_encoding_matrix=term.coding,
        )

    def _constraints(self, hypotheses: Hypothesis) -> tuple[Array, Array]:
        names = list(self.params.index)
        try:
            found = patsy.constraint.linear_constraint(hypotheses, names)
        except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
            reason = str(getattr(error, "message", error)).rstrip(".")
            raise ValueError(
                f"The hypothesis {hypotheses!r} cannot be read: {reason}. The {len(names)} "
                f"coefficients are {listing(names, 20)}."
            ) from None
        return found.coefs, found.constants[:, 0]


def _refuse(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise NotApplicable(
            f"{name} is not offered here. Choose the covariance with cov_type=, and the "
            "distribution with use_t=, when you fit the model."
        )


def as_series(test: ContrastResults) -> pd.Series:
    """A joint test's statistic, its degrees of freedom, and its p-value."""
    df = test.df_num if test.distribution == "F" else test.df_denom
    found = {"statistic": test.statistic, "df": df, "pvalue": test.pvalue}
    return pd.Series({name: float(value) for name, value in found.items()})


def quadratic_form(differences: Array, root: Array) -> tuple[float, int]:
    """dᵀ (root rootᵀ)⁻¹ d and its rank; NaN if some direction of d has no variance."""
    scale = np.linalg.norm(root, axis=1)
    if not (scale > 0).all():
        return np.nan, len(differences)
    solution, _, rank, _ = np.linalg.lstsq(root / scale[:, None], differences / scale, 1e-7)
    solved = np.allclose(root @ solution / scale, differences / scale, atol=1e-5)
    return float(solution @ solution) if solved else np.nan, int(
        rank if solved else len(differences)
    )
