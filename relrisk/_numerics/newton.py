"""The one optimiser: Newton's method with a line search, in working coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from relrisk._numerics.kinks import climb_kinks
from relrisk._numerics.likelihood import Terms, Want
from relrisk._typing import Array

MAXITER = 200

# A unit step moves the linear predictors by 1 in root mean square, whatever the covariates' units.
_SMALL_STEP = 1e-8


class Objective(Protocol):
    def evaluate(self, params: Array, want: Want = "observed") -> Terms: ...


class Optimum(NamedTuple):
    params: Array
    terms: Terms
    iterations: int
    # "maximum": the score is zero and the information positive definite. "supremum": no step
    # gains any more, as on the way to infinity or at a kink. "limit": out of iterations.
    status: str


def solve_definite(information: Array, score: Array) -> Array | None:
    """The Newton step, or None if the information is not positive definite."""
    # The ridge keeps rounding error from driving a step along a direction that has gone flat.
    ridge = 1e-14 * np.abs(information.diagonal()).max(initial=0) * np.eye(len(score))
    _, step, failed = lapack.dposv(information + ridge, score)
    return None if failed or not np.isfinite(step).all() else step


def _ascent(objective: Objective, params: Array, terms: Terms, noise: float) -> Array:
    """An uphill direction where the likelihood is not concave."""
    step = solve_definite(objective.evaluate(params, "expected").information, terms.score)
    if step is not None and terms.score @ step > 0.01:
        return step
    # Scoring crawls near a saddle. Reversing the upward curvature leaves it quickly.
    sizes, axes = np.linalg.eigh(terms.information)
    floor = 1e-14 * np.abs(sizes).max() + 1e-100
    step = axes @ (terms.score @ axes / np.maximum(np.abs(sizes), floor))
    if terms.score @ step < noise and sizes[0] < -1e-6 * abs(sizes[-1]):
        return step + 0.1 * axes[:, 0]
    return step


def _search(
    objective: Objective, params: Array, terms: Terms, step: Array, noise: float
) -> tuple[Array, Terms, float]:
    """Halve the step until it gains a share of what its slope promises (Armijo's rule)."""
    # One long step can land where risks are 0 or 1 to rounding, and no slope leads back.
    step = step * min(1, (4 + np.linalg.norm(params) / 2) / np.linalg.norm(step))
    promise, length = 1e-4 * terms.score @ step, 1.0
    while length > 1e-6:
        trial = params + length * step
        found = objective.evaluate(trial, "observed" if length == 1 else "value")
        if found.value >= terms.value + length * promise - noise:
            return trial, found if length == 1 else objective.evaluate(trial), length
        length /= 2
    return params, terms, 0.0


def maximize(
    objective: Objective,
    start: Array,
    maxiter: int = MAXITER,
    *,
    precision: float = 1e-15,
    enough: float = _SMALL_STEP,
) -> Optimum:
    """Climb from `start` until a step is shorter than `enough`.

    `precision` is the relative error of the objective's value.
    """
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then refused
        params, terms = start, objective.evaluate(start)
        if not len(start):
            return Optimum(params, terms, 0, "maximum")
        idle, short, values = 0, 0, [terms.value]
        for iteration in range(maxiter + 1):
            if not np.isfinite(terms.value + terms.information.sum()):
                break
            noise = 1e-11 + precision * abs(terms.value)
            newton = solve_definite(terms.information, terms.score)
            step = _ascent(objective, params, terms, noise) if newton is None else newton
            size = float(np.linalg.norm(step))
            idle = idle + 1 if terms.score @ step < noise else 0
            if size < (_SMALL_STEP if newton is None else enough) or idle > 2:
                if newton is not None and size < max(enough, 1e-4):
                    return Optimum(
                        params + step, terms, iteration + (size > _SMALL_STEP), "maximum"
                    )
                return Optimum(params, terms, iteration, "supremum")
            if iteration == maxiter:
                break
            params, terms, length = _search(objective, params, terms, step, noise)
            short += length < 0.1
            values.append(terms.value)
            # Along a kink the curvature is so great that full steps can gain next to nothing.
            crawling = len(values) > 25 and values[-1] - values[-10] < 1e-6 or len(values) > 80
            if length == 0 or short > 15 or crawling:
                return _finish_at_kink(objective, params, iteration, noise)
    return Optimum(params, terms, iteration, "limit")


def _finish_at_kink(objective: Objective, params: Array, iteration: int, noise: float) -> Optimum:
    params, steps, finished = climb_kinks(objective.evaluate, params, noise)
    terms = objective.evaluate(params)
    step = solve_definite(terms.information, terms.score)
    if step is not None and np.linalg.norm(step) < 1e-6:
        return Optimum(params + step, objective.evaluate(params + step), iteration, "maximum")
    return Optimum(params, terms, iteration + steps, "supremum" if finished else "limit")


@dataclass(frozen=True, eq=False)
class Restricted:
    """An objective on the plane through `origin` along orthonormal `axes`."""

    objective: Objective
    origin: Array
    axes: Array

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        value, score, information = self.objective.evaluate(self.origin + self.axes @ params, want)
        return Terms(
            value,
            None if score is None else score @ self.axes,
            None if information is None else self.axes.T @ information @ self.axes,
        )


def maximize_along(
    objective: Objective, origin: Array, axes: Array, precision: float = 1e-15
) -> Optimum:
    """The maximum over a plane. Its `params` are the full ones."""
    start = origin @ axes
    origin = origin - axes @ start
    found = maximize(Restricted(objective, origin, axes), start, precision=precision)
    return found._replace(params=origin + axes @ found.params)


@dataclass(frozen=True, eq=False)
class Penalized:
    """An objective plus the log density of a normal prior."""

    objective: Objective
    mean: Array
    precision: Array

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        value, score, information = self.objective.evaluate(params, want)
        pull = self.precision @ (params - self.mean)
        return Terms(
            value - pull @ (params - self.mean) / 2,
            None if score is None else score - pull,
            None if information is None else information + self.precision,
        )


def alternate(objective: Objective, start: Array, blocks: list[slice], maxiter: int) -> Optimum:
    """Maximise over each block in turn (Yin 2020, §2.1), until a cycle gains nothing.

    That rule can stop short on a ridge, so Newton's method on all blocks has the last word.
    """
    params, value, identity = start, -np.inf, np.eye(len(start))
    for cycle in range(1, maxiter + 1):
        for block in blocks:
            found = maximize_along(objective, params, identity[:, block])
            params = found.params
        gain, value = found.terms.value - value, found.terms.value
        if gain < 1e-4:
            last = maximize(objective, params)
            return last._replace(iterations=cycle + last.iterations)
    return Optimum(params, objective.evaluate(params), maxiter, "limit")


@dataclass(frozen=True, eq=False)
class _SquaredResidual:
    equations: Callable[[Array], tuple[Array, Array]]
    metric: Array

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        residual, jacobian = (self.metric @ part for part in self.equations(params))
        return Terms(-residual @ residual / 2, -residual @ jacobian, jacobian.T @ jacobian)


def find_root(
    equations: Callable[[Array], tuple[Array, Array]], start: Array, maxiter: int = MAXITER
) -> tuple[Array, int, bool]:
    """Solve equations that return their Jacobian too. Gives the root, the steps, and success.

    The Gauss-Newton step for the squared residual is Newton's step for the root.
    """
    with np.errstate(all="ignore"):
        first = equations(start)
    if not np.isfinite(first[1]).all():
        return start, 0, False
    objective = _SquaredResidual(
        lambda params: first if params is start else equations(params),
        1e3 * np.linalg.pinv(first[1]),
    )
    found = maximize(objective, start, maxiter)
    return found.params, found.iterations, found.status == "maximum" and found.terms.value > -1e-6
