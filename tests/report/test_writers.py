import io
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import docx
import openpyxl
import pytest

import relrisk
from relrisk import report
from relrisk.report import _office

LABELS = {1: "=1+1", 2: "<b>&amp;", 3: r"50% $x_1 {#} \end", 4: "a|*b*", 5: "≥ 5 μg"}


@pytest.fixture(scope="module")
def table():
    return report.effects(
        "death ~ education",
        relrisk.datasets.nhefs(),
        adjust="age + wt82_71",
        title="=Deaths <i>& 100%",
        value_labels={"education": LABELS},
    )


def written(write):
    write(file := io.BytesIO())
    return file


def test_word_holds_the_cells_title_and_footnotes(table):
    document = docx.Document(written(table.to_docx))
    header, crude, *rows = ([cell.text for cell in row.cells] for row in document.tables[0].rows)
    assert [text.replace("\n", " ") for text in header] == table.formatted.columns.tolist()
    assert rows[:5] == table.formatted[1:6].to_numpy().tolist()
    assert [row[0] for row in rows[:5]] == list(LABELS.values())
    title, *notes = (paragraph.text for paragraph in document.paragraphs)
    assert title == table.title and notes == [*table.notes, "a Adjusted for age and wt82_71."]


def test_excel_has_no_formula_and_keeps_the_numbers(table):
    book = openpyxl.load_workbook(written(table.to_excel))
    assert not [c for sheet in book for row in sheet.rows for c in row if c.data_type == "f"]
    assert [cell.value for cell in book["Table"]["A"]][3:8] == list(LABELS.values())
    header, *rows = book["Numbers"].values
    estimates = [row[header.index("estimate")] for row in rows]
    assert estimates == pytest.approx(table.frame["estimate"].tolist(), rel=1e-14)


def test_html_keeps_labels_as_text(table):
    root = ElementTree.fromstring(table.to_html().replace("<br>", ""))
    cells = root.iterfind(".//th[@scope='row']")
    assert ["".join(cell.itertext()) for cell in cells][:5] == list(LABELS.values())
    assert root.find(".//caption").text == table.title
    assert table._repr_html_() == table.to_html()


def test_markdown_keeps_its_columns(table):
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {7}
    assert r"a\|\*b\*" in lines[6] and "<b>" not in lines[4]


def test_latex_uses_only_commands_that_it_means_to(table):
    known = """begin end caption smallskip footnotesize setlength tabcolsep providecommand hline
        toprule midrule bottomrule sbox usebox makebox resizebox ifdefined ifdim wd linewidth fi
        textbf textsuperscript multicolumn noalign quad par raggedright noindent geq mu
        textless textgreater textbackslash textbar"""
    assert set(re.findall(r"\\([a-zA-Z]+)", table.to_latex())) <= set(known.split())
    assert r"50\% \$x\_1 \{\#\}" in table.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(table, tmp_path):
    table.to_latex(tmp_path / "short.tex")
    report.baseline(relrisk.datasets.nhefs(), "qsmk", "age", categorical="age").to_latex(
        tmp_path / "long.tex"
    )
    source = r"\documentclass{article}\usepackage{longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(source + r"\input{short}\input{long}\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_a_terminal_shows_columns_in_line(table):
    lines = [line for line in repr(table).splitlines() if re.search(r"\d/\d", line)]
    assert len(lines) == 10 and len(set(map(len, lines))) == 1


def test_a_failed_write_leaves_the_earlier_file(table, tmp_path, monkeypatch):
    def fail(page, file):
        file.write(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "table.docx").write_bytes(b"earlier")
    monkeypatch.setattr(_office, "write_docx", fail)
    with pytest.raises(OSError, match="No space"):
        table.to_docx(path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


def test_without_the_extra(table, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"pip install.*\[report\]"):
        table.to_docx(tmp_path / "table.docx")
    assert not list(tmp_path.iterdir())
