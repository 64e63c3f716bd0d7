"""Measures that follow from a fit's standardized risks."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import warn
from relrisk._msm.results import MSMResults
from relrisk._odds_product.estimators.marginal.results import MarginalResults, attributable_ratios
from relrisk._odds_product.risks.interface import reference_and_own_risks
from relrisk._odds_product.risks.results import RiskResults
from relrisk._results.effects.meaning import about, describe
from relrisk._results.effects.uncertainty import Uncertain, effect_table, freedom_of, with_freedom
from relrisk._results.interface import flag, level_risks, origin, pooled_table, sample_of
from relrisk._results.pooled import PooledResults
from relrisk._results.results import Results
from relrisk._typing import Array, Chosen, Label, TableLike


def additive_interaction(
    result: Results, data: TableLike | None = None, *, levels: Chosen = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Measure whether two treatments together add more risk than the sum of their own effects.

    Let RR₁₀, RR₀₁ and RR₁₁ be the marginal risk ratios of the first treatment alone, the second
    alone, and both, each against having neither. ``reri``, the relative excess risk due to
    interaction, is RR₁₁ − RR₁₀ − RR₀₁ + 1. ``attributable_proportion`` is that divided by RR₁₁, and
    ``synergy_index`` is (RR₁₁ − 1) / (RR₁₀ + RR₀₁ − 2). The last two are meant for treatments that
    both raise the risk, so make the level of lowest risk the reference.

    Parameters
    ----------
    result : result
        A fit with a joint treatment ``a:b``, or an `MSM` of two treatments; or a `pool` of them.
    data : table, optional
        A standard population, as in `standardize`. One row gives the measures at its covariates.
    levels : mapping by treatment, optional
        The levels or doses to show.
    alpha : float
        Significance level. The default, 0.05, gives 95% confidence intervals. They come from the
        delta method, or from percentiles after `bootstrap` or `fit_bayes`.

    Returns
    -------
    DataFrame
        A row for each measure, and for each pair of levels if there are several. The synergy index
        is a ratio, so its ``std_err`` is that of its log.

    Examples
    --------
    >>> table = titanic.assign(third=titanic["class"] == "3rd")
    >>> result = relrisk.GOP.from_formula("died ~ third:sex", table).fit()
    >>> relrisk.measures.additive_interaction(result)["estimate"].round(2).to_dict()
    {'reri': -5.11, 'attributable_proportion': -0.41, 'synergy_index': 0.69}
    """
    if isinstance(result, PooledResults):
        of_one = partial(additive_interaction, data=data, levels=levels)
        return pooled_table(result, of_one, alpha)
    if not isinstance(result, RiskResults | MarginalResults | MSMResults):
        raise ValueError(
            "additive_interaction needs the fit of an odds-product model, such as GOP, or of an "
            "MSM."
        )
    risks, labels, reference = level_risks(result, data, levels)
    if labels.nlevels != 2:
        raise ValueError(
            'additive_interaction needs a joint treatment of two variables, as in "y ~ a:b".'
        )
    cells, (a0, b0) = labels.tolist(), labels[reference]
    pairs = [(a, b) for a, b in cells if a != a0 and b != b0]
    places = np.array(
        [[cells.index(cell) for cell in ((a0, b0), (a, b0), (a0, b), (a, b))] for a, b in pairs]
    ).T

    def table(measure: Any, scale: str) -> pd.DataFrame:
        found = risks.of(lambda p: measure(*(p[..., own] for own in places)))
        return effect_table(
            found, pd.MultiIndex.from_tuples(pairs, names=labels.names), scale, alpha
        )

    tables = {
        "reri": table(lambda p00, p10, p01, p11: (p11 - p10 - p01 + p00) / p00, "linear"),
        "attributable_proportion": table(
            lambda p00, p10, p01, p11: (p11 - p10 - p01 + p00) / p11, "linear"
        ),
        "synergy_index": table(
            lambda p00, p10, p01, p11: np.log((p11 - p00) / (p10 + p01 - 2 * p00)), "ratio"
        ),
    }
    if tables["synergy_index"]["estimate"].isna().any():
        warn(
            "The synergy index is negative, and is shown as NaN. The treatments move the risk one "
            "way alone and the other way together. Make the level of lowest risk the reference."
        )
    flag(result, tables["reri"]["std_err"].to_numpy(), "measures")
    whole = pd.concat(tables, names=["measure"]).reorder_levels([1, 2, 0])
    whole = whole.iloc[np.arange(len(whole)).reshape(3, -1).T.ravel()]
    whole = whole if len(pairs) > 1 else whole.droplevel([0, 1])
    df = np.column_stack([freedom_of(each) for each in tables.values()]).ravel()
    return describe(with_freedom(whole, df), None, (a0, b0), **origin(result))


def attributable_fraction(result: Results, *, alpha: float = 0.05) -> pd.DataFrame:
    """The share of events that would not occur if everyone had the reference level.

    It is 1 minus the ratio of two risks: the risk if everyone had the reference level, and the risk
    as things are. It is negative for a treatment that protects (Greenland and Drescher 1993).

    Parameters
    ----------
    result : result
        A fit of one of the odds-product models, or a `pool` of them. The result of `fit_marginal`
        gives fractions that do not assume a constant risk ratio.
    alpha : float
        Significance level. The default, 0.05, gives 95% confidence intervals. They are computed for
        the log of that ratio.

    Returns
    -------
    DataFrame
        A table of effects with the rows ``population``, and ``exposed`` for those who are not at
        the reference level.

    Examples
    --------
    >>> relrisk.measures.attributable_fraction(titanic_fit)["estimate"].round(2).to_dict()
    {'population': 0.37, 'exposed': 0.44}
    """
    ratios = _remaining(result, alpha)
    fractions = ratios.assign(
        estimate=1 - ratios["estimate"],
        std_err=ratios["std_err"] * ratios["estimate"],
        lower=1 - ratios["upper"],
        upper=1 - ratios["lower"],
    )
    fractions.attrs["scale"] = "linear"
    return describe(
        fractions, "attributable_fraction", about(ratios).get("reference"), **origin(result)
    )


def _remaining(result: Results, alpha: float) -> pd.DataFrame:
    """The share of events that would remain, as a table of ratios."""
    if isinstance(result, PooledResults):
        return pooled_table(result, partial(_remaining, alpha=alpha), alpha)
    if isinstance(result, MarginalResults):
        found, reference = attributable_ratios(result)
    elif isinstance(result, RiskResults):
        found, reference = _model_based_ratios(result)
    else:
        raise ValueError("attributable_fraction needs the fit of one of the odds-product models.")
    tables = [
        effect_table(each, [name], "ratio", alpha)
        for each, name in zip(found, ("population", "exposed"), strict=True)
    ]
    ratios = with_freedom(pd.concat(tables), np.concatenate([freedom_of(each) for each in tables]))
    flag(result, ratios["std_err"].to_numpy(), "fractions")
    return describe(ratios, "ratio", reference, **origin(result))


def _model_based_ratios(result: RiskResults) -> tuple[list[Uncertain], Label]:
    sample = sample_of(result)
    table, shown = sample.selection.table("attributable_fraction"), sample.levels()
    reference = shown.positions[:, [shown.reference]]
    exposed = np.zeros(len(table.index), bool)
    exposed[table.places] = (sample.spec.cohort.own(sample.rows) != reference).any(axis=0)

    def log_ratio(risks: Array) -> Array:
        return np.log(risks[..., -2:-1] / risks[..., -1:])  # of the last subgroup

    found = [reference_and_own_risks(result, by).of(log_ratio) for by in (None, exposed)]
    return found, shown.labels[shown.reference]
