"""The contrasts between every pair of levels of a categorical term."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relrisk._errors import listing, nearest
from relrisk._formulas.design import Design
from relrisk._typing import Array, Label


class CodedTerm(NamedTuple):
    """A term of one categorical variable."""

    name: str
    levels: Sequence[Label]
    coefficients: Sequence[str]
    coding: Array  # a row for each level, and a column for each coefficient


def categorical_terms(design: Design, prefix: str = "") -> Iterator[CodedTerm]:
    """Those of a design whose coefficients are named with `prefix`."""
    for product in design.products:
        if product.term == "Intercept" or len(product.codes) != 1:
            continue
        factor, coding = design.factors[product.codes[0]], product.contrasts[0]
        if coding is not None and factor.levels and product.term == factor.expression.name:
            names = [prefix + name for name in product.names]
            yield CodedTerm(prefix + product.term, factor.levels, names, coding.T)


def find_term(name: str, terms: Sequence[CodedTerm], coefficients: Sequence[str]) -> CodedTerm:
    known = {term.name: term for term in terms if set(term.coefficients) <= set(coefficients)}
    if name not in known:
        offered = f"here {listing(known)}" if known else "and this fit has none"
        raise ValueError(
            f"t_test_pairwise compares the levels of one categorical term ({offered}), which "
            f"{name!r} is not.{nearest(name, known)} For other contrasts, use t_test."
        )
    return known[name]


def pairwise_contrasts(term: CodedTerm, coefficients: Sequence[str]) -> tuple[Array, list[str]]:
    """A row for each pair, the later level less the earlier; and their names in statsmodels."""
    earlier, later = np.triu_indices(len(term.levels), 1)
    matrix = np.zeros((len(later), len(coefficients)))
    places = [coefficients.index(name) for name in term.coefficients]
    matrix[:, places] = term.coding[later] - term.coding[earlier]
    pairs = zip(earlier.tolist(), later.tolist(), strict=True)
    return matrix, [f"{term.levels[j]}-{term.levels[i]}" for i, j in pairs]
