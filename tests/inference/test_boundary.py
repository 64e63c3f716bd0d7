"""The three ways of having no finite maximum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, make, two_by_two

import relrisk


def warned(match, call, *args, **kwargs):
    with pytest.warns(ConvergenceWarning, match=match):
        return call(*args, **kwargs)


def with_stratum(exposed, unexposed, unit=1.0):
    parts = [two_by_two((30, 100), (20, 100), s=0.0), two_by_two(exposed, unexposed, s=unit)]
    return relrisk.BinaryOP.from_formula("y ~ z", pd.concat(parts), nuisance="s")


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_arm_with_no_events(unit):
    data = two_by_two((0, 20), (5, 20)).assign(z=lambda d: d["z"] * unit)
    model = relrisk.MonotoneOP.from_formula("y ~ z", data)
    result = warned("effect diverges in 'z'.*fit_firth.*profile", model.fit)
    assert not result.mle_retvals["converged"]
    assert np.isnan([result.bse["z"], result.pvalues["z"], *result.conf_int().loc["z"]]).all()
    assert "diverges" in str(result.summary())
    assert warned("infinite or stuck", result.relative_risks)["pvalue"].isna().all()
    marginal = warned("infinite or stuck", result.standardize)
    assert marginal.ratios["upper"].isna().all()
    assert_allclose(marginal.risks.iloc[0, :2], [0.25, np.sqrt(0.25 * 0.75 / 20)], rtol=1e-5)
    warned("infinite or stuck", result.predict)
    assert np.isnan(warned("infinite or stuck", result.t_test, "z = 0").pvalue)


def test_an_arm_with_no_events_has_an_upper_limit():
    model = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20)))
    lower, upper = warned("diverges", model.fit).conf_int(method="profile").loc["z"]

    def deviance(p):
        return -2 * (stats.binom.logpmf(5, 20, p) + stats.binom.logpmf(0, 20, p * np.exp(upper)))

    least = optimize.minimize_scalar(deviance, bounds=(0, 1), method="bounded").fun
    assert lower == -np.inf
    assert_allclose(least + 2 * stats.binom.logpmf(5, 20, 0.25), stats.chi2.ppf(0.95, 1), 1e-6)


def test_one_level_with_no_events_spoils_only_itself():
    data = cohort().assign(y=lambda d: d["y"] * (d["arm"] != "c"))
    result = warned("other effect estimates", relrisk.GOP.from_formula("y ~ arm", data).fit)
    rest = relrisk.GOP.from_formula("y ~ arm", data[data["arm"] != "c"]).fit()
    assert np.isnan(result.bse["arm[T.c]"])
    assert_allclose(result.bse["arm[T.b]"], rest.bse["arm[T.b]"], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_stratum_with_no_events_leaves_the_effect_usable(unit):
    model = with_stratum((0, 10), (0, 10), unit)
    result = warned("nuisance model diverges in 'nuisance:s'.*remain usable", model.fit)
    assert not result.converged and np.isnan(result.bse["nuisance:s"])
    expected = [1.5, np.sqrt(1 / 30 + 1 / 20 - 2 / 100)]
    assert_allclose(result.relative_risks().iloc[0, :2], expected, rtol=1e-6)
    assert_allclose(result.standardize().risks["estimate"], [20 / 110, 30 / 110], rtol=1e-6)


def test_a_stratum_of_events_pins_the_effect():
    result = warned("also influence.*'z' is stuck.*fit_firth", with_stratum((10, 10), (10, 10)).fit)
    assert_allclose(result.params["z"], 0, atol=1e-6)
    assert np.isnan([result.bse["z"], result.pvalues["z"]]).all()
    assert warned("stuck", result.relative_risks)["lower"].isna().all()
    assert_allclose(result.conf_int(method="profile").loc["z"], [-0.109, 0.320], atol=5e-4)


def test_a_few_such_rows_pull_without_pinning():
    result = warned("also influence.*remain usable", with_stratum((1, 1), (1, 1)).fit)

    def loss(x):  # the stratum adds −|θ|
        arms = stats.binom.logpmf([30, 20], 100, np.exp([x[0] + x[1], x[1]]))
        return abs(x[0]) - arms.sum()

    best = optimize.minimize(loss, [0.3, -1.6], method="Nelder-Mead", tol=1e-12)
    assert_allclose(result.params["z"], best.x[0], atol=1e-6)
    assert 0.2 < result.bse["z"] < 0.3


def test_a_large_finite_coefficient_is_not_called_divergent():
    data = pd.DataFrame({"z": [0, 1], "cases": [5e8, 1], "others": [5e8, 1e9 - 1]})
    result = relrisk.BinaryOP.from_formula("cases + others ~ z", data).fit()
    assert result.converged
    assert_allclose([result.params["z"], result.bse["z"]], [np.log(2e-9), 1], rtol=1e-7)


@pytest.mark.parametrize("name", ["difference", "ordinal", "categories", "combined"])
def test_every_model_names_a_separating_covariate(name):
    data = cohort().assign(spared=lambda d: (d["y"] == 0) & (d["site"] < 3))
    model = make(name, data, nuisance="x + spared")
    assert not warned(r"diverges in .*nuisance:spared", model.fit).converged
