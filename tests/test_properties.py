"""What must not change a fit. The map's round trip is in parameterization/test_maps.py."""

import traceback
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import MODELS, cohort, make

import relrisk

DATA = cohort(500)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
models, seeds = st.sampled_from(list(MODELS)), st.integers(0, 2**32 - 1)


def assert_same_risks(found, wanted):
    frames = (each.get_prediction().summary_frame().sort_index() for each in (found, wanted))
    assert_allclose(*frames, rtol=1e-6)
    assert_allclose(found.llf, wanted.llf, rtol=1e-10)


@seeded
@given(models, seeds)
def test_row_order(name, seed):
    found, wanted = make(name, DATA.sample(frac=1, random_state=seed)).fit(), make(name, DATA).fit()
    assert_allclose(found.params, wanted.params, atol=1e-7)
    assert_same_risks(found, wanted)


@seeded
@given(models, st.floats(-9, 9), st.sampled_from([-1, 1]), st.floats(-1e4, 1e4))
def test_units_and_centring(name, power, sign, origin):
    moved = DATA.assign(x=(DATA.x + origin) * sign * 10**power, dose=DATA.dose * 10**power)
    assert_same_risks(make(name, moved).fit(), make(name, DATA).fit())


@seeded
@given(
    st.tuples(st.just("binary"), st.just(1))
    | st.tuples(st.just("ordinal"), st.sampled_from([0, 2]))
    | st.tuples(st.just("continuous"), st.floats(0.1, 3.9))
    | st.tuples(st.sampled_from(["categories", "combined categories"]), st.sampled_from("abc")),
    st.sampled_from(["1", "x", "x + sex"]),
)
def test_reference(choice, rr):
    name, reference = choice
    found = make(name, DATA, rr=rr, reference=reference).fit()
    assert_same_risks(found, make(name, DATA, rr=rr).fit())


@seeded
@given(models, seeds, st.sampled_from(["HC0", "HC1", "cluster", "nonrobust", "eim", "opg"]))
def test_frequency_weights_are_repeated_rows(name, seed, cov_type):
    counts = np.random.default_rng(seed).integers(0, 4, len(DATA))
    options = {"groups": "site"} if cov_type == "cluster" else None
    found = make(name, DATA, freq_weights=counts).fit(cov_type, options)
    wanted = make(name, DATA.loc[DATA.index.repeat(counts)]).fit(cov_type, options)
    assert_allclose(found.params, wanted.params, atol=1e-7)
    assert_allclose(found.bse, wanted.bse, rtol=1e-6)
    assert_allclose([found.llf, found.bic], [wanted.llf, wanted.bic], rtol=1e-10)


@seeded
@given(models, st.floats(-9, 9))
def test_the_scale_of_sampling_weights(name, power):
    found, wanted = (make(name, DATA, weights=DATA.w * k).fit() for k in (10**power, 1))
    assert_allclose(found.params, wanted.params, atol=1e-7)
    assert_allclose(found.bse, wanted.bse, rtol=1e-6)


# A formula is code, so it is drawn from pieces that can do no harm.
WORDS = st.sampled_from(
    ["x", "z", "y", "sex", "arm", "class", "`x`", "`a,b`", "Q('x')", "C", "I", "np"]
    + ["0", "1", "2", "1.5", "'a'", "None", "lambda", "é", ".", "df=3", "[]", "Sum"]
)
SIGNS = st.sampled_from([*"+-*/:~,()[]{}`'\"^=<.#\\ \n\0", "**", "%in%", ":="])
CALLS = st.sampled_from(
    ["C", "I", "Q", "bs", "cr", "te", "center", "np.log", "Treatment", "sex.map"]
)
expressions = st.recursive(
    WORDS,
    lambda inner: (
        st.builds("{}({})".format, CALLS | st.just(""), st.lists(inner, max_size=2).map(",".join))
        | st.builds("{} {} {}".format, inner, st.sampled_from([*"++*:-/", "**"]), inner)
    ),
    max_leaves=5,
)
formulas = expressions | st.lists(WORDS | SIGNS | CALLS, max_size=7).map("".join)


@pytest.mark.parametrize("place", ["outcome", "treatment", "rr", "nuisance"])
@settings(seeded, max_examples=150)
@given(formulas, st.sampled_from([relrisk.BinaryOP, relrisk.MonotoneOP, relrisk.GOP]))
def test_any_formula_gives_a_model_or_our_own_error(place, text, cls):
    parts = {"outcome": "y", "treatment": "z"} | {place: text}
    formula = f"{parts.pop('outcome')} ~ {parts.pop('treatment')}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            model = cls.from_formula(formula, DATA.assign(**{"class": DATA.arm}), **parts)
    except ValueError as error:
        assert raised_by_relrisk(error)
    else:
        assert np.isfinite(model.loglike(np.zeros(model.nparams)))


def raised_by_relrisk(error):
    """Whether it comes from one of our own `raise` statements."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return last.filename.startswith(relrisk.__path__[0]) and last.line.startswith("raise")
