"""Matched sets entered as a factor, which bias any fit that has a coefficient for each."""

from relrisk._odds_product.design import call
from relrisk._odds_product.design.sample import Sample

# The bias of a log ratio is about one part in the size of a stratum.
_LEAST_SIZE = 10
_MANY = 10
_OF_MANTEL_HAENSZEL = {"event", "reference", "freq_weights", "subset", "missing"}


def crowding_notes(sample: Sample) -> tuple[str, ...]:
    """Nothing unless a term of the nuisance has many categories, with few people in each."""
    design = sample.spec.nuisance
    sizes = dict.fromkeys((product.term for product in design.products), 1)
    for product in design.products:
        if all(design.factors[code].levels for code in product.codes):
            sizes[product.term] += len(product.names)
    term = max(sizes, key=sizes.__getitem__)
    people = sample.selection.census.nobs / sizes[term]
    if sizes[term] < _MANY or people >= _LEAST_SIZE:
        return ()
    codes = max((product.codes for product in design.products if product.term == term), key=len)
    return (
        f"The term {term} has a coefficient for every {people:.1f} people. So many tiny strata, "
        "such as matched pairs, bias the effect and make its interval too narrow, however large "
        f"the study is. Do not report this fit. {_remedy(sample, codes)}",
    )


def _remedy(sample: Sample, codes: tuple[str, ...]) -> str:
    spec, given = sample.spec, sample.call
    expressions = [spec.nuisance.factors[code].expression for code in codes]
    if given is None or not all(each.is_column for each in expressions):
        return "Group its categories, or pass them as strata= to relrisk.mantel_haenszel."
    names = [each.columns[0] for each in expressions]
    merged = "Or else group its categories."
    if len(spec.treatment.cells or ()) == 2 and set(given.options) <= _OF_MANTEL_HAENSZEL:
        strata = {"strata": call.written(names if names[1:] else names[0], "strata")}
        arguments = (
            f"{call.written(given.formula, '')}, data, {call.keywords(strata | given.options)}"
        )
        return f"Compare within the strata with relrisk.mantel_haenszel({arguments}). {merged}"
    if names[1:]:
        return "Group its categories."
    return (
        "If the strata were matched on covariates, remove the term, adjust for those covariates, "
        f"and call fit(cov_type='cluster', cov_kwds={{'groups': {names[0]!r}}}). {merged}"
    )
