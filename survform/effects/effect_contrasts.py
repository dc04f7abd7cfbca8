"""Terms whose coefficients mean nothing alone, read through contrasts instead.

A spline, or several terms of one column, gives its upper quartile against its lower. A variable
in an interaction gives its effect within each level, or at the quartiles, of the others. An effect
that changes smoothly with time is given at the quartiles of the event times.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.covariates import Covariate, columns_in, columns_of, design_rows, shown
from survform.base.row_sets import RowSet
from survform.base.row_values import row_values
from survform.data.values import Factor, numbers_of
from survform.effects.contrast import Change
from survform.errors import DataError, OptionError
from survform.formula.design import Term, Variable
from survform.numerics import Array
from survform.report.labels import Naming, is_recoding

_QUARTILES = [0.25, 0.5, 0.75]
_MOST_ROWS = 200
"""One variable's contrasts would swamp a table beyond this, so its coefficients are shown."""


def joint_terms(fit: Regression, terms: list[Term]) -> list[list[Term]]:
    """The sets of `terms` that share columns of the data, and whose coefficients mean nothing
    alone.
    """
    recipe = fit.model.recipe
    sets: list[list[Term]] = []
    for term in terms:
        columns = set(columns_of(recipe, [term]))
        # This term joins all the sets with which it shares a column into one.
        near = [s for s in sets if columns & set(columns_of(recipe, s))]
        sets = [s for s in sets if s not in near]
        sets.append([t for t in terms if t is term or any(t in s for s in near)])
    return [s for s in sets if _needs_contrasts(s, recipe.designs[""].variables)]


def _needs_contrasts(terms: list[Term], variables: dict[str, Variable]) -> bool:
    """Whether the terms have an interaction, a spline in time, or several numeric columns."""
    if any(len(term.variables) > 1 for term in terms):
        return True
    if any(term.special in ("tt", "tvc", "ridge") for term in terms):
        return any(term.options["breaks"] is None for term in terms if term.special == "tvc")
    numeric = [term for term in terms if variables[term.variables[0]].levels is None]
    return sum(len(term.columns) for term in numeric) > 1


def level_codes(fit: Regression, variable: Variable) -> Array:
    """The place of each fitted row's level among those of a factor of the design."""
    codes = variable.conform(row_values(fit, variable.source))
    assert isinstance(codes, Factor)
    return codes.codes


def _level_examples(fit: Regression, variable: Variable, name: str) -> dict[int, Any]:
    """For the code of each level, the label or the number that a column has in its first row."""
    codes, first = np.unique(level_codes(fit, variable), return_index=True)
    column = row_values(fit, name)[first]
    if isinstance(column, Factor):
        examples = [column.labels[code] for code in column.codes]
    else:
        examples = numbers_of(column).tolist()
    return dict(zip(codes.tolist(), examples, strict=True))


def _column_numbers(fit: Regression, name: str) -> Array:
    return numbers_of(row_values(fit, name))  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Setting:
    """A value of a column, its text before and after renaming, and the rows that have it."""

    value: Any
    text: str
    name: str
    rows: RowSet = RowSet()


@dataclass
class _ContrastedColumn:
    """A column of the data, and the variables of the formula that read it."""

    fit: Regression
    name: str
    variables: list[Variable]
    naming: Naming

    @property
    def label(self) -> str:
        return " + ".join(variable.label for variable in self.variables)

    @cached_property
    def covariate(self) -> Covariate:
        return Covariate(self.fit, self.name)

    @property
    def linear(self) -> bool:
        """Whether its effect is one coefficient for a unit of one variable."""
        first, *others = self.variables
        return not others and first.levels is None and len(first.suffixes) == 1

    @property
    def _derived(self) -> bool:
        """Whether it is a factor whose levels are not the column's values, as is I(age > 60)."""
        return self.levels is not None and self.label != self.name and not is_recoding(self.label)

    @cached_property
    def title(self) -> str:
        """What the table calls the column."""
        return self.naming.term(self.label, [self.name], self.linear or self._derived)

    @cached_property
    def levels(self) -> list[_Setting] | None:
        """A value for each level, the reference first, if the formula makes a factor of it."""
        variable, covariate = self.variables[0], self.covariate
        if len(self.variables) > 1 or variable.levels is None:
            return None
        if variable.label.startswith("strata("):
            factor = Factor.of(covariate.observed, self.name).used()
            variable = Variable(self.name, f"factor(`{self.name}`)", factor.labels)
        texts = ["False", "True"] if variable.logical else variable.levels or []
        if covariate.has_rows or self.label != self.name:
            coding = partial(level_codes, variable=variable)
            rows = [RowSet.where(coding, k) for k in range(len(texts))]
            examples = self._examples(variable)
            values = [examples.get(k) for k in range(len(texts))]
        else:
            rows = [RowSet()] * len(texts)
            values = covariate.levels or []
        points = [
            _Setting(value, text, self.naming.level(variable.label, [self.name], text), members)
            for value, text, members in zip(values, texts, rows, strict=True)
        ]
        points.insert(0, points.pop(variable.reference_code))
        return [point for point in points if point.value is not None]

    def _examples(self, variable: Variable) -> dict[int, Any]:
        """A value of the column for each level of `variable` that occurs, by the level's code."""
        read = partial(_level_examples, variable=variable, name=self.name)
        partitions = self.fit.model._partitions
        if partitions is None:
            examples = read(self.fit)
        else:
            examples = partitions.reduce(self.fit, read, lambda earlier, later: later | earlier)
        if isinstance(self.covariate.observed, Factor):
            return examples
        values = self.covariate.plain(np.array(list(examples.values())))
        return dict(zip(examples, values, strict=True))

    def _numbers(self, probs: list[float]) -> list[_Setting]:
        """The column at its quantiles; or at its ends, if it has two values or the quantiles
        coincide.
        """
        if isinstance(self.covariate.observed, Factor):
            return [_Setting(level, level, level) for level in self.covariate.levels or []]
        values = list(dict.fromkeys(self.covariate.quantiles(probs)))
        if len(values) < 2 or len(self.covariate.distinct) == 2:
            values = self.covariate.quantiles([0, 1])
        few = len(self.covariate.distinct) == 2
        coding = partial(_column_numbers, name=self.name)
        rows = [RowSet.where(coding, number) for number in self.covariate.distinct[:2]]
        return [
            _Setting(v, _short(v), _short(v), rows[k] if few else RowSet())
            for k, v in enumerate(values)
        ]

    def settings(self) -> list[_Setting]:
        """Where to give the effect of another column."""
        raw = self.label if self._derived else self.name
        name = self.naming.term(self.name, [self.name]) if self.levels is None else self.title
        return [
            _Setting(p.value, f"{raw} = {p.text}", f"{name} = {p.name}", p.rows)
            for p in self.levels or self._numbers(_QUARTILES)
        ]

    def _is_flat(self, low: _Setting, high: _Setting) -> bool:
        """Whether its main effects are the same at two values, as on one side of a cut-point."""
        recipe = self.fit.model.recipe
        terms = [t for t in recipe.designs[""].terms if columns_of(recipe, [t]) == [self.name]]
        if not terms:
            return False
        x = design_rows(recipe, terms, {self.name: [low.value, high.value]})
        return bool((x[0] == x[1]).all())

    def comparisons(self) -> tuple[list[tuple[_Setting, _Setting]], float]:
        """Each value with its reference, and the number of units between them if it is linear."""
        reference, *values = self.levels or self._numbers(_QUARTILES[::2])
        if not self.levels and not self.linear and self._is_flat(reference, values[0]):
            reference, *values = self._numbers([0, 1])
        pairs = [(value, reference) for value in values]
        if not self.linear:
            return pairs, 1.0
        alone = Term(self.label, [self.label], [False], 0, 1)
        both = {self.name: [values[0].value, reference.value]}
        x = design_rows(self.fit.model.recipe, [alone], both)[:, 0]
        if x[0] == x[1]:
            raise DataError(f"{self.label} is the same at both quartiles of {self.name}.")
        return pairs, x[0] - x[1]


def _short(value: Any) -> str:
    """A value for a row's label, to four significant digits unless that would need an exponent."""
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else shown(value)


def contrast_rows(
    fit: Regression, terms: list[Term], naming: Naming, alpha: float
) -> list[dict[str, Any]]:
    """The rows of one set of `joint_terms`. A `SurvformError` says that it has none."""
    recipe = fit.model.recipe
    variables = recipe.designs[""].variables
    columns: dict[str, _ContrastedColumn] = {}
    if any(term.special in ("tt", "ridge") for term in terms):
        raise OptionError("it has a function of time, or a penalty")
    for label in dict.fromkeys(v for term in terms for v in term.variables):
        name, *others = columns_in(recipe, [variables[label].source])
        if others:
            raise OptionError(f"{label} reads several columns")
        columns.setdefault(name, _ContrastedColumn(fit, name, [], naming)).variables.append(
            variables[label]
        )
    rows = []
    for column in columns.values():
        if not column.label.startswith("strata("):
            rows += _effects_of(column, columns, alpha)
    titles = {v.label: column.title for column in columns.values() for v in column.variables}
    for term in (term for term in terms if len(term.variables) > 1):
        parts = [titles[variable] for variable in term.variables]
        parts = parts if len(set(parts)) > 1 else term.variables
        row = {"term": term.label, "title": naming.interaction(term.label, parts), "level": ""}
        rows.append(row | {"kind": "test", "terms": [term.label]})
    return rows


def _typical(fit: Regression, name: str) -> list[Any]:
    """A column's first level, or else its median."""
    covariate = Covariate(fit, name)
    return covariate.quantiles([0.5]) if covariate.levels is None else covariate.levels[:1]


def _effects_of(
    column: _ContrastedColumn, columns: dict[str, _ContrastedColumn], alpha: float
) -> list[dict[str, Any]]:
    """A row for each comparison of one column, at each setting of the `columns` that modify it.

    The effect of a linear column is divided by the units between its two values.
    """
    fit = column.fit
    pairs, units = column.comparisons()
    change = Change.of(fit, column.name)[0]
    others = {name: columns[name].settings() for name in change.modifiers if name in columns}
    # A spline model's ratio of hazards also depends, slightly, on variables in other terms.
    held = {name: _typical(fit, name) for name in change.modifiers if name not in columns}
    if change.in_offset:
        raise OptionError(f"{column.name} is in an offset")
    if change.varying:
        response = fit.model.frame.response
        times = np.unique(np.quantile(response.time[response.event], _QUARTILES)).tolist()
        others["time"] = [_Setting(t, f"time {_short(t)}", f"time {_short(t)}") for t in times]
    binary = units == 1 and bool(pairs[0][0].rows.conditions)
    cells = list(itertools.product(itertools.product(*others.values()), pairs))
    if len(cells) > _MOST_ROWS:
        raise OptionError(f"it would take {len(cells):,} rows")
    rows = []
    for setting, (value, reference) in cells:
        at = {name: [point.value] for name, point in zip(others, setting, strict=True)}
        try:
            table = change.table([(value.value, reference.value)], at | held, alpha)
        except DataError:  # as when a cell of the interaction is empty
            table = pd.DataFrame(np.nan, [0], ["difference", "lower", "upper", "pvalue"])
        # The fitted rows that this contrast compares, for the table's counts.
        among = value.rows | reference.rows
        for point in setting:
            among = among & point.rows
        counted = None if change.varying else among
        if "transition" in table:  # a variable may be in the formula of only some transitions
            table = table[table["std_err"] > 0]
        for effect in table.to_dict("records"):
            ends = sorted([effect["lower"] / units, effect["upper"] / units])
            row = {"term": column.label, "title": column.title, "kind": "contrast", "rows": counted}
            for key, word in (("level", "text"), ("name", "name")):
                compared = f"{getattr(value, word)} vs {getattr(reference, word)}"
                parts = ["per unit" if column.linear and not binary else compared]
                parts += [getattr(point, word) for point in setting]
                row[key] = ", ".join(parts)
            if "transition" in effect:
                cause = column.naming.transition(effect["transition"], fit._traits.transitions)
                row["level"] = f"{row['level']}, {effect['transition']}"
                row["name"] = f"{cause}: {row['name']}"
            row |= {"estimate": effect["difference"] / units, "lower": ends[0], "upper": ends[1]}
            rows.append(
                row | {"pvalue": effect["pvalue"], "terms": [t.label for t in change.terms]}
            )
    return rows
