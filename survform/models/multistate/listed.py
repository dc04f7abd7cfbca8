"""`coxph` for a list of formulas, whose transitions differ in their terms or are tied together."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survform.advice import within_memory
from survform.base.likelihood import Estimate, LikelihoodModel
from survform.data.values import Factor, is_missing
from survform.errors import DataError, FormulaError, listing
from survform.formula import terms as algebra
from survform.formula.design import Term
from survform.formula.evaluate import Scope, special_name
from survform.formula.factors import cross
from survform.formula.frame import ModelFrame
from survform.formula.parser import Node
from survform.formula.request import Request
from survform.formula.specials import Special
from survform.models.cox.model import CoxPH
from survform.models.multistate.cox import MultiStateCox
from survform.models.multistate.formula_list import Assignment, Key, Rule, key_of, union
from survform.models.multistate.histories import Histories, read_histories
from survform.models.multistate.listed_results import ListedCoxResults
from survform.models.multistate.stacking import Layout, Stack, transition_pairs
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.newton import MAXITER, Derivatives


def listed_cox(
    rules: Sequence[str],
    request: Request,
    ties: str | None = None,
    robust: bool | None = None,
    init: Any = None,
    maxiter: int = MAXITER,
) -> ListedCoxResults:
    """Fit the transitions with the terms of the `request`, as the `rules` change them."""
    return ListedCox(request, rules, ties=ties, robust=robust)._fit_as_called(init, maxiter)


class _Filling(Scope):
    """A scope that fills in missing values of `optional` variables, used by only some transitions.

    Otherwise the row would be dropped from all transitions. A missing value gets that of another
    row, and is recorded in `gaps` so that it is never used.
    """

    def __init__(self, request: Request, optional: set[str]) -> None:
        vars(self).update(vars(request.scope))
        self.optional = optional
        self.gaps: dict[str, Array] = {}
        self.values: dict[str, Any] = {}

    def column(self, node: Node, repeat: bool = False) -> Any:
        result = super().column(node, repeat)
        value = result.value if isinstance(result, Special) else result
        if node.label in self.optional:
            gaps = is_missing(value)
            donors = ~gaps if self.among is None else ~gaps & self.among
            if gaps.any() and donors.any():
                value = value[np.where(gaps, donors.argmax(), np.arange(len(gaps)))]
                self.gaps[node.label] = gaps
        self.values[node.label] = value
        return replace(result, value=value) if isinstance(result, Special) else value


class ListedCox(MultiStateCox):
    """A multi-state model whose likelihood is that of the stacked rows.

    Its design has the terms of all transitions, and `_layout` says which has which. The frame has
    two more matrices, with a column for each transition: whether a row is "usable", having all of
    that transition's variables, and its "strata" there.

    Attributes
    ----------
    formulas : the list, with the first one's dot expanded
    _own_terms : the labels of each transition's terms
    _transition_events, _transition_lost : each one's events, and its rows with a missing value
    _idle_loglik : the log likelihood of the transitions without terms, which R leaves out
    """

    @within_memory
    def __init__(
        self, endog: Request, texts: Sequence[str], *, ties: str | None, robust: bool | None
    ) -> None:
        default = endog.expanded
        rules = [Rule.read(text, default) for text in texts]
        request = Request(union(default, rules), endog.columns, **endog.arguments())
        named = {node.label for rule in rules for _, term in rule.changes for node in term}
        if request.weighting is not None:  # a row without its weight serves no transition
            named -= set(request.weighting._needed_values(request))
        request.scope = scope = _Filling(request, named if request.missing == "drop" else set())
        self._refuse_specials(request)
        frame, rows = read_histories(request, self._accepts)
        self.formulas = [default.text, *texts]
        self._rules = Assignment.of(default, rules, rows.states, transition_pairs(rows))
        frame, rows = _by_transition(frame, rows, scope, self._rules, request.expanded.terms)
        sample = replace(
            frame.sample, formula="; ".join(" ".join(f.split()) for f in self.formulas)
        )
        super().__init__(
            request, ties=ties, robust=robust, _read=(replace(frame, sample=sample), rows)
        )

    def _lay_out(self) -> None:
        rules = self.__dict__.pop("_rules")  # needed only here, and no part of a saved model
        design = self.frame.design
        labels = self._transition_labels
        keys = [frozenset(term.variables) for term in design.terms]
        tokens = np.array([[held.get(key, -1) for key in keys] for held in rules.tokens], dtype=int)
        # For each transition and term, the first transition with the same token.
        users = np.where(tokens < 0, -1, (tokens[:, None] == tokens).argmax(axis=1))
        self._layout = Layout.of(design, labels, users, rules.baseline, rules.scaled)
        self._own_terms = [
            [
                term.label
                for term in design.terms + design.markers
                if frozenset(term.variables) in held
            ]
            for held in rules.tokens
        ]
        strata = self.frame.matrices["strata"]
        unlike = (strata != strata[:, rules.baseline]).any(axis=0)
        if unlike.any():
            h = unlike.argmax()
            raise FormulaError(
                f"{labels[h]} and {labels[rules.baseline[h]]} have one baseline, but different "
                "strata(). Give them the same."
            )
        self._parts = []
        self._count()

    def _count(self) -> None:
        """Set what depends on the rows: each transition's counts, and `_idle_loglik`."""
        stack = self._stack
        size = len(self._state_pairs)
        at_risk = (self._histories.origin[:, None] == self._state_pairs[:, 0]).sum(axis=0)
        events = stack.transition[stack.model.endog.event]
        self._transition_events = (
            stack.model.frame.roster(counted=self.sample.heads.from_weights)
            .count_by(stack.transition, size)
            .events
        )
        self._transition_lost = at_risk - np.bincount(stack.transition, minlength=size)
        # An event of a transition that lacks a covariate for its row is in no part of the model.
        heads = self.sample.heads
        modelled = stack.model.frame.count_heads(counted=heads.from_weights).events
        heads = replace(heads, events=modelled)
        self.sample = replace(self.sample, n_events=len(events), headcount=heads)
        self._idle_loglik = 0.0
        idle = self._layout.idle[stack.transition]
        if idle.any() and not idle.all():
            engine = stack.model._engine.among(np.flatnonzero(idle))
            self._idle_loglik = engine.evaluate(np.zeros(len(self._layout.names))).loglik

    @cached_property
    def _stack(self) -> Stack:
        return Stack.of(self, self.frame.matrices["usable"], self.frame.matrices["strata"])

    @property
    def exog_names(self) -> list[str]:
        """The name of each parameter, such as ``(s0)|pcm->death:age`` for a common one."""
        return list(self._layout.names)

    @property
    def term_columns(self) -> dict[str, Array]:
        """The parameters of each term, in all the transitions that have it."""
        places = {term.label: self._copies_of(term) for term in self.recipe.designs[""].terms}
        return {label: np.unique(at[at >= 0]) for label, at in places.items() if (at >= 0).any()}

    def _copies_of(self, term: Term) -> Array:
        """(h, columns): the parameter of each of a term's columns in each transition, or -1."""
        return self._layout.columns[:, term.start : term.stop]

    def _evaluate(self, working: Array) -> Derivatives:
        at = self._stack.model._engine.evaluate(working)
        return replace(at, loglik=at.loglik - self._idle_loglik)

    def _by_row(self, values: Array) -> Array:
        """Add up (copies, k) values of the stacked rows within the frame's."""
        return group_sums(self._stack.source, len(self.frame), np.ones(len(values)), values)

    def _row_scores(self, working: Array) -> Array:
        return self._by_row(self._stack.model._row_scores(working))

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        model = copy.copy(self)
        for name in ("_stack", "_at_start", "_free", "_sampling"):
            model.__dict__.pop(name, None)
        model.request, model.frame = request, frame
        model.recipe, model.sample = frame.recipe, frame.sample
        model._histories = Histories.of(frame, self.states, self._histories.origin[rows])
        model._transition_counts = model._histories.transitions(frame.sample)
        model._count()
        return model

    def _fit(self, init: Any, maxiter: int) -> Any:
        return LikelihoodModel._fit(self, self._by_name(init), maxiter)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> ListedCoxResults:
        return ListedCoxResults(self, estimate, fit_options, [])

    def _alone(self, h: int) -> CoxPH:
        """The plain Cox model of a transition that is tied to no other."""
        frame = self.frame
        labels = self._own_terms[h]
        whole = algebra.expand(frame.recipe.formula)
        terms = []
        columns: list[int] = []
        for term in (term for term in frame.design.terms if term.label in labels):
            terms.append(replace(term, start=len(columns), stop=len(columns) + len(term.columns)))
            columns += term.columns.tolist()
        used = {label for term in terms for label in term.variables}
        design = replace(
            frame.design,
            variables={k: v for k, v in frame.design.variables.items() if k in used},
            terms=terms,
            markers=[term for term in frame.design.markers if term.label in labels],
        )
        text = replace(
            whole, terms=tuple(t for t in whole.terms if algebra.term_label(t) in labels)
        )
        strata = None
        if design.special("strata"):
            request = Request(text.text, self.request.columns, **self.request.arguments())
            nodes = [t[0] for t in text.terms if len(t) == 1 and special_name(t[0]) == "strata"]
            strata = cross([request.scope.column(node).value[frame.positions] for node in nodes])
        recipe = replace(frame.recipe, formula=text.text, designs={"": design})
        narrow = replace(frame, matrices={"": frame.exog[:, columns]}, strata=strata, recipe=recipe)
        origin, target = self._state_pairs[h].tolist()
        return self._part(origin, target, narrow, frame.matrices["usable"][:, h])


def _by_transition(
    frame: ModelFrame,
    rows: Histories,
    scope: _Filling,
    rules: Assignment,
    terms: Sequence[algebra.Term],
) -> tuple[ModelFrame, Histories]:
    """The frame with its "usable" and "strata", less the rows that no transition can use."""
    pairs = transition_pairs(rows)
    at = frame.positions
    usable = np.ones((len(at), len(pairs)), bool)
    strata = np.zeros(usable.shape, np.intp)
    markers: list[Key] = [
        key_of(t) for t in terms if len(t) == 1 and special_name(t[0]) == "strata"
    ]
    for h, keys in enumerate(rules.tokens):
        lacking = [label for label in scope.gaps if any(label in key for key in keys)]
        for label in lacking:
            usable[:, h] &= ~scope.gaps[label][at]
        factors: list[Factor] = [scope.values[min(key)][at] for key in markers if key in keys]
        if factors:
            strata[:, h] = cross(factors).codes
        origin, target = pairs[h]
        if not (usable[:, h] & (rows.origin == origin) & (rows.target == target)).any():
            raise DataError(
                f"{listing(lacking)} is missing in every row that goes from "
                f"{rows.states[origin]!r} to {rows.states[target]!r}. Subtract it there."
            )
    frame = replace(frame, matrices=frame.matrices | {"usable": usable, "strata": strata})
    leaving = rows.origin[:, None] == pairs[:, 0]
    kept = np.flatnonzero((leaving & usable).any(axis=1) | ~leaving.any(axis=1))
    if len(kept) == len(frame):
        return frame, rows
    sample = replace(frame.sample, n_missing=frame.sample.n_missing + len(frame) - len(kept))
    frame = frame.take(kept, sample=sample)
    return frame, Histories.of(frame, rows.states, rows.origin[kept])
