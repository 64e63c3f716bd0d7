"""`fit_dr`."""
