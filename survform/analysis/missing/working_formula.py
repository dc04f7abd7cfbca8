"""From the user's formula to that of the outcome model, and what is lost on the way."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from survform.analysis.missing.columns import Column, grouping_of
from survform.formula import bars
from survform.formula.evaluate import special_name
from survform.formula.parser import Node, name_node, names_in
from survform.formula.request import Request
from survform.formula.terms import term_text

_STRATUM_SIZE = 10
"""The mean size from which a random effect's groups can each have a baseline hazard.

In smaller groups, strata would throw away much of what the outcome says about a missing value,
and each drawn baseline would hold the imputations near their last values.
"""

_SPLINE_DF = 4
"""The degrees of freedom of pspline() by default, which serve if they are to be estimated."""


class WorkingFormula:
    """The right side of a Cox model that contains the user's model, as nearly as one can.

    `values` and `options` are those of the formula's variables.

    Attributes
    ----------
    text : the right side
    compromises : a warning for each term that it does not contain
    """

    def __init__(
        self,
        request: Request,
        values: Mapping[str, Any],
        options: Mapping[str, dict[str, Any]],
        columns: Mapping[str, Column],
        auxiliary: list[str],
    ) -> None:
        self._values = values
        self._options = options
        self._incomplete = {name for name, column in columns.items() if column.incomplete}
        self.compromises: list[str] = []
        terms = [[self._variable(node) for node in term] for term in request.expanded.terms]
        texts = [":".join(term) for term in terms if all(term)]
        # An auxiliary column that was left out would be taken to say nothing about the outcome.
        varying = [name for name in auxiliary if len(columns[name].donors) > 1]
        for name in varying:
            text = name_node(name).text
            texts.append(text if columns[name].n_levels else f"as.numeric({text})")
        self.text = " + ".join(texts) or "1"

    def _variable(self, node: Node) -> str:
        """What stands for a variable; "" for nothing."""
        special = special_name(node)
        if special == "cluster":
            return ""
        if special in ("tt", "tvc"):
            self.compromises.append(
                "The imputations assume proportional hazards, so they weaken the change over time "
                f"in {node.text}. If that change is the question, compare with the complete rows."
            )
            return term_text(node.args[:1])
        if special == "pspline":
            df = self._options[node.label]["df"] or _SPLINE_DF
            return f"ns({node.args[0].text}, df = {int(np.ceil(df))})"
        if special in ("strata", "frailty", "random"):
            return self._groups(node)
        if node.kind == "call" and node.value == "interaction":
            # Crossed factors have a column even for a combination that only imputation brings.
            parts = [arg for key, arg in zip(node.keywords, node.args, strict=True) if key is None]
            return "(" + " * ".join(f"factor({part.text})" for part in parts) + ")"
        return term_text((node,))

    def _groups(self, node: Node) -> str:
        """Strata, which contain any shift of the groups' hazards, and so a random intercept."""
        parts = grouping_of(node)
        special = special_name(node)
        if special == "random" and list(names_in(bars.sides(node)[0])):
            self.compromises.append(
                "The imputations give every group the same slopes, so they shrink the variance "
                f"in {node.text}. If the groups are large, impute within each."
            )
        groups = self._values[node.label].used()
        small = len(groups) < _STRATUM_SIZE * len(groups.levels)
        if small and special == "strata":
            self.compromises.append(
                f"The strata of {node.text} average under {_STRATUM_SIZE} rows. The imputations "
                "then converge slowly, and can weaken the imputed columns' effects by up to a "
                "tenth. Use 30 cycles or more, and compare with the complete rows."
            )
        elif small:
            self.compromises.append(
                f"The groups of {node.text} average under {_STRATUM_SIZE} rows, too few for the "
                "imputations to account for their effect on the outcome. That can weaken the "
                "imputed columns' effects. Compare with the complete rows."
            )
            return ""
        unknown = [part.text for part in parts if self._incomplete.intersection(names_in(part))]
        if unknown:
            self.compromises.append(
                f"{node.text} has missing values, so the imputations take its groups' hazards to "
                "be proportional. If they are not, leave out the rows whose group is unknown."
            )
        known = [part.text for part in parts if part.text not in unknown]
        texts = [f"factor({text})" for text in unknown]
        if known:
            texts.append(f"strata({', '.join(known)})")
        return f"({' + '.join(texts)})"
