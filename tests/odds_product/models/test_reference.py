"""Maximum likelihood fits against values from other software, or computed apart from relrisk."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import relrisk

# Computed in two separate ways that agree.
TITANIC_ERRORS = {
    "HC0": [0.548440, 0.474927, 0.535101, 0.459213, 0.003022],
    "nonrobust": [0.539677, 0.466525, 0.530013, 0.455250, 0.003059],
    "eim": [0.548601, 0.478300, 0.529767, 0.456625, 0.003961],
    "opg": [0.534217, 0.459518, 0.528147, 0.452742, 0.003103],
}


@pytest.mark.parametrize("method", ["newton", "alternating"])
@pytest.mark.parametrize("cov_type", TITANIC_ERRORS)
def test_titanic(titanic_fit, cov_type, method):
    result = titanic_fit.model.fit(cov_type=cov_type, method=method)
    assert result.mle_retvals["converged"]
    assert result.nobs == 1046
    assert result.llf == pytest.approx(-464.008678, abs=1e-6)
    estimates = {
        "class[T.2nd]": 1.378657,
        "class[T.3rd]": 3.013267,
        "class[T.2nd]:sex[T.male]": -0.768271,
        "class[T.3rd]:sex[T.male]": -2.418660,
        "class:age": -0.006256,
    }
    assert list(result.params.index[:5]) == list(estimates)
    assert_allclose(result.params[:5], list(estimates.values()), atol=1e-6)
    assert_allclose(result.bse[:5], TITANIC_ERRORS[cov_type], atol=1e-6)


# The maxima of the models in Yin (2020), Tables 4.2 and 4.3, whose printed estimates stop short.
PAPERS = [
    (
        relrisk.MonotoneOP,
        {"scores": {"1st": 0, "2nd": 1, "3rd": 2}},
        -471.529337,
        {"class": [1.936384, -1.588101, -0.175427, 0.010793, 0.068537]},
    ),
    (
        relrisk.GOP,
        {},
        -455.175517,
        {
            "class[T.2nd]": [-0.791891, 1.099096, 0.696051, -0.033216, -0.533939],
            "class[T.3rd]": [2.482555, -1.492007, -0.015234, 0.019807, -0.240001],
        },
    ),
    (
        relrisk.MonotoneOP,
        {"scores": {"3rd": 0, "2nd": 1, "1st": 2}, "event": 0},
        -479.030697,
        {"class": [0.178066, 0.095364, 0.070964, -0.009886, 0.082294]},
    ),
    (
        relrisk.GOP,
        {"reference": "3rd", "event": 0},
        -453.162109,
        {
            "class[T.2nd]": [0.593481, 0.579014, 0.018604, 0.003676, -0.575751],
            "class[T.1st]": [0.323807, 0.560803, 0.227284, -0.020069, -0.087786],
        },
    ),
]


@pytest.mark.parametrize("method", ["newton", "alternating"])
@pytest.mark.parametrize(("cls", "options", "llf", "estimates"), PAPERS)
def test_the_papers_models(titanic, cls, options, llf, estimates, method):
    data = titanic.assign(male=(titanic["sex"] == "male") * 1, a=titanic["age"] / 10)
    terms = ["male", "a", "I(a ** 2)", "male:a"]
    result = cls.from_formula("died ~ class", data, rr="+".join(terms), **options).fit(
        method=method
    )
    assert result.converged
    assert result.llf == pytest.approx(llf, abs=1e-6)
    for level, values in estimates.items():
        assert_allclose(result.params[[level, *(f"{level}:{t}" for t in terms)]], values, atol=1e-5)


def test_titanic_standardized_risks(titanic):
    model = relrisk.GOP.from_formula("died ~ class", titanic, rr="sex + age", nuisance="sex*age")
    result = model.fit()
    assert result.llf == pytest.approx(-463.834783, abs=1e-6)
    assert_allclose(
        result.standardize().risks["estimate"], [0.373354, 0.588767, 0.740768], atol=1e-6
    )


# R's targeted 0.5 at a tight tolerance; eim from R's brm 1.1.1 at the exact maximum.
NHEFS = {
    "rr": (
        [-0.047803, 0.069848],
        -599.314121,
        {
            "HC0": [0.088289, 0.170041],
            "nonrobust": [0.097038, 0.181134],
            "eim": [0.096798, 0.181101],
        },
    ),
    "rd": (
        [-0.033314, 0.025052],
        -597.494145,
        {
            "HC0": [0.015971, 0.021410],
            "nonrobust": [0.016378, 0.020596],
            "eim": [0.016532, 0.020416],
        },
    ),
}


@pytest.mark.parametrize("measure", NHEFS)
def test_nhefs(measure):
    estimates, llf, errors = NHEFS[measure]
    model = relrisk.BinaryOP.from_formula(
        "death ~ qsmk",
        relrisk.datasets.nhefs(),
        nuisance="sex + age + smokeyrs + wt71",
        **{measure: "sex"},
    )
    for cov_type, expected in errors.items():
        result = model.fit(cov_type=cov_type)
        assert result.llf == pytest.approx(llf, abs=1e-6)
        assert_allclose(result.params[["qsmk", "qsmk:sex"]], estimates, atol=1e-5)
        assert_allclose(result.bse[["qsmk", "qsmk:sex"]], expected, atol=1e-5)


def wilms_designs():
    wilms = relrisk.datasets.wilms()
    subcohort, relapse = wilms["subcohort"] == 1, wilms["relapse"] == 1
    mixed = wilms.assign(design=np.where(subcohort, "cohort", "case-control"))
    measured = wilms["unfavourable"].where(subcohort | relapse)
    return {
        "cohort": wilms.assign(design="cohort"),
        "subcohort": mixed[subcohort],
        "mixed": mixed[subcohort | relapse | (wilms["id"] % 4 == 0)],
        "two-phase": wilms.assign(design="two-phase", unfavourable=measured),
    }


@pytest.mark.parametrize(
    ("design", "nobs", "expected"),
    [  # computed: log RR, nonrobust and HC0 errors, log-likelihood
        ("cohort", 4028, [1.29169, 0.07206, 0.07446, -2890.2589]),
        ("subcohort", 668, [1.15423, 0.20211, 0.20483, -468.8189]),
        ("mixed", 1869, [1.38718, 0.10041, 0.10289, -945.8705]),
        ("two-phase", 4028, [1.15949, 0.10587, 0.10714, -2112.3513]),
    ],
)
def test_wilms(design, nobs, expected):
    model = relrisk.CombinedCohortCaseControl.from_formula(
        "relapse ~ unfavourable",
        wilms_designs()[design],
        design="design",
        nuisance="I(stage >= 3) + I(age_months / 12)",
    )
    plain, robust = model.fit(cov_type="nonrobust"), model.fit()
    found = [plain.params.iloc[0], plain.bse.iloc[0], robust.bse.iloc[0], plain.llf]
    assert plain.nobs == nobs
    assert_allclose(found, expected, atol=1e-4)


def test_nhanes_survey():
    """R's survey 4.1."""
    survey = relrisk.Survey(weights="weight", strata="stratum", psu="psu")
    result = relrisk.BinaryOP.from_formula(
        "high_cholesterol ~ female", relrisk.datasets.nhanes(), sampling=survey
    ).fit()
    assert_allclose(
        [result.params["female"], result.bse["female"]], [0.200390, 0.068860], atol=1e-6
    )


def test_wilms_nested_case_control():
    """`twophase` in R's survey 4.1."""
    sample = relrisk.datasets.wilms().query("relapse == 1 or subcohort == 1")
    design = relrisk.CaseControlSample(cohort_size=4028)
    result = relrisk.BinaryOP.from_formula("relapse ~ unfavourable", sample, sampling=design).fit()
    assert result.params["unfavourable"] == pytest.approx(1.297706, abs=1e-6)
    assert result.bse["unfavourable"] == pytest.approx(0.1127, abs=5e-5)
