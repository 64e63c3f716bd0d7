"""The array constructors' arguments as a table and formulas, so that they take the same way in."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import warn
from relrisk._tables.columns import Column, read_column
from relrisk._tables.data_source import aligned, as_frame, is_dask


def refusing_formulas(constructor: Callable[..., None]) -> Callable[..., None]:
    """A formula must be met before Python finds that the constructor's arguments are lacking."""

    @functools.wraps(constructor)
    def checked(model: object, /, *args: Any, **kwargs: Any) -> None:
        given = [*args[:2], kwargs.get("formula"), kwargs.get("endog")]
        for formula in (each for each in given if isinstance(each, str) and "~" in each):
            name = type(model).__name__
            raise ValueError(
                f"{name}(...) takes no formula. Call relrisk.{name}.from_formula({formula!r}, "
                "data), with any other arguments by name."
            )
        constructor(model, *args, **kwargs)

    return checked


def _has_constant(columns: Sequence[Column]) -> bool:
    """Whether some combination of the columns is 1 in every row, as the sum of dummies is."""
    matrix = np.column_stack([each.values for each in columns]).astype(float)
    matrix = matrix[np.all([*(each.present for each in columns), *np.isfinite(matrix.T)], axis=0)]
    if not len(matrix) or ((np.ptp(matrix, axis=0) == 0) & (matrix[0] != 0)).any():
        return True
    matrix /= np.abs(matrix).max(axis=0).clip(1e-300)
    ones = np.ones(len(matrix))
    return np.allclose(matrix @ np.linalg.lstsq(matrix, ones, rcond=None)[0], ones)


class Assembly:
    def __init__(self, endog: Any) -> None:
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
        # As categories, the truth values of pd.get_dummies would make a second constant.
        kinds = {series.dtype.kind for _, series in columns}
        truths = not intercept and "b" in kinds and kinds <= set("biuf")
        if truths and _has_constant([read_column(*each) for each in columns]):
            columns = [(name, series.astype("Float64")) for name, series in columns]
        names = [
            self._add(name or f"{letter}{i}", series)
            for i, (name, series) in enumerate(columns[intercept:], 1)
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"{role} has the column {max(names, key=names.count)} twice.")
        return " + ".join([str(int(intercept)), *names])

    def warn_of_no_constant(self, exog: ArrayLike | None, role: str, consequence: str) -> None:
        columns = [] if exog is None else [read_column(*each) for each in self._split(exog, role)]
        # Anything but numbers is coded with a column for every level, which makes a constant.
        if {each.kind for each in columns} == {"numbers"} and not _has_constant(columns):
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
