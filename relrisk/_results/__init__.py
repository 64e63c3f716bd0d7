"""What every model and result has: names, tests, summaries, tables of effects and saving."""
