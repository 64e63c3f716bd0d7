"""Tables and numerical derivatives that several test files use."""

import numpy as np
import pandas as pd

import relrisk


def two_by_two(exposed, unexposed, **columns):
    """A row for each person, from (events, people) in each arm."""
    outcome = [int(i < events) for events, size in (exposed, unexposed) for i in range(size)]
    return pd.DataFrame({"y": outcome, "z": [1] * exposed[1] + [0] * unexposed[1], **columns})


def cohort(n=400, seed=0):
    """Treatments of every kind, with covariates; the outcome follows none of our models."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "age": rng.uniform(20, 70, n).round(),
            "sex": rng.choice(["female", "male"], n),
            "site": rng.integers(25, size=n),
            "dose": rng.uniform(0, 4, n),
            "other": rng.integers(2, size=n),
            "w": rng.uniform(0.5, 3, n),
            "count": rng.integers(1, 4, n),
        }
    )
    frame["z"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * frame["x"])))
    frame["score"] = frame["z"] + rng.integers(2, size=n)
    frame["arm"] = np.array(["a", "b", "c"])[frame["score"]]
    logit = -1 + 0.4 * frame["score"] + 0.5 * frame["x"] + 0.1 * frame["dose"]
    frame["y"] = rng.binomial(1, 1 / (1 + np.exp(-logit)))
    frame["design"] = rng.choice(["cohort", "case-control", "two-phase"], n, p=[0.5, 0.25, 0.25])
    return frame


_TERMS = {"nuisance": "x + sex"}
_COMBINED = {"design": "design", "rr": "x", **_TERMS}

# Each model, as (class, formula, arguments), for the table of `cohort`.
COHORT_MODELS = {
    "binary": (relrisk.BinaryOP, "y ~ z", {"rr": "x", **_TERMS}),
    "difference": (relrisk.BinaryOP, "y ~ z", {"rd": "x", **_TERMS}),
    "ordinal": (relrisk.MonotoneOP, "y ~ score", {"rr": "x", "reference": 1, **_TERMS}),
    "continuous": (relrisk.MonotoneOP, "y ~ dose", {"rr": "x", **_TERMS}),
    "two doses": (relrisk.MonotoneOP, "y ~ score:dose", {"rr": "score:x + dose:sex", **_TERMS}),
    "categories": (relrisk.GOP, "y ~ arm", {"rr": "arm*sex + x", "reference": "b", **_TERMS}),
    "joint": (relrisk.GOP, "y ~ z:other", {"rr": "x", **_TERMS}),
}
MODELS = COHORT_MODELS | {
    "combined": (relrisk.CombinedCohortCaseControl, "y ~ z", _COMBINED),
    "combined categories": (relrisk.CombinedCohortCaseControl, "y ~ arm", _COMBINED),
    "combined ordinal": (
        relrisk.CombinedCohortCaseControl,
        "y ~ score",
        {"monotone": True, **_COMBINED},
    ),
}


def make(name, data=None, **changes):
    cls, formula, arguments = MODELS[name]
    return cls.from_formula(formula, cohort() if data is None else data, **arguments | changes)


def derivative(function, at, step=1e-4):
    """Five-point central differences; the last axis is that of `at`."""
    at = np.asarray(at, dtype=float)

    def along(h):
        values = [np.asarray(function(at + k * h)) for k in (-2, -1, 1, 2)]
        return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)

    return np.stack([along(h) for h in step * np.eye(len(at))], axis=-1)
