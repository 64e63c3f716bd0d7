"""How well the levels of the treatment overlap, from one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from relrisk._numerics.rows import Rows
from relrisk._odds_product.estimators.marginal.targeting import Setting
from relrisk._results.weighting import balance_totals
from relrisk._typing import Array, Totals

# A propensity is near 0 when it is under both of these; the second is of the level's own share.
_RARE, _RARE_OF_SHARE = 0.01, 0.02
_TELLING = 0.25  # standard deviations by which a covariate marks out some rows


@dataclass(frozen=True, eq=False)
class _Least:
    """A total over blocks that keeps their minimum."""

    values: Array

    def __add__(self, other: "_Least") -> "_Least":
        return _Least(np.minimum(self.values, other.values))


class Overlap(NamedTuple):
    """By level."""

    effective: Array
    lowest: Array
    highest: Array
    heaviest: Array  # the largest weight
    n_bounded: Array  # of the people at the level, those whose propensity was raised
    threshold: Array
    rare: Array  # the totals of every column, over the people whose propensity is near 0
    balance: Array

    def table(self, levels: pd.Index) -> pd.DataFrame:
        names = "effective", "min_propensity", "max_propensity", "max_weight"
        return pd.DataFrame(dict(zip(names, self, strict=False)), levels)

    def where(self, level: int, names: list[str]) -> str:
        """The columns in which the people who seldom get this level differ most from everyone."""
        mean, square = self.balance[1:3].sum(axis=1) / self.balance[0].sum(axis=0)
        own = self.rare[level] / self.rare[level, 0]
        gaps = np.abs(own - mean) / np.sqrt(np.maximum(square - mean**2, 1e-14 * square + 1e-300))
        telling = [j for j in np.argsort(-gaps)[:3] if gaps[j] > _TELLING]
        parts = [f"{names[j]} is {own[j]:.4g}, against {mean[j]:.4g} overall" for j in telling]
        return f" Among them the mean of {', and that of '.join(parts)}." if parts else ""


def measure_overlap(
    setting: Setting, rows: Rows, shares: Array, predicted: Callable[[Rows], Rows] | None = None
) -> Overlap:
    """The rows have their predictions, or get them block by block from `predicted`.

    `shares` are those of the levels among all the people.
    """
    levels = np.arange(len(shares))[:, None]
    threshold = np.array([float(f"{min(_RARE, _RARE_OF_SHARE * x):.1g}") for x in shares])
    if setting.treated:  # people who are seldom treated do not matter to the treated
        threshold = threshold * (levels[:, 0] == setting.family.baseline)

    def work(block: Rows) -> Totals:
        block = predicted(block) if predicted else block
        chances, members = block.designs[2], levels == block.level
        weights = setting.weights(block)
        whole, columns = block.weigh(weights), block.designs[0]
        extremes = chances.min(1), -chances.max(1), -(members * weights).max(1)
        rare = np.maximum(chances, setting.floor) < threshold[:, None]
        return (
            members @ whole,
            members @ (whole**2 / block.counts),
            _Least(np.array(extremes)),
            (members & (chances < setting.floor)) @ block.counts,
            rare * block.counts @ columns.T,
            balance_totals(columns, members, block.weights, whole),
        )

    total, squares, least, n_bounded, rare, balance = rows.total(work, setting.width)
    lowest, highest, heaviest = least.values * [[1], [-1], [-1]]
    return Overlap(
        total**2 / squares, lowest, highest, heaviest, n_bounded, threshold, rare, balance
    )
