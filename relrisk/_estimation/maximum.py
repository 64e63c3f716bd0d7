"""Maximum likelihood: where to start, what was found, and its covariance."""

from functools import partial
from typing import NamedTuple

import numpy as np

from relrisk._estimation.boundary import find_boundary, outcome_family
from relrisk._estimation.covariance import Covariance, invert, matrix_root, sandwich
from relrisk._estimation.estimate import Boundary, Estimate
from relrisk._estimation.newton import MAXITER, Optimum, Penalized, maximize
from relrisk._estimation.sampling import Independent
from relrisk._likelihoods.likelihood import Likelihood
from relrisk._likelihoods.rows import Rows
from relrisk._typing import Array

# Information below this leaves some linear predictor with a standard error of over 1.4.
_WEAK = 0.5


class Maximum(NamedTuple):
    """Where a climb ended, before any covariance is chosen."""

    params: Array
    value: float
    information: Array
    iterations: int
    converged: bool
    boundary: Boundary | None
    score_squares: Array  # by slope

    @property
    def finished(self) -> bool:
        """Whether the likelihood is as high as it gets, at a finite point or not."""
        return self.converged or self.boundary is not None


def default_start(likelihood: Likelihood) -> Array:
    """No effect and the overall risk; or, of many rows, the fit to a few of them."""
    few = likelihood.rows.thinned()
    if few is None:
        return likelihood.guess()
    small = likelihood.on(few)
    start = default_start(small)
    # A light penalty keeps the start finite when the few rows happen to separate.
    weight, n_rows = few.total(lambda rows: (rows.weights.sum(), len(rows)))
    prior = np.eye(len(start)) * weight / n_rows / 4
    return maximize(Penalized(small, small.guess(), prior), start, 20, enough=1e-2).params


def _score_squares(likelihood: Likelihood, params: Array) -> Array:
    scores = partial(likelihood.on(None).slope_scores, params)
    return Independent().variance(likelihood.rows, scores, len(likelihood.spread))


def examine(likelihood: Likelihood, found: Optimum) -> Maximum:
    squares = _score_squares(likelihood, found.params)
    boundary = None
    if found.status != "limit":
        spread = likelihood.spread
        boundary = find_boundary(likelihood, found.params, spread.T @ squares @ spread)
    converged = found.status == "maximum" and boundary is None
    value, _, information = found.terms
    return Maximum(found.params, value, information, found.iterations, converged, boundary, squares)


def at_root(
    likelihood: Likelihood, params: Array, iterations: int, solved: bool, covariance: Covariance
) -> Maximum:
    """The same of a root of an adjusted score, which is finite.

    There the observed information need not be positive definite, so a sandwich uses its mean.
    """
    terms = likelihood.evaluate(
        params, "observed" if covariance.kind == "nonrobust" else "expected"
    )
    squares = _score_squares(likelihood, params)
    return Maximum(params, terms.value, terms.information, iterations, solved, None, squares)


def find_maximum(
    likelihood: Likelihood, start: Array | None = None, maxiter: int = MAXITER
) -> Maximum:
    found = maximize(likelihood, default_start(likelihood) if start is None else start, maxiter)
    if start is None and found.status != "limit":
        for other in _other_starts(likelihood, found):
            rival = maximize(likelihood, other, maxiter)
            if rival.terms.value > found.terms.value + 1e-6 and rival.status != "limit":
                found = rival
    return examine(likelihood, found)


def _other_starts(likelihood: Likelihood, found: Optimum) -> list[Array]:
    """Where a higher peak may lie. There are several only if few rows have risks near 1."""
    rows, cohort = likelihood.rows, outcome_family(likelihood)
    if cohort is None or not isinstance(rows, Rows) or len(rows) * likelihood.n_params > 50_000:
        return []
    if np.linalg.eigvalsh(found.terms.information)[0] > _WEAK:
        return []
    surface = cohort.surface(likelihood.predictors(found.params, rows))
    if surface.log_risk(cohort.anchors[:, :, None]).max() < np.log(0.9):
        return []
    prior = Penalized(likelihood, np.zeros(likelihood.n_params), 0.05 * np.eye(likelihood.n_params))
    inside = maximize(prior, likelihood.guess(), enough=1e-3)
    weakest = np.linalg.eigh(inside.terms.information)[1].T[:2]
    return [inside.params + reach * axis for axis in weakest for reach in (-8, 8)]


def with_covariance(likelihood: Likelihood, found: Maximum, covariance: Covariance) -> Estimate:
    params, spread, information = found.params, likelihood.spread, found.information
    if covariance.kind == "eim":
        information = likelihood.evaluate(params, "expected").information
    elif covariance.kind == "opg":
        information = spread.T @ found.score_squares @ spread
    inverse, bread = invert(information, found.boundary), None
    if covariance.is_sandwich:
        assert covariance.sampling is not None
        variance = found.score_squares
        if not isinstance(covariance.sampling, Independent):
            scores = partial(likelihood.on(None).slope_scores, params)
            variance = covariance.sampling.variance(likelihood.rows, scores, len(spread))
        bread = inverse @ spread.T
        root = sandwich(bread, variance, covariance)
    else:
        root = matrix_root(inverse)
    return Estimate(params, root, found.converged, found.iterations, found.boundary, bread)
