"""Dask tables. Every pass reads the partitions again, and only totals come back."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd

from relrisk._errors import optional
from relrisk._inference.design_variance import crossed_keys
from relrisk._numerics.blocks import add_up
from relrisk._numerics.rows import Losses, Rows, group_totals, joined
from relrisk._records import record
from relrisk._tables.columns import Column
from relrisk._tables.data_source import DataSource, is_dask
from relrisk._tables.groups import as_groupings, crossed_codes, whole
from relrisk._tables.partitions import InMemory, Partitions
from relrisk._tables.replicate_weights import replicate_factors
from relrisk._tables.table import Reader, Table
from relrisk._typing import Array, Name, PerRow, Totals

_FAN_IN = 16
_MOST_KEPT = 1_000_000  # rows of the subsample that workers keep for a warm start


def _dask() -> ModuleType:
    return optional("dask", "dask")


def _through(steps: Sequence[Callable[[Any], Any]], part: Any) -> Any:
    # One task takes a partition all the way, so no design waits in memory for the next.
    for step in steps:
        part = step(part)
    return part


@dataclass(frozen=True, eq=False)
class DaskPartitions:
    pieces: Sequence[Any]  # delayed
    steps: tuple[Callable[[Any], Any], ...] = ()

    def map(self, function: Callable[[Any], Any]) -> "DaskPartitions":
        return DaskPartitions(self.pieces, (*self.steps, function))

    def delayed(self) -> list[Any]:
        task = _dask().delayed(
            partial(_through, self.steps), name=f"relrisk-{uuid.uuid4().hex}", traverse=False
        )
        return [task(piece) for piece in self.pieces]

    def scan(self, function: Callable[[Any], Any]) -> list[Any]:
        return list(_dask().compute(*self.map(function).delayed()))

    def only(self, wanted: Sequence[bool]) -> "DaskPartitions":
        return replace(
            self, pieces=[p for p, keep in zip(self.pieces, wanted, strict=True) if keep]
        )

    def rows(self) -> "PartitionedRows":
        return PartitionedRows(self)


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    """What a likelihood needs of Rows."""

    parts: DaskPartitions
    n_rows: int | None = None
    losses: Losses | None = None  # the fitted models alone; each partition has its own rows'

    def map(self, change: Callable[[Rows], Rows]) -> "PartitionedRows":
        return replace(self, parts=self.parts.map(change))

    def with_designs(self, which: slice) -> "PartitionedRows":
        return self.map(lambda rows: rows.with_designs(which))

    @cached_property
    def n_columns(self) -> tuple[int, ...]:
        return replace(self.parts, pieces=self.parts.pieces[:1]).scan(lambda x: x.n_columns)[0]

    def total(self, work: Callable[[Rows], Totals], width: int = 1) -> Totals:
        return self.total_of_parts(lambda rows: rows.total(work, width))

    def total_of_parts(self, work: Callable[[Rows], Totals]) -> Totals:
        totals = self.parts.map(work).delayed()
        while len(totals) > 1:  # on the workers, in an order that does not depend on timing
            totals = [
                _dask().delayed(add_up)(totals[i : i + _FAN_IN])
                for i in range(0, len(totals), _FAN_IN)
            ]
        return totals[0].compute()

    @cached_property
    def merged(self) -> "Rows | PartitionedRows":
        """Where few rows are distinct they come back with their counts, to spare later passes."""
        parts = self.parts
        first = replace(parts, pieces=parts.pieces[:1])
        if self.losses is not None or first.scan(lambda rows: rows.merged is rows)[0]:
            return self
        found = parts.scan(partial(_distinct, _MOST_KEPT // len(parts.pieces)))
        return self if any(each is None for each in found) else joined(found).collapsed()

    def scaled(self, factor: Callable[[Rows], Array]) -> "PartitionedRows":
        """As for rows in memory, but `factor` is a function of a partition."""
        rows = self.map(lambda part: replace(part, weight=part.weights * factor(part)))
        return rows if self.losses is None else cast(Any, self.losses.refit(cast(Rows, rows)))

    def reweighted(self, factor: Callable[[Rows], Array]) -> "PartitionedRows":
        def kept(part: Rows) -> Rows:
            return replace(part, cluster=None).take(np.flatnonzero(factor(part)))

        rows = self.scaled(factor).map(kept)
        sizes = self.parts.scan(lambda part: np.count_nonzero(factor(part)))
        return replace(rows, parts=rows.parts.only([size > 0 for size in sizes]), n_rows=sum(sizes))

    resampled = reweighted

    def grams_where(self, factor: Callable[[Rows], Array]) -> Totals:
        return self.total(
            lambda block: tuple(x * (factor(block) != 0) @ x.T for x in block.designs)
        )

    def thinned(self) -> "PartitionedRows | None":
        return self._thinned

    @cached_property
    def _thinned(self) -> "PartitionedRows | None":
        n_rows = self.n_rows or sum(self.parts.scan(len))
        if n_rows < 200_000:
            return None
        stride = max(16, n_rows // _MOST_KEPT)
        few = self.parts.map(lambda rows: rows.every(stride)).delayed()
        return PartitionedRows(DaskPartitions(_dask().persist(*few)), n_rows // stride)

    def cluster_gram(self, scores: Callable[[Rows], Array]) -> tuple[Array, int]:
        """Each cluster's totals meet on one worker, in the bucket of its label's hash."""
        n_buckets = min(len(self.parts.pieces), 64)
        split = self.parts.map(partial(_bucket_totals, scores, n_buckets)).delayed()
        grams = [
            _dask().delayed(_bucket_gram)([each[i] for each in split]) for i in range(n_buckets)
        ]
        gram, n_clusters = _dask().delayed(add_up)(grams).compute()
        return gram, n_clusters


def parts_of(rows: Rows | PartitionedRows) -> Partitions:
    return InMemory(rows) if isinstance(rows, Rows) else rows.parts


def _distinct(most: int, rows: Rows) -> Rows | None:
    distinct = rows.collapsed() if rows.weights.min() > 0 else None
    return distinct if distinct is not None and len(distinct) <= most else None


def _bucket_totals(scores: Callable[[Rows], Array], n_buckets: int, rows: Rows) -> list[Any]:
    codes, keys = pd.factorize(rows.cluster)
    totals = group_totals(rows.weigh(rows.stack(scores)), codes)
    buckets = keys % np.uint64(n_buckets)
    return [(keys[buckets == i], totals[:, buckets == i]) for i in range(n_buckets)]


def _bucket_gram(pieces: list[tuple[Array, Array]]) -> tuple[Array, int]:
    keys, totals = zip(*pieces, strict=True)
    merged = group_totals(np.hstack(totals), pd.factorize(np.concatenate(keys))[0])
    return merged @ merged.T, merged.shape[1]


def hashed(column: Column) -> Array:
    """A 64-bit key for each label, the same in every partition."""
    codes, labels = column.coded()
    return _hashes(labels).take(codes)


def _hashes(labels: Array) -> Array:
    """By value and not by dtype: a partition with a gap holds whole numbers as floats."""
    if labels.dtype == object and pd.api.types.infer_dtype(labels) != "string":
        keys = pd.util.hash_array(np.array([*map(str, labels)], object))
        for kind, dtype, end in ((int, np.int64, 2**63), (float, float, np.inf)):
            own = np.array([isinstance(x, kind) and abs(x) < end for x in labels], bool)
            keys[own] = _hashes(labels[own].astype(dtype))
        return keys
    if labels.dtype.kind == "f":
        exact = (labels == labels.round()) & (np.abs(labels) < 2**63)
        labels = np.where(exact, np.where(exact, labels, 0).astype(np.int64), labels.view(np.int64))
    return pd.util.hash_array(labels)


@record("carried")
@dataclass(frozen=True)
class Carried:
    """The columns from which the rows of a Dask table learn how they were sampled."""

    names: tuple[Name, ...]
    kind: str = "units"  # whose labels are crossed; or "ways" of clustering; or "replicates"

    def read(self, table: Table) -> Array:
        """A key for each row; or a line for each way, or for each replicate's factors."""
        columns = [table.columns[name] for name in self.names]
        if self.kind == "replicates":
            return replicate_factors(columns, table)
        keys = np.array([hashed(whole(column, "groups", table)) for column in columns])
        keys = keys.reshape(len(columns), len(table)).astype(np.uint64)
        return keys if self.kind == "ways" else crossed_keys(keys)


def count_labels(source: Any, reader: Reader, names: Sequence[Name]) -> list[int]:
    """How many labels each column has, in the rows that `reader` keeps."""
    reader = replace(reader, carried=(*reader.carried, *names))

    def keys(table: Table) -> list[Array]:
        return [pd.unique(hashed(whole(table.columns[name], "groups", table))) for name in names]

    found = source.parts(reader.names).map(reader.read).scan(keys)
    return [len(pd.unique(np.concatenate(each))) for each in zip(*found, strict=True)]


def labelled_rows(
    source: Any,
    reader: Reader,
    arrays: Callable[[Table], Rows],
    by: PerRow,
    cluster: Name | Carried,
) -> tuple[Any, pd.Index | None]:
    """The rows that `reader` keeps, with their subgroups and clusters; and the subgroups."""
    names = [] if by is None else [source.add("by", each) for each in as_groupings(by)]
    units = cluster if isinstance(cluster, Carried | None) else Carried((cluster,))
    reader = replace(reader, carried=(*reader.carried, *names, *(units.names if units else ())))
    tables = source.parts(reader.names).map(reader.read)

    def subgroups(table: Table) -> tuple[Array, pd.Index]:
        return crossed_codes([whole(table.columns[name], "by", table) for name in names])

    found = tables.scan(
        lambda table: (subgroups(table)[1] if names else ()) if len(table) else None
    )
    tables, labels = tables.only([each is not None for each in found]), None
    if names:
        first, *rest = (each for each in found if each is not None)
        labels = first.append(rest).unique()
        labels = first if len(first) == len(labels) else labels.sort_values()

    def build(table: Table) -> Rows:
        rows = arrays(table)
        if labels is not None:
            codes, own = subgroups(table)
            rows = replace(rows, group=labels.get_indexer(own).take(codes))
        return rows if units is None else replace(rows, cluster=units.read(table))

    return tables.map(build).rows(), labels


def map_rows(
    work: Callable[[Any], Any],
    source: "DaskSource",
    reader: Reader | None,
    names: list[Name],
    empty: pd.DataFrame,
) -> Any:
    """Lazily, `work` on each partition: on the rows that `reader` keeps, or else on all."""
    for name in names:
        source.check(name)

    def apply(frame: pd.DataFrame) -> Any:
        if reader is not None:
            frame = frame.iloc[np.unique(reader.read(as_part(frame)).places)]
        return work(frame)

    frame = source.selected(
        (names or [source.frame.columns[0]]) if reader is None else reader.names
    )
    return frame.map_partitions(apply, meta=empty.set_axis(frame._meta.index))


class DaskSource(DataSource):
    def __init__(self, frame: pd.DataFrame) -> None:
        if not hasattr(frame, "columns"):
            raise ValueError(f"data must be a Dask DataFrame, not {type(frame).__name__}.")
        super().__init__(frame)

    def has_rows(self, values: Any) -> bool:
        return is_dask(values)

    def _aligned(self, values: Any, role: str) -> Any:
        if not is_dask(values) or values.npartitions != self.frame.npartitions:
            raise ValueError(
                f"With a Dask table, {role} must be a column name, or a Dask Series made from "
                "that table."
            )
        return values

    def selected(self, names: list[Name]) -> Any:
        """The frame of these columns alone, so that no others are read."""
        extras = {str(name): self.extras[name] for name in names if name in self.extras}
        frame = self.frame.assign(**extras) if extras else self.frame
        # In the table's own order: after categorize(), Dask loses columns that are in another.
        frame = frame[[name for name in frame.columns if name in names]]
        try:
            frame.simplify()
        except (KeyError, ValueError):  # it does so after a filter too, but only if it optimizes
            parts = frame.to_delayed(optimize_graph=False)
            from_delayed = optional("dask.dataframe", "dask").from_delayed
            return from_delayed(parts, frame._meta, frame.divisions, verify_meta=False)
        return frame

    def _parts(self, names: list[Name]) -> DaskPartitions:
        return DaskPartitions(self.selected(names).to_delayed(), (as_part,))


def as_part(frame: pd.DataFrame) -> tuple[pd.Index, dict[Name, pd.Series]]:
    return frame.index, dict(frame.items())
