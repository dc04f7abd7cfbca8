"""A model fitted again to a subgroup, without the terms that say nothing there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survform.analysis.pooling.pool import pool
from survform.base.contract import Regression
from survform.base.fit_columns import FitColumns
from survform.base.row_values import row_values
from survform.data.columns import Columns
from survform.data.values import Factor, is_missing, numbers_of
from survform.errors import DataError
from survform.formula.evaluate import Scope, special_name
from survform.formula.parser import Node, names_in
from survform.formula.specials import Special
from survform.formula.terms import Formula, Term, expand
from survform.numerics import Array


def subgroup_factor(fit: Regression, text: str) -> Factor:
    """Each row's level of `text`, over the whole table. It is missing where no fit uses the row.

    Imputations may use different rows, as when each trims its propensity weights.
    """
    factor = Factor.of(row_values(fit, text), text).used()
    unseen = -2
    codes = np.full(len(fit.model.request.columns), unseen)
    for each in fit._imputations:
        positions = each.model.frame.positions
        theirs = Factor.of(row_values(each, text), text).with_levels(factor.labels).codes
        same_table = len(each.model.request.columns) == len(codes)
        if not same_table or ((codes[positions] != unseen) & (codes[positions] != theirs)).any():
            raise DataError(
                f"{text} differs between the imputations, so its subgroups do too. Put its "
                "interaction with the treatment in the model, and use contrast()."
            )
        codes[positions] = theirs
    return replace(factor, codes=np.maximum(codes, -1))


def formula_within(fit: Regression, text: str, inside: Array) -> Formula:
    """The right side of `text` for the rows of the table that are `inside` a subgroup.

    It loses the variables that are constant there, and the products that one of those makes zero.
    """
    request = fit.model.request
    positions = fit.model.frame.positions
    scope = Scope(Columns(request.columns), request.context)
    rows = positions[inside[positions]]

    def is_of_period(node: Node) -> bool:
        """Whether it is a smooth baseline's function of time, which reads no column."""
        return "baseline" in fit._traits.formulas and "period" in names_in(node)

    def varies(node: Node) -> bool:
        if special_name(node) in ("cluster", "offset") or is_of_period(node):
            return True
        value = scope.column(node)
        value = (value.value if isinstance(value, Special) else value)[rows]
        codes = value.codes if isinstance(value, Factor) else numbers_of(value)
        return bool((codes != codes[0]).any() or is_missing(value).any())

    def is_zero(node: Node) -> bool:
        if is_of_period(node):
            return False
        value = scope.column(node)
        return isinstance(value, np.ndarray) and not value[rows].any()

    formula = expand(text)
    terms = []
    intercept = formula.intercept
    for term in formula.terms:
        kept = tuple(filter(varies, term))
        if kept != term and any(map(is_zero, term)):
            continue
        if kept:
            terms.append(kept)
        elif not any(map(special_name, term)):  # a constant, as site is in '~ 0 + site'
            intercept = True
    return Formula(None, tuple(terms), (), intercept)


def fit_within(fit: Regression, inside: Array, added: Sequence[Term] = ()) -> Regression:
    """The fit to those of its rows that are `inside` a subgroup, with any `added` terms."""
    model = fit.model
    main = formula_within(fit, model.recipe.formula, inside)
    main = replace(main, terms=(*main.terms, *added))
    sides = {
        part: formula_within(fit, model.options[part], inside).text
        for part in FitColumns.of(model.recipe).side
    }
    refits = []
    for each in fit._imputations:
        used = np.zeros(len(inside), bool)
        used[each.model.frame.positions] = True
        refits.append(each.update(f". {main.text}", subset=used & inside, **sides))
    result: Regression = refits[0] if len(refits) == 1 else pool(refits)
    return result
