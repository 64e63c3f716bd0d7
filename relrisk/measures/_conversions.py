"""Functions of ratios alone. Each takes numbers, arrays or Series."""

from typing import Any

import numpy as np
import pandas as pd

from relrisk._typing import Numbers


def _checked(name: str, value: Numbers, most: float = np.inf) -> Any:
    values = (
        value.astype(float) if isinstance(value, pd.Series) else np.asarray(value, dtype=float)[()]
    )
    if np.any(wrong := (values < 0) | (values > most)):
        bound = "not be negative" if most == np.inf else f"lie between 0 and {most}"
        raise ValueError(
            f"{name} must {bound}, but has {np.asarray(values)[np.asarray(wrong)].flat[0]:g}."
        )
    return values


def odds_ratio_to_risk_ratio(odds_ratio: Numbers, baseline_risk: Numbers) -> Any:
    """The risk ratio that an odds ratio implies at a baseline risk.

    It holds within a stratum. With an adjusted odds ratio and a crude risk it is biased.

    Parameters
    ----------
    odds_ratio : array_like
        Of the exposed against the unexposed.
    baseline_risk : array_like
        The risk of the unexposed.

    Returns
    -------
    float, ndarray or Series

    Examples
    --------
    >>> float(relrisk.measures.odds_ratio_to_risk_ratio(3, 0.25))
    2.0
    """
    ratio, risk = _checked("odds_ratio", odds_ratio), _checked("baseline_risk", baseline_risk, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / ((1 - risk) / ratio + risk)


def risk_ratio_to_odds_ratio(risk_ratio: Numbers, baseline_risk: Numbers) -> Any:
    """The odds ratio that a risk ratio implies at a baseline risk.

    Parameters
    ----------
    risk_ratio : array_like
        Of the exposed against the unexposed.
    baseline_risk : array_like
        The risk of the unexposed.

    Returns
    -------
    float, ndarray or Series

    Examples
    --------
    >>> float(relrisk.measures.risk_ratio_to_odds_ratio(2, 0.25))
    3.0
    """
    ratio, risk = _checked("risk_ratio", risk_ratio), _checked("baseline_risk", baseline_risk, 1)
    exposed = _checked("The risk of the exposed, risk_ratio × baseline_risk,", ratio * risk, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return ratio * (1 - risk) / (1 - exposed)


def e_value(risk_ratio: Any, lower: Any = None, upper: Any = None) -> Any:
    """The E-value of VanderWeele and Ding (2017).

    It is the least risk ratio that an unmeasured confounder would need, with both the treatment
    and the outcome, to explain the effect away.

    Parameters
    ----------
    risk_ratio : array_like or DataFrame
        Risk ratios, or a table of them with ``estimate``, ``lower`` and ``upper``.
    lower, upper : array_like, optional
        Their confidence limits.

    Returns
    -------
    float, ndarray, Series or DataFrame
        Without limits, the E-value. With them, that of the ``estimate`` and that of the ``limit``
        nearer to 1, which is 1 if the interval holds 1.

    Examples
    --------
    >>> relrisk.measures.e_value(3.9, 1.8, 8.7).round(2).to_dict()
    {'estimate': 7.26, 'limit': 3.0}
    """
    if isinstance(table := risk_ratio, pd.DataFrame):
        if table.attrs.get("scale", "ratio") != "ratio" or not {
            "estimate",
            "lower",
            "upper",
        } <= set(table):
            raise ValueError(
                "e_value needs a table of risk ratios, with estimate, lower and upper."
            )
        return e_value(table["estimate"], table["lower"], table["upper"])
    ratio = _checked("risk_ratio", risk_ratio)
    if lower is None and upper is None:
        with np.errstate(divide="ignore"):
            ratio = np.maximum(ratio, 1 / ratio)
        return ratio + np.sqrt(ratio * (ratio - 1))
    if lower is None or upper is None:
        raise ValueError("Give both lower and upper, or neither.")
    lower, upper = _checked("lower", lower), _checked("upper", upper)
    if np.any((lower > ratio) | (upper < ratio)):
        raise ValueError("risk_ratio must lie between lower and upper.")
    found = {"estimate": e_value(ratio), "limit": e_value(np.minimum(np.maximum(lower, 1), upper))}
    return pd.DataFrame(found) if np.ndim(ratio) else pd.Series(found, name="e_value")
