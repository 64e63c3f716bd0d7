"""Terms that a model might lack, and the model with some of them added."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relrisk._formulas.design import Design, Factor, Product
from relrisk._formulas.syntax import as_typed
from relrisk._numerics.basis import find_basis, gram_roots, orthonormalize
from relrisk._odds_product.design.sample import Sample, mean_square_roots, whitened
from relrisk._typing import Array

EFFECT, NUISANCE = 0, 1
_EVENTS_A_COLUMN = 5  # with fewer, a score test is no longer chi-squared
_MOST_COLUMNS = 100
_NEW = 1e-10  # of a column's length must lie outside the others' span; a calendar year's cube does


class Candidate(NamedTuple):
    """A term: the product of some factors, where a repeated one is a power."""

    block: int
    factors: tuple[Factor, ...]
    after: "Candidate | None" = None  # the term that has to be in the model first

    @property
    def code(self) -> str:
        codes = [as_typed(factor.expression.code) for factor in self.factors]
        if len(codes) > 1 and len(set(codes)) == 1:
            return f"I({codes[0]}**{len(codes)})"
        return ":".join(codes)

    @property
    def product(self) -> Product:
        contrasts = [f.levels and np.eye(len(f.levels))[1:] for f in self.factors]
        names = tuple(f"{self.code}[{i}]" for i in range(self.width))
        codes = tuple(factor.expression.code for factor in self.factors)
        return Product(self.code, names, codes, tuple(contrasts))  # type: ignore[arg-type]

    @property
    def width(self) -> int:
        return math.prod(len(f.levels) - 1 if f.levels else f.width for f in self.factors)


def effect_candidates(sample: Sample, designs: Iterable[Design]) -> list[Candidate]:
    """Each covariate of these designs as an effect modifier; and a bend in one that is already."""
    spec, n_levels = sample.spec, len(sample.spec.effect.loads)
    found = []
    for factor in _covariates([spec.effect.design, *designs]):
        found.append(line := Candidate(EFFECT, (factor,)))
        present = factor.expression.code in spec.effect.design.factors
        for bend in _next_power(EFFECT, factor, spec.effect.design):
            found.append(bend if present else bend._replace(after=line))
    return _affordable(found, sample, n_levels)


def nuisance_candidates(sample: Sample) -> list[Candidate]:
    """The effect's covariates, a bend in each covariate, and the product of each pair."""
    nuisance = sample.spec.nuisance
    factors = _covariates([nuisance, sample.spec.effect.design])
    mains = {product.codes for product in nuisance.products}
    lines = [Candidate(NUISANCE, (f,)) for f in factors if (f.expression.code,) not in mains]
    factors = [f for f in factors if (f.expression.code,) in mains]
    bends = [bend for factor in factors for bend in _next_power(NUISANCE, factor, nuisance)]
    pairs = itertools.islice(itertools.combinations(factors, 2), 10 * _MOST_COLUMNS)
    return _affordable([*lines, *bends, *(Candidate(NUISANCE, pair) for pair in pairs)], sample, 1)


def _covariates(designs: Sequence[Design]) -> list[Factor]:
    """One factor for each column of the table: age stands for I(age**2) too."""
    factors = [factor for design in designs for factor in design.factors.values()]
    first: dict[object, Factor] = {}
    for factor in factors:
        columns = factor.expression.columns
        if columns not in first or factor.expression.is_column and not first[columns].levels:
            first[columns] = factor
    return list(first.values())


def _next_power(block: int, factor: Factor, design: Design) -> list[Candidate]:
    """A measurement's square, or its cube if the design has two terms of it. A spline has none."""
    own = [f for f in design.factors.values() if f.expression.columns == factor.expression.columns]
    if factor.indicator or any(f.levels or f.width > 1 for f in [factor, *own]) or len(own) > 2:
        return []
    return [Candidate(block, (factor,) * (max(len(own), 1) + 1))]


def _affordable(candidates: list[Candidate], sample: Sample, copies: int) -> list[Candidate]:
    """Those, in order, for which there are enough events and non-events."""
    left = min(max(sample.counts.sum(axis=0).min() / _EVENTS_A_COLUMN, copies), _MOST_COLUMNS)
    kept: list[Candidate] = []
    for each in candidates:
        if each.after is not None:
            kept += [each] * (each.after in kept)
        elif each.width * copies <= left:
            kept.append(each)
            left -= each.width * copies
    return kept


@dataclass(frozen=True, eq=False)
class Enlarged:
    """A model with further terms, less those of their columns that add nothing."""

    sample: Sample
    owners: list[Candidate | None]  # of each coefficient; None for the model's own

    def among(self, candidates: Sequence[Candidate]) -> Array:
        """Which coefficients belong to these terms."""
        return np.array([owner in candidates for owner in self.owners])

    def embedding(self, smaller: "Enlarged") -> Array:
        """From the working parameters of a model that has the first of these terms."""
        shared = np.array([owner in smaller.owners for owner in self.owners])
        return self.sample.basis.to_working[:, shared] @ smaller.sample.basis.to_named


def unchanged(sample: Sample) -> Enlarged:
    return Enlarged(sample, [None] * len(sample.basis.to_named))


def enlarge(sample: Sample, candidates: Sequence[Candidate]) -> Enlarged:
    """The terms come last in their blocks, in this order."""
    spec, effect = sample.spec, sample.spec.effect
    blocks = [[each for each in candidates if each.block == block] for block in range(3)]
    design = _widened(effect.design, blocks[EFFECT])
    wide = replace(
        spec, effect=replace(effect, design=design), nuisance=_widened(spec.nuisance, blocks[1])
    )
    raw = sample.named_rows(wide, "check()")
    roots = mean_square_roots(raw.scan(gram_roots))
    loadings, owners = [], []
    for root, loading, own in zip(roots, spec.loadings(), blocks, strict=False):
        loading, kept = _with_new_columns(root, loading, own)
        loadings.append(loading)
        owners += kept
    # The effect's coefficients, as `Effect` describes them.
    columns = np.abs(loadings[EFFECT]).sum(axis=0).argmax(axis=0)
    names = tuple(design.names[column] for column in columns)
    effect = replace(
        wide.effect, names=names, terms=names, columns=columns, loads=loadings[EFFECT].sum(axis=1)
    )
    basis = find_basis(roots, loadings, [str(owner and owner.code) for owner in owners])
    larger = replace(sample, spec=replace(wide, effect=effect), basis=basis)
    rows = sample.weigher.whole(raw.map(partial(whitened, basis)).rows())
    vars(larger).update(rows=rows, weigher=sample.weigher)
    return Enlarged(larger, owners)


def _widened(design: Design, candidates: Sequence[Candidate]) -> Design:
    factors = {f.expression.code: f for each in candidates for f in each.factors}
    return Design(design.factors | factors, (*design.products, *(c.product for c in candidates)))


def _with_new_columns(
    root: Array, loading: Array, candidates: Sequence[Candidate]
) -> tuple[Array, list[Candidate | None]]:
    """A block's loadings, with a coefficient for each predictor and each column that is new."""
    n_predictors, n_columns, n_own = loading.shape
    back = orthonormalize(root)[1]
    loading = np.pad(loading, [(0, 0), (0, root.shape[1] - n_columns), (0, 0)])
    span = np.linalg.qr((back @ loading).reshape(-1, n_own))[0]
    owners: list[Candidate | None] = [None] * n_own
    by_column = [each for each in candidates for _ in range(each.width)]
    for (column, owner), predictor in itertools.product(
        enumerate(by_column, n_columns), range(n_predictors)
    ):
        load = np.zeros((*loading.shape[:2], 1))
        load[predictor, column] = 1
        slopes = (back @ load).ravel()
        rest = slopes - span @ (slopes @ span)
        if np.linalg.norm(rest) > _NEW * np.linalg.norm(slopes):
            rest -= span @ (rest @ span)  # again, for the digits that cancelled
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
            loading = np.concatenate([loading, load], axis=2)
            owners.append(owner)
    return loading, owners
