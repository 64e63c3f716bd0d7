"""The estimators that only the three cohort models have."""

from collections.abc import Mapping
from typing import Any

from relrisk._errors import check_count
from relrisk._inference.maximum import at_root, with_covariance
from relrisk._numerics.newton import MAXITER
from relrisk._odds_product.estimators.doubly_robust.fit import DoublyRobust
from relrisk._odds_product.estimators.firth import reduce_bias
from relrisk._odds_product.estimators.maximum_likelihood import FirthResults
from relrisk._odds_product.models.base import OddsProductModel


class CohortModel(DoublyRobust, OddsProductModel):
    def fit_firth(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        maxiter: int = MAXITER,
    ) -> FirthResults:
        """Mean bias reduction (Firth 1993), which is finite even for an arm with no events.

        Parameters
        ----------
        cov_type : str, optional
            As in `fit`. By default ``"eim"``, or ``"HC0"`` with sampling weights.
        cov_kwds : dict, optional
            As in `fit`.
        maxiter : int
            The most steps.

        Returns
        -------
        FirthResults

        Examples
        --------
        >>> table = {"cases": [0, 5], "noncases": [20, 15], "exposed": [1, 0]}
        >>> result = relrisk.BinaryOP.from_formula("cases + noncases ~ exposed", table).fit_firth()
        >>> print(f"{result.params['exposed']:.4f} ({result.bse['exposed']:.4f})")
        -2.3979 (1.4802)
        """
        check_count("maxiter", maxiter)
        likelihood = self._likelihood("fit_firth")
        default = "HC0" if self._selection.is_weighted else "eim"
        covariance = self._covariance(cov_type or default, cov_kwds, likelihood.n_params)
        found = at_root(likelihood, *reduce_bias(likelihood, None, maxiter), covariance)
        estimate = with_covariance(likelihood, found, covariance)
        return FirthResults(self, self._record("Firth's bias reduction", estimate, covariance))
