"""The exact likelihood of matched sets, given how many cases each has.

Its denominator sums over every choice of the cases. To find it, give the set any intercept, and
let each member change sides independently, with the logistic probability u of the other outcome.
With D the net gain in cases, the likelihood is pr(nobody changes) / pr(D = 0), whatever the
intercept. The score and the information are the mean and the covariance, given D = 0, of the
covariates that change sides.

D is a whole number, so pr(D = 0) is the mean of its characteristic function Π(1 − u + u e^±iθ)
over evenly spaced angles. The intercept that makes E[D] = 0 leaves nothing to overflow or cancel,
and about 30 angles then give every digit. The cost is linear in the rows, at any number of cases.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from relrisk._numerics.blocks import add_up
from relrisk._numerics.likelihood import Terms, Want
from relrisk._typing import Array, Totals

_NEGLIGIBLE = 45.0  # terms under exp(−45) are lost to rounding
_MOST_NUMBERS = 1 << 16  # in a working array, so that it stays in cache


@dataclass(frozen=True, eq=False)
class Sets:
    """Sets of one shape, a line each. A short one is padded with members that count for 0."""

    codes: Array
    weight: Array
    design: Array  # by set, member and column
    case: Array
    count: Array
    lone: bool  # whether each has one case: its first member, whose covariates are 0

    def reweighted(self, factor: Array) -> "Sets":
        """With each set's weight multiplied, less those that then count for nothing."""
        weight = self.weight * factor[self.codes]
        arrays = self.codes, weight, self.design, self.case, self.count
        codes, weight, design, case, count = (array[weight > 0] for array in arrays)
        return Sets(codes, weight, design, case, count, self.lone)

    def terms(self, params: Array, want: Want) -> tuple[Terms, Any]:
        """Each set's value and score, with their weighted total information; and, unless only the
        value is wanted, how many of each member change sides on average, given D = 0.
        """
        predictors = np.dot(self.design.reshape(-1, len(params)), params).reshape(self.case.shape)
        return (_one_case if self.lone else _many_cases)(self, predictors, want)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The sum over sets. Its observed and expected information are the same."""

    shapes: tuple[Sets, ...]

    @property
    def n_params(self) -> int:
        return self.shapes[0].design.shape[2]

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        def work(sets: Sets) -> Totals:
            value, score, information = sets.terms(params, want)[0]
            if want == "value":
                return (sets.weight @ value,)
            return sets.weight @ value, sets.weight @ score, information

        return Terms(*add_up(map(work, self.shapes)))

    def scores(self, params: Array) -> Array:
        """A column for each set, in the order of their codes."""
        order = np.argsort(np.concatenate([sets.codes for sets in self.shapes]))
        return np.vstack([sets.terms(params, "score")[0].score for sets in self.shapes])[order].T

    def reweighted(self, factor: Array) -> "Conditional":
        shapes = (sets.reweighted(factor) for sets in self.shapes)
        return Conditional(tuple(sets for sets in shapes if len(sets.codes)))


def gather(design: Array, case: Array, count: Array, codes: Array) -> Conditional:
    """The likelihood of rows whose sets, coded from 0, each have a case and a control."""
    cases, controls = np.bincount(codes, count * case), np.bincount(codes, count * ~case)
    # To choose the one control is to choose one case, with the covariates' signs reversed.
    mirrored = ((controls == 1) & (cases > 1))[codes]
    design, case = np.where(mirrored, -design, design).T, case != mirrored
    order, sizes = np.lexsort([~case, codes]), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    # Sizes above 8 are rounded up by at most a quarter, so that the shapes are few.
    unit = 1 << np.maximum(np.frexp(sizes)[1] - 3, 0)
    keys = 2 * (-(-sizes // unit) * unit) + (np.minimum(cases, controls) == 1)
    shapes = []
    for key in np.unique(keys).tolist():
        (size, lone), alike = divmod(key, 2), np.flatnonzero(keys == key)
        step, places = max(_MOST_NUMBERS // size, 1), np.arange(size)
        for own in np.split(alike, range(step, len(alike), step)):
            real = places < sizes[own, None]
            rows = order[starts[own, None] + places * real]
            sets = Sets(own, np.ones(len(own)), design[rows], case[rows], count[rows] * real, False)
            if lone:
                sets = replace(sets, design=sets.design - sets.design[:, :1], lone=True)
            shapes.append(sets)
    return Conditional(tuple(shapes))


def _totals(values: Array, design: Array) -> Array:
    """Σ over each set's members of values · x."""
    return (values[:, None] @ design)[:, 0]


def _squares(design: Array, weights: Array) -> Array:
    """Σ over all members of weights · x xᵀ."""
    lines = design.reshape(weights.size, -1)
    return np.dot(lines.T * weights.ravel(), lines)


def _one_case(sets: Sets, predictors: Array, want: Want) -> tuple[Terms, Any]:
    top = predictors.max(axis=1)
    shares = sets.count * np.exp(predictors - top[:, None])
    total = shares.sum(axis=1)
    value = -top - np.log(total)
    if want == "value":
        return Terms(value), None
    shares /= total[:, None]
    mean = _totals(shares, sets.design)
    information = _squares(sets.design - mean[:, None], shares * sets.weight[:, None])
    return Terms(value, -mean, information), np.abs(sets.case * sets.count - shares)


def _many_cases(sets: Sets, predictors: Array, want: Want) -> tuple[Terms, Any]:
    sign, count = np.where(sets.case, -1.0, 1.0), sets.count
    logits = sign * (predictors + _intercepts(predictors, sign, count)[:, None])
    change, stay = special.expit(logits), special.expit(-logits)
    spread = change * stay
    angles, shares = _angles(sets, (count * spread).sum(axis=1))
    u, v, s, c, uv = (array[:, None] for array in (change, stay, sign, count, spread))
    waves = np.empty(angles.shape, complex)  # the characteristic function, times the shares
    moved = np.empty((*angles.shape, sets.design.shape[2]), complex)
    changes, variances = np.zeros((2, *count.shape))
    step = max(_MOST_NUMBERS // count.size, 1)
    for first in range(0, angles.shape[1], step):  # arrays are by set, angle and member
        some = np.s_[:, first : first + step]
        theta = angles[some][..., None]
        sine, versine = s * np.sin(theta), 2 * np.sin(theta / 2) ** 2
        real, imaginary = 1 - u * versine, u * sine
        log_size = (c * np.log1p(-2 * uv * versine)).sum(axis=2) / 2
        phase = (c * np.arctan2(imaginary, real)).sum(axis=2)
        waves[some] = shares[some] * np.exp(log_size + 1j * phase)
        if want != "value":
            # At each angle, members change independently with the complex probability u + shift.
            shift = uv * (1j * sine - versine) / (real + 1j * imaginary)
            moved[some] = (shift * (c * s)) @ sets.design
            changes += _totals(waves[some], u + shift).real
            variances += _totals(waves[some], (u + shift) * (v - shift)).real
    chance = waves.real.sum(axis=1)
    value = -(count * np.logaddexp(0, logits)).sum(axis=1) - np.log(chance)
    if want == "value":
        return Terms(value), None
    mean, weight = _totals(waves, moved).real / chance[:, None], (sets.weight / chance)[:, None]
    within = _squares(sets.design, weight * count * variances)
    between = _squares(moved - mean[:, None], weight * waves).real
    changes *= count / chance[:, None]
    return Terms(value, -_totals(sign * changes, sets.design), within + between), changes


def _intercepts(predictors: Array, sign: Array, count: Array) -> Array:
    """Those that bring E[D] within a tenth of its standard deviation of 0."""
    total = count.sum(axis=1)
    middle = special.logit((count * (sign < 0)).sum(axis=1) / total)
    low, high = middle - predictors.max(axis=1), middle - predictors.min(axis=1)
    intercept = middle - (count * predictors).sum(axis=1) / total
    for iteration in range(200):
        change = special.expit(sign * (predictors + intercept[:, None]))
        mean = (count * sign * change).sum(axis=1)
        variance = (count * change * (1 - change)).sum(axis=1)
        unsettled = mean**2 > variance / 100
        if not unsettled.any():
            break
        low, high = np.where(mean < 0, intercept, low), np.where(mean > 0, intercept, high)
        newton = intercept - mean / np.maximum(variance, 1e-100)
        trusted = (low < newton) & (newton < high) & (iteration < 10)
        intercept = np.where(unsettled, np.where(trusted, newton, (low + high) / 2), intercept)
    return intercept


def _angles(sets: Sets, variance: Array) -> tuple[Array, Array]:
    """Each set's angles from 0 to π, and their shares in the mean over the whole circle."""
    # N angles cannot tell D = 0 from D = ±N, which must be out of D's range, or negligible by
    # Bernstein's inequality. An odd N avoids the angle π, at which a factor can vanish.
    cases = (sets.count * sets.case).sum(axis=1)
    reach = np.maximum(cases, sets.count.sum(axis=1) - cases)
    tail = _NEGLIGIBLE / 3 + np.sqrt(_NEGLIGIBLE**2 / 9 + 2 * _NEGLIGIBLE * variance)
    half = np.ceil(np.fmin(reach, tail) / 2)
    n_angles = 2 * half + 1
    # The characteristic function is at most exp(−variance (1 − cos θ)).
    widest = np.arccos(1 - _NEGLIGIBLE / np.fmax(variance, _NEGLIGIBLE / 2))
    steps = np.arange(np.minimum(half, widest * n_angles / (2 * np.pi)).max() + 1)
    shares = np.where(steps > 0, 2, 1) * (steps <= half[:, None]) / n_angles[:, None]
    return 2 * np.pi * np.minimum(steps, half[:, None]) / n_angles[:, None], shares
