"""A page as a Word document or an Excel workbook."""

import math
from typing import IO, Any

import pandas as pd

from relrisk._errors import optional
from relrisk.report._layout import Line, Marked, Page, one_line, stacked

Office = Any  # an object of python-docx or openpyxl, which are optional

_FONT, _POINTS = "Times New Roman", 9
_CHARACTER, _PADDING, _MARGIN = 4.9, 11, 54  # in points
_SHORT_SIDE, _LONG_SIDE = 595, 792  # a page that fits on both A4 and letter paper


def _lines(page: Page) -> list[Line]:
    header = [cell._replace(text="\n".join(stacked(cell.text, 200))) for cell in page.header]
    return [Line(header, 0, True), *page.lines]


def write_docx(page: Page, file: IO[bytes]) -> None:
    docx = optional("docx", "report")
    points, document = docx.shared.Pt, docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = _FONT, points(_POINTS)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = points(1.5)
    normal.paragraph_format.line_spacing = 1
    widths = [points(width) for width in _fit_page(docx, document.sections[0], page)]

    title = document.add_paragraph()
    _write(title, Marked(page.title), True)
    title.paragraph_format.keep_with_next, title.paragraph_format.space_after = True, points(6)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for i, line in enumerate(_lines(page)):
        row = table.add_row()
        cells = row.cells
        if len(line.cells) < len(cells):
            cells = [cells[0].merge(cells[-1])]
        for k, (cell, text) in enumerate(zip(cells, line.cells, strict=True)):
            paragraph = cell.paragraphs[0]
            _write(paragraph, text, i == 0 or line.heading and k == 0)
            paragraph.paragraph_format.keep_with_next = line.heading or i == len(page.lines)
            if k:
                paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
            else:
                paragraph.paragraph_format.left_indent = points(_POINTS * line.indent)
            if i in (0, len(page.lines)):
                _rule(docx, cell, ["top", "bottom"][i > 0 :])
            if i == 0:
                cell.vertical_alignment = docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        # python-docx offers neither of these: rows stay whole, and each page has the header.
        for name in ["w:cantSplit", "w:tblHeader"][: 1 + (i == 0)]:
            row._tr.get_or_add_trPr().append(docx.oxml.OxmlElement(name))  # noqa: SLF001
    for note in page.notes:
        paragraph = document.add_paragraph()
        if note.marks:
            paragraph.add_run(f"{note.marks} ").font.superscript = True
        paragraph.add_run(note.text).font.size = points(_POINTS - 0.5)
    document.save(file)


def _fit_page(docx: Office, section: Office, page: Page) -> list[float]:
    """Turn the page if the table needs it, and share its width among the columns."""
    least, whole = (
        [_CHARACTER * size + _PADDING for size in sizes]
        for sizes in zip(*page.widths(), strict=True)
    )
    turned = sum(whole) > _SHORT_SIDE - 2 * _MARGIN
    section.left_margin = section.right_margin = docx.shared.Pt(_MARGIN)
    if turned:
        section.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    room = (_LONG_SIDE if turned else _SHORT_SIDE) - 2 * _MARGIN
    if not sum(least) < room < sum(whole):
        sizes = whole if room >= sum(whole) else least
        return [size * room / sum(sizes) for size in sizes]
    share = (room - sum(least)) / (sum(whole) - sum(least))
    return [own + share * (full - own) for own, full in zip(least, whole, strict=True)]


def _write(paragraph: Office, cell: Marked, bold: bool) -> None:
    paragraph.add_run(cell.text).bold = bold
    if cell.marks:
        paragraph.add_run(cell.marks).font.superscript = True


def _rule(docx: Office, cell: Office, sides: list[str]) -> None:
    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))  # noqa: SLF001


def write_excel(page: Page, frame: pd.DataFrame, file: IO[bytes]) -> None:
    """The table on one sheet, and its unrounded numbers on another."""
    openpyxl = optional("openpyxl", "report")
    styles, book = openpyxl.styles, openpyxl.Workbook()
    book.properties.creator = ""
    sheet, bold, thin = book.active, styles.Font(name="Calibri", bold=True), styles.Side("thin")
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    widths = [whole + 4 for _, whole in page.widths()]
    for i, width in enumerate(widths, 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(i)].width = width

    def across(row: int, text: str) -> Office:
        sheet.merge_cells(None, row, 1, row, len(widths))
        sheet.row_dimensions[row].height = 15 * math.ceil(len(text) / sum(widths) + 0.01)
        cell = _put(sheet, row, 1, text)
        cell.alignment = styles.Alignment(vertical="top", wrap_text=True)
        return cell

    across(1, page.title).font = bold
    lines = _lines(page)
    for row, line in enumerate(lines, 2):
        for k, each in enumerate(line.cells):
            cell = _put(sheet, row, k + 1, each.text + each.raised)
            cell.alignment = styles.Alignment(
                "center" if k else "left",
                wrap_text=len(line.cells) > 1,
                indent=0 if k else line.indent,
            )
            if row == 2 or line.heading and k == 0:
                cell.font = bold
            if row in (2, len(lines) + 1):
                cell.border = styles.Border(top=thin if row == 2 else None, bottom=thin)
    for row, note in enumerate(page.notes, len(lines) + 2):
        across(row, f"{note.raised} {note.text}".lstrip())
    sheet.sheet_properties.pageSetUpPr = openpyxl.worksheet.properties.PageSetupProperties(
        fitToPage=True
    )
    sheet.page_setup.fitToHeight = 0

    numbers = book.create_sheet("Numbers")
    for row, values in enumerate([frame.columns, *frame.astype(object).to_numpy()], 1):
        for column, value in enumerate(values, 1):
            if isinstance(value, int | float) and math.isfinite(value):
                numbers.cell(row, column, value)
            elif pd.isna(value) is not True:
                _put(numbers, row, column, one_line(value))
    book.save(file)


def _put(sheet: Office, row: int, column: int, text: str) -> Office:
    """Text that stays text, even if it starts with = or is edited later."""
    cell = sheet.cell(row, column, text or None)
    if text:
        cell.data_type, cell.number_format = "s", "@"
        cell.quotePrefix = text.lstrip().startswith(("=", "+", "-", "@"))
    return cell
