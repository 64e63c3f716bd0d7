"""A marginal structural model's rows as arrays: as they were treated, and under each regime."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._formulas.design import Design, new_reader
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.treatment import Treatment, labelled
from relrisk._formulas.treatment_coding import MOST_DOSES
from relrisk._msm.spec import Exposure, MSMSpec
from relrisk._msm.weighting import Period, Regimes, Weighting
from relrisk._numerics.basis import gram_roots, orthonormalize, own_basis
from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._study.followup import Horizon
from relrisk._study.losses.outcome import PartialOutcome
from relrisk._study.losses.weighing import Weigher, fit_weights, weigh_study
from relrisk._study.selection import Selection, row_weights
from relrisk._tables.columns import read_column
from relrisk._tables.partitions import InMemory
from relrisk._tables.quantiles import quantiles
from relrisk._tables.table import Table
from relrisk._typing import Array

MOST_REGIMES = 4096  # that are listed or summed over
_MOST_NUMBERS = 100_000_000


@record("structural sample")
@dataclass(frozen=True, eq=False)
class MSMSample:
    structure: MSMSpec
    selection: Selection
    whitener: Array  # the design to its orthonormal form in the rows, which may be narrower
    unseen: Array  # combinations of coefficients that only unfollowed regimes would tell

    @property
    def outcome(self) -> Outcome:
        return self.structure.outcome

    @property
    def names(self) -> list[str]:
        return self.structure.design.names

    @property
    def table(self) -> Table:
        return self.selection.table("This")

    @cached_property
    def strata(self) -> Treatment:
        """The regimes that were followed, each with its own curve of censoring if they are few."""
        treatments = tuple(each.treatment for each in self.structure.exposures)
        if len(treatments) > 1 and math.prod(len(t.levels) for t in treatments) > MOST_DOSES:
            return Treatment(treatments, None)
        cells = map(tuple, self.regimes().T.tolist())
        codes = np.ravel_multi_index(tuple(self.treated), [len(t.levels) for t in treatments])
        return Treatment(treatments, tuple(itertools.compress(cells, np.bincount(codes))))

    @cached_property
    def weigher(self) -> Weigher:
        return fit_weights(self.outcome, self.strata, self.selection)

    @cached_property
    def rows(self) -> Rows:
        rows = self.weigher(self.table, _named_rows(self.structure, self.selection))
        return replace(rows, designs=(self.whitener @ rows.designs[0],))

    @cached_property
    def treated(self) -> Array:
        """Each row's regime, a line of codes for each period."""
        return np.array([each.treatment.codes(self.table) for each in self.structure.exposures])

    @cached_property
    def weighting(self) -> Weighting:
        structure, table, periods, whiteners = self.structure, self.table, [], []
        for exposure, level in zip(structure.exposures, self.treated, strict=True):
            design, _ = self._orthonormal(exposure.propensity, f"{exposure.column}:")
            numerator, whitener = self._orthonormal(exposure.numerator)
            given = _probabilities(exposure, table, level) if exposure.given else None
            periods.append(Period(len(exposure.treatment.levels), level, design, given, numerator))
            whiteners.append(whitener)
        truncate = None if structure.truncate is None else partial(_truncate, structure.truncate)
        regimes = None if structure.normalize else self._every_regime(whiteners)
        return Weighting(structure.link, tuple(periods), truncate, regimes)

    def detached(self, remove_data: bool = False) -> "MSMSample":
        return replace(self, selection=self.selection.detached(remove_data))

    def at_horizon(self, horizon: Horizon) -> "MSMSample":
        assert isinstance(self.outcome, PartialOutcome)
        structure = replace(self.structure, outcome=self.outcome.at(horizon))
        return make_msm_sample(structure, self.selection)

    def regimes(self, chosen: Iterable[Any] | None = None) -> Array:
        """Codes, a line for each period: of all the regimes, or of those that the user names."""
        treatments = [each.treatment for each in self.structure.exposures]
        if chosen is None:
            if (size := math.prod(len(each.levels) for each in treatments)) > MOST_REGIMES:
                raise ValueError(
                    f"There are {size:,} regimes, and at most {MOST_REGIMES:,} can be listed or "
                    "summed over. Name some with standardize(regimes=), and keep normalize=True."
                )
            return np.array(list(itertools.product(*(range(len(t.levels)) for t in treatments)))).T
        cells = [tuple(cell) if pd.api.types.is_list_like(cell) else (cell,) for cell in chosen]
        if not cells or any(len(cell) != len(treatments) for cell in cells):
            names = listing(each.expression.label for each in treatments)
            raise ValueError(f"Each regime must be a tuple with a level for each of {names}.")
        return np.array([[t.place(cell[i]) for cell in cells] for i, t in enumerate(treatments)])

    def labels(self, regimes: Array) -> pd.Index:
        treatments = [each.treatment for each in self.structure.exposures]
        cells = [
            tuple(t.levels[code] for t, code in zip(treatments, own, strict=True))
            for own in regimes.T
        ]
        return labelled(cells, [each.expression.label for each in treatments])

    def under(self, regimes: Array) -> Table:
        """The rows under each regime in turn; one row for each, if there are no covariates."""
        structure = self.structure
        new_reader([factor.expression for factor in structure.design.factors.values()])
        table = Table({}, pd.RangeIndex(1))
        if structure.baseline:
            table = self.selection.table("A model with baseline covariates")
            table = Table(
                {name: table.columns[name] for name in structure.baseline},
                table.index,
                table.positions,
            )
        if len(table) * regimes.shape[1] * len(self.names) > _MOST_NUMBERS:
            raise ValueError(
                f"{regimes.shape[1]:,} regimes in each of {len(table):,} rows are too many to "
                "hold. Name some with standardize(regimes=), and keep normalize=True."
            )
        tiled = table.take(np.tile(np.arange(len(table)), regimes.shape[1]))
        treated = {
            each.column: read_column(each.column, pd.Series(each.treatment.levels)).take(
                codes.repeat(len(table))
            )
            for each, codes in zip(structure.exposures, regimes, strict=True)
        }
        return replace(tiled, columns=tiled.columns | treated)

    def design_under(self, regimes: Array) -> tuple[Array, Array]:
        """The working design, (columns, regimes, rows); and which regimes the rows can tell."""
        design = self.structure.design.build(self.under(regimes))
        shape = (-1, regimes.shape[1], design.shape[1] // regimes.shape[1])
        known: Any = ~self.is_unseen(design.T).reshape(shape[1:]).any(axis=1)
        return (self.whitener @ design).reshape(shape), known

    def is_unseen(self, combinations: Array) -> Array:
        """Which combinations of the named coefficients, a line each, the rows cannot tell."""
        return (
            np.abs(combinations @ self.unseen) > 1e-8 * (np.abs(combinations) @ np.abs(self.unseen))
        ).any(axis=1)

    def unfollowed(self) -> pd.Index:
        """The regimes that nobody followed, if there are few enough regimes to list."""
        sizes = [len(each.treatment.levels) for each in self.structure.exposures]
        if math.prod(sizes) > MOST_REGIMES:
            return pd.Index([])
        counts = np.bincount(
            np.ravel_multi_index(tuple(self.treated), sizes), minlength=math.prod(sizes)
        )
        return self.labels(self.regimes())[counts == 0]

    def _orthonormal(self, design: Design | None, prefix: str | None = None) -> tuple[Any, Any]:
        if design is None:
            return None, None
        matrix = design.build(self.table)
        # Collinear terms are an error if the user wrote them, unless nobody followed some regime.
        if prefix is not None and not len(self.unfollowed()):
            own_basis(matrix, self.rows, [prefix + name for name in design.names])
        whitener = orthonormalize(_root(replace(self.rows, designs=(matrix,))))[0]
        return whitener @ matrix, whitener

    def _every_regime(self, whiteners: list[Any]) -> Regimes:
        design, known = self.design_under(self.regimes())
        regimes, numerators = self.regimes()[:, known], []
        table = self.under(regimes)
        for exposure, whitener, codes in zip(
            self.structure.exposures, whiteners, regimes, strict=True
        ):
            if exposure.numerator is not None:
                matrix = whitener @ exposure.numerator.build(table)
                numerators.append(
                    Rows((matrix,), np.zeros(len(table)), codes.repeat(design.shape[2]))
                )
        return Regimes(design[:, known], numerators)


def make_msm_sample(structure: MSMSpec, selection: Selection) -> MSMSample:
    rows, names = _named_rows(structure, selection), structure.design.names
    if not names:
        raise ValueError(
            "The formula of the structural model has no terms. Put the treatments on the right of "
            "the ~."
        )
    root = _root(rows)
    whitener = orthonormalize(root)[0]
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1
    unseen = np.linalg.svd(root / lengths)[2][len(whitener) :]
    sample = MSMSample(
        structure, selection, whitener, (np.where(np.abs(unseen) > 1e-9, unseen, 0) / lengths).T
    )
    weigher, selection = weigh_study(structure.outcome, sample.strata, selection)
    sample = replace(sample, selection=selection)
    vars(sample)["weigher"] = weigher
    if len(unseen):  # fine if it is for want of some regime, which the fit will name
        everything = structure.design.build(sample.under(sample.regimes()))
        own_basis(everything, Rows((), np.zeros(everything.shape[1])), names)
    sample.weighting  # noqa: B018 (so that bad probabilities are refused now)
    return sample


def _named_rows(structure: MSMSpec, selection: Selection) -> Rows:
    table = selection.table("This")
    weight = row_weights(table, selection.census)
    return Rows(
        (structure.design.build(table),),
        structure.outcome.values(table),
        weight=weight,
        count=table.count,
    )


def _root(rows: Rows) -> Array:
    (root,), weight = gram_roots(rows)
    return root / np.sqrt(weight)


def _truncate(shares: tuple[float, float], weights: Array, sampling: Array) -> Array:
    drawn = sampling > 0
    return weights.clip(*quantiles(InMemory((weights[drawn], sampling[drawn])), shares))


def _probabilities(exposure: Exposure, table: Table, level: Array) -> Array:
    levels, name = exposure.treatment.levels, exposure.given[0]
    lines = np.array([table.columns[column].numbers() for column in exposure.given], dtype=float)
    lines = np.vstack([1 - lines, lines]) if len(lines) == 1 else lines
    if len(lines) != len(levels):
        raise ValueError(
            f"{exposure.column!r} has the levels {listing(levels)}, so its propensity needs a "
            "column of probabilities for each, in that order."
        )
    wrong = (lines < 0).any(axis=0) | (np.abs(lines.sum(axis=0) - 1) > 1e-3)
    if (wrong := wrong | (lines[level, np.arange(len(level))] == 0)).any():
        raise ValueError(
            f"{name!r} is {lines[-1][wrong][0]:g} in row {table.row_label(wrong.argmax())!r}. "
            "Probabilities must lie between 0 and 1, sum to 1 over the levels, and be above 0 for "
            "the treatment that was taken. A single column is read as the probability of "
            f"{levels[-1]!r}."
        )
    return lines
