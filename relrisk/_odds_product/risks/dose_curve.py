"""How a summary shows a spline: its knots, its curve at some doses, and whether it bends."""

from typing import Any

import pandas as pd

from relrisk._errors import NotApplicable, collected_warnings
from relrisk._formulas.dose_spline import Spline
from relrisk._formulas.raw_doses import in_raw_units, raw_name, to_raw
from relrisk._odds_product.design.sample import Sample
from relrisk._results.results import Results
from relrisk._results.summary import Grid, frame_grid, probability
from relrisk._typing import Label

_MOST_CURVES = 6


def curve_grids(result: Any, sample: Sample, alpha: float) -> list[Grid]:
    """`result` is any fit of the sample that has `relative_risks`, pooled fits included."""
    (spline,) = sample.spec.treatment.variables
    reference = short(spline.label(spline.reference))
    if spline.raw_range:
        reference = short(to_raw(spline, spline.reference))
    title = f"Relative risks against {raw_name(spline)} = {reference}"
    at = pd.DataFrame(index=[0])
    made = {name: cells for columns, cells in sample.subgroups(1) for name in columns}
    for name in sample.covariates(1):
        values = made[name] if name in made else pd.DataFrame({name: sample.typical_values(name)})
        if set(values) <= set(at):
            continue
        at = at.merge(values, how="cross").head(_MOST_CURVES + 1)
    if not len(at):  # some modifier, such as a date, has no typical value
        hint = Grid(title, [], [["Choose covariates with", "relative_risks(at=...)"]])
        return [hint, *nonlinearity_grids(result)]
    if len(at) > _MOST_CURVES:
        title += f" (the first {_MOST_CURVES} curves of relative_risks())"
    with collected_warnings():  # the summary's notes say the same
        levels = in_raw_units(spline, spline.shown())
        table = result.relative_risks(at.head(_MOST_CURVES), levels=levels, alpha=alpha)
    names = {"estimate": "ratio", "lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    lacking = table["std_err"].isna()
    table = table.drop(columns="std_err").rename(columns=names).astype(object)
    # Without limits, an estimate is only where the search stopped.
    table[lacking], table.loc[lacking, "ratio"] = "", "see the note"
    return [frame_grid(title, table.rename(index=short)), *nonlinearity_grids(result)]


def nonlinearity_grids(result: Results) -> list[Grid]:
    try:
        with collected_warnings():
            statistic, df, pvalue = result.nonlinearity()[["statistic", "df", "pvalue"]]
    except NotApplicable:  # a posterior has no Wald test
        return []
    header = ["against", "statistic", "df", "pvalue"]
    line = ["a straight line", f"{statistic:.3f}", f"{df:g}", probability(pvalue)]
    return [Grid("Test of non-linearity in the log relative risk", header, [line])]


def with_spline_facts(facts: list[tuple[str, str]], spline: Spline) -> list[tuple[str, str]]:
    """A summary's facts, with the spline's reference, bounds and knots in place of a line's."""
    own = {
        "Reference": str(short(spline.label(spline.reference))),
        "Bounds": f"{spline.low:g} to {spline.high:g}",
        "Knots": ", ".join(f"{knot:g}" for knot in spline.knots),
    }
    place = [label for label, _ in facts].index("Reference")
    return [*facts[:place], *own.items(), *(fact for fact in facts[place:] if fact[0] not in own)]


def short(label: Label) -> Label:
    """A percentile has more digits than a reader wants."""
    return f"{label:g}" if isinstance(label, float) else label
