"""The g-estimator of Dukes and Vansteelandt (2018), as Yin (2020) extends it in §2.4 and §3.4.

It is a log-link gamma regression of the outcome on the nuisance terms, the effect columns at the
mean treatment e(V), and the effect columns.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from relrisk._inference.covariance import invert
from relrisk._inference.design_variance import Scores
from relrisk._inference.propensity import Discrete, Propensity
from relrisk._numerics.basis import block_diagonal, gram_roots, orthonormalize
from relrisk._numerics.likelihood import Likelihood, Terms, Want, chain_rows
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.newton import maximize
from relrisk._numerics.rows import Rows
from relrisk._odds_product.estimators.doubly_robust.equations import (
    Setting,
    Solution,
    chain_between,
)
from relrisk._typing import Array, Totals


class _Gamma:
    """The quasi-likelihood −y e^(−η) − η."""

    widths, anchored = (1,), None

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        ratio = rows.outcome * np.exp(-rows.outcome * predictors)
        return Terms(*map(rows.if_seen, (-(ratio + predictors)[0], ratio - 1, ratio[None])))

    def guess(self, rows: Rows) -> Array:
        weights = rows.if_seen(rows.weights)
        return np.log([(weights @ rows.outcome + 0.5) / (weights.sum() + 1)])


def solve_gamma_regression(setting: Setting, rows: Rows) -> Solution:
    spread, exposure = setting.effect_spread(rows), setting.exposure
    if exposure is None or setting.is_dose:
        return _regress(setting, rows, setting.fit_propensity(rows), spread)

    def pair(level: int, block: Rows) -> tuple[Array, Rows]:
        """Which rows have this level or the reference; and the rows, coded 1 at the level."""
        assert exposure is not None
        own = np.asarray(block.level == level)
        coded = replace(block, level=own.astype(int), dose=setting.cohort.own(block))
        return own | (block.level == exposure.baseline), coded

    def paired(level: int, part: Rows) -> Rows:
        inside, coded = pair(level, part)
        if inside.any():
            return coded.take(np.flatnonzero(inside))
        return replace(coded.take(slice(1)), weight=np.zeros(1))  # no partition may be empty

    levels, found = [k for k in range(exposure.n_levels) if k != exposure.baseline], []
    for level, slopes in zip(levels, np.split(np.eye(len(spread)), len(levels)), strict=True):
        coded = rows.map(partial(paired, level))
        positions = setting.cohort.positions[:, [exposure.baseline, level]]
        found.append(
            _regress(setting, coded, Discrete.fit(coded, Multinomial(2), positions), slopes.T)
        )

    def joined(influences: list[Scores], block: Rows) -> Array:
        pairs = (pair(level, block) for level in levels)
        parts = (np.where(p[0], each(p[1]), 0) for p, each in zip(pairs, influences, strict=True))
        with np.errstate(all="ignore"):  # in rows of the other levels
            return spread.T @ np.vstack(list(parts))

    return Solution(
        spread.T @ np.concatenate([each.params for each in found]),
        all(each.solved for each in found),
        max(each.iterations for each in found),
        partial(joined, [each.influence for each in found]),
        partial(joined, [each.carried for each in found]),
        None,
        [each.propensities[0] for each in found],
    )


def _regress(setting: Setting, rows: Rows, propensity: Propensity, spread: Array) -> Solution:
    """`spread` takes the coefficients of this regression's effect to the slopes."""
    n_effects, widths = spread.shape[1], setting.cohort.widths[:1]

    def columns(block: Rows) -> tuple[Array, Array]:
        """The effect columns; and the rest, which may be collinear, with e(V)'s first."""
        own, mean = (
            spread.T @ chain_rows(block.designs[:1], widths, position - setting.reference)
            for position in (setting.cohort.own(block), propensity.mean(block)[0])
        )
        return own, np.vstack([mean, block.designs[1]])

    def roots(part: Rows) -> Totals:
        return gram_roots(replace(part, designs=(part.stack(lambda b: columns(b)[1], 64),)))

    def orthonormal(block: Rows) -> Array:
        return to_columns @ np.vstack(columns(block))

    stacked, weight = rows.total_of_parts(roots)
    # e(V) is known to about 1e-8, so a column that it alone tells from the others is noise.
    whitener = orthonormalize(np.vstack(stacked) / np.sqrt(weight), 1e-6)[0]
    to_columns = block_diagonal([np.eye(n_effects), whitener])
    whitened = rows.map(lambda part: replace(part, designs=(part.stack(orthonormal, 64),)))
    likelihood = Likelihood(_Gamma(), whitened, np.eye(len(to_columns)))
    start = likelihood.guess()
    start[:n_effects] = 0
    found = maximize(likelihood, start)
    slopes, solved = found.params @ to_columns, found.status == "maximum" and propensity.finished
    bread = (invert(found.terms.information) @ to_columns)[:n_effects] * (1 if solved else np.nan)
    at_mean = slice(n_effects, 2 * n_effects)

    def fitted(block: Rows) -> tuple[Array, Array]:
        design = np.vstack(columns(block))
        return design, block.outcome * np.exp(-block.outcome * (slopes @ design))

    def derivative(block: Rows) -> Totals:
        """Of the equations by the propensity's slopes, through e(V) in the columns and the mean."""
        design, ratio = fitted(block)
        gradient, x = propensity.mean(block)[1], block.designs[0]
        scale = block.if_seen(block.weights)
        pull = (spread @ slopes[at_mean]).reshape(len(gradient), -1) @ x
        by_mean = (pull[:, None] * gradient).sum(axis=0) * scale * ratio
        others = propensity.designs(block), propensity.widths
        total = -chain_between(design, by_mean[None], *others)
        total[at_mean] += spread.T @ chain_between(x, gradient * scale * (ratio - 1), *others)
        return (total,)

    with np.errstate(all="ignore"):
        through = bread @ rows.total(derivative, likelihood.width)[0] @ propensity.bread

    def carried(block: Rows) -> Array:
        with np.errstate(all="ignore"):
            design, ratio = fitted(block)
            return bread @ (design * block.if_seen(ratio - 1))

    def influence(block: Rows) -> Array:
        with np.errstate(all="ignore"):
            return carried(block) + through @ propensity.scores(block)

    return Solution(
        found.params[:n_effects], solved, found.iterations, influence, carried, None, [propensity]
    )
