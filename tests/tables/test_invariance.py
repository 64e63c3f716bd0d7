"""A table's dtypes, partitions and column names do not change its fit."""

import os
import re
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import relrisk

N_CASES = int(os.environ.get("RELRISK_CASES", 15))
NAMES = [
    *["class", "lambda", "C", "I", "Q", "np", "bs", "center", "in.subcohort", "âge", "年齢"],
    *["body mass", "1st", "a+b", "x:y", "50%", "it's", "cost ($)", "product", "multiparous"],
    *["power", "square", "fillna", "isna", "where", "Intercept_", "weights", "index", "i.x", "#"],
]


def objects(convert):
    return lambda s: pd.Series([None if pd.isna(x) else convert(x) for x in s], s.index, object)


def spelt(no, yes):
    return lambda s: s.map({0: no, 1: yes})


def typed(*dtypes):
    return [lambda s, dtype=dtype: s.astype(dtype) for dtype in dtypes]


def narrow(dtype):
    return lambda s: s if s.hasnans else s.astype(dtype)


REAL = [*typed(float, "float32", "Float64", "Float32", "double[pyarrow]", object)]
REAL += [objects(lambda x: Decimal(str(x)))]
WHOLE = [*typed(float, "float32", "Int64", "UInt8", "int16[pyarrow]"), objects(int)]
WHOLE += [narrow("int8"), narrow("uint64"), objects(Decimal)]
TEXT = [*typed(object, "string", "string[pyarrow]", "category"), objects(str.encode)]
TEXT += [lambda s: s.astype(pd.CategoricalDtype(["unused", *sorted(s.dropna().unique())]))]
BINARY = [*WHOLE, *typed("boolean", "category"), narrow(bool)]
BINARY += [spelt(*pair) for pair in [("no", "yes"), ("N", "Y"), ("0", "1"), ("FALSE", " true")]]
LABELS = [*WHOLE, *typed("category"), objects(lambda x: Decimal(10**18 + int(x))), objects(str)]
FORMS = {"y": BINARY, "z": BINARY, "arm": TEXT, "g": TEXT, "site": LABELS}
FORMS |= {"x": REAL, "dose": REAL, "w": REAL, "k": WHOLE, "n": WHOLE}

MODELS = [(relrisk.BinaryOP, "z"), (relrisk.GOP, "arm"), (relrisk.MonotoneOP, "dose")]
TERMS = [
    *["x + g", "C(k) + I(x >= 0.3)", "I(k * k * 50) + I(k - 2):g", "center(x)*g", "bs(x, df=3)"],
    *["I(g == 'q') + x.fillna(0)", "np.log(k + 1) + pd.cut(x, [-9, -0.1, 0.7, 9])", "I(k / 2)"],
]


def table(rng, n=240):
    data = pd.DataFrame({name: rng.integers(2, size=n) for name in "yz"}).assign(
        arm=rng.choice(["a", "b", "c"], n),
        g=rng.choice(["p", "q"], n),
        site=rng.integers(40, size=n),
        x=rng.normal(size=n).round(1),
        dose=rng.uniform(0, 4, n).round(2),
        w=rng.uniform(1, 3, n).round(1),
        k=rng.integers(4, size=n),
        n=rng.integers(1, 4, size=n),
    )
    for name in rng.choice(["y", "z", "g", "x", "k"], 2, replace=False):
        data[name] = data[name].mask(rng.random(n) < 0.03)
    return data.sort_values(rng.choice(["g", "arm", "y", "k"]), ignore_index=True)


def disguised(rng, data, names):
    """The same values in other dtypes, under other names, in another kind of table."""

    def recast(rows):
        columns = {names[c]: FORMS[c][rng.integers(len(FORMS[c]))](rows[c]) for c in rows}
        return pd.DataFrame(columns)

    kind = rng.choice(["pandas", "pandas", "dask", "dask", "arrow", "polars", "dict"])
    if kind == "dask":  # each partition has its own dtypes, and one may have no rows
        stops = np.sort([0, *rng.choice([0, 1, 60, 110, 200], 2), len(data)])
        whole = recast(data)
        numeric = [names[c] for c in ("x", "dose", "w", "k", "n")]
        pieces = [
            whole[a:b].assign(**recast(data[a:b])[numeric])
            for a, b in zip(stops, stops[1:], strict=False)
        ]
        return dd.from_delayed([*map(dask.delayed, pieces)], meta=whole[:0], verify_meta=False)
    frame = recast(data).set_axis(rng.integers(50, size=len(data)))
    if kind in ("arrow", "polars"):
        arrow = pa.Table.from_pandas(frame, preserve_index=False)
        return arrow if kind == "arrow" else pl.from_arrow(arrow)
    return frame if kind == "pandas" else {name: own.array for name, own in frame.items()}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize("seed", range(N_CASES))
def test_a_disguised_table(seed):
    rng = np.random.default_rng(seed)
    data, (cls, treatment), terms = table(rng), MODELS[seed % 3], rng.choice(TERMS)
    weights = [{}, {"weights": "w"}, {"freq_weights": "n"}][rng.integers(3)]

    def fit(rows, names):
        def spell(text):
            return re.sub(
                r"(?<![\w.'])\w+", lambda m: f"`{names[m[0]]}`" if m[0] in names else m[0], text
            )

        options = {role: names[name] for role, name in weights.items()}
        options |= {"bounds": (0, 4)} if treatment == "dose" else {}
        model = cls.from_formula(spell(f"y ~ {treatment}"), rows, nuisance=spell(terms), **options)
        return model.fit("cluster", {"groups": names["site"]})

    wanted = fit(data, {name: name for name in data})
    names = dict(zip(data, rng.choice(NAMES, data.shape[1], replace=False).tolist(), strict=True))
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        found = fit(disguised(rng, data, names), names)
        risks = np.asarray(found.predict(disguised(rng, data, names)))
    # Single precision holds seven digits.
    assert found.nobs == wanted.nobs
    assert_allclose(found.params, wanted.params, 1e-5, 1e-6)
    assert_allclose(found.bse, wanted.bse, 1e-5)
    assert_allclose(risks, wanted.predict(data), 1e-5)
