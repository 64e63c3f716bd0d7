"""Normal random intercepts by study, integrated out by adaptive Gauss-Hermite quadrature.

A study's intercepts are τ z with z standard normal. Then τ is the coefficient of z in an ordinary
likelihood, and τ = 0 is an ordinary point, about which the likelihood is even.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from relrisk._inference.covariance import invert, matrix_root
from relrisk._inference.maximum import Maximum
from relrisk._numerics.basis import block_diagonal
from relrisk._numerics.likelihood import Likelihood, Terms, Want, split
from relrisk._numerics.multinomial import log_normalize
from relrisk._numerics.newton import Optimum, maximize_along
from relrisk._numerics.rows import Rows, group_totals
from relrisk._typing import Array

_N_NODES = {1: 15, 2: 9, 3: 7}  # along each intercept
PRECISION = 1e-9


class Posterior(NamedTuple):
    """Of each study's z, at the nodes: every array ends in (nodes, studies)."""

    values: Array  # each study's log-likelihood
    nodes: Array
    shares: Array


class Integrated:
    """The log-likelihood of the coefficients and then τ. The rows' `cluster` is their study.

    `loads` has what each τ z adds to each linear predictor, a column each.
    """

    def __init__(self, likelihood: Likelihood, loads: Array, copies: Array | None = None) -> None:
        rows = likelihood.rows
        assert rows.cluster is not None
        self._fixed, self._loads, self._studies = likelihood, loads, rows.cluster
        self._modes = np.zeros((int(rows.cluster.max()) + 1, loads.shape[1]))
        self._copies = np.ones(len(self._modes)) if copies is None else copies
        # z joins each design, with τ as its coefficient.
        widths = likelihood.family.widths
        sizes = [
            len(x) for x, width in zip(rows.designs, widths, strict=True) for _ in range(width)
        ]
        lines = []
        for own, load in zip(split(likelihood.spread, tuple(sizes)), loads, strict=True):
            lines += [
                np.pad(own, [(0, 0), (0, len(load))]),
                np.pad(np.diag(load), [(0, 0), (own.shape[1], 0)]),
            ]
        self._given_z = Likelihood(likelihood.family, rows, np.vstack(lines))
        points, weights = (
            np.array(list(itertools.product(each, repeat=loads.shape[1])))
            for each in np.polynomial.hermite_e.hermegauss(_N_NODES[loads.shape[1]])
        )
        self._points = points
        self._log_weights = (np.log(weights / np.sqrt(2 * np.pi)) + points**2 / 2).sum(axis=1)

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        posterior = self.posterior(params)
        value = float(posterior.values @ self._copies)
        if want == "value" or not np.isfinite(value):
            nothing = np.full((len(params), len(params)), np.nan)
            return Terms(value, nothing[0], nothing)
        scores, weights = self.scores(params, posterior), posterior.shares * self._copies
        means = (scores * posterior.shares).sum(axis=1)
        if want == "score":
            return Terms(value, means @ self._copies)
        # Louis (1982): the information with z known, less the variance of its score.
        information = sum(
            self._given_z.on(replace(rows, weight=rows.weights * weights[nodes].ravel()[places]))
            .evaluate(params)
            .information
            for nodes, places, rows in self._batches(posterior.nodes)
        )
        centred = ((scores - means[:, None]) * np.sqrt(weights)).reshape(len(params), -1)
        return Terms(value, means @ self._copies, information - centred @ centred.T)

    def posterior(self, params: Array) -> Posterior:
        modes, information = self._find_modes(params)
        roots = np.linalg.cholesky(np.linalg.inv(information))
        nodes = modes.T[:, None] + np.einsum("sab,qb->aqs", roots, self._points)
        logs = self._log_weights[:, None] + np.linalg.slogdet(roots)[1] - (nodes**2).sum(axis=0) / 2

        def values(rows: Rows) -> Array:
            return self._given_z.terms(params, rows, "value").value[None]

        total, shares = log_normalize(logs + self._by_node(nodes, values)[0])
        return Posterior(total, nodes, shares)

    def scores(self, params: Array, posterior: Posterior) -> Array:
        """Each study's score at each node."""
        given_z = self._given_z
        return self._by_node(
            posterior.nodes, lambda rows: given_z.spread.T @ given_z.slope_scores(params, rows)
        )

    def _by_node(self, nodes: Array, work: Callable[[Rows], Array]) -> Array:
        parts = [
            group_totals(rows.weigh(rows.stack(work, self._given_z.width)), places)
            for _, places, rows in self._batches(nodes)
        ]
        return np.hstack(parts).reshape(-1, *nodes.shape[1:])

    def _batches(self, nodes: Array) -> Iterator[tuple[slice, Array, Rows]]:
        """Some nodes; and the rows once for each, with the place of their node and study."""
        rows, (n_random, n_nodes, n_studies) = self._fixed.rows, nodes.shape
        size = max(1, 50_000 // len(rows))
        for first in range(0, n_nodes, size):
            own = nodes[:, first : first + size]
            tiled = rows.take(np.tile(np.arange(len(rows)), own.shape[1]))
            places = (n_studies * np.arange(own.shape[1])[:, None] + self._studies).ravel()
            z = own.reshape(n_random, -1).take(places, axis=1)
            designs = tuple(np.vstack([design, z]) for design in tiled.designs)
            yield slice(first, first + size), places, replace(tiled, designs=designs)

    def _find_modes(self, params: Array) -> tuple[Array, Array]:
        """Scoring in every study at once, each halving its own step where that loses."""
        rows, n_random = self._fixed.rows, self._loads.shape[1]
        fixed = self._fixed.predictors(params[:-n_random], rows)
        loads = self._loads * params[-n_random:]

        def at(z: Array) -> list[Array]:
            value, score, information = self._fixed.family.terms(
                rows, fixed + loads @ z[self._studies].T, "expected"
            )
            lines = [
                value[None],
                loads.T @ score,
                np.kron(loads, loads).T @ information.reshape(-1, len(rows)),
            ]
            totals = group_totals(rows.weigh(np.vstack(lines)), self._studies).T
            curvature = totals[:, 1 + n_random :].reshape(-1, n_random, n_random) + np.eye(n_random)
            return [
                totals[:, 0] - (z**2).sum(axis=1) / 2,
                totals[:, 1 : 1 + n_random] - z,
                curvature,
            ]

        z, length = self._modes.copy(), np.ones(len(self._modes))
        best = at(z)
        if not all(np.isfinite(part).all() for part in best):
            return z, np.tile(np.eye(n_random), (len(z), 1, 1))
        for _ in range(100):
            step = np.linalg.solve(best[2], best[1][:, :, None])[:, :, 0]
            if (length * (step * best[1]).sum(axis=1) < 1e-7).all():
                break
            trial = (
                z + step * (length / np.maximum(np.abs(step @ loads.T).max(axis=1) / 3, 1))[:, None]
            )
            found = at(trial)
            gained = found[0] >= best[0]
            for kept, new in zip([z, *best], [trial, *found], strict=True):
                kept[gained] = new[gained]
            length = np.where(gained, np.minimum(2 * length, 1), length / 4)
        self._modes = z
        return z, best[2]


def maximize_integrated(
    integrated: Integrated, fixed: Maximum, loads: Array
) -> tuple[Optimum, Array]:
    """The maximum and the root of its covariance, from the fit that has no random effects."""
    n_fixed, n_random = len(fixed.params), loads.shape[1]
    # What diverges without random effects does so with them, and is left where it has got to.
    free = np.eye(n_fixed) if fixed.boundary is None else linalg.null_space(fixed.boundary.flat.T)
    axes = block_diagonal([free, np.eye(n_random)])
    found = maximize_along(
        integrated, np.append(fixed.params, np.full(n_random, 0.5)), axes, PRECISION
    )
    params, at_zero = found.params, np.append(fixed.params, np.zeros(n_random))
    params[n_fixed:] = np.where(np.abs(params[n_fixed:]) < 1e-5, 0, np.abs(params[n_fixed:]))
    gain = found.terms.value - integrated.evaluate(at_zero, "value").value
    if found.status != "limit" and (gain < 1e-8 or not params[n_fixed:].any()):
        params, found = at_zero, found._replace(status="maximum" if fixed.finished else "limit")
    terms = integrated.evaluate(params)
    # At τ = 0 the likelihood is even in it, so it is uncorrelated with the rest.
    axes = axes[:, np.append(np.ones(free.shape[1], bool), params[n_fixed:] > 0)]
    root = axes @ matrix_root(invert(axes.T @ terms.information @ axes))
    return found._replace(params=params, terms=terms), root


def shrinkage(integrated: Integrated, params: Array) -> tuple[Array, Array, Array]:
    """Of each study's τ z given the data: its mean, its covariance, and the mean's gradient."""
    posterior = integrated.posterior(params)
    n_random, shares = len(posterior.nodes), posterior.shares
    mean_z = (posterior.nodes * shares).sum(axis=1)
    centred = params[-n_random:, None, None] * (posterior.nodes - mean_z[:, None])
    gradients = np.einsum("aqs,pqs->sap", centred * shares, integrated.scores(params, posterior))
    gradients[:, :, -n_random:] += mean_z.T[:, :, None] * np.eye(n_random)
    covariances = np.einsum("aqs,bqs->sab", centred * shares, centred)
    return mean_z.T * params[-n_random:], covariances, gradients
