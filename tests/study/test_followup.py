"""`followup=` and `observed=` give the known answers, in every estimator and design."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from followed import ESTIMATORS, HORIZON, LOSSES, estimate, followed, followup
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier
from statsmodels.duration.survfunc import SurvfuncRight

import relrisk
from relrisk import Followup, plot
from relrisk._odds_product.estimators.marginal.curve.equations import Influence

pytestmark = [
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"),
    pytest.mark.filterwarnings("ignore:With only . clusters"),
]
DATA = followed()
FAMILIES = ["binary", "robust", "marginal", "structural"]


def saturated(formula, data, **options):
    model = relrisk.GOP.from_formula(formula, data, **options)
    treatment = formula.partition("~")[2]
    structural = relrisk.MSM.from_formula(formula, data, f"{treatment} ~ 1", **options)
    return [model.fit(), model.fit_dr(), model.fit_marginal(), structural.fit()]


def assert_risks(result, expected, atol=6e-7):
    risks = result.standardize().risks.loc[list(expected), ["estimate", "std_err"]]
    assert_allclose(risks, list(expected.values()), atol=atol, rtol=0)


def test_kaplan_meier_and_greenwood_in_the_colon_trial():
    expected = {  # survfit, in R's survival 3.5
        "observation": (0.544792, 0.029827),
        "levamisole": (0.514886, 0.029202),
        "levamisole+5FU": (0.411776, 0.029590),
    }
    for result in saturated(
        "died ~ arm", relrisk.datasets.colon(), followup=Followup("days", 2500)
    ):
        assert_risks(result, expected)


def test_aalen_johansen_in_the_mgus_cohort():
    expected = {"female": (0.073886, 0.010770), "male": (0.055310, 0.008644)}  # as above
    options = {"event": "progression", "followup": Followup("months", 120, censored="censored")}
    for result in saturated("status ~ sex", relrisk.datasets.mgus(), **options):
        assert_risks(result, expected)


@pytest.mark.parametrize("horizon", [1, 4.5, HORIZON])
def test_heavy_ties_give_the_curves_of_statsmodels(horizon):
    expected = {}
    for arm, own in DATA.groupby("arm"):
        curve = SurvfuncRight(own.time, own.ended)
        last = curve.surv_times.searchsorted(horizon, "right") - 1
        expected[arm] = 1 - curve.surv_prob[last], curve.surv_prob_se[last]
    for result in saturated("ended ~ arm", DATA, followup=Followup("time", horizon)):
        assert_risks(result, expected, 1e-8)


def test_missing_outcomes_give_the_post_stratified_risks():
    cells = DATA.groupby(["arm", "sex"]).agg(risk=("seen", "mean"), size=("y", "size"))
    expected = (cells.risk * cells["size"]).groupby("arm").sum() / DATA.groupby("arm").size()
    for result in saturated("seen ~ arm", DATA, observed="arm*sex"):
        assert result.nobs == len(DATA)
        assert_allclose(result.standardize().risks["estimate"], expected, rtol=1e-8)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_with_nothing_lost_the_fit_is_the_plain_one(name):
    data = DATA.assign(time=DATA.time.where(DATA.status != "lost", DATA.time + HORIZON - 1))
    data["whole"] = (data.status == "relapse") & (data.time <= HORIZON)
    plain = ESTIMATORS[name]("whole", data, {})
    for found in (estimate(name, "cox", data), ESTIMATORS[name]("whole", data, {"observed": "x"})):
        assert_allclose([found.params, found.bse], [plain.params, plain.bse], rtol=1e-9)
        assert getattr(found, "aic", None) == pytest.approx(getattr(plain, "aic", None))


@pytest.mark.parametrize(
    ("name", "losses"),
    [(name, "both") for name in ESTIMATORS if name != "firth"]
    + [("binary", "kaplan-meier"), ("subgroups", "kaplan-meier"), ("structural", "observed")],
)
def test_errors_are_the_derivatives_of_the_whole_analysis(name, losses, monkeypatch):
    """The sandwich is the sum of squared derivatives by each cluster's weight."""
    # A curve adds a correction to its derivatives, which has a test of its own.
    monkeypatch.setattr(Influence, "_leverage", lambda *_: 0)
    data = DATA.assign(group=DATA.site % 3)
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "group", "use_correction": False}}
    levels = {"levels": [1, 3]} if "dose" in name else {}

    def figures(result):
        risks = result.standardize(**levels).risks
        return np.append(result.params, risks.estimate), np.append(result.bse, risks.std_err)

    values, errors = figures(estimate(name, losses, data, fitting, weights="w"))
    step = 1e-4
    moved = [
        figures(estimate(name, losses, data, weights=data.w * (1 + step * (data.group == g))))[0]
        for g in range(3)
    ]
    assert_allclose(errors, np.linalg.norm(moved - values, axis=0) / step, rtol=2e-3)


@pytest.mark.parametrize("name", [*FAMILIES, "firth"])
def test_counts_are_repeated_rows(name):
    found = estimate(name, "both", DATA, freq_weights="count")
    expected = estimate(name, "both", DATA.loc[DATA.index.repeat(DATA["count"])])
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_replicate_fits_the_weights_again(name):
    data = DATA.assign(group=DATA.site % 3)
    fitting = {"cov_type": "jackknife", "cov_kwds": {"groups": "group"}}
    found = estimate(name, "both", data, fitting)
    without = [estimate(name, "both", data[data.group != g]) for g in range(3)]

    def jackknife(read):
        return np.sqrt(2 / 3 * sum((read(each) - read(found)) ** 2 for each in without))

    assert_allclose(found.bse, jackknife(lambda result: result.params), rtol=1e-5)
    assert_allclose(
        found.standardize().differences.std_err,
        jackknife(lambda result: result.standardize().differences.estimate),
        rtol=1e-5,
    )


def test_every_estimator_has_the_same_kaplan_meier_resamples():
    """The doubly robust risks are sums of outcomes, so stale weights would move them."""
    results = saturated("ended ~ z", DATA, followup=Followup("time", HORIZON))
    first, *others = (each.bootstrap(8, seed=0).standardize().risks for each in results)
    for other in others:
        assert_allclose(other, first, rtol=1e-6)


def test_a_survey_gives_the_weighted_curve_and_its_clustered_error():
    # survfit(Surv(time, ended) ~ z, weights = w, cluster = site), in R's survival 3.5. It lacks
    # the factor G / (G − 1) of a survey's variance.
    factor = np.sqrt(25 / 24)
    expected = {0: (0.500598, 0.030266 * factor), 1: (0.617473, 0.039503 * factor)}
    options = {"followup": Followup("time", HORIZON), "sampling": relrisk.Survey("w", psu="site")}
    for result in saturated("ended ~ z", DATA, **options):
        assert_risks(result, expected)
        assert (result.df == 24).all()


def test_the_cases_of_a_nested_sample_may_come_after_the_horizon():
    others = DATA.index[DATA.status != "relapse"]
    data, sampled = DATA.drop(others[::2]), len(others) // 2
    weights = np.where(data.status == "relapse", 1, len(others) / sampled)
    design = relrisk.CaseControlSample(cohort_size=len(DATA))
    for name in FAMILIES:
        found = estimate(name, "cox", data, sampling=design)
        weighted = estimate(name, "cox", data, weights=weights)
        assert_allclose(found.params, weighted.params, rtol=1e-7)
        assert_allclose(found.bse.iloc[0], weighted.bse.iloc[0], rtol=0.03)


@pytest.mark.parametrize("cov_type", ["HC3", "CR2"])
def test_leverages_keep_the_term_for_the_weights(cov_type):
    model = relrisk.BinaryOP.from_formula("ended ~ z", DATA, followup=Followup("time", HORIZON))
    kwds = {"groups": np.arange(len(DATA))} if cov_type == "CR2" else None
    ratio = model.fit(cov_type, kwds).bse / model.fit().bse
    assert ratio.between(1, 1.02).all()


def test_compare_uses_the_same_weights():
    result = relrisk.GOP.from_formula("status ~ arm", DATA, **LOSSES["cox"][1]).fit()
    table = relrisk.compare(result).coefficients
    for peer in ("Poisson", "log-binomial"):  # all three are saturated
        assert_allclose(table[peer], table["relrisk"], rtol=1e-5)

    chance = smf.logit("known ~ z*x", DATA.assign(known=1 * DATA.seen.notna())).fit(disp=0)
    known = DATA.assign(weight=1 / chance.predict()).dropna(subset="seen")
    expected = smf.glm(
        "seen ~ z + x", known, family=sm.families.Poisson(), var_weights=known.weight
    )
    table = relrisk.compare(estimate("firth", "observed", DATA)).coefficients
    assert_allclose(table["Poisson", "estimate"], expected.fit().params["z"], rtol=1e-6)


def test_firths_interval_stays_wide_for_an_arm_with_no_events():
    """One person is censored, so the errors must be close to those of the plain fit."""
    data = pd.DataFrame({"z": [1] * 100 + [0] * 100, "y": [0] * 190 + [1] * 10, "time": 5})
    plain = relrisk.BinaryOP.from_formula("y ~ z", data).fit_firth()
    data.loc[0, "time"] = 1
    found = relrisk.BinaryOP.from_formula("y ~ z", data, followup=Followup("time", 5)).fit_firth()
    assert found.cov_type == "HC0"
    assert_allclose([found.params, found.bse], [plain.params, plain.bse], rtol=0.01)
    assert_allclose(found.standardize().ratios.std_err, found.bse["z"], rtol=1e-6)


def test_a_learner_trains_on_the_known_outcomes_with_their_weights():
    calls = []

    class Spy(DecisionTreeClassifier):
        def fit(self, X, y, sample_weight=None):
            calls.append((len(y), sample_weight.sum(), sample_weight.min()))
            return super().fit(X, y, sample_weight)

    fitting = {"outcome_learner": Spy(max_depth=2), "propensity_learner": KNeighborsClassifier(99)}
    found = estimate("treated", "kaplan-meier", DATA, fitting | {"seed": 0})
    sizes, weights, least = np.transpose(calls)
    n_known = ((DATA.status != "lost") | (DATA.time >= HORIZON)).sum()
    assert_allclose([sizes.sum(), weights.sum()], [4 * n_known, 4 * len(DATA)])
    assert least.min() >= 1
    formulas = estimate("treated", "kaplan-meier", DATA)
    assert abs(found.params - formulas.params).item() < formulas.bse.item() / 2
    assert_allclose(found.bse, formulas.bse, rtol=0.15)
    with pytest.raises(ValueError, match="weights for censoring.*outcome_learner KNeighbors"):
        estimate("treated", "cox", DATA, {"outcome_learner": KNeighborsClassifier()})


def test_a_subgroup_with_no_known_outcome_has_no_risk():
    data = DATA.assign(seen=DATA.seen.mask((DATA.sex == "male") & (DATA.z == 1)))
    with pytest.warns(match="z = 1, sex = male.*nobody whose outcome is known"):
        risks = estimate("subgroups", "observed", data).risks
    assert risks.estimate.isna().tolist() == [False, False, False, True]


def test_the_calibration_plot_shows_the_weighted_risks():
    result = saturated("ended ~ arm", DATA, followup=Followup("time", HORIZON))[0]
    line = plot.calibration(result, fits=["relrisk", "Poisson"]).lines[1]
    assert_allclose(line.get_ydata(), line.get_xdata(), rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_saved_result_keeps_its_weights(name):
    result, file = estimate(name, "both", DATA), io.BytesIO()
    result.save(file)
    loaded = relrisk.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(loaded.over_time([4, 8]).risks, result.over_time([4, 8]).risks)
    result.save(file := io.BytesIO(), remove_data=True)
    assert str(relrisk.load(io.BytesIO(file.getvalue())).summary()) == str(result.summary())


def test_durations_are_numbers_of_days():
    data = DATA.assign(time=pd.to_timedelta(DATA.time, "h"))
    found = estimate("binary", "cox", data, followup=followup(pd.Timedelta(hours=HORIZON)))
    assert_allclose(found.params, estimate("binary", "kaplan-meier", DATA).params, rtol=1e-10)
