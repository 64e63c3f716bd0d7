"""Does the default fit find the highest likelihood, and say truly whether it converged?

python benchmarks/convergence.py [--small 2000] [--random 1000]
"""

import argparse
import collections
import warnings

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import relrisk
from relrisk.parameterization import to_risks


def table_3_2(rng, n=100):
    """The setting of Yin (2020), Table 3.2."""
    v, z = rng.uniform(-2, 2, n), rng.integers(3, size=n)
    risks = to_risks(np.column_stack([-0.5 + v, 0.5 + 1.5 * v]), 1 - 0.5 * v)
    data = pd.DataFrame({"y": rng.binomial(1, risks[np.arange(n), z]), "z": z, "v": v})
    return relrisk.GOP.from_formula("y ~ z", data, rr="v")


def random_problem(rng):
    """Any model, with confounders in any units and a typical risk from 1e-4 to 0.99.

    It is well posed: it expects at least 10 events and 10 non-events for each coefficient.
    """
    kind = rng.choice(["rr", "rd", "ordinal", "continuous", "levels"])
    n_levels = rng.integers(3, 5) if kind in ("ordinal", "levels") else 2
    n_covariates, n_modifiers = sorted(rng.integers(0, 4, size=2), reverse=True)
    common = rng.uniform(0.2, 0.8)  # where the likelihood is least concave
    risk = rng.choice([common, special.expit(rng.uniform(*special.logit([1e-4, 0.99])))])
    n_params = (1 + n_modifiers) * (n_levels - 1) + 1 + n_covariates
    people = 10 * n_params / min(risk, 1 - risk) * 10 ** rng.uniform(0, 1.5)
    n = int(min(people, 3000))  # rows, each with a count of people
    x = rng.normal(size=(n, n_covariates))
    latent = x @ rng.normal(0, 0.5, n_covariates) + rng.normal(size=n)
    z = np.digitize(latent, np.quantile(latent, np.arange(1, n_levels) / n_levels))
    slopes = rng.normal(0, rng.uniform(0.3, 2), (1 + n_modifiers, n_levels - 1)) * (1 - risk)
    log_rr = slopes[0] + x[:, :n_modifiers] @ slopes[1:]
    log_op = n_levels * (special.logit(risk) + x @ rng.normal(0, 0.4, n_covariates))
    risks, sizes = to_risks(log_rr, log_op), np.full(n, round(people / n))
    own = risks[np.arange(n), z]
    if kind == "continuous":
        z = (latent - latent.min()) / np.ptp(latent)
        own = risks[:, 0] ** (1 - z) * risks[:, 1] ** z
    cases = rng.binomial(sizes, own)
    scaled = (x + rng.choice([0, 2000], n_covariates)) * 10 ** rng.uniform(-4, 6, n_covariates)
    names = [f"x{i}" for i in range(n_covariates)]
    data = pd.DataFrame(scaled, columns=names).assign(z=z, cases=cases, others=sizes - cases)
    cls = {"rr": relrisk.BinaryOP, "rd": relrisk.BinaryOP, "levels": relrisk.GOP}
    effect = {"rd" if kind == "rd" else "rr": "+".join(["1", *names[:n_modifiers]])}
    return cls.get(kind, relrisk.MonotoneOP).from_formula(
        "cases + others ~ z", data, nuisance="+".join(["1", *names]), **effect
    )


def narrow_dose(rng):
    """A confounded dose far from its bounds, whose likelihood often has a second peak."""
    n = int(10 ** rng.uniform(2.7, 4))
    v = rng.uniform(-2, 2, n)
    z = (1 + 0.2 * v + rng.normal(0, 0.2, n)).clip(0, 2)
    y = rng.binomial(1, to_risks(2 * v, v - 0.5)[:, 0] * np.exp(v * z))
    data = pd.DataFrame({"y": y, "z": z, "v": v})
    return relrisk.MonotoneOP.from_formula("y ~ z", data, rr="v", bounds=(0, 2))


def restarts(model, result, rng, n_starts=5):
    """The highest likelihood from starts whose linear predictors are spread widely."""
    root = np.linalg.inv(np.linalg.qr(model.exog / np.sqrt(len(model.exog)), mode="r"))
    spreads = rng.choice([0.5, 1, 3], n_starts)
    starts = [root @ rng.normal(0, spread, len(root)) for spread in spreads]
    return max(model.fit(start_params=start).llf for start in starts)


def verdicts(model, rng):
    result = model.fit()
    effects = [name for name in result.params.index if not name.startswith("nuisance")]
    text = " ".join(result.summary().notes)
    endings = {"not converge": "limit", "effect diverges": "effect diverges", "is stuck": "stuck"}
    found = [name for words, name in endings.items() if words in text] or ["nuisance diverges"]
    yield "ends: converged" if result.converged else f"ends: {found[0]}"
    if result.converged:
        step = result.cov_params() @ model.score(result.params) / result.bse
        definite = model.fit(cov_type="nonrobust").bse.notna().all()
        if not (np.abs(step).max() < 1e-4 and definite):
            yield "FAULT: called converged, but is not"
    # An error has collapsed if it is far below what the same design gives at risks of a half.
    floor = np.sqrt(np.diag(np.linalg.inv(model.information(0 * result.params))))[: len(effects)]
    if model.endog.size == result.nobs and (result.bse[effects] < 0.02 * floor).any():
        yield "FAULT: a collapsed standard error is shown"
    if restarts(model, result, rng) > result.llf + 1e-5:
        yield f"a restart is higher, and the fit {'' if result.converged else 'had not '}converged"


def study(make, n_runs):
    counts = collections.Counter()
    for run in range(n_runs):
        rng = np.random.default_rng(run)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # so that a stray warning stops the study
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", SpecificationWarning)  # ordinal truths are not lines
            # At a risk near 1, counts of 0 to 2 non-cases look just like a status.
            warnings.filterwarnings("ignore", "The left side of the formula is read as counts")
            counts.update(verdicts(make(rng), rng))
    print(f"\n{make.__name__}: {n_runs:,} runs, with no exception and no stray warning")
    print(*(f"{count:6,}  {name}" for name, count in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=2000, help="samples of Table 3.2 at n = 100")
    parser.add_argument("--random", type=int, default=1000, help="random well-posed problems")
    arguments = parser.parse_args()
    study(table_3_2, arguments.small)
    study(random_problem, arguments.random)
    study(narrow_dose, arguments.random // 5)
