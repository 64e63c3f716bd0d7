import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import relrisk
from relrisk import plot, report

TITANIC = relrisk.datasets.titanic()


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def table():
    return report.subgroups("died ~ sex", TITANIC, by="class", adjust="age", measure="prevalence")


def labels(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def marks(ax, label):
    """The x of each mark of that kind, by its row."""
    points = (xy for line in ax.lines if line.get_label() == label for xy in line.get_xydata())
    return {labels(ax)[int(y)]: x for x, y in points if np.isfinite(x)}


@pytest.mark.parametrize(("scale", "unit"), [("ratio", 1), ("difference", 100)])
def test_a_table_is_drawn_with_its_headings_and_columns(table, scale, unit):
    ax = plot.forest(table, scale=scale)
    assert labels(ax) == ["Adjusted: male vs female", "Overall", "class", "1st", "2nd", "3rd"]
    expected = table.frame.query("model == 'Adjusted' and measure == @scale")["estimate"] * unit
    assert_allclose([*marks(ax, "summary").values(), *marks(ax, "estimate").values()], expected)
    words = {text.get_text().replace("\n", " ") for text in ax.texts}
    assert {"98/151", "5/133", "<0.001", f"P for interaction ({scale})"} <= words
    assert ax.get_xlabel().startswith(f"Prevalence {scale}")


def test_an_interval_that_is_clipped_ends_in_an_arrow(table):
    ax = plot.forest(table, limits=(1.4, 10), model="Crude")
    assert marks(ax, "beyond") == {"1st": 10, "2nd": 10, "3rd": 1.4}
    assert "1st" not in marks(ax, "estimate")


def test_an_overall_effect_joins_its_subgroups():
    model = relrisk.BinaryOP.from_formula("died ~ sex", TITANIC)
    overall, classes = model.fit_marginal(), model.fit_marginal(by="class")
    stacked = pd.concat([overall.ratios, classes.ratios])
    for parts, expected in (
        ([overall, classes], ["Overall", "class", "1st", "2nd", "3rd"]),
        ({"All": overall.ratios, "Deck": classes.ratios}, ["All", "Deck", "1st", "2nd", "3rd"]),
        (stacked, ["male, overall", "male, 1st", "male, 2nd", "male, 3rd"]),
    ):
        ax = plot.forest(parts)
        assert labels(ax) == expected and ax.get_xlabel() == "Risk ratio"
        assert_allclose(list(marks(ax, "estimate").values()), stacked["estimate"])


def test_a_result_stands_for_its_tables(marginal_fit):
    for scale, expected in ((None, marginal_fit.ratios), ("risk", marginal_fit.risks)):
        drawn = marks(plot.forest(marginal_fit, scale=scale), "estimate")
        assert drawn == pytest.approx(expected["estimate"].to_dict())


def test_refusals(table):
    with pytest.raises(ValueError, match="no ratios to draw"):
        plot.forest(report.baseline(TITANIC, "sex", ["age"]))
    with pytest.raises(ValueError, match="'Crude', 'Adjusted'"):
        plot.forest(table, model="Model 1")
    with pytest.raises(ValueError, match="both above 0"):
        plot.forest(table, limits=(0, 5))
    assert not plt.get_fignums()
