"""The array constructors' arguments as a table and formulas, so that they take the same way in."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import warn
from relrisk._tables.columns import read_column
from relrisk._tables.data_source import aligned, as_frame, is_dask


class Assembly:
    def __init__(self, endog: Any, model: str) -> None:
        if isinstance(endog, str):
            raise ValueError(
                f"{model}(...) takes arrays. For a formula and a table, call "
                f"relrisk.{model}.from_formula({endog!r}, data), with any other arguments by name."
            )
        if is_dask(endog):
            raise ValueError("Pass a Dask table to from_formula, not to the array constructor.")
        pandas = isinstance(endog, pd.Series | pd.DataFrame)
        self._index = endog.index if pandas else pd.RangeIndex(len(np.atleast_1d(endog)))
        self._by_label = pandas
        self._columns: dict[str, pd.Series] = {}

    def frame(self) -> Any:
        if not self._by_label:
            return {name: series.array for name, series in self._columns.items()}
        return pd.DataFrame(self._columns, copy=False).set_axis(self._index)

    def variables(self, values: Any, role: str, one: str, two: tuple[str, str]) -> list[str]:
        """Put one or two columns in the table, and give their names for a formula."""
        columns = self._split(values, role)
        if len(columns) not in (1, 2):
            raise ValueError(f"{role} must have one column or two, not {len(columns)}.")
        names = two if columns[1:] else (one,)
        return [
            self._add(given or name, own) for (given, own), name in zip(columns, names, strict=True)
        ]

    def terms(self, exog: ArrayLike, role: str, letter: str) -> str | None:
        """The same for a design, whose first column is its intercept if it is all ones."""
        if exog is None:
            return None
        columns = self._split(exog, role)
        intercept = bool(columns) and bool((columns[0][1] == 1).fillna(False).all())
        names = [
            self._add(name or f"{letter}{i}", series)
            for i, (name, series) in enumerate(columns[intercept:], 1)
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"{role} has the column {max(names, key=names.count)} twice.")
        return " + ".join([str(int(intercept)), *names])

    def warn_of_no_constant(self, exog: ArrayLike | None, role: str, consequence: str) -> None:
        """A design has a constant if some combination of its columns is one, as of dummies."""
        if exog is None:
            return
        columns = [read_column(name, series) for name, series in self._split(exog, role)]
        if not columns or any(each.kind != "numbers" for each in columns):
            return  # categories are coded with a column for every level
        if any(np.ptp(each.values[each.present]) == 0 for each in columns):
            return
        matrix = np.column_stack([each.values for each in columns]).astype(float)
        matrix = matrix[np.all([each.present for each in columns] + [*np.isfinite(matrix.T)], 0)]
        matrix /= np.abs(matrix).max(axis=0).clip(1e-300)
        ones = np.ones(len(matrix))
        if not np.allclose(matrix @ np.linalg.lstsq(matrix, ones, rcond=None)[0], ones):
            warn(
                f"{role} has no constant column, and none is added, so {consequence} wherever its "
                f"columns are all 0. Unless you mean that, pass sm.add_constant({role})."
            )

    def _split(self, values: Any, role: str) -> list[tuple[str, pd.Series]]:
        """Each column, with its name if it has one."""
        if isinstance(values, str):
            raise ValueError(
                f"{role} must hold a value for each row, not the text {values!r}. To name columns "
                "or terms, use from_formula."
            )
        by_label = self._by_label and isinstance(values, pd.Series | pd.DataFrame)
        if hasattr(values, "columns"):
            columns = list(as_frame(values).items())
        elif np.ndim(values) == 2:
            names = getattr(getattr(values, "design_info", None), "column_names", None)
            columns = [(names and names[i], own) for i, own in enumerate(np.asarray(values).T)]
        else:
            columns = [(getattr(values, "name", None), values)]
        return [
            (
                name if isinstance(name, str) else "",
                aligned(
                    own if by_label else getattr(own, "array", own), self._index, role
                ).reset_index(drop=True),
            )
            for name, own in columns
        ]

    def _add(self, name: str, series: pd.Series) -> str:
        name = name.replace("`", "'")
        while name in self._columns and not self._columns[name].equals(series):
            name += "_"
        self._columns[name] = series
        return f"`{name}`"
