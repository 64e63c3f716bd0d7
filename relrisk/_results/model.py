"""What every model has: its sample, and names for statsmodels."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from relrisk._errors import NotApplicable, listing
from relrisk._results.coefficients import Block
from relrisk._results.pairwise import CodedTerm
from relrisk._results.summary import Grid
from relrisk._study.arrays import refusing_formulas
from relrisk._study.selection import Selection
from relrisk._typing import Array, Chosen

M = TypeVar("M", bound="Model")


class Model:
    """All its state is `_sample`, a record that has a `selection` and can be `detached`."""

    _title: str
    _sample: Any

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = refusing_formulas(cls.__init__)  # type: ignore[method-assign]

    @classmethod
    def _of(cls: type[M], sample: Any, formula: str | None, names: Sequence[str] = ()) -> M:
        """The model of a sample that is already read. The constructor is for users' arrays."""
        model = object.__new__(cls)
        model._adopt(sample, formula, names)
        return model

    def _adopt(self, sample: Any, formula: str | None, names: Sequence[str] = ()) -> None:
        self._sample, self.formula = sample, formula
        names = list(names or sample.names)
        self.data = SimpleNamespace(
            ynames=sample.outcome.name, xnames=names, param_names=names, cov_names=names
        )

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

    def _naming(self, names: Sequence[str]) -> "Model":
        """The model as a result sees it: `summary_col` takes the coefficients' names from here."""
        if list(names) == self.data.param_names:
            return self
        return self._of(self._sample, self.formula, names)

    def _detached(self, remove_data: bool) -> "Model":
        return self._of(self._sample.detached(remove_data), self.formula)

    def _facts(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _categorical_terms(self) -> list[CodedTerm]:
        raise NotImplementedError

    def _grids(self) -> list[Grid]:
        """Tables of its own, for a summary."""
        return []

    def _curve_grids(self, result: Any, alpha: float) -> list[Grid]:
        """The tables that show a result's dose-response curve, if it has one."""
        return []

    def _cautions(self) -> tuple[str, ...]:
        """What every fit of this model must warn of."""
        return ()

    def _default_levels(self) -> Chosen:
        """What pooled tables show, where the default would differ between the pooled fits."""
        return None

    def _bends(self) -> Array:
        """Combinations of the first coefficients that are 0 if a dose's effect is a line."""
        raise NotApplicable(
            "nonlinearity() tests a dose-response curve against a straight line, and this model "
            "has no such curve. Fit the dose with SplineOP."
        )

    def _working(self, params: Any, role: str = "params") -> Array:
        """Coefficients as the user gives them, in working coordinates."""
        names = self._sample.names
        if isinstance(params, Mapping) or set(getattr(params, "keys", list)()) == set(names):
            params = [params.get(name, np.nan) for name in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"{role} must be {len(names)} finite numbers, for {listing(names)}.")
        return self._sample.basis.to_working @ values
