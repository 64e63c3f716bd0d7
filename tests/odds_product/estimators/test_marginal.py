import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, make, two_by_two

import relrisk
from relrisk import GOP, BinaryOP, datasets, measures, plot

NHEFS = {"nuisance": "sex + age + smokeyrs + wt71"}


def ten_years():
    data = datasets.flchain()
    data["y"] = (data["died"] == 1) & (data["days"] <= 3652)
    return data[data["y"] | (data["days"] > 3652)]


def crude(exposed, unexposed):
    return BinaryOP.from_formula("y ~ z", two_by_two(exposed, unexposed)).fit_marginal()


def reopened(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return relrisk.load(io.BytesIO(file.getvalue()))


# Computed independently of the package: each risk and then each log ratio, with its error.
@pytest.mark.parametrize(
    ("cls", "formula", "data", "options", "target", "expected"),
    [
        (
            *(BinaryOP, "death ~ qsmk", datasets.nhefs, NHEFS, "all"),
            "0.195694 0.011339 0.187898 0.016066 -0.040651 0.096017",
        ),
        (
            *(BinaryOP, "death ~ qsmk", datasets.nhefs, NHEFS | {"rr": "sex"}, "all"),
            "0.195707 0.011339 0.187971 0.016109 -0.040332 0.096144",
        ),
        (
            *(BinaryOP, "death ~ qsmk", datasets.nhefs, NHEFS, "treated"),
            "0.240178 0.016458 0.238318 0.020594 -0.007777 0.089052",
        ),
        (
            *(GOP, "died ~ class", datasets.titanic, {"nuisance": "sex*age"}, "all"),
            "0.360819 0.034183 0.566946 0.023472 0.733501 0.021998 "
            "0.451888 0.099571 0.709454 0.097481",
        ),
        (
            *(GOP, "died ~ arm", datasets.colon),
            {
                "nuisance": "over_4_nodes + age + obstruction",
                "propensity": "1",
                "reference": "observation",
            },
            "all",
            "0.513691 0.027463 0.410751 0.027563 0.533097 0.027510 "
            "-0.037081 0.073206 -0.260717 0.083626",
        ),
        (
            *(BinaryOP, "y ~ top_decile", ten_years, {"nuisance": "age + sex"}, "all"),
            "0.236527 0.005408 0.494130 0.026067 0.736736 0.056542",
        ),
    ],
)
def test_reference_values(cls, formula, data, options, target, expected):
    result = cls.from_formula(formula, data(), **options).fit_marginal(target=target)
    found = np.vstack([result.risks[["estimate", "std_err"]], np.c_[result.params, result.bse]])
    assert_allclose(found.ravel(), np.array(expected.split(), float), atol=1e-6)
    assert_allclose(np.log(result.ratios["estimate"]), result.params)


def by_hand(data, weights, treatment, by, treated, floor):
    """The estimator, written out with statsmodels."""
    z = pd.get_dummies(data[treatment], dtype=float).to_numpy()
    groups = pd.get_dummies(data[by] if by else np.zeros(len(data)), dtype=float).to_numpy()
    y, modifiers = data["y"].to_numpy(), np.c_[groups, data["x"]]
    covariates = np.c_[modifiers, data["sex"] == "male"]

    def logistic(design, response):
        def score(slopes):
            logits = np.c_[np.zeros(len(y)), design @ slopes.reshape(design.shape[1], -1)]
            return (design.T * weights @ (response - special.softmax(logits, 1))[:, 1:]).ravel()

        start = np.zeros(design.shape[1] * (response.shape[1] - 1))
        return optimize.root(score, start, tol=1e-13).x.reshape(design.shape[1], -1)

    def design(z):
        return np.hstack([covariates, *(modifiers * z[:, [k]] for k in range(1, z.shape[1]))])

    slopes = logistic(design(z), np.c_[1 - y, y])[:, 0]
    chances = special.softmax(np.c_[0 * y, covariates @ logistic(covariates, z)], 1)
    risks = []
    for k, level in enumerate(np.eye(z.shape[1])):
        logits, h = design(level + 0 * z) @ slopes, z[:, k] / np.maximum(chances[:, k], floor)
        h = (z[:, 1] if k else h * chances[:, 1]) if treated else h
        for member in groups.T * weights:
            shift = sm.GLM(
                y, np.ones(len(y)), sm.families.Binomial(), logits, var_weights=h * member + 1e-300
            )
            own = special.expit(logits + shift.fit(method="newton", start_params=[0.0]).params[0])
            risks.append(np.average(own, weights=member * (z[:, 1] if treated else 1)))
    return np.array(risks)


@pytest.mark.parametrize(
    ("cls", "treatment", "by", "target", "floor"),
    [
        (BinaryOP, "z", "other", "all", 0.4),
        (BinaryOP, "z", "other", "treated", 0.4),
        (GOP, "arm", None, "all", 0),
        (relrisk.MonotoneOP, "score", "other", "all", 0),
    ],
)
def test_estimates_and_errors_are_those_of_the_equations(cls, treatment, by, target, floor):
    data = cohort(300).assign(site=lambda frame: frame["site"] % 4)
    model = cls.from_formula(f"y ~ {treatment}", data, rr="x", nuisance="x + sex", weights="w")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site", "use_correction": False}}
    with pytest.warns(UserWarning, match="clusters"):
        found = model.fit_marginal(by=by, target=target, min_propensity=floor, **clusters).risks

    def risks(factor):
        return by_hand(data, data["w"].to_numpy() * factor, treatment, by, target != "all", floor)

    assert_allclose(found["estimate"], risks(1), atol=1e-8)
    # A cluster's influence is the derivative of the estimate by its weight.
    steps = 1e-4 * pd.get_dummies(data["site"]).to_numpy().T
    influence = np.array([(risks(1 + step) - risks(1 - step)) / 2e-4 for step in steps])
    assert_allclose(found["std_err"], np.linalg.norm(influence, axis=0), rtol=1e-4)


def test_a_trial_gives_logistic_standardization():
    data = cohort()
    model = BinaryOP.from_formula("y ~ z", data, rd="sex", nuisance="x", propensity="1")
    logistic = smf.logit("y ~ z*sex + x", data).fit(disp=0)
    expected = [logistic.predict(data.assign(z=z)).mean() for z in (0, 1)]
    assert_allclose(model.fit_marginal().risks["estimate"], expected, atol=1e-9)


def test_without_covariates_it_is_the_crude_table():
    result = crude((30, 100), (20, 80))
    assert_allclose(result.ratios.iloc[0, :2], [1.2, (1 / 30 - 0.01 + 1 / 20 - 1 / 80) ** 0.5])
    assert_allclose(result.differences.iloc[0, :2], [0.05, (0.0021 + 0.1875 / 80) ** 0.5])
    assert result.counts.to_numpy().tolist() == [[80, 20], [100, 30]]
    assert_allclose(result.overlap["effective"], [80, 100])


def test_counts_are_rows_written_out():
    data = cohort()
    counted = make("categories", data, freq_weights="count").fit_marginal(by="other")
    long = make("categories", data.loc[data.index.repeat(data["count"])]).fit_marginal(by="other")
    for name in ("risks", "ratios", "differences", "overlap", "counts"):
        assert_frame_equal(getattr(counted, name), getattr(long, name), rtol=1e-7)
    assert_frame_equal(counted.balance(), long.balance(), atol=1e-8)


def test_sampling_designs():
    # R survey 4.1: svyglm, and twophase.
    survey = relrisk.Survey("weight", strata="stratum", psu="psu")
    model = BinaryOP.from_formula("high_cholesterol ~ female", datasets.nhanes(), sampling=survey)
    result = model.fit_marginal()
    assert_allclose([result.params.iloc[0], result.bse.iloc[0]], [0.200390, 0.068860], atol=1e-6)
    wilms = datasets.wilms().query("relapse == 1 or subcohort == 1")
    design = relrisk.CaseControlSample(cohort_size=4028)
    result = BinaryOP.from_formula("relapse ~ unfavourable", wilms, sampling=design).fit_marginal()
    assert_allclose([result.params.iloc[0], result.bse.iloc[0]], [1.297706, 0.1127], atol=1e-4)


def test_names_and_chosen_levels():
    for name in ("binary", "categories", "joint"):
        model = make(name, rr="1", **({"reference": "b"} if name == "categories" else {}))
        names = list(model.fit_marginal().params.index)
        assert names == model.exog_names[: len(names)]
    model = make("ordinal")
    whole, some = model.fit_marginal(by="sex"), model.fit_marginal(by="sex", levels=[2])
    assert list(some.params.index) == ["score[T.2]:sex[female]", "score[T.2]:sex[male]"]
    assert_frame_equal(some.ratios, whole.ratios.loc[[2]])
    with pytest.raises(ValueError, match="Nobody has score = 0.5"):
        model.fit_marginal(levels=[0.5])


def test_heterogeneity_compares_independent_subgroups():
    result = BinaryOP.from_formula("y ~ z", cohort()).fit_marginal(by="sex")
    tables = {"ratio": result.ratios.assign(estimate=result.params.to_numpy())}
    for scale, table in (tables | {"difference": result.differences}).items():
        statistic = np.ptp(table["estimate"]) ** 2 / (table["std_err"] ** 2).sum()
        assert_allclose(result.heterogeneity(scale), [statistic, 1, stats.chi2.sf(statistic, 1)])
    assert make("categories").fit_marginal(by=["sex", "other"]).heterogeneity()["df"] == 6
    with pytest.raises(ValueError, match="by="):
        crude((30, 100), (20, 80)).heterogeneity()


def test_the_number_needed_to_treat_passes_through_infinity():
    reach = stats.norm.isf(0.025) * (0.0021 + 0.0016) ** 0.5
    harm = crude((30, 100), (20, 100)).nnt().iloc[0]
    expected = [10, 1 / (0.1 + reach), np.inf, 1 / (reach - 0.1)]
    assert_allclose(harm[["estimate", "lower", "upper", "opposite"]].astype(float), expected)
    assert harm["text"] == "NNTH 10.0 (NNTB 52.0 to infinity to NNTH 4.6)"
    cure = crude((60, 100), (20, 100)).nnt(harmful=False).iloc[0]
    assert (cure["direction"], cure["text"]) == ("benefit", "NNTB 2.5 (NNTB 1.9 to 3.6)")
    assert np.isnan(cure["opposite"])


def test_noninferiority_is_one_sided_toward_the_margin():
    result, errors = crude((30, 100), (20, 100)), np.sqrt([1 / 30 + 1 / 20 - 0.02, 0.0037])
    cases = [
        (2.6, "ratio", stats.norm.cdf(np.log(1.5 / 2.6) / errors[0])),
        (1.2, "ratio", stats.norm.cdf(np.log(1.5 / 1.2) / errors[0])),
        (0.8, "ratio", stats.norm.sf(np.log(1.5 / 0.8) / errors[0])),
        (0.15, "difference", stats.norm.cdf(-0.05 / errors[1])),
        (-0.1, "difference", stats.norm.sf(0.2 / errors[1])),
    ]
    for margin, scale, pvalue in cases:
        found = result.noninferiority(margin, scale).iloc[0]
        assert_allclose(found["pvalue"], pvalue)
        assert found["noninferior"] == (pvalue < 0.025)
    for margin, scale in [(1, "ratio"), (-1, "ratio"), (5, "difference"), (0, "difference")]:
        with pytest.raises(ValueError, match="margin must be"):
            result.noninferiority(margin, scale)


def test_a_site_with_no_events_only_dilutes_the_risks():
    data = cohort().assign(quiet=lambda frame: frame["site"] < 5)
    data.loc[data["quiet"], "y"] = 0
    options = {"nuisance": "x + quiet", "propensity": "1"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = BinaryOP.from_formula("y ~ z", data, **options).fit_marginal()
    rest = BinaryOP.from_formula("y ~ z", data[~data["quiet"]], nuisance="x", propensity="1")
    assert whole.converged
    assert_allclose(whole.params, rest.fit_marginal().params, atol=1e-8)
    assert_allclose(whole.bse, rest.fit_marginal().bse, rtol=1e-5)


def test_empty_cells_spoil_only_their_own_contrasts():
    data = cohort().assign(part=lambda frame: frame["site"] % 4)
    data.loc[(data["part"] == 1) & (data["z"] == 1), "y"] = 0
    data.loc[data["part"] == 2, "z"] = 0
    data.loc[data["part"] == 3, "y"] = 1
    with pytest.warns() as caught:
        result = BinaryOP.from_formula("y ~ z", data).fit_marginal(by="part")
    said = " ".join(str(each.message) for each in caught)
    assert "no events where 'z = 1, part = 1'" in said and "unknown where 'z = 1, part = 2'" in said
    observed = data.groupby(["z", "part"])["y"].mean().reindex(result.risks.index)
    assert_allclose(result.risks["estimate"], observed, atol=1e-9)
    assert_allclose(result.params.iloc[1:], [-np.inf, np.nan, 0], atol=1e-9)
    assert result.risks["lower"].isna().tolist() == [*[False] * 3, True, False, *[True] * 3]
    for errors in (result.bse, result.ratios["lower"], result.differences["pvalue"]):
        assert errors.isna().tolist() == [False, True, True, True]
    assert "no events" in str(result.summary()).replace("\n", " ")


def test_an_outcome_model_that_fits_every_row_is_named():
    data = cohort(60).assign(y=lambda frame: frame["x"] > 0)
    with pytest.warns(ConvergenceWarning, match="predicts every outcome"):
        BinaryOP.from_formula("y ~ z", data, nuisance="x").fit_marginal()


def test_poor_overlap_is_located_and_its_remedies_work():
    data = cohort(600)
    data.loc[data["age"] > 62, "z"] = 0
    model = BinaryOP.from_formula("y ~ z", data.assign(old=data["age"] > 62), nuisance="x + old")
    with pytest.warns(UserWarning, match=rf"z = 1 .* {(data['age'] > 62).sum()} people.*old") as w:
        model.fit_marginal()
    offers = re.findall(r'(target="\w+"|min_propensity=[\d.]*\d)', str(w[0].message))
    assert len(offers) == 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = [eval(f"model.fit_marginal({offer})", {"model": model}) for offer in offers]
    assert "min_propensity" in str(results[1].summary())


def test_balance_and_weights():
    data = cohort()
    result = BinaryOP.from_formula("y ~ z", data, nuisance="x").fit_marginal()
    chance = smf.logit("z ~ x", data).fit(disp=0).predict()
    weights = np.where(data["z"], 1 / chance, 1 / (1 - chance))
    assert_allclose(result.weights, weights)
    for name, table in (("x", result.balance()), ("age", result.balance("age"))):
        arms = [(data[name][data["z"] == z], weights[data["z"] == z]) for z in (0, 1)]
        spread = np.sqrt(np.mean([values.var(ddof=0) for values, _ in arms]))
        means = [[values.mean(), np.average(values, weights=w)] for values, w in arms]
        assert_allclose(table.loc["z", 1, name], np.diff(means, axis=0)[0] / spread)
    assert_allclose(result.weight_summary()["effective"][1:], result.overlap["effective"])
    assert [tick.get_text() for tick in plot.balance(result).get_yticklabels()] == ["x"]
    assert [tick.get_text() for tick in plot.weights(result).get_yticklabels()] == ["0", "1"]


def test_it_bootstraps_saves_and_pools():
    result = make("binary").fit_marginal(by="other")
    resampled = result.bootstrap(60, seed=1)
    assert_allclose(resampled.bse, result.bse, rtol=0.3)
    assert_allclose(resampled.ratios["lower"], np.exp(resampled.draws.quantile(0.025)), rtol=1e-9)
    assert_frame_equal(reopened(result).bootstrap(3, seed=1).draws, result.bootstrap(3, 1).draws)
    pooled = relrisk.pool([result, make("binary", cohort(seed=1)).fit_marginal(by="other")])
    for each in (result, resampled, pooled):
        for copy in (reopened(each, remove_data=True), pickle.loads(pickle.dumps(each))):
            assert str(copy.summary()) == str(each.summary())
            assert copy.heterogeneity("difference").equals(each.heterogeneity("difference"))
            assert_frame_equal(copy.noninferiority(1.5), each.noninferiority(1.5))
    assert_allclose(pooled.ratios[["lower", "upper"]], np.exp(pooled.conf_int()))
    with pytest.raises(ValueError, match="target"):
        relrisk.pool([result, make("binary").fit_marginal(by="other", target="treated")])


@pytest.mark.parametrize("target", ["all", "treated"])
def test_measures_agree_with_a_saturated_fit(target):
    model = BinaryOP.from_formula("y ~ z", cohort(), rr="sex", nuisance="sex")
    found = measures.attributable_fraction(model.fit_marginal(target=target))
    assert_allclose(found, measures.attributable_fraction(model.fit()), atol=1e-7)
    joint = GOP.from_formula("y ~ z:other", cohort(), rr="sex", nuisance="sex")
    found, expected = map(measures.additive_interaction, (joint.fit_marginal(), joint.fit()))
    assert_allclose(found, expected, atol=1e-6)


def test_a_dask_table_gives_the_same_answer():
    dd = pytest.importorskip("dask.dataframe")
    data = cohort().assign(site=np.arange(400) % 40)
    options = {"by": "other", "cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    found, expected = (
        make("binary", table, weights="w").fit_marginal(**options)
        for table in (dd.from_pandas(data, 2), data)
    )
    for name in ("risks", "ratios", "overlap"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)
    assert_allclose(found.balance(), expected.balance(), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "treated"}, "two levels"),
        ({"target": "ATT"}, "target must be"),
        ({"min_propensity": 0.4}, "under 1/3"),
        ({"cov_type": "nonrobust"}, "cov_type"),
        ({"folds": 1}, "folds"),
        ({"by": "sexx"}, "sex"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        make("categories").fit_marginal(**options)


def test_a_warning_points_to_the_users_own_line():
    table = {"cases": [0, 5], "noncases": [20, 15], "z": [1, 0]}
    with pytest.warns(Warning, match="no events") as caught:
        relrisk.BinaryOP.from_formula("cases + noncases ~ z", table).fit_marginal()
    assert {each.filename for each in caught} == {__file__}
