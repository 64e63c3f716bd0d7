"""A formula means what its writer meant: an expression sees what pandas would give it."""

import collections
import io
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from entries import CLEAN, assert_same, fit  # noqa: F401
from numpy.testing import assert_allclose
from offers import code, formulas, refusal, run, warning
from support import two_by_two

import relrisk
from relrisk import GOP, BinaryOP

# ruff: noqa: F811

DATA = CLEAN.assign(k=CLEAN.site % 4, year=(1950 + CLEAN.age).astype(int), old=CLEAN.age > 50)


def adjusted(term, data=DATA, **options):
    return BinaryOP.from_formula("y ~ z", data, nuisance=term, **options)


def columns(model):
    return model.exog[:, 2:]


def reopened(result):
    file = io.BytesIO()
    result.save(file)
    return relrisk.load(file)


# The ratio is 1 within each site, and 2.125 if the sites are pooled.
SITES = pd.DataFrame(
    [
        (site + copy, *rest)
        for copy in (0, 2, 4)
        for site, *rest in [(0, 0, 16, 144), (0, 1, 4, 36), (1, 0, 16, 24), (1, 1, 64, 96)]
    ],
    columns=["site", "z", "k", "f"],
)


@pytest.mark.parametrize(
    ("formula", "nuisance"),
    [("z + (1|site)", None), ("z", "1 | site"), ("z + (1 + z | site)", None), ("z | site", None)],
)
def test_a_bar_is_refused(formula, nuisance):
    message = refusal(BinaryOP.from_formula, f"k + f ~ {formula}", SITES, nuisance=nuisance)
    assert code(message, "C(") == "C(site)"
    assert "nuisance='1" not in message


def test_what_is_offered_for_a_bar():
    message = refusal(BinaryOP.from_formula, "k + f ~ z | site", SITES)
    within = BinaryOP.from_formula("k + f ~ z", SITES, nuisance=code(message, "C("))
    assert_allclose(within.fit().params["z"], 0, atol=1e-8)
    model = BinaryOP.from_formula("k + f ~ z", SITES)
    assert abs(run(f"model.{code(message, 'fit_mixed(')}", model=model).params["z"]) < 0.05
    with pytest.warns(UserWarning, match="6 clusters"):
        assert run(f"model.{code(message, 'fit(')}", model=model).cov_type == "cluster"
    either = code(refusal(adjusted, "old | other"), "I(")
    assert_allclose(columns(adjusted(either))[:, 0], DATA.old | DATA.other)


@pytest.mark.parametrize(
    ("theirs", "start", "ours"),
    [
        ("i.k", "C(", "C(k)"),
        ("ib2.k", "C(", "C(k, Treatment(2))"),
        ("factor(x)", "C(", "C(x)"),
        ("as.factor(x)", "C(", "C(x)"),
        ("i(x)", "C(", "C(x)"),
        ("as.numeric(x)", "pd.to", "x"),
        ("ns(x, 3)", "cr(", "cr(x, df=3, constraints='center')"),
        ("x^2", "I(", "I(x*x)"),
        ("I(2^k)", "I(x", "I(x*x)"),
        ("k^other", "I(", "I(x*x)"),
        ("(x + age)^2", "I(", "I(x*x)"),
    ],
)
def test_the_syntax_of_other_packages(theirs, start, ours):
    data = DATA.assign(x=DATA.site % 5)
    found = adjusted(code(refusal(adjusted, theirs, data), start), data)
    assert_allclose(found.exog, adjusted(ours, data).exog)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("k %in% sex", "isin"),
        ("i.k##c.age", r"a*b"),
        ("(1 || site)", "fit_mixed"),
        ("I(old && x > 0)", "&"),
        ("I(!old)", "== 0"),
        ("d$age", "column alone"),
        (".", "Name each"),
        ("offset(np.log(age))", "no offset"),
        ("strata(k)", "ConditionalLogit"),
    ],
)
def test_other_syntax_is_named(term, words):
    assert words in refusal(adjusted, term)


@pytest.mark.parametrize(
    ("theirs", "start", "filled", "ours"),
    [
        ("x %in% a", "x.isin", ("...", "1, 2"), "I((x == 1) | (x == 2))"),
        ("I(!x)", "I(", None, "I(x < 1)"),
        ("I(a && b)", "I(", None, "I(np.minimum(a, b) > 0)"),
        ("a#b", "a:b", None, "I(a * b)"),
        ("a##b", "a*b", None, "a + b + I(a * b)"),
        ("interaction(a, b)", "a:b", None, "I(a * b)"),
        ("relevel(x, 2)", "C(", ("'the reference level'", "2"), "C(x, Treatment(2))"),
        ("ifelse(x > 1, a, b)", "np.where", ("condition", "x > 1"), "I(b + (a - b) * (x > 1))"),
        ("cut(x, 2)", "pd.cut", ("...", "-1, 2, 4"), "I(x > 2)"),
    ],
)
def test_the_templates_for_other_syntax(theirs, start, filled, ours):
    data = DATA.assign(x=DATA.site % 5, a=DATA.x, b=DATA.age - 50)
    message = refusal(adjusted, theirs, data).partition("Write")[2]
    term = start if start == "a:b" and start in message else code(message, start)
    term = term.replace(*filled) if filled else term
    assert_allclose(adjusted(term, data).exog, adjusted(ours, data).exog)


def test_signs_in_text_and_names_are_not_syntax():
    data = DATA.assign(**{"cost $ #1": DATA.x, "g": np.where(DATA.old, "a||b!", "%in%")})
    found = adjusted("I(g != '%in%') + `cost $ #1`", data)
    assert_allclose(found.exog, adjusted("old + x").exog)


@pytest.mark.parametrize("name", ["multiparous", "product", "power", "square"])
def test_a_name_does_not_change_a_dtype(name):
    data = DATA.assign(**{name: DATA.other})
    for term in ("I({} | (k > 1))", "I(({} & k) * age)", "I({}.astype(str) == '1')"):
        wanted = patsy.dmatrix(term.format("other"), DATA)[:, 1:]
        assert_allclose(columns(adjusted(term.format(name), data)), wanted)


@pytest.mark.parametrize(
    "term",
    ["I(year**7)", "I(year**-2)", "np.power(year, 7)", "year.pow(7)", "I(year**4 * year**3)"],
)
def test_integers_do_not_overflow(term):
    assert_allclose(
        columns(adjusted(term)), patsy.dmatrix(term, DATA.astype({"year": float}))[:, 1:]
    )


def test_new_rows_take_the_fitted_dtypes():
    data = DATA.assign(g=DATA.k.astype(str))
    result = adjusted("I(k & other) + I(~old) + I(g == '1') + I(k.astype(str) == '2')", data).fit()
    new = data.astype({"k": float, "old": int, "g": int})
    assert_allclose(result.predict(new), result.predict())


GAPPY = DATA.assign(
    y=DATA.y.mask(DATA.index % 7 == 0),
    x=DATA.x.mask(DATA.index % 5 == 0),
    w=DATA.w.mask(DATA.index % 15 < 2),
    sex=DATA.sex.mask(DATA.index % 6 == 0),
)


def test_gaps_filled_in_the_formula(fit):
    found = fit(GAPPY, "y.fillna(0) ~ {}", rr="1", nuisance="x.isna() + C(sex.fillna('unknown'))")
    filled = GAPPY.fillna({"y": 0, "sex": "unknown"}).assign(gap=GAPPY.x.isna())
    wanted = fit(filled, rr="1", nuisance="gap + sex")
    assert found.nobs == 300
    assert_same(found, wanted)
    if fit.predicts:
        assert_allclose(reopened(found).predict(GAPPY), wanted.predict(filled))
        assert_allclose(found.standardize(GAPPY).risks, wanted.standardize(filled).risks)


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(w)",
        "np.where(x.isna(), w, x)",
        "np.nan_to_num(x)",
        "x.replace(np.nan, 0)",
        "I(x.fillna(0) + w)",
        "k.replace(3, np.nan)",
        "center(x.fillna(0))",
    ],
)
@pytest.mark.parametrize("form", [pd.DataFrame, pd.DataFrame.convert_dtypes])
def test_only_the_gaps_that_are_left_drop_a_row(term, form):
    data = GAPPY.assign(y=DATA.y)
    wanted = patsy.dmatrix(term, data, return_type="dataframe").iloc[:, 1]
    model = adjusted(term, form(data))
    assert_allclose(columns(model)[:, 0], wanted)
    assert list(model.fit().predict(data).dropna().index) == list(wanted.index)


def test_a_missing_indicator_beside_a_transform():
    data = GAPPY.assign(y=DATA.y)
    model = adjusted("x.isna() + center(x).fillna(0) + w.fillna(w.median())", data)
    assert_allclose(columns(model)[:, 1], (data.x - data.x.mean()).fillna(0))
    assert_allclose(columns(model)[:, 2], data.w.fillna(data.w.median()))
    assert len(model.fit().risk_differences()) == 1
    drawn = relrisk.plot.risks(model.fit(), over="x").lines[0].get_xdata()
    assert_allclose([drawn[0], drawn[-1]], [data.x.min(), data.x.max()])


@pytest.mark.parametrize(
    "sampling", [relrisk.CaseControlSample(3000), relrisk.Survey("count", psu="site")]
)
def test_a_filled_outcome_stays_in_a_sampling_design(sampling):
    found = BinaryOP.from_formula("y.fillna(0) ~ z", GAPPY, sampling=sampling).fit()
    assert_same(
        found, BinaryOP.from_formula("y ~ z", GAPPY.fillna({"y": 0}), sampling=sampling).fit()
    )


def test_a_lag():
    message = refusal(adjusted, "age.shift(1)")
    assert "new column" in message and "subset=" not in message
    assert len(adjusted("lag", DATA.assign(lag=DATA.age.shift(1))).endog) == 299
    assert "new column" in warning("order of the rows", adjusted, "age.cumsum()", subset=DATA.k > 0)


@pytest.mark.parametrize("contrast", ["Treatment(1)", "Treatment(-2)", "Sum(1)"])
def test_a_place_counts_the_declared_levels(contrast):
    arm = pd.Categorical.from_codes(DATA.other + 1, ["none", "low", "high"])
    data = DATA.assign(arm=arm, text=np.asarray(arm))
    for term in (f"C(arm, {contrast})", f"C(text, {contrast}, levels=['none', 'low', 'high'])"):
        assert adjusted(term, data).exog_names[-1].endswith(".high]")
        if contrast != "Sum(1)":
            assert GOP.from_formula(f"y ~ {term}", data).exog_names[0].endswith("[T.high]")
    assert "'low' is used instead" in warning(
        "'none'", GOP.from_formula, "y ~ C(arm, Treatment(0))", data
    )


def test_a_spline_of_no_rows():
    table = dd.from_pandas(DATA.assign(row=DATA.index), 3)
    with dask.config.set(scheduler="sync"):
        result = adjusted("bs(age, df=4)").fit()
        found = result.predict(table[table.row >= 100]).compute()
    assert_allclose(found, result.predict()[100:])
    assert result.predict({"z": [1], "age": [np.nan]}).isna().all()


@pytest.mark.parametrize(
    ("terms", "wanted"),
    [
        ("age + age**2", DATA.age**2),
        ("age*age", DATA.age**2),
        ("np.log(age)**3", np.log(DATA.age) ** 3),
        ("x + age - w", DATA.age - DATA.w),
    ],
)
def test_arithmetic_that_patsy_would_drop(terms, wanted):
    message = warning("not arithmetic", adjusted, terms)
    assert_allclose(columns(adjusted(code(message, "I(")))[:, 0], wanted)


@pytest.mark.parametrize(
    "terms", ["sex*sex", "C(k)**2", "sex - arm", "age - sex", "age - x:w", "(age + x) - w"]
)
def test_arithmetic_is_offered_for_single_numbers_alone(terms):
    assert "I(" not in warning("not arithmetic", adjusted, terms)


def test_only_the_part_that_is_a_square_is_offered():
    assert code(warning("not arithmetic", adjusted, "x : x * x"), "I(") == "I(x**2)"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*not arithmetic")
        adjusted("0 * x"), adjusted("x * 0")


def test_the_algebra_of_terms_is_not_warned_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        adjusted("(x + age + sex)**2 - x:age - 1 + k/other")


@pytest.mark.parametrize("left", ["k + (n - k)", "k + n - k", "k/n", "cbind(k, n - k)"])
def test_events_and_trials(left):
    data = pd.DataFrame({"z": [0, 1], "k": [12, 22], "n": [100, 100]})
    ((ours, *_),) = formulas(refusal(BinaryOP.from_formula, f"{left} ~ z", data))
    result = BinaryOP.from_formula(f"{ours} ~ z", data).fit()
    assert_allclose([result.nobs, np.exp(result.params["z"])], [200, 22 / 12])


def test_arithmetic_on_an_outcome():
    data = two_by_two((80, 100), (90, 100))
    ((ours, *_),) = formulas(refusal(BinaryOP.from_formula, "1 - y ~ z", data))
    assert_allclose(np.exp(BinaryOP.from_formula(f"{ours} ~ z", data).fit().params["z"]), 2)


@pytest.mark.parametrize(
    "term",
    [
        "I(age > 50)",
        "other",
        "pd.qcut(age, 3)",
        "pd.cut(age, 3)",
        "np.where(age > 50, 1, 0)",
        "I((age > 40) & (x > 0))",
        "I(age > 40) + I(age > 55)",
    ],
)
def test_subgroups_made_in_the_formula(term):
    made = pd.DataFrame({part: run(part, I=lambda x: x, **DATA) for part in term.split(" + ")})
    data = DATA.assign(g=made.groupby(list(made), observed=True).ngroup())
    wanted = BinaryOP.from_formula("y ~ z", data, rr="C(g)").fit()
    result = BinaryOP.from_formula("y ~ z", DATA, rr=term).fit()
    file = io.BytesIO()
    result.save(file, remove_data=True)
    for each in (result, relrisk.load(file)):
        assert_allclose(each.relative_risks(), wanted.relative_risks(), 1e-6)
    assert_allclose(result.risk_differences(), wanted.risk_differences(), 1e-6)
    table = result.relative_risks()
    assert table.index.names[1:] == list(made)
    assert relrisk.pool([result, result]).relative_risks().index.equals(table.index)
    assert (
        len(
            result.relative_risks(
                at={
                    name: 1 if name == "other" else 30
                    for name in ("age", "x", "other")
                    if name in term
                }
            )
        )
        == 1
    )
    assert_allclose(result.predict(DATA[:5]), wanted.predict()[:5], 1e-6)


def test_quantile_groups_count_people():
    written_out = adjusted("pd.qcut(age, 3)", DATA.loc[DATA.index.repeat(DATA["count"])]).fit()
    found = adjusted("pd.qcut(age, 3)", freq_weights="count").fit()
    pd.testing.assert_series_equal(found.params, written_out.params)


SETTINGS = collections.namedtuple("Settings", "cut")(40)
SCORES = collections.defaultdict(float, {1: 2.0})


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, knots=age.quantile([.3, .6]))",
        "center(age).abs()",
        "I(age > SETTINGS.cut)",
        "k.map(SCORES)",
    ],
)
def test_terms_that_patsy_codes(term):
    result = adjusted(term).fit()
    assert_allclose(columns(result.model), patsy.dmatrix(term, DATA)[:, 1:], atol=1e-12)
    assert_allclose(reopened(result).predict(DATA[:9]), result.predict()[:9])
