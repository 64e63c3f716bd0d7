"""The covariates of a marginal fit, as one design from which each regression picks its own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.spec import Spec
from relrisk._study.losses.weighing import Weigher
from relrisk._study.selection import Census, row_weights
from relrisk._tables.table import Table
from relrisk._typing import Array


@dataclass(frozen=True, eq=False)
class Columns:
    """The intercept, each distinct column of the three formulas, and the subgroups' indicators.

    They keep the user's units, because a learner such as a tree needs them so.
    """

    names: list[str]
    shared: Array  # the places of those whose slope in the outcome model is one for all levels
    modifiers: Array  # of those that have a further slope for each level
    propensity: Array

    @classmethod
    def of(cls, spec: Spec, subgroups: pd.Index | None) -> "Columns":
        always = ["Intercept", *subgroup_names(subgroups)[1:]]
        effect, nuisance, propensity = spec.effect.design, spec.nuisance, spec.propensity
        own = list(dict.fromkeys(["Intercept", *nuisance.names, *effect.names, *propensity.names]))
        indicators = list(range(len(own), len(own) + len(always) - 1))

        def places(*names: str) -> Array:
            return np.array([*sorted({0, *map(own.index, names)}), *indicators])

        return cls(
            own + always[1:],
            places(*nuisance.names, *effect.names),
            places(*effect.names),
            places(*propensity.names),
        )


def subgroup_names(subgroups: pd.Index | None) -> list[str]:
    if subgroups is None:
        return [""]
    return [
        ":".join(f"{name}[{label}]" for name, label in zip(subgroups.names, labels, strict=True))
        for labels in subgroups.to_frame().itertuples(index=False)
    ]


def read_rows(spec: Spec, census: Census, weigher: Weigher, table: Table) -> Rows:
    """The rows with the formulas' columns. `with_subgroups` adds the rest."""
    known: dict[str, Array] = {}
    matrix, names = np.ones((1, len(table))), ["Intercept"]
    for design in (spec.nuisance, spec.effect.design, spec.propensity):
        if fresh := [i for i, name in enumerate(design.names) if name not in names]:
            built = design.build(table, known)
            whole = names + [design.names[i] for i in fresh] == design.names
            matrix = built if whole else np.vstack([matrix, built[fresh]])
            names += [design.names[i] for i in fresh]
    treatment = spec.treatment
    if treatment.cells is None:
        level, dose = None, np.array([each.values(table) for each in treatment.variables], float)
    else:
        level, dose = treatment.codes(table), None
    weight = row_weights(table, census)
    rows = Rows((matrix,), spec.outcome.values(table), level, dose, weight, table.count)
    return weigher(table, rows)


def with_subgroups(n_groups: int, rows: Rows) -> Rows:
    if rows.group is None:
        return rows
    indicators = np.arange(1, n_groups)[:, None] == rows.group
    return replace(rows, designs=(np.vstack([rows.designs[0], indicators]),))


def pick(places: Array, rows: Rows) -> Array:
    matrix = rows.designs[0]
    return matrix[: len(places)] if places[-1] < len(places) else matrix[places]


def outcome_design(columns: Columns, contrasts: Array, rows: Rows) -> Array:
    """At the treatment that `contrasts` codes: a line for each, with one column or one a row."""
    products = contrasts[:, None] * pick(columns.modifiers, rows)
    return np.vstack([pick(columns.shared, rows), products.reshape(-1, len(rows))])
