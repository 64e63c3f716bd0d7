"""The doubly robust estimators of Yin (2020), Appendix A.

With t a row's treatment less the reference, they solve Σ {H − p₀(V)} κ(Z, V) (t − m(V)) V = 0.
H is the outcome with the effect taken out of it, and m = E[κ t | V] / E[κ | V]. The simple
estimator has κ = 1. The efficient one has κ = odds(Z, V) / p₀(V) for a ratio, and
ρ′ / (p (1 − p)) for a difference.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from relrisk._inference.covariance import invert
from relrisk._inference.design_variance import Scores
from relrisk._inference.estimate import Boundary
from relrisk._inference.maximum import Maximum, find_maximum
from relrisk._inference.propensity import Continuous, Discrete, Propensity
from relrisk._numerics.likelihood import Likelihood, chain_rows, chain_total, cross, predict, split
from relrisk._numerics.multinomial import Multinomial, log_normalize
from relrisk._numerics.newton import find_root
from relrisk._numerics.rows import Rows, with_losses
from relrisk._odds_product.likelihoods.cohort import Cohort, bernoulli
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._typing import Array, Totals
from relrisk.parameterization._surface import Surface


class Solution(NamedTuple):
    params: Array  # the effect's, in working coordinates
    solved: bool
    iterations: int
    influence: Scores  # each row's on the estimate, through every equation of the stack
    carried: Scores  # the part of that which needs the outcome
    boundary: Boundary | None
    propensities: list[Propensity]
    outcome: Maximum | None = None
    centred: bool = False  # whether the equations were set at the mean dose
    variance: Array | None = None  # of the estimate if rows are independent, where it came free

    def whole_influence(self, rows: Rows) -> Scores:
        """With that through the weights of lost outcomes, for the rows that were fitted."""
        return with_losses(rows, self.influence, self.carried)


@dataclass(frozen=True, eq=False)
class Setting:
    """A cohort model, for rows whose designs are the effect's, the nuisance's, the propensity's."""

    cohort: Cohort
    spread: Array
    n_effects: int
    reference: Array  # its position, as a column
    exposure: Multinomial | None  # None for a continuous dose
    is_dose: bool

    def effect_spread(self, rows: Rows) -> Array:
        return self.spread[: self.cohort.widths[0] * rows.n_columns[0], : self.n_effects]

    def at_mean_dose(self, rows: Rows) -> "Setting":
        own = self.cohort.own
        total, weight = rows.total(lambda block: (own(block) @ block.weights, block.weights.sum()))
        return replace(self, reference=total[:, None] / weight)

    def fit_propensity(self, rows: Rows) -> Propensity:
        if self.exposure is None:
            return Continuous.fit(rows)
        return Discrete.fit(rows, self.exposure, self.cohort.positions)


def chain_between(
    left: Array, matrix: Array, designs: tuple[Array, ...], widths: tuple[int, ...]
) -> Array:
    """The total derivative by slope of equations whose rows have `matrix` by predictor."""
    bands = split(matrix.swapaxes(0, 1), widths)
    return np.hstack(
        [cross(left, b.swapaxes(0, 1), x) for b, x in zip(bands, designs, strict=True)]
    )


def solve_doubly_robust(
    setting: Setting, efficient: bool, rows: Rows, earlier: Solution | None = None
) -> Solution:
    """An `earlier` solution on the same rows lends its outcome and propensity fits."""
    likelihood = Likelihood(setting.cohort, rows.with_designs(slice(2)), setting.spread)
    if earlier is None or earlier.outcome is None:
        outcome, propensity = find_maximum(likelihood), setting.fit_propensity(rows)
    else:
        outcome, propensity = earlier.outcome, earlier.propensities[0]
    equations = Equations(setting, efficient, setting.spread @ outcome.params, propensity)
    boundary = _inherited(outcome.boundary, setting.n_effects, efficient)
    free = np.eye(setting.n_effects) if boundary is None else boundary.free()
    spread, start = setting.effect_spread(rows), outcome.params[: setting.n_effects]
    origin, along = spread @ start, spread @ free
    width = 2 * likelihood.width * (1 if setting.exposure else 8 ** len(setting.reference))

    def system(move: Array, shift: Array | None = None) -> tuple[Array, Array]:
        slopes = origin + along @ move
        total, jacobian = fixed.total(
            partial(equations.totals, slopes, shift=shift), likelihood.width
        )
        return total @ along, along.T @ jacobian @ along

    # For a dose, the Jacobian has the misfit of m(V) times the distance from the reference, which
    # can cancel the rest. The equations hold at any reference, so we then take the mean dose.
    graded = setting.is_dose and (setting.exposure is None or setting.exposure.n_levels > 2)
    stay, centred = np.zeros(free.shape[1]), False
    while True:
        fixed = rows.map(partial(equations.with_fixed_part, width))
        move, iterations, solved = find_root(system, stay)
        if centred or not graded or not stay.size:
            break
        moved = setting.at_mean_dose(rows)
        shift = moved.reference - setting.reference
        kept = linalg.eigvals(system(stay)[1], system(stay, shift)[1]).real
        if solved and kept.min() > 0.5:
            break
        equations, centred = replace(equations, setting=moved), True

    slopes = origin + along @ move
    with np.errstate(all="ignore"):
        by_effect, by_outcome, by_propensity, squares = rows.total(
            partial(equations.derivatives, slopes), width
        )
    bread = (
        -free @ np.linalg.solve(along.T @ by_effect @ along, along.T)
        if solved
        else np.nan * spread.T
    )
    inverse = setting.spread @ invert(outcome.information, outcome.boundary) @ setting.spread.T
    breads = bread @ np.hstack(
        [np.eye(len(spread)), by_outcome @ inverse, by_propensity @ propensity.bread]
    )
    return Solution(
        start + free @ move,
        bool(solved and outcome.finished and propensity.finished),
        iterations,
        *equations.influences(breads, slopes),
        boundary,
        [propensity],
        outcome,
        centred,
        breads @ squares @ breads.T if rows.losses is None else None,
    )


def _inherited(boundary: Boundary | None, n_effects: int, efficient: bool) -> Boundary | None:
    """An effect that diverges in the likelihood does so here; efficient weights pin it too."""
    if boundary is None:
        return None
    axes, sizes, _ = linalg.svd(boundary.flat[:n_effects], full_matrices=False)
    flat, pinned = axes[:, sizes > 1e-4], boundary.pinned[:n_effects, : None if efficient else 0]
    if not flat.size + pinned.size:
        return None
    return Boundary(flat, pinned, boundary.metric[:n_effects], boundary.certain)


@dataclass(frozen=True, eq=False)
class Equations:
    setting: Setting
    efficient: bool
    outcome_slopes: Array
    propensity: Propensity

    def with_fixed_part(self, width: int, rows: Rows) -> Rows:
        return replace(rows, designs=(rows.designs[0], rows.stack(self.fixed_part, width)))

    def fixed_part(self, rows: Rows) -> Array:
        """p₀, then κ (t − m): what the first two fits fix."""
        surface = self._surface(rows)
        baseline = np.exp(surface.log_risk(self.setting.reference))
        return np.vstack([baseline, self._weights(surface, rows)[0]])

    def totals(self, slopes: Array, rows: Rows, shift: Array | None = None) -> tuple[Array, Array]:
        """The equations and their Jacobian, from rows whose second design is the fixed part.

        With a `shift`, the Jacobian has distances from a reference that is moved by it.
        """
        design, fixed = rows.designs
        untreated, gradient = self._untreated(slopes, rows)
        gradient = gradient if shift is None else gradient + shift * untreated
        weights = rows.weigh(rows.if_seen(fixed[1:]))
        total = chain_total((design,), (len(weights),), weights * (untreated - fixed[0]))
        return total, cross(design, weights[:, None] * gradient, design)

    def scores(self, slopes: Array, rows: Rows) -> Array:
        """Each row's terms of the effect's, the outcome's and the propensity's equations."""
        surface = self._surface(rows)
        baseline = np.exp(surface.log_risk(self.setting.reference))
        residual = self._untreated(slopes, rows)[0] - baseline
        return self._stacked(rows, surface, self._weights(surface, rows)[0] * residual)

    def influences(self, through: Array, slopes: Array) -> tuple[Scores, Scores]:
        """`through` times the scores; and the same without the propensity's."""
        n = through.shape[1] - len(self.propensity.bread)
        return (
            lambda rows: through @ self.scores(slopes, rows),
            lambda rows: through[:, :n] @ self.scores(slopes, rows)[:n],
        )

    def derivatives(self, slopes: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
        """By the effect's slopes, the outcome's and the propensity's; then the squared scores."""
        setting, surface = self.setting, self._surface(rows)
        baseline = np.exp(surface.log_risk(setting.reference))
        untreated, gradient = self._untreated(slopes, rows)
        scale = rows.if_seen(rows.weights)
        residual = scale * (untreated - baseline)
        weights, by_outcome, by_propensity = self._weights(surface, rows, True)
        through_baseline = (
            weights[:, None] * (scale * baseline) * surface.gradient(setting.reference)
        )
        design, propensity = rows.designs[0], self.propensity
        return (
            cross(design, (scale * weights)[:, None] * gradient, design),
            chain_between(
                design,
                by_outcome * residual - through_baseline,
                rows.designs[:2],
                setting.cohort.widths,
            ),
            chain_between(
                design, by_propensity * residual, propensity.designs(rows), propensity.widths
            ),
            rows.squares(self._stacked(rows, surface, weights * (untreated - baseline))),
        )

    def _stacked(self, rows: Rows, surface: Surface, effect: Array) -> Array:
        cohort, propensity = self.setting.cohort, self.propensity
        outcome = bernoulli(surface, cohort.own(rows), rows.outcome, "score").score
        return chain_rows(
            (rows.designs[0], *rows.designs[:2], *propensity.designs(rows)),
            (cohort.widths[0], *cohort.widths, *propensity.widths),
            np.vstack([rows.if_seen(effect), rows.if_seen(outcome), propensity.residuals(rows)]),
        )

    def _surface(self, rows: Rows) -> Surface:
        cohort = self.setting.cohort
        return cohort.surface(predict(rows.designs[:2], cohort.widths, self.outcome_slopes))

    def _untreated(self, slopes: Array, rows: Rows) -> tuple[Array, Array]:
        cohort = self.setting.cohort
        effects = predict(rows.designs[:1], cohort.widths[:1], slopes)
        return transport(cohort, effects, self.setting.reference - cohort.own(rows), rows.outcome)

    def _weights(self, surface: Surface, rows: Rows, derivatives: bool = False) -> Totals:
        """κ (t − m); if asked, its gradients by the outcome's and the propensity's predictors."""
        own = self.setting.cohort.own(rows)
        if not self.efficient:
            mean, gradient = self.propensity.mean(rows)
            return own - mean, 0.0, -gradient
        nodes = self.propensity.nodes(rows)
        log_kappa, slope = self._log_kappa(surface, rows, own, derivatives)
        at_nodes, slopes = self._log_kappa(surface, rows, nodes.positions, derivatives)
        shares = log_normalize(nodes.log_weights + at_nodes)[1][:, None]
        # As a sum of differences, since t − m cancels where one level has all the weight.
        parts = (own - nodes.positions) * (shares * np.exp(log_kappa))
        weights = parts.sum(axis=0)
        if not derivatives:
            return (weights,)
        centred = parts - shares * weights
        by_outcome = weights[:, None] * slope + np.einsum("kan,kbn->abn", centred, slopes)
        return weights, by_outcome, np.einsum("kan,kbn->abn", centred, nodes.gradients)

    def _log_kappa(
        self, surface: Surface, rows: Rows, at: Array, derivative: bool
    ) -> tuple[Array, Any]:
        risk, reference = surface.risk(at), self.setting.reference
        gradient = surface.gradient(at) if derivative else None
        if not self.setting.cohort.difference:
            value = risk.log_p - risk.log_q - surface.log_risk(reference)
            if gradient is not None:
                gradient = gradient * (1 + risk.odds)[..., None, :] - surface.gradient(reference)
            return value, gradient
        rho = np.tanh(self.outcome_slopes[: len(rows.designs[0])] @ rows.designs[0])
        if gradient is not None:
            gradient = gradient * (risk.odds - 1)[..., None, :] - np.array([2 * rho, 0 * rho])
        return np.log(np.maximum(1 - rho**2, 1e-300)) - risk.log_p - risk.log_q, gradient


def transport(cohort: Cohort, effects: Array, moves: Array, outcome: Array) -> tuple[Array, Array]:
    """Outcomes whose mean is the risk after the treatment moves; and their gradient by effect."""
    if cohort.difference:
        rho = np.tanh(effects)
        return outcome + (moves * rho).sum(axis=-2), moves * (1 - rho**2)
    moved = outcome * np.exp(outcome * (moves * effects).sum(axis=-2))
    return moved, moves * moved[..., None, :]


class Transported(Quantity):
    """Each outcome carried to other treatments, whose mean needs no model but the effect's."""

    needs_outcome = True

    @property
    def widths(self) -> tuple[int, ...]:
        return self.cohort.widths[:1]

    def _of(self, predictors: Array, rows: Rows, derivative: bool) -> tuple[Array, Array]:
        moves = self.treatments(rows) - self.cohort.own(rows)
        return transport(self.cohort, predictors, moves, rows.outcome)
