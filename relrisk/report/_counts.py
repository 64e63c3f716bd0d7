"""The people and events behind a fit, counted in the very rows that it used."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.spec import Spec
from relrisk._results.effects.standardized import crossed_index
from relrisk._results.interface import sample_of
from relrisk._study.losses.attrition import (
    count_states,
    count_table,
    strata_of,
    stratum_labels,
)
from relrisk._study.losses.outcome import EVENT, FOLLOWED, PartialOutcome
from relrisk._tables.dask_table import labelled_rows
from relrisk._tables.table import Table
from relrisk._typing import Name, Totals
from relrisk.report._fits import Fitted, Result


def outcome_counts(fitted: Fitted, by: Name = None) -> pd.DataFrame:
    """People and events by level and subgroup, averaged over the imputed tables.

    People who lack `by` are left out. A continuous dose has the one level "all".
    """
    tables = [_counts(member, by) for member in fitted.members]
    index = tables[0].index.append([table.index for table in tables[1:]]).unique()
    return sum(table.reindex(index, fill_value=0) for table in tables) / len(tables)


def _counts(result: Result, by: Name) -> pd.DataFrame:
    spec, selection = sample_of(result).spec, sample_of(result).selection
    reader, index = selection.reader, stratum_labels(spec.treatment)
    if by is not None:
        reader = replace(reader, required=(*reader.required, by), missing="drop")
    rows, subgroups = labelled_rows(selection.source, reader, partial(_states, spec), by, None)
    n_groups = 1 if subgroups is None else len(subgroups)
    (people,) = rows.total_of_parts(partial(_count, len(index), n_groups))
    if subgroups is not None:
        index = crossed_index(index, subgroups.to_frame(index=False))
    return count_table(spec.outcome, people, index)


def _states(spec: Spec, table: Table) -> Rows:
    if isinstance(spec.outcome, PartialOutcome):
        states = spec.outcome.states(table)[0]
    else:
        states = np.where(spec.outcome.values(table), EVENT, FOLLOWED)
    return Rows((), states, strata_of(spec.treatment, table), count=table.count)


def _count(n_levels: int, n_groups: int, rows: Rows) -> Totals:
    assert rows.level is not None
    cells = rows.level.astype(np.intp) * n_groups + (0 if rows.group is None else rows.group)
    return (count_states(cells, n_levels * n_groups, rows.outcome, rows.count),)
