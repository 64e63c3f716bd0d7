"""Marginal risks by targeted maximum likelihood, which need no constant ratio."""
