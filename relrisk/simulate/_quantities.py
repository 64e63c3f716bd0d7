"""One run's results and tables of effects, and the truth, as named quantities."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._results.effects.meaning import row_scales
from relrisk._results.effects.standardized import Standardized
from relrisk._results.interface import fit_of
from relrisk._results.results import Results
from relrisk._typing import Label

_COLUMNS = ["estimate", "std_err", "lower", "upper"]


class Found(NamedTuple):
    """What a run says of one quantity."""

    estimate: float
    std_err: float
    lower: float
    upper: float
    converged: bool
    scale: str = "linear"


def _name(prefix: str, label: Label) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    whole = (int(p) if isinstance(p, float) and p.is_integer() else p for p in parts)
    return prefix + ", ".join(map(str, whole))


def true_values(truth: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise ValueError('truth must map names to true values, as in {"z": 0.5}.')
    for label, value in truth.items():
        if isinstance(value, Mapping | pd.Series):
            yield from true_values(value, _name(prefix, label) + ": ")
        elif isinstance(value, int | float | np.number) and np.isfinite(value):
            yield _name(prefix, label), float(value)
        else:
            raise ValueError(f"The truth of {label!r} must be a finite number, not {value!r}.")


def quantities(
    given: Any, alpha: float, converged: bool, prefix: str = ""
) -> Iterator[tuple[str, Found]]:
    """`converged` is the run's word, for a table, which has none of its own."""
    if isinstance(given, Standardized):
        given = {name: getattr(given, name) for name in ("risks", "ratios", "differences")}
    if isinstance(given, Mapping):
        for key, each in given.items():
            yield from quantities(each, alpha, converged, _name(prefix, key) + ": ")
        return
    if isinstance(given, pd.DataFrame):
        if lacking := [name for name in _COLUMNS if name not in given]:
            raise TypeError(f"A table of effects needs the columns {listing(lacking)}.")
        labels, values = given.index, np.column_stack([given[name] for name in _COLUMNS])
        scales = [scale or "linear" for scale in row_scales(given)]
    elif hasattr(given, "conf_int"):
        params = pd.Series(given.params)
        scales = ["linear"] * len(params)
        labels, values = params.index, np.column_stack([params, given.bse, given.conf_int(alpha)])
        converged = _converged(given)
        if not converged and not _at_boundary(given):
            values = np.full_like(values, np.nan)
    else:
        raise TypeError(
            "A run must return a fitted result, a table of effects, the result of standardize() "
            f"or a dict of them, not {type(given).__name__}."
        )
    for label, line, scale in zip(labels, values.tolist(), scales, strict=True):
        yield _name(prefix, label), Found._make((*line, converged, scale))


def _converged(result: Any) -> bool:
    reported = getattr(result, "mle_retvals", None) or {}
    return bool(getattr(result, "converged", reported.get("converged", True)))


def _at_boundary(result: Any) -> bool:
    """Whether one of our fits found no finite maximum, and so knows which estimates survive."""
    return isinstance(result, Results) and fit_of(result).estimate.boundary is not None
