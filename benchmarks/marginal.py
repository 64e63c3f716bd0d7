"""`fit_marginal` beside the other ways to a marginal risk ratio, on truths that are not our model.

python benchmarks/marginal.py [truths learners] [--runs 200] [--jobs 2]
"""

import itertools
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from montecarlo.command import main, print_table
from scipy.special import expit

import relrisk

# Each gives the risk from the treatment z, a normal x, a binary w, whether the effect varies with
# w, and whether the outcome is rare (about 5%) or common (about 45%).
TRUTHS = {
    "logistic": lambda z, x, w, varies, rare: expit(
        -0.7 - 3.6 * rare + z * (1 - 0.8 * varies * w) + 1.5 * x + 0.5 * w
    ),
    "log-linear": lambda z, x, w, varies, rare: np.exp(
        -1.15 - 2.1 * rare + z * (0.4 - 0.3 * varies * w) + 0.5 * np.tanh(x) + 0.2 * w
    ),
    "additive": lambda z, x, w, varies, rare: (
        (0.33 + z * (0.15 - 0.1 * varies * w) + 0.25 * np.tanh(x) + 0.1 * w) / (1 + 8 * rare)
    ),
    "non-linear": lambda z, x, w, varies, rare: expit(
        -1.3 - 3 * rare + z * (0.8 + 0.6 * varies * x) + np.abs(x) + 0.7 * x * w
    ),
}
DESIGNS = ("trial 1:1", "trial 3:1", "stratified trial", "cohort", "cohort, wrong propensity")
SIZES = ((False, 200), (False, 2000), (True, 2000), (True, 200))
METHODS = ("fit_marginal", "standardize", "Poisson", "unadjusted")
_FEWER = 5  # the slower peers get a fifth of the runs


def assign(design, x, w, rng):
    if design == "stratified trial":
        z = np.empty(len(x), int)
        for stratum in (w == 0, w == 1):  # permuted blocks of four
            blocks = rng.permuted(np.tile([0, 0, 1, 1], (stratum.sum() // 4 + 1, 1)), axis=1)
            z[stratum] = blocks.ravel()[: stratum.sum()]
        return z
    chances = {
        "trial 1:1": 0.5,
        "trial 3:1": 0.75,
        "cohort": expit(-0.3 + 0.6 * x + 0.5 * w),
        "cohort, wrong propensity": expit(-0.8 + 1.2 * (x > 0) + 0.4 * x * w),
    }
    return rng.binomial(1, chances[design], len(x))


def true_risks(risk):
    x, weights = np.linspace(-8, 8, 32_001), np.exp(-(np.linspace(-8, 8, 32_001) ** 2) / 2)
    return [np.mean([np.average(risk(z, x, w), weights=weights) for w in (0, 1)]) for z in (0, 1)]


def one_run(risk, design, varies, n, seed, with_peers):
    """Each method's log ratio and its standard error."""
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=n), rng.integers(2, size=n)
    z = assign(design, x, w, rng)
    y = rng.binomial(1, risk(z, x, w))
    found = np.full((len(METHODS), 2), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not y.any():
            return found
        model = relrisk.BinaryOP.from_formula(
            "y ~ z",
            pd.DataFrame({"y": y, "z": z, "x": x, "w": w}),
            rr="w" if varies else "1",
            nuisance="x + w",
            propensity="1" if "trial" in design else None,
        )
        marginal = model.fit_marginal()
        found[0] = marginal.params.iloc[0], marginal.bse.iloc[0]
        events, people = np.bincount(z, y), np.bincount(z)
        found[3] = np.diff(np.log(events / people))[0], np.sqrt((1 / events - 1 / people).sum())
        if with_peers:
            ratio = model.fit().standardize().ratios.iloc[0]
            found[1] = np.log(ratio["estimate"]), ratio["std_err"]
            design_matrix = np.column_stack([np.ones(n), z, x, w])
            poisson = sm.GLM(y, design_matrix, sm.families.Poisson()).fit(cov_type="HC0")
            found[2] = poisson.params[1], poisson.bse[1]
    return found


def repeat(runner, label, n_runs, run):
    """The seeds come from the label, so that nobody picks them."""
    seeds = np.random.SeedSequence(zlib.crc32(label.encode())).spawn(runner.runs or n_runs)
    tasks = (delayed(run)(seed, i % _FEWER == 0) for i, seed in enumerate(seeds))
    return np.array(Parallel(runner.jobs)(tasks))


def measures(found, truth):
    """The bias in SDs, the SD and the coverage, over the runs that have an interval."""
    values, errors = found[np.isfinite(found).all(axis=1)].T
    spread = values.std(ddof=1)
    return (values.mean() - truth) / spread, spread, np.mean(np.abs(values - truth) < 1.96 * errors)


def settings():
    """Half of all the combinations, in which each truth meets each design and each size."""
    every = itertools.product(enumerate(TRUTHS), enumerate(DESIGNS), enumerate(SIZES))
    for (i, truth), (j, design), (k, (rare, n)) in every:
        # With a wrong propensity, only the logistic outcome model is right.
        if (design != DESIGNS[-1] or truth == "logistic") and (k < 3 or j == 0):
            yield truth, bool((i + j + k) % 2), design, rare, n


def truths(runner):
    lines = []
    for truth, varies, design, rare, n in settings():
        risk = partial(TRUTHS[truth], varies=varies, rare=rare)
        risks, label = true_risks(risk), f"{truth} {varies} {design} {rare} {n}"
        found = repeat(runner, label, 2000, partial(one_run, risk, design, varies, n))
        scores = [measures(own, np.log(risks[1] / risks[0])) for own in found.swapaxes(0, 1)]
        size = f"{n:,}, {'rare' if rare else 'common'}"
        for method, (bias, spread, coverage) in zip(METHODS, scores, strict=True):
            line = {"bias": bias, "coverage": 100 * coverage, "spread": spread / scores[3][1]}
            lines.append({"design": design, "size": size, "method": method} | line)
        shown = "; ".join(f"{b:+.2f} SD, {s:.3f}, {c:.1%}" for b, s, c in scores)
        print(f"{label}, risks {risks[0]:.2f} and {risks[1]:.2f}: {shown}", flush=True)
    table, rows = pd.DataFrame(lines), []
    table["design"] = np.where(table["design"].str.contains("trial"), "trials", "cohorts")
    for (size, design, method), own in table.groupby(["size", "design", "method"], sort=False):
        coverage, spread = (own[name].agg(["min", "max"]) for name in ("coverage", "spread"))
        rows.append(
            [size, f"{len(own)} {design}", method, f"{own['bias'].abs().max():.2f}"]
            + ["{:.1f}% to {:.1f}%".format(*coverage), "{:.2f} to {:.2f}".format(*spread)]
        )
    header = [
        "n, outcome",
        "Settings",
        "Method",
        "Worst bias, in SDs",
        "Coverage",
        "SD / unadjusted",
    ]
    print_table(header, sorted(rows, key=lambda row: row[:2]))


def _bent_risk(z, x, w):
    return expit(-1.8 + 0.5 * z + 1.4 * (np.abs(x) > 0.8) + 0.6 * x * w)


def learner_run(seed, _):
    from sklearn.ensemble import HistGradientBoostingClassifier

    rng, n = np.random.default_rng(seed), 5000
    x, w = rng.normal(size=n), rng.integers(2, size=n)
    z = rng.binomial(1, expit(-0.8 + 1.5 * (np.abs(x) > 0.8) + 0.5 * x * w))
    data = pd.DataFrame({"y": rng.binomial(1, _bent_risk(z, x, w)), "z": z, "x": x, "w": w})
    model = relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x + w")
    boosting = HistGradientBoostingClassifier(max_depth=3, max_iter=50, min_samples_leaf=50)
    learned = model.fit_marginal(outcome_learner=boosting, propensity_learner=boosting, seed=rng)
    return [(fit.params.iloc[0], fit.bse.iloc[0]) for fit in (model.fit_marginal(), learned)]


def learners(runner):
    """Both formulas are wrong."""
    risks, rows = true_risks(_bent_risk), []
    found = repeat(runner, "learners", 200, learner_run).swapaxes(0, 1)
    for name, own in zip(("formulas", "gradient boosting"), found, strict=True):
        bias, spread, coverage = measures(own, np.log(risks[1] / risks[0]))
        rows.append([name, f"{bias * spread:+.3f}", f"{spread:.3f}", f"{coverage:.1%}"])
    print_table(["Models", "Bias of the log ratio", "SD", "Coverage"], rows)


if __name__ == "__main__":
    main(__doc__, {"truths": truths, "learners": learners})
