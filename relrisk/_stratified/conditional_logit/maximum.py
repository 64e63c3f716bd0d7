"""The maximum of a conditional likelihood, and its covariance. The sampled units are the sets."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from relrisk._inference.confinement import Regressors
from relrisk._inference.covariance import LEVERAGED, Covariance, invert, matrix_root, sandwich
from relrisk._inference.design_variance import Clusters, Independent, Sampling
from relrisk._inference.estimate import Boundary, Estimate
from relrisk._inference.leverage import ClusterLeverages
from relrisk._numerics.basis import triangle
from relrisk._numerics.newton import Optimum, maximize
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows, group_totals
from relrisk._stratified.conditional_logit.likelihood import Conditional
from relrisk._typing import Array

# A member who changes sides less often than this is told apart from the rest for certain. A climb
# to infinity ends some thousand times lower.
_SETTLED = 1e-7
_STEP = 1e-5  # of a central difference in working coordinates, which is then good to ten digits


def find_separation(likelihood: Conditional, found: Optimum) -> Boundary | None:
    """The directions on which no member that is still in doubt bears; None if there are none.

    The information alone cannot tell: one outlying covariate makes it as small as separation does.
    """
    params = found.params
    doubts = [sets.terms(params, "score")[1] > _SETTLED for sets in likelihood.shapes]
    roots = []
    for sets, doubt in zip(likelihood.shapes, doubts, strict=True):
        first = sets.design[np.arange(len(doubt)), doubt.argmax(axis=1)]
        contrasts = (sets.design - first[:, None]) * doubt[..., None]
        roots.append(triangle(contrasts.reshape(doubt.size, -1)))
    _, sizes, axes = np.linalg.svd(triangle(np.vstack(roots)), full_matrices=False)
    informed = axes[sizes > 1e-9 * max(sizes[0], 1)]
    if len(informed) == len(params):
        return None
    flat = linalg.null_space(informed) if len(informed) else np.eye(len(params))
    information = found.terms.information
    curvature = np.linalg.eigvalsh(flat.T @ information @ flat)[0]
    if found.status == "maximum" and curvature > 1e-12 * information.diagonal().max():
        return None  # settled members pull both ways, to a broad but finite top
    none = np.zeros((len(params), 0))
    return Boundary(flat, none, none)


@progress("Fitting the model")
def estimate_conditional(
    likelihood: Conditional, covariance: Covariance, sampling: Sampling, start: Array, maxiter: int
) -> tuple[Estimate, float]:
    """The estimate and its log-likelihood. `sampling` says how the sets were drawn."""
    found = maximize(likelihood, start, maxiter)
    params = found.params
    boundary = None if found.status == "limit" else find_separation(likelihood, found)
    value, _, information = likelihood.evaluate(params)
    if covariance.kind == "opg":
        information = Independent().variance(_sets(likelihood, params), _scores)
    inverse = invert(information, boundary)
    converged = found.status == "maximum" and boundary is None
    estimate = Estimate(params, matrix_root(inverse), converged, found.iterations, boundary)
    if not covariance.is_sandwich:
        return estimate, float(value)
    sets = _sets(likelihood, params)
    if covariance.kind in LEVERAGED:
        leverages = _leverages(likelihood, estimate, covariance.kind, sampling)
        variance = leverages.variance(sets, _scores)
        if covariance.kind == "CR2":
            estimate = replace(estimate, freedom=leverages.freedom())
    else:
        variance = sampling.variance(sets, _scores)
    regressors = Regressors(sets, _scores, len(params))
    confined = replace(covariance, sampling=sampling).confined(regressors, len(params))
    root = sandwich(inverse, variance, covariance)
    return replace(estimate, root=root, confined=confined), float(value)


def _sets(likelihood: Conditional, params: Array) -> Rows:
    """A row for each set, whose one design is its score."""
    scores = likelihood.scores(params)
    return Rows((scores,), np.zeros(scores.shape[1]))


def _scores(sets: Rows) -> Array:
    return sets.designs[0]


def _leverages(
    likelihood: Conditional, estimate: Estimate, kind: str, sampling: Sampling
) -> ClusterLeverages:
    """The likelihood gives only its total information, so a unit's is the slope of its score."""
    params, identity = estimate.params, np.eye(len(estimate.params))
    codes = sampling.codes if isinstance(sampling, Clusters) else None
    falls = [
        likelihood.scores(params - h) - likelihood.scores(params + h) for h in _STEP * identity
    ]
    codes = np.arange(falls[0].shape[1]) if codes is None else codes
    each = np.array([group_totals(fall, codes) for fall in falls]).T / (2 * _STEP)
    power = 1 if kind == "HC3" else 0.5
    return ClusterLeverages.of(codes, each, identity, estimate.boundary, power)


def refit_conditional(likelihood: Conditional, start: Array, _: Rows, drawn: Array) -> Array | None:
    """The estimate from a resample of the sets, unless it diverges."""
    resample = likelihood.reweighted(drawn)
    found = maximize(resample, start)
    finite = found.status == "maximum" and find_separation(resample, found) is None
    return found.params if finite else None
