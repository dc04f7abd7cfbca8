"""A table of text cells, and how numbers become text."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

_ASTRONOMICAL = 1e50  # a ratio that stands for infinity

_SMALLEST_PVALUE = 1e-16
"""Smaller p-values are shown as a bound, as in R. No approximation is accurate so far out."""


def format_number(value: float, digits: int = 4) -> str:
    """`digits` significant digits, but never fewer than all those before the point."""
    if math.isnan(value):
        return "NA"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if value == 0:
        return "0"
    # Beyond these, the zeros are harder to count than an exponent is to read.
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    # Round first, since 9.9996 becomes 10.00 and so has one decimal fewer.
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:.{max(digits - 1 - magnitude, 0)}f}"


def format_pvalue(value: float) -> str:
    """A p-value to three significant digits, or two with an exponent. It is never 0.000."""
    if value < _SMALLEST_PVALUE:
        return f"<{_SMALLEST_PVALUE:g}"
    return f"{value:.1e}" if value < 1e-3 else format_number(value, 3)


def journal_pvalue(value: float) -> str:
    """A p-value to three decimals, as journals ask, or "NE" if it is not estimable."""
    if math.isnan(value):
        return "NE"
    if value < 0.001:
        return "<0.001"
    if value >= 0.9995:  # it would round to 1.000
        return ">0.999"
    return f"{value:.3f}"


def pvalue_text(value: float, test: str = "") -> str:
    """A p-value for a plot, after the name of its `test`, and rounded as in a table."""
    text = journal_pvalue(value)
    relation = f"{text[0]} {text[1:]}" if text[0] in "<>" else f"= {text}"
    return f"{test} p {relation}".lstrip()


def is_unbounded(lower: float, upper: float) -> bool:
    """Whether an interval excludes nothing, so that its estimate is merely where a diverging fit
    stopped. That of a ratio then runs from 0 to infinity."""
    open_below = 0 <= lower < 1 / _ASTRONOMICAL or lower == -math.inf
    return open_below and upper > _ASTRONOMICAL


def format_interval(estimate: float, lower: float, upper: float, digits: int = 2) -> str:
    """Such as "1.30 (0.88, 1.93)", with "NE" for what is not estimable."""
    if math.isnan(estimate) or is_unbounded(lower, upper):
        return "NE"
    values = estimate, lower, upper
    # Add decimals until the ends can be told from the estimate, and the estimate from zero.
    for shown in range(digits, digits + 5):
        apart = len({round(v, shown) for v in values}) == len(set(values))
        if apart and (round(estimate, shown) or not estimate):
            break
    else:
        shown = digits
    # A value that is huge, or would still show as zero, gets two significant digits instead.
    texts = [
        f"{v:.{shown}f}" if 0 < abs(round(v, shown)) < 1e5 or v == 0 else format_number(v, 2)
        for v in values
    ]
    return "{} ({}, {})".format(*texts).replace("NA", "NE")


def format_count(value: float) -> str:
    """A count, or a sum of weights."""
    return f"{value:,.1f}".removesuffix(".0")


def format_likelihood(value: float) -> str:
    """Log likelihoods are read as differences, so they keep their decimals."""
    return f"{value:.3f}" if math.isfinite(value) else format_number(value)


def confidence(alpha: float) -> str:
    """The confidence level 1 - `alpha` as text, such as "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def one_line(text: str) -> str:
    """The text with spaces for its line breaks, and for the characters that XML forbids."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def indent_of(text: str) -> tuple[int, str]:
    """The number of leading spaces, which mark a level under its term, and the rest."""
    rest = text.lstrip(" ")
    return len(text) - len(rest), rest


@dataclass(frozen=True)
class Table:
    """Cells ready to print. The first `labels` columns are text, and align left."""

    header: list[str] | None
    rows: list[list[str]]
    labels: int = 1
    title: str = ""

    @property
    def all_rows(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]

    @classmethod
    def of_facts(cls, facts: list[tuple[str, str]]) -> Table:
        """A table without a header, with a name and its text in each row."""
        return cls(None, [[name, text] for name, text in facts], labels=2)

    @classmethod
    def of_frame(
        cls, frame: pd.DataFrame, title: str = "", index: bool = True, most: int | None = None
    ) -> Table:
        """Format a frame by its columns' names and values, showing at `most` so many rows."""
        hidden = 0 if most is None else max(len(frame) - most, 0)
        frame = frame.iloc[: len(frame) - hidden]
        header = [str(name) for name in frame.columns]
        columns = [_cells(str(name), column.tolist()) for name, column in frame.items()]
        numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
        if index:
            header.insert(0, str(frame.index.name or ""))
            columns.insert(0, [str(label) for label in frame.index])
        rows = [list(row) for row in zip(*columns, strict=True)]
        if hidden:
            rows.append([f"({hidden:,} more)"] + [""] * (len(header) - 1))
        leading_text = numeric.index(True) if True in numeric else len(numeric)
        return cls(header, rows, int(index) + leading_text, title)


def _cells(name: str, values: list[Any]) -> list[str]:
    """One column as text. Its `name` tells p-values and log likelihoods from other numbers."""
    if not all(isinstance(value, numbers.Real) for value in values):
        return ["" if value is None else str(value) for value in values]
    if name == "p" or "pvalue" in name:
        return [format_pvalue(value) for value in values]
    if name.lower() in ("loglik", "aic", "bic"):
        return [format_likelihood(value) for value in values]
    known = [value for value in values if math.isfinite(value)]
    # Counts have no decimals. Past 1e15 most floats are whole, and adding 0 turns -0 into 0.
    if all(value % 1 == 0 and abs(value) < 1e15 for value in known):
        return [f"{v + 0:.0f}" if math.isfinite(v) else format_number(v) for v in values]
    return [format_number(value) for value in values]
