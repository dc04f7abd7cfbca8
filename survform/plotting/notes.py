"""What a panel of curves says in its corner: hazard ratios, and a test's p-value."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from survform.base.contract import Curve, Regression
from survform.base.covariates import columns_of
from survform.base.fit import Fit
from survform.base.result import TestResult
from survform.data.values import Parts
from survform.effects.coefficients import effect_table
from survform.errors import OptionError, listing
from survform.numerics import Array
from survform.report.labels import plain_level, plain_variable
from survform.report.plots.time_plot import Names, Panel
from survform.report.table import confidence, format_interval, pvalue_text


def _for_panels(option: str, given: Any, panels: list[Panel], what: str) -> list[Any]:
    """What an `option` has for each panel: one thing, or a list of them."""
    each = list(given) if isinstance(given, list | tuple) else [given]
    if len(each) != len(panels):
        titles = listing([panel.title for panel in panels], 12)
        raise OptionError(
            f"{option}= must be True, or have {what} for each of the panels {titles}."
        )
    return each


def pvalue_notes(curves: Curve, given: Any, panels: list[Panel], states: Names) -> list[str]:
    """What each panel says of its p-value."""
    if given is None or given is False:
        return [""] * len(panels)
    if given is True:
        return [
            curves._test_note(list(p.groups), {s: states[s][0] for s in p.states}) for p in panels
        ]
    return [_test_text(test) for test in _for_panels("pvalue", given, panels, "a test")]


def _test_text(test: Any) -> str:
    """The p-value of a test, after its name if it is one of ours."""
    value = getattr(test, "pvalue", test)  # scipy's tests have one too
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise OptionError("pvalue= must be True, a test or a number from 0 to 1.")
    if not isinstance(test, TestResult):
        return pvalue_text(float(value))
    name = test.name.replace("og-rank test", "og-rank")
    if "Strata" in dict(test.facts) and "stratified" not in name.lower():
        name += " (stratified)"
    return pvalue_text(test.pvalue, name)


def hazard_ratio_notes(
    curves: Curve, given: Any, panels: list[Panel], parts: Mapping[str, Parts], names: Names
) -> list[str]:
    """For each panel, a line for the hazard ratio of each of its groups to the reference."""
    if given is None or given is False:
        return [""] * len(panels)
    fits: list[Any] = [None] * len(panels)
    if given is not True:
        fits = _for_panels("hazard_ratio", given, panels, "a fit")
    alpha = curves._plot_alpha
    notes = []
    for panel, fit in zip(panels, fits, strict=True):
        groups = list(panel.groups)
        if len(groups) < 2 or len(panel.states) > 1:
            raise OptionError(
                "hazard_ratio= needs two or more groups in a panel, and one cause or state."
            )
        if given is True:
            measure, reference, ratios = "HR", 0, curves._hazard_ratios(groups)
        else:
            measure, reference, ratios = _from_fit(fit, [parts[g] for g in groups], alpha)
        others = [names[key][0] for key in panel.groups.values()]
        base = others.pop(reference)
        notes.append(_ratios_text(measure, others, base, ratios, confidence(alpha)))
    return notes


def _ratios_text(measure: str, others: list[str], base: str, ratios: Array, level: str) -> str:
    """The ratios of the `others` to the `base` group, rounded as in a table, in short lines."""
    measure = measure[0].upper() + measure[1:]
    intervals = [format_interval(*ratio) for ratio in ratios]
    if len(others) == 1:
        return f"{others[0]} vs {base}\n{measure} {intervals[0].replace('(', f'({level} CI ')}"
    lines = [f"{name}: {interval}" for name, interval in zip(others, intervals, strict=True)]
    return "\n".join([f"{measure} ({level} CI) vs {base}", *lines])


def _from_fit(fit: Regression, groups: list[Parts], alpha: float) -> tuple[str, int, Array]:
    """A fit's name for its ratio, the place of its reference among `groups`, and the others' ratios
    with their intervals."""
    if not isinstance(fit, Fit) or fit._traits.ratio_name not in ("HR", "SHR"):
        raise OptionError(
            "hazard_ratio= must be True, or a fit that has hazard ratios, such as that of coxph."
        )
    varying = [pairs for pairs in zip(*groups, strict=False) if len(set(pairs)) > 1]
    if len(varying) != 1 or not varying[0][0][0]:
        raise OptionError(
            "A fit gives hazard ratios for one variable, and these curves are not the levels of "
            "one. Give the others panels with by=."
        )
    variable = varying[0][0][0]
    levels = [level for _, level in varying[0]]
    term = _term_of(fit, variable)
    table = effect_table(fit, alpha)
    rows = table[table["term"] == term]
    effects = rows[["estimate", "lower", "upper"]].to_numpy(float)
    fitted = [plain_level(level) for level in rows["level"]]
    wanted = [plain_level(level) for level in levels]
    if fitted == [""]:  # a number, whose ratio is for one unit
        reference = 0
        steps = np.array(levels[1:], float) - float(levels[0])
        ratios = effects ** steps[:, None]
        ratios[:, 1:].sort(axis=1)
    elif set(wanted) <= set(fitted) and rows["reference"].any():
        base = fitted[int(rows["reference"].to_numpy().argmax())]
        if base not in wanted:
            raise OptionError(
                f"The fit's reference for {variable} is {base!r}, which has no curve here. Fit it "
                "with relevel(), or to the same rows."
            )
        reference = wanted.index(base)
        ratios = effects[[fitted.index(level) for level in wanted if level != base]]
    else:
        raise OptionError(
            f"The fit has no hazard ratios for the levels {listing(levels)} of {variable}. Fit "
            f"factor({variable}) to the same rows."
        )
    return _qualified(fit), reference, ratios


def _term_of(fit: Regression, variable: str) -> str:
    """The label of the one term of the fit that holds the whole effect of a grouping variable."""
    recipe = fit.model.recipe
    terms = recipe.designs[""].terms
    same = [term for term in terms if plain_variable(term.label) == plain_variable(variable)]
    columns = set(columns_of(recipe, same))
    readers = [term for term in terms if columns & set(columns_of(recipe, [term]))]
    if len(same) != 1 or len(readers) != 1 or fit._traits.transitions:
        raise OptionError(
            f"hazard_ratio= needs a fit with one effect of {variable}: a term of its own, in no "
            f"interaction, and for one transition. This one has {listing(fit.terms, 12) or 'none'}."
        )
    return same[0].label


def _qualified(fit: Regression) -> str:
    """Such as "adjusted HR", so that it is not taken for the crude ratio of the curves."""
    words = []
    if len(fit.terms) > 1:
        words.append("adjusted")
    if fit.model.recipe.strata:
        words.append("stratified")
    return f"{', '.join(words)} {fit._traits.ratio_name}".lstrip()
