"""Sampling designs, as users state them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import check_choice, listing, warn
from relrisk._formulas.design import columns_of
from relrisk._formulas.outcome import Outcome
from relrisk._inference.design_variance import NestedControls, StratifiedUnits
from relrisk._tables.data_source import DataSource
from relrisk._tables.groups import as_groupings, read_groups
from relrisk._tables.partitions import in_memory
from relrisk._tables.table import Reader, Table
from relrisk._typing import Array, Label, Name, PerRow


def _as_drawn(
    source: DataSource, reader: Reader, used: Table, present: Sequence[Name], **labels: Any
) -> Table:
    """The sample before `subset` and missing covariates took rows from it.

    A row was never in it if it lacks one of the `present` columns, or is unused and lacks a label.
    """
    names = [
        source.add(role, each)
        for role, values in labels.items()
        if values is not None
        for each in as_groupings(values)
    ]
    whole = Reader(tuple(present), (), tuple(names), counts=reader.counts, grouped=reader.grouped)
    drawn = whole.read(in_memory(source.parts(whole.names), "sampling="))
    return drawn.where(drawn.complete(names) | np.isin(drawn.places, used.places))


def _strata(strata: PerRow, drawn: Table, source: DataSource) -> tuple[Array, pd.Index]:
    if strata is None:
        return np.zeros(len(drawn), np.intp), pd.Index([None])
    return read_groups(strata, "strata", drawn, source)


def _where(labels: pd.Index, wrong: ArrayLike) -> str:
    if labels[0] is None:
        return "The sample"
    return f"Stratum {listing(labels[wrong].tolist(), 5)} of {', '.join(map(repr, labels.names))}"


def _places(used: Table, drawn: Table) -> Array:
    """Where the used rows are among the drawn ones."""
    wanted, keys = (t.places if t.event is None else 2 * t.places + ~t.event for t in (used, drawn))
    return keys.searchsorted(wanted)


@dataclass(frozen=True, eq=False)
class Survey:
    """A stratified cluster sample, with its units taken as drawn with replacement.

    Rows that a model drops, or that `subset` leaves out, stay in the design, as in a domain
    analysis.

    Parameters
    ----------
    weights : str, Series or array, optional
        Sampling weights.
    strata : str, Series or array, optional
        The stratum of each row. By default there is one.
    psu : str, Series or array, optional
        The primary sampling unit of each row, which may be numbered within its stratum. By
        default each person is one.

    Examples
    --------
    >>> survey = relrisk.Survey(weights="weight", strata="stratum", psu="psu")
    >>> result = relrisk.BinaryOP.from_formula(
    ...     "high_cholesterol ~ female", relrisk.datasets.nhanes(), sampling=survey
    ... ).fit()
    >>> print(f"{result.params['female']:.4f} ({result.bse['female']:.4f})")
    0.2004 (0.0689)
    """

    weights: PerRow | None = None
    strata: PerRow | None = None
    psu: PerRow | None = None

    def _apply(
        self, source: DataSource, reader: Reader, table: Table, outcome: Outcome
    ) -> tuple[Table, StratifiedUnits]:
        present = columns_of(outcome.expressions) if outcome.grouped else []
        present += [] if reader.weights is None else [reader.weights]
        drawn = _as_drawn(source, reader, table, present, strata=self.strata, psu=self.psu)
        stratum, labels = _strata(self.strata, drawn, source)
        if self.psu is None:
            unit = np.arange(len(drawn))
            copies = np.ones(len(drawn)) if drawn.count is None else drawn.count
        else:
            within = read_groups(self.psu, "psu", drawn, source)[0]
            _, first, unit = np.unique(
                stratum * (within.max() + 1) + within, return_index=True, return_inverse=True
            )
            stratum, copies = stratum[first], np.ones(len(first))
        if (lonely := np.bincount(stratum, copies) < 2).any():
            raise ValueError(
                f"{_where(labels, lonely)} has one primary sampling unit, which gives no variance. "
                "Merge it with a similar stratum. If you cut rows from the table, pass the whole "
                "table and subset= instead."
            )
        unit = unit[_places(table, drawn)]
        weight = np.ones(len(table)) if table.weight is None else table.weight
        return replace(table, weight=weight), StratifiedUnits(unit, stratum, copies)


@dataclass(frozen=True, eq=False)
class CaseControlSample:
    """All of a cohort's cases, and a simple random sample of its non-cases (Majetic 2021).

    For controls drawn from each case's risk set, which is also called a nested case-control
    study, use `ConditionalLogit`. The table holds the cases and the controls, and no one else.
    Rows that a model drops, or that `subset` leaves out, stay in the design, as in a domain
    analysis.

    Parameters
    ----------
    cohort_size : number or mapping, optional
        How many people the cohort has, cases included; with `strata`, a mapping by stratum.
    prevalence : number or mapping, optional
        The share of the cohort who are cases, in place of `cohort_size`.
    strata : str, Series or array, optional
        The strata within which controls were drawn.
    population : {"super", "finite"}
        Whether the cohort stands for a larger population, or is itself the target, so that only
        the draw of controls is uncertain.

    Examples
    --------
    >>> sample = relrisk.datasets.wilms().query("relapse == 1 or subcohort == 1")
    >>> result = relrisk.BinaryOP.from_formula(
    ...     "relapse ~ unfavourable", sample, sampling=relrisk.CaseControlSample(cohort_size=4028)
    ... ).fit()
    >>> print(f"{result.params['unfavourable']:.4f} ({result.bse['unfavourable']:.4f})")
    1.2977 (0.1127)
    """

    cohort_size: float | Mapping[Label, float] | None = None
    prevalence: float | Mapping[Label, float] | None = None
    strata: PerRow | None = None
    population: str = "super"

    def __post_init__(self) -> None:
        check_choice("population", self.population, ("super", "finite"))
        if (self.cohort_size is None) == (self.prevalence is None):
            raise ValueError("Give either cohort_size or prevalence, and not both.")
        role, given = self._given()
        if isinstance(given, Mapping) != (self.strata is not None):
            raise ValueError(
                f"With strata=, {role} must be a mapping with a number for each stratum; "
                "without, it must be one number."
            )
        most, rule = (1, "a share between 0 and 1") if role == "prevalence" else (np.inf, "above 0")
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if not isinstance(value, int | float | np.number) or not 0 < value < most:
                raise ValueError(f"{role} must be {rule}, not {value!r}.")

    def _given(self) -> tuple[str, Any]:
        role = "prevalence" if self.cohort_size is None else "cohort_size"
        given = getattr(self, role)
        return role, given.to_dict() if isinstance(given, pd.Series) else given

    def _apply(
        self, source: DataSource, reader: Reader, table: Table, outcome: Outcome
    ) -> tuple[Table, NestedControls]:
        present = columns_of(outcome.expressions)
        drawn = _as_drawn(source, reader, table, present, strata=self.strata)
        stratum, labels = _strata(self.strata, drawn, source)
        case, counts = outcome.values(drawn), 1 if drawn.count is None else drawn.count
        cases, controls = (np.bincount(stratum, counts * y) for y in (case, 1 - case))
        noncases, rows = self._noncases(labels, cases, controls), _places(table, drawn)
        if (noncases == controls).all() and (lost := (case == 0).sum() - (case[rows] == 0).sum()):
            warn(
                f"The table holds the whole cohort, so every weight is 1, yet {lost:,} rows of "
                "non-cases are left out by subset or missing values. If they were not sampled as "
                "controls, the estimates are wrong: pass a table of the cases and controls alone."
            )
        weight = np.where(case > 0, 1, (noncases / controls)[stratum])[rows]
        finite = self.population == "finite"
        design = NestedControls(stratum[rows], cases, controls, noncases, finite)
        return replace(table, weight=weight), design

    def _noncases(self, labels: pd.Index, cases: Array, controls: Array) -> Array:
        """Of the cohort, by stratum."""
        noncases = self._cohort(labels, cases) - cases
        if (wrong := controls == 0).any():
            raise ValueError(
                f"{_where(labels, wrong)} has no controls, so nobody stands for its non-cases. "
                "Merge it with a similar stratum."
            )
        noncases = np.where(np.isclose(noncases, controls, rtol=1e-9), controls, noncases)
        if (wrong := noncases < controls).any():
            first = wrong.argmax()
            raise ValueError(
                f"{_where(labels, [first])} has {cases[first] + controls[first]:,.0f} people, but "
                f"{self._given()[0]} makes its cohort smaller, "
                f"{cases[first] + noncases[first]:,.0f}. It describes the whole cohort, cases "
                "included, that the sample was drawn from."
            )
        if (wrong := (controls < 2) & (noncases > controls)).any():
            raise ValueError(
                f"{_where(labels, wrong)} has one control, which gives no variance. Merge it with "
                "a similar stratum."
            )
        return noncases

    def _cohort(self, labels: pd.Index, cases: Array) -> Array:
        role, given = self._given()
        given = {None: given} if self.strata is None else given
        sampled = dict.fromkeys(labels.tolist())
        if lacking := [label for label in sampled if label not in given]:
            raise ValueError(f"{role} has no number for the stratum {listing(lacking)}; add it.")
        if unsampled := [label for label in given if label not in sampled]:
            raise ValueError(
                f"{role} names the stratum {listing(unsampled)}, which has no controls or cases "
                "in the table. Merge it with a similar stratum."
            )
        values = np.array([given[label] for label in sampled], dtype=float)
        if role == "prevalence" and (wrong := cases == 0).any():
            raise ValueError(
                f"{_where(labels, wrong)} has no cases, so a prevalence does not tell its size. "
                "Give cohort_size instead."
            )
        return cases / values if role == "prevalence" else values


SamplingDesign = Survey | CaseControlSample
