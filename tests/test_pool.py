import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation.mice import MICEData
from support import cohort, make

import relrisk


@pytest.fixture(scope="module")
def fits():
    data, rng = cohort(), np.random.default_rng(0)
    gaps = data.index % 3 == 0
    tables = [data.assign(x=data["x"].mask(gaps, rng.normal(size=len(data)))) for _ in range(5)]
    return [make("binary", table).fit() for table in tables]


def rubin(values, errors, df_complete):
    """Barnard and Rubin (1999): the estimate, its error, and its degrees of freedom."""
    m = len(values)
    between = (1 + 1 / m) * np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    old = (m - 1) / (between / total) ** 2
    observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - between / total)
    return np.mean(values, axis=0), np.sqrt(total), old * observed / (old + observed)


def test_coefficients(fits):
    pooled = relrisk.pool(fits)
    mean, error, df = rubin([f.params for f in fits], [f.bse for f in fits], 395)
    assert_allclose([pooled.params, pooled.bse, pooled.df], [mean, error, df])
    assert_allclose(pooled.conf_int().T, stats.t.interval(0.95, df, mean, error))
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(mean / error), df))
    assert_allclose(pooled.wald_test("z:x = 0").pvalue, pooled.pvalues["z:x"])


def test_ratios_are_pooled_as_logs(fits):
    tables = [fit.standardize().ratios for fit in fits]
    logs, errors = [np.log(t["estimate"]) for t in tables], [t["std_err"] for t in tables]
    mean, error, df = rubin(logs, errors, 395)
    expected = np.exp([mean, *stats.t.interval(0.95, df, mean, error)]).T
    for found in (relrisk.pool(tables, df_complete=395), relrisk.pool(fits).standardize().ratios):
        assert_allclose(found[["estimate", "lower", "upper"]], expected)


def test_equal_fits_lose_nothing(fits):
    found = relrisk.pool([fits[0].standardize()] * 3)
    for name in ("risks", "ratios", "differences"):
        assert_allclose(getattr(found, name), getattr(fits[0].standardize(), name))


def test_conditional_effects_share_one_median(fits):
    pooled = relrisk.pool(fits)
    table = pooled.relative_risks()
    x = table.index.get_level_values("x")
    assert_allclose(np.log(table["estimate"]), pooled.params["z"] + x * pooled.params["z:x"])
    with pytest.raises(ValueError, match="different rows"):
        relrisk.pool([fit.relative_risks() for fit in fits])


def test_mice(titanic):
    numbers = pd.get_dummies(titanic[["died", "class", "sex", "age"]], drop_first=True, dtype=float)
    np.random.seed(0)  # noqa: NPY002 (statsmodels 0.14 draws from the global generator)
    seed = {"rng": 0} if "rng" in inspect.signature(MICEData).parameters else {}
    imputer, fits = MICEData(numbers, **seed), []
    for _ in range(3):
        data = titanic.assign(age=imputer.next_sample()["age"].to_numpy())
        fits.append(relrisk.GOP.from_formula("died ~ class", data, nuisance="sex*age").fit())
    pooled = relrisk.pool(fits)
    assert pooled.nobs == 1309 and pooled.fmi.between(0, 1).all()
    assert_allclose(pooled.params, np.mean([fit.params for fit in fits], axis=0))


def test_fits_that_do_not_belong_together(fits):
    with pytest.raises(ValueError, match="at least 2"):
        relrisk.pool(fits[:1])
    with pytest.raises(ValueError, match="not of one model"):
        relrisk.pool([fits[0], make("difference").fit()])
    with pytest.raises(ValueError, match="of one kind"):
        relrisk.pool([fits[0], fits[1].relative_risks()])


def test_a_joint_test_is_that_of_li_raghunathan_and_rubin(fits):
    values = np.array([fit.params[:2] for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.cov_params().iloc[:2, :2] for fit in fits], axis=0))
    increase = 1.2 * np.trace(np.cov(values.T) @ inverse) / 2
    statistic = values.mean(axis=0) @ inverse @ values.mean(axis=0) / (2 * (1 + increase))
    df = min(4 + 4 * (1 + 0.75 / increase) ** 2, 395)
    assert_allclose(relrisk.pool(fits).wald_test("z, z:x").pvalue, stats.f.sf(statistic, 2, df))


def test_measures_of_interaction_keep_their_own_scales():
    table = relrisk.measures.additive_interaction(make("joint", cohort(2000)).fit())
    assert_allclose(relrisk.pool([table, table]), table)
