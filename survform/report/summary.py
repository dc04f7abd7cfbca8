"""The one renderer: a title, tables and notes as text, HTML, LaTeX, CSV, Markdown or Word.

Cells hold users' names and levels, so every format escapes them.
"""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from survform.errors import OptionError, check_text, check_texts
from survform.report.table import Table, indent_of, one_line
from survform.report.word import write_docx

_NOTE_WIDTH = 88
"""The characters in a line of a printed note, so that it fits a terminal or a notebook cell."""


class Summary(summary.Summary):
    """A printable report. It shows as a table in a notebook."""

    def __init__(self, title: str, blocks: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self.title = title
        self.notes = list(notes)
        self._blocks = [block for block in blocks if block.rows]

    @cached_property
    def tables(self) -> list[Any]:  # type: ignore[override]
        """The tables, in statsmodels' class. One that is added or removed here is so in print."""
        return [_SafeTable(block) for block in self._blocks]

    @property
    def blocks(self) -> list[Table]:
        """The tables, as cells of text."""
        # Until someone has asked for `tables`, they cannot have been edited.
        if "tables" not in vars(self):
            return self._blocks
        return [_block_of(table) for table in self.tables]

    def add_table_2cols(
        self,
        res: Any,
        title: str | None = None,
        gleft: Any = None,
        gright: Any = None,
        yname: str | None = None,
        xname: Any = None,
    ) -> None:
        """Add a table of facts, with the arguments of statsmodels' method.

        Parameters
        ----------
        res : object
            Not used: statsmodels reads default facts from it.
        title : str, optional
            The table's title.
        gleft, gright : list of (str, list)
            The facts, each a name and its values. Those of `gright` follow those of `gleft`.
        yname, xname : None
            Not supported. Giving either is an error.

        Examples
        --------
        >>> import survform as sf
        >>> summary = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung")).summary()
        >>> summary.add_table_2cols(None, gleft=[("Population", ["intention to treat"])])
        >>> summary.as_text().splitlines()[-1]
        'Population  intention to treat'
        """
        try:
            pairs = [*(gleft or ()), *(gright or ())]
            rows = [[str(name), " ".join(map(str, values))] for name, values in pairs]
        except (TypeError, ValueError):
            rows = []
        if not rows or yname or xname:
            raise OptionError("Give gleft= as [(name, [value]), ...], and no yname= or xname=.")
        self.tables.append(_SafeTable(Table(None, rows, 2, title or "")))

    @property
    def extra_txt(self) -> str:
        """The notes below the tables, a line for each."""
        return "\n".join(self.notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below the tables.

        Parameters
        ----------
        etext : list of str
            The notes, each of which becomes a paragraph.

        Examples
        --------
        >>> import survform as sf
        >>> summary = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung")).summary()
        >>> summary.add_extra_txt(["Times are in days."])
        >>> summary.extra_txt
        'Times are in days.'
        """
        self.notes += check_texts("etext", etext)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def _repr_markdown_(self) -> str:
        return self.as_markdown()

    def as_text(self) -> str:
        """The report as it prints.

        Returns
        -------
        str
            Plain text with aligned columns.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.summary().as_text().splitlines()[-1]
        'sex=2   90      53     426        348        550'
        """
        parts = [_text_table(block) for block in self.blocks]
        if self.notes:
            wrapper = textwrap.TextWrapper(_NOTE_WIDTH, subsequent_indent="  ")
            parts.append("\n".join(wrapper.fill(one_line(note)) for note in self.notes))
        title = one_line(self.title)
        heading = f"{title}\n{'=' * _width(title)}\n" if title else ""
        return heading + "\n\n".join(parts)

    def as_html(self) -> str:
        """The report as HTML.

        Returns
        -------
        str
            A fragment that needs no style sheet. Names and levels in it are escaped.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.summary().as_html().splitlines()[1]
        '<p><strong>Kaplan-Meier estimate</strong></p>'
        """
        parts = [f"<p><strong>{_html(self.title)}</strong></p>"] if self.title else []
        parts += [_html_table(block) for block in self.blocks]
        parts += [f"<p><small>{_html(note)}</small></p>" for note in self.notes]
        # The classes stop notebooks from reading $...$ in a label as mathematics.
        return "\n".join(['<div class="survform tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """The report as LaTeX.

        Returns
        -------
        str
            A fragment for a document that uses the booktabs package.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> "sex=2 & 90 & 53 & 426 & 348 & 550" in curves.summary().as_latex()
        True
        """
        parts = [rf"\textbf{{{_latex(self.title)}}}"] if self.title else []
        parts += [_latex_table(block) for block in self.blocks]
        parts += [rf"{{\footnotesize {_latex(note)}\par}}" for note in self.notes]
        body = "\n\n\\medskip\n".join(parts)
        return f"\\begin{{flushleft}}\n{body}\n\\end{{flushleft}}"

    def as_csv(self) -> str:
        """The report as comma-separated values.

        Returns
        -------
        str
            The tables one after another, rounded as they print. A cell that a spreadsheet would
            take for a formula starts with an apostrophe.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.summary().as_csv().splitlines()[-1]
        'sex=2,90,53,426,348,550'
        """
        rows: list[list[str]] = [[self.title]] if self.title else []
        for block in self.blocks:
            if rows:
                rows.append([])
            if block.title:
                rows.append([block.title])
            rows += block.all_rows
        if self.notes:
            rows.append([])
            rows += [[note] for note in self.notes]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows([map(_inert, row) for row in rows])
        return out.getvalue()

    def as_markdown(self) -> str:
        """The report as Markdown.

        Returns
        -------
        str
            The title, the tables as pipe tables, and the notes.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.summary().as_markdown().splitlines()[-1]
        '| sex=2 | 90 | 53 | 426 | 348 | 550 |'
        """
        parts = [f"**{_markdown(self.title)}**"] if self.title else []
        parts += [_markdown_table(block) for block in self.blocks]
        return "\n\n".join(parts + [_markdown(note) for note in self.notes])

    def to_docx(self, path: Any, *, title: str | None = None) -> None:
        """Write a Word file, whose tables can be edited. It needs ``survform[docx]``.

        Parameters
        ----------
        path : path, binary file or docx.Document
            An open document is added to, and not saved.
        title : str, optional
            The bold line above the tables, in place of the summary's title.

        Examples
        --------
        >>> import io
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"))
        >>> fit.summary().to_docx(io.BytesIO())
        """
        heading = self.title if title is None else check_text("title", title)
        write_docx(path, heading, self.blocks, self.notes)


class _SafeTable(SimpleTable):
    """statsmodels' table, with our renderers wherever its own would leave a cell unescaped."""

    def __init__(self, block: Table) -> None:
        super().__init__(block.rows, block.header, title=block.title)
        self.block = block

    def as_html(self) -> str:
        return _html_table(self.block)

    def as_csv(self) -> str:
        return Summary("", [self.block]).as_csv()

    def as_latex_tabular(self, center: bool = True) -> str:
        text = _latex_table(self.block)
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text


def _block_of(table: SimpleTable) -> Table:
    """The cells of one of a summary's `tables`, which a user may have made with statsmodels."""
    if isinstance(table, _SafeTable):
        return table.block
    rows = [[str(cell) for cell in row] for row in table.data]
    return Table(None, rows, title=table.title or "")


def _width(text: str) -> int:
    """The columns that text fills in a terminal: none for an accent, two for a wide character."""
    if text.isascii():
        return len(text)
    visible = [c for c in text if not unicodedata.combining(c)]
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _text_table(table: Table) -> str:
    """A table as plain text, with labels to the left and numbers to the right."""
    rows = [[one_line(cell) for cell in row] for row in table.all_rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padding = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [c + padding[k] if k < table.labels else padding[k] + c for k, c in enumerate(row)]
        lines.append("  ".join(cells).rstrip())
    if table.header is not None:
        lines.insert(1, "-" * (sum(widths) + 2 * len(widths) - 2))
    if table.title:
        lines.insert(0, one_line(table.title))
    return "\n".join(lines)


def _html(text: str) -> str:
    """Text on one line, with HTML's special characters escaped."""
    return html.escape(one_line(text))


def _html_table(table: Table) -> str:
    """A table as HTML. Its styles are inline, so that they survive being pasted."""

    def row(cells: list[str], tag: str, rule: str = "") -> str:
        out = []
        for k, cell in enumerate(cells):
            spaces, text = indent_of(cell)
            side = "left" if k < table.labels else "right"
            style = f"text-align:{side};padding:2px 10px 2px {10 + 8 * spaces}px{rule}"
            out.append(f'<{tag} style="{style}">{_html(text)}</{tag}>')
        return f"<tr>{''.join(out)}</tr>"

    frame = "" if table.header is None else ";border-top:1px solid;border-bottom:1px solid"
    lines = [f'<table style="border-collapse:collapse;margin:0 0 12px 0{frame}">']
    if table.title:
        lines.append(f'<caption style="text-align:left">{_html(table.title)}</caption>')
    if table.header is not None:
        lines.append(f"<thead>{row(table.header, 'th', ';border-bottom:1px solid')}</thead>")
    return "\n".join([*lines, "<tbody>", *(row(r, "td") for r in table.rows), "</tbody></table>"])


# Braces keep [ and * from being read as options of the \\ before them, and -- from being a dash.
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*-"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
_LATEX |= {"`": r"\textasciigrave{}", "≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$", "μ": r"$\mu$"}
_LATEX |= {"×": r"$\times$", "→": r"$\rightarrow$"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


def _latex(text: str) -> str:
    """A cell as LaTeX, with its indent. A negative number gets a true minus sign."""
    spaces, text = indent_of(one_line(text))
    if _NUMBER.fullmatch(text):
        return r"\enspace " * spaces + re.sub("^-", "$-$", text)
    return r"\enspace " * spaces + text.translate(str.maketrans(_LATEX))


def _latex_table(table: Table) -> str:
    """A table as a booktabs tabular. A list of facts has no rules, and its text may wrap."""
    columns = "l" * table.labels + "r" * (len(table.rows[0]) - table.labels)
    lines = [" & ".join(map(_latex, row)) + r" \\" for row in table.all_rows]
    if table.header is None:
        columns = r"lp{0.7\linewidth}" if len(columns) == 2 else columns
    else:
        lines = [r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
    title = [_latex(table.title) + r"\par\nopagebreak"] if table.title else []
    return "\n".join([*title, rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])


def _inert(cell: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula. Numbers are left as they are."""
    cell = one_line(cell)
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell.strip())
    return "'" + cell if risky else cell


def _markdown(text: str) -> str:
    """Text with its indent kept, and whatever Markdown would read as markup escaped."""
    spaces, text = indent_of(one_line(text))
    text = re.sub(r"([\\`*_\[\]|$~^#])", r"\\\1", html.escape(text, quote=False))
    return "&nbsp;" * spaces + text


def _markdown_table(table: Table) -> str:
    """A pipe table. The format needs a header, so a table without one gets empty cells."""
    width = len(table.rows[0])
    rows = [
        [_markdown(cell) for cell in row] for row in [table.header or [""] * width, *table.rows]
    ]
    rows.insert(1, [":--"] * table.labels + ["--:"] * (width - table.labels))
    lines = [f"| {' | '.join(row)} |" for row in rows]
    title = [_markdown(table.title), ""] if table.title else []
    return "\n".join(title + lines)
