"""One chain rule, from derivatives by linear predictor to totals by coefficient."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from relrisk._likelihoods.rows import Rows
from relrisk._typing import Array

# How far to go: each includes those before it, but for the two kinds of information.
Want = Literal["value", "score", "observed", "expected"]


class Terms(NamedTuple):
    """A log-likelihood, its gradient, and its information (the negative Hessian, or its mean)."""

    value: Any
    score: Any = None
    information: Any = None


class Family(Protocol):
    """The law of one row, given its linear predictors."""

    @property
    def widths(self) -> tuple[int, ...]:
        """How many predictors each design gives."""

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        """Each row's terms, by predictor."""

    def guess(self, rows: Rows) -> Array:
        """Constant predictors to start from."""


def split(values: Array, widths: tuple[int, ...]) -> list[Array]:
    stops = np.cumsum(widths).tolist()
    return [values[stop - width : stop] for width, stop in zip(widths, stops, strict=True)]


def predict(designs: tuple[Array, ...], widths: tuple[int, ...], slopes: Array) -> Array:
    """Linear predictors. `slopes` has a number for every predictor and column of its design."""
    predictors = np.empty((sum(widths), designs[0].shape[1]))
    first = 0
    for design, lines in zip(designs, split(predictors, widths), strict=True):
        size = len(lines) * len(design)
        np.dot(slopes[first : first + size].reshape(len(lines), -1), design, out=lines)
        first += size
    return predictors


def predict_many(designs: tuple[Array, ...], widths: tuple[int, ...], slopes: Array) -> Array:
    """The same for each line of `slopes`, with the rows repeated for each."""
    sizes = tuple(width * len(design) for width, design in zip(widths, designs, strict=True))
    parts = zip(designs, widths, split(slopes.T, sizes), strict=True)
    lines = [own.reshape(n, len(x), -1).swapaxes(1, 2) @ x for x, n, own in parts]
    return np.concatenate(lines).reshape(sum(widths), -1)


def chain_rows(designs: tuple[Array, ...], widths: tuple[int, ...], gradient: Array) -> Array:
    """Each row's gradient by slope."""
    sizes = tuple(width * len(design) for width, design in zip(widths, designs, strict=True))
    result = np.empty((sum(sizes), gradient.shape[1]))
    for design, part, out in zip(
        designs, split(gradient, widths), split(result, sizes), strict=True
    ):
        np.multiply(part[:, None], design, out=out.reshape(len(part), *design.shape))
    return result


def chain_total(designs: tuple[Array, ...], widths: tuple[int, ...], gradient: Array) -> Array:
    """The total gradient by slope."""
    parts = zip(designs, split(gradient, widths), strict=True)
    return np.concatenate([np.dot(part, design.T).ravel() for design, part in parts])


def cross(left: Array, weights: Array, right: Array) -> Array:
    """Σ over rows of weights[a, b] · left rightᵀ, with a block for each pair of predictors."""
    if len(left) > len(right):
        return cross(right, weights.swapaxes(0, 1), left).T
    n_left, n_right, n_rows = weights.shape
    scaled = (weights[:, None] * left[:, None]).reshape(n_left * len(left) * n_right, n_rows)
    return np.dot(scaled, right.T).reshape(n_left * len(left), n_right * len(right))


def chain_matrix(designs: tuple[Array, ...], widths: tuple[int, ...], matrix: Array) -> Array:
    """The total, by slope, of each row's symmetric matrix by predictor."""
    lines: list[Array] = []
    first = 0
    for g, band in enumerate(split(matrix, widths)):
        parts = split(band.swapaxes(0, 1), widths)
        size = widths[g] * len(designs[g])
        mirrored = [line[:, first : first + size].T for line in lines]
        fresh = [
            cross(designs[g], parts[h].swapaxes(0, 1), designs[h]) for h in range(g, len(widths))
        ]
        lines.append(np.concatenate(mirrored + fresh, axis=1))
        first += size
    return np.concatenate(lines)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A family summed over rows.

    `spread` takes the parameters to the slopes, and so lets levels share a coefficient.
    """

    family: Family
    rows: Rows
    spread: Array

    @property
    def n_params(self) -> int:
        return self.spread.shape[1]

    @property
    def width(self) -> int:
        """About how many numbers the information makes of a row."""
        return sum(self.family.widths) * max(len(self.spread) // 2, sum(self.family.widths))

    def on(self, rows: Any) -> "Likelihood":
        """The same on other rows; or on None, to be sent to where the rows are."""
        return replace(self, rows=rows)

    def predictors(self, params: Array, rows: Rows) -> Array:
        return predict(rows.designs, self.family.widths, self.spread @ params)

    def terms(self, params: Array, rows: Rows, want: Want) -> Terms:
        return self.family.terms(rows, self.predictors(params, rows), want)

    def slope_scores(self, params: Array, rows: Rows) -> Array:
        """Each row's unweighted score by slope; `spread.T` takes it to the parameters."""
        score = self.terms(params, rows, "score").score
        return chain_rows(rows.designs, self.family.widths, score)

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        """The totals, from one pass over the rows."""
        widths, light = self.family.widths, self.on(None)

        def work(rows: Rows) -> tuple[Any, ...]:
            value, score, information = light.terms(params, rows, want)
            totals = [rows.weigh(value).sum()]
            if score is not None:
                totals.append(chain_total(rows.designs, widths, rows.weigh(score)))
            if information is not None:
                totals.append(chain_matrix(rows.designs, widths, rows.weigh(information)))
            return tuple(totals)

        value, score, information = Terms(*self.rows.total(work, self.width))
        return Terms(
            float(value),
            None if score is None else score @ self.spread,
            None if information is None else self.spread.T @ information @ self.spread,
        )

    def guess(self) -> Array:
        """The parameters nearest to the family's constant predictors, for orthonormal designs."""
        family = self.family

        def work(rows: Rows) -> tuple[Any, ...]:
            constants = family.guess(rows)[:, None] * rows.weights
            return chain_total(rows.designs, family.widths, constants), rows.weights.sum()

        slopes, weight = self.rows.total(work)
        return slopes @ self.spread / weight
