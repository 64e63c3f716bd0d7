"""Sampling designs, against the textbook variances of the simplest estimates."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import cohort, make

import relrisk
from relrisk import BinaryOP, CaseControlSample, Survey
from relrisk._inference.design_variance import NestedControls
from relrisk._numerics.rows import Rows

DATA = cohort().assign(stratum=lambda rows: rows["site"] % 4)
SURVEY = Survey(weights="w", strata="stratum", psu="site")


def influence(data, weights):
    """Each row's on the log of the ratio of two weighted means."""
    total = 0
    for sign, arm in ((1, weights * data["z"]), (-1, weights * (1 - data["z"]))):
        total += sign * arm * (data["y"] / (arm @ data["y"]) - 1 / arm.sum())
    return total


@pytest.mark.parametrize("domain", [DATA["age"] > 0, DATA["site"] > 5, DATA["age"] > 50])
def test_a_survey_and_its_domains(domain):
    totals = influence(DATA, DATA["w"] * domain).groupby([DATA["stratum"], DATA["site"]]).sum()
    units = totals.groupby("stratum")
    expected = np.sqrt(units.size() @ units.var())
    for data, subset in ((DATA, domain), (DATA.assign(z=DATA["z"].where(domain)), None)):
        result = BinaryOP.from_formula("y ~ z", data, sampling=SURVEY, subset=subset).fit()
        for found in (result.bse["z"], result.standardize().ratios["std_err"]):
            assert_allclose(found, expected)


@pytest.mark.parametrize("domain", [DATA["age"] > 0, DATA["age"] > 40])
def test_a_case_control_sample_has_the_variance_of_its_two_phases(domain):
    control, size = DATA["y"] == 0, 5000
    fraction = control.sum() / (size - DATA["y"].sum())
    weights = np.where(control, 1 / fraction, 1)
    each = influence(DATA, weights * domain)
    drawing = (1 - fraction) * control.sum() * each[control].var()
    variances = {"finite": drawing, "super": drawing + (each**2 / weights).sum()}
    for population, variance in variances.items():
        for given in ({"cohort_size": size}, {"prevalence": DATA["y"].sum() / size}):
            design = CaseControlSample(**given, population=population)
            model = BinaryOP.from_formula("y ~ z", DATA, sampling=design, subset=domain)
            msm = relrisk.MSM.from_formula("y ~ z", DATA, "z ~ 1", sampling=design, subset=domain)
            for result in (model.fit(), model.fit_dr(), msm.fit()):
                assert_allclose(result.bse["z"] ** 2, variance, 1e-6)


def test_the_fixed_cohorts_variance_is_unbiased_over_every_sample():
    values, totals, variances = np.array([3.0, 1, 4, 1, 5, 9]), [], []
    design = NestedControls(np.zeros(4, int), *np.array([[1.0], [3], [6]]), True)
    for drawn in itertools.combinations(values, 3):
        rows = Rows((np.array([[7, *drawn]]),), np.eye(4)[0], weight=np.array([1.0, 2, 2, 2]))
        totals.append(rows.designs[0][0] @ rows.weight)
        variances.append(design.variance(rows, lambda block: block.designs[0]).item())
    assert_allclose(np.mean(variances), np.var(totals))


def test_strata_have_their_own_weights():
    sizes = {"female": 1000, "male": 9000}
    by_sex = DATA.groupby("sex")["y"]
    cases, people = by_sex.transform("sum"), by_sex.transform("size")
    weights = np.where(DATA["y"], 1, (DATA["sex"].map(sizes) - cases) / (people - cases))
    found = make("ordinal", DATA, sampling=CaseControlSample(cohort_size=sizes, strata="sex")).fit()
    wanted = make("ordinal", DATA, weights=weights).fit()
    assert_allclose(found.params, wanted.params)
    assert_allclose(*(each.standardize().risks["estimate"] for each in (found, wanted)))


@pytest.mark.parametrize(
    "design",
    [
        Survey(weights="w", strata="stratum", psu="age"),
        CaseControlSample(cohort_size=1000),
        CaseControlSample(cohort_size=1000, population="finite"),
    ],
)
def test_the_bootstrap_follows_the_design(design):
    result, n_reps = BinaryOP.from_formula("y ~ z", DATA, sampling=design).fit(), 300
    resampled, error = result.bootstrap(n_reps, seed=0), 4 / np.sqrt(2 * n_reps)
    assert_allclose(resampled.bse, result.bse, error)
    assert_allclose(*(each.standardize().risks["std_err"] for each in (resampled, result)), error)


def test_counts_are_repeated_people():
    design = CaseControlSample(cohort_size=9000)
    counted = make("binary", DATA, freq_weights="count", sampling=design).fit()
    repeated = make("binary", DATA.loc[DATA.index.repeat(DATA["count"])], sampling=design).fit()
    assert_allclose([counted.params, counted.bse], [repeated.params, repeated.bse])


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (CaseControlSample(cohort_size=300), "400 people.*cohort smaller"),
        (CaseControlSample(cohort_size={0: 900, 1: 900}, strata="y"), "Stratum 1.*no controls"),
        (CaseControlSample(cohort_size={"male": 900}, strata="sex"), "stratum 'female'"),
        (Survey(strata="site", psu="site"), "Stratum 0.*'site'.*one"),
        (pd.Series(1, DATA.index), "sampling must be"),
    ],
)
def test_a_design_that_cannot_be(design, message):
    with pytest.raises(ValueError, match=message):
        make("binary", DATA, sampling=design)


def test_likelihood_inference_is_refused():
    model = make("binary", DATA, sampling=SURVEY)
    with pytest.raises(ValueError, match="sampling weights"):
        model.fit("nonrobust")
    with pytest.raises(ValueError, match="sampling weights"):
        model.fit().conf_int(method="profile")
    assert np.isnan(model.fit().aic)
