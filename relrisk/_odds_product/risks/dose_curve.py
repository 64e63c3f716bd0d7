"""The tables with which a summary shows a spline: its curve at some doses, and whether it bends."""

from typing import Any

import pandas as pd

from relrisk._errors import collected_warnings
from relrisk._odds_product.design.sample import Sample
from relrisk._results.summary import Grid, frame_grid, probability
from relrisk._typing import Label

_MOST_CURVES = 6


def curve_grids(result: Any, sample: Sample, alpha: float) -> list[Grid]:
    """`result` is any fit of the sample that has `relative_risks`, pooled fits included."""
    treatment, modifiers = sample.spec.treatment, sample.covariates(1)
    typical = {name: sample.typical_values(name) for name in modifiers}
    title = f"Relative risks against {treatment.labels[0]} = {treatment.reference}"
    grids = []
    with collected_warnings():  # the summary's notes say the same
        if all(typical.values()):
            at = pd.DataFrame(index=[0])
            for name, values in typical.items():
                at = at.merge(pd.DataFrame({name: values}), how="cross").head(_MOST_CURVES + 1)
            if len(at) > _MOST_CURVES:
                title += f" (the first {_MOST_CURVES} curves; see relative_risks())"
            levels = sample.levels().labels
            table = result.relative_risks(at.head(_MOST_CURVES), levels=levels, alpha=alpha)
            grids.append(ratio_grid(title, table, alpha))
        return [*grids, nonlinearity_grid(result.nonlinearity())]


def ratio_grid(title: str, table: pd.DataFrame, alpha: float) -> Grid:
    limits = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    table = table.drop(columns="std_err").rename(columns={"estimate": "ratio", **limits})
    return frame_grid(title, table.rename(index=short))


def nonlinearity_grid(test: pd.Series) -> Grid:
    line = ["a straight line", f"{test['statistic']:.3f}", f"{test['df']:g}"]
    return Grid(
        "Test of non-linearity in the log relative risk",
        ["against", "statistic", "df", "pvalue"],
        [[*line, probability(test["pvalue"])]],
    )


def short(label: Label) -> Label:
    """A percentile has more digits than a reader wants."""
    return f"{label:g}" if isinstance(label, float) else label
