"""Matched sets: from a table to the arrays of the conditional likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from relrisk._errors import listing
from relrisk._formulas.design import Design, code_design
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.syntax import distinct
from relrisk._formulas.variables import Variables
from relrisk._inference.design_variance import Clusters, Independent, Sampling
from relrisk._numerics.basis import Basis, find_basis, gram_roots
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows, group_totals
from relrisk._records import record
from relrisk._stratified.conditional_logit.likelihood import Conditional, gather
from relrisk._study.options import RowOptions
from relrisk._study.reading import read_study
from relrisk._study.selection import Selection
from relrisk._tables.table import Table
from relrisk._typing import Array, PerRow, TableLike


@record("matched")
@dataclass(frozen=True, eq=False)
class MatchedSample:
    """A set is informative if it has both a case and a control."""

    outcome: Outcome
    design: Design
    selection: Selection
    basis: Basis
    codes: Array | None  # of each row's informative set, or -1; None once the rows are removed
    n_sets: int
    n_informative: int
    n_uniform: int  # informative in outcome, but with the same covariates in every member
    n_cases: float
    absorbed: tuple[str, ...]  # terms that the sets hold constant, and that modify an effect

    @property
    def names(self) -> list[str]:
        return self.design.names

    @cached_property
    def rows(self) -> Rows:
        """Those of the informative sets, in working coordinates."""
        table = self.selection.table("This")
        assert self.codes is not None
        rows = _centred(_informative_rows(self.design, self.outcome, table, self.codes))
        return replace(rows, designs=self.basis.whiten(rows.designs))

    @cached_property
    def likelihood(self) -> Conditional:
        rows = self.rows
        assert rows.group is not None
        return gather(rows.designs[0], rows.outcome > 0, rows.counts, rows.group)

    def of_sets(self, sampling: Sampling | None) -> Sampling:
        """A sampling whose labels are by row, with its labels by informative set."""
        if isinstance(sampling, Clusters):
            return replace(sampling, codes=self._by_set(sampling.codes, "cluster"))
        if not isinstance(sampling, Independent) or sampling.strata is None:
            return Independent()
        return Independent(self._by_set(sampling.strata, "of the bootstrap's strata"))

    def detached(self, remove_data: bool = False) -> "MatchedSample":
        codes = None if remove_data else self.codes
        return replace(self, selection=self.selection.detached(remove_data), codes=codes)

    def _by_set(self, labels: Any, what: str) -> Array:
        assert self.codes is not None
        by_set = np.zeros(self.n_informative + 1, int)  # the last is for the other rows
        by_set[self.codes] = labels
        if (split := (by_set[self.codes] != labels) & (self.codes >= 0)).any():
            row = self.selection.table("This").row_label(split.argmax())
            raise ValueError(
                f"The set of row {row!r} lies in more than one {what}. Matched sets are analysed "
                "whole, so give all the members of a set the same label."
            )
        return np.unique(by_set[:-1], return_inverse=True)[1]


@progress("Building the model")
def read_matched(
    formula: str, data: TableLike, strata: PerRow | None, options: RowOptions
) -> MatchedSample:
    if strata is None:
        raise ValueError("strata= must say which matched set each row is in: name its column.")
    variables = Variables(formula, data, "case ~ exposed + age")
    # The sets' own intercepts take the place of one, so categories are coded as if it were there.
    terms = distinct([(), *variables.right])
    if len(terms) == 1:
        raise ValueError(f"The formula {formula!r} needs a covariate on the right of the ~.")
    study = read_study(variables, options)
    outcome, selection = study.outcome, study.selection
    table, sets = selection.table("ConditionalLogit"), selection.groups(strata, "strata")[0]
    count = _whole_counts(table)
    cases = np.bincount(sets, count * outcome.values(table))
    informative = (cases > 0) & (cases < np.bincount(sets, count))
    if not informative.any():
        raise ValueError(
            f"None of the {len(cases):,} sets has both a case and a control, so there is nothing "
            "to compare. strata= must label the matched set, not the person or the outcome."
        )
    codes = np.where(informative, np.cumsum(informative) - 1, -1)[sets]

    design = code_design(terms, study.covariates(terms, exposures=True))
    rows = _informative_rows(design, outcome, table, codes)
    varies = _varies(rows)
    design, absorbed, kept = _without_constants(design, varies.any(axis=1))
    rows = _centred(replace(rows, designs=(rows.designs[0][kept],)))
    n_uniform = int((np.bincount(codes[codes >= 0], varies.any(axis=0)) == 0).sum())
    basis = _basis(rows, design.names)
    counts = len(cases), int(informative.sum()), n_uniform, float(cases.sum())
    matched = MatchedSample(outcome, design, selection, basis, codes, *counts, absorbed)
    vars(matched)["rows"] = replace(rows, designs=basis.whiten(rows.designs))
    return matched


def _whole_counts(table: Table) -> Array:
    if table.count is None:
        return np.ones(len(table))
    whole = table.count.round()
    if (wrong := np.abs(table.count - whole) > 1e-6 * np.minimum(whole, 1)).any():
        raise ValueError(
            f"Row {table.row_label(wrong.argmax())!r} counts {table.count[wrong][0]:g} people. The "
            "conditional likelihood chooses cases among a set's members, so counts and "
            "freq_weights must be whole numbers."
        )
    return whole


def _informative_rows(design: Design, outcome: Outcome, table: Table, codes: Array) -> Rows:
    count = _whole_counts(table)
    rows = Rows((design.build(table),), outcome.values(table), None, None, count, count)
    return replace(rows, group=codes).take(np.flatnonzero(codes >= 0))


def _differences(rows: Rows) -> Array:
    """From one member of each set: exactly 0 where a column is constant, as a mean's are not."""
    assert rows.group is not None
    member = np.empty(rows.group.max() + 1, np.intp)
    member[rows.group] = np.arange(len(rows))
    return rows.designs[0] - rows.designs[0][:, member[rows.group]]


def _varies(rows: Rows) -> Array:
    return np.abs(_differences(rows)) > 1e-14 * np.abs(rows.designs[0])


def _centred(rows: Rows) -> Rows:
    assert rows.group is not None
    design = _differences(rows)
    means = group_totals(rows.weigh(design), rows.group) / np.bincount(rows.group, rows.counts)
    return replace(rows, designs=(np.ascontiguousarray(design - means[:, rows.group]),))


def _without_constants(design: Design, varies: Any) -> tuple[Design, tuple[str, ...], Array]:
    """Less the intercept, and the matching variables that are there for an interaction's sake."""
    varying = {term for term, flag in zip(design.terms, varies, strict=True) if flag}
    wider = [set(product.codes) for product in design.products if product.term in varying]
    absorbed = dict.fromkeys(
        product.term
        for product in design.products
        if product.term not in varying
        and (not product.codes or any(set(product.codes) < codes for codes in wider))
    )
    kept = np.array([term not in absorbed for term in design.terms])
    if constant := np.array(design.names)[kept & ~varies].tolist():
        raise ValueError(
            f"These terms are constant within every set that has a case and a control: "
            f"{listing(constant)}. The matching already adjusts for them, and leaves their effect "
            "unknown. Remove them, or let them modify another effect, as in exposed*sex."
        )
    products = tuple(product for product in design.products if product.term not in absorbed)
    return replace(design, products=products), tuple(absorbed)[1:], kept


def _basis(rows: Rows, names: list[str]) -> Basis:
    (root,), weight = gram_roots(rows)
    try:
        return find_basis([root / np.sqrt(weight)], [np.eye(len(names))[None]], names)
    except ValueError as error:
        raise ValueError(f"{error} Only differences within a matched set count.") from None
