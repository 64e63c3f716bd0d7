"""The estimators that only the cohort models have."""

from relrisk._formulas.raw_doses import chosen
from relrisk._numerics.newton import MAXITER
from relrisk._odds_product.estimators.doubly_robust.fit import fit_dr
from relrisk._odds_product.estimators.doubly_robust.results import DoublyRobustResults
from relrisk._odds_product.estimators.firth import FirthResults, fit_firth
from relrisk._odds_product.estimators.marginal.curve_results import MarginalCurveResults
from relrisk._odds_product.estimators.marginal.fit import fit_marginal
from relrisk._odds_product.estimators.marginal.learners import Classifier, CrossFitting
from relrisk._odds_product.estimators.marginal.results import MarginalResults
from relrisk._odds_product.models.base import OddsProductModel
from relrisk._results.precision import conclude
from relrisk._typing import Chosen, Options, PerRow, Seed


class CohortModel(OddsProductModel):
    def fit_marginal(
        self,
        *,
        by: PerRow | None = None,
        target: str = "all",
        levels: Chosen = None,
        doses: Chosen = None,
        outcome_learner: Classifier | None = None,
        propensity_learner: Classifier | None = None,
        folds: int = 5,
        repeats: int = 1,
        min_propensity: float | None = None,
        seed: Seed = None,
        cov_type: str | None = None,
        cov_kwds: Options | None = None,
        use_t: bool | None = None,
    ) -> MarginalResults:
        """The risk if everyone had each level of the treatment, and the ratios and differences.

        This is the estimator for "what is the effect in this population?". It does not assume that
        the risk ratio is the same for everyone. It combines two logistic regressions by targeted
        maximum likelihood (van der Laan and Rubin 2006), and is valid if either one is right:

        - The outcome model has the treatment, the ``nuisance`` terms, the ``rr`` (or ``rd``)
          terms, and the products of those last with each level.
        - The propensity model, of who gets which level, has the ``propensity`` terms, which by
          default are those of ``nuisance``. In a randomized trial, pass ``propensity="1"``.

        A dose of over 10 values gets a curve (after Kennedy, Ma, McHugh and Small 2017). It is a
        natural cubic spline, with the knots and bounds of a `SplineOP`, or for `MonotoneOP` with
        the default ones. The propensity is then the chance of each of several ranges of the dose,
        and the outcome model has its terms too, to remove confounding within a range.

        Parameters
        ----------
        by : str, list of str, Series or array, optional
            Subgroups, each of which gets its own estimate whatever ``rr`` says. They enter both
            models. A list of columns gives their combinations.
        target : {"all", "treated"}
            Whose risks to estimate: everyone's, or those of the people who had the level other
            than the reference, for a treatment of two levels.
        levels : list, or mapping by treatment, optional
            The levels or doses to report. For a curve, they are by default the 5th, 25th, 50th,
            75th and 95th percentiles, and the result's `standardize` gives any others.
        doses : list of numbers, optional
            In place of `levels`, doses in the units of their column, if the formula transforms it.
        outcome_learner, propensity_learner : scikit-learn classifier, optional
            A classifier to use in place of that regression. It sees the same columns, and is
            cross-fitted: each person's prediction comes from a copy trained without that person,
            or without that person's cluster. The intervals then need both models to be right.
        folds : int
            The number of parts into which cross-fitting splits the people.
        repeats : int
            How many random splits to make. The estimate is their median, and its variance
            includes their spread (Chernozhukov et al. 2018).
        min_propensity : float, optional
            A lower bound on the propensities, which limits the weight of any one person. By
            default there is none.
        seed : int or Generator, optional
            Makes the splits, and any learner that has no ``random_state``, repeatable.
        cov_type : str, optional
            ``"HC0"`` (the default), ``"HC1"``, ``"cluster"`` or ``"jackknife"``, as in `fit`. In a
            cluster-randomized trial, use the jackknife with ``propensity="1"``.
        cov_kwds : dict, optional
            As in `fit`.
        use_t : bool, optional
            As in `fit`.

        Returns
        -------
        MarginalResults
            With the tables ``risks``, ``ratios`` and ``differences``.

        Warns
        -----
        UserWarning
            If some propensities are near 0 or 1.
        ConvergenceWarning
            If a level has no events, or nobody, in some subgroup.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula(
        ...     "death ~ qsmk", relrisk.datasets.nhefs(), nuisance="sex + age + smokeyrs + wt71"
        ... )
        >>> model.fit_marginal().risks["estimate"].round(4).to_dict()
        {0: 0.1957, 1: 0.1879}
        """
        learning = CrossFitting(outcome_learner, propensity_learner, folds, repeats, seed)
        fit = fit_marginal(
            self._sample,
            by,
            target,
            chosen(levels, doses),
            learning,
            min_propensity,
            cov_type,
            cov_kwds,
        )
        kind = MarginalResults if self._sample.spec.treatment.cells else MarginalCurveResults
        return conclude(kind(self, fit, learning), use_t)

    def fit_dr(
        self,
        method: str = "efficient",
        cov_type: str = "HC0",
        cov_kwds: Options | None = None,
        *,
        use_t: bool | None = None,
    ) -> DoublyRobustResults:
        """Estimate the conditional effect in a doubly robust way.

        The estimate is valid if either the nuisance model or the propensity model is right. The
        model of the effect, ``rr``, must be right in either case. The standard errors allow for the
        fitting of all three models.

        Parameters
        ----------
        method : {"efficient", "simple", "dukes-vansteelandt"}
            ``"efficient"`` is the most precise when all the models are right (Yin 2020, Appendix
            A). ``"simple"`` weights each person by their treatment minus its expected value.
            ``"dukes-vansteelandt"`` is the gamma regression of Dukes and Vansteelandt (2018), whose
            own outcome model is log-linear in the nuisance terms. For a dose of over 10 values, the
            last two need only a linear model of the mean dose, while ``"efficient"`` also takes the
            dose to be normally distributed within its bounds. So if you doubt the nuisance model
            and such a dose is not normal, use ``"simple"``.
        cov_type : {"HC0", "HC1", "cluster", "jackknife"}
            As in `fit`.
        cov_kwds : dict, optional
            As in `fit`.
        use_t : bool, optional
            As in `fit`.

        Returns
        -------
        DoublyRobustResults
            Its `params` are the effect coefficients.

        Warns
        -----
        UserWarning
            If some propensities are near 0 or 1, or if the efficient estimate for a continuous
            dose differs from the simple one by more than chance.
        SpecificationWarning
            If the data contradict ``rr``, or a dose's straight line. The result's `check` says
            what to change.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula(
        ...     "death ~ qsmk", relrisk.datasets.nhefs(), rr="sex",
        ...     nuisance="sex + age + smokeyrs + wt71",
        ... )
        >>> model.fit_dr().params.round(4).to_dict()
        {'qsmk': -0.0361, 'qsmk:sex': 0.083}
        """
        found = fit_dr(self._sample, method, cov_type, cov_kwds)
        return conclude(DoublyRobustResults(self, *found), use_t)

    def fit_firth(
        self,
        cov_type: str | None = None,
        cov_kwds: Options | None = None,
        *,
        maxiter: int = MAXITER,
        use_t: bool | None = None,
    ) -> FirthResults:
        """Estimate the conditional effect with Firth's bias reduction, for small or sparse data.

        The estimate is less biased than that of `fit`, and is finite even if a treatment group has
        no events (Firth 1993).

        Parameters
        ----------
        cov_type : str, optional
            As in `fit`. By default it is ``"eim"``, the expected information, or ``"HC0"`` if there
            are sampling weights.
        cov_kwds : dict, optional
            As in `fit`.
        maxiter : int
            The largest number of iterations.
        use_t : bool, optional
            As in `fit`.

        Returns
        -------
        FirthResults

        Warns
        -----
        SpecificationWarning
            If the data contradict the model, as in `fit`.

        Examples
        --------
        >>> table = {"cases": [0, 5], "noncases": [20, 15], "exposed": [1, 0]}
        >>> result = relrisk.BinaryOP.from_formula("cases + noncases ~ exposed", table).fit_firth()
        >>> print(f"{result.params['exposed']:.4f} ({result.bse['exposed']:.4f})")
        -2.3979 (1.4802)
        """
        fit = fit_firth(self._sample, cov_type, cov_kwds, maxiter)
        return conclude(FirthResults(self, fit), use_t)
