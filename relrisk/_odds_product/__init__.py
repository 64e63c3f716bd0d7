"""The odds-product models, and their estimators."""
