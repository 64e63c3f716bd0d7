"""Likelihood-ratio limits for linear functions of the parameters."""

import numpy as np
from scipy import linalg, optimize, special

from relrisk._errors import check_fraction
from relrisk._estimation.estimate import Estimate
from relrisk._estimation.newton import Objective, Penalized, maximize, maximize_along
from relrisk._typing import Array

# The predictors then move by this much in root mean square: risks are 0 or 1 to rounding.
_FAR = 200.0


def profile_limits(
    objective: Objective, estimate: Estimate, gradients: Array, alpha: float
) -> Array:
    """The lower limits, then the upper."""
    check_fraction("alpha", alpha)
    top, inside = estimate.params, None
    if estimate.boundary is not None:
        # Far out the likelihood has no slope to follow, so each climb also starts further in.
        origin = np.zeros(len(top))
        inside = maximize(Penalized(objective, origin, 0.01 * np.eye(len(top))), origin).params
    reach = -special.ndtri(alpha / 2)
    errors = estimate.std_err(gradients)
    limits = np.empty((2, len(gradients)))
    for i, (gradient, error) in enumerate(zip(gradients, errors, strict=True)):
        length = np.linalg.norm(gradient)
        for side, sign in enumerate((-1, 1)):
            profile = _Profile(objective, top, inside, sign * gradient / length)
            step = min(reach * error / length, 1) if error > 0 else 0.25
            limits[side, i] = gradient @ top + sign * length * profile.distance(reach, step)
    return limits


class _Profile:
    """The highest likelihood at each distance from the top, along a unit direction."""

    def __init__(self, objective: Objective, top: Array, inside: Array | None, unit: Array) -> None:
        self._objective, self._inside, self._unit = objective, inside, unit
        self._axes = linalg.null_space(unit[None])
        self._height = objective.evaluate(top, "value").value
        self._found = {0.0: (top, 0.0)}

    def distance(self, reach: float, step: float) -> float:
        """Where the root of the deviance comes to `reach`."""
        near, far = 0.0, step
        while self._root_deviance(far) < reach:
            if far > _FAR + np.linalg.norm(self._found[0.0][0]):
                return np.inf
            near, far = far, 2 * far
        return optimize.brentq(lambda x: self._root_deviance(x) - reach, near, far, xtol=1e-10)

    def _root_deviance(self, distance: float) -> float:
        if distance not in self._found:
            # From the nearest point on the way out, which follows the top's own ridge.
            nearest = self._found[max(known for known in self._found if known < distance)][0]
            target = self._unit @ self._found[0.0][0] + distance
            climbs = [
                maximize_along(
                    self._objective, x + (target - self._unit @ x) * self._unit, self._axes
                )
                for x in (nearest, self._inside)
                if x is not None
            ]
            best = max(climbs, key=lambda climb: np.nan_to_num(climb.terms.value, nan=-np.inf))
            drop = np.nan_to_num(self._height - best.terms.value, nan=1e6, posinf=1e6)
            self._found[distance] = best.params, np.sqrt(2 * max(drop, 0))
        return self._found[distance][1]
