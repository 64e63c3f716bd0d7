"""The tables and sentences of a marginal fit's summary."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from relrisk._formulas.design import Design
from relrisk._odds_product.design.spec import Spec
from relrisk._odds_product.estimators.marginal.problem import Question
from relrisk._odds_product.risks.dose_curve import short
from relrisk._results.effects.standardized import Standardized
from relrisk._results.summary import Grid, frame_grid


def title(question: Question) -> str:
    return f"Marginal risks{' among the treated' * question.treated}"


def effect_grids(
    counts: pd.DataFrame, tables: Standardized, question: Question, alpha: float
) -> list[Grid]:
    level = f"{100 * (1 - alpha):g}%"
    limits = {"lower": f"{level} lower", "upper": f"{level} upper"}
    risks = tables.risks.rename(columns={"estimate": "risk"})
    heading = "The risk if everyone had each dose"
    if counts.notna().all(axis=None):  # hardly anyone has exactly a dose on a curve
        risks = counts[["events", "people"]].round().astype(int).assign(**risks)
        who = "all the treated" if question.treated else "everyone"
        heading = f"Observed events, and the risk if {who} had each level"
    ratios = {"estimate": "ratio", "std_err": "std_err of log"}
    shown = {
        heading: risks,
        "Risk ratios": tables.ratios.rename(columns=ratios),
        "Risk differences": tables.differences.rename(columns={"estimate": "difference"}),
    }
    return [
        frame_grid(title, table.rename(index=short, columns=limits))
        for title, table in shown.items()
    ]


def overlap_grid(overlap: pd.DataFrame, lost: str) -> Grid:
    """`lost` names the argument that weights for unknown outcomes, if there is one."""
    title = "Overlap of the levels" + f" (without the weights of {lost})" * bool(lost)
    names = ["effective size", "least propensity", "greatest propensity", "largest weight"]
    shown = overlap.assign(effective=np.rint(overlap["effective"]).astype(int))
    return frame_grid(title, shown.set_axis(names, axis=1), 3)


def unsolved(solved: bool, perfect: bool) -> list[str]:
    if not solved:
        return [
            "The fit did not converge, so its estimates and standard errors are unreliable. Use "
            "fewer terms in nuisance= and propensity=."
        ]
    return [
        "The outcome model predicts every outcome at some level of the treatment exactly, as "
        "happens when it has too many terms for the events, or when a covariate is a consequence "
        "of the outcome. The standard errors are then too small. Use fewer terms in nuisance=."
    ] * bool(perfect)


def _terms(*designs: Design) -> list[str]:
    terms = (term for design in designs for term in design.terms)
    return list(dict.fromkeys(term for term in terms if term != "Intercept"))


def assumptions(
    spec: Spec, question: Question, learners: Mapping[str, str], folds: int, repeats: int, lost: str
) -> list[str]:
    by = [] if question.subgroups is None else [":".join(map(str, question.subgroups.names))]
    name, modifiers = spec.treatment.name, _terms(spec.effect.design) + by
    curve = spec.treatment.cells is None
    own = f"spline({name})" if curve else name
    shared = _terms(spec.nuisance, spec.propensity) if curve else _terms(spec.nuisance)
    terms = [own, *shared, *modifiers, *(f"{own}:{x}" for x in modifiers)]
    outcome = " + ".join(dict.fromkeys(terms))
    propensity = " + ".join(dict.fromkeys(_terms(spec.propensity) + by))

    def model(role: str, terms: str) -> str:
        return f"{learners.get(role, 'a logistic regression')} on {terms}"

    chance = model("propensity_learner", propensity) if propensity else "the same for everyone"
    lines = [
        f"The outcome model is {model('outcome_learner', outcome)}. The propensity, which is the "
        f"chance of each {'range' if curve else 'level'} of {name}, is {chance}."
    ]
    if learners:
        again = f", {repeats} times over" * (repeats > 1)
        lines.append(
            f"Learners were cross-fitted in {folds} folds{again}. The estimates are valid if "
            "either model is right, and the intervals if both are. A bootstrap or jackknife keeps "
            "the learners' predictions as they are."
        )
    else:
        lines.append("The estimates and their intervals are valid if either model is right.")
    if curve:
        lines.append(
            "The weights leave a little confounding within each range, so the outcome model has "
            "the propensity's terms too. The curve is a natural cubic spline in the log odds of "
            "the risk, and is flat beyond its bounds."
        )
    if lost:
        lines.append(f"In either case the model behind the weights of {lost} must be right too.")
    lines.append(
        "They are causal effects only if these covariates include every confounder, or if the "
        "treatment was randomized. The risk ratio need not be the same for everyone."
    )
    return [" ".join(lines)]
