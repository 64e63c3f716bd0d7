"""Surveys. Unless a test says otherwise, its values are from R's survey 4.1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import cohort, make

import relrisk
from relrisk import GOP, MSM, BinaryOP, CaseControlSample, Survey

NHANES, SCHOOLS = relrisk.datasets.nhanes(), relrisk.datasets.schools()
DESIGN = {"weights": "weight", "strata": "stratum", "psu": "psu"}
LONELY = NHANES.query("not (stratum == 75 and psu == 2)")


def cholesterol(data=NHANES, subset=None, **changes):
    survey = Survey(**DESIGN | changes)
    return BinaryOP.from_formula("high_cholesterol ~ female", data, sampling=survey, subset=subset)


def schools(data=SCHOOLS, **design):
    return BinaryOP.from_formula("met ~ elementary", data, sampling=Survey("weight", **design))


def figures(result):
    return [each.iloc[0] for each in (result.params, result.bse, result.df)]


def jackknife_weights(data, stratum, unit):
    """A column for each unit, and its multiplier."""
    columns, scales = {}, []
    for (h, u), _ in data.groupby([stratum, unit]):
        n = unit[stratum == h].nunique()
        columns[f"r{h}_{u}"] = data["weight"] * np.where(stratum == h, (unit != u) * n / (n - 1), 1)
        scales.append((n - 1) / n)
    return pd.DataFrame(columns), scales


JK1 = jackknife_weights(SCHOOLS, SCHOOLS["met"] * 0, SCHOOLS["district"])[0]
WAVES = np.transpose(
    [SCHOOLS["weight"] * (1 + np.sin(r * SCHOOLS["district"]) / 2) for r in range(1, 9)]
)


def test_a_domain_has_t_intervals():
    model = cholesterol(subset=NHANES["race"] == 1)
    result = model.fit()
    assert_allclose(figures(result), [-0.268776, 0.134035, 16], 1e-5)
    wanted = np.exp(stats.t.interval(0.95, 16, -0.268776, 0.134035))
    for table in (
        result.relative_risks(),
        result.standardize().ratios,
        model.fit_marginal().ratios,
    ):
        assert_allclose(table[["lower", "upper"]].iloc[0], wanted, 1e-5)
    assert_allclose(model.fit(use_t=False).pvalues["female"], 0.045, atol=5e-4)
    facts = dict(result.summary2().tables[0].to_numpy())
    assert [facts[x] for x in ("Strata", "Sampling units", "Degrees of freedom")] == [
        "15",
        "31",
        "16",
    ]


def test_observed_risks_are_drawn_with_the_designs_degrees_of_freedom():
    """Wilson's limits are the risks that a score test, here with t, would just reject."""
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = relrisk.plot.observed_risks(
        "met ~ elementary", SCHOOLS, sampling=Survey("weight", psu="district"), ax=figure.subplots()
    )
    limits = np.array(ax.collections[0].get_segments())[0, :, 1]
    risk, error = schools(psu="district").fit().standardize().risks.iloc[0, :2]
    errors = error * np.sqrt(limits * (1 - limits) / (risk * (1 - risk)))
    assert_allclose(np.abs(limits - risk) / errors, stats.t.isf(0.025, 14))


def test_a_meaningless_factor_is_not_significant():
    """The adjusted F of Korn and Graubard (1990)."""
    data = NHANES.assign(k=NHANES.index % 15, more=NHANES.index % 18)
    model = GOP.from_formula("high_cholesterol ~ C(k)", data, sampling=Survey(**DESIGN))
    found, wald = (model.fit(use_t=t).wald_test_terms().table.iloc[0] for t in (None, False))
    assert_allclose(found, [1.90, 0.33, 14, 3], atol=5e-3)
    assert_allclose(found["statistic"], wald["statistic"] * 3 / (16 * 14))
    result = GOP.from_formula("high_cholesterol ~ C(more)", data, sampling=Survey(**DESIGN)).fit()
    with pytest.warns(UserWarning, match="too few degrees of freedom for 17 constraints"):
        pvalues = result.wald_test_terms().table["pvalue"]
    assert pvalues.isna().tolist() == [True, False]


def test_the_finite_population_correction():
    assert_allclose(figures(schools(psu="district").fit()), [0.244346, 0.142701, 14], 1e-5)
    for fpc in ("districts", 757, SCHOOLS["districts"].to_numpy()):
        assert_allclose(schools(psu="district", fpc=fpc).fit().bse.iloc[0], 0.141280, 1e-5)
    for fpc in (10 + NHANES["stratum"] % 3, {h: 10 + h % 3 for h in range(75, 90)}):
        assert_allclose(cholesterol(fpc=fpc).fit().bse.iloc[0], 0.0621109623, 1e-7)
    with pytest.warns(UserWarning, match="every unit of the population was sampled"):
        assert schools(psu="district", fpc=15).fit().bse.iloc[0] < 1e-12


@pytest.mark.parametrize(
    ("lonely", "error"), [("adjust", 0.071182), ("certainty", 0.071163), ("average", 0.073661)]
)
def test_a_lonely_unit(lonely, error):
    assert_allclose(figures(cholesterol(LONELY, lonely=lonely).fit()), [0.209247, error, 15], 1e-5)


def test_a_lonely_unit_in_a_domain_or_a_census():
    result = cholesterol(LONELY, LONELY["stratum"] < 82, lonely="average").fit()
    assert_allclose(figures(result)[1:], [0.0974387329, 6], 1e-7)
    whole = cholesterol(LONELY, fpc=np.where(LONELY["stratum"] == 75, 1, 1e12)).fit()
    assert_allclose(whole.bse.iloc[0], 0.071163, 1e-5)
    with pytest.raises(ValueError, match='Stratum 75 .* lonely="adjust"'):
        cholesterol(LONELY)


def test_missing_weights_leave_the_design_alone():
    data = NHANES.assign(
        weight=NHANES["weight"].mask((NHANES["stratum"] == 75) & (NHANES["psu"] == 1))
    )
    for model in (
        cholesterol(data),
        cholesterol(data, data["weight"].notna()),
        cholesterol(data.fillna({"weight": 0})),
    ):
        assert_allclose(model.fit().relative_risks().iloc[0, :2], [1.21967, 0.07023], atol=1e-5)
    padded = pd.concat([SCHOOLS, SCHOOLS[:50] * np.nan], ignore_index=True)
    assert_allclose(schools(padded).fit().bse, schools().fit().bse)


@pytest.mark.filterwarnings("ignore:The design gives no variance")
def test_a_domain_inside_one_unit_has_no_interval():
    inside = (NHANES["stratum"] == 75) & (NHANES["psu"] == 1)
    for estimator in ("fit", "fit_marginal"):
        with pytest.warns(UserWarning, match="no degrees of freedom"):
            result = getattr(cholesterol(subset=inside), estimator)()
            assert result.standardize().risks["lower"].isna().all()
            assert "no variance" in str(result.summary())
        assert result.bse.isna().all() and result.params.notna().all()
    with pytest.warns(UserWarning, match="single sampling unit"):
        ratios = cholesterol().fit_marginal(by=inside).ratios
    assert ratios["std_err"].isna().tolist() == [False, True]


def test_jackknife_replicates():
    model = schools(SCHOOLS.join(JK1), replicates=list(JK1), kind="JK1")
    msm = MSM.from_formula(
        "met ~ elementary",
        SCHOOLS,
        "elementary ~ 1",
        sampling=Survey("weight", replicates=JK1, kind="JK1"),
    )
    by_design = schools(psu="district").fit("jackknife")
    for result in (model.fit(), model.fit_dr(), model.fit_marginal(), msm.fit(), by_design):
        found = [each["elementary"] for each in (result.params, result.bse, result.df)]
        assert_allclose(found, [0.244346, 0.153798, 14], 1e-5)
        assert_allclose(result.standardize().ratios["std_err"], 0.153798, 1e-5)
    with pytest.raises(ValueError, match="no bootstrap"):
        model.fit().bootstrap(5)


def test_the_stratified_jackknife():
    weights, scales = jackknife_weights(NHANES, NHANES["stratum"], NHANES["psu"])
    given = cholesterol(strata=None, psu=None, replicates=weights, kind="JKn", scale=scales).fit()
    assert_allclose(figures(given), [0.2003897, 0.06886, 16], 1e-4)
    assert_allclose(cholesterol().fit("jackknife").cov_params(), given.cov_params(), 1e-6)


@pytest.mark.parametrize(
    ("design", "error"),
    [
        ({"kind": "BRR"}, 0.0556073862),
        ({"kind": "Fay", "rho": 0.3}, 0.0794391232),
        ({"kind": "ACS"}, 0.111214772),
        ({"kind": "bootstrap"}, 0.0594467964),
        ({"scale": 0.5}, 0.111214772),
    ],
)
def test_each_kind_of_replicate(design, error):
    assert_allclose(figures(schools(replicates=WAVES, **design).fit())[1:], [error, 7], 1e-7)
    assert schools(replicates=WAVES, df=5, **design).fit().df.iloc[0] == 5


def test_negative_replicate_weights():
    """The American Community Survey has some. The error is that of a ratio of weighted means."""
    weights, y, z = WAVES.copy(), SCHOOLS["met"].to_numpy(), SCHOOLS["elementary"].to_numpy()
    weights[::40] *= -0.3

    def log_ratio(w):
        return np.log((y * z) @ w / (z @ w) / ((y * (1 - z)) @ w / ((1 - z) @ w)))

    wanted = np.sqrt(((log_ratio(weights) - log_ratio(SCHOOLS["weight"])) ** 2).sum() / 2)
    design = Survey("weight", replicates=weights, kind="ACS")
    msm = MSM.from_formula("met ~ elementary", SCHOOLS, "elementary ~ 1", sampling=design)
    model = schools(replicates=weights, kind="ACS")
    for result in (model.fit(), model.fit_dr(), model.fit_marginal(), msm.fit()):
        assert_allclose(result.bse["elementary"], wanted, 1e-6)


def test_multipliers_are_not_taken_for_weights():
    with pytest.warns(UserWarning, match="multiply each by the full weights"):
        schools(replicates=JK1.div(SCHOOLS["weight"], axis=0), kind="JK1")


def test_pooling_takes_the_designs_degrees_of_freedom():
    """Barnard and Rubin's formula from 16 degrees of freedom, computed independently."""
    results = []
    for j in range(5):
        filled = NHANES["high_cholesterol"].fillna(pd.Series((NHANES.index + j) % 9 == 0) * 1.0)
        results.append(
            cholesterol(NHANES.assign(high_cholesterol=filled), NHANES["race"] == 1).fit()
        )
    pooled = relrisk.pool(results)
    assert_allclose(pooled.df["female"], 13.3, atol=0.05)
    for table in (
        pooled.relative_risks(),
        relrisk.pool([each.standardize() for each in results]).ratios,
    ):
        assert_allclose(
            table.drop(columns="std_err").iloc[0], [0.785, 0.594, 1.038, 0.084], atol=5e-4
        )


@pytest.mark.filterwarnings("ignore:The clusters or sampling units give only")
def test_the_bootstrap_follows_a_finite_population():
    result = schools(psu="meals", fpc=100).fit()
    assert result.bse.iloc[0] < 0.6 * schools(psu="meals").fit().bse.iloc[0]
    assert_allclose(result.bootstrap(150, seed=0).bse, result.bse, 4 / np.sqrt(300))


def test_sampled_cases():
    table = {"e": [60, 40], "f": [160, 240], "a": [1, 0]}
    with pytest.raises(ValueError, match='pass cases="sampled"'):
        BinaryOP.from_formula("e + f ~ a", table, sampling=CaseControlSample(prevalence=0.25))
    design = CaseControlSample(prevalence=0.25, cases="sampled")
    result = BinaryOP.from_formula("e + f ~ a", table, sampling=design).fit()
    assert_allclose(result.relative_risks().iloc[0, :2], [1.8333, 0.172], atol=5e-4)
    assert not result.use_t


@pytest.mark.parametrize("population", ["super", "finite"])
def test_sampled_cases_are_a_survey_stratified_by_the_outcome(population):
    data, sizes, risks = cohort(), {"female": 900, "male": 2000}, {"female": 0.2, "male": 0.1}
    risk = data["sex"].map(risks)
    size = data["sex"].map(sizes) * np.where(data["y"], risk, 1 - risk)
    weights = size / data.groupby(["sex", "y"])["y"].transform("size")
    survey = Survey(weights, ["sex", "y"], fpc=size if population == "finite" else None)
    design = CaseControlSample(sizes, risks, "sex", population, cases="sampled")
    found, wanted = (make("binary", data, sampling=each).fit() for each in (design, survey))
    assert_allclose([found.params, found.bse], [wanted.params, wanted.bse], 1e-7)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"psu": "district", "fpc": 0.02}, "15 sampling units, but its fpc is 0.02"),
        ({"psu": "district", "fpc": "district"}, "several values of fpc"),
        ({"strata": "met", "fpc": {0: 900}}, "Stratum 1 of 'met' has no number in fpc"),
        ({"strata": "district", "psu": "district", "lonely": "adjust"}, "one primary sampling"),
        ({"lonely": "remove"}, "lonely must be one of"),
        ({"kind": "JK1"}, "give replicates="),
        ({"df": 0}, "df must be"),
        ({"replicates": JK1}, "kind="),
        ({"replicates": JK1, "kind": "JKn"}, "needs scale="),
        ({"replicates": JK1, "kind": "Fay"}, "needs rho="),
        ({"replicates": JK1, "kind": "BRR", "rho": 0.5}, "rho= can be used only with"),
        ({"replicates": JK1, "scale": [1, 2]}, "15 such numbers"),
        ({"replicates": JK1, "scale": "half"}, "15 such numbers"),
        ({"replicates": JK1, "kind": "JK1", "psu": "district"}, "leave psu= out"),
        ({"replicates": "repwt", "kind": "JK1"}, "list of at least 2"),
        ({"replicates": ["weight", "wieght"], "kind": "JK1"}, "no column 'wieght'"),
        ({"replicates": JK1.mask(JK1 == 0), "kind": "JK1"}, "missing or infinite in row"),
    ],
)
def test_a_survey_that_cannot_be(design, message):
    with pytest.raises(ValueError, match=message):
        schools(**design)


def in_memory_and_on_dask(design, figures_of, **options):
    """The rows are in order of site, so that some replicate leaves out a whole partition."""
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = cohort().sort_values("site", ignore_index=True)
    data = data.assign(stratum="s" + (data["site"] // 4).astype(str), unit=data["site"] % 4, size=9)
    data = data.assign(w=data["w"].mask(data["site"] == 5), days=1 + data.index * 7 % 11)
    thirds = data.index // 134
    data = data.assign(**{f"r{i}": data["w"] * 1.5 * (thirds != i) for i in range(3)})
    found = []
    for table in (data, dd.from_pandas(data, npartitions=3)):
        options |= {"sampling": Survey(**{"weights": "w"} | design), "subset": table["site"] != 9}
        with dask.config.set(scheduler="synchronous"):
            found.append(figures_of(BinaryOP.from_formula("y ~ z", table, nuisance="x", **options)))
    return found


REPLICATES = {"replicates": ["r0", "r1", "r2"], "kind": "JK1"}


@pytest.mark.parametrize(
    "design",
    [
        {"strata": "stratum", "psu": "unit", "fpc": "size", "lonely": "average"},
        {"strata": ["sex", "other"], "fpc": 900},
        {"weights": None, "psu": "site"},
        REPLICATES,
    ],
)
def test_a_dask_table_gives_the_in_memory_answer(design):
    def figures_of(model):
        results = model.fit(), model.fit_marginal(by="sex")
        numbers = [(*figures(x), *x.standardize().risks["std_err"][:2]) for x in results]
        return numbers, dict(results[0].summary2().tables[0].to_numpy())

    wanted, found = in_memory_and_on_dask(design, figures_of, freq_weights="count")
    assert_allclose(found[0], wanted[0], 1e-6)
    assert found[1] == wanted[1]


def test_replicates_on_dask_estimate_the_censoring_again():
    followup = relrisk.Followup("days", 6)
    wanted, found = in_memory_and_on_dask(REPLICATES, lambda x: figures(x.fit()), followup=followup)
    assert_allclose(found, wanted, 1e-6)
