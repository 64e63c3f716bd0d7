"""A factor's code as a syntax tree: the names that it uses, and its compiled form."""

import ast
import functools
import types
from collections.abc import Iterator
from typing import Any

import patsy.builtins

from relrisk._formulas import transforms
from relrisk._formulas.syntax import display, spell
from relrisk._tables.labels import plain_label
from relrisk._typing import Namespace

PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# Functions and methods, by name: those that see missing values; those that pass their work on;
# and those whose integers would overflow.
_OF_GAPS = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "isfinite", "nan_to_num"}
_OF_GAPS |= {"combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin", "nansum", "nanmean"}
_CHOOSERS = {"where", "mask", "select"}
_GROWING = {"pow", "rpow", "power", "square", "mul", "rmul", "multiply", "prod", "cumprod"}


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        quoted = _is_call(node, "Q") and len(node.args) == 1 and node.args[0]
        if isinstance(quoted, ast.Constant) and isinstance(quoted.value, str):
            return ast.Name(spell(quoted.value), ast.Load())
        return self.generic_visit(node)


def _is_call(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def syntax_tree(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        raise ValueError(
            f"{display(code)!r} is neither a column nor an expression. Put a column name that has "
            "spaces or signs in `backticks`, and + between terms."
        ) from None


@functools.lru_cache(maxsize=8192)
def split_contrast(code: str) -> tuple[str, str | None]:
    """The variable of a factor, and the other arguments of its C(...) if it has one."""
    node = _Unquote().visit(syntax_tree(code))
    if _is_call(node, "C") and node.args:
        return ast.unparse(node.args[0]), ", ".join(map(ast.unparse, node.args[1:] + node.keywords))
    return ast.unparse(node), None


def calls_in(node: ast.AST) -> Iterator[ast.Call]:
    """Innermost first, but for those that see names of their own."""
    if not isinstance(node, ast.Lambda) and not hasattr(node, "generators"):
        for child in ast.iter_child_nodes(node):
            yield from calls_in(child)
        if isinstance(node, ast.Call):
            yield node


def resolve(node: ast.expr, namespace: Namespace) -> Any:
    """The function that a name or a module's attribute stands for."""
    if isinstance(node, ast.Attribute):
        owner = resolve(node.value, namespace)
        return getattr(owner, node.attr, None) if isinstance(owner, types.ModuleType) else None
    return namespace.get(node.id) if isinstance(node, ast.Name) else None


def _called(node: ast.AST) -> str | None:
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", getattr(function, "id", None))


def _sees_gaps(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and _called(node) in ("replace", "map"):
        inside = (each for arg in node.args + node.keywords for each in ast.walk(arg))
        return any(ast.unparse(each) in ("np.nan", "pd.NA", "None") for each in inside)
    if _called(node) in _CHOOSERS:
        return any(_sees_gaps(each) for each in ast.walk(node) if each is not node)
    return _called(node) in _OF_GAPS


@functools.lru_cache(maxsize=8192)
def gap_calls(code: str) -> dict[int, frozenset[str]]:
    """The outermost calls that deal with missing values, by place, and the names inside each."""
    calls = {i: call for i, call in enumerate(calls_in(syntax_tree(code))) if _sees_gaps(call)}
    inner = {node for call in calls.values() for node in ast.walk(call) if node is not call}
    return {
        place: frozenset(node.id for node, _ in _free_names(call))
        for place, call in calls.items()
        if call not in inner
    }


def _free_names(tree: ast.AST) -> list[tuple[ast.Name, str]]:
    """Each name that the code does not bind itself, and how it is used."""
    nodes = list(ast.walk(tree))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    uses: dict[ast.AST, str] = {}
    for node in nodes:
        if isinstance(node, ast.Call):
            uses[node.func] = "function"
        elif isinstance(node, ast.Attribute | ast.keyword):
            uses[node.value] = "attribute" if isinstance(node, ast.Attribute) else "keyword"
    names = [node for node in nodes if isinstance(node, ast.Name) and node.id not in bound]
    return [(node, uses.get(node, "value")) for node in names]


@functools.lru_cache(maxsize=8192)
def names_in(code: str) -> tuple[tuple[str, str], ...]:
    return tuple((node.id, use) for node, use in _free_names(syntax_tree(code)))


def attributes_of(name: str, code: str) -> set[str] | None:
    """Those that the code reads of a name; None if it also uses the name as a whole."""
    if any(own == name and use != "attribute" for own, use in names_in(code)):
        return None
    nodes = (node for node in ast.walk(syntax_tree(code)) if isinstance(node, ast.Attribute))
    return {node.attr for node in nodes if getattr(node.value, "id", None) == name}


@functools.lru_cache(maxsize=256)
def operands(code: str) -> frozenset[str]:
    """The names that the code treats as numbers."""
    found: list[ast.expr] = []
    for node in ast.walk(syntax_tree(code)):
        if isinstance(node, ast.BinOp):
            found += [node.left, node.right]
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            found += sides * any(type(getattr(x, "value", None)) in (int, float) for x in sides)
        elif isinstance(node, ast.Call):
            found += node.args[:1] * transforms.is_stateful(resolve(node.func, PATSY))
    return frozenset(node.id for node in found if isinstance(node, ast.Name))


@functools.lru_cache(maxsize=256)
def compiled(
    code: str,
    columns: tuple[str, ...],
    states: tuple[int, ...],
    summaries: tuple[int, ...],
    place: int | None,
    arguments: bool,
) -> types.CodeType:
    """The code, reading its columns, states and summaries from where an Expression puts them."""
    tree = syntax_tree(code)
    calls = list(calls_in(tree))
    swaps: dict[ast.AST, ast.expr] = {calls[i]: syntax_tree(f"__summaries[{i}]") for i in summaries}
    for node, use in _free_names(tree):
        module = use == "attribute" and node.id in ("np", "pd")
        if node.id in columns and use != "function" and not module:
            swaps[node] = syntax_tree(f"__columns[{node.id!r}]")
    for i in states:
        calls[i].args[:0] = [calls[i].func, syntax_tree(f"__states[{i}]")]
        calls[i].func = syntax_tree("__apply")
    if place is not None:
        tree = calls[place]
        tree.func = syntax_tree("__arguments") if arguments else tree.func

    class Swap(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if node in swaps:
                return swaps[node]
            return _safe(self.generic_visit(node))

    return compile(ast.unparse(Swap().visit(tree)), "<formula>", "eval")


def _safe(node: ast.AST) -> ast.AST:
    """Arithmetic that does not go wrong in silence, by the functions of operands.py."""

    def through(name: str, *args: ast.expr) -> ast.Call:
        return ast.Call(syntax_tree(name), list(args), [])

    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        node.left = through("__countable", node.left)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Pow):
        return through(f"__{type(node.op).__name__}", node.left, node.right)
    elif isinstance(node, ast.Call) and _called(node) in _GROWING:
        node.args = [
            x if isinstance(x, ast.Starred) else through("__floating", x) for x in node.args
        ]
        if isinstance(node.func, ast.Attribute):
            node.func.value = through("__floating", node.func.value)
    elif isinstance(node, ast.Constant) and isinstance(node.value, bytes):
        return ast.Constant(plain_label(node.value))  # as a column of bytes is read
    return node
