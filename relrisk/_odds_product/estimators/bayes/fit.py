"""`fit_bayes`."""

from typing import Any

import numpy as np

from relrisk._errors import NotApplicable, check_choice, check_count, warn
from relrisk._inference.covariance import Covariance
from relrisk._inference.estimate import Draws, Estimate
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.bayes.metropolis import sample_posterior
from relrisk._odds_product.estimators.bayes.priors import read_prior
from relrisk._odds_product.estimators.bayes.results import BayesResults, diagnose_chains
from relrisk._results.model import Model, announce
from relrisk._results.results import Fit


class Bayesian(Model):
    _sample: Sample

    def fit_bayes(
        self,
        prior_mean: Any = None,
        prior_scale: Any = None,
        draws: int = 4000,
        chains: int = 4,
        sampler: str = "block",
        seed: Any = None,
        *,
        warmup: int = 1000,
    ) -> BayesResults:
        """Draws from the posterior under normal priors, by Metropolis-Hastings (Yin 2020, §3.5).

        Parameters
        ----------
        prior_mean, prior_scale : number, array or mapping by name, optional
            Means (by default 0) and standard deviations (by default 10) of the coefficients as
            they are named. A coefficient that neither mentions has N(0, 10²) on centred and
            scaled columns, so that units do not matter.
        draws : int
            How many each chain keeps.
        chains : int
            How many chains run.
        sampler : {"block", "componentwise"}
            Whether a step moves the coefficients of one linear predictor, or one coefficient.
        seed : int or Generator, optional
            For the same draws every time.
        warmup : int
            The steps before those, in which the proposals tune themselves.

        Returns
        -------
        BayesResults

        Warns
        -----
        ConvergenceWarning
            If R-hat or the effective sample size is poor. They need the ``bayes`` extra.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula("died ~ sex", titanic)
        >>> posterior = model.fit_bayes(prior_scale={"sex[T.male]": 1}, seed=1)
        >>> posterior.relative_risks()[["estimate", "lower"]].round(1)
              estimate  lower
        sex
        male       3.0    2.6
        """
        check_choice("sampler", sampler, ("block", "componentwise"))
        for name, value, least in (
            ("draws", draws, 4),
            ("chains", chains, 1),
            ("warmup", warmup, 0),
        ):
            check_count(name, value, least)
        sample, spec = self._sample, self._sample.spec
        if sample.selection.is_weighted:
            raise NotApplicable(
                "fit_bayes is not valid with sampling weights, as the likelihood is then not the "
                "sampling model. Use fit() or the bootstrap; or freq_weights, if they are counts."
            )
        mean, precision, prior = read_prior(sample, prior_mean, prior_scale)
        places = np.arange(len(sample.names))
        pairs = zip(spec.blocks, spec.family.widths, strict=True)
        blocks = [
            own
            for where, width in pairs
            for own in np.array_split(places[where], width)
            if own.size
        ]
        found, accepted = sample_posterior(
            sample.likelihood,
            mean,
            precision,
            blocks if sampler == "block" else list(places[:, None]),
            (chains, draws),
            warmup,
            np.random.default_rng(seed),
        )
        to_named, kept = sample.basis.to_named, Draws(found.reshape(-1, len(places)))
        try:
            diagnostics, notes = diagnose_chains(found @ to_named.T, sample.names)
            converged = not announce(notes)
        except ImportError as error:
            diagnostics, converged = None, True
            notes = [f"R-hat and the effective sample size are not checked. {error}"]
            warn(notes[0])
        fit = Fit(
            f"{sampler} Metropolis",
            Estimate(kept.params.mean(axis=0), kept.root(), converged, warmup + draws),
            Covariance("posterior", None, description="posterior"),
            to_named,
            tuple(sample.names),
            tuple(spec.terms),
            (*notes, f"Prior: {prior}. Intervals are equal-tailed credible ones."),
            kept,
            {"chains": chains, "accepted": float(accepted), "diagnostics": diagnostics},
        )
        return BayesResults(self, fit)
