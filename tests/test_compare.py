import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS, cohort, make, two_by_two

import relrisk


@pytest.mark.parametrize(
    ("name", "family"), [("Poisson", sm.families.Poisson), ("logistic", sm.families.Binomial)]
)
@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cov_type": "cluster"}])
def test_the_peers_are_statsmodels_fits(name, family, options):
    data = cohort()
    if options["cov_type"] == "cluster":
        options = options | {"cov_kwds": {"groups": data["site"]}}
    found = relrisk.compare(make("binary", data).fit(**options))
    peer = smf.glm("y ~ z + z:x + x + sex", data, family=family()).fit(tol=1e-12, **options)
    names = ["z", "z:x"]
    assert_allclose(found.coefficients[name].T, [peer.params[names], peer.bse[names]], 1e-6)
    assert_allclose(found.fits.loc[name, "max_risk"], peer.fittedvalues.max(), 1e-6)


def test_saturated_fits_coincide():
    result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((30, 100), (20, 100))).fit()
    found = relrisk.compare(result)
    for name in ("Poisson", "log-binomial"):
        assert_allclose(found.coefficients[name], found.coefficients["relrisk"], 1e-6)
    assert_allclose(found.fits["llf"], result.llf)


def test_the_peers_troubles_on_the_titanic(titanic_fit):
    fits = relrisk.compare(titanic_fit).fits
    assert fits["converged"].tolist() == [True, True, True, False]
    assert fits.loc["relrisk", "max_risk"] < 1 < fits.loc["Poisson", "max_risk"]


def test_an_arm_with_no_events_gives_no_peer_an_error():
    with pytest.warns(ConvergenceWarning):
        result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20))).fit()
        found = relrisk.compare(result)
    assert not found.fits["converged"].any()
    assert found.coefficients.xs("std_err", axis=1, level=1).isna().all(axis=None)


@pytest.mark.parametrize("name", MODELS)
def test_every_model(name):
    found = relrisk.compare(make(name).fit())
    assert np.isfinite(found.coefficients[["relrisk", "Poisson", "logistic"]]).all(axis=None)
    assert all(label in str(found) for label in found.coefficients.index)


@pytest.mark.parametrize("method", ["fit_dr", "fit_firth", "fit_bayes"])
def test_other_estimators(method):
    result = getattr(make("binary"), method)()
    assert_allclose(relrisk.compare(result).coefficients["relrisk", "estimate"], result.params[:2])


def test_the_main_job(tmp_path):
    printed = subprocess.check_output([sys.executable, "-m", "relrisk"], cwd=tmp_path, text=True)
    assert all(part in printed for part in ("-464.009", "1.3787", "Poisson", "1.2157"))
