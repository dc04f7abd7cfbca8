"""The columns that take part in an imputation, and the values that each may be given."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from survform.data.values import Factor, Logical, Value, is_missing, numbers_of
from survform.errors import DataError, FormulaError, OptionError, listing
from survform.formula import bars
from survform.formula.evaluate import special_name
from survform.formula.parser import Node, names_in
from survform.formula.request import Request
from survform.formula.selection import usable_rows
from survform.numerics import Array

FEWEST_KNOWN = 10
"""Predictive mean matching needs this many donors, and a regression hardly fewer rows."""

MOST_LEVELS = 50
"""A multinomial regression has an equation for each level, and is slow and unstable beyond this."""

_AS_FACTOR = ("factor", "as.factor", "ordered", "as.ordered", "C", "strata", "relevel")


class Column:
    """A covariate, some of whose values may be missing.

    An imputed value is always one that was observed, so that it has the column's type, range and
    precision. It is held as a *code*: its place among the distinct values, in ascending order.

    Attributes
    ----------
    numbers : the standardised values, or the level codes of a factor; NaN where `missing`
    n_levels : the number of levels of a factor, and 0 for a number
    """

    def __init__(self, name: str, value: Value, as_factor: bool) -> None:
        self.name = name
        self.value = value
        self.missing = is_missing(value)
        self.incomplete = bool(self.missing.any())
        n_known = int((~self.missing).sum())
        if self.incomplete and n_known < FEWEST_KNOWN:
            raise DataError(
                f"{name} has only {n_known} known value(s), too few to impute from. Leave it out."
            )
        self.n_levels = 0
        if not as_factor and not isinstance(value, Factor | Logical):
            numbers = numbers_of(value)
            if len(np.unique(numbers[~self.missing])) > 2:
                self.numbers = (numbers - np.nanmean(numbers)) / np.nanstd(numbers)
                return
        factor = Factor.of(value, name).used()
        self.n_levels = len(factor.levels)
        self.numbers = np.where(self.missing, np.nan, factor.codes)

    def check_levels(self) -> None:
        """Refuse a factor with too many levels for a regression."""
        if self.n_levels > MOST_LEVELS:
            raise DataError(
                f"{self.name} has {self.n_levels:,} levels, over the {MOST_LEVELS} that impute "
                "takes. Merge them, make it a number, or leave it out of this formula."
            )

    @cached_property
    def donors(self) -> Array:
        """For each code, the first row in which that value was observed."""
        known = np.flatnonzero(~self.missing)
        return known[np.unique(self.numbers[known], return_index=True)[1]]

    def codes_of(self, numbers: Array) -> Array:
        return np.searchsorted(self.numbers[self.donors], numbers)

    def filled(self, imputed: Array) -> Array:
        """Every row's code, given the `imputed` codes of the rows where it is missing."""
        codes = self.codes_of(self.numbers)
        codes[self.missing] = imputed
        return codes

    def values_of(self, codes: Array) -> Value:
        return self.value[self.donors[codes]]


def variables_of(request: Request) -> list[Node]:
    """The variables that are in some term of the formula."""
    return list(dict.fromkeys(node for term in request.expanded.terms for node in term))


def grouping_of(node: Node) -> tuple[Node, ...]:
    """The expressions that define the groups of strata(), frailty() or a random effect."""
    special = special_name(node)
    if special == "random":
        return bars.grouping(node)
    if special == "frailty":
        return node.args[:1]
    return node.args if special == "strata" else ()


def read_columns(
    request: Request,
    nodes: list[Node],
    auxiliary: list[str],
    rows: Array,
    labels: Collection[str] = (),
    unimputed: Collection[str] = (),
) -> dict[str, Column]:
    """The `rows` of the columns in `nodes` and `auxiliary`.

    Those in `labels` are factors. In those that stay `unimputed`, missing is one more level.
    """
    columns = request.columns
    if unknown := [name for name in auxiliary if name not in columns]:
        raise columns.unknown(unknown[0])
    if both := set(auxiliary) & set(names_in(request.expanded.response)):
        raise OptionError(f"The outcome is always used. Remove {listing(both)} from auxiliary=.")
    names = [name for node in nodes for name in names_in(node) if name in columns] + auxiliary
    if not names:
        raise FormulaError(
            f"{request.formula!r} has no covariate to impute. Give the formula of the model that "
            "you will fit."
        )
    factors = set(labels) | {
        node.args[0].value
        for node in nodes
        if node.kind == "call" and node.value in _AS_FACTOR and node.args
        if node.args[0].kind == "name"
    }
    values = {name: columns.read(name) for name in names}
    for name, value in values.items():
        usable_rows(request, {name: value})  # which refuses an infinite value
    for name in values.keys() & set(unimputed):
        codes, levels = pd.factorize(Factor.of(values[name], name).codes)
        values[name] = Factor(codes, np.arange(len(levels), dtype=float))
    return {name: Column(name, value[rows], name in factors) for name, value in values.items()}
