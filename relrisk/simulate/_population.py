"""A population with known risks, and samples from it."""

import itertools
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from relrisk._errors import NotApplicable, check_count
from relrisk._formulas.treatment import by_variable
from relrisk._tables.data_source import aligned, as_frame, unknown_column
from relrisk._typing import Array, Bounds, Label, Numbers, Seed, TableLike
from relrisk.simulate import _models
from relrisk.simulate._models import Coefficients, Curve


class Population:
    """A population with known risks, from which to draw simulated studies.

    It is infinitely large, and each person in it is like one row of a table. The true effects are
    therefore exact sums over the rows, and cases can be drawn directly, however rare they are. For
    a continuous covariate, give a fine grid, many random values, or real data.

    `binary`, `monotone`, `spline` and `gop` make a population from the coefficients of a model.
    This constructor makes one from any risks.

    Parameters
    ----------
    people : table
        The kinds of people, a row each, with their covariates and treatment.
    risk : str or array_like
        The probability of the event in each row.
    share : str or array_like, optional
        How common each row is, on any scale. By default all are equally common.
    treatment : str
        The name of the treatment's column, or ``"a:b"`` for several. `two_phase` measures it only
        in a sample.
    outcome : str
        The name to give the outcome in the samples.

    Examples
    --------
    >>> from relrisk import simulate
    >>> population = simulate.Population({"z": [0, 1]}, risk=[0.1, 0.3], share=[3, 1])
    >>> round(population.prevalence, 2)
    0.15
    """

    _model: _models.Model | None = None

    def __init__(
        self,
        people: TableLike,
        risk: Numbers | str,
        share: Numbers | str | None = None,
        *,
        treatment: str = "z",
        outcome: str = "y",
    ) -> None:
        table = as_frame(people)
        self._risk = _by_row(table, risk, "risk", 1)
        shares = np.ones(len(table)) if share is None else _by_row(table, share, "share", np.inf)
        if not shares.sum() > 0:
            raise ValueError("The population is empty: it needs a row with a share above 0.")
        self._share = shares / shares.sum()
        used = [name for name in (risk, share) if isinstance(name, str)]
        self._people = table.drop(columns=used).reset_index(drop=True)
        self._treatment, self._outcome = treatment.split(":"), outcome
        for name in {outcome, "design", "count"} & set(self._people):
            raise ValueError(f"Samples have their own column {name!r}; drop or rename the table's.")

    @classmethod
    def binary(
        cls,
        covariates: TableLike | None = None,
        *,
        rr: Coefficients | None = None,
        rd: Coefficients | None = None,
        nuisance: Coefficients,
        propensity: Any = None,
        treatment: str = "z",
        outcome: str = "y",
    ) -> "Population":
        """A population that follows `BinaryOP`, with a treatment of 0 or 1.

        Parameters
        ----------
        covariates : table, optional
            The kinds of people, with each row equally likely. If it has the treatment's column,
            that is used. Otherwise the treatment is drawn by `propensity`.
        rr, rd : number or mapping
            The coefficients of the log risk ratio, or else of the arctanh risk difference. Give one
            of the two. A single number is an intercept. A mapping names the terms as a fit does:
            ``"Intercept"``, ``"age"``, ``"sex[T.male]"``, ``"age:sex[T.male]"``.
        nuisance : number or mapping
            The coefficients of the log odds product.
        propensity : number or mapping, optional
            The coefficients of the log odds of treatment. By default half are treated, at random.
        treatment, outcome : str
            The names of those columns.

        Returns
        -------
        Population

        Examples
        --------
        >>> from relrisk import simulate
        >>> population = simulate.Population.binary(
        ...     {"v": np.linspace(-2, 2, 101)}, rr={"Intercept": 0.5, "v": 1}, nuisance=-7
        ... )
        >>> population.params.to_dict()
        {'z': 0.5, 'z:v': 1.0}
        """
        if (rr is None) == (rd is None):
            raise ValueError("Give rr= for the relative risk or rd= for the difference, not both.")
        table, effect = _covariates(covariates), {1: rr if rd is None else rd}
        model = _models.categorical(table, treatment, effect, nuisance, 0, rd is not None)
        return cls._of(model, table, None if propensity is None else {1: propensity}, outcome)

    @classmethod
    def monotone(
        cls,
        covariates: TableLike | None = None,
        *,
        rr: Coefficients,
        nuisance: Coefficients,
        doses: Any = None,
        propensity: Mapping[Any, Any] | None = None,
        bounds: Bounds | None = None,
        reference: Label = None,
        treatment: str = "z",
        outcome: str = "y",
    ) -> "Population":
        """A population that follows `MonotoneOP`.

        Parameters
        ----------
        rr : number or mapping
            The coefficients of the log relative risk for a unit of dose.
        doses : list of numbers, optional
            The doses to draw from. For a continuous dose, give it as a column of `covariates`
            instead, where it may depend on the other columns in any way.
        propensity : mapping, optional
            As in `gop`, by dose.
        bounds, reference : optional
            As in `MonotoneOP.from_formula`. Give the fit the same bounds.
        treatment : str
            The dose's name, or ``"a:b"`` for two. Then `rr`, `doses`, `bounds` and `reference`
            are mappings by dose, and the levels in `propensity` are pairs.
        covariates, nuisance, outcome
            As in `binary`.

        Returns
        -------
        Population

        Examples
        --------
        >>> from relrisk import simulate
        >>> population = simulate.Population.monotone(rr=np.log(2), nuisance=0, doses=[0, 1, 2])
        >>> population.standardize()["risks"].round(2).to_dict()
        {0: 0.2, 1: 0.4, 2: 0.8}
        """
        table = _covariates(covariates)
        model = _models.monotone(table, treatment, rr, nuisance, doses, bounds, reference)
        return cls._of(model, table, propensity, outcome)

    @classmethod
    def spline(
        cls,
        covariates: TableLike | None = None,
        *,
        rr: Curve | Mapping[str, Curve],
        nuisance: Coefficients,
        doses: Any = None,
        propensity: Mapping[Any, Any] | None = None,
        knots: Numbers = 3,
        bounds: Bounds | None = None,
        reference: Label = None,
        treatment: str = "z",
        outcome: str = "y",
    ) -> "Population":
        """A population that follows `SplineOP`.

        Parameters
        ----------
        rr : function, or mapping from terms to functions
            The shape of the curve: a function from an array of doses to their log relative risks,
            against any dose. The true curve is the spline that is nearest to it, by least squares
            over the doses. A mapping gives a curve to ``"Intercept"`` and to each effect modifier.
        knots, bounds, reference : optional
            As in `SplineOP.from_formula`, with the percentiles of the population's doses. To
            compare a fit with `params`, give both the same knots, as values, and the same bounds.
        covariates, nuisance, doses, propensity, treatment, outcome
            As in `monotone`, for one dose.

        Returns
        -------
        Population

        Examples
        --------
        >>> from relrisk import simulate
        >>> population = simulate.Population.spline(
        ...     {"z": np.linspace(0, 4, 401)}, rr=lambda z: 0.2 * (z - 2) ** 2, nuisance=-8
        ... )
        >>> population.standardize(levels=[1, 3.5])["ratios"].round(1).to_dict()
        {1.0: 1.2, 3.5: 1.6}
        """
        table = _covariates(covariates)
        model = _models.spline(table, treatment, rr, nuisance, doses, knots, bounds, reference)
        return cls._of(model, table, propensity, outcome)

    @classmethod
    def gop(
        cls,
        covariates: TableLike | None = None,
        *,
        rr: Mapping[Any, Any],
        nuisance: Coefficients,
        propensity: Mapping[Any, Any] | None = None,
        reference: Label = 0,
        treatment: str = "z",
        outcome: str = "y",
    ) -> "Population":
        """A population that follows `GOP`.

        Parameters
        ----------
        rr : mapping
            For each level but the reference, the coefficients of its log relative risk.
        propensity : mapping, optional
            For each level, the coefficients of its multinomial logit, which is 0 for a level
            that is left out. By default the levels are equally likely.
        reference
            The level that the others are compared with.
        treatment : str
            The treatment's name, or ``"a:b"`` for a joint one, whose levels are tuples.
        covariates, nuisance, outcome
            As in `binary`.

        Returns
        -------
        Population

        Examples
        --------
        >>> from relrisk import simulate
        >>> population = simulate.Population.gop(
        ...     rr={"low": 0.2, "high": 0.7}, nuisance=-3, reference="none", treatment="smoking"
        ... )
        >>> population.params.to_dict()
        {'smoking[T.low]': 0.2, 'smoking[T.high]': 0.7}
        """
        table = _covariates(covariates)
        model = _models.categorical(table, treatment, rr, nuisance, reference)
        return cls._of(model, table, propensity, outcome)

    @property
    def prevalence(self) -> float:
        """The share of people who have the event."""
        return float(self._share @ self._risk)

    @property
    def params(self) -> pd.Series:
        """The true effect coefficients, named as a fit names them."""
        return pd.Series(self._known().params)

    def standardize(self, levels: Iterable[Label] | None = None) -> dict[str, pd.Series]:
        """The true values of what a fit's `standardize` estimates.

        Parameters
        ----------
        levels : list, or mapping by treatment, optional
            The levels or doses to show, beside the reference. A continuous dose needs them.

        Returns
        -------
        dict of Series
            ``"risks"``, ``"ratios"`` and ``"differences"``, each by level.

        Examples
        --------
        >>> from relrisk import simulate
        >>> truth = simulate.Population.binary(rr=np.log(3), nuisance=0).standardize()
        >>> truth["differences"].round(2).to_dict()
        {1: 0.5}
        """
        model = self._known()
        cells = model.cells
        if levels is not None:
            wanted = by_variable(levels, model.variables, "levels")
            if any(own is None for own in wanted):
                raise ValueError(f"levels must have a list for each of {model.variables}.")
            pairs = zip(model.reference, wanted, strict=True)
            cells = list(itertools.product(*([base, *own] for base, own in pairs)))
        if cells is None:
            raise ValueError("The dose is continuous; pick its levels=, here and in the fit.")
        cells = list(dict.fromkeys([model.reference, *cells]))
        risks = pd.Series(model.risks(cells).mean(axis=1), model.index(cells))
        base, others = risks.iloc[0], risks.iloc[1:]
        return {"risks": risks, "ratios": others / base, "differences": others - base}

    def cohort(self, n: int, seed: Seed = None, *, grouped: bool = False) -> pd.DataFrame:
        """Draw a cohort: a simple random sample of people.

        Parameters
        ----------
        n : int
            The number of people.
        seed : int or Generator, optional
            Makes the sample repeatable. Inside `study`, pass the generator that your function is
            given.
        grouped : bool
            Pass True for one row for each kind of person, with a ``count`` to use as
            `freq_weights`. A very large cohort then takes no longer than a small one.

        Returns
        -------
        DataFrame
            The covariates, the treatment, the outcome, and the ``design`` that
            `CombinedCohortCaseControl` reads, so that samples can be concatenated.

        Examples
        --------
        >>> from relrisk import simulate
        >>> sample = simulate.Population.binary(rr=0.5, nuisance=-7).cohort(1000, seed=1)
        >>> len(sample), list(sample)
        (1000, ['z', 'y', 'design'])
        """
        check_count("n", n)
        rng = np.random.default_rng(seed)
        cases = int(rng.binomial(n, min(self.prevalence, 1)))
        sample = self._draw(cases, n - cases, rng, grouped, "cohort")
        return sample if grouped else sample.take(rng.permutation(n)).reset_index(drop=True)

    def case_control(
        self, cases: int, controls: int, seed: Seed = None, *, grouped: bool = False
    ) -> pd.DataFrame:
        """Draw a case-control sample: random samples of those with the event and those without.

        Parameters
        ----------
        cases, controls : int
            How many of each.
        seed, grouped
            As in `cohort`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from relrisk import simulate
        >>> rare = simulate.Population.binary(rr=0.5, nuisance=-19)
        >>> rare.case_control(100, 200, seed=1)["y"].value_counts().to_dict()
        {0: 200, 1: 100}
        """
        check_count("cases", cases, 0)
        check_count("controls", controls, 0)
        return self._draw(cases, controls, np.random.default_rng(seed), grouped, "case-control")

    def two_phase(
        self,
        cohort: Any,
        seed: Seed = None,
        *,
        cases: int | None = None,
        controls: int | None = None,
        grouped: bool = False,
    ) -> pd.DataFrame:
        """Draw a cohort whose treatment is measured only in samples of its cases and non-cases.

        With the defaults, the measured rows (``.dropna()``) are the design that `CaseControlSample`
        describes.

        Parameters
        ----------
        cohort : int or DataFrame
            The size of a new cohort. To sample repeatedly from one fixed cohort, pass a table that
            `cohort` drew.
        cases, controls : int, optional
            How many to measure, without replacement, or all if there are fewer. By default
            every case, and a control for each case measured.
        seed, grouped
            As in `cohort`. A cohort that is given stays grouped or not, as it is.

        Returns
        -------
        DataFrame
            The whole cohort, with the treatment missing where it was not measured.

        Examples
        --------
        >>> from relrisk import simulate
        >>> population = simulate.Population.binary(rr=0.5, nuisance=-3)
        >>> sample = population.two_phase(1000, seed=1, cases=50, controls=100)
        >>> len(sample), len(sample.dropna())
        (1000, 150)
        """
        for name, size in (("cases", cases), ("controls", controls)):
            check_count(name, 0 if size is None else size, 0)
        rng = np.random.default_rng(seed)
        if not isinstance(cohort, pd.DataFrame):
            check_count("cohort", cohort)
            cohort = self.cohort(cohort, rng, grouped=grouped)
        for name in {*self._treatment, self._outcome} - set(cohort):
            raise unknown_column(name, cohort.columns)
        counts = cohort["count"].to_numpy() if "count" in cohort else np.ones(len(cohort), int)
        case = cohort[self._outcome].to_numpy() == 1
        measured = _without_replacement(counts * case, cases, rng)
        controls = measured.sum() if controls is None else controls
        measured += _without_replacement(counts * ~case, controls, rng)
        parts = np.column_stack([measured, counts - measured])
        rows, unmeasured = np.nonzero(parts)
        sample = cohort.take(rows).reset_index(drop=True).assign(design="two-phase")
        for name in self._treatment:
            sample[name] = sample[name].where(unmeasured == 0)
        return sample.assign(count=parts[rows, unmeasured]) if "count" in cohort else sample

    @classmethod
    def _of(
        cls, model: _models.Model, table: pd.DataFrame, propensity: Any, outcome: str
    ) -> "Population":
        people = _models.treated(table, model, propensity)
        population = cls(*people, treatment=":".join(model.variables), outcome=outcome)
        population._model = model
        return population

    def _known(self) -> _models.Model:
        if self._model is None:
            raise NotApplicable(
                "This population was made from a list of risks, so it has no model, and no true "
                "coefficients or effects. Make it with Population.binary, gop, monotone or spline."
            )
        return self._model

    @cached_property
    def _by_outcome(self) -> list[tuple[Array, Array]]:
        """The share of each row among non-cases, then among cases, with its running total."""
        joint = [self._share * (1 - self._risk), self._share * self._risk]
        return [(each, each.cumsum()) for each in joint]

    def _draw(
        self, cases: int, controls: int, rng: np.random.Generator, grouped: bool, design: str
    ) -> pd.DataFrame:
        places, counts = [], []
        for (shares, totals), n in zip(self._by_outcome, (controls, cases), strict=True):
            if n and not totals[-1] > 0:
                raise ValueError(
                    f"Every risk is {self.prevalence:.0f}, so the population lacks either cases "
                    "or controls to draw."
                )
            if grouped:
                drawn = rng.multinomial(n, shares / shares.sum()) if n else np.zeros(0, int)
                places.append(np.flatnonzero(drawn))
                counts.append(drawn[places[-1]])
            else:
                places.append(totals.searchsorted(rng.random(n) * totals[-1], side="right"))
        sample = self._people.take(np.concatenate(places)).reset_index(drop=True)
        sample[self._outcome] = np.repeat([0, 1], [len(each) for each in places])
        sample["design"] = design
        return sample.assign(count=np.concatenate(counts)) if grouped else sample


def _covariates(covariates: TableLike) -> pd.DataFrame:
    table = pd.DataFrame(index=range(1)) if covariates is None else as_frame(covariates)
    if not len(table):
        raise ValueError("covariates has no rows; leave it out for a model with none.")
    return table


def _by_row(table: pd.DataFrame, given: Any, role: str, most: float) -> Array:
    if isinstance(given, str) and given not in table:
        raise unknown_column(given, table.columns)
    column = table[given] if isinstance(given, str) else aligned(given, table.index, role)
    values = column.to_numpy(float, na_value=np.nan, copy=True)
    if (wrong := ~(np.isfinite(values) & (values >= 0) & (values <= most))).any():
        raise ValueError(f"{role} must lie between 0 and {most}; it has {values[wrong][0]}.")
    return values


def _without_replacement(counts: Array, n: Any, rng: np.random.Generator) -> Array:
    """How many of each row's people are in a simple random sample of at most `n`."""
    if n is None or n >= counts.sum():
        return counts.copy()
    chosen = rng.choice(counts.sum(), n, replace=False)
    return np.bincount(counts.cumsum().searchsorted(chosen, side="right"), minlength=len(counts))
