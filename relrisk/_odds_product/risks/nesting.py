"""Whether one odds-product model lies within another."""

from dataclasses import replace

import numpy as np
from scipy import special

from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import maximize
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._typing import Array


def is_nested(small: Sample, large: Sample) -> bool:
    """Whether `large` can match the risks that `small` gives at arbitrary coefficients.

    Names cannot tell: a monotone model lies within the generalized odds product's only if the
    nuisance is saturated.
    """
    if not np.array_equal(large.counts, small.counts) or large.spec.combined != small.spec.combined:
        return False
    if any(s.selection.tables is None or s.selection.is_distributed for s in (large, small)):
        return _form(small) == _form(large) and set(small.spec.names) <= set(large.spec.names)
    if not np.array_equal(large.rows.outcome, small.rows.outcome):
        return False
    if large.spec.combined:  # whose designs are orthonormal
        wide, narrow = large.rows.designs[2], small.rows.designs[2]
        projected = narrow @ large.rows.weigh(wide).T @ wide / large.selection.census.nobs
        if not np.allclose(projected, narrow, atol=1e-5):
            return False
    rows, risks = _measured(large), _arbitrary_risks(small)
    spread = _own_risk(large).slopes(rows, large.spec.blocks[1].stop)[1]
    matching = Likelihood(large.spec.cohort, replace(rows, outcome=risks, weight=None), spread)
    exact = -(special.entr(risks) + special.entr(1 - risks)).sum()
    found = maximize(matching, np.zeros(spread.shape[1]))
    return bool(exact - found.terms.value < 1e-11 * len(risks))


def _form(sample: Sample) -> tuple[object, ...]:
    """What decides the meaning of a coefficient, besides its name."""
    treatment = sample.spec.treatment
    bounds = [(dose.low, dose.high) for dose in treatment.variables if treatment.is_dose]
    return sample.spec.difference, bounds, treatment.positions.tolist(), treatment.anchors.tolist()


def _arbitrary_risks(sample: Sample) -> Array:
    """Far from no effect, since near it every model is nearly a logistic one."""
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=block.stop - block.start) for block in sample.spec.blocks[:2]]
    params = np.concatenate([1.5 * block / np.linalg.norm(block) for block in blocks])
    quantity = _own_risk(sample)
    return _measured(sample).stack(lambda block: quantity.evaluate(params, block)[0])[0]


def _own_risk(sample: Sample) -> Quantity:
    nowhere = sample.spec.treatment.positions[:, :0]
    return Quantity(sample.spec.cohort, sample.basis.spread, "mean", nowhere, True, None)


def _measured(sample: Sample) -> Rows:
    """The rows whose treatment is known, with the designs of the outcome's model."""
    rows = replace(sample.rows, designs=sample.rows.designs[:2])
    return rows if rows.level is None else rows.take(np.flatnonzero(rows.level >= 0))
