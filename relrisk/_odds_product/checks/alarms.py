"""The warning that a fit gives when the data contradict its model."""

from statsmodels.tools.sm_exceptions import SpecificationWarning

from relrisk._errors import CHECKING, warn
from relrisk._formulas.dose_spline import Spline
from relrisk._inference.covariance import Covariance
from relrisk._inference.maximum import Maximum
from relrisk._odds_product.checks.calibration import Calibration, has_maximum
from relrisk._odds_product.design.sample import Sample
from relrisk._odds_product.design.spec import Spec
from relrisk._typing import Array

CURVES = "SplineOP fits a curve that can bend, and GOP a ratio for each of a few doses."
_FAR = 3  # a bound is far if it lies this many interquartile ranges beyond the doses' quartiles


def calibration_notes(
    sample: Sample, found: Maximum, covariance: Covariance, root: Array
) -> tuple[str, ...]:
    """Nothing if the fit passes. `root` is of the covariance that the user is shown."""
    spec = sample.spec
    if not (CHECKING.get() and has_maximum(found, spec.blocks[0].stop)):
        return ()
    calibration = Calibration(sample, found, covariance, quick=True)
    shifted = calibration.is_shifted(root)
    if is_line(spec):
        bent = calibration.is_bent()
        return alarm(spec, _of_a_line(spec, calibration, shifted, bent)) if shifted or bent else ()
    return alarm(spec, _of_levels(spec, calibration)) if shifted else ()


def is_line(spec: Spec) -> bool:
    return spec.treatment.is_dose and not isinstance(spec.treatment.variables[0], Spline)


def not_a_line(spec: Spec) -> str:
    return (
        f"The model takes the log relative risk to be a straight line in {spec.treatment.name}, "
        "and the data contradict that."
    )


def alarm(spec: Spec, text: str) -> tuple[str, ...]:
    """Warn, with the remedies, in the words that the summary will repeat."""
    where = (
        "BinaryOP's or GOP's fit_marginal() on the cohort rows"
        if spec.combined
        else "fit_marginal()"
    )
    note = (
        f"{text} Call check() on the result to see what to change, or use {where} for an effect "
        "in the whole population that does not rest on this model."
    )
    warn(note, SpecificationWarning)
    return (note,)


def _of_levels(spec: Spec, calibration: Calibration) -> str:
    (effect, role), shifts = spec.measure, calibration.shifted_ratios
    size = ""
    if len(shifts) == 1:
        side = "higher" if shifts[0] > 0 else "lower"
        size = f" The events point to a {side} average {effect} than the fitted one."
    return (
        "The model fails its calibration test: the fitted risks do not add up to the events seen "
        f"at each level of {spec.treatment.name}. The usual cause is a {effect} that varies with "
        f"the covariates more than {role}= allows. The estimates may be biased, and so may those "
        f"of standardize().{size}"
    )


def _of_a_line(spec: Spec, calibration: Calibration, shifted: bool, bent: bool) -> str:
    name, text = spec.treatment.name, []
    if shifted:
        text.append(
            "The model fails its calibration test: the fitted risks do not follow the trend of "
            f"the events in {name}. The relative risk may vary with the covariates more than rr= "
            "allows."
        )
        text += _far_bounds(spec, calibration)
    if bent:
        text.append(not_a_line(spec))
    text.append("The estimates may be biased, and so may those of standardize().")
    return " ".join([*text, CURVES])


def _far_bounds(spec: Spec, calibration: Calibration) -> list[str]:
    """A slope is held where the data ask for a rise in risk toward a bound that is far away."""
    compared, shifts, text = calibration.contrasts.compared, calibration.shifted_ratios, []
    for i, (dose, shift) in enumerate(zip(spec.treatment.variables, shifts, strict=True)):
        low, high = compared[i, [0, i + 1]]
        gap, bound = (1 - high, dose.high) if shift > 0 else (low, dose.low)
        if gap > _FAR * (high - low):
            text.append(
                f"Also, the model must keep every risk under 1 at {dose.expression.name} = "
                f"{bound:g}, a bound far from most doses. That holds the slope back, and can even "
                "reverse its sign."
            )
    return text
