from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.proportion import power_proportions_2indep

import relrisk
from relrisk.parameterization import to_risks
from relrisk.power import combined, smr, two_rates, two_risks

# Yin (2020), §5.4: a log relative risk of 0.5, a log odds product of −7, two controls a case.
YIN = {
    "ratio": np.exp(0.5),
    "baseline_risk": to_risks(0.5, -7)[0, 0],
    "exposed": special.expit(0.2),
    "controls_per_case": 2,
}
SLOPES = {
    "covariates": {"v": np.linspace(-2, 2, 401)[1::2]},
    "rr": {"v": 1},
    "nuisance": {"v": 0.5},
    "propensity": {"v": -1},
}
PLANS = [
    (smr, "expected"),
    (partial(two_rates, exposed=0.3), "events"),
    (partial(two_risks, baseline_risk=0.2, exposed=0.3), "nobs"),
    (partial(combined, baseline_risk=0.2, cases=10), "cohort"),
    (partial(combined, baseline_risk=0.05, cohort=300, **SLOPES), "cases"),
    (partial(two_rates, exposed=0.3, method="arcsine"), "events"),
]


def test_the_lecture_notes():
    for sides in ({"alpha": 0.025, "alternative": "larger"}, {}):
        assert smr(ratio=5, expected=2.125, **sides) == pytest.approx(0.9499, abs=5e-5)
        assert smr(ratio=5, power=0.8, **sides) == pytest.approx(1.2843, abs=5e-5)
        exact = smr(ratio=5, expected=2.125, method="exact", **sides)
        assert exact == pytest.approx(stats.poisson.sf(5, 5 * 2.125))  # a critical count of 6
        assert exact == pytest.approx(0.9532, abs=5e-5)
        assert two_rates(ratio=1.5, power=0.8, **sides) == pytest.approx(193.85, abs=5e-3)
        arcsine = two_rates(ratio=1.5, power=0.8, method="arcsine", **sides)
        assert arcsine == pytest.approx(193.58, abs=5e-3)


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_two_risks_matches_statsmodels(alternative):
    peer = power_proportions_2indep(0.05, 0.1, 100, ratio=3, alternative=alternative).power
    found = two_risks(1.5, 400, baseline_risk=0.1, exposed=0.25, alternative=alternative)
    assert found == pytest.approx(peer, rel=1e-10)


@pytest.mark.parametrize("ratio", [0.3, 1, 2])
def test_exact_power_adds_up_the_rejected_counts(ratio):
    counts = np.arange(200)
    share = ratio * 0.3 / (ratio * 0.3 + 0.7)
    for found, null, true in [
        (smr(ratio, 9.5, method="exact"), stats.poisson(9.5), stats.poisson(9.5 * ratio)),
        (
            two_rates(ratio, 41, exposed=0.3, method="exact"),
            stats.binom(41, 0.3),
            stats.binom(41, share),
        ),
    ]:
        rejected = np.minimum(null.cdf(counts), null.sf(counts - 1)) <= 0.025
        assert found == pytest.approx(true.pmf(counts[rejected]).sum(), rel=1e-12)


@pytest.mark.parametrize(("ratio", "power"), [(5, 0.8), (1.7, 0.9), (0.4, 0.8), (1.3, 0.1)])
def test_an_exact_size_is_the_least(ratio, power):
    events = two_rates(ratio, power=power, exposed=0.4, method="exact")
    curve = two_rates(ratio, np.arange(1, events + 1), exposed=0.4, method="exact")
    assert curve[-1] >= power > curve[:-1].max()
    expected = smr(ratio, power=power, method="exact")
    curve = smr(ratio, expected * np.append(np.linspace(0.5, 1 - 1e-7, 150), 1), method="exact")
    assert curve[-1] >= power > curve[:-1].max()


def test_exact_sizes_for_a_small_effect_near_the_approximate_ones():
    for plan in (smr, two_rates):
        assert plan(1.01, power=0.8, method="exact") == pytest.approx(
            plan(1.01, power=0.8), rel=5e-3
        )
    assert smr(smr(expected=7, power=0.8, method="exact"), 7, method="exact") == pytest.approx(0.8)


@pytest.mark.parametrize(("plan", "size"), PLANS)
@pytest.mark.parametrize(("ratio", "alternative"), [(1.8, "two-sided"), (0.6, "smaller")])
def test_each_unknown_inverts_the_others(plan, size, ratio, alternative):
    plan = partial(plan, alternative=alternative, alpha=0.02)
    found = {size: plan(ratio=ratio, power=0.85)}
    assert plan(ratio=ratio, **found) == pytest.approx(0.85, rel=1e-10)
    assert plan(power=0.85, **found) == pytest.approx(ratio, rel=1e-9)
    assert plan(ratio=1, **found) == pytest.approx(0.02)


@pytest.mark.parametrize(("plan", "size"), PLANS[:-1])
def test_the_size_for_a_width(plan, size):
    found = {size: plan(ratio=1.8, width=0.5)}
    assert plan(ratio=1.8, width=None, **found) == pytest.approx(0.5, rel=1e-10)


def test_widths_are_walds():
    reach = 2 * stats.norm.isf(0.025)
    assert smr(2, 8, width=None) == pytest.approx(reach / 4)
    assert two_rates(3, 40, width=None) == pytest.approx(reach * (1 / 30 + 1 / 10) ** 0.5)
    katz = reach * (1 / 20 - 1 / 100 + 1 / 30 - 1 / 300) ** 0.5
    table = {"baseline_risk": 0.1, "exposed": 0.25, "width": None}
    assert two_risks(2, 400, **table) == pytest.approx(katz)
    assert combined(2, 400, 0, **table) == pytest.approx(katz)


def test_arrays_broadcast():
    sizes = two_rates(ratio=[[1.5], [2]], power=[0.8, 0.9, 0.95], alpha=np.array([0.05, 0.01, 0.1]))
    assert sizes.shape == (2, 3)
    assert sizes[1, 1] == two_rates(ratio=2, power=0.9, alpha=0.01)
    assert type(smr(2, 5)) is float and smr([], 5).shape == (0,)


def assert_near_yins(widths, printed, cases):
    """Yin prints the mean of estimated widths, which in a cohort with few cases is wider.

    benchmarks/power.py measures that gap; `test_widths_are_walds` checks a cohort alone.
    """
    np.testing.assert_allclose(widths[..., cases > 0], printed[..., cases > 0], rtol=0.02)
    gaps = (printed / widths - 1)[..., cases == 0].ravel()
    assert gaps.min() > 0 and gaps[-1] < 0.6 * gaps[0]  # it shrinks as 1 / n


def test_yin_table_5_1():
    printed = [
        [1.536, 0.857, 0.616, 0.465, 0.346],
        [1.063, 0.736, 0.561, 0.435, 0.329],
        [0.742, 0.600, 0.490, 0.395, 0.307],
    ]
    cases = np.array([0, 200, 500, 1000, 2000]) / 3
    widths = combined(cohort=[[1000], [2000], [4000]], cases=cases, width=None, **YIN)
    assert_near_yins(widths, np.array(printed), cases)


def test_yin_table_5_3():
    cohort = [2000, 2000, 2500, 2000, 3000, 2000, 3500, 2000, 4000]
    cases = np.array([0, 500, 0, 1000, 0, 1500, 0, 2000, 0]) / 3
    printed = {
        None: [1.208, 0.600, 1.067, 0.464, 0.963, 0.394, 0.892, 0.351, 0.831],
        "v": [1.075, 0.544, 0.952, 0.423, 0.862, 0.360, 0.799, 0.321, 0.745],
    }
    for term, wanted in printed.items():
        widths = combined(cohort=cohort, cases=cases, width=None, term=term, **YIN, **SLOPES)
        assert_near_yins(widths, np.array(wanted), cases)


@pytest.mark.filterwarnings("ignore:Some counts")
def test_combined_matches_a_fit_to_the_expected_counts():
    cells = pd.DataFrame(np.indices((3, 2, 2)).reshape(3, -1).T, columns=["v", "z", "y"])
    v, z, y = cells.to_numpy().T
    risk = to_risks(np.log(2) - 0.2 * v, special.logit([0.1, 0.2]).sum() + 0.7 * v)[range(12), z]
    joint = stats.bernoulli.pmf(y, risk) * stats.bernoulli.pmf(z, special.expit(0.4 * v)) / 3
    sampled = joint / np.bincount(y, joint)[y] * np.where(y, 80, 240)
    data = pd.concat(
        [
            cells.assign(n=500 * joint, design="cohort"),
            cells.assign(n=sampled, design="case-control"),
        ]
    )
    result = relrisk.CombinedCohortCaseControl.from_formula(
        "y ~ z", data, design="design", rr="v", freq_weights="n"
    ).fit("nonrobust")
    slopes = {"rr": {"v": -0.2}, "nuisance": {"v": 0.7}, "propensity": {"v": 0.4}}
    plan = partial(combined, 2, 500, 80, baseline_risk=0.1, controls_per_case=3, width=None)
    widths = [plan(covariates={"v": [0, 1, 2]}, term=term, **slopes) for term in (None, "v")]
    np.testing.assert_allclose(widths, np.diff(result.conf_int())[:2, 0], rtol=1e-7)


def test_a_cohort_can_be_enough_or_too_small():
    assert combined(cohort=20_000, power=0.8, **YIN) == 0
    with pytest.warns(UserWarning, match="expects only 1.5 cases"):
        combined(cohort=50, cases=100, **YIN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(smr, 2), "'expected', 'power' are None"),
        (partial(smr, 2, 3, 0.8), "none is None"),
        (partial(smr, 1, power=0.8), "ratio of 1"),
        (partial(smr, 1, power=0.8, method="exact"), "ratio of 1"),
        (partial(smr, 0.5, power=0.8, alternative="larger"), "the other way"),
        (partial(smr, 2, power=80), "power must lie between 0 and 1"),
        (partial(smr, 2, power=0.04), "above alpha"),
        (partial(smr, [2, -1], 3), "ratio must be finite and above 0, not -1"),
        (partial(smr, [2, 3], [1, 2, 3]), "broadcast"),
        (partial(smr, 2, 3, alpha=None), "alpha must"),
        (partial(smr, "big", 3), "ratio must be a number"),
        (partial(smr, 2, 3, alternative="greater"), "alternative must be"),
        (partial(smr, 2, power=0.8, width=1), "not for both"),
        (partial(smr, expected=2, width=1), "around a given ratio"),
        (partial(smr, 2, width=1, method="exact"), "Wald"),
        (partial(smr, expected=1, power=0.8, alternative="smaller"), "cannot be reached"),
        (partial(two_rates, events=4, power=0.8, method="exact"), "cannot be reached"),
        (partial(two_rates, 2, 10.5, method="exact"), "whole number"),
        (partial(two_rates, 50, power=0.3, exposed=0.01), "however small"),
        (partial(two_risks, 3, 100, baseline_risk=0.4), "must be under 1"),
        (partial(two_risks, nobs=20, power=0.9, baseline_risk=0.8), "cannot be reached"),
        (partial(combined, 2, 100, width=0.01, baseline_risk=0.2), "however large cases is"),
        (partial(combined, 2, 0, 100, baseline_risk=0.2), "odds ratios"),
        (partial(combined, 2, 99, 9, baseline_risk=0.2, rr={"v": 1}), "slopes need covariates"),
        (partial(combined, 2, 99, 9, baseline_risk=0.2, rr="v"), "must map"),
        (partial(combined, 2, 99, 9, baseline_risk=0.2, term="w", **SLOPES), "needs its slope"),
        (
            partial(combined, cohort=99, cases=9, **YIN, rr={"v": 1}, covariates={"v": [1, 1]}),
            "rr:v",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_clusters_multiply_the_size_by_the_design_effect():
    plan = {"ratio": 1.5, "baseline_risk": 0.2}
    for target in ({"power": 0.8}, {"width": 0.5}):
        plain = two_risks(**plan, **target)
        found = two_risks(**plan, **target, cluster_size=[1, 21, 21], icc=0.05, size_cv=[0, 0, 1])
        assert_allclose(found, plain * np.array([1, 2, 3.05]))
    with pytest.raises(ValueError, match="both cluster_size and icc"):
        two_risks(**plan, power=0.8, icc=0.05)
    with pytest.raises(ValueError, match="icc must be from 0 to 1"):
        two_risks(**plan, power=0.8, cluster_size=5, icc=5)


def test_few_clusters_are_planned_for_a_t_test():
    plan = {"ratio": 1.6, "baseline_risk": 0.3, "cluster_size": 100, "icc": 0.03}
    rng, size = np.random.default_rng(0), (20_000, 4)
    arms = [rng.binomial(100, rng.beta(p * 97 / 3, (1 - p) * 97 / 3, size)) for p in (0.3, 0.48)]
    errors = np.sqrt(np.var(arms, axis=2, ddof=1).sum(axis=0) / 4)
    simulated = (np.abs((arms[1] - arms[0]).mean(axis=1)) > stats.t.isf(0.025, 6) * errors).mean()
    with pytest.warns(UserWarning, match="only 8.0 clusters.*use_t=True"):
        assert two_risks(**plan, nobs=800) > simulated + 0.1
    found = two_risks(**plan, nobs=800, use_t=True)
    assert_allclose(found, simulated, atol=0.03)
    assert_allclose(two_risks(**plan, power=found, use_t=True), 800)
    assert_allclose(two_risks(**plan | {"ratio": None}, nobs=800, power=found, use_t=True), 1.6)
    width = two_risks(**plan, nobs=800, width=None, use_t=True)
    assert_allclose(
        width, 2 * stats.t.isf(0.025, 6) * np.sqrt((0.7 / 0.3 + 0.52 / 0.48) * 3.97 / 400)
    )
    assert_allclose(two_risks(**plan, width=width, use_t=True), 800)
