"""A design that cannot fit is refused before it is allocated."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from relrisk import BinaryOP
from relrisk._numerics import memory

ROWS = np.arange(20_000)
DATA = pd.DataFrame({"y": ROWS % 3 == 0, "z": ROWS % 2, "x": np.sqrt(ROWS), "site": ROWS // 10})


def refused(term, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            BinaryOP.from_formula("y ~ z", DATA, nuisance=term)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "term",
    ["cr(x, df=6000)", "cc(x, df=6000, constraints='center')", "bs(x, knots=np.arange(6e3) / 50)"],
)
def test_a_spline_of_too_many_columns(term):
    assert refused(term, "6,000 columns, and the limit is 5,000") < 2**24


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7", "jobs/memory.max"),
        ("4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
@pytest.mark.parametrize(
    "term", ["C(site)", "cr(x, df=2000)", "te(cr(x, df=45), cr(site, df=45), constraints='center')"]
)
def test_the_limit_of_a_container(tmp_path, monkeypatch, line, file, term):
    (tmp_path / "cgroup").write_text(f"2:cpu:/\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**28}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert refused(term, "container's limit leaves 0.25") < 2**27


LIMITED = """
import resource, numpy as np, pandas as pd, relrisk
rows = np.arange(400_000)
data = pd.DataFrame({"y": rows % 3 == 0, "z": rows % 2, "site": rows // 400})
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="C(site)")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limits are read from /proc")
def test_the_limit_of_a_process():
    error = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True).stderr
    assert "this process's limit leaves" in error and "widest term is C(site)" in error
