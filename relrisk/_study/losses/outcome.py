"""An outcome that is not known in every row, and how its labels and times are read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing, nearest
from relrisk._formulas.design import Design
from relrisk._formulas.expressions import Expression
from relrisk._formulas.outcome import Outcome, first_spellings, meaning_among, read_outcome
from relrisk._records import record
from relrisk._study.followup import Followup, Horizon, in_days, read_horizon
from relrisk._tables.labels import meanings
from relrisk._tables.table import Table
from relrisk._tables.value_counts import ValueCounts, warn_of_twins
from relrisk._typing import Array, Label, Name

# What is known of a person at the horizon. The outcome is known in the first three states.
STATES = ("events", "competing", "followed", "censored", "missing")
EVENT, COMPETING, FOLLOWED, CENSORED, MISSING = range(5)

_MOST_STATUSES = 30


@record("timing")
@dataclass(frozen=True, eq=False)
class Timing:
    """A `Followup`, once its column and its labels have been found in a table."""

    column: Name
    horizon: float
    durations: bool  # whether times are timedeltas, which are held as days
    censored: tuple[Label, ...]
    competing: tuple[Label, ...]

    @property
    def name(self) -> str:
        return str(self.column).removesuffix("=")

    def describe(self, time: float | None = None) -> str:
        """The horizon, or another time, in words."""
        time = self.horizon if time is None else time
        return f"{time:.10g} days" if self.durations else f"{self.name} = {time:.10g}"

    def written(self, time: float) -> str:
        """A time as the user would pass it."""
        if self.durations:
            return f"pd.Timedelta({str(pd.Timedelta(days=time).round('us'))!r})"
        return repr(int(time) if float(time).is_integer() else float(time))

    def times(self, table: Table) -> Array:
        column = table.columns[self.column]
        if column.values.dtype.kind == "M":
            raise ValueError(
                f"{self.name!r} holds dates, but Followup needs the time since the start of "
                "follow-up. Subtract each person's date of entry from it."
            )
        if len(table) and (column.kind == "dates") != self.durations:
            raise self.mismatch(column.kind == "dates")
        times = in_days(column.values) if self.durations else column.numbers().astype(float)
        if (wrong := ~((times >= 0) & (times < np.inf))).any():
            value = times[wrong][0]
            remedy = (
                "For someone who never had the event, give the time when they were last seen."
                if value > 0
                else "Correct it, or leave the row out with subset=."
            )
            raise ValueError(
                f"{self.name!r} is {value:g}{' days' * self.durations} in row "
                f"{table.row_label(wrong.argmax())!r}, but a time of follow-up must be finite "
                f"and not negative. {remedy}"
            )
        return times

    def read(self, horizon: Horizon) -> float:
        """Another horizon, in the units of the times."""
        value, duration = read_horizon(horizon)
        if duration != self.durations:
            raise self.mismatch(self.durations)
        return value

    def mismatch(self, durations: bool) -> ValueError:
        """The error for a horizon that is not of the same kind as the times."""
        if durations:
            return ValueError(
                f"{self.name!r} holds durations, so the horizon must be one too, such as "
                "pd.Timedelta(days=365)."
            )
        return ValueError(
            f"{self.name!r} holds numbers, so the horizon must be a number in the same units, "
            "not a duration."
        )


@record("partial outcome")
@dataclass(frozen=True, eq=False)
class PartialOutcome(Outcome):
    """Its values are 1 for an event that is known to have come by the horizon, and else 0."""

    timing: Timing | None = None
    censoring: Design | None = None  # of the Cox model; None for Kaplan-Meier curves
    observed: Design | None = None

    @property
    def event(self) -> str:
        return super().event + (f" by {self.timing.describe()}" if self.timing else "")

    @property
    def event_at_any_time(self) -> str:
        return super().event

    @property
    def columns(self) -> tuple[Name, ...]:
        """Those that a row needs, for its outcome to be observed."""
        return (*self.expressions[0].required, *([self.timing.column] if self.timing else []))

    def values(self, table: Table) -> Array:
        return (self.states(table)[0] == EVENT).astype(float)

    def states(self, table: Table) -> tuple[Array, Array]:
        """Each row's state, and its time, which is −1 if it has none."""
        present = table.complete(self.columns)
        states, times = np.full(len(table), MISSING, np.int8), np.full(len(table), -1.0)
        if not present.any():
            return states, times
        names = {*self.columns, *self.expressions[0].columns}
        known = replace(table, columns={name: table.columns[name] for name in names})
        known, timing = known.where(present), self.timing
        where = slice(None) if len(known) == len(table) else present
        if timing is None:
            states[where] = np.where(super().values(known), EVENT, FOLLOWED)
            return states, times
        kinds = [EVENT, *[COMPETING] * len(timing.competing), *[CENSORED] * len(timing.censored)]
        labels = (self.labels[1], *timing.competing, *timing.censored)
        status = self.expressions[0].evaluate(known).by_meaning(labels, self.spellings)
        own = np.array(kinds, np.int8).take(status)
        time = timing.times(known)
        own[(time > timing.horizon) | (time == timing.horizon) & (own == CENSORED)] = FOLLOWED
        states[where], times[where] = own, time
        return states, times

    def at(self, horizon: Horizon) -> "PartialOutcome":
        assert self.timing is not None
        return replace(self, timing=replace(self.timing, horizon=self.timing.read(horizon)))


def sampled_cases(outcome: Outcome, table: Table) -> Array:
    """The cases of a case-control sample, who may have had the event after the horizon."""
    if not isinstance(outcome, PartialOutcome):
        return outcome.values(table)
    codes, labels = outcome.expressions[0].evaluate(table).coded()
    read = meanings([*outcome.spellings, *labels.tolist()])
    return np.array([float(read[x] == read[outcome.labels[1]]) for x in labels.tolist()])[codes]


def read_status(
    expression: Expression, found: ValueCounts, event: Label, followup: Followup, time: Name
) -> PartialOutcome:
    """Sort the status's labels into the event, censoring, and competing events."""
    name = expression.label
    spellings = first_spellings(found)
    if not found.complete or not 0 < len(spellings) <= _MOST_STATUSES:
        raise ValueError(
            f"With followup=, the outcome is each person's status when follow-up ended, but "
            f"{name!r} has the values {found.describe()}. Put the status on the left of the "
            "formula, and the time in Followup."
        )
    warn_of_twins(name, list(spellings.values()))  # a slip would pass for a competing event

    def find(role: str, label: Label) -> Label:
        if (key := meaning_among(found, label)) not in spellings:
            raise ValueError(
                f"{role}={label!r} is not a value of {name!r}, which has (with counts) "
                f"{found.describe()}.{nearest(label, found.values)} Name one of those"
                f"{', or pass censored=[] if nobody was censored' * (role == 'censored')}."
            )
        return spellings[key]

    given: Any = followup.censored
    listed = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    several = list(given) if listed else [] if given is None else [given]
    censored = list(dict.fromkeys(find("censored", label) for label in several))
    others = [label for label in spellings.values() if label not in censored]
    if event is not None:
        chosen = find("event", event)
    elif given is not None and len(others) == 1:
        chosen = others[0]
    elif set(spellings) in ({0, 1}, {1}):
        chosen = spellings[1]
    elif len(spellings) <= 2:
        chosen = read_outcome(expression, found, None).labels[1]
    else:
        raise _undecided(name, found, others, given is None)
    if chosen in censored:
        raise ValueError(
            f"{chosen!r} cannot be both the event and censoring. {name!r} has the values "
            f"{found.describe()}: name one in event=, and another in censored=."
        )
    competing = [label for label in others if label != chosen]
    if given is None:
        if len(competing) > 1:
            raise ValueError(
                f"The status {name!r} has the values {found.describe()}, and it is not evident "
                f"which of {listing(competing)} means censoring. Pass it to Followup as "
                "censored=; any other value is then a competing event."
            )
        censored, competing = competing, []
    timing = Timing(time, *read_horizon(followup.horizon), tuple(censored), tuple(competing))
    return PartialOutcome(
        (expression,), ([*censored, *competing, None][0], chosen), tuple(found.values), timing
    )


def _undecided(name: str, found: ValueCounts, others: Sequence[Label], both: bool) -> ValueError:
    return ValueError(
        f"The status {name!r} has the values {found.describe()}, and it is not evident which is "
        f"the event. Pass one of {listing(others)} as event="
        f"{', and the one that means censoring to Followup as censored=' * both}. Any other value "
        "is then a competing event."
    )
