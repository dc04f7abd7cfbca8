"""The algebra of model terms (Wilkinson and Rogers 1973), in R's order.

A term is a set of variables, and each part of a formula stands for a list of terms. For lists A
and B, with all(A) the one term that has every variable of A,

    A + B     the terms of either          A - B       those of A that are not in B
    A:B       a union of one from each     A * B       A + B + A:B
    A / B     A + all(A):B                 A %in% B    A:all(B)
    A^k       A:A:...:A, k times

The result is sorted by the number of variables in a term, and otherwise keeps its order.

It works on our own syntax tree, and not through formulaic's, so that a formula can be refused
while it expands and a sum of thousands of terms needs no recursion.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from survform import limits
from survform.errors import FormulaError, warn
from survform.formula import bars
from survform.formula.parser import Node, name_node, names_in, parse

Term = tuple[Node, ...]
_Set = frozenset[int]

_WORK_PER_TERM = 200
"""Products form many terms that prove to be repeats. This bounds them, for each term allowed."""


@dataclass(frozen=True)
class Formula:
    """An expanded formula. `variables` also holds those whose terms were all subtracted."""

    response: Node | None
    terms: tuple[Term, ...]
    variables: tuple[Node, ...]
    intercept: bool

    @property
    def text(self) -> str:
        terms = [term_text(term) for term in self.terms]
        right = " + ".join(terms if self.intercept else ["0", *terms]) or "1"
        return f"{self.response.text} ~ {right}" if self.response else f"~ {right}"


def term_text(term: Term) -> str:
    """The term as it is written in a formula."""
    return ":".join(f"({v.text})" if v.kind in ("chain", "unary") else v.text for v in term)


def term_label(term: Term) -> str:
    """The term as it is named in tables, without backticks."""
    return ":".join(node.label for node in term)


def split(text: str) -> tuple[Node | None, Node]:
    """The two sides of a formula."""
    node = parse(text)
    if node.kind == "unary" and node.value == "~":
        return None, node.args[0]
    if node.kind == "chain" and node.value == ("~",):
        return node.args[0], node.args[1]
    raise FormulaError(
        f"{text[:80]!r} must have exactly one ~, as in 'Surv(time, status) ~ age + sex'."
    )


def expand(text: str, columns: Iterable[str] = ()) -> Formula:
    """Expand a formula. A dot stands for those of `columns` that the response does not use."""
    response, right = split(text)
    bars.refuse_double_bar(text, right)
    used = set(names_in(response)) if response else set()
    return _Algebra((name_node(name),) for name in columns if name not in used).run(response, right)


def update(old: str, change: str) -> str:
    """R's ``update``: in `change`, a dot stands for the same side of `old`, which has no dot."""
    before = expand(old)
    response, right = split(change)
    bars.refuse_double_bar(change, right)
    if response is None or response.kind == "dot":
        response = before.response
    algebra = _Algebra(before.terms, before.variables, before.intercept)
    return algebra.run(response, right).text


def labels_of(text: str) -> list[frozenset[str]]:
    """Each term of a right-hand side such as ``"a + a:b"``, as the set of its variables."""
    formula = expand(text if "~" in text else f"~ {text}")
    return [frozenset(node.label for node in term) for term in formula.terms]


class _Algebra:
    """The expansion of one right-hand side. A term is a set of places in `variables`.

    `dot` is the terms for which a dot stands. In an update, `dot_variables` and `intercept` are
    those of the old formula, which keeps its order of variables within interactions.
    """

    def __init__(
        self, dot: Iterable[Term], dot_variables: Sequence[Node] = (), intercept: bool = True
    ) -> None:
        self.dot_source, self.dot_variables = dot, dot_variables
        self.dot: list[_Set] | None = None
        self.dot_intercept, self.intercept = intercept, True
        self.sets: dict[str, _Set] = {}
        self.variables: list[Node] = []
        self.work = 0

    def run(self, response: Node | None, right: Node) -> Formula:
        ordered = sorted(self.terms(right), key=len)
        terms = tuple(self.members(term) for term in ordered)
        return Formula(response, terms, tuple(self.variables), self.intercept)

    def members(self, term: _Set) -> Term:
        """The variables of a term, in order of their first appearance in the formula."""
        return tuple(self.variables[place] for place in sorted(term))

    def alone(self, node: Node) -> _Set:
        """The term of one variable, which is given a place if it is new."""
        if node.text not in self.sets:
            if len(self.variables) >= limits.VARIABLES:
                raise FormulaError(
                    f"The formula has more than {limits.VARIABLES:,} variables "
                    "(survform.limits.VARIABLES). Choose among them first, as with screen()."
                )
            self.sets[node.text] = frozenset([len(self.variables)])
            self.variables.append(node)
        return self.sets[node.text]

    def spend(self, size: int, work: int) -> None:
        """Count the `work` of forming terms, and refuse if it or their number, `size`, is vast."""
        self.work += work
        if size > limits.TERMS + len(self.variables) or self.work > _WORK_PER_TERM * limits.TERMS:
            raise FormulaError(
                f"The formula expands to more than {limits.TERMS:,} terms. "
                "Lower the order of its interactions."
            )

    def terms(self, node: Node, adding: bool = True) -> list[_Set]:
        """The terms for which `node` stands. A 0 or a 1 sets `intercept` and is no term.

        `adding` is False under a minus sign, where ``- 1`` removes the intercept.
        """
        if bars.is_random(node):
            return [self.alone(level) for level in bars.unnested(node)]
        if node.kind == "bracket":
            return self.terms(node.args[0], adding)
        if node.kind == "dot":
            if self.dot is None:
                for variable in self.dot_variables:
                    self.alone(variable)
                self.dot = [reduce(or_, map(self.alone, term)) for term in self.dot_source]
                self.intercept &= self.dot_intercept
            return self.dot
        if node.kind == "number" and node.value in (0, 1):
            self.intercept = bool(node.value) == adding
            return []
        if node.kind == "unary" and node.value in "+-":
            inner = self.terms(node.args[0], adding == (node.value == "+"))
            return inner if node.value == "+" else []
        if node.kind == "chain" and node.value[0] in ("+", "-"):
            return self.sum(node, adding)
        if node.kind == "chain" and node.value[0] == "^":
            return self.power(node)
        if node.kind == "chain" and set(node.value) <= {"*", "/", ":", "%in%"}:
            return self.product(node)
        return [self.alone(_checked_variable(node))]

    def sum(self, node: Node, adding: bool) -> list[_Set]:
        """The terms of a chain of + and -, from left to right."""
        total = dict.fromkeys(self.terms(node.args[0], adding))
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            terms = self.terms(operand, adding == (operator == "+"))
            if operator == "+":
                total.update(dict.fromkeys(terms))
            else:
                for term in terms:
                    if term not in total:
                        label = term_label(self.members(term))
                        warn(f"The formula subtracts {label}, which is not one of its terms.")
                    total.pop(term, None)
            self.spend(len(total), len(terms))
        return list(total)

    def cross(self, left: list[_Set], right: list[_Set]) -> list[_Set]:
        """A:B, the union of each term on the `left` with each on the `right`."""
        self.spend(0, len(left) * len(right))
        return self.distinct(a | b for a in left for b in right)

    def distinct(self, terms: Iterable[_Set]) -> list[_Set]:
        """The terms without repeats, in order."""
        out = list(dict.fromkeys(terms))
        self.spend(len(out), len(out))
        return out

    def product(self, node: Node) -> list[_Set]:
        """The terms of a chain of ``:``, ``*``, ``/`` or ``%in%``, from left to right."""
        if any(operand.kind == "number" for operand in node.args):
            raise FormulaError(f"For arithmetic in a formula, write I({node.text}).")
        left = self.terms(node.args[0])
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            right = self.terms(operand)
            if operator == ":":
                left = self.cross(left, right)
            elif operator == "*":
                left = self.distinct(left + right + self.cross(left, right))
            elif operator == "/":
                left = self.distinct(left + self.cross([reduce(or_, left, _Set())], right))
            else:
                left = self.cross(left, [reduce(or_, right, _Set())])
        return left

    def power(self, node: Node) -> list[_Set]:
        """A^k: the terms of A, and their interactions up to order k."""
        degree = node.args[1]
        if degree.kind != "number" or not degree.value >= 1 or degree.value % 1:
            raise FormulaError(f"For arithmetic in a formula, write I({node.text}).")
        out = base = self.terms(node.args[0])
        if len(base) == 1 and degree.value > 1:
            warn(f"In a formula, {node.text} is just {node.args[0].text}. Write I({node.text}).")
        for _ in range(min(int(degree.value), len(base)) - 1):
            out = self.cross(base, out)
        return out


def _checked_variable(node: Node) -> Node:
    """The `node`, once it is clear that it can be a variable and is not a slip of syntax."""
    if node.kind in ("number", "logical", "null"):
        raise FormulaError(f"{node.text} is not a term. For arithmetic, use I(), as in I(x + 2).")
    if node.kind == "string":
        raise FormulaError(f"{node.text} is a string. Write a column as `{node.value}`.")
    if node.kind in ("chain", "unary") and "~" in node.value:
        raise FormulaError(f"{node.text} has a second ~. A formula has one.")
    if bars.names_intercept(node):
        raise FormulaError(f"A random effect needs brackets, as in (1 | {node.args[1].text}).")
    if any(arg.kind == "chain" and "+" in arg.value for arg in node.args if node.kind != "call"):
        warn(
            f"All of {node.text} is one logical variable, because + binds first. "
            "Put the comparison in I() to make it one term among others."
        )
    return node
