"""A cohort study or trial that compares two risks."""

import numpy as np

from relrisk._typing import Array, Numbers
from relrisk.power._significance import Test
from relrisk.power._solve import Study, solve


class _TwoRisks(Study):
    def power(
        self, test: Test, ratio: float, nobs: float, baseline_risk: float, exposed: float
    ) -> float:
        p0, p1 = baseline_risk, ratio * baseline_risk
        pooled = exposed * p1 + (1 - exposed) * p0
        null_sd = np.sqrt(pooled * (1 - pooled) / (exposed * (1 - exposed)))
        sd = np.sqrt(p1 * (1 - p1) / exposed + p0 * (1 - p0) / (1 - exposed))
        return test.normal(np.sqrt(nobs) * (p1 - p0), null_sd, sd)

    def std_err(self, ratio: float, nobs: float, baseline_risk: float, exposed: float) -> float:
        p0, p1 = baseline_risk, ratio * baseline_risk
        return np.sqrt(((1 - p1) / (p1 * exposed) + (1 - p0) / (p0 * (1 - exposed))) / nobs)


def two_risks(
    ratio: Numbers | None = None,
    nobs: Numbers | None = None,
    power: Numbers | None = None,
    *,
    baseline_risk: Numbers,
    exposed: Numbers = 0.5,
    alpha: Numbers = 0.05,
    alternative: str = "two-sided",
    width: Numbers = False,
) -> float | Array:
    """Plan the comparison of two risks by Pearson's chi-squared test, in its normal approximation.

    Leave one of `ratio`, `nobs` and `power` as None. Arrays are broadcast together.

    Parameters
    ----------
    ratio : float or array_like
        The true risk of the exposed over that of the unexposed.
    nobs : float or array_like
        The people in both groups together.
    power : float or array_like
        The chance that the test rejects a ratio of 1.
    baseline_risk : float or array_like
        The risk of the unexposed.
    exposed : float or array_like
        The exposed group's share of the people.
    alpha, alternative, width
        As in `smr`.

    Returns
    -------
    float or ndarray
        The argument that was None. A size is not rounded.

    Raises
    ------
    ValueError
        If the target cannot be reached.

    Examples
    --------
    >>> round(relrisk.power.two_risks(ratio=2, power=0.8, baseline_risk=0.1), 1)
    397.9
    """
    unknowns = {"ratio": ratio, "nobs": nobs}
    settings = {"alpha": alpha, "baseline_risk": baseline_risk, "exposed": exposed}
    return solve(_TwoRisks(), unknowns, power, width, alternative, **settings)
