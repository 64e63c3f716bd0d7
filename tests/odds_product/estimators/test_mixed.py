import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import cohort, derivative, make

import relrisk
from relrisk.parameterization import to_risks

GRID = np.linspace(-6, 6, 121)


def test_bcg(bcg_fit):
    found = [bcg_fit.params["vaccinated"], bcg_fit.bse["vaccinated"], bcg_fit.tau["rr"] ** 2]
    assert_allclose(found, [-0.7145, 0.1694, 0.2723], atol=5e-5)
    reach = stats.t.ppf(0.975, 11) * np.hypot(found[1], bcg_fit.tau["rr"])
    limits = bcg_fit.prediction_interval()[["lower", "upper"]].iloc[0]
    assert_allclose(np.log(limits), found[0] + np.array([-reach, reach]))
    assert "prediction interval" in str(bcg_fit.summary())


@pytest.fixture(scope="module")
def trials():
    rng = np.random.default_rng(0)
    cases = rng.binomial(40, to_risks(rng.normal(-0.5, 0.5, 8), rng.normal(-1, 1, 8))).ravel()
    return pd.DataFrame(
        {"study": np.arange(16) // 2, "z": np.arange(16) % 2, "cases": cases, "others": 40 - cases}
    )


def on_grid(trials, log_rr, log_op, tau_rr, tau_op):
    """The log of each study's likelihood times the normal mass, at each point of a fine grid."""
    a, b = np.stack(np.meshgrid(GRID, GRID)).reshape(2, -1)
    risks = to_risks(log_rr + tau_rr * a, log_op + tau_op * b)
    cases = trials["cases"].to_numpy().reshape(-1, 2)
    mass = stats.norm.logpdf([a, b]).sum(axis=0) + 2 * np.log(GRID[1] - GRID[0])
    return cases @ np.log(risks).T + (40 - cases) @ np.log1p(-risks).T + mass, a


@pytest.mark.parametrize("random", ["rr", "nuisance", "both"])
def test_it_maximises_the_integral_over_a_fine_grid(trials, random):
    result = relrisk.BinaryOP.from_formula("cases + others ~ z", trials).fit_mixed("study", random)

    def joint(at):
        tau = dict(zip(result.tau.index, at[2:], strict=True))
        return on_grid(trials, *at[:2], tau.get("rr", 0), tau.get("nuisance", 0))

    def loglike(at):
        return special.logsumexp(joint(at)[0], axis=1).sum()

    top = np.append(result.params, result.tau)
    assert result.converged
    assert_allclose(result.llf, loglike(top), atol=1e-4)
    assert_allclose(derivative(loglike, top), 0, atol=1e-3)
    hessian = derivative(lambda at: derivative(loglike, at, 1e-2), top, 1e-2)
    assert_allclose(result.bse, np.sqrt(np.diag(np.linalg.inv(-hessian)))[:2], rtol=1e-3)
    terms, a = joint(top)
    shrunken = top[0] + result.tau.get("rr", 0) * special.softmax(terms, axis=1) @ a
    assert_allclose(np.log(result.study_effects()["estimate"]), shrunken, atol=1e-4)


@pytest.mark.parametrize("name", ["difference", "ordinal", "categories", "combined"])
def test_studies_that_agree_give_the_fixed_effect_fit(name):
    data = pd.concat([cohort(150).assign(study=study) for study in "abc"])
    model = make(name, data)
    mixed, fixed = model.fit_mixed("study"), model.fit("nonrobust")
    assert mixed.converged and (mixed.tau == 0).all()
    assert_allclose([mixed.params, mixed.bse], [fixed.params, fixed.bse], atol=1e-6)
    assert_allclose(mixed.llf, fixed.llf)


def test_the_interval_of_tau_reaches_zero_when_studies_agree(trials):
    same = trials.assign(cases=[10, 6] * 8, others=[30, 34] * 8)
    result = relrisk.BinaryOP.from_formula("cases + others ~ z", same).fit_mixed("study")
    lower, upper = result.tau_conf_int().loc["rr"]
    assert lower == 0 and 0 < upper < 0.5


def test_messages(trials):
    with pytest.raises(ValueError, match="at least 3 studies.*'study' has 2"):
        relrisk.BinaryOP.from_formula("cases + others ~ z", trials[:4]).fit_mixed("study")
    with pytest.raises(ValueError, match="already gives each study"):
        make("binary", nuisance="C(site)").fit_mixed("site", "both")
    with pytest.raises(ValueError, match="sampling weights"):
        make("binary", weights="w").fit_mixed("site")


def test_a_bootstrap_of_studies_keeps_what_is_known_of_tau(bcg_fit):
    with pytest.warns(UserWarning, match="no rows for some category"):
        resampled = bcg_fit.bootstrap(10, seed=0)
    assert "bootstrap" in str(resampled.summary())
    assert_allclose(resampled.tau_conf_int(0.2), bcg_fit.tau_conf_int(0.2))
    assert_allclose(resampled.study_effects(), bcg_fit.study_effects())


def test_a_likelihood_ratio_test_of_a_moderator(bcg_fit):
    terms = {"rr": "latitude", "nuisance": "C(trial)"}
    model = relrisk.BinaryOP.from_formula(bcg_fit.model.formula, relrisk.datasets.bcg(), **terms)
    larger = model.fit_mixed("trial")
    assert_allclose(larger.compare_lr_test(bcg_fit)[::2], [2 * (larger.llf - bcg_fit.llf), 1])
    with pytest.raises(ValueError, match="random intercepts"):
        larger.compare_lr_test(bcg_fit.model.fit())


def test_profile_limits_of_the_mean_allow_for_tau(bcg_fit):
    wald, profile = (bcg_fit.relative_risks(method=each).iloc[0] for each in ("wald", "profile"))
    assert profile["lower"] < wald["lower"] and wald["upper"] < profile["upper"] < 1
