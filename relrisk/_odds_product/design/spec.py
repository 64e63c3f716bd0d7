"""An odds-product model's formulas, once they have been learnt from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relrisk._formulas.advice import ESTIMATORS, Destination
from relrisk._formulas.design import Design, code_design, columns_of, widest
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.syntax import Terms, distinct
from relrisk._formulas.treatment import Treatment
from relrisk._formulas.treatment_coding import MOST_DOSES, Coding
from relrisk._formulas.variables import Variables
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.effect import Effect, code_effect, strike
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._odds_product.likelihoods.combined import Combined
from relrisk._records import record
from relrisk._study.options import RowOptions
from relrisk._study.reading import measured, read_study
from relrisk._study.selection import Census, Selection, row_weights
from relrisk._tables.table import Table
from relrisk._tables.value_counts import MOST_COLUMNS
from relrisk._typing import Array, Name, TableLike


@record("spec")
@dataclass(frozen=True, eq=False)
class Spec:
    outcome: Outcome
    treatment: Treatment
    effect: Effect
    nuisance: Design
    propensity: Design
    difference: bool  # whether the effect is the arctanh risk difference
    design: Name = None  # the column of study designs, in the combined model

    @property
    def combined(self) -> bool:
        return self.design is not None

    @property
    def measure(self) -> tuple[str, str]:
        """What the effect is called, and the argument that has its formula."""
        return ("risk difference", "rd") if self.difference else ("relative risk", "rr")

    @property
    def designs(self) -> tuple[Design, ...]:
        return (self.effect.design, self.nuisance, self.propensity)[: 2 + self.combined]

    @property
    def cohort(self) -> Cohort:
        return Cohort(self.treatment.anchors, self.treatment.positions, self.difference)

    @property
    def exposure(self) -> Multinomial:
        return Multinomial(len(self.treatment.cells or ()), self.treatment.baseline)

    @property
    def family(self) -> Cohort | Combined:
        return Combined(self.cohort, self.exposure) if self.combined else self.cohort

    @property
    def names(self) -> list[str]:
        nuisance = [f"nuisance:{name}" for name in self.nuisance.names]
        return [*self.effect.names, *nuisance, *(self.propensity_names() if self.combined else ())]

    @property
    def terms(self) -> list[str]:
        terms = [*self.effect.terms, *(f"nuisance:{term}" for term in self.nuisance.terms)]
        if self.combined:
            terms += [
                f"propensity:{term}" for term in self.propensity.terms
            ] * self.exposure.widths[0]
        return terms

    @property
    def blocks(self) -> list[slice]:
        """Where the effect, nuisance and propensity coefficients are."""
        effects = len(self.effect.names)
        stops = [0, effects, effects + len(self.nuisance.names), len(self.names)]
        return [slice(*stops[i : i + 2]) for i in range(2 + self.combined)]

    def bends(self) -> Array:
        """Combinations of the effect's coefficients that are 0 if a spline is a straight line."""
        (spline,) = self.treatment.variables
        return np.kron(np.eye(len(self.effect.names) // len(spline.slopes)), spline.bends)

    def propensity_names(self) -> list[str]:
        levels = self.treatment.cell_names()
        del levels[self.treatment.baseline]
        prefixes = [f"propensity[T.{level}]" for level in levels] if levels[1:] else ["propensity"]
        return [f"{prefix}:{name}" for prefix in prefixes for name in self.propensity.names]

    def loadings(self) -> list[Array]:
        pairs = zip(self.designs[1:], self.family.widths[1:], strict=True)
        return [self.effect.loadings, *(separate(n, len(design.names)) for design, n in pairs)]

    def rows(self, census: Census, table: Table) -> Rows:
        """The arrays of the fitted rows, with the designs as they are named."""
        known: dict[str, Array] = {}
        designs = tuple(design.build(table, known) for design in self.designs[:2])
        level, dose = None, None
        if self.combined:
            shared = self.propensity.names == self.nuisance.names
            designs += (designs[1] if shared else self.propensity.build(table, known),)
            exposure = columns_of(self.treatment.expressions)
            level = np.full(len(table), -1)
            if (present := table.complete(exposure)).any():
                level[present] = self.treatment.codes(measured(exposure, table))
        elif self.treatment.is_dose:
            dose = self.treatment.doses(table)
        else:
            level = self.treatment.codes(table)
        outcome, weight = self.outcome.values(table), row_weights(table, census)
        return Rows(designs, outcome, level, dose, weight, table.count, table.kind)


def separate(n_predictors: int, n_columns: int) -> Array:
    """The loadings of predictors that each have their own coefficient for every column."""
    return np.eye(n_predictors * n_columns).reshape(n_predictors, n_columns, -1)


def read_spec(
    formula: str,
    data: TableLike,
    formulas: Mapping[str, str | None],
    coding: Coding,
    options: RowOptions,
) -> tuple[Spec, Selection]:
    """`formulas` holds the effect's ("rr" or "rd"), the nuisance and the propensity formulas."""
    variables = Variables(formula, data)
    role, combined = "rd" if "rd" in formulas else "rr", options.design is not None
    codes = variables.treatment(
        Destination("nuisance={}", coding.kind, role, formulas, ESTIMATORS * (not combined))
    )
    terms = variables.terms(formulas[role], role)
    struck = strike(terms, _mentions(variables, codes, terms, coding.is_dose))
    blocks = {role: distinct(term for _, term in struck)}
    default = distinct([(), *blocks[role]])
    for block in ("nuisance", "propensity"):
        given = formulas[block]
        default = blocks[block] = default if given is None else variables.terms(given, block)
        if not default:
            raise ValueError(f"{block}={given!r} has no terms. For an intercept alone, use '1'.")
    for block, terms in blocks.items():
        what = "the treatment in another form" if block == role else "the treatment"
        variables.refuse_uses(terms, codes, block, what)

    study = read_study(variables, options, codes)
    treatment = study.treatment(coding, codes)
    if combined and treatment.cells is None:
        raise ValueError(
            f"The exposure {treatment.name} has more than {MOST_DOSES} values, and the combined "
            "likelihood sums over them. Group it, and give each group a score with scores=."
        )
    covariates = study.covariates(term for terms in blocks.values() for term in terms)
    effect = code_effect(struck, treatment, covariates)
    nuisance = propensity = code_design(blocks["nuisance"], covariates)
    if combined or blocks["propensity"] != blocks["nuisance"]:
        copies = len(treatment.cells or ()) - 1 if combined else 1
        propensity = code_design(blocks["propensity"], covariates, copies)
    design = study.selection.reader and study.selection.reader.design
    spec = Spec(study.outcome, treatment, effect, nuisance, propensity, role == "rd", design)
    _check_size(spec, study.selection.census.n_rows)
    return spec, study.selection


def _mentions(
    variables: Variables, codes: Sequence[str], terms: Terms, dose: bool
) -> dict[str, int]:
    """Which factors are a variable of the treatment, with or without C(...) or Q(...)."""
    places = {variables.expressions[code].inner: i for i, code in enumerate(codes)}
    found = {code: variables.expressions[code].inner for term in terms for code in term}
    mentions = {code: places[inner] for code, inner in found.items() if inner in places}
    for code in set(mentions) - set(codes):
        spelling = variables.expressions.pop(code)
        if spelling.categorical and (dose or spelling.name != f"C({spelling.label})"):
            raise ValueError(
                f"The effect formula recodes the treatment as {spelling.name}. Code it in the "
                f"first formula alone{', and use GOP for categories' * dose}."
            )
    return mentions


def _check_size(spec: Spec, n_rows: int) -> None:
    names = spec.names
    slopes = sum(n * len(d.names) for n, d in zip(spec.family.widths, spec.designs, strict=True))
    if max(len(names), slopes) > MOST_COLUMNS:
        raise ValueError(
            f"The model needs {max(len(names), slopes):,} columns in all; the limit is "
            f"{MOST_COLUMNS:,}. The widest term is {widest(spec.terms)}: group its values."
        )
    if (n_needed := spec.blocks[1].stop) > n_rows:
        raise ValueError(
            f"The model has {n_needed:,} coefficients, and only {n_rows:,} rows are used. The "
            f"widest term is {widest(spec.terms[:n_needed])}: remove it, or group its values."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Two coefficients would be named {twice!r}; rename a column or a label.")
