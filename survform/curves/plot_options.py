"""The options of `plot` that decide what a kind of curves draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from survform.errors import OptionError


@dataclass(frozen=True)
class PlotOptions:
    """The options of `plot` that decide what is drawn.

    `ci` is whether to draw pointwise intervals, and `insists` whether the caller said so. `band`
    holds arguments of `bands`.
    """

    fun: str | None
    ci: bool
    insists: bool
    band: dict[str, Any] | None
    censor: bool | None
    median: bool
    end: float | None
    tail: str | None
    bandwidth: Any
    kernel: str | None
    cause: Any
    stacked: bool

    def refuse(self, what: str, *names: str) -> None:
        """Raise an error if any option in `names` was given. `what` is the plot that has no use
        for it.
        """
        for name in names:
            value = getattr(self, name)
            if value is not None and value is not False:
                option = f"ci={value.get('method', 'ep')!r}" if name == "band" else f"{name}="
                raise OptionError(f"{what} takes no {option}. Remove it.")
