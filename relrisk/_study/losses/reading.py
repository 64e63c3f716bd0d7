"""What `followup=` and `observed=` add to the reading of a study."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from relrisk._errors import warn
from relrisk._formulas.design import Covariate, Design, code_design
from relrisk._formulas.outcome import Outcome
from relrisk._formulas.syntax import Term, Terms, distinct, spell
from relrisk._formulas.variables import Variables
from relrisk._study.followup import Followup
from relrisk._study.losses.outcome import PartialOutcome
from relrisk._tables.partitions import Partitions
from relrisk._tables.table import Table
from relrisk._typing import Name

_TIME = re.compile(r"time|days?$|weeks$|months$|years$|duration|follow", re.IGNORECASE)
_LEAST_ROWS = 10  # a smaller table with few non-cases is likelier to be counts


@dataclass(frozen=True, eq=False)
class LossTerms:
    """The column of times, and the terms of the models of censoring and of being observed."""

    time: Name = None
    censoring: Terms | None = None
    observed: Terms | None = None

    def coded(
        self, outcome: Outcome, covariates: Callable[[Iterable[Term]], dict[str, Covariate]]
    ) -> Outcome:
        """The outcome with the designs of those models."""

        def design(terms: Terms | None) -> Design | None:
            return None if terms is None else code_design(terms, covariates(terms))

        if not isinstance(outcome, PartialOutcome):
            if self.observed is None:
                return outcome
            outcome = PartialOutcome(outcome.expressions, outcome.labels, outcome.spellings)
        return replace(outcome, censoring=design(self.censoring), observed=design(self.observed))


def read_loss_terms(
    variables: Variables, followup: Followup | None, observed: str | None
) -> LossTerms:
    if len(variables.outcome) > 1 and (followup is not None or observed is not None):
        raise ValueError(
            "With followup=, the left side of the formula is the status alone, and the time goes "
            "in Followup. If rows stand for several people, pass their number as freq_weights=."
            if followup is not None
            else "observed= has no meaning for grouped counts. Give the outcome a column, which "
            "may be missing, and pass the number of people in each row as freq_weights=."
        )
    seen = None if observed is None else distinct([(), *variables.terms(observed, "observed")])
    if followup is None:
        return LossTerms(observed=seen)
    time, censoring = variables.source.add("time", followup.time), None
    if followup.censoring is not None:
        terms = variables.terms(followup.censoring, "censoring")
        censoring = distinct([(), *terms]) if any(terms) else None
    for code, each in variables.expressions.items():
        if time in each.columns and (code not in variables.outcome or each.is_column):
            raise ValueError(
                f"A formula has {each.name}, which uses the time of follow-up, {time!r}. That "
                "time is part of the outcome, and belongs in Followup alone. Remove the term."
            )
    return LossTerms(time, censoring, seen)


def warn_of_times_as_counts(outcome: Outcome, tables: Partitions) -> None:
    """`time + status` has the form of `cases + noncases`."""

    def sizes(table: Table) -> list[float]:
        first, second = outcome.counts(table.take(table.firsts()))
        small = [np.isin(each, (0, 1, 2)).sum() for each in (first, second)]
        return [len(first), *small, first.sum() + second.sum()]

    n_rows, first, second, people = np.sum(tables.scan(sizes), axis=0)
    time, status = (each.label for each in outcome.expressions)
    if first == n_rows > second and _TIME.search(status):  # rare cases look the same but for names
        time, status = status, time
    elif not (second == n_rows > first and (_TIME.search(time) or n_rows >= _LEAST_ROWS)):
        return
    warn(
        f"The left side of the formula is read as counts of cases and non-cases, {people:,.0f} "
        f"people in all, but {time!r} looks like a time of follow-up and {status!r} like a status. "
        f"If so, put {spell(status)} alone on the left, and pass "
        f"followup=relrisk.Followup({time!r}, horizon) for the risk by that horizon."
    )
