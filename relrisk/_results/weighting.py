"""Diagnostics of inverse probability weights, for every estimator that has them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from relrisk._numerics.rows import Rows
from relrisk._study.selection import Selection
from relrisk._tables.groups import group_codes, label_column
from relrisk._tables.partitions import InMemory
from relrisk._tables.quantiles import quantiles
from relrisk._typing import Array, Chosen, Label, Name

MOST_LISTED = 64


class RowWeights(NamedTuple):
    """Each row's inverse probability weight. A row of grouped counts is two rows here."""

    values: Array
    rows: Rows
    codes: Array  # of each row's treatment, among `labels`
    labels: pd.Index  # of the treatments that occur; empty if they are too many to list

    def series(self, selection: Selection) -> pd.Series:
        table = selection.table("weights")
        firsts = table.firsts()
        return pd.Series(self.values[firsts], table.index[table.places[firsts]], name="weight")

    def spread(self) -> pd.DataFrame:
        """Overall, and then at each treatment."""
        names = (", ".join(map(str, each)) for each in self.labels.to_frame().to_numpy(object))
        groups = {"all": np.ones(len(self.values), bool)}
        groups |= {f"({name})": self.codes == i for i, name in enumerate(names)}
        lines = [self._spread(members) for members in groups.values()]
        return pd.DataFrame(lines, pd.Index(list(groups), name="regime"))

    def _spread(self, members: Array) -> dict[str, float]:
        rows = self.rows
        own, sampling, counts = self.values[members], rows.weights[members], rows.counts[members]
        mean, whole = own @ sampling / sampling.sum(), own * sampling
        median = quantiles(InMemory((own, None if rows.weight is None else sampling)), [0.5])[0]
        return {
            "people": counts.sum(),
            "effective": whole.sum() ** 2 / (whole**2 / counts).sum(),  # Kish (1965)
            "mean": mean,
            "sd": np.sqrt((own - mean) ** 2 @ sampling / sampling.sum()),
            "min": own.min(),
            "median": median,
            "max": own.max(),
        }


@runtime_checkable
class WeightedFit(Protocol):
    """A result that has such weights."""

    def balance(self, covariates: Chosen = None) -> pd.DataFrame: ...

    def _row_weights(self) -> RowWeights: ...


def row_weights(result: WeightedFit) -> RowWeights:
    return result._row_weights()


def balance_totals(values: Array, members: Array, before: Array, after: Array) -> Array:
    """By level, the totals of 1, each covariate and its square; then the first two, weighted."""
    first, second = members * before, members * after
    totals = first.sum(1)[:, None], first @ values.T, first @ (values**2).T
    return np.array(np.broadcast_arrays(*totals, second.sum(1)[:, None], second @ values.T))


def balance_table(
    totals: Array, treatment: Name, levels: Sequence[Label], reference: int, names: Sequence[Name]
) -> pd.DataFrame:
    """Standardized mean differences from the reference level, of the covariates that vary."""
    with np.errstate(divide="ignore", invalid="ignore"):
        means, squares = totals[1:3] / totals[0]
        variances = np.maximum(squares - means**2, 0)
        both = np.array([means, totals[4] / totals[3]])
        gaps = (both - both[:, [reference]]) / np.sqrt((variances + variances[reference]) / 2)
    mean, square = totals[1:3].sum(axis=1) / totals[0].sum(axis=0)
    lines = {
        (treatment, level, name): gaps[:, k, j]
        for j, name in enumerate(names)
        for k, level in enumerate(levels)
        if k != reference and square[j] - mean[j] ** 2 > 1e-14 * square[j]
    }
    index = pd.MultiIndex.from_tuples(list(lines), names=["treatment", "level", "covariate"])
    return pd.DataFrame(np.reshape(list(lines.values()), (-1, 2)), index, ["before", "after"])


def named_covariates(selection: Selection, names: Chosen) -> tuple[list[Name], Array]:
    """Columns of the user's table as centred numbers, with an indicator for each category."""
    table, found = selection.table("balance(covariates)"), {}
    listed: Any = names if pd.api.types.is_list_like(names) else [names]
    for name in listed:
        column = label_column(name, "balance", table, selection.source)
        if column.labels is None:
            found[name] = column.numbers().astype(float)
        else:
            codes, labels = group_codes(column)
            found |= {
                f"{name}[{x}]": 1.0 * (codes == i) for i, x in enumerate(labels[:MOST_LISTED])
            }
    values = np.reshape(list(found.values()), (len(found), len(table)))
    return list(found), values - values[:, :1]
