"""An odds-product model's rows as arrays in working coordinates: the fitted ones, or new ones."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from relrisk._formulas.design import Design, columns_of, new_reader
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.treatment import Dose, Levels, Treatment
from relrisk._formulas.treatment_coding import Coding
from relrisk._numerics.basis import Basis, find_basis, gram_roots
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.call import Call
from relrisk._odds_product.design.identification import check_contrasts, check_population
from relrisk._odds_product.design.spec import Spec, read_spec
from relrisk._odds_product.design.subgroups import few_values, linked_factors, occurring, with_given
from relrisk._records import record
from relrisk._study.followup import Horizon
from relrisk._study.losses.outcome import PartialOutcome
from relrisk._study.losses.weighing import Weigher, fit_weights, weigh_study
from relrisk._study.options import RowOptions
from relrisk._study.reading import measured
from relrisk._study.selection import Census, Selection
from relrisk._tables.dask_table import labelled_rows
from relrisk._tables.partitions import Partitions
from relrisk._tables.quantiles import quantiles
from relrisk._tables.table import DESIGNS, Reader, Table
from relrisk._tables.value_counts import merge, tally
from relrisk._typing import Array, Chosen, Label, Name, PerRow, TableLike

Extension = Callable[[Table, Rows], Rows]


@record("sample")
@dataclass(frozen=True, eq=False)
class Sample:
    spec: Spec
    selection: Selection
    basis: Basis
    counts: Array  # of people, by design and outcome
    # Where tables of effects are read by default; each is found when it is first needed.
    typical: dict[Name, tuple[Label, ...]]  # each covariate's categories or median; and subgroups
    quartiles: dict[str, tuple[float, ...]]  # of each continuous dose
    call: Call | None = None  # None in a result that release 0.1.0 saved

    @property
    def outcome(self) -> Outcome:
        return self.spec.outcome

    @cached_property
    def names(self) -> list[str]:
        return self.spec.names

    @cached_property
    def weigher(self) -> Weigher:
        return fit_weights(self.outcome, self.spec.treatment, self.selection)

    @cached_property
    def rows(self) -> Rows:
        return self.arrays(self.selection.table("This"))

    @cached_property
    def likelihood(self) -> Likelihood:
        self.selection.parts("The likelihood")
        return Likelihood(self.spec.family, self.rows, self.basis.spread)

    def arrays(self, table: Table) -> Rows:
        return _arrays(self.spec, self.selection.census, self.weigher, self.basis, table)

    def named_rows(self, spec: Spec, what: str) -> Partitions:
        """The same rows under other formulas, with their designs as they are named."""
        parts = self.selection.parts(what)
        return parts.map(partial(_named_rows, spec, self.selection.census, self.weigher))

    def at_horizon(self, horizon: Horizon) -> "Sample":
        assert isinstance(self.outcome, PartialOutcome)
        spec = replace(self.spec, outcome=self.outcome.at(horizon))
        return make_sample(spec, self.selection, None)

    def labelled(
        self, by: PerRow | None = None, cluster: Name = None, extend: Extension | None = None
    ) -> tuple[Rows, pd.Index | None]:
        """The rows with their subgroups, and the subgroups' labels.

        A Dask table's rows carry their clusters too, which are named here. `extend` adds what
        else an estimator needs from the table.
        """
        selection, unlabelled = self.selection, by is None and cluster is None
        if unlabelled and extend is None:
            return self.rows, None
        if not selection.is_distributed:
            rows = self.rows if extend is None else extend(selection.table("This"), self.rows)
            if unlabelled:
                return rows, None
            codes, labels = selection.groups(by, "by")
            return replace(rows, group=codes), labels
        # Not the method, since the tasks must not carry the table.
        plain = partial(_arrays, self.spec, selection.census, self.weigher, self.basis)

        def arrays(table: Table) -> Rows:
            return plain(table) if extend is None else extend(table, plain(table))

        if unlabelled:
            return self.weigher.whole(selection.parts("This").map(arrays).rows()), None
        assert selection.reader is not None
        rows, labels = labelled_rows(selection.source, selection.reader, arrays, by, cluster)
        return self.weigher.whole(rows), labels

    def detached(self, remove_data: bool = False) -> "Sample":
        selection = self.selection.detached(remove_data)
        if selection.tables is None and self.selection.tables is not None:
            for name in self.covariates():
                self.typical_values(name)
            self.levels(), self.subgroups(1), self.subgroups(2)
        return replace(self, selection=selection)

    def is_orthonormal(self) -> bool:
        """Whether the formulas still give the designs that the basis was made for."""
        if self.selection.tables is None:
            return True
        weight = self.rows.weights.sum()
        grams = (self.rows.weigh(x) @ x.T / weight for x in self.rows.designs)
        return all(np.allclose(gram, np.eye(len(gram)), atol=1e-4) for gram in grams)

    def glm_design(self) -> Array:
        """The effect columns and the nuisance ones, a row for each row."""
        spec, table = self.spec, self.selection.table("The design matrix")
        shown = self.levels()
        contrast = spec.cohort.own(self.rows) - shown.positions[:, [shown.reference]]
        effects = spec.effect.design.build(table)[spec.effect.columns] * (
            spec.effect.loads.T @ contrast
        )
        if self.rows.level is not None:
            effects[:, self.rows.level < 0] = np.nan
        return np.vstack([effects, spec.nuisance.build(table)]).T

    def covariates(self, n_designs: int = 2) -> list[Name]:
        designs = self.spec.designs[:n_designs]
        return list(dict.fromkeys(name for design in designs for name in design.columns))

    def levels(self, chosen: Chosen = None) -> Levels:
        return self.spec.treatment.levels(chosen, self._quartiles)

    def typical_values(self, name: Name) -> tuple[Label, ...]:
        if name not in self.typical:
            self.typical[name] = _typical(name, self.spec.designs, self.selection.parts("at="))
        return self.typical[name]

    def subgroups(self, n_designs: int) -> list[tuple[list[Name], pd.DataFrame]]:
        """Those that the effect's terms make of columns which the first designs use in no other
        way: the columns, and a row for each subgroup with a column for each term."""
        found, tables = [], self.selection.tables
        for factors in linked_factors(self.spec.designs[:n_designs]):
            expressions = [factor.expression for factor in factors]
            if any(each.code in self.spec.effect.design.factors for each in expressions):
                names = tuple(each.label for each in expressions)
                if names not in self.typical and tables is not None:
                    self.typical[names] = occurring(factors, tables)
                if cells := self.typical.get(names):
                    found.append((columns_of(expressions), pd.DataFrame(cells, columns=names)))
        return found

    def predictor(
        self, n_designs: int = 2, own: bool = False, given: Collection[Name] = ()
    ) -> "Predictor":
        """What new rows need, for the first designs, and for their `own` treatment if so asked.

        The rows have the values of the factors that are `given`, and need not have their columns.
        """
        designs = [with_given(design, given) for design in self.spec.designs[:n_designs]]
        treatment = self.spec.treatment
        used = [factor.expression for design in designs for factor in design.factors.values()]
        return Predictor(
            new_reader(used + treatment.expressions * own), designs, treatment, self.basis, own
        )

    def _quartiles(self, dose: Dose) -> tuple[float, ...]:
        if dose.expression.code not in self.quartiles:

            def values(table: Table) -> tuple[Array, Array | None]:
                table = measured(dose.expression.columns, table)
                return dose.values(table), table.count

            found = quantiles(self.selection.parts("levels=").map(values), [0.25, 0.5, 0.75])
            self.quartiles[dose.expression.code] = tuple(found.tolist())
        return self.quartiles[dose.expression.code]


@dataclass(frozen=True, eq=False)
class Predictor:
    """The way from new rows to arrays."""

    reader: Reader
    designs: Sequence[Design]
    treatment: Treatment
    basis: Basis
    own: bool

    def rows(self, table: Table) -> Rows:
        known: dict[str, Array] = {}
        designs = tuple(design.build(table, known) for design in self.designs)
        rows = Rows(self.basis.whiten(designs), np.zeros(len(table)))
        treatment = self.treatment
        if not self.own:
            return rows
        if treatment.is_dose:
            return replace(rows, dose=treatment.doses(table))
        return replace(rows, level=treatment.codes(table))


def whitened(basis: Basis, rows: Rows) -> Rows:
    return replace(rows, designs=basis.whiten(rows.designs))


def _named_rows(spec: Spec, census: Census, weigher: Weigher, table: Table) -> Rows:
    return weigher(table, spec.rows(census, table))


def _arrays(spec: Spec, census: Census, weigher: Weigher, basis: Basis, table: Table) -> Rows:
    return whitened(basis, _named_rows(spec, census, weigher, table))


def mean_square_roots(found: Sequence[tuple[list[Array], float]]) -> list[Array]:
    """From the `gram_roots` of each part."""
    weight = sum(each for _, each in found)
    return [np.vstack(own) / np.sqrt(weight) for own in zip(*(r for r, _ in found), strict=True)]


@progress("Building the model")
def read_sample(
    formula: str,
    data: TableLike,
    formulas: Mapping[str, str | None],
    coding: Coding,
    options: RowOptions,
) -> Sample:
    spec, selection = read_spec(formula, data, formulas, coding, options)
    return make_sample(spec, selection, Call.of(formula, formulas, coding, options))


def make_sample(spec: Spec, selection: Selection, call: Call | None) -> Sample:
    weigher, selection = weigh_study(spec.outcome, spec.treatment, selection)
    raw = selection.parts("A model").map(partial(_named_rows, spec, selection.census, weigher))
    roots, counts = zip(*raw.scan(lambda rows: (gram_roots(rows), _count(rows))), strict=True)
    basis = find_basis(mean_square_roots(roots), spec.loadings(), spec.names)
    sample = Sample(spec, selection, basis, np.sum(counts, axis=0), {}, {}, call)
    rows = weigher.whole(raw.map(partial(whitened, basis)).rows())
    vars(sample).update(rows=rows, weigher=weigher)
    if spec.combined:
        check_population(spec, basis, rows, sample.counts)
    check_contrasts(spec, basis, rows)
    return sample


def _count(rows: Rows) -> Array:
    if rows.kind is None:
        events = rows.outcome.sum() if rows.count is None else rows.outcome @ rows.count
        return np.array(
            [[(len(rows) if rows.count is None else rows.count.sum()) - events, events]]
            + [[0, 0]] * 2
        )
    cells = 2 * rows.kind + rows.outcome.astype(np.int8)
    return np.bincount(cells, rows.count, 2 * len(DESIGNS)).reshape(-1, 2).astype(float)


def _typical(name: Name, designs: Sequence[Design], tables: Partitions) -> tuple[Label, ...]:
    """A number has its median, unless it modifies the effect and has only two values."""
    for design in designs:
        for factor in design.factors.values():
            own = factor.expression.is_column and factor.expression.columns == (name,)
            shown = own and (factor.levels or design is designs[0])
            if shown and (few := few_values(factor, tables)):
                return few
    tables = tables.map(partial(measured, [name]))  # a term such as x.fillna(0) keeps its gaps
    kind = tables.scan(lambda table: table.columns[name].kind)[0]
    if kind == "numbers":
        values = tables.map(lambda table: (table.columns[name].values, table.count))
        return (float(quantiles(values, [0.5])[0]),)
    if kind == "dates":
        return ()
    found = merge(tables.scan(lambda table: tally(table.columns[name])))
    return tuple(found.values) if found.complete else ()
