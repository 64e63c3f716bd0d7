"""Functions of ratios alone. Each takes numbers, arrays or Series."""

from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing, warn
from relrisk._results.effects.meaning import even_scales, row_measures, row_scales
from relrisk._typing import Numbers


def _check_source(name: str, value: pd.Series | pd.DataFrame) -> None:
    columns = set(value.columns) if isinstance(value, pd.DataFrame) else {value.name}
    if "estimate" not in columns:
        return
    if held := set(row_measures(value)) - {"", name}:
        warn(f"{name} comes from a table that holds {listing(sorted(held))}. Check the table.")
    if columns & {"std_err", "pvalue"}:
        warn(
            f"{name} is a whole table, so its standard errors and p-values are converted too, "
            'which makes no sense. Pass only table[["estimate", "lower", "upper"]].'
        )


def _checked(name: str, value: Numbers, most: float = np.inf) -> Any:
    if name in ("risk_ratio", "odds_ratio") and isinstance(value, pd.Series | pd.DataFrame):
        _check_source(name, value)
    if isinstance(value, pd.Series):
        # A column keeps the statement of the table that it came from. A function of it must not.
        values: Any = pd.Series(value.astype(float).to_numpy(), value.index, name=value.name)
    else:
        try:
            values = np.asarray(value, dtype=float)[()]
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"{name} must be a number, or an array or column of numbers, not a "
                f'{type(value).__name__}. From a table of ratios, pass table["estimate"].'
            ) from None
    if np.any(wrong := (values < 0) | (values > most)):
        bound = "not be negative" if most == np.inf else f"lie between 0 and {most}"
        raise ValueError(
            f"{name} must {bound}, but has {np.asarray(values)[np.asarray(wrong)].flat[0]:g}."
        )
    return values


def odds_ratio_to_risk_ratio(odds_ratio: Numbers, baseline_risk: Numbers) -> Any:
    """Convert an odds ratio to a risk ratio, given the risk of the unexposed.

    The conversion is exact within a stratum. It is biased if you combine an adjusted odds ratio
    with a crude risk.

    Parameters
    ----------
    odds_ratio : array_like
        The odds ratio of the exposed against the unexposed.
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
    """Convert a risk ratio to an odds ratio, given the risk of the unexposed.

    Parameters
    ----------
    risk_ratio : array_like
        The risk ratio of the exposed against the unexposed.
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


def _risk_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table that an E-value can be found for."""
    measures, scales = row_measures(table), row_scales(table)
    if not {"estimate", "lower", "upper"} <= set(table):
        raise ValueError("e_value needs a table of risk ratios, with estimate, lower and upper.")
    if (wanted := (measures == "risk_ratio") & (scales == "ratio")).any():
        return table[wanted]
    if others := set(np.where(measures == "", scales, measures)) - {"", "ratio", "odds_ratio"}:
        raise ValueError(
            f"e_value needs a table of risk ratios, but this one holds {listing(sorted(others))}. "
            "Pass the table from relative_risks(), or standardize().ratios."
        )
    if (measures == "odds_ratio").any():
        warn(
            "These are odds ratios, and their E-values hold only if the outcome is rare (under "
            "about 15%). For a common one, pass their square roots (VanderWeele and Ding 2017)."
        )
    elif (scales == "").all() and "std_err" in table:
        even = even_scales(table)
        if (odd := (even.any(axis=1) & ~even["ratio"]).to_numpy()).any():
            warn(
                f"The intervals of {listing(table.index[odd].tolist())} look like those of risks "
                "or differences. An E-value is for risk ratios, so leave out any other rows."
            )
    return table


def e_value(risk_ratio: Any, lower: Any = None, upper: Any = None) -> Any:
    """The E-value: how strong unmeasured confounding must be to explain an effect away.

    It is the smallest risk ratio that an unmeasured confounder would need to have with both the
    treatment and the outcome (VanderWeele and Ding 2017).

    Parameters
    ----------
    risk_ratio : array_like or DataFrame
        Risk ratios, or a table of them with ``estimate``, ``lower`` and ``upper``, such as
        ``result.ratios`` or ``result.relative_risks()``. If a table has several measures, as that
        of `mantel_haenszel` does, only its risk ratios are used.
    lower, upper : array_like, optional
        Their confidence limits.

    Returns
    -------
    float, ndarray, Series or DataFrame
        Without limits, the E-value. With them, the E-value of the ``estimate``, and that of the
        confidence ``limit`` nearer to 1. The latter is 1 if the interval includes 1.

    Examples
    --------
    >>> relrisk.measures.e_value(3.9, 1.8, 8.7).round(2).to_dict()
    {'estimate': 7.26, 'limit': 3.0}
    """
    if hasattr(risk_ratio, "summary"):
        raise TypeError(
            "e_value needs a table of risk ratios, and not the result that holds them. After "
            "fit_marginal() or standardize(), pass result.ratios. After fit(), pass "
            "result.relative_risks() for the conditional ratios, or result.standardize().ratios "
            "for the marginal ones. After mantel_haenszel, pass result.summary_frame()."
        )
    if isinstance(risk_ratio, pd.DataFrame):
        table = _risk_ratios(risk_ratio)
        return e_value(table["estimate"].rename(None), table["lower"], table["upper"])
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
