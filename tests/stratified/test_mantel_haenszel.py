import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.stats.contingency_tables import StratifiedTable, Table2x2, mcnemar

import relrisk
from relrisk import mantel_haenszel


def pooled(tables, **options):
    """From (a, b, c, d) for each stratum."""
    data = pd.DataFrame(np.reshape(tables, (-1, 2)), columns=["cases", "noncases"])
    data = data.assign(exposed=1 - data.index % 2, stratum=data.index // 2)
    return mantel_haenszel("cases + noncases ~ exposed", data, strata="stratum", **options)


@pytest.fixture(scope="module")
def bcg():
    return mantel_haenszel("cases + noncases ~ vaccinated", relrisk.datasets.bcg(), strata="trial")


def test_esoph_matches_r_mantelhaen_test():
    esoph = relrisk.datasets.esoph()
    result = mantel_haenszel("case ~ I(alcohol >= 2)", esoph, strata="age_group")
    odds = result.summary_frame().loc["odds_ratio", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(odds, [5.157623, 3.562131, 7.467743], atol=1e-6)
    assert result.statistic == pytest.approx(85.009497, abs=1e-6)
    peer = StratifiedTable(list(result.counts.to_numpy().reshape(-1, 2, 2)))
    test = peer.test_equal_odds(adjust=True)
    np.testing.assert_allclose(
        result.homogeneity.loc["odds_ratio"], [test.statistic, 5, test.pvalue]
    )
    corrected = pooled(result.counts, correction=True)
    assert corrected.statistic == pytest.approx(peer.test_null_odds(correction=True).statistic)


def test_bcg_matches_r_metafor(bcg):
    frame = bcg.summary_frame()
    assert list(frame.index) == ["risk_ratio", "risk_difference", "odds_ratio"]
    assert list(frame) == ["estimate", "std_err", "lower", "upper", "pvalue"]
    assert np.log(frame.loc["risk_ratio", "estimate"]) == pytest.approx(-0.453710, abs=1e-6)
    assert frame.loc["risk_difference", "estimate"] == pytest.approx(-0.003288, abs=1e-6)
    np.testing.assert_allclose(frame["std_err"].iloc[:2], [0.039337, 0.000287], atol=1e-6)


def test_crude_and_single_tables(bcg):
    by_stratum = bcg.by_stratum(0.1)
    shown = [(bcg.counts.sum(), bcg.crude(0.1))]
    shown += [(row, by_stratum.xs(trial, level="trial")) for trial, row in bcg.counts.iterrows()]
    for (a, b, c, d), frame in shown:
        peer, limits = Table2x2([[a, b], [c, d]]), frame[["lower", "upper"]]
        np.testing.assert_allclose(limits.loc["risk_ratio"], peer.riskratio_confint(0.1))
        np.testing.assert_allclose(limits.loc["odds_ratio"], peer.oddsratio_confint(0.1))
        wald = sm.stats.confint_proportions_2indep(a, a + b, c, c + d, "wald", alpha=0.1)
        np.testing.assert_allclose(limits.loc["risk_difference"], wald)


def test_pairs_on_paper():
    both, exposed, unexposed, neither = 12, 25, 10, 53
    kinds = [(1, 0, 1, 0), (1, 0, 0, 1), (0, 1, 1, 0), (0, 1, 0, 1)]
    result = pooled(np.repeat(kinds, [both, exposed, unexposed, neither], axis=0))
    test = mcnemar([[both, exposed], [unexposed, neither]], exact=False, correction=False)
    assert (result.statistic, result.pvalue) == pytest.approx((test.statistic, test.pvalue))
    frame = result.summary_frame()
    np.testing.assert_allclose(frame["estimate"], [37 / 22, 0.15, 2.5])
    variances = [35 / (37 * 22), (35 - 15**2 / 100) / 100**2, 1 / 25 + 1 / 10]
    np.testing.assert_allclose(frame["std_err"] ** 2, variances)
    assert result.homogeneity["pvalue"].isna().all()
    assert "too sparse" in str(result.summary())


@pytest.mark.parametrize(("measure", "link"), [("risk_ratio", np.log), ("risk_difference", float)])
def test_homogeneity_is_the_score_test(measure, link):
    tables = np.array([(30, 70, 10, 60), (15, 25, 20, 40), (44, 50, 9, 41)])
    result = pooled(tables)
    value = link(result.summary_frame().loc[measure, "estimate"])
    scores, informations = [], []
    for a, b, c, d in tables:
        n = np.array([a + b, c + d])

        def risks(p0):
            return np.array([p0 * np.exp(value) if link is np.log else p0 + value, p0])

        def loss(p0, cases=(a, c), n=n):
            return -stats.binom.logpmf(cases, n, risks(p0)).sum()

        p = risks(optimize.minimize_scalar(loss, bounds=(0.01, 0.5), options={"xatol": 1e-12}).x)
        slope = p if link is np.log else np.ones(2)
        scores.append((a - n[0] * p[0]) * slope[0] / (p[0] * (1 - p[0])))
        informations.append(1 / (p * (1 - p) / (n * slope**2)).sum())
    u, v = np.array(scores), np.array(informations)
    wanted = (u**2 / v).sum() - u.sum() ** 2 / v.sum()
    assert result.homogeneity.loc[measure, "statistic"] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("table", [(20, 30, 10, 40), (20, 30, 20, 30)])
def test_equal_strata_are_homogeneous(table):
    tests = pooled([table, np.multiply(table, 3)]).homogeneity
    np.testing.assert_allclose(tests, [[0, 1, 1]] * 3, atol=1e-7)


def test_zero_cells_are_left_alone():
    result = pooled([(0, 20, 5, 15), (4, 16, 5, 15), (3, 4, 0, 0), (0, 9, 0, 9)])
    np.testing.assert_allclose(result.summary_frame()["estimate"], [0.4, -3 / 24.5, 60 / 180])
    first = result.by_stratum().xs(0, level="stratum")
    assert first["estimate"].tolist() == [0, -0.25, 0]
    assert first["lower"].isna().tolist() == [True, False, True]
    assert result.by_stratum().xs(2, level="stratum").isna().all(axis=None)
    assert result.homogeneity["df"].tolist() == [1, 2, 1]
    assert "Strata with a zero cell" in str(result.summary())


@pytest.mark.parametrize(
    ("table", "estimates"),
    [((0, 20, 5, 15), [0, -0.25, 0]), ((5, 0, 0, 7), [np.inf, 1, np.inf])],
)
def test_a_pooled_ratio_with_no_interval_warns(table, estimates):
    with pytest.warns(UserWarning, match="'risk_ratio'.*no interval"):
        result = pooled([table, table])
    frame = result.summary_frame()
    assert frame["estimate"].tolist() == estimates
    assert frame.loc["risk_ratio"].iloc[1:].isna().all()
    assert result.pvalue < 0.01 and "Zero cells" in str(result.summary())


def test_labels_weights_and_dropped_rows(titanic):
    result = mantel_haenszel("died ~ sex", titanic, strata="class")
    counted = titanic.value_counts(["died", "sex", "class"]).reset_index(name="n")
    counted["died"] = counted["died"].map({0: "alive", 1: "dead"})
    counted.loc[99] = ["dead", None, "1st", 4]
    same = mantel_haenszel("died ~ sex", counted, strata="class", freq_weights="n", event="dead")
    pd.testing.assert_frame_equal(same.by_stratum(), result.by_stratum())
    assert same.nobs == 1309
    reverse = mantel_haenszel(
        "died ~ sex", titanic, strata=titanic["class"][::-1], reference="male"
    )
    ratios = [x.summary_frame().loc["risk_ratio", "estimate"] for x in (result, reverse)]
    assert ratios[0] > 1 and ratios[0] * ratios[1] == pytest.approx(1)
    pd.testing.assert_frame_equal(
        mantel_haenszel("died ~ sex", titanic).summary_frame(), result.crude()
    )


@pytest.mark.parametrize(
    ("formula", "strata", "message"),
    [
        ("died ~ sex + class", None, r"'died ~ sex' with strata=\['class'\]"),
        ("died ~ class", "sex", "two levels"),
        ("died ~ sex", "sex", "None of the 2 strata"),
        ("died ~ sex", "age", "'age' is missing"),
    ],
)
def test_refusals(titanic, formula, strata, message):
    with pytest.raises(ValueError, match=message):
        mantel_haenszel(formula, titanic, strata=strata)


def test_saving_and_markup(titanic):
    data = titanic.dropna().assign(band=lambda x: np.where(x["age"] < 18, "<18", "18+"))
    result, file = mantel_haenszel("died ~ sex", data, strata=["class", "band"]), io.BytesIO()
    result.save(file)
    for copy in (relrisk.load(file), pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result)
        pd.testing.assert_frame_equal(
            copy.by_stratum(), result.by_stratum(), check_index_type=False
        )
    assert result.by_stratum().index.names == ["measure", "class", "band"]
    assert "&lt;18" in result.summary().as_html()
