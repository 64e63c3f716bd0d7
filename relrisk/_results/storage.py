"""Saved results: a zip of JSON and NumPy arrays. docs/layout.md describes the format."""

import contextlib
import dataclasses
import datetime
import importlib
import io
import itertools
import json
import math
import os
import re
import sys
import zipfile
import zlib
from collections import ChainMap
from typing import IO, Any

import numpy as np
import pandas as pd

from relrisk._errors import caller, listing, warn
from relrisk._files import write_whole
from relrisk._formulas.expressions import Expression
from relrisk._records import TAGS, Borrowed
from relrisk._study.selection import Selection
from relrisk._typing import File, Namespace
from relrisk._version import __version__

FORMAT_VERSION = 2
_MANIFEST = "relrisk.json"
# The frequencies that pandas 2.2 renamed.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_LONGEST_SUMMARY = 21  # every fifth percentile; a longer one is likely to be the rows themselves
_UFUNC_HOMES = ("numpy", "scipy.special")  # a ufunc does not always name its module


class _Unsavable(ValueError):
    pass


class _Absent(ValueError):
    pass


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[int, tuple[str, np.ndarray]] = {}
        self.records: list[object] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value]).iloc[0]
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if type(value) in TAGS:
            self.records.append(value)
            if dataclasses.is_dataclass(value):
                state = {
                    field.name: getattr(value, field.name) for field in dataclasses.fields(value)
                }
            else:
                state = value.__getstate__()
            return {"record": [TAGS[type(value)], {k: self.encode(v) for k, v in state.items()}]}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            name = f"arrays/{len(self.arrays)}.npy"
            return {"array": self.arrays.setdefault(id(value), (name, value))[0]}
        if isinstance(value, Borrowed):
            with contextlib.suppress(_Unsavable):
                return {"constant": self.encode([value.name, value.value])}
            return {"function": [value.name, _home(value.value)]}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        tag, parts = _take_apart(value)
        return {tag: self.encode(parts)}


def _take_apart(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, tuple | set | range):
        return "set" if isinstance(value, set) else "tuple", list(value)
    if isinstance(value, dict):
        return "dict", [list(pair) for pair in value.items()]
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return "objects", value.tolist()
    if value is pd.NA or value is pd.NaT:
        return "missing", []
    if isinstance(value, datetime.date):
        return "timestamp" if isinstance(value, datetime.datetime) else "date", [value.isoformat()]
    if isinstance(value, datetime.timedelta):
        return "duration", [pd.Timedelta(value).value]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "multi_index", [[value.get_level_values(i) for i in range(value.nlevels)]]
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return "zoned", [value.tz_convert(None), _zone(value.tz)]
    if isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype) and value.dtype != object
        return "index", [value.to_numpy() if plain else [*map(_label, value)], value.name]
    if isinstance(value, pd.Series):
        return "series", [value.to_numpy(), value.index, value.name]
    if isinstance(value, pd.DataFrame):
        return "frame", [
            [c.to_numpy() for _, c in value.items()],
            value.index,
            value.columns,
            value.attrs,
        ]
    raise _Unsavable(f"The fit holds a {type(value).__name__}, which a saved file cannot.")


def _zone(zone: Any) -> str:
    """Its name; or UTC, which keeps the instants, if it has none."""
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz)
    except (LookupError, ValueError, TypeError):
        return "UTC"


def _label(value: Any) -> Any:
    plain = str | int | float | tuple | np.generic | datetime.date | datetime.timedelta
    return (
        value
        if isinstance(value, plain | pd.Interval | pd.Period) or pd.isna(value) is True
        else str(value)
    )


def _period(place: int | str, frequency: str) -> pd.Period:
    """From its ordinal or its start, and its frequency as any version of pandas spells it."""
    count, unit, anchor = re.split("([A-Za-z]+)", frequency, maxsplit=1)
    for old, new in _FREQUENCIES.items():
        if unit in (old, new):
            unit = new if pd.offsets.Hour().freqstr == "h" else old
    frequency = count + unit + anchor
    if isinstance(place, str):
        return pd.Period(place, frequency)
    return pd.Period(ordinal=place, freq=frequency)


def _frame(values: list[Any], index: pd.Index, columns: pd.Index, attrs: dict[Any, Any]) -> Any:
    frame = pd.DataFrame(dict(enumerate(values)), index=index).set_axis(columns, axis=1)
    frame.attrs = attrs
    return frame


_PUT_TOGETHER: dict[str, Any] = {
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *pairs: dict(pairs),
    "objects": lambda *items: np.fromiter(items, object, len(items)),
    "missing": lambda: pd.NA,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": _period,
    "interval": pd.Interval,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": pd.MultiIndex.from_arrays,
    "zoned": lambda index, zone: index.tz_localize("UTC").tz_convert(zone),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": _frame,
    "constant": Borrowed,
}


def _home(function: Any) -> list[str] | None:
    """The module and name by which a function can be imported, if it can.

    The outermost package that offers it is the public one, which later versions will keep.
    """
    name, own = getattr(function, "__name__", ""), getattr(function, "__module__", None)
    for module in _packages(own) if own else _UFUNC_HOMES:
        offered = getattr(sys.modules.get(module), "__dict__", {})
        if module != "__main__" and offered.get(name) is function:
            return [module, name]
    return None


def _packages(module: str) -> list[str]:
    """For a.b.c: a, a.b and a.b.c."""
    return list(itertools.accumulate(module.split("."), "{}.{}".format))


@dataclasses.dataclass
class _Reader:
    archive: zipfile.ZipFile
    given: Namespace
    visible: Namespace
    looked_up: list[str] = dataclasses.field(default_factory=list)
    records: list[Any] = dataclasses.field(default_factory=list)

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, body),) = value.items()
        if tag == "float":
            return float(body)
        if tag == "array":
            return np.load(io.BytesIO(self.archive.read(body)), allow_pickle=False)
        if tag == "function":
            return Borrowed(body[0], self._function(*body))
        if tag != "record":
            return _PUT_TOGETHER[tag](*self.decode(body))
        cls: Any = {name: each for each, name in TAGS.items()}[body[0]]
        state = {name: self.decode(item) for name, item in body[1].items()}
        if dataclasses.is_dataclass(cls) and isinstance(cls, type):
            restored = cls(**state)
        else:
            restored = cls.__new__(cls)
            restored.__setstate__(state)
        self.records.append(restored)
        return restored

    def reproduces(self) -> bool:
        """Whether the functions that were looked up give what those of the fit gave."""
        checks = [each._reproduces for each in self.records if hasattr(each, "_reproduces")]
        try:
            return not self.looked_up or all(check() for check in checks)
        except ValueError:
            return False

    def _function(self, name: str, home: list[str] | None) -> Any:
        self.looked_up.append(name)
        if name in self.given:
            return self.given[name]
        if home is not None:
            for module in reversed(_packages(home[0])):  # a private module may have moved
                with contextlib.suppress(ImportError, AttributeError):
                    return getattr(importlib.import_module(module), home[1])
        if name in self.visible:
            return self.visible[name]
        if home is None and isinstance(getattr(np, name, None), np.ufunc):
            return getattr(np, name)  # release 0.1.0 found no home for these under NumPy 1
        raise _Absent(
            f"The saved formula uses {name!r}, which is not defined here. Define it before you "
            f"load, or pass functions={{{name!r}: ...}}."
        )


def _warn_of_row_values(records: list[object]) -> None:
    """A term such as ``x.isin(x[case].unique())`` cannot predict without values of the rows."""
    if any(isinstance(each, Selection) and each.tables is not None for each in records):
        return
    terms = dict.fromkeys(
        each.name
        for each in records
        if isinstance(each, Expression)
        and any(np.size(value) > _LONGEST_SUMMARY for value in each.summaries.values())
    )
    if terms:
        warn(
            f"The file has no rows, but it holds many values that {listing(terms)} took from them "
            "and needs in order to predict. To keep those out of the file, compute the term as a "
            "new column of the table, and name that column in the formula."
        )


def save(result: object, path: Any) -> None:
    """Write the whole file, or leave what was there."""
    writer = _Writer()
    manifest = {"format": "relrisk", "version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps(manifest | {"result": writer.encode(result)}, allow_nan=False)
    _warn_of_row_values(writer.records)

    def write(file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_MANIFEST, text)
            for name, array in writer.arrays.values():
                with archive.open(name, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    write_whole(path, write)


def load(path: File, *, functions: Namespace | None = None) -> Any:
    """Open a result that `save` wrote, in this release or an earlier one.

    A saved formula is code, and runs when the result predicts: open only files that you trust.

    Parameters
    ----------
    path : str, path or binary file
        The saved result.
    functions : mapping, optional
        Functions of your own that the formulas call, by name. One that is left out is imported
        from its module, or else looked for among the caller's names.

    Returns
    -------
    result
        Of the class that was saved.

    Examples
    --------
    >>> import io, relrisk
    >>> result = relrisk.BinaryOP.from_formula("death ~ qsmk", relrisk.datasets.nhefs()).fit()
    >>> file = io.BytesIO()
    >>> result.save(file)
    >>> relrisk.load(file).params.equals(result.params)
    True
    """
    frame = caller()[0]
    name = getattr(path, "name", "The file") if hasattr(path, "read") else repr(os.fspath(path))
    with contextlib.ExitStack() as stack:
        file = (
            path
            if hasattr(path, "read")
            else stack.enter_context(open(os.path.expanduser(path), "rb"))
        )
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            manifest = json.loads(archive.read(_MANIFEST))
            newer = manifest["version"] > FORMAT_VERSION
            reader = _Reader(archive, functions or {}, ChainMap(frame.f_locals, frame.f_globals))
            result: Any = None if newer else reader.decode(manifest["result"])
        except _Absent as error:
            raise ValueError(*error.args) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{name} is not a result saved by relrisk, or it is truncated or damaged. "
                "(A file written by pickle opens with pickle.)"
            ) from error
    if newer:
        raise ValueError(
            f"{name} was saved by a newer relrisk ({manifest.get('written_by')}), in format "
            f"version {manifest['version']}; this one reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if not reader.reproduces():
        raise ValueError(
            f"The saved formula uses {listing(dict.fromkeys(reader.looked_up))}, which does not "
            "give the values here that it gave in the fit. Pass the original in functions=."
        )
    return result
