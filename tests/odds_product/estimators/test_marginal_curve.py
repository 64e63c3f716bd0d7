"""`fit_marginal` for a continuous dose."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, make

import relrisk
from relrisk._odds_product.estimators.marginal.curve.equations import Influence

DATA = cohort(500).assign(
    dose=lambda d: np.exp(0.4 * d["dose"] + 0.15 * d["x"]), days=lambda d: 10 * d["w"] ** 2
)
DOSES = [1.2, 3, 4.5]


def model(data=DATA, formula="y ~ dose", **options):
    return relrisk.SplineOP.from_formula(formula, data, **{"nuisance": "x + sex"} | options)


def by_statsmodels(data, doses, n_bins):
    """The estimator step by step, with patsy's spline and the outcome model's exact means.

    Then how much each person's pull on their own weight takes from each log risk.
    """
    low, *knots, high = data["dose"].quantile([0.01, 0.25, 0.5, 0.75, 0.99])

    def basis(z):
        return patsy.cr(np.clip(z, low, high), knots=knots, lower_bound=low, upper_bound=high)

    z, y = data["dose"].to_numpy(), data["y"].to_numpy()
    b, v = basis(z), np.column_stack([data["x"], data["sex"] == "male"])
    slopes = sm.Logit(y, np.hstack([b, v])).fit(disp=False).params
    everyone = special.expit((b @ slopes[:5])[:, None] + v @ slopes[5:])
    bins = pd.qcut(z, n_bins).codes
    propensity, sizes = (
        sm.MNLogit(bins, sm.add_constant(v)).fit(disp=False),
        np.bincount(bins)[bins],
    )
    weights = sizes / len(z) / propensity.predict()[np.arange(len(z)), bins]
    pseudo = (y - everyone.diagonal()) * weights + everyone.mean(axis=1)
    assert pseudo.min() < 0 and pseudo.max() > 1
    root = optimize.fsolve(lambda theta: b.T @ (pseudo - special.expit(b @ theta)), np.zeros(5))
    risks, fitted = special.expit(basis(doses) @ root), special.expit(b @ root)
    scores = propensity.model.score_obs(propensity.params.ravel("F"))
    pulls = np.diag(scores @ propensity.cov_params() @ scores.T) - 1 / sizes + 1 / len(z)
    bread = np.linalg.solve(b.T * fitted * (1 - fitted) @ b, basis(doses).T * (1 - risks))
    return risks, b @ bread * ((y - everyone.diagonal()) * weights * pulls)[:, None]


def test_it_is_the_estimator_written_out():
    result = model().fit_marginal(levels=DOSES)
    wanted = by_statsmodels(DATA, result.risks.index, len(result.overlap))[0]
    assert_allclose(result.risks["estimate"], wanted, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:With only")
def test_errors_leave_out_each_persons_pull_on_their_own_weight():
    data = DATA.assign(site=DATA["site"] % 3)
    kwds = {"groups": "site", "use_correction": False}
    found = model(data).fit_marginal(levels=DOSES, cov_type="cluster", cov_kwds=kwds)
    own = by_statsmodels(data, found.risks.index, len(found.overlap))[1]
    fixed = data["dose"].quantile([0.01, 0.25, 0.5, 0.75, 0.99]).tolist()
    spline = {"knots": fixed[1:-1], "bounds": (fixed[0], fixed[-1]), "reference": fixed[2]}

    def pull(members):
        def logs(step):
            moved = model(data.assign(w=1 + step * members), weights="w", **spline)
            return np.log(moved.fit_marginal(levels=DOSES).risks["estimate"])

        return (logs(1e-5) - logs(-1e-5)) / 2e-5 + members @ own

    pulls = np.array([pull(1.0 * (data["site"] == g).to_numpy()) for g in range(3)])
    ratios = np.delete(pulls - pulls[:, [1]], 1, axis=1)
    assert_allclose(found.bse, np.linalg.norm(ratios, axis=0), rtol=2e-4)


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"rr": "x", "propensity": "x + age"}, {"min_propensity": 0.14}),
        ({"knots": 1}, {"by": "sex"}),
        ({"followup": relrisk.Followup("days", 50)}, {}),
    ],
    ids=["bounded", "subgroups", "follow-up"],
)
def test_errors_are_those_of_numerical_derivatives_by_the_weights(options, arguments, monkeypatch):
    monkeypatch.setattr(Influence, "_leverage", lambda *_: 0)  # which the test above is of
    data = DATA.assign(site=DATA["site"] % 3)
    data["days"] = data["days"].where(data["y"] == 1, 2 * data["days"])

    def fit(step=0.0, site=0, **covariance):
        moved = data.assign(w=data["w"] * (1 + step * (data["site"] == site)))
        return model(moved, weights="w", **options).fit_marginal(**arguments, **covariance)

    pulls = np.array([(fit(1e-5, g).params - fit(-1e-5, g).params) / 2e-5 for g in range(3)])
    found = fit(cov_type="cluster", cov_kwds={"groups": "site", "use_correction": False})
    assert_allclose(found.bse, np.linalg.norm(pulls, axis=0), rtol=2e-4)


@pytest.mark.filterwarnings("ignore:Some propensities")
def test_a_right_propensity_repairs_an_outcome_model_of_the_wrong_form():
    rng, n = np.random.default_rng(0), 30_000
    x = rng.integers(3, size=n)
    y = rng.binomial(1, 0.1 + 0.6 * (x == 1))  # no effect, and no trend in x
    data = pd.DataFrame({"x": x, "dose": rng.lognormal(0.5 * x, 0.5), "y": y})

    def statistics(propensity):
        return model(data, nuisance="x", propensity=propensity).fit_marginal().tvalues.abs()

    assert statistics("1").max() > 6
    assert statistics("x").max() < 3


def test_no_confounding_is_left_within_the_ranges_by_a_covariate_of_the_propensity_alone():
    """The counts are expected ones. By the weights alone, the ratios are up to 1% off."""
    x, dose = (each.ravel() for each in np.meshgrid([0, 1], np.linspace(-3, 4, 71)))
    people, risks = 1e5 * np.exp(-((dose - x) ** 2) / 2), 0.1 + 0.4 * x
    data = pd.DataFrame({"x": x, "dose": dose, "cases": (people * risks).round()})
    data["others"] = people.round() - data["cases"]
    curve = model(data, "cases + others ~ dose", nuisance="1", propensity="x").fit_marginal()
    assert_allclose(curve.ratios["estimate"], 1, atol=1e-4)
    assert "spline(dose) + x." in " ".join(str(curve.summary()).split())


def test_the_flchain_cohort():
    data = relrisk.datasets.flchain().query("died == 1 or days > 3652")
    data = data.assign(y=data["died"] * (data["days"] <= 3652))
    line = relrisk.MonotoneOP.from_formula("y ~ flc", data, nuisance="age + sex", reference=2.78)
    ratios = line.fit_marginal(levels=[1.39, 5.81]).ratios
    assert_allclose(ratios["estimate"], [0.82, 1.97], rtol=0.02)  # by ten bins, as written out


def test_any_doses_can_be_read_from_a_saved_curve(tmp_path):
    logged = model(formula="y ~ np.log2(dose)")
    wanted = logged.fit_marginal(levels=np.log2(DOSES))
    logged.fit_marginal().save(tmp_path / "curve.relrisk", remove_data=True)
    found = relrisk.load(tmp_path / "curve.relrisk").standardize(doses=DOSES)
    assert found.ratios.index.tolist() == DOSES
    assert_allclose(found.ratios, wanted.ratios, rtol=1e-8)
    assert_allclose(logged.fit_marginal(doses=DOSES).differences, wanted.differences, rtol=1e-8)
    assert_allclose(np.log(wanted.ratios["estimate"]), wanted.params)
    assert_allclose(wanted.ratios["std_err"], wanted.bse)


def test_counts_and_partitions_change_nothing():
    dd = pytest.importorskip("dask.dataframe")
    wanted = model(DATA.loc[DATA.index.repeat(DATA["count"])]).fit_marginal(by="sex")
    for data in (DATA, dd.from_pandas(DATA, npartitions=2)):
        found = model(data, freq_weights="count").fit_marginal(by="sex")
        assert_allclose(found.ratios, wanted.ratios, rtol=1e-6)


def test_subgroups_with_their_own_models_are_separate_fits():
    options = {"knots": [2.2], "bounds": (1, 5), "reference": 2, "nuisance": "1"}
    both = model(**options).fit_marginal(by="sex", levels=DOSES)
    men = model(subset=DATA["sex"] == "male", **options).fit_marginal(levels=DOSES)
    assert_allclose(both.risks.xs("male", level="sex"), men.risks, rtol=1e-4)


def test_learners_that_are_the_regressions_nearly_agree_with_them():
    linear = pytest.importorskip("sklearn.linear_model").LogisticRegression(C=1e4, max_iter=500)
    wanted = model().fit_marginal()
    found = model().fit_marginal(outcome_learner=linear, propensity_learner=linear, seed=0)
    assert ((found.params - wanted.params).abs() < 0.4 * wanted.bse).all()
    assert_allclose(found.bse, wanted.bse, rtol=0.15)


def test_pooling_one_curve_with_itself_gives_that_curve():
    curve = model().fit_marginal()
    pooled = relrisk.pool([curve, curve])
    found, wanted = (each.standardize(levels=DOSES).ratios for each in (pooled, curve))
    assert_allclose(found[["estimate", "std_err"]], wanted[["estimate", "std_err"]])
    assert 3 * pooled.nonlinearity()["statistic"] == pytest.approx(curve.nonlinearity().iloc[0])
    assert "non-linearity" in str(pooled.summary())


def test_the_test_of_non_linearity_tells_a_u_from_a_line():
    dose = np.linspace(0, 4, 41)
    for log_risk, bends in ((0.3 * dose - 3, False), (0.2 * (dose - 2) ** 2 - 3, True)):
        data = pd.DataFrame({"dose": dose, "cases": (1000 * np.exp(log_risk)).round()})
        curve = relrisk.SplineOP.from_formula(
            "cases + others ~ dose", data.assign(others=1000 - data["cases"])
        ).fit_marginal()
        assert (
            curve.nonlinearity()["pvalue"] < 1e-9 if bends else curve.nonlinearity().iloc[0] < 0.1
        )


def test_a_value_that_many_share_is_a_range_of_its_own():
    dose = np.select([DATA.index % 5 < 2, DATA.index % 5 == 2], [0, 2.5], DATA["dose"])
    result = model(DATA.assign(dose=dose)).fit_marginal()
    assert result.converged
    assert {"up to 0", "2.5"} < set(result.overlap.index)
    assert result.weight_summary()["people"].iloc[1:][result.overlap.index == "2.5"].item() == 100


def test_a_subgroup_without_events_has_no_curve():
    data = DATA.assign(y=DATA["y"] * (DATA["sex"] == "male"))
    with pytest.warns(ConvergenceWarning, match="curve of 'sex.female.' cannot be estimated"):
        result = model(data).fit_marginal(by="sex")
    assert result.ratios.xs("female", level="sex").isna().all(axis=None)
    assert result.ratios.xs("male", level="sex").notna().all(axis=None)


def test_few_doses_are_estimated_one_by_one_in_either_unit():
    few = model(DATA.assign(dose=2 ** (DATA["site"] % 6)), "y ~ np.log2(dose)")
    found = few.fit_marginal(doses=[1, 32]).ratios
    assert found.index.tolist() == [1, 32]
    assert_allclose(found, few.fit_marginal(levels=[0, 5]).ratios)


def test_what_a_curve_cannot_do_is_said():
    with pytest.raises(ValueError, match="two levels, and dose has many"):
        model().fit_marginal(target="treated")
    with pytest.raises(ValueError, match="one continuous dose"):
        make("two doses").fit_marginal()
    with pytest.raises(ValueError, match="not both"):
        model().fit_marginal(levels=[1], doses=[1])
    moved = model(DATA.assign(dose=DATA["dose"] + 0.1)).fit_marginal()
    with pytest.raises(ValueError, match="different doses"):
        relrisk.pool([model().fit_marginal(), moved])
