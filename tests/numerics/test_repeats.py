"""Merging equal rows changes no result."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import relrisk
from relrisk._numerics import repeats

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
)


@pytest.fixture(scope="module")
def registry():
    rng, n = np.random.default_rng(0), 10_400
    data = pd.DataFrame(rng.integers(2, size=(n, 4)), columns=["z", "a", "b", "c"])
    data["y"] = rng.random(n) < 0.1 * (1 + data["z"]) * (1 + data["a"])
    return data.assign(w=rng.gamma(2, size=n), n=rng.integers(1, 4, n), g=rng.integers(40, size=n))


def model(data, **options):
    return relrisk.BinaryOP.from_formula("y ~ z", data, rr="a", nuisance="a + b + c", **options)


def numbers(result, by="b"):
    tables = result.standardize(by=by)
    return np.hstack([result.params, result.bse, tables.ratios["std_err"], tables.risks["upper"]])


CALLS = {
    "weights": lambda d: numbers(model(d, weights="w", freq_weights="n").fit("HC1")),
    "leverages": lambda d: numbers(model(d, weights="w").fit("HC3")),
    "clusters": lambda d: numbers(model(d).fit("cluster", {"groups": "g"})),
    "jackknife": lambda d: model(d.assign(g=d["g"] % 4)).fit("jackknife", {"groups": "g"}).bse,
    "bootstrap": lambda d: numbers(model(d, weights="w").fit().bootstrap(4, seed=1)),
    "firth": lambda d: numbers(model(d).fit_firth()),
    "robust": lambda d: numbers(model(d, weights="w").fit_dr()),
    "checks": lambda d: model(d, weights="w").fit().check()["statistic"],
    "profile": lambda d: model(d).fit().relative_risks({"a": 0}, method="profile"),
    "rows": lambda d: model(d).fit().predict(),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_results_are_those_of_the_rows_one_by_one(name, registry, monkeypatch):
    assert len(model(registry)._sample.rows.merged) < 64
    merged = CALLS[name](registry)
    monkeypatch.setattr(repeats, "_FEWEST_ROWS", np.inf)
    assert_allclose(merged, CALLS[name](registry), rtol=1e-6)


def test_partitions_send_back_their_distinct_rows(registry):
    with dask.config.set(scheduler="synchronous"):
        spread = model(dd.from_pandas(registry, chunksize=5_100), weights="w")
        assert len(spread._sample.rows.merged) < 128
        found = numbers(spread.fit())
    assert_allclose(found, numbers(model(registry, weights="w").fit()), rtol=1e-8)


def test_rows_that_seldom_repeat_are_left_alone(registry):
    spiked = registry.assign(c=registry["w"] * registry["c"])  # half are equal, and the rest not
    rows = model(spiked)._sample.rows
    assert rows.merged is rows


def test_unequal_rows_with_one_fingerprint_stay_apart():
    table = np.array([[1e30] * 5, [0, 1, 0, 1, np.nan]])
    firsts, codes = repeats.find_repeats([table])
    assert_array_equal(table[:, firsts[codes]], table)
    assert codes[0] == codes[2]
