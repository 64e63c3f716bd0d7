import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODELS, cohort, make, two_by_two

import relrisk

COV_TYPES = ["HC0", "HC1", "cluster", "nonrobust", "eim", "opg"]


def fit(model, cov_type):
    return model.fit(cov_type, {"groups": "site"} if cov_type == "cluster" else None)


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust", "eim", "opg"])
def test_a_two_by_two_table_has_the_textbook_errors(cov_type):
    data = two_by_two((30, 100), (20, 120))
    ratio = relrisk.BinaryOP.from_formula("y ~ z", data).fit(cov_type)
    assert_allclose(ratio.params["z"], np.log(0.3 / (20 / 120)), rtol=1e-12)
    assert_allclose(ratio.bse["z"] ** 2, 1 / 30 - 1 / 100 + 1 / 20 - 1 / 120, rtol=1e-7)
    assert_allclose(ratio.params["nuisance:Intercept"], np.log(30 / 70 * 20 / 100), rtol=1e-12)
    difference = relrisk.BinaryOP.from_formula("y ~ z", data, rd="1").fit(cov_type)
    expected = [0.3 - 1 / 6, np.sqrt(0.3 * 0.7 / 100 + 5 / 36 / 120)]
    assert_allclose(difference.risk_differences().iloc[0, :2], expected, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_saturated_fit_is_poisson_regression(weights):
    data = cohort()
    ours = relrisk.GOP.from_formula("y ~ arm", data, rr="sex", weights=weights).fit()
    peer = smf.glm(
        "y ~ arm*sex", data, family=sm.families.Poisson(), var_weights=weights and data[weights]
    ).fit(cov_type="HC0", tol=1e-13)
    names = ours.params.index[:4]
    assert_allclose(ours.params[names], peer.params[names], rtol=1e-8)
    assert_allclose(ours.cov_params(column=names), peer.cov_params().loc[names, names], atol=1e-8)
    assert_allclose(ours.predict(), peer.predict(), rtol=1e-8)


def test_clusters_have_the_small_sample_factor_of_statsmodels():
    data = cohort()
    ours = fit(relrisk.GOP.from_formula("y ~ arm", data, rr="sex"), "cluster")
    peer = smf.glm("y ~ arm*sex", data, family=sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": data["site"]}, tol=1e-13
    )
    assert_allclose(ours.bse[:4], peer.bse[ours.params.index[:4]], rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_each_type_is_its_formula(name):
    data = cohort()
    model = make(name, data)
    params = model.fit().params
    scores, bread = model.score_obs(params), np.linalg.inv(-model.hessian(params))
    totals = pd.DataFrame(scores).groupby(data["site"]).sum().to_numpy()
    (n, k), g = scores.shape, len(totals)
    sandwich = bread @ scores.T @ scores @ bread
    expected = {
        "HC0": sandwich,
        "HC1": sandwich * n / (n - k),
        "cluster": bread @ totals.T @ totals @ bread * g / (g - 1) * (n - 1) / (n - k),
        "nonrobust": bread,
        "eim": np.linalg.inv(model.information(params)),
        "opg": np.linalg.inv(scores.T @ scores),
    }
    for cov_type in COV_TYPES:
        assert_allclose(fit(model, cov_type).cov_params(), expected[cov_type], atol=1e-7)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("name", ["difference", "continuous", "combined categories"])
def test_frequency_weights_are_repeated_rows(name, cov_type):
    data = cohort()
    counted = fit(make(name, data, freq_weights="count"), cov_type)
    repeated = fit(make(name, data.loc[data.index.repeat(data["count"])]), cov_type)
    assert_allclose(counted.cov_params(), repeated.cov_params(), atol=1e-7)
    assert_allclose([counted.nobs, counted.bic], [repeated.nobs, repeated.bic])
    assert_allclose(counted.standardize().ratios, repeated.standardize().ratios, atol=1e-7)


@pytest.mark.parametrize("cov_type", COV_TYPES[:3])
def test_rescaled_sampling_weights_change_nothing(cov_type):
    data = cohort()
    small, large = (fit(make("joint", weights=data["w"] * k), cov_type) for k in (1e-9, 1e9))
    assert_allclose(small.cov_params(), large.cov_params(), atol=1e-8)
    assert np.isnan([small.aic, small.bic]).all()


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="HC4"):
        make("binary").fit("HC4")
    with pytest.raises(ValueError, match="groups"):
        make("binary").fit("cluster")
    for cov_type in COV_TYPES[3:]:
        with pytest.raises(ValueError, match="weights"):
            make("binary", weights="w").fit(cov_type)
