import pytest
from support import MODELS, cohort, make

from relrisk import GOP, BinaryOP, MonotoneOP

DATA = cohort()


@pytest.mark.parametrize("name", MODELS)
def test_fewer_terms_are_nested(name):
    effect = {"rd" if name == "difference" else "rr": "1"}
    large = make(name, nuisance="x + sex + I(age**2)").fit()
    assert large.compare_lr_test(make(name, **effect).fit())[0] > 0


@pytest.mark.parametrize("rr", ["1", "sex"])
@pytest.mark.parametrize(
    ("nuisance", "nested"),
    [("sex", True), ("sex*other", True), ("sex + other", False), ("sex*age", False)],
)
def test_the_monotone_model_lies_in_the_general_one_if_the_nuisance_is_saturated(
    rr, nuisance, nested
):
    small, large = (
        cls.from_formula("y ~ score", DATA, rr=rr, nuisance=nuisance).fit()
        for cls in (MonotoneOP, GOP)
    )
    if nested:
        assert large.compare_lr_test(small)[2] == 1 + (rr == "sex")
    else:
        with pytest.raises(ValueError, match="not nested"):
            large.compare_lr_test(small)


@pytest.mark.parametrize("remove_data", [False, True])
def test_models_that_only_share_their_names(remove_data):
    pairs = [
        (make("binary"), BinaryOP.from_formula("y ~ z", DATA, rd="1", nuisance="x + sex")),
        (make("continuous"), make("continuous", rr="1", bounds=(0, 9))),
    ]
    for pair in pairs:
        large, small = (model.fit() for model in pair)
        if remove_data:
            large.remove_data()
        with pytest.raises(ValueError, match="not nested"):
            large.compare_lr_test(small)
