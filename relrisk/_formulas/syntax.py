"""Formula strings to terms. Nothing is evaluated here.

A column whose name Python would not accept is spelt in hexadecimal inside a factor's code, so
that no column name is ever run.
"""

import functools
import keyword
import math
import re
import tokenize
from collections.abc import Container, Iterable
from typing import Any

from patsy import PatsyError
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from relrisk._tables.value_counts import MOST_COLUMNS
from relrisk._typing import Name

Term = tuple[str, ...]  # the code of each factor; the intercept has none
Terms = tuple[Term, ...]

_WORDS = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|`(?P<quoted>[^`]*)`"
    r"|(?<![\w.])(?P<name>[^\W\d]\w*(?:\.\w+)*)"
)
_SPELT = re.compile(r"\b_0x([0-9a-f]*)_\b")
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}


def spell(name: Any) -> str:
    """The identifier that stands for a column."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"_0x{name.encode(errors='surrogatepass').hex()}_"


def unspell(identifier: str) -> str:
    match = _SPELT.fullmatch(identifier)
    try:
        return bytes.fromhex(match[1]).decode(errors="surrogatepass") if match else identifier
    except ValueError:
        return identifier


def display(code: str) -> str:
    """A factor as the user wrote it."""

    def restore(match: re.Match[str]) -> str:
        name = unspell(match[0])
        return name if match[0] == code or re.fullmatch(r"(?!\d)\w+(\.\w+)*", name) else f"`{name}`"

    return _SPELT.sub(restore, code)


def as_typed(code: str) -> str:
    """A factor as a formula needs it, with a column's name in backticks if it is not a word."""
    return display(f"{code} ")[:-1]


def term_name(term: Term) -> str:
    return ":".join(map(display, term)) or "Intercept"


def distinct(terms: Iterable[Term]) -> Terms:
    """Each term once, whatever the order of its factors."""
    seen: dict[frozenset[str], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
    return tuple(seen.values())


def protected(formula: str, columns: Container[Name]) -> str:
    """The formula, with an identifier for each column's name."""

    def protect(match: re.Match[str]) -> str:
        if match["quoted"] is not None:
            return spell(match["quoted"])
        if match["text"]:
            return match[0]
        pieces = match["name"].split(".")
        for stop in range(len(pieces), 0, -1):
            name = ".".join(pieces[:stop])
            reserved = keyword.iskeyword(name) and name not in _OPERATORS | {"lambda"}
            if name in columns or reserved:
                return ".".join([spell(name), *pieces[stop:]])
        return match[0]

    return _WORDS.sub(protect, formula)


def parse(formula: object, columns: Container[Name], role: str) -> tuple[Terms, Terms]:
    """The terms on each side of a formula."""
    if not isinstance(formula, str):
        raise ValueError(f"{role} must be a formula in a string, not {type(formula).__name__}.")
    try:
        return _parse(protected(formula, columns))
    except (PatsyError, SyntaxError, ValueError, RecursionError, tokenize.TokenError) as error:
        reason = display(str(getattr(error, "message", error))).rstrip(".")
    except (AssertionError, IndexError, TypeError, SystemError):  # within patsy or the tokenizer
        reason = "it is not a formula"
    raise ValueError(
        f"{role}={formula!r} cannot be read: {reason}. Put arithmetic in I(...), and a column "
        "name that has spaces or signs in `backticks`."
    )


def parse_terms(formula: object, columns: Container[Name], role: str) -> Terms:
    """The terms of a formula that has no left side."""
    left, right = parse(formula, columns, role)
    if left:
        raise ValueError(f"{role}={formula!r} takes terms alone: remove what stands before the ~.")
    return right


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Terms, Terms]:
    *left, right = parse_formula(formula).args
    return _expand(left[0], False) if left else (), _expand(right, True)


def _expand(node: Any, intercept: bool) -> Terms:
    # patsy recurses once for each + or -, and so fails on a few hundred terms. It gets the
    # summands one at a time.
    summands = []
    while node.type in ("+", "-") and len(node.args) == 2:
        summands.append((node.type == "+", node.args[1]))
        node = node.args[0]
    summands.append((True, node))
    if sum(_most_terms(summand) for _, summand in summands) > 2 * MOST_COLUMNS:
        raise ValueError(f"it has more terms than the limit of {MOST_COLUMNS:,} columns")
    terms: dict[frozenset[str], Term] = {}
    evaluator = Evaluator()
    for added, summand in reversed(summands):
        found = evaluator.eval(summand)
        if found.intercept or found.intercept_removed:
            intercept = added == found.intercept
        for term in (tuple(factor.code for factor in term.factors) for term in found.terms):
            if added:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
    return ((),) * intercept + tuple(terms.values())


def _most_terms(node: Any) -> int:
    sizes = [_most_terms(child) for child in node.args]
    if node.type == "**" and node.args[1].type == "NUMBER":
        power = min(float(node.args[1].token.extra), sizes[0])
        return sum(math.comb(sizes[0], k + 1) for k in range(int(power)))
    if node.type in ("*", ":"):
        return math.prod(sizes) + (node.type == "*") * sum(sizes)
    return sum(sizes) or 1
