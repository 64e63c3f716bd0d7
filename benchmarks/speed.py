"""The whole call, from data frame to sandwich errors, beside Poisson and logistic regression.

python benchmarks/speed.py [fits scaling memory extras imports] [--rows 1000] [--tables narrow]

Each figure is the best of several runs, ours and the peer's taken in turn.
"""

import argparse
import gc
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import relrisk

# The effect's terms and the nuisance's. The wide nuisance has 50 columns.
TABLES = {
    "narrow": ("x0 + x1", "x0 + x1 + x2 + x3 + x4"),
    "wide": ("x0 + x1", "+".join(f"x{i}" for i in range(21)) + " + C(region) + C(clinic)"),
    "text": ("x0 + sex", "x0 + x1 + x2 + sex + smoking"),
}
MODELS = {
    "BinaryOP": (relrisk.BinaryOP, "z", {}),
    "MonotoneOP": (relrisk.MonotoneOP, "dose", {}),
    "GOP": (relrisk.GOP, "C(dose)", {}),
    "Combined": (relrisk.CombinedCohortCaseControl, "z", {"design": "design"}),
}


def make_table(kind, n, seed=0):
    """About a quarter have the outcome."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({f"x{i}": rng.normal(size=n) for i in range(21 if kind == "wide" else 5)})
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


def peers(model, kind, data):
    treatment, (rr, nuisance) = MODELS[model][1], TABLES[kind]
    formula = f"y ~ {treatment} + {treatment}:({rr}) + {nuisance}"
    return [
        lambda: smf.glm(formula, data, family=sm.families.Poisson()).fit(cov_type="HC0").bse,
        lambda: smf.logit(formula, data).fit(cov_type="HC0", disp=False).bse,
    ]


def best_times(calls, n_runs):
    times = np.empty((n_runs, len(calls)))
    for run, i in np.ndindex(times.shape):
        gc.collect()
        start = time.perf_counter()
        calls[i]()
        times[run, i] = time.perf_counter() - start
    return times.min(axis=0)


def peak_memory(call):
    gc.collect()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def show(*cells):
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def fits(sizes, kinds):
    show("Table", "Rows", "Model", "Seconds", "Poisson / ours", "Logit / ours")
    for kind in kinds:
        for n in sizes:
            data = make_table(kind, n)
            for model in MODELS:
                call = [lambda m=model, k=kind, d=data: ours(m, k, d).fit().bse]
                others = peers(model, kind, data)
                n_runs = 30 if n <= 1000 else 3 if n <= 100_000 or kind == "narrow" else 1
                if n < 10**7:
                    own, *theirs = best_times(call + others, n_runs)
                else:  # the peers take minutes, or more than 24 GiB
                    own, theirs = best_times(call, n_runs)[0], [np.nan] * 2
                    theirs = best_times(others, 1) if kind == "narrow" else theirs
                show(kind, f"{n:,}", model, own, *(each / own for each in theirs))


def scaling(sizes, kinds):
    """The time for ten times the rows, on the narrow table."""
    show("Model", "1,000,000 / 100,000", "10,000,000 / 1,000,000")
    tables = [make_table("narrow", 10**power) for power in (5, 6, 7)]
    for model in MODELS:
        calls = [lambda m=model, d=data: ours(m, "narrow", d).fit().bse for data in tables]
        times = best_times(calls, 3)
        show(model, *(times[1:] / times[:-1]))


def memory(sizes, kinds, n=2_000_000):
    """Above the input, as a multiple of the `rr` and `nuisance` covariate matrices."""
    show("Table", "Model", "Peak MB", "Over the matrices", "Poisson's peak / ours")
    for kind in kinds:
        data = make_table(kind, n)
        for model in MODELS:
            names = ours(model, kind, data[:20_000]).exog_names
            matrices = 8 * n * (3 + sum(name.startswith("nuisance:") for name in names))
            own = peak_memory(lambda m=model, k=kind, d=data: ours(m, k, d).fit().bse)
            peer = peak_memory(peers(model, kind, data)[0]) if kind == "narrow" else np.nan
            show(kind, model, round(own / 1e6), own / matrices, peer / own)


def extras(sizes, kinds):
    """As multiples of `fit` alone, on a model that is already made."""
    show("Model", "fit, seconds", "fit_dr", "standardize", "Bootstrap replicate / whole call")
    data, small = make_table("narrow", 1_000_000), make_table("narrow", 1000)
    for name in MODELS:
        model, few = ours(name, "narrow", data), ours(name, "narrow", small).fit()
        calls = [model.fit, model.fit().standardize, getattr(model, "fit_dr", None)]
        fit, standardize, *robust = best_times([call for call in calls if call], 3)
        calls = [lambda n=name: ours(n, "narrow", small).fit(), lambda f=few: f.bootstrap(200, 0)]
        whole, bootstrap = best_times(calls, 3)
        show(
            name, fit, robust[0] / fit if robust else "", standardize / fit, bootstrap / 200 / whole
        )


def imports(sizes, kinds):
    codes = ["import relrisk", "import statsmodels.api"]
    calls = [lambda c=code: subprocess.run([sys.executable, "-c", c], check=True) for code in codes]
    own, theirs = best_times(calls, 5)
    print(f"import relrisk: {own:.2f} s, {own / theirs:.2f} times import statsmodels.api")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fits, scaling, memory, extras, imports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {list(parts)}; by default all")
    parser.add_argument("--rows", nargs="+", type=int, default=[10**3, 10**5, 10**6, 10**7])
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](arguments.rows, arguments.tables)
        print()
