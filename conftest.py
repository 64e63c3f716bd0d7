"""The names that docstring examples may use without making them."""

import numpy as np
import pandas as pd
import pytest

import relrisk


@pytest.fixture
def titanic():
    return relrisk.datasets.titanic()


@pytest.fixture(scope="session")
def titanic_fit():
    """The README's model."""
    return relrisk.GOP.from_formula(
        "died ~ class", relrisk.datasets.titanic(), rr="class*sex + age", nuisance="sex*age"
    ).fit()


@pytest.fixture(scope="session")
def bcg_fit():
    return relrisk.BinaryOP.from_formula(
        "cases + noncases ~ vaccinated", relrisk.datasets.bcg(), nuisance="C(trial)"
    ).fit_mixed("trial")


@pytest.fixture(scope="session")
def msm_fit():
    nhefs = relrisk.datasets.nhefs()
    return relrisk.MSM.from_formula("death ~ qsmk", nhefs, "qsmk ~ sex + age + smokeyrs").fit()


@pytest.fixture(scope="session")
def marginal_fit():
    """A randomized trial of three arms."""
    return relrisk.GOP.from_formula(
        "died ~ arm",
        relrisk.datasets.colon(),
        reference="observation",
        nuisance="over_4_nodes + age + obstruction",
        propensity="1",
    ).fit_marginal()


@pytest.fixture(scope="session")
def followup_fit():
    """The same trial, with the risk of death by five years."""
    return relrisk.GOP.from_formula(
        "died ~ arm",
        relrisk.datasets.colon(),
        reference="observation",
        nuisance="over_4_nodes + age + obstruction",
        propensity="1",
        followup=relrisk.Followup("days", 1825),
    ).fit_marginal()


@pytest.fixture(scope="session", autouse=True)
def _example_names(doctest_namespace, titanic_fit, bcg_fit, msm_fit, marginal_fit, followup_fit):
    doctest_namespace.update(followup_fit=followup_fit)
    doctest_namespace.update(bcg_fit=bcg_fit, msm_fit=msm_fit, marginal_fit=marginal_fit)
    doctest_namespace.update(
        np=np, pd=pd, relrisk=relrisk, titanic=relrisk.datasets.titanic(), titanic_fit=titanic_fit
    )
