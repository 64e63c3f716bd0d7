"""`over_time`, and the figure that draws it."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from followed import HORIZON, LOSSES, estimate, followed, followup
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression

import relrisk
from relrisk import plot

DATA = followed()
JACKKNIFE = {"cov_type": "jackknife", "cov_kwds": {"groups": DATA.site % 4}}


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "fitting"),
    [
        ("categories", {"cov_type": "CR2", "cov_kwds": {"groups": "site"}}),
        ("firth", {"use_t": True}),
        ("gamma", {}),
        ("subgroups", JACKKNIFE),
        ("treated", {"outcome_learner": LogisticRegression(), "seed": 1, "folds": 2}),
        ("curve", {"levels": [1, 3]}),
        ("structural", {"cov_type": "HC1"}),
    ],
)
def test_each_horizon_has_the_tables_of_its_own_fit(name, fitting):
    found = estimate(name, "kaplan-meier", DATA, fitting).over_time([12, 4, 4.0], alpha=0.1)
    assert found.risks.index.unique("horizon").tolist() == [4, 12]
    for horizon in (4, 12):
        fit = estimate(name, "kaplan-meier", DATA, fitting, followup=followup(horizon))
        for table in ("risks", "ratios", "differences"):
            expected = getattr(fit.standardize(alpha=0.1), table)
            assert_frame_equal(getattr(found, table).loc[horizon], expected, rtol=1e-7)


def test_a_bootstrap_uses_the_same_resamples_at_each_horizon():
    found = estimate("binary", "kaplan-meier", DATA).bootstrap(6, seed=2).over_time([4])
    expected = estimate("binary", "kaplan-meier", DATA, followup=followup(4)).bootstrap(6, seed=2)
    assert_frame_equal(found.ratios.loc[4], expected.standardize().ratios, rtol=1e-7)


def test_errors_that_trust_the_likelihood_give_way_once_people_are_censored():
    early = estimate("binary", "cox", DATA, {"cov_type": "nonrobust"}, followup=followup(1))
    expected = estimate("binary", "kaplan-meier", DATA).standardize().risks
    assert_frame_equal(early.over_time([HORIZON]).risks.loc[HORIZON], expected, rtol=1e-7)


def test_the_numbers_at_risk():
    table = estimate("marginal", "both", DATA, freq_weights="count").over_time([3, 6.5]).at_risk
    for (horizon, arm), line in table.iterrows():
        own = DATA[(DATA.arm == arm) & DATA.reported.notna()]
        kinds = [
            own.time >= horizon,
            (own.time <= horizon) & (own.status == "relapse"),
            (own.time <= horizon) & (own.status == "death"),
            (own.time < horizon) & (own.status == "lost"),
        ]
        assert line.tolist() == [own["count"] @ kind for kind in kinds]
    assert len(table) == 6


@pytest.mark.parametrize("method", ["fit", "fit_dr", "fit_marginal"])
def test_horizons_before_the_first_events(method):
    options = {"followup": relrisk.Followup("days", 1825), "reference": "observation"}
    model = relrisk.GOP.from_formula("died ~ arm", relrisk.datasets.colon(), **options)
    with pytest.warns(UserWarning, match="By days = 5 and days = 30, some level") as said:
        found = getattr(model, method)().over_time([0, 5, 30])
    assert len(said) == 1 and "had had no events" in " ".join(str(found.summary()).split())
    assert (found.risks.loc[[0, 5], "estimate"] == 0).all()
    # fit_dr carries each arm's events to the others, which it cannot do from an arm with none.
    expected = [np.nan, np.nan, 0] if method == "fit_dr" else [1 / 310, 1 / 304, 0]
    assert_allclose(found.risks.loc[30, "estimate"], expected, atol=1e-6)
    assert found.ratios["lower"].isna().all()


def test_refusals_and_warnings_name_the_horizon():
    result = estimate("treated", "cox", DATA)
    with pytest.raises(ValueError, match="time = 900, is past the last follow-up"):
        result.over_time([4, 900])
    with pytest.raises(ValueError, match="at least one horizon"):
        result.over_time([])
    with pytest.warns(UserWarning, match="^At time = 35: "):
        result.over_time([4, 35])
    with pytest.raises(ValueError, match="needs each person's time of follow-up"):
        estimate("binary", "observed", DATA).over_time([4])


def test_a_saved_result_has_no_learners_to_train():
    fitting = {"outcome_learner": LogisticRegression(), "folds": 2}
    estimate("treated", "cox", DATA, fitting).save(file := io.BytesIO())
    with pytest.raises(ValueError, match="a saved result does not hold them"):
        relrisk.load(io.BytesIO(file.getvalue())).over_time([4])


def test_pooled_fits_are_pooled_at_each_horizon():
    tables = [DATA.assign(x=DATA.x.round(digits)) for digits in (0, 1)]
    pooled, early = (
        relrisk.pool([estimate("marginal", "cox", t, followup=followup(h)) for t in tables])
        for h in (HORIZON, 4)
    )
    assert_frame_equal(pooled.over_time(iter([4, 6])).ratios.loc[4], early.ratios, rtol=1e-7)


@pytest.mark.parametrize("scale", ["risk", "ratio", "difference"])
def test_the_figure_draws_the_table_and_the_numbers_at_risk(scale):
    result, horizons = estimate("marginal", "kaplan-meier", DATA), [2, 6, 10]
    ax = plot.cumulative_risks(result, horizons, scale=scale)
    table = getattr(result.over_time(horizons), f"{scale}s").xs("c", level="arm")
    (line,) = [each for each in ax.lines if each.get_label() == "c"]
    assert_allclose(line.get_xydata()[-3:], np.c_[horizons, table.estimate])
    band = ax.collections[-1].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 10, 1]), table.loc[10, ["lower", "upper"]])
    words, times = [each.get_text() for each in ax.texts], DATA.time[DATA.arm == "c"]
    assert words[words.index("c") + 1 :] == [str((times >= x).sum()) for x in ax.get_xticks()]
    boxes = [each.get_window_extent() for each in ax.texts]
    assert all(ax.figure.bbox.contains(*box.min) for box in boxes)
    assert not any(box.overlaps(ax.xaxis.label.get_window_extent()) for box in boxes)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_figure_chooses_horizons_for_durations():
    data = DATA.assign(time=pd.to_timedelta(DATA.time, "D"))
    options = LOSSES["cox"][1] | {"followup": followup(pd.Timedelta(days=2))}
    result = relrisk.MSM.from_formula("status ~ z", data, "z ~ 1", **options).fit()
    ax = plot.cumulative_risks(result, at_risk=False)
    assert (ax.get_xlabel(), ax.get_xlim(), len(ax.texts)) == ("time (days)", (0, 2), 0)
    assert ax.get_ylabel() == "Cumulative incidence of status = relapse"
    assert_allclose(
        [line.get_ydata()[-1] for line in ax.lines], result.standardize().risks.estimate
    )
