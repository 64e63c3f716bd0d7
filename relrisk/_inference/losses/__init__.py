"""Weights for outcomes that were lost, to censoring or by going unobserved, and their influence."""
