"""HC2, HC3, CR2, the jackknife and two-way clustering, and their degrees of freedom."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, derivative, make

import relrisk
from relrisk import GOP, MSM, BinaryOP

DATA = cohort().assign(ward=lambda rows: rows["site"] % 8)
WARDS = {"groups": "ward"}
CASES = [10, 5, 30, 22, 18, 8, 40, 30, 22, 10, 12, 31]
PEOPLE = [100, 40, 150, 100, 60, 50, 200, 80, 100, 30, 45, 70]


def sites(arms, **columns):
    n = len(arms)
    counts = {"cases": CASES[:n], "others": np.subtract(PEOPLE, CASES)[:n]}
    return pd.DataFrame({**counts, "z": arms, "site": range(n), **columns})


def people(counts):
    rows = counts.loc[counts.index.repeat(counts["cases"] + counts["others"])]
    return rows.assign(y=rows.groupby(level=0).cumcount() < rows["cases"]).reset_index(drop=True)


def test_the_respiratory_trial():
    """R clubSandwich 0.5.8 and sandwich, on the log-binomial fit."""
    model = BinaryOP.from_formula("good ~ active", relrisk.datasets.respiratory())
    result = model.fit("CR2", {"groups": "patient"})
    assert_allclose([result.params["active"], result.bse["active"]], [0.429379, 0.139952], 1e-5)
    assert_allclose(result.df["active"], 93.49, atol=0.005)
    assert_allclose(
        [model.fit(k).bse["active"] for k in ("HC2", "HC3")], [0.087878, 0.088074], 1e-5
    )


def test_ten_sites_have_t_intervals_everywhere():
    """R clubSandwich 0.5.8."""
    result = BinaryOP.from_formula("cases + others ~ z", sites([0, 1] * 5)).fit(
        "CR2", {"groups": "site"}
    )
    value, error, df = result.params["z"], result.bse["z"], result.df["z"]
    assert_allclose([value, error], [0.239673, 0.220386], 1e-5)
    assert_allclose(df, 6.337, atol=5e-4)
    limits, pvalue = stats.t.interval(0.95, df, value, error), 2 * stats.t.sf(value / error, df)
    file = io.BytesIO()
    result.save(file, remove_data=True)
    file.seek(0)
    saved = relrisk.load(file)
    for table in (result.relative_risks(), result.standardize().ratios, saved.relative_risks()):
        assert_allclose(table.iloc[0, 2:], [*np.exp(limits), pvalue])
    for each in (result, saved):
        assert_allclose(each.conf_int().loc["z"], limits)
        assert_allclose(each.t_test("z = 0").conf_int()[0], limits)
        assert_allclose([each.pvalues["z"], each.wald_test("z = 0").pvalue], pvalue)
    predicted = result.get_prediction({"z": [1]}, "rr").summary_frame()
    assert_allclose(predicted[["lower", "upper"]].iloc[0], np.exp(limits))
    assert "df" not in predicted and " 6.3\n" in str(result.summary())


def test_a_joint_test_is_hotellings():
    """R clubSandwich 0.5.8: coef_test, and Wald_test with test="HTZ"."""
    result = GOP.from_formula("cases + others ~ z", sites([0, 1, 2] * 4)).fit(
        "CR2", {"groups": "site"}
    )
    assert_allclose(result.bse[:2], [0.227452485, 0.251257845], 1e-7)
    assert_allclose(result.df[:2], [4.91295751, 4.57662300], 1e-7)
    assert_allclose(
        result.wald_test_terms().table.iloc[0], [1.41633602, 0.332869235, 2, 4.5278781], 1e-6
    )


def by_the_book(model, params, data, clusters, power):
    """The covariance and Satterthwaite's degrees of freedom, from matrices of all the rows."""
    risks = model.predict(params).to_numpy()
    spread = np.sqrt(risks * (1 - risks))
    design = derivative(lambda b: model.predict(b), params) / spread[:, None]
    inverse, bread = np.linalg.inv(design.T @ design), np.linalg.inv(-model.hessian(params))
    rest, residuals = np.eye(len(data)) - design @ inverse @ design.T, (data["y"] - risks) / spread
    totals, forms = [], []
    for own in (np.flatnonzero(clusters == label) for label in np.unique(clusters)):
        sizes, axes = np.linalg.eigh(rest[np.ix_(own, own)])
        corrected = (
            design[own].T
            @ (axes * np.where(sizes > 1e-7, np.abs(sizes), np.inf) ** -power)
            @ axes.T
        )
        totals.append(bread @ corrected @ residuals.iloc[own])
        forms.append(inverse @ corrected @ rest[own])
    grams = np.einsum("gpn,hpn->pgh", forms, forms)
    df = np.trace(grams, axis1=1, axis2=2) ** 2 / (grams**2).sum(axis=(1, 2))
    return np.transpose(totals) @ totals, df


@pytest.mark.parametrize("name", ["difference", "continuous", "categories"])
def test_each_correction_is_its_formula(name):
    model = make(name, DATA)
    result = model.fit("CR2", WARDS)
    covariance, df = by_the_book(model, result.params, DATA, DATA["ward"], 0.5)
    assert_allclose(result.cov_params(), covariance, atol=1e-7)
    assert_allclose(result.df, df, 1e-6)
    for cov_type, power in (("HC2", 0.5), ("HC3", 1)):
        covariance = by_the_book(model, result.params, DATA, DATA.index, power)[0]
        assert_allclose(model.fit(cov_type).cov_params(), covariance, atol=1e-7)


def test_a_term_for_each_cluster_takes_the_pseudo_inverse():
    """In a trial that is randomized within its sites, the effect keeps its interval."""
    data = people(sites([0, 1] * 4, ward=np.arange(8) // 2))
    model = BinaryOP.from_formula("y ~ z", data, nuisance="C(ward)")
    result = model.fit("CR2", WARDS)
    covariance, df = by_the_book(model, result.params, data, data["ward"], 0.5)
    assert_allclose([result.bse["z"] ** 2, result.df["z"]], [covariance[0, 0], df[0]], 1e-6)


@pytest.mark.parametrize("name", ["binary", "combined categories"])
def test_hc2_is_cr2_with_a_row_in_each_cluster(name):
    data = cohort(1200)
    model = make(name, data, weights="w" if name == "binary" else None)
    rows, clusters = model.fit("HC2"), model.fit("CR2", {"groups": data.index})
    assert_allclose(rows.cov_params(), clusters.cov_params(), atol=1e-10)
    assert np.isinf(rows.df).all() and not rows.use_t


def test_very_many_clusters_have_nearly_their_exact_degrees_of_freedom():
    """With two groups and a row in each cluster, they have Welch's closed form."""
    data = pd.DataFrame({"z": np.arange(3000) < 700, "y": np.arange(3000) % 4 == 0})
    result = BinaryOP.from_formula("y ~ z", data).fit("CR2", {"groups": data.index})
    sizes = np.array([700, 2300])
    assert_allclose(
        result.df.iloc[0], (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum(), 0.01
    )


@pytest.mark.parametrize("cov_type", ["HC3", "CR2", "jackknife"])
def test_counts_are_repeated_people(cov_type):
    repeated = make("binary", DATA.loc[DATA.index.repeat(DATA["count"])])
    found, wanted = (
        model.fit(cov_type, None if cov_type == "HC3" else WARDS)
        for model in (make("binary", DATA, freq_weights="count"), repeated)
    )
    assert_allclose([found.bse, found.df], [wanted.bse, wanted.df], 1e-6)
    assert_allclose(found.standardize().risks, wanted.standardize().risks, 1e-6)


ESTIMATORS = {
    "fit": lambda data, **how: make("categories", data, weights="w").fit(**how),
    "combined": lambda data, **how: make("combined", data).fit(**how),
    "firth": lambda data, **how: make("ordinal", data).fit_firth(**how),
    "dr": lambda data, **how: make("binary", data).fit_dr(**how),
    "marginal": lambda data, **how: make("binary", data).fit_marginal(by="sex", **how),
    "spline": lambda data, **how: relrisk.SplineOP.from_formula(
        "y ~ dose", data, nuisance="x", knots=[2], bounds=(0, 4), reference=2
    ).fit(**how),
    "msm": lambda data, **how: MSM.from_formula("y ~ z + sex", data, "z ~ x").fit(**how),
    "msm of regimes": lambda data, **how: MSM.from_formula("y ~ z", data, "z ~ x").fit(**how),
}


@pytest.mark.filterwarnings("ignore:The model fails its calibration test")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_jackknife_is_a_fit_without_each_cluster(name):
    def estimates(result):
        tables = result.standardize(**({"levels": [1, 3]} if name == "spline" else {}))
        values = np.log(tables.ratios["estimate"]), tables.differences["estimate"]
        errors = tables.ratios["std_err"], tables.differences["std_err"]
        return np.hstack([result.params, *values]), np.hstack([result.bse, *errors])

    data, fit = DATA.assign(ward=DATA["ward"] % 5), ESTIMATORS[name]
    result = fit(data, cov_type="jackknife", cov_kwds=WARDS)
    values, errors = estimates(result)
    without = np.array([estimates(fit(data[data["ward"] != g]))[0] for g in range(5)])
    assert_allclose(errors**2, 4 / 5 * ((without - values) ** 2).sum(axis=0), 1e-5)
    assert (result.df == 4).all() and result.n_failed == 0
    assert_allclose(result.conf_int()[1], result.params + stats.t.isf(0.025, 4) * result.bse)
    assert np.isinf(fit(data).df).all()
    assert_allclose(fit(data, use_t=True).df, len(data) - len(result.params))


def test_the_jackknife_of_a_mixed_model_leaves_out_each_study():
    bcg = relrisk.datasets.bcg().query("trial <= 6")

    def fit(data, **how):
        model = BinaryOP.from_formula("cases + noncases ~ vaccinated", data)
        return model.fit_mixed("trial", "both", **how)

    result = fit(bcg, cov_type="jackknife")
    without = np.array([fit(bcg[bcg["trial"] != g]).params for g in range(1, 7)])
    assert_allclose(result.bse**2, 5 / 6 * ((without - result.params.to_numpy()) ** 2).sum(0), 1e-3)
    assert (result.df == 5).all() and "jackknife (6 groups)" in str(result.summary())
    assert (fit(bcg, use_t=True).df == 5).all()


def test_matched_sets_have_the_same_corrections():
    """For pairs, the conditional likelihood is a logistic regression on their differences."""
    rng = np.random.default_rng(0)
    gaps, wards = rng.normal(0.4, 1, (60, 2)), rng.integers(20, size=60)
    pairs = pd.DataFrame({"a": gaps[:, 0], "b": gaps[:, 1], "pair": range(60), "ward": wards})
    data = pd.concat([pairs.assign(y=1), pairs.assign(y=0, a=0.0, b=0.0)])

    def fit(data, *how):
        return relrisk.ConditionalLogit.from_formula("y ~ a + b", data, strata="pair").fit(*how)

    params = fit(data).params.to_numpy()
    risks = 1 / (1 + np.exp(-gaps @ params))
    design, residuals = gaps * np.sqrt(risks * (1 - risks))[:, None], np.sqrt(1 / risks - 1)
    bread = np.linalg.inv(design.T @ design)
    for how, labels, power in [(("HC3",), range(60), 1), (("CR2", WARDS), wards, 0.5)]:
        totals = []
        for own in (np.equal(labels, label) for label in set(labels)):
            sizes, axes = np.linalg.eigh(np.eye(own.sum()) - design[own] @ bread @ design[own].T)
            totals.append(bread @ design[own].T @ (axes / sizes**power) @ axes.T @ residuals[own])
        assert_allclose(fit(data, *how).cov_params(), np.transpose(totals) @ totals, 1e-6)
    without = np.array([fit(data[data["ward"] != g]).params for g in set(wards)]) - params
    wanted = (1 - 1 / len(without)) * without.T @ without
    assert_allclose(fit(data, "jackknife", WARDS).cov_params(), wanted, 1e-5)


def test_two_way_clusters_are_those_of_statsmodels():
    data = cohort(1500).assign(
        year=lambda rows: rows.index % 40, site=lambda rows: rows["age"].astype(int)
    )
    model, both = BinaryOP.from_formula("y ~ z", data), data[["site", "year"]]
    peer = smf.glm("y ~ z", data, family=sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": both.to_numpy()}, tol=1e-13
    )
    for groups in (
        ["site", "year"],
        ("site", "year"),
        both,
        both.to_numpy(),
        (data["site"], data["year"]),
    ):
        result = model.fit("cluster", {"groups": groups}, use_t=True)
        assert_allclose([result.bse["z"], result.df["z"]], [peer.bse["z"], 39], 1e-7)
    assert_allclose(result.standardize().ratios["std_err"], peer.bse["z"], 1e-7)
    with pytest.raises(ValueError, match="two ways"):
        result.bootstrap(5)
    with pytest.raises(ValueError, match="groups has 2 columns"):
        model.fit("CR2", {"groups": both})


@pytest.mark.filterwarnings("ignore:With only 4 clusters")
def test_a_negative_two_way_variance_is_told():
    """Events follow a Latin square, so cells differ much more than their rows or columns do."""
    row, column, z = np.indices((4, 4, 2)).reshape(3, -1)
    cases = np.where(z, 20 + 8 * row, 10 + 8 * ((row + column) % 4) + row)
    data = pd.DataFrame({"e": cases, "f": 100 - cases, "z": z, "row": row, "column": column})
    with pytest.warns(UserWarning, match="negative variance"):
        result = BinaryOP.from_formula("e + f ~ z", data).fit(
            "cluster", {"groups": ["row", "column"]}
        )
        tables = result.standardize()
    assert_allclose(tables.ratios["std_err"], result.bse["z"])
    assert (tables.risks["std_err"] > 1e-4).all()


def test_pooled_measures_keep_their_degrees_of_freedom():
    result = GOP.from_formula("y ~ z:sex", DATA).fit("CR2", WARDS)
    for measure in (relrisk.measures.additive_interaction, relrisk.measures.attributable_fraction):
        table = measure(result)
        pooled = relrisk.pool([table, table]).iloc[0]
        reach = (pooled["upper"] - pooled["estimate"]) / pooled["std_err"]
        assert stats.t.isf(0.025, 7) < reach < stats.t.isf(0.025, 4)


def test_few_clusters_keep_the_normal_with_a_warning():
    with pytest.warns(UserWarning, match='only 8 clusters.*cov_type="CR2" or cov_type="jackknife"'):
        result = make("binary", DATA).fit("cluster", WARDS)
    assert_allclose(result.pvalues, 2 * stats.norm.sf(np.abs(result.tvalues)))
    assert "only 8 clusters" in str(result.summary())
    with pytest.warns(UserWarning, match='Use cov_type="jackknife"'):
        make("binary", DATA).fit_dr("simple", "cluster", WARDS)
    normal = make("binary", DATA).fit("CR2", WARDS, use_t=False)
    assert np.isinf(normal.df).all() and normal.wald_test("z = 0").distribution == "chi2"


def test_pooling_keeps_each_contrasts_degrees_of_freedom():
    """With no variance between imputations, Barnard and Rubin's are d(d + 1)/(d + 3)."""
    result = make("categories", DATA).fit("CR2", WARDS)
    pooled, df = relrisk.pool([result, result]), result.df
    assert_allclose(pooled.df, df * (df + 1) / (df + 3))
    table = result.relative_risks(at={"x": 0, "sex": "female"})
    for found in (
        relrisk.pool([table, table]),
        pooled.relative_risks(at={"x": 0, "sex": "female"}),
    ):
        assert_allclose(found["pvalue"], pooled.pvalues[:2])
    assert_allclose(relrisk.pool([table[1:], table[1:]])["pvalue"], pooled.pvalues[1:2])
    assert_allclose(pooled.wald_test_terms().table.iloc[0], result.wald_test_terms().table.iloc[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("arms", [[0, 1], [0, 1, 0, 0, 0], [1, 1, 1, 0, 1]])
@pytest.mark.parametrize(
    ("estimator", "cov_type"),
    [
        ("fit", "CR2"),
        ("fit", "cluster"),
        ("fit", "jackknife"),
        ("fit_dr", "cluster"),
        ("fit_marginal", "cluster"),
        ("msm", "cluster"),
    ],
)
def test_an_arm_in_one_cluster_has_no_interval(arms, estimator, cov_type):
    data = people(sites(arms)).assign(x=lambda rows: np.sin(rows.index))
    if estimator == "msm":
        fit = MSM.from_formula("y ~ z", data, "z ~ x").fit
    else:
        fit = getattr(BinaryOP.from_formula("y ~ z", data, nuisance="x"), estimator)
    with pytest.warns(UserWarning, match="no variance for .*'z'.*single cluster"):
        result = fit(cov_type=cov_type, cov_kwds={"groups": "site"})
    assert np.isfinite(result.params["z"]) and np.isnan(result.conf_int().loc["z"]).all()
    assert result.standardize().ratios.drop(columns="estimate").isna().all(axis=None)
    assert np.isnan(result.wald_test("z = 0").pvalue) and "no variance" in str(result.summary())


def test_other_arms_keep_their_intervals():
    data = sites([0, 1, 0, 1, 0, 1, 2])
    with pytest.warns(UserWarning, match="no variance"):
        result = GOP.from_formula("cases + others ~ z", data).fit("CR2", {"groups": "site"})
        ratios = result.standardize().ratios
    alone = GOP.from_formula("cases + others ~ z", data[:6]).fit("CR2", {"groups": "site"})
    assert_allclose(ratios.iloc[0], alone.relative_risks().iloc[0])
    assert np.isnan(ratios["std_err"].iloc[1])


def test_a_failed_replicate_is_counted_in_plain_sight():
    data = sites([0, 1] * 3).assign(cases=[10, 5, 30, 0, 18, 0])
    with pytest.warns(ConvergenceWarning, match="1 of 6 jackknife replicates failed"):
        result = BinaryOP.from_formula("cases + others ~ z", data).fit(
            "jackknife", {"groups": "site"}
        )
    assert result.n_failed == 1 and "(6 groups), 1 failed" in str(result.summary())


def test_a_subgroup_that_a_replicate_lacks_has_no_interval():
    result = BinaryOP.from_formula("y ~ z", DATA, rr="sex").fit("jackknife", WARDS)
    with pytest.warns(UserWarning, match="some replicate gives no estimate"):
        ratios = result.standardize(by=DATA["sex"].where(DATA["ward"] > 0, "other")).ratios
    assert ratios["std_err"].isna().tolist() == [False, False, True]


def test_the_bootstrap_of_few_clusters_warns():
    with pytest.warns(UserWarning, match="only 7 degrees of freedom.*too narrow"):
        result = make("binary", DATA).fit("CR2", WARDS).bootstrap(3, seed=0)
    assert "Degrees of freedom" not in str(result.summary())


def test_the_glms_of_compare_follow_the_design():
    data = people(sites([0, 1] * 5))
    found = relrisk.compare(BinaryOP.from_formula("y ~ z", data).fit("CR2", {"groups": "site"}))
    peer = smf.glm("I(1 * y) ~ z", data, family=sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": data["site"], "use_correction": False}, tol=1e-13
    )
    assert_allclose(found.coefficients["Poisson", "std_err"], peer.bse["z"] * (10 / 9) ** 0.5, 1e-6)
    assert "leverage" in str(found)
    with pytest.warns(UserWarning, match="no variance"):
        two = BinaryOP.from_formula("y ~ z", people(sites([0, 1]))).fit("CR2", {"groups": "site"})
    found = relrisk.compare(two)
    assert found.coefficients.xs("std_err", axis=1, level=1).isna().all(axis=None)
    assert found.fits["converged"].all()


def test_the_bootstrap_allows_for_small_strata():
    data = DATA.assign(pair=DATA.index // 2)
    result = BinaryOP.from_formula("y ~ z", data).fit()
    resampled = result.bootstrap(200, seed=0, strata="pair")
    assert_allclose(resampled.bse["z"], result.bse["z"], 3 / np.sqrt(400))  # unscaled, 29% short
    assert_allclose(resampled.standardize().ratios["std_err"], resampled.bse["z"])
    with pytest.raises(ValueError, match="400 of the bootstrap's 400 strata have one member"):
        result.bootstrap(5, strata=data.index)
    with pytest.warns(UserWarning, match="1 of the bootstrap's 2 strata have one member"):
        result.bootstrap(5, strata=data.index == 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit("CR2"), "needs cov_kwds"),
        (lambda model: model.fit("HC2", WARDS), "no use for 'groups'"),
        (lambda model: model.fit("jackknife", {"groups": [0] * 400}), "single cluster"),
        (
            lambda model: model.fit_marginal(cov_type="CR2", cov_kwds=WARDS),
            "use cov_type=.jackknife",
        ),
        (
            lambda model: model.fit("CR2", WARDS).conf_int(method="profile"),
            "not valid with clusters",
        ),
        (lambda model: model.fit(use_t="yes"), "use_t must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(make("binary", DATA))
