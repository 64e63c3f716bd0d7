"""Formulas that would not mean what their writer meant: other packages' syntax, and arithmetic."""

import ast
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from patsy.parse_formula import parse_formula

from relrisk._errors import nearest, warn
from relrisk._formulas.syntax import display, protected, unspell
from relrisk._formulas.syntax_tree import PATSY, syntax_tree
from relrisk._tables.data_source import DataSource

_GROUPS = (
    "To adjust for a grouping such as the site, add C({0}) to the covariates. For errors that "
    "allow for clusters, call fit(cov_type='cluster', cov_kwds={{'groups': {0!r}}}), and for a "
    "random intercept, fit_mixed({0!r}, random='nuisance')."
)
# None of these is valid in a formula of patsy's.
_SIGNS = {
    r"%in%": "R's %in%. Write x.isin([...]) to test values, or a/b to nest b in a.",
    r"#": "Stata's #. Write a:b for a#b, and a*b for a##b.",
    r"&&|\|\|": "&& or ||. Write a condition as I((a > 0) & (b > 0)), with | for 'or'. A random "
    "intercept comes from fit_mixed, and is not written in the formula.",
    r"\$": "R's $. Name the column alone, in `backticks` if the $ is part of its name.",
    r"!(?!=)": "R's !. Write I(x == 0) or I(x != ...).",
    r"(^|[~+(])\s*\.\s*($|[-+*:)])": "R's dot for all other columns. Name each of them.",
    r"\)\s*\^\s*\d": "R's ^. Write (a + b)**2 for all pairs of terms, and I(x**2) for a square.",
}
_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "as.character", "i"], "Write C(x)."),
    "relevel": "Write C(x, Treatment('the reference level')).",
    **dict.fromkeys(["ns", "rcs", "s"], "Write cr(x, df=3, constraints='center')."),
    **dict.fromkeys(["as.numeric", "as.integer"], "Write pd.to_numeric(x)."),
    "is.na": "Write x.isna().",
    "poly": "Write x + I(x**2).",
    "ifelse": "Write np.where(condition, a, b).",
    "cut": "Write pd.cut(x, [...]).",
    "c": "Write a list as [1, 2, 3].",
    "interaction": "Write a:b.",
    "offset": "These models are of risks and not of rates, so they have no offset.",
    "strata": "Write C(x) among the covariates, or pass strata= to ConditionalLogit or "
    "mantel_haenszel.",
    "cluster": "Call fit(cov_type='cluster', cov_kwds={'groups': ...}).",
}


def undefined(code: str, name: str) -> ValueError:
    """The error for a function that is not there."""
    numpy = f" Write np.{name}(...)." if hasattr(np, name) else nearest(name, PATSY)
    remedy = f" {_FUNCTIONS[name]}" if name in _FUNCTIONS else numpy
    return ValueError(f"{display(code)} calls {name!r}, which is not defined.{remedy}")


def refuse_other_syntax(formula: object, is_known: Callable[[str], bool], role: str) -> None:
    """Before a formula is parsed. A name `is_known` as a column or as one of the caller's."""
    if not isinstance(formula, str):
        return
    bare = re.sub(r""""(\\.|[^"\\])*"|'(\\.|[^'\\])*'|`[^`]*`""", "x", formula)
    for sign, text in _SIGNS.items():
        if re.search(sign, bare):
            raise ValueError(f"{role}={formula!r} has {text}")
    for name, prefix, rest in re.findall(r"(?<![\w.])((\w+)\.(\w+))", bare):
        if is_known(name) or is_known(prefix):
            continue
        if name in _FUNCTIONS:
            raise undefined(formula, name)
        if re.fullmatch(r"c|i|ib\d+", prefix) and is_known(rest):
            ours = {"c": rest, "i": f"C({rest})"}.get(prefix, f"C({rest}, Treatment({prefix[2:]}))")
            raise ValueError(f"{role}={formula!r} has Stata's {name}. Write {ours}.")


class _Idle(NamedTuple):
    """An operator that adds no term."""

    written: str
    effect: str
    offer: str
    operands: tuple[str, ...]  # none if one of them is itself several terms


def check_arithmetic(formula: str, source: DataSource, role: str) -> None:
    """Outside I(...), + - * / and ** combine terms, and patsy drops what adds no term."""

    def is_number(code: str) -> bool:
        if (name := unspell(code)) in source:
            return source.column(name).dtype.kind in "iuf"
        return not code.startswith("C(")

    for idle in _idle_operators(protected(formula, source)):
        offer = f" {idle.offer}" if idle.operands and all(map(is_number, idle.operands)) else ""
        warn(f"In {role}={formula!r}, {idle.written} is not arithmetic: {idle.effect}{offer}")


@functools.lru_cache(maxsize=256)
def _idle_operators(formula: str) -> tuple[_Idle, ...]:
    *left, right = parse_formula(formula).args
    if left:
        _check_outcome(left[0])
    return tuple(_idle(right))


def _text(node: Any) -> str:
    return display(f"{node.origin.relevant_code()} ").strip()


def _nodes(root: Any) -> Iterator[Any]:
    stack = [root]  # not by recursion, since a sum may have thousands of terms
    while stack:
        yield (node := stack.pop())
        stack += node.args


def _factors(node: Any) -> set[str]:
    return {each.token.extra for each in _nodes(node) if each.type == "PYTHON_EXPR"}


def _operands(*nodes: Any) -> tuple[str, ...]:
    single = all(node.type == "PYTHON_EXPR" for node in nodes)
    return tuple(node.token.extra for node in nodes) if single else ()


def _idle(root: Any) -> Iterator[_Idle]:
    for node in _nodes(root):
        if len(node.args) != 2:
            continue
        first, second = node.args
        if node.type in ("**", "*", ":") and len(_factors(node)) == 1:
            is_power = node.type == "**"
            if operands := _operands(first) if is_power else _operands(first, second):
                square = f"I({_text(first)}**{_text(second) if is_power else 2})"
                effect = f"it is read as {_text(first)} alone."
                yield _Idle(_text(node), effect, f"For the power, write {square}.", operands)
        elif node.type == "-" and _factors(second) and not _factors(second) & _factors(first):
            while first.type == "+" and not _text(first).startswith("("):
                first = first.args[-1]
            written = f"{_text(first)} - {_text(second)}"
            offer = f"For the difference, write I({written})."
            yield _Idle(written, f"{_text(second)} is left out.", offer, _operands(first, second))


def _check_outcome(node: Any) -> None:
    """Left of the ~, the one operator is the + between cases and non-cases."""
    if node.type == "PYTHON_EXPR" and (pair := re.fullmatch(r"cbind\((.*)\)", node.token.extra)):
        parts = map(ast.unparse, getattr(syntax_tree(pair[1]), "elts", ()))
        remedy = " + ".join(part if part.isidentifier() else f"I({part})" for part in parts)
    elif node.type == "/" and not any(each.args for each in node.args):
        events, trials = map(_text, node.args)
        remedy = f"{events} + I({trials} - {events})"
    elif node.type == "-" and node.args[0].type == "+" and len(node.args[0].args) == 2:
        cases, trials = map(_text, node.args[0].args)
        remedy = f"{cases} + I({trials} - {_text(node.args[-1])})"
    elif any(each.type == "-" for each in _nodes(node)):
        parts = map(_text, node.args if node.type == "+" else [node])
        remedy = " + ".join(
            part
            if "-" not in part
            else f"I{part}"
            if re.fullmatch(r"\([^()]*\)", part)
            else f"I({part})"
            for part in parts
        )
    else:
        return
    raise ValueError(
        f"The outcome {_text(node)} cannot be read as arithmetic, which must go inside I(...). The "
        "left of the ~ takes one outcome, or a count of cases + a count of non-cases. Write "
        f"{display(f'{remedy} ').strip() or 'cases + noncases'!r} there."
    )


def refuse_free_spline(code: str) -> None:
    """The columns of cr and cc add up to 1, unlike those of R's ns, and so repeat the intercept."""
    call = syntax_tree(code)
    if not isinstance(call, ast.Call) or any(k.arg in ("constraints", None) for k in call.keywords):
        return
    if len(call.args) < 6 and ast.unparse(call.func) in ("cr", "cc", "patsy.cr", "patsy.cc"):
        raise ValueError(
            f"The columns of {display(code)} add up to 1, so they are collinear with "
            f"the intercept. Write {display(code).removesuffix(')')}, constraints='center')."
        )


def refuse_bitwise(code: str, inner: str) -> None:
    """Python would take lme4's and fixest's | and R's ^ for operations on the bits of integers."""
    root, name = syntax_tree(code), display(code)
    if isinstance(root, ast.BinOp) and isinstance(root.op, ast.BitOr):
        either = f" If you meant 'or', write I({name})." * (not isinstance(root.left, ast.Constant))
        raise ValueError(
            f"The term {name} has a |, as lme4 and fixest write random and fixed effects. relrisk "
            f"does not use that syntax. {_GROUPS.format(display(ast.unparse(root.right)))}{either}"
        )
    for node in ast.walk(syntax_tree(inner)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            power = re.match(r"[-\d]", ast.unparse(node.right)) or isinstance(
                node.left, ast.Constant
            )
            if power or isinstance(root, ast.BinOp):
                raise ValueError(
                    f"{name} has ^, which is Python's exclusive or. Write a power as I(x**2), and "
                    "the combinations of two groupings as C(a):C(b)."
                )
