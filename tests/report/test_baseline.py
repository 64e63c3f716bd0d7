import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import relrisk
from relrisk import report

NHEFS = relrisk.datasets.nhefs()


def values(table, variable, measure):
    return table.frame.query("variable == @variable and measure == @measure")["estimate"].to_numpy()


def test_a_table_solved_on_paper():
    """x has means 2 and 6 and variances 1 and 4, so its difference is 4 / sqrt(2.5)."""
    data = {"arm": list("aaaabbb"), "x": [1, 2, 3, None, 4, 6, 8], "sex": list("ffffmmf")}
    table = report.baseline(data, "arm", ["x", "sex"], overall=False)
    assert table.formatted.columns.tolist() == ["Characteristic", "a (n = 4)", "b (n = 3)", "SMD"]
    assert table.formatted.to_numpy().tolist() == [
        ["x, mean (SD)", "2.0 (1.0)", "6.0 (2.0)", "2.53"],
        ["Missing, n", "1", "0", ""],
        ["sex, n (%)", "", "", "2.00"],
        ["f", "4 (100.0)", "1 (33.3)", ""],
        ["m", "0 (0.0)", "2 (66.7)", ""],
    ]


def test_summaries_are_those_of_pandas():
    table = report.baseline(
        NHEFS, "qsmk", ["age", "wt82_71", "education"], median="wt82_71", overall=False
    )
    groups = NHEFS.groupby("qsmk")
    assert_allclose(values(table, "age", "mean"), groups["age"].mean())
    assert_allclose(values(table, "age", "sd"), groups["age"].std())
    for measure, share in {"q1": 0.25, "median": 0.5, "q3": 0.75}.items():
        assert_allclose(values(table, "wt82_71", measure), groups["wt82_71"].quantile(share))
    shares = pd.crosstab(NHEFS["education"], NHEFS["qsmk"], normalize="columns").to_numpy()
    assert_allclose(values(table, "education", "percent"), 100 * shares.ravel())
    # Yang and Dalton's form, which leaves out one category.
    one, other = shares[1:].T
    pooled = sum(np.diag(p) - np.outer(p, p) for p in (one, other)) / 2
    distance = np.sqrt((one - other) @ np.linalg.solve(pooled, one - other))
    assert_allclose(values(table, "education", "smd"), distance)


def test_a_survey_weights_percentages_and_not_counts():
    nhanes, survey = relrisk.datasets.nhanes(), relrisk.Survey("weight", psu="psu")
    table = report.baseline(nhanes, None, ["race"], sampling=survey)
    weights = nhanes.groupby("race")["weight"]
    assert_allclose(values(table, "race", "count"), weights.size())
    assert_allclose(values(table, "race", "percent"), 100 * weights.sum() / weights.sum().sum())


def test_weights_of_a_fit_give_a_weighted_table(msm_fit):
    table = report.baseline(NHEFS, "qsmk", ["age"], weights=msm_fit.weights, overall=False)
    totals = NHEFS.assign(w=msm_fit.weights).eval("wx = w * age").groupby("qsmk")[["w", "wx"]].sum()
    assert_allclose(values(table, "age", "mean"), totals["wx"] / totals["w"])
    assert values(table, "age", "smd") < 0.02


def test_counts_of_people_stand_for_their_rows():
    counted = NHEFS.value_counts(["qsmk", "sex", "age"]).reset_index()
    options = {"by": "qsmk", "variables": ["sex", "age"], "median": "age"}
    expected = report.baseline(NHEFS, **options)
    assert str(report.baseline(counted, **options, freq_weights="count")) == str(expected)


@pytest.mark.parametrize(
    ("by", "variables", "options", "message"),
    [
        ("qsmk", ["agee"], {}, "'agee'.*'age'"),
        ("qsmk", [], {}, "at least one"),
        ("wt71", ["age"], {}, "Group them"),
        ("qsmk", ["age"], {"median": "wt71"}, "not among the variables"),
        ("qsmk", ["age"], {"median": "age", "mean": "age"}, "choose one"),
    ],
)
def test_refusals(by, variables, options, message):
    with pytest.raises(ValueError, match=message):
        report.baseline(NHEFS, by, variables, **options)
