"""The classes of what fits return, for annotations and for `isinstance`. Only fits make them."""

from relrisk._compare import Comparison
from relrisk._horvitz_thompson import Total
from relrisk._msm.results import MSMResults
from relrisk._odds_product.estimators.bayes.results import BayesResults
from relrisk._odds_product.estimators.doubly_robust.results import DoublyRobustResults
from relrisk._odds_product.estimators.firth import FirthResults
from relrisk._odds_product.estimators.marginal.curve_results import MarginalCurveResults
from relrisk._odds_product.estimators.marginal.results import (
    MarginalResults,
    PooledMarginalCurveResults,
    PooledMarginalResults,
)
from relrisk._odds_product.estimators.maximum_likelihood import MaximumLikelihoodResults
from relrisk._odds_product.estimators.mixed.results import MixedResults
from relrisk._odds_product.risks.prediction import Prediction
from relrisk._odds_product.risks.results import RiskResults
from relrisk._results.effects.over_time import OverTime
from relrisk._results.effects.standardized import Standardized
from relrisk._results.likelihood import LikelihoodResults
from relrisk._results.pooled import PooledResults
from relrisk._results.results import Results
from relrisk._results.summary import Summary
from relrisk._stratified.conditional_logit.results import ConditionalLogitResults
from relrisk._stratified.mantel_haenszel.results import MantelHaenszelResults

__all__ = [
    "BayesResults",
    "Comparison",
    "ConditionalLogitResults",
    "DoublyRobustResults",
    "FirthResults",
    "LikelihoodResults",
    "MSMResults",
    "MantelHaenszelResults",
    "MarginalCurveResults",
    "MarginalResults",
    "MaximumLikelihoodResults",
    "MixedResults",
    "OverTime",
    "PooledMarginalCurveResults",
    "PooledMarginalResults",
    "PooledResults",
    "Prediction",
    "Results",
    "RiskResults",
    "Standardized",
    "Summary",
    "Total",
]
