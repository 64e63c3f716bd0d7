"""Figures. Each function draws on a matplotlib `ax`, which it makes if need be, and returns it."""

from relrisk.plot._checks import calibration, monotonicity
from relrisk.plot._cumulative import cumulative_risks
from relrisk.plot._curves import odds_products, relative_risks, risks
from relrisk.plot._dose_response import dose_response
from relrisk.plot._draws import estimates, posterior, trace
from relrisk.plot._forest import forest, studies
from relrisk.plot._geometry import labbe, rr_by_prevalence
from relrisk.plot._observed import observed_risks
from relrisk.plot._weighting import balance, weights

__all__ = [
    "balance",
    "calibration",
    "cumulative_risks",
    "dose_response",
    "estimates",
    "forest",
    "labbe",
    "monotonicity",
    "observed_risks",
    "odds_products",
    "posterior",
    "relative_risks",
    "risks",
    "rr_by_prevalence",
    "studies",
    "trace",
    "weights",
]
