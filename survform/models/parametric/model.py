"""The parametric model's class."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import linalg

from survform import limits
from survform.advice import within_memory
from survform.base.likelihood import Estimate, LikelihoodModel
from survform.base.model import Model
from survform.base.penalties import FittedPenalty, PenalizableModel, Penalty, Tuner, initial_penalty
from survform.data.columns import is_partitioned
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_flag,
    listing,
    warn,
)
from survform.formula.design import Term
from survform.formula.frame import Accepts, ModelFrame, Recipe
from survform.formula.request import Request
from survform.formula.side_formulas import without_dot
from survform.models.parametric import catalogue, excess, likelihood, search, varying
from survform.models.parametric.census import Census
from survform.models.parametric.distribution import CustomFamily, Distribution
from survform.models.parametric.family import CureMixture, Family, constants
from survform.models.parametric.hazards import PiecewiseExponential, RoystonParmar
from survform.models.parametric.likelihood import Block, LinearPart, ParametricSpec
from survform.models.parametric.prediction import observed_block
from survform.models.parametric.results import SurvRegResults
from survform.models.population.cohort import Matching
from survform.numerics import Array
from survform.numerics.newton import MAXITER, Derivatives, Optimum

_ZERO_RATE = 1e-6
"""A row's rate below this share of the mean rate has been driven to the boundary at zero."""
_RUNAWAY = 8
"""A shape that has moved this far from its start (3,000-fold, if it is a log) is diverging."""
_SPLINE_CHECKS = 60
"""A spline's slope is quadratic between knots, so this many points find all but a tiny dip."""


class SurvReg(PenalizableModel):
    """A parametric survival model.

    `survreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    dist : str or Distribution
        The distribution, such as "weibull", "lognormal" or "spline". `survreg` lists them all.
    scale, robust, cure, ancillary, length_biased, breaks, df, knots, link : optional
        As in `survreg`.
    ratetable, rmap : optional
        The population's rates, for a model of the excess hazard, as in `survreg`.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `strata`, `offset`, `id`,
        `cluster` or `bhazard`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.SurvReg(y, veteran[["karno"]], dist="lognormal").fit()
    >>> fit.params.round(3).to_dict()
    {'Intercept': 1.796, 'karno': 0.04, 'Log(scale)': 0.113}
    """

    _accepts = Accepts(
        "survreg",
        "intercept",
        ("strata", "cluster", "offset", "ridge", "pspline", "tvc"),
        ("entry", "interval", "right_trunc"),
        negative_times=True,  # the family decides
        merge_ties=False,
    )
    _row_arguments = (*PenalizableModel._row_arguments, "bhazard")
    _robust_for = ("recurrent",)  # as in R, weights alone do not call for it
    _comparable_options = ("dist", "scale", "breaks", "df", "knots", "link", "length_biased")
    _excess_hazard = False
    """Whether the family describes the hazard in excess of a population's."""
    _rmap_arrays = False
    """Whether `rmap` has arrays, which cannot be applied to new rows."""
    _matching: Matching | None = None
    """How the rows are found in the rate table, while the frame is being read."""

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        dist: str | Distribution = "weibull",
        scale: float | None = None,
        robust: bool | None = None,
        cure: str | None = None,
        ancillary: str | None = None,
        length_biased: bool = False,
        breaks: Any = None,
        df: float | None = None,
        knots: Any = None,
        link: str | None = None,
        ratetable: Any = None,
        rmap: Mapping[str, Any] | None = None,
        **rows: Any,
    ) -> None:
        options = catalogue.read_options(
            dist, scale=scale, breaks=breaks, df=df, knots=knots, link=link
        )
        parts = {"ancillary": ancillary, "cure": cure}
        for name, text in parts.items():
            if not (text is None or (isinstance(text, str) and "~" in text)):
                raise OptionError(f"{name}={text!r} must be a formula, such as '~ 1' or '~ age'.")
        length_biased = check_flag("length_biased", length_biased)
        per_row = endog.per_row if isinstance(endog, Request) else rows
        has_column = per_row.get("bhazard") is not None
        self._matching = excess.read_population(has_column, ratetable, rmap)
        super().__init__(endog, exog, parts=parts, **rows)
        self._refuse_penalty_under_design()
        parts = {name: text and without_dot(text, self.request) for name, text in parts.items()}
        self.options = options | parts | {"robust": robust, "length_biased": length_biased}
        self._excess_hazard = has_column or ratetable is not None
        if self._matching is not None:  # arrays stay with the rows, in the request
            self.options |= {"ratetable": self._matching.table, "rmap": self._matching.expressions}
            given = (self.request.per_row[name] for name in self._matching.arguments)
            self._rmap_arrays = not all(isinstance(value, str) for value in given)
        del self._matching  # it served to read the frame, and the options now hold it
        family = catalogue.make_family(options, self._ranked_events)
        family = varying.with_varying_effects(family, self.recipe, self._ranked_events)
        census = self._census(family)
        census.check(family, self.frame.form.names["time"], self.recipe.strata)
        self._check_sampling(family, census.kinds)
        self._spec = make_spec(family, self.recipe, self._on_sample(_means, None), length_biased)
        self.robust = self._choose_robust(robust)
        self._time_span = (0.0 if family.origin == 0 else census.span[0], census.span[1])
        self._constant_columns = self._constant_term(census.ones)

    def _read(self, request: Request, accepts: Accepts, parts: Any) -> ModelFrame:
        """The model frame, with the population's hazards if the model is of the excess."""
        matching = self._matching
        if matching is not None:
            matching.add_to(request)
        frame = Model._read(request, accepts, parts)
        if matching is None and "bhazard" not in request.per_row:
            return frame
        return excess.with_background(request, frame, matching)

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        model = super()._with_rows(request, frame, rows)
        if model.exog_names == self.exog_names:  # a spline keeps its knots
            model._spec = self._spec
        return model

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        """Stay in this class, unless the new call is one for a Dask DataFrame."""
        arguments = excess.with_arrays_in_rmap(arguments)
        if not is_partitioned(data) and "progress" not in arguments:
            return super()._fit_again(formula, data, arguments)
        from survform.api.parametric import survreg

        return survreg(formula, data, **arguments)

    def _check_sampling(self, family: Family, kinds: frozenset[str]) -> None:
        """Refuse a cure model or length bias that these `kinds` of row cannot support."""
        form = self.frame.form
        cured = self.options["cure"] is not None
        if cured and "no cutoff" not in kinds:
            raise DataError(
                "Right-truncated rows have all had the event, so they say nothing of the cured "
                "fraction. Remove cure=."
            )
        if not self.options["length_biased"]:
            return
        n = len(self.frame)
        obstacles = {
            "cure=, which makes the mean infinite": cured,
            "bhazard= or ratetable=": self._excess_hazard,
            "right_trunc=": form.right_trunc is not None,
            f"the {family.title} model, whose times can be negative": family.origin < 0,
            "interval censoring, unless left_trunc= gives the times of recruitment": (
                form.entry is None and "interval" in kinds
            ),
            "a time of zero, which has no chance of being sampled": "zero time" in kinds,
            "several rows for one id": self.frame.n_units.get("id", n) < n,
        }
        obstacle = next((text for text, present in obstacles.items() if present), None)
        if obstacle is not None:
            raise OptionError(f"length_biased=True cannot go with {obstacle}. Remove one of them.")

    def _constant_term(self, ones: Array) -> str | None:
        """The term that is a column of ones standing in for the intercept, if there is one."""
        design = self.frame.design
        for term in [] if design.intercept else design.terms:
            if ones[term.start : term.stop].all():
                return term.label
        return None

    @property
    def exog_names(self) -> list[str]:
        """The name of each parameter."""
        return [name for part in self._spec.parts for name in part.names]

    @property
    def term_columns(self) -> dict[str, Array]:
        """The parameters of each term, including those of `ancillary` and `cure`."""
        terms = {k: v for k, v in super().term_columns.items() if k != self._constant_columns}
        for part, run in zip(self._spec.parts, self._spec.runs, strict=True):
            if part.columns is not None:  # a gamma of a tvc() term
                term = next(t for t in self.recipe.designs[""].terms if t.start == part.columns[0])
                terms[term.label] = np.append(terms[term.label], np.arange(run.start, run.stop))
            elif part.part:
                first = run.start + max(part.constants - 1, 0)
                design = self.recipe.designs[part.part]
                terms |= {f"{part.part}:{t.label}": first + t.columns for t in design.terms}
        return terms

    @property
    def _hazard_ratio_columns(self) -> list[str] | None:
        varies = self.recipe.designs[""].special("tvc")
        return varying.ratio_columns(self._spec, self.recipe) if varies else None

    def _log_hazards(
        self, beta: Array, terms: list[Term], table: Mapping[str, Any], times: Array
    ) -> tuple[Array, Array]:
        return varying.log_hazards(self._spec, self.recipe, beta, terms, table, times)

    # Fitting reads the rows only through these methods, which the model for Dask replaces.

    @cached_property
    def _block_columns(self) -> Block:
        return observed_block(self.frame)

    @cached_property
    def _sample(self) -> Block:
        return search.sample_of(self._block_columns)

    def _ranked_events(self) -> catalogue.Ranked:
        return catalogue.ranked_events(self._block_columns)

    def _census(self, family: Family) -> Census:
        return Census.of(family, self.frame, self._block_columns)

    def _total_of(self, function: Callable[..., Any], spec: Any, *arguments: Any) -> Any:
        """``function(spec, rows, *arguments)``, whose values for blocks of rows add."""
        return function(spec, self._block_columns, *arguments)

    def _on_sample(self, function: Callable[..., Any], spec: Any, *arguments: Any) -> Any:
        """``function(spec, rows, *arguments)`` for a sample of the rows, or all if they are few."""
        return function(spec, self._sample, *arguments)

    # The likelihood

    @property
    def _sampled(self) -> bool:
        return search.is_sampled(self.sample.nobs)

    @cached_property
    def _working_basis(self) -> Array:
        return self._spec.basis()

    @cached_property
    def _free_in_sample(self) -> Array:
        return search.estimable(self._spec, self._on_sample(likelihood.cross_products, self._spec))

    @cached_property
    def _free(self) -> Array:
        """Which parameters are not aliased. Full rank in a sample implies it in all the rows."""
        if self._is_penalized:  # a penalty identifies what the rows alone would not
            products = self._total_of(likelihood.cross_products, self._spec)
            main = self._spec.runs[0]
            at = Derivatives(0.0, np.zeros(self._spec.size), linalg.block_diag(*products))
            products[0] = products[0] + initial_penalty(self, at).matrix[main, main]
            return search.estimable(self._spec, products)
        if not self._sampled or self._free_in_sample.all():
            return self._free_in_sample
        return search.estimable(self._spec, self._total_of(likelihood.cross_products, self._spec))

    @cached_property
    def _starts(self) -> list[Array]:
        return self._on_sample(search.starting_points, self._spec)

    @cached_property
    def _starting_values(self) -> Array:
        return np.where(self._free, self._starts[0], 0.0)

    def _evaluate(self, working: Array) -> Derivatives:
        at = self._total_of(likelihood.evaluate, self._spec, working)
        return at if self._penalty_part is None else self._penalty_part.applied(at, working)

    def _row_scores(self, working: Array) -> Array:
        scores = likelihood.scores(self._spec, self._block_columns, working)
        scores *= self._block_columns.weights[:, None]
        return scores

    def _best_without_covariates(self, null: ParametricSpec) -> Optimum | None:
        """The maximum of a model whose main matrix is a column of ones."""
        objective = partial(self._total_of, _on_ones, null, likelihood.evaluate)
        climb = search.climber(null, objective, np.ones(null.size, bool))
        starts = self._on_sample(_on_ones, null, search.starting_points)
        return search.best_of(map(climb, starts), True)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> SurvRegResults:
        return SurvRegResults(self, estimate, fit_options)

    def _fit(self, init: Any, maxiter: int) -> SurvRegResults:
        if not self._is_penalized:
            return super()._fit(init, maxiter)
        with np.errstate(all="ignore"):
            tuner = Tuner(self, init, maxiter)
            if init is None:  # the likelihood need not be concave, so search from each start
                optimum = self._under_penalty(Penalty(tuner.matrix))._search(maxiter)
                tuner.beta = optimum.params if optimum and optimum.converged else tuner.beta
            tuner.fit(self._evaluate)
            penalized, estimate = tuner.conclude()
            penalty = FittedPenalty.of(penalized, estimate.cov)
        fit = self._results(estimate, {"maxiter": maxiter})
        fit._penalty_part = penalty
        return fit

    @property
    def _multimodal(self) -> bool:
        """Whether the likelihood is known to have several maxima at times."""
        truncated = bool(self.frame.form.features & {"entry", "right_trunc"})
        family = self._spec.family
        return bool(family.held) or (truncated and isinstance(family, RoystonParmar))

    def _search(self, maxiter: int) -> Optimum | None:
        """Climb from each start; on many rows, from where a sample's search ends."""
        spec = self._spec
        several = self._multimodal
        if self._sampled and maxiter:
            free = self._free_in_sample & self._free
            rough = self._on_sample(search.rough_optimum, spec, free, self._starts, several)
            if rough is not None and rough.converged:
                finish = search.climber(spec, self._evaluate, self._free, maxiter, staged=False)
                optimum = finish(rough.params)
                if optimum is not None and optimum.converged:
                    return optimum
        climb = search.climber(spec, self._evaluate, self._free, maxiter)
        best = search.best_of(map(climb, self._starts), several)
        if best is not None and best.converged and not self._sampled and maxiter:
            starts = search.stratum_starts(
                spec, self._evaluate, self._free, best, self.sample.n_events
            )
            rivals = [rival for rival in map(climb, starts) if rival and rival.converged]
            best = search.best_of([best, *rivals], True)
        return best

    def _maximize(self, init: Any = None, maxiter: int = MAXITER) -> Estimate:
        with np.errstate(all="ignore"):
            optimum = self._search(maxiter) if init is None else None
            estimate = (
                self._concluded(optimum, maxiter) if optimum else super()._maximize(init, maxiter)
            )
            self._check_fitted(estimate)
        return estimate

    def _check_fitted(self, estimate: Estimate) -> None:
        """Make sure that what was fitted is a distribution."""
        if not isinstance(self._spec.uncured, CustomFamily | RoystonParmar):
            return
        falling = self._on_sample(_falling_points, self._spec, estimate.params)
        if falling and self._excess_hazard:
            estimate.notes.append(
                f"The excess hazard is negative near time {np.exp(falling[0]):.4g}, so net "
                "survival rises there. If the patients cannot be healthier than the population "
                "then, lower df= or use cure=."
            )
            warn(estimate.notes[-1])
        elif falling:
            estimate.notes.append(
                f"The spline's hazard is negative near time {np.exp(falling[0]):.4g}, so the "
                "fitted survival curve rises there, and predictions may be wrong or NaN. Lower df=."
            )
            warn(estimate.notes[-1])

    def _convergence_note(self, optimum: Optimum) -> str:
        """Why the search did not converge, naming the simpler model if it was heading for one."""
        spec = self._spec
        if spec.family.effect == "rate":
            mean = self._total_of(_rate_sums, spec, optimum.params, 0.0)[0] / self.sample.nobs
            if self._total_of(_rate_sums, spec, optimum.params, _ZERO_RATE * mean)[1]:
                return (
                    "The maximum is on the boundary, where the rate of some rows is zero. The "
                    "search stopped there, so do not trust the estimates. Use link='log'."
                )
        moved = optimum.params - self._starting_values
        for j, (part, run) in enumerate(zip(spec.parts, spec.runs, strict=True)):
            levels = np.arange(run.start, run.start + part.constants)
            gone = (np.abs(moved[levels]) > _RUNAWAY) & (optimum.unbounded or "Q" in part.names)
            # A slope that diverges drags its constant along, and that is separation.
            if gone.any() and not optimum.moving[run.start + part.constants : run.stop].any():
                limit = spec.family.limit(j, bool(moved[levels[gone][0]] > 0))
                if limit is not None:
                    names = listing(np.array(self.exog_names)[levels[gone]])
                    return (
                        f"The maximum is on the boundary: {names} is infinite, which gives "
                        f"{limit}. Its estimate, standard error and Wald test mean nothing. Fit "
                        "the simpler model, or another distribution."
                    )
        if self._excess_hazard and optimum.unbounded:
            return (
                f"{super()._convergence_note(optimum)} Here the usual cause is a group with no "
                "more deaths than the population, whose excess hazard is zero or negative."
            )
        return super()._convergence_note(optimum)

    def _maximize_subject_to(self, matrix: Array, values: Array, estimate: Estimate) -> Optimum:
        """As in the base class, and again from each start where there may be several maxima."""

        def attempt(start: Array | None) -> Optimum:
            restarted = copy.copy(self)
            near = estimate
            if start is not None:
                restarted.__dict__.pop("_at_start", None)
                restarted._starting_values = np.where(estimate.free, start, 0.0)
                near = replace(estimate, params=restarted._starting_values, converged=False)
            return LikelihoodModel._maximize_subject_to(restarted, matrix, values, near)

        several = self._multimodal and not self._sampled
        # From a diverged estimate the likelihood is flat, and a false maximum would be accepted.
        starts = [None, *self._starts] if estimate.converged else [*self._starts, None]
        with np.errstate(all="ignore"):
            return search.best_of(map(attempt, starts), several) or attempt(None)


def _means(_: None, rows: Block) -> dict[str, Array]:
    """The column means of each matrix, which centre the parameters."""
    return {name: x.mean(axis=0) for name, x in rows.matrices.items()}


def _on_ones(spec: ParametricSpec, rows: Block, function: Callable[..., Any], *rest: Any) -> Any:
    """Call `function` on the rows, with a column of ones in place of their covariates."""
    return function(spec, replace(rows, matrices={"": np.ones((len(rows), 1))}), *rest)


def _rate_sums(spec: ParametricSpec, rows: Block, working: Array, floor: float) -> Array:
    """The sum of the rows' rates, and how many are below `floor`."""
    rate = spec.predictors(rows, working)[1][0].value
    return np.array([rate.sum(), (rate < floor).sum()])


def _falling_points(spec: ParametricSpec, rows: Block, working: Array) -> list[float]:
    """The log times at which a spline's hazard is negative. A user's family checks itself."""
    family: Any = spec.uncured
    p = constants(spec.predictors(rows, working)[1])[: 1 + len(family.shapes)]
    if isinstance(family, CustomFamily):
        family.check(search.typical_times(rows, family.origin), p)
        return []
    grid = np.linspace(family.knots[0], family.knots[-1], _SPLINE_CHECKS)
    n = max(np.size(x.value) for x in p[1:])
    return [x for x in grid if (family.slope(np.full(n, x), p).value < 0).any()]


def make_spec(
    family: Family, recipe: Recipe, means: dict[str, Array], length_biased: bool
) -> ParametricSpec:
    """Lay out the parameters. `means` are the centres of each matrix's columns."""
    designs = recipe.designs
    strata = recipe.strata if len(recipe.strata or ()) > 1 else None
    _check_layout(family, recipe, strata is not None)

    def linear(names: list[str], part: str | None, constants: int, levels: int = 0) -> LinearPart:
        centre = np.zeros(len(names))
        if part is not None and constants:
            centre[constants : len(names) - levels] = means[part][1:]
        return LinearPart(names, part, constants, levels, centre)

    levels = [f"Intercept[{s}]" for s in strata[1:]] if strata and family.own_baseline else []
    main = designs[""]
    parts = [linear([*main.column_names, *levels], "", int(main.intercept), len(levels))]
    gammas = varying.varying_parts(family, recipe)
    for j, shape in enumerate(family.shapes[: len(family.shapes) - len(gammas)]):
        split = strata is not None and (j == 0 or family.own_baseline)
        names = [f"{shape}[{s}]" for s in strata or ()] if split else [shape]
        part = "ancillary" if j == 0 and "ancillary" in designs else None
        slopes = [f"ancillary:{c}" for c in designs[part].column_names[1:]] if part else []
        parts.append(linear(names + slopes, part, len(names)))
    parts += gammas
    if "cure" in designs:
        names = [f"cure:{c}" for c in designs["cure"].column_names]
        parts.append(linear(names, "cure", int(designs["cure"].intercept)))
        family = CureMixture(family)
    names = [name for part in parts for name in part.names]
    if not 0 < len(names) <= limits.DESIGN_COLUMNS:
        raise FormulaError(
            f"The model would have {len(names):,} parameters, and needs from 1 to "
            f"{limits.DESIGN_COLUMNS:,}. With many strata, use coxph."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"Two parameters would be named {twice!r}. Rename the column.")
    return ParametricSpec(family, parts, length_biased)


def _check_layout(family: Family, recipe: Recipe, stratified: bool) -> None:
    """Refuse strata(), `ancillary` or `cure` where there is no parameter for it to act on."""
    ancillary = recipe.designs.get("ancillary")
    if not family.shapes and (stratified or ancillary is not None):
        raise OptionError(
            f"{'strata()' if stratified else 'ancillary='} lets the scale vary, but this "
            f"{family.title} model has a fixed scale. Remove it, or use dist='weibull' without "
            "scale=."
        )
    if ancillary is not None and isinstance(family, PiecewiseExponential):
        raise OptionError("dist='piecewise' has no one shape for ancillary=. Use strata() instead.")
    if ancillary is not None and not ancillary.intercept:
        raise FormulaError("ancillary= needs its intercept. Remove the 0 or -1.")
    if "cure" in recipe.designs and not recipe.designs["cure"].column_names:
        raise FormulaError("cure= has no parameters. Use cure='~ 1'.")
