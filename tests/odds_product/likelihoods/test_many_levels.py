"""The factored information of a treatment with many levels."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from support import derivative

import relrisk


def test_it_is_the_derivative_of_the_score_and_the_variance_of_the_outcome():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(160) % 8, "x": rng.normal(size=160)})
    data = data.assign(y=rng.integers(2, size=160), n=rng.integers(1, 4, size=160))
    model = relrisk.GOP.from_formula("y ~ site", data, rr="x", reference=3, freq_weights="n")
    for nuisance in (-8, 12):  # at the second, one level of each row has a risk near 1
        params = np.append(rng.normal(0, 0.3, model.nparams - 2), [nuisance, 1])
        assert_allclose(model.hessian(params), derivative(model.score, params), atol=1e-6)
        risk = model.predict(params).to_numpy()
        slopes = derivative(lambda at: model.predict(at).to_numpy(), params)
        expected = slopes.T * (data["n"].to_numpy() / (risk * (1 - risk))) @ slopes
        assert_allclose(model.information(params), expected, rtol=1e-6, atol=1e-6)
