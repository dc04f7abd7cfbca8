"""Whether results are those of one analysis, repeated on completed tables."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from survform.base.covariates import columns_of, special_columns
from survform.data.values import is_missing
from survform.errors import DataError, StorageError, listing

if TYPE_CHECKING:
    from survform.base.fit import Fit
    from survform.formula.frame import Sample
    from survform.results.regression import RegressionResults

_ONE_MODEL = "Fit one model to every imputation."
_IMPUTE = "Pooling does not bring them back, so this is in part a complete-case analysis."


def check_alike(first: RegressionResults, other: RegressionResults, number: int) -> None:
    """Refuse the fit at place `number`, if its coefficients do not mean what the first's do."""
    which = f"fits[0] and fits[{number}]"
    _check_model(first, other, which)
    _check_coding(first, other, which)
    if first.model.exog_names != other.model.exog_names or (first._free != other._free).any():
        names = [{*fit.params.dropna().index} for fit in (first, other)]
        raise DataError(
            f"{listing(sorted(names[0] ^ names[1]))} is estimated in only one of {which}. Merge "
            "rare levels, or remove the term."
        )


def _check_model(first: RegressionResults, other: RegressionResults, which: str) -> None:
    """Refuse two fits, which the message calls `which`, that differ in more than their data."""
    a, b = first.model, other.model
    if (a.verb, a.recipe.formula) != (b.verb, b.recipe.formula):
        raise DataError(
            f"{which} are different models: {a.verb} of {a.formula!r}, and {b.verb} of "
            f"{b.formula!r}. {_ONE_MODEL}"
        )
    # Functions for tt() are often written afresh for each fit, and cannot be compared.
    changed = [k for k in a.options if k != "tt" and not _same(a.options[k], b.options.get(k))]
    if changed:
        raise DataError(f"{which} differ in {changed[0]}=. {_ONE_MODEL}")
    if first._heading != other._heading:
        raise DataError(
            f"{which} are different models: {first._heading}, and {other._heading}. {_ONE_MODEL}"
        )
    quantiles = [dict(fit._model_facts()).get("Quantile") for fit in (first, other)]
    if quantiles[0] != quantiles[1]:
        raise DataError(f"{which} are of different quantiles. Pool one quantile at a time.")
    weights = _weighted_by(a.sample), _weighted_by(b.sample)
    if weights[0] != weights[1]:
        raise DataError(
            f"{which} differ in their weights: {weights[0]}, and {weights[1]}. Give every "
            "imputation the same weights=."
        )
    if a.robust != b.robust:
        raise DataError(
            f"Only one of {which} has a robust variance. Give both the same cluster= and robust=."
        )


def _check_coding(first: Fit, other: Fit, which: str) -> None:
    """Refuse levels, knots and centres that the data have settled differently."""
    a, b = first.model.recipe, other.model.recipe
    for part, design in a.designs.items():
        for label, variable in design.variables.items():
            levels = variable.levels, b.designs[part].variables[label].levels
            if not _same(*levels):
                raise DataError(
                    f"{label} has the levels {listing(levels[0] or (), 8)} and "
                    f"{listing(levels[1] or (), 8)} in {which}. Give it the same in every "
                    "imputation: merge rare levels, and give cut() its breaks as numbers."
                )
    for text, learned in a.learned.items():
        if not _same(learned, b.learned.get(text)):
            raise DataError(
                f"{text} depends on the data, and differs between {which}, so their coefficients "
                "do not mean the same. Write its knots as numbers, as in ns(x, knots = c(10, 20), "
                "Boundary.knots = c(0, 40)) or rcs(x, c(5, 15, 30)). For scale() or poly(), write "
                "I((x - 10) / 5) or poly(x, 2, raw = TRUE)."
            )


def _weighted_by(sample: Sample) -> str:
    """What the weights mean. Their values may well differ between imputations."""
    if sample.design_df is not None:
        return "survey weights"
    if sample.designed:
        return str(dict(sample.weight_facts)["Weights"])
    return "case weights" if sample.weighted else "none"


def _same(a: Any, b: Any) -> bool:
    """Whether two options, or two things that a formula learned, are equal throughout."""
    if a is b:
        return True
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if dataclasses.is_dataclass(a) and isinstance(b, type(a)):
        return all(_same(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))
    return bool(np.array_equal(a, b))


def notes_on_rows(fits: Sequence[Fit]) -> list[str]:
    """Warnings of fits that do not use all the rows, or not the same number."""
    notes = []
    worst = max(fits, key=lambda fit: fit.model.sample.n_missing)
    incomplete, columns = _still_incomplete(worst)
    if incomplete:
        named = f" in {listing(columns)}" if columns else ""
        notes.append(
            f"The fits still drop up to {incomplete:,} row(s) for missing values{named}. {_IMPUTE} "
            "Put every variable of the analysis in the formula of impute(), and fit the tables "
            "that it returns."
        )
    sizes = [fit.nobs for fit in fits]
    if min(sizes) < max(sizes):
        notes.append(
            f"The fits use between {min(sizes):,} and {max(sizes):,} rows, which is right only if "
            "a subset or a trimming depends on an imputed value. The counts shown are the first "
            "fit's."
        )
    return notes


def _still_incomplete(fit: Fit) -> tuple[int, list[str]]:
    """How many dropped rows an imputation could have completed, and the covariates to blame.

    The outcome is never imputed, so a row without one is rightly dropped.
    """
    model = fit.model
    if not model.sample.n_missing:
        return 0, []
    try:
        request = model.request
        no_outcome = request.response.missing
        subset = np.ones(len(no_outcome)) if request.subset is None else request.subset
        rightly = np.isnan(subset) | ((subset == 1) & no_outcome)
        names = special_columns(model.recipe, "strata")
        for part, design in model.recipe.designs.items():
            names += columns_of(model.recipe, design.terms, part)
        wanted = (subset == 1) & ~no_outcome
        blamed = [
            name
            for name in dict.fromkeys(names)
            if name in request.columns and is_missing(request.columns.read(name))[wanted].any()
        ]
    except StorageError:  # the rows are not in memory
        return model.sample.n_missing, []
    return max(model.sample.n_missing - int(rightly.sum()), 0), blamed


def check_curves_alike(descriptions: Sequence[Mapping[str, Any]]) -> None:
    """Refuse curves whose descriptions, such as their groups or their alpha, are not all one."""
    first = descriptions[0]
    for number, other in enumerate(descriptions):
        changed = [what for what in first if first[what] != other.get(what)]
        if changed:
            what = changed[0]
            merge = ", and merge any group that some imputation lacks" if what == "groups" else ""
            raise DataError(
                f"The curves differ in their {what}: those at position 0 of the list have "
                f"{first[what]!r}, and those at position {number} have {other.get(what)!r}. Make "
                f"all with one call{merge}."
            )


def notes_on_curves(facts: Sequence[Sequence[tuple[str, str]]]) -> list[str]:
    """A warning if the lines of some summary show that rows were dropped for missing values."""
    dropped = [dict(lines).get("Rows dropped", "") for lines in facts]
    incomplete = [text for text in dropped if "missing" in text]
    if not incomplete:
        return []
    return [
        f"The curves still drop rows: {incomplete[0]}. {_IMPUTE} Unless it is the outcome that "
        "they lack, put their variables in the formula of impute()."
    ]
