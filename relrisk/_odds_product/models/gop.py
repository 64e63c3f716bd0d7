"""The generalized odds product model, for a categorical treatment (Yin 2020, chapter 3)."""

from typing import Any

from numpy.typing import ArrayLike

from relrisk._formulas.treatment_coding import Coding
from relrisk._odds_product.models.cohort import CohortModel
from relrisk._records import record
from relrisk._study.followup import Followup
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._typing import Label, PerRow, TableLike


@record("gop")
class GOP(CohortModel):
    """Relative risks of a categorical or joint treatment, with a generalized odds product.

    Each level's log relative risk is linear in covariates, and so is the sum of all the levels'
    log odds. Any coefficients give risks between 0 and 1. Most users want `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome; or two columns, of cases and non-cases.
    treatment : array_like
        Its levels; or two columns, for a joint treatment.
    exog_rr, exog_nuisance, exog_propensity : array_like, optional
        The designs, each with its own column of ones. Columns that have no names are called
        ``v1, v2, ...``, ``x1, ...`` and ``w1, ...``, and the treatment ``z``; `predict` takes a
        table with those names.
    reference : optional
        The level that the others are compared with.
    **options
        ``event``, ``weights``, ``freq_weights``, ``sampling``, ``subset`` and ``missing``, as in
        `from_formula`; but missing values are refused by default.

    Examples
    --------
    >>> result = relrisk.GOP(titanic["died"], titanic["class"]).fit()
    >>> result.relative_risks()["estimate"].round(3).to_dict()
    {'2nd': 1.498, '3rd': 1.956}
    """

    _title = "Generalized odds product model"

    def __init__(
        self,
        endog: ArrayLike,
        treatment: ArrayLike,
        exog_rr: ArrayLike | None = None,
        exog_nuisance: ArrayLike | None = None,
        exog_propensity: ArrayLike | None = None,
        *,
        reference: Label = None,
        **options: Any,
    ) -> None:
        exogs = {"rr": exog_rr, "nuisance": exog_nuisance, "propensity": exog_propensity}
        self._read_arrays(endog, treatment, exogs, Coding("categories", reference), **options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        rr: str = "1",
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
    ) -> "GOP":
        """Make the model from formulas. A formula is code, as it is in patsy.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment"``. The outcome may be ``cases + noncases``, and the treatment
            ``a:b``.
        data : table
            A pandas, polars or Dask data frame, a pyarrow table, or a dict of columns.
        rr : str
            The terms of the log relative risk. One that has the treatment in it has a
            coefficient for each level, and one that has not is shared by the levels. A formula
            that never mentions the treatment is short for ``treatment*(...)``.
        nuisance : str, optional
            The terms of the log odds product: confounders go here. By default an intercept and the
            effect's terms.
        propensity : str, optional
            The terms of the treatment's model, for `fit_dr`. By default those of `nuisance`.
        event : optional
            The label of the outcome that counts as 1, unless it reads as 0/1 or no/yes.
        reference : optional
            The level that the others are compared with.
        weights : str, Series or array, optional
            Sampling weights.
        freq_weights : str, Series or array, optional
            Counts of people.
        sampling : CaseControlSample or Survey, optional
            A sampling design, which supplies the weights and their variance.
        subset : str, Series or array, optional
            The rows to use, as truth values or index labels.
        missing : {"drop", "raise"}
            What to do with rows that have a missing value in any formula's columns.
        followup : Followup, optional
            For a study in which some people were censored. The outcome is then the status at the
            end of follow-up, and the risk is that of the event by a horizon.
        observed : str, optional
            The terms of a logistic model of whose outcome is observed, such as ``"arm*age"``.
            Rows whose outcome is missing then stay in the population, and the others are weighted
            to stand for them.

        Returns
        -------
        GOP

        Examples
        --------
        >>> result = relrisk.GOP.from_formula(
        ...     "died ~ class", titanic, rr="class*sex + age", nuisance="sex*age"
        ... ).fit()
        >>> round(result.llf, 3)
        -464.009
        """
        return cls._from_formula(Coding("categories", reference), locals())
