"""Marginal structural models, by inverse probability weighting (Majetic 2021)."""

from typing import Any

import numpy as np

from relrisk._errors import check_choice
from relrisk._inference.covariance import SANDWICHES
from relrisk._msm.fit import fit_msm
from relrisk._msm.results import MSMResults
from relrisk._msm.sample import MSMSample, make_msm_sample
from relrisk._msm.spec import read_msm_spec
from relrisk._msm.weighting import LINKS
from relrisk._records import record
from relrisk._results.coefficients import Block
from relrisk._results.model import Model
from relrisk._results.pairwise import CodedTerm, categorical_terms
from relrisk._results.precision import conclude
from relrisk._study.covariance_choice import choose_covariance
from relrisk._study.followup import Followup
from relrisk._study.options import RowOptions
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._typing import Label, Numbers, Options, PerRow, TableLike

_SCALES = {
    "log": ("Log risk", "Risk, and risk ratios"),
    "identity": ("Risk, and risk differences", ""),
    "logit": ("Log odds", "Odds, and odds ratios"),
}


@record("msm")
class MSM(Model):
    """A marginal structural model, for a treatment that can change over time.

    A regime is one sequence of treatments, such as "treated at both visits". The model describes
    the risk if everyone followed each regime. It is fitted by inverse probability weighting, which
    can adjust for a confounder that earlier treatment affects.

    Make one with `from_formula`, from a table that has one row for each person and a column for the
    treatment at each time.

    Examples
    --------
    >>> result = relrisk.MSM.from_formula(
    ...     "death ~ qsmk", relrisk.datasets.nhefs(), propensity="qsmk ~ sex + age + smokeyrs"
    ... ).fit()
    >>> result.standardize().ratios["estimate"].round(2).to_dict()
    {1: 0.98}
    """

    _title = "Marginal structural model"
    _sample: MSMSample

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "MSM has no array constructor. Make the model with relrisk.MSM.from_formula."
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        propensity: Any = None,
        link: str = "log",
        stabilize: bool = False,
        truncate: Numbers | None = None,
        normalize: bool = True,
        sampling: SamplingDesign | None = None,
        *,
        event: Label = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        followup: Followup | None = None,
        observed: str | None = None,
    ) -> "MSM":
        """Make the model from formulas and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            How the risk depends on the treatments. With treatments ``x0`` and ``x1``, ``"y ~
            x0*x1"`` gives each regime its own risk, and ``"y ~ I(x0 + x1)"`` lets only the total
            matter. It may also have baseline covariates.
        data : table
            One row for each person.
        propensity : str, list or mapping by treatment
            A model for each treatment, in order of time. Usually each is a formula for a logistic
            (or multinomial) regression on the earlier treatments and the confounders, such as ``"x1
            ~ x0*l1"``, which is fitted with the sampling weights. It may also be probabilities that
            you computed yourself, which are treated as known: a column name, a Series or an array
            with the probability of the second level, or with more levels, a column for each.
        link : {"log", "identity", "logit"}
            Whether the coefficients are log risk ratios, risk differences or log odds ratios.
        stabilize : bool
            Whether to use stabilized weights. Their numerator is the probability of each treatment
            given the earlier ones and the formula's baseline covariates, as main effects.
        truncate : float or (float, float), optional
            The quantiles at which to cap the weights. 0.01 is short for (0.01, 0.99). The standard
            errors treat the caps as fixed.
        normalize : bool
            Whether a regime's weighted events are divided by its own total weight (the Hájek form).
            False divides them by the size of the population (the Horvitz-Thompson form).
        sampling : CaseControlSample or Survey, optional
            A sampling design, which supplies the sampling weights and decides the standard errors.
        event, weights, freq_weights, subset, missing, followup, observed
            As in `GOP.from_formula`. With `followup`, censoring is estimated separately for each
            regime, unless there are over 10. A row needs a value for every treatment, even if the
            person was censored before the last.

        Returns
        -------
        MSM

        Examples
        --------
        >>> model = relrisk.MSM.from_formula(
        ...     "death ~ qsmk", relrisk.datasets.nhefs(), ["qsmk ~ sex*age"], link="identity"
        ... )
        >>> model.exog_names
        ['Intercept', 'qsmk']
        """
        check_choice("link", link, LINKS)
        options = RowOptions.among(locals())
        form = {"link": link, "truncate": _quantiles(truncate), "normalize": bool(normalize)}
        found = read_msm_spec(formula, data, propensity, stabilize, form, options)
        return cls._of(make_msm_sample(*found), formula)

    def fit(
        self,
        cov_type: str = "HC0",
        cov_kwds: Options | None = None,
        *,
        use_t: bool | None = None,
        start_params: object = None,
    ) -> MSMResults:
        """Fit the model by inverse probability weighting.

        The standard errors allow for the estimation of the propensities.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "cluster", "jackknife"}
            As in `GOP.fit`.
        cov_kwds : dict, optional
            As in `GOP.fit`.
        use_t : bool, optional
            As in `GOP.fit`.
        start_params
            Accepted because statsmodels' ``MICE`` passes it, but not used.

        Returns
        -------
        MSMResults

        Warns
        -----
        UserWarning
            If nobody followed some regime, or a treatment is nearly certain.

        Examples
        --------
        >>> msm_fit.model.fit(cov_type="HC1").cov_type
        'HC1'
        """
        sample, names = self._sample, tuple(self._sample.names)
        covariance = choose_covariance(sample.selection, cov_type, cov_kwds, len(names), SANDWICHES)
        return conclude(MSMResults(self, fit_msm(sample, covariance)), use_t)

    def _facts(self) -> list[tuple[str, str]]:
        structure = self._sample.structure
        kind = "plain" if structure.exposures[0].numerator is None else "stabilized"
        if structure.truncate is not None:
            kind += ", cut at {:g} and {:g}".format(*structure.truncate)
        treatments = [each.treatment.expression.label for each in structure.exposures]
        return [
            ("Event", structure.outcome.event),
            (
                "Treatments",
                ", ".join(
                    treatments if len(treatments) < 5 else [treatments[0], "...", treatments[-1]]
                ),
            ),
            ("Link", structure.link),
            ("Weights", kind),
            *self._selection.facts(),
        ]

    def _categorical_terms(self) -> list[CodedTerm]:
        return list(categorical_terms(self._sample.structure.design))

    def _blocks(self) -> list[Block]:
        title, ratio = _SCALES[self._sample.structure.link]
        return [Block(title, slice(None), ratio)]


def _quantiles(truncate: Any) -> tuple[float, float] | None:
    if truncate is None:
        return None
    try:
        low, high = map(float, truncate if np.ndim(truncate) else sorted([truncate, 1 - truncate]))
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise ValueError(
            f"truncate must be a share such as 0.01, or two such as (0.01, 0.99), not {truncate!r}."
        )
    return low, high
