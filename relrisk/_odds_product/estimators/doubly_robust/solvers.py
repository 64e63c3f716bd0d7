"""From a sample to the rows and the equations of a doubly robust method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.doubly_robust.equations import (
    Setting,
    Solution,
    solve_doubly_robust,
)
from relrisk._odds_product.estimators.doubly_robust.gamma_regression import solve_gamma_regression
from relrisk._study.positivity import orthonormal_design


def with_propensity(sample: Sample, rows: Rows) -> Rows:
    """The rows with the propensity's design last, and with the cell of a discrete dose."""
    spec, table = sample.spec, sample.selection.table("fit_dr")
    design = rows.designs[1]
    if spec.propensity.names != spec.nuisance.names:
        design = orthonormal_design(spec.propensity, table, rows, "propensity:")
    if spec.treatment.is_dose and spec.treatment.cells is not None:
        rows = replace(rows, level=spec.treatment.codes(table))
    return replace(rows, designs=(*rows.designs[:2], design))


def setting_of(sample: Sample) -> Setting:
    spec = sample.spec
    exposure = None if spec.treatment.cells is None else spec.exposure
    reference = spec.treatment.origin
    return Setting(spec.cohort, sample.basis.spread, spec.blocks[0].stop, reference, exposure)


def solver(sample: Sample, method: str) -> Callable[..., Solution]:
    setting = setting_of(sample)
    if method == "dukes-vansteelandt":
        return partial(solve_gamma_regression, setting)
    return partial(solve_doubly_robust, setting, method == "efficient")
