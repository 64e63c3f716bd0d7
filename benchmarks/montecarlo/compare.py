"""Our figures beside the printed ones, with a star where chance does not explain the gap."""

from decimal import Decimal
from functools import partial

import numpy as np

from montecarlo.command import print_table

RUNS, PRINTED_RUNS = 500, 1000
FEWER_RUNS, LARGE = 200, 5000  # for the costly settings, such as a cohort of this size
# The sources take the information as the outer product of scores. The widths in Yin's tables of
# combined studies are those of the expected information.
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


def simulations(name, table, run, truth, symbols, runner, comparable=True, n_runs=RUNS):
    """`run` takes the key of a setting in the printed `table`, then a generator."""
    rows = []
    for key, lines in table.items():
        key = key if isinstance(key, tuple) else (key,)
        label = ", ".join(map(str, key))
        own_runs = FEWER_RUNS if key[0] >= LARGE else n_runs
        found = runner.study(f"{name}: {label}", partial(run, *key), truth, own_runs)
        for i, (symbol, line) in enumerate(zip(symbols, lines, strict=True)):
            ours, errors = found.performance.iloc[i], found.mc_errors.iloc[i]
            measures = cells(ours, errors, len(found.estimates), line, comparable)
            rows.append(["" if i else label, symbol, *measures, f"{100 * ours['failed']:.1f}"])
    measures = ["Bias", "SD", "SD accuracy", "Coverage", "Power", "Width"][: len(rows[0]) - 3]
    print_table([name, "", *measures, "Failed, %"], rows)
