"""`fit_marginal` for a continuous dose."""
