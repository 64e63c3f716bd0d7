"""The types that every layer names. Those of optional libraries are protocols or `Any`."""

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, Protocol

import numpy as np
import numpy.typing as npt
import pandas as pd


class Tabular(Protocol):
    """A polars or Dask data frame, or a pyarrow table."""

    @property
    def columns(self) -> Any: ...


Array = npt.NDArray[Any]
TableLike = pd.DataFrame | Tabular | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
PerRow = str | pd.Series | npt.ArrayLike  # a column's name, or a value for each row
Name = Any  # of a column: whatever pandas takes
Label = Any  # a value of a categorical variable
Options = Mapping[str, Any]
Totals = tuple[Any, ...]  # numbers and arrays that add up over blocks of rows
Seed = int | np.random.Generator | None
File = str | os.PathLike[str] | IO[bytes]
