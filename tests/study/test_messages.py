"""An ambiguous table is refused with the column, the value and the remedy."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from entries import CLEAN, assert_same, fit, model  # noqa: F401

import relrisk

# ruff: noqa: F811


def refused(*words):
    return pytest.raises(ValueError, match="(?s)" + "".join(f"(?=.*{word})" for word in words))


def spoilt(name, value, data=CLEAN):
    column = data[name].astype(object if isinstance(value, str) else float)
    return data.assign(**{name: column.mask(data.index == 7, value)})


@pytest.mark.parametrize(("no", "yes"), [("alive", "dead"), (1, 2), (2, 1), (-1, 1)])
def test_no_evident_event(fit, no, yes):
    data = CLEAN.assign(y=np.where(CLEAN.y, yes, no))
    with refused("'y'", f"event={yes!r}"):
        fit(data)
    assert_same(fit(data, event=yes), fit.clean)


@pytest.mark.parametrize("value", [9, -99, "unknown"])
def test_a_third_outcome(fit, value):
    with refused("'y'", rf"{value}\S* \(1\)"):
        fit(spoilt("y", value))


def test_one_outcome_or_no_rows(fit):
    with refused("'y'", r"0 \(300\)"):
        fit(CLEAN.assign(y=0))
    with refused("No rows", r"'x' \(300\)"):
        fit(CLEAN.assign(x=np.nan))
    with refused("No rows"):
        fit(CLEAN[:0])


@pytest.mark.parametrize("value", ["1,5", ".", "12 ", "<5"])
@pytest.mark.parametrize("term", ["age", "np.log(age)", "center(age)", "I(age * 2)", "I(age > 50)"])
def test_numbers_as_text(fit, value, term):
    with refused("'age'", repr(value), r"C\(age\)"):
        fit(spoilt("age", value, CLEAN.astype({"age": str})), nuisance=term)


def test_a_stray_among_few_numbers(model):
    with refused("'other'", r"'\.'"):
        model(spoilt("other", "."), nuisance="other")
    with refused("'age'", "'<5'"):
        model.clean.predict(spoilt("age", "<5"))


def test_text_that_is_meant_as_categories(fit):
    found = fit(CLEAN.assign(g=(CLEAN.site % 3).astype(str)), nuisance="C(g)")
    assert_same(found, fit(CLEAN.assign(g=CLEAN.site % 3), nuisance="C(g)"))
    bands = np.array(["<18", "18-64", "65+"])[CLEAN.site % 3]
    assert fit(CLEAN.assign(g=bands), nuisance="g").converged


def test_twin_labels(fit):
    with pytest.warns(UserWarning, match="'Male', 'male '"):
        fit(CLEAN.assign(g=np.array(["Male", "male ", "female"])[CLEAN.site % 3]), nuisance="g")


@pytest.mark.parametrize("twin", ["ma\u0302le", "mâle.", "ｍâle", "mâle\u200b", "\ufeffmâle"])
def test_labels_that_only_look_alike(twin):
    data = CLEAN.assign(g=np.array(["mâle", twin, "femelle"])[CLEAN.site % 3])
    with pytest.warns(UserWarning, match="'g' has labels that differ only"):
        relrisk.GOP.from_formula("y ~ g", data)


def test_unordered_dose():
    labels = ["low", "medium", "high"]
    data = CLEAN.assign(level=np.array(labels)[CLEAN.score])
    wanted = relrisk.MonotoneOP.from_formula("y ~ score", data).fit()
    for each in (data, data.astype({"level": "category"})):
        with refused("'level'", "scores="):
            relrisk.MonotoneOP.from_formula("y ~ level", each)
    scores = {label: i for i, label in enumerate(labels)}
    assert_same(relrisk.MonotoneOP.from_formula("y ~ level", data, scores=scores).fit(), wanted)


def test_the_wrong_model():
    with refused("'arm'", "GOP"):
        relrisk.BinaryOP.from_formula("y ~ arm", CLEAN)
    with refused("'x'", "100", "MonotoneOP"):
        relrisk.GOP.from_formula("y ~ x", CLEAN)
    with refused("case-control", "no relative risk", "CaseControlSample"):
        data = CLEAN.assign(design="case-control")
        relrisk.CombinedCohortCaseControl.from_formula("y ~ z", data, design="design")


@pytest.mark.parametrize("term", ["id", "C(row)", "C(a):C(b)"])
def test_a_wide_design_is_refused_before_it_is_built(fit, term):
    data = pd.concat([CLEAN] * 20, ignore_index=True)
    data = data.assign(id=[f"p{i}" for i in data.index], row=data.index)
    data = data.assign(a=data.row % 80, b=data.row // 75)
    tracemalloc.start()
    try:
        with refused(term.replace("(", r"\(").replace(")", r"\)"), "5,000"):
            fit(data, nuisance=term)
        assert tracemalloc.get_traced_memory()[1] < 10e6  # the matrix would take 288 MB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["Age", "AGE", "agee", " age", "age ", "\ufeffage", "ï»¿age"])
def test_nearest_column(fit, name):
    data = CLEAN.rename(columns={"age": name})
    for use in fit.uses:
        with pytest.raises(ValueError, match="no column 'age'") as error:
            use(data)
        assert f"Did you mean {name!r}" in str(error.value)


def test_nearest_level(fit):
    with refused("'sex'", "Did you mean 'male'"):
        fit(CLEAN, nuisance="C(sex, Treatment('Male'))")
    with refused("'arm'", "Did you mean 'b'"):
        relrisk.GOP.from_formula("y ~ arm", CLEAN, reference="B")


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (CLEAN.to_csv(sep=";", index=False), "sep=';'"),
        (CLEAN.to_csv(sep=";", decimal=",", index=False), "sep=';'"),
        (CLEAN.to_csv(sep="\t", index=False), r"sep='\\t'"),
        ("Table 1" + "," * 11 + "\n" + CLEAN.to_csv(index=False), "skiprows="),
        ("Table 1\n" + CLEAN.to_csv(index=False), "skiprows="),
        ("ages" + "," * 11 + "\n" + CLEAN.to_csv(index=False), "skiprows="),
    ],
    ids=["semicolons", "decimal commas", "tabs", "padded title", "title", "title like a column"],
)
def test_a_misread_file(fit, text, remedy):
    for use in (lambda data: fit(data, "age ~ {}"), *fit.uses[1:]):
        with refused(remedy):
            use(pd.read_csv(io.StringIO(text)))


def test_values_that_cannot_be_used(model):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(CLEAN.age, "D")
    for use in model.uses:
        with refused("'x'", "infinite", "row 7"):
            use(spoilt("x", np.inf))
        for each in (dates, dates.dt.date, dates - dates[0], dates.dt.tz_localize("UTC")):
            with refused("'age'", "dates"):
                use(CLEAN.assign(age=each))
    for use in (
        lambda d: model(d, nuisance="np.log(age)"),
        model(CLEAN, nuisance="np.log(age)").predict,
    ):
        with refused(r"np.log\(age\)", "row 7", "age is 0"):
            use(spoilt("age", 0))
    for role in ("weights", "freq_weights"):
        with refused("'count'", "-1", "negative"):
            model(spoilt("count", -1), **{role: "count"})
    with refused("'site'", "missing in row 7"):
        model(spoilt("site", np.nan), cov={"cov_type": "cluster", "cov_kwds": {"groups": "site"}})
    with refused("'x'", "row 7"):
        model(spoilt("x", np.nan), missing="raise")


def test_dates_that_arrived_as_text(fit):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(CLEAN.age, "D")
    for layout in ("%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y %H:%M"):
        with refused("'age'", "dates", r"C\(age\)"):
            fit(CLEAN.assign(age=dates.dt.strftime(layout)))


def test_weights_that_do_not_match(model):
    with refused("weights", "300 rows"):
        model(CLEAN, weights=np.ones(299))
    with refused("weights", "index"):
        model(CLEAN, weights=CLEAN.w.set_axis(CLEAN.index + 1))


def test_terms_that_cannot_be_told_apart(model):
    with refused("nuisance:age", "nuisance:months"):
        model(CLEAN.assign(months=12 * CLEAN.age), nuisance="x + age + months")
    with refused(r"sex\[T.male\]"):
        model(
            CLEAN[
                (CLEAN.sex == "female") | (CLEAN[model.treatment] == CLEAN[model.treatment].min())
            ]
        )


def test_unseen_values_in_prediction(model):
    with refused("'sex'", "'other'", "'female', 'male'"):
        model.clean.predict(spoilt("sex", "other"))
    with refused(f"'{model.treatment}'", "7", "(levels|bounds, 0 to 2)"):
        model.clean.predict(CLEAN.assign(**{model.treatment: 7}))


@pytest.mark.parametrize(
    ("subset", "remedy"), [(CLEAN.other, "compare it with 1"), ("age > 30", "eval"), ([999], "999")]
)
def test_an_unclear_subset(subset, remedy):
    with refused("subset", remedy):
        relrisk.BinaryOP.from_formula("y ~ z", CLEAN, subset=subset)


def test_a_series_cannot_be_matched_with_rows_that_have_no_index():
    data = CLEAN[::-1]
    with refused("weights", "to_numpy"):
        relrisk.BinaryOP.from_formula("y ~ z", data.to_dict("list"), weights=data.w)
    arrays = relrisk.BinaryOP(data.y.to_numpy(), data.z.to_numpy(), np.ones(300), np.ones(300))
    with refused("groups", "to_numpy"):
        arrays.fit("cluster", {"groups": data.site})


def test_more_coefficients_than_rows(model):
    with refused("only 300 rows", "nuisance:id"):
        model(CLEAN.assign(id=[f"p{i}" for i in range(300)]), nuisance="id")


def test_a_design_larger_than_the_memory(fit, monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 200, raising=False)
    with refused("GiB", r"C\(site\)"):
        fit(CLEAN, nuisance="C(site)")
