"""Data from the models, and Monte Carlo studies of an analysis."""

from relrisk.simulate._population import Population
from relrisk.simulate._study import Study, study

__all__ = ["Population", "Study", "study"]
