"""A standard population that the user gives, in place of the fitted rows."""

from dataclasses import replace

import pandas as pd

from relrisk._errors import warn
from relrisk._formulas.design import columns_of
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.risks.quantities import Quantity
from relrisk._study.losses.outcome import PartialOutcome
from relrisk._tables.groups import read_groups
from relrisk._tables.opening import open_source
from relrisk._tables.partitions import in_memory
from relrisk._tables.table import Table
from relrisk._typing import PerRow, TableLike


def read_population(
    sample: Sample, quantity: Quantity, data: TableLike, by: PerRow, weights: PerRow
) -> tuple[Rows, pd.Index | None]:
    """The rows, and the labels of their subgroups."""
    source, spec = open_source(data), sample.spec
    predictor = sample.predictor(len(quantity.widths), quantity.own or quantity.needs_outcome)
    reader = replace(
        predictor.reader,
        weights=source.add("weights", weights),
        design=spec.design if spec.design in source else None,
    )
    if quantity.needs_outcome and isinstance(spec.outcome, PartialOutcome):
        raise ValueError(
            "A doubly robust fit standardizes the outcomes of the rows in data=, which with "
            "followup= or observed= would need weights of their own. Leave data= out, or use the "
            "result of fit()."
        )
    if quantity.needs_outcome:
        required = (*reader.required, *columns_of(spec.outcome.expressions))
        grouped = spec.outcome.counts if spec.outcome.grouped else None
        reader = replace(reader, required=required, grouped=grouped)

    def build(table: Table) -> Rows:
        weight = (
            table.weight
            if table.count is None
            else table.count * (1 if table.weight is None else table.weight)
        )
        rows = replace(predictor.rows(table), weight=weight, kind=table.kind)
        return replace(rows, outcome=spec.outcome.values(table)) if quantity.needs_outcome else rows

    tables = source.parts(reader.names).map(reader.read)
    sizes, gaps = zip(*tables.scan(lambda table: (len(table), table.n_missing)), strict=True)
    if not any(sizes):
        raise ValueError("data has no complete rows to standardize over.")
    if any(gaps):
        warn(f"{sum(gaps):,} rows of data have missing values, and are left out of the average.")
    tables = tables.only([size > 0 for size in sizes])
    if by is None:
        return tables.map(build).rows(), None
    table = in_memory(tables, "by= together with data=")
    codes, labels = read_groups(by, "by", table, source)
    return replace(build(table), group=codes), labels
