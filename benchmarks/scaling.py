"""Time and peak memory of every estimator, on a table and on one of ten times the rows.

python benchmarks/scaling.py [fits covariances designs tools] [--rows 1000000] [--runs 3]

Each figure is for the whole call from the data frame, and a tool's includes the fit that it needs.
"""

import io
from functools import partial

import numpy as np
from speed import TABLES, make_table, ours, peak_memory, report, timed

import relrisk
import relrisk.report

TERMS = TABLES["narrow"][1]


def table(n):
    rng, data = np.random.default_rng(1), make_table("narrow", n)
    return data.assign(
        level=data["dose"] + rng.normal(size=n),
        sex=rng.integers(2, size=n),
        site=rng.integers(50, size=n),
        family=np.arange(n) // 5,
        stratum=np.arange(n) // 5 % 100,
        w=rng.uniform(1, 3, n),
        days=rng.exponential(1000, n).round() + 1,
        seen=data["y"].mask(rng.random(n) < 0.2),
    )


def model(data, formula="y ~ z", cls=relrisk.BinaryOP, **options):
    return cls.from_formula(formula, data, nuisance=TERMS, **options)


def measure(calls, options):
    large = max(options.rows)
    sizes = large // 10, large
    yield "Call", *(f"Seconds, {n:,} rows" for n in sizes), *(f"Peak MB, {n:,} rows" for n in sizes)
    tables = [table(n) for n in sizes]
    for name, call in calls.items():
        call(tables[0][:2000])  # so that no import is timed
        seconds, peaks = zip(
            *(timed(partial(peak_memory, partial(call, x))) for x in tables), strict=True
        )
        yield name, *seconds, *peaks


def fits(options):
    calls = {
        "`BinaryOP`": lambda d: model(d).fit(),
        "`BinaryOP`, `rd=`": lambda d: model(d, rd="1").fit(),
        "`MonotoneOP`, continuous": lambda d: model(d, "y ~ level", relrisk.MonotoneOP).fit(),
        "`GOP`": lambda d: model(d, "y ~ C(dose)", relrisk.GOP).fit(),
        "`SplineOP`": lambda d: model(d, "y ~ level", relrisk.SplineOP).fit(),
        "`CombinedCohortCaseControl`": lambda d: ours("Combined", "narrow", d).fit(),
        "`fit_firth`": lambda d: model(d).fit_firth(),
        "`fit_dr`": lambda d: model(d).fit_dr(),
        "`fit_dr`, Dukes-Vansteelandt": lambda d: model(d).fit_dr("dukes-vansteelandt"),
        "`fit_dr`, continuous": lambda d: model(d, "y ~ level", relrisk.MonotoneOP).fit_dr(),
        "`fit_marginal`": lambda d: model(d).fit_marginal(),
        "`fit_marginal`, continuous": lambda d: model(
            d, "y ~ level", relrisk.SplineOP
        ).fit_marginal(),
        "`fit_mixed`, 50 studies": lambda d: model(d).fit_mixed("site"),
        "`fit_bayes`, 20 Hamiltonian steps": lambda d: model(d).fit_bayes(
            draws=20, chains=1, sampler="hamiltonian", seed=0, warmup=0
        ),
        "`MSM`": lambda d: relrisk.MSM.from_formula("y ~ z", d, f"z ~ {TERMS}").fit(),
        "`ConditionalLogit`, sets of 5": lambda d: relrisk.ConditionalLogit.from_formula(
            f"y ~ z + {TERMS}", d, strata="family"
        ).fit(),
        "`mantel_haenszel`, strata of 5": lambda d: relrisk.mantel_haenszel(
            "y ~ z", d, strata="family"
        ),
        "`horvitz_thompson`": lambda d: relrisk.horvitz_thompson(d["y"], 1 / d["w"]),
    }
    return measure(calls, options)


def covariances(options):
    calls = {
        "HC3": lambda d: model(d).fit("HC3"),
        "Clusters of 5": lambda d: model(d).fit("cluster", {"groups": "family"}),
        "CR2, 50 clusters": lambda d: model(d).fit("CR2", {"groups": "site"}),
        "CR2, clusters of 5": lambda d: model(d).fit("CR2", {"groups": "family"}).conf_int(),
        "Jackknife, 5 clusters": lambda d: model(d).fit("jackknife", {"groups": d["site"] % 5}),
        "Bootstrap of 5": lambda d: model(d).fit().bootstrap(5, seed=0),
        "Profile limits": lambda d: model(d).fit().relative_risks(method="profile"),
    }
    return measure(calls, options)


def designs(options):
    survey = relrisk.Survey("w", "stratum", "family")
    calls = {
        "`Survey`": lambda d: model(d, sampling=survey).fit(),
        "`CaseControlSample`": lambda d: model(
            d, sampling=relrisk.CaseControlSample(5 * len(d))
        ).fit(),
        "`Followup`, Kaplan-Meier": lambda d: model(
            d, followup=relrisk.Followup("days", 500)
        ).fit(),
        "`Followup`, Cox": lambda d: model(
            d, followup=relrisk.Followup("days", 500, censoring="x0 + x1")
        ).fit(),
        "`observed=`": lambda d: model(d, "seen ~ z", observed="z + x0").fit(),
    }
    return measure(calls, options)


def tools(options):
    calls = {
        "`check`": lambda d: model(d).fit().check(),
        "`standardize`, subgroups of 5": lambda d: model(d).fit().standardize(by="family"),
        "`get_prediction`": lambda d: model(d).fit().get_prediction().summary_frame(),
        "`compare`": lambda d: relrisk.compare(model(d).fit()),
        "`save`": lambda d: model(d).fit().save(io.BytesIO()),
        "`report.baseline`": lambda d: relrisk.report.baseline(d, "z", ["x0", "x1", "sex"]),
        "`report.effects`": lambda d: relrisk.report.effects("y ~ z", d, adjust=TERMS),
        "`report.subgroups`": lambda d: relrisk.report.subgroups(
            "y ~ z", d, by="sex", adjust=TERMS
        ),
    }
    return measure(calls, options)


if __name__ == "__main__":
    report([fits, covariances, designs, tools], __doc__)
