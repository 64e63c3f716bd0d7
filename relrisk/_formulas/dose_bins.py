"""Ranges of a continuous dose, whose chances make a propensity model that assumes no shape."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from relrisk._formulas.dose_spline import Doses, dose_values
from relrisk._formulas.treatment import Dose
from relrisk._records import record
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import quantiles
from relrisk._typing import Array

# Confounding within a bin is left in the estimate, so bins must narrow as its error shrinks: about
# 10 for 2,000 people and 26 for 50,000. The cost is in the square of bins times covariates.
_GROWTH, _FEWEST, _MOST, _MOST_SLOPES = 0.3, 3, 32, 400


@record("dose bins")
@dataclass(frozen=True, eq=False)
class Bins:
    edges: Array  # between the bins; a dose at an edge is in the lower one
    open: Array  # which edges lie a hair under a value, so that it starts the upper one

    def __len__(self) -> int:
        return len(self.edges) + 1

    def codes(self, values: Array) -> Array:
        return self.edges.searchsorted(values)

    def labels(self) -> list[str]:
        values = np.where(self.open, np.nextafter(self.edges, np.inf), self.edges)
        for digits in range(4, 18):
            ends = [np.format_float_positional(x, digits, True, False, "-") for x in values]
            if len(set(ends)) == len(set(values)):
                break
        inner = [
            low if low == high else f"{'[' if starts else '('}{low}, {high}{')' if short else ']'}"
            for (low, high), (starts, short) in zip(
                pairwise(ends), pairwise(self.open), strict=True
            )
        ]
        first = f"under {ends[0]}" if self.open[0] else f"up to {ends[0]}"
        return [first, *inner, f"{ends[-1]} and over" if self.open[-1] else f"over {ends[-1]}"]


def cut_dose(dose: Dose, tables: Partitions, n_people: float, n_columns: int) -> Bins:
    """Bins at quantiles between the bounds, for a propensity model of so many columns."""
    most = min(_MOST, max(10, _MOST_SLOPES // n_columns), n_people / (5 * n_columns))
    count = max(round(min(n_people**_GROWTH, most)), _FEWEST)
    shares = np.arange(1, count) / count
    doses = tables.map(partial(dose_values, dose))
    values = np.unique(quantiles(doses, shares).clip(dose.low, dose.high))
    under, least = np.nextafter(values, -np.inf), n_people / count / 2

    def people_up_to(edges: Array) -> Array:
        return np.sum(doses.scan(partial(_sizes, edges)), axis=0).cumsum()

    # A value that many people share is a bin of its own, since they may differ from the rest.
    tied = (people_up_to(values) - people_up_to(under))[:-1] >= least
    edges = np.union1d(values, under[tied])
    below, kept, passed = people_up_to(edges), [], 0.0
    for edge, people in zip(edges, below, strict=False):
        if min(people - passed, below[-1] - people) >= least:  # ties leave some bins nearly empty
            kept.append(edge)
            passed = people
    edges = np.array(kept or [edges[np.abs(below[:-1] - below[-1] / 2).argmin()]])
    return Bins(edges, ~np.isin(edges, values))


def _sizes(edges: Array, part: Doses) -> Array:
    return np.bincount(edges.searchsorted(part[0]), part[1], len(edges) + 1)
