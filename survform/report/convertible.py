"""How a result shows in a notebook or a document, and the formats of a table handed out alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


class Displayed:
    """Something that shows as its `summary()`: in a terminal, a notebook or a Quarto document."""

    summary: Callable[..., Any]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()

    def _repr_markdown_(self) -> str:
        return self.summary().as_markdown()


class Convertible(Displayed):
    """Something that converts to other formats as its `summary()` does."""

    def as_text(self) -> str:
        """The table as it prints.

        Returns
        -------
        str
            Plain text with aligned columns.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> "Median" in table.as_text()
        True
        """
        return self.summary().as_text()

    def as_html(self) -> str:
        """The table for a web page.

        Returns
        -------
        str
            An HTML fragment that needs no style sheet.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> table.as_html().count("<table")
        1
        """
        return self.summary().as_html()

    def as_latex(self) -> str:
        """The table for a paper.

        Returns
        -------
        str
            LaTeX that needs the booktabs package.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> "toprule" in table.as_latex()
        True
        """
        return self.summary().as_latex()

    def as_csv(self) -> str:
        """The printed cells, for a spreadsheet.

        Returns
        -------
        str
            CSV in which no cell is a formula.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> table.as_csv().splitlines()[1]
        'Patients,138,90'
        """
        return self.summary().as_csv()

    def as_markdown(self) -> str:
        """The table for a Markdown page.

        Returns
        -------
        str
            Pipe tables.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> table.as_markdown().splitlines()[2]
        '| Patients | 138 | 90 |'
        """
        return self.summary().as_markdown()

    def to_docx(self, path: Any, *, title: str | None = None) -> None:
        """Write a Word file, whose table can be edited. It needs ``survform[docx]``.

        Parameters
        ----------
        path : path, binary file or docx.Document
            An open document is added to, and not saved.
        title : str, optional
            A bold line above the table, which Word keeps on the same page.

        Examples
        --------
        >>> import io
        >>> import survform as sf
        >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> table.to_docx(io.BytesIO(), title="Table 2. Overall survival")
        """
        self.summary().to_docx(path, title=title)
