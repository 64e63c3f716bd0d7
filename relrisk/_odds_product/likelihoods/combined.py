"""The likelihood of cohort, case-control and two-phase rows together (Yin 2020, 5.8 and 5.12).

With jₖ = log pr(y, Z = k | V) and m = log Σₖ exp jₖ = log pr(y | V), a cohort row contributes
j at its own level, a case-control row j − m, and a row whose exposure was not measured m.
"""

from dataclasses import dataclass

import numpy as np

from relrisk._numerics.likelihood import Terms, Want
from relrisk._numerics.multinomial import Multinomial, log_normalize
from relrisk._numerics.rows import CASE_CONTROL, TWO_PHASE, Rows
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._typing import Array
from relrisk.parameterization._surface import outer, sum_outer


@dataclass(frozen=True, eq=False)
class Combined:
    cohort: Cohort
    exposure: Multinomial

    @property
    def widths(self) -> tuple[int, ...]:
        return self.cohort.widths + self.exposure.widths

    @property
    def anchored(self) -> Cohort:
        return self.cohort

    def guess(self, rows: Rows) -> Array:
        return np.append(self.cohort.guess(rows), self.exposure.guess(rows))

    def terms(self, rows: Rows, predictors: Array, want: Want) -> Terms:
        assert rows.level is not None
        cut = sum(self.cohort.widths)
        surface, positions = self.cohort.surface(predictors), self.cohort.positions.T[:, :, None]
        risk, y = surface.risk(positions), rows.outcome
        log_propensity, propensity = self.exposure.probabilities(predictors[cut:])
        joint = log_propensity + y * risk.log_p + (1 - y) * risk.log_q
        marginal, posterior = log_normalize(joint)
        own = (np.arange(len(joint))[:, None] == rows.level).astype(float)
        sign = (rows.level < 0).astype(float) - (rows.kind == CASE_CONTROL)  # of m
        value = (own * joint).sum(axis=0) + sign * marginal
        if want == "value":
            return Terms(value)

        gradient = surface.gradient(positions)
        spared_odds = (1 - y) * risk.odds
        residual = y - spared_odds
        exposure_scores = self.exposure.indicators.T[:, :, None] - np.dot(
            self.exposure.indicators, propensity
        )
        scores = np.concatenate([gradient * residual[:, None], exposure_scores], axis=1)
        mix = own + sign * posterior
        score = np.einsum("kn,kan->an", mix, scores)
        if want == "score":
            return Terms(value, score)

        deviations = scores - np.einsum("kn,kan->an", posterior, scores)
        if want == "observed":
            information = sum_outer(deviations, -sign * posterior)
            information[:cut, :cut] += sum_outer(gradient, mix * spared_odds * (1 + risk.odds))
            information[:cut, :cut] -= surface.hessian(positions, (mix * residual).sum(axis=0))
            information[cut:, cut:] += self.exposure.information(propensity) * mix.sum(axis=0)
            return Terms(value, score, information)

        # Each factor's variance given what precedes it: Z then Y in a cohort, Y then Z in
        # two phases. A case-control row has the last of those alone.
        two_phase = rows.kind == TWO_PHASE
        in_cohort = ~two_phase & (rows.kind != CASE_CONTROL)
        information = sum_outer(deviations, posterior * (~in_cohort & (rows.level >= 0)))
        information[:cut, :cut] += sum_outer(gradient, own * in_cohort * risk.odds)
        information[cut:, cut:] += self.exposure.information(propensity) * in_cohort
        log_risk, among_cases = log_normalize(log_propensity + risk.log_p)
        log_spared = log_normalize(log_propensity + risk.log_q)[0]
        slope = np.einsum("kn,kan->an", among_cases, np.hstack([gradient, exposure_scores]))
        information += outer(slope, np.exp(np.minimum(log_risk - log_spared, 300)) * two_phase)
        return Terms(value, score, information)
