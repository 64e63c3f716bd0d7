"""Bias and coverage of every estimator, by simulation. docs/coverage.md has the figures."""

# Not coverage.py, which would hide that package from every script in this folder.

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from montecarlo import settings
from montecarlo.command import main, print_table
from montecarlo.settings import line, uniform
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import relrisk
from relrisk.simulate import Population

HEADER = ["Setting", "Of", "Runs", "Coverage, %", "Largest bias / SD", "SD accuracy", "Failed, %"]
VAST = 10**14  # people, in whom an estimate is its own limit


def span(values, digits):
    return " to ".join(dict.fromkeys(f"{x:.{digits}f}" for x in (values.min(), values.max())))


def summarize(runner, label, run, truth, n_runs=2000):
    """A row for each part of the truth, with the range over its quantities."""
    found = runner.study(label, run, truth, n_runs)
    parts = found.performance.groupby(lambda name: name.partition(": ")[0], sort=False)
    for i, (part, table) in enumerate(parts):
        coverage = 100 * table["coverage"]
        yield [
            "" if i else label,
            part,
            f"{len(found.estimates):,}",
            span(coverage, 1) + " †" * (not coverage.between(93, 97).all()),
            f"{(table['bias'].abs() / table['sd']).max():.2f}",
            span(table["sd_accuracy"], 2),
            f"{100 * table['failed'].max():.1f}",
        ]


def tabulated(rows):
    return lambda runner: print_table(HEADER, list(rows(runner)))


def effects(result):
    found = result.standardize()
    tables = {"risks": found.risks, "ratios": found.ratios, "differences": found.differences}
    return {"coefficients": result, **tables}


def true_effects(population, tables=("ratios",)):
    standardized = population.standardize()
    return {"coefficients": population.params} | {name: standardized[name] for name in tables}


COHORT_TABLES = {
    "Table 2.1": (settings.YIN_2_1, relrisk.MonotoneOP),
    "Table 3.2": (settings.YIN_3_2, relrisk.GOP),
}


def fit_cohort(population, model, n, rng):
    return model.from_formula("y ~ z", population.cohort(n, rng), rr="v")


@tabulated
def likelihood(runner):
    def run(population, model, rng):
        return effects(fit_cohort(population, model, 500, rng).fit())

    for label, (population, model) in COHORT_TABLES.items():
        truth = true_effects(population, ["ratios", "risks", "differences"])
        yield from summarize(runner, f"{label}, n = 500", partial(run, population, model), truth)


@tabulated
def combined(runner):
    three = Population.gop(
        uniform(),
        rr={1: line(0.3, 0.3), 2: line(0.7, 0.5)},
        nuisance=line(-9, 0.5),
        propensity={1: line(0, -0.5), 2: line(-0.3, 0.5)},
    )
    rare = Population.binary(
        uniform(40), rr=line(0.5, 1), nuisance=line(-18.4, 0.5), propensity=line(0.2, -1)
    )
    samples = {
        "Three levels": (three, partial(settings.cohort_and_cases, three, 2000, 900)),
        "Two-phase": (settings.YIN_5_3, partial(settings.YIN_5_3.two_phase, 5000, controls=400)),
        f"Outcome of {1e4 * rare.prevalence:.1f} in 10,000": (
            rare,
            partial(settings.cohort_and_cases, rare, 200_000, 900, grouped=True),
        ),
    }

    def run(draw, rng):
        return effects(settings.combined(draw(rng), rr="v").fit())

    for label, (population, draw) in samples.items():
        yield from summarize(runner, label, partial(run, draw), true_effects(population))


@tabulated
def mixed(runner):
    mean, tau = 0.5, 0.3

    def studies(names, rng):
        table = {"study": names, "a": rng.normal(size=len(names)), "b": rng.normal(size=len(names))}
        rr, nuisance = {"Intercept": mean, "a": tau}, {"Intercept": -3, "b": 0.5}
        return Population.binary(table, rr=rr, nuisance=nuisance)

    def cohorts(rng):
        data = studies(range(20), rng).cohort(20_000, rng, grouped=True)
        model = relrisk.BinaryOP.from_formula(
            "y ~ z", data, nuisance="C(study)", freq_weights="count"
        )
        result = model.fit_mixed("study")
        # The new study's effect is a draw, so its prediction is measured as a ratio to it.
        new = result.prediction_interval()
        new[["estimate", "lower", "upper"]] /= np.exp(rng.normal(mean, tau))
        return {
            "mean": result,
            "mean, profile limits": result.relative_risks(method="profile"),
            "τ": result.tau_conf_int().assign(estimate=result.tau, std_err=np.nan),
            "a new study": new,
        }

    def both_designs(rng):
        cohort = studies(range(10), rng).cohort(10_000, rng, grouped=True)
        others = studies(range(10, 20), rng).case_control(1500, 3000, rng, grouped=True)
        data = pd.concat([cohort, others], ignore_index=True)
        return {"mean": settings.combined(data).fit_mixed("study", random="both")}

    truth = {"mean": {"z": mean}}
    more = {"mean, profile limits": {1: np.exp(mean)}, "τ": {"rr": tau}, "a new study": {1: 1}}
    yield from summarize(runner, "20 cohorts", cohorts, truth | more, 400)
    yield from summarize(runner, "10 cohorts, 10 case-control", both_designs, truth, 400)


def _dosed(middle, slope, spread, law=stats.truncnorm):
    """A continuous dose about a line in v, between 0 and twice its middle."""
    people, bounds = uniform(1_000_000), (0, 2 * middle)
    mean = middle + slope * people["v"].to_numpy()
    shape = [(bound - mean) / spread for bound in bounds] if law is stats.truncnorm else []
    people["z"] = law.rvs(*shape, loc=mean, scale=spread, random_state=np.random.default_rng(0))
    population = Population.monotone(
        people, rr=line(0, 1 / middle), nuisance=line(-0.5, 1), bounds=bounds
    )
    return population, relrisk.MonotoneOP, {"rr": "v", "bounds": bounds}


def _binary(**effect):
    return Population.binary(uniform(), **effect, nuisance=line(-0.5, 1), propensity=line(0.2, -1))


def _confounded():
    """For each model: a population, the model's class, and its arguments."""
    ordinal = settings.monotone(line(-0.5, 1), settings.PROPENSITY)
    categories = Population.gop(
        uniform(), rr=settings.ALPHA, nuisance=line(-0.5, 1), propensity=settings.PROPENSITY
    )
    return {
        "Binary": (_binary(rr=line(0.5, 1)), relrisk.BinaryOP, {"rr": "v"}),
        "Ordinal": (ordinal, relrisk.MonotoneOP, {"rr": "v"}),
        "Categorical": (categories, relrisk.GOP, {"rr": "v"}),
    }


WRONG = {
    "nuisance": {"nuisance": "noise", "propensity": "v"},
    "propensity": {"nuisance": "v", "propensity": "noise"},
}


def _robust_fits(population, model, arguments, methods, n, rng):
    data = settings.with_noise(population.cohort(n, rng), rng)
    made = model.from_formula("y ~ z", data, **arguments)
    return {name: made.fit() if name == "likelihood" else made.fit_dr(name) for name in methods}


def _either_wrong(runner, models, n_runs):
    for name, (population, model, arguments) in models.items():
        for wrong, formulas in WRONG.items():
            methods = ["efficient", "simple"] + ["likelihood"] * (wrong == "nuisance")
            run = partial(_robust_fits, population, model, arguments | formulas, methods, 2000)
            truth = dict.fromkeys(methods, population.params)
            yield from summarize(runner, f"{name}, {wrong} wrong", run, truth, n_runs)


@tabulated
def doubly_robust(runner):
    return _either_wrong(runner, _confounded(), 2000)


@tabulated
def more_robust(runner):
    models = {
        "Risk difference": (_binary(rd=line(0.1, 0.3)), relrisk.BinaryOP, {"rd": "v"}),
        "Normal dose": _dosed(1.5, 0.1, 0.45),
        "Semicircular dose": _dosed(1.5, 0.1, 1.3, stats.semicircular),
    }
    yield from _either_wrong(runner, models, 1000)
    # The covariate nearly fixes this dose, so the likelihood can have several peaks.
    yield from _either_wrong(runner, {"Narrow dose": _dosed(1, 0.2, 0.2)}, 200)


@tabulated
def gamma_regression(runner):
    """Its outcome model is log-linear in the nuisance terms, so here the risks are too."""
    for name, model, n_levels in (
        ("Binary", relrisk.BinaryOP, 2),
        ("Ordinal", relrisk.MonotoneOP, 3),
        ("Categorical", relrisk.GOP, 3),
    ):
        people = uniform().merge(pd.DataFrame({"z": range(n_levels)}), how="cross")
        v, z = people["v"], people["z"]
        share = special.softmax((-0.5 * z * v).to_numpy().reshape(-1, n_levels), axis=1).ravel()
        population = Population(people, np.exp(-1.5 + 0.3 * v + z * (0.2 + 0.1 * v)), share)
        levels = {"z[T.1]": 1, "z[T.2]": 2} if model is relrisk.GOP else {"z": 1}
        truth = {z + t: k * b for z, k in levels.items() for t, b in (("", 0.2), (":v", 0.1))}
        for wrong, formulas in WRONG.items():
            methods = ["dukes-vansteelandt"]
            run = partial(_robust_fits, population, model, {"rr": "v"} | formulas, methods, 2000)
            yield from summarize(runner, f"{name}, {wrong} wrong", run, {methods[0]: truth}, 1000)


def efficiency(runner):
    methods = ["likelihood", "efficient", "simple", "dukes-vansteelandt"]
    run = partial(_robust_fits, settings.YIN_2_3, relrisk.MonotoneOP, {"rr": "v"}, methods, 500)
    found = runner.study("Table 2.3", run, dict.fromkeys(methods, settings.YIN_2_3.params), 1000)
    rows = []
    for method in methods:
        own = [f"{method}: {name}" for name in ("z", "z:v")]
        table = found.performance.loc[own]
        sds = zip(table["sd"], found.mc_errors.loc[own, "sd"], strict=True)
        rows.append(
            [
                method,
                *(f"{sd:.3f} ({error:.3f})" for sd, error in sds),
                span(100 * table["coverage"], 1),
                f"{100 * table['failed'].max():.1f}",
            ]
        )
    print_table(["Estimator", "SD of γ₀", "SD of γ₁", "Coverage, %", "Failed, %"], rows)


def firth(runner):
    def run(population, model, rng):
        made = fit_cohort(population, model, 100, rng)
        return {"fit": made.fit(), "fit_firth": made.fit_firth()}

    rows = []
    for label, (population, model) in COHORT_TABLES.items():
        truth = dict.fromkeys(["fit", "fit_firth"], population.params)
        found = runner.study(f"{label}, n = 100", partial(run, population, model), truth, 2000)
        for method in truth:
            own = [f"{method}: {name}" for name in population.params.index]
            table = found.performance.loc[own]
            rows.append(
                [
                    label,
                    f"`{method}`",
                    ", ".join(f"{bias:.3f}" for bias in table["bias"]),
                    f"{found.mc_errors.loc[own, 'bias'].max():.3f}",
                    span(100 * table["coverage"], 1),
                    f"{100 - 100 * table['unconverged'].max():.1f}",
                    f"{100 * table['failed'].max():.1f}",
                ]
            )
    header = ["Setting", "Estimator", "Bias", "Its error", "Coverage, %", "Converged, %"]
    print_table([*header, "Failed, %"], rows)


def bayes(runner):
    rows = []
    for sampler in ("block", "componentwise"):
        lines = []
        for seed in range(runner.runs or 3):
            rng = np.random.default_rng(seed)
            model = fit_cohort(settings.YIN_3_2, relrisk.GOP, 500, rng)
            start = time.process_time()
            table = model.fit_bayes(sampler=sampler, seed=rng).diagnostics()
            lines.append(
                [table["r_hat"].max(), table["ess_bulk"].min(), time.process_time() - start]
            )
        r_hat, draws, seconds = np.transpose(lines)
        speed = f"{np.median(draws / seconds):,.0f}"
        rows.append([sampler, len(lines), f"{r_hat.max():.4f}", f"{draws.min():,.0f}", speed])
    header = ["Sampler", "Samples", "Largest R-hat", "Fewest effective draws", "A second, median"]
    print_table(header, rows)


@tabulated
def msm(runner):
    def run(setting, cohort, rng):
        population = "super" if cohort is None else "finite"
        sample = setting.sample(setting.cohort(rng) if cohort is None else cohort, rng)
        design = relrisk.CaseControlSample(cohort_size=100_000, population=population)
        return {"risks": setting.risks(sample, sampling=design)}

    for label, setting in (("3.1", settings.MAJETIC_3_1), ("4.1", settings.MAJETIC_4_1)):
        fresh, cohort = partial(run, setting, None), setting.cohort(0)
        yield from summarize(
            runner, f"Table {label}, super-population", fresh, {"risks": setting.truth}
        )
        truth = {"risks": setting.risks(cohort)["estimate"]}
        yield from summarize(
            runner, f"Table {label}, fixed cohort", partial(run, setting, cohort), truth
        )


def _areas(kinds):
    """People whose kind of area, which no fit sees, moves their treatment, risk and effect."""
    return Population.binary(
        uniform(100).merge(pd.DataFrame({"area": kinds}), how="cross"),
        rr=line(0.4, 0.2) | {"area": 0.5},
        nuisance=line(-2, 0.5) | {"area": 1.5},
        propensity=line(0, -0.5) | {"area": 1},
    )


_AREAS = {kind: _areas([kind]) for kind in (-1, 0, 1)}


def limit_of(model):
    """The fit to a vast population, which shows that the model is not quite right."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpecificationWarning)
        return model.fit()


def area_truth():
    """The fit to a census of the areas."""
    census = _areas([-1, 0, 0, 1]).cohort(VAST, 0, grouped=True)
    limit = limit_of(relrisk.BinaryOP.from_formula("y ~ z", census, rr="v", freq_weights="count"))
    return {"coefficients": limit.params[:2], "ratios": limit.standardize().ratios["estimate"]}


def _residents(units, size, rng):
    """`size` from each unit."""
    kinds = units.groupby("kind")
    drawn = pd.concat([_AREAS[kind].cohort(size * len(own), rng) for kind, own in kinds])
    labels = pd.concat([own.loc[own.index.repeat(size)] for _, own in kinds])
    return drawn.reset_index(drop=True).join(labels.reset_index(names="unit"))


def area_survey(n_strata, n_units, rng):
    """A stratum is half one kind of area and half the next, which is drawn twice as often."""
    stratum = np.arange(n_strata).repeat(n_units)
    upper = rng.random(len(stratum)) < 2 / 3
    units = {"stratum": stratum, "kind": upper - stratum % 2, "weight": 2.0 - upper}
    design = relrisk.Survey(weights="weight", strata="stratum", psu="unit")
    return _residents(pd.DataFrame(units), 40, rng), design


@tabulated
def designs(runner):
    model, truth = relrisk.BinaryOP.from_formula, area_truth()

    def clusters(n_clusters, rng):
        units = pd.DataFrame({"kind": rng.choice([-1, 0, 0, 1], n_clusters)})
        made = model("y ~ z", _residents(units, 40, rng), rr="v")
        return effects(made.fit("cluster", {"groups": "unit"})) | {"ignoring them": made.fit()}

    def survey(n_strata, n_units, rng):
        data, design = area_survey(n_strata, n_units, rng)
        return effects(model("y ~ z", data, rr="v", sampling=design).fit())

    def nested(rng):
        sample = settings.YIN_5_3.two_phase(10_000, rng).dropna()
        design = relrisk.CaseControlSample(cohort_size=10_000)
        return effects(model("y ~ z", sample, rr="v", sampling=design).fit())

    ignoring = {"ignoring them": truth["coefficients"]}
    yield from summarize(runner, "60 clusters", partial(clusters, 60), truth | ignoring)
    yield from summarize(runner, "Survey, 30 strata of 3 units", partial(survey, 30, 3), truth)
    yield from summarize(runner, "Case-control sample", nested, true_effects(settings.YIN_5_3))


@tabulated
def measures(runner):
    population = Population.gop(
        uniform(),
        rr={(0, 1): line(0.4, 0.1), (1, 0): line(0.6, 0.1), (1, 1): line(1.2, 0.2)},
        nuisance=line(-4, 1),
        propensity={(1, 0): line(0, -0.5), (1, 1): line(0, 0.5)},
        reference=(0, 0),
        treatment="a:b",
    )
    risks = population.standardize()["risks"]
    p00, p01, p10, p11 = risks.sort_index()
    excess, avoidable = p11 - p10 - p01 + p00, population.prevalence - p00
    exposed_cases = population.cohort(VAST, 0, grouped=True).query("y == 1 and a + b > 0")
    truth = {
        "RERI": {"reri": excess / p00},
        "attributable proportion": {"attributable_proportion": excess / p11},
        "synergy index": {"synergy_index": (p11 - p00) / (p10 + p01 - 2 * p00)},
        "attributable fractions": {
            "population": avoidable / population.prevalence,
            "exposed": avoidable / (exposed_cases["count"].sum() / VAST),
        },
    }

    def run(rng):
        result = relrisk.GOP.from_formula("y ~ a:b", population.cohort(2000, rng), rr="v").fit()
        table = relrisk.measures.additive_interaction(result)
        ratio = table.copy()
        ratio.attrs["scale"] = "ratio"
        fractions = relrisk.measures.attributable_fraction(result)
        return dict(zip(truth, [table, table, ratio, fractions], strict=True))

    yield from summarize(runner, "Two treatments, n = 2,000", run, truth)


@tabulated
def pool(runner):
    population = Population.binary(
        {"v": [0, 1]}, rr=line(0.5, -0.3), nuisance=line(-2, 1.5), propensity=line(-0.5, 1)
    )

    def run(rng):
        data = population.cohort(500, rng)
        cell, v = (2 * data["y"] + data["z"]).to_numpy(), data["v"].to_numpy()
        seen = rng.random(len(data)) > np.array([0.2, 0.3, 0.3, 0.5])[cell]
        ones, zeros = (np.bincount(cell, seen * (v == value), 4) for value in (1, 0))
        fits = []
        for _ in range(5):  # from the posterior of a saturated model, so that it is proper
            drawn = rng.binomial(1, rng.beta(ones + 0.5, zeros + 0.5)[cell])
            table = data.assign(v=np.where(seen, v, drawn))
            fits.append(relrisk.BinaryOP.from_formula("y ~ z", table, rr="v").fit())
        return effects(relrisk.pool(fits))

    yield from summarize(runner, "5 imputations, n = 500", run, true_effects(population), 1000)


STUDIES = {
    "likelihood": likelihood,
    "combined": combined,
    "mixed": mixed,
    "doubly-robust": doubly_robust,
    "doubly-robust-more": more_robust,
    "dukes-vansteelandt": gamma_regression,
    "efficiency": efficiency,
    "firth": firth,
    "bayes": bayes,
    "msm": msm,
    "designs": designs,
    "measures": measures,
    "pool": pool,
}

if __name__ == "__main__":
    main(__doc__, STUDIES)
