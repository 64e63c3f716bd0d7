"""Exact quantiles of rows that have counts and may lie in many parts."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from relrisk._tables.partitions import InMemory, Partitions
from relrisk._typing import Array

_BINS = 4096


def quantiles(parts: Partitions, probabilities: ArrayLike) -> Array:
    """NumPy's quantiles of the rows written out. Each part is values, and counts or None."""
    probabilities = np.asarray(probabilities, dtype=float)
    if isinstance(parts, InMemory) and parts.part[1] is None:
        return np.quantile(parts.part[0].astype(float, copy=False), probabilities)
    if not probabilities.size:
        return probabilities
    low, high, size = extent(parts)
    rank = probabilities * max(size - 1, 0)
    ranks, place = np.unique([np.floor(rank), np.ceil(rank)], return_inverse=True)
    below, above = _ranked(parts, ranks, low, high)[place.reshape(2, -1)]
    return below + (above - below) * (rank - np.floor(rank))


def weighted_quantiles(parts: Partitions, shares: Array) -> Array:
    """The least values that have these shares of the weight at or below them; none if no rows."""
    shares = shares * (1 - 1e-12)  # so that rounding does not settle an exact tie
    if isinstance(parts, InMemory):
        values, weights = parts.part
        order = values.argsort()
        below = weights[order].cumsum()
        return (
            values[order[below.searchsorted(below[-1] * shares, "right")]] if len(order) else values
        )
    low, high, size = extent(parts)
    return _ranked(parts, size * shares, low, high) if size else np.zeros(0)


def extent(parts: Partitions) -> tuple[float, float, float]:
    """The least value, the greatest, and the total of the counts."""
    lows, highs, sizes = zip(*parts.scan(_extent), strict=True)
    return min(lows), max(highs), sum(sizes)


def _extent(part: tuple[Array, Array | None]) -> tuple[float, float, float]:
    values, counts = part
    if not len(values):
        return np.inf, -np.inf, 0
    return values.min(), values.max(), len(values) if counts is None else counts.sum()


def _ranked(parts: Partitions, ranks: Array, low: float, high: float) -> Array:
    """Narrow a bracket around each rank by histograms, so that only totals leave a part."""
    brackets = [(low, high)] * len(ranks)
    ranks = ranks.copy()  # each counts from the start of its bracket
    while wide := {bracket for bracket in brackets if bracket[0] < bracket[1]}:
        found = parts.scan(partial(_histograms, wide))
        for i, bracket in enumerate(brackets):
            if bracket in wide:
                sizes, lows, highs = np.stack([each[bracket] for each in found], axis=1)
                total = sizes.sum(axis=0).cumsum()
                at = min(total.searchsorted(ranks[i], "right"), total.searchsorted(total[-1]))
                ranks[i] -= total[at - 1] if at else 0
                brackets[i] = lows[:, at].min(), highs[:, at].max()
    return np.array([low for low, _ in brackets], dtype=float)


def _histograms(
    brackets: set[tuple[float, float]], part: tuple[Array, Array | None]
) -> dict[tuple[float, float], Array]:
    values, counts = part
    result = {}
    for low, high in brackets:
        inside = (values >= low) & (values <= high)
        own = values[inside].astype(float)
        bins = ((own - low) / (float(high) - low) * (_BINS - 1)).astype(np.intp)
        lows, highs = np.full(_BINS, np.inf), np.full(_BINS, -np.inf)
        np.minimum.at(lows, bins, own)
        np.maximum.at(highs, bins, own)
        sizes = np.bincount(bins, None if counts is None else counts[inside], _BINS)
        result[low, high] = np.array([sizes, lows, highs])
    return result
