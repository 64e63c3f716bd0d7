import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import cohort

import relrisk
from relrisk import report

DATA = cohort().sort_values("sex", ignore_index=True)  # so that some partitions lack a subgroup
DATA = DATA.assign(x=DATA["x"].where(DATA.index % 30 > 0), band=DATA["other"].shift(5))
SURVEY = relrisk.Survey("w", psu="site")

CALLS = {
    "baseline": lambda data: report.baseline(
        data, "arm", ["x", "age", "sex", "band"], median="x", sampling=SURVEY
    ),
    "effects": lambda data: report.effects(
        "y ~ z", data, adjust="x", subset=data["age"] > 25, sampling=SURVEY
    ),
    "subgroups": lambda data: report.subgroups("y ~ z", data, by=["sex", "band"]),
    "follow-up": lambda data: report.effects(
        "y ~ score", data, followup=relrisk.Followup("dose", 3), method="conditional", trend=True
    ),
}


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.frame, expected.frame, rtol=1e-7)
    assert str(found) == str(expected) and found.methods == expected.methods


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_dask_table_gives_the_same_table(call):
    with dask.config.set(scheduler="synchronous"):
        assert_same(call(dd.from_pandas(DATA, 3)), call(DATA))


def test_on_a_cluster():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(1, processes=False, protocol="tcp", **local) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        for call in (CALLS["baseline"], lambda data: report.effects("y ~ z", data, adjust="x")):
            assert_same(call(dd.from_pandas(DATA, 2)), call(DATA))
