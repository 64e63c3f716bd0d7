"""Predictions with their intervals."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Predictor
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._results.effects.uncertainty import BACK
from relrisk._tables.data_source import DataSource
from relrisk._typing import Array, Chosen


class Prediction:
    """Predicted risks or risk ratios with their confidence intervals, from ``get_prediction``.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The predictions and their standard errors. For a ratio, the standard error is that of its
        log. ``predicted_mean`` and ``se_mean`` are other names for them, as in ``sm.GLM``.

    Examples
    --------
    >>> new = {"class": ["1st"], "sex": ["female"], "age": [30]}
    >>> list(titanic_fit.get_prediction(new).summary_frame())
    ['estimate', 'std_err', 'lower', 'upper']
    """

    def __init__(
        self,
        columns: Callable[[float], dict[str, Array]],
        table: Callable[[dict[str, Array]], pd.DataFrame],
        layout: "RowLayout",
        alpha: float,
    ) -> None:
        self._columns, self._table, self._alpha = columns, table, alpha
        self._found = columns(alpha)
        self.predicted = self.predicted_mean = layout.wide(self._found["estimate"])
        self.se = self.se_mean = layout.wide(self._found["std_err"])

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """A table of the predictions, with their standard errors and confidence limits.

        It has the index of the rows, followed by the level of the treatment if there are several.

        Parameters
        ----------
        alpha : float, optional
            Significance level, such as 0.05 for 95% confidence intervals. By default it is the one
            given to `get_prediction`.

        Examples
        --------
        >>> new = {"class": ["1st"], "sex": ["female"], "age": [30]}
        >>> titanic_fit.get_prediction(new).summary_frame(alpha=0.1).round(3)
           estimate  std_err  lower  upper
        0     0.033    0.015  0.016  0.068
        """
        found = self._found if alpha in (None, self._alpha) else self._columns(alpha)
        return self._table(found)

    def conf_int(self, alpha: float | None = None) -> Array:
        """The lower and upper confidence limits, as in `summary_frame`.

        Examples
        --------
        >>> new = {"class": ["1st"], "sex": ["female"], "age": [30]}
        >>> titanic_fit.get_prediction(new).conf_int().round(3)
        array([[0.014, 0.078]])
        """
        return self.summary_frame(alpha)[["lower", "upper"]].to_numpy()


class RowLayout:
    """Where values, a line for each level, go among the caller's rows. The rest are NaN."""

    def __init__(self, index: pd.Index, places: Array | slice, levels: pd.Index | None) -> None:
        self.index, self.places, self.levels = index, places, levels

    def wide(self, values: Array) -> pd.Series | pd.DataFrame:
        filled = self._filled(values)
        if self.levels is None:
            return pd.Series(filled[0], self.index, name="risk")
        return pd.DataFrame(filled.T, self.index, self.levels)

    def long(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(
            {k: self._filled(v).T.ravel() for k, v in columns.items() if k != "df"}, self._crossed
        )

    @cached_property
    def _crossed(self) -> pd.Index:
        if self.levels is None:
            return self.index
        rows, levels = np.divmod(np.arange(len(self.index) * len(self.levels)), len(self.levels))
        parts = self.index[rows], self.levels[levels]
        return pd.MultiIndex.from_arrays(
            [p.get_level_values(i) for p in parts for i in range(p.nlevels)]
        )

    def _filled(self, values: Array) -> Array:
        filled = np.full((len(values), len(self.index)), np.nan)
        filled[:, self.places] = values
        return filled


def new_rows(
    predictor: Predictor, levels: pd.Index | None, frame: pd.DataFrame
) -> tuple[Rows, RowLayout]:
    table = (
        DataSource(frame)
        .parts(predictor.reader.names)
        .map(predictor.reader.read)
        .scan(lambda t: t)[0]
    )
    return predictor.rows(table), RowLayout(table.index, table.places, levels)


def point_values(quantity: Quantity, params: Array, rows: Rows) -> Array:
    if not len(rows):
        return np.zeros((len(quantity), 0))
    with np.errstate(over="ignore", divide="ignore"):
        values = rows.stack(lambda block: quantity.evaluate(params, block)[0], 8 * len(quantity))
        return BACK[quantity.scale](values)


def predict_partition(
    frame: pd.DataFrame, predictor: Predictor, quantity: Quantity, params: Array, levels: Chosen
) -> pd.Series | pd.DataFrame:
    rows, layout = new_rows(predictor, levels, frame)
    return layout.wide(point_values(quantity, params, rows))
