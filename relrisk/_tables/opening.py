"""The one way in for a user's table."""

from relrisk._tables.dask_table import DaskSource
from relrisk._tables.data_source import DataSource, as_frame, has_index, is_dask
from relrisk._tables.polars_arrow import PolarsOrArrow
from relrisk._typing import TableLike


def open_source(data: TableLike) -> DataSource:
    if is_dask(data):
        return DaskSource(data)
    frame = PolarsOrArrow(data) if PolarsOrArrow.is_table(data) else as_frame(data)
    return DataSource(frame, has_index(data))
