"""Covariates that are made of the outcome, and so are not known while the row is at risk.

A hazard at time t may depend only on what is known just before t. A term such as ``x:log(time)``,
meant as a time-varying effect, uses each row's final time instead.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from survform.data.response import Surv
from survform.errors import listing, warn
from survform.formula.parser import Node, names_in
from survform.formula.side_formulas import response_parts
from survform.formula.terms import Formula


def check_hindsight(
    formulas: Mapping[str, Formula], response: Surv, columns: Collection[str]
) -> None:
    """Warn of a term that reads the follow-up time or the status. An entry time is fine."""
    node = formulas[""].response
    if node is None or node.kind != "call":
        return
    variables = [v for formula in formulas.values() for term in formula.terms for v in term]
    offending, outcome = reading_outcome(variables, response, columns)
    if offending:
        warn(
            f"{listing(offending)} on the right of the ~ reads {listing(outcome)}, which is the "
            "outcome, so the model predicts the outcome from itself and its p-values mean nothing. "
            "For an effect that changes with time, write tt(x) with tt=lambda x, t: x * np.log(t), "
            "or tvc(x), in coxph."
        )


def reading_outcome(
    variables: Collection[Node], response: Surv, columns: Collection[str]
) -> tuple[list[str], list[str]]:
    """The `variables` that read the follow-up time, or else the status, and the columns read."""
    roles = response_parts(response, columns)
    known_at_entry = set(names_in(roles["entry"])) if "entry" in roles else set()
    used = {name for variable in variables for name in names_in(variable)}
    for role in ("time", "upper", "status"):
        if role not in roles:
            continue
        outcome = (set(_added(roles[role])) & set(columns)) - known_at_entry
        # The outcome can be rebuilt only from all of the columns that make it.
        if not outcome or not outcome <= used:
            continue
        if role == "time" and _cut_at_every_event(response):
            continue
        offending = dict.fromkeys(v.text for v in variables if outcome & set(names_in(v)))
        return list(offending), sorted(outcome)
    return [], []


def _added(node: Node) -> list[str]:
    """The names in an expression, but for those subtracted, as the entry is in exit - entry."""
    if node.kind == "chain" and node.value[0] in "+-":
        signs = zip(("+", *node.value), node.args, strict=True)
        return [name for sign, part in signs if sign == "+" for name in _added(part)]
    return [node.value] if node.kind == "name" else [n for a in node.args for n in _added(a)]


def _cut_at_every_event(response: Surv) -> bool:
    """Whether no event falls inside any row, so that a row's stop is the time of its risk set."""
    if response.entry is None or not len(response):
        return False
    events = np.unique(response.time[response.event])
    first = np.searchsorted(events, response.entry, "right")
    return bool((first >= np.searchsorted(events, response.time, "left")).all())
