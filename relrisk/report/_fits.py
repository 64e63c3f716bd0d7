"""The fits behind a table, read through what their results offer to everyone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import collected_warnings
from relrisk._formulas.raw_doses import raw_name
from relrisk._odds_product.design.identification import UnknowableEffect
from relrisk._pool import pool
from relrisk._results.interface import fit_of, sample_of
from relrisk._typing import Label, Name, PerRow
from relrisk.report._request import CRUDE, Request

Result = Any  # of fit or of fit_marginal, or a pool of either
Key = tuple[Label, ...]  # the values of the treatment's variables, and then the subgroup

MEASURES = ("risk", "ratio", "difference")
NUMBERS = ["estimate", "std_err", "lower", "upper", "pvalue"]
_IN_A_TABLE = {
    "nuisance=": "adjust=",
    "'nuisance:": "'",
    "use fit_marginal()": 'use method="marginal"',
    " It is shown as NaN.": "",
}


@dataclass(frozen=True)
class Compared:
    """The levels that every row of a table shows."""

    names: tuple[Name, ...]
    levels: tuple[Label, ...]
    reference: Label
    continuous: bool

    @property
    def others(self) -> list[Label]:
        return [level for level in self.levels if level != self.reference]


@dataclass(frozen=True, eq=False)
class Fitted:
    """One model, fitted to each imputed table. It has no members if it could not be fitted."""

    members: Sequence[Result] = ()
    result: Result = None
    notes: tuple[str, ...] = ()
    numbers: Mapping[str, Mapping[Key, pd.Series]] = field(default_factory=dict)

    @classmethod
    def failed(cls, error: ValueError) -> "Fitted":
        return cls(notes=(f"The model could not be fitted. {_reworded(error)}",))

    def row(self, measure: str, level: Label, *subgroup: Label) -> pd.Series:
        """The columns of a table of effects, all NaN where there is no valid estimate."""
        found = self.numbers.get(measure, {}).get((*as_key(level), *subgroup))
        valid = found is not None and np.isfinite(found[NUMBERS[:4]]).all() and found["std_err"] > 0
        return found if valid else pd.Series(np.nan, NUMBERS)


def as_key(label: Label) -> Key:
    return label if isinstance(label, tuple) else (label,)


def fit_overall(request: Request) -> tuple[dict[str, Fitted], Compared]:
    """Each model's fit to all the rows. An error here is one in the call, and is raised."""
    subsets = [cohort.subset() for cohort in request.cohorts]
    fits = {CRUDE: fit(request, CRUDE, subsets)}
    risks, ratios = (fits[CRUDE].numbers[measure] for measure in ("risk", "ratio"))
    treatment = sample_of(fits[CRUDE].members[0]).spec.treatment
    levels = [key if len(key) > 1 else key[0] for key in risks]
    reference = next(level for level in levels if as_key(level) not in ratios)
    names = map(raw_name, treatment.variables) if "doses" in request.points else treatment.labels
    compared = Compared(tuple(names), tuple(levels), reference, treatment.cells is None)
    for title in list(request.models)[1:]:
        try:
            fits[title] = fit(request, title, subsets, compared)
        except UnknowableEffect as error:
            fits[title] = Fitted.failed(error)
        except ValueError as error:
            raise ValueError(f"The model {title!r} cannot be fitted. {_reworded(error)}") from None
    return fits, compared


def _reworded(message: object) -> str:
    """What a fit says, in the terms of a table's call."""
    text = str(message)
    for said, meant in _IN_A_TABLE.items():
        text = text.replace(said, meant)
    return text


def fit(
    request: Request,
    title: str,
    subsets: Sequence[PerRow | None],
    compared: Compared | None = None,
    by: Name = None,
) -> Fitted:
    """`compared` holds the reference fixed, which other rows might otherwise move."""
    members, (reading, fitting) = [], request.arguments(title)
    if compared is not None:
        reading.setdefault("reference", compared.reference)
    with collected_warnings() as said:
        for cohort, subset in zip(request.cohorts, subsets, strict=True):
            model = _model(request, title, by, cohort.data, subset=subset, **reading)
            if request.marginal:
                members.append(model.fit_marginal(by=by, **fitting))
            else:
                members.append(model.fit(**fitting))
        result = pool(members) if len(members) > 1 else members[0]
    with collected_warnings() as later:
        tables = _tables(request, result, by)
    # Warnings that some estimates have no interval say no more than the dashes do.
    notes = [text for text, _ in said] + [x for x, kind in later if kind is not ConvergenceWarning]
    stopped = any(not x.converged and fit_of(x).estimate.boundary is None for x in members)
    numbers = {
        measure: {
            as_key(label): row * (np.nan if stopped else 1)
            for label, (_, row) in zip(
                table.index.tolist(), table.reindex(columns=NUMBERS).iterrows(), strict=True
            )
        }
        for measure, table in tables.items()
    }
    return Fitted(members, result, tuple(dict.fromkeys(map(_reworded, notes))), numbers)


def _model(request: Request, title: str, by: Name, data: Any, **options: Any) -> Any:
    def make(nuisance: str) -> Any:
        return request.model_class.from_formula(request.formula, data, nuisance=nuisance, **options)

    adjust = request.models[title]
    if by is None or request.marginal:
        return make(adjust)
    options[request.effect] = f"C(`{by}`)"
    # Its categories take the place of any terms in that column alone.
    expressions = request.variables.expressions
    alone = (x for x in request.terms(adjust) if all(expressions[c].columns == (by,) for c in x))
    try:
        return make(" - ".join([f"({adjust})", *map(":".join, alone)]) + f" + C(`{by}`)")
    except ValueError:  # other covariates may tell the subgroup already
        return make(adjust)


def _tables(request: Request, result: Result, by: Name) -> dict[str, pd.DataFrame]:
    if request.marginal:
        found = result.standardize(alpha=request.alpha)
        return dict(zip(MEASURES, (found.risks, found.ratios, found.differences), strict=True))
    options = {**request.points, "alpha": request.alpha}
    found = result.standardize(by=by, **options)
    tables = dict(zip(MEASURES, (found.risks, found.ratios, found.differences), strict=True))
    if request.effect == "rd":
        return tables | {"difference": result.risk_differences(**options)}
    return tables | {"ratio": result.relative_risks(**options)}
