"""Estimation on arrays: the optimiser, covariances, and each estimator."""
