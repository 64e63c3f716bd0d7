"""The published tables, ours beside the printed figures. docs/replication.md explains them.

Each cell is "ours / printed". A star marks a gap of over three Monte Carlo errors of the two.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from montecarlo import gee, printed, settings, titanic
from montecarlo.command import main, print_table
from montecarlo.compare import ALPHA, COV_TYPE, FEWER_RUNS, GAMMA, RUNS, pair, simulations

import relrisk


def cohorts(table, population, model, nuisance="v"):
    """A table of cohorts by size, and perhaps by estimator."""

    def run(n, *rest):
        *estimator, rng = rest
        data = settings.with_noise(population.cohort(n, rng), rng)
        if estimator == ["OP twice"]:
            return one_level_at_a_time(data)
        made = model.from_formula("y ~ z", data, rr="v", nuisance=nuisance, propensity="v")
        return made.fit_dr("dukes-vansteelandt") if estimator == ["DR-G"] else made.fit(COV_TYPE)

    symbols = ALPHA if model is relrisk.GOP else GAMMA
    return partial(simulations, "n", table, run, population.params, symbols)


def one_level_at_a_time(data):
    tables = []
    for level in (1, 2):
        own = data[data["z"].isin([0, level])]
        result = relrisk.BinaryOP.from_formula("y ~ C(z)", own, rr="v").fit(COV_TYPE)
        table = pd.concat([result.params, result.bse, result.conf_int()], axis=1)
        tables.append(table.rename(index=lambda name: name.replace("C(z)", "z")))
    return pd.concat(tables).set_axis(["estimate", "std_err", "lower", "upper"], axis=1)


def spread_of_errors(runner):
    """The standard errors of Table 3.2's first rows. A study keeps only what it calls estimates."""

    def run(rng):
        data = settings.YIN_3_2.cohort(100, rng)
        result = relrisk.GOP.from_formula("y ~ z", data, rr="v").fit(COV_TYPE)
        return pd.DataFrame(dict.fromkeys(["estimate", "std_err", "lower", "upper"], result.bse))

    errors = runner.study("n: 100", run, settings.YIN_3_2.params[:2], RUNS).estimates
    rows = []
    for symbol, name, theirs in zip(ALPHA, errors, printed.YIN_3_1, strict=False):
        ours = errors[name].quantile(np.linspace(0, 1, 5))
        rows.append([symbol, *(pair(a, b, np.inf, 3) for a, b in zip(ours, theirs, strict=True))])
    print_table(["", "Smallest", "Lower quartile", "Median", "Upper quartile", "Largest"], rows)


def partly_monotone(percent, rng):
    """The doses are equally likely, so to swap two doses' risks is to swap their labels."""
    data = settings.YIN_2_1.cohort(1000, rng)
    swapped = (rng.permutation(1000) >= 10 * percent) & (data["z"] > 0)
    data["z"] = data["z"].mask(swapped, 3 - data["z"])
    return relrisk.MonotoneOP.from_formula("y ~ z", data, rr="v").fit(COV_TYPE)


def combined(table, population, rr, n_runs=RUNS):
    def run(n_cohort, n_case_control, rng):
        data = settings.cohort_and_cases(population, n_cohort, n_case_control, rng, rr == "1")
        return settings.combined(data, rr=rr).fit("eim")

    symbols = GAMMA[: len(population.params)]
    name = "Cohort, case-control"
    return partial(simulations, name, table, run, population.params, symbols, n_runs=n_runs)


def logistic(table, population):
    def run(n, rng):
        data = population.case_control(round(n / 3), n - round(n / 3), rng).assign(Intercept=1.0)
        if "v" in data:
            data["z:v"] = data["z"] * data["v"]
        return sm.Logit(data["y"], data.drop(columns=["y", "design"])).fit(disp=False)

    return partial(simulations, "n", table, run, population.params, GAMMA[: len(population.params)])


def wilms(runner):
    """Yin §5.5, with relapse for poor health, histology for smoking and late stage for sex."""
    data = relrisk.datasets.wilms()
    age, late = data["age_months"] / 120, (data["stage"] >= 3).astype(int)
    people = pd.DataFrame(
        {"y": data["relapse"], "z": data["unfavourable"], "age": age, "late": late}
    )
    truth = relrisk.BinaryOP.from_formula("y ~ z", people, rr="age*late").fit().params[:4]

    def run(n_cohort, n_case_control, rng):
        shuffled = people.take(rng.permutation(len(people)))
        cohort, rest = shuffled[:n_cohort].assign(design="cohort"), shuffled[n_cohort:]
        if not n_case_control:
            return relrisk.BinaryOP.from_formula("y ~ z", cohort, rr="age*late").fit(COV_TYPE)
        cases, controls = (
            rest[rest["y"] == y][: k * n_case_control // 3] for y, k in ((1, 1), (0, 2))
        )
        sample = pd.concat([cohort, pd.concat([cases, controls]).assign(design="case-control")])
        return settings.combined(sample, rr="age*late").fit(COV_TYPE)

    symbols = ["1", "age", "late", "age·late"]
    simulations("Cohort, case-control", printed.YIN_5_7, run, truth, symbols, runner, False)


def posterior(runner):
    population, rng = settings.YIN_3_2, np.random.default_rng(0)
    result = relrisk.GOP.from_formula("y ~ z", population.cohort(500, rng), rr="v").fit_bayes(
        prior_mean=0, prior_scale=10, sampler="componentwise", seed=rng
    )
    rows, limits = [], result.conf_int()
    for symbol, (name, truth), theirs in zip(
        ALPHA, population.params.items(), printed.YIN_3_4, strict=True
    ):
        ours = result.params[name], *limits.loc[name]
        mean = pair(ours[0], theirs[0], 2**0.5 * result.bse[name], 3)
        interval = " / ".join(f"{low:.3f} to {high:.3f}" for _, low, high in (ours, theirs))
        rows.append([symbol, truth, mean, interval])
    print_table(["", "Truth", "Posterior mean", "95% interval"], rows)


def structural(setting, table, runner):
    def run(rng):
        cohort = setting.cohort(rng)
        for x, past in setting.propensity.items():
            counts = cohort.assign(treated=cohort["count"] * cohort[x]).groupby(past or "design")
            totals = counts[["treated", "count"]].transform("sum")
            cohort[f"p_{x}"] = totals["treated"] / totals["count"]
        sample = setting.sample(cohort, rng)
        options = {"sampling": relrisk.CaseControlSample(cohort_size=100_000), "normalize": False}
        return {
            "cohort": setting.risks(cohort, normalize=False),
            "sample, cohort's propensity": setting.risks(
                sample, [f"p_{x}" for x in setting.propensity], **options
            ),
            "sample alone": setting.risks(sample, **options),
        }

    estimators = ["cohort", "sample, cohort's propensity", "sample alone"]
    truth = dict.fromkeys(estimators, setting.truth)
    found = runner.study(f"Majetic {list(setting.propensity)}", run, truth, RUNS)
    rows = []
    for i, (regime, (true, means, sds)) in enumerate(zip(setting.truth, table, strict=True)):
        own = found.estimates.iloc[:, i :: len(table)]
        first = [regime, pair(setting.truth[regime], true, np.inf, 4)]
        for estimator, name, mean, sd in zip(estimators, own, means, sds, strict=True):
            ours = own[name].std()  # the printed figures rest on 10 cohorts
            measures = (
                pair(own[name].mean(), mean, ours / 10**0.5, 4),
                pair(ours, sd, ours / 18**0.5, 5),
            )
            rows.append([*first, estimator, *measures])
            first = ["", ""]
    print_table(["Regime", "True risk", "From", "Mean", "SD"], rows)


TABLES = {
    "yin-2.1": cohorts(printed.YIN_2_1, settings.YIN_2_1, relrisk.MonotoneOP),
    "yin-2.2": cohorts(printed.YIN_2_2, settings.YIN_2_1, relrisk.MonotoneOP, "noise"),
    "yin-2.3": cohorts(printed.YIN_2_3, settings.YIN_2_3, relrisk.MonotoneOP),
    "yin-3.1": spread_of_errors,
    "yin-3.2": cohorts(printed.YIN_3_2, settings.YIN_3_2, relrisk.GOP),
    "yin-3.3": cohorts(printed.YIN_3_3, settings.YIN_3_3, relrisk.GOP),
    "yin-3.4": posterior,
    "yin-4.2": titanic.death,
    "yin-4.3": titanic.survival,
    "yin-5.1": combined(printed.YIN_5_1, settings.YIN_5_1, "1"),
    "yin-5.2": logistic(printed.YIN_5_2, settings.YIN_5_1),
    "yin-5.3": combined(printed.YIN_5_3, settings.YIN_5_3, "v"),
    "yin-5.4": logistic(printed.YIN_5_4, settings.YIN_5_3),
    "yin-5.7": wilms,
    "yin-B.1": cohorts(printed.YIN_B_1, settings.YIN_2_1, relrisk.MonotoneOP),
    "yin-B.2": cohorts(printed.YIN_B_2, settings.YIN_2_3, relrisk.MonotoneOP),
    "yin-C.1": cohorts(printed.YIN_C_1, settings.YIN_3_2, relrisk.GOP),
    "yin-C.2": cohorts(printed.YIN_C_2, settings.YIN_3_2, relrisk.GOP, "noise"),
    "yin-C.3": cohorts(printed.YIN_C_3, settings.YIN_C_3, relrisk.GOP, "noise"),
    "yin-C.4": cohorts(printed.YIN_C_4, settings.YIN_3_3, relrisk.GOP),
    "yin-D.1": titanic.survival_with_imputed_ages,
    # E.1's caption has γ₁ = −1, but its widths for a cohort of 2,000 are those of Table 5.3.
    "yin-E.1": combined(printed.YIN_E_1, settings.YIN_5_3, "v", FEWER_RUNS),
    "yin-E.2": combined(printed.YIN_E_2, settings.YIN_5_3, "v", FEWER_RUNS),
    "yin-E.3": combined(printed.YIN_E_3, settings.YIN_5_3, "v", FEWER_RUNS),
    "ymrw-1": cohorts(printed.YMRW_1, settings.YMRW_II, relrisk.GOP),
    "ymrw-D.1": cohorts(printed.YMRW_D_1, settings.YMRW_II, relrisk.GOP),
    "ymrw-D.2": cohorts(printed.YMRW_D_2, settings.YIN_2_3, relrisk.MonotoneOP, "I(2*np.cos(v))"),
    "ymrw-D.3": partial(
        simulations,
        "Monotone, %",
        printed.YMRW_D_3,
        partly_monotone,
        settings.YIN_2_1.params,
        GAMMA,
    ),
    "gee": gee.errors,
    "majetic-3": partial(structural, settings.MAJETIC_3_1_AS_DRAWN, printed.MAJETIC_3),
    "majetic-4": partial(structural, settings.MAJETIC_4_1, printed.MAJETIC_4),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
