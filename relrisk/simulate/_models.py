"""The odds-product models at known coefficients: risks, propensities and the true effects."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from relrisk._errors import listing
from relrisk._formulas.dose_spline import place_spline
from relrisk._formulas.expressions import Expression
from relrisk._formulas.treatment import Dose, by_variable, labelled
from relrisk._tables.columns import Column
from relrisk._tables.data_source import unknown_column
from relrisk._tables.partitions import InMemory
from relrisk._tables.table import Table
from relrisk._typing import Array, Label, Numbers
from relrisk.parameterization._surface import DifferenceSurface, RatioSurface, simplex

Coefficients = float | Mapping[Any, Any]  # an intercept, or by term (and by level)
Curve = Callable[[Array], Array]  # from doses to log relative risks
Cell = tuple[Any, ...]  # a value of each of the treatment's variables


@dataclass(frozen=True, eq=False)
class Model:
    """An outcome model in the rows of a table."""

    variables: list[str]
    cells: list[Cell] | None  # None if a dose is continuous
    reference: Cell
    surface: RatioSurface | DifferenceSurface
    position: Callable[[pd.DataFrame], Array]  # of the treatment in each row of a table
    params: dict[str, float]

    def risk(self, treatments: pd.DataFrame) -> Array:
        """Each row's risk, at its own treatment or at one that all rows share."""
        return np.exp(self.surface.log_risk(self.position(treatments)))

    def risks(self, cells: Sequence[Cell]) -> Array:
        return np.array([self.risk(pd.DataFrame([c], columns=self.variables)) for c in cells])

    def index(self, cells: Sequence[Cell]) -> pd.Index:
        return labelled(cells, self.variables)


def as_cell(level: Any) -> Cell:
    return level if isinstance(level, tuple) else (level,)


def _coefficients(given: Coefficients, role: str) -> dict[str, float]:
    terms = dict(given.items()) if hasattr(given, "items") else {"Intercept": given}
    for value in terms.values():
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise ValueError(
                f"{role} must be a finite number, or a mapping from terms to finite numbers such "
                f'as {{"Intercept": 0.5, "age": 0.01}}; it has {value!r}.'
            )
    return {str(term): float(value) for term, value in terms.items()}


def _column(table: pd.DataFrame, name: str) -> Array:
    """A numeric column, or the indicator of a label: sex[T.male]."""
    if name not in table and (label := re.fullmatch(r"(.+)\[T\.(.+)\]", name)):
        if label[1] not in table:
            raise unknown_column(label[1], table.columns)
        if not (found := table[label[1]].astype(str) == label[2]).any():
            known = listing(table[label[1]].unique().tolist())
            raise ValueError(f"{label[1]!r} has no label {label[2]!r}; its labels are {known}.")
        return found.to_numpy(float)
    if name not in table:
        raise unknown_column(name, table.columns)
    if not pd.api.types.is_numeric_dtype(table[name]):
        raise ValueError(
            f"{name!r} is not numeric. Give a coefficient to each of its labels but the first, "
            f'as in "{name}[T.{table[name].iloc[-1]}]".'
        )
    values = table[name].to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all():
        raise ValueError(f"{name!r} has missing or infinite values; drop those rows.")
    return values


def _predictor(table: pd.DataFrame, given: Coefficients, role: str) -> Array:
    total = np.zeros(len(table))
    for term, value in _coefficients(given, role).items():
        factors = [] if term == "Intercept" else [term] if term in table else term.split(":")
        total += value * np.prod([_column(table, name) for name in factors], axis=0)
    return total


def _named(effects: Mapping[str, Any]) -> dict[str, float]:
    """The coefficients of each effect, as a fit names them."""
    return {
        prefix if term == "Intercept" else f"{prefix}:{term}": value
        for prefix, given in effects.items()
        for term, value in _coefficients(given, "rr").items()
    }


def categorical(
    table: pd.DataFrame,
    treatment: str,
    effects: Mapping[Any, Any],
    nuisance: Coefficients,
    reference: Label,
    difference: bool = False,
) -> Model:
    """`effects` has the terms of each level but the reference."""
    variables = treatment.split(":")
    if not isinstance(effects, Mapping) or not effects:
        raise ValueError('rr must map each level but the reference to its terms: {"b": 0.5, ...}.')
    cells = [as_cell(level) for level in (reference, *effects)]
    if cells[0] in cells[1:]:
        raise ValueError(f"The reference, {reference!r}, has no effect; take it out of rr.")
    if any(len(cell) != len(variables) for cell in cells):
        raise ValueError(f"Each level, and the reference, needs one value for each of {variables}.")

    def prefix(cell: Cell) -> str:
        if len(cell) > 1:
            return ":".join(f"{name}[{v}]" for name, v in zip(variables, cell, strict=True))
        return treatment if cells == [(0,), (1,)] else f"{treatment}[T.{cell[0]}]"

    def position(treatments: pd.DataFrame) -> Array:
        given = pd.MultiIndex.from_frame(treatments[variables].astype(object))
        if (unknown := (codes := pd.MultiIndex.from_tuples(cells).get_indexer(given)) < 0).any():
            level = labelled(given[unknown][:1].tolist(), variables).tolist()[0]
            raise ValueError(f"{treatment!r} has the level {level!r}, which has no effect in rr.")
        return simplex(len(cells))[codes].T

    role = "rd" if difference else "rr"
    predictors = [_predictor(table, given, role) for given in effects.values()]
    predictors.append(_predictor(table, nuisance, "nuisance"))
    surface = DifferenceSurface if difference else RatioSurface
    named = _named(dict(zip(map(prefix, cells[1:]), effects.values(), strict=True)))
    risks = surface(simplex(len(cells)), np.array(predictors))
    return Model(variables, cells, cells[0], risks, position, named)


def monotone(
    table: pd.DataFrame,
    treatment: str,
    effects: Coefficients,
    nuisance: Coefficients,
    doses: Any,
    bounds: Any,
    reference: Any,
) -> Model:
    variables = treatment.split(":")
    if len(variables) > 2:
        raise ValueError(f"The monotone model takes one or two doses, not {treatment}.")
    slopes = by_variable(effects, variables, "rr")
    values, limits, origin = [], [], []
    for name, own, bound, base in zip(
        variables,
        by_variable(doses, variables, "doses"),
        by_variable(bounds, variables, "bounds"),
        by_variable(reference, variables, "reference"),
        strict=True,
    ):
        if (own is None) != (name in table):
            raise ValueError(f"Give the values of {name!r} in doses= or in the table, not both.")
        values.append(np.unique(_column(table, name) if own is None else own).tolist())
        low, high = (values[-1][0], values[-1][-1]) if bound is None else bound
        if not low < high:
            raise ValueError(f"The bounds of {name!r} must differ, the lower first: {low}, {high}.")
        limits.append((low, high))
        origin.append(low if base is None else base)
    lows, highs = np.array(limits, dtype=float).T[:, :, None]

    def position(treatments: pd.DataFrame) -> Array:
        found = (treatments[variables].to_numpy(float).T - lows) / (highs - lows)
        if not ((found >= 0) & (found <= 1)).all():
            raise ValueError(f"A dose of {treatment} lies outside its bounds, {listing(limits)}.")
        return found

    position(pd.DataFrame([origin], columns=variables))
    predictors = np.array([_predictor(table, given, "rr") for given in slopes]) * (highs - lows)
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=len(variables))))
    surface = RatioSurface(
        corners, np.vstack([predictors, _predictor(table, nuisance, "nuisance")])
    )
    continuous = doses is None and max(map(len, values)) > 10
    cells = None if continuous else list(itertools.product(*values))
    named = _named(dict(zip(variables, slopes, strict=True)))
    return Model(variables, cells, tuple(origin), surface, position, named)


def spline(
    table: pd.DataFrame,
    treatment: str,
    effects: Curve | Mapping[str, Curve],
    nuisance: Coefficients,
    doses: Any,
    knots: Numbers,
    bounds: Any,
    reference: Any,
) -> Model:
    """Each term's curve is the spline that is nearest to its function, over the doses."""
    curves = effects if isinstance(effects, Mapping) else {"Intercept": effects}
    if not curves or not all(map(callable, curves.values())):
        raise ValueError(
            "rr must be a function of the dose, such as lambda dose: 0.5 * np.log1p(dose), or a "
            'mapping from terms such as "Intercept" to such functions.'
        )
    if (doses is None) != (treatment in table):
        raise ValueError(f"Give the values of {treatment!r} in doses= or in the table, not both.")
    values = _column(table, treatment) if doses is None else np.unique(doses).astype(float)
    if bounds is not None and not bounds[0] < bounds[1]:
        raise ValueError(f"The bounds of {treatment!r} must differ, the lower first: {bounds}.")
    line = Dose(Expression("dose", ("dose",)), values.min(), values.max(), 0, None)
    rows = Table({"dose": Column("dose", "numbers", values)}, pd.RangeIndex(len(values)))
    dose = place_spline(line, InMemory(rows), knots, bounds)
    inside = values.clip(dose.low, dose.high)
    wanted = np.array([curve(inside) + 0 * inside for curve in curves.values()])
    if not np.isfinite(wanted).all():
        raise ValueError(f"rr must be finite at every dose from {dose.low:g} to {dose.high:g}.")
    slopes = np.linalg.lstsq(dose.basis(inside).T, wanted.T, None)[0][1:]
    terms = [dict(zip(curves, own, strict=True)) for own in slopes]
    predictors = [_predictor(table, given, "rr") for given in terms]
    surface = RatioSurface(
        dose.anchors, np.array([*predictors, _predictor(table, nuisance, "nuisance")])
    )

    def position(treatments: pd.DataFrame) -> Array:
        return dose.position(treatments[treatment].to_numpy(float))

    distinct = np.unique(values if doses is None else doses).tolist()
    cells = None if doses is None and len(distinct) > 10 else [(value,) for value in distinct]
    named = _named({f"{treatment}[spline {i + 1}]": own for i, own in enumerate(terms)})
    origin = dose.reference if reference is None else reference
    return Model([treatment], cells, (origin,), surface, position, named)


def treated(
    table: pd.DataFrame, model: Model, propensity: Any
) -> tuple[pd.DataFrame, Array, Array]:
    """People with their treatments; the risk of each, and how many each stands for."""
    present = [name in table for name in model.variables]
    if all(present) and propensity is None:
        return table, model.risk(table), np.ones(len(table))
    if any(present):
        raise ValueError(
            f"The table has the treatment {listing(model.variables)}, or a part of it. Give all "
            "of it there and no propensity, or drop those columns to have it drawn."
        )
    assert model.cells is not None
    if propensity is not None and not isinstance(propensity, Mapping):
        raise ValueError("propensity must map levels to the terms of their log odds: {1: 0.2}.")
    logits = np.zeros((len(model.cells), len(table)))
    for level, given in (propensity or {}).items():
        if as_cell(level) not in model.cells:
            known = listing(model.index(model.cells).tolist())
            raise ValueError(f"propensity names the level {level!r}, but the levels are {known}.")
        logits[model.cells.index(as_cell(level))] = _predictor(table, given, "propensity")
    people = table.iloc[np.tile(np.arange(len(table)), len(model.cells))].reset_index(drop=True)
    for name, values in zip(model.variables, zip(*model.cells, strict=True), strict=True):
        # Labels keep their order, so that a fit takes the same reference.
        labels = any(isinstance(value, str) for value in values)
        column = pd.Categorical(values, list(dict.fromkeys(values))) if labels else np.array(values)
        people[name] = column.repeat(len(table))
    return people, model.risks(model.cells).ravel(), special.softmax(logits, axis=0).ravel()
