"""Score tests of the terms that a model might lack, and the search for those that it does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from relrisk._inference.covariance import Covariance, invert
from relrisk._inference.design_variance import Independent
from relrisk._inference.maximum import Maximum, find_maximum
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.rows import Rows
from relrisk._odds_product.checks.calibration import has_maximum
from relrisk._odds_product.checks.enlargement import Candidate, Enlarged, enlarge
from relrisk._odds_product.checks.moments import Moments, Test
from relrisk._odds_product.design.identification import check_contrasts
from relrisk._odds_product.design.sample import Sample
from relrisk._typing import Array

LEVEL = 0.05  # below it, a check gives advice


class Fitted(Protocol):
    """An estimator's fit of a model, which may have had terms added."""

    @property
    def model(self) -> Enlarged: ...

    def scores(self, larger: Enlarged, tested: Array) -> Moments:
        """The equations of the `tested` working parameters, which this fit leaves at zero."""

    def refit(self, larger: Enlarged) -> "Fitted | None":
        """None if that model has no estimate."""


@dataclass(frozen=True, eq=False)
class AtMaximum:
    model: Enlarged
    found: Maximum
    covariance: Covariance

    def likelihood(self, sample: Sample) -> Likelihood:
        return sample.likelihood.on(sample.labelled(cluster=self.covariance.clusters)[0])

    def scores(self, larger: Enlarged, tested: Array) -> Moments:
        likelihood, found = self.likelihood(larger.sample), self.found
        embedding = larger.embedding(self.model)
        params = embedding @ found.params
        _, score, information = likelihood.evaluate(params, "expected")
        inverse = invert(embedding.T @ information @ embedding, found.boundary)
        efficient = (np.eye(len(params)) - information @ embedding @ inverse @ embedding.T)[tested]
        values, variance = efficient @ score, efficient @ information @ efficient.T
        sampling = self.covariance.sampling
        if isinstance(sampling, Independent) and not larger.sample.selection.is_weighted:
            # Rao's test: with few events, a sandwich variance would reject far too often.
            return Moments(values, variance, information[tested][:, tested])
        influence = partial(_scores, likelihood.on(None), params, efficient @ likelihood.spread.T)
        moments = Moments.of(
            values, influence, information[tested][:, tested], likelihood.rows, self.covariance
        )
        return replace(moments, working=variance)

    def refit(self, larger: Enlarged) -> "AtMaximum | None":
        start = larger.embedding(self.model) @ self.found.params
        found = find_maximum(larger.sample.likelihood, start)
        finite = has_maximum(found, larger.sample.spec.blocks[0].stop)
        return AtMaximum(larger, found, self.covariance) if finite else None


def _scores(likelihood: Likelihood, params: Array, matrix: Array, rows: Rows) -> Array:
    return matrix @ likelihood.slope_scores(params, rows)


@dataclass(frozen=True, eq=False)
class Search:
    """The user's model, and its fit with the terms that it has been found to lack."""

    sample: Sample
    fitted: Fitted
    added: tuple[Candidate, ...] = ()

    def test(self, candidates: Sequence[Candidate]) -> tuple[Test, dict[Candidate, Test]]:
        """Of adding all these terms, and of adding each alone."""
        ready = [c for c in candidates if c not in self.added and c.after in (None, *self.added)]
        if not ready:
            return Test(), {}
        larger = enlarge(self.sample, [*self.added, *ready])
        tested = larger.among(ready)
        if not tested.any():
            return Test(), {}
        moments = self.fitted.scores(larger, tested)
        directions = larger.sample.basis.to_working[tested]
        alone = {each: moments.test(directions[:, larger.among([each])].T) for each in ready}
        return moments.test(), {each: test for each, test in alone.items() if test.df}

    def repair(
        self,
        candidates: Sequence[Candidate],
        alone: dict[Candidate, Test],
        earlier: Sequence[Candidate] = (),
    ) -> tuple["Search", list[Candidate]]:
        """Add the term that is most needed, and then others while they still are.

        Covariates are correlated, so several can seem to be needed where one is. The last of the
        terms that are returned is not added if the data cannot estimate it.
        """
        search, needed = self, list(earlier)
        while alone:
            best = max(alone, key=lambda each: alone[each].strength)
            if needed and not alone[best].pvalue < LEVEL / len(alone) / 5:
                break
            needed.append(best)
            if (grown := search.with_term(best)) is None:
                break
            search, alone = grown, grown.test(candidates)[1]
        return search, needed

    def with_term(self, term: Candidate) -> "Search | None":
        added = (*self.added, term)
        larger = enlarge(self.sample, added)
        try:
            check_contrasts(larger.sample.spec, larger.sample.basis, larger.sample.rows)
        except ValueError:  # a category in which some level of the treatment has no rows
            return None
        fitted = self.fitted.refit(larger)
        return None if fitted is None else Search(self.sample, fitted, added)
