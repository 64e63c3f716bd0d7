"""Labels that put rows in groups: clusters, studies, strata and subgroups."""

from typing import Any

import numpy as np
import pandas as pd

from relrisk._tables.columns import Column, read_column
from relrisk._tables.data_source import DataSource, aligned, unknown_column
from relrisk._tables.labels import natural
from relrisk._tables.table import Table
from relrisk._tables.value_counts import MOST_COLUMNS, warn_of_twins
from relrisk._typing import Array, PerRow


def label_column(
    values: PerRow | None, role: str, table: Table, source: DataSource | None
) -> Column:
    """A column name, a Series or an array, in the rows of `table`."""
    if isinstance(values, str) and values in table.columns:
        return whole(table.columns[values], role, table)
    if isinstance(values, str):
        if source is None:
            error = unknown_column(values, table.columns)
            raise ValueError(f"{error} A saved result keeps only the columns that it used.")
        name, series = values, source.column(values)
    else:
        name = getattr(values, "name", None) or role
        series = aligned(values, table.index, role, table.places, not source or source.labelled)
    return whole(read_column(name, series).take(table.places), role, table)


def whole(column: Column, role: str, table: Table) -> Column:
    if column.missing is not None:
        raise ValueError(
            f"{column.name!r} is missing in row {table.row_label(column.missing.argmax())!r}, but "
            f"every row needs a label for {role}. Fill it in, or leave the row out with subset=."
        )
    return column


def group_codes(column: Column) -> tuple[Array, pd.Index]:
    """Codes from 0 with none unused, and their labels in natural order."""
    codes, labels = column.coded()
    used = np.flatnonzero(np.bincount(codes))
    if labels.dtype != object:
        used = used[np.argsort(labels[used])]
    elif len(used) <= MOST_COLUMNS:
        warn_of_twins(column.name, labels[used].tolist())
        if column.kind == "text":
            used = np.array(sorted(used, key=lambda code: natural(labels[code])))
    lookup = np.zeros(len(labels), np.intp)
    lookup[used] = np.arange(len(used))
    found = labels[used].tolist() if labels.dtype == object else labels[used]
    return lookup.take(codes), pd.Index(found, name=column.name)


def crossed_codes(columns: list[Column]) -> tuple[Array, pd.Index]:
    """The same, of the combinations that occur."""
    codes, labels = zip(*map(group_codes, columns), strict=True)
    if len(columns) == 1:
        return codes[0], labels[0]
    cells, combined = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    return combined.ravel(), pd.MultiIndex(labels, cells.T, names=[c.name for c in columns])


def as_groupings(values: Any) -> list[Any]:
    """One grouping, or a list of column names."""
    names = isinstance(values, list | tuple) and all(isinstance(x, str) for x in values)
    return list(values) if names and 0 < len(values) == len(set(values)) <= 10 else [values]


def read_groups(
    values: PerRow | None, role: str, table: Table, source: DataSource | None
) -> tuple[Array, pd.Index]:
    return crossed_codes([label_column(each, role, table, source) for each in as_groupings(values)])
