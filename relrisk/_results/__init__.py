"""Results: estimates with names, tables of effects, summaries and saved files."""
