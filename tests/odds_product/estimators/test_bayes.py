import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, make, two_by_two

import relrisk
from relrisk.parameterization import to_risks

SHORT = {"draws": 20, "warmup": 20, "chains": 2, "seed": 0}


@pytest.mark.parametrize("sampler", ["block", "componentwise", "hamiltonian"])
def test_a_two_by_two_posterior_agrees_with_integration(sampler):
    model = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((1, 12), (6, 14)))
    result = model.fit_bayes([0.5, 0], [2, 3], sampler=sampler, seed=0)
    grid = np.stack(np.meshgrid(np.linspace(-10, 4, 300), np.linspace(-15, 6, 300))).reshape(2, -1)
    risks = to_risks(*grid)
    density = stats.binom.pmf([6, 1], [14, 12], risks).prod(axis=1)
    density *= stats.norm.pdf(grid.T, [0.5, 0], [2, 3]).prod(axis=1)
    density /= density.sum()
    mean = grid @ density
    spread = np.sqrt((grid.T - mean).T ** 2 @ density)
    error = 4 / np.sqrt(result.diagnostics()["ess_bulk"].min())
    assert (np.abs(result.params - mean) < error * spread).all()
    assert_allclose(result.bse, spread, rtol=error)
    assert_allclose(result.standardize().risks["estimate"], density @ risks, atol=error * 0.13)
    limits = np.log(result.relative_risks()[["lower", "upper"]].iloc[0])
    assert_allclose(limits, result.draws["z"].quantile([0.025, 0.975]))


@pytest.mark.parametrize("name", ["continuous", "categories", "combined"])
def test_a_large_sample_has_the_posterior_of_its_likelihood(name):
    model = make(name, cohort(150).assign(count=100), freq_weights="count")
    result, peer = model.fit_bayes(seed=0), model.fit("nonrobust")
    error = 4 / np.sqrt(result.diagnostics()["ess_bulk"].min())
    assert result.converged
    assert (np.abs(result.params - peer.params) < error * peer.bse).all()
    assert_allclose(result.bse, peer.bse, rtol=error)


@pytest.mark.parametrize("name", ["categories", "combined"])
def test_hamiltonian_draws_of_a_large_sample_are_nearly_independent(name):
    model = make(name, cohort(150).assign(count=1000), freq_weights="count")
    result = model.fit_bayes(draws=500, warmup=150, sampler="hamiltonian", seed=0)
    peer = model.fit("nonrobust")
    assert result.diagnostics()["ess_bulk"].min() > 1000  # of 2,000, which needs a right gradient
    assert (np.abs(result.params - peer.params) < 4 / np.sqrt(1000) * peer.bse).all()
    assert_allclose(result.bse, peer.bse, rtol=0.1)
    assert "Hamiltonian" in str(result.summary())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_the_default_prior_does_not_depend_on_units():
    data = cohort(100)
    plain, moved = (
        make("binary", table).fit_bayes(**SHORT).standardize().ratios
        for table in (data, data.assign(x=1e4 * data["x"] + 2000))
    )
    assert_allclose(plain, moved, rtol=1e-6)


def test_short_chains_warn_and_go_to_arviz():
    with pytest.warns(ConvergenceWarning, match="R-hat|effective"):
        result = make("binary").fit_bayes(**SHORT)
    with pytest.warns(ConvergenceWarning):
        assert not result.converged and "R-hat" in str(result.summary())
    converted = result.to_arviz().posterior["params"].sel(coefficient="z")
    assert_array_equal(np.ravel(converted), result.draws["z"])


def test_without_arviz_the_message_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.warns(UserWarning, match=r"pip install.*\[bayes\]"):
        result = make("binary").fit_bayes(**SHORT)
    assert "relrisk[bayes]" in str(result.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"prior_scale": {"zz": 1}}, "zz"), ({"prior_scale": -1}, "above 0"), ({"draws": 0}, "draws")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        make("binary").fit_bayes(**arguments)
