"""Effects that vary with time in a Royston-Parmar model: tvc(z, df=k).

The coefficient of z is a natural spline of x = log t (Royston and Lambert 2011, chapter 7):

    g(S) = lp + s(x) + z (gamma1 x + gamma2 v1(x) + ...),

where the constant is z's coefficient in lp, and k counts it. Each gamma is one more predictor of
the family, whose columns are those of the term.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from survform.base.covariates import columns_of, design_rows, special_columns
from survform.errors import DataError, FormulaError, OptionError
from survform.formula.design import Term
from survform.formula.frame import Recipe
from survform.formula.newdata import NewRows
from survform.models.parametric import catalogue
from survform.models.parametric.family import Family
from survform.models.parametric.hazards import RoystonParmar
from survform.models.parametric.likelihood import Block, LinearPart, ParametricSpec
from survform.numerics import Array

_DEFAULT_DF = 4
"""As in `coxph`. The effect then has the knots of the default baseline."""


def with_varying_effects(
    family: Family, recipe: Recipe, events: Callable[[], catalogue.Ranked]
) -> Family:
    """The family with a spline for each tvc() term of the formula."""
    terms = recipe.designs[""].special("tvc")
    if not terms:
        return family
    if not isinstance(family, RoystonParmar):
        raise FormulaError(
            f"{terms[0].label} is a spline of log time, which survreg has only with "
            f"dist='spline'. Use that, or let the shape differ with "
            f"ancillary='~ {terms[0].options['variable']}'."
        )
    ranked = events()
    ancillary = recipe.designs["ancillary"].variables if "ancillary" in recipe.designs else {}
    varying = {}
    for term in terms:
        variable = term.options["variable"]
        if term.options["breaks"] is not None:
            raise FormulaError(
                f"{term.label} has steps, but a spline model's effects are smooth. Give df= in "
                "place of breaks=, or use coxph."
            )
        if term.indicators[0] and recipe.designs[""].variables[term.label].levels:
            raise FormulaError(f"{term.label} needs the intercept. Remove the 0 or -1.")
        if variable in varying or variable in ancillary:
            raise FormulaError(
                f"The effect of {variable} varies with time twice: in {term.label}, and in "
                "ancillary= or another tvc(). Remove one of them."
            )
        try:
            varying[variable] = catalogue.spline_knots(
                (term.options["df"] or _DEFAULT_DF) - 1, None, ranked
            )
        except (DataError, OptionError):
            raise DataError(
                f"{term.label} has too many knots for these event times. Lower its df."
            ) from None
    return RoystonParmar(family.knots, family.effect, varying)


def varying_parts(family: Family, recipe: Recipe) -> list[LinearPart]:
    """A part for each gamma of each tvc() term. They are not centred, having no constant."""
    if not isinstance(family, RoystonParmar):
        return []
    design = recipe.designs[""]
    parts = []
    for term in design.special("tvc"):
        columns = design.column_names[term.start : term.stop]
        for j in range(1, len(family.varying[term.options["variable"]])):
            names = [f"{column}:gamma{j}" for column in columns]
            parts.append(LinearPart(names, "", 0, 0, np.zeros(len(names)), term.columns))
    return parts


def ratio_terms(spec: ParametricSpec, recipe: Recipe) -> list[Term]:
    """The terms on which a ratio of hazards depends.

    With the hazard link, log h = lp + s(x) + log(slope / t), so a term that is only in lp cancels.
    """
    design = recipe.designs[""]
    return design.special("tvc") if spec.family.effect == "hazard" else design.terms


def ratio_columns(spec: ParametricSpec, recipe: Recipe) -> list[str]:
    """The columns of the data on which a ratio of hazards depends."""
    names = columns_of(recipe, ratio_terms(spec, recipe)) + special_columns(recipe, "strata")
    if "ancillary" in recipe.designs:
        names += columns_of(recipe, recipe.designs["ancillary"].terms, "ancillary")
    if spec.family.effect != "hazard":
        names += special_columns(recipe, "offset")
    return list(dict.fromkeys(names))


def log_hazards(
    spec: ParametricSpec,
    recipe: Recipe,
    beta: Array,
    terms: list[Term],
    table: Mapping[str, Any],
    times: Array,
) -> tuple[Array, Array]:
    """The log hazard of each row of `table` at its time, and its gradient by the coefficients.

    In a cure model it is that of the uncured. Only `terms` and the `ratio_terms` are read, so it is
    right up to a constant that cancels in a ratio.
    """
    if (times <= 0).any():
        raise OptionError("A spline of log time has hazards only at times above zero.")
    design = recipe.designs[""]
    needed = ratio_terms(spec, recipe) + terms
    read = [term for term in design.terms if any(term is other for other in needed)]
    x = design_rows(recipe, read, table)
    for term in design.terms:
        if not any(term is other for other in read):  # at its mean, exp(lp) cannot overflow
            x[:, term.columns] = spec.parts[0].centre[term.columns]
    rows = NewRows(recipe, table)
    matrices = {"": x}
    if "ancillary" in recipe.designs:
        matrices["ancillary"] = rows.part("ancillary")
    has_offset = all(name in table for name in special_columns(recipe, "offset"))
    strata = None if rows.strata is None else rows.strata.codes
    block = Block(matrices, rows.offset if has_offset else None, strata)

    uncured = replace(spec, family=spec.uncured, parts=[p for p in spec.parts if p.part != "cure"])
    basis = uncured.basis()
    designs, p = uncured.predictors(block, np.linalg.solve(basis, beta[: uncured.size]))
    with np.errstate(all="ignore"):
        log_hazard = uncured.family.log_hazard(times, p)
    undefined = ~np.isfinite(log_hazard.value)
    if undefined.any():
        raise DataError(
            f"The fitted hazard is not positive at time {times[undefined][0]:g}, so there is no "
            "ratio then. Choose other times, or lower df."
        )
    gradient = np.zeros((len(times), len(beta)))
    gradient[:, : uncured.size] = np.linalg.solve(
        basis.T, uncured.gradient(designs, log_hazard).T
    ).T
    return log_hazard.value, gradient
