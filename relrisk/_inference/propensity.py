"""Fitted models of the treatment given covariates, which come last among the rows' designs."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relrisk._inference.covariance import invert
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.blocks import inner
from relrisk._numerics.likelihood import Likelihood, chain_rows, predict
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import Rows
from relrisk._typing import Array, Totals

_N_NODES = {1: 32, 2: 20}  # along each dose
_REACH = 5.5  # standard deviations


class Nodes(NamedTuple):
    """Treatments to sum over. A constant in a row's log weights or their gradient is ignored."""

    positions: Array  # (nodes, doses, rows)
    log_weights: Array
    gradients: Array  # of the log weights: (nodes, predictors, rows)


class _Model:
    """Each has `designs`, `widths`, and `residuals`, which are the scores by predictor."""

    def scores(self: Any, rows: Rows) -> Array:
        return chain_rows(self.designs(rows), self.widths, self.residuals(rows))


@dataclass(frozen=True, eq=False)
class Discrete(_Model):
    """A (multinomial) logit model."""

    family: Multinomial
    positions: Array
    slopes: Array
    bread: Array
    finished: bool

    @classmethod
    def fit(cls, rows: Rows, family: Multinomial, positions: Any = None) -> "Discrete":
        spread = np.eye(family.widths[0] * rows.n_columns[-1])
        found = find_maximum(Likelihood(family, rows.with_designs(slice(-1, None)), spread))
        bread = invert(found.information, found.boundary)
        return cls(family, positions, found.params, bread, found.finished)

    @property
    def widths(self) -> tuple[int, ...]:
        return self.family.widths

    def designs(self, rows: Rows) -> tuple[Array, ...]:
        return rows.designs[-1:]

    def probabilities(self, rows: Rows) -> tuple[Array, Array]:
        """Each level's log probability, and its probability."""
        return self.family.probabilities(predict(self.designs(rows), self.widths, self.slopes))

    def residuals(self, rows: Rows) -> Array:
        return self.family.residuals(rows, self.probabilities(rows)[1])

    def nodes(self, rows: Rows) -> Nodes:
        gradients = self.family.indicators.T[:, :, None]
        return Nodes(self.positions.T[:, :, None], self.probabilities(rows)[0], gradients)

    def mean(self, rows: Rows) -> tuple[Array, Array]:
        """The mean position, and its gradient: (doses, predictors, rows)."""
        shares = self.probabilities(rows)[1]
        mean = np.dot(self.positions, shares)
        gradient = (self.positions[:, :, None] - mean[:, None]) * shares
        return mean, np.delete(gradient, self.family.baseline, axis=1)


@dataclass(frozen=True, eq=False)
class Continuous(_Model):
    """A linear model of the doses' mean; and about it a normal law, cut at the bounds.

    Its predictors are the means, then the entries of the residual covariance.
    """

    slopes: Array  # a line for each dose
    covariance: Array
    bread: Array
    finished: bool = True

    @classmethod
    def fit(cls, rows: Rows) -> "Continuous":
        def products(block: Rows) -> Totals:
            design, weighted = block.designs[-1], block.weigh(block.designs[-1])
            assert block.dose is not None
            return inner(weighted, design), inner(block.dose, weighted), block.weights.sum()

        def squares(block: Rows) -> Totals:
            residuals = block.dose - slopes @ block.designs[-1]
            return (inner(block.weigh(residuals), residuals),)

        gram, crossed, weight = rows.total(products)
        inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        slopes = crossed @ inverse
        bread = np.eye(slopes.size + len(slopes) ** 2) / weight
        bread[: slopes.size, : slopes.size] = np.kron(np.eye(len(slopes)), inverse)
        return cls(slopes, rows.total(squares)[0] / weight, bread)

    @property
    def widths(self) -> tuple[int, ...]:
        return len(self.slopes), self.covariance.size

    def designs(self, rows: Rows) -> tuple[Array, ...]:
        return rows.designs[-1], np.ones((1, len(rows)))

    def residuals(self, rows: Rows) -> Array:
        residuals = rows.dose - self.mean(rows)[0]
        squares = residuals[:, None] * residuals - self.covariance[:, :, None]
        return np.vstack([residuals, squares.reshape(-1, len(rows))])

    def nodes(self, rows: Rows) -> Nodes:
        """Gauss-Legendre, over the part of the range where each row's law has its mass."""
        mean, n_doses = self.mean(rows)[0], len(self.slopes)
        reach = _REACH * np.sqrt(self.covariance.diagonal())[:, None]
        low, high = ((mean.clip(0, 1) + side).clip(0, 1) for side in (-reach, reach))
        points, weights = (
            np.array(list(itertools.product(each, repeat=n_doses)))
            for each in np.polynomial.legendre.leggauss(_N_NODES[n_doses])
        )
        positions = low + (high - low) * (points[:, :, None] + 1) / 2
        pulls = np.linalg.inv(self.covariance) @ (positions - mean)
        log_weights = np.log(weights).sum(axis=1)[:, None] - (pulls * (positions - mean)).sum(1) / 2
        squares = (pulls[:, :, None] * pulls[:, None] / 2).reshape(len(points), -1, len(rows))
        return Nodes(positions, log_weights, np.concatenate([pulls, squares], axis=1))

    def mean(self, rows: Rows) -> tuple[Array, Array]:
        gradient = np.eye(len(self.slopes), sum(self.widths))[:, :, None]
        return np.dot(self.slopes, rows.designs[-1]), gradient


Propensity = Discrete | Continuous
