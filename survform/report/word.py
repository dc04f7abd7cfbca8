"""Tables as a Word document, through python-docx."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from survform.errors import OptionError
from survform.report.table import Table, indent_of, one_line

_SIZE = 10.0  # points
_COMFORTABLE = 8.0  # below this size, a new document's page is turned
_LEGIBLE = 7.0  # below this, the last columns are continued in another table
_PAGE_WIDTH = 612.0  # what Word assumes if a document does not say: US Letter
_MARGIN = 72.0  # one inch
_LETTER = 0.56  # a letter's mean width, in font sizes
_PADDING = 11.0  # a cell's two margins, in points
_LONGEST_FACT = 60  # letters, past which the text of a list of facts wraps
_LONGEST_LABEL = 34  # the same for a row's label, which must leave room for numbers
_LONGEST_HEADING = 20  # the same for a column's heading


def write_docx(target: Any, title: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
    """Write to a path or a binary file, or add to an open `docx.Document`."""
    try:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.shared import Pt
    except ImportError as error:
        raise ImportError("to_docx needs python-docx: pip install 'survform[docx]'") from error

    adding = hasattr(target, "add_table")
    if not (adding or isinstance(target, str | os.PathLike) or hasattr(target, "write")):
        raise OptionError(f"to_docx needs a path such as 'table.docx', not {target!r}.")
    document = target if adding else docx.Document()
    page = document.sections[-1]
    if not adding:
        document.core_properties.author = document.core_properties.comments = ""
        page.left_margin = page.right_margin = Pt(_MARGIN)
        if any(_fitting_size(table, _text_width(page)) < _COMFORTABLE for table in tables):
            page.orientation = WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
    if title:
        _write(document.add_paragraph(), title, _SIZE + 1, bold=True, keep=True, after=6)
    for table in tables:
        if table.title:
            _write(document.add_paragraph(), table.title, _SIZE, keep=True, after=3)
        parts = _side_by_side(table, _text_width(page))
        size = min(_fitting_size(part, _text_width(page)) for part in parts)
        for part in parts:
            _add_table(document, part, max(size, _LEGIBLE), _text_width(page))
            _write(document.add_paragraph(), "", 4)  # or Word would join the tables
    for note in notes:
        _write(document.add_paragraph(), note, _SIZE - 1.5)
    if not adding:
        document.save(os.fspath(target) if isinstance(target, os.PathLike) else target)


def _text_width(page: Any) -> float:
    """The room between a page's margins, in points. A document from pandoc states no sizes."""
    width = _PAGE_WIDTH if page.page_width is None else page.page_width.pt
    margins = [_MARGIN if m is None else m.pt for m in (page.left_margin, page.right_margin)]
    return float(width - sum(margins))


def _side_by_side(table: Table, room: float) -> list[Table]:
    """The table, cut between columns into parts that are legible. Each repeats the row labels."""
    width = len(table.rows[0])
    labels = list(range(table.labels if table.labels < width else 1))
    runs: list[list[int]] = [[]]
    for column in range(len(labels), width):
        wider = _with_columns(table, [*labels, *runs[-1], column])
        if runs[-1] and _fitting_size(wider, room) < _LEGIBLE:
            runs.append([])
        runs[-1].append(column)
    return [_with_columns(table, labels + run) for run in runs]


def _with_columns(table: Table, columns: list[int]) -> Table:
    """The table with only the `columns` at these positions."""
    header = None if table.header is None else [table.header[k] for k in columns]
    rows = [[row[k] for k in columns] for row in table.rows]
    return replace(table, header=header, rows=rows)


def _letters(table: Table) -> list[float]:
    """Each column's width in font sizes. Headings and long labels may wrap; numbers must not."""
    widths = []
    for k, column in enumerate(zip(*table.rows, strict=True)):
        letters = max(map(len, column))
        if k < table.labels:
            letters = min(letters, _LONGEST_FACT if table.header is None else _LONGEST_LABEL)
        if table.header is not None:
            word = max(map(len, table.header[k].split()), default=0)
            letters = max(letters, word + 1, min(len(table.header[k]) + 2, _LONGEST_HEADING))
        widths.append(_LETTER * (letters + 1.5))
    return widths


def _fitting_size(table: Table, room: float) -> float:
    """The largest font, up to the usual one, in which a table is no wider than `room`."""
    letters = _letters(table)
    exact = (room - _PADDING * len(letters)) / sum(letters)
    return min(_SIZE, int(2 * exact) / 2)  # Word's sizes are in half points


def _add_table(document: Any, table: Table, size: float, room: float) -> None:
    """Add a table with a journal's three rules, and a header that repeats on each page."""
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    rows = table.all_rows
    widths = [size * letters + _PADDING for letters in _letters(table)]
    # Labels that are too long even in a part of their own wrap.
    shrinkage = min(room / sum(widths), 1.0)
    widths = [shrinkage * width for width in widths]
    made = document.add_table(len(rows), len(widths))
    made.autofit = False
    for column, width in zip(made.columns, widths, strict=True):
        column.width = Pt(width)
    for k, (row, texts) in enumerate(zip(made.rows, rows, strict=True)):
        heading = k == 0 and table.header is not None
        properties = row._tr.get_or_add_trPr()
        properties.append(OxmlElement("w:cantSplit"))
        ruled = []
        if heading:
            properties.append(OxmlElement("w:tblHeader"))
            ruled = ["top", "bottom"]
        elif k == len(rows) - 1:
            ruled = ["bottom"]
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width = Pt(widths[j])
            _rule(cell, ruled if table.header is not None else [])
            cell.vertical_alignment = 3 if heading else 0  # Word's codes for bottom and top
            _write(cell.paragraphs[0], text, size, bold=heading, right=j >= table.labels)


def _rule(cell: Any, sides: list[str]) -> None:
    """Draw lines on `sides` of a cell. python-docx has no borders, so this writes Word's XML."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if sides:
        borders = OxmlElement("w:tcBorders")
        for side in sides:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)


def _write(
    paragraph: Any,
    text: str,
    size: float,
    bold: bool = False,
    right: bool = False,
    keep: bool = False,
    after: float = 1.5,
) -> None:
    """Put text in a paragraph, as a plain run in which no label can be markup or a field.

    `keep` holds it on the page of the next paragraph, and `after` is the space below, in points.
    """
    from docx.shared import Pt

    spaces, text = indent_of(one_line(text))
    run = paragraph.add_run(text)
    run.font.size = Pt(size)
    run.bold = bold
    layout = paragraph.paragraph_format
    layout.left_indent = Pt(5 * spaces)
    layout.alignment = 2 if right else 0  # Word's codes for right and left
    layout.space_before = Pt(1.5)
    layout.space_after = Pt(after)
    layout.line_spacing = 1.0
    layout.keep_with_next = keep
