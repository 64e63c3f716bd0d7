"""What an expression sees: pandas columns, of the same dtypes in new rows as in the fitted ones."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._tables.columns import Column
from relrisk._tables.labels import as_decimals, common_order
from relrisk._typing import Label, Name

# A kind, and the categories if it declares any. None is numbers of either kind, in older files.
Dtype = tuple[str, tuple[Label, ...]] | None


def dtype_of(column: Column) -> Dtype:
    if column.kind == "numbers":
        whole = column.values.dtype.kind != "f" and column.missing is None
        return "integers" if whole else "floats", ()
    if column.labels is None:
        return column.kind, ()
    if column.kind == "text":
        return "text" if pd.api.types.infer_dtype(column.labels) == "string" else "objects", ()
    return column.kind, tuple(column.labels)


def merge_dtypes(parts: list[dict[Name, Any]]) -> dict[Name, Dtype]:
    """Those of the whole table, from those of its parts."""
    merged: dict[Name, Dtype] = {}
    for name in parts[0]:
        kinds, orders = zip(*(part[name] for part in parts), strict=True)
        order, only = common_order(orders)
        if set(kinds) == {"integers", "floats"}:
            merged[name] = "floats", ()
        elif len(set(kinds)) == 1:
            merged[name] = kinds[0] if only else "categories", order
    return merged


def operand(column: Column, dtype: Dtype) -> pd.Series:
    """The column in that dtype, with a missing value wherever it has one."""
    if column.missing is None:
        return _converted(column.typed(), dtype).series()
    series = operand(column.take(column.present), dtype).set_axis(np.flatnonzero(column.present))
    series = series.astype("boolean") if series.dtype == bool else series
    return series.reindex(pd.RangeIndex(len(column.missing)))


def _converted(column: Column, dtype: Dtype) -> Column:
    kind, categories = dtype or ("numbers", ())
    if kind in ("categories", "ordered"):
        labels = np.fromiter(categories, object, len(categories))
        return Column(column.name, kind, column.recoded(categories), labels)
    if kind == "booleans" and column.kind != kind:
        return Column(column.name, kind, column.by_meaning([False, True]).astype(bool))
    if kind == "text" and column.kind != kind:
        codes, labels = column.coded()
        return Column(column.name, kind, codes, np.array([*map(str, labels.tolist())], object))
    if kind not in ("numbers", "integers", "floats"):
        return column
    values = countable(column.numbers())
    if kind == "floats":
        values = values.astype(float, copy=False)
    elif kind == "integers" and values.dtype.kind == "f" and (values.astype(int) == values).all():
        values = values.astype(np.int64)
    return replace(column, kind="numbers", values=values, labels=None)


def beside_single(constant: Any) -> Any:
    """A threshold that the caller took from a single-precision column, as that column is seen."""
    if isinstance(constant, list | tuple) and type(constant) in (list, tuple):
        return type(constant)(map(beside_single, constant))
    if isinstance(constant, float | np.float32):
        return as_decimals(np.array([constant], float)).item()
    if isinstance(constant, np.ndarray) and constant.dtype.kind == "f":
        return as_decimals(constant.astype(float))
    return constant


def countable(value: Any) -> Any:
    """Truth values as 0 and 1: NumPy's True + True is True."""
    return value.astype(np.int64) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _is_integer(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return isinstance(value, int) or kind in ("i", "u")


def floating(value: Any) -> Any:
    """Integer arrays as floats, which do not wrap around when they grow."""
    if type(value) in (list, tuple):
        return type(value)(map(floating, value))
    return value.astype(float) if _is_integer(value) and hasattr(value, "astype") else value


def _without_overflow(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(left: Any, right: Any) -> Any:
        if _is_integer(left) and _is_integer(right):
            rough = operation(floating(left), floating(right))
            if not np.all(np.abs(rough) < 2**62) or operation is pow and np.any(right < 0):
                return rough
        return operation(left, right)

    return apply


# The names that compiled code uses.
ARITHMETIC = {
    "__countable": countable,
    "__floating": floating,
    "__Mult": _without_overflow(operator.mul),
    "__Pow": _without_overflow(pow),
}
