"""From a sample to the rows and the equations of a doubly robust method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from relrisk._numerics.basis import find_basis, gram_roots
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample, mean_square_roots
from relrisk._odds_product.estimators.doubly_robust.equations import (
    Setting,
    Solution,
    solve_doubly_robust,
)
from relrisk._odds_product.estimators.doubly_robust.gamma_regression import solve_gamma_regression
from relrisk._study.selection import row_weights
from relrisk._tables.table import Table
from relrisk._typing import Array, Name, PerRow


def propensity_design(sample: Sample) -> Callable[[Table], Array]:
    """The way from a table to the propensity's columns, made orthonormal."""
    design, census = sample.spec.propensity, sample.selection.census

    def roots(table: Table) -> tuple[list[Array], float]:
        weight = row_weights(table, census)
        return gram_roots(Rows((design.build(table),), np.zeros(len(table)), weight=weight))

    whitener = sample.basis.whiteners[1]
    if design.names != sample.spec.nuisance.names:
        root = mean_square_roots(sample.selection.parts("fit_dr").scan(roots))
        names = [f"propensity:{name}" for name in design.names]
        (whitener,) = find_basis(root, [np.eye(len(names))[None]], names).whiteners
    return lambda table: whitener @ design.build(table)


def with_propensity(
    sample: Sample, by: PerRow | None = None, cluster: Name = None
) -> tuple[Rows, pd.Index | None]:
    """`Sample.labelled`, with the propensity's design last, and the cell of a discrete dose."""
    spec, treatment = sample.spec, sample.spec.treatment
    build = None if spec.propensity.names == spec.nuisance.names else propensity_design(sample)

    def extend(table: Table, rows: Rows) -> Rows:
        if treatment.is_dose and treatment.cells is not None:
            rows = replace(rows, level=treatment.codes(table))
        return replace(
            rows, designs=(*rows.designs[:2], build(table) if build else rows.designs[1])
        )

    return sample.labelled(by, cluster, extend)


def setting_of(sample: Sample) -> Setting:
    spec = sample.spec
    exposure = None if spec.treatment.cells is None else spec.exposure
    reference = spec.treatment.origin
    return Setting(
        spec.cohort,
        sample.basis.spread,
        spec.blocks[0].stop,
        reference,
        exposure,
        spec.treatment.is_dose,
    )


def solver(sample: Sample, method: str) -> Callable[..., Solution]:
    setting = setting_of(sample)
    if method == "dukes-vansteelandt":
        return partial(solve_gamma_regression, setting)
    return partial(solve_doubly_robust, setting, method == "efficient")
