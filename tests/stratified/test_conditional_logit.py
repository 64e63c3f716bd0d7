import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import derivative

import relrisk
from relrisk import ConditionalLogit

FORMULA = "case ~ spontaneous + induced"


@pytest.fixture
def infert():
    return relrisk.datasets.infert()


def model(data, formula=FORMULA, strata="stratum", **options):
    return ConditionalLogit.from_formula(formula, data, strata=strata, **options)


def pairs(case_only, control_only, both=0):
    exposure = [1, 0] * case_only + [0, 1] * control_only + [1, 1] * both
    rows = np.arange(len(exposure))
    return pd.DataFrame({"case": 1 - rows % 2, "x": exposure, "stratum": rows // 2})


def assert_same(result, other):
    np.testing.assert_allclose(result.params, other.params, rtol=1e-9)
    np.testing.assert_allclose(result.bse, other.bse, rtol=1e-9)
    assert result.llf == pytest.approx(other.llf, rel=1e-12)


def facts(result):
    return dict(result.summary2().tables[0].to_numpy())


def test_infert_matches_r_survival(infert):
    result = model(infert).fit()
    np.testing.assert_allclose(result.params, [1.985876, 1.409012], atol=1e-6)
    np.testing.assert_allclose(result.bse, [0.352444, 0.360712], atol=1e-6)
    assert result.llf == pytest.approx(-64.202237, abs=1e-6)
    assert result.llnull == pytest.approx(-np.log(infert.groupby("stratum").size()).sum())
    assert (result.cov_type, result.nobs, result.df_model) == ("nonrobust", 248, 2)
    assert result.mle_retvals["converged"] is True
    np.testing.assert_array_equal(result.model.endog, infert["case"])
    np.testing.assert_array_equal(result.model.exog, infert[["spontaneous", "induced"]])


def test_esoph_matches_r_survival_as_rows_weights_and_counts():
    esoph, right = relrisk.datasets.esoph(), " ~ alcohol + tobacco"
    result = model(esoph, "case" + right, "age_group").fit()
    np.testing.assert_allclose(result.params, [1.059052, 0.436036], atol=1e-6)
    np.testing.assert_allclose(result.bse, [0.104368, 0.095806], atol=1e-6)
    assert result.llf == pytest.approx(-343.516448, abs=1e-6)
    counted = esoph.value_counts().reset_index(name="n")
    assert_same(model(counted, "case" + right, "age_group", freq_weights="n").fit(), result)
    wide = counted.assign(ill=counted["n"] * counted["case"], well=lambda x: x["n"] - x["ill"])
    assert_same(model(wide, "ill + well" + right, "age_group").fit(), result)


def test_pairs_on_paper():
    result = model(pairs(30, 10, both=7), "case ~ x").fit()
    table = result.odds_ratios()
    assert table.loc["x", "estimate"] == pytest.approx(3, rel=1e-12)
    assert table.loc["x", "std_err"] == pytest.approx((1 / 30 + 1 / 10) ** 0.5, rel=1e-10)
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(result.conf_int()))

    def deviance(b):
        return 2 * np.diff(stats.binom.logpmf(30, 40, [1 / (1 + np.exp(-b)), 0.75]))[0]

    cut = stats.chi2.isf(0.05, 1)
    limits = [optimize.brentq(lambda b: deviance(b) - cut, np.log(3), end) for end in (-5, 5)]
    np.testing.assert_allclose(result.conf_int(method="profile").loc["x"], limits, atol=1e-8)


def test_one_large_table_gives_fishers_conditional_estimate():
    table = pd.DataFrame({"a": [700, 450], "b": [400, 450], "x": [1, 0], "stratum": 0})
    wanted = stats.contingency.odds_ratio([[700, 400], [450, 450]]).statistic
    assert np.exp(model(table, "a + b ~ x").fit().params["x"]) == pytest.approx(wanted, rel=1e-8)


def test_derivatives(infert):
    made, at = model(infert), [0.7, -0.4]
    np.testing.assert_allclose(made.score(at), derivative(made.loglike, at), rtol=1e-8)
    np.testing.assert_allclose(made.hessian(at), derivative(made.score, at), rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "eim", "HC0", "HC1", "cluster"])
def test_covariances_of_pairs_are_those_of_a_logit_of_differences(cov_type):
    rng = np.random.default_rng(0)
    data = pairs(40, 20).assign(v=rng.normal(size=120), site=np.arange(120) // 4)
    differences = data[["x", "v"]].to_numpy()[::2] - data[["x", "v"]].to_numpy()[1::2]
    side, clustered = np.arange(60) % 2, cov_type == "cluster"
    peer = sm.Logit(side, differences * (2 * side - 1)[:, None]).fit(
        disp=0,
        cov_type={"eim": "nonrobust", "HC1": "HC0"}.get(cov_type, cov_type),
        **{"cov_kwds": {"groups": np.arange(60) // 2}} if clustered else {},
    )
    result = model(data, "case ~ x + v").fit(cov_type, {"groups": "site"} if clustered else None)
    factor = 60 / 58 if cov_type == "HC1" else 1
    np.testing.assert_allclose(result.cov_params(), peer.cov_params() * factor, rtol=1e-8)
    scores = peer.model.score_obs(peer.params)
    outer = model(data, "case ~ x + v").fit("opg").cov_params()
    np.testing.assert_allclose(outer, np.linalg.inv(scores.T @ scores), rtol=1e-8)


def test_covariances_that_cannot_be_had(infert):
    with pytest.raises(ValueError, match="cov_type must be"):
        model(infert).fit("HC4")
    with pytest.raises(ValueError, match="more than one cluster"):
        model(infert).fit("cluster", {"groups": np.arange(248) % 30})
    esoph = relrisk.datasets.esoph()
    with pytest.warns(UserWarning, match="of which there are 6"):
        model(esoph, "case ~ alcohol", "age_group").fit("HC0")
    with pytest.raises(ValueError, match="needs more than the 6 coefficients"):
        model(esoph, "case ~ C(alcohol) + C(tobacco)", "age_group").fit("HC0")


def test_every_way_to_give_the_table(infert):
    result = model(infert).fit()
    shuffled = infert.sample(frac=1, random_state=0)
    halves = infert.assign(a=infert["stratum"] // 9, b=infert["stratum"] % 9)
    labelled = infert.assign(case=infert["case"].map({0: "well", 1: "ill"}))
    more = pd.concat([infert, infert.assign(induced=np.nan), infert], ignore_index=True)
    for made in [
        model(shuffled, strata=infert["stratum"]),
        model(shuffled, strata=shuffled["stratum"].astype(str).to_numpy()),
        model(halves, strata=["a", "b"]),
        model(labelled, event="ill"),
        model(more, strata=more["stratum"].to_numpy(), subset=more.index < 496),
        model(infert.convert_dtypes()),
        model(infert.assign(induced=infert["induced"] + 1e9 * infert["stratum"])),
        ConditionalLogit(
            infert["case"], infert.iloc[:, 2:][result.params.index], strata=infert["stratum"]
        ),
    ]:
        assert made.exog_names == ["spontaneous", "induced"]
        assert_same(made.fit(), result)
    exog = sm.add_constant(infert[["spontaneous", "induced"]].to_numpy())
    assert_same(
        ConditionalLogit(infert["case"].to_numpy(), exog, strata=infert["stratum"]).fit(), result
    )
    scaled = model(infert.assign(induced=infert["induced"] * 1e9)).fit()
    np.testing.assert_allclose(scaled.params * [1, 1e9], result.params)


@pytest.mark.parametrize("formula", ["case ~ C(induced)", "case ~ 0 + C(induced)"])
def test_categories_keep_a_reference(infert, formula):
    assert model(infert, formula).exog_names == ["C(induced)[T.1]", "C(induced)[T.2]"]


def test_sets_with_no_information_are_counted():
    extra = pd.DataFrame({"case": [1, 1, 0], "x": [0, 1, 1], "stratum": [-1, -1, -2]})
    result = model(pd.concat([pairs(30, 10, both=7), extra]), "case ~ x").fit()
    assert result.params["x"] == pytest.approx(np.log(3))
    shown = facts(result)
    assert (shown["Matched sets"], shown["Sets with no information"]) == ("49", "9")
    assert (shown["Sets with one outcome"], shown["Sets of identical members"]) == ("2", "7")


def test_a_matching_variable_may_modify_an_effect():
    later = pairs(8, 16).eval("stratum = stratum + 100").assign(sex="m")
    data = pd.concat([pairs(30, 10).assign(sex="f"), later])
    for formula in ("case ~ x*sex", "case ~ C(x)*sex"):
        result = model(data, formula).fit()
        np.testing.assert_allclose(np.exp(result.params), [3, 0.5 / 3])
        assert facts(result)["Absorbed by the sets"] == "sex"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("case ~ induced + age", {}, "constant within every set.*'age'"),
        ("case ~ age", {}, "constant within every set.*'age'"),
        ("case ~ induced + I(induced + age)", {}, "collinear.*'induced'.*within a matched set"),
        ("case ~ 1", {}, "needs a covariate"),
        (FORMULA, {"strata": None}, "strata= must"),
        (FORMULA, {"strata": "stratun"}, "Did you mean 'stratum'"),
        (FORMULA, {"strata": "case"}, "None of the 2 sets"),
        (FORMULA, {"strata": "gappy"}, "'gappy' is missing in row 3"),
        (FORMULA, {"freq_weights": np.full(248, 1.5)}, "whole numbers"),
    ],
)
@pytest.mark.filterwarnings("ignore:Some counts")
def test_refusals(infert, formula, options, message):
    data = infert.assign(age=infert["stratum"] / 7, gappy=infert["stratum"].drop(3))
    with pytest.raises(ValueError, match=message):
        model(data, formula, **options)


def test_separation_is_named_and_has_likelihood_limits():
    with pytest.warns(ConvergenceWarning, match="diverges in 'x'"):
        result = model(pairs(6, 0, both=3), "case ~ x").fit()
    assert not result.converged
    assert result.bse.isna().all() and result.pvalues.isna().all()
    share = np.exp(-stats.chi2.isf(0.05, 1) / 12)
    limits = result.conf_int(method="profile").loc["x"]
    np.testing.assert_allclose(limits, [np.log(share / (1 - share)), np.inf], rtol=1e-7)
    with pytest.raises(ValueError, match="diverges"):
        result.bootstrap(10)


@pytest.mark.parametrize("strata", ["stratum", "large"])
@pytest.mark.parametrize("outcome", [0, 1])
def test_other_coefficients_survive_separation(infert, strata, outcome):
    data = infert.assign(large=infert["stratum"] % 3)
    data["rare"] = ((data["case"] == outcome) & (data["stratum"] < 4)).astype(int)
    with pytest.warns(ConvergenceWarning, match="diverges in 'rare':"):
        result = model(data, FORMULA + " + rare", strata).fit()
    limit = model(data[data["rare"] == 0], strata=strata).fit()
    np.testing.assert_allclose(result.params[:2], limit.params, rtol=1e-8)
    np.testing.assert_allclose(result.bse, [*limit.bse, np.nan], rtol=1e-8)


def test_complete_separation_in_a_large_stratum():
    x = np.random.default_rng(0).normal(size=500)
    with pytest.warns(ConvergenceWarning, match="diverges in 'x'"):
        result = model({"case": x > 0.3, "x": x, "stratum": 0 * x}, "case ~ x").fit()
    assert result.llf == pytest.approx(0, abs=1e-8)


def test_an_outlier_is_not_separation():
    data = pairs(31, 10).astype(float)
    data.loc[0, "x"] = 1e7
    result = model(data, "case ~ x").fit()
    assert result.params["x"] == pytest.approx(np.log(3))
    assert result.bse["x"] == pytest.approx((1 / 30 + 1 / 10) ** 0.5)


def test_iteration_limit_and_start(infert):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model(infert).fit(maxiter=1).converged
    assert_same(model(infert).fit(start_params=[-50, 80]), model(infert).fit())


def test_likelihood_ratio_tests(infert):
    full, small = model(infert).fit(), model(infert, "case ~ I(spontaneous + induced)").fit()
    statistic, _, df = full.compare_lr_test(small)
    assert (statistic, df) == (pytest.approx(2 * (full.llf - small.llf)), 1)
    coarse = model(infert, "case ~ induced", infert["stratum"] // 2)
    for other in (model(infert, "case ~ I(induced**2)"), coarse):
        with pytest.raises(ValueError, match="not nested"):
            full.compare_lr_test(other.fit())


def test_bootstrap_draws_whole_sets():
    result = model(pairs(120, 80), "case ~ x").fit()
    resampled = result.bootstrap(200, seed=1)
    drawn = 200 / (1 + np.exp(-resampled.draws["x"]))  # the pairs whose case is exposed
    np.testing.assert_allclose(drawn, drawn.round(), atol=1e-6)
    assert resampled.bse["x"] == pytest.approx(result.bse["x"], rel=0.15)
    fixed = result.bootstrap(5, seed=1, strata=np.arange(400) < 240)
    np.testing.assert_allclose(fixed.draws["x"], np.log(1.5))


def test_a_resample_without_a_terms_sets_fails():
    data = pairs(30, 20).assign(rare=0)
    data.loc[[0, 3], "rare"] = 1
    with pytest.warns(ConvergenceWarning, match="replicates failed"):
        resampled = model(data, "case ~ x + rare").fit().bootstrap(40, seed=0)
    drawn = resampled.draws["rare"]
    assert drawn.abs().max() < 5 and 0.45 < resampled.n_failed / 40 < 0.8  # 1 − (1 − 1/e)² = 0.6


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_and_tabulating(infert, remove_data):
    result, file = model(infert).fit("HC0"), io.BytesIO()
    result.save(file, remove_data)
    loaded = relrisk.load(file)
    for copy in (loaded, pickle.loads(pickle.dumps(loaded)), pickle.loads(pickle.dumps(result))):
        assert str(copy.summary()) == str(result.summary())
        assert copy.llnull == result.llnull
    if remove_data:
        with pytest.raises(ValueError, match="no longer holds|remove_data"):
            loaded.conf_int(method="profile")
    else:
        assert_same(loaded.model.fit("HC0"), result)
    assert "1.9859" in str(summary_col([loaded, model(infert, "case ~ induced").fit()]))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(20))
def test_divergence_agrees_with_linear_programming(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=24), np.arange(24) % 2, np.arange(24) % 11 == 0])
    case, sets = x @ rng.normal(0, 2, 3) > rng.logistic(size=24), np.arange(24) // 6
    case[2::6], case[3::6] = ~case[0::6], ~case[1::6]
    result = ConditionalLogit(case, x, strata=sets, freq_weights=rng.choice([1, 50], 24)).fit()
    cases, controls = np.nonzero((sets[:, None] == sets) & (case[:, None] > case))
    gaps = x[controls] - x[cases]  # along a direction of divergence, none of them grows
    reach = [
        [optimize.linprog(sign * axis, gaps, 0 * cases, bounds=(-1, 1)).fun for sign in (1, -1)]
        for axis in np.eye(3)
    ]
    diverges = np.min(reach, axis=1) < -1e-7
    assert result.bse.isna().tolist() == diverges.tolist()
    assert result.converged == (not diverges.any())
