"""Each member that comes from statsmodels works as it does there, or refuses by name."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from every_result import every_result
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base import model as base
from statsmodels.iolib.summary2 import summary_col
from support import cohort, make, two_by_two

import relrisk
from relrisk._errors import NotApplicable
from relrisk._results.model import Model
from relrisk._results.results import Results

DATA = cohort()
# What users of GLM and Logit also reach for.
EXPECTED = [
    *("resid_response", "resid_pearson", "resid_deviance", "deviance", "pearson_chi2"),
    *("llr", "llr_pvalue", "llnull", "aic", "bic", "fittedvalues", "get_margeff"),
    *("nobs", "df_model", "df_resid", "cov_type", "scale", "normalized_cov_params"),
]


def public(cls):
    return [name for name in dir(cls) if not name.startswith("_")]


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


def use(owner, name, result):
    """Read the member, and call it with whatever it cannot do without."""
    member = getattr(owner, name)
    if not callable(member):
        return member
    file = io.BytesIO()
    if name == "load":
        result.save(file)
    known = {
        "params": result.params,
        "r_matrix": np.eye(len(result.params))[:1],
        "term_name": "z",
        "path": file,
    }
    needed = [
        known[each.name]
        for each in inspect.signature(member).parameters.values()
        if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
    ]
    return member(*needed)


def walk(owner, names, result):
    for name in names:
        try:
            found = use(owner, name, result)
        except ValueError as error:
            assert isinstance(error, NotApplicable) or name == "t_test_pairwise", (name, error)
            assert name in str(error) or name == "predict", (type(owner), name, error)
        else:
            assert found is not None or name in ("save", "initialize", "remove_data"), name


@pytest.fixture(scope="module")
def results():
    return [each for each in every_result().values() if isinstance(each, Results)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_inherited_member_works_or_refuses_by_name(results):
    inherited = public(base.LikelihoodModelResults) + EXPECTED
    inherited.remove("remove_data")
    of_models = set(public(base.GenericLikelihoodModel)) - {"from_formula", "fit"}
    for result in results:
        # Once with its rows, and once more without them.
        for each in result, relrisk.load(saved(result)):
            walk(each, inherited, each)
        model = result.model._of(result.model._sample, result.model.formula)
        if isinstance(model, base.GenericLikelihoodModel):
            params = pd.Series(0.1, model.exog_names)
            walk(model, of_models, type("At", (), {"params": params}))


def saved(result):
    file = io.BytesIO()
    result.save(file, remove_data=True)
    return file


def test_the_walk_covers_every_class(results):
    leaves = {
        cls for root in (Results, Model) for cls in subclasses(root) if not cls.__subclasses__()
    }
    assert leaves <= {type(each) for result in results for each in (result, result.model)}


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_residuals_are_those_of_a_glm_where_the_models_coincide(grouped, weighted):
    data = DATA.assign(other=1 - DATA["y"]).set_axis(DATA.index + 1000)
    if grouped:
        data = data.groupby(["z", "sex", "site"], as_index=False)[["y", "other", "count"]].sum()
    outcome, counts = "y + other" if grouped else "y", data["count"] if weighted else None
    ours = relrisk.BinaryOP.from_formula(
        f"{outcome} ~ z", data, rr="sex", freq_weights=counts, nuisance="sex"
    ).fit()
    theirs = smf.glm(
        f"{outcome} ~ z*sex", data, family=sm.families.Binomial(), freq_weights=counts
    ).fit()
    for name in "resid_response", "resid_pearson", "resid_deviance", "deviance", "pearson_chi2":
        found, wanted = getattr(ours, name), getattr(theirs, name)
        # A group that is fitted exactly is left with rounding error, or for deviance its root.
        rounding = 1e-7 if name == "resid_deviance" else 1e-14
        assert_allclose(found, wanted, rtol=1e-6, atol=rounding * grouped, err_msg=name)
    assert ours.resid_pearson.index.equals(data.index)


def test_llr_tests_the_treatment():
    ours = make("categories", rr="sex", nuisance="sex").fit()
    full, null = (smf.logit(f"y ~ {x}", DATA).fit(disp=0) for x in ("arm*sex", "sex"))
    assert_allclose(ours.llr, 2 * (full.llf - null.llf))
    assert_allclose(ours.llr_pvalue, stats.chi2.sf(2 * (full.llf - null.llf), 4))
    assert_allclose(ours.deviance, -2 * full.llf)
    assert not hasattr(make("binary", weights="w").fit(), "llr_pvalue")


def test_llr_of_matched_sets():
    """From R: survival::clogit gives a likelihood-ratio test of 53.15 on 2 df."""
    infert = relrisk.datasets.infert()
    model = relrisk.ConditionalLogit.from_formula(
        "case ~ spontaneous + induced", infert, strata="stratum"
    )
    result = model.fit()
    assert_allclose(result.llr, 53.15, atol=5e-3)
    assert_allclose(result.llr_pvalue, stats.chi2.sf(result.llr, 2))


def test_pairwise_tests_are_those_of_a_log_binomial_glm():
    family = sm.families.Poisson()
    theirs = smf.glm("y ~ arm", DATA, family=family).fit(cov_type="HC0")
    wanted = theirs.t_test_pairwise("arm", method=["hs", "bonferroni"]).result_frame
    for reference in "a", "b":
        ours = make("categories", rr="1", nuisance="1", reference=reference).fit()
        found = ours.t_test_pairwise("arm", method=["hs", "bonferroni"]).result_frame
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-5)


def test_pairwise_tests_of_other_terms():
    result = make("binary", rr="C(count, Sum)", nuisance="C(count)").fit()
    logs = np.log(result.relative_risks()["estimate"].to_numpy())
    found = result.t_test_pairwise("z:C(count, Sum)", factor_labels="ABC").result_frame["coef"]
    assert found.to_dict() == pytest.approx(
        {"B-A": logs[1] - logs[0], "C-A": logs[2] - logs[0], "C-B": logs[2] - logs[1]}
    )
    found = result.t_test_pairwise("nuisance:C(count)").result_frame["coef"]
    assert_allclose(found[:2], result.params[-2:])
    with pytest.raises(ValueError, match="here 'z', .* which 'count' is not"):
        result.t_test_pairwise("count")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_pair_with_no_test_leaves_the_others_theirs():
    data = DATA.assign(y=DATA["y"] * (DATA["arm"] != "c"))
    frame = make("categories", data, rr="1", nuisance="1").fit().t_test_pairwise("arm").result_frame
    assert frame["pvalue-hs"].isna().tolist() == [False, True, True]
    assert_allclose(frame["pvalue-hs"].iloc[0], 1 - (1 - frame["P>|z|"].iloc[0]) ** 3)


@pytest.fixture(scope="module")
def fit():
    return make("binary").fit()


def test_exog_names_the_new_rows(fit):
    wanted = fit.predict(DATA[:5])
    assert_allclose(fit.predict(exog=DATA[:5]), wanted)
    assert_allclose(fit.get_prediction(exog=DATA[:5]).predicted, wanted)
    assert_allclose(fit.model.predict(fit.params, exog=DATA[:5]), wanted)
    with pytest.raises(ValueError, match="once"):
        fit.predict(DATA, exog=DATA)


def test_get_margeff_names_a_method_that_gives_them():
    result = relrisk.BinaryOP.from_formula("y ~ z", two_by_two((30, 100), (20, 100))).fit()
    with pytest.raises(NotApplicable, match=r"standardize\(\)\.differences.*fit_marginal\(\)"):
        result.get_margeff(at="overall")
    assert_allclose(result.model.fit_marginal().differences["estimate"], 0.1)
    assert_allclose(result.standardize().differences["estimate"], 0.1)


def test_the_reference_distribution_can_be_chosen(fit):
    pooled = relrisk.pool([fit, make("binary", DATA.assign(x=-DATA["x"])).fit()])
    normal = pooled.t_test("z:x", use_t=False)
    assert (pooled.t_test("z:x").distribution, normal.distribution) == ("t", "norm")
    assert_allclose(normal.pvalue, 2 * stats.norm.sf(abs(pooled.tvalues["z:x"])))
    assert_allclose(pooled.wald_test("z:x", use_f=False).pvalue, normal.pvalue)
    student = 2 * stats.t.sf(abs(fit.tvalues["z"]), fit.df_resid)
    assert_allclose(fit.t_test("z", use_t=True).pvalue, student)


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (relrisk.BinaryOP, {"nuisance": "x"}),
        (relrisk.MSM, {"propensity": "z ~ x"}),
        (relrisk.ConditionalLogit, {"strata": "site"}),
    ],
)
def test_statsmodels_mice_agrees_with_pool(cls, options):
    data = DATA[["y", "z", "x", "site"]].assign(x=DATA["x"].mask(DATA.index % 4 == 0))
    mice = sm.MICE(
        "y ~ z + x" if "strata" in options else "y ~ z", cls, sm.MICEData(data), init_kwds=options
    )
    found = mice.fit(1, 3)
    pooled = relrisk.pool(mice.results_list)
    assert_allclose([found.params, found.bse], [pooled.params, pooled.bse])
    assert "FMI" in str(found.summary())


def forms(summary):
    return summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()


def test_what_is_added_to_a_summary_is_shown_as_text(fit):
    summary = fit.summary()
    summary.add_table_params(fit, xname=["<first>", *fit.params.index[1:]], use_t=False)
    summary.add_table_2cols(fit, title="More", gleft=[("Site:", ["Oslo"])], gright=[("A:", ["1"])])
    summary.add_extra_txt(["One note"])
    summary.add_extra_txt(["Another note"])
    for text in forms(summary):
        assert all(word in text for word in ("first", "More", "Oslo", "One note", "Another note"))
    assert "&lt;first&gt;" in summary.as_html()

    summary = fit.summary2()
    summary.add_base(fit)
    summary.add_title("Table 2")
    summary.add_text("A <note>")
    summary.add_dict({"Site": "Oslo"})
    summary.add_array(np.array([[0.5]]), float_format="%.6f")
    summary.add_df(pd.DataFrame({"share": [0.25]}, ["women"]))
    for text in forms(summary):
        assert all(word in text for word in ("Table 2", "note", "Oslo", "0.500000", "women"))
    assert "A &lt;note&gt;" in summary.as_html()


def test_fits_side_by_side(fit):
    assert "nuisance:x" in summary_col([fit, fit.model.fit_firth()]).as_text()
