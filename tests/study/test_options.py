"""No entry accepts an option that it then fails to pass on."""

import inspect
from dataclasses import fields

import pytest

import relrisk
from relrisk._study.options import RowOptions


@pytest.mark.parametrize("model", [relrisk.BinaryOP, relrisk.MonotoneOP, relrisk.GOP, relrisk.MSM])
def test_each_cohort_model_offers_every_option(model):
    offered = set(inspect.signature(model.from_formula).parameters)
    assert {field.name for field in fields(RowOptions)} - offered == {"design"}


def test_the_result_classes_are_public(titanic_fit):
    assert isinstance(titanic_fit, relrisk.results.MaximumLikelihoodResults)
    assert isinstance(titanic_fit.standardize(), relrisk.results.Standardized)
