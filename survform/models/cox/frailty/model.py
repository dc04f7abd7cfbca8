"""The Cox model with Gaussian random effects: its checks, and the steps of its fit.

`design` builds the effects' columns, `laplace` integrates them out at given variances, with a
determinant from `curvature`, and `variances` maximises the result.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NoReturn, Self

import numpy as np
from scipy import linalg

from survform.advice import within_memory
from survform.base.likelihood import Estimate
from survform.base.nesting import same_partition
from survform.data.values import Factor
from survform.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    check_count,
    check_flag,
    listing,
    warn,
)
from survform.formula import bars
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.parser import names_in, parse
from survform.formula.request import Request
from survform.formula.terms import expand
from survform.models.cox.frailty.curvature import ExactCurvature, SparseCurvature
from survform.models.cox.frailty.design import RandomDesign, RandomTerm
from survform.models.cox.frailty.few_groups import note_few_groups
from survform.models.cox.frailty.laplace import Laplace
from survform.models.cox.frailty.results import FittedEffects, MixedCoxResults
from survform.models.cox.frailty.variances import START, Search, best_variances, triangle
from survform.models.cox.model import CoxPH
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns, inverse
from survform.numerics.newton import MAXITER, Derivatives, Optimum, maximize
from survform.numerics.segments import lies_within

# The whole information costs rows times effects to form, and the cube of the effects to factor.
# It is always used if cheap, and if affordable where the sparse approximation would be rough.
_CHEAP_CELLS = 1_000_000
_CHEAP_EFFECTS = 500
_AFFORDABLE_CELLS = 50_000_000
_AFFORDABLE_EFFECTS = 3000
_NEGLIGIBLE = 0.02  # the share of the information that its diagonal may stand for

_NO_ELASTIC_NET = "The elastic net cannot be added to random effects. Use strata()."
_ROUGH = (
    "The strata each hold few of the groups, so the sparse approximation is rough, and may bias "
    "the variances. Give sparse=False if there are under 5,000 effects, or use fewer strata."
)
_COUNTS = (
    "As in R's coxme, the weights count rows, so their scale changes the variances and the "
    "standard errors. If they are counts, say so with Counts(). If they are sampling weights, "
    "scale them to a mean of 1 and use bootstrap()."
)


class MixedCoxPH(CoxPH):
    """The hazard h0(t) exp(x'b + z'u), where each group's u is normal. See `coxme`."""

    _accepts = Accepts("coxme", "baseline", ("strata", "offset", "random"), ("entry",))
    _comparable_options = ("ties",)  # type: ignore[assignment]
    _takes_designs = False
    _has_shortcuts = False
    _row_arguments = ("weights", "subset", "missing", "context", "id")
    _unbounded_advice = "Merge rare levels, or drop the term."

    @within_memory
    def __init__(
        self,
        endog: Request,
        *,
        ties: str = "efron",
        vfixed: Any = None,
        sparse: bool | None = None,
        **rows: Any,
    ) -> None:
        check_choice("ties", ties, ("efron", "breslow"))
        variables = expand(endog.formula, endog.columns.names).variables
        slopes = {v.label: bars.sides(v)[0].text for v in variables if bars.is_random(v)}
        parts = {label: f"~ {text}" for label, text in slopes.items() if text != "1"}
        super().__init__(endog, ties=ties, robust=False, parts=parts, **rows)
        sparse = sparse if sparse is None else check_flag("sparse", sparse)
        self.options = {"ties": ties, "vfixed": vfixed, "sparse": sparse}
        if not self._random_terms:
            raise FormulaError("The formula has no random effect. Add one such as (1 | site).")
        self._check_identified()
        if vfixed is not None:
            self.options["vfixed"] = self._read_fixed(vfixed)
        # The groups that hold all the others are the independent units, as a frailty's are.
        outer = min(self._groups, key=lambda factor: len(factor.levels))
        if all(lies_within(factor.codes, outer.codes) for factor in self._groups):
            self.frame.groups["frailty"] = outer

    # The terms

    @cached_property
    def _random_terms(self) -> list[RandomTerm]:
        designs = self.recipe.designs
        return [
            RandomTerm(
                term.label,
                bars.sides(parse(term.label))[1].label,
                designs[term.label].column_names if term.label in designs else ["Intercept"],
            )
            for term in designs[""].special("random")
        ]

    @property
    def _groups(self) -> list[Factor]:
        return [self.frame.groups[term.label] for term in self._random_terms]

    @property
    def _slopes(self) -> list[Array]:
        ones = np.ones((len(self.frame), 1))
        return [self.frame.matrices.get(term.label, ones) for term in self._random_terms]

    def _check_identified(self) -> None:
        """Refuse a variance about which the data can say nothing."""
        terms = list(zip(self._random_terms, self._groups, self._slopes, strict=True))
        strata = self.frame.stratum_codes
        for term, groups, z in terms:
            if not term.names:
                raise FormulaError(f"Nothing varies in {term.label}. Write (1 | {term.group}).")
            if len(groups.levels) < 2:
                raise DataError(f"{term.label} has only one group in the rows used. Remove it.")
            kept = independent_columns(gram(z))
            if not kept.all():
                raise DataError(
                    f"{listing(np.array(term.names)[~kept])} in {term.label} is constant, or a "
                    "combination of the term's other columns, in the rows used. Remove it."
                )
            if "Intercept" in term.names and lies_within(strata, groups.codes):
                raise DataError(
                    f"Each stratum lies within one group of {term.label}, so the baseline hazards "
                    "absorb the groups' intercepts. Remove strata(), or keep only a slope, as in "
                    f"(0 + x | {term.group})."
                )
        for (a, of_a, z_a), (b, of_b, z_b) in combinations(terms, 2):
            if not same_partition(of_a, of_b):
                continue
            if not independent_columns(gram(np.hstack([z_a, z_b]))).all():
                raise DataError(
                    f"{a.label} and {b.label} give the same groups the same effect, so their "
                    "variances cannot be told apart. Remove one, or start one with 0 +."
                )

    def _read_fixed(self, given: Any) -> dict[str, float]:
        """`vfixed`, by the labels of the terms."""
        single = [term for term in self._random_terms if len(term.names) == 1]
        if isinstance(given, numbers.Real) and len(self._random_terms) == 1:
            given = {self._random_terms[0].label: given}
        fixed = {}
        for key, value in given.items() if isinstance(given, Mapping) else [(given, None)]:
            named = [term for term in single if str(key) in (term.label, term.group)]
            if len(named) != 1 or not isinstance(value, numbers.Real) or not 0 <= value < np.inf:  # type: ignore[operator]
                raise OptionError(
                    f"vfixed={given!r} must be a dict from a group or a term to its variance, for "
                    f"terms of one coefficient: {listing([t.label for t in single]) or 'none'}."
                )
            fixed[named[0].label] = float(value)
        return fixed

    @property
    def _fixed_variances(self) -> dict[str, float]:
        return self.options["vfixed"] or {}

    @property
    def _estimated_entries(self) -> list[Array]:
        """For each term, the entries of its factor that are estimated."""
        return [
            triangle(len(term.names))[: 0 if term.label in self._fixed_variances else None]
            for term in self._random_terms
        ]

    @cached_property
    def _random_design(self) -> RandomDesign:
        return RandomDesign(self._groups, self._slopes)

    # The likelihood

    @cached_property
    def _curvature(self) -> tuple[ExactCurvature | SparseCurvature, bool]:
        """How the determinant is found, and whether that is rough."""
        engine, design, sparse = self._engine, self._random_design, self.options["sparse"]
        cells = len(self.frame) * design.size
        cheap = cells <= _CHEAP_CELLS and design.size <= _CHEAP_EFFECTS
        affordable = cells <= _AFFORDABLE_CELLS and design.size <= _AFFORDABLE_EFFECTS
        if sparse is False or (sparse is None and cheap):
            return ExactCurvature(engine, design), False
        approximation = SparseCurvature(engine, design)
        hazards = engine.hazards(engine.predictor(self._starting_values))
        rough = approximation.share_left_out(hazards) > _NEGLIGIBLE
        if rough and sparse is None and affordable:
            return ExactCurvature(engine, design), False
        return approximation, rough

    def _integrated(self, beta: Array, directions: Array) -> Laplace:
        """The integrated likelihood of c, where the coefficients are ``beta + directions @ c``."""
        engine = self._engine
        whole = directions.shape[1] == len(beta) and (directions == np.eye(len(beta))).all()
        x = engine.x if whole else engine.x @ directions
        from_beta = engine.using(x, engine.predictor(beta))
        return Laplace(from_beta, self._curvature[0], np.zeros(x.shape[1]))

    def _search(self, beta: Array, directions: Array, maxiter: int) -> tuple[Search, Any, Optimum]:
        """The best variances, their `FittedEffects` arguments, and the coefficients there."""
        laplace = self._integrated(beta, directions)
        design = self._random_design
        start = []
        for term, basis in zip(self._random_terms, design.bases, strict=True):
            fixed = self._fixed_variances.get(term.label)
            start.append(START * np.eye(len(basis)) if fixed is None else fixed**0.5 / basis)
        search = best_variances(laplace, start, self._estimated_entries, maxiter)
        mode = laplace(search.factors)
        assert mode is not None
        at, sensitivity = laplace.profile(mode, self._engine.x)
        params = beta + directions @ mode.beta
        diverging = np.zeros(len(beta), bool)
        optimum = Optimum(params, at, search.iterations, search.converged, diverging)
        return search, (mode.penalized, mode.scale @ mode.u, sensitivity), optimum

    def _fit(self, init: Any, maxiter: int) -> MixedCoxResults:
        check_count("maxiter", maxiter, 1)
        free = self._free
        identity = np.eye(len(free))
        start = self._starting_values if init is None else self._in_working_basis(init, "init")
        neutral = self._starting_values, self._at_start
        plain = maximize(
            self._evaluate, start * free, directions=identity[:, free], neutral=neutral
        )
        notes = self._note_aliased(free)
        # Random effects cannot make an infinite estimate finite, so it stays where it has got to.
        moving = free if plain.converged else free & ~plain.moving
        search, effects, optimum = self._search(plain.params, identity[:, moving], maxiter)
        converged = plain.converged and search.converged
        if not converged:
            notes.append(
                f"The variances did not settle in {search.iterations} iterations, so do not trust "
                "the fit. Raise maxiter, or simplify the random effects."
                if plain.converged
                else self._convergence_note(plain)
            )
            warn(notes[-1], ConvergenceWarning)
        curvature, rough = self._curvature
        if rough:
            notes.append(_ROUGH)
            warn(_ROUGH)
        if self.frame.sampling_weights:
            notes.append(_COUNTS)
            warn(_COUNTS)
        notes += self._note_few_groups()
        cov = inverse(optimum.at.information, free)
        design = self._random_design
        estimate = Estimate(
            optimum.params, free, optimum.at.loglik, cov, None, converged, search.iterations, notes
        )
        exact = isinstance(curvature, ExactCurvature)
        part = FittedEffects(
            search.factors, design.bases, design.sizes, exact, plain.at.loglik, *effects
        )
        return MixedCoxResults(self, estimate, part, {"maxiter": maxiter})

    def _note_few_groups(self) -> list[str]:
        """Warn of coefficients whose standard errors rest on a poorly estimated variance."""
        x, strata = self.frame.exog, self.frame.stratum_codes
        names = {j: self.exog_names[j] for j in np.flatnonzero(self._free).tolist()}
        notes = []
        for term, groups, slopes in zip(
            self._random_terms, self._groups, self._slopes, strict=True
        ):
            if term.label not in self._fixed_variances:
                notes += note_few_groups(x, names, slopes, groups, term.group, strata)
        return notes

    def _maximize_subject_to(self, matrix: Array, values: Array, estimate: Estimate) -> Optimum:
        """The fit under ``matrix @ beta = values``, with the variances estimated again."""
        plain = super()._maximize_subject_to(matrix, values, estimate)
        if not plain.at.finite:
            return plain
        moving = estimate.free if plain.converged else estimate.free & ~plain.moving
        # The directions that keep the constraint, in units that do not depend on the covariates'.
        scale = np.sqrt(np.diag(self._at_start.information)[moving]) ** -1.0
        directions = np.eye(len(moving))[:, moving] * scale
        directions = directions @ linalg.null_space(matrix @ directions)
        optimum = self._search(plain.params, directions, MAXITER)[2]
        # The coefficients maximise the penalised likelihood, and so can just miss this one's peak.
        at = optimum.at
        at = Derivatives(min(at.loglik, estimate.loglik), at.score, at.information)
        return replace(optimum, at=at)

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        # A resample has its copies either as repeated rows or as larger weights.
        repeated = len(np.unique(rows)) < len(rows)
        if repeated or frame.weights.sum() != self.frame.weights[rows].sum():
            request, frame = self._with_copies_apart(request, frame)
        return type(self)(request, _frame=frame, **self.options)

    def _with_copies_apart(self, request: Request, frame: ModelFrame) -> tuple[Request, ModelFrame]:
        """In a resample, each copy of a unit is a new group, and so is every group within it."""
        if "frailty" not in self.frame.groups:
            raise OptionError(
                "Crossed random effects leave no independent units to resample. Use the model's "
                "own standard errors, or conf_int(method='profile')."
            )
        copies = frame.groups["frailty"]
        groups = dict(frame.groups)
        columns: dict[str, Factor] = {}
        for term in self._random_terms:
            pairs = frame.groups[term.label].codes * float(len(copies.levels)) + copies.codes
            groups[term.label] = Factor.of(pairs, term.label)
            last = bars.grouping(parse(term.label))[-1]
            if last.kind == "name":
                columns[last.value] = groups[term.label]
        # The columns are numbered afresh too, for a refit's `update`, unless they are covariates.
        variables = expand(self.recipe.formula).variables
        read = {
            n for v in variables for n in names_in(bars.sides(v)[0] if bars.is_random(v) else v)
        }
        columns = {name: factor for name, factor in columns.items() if name not in read}
        return request.take(np.arange(len(frame)), columns), replace(frame, groups=groups)

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        """Without a random effect, the new fit is a plain Cox model's."""
        text = bars.with_slopes_marked(formula)
        if any(bars.is_random(variable) for variable in expand(text).variables):
            return self._fit_request(*self._read_call(text, data, arguments))
        from survform.api.cox import coxph

        # The fit's own settings of its random effects go with them. Others are the caller's.
        kept = {
            name: value
            for name, value in arguments.items()
            if name not in ("vfixed", "sparse") or value is not self.options[name]
        }
        return coxph(text, data, **kept)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered beside random effects."""
        raise OptionError(_NO_ELASTIC_NET)

    def regularization_path(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered beside random effects."""
        raise OptionError(_NO_ELASTIC_NET)
