"""A marginal structural model's formulas, learnt from a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._formulas.design import Design, code_design, columns_of
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.syntax import Terms, distinct, parse, spell, term_name
from relrisk._formulas.treatment import Categories
from relrisk._formulas.treatment_coding import Coding
from relrisk._formulas.variables import Variables
from relrisk._records import record
from relrisk._study.options import RowOptions
from relrisk._study.reading import read_study
from relrisk._study.selection import Selection
from relrisk._tables.columns import read_column
from relrisk._tables.labels import meanings
from relrisk._tables.partitions import in_memory
from relrisk._typing import Name, TableLike


@record("exposure")
@dataclass(frozen=True, eq=False)
class Exposure:
    """One period's treatment, and where its probabilities come from."""

    treatment: Categories
    propensity: Design | None
    given: tuple[Name, ...]  # or the columns that hold them: one, or one for each level
    numerator: Design | None

    @property
    def column(self) -> Name:
        return self.treatment.expression.columns[0]


@record("structure")
@dataclass(frozen=True, eq=False)
class MSMSpec:
    outcome: Outcome
    design: Design
    exposures: tuple[Exposure, ...]
    link: str
    truncate: tuple[float, float] | None
    normalize: bool

    @property
    def baseline(self) -> list[Name]:
        """The covariates of the structural model."""
        treatments = [each.column for each in self.exposures]
        return [name for name in self.design.columns if name not in treatments]


def read_msm_spec(
    formula: str,
    data: TableLike,
    propensity: Any,
    stabilize: bool,
    form: dict[str, Any],
    options: RowOptions,
) -> tuple[MSMSpec, Selection]:
    variables = Variables(formula, data, "y ~ x0*x1")
    in_memory(variables.source.parts([]), "MSM")
    terms = variables.right
    columns = columns_of(variables.expressions[code] for term in terms for code in term)
    periods = _periods(variables, propensity, columns)
    codes = [variables.register(((spell(name),),))[0][0] for name in periods]
    if not set(periods) & set(columns):
        raise ValueError(f"The formula {formula!r} has none of the treatments, {listing(periods)}.")
    formulas, given = {}, {}
    for i, (name, source) in enumerate(periods.items()):
        _as_indicator(variables, name)
        if isinstance(source, str) and "~" in source:
            role = f"The propensity of {name}"
            formulas[name] = variables.terms(source.partition("~")[2], role) or ((),)
            variables.refuse_uses(formulas[name], codes[i:], role, "this treatment or a later one")
        else:
            given[name] = _add_probabilities(variables, name, source)
    study = read_study(variables, options, codes, [c for own in given.values() for c in own])
    covariates = study.covariates(
        [*terms, *(t for own in formulas.values() for t in own), tuple(codes)]
    )
    treatments = [study.treatment(Coding("categories"), [code]).variables[0] for code in codes]
    untreated = [
        t
        for t in terms
        if not set(columns_of(map(variables.expressions.__getitem__, t))) & set(periods)
    ]
    exposures = []
    for i, (name, treatment) in enumerate(zip(periods, treatments, strict=True)):
        past: Terms = distinct([(), *untreated, *((code,) for code in codes[:i])])
        exposures.append(
            Exposure(
                treatment,
                code_design(formulas[name], covariates, len(treatment.levels) - 1)
                if name in formulas
                else None,
                given.get(name, ()),
                code_design(past, covariates) if stabilize else None,
            )
        )
    structure = MSMSpec(study.outcome, code_design(terms, covariates), tuple(exposures), **form)
    return structure, study.selection


def _periods(variables: Variables, propensity: Any, columns: list[Name]) -> dict[Name, Any]:
    """Each treatment's formula or probabilities, in the order of time."""
    if isinstance(propensity, Mapping):
        entries = list(propensity.items())
    elif isinstance(propensity, list | tuple) and not all(map(pd.api.types.is_number, propensity)):
        entries = [(None, each) for each in propensity]
    else:
        entries = [(None, propensity)]
    if propensity is None or not entries:
        raise ValueError(
            'propensity needs a formula for each treatment, as in ["x0 ~ 1", "x1 ~ x0*l1"].'
        )
    named = [_treatment_of(variables, name, source) for name, source in entries]
    left = [name for name in columns if name not in named]
    if None in named and named.count(None) != len(left):
        raise ValueError(
            f"It is not evident which of {listing(left)} the given probabilities belong to. Pass "
            "propensity as a mapping from each treatment to its formula or probabilities."
        )
    names = [left.pop(0) if name is None else name for name in named]
    if len(set(names)) < len(names):
        raise ValueError(f"propensity has {max(names, key=names.count)!r} twice; give it once.")
    return dict(zip(names, (source for _, source in entries), strict=True))


def _treatment_of(variables: Variables, name: Name, source: Any) -> Name:
    if isinstance(source, str) and "~" not in source and source not in variables.source:
        raise ValueError(
            f"The propensity {source!r} is neither a column of probabilities nor a formula with "
            f"its treatment on the left, such as 'x ~ {source}'."
        )
    left = (
        parse(source, variables.source, "propensity")[0]
        if isinstance(source, str) and "~" in source
        else ()
    )
    if left or name is None and isinstance(source, str) and "~" in source:
        expressions = [
            variables.expressions[code] for term in variables.register(left) for code in term
        ]
        if (
            len(expressions) != 1
            or not expressions[0].is_column
            or name not in (None, *expressions[0].columns)
        ):
            found = " + ".join(map(term_name, left)) or "nothing"
            raise ValueError(
                f"The propensity {source!r} needs its treatment's column on the left, not {found}."
            )
        return expressions[0].columns[0]
    if name is not None:
        variables.source.check(name)
    return name


def _as_indicator(variables: Variables, name: Name) -> None:
    """A treatment that reads as 0/1 becomes that, so that I(x0 + x1) counts periods."""
    column = read_column(name, variables.source.frame[name])
    if column.kind in ("numbers", "dates"):
        return
    present = np.ones(len(column.values), bool) if column.missing is None else ~column.missing
    codes, labels = column.take(present).coded()
    if set(meanings(labels[np.unique(codes)]).values()) <= {0, 1}:
        values = np.zeros(len(present), np.int64)
        values[present] = column.take(present).by_meaning([0, 1])
        series = pd.Series(pd.arrays.IntegerArray(values, ~present), variables.source.frame.index)
        variables.source.add(str(name), series, name)


def _add_probabilities(variables: Variables, name: Name, source: Any) -> tuple[Name, ...]:
    if isinstance(source, pd.DataFrame):
        columns = [column for _, column in source.items()]
    elif isinstance(source, list | tuple) and all(isinstance(each, str) for each in source):
        columns = list(source)
    else:
        columns = list(np.asarray(source).T) if np.ndim(source) == 2 else [source]
    return tuple(
        variables.source.add(
            "propensity", own, f"propensity of {name}{f' [{i}]' * (len(columns) > 1)}"
        )
        for i, own in enumerate(columns)
    )
