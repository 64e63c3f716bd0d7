"""Follow-up, as users state it."""

import datetime
import math
import numbers
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from relrisk._typing import Label, PerRow

Horizon = float | datetime.timedelta | np.timedelta64


@dataclass(frozen=True, eq=False)
class Followup:
    """The risk of the event by a fixed time, when some people were not followed for that long.

    Pass it as ``followup=``. The outcome of the formula is then each person's status when their
    follow-up ended. People who were censored before the horizon stay in the population, and the
    others are weighted by one over their chance of remaining uncensored.

    Parameters
    ----------
    time : str, Series or array
        The time from the start of follow-up to the event or to censoring: numbers or timedeltas.
    horizon : number or timedelta
        The time by which the risk is wanted, in the units of `time`. An event at the horizon
        itself is counted.
    censored : label or list of labels, optional
        The status that means censoring. If the status has two values, it is by default the one
        that is not the event. Any other status is a competing event, and the risk is then a
        cumulative incidence.
    censoring : str, optional
        The terms of a Cox model of censoring, stratified by treatment level, for when censoring
        depends on covariates. By default each level has a Kaplan-Meier curve, and a continuous
        dose has one curve in all.

    Examples
    --------
    >>> result = relrisk.GOP.from_formula(
    ...     "died ~ arm", relrisk.datasets.colon(), followup=relrisk.Followup("days", 2500)
    ... ).fit()
    >>> result.standardize().risks["estimate"].round(4).to_dict()
    {'levamisole': 0.5149, 'levamisole+5FU': 0.4118, 'observation': 0.5448}
    """

    time: PerRow
    horizon: Horizon
    _: KW_ONLY
    censored: Label | Iterable[Label] = None
    censoring: str | None = None

    def __post_init__(self) -> None:
        if self.time is None or np.isscalar(self.time) and not isinstance(self.time, str):
            raise ValueError(
                "Followup needs the column of times first and then the horizon, as in "
                f'Followup("days", 1825), but its time is {self.time!r}.'
            )
        read_horizon(self.horizon)
        if not isinstance(self.censoring, str | None):
            raise ValueError(
                f'censoring must be a formula such as "age + sex", not {self.censoring!r}. The '
                "status that means censoring goes in censored=."
            )


def read_horizon(horizon: object) -> tuple[float, bool]:
    """The horizon as a number, and whether it is a duration, which is then in days."""
    if isinstance(horizon, datetime.timedelta | np.timedelta64):
        value, duration = float(in_days(np.timedelta64(_duration(horizon), "us"))), True
    elif isinstance(horizon, numbers.Real) and not isinstance(horizon, bool):
        value, duration = float(horizon), False
    else:
        raise ValueError(
            "The horizon must be one number, or a duration such as pd.Timedelta(days=365), not "
            f"{horizon!r}. For several horizons, fit at one and call result.over_time(horizons)."
        )
    if not 0 <= value < math.inf:
        raise ValueError(f"The horizon must be finite and not negative, but it is {horizon}.")
    return value, duration


def in_days(durations: np.timedelta64 | np.ndarray) -> np.ndarray:
    return np.asarray(durations / np.timedelta64(1, "D"))


def _duration(horizon: datetime.timedelta | np.timedelta64) -> np.timedelta64:
    if isinstance(horizon, np.timedelta64) and np.datetime_data(horizon.dtype)[0] in ("Y", "M"):
        raise ValueError(
            f"The horizon {horizon!r} has no fixed length, since months and years vary. Give it "
            "in days, as in pd.Timedelta(days=365)."
        )
    return pd.Timedelta(horizon).to_timedelta64()
