"""A file opens under other versions of its libraries, and an ended save leaves nothing behind."""

import io
import os
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import cohort

import relrisk
from relrisk import _files
from relrisk._results import storage

DATA = cohort(100)


def rewritten(result, old, new):
    """Its file, as another version would have written it."""
    file, changed = io.BytesIO(), io.BytesIO()
    result.save(file)
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(changed, "w") as target:
        assert old.encode() in source.read("relrisk.json")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    return changed


@pytest.mark.parametrize(
    ("offset", "spellings"),
    [
        (pd.offsets.YearEnd(month=6), ["A-JUN", "Y-JUN"]),
        (pd.offsets.Hour(6), ["6H", "6h"]),
        (pd.offsets.Minute(), ["T", "min"]),
        (pd.offsets.Milli(), ["L", "ms"]),
        (pd.offsets.Week(weekday=5), ["W-SAT"]),
    ],
)
def test_periods_under_either_name_of_their_frequency(offset, spellings):
    index = pd.period_range("2001-01-01", periods=len(DATA), freq=offset)
    result = relrisk.BinaryOP.from_formula("y ~ z", DATA.set_axis(index)).fit()
    for spelling in spellings:
        file = rewritten(result, f'"{index[0].freqstr}"]', f'"{spelling}"]')
        assert relrisk.load(file).predict().index.equals(index)
        # Release 0.1.0 wrote a period's start.
        assert storage._period(index[3].start_time.isoformat(), spelling) == index[3]


def fit_with(log, cut=None):
    formula = "log(age)" + " + cut(age, [0, 40, 99])" * (cut is not None)
    return relrisk.BinaryOP.from_formula("y ~ z", DATA, nuisance=formula).fit()


def test_functions_are_saved_under_their_public_names():
    assert storage._home(np.log) == ["numpy", "log"]
    assert storage._home(pd.cut) == ["pandas", "cut"]
    result = fit_with(np.log, pd.cut)
    for old, new in (
        ('["numpy", "log"]', "null"),
        ('["pandas", "cut"]', '["pandas.core.moved", "cut"]'),
    ):
        assert_allclose(relrisk.load(rewritten(result, old, new)).predict(), result.predict())


# The module alone, since importing the package would take longer than the rest of these tests.
ENDED = """
import os, runpy, sys, types
sys.modules["relrisk._typing"] = types.SimpleNamespace(File=None)
write_whole = runpy.run_path(sys.argv[1])["write_whole"]
if sys.argv[3] == "named":
    sys.platform = "another"
write_whole("fit", lambda file: (file.write(b"half"), os.kill(os.getpid(), int(sys.argv[2]))))
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows has no signal that a process can handle")
@pytest.mark.parametrize("draft", ["named", "nameless"])
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_save_that_is_ended_leaves_no_draft(tmp_path, name, draft):
    (tmp_path / "fit").write_bytes(b"earlier")
    number = signal.Signals[name].value
    script = f"import signal; signal.signal({number}, signal.SIG_DFL)" + ENDED
    ended = subprocess.run(
        [sys.executable, "-c", script, _files.__file__, str(number), draft], cwd=tmp_path
    )
    assert ended.returncode == -number
    assert os.listdir(tmp_path) == ["fit"] and (tmp_path / "fit").read_bytes() == b"earlier"


@pytest.mark.parametrize("links", [True, False])
def test_a_save_leaves_the_handlers_and_the_permissions(tmp_path, monkeypatch, links):
    def refuse(*args, **kwargs):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", refuse)
    path, before = tmp_path / "fit", signal.getsignal(signal.SIGTERM)
    path.touch(0o600)
    mode = path.stat().st_mode
    _files.write_whole(path, lambda file: file.write(b"whole"))
    assert (os.listdir(tmp_path), path.read_bytes(), path.stat().st_mode) == (
        ["fit"],
        b"whole",
        mode,
    )
    assert signal.getsignal(signal.SIGTERM) is before
