"""What the fit of an odds-product model says of risks: conditional, marginal and row by row."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable, check_choice, check_fraction
from relrisk._formulas.raw_doses import chosen
from relrisk._formulas.treatment import Levels
from relrisk._inference.confinement import Regressors
from relrisk._inference.covariance import LEVERAGED
from relrisk._inference.design_variance import Scores
from relrisk._inference.estimate import Draws
from relrisk._inference.leverage import find_leverages
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows, with_losses
from relrisk._odds_product.design.covariate_grid import effect_grid
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.risks.averages import Averages
from relrisk._odds_product.risks.cautions import subgroup_notes
from relrisk._odds_product.risks.prediction import (
    Prediction,
    RowLayout,
    new_rows,
    point_values,
    predict_partition,
)
from relrisk._odds_product.risks.quantities import Quantity, linear_columns
from relrisk._odds_product.risks.residuals import ResidualResults
from relrisk._odds_product.risks.standard_population import read_population
from relrisk._results.coefficients import difference_grids
from relrisk._results.effects.meaning import describe
from relrisk._results.effects.standardized import (
    LevelRisks,
    Standardized,
    crossed_index,
    standardized,
    with_notes,
)
from relrisk._results.effects.uncertainty import (
    BACK,
    Joint,
    Normal,
    Sampled,
    as_table,
    table_columns,
)
from relrisk._results.summary import Grid
from relrisk._tables.dask_table import DaskSource, map_rows
from relrisk._tables.data_source import as_frame, is_dask
from relrisk._typing import Array, Chosen, PerRow, TableLike

_MOST_DRAWS = 4_000  # of a posterior, for work that visits every row
_MOST_AVERAGES = 5_000  # that are held together: a subgroup's, or all of a draw's or a replicate's


class RiskResults(ResidualResults):
    """The fit of an odds-product model, with its tables of effects and its predictions.

    `relative_risks` and `risk_differences` give conditional effects, `standardize` gives marginal
    ones, and `predict` gives each row's risk.

    Examples
    --------
    >>> isinstance(titanic_fit, relrisk.results.RiskResults)
    True
    >>> titanic_fit.predict().head(3).round(2).tolist()
    [0.03, 0.32, 0.02]
    """

    _sample: Sample

    def relative_risks(
        self,
        at: TableLike | None = None,
        *,
        levels: Chosen = None,
        doses: Chosen = None,
        alpha: float = 0.05,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Conditional risk ratios against the reference level, at given values of the covariates.

        Parameters
        ----------
        at : dict or DataFrame, optional
            The values of the covariates. A dict gives every combination of its values, and a
            DataFrame gives each of its rows. A covariate that you leave out takes each of its
            categories, or its median if it is a number. A term of ``rr`` that makes subgroups, such
            as a 0/1 column or ``I(age > 60)``, gets a row for each subgroup.
        levels : list, or mapping by treatment, optional
            The levels or doses to show.
        doses : list of numbers, optional
            In place of `levels`, doses in the units of their column, for a formula that transforms
            the dose. With ``np.log2(flc)``, ``doses=[2, 8]`` shows what ``levels=[1, 3]`` does.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.
        method : {"wald", "profile"}, optional
            As in `conf_int`.

        Returns
        -------
        DataFrame
            Indexed by level and covariates, with ``estimate``, ``std_err`` (of the log ratio), the
            confidence limits ``lower`` and ``upper``, and ``pvalue``. With profile limits there is
            no ``pvalue``.

        Examples
        --------
        >>> titanic_fit.relative_risks(at={"sex": "male", "age": 30})["estimate"].round(2).to_dict()
        {('2nd', 'male', 30): 1.53, ('3rd', 'male', 30): 1.5}
        """
        return self._conditional("ratio", at, chosen(levels, doses), alpha, method)

    def risk_differences(
        self,
        at: TableLike | None = None,
        *,
        levels: Chosen = None,
        doses: Chosen = None,
        alpha: float = 0.05,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Conditional risk differences from the reference level, at given values of the covariates.

        The arguments and the table are those of `relative_risks`. Confidence intervals and p-values
        are computed on the arctanh scale, which keeps the limits between −1 and 1.

        Examples
        --------
        >>> table = titanic_fit.risk_differences(at={"sex": "male", "age": 30})
        >>> table["estimate"].round(2).tolist()
        [0.3, 0.29]
        """
        return self._conditional("difference", at, chosen(levels, doses), alpha, method)

    def predict(
        self,
        data: TableLike | None = None,
        which: str = "risk",
        *,
        levels: Chosen = None,
        doses: Chosen = None,
        exog: TableLike | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict each row's risk, or its risk ratios.

        Parameters
        ----------
        data : table, optional
            The rows to predict for. By default they are the fitted ones. A row with a missing value
            gets NaN.
        which : {"risk", "risks", "rr"}
            ``"risk"`` is the risk at the row's own treatment. ``"risks"`` is its risk at each level
            of the treatment. ``"rr"`` is its risk ratio for each level against the reference.
        levels : list, or mapping by treatment, optional
            The levels or doses to show, with ``"risks"`` or ``"rr"``.
        doses : list of numbers, optional
            In place of `levels`, doses in the units of their column, for a formula that transforms
            the dose. With ``np.log2(flc)``, ``doses=[2, 8]`` shows what ``levels=[1, 3]`` does.
        exog : table, optional
            `data`, under the name that statsmodels gives it.

        Returns
        -------
        Series or DataFrame
            It has the index of the rows. For a Dask table, it is a Dask object that is not yet
            computed.

        Examples
        --------
        >>> titanic_fit.predict({"sex": ["female"], "age": [30]}, "risks").round(2)
        class   1st   2nd   3rd
        0      0.03  0.11  0.56
        """
        data = _new_table(data, exog)
        levels = chosen(levels, doses)
        quantity, labels = self._quantity_for(which, levels)
        params, selection = self._fit.estimate.params, self._sample.selection
        if is_dask(data) or (data is None and selection.is_distributed):
            predictor = self._sample.predictor(len(quantity.widths), quantity.own)
            work = partial(
                predict_partition,
                predictor=predictor,
                quantity=quantity,
                params=params,
                levels=labels,
            )
            self._flag(self.bse.to_numpy()[self._sample.spec.blocks[0]], "effect coefficients")
            empty = RowLayout(pd.RangeIndex(0), slice(0), labels).wide(np.zeros((len(quantity), 0)))
            source, reader = selection.source, selection.reader
            if data is not None:
                source, reader = DaskSource(data), None
            assert isinstance(source, DaskSource)
            return map_rows(work, source, reader, predictor.reader.names, empty)
        rows, layout = self._prediction_rows(data, quantity, labels)
        posterior = self._fit.draws is not None and self._replicates is None
        if (
            posterior
            or not self.converged
            and (self._fit.estimate.boundary is None or self._effect_is_spoiled)
        ):
            return layout.wide(self._pointwise(quantity, rows, 0.05, "predictions")["estimate"])
        return layout.wide(point_values(quantity, params, rows))

    def get_prediction(
        self,
        data: TableLike | None = None,
        which: str = "risk",
        *,
        levels: Chosen = None,
        doses: Chosen = None,
        alpha: float = 0.05,
        exog: TableLike | None = None,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and confidence intervals.

        The limits of a risk stay between 0 and 1, and those of a ratio above 0.

        Parameters
        ----------
        data, which, levels, doses, exog
            As in `predict`.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> new = {"class": ["1st"], "sex": ["female"], "age": [30]}
        >>> titanic_fit.get_prediction(new).summary_frame().round(3)
           estimate  std_err  lower  upper
        0     0.033    0.015  0.014  0.078
        """
        if is_dask(data := _new_table(data, exog)):
            raise ValueError("get_prediction is not offered for a Dask table; use predict.")
        levels = chosen(levels, doses)
        quantity, labels = self._quantity_for(which, levels)
        rows, layout = self._prediction_rows(data, quantity, labels)
        shown = self._sample.levels(levels) if which == "rr" else None

        def table(columns: dict[str, Array]) -> pd.DataFrame:
            found = layout.long(columns)
            found.attrs["scale"] = quantity.scale
            return self._described(found, quantity.scale, shown)

        return Prediction(
            lambda a: self._pointwise(quantity, rows, a, "predictions"), table, layout, alpha
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The risk in each fitted row."""
        self._sample.selection.parts("fittedvalues")
        try:
            return self.predict()
        except NotApplicable:
            raise self._no_risks("fittedvalues") from None

    def standardize(
        self,
        data: TableLike | None = None,
        by: PerRow | None = None,
        *,
        weights: PerRow | None = None,
        levels: Chosen = None,
        doses: Chosen = None,
        alpha: float = 0.05,
    ) -> Standardized:
        """The risks if everyone had each treatment, and their ratios and differences.

        This is standardization, or the g-formula. The risks are averages of the model's
        predictions, so they are right only if the model is, even in a randomized trial.
        ``fit_marginal()`` estimates the same things with weaker assumptions.

        Parameters
        ----------
        data : table, optional
            A standard population to average over, which is treated as known. By default the average
            is over the fitted rows (in a combined study, those that are not case-control), with
            their weights, and the standard errors allow for their being a sample.
        by : str, list of str, Series or array, optional
            Subgroups to standardize within. Their ratios can differ only as far as ``rr`` lets
            them, and the result says so if ``rr`` lacks the variable.
        weights : str, Series or array, optional
            Weights of the rows of `data`.
        levels : list, or mapping by treatment, optional
            The levels or doses to show.
        doses : list of numbers, optional
            In place of `levels`, doses in the units of their column, for a formula that transforms
            the dose. With ``np.log2(flc)``, ``doses=[2, 8]`` shows what ``levels=[1, 3]`` does.
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        Standardized
            With the tables ``risks``, ``ratios`` and ``differences``.

        Examples
        --------
        >>> titanic_fit.standardize().risks["estimate"].round(3).to_dict()
        {'1st': 0.374, '2nd': 0.583, '3rd': 0.741}
        """
        check_fraction("alpha", alpha)
        shown = self._sample.levels(chosen(levels, doses))
        risks, groups = self._marginal(shown.positions, data, by, weights)
        found = standardized(risks, shown.labels, shown.reference, groups, alpha, **self._about)
        tables = found.risks, found.ratios, found.differences
        self._flag(np.concatenate([table["std_err"] for table in tables]), "standardized effects")
        return replace(
            found, risks=with_notes(found.risks, subgroup_notes(self._sample.spec, groups))
        )

    @property
    def _effect_is_spoiled(self) -> bool:
        return bool(self.bse.iloc[self._sample.spec.blocks[0]].isna().any())

    def _level_risks(self, data: TableLike | None, levels: Chosen) -> LevelRisks:
        shown = self._sample.levels(levels)
        return LevelRisks(self._marginal(shown.positions, data)[0], shown.labels, shown.reference)

    def _grid(self, table: str, at: TableLike | None) -> pd.DataFrame:
        linear = self._sample.spec.difference == (table == "risk_differences")
        return effect_grid(self._sample, at, 1 if linear else 2)

    def _effect_grids(self, alpha: float) -> list[Grid]:
        return (
            difference_grids(self.risk_differences, alpha) if self._sample.spec.difference else []
        )

    def _reproduces(self) -> bool:
        return self._sample.is_orthonormal()

    def _fitted_rows(self, by: PerRow | None = None) -> tuple[Rows, pd.Index | None]:
        self._sample.selection.parts("Standardizing")
        return self._sample.labelled(by, self._fit.covariance.clusters)

    def _regressors(self) -> Regressors:
        spec = self._sample.spec
        n_effects = spec.blocks[0].stop
        columns = partial(linear_columns, spec.cohort, self._sample.basis.spread)
        return Regressors(
            self._sample.labelled(None, self._fit.covariance.clusters)[0], columns, n_effects
        )

    def _row_scores(self) -> Scores:
        """The function from rows to the scores that the estimate's bread multiplies."""
        scores = partial(self._sample.likelihood.on(None).slope_scores, self._fit.estimate.params)
        return with_losses(self._sample.rows, scores)

    def _quantity(
        self, scale: str, positions: Array, own: bool = False, reference: Array | None = None
    ) -> Quantity:
        return Quantity(
            self._sample.spec.cohort, self._sample.basis.spread, scale, positions, own, reference
        )

    def _contrasts(self, scale: str, shown: Levels) -> Quantity:
        positions = shown.positions
        return self._quantity(
            scale, positions[:, shown.others], False, positions[:, shown.reference]
        )

    def _quantity_for(self, which: str, levels: Chosen) -> tuple[Quantity, pd.Index | None]:
        check_choice("which", which, ("risk", "risks", "rr"))
        if which == "risk":
            if levels is not None:
                raise ValueError(
                    'levels= and doses= can be used only with which="risks" or which="rr". The '
                    "default predicts each row at its own treatment."
                )
            return self._quantity("risk", self._sample.spec.treatment.positions[:, :0], True), None
        shown = self._sample.levels(levels)
        if which == "risks":
            return self._quantity("risk", shown.positions), shown.labels
        return self._contrasts("ratio", shown), shown.labels[shown.others]

    def _prediction_rows(
        self, data: TableLike, quantity: Quantity, labels: pd.Index | None
    ) -> tuple[Rows, RowLayout]:
        sample = self._sample
        if data is not None:
            return new_rows(
                sample.predictor(len(quantity.widths), quantity.own), labels, as_frame(data)
            )
        table, rows = sample.selection.table("Prediction for the fitted rows"), sample.rows
        firsts = table.firsts()
        rows = rows if len(firsts) == len(rows) else rows.take(firsts)
        places: Any = slice(None)
        if quantity.own and rows.kind is not None and rows.level is not None:
            places = np.flatnonzero(rows.level >= 0)  # the others have no treatment of their own
            rows = rows.take(places)
        return rows, RowLayout(table.index[table.places[firsts]], places, labels)

    def _conditional(
        self, scale: str, at: TableLike, levels: Chosen, alpha: float, method: str | None
    ) -> pd.DataFrame:
        sample = self._sample
        shown = sample.levels(levels)
        quantity = self._contrasts(scale, shown)
        grid = effect_grid(sample, at, len(quantity.widths))
        rows = new_rows(sample.predictor(len(quantity.widths), given=set(grid)), None, grid)[0]
        index = crossed_index(shown.labels[shown.others], grid)
        if method is not None:
            check_choice("method", method, ("wald", "profile"))
        if method != "profile":
            result = self if method is None else self._with(draws=None)
            found = result._pointwise(quantity, rows, alpha, f"{scale}s")
            table = as_table({name: values.ravel() for name, values in found.items()}, index, scale)
            return self._described(table, scale, shown)
        if not quantity.is_linear:
            raise ValueError(
                f"Profile limits are offered for the model's own effect, not a {scale}."
            )
        gradients = np.vstack(list(quantity.gradients(self._fit.estimate.params, rows)[1]))
        found = table_columns(self._normal(gradients), scale, alpha, False)
        found["lower"], found["upper"] = BACK[scale](self._profile(gradients, alpha))
        return self._described(as_table(found, index, scale), scale, shown)

    def _described(self, table: pd.DataFrame, measure: str, shown: Levels | None) -> pd.DataFrame:
        reference = None if shown is None else shown.labels[shown.reference]
        return describe(table, measure, reference, **self._about)

    @progress("Predicting")
    def _pointwise(
        self, quantity: Quantity, rows: Rows, alpha: float, what: str
    ) -> dict[str, Array]:
        """The columns of a table, each with a line for every treatment."""
        estimate, draws = self._fit.estimate, self._fit.draws
        if draws is not None and not quantity.is_linear:
            draws = _thinned(draws)
        contrast = quantity.scale != "risk"
        names = ["estimate", "std_err", "lower", "upper", *["pvalue"] * contrast, "df"]

        def work(block: Rows) -> Array:
            values, gradients = quantity.gradients(estimate.params, block)
            gradients = gradients.reshape(values.size, -1)
            df = estimate.freedom.each(gradients)
            found: Any = Normal(values.ravel(), estimate.std_err(gradients), df)
            if draws is not None:
                sampled = quantity.at_draws(draws.params, block).reshape(len(draws.params), -1)
                found = Sampled(sampled, None if draws.seeds is None else found.values)
            columns = table_columns(
                found.without(estimate.spoiled(gradients)), quantity.scale, alpha, contrast
            )
            return np.array(list(columns.values())).reshape(len(names), *values.shape)

        width = len(quantity) * (len(estimate.params) + (0 if draws is None else len(draws.params)))
        with np.errstate(divide="ignore", invalid="ignore"):
            stacked = (
                rows.stack(work, width) if len(rows) else np.zeros((len(names), len(quantity), 0))
            )
        self._flag(stacked[1], what)
        return dict(zip(names, stacked, strict=True))

    @progress("Standardizing")
    def _marginal(
        self,
        positions: Array,
        data: TableLike | None = None,
        by: PerRow | None = None,
        weights: PerRow | None = None,
        own: bool = False,
    ) -> tuple[Joint, pd.Index | None]:
        """The standardized risks at some treatments, and then at each row's `own` if asked."""
        sample, estimate, covariance = self._sample, self._fit.estimate, self._fit.covariance
        quantity = self._quantity("mean", positions, own)
        if data is not None:
            rows, groups = read_population(sample, quantity, data, by, weights)
        elif weights is not None:
            raise ValueError(
                "weights= is for the rows of data=, so it needs data= too. The fitted rows keep "
                "the weights that they had in the fit."
            )
        else:
            rows, groups = self._fitted_rows(by)
            if own and rows.kind is not None and rows.level is not None and rows.level.min() < 0:
                raise ValueError(
                    "This needs each person's exposure, which a two-phase study does not measure "
                    "for everyone."
                )
        averages = Averages(quantity, 1 if groups is None else len(groups))
        replicated = self._fit.draws is not None or estimate.scales is not None
        n_held = averages.n_groups if replicated else 1
        if n_held * len(quantity) > _MOST_AVERAGES:
            within = f" in each of the {n_held:,} subgroups of by=" * (n_held > 1)
            raise ValueError(
                f"This asks for the risk at {len(quantity):,} levels{within}; the limit is "
                f"{_MOST_AVERAGES:,} risks in all. Pick fewer with levels="
                f"{', or group the values of by=' * (by is not None)}."
            )
        if data is None and not replicated:
            scores = self._row_scores()
            if covariance.kind in LEVERAGED:
                leverages = find_leverages(
                    sample.likelihood, estimate.params, estimate.boundary, covariance
                )
                scores = leverages.corrected(scores)
            means, gradients, root = averages.over_sample(estimate, covariance, scores, rows)
            return Joint(means, gradients, estimate, root), groups
        means, gradients, _ = averages.with_gradients(estimate.params, rows)
        if estimate.scales is not None:
            root = self._replicated_root(means, averages.values, rows, data is None)
            return Joint(means, gradients, estimate, root), groups
        if self._fit.draws is None:
            return Joint(means, gradients, estimate, gradients @ estimate.root), groups
        draws = _thinned(self._fit.draws)
        resampled = self._resamples(draws, rows) if data is None else [rows] * len(draws.params)
        values = np.array(list(map(averages.values, draws.params, resampled)))
        centre = None if draws.seeds is None else means
        return Joint(means, gradients, estimate, None, Sampled(values, centre)), groups

    def _resamples(self, draws: Draws, rows: Rows) -> Iterable[Rows]:
        """The rows of each replicate; for a posterior, of Rubin's (1981) Bayesian bootstrap."""
        if draws.seeds is None:
            rng = np.random.default_rng(0)
            return (replace(rows, weight=rng.gamma(rows.counts)) for _ in draws.params)
        sampling = self._fit.covariance.sampling
        assert sampling is not None
        factors = (sampling.resample(rows, np.random.default_rng(s)) for s in draws.seeds.tolist())
        return map(rows.scaled, factors)


def _new_table(data: TableLike | None, exog: TableLike | None) -> TableLike | None:
    if data is not None and exog is not None:
        raise ValueError("Give the new rows once: as data=, or as exog=.")
    return exog if data is None else data


def _thinned(draws: Draws) -> Draws:
    if draws.seeds is not None:
        return draws
    return replace(draws, params=draws.params[:: -(-len(draws.params) // _MOST_DRAWS)])
