"""On arrays: maxima and their absence, covariances, resampling and propensities."""
