"""Columns out of pandas, Arrow, polars and Dask."""
