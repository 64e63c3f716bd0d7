"""The table of effects in subgroups."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from relrisk._errors import collected_warnings, listing
from relrisk._formulas.syntax import spell
from relrisk._typing import Label, Name
from relrisk.report._cells import Style, Tally, p_cell, tallies_of, tally_cell, tidy
from relrisk.report._counts import outcome_counts
from relrisk.report._fits import (
    MEASURES,
    Compared,
    Fitted,
    Key,
    as_key,
    fit,
    fit_overall,
)
from relrisk.report._layout import Cell, Column, Layout, Row
from relrisk.report._methods import Account
from relrisk.report._request import CRUDE, Adjust, Request, Tables, read_request
from relrisk.report._table import Table
from relrisk.report._wording import Labels, ValueLabels, people

_MOST_SUBGROUPS = 50
_MOST_NUMBERS = 20  # a column of numbers with more values than this is a measurement
_CONTRASTS = MEASURES[1:]


def subgroups(
    formula: str,
    data: Tables,
    *,
    by: str | Iterable[str],
    adjust: Adjust = None,
    method: str = "marginal",
    crude: bool = True,
    alpha: float = 0.05,
    measure: str = "risk",
    digits: int = 2,
    percent_digits: int | None = None,
    title: str | None = None,
    labels: Labels | None = None,
    value_labels: ValueLabels | None = None,
    **options: object,
) -> Table:
    """The overall effect, and the effect in each subgroup with a p for interaction.

    Each variable in `by` gets a fit of its own, in which its subgroups have their own effects.
    People who lack that variable are left out of that fit alone, and a footnote counts them. So the
    overall effect is always that of `effects`. `plot.forest` draws the table.

    Parameters
    ----------
    formula, data, adjust
        As in `effects`.
    by : str or list of str
        The columns that define the subgroups. They are taken one at a time, and not crossed.
    method : {"marginal", "conditional"}
        As in `effects`. A marginal table tests for interaction on the ratio scale and on the
        difference scale. A conditional one tests the model's own effect, which is the ratio.
    crude : bool
        Whether to show the crude effects before the adjusted ones.
    alpha, measure, digits, percent_digits, title, labels, value_labels, **options
        As in `effects`.

    Returns
    -------
    Table
        Its ``frame`` is like that of `effects`, with ``variable``, ``subgroup`` and
        ``p_interaction`` as well. The p-value is that of the row's own model and measure. The rows
        of the overall effect have ``"Overall"`` as their variable and ``"All"`` as their subgroup.

    Examples
    --------
    >>> table = relrisk.report.subgroups("died ~ sex", titanic, by="class")
    >>> ratios = table.frame.query("measure == 'ratio'").set_index("subgroup")
    >>> ratios["estimate"].round(1).to_dict()
    {'All': 3.0, '1st': 19.0, '2nd': 7.5, '3rd': 1.7}
    """
    with collected_warnings():  # each fit says the same again
        request = read_request(formula, data, adjust, method, alpha, options)
    style = Style.of(request, measure, digits, percent_digits, labels, value_labels)
    variables = _variables(request, by)
    models = list(request.models)[not crude :]
    if not models:
        raise ValueError("With crude=False the table needs an adjusted model. Pass adjust=.")
    fits, compared = fit_overall(request)
    style, counts = style.for_risks(fits[CRUDE]), outcome_counts(fits[CRUDE])
    account = Account(request, style, compared, fits[CRUDE], counts)
    overall = _Split(None, [()], {} if compared.continuous else tallies_of(counts), fits, 0)
    n = counts["people"].sum()
    splits = [overall, *(_split(request, x, models, fits[CRUDE], compared, n) for x in variables)]

    tested = _CONTRASTS if request.marginal else _CONTRASTS[request.effect == "rd" :][:1]
    lines: list[dict[str, object]] = []
    rows: list[Row] = []
    reference = style.level(compared, compared.reference)
    for model in models:
        tests = [{x: _interaction(request, s, model, compared, x) for x in tested} for s in splits]
        for split, p in zip(splits, tests, strict=True):
            lines += _lines(split, model, compared, p)
        for level in compared.others:
            versus = f"{style.level(compared, level, True)} vs {reference}"
            heading = account.heading(model, fits[model])
            rows.append(Row(heading._replace(text=f"{model}: {versus}"), heading=True, model=model))
            for split, p in zip(splits, tests, strict=True):
                rows += _rows(style, split, model, compared, level, p, heading.notes)

    layout = Layout(Cell("Subgroup"), _columns(style, compared, tested), tuple(rows), style.axes)
    title = f"{account.title}, in subgroups" if title is None else title
    frame = tidy(lines, ["measure", "model", "variable", "subgroup"])
    methods = account.methods(models, subgroups=variables, tested=tested)
    return Table(frame, layout, title, account.notes(models, in_subgroups=True), methods)


@dataclass(frozen=True, eq=False)
class _Split:
    """The subgroups of one variable; or everyone, if it is None."""

    variable: Name
    groups: list[Key]  # each is its label, or nothing for everyone
    tallies: Mapping[Key, Tally]  # by level and subgroup; empty for a continuous dose
    fits: Mapping[str, Fitted]
    n_missing: float

    def tally(self, level: Label, group: Key) -> Tally:
        return self.tallies.get(as_key(level) + group, (0, 0) if self.tallies else (np.nan, np.nan))


def _variables(request: Request, by: str | Iterable[str]) -> list[str]:
    names = [by] if isinstance(by, str) or not isinstance(by, Iterable) else list(by)
    if not isinstance(by, str | list | tuple) or not names or set(map(type, names)) != {str}:
        raise ValueError(
            'by must name a column of the table, or several, as in by=["sex", "site"].'
        )
    variables = request.variables
    own = [*variables.outcome, *variables.treatment("")]
    for name in names:
        for cohort in request.cohorts:
            cohort.source.check(name)
        variables.refuse_uses(variables.register(((spell(name),),)), own, "by", "the formula's own")
        found = request.cohorts[0].values(variables.expressions[spell(name)])
        if len(found.values) > (_MOST_NUMBERS if found.kind == "numbers" else _MOST_SUBGROUPS):
            raise ValueError(
                f"{name!r} has too many values to be subgroups, such as {listing(found.values[:3])}"
                ". Make a column that groups them, as with pd.cut, and name that in by=."
            )
    return list(dict.fromkeys(names))


def _split(
    request: Request,
    name: str,
    models: list[str],
    crude: Fitted,
    compared: Compared,
    n_people: float,
) -> _Split:
    subsets = [cohort.subset(name) for cohort in request.cohorts]
    gaps = (cohort.gaps([name], complete=True) for cohort in request.cohorts)
    if request.options.get("missing") == "raise" and any(gaps):
        raise ValueError(f'{name!r} has missing values. Fill them in, or pass missing="drop".')
    with collected_warnings():
        counts = outcome_counts(crude, name)
    groups: list[Key] = [(label,) for label in counts.index.get_level_values(-1).unique().tolist()]
    n_missing = n_people - counts["people"].sum()
    split = _Split(name, groups, {} if compared.continuous else tallies_of(counts), {}, n_missing)
    whole = [g[0] for g in groups if all(split.tally(x, g)[1] for x in compared.levels)]
    if not request.marginal and len(whole) < len(groups):  # its model needs people in every cell
        subsets = [cohort.subset(name, whole) for cohort in request.cohorts]
    fits = {}
    for model in models:
        try:
            fits[model] = fit(request, model, subsets, compared, name)
        except ValueError as error:  # the call is sound, since the overall effect was found
            fits[model] = Fitted.failed(error) if whole else Fitted()
    return replace(split, fits=fits)


def _interaction(
    request: Request, split: _Split, model: str, compared: Compared, measure: str
) -> float:
    fitted = split.fits[model]
    found = [fitted.row(measure, x, *g)["estimate"] for x in compared.others for g in split.groups]
    if len(split.groups) < 2 or np.isnan(found).any():
        return np.nan
    result = fitted.result
    with collected_warnings():
        if request.marginal:
            return result.heterogeneity(measure)["pvalue"]
        # The coefficients of the first subgroup come first, and then the others' departures.
        n_effects = sum(not name.startswith("nuisance:") for name in result.params.index)
        departures = np.eye(len(result.params))[n_effects // len(split.groups) : n_effects]
        return float(result.wald_test(departures).pvalue)


def _lines(
    split: _Split, model: str, compared: Compared, tests: Mapping[str, float]
) -> list[dict[str, object]]:
    lines = []
    for measure in MEASURES:
        for group in split.groups:
            for level in compared.levels if measure == "risk" else compared.others:
                events, n = split.tally(level, group)
                variable, subgroup = (split.variable, *group) if group else ("Overall", "All")
                line = {"measure": measure, "model": model, "variable": variable}
                line |= {"subgroup": subgroup, "level": level, "events": events, "n": n}
                numbers = split.fits[model].row(measure, level, *group).to_dict()
                lines.append(line | numbers | {"p_interaction": tests.get(measure, np.nan)})
    return lines


def _rows(
    style: Style,
    split: _Split,
    model: str,
    compared: Compared,
    level: Label,
    tests: Mapping[str, float],
    said: tuple[str, ...],
) -> list[Row]:
    """`said` is the footnotes that the model's heading has already."""
    fitted, names, rows = split.fits[model], style.names, []
    if split.variable is not None:
        name = names.variable(split.variable)
        notes = [note for note in fitted.notes if note not in said]
        if split.n_missing > 1e-6:
            notes.insert(0, f"These subgroups leave out {people(split.n_missing)} who lack {name}.")
        cells = {f"p {measure}": p_cell(p) for measure, p in tests.items()}
        rows.append(Row(Cell(name, tuple(notes)), cells, 1, True, model))
    for group in split.groups:
        tallies = [split.tally(x, group) for x in (level, compared.reference)]
        found = {measure: fitted.row(measure, level, *group) for measure in _CONTRASTS}
        cells, drawn = style.estimates(found, tallies)
        if split.tallies:
            cells |= dict(zip(("counts", "reference"), map(tally_cell, tallies), strict=True))
        label = names.value(split.variable, group[0]) if group else "Overall"
        rows.append(Row(Cell(label), cells, 1 + len(group), not group, model, drawn))
    return rows


def _columns(style: Style, compared: Compared, tested: tuple[str, ...]) -> tuple[Column, ...]:
    one, *more = (style.level(compared, level, True) for level in compared.others)
    reference = style.level(compared, compared.reference, True)
    columns = [
        Column("counts", Cell(f"{'Compared level' if more else one} (events/total)")),
        Column("reference", Cell(f"{reference} (events/total)")),
    ] * (not compared.continuous)
    joint = ("The test is of all the levels together, so it is the same for each.",) * bool(more)
    for measure in _CONTRASTS:
        columns.append(Column(measure, Cell(style.title(measure)), measure))
        if measure in tested:
            title = Cell(f"P for interaction{', all levels' * bool(more)} ({measure})", joint)
            columns.append(Column(f"p {measure}", title, measure))
    return tuple(columns)
