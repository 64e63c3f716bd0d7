"""Dose-response curves: coverage, the size of the test of non-linearity, and time.

OMP_NUM_THREADS=1 python benchmarks/doses.py [conditional marginal sizes speed] [--runs 200]
"""

import itertools
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from montecarlo.command import main, print_table
from scipy import stats
from scipy.special import expit

import relrisk
from relrisk.simulate import Population

N = 2000
SHARES = [0.05, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.95]
# Each dose is a function of a standard normal score, which has a correlation of 0.5 with x.
DOSES = {"normal": lambda u: 2 + 0.6 * u, "log-normal": lambda u: 2 * np.exp(0.5 * u)}
CURVES = {
    "U-shaped": lambda z: 0.9 * (z - 2) ** 2 / (1 + (z - 2) ** 2),
    "threshold": lambda z: 0.7 * np.clip(z - 2.2, 0, 1.2),
    "linear": lambda z: 0.2 * z,
}


def people(rng, n, dose):
    x, w = rng.normal(size=n), rng.integers(2, size=n)
    score = 0.5 * x + np.sqrt(0.75) * rng.normal(size=n)
    return pd.DataFrame({"x": x, "w": w, "z": DOSES[dose](score)})


def percentiles(dose, shares):
    return DOSES[dose](stats.norm.ppf(shares)).round(3).tolist()


def gap(nearest, exact):
    return f"{np.abs(np.log(nearest) - exact).max():.3f}"


def coverage_cells(study):
    found = study.performance
    return [
        f"{100 * found['coverage'].min():.1f} to {100 * found['coverage'].max():.1f}",
        f"{(found['bias'] / found['sd']).abs().max():.2f}",
        f"{100 * found['failed'].max():.1f}",
    ]


COLUMNS = ["Curve", "Dose", "Coverage, %", "Largest bias / SD", "Failed, %", "Spline's own error"]


def spline_population(curve, dose):
    covariates = people(np.random.default_rng(0), 50_000, dose)
    nuisance = {"Intercept": -7, "x": 3, "w": 2}
    return Population.spline(covariates, rr=curve, nuisance=nuisance, reference=2)


def spline_model(data, **options):
    options = {"nuisance": "x + w", "reference": 2} | options
    return relrisk.SplineOP.from_formula("y ~ z", data, **options)


def conditional_run(population, levels, rng):
    return spline_model(population.cohort(N, rng)).fit().relative_risks(levels=levels)


def conditional(runner):
    """The model holds, at the population's knots. Each fit places its own, as a user's would."""
    rows = []
    for (name, curve), dose in itertools.product(CURVES.items(), DOSES):
        population, levels = spline_population(curve, dose), percentiles(dose, SHARES)
        truth = population.standardize(levels)["ratios"]
        run = partial(conditional_run, population, levels)
        study = runner.study(f"spline {name} {dose}", run, truth, 1000)
        own_error = gap(truth, curve(np.array(levels)) - curve(2))
        rows.append([name, dose, *coverage_cells(study), own_error])
    print_table(COLUMNS, rows)


def logistic_risk(curve, z, x, w):
    """No model of ours: the effect differs with w, and the risk is not linear in x."""
    return expit(-2.4 + curve(z) * (1 + 0.6 * w) + 0.6 * x + 0.5 * np.abs(x) + 0.3 * w)


def stepped_risk(curve, z, x, w):
    """Further from a regression: the confounder acts by a step, and modifies the effect too."""
    return expit(-2.4 + curve(z) * (1 + 0.6 * w + 0.6 * np.tanh(x)) + 1.2 * (x > 0.5) + 0.3 * w)


def marginal_truth(risk, dose, levels):
    """The log ratios, and the ratios of their projection, by quadrature and without relrisk."""
    middles = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)

    def risks(z):
        z = np.asarray(z, float)[:, None]
        return np.mean([risk(z, middles[2::4], w) for w in (0, 1)], axis=(0, 2))

    low, *knots, high = percentiles(dose, [0.01, 0.25, 0.5, 0.75, 0.99])

    def basis(z):
        return patsy.cr(np.clip(z, low, high), knots=knots, lower_bound=low, upper_bound=high)

    z, shown = DOSES[dose](middles), [2, *levels]
    nearest = sm.GLM(risks(z), basis(z), sm.families.Binomial()).fit().predict(basis(shown))
    exact = np.log(risks(shown))
    return exact[1:] - exact[0], pd.Series(nearest[1:] / nearest[0], levels)


def marginal_run(risk, dose, levels, nuisance, rng):
    data = people(rng, N, dose)
    data["y"] = 1 * (rng.random(N) < risk(data.z, data.x, data.w))
    return (
        spline_model(data, nuisance=nuisance, propensity="x + w").fit_marginal(levels=levels).ratios
    )


def marginal(runner):
    """The outcome model has the wrong form; and then `nuisance` lacks the confounder too."""
    for form, nuisance in ((logistic_risk, "x + w"), (stepped_risk, "w")):
        rows = []
        for (name, curve), dose in itertools.product(CURVES.items(), DOSES):
            risk, levels = partial(form, curve), percentiles(dose, SHARES)
            exact, truth = marginal_truth(risk, dose, levels)
            run = partial(marginal_run, risk, dose, levels, nuisance)
            study = runner.study(f"marginal {name} {dose} {nuisance}", run, truth, 2000)
            rows.append([name, dose, *coverage_cells(study), gap(truth, exact)])
        print(f'nuisance="{nuisance}"\n')
        print_table(COLUMNS, rows)


def size_run(method, dose, rng):
    """The log risk is a straight line in the dose, beyond the spline's bounds too."""
    data = people(rng, N, dose)
    log_ratio = 0.15 * data.z.clip(upper=12)
    if method == "fit":
        risks = relrisk.parameterization.to_risks(np.full(N, 1.8), -2 + 1.2 * data.x + 0.6 * data.w)
        risk = risks[:, 0] * np.exp(log_ratio)
    else:
        risk = 0.16 * expit(1 + data.x + 0.5 * data.w) * np.exp(log_ratio)
    result = getattr(spline_model(data.assign(y=1 * (rng.random(N) < risk))), method)()
    # A table whose interval leaves out 0 just when the test rejects, for `study` to count.
    excess = 0.05 - result.nonlinearity()["pvalue"]
    line = {"estimate": excess, "std_err": 1.0, "lower": excess, "upper": 1.0}
    return pd.DataFrame(line, ["bends"])


def sizes(runner):
    rows = []
    for method, dose in itertools.product(("fit", "fit_marginal"), DOSES):
        run = partial(size_run, method, dose)
        study = runner.study(f"size {method} {dose}", run, {"bends": 0.0}, 1000)
        rows.append([method, dose, f"{100 * (study.estimates['bends'] > 0).mean():.1f}"])
    print_table(["Fit", "Dose", "Rejections at 5%, %"], rows)


def seconds(work, repeats=2):
    def once():
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def speed(runner):
    """The whole call, from the table to sandwich errors, in processor time."""
    warnings.simplefilter("ignore")
    population, rows = spline_population(CURVES["U-shaped"], "log-normal"), []
    for n in (10_000, 100_000, 1_000_000):
        data = population.cohort(n, seed=0)
        low, *knots, high = data.z.quantile([0.01, 0.25, 0.5, 0.75, 0.99]).tolist()
        terms = f"cr(z.clip({low}, {high}), knots={knots}, lower_bound={low}, upper_bound={high})"

        def poisson(data=data, terms=terms):
            model = smf.glm(f"y ~ 0 + {terms} + x + w", data, family=sm.families.Poisson())
            return model.fit(cov_type="HC0").bse

        def curve(data=data):
            return spline_model(data).fit_marginal().ratios

        peer, ours = seconds(poisson), seconds(lambda data=data: spline_model(data).fit().bse)
        times = f"{peer:.2f}", f"{ours:.2f}", f"{peer / ours:.1f}", f"{seconds(curve, 1):.2f}"
        rows.append([f"{n:,}", *times, f"{megabytes(curve):.0f}"])
    header = ["Rows", "Poisson, s", "`fit()`, s", "Ratio", "`fit_marginal()`, s", "Its peak, MB"]
    print_table(header, rows)


if __name__ == "__main__":
    main(__doc__, {each.__name__: each for each in (conditional, marginal, sizes, speed)})
