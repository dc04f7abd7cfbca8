"""Errors and warnings, and the checks of options that every function shares."""

from __future__ import annotations

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any


class SurvformError(Exception):
    """The base class of every exception that survform raises on purpose."""


class FormulaError(SurvformError, ValueError):
    """A formula, expression or hypothesis cannot be read, or does not suit the model."""


class LengthError(FormulaError):
    """Values that a formula combines differ in length."""


class DataError(SurvformError, ValueError):
    """The data cannot support the analysis that was asked for."""


class OptionError(SurvformError, ValueError):
    """An argument has a value that is unknown, or that has no meaning for this model."""


class StorageError(SurvformError, ValueError):
    """A saved result cannot be read, or was saved without something that is now needed."""


class SurvformWarning(UserWarning):
    """The base class of every warning that survform gives."""


class ConvergenceWarning(SurvformWarning):
    """A fit did not converge, or an estimate is infinite."""


_LONGEST_TEXT = 200
"""Text from the data is cut to this many characters, since a cell may hold a whole document."""

_held: ContextVar[list[SurvformWarning] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[SurvformWarning]]:
    """Keep survform's warnings in a list, instead of giving them.

    It acts on the calling thread alone. `warnings.catch_warnings` would swap the filters of the
    whole process, and leave them changed when threads overlap.
    """
    held: list[SurvformWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[SurvformWarning] = SurvformWarning) -> None:
    """Give a warning that points at the first caller outside the package."""
    held = _held.get()
    if held is not None:
        held.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and _is_internal(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_internal(frame: FrameType) -> bool:
    """Whether a frame of the stack is survform's, or that of a library that wraps its functions."""
    module = frame.f_globals.get("__name__", "")
    return (
        frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep)
        or module in ("functools", "contextlib")
        or module.startswith("numpy.")
    )


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message: ``'a', 'b', ...``."""
    first = list(islice(values, most + 1))
    words = [_shown(value) for value in first[:most]]
    if len(first) > most:
        words.append("...")
    return ", ".join(words)


def _shown(value: Any) -> str:
    """One value for a message: text in quotes, and a float without its rounding error."""
    if isinstance(value, str):
        text = value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "..."
        return repr(str(text))  # NumPy's strings would show their type
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def suggestion(name: str, known: Iterable[str]) -> str:
    """`` Did you mean ...?`` if a known name is close to `name`, else nothing."""
    folded = {k.strip().casefold(): k for k in known}
    close = difflib.get_close_matches(str(name)[:_LONGEST_TEXT].strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{name}={_brief(value)} is not known. Use one of {listing(choices, 30)}."
        )
    return value


def cause_given(cause: Any, name: str, earlier: Any) -> tuple[Any, str]:
    """The value of `cause=` or of its `earlier` spelling, `name`, and which was used."""
    if earlier is None:
        return cause, "cause"
    if cause is not None:
        raise OptionError(f"{name}= and cause= mean the same. Give only cause=.")
    return earlier, name


def check_text(name: str, value: Any) -> Any:
    """Return `value` if it is a string or None."""
    if value is not None and not isinstance(value, str):
        raise OptionError(f"{name} must be a name, as a string, not {_brief(value)}.")
    return value


def check_texts(name: str, value: Any) -> list[str]:
    """`value`, which is a string, several or None, as a list."""
    if value is None or isinstance(value, str):
        return [] if value is None else [value]
    several = isinstance(value, Iterable) and not isinstance(value, Mapping)
    texts = list(value) if several else [value]
    if not all(isinstance(text, str) for text in texts):
        raise OptionError(f"{name} must be a string or a list of strings, not {_brief(value)}.")
    return texts


def _brief(value: Any) -> str:
    """A wrong argument, which may be a whole table, in a few words."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"<{type(value).__name__}>"


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    numpy_flag = type(value).__name__ in ("bool", "bool_")  # by name, so as not to import NumPy
    if not (isinstance(value, bool) or numpy_flag):
        raise OptionError(f"{name}={_brief(value)} must be True or False.")
    return bool(value)


def check_count(name: str, value: Any, least: int = 0) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or value < least:
        raise OptionError(f"{name}={_brief(value)} must be a whole number, {least} or more.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Return `alpha` if it is a significance level."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives 95% confidence intervals."
        )
    value = float(alpha)
    if value > 0.5:  # most likely the confidence level
        warn(
            f"alpha={value:g} gives {100 * (1 - value):.10g}% intervals, since alpha is one minus "
            f"the confidence level. For {100 * value:.10g}% intervals, write "
            f"alpha={1 - value:.10g}."
        )
    return value
