"""Columns of any dtype, as plain numbers or as codes with labels."""

import datetime
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import listing, nearest
from relrisk._records import record
from relrisk._tables.labels import (
    EXACT,
    LETTERS,
    as_decimals,
    meaning,
    meanings,
    parse_numbers,
    plain_label,
)
from relrisk._typing import Array, Label, Name

_SAS_ZERO = 16.0**-65  # what pandas.read_sas makes of a 0 in a transport file


@record("column")
@dataclass(frozen=True, eq=False)
class Column:
    name: Name
    kind: str  # "numbers", "booleans", "dates", "text", "categories" or "ordered"
    values: Array  # the numbers, a line for each of a spline's columns; or codes into `labels`
    labels: Array | None = None  # some may belong to no row
    missing: Array | None = None
    single: bool = False  # whether the numbers came in single precision

    @property
    def present(self) -> Array:
        return np.ones(self.values.shape[-1], bool) if self.missing is None else ~self.missing

    def typed(self) -> "Column":
        """With its numbers as they were typed, for whatever compares or names them."""
        return replace(self, values=as_decimals(self.values), single=False) if self.single else self

    def take(self, index: Array | slice) -> "Column":
        missing = None if self.missing is None else self.missing[index]
        missing = missing if missing is not None and missing.any() else None
        return replace(self, values=self.values[..., index], missing=missing)

    def detached(self) -> "Column":
        """Without the labels that no row has, unless they are the steps of an ordered scale."""
        if self.labels is None or self.kind == "ordered":
            return self
        used, codes = np.unique(self.values, return_inverse=True)
        return replace(self, values=codes.astype(self.values.dtype), labels=self.labels[used])

    def series(self) -> pd.Series:
        """What an expression sees."""
        if self.labels is None:
            return pd.Series(self.typed().values, name=self.name)
        if self.kind == "text":
            return pd.Series(self.labels[self.values], name=self.name, dtype=object)
        labels = pd.Index(self.labels.tolist())
        coded = pd.Categorical.from_codes(self.values, labels, self.kind == "ordered")
        return pd.Series(coded, name=self.name)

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
        codes, labels = pd.factorize(values)
        return codes, as_decimals(labels) if self.single else labels

    def recoded(self, levels: Sequence[Label], key: Callable[[Any], Any] | None = None) -> Array:
        """Each row's place among `levels`, which labels match as they are or by `key`."""
        codes, labels = self.coded()
        keys, wanted = ([*map(key, x)] if key else list(x) for x in (levels, labels.tolist()))
        places = {own: i for i, own in enumerate(keys)}
        lookup = np.array([places.get(x, -1) for x in wanted], dtype=np.intp)
        if lookup.min(initial=0) < 0:  # the same value may have come in another dtype
            places = {text: i for i, level in enumerate(levels) for text in _printed(level)}
            for i in np.flatnonzero(lookup < 0):
                lookup[i] = max(places.get(text, -1) for text in _printed(wanted[i]))
        result = lookup.take(codes)
        if result.min(initial=0) < 0:
            unseen = labels[np.unique(codes[result < 0])].tolist()
            raise ValueError(
                f"{self.name!r} has the value {listing(unseen, 5)}, which is not among its levels: "
                f"{listing(levels, 20)}.{nearest(unseen[0], levels)}"
            )
        return result

    def by_meaning(self, levels: Sequence[Label], spellings: Sequence[Label] = ()) -> Array:
        """The same for labels in any spelling, read beside the `spellings` that the fit met."""
        codes, labels = self.coded()
        used = labels[np.flatnonzero(np.bincount(codes))] if labels.dtype == object else ()
        # The letters of a fit are kept apart from others; a lone N may stand for its 0 or "no".
        lettered = any(isinstance(x, str) and x.strip().casefold() in LETTERS for x in spellings)
        read = meanings([*spellings, *used] if lettered else used)
        return self.recoded(levels, lambda x: read[x] if x in read else meaning(x))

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


def _printed(label: Label) -> set[str]:
    if not isinstance(label, float):
        return {str(label)}
    short = int(label) if label.is_integer() else as_decimals(np.array([label])).item()
    return {str(label), str(short)}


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
        plain: Any = np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float))).type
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
        # read_stata(convert_missing=True) gives an object for each of Stata's ., .a, .b, ...
        gaps = np.array([type(value).__name__ == "StataMissingValue" for value in series], bool)
        if gaps.any():
            return read_column(name, series.mask(gaps))
        raise ValueError(f"{name!r} holds lists or the like; give each row one value.") from None
    return _labelled(name, "text", codes, labels)


def _plain(name: Name, values: Array, missing: Array | None = None) -> Column:
    single = values.dtype == np.float32
    if values.dtype.kind == "f":
        values = values.astype(float)
        values[values == _SAS_ZERO] = 0
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    elif values.dtype.kind == "b" or values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
        values = values.copy()
    else:  # narrow integers would wrap around in arithmetic
        values = values.astype(np.int64)
    kind = "booleans" if values.dtype == bool else "numbers"
    return Column(name, kind, values, None, missing if np.any(missing) else None, single)


def _dates(name: Name, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind != "m":
        series = pd.to_datetime(series).dt.tz_localize(None)
    values = np.array(series, dtype=f"{series.dtype.kind}8[us]")
    return Column(name, "dates", values, None, np.isnat(values) if series.hasnans else None)


def _labelled(name: Name, kind: str, codes: Array, given: ArrayLike) -> Column:
    single = getattr(given, "dtype", None) == np.float32
    labels = np.asarray(as_decimals(np.asarray(given, float)) if single else given, dtype=object)
    if pd.api.types.infer_dtype(labels) != "string":
        # Labels that become one, as b"a" and "a" do, must have one code.
        merged, labels = pd.factorize(np.fromiter(map(plain_label, labels), object, len(labels)))
        codes = np.append(merged, -1).take(codes)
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
    lookup = _number_array(real.tolist() or [0.0])
    if lookup is None:
        return column
    places = np.maximum(np.cumsum(~np.array(blank or [True], bool)) - 1, 0)
    return _plain(name, lookup[places][codes], missing)


def _number_array(values: list[Any]) -> Array | None:
    """None if no dtype keeps the numbers apart, as for identifiers of twenty digits."""
    plain = np.array(values)
    if plain.dtype.kind in "biu" or not any(type(x) is int and abs(x) > EXACT for x in values):
        return plain
    if all(isinstance(x, int) or x.is_integer() for x in values):
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
                return np.array([*map(int, values)], dtype)
    plain = plain.astype(float)
    return plain if len(np.unique(plain)) == len(values) else None
