"""What the tools may read of an odds-product fit, beyond what they may of any result."""

import numpy as np
import pandas as pd

from relrisk._errors import check_fraction
from relrisk._formulas.treatment import Levels
from relrisk._odds_product.risks.prediction import new_rows
from relrisk._odds_product.risks.results import RiskResults
from relrisk._results.uncertainty import Joint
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


def reference_and_own_risks(result: RiskResults, by: Array | None) -> Joint:
    """In each subgroup, the risk if all had the reference level, and then the fitted risk."""
    shown = result._sample.levels()
    return result._marginal(shown.positions[:, [shown.reference]], by=by, own=True)[0]
