"""A DataFrame of tests that prints and converts as a summary does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from survform.report.convertible import Convertible
from survform.report.summary import Summary
from survform.report.table import Table

_HEADINGS = {"pvalue": "p", "aic": "AIC"}


class TestTable(Convertible, pd.DataFrame):
    """A DataFrame with a test in each row, which prints with a title and says what was tested.

    Whatever is selected or computed from it is a plain DataFrame.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung")).drop1()
    >>> table.loc["sex", "pvalue"].round(4).item()
    0.0017
    >>> table.as_markdown().count("sex")
    2
    """

    __test__ = False  # not a test case, whatever pytest makes of the name
    _metadata = ["_caption"]
    _caption: tuple[str, str, list[tuple[str, str]], list[str]] = ("", "statistic", [], [])

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        title: str,
        statistic: str,
        facts: Sequence[tuple[str, str]],
        notes: Sequence[str] = (),
    ) -> TestTable:
        """Give a table its `title`, the heading of its `statistic`, and lines above and below."""
        out = cls(table)
        out._caption = title, statistic, list(facts), list(notes)
        return out

    def summary(self) -> Summary:
        """The table as it prints."""
        title, statistic, facts, notes = self._caption
        table = pd.DataFrame(self)
        labels = table.index.to_frame(index=False).astype(str)
        if self.index.nlevels > 1:  # name each group of rows once
            outer = labels.iloc[:, 0]
            labels.iloc[:, 0] = outer.where(outer != outer.shift(), "")
        numbers = table.rename(columns=_HEADINGS | {"statistic": statistic})
        cells = Table.of_frame(numbers, index=False)
        rows = [[*left, *row] for left, row in zip(labels.to_numpy(), cells.rows, strict=True)]
        if "df" in table:
            place = labels.shape[1] + list(table).index("df")
            for row, df in zip(rows, table["df"], strict=True):
                row[place] = _degrees(df)
                if not row[place]:  # the first model of a sequence is tested against nothing
                    row[:] = ["" if cell == "NA" else cell for cell in row]
        header = [str(name or "") for name in self.index.names] + (cells.header or [])
        cells = replace(cells, header=header, rows=rows, labels=labels.shape[1])
        return Summary(title, [Table.of_facts(facts), cells], notes)

    def to_frame(self) -> pd.DataFrame:
        """The numbers, as a plain DataFrame."""
        return pd.DataFrame(self, copy=True)


def _degrees(df: Any) -> str:
    """Degrees of freedom as text, without decimals if they are whole. An F test has two."""
    if isinstance(df, tuple):
        return ", ".join(map(_degrees, df))
    return "" if pd.isna(df) else f"{df:.2f}".removesuffix(".00")
