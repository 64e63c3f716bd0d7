"""The calibration test, and the warning that fits give."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning
from support import cohort, derivative, make, two_by_two

import relrisk
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Independent
from relrisk._inference.maximum import find_maximum
from relrisk._odds_product.checks import calibration
from relrisk.parameterization import to_risks


def trial(n=1500, seed=0):
    """A logistic truth, whose relative risk falls as the risk rises."""
    rng = np.random.default_rng(seed)
    x, w, z = rng.normal(size=n), rng.integers(2, size=n), rng.integers(2, size=n)
    y = rng.binomial(1, special.expit(-0.5 + z + 1.5 * x + 0.5 * w))
    return pd.DataFrame({"y": y, "z": z, "x": x, "w": w, "site": np.arange(n) % 40})


def binary(data, **options):
    return relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x + w", **options)


def alarms(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, [str(w.message) for w in caught if w.category is SpecificationWarning]


@pytest.fixture(scope="module")
def flchain():
    data = relrisk.datasets.flchain()
    data["y"] = ((data["died"] == 1) & (data["days"] <= 3652)).astype(int)
    return data[(data["y"] == 1) | (data["days"] > 3652)]


def by_hand(result, a, weights=1.0, summed=True):
    """The shifts and each row's influence on them, from numerical derivatives of predictions."""
    model, params = result.model, result.params.to_numpy()
    a = np.column_stack([np.ones(len(a)), a])
    weighted = a * np.reshape(summed * weights / np.mean(weights), (-1, 1))
    risk = result.predict().to_numpy()
    slopes = derivative(lambda b: weighted.T @ model.predict(b).to_numpy(), params)
    own = weighted * (model.endog - risk)[:, None]
    influence = own + model.score_obs(params) @ np.linalg.solve(model.hessian(params), slopes.T)
    to_shifts = np.linalg.inv(weighted.T * risk @ a)[1:]
    return to_shifts @ own.sum(axis=0), influence @ to_shifts.T


def wald(shifts, influence):
    return shifts @ np.linalg.solve(influence.T @ influence, shifts)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
class TestTheStatistic:
    @pytest.mark.parametrize("weighted", [False, True])
    @pytest.mark.parametrize("name", ["binary", "difference", "continuous", "categories", "joint"])
    def test_is_that_of_numerical_derivatives(self, name, weighted):
        data = cohort()
        a = {
            "continuous": data["dose"],
            "categories": pd.get_dummies(data["arm"], drop_first=True),
            "joint": pd.get_dummies(2 * data["z"] + data["other"], drop_first=True),
        }.get(name, data["z"])
        result = make(name, data, weights="w" if weighted else None).fit()
        shifts, influence = by_hand(result, a.astype(float), data["w"].to_numpy() ** weighted)
        row = result.check().loc["calibration"]
        assert row["df"] == len(shifts)
        assert row["statistic"] == pytest.approx(wald(shifts, influence), rel=1e-5)
        assert row["pvalue"] == pytest.approx(stats.chi2.sf(row["statistic"], row["df"]))

    def test_of_a_spline_has_its_basis(self):
        data = cohort(800)
        model = relrisk.SplineOP.from_formula("y ~ dose", data, nuisance="x", knots=2)
        result = model.fit()
        expected = wald(*by_hand(result, model.exog[:, :3]))
        assert result.check().loc["calibration", "statistic"] == pytest.approx(expected, rel=1e-5)

    def test_of_a_combined_design_sums_over_its_cohort_rows(self):
        data = cohort(800)
        result = make("combined", data).fit()
        expected = wald(*by_hand(result, data["z"], summed=(data["design"] == "cohort").to_numpy()))
        assert result.check().loc["calibration", "statistic"] == pytest.approx(expected, rel=1e-5)

    def test_has_the_variance_and_the_freedom_of_clusters(self):
        data = trial()
        result = binary(data).fit("CR2", {"groups": "site"})
        shifts, influence = by_hand(result, data["z"])
        totals = pd.DataFrame(influence - shifts / len(data)).groupby(data["site"]).sum().to_numpy()
        expected = wald(shifts, totals) * 39 / 40
        row = result.check().loc["calibration"]
        assert row["statistic"] == pytest.approx(expected, rel=1e-5)
        assert row["pvalue"] == pytest.approx(stats.f.sf(expected, 1, 39), rel=1e-4)

    def test_is_made_at_the_maximum_for_firths_fit_too(self):
        model = binary(trial(400))
        pd.testing.assert_frame_equal(
            model.fit_firth().check().iloc[:, :3], model.fit().check().iloc[:, :3]
        )

    def test_of_a_saturated_model_has_nothing_to_test(self):
        table = (
            relrisk.BinaryOP.from_formula("y ~ z", two_by_two((30, 100), (20, 90))).fit().check()
        )
        assert (table["df"] == 0).all() and table["pvalue"].isna().all()
        assert (table["advice"] == "").all()


@pytest.mark.parametrize("method", ["fit", "fit_firth", "fit_dr"])
def test_the_flchain_cohort_gets_one_warning_and_a_note(flchain, method):
    model = relrisk.BinaryOP.from_formula("y ~ top_decile", flchain, nuisance="age + sex")
    result, (message,) = alarms(getattr(model, method))
    assert "check()" in message and "fit_marginal()" in message
    assert method == "fit_dr" or "a higher average relative risk" in message  # 1.36 for 2.05
    result.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    assert message in result.summary().notes and message in relrisk.load(file).summary().notes


def test_a_bound_that_holds_the_slope_is_named(flchain):
    model = relrisk.MonotoneOP.from_formula("y ~ flc", flchain, nuisance="age + sex")
    _, (message,) = alarms(model.fit)
    assert "flc = 43" in message and "SplineOP" in message


def test_a_dose_whose_effect_turns_is_warned_of_though_its_trend_is_met():
    table = {"dose": [0, 1, 2], "cases": [100, 200, 100], "noncases": [900, 800, 900]}
    model = relrisk.MonotoneOP.from_formula("cases + noncases ~ dose", table)
    result, (message,) = alarms(model.fit)
    assert "straight line" in message and "calibration" not in message
    assert "relrisk.GOP" in result.check().loc["dose_shape", "advice"]


def test_most_logistic_trials_are_warned_of_and_few_right_models():
    def right(seed):
        data = trial(1000, seed)
        risks = to_risks(np.full(1000, 0.32), 3 * data["x"] + data["w"])[np.arange(1000), data["z"]]
        return data.assign(y=np.random.default_rng([seed, 1]).binomial(1, risks))

    assert sum(len(alarms(binary(trial(1000, seed)).fit)[1]) for seed in range(30)) >= 24
    assert sum(len(alarms(binary(right(seed)).fit)[1]) for seed in range(30)) <= 2


def test_a_shift_too_small_to_matter_is_not_warned_of():
    """With a rare outcome the test is sharp, and the fit is as good as Poisson regression's."""
    table = {"z": [0, 1, 0, 1], "x": [0, 0, 1, 1], "cases": [100, 300, 400, 800]}
    table["noncases"] = [100_000] * 4
    result, found = alarms(
        relrisk.BinaryOP.from_formula("cases + noncases ~ z", table, nuisance="x").fit
    )
    assert result.check().loc["calibration", "pvalue"] < 0.01 and not found


def test_a_stratum_with_no_events_does_not_hide_a_wrong_model():
    data = trial().assign(empty=lambda d: (d["site"] == 0).astype(int))
    data.loc[data["empty"] == 1, "y"] = 0
    model = relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x + w + empty")
    result, found = alarms(model.fit)
    assert not result.converged and len(found) == 1
    assert "varies with x" in result.check().loc["constant_ratio", "advice"]


def test_there_is_no_test_without_a_maximum():
    model = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20)))
    with pytest.warns(ConvergenceWarning):
        diverged = model.fit()
    for result in (diverged, model.fit_firth()):
        with pytest.raises(ValueError, match="no finite one"):
            result.check()


def test_replicates_and_simulations_do_not_repeat_it(monkeypatch):
    model = binary(trial())
    result, _ = alarms(model.fit)
    assert len(alarms(lambda: model.fit("jackknife", {"groups": np.arange(1500) % 5}))[1]) <= 1
    monkeypatch.setattr(calibration.Calibration, "__init__", None)
    result.bootstrap(n_reps=3, seed=0)
    study = relrisk.simulate.study(lambda rng: model.fit(), {"z": 0.3}, n_runs=2, seed=0)
    assert study.messages.empty
    monkeypatch.undo()
    assert len(alarms(model.fit)[1]) == 1


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}])
def test_a_dask_table_gets_the_same_warning_and_checks(options):
    dd = pytest.importorskip("dask.dataframe")
    data = trial()
    (whole, said), (parts, repeated) = (
        alarms(lambda table=table: binary(table).fit(**options))
        for table in (data, dd.from_pandas(data, npartitions=2))
    )
    assert said == repeated and len(said) == 1
    pd.testing.assert_frame_equal(parts.check(), whole.check(), rtol=1e-5)


@pytest.mark.parametrize("method", ["efficient", "simple", "dukes-vansteelandt"])
def test_a_doubly_robust_line_is_warned_of_when_the_effect_turns(method):
    table = {"dose": [0, 1, 2], "cases": [100, 200, 100], "noncases": [900, 800, 900]}
    model = relrisk.MonotoneOP.from_formula("cases + noncases ~ dose", table)
    _, (message,) = alarms(lambda: model.fit_dr(method))
    assert "straight line" in message and "SplineOP" in message


def test_a_doubly_robust_line_is_not_blamed_for_a_bend_in_the_nuisance():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    dose = special.expit(1.5 * x + rng.normal(size=4000))
    risk = to_risks(np.full(4000, 0.5), x**2 - 3)[:, 0] * np.exp(0.5 * dose)
    data = {"y": rng.binomial(1, risk), "dose": dose, "x": x}
    model = relrisk.MonotoneOP.from_formula("y ~ dose", data, nuisance="x", bounds=(0, 1))
    assert "straight line" in alarms(model.fit)[1][0]
    assert not any("straight line" in text for text in alarms(lambda: model.fit_dr("simple"))[1])


@pytest.mark.parametrize("n", [9000, 45_000])
@pytest.mark.parametrize("modifier", [0.12, 0.4, 0.5, 0.8])
def test_many_rows_get_the_verdict_of_the_exact_test(monkeypatch, modifier, n):
    """A subsample gives the variance, unless the p-value is near the level."""
    data = trial(n)
    data["x"] *= 0.1
    modifier *= np.sqrt(45_000 / n)
    risks = to_risks(0.32 - modifier * data["x"], 30 * data["x"] + data["w"])
    data["y"] = np.random.default_rng(1).binomial(1, risks[np.arange(len(data)), data["z"]])
    suggested, by_subsample = [], calibration.Calibration._by_subsample

    def spy(self, *args):
        pvalue, is_precise = by_subsample(self, *args)
        suggested.append(special.chdtri(1, pvalue))
        return pvalue, is_precise

    monkeypatch.setattr(calibration.Calibration, "_by_subsample", spy)
    monkeypatch.setattr(calibration, "_LEAST_SHIFT", 0)
    monkeypatch.setattr(calibration, "_BEYOND_DOUBT", 0)  # or no variance may be needed
    result, found = alarms(binary(data).fit)
    exact = result.check().loc["calibration"]
    assert suggested == [pytest.approx(exact["statistic"], rel=0.2)]
    assert bool(found) == (exact["pvalue"] < 0.01)


def test_the_advice_for_flchain_leads_to_the_ratio_of_direct_standardization(flchain):
    model = relrisk.BinaryOP.from_formula("y ~ top_decile", flchain, nuisance="age + sex")
    advice = alarms(model.fit)[0].check().loc["constant_ratio", "advice"]
    mended, found = alarms(lambda: eval(advice, {"relrisk": relrisk, "data": flchain}))
    assert not found
    assert mended.standardize().ratios["estimate"].item() == pytest.approx(2.05, abs=0.03)


def test_the_marginal_fit_that_is_advised_for_a_bent_dose_is_a_curve(flchain):
    model = relrisk.MonotoneOP.from_formula("y ~ flc", flchain, nuisance="age + sex")
    advice = alarms(model.fit)[0].check()["advice"]
    assert "SplineOP" in advice["calibration"] and advice["calibration"].endswith("fit_marginal()")
    assert "See the row dose_shape" in advice["constant_ratio"].replace("\n#", "")


@pytest.mark.parametrize("name", ["binary", "difference", "continuous", "categories"])
@pytest.mark.parametrize("copies", [1, 12])
def test_the_risks_left_by_the_fit_are_those_of_a_fresh_pass(name, copies):
    data = pd.concat([cohort(4000)] * copies, ignore_index=True)
    sample = make(name, data, weights="w")._sample
    found, covariance = find_maximum(sample.likelihood), Covariance("HC0", Independent())
    quick, exact = (calibration.Calibration(sample, found, covariance, q) for q in (True, False))
    assert found.by_row is not None
    assert len(quick._few) < len(sample.rows.merged)
    # By unit of dose, since the quartiles of a subsample are not those of all the rows.
    np.testing.assert_allclose(*(c._to_shifts @ c._total for c in (quick, exact)), atol=1e-6)


@pytest.mark.parametrize("risk", [1e-7, 1e-8])
def test_a_right_model_of_a_very_rare_outcome_passes(risk):
    """In single precision, the chance of no event would round to 1."""
    rng, n, people = np.random.default_rng(0), 4000, round(5 / risk)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    cases = rng.binomial(people, risk * np.exp(0.5 * z + 0.3 * x))
    data = pd.DataFrame({"x": x, "z": z, "cases": cases, "others": people - cases})
    model = relrisk.BinaryOP.from_formula("cases + others ~ z", data, nuisance="x")
    assert not alarms(model.fit)[1]
