"""Cohort, case-control and two-phase rows in one likelihood (Yin 2020, chapter 5)."""

from typing import Any

from numpy.typing import ArrayLike

from relrisk._formulas.treatment_coding import Coding
from relrisk._odds_product.models.base import OddsProductModel
from relrisk._records import record
from relrisk._results.summary import Grid
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._tables.table import DESIGNS
from relrisk._typing import Bounds, Label, PerRow, Scoring, TableLike


@record("combined")
class CombinedCohortCaseControl(OddsProductModel):
    """Risk ratios from a cohort and a case-control study of the same population, fitted together.

    A case-control study alone gives odds ratios but no risks. The cohort supplies the level of
    risk, and the case-control rows add precision. The two share a model of the outcome, as in `GOP`
    or `MonotoneOP`, and a logistic (or multinomial) model of the exposure. The model also fits
    two-phase studies, in which everyone's outcome is known but the exposure is measured only in a
    sample.

    With Y the outcome, Z the exposure and V the covariates, a cohort row contributes pr(Y, Z | V)
    to the likelihood, and a case-control row pr(Z | Y, V). A two-phase row contributes pr(Y, Z |
    V), or pr(Y | V) if its exposure was not measured.

    This constructor takes arrays. Most users want `from_formula`.

    Parameters
    ----------
    endog, treatment, exog_rr, exog_nuisance, exog_propensity, **options
        As in `GOP`.
    design : array_like
        ``"cohort"``, ``"case-control"`` or ``"two-phase"`` for each row.
    monotone, reference, bounds, scores : optional
        As in `from_formula`.

    Examples
    --------
    >>> wilms = relrisk.datasets.wilms()
    >>> design = np.where(wilms["subcohort"] == 1, "cohort", "case-control")
    >>> model = relrisk.CombinedCohortCaseControl(
    ...     wilms["relapse"], wilms["unfavourable"], design=design
    ... )
    >>> model.exog_names
    ['unfavourable', 'nuisance:Intercept', 'propensity:Intercept']
    """

    _title = "Combined cohort and case-control model"

    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog_rr: ArrayLike | None = None,
        exog_nuisance: ArrayLike | None = None,
        exog_propensity: ArrayLike | None = None,
        *,
        design: PerRow,
        monotone: bool = False,
        reference: Label = None,
        bounds: Bounds | None = None,
        scores: Scoring | None = None,
        **options: Any,
    ) -> None:
        exogs = {"rr": exog_rr, "nuisance": exog_nuisance, "propensity": exog_propensity}
        _check_design(design, options.get("sampling"))
        coding = _coding(monotone, reference, bounds, scores)
        self._read_arrays(endog, treatment, exogs, coding, design=design, **options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        design: PerRow | None = None,
        rr: str = "1",
        nuisance: str | None = None,
        propensity: str | None = None,
        monotone: bool = False,
        bounds: Bounds | None = None,
        scores: Scoring | None = None,
        event: Label = None,
        reference: Label = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
        sampling: SamplingDesign | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        followup: None = None,
        observed: None = None,
    ) -> "CombinedCohortCaseControl":
        """Make the model from formulas and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            ``"outcome ~ exposure"``.
        design : str, Series or array
            How each row was sampled: ``"cohort"``, ``"case-control"`` or ``"two-phase"``. A
            two-phase row whose exposure is missing is kept. Any other row with a missing exposure
            is dropped.
        propensity : str, optional
            The terms of the logistic model of the exposure in the population. By default they are
            those of `nuisance`.
        monotone : bool
            Pass True if the exposure is a dose, whose log risk ratio is a straight line. It may
            have at most 10 values.
        bounds, scores : optional
            With `monotone`, as in `MonotoneOP.from_formula`.
        sampling, followup, observed : None
            These are not accepted, because `design` already says how the rows were sampled.
        data, rr, nuisance, event, reference, weights, freq_weights, subset, missing
            As in `GOP.from_formula`.

        Returns
        -------
        CombinedCohortCaseControl

        Examples
        --------
        >>> wilms = relrisk.datasets.wilms().assign(design="two-phase")
        >>> measured = (wilms["subcohort"] == 1) | (wilms["relapse"] == 1)
        >>> wilms["unfavourable"] = wilms["unfavourable"].where(measured)
        >>> result = relrisk.CombinedCohortCaseControl.from_formula(
        ...     "relapse ~ unfavourable", wilms, design="design",
        ...     nuisance="I(stage >= 3) + I(age_months / 12)",
        ... ).fit()
        >>> print(f"{result.params['unfavourable']:.4f} ({result.bse['unfavourable']:.4f})")
        1.1595 (0.1071)
        """
        _check_design(design, sampling)
        return cls._from_formula(_coding(monotone, reference, bounds, scores), locals())

    def _grids(self) -> list[Grid]:
        counts = zip(DESIGNS, self._sample.counts, strict=True)
        body = [[design, f"{n[1]:,.0f}", f"{n[0]:,.0f}"] for design, n in counts if n.any()]
        return [Grid("People by design", ["", "cases", "non-cases"], body)]


def _check_design(design: PerRow | None, sampling: SamplingDesign | None) -> None:
    if design is None:
        raise ValueError(
            "design= must name a column that says how each row was sampled, with labels from "
            f"{DESIGNS}."
        )
    if sampling is not None:
        raise ValueError(
            "sampling= is not offered in the combined model, whose design= says how the rows were "
            "sampled. Use it with BinaryOP, GOP, MonotoneOP or SplineOP."
        )


def _coding(
    monotone: bool, reference: Label, bounds: Bounds | None, scores: Scoring | None
) -> Coding:
    if not monotone and (bounds is not None or scores is not None):
        raise ValueError("bounds= and scores= describe a dose; pass monotone=True with them.")
    return Coding("doses" if monotone else "categories", reference, bounds, scores)
