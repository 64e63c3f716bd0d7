"""Mantel-Haenszel estimates and tests, from a 2 × 2 table for each stratum.

`cells` has four lines: exposed cases a, exposed non-cases b, unexposed cases c and unexposed
non-cases d. Strata run along its last axis. Measures come in the order of MEASURES.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from relrisk._typing import Array

MEASURES = ("risk_ratio", "risk_difference", "odds_ratio")


def compared(cells: Array) -> Array:
    """Which strata have both exposed and unexposed people."""
    return (cells[0] + cells[1] > 0) & (cells[2] + cells[3] > 0)


def informative(cells: Array) -> Array:
    """Which of those have both cases and non-cases."""
    return compared(cells) & (cells[0] + cells[2] > 0) & (cells[1] + cells[3] > 0)


@np.errstate(divide="ignore", invalid="ignore")  # a zero cell is left as it is
def pool(cells: Array) -> tuple[Array, Array]:
    """The pooled measures, ratios as logs, and their standard errors; NaN where there is none.

    Each variance is consistent both for a few large strata and for many sparse ones. For a single
    stratum they are those of Katz, Wald and Woolf.
    """
    a, b, c, d = cells
    n1, n0, n = a + b, c + d, a + b + c + d

    def total(values: Array, power: int = 1) -> Array:
        return (values / n**power).sum(axis=-1)

    # Greenland and Robins (1985), with a numerator that has nothing to cancel.
    r, s = total(a * n0), total(c * n1)
    ratio = np.log(r / s), total(a * d * n1 + b * c * n0, 2) / (r * s)

    # Sato (1989).
    weight = total(n1 * n0)
    shift = total(a * d - b * c) / weight
    p = total(n1**2 * c - n0**2 * a + n1 * n0 * (n0 - n1) / 2, 2)
    q = total(a * d + b * c) / 2
    excess = shift * p + q
    difference = shift, np.where(excess > 1e-14 * q, excess, 0) / weight**2

    # Robins, Breslow and Greenland (1986).
    r, s = total(a * d), total(b * c)
    parts = a * d / r[..., None] + b * c / s[..., None]
    odds = np.log(r / s), total(parts * ((a + d) / r[..., None] + (b + c) / s[..., None]), 2) / 2

    values, variances = map(np.array, zip(ratio, difference, odds, strict=True))
    return values, np.sqrt(
        np.where(np.isfinite(values + variances) & (variances > 0), variances, np.nan)
    )


def association(cells: Array, correction: bool) -> float:
    """The Mantel-Haenszel chi-squared statistic. For pairs it is McNemar's."""
    a, b, c, d = cells[:, informative(cells) & (cells.sum(axis=0) > 1)]
    if not len(a):
        return np.nan
    n = a + b + c + d
    excess = max(abs(((a * d - b * c) / n).sum()) - correction / 2, 0)
    return float(excess**2 / ((a + b) * (c + d) * (a + c) * (b + d) / (n**2 * (n - 1))).sum())


def homogeneity(cells: Array, measure: str, value: float) -> tuple[float, int, float]:
    """The score test that every stratum has the pooled `value`: statistic, df and p-value.

    Each stratum's risks are fitted under that value, so zero cells need no change. Tarone's (1985)
    term allows for a value that is not the maximum likelihood one. For the odds ratio this is
    Breslow and Day's test.
    """
    used = informative(cells) if measure == "odds_ratio" else compared(cells)
    if measure == "risk_ratio":
        used &= cells[0] + cells[2] > 0
    cells, df = cells[:, used], max(int(used.sum()) - 1, 0)
    if not df or not np.isfinite(value) or (measure == "risk_difference" and abs(value) == 1):
        return np.nan, df, np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted, residual, variance, slope = _FITS[measure](cells, value)
        precision = np.where(variance > 0, 1 / variance, 0)
        drift = (precision @ (slope * residual)) ** 2 / (precision @ slope**2)
        statistic = float(np.maximum(precision @ residual**2 - drift, 0))
        # A stratum of n people adds about n / (n − 1) to the statistic, where chi-squared allows 1.
        bias = (1 / (cells.sum(axis=0) - 1)).sum() / np.sqrt(2 * df)
    sparse = bias > 0.25 or (fitted.min(axis=0) < 1).mean() > 0.5
    return statistic, df, np.nan if sparse else float(special.chdtrc(df, statistic))


def _bisect(falling: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a falling function crosses zero, or the end that is nearest to it."""
    for _ in range(60):
        middle = (low + high) / 2
        above = falling(middle) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (low + high) / 2


def _fit_line(cells: Array, factor: float, shift: float) -> tuple[Array, Array, Array, Array]:
    """Under p₁ = factor · p₀ + shift: the fitted cells, a residual, its variance, and p₁."""
    a, b, c, d = cells
    n1, n0 = a + b, c + d

    def risks(p0: Array) -> Array:
        p1 = factor * p0 + shift
        return np.array([p1, 1 - p1, p0, 1 - p0]).clip(1e-100)

    signs = np.array([factor, -factor, 1, -1])
    low, high = np.clip([-shift / factor, (1 - shift) / factor], 0, 1)
    p1, q1, p0, q0 = risks(
        _bisect(lambda p0: signs @ (cells / risks(p0)), 0 * a + low, 0 * a + high)
    )
    variance = p1 * q1 / n1 + factor**2 * p0 * q0 / n0
    variance[np.maximum(p1 * q1, p0 * q0) < 1e-14] = 0
    fitted = np.array([n1 * p1, n1 * q1, n0 * p0, n0 * q0])
    return fitted, a / n1 - factor * c / n0 - shift, variance, p1


def _fit_ratio(cells: Array, value: float) -> tuple[Array, Array, Array, Array]:
    return _fit_line(cells, np.exp(value), 0)


def _fit_difference(cells: Array, value: float) -> tuple[Array, Array, Array, Array]:
    return *_fit_line(cells, 1, value)[:3], np.ones(cells.shape[1])


def _fit_odds(cells: Array, value: float) -> tuple[Array, Array, Array, Array]:
    a, b, c, d = cells
    signs = np.array([1, -1, -1, 1])

    def fitted(residual: Array) -> Array:
        return cells - signs[:, None] * residual

    residual = _bisect(
        lambda x: signs @ np.log(fitted(x)) - value, -np.minimum(b, c), np.minimum(a, d)
    )
    variance = 1 / (1 / fitted(residual)).sum(axis=0)
    return fitted(residual), residual, variance, variance


# Each gives the fitted cells, a residual, its variance, and its mean's slope in the measure.
_FITS = dict(zip(MEASURES, (_fit_ratio, _fit_difference, _fit_odds), strict=True))
