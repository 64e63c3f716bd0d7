"""A cohort study or trial that compares two risks."""

from dataclasses import dataclass

import numpy as np

from relrisk._errors import warn
from relrisk._typing import Array, Numbers
from relrisk.power._significance import Test
from relrisk.power._solve import Study, solve

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class _TwoRisks(Study):
    use_t: bool

    def power(
        self,
        test: Test,
        ratio: float,
        nobs: float,
        baseline_risk: float,
        exposed: float,
        **clusters: float,
    ) -> float:
        p0, p1 = baseline_risk, ratio * baseline_risk
        pooled = exposed * p1 + (1 - exposed) * p0
        null_sd = np.sqrt(pooled * (1 - pooled) / (exposed * (1 - exposed)))
        sd = np.sqrt(p1 * (1 - p1) / exposed + p0 * (1 - p0) / (1 - exposed))
        shift = np.sqrt(nobs / _design_effect(**clusters)) * (p1 - p0)
        if self.use_t:
            return test.student(shift, null_sd, sd, self.freedom(nobs=nobs, **clusters))
        return test.normal(shift, null_sd, sd)

    def std_err(
        self, ratio: float, nobs: float, baseline_risk: float, exposed: float, **clusters: float
    ) -> float:
        p0, p1 = baseline_risk, ratio * baseline_risk
        variance = (1 - p1) / (p1 * exposed) + (1 - p0) / (p0 * (1 - exposed))
        return np.sqrt(variance * _design_effect(**clusters) / nobs)

    def freedom(self, **values: float) -> float:
        return values["nobs"] / values.get("cluster_size", 1) - 2 if self.use_t else np.inf

    def review(self, nobs: float, cluster_size: float = 1, **_: float) -> None:
        if not self.use_t and cluster_size > 1 and nobs / cluster_size < _FEW_CLUSTERS:
            warn(
                f"This plan has only {nobs / cluster_size:.1f} clusters, so its analysis will use "
                "the t distribution and have less power than planned. Pass use_t=True to allow for "
                "that."
            )


def _design_effect(cluster_size: float = 1, icc: float = 0, size_cv: float = 0) -> float:
    """By which clustering multiplies a variance (Eldridge, Ashby and Kerry 2006)."""
    return 1 + ((1 + size_cv**2) * cluster_size - 1) * icc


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
    cluster_size: Numbers | None = None,
    icc: Numbers | None = None,
    size_cv: Numbers | None = None,
    use_t: bool = False,
) -> float | Array:
    """Find the power or sample size for a comparison of two risks.

    It uses the normal approximation to Pearson's chi-squared test. Leave one of `ratio`, `nobs` and
    `power` as None, and that one is returned. Give arrays to get an answer for each of several
    values.

    Parameters
    ----------
    ratio : float or array_like
        The true risk ratio, of the exposed against the unexposed.
    nobs : float or array_like
        The number of people in both groups together.
    power : float or array_like
        The chance of a significant result.
    baseline_risk : float or array_like
        The risk of the unexposed.
    exposed : float or array_like
        The exposed group's share of the people.
    alpha, alternative, width
        As in `smr`.
    cluster_size : float or array_like, optional
        For a cluster-randomized trial, the mean number of people in a cluster. `nobs` is still the
        number of people, so there are ``nobs / cluster_size`` clusters.
    icc : float or array_like, optional
        The intraclass correlation of the outcome within a cluster. The variance is multiplied by
        the design effect, 1 + (cluster_size − 1) × icc.
    size_cv : float or array_like, optional
        The standard deviation of the clusters' sizes over their mean, if they differ. The design
        effect then takes cluster_size × (1 + size_cv²) as the size.
    use_t : bool
        Whether to plan for a t test, whose degrees of freedom are the number of clusters minus two.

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
    >>> people = relrisk.power.two_risks(2, None, 0.8, baseline_risk=0.1, cluster_size=20, icc=0.05)
    >>> round(people), round(people / 20)
    (776, 39)
    """
    unknowns = {"ratio": ratio, "nobs": nobs}
    settings = {"alpha": alpha, "baseline_risk": baseline_risk, "exposed": exposed}
    clusters = {"cluster_size": cluster_size, "icc": icc, "size_cv": size_cv}
    if given := {name: value for name, value in clusters.items() if value is not None}:
        if cluster_size is None or icc is None:
            raise ValueError("A plan with clusters needs both cluster_size and icc.")
        settings |= given
    return solve(_TwoRisks(use_t), unknowns, power, width, alternative, **settings)
