"""Columns of replicate weights, as multiples of the full sample's weights."""

from collections.abc import Sequence

import numpy as np

from relrisk._tables.columns import Column
from relrisk._tables.table import Table
from relrisk._typing import Array


def replicate_factors(columns: Sequence[Column], table: Table) -> Array:
    """A line for each replicate. Some may be negative, as in the American Community Survey."""
    factors = np.empty((len(columns), len(table)))
    for line, column in zip(factors, columns if len(table) else [], strict=False):
        line[:] = (
            column.numbers() if column.missing is None else np.where(column.missing, np.nan, 0)
        )
        if (wrong := ~np.isfinite(line)).any():
            raise ValueError(
                f"The replicate weight {column.name!r} is missing or infinite in row "
                f"{table.row_label(wrong.argmax())!r}, which has a full weight. Fill it in, with 0 "
                "if that replicate leaves the row out."
            )
    return factors if table.weight is None else factors / table.weight
