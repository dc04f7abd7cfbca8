"""The marks that a misread file leaves on a column."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.errors import listing, warn
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.data.values import Factor

_SAMPLE = 2000
"""Enough values to show a pattern, and few enough to take no time beside a fit."""
_NEARLY_ALL = 0.8
"""Text is really numbers or dates if this share of its distinct values are. The rest are typos."""

_DASHES = {"-", "--", "–", "—"}
_MISSING_MARKS = frozenset(
    {"", ".", "..", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n", *_DASHES}
    | {"#n/a", "#value!", "#div/0!", "#ref!", "#name?", "#num!", "#null!", "b''"}
)
_NUMBER = r"[-+−]?[$€£]?(\d[\d,.'’ \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?\s?[%€]?"
_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}"
    r"|\d\d[A-Za-z]{3}\d{4}|[A-Za-z]{3,9}\.? \d\d?, \d{4})([ T:]\d.*)?"
)


def text_advice(value: Factor, name: str) -> str | None:
    """If the text is really numbers or dates, what is wrong with it and what to do."""
    sample = value.labels[:: len(value.levels) // _SAMPLE + 1]
    marks = [s for s in value.labels if s.strip().casefold() in _MISSING_MARKS]
    words = [s for s in sample if s not in marks]
    dates = [s for s in words if re.fullmatch(_DATE, s.strip())]
    if dates and len(dates) >= _NEARLY_ALL * len(words):
        return (
            f"{name} holds dates as text ({listing(dates, 3)}). "
            "Convert it with pd.to_datetime(..., format=...)."
        )
    plain = [s for s in words if re.fullmatch(_NUMBER, s.strip())]
    numeric = len(plain)
    # Among several numbers, "<5" is a limit of detection. Levels such as 0, 1, ">1" are categories.
    if len(plain) > 2:
        numeric += sum(bool(re.fullmatch(r"[<>≤≥]=?\s*" + _NUMBER, s.strip())) for s in words)
    if not plain or numeric < _NEARLY_ALL * len(words):
        return None
    # Quote the offenders in the order of the rows, so that the first is easy to find.
    present = [value.labels[k] for k in pd.unique(value.codes[value.codes >= 0])]
    parsed = pd.to_numeric(pd.Series(present, dtype=object), errors="coerce")
    odd = [s for s, number in zip(present, parsed, strict=True) if np.isnan(number)]
    if not odd:
        return f"{name} holds numbers as text ({listing(present, 3)}). Use as.numeric({name})."
    return (
        f"{name} is nearly all numbers, but {listing(odd)} cannot be read as such. Correct them, "
        "or read the file with decimal=',', thousands=',' or na_values=[...], as fits."
    )


def _spelling(label: str) -> str:
    """What is left of a label without the differences that a reader would overlook."""
    text = label
    if not (label.isascii() and label.isprintable()):
        text = " ".join(unicodedata.normalize("NFKC", label).split())
        text = "".join(filter(str.isprintable, text))
    text = " ".join(text.casefold().split())
    # Take "2.0" as "2", and "pos." as "pos".
    return re.sub(r"(?<=\d)[.,]0$|(?<=\w\w)\.$", "", text) if text[-1:] in ".0" else text


def check_spelling(value: Factor, name: str) -> None:
    """Warn of levels that look like one level typed two ways, or like a missing value."""
    groups: dict[str, list[str]] = {}
    for label in value.labels:
        groups.setdefault(_spelling(label), []).append(label)
    variants = [label for labels in groups.values() if len(labels) > 1 for label in labels]
    if variants:
        warn(
            f"{name} has levels that differ only by letter case, spaces, a final stop or the way "
            f"a character is encoded: {listing(variants, 6)}. They count as different levels. If "
            "they are the same, clean the column, as with .str.normalize('NFKC').str.strip()."
            "str.lower()."
        )
    # A lone "-" is a real level beside "+".
    suspects = _MISSING_MARKS - (_DASHES if any("+" in key for key in groups) else set())
    marks = [label for key in sorted(suspects) for label in groups.get(key, ())]
    if marks and value.text:
        warn(
            f"{name} has the value {listing(marks)}, which looks like a missing value but is "
            "taken as text. If it is missing, read the file with na_values=[...]; if it is a real "
            "level, make the column a Categorical."
        )


def check_thousands(numbers: Array, name: str) -> None:
    """Warn of a column such as 850, 1.234, 990, whose points seem to separate thousands.

    The sign is that every value is below 1,000, the large ones are whole, and the small ones have
    three decimals. A column in which every value had a separator cannot be told from decimals.
    """
    head = numbers[:_SAMPLE]
    if not 100 < np.fmax.reduce(head, initial=0) < 1000 or np.fmin.reduce(head) < 0:
        return
    # The values with a separator would read as 1.000 to 99.999.
    broken = head[head > np.floor(head)]
    if not len(broken) or broken.min() < 1 or broken.max() >= 100:
        return
    thousandths = np.round(broken * 1000)
    three_decimals = np.abs(broken * 1000 - thousandths).max() < 1e-8  # but for rounding error
    # A third decimal of 0 is no evidence, nor is one of 1, which may be there to break a tie.
    third_in_use = (thousandths % 10 > 1).any()
    # One or two large values may be codes for missing, such as 999.
    if three_decimals and third_in_use and len(np.unique(head[head >= 100])) >= 3:
        warn(
            f"{name} has whole numbers up to {np.nanmax(head):g} beside {listing(broken, 3)}. If "
            "those points separate thousands, read the file with thousands='.', decimal=','."
        )
