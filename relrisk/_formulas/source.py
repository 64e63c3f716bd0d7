"""The user's table: which columns it has, and arguments that give a value for each row."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing, nearest
from relrisk._formulas.parts import Parts, Whole


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # so that sorting theirs in place does not reorder ours
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas(integer_object_nulls=True))
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        if isinstance(data, Mapping) and not any(map(pd.api.types.is_list_like, data.values())):
            return pd.DataFrame([data])
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError:
            shapes = {name: np.shape(values) for name, values in dict(data).items()}
            raise ValueError(f"The columns must be of one length; they are {shapes}.") from None
    raise ValueError(
        "data must be a pandas, polars or Dask data frame, a pyarrow table or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    # Without pyarrow, which polars' own conversion needs.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_integer() and column.null_count():
        whole = column.fill_null(0).to_numpy().astype(np.int64)
        return pd.arrays.IntegerArray(whole, column.is_null().to_numpy())
    return column.to_numpy()


def unknown_column(name: Any, columns: Iterable[Any]) -> ValueError:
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
    if not hint and (nameless or len(texts) == 1):
        hint = (
            " If the file has a title above its header, pass skiprows= when you read it; "
            "if its separator is not a comma, pass sep=."
        )
    return ValueError(f"{message}{hint} Its columns are {listing(columns, 20)}.")


def aligned(values: Any, index: pd.Index, role: str, needed: Any = slice(None)) -> pd.Series:
    """A value for each row of `index`: a Series by its labels, anything else by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values
        if not (values.index.is_unique and index[needed].isin(values.index).all()):
            raise ValueError(
                f"{role} is a Series whose index does not match the table's: it repeats or lacks "
                f"some labels. Pass a column name, or {role}.to_numpy() to match by position."
            )
        return values.reindex(index)
    if hasattr(values, "to_numpy") and not hasattr(values, "isna"):  # polars, pyarrow
        values = np.asarray(values)
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"{role} must be a column name, or have one value for each of the table's "
            f"{len(index):,} rows, before any is dropped; its shape is {np.shape(values)}."
        )
    return pd.Series(values)


class Source:
    """A table in memory."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.extras: dict[str, Any] = {}
        self._columns = set(frame.columns)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._columns or name in self.extras

    def check(self, name: Any) -> None:
        if name not in self:
            raise unknown_column(name, self.frame.columns)
        if (
            len(self._columns) < len(self.frame.columns)
            and list(self.frame.columns).count(name) > 1
        ):
            raise ValueError(f"The table has two columns named {name!r}; rename or drop one.")

    def has_rows(self, values: Any) -> bool:
        """Whether something of the caller's has a value for each row."""
        vector = isinstance(values, np.ndarray | pd.Series | pd.Categorical | pd.Index | list)
        return vector and getattr(values, "ndim", 1) > 0 and len(values) == len(self.frame)

    def add(self, role: str, values: Any, name: str | None = None) -> Any:
        """The name under which an argument's column is found."""
        if values is None:
            return None
        if isinstance(values, str):
            self.check(values)
            return values
        name = name or f"{role}="
        self.extras[name] = self._aligned(values, role)
        return name

    def add_subset(self, subset: Any) -> Any:
        """A subset is a truth value for each row, or the index labels of the rows to keep."""
        if subset is None or isinstance(subset, str) or is_dask(subset) or is_dask(self.frame):
            return self.add("subset", subset)
        if pd.api.types.infer_dtype(np.asarray(subset, dtype=object).ravel()[:100]) == "boolean":
            return self.add("subset", subset)
        labels = pd.Index(np.atleast_1d(subset) if np.ndim(subset) == 0 else subset)
        if labels.has_duplicates and self.frame.index.is_unique:
            raise ValueError(
                "subset repeats some index labels. To pick rows by a 0/1 column, compare it with 1."
            )
        if len(unknown := labels[~labels.isin(self.frame.index)]):
            raise ValueError(f"subset names rows that the table lacks: {listing(unknown, 5)}.")
        return self.add("subset", self.frame.index.isin(labels))

    def parts(self, names: Iterable[Any]) -> Parts:
        """Each part is an index, and the columns by name."""
        names = list(names)
        for name in names:
            self.check(name)
        return self._parts(names)

    def _aligned(self, values: Any, role: str) -> Any:
        return aligned(values, self.frame.index, role)

    def _parts(self, names: list[Any]) -> Parts:
        columns = {n: self.extras[n] if n in self.extras else self.frame[n] for n in names}
        return Whole((self.frame.index, columns))


def open_source(data: Any) -> Source:
    if is_dask(data):
        from relrisk._formulas.partitions import DaskSource

        return DaskSource(data)
    return Source(as_frame(data))
