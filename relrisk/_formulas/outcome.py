"""The outcome: which value is the event, or which columns count cases and non-cases."""

from dataclasses import dataclass

import pandas as pd

from relrisk._errors import nearest
from relrisk._formulas.expressions import Expression
from relrisk._records import record
from relrisk._tables.columns import meaning
from relrisk._tables.table import Table, amounts
from relrisk._tables.value_counts import ValueCounts
from relrisk._typing import Array, Label


@record("outcome")
@dataclass(frozen=True, eq=False)
class Outcome:
    expressions: tuple[Expression, ...]  # two for grouped counts
    labels: tuple[Label, ...] = ()  # the non-event and the event

    @property
    def name(self) -> str:
        return self.expressions[0].label

    @property
    def grouped(self) -> bool:
        return len(self.expressions) == 2

    @property
    def event(self) -> str:
        return f"{self.name} (counts)" if self.grouped else f"{self.name} = {self.labels[1]}"

    def counts(self, table: Table) -> tuple[Array, Array]:
        first, second = (each.evaluate(table) for each in self.expressions)
        if first.kind == "dates" or second.labels is not None and len(second.labels) <= 10:
            try:
                first.numbers(), second.numbers()
            except ValueError as error:
                raise ValueError(
                    f"{error} The left side is read as counts of cases and non-cases. For a time "
                    f"and a status, put {second.name} alone there, and pass "
                    f"followup=relrisk.Followup({first.name!r}, horizon)."
                ) from None
        cases, noncases = amounts(first, table), amounts(second, table)
        return cases, noncases

    def values(self, table: Table) -> Array:
        if table.event is not None:
            return table.event.astype(float)
        return self.expressions[0].evaluate(table).recoded(self.labels, meaning).astype(float)


def read_outcome(expression: Expression, found: ValueCounts, event: Label) -> Outcome:
    name = expression.label
    if found.counts is None:
        raise ValueError(f"The outcome {name} has several columns; write cases + noncases.")
    spellings: dict[Label, Label] = {}
    for value in found.values:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        spellings.setdefault(meaning(value), whole)
    if len(spellings) != 2 or not found.complete:
        remedy = (
            "Make the other values missing, or write the event as an expression such as "
            f"I({name} == {found.values[-1]!r}); for counts, write cases + noncases."
            if len(spellings) > 2
            else "Risks cannot be compared without both events and non-events."
        )
        raise ValueError(
            f"The outcome {name!r} must have two values, but has (with counts) "
            f"{found.describe()}. {remedy}"
        )
    if event is None and set(spellings) != {0, 1}:
        raise ValueError(
            f"The outcome {name!r} has the values {found.describe()}, and it is not evident which "
            f"is the event. Pass event={found.values[0]!r} or event={found.values[-1]!r}."
        )
    key = 1 if event is None else meaning(event) if not pd.api.types.is_list_like(event) else None
    if key not in spellings:
        raise ValueError(
            f"event={event!r} is not a value of {name!r}, which has {found.describe()}."
            f"{nearest(event, found.values)}"
        )
    chosen = spellings.pop(key)
    return Outcome((expression,), (*spellings.values(), chosen))
