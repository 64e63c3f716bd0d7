"""Tables as people save or type them give the clean table's fit and predictions, in each model."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from entries import CLEAN, assert_same, fit, model  # noqa: F401
from numpy.testing import assert_allclose

# ruff: noqa: F811


def assert_clean(fit, data, rtol=1e-7, **changes):
    """The fit is the clean one, and either fit predicts from either table."""
    found = fit(data, **changes)
    assert_same(found, fit.clean, rtol)
    if not changes:
        assert list(found.params.index) == list(fit.clean.params.index)
    if not fit.predicts:
        return
    risks = fit.clean.predict(CLEAN)
    assert_allclose(found.predict(data), risks, rtol=rtol)
    if not changes:
        assert_allclose(found.predict(CLEAN), risks, rtol=rtol)
        assert_allclose(fit.clean.predict(data), risks, rtol=rtol)


def spelt(values, no, yes):
    return [(yes if value else no)[i % len(no)] for i, value in enumerate(values)]


SPELLINGS = [
    ([False], [True]),
    ([0.0], [1.0]),
    (["0"], ["1"]),
    (["no", "No ", " NO"], ["yes", " Yes", "YES\xa0"]),
    (["n", "N"], ["y", "Y"]),
    (["false", "FALSE"], ["True", "true "]),
    ([0, "0", "no"], [1, "1.0", "yes"]),
]


@pytest.mark.parametrize(("no", "yes"), SPELLINGS)
def test_spellings_of_no_and_yes(fit, no, yes):
    assert_clean(fit, CLEAN.assign(y=spelt(CLEAN.y, no, yes), z=spelt(CLEAN.z, no, yes)))


def test_the_event_is_yes_whatever_the_order_of_categories(fit):
    y, z = (pd.Categorical(spelt(CLEAN[n], ["no"], ["yes"]), ["yes", "no"]) for n in "yz")
    assert_clean(fit, CLEAN.assign(y=y, z=z))


def through(write, read):
    file = io.BytesIO()
    write(file)
    return read(io.BytesIO(file.getvalue()))


def csv(**options):
    return through(
        lambda file: CLEAN.to_csv(file, index=False, **options),
        lambda file: pd.read_csv(file, **options),
    )


FORMS = {
    "nullable": lambda: CLEAN.convert_dtypes().astype({"y": "boolean"}),
    "arrow": lambda: CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: CLEAN.astype(object),
    "narrow": lambda: CLEAN.astype({"age": "uint8", "y": "int8", "z": "float32", "score": "int8"}),
    "decimals": lambda: CLEAN.assign(age=CLEAN.age.map(decimal.Decimal)),
    "sparse": lambda: CLEAN.astype({"y": "Sparse[int]", "x": "Sparse[float]"}),
    "categories": lambda: CLEAN.astype(dict.fromkeys(["y", "z", "sex", "arm"], "category")),
    "polars": lambda: pl.from_pandas(CLEAN),
    "lazy polars": lambda: pl.from_pandas(CLEAN).lazy(),
    "polars categories": lambda: pl.from_pandas(CLEAN).cast(
        {"sex": pl.Categorical, "arm": pl.Enum(["a", "b", "c"]), "age": pl.Decimal(5, 1)}
    ),
    "pyarrow": lambda: pa.Table.from_pandas(CLEAN),
    "arrow dictionary": lambda: pa.Table.from_pandas(CLEAN.astype({"sex": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrays": lambda: {name: np.asarray(column) for name, column in CLEAN.items()},
    "lists": lambda: CLEAN.to_dict("list"),
    "structured array": lambda: CLEAN.to_records(index=False),
    "utf-16 with tabs": lambda: csv(encoding="utf-16", sep="\t"),
    "semicolons": lambda: csv(encoding="cp1252", sep=";", decimal=","),
    "excel": lambda: through(CLEAN.to_excel, pd.read_excel),
    "stata": lambda: through(
        lambda file: CLEAN.to_stata(file, value_labels={"y": {0: "No", 1: "Yes"}}), pd.read_stata
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_dtypes_containers_and_files(fit, form):
    assert_clean(fit, FORMS[form]())


def test_single_precision(fit):
    single = CLEAN.astype({"x": "float32"})
    assert_same(fit(single), fit(single.astype({"x": float})), 1e-12)


@pytest.mark.parametrize(
    "index",
    [
        np.random.default_rng(0).permutation(300),
        np.arange(300) % 7,
        [f"id{i}" for i in range(300)],
        pd.MultiIndex.from_product([range(30), list("abcdefghij")]),
    ],
    ids=["shuffled", "duplicated", "strings", "levels"],
)
def test_any_index(fit, index):
    data = CLEAN.set_axis(index)
    assert_clean(fit, data)
    if fit.predicts:
        assert fit(data).predict().index.equals(data.index)
        assert fit.clean.get_prediction(data).summary_frame().index.equals(data.index)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *((n, n) for n in ["class", "lambda", "C", "I", "Q", "in.subcohort", "âge", "in", "np"]),
        ("class", "C(class)"),
        ("lambda", "C(lambda)"),
        ("C", "C(C)"),
        ("sex at birth", "`sex at birth`"),
        ("sex at birth", 'C(Q("sex at birth"))'),
        ("1/0", "`1/0`"),
    ],
)
def test_any_column_name(fit, name, written):
    data = CLEAN.rename(columns={"sex": name})
    assert_clean(fit, data, rr=written, nuisance=f"I(x) + {written} + age")


def test_unused_categories(fit):
    sex = pd.Categorical(CLEAN.sex, ["other", "female", "male"])
    arm = pd.Categorical(CLEAN.arm, ["none", "a", "b", "d", "c"])
    assert_clean(fit, CLEAN.assign(sex=sex, arm=arm))


def with_gaps():
    """The clean rows, after some that lack one value each and have levels of their own."""
    extra = CLEAN[:5].assign(sex="another", arm="A0", age=500.0, score=9, design="cohort")
    for row, name in enumerate(["y", "x", "sex", "count"]):
        extra[name] = extra[name].mask(extra.index == row)
    return pd.concat([extra[:4].reindex(range(5)), CLEAN], ignore_index=True).assign(note=None)


@pytest.mark.parametrize(
    "form",
    [pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas, pa.Table.from_pandas],
    ids=["plain", "nullable", "polars", "pyarrow"],
)
def test_rows_are_dropped_once_before_transforms_learn(fit, form):
    terms = {"rr": "center(age)", "nuisance": "standardize(x) + sex + bs(age, df=4)"}
    found = fit(form(with_gaps()), freq_weights="count", **terms)
    assert_same(found, fit(CLEAN, freq_weights="count", **terms))
    assert "5 (missing values)" in str(found.summary())


@pytest.mark.parametrize("form", [np.asarray, list, lambda s: s[::-1], lambda s: s.name, pl.Series])
def test_weights_and_clusters_of_full_length(model, form):
    def clustered(groups):
        return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}

    data = with_gaps()
    found = model(data, weights=form(data["count"]), cov=clustered(form(data.site)))
    assert_same(found, model(CLEAN, weights="count", cov=clustered("site")))


@pytest.mark.parametrize(
    "form",
    [np.asarray, list, pl.Series, lambda s: s[::-1], lambda s: s.index[s], pd.array],
)
def test_subset(fit, form):
    keep = CLEAN.age > 25
    found = fit(CLEAN, subset=form(keep), freq_weights=CLEAN["count"])
    assert_same(found, fit(CLEAN[keep], freq_weights="count"))


def test_units_and_origins(model):
    terms = {"nuisance": "x + sex + age + I(age**2)"}
    moved = CLEAN.assign(x=CLEAN.x * 1e6, age=(CLEAN.age + 1950).astype("int16"))
    assert_allclose(
        model(moved, **terms).relative_risks(), model(CLEAN, **terms).relative_risks(), 1e-6
    )


def test_counts_are_rows_written_out(fit):
    data = CLEAN.assign(n=CLEAN["count"] - 1)
    terms = {"nuisance": "center(x) + sex + bs(age, df=4)"}
    wanted = fit(data.loc[data.index.repeat(data.n)], **terms)
    assert_same(fit(data, freq_weights="n", **terms), wanted)
    grouped = data.assign(cases=data.n * data.y, rest=data.n * (1 - data.y))
    assert_same(fit(grouped, "cases + rest ~ {}", **terms), wanted)
    assert_same(fit(grouped, "cases + I(n - cases) ~ {}", **terms), wanted)


def test_zero_weights(model):
    weights = CLEAN.w * (CLEAN["count"] > 1)
    assert_same(model(CLEAN, weights=weights), model(CLEAN[weights > 0], weights=weights))


def test_prediction_rows_need_not_resemble_the_fitted_table(model):
    wanted, men = model.clean.predict(CLEAN), CLEAN.sex == "male"
    assert_allclose(model.clean.predict(CLEAN[men].drop(columns=["y", "design"])), wanted[men])
    reordered = CLEAN.assign(
        sex=pd.Categorical(CLEAN.sex, ["male", "female"]),
        arm=pd.Categorical(CLEAN.arm, list("cab")),
    )
    assert_allclose(model.clean.predict(reordered), wanted)
    assert_allclose(model.clean.predict(CLEAN.iloc[3].to_dict()), wanted[3])
    assert_allclose(model.clean.predict(CLEAN.iloc[3]), wanted[3])
    assert_allclose(model.clean.predict(CLEAN[:2].to_dict("records")), wanted[:2])
    assert model.clean.predict(CLEAN[:0]).empty


def test_a_prediction_row_with_a_gap_keeps_its_place(model):
    found = model.clean.predict(CLEAN.assign(x=CLEAN.x.mask(CLEAN.index == 2)))
    assert_allclose(found, model.clean.predict(CLEAN).mask(CLEAN.index == 2))
    assert model.clean.predict(CLEAN[:1].assign(sex=None)).isna().all()


def test_the_fit_and_the_table_do_not_change_each_other(model):
    data = CLEAN.copy()
    found = model(data)
    pd.testing.assert_frame_equal(data, CLEAN)
    data.loc[:, "x"] = 0.0
    assert_allclose(found.predict(), model.clean.predict())
