"""Regression on relative risks, with an odds-product nuisance model, for statsmodels."""

from relrisk import datasets, measures, parameterization, plot, power, report, results, simulate
from relrisk._compare import compare
from relrisk._horvitz_thompson import horvitz_thompson
from relrisk._msm.model import MSM
from relrisk._odds_product.models.binary import BinaryOP
from relrisk._odds_product.models.combined import CombinedCohortCaseControl
from relrisk._odds_product.models.gop import GOP
from relrisk._odds_product.models.monotone import MonotoneOP
from relrisk._odds_product.models.spline import SplineOP
from relrisk._pool import pool
from relrisk._results.storage import load
from relrisk._stratified.conditional_logit.model import ConditionalLogit
from relrisk._stratified.mantel_haenszel.results import mantel_haenszel
from relrisk._study.followup import Followup
from relrisk._study.sampling_designs import CaseControlSample, Survey
from relrisk._version import __version__

__all__ = [
    "GOP",
    "MSM",
    "BinaryOP",
    "CaseControlSample",
    "CombinedCohortCaseControl",
    "ConditionalLogit",
    "Followup",
    "MonotoneOP",
    "SplineOP",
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
    "report",
    "results",
    "simulate",
]
