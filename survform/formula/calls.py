"""The table of functions that a formula may call, and R's way of matching their arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from survform.data.values import Factor, Value, to_numbers
from survform.errors import FormulaError, LengthError, listing
from survform.formula.known import Known
from survform.formula.parser import Node

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_LARGEST_WHOLE = 1e15
"""Not far above this (at 2^53), a float can no longer hold every whole number."""
FUNCTIONS: dict[str, tuple[Callable[..., Any], list[inspect.Parameter]]] = {}


def function(*names: str) -> Callable[[F], F]:
    """Offer a Python function in formulas, under `names`.

    Its first parameter is the `Call`. The others are matched as in R, with _ for a dot, and
    converted by annotation: `Array` to numbers; `float`, `int`, `bool` and `str` to one value.
    """

    def register(python: F) -> F:
        parameters = list(inspect.signature(python).parameters.values())[1:]
        FUNCTIONS.update(dict.fromkeys(names, (python, parameters)))
        return python

    return register


@dataclass
class Call:
    """One use of a function: its syntax, and what it learned from the fitted data.

    `fitting` is False on new data. `among` marks the rows of the subset, and `texts` has each
    argument as it was written, for messages. A function learns from numbers only through `known`,
    since its arguments may hold just one partition of the rows. It is `quiet` where its warnings
    are given elsewhere.
    """

    node: Node
    learned: dict[str, Any]
    fitting: bool
    n_rows: int
    among: Any = None
    texts: dict[str, str] = field(default_factory=dict)
    known: Callable[[Any], Known] = Known
    quiet: bool = False

    @property
    def subject(self) -> str:
        """The first argument as it was written."""
        return next(iter(self.texts.values()), self.node.text)

    def remember(self, learn: Callable[[], T]) -> T:
        """Compute knots, levels or a mean on the fitted data, and recall them for new data."""
        if self.node.text not in self.learned:
            self.learned[self.node.text] = learn()
        return self.learned[self.node.text]

    def error(self, problem: str, kind: type[FormulaError] = FormulaError) -> FormulaError:
        """An error that quotes this call, for the caller to raise."""
        return kind(f"In {self.node.text}: {problem}")

    def common_length(self, *values: Value) -> int:
        """The length of the values, of which some may be single."""
        lengths = {len(value) for value in values} - {1}
        if len(lengths) > 1:
            raise self.error(
                f"the values have different lengths ({listing(sorted(lengths))}). "
                "To test for one of several values, use %in%.",
                LengthError,
            )
        return lengths.pop() if lengths else 1


def apply(call: Call, values: list[Value | None]) -> Any:
    """Match the evaluated arguments (None for NULL) to the function's parameters, and call it."""
    python, parameters = FUNCTIONS[call.node.value]
    named = {p.name: p for p in parameters if p.kind is not p.VAR_POSITIONAL}
    rest = next((p for p in parameters if p.kind is p.VAR_POSITIONAL), None)
    matched, extra = _match_arguments(call, named, values)
    if extra and rest is None:
        raise call.error(f"too many arguments. It takes {listing(named, 12)}.")
    call.texts = {str(k): node.label for k, (node, _) in enumerate(extra)}
    arguments = {}
    for name, parameter in named.items():
        node, value = matched.get(name, (call.node, None))
        if value is not None:
            call.texts[name] = node.label
            arguments[name] = _convert(call, parameter, node, value)
        elif parameter.default is parameter.empty:
            raise call.error(f"the argument {name} is missing.")
    if rest is not None and not extra:
        raise call.error("it needs at least one argument.")
    spread = [_convert(call, rest, node, value) for node, value in extra if rest]
    return python(call, *spread, **arguments)


def _match_arguments(
    call: Call, parameters: dict[str, inspect.Parameter], values: list[Value | None]
) -> tuple[dict[str, tuple[Node, Value | None]], list[tuple[Node, Value]]]:
    """Each parameter's argument, and the arguments left over, as their syntax and their value.

    As in R, keywords are matched first, and the other arguments fill the free places in order.
    """
    given = list(zip(call.node.keywords, call.node.args, values, strict=True))
    matched: dict[str, tuple[Node, Value | None]] = {}
    for keyword, node, value in given:
        if keyword is not None:
            name = _match_keyword(call, keyword, list(parameters))
            if name in matched:
                raise call.error(f"{keyword} is given twice.")
            matched[name] = node, value
    free = [
        name
        for name, parameter in parameters.items()
        if name not in matched and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    ]
    positional = [(node, value) for keyword, node, value in given if keyword is None]
    matched |= dict(zip(free, positional, strict=False))
    extra = [(node, value) for node, value in positional[len(free) :] if value is not None]
    return matched, extra


def _match_keyword(call: Call, keyword: str, names: list[str]) -> str:
    """The parameter that `keyword` names: in full or, as R allows, by a unique beginning."""
    wanted = keyword.replace(".", "_").lower()
    matches = [wanted] if wanted in names else [name for name in names if name.startswith(wanted)]
    if len(matches) != 1:
        raise call.error(f"{keyword}= is not one of its arguments: {listing(names, 12)}.")
    return matches[0]


def _convert(call: Call, parameter: inspect.Parameter, node: Node, value: Value) -> Any:
    """The `value` of an argument, as the type with which its `parameter` is annotated."""
    kind = parameter.annotation.removesuffix(" | None")
    if kind == "Value":
        return value
    if kind == "str":
        if not isinstance(value, Factor) or len(value) != 1 or value.codes[0] < 0:
            raise call.error(f"{parameter.name} must be one quoted string, not {node.text}.")
        return value.labels[value.codes[0]]
    numbers = to_numbers(value, node.label)
    if kind == "Array":
        return numbers
    if len(numbers) != 1 or not np.isfinite(numbers[0]):
        raise call.error(f"{parameter.name} must be one finite value, not {node.text}.")
    if kind == "int" and (numbers[0] % 1 or abs(numbers[0]) > _LARGEST_WHOLE):
        raise call.error(f"{parameter.name} must be a whole number, not {node.text}.")
    return {"float": float, "int": int, "bool": bool}[kind](numbers[0])
