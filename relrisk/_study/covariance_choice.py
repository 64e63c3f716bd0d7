"""From `cov_type` and `cov_kwds` to the covariance of a study's estimates."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, listing, warn
from relrisk._inference.covariance import COV_TYPES, LEVERAGED, MODEL_BASED, Covariance
from relrisk._inference.design_variance import (
    FEW_CLUSTERS,
    Clusters,
    Independent,
    Sampling,
    StratifiedUnits,
    TwoWayClusters,
)
from relrisk._study.selection import Selection
from relrisk._study.survey import describe_survey
from relrisk._tables.dask_table import Carried, count_labels
from relrisk._typing import Name, Options, PerRow

_DESCRIPTIONS = {"nonrobust": "observed", "eim": "expected", "opg": "outer product"}
_KEYWORDS = {"cluster": {"groups", "use_correction"}, "CR2": {"groups"}, "jackknife": {"groups"}}


def choose_covariance(
    selection: Selection,
    cov_type: str,
    cov_kwds: Options | None,
    n_params: int,
    offered: Collection[str] = COV_TYPES,
) -> Covariance:
    options = dict(cov_kwds or {})
    if cov_type in LEVERAGED and cov_type not in offered:
        raise ValueError(
            f"cov_type={cov_type!r} corrects for each row's leverage in a likelihood, and this "
            'estimator has no likelihood. For few clusters, use cov_type="jackknife"; for '
            'independent rows, cov_type="HC1" or the bootstrap.'
        )
    check_choice("cov_type", cov_type, offered)
    if selection.is_weighted and cov_type in MODEL_BASED:
        raise ValueError(
            f"cov_type={cov_type!r} is not valid with {selection.weighting}; use one of "
            f"{listing(each for each in offered if each not in MODEL_BASED)}."
            + " If the weights count people, pass them as freq_weights."
            * bool(selection.census.weight)
        )
    if unknown := set(options) - _KEYWORDS.get(cov_type, set()):
        raise ValueError(
            f"cov_type={cov_type!r} has no use for {listing(sorted(unknown))} in cov_kwds. "
            'For clusters, pass cov_kwds={"groups": ...} with a cov_type among '
            f"{listing(each for each in _KEYWORDS if each in offered)}."
        )
    nobs = selection.census.nobs
    if cov_type in ("HC1", "cluster") and nobs <= n_params:
        raise ValueError(f"cov_type={cov_type!r} needs more rows than the {n_params} coefficients.")
    if cov_type in ("CR2", "jackknife"):
        selection.table(f"cov_type={cov_type!r}")
    factor = nobs / (nobs - n_params) if cov_type == "HC1" else 1.0
    if selection.sampling is not None:
        return _of_design(selection, cov_type, options, factor)
    if cov_type in _KEYWORDS:
        return _warned(_clustered(selection, cov_type, options, n_params), offered)
    description = f"{cov_type} ({_DESCRIPTIONS.get(cov_type, 'sandwich')})"
    return Covariance(cov_type, Independent(), factor, description)


def _of_design(selection: Selection, cov_type: str, options: Options, factor: float) -> Covariance:
    sampling = selection.sampling
    has_units = isinstance(sampling, StratifiedUnits) and not sampling.by_person
    if options or cov_type in ("cluster", "CR2"):
        raise ValueError(
            "sampling= already decides the standard errors. To allow for clusters, give them as "
            "the psu of a Survey."
        )
    if cov_type in LEVERAGED or cov_type == "jackknife" and not has_units:
        raise ValueError(
            f"sampling= already decides the standard errors, so cov_type={cov_type!r} is not "
            "offered with it. Leave cov_type out. A Survey that has a psu also takes "
            'cov_type="jackknife".'
        )
    stated = selection.design or _unstated(sampling)
    description = f"{cov_type} ({stated.description})"
    covariance = replace(stated, kind=cov_type, sampling=sampling, factor=factor)
    if covariance.refits and cov_type == "HC1":
        raise ValueError(
            "The replicate weights already decide the standard errors, so leave cov_type out."
        )
    if covariance.refits and cov_type != "jackknife":
        return covariance
    return replace(covariance, description=description)


def _unstated(sampling: Sampling | None) -> Covariance:
    """The design of a model that release 0.1.0 saved."""
    if isinstance(sampling, StratifiedUnits):
        return describe_survey(sampling, sampling.held())
    name = "case-control" + ", fixed cohort" * getattr(sampling, "finite", False)
    return Covariance("HC0", None, description=name)


def _clustered(selection: Selection, cov_type: str, options: Options, n_params: int) -> Covariance:
    if options.get("groups") is None:
        raise ValueError(
            f'cov_type="{cov_type}" needs cov_kwds={{"groups": ...}}, with the cluster of each row.'
        )
    ways = _ways(options["groups"], selection.census.n_rows)
    if len(ways) > (2 if cov_type == "cluster" else 1):
        raise ValueError(
            f'groups has {len(ways)} columns. cov_type="cluster" takes one or two, and the others '
            "take one. If the groupings are nested, as patients are in hospitals, give the "
            "outermost alone."
        )
    corrected, nobs = options.get("use_correction", cov_type != "CR2"), selection.census.nobs
    factor = (nobs - 1) / (nobs - n_params) if corrected and cov_type == "cluster" else 1.0
    codes: Any = None
    columns: Name = None
    if selection.is_distributed:
        assert selection.source is not None and selection.reader is not None
        names = tuple(selection.source.add(f"groups{i or ''}", way) for i, way in enumerate(ways))
        columns = Carried(names, "ways" if len(ways) > 1 else "units")
        sizes = count_labels(selection.source, selection.reader, names)
    else:
        codes = np.array([selection.groups(way, "groups")[0] for way in ways])
        sizes = (codes.max(axis=1) + 1).tolist()
        codes = codes if len(ways) > 1 else codes[0]
    if min(sizes) < 2:
        raise ValueError("The cluster labels name a single cluster; at least 2 are needed.")
    sampling: Sampling = (Clusters if len(ways) == 1 else TwoWayClusters)(codes, corrected)
    description = f"{cov_type} ({' and '.join(f'{size:,}' for size in sizes)} groups)"
    use_t = cov_type != "cluster"
    return Covariance(cov_type, sampling, factor, description, columns, min(sizes) - 1, use_t)


def _ways(groups: Any, n_rows: int) -> list[PerRow]:
    """One grouping, or several: names or vectors in a list, or the columns of a frame or array."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and 0 < len(groups) < min(n_rows, 11):
        vectors = (
            isinstance(x, str) or hasattr(x, "dtype") and x.ndim or type(x) is list for x in groups
        )
        return list(groups) if all(vectors) else [groups]
    return [groups]


def _warned(covariance: Covariance, offered: Collection[str]) -> Covariance:
    if covariance.kind != "cluster" or covariance.df + 1 >= FEW_CLUSTERS:
        return covariance
    better = " or ".join(f'cov_type="{each}"' for each in ("CR2", "jackknife") if each in offered)
    if isinstance(covariance.sampling, TwoWayClusters):
        better = f"{better} with the grouping that has fewer clusters"
    note = (
        f'With only {covariance.df + 1} clusters, cov_type="cluster" gives confidence intervals '
        f"that are too narrow and p-values that are too small. Use {better}."
    )
    warn(note)
    return replace(covariance, notes=(note,))
