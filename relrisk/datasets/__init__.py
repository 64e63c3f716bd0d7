"""Public data sets that ship with relrisk."""

from relrisk.datasets._load import (
    bcg,
    colon,
    esoph,
    flchain,
    infert,
    mgus,
    nhanes,
    nhefs,
    respiratory,
    schools,
    titanic,
    wilms,
)

__all__ = [
    "bcg",
    "colon",
    "esoph",
    "flchain",
    "infert",
    "mgus",
    "nhanes",
    "nhefs",
    "respiratory",
    "schools",
    "titanic",
    "wilms",
]
