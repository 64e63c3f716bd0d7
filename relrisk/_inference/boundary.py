"""Tell a finite maximum from the ways of having none, from the fit itself."""

import numpy as np

from relrisk._inference.covariance import matrix_root
from relrisk._inference.estimate import Boundary
from relrisk._numerics.likelihood import Likelihood, chain_matrix, predict
from relrisk._numerics.rows import Rows
from relrisk._typing import Array, Totals
from relrisk.parameterization._surface import outer

_FLAT = 1e-12
_MOVING = 1e-8
_CERTAIN = np.log(1e-4)  # of log(1 − p), in a row whose nuisance predictor diverges


def flat_directions(score_squares: Array) -> Array:
    """Directions in which no row's log-likelihood moves any more.

    Rows on their way to a perfect fit have scores as small as their misfit, so the *squares*
    leave a gap of many powers of ten between these directions and the rest.
    """
    sizes, axes = np.linalg.eigh(score_squares)
    return axes[:, sizes < _FLAT * max(sizes[-1], 1)]


def _still_flat(likelihood: Likelihood, params: Array, flat: Array) -> Array:
    """Without the directions that seem flat only because their rows have small weights."""
    scores, slopes = likelihood.on(None).slope_scores, likelihood.spread @ flat

    def work(rows: Rows) -> Totals:
        own = scores(params, rows) * (rows.weights > 0)
        along = slopes.T @ own
        return along @ along.T, (own**2).sum(axis=1)

    squares, scale = likelihood.rows.merged.total(work, likelihood.width)
    sizes, axes = np.linalg.eigh(squares)
    moving = sizes > _MOVING * max(scale.max(), 1)
    return flat @ axes[:, ~moving] if moving.any() else flat


def find_boundary(likelihood: Likelihood, params: Array, score_squares: Array) -> Boundary | None:
    """None where nothing diverges."""
    flat, none = flat_directions(score_squares), np.zeros((len(params), 0))
    if flat.size:
        flat = _still_flat(likelihood, params, flat)
    if not flat.size:
        return None
    family, cohort = likelihood.family, likelihood.family.anchored
    if cohort is None:
        return Boundary(flat, none, none)
    drifts, light = (likelihood.spread @ flat).T, likelihood.on(None)

    def work(rows: Rows) -> Totals:
        predictors = light.predictors(params, rows)
        n_effects = cohort.anchors.shape[1]
        drift = sum(predict(rows.designs, family.widths, d)[n_effects] ** 2 for d in drifts)
        log_q = cohort.anchor_risks(predictors).log_q
        certain = (log_q < _CERTAIN) & (drift > 1e-8)
        first = cohort.anchors[log_q.argmin(axis=0)].T
        ties = np.zeros((len(predictors), *predictors.shape))
        for anchor, tied in zip(cohort.anchors, certain, strict=True):
            if tied.any():
                ties[:n_effects, :n_effects] += outer(anchor[:, None] - first, tied)
        return certain.sum(), chain_matrix(rows.designs, family.widths, ties)

    n_certain, ties = likelihood.rows.merged.total(work, likelihood.width)
    sizes, axes = np.linalg.eigh(likelihood.spread.T @ ties @ likelihood.spread)
    pinned = axes[:, sizes > 1e-10 * max(sizes[-1], 1)]
    if not pinned.size:
        return Boundary(flat, none, none, bool(n_certain))
    information = likelihood.evaluate(np.zeros(len(params)), "expected").information
    return Boundary(flat, pinned, matrix_root(np.linalg.pinv(information, hermitian=True)), True)
