"""Tests of the assumptions of an odds-product fit, and what to do when one fails."""
