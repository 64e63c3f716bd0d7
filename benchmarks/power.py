"""relrisk.power, and the Mantel-Haenszel intervals and tests, against simulation.

OMP_NUM_THREADS=1 python benchmarks/power.py
"""

import warnings
from functools import partial

import numpy as np
from montecarlo import settings
from scipy import special, stats

from relrisk import power, simulate
from relrisk._stratified.mantel_haenszel import equations as strata
from relrisk.parameterization import to_risks

Z = stats.norm.isf(0.025)
MANY = 200_000


def show(name, planned, rejected):
    print(f"{name:58}{planned:8.3f}{np.mean(rejected):11.3f}")


def exact_rejects(law, counts):
    return np.minimum(law.cdf(counts), law.sf(counts - 1)) <= 0.025


def simple_designs(rng):
    print(f"{f'Power, two-sided at 5%, in {MANY:,} samples':58} planned  simulated")
    for ratio, expected in [(5, 2.125), (2, 11.4), (1.3, 100), (0.5, 23)]:
        counts = rng.poisson(ratio * expected, MANY)
        tests = {
            "normal": 2 * np.abs(np.sqrt(counts) - np.sqrt(expected)) > Z,
            "exact": exact_rejects(stats.poisson(expected), counts),
        }
        for method, rejected in tests.items():
            planned = power.smr(ratio, expected, method=method)
            show(f"smr {ratio}, {expected} expected, {method}", planned, rejected)
    for ratio, events, exposed in [(1.5, 194, 0.5), (3, 30, 0.2), (0.5, 100, 0.3)]:
        counts = rng.binomial(events, ratio * exposed / (ratio * exposed + 1 - exposed), MANY)
        angles = np.arcsin(np.sqrt(counts / events)) - np.arcsin(np.sqrt(exposed))
        tests = {
            "normal": (counts - events * exposed) ** 2 > Z**2 * events * exposed * (1 - exposed),
            "arcsine": 4 * events * angles**2 > Z**2,
            "exact": exact_rejects(stats.binom(events, exposed), counts),
        }
        for method, rejected in tests.items():
            planned = power.two_rates(ratio, events, exposed=exposed, method=method)
            show(
                f"two_rates {ratio}, {events} events, {exposed} exposed, {method}",
                planned,
                rejected,
            )
    for ratio, n1, n0, risk in [(2, 200, 200, 0.1), (0.5, 500, 1500, 0.06), (1.6, 40, 40, 0.5)]:
        a, c = rng.binomial(n1, ratio * risk, MANY), rng.binomial(n0, risk, MANY)
        pooled = (a + c) / (n1 + n0)
        rejected = (a / n1 - c / n0) ** 2 > Z**2 * pooled * (1 - pooled) * (1 / n1 + 1 / n0)
        planned = power.two_risks(ratio, n1 + n0, baseline_risk=risk, exposed=n1 / (n1 + n0))
        show(f"two_risks {ratio}, {n1} and {n0} people, risk {risk}", planned, rejected)


def yins_designs(rng, n_reps=1000):
    """Yin (2020), Tables 5.1 and 5.3."""
    print(f"\nYin's designs, in {n_reps:,} fits: power planned and simulated, then the width's")
    for population, rr, cohort, cases in [
        (settings.YIN_5_1, "1", 1000, 0),
        (settings.YIN_5_1, "1", 1000, 100),
        (settings.YIN_5_3, "v", 2000, 0),
        (settings.YIN_5_3, "v", 2000, 100),
    ]:
        run = partial(_fit_combined, population, rr, cohort, cases)
        found = simulate.study(run, {"z": 0.5}, n_runs=n_reps, seed=rng).performance.iloc[0]
        plan = {"ratio": np.exp(0.5), "cohort": cohort, "cases": cases, "controls_per_case": 2}
        plan |= {"baseline_risk": to_risks(0.5, -7)[0, 0], "exposed": special.expit(0.2)}
        if rr == "v":
            plan |= {"rr": {"v": 1}, "nuisance": {"v": 0.5}, "propensity": {"v": -1}}
            plan |= {"covariates": settings.uniform(100)}
        planned = power.combined(**plan), power.combined(**plan, width=None)
        figures = planned[0], found["power"], planned[1], found["width"]
        print(f"{f'cohort {cohort}, {cases} cases, rr={rr}':36}", *(f"{x:7.3f}" for x in figures))


def _fit_combined(population, rr, cohort, cases, rng):
    data = settings.cohort_and_cases(population, cohort, 3 * cases, rng, grouped=True)
    return settings.combined(data, rr=rr).fit("eim")


def sparse_strata(rng, n_reps=4000):
    print(
        f"\nMantel-Haenszel, in {n_reps:,} samples: coverage of the 95% interval, and in brackets"
    )
    print(f"the size of the 5% test of homogeneity, for {', '.join(strata.MEASURES)}")
    exposed_risks = [lambda p: 1.8 * p, lambda p: p + 0.1, lambda p: 2 * p / (1 + p)]
    truths = np.log(1.8), 0.1, np.log(2)
    for n_strata, n1, n0 in [(200, 1, 1), (100, 1, 4), (40, 3, 3), (10, 20, 20), (4, 100, 150)]:
        p0, figures = np.linspace(0.05, 0.5, n_strata), []
        for i, measure in enumerate(strata.MEASURES):
            a = rng.binomial(n1, exposed_risks[i](p0), (n_reps, n_strata))
            c = rng.binomial(n0, p0, (n_reps, n_strata))
            cells = np.array([a, n1 - a, c, n0 - c], float)
            values, errors = (each[i] for each in strata.pool(cells))
            tests = [strata.homogeneity(cells[:, j], measure, values[j]) for j in range(n_reps)]
            pvalues = np.array(tests)[:, 2]
            given = pvalues[~np.isnan(pvalues)]
            size = f"{np.mean(given < 0.05):.1%}" if len(given) > n_reps / 20 else "none"
            figures.append(f"{np.mean(np.abs(values - truths[i]) < Z * errors):7.1%} ({size})")
        print(f"{f'{n_strata} strata of {n1}:{n0}':24}", *figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the few small cohorts that have no finite maximum
    for study in (simple_designs, yins_designs, sparse_strata):
        study(np.random.default_rng(0))
