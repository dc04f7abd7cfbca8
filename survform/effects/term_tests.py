"""Hypotheses about whole terms and variables, which do not depend on how those are coded.

Each is a matrix L, for the test of L b = 0. For all the terms that read a column, or for its
interactions, L picks out coefficients. For a type III test, it averages a term's effect over the
factors that it interacts with. For nonlinearity, it spans what is left of the column's basis
once a straight line is projected out. The parts of a variable follow Harrell's anova (Regression
Modeling Strategies, 2015).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.covariates import (
    Covariate,
    columns_in,
    columns_of,
    design_rows,
    special_columns,
)
from survform.base.fit import Fit
from survform.base.result import TestResult
from survform.base.same_rows import same_rows_by_expression
from survform.data.columns import Columns
from survform.data.values import Basis, numbers_of
from survform.effects.estimable import estimable_part
from survform.errors import DataError, OptionError, check_choice, listing, warn
from survform.formula.design import Design, Term, Variable
from survform.formula.evaluate import Scope
from survform.formula.parser import parse
from survform.formula.specials import Special
from survform.formula.terms import expand, term_label, term_text
from survform.inference.hypothesis import Hypothesis
from survform.numerics import Array
from survform.report.frames import TestTable

TESTS = ("lr", "wald", "score")

_CONSTANT = 1e-12
"""A column is constant if centring leaves less than this share of its length."""
_NO_DIRECTION = 1e-9
"""Among columns of length 1, a singular value below this is rounding error."""


def tests_frame(tests: Sequence[TestResult], index: pd.Index) -> pd.DataFrame:
    """A row for each test, with its statistic, degrees of freedom and p-value."""
    rows = [(test.statistic, test.df, test.pvalue) for test in tests]
    return pd.DataFrame(rows, index=index, columns=["statistic", "df", "pvalue"])


def captioned(
    table: pd.DataFrame,
    title: str,
    fits: Sequence[Regression],
    tests: Sequence[TestResult],
    notes: Sequence[str] = (),
) -> TestTable:
    """A `table` of `tests` of one or more fits, ready to print."""
    headings = [fit._heading for fit in fits]
    facts = [("Model", ", then ".join(headings if len(set(headings)) > 1 else headings[:1]))]
    if len(fits) == 1:
        facts.append(("Formula", fits[0].formula))
    facts += [("Test", name) for name in dict.fromkeys(test.name for test in tests)]
    chi_square = all(test.statistic_name == "Chi-square" for test in tests)
    statistic = "chi-square" if chi_square else tests[0].statistic_name
    notes = [*notes, *(note for test in tests for note in test.notes)]
    notes += [note for fit in fits for note in fit.notes]
    return TestTable.of(table, title, statistic, facts, list(dict.fromkeys(notes)))


def run_tests(tests: Iterable[tuple[Any, Hypothesis]], test: str) -> list[TestResult]:
    """Test each hypothesis in its fit, and warn once of each note."""
    results = []
    for fit, hypothesis in tests:
        scale = np.where(fit._std_errors > 0, fit._std_errors, 1.0)
        results.append(fit._run_test(test, hypothesis.independent(scale)))
    for note in dict.fromkeys(note for result in results for note in result.notes):
        warn(note)
    return results


def zero_hypothesis(fit: Regression, matrix: Array, label: str) -> Hypothesis:
    """That ``matrix @ params`` is zero, as far as that can be estimated."""
    matrix = estimable_part(fit, matrix)
    return fit._read_hypothesis(Hypothesis(matrix, np.zeros(len(matrix)), [label] * len(matrix)))


def without_terms(fit: Regression, labels: Iterable[str]) -> Any:
    """The fit of the other terms to the same rows."""
    labels = set(labels)
    return fit._each_refitted(lambda one: _without_terms(one, labels))


def _without_terms(fit: Fit, labels: set[str]) -> Any:
    """Refit one fit, with the terms in `labels` subtracted from each of its formulas."""
    model = fit.model

    def less(formula: str, prefix: str) -> str:
        gone = [term_text(t) for t in expand(formula).terms if prefix + term_label(t) in labels]
        return " - ".join([formula if prefix else ". ~ .", *gone])

    parts = [part for part in model.recipe.designs if part and model.options.get(part)]
    changes: dict[str, Any] = {part: less(model.options[part], f"{part}:") for part in parts}
    # Rows that were dropped for a missing value must not come back with the term gone.
    if model._partitions is not None:
        changes |= same_rows_by_expression(fit)
    elif fit.n_dropped:
        changes["subset"] = np.isin(np.arange(len(model.request.columns)), model.frame.positions)
    return fit.update(less(model.recipe.formula, ""), **changes)


@dataclass(frozen=True)
class FittedTerm:
    """A term of the main formula or of another `part`, with its parameters.

    `copies` is (copies, columns), as `Model._copies_of` gives it, and `columns` is all of them.
    """

    label: str
    part: str
    term: Term
    design: Design
    columns: Array
    copies: Array

    @classmethod
    def all_of(cls, fit: Regression) -> list[FittedTerm]:
        """The fit's terms, in the order of its coefficients."""
        model = fit.model
        by_label = {}
        known = model.term_columns
        for part, design in model.recipe.designs.items():
            for term in design.terms:
                label = f"{part}:{term.label}" if part else term.label
                if label in known:
                    copies = known[label][None] if part else model._copies_of(term)
                    by_label[label] = cls(label, part, term, design, known[label], copies)
        shared = [label for label in known if label not in by_label]
        if shared:
            raise OptionError(
                f"The baseline has the covariates of {listing(shared)}, so the terms cannot be "
                "taken out of the formula one at a time. Test them with wald_test(terms=[...]), "
                "or compare two fits with anova(small, large)."
            )
        return [by_label[label] for label in known]

    @property
    def present(self) -> Array:
        """The `copies` without those of the transitions that lack the term."""
        return self.copies[(self.copies >= 0).all(axis=1)]

    def within(self, other: FittedTerm) -> bool:
        """Whether `other` is an interaction that contains this term."""
        return self.part == other.part and set(self.term.variables) < set(other.term.variables)

    def coding(self, label: str) -> Array:
        """A variable's columns in this term: a row for each level, or for a number the identity."""
        variable = self.design.variables[label]
        coding = variable.coding(self.term.indicators[self.term.variables.index(label)])[0]
        return np.eye(len(variable.suffixes)) if coding is None else coding


def selecting(fit: Regression, columns: Iterable[Array]) -> Array:
    """The matrix that picks out some parameters."""
    chosen = np.unique(np.concatenate([np.empty(0, int), *columns]))
    return Hypothesis.zero(chosen, fit.model.exog_names).matrix


def marginal_matrix(fit: Regression, tested: FittedTerm, terms: list[FittedTerm]) -> Array:
    """The combinations of parameters that are zero if a term is, under sum contrasts.

    Those coefficients are the term's effect averaged, with equal weights, over the levels of each
    factor that it interacts with. So each higher term adds its own coefficients, so averaged.
    """
    variables = tested.design.variables
    higher = [
        other
        for other in terms
        if tested.within(other)
        and all(variables[v].levels for v in other.term.variables if v not in tested.term.variables)
    ]
    if not higher:
        return selecting(fit, [tested.columns])
    contrasted = [
        label
        for label, full in zip(tested.term.variables, tested.term.indicators, strict=True)
        if variables[label].levels and not full
    ]
    matrix = np.zeros((len(tested.copies), len(tested.term.columns), len(fit.model.exog_names)))
    # A term's columns are the Kronecker product of its variables' codings, and so is their
    # average. A tested factor gives its levels' deviations from their mean, and any other gives
    # that mean.
    for other in (tested, *higher):
        factors = []
        for label in reversed(other.term.variables):  # the first variable varies fastest
            coding = other.coding(label)
            mean = coding.mean(axis=0, keepdims=True)
            tested_rows = (coding - mean)[:-1] if label in contrasted else coding
            factors.append(tested_rows if label in tested.term.variables else mean)
        for rows, columns in zip(matrix, other.copies, strict=True):
            rows[:, columns] += reduce(np.kron, factors) * (columns >= 0)
    return matrix[(tested.copies >= 0).all(axis=1)].reshape(-1, matrix.shape[2])


def variable_tests(fit: Regression, test: str = "wald") -> TestTable:
    """Test each column of the data as a whole, and its interactions and curvature."""
    check_choice("test", test, TESTS if fit._traits.has_likelihood else ("wald",))
    recipe, terms = fit.model.recipe, FittedTerm.all_of(fit)
    reads = {t.label: columns_of(recipe, [t.term], t.part) for t in terms}
    strata = special_columns(recipe, "strata")
    matrices = {}
    notes = []
    for name in dict.fromkeys(name for names in reads.values() for name in names):
        reading = [t for t in terms if name in reads[t.label]]
        if name not in strata:  # the baseline holds the rest of a stratum's effect
            matrices[name, "total"] = selecting(fit, (_reading(fit, t, name) for t in reading))
        if joint := [t for t in reading if len(reads[t.label]) > 1 and t.term.special != "ridge"]:
            matrices[name, "interaction"] = selecting(fit, (t.columns for t in joint))
        curved = [t for t in reading if _may_bend(fit, t, name)]
        if sum(len(t.term.columns) for t in curved) < 2:
            continue
        covariate = Covariate(fit, name)
        if not covariate.has_rows:
            notes = ["The fit does not hold its rows, so curvature is not tested."]
            continue
        bends = _bends(covariate, curved)
        if len(bends):
            matrices[name, "nonlinear"] = bends
    if fit.model._coding_note and any(len(rows) > 1 for rows in matrices.values()):
        notes.append(fit.model._coding_note)
    for note in notes:
        warn(note)
    hypotheses = [zero_hypothesis(fit, rows, ", ".join(key)) for key, rows in matrices.items()]
    tests = run_tests(((fit, hypothesis) for hypothesis in hypotheses), test)
    index = pd.MultiIndex.from_tuples(list(matrices), names=["variable", "part"])
    return captioned(tests_frame(tests, index), "Tests of whole variables", [fit], tests, notes)


def _reading(fit: Regression, fitted: FittedTerm, name: str) -> Array:
    """The parameters of a term that read a column. Those of ridge() each read their own."""
    if fitted.term.special != "ridge":
        return fitted.columns
    call = parse(fitted.design.variables[fitted.term.label].source)
    sources = [arg.text for arg, word in zip(call.args, call.keywords, strict=True) if not word]
    return fitted.present[:, [name in columns_in(fit.model.recipe, [s]) for s in sources]].ravel()


def _functions_of(fit: Regression, fitted: FittedTerm, name: str) -> list[Variable]:
    """The term's variables that read the column `name`."""
    variables = (fitted.design.variables[label] for label in fitted.term.variables)
    return [v for v in variables if name in columns_in(fit.model.recipe, [v.source])]


def _may_bend(fit: Regression, fitted: FittedTerm, name: str) -> bool:
    """Whether the term is some function of the column alone, times other variables."""
    recipe, functions = fit.model.recipe, _functions_of(fit, fitted, name)
    alone = all(columns_in(recipe, [variable.source]) == [name] for variable in functions)
    # A column that is a factor, or a matrix, has no straight line.
    plain = all(v.label != name or (not v.levels and len(v.suffixes) == 1) for v in functions)
    return alone and plain and len(fitted.copies) > 0


def _bends(covariate: Covariate, terms: list[FittedTerm]) -> Array:
    """The combinations of parameters that are zero if a number enters `terms` as a line.

    Terms that multiply it by the same other variables make one curve between them, B(x) c. That is
    straight if the part of B which no line explains, times c, is zero.
    """
    fit, name = covariate.fit, covariate.name
    every = np.arange(len(fit.model.exog_names))
    if covariate.levels is not None:
        return np.empty((0, len(every)))
    even, seen = covariate.grids()
    crowded = covariate.quantiles(np.linspace(0, 1, 201).tolist())  # as knots are
    grid = even + crowded
    try:
        curves = _curves(fit, name, grid, terms)
    except DataError:  # a term such as factor(x) is defined only at the values that were seen
        grid = seen
        curves = _curves(fit, name, grid, terms)
    for line in _lines(fit, name, grid, terms):
        rests = [_unexplained(basis, line) for basis, _ in curves]
        # If the model holds this line, the rest is curvature.
        if sum(map(len, rests)) < sum(_rank(basis) for basis, _ in curves):
            pairs = zip(rests, curves, strict=True)
            blocks = [(rest, places) for rest, (_, columns) in pairs for places in columns]
            return np.vstack([rest @ (places[:, None] == every) for rest, places in blocks])
    return np.empty((0, len(every)))


def _curves(
    fit: Regression, name: str, grid: list[Any], terms: list[FittedTerm]
) -> list[list[Array]]:
    """Each curve's basis on `grid`, and the (sets, columns) of parameters that multiply it."""
    groups: dict[Any, list[tuple[Array, Array]]] = {}
    for fitted in terms:
        labels, indicators = fitted.term.variables, fitted.term.indicators
        inner = [labels.index(variable.label) for variable in _functions_of(fit, fitted, name)]
        outer = [k for k in range(len(labels)) if k not in inner]
        widths = [fitted.coding(label).shape[1] for label in labels]
        width = math.prod(widths[k] for k in inner)
        factor = Term("", [labels[k] for k in inner], [indicators[k] for k in inner], 0, width)
        recipe = replace(fit.model.recipe, designs={"": fitted.design})
        basis = design_rows(recipe, [factor], {name: grid})[:, :width]
        # The first variable varies fastest, so it is the last axis.
        axes = [len(labels) - k for k in (*reversed(outer), *reversed(inner))]
        columns = (
            fitted.present.reshape(-1, *reversed(widths)).transpose(0, *axes).reshape(-1, width)
        )
        timed = fitted.label if fitted.term.special in ("tt", "tvc") else None
        key = fitted.part, timed, *((labels[k], indicators[k]) for k in outer)
        groups.setdefault(key, []).append((basis, columns))
    return [list(map(np.hstack, zip(*group, strict=True))) for group in groups.values()]


def _lines(fit: Regression, name: str, grid: list[Any], terms: list[FittedTerm]) -> Iterator[Array]:
    """What might count as a line: the column, then its transformations, as in ns(log(x), 3)."""
    columns, recipe = Columns({name: grid}), fit.model.recipe
    yield numbers_of(columns.read(name))  # type: ignore[arg-type]
    scope = Scope(columns, recipe.context, recipe.learned)
    for variable in (
        v for fitted in terms for v in _functions_of(fit, fitted, name) if not v.levels
    ):
        node = parse(variable.source)
        value = scope.column(node)
        # Unwrap splines and special terms, down to the numbers that they were given.
        while isinstance(value, Special | Basis) and node.args:
            node = node.args[node.keywords.index(None) if None in node.keywords else 0]
            value = scope.column(node)
        if isinstance(value, np.ndarray):
            yield value


def _standardised(basis: Array) -> tuple[Array, Array]:
    """The columns centred and scaled to length 1, and their scales. A constant one is not
    scaled.
    """
    centred = basis - basis.mean(axis=0)
    size = np.linalg.norm(centred, axis=0)
    size = np.where(size > _CONSTANT * np.linalg.norm(basis, axis=0), size, 1.0)
    return centred / size, size


def _rank(basis: Array) -> int:
    """The number of independent columns, apart from a constant."""
    return int(np.linalg.matrix_rank(_standardised(basis)[0], tol=_NO_DIRECTION))


def _unexplained(basis: Array, line: Array) -> Array:
    """Independent rows R such that ``basis @ c`` is straight in `line` exactly when R c = 0."""
    columns, size = _standardised(basis)
    unit = _standardised(line[:, None])[0]
    _, lengths, rows = np.linalg.svd(columns - unit @ (unit.T @ columns), full_matrices=False)
    return rows[lengths > _NO_DIRECTION] * size
