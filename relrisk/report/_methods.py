"""What a table says of its analysis: in its footnotes, and in a paragraph for the methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from relrisk._formulas.syntax import term_name
from relrisk._results.interface import sample_of
from relrisk._tables.columns import meaning
from relrisk._typing import Label, Name
from relrisk._version import __version__
from relrisk.report._cells import Style
from relrisk.report._design import StudyDesign
from relrisk.report._fits import Compared, Fitted
from relrisk.report._layout import Cell
from relrisk.report._request import CRUDE, Request
from relrisk.report._wording import capital, count, joined, people


@dataclass(frozen=True, eq=False)
class Account:
    request: Request
    style: Style
    compared: Compared
    crude: Fitted
    counts: pd.DataFrame  # of people and events, by level

    @property
    def event(self) -> str:
        """The outcome in the user's words, with its horizon."""
        outcome, names = self._sample.outcome, self.style.names
        text, named = names.variable(outcome.name), outcome.name in names.labels
        if not outcome.grouped and meaning(outcome.labels[1]) != 1:
            text = names.level([outcome.name], outcome.labels[1], alone=True)
            named = outcome.name in names.value_labels
        if not named:  # a column's name, such as "died", need not be a noun
            text = f"the outcome “{text}”"
        return text + (f" by {self._design.horizon}" if self._design.horizon else "")

    @property
    def title(self) -> str:
        treatment = self.style.treatment(self.compared)
        return f"{capital(self.style.noun)} of {self.event}, according to {treatment}"

    def heading(self, model: str, fitted: Fitted) -> Cell:
        """A model's title, which points to its covariates and to the warnings of its fit."""
        adjusted = [f"Adjusted for {self._covariates(model)}."] * (model != CRUDE)
        return Cell(model, (*adjusted, *fitted.notes))

    def trend(self, scores: Mapping[Label, float]) -> str:
        return (
            f"Wald test of a linear trend in the log {self.style.noun} ratio, with the levels "
            f"scored {joined(f'{score:g}' for score in scores.values())} and weighted by size."
        )

    def notes(self, models: Sequence[str], in_subgroups: bool = False) -> list[str]:
        """The footnotes of the whole table."""
        noun, total = self.style.noun, self.counts.sum()
        estimand = []
        if models[-1] != CRUDE and self.request.marginal:
            who = self._population + " in the subgroup" * in_subgroups
            estimand = [f"Adjusted estimates compare the {noun}s if {who} had each level."]
        elif models[-1] != CRUDE:
            own, other = ("ratios", "differences")[:: 1 if self.request.effect == "rr" else -1]
            estimand = [
                f"Adjusted {own} compare people who have the same covariates. "
                + (capital(other) if in_subgroups else f"{capital(noun)}s and {other}")
                + " are averages of that model's predictions."
            ]
        if self.compared.continuous:
            estimand.append(
                f"Estimates are read from a spline, fitted to {people(total['people'])} with "
                f"{count(total['events'])} events."
            )
        notes = [
            " ".join(["CI, confidence interval.", *estimand]),
            self._dropped("The table leaves out")
            + " All models use the same rows." * (len(models) > 1),
            " ".join(self._design.notes()),
        ]
        return [note.strip() for note in notes if note.strip()]

    def methods(
        self,
        models: Sequence[str],
        scores: Mapping[Label, float] | None = None,
        subgroups: Sequence[Name] = (),
        tested: Sequence[str] = (),
    ) -> str:
        style, compared, total = self.style, self.compared, self.counts.sum()
        noun, where = style.noun, "chosen values" if compared.continuous else "each level"
        arctanh = self.request.effect == "rd" and not self.request.marginal
        sentences = [
            f"We estimated the {noun} of {self.event} at {where} of {style.treatment(compared)}, "
            f"and the {noun} ratios and differences against "
            f"{style.level(compared, compared.reference, True)}, in {people(total['people'])} with "
            f"{count(total['events'])} events.",
            "They were a subset of the rows." * (self.request.cohorts[0].given is not None),
            self._dropped("We excluded"),
            "All models used the same rows." * (len(models) > 1),
            *self._adjustments(models),
            *self._estimator(models),
            *self._subgroups(subgroups, tested, models[-1] != CRUDE),
            f"The p-value for trend is a {self.trend(scores)}" if scores else "",
            *self._design.methods(bool(subgroups)),
            f"The {style.confidence} confidence intervals and two-sided p-values are of the Wald "
            f"type, on the log scale for ratios, the logit scale for {noun}s and the "
            f"{'arctanh' if arctanh else 'natural'} scale for differences.",
            f"We used the Python package relrisk, version {__version__}.",
        ]
        return " ".join(filter(None, sentences))

    def _subgroups(self, names: Sequence[Name], tested: Sequence[str], adjusted: bool) -> list[str]:
        if not names:
            return []
        both = " Those subgroups entered the propensity model too." * self.request.marginal
        return [
            "We estimated the effects within subgroups of "
            f"{joined(map(self.style.names.variable, names))}, each among the people in whom that "
            "variable was recorded, by adding its subgroups and their products with the treatment "
            f"to the model of the outcome.{both * adjusted}",
            f"P-values for interaction are Wald tests that the {self.style.noun} "
            f"{joined(f'{x}s' for x in tested)} are the same in all of a variable's subgroups, and "
            "are not corrected for multiple testing.",
        ]

    @cached_property
    def _design(self) -> StudyDesign:
        first, total = self.crude.members[0], self.counts.sum()
        return StudyDesign(self.request, first, total, self.style.names, self.compared.continuous)

    @cached_property
    def _sample(self) -> Any:
        return sample_of(self.crude.members[0])

    @property
    def _population(self) -> str:
        if self.request.options.get("target") != "treated":
            return "everyone"
        treated = self.style.level(self.compared, self.compared.others[0], True)
        return f"all the treated ({treated})"

    def _dropped(self, verb: str) -> str:
        selection, cohort = self._sample.selection, self.request.cohorts[0]
        if not (n := cohort.n_missing + selection.census.n_missing):
            return ""
        who = f"{n:,} row{'s' * (n > 1)}" if selection.census.counted else people(n)
        lacking = " or ".join(map(self.style.names.variable, self._gaps))
        first = ", in the first imputed table" * (len(self.request.cohorts) > 1)
        return f"{verb} {who} with a missing value{' of ' * bool(lacking)}{lacking}{first}."

    @cached_property
    def _gaps(self) -> list[Name]:
        reader, cohort = self._sample.selection.reader, self.request.cohorts[0]
        used = [*reader.required, *reader.exposure, *cohort.reader.required, reader.weights]
        return cohort.gaps([x for x in dict.fromkeys([*used, reader.counts]) if x in cohort.source])

    def _covariates(self, model: str) -> str:
        others = map(self.request.options.get, ("rr", "rd", "propensity"))
        formulas = [self.request.models[model], *others]
        columns = (name for formula in formulas for name in self.request.columns(formula))
        return joined(map(self.style.names.variable, dict.fromkeys(columns))) or "no covariates"

    def _terms(self, formula: str | None) -> str:
        return " + ".join(map(term_name, self.request.terms(formula)))

    def _adjustments(self, models: Sequence[str]) -> list[str]:
        sentences = ["Crude estimates were not adjusted."] * (CRUDE in models)
        for model in (model for model in models if model != CRUDE):
            formula = self.request.models[model]
            plain = self._terms(formula) == " + ".join(map(str, self.request.columns(formula)))
            subject = "Adjusted estimates allowed" if model == "Adjusted" else f'"{model}" adjusted'
            terms = f" (model terms: {self._terms(formula)})" * (not plain)
            sentences.append(f"{subject} for {self._covariates(model)}{terms}.")
        return sentences

    def _estimator(self, models: Sequence[str]) -> list[str]:
        spline = []
        if self.compared.continuous:
            (dose,) = self._sample.spec.treatment.variables
            name = self.style.names.variable(dose.expression.label)
            spline = [
                f"The dose, {name}, entered as a natural cubic spline, with knots at "
                f"{joined(f'{x:.4g}' for x in dose.knots) or 'its bounds alone'}, and constant "
                f"below {dose.low:.4g} and above {dose.high:.4g}."
            ]
        if not self.request.marginal:
            return [*self._conditional(), *spline]
        if models[-1] == CRUDE:
            return spline
        return [*self._marginal(), *spline]

    def _conditional(self) -> list[str]:
        noun, many = self.style.noun, len(self._sample.spec.treatment.anchors) > 2
        source = (
            "Yin, Markes, Richardson and Wang 2022" if many else "Richardson, Robins and Wang 2017"
        )
        own, other = (
            ("ratio", "differences") if self.request.effect == "rr" else ("difference", "ratios")
        )
        return [
            f"{capital(noun)} {own}s are conditional on any covariates and taken as constant over "
            f"them. We estimated them by maximum likelihood in a{' generalized' if many else 'n'} "
            f"odds product model ({source}), whose log odds product was linear in the covariates' "
            f"terms. {capital(noun)}s and {other} were standardized, by averaging that model's "
            "predictions over the people analysed."
        ]

    def _marginal(self) -> list[str]:
        options, noun = self.request.options, self.style.noun
        learners = {
            role: type(options[f"{role}_learner"]).__name__
            for role in ("outcome", "propensity")
            if f"{role}_learner" in options
        }
        modifiers = self._terms(options.get(self.request.effect))
        outcome = learners.get("outcome", "a logistic regression")
        outcome += " on the treatment and the covariates"
        if modifiers and "outcome" not in learners:
            outcome += f", with products of the treatment and {modifiers}"
        kind = (
            "a multinomial logistic"
            if len(self._sample.spec.treatment.anchors) > 2
            else "a logistic"
        )
        terms = self._terms(options["propensity"]) if "propensity" in options else "the covariates"
        propensity = f"{learners.get('propensity', f'{kind} regression')} on {terms}"
        models = f"The outcome model was {outcome}, and the propensity model "
        models += f"was {propensity}." if terms else "had no covariates."
        sentences = [
            f"Adjusted estimates are marginal: they compare the {noun}s if {self._population} had "
            "each level of the treatment."
        ]
        if self.compared.continuous:
            sentences.append(
                "We estimated the curve by regressing a doubly robust pseudo-outcome on the dose "
                "(Kennedy, Ma, McHugh and Small 2017), with propensities for quantile groups of "
                f"the dose. {models}"
            )
            if terms and "propensity" in options:
                sentences.append("The outcome model had the terms of the propensity model too.")
        elif terms or learners:
            sentences.append(
                "We used targeted maximum likelihood (van der Laan and Rubin 2006), which is "
                f"consistent if either of two models is right. {models}"
            )
        else:
            sentences.append(
                f"We standardized the predictions of {outcome}, which is valid in a randomized "
                "trial even if that model is wrong (Ye, Bannick, Yi and Shao 2023)."
            )
        if learners:
            repeats = options.get("repeats", 1)
            again = f", taking the median of {repeats} repeats" * (repeats > 1)
            sentences.append(
                f"Learners were cross-fitted in {options.get('folds', 5)} folds{again} "
                "(Chernozhukov et al. 2018), and the standard errors need both models to be "
                "consistent."
            )
        if floor := options.get("min_propensity"):
            sentences.append(f"Propensities under {floor:g} were raised to that bound.")
        return sentences
