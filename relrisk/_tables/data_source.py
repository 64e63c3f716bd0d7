"""The user's table: which columns it has, and arguments that give a value for each row."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing, nearest, warn
from relrisk._tables.partitions import InMemory, Partitions
from relrisk._tables.polars_arrow import PolarsOrArrow, as_vector
from relrisk._typing import Array, Name, PerRow, TableLike

_NUMBER = re.compile(r"-?[\d.]+")


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__")


def as_frame(data: TableLike) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # so that sorting theirs in place does not reorder ours
    if PolarsOrArrow.is_table(data):
        foreign = PolarsOrArrow(data)
        return pd.DataFrame({name: foreign[name] for name in foreign.columns}, copy=False)
    if isinstance(data, pd.Series):  # one row, or one column
        is_row = pd.api.types.infer_dtype(data.index) == "string" and data.index.is_unique
        return data.to_frame().T.infer_objects() if is_row else data.to_frame()
    if isinstance(data, Mapping):
        return _from_mapping(data)
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    hint = " Read the file first, as with pd.read_csv." * isinstance(data, str | os.PathLike)
    raise ValueError(
        "data must be a pandas, polars or Dask data frame, a pyarrow table or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    if sheets := [name for name, values in data.items() if isinstance(values, pd.DataFrame)]:
        raise ValueError(f"data holds several tables, {listing(sheets)}; pass one of them.")
    if not any(map(pd.api.types.is_list_like, data.values())):
        return pd.DataFrame([dict(data)])
    try:
        return pd.DataFrame({name: as_vector(values) for name, values in data.items()}, copy=False)
    except (ValueError, TypeError):
        shapes = {name: np.shape(values) for name, values in data.items()}
        raise ValueError(
            f"The columns must all have the same length, but their shapes are {shapes}."
        ) from None


def has_index(data: object) -> bool:
    columns = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(each, pd.Series | pd.DataFrame) for each in columns)


def unknown_column(name: Name, columns: Iterable[Name]) -> ValueError:
    """The error for a column that is not there, with the likely cause."""
    columns = list(columns)
    texts = [str(column) for column in columns]
    message = f"The table has no column {name!r}."
    for text in texts if len(texts) <= 2 else []:
        for separator in ";\t|, ":
            if str(name) in [piece.strip(' "') for piece in text.split(separator)] and (
                text.strip() != name
            ):
                return ValueError(
                    f"{message} It has the column {text!r}, so the file was probably read with "
                    f"the wrong separator: pass sep={separator!r} to read_csv."
                )
    hint = nearest(name, columns)
    nameless = [text for text in texts if text.startswith("Unnamed: ") and text != "Unnamed: 0"]
    if 2 * len(nameless) >= len(texts) > 0 or not hint and (nameless or len(texts) == 1):
        hint += (
            " If the file has a title above its header, pass skiprows= when you read it; "
            "if its separator is not a comma, pass sep=."
        )
    elif not hint and texts and all(_NUMBER.fullmatch(text) for text in texts):
        hint = " If the file has no header, pass names= when you read it."
    return ValueError(f"{message}{hint} Its columns are {listing(columns, 20)}.")


def aligned(
    values: Any, index: pd.Index, role: str, needed: Any = slice(None), labelled: bool = True
) -> pd.Series:
    """A value for each row of `index`: a Series by its labels, anything else by position.

    The index is not `labelled` if it only counts rows that came without one.
    """
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if len(values) == len(index) and values.index[needed].equals(index[needed]):
            return values
        if not labelled:
            raise ValueError(
                f"{role} is a Series with an index of its own, but the rows have none to match it "
                f"with. Pass {role}.to_numpy() to match by position."
            )
        if not _matches(values.index, index, needed):
            raise ValueError(
                f"{role} is a Series whose index does not match the table's: one of them repeats "
                f"or lacks some labels. Pass a column name, or {role}.to_numpy() to match by "
                "position."
            )
        # A reindexed integer would become a float beside a gap, and long identifiers would merge.
        exact = values.convert_dtypes() if values.dtype.kind in "iu" else values
        return exact.reindex(index)
    values = as_vector(values)
    if np.shape(values) == (len(index), 1):
        values = np.asarray(values)[:, 0]
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"{role} must be a column name, or have one value for each of the table's "
            f"{len(index):,} rows, before any is dropped; its shape is {np.shape(values)}."
        )
    return pd.Series(values)


def _matches(labels: pd.Index, index: pd.Index, needed: Any) -> bool:
    """Whether each needed row finds its own value. Rows that share a label may share one."""
    if labels.nlevels != index.nlevels or not labels.is_unique:
        return False
    if len(labels) == len(index) and _is_stacked(index):  # only one of the two was renumbered
        return False
    return bool(index[needed].isin(labels).all())


def _is_stacked(index: pd.Index) -> bool:
    """Whether it is the row numbers of several tables, as pd.concat leaves them."""
    return index.name is None and index.dtype.kind in "iu" and not index.is_unique


class DataSource:
    """A table in memory."""

    def __init__(self, frame: pd.DataFrame, labelled: bool = True) -> None:
        self.frame, self.labelled = frame, labelled
        self.extras: dict[Any, Any] = {}
        self._columns = set(frame.columns)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._columns or name in self.extras

    def check(self, name: Name) -> None:
        if name not in self and name not in self._index_names():
            raise unknown_column(name, self.frame.columns)
        if (
            len(self._columns) < len(self.frame.columns)
            and list(self.frame.columns).count(name) > 1
        ):
            raise ValueError(f"The table has two columns named {name!r}; rename or drop one.")

    def column(self, name: Name) -> pd.Series:
        """A column of the table, one that an argument added, or else a level of the index."""
        self.check(name)
        if name in self:
            return self.extras[name] if name in self.extras else self.frame[name]
        return pd.Series(self.frame.index.get_level_values(name), self.frame.index)

    def _index_names(self) -> list[Name]:
        return [name for name in getattr(self.frame.index, "names", ()) if name is not None]

    def has_rows(self, values: Any) -> bool:
        """Whether something of the caller's has a value for each row."""
        vector = isinstance(values, np.ndarray | pd.Series | pd.Categorical | pd.Index | list)
        return vector and getattr(values, "ndim", 1) > 0 and len(values) == len(self.frame)

    def add(self, role: str, values: PerRow | None, name: Name = None) -> Name:
        """The name under which an argument's column is found."""
        if values is None:
            return None
        if isinstance(values, str):
            self.check(values)
            return values
        name = name or f"{role}="
        self.extras[name] = self._aligned(values, role)
        return name

    def add_subset(self, subset: PerRow | None) -> Name:
        """A subset is a truth value for each row, or the index labels of the rows to keep."""
        if isinstance(subset, str) and subset not in self and re.search("[<>=]", subset):
            raise ValueError(
                f"subset={subset!r} is not a column. For a condition, pass its value in each row, "
                f"as in subset=data.eval({subset!r})."
            )
        if subset is None or isinstance(subset, str) or is_dask(subset) or is_dask(self.frame):
            return self.add("subset", subset)
        if isinstance(subset, slice) or callable(subset):
            raise ValueError(
                "subset must be True or False for each row, or the index labels of the rows to use."
            )
        subset = as_vector(subset if pd.api.types.is_list_like(subset) else [subset])
        labels = pd.Index(list(subset) if isinstance(subset, set) else subset)
        if (
            pd.api.types.infer_dtype(labels.dropna() if labels.dtype == object else labels)
            == "boolean"
        ):
            return self.add("subset", subset)
        flags = len(labels) == len(self.frame) and labels.dropna().isin([0, 1]).all()
        if labels.has_duplicates and (flags or self.frame.index.is_unique):
            raise ValueError(
                "subset repeats some index labels. To pick rows by a 0/1 column, compare it with 1."
            )
        return self.add("subset", self._labelled_rows(labels))

    def _labelled_rows(self, labels: pd.Index) -> Array:
        index = self.frame.index
        if len(
            unknown := labels if labels.nlevels != index.nlevels else labels[~labels.isin(index)]
        ):
            raise ValueError(f"subset names rows that the table lacks: {listing(unknown, 5)}.")
        chosen = index.isin(labels)
        if chosen.sum() > len(labels):
            fact = (
                f"The table's index repeats some labels, so the {len(labels):,} labels in subset "
                f"name {chosen.sum():,} rows."
            )
            remedy = "pass the condition itself as subset, with True or False for each row."
            if labels.has_duplicates or _is_stacked(index):
                raise ValueError(f"{fact} To say which of them you mean, {remedy}")
            warn(f"{fact} All of them are used; to choose among them, {remedy}")
        return chosen

    def parts(self, names: Iterable[Name]) -> Partitions:
        """Each part is an index, and the columns by name."""
        names = list(names)
        for name in names:
            self.check(name)
        return self._parts(names)

    def _aligned(self, values: Any, role: str) -> Any:
        return aligned(values, self.frame.index, role, labelled=self.labelled)

    def _parts(self, names: list[Name]) -> Partitions:
        return InMemory((self.frame.index, {name: self.column(name) for name in names}))
