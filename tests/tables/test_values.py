"""Distinct values stay distinct, and a number keeps its value, whatever its dtype or partition."""

import io
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from offers import code, offered, refusal, warning
from support import cohort, two_by_two

import relrisk
from relrisk import GOP, BinaryOP, MonotoneOP

DATA = cohort(300)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


def in_parts(pieces):
    return dd.from_delayed([*map(dask.delayed, pieces)], meta=pieces[0][:0], verify_meta=False)


def risks_of(name, events, size=100):
    outcome = np.concatenate([np.arange(size) < k for k in events.values()])
    return pd.DataFrame({name: np.repeat(list(events), size), "y": outcome})


def clustered(data, groups="id"):
    return BinaryOP.from_formula("y ~ z", data).fit("cluster", {"groups": groups}).bse["z"]


SETS = np.arange(300) // 4
LONG = [10**17 + int(i) for i in SETS]
IDENTIFIERS = {
    "decimal": lambda: [*map(Decimal, LONG)],
    "decimal fractions": lambda: [Decimal(i) + Decimal("0.5") for i in LONG],
    "arrow decimal": lambda: pd.array([*map(Decimal, LONG)], pd.ArrowDtype(pa.decimal128(38))),
    "thirty digits": lambda: [Decimal(10**29 + i) for i in LONG],
    "unsigned": lambda: np.array([2**63 + i for i in LONG], np.uint64),
    "beside floats": lambda: np.array([i if i % 2 else float(i % 1000) for i in LONG], object),
    "categorical": lambda: pd.Categorical([*map(Decimal, LONG)]),
    "bytes and text": lambda: [f"s{i}".encode() if k % 2 else f"s{i}" for k, i in enumerate(LONG)],
}


@pytest.mark.parametrize("form", IDENTIFIERS)
def test_long_identifiers(form):
    data, plain = DATA.assign(id=IDENTIFIERS[form]()), DATA.assign(id=SETS)
    assert_allclose(clustered(data), clustered(plain))
    found, wanted = (
        relrisk.ConditionalLogit.from_formula("y ~ z", each, strata="id").fit()
        for each in (data, plain)
    )
    assert_allclose(found.params, wanted.params)


def test_long_identifiers_beside_a_gap():
    data = DATA[["y", "z"]].assign(y=DATA.y.mask(DATA.index == 0))
    wanted, gappy = clustered(data, SETS), [None, *LONG[1:]]
    assert_allclose(clustered(data, gappy), wanted)
    assert_allclose(clustered(data, pd.Series(LONG)[1:]), wanted)
    assert_allclose(clustered(data.to_dict("list") | {"id": gappy}), wanted)
    assert_allclose(clustered(data, pl.Series(gappy, dtype=pl.UInt64)), wanted)


@pytest.mark.parametrize("dtype", ["category", object, None])
def test_a_cluster_is_one_whatever_the_dtype_of_each_partition(dtype):
    data = DATA.assign(id=DATA.index % 40)
    pieces = [data[:150].astype({"id": float}), data[150:]]
    pieces = [pieces[0].astype({"id": dtype or "category"}), pieces[1].astype({"id": dtype or int})]
    assert_allclose(clustered(in_parts(pieces)), clustered(data))


def test_the_order_of_a_dose_is_pieced_together_from_its_partitions():
    dose = pd.Categorical.from_codes(DATA.score, ["low", "medium", "high"], ordered=True)
    data = DATA.assign(level=dose)

    def split(*groups):
        pieces = [data[data.score.isin(own) & (data.other == i)] for i, own in enumerate(groups)]
        lean = [own.assign(level=own.level.cat.remove_unused_categories()) for own in pieces]
        return in_parts(lean), pd.concat(pieces)

    table, whole = split([1, 2], [0, 1])
    for cls, formula in [
        (MonotoneOP, "y ~ level"),
        (GOP, "y ~ level"),
        (GOP, "y ~ I(level > 'low')"),
    ]:
        found, wanted = (cls.from_formula(formula, each).fit().params for each in (table, whole))
        pd.testing.assert_series_equal(found, wanted)
    assert "no order" in refusal(MonotoneOP.from_formula, "y ~ level", split([0, 2], [0, 1])[0])


TYPED = DATA.assign(
    bmi=(24.5 + DATA.site % 9 / 10).round(1), mg=np.array([0.1, 0.2, 0.7])[DATA.score]
)
SINGLE = TYPED.astype({"bmi": "float32", "mg": "float32"})
MIDDLE = SINGLE.bmi[TYPED.bmi == 24.9].iloc[0]


@pytest.mark.parametrize(
    "term",
    ["I(bmi >= 24.9)", "bmi.isin([24.9, 25.1])", "pd.cut(bmi, [0, 24.7, 25.1, 99])", "C(bmi)"],
)
def test_single_precision_meets_its_thresholds(term):
    wanted = BinaryOP.from_formula("y ~ z", TYPED, nuisance=term).fit()
    for dtype in ["float32", "Float32"] + ["category"] * (term == "C(bmi)"):
        data = SINGLE.astype({"bmi": dtype})
        found = BinaryOP.from_formula("y ~ z", data, nuisance=term).fit()
        pd.testing.assert_series_equal(found.params, wanted.params)
        assert_allclose(wanted.predict(data), wanted.predict())


def test_a_threshold_taken_from_a_single_precision_column():
    model = BinaryOP.from_formula("y ~ I(bmi > MIDDLE)", SINGLE)
    assert_allclose(model.exog[:, 0], SINGLE.bmi > MIDDLE)


@pytest.mark.parametrize("cls", [MonotoneOP, GOP])
@pytest.mark.parametrize("reference", [0.1, 0.7, np.float32(0.1), float(np.float32(0.7))])
def test_a_single_precision_reference(cls, reference):
    found = cls.from_formula("y ~ mg", SINGLE, reference=reference).fit()
    wanted = cls.from_formula("y ~ mg", TYPED, reference=round(float(reference), 1)).fit()
    pd.testing.assert_frame_equal(found.relative_risks(), wanted.relative_risks())


def test_letters_that_are_not_no_and_yes():
    data = risks_of("smk", {"N": 10, "F": 20, "Y": 40})

    def ratios(cls, rows, **options):
        return cls.from_formula("y ~ smk", rows, **options).fit().relative_risks()["estimate"]

    assert ratios(GOP, data, reference="N").to_dict() == pytest.approx({"F": 2, "Y": 4})
    assert ratios(BinaryOP, data[:200], reference="N").to_dict() == pytest.approx({"F": 2})
    assert "two levels" in refusal(ratios, BinaryOP, data)
    assert "no order" in refusal(ratios, MonotoneOP, data)
    assert "two values" in refusal(BinaryOP.from_formula, "smk ~ y", data)
    assert "'F'" in refusal(BinaryOP.from_formula, "y ~ smk", data, subset="smk")
    assert BinaryOP.from_formula("smk ~ y", data[:200], event="F").endog.sum() == 100
    assert "'F'" in refusal(
        BinaryOP.from_formula("y ~ smk", data[data.smk != "F"]).fit().predict, data
    )
    matched = relrisk.ConditionalLogit.from_formula("y ~ smk", data, strata=data.index % 50)
    assert matched.exog_names == ["smk[T.N]", "smk[T.Y]"]
    structural = relrisk.MSM.from_formula("y ~ smk", data, "smk ~ 1").fit()
    assert_allclose(np.exp(structural.params[["smk[T.N]", "smk[T.Y]"]]), [0.5, 2])


def test_letters_beside_other_spellings_of_no_and_yes():
    data = DATA.assign(z=np.where(DATA.index < 150, DATA.z.astype(str), np.where(DATA.z, "Y", "N")))
    wanted = BinaryOP.from_formula("y ~ z", DATA).fit()
    found = BinaryOP.from_formula("y ~ z", in_parts([data[:149], data[149:151], data[151:]])).fit()
    assert_allclose(found.params, wanted.params)


def test_labels_that_read_alike_can_be_kept_apart():
    data = risks_of("stage", {"N": 10, "F": 20, "Y": 30, "T": 40})
    term = code(warning("both read as no", GOP.from_formula, "y ~ stage", data), "C(")
    found = GOP.from_formula(f"y ~ {term}", data, reference="N").fit().relative_risks()
    assert found["estimate"].to_dict() == pytest.approx({"F": 2, "T": 4, "Y": 3})
    codes = risks_of("icd", {"1.1": 10, "1.10": 20})
    assert_allclose(np.exp(BinaryOP.from_formula("y ~ C(icd)", codes).fit().params.iloc[0]), 2)


def test_a_lone_letter_in_new_rows():
    result = BinaryOP.from_formula("y ~ z", DATA).fit()
    for letter, z in {"N": 0, "y": 1, "F": 0}.items():
        assert_allclose(result.predict({"z": [letter]}), result.predict({"z": [z]}))


def from_stata(data, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=options.pop("labels", None))
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("cls", [MonotoneOP, relrisk.SplineOP])
def test_a_dose_of_labelled_numbers_keeps_its_numbers(cls):
    data = DATA[["y"]].assign(cigs=np.array([0, 5, 10, 20, 40, 99])[DATA.site % 6])
    read = from_stata(data, labels={"cigs": {99: "Refused"}})
    found = cls.from_formula("y ~ cigs", read[read.cigs != "Refused"]).fit()
    wanted = cls.from_formula("y ~ cigs", data[data.cigs != 99]).fit()
    assert_allclose(found.params, wanted.params)
    assert_allclose(found.predict({"cigs": [7]}), wanted.predict({"cigs": [7]}))


def test_ordered_text_that_shows_numbers_is_ranked_with_a_warning():
    data = DATA.assign(mg=pd.Categorical.from_codes(DATA.score, ["0", "5", "20"], ordered=True))
    message = warning("scored 0, 1, 2", MonotoneOP.from_formula, "y ~ mg", data)
    found = MonotoneOP.from_formula("y ~ mg", data, **offered(message, "scores"))
    assert_allclose(found.exog[:, 0], np.array([0, 5, 20])[DATA.score])


@pytest.mark.parametrize("source", ["spss", "stata"])
def test_a_measurement_that_arrives_as_categories(source):
    clean = DATA[["y", "z"]].assign(age=30 + DATA.site % (12 if source == "spss" else 4))
    data = clean.astype({"age": float}).astype({"age": "category"})  # as read_spss gives it
    if source == "stata":
        data = from_stata(
            pd.concat([clean, clean[:1].assign(age=99)]), labels={"age": {99: "Unknown"}}
        )[:-1]
    message = warning(
        "convert_categoricals=False", BinaryOP.from_formula, "y ~ z", data, nuisance="age"
    )
    for start, wanted in (("pd.to_numeric(", "age"), ("C(", "C(age)")):
        found = BinaryOP.from_formula("y ~ z", data, nuisance=code(message, start))
        assert_allclose(found.exog, BinaryOP.from_formula("y ~ z", clean, nuisance=wanted).exog)


def test_the_missing_values_of_stata_and_the_zero_of_sas():
    data = DATA[["y", "z"]].assign(x=DATA.x.where(DATA.index > 5))
    wanted = BinaryOP.from_formula("y ~ z", data, nuisance="x").fit()
    for each in (from_stata(data, convert_missing=True), data.replace(0, 5.397605346934028e-79)):
        assert_allclose(
            BinaryOP.from_formula("y ~ z", each, nuisance="x").fit().params, wanted.params
        )


def test_labels_in_bytes():
    data = DATA.assign(y=DATA.y.map({0: b"alive", 1: b"dead"}), arm=DATA.arm.map(str.encode))
    wanted = GOP.from_formula("y ~ arm", DATA, reference="b").fit().params
    assert_allclose(
        GOP.from_formula("y ~ arm", data, event=b"dead", reference=b"b").fit().params, wanted
    )
    assert_allclose(
        GOP.from_formula("I(y == b'dead') ~ C(arm, Treatment(b'b'))", data).fit().params, wanted
    )


def test_labels_of_a_stacked_table_do_not_say_which_rows():
    data = pd.concat(
        [two_by_two((20, 50), (10, 50), sex="f"), two_by_two((30, 50), (30, 50), sex="m")]
    )
    women = data.sex == "f"
    for labels in (data.index[women], list(data.index[women])):
        assert "name 200 rows" in refusal(BinaryOP.from_formula, "y ~ z", data, subset=labels)
    assert_allclose(np.exp(BinaryOP.from_formula("y ~ z", data, subset=women).fit().params["z"]), 2)
    renumbered = pd.Series(np.arange(1.0, 201))
    assert "to_numpy" in refusal(BinaryOP.from_formula, "y ~ z", data, weights=renumbered)
    with pytest.warns(UserWarning, match="All of them are used"):
        people = BinaryOP.from_formula("y ~ z", data.rename_axis("id"), subset=range(60))
    assert len(people.endog) == 120


def test_cluster_labels_of_a_panel():
    data = DATA.assign(id=SETS)
    panel, wanted = data.set_index(["id", data.index]), clustered(data)
    for groups in ("id", data[["id"]].to_numpy()):
        assert_allclose(clustered(panel, groups), wanted)
    groups = panel.reset_index().id
    message = refusal(clustered, panel, groups)
    assert "index does not match" in message
    assert_allclose(clustered(panel, eval(code(message, "groups.to_numpy"))), wanted)
    assert "lacks" in refusal(BinaryOP.from_formula, "y ~ z", panel, subset=[1, 2])


@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e6])
def test_weights_on_another_scale_in_one_arm(scale):
    """R: sandwich::vcovHC(glm(y ~ z, quasipoisson, weights = w), "HC0"), and on paper."""
    data = two_by_two((30, 100), (20, 100))
    result = BinaryOP.from_formula("y ~ z", data, weights=np.where(data.z, scale, 1)).fit()
    assert result.converged
    found = result.relative_risks().iloc[0]
    assert_allclose(found[["estimate", "std_err"]], [1.5, np.sqrt(0.7 / 30 + 0.8 / 20)], 1e-5)


def test_a_light_arm_with_no_events_still_diverges():
    data = two_by_two((30, 100), (0, 100))
    model = BinaryOP.from_formula("y ~ z", data, weights=np.where(data.z, 1e6, 1))
    assert "'z'" in warning("The effect diverges", model.fit)
