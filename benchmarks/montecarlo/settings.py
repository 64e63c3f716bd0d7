"""The populations of Yin (2020), Yin et al. (YMRW) and Majetic (2021)."""

import numpy as np
import pandas as pd

import relrisk
from relrisk.simulate import Population


def uniform(n_values=4000):
    """v, uniform on [-2, 2], as the midpoints of equal steps."""
    return pd.DataFrame({"v": (np.arange(n_values) + 0.5) * 4 / n_values - 2})


def line(intercept, slope):
    return {"Intercept": intercept, "v": slope}


def with_noise(sample, rng):
    """Yin's V*: a covariate like v that has nothing to do with anything."""
    return sample.assign(noise=rng.uniform(-2, 2, len(sample)))


PROPENSITY = {1: line(1, -1), 2: line(1, -2)}  # Yin (2.17)
ALPHA = {1: line(-0.5, 1), 2: line(0.5, 1.5)}


def monotone(nuisance, propensity=None):
    return Population.monotone(
        uniform(), rr=line(0, 1), nuisance=nuisance, doses=[0, 1, 2], propensity=propensity
    )


YIN_2_1 = monotone(line(-0.5, 1))
YIN_2_3 = monotone(line(1, -0.5), PROPENSITY)
YIN_3_2 = Population.gop(uniform(), rr=ALPHA, nuisance=line(1, -0.5))
YIN_3_3 = Population.gop(uniform(), rr=ALPHA, nuisance=line(1, -0.5), propensity=PROPENSITY)
YIN_C_3 = Population.gop(uniform(), rr=ALPHA, nuisance=line(2, -3))
YMRW_II = Population.gop(
    uniform(), rr={1: line(0, 1), 2: line(0, 2)}, nuisance=line(1, -0.5), propensity=PROPENSITY
)
YIN_5_1 = Population.binary(rr=0.5, nuisance=-7, propensity=0.2)
YIN_5_3 = Population.binary(
    uniform(), rr=line(0.5, 1), nuisance=line(-7, 0.5), propensity=line(0.2, -1)
)


def combined(data, **formulas):
    counts = "count" if "count" in data else None
    return relrisk.CombinedCohortCaseControl.from_formula(
        "y ~ z", data, design="design", freq_weights=counts, **formulas
    )


def cohort_and_cases(population, n_cohort, n_case_control, rng, grouped=False):
    """A cohort, and a case-control study with two controls a case."""
    cases = round(n_case_control / 3)
    cohort = population.cohort(n_cohort, rng, grouped=grouped)
    others = population.case_control(cases, n_case_control - cases, rng, grouped=grouped)
    return pd.concat([cohort, others], ignore_index=True)


class Structural:
    """One of Majetic's tables, with its risks divided by 10, and the MSM that suits it."""

    def __init__(self, table, propensity, truth):
        self.propensity, self.truth = propensity, truth  # each treatment's, by its past
        people = pd.DataFrame(table).assign(risk=lambda rows: rows["risk"] / 10)
        self.population = Population(people, "risk", "share", treatment=":".join(propensity))

    def cohort(self, rng):
        return self.population.cohort(100_000, rng, grouped=True)

    def sample(self, cohort, rng):
        """Every case, and one control for each."""
        return self.population.two_phase(cohort, rng).dropna()

    def risks(self, data, propensity=None, **options):
        fitted = [f"{x} ~ {'*'.join(past) or 1}" for x, past in self.propensity.items()]
        formula = f"y ~ {'*'.join(self.propensity)}"
        model = relrisk.MSM.from_formula(
            formula, data, propensity or fitted, freq_weights="count", **options
        )
        return model.fit().standardize().risks


def _point_treatment(shares):
    table = {"l": [1, 1, 0, 0], "x": [1, 0, 1, 0], "risk": [0.75, 0.6, 1 / 3, 0.25]}
    truth = {0: (1000 * 0.06 + 240 * 0.025) / 1240, 1: (1000 * 0.075 + 240 / 30) / 1240}
    return Structural(table | {"share": shares}, {"x": ["l"]}, truth)


# Its column P(X|L) holds the joint shares of 1,240 people; the thesis drew X as if it did not.
MAJETIC_3_1 = _point_treatment([280, 720, 180, 60])
MAJETIC_3_1_AS_DRAWN = _point_treatment([1000 * 0.226, 1000 * 0.774, 240 * 0.145, 240 * 0.855])
_PEOPLE = np.array([720, 180, 1800, 1800, 5670, 630, 840, 3360])
MAJETIC_4_1 = Structural(
    {
        "x0": [1, 1, 1, 1, 0, 0, 0, 0],
        "l1": [1, 1, 0, 0] * 2,
        "x1": [1, 0] * 4,
        "share": _PEOPLE,
        "risk": np.array([576, 108, 720, 900, 4536, 567, 294, 1008]) / _PEOPLE,
    },
    {"x0": [], "x1": ["x0", "l1"]},
    {(0, 0): 0.066, (0, 1): 0.062, (1, 0): 0.052, (1, 1): 0.048},
)
