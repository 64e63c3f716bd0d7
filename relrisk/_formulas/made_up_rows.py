"""Rows that are nobody's, on which a saved file records what a function of the user's gave."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from relrisk._tables.columns import Column
from relrisk._tables.table import Table
from relrisk._typing import Name

_STEPS = np.array([-1.7, -1.1, -0.6, -0.2, 0.1, 0.4, 0.9, 1.6])  # standard deviations
_LEAST_SHARED = 5  # a rarer label might be someone's name


def made_up_rows(table: Table, names: Sequence[Name]) -> list[Table]:
    """Tables of one row, whose values lie around those of `table`."""
    if not len(table):
        return []
    columns = {name: _spread(table.columns[name]) for name in names}
    if not all(len(column.values) for column in columns.values()):
        return []
    return [
        Table(
            {
                name: column.take(np.array([(row + 3 * i) % len(column.values)]))
                for i, (name, column) in enumerate(columns.items())
            },
            pd.RangeIndex(1),
        )
        for row in range(len(_STEPS))
    ]


def _spread(column: Column) -> Column:
    if column.labels is not None:
        sizes = np.bincount(column.values)
        common = np.argsort(-sizes, kind="stable")[: len(_STEPS)]
        labels = column.labels[common[sizes[common] >= _LEAST_SHARED]]
        return Column(column.name, column.kind, np.arange(len(labels)), labels)
    values = column.values.astype(float)
    points = values.mean() + values.std() * _STEPS
    if (values == values.round()).all():
        points = points.round()
    points = points[(points >= values.min()) & (points <= values.max())]
    if column.kind == "dates":
        points = points.astype(np.int64)
    return Column(column.name, column.kind, points.astype(column.values.dtype))
