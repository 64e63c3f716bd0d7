"""A table of effects says what it compares and on which scale, and the tools read that."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import cohort, make

import relrisk
from relrisk._results.effects.meaning import about, row_measures
from relrisk.measures import e_value
from relrisk.simulate._quantities import quantities

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stratified(shift=0, labels=(1, 0), **options):
    data = {"e": [30 + shift, 20, 40, 25], "f": [70 - shift, 80, 60, 75], "s": list("ppqq")}
    return relrisk.mantel_haenszel("e + f ~ a", data | {"a": [*labels] * 2}, strata="s", **options)


@pytest.fixture(scope="module")
def fit():
    return make("binary", rr="1").fit()


@pytest.mark.parametrize("labels", [("exposed", "unexposed"), ("Exposed", "Not exposed")])
def test_the_exposed_are_not_the_reference(labels):
    result = stratified(labels=labels)
    assert_allclose(result.summary_frame()["estimate"]["risk_ratio"], 70 / 45)
    assert result.counts["exposed_cases"].tolist() == [30, 40]
    asked = stratified(labels=labels, reference=labels[0])
    assert_allclose(asked.summary_frame()["estimate"]["risk_ratio"], 45 / 70)


def test_each_stratified_table_shows_its_direction():
    file = io.BytesIO()
    stratified(labels=("drug", "placebo")).save(file)
    result = relrisk.load(file)
    pooled = relrisk.pool([result.summary_frame()] * 2)
    for table in result.counts, result.summary_frame(), result.crude(), result.by_stratum(), pooled:
        assert "a: placebo vs drug" in table.to_string()
    assert stratified().summary_frame().columns.name is None


def test_e_values_are_for_the_risk_ratios_alone():
    table, ratio = stratified().summary_frame(), 70 / 45
    through_a_file = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    for each in table, through_a_file:
        found = e_value(each)["estimate"].to_dict()
        assert found == pytest.approx({"risk_ratio": ratio + np.sqrt(ratio * (ratio - 1))})
    assert len(e_value(stratified().by_stratum())) == 2
    with pytest.raises(ValueError, match="holds 'risk_difference'"):
        e_value(table.loc[["risk_difference"]])
    with pytest.warns(UserWarning, match="only if the outcome is rare"):
        e_value(table.loc[["odds_ratio"]])
    with pytest.warns(UserWarning, match="holds 'odds_ratio', 'risk_difference'"):
        e_value(table["estimate"])


def test_e_value_refuses_every_other_measure(fit):
    marginal = fit.standardize()
    for table in (
        marginal.risks,
        marginal.differences,
        fit.risk_differences(),
        fit.get_prediction().summary_frame(),
        relrisk.measures.attributable_fraction(fit),
        relrisk.measures.additive_interaction(make("joint", cohort(2000)).fit()),
    ):
        with pytest.raises(ValueError, match="needs a table of risk ratios"):
            e_value(table)
    assert len(e_value(fit.get_prediction(which="rr").summary_frame())) == fit.nobs
    with pytest.warns(UserWarning, match="look like those of risks or differences"):
        e_value(pd.concat([marginal.ratios, marginal.risks]))


def test_conversions_check_the_column_that_they_are_given(fit):
    ratios = fit.relative_risks()["estimate"]
    with pytest.warns(UserWarning, match="odds_ratio comes from a table that holds 'risk_ratio'"):
        relrisk.measures.odds_ratio_to_risk_ratio(ratios, 0.2)
    odds = relrisk.measures.risk_ratio_to_odds_ratio(ratios, 0.2)
    assert_allclose(relrisk.measures.odds_ratio_to_risk_ratio(odds, 0.2), ratios)


@pytest.mark.parametrize("scale", [None, "ratio", "linear"])
def test_each_row_is_pooled_on_its_own_scale(scale):
    """The difference is from R: mice::pool.scalar of metafor::rma.mh(measure="RD")."""
    tables = [stratified(shift).summary_frame() for shift in range(3)]
    pooled = relrisk.pool(tables, scale=scale)
    limits = pooled.loc["risk_difference", ["estimate", "lower", "upper"]]
    assert_allclose(limits, [0.130, 0.041, 0.219], atol=5e-4)
    assert_allclose(pooled["estimate"]["risk_ratio"], (70 * 71 * 72) ** (1 / 3) / 45)
    assert list(e_value(pooled).index) == ["risk_ratio"]


def test_a_column_may_name_the_measures():
    table = stratified().summary_frame().reset_index(drop=True)
    table.insert(0, "measure", ["ratio", "difference", "odds_ratio"])
    pd.testing.assert_frame_equal(relrisk.pool([table, table]), table)


def test_tables_of_different_things_are_not_pooled(fit):
    marginal = fit.standardize()
    with pytest.raises(ValueError, match="different measures"):
        relrisk.pool([marginal.ratios, marginal.differences])
    with pytest.raises(ValueError, match="different reference levels"):
        relrisk.pool([stratified(reference=level).summary_frame() for level in (0, 1)])
    doses = [make("ordinal", rr="1", reference=level).fit() for level in (0, 1)]
    with pytest.raises(ValueError, match="different reference levels: '0', '1'"):
        relrisk.pool([each.relative_risks(levels=[2]) for each in doses])
    with pytest.warns(UserWarning, match="different events: 'y = 1', 'y = 0'"):
        relrisk.pool([marginal.risks, make("binary", event=0).fit().standardize().risks])
    with pytest.warns(UserWarning, match="scale='linear' contradicts"):
        relrisk.pool([marginal.ratios] * 2, scale="linear")
    logs = marginal.ratios.copy()
    logs[["estimate", "lower", "upper"]] = np.log(logs[["estimate", "lower", "upper"]])
    assert_allclose(relrisk.pool([logs] * 2, scale="linear"), logs)


@pytest.mark.parametrize(
    "view", [lambda f: f, lambda f: f.relative_risks(), lambda f: f.standardize()]
)
def test_the_incomplete_original_among_imputations_warns(fit, view):
    data = cohort()
    original = make("binary", data.assign(x=data["x"].mask(data.index < 100)), rr="1").fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        relrisk.pool([view(each) for each in (original, fit, fit)])
    assert "different numbers of rows: 300, 400, 400" in str(caught[0].message)


def test_stacked_tables_of_different_fits_keep_their_scale(fit):
    other = make("categories", cohort(300)).fit()
    stacked = pd.concat([fit.standardize().ratios, other.standardize().ratios])
    assert stacked.attrs["scale"] == "ratio"
    assert_allclose(relrisk.pool([stacked, stacked]), stacked)


def test_a_table_states_its_facts_through_a_pickle(fit):
    table = pickle.loads(pickle.dumps(fit.standardize().differences))
    facts = {"measure": "risk_difference", "reference": "0", "event": "y = 1", "nobs": 400}
    assert about(table) == facts
    assert row_measures(table).tolist() == ["risk_difference"]


def test_a_simulation_reads_each_row_on_its_own_scale():
    found = dict(quantities(stratified().summary_frame(), 0.05, True))
    assert [each.scale for each in found.values()] == ["ratio", "linear", "ratio"]
