"""The tables and columns of polars and pyarrow, neither of which is imported."""

from typing import Any

import numpy as np
import pandas as pd

from relrisk._tables.labels import EXACT


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


class PolarsOrArrow:
    """What a DataSource needs of a DataFrame. Only the columns that are asked for are converted."""

    def __init__(self, table: Any) -> None:
        self._table = table.collect() if hasattr(table, "collect") else table
        polars = _library(table) == "polars"
        self.columns = list(self._table.columns if polars else self._table.schema.names)
        self.index = pd.RangeIndex(len(self._table))

    @staticmethod
    def is_table(data: object) -> bool:
        return _library(data) in ("polars", "pyarrow") and hasattr(data, "select")

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> pd.Series:
        return pd.Series(as_vector(self._table[name]), name=name, copy=False)


def as_vector(column: Any) -> Any:
    """A column as something that pandas reads without loss. Anything else stays as it is."""
    if _library(column) == "polars" and hasattr(column, "dtype"):
        return _from_polars(column)
    if _library(column) == "pyarrow" and hasattr(column, "null_count"):
        return column.to_pandas(integer_object_nulls=True).array
    if isinstance(column, list | tuple) and any(type(x) is int and abs(x) > EXACT for x in column):
        return np.array(column, object)  # beside a None, pandas would round them to floats
    return column


def _from_polars(column: Any) -> Any:
    # Without pyarrow, which polars' own conversion needs.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if type(column.dtype).__name__ in ("Int128", "UInt128"):
        return np.array(column.to_list(), object)
    if column.dtype.is_integer() and column.null_count():
        whole = column.fill_null(0).to_numpy()
        return pd.arrays.IntegerArray(whole, column.is_null().to_numpy())
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    return column.to_numpy()
