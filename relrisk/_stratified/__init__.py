"""Analyses within strata or matched sets."""
