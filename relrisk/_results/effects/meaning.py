"""What a table of effects holds, as its maker states it and as the tools read it back.

A table of one measure says so in `attrs`. A table of several names each row's measure in a level
of its index, or in a column called "measure", and so keeps its meaning when it is cut or stacked.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from relrisk._typing import Array

# From the scale on which an estimate is shown, to the one on which its interval is made.
LINKS: dict[str, Callable[[Array], Array]] = {
    "ratio": np.log,
    "risk": special.logit,
    "linear": np.asarray,
    "difference": np.arctanh,
}
# The scale of a row that is named for its measure.
_SCALES = {
    "risk": "risk",
    "risk_ratio": "ratio",
    "risk_difference": "linear",
    "odds_ratio": "ratio",
    "reri": "linear",
    "attributable_proportion": "linear",
    "synergy_index": "ratio",
}
_SHORT = {"ratio": "risk_ratio", "difference": "risk_difference"}


class About(dict[str, object]):
    """A table's ``measure``, ``reference``, ``event`` and ``nobs``, as far as they apply.

    `pd.concat` drops all of `attrs` unless those of every table are equal. Any two of these are
    equal, so that ratios from different fits are still known to be ratios when they are stacked.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, About) or dict(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other


def describe(
    table: pd.DataFrame, measure: object, reference: object = None, **facts: object
) -> pd.DataFrame:
    """The table, stating what it holds. `measure` is None if its rows name their own."""
    if isinstance(reference, tuple):
        reference = ", ".join(map(_text, reference))
    facts["reference"] = None if reference is None else _text(reference)
    stated = {"measure": _SHORT.get(str(measure), measure)} | facts
    table.attrs["about"] = About({key: x for key, x in stated.items() if x is not None})
    return table


def _text(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def about(table: pd.DataFrame | pd.Series) -> dict[str, object]:
    return dict(table.attrs.get("about", {}))


def row_measures(table: pd.DataFrame | pd.Series) -> Array:
    """What each row holds, or "" if the table does not say."""
    return _named_measures(table, about(table).get("measure", ""))


def row_scales(table: pd.DataFrame) -> Array:
    """The scale of each row, or "" if the table does not say."""
    stated = table.attrs.get("scale", "")
    return np.array([_SCALES.get(name, stated) for name in _named_measures(table, "")], object)


def _named_measures(table: pd.DataFrame | pd.Series, default: object) -> Array:
    candidates = [table["measure"]] if table.ndim == 2 and "measure" in table else []
    if "scale" not in table.attrs:  # or else the index holds levels, whatever they are called
        candidates += [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    for labels in reversed(candidates):
        names = [_SHORT.get(label, label) for label in labels]
        if set(names) <= set(_SCALES):
            return np.array(names, object)
    return np.full(len(table), default, object)


def even_scales(table: pd.DataFrame) -> pd.DataFrame:
    """For each row and scale, whether the estimate lies midway between its limits.

    Wald intervals give their scale away like this, even after a table has been through a file.
    """
    shown = table.reindex(columns=["estimate", "lower", "upper"])
    values = shown.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan).T
    with np.errstate(all="ignore"):
        estimate, lower, upper = np.array([link(values) for link in LINKS.values()]).swapaxes(0, 1)
        even = np.abs(lower + upper - 2 * estimate) < 1e-9 * (upper - lower)
    return pd.DataFrame(even.T, columns=list(LINKS))
