"""The call that made a model, as text, so that advice can offer it again with a change."""

import datetime
import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass

import numpy as np
import pandas as pd

from relrisk._formulas.treatment_coding import Coding
from relrisk._records import record
from relrisk._study.options import RowOptions

_MOST_ITEMS = 25  # a longer list is data, and is not written out


@record("call")
@dataclass(frozen=True, eq=False)
class Call:
    formula: str
    formulas: dict[str, str]  # those that were given, by argument
    options: dict[str, str]  # the code of each other argument that was given

    @classmethod
    def of(
        cls, formula: str, formulas: Mapping[str, str | None], coding: Coding, rows: RowOptions
    ) -> "Call":
        options = given(coding) | given(rows)
        del options["kind"]
        if rows.design is not None and coding.kind == "doses":
            options["monotone"] = "True"
        return cls(formula, {k: text for k, text in formulas.items() if text is not None}, options)

    def code(self, model: str) -> str:
        formulas = {k: written(v, k) for k, v in self.formulas.items() if (k, v) != ("rr", "1")}
        arguments = [written(self.formula, ""), "data", keywords(formulas | self.options)]
        return f"relrisk.{model}.from_formula({', '.join(filter(None, arguments))})"


def fit_arguments(default: str, cov_type: str | None, cov_kwds: object) -> dict[str, str]:
    """The code of the arguments that chose a fit's covariance, unless it is the default."""
    chosen = {"cov_type": None if cov_type == default else cov_type, "cov_kwds": cov_kwds}
    return {name: written(value, name) for name, value in chosen.items() if value}


def keywords(codes: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={code}" for name, code in codes.items())


def given(options: object) -> dict[str, str]:
    """The code of each field of a dataclass that is not at its default."""
    assert is_dataclass(options)
    values = ((each, getattr(options, each.name)) for each in fields(options))
    return {
        each.name: written(value, each.name)
        for each, value in values
        if not (type(value) is type(each.default) and value == each.default)
    }


def written(value: object, name: str) -> str:
    """Python for an argument. A Series or an array has no text, so its `name` stands for it."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return f'pd.Timedelta("{pd.Timedelta(value)}")'
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, int | float | None):
        return repr(value)
    if is_dataclass(value):
        return f"relrisk.{type(value).__name__}({keywords(given(value))})"
    if isinstance(value, Mapping) and len(value) <= _MOST_ITEMS:
        pairs = [(written(key, name), written(each, str(key))) for key, each in value.items()]
        return "{" + ", ".join(map(": ".join, pairs)) + "}"
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        items = [written(each, name) for each in value]
        if name not in items:
            return (
                f"({', '.join(items)})"
                if value[1:] and isinstance(value, tuple)
                else f"[{', '.join(items)}]"
            )
    return name
