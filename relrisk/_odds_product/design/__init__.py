"""From an odds-product model's formulas to its arrays."""
