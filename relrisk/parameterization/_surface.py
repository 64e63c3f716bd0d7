"""Risks as a function of treatment, with their derivatives, for every model.

A row has m effect predictors η and a nuisance predictor φ. A treatment is a *position* in the
unit cube [0, 1]^m, with log relative risk position·η, and the *anchors* are the corners whose
logits sum to φ. Rows run along the last axis of every array; derivatives are by (η, φ).
"""

from typing import NamedTuple

import numpy as np

from relrisk._typing import Array

# Past this logit a risk is 1 to 130 digits and every equation here is linear in the logit, so
# exponentials stop at it and the excess is carried separately. No result is cut short.
_LINEAR = 300.0


class Risk(NamedTuple):
    """A risk p. q = 1 − p is carried in its own right, since subtraction would lose it."""

    log_p: Array
    log_q: Array
    odds: Array


def log_expit(logit: Array) -> Array:
    # Several times as fast as SciPy's, which is not vectorized.
    return np.minimum(logit, 0) - np.log1p(np.exp(-np.abs(logit)))


def outer(vectors: Array, weight: Array) -> Array:
    """weight · v vᵀ in each row."""
    return (vectors * weight)[:, None] * vectors


def sum_outer(vectors: Array, weights: Array) -> Array:
    """Σₖ weightsₖ · vₖ vₖᵀ in each row."""
    scaled = vectors * weights[:, None]
    if vectors.shape[1] < 12:
        return np.einsum("kan,kbn->abn", scaled, vectors)
    # Matrices this large repay a BLAS call for each row.
    left, right = scaled.transpose(2, 1, 0).copy(), vectors.transpose(2, 0, 1).copy()
    return (left @ right).transpose(1, 2, 0)


def top_logit(gap: Array, shortfall: Array, log_op: Array) -> Array:
    """The logit t of the largest risk.

    `gap` is each anchor's log risk less the largest, and `shortfall` is 1 − exp(gap). Then
    logit pₖ = t + gapₖ − log(1 + shortfallₖ eᵗ), and these must sum to `log_op`.
    """
    target = log_op - gap.sum(axis=0)
    logit = target / len(gap)
    if len(gap) == 2:
        short = shortfall[0] + shortfall[1]
        near = np.minimum(logit, _LINEAR)
        x = 0.5 * short * np.exp(near)
        return logit + np.log(x + np.sqrt(x * x + 1)) + (logit - near) * (short > 0)
    # The sum is increasing and concave in t, and the start is left of the root, so Newton's
    # method needs no bracket. The error after a step is under half the step's square.
    tolerance = 1e-8 + 1e-14 * np.abs(target)
    while True:
        near = np.minimum(logit, _LINEAR)
        terms = shortfall * np.exp(near)
        terms += 1
        # The largest risk's term is 1, so a product of three cannot overflow.
        logs = np.log(terms.prod(axis=0)) if len(gap) == 3 else np.log(terms).sum(axis=0)
        slope = np.reciprocal(terms, out=terms).sum(axis=0)
        previous, logit = logit, near - (len(gap) * near - logs - target) / slope
        if not (np.abs(logit - previous) > tolerance).any():
            return logit


class RatioSurface:
    """Risks whose logs are linear in the position."""

    def __init__(self, anchors: Array, predictors: Array) -> None:
        self._anchors, self._slopes = anchors, predictors[:-1]
        log_rr = np.dot(anchors, self._slopes)
        self._top = log_rr.max(axis=0)
        gap = log_rr - self._top
        self._shortfall = -np.expm1(gap)
        logit = top_logit(gap, self._shortfall, predictors[-1])
        self._logit = np.minimum(logit, _LINEAR)
        self._excess = logit - self._logit
        self._log_top = log_expit(self._logit)
        self._shares: tuple[Array, Array, Array, Array] | None = None

    def log_risk(self, position: Array) -> Array:
        return self._log_top + self._gap(position)

    def risk(self, position: Array) -> Risk:
        gap = self._gap(position)
        log_p = self._log_top + gap
        q = -np.expm1(log_p)
        log_q = np.log(q)
        if self._excess.any():
            log_q -= self._excess * (gap == 0)
        return Risk(log_p, log_q, np.exp(log_p) / q)

    def gradient(self, position: Array) -> Array:
        """∇ log p = (position − Σ uₖ anchorₖ / S, 1 / S), with uₖ = 1/(1 − pₖ) and S = Σ uₖ."""
        low, high, inverse_sum, _ = self._derivative_parts()
        gradient = np.empty((*position.shape[:-2], len(low) + 1, low.shape[1]))
        # position − high would cancel where one anchor has nearly all of S.
        np.subtract(position * low, (1 - position) * high, out=gradient[..., :-1, :])
        gradient[..., -1, :] = inverse_sum
        return gradient

    def hessian(self, position: Array, weight: Array) -> Array:
        """weight · ∇² log p, where ∇² log p = −Σ pₖ uₖ² ∇λₖ ∇λₖᵀ / S at every position."""
        bend = self._derivative_parts()[3]
        return sum_outer(self.gradient(self._anchors[:, :, None]), bend * -weight)

    def _gap(self, position: Array) -> Array:
        if len(self._slopes) == 1:
            return position[..., 0, :] * self._slopes[0] - self._top
        return (position * self._slopes).sum(axis=-2) - self._top

    def _derivative_parts(self) -> tuple[Array, Array, Array, Array]:
        if self._shares is None:
            odds = np.exp(self._logit)
            relative = 1 / (1 + self._shortfall * odds)  # uₖ over the largest u
            scale = 1 / relative.sum(axis=0)
            share = relative * scale
            low, high = np.dot(1 - self._anchors.T, share), np.dot(self._anchors.T, share)
            bend = share * relative * (1 - self._shortfall) * odds
            self._shares = low, high, scale / (1 + odds), bend
        return self._shares


class DifferenceSurface:
    """Two risks whose difference is tanh η.

    Their logits are φ/2 ± x, with x = η + arcsinh(sinh η · cosh(φ/2)).
    """

    def __init__(self, anchors: Array, predictors: Array) -> None:
        effect, self._half = predictors[0], predictors[1] / 2
        near = np.clip([effect, self._half], -_LINEAR / 2, _LINEAR / 2)
        self._sinh, self._cosh = np.sinh(near), np.cosh(near)
        self._inner = self._sinh[0] * self._cosh[1]
        self._root = np.hypot(1, self._inner)
        excess = np.abs(effect - near[0]) + np.abs(self._half - near[1])
        self._spread = effect + np.arcsinh(self._inner) + np.sign(effect) * excess

    def log_risk(self, position: Array) -> Array:
        return log_expit(self._logit(position))

    def risk(self, position: Array) -> Risk:
        logit = self._logit(position)
        return Risk(log_expit(logit), log_expit(-logit), np.exp(np.minimum(logit, _LINEAR)))

    def gradient(self, position: Array) -> Array:
        q = 1 / (1 + self.risk(position).odds)
        return self._logit_gradient(position) * q[..., None, :]

    def hessian(self, position: Array, weight: Array) -> Array:
        odds = self.risk(position).odds
        q = 1 / (1 + odds)
        same, mixed = self._inner / self._root, self._cosh[0] * self._sinh[1] / self._root / 2
        second = np.array([[same, mixed], [mixed, same / 4]]) - outer(self._slope(), same)
        sign = 2 * position[0] - 1
        return (sign * second - outer(self._logit_gradient(position), odds * q)) * (q * weight)

    def _logit(self, position: Array) -> Array:
        return self._half + (2 * position[..., 0, :] - 1) * self._spread

    def _slope(self) -> Array:
        """The gradient of the arcsinh term."""
        return np.array([self._cosh.prod(axis=0), self._sinh.prod(axis=0) / 2]) / self._root

    def _logit_gradient(self, position: Array) -> Array:
        return (2 * position - 1) * (self._slope() + [[1], [0]]) + [[0], [0.5]]


Surface = RatioSurface | DifferenceSurface


def simplex(n_levels: int) -> Array:
    """The anchors of a categorical treatment: the origin, then a corner for each other level."""
    return np.eye(n_levels)[:, 1:]
