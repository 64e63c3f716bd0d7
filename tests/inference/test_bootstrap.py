import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, make, two_by_two

import relrisk


def close_errors(found, expected, n_reps):
    """Within four Monte Carlo errors of a standard deviation."""
    assert_allclose(found, expected, rtol=4 / np.sqrt(2 * n_reps))


@pytest.mark.parametrize(
    ("name", "estimator"),
    [("categories", "fit"), ("combined", "fit"), ("binary", "fit_dr"), ("ordinal", "fit_firth")],
)
def test_its_errors_are_the_sandwichs_in_a_large_sample(name, estimator):
    result = getattr(make(name, cohort(2000)), estimator)(cov_type="HC0")
    resampled = result.bootstrap(100, seed=0)
    assert_array_equal(resampled.params, result.params)
    close_errors(resampled.bse[:2], result.bse[:2], 100)
    ratios = resampled.standardize().ratios
    close_errors(ratios["std_err"], result.standardize().ratios["std_err"], 100)
    assert_allclose(resampled.conf_int(0.2).T, resampled.draws.quantile([0.1, 0.9]))


def test_clusters_are_resampled_whole():
    data = cohort().assign(person=range(400))
    copied = make("binary", pd.concat([data] * 4)).fit("cluster", {"groups": "person"})
    close_errors(copied.bootstrap(150, seed=0).bse[:2], make("binary").fit().bse[:2], 150)


def test_standardized_effects_resample_the_covariates_too():
    """With an outcome that the covariate all but fixes, they are nearly the whole error."""
    data = pd.concat([two_by_two((k, 200), (k, 200), s=k) for k in (10, 190)])
    result = relrisk.BinaryOP.from_formula("y ~ z", data, rr="s").fit()
    errors = result.bootstrap(150, seed=0).standardize().risks["std_err"]
    close_errors(errors, np.sqrt(0.05 * 0.95 / 400 + 0.45**2 / 800), 150)


def test_a_seed_gives_one_answer_at_any_number_of_jobs():
    result = make("binary").fit()
    alone, shared = (result.bootstrap(12, seed=3, n_jobs=n).draws for n in (1, 2))
    assert_array_equal(alone, shared)
    assert not np.allclose(alone, result.bootstrap(12, seed=4).draws)


def test_failed_replicates_are_counted_in_plain_sight():
    result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((1, 20), (8, 20))).fit()
    with pytest.warns(ConvergenceWarning, match="replicates failed"):
        resampled = result.bootstrap(60, seed=0)
    share = (39 / 40) ** 40  # of resamples without the one exposed case
    assert abs(resampled.n_failed - 60 * share) < 4 * np.sqrt(60 * share * (1 - share))
    assert len(resampled.draws) + resampled.n_failed == 60
    assert f"{resampled.n_failed} of 60" in str(resampled.summary())
