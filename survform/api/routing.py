"""Handing a request to the estimator that its response calls for."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from survform.errors import OptionError
from survform.formula.request import Request


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def route(
    verb: Callable[..., Any], estimator: Callable[..., Any], request: Request, /, **options: Any
) -> Any:
    """Call `estimator` with the options that differ from the verb's defaults, or refuse them."""
    defaults, known = _parameters(verb), _parameters(estimator)
    chosen = {
        name: value
        for name, value in options.items()
        if type(value) is not type(defaults[name]) or value != defaults[name]
    }
    for name in chosen:
        if name not in known:
            raise OptionError(
                f"{name}={chosen[name]!r} has no meaning in {verb.__name__} for this response, "
                f"which is {request.response.describe()}. Remove it."
            )
    return estimator(request, **chosen)
