"""The quick ways through many rows, against the plain ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from relrisk._numerics.blocks import each_block, inner
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.rows import Rows
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk.parameterization._surface import simplex


def likelihood_of(n_levels, n_rows, difference=False):
    rng, anchors = np.random.default_rng(n_levels), simplex(n_levels)
    design = np.vstack([np.ones(n_rows), rng.normal(size=n_rows)])
    outcome, level = 1.0 * (rng.random(n_rows) < 0.3), rng.integers(n_levels, size=n_rows)
    family = Cohort(anchors, anchors.T, difference)
    return Likelihood(family, Rows((design, design), outcome, level), np.eye(2 * n_levels))


@pytest.mark.parametrize("shape", [(1, 1), (3, 6), (9, 9), (30, 30), (0, 2)])
def test_a_product_in_runs_is_the_product(shape):
    left, right = (np.random.default_rng(n).normal(size=(n, 6000))[:, 7:5010] for n in shape)
    assert_allclose(inner(left, right), np.einsum("an,bn->ab", left, right), atol=1e-10)


@pytest.mark.parametrize("n_rows", [0, 1, 32_768, 32_769, 100_001])
def test_blocks_cover_each_row_once(n_rows):
    places = np.arange(n_rows)
    assert_array_equal(np.concatenate(list(each_block(places.__getitem__, n_rows))), places)


def test_no_digit_depends_on_the_threads():
    likelihood, found = likelihood_of(3, 140_000), []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            found.append(likelihood.evaluate(np.full(6, 0.1)).information)
    assert_array_equal(*found)


@pytest.mark.parametrize(
    ("n_levels", "difference"), [(2, False), (2, True), (3, False), (8, False)]
)
@pytest.mark.parametrize("nuisance", [-200, -3, 0, 4, 200])
def test_single_precision_is_near_double(n_levels, difference, nuisance):
    likelihood = likelihood_of(n_levels, 500, difference)
    likelihood = likelihood.on(replace(likelihood.rows, weight=np.linspace(0.5, 2, 500)))
    params = np.linspace(0.2, 0.6, 2 * n_levels)
    params[-2] = nuisance
    rough, exact = likelihood.rough().evaluate(params), likelihood.evaluate(params)
    for ours, right in zip(rough, exact, strict=True):
        # Near a tie of two risks that are almost 1, the derivatives themselves are ill conditioned.
        assert_allclose(
            ours, right, atol=(1e-2 if nuisance > 9 else 1e-4) * np.abs(right).max() + 1e-9
        )
