import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import relrisk
from relrisk import report

NHEFS = relrisk.datasets.nhefs().assign(
    band=lambda rows: pd.cut(rows["age"], [0, 45, 60, 99], labels=["young", "middle", "old"])
)
NUMBERS = ["estimate", "std_err", "lower", "upper", "pvalue"]
METHODS = pytest.mark.parametrize("method", ["marginal", "conditional"])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows(table, variable, measure="ratio", model="Adjusted"):
    return table.frame.query("variable == @variable and measure == @measure and model == @model")


@METHODS
def test_crude_subgroups_and_their_test_are_those_on_paper(method):
    table = report.subgroups("death ~ qsmk", NHEFS, by="band", method=method)
    seen = NHEFS.groupby(["qsmk", "band"], observed=True)["death"].agg(["sum", "size", "mean"])
    logs = np.log(seen["mean"][1] / seen["mean"][0])
    variances = (1 / seen["sum"] - 1 / seen["size"]).groupby("band", observed=True).sum()
    found = rows(table, "band", model="Crude")
    assert found["subgroup"].tolist() == ["young", "middle", "old"]
    assert_allclose(found[["events", "n"]], seen.loc[1, ["sum", "size"]])
    assert_allclose(found[["estimate", "std_err"]].T, [np.exp(logs), np.sqrt(variances)], 1e-6)
    cochran = ((logs - np.average(logs, weights=1 / variances)) ** 2 / variances).sum()
    assert_allclose(found["p_interaction"], stats.chi2.sf(cochran, 2), 1e-6)


@pytest.mark.parametrize(
    ("formula", "data", "by", "adjust", "options"),
    [
        ("death ~ qsmk", NHEFS, ["sex", "band"], "sex + age + wt82_71", {}),
        (
            *("high_cholesterol ~ female", relrisk.datasets.nhanes(), ["race"], "age_group"),
            {"sampling": relrisk.Survey("weight", strata="stratum", psu="psu")},
        ),
        (
            *("died ~ arm", relrisk.datasets.colon(), ["male"], "age"),
            {"followup": relrisk.Followup("days", 2200), "reference": "observation"},
        ),
    ],
    ids=["cohort", "survey", "trial"],
)
def test_the_numbers_are_those_of_the_fits(formula, data, by, adjust, options):
    table = report.subgroups(formula, data, by=by, adjust=adjust, crude=False, **options)
    model = relrisk.GOP.from_formula(formula, data, nuisance=adjust, **options)
    assert_allclose(rows(table, "Overall")[NUMBERS], model.fit_marginal().ratios, 1e-7)
    for name in by:
        fit = model.fit_marginal(by=name)
        for measure in ("ratio", "difference"):
            found = rows(table, name, measure).set_index(["level", "subgroup"])
            expected = getattr(fit, f"{measure}s")
            assert_allclose(found.loc[expected.index.tolist(), NUMBERS], expected, 1e-7)
            assert_allclose(found["p_interaction"], fit.heterogeneity(measure)["pvalue"], 1e-7)
    assert set(table.frame["model"]) == {"Adjusted"}


def test_conditional_subgroups_of_several_levels():
    colon, options = relrisk.datasets.colon(), {"reference": "observation"}
    table = report.subgroups(
        "died ~ arm", colon, by="male", adjust="age", method="conditional", **options
    )
    fit = relrisk.GOP.from_formula(
        "died ~ arm", colon, rr="arm*male", nuisance="age + male", **options
    ).fit()
    found, expected = rows(table, "male").set_index(["level", "subgroup"]), fit.relative_risks()
    assert_allclose(found.loc[expected.index.tolist(), NUMBERS], expected, 1e-6)
    products = [name.endswith(":male") and "arm" in name for name in fit.params.index]
    assert_allclose(found["p_interaction"], fit.wald_test(np.eye(7)[products]).pvalue, 1e-6)


def test_the_overall_effect_comes_first_and_subgroups_stand_under_headings():
    table = report.subgroups(
        "death ~ qsmk",
        NHEFS,
        by=["sex", "band"],
        labels={"sex": "Sex"},
        value_labels={"sex": {0: "Men", 1: "Women"}, "qsmk": {0: "Smokers", 1: "Quitters"}},
    )
    cells = table.formatted.set_index("Subgroup")
    heading = "Crude: Quitters vs Smokers"
    assert cells.index[0] == heading
    assert " ".join(cells.index[1:]) == "Overall Sex Men Women band young middle old"
    assert cells.loc["Men"].tolist()[:4] == ["68/237", "127/562", "1.27 (0.99 to 1.63)", ""]
    assert cells.loc["Sex", "P for interaction (ratio)"] == "0.98"


def test_people_who_lack_a_variable_leave_its_subgroups_alone():
    data = NHEFS.assign(band=NHEFS["band"].where(NHEFS.index >= 40))
    table = report.subgroups("death ~ qsmk", data, by=["sex", "band"])
    people = table.frame.query("measure == 'risk'").groupby("variable")["n"].sum()
    assert people.to_dict() == {"Overall": 1629, "sex": 1629, "band": 1589}
    assert any("leave out 40 people who lack band" in note for note in table.footnotes)
    with pytest.raises(ValueError, match="'band' has missing values"):
        report.subgroups("death ~ qsmk", data, by="band", missing="raise")


@METHODS
@pytest.mark.parametrize(("column", "why"), [("death", "no events"), ("qsmk", "no people")])
def test_an_empty_cell_gets_a_dash_and_the_rest_stands(method, column, why):
    data = NHEFS.assign(**{column: NHEFS[column] * (NHEFS["band"] != "young")})
    table = report.subgroups("death ~ qsmk", data, by="band", method=method)
    cells = table.formatted.set_index("Subgroup")
    assert cells.loc["young", "Risk ratio (95% CI)"] == "—"
    assert cells.loc["band", "P for interaction (ratio)"] == "—"
    assert any(f"a group has {why}" in note for note in table.footnotes)
    risks = data.query("band == 'old'").groupby("qsmk")["death"].mean()
    found = rows(table, "band", model="Crude")["estimate"].iloc[-1]
    assert found == pytest.approx(risks[1] / risks[0])


@pytest.mark.parametrize(
    ("by", "message"),
    [("age", "pd.cut"), ("sexx", "'sex'"), ("qsmk", "formula's own"), ([], "by must name")],
)
def test_refusals(by, message):
    with pytest.raises(ValueError, match=message):
        report.subgroups("death ~ qsmk", NHEFS, by=by)
