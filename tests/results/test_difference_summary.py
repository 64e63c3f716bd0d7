import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import relrisk

NHEFS = relrisk.datasets.nhefs()


def shown(result):
    (grid,) = [t for t in result.summary().tables if t.title.startswith("Effect: risk difference")]
    return grid.body


def test_the_summary_shows_the_difference_of_the_risks():
    result = relrisk.BinaryOP.from_formula("death ~ qsmk", NHEFS, rd="sex").fit()
    risks = NHEFS.groupby(["qsmk", "sex"])["death"].mean()
    expected = [["1", str(sex), f"{risks[1, sex] - risks[0, sex]:.4f}"] for sex in (0, 1)]
    categories = relrisk.BinaryOP.from_formula("death ~ qsmk", NHEFS, rd="C(sex)").fit()
    assert [row[:3] for row in shown(categories)] == expected
    assert shown(relrisk.pool([result, result]))[0][2] == shown(result)[0][2]


def test_other_estimators_show_it_too():
    model = relrisk.BinaryOP.from_formula("death ~ qsmk", NHEFS, rd="1", nuisance="age")
    result = model.fit_dr()
    assert shown(result)[0][1] == f"{np.tanh(result.params['qsmk']):.4f}"


def test_a_difference_that_diverges_is_not_printed():
    table = {"cases": [20, 0], "noncases": [0, 20], "z": [1, 0]}
    with pytest.warns(ConvergenceWarning):
        result = relrisk.BinaryOP.from_formula("cases + noncases ~ z", table, rd="1").fit()
    assert shown(result) == [["1", "see the note", "", "", "", ""]]
