"""Every kind of result saves, and the files of every format version still open."""

import io
import json
import pickle
import re
import runpy
import warnings
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import relrisk
from relrisk._records import TAGS
from relrisk._results.storage import FORMAT_VERSION

SAVED = Path(__file__).with_name("saved")
WRITER = runpy.run_path(str(SAVED / "write.py"))
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)


def assert_gives(result, expected, with_rows):
    found = WRITER["figures"](result, with_rows)
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.relrisk")), ids=lambda path: path.stem)
def test_a_file_of_each_version(path):
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    result = relrisk.load(path)
    assert_gives(result, expected, "no-rows" not in path.stem)
    assert result.summary().as_text()


def test_the_present_versions_files_have_every_kind_of_record():
    tags = set()
    for path in SAVED.glob(f"version-{FORMAT_VERSION}/*.relrisk"):
        with zipfile.ZipFile(path) as archive:
            tags |= set(re.findall(r'"record": \["(.*?)"', archive.read("relrisk.json").decode()))
    assert tags == set(TAGS.values())


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return WRITER["results"]()


@pytest.mark.parametrize("remove_data", [False, True])
def test_every_kind_of_result(results, remove_data):
    for name, result in results.items():
        file, with_rows = io.BytesIO(), not remove_data and "no-rows" not in name
        result.save(file, remove_data=remove_data)
        for copy in (relrisk.load(file), pickle.loads(pickle.dumps(result))):
            assert str(copy.summary()) == str(result.summary())
            assert_gives(copy, WRITER["figures"](result, with_rows), with_rows)
