"""The columns that a smooth baseline, such as ``~ trt * (period + I(period^2))``, adds to a model.

Each variable of that formula is a function of the period alone, or of the covariates alone. So each
column is a product z_j(x) B_j(k), of a number for the row and one for the period k. Keeping the two
apart spares the table of person-periods.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from survform.data.values import Factor
from survform.errors import FormulaError, listing
from survform.formula.design import Design, learn_design
from survform.formula.evaluate import special_name
from survform.formula.frame import Recipe, recipe_of
from survform.formula.newdata import NewRows
from survform.formula.parser import Node, names_in
from survform.formula.request import Request
from survform.formula.selection import evaluate_variables
from survform.formula.side_formulas import has_dot
from survform.formula.terms import Formula, expand, split, term_text
from survform.numerics import Array

PERIOD = "period"
PART = "baseline"
"""The name, in a model frame, of the covariates that the baseline reads."""
_EXAMPLE = "'~ period + I(period^2)'"
_MOST_FOR_KNOTS = 2_000_000
"""Default knots are quantiles of the person-periods. More than this many are thinned evenly."""


@dataclass(frozen=True)
class BaselineFormula:
    """A baseline's `formula`, with its variables divided into those of the period and the rest."""

    formula: Formula
    of_period: list[Node]
    covariates: list[Node]

    @classmethod
    def read(cls, text: str, request: Request) -> BaselineFormula:
        """The checked argument ``baseline=``."""
        if not isinstance(text, str) or not text.strip().startswith("~"):
            raise FormulaError(f"baseline={text!r} must be a one-sided formula, as in {_EXAMPLE}.")
        if has_dot(split(text)[1]):
            raise FormulaError(f"baseline= takes no dot. Name its terms, as in {_EXAMPLE}.")
        formula = expand(text)
        if not formula.intercept:
            raise FormulaError("The baseline always has an intercept. Remove the 0 or the - 1.")
        if any(PERIOD in names_in(node) for term in request.expanded.terms for node in term):
            raise FormulaError(
                "In baseline=, period is the number of the period, but the model's formula reads a "
                "column of that name. Move those terms to baseline=, or rename the column."
            )
        nodes = list(dict.fromkeys(node for term in formula.terms for node in term))
        for node in nodes:
            if special_name(node):
                raise FormulaError(
                    f"baseline= takes no {node.text}. Put it in the model's formula."
                )
            columns = [
                name for name in names_in(node) if name != PERIOD and name in request.columns
            ]
            if columns and PERIOD in names_in(node):
                raise FormulaError(
                    f"{node.text} mixes the period with {listing(columns)} in one variable. Write "
                    f"it as an interaction, such as {columns[0]}:period or "
                    f"{columns[0]}:I(period^2)."
                )
        of_period = [node for node in nodes if PERIOD in names_in(node)]
        if nodes and not of_period:
            raise FormulaError(
                f"baseline={text!r} does not use period, which is its name for time. Write it as "
                f"in {_EXAMPLE}, or '~ 1' for a constant hazard."
            )
        return cls(formula, of_period, [node for node in nodes if node not in of_period])

    @property
    def part(self) -> str | None:
        """The formula by which the model frame reads the covariates, if there are any."""
        return _main_effects(self.covariates) if self.covariates else None


@dataclass(frozen=True)
class BaselineTerms:
    """The q columns that are not in the main formula. The first `n_plain` have no covariate.

    `basis` is B, (K, q). With M the frame's matrix of the baseline's covariates, z is the product
    over l of ``M @ loadings[l]``. `terms` has the columns of each term that has a covariate, and
    `varying` those covariates whose effect changes with the period.
    """

    names: list[str]
    basis: Array
    loadings: Array
    n_plain: int
    terms: dict[str, Array]
    varying: list[str]

    @classmethod
    def learn(
        cls, given: BaselineFormula, request: Request, recipe: Recipe, at_risk: Array
    ) -> BaselineTerms:
        """For a model with this `recipe`, and so many rows `at_risk` in each period from 1 on."""
        periods, by_period = _period_design(given, request, at_risk)
        covariates = recipe.designs.get(PART, Design({}, [], [], True))
        whole = _added_design(given, recipe, periods, covariates)
        names = ["Intercept"]
        basis = [np.ones(len(at_risk))]
        factors: list[list[Array]] = [[]]  # for each column, the loadings of its covariates
        terms = {}
        varying: list[str] = []
        # Terms of the period alone come first, since each stratum has a copy of those.
        for term in sorted(
            whole.terms, key=lambda t: bool(set(t.variables) - set(periods.variables))
        ):
            start = len(names)
            names += replace(whole, terms=[term]).column_names
            blocks = [
                _loadings(periods if label in periods.variables else covariates, label, full).T
                for label, full in zip(term.variables, term.indicators, strict=True)
            ]
            timed = np.array([label in periods.variables for label in term.variables])
            # As in any design, the first variable varies fastest.
            for backwards in itertools.product(*reversed(blocks)):
                chosen = backwards[::-1]
                in_time = [by_period @ vector for vector in itertools.compress(chosen, timed)]
                basis.append(np.prod([basis[0], *in_time], axis=0))
                factors.append(list(itertools.compress(chosen, ~timed)))
            if not timed.all():
                terms[term.label] = np.arange(start, len(names))
                varying += itertools.compress(term.variables, ~timed & timed.any())
        # A column with fewer covariates than the most is filled out with the intercept of M.
        loadings = np.zeros((max(1, *map(len, factors)), len(covariates.column_names), len(names)))
        loadings[:, 0] = 1.0
        for column, vectors in enumerate(factors):
            for place, vector in enumerate(vectors):
                loadings[place, :, column] = vector
        n_plain = sum(not vectors for vectors in factors)
        varying = list(dict.fromkeys(varying))
        return cls(names, np.column_stack(basis), loadings, n_plain, terms, varying)

    def parameter_names(self, strata: list[str] | None) -> list[str]:
        """The names of the added parameters, with a baseline for each of the `strata`."""
        if strata is None:
            return self.names
        plain = [f"{label}:{name}" for label in strata for name in self.names[: self.n_plain]]
        return plain + self.names[self.n_plain :]

    def by_period(self, n_main: int, n_strata: int) -> Array:
        """(K, P): B for all the parameters, of which the main formula has the first `n_main`."""
        plain, rest = np.hsplit(self.basis, [self.n_plain])
        return np.hstack([np.ones((len(plain), n_main)), np.tile(plain, n_strata), rest])

    def by_row(self, matrices: dict[str, Array], strata: Array, n_strata: int) -> Array:
        """(n, P): z for all the parameters, from some rows' `matrices` and codes of `strata`."""
        in_stratum = (strata[:, None] == np.arange(n_strata)).repeat(self.n_plain, axis=1)
        covariates = matrices.get(PART, np.ones((len(strata), 1)))
        rest = np.prod(covariates @ self.loadings[:, :, self.n_plain :], axis=0)
        return np.hstack([matrices[""], in_stratum, rest])


def _main_effects(nodes: list[Node]) -> str:
    """The one-sided formula that has each variable as a term."""
    return "~ " + (" + ".join(term_text((node,)) for node in nodes) or "1")


def _period_design(
    given: BaselineFormula, request: Request, at_risk: Array
) -> tuple[Design, Array]:
    """The design of the period's variables as main effects, and its matrix for each period.

    A spline or a polynomial is set up on the person-periods, as it would be in a GLM on those.
    """
    every = np.arange(1.0, len(at_risk) + 1)
    copies = np.ceil(at_risk * min(1.0, _MOST_FOR_KNOTS / at_risk.sum())).astype(np.intp)
    trials = every.repeat(copies)
    side = Request(_main_effects(given.of_period), {PERIOD: trials}, context=request.context)
    values = evaluate_variables(side, {"": side.expanded})[0]
    design = learn_design(side.expanded, values, {}, np.arange(len(trials)), len(trials), False)
    request.context_used.update(side.context_used)
    rows = NewRows(recipe_of(side, {"": design}, None), {PERIOD: every})
    matrix = rows.exog
    if rows.missing.any():
        raise FormulaError(
            f"The baseline is undefined at period {listing(every[rows.missing][:6])}. Each of its "
            "terms needs a value in every period from 1 to the last."
        )
    return design, matrix


def _added_design(
    given: BaselineFormula, recipe: Recipe, periods: Design, covariates: Design
) -> Design:
    """The terms that only the baseline has, coded as R would code them beside the main ones."""
    main = [t for t in expand(recipe.formula).terms if not any(map(special_name, t))]
    both = expand("~ " + " + ".join(["1", *map(term_text, [*main, *given.formula.terms])]))
    variables = recipe.designs[""].variables | covariates.variables | periods.variables
    # A term's coding depends only on which variables are factors, so two values of each will do.
    factor = Factor(np.arange(2), np.array(["a", "b"], dtype=object))
    examples = {k: np.zeros(2) if v.levels is None else factor for k, v in variables.items()}
    coded = learn_design(both, examples, {}, np.arange(2), 2, False).terms
    in_main = {frozenset(node.label for node in term) for term in main}
    return Design(variables, [t for t in coded if frozenset(t.variables) not in in_main], [], False)


def _loadings(design: Design, label: str, indicators: bool) -> Array:
    """The matrix that takes a design of main effects to the columns of one variable in a term."""
    columns = design.term(label).columns
    identity = np.eye(len(design.column_names))
    contrasts = design.variables[label].coding(False)[0]
    if contrasts is None or not indicators:
        return identity[:, columns]
    # The intercept and the contrasts together span the indicators of the levels.
    spanning = np.column_stack([np.ones(len(contrasts)), contrasts])
    return identity[:, np.append(0, columns)] @ np.linalg.inv(spanning)
