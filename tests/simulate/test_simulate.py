"""Draws against probabilities worked on paper, and studies against the normal mean's theory."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import two_by_two

import relrisk
from relrisk.simulate import Population, study

V = {"v": np.linspace(-2, 2, 9), "sex": ["f", "m", "m"] * 3}
LINE, OTHER = {"Intercept": -0.5, "v": 0.4}, {"Intercept": 0.3, "v": -0.2}
DOSED = pd.merge(pd.DataFrame(V), pd.DataFrame({"z": np.linspace(1, 3, 15)}), how="cross")
TABLE = Population({"z": [0, 1, 2]}, risk=[1e-4, 2e-4, 0.5e-4], share=[2, 1, 4])

# Each population, with the class, formula and arguments of the model that it follows.
CASES = {
    "binary": (
        Population.binary(V, rr={**LINE, "sex[T.m]:v": 0.1}, nuisance=OTHER, propensity=LINE),
        (relrisk.BinaryOP, "y ~ z", {"rr": "v + sex:v", "nuisance": "v"}),
    ),
    "difference": (
        Population.binary(V, rd=LINE, nuisance=OTHER, treatment="a", outcome="died"),
        (relrisk.BinaryOP, "died ~ a", {"rd": "v"}),
    ),
    "ordinal": (
        Population.monotone(V, rr=LINE, nuisance=OTHER, doses=[0, 1, 3], reference=1),
        (relrisk.MonotoneOP, "y ~ z", {"rr": "v", "reference": 1}),
    ),
    "continuous": (
        Population.monotone(DOSED, rr=LINE, nuisance=OTHER, bounds=(0, 4)),
        (relrisk.MonotoneOP, "y ~ z", {"rr": "v", "bounds": (0, 4)}),
    ),
    "two doses": (
        Population.monotone(
            V,
            rr={"a": LINE, "b": OTHER},
            nuisance=OTHER,
            doses={"a": [0, 1, 2], "b": [0, 2]},
            propensity={(1, 2): LINE},
            treatment="a:b",
        ),
        (relrisk.MonotoneOP, "y ~ a:b", {"rr": "v"}),
    ),
    "labels": (
        Population.gop(V, rr={"b": LINE, "a": OTHER}, nuisance=LINE, reference="none"),
        (relrisk.GOP, "y ~ z", {"rr": "v"}),
    ),
    "joint": (
        Population.gop(
            rr={(0, 1): 0.2, (1, 0): -0.4, (1, 1): 1},
            nuisance=-2,
            reference=(0, 0),
            treatment="a:b",
        ),
        (relrisk.GOP, "y ~ a:b", {}),
    ),
    "treatment in the table": (
        Population.gop({"z": [0, 1, 2, 2]}, rr={1: 0.3, 2: -1}, nuisance=0.5),
        (relrisk.GOP, "y ~ z", {}),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_of_a_vast_cohort_is_the_truth(name):
    population, (model, formula, arguments) = CASES[name]
    data = population.cohort(10**14, seed=0, grouped=True)
    result = model.from_formula(formula, data, freq_weights="count", **arguments).fit()
    assert data["count"].sum() == 10**14
    assert_allclose(result.params[population.params.index], population.params, atol=1e-5)
    levels = [1.5, 4] if name == "continuous" else None
    found = result.standardize(levels=levels)
    for table, truth in population.standardize(levels).items():
        assert len(truth) == len(getattr(found, table))
        assert_allclose(getattr(found, table)["estimate"][truth.index], truth, atol=1e-5)


def test_risks_have_the_stated_ratios_and_odds_product():
    risks = Population.gop(rr={1: 0.4, 2: -1}, nuisance=-2).standardize()["risks"]
    assert_allclose(np.log(risks / risks[0]), [0, 0.4, -1], atol=1e-12)
    assert_allclose(special.logit(risks).sum(), -2)
    risks = Population.binary(rd=0.3, nuisance=1).standardize()["risks"]
    assert_allclose([risks[1] - risks[0], special.logit(risks).sum()], [np.tanh(0.3), 1])


def test_treatment_follows_the_multinomial_logit():
    logits = {1: {"v": np.log(2)}, 2: {"Intercept": np.log(3)}}
    population = Population.gop({"v": [1]}, rr={1: 0, 2: 1}, nuisance=0, propensity=logits)
    counts = population.cohort(60_000, seed=0)["z"].value_counts().sort_index()
    assert stats.chisquare(counts, [10_000, 20_000, 30_000]).pvalue > 0.001


@pytest.mark.parametrize("grouped", [False, True])
def test_cases_of_a_rare_outcome_follow_bayes_rule(grouped):
    sample = TABLE.case_control(30_000, 70_000, seed=0, grouped=grouped)
    counts = sample.assign(count=sample.get("count", 1)).groupby(["y", "z"])["count"].sum()
    assert stats.chisquare(counts[1], [10_000] * 3).pvalue > 0.001  # share × risk is alike
    noncases = np.array([2 * (1 - 1e-4), 1 - 2e-4, 4 * (1 - 0.5e-4)])
    assert stats.chisquare(counts[0], 70_000 * noncases / noncases.sum()).pvalue > 0.001
    assert set(sample["design"]) == {"case-control"}


def test_any_part_of_a_cohort_is_a_cohort():
    population = Population({"z": [0, 1]}, risk=[0.1, 0.3])
    first = population.cohort(20_000, seed=0).head(2_000)
    assert stats.binomtest(int(first["y"].sum()), 2_000, 0.2).pvalue > 0.001
    pd.testing.assert_frame_equal(population.cohort(50, seed=3), population.cohort(50, seed=3))


@pytest.mark.parametrize("grouped", [False, True])
def test_two_phases_measure_every_case_and_a_control_for_each(grouped):
    population = CASES["labels"][0]
    cohort = population.cohort(900, seed=0, grouped=grouped)
    sample = population.two_phase(cohort, seed=1, controls=40)

    def people(table, *by):
        return table.assign(count=table.get("count", 1)).groupby(["y", *by])["count"].sum()

    pd.testing.assert_series_equal(people(sample, "v"), people(cohort, "v"))
    assert people(sample.dropna()).tolist() == [40, people(cohort)[1]]
    assert people(population.two_phase(cohort, cases=25).dropna()).tolist() == [25, 25]
    assert cohort["z"].notna().all()
    assert not population.two_phase(30, controls=100, grouped=grouped)["z"].isna().any()


def test_controls_are_drawn_without_replacement():
    cohort = pd.DataFrame({"z": [0, 1], "y": 0, "count": [6, 4]})
    samples = (TABLE.two_phase(cohort, seed, controls=8) for seed in range(300))
    exposed = [sample["count"][sample["z"] == 1].sum() for sample in samples]
    expected = 300 * stats.hypergeom(10, 4, 8).pmf([2, 3, 4])
    assert stats.chisquare(np.bincount(exposed)[2:], expected).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Population.binary(V, rr={"vv": 1}, nuisance=0), "no column 'vv'"),
        (lambda: Population.binary(V, rr={"sex": 1}, nuisance=0), r"sex\[T.m\]"),
        (lambda: Population.binary(V, rr={"sex[T.x]": 1}, nuisance=0), "no label 'x'"),
        (lambda: Population.binary({"v": [np.nan]}, rr={"v": 1}, nuisance=0), "missing"),
        (lambda: Population.binary(rr="1 + v", nuisance=0), "rr must be a finite number"),
        (lambda: Population.binary(rr=1, rd=1, nuisance=0), "not both"),
        (lambda: Population.binary({"y": [1]}, rr=1, nuisance=0), "own column 'y'"),
        (lambda: Population.binary({"z": [2]}, rr=1, nuisance=0), "level 2"),
        (lambda: Population.binary({"z": [1]}, rr=1, nuisance=0, propensity=1), "no propensity"),
        (lambda: Population.gop(rr={0: 1}, nuisance=0), "The reference"),
        (lambda: Population.gop(rr={1: 1}, nuisance=0, propensity={3: 1}), "level 3"),
        (lambda: Population.monotone(rr=1, nuisance=0), "doses="),
        (lambda: Population.monotone(rr=1, nuisance=0, doses=[0, 3], bounds=(0, 2)), "outside"),
        (lambda: CASES["continuous"][0].standardize(), "levels="),
        (lambda: Population({"z": [0]}, risk=[1.2]), "risk must lie"),
        (
            lambda: Population({"z": [0]}, risk=[0]).case_control(1, 1),
            "lacks either cases or controls",
        ),
        (lambda: TABLE.params, "has no model"),
        (lambda: TABLE.cohort(10.5), "whole number"),
        (lambda: study(normal_mean, {"nu": 0}, n_runs=2), "runs give 'mu'"),
        (lambda: study(normal_mean, [0], n_runs=2), "truth must map"),
        (lambda: study(lambda rng: TABLE.cohort(0), {"z": 0}, n_runs=2), "Every run failed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def interval(estimate, std_err, scale="linear"):
    values = np.array([estimate, std_err, estimate - 1.96 * std_err, estimate + 1.96 * std_err])
    values[[0, 2, 3]] = np.exp(values[[0, 2, 3]]) if scale == "ratio" else values[[0, 2, 3]]
    table = pd.DataFrame([values], ["mu"], ["estimate", "std_err", "lower", "upper"])
    table.attrs["scale"] = scale
    return table


def normal_mean(rng, scale="linear"):
    return interval(rng.normal(1.1, 0.5), 0.4, scale)


def test_measures_and_their_errors_are_those_of_normal_theory():
    n = 1500
    found = study(normal_mean, {"mu": 1}, n_runs=n, seed=0)
    law, reach = stats.norm(1.1, 0.5), 1.96 * 0.4
    coverage, power = law.cdf(1 + reach) - law.cdf(1 - reach), law.sf(reach) + law.cdf(-reach)
    theory = {
        "bias": (0.1, 0.5 / n**0.5),
        "sd": (0.5, 0.5 / (2 * n) ** 0.5),
        "sd_accuracy": (0.8, 0.8 / (2 * n) ** 0.5),
        "coverage": (coverage, (coverage * (1 - coverage) / n) ** 0.5),
        "power": (power, (power * (1 - power) / n) ** 0.5),
    }
    for measure, (value, error) in theory.items():
        assert abs(found.performance.loc["mu", measure] - value) < 3.5 * error
        assert_allclose(found.mc_errors.loc["mu", measure], error, rtol=0.15)
    assert_allclose(found.performance.loc["mu", ["width", "failed"]], [2 * reach, 0])
    assert "1,500 runs" in repr(pickle.loads(pickle.dumps(found)))


def test_ratios_are_measured_on_the_log_scale():
    logs = study(normal_mean, {"mu": 1}, n_runs=30, seed=0)
    ratios = study(lambda rng: normal_mean(rng, "ratio"), {"mu": np.e}, n_runs=30, seed=0)
    pd.testing.assert_frame_equal(ratios.performance, logs.performance)
    pd.testing.assert_frame_equal(ratios.estimates, np.exp(logs.estimates))


def test_failures_and_warnings_are_counted():
    turns = iter(range(10))

    def run(rng):
        turn = next(turns)
        if turn < 2:
            raise ValueError("an empty cell")
        if turn < 5:
            warnings.warn("far away", ConvergenceWarning, stacklevel=1)
        return interval(turn, np.nan if turn == 2 else 1)

    found = study(run, {"mu": 0}, n_runs=10)
    assert_allclose(found.performance.loc["mu", ["bias", "failed", "unconverged"]], [6, 0.3, 0.5])
    assert found.estimates["mu"].isna().tolist() == [True] * 3 + [False] * 7
    assert found.messages.to_dict() == {
        "ConvergenceWarning: far away": 3,
        "ValueError: an empty cell": 2,
    }
    with pytest.raises(KeyError):
        study(lambda rng: {}["typo"], {"mu": 0}, n_runs=2)


def test_a_fit_with_no_maximum_counts_only_where_its_estimates_survive():
    sound = two_by_two((30, 100), (20, 100), s=0)
    idle = pd.concat([sound, two_by_two((0, 10), (0, 10), s=1)])

    def run(rng):
        return {
            "no events": relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 9), (5, 9))).fit(),
            "idle stratum": relrisk.BinaryOP.from_formula("y ~ z", idle, nuisance="s").fit(),
            "stopped": relrisk.BinaryOP.from_formula("y ~ z", sound).fit(maxiter=1),
            "glm": sm.GLM(sound["y"], sound[["z"]], sm.families.Poisson()).fit(),
        }

    truth = dict.fromkeys(["no events", "idle stratum", "stopped", "glm"], {"z": 0})
    found = study(run, truth, n_runs=2).performance
    assert found["failed"].tolist() == [1, 0, 1, 0]
    assert found["unconverged"].tolist() == [1, 1, 1, 0]
    assert_allclose(found.loc["idle stratum: z", "bias"], np.log(1.5), rtol=1e-6)


def test_the_answer_is_the_same_with_two_workers():
    population = CASES["ordinal"][0]

    def run(rng):
        data = population.cohort(300, rng)
        return (
            relrisk.MonotoneOP.from_formula("y ~ z", data, rr="v", reference=1).fit().standardize()
        )

    one, two = (study(run, population.standardize(), n_runs=6, seed=5, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.estimates, two.estimates, check_exact=True)
    assert one.estimates["ratios: 3"].nunique() == 6
    assert one.performance["power"].isna().tolist() == [True] * 3 + [False] * 4
