"""Sandwiches that allow for the pull of each row or cluster on its own fitted values.

HC2 and HC3 (MacKinnon and White 1985), and CR2 (Bell and McCaffrey 2002). In coordinates where the
expected information is the identity, let A be one unit's part of it. To multiply the unit's Pearson
residuals by (I − H)^(−1/2) is to multiply its score by (I − A)^(−1/2), which has a line for each
coefficient and none for each row.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from relrisk._inference.covariance import Covariance, invert
from relrisk._inference.design_variance import Clusters, Independent, Scores
from relrisk._inference.estimate import Boundary
from relrisk._inference.freedom import Freedom, Satterthwaite
from relrisk._numerics.blocks import each_block
from relrisk._numerics.likelihood import Likelihood, chain_rows
from relrisk._numerics.rows import Rows, group_totals
from relrisk._typing import Array

_WHOLE = 1 - 1e-9  # a leverage above this is 1, and takes the pseudo-inverse
_MOST_KEPT = 1_000  # clusters, for the degrees of freedom


def _excess(leverages: Array, power: float) -> Array:
    """(1 − leverage)^(−power) − 1."""
    partial = leverages < _WHOLE
    return np.where(partial, np.expm1(-power * np.log1p(-leverages * partial)), -1)


def _row_roots(matrices: Array) -> list[Array]:
    """Vectors whose outer products sum to each row's matrix; one, for a binary outcome."""
    roots, rest, rows = [], matrices, np.arange(matrices.shape[-1])
    enough = 1e-10 * np.trace(matrices)
    for _ in range(len(matrices)):  # Cholesky's method, with each row's own pivots
        pivots = rest.diagonal().argmax(axis=1)
        size = rest[pivots, pivots, rows]
        live = size > enough
        roots.append(rest[:, pivots, rows] * live / np.sqrt(np.where(live, size, 1)))
        if (np.trace(rest) - (roots[-1] ** 2).sum(axis=0) <= enough).all():
            break
        rest = rest - roots[-1][:, None] * roots[-1]
    return roots


def _working_design(likelihood: Likelihood, params: Array, rows: Rows) -> Array:
    """∇p / √(p(1 − p)) by slope: (the rank of a row's information, slopes, rows)."""
    roots = _row_roots(likelihood.terms(params, rows, "expected").information)
    return np.array([chain_rows(rows.designs, likelihood.family.widths, root) for root in roots])


def _cluster_information(likelihood: Likelihood, params: Array, codes: Array) -> Array:
    """Each cluster's expected information by slope. Clusters of one size are done together."""
    order, width = np.argsort(codes, kind="stable"), len(likelihood.spread)

    def work(block: slice) -> list[tuple[Array, Array]]:
        rows, own = likelihood.rows.take(order[block]), codes[order[block]]
        design = _working_design(likelihood, params, rows) * np.sqrt(rows.weights)
        starts = np.flatnonzero(np.diff(own, prepend=-1))
        sizes, found = np.diff(starts, append=len(own)), []
        for size in np.unique(sizes):
            firsts = starts[sizes == size]
            lines = design.take(firsts[:, None] + np.arange(size), axis=2).swapaxes(1, 2)
            found.append((own[firsts], (lines @ lines.swapaxes(2, 3)).sum(axis=0)))
        return found

    information = np.zeros((codes.max() + 1, width, width))
    for clusters, part in chain.from_iterable(each_block(work, len(codes), likelihood.width)):
        information[clusters] += part
    return information


def _coordinates(
    spread: Array, information: Array, boundary: Boundary | None
) -> tuple[Array, Array, Array]:
    """The maps to whitened coordinates from a gradient and from a score by slope, and back."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(invert(information, boundary)))
    free = sizes > 1e-13 * sizes[-1]
    whitener = axes[:, free] * np.sqrt(sizes[free])
    return whitener, (spread @ whitener).T, np.linalg.pinv(spread.T) @ information @ whitener


@dataclass(frozen=True, eq=False)
class RowLeverages:
    """HC2 and HC3. Each of the people that a row counts has a leverage of their own."""

    likelihood: Likelihood  # without its rows
    params: Array
    forth: Array
    back: Array
    power: float

    def corrected(self, scores: Scores) -> Scores:
        def work(rows: Rows) -> Array:
            design = self.forth @ _working_design(self.likelihood, self.params, rows)
            design = (design * np.sqrt(rows.weights / rows.counts)).transpose(2, 0, 1)
            leverages, axes = np.linalg.eigh(design @ design.swapaxes(1, 2))
            design, plain = axes.swapaxes(1, 2) @ design, scores(rows)
            gain = _excess(leverages, self.power) / np.maximum(leverages, 1e-300)
            along = np.einsum("nrp,pn->nr", design, self.forth @ plain)
            gain = np.where(leverages > 0, gain, 0)
            return plain + self.back @ np.einsum("nrp,nr->pn", design, gain * along)

        return work

    def variance(self, rows: Rows, scores: Scores) -> Array:
        return Independent().variance(rows, self.corrected(scores), self.likelihood.width)

    def freedom(self) -> Freedom:
        return Freedom()


@dataclass(frozen=True, eq=False)
class ClusterLeverages:
    """CR2."""

    codes: Array
    whitener: Array
    forth: Array
    back: Array
    axes: Array
    leverages: Array
    power: float

    @classmethod
    def of(
        cls, codes: Array, each: Array, spread: Array, boundary: Boundary | None, power: float = 0.5
    ) -> "ClusterLeverages":
        """From `each` cluster's information by slope."""
        whitener, forth, back = _coordinates(spread, spread.T @ each.sum(axis=0) @ spread, boundary)
        leverages, axes = np.linalg.eigh(forth @ each @ forth.T)
        return cls(codes, whitener, forth, back, axes, leverages, power)

    def corrected(self, scores: Scores) -> Scores:
        """For rows that carry their clusters' codes."""
        return lambda rows: self._correct(scores(rows), rows.cluster)

    def variance(self, rows: Rows, scores: Scores) -> Array:
        """The same correction, made to each cluster's total at a small part of the cost."""
        totals = group_totals(rows.weigh(rows.stack(scores, len(self.back))), self.codes)
        totals = self._correct(totals, slice(None))
        return totals @ totals.T

    def freedom(self) -> Satterthwaite:
        """Of very many clusters, the most influential, and an even spread of the others."""
        leverages = np.where(self.leverages < _WHOLE, self.leverages.clip(0), 0)
        order, copies = np.argsort(-leverages.sum(axis=1)), np.ones(len(leverages))
        if len(order) > _MOST_KEPT:
            half = _MOST_KEPT // 2
            stride = (len(order) - half) / half
            spread = half + (stride * (np.arange(half) + 0.5)).astype(int)
            order, copies = np.append(order[:half], order[spread]), np.repeat([1, stride], half)
        return Satterthwaite(self.whitener, self.axes[order], leverages[order], copies)

    @cached_property
    def _gains(self) -> Array:
        return self.axes * _excess(self.leverages, self.power)[:, None] @ self.axes.swapaxes(1, 2)

    def _correct(self, scores: Array, clusters: Array | slice | None) -> Array:
        whitened = self.forth @ scores
        return scores + self.back @ np.einsum("gpq,qg->pg", self._gains[clusters], whitened)


def find_leverages(
    likelihood: Likelihood, params: Array, boundary: Boundary | None, covariance: Covariance
) -> RowLeverages | ClusterLeverages:
    sampling, spread = covariance.sampling, likelihood.spread
    if not isinstance(sampling, Clusters):
        information = likelihood.evaluate(params, "expected").information
        _, forth, back = _coordinates(spread, information, boundary)
        power = 0.5 if covariance.kind == "HC2" else 1.0
        return RowLeverages(likelihood.on(None), params, forth, back, power)
    assert sampling.codes is not None
    each = _cluster_information(likelihood, params, sampling.codes)
    return ClusterLeverages.of(sampling.codes, each, spread, boundary)
