"""Standardization: averages of risks over rows, and their covariance."""

from dataclasses import dataclass

import numpy as np

from relrisk._inference.covariance import Covariance, matrix_root
from relrisk._inference.design_variance import Scores
from relrisk._inference.estimate import Estimate
from relrisk._inference.subgroup_variance import subgroup_variances
from relrisk._numerics.likelihood import chain_rows, chain_total
from relrisk._numerics.rows import CASE_CONTROL, Rows, group_totals
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._typing import Array, Totals


@dataclass(frozen=True, eq=False)
class Averages:
    """A quantity's mean in each subgroup. Treatments vary fastest in every result."""

    quantity: Quantity
    n_groups: int = 1

    def values(self, params: Array, rows: Rows) -> Array:
        def work(block: Rows) -> Totals:
            return (self._totals(block, self.quantity.evaluate(params, block)[0]),)

        totals = rows.total(work, 4 * len(self.quantity))[0]
        with np.errstate(invalid="ignore"):  # a resample may leave a subgroup empty
            return (totals[:, 1:] / totals[:, :1]).ravel()

    def with_gradients(self, params: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """The means, their gradients, and each subgroup's weight."""
        quantity = self.quantity

        def work(block: Rows) -> Totals:
            values, gradient = quantity.evaluate(params, block, True)
            designs, spread = quantity.slopes(block, len(params))
            if block.weight is not None or block.kind is not None or block.seen is not None:
                gradient = gradient * self._weights(block)
            if block.group is None:
                slopes = np.array([chain_total(designs, quantity.widths, g) for g in gradient])[
                    None
                ]
            else:
                lines = (chain_rows(designs, quantity.widths, g) for g in gradient)
                slopes = np.array([group_totals(x, block.group, self.n_groups) for x in lines])
                slopes = slopes.transpose(2, 0, 1)
            return self._totals(block, values), slopes @ spread

        totals, gradients = rows.total(work, self._width)
        sizes = totals[:, :1]
        if not sizes.all():
            raise ValueError(
                "A subgroup has only case-control rows, which do not represent any population, so "
                "its risks cannot be averaged. Merge it with another."
                if rows.losses is None
                else "Nobody's outcome is known in one of the subgroups. Merge it with another."
            )
        gradients = (gradients / sizes[:, None]).reshape(-1, len(params))
        return (totals[:, 1:] / sizes).ravel(), gradients, sizes[:, 0]

    def over_sample(
        self, estimate: Estimate, covariance: Covariance, scores: Scores, rows: Rows
    ) -> tuple[Array, Array, Array]:
        """The means over the fitted rows, their gradients, and the root of their covariance.

        A row moves a mean through the estimate, and through its own covariates. The root holds
        within each subgroup, and says nothing of the covariance between two.
        """
        params, n_groups = estimate.params, self.n_groups
        means, gradients, sizes = self.with_gradients(params, rows)
        centres, carried = means.reshape(n_groups, -1).T, self.quantity.needs_outcome
        # CR2 corrects the scores alone, and a mean of covariates needs the factor G/(G − 1).
        gain = np.sqrt(1 + 1 / covariance.df) if covariance.kind == "CR2" else 1

        def own(block: Rows) -> Array:
            group = np.zeros(1, int) if block.group is None else block.group
            values = (self.quantity.evaluate(params, block)[0] - centres[:, group]) / sizes[group]
            values = values if block.kind is None else values * (block.kind != CASE_CONTROL)
            return gain * (block.if_seen(values) if carried else values)

        assert covariance.sampling is not None
        if estimate.bread is None:  # under the model, the two are uncorrelated
            scores, through, factor = _no_scores, np.zeros((len(means), 1)), 1.0
        else:
            through, factor = gradients @ estimate.bread, covariance.factor
        by_group = through.reshape(n_groups, len(centres), -1)
        variances = subgroup_variances(covariance.sampling, rows, scores, own, by_group, carried)
        root = matrix_root(factor * variances).reshape(len(means), -1)
        if estimate.bread is None:
            root = np.hstack([gradients @ estimate.root, root])
        return means, gradients, root

    @property
    def _width(self) -> int:
        return len(self.quantity) * sum(self.quantity.widths) + len(self.quantity.spread)

    def _weights(self, rows: Rows) -> Array:
        weights = rows.population_weights
        return rows.if_seen(weights) if self.quantity.needs_outcome else weights

    def _totals(self, rows: Rows, values: Array) -> Array:
        """A line for each subgroup: its weight, then its weighted totals."""
        weights = self._weights(rows)
        if rows.group is None:
            return np.append(weights.sum(), values @ weights)[None]
        return group_totals(np.vstack([weights, values * weights]), rows.group, self.n_groups).T


def _no_scores(rows: Rows) -> Array:
    return np.zeros((1, len(rows)))
