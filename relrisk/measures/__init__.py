"""Measures for a report: conversions, E-values, additive interaction, attributable fractions."""

from relrisk.measures._conversions import (
    e_value,
    odds_ratio_to_risk_ratio,
    risk_ratio_to_odds_ratio,
)
from relrisk.measures._impact import additive_interaction, attributable_fraction

__all__ = [
    "additive_interaction",
    "attributable_fraction",
    "e_value",
    "odds_ratio_to_risk_ratio",
    "risk_ratio_to_odds_ratio",
]
