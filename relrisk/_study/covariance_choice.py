"""From `cov_type` and `cov_kwds` to the covariance of a study's estimates."""

from collections.abc import Collection

import numpy as np

from relrisk._errors import check_choice, listing
from relrisk._inference.covariance import COV_TYPES, SANDWICHES, Covariance
from relrisk._inference.design_variance import Clusters, Independent, NestedControls
from relrisk._study.selection import Selection
from relrisk._typing import Options, PerRow

_DESCRIPTIONS = {
    "HC0": "HC0 (sandwich)",
    "HC1": "HC1 (sandwich)",
    "nonrobust": "nonrobust (observed)",
    "eim": "eim (expected)",
    "opg": "opg (outer product)",
}


def choose_covariance(
    selection: Selection,
    cov_type: str,
    cov_kwds: Options | None,
    n_params: int,
    offered: Collection[str] = COV_TYPES,
) -> Covariance:
    options = dict(cov_kwds or {})
    check_choice("cov_type", cov_type, offered)
    if selection.is_weighted and cov_type not in SANDWICHES:
        raise ValueError(
            f"cov_type={cov_type!r} is not valid with sampling weights; use one of "
            f"{listing(SANDWICHES)}. If the weights count people, pass them as freq_weights."
        )
    known = {"groups", "use_correction"} if cov_type == "cluster" else set()
    if unknown := set(options) - known:
        raise ValueError(
            f"cov_type={cov_type!r} has no use for {listing(sorted(unknown))} in cov_kwds. "
            'For clusters, pass cov_type="cluster", cov_kwds={"groups": ...}.'
        )
    nobs = selection.census.nobs
    if cov_type in ("HC1", "cluster") and nobs <= n_params:
        raise ValueError(f"cov_type={cov_type!r} needs more rows than the {n_params} coefficients.")
    if cov_type == "cluster":
        return _clustered(
            selection, options.get("groups"), options.get("use_correction", True), n_params
        )
    factor = nobs / (nobs - n_params) if cov_type == "HC1" else 1.0
    description, sampling = _DESCRIPTIONS[cov_type], selection.sampling
    if sampling is not None:
        design = "case-control" if isinstance(sampling, NestedControls) else "survey"
        design += ", fixed cohort" * getattr(sampling, "finite", False)
        description = f"{cov_type} ({design})"
    return Covariance(cov_type, sampling or Independent(), factor, description)


def _clustered(selection: Selection, groups: PerRow, corrected: bool, n_params: int) -> Covariance:
    nobs = selection.census.nobs
    if selection.sampling is not None:
        raise ValueError("sampling= supplies the variance; give clusters as a Survey's psu.")
    if groups is None:
        raise ValueError('cov_type="cluster" needs cov_kwds={"groups": ...}.')
    factor = (nobs - 1) / (nobs - n_params) if corrected else 1.0
    if selection.is_distributed:
        assert selection.source is not None
        column = selection.source.add("groups", groups)
        return Covariance(
            "cluster", Clusters(None, corrected), factor, f"cluster ({column})", column
        )
    if isinstance(groups, list) and np.shape(groups) != (len(selection.table("groups").index),):
        raise ValueError("groups must be one column: clustering in two ways is not offered.")
    codes, labels = selection.groups(groups, "groups")
    return Covariance(
        "cluster", Clusters(codes, corrected), factor, f"cluster ({len(labels):,} groups)"
    )
