"""Normal priors: the default on centred and scaled columns, the user's on named coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relrisk._errors import listing, nearest
from relrisk._numerics.basis import block_diagonal
from relrisk._odds_product.design.sample import Sample
from relrisk._typing import Array

DEFAULT_SCALE = 10.0

Prior = ArrayLike | Mapping[str, float] | None


def read_prior(sample: Sample, mean: Prior, scale: Prior) -> tuple[Array, Array, str]:
    """The prior's mean and precision in working coordinates, and a description."""
    means, scales = (
        _by_name(sample.names, *each) for each in (("prior_mean", mean), ("prior_scale", scale))
    )
    if (scales <= 0).any():
        raise ValueError("prior_scale must be above 0.")
    given = ~(np.isnan(means) & np.isnan(scales))
    functions = (
        np.where(given[:, None], np.eye(len(given)), _standardized(sample)) @ sample.basis.to_named
    )
    root = functions / np.nan_to_num(scales, nan=DEFAULT_SCALE)[:, None]
    default = f"N(0, {DEFAULT_SCALE:g}²) on centred and scaled columns"
    described = (
        "as given" if given.all() else f"as given, else {default}" if given.any() else default
    )
    return np.linalg.solve(functions, np.nan_to_num(means)), root.T @ root, described


def _by_name(names: list[str], role: str, given: Any) -> Array:
    """NaN for a coefficient that is left to the default."""
    if given is None:
        return np.full(len(names), np.nan)
    if isinstance(given, Mapping | pd.Series):
        for name in set(given.keys()) - set(names):
            raise ValueError(
                f"{role} names {name!r}, which is not a coefficient.{nearest(name, names)} They "
                f"are {listing(names, 20)}."
            )
        values = _by_name(list(given.keys()), role, [given[name] for name in given.keys()])  # noqa: SIM118
        return pd.Series(values, list(given.keys())).reindex(names).to_numpy()
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), len(names))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{role} must be a finite number, {len(names)} of them, or a mapping by name."
        )
    return values


def _standardized(sample: Sample) -> Array:
    """From the named coefficients to those of centred and scaled columns."""
    table = sample.selection.table("fit_bayes")
    shares = sample.rows.weights / sample.rows.weights.sum()
    blocks = []
    for design, loadings in zip(sample.spec.designs, sample.spec.loadings(), strict=True):
        columns = design.build(table)
        means = columns @ shares
        deviations = np.sqrt((columns - means[:, None]) ** 2 @ shares)
        # Each coefficient's first predictor, and its column.
        predictor, column = np.unravel_index(
            (loadings != 0).reshape(-1, loadings.shape[2]).argmax(axis=0), loadings.shape[:2]
        )
        slopes = np.diag(loadings.max(axis=(0, 1)) * deviations[column])
        constant = np.ptp(columns, axis=1)[column] == 0  # an intercept: the predictor at the means
        blocks.append(np.where(constant[:, None], (means @ loadings)[predictor], slopes))
    return block_diagonal(blocks)
