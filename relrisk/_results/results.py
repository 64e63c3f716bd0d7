"""What every result has: named coefficients, their errors and tests, a summary, and saving."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import NotApplicable, check_choice, check_count, warn
from relrisk._inference.bootstrap import Refit, allow_for_small_strata, few_units, replicate
from relrisk._inference.confinement import Regressors
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import Clusters, Independent, Sampling
from relrisk._inference.estimate import Draws, Estimate
from relrisk._inference.freedom import Freedom, Satterthwaite
from relrisk._numerics.parallel import draw_seeds
from relrisk._numerics.rows import Rows
from relrisk._records import record
from relrisk._results import storage
from relrisk._results.coefficients import Block, coefficient_frame, coefficient_grids
from relrisk._results.diagnosis import describe_replicates
from relrisk._results.effects.over_time import OverTime, over_time
from relrisk._results.effects.standardized import LevelRisks, Standardized
from relrisk._results.effects.uncertainty import Normal, Sampled, Uncertain
from relrisk._results.hypotheses import Hypotheses, quadratic_form
from relrisk._results.inherited import Expected
from relrisk._results.model import Model
from relrisk._results.pairwise import CodedTerm
from relrisk._results.summary import FrameSummary, Grid, Summary, facts_grid, frame_grid
from relrisk._study.followup import Horizon
from relrisk._tables.columns import Column
from relrisk._typing import Array, Chosen, File, PerRow, Seed, TableLike

R = TypeVar("R", bound="Results")


class TooFewReplicates(ValueError):
    """A bootstrap in which nearly every resample had no estimate."""


@record("fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """What an estimator found."""

    estimator: str
    estimate: Estimate
    covariance: Covariance
    to_named: Array
    names: tuple[str, ...]
    terms: tuple[str, ...]
    notes: tuple[str, ...] = ()
    draws: Draws | None = None  # if so, intervals are their percentiles
    details: Any = None  # the estimator's own


class Results(Hypotheses, Expected, LikelihoodModelResults):
    """What the result of every fit has: coefficients, tests and a summary, as in statsmodels.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients, with their standard errors, test statistics and p-values. The last three
        are NaN for a coefficient that is infinite or stuck, which the fit warns of.
    df : Series
        Each coefficient's degrees of freedom. They are infinite where intervals and p-values use
        the normal distribution.
    use_t : bool
        Whether intervals and p-values use the t distribution and not the normal.
    nobs : float
        The number of people.
    cov_type : str
        How the standard errors were found.
    mle_retvals : dict
        Whether the fit ``"converged"``, and in how many ``"iterations"``.
    converged : bool
        Whether the fit found a finite solution.
    df_model, df_resid : int or float
        The number of coefficients without an intercept, and the number of people minus the number
        of coefficients.

    Examples
    --------
    >>> titanic_fit.params.head(2).round(2).to_dict()
    {'class[T.2nd]': 1.38, 'class[T.3rd]': 3.01}
    >>> titanic_fit.nobs, titanic_fit.converged
    (1046, True)
    """

    scale = 1.0
    _in_place_of_check = "Call fit().check() on the same model, which makes the same assumptions."

    def __init__(self, model: Model, fit: Fit) -> None:
        self.model, self._fit = model._naming(fit.names), fit
        self._terms = fit.terms
        self.params = self._series(self._named_values())

    def __getstate__(self) -> dict[str, Any]:
        whole = self._stripped(
            self._sample.selection.tables is None or self._sample.selection.is_distributed
        )
        return {"model": whole.model, "fit": whole._fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Results.__init__(self, state["model"], state["fit"])

    def __repr__(self) -> str:
        return f"<{self.model._title}, by {self._fit.estimator}: see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def bse(self) -> pd.Series:
        return self._series(self._fit.estimate.std_err(self._fit.to_named))

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return self._series(self._linear(self._fit.to_named).pvalues())

    @property
    def df(self) -> pd.Series:
        return self._series(np.full(len(self.params), self._normal(self._fit.to_named).df, float))

    @property
    def use_t(self) -> bool:
        return bool(np.isfinite(self.df).any())

    @property
    def nobs(self) -> float:
        nobs = self._sample.selection.census.nobs
        return int(nobs) if float(nobs).is_integer() else float(nobs)

    @property
    def df_model(self) -> int:
        return len(self.params) - any(name.endswith("Intercept") for name in self._fit.names)

    @property
    def k_constant(self) -> int:
        return len(self.params) - self.df_model

    @property
    def df_resid(self) -> float:
        return self.nobs - len(self.params)

    @property
    def cov_type(self) -> str:
        return self._fit.covariance.kind if self._replicates is None else "bootstrap"

    @property
    def cov_kwds(self) -> dict[str, Any]:
        return {"description": self._fit.covariance.description}

    @property
    def converged(self) -> bool:
        return self._fit.estimate.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        return {"converged": self.converged, "iterations": self._fit.estimate.iterations}

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    def compare_lr_test(self, restricted: "Results") -> tuple[float, float, int]:
        """Not offered, since this estimator maximises no likelihood."""
        raise self._no_likelihood("compare_lr_test")

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered by this estimator."""
        raise self._no_risks("predict")

    def check(self) -> pd.DataFrame:
        """Not offered by this estimator. The error says what to use."""
        raise NotApplicable(
            "check() tests the assumptions of an odds-product model's fit(), fit_firth() or "
            f"fit_dr(), and this is a fit by {self._fit.estimator}. {self._in_place_of_check}"
        )

    def cov_params(
        self, r_matrix: ArrayLike | None = None, column: Column | None = None
    ) -> pd.DataFrame | Array:
        """The covariance matrix of the coefficients.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix with a linear combination of the coefficients in each row. The covariance of
            those combinations is then returned.
        column : list, optional
            The names or positions of the coefficients that you want.

        Returns
        -------
        DataFrame, or ndarray with `r_matrix`
            It is NaN for a coefficient that is infinite or stuck.

        Examples
        --------
        >>> titanic_fit.cov_params().shape
        (9, 9)
        """
        estimate, to_named, index = self._fit.estimate, self._fit.to_named, self.params.index
        if r_matrix is not None:
            return estimate.covariance(np.atleast_2d(r_matrix) @ to_named)
        frame = pd.DataFrame(estimate.covariance(to_named), index, index)
        if column is None:
            return frame
        names = index[column] if np.asarray(column).dtype.kind == "i" else column
        return frame.loc[names, names]

    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.
        method : {"wald", "profile"}, optional
            By default they are Wald intervals, or percentile intervals after `bootstrap` or
            `fit_bayes`. ``"profile"`` gives the likelihood-ratio limits of a maximum likelihood
            fit, which still exist when a group has no events. A limit is infinite where the data
            set none.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.

        Examples
        --------
        >>> titanic_fit.conf_int(method="profile").loc["class[T.2nd]"].round(2).tolist()
        [0.36, 2.53]
        """
        return pd.DataFrame(self._limits(self._fit.to_named, alpha, method).T, self.params.index)

    def nonlinearity(self) -> pd.Series:
        """Test whether a dose-response curve bends.

        This is a Wald test of the spline against a straight line in the log relative risk,
        between the dose's bounds. With effect modifiers, all their curves are tested together.

        Returns
        -------
        Series
            The ``statistic``, its degrees of freedom ``df``, and the ``pvalue``. The statistic is
            chi-squared, or F where the fit's intervals use the t distribution.

        Examples
        --------
        >>> result = relrisk.SplineOP.from_formula("died ~ age", titanic, nuisance="sex").fit()
        >>> int(result.nonlinearity()["df"])
        3
        """
        bends = self._bends()
        test = self.wald_test(bends @ np.eye(bends.shape[1], len(self.params)))
        df = test.df_num if test.distribution == "F" else test.df_denom
        found = {"statistic": test.statistic, "df": df, "pvalue": test.pvalue}
        return pd.Series({name: float(value) for name, value in found.items()})

    def over_time(
        self, horizons: Horizon | Iterable[Horizon], *, alpha: float = 0.05, **options: Any
    ) -> OverTime:
        """The marginal risks, ratios and differences at each of several horizons.

        This is for a model made with ``followup=``. The model and the weights for censoring are
        fitted again at each horizon, by the same estimator and with the same kind of standard
        error, so nothing like proportional hazards is assumed. A horizon may be later than the
        fit's own. The intervals are pointwise, and the fits are not tested as `check` would.

        Parameters
        ----------
        horizons : list of numbers, or of timedeltas
            In the units of the times of follow-up.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.
        **options
            Other arguments of this result's ``standardize``, such as ``by`` or ``levels``.

        Returns
        -------
        OverTime
            The tables ``risks``, ``ratios``, ``differences`` and ``at_risk``, with the horizon as
            the first level of their index.

        Examples
        --------
        >>> ratios = followup_fit.over_time([365, 1095, 1825]).ratios
        >>> ratios["estimate"].xs("levamisole+5FU", level="arm").round(2).to_dict()
        {365: 1.13, 1095: 0.76, 1825: 0.78}
        """

        def tables_at(horizon: Horizon | None) -> Standardized:
            result: Any = self if horizon is None else self._at_horizon(horizon)
            return result.standardize(alpha=alpha, **options)

        return over_time(self._sample, horizons, tables_at)

    def bootstrap(
        self: R,
        n_reps: int = 1000,
        seed: Seed = None,
        n_jobs: int | None = None,
        *,
        strata: PerRow | None = None,
    ) -> R:
        """The same fit, with standard errors and percentile intervals from the bootstrap.

        Rows are resampled in the way that they were sampled: as whole clusters if the fit has
        clusters, by the design of a survey, and separately for cases and controls in a case-control
        study.

        Parameters
        ----------
        n_reps : int
            The number of resamples.
        seed : int or Generator, optional
            Makes the resamples repeatable. A seed gives the same answer at any `n_jobs`.
        n_jobs : int, optional
            The number of parallel workers, as in joblib.
        strata : str, Series or array, optional
            Groups whose size was fixed by design, such as studies. Each is resampled separately.

        Returns
        -------
        result
            A result of the same class. Its `conf_int` and its tables of effects give percentile
            intervals, `draws` holds the replicates, and `n_failed` counts those that had no
            estimate.

        Examples
        --------
        >>> resampled = titanic_fit.bootstrap(n_reps=20, seed=1)
        >>> len(resampled.draws) + resampled.n_failed
        20
        """
        check_count("n_reps", n_reps, 2)
        self._sample.selection.table("The bootstrap")
        if self._fit.estimate.boundary is None and not self.converged:
            raise ValueError("This fit did not converge, so there is no estimate to bootstrap.")
        sampling = self._fit.covariance.sampling
        if strata is not None:
            if not isinstance(sampling, Independent):
                raise ValueError(
                    "strata= is only for independent rows. This fit has clusters or a sampling "
                    "design, which already say how to resample, so leave strata= out."
                )
            sampling = Independent(self._sample.selection.groups(strata, "strata")[0])
        assert sampling is not None
        return self._resampled(sampling, draw_seeds(seed, n_reps), n_jobs)

    def _resampled(self: R, sampling: Sampling, seeds: Array, n_jobs: int | None = None) -> R:
        n_reps = len(seeds)
        refit, small = allow_for_small_strata(self._refit(sampling))
        if getattr(refit.sampling, "rescaled", False) and isinstance(sampling, Independent):
            sampling = replace(sampling, rescaled=True)
        draws, n_lacking = replicate(refit, seeds, n_jobs)
        failures = describe_replicates("bootstrap", n_reps, draws.n_failed, n_lacking)
        notes = (*small, *few_units(self._fit.covariance.df), *failures, *self._bootstrap_caveats())
        for note in notes:
            warn(note, ConvergenceWarning if draws.n_failed else UserWarning)
        if len(draws.params) < 2:
            raise TooFewReplicates(
                f"{draws.n_failed:,} of {n_reps:,} replicates failed; too few are left."
            )
        description = f"bootstrap, {n_reps:,} replicates, {draws.n_failed:,} failed"
        estimate = replace(self._fit.estimate, root=draws.root(), scales=None)
        if isinstance(estimate.freedom, Satterthwaite):  # those are CR2's own
            estimate = replace(estimate, freedom=Freedom(self._fit.covariance.df, adjusted=True))
        return self._with(
            estimate=estimate,
            covariance=replace(self._fit.covariance, sampling=sampling, description=description),
            notes=self._fit.notes + notes,
            draws=draws,
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients of each bootstrap replicate, or of each posterior draw."""
        if self._fit.draws is None:
            raise NotApplicable("Only the results of bootstrap() and fit_bayes() have draws.")
        return pd.DataFrame(
            self._fit.draws.params @ self._fit.to_named.T, columns=self.params.index
        )

    @property
    def n_failed(self) -> int:
        """The number of bootstrap, jackknife or survey replicates that gave no estimate."""
        if self._fit.estimate.scales is not None:
            return self._fit.estimate.n_failed
        if self._replicates is None:
            raise NotApplicable(
                "Only the bootstrap, the jackknife and replicate weights have failed replicates."
            )
        return self._replicates.n_failed

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """A printable summary of the fit: the effects, the other coefficients, and any warnings.

        Parameters
        ----------
        yname, xname : optional
            Names to show for the outcome, and for the coefficients.
        title : str, optional
            A title to show in place of the model's name.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> print(titanic_fit.summary())
        Generalized odds product model
        ...
        """
        facts = self._facts()
        facts[0] = facts[0] if yname is None else (facts[0][0], str(yname))
        header = facts_grid(title or self.model._title, facts)
        grids = self._coefficient_grids(self._coefficients(alpha, xname))
        grids[1:1] = self._effect_grids(alpha)
        grids[:0] = self._curve_grids(alpha)
        grids, notes = [*self.model._grids(), *grids, *self._more_grids(alpha)], self._fit.notes
        if (attrition := self._sample.selection.attrition) is not None:
            grids.append(frame_grid(attrition.title, attrition.shown, 2))
            notes += attrition.warnings + attrition.assumptions
        return Summary([header, *grids], notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameSummary:
        """The same as `summary`, but its ``tables`` are DataFrames, as in statsmodels.

        Examples
        --------
        >>> titanic_fit.summary2().tables[1].shape
        (9, 6)
        """
        frames = [pd.DataFrame(self._facts()), self._coefficients(alpha, xname)]
        return FrameSummary(self.summary(yname, xname, title, alpha), frames)

    def save(self, path: File, remove_data: bool = False) -> None:
        """Write the result to a file that `relrisk.load` opens, in this release or a later one.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. If writing fails, a file that was already there is left as it was.
        remove_data : bool
            Pass True to leave the rows of your data out of the file, as when you share it. The
            loaded result can still print its summary, test hypotheses and predict for new rows.

        Examples
        --------
        >>> import io
        >>> titanic_fit.save(io.BytesIO(), remove_data=True)
        """
        storage.save(self._stripped(True) if remove_data else self, path)

    @classmethod
    def load(cls, path: File) -> "Results":
        """Open a saved result. This is the same as `relrisk.load`.

        Examples
        --------
        >>> import io
        >>> file = io.BytesIO()
        >>> titanic_fit.save(file)
        >>> relrisk.results.Results.load(file).nobs
        1046
        """
        return storage.load(path)

    def remove_data(self) -> None:
        """Drop the rows of data from this result. The model that gave it keeps its own.

        The result can still print its summary, test hypotheses and predict for new rows.

        Examples
        --------
        >>> result = relrisk.BinaryOP.from_formula("died ~ sex", titanic).fit()
        >>> result.remove_data()
        >>> result.predict({"sex": ["male"]}).round(2).tolist()
        [0.81]
        """
        self.__dict__ = self._stripped(True).__dict__

    @property
    def _sample(self) -> Any:
        return self.model._sample

    @property
    def _about(self) -> dict[str, object]:
        """What each of its tables of effects says of where it came from."""
        return {"event": self._sample.outcome.event, "nobs": self.nobs}

    def _named_values(self) -> Array:
        return self._fit.to_named @ self._fit.estimate.params

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, list(self._fit.names))

    def _with(self: R, model: Model | None = None, **changes: Any) -> R:
        changed = object.__new__(type(self))
        changed.__dict__.update(vars(self))
        Results.__init__(changed, model or self.model, replace(self._fit, **changes))
        return changed

    def _stripped(self: R, remove_data: bool) -> R:
        """Without the columns that were not used, or without any rows."""
        covariance = (
            replace(self._fit.covariance, sampling=None) if remove_data else self._fit.covariance
        )
        return self._with(self.model._detached(remove_data), covariance=covariance)

    @property
    def _replicates(self) -> Draws | None:
        draws = self._fit.draws
        return draws if draws is not None and draws.seeds is not None else None

    @property
    def _estimator(self) -> str:
        return self._fit.estimator

    def _categorical_terms(self) -> list[CodedTerm]:
        return self.model._categorical_terms()

    def _refit(self, sampling: Sampling) -> Refit:
        raise NotApplicable(f"A fit by {self._fit.estimator} has no bootstrap.")

    def _fitted_to(self, model: Any, sample: Any) -> "Results":
        """The same fit, with the same covariance, of a model that has the same rows."""
        raise NotApplicable(
            f"A fit by {self._fit.estimator} has no over_time, since it cannot take weights for "
            "censoring. Use the result of fit_marginal() or of fit()."
        )

    def _at_horizon(self, horizon: Horizon) -> "Results":
        sample, sampling = self._sample.at_horizon(horizon), self._fit.covariance.sampling
        result = self._fitted_to(self.model._of(sample, self.model.formula), sample)
        if (draws := self._replicates) is None:
            return result
        assert sampling is not None and draws.seeds is not None
        try:
            return result._resampled(sampling, draws.seeds)
        except TooFewReplicates as error:
            warn(
                f"{error} Wald confidence intervals are shown in place of the bootstrap's.",
                ConvergenceWarning,
            )
            return result

    def _regressors(self) -> Regressors | None:
        """What tells whether an effect rests on a single cluster, unless the estimate says."""
        return None

    def _replicated_root(
        self,
        values: Array,
        function: Callable[[Array, Rows], Array],
        rows: Rows,
        reweigh: bool = True,
    ) -> Array:
        """The root of the covariance of `values`, a `function` of the parameters and the rows.

        It is worked out again in each fixed replicate, under that replicate's weights if so asked.
        """
        estimate, sampling = self._fit.estimate, self._fit.covariance.sampling
        assert estimate.scales is not None
        factor = cast(Clusters, sampling).replicates().factor if reweigh else None
        replicated = np.tile(values, (len(estimate.scales), 1))
        for i, params in enumerate(estimate.replicated(estimate.params, estimate.root)):
            if estimate.scales[i] > 0:
                replicated[i] = function(
                    params, rows if factor is None else rows.reweighted(factor(i))
                )
        return estimate.root_of(
            values, replicated if estimate.scales.any() else np.nan * replicated
        )

    def _level_risks(self, data: TableLike | None, levels: Chosen) -> LevelRisks:
        raise NotApplicable(f"A fit by {self._fit.estimator} has no standardized risks.")

    def _grid(self, table: str, at: TableLike | None) -> pd.DataFrame:
        """The covariates at which its method `table` would be read."""
        raise NotApplicable(f"The pooled fits have no {table}.")

    def _bootstrap_caveats(self) -> list[str]:
        return []

    def _profile(self, gradients: Array, alpha: float) -> Array:
        raise self._no_likelihood('method="profile"')

    def _normal(self, gradients: Array) -> Normal:
        estimate = self._fit.estimate
        df = estimate.freedom.each(gradients)
        return Normal(gradients @ estimate.params, estimate.std_err(gradients), df)

    def _linear(self, gradients: Array) -> Uncertain:
        """Linear functions of the working parameters."""
        estimate, draws = self._fit.estimate, self._fit.draws
        if draws is None:
            return self._normal(gradients)
        centre = None if draws.seeds is None else gradients @ estimate.params
        return Sampled(draws.params @ gradients.T, centre).without(estimate.spoiled(gradients))

    def _limits(self, gradients: Array, alpha: float, method: str | None) -> Array:
        if method is None:
            return self._linear(gradients).limits(alpha)
        check_choice("method", method, ("wald", "profile"))
        return (
            self._normal(gradients).limits(alpha)
            if method == "wald"
            else self._profile(gradients, alpha)
        )

    def _wald(self, matrix: Array) -> Normal:
        found = self._normal(matrix @ self._fit.to_named)
        self._flag(found.errors, "contrasts")
        return found

    def _root(self, matrix: Array) -> Array:
        return matrix @ self._fit.to_named @ self._fit.estimate.root

    def _joint(self, matrix: Array, targets: Array) -> tuple[float, int, float]:
        found = self._wald(matrix)
        if np.isnan(found.errors).any():
            return np.nan, len(matrix), np.nan if self.use_t else np.inf
        gradients, estimate = matrix @ self._fit.to_named, self._fit.estimate
        statistic, rank = quadratic_form(found.values - targets, gradients @ estimate.root)
        rank = rank if estimate.freedom == Freedom() else int(np.linalg.matrix_rank(matrix))
        multiplier, df = estimate.freedom.joint(gradients, rank)
        if np.isnan(df):
            warn(
                f"No test exists: the design has too few degrees of freedom for {rank} constraints "
                "at once. Test fewer, as by merging levels."
            )
        elif np.isnan(statistic):
            warn("No test exists: the hypotheses contradict each other, or have no variance.")
        return statistic * multiplier, rank, df

    def _flag(self, errors: Array, what: str) -> None:
        """Say so if some of a table has no interval, or none of it can be trusted."""
        n_spoiled = np.isnan(errors).sum()
        if n_spoiled and self._fit.estimate.confined:
            warn(
                f"The design gives no variance for {n_spoiled:,} of {errors.size:,} {what}, so "
                "they have no confidence interval or p-value. The summary's note says why."
            )
        elif n_spoiled and self._fit.estimate.boundary is not None:
            warn(
                f"{n_spoiled:,} of {errors.size:,} {what} depend on coefficients that are "
                "infinite or stuck, and have no Wald confidence interval or p-value. The summary "
                "names them.",
                ConvergenceWarning,
            )
        elif n_spoiled and self._fit.estimate.scales is not None and self.converged:
            warn(
                f"{n_spoiled:,} of {errors.size:,} {what} have no confidence interval or p-value, "
                "since some replicate gives no estimate of them. That happens to a subgroup that "
                "lies in a single cluster or sampling unit: merge it with another."
            )
        elif self._fit.estimate.boundary is None and not self.converged:
            warn(f"These {what} come from a fit that did not converge.", ConvergenceWarning)

    def _coefficients(self, alpha: float, names: Sequence[str] | None) -> pd.DataFrame:
        if names is not None and len(names) != len(self.params):
            raise ValueError(f"xname must have {len(self.params)} names, not {len(names)}.")
        frame = coefficient_frame(self._linear(self._fit.to_named), names or self._fit.names, alpha)
        if isinstance(self._fit.estimate.freedom, Satterthwaite):
            frame["df"] = self.df.to_numpy()
        return frame

    def _coefficient_grids(self, frame: pd.DataFrame) -> list[Grid]:
        return coefficient_grids(frame, self._blocks(), self._conditions())

    def _conditions(self) -> list[str]:
        """Of each coefficient: "diverges", "pinned", "no variance" or ""."""
        boundary, to_named = self._fit.estimate.boundary, self._fit.to_named
        found = {"no variance": self._fit.estimate.lacks_variance(to_named)}
        if boundary is not None:
            found = {
                "diverges": boundary.diverges(to_named),
                "pinned": boundary.pins(to_named),
            } | found
        return np.select(list(found.values()), list(found), "").tolist()

    def _blocks(self) -> list[Block]:
        return self.model._blocks()

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *self.model._facts(),
            ("Estimator", self._fit.estimator),
            ("Covariance", self._fit.covariance.description),
            *self._design_facts(),
            ("Converged", "yes" if self.converged else "NO: see the note"),
        ]

    def _design_facts(self) -> list[tuple[str, str]]:
        freedom, facts = self._fit.estimate.freedom, list(self._fit.covariance.facts)
        if self._fit.draws is not None:  # the intervals are percentiles
            return facts
        if isinstance(freedom, Satterthwaite):
            return [*facts, ("Degrees of freedom", "Satterthwaite")]
        return facts + [("Degrees of freedom", f"{freedom.df:,.10g}")] * (freedom.df < np.inf)

    def _effect_grids(self, alpha: float) -> list[Grid]:
        """The effect on its own scale, where its coefficients do not show it."""
        return []

    def _curve_grids(self, alpha: float) -> list[Grid]:
        return self.model._curve_grids(self, alpha)

    def _bends(self) -> Array:
        return self.model._bends()

    def _more_grids(self, alpha: float) -> list[Grid]:
        return []
