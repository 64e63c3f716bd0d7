"""The step that every formula entry takes from its variables to its rows and their coding."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relrisk._errors import listing, warn
from relrisk._formulas.advice import written
from relrisk._formulas.design import (
    Covariate,
    Factor,
    read_covariate,
    reader_of,
    required_by,
)
from relrisk._formulas.expressions import Expression
from relrisk._formulas.outcome import Outcome, read_outcome
from relrisk._formulas.syntax import Term
from relrisk._formulas.treatment import Treatment
from relrisk._formulas.treatment_coding import MOST_LEVELS, Coding
from relrisk._formulas.variables import Variables
from relrisk._numerics.progress import progress
from relrisk._study.losses.outcome import read_status
from relrisk._study.losses.reading import read_loss_terms, warn_of_times_as_counts
from relrisk._study.options import RowOptions
from relrisk._study.selection import Census, Selection
from relrisk._tables.data_source import DataSource
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Reader, Table
from relrisk._tables.value_counts import MOST_COLUMNS, ValueCounts, merge, reads_as_indicator, tally
from relrisk._typing import Array, Label, Name, Namespace


@dataclass(frozen=True, eq=False)
class Study:
    """The chosen rows, and the variables as those rows code them."""

    outcome: Outcome
    selection: Selection
    expressions: dict[str, Expression]
    tallies: dict[str, ValueCounts]
    measured: Partitions  # the rows whose treatment is known
    names: Namespace  # the caller's own

    def treatment(self, coding: Coding, codes: Sequence[str]) -> Treatment:
        expressions = [self.expressions[code] for code in codes]
        outcome = written([(each.code,) for each in self.outcome.expressions])
        return coding.read(
            expressions, [self.tallies[c] for c in codes], self.measured, self.names, outcome
        )

    def covariates(
        self, terms: Iterable[tuple[str, ...]], exposures: bool = False
    ) -> dict[str, Covariate]:
        """As `exposures`, those that say yes or no count as 1 or 0, like a binary treatment."""
        result = {}
        for code in dict.fromkeys(code for term in terms for code in term):
            expression, found = self.expressions[code], self.tallies[code]
            if found.kind == "numbers" and not expression.categorical:
                found = replace(found, counts=None)
            elif exposures and not expression.categorical and reads_as_indicator(found):
                result[code] = Covariate(Factor(expression, None, indicator=True))
                continue
            result[code] = read_covariate(expression, found, self.names)
        return result


@progress("Reading the table")
def read_study(
    variables: Variables,
    options: RowOptions,
    treatment: Sequence[str] = (),
    required: Sequence[Name] = (),
) -> Study:
    """Drop rows, once for all formulas; then let transforms learn from those that are left.

    `treatment` is the codes of its variables, and `required` names further columns.
    """
    source, sampling = variables.source, options.sampling
    losses = read_loss_terms(variables, options.followup, options.observed)
    reader = _reader(variables, options, treatment, required, losses.time)
    census, tables = _count_rows(source, reader, source.parts(reader.names).map(reader.read))
    # The columns that a variable needs, where rows are kept without them.
    needs = dict.fromkeys(treatment, reader.exposure if reader.design is not None else ())
    if options.observed is not None:
        needs[variables.outcome[0]] = _outcome_columns(variables, losses.time)
    present = {names: _measured(names, tables) for names in {(), *needs.values()}}
    rows = {code: present[needs.get(code, ())] for code in variables.expressions}
    expressions = {
        code: each if each.is_column else each.learn(rows[code])
        for code, each in variables.expressions.items()
    }
    tallies = _count_values(expressions, variables.outcome, treatment, needs, tables)
    left = [expressions[code] for code in variables.outcome]
    outcome: Outcome
    if options.followup is None:
        outcome = _outcome(left, tallies, tables, options.event, reader.counts or reader.weights)
    else:
        found = tallies[left[0].code]
        outcome = read_status(left[0], found, options.event, options.followup, losses.time)
    drawn = design = None
    if sampling is not None:
        tables, drawn, design = sampling._apply(source, reader, tables, outcome)
        census = replace(census, weight=census.weight or sum(x[4] for x in tables.scan(_count)))
    selection = Selection(census, tables, drawn, source, reader, design)
    known = rows[treatment[0]] if treatment else tables
    study = Study(outcome, selection, expressions, tallies, known, variables.names)
    return replace(study, outcome=losses.coded(outcome, study.covariates))


def _reader(
    variables: Variables,
    options: RowOptions,
    treatment: Sequence[str],
    required: Sequence[Name],
    time: Name,
) -> Reader:
    source, expressions = variables.source, variables.expressions
    outcome = Outcome(tuple(expressions[code] for code in variables.outcome))
    plain, own = reader_of(list(expressions.values())), _outcome_columns(variables, time)
    others = (e for c, e in expressions.items() if c not in (*treatment, *variables.outcome))
    needed = options.observed is None
    return replace(
        plain,
        required=tuple(dict.fromkeys([*own * needed, *required_by(others), *required])),
        carried=plain.carried + own * (not needed),
        exposure=required_by(expressions[code] for code in treatment),
        weights=source.add("weights", getattr(options.sampling, "weights", options.weights)),
        counts=source.add("freq_weights", options.freq_weights),
        subset=source.add_subset(options.subset),
        design=source.add("design", options.design),
        missing=options.missing,
        grouped=outcome.counts if outcome.grouped else None,
        time=time,
    )


def _outcome_columns(variables: Variables, time: Name) -> tuple[Name, ...]:
    columns = required_by(variables.expressions[code] for code in variables.outcome)
    return columns if time is None else (*columns, time)


def _outcome(
    expressions: list[Expression],
    tallies: dict[str, ValueCounts],
    tables: Partitions,
    event: Label,
    trials: Name,
) -> Outcome:
    if len(expressions) == 1:
        return read_outcome(expressions[0], tallies[expressions[0].code], event, trials)
    if event is not None:
        raise ValueError("event= has no meaning for grouped counts: put the cases first.")
    for expression, cases in zip(expressions, (True, False), strict=True):
        if not any(tables.scan(partial(lambda cases, table: cases in table.event, cases))):
            raise ValueError(f"{expression.label!r} is 0 in every row, so risks cannot differ.")
    warn_of_times_as_counts(Outcome(tuple(expressions)), tables)
    return Outcome(tuple(expressions))


def _measured(names: Sequence[Name], tables: Partitions) -> Partitions:
    if not names:
        return tables
    tables = tables.map(partial(measured, names))
    if not any(sizes := tables.scan(len)):
        raise ValueError(f"{listing(names)} is missing in every row.")
    return tables.only([size > 0 for size in sizes])


def _count_rows(
    source: DataSource, reader: Reader, tables: Partitions
) -> tuple[Census, Partitions]:
    counts = np.array(tables.scan(_count))
    n_rows, n_missing, n_excluded, nobs, weight, fractional, counted = counts.sum(axis=0)
    if not n_rows:
        reader = Reader((), carried=tuple(reader.names))
        gaps = sum(source.parts(reader.names).map(reader.read).scan(_count_missing))
        where = [
            f"{n!r} ({k:,})" for n, k in zip(reader.names, np.atleast_1d(gaps), strict=True) if k
        ]
        raise ValueError(
            f"No rows are left: {n_excluded:,.0f} are outside the subset or have no weight, "
            f"and {n_missing:,.0f} have missing values{' in ' * bool(where)}{', '.join(where)}."
        )
    if fractional:
        warn(
            "Some counts are not whole numbers. They are taken as numbers of people, so the "
            "standard errors depend on their scale. If they are sampling or matching weights, "
            "pass them as weights= to BinaryOP, GOP, MonotoneOP, SplineOP or MSM."
        )
    census = Census(int(n_rows), int(n_missing), int(n_excluded), nobs, weight, bool(counted))
    return census, tables.only(list(counts[:, 0] > 0))


def _count_values(
    expressions: dict[str, Expression],
    outcome: Term,
    treatment: Sequence[str],
    needs: Mapping[str, Sequence[Name]],
    tables: Partitions,
) -> dict[str, ValueCounts]:
    most = {
        code: MOST_LEVELS if code in (*outcome, *treatment) else MOST_COLUMNS * each.categorical
        for code, each in expressions.items()
        if code not in outcome or len(outcome) == 1
    }
    jobs = [(expressions[code], most[code], needs.get(code, ())) for code in most]
    found = zip(most, zip(*tables.scan(partial(_tallies, jobs)), strict=True), strict=True)
    return {code: merge([each for each in parts if each], most[code]) for code, parts in found}


def measured(exposure: Sequence[Name], table: Table) -> Table:
    return table.where(table.complete(exposure)) if exposure else table


def _count(table: Table) -> list[float]:
    counts = table.count
    n_rows = len(table) if table.event is None else len(table.firsts())
    nobs = len(table) if counts is None else counts.sum()
    weight = 0 if table.weight is None else (table.weight * (1 if counts is None else counts)).sum()
    fractional = counts is not None and np.abs(counts - counts.round()).max(initial=0) > 1e-6
    return [n_rows, table.n_missing, table.n_excluded, nobs, weight, fractional, counts is not None]


def _count_missing(table: Table) -> Array:
    return np.array([len(table) - table.complete([name]).sum() for name in table.columns])


def _tallies(
    jobs: Sequence[tuple[Expression, int, Sequence[Name]]], table: Table
) -> list[ValueCounts | None]:
    result: list[ValueCounts | None] = []
    for expression, most, exposure in jobs:
        rows = measured(exposure, table)
        if not len(rows):
            result.append(None)
            continue
        if not most and not expression.is_column and expression.rowwise and len(rows) > 1000:
            few = tally(expression.evaluate(rows.take(np.arange(100))))
            if few.counts is None:  # numbers: a few rows tell all that is needed
                result.append(few)
                continue
        result.append(tally(expression.evaluate(rows), rows.count, most))
    return result
