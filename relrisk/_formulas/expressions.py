"""One factor's code: the names it uses, what it learns from the rows, and its values."""

import builtins
import contextlib
import copy
import functools
import importlib
import re
import types
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import nearest
from relrisk._formulas import transforms
from relrisk._formulas.made_up_rows import made_up_rows
from relrisk._formulas.syntax import display, spell, unspell
from relrisk._formulas.syntax_tree import (
    PATSY,
    calls_in,
    compiled,
    names_in,
    operands,
    resolve,
    split_contrast,
    syntax_tree,
)
from relrisk._records import Borrowed, record
from relrisk._tables.columns import Column, read_column
from relrisk._tables.data_source import DataSource
from relrisk._tables.partitions import InMemory, Partitions, in_memory
from relrisk._tables.table import Table
from relrisk._tables.value_counts import refuse_numeric_text, tally
from relrisk._typing import Label, Name, Namespace

_GIVEN = vars(builtins) | {"np": np, "pd": pd} | PATSY
_FROM_R = {
    **dict.fromkeys(["factor", "as.factor", "relevel"], "C(...)"),
    **dict.fromkeys(["ns", "rcs", "s"], "cr(..., df=3, constraints='center')"),
    "poly": "x + I(x**2)",
    "ifelse": "np.where(...)",
    "cut": "pd.cut(...)",
    "cbind": "cases + noncases",
}
_MAY_OVERFLOW = re.compile(r"\*|pow|square|prod|mul")


@record("module")
@dataclass(frozen=True)
class _Module:
    name: str


@record("expression")
@dataclass(frozen=True, eq=False)
class Expression:
    code: str
    columns: tuple[Name, ...]
    borrowed: tuple[Borrowed, ...] = ()
    # By the place of a call among the code's calls, innermost first: a transform's state, and
    # the value of a summary such as age.mean(), which new rows must not change.
    states: dict[int, transforms.State] = field(default_factory=dict)
    summaries: dict[int, Any] = field(default_factory=dict)
    # The columns that were numbers (None) or declared categories, which new rows must follow.
    dtypes: dict[Name, tuple[str, tuple[Label, ...]] | None] = field(default_factory=dict)
    rowwise: bool = True  # whether a row's value is free of the other rows
    # If it calls a function of the user's, made-up rows and its value in each, to know it again.
    probes: tuple[tuple[Table, Column], ...] = ()

    @property
    def name(self) -> str:
        return display(self.code)

    @property
    def categorical(self) -> bool:
        """Whether it is written C(...)."""
        return split_contrast(self.code)[1] is not None

    @property
    def inner(self) -> str:
        """The code, without C(...) and Q(...)."""
        return split_contrast(self.code)[0]

    @property
    def is_column(self) -> bool:
        return self.inner.isidentifier() and len(self.columns) == 1

    @property
    def label(self) -> str:
        """The name of its column, or of its code, on an axis or in an index."""
        return display(self.inner)

    def evaluate(self, table: Table) -> Column:
        if self.is_column:
            return table.columns[self.columns[0]]
        with self._explained(table):
            column = _as_column(self.label, self._run(table), len(table))
        unusable = column.missing
        if column.values.dtype.kind == "f":
            unusable = ~np.isfinite(np.atleast_2d(column.values)).all(axis=0)
        if unusable is not None and unusable.any():
            row = table.take(unusable.nonzero()[0][:1]).columns
            inputs = ", ".join(f"{n} is {row[n].series().tolist()[0]!r}" for n in self.columns)
            raise ValueError(
                f"{self.label} is infinite or undefined in row "
                f"{table.row_label(unusable.argmax())!r}, where {inputs}. Change the expression, "
                "or leave such rows out with subset=."
            )
        return column

    def learn(self, tables: Partitions) -> "Expression":
        """The expression with the state of its transforms."""
        learnt, opaque = replace(self, dtypes=_merge_dtypes(tables.scan(self._dtypes))), False
        for place, call in enumerate(calls_in(syntax_tree(self.inner))):
            function = resolve(call.func, self._namespace())
            if transforms.is_stateful(function):
                calls = tables.map(functools.partial(learnt._arguments, place))
                with self._explained():
                    state = transforms.learn(function, calls)
                learnt = replace(learnt, states=learnt.states | {place: state})
            elif not (isinstance(function, np.ufunc) or function is PATSY["I"]):
                opaque = True
                if isinstance(tables, InMemory):
                    learnt = learnt._with_summary(place, tables.part)
        if opaque and not all(tables.scan(learnt._is_rowwise)):
            in_memory(tables, f"{self.label}, whose value in a row depends on other rows,")
            learnt = replace(learnt, rowwise=False)
        if any(callable(each.value) for each in self.borrowed):
            learnt = replace(learnt, probes=tables.scan(learnt._probe)[0])
        return learnt

    def coding(self, names: Namespace) -> tuple[Any, Any]:
        """The contrast and the levels that C(...) gives."""
        arguments = split_contrast(self.code)[1]
        if not arguments:
            return None, None
        scope = _GIVEN | dict(names) | PATSY
        with self._explained():
            return eval(
                f"(lambda contrast=None, levels=None: (contrast, levels))({arguments})", scope
            )

    def _dtypes(self, table: Table) -> dict[Name, Any]:
        columns = [table.columns[name] for name in self.columns]
        for column in columns:
            if column.labels is not None and spell(column.name) in operands(self.inner):
                refuse_numeric_text(tally(column))  # "12" * 2 would be "1212"
        return {
            column.name: None if column.labels is None else (column.kind, tuple(column.labels))
            for column in columns
            if column.kind in ("numbers", "categories", "ordered")
        }

    def _series(self, column: Column) -> pd.Series:
        if column.name in self.dtypes:
            dtype = self.dtypes[column.name]
            if dtype is None:
                column = Column(column.name, "numbers", _countable(column.numbers()))
            else:
                labels = np.array(dtype[1], dtype=object)
                column = Column(column.name, dtype[0], column.recoded(dtype[1]), labels)
        if column.kind == "numbers" and _MAY_OVERFLOW.search(self.inner) and not self.categorical:
            column = replace(column, values=column.values.astype(float, copy=False))
        return column.series()

    def _namespace(self) -> dict[str, Any]:
        own = {each.name: each.value for each in self.borrowed}
        modules = {n: importlib.import_module(v.name) for n, v in own.items() if type(v) is _Module}
        return _GIVEN | own | modules

    def _run(self, table: Table, place: int | None = None, arguments: bool = False) -> Any:
        """The value of the code, of the call at `place`, or of that call's arguments."""
        columns = {spell(name): self._series(table.columns[name]) for name in self.columns}
        scope = self._namespace() | {
            "__columns": columns,
            "__states": self.states,
            "__summaries": self.summaries,
            "__apply": transforms.apply,
            "__countable": _countable,
            "__arguments": lambda *args, **kwargs: transforms.Call(args, kwargs, table.count),
        }
        known = tuple(self.states), tuple(self.summaries)
        with np.errstate(all="ignore"):
            return eval(compiled(self.inner, tuple(columns), *known, place, arguments), scope)

    def _arguments(self, place: int, table: Table) -> transforms.Call:
        with self._explained(table):
            return self._run(table, place, arguments=True)

    def _with_summary(self, place: int, table: Table) -> "Expression":
        with self._explained(table):
            value = self._run(table, place)
        plain = isinstance(value, np.ndarray | np.generic | float | int | str | list | tuple)
        if plain and np.shape(value)[:1] != (len(table),):
            return replace(self, summaries=self.summaries | {place: value})
        return self

    def _is_rowwise(self, table: Table) -> bool:
        """Whether some rows have the same value alone as they have among the rest."""
        whole = self.evaluate(table)
        first = np.atleast_2d(whole.values)[0]
        for row in {0, first.argmin(), first.argmax(), len(table) // 2}:
            try:
                alone = self.evaluate(table.take(np.array([row])))
            except ValueError:
                return False
            if not _agree(alone, whole.take(np.array([row]))):
                return False
        return True

    def _probe(self, table: Table) -> tuple[tuple[Table, Column], ...]:
        probes = []
        for row in made_up_rows(table, self.columns):
            with contextlib.suppress(ValueError):
                probes.append((row, self.evaluate(row)))
        return tuple(probes)

    def _reproduces(self) -> bool:
        return all(_agree(self.evaluate(row), value) for row, value in self.probes)

    @contextlib.contextmanager
    def _explained(self, table: Table | None = None) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the user's code may raise anything
            for column in [table.columns[name] for name in self.columns] if table else []:
                if column.labels is not None:
                    refuse_numeric_text(tally(column))
            if isinstance(error, ValueError) and self.label in str(error):
                raise
            reason = display(str(getattr(error, "message", error))).rstrip(".")
            raise ValueError(f"{self.name} cannot be computed: {reason}.") from None


def _agree(one: Column, other: Column) -> bool:
    if one.values.shape != other.values.shape:
        return False
    if one.labels is None and other.labels is None and "dates" not in (one.kind, other.kind):
        return np.allclose(one.values, other.values, rtol=1e-9, atol=0)
    return one.series().tolist() == other.series().tolist()


def _countable(value: Any) -> Any:
    """Truth values as 0 and 1: NumPy's True + True is True."""
    return value.astype(np.int64) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _undefined(code: str, name: str) -> ValueError:
    ours = _FROM_R.get(name) or (f"np.{name}(...)" if hasattr(np, name) else None)
    remedy = f" Write {ours}." if ours else nearest(name, PATSY)
    return ValueError(f"{display(code)} calls {name!r}, which is not defined.{remedy}")


def read_expression(code: str, source: DataSource, names: Namespace) -> Expression:
    """Sort the names in a factor's code into columns and the caller's own."""
    inner = split_contrast(code)[0]
    if re.search(r"\^ [-\d(]", re.sub(r"'[^']*'|\) \^ \(", "", inner)):
        raise ValueError(
            f"{display(code)} has ^, which is Python's exclusive or. Write a power as I(x**2)."
        )
    columns, borrowed = [], {}
    for identifier, use in names_in(inner):
        name = unspell(identifier)
        theirs = name in names and name not in ("C", "I", "Q")
        value: Any = names[name] if theirs else _GIVEN.get(name)
        if use == "function":
            theirs = theirs and callable(value)
            if not theirs and name not in _GIVEN:
                raise _undefined(code, name)
        elif not (use == "attribute" and isinstance(value, types.ModuleType)):
            if name not in source and theirs and use != "keyword" and source.has_rows(value):
                source.add(name, value, name)
            unknown = not theirs and name not in _GIVEN
            if name in source or unknown or identifier == inner:
                source.check(name)
                columns.append(name)
                continue
        if isinstance(value, pd.DataFrame):
            raise ValueError(
                f"{display(code)} reads the table {name!r}, whose rows may not be those of the "
                "fit. Name the column alone, and put it in `data`."
            )
        if theirs and value is not _GIVEN.get(name):
            module = isinstance(value, types.ModuleType)
            if isinstance(value, list | dict | set | np.ndarray | pd.Series):
                value = copy.deepcopy(value)  # so that a later change to it changes no prediction
            borrowed[name] = Borrowed(name, _Module(value.__name__) if module else value)
    if not columns:
        for identifier, use in names_in(inner):
            if use == "value":
                source.check(unspell(identifier))
        raise ValueError(f"{display(code)} uses no column of the table.")
    return Expression(code, tuple(dict.fromkeys(columns)), tuple(borrowed.values()))


def _merge_dtypes(parts: list[dict[Any, Any]]) -> dict[Name, Any]:
    merged = {name: dtype for name, dtype in parts[0].items() if all(name in p for p in parts)}
    for name, dtype in merged.items():
        if dtype is not None:
            labels = dict.fromkeys(label for part in parts for label in part[name][1])
            merged[name] = dtype[0], tuple(labels)
    return merged


def _as_column(name: str, value: Any, n_rows: int) -> Column:
    if not isinstance(value, pd.Series):
        value = pd.Series(value) if isinstance(value, pd.Categorical) else np.asarray(value)
    if value.shape[:1] != (n_rows,) or value.ndim > 2:
        raise ValueError(f"it must give one value a row, but gives the shape {value.shape}")
    if value.ndim == 2:
        return Column(name, "numbers", np.ascontiguousarray(value.T, dtype=float))
    return read_column(name, value)
