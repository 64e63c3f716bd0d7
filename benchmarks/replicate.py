"""The published tables, ours beside the printed figures. docs/replication.md explains them.

Each cell is "ours / printed". A star marks a gap of over three Monte Carlo errors of the two.
"""

from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from montecarlo import printed, settings
from montecarlo.command import main, print_table
from scipy import optimize

import relrisk

RUNS, PRINTED_RUNS = 500, 1000
# The sources take the information as the outer product of scores. The widths in Yin's Tables 5.1
# and 5.3 are those of the expected information.
COV_TYPE = "opg"
GAMMA, ALPHA = ["γ₀", "γ₁"], ["α₁₁", "α₁₂", "α₂₁", "α₂₂"]


def pair(ours, theirs, error, digits, rounding=0.0):
    """`error` is that of the gap."""
    star = " \\*" * bool(abs(ours - theirs) > 3 * error + rounding)
    return f"{ours:.{digits}f} / {theirs:.{digits}f}{star}"


def cells(ours, errors, n_runs, line, comparable):
    """One coefficient's measures, beside a line of printed ones."""
    words = line.split()
    theirs = np.array(words, dtype=float)
    rounding = np.array([10.0 ** Decimal(word).as_tuple().exponent / 2 for word in words])
    for values in (theirs, rounding):
        values[:2] *= [0.01, 0.01 * PRINTED_RUNS**0.5]  # to the bias, and the estimates' SD
    measures = ["bias", "sd", "sd_accuracy", "coverage", "power", "width"]
    for measure, value, slack in zip(measures, theirs, rounding, strict=False):
        # Of one run. Only the bias has its error printed; the others' are binomial, or as ours.
        own = other = errors[measure] ** 2 * n_runs
        if measure == "bias":
            other = theirs[1] ** 2
        elif measure in ("coverage", "power"):
            share = np.average([ours[measure], value], weights=[n_runs, PRINTED_RUNS])
            own = other = share * (1 - share)
        error = np.sqrt(own / n_runs + other / PRINTED_RUNS) if comparable else np.inf
        yield pair(ours[measure], value, error, 2 if measure == "sd_accuracy" else 3, slack)


def simulations(name, table, run, truth, symbols, runner, comparable=True):
    """`run` takes the key of a setting in the printed `table`, then a generator."""
    rows = []
    for key, lines in table.items():
        key = key if isinstance(key, tuple) else (key,)
        label = ", ".join(map(str, key))
        found = runner.study(f"{name}: {label}", partial(run, *key), truth, RUNS)
        for i, (symbol, line) in enumerate(zip(symbols, lines, strict=True)):
            ours, errors = found.performance.iloc[i], found.mc_errors.iloc[i]
            measures = cells(ours, errors, len(found.estimates), line, comparable)
            rows.append(["" if i else label, symbol, *measures, f"{100 * ours['failed']:.1f}"])
    measures = ["Bias", "SD", "SD accuracy", "Coverage", "Power", "Width"][: len(rows[0]) - 3]
    print_table([name, "", *measures, "Failed, %"], rows)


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


def partly_monotone(percent, rng):
    """The doses are equally likely, so to swap two doses' risks is to swap their labels."""
    data = settings.YIN_2_1.cohort(1000, rng)
    swapped = (rng.permutation(1000) >= 10 * percent) & (data["z"] > 0)
    data["z"] = data["z"].mask(swapped, 3 - data["z"])
    return relrisk.MonotoneOP.from_formula("y ~ z", data, rr="v").fit(COV_TYPE)


def combined(table, population, rr):
    def run(n_cohort, n_case_control, rng):
        data = settings.cohort_and_cases(population, n_cohort, n_case_control, rng, rr == "1")
        return settings.combined(data, rr=rr).fit("eim")

    symbols = GAMMA[: len(population.params)]
    return partial(simulations, "Cohort, case-control", table, run, population.params, symbols)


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


def titanic(table, outcome, classes, poisson_cov_type, runner):
    data = relrisk.datasets.titanic().dropna(subset="age")
    male, age = (data["sex"] == "male") * 1.0, data["age"] / 10
    terms = pd.DataFrame(
        {"1": 1.0, "male": male, "age": age, "age²": age**2, "male·age": male * age}
    )
    y, z = (data["died"] == outcome) * 1, data["class"].map(classes.index).astype(int)
    columns = pd.concat([terms.mul(z == level, axis=0) for level in (1, 2)] + [terms], axis=1)
    poisson = sm.GLM(y.to_numpy(), columns.to_numpy(), sm.families.Poisson())
    fits = {
        "Monotone": relrisk.MonotoneOP(y, z, terms.to_numpy(), terms.to_numpy()).fit(COV_TYPE),
        "GOP": relrisk.GOP(y, z, terms.to_numpy(), terms.to_numpy()).fit(COV_TYPE),
        "Poisson": poisson.fit(cov_type=poisson_cov_type),
    }
    by_level = np.arange(10).reshape(5, 2).T.ravel()  # ours are by term
    rows, notes = [], []
    for name, (estimates, sds) in table.items():
        result, order = fits[name], by_level if name == "GOP" else np.arange(len(estimates))
        labels = ["A step"] if name == "Monotone" else classes[1:]
        for what, ours, theirs in (("estimate", result.params, estimates), ("SD", result.bse, sds)):
            both = [
                pair(a, b, np.inf, 3) for a, b in zip(np.asarray(ours)[order], theirs, strict=True)
            ]
            rows += [
                [name, f"{label}, {what}", *both[5 * i :][:5]] for i, label in enumerate(labels)
            ]
        if name != "Poisson":
            best = best_likelihood(result, np.array(estimates)[order.argsort()])
            notes.append(f"{name} {result.llf:.4f} / {best:.4f}")
    print_table(["Model", "", *terms], rows)
    print(f"Log-likelihood, at the maximum / at the printed estimates: {'; '.join(notes)}.\n")


def best_likelihood(result, effects):
    """The most that any nuisance coefficients make of these effects."""
    model, n = result.model, len(effects)
    found = optimize.minimize(
        lambda nuisance: -model.loglike(np.append(effects, nuisance)),
        result.params[n:],
        jac=lambda nuisance: -model.score(np.append(effects, nuisance))[n:],
    )
    return -found.fun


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
    "yin-3.2": cohorts(printed.YIN_3_2, settings.YIN_3_2, relrisk.GOP),
    "yin-3.3": cohorts(printed.YIN_3_3, settings.YIN_3_3, relrisk.GOP),
    "yin-3.4": posterior,
    "yin-4.2": partial(titanic, printed.YIN_4_2, 1, ["1st", "2nd", "3rd"], "HC0"),
    "yin-4.3": partial(titanic, printed.YIN_4_3, 0, ["3rd", "2nd", "1st"], "nonrobust"),
    "yin-5.1": combined(printed.YIN_5_1, settings.YIN_5_1, "1"),
    "yin-5.2": logistic(printed.YIN_5_2, settings.YIN_5_1),
    "yin-5.3": combined(printed.YIN_5_3, settings.YIN_5_3, "v"),
    "yin-5.4": logistic(printed.YIN_5_4, settings.YIN_5_3),
    "yin-5.7": wilms,
    "yin-C.2": cohorts(printed.YIN_C_2, settings.YIN_3_2, relrisk.GOP, "noise"),
    "ymrw-1": cohorts(printed.YMRW_1, settings.YMRW_II, relrisk.GOP),
    "ymrw-D.2": cohorts(printed.YMRW_D_2, settings.YIN_2_3, relrisk.MonotoneOP, "I(2*np.cos(v))"),
    "ymrw-D.3": partial(
        simulations,
        "Monotone, %",
        printed.YMRW_D_3,
        partly_monotone,
        settings.YIN_2_1.params,
        GAMMA,
    ),
    "majetic-3": partial(structural, settings.MAJETIC_3_1_AS_DRAWN, printed.MAJETIC_3),
    "majetic-4": partial(structural, settings.MAJETIC_4_1, printed.MAJETIC_4),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
