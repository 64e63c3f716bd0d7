"""A result of every class, and of every design, for the tests that walk through them all."""

import functools
import runpy
import warnings
from pathlib import Path

import relrisk

WRITER = runpy.run_path(str(Path(__file__).parent / "results" / "saved" / "write.py"))


@functools.cache
def every_result():
    data = WRITER["table"]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        marginal = relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x").fit_marginal()
        return {
            "spline": relrisk.SplineOP.from_formula("y ~ dose", data, knots=1).fit(),
            "marginal": marginal,
            "pooled marginal": relrisk.pool([marginal, marginal]),
        } | WRITER["results"]()
