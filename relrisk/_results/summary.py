"""Summaries in text, HTML, LaTeX and CSV, in all of which a user's label stays text."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from relrisk._typing import Name, Options

_WIDTH = 78
LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"[": "{[}", "*": "{*}", "\n": " ", "\r": " "}  # after \\, [ and * would be its options
    | {
        sign: f"\\text{name}{{}}"
        for sign, name in zip(
            "\\~^<>|",
            ["backslash", "asciitilde", "asciicircum", "less", "greater", "bar"],
            strict=True,
        )
    }
)
_NUMBER = re.compile(r"[-+]?(inf|[\d.]+(e[-+]?\d+)?)")


def number(value: float, digits: int = 4) -> str:
    """Fixed point, unless that would hide the digits or fill the line."""
    if math.isnan(value):
        return "nan"
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.2e}"


def probability(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _csv(lines: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:
        # A spreadsheet runs a cell that starts like a formula; the apostrophe marks it as text.
        formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return "'" + cell if formula else cell

    def quoted(cell: str) -> str:
        return '"' + cell.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', cell) else cell

    return "".join(",".join(quoted(inert(cell)) for cell in line) + "\n" for line in lines)


class Grid(SimpleTable):
    """A titled table of text, whose first `n_labels` columns are labels."""

    def __init__(
        self, title: str, header: Sequence[str], body: Sequence[Sequence[str]], n_labels: int = 1
    ) -> None:
        self.header, self.body, self.n_labels = list(header), [list(x) for x in body], n_labels
        super().__init__([self.header] * bool(header) + self.body, title=title)

    @property
    def lines(self) -> list[list[str]]:
        return [self.header] * bool(self.header) + self.body

    def as_text(self, width: int = 0, **_: object) -> str:
        cells = [[" ".join(cell.splitlines()) for cell in line] for line in self.lines]
        sizes = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
        sizes[0] -= 2
        spare = max(width - sum(sizes), 0)
        wide = range(self.n_labels, len(sizes)) if self.header else range(1, len(sizes), 2)
        for i in wide:
            sizes[i] += min(spare // len(wide), 3 if self.header else spare)
        sizes[0] += max(width - sum(sizes), 0)

        def pad(i: int, cell: str) -> str:
            left = i < self.n_labels if self.header else i % 2 == 0
            return ("  " * (i > 0) + cell).ljust(sizes[i]) if left else cell.rjust(sizes[i])

        text = ["".join(pad(i, cell) for i, cell in enumerate(line)).rstrip() for line in cells]
        rule = "-" * sum(sizes)
        text[1:1] = [rule] * bool(self.header)
        return "\n".join([" ".join(self.title.splitlines()), rule.replace("-", "="), *text])

    def as_html(self, **_: object) -> str:
        def cell(i: int, text: str, head: bool) -> str:
            label = i < self.n_labels if self.header else i % 2 == 0
            tag = "th" if head or label else "td"
            return (
                f'<{tag} style="text-align: {"left" if label else "right"}">{escape(text)}</{tag}>'
            )

        lines = [
            "".join(cell(i, text, line is self.header) for i, text in enumerate(line))
            for line in self.lines
        ]
        body = "".join(f"<tr>{line}</tr>\n" for line in lines)
        return (
            f'<table class="simpletable">\n<caption>{escape(self.title)}</caption>\n{body}</table>'
        )

    def as_latex_tabular(self, **_: object) -> str:
        n = len(self.lines[0])
        columns = (
            "l" * self.n_labels + "r" * (n - self.n_labels) if self.header else "lr" * (n // 2)
        )
        lines = [" & ".join(x.translate(LATEX) for x in line) + r" \\" for line in self.lines]
        lines[1:1] = [r"\hline"] * bool(self.header)
        title = rf"\multicolumn{{{n}}}{{l}}{{\textbf{{{self.title.translate(LATEX)}}}}} \\"
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            title,
            r"\hline",
            *lines,
            r"\hline",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"])

    def as_csv(self, **_: object) -> str:
        return _csv([[self.title], *self.lines])

    def _repr_html_(self, **_: object) -> str:
        return self.as_html()

    def _repr_latex_(self, **_: object) -> str:
        return self.as_latex_tabular()


def escape(text: str) -> str:
    # The span keeps a notebook from reading what lies between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def facts_grid(title: str, facts: Sequence[tuple[str, str]]) -> Grid:
    """Labelled values, in two columns if they fit."""
    cells = [[f"{label}:", value] for label, value in facts]
    half = (len(cells) + 1) // 2
    paired = [a + b for a, b in zip(cells[:half], [*cells[half:], ["", ""]], strict=False)]
    fits = sum(max(map(len, column)) + 2 for column in zip(*paired, strict=True)) <= 100
    return Grid(title, [], paired if fits else cells)


def frame_grid(title: str, frame: pd.DataFrame, digits: int = 4) -> Grid:
    def text(name: Name, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return probability(value) if name == "pvalue" else number(value, digits)

    labels = [label if frame.index.nlevels > 1 else [label] for label in frame.index]
    header = ["" if name is None else str(name) for name in frame.index.names]
    header += [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame]
    body = [
        [*map(str, label), *map(text, frame.columns, line)]
        for label, line in zip(labels, frame.astype(object).to_numpy().tolist(), strict=True)
    ]
    return Grid(title, header, body, frame.index.nlevels)


def _as_grid(table: SimpleTable) -> Grid:
    """A table that statsmodels' own methods have added to a summary."""
    if isinstance(table, Grid):
        return table
    lines = [[str(cell.data).strip() for cell in row] for row in table]
    if "header" in str(table[0].datatype):
        return Grid(table.title or "", lines[0], lines[1:])
    return Grid(table.title or "", [], [line + [""] * (len(line) % 2) for line in lines])


class Summary(summary.Summary):
    """The tables and notes that a result's ``summary()`` returns.

    It prints as text, and shows as HTML in a notebook. As in statsmodels, ``as_text()``,
    ``as_html()``, ``as_latex()`` and ``as_csv()`` return it as a string.

    Attributes
    ----------
    tables : list of SimpleTable
        The tables, in the order in which they print.
    notes : list of str
        The notes under the tables, which include the fit's warnings.

    Examples
    --------
    >>> print(titanic_fit.summary().as_text())
    Generalized odds product model
    ...
    """

    def __init__(self, tables: Sequence[Grid], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(notes) or None

    @property
    def notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    @property
    def _grids(self) -> list[Grid]:
        return [_as_grid(table) for table in self.tables]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines of your own after the fit's notes.

        Examples
        --------
        >>> summary = titanic_fit.summary()
        >>> summary.add_extra_txt(["Passengers of unknown age are left out."])
        >>> summary.notes[-1]
        'Passengers of unknown age are left out.'
        """
        self.extra_txt = "\n".join([*self.notes, *([etext] if isinstance(etext, str) else etext)])

    def add_table_params(
        self,
        res: Any,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        use_t: bool = True,
    ) -> None:
        """Add statsmodels' plain table of a result's coefficients.

        Examples
        --------
        >>> summary = titanic_fit.summary()
        >>> summary.add_table_params(titanic_fit, use_t=False)
        >>> "P>|z|" in summary.tables[-1].as_text()
        True
        """
        # statsmodels 0.14.0 reads these by position, which a Series does not allow.
        columns = res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)
        parts = res, *map(np.asarray, columns)
        self.tables.append(summary.summary_params(parts, yname, xname, alpha, use_t))

    def as_text(self) -> str:
        natural = (len(table.as_text().splitlines()[1]) for table in self._grids)
        width = max(_WIDTH, *natural)
        notes = [textwrap.fill(note, width, break_on_hyphens=False) for note in self.notes]
        return "\n\n".join([*(table.as_text(width) for table in self._grids), *notes])

    def as_html(self) -> str:
        notes = [f"<p>{escape(note)}</p>" for note in self.notes]
        return "\n".join([*(table.as_html() for table in self._grids), *notes])

    def as_latex(self) -> str:
        notes = [note.translate(LATEX) for note in self.notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self._grids), *notes])

    def as_csv(self) -> str:
        return "\n".join([*(t.as_csv() for t in self._grids), _csv([[x] for x in self.notes])])

    def __repr__(self) -> str:
        return self.as_text()


class FrameSummary(summary2.Summary):
    """The same, with its tables as DataFrames."""

    def __init__(self, shown: Summary, frames: Sequence[pd.DataFrame]) -> None:
        super().__init__()
        self._own, self.title, self.extra_txt = shown.tables, shown.tables[0].title, shown.notes
        for frame in frames:
            self.add_df(frame)
        self._n_frames = len(frames)

    @property
    def shown(self) -> Summary:
        """The fit's own tables, then all that the methods of statsmodels have added."""
        first, *rest = self._own
        added = list(zip(self.tables, self.settings, strict=False))[self._n_frames :]
        grids = [Grid(self.title or "", first.header, first.body), *rest]
        return Summary(grids + [_added_grid(*each) for each in added], self.extra_txt)

    def as_text(self) -> str:
        return self.shown.as_text()

    def as_html(self) -> str:
        return self.shown.as_html()

    def as_latex(self, label: str = "") -> str:
        return self.shown.as_latex() + f"\n\\label{{{label}}}" * bool(label)

    def as_csv(self) -> str:
        return self.shown.as_csv()


def _added_grid(frame: pd.DataFrame, settings: Options) -> Grid:
    def text(value: object) -> str:
        return settings["float_format"] % value if isinstance(value, float) else str(value)

    lines = [list(map(text, line)) for line in [frame.columns, *frame.astype(object).to_numpy()]]
    if settings["index"]:
        lines = [[str(label), *line] for label, line in zip(["", *frame.index], lines, strict=True)]
    if settings["header"]:
        return Grid("", lines[0], lines[1:], settings["index"])
    return Grid("", [], [line + [""] * (len(line) % 2) for line in lines[1:]])


class Summarized:
    """Something that prints, and shows in a notebook, as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
