"""From a model's sample to the rows and the cells of a marginal fit, and on to its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from relrisk._errors import listing
from relrisk._formulas.raw_doses import level_values, raw_name, to_raw
from relrisk._formulas.treatment import Treatment, labelled
from relrisk._inference.estimate import Estimate
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.marginal.columns import Columns, read_rows, with_subgroups
from relrisk._odds_product.estimators.marginal.overlap import Overlap
from relrisk._odds_product.estimators.marginal.targeting import (
    Learned,
    Setting,
    Targeted,
    carrying,
    solve,
)
from relrisk._records import record
from relrisk._results.effects.standardized import crossed_index
from relrisk._tables.dask_table import labelled_rows
from relrisk._tables.value_counts import MOST_COLUMNS
from relrisk._typing import Array, Chosen, Name, PerRow

NO_RISK = -100.0  # stands for the log of a risk of 0, so that contrasts of others stay finite


@record("marginal question")
@dataclass(frozen=True, eq=False)
class Question:
    """Which risks were asked for.

    The working parameters are their logs, with the levels varying fastest; and then the shares of
    all people who are events away from the reference level, and events at it.
    """

    levels: pd.Index
    codes: Array  # of those levels, among all
    reference: int  # its place in `levels`
    subgroups: pd.Index | None
    treated: bool
    floor: float

    @property
    def n_groups(self) -> int:
        return 1 if self.subgroups is None else len(self.subgroups)

    @property
    def n_params(self) -> int:
        return self.places.size + 2

    @property
    def shown_arms(self) -> Array:
        return self.codes

    @property
    def places(self) -> Array:
        """Of the risks among the parameters: a line for each level, a column for each subgroup."""
        return np.arange(self.n_groups * len(self.levels)).reshape(self.n_groups, -1).T

    @property
    def index(self) -> pd.Index:
        """Of a table of the risks."""
        if self.subgroups is None:
            return self.levels
        return crossed_index(self.levels, self.subgroups.to_frame(index=False))

    @property
    def contrasts(self) -> Array:
        """From the parameters to the log ratios, with the subgroups varying fastest."""
        lines = np.eye(self.n_params)[self.places]
        return np.vstack(np.delete(lines, self.reference, axis=0) - lines[self.reference])

    def arms(self, treatment: Treatment) -> pd.Index:
        """The labels of all that the propensity model gives a chance."""
        return all_levels(treatment)

    def setting(self, sample: Sample) -> Setting:
        family = sample.spec.exposure
        return Setting(
            self._columns(sample, family), family, self.n_groups, self.treated, self.floor
        )

    def _columns(self, sample: Sample, family: Multinomial) -> Columns:
        columns = Columns.of(sample.spec, self.subgroups)
        if (width := len(columns.names) * family.n_levels) > MOST_COLUMNS:
            raise ValueError(
                f"The {family.n_levels} levels and {self.n_groups:,} subgroups need up to "
                f"{width:,} columns, and the limit is {MOST_COLUMNS:,}. Group the values of by=, "
                "or of a covariate."
            )
        return columns

    def shown(self, setting: Setting) -> Array:
        """The places of the parameters among the solved risks."""
        cells = np.arange(setting.n_cells).reshape(self.n_groups, -1)[:, self.codes]
        return np.append(cells, setting.n_cells + np.arange(2))

    def params(self, found: Targeted) -> tuple[Array, Array]:
        """The parameters, and the derivative of each by its solved risk."""
        params = found.risks[self.shown(found.models.setting)]
        slopes, risks = np.ones(len(params)), params[:-2].copy()
        some = np.where(risks > 0, risks, 1)
        params[:-2], slopes[:-2] = np.where(risks > 0, np.log(some), NO_RISK), (risks > 0) / some
        return params, slopes

    def median(self, params: Array, roots: Sequence[Array] = ()) -> tuple[Array, Array | None]:
        """Over repeats of cross-fitting, which are the lines of `params`.

        Medians are taken of the reference's log risk and of the log ratios, so that the tables
        agree with each other. Each variance is the median of variance plus squared deviation.
        """
        if len(params) == 1:
            return params[0], roots[0] if roots else None
        forth = np.eye(params.shape[1])
        others = np.delete(self.places, self.reference, axis=0).ravel()
        forth[others] = self.contrasts
        back, values = np.linalg.inv(forth), params @ forth.T
        median = np.median(values, axis=0)
        found = back @ median
        found[:-2] = found[:-2].clip(max=0)
        if not roots:
            return found, None
        own = [np.column_stack([forth @ r, x - median]) for r, x in zip(roots, values, strict=True)]
        errors, joined = np.linalg.norm(own, axis=2), np.hstack(own)
        scale = np.sqrt(np.median(errors**2, axis=0) / (errors**2).sum(axis=0).clip(1e-300))
        return found, back @ (scale[:, None] * joined)


class Estimated(NamedTuple):
    method: str
    estimate: Estimate
    names: tuple[str, ...]  # of the log ratios
    counts: pd.DataFrame  # as in `Details`
    overlap: Overlap
    troubles: list[str]


def all_levels(treatment: Treatment) -> pd.Index:
    cells = [
        tuple(each.levels[code] for each, code in zip(treatment.variables, cell, strict=True))
        for cell in treatment.cells or ()
    ]
    return labelled(cells, treatment.labels)


def chosen_levels(sample: Sample, chosen: Chosen) -> tuple[pd.Index, Array, int]:
    """Their labels and codes, and the reference's place among them."""
    treatment = sample.spec.treatment
    labels = all_levels(treatment)
    codes = np.arange(len(labels))
    if chosen is not None:
        shown = sample.levels(chosen)
        wanted = found = shown.labels[shown.others]
        if wanted.names != labels.names and labels.nlevels == 1:  # in the units of its column
            (dose,) = treatment.variables
            found = pd.Index(level_values(dose, shown)[shown.others])
        codes = labels.get_indexer(found)
        if found is not wanted:
            labels = pd.Index([to_raw(dose, value) for value in labels], name=raw_name(dose))
        if (codes < 0).any():
            raise ValueError(
                f"Nobody has {labels.name or treatment.name} = {listing(wanted[codes < 0])}. With "
                "so few doses, fit_marginal estimates each on its own, so choose from "
                f"{listing(labels)}."
            )
        codes = np.union1d(codes, treatment.baseline)
    return labels[codes], codes, int(codes.searchsorted(treatment.baseline))


def read_all(
    sample: Sample, by: PerRow | None, clusters: Name
) -> tuple[Rows, pd.Index | None, PerRow | None]:
    """The rows, the labels of their subgroups, and each row's subgroup: on Dask, `by` itself."""
    selection = sample.selection
    if not selection.is_distributed:
        codes, labels = (None, None) if by is None else selection.groups(by, "by")
        if labels is not None and len(labels) > MOST_COLUMNS / 4:
            raise ValueError(f"by= makes {len(labels):,} subgroups; group its values.")
        return read_again(sample, codes, clusters), labels, codes
    assert selection.reader is not None
    read = partial(read_rows, sample.spec, selection.census, sample.weigher)
    rows, labels = labelled_rows(selection.source, selection.reader, read, by, clusters)
    rows = rows.map(partial(with_subgroups, 1 if labels is None else len(labels)))
    return sample.weigher.whole(rows), labels, by


def read_again(sample: Sample, groups: PerRow | None, clusters: Name) -> Rows:
    """The rows, from the subgroups that `read_all` gave."""
    if sample.selection.is_distributed:
        return read_all(sample, groups, clusters)[0]
    table = sample.selection.table("This")
    rows = read_rows(sample.spec, sample.selection.census, sample.weigher, table)
    codes = None if groups is None else np.asarray(groups)
    return with_subgroups(1 if codes is None else codes.max() + 1, replace(rows, group=codes))


def refit(
    question: Question,
    setting: Setting,
    repeats: Sequence[Learned | None],
    alive: Array,
    rows: Rows,
    drawn: Array,
) -> Array | None:
    """The parameters under other weights; None if a risk that was above 0 no longer is."""
    found = [
        solve(rows.map(partial(carrying, x)).reweighted(drawn), setting, x)[0] for x in repeats
    ]
    params = np.array([question.params(each)[0] for each in found])
    failed = not all(each.solved for each in found) or (params[:, alive] == NO_RISK).any()
    return None if failed else question.median(params)[0]
