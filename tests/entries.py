"""Every formula entry behind one call, so that one test of a table covers them all."""

import pytest
from numpy.testing import assert_allclose
from support import cohort

import relrisk

CLEAN = cohort(300)
_ODDS_PRODUCT = {
    "binary": (relrisk.BinaryOP, "z", {}),
    "monotone": (relrisk.MonotoneOP, "score", {}),
    "categories": (relrisk.GOP, "arm", {}),
    "combined": (relrisk.CombinedCohortCaseControl, "z", {"design": "design"}),
}


class Entry:
    """Call it with a table to fit. `clean` is the clean table's fit."""

    def __init__(self, name):
        self.name, self.predicts = name, name in _ODDS_PRODUCT
        self.treatment = _ODDS_PRODUCT[name][1] if self.predicts else "z"
        self.clean = self(CLEAN)
        self.uses = [self]  # each takes a table, and reads all the covariates
        if self.predicts:
            self.uses += [self.clean.predict, self.clean.standardize]

    def __call__(self, data, formula="y ~ {}", cov=(), rr="sex", nuisance="x + sex + age", **more):
        formula = formula.format(self.treatment)
        if self.name == "structural":
            model = relrisk.MSM.from_formula(formula, data, f"z ~ {nuisance}", **more)
        elif self.name == "matched":
            formula += f" + {nuisance}"
            model = relrisk.ConditionalLogit.from_formula(formula, data, strata="design", **more)
        else:
            cls, _, own = _ODDS_PRODUCT[self.name]
            model = cls.from_formula(formula, data, rr=rr, nuisance=nuisance, **own | more)
        return model.fit(**dict(cov))


@pytest.fixture(params=[*_ODDS_PRODUCT, "structural", "matched"], scope="module")
def fit(request):
    return Entry(request.param)


@pytest.fixture(params=_ODDS_PRODUCT, scope="module")
def model(request):
    """The entries that predict."""
    return Entry(request.param)


def assert_same(found, wanted, rtol=1e-7):
    assert found.converged
    assert found.nobs == wanted.nobs
    assert_allclose(found.params, wanted.params, rtol=rtol, atol=rtol)
    assert_allclose(found.bse, wanted.bse, rtol=rtol)
