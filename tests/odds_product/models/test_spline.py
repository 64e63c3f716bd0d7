"""`SplineOP`."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import cohort, derivative

import relrisk
from relrisk import simulate

DATA = cohort(500).assign(raw=lambda d: 2 ** d["dose"])


def model(formula="y ~ dose", data=DATA, **options):
    return relrisk.SplineOP.from_formula(formula, data, **options)


def spline_of(fitted):
    return fitted._sample.spec.treatment.variables[0]


def test_without_covariates_it_is_log_binomial_regression_on_a_natural_spline():
    low, *knots, high = DATA["dose"].quantile([0.01, 0.25, 0.5, 0.75, 0.99])
    doses = np.array([knots[1], -1, 0.3, 2.5, 3.9, 9])

    def basis(z):
        return patsy.cr(np.clip(z, low, high), knots=knots, lower_bound=low, upper_bound=high)

    with pytest.warns(UserWarning, match="domain"):
        peer = sm.GLM(DATA["y"], basis(DATA["dose"]), sm.families.Binomial(sm.families.links.Log()))
    peer = peer.fit(start_params=np.full(5, -1.0), method="newton", cov_type="HC0")
    result = model().fit()
    wanted = peer.t_test(basis(doses)[1:] - basis(doses)[0])
    found = result.relative_risks(levels=doses[1:])
    assert_allclose(np.log(found["estimate"]), wanted.effect, rtol=1e-6)
    assert_allclose(found["std_err"], wanted.sd, rtol=1e-6)
    # Its coefficients are the log risks at the knots.
    bends = np.diff(np.diff(np.eye(5), axis=0) / np.diff([low, *knots, high])[:, None], axis=0)
    test = peer.wald_test(bends, scalar=True)
    assert_allclose(result.nonlinearity(), [test.statistic, 3, test.pvalue], rtol=1e-5)


def test_derivatives_agree_with_numerical_ones():
    fitted = model(rr="sex", nuisance="x + sex", knots=2, weights="w")
    at = np.random.default_rng(0).normal(0, 0.5, 9)
    assert_allclose(fitted.score(at), derivative(fitted.loglike, at), rtol=1e-6, atol=1e-7)
    assert_allclose(fitted.hessian(at), derivative(fitted.score, at), rtol=1e-6, atol=1e-7)


def test_no_coefficients_give_a_risk_above_1_at_any_dose():
    rng = np.random.default_rng(0)
    data = DATA.assign(dose=np.linspace(-1, 5, 500))
    for knots in ([2], [0.01, 0.02, 3.9], np.sort(rng.uniform(0, 4, 6))):
        fitted = model(data=data, knots=knots, bounds=(0, 4))
        for scale in np.geomspace(0.3, 30, 12):
            params = np.append(rng.normal(0, scale, len(knots) + 1), rng.uniform(0, 60))
            risks = np.asarray(fitted.predict(params))
            assert ((risks >= 0) & (risks <= 1)).all()


def test_the_expected_counts_of_a_population_give_back_its_coefficients():
    people = pd.DataFrame({"z": np.tile(np.linspace(0, 4, 21), 2), "v": np.repeat([0, 1], 21)})
    placed = {"knots": [1, 2.5], "bounds": (0.2, 4)}
    curves = {"Intercept": lambda z: 0.2 * (z - 2) ** 2, "v": lambda z: -0.3 * z}
    truth = simulate.Population.spline(people, rr=curves, nuisance={"v": -3}, **placed)
    sample = truth.cohort(10**12, seed=0, grouped=True)
    result = model("y ~ z", sample, rr="v", nuisance="v", freq_weights="count", **placed).fit()
    assert_allclose(result.params[truth.params.index], truth.params, atol=1e-4)
    ratios = result.relative_risks({"v": [0, 1]}, levels=[0.6])["estimate"]
    assert_allclose(np.diff(np.log(ratios)), -0.3 * (0.6 - 2), atol=1e-4)  # a line is a spline


def test_the_flchain_cohort():
    data = relrisk.datasets.flchain().query("died == 1 or days > 3652")
    data = data.assign(y=data["died"] * (data["days"] <= 3652))
    result = model("y ~ flc", data, rr="age + sex", nuisance="age + sex").fit()
    ratios = result.standardize(levels=[1.39, 5.81]).ratios["estimate"]
    assert_allclose(ratios, [0.73, 1.86], atol=0.005)  # by an independent program


def test_arrays_and_partitions_give_the_formulas_fit():
    dd = pytest.importorskip("dask.dataframe")
    wanted = model(nuisance="x").fit()
    arrays = relrisk.SplineOP(DATA["y"], DATA["dose"], exog_nuisance=sm.add_constant(DATA[["x"]]))
    for other in (arrays, model(data=dd.from_pandas(DATA, npartitions=2), nuisance="x")):
        assert_allclose(other.fit().relative_risks(), wanted.relative_risks(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*converge")
def test_every_estimator_shows_the_curve_or_says_why_not():
    fitted = model(knots=1)
    fits = fitted.fit_firth(), fitted.fit_bayes(draws=10, warmup=10, seed=0)
    for result in (*fits, relrisk.pool([fitted.fit()] * 2)):
        assert "Relative risks against dose = " in str(result.summary())
    with pytest.raises(ValueError, match=r"Use fit_marginal\(\)"):
        fitted.fit_dr()


@pytest.mark.parametrize("method", ["efficient", "simple", "dukes-vansteelandt"])
def test_a_saturated_spline_gives_the_crude_ratios_doubly_robustly(method):
    result = model("y ~ score", knots=1).fit_dr(method)
    risks = DATA.groupby("score")["y"].mean()
    assert_allclose(result.relative_risks()["estimate"], risks[[0, 2]] / risks[1], rtol=1e-6)


def test_knots_avoid_a_spike_and_spread_around_a_heap():
    rest = np.linspace(1, 40, 151)
    for heap, knots in ((0, [10.75, 20.5, 30.25]), (25, [14, 25, 27])):
        data = DATA.assign(dose=np.concatenate([rest, np.zeros(149), np.full(200, heap)]))
        assert_allclose(spline_of(model(data=data, bounds=(0, 41))).knots, knots, atol=0.26)


def test_a_count_has_its_knots_at_its_values():
    fitted = model(data=DATA.assign(dose=np.random.default_rng(0).poisson(1.5, 500)))
    assert spline_of(fitted).knots == (1, 2, 3)
    assert fitted.fit().converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ score", {}, "too few distinct values for knots=3.*Use knots=1"),
        ("y ~ z", {}, "too few distinct values.*MonotoneOP"),
        ("y ~ dose", {"knots": [1, 7]}, "strictly between its bounds"),
        ("y ~ dose", {"knots": [1, 1]}, "must differ"),
        ("y ~ dose", {"knots": 2.5}, "whole number"),
        ("y ~ dose", {"knots": 0}, "use MonotoneOP"),
        ("y ~ dose", {"knots": [5, 6, 7], "bounds": (0, 8)}, "Too few values"),
    ],
)
def test_knots_that_cannot_serve_get_a_message(formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(formula, **options)


@pytest.mark.parametrize("kind", [relrisk.SplineOP, relrisk.MonotoneOP])
@pytest.mark.parametrize(
    ("code", "levels"), [("np.log2(raw)", [1, 3]), ("I(1 / raw)", [0.5, 0.125])]
)
def test_doses_are_levels_in_raw_units(kind, code, levels):
    result = kind.from_formula(f"y ~ {code}", DATA).fit()
    found = result.relative_risks(doses=[2, 8])
    assert (found.index.name, found.index.tolist()) == ("raw", [2, 8])
    assert_allclose(found, result.relative_risks(levels=levels).loc[levels])
    wanted = result.standardize(levels=levels).risks.loc[levels]
    assert_allclose(result.standardize(doses=[2, 8]).risks.loc[[2, 8]], wanted)


def test_the_summary_of_a_transformed_dose_is_in_raw_units():
    assert "against raw = 4\n" in str(model("y ~ np.log2(raw)", reference=2).fit().summary())


def test_raw_doses_that_have_no_level_get_a_message():
    with pytest.raises(ValueError, match="undefined at the dose 0"):
        model("y ~ np.log2(raw)").fit().relative_risks(doses=[0, 1])
    with pytest.raises(ValueError, match="rising or falling"):
        model("y ~ I((raw - 6) ** 2)").fit().relative_risks(doses=[2])
