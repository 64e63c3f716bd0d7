"""A table as it is printed, whatever the format: titled columns, rows of text, and footnotes."""

import itertools
import re
import string
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")
_BOLD = 1.15  # the width of a title's letters, beside that of figures
_LETTERS = string.ascii_lowercase.replace("q", "")  # Unicode has no raised q
_RAISED = str.maketrans(_LETTERS, "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ")


class Cell(NamedTuple):
    text: str = ""
    notes: tuple[str, ...] = ()  # the footnotes that it points to


class Column(NamedTuple):
    key: str
    title: Cell
    measure: str | None = None  # a forest plot of another measure leaves the column out


@dataclass(frozen=True)
class Row:
    label: Cell
    cells: Mapping[str, Cell] = field(default_factory=dict)  # by the key of the column
    indent: int = 0
    heading: bool = False
    model: str | None = None
    # By measure, the estimate and limits that a forest plot draws.
    intervals: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    stub: Cell  # the title of the column of labels
    columns: tuple[Column, ...]
    rows: tuple[Row, ...]
    axes: Mapping[str, str] = field(default_factory=dict)  # by measure, its name on a figure


class Marked(NamedTuple):
    """Text, and the letters of its footnotes."""

    text: str
    marks: str = ""

    @property
    def raised(self) -> str:
        return self.marks.translate(_RAISED).replace(",", " ")


class Line(NamedTuple):
    cells: list[Marked]  # the label alone, in a heading that runs across the table
    indent: int
    heading: bool


class Page(NamedTuple):
    """What every writer takes."""

    title: str
    header: list[Marked]
    lines: list[Line]
    notes: list[Marked]

    def widths(self) -> list[tuple[float, float]]:
        """In characters: the least that each column can do with, and what keeps it on one line."""
        found = []
        for i, title in enumerate(self.titles()):
            cells = [(x.cells[i], x.indent) for x in self.lines if len(x.cells) == len(self.header)]
            whole = max(len(c.text) + len(c.marks) + 2 * indent * (i == 0) for c, indent in cells)
            # A cell may break between an estimate and its interval.
            parts = [len(part) for c, _ in cells for part in re.split(r" (?=\()", c.text)]
            sizes = (len(x) + sum(map(str.isupper, x)) / 2 for x in " ".join(title).split())
            words = (
                _BOLD * max(sizes, default=0) + 1
            )  # capitals are wide, and a word must not break
            least = max(min(whole, 16) if i == 0 else max(parts), words)
            found.append((least, max(least, min(whole, 44), _BOLD * max(map(len, title)))))
        return found

    def titles(self) -> list[list[str]]:
        """The lines of each column's title, which are no wider than they need be."""
        full = [line.cells for line in self.lines if len(line.cells) == len(self.header)]
        sizes = [max(len(cell.text) for cell in column) for column in zip(*full, strict=True)]
        return [stacked(x.text, max(size, 12)) for x, size in zip(self.header, sizes, strict=True)]


def stacked(title: str, width: int) -> list[str]:
    """The lines of a column's title, with its last brackets below the rest."""
    above, *below = re.split(r" (?=\([^()]*\)$)", title)
    lines = textwrap.wrap(above, width, break_long_words=False, break_on_hyphens=False)
    return lines + below or [""]


def one_line(text: object) -> str:
    """Without the characters that would break a row, or that Word and Excel refuse."""
    return _UNPRINTABLE.sub(" ", str(text))


def typeset(layout: Layout, title: str, notes: list[str]) -> Page:
    """Letter the footnotes in the order of reading."""
    letters, marks = _letters(), dict[str, str]()

    def marked(cell: Cell) -> Marked:
        for note in cell.notes:
            if note not in marks:
                marks[note] = next(letters)
        own = [mark for note, mark in marks.items() if note in cell.notes]
        return Marked(one_line(cell.text), ",".join(own))

    header = [marked(layout.stub), *(marked(column.title) for column in layout.columns)]
    lines = []
    for row in layout.rows:
        cells = [row.cells.get(column.key, Cell()) for column in layout.columns if row.cells]
        lines.append(Line(list(map(marked, [row.label, *cells])), row.indent, row.heading))
    footnotes = [Marked(one_line(note)) for note in notes]
    footnotes += [Marked(one_line(note), mark) for note, mark in marks.items()]
    return Page(one_line(title), header, lines, footnotes)


def _letters() -> Iterator[str]:
    for length in itertools.count(1):
        yield from map("".join, itertools.product(_LETTERS, repeat=length))
