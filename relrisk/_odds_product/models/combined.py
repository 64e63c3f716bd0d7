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
    """Relative risks from cohort and case-control studies together.

    The studies share a model of the outcome, as in `GOP` or `MonotoneOP`, and a (multinomial)
    logit model of the exposure. A cohort row contributes pr(Y, Z | V), and a case-control row
    pr(Z | Y, V). A two-phase row contributes pr(Y, Z | V), or pr(Y | V) if its exposure is
    missing. Most users want `from_formula`.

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
        """Make the model from formulas. A formula is code, as it is in patsy.

        Parameters
        ----------
        formula : str
            ``"outcome ~ exposure"``.
        design : str, Series or array
            ``"cohort"``, ``"case-control"`` or ``"two-phase"`` for each row. A missing exposure
            in a two-phase row is data; in another, the row is dropped.
        propensity : str, optional
            The terms of the exposure's model in the population. By default those of `nuisance`.
        monotone : bool
            Whether the exposure is a dose, of at most 10 values, in place of categories.
        bounds, scores : optional
            With `monotone`, as in `MonotoneOP.from_formula`.
        sampling, followup, observed : None
            Refused: `design` says how the rows were sampled, and some were chosen by outcome.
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
