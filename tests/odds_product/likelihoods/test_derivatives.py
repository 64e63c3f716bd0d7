"""Analytic derivatives against numerical ones, and the expected information against its sum."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT_MODELS, MODELS, cohort, derivative, make


def table_and_params(name, **changes):
    data = cohort(150)
    if "combined" in name:
        unmeasured = (data["design"] == "two-phase") & (data.index % 2 == 0)
        data[["z", "arm", "score"]] = data[["z", "arm", "score"]].mask(unmeasured)
    model = make(name, data, **changes)
    return data, model, np.random.default_rng(1).normal(0, 0.3, model.nparams)


@pytest.mark.parametrize("weights", [{}, {"weights": "w", "freq_weights": "count"}])
@pytest.mark.parametrize("name", MODELS)
def test_scores_and_hessian(name, weights):
    _, model, params = table_and_params(name, **weights)
    assert_allclose(model.loglikeobs(params).sum(), model.loglike(params), rtol=1e-12)
    assert_allclose(model.score_obs(params), derivative(model.loglikeobs, params), atol=1e-8)
    assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), atol=1e-10)
    assert_allclose(model.hessian(params), derivative(model.score, params), atol=1e-6)


@pytest.mark.parametrize("name", COHORT_MODELS)
def test_expected_information_is_the_mean_of_the_observed(name):
    data, model, params = table_and_params(name)
    risk = model.predict(params).to_numpy()
    both = pd.concat([data.assign(y=1, p=risk), data.assign(y=0, p=1 - risk)])
    averaged = make(name, both, weights="p")  # which scales the weights to a mean of 1
    assert_allclose(model.information(params), -averaged.hessian(params) / 2, atol=1e-9)


def test_two_phase_rows_have_the_information_of_their_factors():
    data = cohort(60).assign(design="two-phase")
    model = make("combined", data)
    params = np.random.default_rng(2).normal(0, 0.3, model.nparams)
    # With every exposure measured, the mean over both factors is that of a cohort.
    cells = pd.concat([data.assign(y=y, z=z) for y, z in itertools.product([0, 1], repeat=2)])
    cells["p"] = np.exp(make("combined", cells).loglikeobs(params))
    two_phase = make("combined", cells, weights="p")
    as_cohort = make("combined", cells.assign(design="cohort"), weights="p")
    assert_allclose(two_phase.information(params), -two_phase.hessian(params), atol=1e-9)
    assert_allclose(as_cohort.information(params), two_phase.information(params), atol=1e-9)


def test_combined_rows_contribute_what_their_designs_say():
    data, model, params = table_and_params("combined")
    risks = model.predict(params, data, "risks").to_numpy()
    logit = params[-3] + params[-2] * (data["sex"] == "male") + params[-1] * data["x"]
    exposed = (1 / (1 + np.exp(-logit))).to_numpy()
    joint = np.column_stack([1 - exposed, exposed]) * np.where(data[["y"]], risks, 1 - risks)
    own, outcome = np.where(data["z"] == 1, joint[:, 1], joint[:, 0]), joint.sum(axis=1)
    kinds = [data["z"].isna(), data["design"] == "case-control"]
    assert_allclose(
        np.exp(model.loglikeobs(params)), np.select(kinds, [outcome, own / outcome], own)
    )
