"""A sample as it was drawn, before `subset` and missing values took rows from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import listing
from relrisk._formulas.design import reader_of
from relrisk._formulas.expressions import Expression
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Sampling
from relrisk._tables.data_source import DataSource
from relrisk._tables.groups import as_groupings, read_groups
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Reader, Table
from relrisk._typing import Array, Name, PerRow


class Applied(NamedTuple):
    """What a sampling design makes of the used rows."""

    tables: Partitions  # with their sampling weights
    sampling: Sampling
    design: Covariance  # what every fit's covariance takes from it


def label_names(source: DataSource, role: str, values: Any) -> tuple[Name, ...]:
    return () if values is None else tuple(source.add(role, x) for x in as_groupings(values))


def drawn_reader(reader: Reader, present: Sequence[Expression], carried: Sequence[Name]) -> Reader:
    """A row was never in the sample if it has no value for one of the `present` expressions."""
    own = reader_of(present)
    carried = (*own.carried, *carried)
    return replace(own, carried=carried, counts=reader.counts, grouped=reader.grouped)


def labelled(drawn: Table, used: Table, names: Sequence[Name]) -> Table:
    """Nor was it if it is unused, and lacks a label."""
    return drawn.where(drawn.complete(names) | np.isin(drawn.places, used.places))


def read_strata(strata: PerRow | None, drawn: Table, source: DataSource) -> tuple[Array, pd.Index]:
    if strata is None:
        return np.zeros(len(drawn), np.intp), pd.Index([None])
    return read_groups(strata, "strata", drawn, source)


def subject(labels: pd.Index, wrong: ArrayLike) -> str:
    """The words that open a message about some strata."""
    if labels[0] is None:
        return "The sample"
    return f"Stratum {listing(labels[wrong].tolist(), 5)} of {', '.join(map(repr, labels.names))}"


def places_among(used: Table, drawn: Table) -> Array:
    """Where the used rows are among the drawn ones."""
    wanted, keys = (t.places if t.event is None else 2 * t.places + ~t.event for t in (used, drawn))
    return keys.searchsorted(wanted)
