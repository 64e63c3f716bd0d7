"""The papers' fits to the Titanic's passengers."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize

import relrisk
from montecarlo import printed
from montecarlo.command import print_table
from montecarlo.compare import COV_TYPE, pair


def with_known_ages():
    return relrisk.datasets.titanic().dropna(subset="age")


def with_imputed_ages():
    """Yin's Appendix D does not say from which variables it imputes; we use class and sex."""
    data = relrisk.datasets.titanic()
    means = data.groupby(["class", "sex"], observed=True)["age"].transform("mean")
    return data.assign(age=data["age"].fillna(means))


def coefficients(table, passengers, outcome, classes, poisson_cov_type, runner):
    data = passengers()
    male, age = (data["sex"] == "male") * 1.0, data["age"] / 10
    terms = pd.DataFrame(
        {"1": 1.0, "male": male, "age": age, "age²": age**2, "male·age": male * age}
    )
    y, z = (data["died"] == outcome) * 1, data["class"].map(classes.index).astype(int)
    columns = pd.concat([terms.mul(z == level, axis=0) for level in (1, 2)] + [terms], axis=1)
    poisson = sm.GLM(y.to_numpy(), columns.to_numpy(), sm.families.Poisson())
    fits = {
        "Monotone": relrisk.MonotoneOP(y, z, terms.to_numpy(), terms.to_numpy()).fit(COV_TYPE),
        "GOP": relrisk.GOP(y, z, terms.to_numpy(), terms.to_numpy()).fit(COV_TYPE),
        "Poisson": poisson.fit(cov_type=poisson_cov_type),
    }
    by_level = np.arange(10).reshape(5, 2).T.ravel()  # ours are by term
    rows, notes = [], []
    for name, (estimates, sds) in table.items():
        result, order = fits[name], by_level if name == "GOP" else np.arange(len(estimates))
        labels = ["A step"] if name == "Monotone" else classes[1:]
        for what, ours, theirs in (("estimate", result.params, estimates), ("SD", result.bse, sds)):
            both = [
                pair(a, b, np.inf, 3) for a, b in zip(np.asarray(ours)[order], theirs, strict=True)
            ]
            rows += [
                [name, f"{label}, {what}", *both[5 * i :][:5]] for i, label in enumerate(labels)
            ]
        if name != "Poisson" and passengers is with_known_ages:
            best = best_likelihood(result, np.array(estimates)[order.argsort()])
            notes.append(f"{name} {result.llf:.4f} / {best:.4f}")
    print_table(["Model", "", *terms], rows)
    if notes:
        print(f"Log-likelihood, at the maximum / at the printed estimates: {'; '.join(notes)}.\n")


def best_likelihood(result, effects):
    """The most that any nuisance coefficients make of these effects."""
    model, n = result.model, len(effects)
    found = optimize.minimize(
        lambda nuisance: -model.loglike(np.append(effects, nuisance)),
        result.params[n:],
        jac=lambda nuisance: -model.score(np.append(effects, nuisance))[n:],
    )
    return -found.fun


_SURVIVAL = 0, ["3rd", "2nd", "1st"], "nonrobust"
death = partial(coefficients, printed.YIN_4_2, with_known_ages, 1, ["1st", "2nd", "3rd"], "HC0")
survival = partial(coefficients, printed.YIN_4_3, with_known_ages, *_SURVIVAL)
survival_with_imputed_ages = partial(coefficients, printed.YIN_D_1, with_imputed_ages, *_SURVIVAL)
