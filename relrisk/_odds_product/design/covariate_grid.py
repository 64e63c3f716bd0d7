"""The covariate values at which a table of conditional effects is read."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from relrisk._errors import listing, nearest
from relrisk._odds_product.design.sample import Sample
from relrisk._tables.data_source import as_frame
from relrisk._typing import Label, Name, TableLike

MOST_COMBINATIONS = 1_000_000


def effect_grid(sample: Sample, at: TableLike, n_designs: int) -> pd.DataFrame:
    """For a table of what depends on the first designs, with a row for each of their subgroups."""
    return covariate_grid(sample, at, sample.covariates(n_designs), sample.subgroups(n_designs))


def covariate_grid(
    sample: Sample,
    at: TableLike,
    needed: list[Name],
    subgroups: Sequence[tuple[list[Name], pd.DataFrame]] = (),
) -> pd.DataFrame:
    """Each combination of `at`, by each category or the median of what it leaves out."""
    known = sample.covariates(3) + [name for _, cells in subgroups for name in cells]
    if at is None or isinstance(at, Mapping):
        for name in set(at or ()) - set(known):
            hint = nearest(name, known)
            if name in sample.spec.treatment.labels:
                hint = " Pick the treatment's levels with levels=."
            raise ValueError(
                f"at= names {name!r}, which is not a covariate of the model.{hint} Its covariates "
                f"are {listing(known, 20) or 'none'}."
            )
        pieces = [pd.DataFrame({name: _values(values)}) for name, values in (at or {}).items()]
    else:
        frame = as_frame(at)
        for name in set(needed) - set(frame.columns):
            if hint := nearest(name, [column for column in frame.columns if column not in known]):
                raise ValueError(f"at= has no column {name!r}.{hint} Rename it, or drop it.")
        pieces = [frame[[name for name in frame.columns if name in known]]]
    given = {name for piece in pieces for name in piece.columns}
    for columns, cells in subgroups:
        if given & set(cells) and (given & set(columns) or not given >= set(cells)):
            raise ValueError(f"at= must give all of {listing(cells)}, or else {listing(columns)}.")
    made = {name: own for own in subgroups if not given & set(own[0]) for name in own[0]}
    for name in (name for name in needed if name not in given):
        if name in made:
            columns, cells = made[name]
            pieces += [] if given & set(cells) else [cells]
            given |= set(columns)
            continue
        if not sample.typical_values(name):
            raise ValueError(f"{name!r} has no typical value; give it one with at=.")
        pieces.append(pd.DataFrame({name: list(sample.typical_values(name))}))
    size = math.prod(map(len, pieces))
    if not 0 < size <= max(MOST_COMBINATIONS, *map(len, pieces), 0):
        raise ValueError(
            f"The table would have {size:,} combinations of covariates; it needs from 1 to "
            f"{MOST_COMBINATIONS:,}. Choose their values with at=."
        )
    grid = pd.DataFrame(index=range(1))
    for piece in pieces:
        grid = grid.merge(piece, how="cross")
    if gaps := [name for name in needed if name not in made and grid[name].isna().any()]:
        raise ValueError(
            f"at= has missing values of {listing(gaps)}; fill them in or drop the rows."
        )
    return grid


def _values(values: Any) -> list[Label]:
    return list(values) if pd.api.types.is_list_like(values) else [values]
