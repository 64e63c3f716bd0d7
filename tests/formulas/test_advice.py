"""The code that a message offers is run, and gives the model that the user meant."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from entries import CLEAN, assert_same
from numpy.testing import assert_allclose
from offers import code, formulas, offered, refusal, run, warning
from support import two_by_two

import relrisk
from relrisk import GOP, BinaryOP, MonotoneOP, SplineOP, measures

DATA = CLEAN.assign(**{"body mass": CLEAN.x + 25})


def offers(cls, formula, **options):
    """The models that the refusal of a formula offers."""
    found = formulas(refusal(cls.from_formula, formula, DATA, **options))
    return [
        getattr(relrisk, model or cls.__name__).from_formula(formula, DATA, **own)
        for formula, model, own in found
    ]


@pytest.mark.parametrize(
    ("cls", "terms"),
    [
        (BinaryOP, "z*sex + age"),
        (BinaryOP, "age + z"),
        (BinaryOP, "z + `body mass`"),
        (BinaryOP, "x + age*z"),
        (BinaryOP, "z*other*sex"),
        (BinaryOP, "(z + x + age)**2"),
        (BinaryOP, "z*bs(age, df=3) + C(sex, Treatment('male'))"),
        (GOP, "age + arm*x"),
        (MonotoneOP, "sex*dose"),
    ],
)
def test_a_pasted_formula_keeps_the_columns_of_its_glm(cls, terms):
    glm = smf.glm(f"y ~ {terms}".replace("`body mass`", "x"), DATA, family=sm.families.Poisson())
    ours = offers(cls, f"y ~ {terms}")[0]
    assert ours.formula in ("y ~ z", "y ~ arm", "y ~ dose")
    assert ours.exog.shape == glm.exog.shape
    assert np.linalg.matrix_rank(np.hstack([ours.exog, glm.exog])) == glm.exog.shape[1]


def test_a_nested_term_is_an_effect_modifier():
    (ours,) = offers(BinaryOP, "y ~ z/sex")
    assert ours.exog_names == BinaryOP.from_formula("y ~ z", DATA, rr="sex").exog_names


def test_each_term_that_may_be_the_treatment_is_offered():
    assert [each.formula for each in offers(BinaryOP, "y ~ sex + age + z")] == ["y ~ sex", "y ~ z"]
    assert [type(each) for each in offers(BinaryOP, "y ~ arm + sex")] == [BinaryOP, GOP]


def test_the_formulas_that_were_given_are_kept():
    (ours,) = offers(BinaryOP, "y ~ z*x", rd="sex", nuisance="sex + age")
    wanted = BinaryOP.from_formula("y ~ z", DATA, rd="x + sex", nuisance="x + sex + age")
    assert_same(ours.fit(), wanted.fit())


def test_a_term_that_was_given_is_not_repeated():
    message = refusal(BinaryOP.from_formula, "y ~ z*sex + age", DATA, nuisance="age + x")
    assert formulas(message)[0][2] == {"rr": "sex", "nuisance": "sex + age + x"}


def test_a_pasted_formula_in_the_tools():
    message = refusal(relrisk.mantel_haenszel, "y ~ z + arm", DATA[DATA.score == 1], strata="sex")
    assert formulas(message)[0] == ("y ~ z", "", {"strata": ["arm", "sex"]})
    assert "a column of" in refusal(relrisk.mantel_haenszel, "y ~ z + I(age > 50)", DATA)
    ((formula, _, options),) = formulas(refusal(relrisk.report.effects, "y ~ age + z", DATA))
    found = relrisk.report.effects(formula, DATA, **options).frame
    ratio = found.query("measure == 'ratio' and model == 'Adjusted' and level == 1")["estimate"]
    wanted = BinaryOP.from_formula("y ~ z", DATA, nuisance="age").fit_marginal()
    assert_allclose(ratio, wanted.ratios["estimate"])


@pytest.mark.parametrize("cls", [BinaryOP, GOP, MonotoneOP, SplineOP])
@pytest.mark.parametrize("curve", ["bs(dose, df=4)", "dose + I(dose**2)"])
@pytest.mark.parametrize("covariate", ["", " + sex"])
def test_a_curve_points_to_the_spline(cls, curve, covariate):
    (ours,) = (each for each in offers(cls, f"y ~ {curve}{covariate}") if type(each) is SplineOP)
    assert_allclose(
        ours.exog, SplineOP.from_formula("y ~ dose", DATA, nuisance=f"1{covariate}").exog
    )


@pytest.mark.parametrize("role", ["rr", "nuisance"])
def test_a_spline_that_repeats_the_intercept(role):
    message = refusal(BinaryOP.from_formula, "y ~ z", DATA, **{role: "cr(age, df=4)"})
    term = code(message[message.index("Write") :], "cr(")
    assert len(BinaryOP.from_formula("y ~ z", DATA, nuisance=term).fit().params) == 6


@pytest.mark.parametrize("cls", [BinaryOP, GOP, MonotoneOP])
def test_a_formula_in_the_array_constructor(cls):
    for message in (
        refusal(cls, "y ~ z", DATA),
        refusal(cls, "y ~ z", data=DATA, nuisance="age"),
        refusal(cls, formula="y ~ z", data=DATA),
    ):
        assert_same(run(code(message, "relrisk."), data=DATA).fit(), cls(DATA.y, DATA.z).fit())
    assert "from_formula" in refusal(cls, DATA.y, DATA.z, "age")
    assert "from_formula" in refusal(relrisk.ConditionalLogit, "y ~ z", DATA)


@pytest.mark.parametrize("role", ["rr", "rd", "nuisance", "propensity"])
@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_an_array_with_no_constant(role, form):
    name, exog = f"exog_{role}", form(DATA[["x", "age"]])
    message = warning("no constant", BinaryOP, DATA.y, DATA.z, **{name: exog})
    found = BinaryOP(DATA.y, DATA.z, **{name: run(code(message, "sm."), sm=sm, **{name: exog})})
    wanted = BinaryOP.from_formula("y ~ z", DATA, **{role: "x + age"})
    assert_same(found.fit_dr(), wanted.fit_dr())


@pytest.mark.parametrize("dtype", [bool, int])
def test_dummies_make_a_constant(dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = BinaryOP(DATA.y, DATA.z, None, pd.get_dummies(DATA.sex, dtype=dtype)).fit()
    assert_allclose(
        found.predict(), BinaryOP.from_formula("y ~ z", DATA, nuisance="sex").fit().predict()
    )


def test_a_code_for_a_missing_outcome():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 9, 9))
    message = refusal(BinaryOP.from_formula, "y ~ z", data)
    found = BinaryOP.from_formula("y ~ z", data, **offered(message, "subset", data=data))
    assert_same(found.fit(), BinaryOP.from_formula("y ~ z", DATA[9:]).fit())
    other = BinaryOP.from_formula(f"{code(message, 'y.isin')} ~ z", data)
    assert_allclose(other.endog, data.y == 1)


def test_the_event_and_the_scores_are_asked_for():
    data = DATA.assign(y=DATA.y.map({0: "alive", 1: "dead"}))
    message = refusal(BinaryOP.from_formula, "y ~ z", data)
    for part, wanted in zip(message.split(" or "), (1 - DATA.y, DATA.y), strict=True):
        assert_allclose(
            BinaryOP.from_formula("y ~ z", data, **offered(part, "event")).endog, wanted
        )
    scores = offered(refusal(MonotoneOP.from_formula, "y ~ arm", DATA), "scores")["scores"]
    assert scores == dict.fromkeys("abc", ...)


def test_a_proportion_with_its_trials():
    data = pd.DataFrame({"z": [0, 1], "p": [0.12, 0.22], "group size": [100, 100]})
    message = refusal(BinaryOP.from_formula, "p ~ z", data, freq_weights="group size")
    result = BinaryOP.from_formula(f"{formulas(message)[0][0]} ~ z", data).fit()
    assert_allclose([result.nobs, np.exp(result.params["z"])], [200, 22 / 12])


def test_a_condition_given_as_text():
    message = refusal(BinaryOP.from_formula, "y ~ z", DATA, subset="sex == 'male' and age > 30")
    found = BinaryOP.from_formula("y ~ z", DATA, **offered(message[10:], "subset", data=DATA))
    assert_allclose(found.endog, DATA.y[(DATA.sex == "male") & (DATA.age > 30)])


@pytest.mark.parametrize("separator", ";\t|")
def test_the_separator_of_a_file(separator):
    text = DATA[["y", "z"]].to_csv(index=False, sep=separator)
    message = refusal(BinaryOP.from_formula, "y ~ z", pd.read_csv(io.StringIO(text)))
    data = pd.read_csv(io.StringIO(text), **offered(message, "sep"))
    assert_allclose(BinaryOP.from_formula("y ~ z", data).endog, DATA.y)


def test_numbers_that_arrived_as_text():
    text = DATA[["y", "z", "x"]].to_csv(index=False).replace("\n", "\n,,-\n", 1)
    message = refusal(BinaryOP.from_formula, "y ~ z", pd.read_csv(io.StringIO(text)), nuisance="x")
    assert "not numbers: '-'" in message
    data = DATA.assign(**{"no. of rooms": (DATA.site % 4).astype(str).replace("3", "3+")})
    message = refusal(BinaryOP.from_formula, "y ~ z", data, nuisance="`no. of rooms`")
    found = BinaryOP.from_formula("y ~ z", data, nuisance=code(message, "C("))
    assert_allclose(found.exog, BinaryOP.from_formula("y ~ z", data, nuisance="C(site % 4)").exog)


@pytest.mark.parametrize(
    ("theirs", "start", "wanted"),
    [
        ("log(age)", "np.log", None),
        ("is.na(x)", "x.isna", DATA.x.isna()),
        ("poly(x, 2)", "I(", DATA.x**2),
    ],
)
def test_the_functions_of_r(theirs, start, wanted):
    message = refusal(BinaryOP.from_formula, "y ~ z", DATA, nuisance=theirs)
    term = code(message, start).replace("...", "age")
    assert_allclose(
        run(term, I=lambda x: x, **DATA), np.log(DATA.age) if wanted is None else wanted
    )


def test_a_bounded_function_of_a_dose():
    data = DATA.assign(**{"pack years": DATA.dose})
    message = refusal(MonotoneOP.from_formula, "y ~ `pack years`", data, bounds=(0, np.inf))
    found = MonotoneOP.from_formula(f"y ~ {code(message, 'np.')}", data, bounds=(0, np.pi / 2))
    assert_allclose(found.exog[:, 0], np.arctan(DATA.dose))


def test_too_many_levels_are_not_blamed_on_subgroups():
    result = MonotoneOP.from_formula("y ~ dose", DATA).fit()
    message = refusal(result.standardize, levels=np.linspace(1, 3, 6000))
    assert "levels=" in message and "by=" not in message


PAIRS = pd.DataFrame(
    {
        "pair": np.arange(60).repeat(2),
        "a": ["treated", "control"] * 60,
        "y": np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [4, 14, 7, 35], axis=0).ravel(),
    }
)


@pytest.mark.parametrize("method", ["fit", "fit_firth", "fit_dr", "fit_marginal"])
def test_matched_pairs_as_a_factor(method):
    model = BinaryOP.from_formula("y ~ a", PAIRS, nuisance="C(pair)", reference="treated")
    with pytest.warns(Warning) as caught:
        text = " ".join(str(getattr(model, method)().summary()).split())
    assert "matched pairs" in text and "usable" not in text
    (message,) = (str(each.message) for each in caught if "matched pairs" in str(each.message))
    found = run(code(message, "relrisk.mantel"), data=PAIRS).summary_frame()
    assert_allclose(found.loc["risk_ratio", "estimate"], 11 / 18)


def test_matched_sets_of_a_dose():
    data = DATA[:90].assign(group=DATA.index[:90] // 3)
    message = warning("matched pairs", GOP.from_formula("y ~ arm", data, nuisance="C(group)").fit)
    model = GOP.from_formula("y ~ arm", data)
    assert "30 groups" in run(f"model.{code(message, 'fit(')}", model=model).cov_kwds["description"]


def test_strata_of_a_fair_size_are_not_warned_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        BinaryOP.from_formula("y ~ z", DATA, nuisance="C(site % 12)").fit()


def test_weights_too_uneven_for_floating_point():
    data = two_by_two((30, 100), (20, 100))
    warning(
        "one scale", BinaryOP.from_formula("y ~ z", data, weights=np.where(data.z, 1e-9, 1)).fit
    )


def test_fractional_counts_name_a_model_that_takes_weights():
    message = warning("whole", relrisk.mantel_haenszel, "y ~ z", DATA, freq_weights="w")
    assert "weights= to BinaryOP" in message


IMPUTED = [DATA.assign(x=np.random.default_rng(i).normal(DATA.x, 0.3)) for i in range(3)]


def test_a_pooled_dose_is_read_at_the_doses_of_the_first_fit():
    fits = [
        MonotoneOP.from_formula("y ~ x", t, bounds=(-4.5, 4.5), reference=0).fit() for t in IMPUTED
    ]
    pooled = relrisk.pool(fits)
    table = pooled.relative_risks()
    assert table.index.equals(fits[0].relative_risks().index)
    assert_allclose(np.log(table["estimate"]), table.index * pooled.params["x"])


@pytest.mark.filterwarnings("ignore:The synergy index")
@pytest.mark.parametrize("method", ["fit", "fit_marginal"])
def test_measures_of_pooled_fits_follow_rubins_rules(method):
    fits = [getattr(GOP.from_formula("y ~ z:other", t, nuisance="x"), method)() for t in IMPUTED]

    def rubin(values, errors):
        return np.mean(values), np.sqrt(np.mean(errors**2) + np.var(values, ddof=1) * 4 / 3)

    each = pd.DataFrame([measures.additive_interaction(fit).loc["reri"] for fit in fits])
    found = measures.additive_interaction(relrisk.pool(fits)).loc["reri"]
    assert_allclose(found[["estimate", "std_err"]], rubin(each["estimate"], each["std_err"]))
    each = pd.DataFrame([measures.attributable_fraction(fit).loc["exposed"] for fit in fits])
    left = 1 - each["estimate"]
    mean, error = rubin(np.log(left), each["std_err"] / left)
    found = measures.attributable_fraction(relrisk.pool(fits)).loc["exposed"]
    assert_allclose(found[["estimate", "std_err"]], [1 - np.exp(mean), error * np.exp(mean)])
