"""The table of `check()`."""

from dataclasses import replace

import pandas as pd

from relrisk._odds_product.checks.advice import Advice
from relrisk._odds_product.checks.calibration import Calibration
from relrisk._odds_product.checks.enlargement import (
    EFFECT,
    NUISANCE,
    Candidate,
    effect_candidates,
    nuisance_candidates,
)
from relrisk._odds_product.checks.moments import Test
from relrisk._odds_product.checks.score_tests import LEVEL, AtMaximum, Fitted, Search

Row = tuple[Test, str]
_ROWS = {EFFECT: "constant_ratio", NUISANCE: "nuisance_form"}


def likelihood_checks(fitted: AtMaximum, advice: Advice) -> dict[str, Row]:
    """One fault fails several tests, so the weaker ones are made again once it is mended."""
    sample = fitted.model.sample
    candidates = {
        EFFECT: effect_candidates(sample, [sample.spec.nuisance]),
        NUISANCE: nuisance_candidates(sample),
    }
    search, tests, needed = _search(Search(sample, fitted), candidates)
    calibration = mended = _calibration(fitted)
    shifts, bends = calibration.shifts(), calibration.bends()
    if search.added and (shifts.pvalue < LEVEL or bends.pvalue < LEVEL):
        mended = _calibration(search.fitted)
        bends = mended.bends() if bends.pvalue < LEVEL else bends
    advice = replace(
        advice,
        added=search.added,
        bent=bends.pvalue < LEVEL,
        still_fails=mended.shifts().pvalue < LEVEL / 5,
    )
    rows = {"calibration": (shifts, advice.calibration() if shifts.pvalue < LEVEL else "")}
    for block, name in _ROWS.items():
        rows[name] = tests[block], advice.terms(block, needed[block]) if block in needed else ""
    if sample.spec.treatment.is_dose:
        rows["dose_shape"] = bends, advice.dose_shape() if advice.bent else ""
    return rows


def bends_whatever_the_nuisance(fitted: AtMaximum) -> bool:
    """Whether a dose's effect is still bent once the nuisance has the terms that it lacks."""
    if not _calibration(fitted).is_bent():
        return False
    sample = fitted.model.sample
    search = _search(Search(sample, fitted), {NUISANCE: nuisance_candidates(sample)})[0]
    return not search.added or _calibration(search.fitted).is_bent()


def _calibration(fitted: Fitted) -> Calibration:
    assert isinstance(fitted, AtMaximum)
    return Calibration(fitted.model.sample, fitted.found, fitted.covariance)


def effect_check(search: Search, candidates: list[Candidate], advice: Advice) -> Row:
    """The row of a constant ratio alone."""
    search, tests, needed = _search(search, {EFFECT: candidates})
    advice = replace(advice, added=search.added)
    return tests[EFFECT], advice.terms(EFFECT, needed[EFFECT]) if needed else ""


def _search(
    search: Search, candidates: dict[int, list[Candidate]]
) -> tuple[Search, dict[int, Test], dict[int, list[Candidate]]]:
    found = {block: search.test(own) for block, own in candidates.items()}
    needed: dict[int, list[Candidate]] = {}
    for block in sorted(found, key=lambda block: -found[block][0].strength):
        if search.added and found[block][0].pvalue < LEVEL:
            found[block] = search.test(candidates[block])
        if found[block][0].pvalue < LEVEL:
            search, needed[block] = search.repair(candidates[block], found[block][1])
    # Mending the second formula can bring out a term that the first still lacks.
    if len(needed) > 1 and needed[first := next(iter(needed))][-1] in search.added:
        search, needed[first] = search.repair(
            candidates[first], search.test(candidates[first])[1], needed[first]
        )
    return search, {block: each[0] for block, each in found.items()}, needed


def as_frame(rows: dict[str, Row]) -> pd.DataFrame:
    lines = [(*test, advice) for test, advice in rows.values()]
    return pd.DataFrame(lines, pd.Index(rows, name="check"), [*Test._fields, "advice"])
