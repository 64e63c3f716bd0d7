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
    """Risk ratios for a treatment with several levels: the generalized odds product model.

    The log risk ratio of each level against the reference is linear in the covariates. Risk ratios
    alone do not fix the risks, so a second, nuisance model describes the generalized odds product:
    the odds of the event at all the levels, multiplied together. With this pair, every fitted risk
    lies between 0 and 1, whatever the coefficients. In a cross-sectional study, the same ratios are
    prevalence ratios.

    This constructor takes arrays. Most users want `from_formula`.

    Parameters
    ----------
    endog : array_like
        The binary outcome, or two columns with counts of cases and non-cases.
    treatment : array_like
        Each row's level of the treatment or exposure. Two columns give a joint treatment, whose
        levels are their combinations.
    exog_rr, exog_nuisance, exog_propensity : array_like, optional
        The design matrices of the log risk ratio, the log odds product and the propensity model. No
        intercept is added, so give each its own column of ones. Columns that have no names are
        called ``v1, v2, ...``, ``x1, ...`` and ``w1, ...``, and the treatment is called ``z``.
        `predict` takes a table with those names.
    reference : optional
        The level that the others are compared with.
    **options
        ``event``, ``weights``, ``freq_weights``, ``sampling``, ``subset``, ``missing``,
        ``followup`` and ``observed``, as in `from_formula`, except that missing values are refused
        by default.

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
        """Make the model from formulas and a table.

        As in statsmodels, a formula is run as Python code, so use only formulas that you trust.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment"``, with no covariates: those go in `nuisance` and `rr`. For
            grouped counts, the outcome is ``cases + noncases``. A joint treatment is written
            ``a:b``.
        data : table
            A pandas, polars or Dask data frame, a pyarrow table, or a dict of columns.
        rr : str
            The effect modifiers, which are the terms that the log risk ratio varies with. The
            default, ``"1"``, gives each level one ratio for everyone. ``"sex"`` is short for
            ``"treatment*sex"``, and gives each level a ratio for each sex. If you do write the
            treatment, as in ``"treatment*sex + age"``, a term without it has one coefficient that
            the levels share.
        nuisance : str, optional
            The confounders and other predictors of the outcome, such as ``"sex + age"``. They are
            the terms of the log odds product, and of the outcome model of `fit_marginal`. By
            default they are an intercept and the terms of `rr`.
        propensity : str, optional
            The terms of the model of who gets which treatment, which `fit_marginal` and `fit_dr`
            use. By default they are those of `nuisance`. In a randomized trial, pass ``"1"``.
        event : optional
            The value of the outcome that counts as the event. It is not needed if the values are 0
            and 1, False and True, or no and yes.
        reference : optional
            The level that the others are compared with. By default it is the first.
        weights : str, Series or array, optional
            Sampling weights or inverse probability weights. Their scale does not change the
            standard errors.
        freq_weights : str, Series or array, optional
            The number of people that each row stands for, in a table of counts.
        sampling : CaseControlSample or Survey, optional
            A sampling design, which supplies the weights and decides the standard errors.
        subset : str, Series or array, optional
            The rows to use: True or False for each row, the name of such a column, or index labels.
        missing : {"drop", "raise"}
            Whether to drop the rows that have a missing value in any formula's columns, or to raise
            an error.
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
