import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS, cohort, make
from threadpoolctl import threadpool_limits

import relrisk
from relrisk.parameterization import to_risks


@pytest.mark.parametrize("name", MODELS)
def test_both_algorithms_reach_one_maximum(name, capsys):
    model = make(name)
    newton, alternating = model.fit(), model.fit(method="alternating")
    assert newton.converged and alternating.converged
    assert_allclose(newton.params, alternating.params, atol=1e-7)
    assert_allclose(model.score(newton.params), 0, atol=1e-8)
    assert capsys.readouterr() == ("", "")


def narrow_dose(n, seed):
    """Doses far from their bounds, which give the likelihood a second peak."""
    rng = np.random.default_rng(seed)
    v = rng.uniform(-2, 2, n)
    z = (1 + 0.2 * v + rng.normal(0, 0.2, n)).clip(0, 2)
    y = rng.binomial(1, to_risks(2 * v, v - 0.5)[:, 0] * np.exp(v * z))
    data = pd.DataFrame({"y": y, "z": z, "v": v})
    return relrisk.MonotoneOP.from_formula("y ~ z", data, rr="v", bounds=(0, 2))


def test_the_higher_of_a_doses_mirrored_peaks_is_found():
    n_with_two = 0
    for seed in range(20):
        model = narrow_dose(1500, seed)
        peaks = [model.fit(start_params=[0, slope, -0.5, 1]).llf for slope in (1, -1)]
        n_with_two += np.ptp(peaks) > 1
        assert model.fit().llf > max(peaks) - 1e-8
    assert n_with_two > 0


@pytest.mark.parametrize("name", ["binary", "continuous", "categories", "combined"])
def test_many_rows_have_the_fit_of_their_counts(name):
    data = cohort().assign(count=150)
    counted = make(name, data, freq_weights="count").fit()
    repeated = make(name, data.loc[data.index.repeat(150)]).fit()
    assert repeated.converged
    assert_allclose(repeated.params, counted.params, atol=1e-10)
    assert_allclose(repeated.bse, counted.bse, rtol=1e-7)


def test_no_digit_depends_on_the_number_of_threads():
    data, found = cohort(140_000), []
    for n_threads in (1, 3):
        with threadpool_limits(n_threads):
            result = make("categories", data).fit()
            found.append([*result.params, *result.bse, *result.standardize().risks["std_err"]])
    assert_array_equal(*found)


def test_a_rare_level_that_the_warm_start_misses():
    data = cohort(50_000).assign(rare=lambda d: d.index % 2500 == 0)
    model = make("binary", data, nuisance="x + rare")
    result = model.fit()
    assert result.converged
    assert_allclose(result.params, model.fit(start_params=np.zeros(5)).params, atol=1e-8)


def test_the_iteration_limit_is_reported():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        result = make("categories").fit(maxiter=1)
    assert result.mle_retvals == {"converged": False, "iterations": 1}
    assert "did not converge" in str(result.summary())
    for use in (result.predict, result.relative_risks, result.standardize):
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            use()


def assert_highest_of_several(model, starts):
    peaks = [model.fit(start_params=start).llf for start in starts]
    assert np.ptp(peaks) > 0.5 and model.fit().llf > max(peaks) - 1e-8


def test_a_peak_that_is_not_the_mirror_image_of_the_first():
    assert_highest_of_several(narrow_dose(600, 54), itertools.product([-1, 1], repeat=4))


def test_a_risk_difference_whose_nuisance_may_slope_either_way():
    cases = np.array([0, 0, 1, 2, 5, 11, 24, 475, 143, 36, 9, 2, 0, 0])
    table = {"x": np.tile(np.linspace(-2, 2, 7), 2), "z": np.repeat([0, 1], 7)}
    table |= {"cases": cases, "others": 1000 - cases}
    model = relrisk.BinaryOP.from_formula("cases + others ~ z", table, rd="x")
    assert_highest_of_several(model, itertools.product([0], [0], [-6, -10], [-4, -1, 1, 4]))
