"""Without rows, a file has no value of any row. With rows, it has none of an unused row."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import cohort

import relrisk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = cohort(200)
USED = DATA.index % 4 > 0
NAMES = np.where(USED, "kept ", "WITHDREW ") + DATA.index.astype(str).to_numpy(object)


def saved(result, remove_data=False):
    """The file, and its bytes without their compression."""
    file = io.BytesIO()
    result.save(file, remove_data=remove_data)
    with zipfile.ZipFile(file) as archive:
        return file, b"".join(map(archive.read, archive.namelist()))


def n_held(values, held):
    return sum(value.tobytes() in held or str(value).encode() in held for value in values)


@pytest.mark.parametrize(
    "mean",
    [
        "x[sex == 'female'].to_numpy().mean()",
        "x[sex == 'female'].unique().mean()",
        "np.unique(x[sex == 'female']).mean()",
        "np.mean(x[sex == 'female'].tolist())",
    ],
)
def test_only_the_final_summary_is_kept(mean):
    result = relrisk.BinaryOP.from_formula("y ~ z", DATA, nuisance=f"I(x - {mean})").fit()
    file, held = saved(result, remove_data=True)
    assert n_held(DATA["x"].to_numpy(), held) == 0
    assert_allclose(relrisk.load(file).predict(DATA[:3]), result.predict()[:3])


def test_a_term_that_needs_the_rows_values_is_named():
    term = "np.searchsorted(np.sort(x[sex == 'female']), x)"
    result = relrisk.BinaryOP.from_formula("y ~ z", DATA, nuisance=term).fit()
    saved(result)
    with pytest.warns(UserWarning, match="holds many values that .*searchsorted"):
        file, _ = saved(result, remove_data=True)
    assert_allclose(relrisk.load(file).predict(DATA[:3]), result.predict()[:3])


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "fit",
    [
        lambda data: relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="sex + x", subset=USED),
        lambda data: relrisk.MSM.from_formula("y ~ z", data, "z ~ sex + x", subset=USED),
        lambda data: relrisk.ConditionalLogit.from_formula(
            "y ~ z + sex + x", data, strata="site", subset=USED
        ),
    ],
)
def test_nothing_of_an_unused_row_is_kept(fit, dtype):
    data = DATA.assign(sex=DATA["sex"].where(USED, NAMES).astype(dtype)).set_axis(NAMES)
    result = fit(data).fit()
    file, held = saved(result)
    assert b"kept 1" in held and b"WITHDREW" not in held
    assert n_held(DATA["x"].to_numpy()[~USED], held) == 0
    assert_allclose(relrisk.load(file).model.fit().params, result.params)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(NAMES),
        pd.Index(7 * DATA.index + 1000, name="id"),
        pd.Index(DATA.index // 2, name="id"),
        pd.MultiIndex.from_arrays([DATA["sex"], NAMES]),
        DATA.index[::-1],
    ],
)
def test_groups_still_find_their_rows(index):
    data = DATA.set_axis(index)
    result = relrisk.BinaryOP.from_formula("y ~ z", data, subset=USED).fit()
    loaded = relrisk.load(saved(result)[0])
    assert loaded.predict().index.equals(index[USED])
    wanted = result.model.fit("CR2", {"groups": "site"}).bse
    site = data["site"]
    for groups in site, site.to_numpy(), site.sort_values() if index.is_unique else site:
        assert_allclose(loaded.model.fit("CR2", {"groups": groups}).bse, wanted)
