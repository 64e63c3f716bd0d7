"""Maximum likelihood: what was found, and its covariance."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from relrisk._inference.boundary import find_boundary
from relrisk._inference.covariance import LEVERAGED, Covariance, invert, matrix_root, sandwich
from relrisk._inference.design_variance import Independent
from relrisk._inference.estimate import Boundary, Estimate
from relrisk._inference.freedom import Freedom, Satterthwaite
from relrisk._inference.leverage import find_leverages
from relrisk._inference.starts import default_starts, other_starts
from relrisk._numerics.likelihood import Likelihood, Terms, Want
from relrisk._numerics.newton import MAXITER, Optimum, maximize, solve_definite
from relrisk._numerics.rows import MANY_ROWS, Rows, with_losses
from relrisk._typing import Array

_NEAR = 2e-3  # a Newton step this short needs no line search
_SETTLED = 5e-8  # after one this short, the information is as it was to as many digits


class Maximum(NamedTuple):
    """Where a climb ended, before any covariance is chosen."""

    params: Array
    value: float
    information: Array
    iterations: int
    converged: bool
    boundary: Boundary | None
    score_squares: Array  # by slope
    by_row: Array | None = None  # each merged row's log-likelihood, before the last tiny step

    @property
    def finished(self) -> bool:
        """Whether the likelihood is as high as it gets, at a finite point or not."""
        return self.converged or self.boundary is not None


def _is_lopsided(information: Array) -> bool:
    """Whether some direction has far less than another, as when one arm's weights are tiny."""
    root, failed = lapack.dpotrf(information)
    return not failed and (root.diagonal() ** 2).min() < 1e-4 * information.diagonal().max()


def examine(likelihood: Likelihood, found: Optimum) -> Maximum:
    """Take any last steps to a maximum, and tell whether it is a finite one."""
    params, iterations, spread = found.params, found.iterations, likelihood.spread
    for iterations in range(found.iterations, found.iterations + 4):  # noqa: B007
        with np.errstate(all="ignore"):
            terms, squares, by_row = likelihood.with_squares(params)
        step = solve_definite(terms.information, terms.score) if found.status == "maximum" else None
        if step is None or not np.linalg.norm(step) < _NEAR:
            break
        params = params + step
        if np.linalg.norm(step) < _SETTLED and not _is_lopsided(terms.information):
            break
    boundary = None
    if found.status != "limit":
        boundary = find_boundary(likelihood, params, spread.T @ squares @ spread)
    converged = step is not None and np.linalg.norm(step) < 1e-5 and boundary is None
    return Maximum(
        params,
        terms.value,
        terms.information,
        iterations,
        bool(converged),
        boundary,
        squares,
        by_row,
    )


def at_root(
    likelihood: Likelihood, params: Array, iterations: int, solved: bool, covariance: Covariance
) -> Maximum:
    """The same of a root of an adjusted score, which is finite.

    There the observed information need not be positive definite, so a sandwich uses its mean.
    """
    want: Want = "observed" if covariance.kind == "nonrobust" else "expected"
    terms, squares, _ = likelihood.with_squares(params, want)
    return Maximum(params, terms.value, terms.information, iterations, solved, None, squares)


def find_maximum(
    likelihood: Likelihood, start: Array | None = None, maxiter: int = MAXITER
) -> Maximum:
    # Passes over many rows are dear, and `examine` makes the last of them anyway.
    few = isinstance(likelihood.rows, Rows) and len(likelihood.rows) < MANY_ROWS
    first, *others = default_starts(likelihood) if start is None else [start]
    if start is None and not few and not others and maxiter > 0:  # that start is as good as found
        examined = examine(likelihood, Optimum(first, Terms(np.nan), 1, "maximum"))
        if examined.converged:
            return examined
    enough = 1e-7 if few else _NEAR
    found = maximize(likelihood, first, maxiter, enough=enough)
    if start is None and few and found.status != "limit":
        others += other_starts(likelihood, found)
    for other in others:
        rival = maximize(likelihood, other, maxiter, enough=enough)
        if rival.terms.value > found.terms.value + 1e-6 and rival.status != "limit":
            found = rival
    examined = examine(likelihood, found)
    if found.status == "maximum" and not few and not examined.converged:  # a kink made steps short
        return examine(likelihood, maximize(likelihood, examined.params, maxiter))
    if not examined.finished and found.iterations < maxiter:
        return _cut_corners(likelihood, examined) or examined
    return examined


def _cut_corners(likelihood: Likelihood, stalled: Maximum) -> Maximum | None:
    """Whole Newton steps, which leave the narrow, curved ridge that a line search crawls along.

    Very unequal weights make such a ridge.
    """
    params = stalled.params
    for iteration in range(stalled.iterations, stalled.iterations + 20):
        with np.errstate(all="ignore"):
            terms = likelihood.evaluate(params, "expected")
        if (step := solve_definite(terms.information, terms.score)) is None:
            return None
        params = params + step / max(1, np.linalg.norm(step))
        if np.linalg.norm(step) < _SETTLED:
            found = examine(likelihood, Optimum(params, terms, iteration, "maximum"))
            return found if found.converged and found.value > stalled.value - 1e-9 else None
    return None


def with_covariance(likelihood: Likelihood, found: Maximum, covariance: Covariance) -> Estimate:
    params, spread, information = found.params, likelihood.spread, found.information
    if covariance.kind == "eim":
        information = likelihood.evaluate(params, "expected").information
    elif covariance.kind == "opg":
        information = spread.T @ found.score_squares @ spread
    inverse, bread = invert(information, found.boundary), None
    freedom: Freedom | Satterthwaite = Freedom()
    if covariance.is_sandwich:
        assert covariance.sampling is not None
        variance, rows = found.score_squares, likelihood.rows
        scores = with_losses(rows, partial(likelihood.on(None).slope_scores, params))
        bread = outside = inverse @ spread.T
        if covariance.kind in LEVERAGED:
            leverages = find_leverages(likelihood, params, found.boundary, covariance)
            variance, freedom = leverages.variance(rows, scores), leverages.freedom()
        elif _is_lopsided(information):  # squared scores would lose the light rows to rounding
            variance = covariance.sampling.variance(rows, lambda r: bread @ scores(r), len(spread))
            outside = np.eye(len(params))
        elif rows.losses is not None or not isinstance(covariance.sampling, Independent):
            variance = covariance.sampling.variance(rows, scores, len(spread))
        root = sandwich(outside, variance, covariance)
    else:
        root = matrix_root(inverse)
    return Estimate(params, root, found.converged, found.iterations, found.boundary, bread, freedom)
