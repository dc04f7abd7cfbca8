"""The one model frame: the rows that a model uses, as arrays.

`model_frame` does the work of R's model.frame and model.matrix. It refuses what the model cannot
handle, evaluates the variables on all rows, chooses the rows, and builds the design matrices. Its
steps are separate functions so that the partitions of a Dask table can take the same ones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from survform.data.response import FEATURE_NAMES, Surv
from survform.data.values import Factor
from survform.errors import DataError, FormulaError, OptionError
from survform.formula.design import Design, learn_design
from survform.formula.evaluate import special_name
from survform.formula.factors import cross, named
from survform.formula.headcount import (
    FEW_UNITS,
    Headcount,
    Roster,
    check_design_df,
    check_units,
    check_units_by_group,
    count_text,
)
from survform.formula.hindsight import check_hindsight
from survform.formula.request import Request
from survform.formula.selection import Evaluated, Gaps
from survform.formula.side_formulas import without_dot
from survform.formula.terms import Formula, expand, term_label
from survform.formula.weight_history import WeightHistory
from survform.formula.weight_paths import WeightPaths
from survform.formula.weighting import Scheme, Weighed
from survform.numerics import Array, narrow


@dataclass(frozen=True)
class Accepts:
    """What a model can handle. Anything else is refused before it starts.

    `terms` says what the right-hand side is: "baseline" (covariates, with the intercept absorbed
    in a baseline), "intercept" (covariates and an intercept), "groups" (grouping variables) or
    "curves" (the same, with strata() as one more). `responses` are the `Surv.features` allowed.
    It takes `designs` (a survey, a propensity) only if all its variances come from `Sampling`.
    `verb` is the name of the function that fits it, for messages.
    A `wide` model has a method for more columns than the limit, and checks it itself otherwise.
    """

    verb: str
    terms: Literal["baseline", "intercept", "groups", "curves"]
    specials: tuple[str, ...] = ()
    responses: tuple[str, ...] = ()
    negative_times: bool = False
    merge_ties: bool = True
    needs_events: bool = True
    wide: bool = False
    designs: bool = False
    paths: bool = False
    """Whether it honours `ModelFrame.paths`, and so takes censoring weights."""


_NOT_GROUPS = ("weights", "bhazard", "rmap[")
"""The per-row arguments whose names start so hold measurements, and not labels."""

# For each feature of a response, the functions that can take it.
_INSTEAD = {
    "entry": "survfit, survdiff, coxph or survreg",
    "interval": "survfit, survdiff, coxph, survreg or transreg",
    "right_trunc": "survfit or survreg",
    "states": "survfit, cuminc, coxph or crr, or name one event, as in Surv(time, state == 'a')",
}


@dataclass(frozen=True)
class Sample:
    """What a summary says of the data. It holds nothing about single rows.

    `declared` is "counts" or "design" if the weights came as a `Weighting`. `nobs` and `n_events`
    count rows, and `heads` counts people.
    """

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
    declared: str | None = None
    weight_facts: tuple[tuple[str, str], ...] = ()
    design_df: float | None = None
    df_given: bool = False
    headcount: Headcount[float] | None = None
    weight_history: WeightHistory | None = None

    @property
    def heads(self) -> Headcount[float]:
        """The `headcount`. A file that was saved without one knows only of rows."""
        if self.headcount is not None:
            return self.headcount
        rows, events = self.nobs, self.n_events
        return Headcount(rows, rows, events, rows - events, self.n_clusters or rows)

    def residual_df(self, n_params: int = 1) -> float:
        """The degrees of freedom of a variance, which are infinite unless it is a survey's.

        As in R's survey they are the design's, less one for each parameter but the first, so a
        curve has the design's. A model that uses them all up is left with 1.
        """
        if self.design_df is None:
            return np.inf
        if self.df_given:
            return self.design_df
        return max(self.design_df + 1 - max(n_params, 1), 1)

    def lacks_df(self, n_params: int) -> bool:
        """Whether so many parameters use up the design's degrees of freedom."""
        return self.design_df is not None and not self.df_given and n_params > self.design_df

    @property
    def designed(self) -> bool:
        """Whether the variance is that of a survey or of a fitted propensity."""
        return self.declared == "design"

    @property
    def n_dropped(self) -> int:
        return self.n_missing + self.n_weightless

    def facts(self) -> list[tuple[str, str]]:
        """The opening lines of every summary."""
        dropped = []
        if self.n_missing:
            dropped.append(f"{self.n_missing:,} with missing values")
        if self.n_weightless:
            dropped.append(f"{self.n_weightless:,} with zero weight")
        few = " (too few for a robust variance)" if self.n_clusters < FEW_UNITS else ""
        heads = self.heads
        facts = [
            ("Formula", self.formula),
            ("Response", "" if self.response_kind == "right-censored" else self.response_kind),
            ("Subset", self.subset),
            ("Rows used", f"{self.nobs:,}, weighted" if self.weighted else f"{self.nobs:,}"),
            ("Rows dropped", ", ".join(dropped) or "0"),
            ("Subjects", count_text(heads.subjects) if heads.subjects != self.nobs else ""),
            ("Events", f"{count_text(heads.events)} ({self.event_label})"),
            ("Time unit", self.unit),
            ("Strata", f"{self.n_strata:,}" if self.n_strata else ""),
            ("Clusters", f"{self.n_clusters:,}{few}" if self.n_clusters else ""),
            *self.weight_facts,
        ]
        return [(name, text) for name, text in facts if text]


class PopulationReader(Protocol):
    """What finds new rows in a table of population rates."""

    @property
    def sources(self) -> list[str]:
        """The expressions that it reads."""

    def read(self, rows: Any) -> Array:
        """A matrix of the places of some `NewRows`."""


@dataclass(frozen=True)
class Recipe:
    """All that is needed to read new data as the fitted data was read.

    `formula` has its dot expanded. `designs` has the main design under "" and each extra part
    under its name. `strata` are the labels of the fitted strata.
    """

    formula: str
    designs: dict[str, Design]
    strata: list[str] | None
    learned: dict[str, Any]
    context: dict[str, Any]
    population: PopulationReader | None = None
    """While all-cause survival is being predicted, what reads the part "population"."""

    @property
    def parts(self) -> list[str]:
        """The names of the matrices that a prediction reads."""
        return list(self.designs) if self.population is None else [*self.designs, "population"]


@dataclass(frozen=True)
class ModelFrame:
    """The rows in use, complete and validated, in the caller's order.

    `positions` are their places in the caller's table, and `index` their labels. `matrices` is
    keyed like `Recipe.designs`. `groups` holds factors: "cluster", "id", "frailty", "group" (for
    methods that compare groups), each random-effect term, and any other per-row argument, if given.
    `scheme` is how the rows were sampled, if the weights declared it.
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
    scheme: Scheme | None = None
    order: Array | None = None
    """The order of the times and entry times together, if known. It spares `RiskSets` a sort."""
    paths: WeightPaths | None = None
    """What multiplies the `weights` at each time, under censoring weights."""
    background: Array | None = None
    """In a model of the excess hazard, the population's hazard at each row's last time."""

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
    def sampling_weights(self) -> bool:
        """Whether the weights cannot be counts: as declared, or else because some are not whole."""
        return self.sample.designed if self.sample.declared else self.fractional_weights

    @property
    def form(self) -> Surv:
        """The response, for its kind and its names. On Dask, it has no rows."""
        return self.response

    @property
    def recurrent(self) -> bool:
        """Whether some id has several events, which R takes as a call for a robust variance."""
        subjects = self.groups.get("id")
        if subjects is None:
            return False
        return bool((np.bincount(subjects.codes[self.response.event]) > 1).any())

    @property
    def n_units(self) -> dict[str, int]:
        """The number of clusters and of ids, where given."""
        return {name: len(f.levels) for name, f in self.groups.items() if name in ("cluster", "id")}

    @property
    def units(self) -> Array | None:
        """Each row's independent unit: its cluster, else its frailty group, else its id."""
        if self.scheme is not None:
            return self.scheme.clusters
        given = [self.groups[k].codes for k in ("cluster", "frailty", "id") if k in self.groups]
        return given[0] if given else None

    def roster(self, event: Array | None = None, counted: bool | None = None) -> Roster:
        """Who is in each row, for counting them.

        `event` marks the events to count, by default those of any kind. `counted` is whether the
        weights are counts of identical rows; by default they are, unless they cannot be.
        """
        if counted is None:
            counted = self.sample.weighted and not self.sampling_weights
        ids = self.groups.get("id")
        ended = self.response.event
        clustered = self.scheme is not None or not {"cluster", "frailty"}.isdisjoint(self.groups)
        return Roster(
            time=self.response.time,
            event=ended if event is None else event,
            ended=ended,
            copies=self.weights if counted else None,
            subject=None if ids is None else ids.codes,
            cluster=self.units if clustered else None,
        )

    def count_heads(
        self, event: Array | None = None, counted: bool | None = None
    ) -> Headcount[float]:
        """The numbers in all the rows, with the arguments of `roster`."""
        return self.roster(event, counted).count()

    def recounted(self) -> ModelFrame:
        """The frame, with the headcount of its present rows in its sample."""
        return replace(self, sample=replace(self.sample, headcount=self.count_heads()))

    @property
    def stratum_codes(self) -> Array:
        return np.zeros(len(self), np.intp) if self.strata is None else self.strata.codes

    def take(self, rows: Array, **changes: Any) -> ModelFrame:
        """Some of the rows, perhaps repeated, on the same design, with `changes` to the fields."""
        taken: dict[str, Any] = {}
        by_row = ("response", "weights", "offset", "strata", "positions", "index", "scheme")
        for name in (*by_row, "background"):
            value = getattr(self, name)
            taken[name] = None if value is None else value[rows]
        taken["matrices"] = {name: x[rows] for name, x in self.matrices.items()}
        taken["groups"] = {name: factor[rows] for name, factor in self.groups.items()}
        taken["paths"] = None if self.paths is None else self.paths[rows]
        taken["order"] = None
        part = replace(self, **taken | changes)
        strata = None if part.strata is None else part.strata.used()
        groups = {name: factor.used() for name, factor in part.groups.items()}
        sample = replace(
            part.sample,
            nobs=len(rows),
            n_events=int(part.response.event.sum()),
            n_strata=0 if strata is None else len(strata.levels),
            n_clusters=len(groups["cluster"].levels) if "cluster" in groups else 0,
        )
        recipe = replace(part.recipe, strata=None if strata is None else strata.labels)
        return replace(part, strata=strata, groups=groups, recipe=recipe, sample=sample).recounted()

    def beside(self, other: Any, function: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        """``function(self, other)``. Rows held in partitions would `merge` the results of each."""
        return function(self, other)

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
    formulas = formulas_of(request, accepts, parts)
    evaluated = Evaluated(request, formulas)
    rows, gaps = evaluated.complete_rows()
    gaps.report(request.missing)
    rows, weights = evaluated.weighted_rows(rows)
    response, index = evaluated.checked_response(rows, accepts.negative_times)
    merged, order = response._with_near_ties_merged() if accepts.merge_ties else (response, None)
    if merged is not response:
        if response.entry is not None:
            merged._validate(index)  # an interval may have shrunk to nothing
        response = merged
    n = len(rows)
    n_events = int(np.count_nonzero(response.event))
    check_counts(accepts, response, n, n_events)
    check_hindsight(formulas, response, request.columns.names)
    offset, strata, groups = row_roles(formulas[""], accepts, evaluated, rows)
    designs = learn_designs(formulas, accepts, evaluated.values, evaluated.options, rows, n)
    taken = None if n == len(request.columns) else rows
    matrices = {name: d.fitted_matrix(evaluated.values, n, taken) for name, d in designs.items()}
    n_clusters = len(groups["cluster"].levels) if "cluster" in groups else 0
    sample = sample_of(request, gaps, n, n_events, strata, n_clusters)
    recipe = recipe_of(request, designs, strata)
    scheme = None
    if evaluated.weighed is not None:
        sample, scheme = with_declared_weights(sample, evaluated.weighed)
        sample = _with_weight_history(sample, evaluated.weighed, response)
    request.release()
    frame = ModelFrame(
        response,
        matrices,
        weights,
        offset,
        strata,
        groups,
        narrow(rows),
        index,
        recipe,
        sample,
        scheme,
        None if order is None else narrow(order),
        None if evaluated.weighed is None else evaluated.weighed.paths,
    ).recounted()
    heads = frame.sample.heads
    # The whole sample has enough clusters, but each curve rests only on those of its group.
    if accepts.terms == "curves" and FEW_UNITS <= heads.units < heads.subjects:
        group = groups["group"]
        check_units_by_group(frame.roster().count_by(group.codes, len(group.levels)), group.labels)
    return frame


def with_declared_weights(sample: Sample, weighed: Weighed) -> tuple[Sample, Scheme | None]:
    """The sample with the facts of its `Weighting`, and the scheme of the rows that have weight."""
    scheme = None if weighed.scheme is None else weighed.scheme[weighed.weights > 0]
    if weighed.df is not None and not weighed.df_given:
        check_design_df(weighed.df)
    sample = replace(
        sample,
        declared="counts" if scheme is None else "design",
        weight_facts=weighed.facts,
        design_df=weighed.df,
        df_given=weighed.df_given,
    )
    return sample, scheme


def _with_weight_history(sample: Sample, weighed: Weighed, response: Surv) -> Sample:
    """The `sample` with an account of any weights that change over time, which it checks."""
    if weighed.at is None:
        return sample
    history = WeightHistory.of(response, np.flatnonzero(weighed.weights), weighed.at)
    history.warn_if_extreme()
    facts = sample.weight_facts + history.facts(weighed.df is not None, sample.n_clusters > 0)
    return replace(sample, weight_facts=facts, weight_history=history)


def formulas_of(
    request: Request, accepts: Accepts, parts: Mapping[str, str | None] | None = None
) -> dict[str, Formula]:
    """The main formula under "" and each part under its name, if the model can handle them."""
    formulas = {"": request.expanded}
    formulas |= {
        name: _part(name, without_dot(text, request))
        for name, text in (parts or {}).items()
        if text is not None
    }
    _check_support(request, accepts, formulas)
    return formulas


def check_counts(accepts: Accepts, response: Surv, n: int, n_events: int) -> None:
    """Refuse data with no rows left, or with no events where the model needs some."""
    if not n:
        raise DataError("No rows are left, because all weights are zero.")
    if accepts.needs_events and not n_events:
        raise DataError(
            f"There are no events ({response.event_label}) in the {n:,} rows used, "
            "so nothing can be estimated. Check how the status is coded."
        )


def row_roles(
    main: Formula, accepts: Accepts, evaluated: Evaluated, rows: Array
) -> tuple[Array | None, Factor | None, dict[str, Factor]]:
    """The offset, the strata and the `ModelFrame.groups` of `rows`."""
    values, arguments = evaluated.values, evaluated.arguments
    labels = {k: v for k, v in arguments.items() if not k.startswith(_NOT_GROUPS)}
    groups = {k: Factor.of(v[rows], k).used() for k, v in labels.items()}
    for name in ("cluster", "frailty"):
        for factor in _marked(main, name, values, rows):
            groups[name] = factor.used()
    for (node,) in (term for term in main.terms if special_name(term[0]) == "random"):
        groups[node.label] = values[node.label][rows].used()
    strata, group = classify(main, accepts, values, rows)
    offsets = _marked(main, "offset", values, rows)
    if group is not None:
        groups["group"] = group
    return np.sum(offsets, axis=0) if offsets else None, strata, groups


def classify(
    main: Formula, accepts: Accepts, values: Mapping[str, Any], rows: Array
) -> tuple[Factor | None, Factor | None]:
    """The stratum of each of `rows` and, for a method that has groups, its group."""
    marked = [] if accepts.terms == "curves" else _marked(main, "strata", values, rows)
    grouped = accepts.terms in ("groups", "curves")
    group = _grouping(main, values, rows, accepts) if grouped else None
    return cross(marked).used() if marked else None, group


def learn_designs(
    formulas: dict[str, Formula],
    accepts: Accepts,
    values: Mapping[str, Any],
    options: Mapping[str, dict[str, Any]],
    rows: Array | slice,
    n: int,
) -> dict[str, Design]:
    """The design of each formula, as `learn_design` finds it."""
    if accepts.terms in ("groups", "curves"):
        return {}
    baseline = accepts.terms == "baseline"
    return {
        name: learn_design(formula, values, options, rows, n, baseline and not name, accepts.wide)
        for name, formula in formulas.items()
    }


def sample_of(
    request: Request, gaps: Gaps, n: int, n_events: int, strata: Factor | None, n_clusters: int
) -> Sample:
    """The `Sample` of the `n` rows used. It also checks that there are enough clusters."""
    subset = request.per_row.get("subset")
    response = request.response
    check_units(n_clusters, "clusters")
    return Sample(
        formula=" ".join(request.formula.split()),
        nobs=n,
        n_events=n_events,
        n_missing=gaps.lost.count,
        n_weightless=gaps.complete - n,
        event_label=response.event_label,
        response_kind=response.describe(),
        unit=response.unit,
        weighted="weights" in request.per_row,
        subset=subset if subset is None or isinstance(subset, str) else "given as an array",
        n_strata=0 if strata is None else len(strata.levels),
        n_clusters=n_clusters,
    )


def _part(name: str, text: str) -> Formula:
    """An extra formula, such as that of ``cure=``, which may have no response and no specials."""
    formula = expand(text)
    if formula.response is not None or any(special_name(v) for v in formula.variables):
        raise FormulaError(f"{name}={text!r} must be one-sided and plain, as in '~ age + sex'.")
    return formula


def _check_support(request: Request, accepts: Accepts, formulas: dict[str, Formula]) -> None:
    """Refuse a response, a term, weights or clusters that the model cannot handle."""
    _check_response(request, accepts)
    _check_terms(request, accepts, formulas[""])
    _check_sampling(request, accepts, formulas[""])


def _check_response(request: Request, accepts: Accepts) -> None:
    """Refuse censoring, truncation or states that the model lacks, and name one that has them."""
    verb = accepts.verb
    unsupported = request.response.features - set(accepts.responses)
    if unsupported:
        feature = min(unsupported)
        raise FormulaError(
            f"{verb} cannot take this response, which is {request.response.describe()}. For data "
            f"that is {FEATURE_NAMES[feature]}, use {_INSTEAD[feature]}."
        )


def _check_terms(request: Request, accepts: Accepts, formula: Formula) -> None:
    """Refuse the specials and the interactions that the model has no meaning for."""
    verb = accepts.verb
    for term in formula.terms:
        for node in term:
            special = special_name(node)
            if special == "random" and special not in accepts.specials:
                raise FormulaError(
                    f"{node.text} is a random effect, which only the functions coxme and coxph "
                    "take, on right-censored or start-stop rows in memory. Use one of those, or "
                    "frailty() or cluster() where the model has them."
                )
            if special and special not in accepts.specials:
                known = ", ".join(f"{name}()" for name in accepts.specials if name != "random")
                where = "" if request.columns.source is None else " on rows that are in memory"
                other = "" if verb == "coxph" else f", or use coxph{where}"
                raise FormulaError(
                    f"{verb} does not support {node.text} here; the special terms that it takes "
                    f"are: {known or 'none'}. Remove it{other}."
                )
            if special not in (None, "strata") and len(term) > 1:
                raise FormulaError(f"{node.text} cannot be in an interaction ({term_label(term)}).")
        if len(term) > 1 and accepts.terms in ("groups", "curves"):
            raise FormulaError(
                f"{verb} takes no interaction such as {term_label(term)}. "
                "Join the variables with +, which gives every combination."
            )


_TAKE_PATHS = ("survfit", "cuminc", "survdiff", "coxph", "discretereg", "rmstreg")
"""The functions that take censoring weights, with some responses at least."""


def _check_sampling(request: Request, accepts: Accepts, formula: Formula) -> None:
    """Refuse survey or propensity weights, or clusters, that the variance would not account for."""
    verb = accepts.verb
    weighting = request.weighting
    if weighting is not None and weighting._is_design:
        name = weighting._name
        if request.specials & {"frailty", "random"}:
            raise OptionError(
                f"A frailty or a random effect cannot be combined with {name}: weights for rows "
                "do not say how the groups were sampled. Remove it. For standard errors that "
                "account for the groups, give them as cluster=, or as a Survey's psu=."
            )
        if weighting._changes_within_rows and not accepts.paths:
            reason = f"The weights of sf.Censoring change with time, which {verb} cannot follow"
            if verb in _TAKE_PATHS:
                raise OptionError(
                    f"{reason} when the response is {request.response.describe()}. They need one "
                    "kind of event at exact times or, in survfit and cuminc, competing causes."
                )
            raise OptionError(f"{reason}. They work in {', '.join(_TAKE_PATHS)}.")
        if not accepts.designs:
            raise OptionError(
                f"{verb} has no variance that accounts for {name} with this response and formula. "
                "Use survfit or survdiff on exact times, or a regression such as coxph or "
                "survreg."
            )
    if "cluster" in request.per_row and "cluster" not in accepts.specials:
        raise OptionError(f"{verb} has no clustered variance here. Remove cluster=.")
    for special in ("cluster", "frailty"):
        uses = sum(special_name(term[0]) == special for term in formula.terms)
        if special in request.per_row:
            uses += 1
        if uses > 1:
            raise FormulaError(f"{special} is given twice. To combine two, use interaction(a, b).")


def _marked(formula: Formula, special: str, values: Mapping[str, Any], rows: Array) -> list[Any]:
    """The values on `rows` of each use of a special that is in a term."""
    nodes = dict.fromkeys(node for term in formula.terms for node in term)
    return [values[node.label][rows] for node in nodes if special_name(node) == special]


def _grouping(formula: Formula, values: Mapping[str, Any], rows: Array, accepts: Accepts) -> Factor:
    """Each row's combination of the grouping variables, or the one group "all" if none."""
    factors = []
    for (node,) in formula.terms:
        special = special_name(node)
        if special is None:
            factors.append(named(Factor.of(values[node.label][rows], node.label), node.label))
        elif special == "strata" and accepts.terms == "curves":
            factors.append(values[node.label][rows].used())
    if not factors:
        return Factor(np.zeros(len(rows), np.intp), np.array(["all"], dtype=object))
    return replace(cross(factors), ordered=False)


def recipe_of(request: Request, designs: dict[str, Design], strata: Factor | None) -> Recipe:
    """The `Recipe` with which new data will be read as this request's were."""
    # A context value with one entry per row is a column, which new data must bring for itself.
    context = {
        name: value
        for name, value in request.context_used.items()
        if callable(value) or len(value) != len(request.columns)
    }
    labels = None if strata is None else strata.labels
    return Recipe(request.expanded.text, designs, labels, request.scope.learned, context)
