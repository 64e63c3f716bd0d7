"""Diagnostics of a marginal structural model's weights."""

import math

import numpy as np
import pandas as pd

from relrisk._msm.sample import MSMSample
from relrisk._msm.weighting import Weights
from relrisk._results.weighting import (
    MOST_LISTED,
    RowWeights,
    balance_table,
    balance_totals,
    named_covariates,
)
from relrisk._typing import Array, Chosen, Name


def regime_weights(sample: MSMSample, weights: Array) -> RowWeights:
    sizes = [len(each.treatment.levels) for each in sample.structure.exposures]
    if math.prod(sizes) > MOST_LISTED:
        none = sample.labels(sample.treated[:, :1])[:0]
        return RowWeights(weights, sample.rows, np.zeros(len(weights), int), none)
    each = np.ravel_multi_index(tuple(sample.treated), sizes)
    cells, codes = np.unique(each, return_inverse=True)
    return RowWeights(weights, sample.rows, codes, sample.labels(sample.regimes()[:, cells]))


def period_balance(sample: MSMSample, weights: Weights, columns: Chosen = None) -> pd.DataFrame:
    """Standardized mean differences from each treatment's first level."""
    sampling, tables = sample.rows.weights, []
    # Up to each period and with no numerator, weights should part the treatment from its past.
    cumulative = sampling * weights.used / weights.whole
    for exposure, level, shares in zip(
        sample.structure.exposures, sample.treated, weights.probabilities, strict=True
    ):
        cumulative = cumulative / shares[level, np.arange(len(level))]
        names: list[Name]
        if columns is None and exposure.propensity is not None:
            values = exposure.propensity.build(sample.table)
            names, values = list(exposure.propensity.names), values - values[:, :1]
        else:
            names, values = named_covariates(sample.selection, [] if columns is None else columns)
        members, own = np.arange(len(shares))[:, None] == level, exposure.treatment
        totals = balance_totals(values, members, sampling, cumulative)
        tables.append(balance_table(totals, own.expression.label, own.levels, 0, names))
    return pd.concat([each for each in tables if len(each)] or tables[:1])
