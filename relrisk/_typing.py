"""The types that every layer names."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import IO, Any, Protocol

import numpy as np
import numpy.typing as npt
import pandas as pd


class Tabular(Protocol):
    """A polars or Dask data frame, or a pyarrow table."""

    @property
    def columns(self) -> Any: ...


Array = npt.NDArray[Any]
Numbers = float | Sequence[float] | Array | pd.Series  # one, or several to broadcast
TableLike = pd.DataFrame | Tabular | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
PerRow = str | pd.Series | npt.ArrayLike  # a column's name, or a value for each row
Name = Hashable  # of a column
Label = Hashable  # a value of a categorical variable
Chosen = Label | Iterable[Label]  # one level or several; for a joint treatment, a mapping by name
Bounds = Sequence[float] | Mapping[Any, Sequence[float]]  # of a dose, or of two by name
Scoring = Mapping[Any, Any]  # a number for each label of a dose, or such a mapping for each dose
Options = Mapping[str, Any]  # arguments by name
Namespace = Mapping[str, Any]  # the caller's own names, which a formula may use
Totals = tuple[Any, ...]  # numbers and arrays that add up over blocks of rows
Seed = int | np.random.Generator | None
File = str | os.PathLike[str] | IO[bytes]
