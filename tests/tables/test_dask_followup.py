"""Follow-up on a Dask table gives the answer of the table in memory."""

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster
from followed import estimate, followed
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import relrisk

DATA = followed().sort_values(["z", "time"]).reset_index(drop=True)
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def partitioned():
    """One partition is empty, one has a single level, and one has nobody censored early."""
    pieces = [DATA[:40], DATA[:0], DATA[40:-20], DATA[-20:]]
    return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=DATA[:0])


@pytest.mark.parametrize(
    ("name", "losses", "fitting", "options"),
    [
        ("categories", "kaplan-meier", CLUSTERS, {"weights": "w"}),
        ("binary", "both", {}, {"freq_weights": "count"}),
        ("subgroups", "kaplan-meier", {}, {"sampling": relrisk.Survey("w", psu="site")}),
        ("robust", "kaplan-meier", {}, {}),
    ],
)
def test_fits_and_tables(name, losses, fitting, options):
    found, expected = (estimate(name, losses, x, fitting, **options) for x in (partitioned(), DATA))
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)
    assert str(found.summary()) == str(expected.summary())
    found, expected = (each.over_time([4]) for each in (found, expected))
    assert_frame_equal(found.risks, expected.risks, rtol=1e-7)
    assert_frame_equal(found.at_risk, expected.at_risk)


def test_replicate_weights_fit_the_curves_again():
    data = DATA.assign(**{f"r{i}": DATA.w * 1.5 * (DATA.site % 3 != i) for i in range(3)})
    survey = relrisk.Survey("w", replicates=["r0", "r1", "r2"], kind="JK1")
    tables = dd.from_pandas(data, 2), data
    found, expected = (estimate("binary", "kaplan-meier", x, sampling=survey) for x in tables)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert_frame_equal(found.standardize().risks, expected.standardize().risks, rtol=1e-6)


def test_on_a_cluster():
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        found = estimate("treated", "kaplan-meier", dd.from_pandas(DATA, 2))
    assert_frame_equal(found.risks, estimate("treated", "kaplan-meier", DATA).risks, rtol=1e-7)
