"""The rows that a model uses, and what is known of how they were drawn."""

from dataclasses import dataclass, replace

import pandas as pd

from relrisk._errors import NotApplicable
from relrisk._formulas.treatment import Treatment
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Sampling
from relrisk._records import record
from relrisk._tables.data_source import DataSource
from relrisk._tables.groups import read_groups
from relrisk._tables.partitions import InMemory, Partitions, in_memory
from relrisk._tables.table import Reader, Table
from relrisk._typing import Array, PerRow

record("whole")(InMemory)


@record("census")
@dataclass(frozen=True)
class Census:
    """How many rows there are."""

    n_rows: int  # of the user's, that are used
    n_missing: int
    n_excluded: int
    nobs: float  # people
    weight: float  # the total of the sampling weights as given; 0 if there are none
    counted: bool  # whether a row stands for a count of people


@record("attrition")
@dataclass(frozen=True, eq=False)
class Attrition:
    """What a summary says of follow-up and of missing outcomes."""

    strata: Treatment  # each of its cells has its own curve of censoring
    counts: pd.DataFrame  # of people by level and state, and the largest weight
    weighting: str  # the option that has weighted the outcomes; empty if none is lost
    facts: tuple[tuple[str, str], ...]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def title(self) -> str:
        return "People, by what is known " + (
            "at the horizon" if "censored" in self.counts else "of their outcome"
        )

    @property
    def shown(self) -> pd.DataFrame:
        return self.counts.rename(columns={"largest_weight": "max weight"})


@record("selection")
@dataclass(frozen=True, eq=False)
class Selection:
    census: Census
    tables: Partitions | None  # None once the rows are removed
    sampling: Sampling | None
    source: DataSource | None = None  # the user's whole table, which a saved result never holds
    reader: Reader | None = None
    design: Covariance | None = None  # what `sampling` says of every fit's covariance
    attrition: Attrition | None = None  # None without followup= and observed=

    @property
    def weighting(self) -> str:
        """What keeps the likelihood from being the sampling model, in words; empty if nothing."""
        if self.census.weight > 0:
            return "sampling weights"
        option = self.attrition and self.attrition.weighting
        return f"the weights of {option}" if option else ""

    @property
    def is_weighted(self) -> bool:
        return bool(self.weighting)

    def refuse_weighting(self, what: str, remedy: str) -> None:
        """For a method that needs a true likelihood."""
        if self.is_weighted:
            counts = "; or freq_weights, if they are counts" * bool(self.census.weight)
            raise NotApplicable(
                f"{what} is not valid with {self.weighting}, because it needs a likelihood that "
                f"describes how the rows were sampled. Use {remedy}{counts}."
            )

    @property
    def is_distributed(self) -> bool:
        return not isinstance(self.tables, InMemory | None)

    def parts(self, what: str) -> Partitions:
        if self.tables is None:
            raise NotApplicable(
                f"{what} needs the fitted rows, which this result no longer holds: it was saved "
                "with remove_data=True, or from a Dask table. Pass data=, or fit again."
            )
        return self.tables

    def table(self, what: str) -> Table:
        return in_memory(self.parts(what), what)

    def groups(self, values: PerRow | None, role: str) -> tuple[Array, pd.Index]:
        return read_groups(values, role, self.table(role), self.source)

    def detached(self, remove_data: bool = False) -> "Selection":
        """With no more than the used columns of the used rows."""
        if remove_data or self.is_distributed:
            return Selection(self.census, None, None, attrition=self.attrition)
        tables = self.tables and self.tables.map(Table.detached)
        return replace(self, tables=tables, source=None, reader=None)

    def facts(self) -> list[tuple[str, str]]:
        census = self.census
        facts = [("Observations", f"{census.nobs:,.0f}")]
        if census.counted:
            facts.append(("Rows", f"{census.n_rows:,}"))
        facts.append(("Rows dropped", f"{census.n_missing:,} (missing values)"))
        if census.n_excluded:
            facts.append(("Rows excluded", f"{census.n_excluded:,} (subset or zero weight)"))
        if census.weight > 0:
            facts.append(("Sampling weights", f"sum to {census.weight:,.10g}"))
        return facts + list(self.attrition.facts if self.attrition else ())


def row_weights(table: Table, census: Census) -> Array | None:
    """Each row's count times its sampling weight, which is scaled to a mean of 1."""
    if table.weight is None:
        return table.count
    weight = table.weight * (census.nobs / census.weight)
    return weight if table.count is None else weight * table.count
