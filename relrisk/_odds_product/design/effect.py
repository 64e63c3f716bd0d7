"""The `rr` formula: which coefficients each level has to itself, and which the levels share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relrisk._formulas.design import Coder, Covariate, Design, Product
from relrisk._formulas.syntax import Term, Terms, distinct, term_name
from relrisk._formulas.treatment import Treatment
from relrisk._records import record
from relrisk._typing import Array

Mentions = frozenset[int]  # which of the treatment's variables a term has


@record("effect")
@dataclass(frozen=True, eq=False)
class Effect:
    design: Design  # the covariates, without the treatment
    names: tuple[str, ...]
    terms: tuple[str, ...]
    columns: Array  # the column of the design that each coefficient multiplies
    loads: Array  # what each coefficient adds to each predictor's slope on it, a column each

    @property
    def loadings(self) -> Array:
        result = np.zeros((len(self.loads), len(self.design.names), len(self.names)))
        result[:, self.columns, np.arange(len(self.names))] = self.loads
        return result


class _Group(NamedTuple):
    """Terms whose coefficients vary by level in one way."""

    terms: Terms
    mentions: Mentions
    name: str
    prefixes: list[str]  # of the coefficients of each column
    loads: Array  # a column for each prefix


def strike(terms: Terms, variable: Mapping[str, int]) -> list[tuple[Mentions, Term]]:
    """Each term without the treatment, and which of its variables were struck out."""
    return [
        (
            frozenset(variable[code] for code in term if code in variable),
            tuple(code for code in term if code not in variable),
        )
        for term in terms
    ]


def code_effect(
    struck: Sequence[tuple[Mentions, Term]],
    treatment: Treatment,
    covariates: Mapping[str, Covariate],
) -> Effect:
    groups = _dose_groups(struck, treatment) if treatment.is_dose else _groups(struck, treatment)
    places: dict[tuple[str, ...], int] = {}
    products: list[Product] = []
    names, terms, columns, loads = [], [], [], []
    for group in groups:
        coder = Coder(covariates)
        for finer in groups:  # a coarser coefficient adds nothing to those of a finer group
            if finer.mentions > group.mentions and len(finer.prefixes) == len(finer.loads):
                coder.code(finer.terms, len(finer.prefixes))
        for product in coder.code(group.terms, len(group.prefixes)):
            if product.names not in places:
                places[product.names] = sum(map(len, places))
                products.append(product)
            for column, name in enumerate(product.names, places[product.names]):
                names += [
                    f"{prefix}:{name}" if product.codes else prefix for prefix in group.prefixes
                ]
                term = group.name if product.term == "Intercept" else f"{group.name}:{product.term}"
                terms += [term] * len(group.prefixes)
                columns += [column] * len(group.prefixes)
                loads.append(group.loads)
    if not names:
        raise ValueError(
            "The effect formula has no terms. For an effect that is the same for everyone, use '1'."
        )
    design = Coder(covariates).design(products)
    return Effect(design, tuple(names), tuple(terms), np.array(columns), np.hstack(loads))


def _dose_groups(struck: Sequence[tuple[Mentions, Term]], treatment: Treatment) -> list[_Group]:
    for mentions, term in struck:
        if len(mentions) > 1:
            name = term_name((treatment.name, *term))
            raise ValueError(
                f"The term {name} multiplies the doses together, so that the effect of one need "
                "not be monotone. Give each its own terms, or use GOP for their interaction."
            )
    groups = []
    sizes = [len(dose.slopes) for dose in treatment.variables]
    predictors = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    for i, dose in enumerate(treatment.variables):
        terms = distinct(term for mentions, term in struck if mentions <= {i})
        loads = predictors[i] * list(dose.slopes.values())
        groups.append(_Group(terms, frozenset([i]), dose.expression.name, [*dose.slopes], loads))
    return groups


def _groups(struck: Sequence[tuple[Mentions, Term]], treatment: Treatment) -> list[_Group]:
    variables, everything = treatment.variables, frozenset(range(len(treatment.variables)))
    cells = [cell for i, cell in enumerate(treatment.cells or ()) if i != treatment.baseline]
    short = len(cells) == 1 or not any(mentions for mentions, _ in struck)
    terms: dict[Mentions, list[Term]] = {everything: []}
    for mentions, term in struck:
        terms.setdefault(everything if short or not term else mentions, []).append(term)
    groups = []
    for mentions in sorted(terms, key=len, reverse=True):
        own = [variables[i] for i in sorted(mentions)]
        keys = [tuple(cell[i] for i in sorted(mentions)) for cell in cells]
        levels = [key for key in dict.fromkeys(keys) if key != tuple(v.reference for v in own)]
        prefixes = [
            ":".join(v.coefficient(code, len(own) == 1) for v, code in zip(own, key, strict=True))
            for key in levels
        ]
        loads = np.array([[key == level for level in levels or [()]] for key in keys], dtype=float)
        name = ":".join(v.expression.name for v in own) or treatment.name
        groups.append(_Group(distinct(terms[mentions]), mentions, name, prefixes or [name], loads))
    return groups
