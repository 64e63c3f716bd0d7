"""Studies that count events over time at risk: against known rates, or in two groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from relrisk._errors import check_choice
from relrisk._typing import Array, Numbers
from relrisk.power._significance import Test
from relrisk.power._solve import Study, first_exact_size, solve

_AT_ONCE = np.arange(500)  # counts, in the search for an exact size


@dataclass(frozen=True)
class _Standardized(Study):
    method: str

    def power(self, test: Test, ratio: float, expected: float | Array, slack: int = 0) -> Any:
        if self.method == "exact":
            return test.exact(stats.poisson, (expected,), (ratio * expected,), slack)
        return test.normal(np.sqrt(expected) * (np.sqrt(ratio) - 1), 0.5, 0.5)

    def std_err(self, ratio: float, expected: float) -> float:
        return (ratio * expected) ** -0.5

    def least_size(self, test: Test, target: float, size: str, values: dict[str, Any]) -> float:
        if self.method != "exact":
            return super().least_size(test, target, size, values)

        def power(expected: float | Array, slack: int = 0) -> Any:
            return self.power(test, values["ratio"], np.maximum(expected, 1e-300), slack)

        def steps(start: float) -> Array:
            """Either side of each size at which a critical count moves."""
            low, high = test.accepted(stats.poisson, (max(start, 1e-300),))
            lower = special.gammainccinv(low + 1 + _AT_ONCE, test.tail)
            upper = special.gammaincinv(high + 1 + _AT_ONCE, test.tail)
            jumps = np.append(lower, upper)
            jumps = jumps[jumps <= min(lower[-1], upper[-1])]
            return np.sort(np.append(jumps * (1 - 1e-10), jumps * (1 + 1e-10)))

        before, after = first_exact_size(power, target, size, steps)
        if after - before < 1e-9 * after:
            return after
        root = optimize.brentq(lambda x: power(x) - target, before, after, xtol=1e-300)
        return min(root * (1 + 1e-12), after)


@dataclass(frozen=True)
class _TwoRates(Study):
    """Given the events, those among the exposed are binomial."""

    method: str

    def power(
        self, test: Test, ratio: float, events: float | Array, exposed: float, slack: int = 0
    ) -> Any:
        share, rest = _shares(ratio, exposed)
        if self.method == "exact":
            if np.any(events % 1):
                raise ValueError(f'method="exact" needs a whole number of events, not {events:g}.')
            return test.exact(stats.binom, (events, exposed), (events, share), slack)
        if self.method == "arcsine":
            shift = np.arcsin(np.sqrt(share)) - np.arcsin(np.sqrt(exposed))
            return test.normal(np.sqrt(events) * shift, 0.5, 0.5)
        spreads = np.sqrt([exposed * (1 - exposed), share * rest])
        return test.normal(np.sqrt(events) * (share - exposed), *spreads)

    def std_err(self, ratio: float, events: float, exposed: float) -> float:
        share, rest = _shares(ratio, exposed)
        return (events * share * rest) ** -0.5

    def least_size(self, test: Test, target: float, size: str, values: dict[str, Any]) -> float:
        if self.method != "exact":
            return super().least_size(test, target, size, values)

        def power(events: float | Array, slack: int) -> Any:
            return self.power(test, events=events, slack=slack, **values)

        return first_exact_size(power, target, size, lambda start: start + 1 + _AT_ONCE)[1]


def _shares(ratio: float, exposed: float) -> tuple[float, float]:
    """Of the events, among the exposed and the unexposed."""
    total = ratio * exposed + 1 - exposed
    return ratio * exposed / total, (1 - exposed) / total


def _check_method(method: str, choices: tuple[str, ...], width: Numbers) -> None:
    check_choice("method", method, choices)
    if width is not False and method != choices[0]:
        raise ValueError(
            "width= plans for a Wald confidence interval, so it cannot be used with "
            f"method={method!r}."
        )


def smr(
    ratio: Numbers | None = None,
    expected: Numbers | None = None,
    power: Numbers | None = None,
    *,
    alpha: Numbers = 0.05,
    alternative: str = "two-sided",
    method: str = "normal",
    width: Numbers = False,
) -> float | Array:
    """Find the power or size of a study of a standardized mortality or incidence ratio.

    Such a study compares a cohort's cases with the number expected at known rates. Leave one of
    `ratio`, `expected` and `power` as None, and that one is returned. Give arrays to get an answer
    for each of several values.

    Parameters
    ----------
    ratio : float or array_like
        The true standardized mortality (or incidence) ratio.
    expected : float or array_like
        The cases expected at the reference rates: rate × people × time.
    power : float or array_like
        The chance of a significant result.
    alpha : float or array_like
        Significance level. A two-sided test has half of it in each tail.
    alternative : {"two-sided", "larger", "smaller"}
        Whether the test is two-sided, or looks only for a ratio above 1 or below 1. If you ask for
        the detectable ratio, it is above 1 unless you pass ``"smaller"``.
    method : {"normal", "exact"}
        The normal approximation to the square root of the count, or the exact Poisson test. Exact
        power does not rise smoothly with the size. The smallest size that is enough is returned,
        and one a little larger can fall short.
    width : float, array_like or None, optional
        To plan for precision in place of `power`: the width of the Wald confidence interval of the
        log ratio, which is log(upper / lower). Give it to find the size, or pass None to find the
        width.

    Returns
    -------
    float or ndarray
        The argument that was None. An approximate size is not rounded.

    Raises
    ------
    ValueError
        If the target cannot be reached.

    Examples
    --------
    >>> round(relrisk.power.smr(ratio=5, expected=2.125), 4)
    0.9499
    >>> relrisk.power.smr(ratio=[2, 5], power=0.8).round(2)
    array([11.44,  1.28])
    """
    _check_method(method, ("normal", "exact"), width)
    unknowns = {"ratio": ratio, "expected": expected}
    return solve(_Standardized(method), unknowns, power, width, alternative, alpha=alpha)


def two_rates(
    ratio: Numbers | None = None,
    events: Numbers | None = None,
    power: Numbers | None = None,
    *,
    exposed: Numbers = 0.5,
    alpha: Numbers = 0.05,
    alternative: str = "two-sided",
    method: str = "normal",
    width: Numbers = False,
) -> float | Array:
    """Find the power of a comparison of two rates, or the number of events that it needs.

    Leave one of `ratio`, `events` and `power` as None, and that one is returned. Give arrays to get
    an answer for each of several values.

    Parameters
    ----------
    ratio : float or array_like
        The true rate ratio, of the exposed against the unexposed.
    events : float or array_like
        The number of events in both groups together.
    power : float or array_like
        The chance of a significant result.
    exposed : float or array_like
        The exposed group's share of the time at risk.
    method : {"normal", "arcsine", "exact"}
        The normal approximation to the exposed group's share of the events, the same after an
        arcsine square-root transformation, or the exact binomial test. Exact power does not rise
        smoothly with the number of events.
    alpha, alternative, width
        As in `smr`.

    Returns
    -------
    float or ndarray
        The argument that was None. An approximate size is not rounded.

    Raises
    ------
    ValueError
        If the target cannot be reached.

    Examples
    --------
    >>> round(relrisk.power.two_rates(ratio=1.5, power=0.8), 2)
    193.85
    """
    _check_method(method, ("normal", "arcsine", "exact"), width)
    unknowns = {"ratio": ratio, "events": events}
    return solve(
        _TwoRates(method), unknowns, power, width, alternative, alpha=alpha, exposed=exposed
    )
