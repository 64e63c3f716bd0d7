"""A user's labels stay text in every form of a summary."""

import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col
from support import cohort

import relrisk
from relrisk._results.summary import Summary, frame_grid, number

LABELS = ["<18", "50%_a", "=1+1", "<b>&amp;", "$x^2$", "\\end{a}~#", "@a", "-1+2", 'a,"b"']


@pytest.fixture(scope="module")
def result():
    data = cohort(900)
    labels = np.array(LABELS)[data.index % len(LABELS)]
    data = data.assign(**{"=<g>": labels, "<y>": np.where(data.y, "<i>", "no")})
    return relrisk.GOP.from_formula("`<y>` ~ `=<g>`", data, event="<i>", reference="=1+1").fit()


SHOWN = {
    "summary": lambda result: result.summary(),
    "summary2": lambda result: result.summary2(),
    "standardized": lambda result: result.standardize().summary(),
    "comparison": lambda result: relrisk.compare(result).summary(),
}


@pytest.fixture(scope="module", params=SHOWN)
def shown(request, result):
    return SHOWN[request.param](result)


def test_html(shown):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(shown.as_html())
    assert tags <= {"table", "caption", "tr", "th", "td", "p", "span"}
    assert all(label in "".join(texts) for label in LABELS if label != "=1+1")
    assert shown._repr_html_() == shown.as_html()


def test_latex(shown):
    latex = shown.as_latex()
    for text in (
        r"\textless{}18",
        r"50\%\_a",
        r"\$x\textasciicircum{}2\$",
        r"\textbackslash{}end\{",
    ):
        assert text in latex
    assert not re.search(r"(?<!\\)[%$#_^~<>]", latex)


def test_csv(shown):
    cells = [cell for line in csv.reader(io.StringIO(shown.as_csv())) for cell in line]
    assert any('a,"b"' in cell for cell in cells)
    active = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert pd.to_numeric(pd.Series(active), errors="coerce").notna().all()


def test_frames_keep_their_labels(result):
    assert set(result.standardize().risks.index) == set(LABELS)
    assert "=<g>[T.<18]" in result.params
    assert "=<g>[T.50%_a]" in result.summary2().tables[1].index


def test_line_breaks_in_labels():
    frame = pd.DataFrame({"estimate": [1.0, 2.0]}, ["a\r=1", "b\nc"])
    summary = Summary([frame_grid("Two\nlines", frame)])
    lines = list(csv.reader(io.StringIO(summary.as_csv(), newline="")))
    assert lines[2:4] == [["a\r=1", "1.0000"], ["b\nc", "2.0000"]]
    assert len(summary.as_text().splitlines()) == 6


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0.0000"), (-1.23456, "-1.2346"), (3e-7, "3.00e-07"), (2e9, "2.00e+09"), (np.inf, "inf")],
)
def test_a_number_keeps_its_digits(value, text):
    assert number(value) == text


def test_fits_line_up_in_summary_col(titanic_fit):
    table = summary_col([titanic_fit, titanic_fit]).tables[0]
    assert list(table.loc["class[T.2nd]"]) == [f"{titanic_fit.params.iloc[0]:.4f}"] * 2
