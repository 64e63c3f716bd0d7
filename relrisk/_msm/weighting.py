"""Inverse probability weighting of a marginal structural model (Majetic 2021, chapters 3 and 4).

The outcome equations are Σ w W x (y − μ) = 0, with w the sampling weight and W the inverse
probability weight. In the Horvitz-Thompson form the second term is replaced by its mean given the
baseline covariates, which is a sum over all regimes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from relrisk._inference.boundary import flat_directions
from relrisk._inference.covariance import invert
from relrisk._inference.estimate import Boundary
from relrisk._inference.propensity import Discrete
from relrisk._numerics.likelihood import Terms, Want
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.newton import maximize
from relrisk._numerics.rows import Rows
from relrisk._typing import Array


def _log(eta: Array) -> tuple[Array, Array, Array]:
    mean = np.exp(eta)
    return mean, mean, mean


def _logit(eta: Array) -> tuple[Array, Array, Array]:
    mean = special.expit(eta)
    return np.logaddexp(0, eta), mean, mean * special.expit(-eta)


# Each link's cumulant function, with its first derivative (the risk) and its second.
LINKS: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "log": _log,
    "identity": lambda eta: (eta**2 / 2, eta, np.ones_like(eta)),
    "logit": _logit,
}


@dataclass(frozen=True, eq=False)
class Period:
    """One treatment's part of the weights."""

    n_levels: int
    level: Array
    design: Array | None  # of its propensity; None if the probabilities are `given`
    given: Array | None  # a line for each level
    numerator: Array | None  # the design of the stabilizing model


class Regimes(NamedTuple):
    """Every regime for every row; or for one row, if the model has no baseline covariates."""

    design: Array  # (columns, regimes, rows)
    numerators: list[Rows]  # for each period, with the regimes one after another


class Weights(NamedTuple):
    probabilities: list[Array]  # of each period's levels
    whole: Array  # before truncation
    used: Array


class Weighted(NamedTuple):
    params: Array
    converged: bool
    iterations: int
    boundary: Boundary | None
    influence: Array
    weights: Weights


@dataclass(frozen=True, eq=False)
class _Canonical:
    """The objective whose gradient is `linear` − Σ weights · x μ."""

    link: str
    linear: Array
    design: Array
    weights: Array

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        cumulant, mean, slope = LINKS[self.link](params @ self.design)
        return Terms(
            self.linear @ params - cumulant @ self.weights,
            self.linear - self.design @ (mean * self.weights),
            self.design * (slope * self.weights) @ self.design.T,
        )


@dataclass(frozen=True, eq=False)
class Weighting:
    """The estimator, for rows whose one design is the structural model's."""

    link: str
    periods: tuple[Period, ...]
    truncate: Callable[[Array, Array], Array] | None  # from weights and sampling weights
    regimes: Regimes | None  # for the Horvitz-Thompson form

    def solve(self, rows: Rows) -> Weighted:
        (design,), sampling = rows.designs, rows.weights
        denominators = [_fit(rows, period, period.design) for period in self.periods]
        numerators = [_fit(rows, period, period.numerator) for period in self.periods]
        weights = self._weights(rows, denominators, numerators)
        used = rows.if_seen(weights.used)
        observed = design * (used * rows.outcome)
        if self.regimes is None:
            objective = _Canonical(self.link, observed @ sampling, design, used * sampling)
        else:
            shares = self._regime_shares(numerators)
            totals = shares * (sampling if shares.shape[1] > 1 else sampling.sum())
            at_regimes = self.regimes.design.reshape(len(design), -1)
            objective = _Canonical(self.link, observed @ sampling, at_regimes, totals.ravel())
        risk = (used * sampling) @ rows.outcome / (used @ sampling)
        start = {"log": np.log(risk), "identity": risk, "logit": special.logit(risk)}[self.link]
        found = maximize(objective, design @ sampling / sampling.sum() * start)

        with np.errstate(all="ignore"):
            fitted = objective.design * LINKS[self.link](found.params @ objective.design)[1]
        if self.regimes is None:
            equations = weighted = observed - fitted * used
        else:
            fitted = fitted.reshape(self.regimes.design.shape)
            equations, weighted = observed - (fitted * shares).sum(axis=1), observed
        # A truncated weight does not move with the propensities.
        moving, stacked = weighted * (sampling * (weights.used == weights.whole)), equations.copy()
        for sign, models in ((-1, denominators), (1, numerators)):
            for i, (model, own) in ((i, each) for i, each in enumerate(models) if each):
                scores = model.scores(own)
                derivative = sign * moving @ scores.T
                if sign > 0 and self.regimes is not None:
                    at_regimes = fitted.reshape(len(design), -1) * objective.weights
                    derivative -= at_regimes @ model.scores(self.regimes.numerators[i]).T
                stacked += derivative @ model.bread @ scores
        if rows.losses is not None:
            carried = replace(rows, designs=(weighted,))
            stacked += rows.losses.term(carried, lambda block: block.designs[0])(carried)
        flat = flat_directions(equations * sampling @ equations.T)
        boundary = Boundary(flat, flat[:, :0], flat[:, :0]) if flat.size else None
        finished = all(each[0].finished for each in denominators + numerators if each)
        converged = finished and found.status == "maximum" and boundary is None
        influence = invert(found.terms.information, boundary) @ stacked
        return Weighted(found.params, converged, found.iterations, boundary, influence, weights)

    def _weights(
        self, rows: Rows, denominators: list["_Fitted"], numerators: list["_Fitted"]
    ) -> Weights:
        whole, probabilities, everyone = np.ones(len(rows)), [], np.arange(len(rows))
        for period, below, above in zip(self.periods, denominators, numerators, strict=True):
            shares = period.given if below is None else below[0].probabilities(below[1])[1]
            assert shares is not None
            probabilities.append(shares)
            whole /= np.maximum(shares[period.level, everyone], 1e-100)  # in rows of no weight
            if above is not None:
                whole *= above[0].probabilities(above[1])[1][period.level, everyone]
        used = whole if self.truncate is None else self.truncate(whole, rows.weights)
        return Weights(probabilities, whole, used)

    def _regime_shares(self, numerators: list["_Fitted"]) -> Array:
        """Each regime's numerator."""
        assert self.regimes is not None
        shares = np.ones(self.regimes.design[0].size)
        for fitted, rows in zip(numerators, self.regimes.numerators, strict=False):
            assert fitted is not None
            shares *= fitted[0].probabilities(rows)[1][rows.level, np.arange(len(rows))]
        return shares.reshape(self.regimes.design.shape[1:])


_Fitted = tuple[Discrete, Rows] | None


def _fit(rows: Rows, period: Period, design: Array | None) -> _Fitted:
    if design is None:
        return None
    own = replace(rows, designs=(design,), level=period.level)
    return Discrete.fit(own, Multinomial(period.n_levels)), own
