"""The tables of coefficients in a summary."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from relrisk._errors import collected_warnings
from relrisk._results.effects.uncertainty import Normal, Uncertain
from relrisk._results.summary import Grid, frame_grid, number, probability

_MOST_DIFFERENCES = 24


class Block(NamedTuple):
    title: str
    where: slice
    ratio: str = ""  # what its exponentiated coefficients are called, if they mean something


def coefficient_frame(found: Uncertain, names: Sequence[str], alpha: float) -> pd.DataFrame:
    """With the headings of statsmodels' summary2."""
    letter = "t" if np.isfinite(getattr(found, "df", np.inf)).any() else "z"
    lower, upper = found.limits(alpha)
    columns = {
        "Coef.": found.values,
        "Std.Err.": found.errors,
        letter: Normal(found.values, found.errors).statistics,
        f"P>|{letter}|": found.pvalues(),
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
    }
    return pd.DataFrame(columns, list(names))


def coefficient_grids(
    frame: pd.DataFrame, blocks: Sequence[Block], conditions: Sequence[str]
) -> list[Grid]:
    """`conditions` says of each coefficient whether it "diverges", or why it has no error."""
    header = ["", "coef", "std err", *frame.columns[2:]]
    logs, ratios = [], []
    for name, line, condition in zip(frame.index, frame.to_numpy(), conditions, strict=True):
        value, error, statistic, pvalue, lower, upper, *df = line
        test = [f"{statistic:.3f}", probability(pvalue), number(lower), number(upper)]
        test += [f"{each:.1f}" for each in df]
        with np.errstate(over="ignore"):
            ratio = [number(each) for each in np.exp([value, lower, upper])]
        condition = "unknown" if np.isnan(value) else condition
        if condition in ("diverges", "unknown"):
            logs.append([name, condition, *[""] * (len(test) + 1)])
            ratios.append([name, condition, "", ""])
        elif condition:
            logs.append([name, number(round(value, 6) + 0.0), condition, *[""] * len(test)])
            ratios.append([name, ratio[0], condition, ""])
        else:
            logs.append([name, number(value), number(error), *test])
            ratios.append([name, *ratio])
    grids = []
    for block in (block for block in blocks if logs[block.where]):
        grids.append(Grid(block.title, header, logs[block.where]))
        if block.ratio:
            grids.append(Grid(block.ratio, ["", "exp(coef)", *header[5:7]], ratios[block.where]))
    return grids


def difference_grids(risk_differences: Callable[..., pd.DataFrame], alpha: float) -> list[Grid]:
    """The risk differences of an ``rd=`` fit, whose coefficients are on the arctanh scale."""
    title = "Effect: risk difference"
    try:
        with collected_warnings():  # the summary's notes say what is wrong
            table = risk_differences(alpha=alpha)
    except ValueError:  # some covariate, such as a date, has no typical value
        return [Grid(title, [], [["Choose covariates with", "risk_differences(at=...)"]])]
    if len(table) > _MOST_DIFFERENCES:
        title += f" (the first {_MOST_DIFFERENCES} rows of risk_differences())"
    elif table.index.nlevels > 1:
        title += ", at each category or the median of the covariates"
    table = table.head(_MOST_DIFFERENCES)
    # Without limits, the estimate is only where the search stopped.
    shown = table.astype(object).mask(table["std_err"].isna(), "", axis=0)
    shown.loc[table["std_err"].isna(), "estimate"] = "see the note"
    return [frame_grid(title, shown)]
