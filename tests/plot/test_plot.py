import io
import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.stats.proportion import proportion_confint
from support import cohort, make

import relrisk
from relrisk import plot, report, simulate

TITANIC = relrisk.datasets.titanic()
SCORES = {"1st": 0, "2nd": 1, "3rd": 2}


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def classes(**terms):
    dose = relrisk.MonotoneOP.from_formula("died ~ class", TITANIC, scores=SCORES, **terms)
    return dose.fit(), relrisk.GOP.from_formula("died ~ class", TITANIC, **terms).fit()


def study():
    population = simulate.Population.binary(rr=0.5, nuisance=-1)

    def run(rng):
        return relrisk.BinaryOP.from_formula("y ~ z", population.cohort(200, rng)).fit()

    return simulate.study(run, population.params, n_runs=30, seed=0)


@pytest.fixture(scope="module")
def figures(titanic_fit, bcg_fit, msm_fit, followup_fit):
    posterior = relrisk.BinaryOP.from_formula("died ~ sex", TITANIC).fit_bayes(
        sampler="hamiltonian", draws=500, warmup=50, seed=0
    )
    peers = ["relrisk", "Poisson", "logistic"]
    return {
        "risks": (plot.risks, titanic_fit, "age", "sex"),
        "peers": (plot.risks, titanic_fit, "age", {"at": {"sex": "male"}, "fits": peers}),
        "dose": (plot.risks, make("continuous").fit(), "dose", "sex"),
        "relative_risks": (plot.relative_risks, titanic_fit, "age", "sex"),
        "dose_response": (plot.dose_response, make("continuous").fit()),
        "subgroups": (plot.forest, report.subgroups("died ~ sex", TITANIC, by="class")),
        "odds_products": (plot.odds_products, titanic_fit, "age", "sex"),
        "binned": (plot.observed_risks, "died ~ class", TITANIC, "age", "sex"),
        "smoothed": (plot.observed_risks, "died ~ class", TITANIC, "age", {"smooth": 20}),
        "forest": (plot.forest, titanic_fit.relative_risks()),
        "studies": (plot.studies, bcg_fit),
        "labbe": (plot.labbe, {"lines": ["relative risk", "odds product"]}),
        "rr_by_prevalence": (plot.rr_by_prevalence, {}),
        "monotonicity": (plot.monotonicity, *classes(rr="sex")),
        "calibration": (plot.calibration, titanic_fit, {"fits": peers[:2]}),
        "cumulative_risks": (plot.cumulative_risks, followup_fit, {"horizons": [600, 1200, 1825]}),
        "weights": (plot.weights, msm_fit),
        "balance": (plot.balance, msm_fit),
        "trace": (plot.trace, posterior),
        "posterior": (plot.posterior, posterior),
        "estimates": (plot.estimates, study()),
    }


def draw(function, *arguments, ax=None):
    if isinstance(arguments[-1], dict):
        return function(*arguments[:-1], **arguments[-1], ax=ax)
    return function(*arguments, ax=ax)


def shown_text(ax):
    """What is drawn: ticks beyond the limits are not."""
    ax.figure.savefig(io.BytesIO(), format="raw")
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
    texts += ax.get_legend().findobj(Text) if ax.get_legend() else []
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        texts += [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
    return [text for text in texts if text.get_visible() and text.get_text()]


def assert_legible(ax):
    boxes = [(text.get_text(), text.get_window_extent()) for text in shown_text(ax)]
    page = ax.figure.bbox.padded(1)
    assert not [t for t, box in boxes if not (page.contains(*box.min) and page.contains(*box.max))]
    pairs = itertools.combinations(boxes, 2)
    assert not [(a, b) for (a, one), (b, other) in pairs if one.padded(-0.5).overlaps(other)]


def test_every_figure_is_tested(figures):
    assert {each[0].__name__ for each in figures.values()} == set(plot.__all__)


@pytest.mark.parametrize("own_axes", [False, True])
def test_no_label_is_overlapped_or_cut_off(figures, own_axes):
    for call in figures.values():
        given = plt.subplots()[1] if own_axes else None
        ax = draw(*call, ax=given)
        assert given in (None, ax) and ax.get_xlabel()
        assert_legible(ax)
        plt.close(ax.figure)


def lines(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_curves_are_the_predictions_and_differ_without_colour(titanic_fit):
    curves = lines(plot.risks(titanic_fit, "age", "sex"))
    ages, risks = curves["2nd, male"].get_data()
    assert_allclose(risks, titanic_fit.predict({"class": "2nd", "sex": "male", "age": ages}))
    assert len({(c._unscaled_dash_pattern, c.get_marker()) for c in curves.values()}) == 6


def test_ratios_are_on_a_log_axis(titanic_fit):
    ax = plot.relative_risks(titanic_fit, "age", at={"sex": "male"})
    ages, ratios = lines(ax)["3rd"].get_data()
    assert_allclose(ratios, titanic_fit.predict({"sex": "male", "age": ages}, "rr")["3rd"])
    assert ax.get_yscale() == plot.forest(titanic_fit.relative_risks()).get_xscale() == "log"
    assert plot.forest(titanic_fit.standardize().differences).get_xscale() == "linear"


def test_the_odds_product_is_that_of_the_risks(titanic_fit):
    ages, products = lines(plot.odds_products(titanic_fit, "age", "sex"))["male"].get_data()
    risks = titanic_fit.predict({"sex": "male", "age": ages}, "risks")
    assert_allclose(np.log(products), special.logit(risks).sum(axis=1))


def test_the_poisson_curve_passes_1(titanic_fit):
    ax = plot.risks(titanic_fit, "age", at={"sex": "male"}, fits="Poisson")
    assert 1.2 < lines(ax)["3rd"].get_ydata().max() < ax.get_ylim()[1]


def test_observed_risks_have_wilsons_intervals():
    ax, died = plot.observed_risks("died ~ class", TITANIC), TITANIC.groupby("class", observed=True)
    wilson = proportion_confint(died["died"].sum(), died.size(), method="wilson")
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1].T, wilson)


def test_the_likelihood_ratio_is_shown_only_for_nested_models():
    assert "on 2 df" in plot.monotonicity(*classes(rr="sex")).get_title()
    title = plot.monotonicity(*classes(nuisance="sex*age")).get_title()
    assert "not nested" in title.replace("\n", " ")


def test_a_forest_shows_what_is_missing_or_infinite():
    table = pd.DataFrame(
        {"estimate": [2, 0, 1], "lower": [1, 0, np.nan], "upper": [np.inf, 0.5, None]}
    )
    notes = [text.get_text() for text in plot.forest(table).texts]
    assert notes == ["2.00 (1.00 to ∞)", "0.00 (0.00 to 0.50)", "1.00 (no interval)"]


def test_labels_stay_text():
    labels = {"a": r"$\nonsense$", "b": "_hidden", "c": "<18, and a label that goes on " * 2}
    data = cohort().assign(arm=lambda rows: rows["arm"].map(labels))
    result = relrisk.GOP.from_formula("y ~ arm", data, nuisance="x").fit()
    for ax in (plot.risks(result, "x"), plot.forest(result.standardize().risks)):
        assert_legible(ax)
        assert {labels["a"], labels["b"]} <= {text.get_text() for text in shown_text(ax)}


def test_axes_that_pyplot_does_not_know(titanic_fit):
    ax = Figure().add_subplot()
    assert plot.risks(titanic_fit, "age", ax=ax) is ax and not plt.get_fignums()


def test_a_refusal_leaves_no_figure(titanic_fit):
    with pytest.raises(ValueError, match="'agee'.*'age'"):
        plot.risks(titanic_fit, "agee")
    assert not plt.get_fignums()


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        plot.labbe()


def test_a_table_that_has_lost_its_scale_still_shows_it(titanic_fit):
    found = titanic_fit.standardize()
    for table, scale in (
        (found.ratios, "log"),
        (found.differences, "linear"),
        (found.risks, "linear"),
    ):
        assert plot.forest(pd.DataFrame(table.to_dict())).get_xscale() == scale
    with pytest.raises(ValueError, match="mixes ratios"):
        plot.forest(pd.concat([found.ratios, found.differences]))


def test_categories_along_x(titanic_fit):
    fitted = lines(plot.risks(titanic_fit, "sex", at={"age": 30}))["2nd"].get_ydata()
    new = {"class": "2nd", "sex": ["female", "male"], "age": 30}
    assert_allclose(fitted, titanic_fit.predict(new))
    seen = lines(plot.observed_risks("died ~ class", TITANIC, "sex"))["2nd"].get_ydata()
    assert_allclose(seen, TITANIC[TITANIC["class"] == "2nd"].groupby("sex")["died"].mean())


def test_labbe_shows_a_fits_pairs_of_risks(titanic_fit):
    ax = plot.labbe(titanic_fit, lines={"odds ratio": 4})
    risks = titanic_fit.predict(which="risks").drop_duplicates()
    assert_allclose(lines(ax)["3rd"].get_xydata(), risks[["1st", "3rd"]])
    assert_allclose(np.diff(special.logit(lines(ax)["odds ratio"].get_xydata())), np.log(4))


def test_many_curves_are_split_into_panels(titanic_fit):
    ax = plot.risks(titanic_fit, "age", "sex", fits=["relrisk", "Poisson"])
    women, men = ax.figure.axes
    assert ax is women and (women.get_title(), men.get_title()) == ("sex = female", "sex = male")
    ages, risks = lines(men)["2nd, relrisk, male"].get_data()
    assert_allclose(risks, titanic_fit.predict({"class": "2nd", "sex": "male", "age": ages}))
    assert len(lines(women)) == 6 and women.get_ylim() == men.get_ylim()
    assert_legible(women)


def test_ticks_are_upright_and_numbers_in_labels_are_rounded():
    data = relrisk.datasets.nhefs().assign(band=lambda rows: pd.qcut(rows["wt71"], 8))
    ticks = plot.observed_risks("death ~ qsmk", data, "band").get_xticklabels()
    assert {tick.get_rotation() for tick in ticks} == {0}
    assert ticks[0].get_text().split()[0] == "(36.17,"
    result = relrisk.MonotoneOP.from_formula("death ~ np.log(wt71)", data, rr="age").fit()
    ax = plot.relative_risks(result, "age", levels=[4.00001, 4.00002])
    assert ax.get_ylabel().endswith("3.588")
    assert [text.get_text() for text in ax.get_legend().get_texts()[1:]] == ["4.00001", "4.00002"]
