"""Samples drawn in stages, such as clinics and then patients within each clinic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from survform.formula.parser import parse
from survform.formula.request import Request
from survform.formula.weighting import Expansion, Scheme
from survform.numerics import Array


@dataclass(frozen=True)
class Multistage(Scheme):
    """A variance that is the sum of one for each stage.

    The strata of a later stage are the units of the stage before. Its variance within each is
    multiplied by the share of such units that was drawn (Sarndal, Swensson and Wretman 1992,
    section 4.3), so it is nothing if they were drawn with replacement.
    """

    stages: tuple[Scheme, ...]

    @property
    def clusters(self) -> Array | None:
        return self.stages[0].clusters

    def totals(self, influence: Array) -> Array:
        return np.vstack([stage.totals(influence) for stage in self.stages])

    def expansion(self) -> Expansion:
        return Expansion([square for stage in self.stages for square in stage.expansion().squares])

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, stages=tuple(stage[rows] for stage in self.stages))


def by_stage(request: Request, text: str | None) -> list[str]:
    """The column or expression of each stage in R's notation, as in "clinic + patient".

    Other arithmetic, as in "100 * region + clinic" or "I(a + b)", makes one value.
    """
    if text is None:
        return []
    if text in request.columns:
        return [text]
    node = parse(text.strip().removeprefix("~"))
    joined = node.kind == "chain" and set(node.value) == {"+"}
    if joined and all(part.kind in ("name", "call") or part.text == "1" for part in node.args):
        return [part.label for part in node.args]
    return [node.label]
