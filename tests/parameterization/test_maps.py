"""The map to risks, against mpmath."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import derivative

from relrisk.parameterization import from_risks, to_risks
from relrisk.parameterization._surface import (
    DifferenceSurface,
    RatioSurface,
    ratio_surface,
    simplex,
    sum_outer,
)

LOG_RRS = [-30, -7.3, -1, -1e-9, 0, 1e-14, 1e-4, 0.4, 12, 30]
LOG_OPS = [-200, -37, -2.5, -1e-9, 0, 1e-13, 1, 20, 60]


def bisect(increasing, low, high):
    for _ in range(75):
        middle = (low + high) / 2
        low, high = (middle, high) if increasing(middle) < 0 else (low, middle)
    return low


def exact_risks(log_rrs, log_op):
    """By bisection on the logit of the largest risk, in 160 digits. Gives p and 1 − p."""
    with mp.workdps(160):
        levels = [mp.mpf(0), *map(mp.mpf, log_rrs)]

        def risks(logit):
            return [mp.exp(level - max(levels)) / (1 + mp.exp(-logit)) for level in levels]

        def excess(logit):
            return mp.log(mp.fprod(p / (1 - p) for p in risks(logit))) - log_op

        found = risks(bisect(excess, mp.mpf(-150), mp.mpf(280)))
        return [float(p) for p in found], [float(1 - p) for p in found]


@pytest.mark.parametrize("n_levels", [2, 3, 5])
def test_risks_and_their_complements_match_mpmath(n_levels):
    rng = np.random.default_rng(n_levels)
    cases = [
        ([first, *rng.choice(LOG_RRS, n_levels - 2)], log_op)
        for first, log_op in itertools.product(LOG_RRS, LOG_OPS)
    ]
    log_rr, log_op = map(np.array, zip(*cases, strict=True))
    p, q = map(np.array, zip(*(exact_risks(*case) for case in cases), strict=True))
    assert_allclose(to_risks(log_rr, log_op), p, rtol=1e-12)
    anchors = simplex(n_levels)
    risk = ratio_surface(anchors, np.vstack([log_rr.T, log_op])).risk(anchors[:, :, None])
    assert_allclose(np.exp(risk.log_q).T, q, rtol=1e-12)


def test_risk_difference_matches_mpmath():
    cases = list(itertools.product([-8, -1, -1e-9, 0, 0.3, 5], [-200, -3, 0, 1e-10, 2, 60]))
    found = DifferenceSurface(simplex(2), np.array(cases).T).risk(simplex(2)[:, :, None])
    with mp.workdps(150):
        for (effect, log_op), log_p in zip(cases, found.log_p.T, strict=True):
            # The closed form of Richardson, Robins and Wang (2017) for the smaller risk.
            rho, e = abs(mp.tanh(effect)), mp.exp(log_op)
            low = 2 * e * (1 - rho) / (e * (2 - rho) + rho + mp.sqrt((rho * (e - 1)) ** 2 + 4 * e))
            exact = [float(low), float(low + rho)][:: 1 if effect >= 0 else -1]
            assert_allclose(np.exp(log_p), exact, rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "anchors"),
    [
        (ratio_surface, simplex(2)),
        (ratio_surface, simplex(2)[::-1]),
        (RatioSurface, simplex(4)),
        (RatioSurface, simplex(14)),
        (RatioSurface, np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])),
        (DifferenceSurface, simplex(2)),
    ],
)
def test_derivatives_match_numerical_ones(kind, anchors):
    at = np.random.default_rng(0).normal(size=anchors.shape[1] + 1)
    for position in anchors[:2, :, None]:
        surface = kind(anchors, at[:, None])
        first = derivative(lambda x, z=position: kind(anchors, x[:, None]).log_risk(z)[0], at)
        second = derivative(lambda x, z=position: kind(anchors, x[:, None]).gradient(z)[:, 0], at)
        assert_allclose(surface.gradient(position)[:, 0], first, atol=1e-10)
        assert_allclose(surface.hessian(position, np.ones(1))[..., 0], second, atol=1e-10)


def test_the_closed_form_for_two_anchors_is_the_general_one():
    far = [-3000, -700, 290, 310, 700, 3000]
    predictors = np.array(list(itertools.product(LOG_RRS, LOG_OPS + far))).T
    at, ones = np.array([0, 0.3, 1])[:, None, None], np.ones(predictors.shape[1])
    pair, general = (kind(simplex(2), predictors) for kind in (ratio_surface, RatioSurface))
    assert_allclose(pair.risk(at)[:2], general.risk(at)[:2], rtol=1e-12, atol=1e-15)
    assert_allclose(pair.gradient(at), general.gradient(at), rtol=1e-11, atol=1e-15)
    near = predictors[1] < 290  # beyond it the curvature at a tie is capped
    found, expected = (surface.hessian(at[0], ones)[..., near] for surface in (pair, general))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-15)


def test_the_factored_hessian_keeps_its_digits_where_one_risk_is_nearly_1():
    rng, anchors = np.random.default_rng(0), simplex(8)[::-1]
    predictors = np.vstack([rng.normal(size=(7, 60)), np.linspace(-60, 200, 60)])
    surface = RatioSurface(anchors, predictors)
    risk, gradients = surface.risk(anchors[:, :, None]), surface.gradient(anchors[:, :, None])
    u = np.exp(-risk.log_q)
    plain = sum_outer(gradients, -risk.odds * u / u.sum(axis=0))
    error = np.abs(surface.hessian(anchors[0], np.ones(60)) - plain).max(axis=(0, 1))
    assert (error < 1e-12 * np.abs(plain).max(axis=(0, 1))).all()


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(1e-12, 1 - 1e-6), min_size=2, max_size=6))
def test_round_trip(risks):
    assert_allclose(to_risks(*from_risks([risks])), [risks], rtol=1e-10)


def test_far_values_neither_overflow_nor_leave_the_range():
    risks = to_risks([[0, 700], [-700, 0], [0, 0], [1, -1]], [5000, -5000, 1e6, 1e4])
    assert ((risks >= 0) & (risks <= 1)).all()
    assert_allclose(risks[3], [np.exp(-1), 1, np.exp(-2)])


def test_nan_stays_in_its_row():
    risks = to_risks([[np.nan, 0], [0, 0]], [0, 0])
    assert np.isnan(risks[0]).all()
    assert_allclose(risks[1], 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: to_risks([0, 1], [0, 1, 2]), "shape"),
        (lambda: to_risks([np.inf], [0]), "finite"),
        (lambda: from_risks([[0.5]]), "shape"),
        (lambda: from_risks([[0.5, 1]]), "between"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
