"""Predictions and tables of effects, against the map and the delta method done numerically."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import COHORT_MODELS, MODELS, cohort, derivative, make

from relrisk.parameterization import to_risks

DATA = cohort().assign(group=lambda rows: rows["site"] % 3)


def delta(result, function):
    gradients = derivative(function, result.params)
    return np.sqrt(np.einsum("...i,ij,...j", gradients, result.cov_params(), gradients))


def test_predictions_by_hand(titanic_fit):
    b, new = titanic_fit.params.to_numpy(), {"class": ["2nd"], "sex": ["male"], "age": [30]}
    log_rr = b[:2] + b[2:4] + 30 * b[4]
    risks = to_risks([log_rr], [b[5:] @ [1, 1, 30, 30]])
    assert_allclose(titanic_fit.predict(new, "risks"), risks)
    assert_allclose(titanic_fit.predict(new, "rr"), np.exp([log_rr]))
    assert_allclose(titanic_fit.predict(new), risks[:, 1])


@pytest.mark.parametrize("name", COHORT_MODELS)
def test_fitted_risks_give_the_likelihood(name):
    result = make(name).fit()
    assert_allclose(stats.bernoulli.logpmf(DATA["y"], result.predict()).sum(), result.llf)


@pytest.mark.parametrize("which", ["risk", "risks", "rr"])
@pytest.mark.parametrize("name", MODELS)
def test_the_errors_of_predictions(name, which):
    result, link = make(name).fit(), np.log if which == "rr" else np.asarray
    found = result.get_prediction(DATA[:3], which)
    errors = delta(result, lambda params: link(result.model.predict(params, DATA[:3], which)))
    assert_allclose(found.se, errors, 1e-6)
    lower, estimate, upper = found.summary_frame()[["lower", "estimate", "upper"]].to_numpy().T
    assert ((lower > 0) & (lower < estimate) & (estimate < upper)).all()
    assert which == "rr" or (upper < 1).all()


def test_relative_risks_are_contrasts_of_coefficients(titanic_fit, titanic):
    table = titanic_fit.relative_risks(alpha=0.1)
    age = titanic["age"].median()
    assert table.index.tolist() == [(c, s, age) for c in ("2nd", "3rd") for s in ("female", "male")]
    test = titanic_fit.t_test(f"class[T.3rd] + class[T.3rd]:sex[T.male] + {age}*class:age")
    limits = np.exp(test.conf_int(0.1)[0])
    assert_allclose(table.iloc[3], np.hstack([np.exp(test.effect), test.sd, limits, test.pvalue]))


def test_a_frame_gives_its_rows_and_a_dict_every_combination(titanic_fit):
    at = {"sex": ["male", "female"], "age": [10, 50]}
    every, rows = (titanic_fit.relative_risks(each) for each in (at, pd.DataFrame(at)))
    assert (len(every), len(rows)) == (8, 4)
    assert_allclose(rows, every.loc[rows.index])
    with pytest.raises(ValueError, match="'agee'.*'age'"):
        titanic_fit.relative_risks({"agee": 30})


def test_a_risk_difference_model():
    result = make("difference").fit()
    risks = result.predict({"x": [2], "sex": ["male"]}, "risks")
    expected = np.tanh(result.params["z"] + 2 * result.params["z:x"])
    assert_allclose(risks[1] - risks[0], expected)
    assert_allclose(result.risk_differences({"x": 2})["estimate"], expected)


@pytest.mark.parametrize("name", MODELS)
def test_standardized_errors_include_the_sampling_of_covariates(name):
    def fit(tilt):
        model = make(name, DATA, weights=DATA["w"] * (1 + tilt[DATA["group"]]))
        return model.fit("cluster", {"groups": "group", "use_correction": False})

    def estimates(tilt):
        found = fit(tilt).standardize(by="sex")
        ratios = np.log(found.ratios["estimate"])
        return np.hstack([found.risks["estimate"], ratios, found.differences["estimate"]])

    whole = fit(np.zeros(3)).standardize(by="sex")
    found = pd.concat([whole.risks, whole.ratios, whole.differences])["std_err"]
    assert_allclose(found, np.linalg.norm(derivative(estimates, np.zeros(3)), axis=1), 1e-4)


def test_a_standard_population_is_fixed():
    result, people = make("categories").fit(), DATA[:50]

    def means(params):
        return np.average(result.model.predict(params, people, "risks"), 0, people["w"])

    found = result.standardize(people, weights="w").risks
    assert_allclose(found["estimate"], means(result.params))
    assert_allclose(found["std_err"], delta(result, means), 1e-6)


def test_case_control_rows_are_no_part_of_the_population():
    result = make("combined").fit()
    risks = result.predict(DATA.query("design != 'case-control'"), "risks").mean()
    assert_allclose(result.standardize().risks["estimate"], risks)


def test_tests_of_terms_and_of_no_effect(titanic_fit, titanic):
    b, v = titanic_fit.params[2:4], titanic_fit.cov_params().iloc[2:4, 2:4]
    statistic = b @ np.linalg.solve(v, b)
    row = titanic_fit.wald_test_terms().table.loc["class:sex"]
    assert_allclose(row.to_numpy(float), [statistic, stats.chi2.sf(statistic, 2), 2])
    # With no effect, the odds product is a multiple of the one log odds.
    people = titanic.dropna(subset="age")
    null = smf.logit("died ~ sex*age", people).fit(disp=False)
    assert_allclose(titanic_fit.llnull, null.llf)
    assert_allclose(titanic_fit.aic, 18 - 2 * titanic_fit.llf)


def test_the_likelihood_ratio_test_needs_nested_fits_of_the_same_rows():
    large, small = make("categories").fit(), make("categories", rr="1").fit()
    statistic = 2 * (large.llf - small.llf)
    assert_allclose(large.compare_lr_test(small), [statistic, stats.chi2.sf(statistic, 3), 3])
    for other, message in (
        (make("categories", rr="1", nuisance="age"), "not nested"),
        (make("categories", DATA[1:], rr="1"), "different rows"),
        (make("categories", rr="1", weights="w"), "sampling weights"),
    ):
        with pytest.raises(ValueError, match=message):
            large.compare_lr_test(other.fit())


def test_subgroups_of_a_standard_population():
    result = make("binary").fit()
    found = result.standardize(DATA[:99], by="arm").risks.xs("b", level="arm")
    assert_allclose(found, result.standardize(DATA[:99].query("arm == 'b'")).risks)
