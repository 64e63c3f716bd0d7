"""Risks as a function of treatment, with their derivatives, for every model.

A row has m effect predictors η and a nuisance predictor φ. A treatment is a *position* in the
unit cube [0, 1]^m, with log relative risk position·η, and the *anchors* are the corners whose
logits sum to φ. Rows run along the last axis of every array; derivatives are by (η, φ).
A ratio's surface works in the precision of its predictors, which is single for rough passes.
"""

from typing import NamedTuple

import numpy as np

from relrisk._typing import Array

# Past this logit a risk is 1 to 130 digits and every equation here is linear in the logit, so
# exponentials stop at it and the excess is carried separately. No result is cut short.
_LINEAR, _LINEAR_IN_SINGLE = 300.0, 30.0
# Where a risk's complement is under this, subtraction has lost over a digit of it. Elsewhere exp
# and log take half the time of expm1 and log1p.
_SLIGHT = 0.05


class Risk(NamedTuple):
    """A risk p. q = 1 − p is carried in its own right, since subtraction would lose it."""

    log_p: Array
    log_q: Array
    odds: Array


class Factored(NamedTuple):
    """Each row's symmetric matrix as a diagonal, plus (u vᵀ + v uᵀ) / 2 for a few pairs.

    The room that it takes is linear in the predictors, where the matrix's is quadratic.
    """

    diagonal: Array
    pairs: tuple[tuple[Array, Array], ...]

    def __mul__(self, weight: Array) -> "Factored":  # type: ignore[override]
        return Factored(self.diagonal * weight, tuple((u * weight, v) for u, v in self.pairs))

    def dense(self) -> Array:
        matrix = np.einsum("kan,kbn->abn", *map(np.array, zip(*self.pairs, strict=True)))
        matrix = (matrix + matrix.swapaxes(0, 1)) / 2
        matrix[np.diag_indices(len(matrix))] += self.diagonal
        return matrix


def _linear_from(like: Array) -> float:
    return _LINEAR_IN_SINGLE if like.dtype == np.float32 else _LINEAR


def _shortfall(gap: Array) -> Array:
    """1 − exp(gap). In single precision exp is vectorized, and expm1 is not."""
    return 1 - np.exp(gap) if gap.dtype == np.float32 else -np.expm1(gap)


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
    # The sum is increasing and concave in t, and the start is left of the root, so Newton's
    # method needs no bracket. The error after a step is under half the step's square.
    floor, share = (1e-4 * len(gap), 1e-5) if target.dtype == np.float32 else (1e-8, 1e-14)
    tolerance = floor + share * np.abs(target)
    while True:
        near = np.minimum(logit, _linear_from(logit))
        terms = shortfall * np.exp(near)
        terms += 1
        with np.errstate(over="ignore"):
            logs = np.log(terms.prod(axis=0))
        if (far := np.flatnonzero(logs == np.inf)).size:
            logs[far] = np.log(terms[:, far]).sum(axis=0)
        slope = np.reciprocal(terms, out=terms).sum(axis=0)
        previous, logit = logit, near - (len(gap) * near - logs - target) / slope
        if not (np.abs(logit - previous) > tolerance).any():
            return logit


class RatioSurface:
    """Risks whose logs are linear in the position."""

    def __init__(self, anchors: Array, predictors: Array) -> None:
        self._anchors, self._slopes = anchors.astype(predictors.dtype), predictors[:-1]
        gap = np.dot(self._anchors, self._slopes)
        self._top = gap.max(axis=0)
        gap -= self._top
        self._shortfall = _shortfall(gap)
        logit = top_logit(gap, self._shortfall, predictors[-1])
        near = logit.clip(-_linear_from(logit), _linear_from(logit))
        self._set_top(np.exp(near), logit - near)

    def log_risk(self, position: Array) -> Array:
        return self._log_top + self._gap(position)

    def risk(self, position: Array) -> Risk:
        gap = self._gap(position)
        log_p = self._log_top + gap
        p = np.exp(log_p)
        q = 1 - p
        if (high := np.flatnonzero(q < _SLIGHT)).size:
            q.put(high, -np.expm1(log_p.take(high)))
        log_q = np.log(q)
        if self._excess is not None:
            log_q -= self._excess * (gap == 0)
        return Risk(log_p, log_q, np.divide(p, q, out=p))

    def gradient(self, position: Array) -> Array:
        """∇ log p = (position − Σ uₖ anchorₖ / S, 1 / S), with uₖ = 1/(1 − pₖ) and S = Σ uₖ."""
        low, high, inverse_sum = self._slope_parts()
        position = position.astype(low.dtype, copy=False)
        gradient = np.empty((*position.shape[:-2], len(low) + 1, low.shape[1]), low.dtype)
        # position − high would cancel where one anchor has nearly all of S.
        effects = np.multiply(position, low, out=gradient[..., :-1, :])
        effects -= (1 - position) * high
        gradient[..., -1, :] = inverse_sum
        return gradient

    def hessian(self, position: Array, weight: Array) -> Array:
        """weight · ∇² log p, where ∇² log p = −Σ pₖ uₖ² ∇λₖ ∇λₖᵀ / S at every position."""
        if has_many_levels(self._anchors):
            return self.factored_hessian(weight).dense()
        return sum_outer(self.gradient(self._anchors[:, :, None]), self._bends(weight))

    def factored_hessian(self, weight: Array) -> Factored:
        """The same for anchors on the axes, whose ∇λₖ are a common vector plus 1 in one place."""
        bends, leads = self._bends(weight), self._shares > 0.5
        # The term of an anchor that has most of S would cancel in the sum, so it stays whole.
        pairs = []
        if leads.any():
            lead = self.gradient(np.dot(self._anchors.T, leads))
            pairs.append((lead * (bends * leads).sum(axis=0), lead))
            bends *= ~leads
        common = self.gradient(np.zeros((len(self._slopes), 1)))
        own = np.zeros_like(common)
        own[:-1] = np.dot(self._anchors.T, bends)
        return Factored(own, (*pairs, (2 * own + bends.sum(axis=0) * common, common)))

    def _set_top(self, odds: Array, excess: Array) -> None:
        """The largest risk's logit is log(odds) + excess."""
        self._odds, self._inverse_q = odds, 1 + odds
        self._log_top = np.log(odds / self._inverse_q)
        if (high := np.flatnonzero(odds > 1 / _SLIGHT)).size:
            self._log_top[high] = -np.log1p(1 / odds[high])
        self._excess: Array | None = None
        if (excess != 0).any():
            self._log_top += np.minimum(excess, 0)
            self._excess = np.maximum(excess, 0)
        self._parts: tuple[Array, Array, Array] | None = None

    def _gap(self, position: Array) -> Array:
        position = position.astype(self._top.dtype, copy=False)
        if len(self._slopes) == 1:
            return position[..., 0, :] * self._slopes[0] - self._top
        if position.ndim == 3 and position.shape[2] == 1:  # the same treatments in every row
            return np.dot(position[:, :, 0], self._slopes) - self._top
        return (position * self._slopes).sum(axis=-2) - self._top

    def _slope_parts(self) -> tuple[Array, Array, Array]:
        if self._parts is None:
            self._parts = self._share_out()
        return self._parts

    def _share_out(self) -> tuple[Array, Array, Array]:
        """The shares of S at each predictor's low end and at its high end, and 1 / S."""
        self._relative = 1 / (1 + self._shortfall * self._odds)  # uₖ over the largest u
        scale = 1 / self._relative.sum(axis=0)
        self._shares = self._relative * scale
        low, high = (np.dot(ends.T, self._shares) for ends in (1 - self._anchors, self._anchors))
        return low, high, scale / self._inverse_q

    def _bends(self, weight: Array) -> Array:
        """−weight · pₖ uₖ² / S."""
        self._slope_parts()
        return self._shares * self._relative * (1 - self._shortfall) * (self._odds * -weight)


class PairSurface(RatioSurface):
    """The same for the anchors 0 and 1, where the largest risk's odds solve a quadratic."""

    def __init__(self, anchors: Array, predictors: Array) -> None:
        self._anchors, self._slopes = anchors, predictors[:1]
        self._top, size = np.maximum(predictors[0], 0), np.abs(predictors[0])
        self._shortfall = _shortfall(-size)  # of the smaller risk
        logit = (predictors[1] + size) * 0.5
        near = logit.clip(-_linear_from(logit), _linear_from(logit) / 2)
        odds = np.exp(near)
        x = 0.5 * self._shortfall * odds
        odds *= x + np.sqrt(x * x + 1)
        logit -= near
        self._set_top(odds, logit * (1 + (x > 1)) if logit.any() else logit)

    def hessian(self, position: Array, weight: Array) -> Array:
        inverse_sum, relative, share = self._slope_parts()[2], self._relative, self._shares
        # The larger risk's ∇λ is (± relative · share, 1 / S), and the smaller's (∓ share, 1 / S).
        bend = share * self._odds * -weight
        ratio, pull = 1 - self._shortfall, relative * share
        matrix, lesser = np.empty((2, 2, len(bend)), bend.dtype), ratio * relative
        np.multiply(bend * pull * pull, 1 + ratio, out=matrix[0, 0])
        bend *= inverse_sum
        np.multiply(bend * np.copysign(pull, self._slopes[0]), 1 - lesser, out=matrix[0, 1])
        matrix[1, 0] = matrix[0, 1]
        np.multiply(bend * inverse_sum, 1 + lesser * relative, out=matrix[1, 1])
        return matrix

    def _share_out(self) -> tuple[Array, Array, Array]:
        self._relative = 1 / (1 + self._shortfall * self._odds)  # the smaller u over the larger
        self._shares = 1 / (1 + self._relative)  # the larger's
        rising = self._slopes > 0
        low, high = (np.maximum(self._relative, top) * self._shares for top in (~rising, rising))
        return low, high, self._shares / self._inverse_q


def ratio_surface(anchors: Array, predictors: Array) -> RatioSurface:
    pair = anchors.tolist() in ([[0], [1]], [[1], [0]]) if len(anchors) == 2 else False
    return (PairSurface if pair else RatioSurface)(anchors, predictors)


def has_many_levels(anchors: Array) -> bool:
    """Whether they are those of a categorical treatment, and enough to repay `Factored`."""
    return len(anchors) > 5 and np.count_nonzero(anchors) == (anchors.sum(axis=1) == 1).sum()


class DifferenceSurface:
    """Two risks whose difference is tanh η.

    Their logits are φ/2 ± x, with x = η + arcsinh(sinh η · cosh(φ/2)).
    """

    def __init__(self, anchors: Array, predictors: Array) -> None:
        predictors = predictors.astype(float, copy=False)  # cosh · sinh overflows in single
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
