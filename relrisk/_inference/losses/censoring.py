"""The chance of remaining uncensored: Kaplan-Meier curves, or a stratified Cox model.

Time enters only as a *slot*. Each stratum has one for each of its distinct censoring times, in
order, after a first that has none. A row is in the slot of the last of those times at which it
could have been censored. Everything is a total by slot, so nothing is sorted after the slots are
known, nothing is rows by times, and partitions add up.

The rows here have the slot as their `group`, whether they were censored as their `outcome`, and
the Cox model's covariates as their one design, which has no lines for Kaplan-Meier curves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from relrisk._numerics.likelihood import Terms, Want
from relrisk._numerics.newton import maximize
from relrisk._numerics.rows import Rows, group_totals
from relrisk._typing import Array, Totals

_RIDGE = 1e-10  # of the censored weight; it keeps a coefficient finite where no one is censored
_MOST_LOG_HAZARD = 200


@dataclass(frozen=True, eq=False)
class Slots:
    times: tuple[Array, ...]  # each stratum's distinct times of censoring, in order

    def __len__(self) -> int:
        return int(self.edges[-1])

    @property
    def edges(self) -> Array:
        return np.cumsum([0, *(len(each) + 1 for each in self.times)])

    def place(self, stratum: Array, time: Array, censored: Array) -> Array:
        """Each row's slot. An event comes before a censoring at the same time."""
        slot = np.empty(len(time), np.intp)
        for k, (times, first) in enumerate(zip(self.times, self.edges, strict=False)):
            own = np.flatnonzero(stratum == k)
            own = own[time[own].argsort()]  # a search for sorted values stays in cache
            slot[own] = first + times.searchsorted(time[own])
        return slot + censored

    def up_to(self, values: Array) -> Array:
        """The totals over a stratum's slots up to each one."""
        parts = (values[..., a:b].cumsum(axis=-1) for a, b in pairwise(self.edges))
        return np.concatenate(list(parts), axis=-1)

    def onward(self, values: Array) -> Array:
        """The totals over a stratum's slots from each one on, as over a risk set."""
        parts = (values[..., a:b][..., ::-1].cumsum(axis=-1) for a, b in pairwise(self.edges))
        return np.concatenate([part[..., ::-1] for part in parts], axis=-1)


def _ratio(top: Array, bottom: Array) -> Array:
    """0 where nobody is at risk."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _relative_hazard(slopes: Array, rows: Rows) -> Array:
    return np.exp((slopes @ rows.designs[0]).clip(-_MOST_LOG_HAZARD, _MOST_LOG_HAZARD))


def _counts(n_slots: int, rows: Rows) -> Totals:
    """By slot, the weight of the censored and of the rest; and the former's total covariates."""
    assert rows.group is not None
    both = np.bincount(2 * rows.group + rows.outcome, rows.weight, 2 * n_slots)
    return both[1::2], both[::2], rows.designs[0] @ rows.weigh(rows.outcome)


def _moments(slopes: Array, n_slots: int, rows: Rows) -> Totals:
    """By slot, the totals of the relative hazard, and of the covariates times it."""
    assert rows.group is not None
    hazard = rows.weigh(_relative_hazard(slopes, rows))
    lines = [hazard, *(rows.designs[0] * hazard)]
    return (np.array([np.bincount(rows.group, line, n_slots) for line in lines]),)


def _squares(slopes: Array, cumulative: Array, rows: Rows) -> Totals:
    assert rows.group is not None
    expected = rows.weigh(_relative_hazard(slopes, rows)) * cumulative.take(rows.group)
    return (rows.designs[0] * expected @ rows.designs[0].T,)


@dataclass(frozen=True, eq=False)
class _PartialLikelihood:
    """Cox's, with Breslow's treatment of ties, along the directions `free`."""

    rows: Rows
    slots: Slots
    censored: Array
    covariates: Array  # their total over the censored
    free: Array

    def risk_sets(self, slopes: Array) -> tuple[Array, Array]:
        """Each slot's total relative hazard, and the mean covariates under it."""
        work = partial(_moments, slopes, len(self.slots))
        totals = self.slots.onward(self.rows.total_of_parts(work)[0])
        return totals[0], _ratio(totals[1:], totals[0])

    def evaluate(self, params: Array, want: Want = "observed") -> Terms:
        slopes, censored, free = self.free @ params, self.censored, self.free
        hazard, means = self.risk_sets(slopes)
        ridge = _RIDGE * censored.sum()
        value = slopes @ self.covariates - censored @ np.log(np.where(censored != 0, hazard, 1))
        value -= ridge * params @ params / 2
        if want == "value":
            return Terms(value)
        cumulative = self.slots.up_to(_ratio(censored, hazard))
        squares = self.rows.total(partial(_squares, slopes, cumulative), len(slopes))[0]
        information = free.T @ (squares - means * censored @ means.T) @ free
        score = (self.covariates - means @ censored) @ free
        return Terms(value, score - ridge * params, information + ridge * np.eye(len(params)))


@dataclass(frozen=True, eq=False)
class Censoring:
    """A row's log weight is its relative hazard times the sum of `steps` up to its slot.

    With h the share of a risk set that is censored, a step is Breslow's times −log(1 − h) / h.
    That makes the curves Kaplan-Meier's when the coefficients are 0, however heavy the ties.
    """

    slots: Slots
    censored: Array  # this and the next four are by slot
    at_risk: Array
    hazard: Array  # the risk set's total relative hazard
    means: Array  # and its mean covariates
    steps: Array
    slopes: Array
    bread: Array

    @classmethod
    def fit(cls, rows: Rows, slots: Slots) -> "Censoring":
        """The design must be orthonormal. What is constant within strata is passed over."""
        censored, others, covariates = rows.total_of_parts(partial(_counts, len(slots)))
        at_risk, width = slots.onward(censored + others), len(covariates)
        slopes, bread = np.zeros(width), np.zeros((width, width))
        hazard, means = at_risk, np.zeros((width, len(slots)))
        if width and censored.any():
            whole = _PartialLikelihood(rows, slots, censored, covariates, np.eye(width))
            sizes, axes = np.linalg.eigh(whole.evaluate(slopes).information)
            free = axes[:, sizes > 10 * _RIDGE * censored.sum()]
            objective = _PartialLikelihood(rows, slots, censored, covariates, free)
            found = maximize(objective, np.zeros(free.shape[1]), precision=1e-13)
            slopes = free @ found.params
            bread = free @ np.linalg.pinv(found.terms.information, hermitian=True) @ free.T
            hazard, means = whole.risk_sets(slopes)
        steps = _ratio(-np.log1p(-_share(censored, at_risk)) * at_risk, hazard)
        return cls(slots, censored, at_risk, hazard, means, steps, slopes, bread)

    def refit(self, rows: Rows) -> "Censoring":
        return self.fit(rows, self.slots)

    def log_weights(self, rows: Rows) -> Array:
        return self._scaled(self.slots.up_to(self.steps), rows)

    def worst_log_weights(self, rows: Rows) -> Array:
        edges = self.slots.edges
        return self._scaled(np.add.reduceat(self.steps, edges[:-1]).repeat(np.diff(edges)), rows)

    def _scaled(self, by_slot: Array, rows: Rows) -> Array:
        assert rows.group is not None
        cumulative = by_slot.take(rows.group)
        return cumulative * _relative_hazard(self.slopes, rows) if self.slopes.size else cumulative

    def totals(self, rows: Rows, carried: Array) -> Array:
        """A column for each slot, and then one for each covariate."""
        assert rows.group is not None
        if not self.slopes.size:
            return group_totals(carried, rows.group, len(self.slots))
        scaled = carried * _relative_hazard(self.slopes, rows)
        by_covariate = carried * self.log_weights(rows) @ rows.designs[0].T
        return np.hstack([group_totals(scaled, rows.group, len(self.slots)), by_covariate])

    def influence(self, totals: Array) -> Callable[[Rows], Array]:
        """The censoring martingale's term (Scheike, Zhang and Gerds 2008).

        It is the exact derivative by a row's weight, and so gives Greenwood's formula.
        """
        slots, share = self.slots, _share(self.censored, self.at_risk)
        onward = slots.onward(totals[:, : len(slots)])
        later = _ratio(onward, self.hazard)
        # A step moves with the censored, with those at risk, and with their relative hazards.
        if_censored = later / (1 - share)
        by_size = -np.log1p(-share) - share / (1 - share)
        if not self.slopes.size:
            at_risk = slots.up_to(later * (by_size - self.steps))
            table = np.stack([at_risk.T, at_risk.T + if_censored.T], axis=1)
            return partial(_look_up, table.reshape(2 * len(slots), -1))
        through = (totals[:, len(slots) :] - onward * self.steps @ self.means.T) @ self.bread
        centres, breslow = through @ self.means, _ratio(self.censored, self.hazard)
        at_risk = slots.up_to(later * by_size)
        table = np.stack([at_risk.T, (at_risk + if_censored - centres).T], axis=1)
        by_hazard = slots.up_to(centres * breslow - later * self.steps).T.copy()
        fixed = table.reshape(2 * len(slots), -1)
        return partial(_cox_term, self.slopes, through, fixed, by_hazard, slots.up_to(breslow))


def _share(censored: Array, at_risk: Array) -> Array:
    """Where all who are left are censored, as a resample may have it, no later row has weight."""
    share = _ratio(censored, at_risk)
    return np.where(share < 1 - 1e-12, share, 0)


def _look_up(table: Array, rows: Rows) -> Array:
    assert rows.group is not None
    return table.take(2 * rows.group + rows.outcome, axis=0).T


def _cox_term(
    slopes: Array, through: Array, fixed: Array, by_hazard: Array, breslow: Array, rows: Rows
) -> Array:
    assert rows.group is not None
    hazard = _relative_hazard(slopes, rows)
    martingale = rows.outcome - hazard * breslow.take(rows.group)
    return (
        _look_up(fixed, rows)
        + by_hazard.take(rows.group, axis=0).T * hazard
        + through @ (rows.designs[0] * martingale)
    )
