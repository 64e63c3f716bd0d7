"""Designs for models of the treatment, and where those models leave it nearly certain."""

from collections.abc import Sequence

import numpy as np

from relrisk._errors import listing
from relrisk._formulas.design import Design
from relrisk._numerics.basis import own_basis
from relrisk._numerics.rows import Rows
from relrisk._tables.columns import Column
from relrisk._tables.table import Table
from relrisk._typing import Array, Label, Name

_RARE = 0.01  # of an even share of the levels


def orthonormal_design(design: Design, table: Table, rows: Rows, prefix: str) -> Array:
    matrix = design.build(table)
    return own_basis(matrix, rows, [prefix + name for name in design.names]).whiten([matrix])[0]


def near_certain(
    probabilities: Array, name: Name, levels: Sequence[Label], columns: Sequence[Name], table: Table
) -> list[str]:
    """A note on the rows in which some level has almost no chance, if there are any."""
    least, places = _RARE / len(levels), []
    for level, own in zip(levels, probabilities, strict=True):
        if len(rare := np.flatnonzero(own < least)):
            where = ", ".join(_extent(table.columns[column].take(rare)) for column in columns[:6])
            places.append(
                f"That of {name} = {level} falls to {own.min():.1g}, and is under {least:.1g} in "
                f"{len(rare):,} rows from row {table.row_label(rare[0])!r} on"
                f"{f' ({where})' * bool(where)}."
            )
    if not places:
        return []
    return [
        f"Some propensities are near 0 or 1, so positivity is in doubt. {' '.join(places[:3])} "
        "Restrict the study to where the treatments overlap, or simplify the propensity model."
    ]


def _extent(column: Column) -> str:
    values = column.series()
    if column.kind in ("numbers", "dates") and values.min() != values.max():
        low, high = (
            f"{x:g}" if column.kind == "numbers" else x for x in (values.min(), values.max())
        )
        return f"{column.name} {low} to {high}"
    return f"{column.name} {listing(values.drop_duplicates().tolist(), 3)}"
