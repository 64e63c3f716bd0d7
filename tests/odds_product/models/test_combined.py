import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import cohort, make

import relrisk
from relrisk import CombinedCohortCaseControl as Combined
from relrisk.parameterization import to_risks

DATA = cohort()


@pytest.mark.parametrize(
    ("name", "cls", "treatment"),
    [
        ("combined", relrisk.BinaryOP, "z"),
        ("combined categories", relrisk.GOP, "arm"),
        ("combined ordinal", relrisk.MonotoneOP, "score"),
    ],
)
def test_cohort_rows_alone_give_the_cohort_model(name, cls, treatment):
    found = make(name, DATA.assign(design="cohort")).fit()
    wanted = cls.from_formula(f"y ~ {treatment}", DATA, rr="x", nuisance="x + sex").fit()
    names = wanted.params.index
    assert_allclose([found.params[names], found.bse[names]], [wanted.params, wanted.bse], 1e-6)
    assert_allclose(found.standardize().ratios, wanted.standardize().ratios, 1e-5)


def test_each_kind_of_row_has_its_own_probability():
    unmeasured = (DATA["design"] == "two-phase") & (DATA["age"] > 40)
    data = DATA.assign(z=DATA["z"].mask(unmeasured))
    model = Combined.from_formula("y ~ z", data, design="design")
    risks, exposed = to_risks([0.4], [-1.0])[0], special.expit(0.3)
    joint = np.array([1 - risks, risks]) * [1 - exposed, exposed]
    both, outcome = joint[DATA["y"], DATA["z"]], joint.sum(axis=1)[DATA["y"]]
    chance = np.select(
        [unmeasured, DATA["design"] == "case-control"], [outcome, both / outcome], both
    )
    assert_allclose(model.loglikeobs([0.4, -1, 0.3]), np.log(chance))
    assert model.fit().nobs == len(DATA)


def test_an_outcome_of_one_in_ten_thousand():
    """Expected counts, in which the estimate is the truth."""
    cells = pd.MultiIndex.from_product([[-1, 0, 1], [0, 1], [0, 1]], names=["v", "z", "y"])
    data = cells.to_frame(index=False)
    v, z, y = data.to_numpy().T
    risk = to_risks(0.5 + 0.3 * v, -18.4 + 0.5 * v)[np.arange(12), z]
    share = special.expit((2 * z - 1) * (0.2 - v)) * np.where(y, risk, 1 - risk)
    sampled = share / np.bincount(y, share)[y]
    parts = [
        data.assign(design="cohort", n=np.round(1e14 * share)),
        data.assign(design="case-control", n=np.round(1e11 * sampled)),
    ]
    model = Combined.from_formula(
        "y ~ z", pd.concat(parts), design="design", rr="v", freq_weights="n"
    )
    assert_allclose(model.fit().params, [0.5, 0.3, -18.4, 0.5, 0.2, -1], atol=1e-7)


def test_the_summary_counts_each_design():
    lines = [line.split() for line in str(make("combined").fit().summary()).splitlines()]
    for design, outcomes in DATA.groupby("design")["y"]:
        row = next(line for line in lines if line[:1] == [design])
        assert row[1:3] == [str(outcomes.sum()), str((1 - outcomes).sum())]


def test_a_term_that_only_case_control_rows_have_is_named():
    data = DATA.assign(study=np.where(DATA["design"] == "case-control", "B", "A"))
    with pytest.raises(ValueError, match=r"(?s)(?=.*study\[T.B\])(?=.*case-control)"):
        make("combined", data, nuisance="x + study", propensity="x")


def test_a_misspelt_design():
    with pytest.raises(
        ValueError, match="(?=.*'cohrt')(?=.*'cohort', 'case-control', 'two-phase')"
    ):
        make("combined", DATA.replace({"cohort": "cohrt"}))
