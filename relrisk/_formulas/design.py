"""Design matrices, coded and named as patsy does it, from state that can be saved."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from relrisk._errors import listing, nearest, warn
from relrisk._formulas.expressions import Expression
from relrisk._formulas.mistakes import refuse_free_spline
from relrisk._formulas.syntax import Term, Terms, term_name
from relrisk._numerics.blocks import each_block
from relrisk._numerics.memory import check_memory
from relrisk._records import record
from relrisk._tables.labels import are_numbers, plain_label
from relrisk._tables.table import Reader, Table
from relrisk._tables.value_counts import (
    MOST_COLUMNS,
    ValueCounts,
    refuse_numeric_text,
    warn_of_numeric_categories,
    warn_of_twins,
)
from relrisk._typing import Array, Label, Name, Namespace


@record("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    expression: Expression
    levels: tuple[Label, ...] | None  # None for numbers
    width: int = 1
    indicator: bool = False  # whether its labels are spellings of 0 and 1

    def values(self, table: Table) -> Array:
        """Codes, or a line for each column of numbers."""
        column = self.expression.evaluate(table)
        if self.indicator:
            return column.by_meaning((0, 1))[None]
        if self.levels is not None:
            return column.recoded(self.levels)
        return np.atleast_2d(column.numbers())


@record("product")
@dataclass(frozen=True, eq=False)
class Product:
    """Columns that are products of factors, the first factor's varying fastest."""

    term: str
    names: tuple[str, ...]
    codes: tuple[str, ...]
    contrasts: tuple[Array | None, ...]  # a line for each column; None for numbers


@record("design")
@dataclass(frozen=True, eq=False)
class Design:
    factors: dict[str, Factor]
    products: tuple[Product, ...]

    @property
    def names(self) -> list[str]:
        return [name for product in self.products for name in product.names]

    @property
    def terms(self) -> list[str]:
        """The term of each column."""
        return [product.term for product in self.products for _ in product.names]

    @property
    def columns(self) -> list[Name]:
        return columns_of(factor.expression for factor in self.factors.values())

    def build(self, table: Table, known: dict[str, Array] | None = None) -> Array:
        """The matrix, a line for each column. `known` shares factors' values between designs."""
        if terms := self.terms:
            advice = (
                f"The widest term is {widest(terms)}: group its values. You can also collapse "
                "identical rows and pass their counts as freq_weights=, or pass a Dask table."
            )
            check_memory(len(table), len(terms), advice)
        known = {} if known is None else known
        for code, factor in self.factors.items():
            if code not in known:
                known[code] = factor.values(table)
        matrix = np.empty((len(self.names), len(table)))

        def fill(block: slice) -> None:
            first = 0
            for product in self.products:
                lines: Any = 1.0
                for i, (code, contrast) in enumerate(
                    zip(product.codes, product.contrasts, strict=True)
                ):
                    own = known[code][..., block]
                    own = own if contrast is None else contrast.take(own, axis=1)
                    own = own.astype(float, copy=False)
                    lines = (own[:, None] * lines).reshape(len(own) * len(lines), -1) if i else own
                matrix[first : first + len(product.names), block] = lines
                first += len(product.names)

        if len(table):
            list(each_block(fill, len(table), len(matrix)))
        return matrix


def widest(terms: Iterable[str]) -> str:
    """The term that has the most columns, from the term of each."""
    return Counter(terms).most_common(1)[0][0]


def columns_of(expressions: Iterable[Expression]) -> list[Name]:
    return list(dict.fromkeys(name for each in expressions for name in each.columns))


class Covariate(NamedTuple):
    factor: Factor
    contrast: Any = None


def read_covariate(expression: Expression, found: ValueCounts, names: Namespace) -> Covariate:
    """Numbers or categories; and if categories, which, in what order and how coded."""
    if found.counts is None:
        if expression.categorical:
            raise ValueError(f"{expression.name} needs one column inside C(...), not several.")
        return Covariate(Factor(expression, None, found.width))
    if not expression.categorical:
        refuse_numeric_text(found)
    if not found.complete:
        raise _too_wide(expression.name, f"over {MOST_COLUMNS:,}")
    if expression.is_column and not expression.categorical:
        warn_of_numeric_categories(found)
    contrast, levels = coded_levels(expression, found, names)
    if len(levels) < 2:
        raise ValueError(
            f"{expression.name} has the one value {levels[0]!r} in the rows used, so it can "
            "explain nothing. Remove it from the formula."
        )
    warn_of_twins(expression.label, levels)
    return Covariate(Factor(expression, levels), contrast)


def coded_levels(
    expression: Expression, found: ValueCounts, names: Namespace
) -> tuple[Any, tuple[Label, ...]]:
    """The contrast, and the values that occur, in the order of C(..., levels=) if there is one."""
    contrast, wanted = expression.coding(names)
    declared = list(found.categories or found.values)
    if wanted is not None:
        declared = [*dict.fromkeys(map(plain_label, wanted))]
    for value in set(found.values) - set(declared):
        raise ValueError(f"{found.name!r} has the value {value!r}, which levels= lacks; add it.")
    levels = tuple(level for level in declared if level in (found.counts or {}))
    if type(contrast) in (patsy.Treatment, patsy.Sum):
        chosen = contrast.omit if type(contrast) is patsy.Sum else contrast.reference
        if chosen is not None:
            chosen = _chosen_level(expression, plain_label(chosen), declared, levels)
            contrast = type(contrast)(chosen)
    return contrast, levels


def _chosen_level(
    expression: Expression, chosen: Label, declared: Sequence[Label], levels: Sequence[Label]
) -> Label:
    """A whole number that is no level is a place among those that are declared, as in patsy."""
    if chosen in levels:
        return chosen
    if isinstance(chosen, int) and (chosen < 0 or not any(are_numbers([x]) for x in declared)):
        if -len(declared) <= chosen < len(declared) and declared[chosen] in levels:
            return declared[chosen]
        if -len(levels) <= chosen < len(levels):
            warn(
                f"{expression.name} picks the level {declared[chosen]!r} by its place, but no row "
                f"in use has that level, so {levels[chosen]!r} is used instead. Name the level "
                "that you mean."
            )
            return levels[chosen]
    raise unknown_level(expression.label, chosen, levels)


def unknown_level(name: Name, level: Label, levels: Sequence[Label]) -> ValueError:
    return ValueError(
        f"{name!r} has no level {level!r} in the rows used.{nearest(level, levels)} "
        f"Its levels are {listing(levels, 20)}."
    )


def _too_wide(name: str, width: str) -> ValueError:
    return ValueError(
        f"The term {name} brings the model to {width} columns; the limit is {MOST_COLUMNS:,}. If "
        "it is an identifier, use it for clusters or strata instead; if it is a measurement, make "
        "it numeric or group its values."
    )


class _Factors(NamedTuple):
    factors: Term


class Coder:
    """Codes terms in turn, each without what the earlier ones span."""

    def __init__(self, covariates: Mapping[str, Covariate]) -> None:
        self._covariates = covariates
        self._numeric = {code for code, each in covariates.items() if each.factor.levels is None}
        self._spanned: dict[frozenset[str], set[Any]] = {}
        self._n_columns = 0

    def code(self, terms: Terms, copies: int = 1) -> list[Product]:
        """In patsy's order: by their numeric factors, then by degree."""
        groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
        for term in terms:
            if (
                len(term) == 1
                and () in terms
                and self._covariates[term[0]].factor.expression.states
            ):
                refuse_free_spline(term[0])
            groups.setdefault(frozenset(self._numeric.intersection(term)), []).append(term)
        plans = []
        for numeric, group in groups.items():
            for term in sorted(group, key=len):
                self._count(term, [self._width(code, False) for code in term], 0)
                spanned = self._spanned.setdefault(numeric, set())
                for full in pick_contrasts_for_term(_Factors(term), self._numeric, spanned):
                    codes = tuple(code for code in term if code in numeric or code in full)
                    self._count(term, [self._width(code, full.get(code)) for code in codes], copies)
                    plans.append((term, codes, full))
        return [self._product(*plan) for plan in plans]

    def _width(self, code: str, full: bool | None) -> int:
        factor = self._covariates[code].factor
        return factor.width if factor.levels is None else len(factor.levels) - (not full)

    def _count(self, term: Term, widths: list[int], copies: int) -> None:
        self._n_columns += copies * math.prod(widths)
        least = max(self._n_columns, math.prod(widths))
        if least > MOST_COLUMNS or sum(code not in self._numeric for code in term) > 12:
            raise _too_wide(term_name(term), f"{max(least, MOST_COLUMNS + 1):,} or more")

    def _product(self, term: Term, codes: Term, full: dict[str, bool]) -> Product:
        contrasts: list[Array | None] = []
        labels = []
        for code in codes:
            factor, contrast = self._covariates[code]
            name = factor.expression.name
            if factor.levels is None:
                contrasts.append(None)
                suffixes = [f"[{i}]" for i in range(factor.width)] if factor.width > 1 else [""]
            else:
                try:
                    coded = code_contrast_matrix(
                        full[code], factor.levels, contrast, patsy.Treatment
                    )
                    matrix = coded.matrix.reshape(len(factor.levels), len(coded.column_suffixes))
                except (patsy.PatsyError, ValueError, TypeError) as error:
                    raise ValueError(
                        f"The contrast of {name} does not fit its levels: {error}"
                    ) from None
                contrasts.append(np.ascontiguousarray(matrix.T, dtype=float))
                suffixes = coded.column_suffixes
            labels.append([name + suffix for suffix in suffixes])
        names = [":".join(reversed(each)) for each in itertools.product(*reversed(labels))]
        return Product(
            term_name(term), tuple(names) if codes else ("Intercept",), codes, tuple(contrasts)
        )

    def design(self, products: Sequence[Product]) -> Design:
        codes = dict.fromkeys(code for product in products for code in product.codes)
        return Design({code: self._covariates[code].factor for code in codes}, tuple(products))


def code_design(terms: Terms, covariates: Mapping[str, Covariate], copies: int = 1) -> Design:
    coder = Coder(covariates)
    return coder.design(coder.code(terms, copies))


def required_by(expressions: Iterable[Expression]) -> tuple[Name, ...]:
    return tuple(dict.fromkeys(name for each in expressions for name in each.required))


def reader_of(expressions: Sequence[Expression]) -> Reader:
    """It keeps the rows in which every expression has a value."""
    filling = [each for each in expressions if each.optional]
    return Reader(
        required_by(expressions),
        carried=tuple(columns_of(filling)),
        computed={each.name: each.has_value for each in filling},
    )


def new_reader(expressions: Sequence[Expression]) -> Reader:
    for expression in expressions:
        if not expression.rowwise:
            raise ValueError(
                f"{expression.name} depends on all the fitted rows, so it would mean something "
                "else in new ones. Make it a column of the table, and fit again."
            )
    return reader_of(expressions)
