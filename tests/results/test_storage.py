"""A saved result is the same result, holds no more than it needs, and fails clearly."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
import uuid
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from dateutil.tz import tzoffset
from numpy import sqrt  # noqa: F401
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import MODELS, cohort, make, two_by_two

import relrisk

DATA = cohort().assign(secret="CONFIDENTIAL")
KNOTS = np.array([40.0])
TRANSFORMS = {
    "rr": "center(x)",
    "nuisance": "bs(age, knots=KNOTS) + np.log(w) + sqrt(dose) + C(sex, Treatment('male'))"
    " + pd.cut(site, [-1, 9, 30])",
}


def saved(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return file


def contents(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def assert_alike(found, wanted):
    assert type(found) is type(wanted)
    assert str(found.summary()) == str(wanted.summary())
    assert_frame_equal(found.cov_params(), wanted.cov_params())
    assert_frame_equal(found.relative_risks(), wanted.relative_risks())
    assert_frame_equal(found.wald_test_terms().table, wanted.wald_test_terms().table)
    assert_frame_equal(*(r.get_prediction(DATA[:9]).summary_frame() for r in (found, wanted)))
    assert_frame_equal(found.standardize(DATA).ratios, wanted.standardize(DATA).ratios)


@pytest.fixture(scope="module")
def result():
    model = relrisk.GOP.from_formula("y ~ arm", DATA, reference="b", **TRANSFORMS)
    return model.fit("cluster", {"groups": "site"})


@pytest.mark.parametrize("name", MODELS)
def test_every_model_with_and_without_its_rows(name):
    result = make(name, DATA).fit()
    whole = relrisk.load(saved(result))
    assert_alike(whole, result)
    assert_allclose(whole.predict(), result.predict())
    assert_allclose(whole.model.fit().params, result.params)
    assert_alike(relrisk.load(saved(result, remove_data=True)), result)


@pytest.mark.parametrize(
    "way",
    [
        copy.deepcopy,
        lambda r: pickle.loads(pickle.dumps(r)),
        lambda r: relrisk.load(saved(relrisk.load(saved(r)))),
    ],
    ids=["deepcopy", "pickle", "saved twice"],
)
def test_copies(result, way):
    found = way(result)
    assert_alike(found, result)
    assert_frame_equal(found.standardize().ratios, result.standardize().ratios)


@pytest.mark.parametrize("remove_data", [False, True])
def test_other_estimators(remove_data):
    model = make("binary", DATA)
    for result in (model.fit_firth(), model.fit().bootstrap(5, seed=0)):
        assert_alike(relrisk.load(saved(result, remove_data=remove_data)), result)


def test_a_fit_with_no_maximum_stays_one():
    with pytest.warns(Warning, match="no finite maximum"):
        result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20))).fit()
    found = relrisk.load(saved(result, remove_data=True))
    assert not found.converged and np.isnan(found.pvalues["z"])
    assert str(found.summary()) == str(result.summary())


def test_a_new_process(result, tmp_path):
    result.save(tmp_path / "fit", remove_data=True)
    DATA[:5].to_csv(tmp_path / "new.csv")
    script = (
        "import json, pandas, relrisk; r = relrisk.load('fit');"
        "print(json.dumps([str(r.summary()), r.predict(pandas.read_csv('new.csv')).tolist()]))"
    )
    text, risks = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    assert text == str(result.summary())
    assert_allclose(risks, result.predict()[:5])


def test_joblib_workers(result):
    jobs = [joblib.delayed(result.predict)(DATA[:5]), joblib.delayed(result.model.fit)()]
    risks, refitted = joblib.Parallel(2)(jobs)
    assert_allclose(risks, result.predict()[:5])
    assert_allclose(refitted.predict(DATA), result.predict())


def test_no_unused_column_is_kept(result):
    for held in (b"".join(contents(saved(result)).values()), pickle.dumps(result)):
        assert DATA.x.to_numpy().tobytes() in held
        assert b"CONFIDENTIAL" not in held and b"secret" not in held


def test_no_row_is_kept_without_data():
    data = DATA.set_axis([f"patient {i}" for i in DATA.index])
    result = make("binary", data, weights="w").fit("cluster", {"groups": data.index})
    file, stripped = saved(result, remove_data=True), copy.copy(result)
    stripped.remove_data()
    for held in (b"".join(contents(file).values()), pickle.dumps(stripped)):
        assert b"patient" not in held
        assert not any(value.tobytes() in held for value in DATA[["x", "w"]].to_numpy().ravel())
    arrays = [np.load(io.BytesIO(v)) for k, v in contents(file).items() if k.endswith(".npy")]
    assert max(array.size for array in arrays) < 100
    with pytest.raises(ValueError, match="remove_data"):
        relrisk.load(file).predict()
    assert len(result.predict()) == len(data)


def test_the_file_names_no_class_or_library(result):
    text = contents(saved(result))["relrisk.json"].decode()
    assert json.loads(text)["version"] == 2
    assert not any(word in text for word in ("relrisk._", "patsy", "statsmodels"))


DAYS = pd.date_range("2020-01-01", periods=len(DATA))


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.MultiIndex.from_arrays([DATA.sex, DAYS, DATA.x.mask(DATA.x > 1)], names=["a", 1, None]),
        pd.CategoricalIndex(DATA.arm),
        pd.IntervalIndex.from_breaks(range(len(DATA) + 1)),
        pd.Index(DATA.site.astype("Int64").mask(DATA.x > 1)),
        pd.Index([1, "a", 2.5, (1, 2)] * 100, name=("two", "parts")),
        pd.RangeIndex(800, 0, -2),
    ],
    ids=lambda index: str(index.dtype),
)
def test_the_index_is_kept(index):
    found = relrisk.load(saved(make("binary", DATA.set_axis(index)).fit())).predict().index
    assert list(map(str, found)) == list(map(str, index))
    assert found.names == index.names


def test_an_index_with_no_plain_form_still_opens():
    zoned, ids = DAYS.tz_localize(tzoffset(None, 3600)), [uuid.UUID(int=i) for i in DATA.index]
    for index, wanted in ((zoned, list(zoned)), (ids, list(map(str, ids)))):
        result = make("binary", DATA.set_axis(index)).fit()
        assert list(relrisk.load(saved(result)).predict().index) == wanted


def test_a_failed_write_leaves_the_earlier_file(result, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_bytes(b"earlier")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"]
    assert (tmp_path / "fit").read_bytes() == b"earlier"
    with pytest.raises(IsADirectoryError, match="folder"):
        result.save(tmp_path)


def test_a_damaged_or_foreign_file(result):
    whole, arrays = saved(result).getvalue(), io.BytesIO()
    np.savez(arrays, x=np.ones(3))
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for data in (b"", whole[:-1], whole[:999], flipped, pickle.dumps(result), arrays.getvalue()):
        with pytest.raises(ValueError, match="not a result saved by relrisk, or it is truncated"):
            relrisk.load(io.BytesIO(data))


def test_a_newer_file():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("relrisk.json", '{"format": "relrisk", "version": 99, "written_by": "9"}')
    with pytest.raises(ValueError, match=r"newer relrisk \(9\).*version 99"):
        relrisk.load(file)


def fit_with(decades):
    return relrisk.BinaryOP.from_formula("y ~ z", DATA, nuisance="center(decades(age))").fit()


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_function_of_the_users(remove_data):
    result = fit_with(lambda age: age / 10)
    file = saved(result, remove_data=remove_data)
    with pytest.raises(ValueError, match="'decades', which is not defined"):
        relrisk.load(file)
    for changed in (lambda age: age / 5, lambda age: -age / 10, lambda age: age.nothing):
        with pytest.raises(ValueError, match="'decades', which does not give the values"):
            relrisk.load(file, functions={"decades": changed})

    def decades(age):
        return 0.1 * age

    assert_allclose(relrisk.load(file).predict(DATA), result.predict())
