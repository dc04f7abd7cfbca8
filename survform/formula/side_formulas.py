"""Formulas beside the main one: cure=, ancillary=, censoring= and a propensity's.

They have no response of their own that would keep the outcome out of their dot.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from survform.data.response import Surv
from survform.errors import FormulaError, warn
from survform.formula.parser import Node, name_node, names_in, parse
from survform.formula.terms import expand, split

if TYPE_CHECKING:
    from survform.formula.request import Request


def has_dot(node: Node) -> bool:
    """Whether the dot that means "all other columns" occurs anywhere in `node`."""
    return node.kind == "dot" or any(map(has_dot, node.args))


def response_parts(response: Surv, columns: Collection[str]) -> dict[str, Node]:
    """The expression behind each part of a response, such as its "time" and its "status"."""
    parts = {}
    for role, label in response.names.items():
        with suppress(FormulaError):  # the name of a Series may be any text
            parts[role] = name_node(label) if label in columns else parse(label)
    return parts


def outcome_names(request: Request) -> list[str]:
    """The names that the response reads, whether it is written out or was built beforehand."""
    node = split(request.formula)[0]
    if node is None:
        return []
    built = request.context.get(node.value) if node.kind == "name" else None
    if not isinstance(built, Surv):
        return names_in(node)
    parts = response_parts(built, request.columns.names)
    return [name for part in parts.values() for name in names_in(part)]


def without_dot(text: str, request: Request) -> str:
    """A side formula with its dot written out, so that it means the same in every refit.

    The dot stands for each column but the outcome, the id and the formula's own left side.
    """
    right = split(text)[1]
    if not has_dot(right):
        return text
    left_out = set(outcome_names(request))
    subject = request.per_row.get("id")
    if isinstance(subject, str):
        left_out.add(subject)
    # What is subtracted by name, as in '~ . - time', must be there to subtract.
    left_out -= set(names_in(right))
    formula = expand(text, [name for name in request.columns.names if name not in left_out])
    if right.kind == "dot" and not formula.terms:
        warn(f"The dot in {text!r} stands for nothing, since the data has no other columns.")
    return formula.text
