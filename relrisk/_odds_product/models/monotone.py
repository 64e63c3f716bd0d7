"""The monotone odds product model, for one dose or two (Yin 2020, chapter 2)."""

from typing import Any

from numpy.typing import ArrayLike

from relrisk._formulas.treatment_coding import Coding
from relrisk._odds_product.models.cohort import CohortModel
from relrisk._records import record
from relrisk._study.followup import Followup
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._typing import Bounds, Label, PerRow, Scoring, TableLike


@record("monotone")
class MonotoneOP(CohortModel):
    """Relative risks that are log-linear in a bounded dose.

    The log relative risk is (dose − reference) times a linear function of covariates. The log
    odds product of the risks at the dose's two bounds is linear too; with two doses, of the
    risks at the four corners. Any coefficients give risks between 0 and 1 at every dose within
    the bounds. Most users want `from_formula`.

    Parameters
    ----------
    endog, treatment, exog_rr, exog_nuisance, exog_propensity, **options
        As in `GOP`.
    reference, bounds, scores : optional
        As in `from_formula`.

    Examples
    --------
    >>> wilms = relrisk.datasets.wilms()
    >>> result = relrisk.MonotoneOP(wilms["relapse"], wilms["stage"]).fit()
    >>> result.relative_risks()["estimate"].round(2).to_dict()
    {2: 1.44, 3: 2.08, 4: 3.0}
    """

    _title = "Monotone odds product model"

    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog_rr: ArrayLike | None = None,
        exog_nuisance: ArrayLike | None = None,
        exog_propensity: ArrayLike | None = None,
        *,
        reference: Label = None,
        bounds: Bounds | None = None,
        scores: Scoring | None = None,
        **options: Any,
    ) -> None:
        exogs = {"rr": exog_rr, "nuisance": exog_nuisance, "propensity": exog_propensity}
        coding = Coding("doses", reference, bounds, scores)
        self._read_arrays(endog, treatment, exogs, coding, **options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        rr: str = "1",
        nuisance: str | None = None,
        propensity: str | None = None,
        bounds: Bounds | None = None,
        scores: Scoring | None = None,
        event: Label = None,
        reference: Label = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
        sampling: SamplingDesign | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        followup: Followup | None = None,
        observed: str | None = None,
    ) -> "MonotoneOP":
        """Make the model from formulas. A formula is code, as it is in patsy.

        Parameters
        ----------
        formula : str
            ``"outcome ~ dose"``, or ``"outcome ~ a:b"`` for two. A dose is numeric, an ordered
            categorical (scored 0, 1, ...), or labels with `scores`. For a curved or unbounded
            one, write a bounded function such as ``np.arctan(dose)``; `bounds`, `reference` and
            the levels in tables are then on that function's scale.
        rr : str
            The terms of the slope in the dose. With two doses each has its own coefficients, and
            ``"a:age + b:sex"`` gives each its own terms.
        bounds : (low, high), optional
            By default the observed range. A dose outside it is an error, in prediction too.
        scores : mapping, optional
            A number for each label.
        reference : optional
            By default the lower bound. With two doses, this and the last two are mappings by dose.
        data, nuisance, propensity, event, weights, freq_weights, sampling, subset, missing
            As in `GOP.from_formula`.
        followup, observed
            The same.

        Returns
        -------
        MonotoneOP

        Examples
        --------
        >>> result = relrisk.MonotoneOP.from_formula(
        ...     "relapse ~ stage", relrisk.datasets.wilms(),
        ...     rr="unfavourable", nuisance="unfavourable + age_months",
        ... ).fit()
        >>> list(result.params.index[:2])
        ['stage', 'stage:unfavourable']
        """
        return cls._from_formula(Coding("doses", reference, bounds, scores), locals())
