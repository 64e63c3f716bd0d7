"""The test of the effect formula by the doubly robust equations, which needs no right nuisance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relrisk._errors import CHECKING
from relrisk._inference.covariance import Covariance, invert
from relrisk._inference.design_variance import Independent, Scores
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.rows import Rows, with_losses
from relrisk._odds_product.checks.alarms import CURVES, alarm, is_line, not_a_line
from relrisk._odds_product.checks.calibration import has_maximum
from relrisk._odds_product.checks.enlargement import (
    Candidate,
    Enlarged,
    effect_candidates,
    unchanged,
)
from relrisk._odds_product.checks.moments import Moments
from relrisk._odds_product.checks.score_tests import AtMaximum, Search
from relrisk._odds_product.checks.table import bends_whatever_the_nuisance
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.doubly_robust.equations import Equations, Solution
from relrisk._odds_product.estimators.doubly_robust.solvers import (
    setting_of,
    solver,
    with_propensity,
)
from relrisk._typing import Array

_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class AtRoot:
    model: Enlarged
    found: Solution
    method: str
    covariance: Covariance

    def scores(self, larger: Enlarged, tested: Array) -> Moments:
        rows = with_propensity(larger.sample, cluster=self.covariance.clusters)[0]
        tested = tested[larger.sample.spec.blocks[0]]
        with np.errstate(all="ignore"):  # the larger model may have no estimate
            if self.found.outcome is None:
                values, stacked = self._by_refitting(larger, rows, tested)
            else:
                values, stacked = self._at_this_root(larger, rows, tested)
        squares = Independent().variance(stacked, _influence)
        yardstick = np.eye(len(values)) * np.nanmax(squares, initial=1e-12)
        moments = Moments.of(values, _influence, yardstick, stacked, self.covariance)
        return replace(moments, working=squares) if np.isfinite(moments.df) else moments

    def refit(self, larger: Enlarged) -> "AtRoot | None":
        found = solver(larger.sample, self.method)(with_propensity(larger.sample)[0])
        return replace(self, model=larger, found=found) if is_usable(found) else None

    def _at_this_root(self, larger: Enlarged, rows: Rows, tested: Array) -> tuple[Array, Rows]:
        """The further equations' totals, and each row's influence on them through the stack."""
        found, setting = self.found, setting_of(larger.sample)
        outcome, propensity = found.outcome, found.propensities[0]
        assert outcome is not None
        setting = setting.at_mean_dose(rows) if found.centred else setting
        embedding, spread = larger.embedding(self.model), setting.effect_spread(rows)
        to_slopes, along = (
            setting.spread @ embedding,
            spread @ embedding[: len(tested), : len(found.params)],
        )
        equations = Equations(
            setting, self.method == "efficient", to_slopes @ outcome.params, propensity
        )
        slopes, width = along @ found.params, 4 * larger.sample.likelihood.width
        by_effect, by_outcome, by_propensity, _ = rows.total(
            partial(equations.derivatives, slopes), width
        )
        removed = by_effect @ along @ np.linalg.solve(along.T @ by_effect @ along, along.T)
        inverse = to_slopes @ invert(outcome.information, outcome.boundary) @ to_slopes.T
        stack = np.hstack(
            [np.eye(len(spread)), by_outcome @ inverse, by_propensity @ propensity.bread]
        )
        through = spread[:, tested].T @ (np.eye(len(spread)) - removed) @ stack
        stacked = _holding(rows, with_losses(rows, *equations.influences(through, slopes)), width)
        return stacked.total(lambda block: (_influence(block) @ block.weights,))[0], stacked

    def _by_refitting(self, larger: Enlarged, rows: Rows, tested: Array) -> tuple[Array, Rows]:
        """The gamma regression's further coefficients, scaled to be scores."""
        found = solver(larger.sample, self.method)(rows)
        influence = found.whole_influence(rows)
        stacked = _holding(rows, lambda block: influence(block)[tested], 64)
        precision = invert(Independent().variance(stacked, _influence))
        scaled = _holding(stacked, lambda block: precision @ _influence(block), 1)
        return precision @ found.params[tested], scaled


def _holding(rows: Rows, influence: Scores, width: int) -> Rows:
    """The rows with their influence, which has the term of any losses, as their one design."""

    def hold(part: Rows) -> Rows:
        return replace(part, designs=(part.stack(influence, width),), losses=None)

    return replace(rows.map(hold), losses=None)


def _influence(rows: Rows) -> Array:
    return rows.designs[0]


def is_usable(found: Solution) -> bool:
    return found.solved and found.boundary is None


def effect_search(
    sample: Sample, found: Solution, method: str, covariance: Covariance
) -> tuple[Search, list[Candidate]]:
    search = Search(sample, AtRoot(unchanged(sample), found, method, covariance))
    return search, effect_candidates(sample, [sample.spec.nuisance, sample.spec.propensity])


def effect_notes(
    sample: Sample, found: Solution, method: str, covariance: Covariance
) -> tuple[str, ...]:
    """Nothing unless the equations reject the effect formula, or the outcome model a line."""
    if not (CHECKING.get() and is_usable(found)):
        return ()
    spec, (effect, role) = sample.spec, sample.spec.measure
    search, candidates = effect_search(sample, found, method, covariance)
    faults = []
    if search.test(candidates)[0].pvalue < _LEVEL:
        faults.append(
            f"The data contradict {role}=: the {effect} varies with the covariates more than that "
            "formula allows."
        )
    if is_line(spec):
        outcome = found.outcome or find_maximum(sample.likelihood)
        if has_maximum(outcome, spec.blocks[0].stop) and bends_whatever_the_nuisance(
            AtMaximum(unchanged(sample), outcome, covariance)
        ):
            faults += [not_a_line(spec), CURVES]
    if not faults:
        return ()
    return alarm(
        spec,
        f"{' '.join(faults)} fit_dr() is robust to a wrong nuisance model, but not to a wrong "
        "model of the effect, so its estimates may be biased, and so may those of standardize().",
    )
