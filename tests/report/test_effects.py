import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression
from support import two_by_two

import relrisk
from relrisk import report

NHEFS, NHANES = relrisk.datasets.nhefs(), relrisk.datasets.nhanes()
COLON = relrisk.datasets.colon()
SURVEY = relrisk.Survey("weight", strata="stratum", psu="psu")
NUMBERS = ["estimate", "std_err", "lower", "upper"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows(table, measure, model="Adjusted"):
    return table.frame.query("measure == @measure and model == @model")


def assert_holds(table, tables, model="Adjusted"):
    for measure in ("risk", "ratio", "difference"):
        expected = getattr(tables, f"{measure}s")
        found = rows(table, measure, model)
        assert found["level"].tolist() == expected.index.tolist()
        assert_allclose(found[expected.columns], expected, rtol=1e-7)


def test_a_table_solved_on_paper():
    """30/100 against 10/100: the log ratio has variance 1/30 + 1/10 - 2/100."""
    table = report.effects("y ~ z", two_by_two((30, 100), (10, 100)))
    assert table.formatted.to_numpy().tolist() == [
        ["Crude", "", "", "", "", ""],
        ["0", "10/100", "10.0 (5.5 to 17.6)", "1 (reference)", "", "0 (reference)"],
        [
            "1",
            "30/100",
            "30.0 (21.8 to 39.7)",
            "3.00 (1.55 to 5.80)",
            "0.001",
            "20.0 (9.3 to 30.7)",
        ],
    ]
    ratio = rows(table, "ratio", "Crude").iloc[0]
    assert (ratio["events"], ratio["n"]) == (30, 100)
    assert ratio["std_err"] == pytest.approx(np.sqrt(1 / 30 + 1 / 10 - 2 / 100))


CASES = {
    "cohort": (relrisk.BinaryOP, "death ~ qsmk", NHEFS, "sex + age + wt82_71", {}, {}),
    "treated": (relrisk.BinaryOP, "death ~ qsmk", NHEFS, "age", {}, {"target": "treated"}),
    "joint": (relrisk.GOP, "death ~ qsmk:sex", NHEFS, "age", {}, {}),
    "clusters": (
        *(relrisk.BinaryOP, "death ~ qsmk", NHEFS, "wt82_71", {}),
        {"cov_type": "cluster", "cov_kwds": {"groups": NHEFS["age"].to_numpy()}},
    ),
    "learner": (
        *(relrisk.BinaryOP, "death ~ qsmk", NHEFS, "age + wt82_71", {}),
        {"outcome_learner": LogisticRegression(), "seed": 1},
    ),
    "survey": (
        *(relrisk.GOP, "high_cholesterol ~ race", NHANES, "age_group"),
        *({"sampling": SURVEY, "subset": NHANES["female"] == 1}, {}),
    ),
    "missing outcomes": (
        *(relrisk.BinaryOP, "high_cholesterol ~ female", NHANES, "age_group"),
        *({"observed": "age_group"}, {}),
    ),
    "case-control": (
        *(relrisk.BinaryOP, "death ~ qsmk", NHEFS, "age + wt82_71"),
        *({"sampling": relrisk.CaseControlSample(cohort_size=9000)}, {}),
    ),
    "trial": (
        *(relrisk.GOP, "died ~ arm", COLON, "age + nodes"),
        {"followup": relrisk.Followup("days", 2200), "reference": "observation", "propensity": "1"},
        {},
    ),
    "grouped": (
        *(relrisk.BinaryOP, "cases + noncases ~ vaccinated", relrisk.datasets.bcg(), "C(trial)"),
        *({}, {}),
    ),
    "filled in": (relrisk.BinaryOP, "death ~ qsmk", NHEFS, "wt82_71.fillna(0)", {}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_those_of_the_fit(case):
    model, formula, data, adjust, reading, fitting = CASES[case]
    table = report.effects(formula, data, adjust=adjust, **reading, **fitting)
    fit = model.from_formula(formula, data, nuisance=adjust, **reading).fit_marginal(**fitting)
    assert_holds(table, fit)
    for title in ("Crude", "Adjusted"):
        assert rows(table, "risk", title)["n"].sum() == fit.nobs


@pytest.mark.parametrize("effect", [{}, {"rd": "1"}])
def test_conditional_effects_are_the_models_own(effect):
    options = {"adjust": "sex + age", "method": "conditional", "alpha": 0.1}
    table = report.effects("death ~ qsmk", NHEFS, **options, **effect)
    fit = relrisk.BinaryOP.from_formula("death ~ qsmk", NHEFS, nuisance="sex + age", **effect).fit()
    own = (fit.risk_differences if effect else fit.relative_risks)(alpha=0.1)
    assert_allclose(rows(table, "difference" if effect else "ratio")[NUMBERS], own[NUMBERS])
    assert_allclose(rows(table, "risk")[NUMBERS], fit.standardize(alpha=0.1).risks)
    assert "Risk ratio (90% CI)" in table.formatted
    assert "Richardson, Robins and Wang" in table.methods and "targeted" not in table.methods


def test_all_models_use_the_same_rows():
    table = report.effects("death ~ qsmk", NHEFS, adjust={"A": "age", "B": "age + wt82_71"})
    complete = NHEFS.dropna()
    observed = complete.groupby("qsmk")["death"].agg(["sum", "size", "mean"])
    assert_allclose(rows(table, "risk", "Crude")[["events", "n", "estimate"]], observed)
    fit = relrisk.BinaryOP.from_formula("death ~ qsmk", complete, nuisance="age").fit_marginal()
    assert_holds(table, fit, "A")
    assert "leaves out 63 people with a missing value of wt82_71" in " ".join(table.footnotes)
    assert "1,566 people with 291 events" in table.methods


def test_crude_survey_prevalences_are_weighted_and_counts_are_not():
    table = report.effects(
        "high_cholesterol ~ female", NHANES, sampling=SURVEY, measure="prevalence"
    )
    known = NHANES.dropna().eval("cases = weight * high_cholesterol").groupby("female")
    found = rows(table, "risk", "Crude")
    assert_allclose(found["estimate"], known["cases"].sum() / known["weight"].sum())
    assert found["n"].tolist() == known.size().tolist()
    assert "Prevalence ratio (95% CI)" in table.formatted and "risk" not in str(table).lower()
    assert "31 sampling units in 15 strata" in table.methods and "16 degrees" in table.methods


def test_crude_risks_under_censoring_are_kaplan_meiers():
    table = report.effects(
        "died ~ arm", COLON, followup=relrisk.Followup("days", 2500), reference="observation"
    )
    for row in rows(table, "risk", "Crude").itertuples():
        arm = COLON[COLON["arm"] == row.level]
        curve = sm.SurvfuncRight(arm["days"], arm["died"])
        assert row.estimate == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 2500][-1])
        assert (row.events, row.n) == (arm.query("days <= 2500")["died"].sum(), len(arm))
    censored = len(COLON.query("died == 0 and days < 2500"))
    assert f"{censored} people censored before 2,500 days" in " ".join(table.footnotes)
    assert "Kaplan-Meier" in table.methods
    assert table.formatted["arm"][1] == "observation"


def test_competing_events_are_named():
    followup = relrisk.Followup("months", 120, censored="censored", censoring="age")
    mgus = relrisk.datasets.mgus()
    table = report.effects("status ~ sex", mgus, event="progression", followup=followup)
    deaths = len(mgus.query("status == 'death' and months <= 120"))
    assert f"death as a competing event, which came first in {deaths} people" in table.methods
    assert "Cox model on age" in table.methods


@pytest.mark.parametrize("method", ["marginal", "conditional"])
def test_a_continuous_dose_is_shown_at_some_of_its_values(method):
    options = {"reference": 70, "knots": 1}
    table = report.effects(
        "death ~ wt71", NHEFS, adjust="sex + age", method=method, levels=[55, 90], **options
    )
    model = relrisk.SplineOP.from_formula("death ~ wt71", NHEFS, nuisance="sex + age", **options)
    if method == "marginal":
        expected = model.fit_marginal(levels=[55, 90]).ratios
    else:
        expected = model.fit().relative_risks(levels=[55, 90])
    assert_allclose(rows(table, "ratio")[NUMBERS], expected[NUMBERS])
    assert table.formatted["wt71"].tolist()[:4] == ["Crude", "55", "70", "90"]
    assert "Events/total" not in table.formatted and "natural cubic spline" in table.methods


@pytest.mark.parametrize("method", ["marginal", "conditional"])
def test_a_transformed_dose_is_shown_in_its_own_units(method):
    table = report.effects("death ~ np.log(wt71)", NHEFS, method=method, knots=1)
    model = relrisk.SplineOP.from_formula("death ~ np.log(wt71)", NHEFS, knots=1)
    fit = model.fit_marginal() if method == "marginal" else model.fit()
    found, expected = rows(table, "risk", "Crude"), fit.standardize().risks
    assert_allclose(found["level"], np.exp(expected.index))
    assert_allclose(found[NUMBERS], expected, 1e-6)
    chosen = report.effects("death ~ np.log(wt71)", NHEFS, method=method, doses=[50, 90])
    assert chosen.formatted["wt71"].tolist() == ["Crude", "50", "69.4", "90"]


def test_an_imputed_dose_has_one_spline():
    tables = [NHEFS.fillna({"wt82_71": NHEFS["age"] * slope}) for slope in (0.1, -0.1)]
    table = report.effects("death ~ wt82_71", tables, knots=1, levels=[10])
    middle, *bounds = tables[0]["wt82_71"].quantile([0.5, 0.01, 0.99])
    spline = {"knots": [middle], "bounds": bounds, "reference": middle}
    models = (relrisk.SplineOP.from_formula("death ~ wt82_71", each, **spline) for each in tables)
    expected = relrisk.pool(model.fit_marginal(levels=[10]) for model in models).ratios
    assert_allclose(rows(table, "ratio", "Crude")[NUMBERS], expected[NUMBERS], 1e-6)


def test_imputed_tables_are_pooled():
    rng = np.random.default_rng(0)
    tables = [NHEFS.fillna({"wt82_71": pd.Series(rng.normal(2, 8, len(NHEFS)))}) for _ in range(3)]
    table = report.effects("death ~ qsmk", tables, adjust="age + wt82_71")
    models = (
        relrisk.BinaryOP.from_formula("death ~ qsmk", each, nuisance="age + wt82_71")
        for each in tables
    )
    assert_holds(table, relrisk.pool(model.fit_marginal() for model in models))
    assert "3 imputed tables" in table.methods and "Rubin's rules" in table.methods


@pytest.mark.parametrize("method", ["marginal", "conditional"])
def test_the_trend_is_the_slope_of_the_log_risks(method):
    data = NHEFS.query("age > 55")
    table = report.effects("death ~ education", data, trend=True, reference=3, method=method)
    seen = data.groupby("education")["death"].agg(["mean", "size"])
    risk, n, score = seen["mean"], seen["size"], seen.index.to_numpy()
    contrast = n * (score - np.average(score, weights=n))
    z = contrast @ np.log(risk) / np.sqrt(contrast**2 @ ((1 - risk) / (n * risk)))
    assert_allclose(rows(table, "ratio", "Crude")["p_trend"], 2 * stats.norm.sf(abs(z)), 1e-6)
    poisson = smf.glm("death ~ education", data, family=sm.families.Poisson()).fit(cov_type="HC0")
    assert z == pytest.approx(poisson.tvalues["education"], rel=0.1)


def test_scores_order_the_levels_of_a_trend():
    with pytest.raises(ValueError, match="needs an order.*scores="):
        report.effects("died ~ arm", COLON, trend=True)
    scores = {"observation": 0, "levamisole": 1, "levamisole+5FU": 2}
    table = report.effects("died ~ arm", COLON, trend=True, scores=scores)
    assert table.formatted["arm"].tolist() == ["Crude", *scores, "P for trend"]
    numbered = report.effects("died ~ arm", COLON.assign(arm=COLON["arm"].map(scores)), trend=True)
    assert table.frame["p_trend"].max() == pytest.approx(numbered.frame["p_trend"].max())


@pytest.mark.parametrize("method", ["marginal", "conditional"])
def test_a_level_without_events_gets_dashes_and_the_rest_stands(method):
    data = NHEFS.assign(death=NHEFS["death"] * (NHEFS["education"] != 4))
    table = report.effects("death ~ education", data, method=method)
    cells = table.formatted.set_index("education")
    assert cells.loc["4"].tolist() == ["0/126", "—", "—", "—", "—"]
    assert cells.loc["2", "Risk ratio (95% CI)"] == "0.53 (0.41 to 0.68)"
    assert any("a group has no events" in note for note in table.footnotes)


def test_a_model_that_cannot_tell_the_effect_gets_dashes():
    adjust = {"Sound": "age", "Hopeless": "copy"}
    table = report.effects("death ~ qsmk", NHEFS.assign(copy=NHEFS["qsmk"]), adjust=adjust)
    assert table.formatted.iloc[-1].tolist() == ["1", "102/428", "—", "—", "—", "—"]
    assert rows(table, "ratio", "Sound")["estimate"].notna().all()
    assert any("determine the treatment" in note for note in table.footnotes)


def test_warnings_become_footnotes_in_the_words_of_the_call():
    titanic = relrisk.datasets.titanic()
    table = report.effects("died ~ class", titanic, adjust="sex*age", method="conditional")
    (note,) = (note for note in table.footnotes if "calibration" in note)
    assert 'method="marginal"' in note and "nuisance=" not in note


def test_the_treatment_in_rr_is_no_covariate():
    table = report.effects("death ~ qsmk", NHEFS, adjust="age", rr="qsmk*sex + age")
    assert table.footnotes[-1].endswith("Adjusted for age and sex.")
    assert "products of the treatment and sex + age," in table.methods


def test_the_title_reads_well_with_or_without_a_label():
    assert report.effects("died ~ arm", COLON).title.startswith("Risk of the outcome “died”,")
    named = report.effects("died ~ arm", COLON, labels={"died": "death", "arm": "treatment"})
    assert named.title == "Risk of death, according to treatment"


def test_digits_titles_and_labels():
    data = NHEFS.assign(qsmk=NHEFS["qsmk"].map({0: "no", 1: "yes"}))
    table = report.effects(
        "death ~ qsmk",
        data,
        digits=3,
        percent_digits=0,
        title="Table 2",
        labels={"qsmk": "Smoking"},
        value_labels={"qsmk": {"yes": "Quit"}},
    )
    assert table.title == "Table 2" and table.formatted["Smoking"].tolist()[1:] == ["no", "Quit"]
    cells = ["24 (20 to 28)", "1.325 (1.076 to 1.632)", "0.008", "6 (1 to 10)"]
    assert table.formatted.iloc[-1, 2:].tolist() == cells


def test_a_rare_outcome_gets_more_digits_and_a_small_p_is_bounded():
    table = report.effects("cases + noncases ~ vaccinated", relrisk.datasets.bcg())
    cells = ["0.56 (0.52 to 0.59)", "0.61 (0.57 to 0.66)", "<0.001", "−0.35 (−0.41 to −0.29)"]
    assert table.formatted.iloc[-1, 2:].tolist() == cells


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "agee"}, "no column 'agee'.*'age'"),
        ({"adjust": ["age", "sex"]}, "adjust must be a formula"),
        ({"adjust": "age + qsmk"}, "uses the treatment"),
        ({"adjust": {"Crude": "age"}}, "another title"),
        ({"adjust": {"B": "age + I(2 * age)"}, "method": "conditional"}, "'B' cannot.*collinear"),
        ({"adjust": "wt82_71", "missing": "raise"}, "'wt82_71' has missing"),
        ({"adjust": "age", "min_propensity": 2}, "min_propensity must"),
        ({"adjust": "age", "rr": "age", "method": "conditional"}, "no one value"),
        ({"nuisance": "age"}, "adjust='age'"),
        ({"by": "sex"}, "report.subgroups"),
        ({"method": "poisson"}, "'marginal'"),
        ({"target": "treated", "method": "conditional"}, 'method="marginal"'),
        ({"labels": {"qsmk": {0: "No"}}}, "value_labels="),
        ({"digits": -1}, "digits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        report.effects("death ~ qsmk", NHEFS, **options)


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="'covtype'.*'cov_type'"):
        report.effects("death ~ qsmk", NHEFS, covtype="HC1")
