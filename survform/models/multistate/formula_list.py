"""R's list of formulas for a multi-state model: a default, and rules for some transitions.

A rule such as ``"1:3 + 2:3 ~ age - sex / common + shared"`` names transitions on the left. On the
right it adds terms to theirs or takes some away, and after a slash it ties them together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from survform.errors import FormulaError, listing, warn
from survform.formula import terms as algebra
from survform.formula.evaluate import special_name
from survform.formula.parser import Node
from survform.formula.terms import Formula, Term
from survform.numerics import Array

_EXAMPLE = "as in '1:2 + 1:3 ~ age / common'"

Key = frozenset[str]


def key_of(term: Term) -> Key:
    """A term, whatever the order of its variables."""
    return frozenset(node.label for node in term)


@dataclass(frozen=True)
class Rule:
    """A formula after the first. `changes` are its terms in order, each added (True) or removed.

    With the option "common" the added terms have one set of coefficients, and a `one` among them
    stands for the baseline. With "shared" the baselines are proportional.
    """

    left: Node
    changes: tuple[tuple[bool, Term], ...]
    one: bool
    options: tuple[str, ...]

    @classmethod
    def read(cls, text: str, default: Formula) -> Rule:
        left, right = algebra.split(text)
        if left is None or left.value == "Surv":
            raise FormulaError(f"{text!r} must name transitions left of the ~, {_EXAMPLE}.")
        parts, options = _cut_at_options(text, right)
        changes = [
            (adding, term)
            for adding, part in parts
            for term in algebra.expand(algebra.update(default.text, f"~ {part}")).terms
        ]
        for node in (node for _, term in changes for node in term):
            if special_name(node) not in (None, "strata"):
                raise FormulaError(
                    f"{node.text} cannot belong to some transitions only, as in {text!r}. The "
                    "first formula may have cluster() and offset(), for all of them."
                )
        return cls(left, tuple(changes), (True, "1") in parts, options)

    @property
    def text(self) -> str:
        terms = [f"{'+' if add else '-'} {algebra.term_text(term)}" for add, term in self.changes]
        if self.one:
            terms.insert(0, "+ 1")
        right = " ".join(terms).removeprefix("+ ") or "0"
        if self.options:
            right += f" / {' + '.join(self.options)}"
        return f"{self.left.text} ~ {right}"

    def without(self, keys: set[Key]) -> Rule:
        return replace(self, changes=tuple(c for c in self.changes if key_of(c[1]) not in keys))

    def transitions(self, states: list[str], pairs: Array) -> Array:
        """Which of the (h, 2) `pairs` of states the left side names, in its order."""
        named: list[int] = []
        for adding, node in _summands(self.left):
            if not adding or node.kind != "chain" or node.value != (":",):
                raise FormulaError(f"{node.text} is not a transition. Write from:to, {_EXAMPLE}.")
            origin, target = (_states(side, states) for side in node.args)
            matching = np.isin(pairs[:, 0], origin) & np.isin(pairs[:, 1], target)
            named += np.flatnonzero(matching).tolist()
        if not named:
            warn(
                f"No row makes a transition of {self.left.text}, so its formula has no effect. "
                f"The states are {_numbered(states)}."
            )
        return np.array(list(dict.fromkeys(named)), dtype=int)


def _summands(node: Node) -> list[tuple[bool, Node]]:
    """The operands of a sum, and whether each is added."""
    if node.kind == "chain" and node.value[0] in "+-":
        rest = zip(node.value, node.args[1:], strict=True)
        return _summands(node.args[0]) + [(sign == "+", operand) for sign, operand in rest]
    if node.kind == "unary" and node.value in "+-":
        return [(node.value == "+", node.args[0])]
    return [(True, node)]


def _cut_at_options(text: str, right: Node) -> tuple[list[tuple[bool, str]], tuple[str, ...]]:
    """The summands before the slash, and the options after. As in R, nesting needs brackets."""
    summands = _summands(right)
    for k, (adding, node) in enumerate(summands):
        if node.kind == "chain" and "/" in node.value:
            at = node.value.index("/")
            pieces = zip(("", *node.value), node.args[: at + 1], strict=False)
            before = "".join(operator + operand.text for operator, operand in pieces)
            after = [*node.args[at + 1 :], *(operand for _, operand in summands[k + 1 :])]
            words = [n.text for a in after for _, n in _summands(_unbracketed(a))]
            if unknown := [word for word in words if word not in ("common", "shared")]:
                raise FormulaError(
                    f"After the slash of {text!r} come the options common and shared, not "
                    f"{unknown[0]}. Put nested terms in brackets, and starting values in init=."
                )
            parts = [(add, operand.text) for add, operand in summands[:k]]
            return [*parts, (adding, before)], tuple(words)
    return [(adding, node.text) for adding, node in summands], ()


def _unbracketed(node: Node) -> Node:
    return _unbracketed(node.args[0]) if node.kind == "bracket" else node


def _states(node: Node, states: list[str]) -> list[int]:
    """The positions of the states that one side of a colon names. A number counts from 1."""
    node = _unbracketed(node)
    if node.kind == "call" and node.value in ("c", "state"):
        return [k for argument in node.args for k in _states(argument, states)]
    if node.kind == "chain" and node.value == (":",):
        ends = [k for side in node.args for k in _states(side, states)]
        return list(range(min(ends), max(ends) + 1))
    if node.kind in ("string", "name") and node.value in states:
        return [states.index(node.value)]
    if node.kind == "number" and node.value in range(len(states) + 1):
        return [int(node.value) - 1] if node.value else list(range(len(states)))
    raise FormulaError(
        f"{node.text} is not a state. Use a quoted name or a number ({_numbered(states)}), or 0 "
        "for any state."
    )


def _numbered(states: list[str]) -> str:
    """The first states with the numbers that a formula knows them by, for a message."""
    return ", ".join(f"{k + 1} = {state!r}" for k, state in enumerate(states[:20]))


def union(default: Formula, rules: Sequence[Rule]) -> str:
    """The formula that has the terms of every transition."""
    added = [algebra.term_text(term) for rule in rules for add, term in rule.changes if add]
    return algebra.update(default.text, " + ".join([". ~ .", *added]))


@dataclass(frozen=True)
class Assignment:
    """What the rules come to for h transitions. Equal tokens mean the same coefficients.

    `tokens` maps each transition's terms to their tokens. `baseline` is the first that was named
    of those with the same baseline, and `scaled` marks those whose own is a multiple of that one's.
    """

    tokens: list[dict[Key, int]]
    baseline: Array
    scaled: Array

    @classmethod
    def of(
        cls, default: Formula, rules: Sequence[Rule], states: list[str], pairs: Array
    ) -> Assignment:
        size = len(pairs)
        tokens = [dict.fromkeys(map(key_of, default.terms), h) for h in range(size)]
        baseline = np.arange(size)
        scaled, tied = np.zeros((2, size), bool)
        for number, rule in enumerate(rules):
            named = rule.transitions(states, pairs)
            common = "common" in rule.options
            for adding, term in rule.changes:
                key = key_of(term)
                if not adding and len(named) and not any(key in tokens[h] for h in named):
                    warn(f"{rule.text!r} subtracts {listing(key)}, which is not one of its terms.")
                for h in named.tolist():
                    if adding:  # a token is the transition's number, or one beyond for each rule
                        tokens[h][key] = size + number if common else h
                    else:
                        tokens[h].pop(key, None)
            if len(named) > 1 and ("shared" in rule.options or (common and rule.one)):
                if tied[named].any():
                    raise FormulaError(
                        f"{rule.text!r} ties a baseline that an earlier formula has tied. Name all "
                        "the transitions of one baseline in one formula."
                    )
                baseline[named], tied[named] = named[0], True
                scaled[named[1:]] = "shared" in rule.options
        return cls(tokens, baseline, scaled)
