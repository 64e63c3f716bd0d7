"""The size of the test for trend, and what a table costs.

OMP_NUM_THREADS=1 python benchmarks/report.py [trend] [cost]
"""

import time
import zlib

import numpy as np
import pandas as pd
from montecarlo.command import main, print_table
from scipy.special import expit, softmax
from speed import make_table

import relrisk
from relrisk import report


def null_cohort(n, rng):
    """The exposure has four levels and no effect; x confounds it, and sex changes the risk."""
    x, sex = rng.normal(size=n), rng.integers(2, size=n)
    chances = softmax(0.3 * np.outer(x, np.arange(4)), axis=1).cumsum(axis=1)
    level = (rng.random((n, 1)) > chances).sum(axis=1)
    y = rng.binomial(1, expit(-1.4 + 0.7 * x + 0.4 * sex))
    return pd.DataFrame({"y": y, "level": level, "x": x, "sex": sex})


def trend(runner):
    """How often the p for trend is under 0.05, in cohorts of 1,500 with no effect."""
    rows = []
    for method in ("marginal", "conditional"):
        rng, found = np.random.default_rng(zlib.crc32(method.encode())), []
        for _ in range(runner.runs or 1000):
            data = null_cohort(1500, rng)
            table = report.effects("y ~ level", data, adjust="x + sex", method=method, trend=True)
            found.append(table.frame.groupby("model")["p_trend"].max()[["Crude", "Adjusted"]])
        rows.append([method, *(f"{x:.1%}" for x in (np.array(found) < 0.05).mean(axis=0))])
    print_table(["Method", "Crude", "Adjusted"], rows)


def cost(_):
    """Each table's time, over that of the one adjusted fit that it reports."""
    adjust = "x0 + x1 + x2 + x3 + x4"
    calls = (
        lambda data: relrisk.BinaryOP.from_formula("y ~ z", data, nuisance=adjust).fit_marginal(),
        lambda data: report.baseline(data, "z", adjust.split(" + ")),
        lambda data: report.effects("y ~ z", data, adjust=adjust),
        lambda data: report.subgroups("y ~ z", data, by="design", adjust=adjust),
    )

    def timed(call, data):
        start = time.process_time()
        call(data)
        return time.process_time() - start

    rows = []
    for n in (100_000, 1_000_000):
        data = make_table("narrow", n)
        fit, *tables = np.min([[timed(call, data) for call in calls] for _ in range(3)], axis=0)
        rows.append([f"{n:,}", f"{fit:.2f} s", *(f"{each / fit:.1f}" for each in tables)])
    print_table(["Rows", "`fit_marginal`", "`baseline`", "`effects`", "`subgroups`"], rows)


if __name__ == "__main__":
    main(__doc__, {study.__name__: study for study in (trend, cost)})
