"""The odds product model whose log relative risk is a natural cubic spline in a dose."""

from typing import Any

from numpy.typing import ArrayLike

from relrisk._formulas.dose_spline import DEFAULT_KNOTS
from relrisk._formulas.treatment_coding import Coding
from relrisk._odds_product.models.cohort import CohortModel
from relrisk._odds_product.risks.dose_curve import curve_grids, with_spline_facts
from relrisk._records import record
from relrisk._results.coefficients import Block
from relrisk._results.results import Results
from relrisk._results.summary import Grid
from relrisk._study.followup import Followup
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._typing import Array, Bounds, Label, Numbers, PerRow, Scoring, TableLike


@record("spline")
class SplineOP(CohortModel):
    """A dose-response curve that can bend, level off or turn.

    The log relative risk is a natural (restricted) cubic spline in the dose, and is flat beyond
    the dose's bounds. Any coefficients give risks between 0 and 1 at every dose. The spline's
    coefficients are hard to read, so the summary starts with the relative risks at some doses,
    and a result's `relative_risks` gives them at any others. Most users want `from_formula`.

    Parameters
    ----------
    endog, treatment, exog_rr, exog_nuisance, exog_propensity, **options
        As in `GOP`.
    knots, reference, bounds, scores : optional
        As in `from_formula`.

    Examples
    --------
    >>> wilms = relrisk.datasets.wilms()
    >>> result = relrisk.SplineOP(wilms["relapse"], wilms["age_months"], reference=24).fit()
    >>> result.relative_risks(levels=[6, 60, 120])["estimate"].round(2).to_dict()
    {6: 2.04, 60: 2.15, 120: 3.33}
    """

    _title = "Spline odds product model"

    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog_rr: ArrayLike | None = None,
        exog_nuisance: ArrayLike | None = None,
        exog_propensity: ArrayLike | None = None,
        *,
        knots: Numbers = DEFAULT_KNOTS,
        reference: Label = None,
        bounds: Bounds | None = None,
        scores: Scoring | None = None,
        **options: Any,
    ) -> None:
        exogs = {"rr": exog_rr, "nuisance": exog_nuisance, "propensity": exog_propensity}
        coding = Coding("spline", reference, bounds, scores, knots)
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
        knots: Numbers = DEFAULT_KNOTS,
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
    ) -> "SplineOP":
        """Make the model from formulas and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            ``"outcome ~ dose"``. The dose may be transformed, as in ``np.log2(dose)``. Then
            `knots`, `bounds`, `reference` and ``levels=`` are on the transformed scale, and
            a result's ``doses=`` takes doses in the units of the column.
        rr : str
            The effect modifiers. Each term gets a curve of its own, so that ``"sex"`` gives one
            for women and one for men. By default everyone has the same curve.
        knots : int or list of numbers
            The number of knots between the bounds, or their values. A number of knots is placed
            at equally spaced quantiles of the dose, so the default, 3, is at the quartiles. If
            ties make those coincide, as a spike at zero does, they are placed at quantiles of
            the doses that lie strictly between the bounds.
        bounds : (low, high), optional
            The curve is flat beyond them, and no row is dropped. By default they are the 1st and
            99th percentiles. A bound far out in a long tail can hold the whole curve down,
            because risks must stay under 1 there too.
        scores : mapping, optional
            A number for each label, if the dose is given as labels.
        reference : number, optional
            The dose that the others are compared with. By default it is the median.
        data, nuisance, propensity, event, weights, freq_weights, sampling, subset, missing
            As in `GOP.from_formula`. Percentiles count `freq_weights`, but not sampling weights.
        followup, observed
            As in `GOP.from_formula`.

        Returns
        -------
        SplineOP

        Examples
        --------
        >>> result = relrisk.SplineOP.from_formula(
        ...     "relapse ~ age_months", relrisk.datasets.wilms(),
        ...     rr="unfavourable", nuisance="unfavourable",
        ... ).fit()
        >>> bool(result.nonlinearity()["pvalue"] < 0.01)
        True
        """
        return cls._from_formula(Coding("spline", reference, bounds, scores, knots), locals())

    def _facts(self) -> list[tuple[str, str]]:
        facts, (spline,) = super()._facts(), self._sample.spec.treatment.variables
        return with_spline_facts(facts, spline)

    def _blocks(self) -> list[Block]:
        effect, *others = super()._blocks()
        return [
            Block("Effect: spline coefficients of the log relative risk", effect.where),
            *others,
        ]

    def _curve_grids(self, result: Results, alpha: float) -> list[Grid]:
        return curve_grids(result, self._sample, alpha)

    def _bends(self) -> Array:
        return self._sample.spec.bends()
