"""Marginal risks, and their ratios and differences."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from relrisk._results.effects.meaning import about, describe
from relrisk._results.effects.uncertainty import Joint, effect_table
from relrisk._results.summary import Summarized, Summary, frame_grid
from relrisk._typing import Array

_IMPOSSIBLE = (
    "A risk in this table lies outside 0 to 1, so the model behind it does not suit these data. Do "
    "not report that risk, nor the ratios and differences that are made from it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Standardized(Summarized):
    """The risks if everyone had each treatment, and their ratios and differences.

    Attributes
    ----------
    risks, ratios, differences : DataFrame
        Tables of estimates and confidence intervals, indexed by level and then by subgroup. The
        ratios and differences are against the reference level.
    notes : tuple of str
        Cautions about the tables, which the summary prints.

    Examples
    --------
    >>> titanic_fit.standardize().ratios["estimate"].round(2).to_dict()
    {'2nd': 1.56, '3rd': 1.98}
    """

    risks: pd.DataFrame
    ratios: pd.DataFrame
    differences: pd.DataFrame

    @property
    def notes(self) -> tuple[str, ...]:
        # Not a field, since programs take ``vars(tables)`` for the three tables.
        return cast(tuple[str, ...], about(self.risks).get("notes", ()))

    def summary(self) -> Summary:
        """A printable summary of the risks, the ratios and the differences.

        Examples
        --------
        >>> "Risk ratios" in titanic_fit.standardize().summary().as_text()
        True
        """
        titles = "Standardized risks", "Risk ratios (std_err of the log)", "Risk differences"
        grids = list(map(frame_grid, titles, (self.risks, self.ratios, self.differences)))
        impossible = is_impossible(self.risks["estimate"].to_numpy()).any()
        return Summary(grids, [*self.notes, *[_IMPOSSIBLE] * bool(impossible)])


def with_notes(risks: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """The table of risks, which keeps the notes of all three."""
    facts = about(risks) | {"notes": tuple(notes) or None}
    return describe(risks, facts.pop("measure", None), **facts)


def is_impossible(risks: Array) -> Array:
    return np.abs(risks - 0.5) > 0.5 + 1e-9


class LevelRisks(NamedTuple):
    risks: Joint
    labels: pd.Index
    reference: int


def crossed_index(levels: pd.Index, others: pd.DataFrame) -> pd.Index:
    """Each level with each row of `others`."""
    if others.columns.empty and len(others) == 1:
        return levels
    if others.columns.empty:
        others = pd.DataFrame({"row": range(len(others))})
    left = levels.to_frame(index=False).iloc[pd.RangeIndex(len(levels)).repeat(len(others))]
    right = pd.concat([others] * len(levels))
    columns = [frame.iloc[:, i] for frame in (left, right) for i in range(frame.shape[1])]
    return pd.MultiIndex.from_arrays(columns)


def standardized(
    risks: Joint,
    levels: pd.Index,
    reference: int,
    groups: pd.Index | None,
    alpha: float,
    **facts: object,
) -> Standardized:
    """`risks` has each subgroup's levels in turn. Each table states the `facts`."""
    subgroups = pd.DataFrame(index=range(1)) if groups is None else groups.to_frame(index=False)
    others, n_groups = np.delete(np.arange(len(levels)), reference), len(subgroups)
    index = crossed_index(levels[others], subgroups)
    ratios = risks.of(lambda p: np.log(p[..., others] / p[..., [reference]]), n_groups)
    differences = risks.of(lambda p: p[..., others] - p[..., [reference]], n_groups)
    # A risk that has run to 0 adds no variance to a difference, but it is far from certain.
    differences = differences.without(np.isnan(ratios.errors))
    logits = risks.of(lambda p: np.log(p / (1 - p)), n_groups)
    table = effect_table(logits, crossed_index(levels, subgroups), "risk", alpha)
    # A weighted estimate may reach 0 or 1, or pass them, and so have no logit.
    plain = effect_table(risks.of(np.asarray, n_groups), table.index, "linear", alpha, False)
    outside = np.abs(plain["estimate"].to_numpy() - 0.5) >= 0.5
    table.iloc[outside] = plain.iloc[outside]
    against = facts | {"reference": levels[reference]}
    return Standardized(
        describe(table, "risk", **facts),
        describe(effect_table(ratios, index, "ratio", alpha), "risk_ratio", **against),
        describe(effect_table(differences, index, "linear", alpha), "risk_difference", **against),
    )
