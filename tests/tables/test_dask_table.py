"""Dask tables give the answers, and the messages, of tables in memory."""

import io
import re
import threading
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS, cohort, make, two_by_two

import relrisk

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def awkward(data, key="arm"):
    """Sorted, so that some partitions have one level; and one partition is empty."""
    data = data.sort_values([key, "sex"]).reset_index(drop=True)
    cuts = [0, 30, 30, len(data) // 2, len(data) - 5, len(data)]
    pieces = [data[start:stop] for start, stop in zip(cuts, cuts[1:], strict=False)]
    return data, dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=data[:0])


def gappy():
    data = cohort(600)
    data.loc[::17, "x"] = np.nan
    data.loc[::31, "sex"] = None
    return data


def assert_same(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose(found.params, expected.params, rtol=1e-7, atol=1e-9)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)
    assert_allclose([found.llf, found.nobs], [expected.llf, expected.nobs], rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_fits_and_tables(name):
    data, table = awkward(gappy())
    found, expected = make(name, table).fit(), make(name, data).fit()
    assert_same(found, expected)
    assert str(found.summary()) == str(expected.summary())
    assert_frame_equal(found.relative_risks(), expected.relative_risks(), rtol=1e-7)
    assert_frame_equal(found.standardize().ratios, expected.standardize().ratios, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster", "nonrobust", "eim", "opg"])
def test_weights_and_covariances(cov_type):
    data, table = awkward(gappy())
    options = {"freq_weights": "count"}
    if cov_type in ("HC0", "HC1", "cluster"):
        options["weights"] = "w"
    kwds = {"groups": "site"} if cov_type == "cluster" else None
    found, expected = (make("categories", x, **options).fit(cov_type, kwds) for x in (table, data))
    assert_same(found, expected)
    assert_frame_equal(
        found.standardize(by="other").risks, expected.standardize(by="other").risks, rtol=1e-7
    )


def test_transforms_subsets_and_series_arguments():
    data, table = awkward(gappy(), "age")
    terms = "bs(age, df=5) + center(x) + cr(np.round(w, 1), df=3, constraints='center') + C(count)"
    fits = [
        make("binary", x, nuisance=terms, subset=x["site"] > 2, weights=x["w"] ** 2).fit(
            "cluster", {"groups": x["site"] // 2}
        )
        for x in (table, data)
    ]
    assert_same(*fits)


def test_text_clusters_grouped_counts_and_unknown_categories():
    data = cohort(300).assign(
        others=lambda d: 4 - d["count"], clinic=lambda d: "c" + d["site"].astype(str)
    )
    data, table = awkward(data)
    fits = [
        relrisk.GOP.from_formula(
            "count + others ~ arm", x.astype({"arm": "category"}), nuisance="x"
        ).fit("cluster", {"groups": "clinic"})
        for x in (table, data)
    ]
    assert_same(*fits)


def test_many_rows_start_from_a_few():
    data = cohort(210_000)
    assert_same(make("binary", dd.from_pandas(data, 3)).fit(), make("binary", data).fit())


def test_prediction_is_lazy_and_keeps_the_index():
    data, table = awkward(gappy())
    found, expected = make("categories", table).fit(), make("categories", data).fit()
    assert isinstance(found.predict(), dd.Series)
    for which in ("risk", "risks", "rr"):
        for lazy, eager in ((None, None), (table, data)):
            values, wanted = found.predict(lazy, which).compute(), expected.predict(eager, which)
            assert values.index.equals(wanted.index)
            assert_allclose(values, wanted, rtol=1e-7)
    complete = data.dropna()
    standard = expected.standardize(dd.from_pandas(complete, 3), weights="w").risks
    assert_frame_equal(standard, expected.standardize(complete, weights="w").risks)


def test_a_saved_fit_holds_no_rows_and_is_whole():
    data, table = awkward(gappy())
    found, file = make("continuous", table).fit("cluster", {"groups": "site"}), io.BytesIO()
    found.save(file)
    loaded = relrisk.load(file)
    assert str(loaded.summary()) == str(found.summary())
    assert loaded.llnull == pytest.approx(make("continuous", data).fit().llnull)
    assert_frame_equal(loaded.relative_risks(), found.relative_risks())
    with pytest.raises(ValueError, match="Dask"):
        loaded.predict()


def test_divergence_is_named():
    table = dd.from_pandas(two_by_two((0, 20), (5, 20)), 4)
    with pytest.warns(ConvergenceWarning, match="effect diverges in 'z'"):
        assert np.isnan(relrisk.BinaryOP.from_formula("y ~ z", table).fit().bse["z"])


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"y": lambda d: d["y"].mask(d.index == 500, 9)}, {}),
        ({"x": lambda d: d["x"].mask(d.index == 500, np.inf)}, {}),
        ({"x": lambda d: d["age"].astype(str).mask(d.index == 500, "<5")}, {}),
        ({"w": lambda d: d["w"].mask(d.index == 500, -1)}, {"weights": "w"}),
        ({"x": np.nan}, {}),
        ({}, {"nuisance": "x + I(2 * x)"}),
        ({}, {"nuisance": "Sex"}),
        ({}, {"reference": "d"}),
    ],
)
def test_bad_input_gets_the_same_message(change, options):
    data = cohort(600).assign(**change)
    with pytest.raises(ValueError) as expected:
        make("categories", data, **options)
    with pytest.raises(ValueError, match=re.escape(str(expected.value))):
        make("categories", dd.from_pandas(data, 4), **options)


def test_what_needs_all_the_rows_is_refused_by_name():
    table = dd.from_pandas(cohort(), 2)
    model = make("binary", table)
    result = model.fit()
    refused = {
        "fit_firth": model.fit_firth,
        "fit_bayes": model.fit_bayes,
        "fit_mixed": lambda: model.fit_mixed("site"),
        "bootstrap": result.bootstrap,
        "compare": lambda: relrisk.compare(result),
        "score_obs": lambda: model.score_obs(result.params),
        "get_prediction": lambda: result.get_prediction(table),
        "CaseControlSample": lambda: make(
            "binary", table, sampling=relrisk.CaseControlSample(9000)
        ),
        "weights": lambda: make("binary", table, weights=np.ones(400)),
        "MSM": lambda: relrisk.MSM.from_formula("y ~ z", table, "z ~ x"),
        r"x.mean\(\)": lambda: make("binary", table, nuisance="I(x - x.mean())"),
    }
    for name, call in refused.items():
        with pytest.raises(ValueError, match=f"(?s)(?=.*Dask)(?=.*{name})"):
            call()


def test_on_worker_processes_one_of_which_closes(tmp_path):
    data = gappy()
    dd.from_pandas(data, 6).to_parquet(tmp_path)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            scheduler_kwargs={"dashboard": False},
            **local,
        ) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        model = make("combined categories", dd.read_parquet(tmp_path))
        expected = make("combined categories", data).fit("cluster", {"groups": "site"})
        done_before, during = cluster.scheduler.n_tasks, []

        def close_one():
            while cluster.scheduler.n_tasks < done_before + 10 and not finished.is_set():
                time.sleep(0.005)
            during.append(not finished.is_set())
            client.sync(next(iter(cluster.workers.values())).close)

        finished, closer = threading.Event(), threading.Thread(target=close_one)
        closer.start()
        try:
            found = model.fit("cluster", {"groups": "site"})
        finally:
            finished.set()
            closer.join()
        assert during == [True]
        assert_same(found, expected)
        assert len(cluster.scheduler.workers) == 1
        assert_frame_equal(found.standardize().risks, expected.standardize().risks, rtol=1e-7)
        assert isinstance(found.predict().compute(), pd.Series)
