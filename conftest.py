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


@pytest.fixture(scope="session", autouse=True)
def _example_names(doctest_namespace, titanic_fit):
    doctest_namespace.update(
        np=np, pd=pd, relrisk=relrisk, titanic=relrisk.datasets.titanic(), titanic_fit=titanic_fit
    )
