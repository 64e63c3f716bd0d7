"""Table 1: the people in the study."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from relrisk._errors import listing, nearest
from relrisk._formulas.treatment_coding import MOST_DOSES, MOST_LEVELS
from relrisk._formulas.variables import Variables
from relrisk._study.options import RowOptions
from relrisk._study.reading import read_study
from relrisk._study.sampling_designs import CaseControlSample, SamplingDesign
from relrisk._tables import table as rows
from relrisk._tables.data_source import DataSource
from relrisk._tables.opening import open_source
from relrisk._tables.partitions import Partitions
from relrisk._tables.value_counts import (
    ValueCounts,
    merge,
    reads_as_indicator,
    refuse_numeric_text,
    tally,
    warn_of_twins,
)
from relrisk._typing import Array, Label, Name, PerRow, TableLike
from relrisk.report import _describe as describe
from relrisk.report._layout import Cell, Column, Layout, Row
from relrisk.report._table import Table
from relrisk.report._wording import (
    DASH,
    Labels,
    Names,
    ValueLabels,
    check_digits,
    count,
    fixed,
    interval,
    joined,
    people,
)

Columns = Name | Iterable[Name]

_SUMMARIES = {
    "mean": ("mean (SD)", "means and standard deviations"),
    "median": ("median (IQR)", "medians and quartiles"),
    "categorical": ("n (%)", "counts and percentages"),
}
_NO_VALUES = "Too few people in this group have a value."
_NO_SMD = "There is no standardized difference, as too few values vary within the groups."


def baseline(
    data: TableLike,
    by: Name,
    variables: Columns,
    *,
    sampling: SamplingDesign | None = None,
    weights: PerRow | None = None,
    freq_weights: PerRow | None = None,
    subset: PerRow | None = None,
    outcome: str | None = None,
    event: Label = None,
    mean: Columns = (),
    median: Columns = (),
    categorical: Columns = (),
    overall: bool = True,
    digits: int | None = None,
    percent_digits: int = 1,
    title: str | None = None,
    labels: Labels | None = None,
    value_labels: ValueLabels | None = None,
) -> Table:
    """Table 1 of a paper: the characteristics of the people in each group.

    Labels, and whole numbers that repeat at most 10 values, are shown as counts and percentages.
    Other numbers are shown as a mean and standard deviation. Each variable is summarized among the
    people who have a value of it, and a row counts those who do not. The table has standardized
    differences and no p-values, as the STROBE and CONSORT guidelines advise.

    Parameters
    ----------
    data : table
        A pandas, polars or Dask data frame, a pyarrow table, or a dict of columns.
    by : str or None
        The column that defines the groups, usually the treatment. With None, the table describes
        everyone together.
    variables : list of str
        The columns to describe.
    sampling, weights, freq_weights, subset
        As in `GOP.from_formula`. With sampling weights the counts are still numbers of people in
        the sample, and everything else is weighted.
    outcome, event : optional
        With a `CaseControlSample`, the column that tells cases from controls, and its label for a
        case unless that is 1 or yes.
    mean, median, categorical : list of str, optional
        Variables to show as a mean and standard deviation, as a median and quartiles, or as
        categories, whatever their values.
    overall : bool
        Whether to add a column for everyone.
    digits : int, optional
        Decimals of means and medians. The default is 1, or more for a variable with little spread.
    percent_digits : int
        Decimals of percentages.
    title : str, optional
        The title of the table.
    labels : dict, optional
        Names to print for columns, such as ``{"wt71": "Weight, kg"}``.
    value_labels : dict, optional
        Names to print for values, such as ``{"sex": {0: "Male", 1: "Female"}}``.

    Returns
    -------
    Table
        Its ``frame`` has the columns ``variable``, ``category``, ``level`` (the group, or
        ``"Overall"``), ``measure`` and ``estimate``. The measures are ``"n"``, ``"mean"``,
        ``"sd"``, ``"median"``, ``"q1"``, ``"q3"``, ``"count"``, ``"percent"``, ``"missing"`` and
        ``"smd"``.

    Examples
    --------
    >>> table = relrisk.report.baseline(titanic, "sex", ["age", "class"], overall=False)
    >>> table.formatted.iloc[0].tolist()
    ['age, mean (SD)', '28.7 (14.6)', '30.6 (14.3)', '0.13']
    """
    check_digits(digits=digits, percent_digits=percent_digits)
    options, source = RowOptions.among(locals()), open_source(data)
    variables = _names(variables)
    chosen = _chosen(variables, mean=mean, median=median, categorical=categorical)
    if pd.api.types.is_list_like(by):
        raise ValueError("by must be the name of one column, or None.")
    names = Names.of(labels, value_labels, list(source.frame.columns))
    reader = rows.Reader(
        () if by is None else (by,),
        carried=tuple(variables),
        weights=source.add("weights", _weights(data, source, options, outcome)),
        counts=source.add("freq_weights", freq_weights),
        subset=source.add_subset(subset),
    )
    tables = source.parts(reader.names).map(reader.read)
    tables, n_missing, tallies = _survey(tables, [*reader.required, *variables])
    groups = describe.Groups(
        by, (None,) if by is None else _levels(tallies[by], "by= needs groups")
    )
    for name, found in tallies.items():
        chosen.setdefault(name, _usual(found, name in names.value_labels))
    summaries = _summarize(tables, groups, {name: chosen[name] for name in variables}, tallies)
    sizes = np.sum(tables.scan(lambda table: groups.totals(table, describe.counts(table))), axis=0)

    places = [-1] * (overall or by is None) + list(range(len(groups.levels))) * (by is not None)
    levels = {i: "Overall" if i < 0 else groups.levels[i] for i in places}
    printer = _Printer(names, sizes, places, digits, percent_digits)
    columns = [
        Column(str(i), Cell(f"{text} (n = {count(sizes[i])})"))
        for i in places
        for text in ["Overall" if i < 0 else names.level([by], levels[i], alone=True)]
    ]
    compared = len(groups.levels) > 1
    weighted, kinds = reader.weights is not None, [each.kind for each in summaries]
    if compared:
        columns.append(Column("smd", Cell("SMD", (_smd_note(len(groups.levels), summaries),))))
    layout = Layout(
        Cell("Characteristic"),
        tuple(columns),
        tuple(row for each in summaries for row in printer.rows(each)),
    )
    grouped = "" if by is None else f", by {names.variable(by)}"
    notes = _notes(kinds, weighted, any((each.n < sizes).any() for each in summaries))
    if n_missing:
        lacking = [names.variable(by)] * (by is not None) + ["the weight"] * weighted
        notes.append(
            f"The table leaves out {people(n_missing)} with a missing value of "
            f"{' or '.join(lacking) or 'the count'}."
        )
    methods = _methods(kinds, grouped, weighted, len(groups.levels))
    title = f"Characteristics of the participants{grouped}" if title is None else title
    return Table(_frame(summaries, sizes, levels, compared), layout, title, notes, methods)


@dataclass(frozen=True, eq=False)
class _Summary:
    """One variable. Each array has the groups, and then everyone, along its last axis."""

    name: Name
    kind: str
    n: Array  # people who have a value
    measures: dict[Label, dict[str, Array]]  # by category; of numbers, under None
    smd: float
    spread: float = np.nan


def _names(columns: Columns) -> list[Name]:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return [columns]
    return list(dict.fromkeys(columns))


def _chosen(variables: list[Name], **kinds: Columns) -> dict[Name, str]:
    if not variables:
        raise ValueError("variables must name at least one column to describe.")
    chosen: dict[Name, str] = {}
    for kind, name in ((kind, name) for kind, own in kinds.items() for name in _names(own)):
        if name not in variables:
            raise ValueError(
                f"{kind} names {name!r}, which is not among the variables."
                f"{nearest(name, variables)}"
            )
        if chosen.setdefault(name, kind) != kind:
            raise ValueError(f"{name!r} is in both {chosen[name]}= and {kind}=; choose one.")
    return chosen


def _weights(
    data: TableLike, source: DataSource, options: RowOptions, outcome: str | None
) -> PerRow | None:
    if isinstance(options.sampling, CaseControlSample) != (outcome is not None):
        raise ValueError(
            "outcome= and sampling=CaseControlSample(...) go together: a control's weight differs "
            "from a case's, and outcome= names the column that tells them apart."
        )
    if outcome is None:
        return getattr(options.sampling, "weights", options.weights)
    selection = read_study(Variables(f"`{outcome}` ~ 1", data), options).selection
    table, found = selection.table("A case-control sample"), np.full(len(source.frame), np.nan)
    found[table.places] = table.weight
    return found


def _survey(
    tables: Partitions, names: list[Name]
) -> tuple[Partitions, int, dict[Name, ValueCounts]]:
    """The parts that have rows, how many rows were dropped, and each variable's values."""
    sizes, dropped, found = zip(*tables.scan(partial(_tallies, names)), strict=True)
    if not any(sizes):
        raise ValueError(
            f"No rows are left to describe: {sum(dropped):,} have no group or weight, and any "
            "others are outside the subset."
        )
    tallies = {}
    for name in names:
        parts = [part[name] for part in found if name in part]
        tallies[name] = merge(parts, MOST_LEVELS) if parts else ValueCounts(name, "text", 1, {})
    return tables.only([size > 0 for size in sizes]), sum(dropped), tallies


def _tallies(names: list[Name], table: rows.Table) -> tuple[int, int, dict[Name, ValueCounts]]:
    found = {}
    for name in names:
        own, column = describe.present(table, name)
        if len(own):
            found[name] = tally(column, own.count, MOST_LEVELS)
            if np.isinf([found[name].low, found[name].high]).any():
                raise ValueError(f"{name!r} has an infinite value. Correct it, or make it missing.")
    return len(table), table.n_missing, found


def _usual(found: ValueCounts, labelled: bool) -> str:
    if found.kind != "numbers":
        if len(found.values) > MOST_DOSES:
            refuse_numeric_text(found)
        return "categorical"
    values, n = np.array(found.values), sum((found.counts or {}).values())
    codes = found.complete and len(values) <= min(MOST_DOSES, n / 2) and (values % 1 == 0).all()
    return "categorical" if codes or labelled or reads_as_indicator(found) else "mean"


def _levels(found: ValueCounts, need: str) -> tuple[Label, ...]:
    if not found.complete:
        raise ValueError(
            f"{need}, but {found.name!r} has more than {MOST_LEVELS} values, such as "
            f"{listing(found.values[:3])}. Group them first, as with pd.cut."
        )
    warn_of_twins(found.name, found.values)
    return tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in found.values)


def _summarize(
    tables: Partitions,
    groups: describe.Groups,
    kinds: dict[Name, str],
    tallies: dict[Name, ValueCounts],
) -> list[_Summary]:
    levels = {
        name: _levels(tallies[name], "Counts need categories")
        for name, kind in kinds.items()
        if kind == "categorical"
    }
    # Moments about a value of the variable lose no digits to a large mean.
    centres = {name: _centre(tallies[name]) for name in kinds if name not in levels}
    jobs = [
        partial(describe.category_totals, groups, name, levels[name])
        if name in levels
        else partial(describe.moments, groups, name, centres[name])
        for name in kinds
    ]
    parts, summaries = tables.scan(lambda table: [job(table) for job in jobs]), []
    for (name, kind), own in zip(kinds.items(), zip(*parts, strict=True), strict=True):
        totals = np.sum(own, axis=0)
        if name in levels:
            summaries.append(_categories(tallies[name], levels[name], totals))
            continue
        means, variances = describe.means_and_variances(totals, centres[name])
        measures = {"mean": means, "sd": np.sqrt(variances)}
        if kind == "median":
            found = describe.quartiles(tables, groups, name, totals)
            measures = dict(zip(("median", "q1", "q3"), found, strict=True))
        smd = describe.standardized_difference(means[:-1, None], variances[:-1, None, None])
        summaries.append(
            _Summary(name, kind, totals[0], {None: measures}, smd, variances[-1] ** 0.5)
        )
    return summaries


def _centre(found: ValueCounts) -> float:
    if found.kind != "numbers":
        return 0.0
    return float(np.array(found.values)[len(found.values) // 2])


def _categories(found: ValueCounts, levels: Sequence[Label], totals: Array) -> _Summary:
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = totals[1] / totals[1].sum(axis=0)
    own = shares[:, :-1].T
    covariances = own[:, :, None] * (np.eye(len(levels)) - own[:, None])
    smd = describe.standardized_difference(own, covariances) if levels else np.nan
    measures = {
        level: {"count": n, "percent": 100 * share}
        for level, n, share in zip(levels, totals[0], shares, strict=True)
    }
    return _Summary(found.name, "categorical", totals[0].sum(axis=0), measures, smd)


@dataclass(frozen=True, eq=False)
class _Printer:
    names: Names
    sizes: Array
    places: list[int]
    digits: int | None
    percent_digits: int

    def rows(self, summary: _Summary) -> list[Row]:
        label = Cell(f"{self.names.variable(summary.name)}, {_SUMMARIES[summary.kind][0]}")
        smd = {"smd": Cell(fixed(summary.smd, 2), (_NO_SMD,) * bool(np.isnan(summary.smd)))}
        if summary.kind != "categorical":
            found = [Row(label, self._cells(summary, None) | smd)]
        else:
            found = [Row(label, smd)] + [
                Row(Cell(self.names.value(summary.name, level)), self._cells(summary, level), 1)
                for level in summary.measures
            ]
        if (missing := self.sizes - summary.n).max() > 1e-6:
            cells = {str(i): Cell(count(missing[i])) for i in self.places}
            found.append(Row(Cell("Missing, n"), cells, 1))
        return found

    def _cells(self, summary: _Summary, level: Label) -> dict[str, Cell]:
        digits = self.digits
        if digits is None:  # enough for two figures of the standard deviation
            spread = summary.spread if summary.spread > 0 else 1
            digits = int(np.clip(1 - np.floor(np.log10(spread)), 1, 8))
        cells = {}
        for i in self.places:
            values = [each[i] for each in summary.measures[level].values()]
            if not summary.n[i]:
                text = DASH
            elif summary.kind == "categorical":
                text = f"{count(values[0])} ({fixed(values[1], self.percent_digits)})"
            elif summary.kind == "mean":
                text = f"{fixed(values[0], digits)} ({fixed(values[1], digits)})"
            else:
                text = interval(values, digits)
            cells[str(i)] = Cell(text, (_NO_VALUES,) * (DASH in text))
        return cells


def _frame(
    summaries: list[_Summary], sizes: Array, levels: dict[int, Label], compared: bool
) -> pd.DataFrame:
    lines: list[tuple[object, ...]] = [(None, None, x, "n", sizes[i]) for i, x in levels.items()]
    for each in summaries:
        for category, measures in [*each.measures.items(), (None, {"missing": sizes - each.n})]:
            lines += [
                (each.name, category, level, measure, values[i])
                for i, level in levels.items()
                for measure, values in measures.items()
            ]
        lines += [(each.name, None, None, "smd", each.smd)] * compared
    columns = ["variable", "category", "level", "measure", "estimate"]
    return pd.DataFrame(lines, columns=columns, dtype=object).astype({"estimate": float})


def _smd_note(n_groups: int, summaries: list[_Summary]) -> str:
    note = "Absolute standardized mean difference"
    note += ": the largest between any two groups." if n_groups > 2 else " between the groups."
    many = any(len(each.measures) > 2 for each in summaries)
    return note + " That of several categories takes them all together." * many


def _notes(kinds: list[str], weighted: bool, missing: bool) -> list[str]:
    terms = ["IQR, interquartile range"] * ("median" in kinds)
    terms += ["SD, standard deviation"] * ("mean" in kinds)
    notes = ["; ".join(terms) + "."] * bool(terms)
    notes += ["Counts are of people in the sample; all other figures are weighted."] * weighted
    return notes + ["Each variable is summarized among the people who have a value."] * missing


def _methods(kinds: list[str], grouped: str, weighted: bool, n_groups: int) -> str:
    used = joined(f"as {words}" for kind, (_, words) in _SUMMARIES.items() if kind in kinds)
    text = (
        f"We summarized the participants' characteristics{grouped + ',' * bool(grouped)} {used}, "
        "each among the people in whom it was recorded."
    )
    text += " Counts are unweighted, and all other summaries use the weights." * weighted
    if n_groups > 1:
        text += (
            " We compared the groups by absolute standardized mean differences (Austin 2009), in "
            "their multivariate form for a variable with several categories (Yang and Dalton 2012)"
        )
        text += ", and report the largest between any two groups." if n_groups > 2 else "."
    return text
