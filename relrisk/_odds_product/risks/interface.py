"""What the tools may read of an odds-product fit, beyond what they may of any result."""

import numpy as np
import pandas as pd

from relrisk._errors import check_fraction
from relrisk._formulas.treatment import Dose, Levels
from relrisk._odds_product.design.spec import Spec
from relrisk._odds_product.risks.prediction import new_rows
from relrisk._odds_product.risks.results import RiskResults
from relrisk._results.effects.uncertainty import Joint
from relrisk._results.results import Results
from relrisk._typing import Array


def pointwise(
    result: RiskResults, scale: str, grid: pd.DataFrame, shown: Levels, alpha: float
) -> Array:
    """Risks or ratios with their limits, the reference's too: (3, treatments, rows)."""
    check_fraction("alpha", alpha)
    reference = shown.positions[:, shown.reference] if scale == "ratio" else None
    quantity = result._quantity(scale, shown.positions, False, reference)
    rows = new_rows(result._sample.predictor(len(quantity.widths)), None, grid)[0]
    found = result._pointwise(quantity, rows, alpha, f"{scale}s")
    return np.array([found[name] for name in ("estimate", "lower", "upper")])


def drawn_dose(result: object) -> Dose:
    """The one numeric dose of a fit whose curve can be drawn."""
    spec = getattr(getattr(result, "_sample", None), "spec", None)
    variables = spec.treatment.variables if isinstance(spec, Spec) else ()
    if not isinstance(result, Results) or len(variables) != 1 or not isinstance(variables[0], Dose):
        raise ValueError(
            "plot.dose_response needs a fit of SplineOP, or of MonotoneOP with one dose. For other "
            "fits, use plot.relative_risks or plot.forest."
        )
    question = getattr(result, "_question", None)  # of a marginal fit
    if variables[0].scores is not None or not (question is None or hasattr(question, "spline")):
        raise ValueError(
            "plot.dose_response draws a curve, and this fit has separate levels of "
            f"{variables[0].expression.label!r}. Give its table of ratios to plot.forest."
        )
    return variables[0] if question is None else question.spline


def reference_and_own_risks(result: RiskResults, by: Array | None) -> Joint:
    """In each subgroup, the risk if all had the reference level, and then the fitted risk."""
    shown = result._sample.levels()
    return result._marginal(shown.positions[:, [shown.reference]], by=by, own=True)[0]
