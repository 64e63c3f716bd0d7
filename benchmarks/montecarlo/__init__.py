"""What the two commands for Monte Carlo studies share."""
