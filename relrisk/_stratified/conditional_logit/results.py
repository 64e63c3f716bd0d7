"""The results of a conditional logistic regression."""

from functools import partial

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable
from relrisk._inference.bootstrap import Refit
from relrisk._inference.design_variance import Clusters, Sampling
from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._results.effects.meaning import describe
from relrisk._results.effects.uncertainty import effect_table
from relrisk._results.likelihood import LikelihoodResults
from relrisk._results.results import Results
from relrisk._stratified.conditional_logit.likelihood import Conditional
from relrisk._stratified.conditional_logit.maximum import refit_conditional
from relrisk._stratified.conditional_logit.sample import MatchedSample

_FEW = 20  # independent units


@record("conditional logit results")
class ConditionalLogitResults(LikelihoodResults):
    """The fit of a `ConditionalLogit`. Its `params` are log odds ratios.

    Examples
    --------
    >>> result = relrisk.ConditionalLogit.from_formula(
    ...     "case ~ spontaneous", relrisk.datasets.infert(), strata="stratum"
    ... ).fit()
    >>> result.params.round(2).to_dict()
    {'spontaneous': 1.18}
    """

    _in_place_of_check = "To test a further term, fit it and use compare_lr_test."

    _sample: MatchedSample

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds ratio for each term, with its confidence interval.

        Parameters
        ----------
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err`` (of the log), ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> result = relrisk.ConditionalLogit.from_formula(
        ...     "case ~ spontaneous + induced", relrisk.datasets.infert(), strata="stratum"
        ... ).fit()
        >>> result.odds_ratios()["estimate"].round(2).to_dict()
        {'spontaneous': 7.29, 'induced': 4.09}
        """
        found = self._linear(self._fit.to_named)
        self._flag(found.errors, "odds ratios")
        table = effect_table(found, self.params.index, "ratio", alpha)
        return describe(table, "odds_ratio", **self._about)

    @property
    def deviance(self) -> float:
        """Minus twice the conditional log-likelihood."""
        return -2 * self.llf

    @property
    def df_model(self) -> int:
        return len(self.params)

    def _no_risks(self, name: str) -> NotApplicable:
        return NotApplicable(
            f"{name} is not offered: conditional logistic regression leaves each set's baseline "
            "risk unknown, so it predicts no risks. Use odds_ratios(), or t_test for a "
            "combination of the coefficients."
        )

    def _objective(self) -> Conditional:
        return self._sample.likelihood

    def _null_maximum(self) -> float:
        return float(self._objective().evaluate(np.zeros(len(self.params)), "value").value)

    def _contains(self, restricted: Results) -> bool:
        if not isinstance(restricted, ConditionalLogitResults):
            return False
        large, small = self._sample, restricted._sample
        if large.codes is None or small.codes is None:
            same_sets = np.isclose(self.llnull, restricted.llnull, rtol=1e-12)
            return bool(same_sets) and set(small.names) <= set(large.names)
        wide, narrow = large.rows, small.rows
        if not (
            np.array_equal(wide.outcome, narrow.outcome)
            and np.array_equal(wide.counts, narrow.counts)
            and np.array_equal(*(pd.factorize(rows.group)[0] for rows in (wide, narrow)))
        ):
            return False
        x, z = wide.designs[0], narrow.designs[0]  # which are orthonormal
        return np.allclose(z @ wide.weigh(x).T @ x / wide.counts.sum(), z, atol=1e-5)

    def _refit(self, sampling: Sampling) -> Refit:
        sample, params = self._sample, self._fit.estimate.params
        if not self.converged:
            raise ValueError(
                "A coefficient diverges, as it would in every resample. Use "
                'conf_int(method="profile") for likelihood-ratio limits.'
            )
        solve = partial(refit_conditional, sample.likelihood, params)
        sets = Rows((), np.zeros(sample.n_informative))
        return Refit(solve, sets, sample.of_sets(sampling))

    def _bootstrap_caveats(self) -> list[str]:
        of_sets = self._sample.of_sets(self._fit.covariance.sampling)
        return few_units(self._sample, of_sets, "The bootstrap")

    def _reproduces(self) -> bool:
        """Whether the formula still gives the likelihood that was maximised."""
        if self._sample.codes is None:
            return True
        value = self._objective().evaluate(self._fit.estimate.params, "value").value
        return bool(np.isclose(value, self.llf, rtol=1e-9))


def few_units(sample: MatchedSample, of_sets: Sampling, what: str) -> list[str]:
    """A caution if the sets or clusters are few; it refuses if they are too few for a variance."""
    n_units, units = sample.n_informative - sample.n_uniform, "informative sets"
    if isinstance(of_sets, Clusters) and of_sets.codes is not None:
        n_units, units = min(int(of_sets.codes.max()) + 1, n_units), "clusters"
    cause = f"{what} rests on the variation between {units}, of which there are {n_units}"
    if n_units <= len(sample.names):
        raise ValueError(
            f"{cause}; it needs more than the {len(sample.names)} coefficients. Use the default "
            'cov_type="nonrobust", which is valid with few sets.'
        )
    note = (
        f"{cause}, so its standard errors may be far too small. Use the default "
        'cov_type="nonrobust", which is valid with few sets.'
    )
    return [note] * (n_units < _FEW)
