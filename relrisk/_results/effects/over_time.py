"""The marginal tables of a fit to follow-up data, at several horizons."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import CHECKING, NotApplicable, collected_warnings, warn
from relrisk._numerics.progress import progress
from relrisk._results.effects.meaning import about, describe
from relrisk._results.effects.standardized import Standardized, with_notes
from relrisk._results.effects.uncertainty import freedom_of
from relrisk._results.summary import Summary, frame_grid
from relrisk._study.followup import Horizon
from relrisk._study.losses.at_risk import count_at_risk
from relrisk._study.losses.attrition import NoEvents
from relrisk._study.losses.outcome import PartialOutcome, Timing

_TABLES = ("risks", "ratios", "differences")


@dataclass(frozen=True, eq=False, repr=False)
class OverTime(Standardized):
    """The marginal risks, ratios and differences at several horizons.

    Attributes
    ----------
    risks, ratios, differences : DataFrame
        Indexed by horizon, then by level, and then by subgroup. Each interval is for its own
        horizon alone.
    at_risk : DataFrame
        The numbers at risk, by horizon and level. ``at_risk`` counts the people who were still
        being followed at the horizon, ``events`` and ``competing`` the events up to and including
        it, and ``censored`` the people who were censored before it. They are not weighted, and not
        divided by subgroup.

    Examples
    --------
    >>> followup_fit.over_time([365, 1825]).at_risk["at_risk"].loc[1825].to_dict()
    {'levamisole': 164, 'levamisole+5FU': 187, 'observation': 160}
    """

    at_risk: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> Summary:
        """A printable summary of the risks, ratios, differences and numbers at risk.

        Examples
        --------
        >>> "Numbers at risk" in followup_fit.over_time([365, 1825]).summary().as_text()
        True
        """
        plain = super().summary()
        return Summary([*plain.tables, frame_grid("Numbers at risk", self.at_risk)], plain.notes)


def followed_outcome(sample: Any, what: str) -> tuple[PartialOutcome, Timing]:
    outcome = sample.outcome
    if not isinstance(outcome, PartialOutcome) or outcome.timing is None:
        raise NotApplicable(
            f"{what} needs each person's time of follow-up. Make the model of a cohort with "
            'followup=, such as followup=relrisk.Followup("days", 1825).'
        )
    if sample.selection.tables is None:
        raise NotApplicable(
            f"{what} needs the fitted rows, which this result no longer holds: it was saved with "
            "remove_data=True, or from a Dask table. Fit the model again."
        )
    return outcome, outcome.timing


def over_time(
    sample: Any,
    horizons: Horizon | Iterable[Horizon],
    tables_at: Callable[[Horizon | None], Standardized],
) -> OverTime:
    """`tables_at` fits again at a horizon; for None it gives the tables of the fit as it is."""
    outcome, timing = followed_outcome(sample, "over_time")
    listed: Any = horizons if pd.api.types.is_list_like(horizons) else [horizons]
    given = {timing.read(each): each for each in listed}
    if not given:
        raise ValueError("over_time needs at least one horizon, as in over_time([365, 1825]).")
    times = sorted(given)
    labels = pd.Index([given[time] for time in times], name="horizon")
    at_risk = count_at_risk(outcome, sample.selection, np.array(times), labels)
    early = (at_risk["events"].to_numpy().reshape(len(times), -1) == 0).any(axis=1)

    with collected_warnings() as said_of_own:
        own, found = tables_at(None), {}
    troubles: dict[tuple[str, type[Warning]], list[float]] = defaultdict(list)
    token = CHECKING.set(False)  # among many horizons, a test would fail by chance
    try:
        with progress("Fitting at each horizon", len(times)) as stage:
            for time, is_early in zip(times[::-1], early[::-1], strict=True):  # errors come first
                with collected_warnings() as said:
                    found[time] = (
                        own if time == timing.horizon else _at(tables_at, given[time], own)
                    )
                for text, kind in dict.fromkeys(said_of_own if found[time] is own else said):
                    if not (is_early and kind is ConvergenceWarning):  # one note explains those
                        troubles[text, kind].insert(0, time)
                found[time] = _without_guesses(found[time]) if is_early else found[time]
                stage.done += 1
    finally:
        CHECKING.reset(token)

    notes = [
        (text if text in own.notes else f"At {_when(timing, at)}: {text}", kind)
        for (text, kind), at in troubles.items()
    ]
    if (early := early & (np.array(times) > 0)).any():
        notes.append((_too_early(timing, np.array(times)[early].tolist()), EarlyHorizon))
    for note in notes:
        warn(*note)
    event = outcome.event_at_any_time
    risks, ratios, differences = (
        _stacked([getattr(found[time], name) for time in times], labels, event) for name in _TABLES
    )
    texts = dict.fromkeys([*own.notes, *(text for text, _ in notes)])
    return OverTime(with_notes(risks, texts), ratios, differences, at_risk)


class EarlyHorizon(UserWarning):
    """Some level has had no event yet."""


def _too_early(timing: Timing, times: list[float]) -> str:
    return (
        f"By {_when(timing, times)}, some level of the treatment had had no events. The data give "
        "no confidence interval for a risk of 0, nor for its ratios and differences, and any "
        "estimate above 0 for that level rests on the model alone."
    )


def _when(timing: Timing, times: list[float]) -> str:
    times = [round(time, 2) if time >= 1 else float(f"{time:.3g}") for time in times]
    if len(times) > 3:
        return f"{len(times)} horizons from {timing.describe(times[0])} to {times[-1]:.10g}"
    return " and ".join(map(timing.describe, times))


def _at(
    tables_at: Callable[[Horizon], Standardized], horizon: Horizon, like: Standardized
) -> Standardized:
    try:
        return tables_at(horizon)
    except NoEvents:
        risks, ratios, differences = (getattr(like, name) * np.nan for name in _TABLES)
        return Standardized(risks.assign(estimate=0.0), ratios, differences.assign(estimate=0.0))


def _without_guesses(tables: Standardized) -> Standardized:
    """Where an effect has run to infinity, a risk between 0 and 1 that leans on it is arbitrary."""
    risks, *contrasts = (getattr(tables, name).copy() for name in _TABLES)
    guessed = risks["std_err"].isna() & risks["estimate"].between(1e-7, 1 - 1e-7)
    if not guessed.any():
        return tables
    risks.loc[guessed, "estimate"] = np.nan
    for table in contrasts:
        table.loc[table["std_err"].isna(), "estimate"] = np.nan
    return Standardized(risks, contrasts[0], contrasts[1])


def _stacked(tables: list[pd.DataFrame], horizons: pd.Index, event: str) -> pd.DataFrame:
    stacked = pd.concat(tables, keys=horizons)
    stacked.attrs = {key: value for key, value in tables[-1].attrs.items() if key != "df"}
    if any("df" in table.attrs for table in tables):
        df = np.concatenate(list(map(freedom_of, tables)))
        stacked.attrs["df"] = dict(zip(stacked.index, df.tolist(), strict=True))
    facts = about(tables[-1]) | {"event": event}
    return describe(stacked, facts.pop("measure", None), **facts)
