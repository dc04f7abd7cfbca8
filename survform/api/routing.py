"""Handing a request to the estimator that its response calls for."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from survform.data.columns import is_partitioned
from survform.errors import FormulaError, OptionError, check_flag
from survform.formula.request import Request


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's parameters, and the default of each."""
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def request_on(formula: str, data: Any, progress: bool | None, **arguments: Any) -> Request:
    """The request of a function that also takes a Dask DataFrame."""
    if is_partitioned(data):
        from survform.distributed.request import DaskRequest

        return DaskRequest(formula, data, progress, **arguments)
    if progress is not None and check_flag("progress", progress):
        raise OptionError("progress=True shows the passes over a Dask DataFrame. Remove it.")
    return Request(formula, data, **arguments)


def check_partitioned(verb: str, request: Request, **unsupported: Any) -> None:
    """Refuse the responses, and the options given, that the function takes only in memory."""
    remedy = "Fit rows that are in memory, such as data.compute() or a sample of them."
    if request.response.features - {"entry"}:
        raise FormulaError(
            f"On a Dask DataFrame, {verb} takes only right-censored and start-stop data, and this "
            f"response is {request.response.describe()}. {remedy}"
        )
    given = [name for name, value in unsupported.items() if value]
    if given:
        raise OptionError(f"{verb} does not support {given[0]}= on a Dask DataFrame. {remedy}")


def route(
    verb: Callable[..., Any], estimator: Callable[..., Any], request: Request, /, **options: Any
) -> Any:
    """Call `estimator` with the options that the user changed, and refuse any that it lacks.

    `verb` is the public function. An option left at its default is not passed on, so each
    estimator keeps its own.
    """
    defaults = _parameters(verb)
    known = _parameters(estimator)
    # The types are compared first, since an array would be compared element by element.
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
