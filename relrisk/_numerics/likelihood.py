"""One chain rule, from derivatives by linear predictor to totals by coefficient."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from relrisk._numerics.basis import block_diagonal
from relrisk._numerics.blocks import inner, product
from relrisk._numerics.rows import Rows
from relrisk._typing import Array, Totals
from relrisk.parameterization._surface import Factored, Risk

# How far to go: each includes those before it, but for the two kinds of information.
Want = Literal["value", "score", "observed", "expected"]


class Terms(NamedTuple):
    """A log-likelihood, its gradient, and its information (the negative Hessian, or its mean)."""

    value: Any
    score: Any = None
    information: Any = None


class Anchored(Protocol):
    """An odds-product model of the outcome, as the search for its peaks and kinks sees it."""

    @property
    def anchors(self) -> Array:
        """The treatments whose logits sum to the nuisance predictor, a line each."""

    @property
    def has_interior(self) -> bool:
        """Whether some treatments, as doses do, lie between the anchors."""

    @property
    def difference(self) -> bool:
        """Whether the effect is a risk difference."""

    def anchor_risks(self, predictors: Array) -> Risk:
        """Each row's risk at each anchor."""


class Family(Protocol):
    """The law of one row, given its linear predictors.

    It may also have `compact_terms`, which may give the information as `Factored`.
    """

    @property
    def widths(self) -> tuple[int, ...]:
        """How many predictors each design gives."""

    @property
    def anchored(self) -> Anchored | None:
        """The odds-product model within it, whose predictors come first; None if it has none."""

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        """Each row's terms, by predictor."""

    def guess(self, rows: Rows) -> Array:
        """Constant predictors to start from."""


def split(values: Array, widths: tuple[int, ...]) -> list[Array]:
    stops = itertools.accumulate(widths)
    return [values[stop - width : stop] for width, stop in zip(widths, stops, strict=True)]


def predict(designs: tuple[Array, ...], widths: tuple[int, ...], slopes: Array) -> Array:
    """Linear predictors. `slopes` has a number for every predictor and column of its design."""
    predictors = np.empty((sum(widths), designs[0].shape[1]))
    first = 0
    for design, lines in zip(designs, split(predictors, widths), strict=True):
        size = len(lines) * len(design)
        product(slopes[first : first + size].reshape(len(lines), -1), design, lines)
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
    return np.concatenate([inner(part, design).ravel() for design, part in parts])


def cross(left: Array, weights: Array, right: Array) -> Array:
    """Σ over rows of weights[a, b] · left rightᵀ, with a block for each pair of predictors."""
    if len(left) > len(right):
        return cross(right, weights.swapaxes(0, 1), left).T
    n_left, n_right, n_rows = weights.shape
    scaled = (weights[:, None] * left[:, None]).reshape(n_left * len(left) * n_right, n_rows)
    return inner(scaled, right).reshape(n_left * len(left), n_right * len(right))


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


def _chain_factored(designs: tuple[Array, ...], widths: tuple[int, ...], matrix: Factored) -> Array:
    total = sum(
        chain_rows(designs, widths, left) @ chain_rows(designs, widths, right).T
        for left, right in matrix.pairs
    )
    diagonal = [
        block
        for design, lines in zip(designs, split(matrix.diagonal, widths), strict=True)
        for block in cross(design, lines[:, None], design).reshape(len(lines), len(design), -1)
    ]
    return block_diagonal(diagonal) + (total + np.transpose(total)) / 2


def _in_single(rows: Rows) -> Rows:
    weight = None if rows.weight is None else rows.weight.astype(np.float32)
    return replace(rows, designs=tuple(x.astype(np.float32) for x in rows.designs), weight=weight)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A family summed over rows.

    `spread` takes the parameters to the slopes, and so lets levels share a coefficient.
    """

    family: Family
    rows: Rows
    spread: Array
    single: bool = False  # whether it is `rough`

    @property
    def n_params(self) -> int:
        return self.spread.shape[1]

    @property
    def width(self) -> int:
        """About how many numbers the information makes of a row."""
        return 2 * len(self.spread) + 4 * sum(self.family.widths) ** 2

    def on(self, rows: Any) -> "Likelihood":
        """The same on other rows; or on None, to be sent to where the rows are."""
        return replace(self, rows=rows)

    def rough(self) -> "Likelihood":
        """The same in single precision, which is far quicker. No reported figure comes from it."""
        return replace(self, single=True)

    def predictors(self, params: Array, rows: Rows) -> Array:
        # Rounded row by row, so that the errors cancel in a total.
        found = predict(rows.designs, self.family.widths, self.spread @ params)
        return found.astype(np.float32) if self.single else found

    def terms(self, params: Array, rows: Rows, want: Want) -> Terms:
        return self.family.terms(rows, self.predictors(params, rows), want)

    def slope_scores(self, params: Array, rows: Rows) -> Array:
        """Each row's unweighted score by slope; `spread.T` takes it to the parameters."""
        score = self.terms(params, rows, "score").score
        return chain_rows(rows.designs, self.family.widths, score)

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        """The totals, from one pass over the rows."""
        return self._totals(params, want, False)[0]

    def with_squares(
        self, params: Array, want: Want = "observed"
    ) -> tuple[Terms, Array, Array | None]:
        """From the same pass, the variance of the total score by slope, if rows are independent.

        Then each of the merged rows' unweighted log-likelihoods, if they are in memory.
        """
        return self._totals(params, want, True)

    def _totals(self, params: Array, want: Want, squares: bool) -> tuple[Terms, Any, Any]:
        widths, light = self.family.widths, self.on(None)
        row_terms = getattr(self.family, "compact_terms", self.family.terms)
        keep = squares and isinstance(self.rows, Rows)

        def work(rows: Rows) -> Totals:
            value, score, information = row_terms(rows, light.predictors(params, rows), want)
            if light.single and information is not None:  # a score alone does not repay this
                rows = _in_single(rows)
            designs = rows.designs
            chain: Any = _chain_factored if isinstance(information, Factored) else chain_matrix
            return (
                rows.weigh(value).sum(),
                0 if score is None else chain_total(designs, widths, rows.weigh(score)),
                0 if information is None else chain(designs, widths, rows.weigh(information)),
                rows.squares(chain_rows(designs, widths, score)) if squares else 0,
                [value] * keep,
            )

        value, score, information, gram, kept = self.rows.merged.total(work, self.width)
        terms = Terms(
            float(value),
            None if want == "value" else score @ self.spread,
            None if want in ("value", "score") else self.spread.T @ information @ self.spread,
        )
        return terms, gram, np.concatenate(kept) if keep else None

    def guess(self) -> Array:
        """The parameters nearest to the family's constant predictors."""
        family = self.family
        return self.nearest(lambda rows: family.guess(rows)[:, None])

    def nearest(self, predictors: Callable[[Rows], Array]) -> Array:
        """The parameters that come nearest to these predictors, for orthonormal designs."""
        widths = self.family.widths

        def work(rows: Rows) -> Totals:
            weighted = predictors(rows) * rows.weights
            return chain_total(rows.designs, widths, weighted), rows.weights.sum()

        slopes, weight = self.rows.merged.total(work)
        return slopes @ self.spread / weight
