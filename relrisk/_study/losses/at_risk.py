"""The numbers at risk, as they stand under a Kaplan-Meier plot."""

from dataclasses import replace

import numpy as np
import pandas as pd

from relrisk._study.losses.attrition import n_strata, strata_of, stratum_labels, whole_numbers
from relrisk._study.losses.outcome import CENSORED, COMPETING, EVENT, STATES, PartialOutcome
from relrisk._study.selection import Selection
from relrisk._tables.table import Table
from relrisk._typing import Array


def count_at_risk(
    outcome: PartialOutcome, selection: Selection, times: Array, labels: pd.Index
) -> pd.DataFrame:
    """By time, which must rise, and by stratum. One pass serves any number of times."""
    assert outcome.timing is not None and selection.attrition is not None
    strata = selection.attrition.strata
    endless = replace(outcome, timing=replace(outcome.timing, horizon=np.inf))
    shape = len(times) + 1, n_strata(strata), len(STATES)

    def exits(table: Table) -> list[Array]:
        """Those who left before each time and after the last; then the same, with ties."""
        state, time = endless.states(table)
        cell = strata_of(strata, table) * shape[2] + state
        places = (times.searchsorted(time, side) for side in ("right", "left"))
        size = np.prod(shape)
        return [np.bincount(p * (size // shape[0]) + cell, table.count, size) for p in places]

    found = np.sum(selection.parts("This").scan(exits), axis=0).reshape(2, *shape)
    before, by = found.cumsum(axis=1)
    left = before[..., [EVENT, COMPETING, CENSORED]].sum(axis=2)
    columns = {
        "at_risk": left[-1] - left,
        "events": by[..., EVENT],
        "competing": by[..., COMPETING],
        "censored": before[..., CENSORED],
    }
    index = stratum_labels(strata)
    lines = np.stack(list(columns.values()), axis=2)[:-1]
    frames = [pd.DataFrame(each, index, list(columns)) for each in lines]
    return whole_numbers(pd.concat(frames, keys=labels))
