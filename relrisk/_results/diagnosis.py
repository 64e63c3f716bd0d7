"""What to tell the user of a fit that has no finite maximum, or did not reach it."""

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import listing, warn
from relrisk._inference.estimate import Estimate
from relrisk._typing import Array


def diagnose(
    estimate: Estimate,
    to_named: Array,
    names: Sequence[str],
    n_effects: int,
    remedy: str,
    biased: bool = False,
) -> list[str]:
    """Nothing if the fit converged. `remedy` is for effects that have no Wald interval.

    If the effects are `biased` for another reason, they are not called usable.
    """
    boundary = estimate.boundary
    if estimate.converged:
        return []
    if boundary is None:
        return [
            f"The fit did not converge: it stopped after {estimate.iterations} iterations, before "
            "it reached a solution, so its estimates and standard errors are unreliable. Raise "
            "maxiter, or simplify the model."
        ]
    labels, effect = np.array(names, dtype=object), np.arange(len(names)) < n_effects
    diverging = boundary.diverges(to_named)
    pinned = boundary.pins(to_named) & effect & ~diverging
    text = ["The likelihood has no finite maximum."]
    if (diverging & effect).any():
        text.append(
            f"The effect diverges in {listing(labels[diverging & effect])}: the estimate goes to "
            "infinity, as when a level of the treatment has no events, or a covariate predicts "
            "the outcome perfectly. It has no Wald confidence interval or p-value."
        )
    if (diverging & ~effect).any():
        cause = "as when a stratum has no events, or lacks a level of the treatment"
        if boundary.certain:
            cause = (
                "and some fitted risks go to 1, as in a stratum where every row is an event. Such "
                "rows also influence the estimate of the effect"
            )
        text.append(
            f"The nuisance model diverges in {listing(labels[diverging & ~effect])}, {cause}."
        )
    if boundary.pinned.size:
        what = listing(labels[pinned]) if pinned.any() else "a combination of the effects"
        text.append(
            f"The estimate of {what} is stuck where people whose fitted risks go to 1 have a risk "
            "ratio of exactly 1. Its standard error means nothing there, so it has no Wald "
            "confidence interval or p-value."
        )
    spoiled = (diverging | pinned)[effect]
    if not (spoiled.all() or biased):
        text.append(
            f"The {'other ' * spoiled.any().item()}effect estimates and their standard errors "
            "remain usable."
        )
    return [" ".join(text + [remedy] * bool(spoiled.any() or boundary.pinned.size)).strip()]


def describe_replicates(kind: str, n_reps: int, n_failed: int, n_lacking: int) -> list[str]:
    """Nothing if every replicate estimated every coefficient."""
    of_all, notes = f"of {n_reps:,} {kind} replicates", []
    if n_failed:
        effect = "which narrows the intervals" if n_failed < n_reps else "so there are no intervals"
        notes.append(
            f"{n_failed:,} {of_all} failed: the effect diverged, or the fit did not "
            f"converge. They are left out, {effect}."
        )
    if n_lacking:
        notes.append(
            f"{n_lacking:,} {of_all} had no rows for some category of a covariate. The confidence "
            "intervals of that category's coefficients, and of risks predicted in it, mean "
            "nothing. Those of the treatment's effect are not harmed."
        )
    return notes


def announce(notes: Sequence[str]) -> tuple[str, ...]:
    """Warn of each of a fit's troubles, which its summary will repeat."""
    for note in notes:
        warn(note, ConvergenceWarning)
    return tuple(notes)
