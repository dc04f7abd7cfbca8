"""Sizes past which survform refuses, before the time or the memory is spent.

They are far above real use. Assign to one (``survform.limits.MATRIX_CELLS = ...``) to move it.
"""

from collections.abc import Sequence

from survform.errors import DataError, listing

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


def check_result_size(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse to build `what` if it would hold more than `RESULT_CELLS` numbers."""
    if int(rows) * int(columns) > RESULT_CELLS:
        raise DataError(
            f"{what} would hold {rows:,} by {columns:,} numbers, over the limit of "
            f"{RESULT_CELLS:,} (survform.limits.RESULT_CELLS). {remedy}"
        )
