"""A fit's coefficients as a reader wants them: by term, with a row for every level."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.errors import OptionError, held_warnings
from survform.inference.hypothesis import Hypothesis

_ROUNDING = 1e-12
"""An entry of a change of coding that is smaller than this is a zero with rounding error."""


def effect_table(fit: Regression, alpha: float) -> pd.DataFrame:
    """A row for each coefficient, and for each factor's reference level.

    The columns are `term level reference estimate lower upper pvalue term_pvalue`.
    Estimates are ratios where the model has them. `level` is empty for a term with one numeric
    column. The p-value of a term is Wald's.
    """
    if fit._traits.by_quantile:
        raise OptionError("This fit has several sets of coefficients. Choose one with at().")
    exponentiate = fit._traits.ratio_name is not None
    shown = set(fit._ratio_table("ratio", alpha).index) if exponentiate else set(fit.params.index)
    table = fit.summary_frame(alpha)
    design = fit.model.recipe.designs[""]
    readable = _treatment_coded(fit, table, alpha)
    numbers = readable[["estimate", "lower", "upper", "pvalue"]].to_numpy(copy=True)
    diverged = fit._diverged
    numbers[diverged, 1:] = -np.inf, np.inf, np.nan
    terms = {term.label: term for term in design.terms}
    rows = []
    for label, columns in fit.model.term_columns.items():
        timed = label in terms and terms[label].special == "tvc"  # contrasts will stand for it
        if not timed and not shown.issuperset(table.index[columns]):  # as for a cure term
            continue
        with held_warnings():
            overall = term_pvalue(fit, [label])
        names = [str(readable.index[j]) for j in columns]
        levels = [_level(name, label) for name in names]
        of_term = [(level, False, *numbers[j]) for level, j in zip(levels, columns, strict=True)]
        term = terms.get(label)
        # A factor that is coded against a reference level gets a row for that level too.
        if term is not None and len(term.variables) == 1 and all("[T." in name for name in names):
            variable = design.variables[label]
            known = ["False", "True"] if variable.logical else variable.levels or []
            if len(known) == len(of_term) + 1:
                reference = variable.reference_code
                of_term.insert(reference, (known[reference], True, 0.0, np.nan, np.nan, np.nan))
        rows += [(label, *row, overall) for row in of_term]
    names = ["term", "level", "reference", "estimate", "lower", "upper", "pvalue", "term_pvalue"]
    out = pd.DataFrame(rows, columns=names)
    if exponentiate:
        with np.errstate(over="ignore"):
            out[names[3:6]] = np.exp(out[names[3:6]].astype(float))
    return out


def term_pvalue(fit: Regression, terms: Sequence[str]) -> float:
    """Wald's p-value of some terms together, as a table shows it beside their intervals.

    For one coefficient it is that coefficient's, so that it agrees with the interval. The joint
    tests of a pooled or a penalised fit count their degrees of freedom in another way.
    """
    hypothesis = fit._read_hypothesis(terms=terms)
    if fit._diverging(hypothesis.matrix).any():
        return np.nan
    if len(hypothesis) == 1:
        return float(fit.t_test(hypothesis).pvalue[0])
    return fit.wald_test(terms=terms).pvalue


def _treatment_coded(fit: Regression, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The table that treatment contrasts would give: a trend such as .L compares no levels."""
    design = fit.model.recipe.designs[""]
    treated, by_column = design.treatment_coded()
    if treated is design:
        return table
    # The new coefficients are `matrix` times the fitted ones, in each copy of the terms.
    matrix = np.eye(len(table))
    names = list(table.index)
    terms = [term for term in design.terms if term.label in fit.model.term_columns]
    for term, other in itertools.product(terms, repeat=2):
        copies = zip(fit.model._copies_of(term), fit.model._copies_of(other), strict=False)
        for rows, columns in (pair for pair in copies if np.concatenate(pair).min() >= 0):
            matrix[np.ix_(rows, columns)] = by_column[np.ix_(term.columns, other.columns)]
            for j, k in zip(rows, term.columns, strict=True):
                names[j] = table.index[j].replace(design.column_names[k], treated.column_names[k])
    recoded = fit.t_test(Hypothesis(matrix, np.zeros(len(names)), names)).summary_frame(alpha)
    aliased = (np.abs(matrix) > _ROUNDING) @ table["estimate"].isna().to_numpy()
    recoded.loc[aliased] = np.nan
    return recoded.rename(columns={"effect": "estimate"})


def _level(name: str, term: str) -> str:
    """What a column's name adds to its term's."""
    if name == term:
        return ""
    if name.startswith(f"{term}[") and name.endswith("]"):
        return name[len(term) + 1 : -1].removeprefix("T.")
    return name
