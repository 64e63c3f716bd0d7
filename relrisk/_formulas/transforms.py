"""patsy's stateful transforms and pandas' bins, with their state as plain numbers.

The state is the arguments that leave patsy nothing to learn: a spline's knots, say. It counts a
row as often as its frequency weight, is agreed across parts, and can be saved.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from relrisk._numerics.blocks import add_up
from relrisk._numerics.memory import check_memory
from relrisk._tables.partitions import InMemory, Partitions, in_memory
from relrisk._tables.quantiles import quantiles
from relrisk._tables.value_counts import MOST_COLUMNS
from relrisk._typing import Array

State = dict[str, Any]

_ARGUMENTS = {
    "Center": ("x",),
    "Standardize": ("x", "center", "rescale", "ddof"),
    "BS": ("x", "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "CR": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "CC": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "TE": (),
}


class Call(NamedTuple):
    """A transform's arguments in one part of the table."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    counts: Array | None


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


def may_learn(function: Any) -> bool:
    return is_stateful(function) or function is pd.qcut or function is pd.cut


def _kind(function: Any) -> str | None:
    """Which of patsy's own transforms this is."""
    cls = function.__patsy_stateful_transform__
    return cls.__name__ if cls.__module__.startswith("patsy.") else None


def _bind(kind: str, call: Call) -> tuple[Array, State]:
    """A transform's variable, and its other arguments by name."""
    names = _ARGUMENTS[kind]
    options = dict(zip(names, call.args, strict=False)) | call.kwargs
    if len(call.args) > len(names) or not {"x"} <= set(options) <= set(names):
        raise TypeError(f"its arguments are {', '.join(names)}")
    x = np.asarray(options.pop("x"), dtype=float)
    if "df" in names:
        knots = options.get("knots")
        _check_width(len(x), options.get("df") or (0 if knots is None else np.size(knots)))
    return x, options


def _check_width(n_rows: int, n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(f"it has {n_columns:,} columns, and the limit is {MOST_COLUMNS:,}")
    # patsy holds some three such matrices as it works.
    check_memory(n_rows, n_columns, "Give the spline fewer degrees of freedom.", copies=3)


def _tensor(args: tuple[Any, ...], **options: Any) -> Array:
    margins = [np.asarray(each) for each in args]
    _check_width(len(margins[0]), math.prod(each[0].size for each in margins))
    return patsy.te(*margins, **options)


def _known(x: Array, counts: Array | None) -> tuple[Array, Array | None]:
    """Without the missing values that reach a transform inside fillna, say."""
    if x.ndim > 1 or not (gaps := np.isnan(x)).any():
        return x, counts
    return x[~gaps], None if counts is None else counts[~gaps]


def apply(function: Any, state: State, *args: Any, **kwargs: Any) -> Any:
    if not is_stateful(function):
        return pd.cut(args[0] if args else kwargs["x"], **state)
    kind = _kind(function)
    if kind is None:
        transform = function.__patsy_stateful_transform__()
        vars(transform).update(state)
        return transform.transform(*args, **kwargs)
    if kind == "TE":
        return _tensor(args, **kwargs | state)
    x, options = _bind(kind, Call(args, kwargs, None))
    if kind in ("Center", "Standardize"):
        moved = (x - state["mean"]) / state["scale"]
        return pd.Series(moved) if moved.ndim == 1 else moved
    if kind == "BS" and (outside := (x < state["lower_bound"]) | (x > state["upper_bound"])).any():
        raise ValueError(
            f"{x[outside][0]:g} lies outside the spline's bounds, {state['lower_bound']:g} to "
            f"{state['upper_bound']:g}; fit with a wider lower_bound= and upper_bound="
        )
    return function(x, **options | state)


def learn(function: Any, calls: Partitions) -> State | None:
    """None if the call has nothing to learn that could be kept."""
    if not is_stateful(function):
        return _bins(function, calls)
    kind = _kind(function)
    if kind is None:
        call = in_memory(calls, f"The stateful transform {function.__name__}")
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(*call.args, **call.kwargs)
        transform.memorize_finish()
        return dict(vars(transform))
    if kind == "TE":
        if not isinstance(calls.scan(lambda call: call.kwargs.get("constraints"))[0], str):
            return {}
        products = calls.map(lambda call: (_tensor(call.args), call.counts))
        return {"constraints": _mean(products)[0][None]}
    options = calls.scan(lambda call: _bind(kind, call)[1])[0]
    values = calls.map(lambda call: _known(_bind(kind, call)[0], call.counts))
    learners: dict[str, Callable[..., State]] = {
        "Center": partial(_standardize, rescale=False),
        "Standardize": _standardize,
        "BS": _b_spline,
        "CR": partial(_cubic_spline, patsy.cr, 2),
        "CC": partial(_cubic_spline, patsy.cc, 1),
    }
    return learners[kind](values, **options)


def _bins(function: Any, calls: Partitions) -> State | None:
    """The groups of pd.qcut, or of pd.cut with a number of bins. The outer two have no end."""

    def split(call: Call) -> tuple[Array, State]:
        options = dict(inspect.signature(function).bind(*call.args, **call.kwargs).arguments)
        return np.asarray(options.pop("x")), options

    kind, options = calls.scan(lambda call: (split(call)[0].dtype.kind, split(call)[1]))[0]
    steps = options.pop("q" if function is pd.qcut else "bins")
    shares = np.linspace(0, 1, steps + 1) if np.ndim(steps) == 0 else np.asarray(steps)
    whole = np.ndim(steps) == 0 or function is pd.qcut and (shares[0], shares[-1]) == (0, 1)
    if kind not in "iuf" or not whole or options.get("retbins"):
        return None
    values = calls.map(lambda call: _known(split(call)[0].astype(float), call.counts))
    if function is pd.cut:
        groups, edges = pd.cut(quantiles(values, [0, 1]), steps, retbins=True, **options)
    elif isinstance(values, InMemory) and values.part[1] is None:
        groups, edges = pd.qcut(values.part[0], steps, retbins=True, **options)
    else:  # rounding must not put an edge just under the value that it stands for
        edges = quantiles(values, np.minimum(shares * (1 + 1e-15), 1))
        groups, edges = pd.cut(edges, edges, retbins=True, include_lowest=True, **options)
    labels = options.get("labels")
    return {
        "bins": np.array([-np.inf, *edges[1:-1], np.inf]),
        "labels": labels
        if labels is False
        else [*(groups.categories if labels is None else labels)],
    } | {name: options[name] for name in ("right", "ordered") if name in options}


def _mean(values: Partitions) -> tuple[Any, float]:
    def sums(part: tuple[Array, Array | None]) -> tuple[Any, float]:
        x, counts = part
        return (x.sum(axis=0), len(x)) if counts is None else (counts @ x, counts.sum())

    total, size = add_up(values.scan(sums))
    return total / size, size


def _standardize(
    values: Partitions, center: bool = True, rescale: bool = True, ddof: int = 0
) -> State:
    mean, size = _mean(values)
    scale = 1.0
    if rescale:
        variance = _mean(values.map(lambda part: ((part[0] - mean) ** 2, part[1])))[0]
        scale = np.sqrt(variance * size / (size - ddof))
    return {"mean": mean if center else 0.0, "scale": scale}


def _bounds(values: Partitions, lower_bound: Any = None, upper_bound: Any = None) -> State:
    lows, highs = zip(*values.scan(lambda part: (part[0].min(), part[0].max())), strict=True)
    if not np.isfinite([lows, highs]).all():
        raise ValueError("its variable is not finite in every row")
    return {
        "lower_bound": min(lows) if lower_bound is None else lower_bound,
        "upper_bound": max(highs) if upper_bound is None else upper_bound,
    }


def _b_spline(
    values: Partitions,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    **bounds: Any,
) -> State:
    state = _bounds(values, **bounds)
    if df is not None and knots is None and df >= degree + include_intercept:
        steps = np.linspace(0, 1, df - degree - include_intercept + 2)
        state["knots"] = quantiles(values, steps[1:-1])
    return state


def _cubic_spline(
    spline: Any,
    n_outer: int,
    values: Partitions,
    df: int | None = None,
    knots: ArrayLike | None = None,
    constraints: Any = None,
    **bounds: Any,
) -> State:
    state = _bounds(values, **bounds)
    centred = isinstance(constraints, str) and constraints == "center"
    n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
    if knots is None and df is not None:
        # These knots are quantiles of the distinct values, which must come to one place.
        distinct = values.map(lambda part: np.unique(part[0]))
        if max(distinct.scan(len)) > 10_000:
            in_memory(distinct, "A cr or cc spline of so many values without knots=")
        x = np.unique(np.concatenate(distinct.scan(np.asarray)))
        x = x[(x >= state["lower_bound"]) & (x <= state["upper_bound"])]
        knots = np.quantile(x, np.linspace(0, 1, max(df + n_constraints - n_outer, 0) + 2)[1:-1])
    state["knots"] = knots
    if centred:
        free = values.map(lambda part: (spline(part[0], **state), part[1]))
        return state | {"constraints": _mean(free)[0][None]}
    return state
