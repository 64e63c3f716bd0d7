"""Table 2: events, risks, and crude and adjusted effects."""

import re
from collections.abc import Mapping

import numpy as np

from relrisk._errors import collected_warnings, listing
from relrisk._typing import Label
from relrisk.report._cells import Style, Tally, p_cell, tallies_of, tally_cell, tidy
from relrisk.report._counts import outcome_counts
from relrisk.report._fits import (
    MEASURES,
    Compared,
    Fitted,
    Key,
    as_key,
    fit_overall,
)
from relrisk.report._layout import Cell, Column, Layout, Row
from relrisk.report._methods import Account
from relrisk.report._request import CRUDE, Adjust, Request, Tables, read_request
from relrisk.report._table import Table
from relrisk.report._wording import DASH, Labels, ValueLabels, p_value


def effects(
    formula: str,
    data: Tables,
    *,
    adjust: Adjust = None,
    method: str = "marginal",
    trend: bool = False,
    alpha: float = 0.05,
    measure: str = "risk",
    digits: int = 2,
    percent_digits: int | None = None,
    title: str | None = None,
    labels: Labels | None = None,
    value_labels: ValueLabels | None = None,
    **options: object,
) -> Table:
    """Table 2 of a paper: events and totals, risks, and crude and adjusted ratios and differences.

    The treatment decides the model. Two levels get `BinaryOP`. Labels, a joint treatment, and
    numbers with at most 10 values get `GOP`. Other numbers are a dose, which gets `SplineOP` and is
    shown at a few of its values, in the units of its column.

    All the models use the same rows, and a footnote counts those that were dropped. A cell with no
    valid estimate shows a dash. Warnings from the fits are not raised, but become footnotes.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment"``.
    data : table, or list of tables
        A pandas, polars or Dask data frame, a pyarrow table, or a dict of columns. The fits to a
        list of imputed tables are combined by Rubin's rules.
    adjust : str or dict, optional
        The covariates of the adjusted model, such as ``"age + sex"``. For several models, give a
        dict from their titles to their formulas.
    method : {"marginal", "conditional"}
        ``"marginal"`` uses `fit_marginal`, and compares the risks if everyone had each level.
        ``"conditional"`` uses `fit`, and gives the ratio among people with the same covariates,
        which it assumes to be constant. Its risks and differences are those of `standardize`.
    trend : bool
        Whether to add a p for trend. It tests the slope of the log risk ratios over the levels,
        each weighted by its number of people. Numeric levels are their own scores, and ordered
        ones are scored 0, 1, 2 and so on. For others, such as each group's median, pass
        ``scores={label: number}``.
    alpha : float
        Significance level. The default, 0.05, gives 95% confidence intervals.
    measure : str
        What to call a risk, such as ``"prevalence"`` in a survey. The columns are then headed
        "Prevalence ratio" and "Prevalence difference".
    digits : int
        Decimals of ratios.
    percent_digits : int, optional
        Decimals of risks and differences, which are printed as percentages and percentage points.
        The default is 1, or more for a rare outcome.
    title, labels, value_labels
        As in `baseline`. They also word the title. ``labels={"died": "death", "time": "days"}``
        gives "Risk of death by 1,825 days". For an outcome that is coded with several values,
        name those instead: ``value_labels={"status": {1: "transplant", 2: "death"}}``.
    **options
        Arguments of `from_formula`, such as ``event``, ``reference``, ``sampling``, ``followup``
        and ``subset``, and of the fit, such as ``cov_type``, ``cov_kwds``, ``target`` and
        ``levels``. Those that concern covariates, such as ``propensity`` and the learners, apply
        to the adjusted models alone.

    Returns
    -------
    Table
        Its ``frame`` has a row for each estimate, with its ``measure`` (``"risk"``, ``"ratio"`` or
        ``"difference"``), ``model`` and ``level``, that level's ``events`` and ``n``, and
        ``estimate``, ``std_err``, ``lower``, ``upper`` and ``pvalue``. Risks and differences are
        proportions there, and a ratio's ``std_err`` is that of its log. With `trend`, the rows of
        ratios have ``p_trend``.

    Examples
    --------
    >>> table = relrisk.report.effects("died ~ class", titanic, adjust="sex*age")
    >>> table.formatted["Risk ratio (95% CI)"].tolist()[-3:]
    ['1 (reference)', '1.57 (1.29 to 1.91)', '2.03 (1.68 to 2.46)']
    """
    with collected_warnings():  # each fit says the same again
        request = read_request(formula, data, adjust, method, alpha, options)
    style = Style.of(request, measure, digits, percent_digits, labels, value_labels)
    fits, compared = fit_overall(request)
    style, counts = style.for_risks(fits[CRUDE]), outcome_counts(fits[CRUDE])
    tallies = {} if compared.continuous else tallies_of(counts)
    scores = _scores(request, compared) if trend else None
    if "scores" in request.options and not trend and not compared.continuous:
        raise ValueError("scores= is for the test of trend. Pass trend=True, or leave it out.")
    account = Account(request, style, compared, fits[CRUDE], counts)

    shown = list(compared.levels)
    if request.treatment.kind == "text" and not _count_up(compared.levels):
        shown = [compared.reference, *compared.others]  # an alphabetical order means nothing
    if scores is not None:
        shown.sort(key=scores.__getitem__)
        scores = {level: scores[level] for level in shown}
    lines: list[dict[str, object]] = []
    rows = []
    for model, fitted in fits.items():
        p_trend = np.nan if scores is None else _trend(request, fitted, compared, scores, tallies)
        rows.append(Row(account.heading(model, fitted), heading=True, model=model))
        rows += [_row(style, model, fitted, compared, level, tallies) for level in shown]
        if scores is not None:
            label = Cell("P for trend", (account.trend(scores),))
            rows.append(Row(label, {"p": p_cell(p_trend)}, 1, model=model))
        for name in MEASURES:
            for level in compared.levels if name == "risk" else compared.others:
                events, n = tallies.get(as_key(level), (np.nan, np.nan))
                line = {"measure": name, "model": model, "level": level, "events": events, "n": n}
                more = {"p_trend": p_trend if name == "ratio" else np.nan} if trend else {}
                lines.append(line | fitted.row(name, level).to_dict() | more)

    columns = [Column("counts", Cell("Events/total"))] * (not compared.continuous)
    columns += [Column(name, Cell(style.title(name)), name) for name in MEASURES[:2]]
    columns += [Column("p", Cell("P value"), "ratio")]
    columns += [Column("difference", Cell(style.title("difference")), "difference")]
    stub = Cell(style.treatment(compared))
    layout = Layout(stub, tuple(columns), tuple(rows), style.axes)
    title = account.title if title is None else title
    methods = account.methods(list(fits), scores=scores)
    return Table(tidy(lines, []), layout, title, account.notes(list(fits)), methods)


def _row(
    style: Style,
    model: str,
    fitted: Fitted,
    compared: Compared,
    level: Label,
    tallies: Mapping[Key, Tally],
) -> Row:
    own = [tallies[as_key(x)] for x in (level, compared.reference) if tallies]
    contrasted = level != compared.reference
    found = {name: fitted.row(name, level) for name in MEASURES[: 3 if contrasted else 1]}
    cells, drawn = style.estimates(found, own)
    if contrasted:
        p = found["ratio"]["pvalue"]
        cells["p"] = Cell(DASH, cells["ratio"].notes) if np.isnan(p) else Cell(p_value(p))
    else:
        more, points = style.reference()
        cells, drawn = cells | more, drawn | points
    if own:
        cells["counts"] = tally_cell(own[0])
    return Row(Cell(style.level(compared, level)), cells, 1, model=model, intervals=drawn)


def _scores(request: Request, compared: Compared) -> dict[Label, float]:
    levels, name = compared.levels, ":".join(map(str, compared.names))
    if compared.continuous or len(compared.names) > 1:
        raise ValueError(
            f"trend=True needs one treatment with ordered levels, which {name} is not. Group a "
            "dose first, as with pd.qcut."
        )
    given = request.options.get("scores")
    if given is None:
        if all(isinstance(level, int | float) for level in levels):
            return {level: float(level) for level in levels}  # type: ignore[arg-type]
        given = {level: place for place, level in enumerate(levels)}
        if len(levels) > 2 and request.treatment.kind != "ordered" and not _count_up(levels):
            raise ValueError(
                f"A trend needs an order, and {name!r} has the labels {listing(levels)}. Give each "
                f"a number, as in scores={given}, or make it an ordered categorical."
            )
    try:
        scores = {level: float(given[level]) for level in levels}
    except (KeyError, TypeError, ValueError, IndexError):
        scores = {}
    if not scores or not 0 < np.ptp(list(scores.values())) < np.inf:
        raise ValueError(f"scores must give each of {listing(levels)} a number, and not all alike.")
    return scores


def _count_up(levels: tuple[Label, ...]) -> bool:
    """Whether the labels show their own order, as 1st, 2nd and 3rd do."""
    found = [re.search(r"\d+(\.\d+)?", str(level)) for level in levels]
    return all(found) and bool((np.diff([float(x[0]) for x in found if x]) > 0).all())


def _trend(
    request: Request,
    fitted: Fitted,
    compared: Compared,
    scores: Mapping[Label, float],
    tallies: Mapping[Key, Tally],
) -> float:
    """With these weights, the contrast is that of the Cochran-Armitage test, on the log scale."""
    if any(np.isnan(fitted.row("ratio", level)["estimate"]) for level in compared.others):
        return np.nan
    people = {level: tallies[as_key(level)][1] for level in scores}
    centre = np.average(list(scores.values()), weights=list(people.values()))
    # A conditional fit has a coefficient for every level, shown or not.
    with collected_warnings():
        result = fitted.result
        order = compared.others if request.marginal else result.relative_risks().index.tolist()
        contrast = np.zeros(len(result.params))
        for level in compared.others:
            contrast[order.index(level)] = people[level] * (scores[level] - centre)
        return float(result.t_test(contrast / np.abs(contrast).max()).pvalue)
