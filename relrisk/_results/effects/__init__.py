"""Tables of effects: estimates with their intervals, marginal risks, and risks over time."""
