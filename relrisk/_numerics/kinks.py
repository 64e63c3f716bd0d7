"""Finish a climb where Newton's method cannot.

As two anchors' risks go to 1, a row's log-likelihood tends to −|θ|, whose kink has no curvature
to either side. BFGS with a weak Wolfe search learns it from the jump in the score instead
(Lewis and Overton 2013).
"""

from collections.abc import Callable

import numpy as np

from relrisk._numerics.likelihood import Terms, Want
from relrisk._typing import Array

Evaluate = Callable[[Array, Want], Terms]


def climb_kinks(evaluate: Evaluate, params: Array, noise: float) -> tuple[Array, int, bool]:
    """Gives the highest point found, the steps taken, and whether nothing more can be gained."""
    terms, identity = evaluate(params, "observed"), np.eye(len(params))
    sizes, axes = np.linalg.eigh(terms.information)
    inverse = axes / np.clip(np.abs(sizes), 1e-6, 1e4 + abs(terms.value)) @ axes.T
    values = [terms.value]
    for iteration in range(500 + 20 * len(params)):
        found = _weak_wolfe(evaluate, params, terms, inverse @ terms.score)
        if found is None:
            return params, iteration, True
        move, turn = found[0] - params, terms.score - found[1].score
        params, terms = found
        if move @ turn > 0:
            projection = identity - np.outer(move, turn) / (move @ turn)
            inverse = projection @ inverse @ projection.T + np.outer(move, move) / (move @ turn)
        values.append(terms.value)
        if len(values) > 15 and terms.value - values[-15] < 10 * noise:
            return params, iteration, True
    return params, iteration, False


def _weak_wolfe(
    evaluate: Evaluate, params: Array, terms: Terms, step: Array
) -> tuple[Array, Terms] | None:
    """A point that is higher, and at which the slope has eased or turned."""
    slope = terms.score @ step
    if not slope > 0:
        return None
    longest = (4 + np.linalg.norm(params)) / np.linalg.norm(step)
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(50):
        trial = params + length * step
        found = evaluate(trial, "score")
        if not found.value > terms.value + 1e-4 * length * slope:
            high = length
        elif found.score @ step > 0.7 * slope and length < longest:
            low, best = length, (trial, found)
        else:
            return trial, found
        length = 2 * low if high == np.inf else (low + high) / 2
    return best
