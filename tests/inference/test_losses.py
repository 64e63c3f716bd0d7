"""The weights for lost outcomes, and their influence, on arrays."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from relrisk._inference.losses.censoring import Censoring, Slots
from relrisk._inference.losses.observation import Observation
from relrisk._inference.losses.weights import FittedLosses
from relrisk._numerics.rows import Rows, with_losses

N, HORIZON = 120, 8


def made(width, decimals=0):
    rng = np.random.default_rng(1)
    x, stratum = rng.normal(size=(2, N)), rng.integers(2, size=N)
    event, lost = rng.exponential(9, N), rng.exponential(12 * np.exp(-0.5 * x[0]))
    time = np.minimum(event, lost).round(decimals)
    censored = (lost < event) & (time < HORIZON)
    slots = Slots(tuple(np.unique(time[censored & (stratum == k)]) for k in range(2)))
    design = np.vstack([x, np.ones(N), stratum])[:width]
    view = Rows((design,), censored.astype(int), group=slots.place(stratum, time, censored))
    return view, slots, time, stratum


def test_a_small_table_has_the_weights_found_on_paper():
    # At time 2 the event leaves first, so 1 of 4 is censored; at time 3, 1 of 3.
    time, censored = np.array([1, 2, 2, 3, 4, 9.0]), np.array([0, 0, 1, 1, 0, 0])
    slots = Slots((np.array([2.0, 3.0]),))
    view = Rows((np.zeros((0, 6)),), censored, group=slots.place(np.zeros(6), time, censored))
    weights = np.exp(Censoring.fit(view, slots).log_weights(view))
    assert_allclose(weights[censored == 0], [1, 1, 2, 2])


@pytest.mark.parametrize("decimals", [0, 9])
def test_the_cox_model_is_that_of_phreg(decimals):
    view, slots, time, stratum = made(4, decimals)  # with two columns that the strata absorb
    found = Censoring.fit(view, slots)
    exits = np.minimum(time, HORIZON) + 1e-10 * view.outcome + 1
    peer = sm.PHReg(exits, view.designs[0][:2].T, view.outcome, strata=stratum).fit()
    assert_allclose(found.slopes[:2], peer.params, rtol=1e-7)
    assert_allclose(found.bread[:2, :2], peer.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("width", [0, 4])
@pytest.mark.parametrize("observed", [False, True])
def test_the_influence_is_the_derivative_by_each_weight(width, observed):
    view, slots, *_ = made(width)
    rng = np.random.default_rng(2)
    rows = Rows((rng.normal(1, size=(3, N)),), np.zeros(N), weight=rng.uniform(0.5, 2, N))
    known, views = view.outcome == 0, [view]
    causes = [Censoring.fit(replace(view, weight=rows.weight), slots)]
    if observed:
        present = (rng.random(N) < 0.7).astype(int)
        views.append(Rows((np.vstack([np.ones(N), rows.designs[0][0]]),), rows.outcome, present))
        causes.append(Observation.fit(replace(views[1], weight=rows.weight), 2))
        known &= present == 1
    rows = FittedLosses(known, tuple(views), tuple(causes)).weigh(rows)

    def scores(block):
        return block.if_seen(block.designs[0])

    def total(factor):
        moved = rows.scaled(factor)
        return scores(moved) @ moved.weight

    picked = np.arange(0, N, 5)
    steps = 1e-4 * np.eye(N)[picked] / rows.weight
    numerical = np.array([total(1 + step) - total(1 - step) for step in steps]).T / 2e-4
    assert_allclose(with_losses(rows, scores)(rows.take(picked)), numerical, atol=2e-6)
