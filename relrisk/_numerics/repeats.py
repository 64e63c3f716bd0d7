"""Find the rows that are equal. Each table here has a line for each column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from relrisk._numerics.blocks import each_block
from relrisk._typing import Array

_FEWEST_ROWS = 5_000  # a pass over fewer takes little longer than one over none
_MOST_DISTINCT = 0.3  # of the rows, for merging them to repay its cost within one fit


def _fingerprints(tables: Sequence[Array], index: slice | Array) -> Array:
    """A number for each row, which unequal rows hardly ever share."""
    rng = np.random.default_rng(0)
    return np.sum([np.dot(1 + rng.random(len(x)), x[:, index]) for x in tables], axis=0)


def mostly_repeat(tables: Sequence[Array]) -> bool:
    """Whether few rows are distinct, by Chao's (1984) estimate from a sample of them."""
    n_rows = tables[0].shape[1]
    if n_rows < _FEWEST_ROWS:
        return False
    picks = np.random.default_rng(0).choice(n_rows, int(5 * n_rows**0.5), replace=False)
    times = np.unique(_fingerprints(tables, picks), return_counts=True)[1]
    once, twice = (times == 1).sum(), (times == 2).sum()
    return bool(len(times) + once * (once - 1) / (2 * twice + 2) < _MOST_DISTINCT * n_rows)


def find_repeats(tables: Sequence[Array]) -> tuple[Array, Array]:
    """The first row of each set of equal ones, and each row's set."""
    n_rows, width = tables[0].shape[1], sum(map(len, tables))
    prints = each_block(lambda block: _fingerprints(tables, block), n_rows, width)
    codes, distinct = pd.factorize(np.concatenate(list(prints)), use_na_sentinel=False)
    firsts = np.empty(len(distinct), np.intp)
    np.put(firsts, codes[::-1], np.arange(n_rows)[::-1])
    models = [x.take(firsts, axis=1) for x in tables]

    def differs(block: slice) -> Array:
        pairs = zip(tables, models, strict=True)
        return np.any([(x[:, block] != y.take(codes[block], 1)).any(0) for x, y in pairs], axis=0)

    # A fingerprint is no proof: a row that differs from its set's first becomes a set of its own.
    odd = np.flatnonzero(np.concatenate(list(each_block(differs, n_rows, width))))
    codes[odd] = len(firsts) + np.arange(len(odd))
    return np.append(firsts, odd), codes
