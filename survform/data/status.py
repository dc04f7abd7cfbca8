"""Reading a status column: which rows are events."""

from __future__ import annotations

import re
from numbers import Integral
from typing import Any

import numpy as np

from survform.data.misread import text_advice
from survform.data.values import Factor, Logical, Value, level_label, to_numbers
from survform.errors import DataError, OptionError, listing, warn
from survform.numerics import Array

# These patterns only choose warnings and advice. They never decide which rows are events.
_CENSORED = re.compile(
    r"\W*(cens|(right|admin\w*)\W+cens|alive|living|surviv|stable|ongoing|lost|withdr|not?\b"
    r"|(0|n|none|false|s0|\w+.free)\W*$|0\W)",
    re.I,
)
_CENSORING_FLAG = re.compile(r"(?:(?:as\.)?factor\()?(cnsr|(?:is.)?censored)\)?", re.I)
_HAPPENED = re.compile(r"\s*(dead|death|died|deceased|yes|true|event|fail(ed|ure)?)\s*$", re.I)


def check_censoring_flag(name: str) -> None:
    """Warn of a status whose name says that 1 is censored, as CDISC's CNSR does."""
    if match := _CENSORING_FLAG.fullmatch(name):
        flag = match[1]
        warn(
            f"By its name, {flag} is 1 for a censored row, but in a status 1 is the event. "
            f"Write Surv(time, {flag} == 0); or {flag} == 1, if 1 really is the event."
        )


def check_censoring_level(labels: list[str], name: str) -> None:
    """Warn where the first level, which counts as censoring, does not look like it.

    A formula that spells out the levels has chosen, unless its choice is plainly an event.
    """
    first = labels[0]
    likely = [label for label in labels if _CENSORED.match(label)]
    spelled_out = re.match(r"(factor|relevel)\(.*,", name)
    if first in likely or (spelled_out and not likely and not _HAPPENED.match(first)):
        return
    conventional = "0" if first.isdigit() else "censored"
    censoring = likely[0] if likely else conventional
    order = listing([censoring, *(label for label in labels if label != censoring)], 12)
    warn(
        f"The first level of {name}, {first!r}, counts as censored. If it is an event, write "
        f"factor({name}, levels = c({order})). If it is censoring, spell out the levels likewise, "
        "with it first."
    )


def event_codes(value: Value, name: str, among: Array | None) -> tuple[Array, str]:
    """1, 0 or -1 (missing) for each row, and a description of what counted as the event.

    As in R, a status is 0/1, logical, or 1/2 with 2 as the event. Other values are refused, unless
    they are outside the rows `among`, which are those that the analysis uses.
    """
    if isinstance(value, Factor):
        if advice := text_advice(value, name):
            raise DataError(f"The status {name} is text. {advice}")
        events = [s for s in value.labels if not _CENSORED.match(s)]
        example = next(filter(_HAPPENED.match, events), events[-1] if events else "dead")
        raise DataError(
            f"The status {name} is text: {listing(value.labels)}. Say which value is the event, "
            f"as in Surv(time, {name} == {example!r}), or use factor({name}, levels=c(...)) with "
            "censoring first for competing risks."
        )
    numbers = to_numbers(value, name)
    zero, one = numbers == 0, numbers == 1
    label = name if isinstance(value, Logical) else f"{name} = 1"
    if np.count_nonzero(zero) + np.count_nonzero(one) == len(numbers):
        return one, label
    known = ~np.isnan(numbers)
    two = numbers == 2
    if two.any() and (one | two)[known].all():
        return np.where(known, two, -1), f"{name} = 2"
    odd = known & ~zero & ~one
    if (odd if among is None or len(odd) == 1 else odd & among).any():
        event = f"{name} == {0 if _CENSORING_FLAG.fullmatch(name) else 1}"
        raise DataError(
            f"The status {name} holds {listing(np.unique(numbers[known]))}, but must be 0/1, 1/2 "
            f"or logical. Name the event, as in Surv(time, {event}), or use factor({name}) "
            "for competing risks. For start-stop rows, write Surv(start, stop, status)."
        )
    return np.where(known, one, -1), label


def find_state(given: Any, labels: list[str], name: str) -> int:
    """The position in `labels` of the state that the caller named.

    A number is a state's code. Only if no label is a number can it mean the n-th state, from 1.
    """
    label = level_label(given.item() if isinstance(given, np.generic) else given)
    if label in labels:
        return labels.index(label)
    coded = any(text.lstrip("-").replace(".", "").isdigit() for text in labels)
    if isinstance(given, Integral) and not coded and 1 <= int(given) <= len(labels):
        return int(given) - 1
    raise OptionError(f"{name}={given!r} is not known. Use one of {listing(labels, 12)}.")
