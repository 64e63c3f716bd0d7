"""The subgroups that terms of the effect's formula make, as I(age > 60) does."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from relrisk._formulas.design import Design, Factor
from relrisk._formulas.expressions import Expression
from relrisk._formulas.syntax import spell
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Table
from relrisk._tables.value_counts import merge, tally
from relrisk._typing import Array, Label, Name


def linked_factors(designs: Sequence[Design]) -> list[list[Factor]]:
    """Sets of computed factors that share their columns with no factor outside the set."""
    linked: list[list[Factor]] = []
    factors = {f.expression.label: f for design in designs for f in design.factors.values()}
    for factor in factors.values():
        own = set(factor.expression.columns)
        near = [s for s in linked if any(own & set(f.expression.columns) for f in s)]
        linked = [s for s in linked if s not in near] + [[*sum(near, []), factor]]
    return [s for s in linked if not any(f.expression.is_column for f in s)]


def few_values(factor: Factor, tables: Partitions) -> tuple[Label, ...]:
    """Its categories, or its two values if it is an indicator; none if it is a measurement."""
    if factor.levels is not None or factor.width > 1:
        return factor.levels or ()
    found = merge(tables.scan(lambda table: tally(factor.expression.evaluate(table), most=2)), 2)
    return tuple(found.values) if found.complete else ()


def occurring(factors: Sequence[Factor], tables: Partitions) -> tuple[tuple[Label, ...], ...]:
    """The combinations of these factors' values that some row has, if each has few."""
    values = [few_values(factor, tables) for factor in factors]
    if len(values) == 1 or not all(values):
        return tuple(zip(*values, strict=False))
    cells = np.unique(np.hstack(tables.scan(partial(_cells, factors, values))), axis=1)
    return tuple(tuple(own[i] for own, i in zip(values, cell, strict=True)) for cell in cells.T)


def _cells(factors: Sequence[Factor], values: Sequence[Sequence[Label]], table: Table) -> Array:
    pairs = zip(factors, values, strict=True)
    return np.unique([one.expression.evaluate(table).recoded(own) for one, own in pairs], axis=1)


def with_given(design: Design, names: Collection[Name]) -> Design:
    """The design that reads these factors from columns of their names, and computes the rest."""

    def read(factor: Factor) -> Factor:
        if (name := factor.expression.label) not in names:
            return factor
        return replace(factor, expression=Expression(spell(name), (name,)))

    return replace(design, factors={code: read(each) for code, each in design.factors.items()})
