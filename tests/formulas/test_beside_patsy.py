"""Generated formulas and tables give patsy's design: in the fit, on new rows and after loading.

docs/formulas.md lists the deliberate differences, and the last tests here hold each of them.
"""

import io
import os

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import relrisk
from relrisk import BinaryOP

N_CASES = int(os.environ.get("RELRISK_CASES", 40))
CUTS = [-9, -0.3, 0.4, 9]

# Expressions by the kind of their value. Each field is filled with another of that kind.
GRAMMAR = {
    "number": [
        *["{column}", "{whole}", "({number} + {number})", "({number} * {number})"],
        *["({number} - 2)", "({number} / 3)", "({whole} ** 2)", "np.abs({number})"],
        *["np.tanh({number})", "center({number})", "standardize({number})", "({truth} * {number})"],
        *["np.where({truth}, {number}, 1.5)", "np.maximum({number}, 0)", "{column}.clip(-1, 1)"],
        "{text}.map({{'a': 1, 'b': 2.5, 'c': 7}})",
    ],
    "whole": [
        "k",
        "multiple",
        "({whole} % 2)",
        "({whole} // 2)",
        "({whole} + k)",
        "(k * multiple)",
    ],
    "truth": [
        *["flag", "({column} > 0.2)", "({whole} >= 1)", "({truth} & {truth})", "(~{truth})"],
        *["({truth} | {truth})", "({text} == 'b')", "{text}.isin(['a', 'c'])"],
        "((k & multiple) == 1)",
    ],
    "column": ["x", "power", "Q('body mass')"],
    "text": ["g", "product"],
}
FACTORS = [
    *["{column}", "{text}", "flag", "ranked", "k"] * 3,
    *["I({number})", "I({number})", "I({truth})", "C({whole})", "C({truth})", "center({number})"],
    *["C({text}, Sum)", "C({text}, Treatment('b'))", "C({text}, Treatment(2))", "C(ranked, Poly)"],
    *["C({text}, Helmert)", "C(k, Diff)", "C({text}, levels=['c', 'a', 'b'])", "C(k, Sum(0))"],
    *["bs({column}, df=3)", "bs({column}, df=3, degree=1)", "pd.cut({column}, CUTS)"],
    *["cr({column}, df=2, constraints='center')", "cc({column}, df=2, constraints='center')"],
    *["np.where({truth}, 'u', 'v')", "scale({column}, ddof=1)", "np.log(np.abs({number}) + 1)"],
]
SHAPES = [
    *["{}", "{} + {}", "{}*{}", "{}:{}", "{}/{}", "0 + {} + {}", "{}:{} - 1", "{} + {}:{}"],
    *["({} + {} + {})**2", "({} + {}):{}", "{0}*{1} - {0}", "{0} + {1} + {0}:{1}:{2}"],
]


def expression(rng, template, depth=0):
    """Deep down, only a kind's first rule is used, which ends the recursion."""

    class Fields(dict):
        def __missing__(self, kind):
            rules = GRAMMAR[kind]
            return expression(rng, rules[rng.integers(len(rules)) * (depth < 3)], depth + 1)

    return template.format_map(Fields())


def table(rng, n=400):
    numbers = {name: rng.normal(size=n).round(3) for name in ("x", "power", "body mass")}
    data = pd.DataFrame(numbers, index=rng.permutation(n))
    return data.assign(
        **{name: rng.integers(2, size=n) for name in "yz"},
        **{name: rng.integers(3, size=n) for name in ("k", "multiple")},
        g=rng.choice(["a", "b", "c"], n),
        product=rng.choice(["a", "b", "c"], n).astype(object),
        flag=rng.random(n) < 0.5,
        ranked=pd.Categorical.from_codes(rng.integers(3, size=n), ["low", "mid", "high"], True),
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(N_CASES))
def test_a_generated_formula(seed):
    rng = np.random.default_rng(seed)
    factors = [expression(rng, FACTORS[i]) for i in rng.choice(len(FACTORS), 3)]
    formula, data = rng.choice(SHAPES).format(*factors), table(rng)
    data.loc[rng.random(len(data)) < 0.05, "y"] = np.nan
    used = data.dropna()
    wanted = patsy.dmatrix(formula, used)
    info, sizes = wanted.design_info, np.abs(wanted).max(axis=0)
    one_level = any(len(each.categories or "ab") < 2 for each in info.factor_infos.values())
    if one_level or np.linalg.matrix_rank(wanted / sizes.clip(1e-9), 1e-8) < len(sizes):
        with pytest.raises(ValueError, match="collinear|the one value"):
            BinaryOP.from_formula("y ~ z", data, nuisance=formula)
        return

    model = BinaryOP.from_formula("y ~ z", data, nuisance=formula)
    assert model.exog_names[1:] == [f"nuisance:{name}" for name in info.column_names], formula
    assert_allclose(model.exog[:, 1:], wanted, 1e-9, 1e-10, err_msg=formula)

    # With a ratio of 1, the logit of the risk is half the nuisance predictor.
    slopes, file = rng.normal(size=len(sizes)) / sizes, io.BytesIO()
    model.fit(maxiter=0).save(file, remove_data=bool(seed % 2))
    new = used.sample(rng.choice([1, 7]), random_state=seed).drop(columns="y")
    new["x"] = rng.uniform(-1, 1, len(new))
    risks = 1 / (1 + np.exp(-patsy.build_design_matrices([info], new)[0] @ slopes / 2))
    for each in (model, relrisk.load(file).model):
        assert_allclose(each.predict([0, *slopes], new), risks, 1e-8, err_msg=formula)


DATA = table(np.random.default_rng(0))


def ours(formula, data=DATA):
    return BinaryOP.from_formula("y ~ z", data, nuisance=formula).exog[:, 1:]


def test_transforms_learn_from_the_rows_that_are_used():
    data = DATA.assign(y=DATA.y.mask(DATA.x > 1))
    assert abs(ours("center(x)", data)[:, 1].mean()) < 1e-12
    assert patsy.dmatrices("y ~ center(x)", data)[1][:, 1].mean() < -0.1


def test_a_category_that_no_row_has_gets_no_column():
    data = DATA[DATA.ranked != "mid"]
    assert (ours("ranked", data).shape[1], patsy.dmatrix("ranked", data).shape[1]) == (2, 3)


def test_truth_values_add_up_as_numbers():
    assert ours("I(flag + (x > 0))")[:, 1].max() == 2
    assert patsy.dmatrix("I(flag + (x > 0))", DATA)[:, 1].max() == 1


def test_a_comparison_with_a_missing_value_is_missing():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 10))
    assert (len(ours("I(x > 0)", data)), len(patsy.dmatrix("I(x > 0)", data))) == (390, 400)


def test_settings_keep_the_value_that_they_had_in_the_fit():
    class Settings:
        cut = 0.5

    result = BinaryOP.from_formula("y ~ z", DATA, nuisance="I(x > Settings.cut)").fit()
    Settings.cut = -1
    assert_allclose(result.predict(DATA), result.predict())
