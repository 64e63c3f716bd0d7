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
from relrisk._odds_product.checks.score_tests import LEVEL, AtMaximum, Search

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
    advice = replace(advice, added=search.added)
    calibration = Calibration(sample, fitted.found, fitted.covariance)
    shifts = calibration.shifts()
    rows = {"calibration": (shifts, advice.calibration() if shifts.pvalue < LEVEL else "")}
    for block, name in _ROWS.items():
        rows[name] = tests[block], advice.terms(block, needed[block]) if block in needed else ""
    if sample.spec.treatment.is_dose:
        bends = calibration.bends()
        if bends.pvalue < LEVEL and search.added:
            mended = search.fitted
            assert isinstance(mended, AtMaximum)
            bends = Calibration(mended.model.sample, mended.found, fitted.covariance).bends()
        rows["dose_shape"] = bends, advice.dose_shape() if bends.pvalue < LEVEL else ""
    return rows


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
    return search, {block: each[0] for block, each in found.items()}, needed


def as_frame(rows: dict[str, Row]) -> pd.DataFrame:
    lines = [(*test, advice) for test, advice in rows.values()]
    return pd.DataFrame(lines, pd.Index(rows, name="check"), [*Test._fields, "advice"])
