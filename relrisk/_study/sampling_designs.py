"""Sampling designs, as users state them: `CaseControlSample` here, and `Survey` beside it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, listing, warn
from relrisk._formulas.outcome import Outcome
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import NestedControls, StratifiedUnits
from relrisk._study.drawn import (
    Applied,
    drawn_reader,
    label_names,
    labelled,
    places_among,
    read_strata,
    subject,
)
from relrisk._study.losses.outcome import sampled_cases
from relrisk._study.survey import Survey
from relrisk._tables.data_source import DataSource
from relrisk._tables.partitions import InMemory, Partitions, in_memory
from relrisk._tables.table import Reader
from relrisk._typing import Array, Label, PerRow

_RANGES = {"cohort_size": (np.inf, "above 0"), "prevalence": (1, "a share between 0 and 1")}


@dataclass(frozen=True, eq=False)
class CaseControlSample:
    """A design with all of a cohort's cases, and a random sample of its non-cases as controls.

    Pass it as ``sampling=``. The controls are weighted to stand for all the non-cases, so that
    risks and risk ratios can be estimated (Majetic 2021). The table holds the cases and the
    controls, and no one else. Rows that a model drops, or that `subset` leaves out, still count in
    the design, as in a domain (subpopulation) analysis.

    If the controls were matched to each case from those still at risk, use `ConditionalLogit`
    instead.

    Parameters
    ----------
    cohort_size : number or mapping, optional
        How many people the cohort has, cases included; with `strata`, a mapping by stratum.
    prevalence : number or mapping, optional
        The share of the cohort who are cases, in place of `cohort_size`.
    strata : str, Series or array, optional
        The strata within which controls were drawn.
    population : {"super", "finite"}
        ``"super"`` treats the cohort as a sample from a larger population, as is usual. With
        ``"finite"``, you want the risks in this very cohort, so the only uncertainty is in which
        controls were drawn.
    cases : {"all", "sampled"}
        Pass ``"sampled"`` if the cases are a random sample too. That needs `prevalence`, which is
        treated as known, and the standard errors then allow for the sampling of both cases and
        controls. With `strata` or ``population="finite"``, it needs `cohort_size` as well.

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
    _: KW_ONLY
    cases: str = "all"

    def __post_init__(self) -> None:
        check_choice("population", self.population, ("super", "finite"))
        check_choice("cases", self.cases, ("all", "sampled"))
        if self.cases == "all" and (self.cohort_size is None) == (self.prevalence is None):
            raise ValueError("Give either cohort_size or prevalence, and not both.")
        if self.cases == "sampled" and self.prevalence is None:
            raise ValueError(
                'cases="sampled" needs prevalence=, the share of the population who are cases. It '
                "cannot be estimated from the sample."
            )
        sized = self.strata is not None or self.population == "finite"
        if self.cases == "sampled" and sized and self.cohort_size is None:
            raise ValueError(
                'With strata= or population="finite", cases="sampled" needs cohort_size= as well '
                "as prevalence=: the number of people that the sample was drawn from."
            )
        for role, given in self._given().items():
            if isinstance(given, Mapping) != (self.strata is not None):
                raise ValueError(
                    f"With strata=, {role} must be a mapping with a number for each stratum; "
                    "without, it must be one number."
                )
            most, rule = _RANGES[role]
            for value in given.values() if isinstance(given, Mapping) else [given]:
                if not isinstance(value, int | float | np.number) or not 0 < value < most:
                    raise ValueError(f"{role} must be {rule}, not {value!r}.")

    def _given(self) -> dict[str, Any]:
        given = {role: getattr(self, role) for role in _RANGES if getattr(self, role) is not None}
        return {role: x.to_dict() if isinstance(x, pd.Series) else x for role, x in given.items()}

    def _apply(
        self, source: DataSource, reader: Reader, tables: Partitions, outcome: Outcome
    ) -> Applied:
        table, names = (
            in_memory(tables, "CaseControlSample"),
            label_names(source, "strata", self.strata),
        )
        whole = drawn_reader(reader, outcome.expressions, names)
        drawn = labelled(whole.read(in_memory(source.parts(whole.names), "This")), table, names)
        (stratum, labels), rows = (
            read_strata(self.strata, drawn, source),
            places_among(table, drawn),
        )
        case, counts = (
            sampled_cases(outcome, drawn),
            np.ones(len(drawn)) if drawn.count is None else drawn.count,
        )
        cases, controls = (np.bincount(stratum, counts * y) for y in (case, 1 - case))
        finite = self.population == "finite"
        name = "case-control" + ", fixed cohort" * finite
        if self.cases == "sampled":
            cell = 2 * stratum + (case > 0)
            sampled = np.column_stack([controls, cases]).ravel()
            weights = self._populations(labels, sampled) / sampled
            scale = 1 - 1 / weights if finite else 1.0
            units = StratifiedUnits(rows, cell, counts, scale, by_person=True)
            design = Covariance("HC0", None, description=f"{name}, sampled cases")
            return Applied(InMemory(replace(table, weight=weights[cell[rows]])), units, design)
        noncases = self._noncases(labels, cases, controls)
        if (noncases == controls).all() and (lost := (case == 0).sum() - (case[rows] == 0).sum()):
            warn(
                f"The table holds the whole cohort, so every weight is 1, yet {lost:,} rows of "
                "non-cases are left out by subset or missing values. If they were not sampled as "
                "controls, the estimates are wrong: pass a table of the cases and controls alone."
            )
        weight = np.where(case > 0, 1, (noncases / controls)[stratum])[rows]
        nested = NestedControls(stratum[rows], cases, controls, noncases, finite, case[rows] > 0)
        design = Covariance("HC0", None, description=name)
        return Applied(InMemory(replace(table, weight=weight)), nested, design)

    def _populations(self, labels: pd.Index, sampled: Array) -> Array:
        """How many people the controls stand for, and then the cases, in each stratum in turn."""
        if (wrong := sampled < 2).any():
            stratum, role = divmod(wrong.argmax(), 2)
            raise ValueError(
                f"{subject(labels, [stratum])} has fewer than two {('controls', 'cases')[role]}, "
                "which gives no variance. Merge it with a similar stratum."
            )
        prevalence, size = self._by_stratum("prevalence", labels), np.atleast_1d(sampled.sum())
        size = size if self.cohort_size is None else self._by_stratum("cohort_size", labels)
        people = np.column_stack([size * (1 - prevalence), size * prevalence]).ravel()
        if self.population == "finite" and (wrong := people < sampled - 0.5).any():
            first = wrong.argmax()
            raise ValueError(
                f"{subject(labels, [first // 2])} has {sampled[first]:,.0f} "
                f"{('controls', 'cases')[first % 2]}, but cohort_size and prevalence leave only "
                f"{people[first]:,.0f} to draw them from."
            )
        return np.maximum(people, sampled) if self.population == "finite" else people

    def _noncases(self, labels: pd.Index, cases: Array, controls: Array) -> Array:
        """Of the cohort, by stratum."""
        noncases = self._cohort(labels, cases) - cases
        if (wrong := controls == 0).any():
            raise ValueError(
                f"{subject(labels, wrong)} has no controls, so nobody stands for its non-cases. "
                "Merge it with a similar stratum."
            )
        noncases = np.where(np.isclose(noncases, controls, rtol=1e-9), controls, noncases)
        if (wrong := noncases < controls).any():
            first = wrong.argmax()
            raise ValueError(
                f"{subject(labels, [first])} has {cases[first] + controls[first]:,.0f} people, but "
                f"{next(iter(self._given()))} makes its cohort smaller, "
                f"{cases[first] + noncases[first]:,.0f}. It describes the whole cohort, cases "
                "included, that the sample was drawn from. If the cases are only a sample of the "
                'population\'s cases, pass cases="sampled" with the prevalence.'
            )
        if (wrong := (controls < 2) & (noncases > controls)).any():
            raise ValueError(
                f"{subject(labels, wrong)} has one control, which gives no variance. Merge it with "
                "a similar stratum."
            )
        return noncases

    def _cohort(self, labels: pd.Index, cases: Array) -> Array:
        if self.cohort_size is not None:
            return self._by_stratum("cohort_size", labels)
        prevalence = self._by_stratum("prevalence", labels)
        if (wrong := cases == 0).any():
            raise ValueError(
                f"{subject(labels, wrong)} has no cases, so its size cannot be found from a "
                "prevalence. Give cohort_size instead."
            )
        return cases / prevalence

    def _by_stratum(self, role: str, labels: pd.Index) -> Array:
        given = self._given()[role]
        given = {None: given} if self.strata is None else given
        sampled = dict.fromkeys(labels.tolist())
        if lacking := [label for label in sampled if label not in given]:
            raise ValueError(f"{role} has no number for the stratum {listing(lacking)}; add it.")
        if unsampled := [label for label in given if label not in sampled]:
            raise ValueError(
                f"{role} names the stratum {listing(unsampled)}, which has no controls or cases "
                "in the table. Merge it with a similar stratum."
            )
        return np.array([given[label] for label in sampled], dtype=float)


SamplingDesign = Survey | CaseControlSample
