"""The Horvitz-Thompson estimator of a total, and its variances (Majetic, chapter 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import check_choice, warn
from relrisk._records import record
from relrisk._results import storage
from relrisk._results.effects.uncertainty import Normal, effect_table
from relrisk._results.summary import Summarized, Summary, facts_grid, frame_grid
from relrisk._tables.columns import read_column
from relrisk._tables.data_source import DataSource, aligned, as_frame
from relrisk._typing import Array, File, TableLike

_METHODS = ("horvitz-thompson", "sen-yates-grundy", "with-replacement")


@record("total")
@dataclass(frozen=True, eq=False, repr=False)
class Total(Summarized):
    """The estimated total of a population, as `horvitz_thompson` returns it.

    Attributes
    ----------
    estimate, variance, std_err : float
        The total, its variance and its standard error. An unbiased estimate of a variance can be
        negative, and `std_err` is then NaN.
    method : str
        The kind of variance.
    nobs : int
        The number of sampled units.

    Examples
    --------
    >>> relrisk.horvitz_thompson([10, 20], [0.5, 0.4]).estimate
    70.0
    """

    estimate: float
    variance: float
    method: str
    nobs: int

    @property
    def std_err(self) -> float:
        return self.variance**0.5 if self.variance >= 0 else np.nan

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The total in a table, with its confidence interval: 95% at the default `alpha`.

        Examples
        --------
        >>> total = relrisk.horvitz_thompson([10, 20], [0.5, 0.4])
        >>> total.summary_frame()["std_err"].round(1).tolist()
        [30.0]
        """
        found = Normal(np.array([self.estimate]), np.array([self.std_err]))
        return effect_table(found, ["total"], "linear", alpha, contrast=False)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A printable summary, which also has the size of the sample and the kind of variance.

        Examples
        --------
        >>> print(relrisk.horvitz_thompson([10, 20], [0.5, 0.4]).summary())
        Horvitz-Thompson...
        """
        facts = [("Sampled units", f"{self.nobs:,}"), ("Variance", self.method)]
        table = frame_grid(f"{100 * (1 - alpha):g}% interval", self.summary_frame(alpha))
        return Summary([facts_grid("Horvitz-Thompson estimator", facts), table])

    def save(self, path: File, remove_data: bool = False) -> None:
        """Write a file that `relrisk.load` opens. It never holds the rows.

        Examples
        --------
        >>> import io
        >>> relrisk.horvitz_thompson([10, 20], [0.5, 0.4]).save(io.BytesIO())
        """
        storage.save(self, path)


def horvitz_thompson(
    values: Any,
    probabilities: ArrayLike,
    joint: ArrayLike | None = None,
    *,
    method: str | None = None,
    data: TableLike | None = None,
) -> Total:
    """Estimate a population's total from a sample that was drawn with known probabilities.

    Each value yᵢ is divided by its probability πᵢ of being sampled, and the total is Σ yᵢ/πᵢ.

    Parameters
    ----------
    values : array_like or str
        Each sampled unit's value yᵢ.
    probabilities : array_like, float or str
        Each one's probability πᵢ of being in the sample. A Series is matched by its index.
    joint : array_like of shape (n, n), optional
        Each pair's probability πᵢₖ of being in the sample. The diagonal is πᵢ, 0 or NaN. A
        DataFrame is matched by its labels to those of `values`, if that has any.
    method : {"horvitz-thompson", "sen-yates-grundy", "with-replacement"}, optional
        How the variance is estimated. The default is ``"horvitz-thompson"`` if `joint` is given,
        which is unbiased as long as every pair of units could be sampled together.
        ``"sen-yates-grundy"`` is unbiased if the size of the sample is fixed, and is more stable.
        ``"with-replacement"``, the default without `joint`, is too large when much of the
        population is sampled.
    data : table, optional
        Where `values` and `probabilities` are found, if they are column names.

    Returns
    -------
    Total
        With ``estimate``, ``variance``, ``std_err``, ``summary_frame()`` and ``summary()``.

    Examples
    --------
    >>> joint = [[0.5, 0.15], [0.15, 0.4]]
    >>> total = relrisk.horvitz_thompson([10, 20], [0.5, 0.4], joint, method="sen-yates-grundy")
    >>> print(f"{total.estimate:.0f}, variance {total.variance:.0f}")
    70, variance 300
    """
    if method is None:
        method = "with-replacement" if joint is None else "horvitz-thompson"
    check_choice("method", method, _METHODS)
    values = _column(values, "values", data)
    probabilities = _column(probabilities, "probabilities", data)
    if np.ndim(values) != 1 or not len(values):
        raise ValueError("values must be one column, with a number for each sampled unit.")
    labelled = isinstance(values, pd.Series)
    index = values.index if labelled else pd.RangeIndex(len(values))
    if np.ndim(probabilities) == 0:
        probabilities = np.full(len(index), probabilities)
    elif not labelled:
        probabilities = np.asarray(probabilities)
    y, pi = _numbers(values, "values", index), _numbers(probabilities, "probabilities", index)
    if (wrong := (pi <= 0) | (pi > 1)).any():
        raise ValueError(
            f"probabilities must be above 0 and at most 1, but one is {pi[wrong][0]:g}. For "
            "sampling weights, pass 1 / weights."
        )
    expanded = y / pi
    if method == "with-replacement":
        variance = _with_replacement(expanded)
    else:
        if joint is None:
            raise ValueError(
                f"method={method!r} needs the probability that each pair of units is sampled "
                "together. Pass that matrix as joint=."
            )
        pairs = _joint(joint, pi, index if labelled else None)
        variance = _by_pairs(expanded, 1 - np.outer(pi, pi) / pairs, method)
    if variance < 0:
        warn(
            f"The {method} variance is negative in this sample, so there is no standard error. "
            'Use method="with-replacement", whose variance is never negative.'
        )
    return Total(float(expanded.sum()), variance, method, len(y))


def _with_replacement(expanded: Array) -> float:
    if len(expanded) < 2:
        raise ValueError("A with-replacement variance needs at least 2 sampled units.")
    return float(len(expanded) * expanded.var(ddof=1))


def _by_pairs(expanded: Array, dependence: Array, method: str) -> float:
    """`dependence` is (πᵢₖ − πᵢπₖ) / πᵢₖ."""
    if method == "horvitz-thompson":
        terms = dependence * np.outer(expanded, expanded)
    else:
        terms = -dependence * np.subtract.outer(expanded, expanded) ** 2 / 2
    variance = float(terms.sum())
    return 0.0 if -1e-14 * np.abs(terms).sum() <= variance <= 0 else variance  # of rounding


def _column(values: Any, role: str, data: TableLike) -> Any:
    if not isinstance(values, str):
        return values
    if data is None:
        raise ValueError(f"{role}={values!r} names a column, so pass its table as data=.")
    source = DataSource(as_frame(data))
    source.check(values)
    return source.frame[values]


def _numbers(values: ArrayLike, role: str, index: pd.Index) -> Array:
    column = read_column(role, aligned(values, index, role))
    if column.missing is None and np.isfinite(numbers := column.numbers().astype(float)).all():
        return numbers
    wrong = ~np.isfinite(numbers) if column.missing is None else column.missing
    raise ValueError(
        f"{role} is missing or infinite in row {index[wrong].tolist()[0]!r}. To drop the unit "
        "would make the total too small: correct it, or adjust the probabilities for non-response."
    )


def _joint(joint: ArrayLike, pi: Array, labels: pd.Index | None) -> Array:
    if isinstance(joint, pd.DataFrame) and labels is not None:
        if not (labels.isin(joint.index).all() and labels.isin(joint.columns).all()):
            raise ValueError(
                "joint is a DataFrame that lacks some labels of values in its index or columns. "
                "Pass joint.to_numpy() to match by position."
            )
        joint = joint.loc[labels, labels]
    pairs = np.array(joint, dtype=float)
    if pairs.shape != (len(pi), len(pi)):
        raise ValueError(
            f"joint must have a row and a column for each of the {len(pi):,} sampled units; its "
            f"shape is {pairs.shape}."
        )
    diagonal = np.nan_to_num(pairs.diagonal())
    if diagonal.any() and not np.allclose(diagonal, pi, rtol=1e-3, atol=0):
        raise ValueError(
            "The diagonal of joint differs from probabilities. Check that both list the units in "
            "the same order."
        )
    np.fill_diagonal(pairs, pi)
    # Tables of probabilities are often rounded.
    possible = (pairs > 0) & (pairs <= 1.001 * np.minimum.outer(pi, pi))
    possible &= pairs >= np.add.outer(pi, pi) - 1.001
    if not possible.all():
        i, k = np.argwhere(~possible)[0]
        raise ValueError(
            f"joint[{i}, {k}] is {pairs[i, k]:g}, which is impossible for two sampled units whose "
            f"own probabilities are {pi[i]:g} and {pi[k]:g}."
        )
    if not np.allclose(pairs, pairs.T, rtol=1e-6, atol=0):
        raise ValueError("joint must be symmetric.")
    return pairs
