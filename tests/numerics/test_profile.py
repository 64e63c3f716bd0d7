import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import make


@pytest.mark.parametrize("name", ["difference", "continuous", "categories", "combined"])
def test_the_likelihood_falls_by_half_a_chi_squared_at_the_limits(name):
    model = make(name)
    result = model.fit()
    limits = result.conf_int(0.1, method="profile").iloc[0]
    assert limits[0] < result.params.iloc[0] < limits[1]
    for limit in limits:
        best = optimize.minimize(
            lambda rest, held=limit: -model.loglike([held, *rest]),
            result.params[1:],
            jac=lambda rest, held=limit: -model.score([held, *rest])[1:],
        )
        assert_allclose(2 * (result.llf + best.fun), stats.chi2.ppf(0.9, 1), atol=1e-5)


def test_a_relative_risk_has_the_limits_of_the_coefficient_that_it_would_be():
    table = make("binary").fit().relative_risks({"x": 1}, method="profile")
    shifted = make("binary", rr="I(x - 1)").fit().conf_int(method="profile")
    assert_allclose(table[["lower", "upper"]].iloc[0], np.exp(shifted.loc["z"]), rtol=1e-6)


def test_it_is_refused_where_the_likelihood_is_not_the_sampling_model():
    refused = {
        "sampling weights": make("binary", weights="w").fit(),
        "clusters": make("binary").fit("cluster", {"groups": "site"}),
        "no maximum likelihood": make("binary").fit_dr(),
    }
    for reason, result in refused.items():
        with pytest.raises(ValueError, match=reason):
            result.conf_int(method="profile")
