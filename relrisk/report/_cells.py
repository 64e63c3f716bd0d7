"""From the estimates of a table of effects to its cells."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from relrisk._tables.columns import meaning
from relrisk._typing import Label
from relrisk.report._fits import Compared, Fitted, Key, as_key
from relrisk.report._layout import Cell
from relrisk.report._request import Request
from relrisk.report._wording import (
    DASH,
    Labels,
    Names,
    ValueLabels,
    capital,
    check_digits,
    count,
    interval,
    p_value,
)

Tally = tuple[float, float]  # events and people

_NULL = {"ratio": 1.0, "difference": 0.0}


@dataclass(frozen=True)
class Style:
    """The user's choices of words and digits."""

    names: Names
    noun: str  # "risk", "prevalence" or the like
    digits: int
    percent_digits: int | None
    confidence: str

    @classmethod
    def of(
        cls,
        request: Request,
        measure: str,
        digits: int,
        percent_digits: int | None,
        labels: Labels | None,
        value_labels: ValueLabels | None,
    ) -> "Style":
        check_digits(digits=digits, percent_digits=percent_digits)
        if not isinstance(measure, str) or not measure.strip():
            raise ValueError(
                f'measure must be a word such as "risk" or "prevalence", not {measure!r}.'
            )
        variables = request.variables
        known = [
            *variables.source.frame.columns,
            *(x.label for x in variables.expressions.values()),
        ]
        names = Names.of(labels, value_labels, known)
        # A model codes no and yes as 0 and 1, but the table keeps the user's own words.
        name, values = request.treatment.name, request.treatment.values
        spelt = {meaning(x): str(x) for x in values if isinstance(x, str | bool)}
        if set(spelt) == {0, 1}:
            spelt |= {meaning(key): x for key, x in names.value_labels.get(name, {}).items()}
            names = replace(names, value_labels={**names.value_labels, name: spelt})
        noun = measure.strip().removesuffix(" ratio")
        noun = noun[0].lower() + noun[1:] if noun[1:].islower() else noun
        return cls(names, noun, digits, percent_digits, f"{100 * (1 - request.alpha):g}%")

    def for_risks(self, fitted: Fitted) -> "Style":
        """With enough decimals for a rare outcome, unless the user chose them."""
        if self.percent_digits is not None:
            return self
        risks = [row["estimate"] for row in fitted.numbers["risk"].values()]
        largest = 100 * np.fmax.reduce(risks, initial=0) or 1
        return replace(self, percent_digits=int(np.clip(1 - np.floor(np.log10(largest)), 1, 6)))

    @property
    def axes(self) -> dict[str, str]:
        noun = capital(self.noun)
        return {
            "risk": f"{noun}, %",
            "ratio": f"{noun} ratio",
            "difference": f"{noun} difference, percentage points",
        }

    def title(self, measure: str) -> str:
        return f"{self.axes[measure]} ({self.confidence} CI)"

    def level(self, compared: Compared, level: Label, alone: bool = False) -> str:
        return self.names.level(compared.names, level, alone)

    def treatment(self, compared: Compared) -> str:
        return " and ".join(map(self.names.variable, compared.names))

    def estimates(
        self, rows: Mapping[str, pd.Series], tallies: Iterable[Tally]
    ) -> tuple[dict[str, Cell], dict[str, tuple[float, float, float]]]:
        """By measure, the cell and what a figure draws. `tallies` are of the groups compared."""
        cells, drawn, tallies = {}, {}, list(tallies)
        for measure, row in rows.items():
            ratio = measure == "ratio"
            estimate, lower, upper = row[["estimate", "lower", "upper"]] * (1 if ratio else 100)
            drawn[measure] = estimate, lower, upper
            digits = self.digits if ratio else self.percent_digits
            if np.isnan(estimate):
                cells[measure] = Cell(DASH, (_why(tallies[: 1 if measure == "risk" else 2]),))
            else:
                cells[measure] = Cell(interval(drawn[measure], digits or 0))
        return cells, drawn

    @staticmethod
    def reference() -> tuple[dict[str, Cell], dict[str, tuple[float, float, float]]]:
        cells = {measure: Cell(f"{x:g} (reference)") for measure, x in _NULL.items()}
        return cells, {measure: (x, x, x) for measure, x in _NULL.items()}


def _why(tallies: list[Tally]) -> str:
    if any(n == 0 for _, n in tallies):
        return "Not estimable, because a group has no people."
    if any(events == 0 for events, _ in tallies):
        return "Not estimable with a confidence interval, because a group has no events."
    if any(events == n for events, n in tallies):
        return (
            "Not estimable with a confidence interval, because everyone in a group has the event."
        )
    return "Not estimable: the model gives no valid estimate and confidence interval."


def tallies_of(counts: pd.DataFrame) -> dict[Key, Tally]:
    pairs = zip(counts["events"], counts["people"], strict=True)
    return dict(zip(map(as_key, counts.index.tolist()), pairs, strict=True))


def tally_cell(tally: Tally) -> Cell:
    return Cell("/".join(map(count, tally)))


def p_cell(value: float) -> Cell:
    if np.isnan(value):
        return Cell(DASH, ("There is no test, because it needs two or more estimates, all valid.",))
    return Cell(p_value(value))


def tidy(lines: list[dict[str, object]], first: list[str]) -> pd.DataFrame:
    """The `frame` of a table, with whole counts as integers."""
    frame = pd.DataFrame(lines)
    for name in ("events", "n"):
        if (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(int)
    return frame[first + [name for name in frame if name not in first]]
