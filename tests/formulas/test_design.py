"""Designs and names are patsy's and smf.glm's, in the fit and again in prediction."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import cohort

import relrisk
from relrisk import GOP, BinaryOP, MonotoneOP

DATA = cohort(600).assign(
    g=lambda d: np.array(["p", "q", "r"])[d.site % 3],
    old=lambda d: d.age > 50,
    k=lambda d: d.site % 4,
    kf=lambda d: (d.site % 4).astype(float),
    band=lambda d: pd.cut(d.age, [0, 35, 50, 99]),
)
KNOTS, LIMIT, ORDER = [35, 50], 40, ["r", "p", "q"]
CONTRAST = np.array([[1, 0], [0, 2], [-1, -1]])


def halve(values):
    return values / 2


FORMULAS = [
    *["x*sex*g", "age + sex + x:g + g", "0 + g", "g:sex - 1", "g:sex", "g/x", "(x + g + sex)**2"],
    *["~ x", "old*x", "C(k) + x", "C(kf)", "band", "x*g - g", "I(age > LIMIT)", "halve(age)"],
    *["C(g, Poly)", "C(g, Sum)*x", "C(g, Helmert)", "C(g, Diff)", "0 + C(g, Sum)", "C(old)"],
    *["C(g, Treatment('q'))", "C(g, Treatment(reference=2))", "C(g, levels=ORDER)"],
    *["C(g, Sum('p'))", "C(g, CONTRAST)", "C(k, Treatment(2))", "C(k, Poly([1, 2, 4, 8]))"],
    *["bs(age, df=5)", "bs(age, knots=KNOTS, degree=2)", "bs(age, 3):sex", "C(k, Sum(-1))"],
    *["0 + bs(age, df=5, include_intercept=True)", "0 + cr(age, df=4)", "0 + cc(age, df=4)"],
    *["cr(age, df=3, constraints='center')", "cc(age, df=3, constraints='center')"],
    *["te(cr(age, df=3), cr(x, df=3), constraints='center')", "0 + cr(age, knots=KNOTS)"],
    *["center(age)*standardize(x)", "scale(age, ddof=1)", "I(center(age)**2)", "np.log(age)"],
    *["center(np.log(center(age) + 99))", "np.where(age > 40, 'a', 'b')", "Q('age')"],
    *["pd.cut(age, [0, 40, 99])", "np.column_stack([x, x**2])", "I(g == 'p')", "C(age > 40)"],
    *["g.isin(['p', 'q'])", "np.maximum(age - 40, 0)", "C(k * 2)", "C(age // 30)", "abs(x)"],
    *["I(old * 1)", "I(old & (x > 0))", "I(~old)", "age.clip(30, 60)", "I(k * other)"],
    "g.map({'p': 1, 'q': 2, 'r': 5})",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_as_patsy(formula):
    wanted = patsy.dmatrix(formula, DATA, return_type="dataframe")
    model = BinaryOP.from_formula("y ~ z", DATA, rr=formula, nuisance=formula)
    effects = ["z" if name == "Intercept" else f"z:{name}" for name in wanted]
    assert model.exog_names == effects + [f"nuisance:{name}" for name in wanted]
    assert_allclose(model.exog, np.hstack([wanted.mul(DATA.z, axis=0), wanted]), atol=1e-10)

    slopes = np.random.default_rng(0).normal(size=(2, wanted.shape[1])) / wanted.abs().max().values
    risks = relrisk.parameterization.to_risks(*(slopes @ wanted.to_numpy().T))
    for rows in ([5], [9, 3, 4]):
        assert_allclose(model.predict(slopes.ravel(), DATA.iloc[rows], "risks"), risks[rows], 1e-8)


@pytest.mark.parametrize(
    ("cls", "treatment"),
    [
        (BinaryOP, "z"),
        (BinaryOP, "C(z)"),
        (BinaryOP, "sex"),
        (MonotoneOP, "dose"),
        (MonotoneOP, "np.arctan(dose)"),
        (GOP, "arm"),
        (GOP, "C(arm, Treatment('b'))"),
        (GOP, "C(score)"),
        (GOP, "C(kf)"),
        (GOP, "band"),
    ],
)
def test_effects_have_the_names_and_columns_of_a_glm(cls, treatment):
    model = cls.from_formula(f"y ~ {treatment}", DATA, rr="g + x")
    glm = smf.glm(f"y ~ {treatment}*(g + x)", DATA, family=sm.families.Poisson())
    names = [name for name in model.exog_names if not name.startswith("nuisance:")]
    assert set(names) == {name for name in glm.exog_names if name.startswith(treatment)}
    if cls is not MonotoneOP:
        columns = [glm.exog_names.index(name) for name in names]
        assert_allclose(model.exog[:, : len(names)], glm.exog[:, columns])


LEVELS = ["class[T.2nd]", "class[T.3rd]"]
BY_SEX = [*LEVELS, "class[T.2nd]:sex[T.male]", "class[T.3rd]:sex[T.male]"]


@pytest.mark.parametrize(
    ("rr", "effects", "nuisance"),
    [
        ("1", LEVELS, []),
        ("class", LEVELS, []),
        ("sex", BY_SEX, ["sex[T.male]"]),
        ("sex*class", BY_SEX, ["sex[T.male]"]),
        ("C(class)*sex", BY_SEX, ["sex[T.male]"]),
        ("class*sex + age", [*BY_SEX, "class:age"], ["sex[T.male]", "age"]),
        ("class + sex", [*LEVELS, "class:sex[T.male]"], ["sex[T.male]"]),
    ],
)
def test_the_grammar_of_rr(titanic, rr, effects, nuisance):
    names = GOP.from_formula("died ~ class", titanic, rr=rr).exog_names
    assert names == effects + [f"nuisance:{name}" for name in ["Intercept", *nuisance]]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z + age", {}, "Write 'y ~ z' with nuisance='age'"),
        ("y ~ z", {"nuisance": "z*x"}, "uses the treatment"),
        ("y ~ z", {"nuisance": "y"}, "uses the outcome"),
        ("y ~ z", {"nuisance": "age^2"}, r"\*\*"),
        ("y ~ z", {"nuisance": "I(k^2)"}, r"\*\*"),
        ("y ~ z", {"nuisance": "log(age)"}, r"np\.log"),
        ("y ~ z", {"nuisance": "factor(k)"}, r"C\("),
        ("y ~ z", {"nuisance": "age group"}, "backticks"),
        ("y ~ z", {"nuisance": "DATA.age"}, "Name the column alone"),
        ("y ~ 1", {}, "needs a treatment"),
        ("z", {}, "needs an outcome"),
    ],
)
def test_wrong_formulas(formula, options, message):
    with pytest.raises(ValueError, match=message):
        BinaryOP.from_formula(formula, DATA, **options)


def test_a_vector_of_the_callers_loses_the_same_rows():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 9))
    years = data.age[::-1]  # noqa: F841
    found = BinaryOP.from_formula("y ~ z", data, nuisance="x + center(years)").fit()
    wanted = BinaryOP.from_formula("y ~ z", data[9:], nuisance="x + center(age)").fit()
    assert_allclose(found.params, wanted.params)


def test_a_summary_of_the_fitted_rows_stays_fixed_in_prediction():
    result = BinaryOP.from_formula("y ~ z", DATA, rr="I(age - age.mean())").fit()
    assert_allclose(result.predict(DATA[:3]), result.predict()[:3])
    ranked = BinaryOP.from_formula("y ~ z", DATA, rr="age.rank()").fit()
    with pytest.raises(ValueError, match="depends on all the fitted rows"):
        ranked.predict(DATA[:3])


def test_a_constant_keeps_the_value_that_it_had_in_the_fit():
    knots = [35, 50]
    result = BinaryOP.from_formula("y ~ z", DATA, nuisance="np.digitize(age, knots)").fit()
    wanted = result.predict(DATA)
    knots[0] = 21
    assert_allclose(result.predict(DATA), wanted)


@pytest.mark.parametrize(
    ("cls", "treatment"), [(BinaryOP, "z"), (MonotoneOP, "dose"), (GOP, "arm")]
)
@pytest.mark.parametrize("form", [lambda x: x, np.asarray, lambda x: x.to_numpy().tolist()])
def test_array_constructors(cls, treatment, form):
    wanted = cls.from_formula(f"y ~ {treatment}", DATA, rr="x", nuisance="x + g", weights="w").fit()
    rr, nuisance = (patsy.dmatrix(f, DATA, return_type="dataframe") for f in ("x", "x + g"))
    arrays = map(form, [DATA.y, DATA[treatment], rr, nuisance])
    found = cls(*arrays, weights=form(DATA.w)).fit()
    assert_allclose(
        found.params,
        wanted.params[found.params.index]
        if form(rr) is rr
        else wanted.params.iloc[: len(found.params)],
    )
    assert_allclose(found.predict(), wanted.predict())


@pytest.mark.parametrize("prepend", [True, False])
def test_the_constant_of_an_array_may_stand_anywhere(prepend):
    exog = sm.add_constant(DATA[["x"]], prepend=prepend)
    found = BinaryOP(DATA.y, DATA.z, exog, exog).fit()
    wanted = BinaryOP.from_formula("y ~ z", DATA, rr="x").fit()
    assert_allclose(found.predict(), wanted.predict())
    assert_allclose(found.params.iloc[:2], wanted.params.iloc[:2][:: 1 if prepend else -1])
