"""`fit_bayes`."""

import numpy as np

from relrisk._errors import check_choice, check_count, warn
from relrisk._inference.covariance import Covariance
from relrisk._inference.estimate import Draws, Estimate
from relrisk._numerics.progress import progress
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.bayes.hamiltonian import sample_hamiltonian
from relrisk._odds_product.estimators.bayes.metropolis import sample_metropolis
from relrisk._odds_product.estimators.bayes.posterior import Posterior
from relrisk._odds_product.estimators.bayes.priors import Prior, read_prior
from relrisk._odds_product.estimators.bayes.results import diagnose_chains
from relrisk._results.diagnosis import announce
from relrisk._results.results import Fit
from relrisk._typing import Seed

_SAMPLERS = {
    "block": "block Metropolis",
    "componentwise": "componentwise Metropolis",
    "hamiltonian": "Hamiltonian Monte Carlo",
}


@progress("Fitting the posterior")
def fit_bayes(
    sample: Sample,
    prior_mean: Prior,
    prior_scale: Prior,
    draws: int,
    chains: int,
    sampler: str,
    seed: Seed,
    warmup: int,
) -> Fit:
    check_choice("sampler", sampler, _SAMPLERS)
    check_count("draws", draws, 4)
    check_count("chains", chains)
    check_count("warmup", warmup, 0)
    spec = sample.spec
    sample.selection.refuse_weighting("fit_bayes", "fit() or the bootstrap")
    mean, precision, prior = read_prior(sample, prior_mean, prior_scale)
    places = np.arange(len(sample.names))
    pairs = zip(spec.blocks, spec.family.widths, strict=True)
    blocks = [
        own for where, width in pairs for own in np.array_split(places[where], width) if own.size
    ]
    posterior = Posterior(sample.likelihood, mean, precision, chains)
    rng = np.random.default_rng(seed)
    if sampler == "hamiltonian":
        found, accepted = sample_hamiltonian(posterior, draws, warmup, rng)
    else:
        moves = blocks if sampler == "block" else list(places[:, None])
        found, accepted = sample_metropolis(posterior, moves, draws, warmup, rng)
    to_named, kept = sample.basis.to_named, Draws(found.reshape(-1, len(places)))
    try:
        diagnostics, notes = diagnose_chains(found @ to_named.T, sample.names)
    except Exception as error:  # the draws outlive any failure of ArviZ, as in a read-only home
        diagnostics, converged = None, True
        cause = error if isinstance(error, ImportError) else f"ArviZ failed with {error!r}."
        notes = [f"R-hat and the effective sample size are not checked. {cause}"]
        warn(notes[0])
    else:
        converged = not announce(notes)
    return Fit(
        _SAMPLERS[sampler],
        Estimate(kept.params.mean(axis=0), kept.root(), converged, warmup + draws),
        Covariance("posterior", None, description="posterior"),
        to_named,
        tuple(sample.names),
        tuple(spec.terms),
        (*notes, f"Prior: {prior}. Intervals are equal-tailed credible ones."),
        kept,
        {"chains": chains, "accepted": float(accepted), "diagnostics": diagnostics},
    )
