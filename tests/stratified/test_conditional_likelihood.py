import itertools

import mpmath
import numpy as np
import pytest
from scipy import special

from relrisk._stratified.conditional_logit.likelihood import gather


def by_listing(design, case, params):
    """One set's terms, from every choice of its cases."""
    choices = itertools.combinations(range(len(case)), case.sum())
    totals = np.array([design[:, list(own)].sum(axis=1) for own in choices])
    totals -= design[:, case].sum(axis=1)
    shares = special.softmax(totals @ params)
    mean = shares @ totals
    return -special.logsumexp(totals @ params), -mean, (totals - mean).T * shares @ (totals - mean)


@pytest.mark.parametrize("scale", [0, 1, 10, 300])
def test_every_shape_matches_a_listing_of_the_cases(scale):
    rng = np.random.default_rng(1)
    shapes = [(n, m) for n in range(2, 12) for m in range(1, n)]
    codes = np.repeat(np.arange(len(shapes)), [n for n, _ in shapes])
    case = np.concatenate([np.arange(n) < m for n, m in shapes])
    design, params = rng.normal(size=(3, len(case))), scale * rng.normal(size=3)
    mixed = rng.permutation(len(case))
    likelihood = gather(design[:, mixed], case[mixed], np.ones(len(case)), codes[mixed])
    listed = [by_listing(design[:, codes == i], case[codes == i], params) for i in np.unique(codes)]
    for found, parts in zip(likelihood.evaluate(params), zip(*listed, strict=True), strict=True):
        np.testing.assert_allclose(found, sum(parts), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(likelihood.scores(params).T, [x[1] for x in listed], atol=1e-11)
    assert likelihood.evaluate(params, "value").value == likelihood.evaluate(params).value


@pytest.mark.parametrize(
    "cells", [(600, 400, 400, 600), (3, 1, 2, 1994), (40, 30, 35, 25), (505, 87886, 499, 87892)]
)
@pytest.mark.parametrize("log_odds", [-8, 0.3, 20])
def test_a_large_table_is_noncentral_hypergeometric(cells, log_odds):
    a, b, c, d = cells
    with mpmath.workdps(40):
        support = range(max(0, a - d), a + min(b, c) + 1)
        terms = [
            mpmath.binomial(a + b, k)
            * mpmath.binomial(c + d, a + c - k)
            * mpmath.exp(mpmath.mpf(log_odds) * (k - a))
            for k in support
        ]
        total = sum(terms)
        mean = mpmath.fdot(terms, support) / total
        variance = mpmath.fdot(terms, [(k - mean) ** 2 for k in support]) / total
        exact = [float(x) for x in (-mpmath.log(total), a - mean, variance)]
    design, case, count = np.array([[1.0, 1, 0, 0]]), np.array([1, 0, 1, 0]) > 0, np.array(cells)
    layouts = [(design, case, count.astype(float), np.zeros(4, int))]
    if (n := sum(cells)) <= 2000:
        layouts.append((design.repeat(count, 1), case.repeat(count), np.ones(n), np.zeros(n, int)))
    for layout in layouts:
        found = gather(*layout).evaluate(np.array([log_odds], float))
        np.testing.assert_allclose([np.squeeze(x) for x in found], exact, rtol=1e-12, atol=1e-12)


def test_a_stratum_of_2000_matches_the_recurrence():
    rng = np.random.default_rng(2)
    x = rng.normal(size=2000)
    case = rng.random(2000) < special.expit(2 * x)
    logs = np.append(0, np.full(case.sum(), -np.inf))  # Gail, Lubin and Rubinstein (1981)
    for predictor in 2 * x:
        logs[1:] = np.logaddexp(logs[1:], logs[:-1] + predictor)
    found = gather(x[None], case, np.ones(2000), np.zeros(2000, int)).evaluate(np.array([2.0]))
    assert found.value == pytest.approx(2 * x[case].sum() - logs[-1], rel=1e-13)


def test_weights_repeat_sets():
    rng = np.random.default_rng(3)
    design, params = rng.normal(size=(2, 15)), np.array([0.5, -1])
    case = np.array([1, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1, 1, 1, 1, 0]) > 0
    likelihood = gather(design, case, np.ones(15), np.arange(15) // 5)
    rows = np.r_[0:5, 0:5, 5:10, 5:10, 5:10]
    repeated = gather(design[:, rows], case[rows], np.ones(25), np.arange(25) // 5)
    weighted = likelihood.reweighted(np.array([2.0, 3, 0]))
    for found, wanted in zip(weighted.evaluate(params), repeated.evaluate(params), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13)
