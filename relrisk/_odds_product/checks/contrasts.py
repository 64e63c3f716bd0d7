"""The functions of the treatment along which the calibration test adds up the residuals."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from relrisk._formulas.dose_spline import Spline
from relrisk._numerics.blocks import product
from relrisk._numerics.rows import COHORT, Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._tables.dask_table import parts_of
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import extent, weighted_quantiles
from relrisk._typing import Array

_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The vector a, as a function of a treatment's position."""

    loads: Array  # the model's own contrasts, a line each
    compared: Array  # positions whose ratios to the first show what a shift does
    hinges: tuple[tuple[Array, float], ...] = ()  # a dose as a sum over a position, and its knot
    crossed: bool = False  # whether the product of two doses comes last

    @property
    def n_own(self) -> int:
        return 1 + len(self.loads)

    def __call__(self, positions: Array) -> Array:
        a = np.empty((self.n_own + len(self.hinges) + self.crossed, positions.shape[1]))
        a[0] = 1
        product(self.loads, positions, a[1 : self.n_own])
        for line, (dose, knot) in zip(a[self.n_own :], self.hinges, strict=False):
            np.maximum(product(dose[None], positions)[0], knot, out=line)
            line -= knot
        if self.crossed:
            a[-1] = positions[0] * positions[1]
        return a


def place_contrasts(sample: Sample, cohort: Cohort, rows: Rows) -> Contrasts:
    """A dose's knots are placed among these rows."""
    spec = sample.spec
    loads = linalg.orth(spec.effect.loads).T if len(spec.effect.loads) > 1 else np.ones((1, 1))
    variable = spec.treatment.variables[0]
    if not spec.treatment.is_dose:
        return Contrasts(loads, np.roll(cohort.positions, -spec.treatment.baseline, axis=1))

    def along(line: Array) -> Partitions:
        return parts_of(rows).map(partial(_doses, cohort, line))

    lines = np.eye(cohort.widths[0])
    if spec.combined and not sample.counts[COHORT].any():
        return Contrasts(loads, cohort.positions)
    if isinstance(variable, Spline):  # it can bend at its own knots, so these lie between them
        line, shown = np.abs(linalg.null_space(variable.bends)[:, 0]), sample.levels()
        shares = (np.arange(len(line)) + 0.5) / len(line)
        hinges = tuple((line, knot) for knot in _knots(along(line), shares)[0])
        return Contrasts(loads, np.roll(shown.positions, -shown.reference, axis=1), hinges)
    knots, ends = zip(*(_knots(along(line), _QUARTILES) for line in lines), strict=True)
    hinges = tuple((line, knot) for line, own in zip(lines, knots, strict=True) for knot in own)
    low, high = np.array(ends).T
    moves = np.hstack([np.zeros((len(low), 1)), np.diag(high - low)])
    return Contrasts(loads, low[:, None] + moves, hinges, len(lines) == 2)


def _doses(cohort: Cohort, line: Array, rows: Rows) -> tuple[Array, Array]:
    own = is_cohort(rows)
    return np.dot(line, cohort.own(rows))[own], rows.weights[own]


def _knots(doses: Partitions, shares: Array) -> tuple[Array, Array]:
    """Quantiles of the doses strictly inside their range, so that a spike at zero takes no knot.

    Then the first and the last of them, or else the ends of the range.
    """
    low, high, _ = extent(doses)

    def inside(part: tuple[Array, Array]) -> tuple[Array, Array]:
        own = (part[0] > low) & (part[0] < high)
        return part[0][own], part[1][own]

    knots = np.unique(weighted_quantiles(doses.map(inside), shares))
    return knots, knots[[0, -1]] if len(knots) > 1 else np.array([low, high])


def is_cohort(rows: Rows) -> Array | slice:
    return slice(None) if rows.kind is None else rows.kind == COHORT
