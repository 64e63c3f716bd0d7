"""One factor's code: the names it uses, what it learns from the rows, and its values."""

import builtins
import contextlib
import copy
import functools
import importlib
import types
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import warn
from relrisk._formulas import transforms
from relrisk._formulas.made_up_rows import made_up_rows
from relrisk._formulas.mistakes import refuse_bitwise, undefined
from relrisk._formulas.operands import (
    ARITHMETIC,
    Dtype,
    beside_single,
    dtype_of,
    merge_dtypes,
    operand,
)
from relrisk._formulas.syntax import display, spell, unspell
from relrisk._formulas.syntax_tree import (
    PATSY,
    attributes_of,
    calls_in,
    compiled,
    gap_calls,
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
from relrisk._typing import Array, Name, Namespace

_GIVEN = vars(builtins) | {"np": np, "pd": pd} | PATSY
_CONSTANTS = int | float | str | list | dict | set | np.generic | np.ndarray | pd.Series


@record("module")
@dataclass(frozen=True)
class _Module:
    name: str

    def restored(self) -> types.ModuleType:
        return importlib.import_module(self.name)


@record("settings")
@dataclass(frozen=True, eq=False)
class _Settings:
    """What a formula reads of an object of the caller's, as of `options` in `options.cut`."""

    attributes: dict[str, Any]

    def restored(self) -> types.SimpleNamespace:
        return types.SimpleNamespace(**self.attributes)


@record("lookup")
@dataclass(frozen=True, eq=False)
class _Lookup:
    """A mapping that has a value for every key, as a defaultdict or a Counter has."""

    items: dict[Any, Any]
    default: Any

    def restored(self) -> defaultdict[Any, Any]:
        return defaultdict(lambda: self.default, self.items)


def _kept(value: Any, attributes: set[str] | None) -> Any:
    """In a form that can be saved, and that later changes to the caller's own do not reach."""
    if isinstance(value, types.ModuleType):
        return _Module(value.__name__)
    if isinstance(value, Counter) or isinstance(value, defaultdict) and value.default_factory:
        return _Lookup(dict(value), copy.copy(value)[object()])
    if isinstance(value, list | dict | set | np.ndarray | pd.Series):
        return copy.deepcopy(value)
    read = {name: getattr(value, name, None) for name in attributes or ()}
    if read and all(isinstance(x, _CONSTANTS) or type(x) is tuple for x in read.values()):
        return _Settings(copy.deepcopy(read))
    return value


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
    dtypes: dict[Name, Dtype] = field(default_factory=dict)  # which new rows must follow
    rowwise: bool = True  # whether a row's value is free of the other rows
    # If it calls a function of the user's, made-up rows and its value in each, to know it again.
    probes: tuple[tuple[Table, Column], ...] = ()
    optional: tuple[Name, ...] = ()  # the columns whose missing values it deals with, as by fillna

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

    @property
    def required(self) -> list[Name]:
        """The columns without which a row has no value."""
        return [name for name in self.columns if name not in self.optional]

    def has_value(self, table: Table) -> Array:
        """False where a missing value is left, as by x.fillna(w) in a row that lacks both."""
        present = np.ones(len(table), bool)
        for place, names in gap_calls(self.inner).items() if len(table) else ():
            if not any(transforms.is_stateful(self._namespace().get(name)) for name in names):
                with self._explained():
                    gaps = np.asarray(pd.isna(self._run(table, place)))
                present &= ~gaps if gaps.shape == present.shape else True
        return present

    def evaluate(self, table: Table) -> Column:
        if self.is_column:
            return table.columns[self.columns[0]]
        if not len(table):  # which patsy's splines, among others, cannot take
            return Column(self.label, "numbers", np.zeros(0))
        column = self._column(table)
        unusable = column.missing
        if column.values.dtype.kind == "f":
            unusable = ~np.isfinite(np.atleast_2d(column.values)).all(axis=0)
        if unusable is not None and unusable.any():
            raise self._undefined_in(table, int(unusable.argmax()))
        return column

    def _column(self, table: Table) -> Column:
        with self._explained(table):
            return _as_column(self.label, self._run(table), len(table))

    def _undefined_in(self, table: Table, place: int) -> ValueError:
        fact = f"{self.label} is infinite or undefined in row {table.row_label(place)!r}"
        if self._depends_on_order(table):  # without this row, the next would take its place
            return ValueError(f"{fact}, because it looks at other rows. {self._as_new_column()}")
        row = table.take(np.array([place])).columns
        inputs = ", ".join(f"{n} is {self._series(row[n]).tolist()[0]!r}" for n in self.columns)
        return ValueError(
            f"{fact}, where {inputs}. Change the expression, or leave such rows out with subset=."
        )

    def _as_new_column(self) -> str:
        return (
            "Compute it as a new column of the whole table, and name that column in the formula. "
            "Rows in which it is missing are then dropped."
        )

    def _depends_on_order(self, table: Table) -> bool:
        """As a lag or a running total does."""
        backwards = np.arange(len(table))[::-1]
        return not _agree(self._column(table), self._column(table.take(backwards)).take(backwards))

    def learn(self, tables: Partitions) -> "Expression":
        """The expression with the state of its transforms."""
        learnt, opaque = replace(self, dtypes=merge_dtypes(tables.scan(self._dtypes))), False
        calls = list(calls_in(syntax_tree(self.inner)))
        for place, call in enumerate(calls):
            function, state = resolve(call.func, self._namespace()), None
            if transforms.may_learn(function):
                arguments = tables.map(functools.partial(learnt._arguments, place))
                with self._explained():
                    state = transforms.learn(function, arguments)
            if state is not None:
                learnt = replace(learnt, states=learnt.states | {place: state})
            elif not (isinstance(function, np.ufunc) or function is PATSY["I"]):
                opaque = True
                if isinstance(tables, InMemory):
                    inside = {calls.index(each) for each in calls_in(call)}
                    learnt = learnt._with_summary(place, inside, tables.part)
        if opaque and not all(tables.scan(learnt._is_rowwise)):
            table = in_memory(tables, f"{self.label}, whose value in a row depends on other rows,")
            learnt = replace(learnt, rowwise=False)
            if table.positions is not None and learnt._depends_on_order(table):
                warn(
                    f"{self.label} depends on the order of the rows, and is computed on the rows "
                    "that the fit uses, which differ from the rows of the table. "
                    f"{self._as_new_column()}"
                )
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
        return {column.name: dtype_of(column) for column in columns}

    def _series(self, column: Column) -> pd.Series:
        return operand(column, self.dtypes.get(column.name, ("objects", ())))

    def _namespace(self) -> dict[str, Any]:
        own = {each.name: each.value for each in self.borrowed}
        forms = _Module | _Settings | _Lookup
        return _GIVEN | {n: v.restored() if isinstance(v, forms) else v for n, v in own.items()}

    def _run(self, table: Table, place: int | None = None, arguments: bool = False) -> Any:
        """The value of the code, of the call at `place`, or of that call's arguments."""
        columns = {spell(name): self._series(table.columns[name]) for name in self.columns}
        scope = self._namespace() | ARITHMETIC
        if any(table.columns[name].single for name in self.columns):
            scope |= {each.name: beside_single(scope[each.name]) for each in self.borrowed}
        scope |= {
            "__columns": columns,
            "__states": self.states,
            "__summaries": self.summaries,
            "__apply": transforms.apply,
            "__arguments": lambda *args, **kwargs: transforms.Call(args, kwargs, table.count),
        }
        known = tuple(self.states), tuple(self.summaries)
        with np.errstate(all="ignore"):
            return eval(compiled(self.inner, tuple(columns), *known, place, arguments), scope)

    def _arguments(self, place: int, table: Table) -> transforms.Call:
        with self._explained(table):
            return self._run(table, place, arguments=True)

    def _with_summary(self, place: int, inside: set[int], table: Table) -> "Expression":
        """With the call's value if it is not one for each row, in place of the calls `inside`."""
        if table.event is not None:  # the user's own rows, each once
            table = table.take(table.firsts())
        with self._explained(table):
            value = self._run(table, place)
        plain = (
            np.ndarray | np.generic | float | int | str | list | tuple | pd.Series | pd.Timestamp
        )
        if not isinstance(value, plain) or np.shape(value)[:1] == (len(table),):
            return self
        outside = {i: each for i, each in self.summaries.items() if i not in inside}
        return replace(self, summaries=outside | {place: value})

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
        for row in made_up_rows(table.where(table.complete(self.columns)), self.columns):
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
        return np.allclose(one.values, other.values, rtol=1e-9, atol=0, equal_nan=True)
    return one.series().tolist() == other.series().tolist()


def read_expression(code: str, source: DataSource, names: Namespace) -> Expression:
    """Sort the names in a factor's code into columns and the caller's own."""
    inner = split_contrast(code)[0]
    refuse_bitwise(code, inner)
    columns, borrowed = [], {}
    for identifier, use in names_in(inner):
        name = unspell(identifier)
        theirs = name in names and name not in ("C", "I", "Q")
        value: Any = names[name] if theirs else _GIVEN.get(name)
        if use == "function":
            theirs = theirs and callable(value)
            if not theirs and name not in _GIVEN:
                raise undefined(code, name)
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
            borrowed[name] = Borrowed(name, _kept(value, attributes_of(identifier, inner)))
    if not columns:
        for identifier, use in names_in(inner):
            if use == "value":
                source.check(unspell(identifier))
        raise ValueError(f"{display(code)} uses no column of the table.")
    own = tuple(dict.fromkeys(columns))
    optional = tuple(n for n in own if any(spell(n) in each for each in gap_calls(inner).values()))
    return Expression(code, own, tuple(borrowed.values()), optional=optional)


def _as_column(name: str, value: Any, n_rows: int) -> Column:
    if not isinstance(value, pd.Series):
        value = pd.Series(value) if isinstance(value, pd.Categorical) else np.asarray(value)
    if value.shape[:1] != (n_rows,) or value.ndim > 2:
        raise ValueError(f"it must give one value a row, but gives the shape {value.shape}")
    if value.ndim == 2:
        return Column(name, "numbers", np.ascontiguousarray(value.T, dtype=float))
    return read_column(name, value)
