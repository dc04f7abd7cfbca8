"""Which columns of the data a fit uses, over all its formulas."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

from survform.base.covariates import columns_in, columns_of, special_columns
from survform.base.model import Model
from survform.formula import bars
from survform.formula.evaluate import special_name
from survform.formula.frame import Recipe
from survform.formula.parser import Node
from survform.formula.terms import expand


@dataclass(frozen=True)
class FitColumns:
    """A fit's columns by their role. It needs no rows, so a fit saved without them has it too.

    `main` are the covariates of the main formula, and `side` those of each other formula, such as
    "cure". A column that only says which rows belong together, as in cluster(), frailty() or the
    groups of a random effect, is in neither.
    """

    main: list[str]
    side: dict[str, list[str]]
    strata: list[str]
    offset: list[str]

    @classmethod
    def of(cls, recipe: Recipe) -> FitColumns:
        nodes = [node for term in expand(recipe.formula).terms for node in term]
        random = {node.label for node in nodes if bars.is_random(node)}
        side = {
            part: columns_of(recipe, design.terms, part)
            for part, design in recipe.designs.items()
            if part and part not in random
        }
        if recipe.population is not None:
            side["rmap"] = columns_in(recipe, recipe.population.sources)
        return cls(
            columns_in(recipe, _covariate_texts(nodes)),
            side,
            special_columns(recipe, "strata"),
            special_columns(recipe, "offset"),
        )

    @property
    def predictors(self) -> list[str]:
        """All the columns on which a patient's prediction depends."""
        return list(dict.fromkeys(chain(self.main, *self.side.values(), self.offset, self.strata)))


def weight_columns(model: Model) -> list[str]:
    """The columns from which the weights come: for a propensity, its treatment and confounders."""
    request = model.request
    given = request.per_row.get("weights")
    if request.weighting is not None:
        texts = request.weighting._expressions()
    else:
        texts = [given] if isinstance(given, str) else []
    names = [text for text in texts if text in request.columns]
    computed = columns_in(model.recipe, (text for text in texts if text not in names))
    return list(dict.fromkeys(names + computed))


def _covariate_texts(nodes: Iterable[Node]) -> list[str]:
    """The expressions among a formula's variables that are covariates."""
    texts = []
    for node in nodes:
        if bars.is_random(node):  # of (1 + x | site), only x is a covariate
            texts.append(bars.sides(node)[0].text)
        elif special_name(node) not in ("cluster", "frailty", "strata", "offset"):
            texts.append(node.text)
    return texts
