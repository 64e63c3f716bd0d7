"""The maximum of a conditional likelihood, and its covariance. The sampled units are the sets."""

import numpy as np
from scipy import linalg

from relrisk._inference.covariance import Covariance, invert, matrix_root, sandwich
from relrisk._inference.design_variance import Independent, Sampling
from relrisk._inference.estimate import Boundary, Estimate
from relrisk._numerics.basis import triangle
from relrisk._numerics.newton import Optimum, maximize
from relrisk._numerics.rows import Rows
from relrisk._stratified.conditional_logit.likelihood import Conditional
from relrisk._typing import Array

# A member who changes sides less often than this is told apart from the rest for certain. A climb
# to infinity ends some thousand times lower.
_SETTLED = 1e-7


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


def estimate_conditional(
    likelihood: Conditional, covariance: Covariance, sampling: Sampling, start: Array, maxiter: int
) -> tuple[Estimate, float]:
    """The estimate and its log-likelihood. `sampling` says how the sets were drawn."""
    found = maximize(likelihood, start, maxiter)
    params = found.params
    boundary = None if found.status == "limit" else find_separation(likelihood, found)
    value, _, information = likelihood.evaluate(params)
    if covariance.kind == "opg":
        information = _variance(likelihood, params, Independent())
    inverse = invert(information, boundary)
    if covariance.is_sandwich:
        root = sandwich(inverse, _variance(likelihood, params, sampling), covariance)
    else:
        root = matrix_root(inverse)
    converged = found.status == "maximum" and boundary is None
    return Estimate(params, root, converged, found.iterations, boundary), float(value)


def _variance(likelihood: Conditional, params: Array, sampling: Sampling) -> Array:
    scores = likelihood.scores(params)
    return sampling.variance(Rows((scores,), np.zeros(scores.shape[1])), lambda x: x.designs[0])


def refit_conditional(likelihood: Conditional, start: Array, _: Rows, drawn: Array) -> Array | None:
    """The estimate from a resample of the sets, unless it diverges."""
    resample = likelihood.reweighted(drawn)
    found = maximize(resample, start)
    finite = found.status == "maximum" and find_separation(resample, found) is None
    return found.params if finite else None
