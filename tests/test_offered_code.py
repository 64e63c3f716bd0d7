"""Beyond formulas: the code in the messages of designs, estimators and tools runs and is right."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from entries import CLEAN, assert_same
from numpy.testing import assert_allclose
from offers import code, formulas, offered, refusal, run, warning
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import relrisk
from relrisk import BinaryOP, Followup, SplineOP, Survey, measures

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
)

DATA = CLEAN.assign(days=(CLEAN.dose * 1000).round() + 1, status=CLEAN.y)
MODEL = BinaryOP.from_formula("y ~ z", DATA, nuisance="x")


def followed(formula, followup, data=DATA):
    return BinaryOP.from_formula(formula, data, followup=followup).fit()


@pytest.mark.parametrize("left", ["Surv(days, status)", "Surv(time=days, event=status == 1)"])
def test_a_survival_outcome(left):
    message = refusal(BinaryOP.from_formula, f"{left} ~ z", DATA)
    found = followed(formulas(message)[0][0], **offered(message, "followup", horizon=1825))
    assert_same(found, followed("status ~ z", Followup("days", 1825)))


def test_a_time_and_a_status_taken_for_counts():
    wanted, labelled = (
        followed("status ~ z", Followup("days", 1825)),
        DATA.status.map({0: "no", 1: "yes"}),
    )
    for message in (
        warning("time of follow-up", BinaryOP.from_formula, "days + status ~ z", DATA),
        refusal(BinaryOP.from_formula, "days + status ~ z", DATA.assign(status=labelled)),
        refusal(MODEL.fit().over_time, [1825]).partition("such as")[2],
    ):
        assert_same(followed("status ~ z", **offered(message, "followup", horizon=1825)), wanted)


def test_a_horizon_in_the_units_of_durations():
    data = DATA.assign(days=pd.to_timedelta(DATA.days, "D"))
    horizon = run(
        code(refusal(followed, "status ~ z", Followup("days", 365), data), "pd.Timedelta")
    )
    found = followed("status ~ z", Followup("days", horizon), data)
    assert_same(found, followed("status ~ z", Followup("days", 365)))


def test_one_spline_for_imputed_doses():
    tables = [DATA, DATA.assign(dose=DATA.dose * 0.98)]
    fits = [SplineOP.from_formula("y ~ dose", each).fit() for each in tables]
    options = offered(refusal(relrisk.pool, fits), "knots", "bounds", "reference")
    again = [SplineOP.from_formula("y ~ dose", each, **options).fit() for each in tables]
    assert_allclose(again[0].params, fits[0].params, 1e-3)  # the message has six digits
    assert_allclose(relrisk.pool(again).params, (again[0].params + again[1].params) / 2)


def test_a_lonely_unit():
    data = DATA.assign(stratum=DATA.site.clip(upper=24) // 4)

    def fit(**options):
        survey = Survey("w", strata="stratum", psu="site", **options)
        return BinaryOP.from_formula("y ~ z", data, sampling=survey).fit()

    found = fit(**offered(refusal(fit), "lonely"))
    assert_allclose(found.params, BinaryOP.from_formula("y ~ z", data, weights="w").fit().params)
    assert found.bse["z"] > fit(lonely="certainty").bse["z"]


def test_the_names_of_replicate_weights():
    data = DATA.assign(repwt1=1, repwt2=2)
    names = code(refusal(Survey, "w", replicates="repwt", kind="JK1"), "[name")
    assert run(names, data=data) == ["repwt1", "repwt2"]


def test_subgroups_for_a_test_of_heterogeneity():
    call = code(refusal(MODEL.fit_marginal().heterogeneity), "fit_marginal(")
    assert run(f"model.{call}", model=MODEL).heterogeneity()["df"] == 1


def test_a_learner_given_as_a_class():
    message = refusal(MODEL.fit_marginal, outcome_learner=LogisticRegression)
    learner = run(code(message, "LogisticRegression("), LogisticRegression=LogisticRegression)
    found = MODEL.fit_marginal(outcome_learner=learner, seed=0)
    assert abs(found.params["z"] - MODEL.fit_marginal().params["z"]) < 0.25 * found.bse["z"]


def test_clusters_for_an_estimator_without_leverages():
    groups = {"cov_kwds": {"groups": DATA.site % 8}}
    message = refusal(MODEL.fit_dr, cov_type="CR2", **groups).partition("few clusters")[2]
    assert MODEL.fit_dr(**offered(message, "cov_type"), **groups).df["z"] == 7


def test_the_covariates_of_a_report():
    message = refusal(relrisk.report.effects, "y ~ z", DATA, nuisance="x")
    table = relrisk.report.effects("y ~ z", DATA, **offered(message, "adjust")).frame
    ratio = table.query("measure == 'ratio' and model == 'Adjusted' and level == 1")["estimate"]
    assert_allclose(ratio, np.exp(MODEL.fit_marginal().params["z"]))


def test_missing_values_that_were_to_be_refused():
    y = DATA.y.mask(DATA.index == 0)
    found = BinaryOP(y, DATA.z, **offered(refusal(BinaryOP, y, DATA.z), "missing")).fit()
    assert_same(found, BinaryOP(DATA.y[1:], DATA.z[1:]).fit())


def test_a_result_given_for_its_e_values():
    fit, marginal = MODEL.fit(), MODEL.fit_marginal()
    stratified = relrisk.mantel_haenszel("y ~ z", DATA, strata="sex")
    for result, start, ratio in [
        (marginal, "result.ratios", np.exp(marginal.params["z"])),
        (fit.standardize(), "result.ratios", np.exp(fit.params["z"])),
        (fit, "result.relative_risks", np.exp(fit.params["z"])),
        (fit, "result.standardize().ratios", np.exp(fit.params["z"])),
        (stratified, "result.summary_frame", stratified.summary_frame().iloc[0, 0]),
    ]:
        table = run(code(refusal(measures.e_value, result), start), result=result)
        assert_allclose(measures.e_value(table)["estimate"], [measures.e_value(ratio)])


def test_a_result_or_a_whole_table_given_for_conversion():
    convert, fit = measures.risk_ratio_to_odds_ratio, MODEL.fit()
    table, wanted = fit.relative_risks(), convert(np.exp(fit.params["z"]), 0.1)
    for message in refusal(convert, fit, 0.1), warning("whole table", convert, table, 0.1):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = convert(run(code(message, "table["), table=table), 0.1)
        assert_allclose(np.ravel(found)[0], wanted)
    assert "'risk_ratio'" in warning("holds", measures.odds_ratio_to_risk_ratio, table, 0.1)


def test_one_result_given_to_pool():
    for one in (
        MODEL,
        MODEL.fit(),
        MODEL.fit().standardize(),
        relrisk.mantel_haenszel("y ~ z", DATA),
    ):
        assert "a list of at least 2 results" in refusal(relrisk.pool, one)


NO_EVENTS = {"cases": [0, 5], "noncases": [20, 15], "z": [1, 0]}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_an_arm_with_no_events():
    model = BinaryOP.from_formula("cases + noncases ~ z", NO_EVENTS)
    for message in (
        warning("diverges", model.fit),
        warning("diverges", model.fit_dr),
        warning("no events where", model.fit_marginal),
        warning("Zero cells", relrisk.mantel_haenszel, "cases + noncases ~ z", NO_EVENTS),
    ):
        found = run(f"model.{code(message, 'fit_firth(')}", model=model)
        assert_allclose(np.exp(found.params["z"]), 0.5 / 5.5, 1e-6)  # half an event in each cell
    call = code(warning("diverges", model.fit), "conf_int(")
    lower, upper = np.exp(run(f"result.{call}", result=model.fit()).loc["z"])
    assert lower == 0 < upper < 1


def test_few_clusters():
    groups = {"cov_kwds": {"groups": DATA.site % 8}}
    message = warning("only 8 clusters", MODEL.fit, "cluster", **groups)
    better = [offered(part, "cov_type") for part in message.partition("Use")[2].split(" or ")]
    resampled = warning("percentile", MODEL.fit("CR2", **groups).bootstrap, 3, seed=0)
    assert len(better) == 2
    for options in [*better, offered(resampled, "cov_type")]:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            assert MODEL.fit(**options, **groups).df["z"] <= 7


def test_few_matched_sets():
    infert = relrisk.datasets.infert().query("stratum <= 15")
    model = relrisk.ConditionalLogit.from_formula("case ~ induced", infert, strata="stratum")
    message = warning("far too small", model.fit, "HC0").partition("Use")[2]
    assert_same(model.fit(**offered(message, "cov_type")), model.fit())


def test_cases_that_are_a_sample():
    def fit(**options):
        table = {"e": [60, 40], "f": [160, 240], "a": [1, 0]}
        sampling = relrisk.CaseControlSample(prevalence=0.25, **options)
        return BinaryOP.from_formula("e + f ~ a", table, sampling=sampling).fit()

    assert_allclose(np.exp(fit(**offered(refusal(fit), "cases")).params["a"]), 11 / 6)


def test_a_study_in_which_nobody_was_censored():
    data = DATA.assign(status=DATA.y.map({0: "death", 1: "relapse"}))

    def fit(**options):
        followup = Followup("days", 1e6, **options)
        return BinaryOP.from_formula("status ~ z", data, event="relapse", followup=followup).fit()

    options = offered(refusal(fit, censored="lost").partition("or pass")[2], "censored")
    assert_same(fit(**options), BinaryOP.from_formula("y ~ z", DATA).fit())


def test_a_horizon_in_months():
    message = refusal(Followup, "days", np.timedelta64(12, "M"))
    assert run(code(message, "pd.Timedelta")).days == 365


@pytest.mark.parametrize("cls", [SplineOP, relrisk.MonotoneOP])
@pytest.mark.parametrize("scale", [0.98, 1.02])
def test_one_set_of_doses_for_imputed_curves(cls, scale):
    def fitted(levels=None, **options):
        tables = [DATA, DATA.assign(dose=DATA.dose * scale)]
        models = [cls.from_formula("y ~ dose", each, **options) for each in tables]
        return [each.fit_marginal(levels=levels) for each in models]

    message = refusal(relrisk.pool, fitted())
    names = [name for name in ("knots", "bounds", "reference", "levels") if f"{name}=" in message]
    fits = fitted(**offered(message, *names))
    assert_allclose(relrisk.pool(fits).params, (fits[0].params + fits[1].params) / 2)


def test_a_spline_between_studies():
    model = SplineOP.from_formula("y ~ dose", DATA.assign(study=DATA.site % 4), knots=1)
    options = offered(refusal(model.fit_mixed, "study"), "random")
    assert list(model.fit_mixed("study", **options).tau.index) == ["nuisance"]


def test_scores_in_the_combined_model():
    def make(**options):
        return relrisk.CombinedCohortCaseControl.from_formula(
            "y ~ score", DATA, design="design", bounds=(-1, 9), **options
        )

    assert make(**offered(refusal(make), "monotone")).exog_names[0] == "score"


def test_a_learner_that_is_sure_of_the_treatment():
    def fit(**options):
        return MODEL.fit_marginal(propensity_learner=DecisionTreeClassifier(), seed=0, **options)

    options = offered(refusal(fit), "min_propensity")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the overlap is still poor
        assert_allclose(fit(**options).weights.max(), 1 / options["min_propensity"])


def test_the_probabilities_of_a_total():
    weights, total = np.array([2.0, 4.0]), relrisk.horvitz_thompson
    inverse = run(code(refusal(total, [10, 20], weights), "1 / weights"), weights=weights)
    assert total([10, 20], inverse).estimate == 100

    values, joint = pd.Series([10, 10], ["a", "b"]), pd.DataFrame([[0.5, 0.01], [0.01, 0.5]])
    matrix = run(code(refusal(total, values, 0.5, joint), "joint.to_numpy"), joint=joint)
    options = offered(warning("negative", total, values, 0.5, matrix), "method")
    assert total(values, 0.5, matrix, **options).variance == 0  # the two values are equal


def test_a_plan_with_few_clusters():
    plan = partial(relrisk.power.two_risks, 2, 200, baseline_risk=0.2, cluster_size=20, icc=0.02)
    with pytest.warns(UserWarning, match="only 10.0 clusters") as caught:
        hopeful = plan()
    assert plan(**offered(str(caught[0].message), "use_t")) < hopeful


def test_an_impossible_risk_under_a_regime():
    data = pd.DataFrame({"z": [0, 0, 1, 1], "y": [0, 1, 1, 0], "p": [0.5, 0.5, 0.1, 0.5]})

    def risks(**options):
        model = relrisk.MSM.from_formula("y ~ z", data, {"z": "p"}, **options)
        return model.fit().standardize().risks["estimate"]

    message = warning("outside 0 to 1", risks, normalize=False)
    assert_allclose(risks(**offered(message, "link", "normalize")), [1 / 2, 10 / 12])


def test_a_simulated_curve():
    def make(rr):
        return relrisk.simulate.Population.spline({"z": np.linspace(0, 4, 99)}, rr=rr, nuisance=-8)

    ratios = make(run(code(refusal(make, 0.5), "lambda dose: 0.5 * np"))).standardize([3])["ratios"]
    assert_allclose(ratios, np.sqrt(4 / 3), 0.01)  # against the median, 2


def test_a_status_of_three_values():
    data = DATA.assign(status=np.where(DATA.site < 5, 0, 1 + DATA.y))
    message = refusal(BinaryOP.from_formula, "status ~ z", data)
    options = offered(message, "followup", time="days", horizon=1825, value=0)
    found = BinaryOP.from_formula("status ~ z", data, event=2, **options).fit()
    assert options["followup"].censored == 0 and found.nobs == len(data)


def test_a_propensity_with_no_treatment():
    data = DATA.assign(age=DATA.x, x=DATA.z)
    message = refusal(relrisk.MSM.from_formula, "y ~ x", data, "age + sex")
    found = relrisk.MSM.from_formula("y ~ x", data, run(code(message, "'x ~"))).fit()
    assert_same(found, relrisk.MSM.from_formula("y ~ x", data, "x ~ age + sex").fit())


def test_labels_that_differ_in_case():
    data = DATA.assign(sex=DATA.sex.astype(str).mask(DATA.index < 9, lambda x: x.str.upper() + " "))
    message = warning("differ only", BinaryOP.from_formula, "y ~ z", data, nuisance="sex")
    cleaned = run("sex" + message[message.index(".str") : -1], sex=data.sex)
    found = BinaryOP.from_formula("y ~ z", data.assign(sex=cleaned), nuisance="sex")
    assert_same(found.fit(), BinaryOP.from_formula("y ~ z", DATA, nuisance="sex").fit())


def test_horizons_and_the_model_of_being_observed():
    result = followed("status ~ z", Followup("days", 1825))
    call = code(refusal(result.over_time, []), "over_time([")
    assert run(f"result.{call}", result=result).ratios.index.unique(0).tolist() == [365, 1825]

    data = DATA.assign(arm=DATA.z, y=DATA.y.mask(DATA.index % 5 == 0))
    terms = run(code(refusal(BinaryOP.from_formula, "y ~ arm", data, observed=True), '"arm'))
    assert BinaryOP.from_formula("y ~ arm", data, observed=terms).fit().nobs == len(data)


def test_a_survey_with_normal_intervals():
    options = offered(refusal(Survey, "w", df=np.inf), "use_t")
    model = BinaryOP.from_formula("y ~ z", DATA, sampling=Survey("w", psu="site"))
    assert model.fit(**options).df["z"] == np.inf > model.fit().df["z"]


def test_the_jackknife_of_a_survey():
    model = BinaryOP.from_formula("y ~ z", DATA, sampling=Survey("w", psu="site"))
    options = offered(refusal(model.fit, "HC3").partition("also takes")[2], "cov_type")
    assert_allclose(model.fit(**options).bse["z"], model.fit().bse["z"], 0.1)


def test_levels_for_a_prediction():
    result = MODEL.fit()
    first, second = refusal(result.predict, levels=[1]).split(" or ", 1)
    risks, ratios = (result.predict(levels=[1], **offered(x, "which")) for x in (first, second))
    assert_allclose(risks[1], result.predict(DATA.assign(z=1)))
    assert_allclose(np.ravel(ratios)[-1], np.exp(result.params["z"]))
