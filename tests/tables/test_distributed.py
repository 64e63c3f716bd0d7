"""Everything that takes a Dask table, on worker processes that read it from Parquet.

Only there must each task be pickled, and carry nothing that belongs to the client.
"""

import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from support import cohort, make

import relrisk
from relrisk import report

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = cohort(600).sort_values("sex", ignore_index=True)
DATA = DATA.assign(
    stratum=DATA["site"] % 3,
    days=(100 * DATA["dose"]).round() + 1,
    **{f"r{i}": 1.5 * DATA["w"] * (DATA["site"] % 3 != i) for i in range(3)},
)
SURVEY = relrisk.Survey("w", "stratum", "site")
REPLICATES = relrisk.Survey("w", replicates=["r0", "r1", "r2"], kind="JK1")
FOLLOWUP = relrisk.Followup("days", 150)


def model(data, **options):
    return make("binary", data, rr="1", **options)


CALLS = {
    "fit_marginal": lambda d: model(d).fit_marginal(by="other").ratios,
    "fit_dr": lambda d: model(d, propensity="age").fit_dr().standardize(by="sex").risks,
    "fit_dr with replicates": lambda d: model(d, sampling=REPLICATES).fit_dr().relative_risks(),
    "Survey": lambda d: model(d, sampling=SURVEY).fit().standardize(by="other").differences,
    "follow-up": lambda d: model(d, followup=FOLLOWUP).fit_marginal().risks,
    "check": lambda d: make("continuous", d).fit("cluster", {"groups": "site"}).check(),
    "baseline": lambda d: report.baseline(d, "z", ["x", "sex"], sampling=SURVEY).frame,
    "effects": lambda d: report.effects("y ~ z", d, adjust="x").frame,
    "subgroups": lambda d: report.subgroups("y ~ z", d, by="sex").frame,
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    dd.from_pandas(DATA, 2).to_parquet(folder)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster,
        Client(cluster),
    ):
        yield dd.read_parquet(folder), cluster.scheduler


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_answer_is_that_of_the_table_in_memory(call, table):
    data, scheduler = table
    before = scheduler.n_tasks
    assert_frame_equal(call(data), call(DATA), rtol=1e-6)
    assert scheduler.n_tasks > before
