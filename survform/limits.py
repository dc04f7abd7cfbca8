"""Sizes past which survform refuses, before the time or the memory is spent.

They are far above real use. Assign to one (``survform.limits.MATRIX_CELLS = ...``) to move it.
Whatever they allow must also fit in the memory that is free.
"""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path

from survform.errors import DataError, OptionError, check_count, listing

FORMULA_LENGTH = 200_000
"""Characters in a formula, expression or hypothesis. A sum of distinct names does not count."""

NESTING = 60
"""Depth of brackets, calls and unary operators."""

VARIABLES = 200_000
"""Variables in a formula."""

TERMS = 10_000
"""Interactions after ``*`` and ``^`` are expanded, and constraints in a hypothesis."""

RANGE_LENGTH = 1_000_000
"""Values in ``a:b`` or ``seq()``; ten times as many in all the ranges of a formula."""

BASIS_COLUMNS = 200
"""Degrees of freedom of a spline, and intervals of ``cut``."""

DEGREE = 25
"""Degree of a polynomial or of a spline's pieces."""

STATES = 200
"""States, or competing causes, of one response."""

DESIGN_COLUMNS = 5_000
"""Columns of a design matrix. The Cox model's elastic net may have one more for each term."""

MATRIX_CELLS = 1_000_000_000
"""Numbers in a design matrix (8 GB)."""

RESULT_CELLS = 100_000_000
"""Numbers in one column set of a prediction or an expanded table (0.8 GB each)."""

WORK_CELLS = 2_000_000_000
"""Values of curves that are worked out, a block at a time, for one mean curve (about a minute)."""

REFITS = 1_000_000
"""Bootstrap resamples, imputations, cycles of one imputation, or penalties on a path."""

DRAWS = 100_000_000
"""Random permutations or simulations for one p-value."""

_UNCHECKED_BYTES = 200_000_000
"""Less than this is taken to fit, which spares ordinary analyses from asking the system."""


def check_refits(name: str, value: object, least: int) -> int:
    """Return `value` if it is a whole number from `least` to `REFITS`."""
    return _at_most(name, check_count(name, value, least), REFITS, "REFITS")


def check_draws(name: str, value: object) -> int:
    """Return `value` if it is a whole number from 1 to `DRAWS`."""
    return _at_most(name, check_count(name, value, 1), DRAWS, "DRAWS")


def _at_most(name: str, count: int, most: int, limit: str) -> int:
    """Return `count`, the argument `name`, unless it is over `most`, the constant `limit`."""
    if count > most:
        raise OptionError(
            f"{name}={count:,} would take too long: it is over the limit of {most:,} "
            f"(survform.limits.{limit}). Lower {name}."
        )
    return count


def check_states(labels: Sequence[str], name: str) -> None:
    """Refuse more than `STATES` states."""
    if len(labels) > STATES:
        raise DataError(
            f"{name} has {len(labels):,} states or causes ({listing(labels, 3)}), over the limit "
            f"of {STATES:,} (survform.limits.STATES). If it is an identifier or a time, it is in "
            "the wrong place."
        )


def check_coefficients(count: int) -> None:
    """Refuse a fit that needs a matrix of more than `DESIGN_COLUMNS` squared numbers."""
    if count > DESIGN_COLUMNS:
        raise DataError(
            f"The model would have {count:,} coefficients, over the limit of {DESIGN_COLUMNS:,} "
            "(survform.limits.DESIGN_COLUMNS). With so many covariates, use the lasso, "
            "CoxPH.from_formula(...).regularization_path(), or take them in turn with screen()."
        )


def check_result_size(rows: int, columns: int, what: str, remedy: str, arrays: int = 1) -> None:
    """Refuse to build `what` if it would hold more than `RESULT_CELLS` numbers, or if so many
    `arrays` of that size would not fit in memory."""
    if int(rows) * int(columns) > RESULT_CELLS:
        raise DataError(
            f"{what} would hold {rows:,} by {columns:,} numbers, over the limit of "
            f"{RESULT_CELLS:,} (survform.limits.RESULT_CELLS). {remedy}"
        )
    check_memory(arrays * int(rows) * int(columns), what, remedy)


def check_work(rows: int, times: int, what: str, remedy: str, cost: int = 1) -> None:
    """Refuse to work out `what` if it would take more than `WORK_CELLS` values, each of which
    counts `cost` times."""
    if int(rows) * int(times) * cost > WORK_CELLS:
        raise DataError(
            f"{what} would take too long: it needs {rows:,} curves at {times:,} times, over the "
            f"limit of {WORK_CELLS // cost:,} values (see survform.limits.WORK_CELLS). {remedy}"
        )


def check_memory(numbers: int, what: str, remedy: str) -> None:
    """Refuse to build `what` if so many `numbers` would not fit in the memory that is free."""
    needed = 8 * numbers  # bytes
    if needed <= _UNCHECKED_BYTES:
        return
    free = free_memory()
    if needed > free:
        raise DataError(
            f"{what} needs {needed / 1e9:.2g} GB of memory, and only {free / 1e9:.2g} GB is "
            f"free. {remedy}"
        )


def free_memory() -> float:
    """The bytes that this process can still take, by the machine's, the container's and its own
    limits. Linux would grant more and then end the process; elsewhere, this is infinite."""
    free = [math.inf]
    with contextlib.suppress(OSError, KeyError, ValueError):
        machine = _numbers("/proc/meminfo")
        free.append(1024 * (machine["MemAvailable:"] + machine["SwapFree:"]))
    with contextlib.suppress(OSError, KeyError, ValueError):
        # The container's cache of files can be given up, so only "anon" memory counts as used.
        most = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free.append(most - _numbers("/sys/fs/cgroup/memory.stat")["anon"])
    with contextlib.suppress(OSError, KeyError, ImportError):
        import resource

        most, _ = resource.getrlimit(resource.RLIMIT_AS)
        if most != resource.RLIM_INFINITY:
            free.append(most - 1024 * _numbers("/proc/self/status")["VmSize:"])
    return max(min(free), 0)


def _numbers(path: str) -> dict[str, int]:
    """The numbers by name, from one of Linux's files whose lines read "name number"."""
    lines = (line.split() for line in Path(path).read_text().splitlines())
    return {words[0]: int(words[1]) for words in lines if words[1:] and words[1].isdecimal()}
