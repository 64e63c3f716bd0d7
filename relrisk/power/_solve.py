"""Find the one argument that is None, for each element of the others."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import optimize

from relrisk._errors import check_choice, listing
from relrisk._typing import Array, Numbers
from relrisk.power._significance import Test

_FRACTIONS = ("power", "alpha", "exposed", "baseline_risk")
_SIZES = np.logspace(-9, 15, 13)


class Study:
    """A kind of study. Its methods take the ratio, the sizes and the settings as keywords."""

    def power(self, test: Test, *args: Any, **values: Any) -> Any:
        raise NotImplementedError

    def std_err(self, *args: Any, **values: Any) -> Any:
        """Of the log ratio."""
        raise NotImplementedError

    def freedom(self, **values: float) -> float:
        """The degrees of freedom of its interval."""
        return np.inf

    def width(self, test: Test, **values: float) -> Any:
        return test.width(self.std_err(**values), self.freedom(**values))

    def effect(self, ratio: float) -> float:
        """What is tested against 0."""
        return np.log(ratio)

    def least_size(self, test: Test, target: float, size: str, values: dict[str, Any]) -> float:
        return first_size(lambda x: self.power(test, **values, **{size: x}), target, size)

    def review(self, *args: Any, **values: Any) -> None:
        """Look over the finished plan."""


def solve(
    study: Study,
    unknowns: dict[str, Any],
    power: Numbers | None,
    width: Numbers | None,
    alternative: str,
    **settings: Any,
) -> Any:
    """`unknowns` holds the ratio and the sizes; `settings` holds alpha and the other numbers."""
    check_choice("alternative", alternative, ("two-sided", "larger", "smaller"))
    if width is not False and power is not None:
        raise ValueError("Plan for a power or for a width, not for both.")
    unknowns = unknowns | ({"power": power} if width is False else {"width": width})
    wanted = [name for name, value in unknowns.items() if value is None]
    if len(wanted) != 1:
        raise ValueError(
            f"Leave exactly one of {listing(unknowns)} as None, to be found; "
            f"{f'{listing(wanted)} are' if wanted else 'none is'} None."
        )
    if width is not False and (wanted == ["ratio"] or alternative != "two-sided"):
        raise ValueError(
            "width= plans for a two-sided confidence interval around a given ratio. Give the "
            "ratio, and leave alternative= out."
        )
    given = {k: _numbers(k, v) for k, v in (unknowns | settings).items() if k != wanted[0]}
    try:
        arrays = np.broadcast_arrays(*given.values())
    except ValueError:
        shapes = {name: array.shape for name, array in given.items() if array.ndim}
        raise ValueError(
            f"The arrays must broadcast together; their shapes are {shapes}."
        ) from None
    found = np.empty(arrays[0].shape)
    for place in np.ndindex(found.shape):
        values = {name: float(array[place]) for name, array in zip(given, arrays, strict=True)}
        found[place] = _solve_one(study, wanted[0], Test(values.pop("alpha"), alternative), values)
    return found if found.ndim else float(found)


def _numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, not {value!r}.") from None
    if name in _FRACTIONS:
        allowed, rule = (array > 0) & (array < 1), "lie between 0 and 1"
    elif name == "icc":
        allowed, rule = (array >= 0) & (array <= 1), "be from 0 to 1"
    elif name == "cluster_size":
        allowed, rule = (array >= 1) & (array < np.inf), "be finite and at least 1"
    elif name in ("cases", "size_cv"):
        allowed, rule = (array >= 0) & (array < np.inf), "be finite and not negative"
    else:
        allowed, rule = (array > 0) & (array < np.inf), "be finite and above 0"
    if not allowed.all():
        raise ValueError(
            f"{name} must {rule}, not {value if value is None else array[~allowed][0]}."
        )
    return array


def _solve_one(study: Study, wanted: str, test: Test, values: dict[str, float]) -> float:
    power, width = values.pop("power", None), values.pop("width", None)
    risk = values.get("baseline_risk", 0) * values.get("ratio", 0)
    if risk >= 1:
        raise ValueError(
            f"ratio × baseline_risk is {risk:g}, but the risk of the exposed must be under 1."
        )
    if power is not None and power <= test.alpha:
        raise ValueError(
            f"power must be above alpha, {test.alpha:g}, because any study rejects that often by "
            "chance."
        )
    if wanted != "nobs" and study.freedom(**values) < 1:
        raise ValueError("With use_t=True, nobs must make at least 3 clusters.")
    if wanted == "power":
        found = study.power(test, **values)
    elif wanted == "width":
        found = study.width(test, **values)
    elif width is not None:
        found = first_size(lambda x: -study.width(test, **values, **{wanted: x}), -width, wanted)
    elif wanted == "ratio":
        assert power is not None
        found = _detectable(study, test, power, values)
    else:
        assert power is not None
        _check_direction(study.effect(values["ratio"]), test)
        found = study.least_size(test, power, wanted, values)
    study.review(**values, **{wanted: found})
    return float(found)


def _check_direction(effect: float, test: Test) -> None:
    if effect == 0:
        raise ValueError(
            "No size reaches that power: with a ratio of 1 there is nothing to detect."
        )
    if test.alternative == ("smaller" if effect > 0 else "larger"):
        raise ValueError(
            f"No size reaches that power: the ratio is {'above' if effect > 0 else 'below'} 1, "
            f"and alternative={test.alternative!r} looks the other way."
        )


def _crossing(
    function: Callable[[float], Any], target: float, points: Iterable[float]
) -> tuple[float | None, float]:
    """Where `function` first rises to `target`, or None; and the highest value met on the way."""
    last, best = None, -np.inf
    for point in points:
        best = max(best, float(function(point)))
        if best >= target:
            if last is None:
                return 0.0, best
            return optimize.brentq(lambda x: function(x) - target, last, point, xtol=1e-300), best
        last = point
    return None, best


def first_size(function: Callable[[float], Any], target: float, name: str) -> float:
    """The least size at which a power, or the negative of a width, reaches its target."""
    found, best = _crossing(function, target, _SIZES)
    goal = "power" if target > 0 else "width"
    if found is None:
        raise ValueError(
            f"A {goal} of {abs(target):g} cannot be reached: however large {name} is, the best is "
            f"{abs(best):.4g}. Ask for less, or enlarge the rest of the study."
        )
    if found == 0 and name != "cases":  # which a large cohort can do without
        raise ValueError(
            f"The approximation gives a {goal} of {abs(target):g} however small {name} is, so it "
            "cannot be trusted here. Set a more demanding target."
        )
    return found


def _detectable(study: Study, test: Test, target: float, values: dict[str, float]) -> float:
    """The ratio nearest to 1 that has the power. Further out, an approximation may fall again."""
    sign = -1 if test.alternative == "smaller" else 1
    furthest = 30.0
    if sign > 0 and "baseline_risk" in values:
        furthest = -np.log(values["baseline_risk"]) * (1 - 1e-9)
    distances = furthest * np.append(0, np.geomspace(1e-3, 1, 40))
    found, best = _crossing(
        lambda x: study.power(test, ratio=np.exp(sign * x), **values), target, distances
    )
    if found is None:
        raise ValueError(
            f"A power of {target:g} cannot be reached by any ratio "
            f"{'above' if sign > 0 else 'below'} 1: the best is about {best:.2g}. "
            "Enlarge the study."
        )
    return float(np.exp(sign * found))


def first_exact_size(
    power: Callable[..., Any], target: float, name: str, steps: Callable[[float], Array]
) -> tuple[float, float]:
    """Neighbouring sizes, of which the second is the first to reach `target`.

    An exact test's power is a sawtooth in the size. `power(size, slack)` with a slack of 1 bounds
    that of the randomized test, which only rises: no size below one that fails it can do.
    `steps` gives some sizes at which to look next, in order.
    """
    low, high = 0.0, 1.0
    while power(high, 0) < target:
        high *= 4
        if high > 1e10:
            raise ValueError(f"A power of {target:g} cannot be reached with {name} under 1e10.")
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if power(middle, 1) < target else (low, middle)
    while True:
        sizes = np.append(low, steps(low))
        if (reached := power(sizes[1:], 0) >= target).any():
            return sizes[reached.argmax()], sizes[reached.argmax() + 1]
        low = sizes[-1]
