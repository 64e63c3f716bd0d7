"""Regression on relative risks, with an odds-product nuisance model, for statsmodels."""

from relrisk import datasets, measures, parameterization, plot, power, simulate
from relrisk._compare import compare
from relrisk._formulas.samplings import CaseControlSample, Survey
from relrisk._horvitz_thompson import horvitz_thompson
from relrisk._mantel_haenszel import mantel_haenszel
from relrisk._models.binary import BinaryOP
from relrisk._models.combined import CombinedCohortCaseControl
from relrisk._models.conditional_logit import ConditionalLogit
from relrisk._models.gop import GOP
from relrisk._models.monotone import MonotoneOP
from relrisk._models.msm import MSM
from relrisk._pool import pool
from relrisk._results.storage import load
from relrisk._version import __version__

__all__ = [
    "GOP",
    "MSM",
    "BinaryOP",
    "CaseControlSample",
    "CombinedCohortCaseControl",
    "ConditionalLogit",
    "MonotoneOP",
    "Survey",
    "__version__",
    "compare",
    "datasets",
    "horvitz_thompson",
    "load",
    "mantel_haenszel",
    "measures",
    "parameterization",
    "plot",
    "pool",
    "power",
    "simulate",
]
