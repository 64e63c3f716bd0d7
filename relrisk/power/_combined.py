"""A cohort with a case-control sample beside it (Yin 2020, chapter 5)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, special

from relrisk._errors import listing, warn
from relrisk._numerics.basis import find_basis, gram_roots
from relrisk._numerics.likelihood import Likelihood
from relrisk._numerics.multinomial import Multinomial
from relrisk._numerics.rows import CASE_CONTROL, COHORT, Rows
from relrisk._odds_product.likelihoods.cohort import Cohort
from relrisk._odds_product.likelihoods.combined import Combined
from relrisk._tables.data_source import DataSource, as_frame
from relrisk._tables.table import Reader
from relrisk._typing import Array, Name, Numbers, TableLike
from relrisk.parameterization import to_risks
from relrisk.power._significance import Test
from relrisk.power._solve import Study, solve

_BINARY = Combined(Cohort(np.array([[0.0], [1.0]]), np.array([[0.0, 1.0]])), Multinomial(2))
_FEW_CASES = 5


class _CohortAndSample(Study):
    """`slopes` holds those of the log relative risk, the log odds product and the propensity."""

    def __init__(
        self, covariates: TableLike, slopes: dict[str, dict[Any, float]], term: Name
    ) -> None:
        columns, n_rows = _read(covariates, [name for own in slopes.values() for name in own])
        designs = tuple(
            np.array([np.ones(n_rows), *(columns[name] for name in own)]) for own in slopes.values()
        )
        rows = Rows(designs, np.zeros(n_rows))
        names = [f"{block}:{name}" for block, own in slopes.items() for name in ("Intercept", *own)]
        roots = [root / np.sqrt(n_rows) for root in gram_roots(rows)[0]]
        self.basis = find_basis(roots, [np.eye(len(x))[None] for x in designs], names)
        self.rows = replace(rows, designs=self.basis.whiten(designs))
        self.slopes, self.term = slopes, term
        self.gradient = self.basis.to_named[[None, *slopes["rr"]].index(term)]
        self.information = lru_cache(maxsize=64)(self._information)
        self.fewest_cases = np.inf

    def effect(self, ratio: float) -> float:
        return np.log(ratio) if self.term is None else self.slopes["rr"][self.term]

    def power(self, test: Test, ratio: float, **values: float) -> float:
        std_err = self.std_err(ratio, **values)
        return test.normal(self.effect(ratio), std_err, std_err)

    def std_err(self, ratio: float, cohort: float, cases: float, **settings: float) -> float:
        parts, worth, _ = self.information(ratio, **settings)
        return np.sqrt((parts / (cohort + cases * worth)).sum())

    def review(self, ratio: float, cohort: float, **values: float) -> None:
        settings = {k: values[k] for k in ("baseline_risk", "exposed", "controls_per_case")}
        self.fewest_cases = min(self.fewest_cases, cohort * self.information(ratio, **settings)[2])

    def _information(
        self, ratio: float, baseline_risk: float, exposed: float, controls_per_case: float
    ) -> tuple[Array, Array, float]:
        """The variance from a cohort of one, in independent parts; how many cohort members a case
        and its controls are worth in each part; and the population's risk.
        """
        log_op = special.logit(baseline_risk) + special.logit(ratio * baseline_risk)
        intercepts = np.log(ratio), log_op, special.logit(exposed)
        blocks = zip(intercepts, self.slopes.values(), strict=True)
        named = [value for first, own in blocks for value in (first, *own.values())]
        params, rows = self.basis.to_working @ named, self.rows
        likelihood = Likelihood(_BINARY, rows, self.basis.spread)
        log_rr, log_ops, log_odds = likelihood.predictors(params, rows)
        exposures = special.expit([-log_odds, log_odds])
        risk = (exposures * to_risks(log_rr, log_ops).T).sum(axis=0)

        def total(kind: int, outcome: int, level: int, weight: Array) -> Array:
            y, z, kinds = (np.full(len(rows), each) for each in (float(outcome), level, kind))
            own = replace(rows, outcome=y, level=z, kind=kinds, weight=weight)
            return likelihood.on(own).evaluate(params, "expected").information

        # The expected information of a cohort row is given its exposure, and that of a
        # case-control row given its outcome.
        with np.errstate(all="ignore"):
            member = sum(total(COHORT, 0, z, exposures[z] / len(rows)) for z in (0, 1))
            case = total(CASE_CONTROL, 1, 0, risk / risk.sum())
            control = total(CASE_CONTROL, 0, 0, (1 - risk) / (1 - risk).sum())
        try:
            worth, axes = linalg.eigh(case + controls_per_case * control, member)
        except (linalg.LinAlgError, ValueError):  # risks or propensities are 0 or 1 to rounding
            return np.array([np.inf]), np.zeros(1), risk.mean()
        # Case-control rows say nothing of the overall risk, however many they are.
        worth[worth < 1e-13 * worth[-1]] = 0
        return (self.gradient @ axes) ** 2, worth, risk.mean()


def _read(covariates: TableLike, names: list[Any]) -> tuple[dict[Any, Array], int]:
    if covariates is None and not names:
        return {}, 1
    if covariates is None or not names:
        raise ValueError(
            "covariates= needs slopes in rr=, nuisance= or propensity=, and slopes need "
            "covariates=. Give both, or neither."
        )
    reader = Reader(tuple(names))
    table = reader.read(DataSource(as_frame(covariates)).parts(reader.names).rows())
    if not len(table):
        raise ValueError(f"covariates has no row with a value for all of {listing(reader.names)}.")
    return {name: table.columns[name].numbers() for name in names}, len(table)


def _slopes(role: str, given: Any) -> dict[Any, float]:
    try:
        slopes = {} if given is None else {name: float(slope) for name, slope in given.items()}
        if np.isfinite(list(slopes.values())).all():
            return slopes
    except (AttributeError, TypeError, ValueError):
        pass
    raise ValueError(f"{role} must map columns of covariates to slopes, as in {{'age': 0.02}}.")


def combined(
    ratio: Numbers | None = None,
    cohort: Numbers | None = None,
    cases: Numbers | None = None,
    power: Numbers | None = None,
    *,
    baseline_risk: Numbers,
    exposed: Numbers = 0.5,
    controls_per_case: Numbers = 1,
    covariates: TableLike | None = None,
    rr: Mapping[Any, float] | None = None,
    nuisance: Mapping[Any, float] | None = None,
    propensity: Mapping[Any, float] | None = None,
    term: Name = None,
    alpha: Numbers = 0.05,
    alternative: str = "two-sided",
    width: Numbers = False,
) -> float | Array:
    """Find the power or size of a cohort and a case-control sample that are fitted together.

    The power is that of the Wald test of a binary exposure in `CombinedCohortCaseControl`, from the
    expected information. Leave one of `ratio`, `cohort`, `cases` and `power` as None, and that one
    is returned. Give arrays to get an answer for each of several values.

    Parameters
    ----------
    ratio : float or array_like
        The true relative risk.
    cohort : float or array_like
        The number of people in the cohort. It must be above 0, because a case-control sample alone
        cannot estimate a risk ratio.
    cases : float or array_like
        The number of cases in the case-control sample, or 0 for the cohort alone. If you ask for it
        and the cohort is enough by itself, the answer is 0.
    power : float or array_like
        The chance of a significant result.
    baseline_risk : float or array_like
        The risk of the unexposed.
    exposed : float or array_like
        The exposed share of the population.
    controls_per_case : float or array_like
        The number of controls for each case in the case-control sample.
    covariates : table, optional
        Numeric covariates, such as a pilot sample or a grid of values. Each row is taken to be
        equally common in the population. `ratio`, `baseline_risk` and `exposed` then describe
        people whose covariates are all 0, so centre them on the people of interest. Rows with
        missing values are dropped.
    rr, nuisance, propensity : mapping, optional
        The true slopes of the log risk ratio, the log odds product and the log odds of exposure,
        each as a mapping from columns of `covariates` to numbers. The planned analysis estimates
        every slope that you name, even a slope of 0.
    term : optional
        A column in `rr`. The plan is then for the test of its slope, which is a test of effect
        modification, and not for the test of `ratio`.
    alpha, alternative, width
        As in `smr`.

    Returns
    -------
    float or ndarray
        The argument that was None. A size is not rounded.

    Raises
    ------
    ValueError
        If the target cannot be reached, as when the cohort is too small for any number of cases.

    Warns
    -----
    UserWarning
        If the cohort expects fewer than 5 cases, too few for the normal approximation.

    Examples
    --------
    >>> relrisk.power.combined(
    ...     ratio=1.65, cohort=1000, cases=[0, 100, 300], baseline_risk=0.024, controls_per_case=2
    ... ).round(2)
    array([0.28, 0.78, 0.99])
    """
    given = {"rr": rr, "nuisance": nuisance, "propensity": propensity}
    slopes = {role: _slopes(role, own) for role, own in given.items()}
    if term is not None and (term not in slopes["rr"] or ratio is None):
        raise ValueError(f"term={term!r} needs its slope in rr=, and a given ratio.")
    if cohort is not None and np.any(np.asarray(cohort) == 0):
        raise ValueError(
            "cohort must be above 0: case-control rows alone identify odds ratios, but no "
            "relative risk."
        )
    study = _CohortAndSample(covariates, slopes, term)
    found = solve(
        study,
        {"ratio": ratio, "cohort": cohort, "cases": cases},
        power,
        width,
        alternative,
        alpha=alpha,
        baseline_risk=baseline_risk,
        exposed=exposed,
        controls_per_case=controls_per_case,
    )
    if study.fewest_cases < _FEW_CASES:
        warn(
            f"The cohort expects only {study.fewest_cases:.2g} cases, too few to estimate the "
            "overall risk, so the normal approximation is poor. Enlarge it, or check by "
            "simulation."
        )
    return found
