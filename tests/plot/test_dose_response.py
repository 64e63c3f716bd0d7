"""`plot.dose_response`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import cohort, make

import relrisk
from relrisk import plot

pyplot = pytest.importorskip("matplotlib.pyplot")
DATA = cohort(500).assign(raw=lambda d: 2 ** d["dose"])


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def model(formula="y ~ np.log2(raw)", data=DATA, **options):
    return relrisk.SplineOP.from_formula(formula, data, **options)


def curves(ax):
    return [line.get_xydata().T for line in ax.lines if len(line.get_xdata()) > 2]


def bars(ax):
    return next(patch for patch in ax.patches if patch.get_gid() == "doses").get_data()[:2]


def test_a_transformed_dose_is_drawn_in_raw_units():
    result = model(reference=2).fit()
    ax = plot.dose_response(result)
    ((x, y),) = curves(ax)
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("raw", "log", "log")
    assert_allclose(np.log2(x[[0, -1]]), DATA["dose"].quantile([0.01, 0.99]))
    wanted = result.relative_risks(levels=np.log2(x[x != 4]))
    assert_allclose(y[x != 4], wanted["estimate"])
    assert y[x == 4].tolist() == [1]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [wanted["lower"].min(), wanted["upper"].max()])


def test_a_marginal_fit_has_a_curve_for_each_subgroup_pooled_or_not():
    result = model().fit_marginal(by="sex")
    wanted = result.standardize(doses=[2, 3, 8]).ratios["estimate"].unstack()
    for each in (result, relrisk.pool([result, result])):
        drawn = curves(plot.dose_response(each, doses=[2, 3, 8]))
        assert_allclose([y[np.isin(x, [2, 3, 8])] for x, y in drawn], wanted.T)


def test_whole_doses_make_no_comb():
    data = DATA.assign(dose=np.arange(500) % 125)
    heights, _ = bars(plot.dose_response(model("y ~ dose", data).fit()))
    assert_allclose(heights, heights[0])


def test_a_spike_is_labelled_and_leaves_the_other_bars_in_view():
    data = DATA.assign(dose=DATA["dose"] * (DATA.index % 5 < 2))
    ax = plot.dose_response(model("y ~ dose", data).fit())
    heights, _ = bars(ax)
    assert [each.get_text().strip() for each in ax.texts] in (["60%"], ["61%"])
    assert heights[0] > heights[1:].max() > heights[0] / 2


def test_what_has_no_curve_is_refused():
    with pytest.raises(ValueError, match="needs a fit of SplineOP"):
        plot.dose_response(make("binary").fit())
    with pytest.raises(ValueError, match="separate levels"):
        plot.dose_response(make("ordinal").fit_marginal())
    with pytest.raises(ValueError, match="does not depend on 'sex'"):
        plot.dose_response(model(nuisance="sex").fit(), by="sex")
