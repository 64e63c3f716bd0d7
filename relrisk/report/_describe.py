"""Summaries of a variable in each group, from totals that add up over the parts of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from relrisk._tables.columns import Column
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import quantiles
from relrisk._tables.table import Table
from relrisk._typing import Array, Label, Name


@dataclass(frozen=True)
class Groups:
    """The columns of Table 1. Every array of summaries has a line for each, and then for all."""

    by: Name
    levels: tuple[Label, ...]

    def codes(self, table: Table) -> Array:
        if self.by is None:
            return np.zeros(len(table), np.intp)
        return table.columns[self.by].recoded(self.levels)

    def totals(self, table: Table, values: Array) -> Array:
        sums = np.bincount(self.codes(table), values, len(self.levels))
        return np.append(sums, sums.sum())


def present(table: Table, name: Name) -> tuple[Table, Column]:
    """The rows that have a value of this variable, and those values."""
    table = table.where(table.complete([name]))
    return table, table.columns[name]


def counts(table: Table) -> Array:
    return np.ones(len(table)) if table.count is None else table.count


def weights(table: Table) -> Array:
    return counts(table) if table.weight is None else counts(table) * table.weight


def category_totals(groups: Groups, name: Name, levels: Sequence[Label], table: Table) -> Array:
    """People, and their weight, by category and group."""
    table, column = present(table, name)
    shape = len(levels), len(groups.levels)
    cells = column.recoded(levels) * shape[1] + groups.codes(table)
    found = np.array(
        [
            np.bincount(cells, w, np.prod(shape)).reshape(shape)
            for w in (counts(table), weights(table))
        ]
    )
    return np.concatenate([found, found.sum(axis=2, keepdims=True)], axis=2)


def moments(groups: Groups, name: Name, centre: float, table: Table) -> Array:
    """People, their weight, and the weighted first and second moments about `centre`."""
    table, column = present(table, name)
    x, w = column.numbers() - centre, weights(table)
    return np.array([groups.totals(table, v) for v in (counts(table), w, w * x, w * x * x)])


def means_and_variances(totals: Array, centre: float) -> tuple[Array, Array]:
    n, weight, first, second = totals
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = first / weight
        spread = second / weight - mean**2
        spread = np.where(spread < 1e-14 * mean**2, 0, spread)  # all that is left is rounding
        return centre + mean, np.where(n > 1, spread * n / (n - 1), np.nan)


def quartiles(tables: Partitions, groups: Groups, name: Name, totals: Array) -> Array:
    """The median, and the lower and upper quartiles, of each group."""
    found = np.full((3, totals.shape[1]), np.nan)
    for group, (n, weight) in enumerate(totals[:2].T):
        if n:
            values = tables.map(partial(_members, groups, name, group, n / weight))
            found[:, group] = quantiles(values, [0.5, 0.25, 0.75])
    return found


def _members(
    groups: Groups, name: Name, group: int, scale: float, table: Table
) -> tuple[Array, Array | None]:
    table = present(table, name)[0]
    if group < len(groups.levels):
        table = table.where(groups.codes(table) == group)
    # Weights of mean 1 make equal weights give the unweighted quartiles.
    own = table.count if table.weight is None else (weights(table) * scale).round(10)
    return table.columns[name].numbers().astype(float), own


def standardized_difference(means: Array, covariances: Array) -> float:
    """The largest between two groups, with a line of `means` for each (Yang and Dalton 2012).

    It is NaN where two groups differ in something that varies in neither.
    """
    found = []
    for one, other in combinations(np.flatnonzero(np.isfinite(covariances).all(axis=(1, 2))), 2):
        gap, pooled = means[one] - means[other], (covariances[one] + covariances[other]) / 2
        solved = np.linalg.lstsq(pooled, gap, 1e-12)[0]
        defined = np.allclose(
            pooled @ solved, gap, rtol=1e-6, atol=1e-12 * np.abs(means[one]).max()
        )
        found.append(np.sqrt(abs(gap @ solved)) if defined else np.nan)
    return float(np.max(found)) if found else np.nan
