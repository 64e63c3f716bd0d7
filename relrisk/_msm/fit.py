"""The fit of a marginal structural model."""

from dataclasses import replace

import numpy as np

from relrisk._errors import listing, warn
from relrisk._inference.covariance import Covariance, matrix_root
from relrisk._inference.estimate import Estimate
from relrisk._msm.balance import period_balance, regime_weights
from relrisk._msm.sample import MSMSample
from relrisk._msm.weighting import Weighted
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows
from relrisk._results.diagnosis import announce, diagnose
from relrisk._results.results import Fit
from relrisk._study.positivity import near_certain, rare_rows
from relrisk._typing import Array


@progress("Fitting the model")
def fit_msm(sample: MSMSample, covariance: Covariance) -> Fit:
    names = tuple(sample.names)
    found = sample.weighting.solve(sample.rows)
    root = influence_root(found.influence, sample.rows, covariance)
    estimate = Estimate(found.params, root, found.converged, found.iterations, found.boundary)
    unseen = sample.is_unseen(np.eye(len(names)))
    to_named = np.where(unseen[:, None], np.nan, sample.whitener.T)
    return Fit(
        "inverse probability" if sample.structure.normalize else "Horvitz-Thompson",
        estimate,
        covariance,
        to_named,
        names,
        tuple(sample.structure.design.terms),
        announce(diagnose(estimate, to_named, names, len(names), ""))
        + _positivity(sample, found, unseen),
        details={
            "weights": regime_weights(sample, found.weights.used).spread(),
            "balance": period_balance(sample, found.weights),
        },
    )


def influence_root(influence: Array, rows: Rows, covariance: Covariance) -> Array:
    """The root of the covariance of estimates on which each row has this influence."""
    assert covariance.sampling is not None
    carried = replace(rows, designs=(influence,))
    variance = covariance.sampling.variance(carried, lambda block: block.designs[0], len(influence))
    return matrix_root(covariance.factor * variance)


def _positivity(sample: MSMSample, found: Weighted, unseen: Array) -> tuple[str, ...]:
    notes = []
    if len(unfollowed := sample.unfollowed()):
        consequence = "Its risk is extrapolated from the structural model, with no data behind it."
        if unseen.any():
            consequence = f"{listing(np.array(sample.names)[unseen].tolist())} cannot be estimated."
        notes.append(
            f"Nobody followed the regime ({', '.join(unfollowed.names)}) = "
            f"{listing(unfollowed.tolist())}. {consequence}"
        )
    for each, shares in zip(sample.structure.exposures, found.weights.probabilities, strict=True):
        columns = each.given if each.propensity is None else each.propensity.columns
        notes += near_certain(
            [rare_rows(shares, columns, sample.table)], each.column, each.treatment.levels
        )
    for note in notes:
        warn(note)
    return tuple(notes)
