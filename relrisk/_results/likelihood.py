"""What a result gains from being a maximum of a likelihood."""

from typing import Any

import numpy as np
from scipy import special

from relrisk._errors import NotApplicable
from relrisk._numerics.newton import Objective
from relrisk._numerics.profile import profile_limits
from relrisk._numerics.progress import progress
from relrisk._results.results import Results
from relrisk._typing import Array


class LikelihoodResults(Results):
    """What every maximum likelihood fit has: its log-likelihood, and tests based on it.

    Attributes
    ----------
    llf, llnull : float
        The log-likelihood of the fit, and that of the same model with no treatment effect.
    llr, llr_pvalue : float
        The likelihood-ratio test of no treatment effect. ``llr`` is 2 × (llf − llnull), and is
        compared with chi-squared on as many degrees of freedom as the effect has coefficients.
    aic, bic : float
        The Akaike and Bayesian information criteria. They are NaN with sampling weights.

    Examples
    --------
    >>> round(titanic_fit.llr, 1), round(titanic_fit.aic, 1)
    (155.4, 946.0)
    """

    @property
    def llf(self) -> float:
        return self._fit.details["llf"]

    @property
    def llnull(self) -> float:
        details = self._fit.details
        if "llnull" not in details:
            details["llnull"] = self._null_maximum()
        return details["llnull"]

    @property
    def llr(self) -> float:
        self._require_sampling_model("The likelihood-ratio test (llr)")
        return max(2 * (self.llf - self.llnull), 0.0)

    @property
    def llr_pvalue(self) -> float:
        self._require_sampling_model("The likelihood-ratio test (llr_pvalue)")
        return float(special.chdtrc(len(self.params.iloc[self._blocks()[0].where]), self.llr))

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(np.log(self.nobs))

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, int]:
        """The likelihood-ratio test against a smaller model that is nested in this one.

        Parameters
        ----------
        restricted : result
            A maximum likelihood fit of the smaller model, to the same rows.

        Returns
        -------
        statistic, pvalue, df
            The chi-squared statistic, which is twice the gain in log-likelihood, with its p-value
            and its degrees of freedom.

        Examples
        --------
        >>> smaller = relrisk.GOP.from_formula(
        ...     "died ~ class", titanic, rr="class*sex", nuisance="sex*age"
        ... ).fit()
        >>> statistic, pvalue, df = titanic_fit.compare_lr_test(smaller)
        >>> df
        1
        """
        if not isinstance(restricted, LikelihoodResults):
            raise ValueError("compare_lr_test needs another maximum likelihood fit from relrisk.")
        for result in (self, restricted):
            result._require_sampling_model("A likelihood-ratio test")
        df = self._n_free - restricted._n_free
        if self.nobs != restricted.nobs:
            raise ValueError(
                f"The fits use different rows ({self.nobs:,} and {restricted.nobs:,}), as when one "
                "has a covariate with missing values. Drop those rows from both."
            )
        if df <= 0:
            raise ValueError(
                f"The restricted model needs fewer coefficients than this one's {self._n_free}, "
                f"but has {restricted._n_free}. Swap the two, or compare their aic."
            )
        if not self._contains(restricted):
            raise ValueError(
                "The restricted model is not nested in this one, or has other rows, so the ratio "
                "of their likelihoods is not chi-squared. Compare their aic instead."
            )
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        return statistic, float(special.chdtrc(df, statistic)), df

    @property
    def _n_free(self) -> int:
        return len(self.params)

    def _objective(self) -> Objective:
        """The likelihood, in working coordinates."""
        raise NotImplementedError

    def _null_maximum(self) -> float:
        raise NotImplementedError

    def _contains(self, restricted: Results) -> bool:
        raise NotImplementedError

    def _criterion(self, penalty: float) -> float:
        weighted = self._sample.selection.is_weighted
        return np.nan if weighted else float(penalty * self._n_free - 2 * self.llf)

    def _require_sampling_model(self, what: str) -> None:
        weighting = self._sample.selection.weighting
        if weighting or self._fit.covariance.is_clustered:
            raise NotApplicable(
                f"{what} is not valid with {weighting or 'clusters'}, because the likelihood "
                "treats the rows as a simple random sample of independent people. Use Wald tests "
                "and intervals, or the bootstrap."
            )
        if self._fit.estimate.boundary is None and not self.converged:
            raise NotApplicable(
                f"{what} needs the maximum of the likelihood, which this fit did not reach. Raise "
                "maxiter, or simplify the model."
            )

    @progress("Profiling the likelihood")
    def _profile(self, gradients: Array, alpha: float) -> Array:
        self._require_sampling_model("A profile likelihood interval")
        top, errors = self._fit.estimate.params, self._fit.estimate.std_err(gradients)
        return profile_limits(self._objective(), top, gradients, errors, alpha, not self.converged)

    def _stripped(self, remove_data: bool) -> Any:
        details = self._fit.details | ({"llnull": self.llnull} if remove_data else {})
        return Results._stripped(self._with(details=details), remove_data)

    def _facts(self) -> list[tuple[str, str]]:
        facts = super()._facts()
        if self._sample.selection.is_weighted:
            return facts
        return [
            *facts,
            ("Log-likelihood", f"{self.llf:.3f}"),
            ("AIC, BIC", f"{self.aic:.1f}, {self.bic:.1f}"),
        ]
