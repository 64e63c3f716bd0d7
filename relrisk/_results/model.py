"""What every model has: names for statsmodels, its rows, and the choice of a covariance."""

from collections.abc import Collection, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import check_choice, listing, warn
from relrisk._inference.covariance import COV_TYPES, SANDWICHES, Covariance
from relrisk._inference.design_variance import Clusters, Independent, NestedControls
from relrisk._results.coefficients import Block
from relrisk._results.summary import Grid
from relrisk._study.selection import Selection
from relrisk._typing import Array

_DESCRIPTIONS = {
    "HC0": "HC0 (sandwich)",
    "HC1": "HC1 (sandwich)",
    "nonrobust": "nonrobust (observed)",
    "eim": "eim (expected)",
    "opg": "opg (outer product)",
}


class Model:
    """All its state is `_sample`, a record that has a `selection` and can be `detached`."""

    _title: str
    _sample: Any

    def _adopt(
        self, sample: Any, formula: str | None = None, names: Sequence[str] | None = None
    ) -> Any:
        self._sample, self.formula = sample, formula
        names = list(sample.names if names is None else names)
        self.data = SimpleNamespace(
            ynames=sample.outcome.name, xnames=names, param_names=names, cov_names=names
        )
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"sample": self._sample, "formula": self.formula}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(state["sample"], state["formula"])

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self.data.ynames

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self.data.xnames)

    @property
    def _selection(self) -> Selection:
        return self._sample.selection

    def _naming(self, names: Sequence[str]) -> Any:
        """The model as a result sees it: `summary_col` takes the coefficients' names from here."""
        if list(names) == self.data.param_names:
            return self
        return object.__new__(type(self))._adopt(self._sample, self.formula, names)

    def _detached(self, remove_data: bool) -> Any:
        return object.__new__(type(self))._adopt(self._sample.detached(remove_data), self.formula)

    def _facts(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _grids(self) -> list[Grid]:
        """Tables of its own, for a summary."""
        return []

    def _working(self, params: Any, role: str = "params") -> Array:
        """Coefficients as the user gives them, in working coordinates."""
        names = self._sample.names
        if isinstance(params, Mapping) or set(getattr(params, "keys", list)()) == set(names):
            params = [params.get(name, np.nan) for name in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"{role} must be {len(names)} finite numbers, for {listing(names)}.")
        return self._sample.basis.to_working @ values

    def _covariance(
        self, cov_type: str, cov_kwds: Any, n_params: int, offered: Collection[str] = COV_TYPES
    ) -> Covariance:
        selection, options = self._selection, dict(cov_kwds or {})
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
            raise ValueError(
                f"cov_type={cov_type!r} needs more rows than the {n_params} coefficients."
            )
        if cov_type == "cluster":
            return self._clustered(
                options.get("groups"), options.get("use_correction", True), n_params
            )
        factor = nobs / (nobs - n_params) if cov_type == "HC1" else 1.0
        description, sampling = _DESCRIPTIONS[cov_type], selection.sampling
        if sampling is not None:
            design = "case-control" if isinstance(sampling, NestedControls) else "survey"
            design += ", fixed cohort" * getattr(sampling, "finite", False)
            description = f"{cov_type} ({design})"
        return Covariance(cov_type, sampling or Independent(), factor, description)

    def _clustered(self, groups: Any, corrected: bool, n_params: int) -> Covariance:
        selection, nobs = self._selection, self._selection.census.nobs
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


def announce(notes: Sequence[str]) -> tuple[str, ...]:
    """Warn of each of a fit's troubles, which its summary will repeat."""
    for note in notes:
        warn(note, ConvergenceWarning)
    return tuple(notes)
