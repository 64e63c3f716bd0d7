"""Public data sets that ship with relrisk."""

from relrisk.datasets._load import bcg, esoph, infert, nhanes, nhefs, titanic, wilms

__all__ = ["bcg", "esoph", "infert", "nhanes", "nhefs", "titanic", "wilms"]
