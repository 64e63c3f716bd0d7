"""Working coordinates, in which designs are orthonormal.

Every estimator works in them, which is why units and centring change nothing, and why a calendar
year and its square lose no digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from relrisk._errors import listing
from relrisk._numerics.blocks import each_block, inner, product
from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._typing import Array, Totals

# Columns of unit length are collinear when a combination of them is this short. A calendar
# year's cube stays above it.
_COLLINEAR = 1e-11


@record("basis")
@dataclass(frozen=True, eq=False)
class Basis:
    whiteners: tuple[Array, ...]  # each design to its orthonormal form
    spread: Array  # working parameters to slopes on the orthonormal designs
    to_named: Array
    to_working: Array

    def whiten(self, designs: Sequence[Array]) -> tuple[Array, ...]:
        """The orthonormal designs, written over the given ones to spare memory."""
        pairs = {id(pair[0]): pair for pair in zip(designs, self.whiteners, strict=False)}
        done = {key: _overwrite(*pair) for key, pair in pairs.items()}  # two may be one array
        return tuple(done[id(design)] for design in designs)


def _overwrite(design: Array, whitener: Array) -> Array:
    def work(block: slice) -> None:
        design[: len(whitener), block] = product(whitener, design[:, block])

    list(each_block(work, design.shape[1], len(design)))
    return design[: len(whitener)]


def triangle(matrix: Array) -> Array:
    """R of the QR factorization: a square root of the columns' Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def gram_roots(rows: Rows) -> tuple[list[Array], float]:
    """For each design a matrix R with RᵀR its weighted Gram matrix; and the total weight.

    Roots from several sets of rows may be stacked.
    """

    def work(block: Rows) -> Totals:
        return block.weights.sum(), *(inner(block.weigh(x), x) for x in block.designs)

    weight, *grams = rows.total(work, sum(map(len, rows.designs)))
    return [_root(gram, rows, i) for i, gram in enumerate(grams)], weight


def _root(gram: Array, rows: Rows, which: int) -> Array:
    root, failed = linalg.lapack.dpotrf(gram)
    if not failed and (np.diag(root) ** 2 > 1e-7 * np.diag(gram)).all():
        return root

    # The Gram matrix has squared away too many digits: factor the columns themselves.
    def work(block: slice) -> Array:
        part = rows.take(block)
        return triangle((part.designs[which] * np.sqrt(part.weights)).T)

    root = np.zeros((0, len(gram)))
    for part in each_block(work, len(rows)):
        root = triangle(np.vstack([root, part]))
    return root


def orthonormalize(root: Array, least: float = _COLLINEAR) -> tuple[Array, Array]:
    """Matrices that take columns with this Gram root to orthonormal ones, and back.

    Redundant columns give fewer orthonormal ones.
    """
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1
    unit = triangle(root / lengths)
    if len(unit) == len(lengths) and np.abs(np.diag(unit)).min() > max(1e-6, 10 * least):
        return linalg.lapack.dtrtri(unit)[0].T / lengths, unit * lengths
    _, sizes, axes = np.linalg.svd(unit, full_matrices=False)
    sizes, axes = sizes[sizes > least, None], axes[sizes > least]
    return axes / sizes / lengths, axes * sizes * lengths


def block_diagonal(blocks: Sequence[Array]) -> Array:
    # SciPy's takes as long as a small fit's Newton step.
    result = np.zeros(tuple(np.sum([block.shape for block in blocks], axis=0)))
    i = j = 0
    for block in blocks:
        result[i : i + block.shape[0], j : j + block.shape[1]] = block
        i, j = i + block.shape[0], j + block.shape[1]
    return result


def find_basis(roots: Sequence[Array], loadings: Sequence[Array], names: Sequence[str]) -> Basis:
    """The basis for designs whose mean squares have these roots.

    `loadings[g][a, j, c]` is what coefficient c adds to the slope of predictor a on column j.
    """
    whiteners, spreads, to_named, to_working = [], [], [], []
    names = list(names)
    for root, loading in zip(roots, loadings, strict=True):
        whitener, back = orthonormalize(root)
        slopes = (back @ loading).reshape(-1, loading.shape[2])
        own, names = names[: loading.shape[2]], names[loading.shape[2] :]
        _check_rank(slopes, own)
        spread, upper = np.linalg.qr(slopes)
        whiteners.append(whitener)
        spreads.append(spread)
        to_working.append(upper)
        to_named.append(linalg.lapack.dtrtri(upper)[0])
    return Basis(tuple(whiteners), *map(block_diagonal, (spreads, to_named, to_working)))


def _check_rank(columns: Array, names: Sequence[str]) -> None:
    unit = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    if (np.linalg.svd(unit, compute_uv=False) > _COLLINEAR).sum() == len(names):
        return
    null = linalg.null_space(unit, _COLLINEAR) if len(unit) else np.eye(len(names))
    involved = [name for name, line in zip(names, null, strict=True) if np.abs(line).max() > 1e-7]
    raise ValueError(
        f"These terms are collinear, or constant, in the rows used: {listing(involved)}. "
        "Remove a redundant term, or merge categories that have no rows."
    )


def involved(directions: Array, gradients: Array, least: float = 1e-4) -> Array:
    """Which `gradients` (a line each) have a part along the orthonormal `directions`."""
    along = np.linalg.norm(gradients @ directions, axis=1)
    return along > least * np.linalg.norm(gradients, axis=1)


def own_basis(matrix: Array, rows: Rows, names: Sequence[str]) -> Basis:
    """The working coordinates of one design that has a coefficient for each column."""
    (root,), weight = gram_roots(replace(rows, designs=(matrix,)))
    return find_basis([root / np.sqrt(weight)], [np.eye(len(matrix))[None]], names)
