"""Refusals and warnings, worded the same way everywhere."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

# Whether a fit tests its model against the data. The runs of a simulation do not.
CHECKING = ContextVar("checking", default=True)
_COLLECTED: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar(
    "warnings", default=None
)


class NotApplicable(ValueError, NotImplementedError, AttributeError):
    """A method or statistic that has no meaning for this fit.

    It is an AttributeError too, so that `hasattr` and `summary_col` pass over it.
    """


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package and its decorators, and how far up the stack it is."""
    frame, depth, ours = sys._getframe(1), 1, ("relrisk.", "contextlib", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    if (collected := _COLLECTED.get()) is None:
        warnings.warn(message, category, stacklevel=caller()[1])
    else:
        collected.append((message, category))


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Keep what `warn` says in this thread, in place of showing it. No filter is touched."""
    collected: list[tuple[str, type[Warning]]] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def listing(values: Iterable[object], most: int = 10) -> str:
    """The first few values, quoted."""
    values = list(values)
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def persons(number: float) -> str:
    return "1 person" if round(number) == 1 else f"{number:,.0f} people"


def nearest(wanted: object, known: Iterable[object]) -> str:
    """A sentence that offers the known names most like `wanted`, or nothing."""
    folded = {str(name).strip(" \t\xa0\ufeffï»¿").casefold(): name for name in known}
    close = difflib.get_close_matches(str(wanted).strip().casefold(), folded, cutoff=0.6)
    return f" Did you mean {' or '.join(repr(folded[name]) for name in close)}?" if close else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def check_fraction(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that one of the extras supplies."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.partition(".")[0]}, from the "relrisk[{extra}]" extra. In a '
            f'checkout of relrisk, run: python -m pip install ".[{extra}]"'
        ) from error
