"""Likelihood-ratio limits for linear functions of the parameters."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, optimize, special

from relrisk._errors import check_fraction
from relrisk._numerics.newton import Objective, Penalized, maximize, maximize_along
from relrisk._typing import Array

# The predictors then move by this much in root mean square: risks are 0 or 1 to rounding.
_FAR = 200.0


def profile_limits(
    objective: Objective,
    top: Array,
    gradients: Array,
    errors: Array,
    alpha: float,
    unbounded: bool,
    lowest: float = -np.inf,
    precision: float = 1e-15,
) -> Array:
    """The lower limits, then the upper.

    `errors` are Wald's, for a first step; `unbounded` says that `top` is on its way to infinity.
    """
    check_fraction("alpha", alpha)
    starts = []
    if unbounded:  # far out there is no slope to follow, so each climb also starts further in
        origin = np.zeros(len(top))
        starts.append(
            maximize(Penalized(objective, origin, 0.01 * np.eye(len(top))), origin).params
        )
    reach, limits = -special.ndtri(alpha / 2), np.empty((2, len(gradients)))
    height = objective.evaluate(top, "value").value
    for i, (gradient, error) in enumerate(zip(gradients, errors, strict=True)):
        length, value = np.linalg.norm(gradient), gradient @ top
        step = min(reach * error / length, 1) if error > 0 else 0.25
        for side, (sign, most) in enumerate([(-1, (value - lowest) / length), (1, np.inf)]):
            profile = _Profile(objective, top, height, starts, sign * gradient / length, precision)
            limits[side, i] = value + sign * length * profile.distance(reach, step, most)
    return limits


@dataclass(eq=False)
class _Profile:
    """The highest likelihood at each distance from the top, along a unit direction."""

    objective: Objective
    top: Array
    height: float
    starts: list[Array]
    unit: Array
    precision: float
    found: dict[float, tuple[Array, float]] = field(default_factory=dict)

    def distance(self, reach: float, step: float, most: float) -> float:
        """Where the root of the deviance comes to `reach`; `most` if it does not."""
        self.found[0.0] = self.top, 0.0
        near, far = 0.0, min(step, most)
        while self._root_deviance(far) < reach:
            if far >= min(most, _FAR + np.linalg.norm(self.top)):
                return most
            near, far = far, min(2 * far, most)
        tolerance = max(1e-10, 1e3 * self.precision)
        return optimize.brentq(lambda x: self._root_deviance(x) - reach, near, far, xtol=tolerance)

    def _root_deviance(self, distance: float) -> float:
        if distance not in self.found:
            # From the nearest point on the way out, which follows the top's own ridge.
            nearest = self.found[max(known for known in self.found if known < distance)][0]
            target, axes = self.unit @ self.top + distance, linalg.null_space(self.unit[None])
            moved = [x + (target - self.unit @ x) * self.unit for x in (nearest, *self.starts)]
            climbs = [maximize_along(self.objective, x, axes, self.precision) for x in moved]
            best = max(climbs, key=lambda climb: np.nan_to_num(climb.terms.value, nan=-np.inf))
            drop = np.nan_to_num(self.height - best.terms.value, nan=1e6, posinf=1e6)
            self.found[distance] = best.params, np.sqrt(2 * max(drop, 0))
        return self.found[distance][1]
