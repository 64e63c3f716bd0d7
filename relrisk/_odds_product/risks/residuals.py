"""Residuals and the deviance, as a binomial ``sm.GLM`` defines them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from relrisk._errors import NotApplicable
from relrisk._odds_product.design.sample import Sample
from relrisk._results.results import Results
from relrisk._typing import Array


class Residuals(NamedTuple):
    """Each of the user's rows beside its fitted risk."""

    events: Array
    trials: Array  # 1, but for grouped counts
    weights: Array  # of frequency and sampling, which count in totals and not in residuals
    risks: pd.Series

    @classmethod
    def of(cls, sample: Sample, risks: pd.Series) -> "Residuals":
        table, rows = sample.selection.table("A residual"), sample.rows
        firsts = table.firsts()
        events, trials = rows.outcome[firsts], np.ones(len(firsts))
        if sample.outcome.grouped:
            events, others = (counts[firsts] for counts in sample.outcome.counts(table))
            trials = events + others
        return cls(events, trials, np.add.reduceat(rows.weights, firsts) / trials, risks)

    @property
    def response(self) -> pd.Series:
        return (self.events - self.trials * self.risks).rename(None)

    @property
    def pearson(self) -> pd.Series:
        spread = np.sqrt(self.trials * self.risks * (1 - self.risks))
        return (self.response / spread.to_numpy()).mask(self.response.to_numpy() == 0, 0.0)

    @property
    def deviance(self) -> pd.Series:
        risks, others = self.risks.to_numpy(), self.trials - self.events
        half = special.rel_entr(self.events, self.trials * risks)
        half += special.rel_entr(others, self.trials * (1 - risks))
        return np.sign(self.response) * np.sqrt(2 * half.clip(0))

    def total(self, residuals: pd.Series) -> float:
        """The weighted sum of their squares."""
        return float(self.weights @ residuals.to_numpy() ** 2)


class ResidualResults(Results):
    """A result that fits a risk to each row.

    Attributes
    ----------
    resid_response, resid_pearson, resid_deviance : Series
        The residuals of each fitted row, as in ``sm.GLM``: observed minus expected events; that
        divided by its standard deviation; and the signed square root of the row's contribution to
        the deviance. They are not multiplied by the row's weight.
    deviance, pearson_chi2 : float
        The weighted sums of the squared deviance residuals and Pearson residuals.
    """

    _sample: Sample

    @property
    def resid_response(self) -> pd.Series:
        return self._residuals("resid_response").response

    @property
    def resid_pearson(self) -> pd.Series:
        return self._residuals("resid_pearson").pearson

    @property
    def resid_deviance(self) -> pd.Series:
        return self._residuals("resid_deviance").deviance

    @property
    def deviance(self) -> float:
        found = self._residuals("deviance")
        return found.total(found.deviance)

    @property
    def pearson_chi2(self) -> float:
        found = self._residuals("pearson_chi2")
        return found.total(found.pearson)

    def _residuals(self, name: str) -> Residuals:
        sample = self._sample
        sample.selection.table(name)
        if sample.spec.combined:
            raise NotApplicable(
                f"{name} is not offered for the combined model, whose case-control rows were "
                "chosen by their outcome. Use llf, or fit the cohort rows alone."
            )
        if sample.rows.seen is not None:
            raise NotApplicable(
                f"{name} is not offered with followup= or observed=, since the outcome of some "
                "rows is unknown. Use check() to test the fit."
            )
        if (risks := getattr(self, "fittedvalues", None)) is None:
            raise self._no_risks(name)
        return Residuals.of(sample, risks)
