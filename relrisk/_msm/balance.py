"""Diagnostics of inverse probability weights."""

from typing import Any

import numpy as np
import pandas as pd

from relrisk._msm.sample import MSMSample
from relrisk._msm.weighting import Weights
from relrisk._tables.groups import group_codes, label_column
from relrisk._tables.partitions import InMemory
from relrisk._tables.quantiles import quantiles
from relrisk._typing import Array, Chosen, Name

_MOST_LISTED = 64


def weight_table(sample: MSMSample, weights: Array) -> pd.DataFrame:
    """The spread of the weights, overall and in each regime if they are few."""
    rows, treated = sample.rows, sample.treated
    groups: dict[str, Any] = {"all": slice(None)}
    sizes = [len(each.treatment.levels) for each in sample.structure.exposures]
    if np.prod(sizes, dtype=float) <= _MOST_LISTED:
        regimes, cells = sample.regimes(), np.ravel_multi_index(tuple(treated), sizes)
        labels = sample.labels(regimes).to_frame().astype(str).agg(", ".join, axis=1)
        groups |= {f"({labels.iloc[i]})": cells == i for i in np.unique(cells)}
    lines = []
    for members in groups.values():
        own, sampling, counts = weights[members], rows.weights[members], rows.counts[members]
        mean, whole = own @ sampling / sampling.sum(), own * sampling
        lines.append(
            {
                "people": counts.sum(),
                "effective": whole.sum() ** 2 / (whole**2 / counts).sum(),  # Kish (1965)
                "mean": mean,
                "sd": np.sqrt((own - mean) ** 2 @ sampling / sampling.sum()),
                "min": own.min(),
                "median": quantiles(
                    InMemory((own, None if rows.weight is None else sampling)), [0.5]
                )[0],
                "max": own.max(),
            }
        )
    return pd.DataFrame(lines, pd.Index(list(groups), name="regime"))


def balance_table(sample: MSMSample, weights: Weights, columns: Chosen = None) -> pd.DataFrame:
    """Standardized mean differences from each treatment's first level."""
    table, sampling, lines = sample.table, sample.rows.weights, {}
    # Up to each period and with no numerator, weights should part the treatment from its past.
    cumulative = sampling * weights.used / weights.whole
    for exposure, level, shares in zip(
        sample.structure.exposures, sample.treated, weights.probabilities, strict=True
    ):
        cumulative = cumulative / shares[level, np.arange(len(level))]
        covariates: dict[Name, Array] = {}
        if columns is not None:
            covariates = _covariates(sample, columns)
        elif exposure.propensity is not None:
            covariates = dict(
                zip(exposure.propensity.names, exposure.propensity.build(table), strict=True)
            )
        members = np.arange(len(shares))[:, None] == level
        before, after = (members * w / (members @ w)[:, None] for w in (sampling, cumulative))
        for name, values in (
            (name, values) for name, values in covariates.items() if np.ptp(values) > 0
        ):
            means = before @ values
            variances = (before * (values - means[:, None]) ** 2).sum(axis=1)
            both = np.array([means, after @ values])
            with np.errstate(divide="ignore", invalid="ignore"):
                gaps = (both - both[:, :1]) / np.sqrt((variances + variances[0]) / 2)
            for label, gap in list(zip(exposure.treatment.levels, gaps.T, strict=True))[1:]:
                lines[exposure.treatment.expression.label, label, name] = gap
    index = pd.MultiIndex.from_tuples(list(lines), names=["treatment", "level", "covariate"])
    return pd.DataFrame(np.reshape(list(lines.values()), (-1, 2)), index, ["before", "after"])


def _covariates(sample: MSMSample, names: Any) -> dict[Name, Array]:
    found = {}
    for name in [names] if isinstance(names, str) else names:
        column = label_column(name, "balance", sample.table, sample.selection.source)
        if column.labels is None:
            found[name] = column.numbers().astype(float)
        else:
            codes, labels = group_codes(column)
            found |= {
                f"{name}[{label}]": 1.0 * (codes == i)
                for i, label in enumerate(labels[:_MOST_LISTED])
            }
    return found
