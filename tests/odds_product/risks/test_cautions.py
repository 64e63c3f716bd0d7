"""What standardized tables say of themselves."""

import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning
from support import cohort

import relrisk

pytestmark = pytest.mark.filterwarnings(
    "error::statsmodels.tools.sm_exceptions.SpecificationWarning"
)


def fit(**formulas):
    return relrisk.BinaryOP.from_formula("y ~ z", cohort(), nuisance="x + sex", **formulas).fit()


@pytest.mark.parametrize(
    ("formulas", "words"),
    [
        ({}, "forces the same relative risk"),
        ({"rd": "1"}, "forces the same risk difference"),
        ({"rr": "x"}, "does not have sex"),
    ],
)
def test_subgroups_that_are_forced_alike_say_so(formulas, words):
    result = fit(**formulas)
    with pytest.warns(SpecificationWarning, match=words):
        found = result.standardize(by="sex")
        pooled = relrisk.pool([result, result]).standardize(by="sex")
    assert words in found.summary().notes[0] and pooled.notes == found.notes


def test_subgroups_that_are_free_to_differ_get_no_warning():
    assert fit(rr="sex").standardize(by="sex").notes == ()
    assert "mix of x" in fit(rr="x").standardize(by=cohort()["x"].to_numpy() > 0).notes[0]


def test_a_risk_above_one_is_not_shown_in_silence():
    data = relrisk.datasets.flchain().assign(y=lambda d: d["died"] * (d["days"] <= 3652))
    data = data[(data["y"] == 1) | (data["days"] > 3652)]
    model = relrisk.MonotoneOP.from_formula("y ~ flc", data, nuisance="age + sex")
    with pytest.warns(SpecificationWarning, match="contradict rr="):
        result = model.fit_dr("simple")
    with pytest.warns(SpecificationWarning, match="risk is 13.5"):
        found = result.standardize()
    assert "outside 0 to 1" in found.summary().notes[0]
    assert result.standardize(levels=[2, 3]).summary().notes == []


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_doubly_robust_fit_cannot_scale_a_level_with_no_events():
    data = cohort().assign(y=lambda rows: rows["y"] * rows["z"])
    result = relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x").fit_dr()
    with pytest.warns(ConvergenceWarning, match="cannot do where a level has none"):
        risks = result.standardize().risks["estimate"]
    assert risks[0] < 1e-9 and risks.isna()[1]  # it was half of the treated's own risk
