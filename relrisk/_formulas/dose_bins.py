"""Ranges of a continuous dose, whose chances make a propensity model that assumes no shape."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from relrisk._formulas.dose_spline import Doses, dose_values
from relrisk._formulas.treatment import Dose
from relrisk._records import record
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import quantiles
from relrisk._typing import Array

# Confounding within a bin is left in the estimate, so bins must narrow as its error shrinks: about
# 10 for 2,000 people and 26 for 50,000. The cost is in the square of bins times covariates.
_GROWTH, _FEWEST, _MOST, _MOST_SLOPES = 0.3, 3, 32, 400
# Equal shares would leave most of that confounding in the two outer bins, which are the widest.
_TAPER = 1.25


@record("dose bins")
@dataclass(frozen=True, eq=False)
class Bins:
    edges: Array  # between the bins; a dose at an edge is in the lower one

    def __len__(self) -> int:
        return len(self.edges) + 1

    def codes(self, values: Array) -> Array:
        return self.edges.searchsorted(values)

    def labels(self) -> list[str]:
        digits = next(d for d in range(4, 18) if len(set(self._ends(d))) == len(self.edges))
        ends = self._ends(digits)
        return [f"up to {ends[0]}", *(f"{a} to {b}" for a, b in pairwise(ends)), f"over {ends[-1]}"]

    def _ends(self, digits: int) -> list[str]:
        return [np.format_float_positional(x, digits, True, False, "-") for x in self.edges]


def cut_dose(dose: Dose, tables: Partitions, n_people: float, n_columns: int) -> Bins:
    """Bins at quantiles between the bounds, for a propensity model of so many columns."""
    most = min(_MOST, max(10, _MOST_SLOPES // n_columns), n_people / (5 * n_columns))
    count = max(round(min(n_people**_GROWTH, most)), _FEWEST)
    shares = special.ndtr(_TAPER * special.ndtri(np.arange(1, count) / count))
    doses = tables.map(partial(dose_values, dose))
    found = quantiles(doses, shares).clip(dose.low, dose.high)
    # A value that many people share is a bin of its own, since it cannot be split.
    values, repeats = np.unique(found, return_counts=True)
    edges = np.union1d(values, np.nextafter(values[repeats > 1], -np.inf))
    below = np.sum(doses.scan(partial(_sizes, Bins(edges))), axis=0).cumsum()
    kept, passed, least = [], 0.0, shares[0] * below[-1] / 2
    for edge, people in zip(edges, below, strict=False):
        if min(people - passed, below[-1] - people) >= least:  # ties leave some bins nearly empty
            kept.append(edge)
            passed = people
    return Bins(np.array(kept or [edges[np.abs(below[:-1] - below[-1] / 2).argmin()]]))


def _sizes(bins: Bins, part: Doses) -> Array:
    return np.bincount(bins.codes(part[0]), part[1], len(bins))
