"""`check()`: its score tests, and its advice."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning
from support import MODELS, cohort, derivative, make

import relrisk
from relrisk.parameterization import to_risks

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
)


def people(n=4000, log_rr=lambda d: 0.3 + 0 * d.x, log_op=lambda d: d.x + d.w - 2, seed=0):
    """An odds-product truth, with covariates that are correlated and confound."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n), "count": rng.integers(1, 3, n)})
    d["w"] = rng.binomial(1, special.expit(2 * d.x))
    d["z"] = rng.binomial(1, special.expit(0.5 * d.x))
    risks = to_risks(log_rr(d).to_numpy(), log_op(d).to_numpy())
    return d.assign(y=rng.binomial(1, risks[np.arange(n), d.z]))


@pytest.fixture(scope="module")
def modified():
    return people(log_rr=lambda d: 0.3 - 0.4 * d.x)


def binary(data, **options):
    return relrisk.BinaryOP.from_formula("y ~ z", data, **{"nuisance": "x + w"} | options)


def follow(result, row, data, **names):
    return eval(result.check().loc[row, "advice"], {"relrisk": relrisk, "data": data, **names})


@pytest.mark.parametrize(
    ("row", "larger"),
    [("constant_ratio", {"rr": "x + w"}), ("nuisance_form", {"nuisance": "x*w + I(x**2)"})],
)
def test_a_statistic_is_raos_for_the_larger_model(row, larger):
    data = people(600)
    result, model = binary(data).fit(), binary(data, **larger)
    params = result.params.reindex(model.exog_names, fill_value=0)
    score = model.score(params)
    found = result.check().loc[row]
    assert found["df"] == 2
    assert found["statistic"] == pytest.approx(
        score @ np.linalg.solve(model.information(params), score)
    )


@pytest.mark.parametrize("method", ["efficient", "simple"])
def test_the_doubly_robust_statistic_is_that_of_the_stacked_equations(method):
    data = people(600)
    model, (y, z) = binary(data), data[["y", "z"]].to_numpy().T
    v = np.column_stack([np.ones(len(y)), data["x"], data["w"]])

    def equations(params):
        """Of the effect, the outcome model and the propensity; then the two that are tested."""
        effect, outcome, propensity = params[0], params[1:5], special.expit(v @ params[5:])
        risks = to_risks(np.full(len(y), outcome[0]), v @ outcome[1:])
        kappa = risks / (1 - risks) / risks[:, :1] if method == "efficient" else 1 + 0 * risks
        shares = kappa * np.column_stack([1 - propensity, propensity])
        weight = kappa[np.arange(len(y)), z] * (z - shares[:, 1] / shares.sum(axis=1))
        own = v * (weight * (y * np.exp(-effect * z) - risks[:, 0]))[:, None]
        treated = v * (z - propensity)[:, None]
        return np.hstack([own[:, :1], model.score_obs(outcome), treated, own[:, 1:]])

    result = model.fit_dr(method)
    at = np.concatenate([result.params, model.fit().params, sm.Logit(z, v).fit(disp=0).params])
    rows, slopes = equations(at), derivative(lambda params: equations(params).sum(axis=0), at)
    influence = rows[:, 8:] - rows[:, :8] @ np.linalg.solve(slopes[:8].T, slopes[8:].T)
    total = rows[:, 8:].sum(axis=0)
    expected = total @ np.linalg.solve(influence.T @ influence, total)
    assert result.check().loc["constant_ratio", "statistic"] == pytest.approx(expected, rel=1e-5)


def test_the_gamma_regression_has_walds_statistic():
    data, method = people(600), "dukes-vansteelandt"
    wald = binary(data, rr="x + w").fit_dr(method).wald_test("z:x = 0, z:w = 0").statistic
    found = binary(data).fit_dr(method).check().loc["constant_ratio", "statistic"]
    assert found == pytest.approx(wald)


def test_fit_dr_is_silent_of_a_wrong_nuisance_alone(recwarn):
    model = binary(people(log_op=lambda d: 2 * d.x + 1.5 * d.x**2 - 3))
    table = model.fit_dr().check()
    assert not [each for each in recwarn if each.category is SpecificationWarning]
    assert (
        table.loc["nuisance_form", "pvalue"] < 1e-9 < 0.01 < table.loc["constant_ratio", "pvalue"]
    )


@pytest.mark.parametrize("method", ["fit", "fit_firth", "fit_dr"])
def test_the_modifier_is_named_and_not_what_it_is_correlated_with(modified, method):
    result = getattr(binary(modified), method)()
    assert "varies with x more" in result.check().loc["constant_ratio", "advice"]
    mended = follow(result, "constant_ratio", modified)
    assert type(mended) is type(result)
    assert list(mended.params.index[:2]) == ["z", "z:x"] and "z:w" not in mended.params
    assert abs(mended.params["z:x"] + 0.4) < 3 * mended.bse["z:x"]


def test_a_wrong_nuisance_is_not_blamed_on_the_ratio():
    data = people(log_op=lambda d: 2 * d.x + 1.5 * d.x**2 - 3)
    result = binary(data).fit()
    assert result.check().loc["constant_ratio", "advice"] == ""
    expected = binary(data, nuisance="x + w + I(x**2)").fit().params
    pd.testing.assert_series_equal(follow(result, "nuisance_form", data).params, expected)


def test_the_advice_keeps_every_other_argument(modified):
    data = modified.rename(columns={"x": "body mass"}).assign(
        y=modified.y.map({0: "alive", 1: "dead"}), site=np.arange(len(modified)) % 50
    )
    subset = data.index >= 100
    options = {"event": "dead", "reference": 1, "subset": subset, "nuisance": "`body mass` + w"}
    options["sampling"] = relrisk.Survey(weights="count", psu="site")
    result = binary(data, **options).fit("HC1")
    expected = binary(data, rr="`body mass`", **options).fit("HC1")
    mended = follow(result, "constant_ratio", data, subset=subset)
    pd.testing.assert_series_equal(mended.bse, expected.bse)


def test_failed_calibration_leads_to_the_marginal_fit(modified):
    result = binary(modified).fit("cluster", {"groups": (groups := modified.index % 50)})
    found = follow(result, "calibration", modified, groups=groups)
    expected = binary(modified, rr="x").fit_marginal(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    pd.testing.assert_frame_equal(found.ratios, expected.ratios)


@pytest.mark.parametrize(
    ("given", "cov_kwds", "advised"), [("CR2", {"groups": "site"}, "jackknife"), ("HC3", {}, "HC1")]
)
def test_the_marginal_fit_is_advised_with_a_covariance_that_it_has(
    modified, given, cov_kwds, advised
):
    data = modified.assign(site=modified.index % 8)
    found = follow(binary(data).fit(given, cov_kwds), "calibration", data)
    assert found.cov_type == advised


def test_the_advice_keeps_a_horizon_that_is_a_duration(modified):
    data = modified.assign(time=pd.to_timedelta(20 - 15 * modified.y, "D"))
    result = binary(data, followup=relrisk.Followup("time", np.timedelta64(10, "D"))).fit()
    mended = follow(result, "constant_ratio", data, pd=pd)
    np.testing.assert_allclose(mended.params, binary(data, rr="x").fit().params)


def test_a_risk_difference_is_mended_in_its_own_formula():
    data = people(log_op=lambda d: 3 * d.x - 3, log_rr=lambda d: 0.7 + 0 * d.x)
    result = binary(data, rd="1").fit()
    assert "risk difference varies with x" in result.check().loc["constant_ratio", "advice"]
    assert "z:x" in follow(result, "constant_ratio", data).params


@pytest.mark.parametrize("rr", ["1", "class:age", "class + sex"])
def test_each_level_gets_its_own_coefficient(rr):
    titanic = relrisk.datasets.titanic()
    result = relrisk.GOP.from_formula("died ~ class", titanic, rr=rr, nuisance="sex*age").fit()
    names = follow(result, "constant_ratio", titanic).params.index
    assert {"class[T.2nd]:sex[T.male]", "class[T.3rd]:sex[T.male]"} <= set(names)


def test_a_joint_treatment_is_mended_too(modified):
    data = modified.assign(other=modified["count"] - 1)
    result = relrisk.GOP.from_formula("y ~ z:other", data, rr="z:other:w", nuisance="x + w").fit()
    names = follow(result, "constant_ratio", data).params.index
    assert sum(name.endswith(":x") and not name.startswith("nuisance") for name in names) == 3


def test_a_bent_dose_is_sent_to_a_spline():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"dose": rng.uniform(0, 2, 5000)})
    data["y"] = rng.binomial(1, 0.15 * np.exp((data["dose"] - 1) ** 2))
    result = relrisk.MonotoneOP.from_formula("y ~ dose", data, bounds=(0, 9)).fit()
    curve = follow(result, "dose_shape", data)
    assert isinstance(curve.model, relrisk.SplineOP)
    risks = curve.predict({"dose": [0.2, 1.0, 1.8]})
    np.testing.assert_allclose(risks, 0.15 * np.exp([0.64, 0, 0.64]), rtol=0.15)
    marginal = follow(result.model.fit_dr("simple"), "dose_shape", data).risks["estimate"]
    np.testing.assert_allclose(marginal, 0.15 * np.exp((marginal.index - 1) ** 2), rtol=0.2)


def test_two_continuous_doses_are_not_sent_to_a_marginal_fit_that_refuses_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.random(2000), "b": rng.random(2000), "x": rng.normal(size=2000)})
    data["y"] = rng.binomial(1, special.expit(2 * data.x + 2 * data.a + 2 * data.b - 2))
    result = relrisk.MonotoneOP.from_formula("y ~ a:b", data, nuisance="x").fit()
    advice = result.check().loc["calibration", "advice"]
    assert "do not add up" in advice and "fit_marginal" not in advice


def test_a_model_made_from_arrays_gets_a_call_for_a_table_of_them(modified):
    y, z, x, w = (modified[name].to_numpy() for name in "yzxw")
    result = relrisk.BinaryOP(y, z, None, np.column_stack([np.ones(len(y)), x, w])).fit()
    mended = follow(result, "constant_ratio", {"y": y, "z": z, "x1": x, "x2": w})
    np.testing.assert_allclose(mended.params, binary(modified, rr="x").fit().params)


def test_a_category_that_lacks_a_level_is_named_but_not_put_in_a_call(modified):
    group = pd.cut(modified.x, [-9, -0.5, 0.5, 9], labels=False)
    data = modified.assign(group=group.where((modified.z == 0) | (modified.index % 20 > 0), 3))
    advice = binary(data, nuisance="C(group)").fit().check().loc["constant_ratio", "advice"]
    assert "varies with group" in advice and "too sparse" in advice and "from_formula" not in advice


def test_units_counts_and_the_order_of_rows_change_nothing():
    data = people(500)
    expected = binary(data.loc[data.index.repeat(data["count"])]).fit().check()
    moved = data.assign(x=2000 + 5 * data.x).iloc[::-1]
    found = binary(moved, freq_weights="count").fit().check()
    pd.testing.assert_frame_equal(found.iloc[:, :3], expected.iloc[:, :3], rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_the_rows(name):
    table = make(name, cohort()).fit().check()
    assert list(table.columns) == ["statistic", "df", "pvalue", "advice"]
    dose = name in ("ordinal", "continuous", "two doses", "combined ordinal")
    assert (
        list(table.index)
        == ["calibration", "constant_ratio", "nuisance_form", "dose_shape"][: 3 + dose]
    )
    assert table["pvalue"].between(0, 1).all()


@pytest.mark.parametrize("method", ["fit", "fit_dr"])
def test_a_saved_result_is_checked_alike_unless_its_rows_are_gone(modified, method):
    result = getattr(binary(modified.head(1500), freq_weights="count"), method)()
    result.save(file := io.BytesIO())
    file.seek(0)
    loaded = relrisk.load(file)
    pd.testing.assert_frame_equal(loaded.check(), result.check())
    loaded.remove_data()
    with pytest.raises(ValueError, match="Fit the model again"):
        loaded.check()


def test_results_of_the_first_release_are_checked_or_say_what_to_use():
    folder = Path(__file__).parents[2] / "results" / "saved" / "version-1"
    for name in ("categories", "dose", "robust", "combined"):
        table = relrisk.load(folder / f"{name}.relrisk").check()
        assert (
            table["pvalue"].notna().any() and not table["advice"].str.contains("from_formula").any()
        )
    remedies = {
        "bayes": "fit",
        "mixed": "study",
        "pooled": "imputed",
        "structural": "balance",
        "matched": "compare_lr_test",
    }
    for name, remedy in remedies.items():
        with pytest.raises(NotImplementedError, match=rf"this is a fit by .*\. .*{remedy}"):
            relrisk.load(folder / f"{name}.relrisk").check()
