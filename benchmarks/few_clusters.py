"""Intervals from few clusters and few sampling units. docs/coverage.md has the figures.

OMP_NUM_THREADS=1 python benchmarks/few_clusters.py [corrections] [marginal] [surveys] [cost]
"""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from coverage_studies import area_survey, area_truth, limit_of
from montecarlo.command import main, print_table
from scipy.special import expit
from speed import make_table, ours

import relrisk
from relrisk.parameterization import to_risks

N_CLUSTERS = (8, 12, 20, 40)
SITES = {"groups": "site"}
LOG_RR = 0.3


def logistic(z, x, c, luck):
    """A random intercept on the logit scale, which is not our model."""
    return expit(-1.2 + 0.5 * z + 0.6 * x + 0.3 * c + 0.45 * luck)


def constant_ratio(z, x, c, luck):
    """Averaged over the clusters' luck, these risks are those of our model."""
    risks = np.asarray(to_risks(np.full(len(x), LOG_RR), -2 + 1.2 * x + 0.6 * c))
    risk = np.where(z, risks[:, 1], risks[:, 0])
    return risk + risk * (1 - risk) * np.tanh(0.5 * luck)


def trial(risk, n_clusters, rng):
    """Half the clusters are treated. x is a person's covariate, and c a cluster's."""
    sizes = np.ceil(rng.lognormal(3.7, 0.6, n_clusters)).astype(int)
    site = np.arange(n_clusters).repeat(sizes)
    c, luck = rng.normal(size=(2, n_clusters))[:, site]
    z, x = site % 2, rng.normal(size=len(site))
    y = rng.random(len(site)) < risk(z, x, c, luck)
    data = pd.DataFrame({"y": y, "z": z, "x": x, "c": c, "site": site})
    return relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x + c", propensity="1")


def logistic_truth():
    """By quadrature: the marginal risks, and the value to which a constant ratio's fit tends."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    weights /= weights.sum()
    x, c, z = (each.ravel() for each in np.meshgrid(nodes, nodes, [0, 1], indexing="ij"))
    share = np.outer(weights, weights).repeat(2)
    risk = weights @ logistic(z, x, c, nodes[:, None])
    table = {"x": x, "c": c, "z": z, "e": 1e12 * share * risk, "f": 1e12 * share * (1 - risk)}
    census = pd.DataFrame(table).round({"e": 0, "f": 0})
    fit = limit_of(relrisk.BinaryOP.from_formula("e + f ~ z", census, nuisance="x + c"))
    return np.bincount(z, share * risk), fit.params["z"]


def coverage_row(runner, label, run, truth, n_runs):
    found = runner.study(label, run, truth, n_runs)
    coverage, failed = 100 * found.performance["coverage"], 100 * found.performance["failed"].max()
    return [label, f"{len(found.estimates):,}", *(f"{x:.1f}" for x in (*coverage, failed))]


def corrections(runner):
    """Of `fit`."""

    def run(risk, n_clusters, rng):
        model = trial(risk, n_clusters, rng)
        return {kind: model.fit(kind, SITES) for kind in ("cluster", "CR2")}

    rows = []
    for name, risk, value, n_runs in (
        ("Constant ratio", constant_ratio, LOG_RR, 2000),
        ("Logistic", logistic, logistic_truth()[1], 1000),
    ):
        truth = {kind: {"z": value} for kind in ("cluster", "CR2")}
        rows += [
            coverage_row(runner, f"{name}, {n} clusters", partial(run, risk, n), truth, n_runs)
            for n in N_CLUSTERS
        ]
    print_table(["Truth", "Runs", '`"cluster"`', '`"CR2"`', "Failed, %"], rows)


def marginal(runner):
    """The jackknife of `fit_marginal`, when the truth is logistic."""

    def run(n_clusters, rng):
        result = trial(logistic, n_clusters, rng).fit_marginal(cov_type="jackknife", cov_kwds=SITES)
        return result.standardize()

    p0, p1 = logistic_truth()[0]
    truth = {"ratios": {1: p1 / p0}, "differences": {1: p1 - p0}, "risks": {0: p0}}
    rows = [
        coverage_row(runner, f"{n} clusters", partial(run, n), truth, n_runs)
        for n, n_runs in zip(N_CLUSTERS, (1000, 1000, 600, 500), strict=True)
    ]
    print_table(["Trial", "Runs", "Ratio", "Difference", "Untreated risk", "Failed, %"], rows)


def surveys(runner):
    """16 strata of 2 units. The noise is a factor of 10 levels that means nothing."""

    def run(rng):
        data, design = area_survey(16, 2, rng)
        model = relrisk.BinaryOP.from_formula("y ~ z", data, rr="v", sampling=design)
        data["noise"] = rng.integers(10, size=len(data))
        noisy = relrisk.GOP.from_formula("y ~ C(noise)", data, sampling=design)
        result, pvalue = model.fit(), noisy.fit().wald_test_terms().table["pvalue"].iloc[0]
        # An interval that holds 0.05 just if the test is significant.
        test = pd.DataFrame({"estimate": pvalue, "std_err": 1, "lower": pvalue, "upper": [1]})
        return {"coefficients": result, "ratios": result.standardize().ratios, "noise": test}

    truth = area_truth() | {"noise": {0: 0.05}}
    row = coverage_row(runner, "Survey, 16 strata of 2 units", run, truth, 6000)
    header = ["Design", "Runs", "Effect", "Modifier", "Marginal ratio", "Noise significant"]
    print_table([*header, "Failed, %"], [row])


def cost(_):
    """CR2 in 50 clusters, with its table of coefficients, beside the default fit."""

    def call(data, *how):
        start = time.process_time()
        ours("BinaryOP", "narrow", data).fit(*how).conf_int()
        return time.process_time() - start

    def peak(data, *how):
        tracemalloc.start()
        call(data, *how)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{most / len(data):,.0f}"

    rows = []
    for n in (100_000, 400_000, 1_600_000):
        data = make_table("narrow", n).assign(site=np.arange(n) % 50)
        plain, corrected = np.min([[call(data), call(data, "CR2", SITES)] for _ in range(3)], 0)
        rows.append([f"{n:,}", f"{corrected / plain:.1f}", peak(data), peak(data, "CR2", SITES)])
    print_table(["Rows", "Time over the default fit's", "Bytes a row, default", "With CR2"], rows)


if __name__ == "__main__":
    studies = (corrections, marginal, surveys, cost)
    main(__doc__, {study.__name__: study for study in studies})
