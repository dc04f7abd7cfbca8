"""The design matrix: how variables become columns, kept as plain data for prediction and saving.

A term's columns are all the products of one column from each of its variables, with the first
variable varying fastest. A factor in a term takes contrasts if the term without that factor (its
*margin*) is already in the model, and otherwise an indicator for every level. That is R's rule
(Chambers and Hastie 1992, chapter 2), so the coefficients are R's, in R's order.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from survform import limits
from survform.data.misread import text_advice
from survform.data.values import Basis, Factor, Logical, Value, to_numbers
from survform.errors import DataError, FormulaError, listing, suggestion, warn
from survform.formula.evaluate import special_name
from survform.formula.factors import conform
from survform.formula.parser import Node
from survform.formula.specials import WITHOUT_COLUMNS
from survform.formula.terms import Formula, labels_of, term_label
from survform.numerics import Array, parallel
from survform.numerics.linalg import row_blocks

_MANY_LEVELS = 100
"""Up to this many levels, a factor is never taken for an identifier."""

_IDENTIFIER_SHARE = 0.6
"""With more levels than this share of the rows, a level has under two rows on average."""


@dataclass(frozen=True)
class Variable:
    """One variable of a formula. A factor has `levels`; a basis has `suffixes`."""

    label: str
    source: str
    levels: list[str] | None = None
    contrast: str = "treatment"
    reference: str | None = None
    logical: bool = False
    suffixes: tuple[str, ...] = ("",)

    def coding(self, indicators: bool) -> tuple[Array | None, tuple[str, ...]]:
        """The row of columns for each level (None unless a factor), and the columns' suffixes."""
        if self.levels is None:
            return None, self.suffixes
        levels = ("False", "True") if self.logical else tuple(self.levels)
        if indicators:
            return np.eye(len(levels)), tuple(f"[{level}]" for level in levels)
        return _contrast(self.contrast, levels, self.reference)

    @property
    def reference_code(self) -> int:
        """The position of the level against which the others are set."""
        return self.levels.index(self.reference) if self.levels and self.reference else 0

    def origin(self, n: int) -> Array:
        """`n` rows of the reference level's code, or of zeros."""
        if self.levels is None:
            return np.zeros((n, len(self.suffixes)))
        return np.full(n, self.reference_code)

    def steps(self, indicators: bool) -> Array:
        """For each column under treatment contrasts, the code or the row that makes it 1."""
        if self.levels is None:
            return np.eye(len(self.suffixes))
        return np.delete(np.arange(len(self.levels)), [] if indicators else [self.reference_code])

    def conform(self, value: Value) -> Array | Factor:
        """A value of new data in the form that the fitted data had."""
        if self.logical and not isinstance(value, Factor):
            numbers = to_numbers(value, self.label)
            if np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
                value = Logical(numbers)
        if self.levels is not None:
            return conform(value, self.levels, self.label)
        return value.values if isinstance(value, Basis) else to_numbers(value, self.label)


@lru_cache(maxsize=32)
def _contrast(
    name: str, levels: tuple[str, ...], reference: str | None
) -> tuple[Array, tuple[str, ...]]:
    """The matrix of a named contrast, with a row for each level, and its columns' suffixes."""
    from formulaic.transforms import contrasts

    coder = {
        "treatment": lambda: contrasts.TreatmentContrasts(base=reference or levels[0]),
        "sum": contrasts.SumContrasts,
        "poly": contrasts.PolyContrasts,
        "helmert": contrasts.HelmertContrasts,
    }[name]()
    matrix, form = coder.get_coding_matrix(list(levels)), coder.get_factor_format(list(levels))
    return matrix.to_numpy(float), tuple(form.format(name="", field=c) for c in matrix.columns)


@dataclass(frozen=True)
class Term:
    """A term, whose columns are ``start:stop``.

    `indicators` says, for each of its variables, whether a factor has a column for every level
    or takes contrasts. A special's term has its `special` name and `options`.
    """

    label: str
    variables: list[str]
    indicators: list[bool]
    start: int
    stop: int
    special: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> Array:
        return np.arange(self.start, self.stop)


@dataclass(frozen=True)
class Design:
    """The right-hand side of a formula as it was fitted.

    `terms` are those with columns; `markers` are the others (strata, cluster, offset, frailty).
    """

    variables: dict[str, Variable]
    terms: list[Term]
    markers: list[Term]
    intercept: bool

    @cached_property
    def column_names(self) -> list[str]:
        names = ["Intercept"] if self.intercept else []
        for term in self.terms:
            parts = [
                [label + suffix for suffix in self.variables[label].coding(full)[1]]
                for label, full in zip(term.variables, term.indicators, strict=True)
            ]
            names += [":".join(reversed(combo)) for combo in itertools.product(*reversed(parts))]
        return names

    def special(self, name: str) -> list[Term]:
        """The terms that are uses of one special."""
        return [term for term in self.terms + self.markers if term.special == name]

    def term(self, text: str) -> Term:
        """The term written as `text`, in any spacing and order of its variables."""
        by_label = {term.label: term for term in self.terms}
        if text in by_label:
            return by_label[text]
        wanted = labels_of(text)
        for term in self.terms:
            if wanted == [frozenset(term.variables)]:
                return term
        raise FormulaError(
            f"The model has no term {text!r}.{suggestion(text, by_label)} "
            f"Its terms are {listing(by_label, 12)}."
        )

    def fitted_matrix(self, values: Mapping[str, Value], n: int, rows: Array | None) -> Array:
        """The design matrix of the `n` fitted `rows`, from the variables' `values` on all rows."""
        _check_size(self.terms, len(self.column_names), n, wide=True)
        conformed = {label: _fitted_form(v, values[label]) for label, v in self.variables.items()}
        with np.errstate(over="ignore"):
            return self.matrix(conformed, n, rows)

    def matrix(self, values: Mapping[str, Any], n: int, rows: Array | None = None) -> Array:
        """The (n, p) design matrix, from conformed `values`, or from their `rows`."""
        out = np.empty((n, len(self.column_names)))
        if not n:
            return out
        # Each variable of each term, as its numbers or codes and the coding of a factor's levels.
        arrays = {k: v.codes if isinstance(v, Factor) else v for k, v in values.items()}
        plan = [
            [
                (arrays[label], self.variables[label].coding(full)[0])
                for label, full in zip(term.variables, term.indicators, strict=True)
            ]
            for term in self.terms
        ]

        def fill(block: slice) -> None:
            source = block if rows is None else rows[block]
            target = out[block]
            target[:, : self.intercept] = 1.0
            for term, parts in zip(self.terms, plan, strict=True):
                product = None
                for value, coding in parts:
                    part = value[source] if coding is None else coding[value[source]]
                    part = part.reshape(len(target), -1)
                    if product is not None:  # the first variable varies fastest
                        part = (part[:, :, None] * product[:, None, :]).reshape(len(target), -1)
                    product = part
                target[:, term.start : term.stop] = product

        # Blocks of rows keep the temporary products small, and can be filled in parallel.
        blocks = row_blocks(n, min(out.shape[1], 8))
        parallel.over_rows(lambda piece: list(map(fill, blocks[piece])), len(blocks), out.size)
        return out

    def treatment_coded(self) -> tuple[Design, Array]:
        """This design with treatment contrasts, and the matrix that gives its coefficients.

        A treatment coefficient is a difference of the linear predictor: from the reference level
        to another, or from 0 to 1. That of an interaction is a difference of such differences.
        Other variables stay at their reference or at 0, and a factor that has a column for every
        level stays at that level.
        """
        variables = {k: replace(v, contrast="treatment") for k, v in self.variables.items()}
        treated = replace(self, variables=variables)
        matrix = np.eye(len(self.column_names))
        if treated == self:
            return self, matrix
        for term in self.terms:
            members = [variables[label] for label in term.variables]
            held = [f and bool(v.levels) for v, f in zip(members, term.indicators, strict=True)]
            if len(members) > 1 and all(held):  # a column for each cell, in any coding
                continue
            steps = [variable.steps(f) for variable, f in zip(members, held, strict=True)]
            # The first variable varies fastest, as it does in the columns.
            picks = np.indices([len(s) for s in reversed(steps)]).reshape(len(steps), -1)[::-1]
            n = len(term.columns)
            matrix[term.columns] = 0.0
            # Sum over the corners at which each variable is moved (1) or left at its origin (0),
            # with a change of sign for each that is left: f(1, 1) - f(1, 0) - f(0, 1) + f(0, 0).
            for moved in itertools.product(*[(1,) if f else (1, 0) for f in held]):
                values = {label: v.origin(n) for label, v in variables.items()}
                for k in np.flatnonzero(moved):
                    values[term.variables[k]] = steps[k][picks[k]]
                matrix[term.columns] += (-1) ** moved.count(0) * self.matrix(values, n)
        return treated, matrix


def learn_design(
    formula: Formula,
    values: Mapping[str, Any],
    options: Mapping[str, dict[str, Any]],
    rows: Array | slice,
    n: int,
    baseline: bool,
    wide: bool = False,
) -> Design:
    """Decide the coding of each term from the `rows` of `values`, which stand for `n` fitted rows.

    With a `baseline` hazard, terms are coded as if there were an intercept, but it gets no column.
    """
    variables: dict[str, Variable] = {}
    terms, markers = [], []
    intercept = formula.intercept and not baseline
    position = int(intercept)
    spanned = formula.intercept or baseline  # whether the model can already fit a constant
    earlier: set[frozenset[str]] = set()
    for nodes in formula.terms:
        labels = [node.label for node in nodes]
        special = special_name(nodes[0]) if len(nodes) == 1 else None
        settings = options[labels[0]] if special else {}
        if special in WITHOUT_COLUMNS:
            markers.append(Term(labels[0], labels, [False], 0, 0, special, settings))
            earlier.add(frozenset(labels))
            continue
        indicators = []
        for node in nodes:
            if node.label not in variables:
                variables[node.label] = _describe(node, values[node.label], rows, n)
            margin = frozenset(labels) - {node.label}
            has_margin = not margin or margin in earlier or any(margin < t for t in earlier)
            full = not has_margin
            # Without an intercept, the first factor has every level, and stands in for one.
            if not spanned and variables[node.label].levels is not None:
                full = spanned = True
            indicators.append(full)
        earlier.add(frozenset(labels))
        width = math.prod(_width(variables[v], f) for v, f in zip(labels, indicators, strict=True))
        label = term_label(nodes)
        terms.append(Term(label, labels, indicators, position, position + width, special, settings))
        position += width
    _check_size(terms, position, 1 if isinstance(rows, slice) else n, wide)
    design = Design(variables, terms, markers, intercept)
    names = design.column_names
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise FormulaError(f"Two columns of the model would be named {twice!r}. Rename one.")
    return design


def _width(variable: Variable, indicators: bool) -> int:
    """The number of columns that a variable brings to a term."""
    if variable.levels is None:
        return len(variable.suffixes)
    return len(variable.levels) if indicators else len(variable.levels) - 1


def _describe(node: Node, value: Value, rows: Array | slice, n: int) -> Variable:
    """The `Variable` for a value: its levels in the `rows` used, and their contrast."""
    label, source = node.label, node.text
    if isinstance(value, Logical):
        return Variable(label, source, ["FALSE", "TRUE"], logical=True)
    if isinstance(value, Basis):
        return Variable(label, source, suffixes=value.suffixes)
    if not isinstance(value, Factor):
        return Variable(label, source)
    present = value[rows].used()
    advice = text_advice(present, label) if value.text else None
    if advice:
        raise DataError(f"{advice} If the values really are categories, write factor({source}).")
    levels = present.labels
    if len(levels) < 2:
        raise DataError(
            f"{label} has only the level {listing(levels)} in the rows used, so it has no "
            "effect to estimate. Remove it from the formula."
        )
    if len(levels) > max(_MANY_LEVELS, _IDENTIFIER_SHARE * n):
        raise DataError(
            f"{label} has {len(levels):,} levels in {n:,} rows ({listing(levels, 3)}), so "
            "it looks like an identifier. Remove it, or use it in cluster() or strata()."
        )
    if value.reference not in (None, *levels):
        raise DataError(f"No row used has the reference {value.reference!r} of {label}.")
    contrast = value.contrast or ("poly" if value.ordered else "treatment")
    if contrast == "poly" and len(levels) > limits.DEGREE + 1:
        raise DataError(
            f"{label} is ordered with {len(levels)} levels, too many for polynomial contrasts. "
            f"Use C({source})."
        )
    if value.ordered and value.contrast is None:
        warn(
            f"{label} is an ordered Categorical, so as in R its coefficients (.L, .Q, ...) are "
            f"polynomial trends, and compare no two levels. Write C({source}) to compare each "
            f"level with {levels[0]!r}, or ordered({source}) to keep the trends."
        )
    return Variable(label, source, levels, contrast, value.reference)


def _fitted_form(variable: Variable, value: Value) -> Array | Factor:
    """As `Variable.conform`, except that rows which are not fitted may have other levels."""
    if isinstance(value, Factor) and variable.levels is not None:
        return value.with_levels(variable.levels)
    return variable.conform(value)


def _check_size(terms: list[Term], columns: int, rows: int, wide: bool) -> None:
    """Refuse a design matrix that is too large, before it is allocated.

    A `wide` model may have any number of terms, so only the columns beyond one a term count.
    """
    if not wide:
        limits.check_coefficients(len(terms))
    counted = columns - len(terms) if wide else columns
    if counted > limits.DESIGN_COLUMNS or columns * rows > limits.MATRIX_CELLS:
        widest = max(terms, key=lambda term: term.stop - term.start)
        raise DataError(
            f"The design matrix would have {rows:,} rows by {columns:,} columns, over the limit "
            f"of {limits.DESIGN_COLUMNS:,} columns or {limits.MATRIX_CELLS:,} numbers. The widest "
            f"term is {widest.label}, with {widest.stop - widest.start:,}. If that is an "
            "identifier, use it in cluster(), strata() or frailty()."
        )
    what = f"The design matrix of {rows:,} rows by {columns:,} columns"
    limits.check_memory(columns * rows, what, "Use fewer rows or columns, or a Dask DataFrame.")
