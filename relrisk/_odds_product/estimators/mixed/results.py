"""The result of `fit_mixed`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable
from relrisk._formulas.treatment import Levels
from relrisk._inference.bootstrap import Refit
from relrisk._inference.design_variance import Clusters, Sampling
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.newton import maximize_along
from relrisk._numerics.profile import profile_limits
from relrisk._numerics.rows import Rows
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.estimators.maximum_likelihood import MaximumLikelihoodResults
from relrisk._odds_product.estimators.mixed.quadrature import (
    PRECISION,
    Integrated,
    maximize_integrated,
)
from relrisk._odds_product.risks.nesting import is_nested
from relrisk._records import record
from relrisk._results.effects.standardized import crossed_index
from relrisk._results.effects.uncertainty import Normal, effect_table
from relrisk._results.results import Results
from relrisk._results.summary import Grid, frame_grid
from relrisk._typing import Array, Chosen, TableLike


@record("studies")
@dataclass(frozen=True, eq=False)
class Studies:
    """The random intercepts, on the scale of the predictors."""

    labels: pd.Index
    names: tuple[str, ...]
    loads: Array
    units: Array  # a dose's range, by which its slope is divided when it is shown
    tau: Array
    root: Array  # of the covariance of the coefficients and τ, from the information
    centres: Array  # each study's mean of the effect's design
    means: Array  # of the intercepts given the data, by study
    covariances: Array
    gradients: Array  # of `means`, by the coefficients and τ


def by_study(sample: Sample, codes: Array) -> Likelihood:
    return sample.likelihood.on(replace(sample.rows, cluster=codes).collapsed())


@record("mixed results")
class MixedResults(MaximumLikelihoodResults):
    """The result of ``fit_mixed()``: a fit with random effects by study.

    The coefficients, risk ratios, predictions and standardized effects are those of an average
    study, whose random intercepts are 0.

    Attributes
    ----------
    tau : Series
        The standard deviation between studies of each random intercept, labelled ``"rr"`` or
        ``"nuisance"``.
    random_effects : DataFrame
        Each study's estimated random intercepts, which are their means given the data.

    Examples
    --------
    >>> bcg_fit.tau.round(2).to_dict()
    {'rr': 0.52}
    """

    check = Results.check
    _in_place_of_check = "Put the study in nuisance=, and call fit().check() on that model."

    @property
    def tau(self) -> pd.Series:
        studies = self._studies
        return pd.Series(studies.tau / studies.units, list(studies.names), name="tau")

    @property
    def random_effects(self) -> pd.DataFrame:
        studies = self._studies
        return pd.DataFrame(studies.means / studies.units, studies.labels, list(studies.names))

    @property
    def llr_pvalue(self) -> float:
        if self._studies.names != ("nuisance",):
            raise NotApplicable(
                "llr_pvalue is not offered with a random effect of the treatment: no effect means "
                "τ = 0, the edge of its range, so llr is not chi-squared. Use wald_test for the "
                "mean effect, and tau_conf_int() for its spread."
            )
        return super().llr_pvalue

    def tau_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Likelihood-ratio confidence limits for `tau`.

        Parameters
        ----------
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each random intercept, with the columns ``lower`` and ``upper``.

        Examples
        --------
        >>> bcg_fit.tau_conf_int().round(2)
            lower  upper
        rr   0.32    0.9
        """
        studies, known = self._studies, self._fit.details.setdefault("tau_limits", {})
        if alpha not in known:
            n_fixed = len(self.params)
            gradients = np.eye(n_fixed + len(studies.tau))[n_fixed:]
            known[alpha] = self._limits_with_tau(gradients, alpha, lowest=0)
        return pd.DataFrame(
            (known[alpha] / studies.units).T, list(studies.names), ["lower", "upper"]
        )

    def study_effects(self, *, levels: Chosen = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each study's own effect, shrunk toward the average of all the studies.

        If the effect has modifiers, it is given at their mean in that study. The standard errors
        allow for the uncertainty in the coefficients and in `tau`.

        Parameters
        ----------
        levels, alpha
            As in `relative_risks`.

        Returns
        -------
        DataFrame
            A table of effects, by level and study.

        Examples
        --------
        >>> bcg_fit.study_effects()["estimate"].round(2).tolist()[:3]
        [0.45, 0.29, 0.37]
        """
        studies, estimate = self._studies, self._fit.estimate
        shown = self._sample.levels(levels)
        quantity = self._contrasts(self._scale, shown)
        rows = Rows((studies.centres,), np.zeros(len(studies.labels)))
        values, gradients = quantity.gradients(estimate.params, rows)
        loads = self._loads(shown)
        moved = np.einsum("ka,sap->ksp", loads, studies.gradients)
        moved[..., : len(estimate.params)] += gradients
        variance = np.einsum("ka,sab,kb->ks", loads, studies.covariances, loads)
        variance += ((moved @ studies.root) ** 2).sum(axis=2)
        found = Normal((values + loads @ studies.means.T).ravel(), np.sqrt(variance).ravel())
        found = found.without(estimate.spoiled(gradients.reshape(values.size, -1)))
        self._flag(found.errors, "studies' effects")
        index = crossed_index(shown.labels[shown.others], studies.labels.to_frame(index=False))
        return self._described(effect_table(found, index, self._scale, alpha), self._scale, shown)

    def prediction_interval(
        self, at: TableLike | None = None, *, levels: Chosen = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The range in which the effect in a new study is likely to lie.

        It uses the t distribution, with two fewer degrees of freedom than there are studies
        (Higgins, Thompson and Spiegelhalter 2009).

        Parameters
        ----------
        at, levels, alpha
            As in `relative_risks`.

        Returns
        -------
        DataFrame
            With ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> bcg_fit.prediction_interval()[["lower", "upper"]].round(2).to_numpy()
        array([[0.15, 1.64]])
        """
        mean, studies = self._conditional(self._scale, at, levels, alpha, "wald"), self._studies
        values, errors = mean["estimate"].to_numpy(), mean["std_err"].to_numpy()
        if self._scale == "difference":
            values, errors = np.arctanh(values), errors / (1 - values**2)
        shown = self._sample.levels(levels)
        between = np.linalg.norm(self._loads(shown) * studies.tau, axis=1)
        found = Normal(
            np.log(values) if self._scale == "ratio" else values,
            np.hypot(errors, between.repeat(len(mean) // len(between))),
            len(studies.labels) - 2,
        )
        table = effect_table(found, mean.index, self._scale, alpha, contrast=False)
        return self._described(table, self._scale, shown)

    @property
    def _studies(self) -> Studies:
        return self._fit.details["studies"]

    @property
    def _scale(self) -> str:
        return "difference" if self._sample.spec.difference else "ratio"

    @property
    def _n_free(self) -> int:
        return len(self.params) + len(self._studies.tau)

    def _loads(self, shown: Levels) -> Array:
        """What each random intercept adds to each level's effect."""
        contrasts = shown.positions[:, shown.others] - shown.positions[:, [shown.reference]]
        return contrasts.T @ self._studies.loads[: len(contrasts)]

    def _residuals(self, name: str) -> NoReturn:
        raise NotApplicable(
            f"{name} is not offered after fit_mixed, whose fitted risks are those of the mean "
            "study. Use random_effects, or llf to compare fits."
        )

    def _by_study(self) -> Likelihood:
        self._sample.selection.table("This")
        sampling: Any = self._fit.covariance.sampling
        return by_study(self._sample, sampling.codes)

    def _limits_with_tau(self, gradients: Array, alpha: float, lowest: float = -np.inf) -> Array:
        estimate, studies = self._fit.estimate, self._studies
        params = np.append(estimate.params, studies.tau)
        errors = np.linalg.norm(gradients @ studies.root, axis=1)
        integrated = Integrated(self._by_study(), studies.loads)
        return profile_limits(
            integrated, params, gradients, errors, alpha, not self.converged, lowest, PRECISION
        )

    def _profile(self, gradients: Array, alpha: float) -> Array:
        self._require_sampling_model("A profile likelihood interval")
        return self._limits_with_tau(
            np.pad(gradients, [(0, 0), (0, len(self._studies.tau))]), alpha
        )

    def _null_maximum(self) -> float:
        studies, likelihood = self._studies, self._by_study()
        start = np.append(likelihood.guess(), np.ones(len(studies.tau)))
        free = np.arange(len(start)) >= self._sample.spec.blocks[0].stop
        free[likelihood.n_params :] = [name == "nuisance" for name in studies.names]
        integrated = Integrated(likelihood, studies.loads)
        return maximize_along(
            integrated, start * free, np.eye(len(start))[:, free], PRECISION
        ).terms.value

    def _contains(self, restricted: Results) -> bool:
        if (
            not isinstance(restricted, MixedResults)
            or restricted._studies.names != self._studies.names
        ):
            raise NotApplicable(
                "The fits differ in their random intercepts, and τ = 0 lies on the edge of its "
                "range, so the statistic is not chi-squared. Use tau_conf_int(), or compare aic."
            )
        same_studies = restricted._studies.labels.equals(self._studies.labels)
        return same_studies and is_nested(restricted._sample, self._sample)

    def _refit(self, sampling: Sampling) -> Refit:
        assert isinstance(sampling, Clusters) and sampling.codes is not None
        likelihood = self._by_study()
        effects = self._fit.to_named[self._sample.spec.blocks[0]]
        # One draw for each study, as the sampling makes it for the rows before they were merged.
        first = np.unique(sampling.codes, return_index=True)[1]
        return Refit(
            partial(_refit, likelihood, self._studies.loads, effects, first),
            self._sample.rows,
            sampling,
        )

    def _stripped(self, remove_data: bool) -> Any:
        if remove_data:
            self.tau_conf_int()
        return super()._stripped(remove_data)

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Studies", f"{len(self._studies.labels):,}")]

    def _more_grids(self, alpha: float) -> list[Grid]:
        tau = self.tau.to_frame()
        scale = {"ratio": "relative risk", "difference": "risk difference"}
        if self._fit.estimate.boundary is not None or self.converged:
            tau = tau.join(self.tau_conf_int(alpha))
        grids = [frame_grid("Random intercepts: standard deviation between studies", tau)]
        if self._studies.names != ("nuisance",) and self.converged:
            new = self.prediction_interval(alpha=alpha).drop(columns="std_err")
            grids.append(
                frame_grid(f"A new study's {scale[self._scale]}: prediction interval", new)
            )
            if len(shrunken := self.study_effects(alpha=alpha)) <= 50:
                grids.append(frame_grid(f"Each study's shrunken {scale[self._scale]}", shrunken))
        return grids


def _refit(
    likelihood: Likelihood, loads: Array, effects: Array, first: Array, rows: Rows, drawn: Array
) -> Array | None:
    assert likelihood.rows.cluster is not None
    copies = drawn[first]
    fixed = find_maximum(likelihood.on(likelihood.rows.reweighted(copies[likelihood.rows.cluster])))
    if not fixed.finished or (
        fixed.boundary is not None and fixed.boundary.diverges(effects).any()
    ):
        return None
    found = maximize_integrated(Integrated(likelihood, loads, copies), fixed, loads)[0]
    return found.params[: likelihood.n_params] if found.status != "limit" else None
