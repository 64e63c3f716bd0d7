"""What we assume of joblib, Dask, ArviZ and threads."""

import re
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import cohort, make, two_by_two

import relrisk

DATA = cohort(200)


@pytest.fixture(scope="module")
def fit():
    return make("binary", DATA).fit()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_the_bootstrap_under_other_backends(fit, backend):
    results = [fit, fit.model.fit_dr(), relrisk.MSM.from_formula("y ~ z", DATA, "z ~ x").fit()]
    for result in results:
        with joblib.parallel_config(backend=backend):
            found = result.bootstrap(4, seed=1, n_jobs=2)
        assert_allclose(found.draws, result.bootstrap(4, seed=1).draws)


def test_draws_survive_a_broken_arviz(fit, monkeypatch, tmp_path):
    (tmp_path / "arviz.py").write_text("raise NotADirectoryError('no cache')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "arviz", raising=False)
    with pytest.warns(UserWarning, match="R-hat .* not checked. ArviZ failed with .*no cache"):
        posterior = fit.model.fit_bayes(draws=10, warmup=10, seed=1)
    assert len(posterior.draws) == 40 and "not checked" in str(posterior.summary())


@pytest.mark.parametrize("formula", ["y ~ sex", "y ~ I(age > 40)"])
def test_a_categorized_dask_table(formula):
    frame = DATA[["age", "sex", "arm", "w", "y"]].astype({"sex": str})
    with dask.config.set(scheduler="synchronous"):
        table = dd.from_pandas(frame, 2).categorize(["sex"])
        assert relrisk.BinaryOP.from_formula(formula, table).fit().nobs == len(frame)
        found = relrisk.BinaryOP.from_formula(formula, table, weights=table["w"]).fit()
        risks = found.predict(table).compute()
    wanted = relrisk.BinaryOP.from_formula(formula, frame, weights="w").fit()
    assert_allclose(risks, wanted.predict())


def test_only_two_modules_touch_the_warning_filters():
    """`catch_warnings` swaps the filters of every thread, and can leave them swapped."""
    package = Path(relrisk.__file__).parent
    pattern = re.compile(r"warnings\.(catch_warnings|simplefilter|filterwarnings)")
    found = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if pattern.search(path.read_text(encoding="utf-8"))
    }
    assert found == {"simulate/_warnings.py", "_odds_product/estimators/bayes/results.py"}


def test_warnings_survive_work_in_threads(fit):
    relrisk.compare(fit)
    blanket = [each for each in warnings.filters if each[2] is Warning]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(relrisk.compare, [fit] * 12))
    assert [each for each in warnings.filters if each[2] is Warning] == blanket
    with pytest.raises(ConvergenceWarning):
        relrisk.BinaryOP.from_formula("y ~ z", two_by_two((0, 20), (5, 20))).fit()


@pytest.mark.parametrize("arms", [((0, 20), (5, 20)), ((20, 20), (5, 20)), ((20, 20), (0, 20))])
def test_the_glms_of_compare_do_not_warn(arms):
    with pytest.warns(ConvergenceWarning):
        result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two(*arms)).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not relrisk.compare(result).fits["converged"]["logistic"]
    assert [str(each.message) for each in caught if "depend on" not in str(each.message)] == []


def test_runs_in_threads_count_their_own_warnings(fit):
    table, together = fit.standardize().ratios, threading.Barrier(2, timeout=60)

    def run(rng):
        together.wait()
        warnings.warn(f"run {rng.integers(2**60)}", stacklevel=1)
        together.wait()
        return table

    before = list(warnings.filters), warnings.showwarning
    with joblib.parallel_config(backend="threading"):
        study = relrisk.simulate.study(run, {1: 1.5}, n_runs=4, seed=0, n_jobs=2)
    assert study.messages.tolist() == [1] * 4
    assert (warnings.filters, warnings.showwarning) == before


def test_the_global_generator_is_left_alone(fit):
    before = np.random.get_state()[1:3]  # noqa: NPY002
    fit.bootstrap(3).standardize()
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
