"""The estimators that only the three cohort models have."""

from relrisk._numerics.newton import MAXITER
from relrisk._odds_product.estimators.doubly_robust.fit import fit_dr
from relrisk._odds_product.estimators.doubly_robust.results import DoublyRobustResults
from relrisk._odds_product.estimators.firth import FirthResults, fit_firth
from relrisk._odds_product.models.base import OddsProductModel
from relrisk._typing import Options


class CohortModel(OddsProductModel):
    def fit_dr(
        self, method: str = "efficient", cov_type: str = "HC0", cov_kwds: Options | None = None
    ) -> DoublyRobustResults:
        """An effect that is consistent if the nuisance model or the propensity model is right.

        The covariance stacks the outcome, propensity and effect equations.

        Parameters
        ----------
        method : {"efficient", "simple", "dukes-vansteelandt"}
            The locally efficient estimator of Yin (2020), Appendix A; the one with the weights
            Z − E[Z | V]; or the gamma regression of Dukes and Vansteelandt (2018), whose own
            outcome model is log-linear in the nuisance terms. For a dose of over 10 values the
            last two need only a linear model of E[Z | V], while the first takes the dose as
            normal about it, cut at the bounds. So if you doubt the nuisance model and such a dose
            is not normal, use "simple".
        cov_type : {"HC0", "HC1", "cluster"}
            As in `fit`.
        cov_kwds : dict, optional
            As in `fit`.

        Returns
        -------
        DoublyRobustResults
            Its `params` are the effect coefficients.

        Warns
        -----
        UserWarning
            If some propensities are near 0 or 1, or if the efficient estimate for a continuous
            dose differs from the simple one by more than chance.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula(
        ...     "death ~ qsmk", relrisk.datasets.nhefs(), rr="sex",
        ...     nuisance="sex + age + smokeyrs + wt71",
        ... )
        >>> model.fit_dr().params.round(4).to_dict()
        {'qsmk': -0.0361, 'qsmk:sex': 0.083}
        """
        return DoublyRobustResults(self, *fit_dr(self._sample, method, cov_type, cov_kwds))

    def fit_firth(
        self,
        cov_type: str | None = None,
        cov_kwds: Options | None = None,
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
        return FirthResults(self, fit_firth(self._sample, cov_type, cov_kwds, maxiter))
