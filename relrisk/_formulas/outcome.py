"""The outcome: which value is the event, or which columns count cases and non-cases."""

from dataclasses import dataclass

import pandas as pd

from relrisk._errors import nearest
from relrisk._formulas.expressions import Expression
from relrisk._formulas.syntax import as_typed, spell
from relrisk._records import record
from relrisk._tables.labels import are_numbers, meanings, plain_label
from relrisk._tables.table import Table, amounts
from relrisk._tables.value_counts import ValueCounts
from relrisk._typing import Array, Label, Name


@record("outcome")
@dataclass(frozen=True, eq=False)
class Outcome:
    expressions: tuple[Expression, ...]  # two for grouped counts
    labels: tuple[Label, ...] = ()  # the non-event and the event
    spellings: tuple[Label, ...] = ()  # all the labels that stood for those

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
        column = self.expressions[0].evaluate(table)
        return column.by_meaning(self.labels, self.spellings or self.labels).astype(float)


def read_outcome(
    expression: Expression, found: ValueCounts, event: Label, trials: Name = None
) -> Outcome:
    """`trials` names the weights, if there are any, for a message."""
    name = expression.label
    if found.counts is None:
        raise ValueError(
            f"The outcome {name} has several columns. For grouped counts, write cases + noncases "
            "on the left of the ~."
        )
    read, spellings = meanings(found.values), first_spellings(found)
    if event is None or len(spellings) > 2:
        _refuse_proportions(expression, found, trials)
    if len(spellings) != 2 or not found.complete:
        remedy = "Risks cannot be compared without both events and non-events."
        raise ValueError(
            f"The outcome {name!r} must have two values, but has (with counts) {found.describe()}. "
            f"{_for_more_values(expression, read, event) if len(spellings) > 2 else remedy}"
        )
    if event is None and set(spellings) != {0, 1}:
        raise ValueError(
            f"The outcome {name!r} has the values {found.describe()}, and it is not evident which "
            f"is the event. Pass event={found.values[0]!r} or event={found.values[-1]!r}."
        )
    key = 1 if event is None else meaning_among(found, event)
    if key not in spellings:
        raise ValueError(
            f"event={event!r} is not a value of {name!r}, which has {found.describe()}."
            f"{nearest(event, found.values)}"
        )
    chosen = spellings.pop(key)
    return Outcome((expression,), (*spellings.values(), chosen), tuple(found.values))


def first_spellings(found: ValueCounts) -> dict[Label, Label]:
    """The first label that has each meaning."""
    spellings: dict[Label, Label] = {}
    for value, key in meanings(found.values).items():
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        spellings.setdefault(key, whole)
    return spellings


def meaning_among(found: ValueCounts, label: Label) -> Label:
    """Of a label that the user names; None if it is not one label."""
    if pd.api.types.is_list_like(label):
        return None
    return meanings([*found.values, plain_label(label)])[plain_label(label)]


def _refuse_proportions(expression: Expression, found: ValueCounts, trials: Name) -> None:
    if (
        are_numbers(found.values)
        and found.low >= 0
        and found.high <= 1
        and set(found.values) - {0, 1}
    ):
        named = isinstance(trials, str) and not trials.endswith("=")
        p, n = as_typed(expression.inner), as_typed(spell(trials)) if named else "n"
        raise ValueError(
            f"The outcome {expression.label!r} holds proportions, such as {found.values[-1]:g}, "
            f"and the model needs counts. If {n} is the number of people in each row, write "
            f"{f'I({p} * {n}) + I((1 - {p}) * {n})'!r} on the left of the ~, and do not pass {n} "
            "as weights too."
        )


def _for_more_values(expression: Expression, read: dict[Label, Label], event: Label) -> str:
    """A third value may be a code for missing or another outcome, and only the user knows."""
    name, wanted = (
        as_typed(expression.inner),
        1 if event is None else meanings([*read, event])[event],
    )
    yes, no = (
        [x for x in read if read[x] == key]
        for key in (wanted, 1 - wanted if wanted in (0, 1) else None)
    )
    events, kept = repr(yes) if yes else "[...]", repr(no + yes) if no and yes else "[...]"
    rows = f"subset=data[{expression.label!r}].isin({kept})" if expression.is_column else "subset="
    return (
        f"If the other values are codes for a missing outcome, make them missing, or keep the rows "
        f"of the two real values with {rows}. If they are outcomes other than the event, name "
        f"the event on the left of the ~, as {f'{name}.isin({events})'!r}. If it counts cases, "
        "write cases + noncases there. If it is a status at the end of follow-up, and one value "
        "means censored, keep every row and pass followup=relrisk.Followup(time, horizon, "
        "censored=value), with event= for the event. Any other value is then a competing event."
    )
