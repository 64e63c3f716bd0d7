"""How often fits warn and `check()` rejects, when the model is right and when it is wrong.

OMP_NUM_THREADS=1 python benchmarks/checks.py [designs] [sizes] [alarms] [advice] [cost]
"""

import time
import warnings
import zlib
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from montecarlo.command import main, print_table
from scipy.special import expit
from statsmodels.tools.sm_exceptions import SpecificationWarning

import relrisk
from relrisk._odds_product.estimators import firth, maximum_likelihood
from relrisk._odds_product.estimators.doubly_robust import fit as robust
from relrisk.parameterization import to_risks

ROWS = ["calibration", "constant_ratio", "nuisance_form", "dose_shape"]
TESTS = [  # what each fit calls only in order to test itself
    (maximum_likelihood, "calibration_notes"),
    (firth, "calibration_notes"),
    (firth, "find_maximum"),
    (robust, "effect_notes"),
]


def people(rng, n):
    """A trial's covariates and arm, a dose with a long tail, and 15 clusters."""
    columns = {"x": rng.normal(size=n), "w": rng.integers(2, size=n), "z": rng.integers(2, size=n)}
    dose = np.minimum(rng.lognormal(0, 0.6, n), 6) / 6
    return pd.DataFrame(columns | {"dose": dose, "site": np.arange(n) % 15})


def drawn(rng, frame, risk):
    return frame.assign(risk=risk, y=(rng.random(len(frame)) < risk).astype(int))


def baseline(log_rr, log_op):
    """The risk of the untreated, under an odds-product model."""
    log_rr, log_op = np.broadcast_arrays(log_rr, np.asarray(log_op))
    return np.asarray(to_risks(log_rr, log_op))[..., 0]


def logistic(rng, n):
    d = people(rng, n)
    return drawn(rng, d, expit(-0.5 + d.z + 1.5 * d.x + 0.5 * d.w))


def right(rng, n, level=0.0, modifier=0.0, bend=0.0, confounded=False, treatment="z"):
    """The logistic trial's odds product with a constant ratio, unless told otherwise."""
    d = people(rng, n)
    if confounded:
        d["z"] = (rng.random(n) < expit(0.8 * d.x)).astype(int)
        d["dose"] = np.minimum(d.dose * np.exp(0.3 * d.x), 1)
    log_rr = (0.32 if treatment == "z" else 0.8) + modifier * d.x.to_numpy()
    log_op = level + (3 if level == 0 else 1.5) * d.x + d.w + bend * d.x**2
    return drawn(rng, d, baseline(log_rr, log_op) * np.exp(log_rr * d[treatment]))


def clustered(rng, n, truth=right, n_sites=15):
    """Each site's outcomes are correlated, and each person's risk is still that of the truth."""
    d = truth(rng, n).assign(site=np.arange(n) % n_sites)
    shared = np.where(rng.random(n) < 0.25, rng.random(n_sites)[d.site], rng.random(n))
    return d.assign(y=(shared < d.risk).astype(int))


def independent(rng, n, truth):
    return truth(rng, n), {}, {}


def weighted(rng, n, truth):
    """Cases are twice as likely to be sampled as the others."""
    d = truth(rng, 2 * n).assign(weight=lambda d: 2 - d.y)
    return d[rng.random(2 * n) < 1 / d.weight].head(n), {"weights": "weight"}, {}


def in_clusters(rng, n, truth):
    return clustered(rng, n, truth, 50), {}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def survey(rng, n, truth):
    """Two units in each of 20 strata, with weights from 1 to 3."""
    d = clustered(rng, n, truth, 40).assign(stratum=lambda d: d.site // 2)
    d["weight"] = rng.uniform(1, 3, n)
    return d, {"sampling": relrisk.Survey("weight", "stratum", "site")}, {}


def followed(rng, n, truth):
    """About a fifth are censored before the horizon, more of them among the treated."""
    d = truth(rng, n)
    event, lost = rng.random(n) + 1 - d.y, rng.exponential(4 - d.z)
    d = d.assign(time=np.minimum(event, lost), y=(event <= lost).astype(int))
    return d, {"followup": relrisk.Followup("time", 1)}, {}


def incomplete(rng, n, truth):
    """About a fifth of the outcomes are missing at random."""
    d = truth(rng, n)
    d["y"] = d.y.where(rng.random(n) < expit(1.2 + 0.5 * d.z + 0.5 * d.x))
    return d, {"observed": "z + x"}, {}


def sampled(rng, n):
    """Every case, and a quarter of the others."""
    d = right(rng, 2 * n, level=-4)
    return d[(d.y == 1) | (rng.random(2 * n) < 0.25)].assign(weight=lambda d: 4 - 3 * d.y)


def combined(rng, n):
    d = right(rng, 2 * n, level=-2).assign(design=["cohort", "case-control"] * n)
    return d[(d.design == "cohort") | (d.y == 1) | (rng.random(2 * n) < 0.4)]


def three_arms(rng, n):
    d = people(rng, n).assign(z=rng.integers(3, size=n))
    risks = np.asarray(to_risks(np.tile([0.3, -0.2], (n, 1)), (-2 + 3 * d.x + d.w).to_numpy()))
    return drawn(rng, d, risks[np.arange(n), d.z])


def difference(rng, n):
    d = people(rng, n)
    middle = (d.x + d.w / 2 - 0.5).to_numpy()
    half = np.arctanh(0.1) + np.arcsinh(np.sinh(np.arctanh(0.1)) * np.cosh(middle))
    return drawn(rng, d, expit(middle + (2 * d.z - 1) * half))


def threshold(rng, n):
    """The risk doubles over the lower doses, and then levels off."""
    d = people(rng, n)
    return drawn(rng, d, expit(d.x - 0.5) / 2 * 2 ** np.minimum(d.dose / 0.17, 1) * 0.9)


def binary(data, **options):
    return relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x + w", **options)


def fit(data, **options):
    return binary(data, **options).fit()


def doubly_robust(data, method="efficient"):
    return binary(data).fit_dr(method)


def by_site(data):
    return binary(data).fit("CR2", {"groups": "site"})


def line(data, model=relrisk.MonotoneOP):
    return model.from_formula("y ~ dose", data, nuisance="x + w", bounds=(0, 1)).fit()


def robust_line(data):
    model = relrisk.MonotoneOP.from_formula("y ~ dose", data, nuisance="x + w", bounds=(0, 1))
    return model.fit_dr("simple")


def arms(data):
    return relrisk.GOP.from_formula("y ~ z", data, nuisance="x + w").fit()


def together(data):
    model = relrisk.CombinedCohortCaseControl
    return model.from_formula("y ~ z", data, design="design", nuisance="x + w").fit()


DOSE = partial(right, treatment="dose", level=-1)
BAD_NUISANCE = partial(right, level=-2, bend=1.0, confounded=True)
DESIGNS = {
    "Independent rows": independent,
    "Sampling weights": weighted,
    "50 clusters": in_clusters,
    "A survey": survey,
    "Follow-up": followed,
    "Missing outcomes": incomplete,
}
FITS = ["fit", "fit_firth", "fit_dr"]
RIGHT = {
    "Binary, n = 1,000": (right, 1000, fit),
    "Binary, n = 200": (right, 200, fit),
    "Binary, about 60 events in 1,000": (partial(right, level=-6.5), 1000, fit),
    "`rd=`": (difference, 1000, partial(fit, rd="1")),
    "Three arms": (three_arms, 1000, arms),
    "A skewed dose": (DOSE, 1000, line),
    "A skewed dose, `SplineOP`": (DOSE, 1000, partial(line, model=relrisk.SplineOP)),
    "Weighted case-control sample": (sampled, 1000, partial(fit, weights="weight")),
    "15 clusters": (clustered, 1000, by_site),
    "Cohort and case-control rows": (combined, 1000, together),
    "`fit_dr`": (right, 1000, doubly_robust),
    "`fit_dr`, about 60 events": (partial(right, level=-6.5), 1000, doubly_robust),
    '`fit_dr("simple")`': (right, 1000, partial(doubly_robust, method="simple")),
    '`fit_dr("dukes-vansteelandt")`': (
        right,
        1000,
        partial(doubly_robust, method="dukes-vansteelandt"),
    ),
    "`fit_dr`, wrong nuisance": (BAD_NUISANCE, 1000, doubly_robust),
    '`fit_dr("simple")`, a dose, wrong nuisance': (
        partial(BAD_NUISANCE, treatment="dose"),
        1000,
        robust_line,
    ),
}
WRONG = {
    "Logistic trial, n = 1,000": (logistic, 1000, fit),
    "Logistic trial, n = 300": (logistic, 300, fit),
    "The ratio varies with x": (partial(right, level=-2, modifier=-0.3), 2000, fit),
    "The nuisance lacks x²": (BAD_NUISANCE, 2000, fit),
    "A dose whose effect levels off": (threshold, 4000, line),
    'The same, `fit_dr("simple")`': (threshold, 4000, robust_line),
}


def watched(work):
    """What it returns, and whether it warned that the model is wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, any(issubclass(each.category, SpecificationWarning) for each in caught)


def each_fit(setting, seed):
    design, truth, n = setting
    data, options, arguments = design(np.random.default_rng(seed), n, truth)
    model = binary(data, **options)
    return [watched(partial(getattr(model, name), **arguments))[1] for name in FITS]


def attempt(setting, seed):
    """Whether the fit warned, and the table of its checks; None if it had no finite maximum."""
    draw, n, analyse = setting
    result, warned = watched(lambda: analyse(draw(np.random.default_rng(seed), n)))
    return (warned, result.check()) if result.converged else None


def repeat(runner, label, setting, n_runs, work=attempt):
    seeds = np.random.SeedSequence(zlib.crc32(label.encode())).spawn(runner.runs or n_runs)
    return list(filter(None, Parallel(runner.jobs)(delayed(work)(setting, s) for s in seeds)))


def designs(runner):
    """How often `fit`, `fit_firth` and `fit_dr` warn, in that order."""
    cases = {
        "Right model, n = 1,000": (right, 1000, 400),
        "Logistic trial, n = 1,000": (logistic, 1000, 100),
    }

    def cell(label, design, truth, n, n_runs):
        shares = np.mean(repeat(runner, label, (design, truth, n), n_runs, each_fit), axis=0)
        return " / ".join(f"{share:.{int(truth is right)}%}" for share in shares)

    lines = (
        [name, *(cell(name + title, design, *case) for title, case in cases.items())]
        for name, design in DESIGNS.items()
    )
    print_table(["Design", *cases], lines)


def rates(runner, settings, n_runs):
    def lines():
        for label, setting in settings.items():
            warned, tables = zip(*repeat(runner, label, setting, n_runs), strict=True)
            pvalues = pd.DataFrame([table["pvalue"] for table in tables])
            shares = [
                f"{np.mean(pvalues[row] < 0.05):.1%}" if row in pvalues else "" for row in ROWS
            ]
            yield [label, f"{len(warned):,}", f"{np.mean(warned):.1%}", *shares]

    print_table(["Setting", "Runs", "Warned", *(f"`{row}`" for row in ROWS)], lines())


def advice(runner):
    """How often the advised call has exactly the terms of the truth."""
    truths = {
        "The ratio varies with x": 'rr="x", nuisance="x + w")',
        "The nuisance lacks x²": 'data, nuisance="x + w + I(x**2)")',
    }
    lines = []
    for label, call in truths.items():
        found = [" ".join(t["advice"].iloc[1:]) for _, t in repeat(runner, label, WRONG[label], 50)]
        lines.append([label, f"{np.mean([call in text for text in found]):.0%}"])
    print_table(["Truth", "Exactly the right model"], lines)


def cost(runner):
    """The processor time of a fit's test, over that of the rest from the table to the result."""
    spent = []

    def timed(work, *args):
        start = time.process_time()
        found = work(*args)
        spent.append(time.process_time() - start)
        return found

    def share(draw, make, method, n, n_samples):
        whole = 0.0
        spent.clear()
        for seed in range(n_samples):
            data, start = draw(np.random.default_rng(seed), n), time.process_time()
            getattr(make(data), method)()
            whole += time.process_time() - start
        return f"{sum(spent) / (whole - sum(spent)):.0%} ({1000 * sum(spent) / n_samples:.1f} ms)"

    def monotone(data):
        return relrisk.MonotoneOP.from_formula("y ~ dose", data, nuisance="x + w", bounds=(0, 1))

    settings = {
        "Binary, right": (right, binary, "fit"),
        "Binary, wrong": (logistic, binary, "fit"),
        "Dose, right": (DOSE, monotone, "fit"),
        "Dose, wrong": (threshold, monotone, "fit"),
        "`fit_firth`": (right, binary, "fit_firth"),
        "`fit_dr`": (right, binary, "fit_dr"),
    }
    warnings.simplefilter("ignore")
    with ExitStack() as stack:
        for module, name in TESTS:
            stack.enter_context(patch.object(module, name, partial(timed, getattr(module, name))))
        lines = (
            [label, share(*setting, 1000, 40), share(*setting, 1_000_000, 2)]
            for label, setting in settings.items()
        )
        print_table(["Time added", "n = 1,000", "n = 1,000,000"], lines)


if __name__ == "__main__":
    studies = {
        "designs": designs,
        "sizes": partial(rates, settings=RIGHT, n_runs=200),
        "alarms": partial(rates, settings=WRONG, n_runs=50),
        "advice": advice,
        "cost": cost,
    }
    main(__doc__, studies)
