"""A survey's strata and sampling units, counted in memory or over the partitions of a table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from relrisk._inference.design_variance import StratifiedUnits
from relrisk._study.drawn import labelled, places_among, read_strata
from relrisk._tables.dask_table import Carried
from relrisk._tables.data_source import DataSource
from relrisk._tables.groups import crossed_codes, read_groups, whole
from relrisk._tables.partitions import in_memory
from relrisk._tables.table import Reader, Table
from relrisk._typing import Array, Name


class Units(NamedTuple):
    sampling: StratifiedUnits
    labels: pd.Index  # of the strata
    held: Array  # by stratum, how many units hold some of the used rows
    population: Array  # by stratum, the least and the greatest value of the column `fpc`


@dataclass(frozen=True)
class Columns:
    """Those that state a survey's design, and the rules for its used and its drawn rows."""

    strata: tuple[Name, ...]
    psu: tuple[Name, ...]
    fpc: Name
    used: Reader
    drawn: Reader
    signs: tuple[Name, ...]  # a row that is not used needs one of these, if it has no labels

    def as_drawn(self, part: Any, used: Table) -> Table:
        drawn = labelled(self.drawn.read(part), used, (*self.strata, *self.psu))
        if not self.signs or self.strata or self.psu:
            return drawn
        return drawn.where(np.any([drawn.complete([name]) for name in self.signs], axis=0))

    def populations(self, drawn: Table) -> Array:
        values = np.full(len(drawn), np.nan)
        if self.fpc is not None and (known := drawn.complete([self.fpc])).any():
            values[known] = drawn.columns[self.fpc].take(known).numbers()
        return values


def units_in_memory(columns: Columns, source: DataSource, used: Table, labels: Any) -> Units:
    """`labels` are the strata and the units as the user gave them."""
    drawn = columns.as_drawn(in_memory(source.parts(columns.drawn.names), "sampling="), used)
    stratum, names = read_strata(labels[0], drawn, source)
    population = _range(columns.populations(drawn), stratum)
    rows, by_person = places_among(used, drawn), not columns.psu
    if by_person:
        unit, copies = np.arange(len(drawn)), _counts(drawn)
    else:
        within = read_groups(labels[1], "psu", drawn, source)[0]
        _, first, unit = np.unique(
            stratum * (within.max() + 1) + within, return_index=True, return_inverse=True
        )
        stratum, copies = stratum[first], np.ones(len(first))
    sampling = StratifiedUnits(unit[rows], stratum, copies, by_person=by_person)
    return Units(sampling, names, sampling.held(), population)


def units_by_partition(columns: Columns, source: DataSource) -> Units:
    """Only a line for each unit comes back; or for each stratum, where people are the units."""
    parts = source.parts(dict.fromkeys([*columns.used.names, *columns.drawn.names]))
    found = [each for each in parts.scan(partial(_tally, columns)) if each is not None]
    summed = "max" if columns.psu else "sum"
    rules = {"stratum": "first", "label": "first", "least": "min", "most": "max"}
    units = pd.concat(found).groupby(level=0).agg(rules | {"copies": summed, "held": summed})
    _, first, stratum = np.unique(units["stratum"], return_index=True, return_inverse=True)
    labels = pd.Index(units["label"].iloc[first].tolist() if columns.strata else [None])
    keys, copies, held = units.index.to_numpy(), *(units[x].to_numpy() for x in ("copies", "held"))
    sampling = StratifiedUnits(None, stratum, copies, keys=keys, by_person=not columns.psu)
    population = _range(units[["least", "most"]].to_numpy().ravel(), stratum.repeat(2))
    labels = labels.set_names(list(columns.strata) or [None])
    return Units(sampling, labels, np.bincount(stratum, held), population)


def _tally(columns: Columns, part: Any) -> pd.DataFrame | None:
    used = columns.used.read(part)
    drawn = columns.as_drawn(part, used)
    if not len(drawn):
        return None
    strata = [whole(drawn.columns[name], "strata", drawn) for name in columns.strata]
    for name in columns.psu:
        whole(drawn.columns[name], "psu", drawn)
    copies, held = np.ones(len(drawn)) if columns.psu else _counts(drawn), np.zeros(len(drawn))
    held[places_among(used, drawn)] = 1
    rows = pd.DataFrame({"copies": copies, "held": held * copies, "n": columns.populations(drawn)})
    keys, first, unit = np.unique(
        Carried((*columns.strata, *columns.psu)).read(drawn), return_index=True, return_inverse=True
    )
    grouped = rows.groupby(unit)
    units = grouped[["copies", "held"]].agg("max" if columns.psu else "sum")
    codes, labels = crossed_codes(strata) if strata else (np.zeros(len(drawn), int), pd.Index([0]))
    return units.assign(
        least=grouped["n"].min(),
        most=grouped["n"].max(),
        stratum=Carried(columns.strata).read(drawn.take(first)),
        label=labels[codes[first]].tolist(),
    ).set_axis(keys)


def _counts(table: Table) -> Array:
    return np.ones(len(table)) if table.count is None else table.count


def _range(values: Array, strata: Array) -> Array:
    grouped = pd.Series(values).groupby(strata)
    return np.array([grouped.min(), grouped.max()])


def weighted(table: Table) -> Table:
    return replace(table, weight=np.ones(len(table))) if table.weight is None else table
