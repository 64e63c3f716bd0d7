"""The table that `baseline`, `effects` and `subgroups` return."""

from functools import partial

import pandas as pd

from relrisk._files import write_whole
from relrisk._typing import File
from relrisk.report import _markup, _office
from relrisk.report._layout import Layout, Page, typeset


class Table:
    """A table for a paper, with its title and footnotes.

    It prints as text, and shows as HTML in a notebook. Your labels stay text in every format. If a
    write fails, an earlier file of that name is left as it was.

    Attributes
    ----------
    frame : DataFrame
        The numbers, unrounded, with one estimate in each row. The function that made the table
        describes its columns.
    methods : str
        A paragraph for the paper's methods section, which describes this table's analysis.
    title : str
        The title, which you may change.
    notes : list of str
        The footnotes that apply to the whole table. You may change them, or add your own.

    Examples
    --------
    >>> table = relrisk.report.baseline(titanic, "sex", ["age"])
    >>> table.title = "Table 1. The passengers"
    >>> table.notes.append("Ages are in years.")
    >>> print(table)
    Table 1. The passengers
    ...
    Ages are in years...
    """

    def __init__(
        self, frame: pd.DataFrame, layout: Layout, title: str, notes: list[str], methods: str
    ) -> None:
        self.frame, self._layout, self.methods = frame, layout, methods
        self.title, self.notes = title, notes

    def __repr__(self) -> str:
        return _markup.as_text(self._page())

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def formatted(self) -> pd.DataFrame:
        """The cells as a journal prints them. The first column holds the labels of the rows."""
        page = self._page()
        cells = [
            [cell.text for cell in line.cells] + [""] * (len(page.header) - len(line.cells))
            for line in page.lines
        ]
        return pd.DataFrame(cells, columns=[cell.text for cell in page.header])

    @property
    def footnotes(self) -> list[str]:
        """All the footnotes as they are printed: `notes`, and then those that cells point to."""
        return [f"{note.raised} {note.text}".lstrip() for note in self._page().notes]

    def to_docx(self, path: File) -> None:
        """Write a Word document, in which the table can be edited. It needs the ``report`` extra.

        Parameters
        ----------
        path : str, path or binary file
            Where to write it.

        Examples
        --------
        >>> import io
        >>> relrisk.report.baseline(titanic, "sex", ["age"]).to_docx(io.BytesIO())
        """
        write_whole(path, partial(_office.write_docx, self._page()))

    def to_excel(self, path: File) -> None:
        """Write an Excel workbook, with `frame` on a second sheet. It needs the ``report`` extra.

        Parameters
        ----------
        path : str, path or binary file
            Where to write it.

        Examples
        --------
        >>> import io
        >>> relrisk.report.baseline(titanic, "sex", ["age"]).to_excel(io.BytesIO())
        """
        write_whole(path, partial(_office.write_excel, self._page(), self.frame))

    def to_html(self, path: File | None = None) -> str:
        """The table as HTML.

        Parameters
        ----------
        path : str, path or binary file, optional
            A file to write it to as well.

        Returns
        -------
        str

        Examples
        --------
        >>> "<table" in relrisk.report.baseline(titanic, "sex", ["age"]).to_html()
        True
        """
        text = _markup.as_html(self._page())
        _write('<!DOCTYPE html>\n<meta charset="utf-8">\n' + text, path)
        return text

    def to_latex(self, path: File | None = None) -> str:
        r"""The table as LaTeX.

        It uses the rules of the booktabs package if you load it, and with graphicx a table that is
        wider than the text shrinks to fit. Only a table that is too long for one page needs a
        package, longtable, and its first line says so.

        Parameters
        ----------
        path : str, path or binary file, optional
            A file to write it to as well, for ``\input``.

        Returns
        -------
        str

        Examples
        --------
        >>> print(relrisk.report.baseline(titanic, "sex", ["age"]).to_latex())
        \begin{table}...
        """
        return _write(_markup.as_latex(self._page()), path)

    def to_markdown(self, path: File | None = None) -> str:
        """The table as Markdown, as GitHub, Quarto and pandoc read it.

        Parameters
        ----------
        path : str, path or binary file, optional
            A file to write it to as well.

        Returns
        -------
        str

        Examples
        --------
        >>> "| Characteristic |" in relrisk.report.baseline(titanic, "sex", ["age"]).to_markdown()
        True
        """
        return _write(_markup.as_markdown(self._page()), path)

    def _page(self) -> Page:
        return typeset(self._layout, self.title, self.notes)


def _write(text: str, path: File | None) -> str:
    if path is not None:
        write_whole(path, lambda file: file.write(text.encode()))
    return text
