"""Refuse a model whose rows cannot tell its coefficients apart, and name the terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relrisk._errors import listing, warn
from relrisk._numerics.basis import Basis, involved
from relrisk._numerics.likelihood import chain_rows
from relrisk._numerics.rows import CASE_CONTROL, Rows
from relrisk._odds_product.design.spec import Spec
from relrisk._typing import Array, Totals


class UnknowableEffect(ValueError):
    """The call is sound, but the rows say nothing of an effect."""


def _null_space(gram: Array, scale: float) -> Array:
    sizes, axes = np.linalg.eigh(gram)
    return axes[:, sizes < 1e-13 * scale * len(gram)]


def _named(names: Sequence[str], directions: Array, to_named: Array) -> list[str]:
    return [name for name, bad in zip(names, involved(directions, to_named), strict=True) if bad]


def check_contrasts(spec: Spec, basis: Basis, rows: Rows) -> None:
    """Each effect needs rows that differ in treatment and not in covariates.

    Without them it would rest on the shape of the nuisance model alone.
    """
    effects, cohort = spec.blocks[0], spec.cohort
    spread = basis.spread[: cohort.widths[0] * len(basis.whiteners[0]), effects]

    def work(block: Rows) -> Totals:
        if block.kind is not None and block.level is not None:
            block = block.take(np.flatnonzero(block.level >= 0))
        if block.seen is not None:
            block = block.take(np.flatnonzero(block.seen))
        slopes = chain_rows(block.designs[:1], cohort.widths[:1], cohort.own(block))
        columns = np.vstack([spread.T @ slopes, *block.designs[:2]])
        return np.dot(columns, columns.T), len(block)

    few = rows.thinned()
    for tried in [rows] if few is None else [few.thinned() or few, rows]:
        gram, n_rows = tried.total(work, len(basis.spread))
        own, rest = slice(effects.stop), slice(effects.stop, None)
        explained = gram[own, rest] @ np.linalg.pinv(gram[rest, rest], 1e-11, hermitian=True)
        flat = _null_space(gram[own, own] - explained @ gram[rest, own], 100 * n_rows)
        if not flat.size:
            return
    names = _named(spec.effect.names, flat, basis.to_named[effects, effects])
    known = " with a known outcome" * (rows.losses is not None)
    raise UnknowableEffect(
        f"These effects cannot be estimated: {listing(names)}. Either a level of "
        f"{spec.treatment.name} has no rows{known} in one of their categories (an empty cell), "
        "or the covariates determine the treatment. Merge categories, or remove the term."
    )


def check_population(spec: Spec, basis: Basis, rows: Rows, counts: Array) -> None:
    """Case-control rows tell odds ratios; risks need rows that represent the population."""
    if not np.delete(counts, CASE_CONTROL, axis=0).any():
        raise ValueError(
            "Every row is case-control. Such rows identify odds ratios but no relative risk, since "
            "the study fixed the share of cases. Add cohort rows; or, if you know the cohort's "
            "size or the prevalence, use BinaryOP with sampling=relrisk.CaseControlSample(...); "
            "or report odds ratios, from logistic regression or relrisk.ConditionalLogit."
        )
    if not counts[CASE_CONTROL].any():
        return

    def work(block: Rows) -> Totals:
        chosen = replace(block, weight=np.where(block.kind == CASE_CONTROL, 0.0, 1.0))
        return len(block), *(np.dot(chosen.weigh(x), x.T) for x in block.designs[:2])

    n_rows, *grams = rows.total(work)
    effect, nuisance = (
        _named(design.names, _null_space(gram, n_rows), whitener.T)
        for design, gram, whitener in zip(spec.designs, grams, basis.whiteners, strict=False)
    )
    if nuisance:
        raise ValueError(
            f"Only case-control rows have information on the nuisance terms {listing(nuisance)}, "
            "and such rows cannot estimate a risk. Remove them from nuisance= (they may stay in "
            "propensity=), or add cohort rows in which they vary."
        )
    if effect:
        warn(
            f"Only case-control rows have information on the effect terms {listing(effect)}. "
            "Their relative risks are converted from odds ratios by the nuisance model of the "
            "other rows, and are right only if that model holds for these people too."
        )
