"""Beyond formulas: the code in the messages of designs, estimators and tools runs and is right."""

import numpy as np
import pandas as pd
import pytest
from entries import CLEAN, assert_same
from numpy.testing import assert_allclose
from offers import code, formulas, offered, refusal, run, warning
from sklearn.linear_model import LogisticRegression

import relrisk
from relrisk import BinaryOP, Followup, SplineOP, Survey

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
