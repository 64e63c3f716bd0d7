"""A page as plain text, Markdown, HTML and LaTeX. A user's label stays text in each."""

import itertools
import re
import textwrap
import unicodedata

from relrisk._results.summary import LATEX, escape
from relrisk.report._layout import Line, Marked, Page, pieces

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
    sizes = [max(map(_width, column)) for column in zip(*full, strict=True)]
    titles = [
        textwrap.wrap(plain(title), max(size, 12), break_long_words=False)[::-1]
        for title, size in zip(page.header, sizes, strict=True)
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
        style = f"padding: 0.2em 0.6em; {style}"
        return f'<{name}{more} style="{style}">{escape(cell.text)}{mark(cell)}</{name}>'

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
    def mark(cell: Marked) -> str:
        return rf"\textsuperscript{{{cell.marks}}}" * bool(cell.marks)

    def text(cell: Marked, bold: bool = False) -> str:
        inert = cell.text.translate(_LATEX)
        return (rf"\textbf{{{inert}}}" if bold else inert) + mark(cell)

    def value(cell: Marked) -> str:
        parts = [part.translate(_LATEX).replace(" ", "~") for part in pieces(cell.text)]
        return r"\centering " + " ".join(parts) + mark(cell)

    def row(line: Line) -> str:
        label = text(line.cells[0], line.heading)
        if len(line.cells) < len(page.header):
            across = rf"\multicolumn{{{len(page.header)}}}{{@{{}}p{{\linewidth}}@{{}}}}"
            return rf"{across}{{\hspace*{{{line.indent}em}}{label}}} \tabularnewline"
        label = rf"\raggedright\hangindent={line.indent + 1}em\hspace*{{{line.indent}em}}{label}"
        return " & ".join([label, *map(value, line.cells[1:])]) + r" \tabularnewline"

    titles = [
        (r"\centering " if i else r"\raggedright ") + text(cell, True)
        for i, cell in enumerate(page.header)
    ]
    header = [r"\toprule", " & ".join(titles) + r" \tabularnewline", r"\midrule"]
    body = [*map(row, page.lines), r"\bottomrule"]
    caption = rf"\caption{{{page.title.translate(_LATEX)}}}"
    notes = [rf"\noindent{mark(x)}{{}} {x.text.translate(_LATEX)}\par" for x in page.notes]
    notes = [r"{\footnotesize\raggedright", *notes, "}"]
    wide = sum(whole for _, whole in page.widths()) > 64
    settings = [
        (r"\footnotesize" if wide else r"\small") + r"\setlength{\tabcolsep}{3pt}",
        r"\renewcommand{\arraystretch}{1.15}",
        "% The rules are those of booktabs, if it is loaded.",
        *(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom")),
    ]
    columns = _latex_columns(page)
    if len(page.lines) + sum(len(x.text) // 90 + 1 for x in page.notes) <= _LINES_A_PAGE:
        table = [rf"\begin{{tabular}}{columns}", *header, *body, r"\end{tabular}\par\smallskip"]
        lines = [r"\begin{table}[htbp]", caption + r"\smallskip", *settings, *table, *notes]
        return "\n".join([*lines, r"\end{table}"]) + "\n"
    lines = [
        r"% This table runs over a page, so the preamble needs \usepackage{longtable}.",
        r"\begingroup",
        *settings,
        rf"\begin{{longtable}}{columns}",
        caption + r"\tabularnewline",
        *header,
        r"\endfirsthead",
        *header,
        r"\endhead",
        *body,
        r"\end{longtable}",
    ]
    return "\n".join([*lines, *notes, r"\endgroup"]) + "\n"


def _latex_columns(page: Page) -> str:
    """Each column has its least width, and a share of what is left of a line of any length."""
    widths = page.widths()
    least = [0.5 * own for own, _ in widths]
    wishes = [whole - own + 1 for own, whole in widths]
    spare = rf"(\linewidth-{sum(least):g}em-{2 * len(widths) - 2}\tabcolsep)"
    columns = [
        rf"  p{{\dimexpr {own:g}em+{spare}*{wish}/{sum(wishes)}\relax}}"
        for own, wish in zip(least, wishes, strict=True)
    ]
    return "\n".join(["{@{}", *columns, "@{}}"])
