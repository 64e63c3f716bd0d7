import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import cohort, make

from relrisk import GOP, BinaryOP, MonotoneOP

DATA = cohort()
TERMS = {"rr": "x", "nuisance": "x + sex"}


def test_two_levels_make_the_three_models_one():
    fits = [cls.from_formula("y ~ z", DATA, **TERMS).fit() for cls in (BinaryOP, MonotoneOP, GOP)]
    for fit in fits[1:]:
        assert_allclose([fit.params, fit.bse], [fits[0].params, fits[0].bse])


def test_the_odds_product_is_of_the_bounds_and_the_effect_is_from_the_reference():
    result = make("continuous", bounds=(-1, 5), reference=2).fit()
    b, new = result.params, {"x": [1.5], "sex": ["female"]}
    risks = result.predict(new, "risks", levels=[-1, 2, 5]).iloc[0]
    assert_allclose(special.logit(risks[[-1, 5]]).sum(), b["nuisance:Intercept"] + 1.5 * b.iloc[-1])
    assert_allclose(np.log(risks[5] / risks[2]), 3 * (b["dose"] + 1.5 * b["dose:x"]))
    with pytest.raises(ValueError, match="bounds, -1 to 5"):
        result.predict(new | {"dose": [5.1]})


def test_labels_have_scores():
    labels = np.array(["low", "medium", "high"])
    ordered = pd.Categorical(labels[DATA["score"]], labels, ordered=True)
    wanted = MonotoneOP.from_formula("y ~ score", DATA, reference=1, **TERMS).fit()
    data = DATA.assign(level=ordered)
    found = MonotoneOP.from_formula("y ~ level", data, reference="medium", **TERMS).fit()
    assert_allclose(found.params, wanted.params)
    assert found.standardize().ratios.index.tolist() == ["low", "high"]


def test_a_bounded_function_of_an_unbounded_dose():
    bounds = (0, np.pi / 2)
    found = MonotoneOP.from_formula("y ~ np.arctan(dose)", DATA, bounds=bounds).fit()
    data = DATA.assign(angle=np.arctan(DATA["dose"]))
    wanted = MonotoneOP.from_formula("y ~ angle", data, bounds=bounds).fit()
    assert_allclose(found.predict({"dose": [1e6]}), wanted.predict({"angle": [np.arctan(1e6)]}))


def test_a_continuous_dose_is_shown_at_its_bounds_and_quartiles():
    shown = make("continuous").fit().standardize().risks.index
    assert_allclose(shown, DATA["dose"].quantile([0, 0.25, 0.5, 0.75, 1]))


def test_two_doses_keep_risks_below_1_when_their_slopes_differ_in_sign():
    model = MonotoneOP.from_formula("y ~ score:dose", DATA, bounds={"dose": (0, 4)})
    corners = {"score": [0, 0, 2, 2], "dose": [0, 4, 0, 4]}
    risks = model.predict([1.5, -1, 3], corners)
    assert_allclose(risks / risks[0], np.exp([0, -4, 3, -1]))
    assert_allclose(special.logit(risks).sum(), 3)


def test_a_joint_treatment_is_one_of_its_cells():
    cells = DATA.assign(cell=2 * DATA["z"] + DATA["other"])
    found, wanted = make("joint").fit(), GOP.from_formula("y ~ cell", cells, **TERMS).fit()
    assert_allclose(found.standardize().ratios, wanted.standardize().ratios, 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ dose", {"bounds": (0, 3)}, "'dose'.*bounds, 0 to 3"),
        ("y ~ dose", {"bounds": (0, np.inf)}, "np.arctan"),
        ("y ~ dose", {"reference": 9}, "reference=9 lies outside"),
        ("y ~ arm", {"scores": {"a": 0, "b": 1}}, "no number for 'c'"),
        ("y ~ C(score)", {}, "GOP"),
        ("y ~ dose:score:z", {}, "one or two doses"),
        ("y ~ dose:score", {"bounds": {"doze": (0, 4)}}, "doze"),
    ],
)
def test_a_dose_that_cannot_be_read(formula, options, message):
    with pytest.raises(ValueError, match=message):
        MonotoneOP.from_formula(formula, DATA, **options)
