"""A cohort that is not followed to the end, and every estimator that can take it."""

import numpy as np
from support import cohort

import relrisk

HORIZON = 8


def followed(n=500, seed=0):
    """Whole times, so that events, deaths and censorings tie with each other and the horizon."""
    data, rng = cohort(n, seed), np.random.default_rng(seed + 1)
    rates = [0.05 * np.exp(0.3 * data.z + 0.4 * data.x), np.full(n, 0.03), 0.05 * 1.5**data.x]
    times = np.ceil(rng.exponential(1 / np.array(rates)))
    data["time"] = times.min(axis=0)
    data["status"] = np.array(["relapse", "death", "lost"])[times.argmin(axis=0)]
    data["ended"] = (data.status != "lost").astype(int)
    gone = rng.random(n) < 0.15 + 0.15 * (data.x > 0) * data.z
    return data.assign(seen=data.y.mask(gone), reported=data.status.mask(gone))


def followup(horizon=HORIZON, **options):
    return relrisk.Followup("time", horizon, censored="lost", **options)


# Each way to lose an outcome, as the outcome's column and the model's options.
LOSSES = {
    "kaplan-meier": ("status", {"event": "relapse", "followup": followup()}),
    "cox": ("status", {"event": "relapse", "followup": followup(censoring="x + sex")}),
    "observed": ("seen", {"observed": "z*x"}),
    "both": (
        "reported",
        {"event": "relapse", "followup": followup(censoring="x"), "observed": "z + x"},
    ),
}


def _cohort(cls, treatment, method, *args, **terms):
    def fit(outcome, data, options, **fitting):
        model = cls.from_formula(f"{outcome} ~ {treatment}", data, nuisance="x", **terms, **options)
        return getattr(model, method)(*args, **fitting)

    return fit


def _structural(right, propensity, **form):
    def fit(outcome, data, options, **fitting):
        formula = f"{outcome} ~ {right}"
        return relrisk.MSM.from_formula(formula, data, propensity, **form, **options).fit(**fitting)

    return fit


def _marginal(**arguments):
    fit = _cohort(relrisk.BinaryOP, "z", "fit_marginal")
    return lambda *args, **fitting: fit(*args, **arguments, **fitting)


ESTIMATORS = {
    "binary": _cohort(relrisk.BinaryOP, "z", "fit", rr="sex"),
    "difference": _cohort(relrisk.BinaryOP, "z", "fit", rd="1"),
    "categories": _cohort(relrisk.GOP, "arm", "fit"),
    "dose": _cohort(relrisk.MonotoneOP, "dose", "fit", bounds=(0, 4), reference=0),
    "robust": _cohort(relrisk.BinaryOP, "z", "fit_dr"),
    "robust dose": _cohort(
        relrisk.MonotoneOP, "dose", "fit_dr", "simple", bounds=(0, 4), reference=0
    ),
    "gamma": _cohort(relrisk.GOP, "arm", "fit_dr", "dukes-vansteelandt"),
    "marginal": _cohort(relrisk.GOP, "arm", "fit_marginal"),
    "curve": _cohort(
        relrisk.SplineOP, "dose", "fit_marginal", knots=[2], bounds=(0, 4), reference=2
    ),
    "subgroups": _marginal(by="sex"),
    "treated": _marginal(target="treated"),
    "structural": _structural("z + other + x", ["z ~ x", "other ~ z"], stabilize=True),
    "horvitz-thompson": _structural("z", "z ~ x", normalize=False),
    "firth": _cohort(relrisk.BinaryOP, "z", "fit_firth"),
}


def estimate(estimator, losses, data, fitting=None, **changes):
    outcome, options = LOSSES[losses]
    return ESTIMATORS[estimator](outcome, data, options | changes, **(fitting or {}))
