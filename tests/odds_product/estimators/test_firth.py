import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COHORT_MODELS, cohort, derivative, make, two_by_two

import relrisk


@pytest.mark.parametrize(
    ("exposed", "unexposed", "expected"),
    [((0, 20), (5, 20), [-2.397895, 1.480172]), ((3, 15), (9, 14), [-1.065295, 0.528991])],
)
def test_two_by_two_tables(exposed, unexposed, expected):
    result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two(exposed, unexposed)).fit_firth()
    assert result.converged and result.cov_type == "eim"
    assert_allclose([result.params["z"], result.bse["z"]], expected, atol=1e-6)


@pytest.mark.parametrize("name", COHORT_MODELS)
def test_it_solves_the_adjusted_score_of_a_binomial_mean(name):
    """Kosmidis and Firth (2009): U + ½ Σ tr(I⁻¹ ∇²p) ∇p / (p (1 − p)) = 0."""
    model = make(name, cohort(150))
    params, y = model.fit_firth().params.to_numpy(), model.endog

    def risks(at):
        each = np.exp(model.loglikeobs(at))
        return np.where(y == 1, each, 1 - each)

    p, first = risks(params), derivative(risks, params)
    second = derivative(lambda at: derivative(risks, at, 1e-3), params, 1e-3)
    weighted = first.T / (p * (1 - p))
    traces = np.einsum("nab,ab->n", second, np.linalg.inv(weighted @ first))
    assert_allclose(weighted @ (y - p + traces / 2), 0, atol=1e-5)


def test_counts_are_repeated_rows():
    data = cohort(100)
    counted = make("categories", data, freq_weights="count").fit_firth()
    repeated = make("categories", data.loc[data.index.repeat(data["count"])]).fit_firth()
    assert_allclose([counted.params, counted.bse], [repeated.params, repeated.bse], atol=1e-7)


def test_a_level_with_no_events_gets_finite_tables():
    data = cohort().assign(y=lambda d: d["y"] * (d["arm"] != "c"))
    result = make("categories", data).fit_firth()
    assert result.converged
    assert np.isfinite(result.standardize().ratios).all(axis=None)
    assert np.isfinite(result.relative_risks()).all(axis=None)


def test_sparse_samples_have_finite_estimates():
    for seed in range(10):
        result = make("categories", cohort(45, seed)).fit_firth()
        assert result.converged and np.isfinite(result.bse).all()


def test_its_bootstrap_warns_that_an_empty_cell_never_varies():
    result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20))).fit_firth()
    with pytest.warns(UserWarning, match="too narrow"):
        assert "too narrow" in " ".join(result.bootstrap(5, seed=0).summary().notes)
