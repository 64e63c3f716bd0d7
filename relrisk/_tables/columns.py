"""Columns of any dtype, as plain numbers or as codes with labels."""

import datetime
import decimal
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import listing, nearest
from relrisk._records import record
from relrisk._typing import Array, Label, Name

_TRUTHS = dict.fromkeys(["yes", "y", "true", "t"], 1) | dict.fromkeys(["no", "n", "false", "f"], 0)


@record("column")
@dataclass(frozen=True, eq=False)
class Column:
    name: Name
    kind: str  # "numbers", "booleans", "dates", "text", "categories" or "ordered"
    values: Array  # the numbers, a line for each of a spline's columns; or codes into `labels`
    labels: Array | None = None  # some may belong to no row
    missing: Array | None = None

    def take(self, index: Array | slice) -> "Column":
        missing = None if self.missing is None else self.missing[index]
        missing = missing if missing is not None and missing.any() else None
        return replace(self, values=self.values[..., index], missing=missing)

    def series(self) -> pd.Series:
        """What an expression sees."""
        if self.labels is None:
            return pd.Series(self.values, name=self.name)
        if self.kind == "text":
            return pd.Series(self.labels[self.values], name=self.name, dtype=object)
        labels = pd.Index(self.labels.tolist())
        return pd.Series(pd.Categorical.from_codes(self.values, labels, self.kind == "ordered"))

    def coded(self) -> tuple[Array, Array]:
        """Codes and their labels, whatever the kind."""
        if self.labels is not None:
            return self.values, self.labels
        if self.kind == "booleans":
            return self.values.astype(np.intp), np.array([False, True])
        values = self.values
        if self.kind == "numbers" and len(values) and 0 <= values.min() <= values.max() < 1000:
            whole = values.astype(np.intp, copy=False)  # its own code, without hashing
            if whole is values or (whole == values).all():
                return whole, np.arange(whole.max() + 1).astype(values.dtype)
        return pd.factorize(values)

    def recoded(self, levels: Sequence[Label], key: Callable[[Any], Any] | None = None) -> Array:
        """Each row's place among `levels`, which labels match as they are or by `key`."""
        places: dict[Label, int] = {str(level): i for i, level in enumerate(levels)}
        places |= {key(level) if key else level: i for i, level in enumerate(levels)}
        codes, labels = self.coded()
        wanted = [key(label) if key else label for label in labels.tolist()]
        lookup = np.array([places.get(x, places.get(str(x), -1)) for x in wanted], dtype=np.intp)
        result = lookup.take(codes)
        if result.min(initial=0) < 0:
            unseen = labels[np.unique(codes[result < 0])].tolist()
            raise ValueError(
                f"{self.name!r} has the value {listing(unseen, 5)}, which is not among its levels: "
                f"{listing(levels, 20)}.{nearest(unseen[0], levels)}"
            )
        return result

    def numbers(self) -> Array:
        """The values of a column that can only be meant as numbers."""
        self.refuse_dates()
        if self.labels is None:
            return self.values
        parsed = parse_numbers(self.labels)
        values = parsed.take(self.values)
        if np.isnan(values).any():
            strays = self.labels[pd.unique(self.values[np.isnan(values)])].tolist()
            raise ValueError(
                f"{self.name!r} must hold numbers, but has {listing(strays, 5)}. Correct those "
                "values, or read them as missing (na_values=) or with decimal=','."
            )
        return values

    def refuse_dates(self) -> None:
        if self.kind == "dates":
            raise ValueError(
                f"{self.name!r} holds dates or durations. Make numbers of them first, such as "
                "the year, or the days since a start."
            )


def parse_numbers(labels: Sequence[Label] | Array) -> Array:
    """NaN for a label that is not a finite number."""
    parsed = pd.to_numeric(pd.Series(labels, dtype=object).astype(str), errors="coerce")
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def meaning(label: Label) -> Any:
    """A label without its case and stray spaces: a number if it reads as one, or as yes or no."""
    if not isinstance(label, str):
        return int(label) if isinstance(label, bool | np.bool_) else label
    text = " ".join(label.split()).casefold()
    try:
        return _TRUTHS[text] if text in _TRUTHS else float(text) if text != "nan" else text
    except ValueError:
        return text


def read_column(name: Name, series: pd.Series) -> Column:
    """A copy of a Series or one-dimensional array, so that later changes to it change nothing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _plain(name, np.asarray(series))
    series = series if isinstance(series, pd.Series) else pd.Series(series)
    if isinstance(dtype, pd.CategoricalDtype):
        kind = "ordered" if dtype.ordered else "categories"
        return _labelled(name, kind, series.array.codes.copy(), dtype.categories)
    if dtype.kind in "biuf":  # nullable, Arrow or sparse
        missing = np.asarray(series.isna())
        plain: Any = {"b": bool, "f": float}.get(dtype.kind, np.int64)
        return _plain(name, np.asarray(series.fillna(plain(0)), dtype=plain), missing)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return _dates(name, series)
    if dtype.kind == "c":
        raise ValueError(f"{name!r} holds complex numbers; take their real part.")
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return read_column(name, series.array.__arrow_array__().to_pandas())
    try:
        codes, labels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name!r} holds lists or the like; give each row one value.") from None
    return _labelled(name, "text", codes, labels)


def _plain(name: Name, values: Array, missing: Array | None = None) -> Column:
    if values.dtype.kind == "f":
        values = values.astype(float)
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    else:  # narrow integers would wrap around in arithmetic
        values = values.astype(bool if values.dtype.kind == "b" else np.int64)
    kind = "booleans" if values.dtype == bool else "numbers"
    return Column(name, kind, values, None, missing if np.any(missing) else None)


def _dates(name: Name, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind != "m":
        series = pd.to_datetime(series).dt.tz_localize(None)
    values = np.array(series, dtype=f"{series.dtype.kind}8[us]")
    return Column(name, "dates", values, None, np.isnat(values) if series.hasnans else None)


def _labelled(name: Name, kind: str, codes: Array, labels: ArrayLike) -> Column:
    labels = np.asarray(labels, dtype=object)
    if pd.api.types.infer_dtype(labels) != "string":
        labels = np.fromiter(map(_plain_label, labels), object, len(labels))
    blank = [isinstance(x, str) and not x.strip() for x in labels.tolist()]
    missing = np.append(blank, True).astype(bool).take(codes) if any(blank) else codes < 0
    if missing.any():  # any code in use will do, so that blank labels belong to no row
        codes = np.where(missing, max(codes[missing.argmin()], 0), codes)
    column = Column(name, kind, codes, labels, missing if missing.any() else None)
    real = labels[~np.array(blank, bool)]
    if len(real) and all(isinstance(x, datetime.date | datetime.timedelta) for x in real):
        dates = pd.Series(labels[codes].tolist()).mask(missing)
        return _dates(name, dates)
    if kind != "text" or not all(isinstance(x, numbers.Real) for x in real):
        return column
    filled = [
        real[0] if gap and len(real) else 0 if gap else x
        for x, gap in zip(labels, blank, strict=True)
    ]
    lookup = np.array(filled or [0.0])
    return _plain(
        name, lookup.astype(float if lookup.dtype == object else lookup.dtype)[codes], missing
    )


def _plain_label(label: Label) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        return pd.Series([label]).iloc[0]
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, decimal.Decimal):
        return float(label)
    kept = str | int | float | pd.Interval | datetime.date | datetime.timedelta
    return label if isinstance(label, kept) else str(label)
