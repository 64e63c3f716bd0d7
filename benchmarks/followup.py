"""Bias, coverage and cost when outcomes are lost to censoring or go unobserved.

OMP_NUM_THREADS=1 python benchmarks/followup.py [coverage] [designs] [sparse] [cost]
"""

import gc
import time
import tracemalloc
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from montecarlo.command import main, print_table
from scipy.special import expit

import relrisk
from relrisk._errors import CHECKING
from relrisk.parameterization import to_risks

LOG_RR, HORIZON = 0.3, 1000
KAPLAN_MEIER = {"followup": relrisk.Followup("days", HORIZON, censored="lost")}
COX = {"followup": relrisk.Followup("days", HORIZON, censored="lost", censoring="x + w")}


def people(rng, n, level=-2.0):
    """A confounded treatment with a constant ratio, so that every estimator has one target.

    The logistic outcome model of fit_marginal is wrong, and so it leans on its propensity.
    """
    d = pd.DataFrame({"x": rng.uniform(-1.7, 1.7, n), "w": rng.integers(2, size=n)})
    d["z"] = rng.binomial(1, expit(0.5 * d.x - 0.3 * d.w))
    risks = np.asarray(to_risks(np.full(n, LOG_RR), (level + 1.5 * d.x + d.w).to_numpy()))
    return d.assign(risk=risks[np.arange(n), d.z], luck=rng.random(n))


def followed(rng, d, by_covariates=False, competing=False):
    """About a third are censored, more if treated. Times are whole days, and so have ties."""
    n, event = len(d), d.luck < d.risk
    other = ~event & (rng.random(n) < competing * expit(-1 + 0.5 * d.x))
    early = HORIZON * rng.random(n) ** np.exp(0.4 * d.x * event)  # hazards are not proportional
    end = np.ceil(np.where(event | other, early, 2 * HORIZON))
    rate = (0.42 + 0.08 * competing + 0.2 * d.z) * np.exp(
        by_covariates * (0.5 * d.x - 0.4 * d.w + 0.2)
    )
    lost = np.minimum(np.ceil(HORIZON * rng.exponential(1 / rate)), 1.5 * HORIZON)
    status = np.select([lost < end, event], ["lost", "event"], "other")
    return d.assign(y=pd.Categorical(status), days=np.minimum(end, lost))


def censored(rng, n, level=-2.0, **how):
    return followed(rng, people(rng, n, level), **how)


def unobserved(rng, n):
    d = people(rng, n)
    seen = rng.random(n) < expit(1.1 - 0.7 * d.z - 0.8 * d.x * d.z + 0.2 * d.x)
    return d.assign(y=pd.Series(np.where(d.luck < d.risk, "event", "none")).where(seen))


def clustered(rng, n):
    """Fifty sites, within which outcomes are correlated."""
    d = people(rng, n).assign(site=np.arange(n) % 50)
    d["luck"] = np.where(rng.random(n) < 0.3, rng.random(50)[d.site], d.luck)
    return followed(rng, d, by_covariates=True)


def surveyed(rng, n):
    """People at high risk are sampled three times as often."""
    d = censored(rng, 2 * n).assign(weight=lambda d: np.where(d.x > 0.5, 1.0, 3.0))
    return d[rng.random(2 * n) < 1 / d.weight]


def nested(rng, n):
    """Everyone who had the event, and a third of the others."""
    d = censored(rng, n, level=-4.0)
    others = np.flatnonzero(d.y != "event")
    return d.drop(rng.choice(others, 2 * len(others) // 3, replace=False))


def coefficient(result):
    return result.params["z"], result.bse["z"], *result.conf_int().loc["z"]


def attempt(setting, methods, seed):
    """Each method's estimate, error and limits; and the share of outcomes that were lost."""
    draw, n, options, *covariance = setting
    data, fitting = draw(np.random.default_rng(seed), n), dict(*covariance)
    CHECKING.set(False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = relrisk.BinaryOP.from_formula(
            "y ~ z", data, event="event", nuisance="x + w", **options
        )
        structural = partial(relrisk.MSM.from_formula, "y ~ z", data, "z ~ x + w", event="event")
        found = [
            coefficient(
                structural(**options).fit(**fitting)
                if method == "MSM"
                else getattr(model, method)(**fitting)
            )
            for method in methods
        ]
    lost = data.y.isna() | (data.y == "lost") & (data.get("days", 0) < HORIZON)
    return found, lost.mean()


def study(runner, settings, n_runs, methods=("fit", "fit_dr", "fit_marginal", "MSM")):
    """Each cell has the bias in SDs of the estimate, and the coverage of the 95% interval."""

    def lines():
        for label, setting in settings.items():
            seeds = np.random.SeedSequence(zlib.crc32(label.encode())).spawn(runner.runs or n_runs)
            runs = Parallel(runner.jobs)(delayed(attempt)(setting, methods, s) for s in seeds)
            found, lost = zip(*runs, strict=True)
            cells = []
            for estimate, error, lower, upper in np.transpose(found, (1, 2, 0)):
                usable = np.isfinite(error)
                spread = estimate[usable].std()
                bias = (estimate[usable].mean() - LOG_RR) / spread
                covered = ((lower < LOG_RR) & (upper > LOG_RR))[usable].mean()
                failed = f" ({(~usable).sum()} without an interval)" * bool((~usable).any())
                cells.append(f"{bias:+.2f}, {covered:.1%}{failed}")
            yield [label, f"{np.mean(lost):.0%}", *cells]

    print_table(["Setting", "Lost", *(f"`{method}`" for method in methods)], lines())


LOSSES = {
    "Independent censoring": (censored, KAPLAN_MEIER),
    "Independent censoring, competing events": (partial(censored, competing=True), KAPLAN_MEIER),
    "Censoring by covariates": (partial(censored, by_covariates=True), COX),
    "Censoring by covariates, competing events": (
        partial(censored, by_covariates=True, competing=True),
        COX,
    ),
    "Missing at random": (unobserved, {"observed": "z*x"}),
}
COVERAGE = {
    f"{label}, n = {n:,}": (draw, n, options)
    for n in (500, 2000)
    for label, (draw, options) in LOSSES.items()
}
DESIGNS = {
    "50 clusters, Cox model": (
        clustered,
        1000,
        COX,
        {"cov_type": "cluster", "cov_kwds": {"groups": "site"}, "use_t": True},
    ),
    "Survey weights": (surveyed, 1000, KAPLAN_MEIER | {"sampling": relrisk.Survey("weight")}),
    "Nested case-control sample": (
        nested,
        2000,
        KAPLAN_MEIER | {"sampling": relrisk.CaseControlSample(cohort_size=2000)},
    ),
}
SPARSE = {
    "About 10 events in 200": (partial(censored, level=-6.5), 200, KAPLAN_MEIER),
    "About 50 events in 200": (censored, 200, KAPLAN_MEIER),
}


def cost(runner):
    """The whole call on a million rows, over the same call with every outcome known.

    Times are not rounded here, so that each censored person has a time of their own.
    """
    rng, n = np.random.default_rng(0), 1_000_000
    data = censored(rng, n, by_covariates=True)
    data["days"] -= rng.random(n)
    data["whole"] = (data.luck < data.risk).astype(int)
    data["partial"] = data.whole.where((data.y != "lost") | (data.days >= HORIZON))
    calls = {
        "Every outcome known": ("whole", {}),
        "Kaplan-Meier": ("y", KAPLAN_MEIER | {"event": "event"}),
        "Cox model": ("y", COX | {"event": "event"}),
        "`observed=`": ("partial", {"observed": "z + x + w"}),
    }

    def run(method, outcome, options):
        gc.collect()
        start = time.process_time()
        model = relrisk.BinaryOP.from_formula(f"{outcome} ~ z", data, nuisance="x + w", **options)
        getattr(model, method)()
        return time.process_time() - start

    def peak(*call):
        tracemalloc.start()
        run(*call)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / 1e6

    warnings.simplefilter("ignore")
    lines = []
    for method in ("fit", "fit_marginal"):
        rounds = [[run(method, *call) for call in calls.values()] for _ in range(runner.runs or 3)]
        seconds = np.min(rounds, axis=0)
        for (label, call), own in zip(calls.items(), seconds, strict=True):
            ratio, memory = f"{own / seconds[0]:.1f}", f"{peak(method, *call):.0f}"
            lines.append([f"`{method}`", label, f"{own:.2f}", ratio, memory])
    print_table(["Method", "Weights", "Seconds", "Ratio", "Peak MB"], lines)


if __name__ == "__main__":
    studies = {
        "coverage": partial(study, settings=COVERAGE, n_runs=1000),
        "designs": partial(study, settings=DESIGNS, n_runs=500),
        "sparse": partial(study, settings=SPARSE, n_runs=1000, methods=("fit", "fit_firth")),
        "cost": cost,
    }
    main(__doc__, studies)
