"""Linear hypotheses, ``matrix @ params = values``, from strings, matrices or terms.

A string is read by the formula parser. Each side of an equation becomes a vector that holds the
coefficient of each parameter and then a constant, and a constraint is the difference of two sides.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from survform import limits
from survform.errors import FormulaError, listing, suggestion
from survform.formula.parser import Node, name_node, parse
from survform.numerics import Array

_DEPENDENT = 1e-10
"""A row of length 1 that is this near to a combination of the others repeats them."""
_CONSISTENT = 1e-8
"""The value of such a row must be the one that they imply, to this relative rounding error."""
_LARGEST = 1e100
"""Coefficients between this and its reciprocal can be squared without overflow or underflow."""
_MOST_LABELS = 6
"""A message or a title shows no more constraints than this."""


@dataclass(frozen=True)
class Hypothesis:
    """Constraints on all of a model's parameters, with a label for each row."""

    matrix: Array
    values: Array
    labels: list[str]

    @classmethod
    def zero(cls, columns: Array, names: Sequence[str]) -> Hypothesis:
        """That the parameters at `columns` are zero."""
        matrix = np.zeros((len(columns), len(names)))
        matrix[np.arange(len(columns)), columns] = 1.0
        return cls(matrix, np.zeros(len(columns)), [f"{names[j]} = 0" for j in columns])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def text(self) -> str:
        """The constraints in words, cut short if they are many."""
        shown = self.labels[:_MOST_LABELS]
        if len(self) > _MOST_LABELS:
            shown.append("...")
        return ", ".join(shown) or "nothing to test"

    def independent(self, scale: Array) -> Hypothesis:
        """Without the rows that repeat others. `scale` is each parameter's natural size."""
        if len(self) == 0 or (len(self) == 1 and self.matrix.any()):
            return self
        rows = self.matrix * scale
        norm = np.linalg.norm(rows, axis=1)
        norm[norm == 0] = 1.0
        rows, values = rows / norm[:, None], self.values / norm
        # Pivoting puts a largest independent set of rows first.
        triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
        keep = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)])
        implied = rows @ np.linalg.lstsq(rows[keep], values[keep])[0]
        if not np.allclose(
            implied, values, rtol=_CONSISTENT, atol=_CONSISTENT * np.abs(values).max()
        ):
            raise FormulaError(f"The hypothesis {self.text} contradicts itself.")
        return Hypothesis(self.matrix[keep], self.values[keep], [self.labels[k] for k in keep])


def read_hypothesis(given: Any, names: Sequence[str]) -> Hypothesis:
    """From a string, a list of strings, a matrix, or a (matrix, values) pair."""
    if isinstance(given, list | tuple) and given and all(isinstance(s, str) for s in given):
        given = ", ".join(given)
    if isinstance(given, str):
        matrix, values = _from_text(given, names)
    else:
        paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        try:
            matrix = _by_name(given[0] if paired else given, names)
            values = np.broadcast_to(np.ravel(given[1]) if paired else 0, len(matrix)).astype(float)
        except (TypeError, ValueError):
            matrix, values = np.empty((0, 0)), np.empty(0)
        if matrix.shape[1:] != (len(names),) or not len(matrix):
            raise FormulaError(
                "A hypothesis is a string such as 'a = 0, b = c', a matrix with a column for each "
                f"of the {len(names)} parameters ({listing(names)}), or a (matrix, values) pair."
            )
    if not (np.abs(matrix).max(initial=0) < _LARGEST and np.abs(values).max() < _LARGEST):
        raise FormulaError("The numbers in a hypothesis must be finite, and below 1e100.")
    if not (np.abs(matrix) > 1 / _LARGEST).any(axis=1).all():
        raise FormulaError("Each part of a hypothesis must involve a parameter.")
    labels = [_describe(row, value, names) for row, value in zip(matrix, values, strict=True)]
    return Hypothesis(matrix, values, labels)


def _by_name(matrix: Any, names: Sequence[str]) -> Array:
    """A matrix whose columns, if they have labels, are matched to the parameters by label."""
    labels = matrix.axes[-1] if hasattr(matrix, "axes") else ()
    if any(isinstance(label, str) for label in labels):
        if not set(labels) <= set(names):
            raise ValueError
        matrix = matrix.reindex(list(names), axis=matrix.ndim - 1, fill_value=0)
    return np.atleast_2d(np.asarray(matrix, dtype=float))


def _describe(row: Array, value: float, names: Sequence[str]) -> str:
    """One constraint as an equation, such as "2*a - b = 0"."""
    parts = []
    for j in np.flatnonzero(row).tolist():
        sign = "-" if row[j] < 0 else "+"
        multiple = "" if abs(row[j]) == 1 else f"{abs(row[j]):g}*"
        parts.append(f"{sign} {multiple}{names[j]}")
    return f"{' '.join(parts).removeprefix('+ ')} = {value + 0:g}"


def _from_text(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix and the values of equations such as "a = 0, b = c". A lone expression equals 0."""
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError("The hypothesis is too long. Give it as a matrix.")
    # Parameter names such as factor(x)[T.1] are not R syntax, so put each in backticks first.
    squeezed = {"".join(name.split()): name for name in names}
    patterns = [
        r"\s*".join(re.escape(part) for part in re.findall(r"[\w.]+|\S", name))
        for name in sorted(names, key=len, reverse=True)
        if not re.fullmatch(r"[\d.\s]*", name)
    ]
    pattern = (
        rf"`(?:[^`\\]|\\.)*`?|(?<![\w.])(?P<name>{'|'.join(patterns) or '(?!)'})(?![\w.\[(:])|=+"
    )

    def quote(match: re.Match[str]) -> str:
        """A parameter's name in backticks, or "=" as "~", which the parser binds most loosely."""
        if name := match["name"]:
            return name_node(name if name in names else squeezed["".join(name.split())]).text
        return "~" if match[0][0] == "=" else match[0]

    try:
        tree = parse(f"c({re.sub(pattern, quote, text.replace('**', '^'))})")
    except FormulaError:
        raise _unreadable(text, names) from None
    # A chain such as a = b = c makes one constraint fewer than it has sides.
    if (
        sum(max(len(node.args) - 1, 1) if "~" in node.text else 1 for node in tree.args)
        > limits.TERMS
    ):
        raise FormulaError(f"The hypothesis has over {limits.TERMS:,} constraints. Test fewer.")
    rows = []
    with np.errstate(all="ignore"):
        for node in tree.args if tree.kind == "call" else ():
            node = node.args[0] if node.kind == "bracket" else node
            equation = node.kind == "chain" and node.value[0] == "~"
            sides = [_linear(side, names) for side in (node.args if equation else [node])]
            rows += [side - sides[-1] for side in sides[:-1]] or sides
    if not rows:
        raise _unreadable(text, names)
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _unreadable(text: str, names: Sequence[str]) -> FormulaError:
    """The error for `text` that is not linear in the parameters."""
    return FormulaError(
        f"Cannot read {text[:80]!r} as a linear hypothesis, such as 'a = 0, 2*b - c = 1'."
        f"{suggestion(text.partition('=')[0][:200], names)} The parameters are "
        f"{listing(names, 12)}. To test a whole factor, use terms=[...]."
    )


def _linear(node: Node, names: Sequence[str]) -> Array:
    """A linear expression as a vector: the coefficient of each parameter, then the constant."""
    out = np.zeros(len(names) + 1)
    if node.kind == "number":
        out[-1] = node.value
    elif node.kind == "name" and node.value in names:
        out[names.index(node.value)] = 1.0
    elif node.kind == "bracket" or (node.kind == "unary" and node.value in "+-"):
        out = _linear(node.args[0], names) * (-1 if node.value == "-" else 1)
    elif node.kind == "call" and node.value == "log" and len(node.args) == 1:
        inner = _linear(node.args[0], names)
        if inner[:-1].any():
            raise _unreadable(node.text, names)
        out[-1] = np.log(inner[-1])
    elif node.kind == "chain":
        out = _linear(node.args[0], names)
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            right = _linear(operand, names)
            if operator in ("+", "-"):
                out = out + right if operator == "+" else out - right
            elif operator in ("*", "/") and not right[:-1].any():
                out = out * right[-1] if operator == "*" else out / right[-1]
            elif operator == "*" and not out[:-1].any():
                out = out[-1] * right
            else:
                raise _unreadable(node.text, names)
    else:
        raise _unreadable(node.label, names)
    return out
