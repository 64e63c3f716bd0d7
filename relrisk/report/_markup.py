"""A page as plain text, Markdown, HTML and LaTeX. A user's label stays text in each."""

import itertools
import re
import textwrap
import unicodedata

from relrisk._results.summary import LATEX, escape
from relrisk.report._layout import Line, Marked, Page, stacked

_MARKDOWN = re.compile(r"[\\`*_\[\]|$~#@^&>]|<(?!\d\.\d+$)|(?<=www)\.|:(?=//)|^[-+]")
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_SIGNS = {"−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty"}
_SIGNS |= {low: f"_{i}" for i, low in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_LINES_A_PAGE = 44


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.title() if letter.isupper() else name.lower())


# pdflatex stops at these characters, which labels in medicine often have.
_LATEX = LATEX | {
    ord(sign): f"${code}$" for sign, code in (_SIGNS | {x: _greek(x) for x in _GREEK}).items()
}


def as_text(page: Page) -> str:
    def plain(cell: Marked) -> str:
        return cell.text + f" [{cell.marks}]" * bool(cell.marks)

    body = [list(map(plain, line.cells)) for line in page.lines]
    for cells, line in zip(body, page.lines, strict=True):
        cells[0] = "  " * line.indent + cells[0]
    full = [cells for cells in body if len(cells) == len(page.header)]
    titles = [
        [plain(cell._replace(text=last)), *above[::-1]]
        for cell, (*above, last) in zip(page.header, page.titles(), strict=True)
    ]
    header = list(itertools.zip_longest(*titles, fillvalue=""))[::-1]
    sizes = [max(map(_width, column)) for column in zip(*header, *full, strict=True)]

    def padded(cells: list[str] | tuple[str, ...]) -> str:
        gaps = [" " * (size - _width(cell)) for cell, size in zip(cells, sizes, strict=False)]
        rest = [gap + cell for gap, cell in zip(gaps[1:], cells[1:], strict=True)]
        return "  ".join([cells[0] + gaps[0], *rest]).rstrip()

    rule = "-" * (sum(sizes) + 2 * len(sizes) - 2)
    notes = [f"[{note.marks}] " * bool(note.marks) + note.text for note in page.notes]
    title, *notes = (
        textwrap.fill(x, max(len(rule), 60), break_on_hyphens=False) for x in [page.title, *notes]
    )
    lines = [title, rule.replace("-", "="), *map(padded, header), rule, *map(padded, body), rule]
    return "\n".join([*lines, *notes])


def _width(text: str) -> int:
    """The places that it takes in a terminal."""
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(bool(unicodedata.combining(sign)) for sign in text)


def as_markdown(page: Page) -> str:
    def inert(text: str, bold: bool = False) -> str:
        text = _MARKDOWN.sub(lambda m: "&lt;" if m[0] == "<" else "\\" + m[0], text.strip())
        return f"**{text}**" if bold and text else text

    def row(line: Line) -> str:
        cells = [
            inert(cell.text, line.heading and i == 0) + " " * bool(cell.marks) + cell.raised
            for i, cell in enumerate(line.cells)
        ]
        cells += [""] * (len(page.header) - len(cells))
        return f"| {'&emsp;' * line.indent}{' | '.join(cells)} |"

    rule = "|:--|" + ":-:|" * (len(page.header) - 1)
    table = "\n".join([row(Line(page.header, 0, False)), rule, *map(row, page.lines)])
    notes = [f"{note.raised} {inert(note.text)}".lstrip() for note in page.notes]
    return "\n\n".join(filter(None, [inert(page.title, True), table, *notes])) + "\n"


def as_html(page: Page) -> str:
    rule = "1px solid currentColor"

    def mark(cell: Marked) -> str:
        return f"<sup>{cell.marks}</sup>" * bool(cell.marks)

    def tag(name: str, cell: Marked, style: str, more: str = "") -> str:
        words = " <br>".join(
            map(escape, stacked(cell.text, 200) if '"col"' in more else [cell.text])
        )
        return f'<{name}{more} style="padding: 0.2em 0.6em; {style}">{words}{mark(cell)}</{name}>'

    def row(line: Line) -> str:
        label, *cells = line.cells
        style = f"text-align: left; padding-left: {0.6 + 1.2 * line.indent:g}em; font-weight: "
        scope = ' scope="row"' if cells else f' colspan="{len(page.header)}"'
        first = tag("th", label, style + ("bold" if line.heading else "normal"), scope)
        rest = (tag("td", cell, "text-align: center; white-space: nowrap") for cell in cells)
        return f"<tr>{first}{''.join(rest)}</tr>"

    style = f"vertical-align: bottom; border-bottom: {rule}; text-align: "
    header = "".join(
        tag("th", cell, style + ("center" if i else "left"), ' scope="col"')
        for i, cell in enumerate(page.header)
    )
    notes = [
        f'<p style="font-size: smaller; margin: 0.3em 0">{mark(note)} {escape(note.text)}</p>'
        for note in page.notes
    ]
    lines = [
        '<div class="relrisk-table" style="max-width: 64em">',
        f'<table style="border-collapse: collapse; border-top: {rule}; border-bottom: {rule}">',
        '<caption style="caption-side: top; text-align: left; font-weight: bold">'
        f"{escape(page.title)}</caption>",
        f"<thead><tr>{header}</tr></thead>",
        "<tbody>",
        *map(row, page.lines),
        "</tbody>",
        "</table>",
        *notes,
        "</div>",
    ]
    return "\n".join(lines) + "\n"


def as_latex(page: Page) -> str:
    n_columns = len(page.header)

    def mark(cell: Marked) -> str:
        return rf"\textsuperscript{{{cell.marks}}}" * bool(cell.marks)

    def text(cell: Marked, bold: bool = False) -> str:
        inert = cell.text.translate(_LATEX)
        return (rf"\textbf{{{inert}}}" if bold else inert) + mark(cell)

    def stack(cell: Marked, lines: list[str], bold: bool, place: str, align: str) -> str:
        words = r"\\".join(text(Marked(line), bold) for line in lines) + mark(cell)
        box = rf"\begin{{tabular}}[{place}]{{@{{}}{align}@{{}}}}{words}\end{{tabular}}"
        return box if len(lines) > 1 else words

    def row(line: Line) -> str:
        first, *cells = line.cells
        label = stack(first, textwrap.wrap(first.text, 40 if cells else 80), line.heading, "t", "l")
        label = r"\quad " * line.indent + label
        if len(line.cells) < n_columns:
            label = rf"\noalign{{\smallskip}}\multicolumn{{{n_columns}}}{{@{{}}l}}{{{label}}}"
        return " & ".join([label, *map(text, cells)]) + r" \\"

    titles = (
        stack(cell, lines, True, "b", "c" if i else "l")
        for i, (cell, lines) in enumerate(zip(page.header, page.titles(), strict=True))
    )
    header = [r"\toprule", " & ".join(titles) + r" \\", r"\midrule"]
    body = [*map(row, page.lines), r"\bottomrule"]
    columns = f"{{@{{}}l{'c' * (n_columns - 1)}@{{}}}}"
    caption = rf"\caption{{{page.title.translate(_LATEX)}}}"
    notes = [rf"\noindent {mark(x)}{x.text.translate(_LATEX)}\par" for x in page.notes]
    notes = [r"{\footnotesize\raggedright", *notes, "}"]
    wide = sum(whole for _, whole in page.widths()) > 68
    settings = [
        r"\footnotesize\setlength{\tabcolsep}{4pt}" if wide else r"\small",
        "% The rules are those of booktabs, if it is loaded.",
        *(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom")),
    ]
    if len(page.lines) + sum(len(x.text) // 90 + 1 for x in page.notes) <= _LINES_A_PAGE:
        lines = [r"\begin{table}[htbp]", caption + r"\smallskip", *settings]
        lines += [rf"\sbox0{{\begin{{tabular}}{columns}", *header, *body, r"\end{tabular}}"]
        lines += [
            "% A table that is wider than the text shrinks to fit, if graphicx is loaded.",
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth"
            r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
            r"\makebox[\linewidth]{\usebox0}\par\smallskip",
        ]
        return "\n".join([*lines, *notes, r"\end{table}"]) + "\n"
    lines = [r"% This table runs over a page, so the preamble needs \usepackage{longtable}."]
    lines += [r"\begingroup", *settings, r"\LTleft=0pt plus 1fill minus 1fill \LTright=\LTleft"]
    lines += [rf"\begin{{longtable}}{columns}", caption + r"\\", *header, r"\endfirsthead"]
    lines += [*header, r"\endhead", *body, r"\end{longtable}"]
    return "\n".join([*lines, *notes, r"\endgroup"]) + "\n"
