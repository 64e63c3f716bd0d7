"""What `check()` advises: a comment that says what is wrong, and the call that mends it."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from relrisk._formulas.dose_spline import MOST_KNOTS, Spline
from relrisk._formulas.syntax import as_typed, parse_terms
from relrisk._formulas.syntax_tree import split_contrast
from relrisk._inference.covariance import LEVERAGED, Covariance
from relrisk._odds_product.checks.enlargement import EFFECT, NUISANCE, Candidate
from relrisk._odds_product.design.call import Call, keywords
from relrisk._odds_product.design.sample import Sample


@dataclass(frozen=True, eq=False)
class Advice:
    sample: Sample
    model: str  # the name of its class
    method: str  # the name of the fit
    arguments: Mapping[str, str]  # the code of each of the fit's
    covariance: Covariance
    added: Sequence[Candidate] = ()  # every call has all the terms that any check asked for
    bent: bool = False  # whether a dose's effect has another shape than the model's
    still_fails: bool = False  # whether the model is not calibrated even with the added terms

    def calibration(self) -> str:
        text = "The fitted risks do not add up to the events seen."
        treatment = self.sample.spec.treatment
        # fit_marginal takes neither a combined design nor two continuous doses.
        if self.sample.spec.combined or treatment.cells is None and treatment.variables[1:]:
            return self._script(f"{text} Follow the advice in the other rows of this table.", None)
        text += " This estimates the effect in the whole population without assuming that they do."
        call, model = self._call(), ""
        if treatment.cells is None and (self.bent or self.still_fails):
            call, model = self._curve()
        return self._script(text, call, model, self._marginal())

    def _marginal(self) -> str:
        kept = ("cov_type", "cov_kwds") if self.covariance.is_sandwich else ()
        arguments = {name: code for name, code in self.arguments.items() if name in kept}
        if self.covariance.kind in LEVERAGED:  # the nearest that needs no likelihood
            arguments["cov_type"] = '"jackknife"' if self.covariance.is_clustered else '"HC1"'
        return f"fit_marginal({keywords(arguments)})"

    def terms(self, block: int, needed: Sequence[Candidate]) -> str:
        effect, role = self.sample.spec.measure
        if block == EFFECT:
            names = dict.fromkeys(each.factors[0].expression.label for each in needed)
            text = f"The {effect} varies with {_and(names)} more than {role}= allows."
        else:
            text = f"The nuisance model lacks {_and([each.code for each in needed])}."
        if needed[-1] not in self.added:
            merge = "merge its categories, or " * any(f.levels for f in needed[-1].factors)
            text += (
                f" The data are too sparse to estimate {needed[-1].code} there: {merge}use "
                "fit_marginal()."
            )
        elif self.bent:
            text += " See the row dose_shape too, whose call also has these terms."
        elif self.still_fails:
            text += " This model is better, but it too fails the calibration test."
        return self._script(text, self._call() if needed[0] in self.added else None)

    def dose_shape(self) -> str:
        spec, call = self.sample.spec, self._call()
        treatment = spec.treatment
        text = f"The log relative risk is not a straight line in {treatment.name}."
        if is_curve := isinstance(treatment.variables[0], Spline):
            text = f"The curve in {treatment.name} has too few knots to follow the data."
        if treatment.cells is not None:
            model = self.model if spec.combined else "GOP"
            call = _without(call, ("bounds", "scores", "monotone", "knots"))
            return self._script(f"{text} This gives each dose its own ratio.", call, model)
        if len(treatment.variables) > 1:
            return self._script(f"{text} Transform the doses, or group them for GOP.", None)
        text += " This fits a curve that can bend." * (not is_curve)
        if self.method == "fit_dr":
            text += " fit_dr() cannot fit one, so the curve is a marginal one."
            return self._script(text, *self._curve(), self._marginal())
        return self._script(text, *self._curve())

    def _curve(self) -> tuple[Call | None, str]:
        """The call and the class for a continuous dose whose effect may bend more than it does."""
        call, (dose,) = self._call(), self.sample.spec.treatment.variables
        if not isinstance(dose, Spline):
            return _without(call, ("bounds", "reference")), "SplineOP"
        if call and self.bent:
            knots = str(min(2 * len(dose.knots) + 1, MOST_KNOTS))
            call = replace(call, options=call.options | {"knots": knots})
        return call, ""

    def _call(self) -> Call | None:
        call, spec = self.sample.call, self.sample.spec
        if call is None:
            return None
        formulas, role = dict(call.formulas), spec.measure[1]
        effects, others = ([c.code for c in self.added if c.block == b] for b in (EFFECT, NUISANCE))
        if others:
            codes = (":".join(map(as_typed, each.codes)) for each in spec.nuisance.products)
            default = " + ".join(dict.fromkeys(filter(None, codes))) or "1"
            formulas["nuisance"] = _plus(formulas.get("nuisance", default), others)
        prefix = self._by_level(formulas[role])
        formulas[role] = _plus(formulas[role], [prefix + code for code in effects])
        return replace(call, formulas=formulas)

    def _by_level(self, formula: str) -> str:
        """In a formula that names a categorical treatment, a term without it would be shared."""
        spec = self.sample.spec
        if spec.treatment.is_dose or len(spec.effect.loads) == 1:
            return ""
        own = spec.treatment.expressions
        terms = parse_terms(formula, [name for each in own for name in each.columns], "rr")
        named = {split_contrast(code)[0] for term in terms for code in term}
        if not named & {each.inner for each in own}:
            return ""
        return "".join(f"{as_typed(each.code)}:" for each in own)

    def _script(self, text: str, call: Call | None, model: str = "", fit: str = "") -> str:
        lines = [f"# {line}" for line in textwrap.wrap(text, 86, break_on_hyphens=False)]
        if call is not None:
            fit = fit or f"{self.method}({keywords(self.arguments)})"
            lines.append(f"{call.code(model or self.model)}.{fit}")
        elif self.sample.call is None:
            lines.append("# This saved result does not record its call. Fit again to be given one.")
        return "\n".join(lines)


def _plus(formula: str, codes: Sequence[str]) -> str:
    return " + ".join([formula] * (formula.strip() != "1" or not codes) + list(codes))


def _without(call: Call | None, names: Collection[str]) -> Call | None:
    return call and replace(call, options={k: v for k, v in call.options.items() if k not in names})


def _and(names: Collection[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last
