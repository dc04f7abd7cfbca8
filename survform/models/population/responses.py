"""Formulas whose left side may be a bare follow-up time, or nothing."""

from __future__ import annotations

from dataclasses import replace

from survform.data.response import Surv
from survform.formula.parser import parse
from survform.formula.request import Request


def has_status(request: Request) -> bool:
    """Whether the left side is a `Surv`, as a call or from the context."""
    node = request.expanded.response
    if node is None or node.kind not in ("call", "name"):
        return False
    if node.kind == "call":
        return bool(node.value == "Surv")
    return node.value not in request.columns and isinstance(request.context.get(node.value), Surv)


def read_as_follow_up(request: Request) -> None:
    """Make the request's left side a `Surv`. An empty one is a follow-up of 0 for every row."""
    if not has_status(request):
        node = request.expanded.response
        time = f"rep(0, {len(request.columns)})" if node is None else node.text
        request.expanded = replace(request.expanded, response=parse(f"Surv({time})"))
