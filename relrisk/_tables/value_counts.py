"""Which values a variable takes, in all parts of a table."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from relrisk._errors import listing, warn
from relrisk._tables.columns import Column
from relrisk._tables.labels import are_numbers, common_order, meanings, natural, parse_numbers
from relrisk._typing import Array, Label, Name

MOST_COLUMNS = 5_000  # of a design, and so the most values that are worth counting

_UNSEEN = re.compile("[\0\xad\u200b-\u200f\ufeff]")
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{2,4})([ T]|$)")


@dataclass(frozen=True, eq=False)
class ValueCounts:
    name: Name
    kind: str
    width: int = 1
    counts: dict[Label, float] | None = None  # in natural order; None for numbers not counted
    complete: bool = True  # False if there are more values than were asked for
    categories: tuple[Label, ...] = ()  # as declared
    low: float = np.nan
    high: float = np.nan
    strays: tuple[Label, ...] = ()  # text of rows that are not used, which is not a number

    @property
    def values(self) -> list[Label]:
        return list(self.counts or ())

    def describe(self) -> str:
        """The values and their counts, for a message."""
        pairs = list((self.counts or {}).items())
        shown = ", ".join(f"{value!r} ({count:,.0f})" for value, count in pairs[:10])
        return shown if self.complete and len(pairs) <= 10 else f"{shown} and more"


def tally(column: Column, counts: Array | None = None, most: int = 0) -> ValueCounts:
    """Count labels; and numbers too, if asked, until there are over `most` of them."""
    column.refuse_dates()
    found = ValueCounts(column.name, column.kind, len(np.atleast_2d(column.values)))
    if column.kind == "numbers":
        if not most or column.values.ndim > 1 or not len(column.values):
            return found
        ends = replace(column, values=np.array([column.values.min(), column.values.max()]))
        low, high = map(float, ends.typed().values)
        found = replace(found, low=low, high=high)
        head = slice(4 * most + 1000)
        if len(pd.unique(column.values[head])) > most:
            column, counts = column.take(head), None if counts is None else counts[head]
    most = most or MOST_COLUMNS
    codes, labels = column.coded()
    sizes = np.bincount(codes, counts, len(labels))
    used = np.flatnonzero(sizes)
    complete = len(used) <= most
    if column.kind == "text" and len(used) < len(labels):
        unused = [x for x in labels[sizes == 0][:MOST_COLUMNS] if str(x).strip()]
        strays = np.array(unused, object)[np.isnan(parse_numbers(unused))]
        found = replace(found, strays=tuple(strays[:5]))
    elif column.labels is not None and len(used) and are_numbers(labels[used]):
        found = replace(found, low=float(labels[used].min()), high=float(labels[used].max()))
    if len(used) > MOST_COLUMNS:
        kept = used[: MOST_COLUMNS + 1]
        if column.kind == "text" and np.isnan(parse_numbers(labels[kept])).mean() < 0.5:
            strays = used[np.isnan(parse_numbers(labels[used]))]  # for the message
            kept = np.union1d(kept, strays[:5])
        used = kept
    seen = dict(zip(labels[used].tolist(), sizes[used].tolist(), strict=True))
    declared = column.kind in ("categories", "ordered") and len(used) <= MOST_COLUMNS
    categories = tuple(labels.tolist()) if declared else ()
    return replace(found, counts=seen, complete=complete, categories=categories)


def merge(tallies: Sequence[ValueCounts], most: int = 0) -> ValueCounts:
    """One tally of all the parts, with its values in their natural order."""
    first = next((each for each in tallies if each.kind == "text"), tallies[0])
    if first.counts is None:
        return first
    counts: dict[Label, float] = {}
    for each in tallies:
        for value, count in (each.counts or {}).items():
            counts[value] = counts.get(value, 0) + count
    declared, only = common_order(each.categories for each in tallies)
    order = declared
    if not set(counts) <= set(order):
        order, declared, only = tuple(sorted(counts, key=natural)), (), len(counts) > MOST_COLUMNS
    return replace(
        first,
        kind="categories" if first.kind == "ordered" and not only else first.kind,
        categories=declared,
        strays=tuple(dict.fromkeys(x for each in tallies for x in each.strays)),
        counts={value: counts[value] for value in order if value in counts},
        complete=all(each.complete for each in tallies) and len(counts) <= (most or MOST_COLUMNS),
        low=float(np.fmin.reduce([each.low for each in tallies])),
        high=float(np.fmax.reduce([each.high for each in tallies])),
    )


def refuse_numeric_text(found: ValueCounts) -> None:
    """Text that is mostly numbers, or dates, would silently become a category for each."""
    labels = found.values
    # read_stata makes categories of a numeric column in which some values have labels.
    mixed = len({isinstance(label, str) for label in labels}) == 2
    if not (found.kind == "text" or mixed) or len(labels) < 3:
        return
    if 2 * sum(any(map(str.isdigit, str(label))) for label in labels) < len(labels):
        return
    if 2 * sum(bool(_DATE.match(str(label))) for label in labels) > len(labels):
        raise ValueError(
            f"{found.name!r} holds dates as text: {listing(labels, 3)}. Convert it with "
            "pd.to_datetime, and make numbers of it, such as the year or the days since a start; "
            f"or write C({_written(found.name)}) if categories were meant."
        )
    separators = str.maketrans("", "", ", \xa0'%$€£\u202f")
    loose = parse_numbers([str(label).translate(separators).replace("−", "-") for label in labels])
    if np.isnan(loose).mean() >= 0.5 and np.isnan(loose) @ list((found.counts or {}).values()) >= (
        0.5 * sum((found.counts or {}).values())
    ):
        return
    strict = np.isnan(parse_numbers(labels))
    strays = [x for x, bad in zip(labels, strict, strict=True) if bad or str(x) != str(x).strip()]
    strays = strays or list(found.strays)
    cause = (
        f"These are not numbers: {listing(strays, 5)}" if strays else f"It has {listing(labels, 3)}"
    )
    options = "na_values= or decimal=" if found.kind == "text" else "convert_categoricals=False"
    raise ValueError(
        f"{found.name!r} looks numeric but arrived as text. {cause}. Convert it with "
        f"pd.to_numeric, or read the file with {options}; or write C({_written(found.name)}) if "
        "categories were meant."
    )


def warn_of_numeric_categories(found: ValueCounts) -> None:
    """read_spss and read_stata make categories of a measurement if any value has a label."""
    labelled = not are_numbers(found.categories)
    if (
        found.kind in ("categories", "ordered")
        and are_numbers(found.values)
        and len(found.values) > (2 if labelled else 10)
    ):
        name = _written(found.name)
        warn(
            f"{found.name!r} holds numbers as a categorical, so each of its {len(found.values):,} "
            f"values is taken as a category. If it is a measurement, write pd.to_numeric({name}), "
            f"or read the file with convert_categoricals=False. If categories were meant, write "
            f"C({name})."
        )


def _written(name: Name) -> str:
    return f"`{name}`" if re.fullmatch(r"[^(]*[^\w.(][^(]*", str(name)) else str(name)


def warn_of_twins(name: Name, labels: Sequence[Label]) -> None:
    """Labels that read alike are probably one label."""
    groups: dict[str, list[Label]] = {}
    for label in labels:
        text = _UNSEEN.sub("", unicodedata.normalize("NFKC", str(label)))
        groups.setdefault(" ".join(text.split()).casefold().rstrip("."), []).append(label)
    if twins := [label for group in groups.values() if len(group) > 1 for label in group]:
        warn(
            f"{name!r} has labels that differ only in case, spaces or the like: {listing(twins)}. "
            "They are kept apart; if they are the same, clean them, as with "
            ".str.strip().str.lower()."
        )


def reads_as_indicator(found: ValueCounts) -> bool:
    """Whether every value is a spelling of 0 or 1, no or yes."""
    return found.complete and set(meanings(found.values).values()) <= {0, 1}
