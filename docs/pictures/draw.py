"""Draw the pictures of ideas.md: python docs/pictures/draw.py"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit, logit

import relrisk

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.45"


def odds_product():
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4.6), sharey=True)
    risks = np.linspace(1e-4, 1 - 1e-4, 2001)
    for ax in (left, right):
        ax.axhspan(1, 1.3, color="0.92")
        ax.text(0.98, 1.15, "impossible:\na risk above 1", color=GREY, ha="right", va="center")
        for ratio, x in ((0.5, 0.76), (1, 0.66), (2, 0.4)):
            ax.plot(risks, ratio * risks, color=BLUE)
            ax.text(x, ratio * x - 0.03, f"ratio {ratio:g}", color=BLUE, va="top")
        ax.set(xlim=(0, 1), ylim=(0, 1.3), xlabel="Risk if untreated")
    left.set(title="A ratio and a baseline risk", ylabel="Risk if treated")
    right.set(title="A ratio and an odds product")
    for baseline in (0.1, 0.3, 0.6):
        left.axvline(baseline, color=ORANGE, linestyle="--")
        left.plot([baseline] * 3, baseline * np.array([0.5, 1, 2]), "ko", markersize=4)
    for product in (0.05, 1, 20):
        right.plot(risks, expit(np.log(product) - logit(risks)), "--", color=ORANGE)
        points = relrisk.parameterization.to_risks(np.log([0.5, 1, 2]), np.log(product))
        right.plot(*np.asarray(points).T, "ko", markersize=4)
    return figure


def ten_year_deaths():
    data = relrisk.datasets.flchain()
    data["y"] = (data["died"] == 1) & (data["days"] <= 3652)
    return data.query("y or days > 3652")


def constant_ratio():
    data = ten_year_deaths()
    bands = data.groupby(pd.cut(data["age"], [49, 59, 69, 79, 110]), observed=True)
    ages = bands["age"].mean()
    lower, top = (
        bands.apply(lambda rows, k=k: rows["y"][rows["top_decile"] == k].mean()) for k in (0, 1)
    )
    model = relrisk.BinaryOP.from_formula("y ~ top_decile", data, nuisance="age + sex")
    with warnings.catch_warnings(record=True):  # that it fails is what the picture shows
        constant = np.exp(model.fit().params["top_decile"])
    marginal = model.fit_marginal().ratios["estimate"].item()

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), sharex=True)
    left.plot(ages, top, "o-", color=ORANGE, label="Top tenth")
    left.plot(ages, lower, "s-", color=BLUE, label="Everyone else")
    left.set(xlabel="Age", ylabel="Risk of death in ten years", ylim=(0, 1), xlim=(50, 90))
    left.legend(frameon=False, title="Free light chain")
    right.plot(ages, top / lower, "ko-", label="Observed in each age band")
    right.axhline(marginal, color=BLUE, label=f"Marginal, {marginal:.2f}")
    right.axhline(constant, color=ORANGE, ls="--", label=f"Forced to be constant, {constant:.2f}")
    right.set(xlabel="Age", ylabel="Risk ratio", ylim=(1, 5))
    right.legend(frameon=False)
    return figure


if __name__ == "__main__":
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    plt.rcParams["figure.constrained_layout.use"] = True
    for draw in (odds_product, constant_ratio):
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=110)
