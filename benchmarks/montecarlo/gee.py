"""DR-G without relrisk, with the standard errors of GEE software, to explain the stars on it."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize

from montecarlo import printed, settings
from montecarlo.command import print_table
from montecarlo.compare import ALPHA, GAMMA, PRINTED_RUNS, RUNS, pair

FAR = 3  # from the truth, in some coefficient


def gamma_regression(data, z, nuisance):
    """The coefficients of z and z·v. The sandwich's bread is the expected information."""
    y, z, terms = data["y"].to_numpy(), np.asarray(z, int), sm.add_constant(data["v"].to_numpy())
    mean = sm.MNLogit(z, terms).fit(disp=False).predict() @ np.unique(z)
    x = np.column_stack([terms * z[:, None], terms * mean[:, None], terms[:, 0], nuisance])

    def ratio(params):
        return y * np.exp(-y * (x @ params))

    found = optimize.minimize(
        lambda params: (ratio(params) + x @ params).sum(),
        np.zeros(x.shape[1]),
        jac=lambda params: (1 - ratio(params)) @ x,
        hess=lambda params: x.T * ratio(params) @ x,
        method="trust-exact",
        options={"maxiter": 50},
    )
    if not found.success:
        raise ValueError("The equations have no root.")
    influence = np.linalg.solve(x.T @ x, x.T * (ratio(found.x) - 1))
    estimate, error = found.x[:2], np.linalg.norm(influence[:2], axis=1)
    limits = {"lower": estimate - 1.96 * error, "upper": estimate + 1.96 * error}
    return pd.DataFrame({"estimate": estimate, "std_err": error, **limits})


def of_a_dose(rng):
    data = settings.YIN_2_3.cohort(500, rng)
    return gamma_regression(data, data["z"], 2 * np.cos(data["v"]))


def of_each_level(rng):
    data = settings.YIN_3_3.cohort(500, rng)
    pairs = (data[data["z"].isin([0, level])] for level in (1, 2))
    tables = [gamma_regression(own, own["z"] > 0, own["v"]) for own in pairs]
    return pd.concat(tables, ignore_index=True)


def errors(runner):
    rows = []
    for name, table, run, population, symbols in [
        ("YMRW D.2", printed.YMRW_D_2, of_a_dose, settings.YIN_2_3, GAMMA),
        ("Yin 3.3", printed.YIN_3_3, of_each_level, settings.YIN_3_3, ALPHA),
    ]:
        truth = population.params.reset_index(drop=True)
        found = runner.study("n: 500, DR-G", run, truth, RUNS)  # the label gives the same samples
        gaps = (found.estimates - found.truth).dropna()
        near = gaps[gaps.abs().max(axis=1) <= FAR]
        for i, (symbol, line) in enumerate(zip(symbols, table[500, "DR-G"], strict=True)):
            bias, sd, accuracy, coverage = np.array(line.split(), dtype=float)
            bias, sd = bias / 100, sd / 100 * PRINTED_RUNS**0.5
            ours, kept = found.performance.iloc[i], near.iloc[:, i]
            both = [
                (ours["sd_accuracy"] * ours["sd"], accuracy * sd),
                (ours["coverage"], coverage),
                (kept.mean(), bias),
                (kept.std(), sd),
            ]
            far = f"{100 * (1 - len(near) / len(gaps)):.1f}"
            rows.append(["" if i else name, symbol, *(pair(*b, np.inf, 3) for b in both), far])
    header = ["Mean standard error", "Coverage", "Bias without far runs", "SD without far runs"]
    print_table(["Table", "", *header, "Far runs, %"], rows)
