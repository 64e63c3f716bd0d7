"""Likelihoods on arrays: value, scores and information, summed over blocks of rows."""
