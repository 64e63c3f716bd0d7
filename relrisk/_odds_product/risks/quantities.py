"""Risks and their contrasts in each row, on scales where an interval cannot leave its range."""

from dataclasses import dataclass, replace

import numpy as np

from relrisk._numerics.likelihood import chain_rows, predict, predict_many
from relrisk._numerics.rows import Rows
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._typing import Array


@dataclass(frozen=True, eq=False)
class Quantity:
    """A value for each row at each of some treatments.

    `scale` is "risk" (given as its logit), "ratio" (its log), "difference" (its arctanh), or
    "mean": the risk itself, to be averaged.
    """

    cohort: Cohort
    spread: Array
    scale: str
    positions: Array  # a column each
    own: bool = False  # whether each row's own treatment comes last
    reference: Array | None = None  # the position that contrasts are against

    needs_outcome = False

    def __len__(self) -> int:
        return self.positions.shape[1] + self.own

    @property
    def is_linear(self) -> bool:
        """Whether it is the model's own effect, and so free of the nuisance."""
        return self.scale == ("difference" if self.cohort.difference else "ratio")

    @property
    def widths(self) -> tuple[int, ...]:
        return self.cohort.widths[: 1 if self.is_linear else 2]

    def slopes(self, rows: Rows, n_params: int) -> tuple[tuple[Array, ...], Array]:
        """The designs that it depends on, and the matrix from the parameters to their slopes."""
        designs = rows.designs[: len(self.widths)]
        return designs, self.spread[: np.dot(self.widths, [*map(len, designs)]), :n_params]

    def evaluate(self, params: Array, rows: Rows, derivative: bool = False) -> tuple[Array, Array]:
        """The values, a line for each treatment; and if asked, their gradients by predictor."""
        designs, spread = self.slopes(rows, len(params))
        return self._of(predict(designs, self.widths, spread @ params), rows, derivative)

    def gradients(self, params: Array, rows: Rows) -> tuple[Array, Array]:
        """The values, and their gradients by parameter: (treatments, rows, parameters)."""
        values, gradient = self.evaluate(params, rows, True)
        designs, spread = self.slopes(rows, len(params))
        return values, np.array([chain_rows(designs, self.widths, g).T @ spread for g in gradient])

    def at_draws(self, draws: Array, rows: Rows) -> Array:
        """(draws, treatments, rows)."""
        designs, spread = self.slopes(rows, draws.shape[1])
        predictors = predict_many(designs, self.widths, draws @ spread.T)
        repeated = replace(rows, designs=()).take(np.tile(np.arange(len(rows)), len(draws)))
        values = self._of(predictors, repeated, False)[0]
        return values.reshape(len(self), len(draws), len(rows)).swapaxes(0, 1)

    def treatments(self, rows: Rows) -> Array:
        """(treatments, predictors, rows), or with one row for all."""
        positions = self.positions.T[:, :, None]
        if not self.own:
            return positions
        return np.concatenate([positions.repeat(len(rows), axis=2), self.cohort.own(rows)[None]])

    def _of(self, predictors: Array, rows: Rows, derivative: bool) -> tuple[Array, Array]:
        at = self.treatments(rows)
        if self.reference is not None:
            base = self.reference[None, :, None]
            if self.is_linear:
                gradient = np.broadcast_to(at - base, (len(at), *predictors.shape))
                return (gradient * predictors).sum(axis=1), gradient
            at = np.concatenate([base, at])
        surface = self.cohort.surface(predictors)
        slope = surface.gradient(at) if derivative else np.zeros((len(at), 1, 1))  # of log p
        if self.scale == "risk":
            risk = surface.risk(at)
            return risk.log_p - risk.log_q, slope * (1 + risk.odds)[:, None]
        log_p = surface.log_risk(at)
        if self.scale == "ratio":
            return log_p[1:] - log_p[0], slope[1:] - slope[0]
        p = np.exp(log_p)
        slope = slope * p[:, None]
        if self.scale == "mean":
            return p, slope
        gap = p[1:] - p[0]
        return np.arctanh(gap), (slope[1:] - slope[0]) / (1 - gap**2)[:, None]


def linear_columns(cohort: Cohort, spread: Array, rows: Rows) -> Array:
    """The gradient of the log risk of a rare outcome, for which the model is a log-linear one."""
    centred = cohort.own(rows) - cohort.anchors.mean(axis=0)[:, None]
    gradient = np.vstack([centred, np.full(len(rows), 1 / len(cohort.anchors))])
    if rows.level is not None:
        gradient *= rows.level >= 0  # two-phase rows may lack a treatment
    columns = chain_rows(rows.designs[:2], cohort.widths, gradient)
    return spread[: len(columns)].T @ columns
