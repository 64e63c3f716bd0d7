"""What a reader of standardized risks must be told, lest the table mislead."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from relrisk._errors import warn
from relrisk._odds_product.design.spec import Spec
from relrisk._results.effects.standardized import is_impossible
from relrisk._typing import Array


def subgroup_notes(spec: Spec, groups: pd.Index | None) -> tuple[str, ...]:
    """Subgroups that the effect's formula leaves out seem to agree, whatever the data say."""
    if groups is None or len(groups) < 2:
        return ()
    (effect, role), modifiers = spec.measure, spec.effect.design.columns
    absent = [name for name in groups.names if name not in modifiers]
    if not absent:
        return ()
    known = [name for name in absent if name in spec.nuisance.columns]
    if not modifiers:
        cause = (
            f"{role}= has no covariates, so the model forces the same {effect} on every subgroup"
        )
    else:
        names = " and ".join(str(name or "the subgroup") for name in absent)
        cause = (
            f"{role}= does not have {names}, so the subgroups' {effect}s can differ only because "
            f"their mix of {' and '.join(map(str, modifiers))} does"
        )
    where = (
        "" if spec.combined else ", or use fit_marginal(by=...), which gives each its own estimate"
    )
    note = (
        f"{cause}. Their agreement is an assumption and not a finding. To compare subgroups, put "
        f"the variable in both {role}= and nuisance={where}."
    )
    # A column that the model lacks may be a regrouping of a modifier, such as age bands.
    if known or not modifiers:
        warn(note, SpecificationWarning)
    return (note,)


def warn_of_impossible_risks(spec: Spec, risks: Array) -> None:
    """For a doubly robust fit, which alone of these estimators does not keep risks in range."""
    if (outside := is_impossible(risks)).any():
        worst = risks[outside][np.abs(risks[outside] - 0.5).argmax()]
        warn(
            f"A standardized risk is {worst:.3g}, and no risk can lie outside 0 to 1. fit_dr() "
            "finds the risks by scaling each observed outcome by the fitted effect, which fails "
            f"if {spec.measure[1]}= or a dose's straight line is wrong, or if few people are near "
            "a level. Do not report this risk, nor any figure made from it. fit_marginal() keeps "
            "risks in range.",
            SpecificationWarning,
        )
