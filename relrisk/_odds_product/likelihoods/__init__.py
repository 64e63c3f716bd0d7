"""The law of one row, given its linear predictors."""
