"""The one model frame: the rows that a verb uses, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.errors import DataError, FormulaError, OptionError, listing, warn
from survform.formula.design import Design, learn_design
from survform.formula.evaluate import special_name
from survform.formula.factors import cross, named
from survform.formula.request import Request
from survform.formula.specials import Special
from survform.formula.terms import Formula, expand, term_label
from survform.numerics import Array
from survform.response import FEATURE_NAMES, Surv
from survform.storage import Storable
from survform.values import Factor, Value, is_missing, numbers_of, to_numbers


@dataclass(frozen=True)
class Accepts:
    """What a verb can handle. Anything else is refused before it starts.

    `terms` says what the right-hand side is: "baseline" (covariates, with the intercept absorbed
    in a baseline), "intercept" (covariates and an intercept), "groups" (grouping variables) or
    "curves" (the same, with strata() as one more). `responses` are the `Surv.features` allowed.
    """

    verb: str
    terms: Literal["baseline", "intercept", "groups", "curves"]
    specials: tuple[str, ...] = ()
    responses: tuple[str, ...] = ()
    negative_times: bool = False
    merge_ties: bool = True
    needs_events: bool = True


_INSTEAD = {
    "entry": "survfit, survdiff, coxph or survreg",
    "interval": "survfit, survdiff, coxph, survreg or transreg",
    "right_trunc": "survfit or survreg",
    "states": "survfit, cuminc, coxph or crr, or name one event, as in Surv(time, state == 'a')",
}


@dataclass(frozen=True)
class Sample(Storable):
    """What a summary says of the data. It holds nothing about single rows."""

    formula: str
    nobs: int
    n_events: int
    n_missing: int
    n_weightless: int
    event_label: str
    response_kind: str
    unit: str | None
    weighted: bool
    subset: str | None
    n_strata: int
    n_clusters: int

    @property
    def n_dropped(self) -> int:
        return self.n_missing + self.n_weightless

    def facts(self) -> list[tuple[str, str]]:
        """The opening lines of every summary."""
        dropped = f"{self.n_missing:,} with missing values" if self.n_missing else ""
        if self.n_weightless:
            dropped += f"{', ' * bool(dropped)}{self.n_weightless:,} with zero weight"
        facts = [
            ("Formula", self.formula),
            ("Response", self.response_kind * (self.response_kind != "right-censored")),
            ("Subset", self.subset),
            ("Rows used", f"{self.nobs:,}" + ", weighted" * self.weighted),
            ("Rows dropped", dropped or "0"),
            ("Events", f"{self.n_events:,} ({self.event_label})"),
            ("Time unit", self.unit),
            ("Strata", f"{self.n_strata:,}" * (self.n_strata > 0)),
            ("Clusters", f"{self.n_clusters:,}" * (self.n_clusters > 0)),
        ]
        return [(name, text) for name, text in facts if text]


@dataclass(frozen=True)
class Recipe(Storable):
    """All that is needed to read new data as the fitted data was read.

    `formula` has its dot expanded. `designs` has the main design under "" and each extra part
    under its name. `strata` are the labels of the fitted strata.
    """

    formula: str
    designs: dict[str, Design]
    strata: list[str] | None
    learned: dict[str, Any]
    context: dict[str, Any]


@dataclass(frozen=True)
class ModelFrame(Storable):
    """The rows in use, complete and validated, in the caller's order.

    `positions` are their places in the caller's table, and `index` their labels. `matrices` is
    keyed like `Recipe.designs`. `groups` holds factors: "cluster", "id", "frailty", "group" (for
    verbs that compare groups) and any other per-row argument, if given.
    """

    response: Surv
    matrices: dict[str, Array]
    weights: Array
    offset: Array | None
    strata: Factor | None
    groups: dict[str, Factor]
    positions: Array
    index: pd.Index
    recipe: Recipe
    sample: Sample

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def exog(self) -> Array:
        return self.matrices[""]

    @property
    def design(self) -> Design:
        return self.recipe.designs[""]

    @property
    def fractional_weights(self) -> bool:
        return self.sample.weighted and bool((self.weights % 1).any())

    @property
    def missing(self) -> Array:
        """No fitted row is missing. This lets a frame stand where `NewRows` would."""
        return np.zeros(len(self), bool)

    def part(self, name: str) -> Array:
        return self.matrices[name]


def model_frame(
    request: Request, accepts: Accepts, parts: Mapping[str, str | None] | None = None
) -> ModelFrame:
    """Evaluate every variable on all rows, then keep those in the subset that are complete.

    `parts` are extra one-sided formulas, such as ``{"cure": "~ age"}``, on the same rows.
    """
    formulas = {"": request.expanded}
    formulas |= {
        name: _part(name, text) for name, text in (parts or {}).items() if text is not None
    }
    response = request.response
    _check_support(request, accepts, formulas)
    values, options = _evaluate(request, formulas)
    given = {k: request.row_argument(k) for k in request.per_row if k != "subset"}
    arguments = {name: value for name, value in given.items() if value is not None}
    rows, n_missing = _complete_rows(request, response, values | _by_source(request, arguments))
    weights = np.ones(len(rows))
    if "weights" in arguments:
        weights = _checked_weights(arguments.pop("weights"), rows, request.columns.index)
    n_weightless = len(rows) - np.count_nonzero(weights)
    if n_weightless:
        rows, weights = rows[weights > 0], weights[weights > 0]
    everything = len(rows) == len(request.columns)
    index = request.columns.index if everything else request.columns.index[rows]
    response = _checked_response(response[rows], index, accepts)
    _check_finite(values, rows, index)

    main = formulas[""]
    marked = _marked(main, values, rows)
    groups = {name: Factor.of(value[rows], name).used() for name, value in arguments.items()}
    groups |= {name: marked[name][0].used() for name in ("cluster", "frailty") if name in marked}
    strata = cross(marked["strata"]).used() if "strata" in marked else None
    designs: dict[str, Design] = {}
    if accepts.terms in ("groups", "curves"):
        groups["group"] = _grouping(main, values, rows, accepts)
        strata = None if accepts.terms == "curves" else strata
    else:
        for name, formula in formulas.items():
            baseline = accepts.terms == "baseline" and not name
            designs[name] = learn_design(formula, values, options, rows, baseline)
    with np.errstate(over="ignore"):
        taken = None if everything else rows
        matrices = {name: d.matrix(values, len(rows), taken) for name, d in designs.items()}
    subset = request.per_row.get("subset")
    sample = Sample(
        formula=" ".join(request.formula.split()),
        nobs=len(rows),
        n_events=int(response.event.sum()),
        n_missing=n_missing,
        n_weightless=int(n_weightless),
        event_label=response.event_label,
        response_kind=response.describe(),
        unit=response.unit,
        weighted="weights" in request.per_row,
        subset=subset if subset is None or isinstance(subset, str) else "given as an array",
        n_strata=0 if strata is None else len(strata.levels),
        n_clusters=len(groups["cluster"].levels) if "cluster" in groups else 0,
    )
    recipe = _recipe(request, designs, strata)
    request.release()
    offset = np.sum(marked["offset"], axis=0) if "offset" in marked else None
    return ModelFrame(
        response, matrices, weights, offset, strata, groups, rows, index, recipe, sample
    )


def _part(name: str, text: str) -> Formula:
    formula = expand(text)
    if formula.response is not None or any(special_name(v) for v in formula.variables):
        raise FormulaError(f"{name}={text!r} must be one-sided and plain, as in '~ age + sex'.")
    return formula


def _check_support(request: Request, accepts: Accepts, formulas: dict[str, Formula]) -> None:
    verb, terms = accepts.verb, formulas[""].terms
    for feature in sorted(request.response.features - set(accepts.responses)):
        raise FormulaError(
            f"{verb} cannot take this response, which is {request.response.describe()}. For data "
            f"that is {FEATURE_NAMES[feature]}, use {_INSTEAD[feature]}."
        )
    for term in terms:
        for node in term:
            special = special_name(node)
            if special and special not in accepts.specials:
                known = ", ".join(f"{name}()" for name in accepts.specials) or "none"
                raise FormulaError(
                    f"{verb} does not support {node.text} here; the specials that it takes are: "
                    f"{known}. Remove it, or use coxph."
                )
            if special not in (None, "strata") and len(term) > 1:
                raise FormulaError(f"{node.text} cannot be in an interaction ({term_label(term)}).")
        if len(term) > 1 and accepts.terms in ("groups", "curves"):
            raise FormulaError(
                f"{verb} takes no interaction such as {term_label(term)}. "
                "Join the variables with +, which gives every combination."
            )
    if "cluster" in request.per_row and "cluster" not in accepts.specials:
        raise OptionError(f"{verb} has no clustered variance here. Remove cluster=.")
    for special in ("cluster", "frailty"):
        uses = sum(special_name(term[0]) == special for term in terms)
        if uses + (special in request.per_row) > 1:
            raise FormulaError(f"{special} is given twice. To combine two, use interaction(a, b).")


def _evaluate(
    request: Request, formulas: dict[str, Formula]
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    values: dict[str, Any] = {}
    options: dict[str, dict[str, Any]] = {}
    sources: dict[str, str] = {}
    for node in (node for formula in formulas.values() for node in formula.variables):
        if sources.setdefault(node.label, node.text) != node.text:
            raise FormulaError(f"The column `{node.label}` has the name of a term. Rename it.")
        if node.label not in values:
            scope = request.scope
            # Who is in which cluster is of no use for new data, so it is not kept.
            learned = dict(scope.learned) if special_name(node) == "cluster" else scope.learned
            value = scope.column(node)
            scope.learned = learned
            if isinstance(value, Surv):
                raise FormulaError(f"{node.text} belongs on the left of the ~.")
            if isinstance(value, Special):
                options[node.label], value = value.options, value.value
            values[node.label] = value
    return values, options


def _by_source(request: Request, arguments: dict[str, Value]) -> dict[str, Value]:
    def label(name: str) -> str:
        given = request.per_row[name]
        return f"{name}={given}" if isinstance(given, str) else f"{name}="

    return {label(name): value for name, value in arguments.items()}


def _complete_rows(request: Request, response: Surv, values: dict[str, Value]) -> tuple[Array, int]:
    """The rows of the subset with no missing value, and how many others the subset had."""
    subset, index = request.subset, request.columns.index
    wanted = np.ones(len(index), bool) if subset is None else subset != 0
    gaps = {request.expanded.response.text: response.missing}
    if subset is not None:
        gaps["subset="] = np.isnan(subset)
    gaps |= {label: mask for label, v in values.items() if (mask := is_missing(v)).any()}
    gaps = {label: mask & wanted for label, mask in gaps.items() if (mask & wanted).any()}
    counts = ", ".join(f"{label} in {mask.sum():,}" for label, mask in gaps.items())
    lost = np.logical_or.reduce(list(gaps.values())) if gaps else np.zeros(len(index), bool)
    if gaps and request.missing == "raise":
        raise DataError(
            f"Values are missing: {counts} row(s), at index {listing(index[lost][:6])}. "
            "Fill them in, or use missing='drop' to leave those rows out."
        )
    for text, undefined in request.scope.undefined.items():
        hit = [mask & undefined for label, mask in gaps.items() if text in label]
        if hit and hit[0].any():
            warn(
                f"{text} is undefined (out of its range) in {hit[0].sum():,} row(s), at index "
                f"{listing(index[hit[0]][:6])}. They are dropped as missing."
            )
    rows = np.flatnonzero(wanted & ~lost)
    if not len(rows):
        cause = f"values are missing: {counts} row(s)" if gaps else "the subset is empty"
        raise DataError(f"No rows are left, because {cause}.")
    return rows, int(lost.sum())


def _checked_weights(value: Value, rows: Array, index: pd.Index) -> Array:
    weights = to_numbers(value, "weights")[rows]
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise DataError(
            f"weights must be finite and not negative, but hold {listing(weights[bad])} at index "
            f"{listing(index[rows[bad][:6]])}. Correct them."
        )
    if not weights.any():
        raise DataError("No rows are left, because all weights are zero.")
    return weights


def _checked_response(response: Surv, index: pd.Index, accepts: Accepts) -> Surv:
    response.validate(index, accepts.negative_times)
    if accepts.merge_ties and (merged := response.with_near_ties_merged()) is not response:
        if response.entry is not None:
            merged.validate(index)  # an interval may have shrunk to nothing
        response = merged
    if accepts.needs_events and not response.event.any():
        raise DataError(
            f"There are no events ({response.event_label}) in the {len(response):,} rows used, "
            "so nothing can be estimated. Check how the status is coded."
        )
    return response


def _check_finite(values: dict[str, Value], rows: Array, index: pd.Index) -> None:
    for label, value in values.items():
        if isinstance(value, Factor):
            continue
        numbers = numbers_of(value)
        if np.fmax.reduce(numbers, None) < 1e100 and np.fmin.reduce(numbers, None) > -1e100:
            continue
        numbers = numbers[rows].reshape(len(rows), -1)
        if (bad := np.abs(numbers) >= 1e100).any():
            raise DataError(
                f"{label} is infinite or vast ({listing(numbers[bad])}) at index "
                f"{listing(index[bad.any(axis=1)][:6])}. Correct those rows, or leave them out "
                "with subset=."
            )


def _marked(formula: Formula, values: dict[str, Any], rows: Array) -> dict[str, list[Any]]:
    """The values on `rows` of the strata, clusters, offsets and frailties that are in a term."""
    marked: dict[str, list[Any]] = {}
    for node in dict.fromkeys(node for term in formula.terms for node in term):
        if (name := special_name(node)) in ("strata", "cluster", "offset", "frailty"):
            marked.setdefault(str(name), []).append(values[node.label][rows])
    return marked


def _grouping(formula: Formula, values: dict[str, Any], rows: Array, accepts: Accepts) -> Factor:
    factors = []
    for (node,) in formula.terms:
        value, special = values[node.label][rows], special_name(node)
        if special is None:
            factors.append(named(Factor.of(value, node.label), node.label))
        elif special == "strata" and accepts.terms == "curves":
            factors.append(value.used())
    if not factors:
        return Factor(np.zeros(len(rows), np.intp), np.array(["all"], dtype=object))
    return replace(cross(factors), ordered=False)


def _recipe(request: Request, designs: dict[str, Design], strata: Factor | None) -> Recipe:
    # A context value with one entry per row is a column, which new data must bring for itself.
    context = {
        name: value
        for name, value in request.context_used.items()
        if callable(value) or len(value) != len(request.columns)
    }
    labels = None if strata is None else strata.labels
    return Recipe(request.expanded.text, designs, labels, request.scope.learned, context)
