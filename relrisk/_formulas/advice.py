"""What to write in place of a GLM's formula, which has the covariates beside the treatment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from relrisk._formulas.expressions import Expression
from relrisk._formulas.syntax import Term, Terms, as_typed, distinct, spell
from relrisk._tables.data_source import DataSource
from relrisk._tables.labels import meanings
from relrisk._tables.table import Reader, Table
from relrisk._tables.value_counts import ValueCounts, merge, tally
from relrisk._typing import Name

_FEW = 10  # values of a number that may be a treatment's levels
_MOST_OFFERS = 3

ESTIMATORS = (
    " Then choose the estimator by your question. For the marginal effect, which compares the "
    "risks if everyone had each treatment, as the main analysis of a trial does, call "
    "fit_marginal(). For the conditional effect, which compares people who have the same "
    "covariates, call fit(). It assumes that the effect varies only with the terms in rr=, and "
    "check() on its result tests that."
)


@dataclass(frozen=True)
class Destination:
    """Where an entry takes its covariates."""

    adjust: str  # the argument; {} is filled with their formula, and {columns} with their list
    kind: str = "categories"  # of the treatment, as in Coding
    modify: str | None = None  # the name of the argument for effect modifiers
    given: Mapping[str, str | None] = field(default_factory=dict)  # formulas, by argument
    ending: str = ""
    columns: Sequence[Name] = ()  # that the argument was given already
    interactions: str = "that is not offered here"  # what to do about one, without `modify`


def written(terms: Sequence[Term]) -> str:
    return " + ".join(":".join(map(as_typed, term)) for term in terms)


def curve_advice(outcome: str, column: Name) -> str:
    formula = f"{outcome} ~ {as_typed(spell(column))}"
    return f"For a curve in {column}, write {formula!r} in SplineOP"


def misplaced_covariates(
    outcome: str,
    terms: Terms,
    expressions: Mapping[str, Expression],
    source: DataSource,
    to: Destination,
) -> str:
    """The formula does not say which term is the treatment, so each that may be is offered."""
    found = _tallies({c: expressions[c] for term in terms for c in term}, source)
    for kind in dict.fromkeys([to.kind, "categories", "doses"]):
        if candidates := _candidates(terms, expressions, found, kind):
            break
    chosen = dict.fromkeys(candidates[:_MOST_OFFERS], kind)

    def forms_of(term: Term) -> tuple[set[Name], set[str]]:
        columns = {name for code in term for name in expressions[code].columns}
        return columns, {c for c in found if set(expressions[c].columns) <= columns}

    def is_curve(term: Term) -> bool:
        return forms_of(term)[1] != set(term) or found[term[0]].width > 1

    # The treatment is often written first, and it may be the model that does not suit it.
    for kind in ("categories", "doses")[: 1 + is_curve(terms[0])]:
        if terms[0] in _candidates(terms, expressions, found, kind):
            chosen.setdefault(terms[0], kind)
    offers = []
    for treatment, kind in chosen.items():
        columns, forms = forms_of(treatment)
        name, call = written([treatment]), f"Write {f'{outcome} ~ {written([treatment])}'!r}"
        if kind in ("doses", "spline") and is_curve(treatment):
            name = str(column := expressions[treatment[0]].columns[0])
            call = curve_advice(outcome, column)
        elif kind != to.kind and to.modify:
            call += " in GOP" if kind == "categories" else " in MonotoneOP"
        offers.append(f"Is it {name}? {call}{_arguments(terms, forms, columns, expressions, to)}")
    other = "If it is another, put that one" if offers else "Put the treatment"
    return (
        f"Only the treatment goes on the right of the ~. {' '.join(offers)}{' ' * bool(offers)}"
        f"{other} there alone; a joint treatment is written a:b.{to.ending}"
    )


def _arguments(
    terms: Terms,
    forms: set[str],
    columns: set[Name],
    expressions: Mapping[str, Expression],
    to: Destination,
) -> str:
    """The arguments that take the other terms, once the treatment's `forms` are struck out."""
    tangled = {
        c for t in terms for c in t if c not in forms and columns & {*expressions[c].columns}
    }
    terms = tuple(term for term in terms if not tangled & set(term))
    struck = {term: tuple(code for code in term if code not in forms) for term in terms}
    others = [own for own in distinct(struck.values()) if own]
    modifiers = distinct(own for term, own in struck.items() if own and own != term)

    def joined(argument: str, own: Sequence[Term]) -> str:
        given = to.given.get(argument)
        if not given or given == "1":
            return written(own)
        is_plain = not set(given) & set("(`-")  # so that each + adds one term
        pieces = [piece.strip() for piece in given.split("+")] if is_plain else [given]
        new = [written([term]) for term in own]
        return " + ".join([*new, *(piece for piece in pieces if piece not in new)])

    arguments = []
    if modifiers and to.modify:
        arguments.append(f"{to.modify}={joined(to.modify, modifiers)!r}")
    if others:
        factors = [expressions[code] for term in others for code in term]
        names = [e.columns[0] if e.is_column else f"<a column of {e.label}>" for e in factors]
        formula = joined(to.adjust.partition("=")[0], others)
        listed = [*dict.fromkeys([*names, *to.columns])]
        arguments.append(to.adjust.format(repr(formula), columns=listed))
    lost = [*map(as_typed, sorted(tangled))]
    lost += [] if to.modify else [written([t]) for t, own in struck.items() if own and own != t]
    text = f" with {', '.join(arguments)}." if arguments else "."
    if not lost:
        return text
    where = f"name its other variable in {to.modify}=" if to.modify else to.interactions
    return (
        f"{text} This leaves out {' and '.join(lost)}, an interaction with the treatment; {where}."
    )


def _tallies(expressions: Mapping[str, Expression], source: DataSource) -> dict[str, ValueCounts]:
    def count(expression: Expression) -> ValueCounts:
        def of(table: Table) -> ValueCounts | None:
            return tally(expression.evaluate(table), most=_FEW) if len(table) else None

        try:
            parts = source.parts(expression.columns).map(Reader(expression.columns).read).scan(of)
            return merge([each for each in parts if each], _FEW)
        except (ValueError, IndexError):  # that has its own message, once the formula is right
            return ValueCounts(expression.label, "unknown")

    return {code: count(expression) for code, expression in expressions.items()}


def _candidates(
    terms: Terms, expressions: Mapping[str, Expression], found: Mapping[str, ValueCounts], kind: str
) -> list[Term]:
    """The terms that are part of no simpler one and suit the model, one for each set of columns."""

    def suits(code: str) -> bool:
        own, categorical = found[code], expressions[code].categorical
        n_values = len(set(meanings(own.values).values()))
        if kind == "binary":
            return own.complete and n_values == 2
        if kind == "categories":
            return own.counts is not None and (own.complete or own.kind != "numbers" or categorical)
        return own.kind in ("numbers", "ordered") and n_values != 2 and not categorical

    chosen: dict[frozenset[Name], Term] = {}
    for term in terms:
        simplest = not any(set(other) < set(term) for other in terms)
        if simplest and all(map(suits, term)) and (len(term) == 1 or kind == "categories"):
            chosen.setdefault(frozenset(n for c in term for n in expressions[c].columns), term)
    return [term for own, term in chosen.items() if not any(other < own for other in chosen)]
