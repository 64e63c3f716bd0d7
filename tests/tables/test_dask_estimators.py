"""`fit_dr` and the checks give on a Dask table what they give in memory."""

import warnings
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import cohort, make

import relrisk


@pytest.fixture(autouse=True)
def quietly_on_one_thread():
    with dask.config.set(scheduler="sync"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the summaries, which are compared, repeat the warnings
        yield


def both(data):
    """Sorted, so that each partition lacks some level."""
    data = data.sort_values("arm").reset_index(drop=True)
    return dd.from_pandas(data, 3).persist(), data


def assert_same(found, expected):
    assert_allclose(found.params, expected.params, rtol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert str(found.summary()) == str(expected.summary())


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("difference", "efficient"),
        ("ordinal", "simple"),
        ("continuous", "efficient"),
        ("categories", "dukes-vansteelandt"),
    ],
)
def test_each_method(name, method):
    effect = {} if name == "difference" else {"rr": "x"}
    model = partial(make, name, propensity="x + age", **effect)
    assert_same(*(model(x).fit_dr(method) for x in both(cohort(600))))


def test_with_clusters_weights_and_lost_outcomes():
    data = cohort(600)
    data["y"] = data["y"].mask(data.index % 7 == 0)
    found, expected = (
        make("binary", x, weights="w", observed="z + x").fit_dr(
            cov_type="cluster", cov_kwds={"groups": "site"}
        )
        for x in both(data)
    )
    assert_same(found, expected)
    assert_frame_equal(*(x.standardize(by="sex").risks for x in (found, expected)), rtol=1e-6)
    assert_frame_equal(found.check(), expected.check(), rtol=1e-5)


def test_doubts_of_positivity_name_the_same_rows():
    data = cohort(600)
    data["z"] = (3 * data["x"] + np.random.default_rng(1).logistic(size=600) > 0).astype(int)
    found, expected = (make("binary", x).fit_dr("simple") for x in both(data))
    assert "positivity" in str(expected.summary())
    assert_same(found, expected)


@pytest.mark.parametrize(
    ("cls", "formula"), [(relrisk.MonotoneOP, "y ~ dose"), (relrisk.SplineOP, "y ~ dose")]
)
def test_checks_and_their_advice(cls, formula):
    data = cohort(1500)
    data["y"] = np.where(data["x"] < -1.3, 1 - data["y"], data["y"])  # a bend, for them to find
    found, expected = (cls.from_formula(formula, x, nuisance="x").fit().check() for x in both(data))
    assert "x**2" in expected["advice"]["nuisance_form"]
    assert_frame_equal(found, expected, rtol=1e-5)
