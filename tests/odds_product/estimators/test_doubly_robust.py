import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from offers import code, run
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import COHORT_MODELS, cohort, derivative, make, two_by_two

import relrisk
from relrisk.parameterization import to_risks

METHODS = ["efficient", "simple", "dukes-vansteelandt"]


@pytest.mark.parametrize(
    ("measure", "method", "estimates", "errors"),
    [  # R brm 1.1.1, at the exact maximum
        ("rr", "efficient", [-0.036076, 0.082958], [0.086292, 0.166538]),
        ("rr", "simple", [-0.042946, 0.045050], [0.106767, 0.198572]),
        ("rd", "efficient", [-0.035848, 0.037014], [0.015244, 0.024532]),
        ("rd", "simple", [-0.011565, 0.012228], [0.028421, 0.039472]),
    ],
)
def test_nhefs(measure, method, estimates, errors):
    terms = {measure: "sex", "nuisance": "sex + age + smokeyrs + wt71"}
    model = relrisk.BinaryOP.from_formula("death ~ qsmk", relrisk.datasets.nhefs(), **terms)
    result = model.fit_dr(method)
    assert list(result.params.index) == ["qsmk", "qsmk:sex"]
    assert_allclose([result.params, result.bse], [estimates, errors], atol=1e-5)


def test_titanic(titanic):
    result = relrisk.GOP.from_formula(
        "died ~ class", titanic, rr="sex + age", nuisance="sex*age", propensity="sex + age"
    ).fit_dr()
    expected = [
        [1.362250, 2.955100, -0.719523, -2.387265, -0.007072, -0.005612],
        [0.550449, 0.473625, 0.538974, 0.456584, 0.003475, 0.003402],
    ]
    assert_allclose([result.params, result.bse], expected, atol=1e-5)


def test_dukes_vansteelandt_is_a_gamma_regression():
    data = cohort()
    data["e"] = smf.logit("z ~ x + sex", data).fit(disp=False, tol=1e-12).predict()
    peer = smf.glm("y ~ z + z:x + e + e:x + x + sex", data)
    x, y = peer.exog, peer.endog
    # statsmodels' gamma fit does not converge on outcomes of 0, so solve its equations.
    root = optimize.root(lambda b: (y * np.exp(-x @ b) - 1) @ x, np.zeros(7), method="lm").x
    result = make("binary").fit_dr("dukes-vansteelandt")
    assert_allclose(result.params, pd.Series(root, peer.exog_names)[["z", "z:x"]], atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["binary", "ordinal", "continuous", "joint"])
def test_the_covariance_is_that_of_each_clusters_true_influence(name, method):
    """The infinitesimal jackknife: it refits everything, so it misses no part of the stack."""
    data = cohort().assign(group=lambda d: d["site"] % 3)

    def fit(tilt):
        weights = data["w"] * (1 + tilt[data["group"]])
        options = {"groups": "group", "use_correction": False}
        return make(name, data, weights=weights).fit_dr(method, "cluster", options)

    def estimates(tilt):
        result = fit(tilt)
        return np.append(result.params, result.standardize().risks["estimate"])

    result, errors = fit(np.zeros(3)), np.linalg.norm(derivative(estimates, np.zeros(3)), axis=1)
    assert_allclose(np.append(result.bse, result.standardize().risks["std_err"]), errors, 1e-5)


def population(cls, wrong):
    """Expected counts, in which an estimate is its own limit."""
    cells = pd.MultiIndex.from_product([np.linspace(-1, 1, 9), range(3)], names=["v", "z"])
    data = cells.to_frame(index=False)
    v, z = data["v"].to_numpy(), data["z"].to_numpy()
    shares = special.softmax(np.outer(v + v**2, [0, 0.5, 1]), axis=1)[np.arange(27), z]
    anchors = [0.3, 0.6] if cls is relrisk.GOP else [0.6]
    baseline = to_risks(np.tile(anchors, (27, 1)), 3 * v**2 - 2)[:, 0]
    risks = baseline * np.exp(0.3 * z)
    data["cases"], data["others"] = np.round(1e12 * shares * np.array([risks, 1 - risks]))
    terms = {"nuisance": "v + I(v**2)", "propensity": "v + I(v**2)", wrong: "v"}
    return cls.from_formula("cases + others ~ z", data, **terms)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("wrong", ["nuisance", "propensity"])
@pytest.mark.parametrize(("cls", "truth"), [(relrisk.GOP, [0.3, 0.6]), (relrisk.MonotoneOP, 0.3)])
def test_either_model_may_be_wrong(cls, truth, wrong, method):
    model = population(cls, wrong)
    assert_allclose(model.fit_dr(method).params, truth, atol=1e-8)
    assert np.allclose(model.fit().params.iloc[0], 0.3, atol=1e-8) == (wrong != "nuisance")


@pytest.mark.parametrize("name", COHORT_MODELS)
def test_counts_are_repeated_rows(name):
    data = cohort()
    counted = make(name, data, freq_weights="count").fit_dr()
    repeated = make(name, data.loc[data.index.repeat(data["count"])]).fit_dr()
    assert counted.converged
    assert_allclose([counted.params, counted.bse], [repeated.params, repeated.bse], atol=1e-7)


def test_a_near_certain_treatment_is_placed():
    data = cohort(1000).assign(z=lambda d: np.where(d["site"] == 0, 0, d["z"]))
    model = make("binary", data.assign(ward=data["site"] == 0), propensity="x + ward")
    with pytest.warns(UserWarning, match="ward"):
        assert "ward" in str(model.fit_dr().summary())


def test_the_summary_names_a_continuous_doses_working_distribution():
    summary = str(make("continuous").fit_dr().summary())
    assert "normal, cut at the bounds" in summary and 'fit_dr("simple")' in summary


def dosed(law, nuisance):
    """Expected counts of a million people, whose dose has a mean that is linear in v."""
    steps = np.linspace(-1, 1, 81)
    data = pd.MultiIndex.from_product([steps[::10], steps], names=["v", "e"]).to_frame(index=False)
    v, e = data["v"].to_numpy(), data["e"].to_numpy()
    data["z"] = 1.2 + 0.2 * v + e
    shares = np.exp(-((6 * e) ** 2) / 2) if law == "normal" else np.ones(len(e))
    risks = to_risks(np.full((len(v), 1), 1.2), 3 * v**2 - 1)[:, 0] * np.exp(0.5 * data["z"].values)
    counts = np.round(1e6 * shares / shares.sum() * np.array([risks, 1 - risks]))
    data["cases"], data["others"] = counts
    return relrisk.MonotoneOP.from_formula(
        "cases + others ~ z", data, nuisance=nuisance, propensity="v", bounds=(0, 2.4)
    )


@pytest.mark.parametrize(("law", "nuisance"), [("normal", "v"), ("uniform", "v + I(v**2)")])
def test_a_continuous_dose_needs_a_normal_law_or_a_right_nuisance(law, nuisance):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = dosed(law, nuisance).fit_dr()
    assert abs(result.params["z"] - 0.5) < result.bse["z"] / 10


def test_a_continuous_dose_with_neither_is_sent_to_the_simple_estimator():
    model = dosed("uniform", "v")
    with pytest.warns(UserWarning, match="'z' is not normal") as caught:
        efficient = model.fit_dr()
    message = next(str(each.message) for each in caught if "not normal" in str(each.message))
    simple = run(f"model.{code(message, 'fit_dr(')}", model=model)
    assert "more than chance" in " ".join(str(efficient.summary()).split())
    lower, upper = efficient.conf_int().loc["z"]
    assert not lower < 0.5 < upper
    assert abs(simple.params["z"] - 0.5) < simple.bse["z"] / 10


def test_what_has_no_meaning_is_refused_by_name():
    for name, reason in (("difference", "rd="), ("categories", "shared 'arm:x'")):
        with pytest.raises(ValueError, match=reason):
            make(name).fit_dr("dukes-vansteelandt")
    with pytest.raises(ValueError, match="effect alone"):
        make("binary").fit_dr().predict()
    with pytest.raises(ValueError, match="eim"):
        make("binary").fit_dr(cov_type="eim")


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_stratum_with_no_events_changes_nothing(method):
    data = cohort()
    empty = data.assign(y=data["y"] * (data["sex"] == "male"))
    with pytest.warns(ConvergenceWarning, match="remain usable"):
        found = relrisk.BinaryOP.from_formula("y ~ z", empty, nuisance="sex").fit_dr(method)
    wanted = relrisk.BinaryOP.from_formula("y ~ z", data.query("sex == 'male'")).fit()
    assert_allclose(
        [found.params["z"], found.bse["z"]], [wanted.params["z"], wanted.bse["z"]], 1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_arm_with_no_events_has_no_interval(method):
    with pytest.warns(ConvergenceWarning):
        result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20))).fit_dr(method)
    assert not result.converged and np.isnan(result.pvalues["z"])


def test_a_standard_population_needs_its_outcomes():
    data = cohort()
    result = make("binary", data).fit_dr()
    assert_allclose(*(result.standardize(each).risks["estimate"] for each in (None, data)))
    with pytest.raises(ValueError, match="'y'"):
        result.standardize(data.drop(columns="y"))
