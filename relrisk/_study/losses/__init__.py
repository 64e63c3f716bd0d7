"""Outcomes that are not known for everyone: follow-up that ends early, and missing outcomes."""
