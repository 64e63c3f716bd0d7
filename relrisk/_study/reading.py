"""The steps of every formula entry: name the variables, choose the rows, learn the coding."""

from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from relrisk._errors import caller, check_choice, listing, warn
from relrisk._formulas.design import Covariate, Factor, columns_of, read_covariate
from relrisk._formulas.expressions import Expression, read_expression
from relrisk._formulas.outcome import Outcome, read_outcome
from relrisk._formulas.syntax import MOST_COLUMNS, Terms, parse, parse_terms
from relrisk._formulas.treatment import Treatment
from relrisk._formulas.treatment_coding import MOST_LEVELS, Coding
from relrisk._study.sampling_designs import CaseControlSample, Survey
from relrisk._study.selection import Census, Selection
from relrisk._tables.data_source import open_source
from relrisk._tables.partitions import Parts, Whole, in_memory
from relrisk._tables.table import Reader, Table
from relrisk._tables.value_counts import Tally, merge, reads_as_indicator, tally


class Reading:
    """One table on its way into a model.

    Parse each formula with `equation` and `terms`; then call `choose_rows`; then ask for the
    `outcome`, the `treatment`, the `covariates` and the `selection`.
    """

    tables: Any
    reader: Reader
    census: Census

    def __init__(self, data: Any) -> None:
        frame = caller()[0]
        self.source = open_source(data)
        self.sampling: Any = None
        self.expressions: dict[str, Expression] = {}
        self._names = ChainMap(frame.f_locals, frame.f_globals)
        self._outcome: tuple[str, ...] = ()
        self._treatment: Sequence[str] = ()
        self._tallies: dict[str, Tally] = {}

    def equation(self, formula: Any, example: str) -> Terms:
        """Take the outcome from the left of a formula, and give the terms on its right."""
        left, right = parse(formula, self.source, "formula")
        if not 1 <= len(left) <= 2 or any(len(term) != 1 for term in left):
            raise ValueError(
                f"The formula {formula!r} needs an outcome on the left of the ~, as in "
                f"{example!r}; or cases + noncases there, for grouped counts."
            )
        self._outcome = tuple(term[0] for term in self.register(left))
        self.register(right)
        self.refuse_uses(right, self._outcome, "The right side", "the outcome")
        return right

    def terms(self, formula: Any, role: str) -> Terms:
        terms = self.register(parse_terms(formula, self.source, role))
        self.refuse_uses(terms, self._outcome, role, "the outcome")
        return terms

    def register(self, terms: Terms) -> Terms:
        for code in (code for term in terms for code in term):
            if code not in self.expressions:
                self.expressions[code] = read_expression(code, self.source, self._names)
        return terms

    def refuse_uses(self, terms: Terms, codes: Iterable[str], role: str, what: str) -> None:
        """Refuse a factor that has all the columns of one of `codes`."""
        for code in codes:
            columns = set(self.expressions[code].columns)
            for factor in (self.expressions[each] for term in terms for each in term):
                if columns <= set(factor.columns):
                    raise ValueError(
                        f"{role} has the term {factor.name}, which uses {what}, "
                        f"{self.expressions[code].label!r}. Remove it."
                    )

    def choose_rows(
        self,
        *,
        treatment: Sequence[str] = (),
        required: Sequence[Any] = (),
        carried: Sequence[Any] = (),
        weights: Any = None,
        freq_weights: Any = None,
        sampling: Any = None,
        design: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        """Drop rows, once for all formulas; then let transforms learn from those that are left.

        `treatment` is the codes of its variables. `required` and `carried` name further columns.
        """
        check_choice("missing", missing, ("drop", "raise"))
        if sampling is not None:
            weights = self._adopt(sampling, weights)
        self._treatment = treatment
        others = [each for code, each in self.expressions.items() if code not in treatment]
        outcome = Outcome(tuple(self.expressions[code] for code in self._outcome))
        self.reader = Reader(
            (*columns_of(others), *required),
            tuple(columns_of(self.expressions[code] for code in treatment)),
            tuple(carried),
            self.source.add("weights", weights),
            self.source.add("freq_weights", freq_weights),
            self.source.add_subset(subset),
            self.source.add("design", design),
            missing,
            outcome.counts if outcome.grouped else None,
        )
        self.tables = self.source.parts(self.reader.names).map(self.reader.read)
        self._count_rows()
        for code, expression in self.expressions.items():
            if not expression.is_column:
                tables = self._measured() if code in treatment else self.tables
                self.expressions[code] = expression.learn(tables)
        self._count_values()

    def outcome(self, event: Any) -> Outcome:
        expressions = tuple(self.expressions[code] for code in self._outcome)
        if len(expressions) == 1:
            return read_outcome(expressions[0], self._tallies[self._outcome[0]], event)
        if event is not None:
            raise ValueError("event= has no meaning for grouped counts: put the cases first.")
        for expression, cases in zip(expressions, (True, False), strict=True):
            if not any(self.tables.scan(lambda table, cases=cases: cases in table.event)):
                raise ValueError(f"{expression.label!r} is 0 in every row, so risks cannot differ.")
        return Outcome(expressions)

    def treatment(self, coding: Coding, codes: Sequence[str] | None = None) -> Treatment:
        codes = codes or self._treatment
        expressions = [self.expressions[code] for code in codes]
        tallies = [self._tallies[code] for code in codes]
        return coding.read(expressions, tallies, self._measured(), self._names)

    def covariates(
        self, terms: Iterable[tuple[str, ...]], exposures: bool = False
    ) -> dict[str, Covariate]:
        """As `exposures`, those that say yes or no count as 1 or 0, like a binary treatment."""
        result = {}
        for code in dict.fromkeys(code for term in terms for code in term):
            expression, found = self.expressions[code], self._tallies[code]
            if found.kind == "numbers" and not expression.categorical:
                found = replace(found, counts=None)
            elif exposures and not expression.categorical and reads_as_indicator(found):
                result[code] = Covariate(Factor(expression, None, indicator=True))
                continue
            result[code] = read_covariate(expression, found, self._names)
        return result

    def selection(self, outcome: Outcome) -> Selection:
        """The rows that were chosen, with the weights of the sampling design if there is one."""
        if self.sampling is None:
            return Selection(self.census, self.tables, None, self.source, self.reader)
        table, drawn = self.sampling._apply(self.source, self.reader, self.tables.part, outcome)
        census = replace(self.census, weight=_count(table)[4])
        return Selection(census, Whole(table), drawn, self.source, self.reader)

    def _adopt(self, sampling: Any, weights: Any) -> Any:
        if not isinstance(sampling, Survey | CaseControlSample):
            raise ValueError("sampling must be a relrisk.CaseControlSample or a relrisk.Survey.")
        if weights is not None:
            raise ValueError("sampling= supplies the weights, so weights= cannot be given too.")
        in_memory(self.source.parts([]), "sampling=")
        self.sampling = sampling
        return getattr(sampling, "weights", None)

    def _measured(self) -> Parts:
        """The rows whose treatment is known."""
        if self.reader.design is None:
            return self.tables
        tables = self.tables.map(partial(measured, self.reader.exposure))
        sizes = tables.scan(len)
        if not any(sizes):
            raise ValueError(f"{listing(self.reader.exposure)} is missing in every row.")
        return tables.only([size > 0 for size in sizes])

    def _count_rows(self) -> None:
        counts = np.array(self.tables.scan(_count))
        n_rows, n_missing, n_excluded, nobs, weight, fractional, counted = counts.sum(axis=0)
        if not n_rows:
            reader = Reader((), carried=tuple(self.reader.names))
            gaps = sum(self.source.parts(reader.names).map(reader.read).scan(_count_missing))
            where = [
                f"{n!r} ({k:,})"
                for n, k in zip(reader.names, np.atleast_1d(gaps), strict=True)
                if k
            ]
            raise ValueError(
                f"No rows are left: {n_excluded:,.0f} are outside the subset or have no weight, "
                f"and {n_missing:,.0f} have missing values{' in ' * bool(where)}{', '.join(where)}."
            )
        if fractional:
            warn(
                "Some counts are not whole numbers. They are taken as numbers of people, so the "
                "standard errors depend on their scale; for sampling weights, use weights=."
            )
        self.census = Census(
            int(n_rows), int(n_missing), int(n_excluded), nobs, weight, bool(counted)
        )
        self.tables = self.tables.only(list(counts[:, 0] > 0))

    def _count_values(self) -> None:
        grouped = self._outcome if len(self._outcome) == 2 else ()
        most = {
            code: MOST_LEVELS
            if code in (*self._outcome, *self._treatment)
            else MOST_COLUMNS * expression.categorical
            for code, expression in self.expressions.items()
            if code not in grouped
        }
        exposure = self.reader.exposure if self.reader.design is not None else ()
        jobs = [(self.expressions[c], most[c], exposure * (c in self._treatment)) for c in most]
        for code, found in zip(
            most, zip(*self.tables.scan(partial(_tallies, jobs)), strict=True), strict=True
        ):
            if not any(found):
                self._measured()
            self._tallies[code] = merge([each for each in found if each], most[code])


def measured(exposure: Sequence[Any], table: Table) -> Table:
    return table.where(table.complete(exposure)) if exposure else table


def _count(table: Table) -> list[float]:
    counts = table.count
    n_rows = len(table) if table.event is None else len(table.firsts())
    nobs = len(table) if counts is None else counts.sum()
    weight = 0 if table.weight is None else (table.weight * (1 if counts is None else counts)).sum()
    fractional = counts is not None and np.abs(counts - counts.round()).max(initial=0) > 1e-6
    return [n_rows, table.n_missing, table.n_excluded, nobs, weight, fractional, counts is not None]


def _count_missing(table: Table) -> Any:
    return np.array([len(table) - table.complete([name]).sum() for name in table.columns])


def _tallies(
    jobs: Sequence[tuple[Expression, int, Sequence[Any]]], table: Table
) -> list[Tally | None]:
    result: list[Tally | None] = []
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
