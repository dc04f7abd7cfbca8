"""The rows of a regression table or a forest: what to show of each fit, and in what order."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.covariates import columns_of
from survform.base.headcounts import count_column, count_each
from survform.base.row_sets import RowSet
from survform.effects.coefficients import effect_table, term_pvalue
from survform.effects.effect_contrasts import contrast_rows, joint_terms, level_codes
from survform.errors import OptionError, StorageError, SurvformError, check_count, held_warnings
from survform.formula.design import Term
from survform.formula.headcount import count_text
from survform.report.labels import Naming, is_recoding
from survform.report.table import is_unbounded, journal_pvalue

NUMBERS = ["term", "level", "reference", "estimate", "lower", "upper", "pvalue", "term_pvalue"]
COUNTS = {"n": "N", "events": "Events"}
CONTRAST_NOTE = (
    'A row with "vs" or "per unit" is a contrast; numeric covariates are taken at their '
    "quartiles. The p-value of such a variable is for all its terms together."
)


def read_digits(digits: Any, least: int = 1) -> int:
    """The `digits` option, which cannot pass the 15 that a float is sure to hold."""
    digits = check_count("digits", digits, least)
    if digits > 15:
        raise OptionError(f"digits={digits} is more than a number has. Use at most 15.")
    return int(digits)


def readable_effects(
    fit: Regression, naming: Naming, alpha: float, counts: bool
) -> tuple[pd.DataFrame, list[str]]:
    """`effect_table` with contrasts in place of coefficients that mean nothing alone, and notes.

    It adds `title` and `name`, which are the term and the level as renamed; `terms`, those of the
    fit that a row stands for; `kind`, "coefficient", "contrast" or "test"; and perhaps `n events`.
    """
    if counts and fit._traits.transitions:
        raise OptionError("Each transition has its own counts. Use fit.transition(a, b) for them.")
    table = effect_table(fit, alpha)
    recipe = fit.model.recipe
    notes = []
    if counts and fit._traits.pooled:
        notes.append("The counts are those of the first imputation.")
    terms = {t.label: t for t in recipe.designs[""].terms if t.label in set(table["term"])}
    blocks = {
        str(label): of_term.to_dict("records")
        for label, of_term in table.groupby("term", sort=False)
    }
    variables = recipe.designs[""].variables
    for joint in joint_terms(fit, list(terms.values())):
        labels = [term.label for term in joint]
        try:
            with held_warnings():
                contrasts = _finished(fit, contrast_rows(fit, joint, naming, alpha))
            notes.append(CONTRAST_NOTE)
        except SurvformError as reason:
            why = "the fit does not hold its rows" if isinstance(reason, StorageError) else reason
            notes.append(
                f"There are no contrasts of {', '.join(labels)}, since {str(why).rstrip('.')}. "
                "Coefficients that are shown must be read together; see contrast()."
            )
            for term in joint:
                is_basis = any(len(variables[name].suffixes) > 1 for name in term.variables)
                if is_basis or (term.special == "tvc" and fit.model._hazard_ratio_columns):
                    blocks[term.label] = [_test_alone(fit, term, blocks[term.label][0], naming)]
            continue
        # The contrasts of the whole set take the place of its first term.
        blocks |= {label: [] for label in labels} | {labels[0]: contrasts}
    rows: list[Any] = []
    for label, block in blocks.items():
        named = block and "kind" in block[0]
        rows += block if named else _named(fit, label, terms.get(label), block, naming, counts)
    out = pd.DataFrame(rows, columns=[*NUMBERS, "title", "name", "terms", "kind"])
    if counts:
        # A coefficient of a period of time, or of a product, belongs to no one set of rows.
        sets = [row.get("rows") for row in rows]
        counted = iter(count_each(fit, [each for each in sets if each is not None]))
        heads = [None if each is None else next(counted) for each in sets]
        out["n"] = count_column([None if each is None else each.subjects for each in heads])
        out["events"] = count_column([None if each is None else each.events for each in heads])
    return out, list(dict.fromkeys(notes))


def _finished(fit: Regression, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Contrasts as ratios, with their terms' tests."""
    pvalues = {terms: term_pvalue(fit, terms) for terms in {tuple(r["terms"]) for r in rows}}
    for row in rows:
        row |= {"reference": False, "term_pvalue": pvalues[tuple(row["terms"])]}
        row.setdefault("name", "")
        if fit._traits.ratio_name is not None and row["kind"] == "contrast":
            with np.errstate(over="ignore"):
                row |= {name: np.exp(row[name]) for name in ("estimate", "lower", "upper")}
    return rows


def _test_alone(fit: Regression, term: Term, row: Any, naming: Naming) -> dict[str, Any]:
    """The one row of a spline that has no contrast: its coefficients are no ratios to read."""
    title = naming.term(term.label, columns_of(fit.model.recipe, [term]))
    blank = {"level": "", "name": "", "title": title, "terms": [term.label], "kind": "test"}
    return row | dict.fromkeys(NUMBERS[3:7], np.nan) | blank


def _named(
    fit: Regression, label: str, term: Term | None, rows: list[Any], naming: Naming, counts: bool
) -> list[dict[str, Any]]:
    """A term's coefficients with their names and, for a factor, the fitted rows of each level."""
    if not rows:
        return []
    recipe = fit.model.recipe
    levels: list[str] = []
    coding = None
    columns = [] if term is None else columns_of(recipe, [term])
    variable = recipe.designs[""].variables.get(label)
    if variable is not None and variable.levels is not None:
        levels = ["False", "True"] if variable.logical else variable.levels
        if counts and term and not term.special:
            coding = partial(level_codes, variable=variable)
    title = naming.term(label, columns, transformed=not is_recoding(label))
    step = naming.unit_step(label) if variable is not None and not levels else None
    if step is not None:
        title += f" ({step})"
    for row in rows:
        level = row["level"]
        row |= {"title": title, "name": level, "terms": [label], "kind": "coefficient"}
        row["rows"] = None if level else RowSet()
        if level in levels:
            row["name"] = naming.level(label, columns, level)
            row["rows"] = None if coding is None else RowSet.where(coding, levels.index(level))
        elif fit._traits.transitions and "->" in level and ":" in level:
            row["name"] = _in_transition(fit, label, level, levels, columns, naming)
    return rows


def _in_transition(
    fit: Regression, label: str, name: str, levels: list[str], columns: list[str], naming: Naming
) -> str:
    """The `name` of a coefficient, "(s0)->relapse:arm[T.B]", as it reads under its term's `label`:
    "relapse: B vs A"."""
    transition, term, suffix = name.partition(f":{label}")
    if not term:
        return naming.name(name)
    cause = naming.transition(transition, fit._traits.transitions)
    level = suffix.removeprefix("[T.").removesuffix("]")
    if level not in levels:
        return f"{cause}: {naming.name(label + suffix)}" if suffix else cause
    reference = levels[fit.model.recipe.designs[""].variables[label].reference_code]
    compared = (naming.level(label, columns, each) for each in (level, reference))
    return f"{cause}: {' vs '.join(compared)}"


def aligned_rows(models: Mapping[str, pd.DataFrame], pvalues: str) -> dict[str, pd.DataFrame]:
    """For each model, the same lines: those that `draw_forest` takes, with the text `p`, and `N`
    and `Events` if they were counted. `pvalues` is "term", "level" or "both"."""
    every = pd.concat(models.values())
    lines = []
    for term, of_term in every.groupby("term", sort=False):
        levels = of_term[of_term["level"] != ""].drop_duplicates("level")
        lines.append((term, "", of_term["title"].iloc[0]))
        lines += [(term, *pair) for pair in zip(levels["level"], levels["name"], strict=True)]
    with_levels = {term for term, level, _ in lines if level}
    out = {}
    for model, table in models.items():
        by_level = {(row["term"], row["level"]): row for row in table.to_dict("records")}
        firsts = {row["term"]: row for row in reversed(by_level.values())}
        # Wald's test of an infinite estimate means nothing, nor does that of its whole term.
        diverged = {
            key for key, row in by_level.items() if is_unbounded(row["lower"], row["upper"])
        }
        untestable = {term for term, _ in diverged}
        rows = []
        for term, level, label in lines:
            row = by_level.get((term, level))
            first = firsts.get(term)
            heads = not level and term in with_levels
            line = {"label": label, "indent": int(bool(level)), "p": ""}
            line |= {"kind": "header" if heads else "blank"} | dict.fromkeys(NUMBERS[3:6], np.nan)
            if row is not None and row["kind"] != "test":
                line |= {name: row[name] for name in NUMBERS[3:6]}
                if not pd.isna(row.get("n")):
                    line |= {text: count_text(row[name]) for name, text in COUNTS.items()}
                line["kind"] = "reference" if row["reference"] else "effect"
                if pvalues != "term" and not row["reference"]:
                    line["p"] = "NE" if (term, level) in diverged else journal_pvalue(row["pvalue"])
            # A spline and an interaction have no test but that of the whole term.
            if not level and first and (pvalues != "level" or first["kind"] != "coefficient"):
                line["p"] = "NE" if term in untestable else journal_pvalue(first["term_pvalue"])
            rows.append(line)
        out[model] = pd.DataFrame(rows, columns=None if rows else ["label", "indent", "p"])
    return out


def shared_counts(lines: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """The columns `N` and `Events`, if all the models that count a line agree; otherwise None."""
    counts = [table.reindex(columns=list(COUNTS.values())) for table in lines.values()]
    stacked = pd.concat(counts).groupby(level=0)
    return stacked.first().fillna("") if (stacked.nunique() <= 1).all(axis=None) else None


def forest_arguments(lines: Mapping[str, pd.DataFrame], counts: bool) -> dict[str, Any]:
    """The arguments of `draw_forest` that say what goes in which column."""
    shared = shared_counts(lines) if counts else None
    names = list(COUNTS.values())
    if shared is not None:
        rows = {model: table.assign(**shared) for model, table in lines.items()}
        return {"rows": rows, "left": names, "right": ["p"]}
    rows = {
        model: table.reindex(columns=table.columns.union(names)) for model, table in lines.items()
    }
    return {"rows": rows, "left": [], "right": [*names, "p"] if counts else ["p"]}
