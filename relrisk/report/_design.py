"""Sentences on how the data came to be observed, and on the standard errors that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from relrisk._formulas.design import Design
from relrisk._results.interface import fit_of, sample_of
from relrisk._study.sampling_designs import CaseControlSample
from relrisk._study.survey import Survey
from relrisk.report._request import Request
from relrisk.report._wording import Names, count, joined, people

_INDEPENDENT = {
    "HC0": "are robust (sandwich) estimates",
    "HC1": "are robust (sandwich) estimates, with the HC1 correction for degrees of freedom",
    "HC2": "are robust (sandwich) estimates, with the HC2 correction for leverage",
    "HC3": "are robust (sandwich) estimates, with the HC3 correction for leverage",
    "nonrobust": "are model-based, from the observed information",
    "eim": "are model-based, from the expected information",
    "opg": "are model-based, from the outer product of the scores",
}
_CLUSTERED = {
    "cluster": "the cluster-robust sandwich (Liang and Zeger 1986)",
    "CR2": "the bias-reduced CR2 sandwich (Bell and McCaffrey 2002)",
    "jackknife": "a jackknife that leaves out one cluster at a time",
}
_LONELY = {
    "adjust": "compared with the mean of the whole sample",
    "certainty": "taken as chosen with certainty",
    "average": "given the average variance of the other strata",
}


@dataclass(frozen=True, eq=False)
class StudyDesign:
    request: Request
    result: Any  # the crude fit to the first table
    total: pd.Series  # of people, by what is known of their outcome
    names: Names
    continuous: bool

    @property
    def horizon(self) -> str:
        if (timing := self._timing) is None:
            return ""
        if timing.durations:
            return f"{timing.horizon:,.10g} days"
        unit = self.names.variable(timing.name)
        if unit.lower() in ("hours", "days", "weeks", "months", "years"):
            return f"{timing.horizon:,.10g} {unit.lower()}"
        return f"{unit} = {timing.horizon:,.10g}"

    def notes(self) -> list[str]:
        """Short sentences, for a footnote."""
        found = []
        if self._number("censored"):
            found.append(
                f"Totals include {people(self._number('censored'))} censored before "
                f"{self.horizon}, for whom the estimates are weighted."
            )
        if self._number("competing"):
            found.append(
                f"The estimates are cumulative incidences, with {self._competing} as a competing "
                "event."
            )
        if self._number("missing"):
            found.append(
                f"Totals include {people(self._number('missing'))} whose outcome is missing, for "
                "whom the estimates are weighted."
            )
        if sample_of(self.result).selection.census.weight > 0:
            found.append("Counts are of people in the sample, and estimates are weighted.")
        if (sampling := self.request.options.get("sampling")) is not None:
            design = "the survey's design" if isinstance(sampling, Survey) else "the sampling"
            found.append(f"Intervals allow for {design}.")
        elif fit_of(self.result).covariance.is_clustered:
            found.append(f"Intervals allow for {self._clusters}.")
        if (n := len(self.request.cohorts)) > 1:
            found.append(f"Estimates combine {n} imputed tables, and counts are their averages.")
        return found

    def methods(self, subgroups: bool) -> list[str]:
        found = [*self._follow_up(subgroups), *self._errors()]
        if self._number("censored") or self._number("missing"):
            found.append("Standard errors also allow for estimating the inverse probabilities.")
        if (n := len(self.request.cohorts)) > 1:
            found.append(
                f"We repeated the analysis in each of {n} imputed tables, and combined the "
                "estimates by Rubin's rules, with t intervals on the degrees of freedom of Barnard "
                "and Rubin (1999)."
            )
            found += [
                "Joint tests were combined by the method of Li, Raghunathan and Rubin (1991)."
            ] * subgroups
        return found

    @property
    def _outcome(self) -> Any:
        return sample_of(self.result).outcome

    @property
    def _timing(self) -> Any:
        return getattr(self._outcome, "timing", None)

    @property
    def _competing(self) -> str:
        name = self._outcome.name
        return " or ".join(self.names.level([name], x, alone=True) for x in self._timing.competing)

    @property
    def _clusters(self) -> str:
        covariance = fit_of(self.result).covariance
        sizes = covariance.description.partition("(")[2].partition(" groups")[0]
        return f"clustering in {sizes} groups" + ", in two ways" * (" and " in sizes)

    def _number(self, state: str) -> float:
        return self.total.get(state, 0)

    def _variables(self, design: Design) -> str:
        return joined(map(self.names.variable, design.columns)) or "an intercept alone"

    def _follow_up(self, subgroups: bool) -> list[str]:
        found, outcome = [], self._outcome
        if self._number("censored"):
            if outcome.censoring is None:
                model = "one Kaplan-Meier curve"
                model += " for each level of the treatment" * (not self.continuous)
            else:
                model = f"a Cox model on {self._variables(outcome.censoring)}"
                model += ", stratified by treatment" * (not self.continuous)
            found.append(
                f"To allow for {people(self._number('censored'))} censored before that time, we "
                f"weighted the others by the inverse of their probability of remaining uncensored, "
                f"from {model}{' and shared by the subgroups' * subgroups} (Scheike, Zhang and "
                "Gerds 2008). This assumes that censoring is otherwise unrelated to the outcome."
            )
        if self._number("competing"):
            found.append(
                f"We treated {self._competing} as a competing event, which came first in "
                f"{people(self._number('competing'))}, so the estimates are cumulative incidences."
            )
        if self._number("missing"):
            found.append(
                f"To allow for {people(self._number('missing'))} whose outcome was missing, we "
                "weighted the others by the inverse of their probability of being observed, from a "
                f"logistic regression on {self._variables(outcome.observed)}. This assumes that "
                "outcomes are missing at random given those variables."
            )
        return found

    def _errors(self) -> list[str]:
        sampling, kind = self.request.options.get("sampling"), self.result.cov_type
        covariance = fit_of(self.result).covariance
        if isinstance(sampling, Survey):
            found = _survey(sampling, kind, dict(covariance.facts), covariance.description)
        elif isinstance(sampling, CaseControlSample):
            cases = "the cases and the controls" if sampling.cases == "sampled" else "the controls"
            within = " in each stratum" * (sampling.strata is not None)
            target = ", with the cohort itself as the target" * (sampling.population == "finite")
            found = [
                f"We weighted {cases} by the inverse of their sampling fraction{within}, and "
                f"standard errors allow for that sampling{target}."
            ]
        else:
            found = ["Estimates use the sampling weights."] * ("weights" in self.request.options)
            found.append(
                f"Standard errors allow for {self._clusters}, by {_CLUSTERED[kind]}."
                if covariance.is_clustered
                else f"Standard errors {_INDEPENDENT[kind]}."
            )
        df = self.result.df.dropna()
        if not np.isfinite(df).any() or len(self.request.cohorts) > 1:
            return found
        freedom = "Satterthwaite's" if kind == "CR2" else count(df.iloc[0])
        return [*found, f"We used the t distribution, on {freedom} degrees of freedom."]


def _survey(survey: Survey, kind: str, facts: dict[str, str], description: str) -> list[str]:
    first = (
        "Estimates use the survey weights, and standard errors"
        if survey.weights is not None
        else "Standard errors"
    )
    if survey.replicates is not None:
        return [f"{first} come from {description}."]
    units = f"{facts['Sampling units']} sampling units"
    units += f" in {facts['Strata']} strata" * (survey.strata is not None)
    method = "a jackknife over" if kind == "jackknife" else "Taylor linearization for"
    drawn = (
        "taken as drawn with replacement"
        if survey.fpc is None
        else "with a finite population correction"
    )
    found = [f"{first} come from {method} {units}, {drawn}."]
    if "Lonely units" in facts:
        found.append(f"A unit that was alone in its stratum was {_LONELY[survey.lonely]}.")
    return found
