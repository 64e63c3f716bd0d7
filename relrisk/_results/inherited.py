"""Members that users of statsmodels expect. A result that has no such thing says what to use."""

from typing import NoReturn

from relrisk._errors import NotApplicable


def _needs_likelihood(name: str) -> property:
    def refuse(self: "Expected") -> NoReturn:
        raise self._no_likelihood(name)

    return property(refuse, doc="Not offered, since this estimator maximises no likelihood.")


def _needs_risks(name: str) -> property:
    def refuse(self: "Expected") -> NoReturn:
        raise self._no_risks(name)

    return property(refuse, doc="Not offered, since this estimator fits no risk to each row.")


class Expected:
    """The refusals, which the results that do have these members override."""

    llf = _needs_likelihood("llf")
    llnull = _needs_likelihood("llnull")
    llr = _needs_likelihood("llr")
    llr_pvalue = _needs_likelihood("llr_pvalue")
    aic = _needs_likelihood("aic")
    bic = _needs_likelihood("bic")
    fittedvalues = _needs_risks("fittedvalues")
    resid_response = _needs_risks("resid_response")
    resid_pearson = _needs_risks("resid_pearson")
    resid_deviance = _needs_risks("resid_deviance")
    deviance = _needs_risks("deviance")
    pearson_chi2 = _needs_risks("pearson_chi2")

    def get_margeff(self, *args: object, **kwargs: object) -> NoReturn:
        """Not offered. The message names the method that gives marginal effects."""
        if hasattr(self, "odds_ratios"):
            remedy = (
                "Conditional logistic regression estimates no risks, so there are none to "
                "average. Use odds_ratios()."
            )
        elif hasattr(self, "differences"):
            remedy = "This fit is marginal already: use its tables differences and ratios."
        else:
            remedy = (
                "For the average effect of the treatment on the risk, use "
                "standardize().differences, and for the marginal risk ratio, standardize().ratios."
            )
            if hasattr(getattr(self, "model", None), "fit_marginal"):
                remedy += " The model's fit_marginal() estimates both with weaker assumptions."
        raise NotApplicable(f"get_margeff is not offered. {remedy}")

    def initialize(self, *args: object, **kwargs: object) -> NoReturn:
        """Not offered, because a result's coefficients cannot be replaced."""
        raise NotApplicable(
            "initialize is not offered, since a result's coefficients cannot be replaced. For "
            "risks at other coefficients, use model.predict(params)."
        )

    @property
    def _results(self) -> "Expected":
        """statsmodels wraps its results, and its MICE asks each for what is inside."""
        return self

    @property
    def _estimator(self) -> str:
        raise NotImplementedError

    def _no_likelihood(self, name: str) -> NotApplicable:
        return NotApplicable(
            f"{name} is not offered: a fit by {self._estimator} has no maximum likelihood, and so "
            "no likelihood-ratio test, profile limits or information criteria. Use wald_test, or "
            "the result of fit()."
        )

    def _no_risks(self, name: str) -> NotApplicable:
        return NotApplicable(
            f"{name} is not offered: a fit by {self._estimator} has no risks to predict for each "
            "row. Use the result of fit() of BinaryOP, GOP, MonotoneOP or SplineOP."
        )
