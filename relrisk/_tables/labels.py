"""Single values: their plain form, what they mean, and their order."""

import datetime
import decimal
import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from relrisk._typing import Array, Label

EXACT = 2**53  # from here on, a float cannot tell one whole number from the next

_PAIRS = ({"n": 0, "no": 0, "y": 1, "yes": 1}, {"f": 0, "false": 0, "t": 1, "true": 1})
_TRUTHS = _PAIRS[0] | _PAIRS[1]
LETTERS = {text for text in _TRUTHS if len(text) == 1}


def plain_label(label: Any) -> Any:
    """The same value, of a type that can be compared and saved."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return pd.Series([label]).iloc[0]
    if isinstance(label, np.float32):
        return as_decimals(np.array([label], float)).item()
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, decimal.Decimal):
        if not label.is_finite() or abs(label) < EXACT:
            return float(label)
        return int(label) if label == int(label) else str(label)
    kept = str | int | float | pd.Interval | datetime.date | datetime.timedelta
    return label if isinstance(label, kept) else str(label)


def as_decimals(values: Array) -> Array:
    """Numbers that were kept in single precision, as the short decimals that they stand for.

    Widened, 24.9 is 24.8999996, which fails `>= 24.9`. Any other number is left as it is.
    """
    with np.errstate(all="ignore"):
        places = 5 - np.floor(np.log10(np.abs(values)))
        typed = values
        for scale in (10 ** (places + 1), 10**places):  # 7 digits, and by preference 6
            short = np.round(values * scale) / scale
            typed = np.where((scale >= 1) & (short.astype(np.float32) == values), short, typed)
    return typed


def parse_numbers(labels: Sequence[Label] | Array) -> Array:
    """NaN for a label that is not a finite number."""
    series = pd.Series(labels, dtype=object)
    parsed = pd.to_numeric(series if are_numbers(labels) else series.astype(str), errors="coerce")
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def are_numbers(labels: Iterable[Label]) -> bool:
    return all(isinstance(x, int | float) and not isinstance(x, bool) for x in labels)


def _folded(text: str) -> str:
    return " ".join(text.split()).casefold()


def meaning(label: Label) -> Any:
    """A label without its case and stray spaces: a number if it reads as one, or as yes or no."""
    if isinstance(label, bytes | np.float32):
        label = plain_label(label)
    if not isinstance(label, str):
        return int(label) if isinstance(label, bool | np.bool_) else label
    text = _folded(label)
    try:
        return _TRUTHS[text] if text in _TRUTHS else float(text) if text != "nan" else text
    except ValueError:
        return text


def meanings(labels: Iterable[Label]) -> dict[Label, Any]:
    """What each label means beside the others.

    A letter joins another spelling of yes or no only if its own opposite is there too. So the F of
    N, F and Y (never, former, yes) stays apart from the N.
    """
    found = {label: meaning(label) for label in labels}
    texts: dict[Label, Any] = {
        label: _folded(label) if isinstance(label, str) else label for label in found
    }
    for pair, (label, text) in itertools.product(_PAIRS, texts.items()):
        if text in pair and text in LETTERS:
            joins = any(meaning(x) == pair[text] and texts[x] not in pair for x in found)
            if joins and 1 - pair[text] not in map(pair.get, texts.values()):
                found[label] = text
    return found


def natural(label: object) -> tuple[int, Any]:
    return (0, label) if isinstance(label, int | float | pd.Interval) else (1, str(label))


def common_order(orders: Iterable[Sequence[Label]]) -> tuple[tuple[Label, ...], bool]:
    """An order that keeps each of several, and whether it is the only one. Ties go naturally."""
    orders = list(dict.fromkeys(map(tuple, orders)))
    if len(orders) == 1:
        return tuple(orders[0]), True
    labels = sorted({label for order in orders for label in order}, key=natural)
    places = {label: i for i, label in enumerate(labels)}
    later: list[list[int]] = [[] for _ in labels]
    waits = [0] * len(labels)
    for first, second in {pair for order in orders for pair in itertools.pairwise(order)}:
        later[places[first]].append(places[second])
        waits[places[second]] += 1
    ready, merged, only = [i for i, n in enumerate(waits) if not n], [], True
    while ready:
        only &= len(ready) == 1
        merged.append(heapq.heappop(ready))
        for i in later[merged[-1]]:
            waits[i] -= 1
            if not waits[i]:
                heapq.heappush(ready, i)
    if len(merged) < len(labels):  # they contradict each other
        return tuple(labels), False
    return tuple(labels[i] for i in merged), only
