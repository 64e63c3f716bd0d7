"""`fit_mixed`."""
