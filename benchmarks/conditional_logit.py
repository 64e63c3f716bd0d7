"""ConditionalLogit beside statsmodels' class, and the coverage of its intervals.

OMP_NUM_THREADS=1 python benchmarks/conditional_logit.py
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.discrete.conditional_models import ConditionalLogit as Peer

import relrisk

TRUTH = np.array([0.5, -0.3, 0.2])
COLUMNS = ["a", "b", "c"]


def matched(rng, n_sets, n_controls):
    """One case a set, drawn as the conditional likelihood says."""
    x = rng.normal(size=(n_sets, n_controls + 1, 3)) + rng.normal(size=(n_sets, 1, 3))
    utility = x @ TRUTH + rng.gumbel(size=x.shape[:2])
    case = utility == utility.max(axis=1, keepdims=True)
    frame = pd.DataFrame(x.reshape(-1, 3), columns=COLUMNS)
    return frame.assign(case=case.ravel().astype(int), stratum=frame.index // (n_controls + 1))


def stratified(rng, n_strata, size):
    """Any number of cases, with an intercept for each stratum that confounds."""
    level = rng.normal(size=n_strata).repeat(size) / 2
    x = rng.normal(size=(len(level), 3)) + level[:, None]
    frame = pd.DataFrame(x, columns=COLUMNS)
    case = rng.binomial(1, special.expit(level + x @ TRUTH))
    return frame.assign(case=case, stratum=frame.index // size)


def model(data):
    return relrisk.ConditionalLogit.from_formula("case ~ a + b + c", data, strata="stratum")


def ours(data):
    return model(data).fit()


def theirs(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the strata that it drops
        return Peer(data["case"], data[COLUMNS], groups=data["stratum"]).fit(disp=0)


def timed(fit, data, repeats):
    """The least processor time from table to estimates and errors; and the estimates."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = fit(data)
        found = np.array([result.params, result.bse])
        times.append(time.process_time() - start)
    return min(times), found


def speed(rng):
    print(f"{'':26}{'relrisk':>9}{'statsmodels':>16}{'ratio':>7}{'largest gap':>13}")
    for name, data in [
        ("20,000 sets of 1:4", matched(rng, 20_000, 4)),
        ("500 strata of 20", stratified(rng, 500, 20)),
        ("10 strata of 2,000", stratified(rng, 10, 2000)),
    ]:
        own, found = timed(ours, data, 3)
        try:
            peer, wanted = timed(theirs, data, 1)
        except RecursionError:
            print(f"{name:26}{own:8.3f}s{'RecursionError':>16}")
            continue
        gap = np.abs(found - wanted).max()
        print(f"{name:26}{own:8.3f}s{peer:15.2f}s{peer / own:7.0f}{gap:13.1e}")


def coverage(rng, n_reps=1000):
    print(f"\nCoverage of the 95% interval for a, in {n_reps:,} samples")
    for name, draw, kinds in [
        ("200 sets of 1:4", lambda rng: matched(rng, 200, 4), ["nonrobust", "HC0", "opg"]),
        ("100 strata of 6", lambda rng: stratified(rng, 100, 6), ["nonrobust", "HC0", "opg"]),
        ("3 strata of 200", lambda rng: stratified(rng, 3, 200), ["nonrobust"]),
    ]:

        def run(rng, draw=draw, kinds=kinds):
            made = model(draw(rng))
            return {kind: made.fit(kind) for kind in kinds}

        truth = dict.fromkeys(kinds, {"a": TRUTH[0]})
        covered = relrisk.simulate.study(run, truth, n_runs=n_reps, seed=rng).performance[
            "coverage"
        ]
        print(f"{name:18}", *(f"{k} {share:.1%}" for k, share in zip(kinds, covered, strict=True)))


if __name__ == "__main__":
    speed(np.random.default_rng(0))
    coverage(np.random.default_rng(1))
