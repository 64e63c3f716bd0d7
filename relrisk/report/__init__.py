"""Tables for a paper, each in one call, which can be written as Word, Excel, HTML or LaTeX."""

from relrisk.report._baseline import baseline
from relrisk.report._effects import effects
from relrisk.report._subgroups import subgroups
from relrisk.report._table import Table

__all__ = ["Table", "baseline", "effects", "subgroups"]
