"""What follow-up refuses, warns of, and says in a summary."""

import re

import numpy as np
import pandas as pd
import pytest
from followed import HORIZON, LOSSES, estimate, followed, followup

import relrisk
from relrisk import Followup

DATA = followed()
DURATIONS = DATA.assign(time=pd.to_timedelta(DATA.time, "D"))


def model(formula="status ~ z", data=DATA, **changes):
    return relrisk.BinaryOP.from_formula(formula, data, **LOSSES["kaplan-meier"][1] | changes)


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA.assign(time=DATA.time - 3)}, "'time' is -2 in row 8.*subset="),
        ({"data": DATA.assign(time=DATA.time.replace(3, np.inf))}, "is inf.*last seen"),
        ({"data": DURATIONS}, "holds durations, so the horizon must be one too"),
        ({"data": DATA.assign(time=pd.Timestamp("2020") + DURATIONS.time)}, "date of entry"),
        ({"followup": followup(pd.Timedelta(days=8))}, "holds numbers"),
        ({"followup": followup(0.5)}, "Nobody had the event.*later horizon"),
        ({"followup": Followup("time", 8, censored="Lots")}, "Did you mean 'lost'"),
        ({"followup": Followup("time", 8)}, "which of 'death', 'lost' means censoring"),
        ({"followup": Followup("tiem", 8)}, "Did you mean 'time'"),
        ({"followup": followup(censoring="status")}, "uses the outcome"),
        ({"followup": "time"}, "must be a relrisk.Followup"),
        ({"event": None}, "Pass one of 'death', 'relapse' as event="),
        ({"event": "lost"}, "both the event and censoring"),
        ({"nuisance": "np.log(time)"}, "uses the time of follow-up"),
        ({"formula": "time ~ z", "followup": Followup("ended", 8)}, "status on the left"),
        ({"formula": "time + ended ~ z"}, "the status alone"),
        ({"formula": "Surv(time, ended) ~ z", "followup": None}, r"'ended ~ z'.*Followup\('time'"),
        ({"observed": DATA.seen.notna()}, "observed must be a formula"),
        (
            {"data": DATA.assign(status=DATA.status.where(DATA.z == 0)), "observed": "x"},
            "missing for everyone in z = 1",
        ),
        (
            {"observed": "x", "sampling": relrisk.CaseControlSample(cohort_size=900)},
            "observed= has no meaning with a CaseControlSample",
        ),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        model(**arguments)


@pytest.mark.parametrize(
    "horizon", [-1, np.inf, np.nan, "5y", [1, 2], True, np.timedelta64(1, "Y")]
)
def test_a_horizon_is_one_finite_time(horizon):
    with pytest.raises(ValueError, match="The horizon"):
        Followup("time", horizon)


@pytest.mark.parametrize(("data", "horizon"), [(DATA, 800), (DURATIONS, pd.Timedelta(days=800))])
def test_the_latest_horizon_that_is_offered_can_be_fitted(data, horizon):
    with pytest.raises(ValueError, match="past the last follow-up in z = 0") as refusal:
        model(data=data, followup=followup(horizon))
    offered = eval(re.search("at most (.*), and better", str(refusal.value))[1])
    assert offered == data.groupby("z").time.max().min()
    with pytest.warns(UserWarning) as said:
        assert model(data=data, followup=followup(offered)).fit().converged
    assert "Few people were followed to the horizon" in str(said[0].message)


def test_combined_designs_refuse_both():
    for option in ({"followup": followup()}, {"observed": "x"}):
        with pytest.raises(ValueError, match="no meaning for combined designs"):
            relrisk.CombinedCohortCaseControl.from_formula("y ~ z", DATA, design="design", **option)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit_bayes(),
        lambda model: model.fit_mixed("site"),
        lambda model: model.fit("nonrobust"),
        lambda model: model.fit().conf_int(method="profile"),
    ],
)
def test_what_needs_a_likelihood_names_the_weights(call):
    with pytest.raises(ValueError, match="not valid with the weights of followup=") as refusal:
        call(model())
    assert "freq_weights" not in str(refusal.value)


@pytest.mark.parametrize("left", ["days + died", "died + days"])
def test_a_time_beside_a_status_is_not_taken_in_silence_for_counts(left):
    with pytest.warns(UserWarning, match=r"1,551,841 people.*Followup\('days', horizon\)"):
        relrisk.GOP.from_formula(f"{left} ~ arm", relrisk.datasets.colon())


def test_extreme_weights_are_told_once_and_kept_in_the_summary():
    data = DATA.assign(seen=DATA.y.where((DATA.z == 0) | (DATA.index % 40 == 0)))
    arm = data[data.z == 1]
    with pytest.warns(UserWarning, match=f"z = 1 stands for {len(arm) / arm.seen.count():.0f}"):
        result = relrisk.BinaryOP.from_formula("seen ~ z", data, observed="z").fit()
    assert "Some weights are extreme" in words(result.summary())


def test_people_who_entered_too_late_to_reach_the_horizon_are_told_of():
    """No weight is large, since none of them is there to carry one."""
    data = DATA[DATA.status != "lost"]
    end = (3 + data.dose).where(data.other == 1, np.inf)
    data = data.assign(
        status=data.status.mask(end < data.time, "lost"), time=data.time.clip(0, end)
    )
    with pytest.warns(UserWarning, match="chance of being followed to the horizon is under 5%"):
        model(data=data, followup=followup(censoring="other"))


@pytest.mark.parametrize("name", ["binary", "robust", "treated", "horvitz-thompson"])
def test_the_summary_counts_each_level(name):
    text = words(estimate(name, "kaplan-meier", DATA).summary())
    for level, own in DATA.groupby("z"):
        early = own[(own.time < HORIZON) | (own.time == HORIZON) & (own.status != "lost")]
        counts = early.status.value_counts()[["relapse", "death", "lost"]].tolist()
        weight = 1.0
        for time in range(1, HORIZON):
            lost = ((own.time == time) & (own.status == "lost")).sum()
            weight *= 1 + lost / (own.time > time).sum()
        line = [level, len(own), *counts, len(own) - len(early), f"{weight:.2f}"]
        assert " ".join(map(str, line)) in text
    assert "only if censoring is unrelated to the risk among people of the same z" in text
    assert ("the weights of followup= must be right too" in text) == (name == "treated")


def test_notes_show_short_numbers_and_say_which_weights_they_leave_out():
    colon = relrisk.datasets.colon()
    followup = relrisk.Followup("days", 1825)
    model = relrisk.GOP.from_formula("died ~ arm", colon, followup=followup)
    result = model.fit_marginal()
    assert "Overlap of the levels (without the weights of followup=)" in str(result.summary())
    with pytest.warns(UserWarning, match=r"By days = 33\.33, some"):
        result.over_time([100 / 3])
    data = colon.assign(extent=colon.extent * 1.0, died=colon.died * (colon.extent > 1))
    with pytest.warns(Warning, match="no events where 'arm = [^']*, extent = 1'"):
        relrisk.GOP.from_formula("died ~ arm", data).fit_marginal(by="extent")


@pytest.mark.parametrize("slip", ["relapse.", "ｒｅｌａｐｓｅ", "lost\u200b"])
def test_a_slip_in_a_status_is_not_a_competing_event_in_silence(slip):
    with pytest.warns(UserWarning, match="'status' has labels that differ only in"):
        model(data=DATA.assign(status=DATA.status.mask(DATA.index == 3, slip)))
