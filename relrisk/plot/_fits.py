"""What figures ask of a fit: its values on a grid, its peers, and words for its axes."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from relrisk._compare import PEERS, Peer, fit_peers
from relrisk._errors import NotApplicable, check_choice
from relrisk._formulas.outcome import Outcome
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.doubly_robust.results import DoublyRobustResults
from relrisk._odds_product.risks.results import RiskResults
from relrisk._results.interface import sample_of
from relrisk._results.results import Results
from relrisk._typing import Name
from relrisk.plot._canvas import text

OURS = "relrisk"


def as_list(names: Any) -> list[Any]:
    return list(names) if pd.api.types.is_list_like(names) else [names]


def risk_sample(result: Results, figure: str, whole: bool = False) -> Sample:
    """`whole` asks for a model of the risks, and not of the effect alone."""
    if not isinstance(result, RiskResults):
        raise ValueError(
            f"plot.{figure} draws conditional effects, so it needs the result of fit() on an "
            f"odds-product model, not {type(result).__name__}. For a marginal fit, use "
            "plot.forest, or plot.dose_response if the treatment is a dose."
        )
    if whole and isinstance(result, DoublyRobustResults):
        raise NotApplicable(
            f"A doubly robust fit estimates the effect alone, so it has no plot.{figure}. Use "
            "plot.relative_risks, or the result of fit()."
        )
    return sample_of(result)


def chosen_fits(result: Results, fits: str | Sequence[str]) -> dict[str, Peer | None]:
    """The GLMs that are named, and None for our own fit."""
    names = as_list(fits)
    for name in names or [None]:
        check_choice("fits", name, (OURS, *PEERS))
    others = [name for name in names if name != OURS]
    peers = fit_peers(result, others)[0] if others else {}
    return {name: peers.get(name) for name in names}


def fit_name(name: str, peer: Peer | None) -> str:
    return f"{name} (did not converge)" if peer and peer.trouble else name


def event_name(outcome: Outcome) -> str:
    return outcome.name if outcome.grouped or outcome.labels[1] == 1 else outcome.event


def risk_name(outcome: Outcome) -> str:
    return f"Risk of {event_name(outcome)}"


def ratio_name(sample: Sample, measure: str = "Relative risk") -> str:
    treatment = sample.spec.treatment
    reference = treatment.reference
    if treatment.is_dose:
        reference = text(tuple(dose.label(dose.reference) for dose in treatment.variables))
    return f"{measure} against {', '.join(treatment.labels)} = {reference}"


def ratio_covariates(sample: Sample) -> list[Name]:
    return sample.covariates(1 + sample.spec.difference)
