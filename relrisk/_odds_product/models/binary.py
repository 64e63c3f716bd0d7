"""The odds product model of a binary treatment (Richardson, Robins and Wang 2017)."""

from typing import Any

from numpy.typing import ArrayLike

from relrisk._formulas.treatment_coding import Coding
from relrisk._odds_product.models.cohort import CohortModel
from relrisk._records import record
from relrisk._study.followup import Followup
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._typing import Label, PerRow, TableLike


@record("binary")
class BinaryOP(CohortModel):
    """The risk ratio or risk difference of a treatment with two levels.

    With p₁ the risk if treated and p₀ the risk if not, the log risk ratio, log(p₁/p₀), is linear in
    the covariates. A ratio does not fix the two risks, so the model needs a second parameter. It
    uses the odds product: the odds of the event if treated, times the odds if untreated. Its log is
    linear in the confounders. With this pair, every fitted risk lies between 0 and 1, whatever the
    coefficients. For a risk difference, arctanh(p₁ − p₀) takes the place of the log risk ratio.

    This constructor takes arrays. Most users want `from_formula`.

    Parameters
    ----------
    endog, treatment, exog_rr, exog_nuisance, exog_propensity, reference, **options
        As in `GOP`.
    exog_rd : array_like, optional
        To model the risk difference, give its design matrix here in place of `exog_rr`.

    Examples
    --------
    >>> nhefs = relrisk.datasets.nhefs()
    >>> result = relrisk.BinaryOP(nhefs["death"], nhefs["qsmk"]).fit()
    >>> result.params.round(3).to_dict()
    {'qsmk': 0.281, 'nuisance:Intercept': -2.679}
    """

    _title = "Odds product model"

    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog_rr: ArrayLike | None = None,
        exog_nuisance: ArrayLike | None = None,
        exog_propensity: ArrayLike | None = None,
        *,
        exog_rd: ArrayLike | None = None,
        reference: Label = None,
        **options: Any,
    ) -> None:
        if exog_rr is not None and exog_rd is not None:
            raise ValueError("Give exog_rr or exog_rd, not both.")
        effect = {"rr": exog_rr} if exog_rd is None else {"rd": exog_rd}
        exogs = effect | {"nuisance": exog_nuisance, "propensity": exog_propensity}
        self._read_arrays(endog, treatment, exogs, Coding("binary", reference), **options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        rr: str | None = None,
        rd: str | None = None,
        nuisance: str | None = None,
        propensity: str | None = None,
        event: Label = None,
        reference: Label = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
        sampling: SamplingDesign | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        followup: Followup | None = None,
        observed: str | None = None,
    ) -> "BinaryOP":
        """Make the model from formulas and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment"``, with no covariates: confounders go in `nuisance`, and effect
            modifiers in `rr`. For grouped counts, the outcome is ``cases + noncases``.
        rr : str, optional
            The effect modifiers, which are the terms that the log risk ratio varies with. The
            default, ``"1"``, gives one ratio for everyone.
        rd : str, optional
            To model the risk difference, give its effect modifiers here in place of `rr`, or
            ``"1"`` for none. The coefficients are on the arctanh scale, which is close to the
            difference itself when that is small.
        data, nuisance, propensity, event, reference, weights, freq_weights
            As in `GOP.from_formula`.
        sampling, subset, missing, followup, observed
            As in `GOP.from_formula`.

        Returns
        -------
        BinaryOP

        Examples
        --------
        >>> result = relrisk.BinaryOP.from_formula(
        ...     "death ~ qsmk", relrisk.datasets.nhefs(), rr="sex",
        ...     nuisance="sex + age + smokeyrs + wt71",
        ... ).fit()
        >>> result.params[["qsmk", "qsmk:sex"]].round(4).tolist()
        [-0.0478, 0.0698]
        """
        if rr is not None and rd is not None:
            raise ValueError("Give rr= for the relative risk or rd= for the difference, not both.")
        rr = "1" if rr is None else rr
        return cls._from_formula(Coding("binary", reference), locals())
