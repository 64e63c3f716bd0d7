"""The whole call, from data frame to sandwich errors, beside a peer in the same run.

python benchmarks/speed.py [fits repeats bayes costs threads memory] [--runs 3] [--rows 100000]

Each time is the best of a few, ours and the peer's taken in turn. With --runs, the tables give the
range over that many separate processes. On a busy machine, add --cpu and set OMP_NUM_THREADS=1.
"""

import argparse
import gc
import multiprocessing
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from threadpoolctl import threadpool_limits

import relrisk

# The effect's terms and the nuisance's. The wide nuisance has 50 columns.
TABLES = {
    "narrow": ("x0 + x1", "x0 + x1 + x2 + x3 + x4"),
    "wide": ("x0 + x1", "+".join(f"x{i}" for i in range(21)) + " + C(region) + C(clinic)"),
    "text": ("x0 + sex", "x0 + x1 + x2 + sex + smoking"),
    "binary": ("x0 + x1", "x0 + x1 + x2 + x3 + x4"),
}
MODELS = {
    "BinaryOP": (relrisk.BinaryOP, "z", {}),
    "MonotoneOP": (relrisk.MonotoneOP, "dose", {}),
    "GOP": (relrisk.GOP, "C(dose)", {}),
    "Combined": (relrisk.CombinedCohortCaseControl, "z", {"design": "design"}),
}
COHORT_MODELS = list(MODELS)[:3]
clock = time.perf_counter


def make_table(kind, n, seed=0):
    """About a quarter have the outcome."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({f"x{i}": rng.normal(size=n) for i in range(21 if kind == "wide" else 5)})
    if kind == "binary":
        data = (data > 0).astype(int)
    data["z"] = rng.binomial(1, expit(0.5 * data["x0"]))
    data["dose"] = data["z"] + rng.integers(2, size=n)
    logit = -1.6 + 0.4 * data["dose"] + 0.4 * data["x0"] - 0.3 * data["x2"]
    data["y"] = rng.binomial(1, expit(logit))
    data["design"] = pd.Categorical.from_codes(rng.integers(2, size=n), ["cohort", "case-control"])
    if kind == "wide":
        data["region"], data["clinic"] = rng.integers(10, size=n), rng.integers(20, size=n)
    if kind == "text":
        labels = {"sex": ["female", "male"], "smoking": ["never", "former", "current", None]}
        for name, shares in (("sex", None), ("smoking", [0.4, 0.3, 0.25, 0.05])):
            data[name] = rng.choice(np.array(labels[name], dtype=object), n, p=shares)
        data["x1"] = data["x1"].mask(rng.random(n) < 0.05)
    return data


def ours(model, kind, data):
    cls, treatment, options = MODELS[model]
    rr, nuisance = TABLES[kind]
    return cls.from_formula(f"y ~ {treatment}", data, rr=rr, nuisance=nuisance, **options)


def fit(model, kind, data):
    return ours(model, kind, data).fit().bse


def marginal(model, kind, data):
    return ours(model, kind, data).fit_marginal().bse


def poisson(model, kind, data):
    treatment, (rr, nuisance) = MODELS[model][1], TABLES[kind]
    formula = f"y ~ {treatment} + {treatment}:({rr}) + {nuisance}"
    return smf.glm(formula, data, family=sm.families.Poisson()).fit(cov_type="HC0").bse


def timed(call):
    gc.collect()
    start = clock()
    found = call()
    return clock() - start, found


def best_times(calls, n_runs=1):
    """The calls take turns. One that has had two seconds in all is not run again."""
    times = [[] for _ in calls]
    for call, own in n_runs * list(zip(calls, times, strict=True)):
        if sum(own) < 2:
            time.sleep(0.1 * (len(calls) > 1))  # BLAS's threads spin for a while after a call
            own.append(timed(call)[0])
    return [min(own) for own in times]


def peak_memory(call):
    """In megabytes, above what was in use before."""
    gc.collect()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fits(options):
    yield "Table", "Rows", "Model", "Seconds", "Poisson, seconds", "Times as fast", "Target"
    targets = {10**5: (4, 4, 3.5, ""), 10**6: (7, 7, 6, "")}
    cases = [("narrow", n) for n in options.rows] + [("wide", 10**5), ("text", 10**5)]
    for kind, n in cases:
        data, goals = make_table(kind, n), targets.get(n * (kind == "narrow"), [""] * 4)
        for model, goal in zip(MODELS if kind == "narrow" else ["BinaryOP"], goals, strict=False):
            own, peer = best_times([partial(f, model, kind, data) for f in (fit, poisson)], 5)
            yield kind, f"{n:,}", model, own, peer, peer / own, str(goal)
        if kind == "narrow":
            own, peer = best_times(
                [partial(f, "BinaryOP", kind, data) for f in (marginal, poisson)], 5
            )
            yield kind, f"{n:,}", "fit_marginal", own, peer, peer / own, "3" * (n == 10**6)


def repeats(options):
    """Binary covariates, whose rows repeat."""
    yield "Call", "Rows", "Seconds", "Peer", "Peer, seconds", "Times as fast", "Target"
    data = make_table("binary", n := max(options.rows))
    for model in COHORT_MODELS:
        own, peer = best_times([partial(f, model, "binary", data) for f in (fit, poisson)], 3)
        yield model, f"{n:,}", own, "Poisson", peer, peer / own, "15"
    calls = {
        "Bootstrap of 20": lambda model: model.fit().bootstrap(20, seed=0),
        "Profile limits": lambda model: model.fit().relative_risks(method="profile"),
        "fit_bayes, 100 steps": lambda model: model.fit_bayes(draws=50, warmup=50, seed=0),
    }
    model = partial(ours, "BinaryOP", "binary", data[:50_000])
    model().fit_bayes(draws=4, warmup=0)  # imports ArviZ
    for name, call in calls.items():
        own = timed(partial(call, model()))[0]
        with mock.patch("relrisk._numerics.rows.mostly_repeat", lambda tables: False):
            peer = timed(partial(call, model()))[0]
        yield name, "50,000", own, "Rows not merged", peer, peer / own, ""


def bayes(options):
    """The least effective sample size among the coefficients, on 20,000 narrow rows."""
    yield "Sampler", "Seconds", "Effective draws a second", "Times the first", "Target"
    model, rates = ours("BinaryOP", "narrow", make_table("narrow", 20_000)), []
    model.fit_bayes(draws=4, warmup=0)
    for sampler, steps in (("block", {}), ("hamiltonian", {"draws": 500, "warmup": 100})):
        seconds, result = timed(partial(model.fit_bayes, sampler=sampler, seed=0, **steps))
        rates.append(result.diagnostics()["ess_bulk"].min() / seconds)
        yield sampler, seconds, rates[-1], rates[-1] / rates[0], "5" * bool(steps)


def costs(options):
    yield "Measure", "Ours", "Peer", "Peer's", "Ours over the peer's", "Target"
    data = make_table("narrow", n := max(options.rows))
    result = ours("BinaryOP", "narrow", data).fit()
    own = peak_memory(partial(relrisk.compare, result))
    peer = peak_memory(partial(poisson, "BinaryOP", "narrow", data))
    yield f"compare, {n:,} rows: peak MB", own, "One Poisson fit", peer, own / peer, "about 1"

    result = ours("BinaryOP", "narrow", data[:100_000]).fit()
    calls = [partial(result.standardize, by=np.arange(100_000) % k) for k in (2500, 250)]
    own, peer = best_times(calls, 3)
    yield (
        "standardize, 2,500 subgroups: seconds",
        own,
        "250 subgroups",
        peer,
        own / peer,
        "10 at most",
    )

    few = data[:20_000].assign(arm=np.arange(20_000) % 100)

    def many_levels():
        return relrisk.GOP.from_formula("y ~ C(arm)", few, nuisance="x0 + x2").fit().bse

    own = best_times([many_levels], 2)[0]
    with (
        mock.patch("relrisk.parameterization._surface.has_many_levels", lambda anchors: False),
        mock.patch(
            "relrisk._odds_product.likelihoods.cohort.has_many_levels", lambda anchors: False
        ),
    ):
        peer = timed(many_levels)[0]
    yield "GOP, 100 levels: seconds", own, "A dense Hessian", peer, own / peer, "0.1"

    if not options.cpu:
        codes = ["import relrisk", "import statsmodels.api"]
        calls = [partial(subprocess.run, [sys.executable, "-c", c], check=True) for c in codes]
        own, peer = best_times(calls, 2)
        yield "import: seconds", own, "statsmodels.api", peer, own / peer, ""


def threads(options):
    """The last line is work that never needs Python's lock: the most that this machine gives."""
    yield "Work", "One thread, seconds", "Two threads", "Gain"
    data, numbers = make_table("narrow", max(options.rows)), np.ones(300_000)

    def sines(n_threads):
        with ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(lambda _: np.sin(numbers).sum(), range(60)))

    def limited(call, n_threads):
        with threadpool_limits(n_threads):
            call()

    work = {"BinaryOP.from_formula": partial(limited, partial(ours, "BinaryOP", "narrow", data))}
    for model in ("BinaryOP", "GOP"):
        work[f"{model}.fit"] = partial(limited, ours(model, "narrow", data).fit)
    for name, call in (work | {"np.sin": sines}).items():
        one, two = best_times([partial(call, 1), partial(call, 2)], 3)
        yield name, one, two, one / two


def memory(options):
    """Above the input, and as a multiple of the `rr` and `nuisance` covariate matrices."""
    yield "Table", "Model", "Peak MB", "Times the matrices"
    for kind, n in (("narrow", max(options.rows)), ("wide", max(options.rows) // 4)):
        data = make_table(kind, n)
        for model in ("BinaryOP", "GOP"):
            names = ours(model, kind, data[:20_000]).exog_names
            matrices = 8 * n * (3 + sum(name.startswith("nuisance:") for name in names)) / 1e6
            own = peak_memory(partial(fit, model, kind, data))
            yield f"{kind}, {n:,} rows", model, own, own / matrices


def _run(part, options):
    global clock
    clock = time.process_time if options.cpu else time.perf_counter
    warnings.simplefilter("ignore")  # the outcome follows a logistic model, and the checks say so
    lines = []
    for line in part(options):
        lines.append(line)
        print(*(_cell([each]) for each in line), sep=", ", file=sys.stderr, flush=True)
    return lines


def _cell(values):
    if isinstance(values[0], str):
        return values[0]
    ends = [f"{x:,.0f}" if x >= 10 else f"{x:#.2g}".rstrip(".") for x in (min(values), max(values))]
    return " to ".join(dict.fromkeys(ends))


def report(parts, description):
    """Each part yields a table's heading and then its lines. They are printed as Markdown."""
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"some of {list(parts)}; by default all")
    parser.add_argument("--rows", nargs="+", type=int, default=[10**3, 10**5, 10**6])
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--cpu", action="store_true", help="time the processor, not the clock")
    options, spawn = parser.parse_args(), multiprocessing.get_context("spawn")
    for name in options.parts or parts:
        runs = []
        for _ in range(options.runs):
            with ProcessPoolExecutor(1, spawn) as fresh:
                runs.append(fresh.submit(_run, parts[name], options).result())
        lines = [list(map(_cell, zip(*same, strict=True))) for same in zip(*runs, strict=True)]
        lines.insert(1, ["---"] * len(lines[0]))
        print(name, "", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


if __name__ == "__main__":
    report([fits, repeats, bayes, costs, threads, memory], __doc__)
