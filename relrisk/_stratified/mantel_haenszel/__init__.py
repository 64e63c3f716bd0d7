"""Mantel-Haenszel estimates and tests."""
