import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import derivative, two_by_two

import relrisk
from relrisk import measures


def test_conversions_agree_with_the_risks():
    p0, p1 = np.array([[0.001, 0.3, 0.9], [0.02, 0.1, 0.99]])
    odds_ratio = p1 / (1 - p1) / (p0 / (1 - p0))
    assert_allclose(measures.odds_ratio_to_risk_ratio(odds_ratio, p0), p1 / p0)
    assert_allclose(measures.risk_ratio_to_odds_ratio(p1 / p0, p0), odds_ratio)
    with pytest.raises(ValueError, match="risk of the exposed"):
        measures.risk_ratio_to_odds_ratio(2, 0.6)
    with pytest.raises(ValueError, match="baseline_risk"):
        measures.odds_ratio_to_risk_ratio(2, 30)


def test_an_e_value_is_the_confounding_whose_bias_is_the_ratio():
    value = measures.e_value(np.array([3.9, 0.25, 1]))
    assert_allclose(value**2 / (2 * value - 1), [3.9, 4, 1])  # VanderWeele and Ding (2017)
    table = pd.DataFrame([[2, 0.9, 3], [0.4, 0.2, 0.5]], columns=["estimate", "lower", "upper"])
    assert_allclose(measures.e_value(table)["limit"], [1, 2 + np.sqrt(2)])


def test_an_e_value_needs_ratios(titanic_fit):
    with pytest.raises(ValueError, match="risk ratios"):
        measures.e_value(titanic_fit.standardize().differences)


def test_additive_interaction_in_four_binomials():
    risks, size = np.array([0.1, 0.2, 0.25, 0.6]), 200
    data = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "yes": size * risks, "no": size * (1 - risks)}

    def exact(p):
        excess = p[3] - p[2] - p[1] + p[0]
        return [excess / p[0], excess / p[3], np.log((p[3] - p[0]) / (p[1] + p[2] - 2 * p[0]))]

    errors = np.sqrt(derivative(exact, risks) ** 2 @ (risks * (1 - risks) / size))
    for model in (
        relrisk.GOP.from_formula("yes + no ~ a:b", data),
        relrisk.MSM.from_formula("yes + no ~ a*b", data, ["a ~ 1", "b ~ a"]),
    ):
        found = measures.additive_interaction(model.fit())
        assert_allclose(found["estimate"], [2.5, 0.25 / 0.6, 2])
        assert_allclose(found["std_err"], errors, 1e-6)


def test_attributable_fractions_in_a_two_by_two_table():
    cells = np.array([30, 70, 40, 260]) / 400

    def exact(shares):
        a, b, c, d = shares
        return 1 - c / (c + d) * np.array([(a + b + c + d) / (a + c), (a + b) / a])

    gradients = derivative(exact, cells)
    variances = gradients @ (np.diag(cells) - np.outer(cells, cells)) @ gradients.T / 400
    result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((30, 100), (40, 300))).fit()
    found = measures.attributable_fraction(result)
    assert_allclose(found["estimate"], exact(cells))
    assert_allclose(found["std_err"], np.sqrt(variances.diagonal()), 1e-6)


def test_interaction_needs_two_treatments(titanic_fit):
    with pytest.raises(ValueError, match="joint treatment"):
        measures.additive_interaction(titanic_fit)
