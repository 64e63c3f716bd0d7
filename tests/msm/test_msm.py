import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import cohort, derivative

import relrisk
from relrisk import MSM

PROPENSITY = ["x0 ~ 1", "x1 ~ x0*l1"]
DATA = cohort().assign(group=lambda rows: rows["site"] % 3)
PERIODS = ["z ~ x + sex", "other ~ z + age"]


@pytest.fixture
def majetic():
    """Table 4.1 of Majetic (2021)."""
    people = np.array([720, 180, 1800, 1800, 5670, 630, 840, 3360])
    cases = np.array([576, 108, 720, 900, 4536, 567, 294, 1008])
    treated = {"x0": [1] * 4 + [0] * 4, "l1": [1, 1, 0, 0] * 2, "x1": [1, 0] * 4}
    return pd.DataFrame(treated | {"cases": cases, "others": people - cases})


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("stabilize", [True, False])
@pytest.mark.parametrize("link", ["log", "identity", "logit"])
def test_majetics_cohort(majetic, link, stabilize, normalize):
    model = MSM.from_formula(
        "cases + others ~ x0*x1", majetic, PROPENSITY, link, stabilize, normalize=normalize
    )
    risks = model.fit().standardize().risks["estimate"]
    assert risks.index.names == ["x0", "x1"]
    assert risks.to_dict() == pytest.approx(
        {(0, 0): 0.66, (0, 1): 0.62, (1, 0): 0.52, (1, 1): 0.48}
    )


@pytest.mark.parametrize(
    ("normalize", "expected"),
    [  # delicatessen 4.3
        (True, [[0.183854, 0.011206], [0.188417, 0.018885]]),
        (False, [[0.183779, 0.011207], [0.187794, 0.019124]]),
    ],
)
def test_nhefs(normalize, expected):
    squared = [f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71")]
    terms = "sex + race + C(education) + C(exercise) + C(active) + " + " + ".join(squared)
    data = relrisk.datasets.nhefs().dropna(subset="wt82_71")
    model = MSM.from_formula("death ~ qsmk", data, [f"qsmk ~ {terms}"], normalize=normalize)
    found, columns = model.fit().standardize(), ["estimate", "std_err"]
    assert_allclose(found.risks[columns], expected, atol=1e-5)
    if normalize:
        assert_allclose(found.differences[columns], [[0.004563, 0.020710]], atol=1e-5)
        assert_allclose(model.fit().params["qsmk"], 0.024514, atol=1e-5)
        assert_allclose(found.ratios["std_err"], 0.110551, atol=1e-5)


def chance(formula):
    """Of the treatment that each person took."""
    fit = smf.logit(formula, DATA).fit(disp=False, tol=1e-12)
    return np.where(fit.model.endog, fit.predict(), 1 - fit.predict())


def test_weights_and_a_cumulative_model_agree_with_statsmodels():
    plain = 1 / (chance(PERIODS[0]) * chance(PERIODS[1]))
    stable = plain * chance("z ~ 1") * chance("other ~ z")
    cut = plain.clip(*np.quantile(plain, [0.05, 0.95]))
    for options, weights in (({}, plain), ({"stabilize": True}, stable), ({"truncate": 0.05}, cut)):
        result = MSM.from_formula("y ~ I(z + other)", DATA, PERIODS, **options).fit()
        peer = smf.glm("y ~ I(z + other)", DATA, family=sm.families.Poisson(), var_weights=weights)
        assert_allclose(result.weights, weights)
        assert_allclose(result.params, peer.fit(tol=1e-12).params, atol=1e-7)
        assert_allclose(result.effective_sample_size, weights.sum() ** 2 / (weights**2).sum())


def test_probabilities_from_outside_are_taken_as_known():
    known = np.where(DATA["z"], chance(PERIODS[0]), 1 - chance(PERIODS[0]))
    peer = smf.wls("y ~ z", DATA, weights=1 / chance(PERIODS[0])).fit(cov_type="HC0")
    for given in (known, ["p"], {"z": pd.Series(known)[::-1]}):
        result = MSM.from_formula("y ~ z", DATA.assign(p=known), given, "identity").fit()
        assert_allclose([result.params, result.bse], [peer.params, peer.bse])


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(
    ("formula", "periods", "options"),
    [
        ("y ~ z*other", PERIODS, {}),
        ("y ~ I(z + other)", PERIODS, {"stabilize": True, "link": "logit"}),
        ("y ~ z*sex + other", PERIODS, {"stabilize": True, "link": "identity"}),
        ("y ~ arm", ["arm ~ x"], {}),
    ],
)
def test_the_covariance_is_that_of_each_clusters_influence(formula, periods, options, normalize):
    def fit(tilt):
        weights = DATA["w"] * (1 + tilt[DATA["group"]])
        model = MSM.from_formula(
            formula, DATA, periods, weights=weights, normalize=normalize, **options
        )
        return model.fit("cluster", {"groups": "group", "use_correction": False})

    def estimates(tilt):
        result = fit(tilt)
        return np.append(result.params, result.standardize().risks["estimate"])

    result, errors = fit(np.zeros(3)), np.linalg.norm(derivative(estimates, np.zeros(3)), axis=1)
    assert_allclose(np.append(result.bse, result.standardize().risks["std_err"]), errors, 1e-5)


def test_saturated_weights_balance_exactly():
    found = MSM.from_formula("y ~ z", DATA, "z ~ sex").fit().balance()
    male = (DATA["sex"] == "male").groupby(DATA["z"])
    before = male.mean().diff()[1] / np.sqrt(male.var(ddof=0).mean())
    assert_allclose(found, [[before, 0]], atol=1e-9)


def test_a_regime_that_nobody_followed_is_named(majetic):
    data = majetic.query("x0 + x1 < 2")
    with pytest.warns(UserWarning) as caught:
        result = MSM.from_formula("cases + others ~ x0*x1", data, PROPENSITY).fit()
        risks = result.standardize().risks["estimate"]
    assert any("Nobody followed the regime (x0, x1) = (1, 1)" in str(w.message) for w in caught)
    assert np.isnan(risks[1, 1]) and np.isnan(result.params["x0:x1"])
    assert_allclose(risks[0], [0.66, 0.62])


def test_a_near_certain_treatment_is_named():
    data = DATA.assign(z=((DATA["x"] + 0.2 * DATA["dose"]) > 0.4).astype(int))
    with pytest.warns(UserWarning, match=r"z = 0 falls to .* \(x 0.7"):
        MSM.from_formula("y ~ z", data, "z ~ x").fit()


def test_many_periods():
    rng = np.random.default_rng(0)
    names = [f"t{i}" for i in range(20)]
    data = DATA.assign(**{name: rng.integers(2, size=len(DATA)) for name in names})
    formula = f"y ~ I({' + '.join(names)})"
    result = MSM.from_formula(formula, data, [f"{t} ~ 1" for t in names], stabilize=True).fit()
    found = result.standardize(regimes=[(0,) * 20, (1,) * 20]).ratios["estimate"]
    assert_allclose(found, np.exp(20 * result.params.iloc[1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"propensity": None}, "a formula for each treatment"),
        ({"propensity": ["z ~ other", "other ~ x"]}, "a later one"),
        ({"propensity": ["z ~ y", "other ~ x"]}, "the outcome"),
        ({"propensity": {"z": "age", "other": "other ~ 1"}}, "between 0 and 1"),
        ({"truncate": (0.9, 0.1)}, "truncate"),
        ({"link": "probit"}, "'logit'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        MSM.from_formula("y ~ z*other", DATA, **{"propensity": PERIODS} | arguments)


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z + sex"])
def test_the_bootstrap_refits_the_weights(formula):
    result, n_reps = MSM.from_formula(formula, DATA, "z ~ x + sex").fit(), 200
    resampled, error = result.bootstrap(n_reps, seed=0), 4 / np.sqrt(2 * n_reps)
    assert_allclose(resampled.bse, result.bse, error)
    assert_allclose(*(each.standardize().risks["std_err"] for each in (resampled, result)), error)


def test_the_balance_of_columns_that_no_formula_has():
    result = MSM.from_formula("y ~ z", DATA, "z ~ x").fit()
    found = result.balance(["age", "sex"]).loc["z", 1]
    arms = DATA.assign(weight=result.weights).groupby("z")
    after = np.diff([np.average(arm["age"], weights=arm["weight"]) for _, arm in arms])
    assert_allclose(found.loc["age", "after"], after / np.sqrt(arms["age"].var(ddof=0).mean()))
    assert_allclose(found.loc["sex[male]"], -found.loc["sex[female]"])
