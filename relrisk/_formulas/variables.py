"""The variables that a model's formulas name, before any row is read."""

import re
from collections import ChainMap
from collections.abc import Iterable

from relrisk._errors import caller
from relrisk._formulas.advice import Destination, misplaced_covariates, written
from relrisk._formulas.expressions import Expression, read_expression
from relrisk._formulas.mistakes import check_arithmetic, refuse_other_syntax
from relrisk._formulas.syntax import Term, Terms, parse, parse_terms
from relrisk._tables.opening import open_source
from relrisk._typing import TableLike


class Variables:
    """Those of the first formula; `terms` adds those of another."""

    def __init__(self, formula: str, data: TableLike, example: str = "died ~ treated") -> None:
        frame = caller()[0]
        self.formula, self.source = formula, open_source(data)
        self.names = ChainMap(frame.f_locals, frame.f_globals)
        self.expressions: dict[str, Expression] = {}
        _refuse_surv(formula)
        refuse_other_syntax(formula, self._is_known, "formula")
        left, self.right = parse(formula, self.source, "formula")
        check_arithmetic(formula, self.source, "formula")
        if not 1 <= len(left) <= 2 or any(len(term) != 1 for term in left):
            raise ValueError(
                f"The formula {formula!r} needs an outcome on the left of the ~, as in "
                f"{example!r}; or cases + noncases there, for grouped counts."
            )
        self.outcome = tuple(term[0] for term in self.register(left))
        self.refuse_uses(self.register(self.right), self.outcome, "The right side", "the outcome")

    def _is_known(self, name: str) -> bool:
        return name in self.source or name in self.names

    def treatment(self, remedy: Destination | str) -> Term:
        """The codes of the treatment on the right side. `remedy` says where covariates go."""
        formula, terms = self.formula, [term for term in self.right if term]
        if len(terms) == 1:
            return terms[0]
        if not terms:
            raise ValueError(f"The formula {formula!r} needs a treatment on the right of the ~.")
        to = Destination(remedy) if isinstance(remedy, str) else remedy
        outcome = written([(code,) for code in self.outcome])
        raise ValueError(
            f"The formula {formula!r} has covariates beside the treatment. "
            f"{misplaced_covariates(outcome, tuple(terms), self.expressions, self.source, to)}"
        )

    def terms(self, formula: str | None, role: str) -> Terms:
        refuse_other_syntax(formula, self._is_known, role)
        terms = self.register(parse_terms(formula, self.source, role))
        check_arithmetic(str(formula), self.source, role)
        self.refuse_uses(terms, self.outcome, role, "the outcome")
        return terms

    def register(self, terms: Terms) -> Terms:
        for code in (code for term in terms for code in term):
            if code not in self.expressions:
                self.expressions[code] = read_expression(code, self.source, self.names)
        return terms

    def refuse_uses(self, terms: Terms, codes: Iterable[str], role: str, what: str) -> None:
        """Refuse a factor that has all the columns of one of `codes`."""
        for code in codes:
            columns = set(self.expressions[code].columns)
            for factor in (self.expressions[each] for term in terms for each in term):
                if columns <= set(factor.columns):
                    raise ValueError(
                        f"{role} has the term {factor.name}, which uses {what}, "
                        f"{self.expressions[code].label!r}. Remove it."
                    )


def _refuse_surv(formula: object) -> None:
    found = re.match(r"\s*(?:survival::)?Surv\s*\((.*)\)\s*~(.*)", str(formula), re.DOTALL)
    if found is None:
        return
    names = [re.sub(r"^\w+\s*=(?!=)", "", each.strip()).strip() for each in found[1].split(",")]
    time, status = names if len(names) == 2 else ("time", "status")
    status = f"I({status})" if re.search("[<>=]", status) else status
    raise ValueError(
        "A risk needs a fixed time, so Surv(...) cannot be the outcome. Write "
        f"{f'{status} ~ {found[2].strip()}'!r}, and pass followup=relrisk.Followup({time!r}, "
        "horizon) to BinaryOP, GOP, MonotoneOP, SplineOP or MSM, for the risk by that horizon."
        + " Delayed entry is not offered: time must start at 0 for everyone."
        * (len(names) > 2)
    )
