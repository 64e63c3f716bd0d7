"""Where a model of the treatment leaves it nearly certain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._tables.columns import Column
from relrisk._tables.table import Table
from relrisk._typing import Array, Label, Name

_RARE = 0.01  # of an even share of the levels


class Rare(NamedTuple):
    """The rows of a table, or of a partition, in which a level has almost no chance."""

    n_rows: int
    least: float
    first: Label
    extents: list[Column]  # each covariate's least and greatest values there, or its labels


def rare_rows(probabilities: Array, columns: Sequence[Name], table: Table) -> list[Rare | None]:
    """For each level."""

    def describe(own: Array) -> Rare | None:
        if not len(rare := np.flatnonzero(own < _RARE / len(probabilities))):
            return None
        extents = [_extremes(table.columns[name].take(rare)) for name in columns[:6]]
        return Rare(len(rare), own.min(), table.row_label(rare[0]), extents)

    return [describe(own) for own in probabilities]


def near_certain(
    parts: Sequence[Sequence[Rare | None]], name: Name, levels: Sequence[Label]
) -> list[str]:
    """A note on the `rare_rows` of all the parts of a table, if there are any."""
    places = []
    for level, *each in zip(levels, *parts, strict=True):
        if found := [own for own in each if own]:
            sizes, leasts, firsts, extents = zip(*found, strict=True)
            where = ", ".join(map(_extent, zip(*extents, strict=True)))
            places.append(
                f"The chance of {name} = {level} falls to {min(leasts):.1g}, and is under "
                f"{_RARE / len(levels):.1g} in {sum(sizes):,} rows from row {firsts[0]!r} "
                f"on{f' ({where})' * bool(where)}."
            )
    if not places:
        return []
    return [
        "Some propensities are near 0 or 1, so some kinds of people hardly ever get one of the "
        "treatments (positivity is in doubt), and the estimate may be unstable. "
        f"{' '.join(places[:3])} Restrict the study to where the treatments overlap, or simplify "
        "the propensity model."
    ]


def _extremes(column: Column) -> Column:
    values = column.series().reset_index(drop=True)
    if column.kind in ("numbers", "dates") and values.notna().any():
        return column.take(np.array([values.argmin(), values.argmax()]))
    return column.take(values.drop_duplicates().index.to_numpy())


def _extent(parts: Sequence[Column]) -> str:
    column, values = parts[0], pd.concat([part.series() for part in parts])
    if column.kind in ("numbers", "dates") and values.min() != values.max():
        low, high = (
            f"{x:g}" if column.kind == "numbers" else x for x in (values.min(), values.max())
        )
        return f"{column.name} {low} to {high}"
    return f"{column.name} {listing(values.drop_duplicates().tolist(), 3)}"
