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
    """A risk ratio for each unit of a dose: the log risk ratio is a straight line in the dose.

    The slope of the line may vary with covariates. The dose must lie between two bounds, which are
    by default its observed range. A nuisance model describes the odds product, which is the odds of
    the event at the lowest dose times the odds at the highest (with two doses, at the four
    corners). Every fitted risk then lies between 0 and 1, at every dose within the bounds. For a
    curve that can bend, use `SplineOP`.

    This constructor takes arrays. Most users want `from_formula`.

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
        """Make the model from formulas and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            ``"outcome ~ dose"``, or ``"outcome ~ a:b"`` for two doses. A dose is a number, an
            ordered categorical (whose labels are scored 0, 1, ... unless they are numbers), or
            labels with `scores`. It may be transformed, as in ``np.arctan(dose)``. Then `bounds`,
            `reference` and the levels in tables are on the transformed scale.
        rr : str
            The effect modifiers, which are the terms that the slope varies with. With two doses,
            each gets its own coefficients, and ``"a:age + b:sex"`` gives each its own terms.
        bounds : (low, high), optional
            The lowest and highest doses that the model covers. By default they are the observed
            range. A dose outside them is an error, in prediction too.
        scores : mapping, optional
            A number for each label, if the dose is given as labels.
        reference : optional
            The dose that the others are compared with. By default it is the lower bound. With two
            doses, `reference`, `bounds` and `scores` are mappings from the name of each dose.
        data, nuisance, propensity, event, weights, freq_weights, sampling, subset, missing
            As in `GOP.from_formula`.
        followup, observed
            As in `GOP.from_formula`.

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
