"""What a figure may read of a table for a paper."""

from relrisk.report._layout import Layout
from relrisk.report._table import Table


def layout_of(table: Table) -> Layout:
    return table._layout  # noqa: SLF001
