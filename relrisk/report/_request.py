"""What a call of `effects` or `subgroups` asks for: its models, and the rows that they share."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, check_fraction, listing, nearest
from relrisk._formulas.design import columns_of, reader_of
from relrisk._formulas.expressions import Expression
from relrisk._formulas.raw_doses import in_raw_units
from relrisk._formulas.syntax import Terms
from relrisk._formulas.treatment_coding import MOST_DOSES, MOST_LEVELS
from relrisk._formulas.variables import Variables
from relrisk._odds_product.models.binary import BinaryOP
from relrisk._odds_product.models.gop import GOP
from relrisk._odds_product.models.spline import SplineOP
from relrisk._results.interface import sample_of
from relrisk._tables.dask_table import DaskSource, as_part
from relrisk._tables.data_source import DataSource
from relrisk._tables.table import Reader
from relrisk._tables.value_counts import ValueCounts, merge, reads_as_indicator, tally
from relrisk._typing import Array, Label, Name, Options, PerRow, TableLike

CRUDE = "Crude"
Adjust = str | Mapping[str, str] | None
Tables: TypeAlias = TableLike | Sequence[TableLike]  # several, if they are imputed
ModelClass = type[BinaryOP] | type[GOP] | type[SplineOP]

_FORMULAS = ("rr", "rd", "propensity")
# The crude model has no covariates, so these are not for it.
_ADJUSTING = (*_FORMULAS, "outcome_learner", "propensity_learner", "min_propensity")


@dataclass(frozen=True, eq=False)
class Cohort:
    """One of the user's tables, and the rows in which every model has its covariates."""

    data: TableLike
    source: DataSource
    covariates: list[Expression]
    reader: Reader
    given: PerRow | None  # the user's own subset
    n_missing: int

    def subset(self, name: Name = None, among: Sequence[Label] | None = None) -> PerRow | None:
        """Those rows, as a `subset=`; with `name`, those that also have a value of that column."""
        if name is None and not self.n_missing:
            return self.given
        required = (*self.reader.required, *[name] * (name is not None))
        reader = replace(self.reader, required=required, missing="drop")
        work = partial(_kept, reader, name, among)
        if not isinstance(self.source, DaskSource):
            return self.source.parts(reader.names).scan(work)[0]
        return self.source.selected(reader.names).map_partitions(
            lambda part: pd.Series(work(as_part(part)), part.index), meta=(None, bool)
        )

    def gaps(self, names: Sequence[Name], complete: bool = False) -> list[Name]:
        """Which of these columns have missing values: in the subset, or in its `complete` rows."""
        reader = self.reader if complete else Reader((), subset=self.reader.subset)
        reader = replace(reader, carried=(*reader.carried, *names))
        tables = self.source.parts(reader.names).map(reader.read)
        whole = np.all(tables.scan(lambda t: [t.complete([name]).all() for name in names]), axis=0)
        return [name for name, full in zip(names, whole, strict=True) if not full]

    def values(self, expression: Expression) -> ValueCounts:
        """The values of a variable in those rows."""
        reader = replace(reader_of([*self.covariates, expression]), subset=self.reader.subset)
        tables = self.source.parts(reader.names).map(reader.read)
        if not any(sizes := tables.scan(len)):
            raise ValueError(f"{expression.label!r} is missing in every row that could be used.")
        tables = tables.only([size > 0 for size in sizes])
        learnt = expression if expression.is_column else expression.learn(tables)
        found = tables.scan(lambda table: tally(learnt.evaluate(table), None, MOST_LEVELS))
        return merge(found, MOST_LEVELS)


def _kept(
    reader: Reader,
    name: Name,
    among: Sequence[Label] | None,
    part: tuple[pd.Index, dict[Name, pd.Series]],
) -> Array:
    table, kept = reader.read(part), np.zeros(len(part[0]), bool)
    if among is not None and len(table):
        table = table.where(table.columns[name].series().isin(among).to_numpy())
    kept[table.places] = True
    return kept


@dataclass(frozen=True, eq=False)
class Request:
    formula: str
    variables: Variables  # of the first table
    cohorts: list[Cohort]
    models: dict[str, str]  # the covariates of each, by title
    marginal: bool
    alpha: float
    treatment: ValueCounts  # its values; of a joint one, those of its first variable
    model_class: ModelClass
    options: Options  # of `from_formula` and of the fit

    @property
    def effect(self) -> str:
        """The argument that holds the terms of the effect."""
        return "rr" if self.options.get("rd") is None else "rd"

    @property
    def points(self) -> Options:
        """The arguments that choose which levels are shown."""
        return {name: self.options[name] for name in ("levels", "doses") if name in self.options}

    def arguments(self, title: str) -> tuple[dict[str, object], dict[str, object]]:
        """The options of one model's `from_formula`, and those of its fit."""
        own = {k: v for k, v in self.options.items() if title != CRUDE or k not in _ADJUSTING}
        if self.effect == "rd":
            own.setdefault("rd", "1")
        reading = _parameters(self.model_class.from_formula)
        fitting = _parameters(_fit(self.model_class, self.marginal))
        return (
            {name: value for name, value in own.items() if name in reading},
            {name: value for name, value in own.items() if name in fitting},
        )

    def terms(self, formula: str | None) -> Terms:
        """Those of a formula, without its intercept, and with the treatment struck out."""
        terms, known = self.variables.terms(formula or "1", "adjust"), self.variables.expressions
        treatment = {known[code].inner for term in self.variables.right for code in term}
        struck = (tuple(x for x in term if known[x].inner not in treatment) for term in terms)
        return tuple(dict.fromkeys(filter(None, struck)))

    def columns(self, formula: str | None) -> list[Name]:
        codes = (code for term in self.terms(formula) for code in term)
        return columns_of(self.variables.expressions[code] for code in codes)


def read_request(
    formula: str, data: Tables, adjust: Adjust, method: str, alpha: float, options: Options
) -> Request:
    check_choice("method", method, ("marginal", "conditional"))
    check_fraction("alpha", alpha)
    options = {name: value for name, value in options.items() if value is not None}
    models, marginal = _models(adjust), method == "marginal"
    formulas = [("adjust", each) for each in models.values()]
    formulas += [(role, options[role]) for role in _FORMULAS if role in options]
    subset, missing = options.pop("subset", None), options.get("missing", "drop")
    read = [_read(formula, table, formulas, subset, missing) for table in _tables(data)]
    variables, cohorts = read[0][0], [cohort for _, cohort in read]
    first, *others = (variables.expressions[code] for code in variables.treatment(_REMEDY))
    values = cohorts[0].values(first)
    model_class = GOP if others else _model_class(first, values, options)
    _check_options(options, model_class, marginal, len(models) > 1)
    request = Request(
        formula, variables, cohorts, models, marginal, alpha, values, model_class, options
    )
    return _with_one_spline(request) if model_class is SplineOP else request


def _with_one_spline(request: Request) -> Request:
    """Every fit gets the first table's knots and doses, which other rows would move."""
    cohort, options = request.cohorts[0], request.options
    reading: Options = request.arguments(CRUDE)[0]
    model = SplineOP.from_formula(request.formula, cohort.data, subset=cohort.subset(), **reading)
    sample = sample_of(model)
    (spline,) = sample.spec.treatment.variables
    if sample.spec.treatment.cells is not None:
        return request
    fixed = {"reference": spline.reference, "bounds": (spline.low, spline.high)}
    if len(spline.knots):  # ties can leave none
        fixed["knots"] = list(spline.knots)
    if not request.points:
        shown = sample.levels(in_raw_units(spline, sample.levels().labels.tolist())).labels
        fixed["doses" if spline.raw_range else "levels"] = shown.tolist()
    return replace(request, options={**options, **fixed})


_REMEDY = "adjust={}"


def _models(adjust: Adjust) -> dict[str, str]:
    given = {} if adjust is None else {"Adjusted": adjust} if isinstance(adjust, str) else adjust
    if not isinstance(given, Mapping) or not all(isinstance(x, str) for x in given.values()):
        raise ValueError(
            'adjust must be a formula, such as "age + sex", or a dict that gives each model\'s '
            f'title its formula, such as {{"Model 1": "age", "Model 2": "age + sex"}}; not '
            f"{adjust!r}."
        )
    if CRUDE in given:
        raise ValueError(f"The table has its own {CRUDE!r} model; give yours another title.")
    return {CRUDE: "1"} | {str(title): formula for title, formula in given.items()}


def _tables(data: Tables) -> list[TableLike]:
    """A list of dicts of single values is the rows of one table."""
    if not isinstance(data, list | tuple | Iterator):
        return [data]
    tables = list(data)
    if not tables:
        raise ValueError("data is an empty list. Pass a table, or a list of imputed tables.")
    is_row = isinstance(tables[0], Mapping) and not any(map(np.ndim, tables[0].values()))
    return [tables] if is_row else tables


def _read(
    formula: str,
    data: TableLike,
    formulas: list[tuple[str, str]],
    subset: PerRow | None,
    missing: str,
) -> tuple[Variables, Cohort]:
    variables = Variables(formula, data)
    source, treatment = variables.source, variables.treatment(_REMEDY)
    for role, each in formulas:
        terms = variables.terms(each, role)
        if role == "adjust":
            variables.refuse_uses(terms, treatment, role, "the treatment")
    # Each model drops a row that lacks the outcome or the treatment, or weights for it.
    own = (*variables.outcome, *treatment)
    covariates = [each for code, each in variables.expressions.items() if code not in own]
    reader = replace(reader_of(covariates), subset=source.add_subset(subset), missing=missing)
    tables = source.parts(reader.names).map(reader.read)
    n_missing = sum(tables.scan(lambda table: table.n_missing)) if covariates else 0
    return variables, Cohort(data, source, covariates, reader, subset, n_missing)


def _model_class(treatment: Expression, values: ValueCounts, options: Options) -> ModelClass:
    numeric = values.kind == "numbers" and not treatment.categorical
    if numeric and len(values.values) > MOST_DOSES or {"knots", "bounds"} & set(options):
        return SplineOP
    return BinaryOP if len(values.values) <= 2 or reads_as_indicator(values) else GOP


def _fit(model_class: ModelClass, marginal: bool) -> Callable[..., object]:
    return model_class.fit_marginal if marginal else model_class.fit


def _parameters(function: Callable[..., object]) -> set[str]:
    return set(inspect.signature(function).parameters) - {"self", "formula", "data", "method"}


def _check_options(
    options: Options, model_class: ModelClass, marginal: bool, adjusted: bool
) -> None:
    if "nuisance" in options:
        raise ValueError(f"Give the covariates as adjust={options['nuisance']!r}, not nuisance=.")
    if "by" in options:
        raise ValueError("effects has no by=. For effects in subgroups, use report.subgroups.")
    known = _parameters(model_class.from_formula) | _parameters(_fit(model_class, marginal))
    known |= {"levels", "doses", "scores"}
    if not marginal:
        known.remove("propensity")
    for name in (name for name in options if name not in known):
        if name in _parameters(_fit(model_class, not marginal)) | {"propensity"}:
            other = "conditional" if marginal else "marginal"
            raise ValueError(f'{name}= goes with method="{other}".')
        if name == "rd":
            raise ValueError("rd= needs a treatment of two levels. Leave it out.")
        raise TypeError(f"The table has no option {name!r}.{nearest(name, known)}")
    varying = [name for name in ("rr", "rd") if options.get(name, "1").strip() != "1"]
    if varying and not marginal:
        raise ValueError(
            f"With {varying[0]}={options[varying[0]]!r} the conditional effect has no one value to "
            'print. Use report.subgroups for the effect in each subgroup, or method="marginal" for '
            "its average."
        )
    unused = varying + [name for name in _ADJUSTING[2:] if name in options]
    if unused and not adjusted:
        raise ValueError(
            f"{listing(unused)} is for adjusted models, and there is none. Name their covariates "
            "with adjust=."
        )
