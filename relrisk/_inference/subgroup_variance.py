"""The covariance within each of many subgroups, without that between them.

The estimates of subgroup g move with `through[g]` @ `shared` in every row, and with `own` in the
rows of that subgroup alone.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from relrisk._inference.design_variance import Clusters, Independent, Sampling, Scores
from relrisk._numerics.rows import Rows, group_totals, with_losses
from relrisk._typing import Array, Totals

_AT_ONCE = 64  # estimates, in a pass that finds their whole covariance


def subgroup_variances(
    sampling: Sampling, rows: Rows, shared: Scores, own: Scores, through: Array, carried: bool
) -> Array:
    """A matrix for each subgroup. `carried` says whether `own` is weighted by `rows.seen`."""
    n_groups, size, width = through.shape
    local = not (carried and rows.losses is not None)  # those weights tie all the rows together
    if local and n_groups > 1 and isinstance(sampling, Independent):
        totals = rows.total(partial(_by_person, shared, own, n_groups), 4 * width)
    elif local and n_groups > 1 and isinstance(sampling, Clusters) and sampling.codes is not None:
        totals = _by_cluster(sampling, shared, own, n_groups, rows)
    else:
        found, step = [], max(_AT_ONCE // size, 1)
        for groups in np.split(np.arange(n_groups), range(step, n_groups, step)):
            spread: Scores = partial(_spread, own, groups)
            spread = with_losses(rows, spread) if carried else spread
            scores = partial(_moved, shared, spread, through[groups].reshape(-1, width))
            whole = sampling.variance(rows, scores, 4 * width + 2 * len(groups) * size)
            found.append(np.einsum("gagb->gab", whole.reshape(2 * (len(groups), size))))
        return np.concatenate(found)
    squares, crossed, own_squares = totals
    mixed = through @ crossed.T
    return through @ squares @ through.swapaxes(1, 2) + mixed + mixed.swapaxes(1, 2) + own_squares.T


def _spread(own: Scores, groups: Array, rows: Rows) -> Array:
    if rows.group is None:
        return own(rows)
    return (own(rows) * (groups[:, None, None] == rows.group)).reshape(-1, len(rows))


def _moved(shared: Scores, spread: Scores, through: Array, rows: Rows) -> Array:
    return through @ shared(rows) + spread(rows)


def _products(shared: Array, own: Array, group: Array, n_groups: int) -> Totals:
    """Each subgroup's totals of own · shared and of own · own."""
    return tuple(
        np.array([group_totals(other * line, group, n_groups) for line in own])
        for other in (shared, own)
    )


def _by_person(shared: Scores, own: Scores, n_groups: int, rows: Rows) -> Totals:
    assert rows.group is not None
    scores, root = shared(rows), rows.weights / np.sqrt(rows.counts)
    return rows.squares(scores), *_products(scores * root, own(rows) * root, rows.group, n_groups)


def _by_cluster(
    sampling: Clusters, shared: Scores, own: Scores, n_groups: int, rows: Rows
) -> Totals:
    codes = sampling.codes
    assert codes is not None and rows.group is not None
    totals = group_totals(rows.weigh(replace(rows, cluster=codes).stack(shared, 64)), codes)
    cells, pairs = pd.factorize(codes.astype(np.int64) * n_groups + rows.group)
    in_cells = group_totals(rows.weigh(rows.stack(own, 64)), cells)
    products = _products(totals[:, pairs // n_groups], in_cells, pairs % n_groups, n_groups)
    factor = totals.shape[1] / (totals.shape[1] - sampling.corrected)
    return tuple(factor * each for each in (totals @ totals.T, *products))
