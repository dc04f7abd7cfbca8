"""`coxph` for a multi-state response: a Cox model for each transition.

Transition h, from state i to state j, has the hazard h_0h(t) exp(x b_h) among the rows in state i.
The partial likelihood is a product over the transitions (Andersen, Borgan, Gill and Keiding 1993,
VII.2), so each is fitted alone, with the other ways out of state i as censoring. The information
is block diagonal. The robust variance is not, since a subject has scores in several transitions.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survform import limits
from survform.advice import within_memory
from survform.base.likelihood import Estimate, LikelihoodModel
from survform.errors import DataError, FormulaError, OptionError, held_warnings, listing, warn
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.models.cox.model import CoxPH
from survform.models.multistate.cox_results import MultiStateCoxResults
from survform.models.multistate.histories import Histories, read_histories
from survform.models.multistate.stacking import Layout, Stack, transition_pairs
from survform.numerics import Array
from survform.numerics.newton import MAXITER, Derivatives


def multistate_cox(
    request: Request,
    ties: str | None = None,
    robust: bool | None = None,
    init: Any = None,
    maxiter: int = MAXITER,
) -> MultiStateCoxResults:
    """Fit each transition that occurs, with its own baseline and coefficients."""
    return MultiStateCox(request, ties=ties, robust=robust)._fit_as_called(init, maxiter)


class MultiStateCox(LikelihoodModel):
    """Cox models for the transitions between states, on one time scale and one design.

    The likelihood is the product of the transitions'. As in R, the variance is robust if there
    is an id, since a subject's transitions need not be independent.
    """

    _histories: Histories
    _idle_loglik = 0.0
    _accepts = Accepts(
        "coxph", "baseline", ("strata", "cluster", "offset"), ("entry", "states"), designs=True
    )
    _row_arguments = (*LikelihoodModel._row_arguments, "istate")
    _comparable_options = ("ties",)

    @within_memory
    def __init__(
        self,
        endog: Request,
        *,
        ties: str | None = None,
        robust: bool | None = None,
        _read: Any = None,
    ) -> None:
        self._refuse_specials(endog)
        frame, self._histories = _read or read_histories(endog, self._accepts)
        super().__init__(endog, _frame=frame)
        rows = self._histories
        if ties is None:  # R's default; but a factor with one event fits as its 0/1 coding does
            ties = "breslow" if len(rows.states) > 2 else "efron"
        self.options = {"ties": ties, "robust": robust}
        self.robust = self._choose_robust(robust, "id" in frame.groups)
        self._dependent = frame.sampling_weights or "cluster" in frame.groups
        self.states, self._transition_counts = rows.states, rows.transitions(frame.sample)
        self._state_pairs = transition_pairs(rows)
        self._lay_out()

    def _refuse_specials(self, request: Request) -> None:
        """Refuse special terms, such as tt() or frailty(), that only a single transition takes."""
        if others := sorted(request.specials - set(self._accepts.specials)):
            raise FormulaError(
                f"A multi-state fit takes no {others[0]}(). Fit without it, and add it to one "
                "transition: fit.transition(origin, target).update('. ~ . + ...')."
            )

    def _lay_out(self) -> None:
        """Give each transition its coefficients."""
        pairs = self._state_pairs.tolist()
        size = len(pairs) * self.frame.exog.shape[1]
        if size > limits.DESIGN_COLUMNS:
            raise DataError(
                f"{len(pairs):,} transitions make {size:,} coefficients, over the limit of "
                f"{limits.DESIGN_COLUMNS:,}. Merge some of the states {listing(self.states)}."
            )
        self._parts = [self._part(origin, target, self.frame) for origin, target in pairs]

    @cached_property
    def _layout(self) -> Layout:
        """Every transition has every term, and shares neither coefficients nor its baseline."""
        design = self.recipe.designs[""]
        each = np.arange(len(self._state_pairs))
        users = each[:, None].repeat(len(design.terms), axis=1)
        return Layout.of(design, self._transition_labels, users, each, np.zeros(len(each), bool))

    @cached_property
    def _stack(self) -> Stack:
        """The same model as one Cox model, for what is asked of all transitions together."""
        return Stack.of(self, np.ones(1, bool), self.frame.stratum_codes[:, None])

    @property
    def _transition_labels(self) -> list[str]:
        return [f"{self.states[a]}->{self.states[b]}" for a, b in self._state_pairs.tolist()]

    @property
    def exog_names(self) -> list[str]:
        """The name of each parameter, such as ``(s0)->death:age``."""
        columns = self.recipe.designs[""].column_names
        return [f"{label}:{column}" for label in self._transition_labels for column in columns]

    @property
    def term_columns(self) -> dict[str, Array]:
        """The parameters of each term, in all transitions."""
        starts = np.arange(len(self._state_pairs)) * len(self.recipe.designs[""].column_names)
        return {k: (starts[:, None] + v).ravel() for k, v in super().term_columns.items()}

    def _part(self, origin: int, target: int, frame: ModelFrame, usable: Any = True) -> CoxPH:
        """The plain Cox model of the rows in one state, whose event is entering another."""
        rows = np.flatnonzero((self._histories.origin == origin) & usable)
        request = _narrowed(self.request, frame, rows, self.states[target])
        response = frame.response[rows]
        response.status = (self._histories.target[rows] == target).astype(np.int32)
        response.states = None
        response.event_label = f"{self.states[origin]} -> {self.states[target]}"
        try:
            part = _rows_of(frame, rows, response, request.expanded.text)
            alone = "id" in part.groups and len(part.groups["id"].levels) == 1
            if alone:  # one subject says nothing of the coefficients, so there is no sandwich
                part = replace(part, groups={"id": part.groups["id"]})
            robust = self.robust and (frame.sample.designed or not alone)
            return CoxPH(request, ties=self.options["ties"], robust=robust, _frame=part)
        except DataError as error:
            raise DataError(f"For the transition {response.event_label}: {error}") from None

    def _by_transition(self, params: Array) -> list[Array]:
        return np.split(params, len(self._parts))

    def _evaluate(self, working: Array) -> Derivatives:
        each = [
            m._evaluate(b) for m, b in zip(self._parts, self._by_transition(working), strict=True)
        ]
        return Derivatives(
            sum(at.loglik for at in each),
            np.concatenate([at.score for at in each]),
            block_diag(*(at.information for at in each)),
            np.concatenate(
                [np.diag(at.information) if at.magnitude is None else at.magnitude for at in each]
            ),
        )

    def _row_scores(self, working: Array) -> Array:
        scores = np.zeros((len(self.frame), len(self._parts), self.frame.exog.shape[1]))
        for h, (part, beta) in enumerate(
            zip(self._parts, self._by_transition(working), strict=True)
        ):
            scores[self._histories.origin == self._state_pairs[h, 0], h] = part._row_scores(beta)
        return scores.reshape(len(scores), len(working))

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        histories = Histories.of(frame, self.states, self._histories.origin[rows])
        return type(self)(request, _read=(frame, histories), **self.options)

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        """`coxph` chooses the class, since a list of formulas or a new response needs another."""
        from survform.api.cox import coxph

        return coxph(formula, data, **arguments)

    def _fit_as_called(self, init: Any, maxiter: int) -> Any:
        """`fit`, for a call that may have come from R, which orders transitions by their target."""
        fit = self.fit(init, maxiter)
        positional = not isinstance(init, Mapping | pd.Series | None)
        by_target = self._layout.columns[np.argsort(self._state_pairs[:, 1], kind="stable"), :-1]
        order_differs = (np.diff(pd.unique(by_target[by_target >= 0])) < 0).any()
        # The order of starting values shows in the result only if no step is taken from them.
        if positional and not maxiter and order_differs:
            warn(
                f"init= is read in the order {listing(self.exog_names, 12)}, which is not R's. "
                "To be sure, give a dict by these names or by R's, such as {'age_1:2': 0.1}."
            )
        return fit

    def _by_name(self, init: Any) -> Any:
        """Starting values in order, if they are given by our names or R's. The others are 0."""
        if not isinstance(init, Mapping | pd.Series) or not all(
            isinstance(name, str) for name in dict(init)
        ):
            return init
        names, columns = self.exog_names, self._layout.columns
        # R writes our "sex[T.M]" as "sexM_1:2", or as "sexM" if it has only one coefficient.
        stems = [re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", c) for c in self.frame.design.column_names]
        places: dict[str, int] = {}
        for h, j in np.argwhere(columns[:, :-1] >= 0).tolist():
            origin, target = self._state_pairs[h] + 1
            places[f"{stems[j]}_{origin}:{target}"] = columns[h, j]
            if np.isin(columns[:, j], (-1, columns[h, j])).all():
                places[stems[j]] = columns[h, j]
        places |= {name: k for k, name in enumerate(names)}
        values: list[Any] = [0.0] * len(names)
        for name, value in dict(init).items():
            if name not in places:
                raise OptionError(
                    f"init= names {name!r}, which is no coefficient. Use {listing(names, 12)}."
                )
            values[places[name]] = value
        return values

    def _fit(self, init: Any, maxiter: int) -> MultiStateCoxResults:
        """Fit each transition. `init` has a value for every coefficient, or for some by name."""
        starts = (
            [None] * len(self._parts)
            if init is None
            else self._by_transition(self._in_working_basis(self._by_name(init), "init"))
        )
        fits, notes = [], []
        for label, part, start in zip(self._transition_labels, self._parts, starts, strict=True):
            with held_warnings() as caught:
                fits.append(part.fit(start, maxiter))
            for warning in caught:
                warn(f"{label}: {warning}", type(warning))
            notes += [f"{label}: {note}" for note in fits[-1].notes]
        each = [fit._maximum for fit in fits]
        params = np.concatenate([e.params for e in each])
        cov = block_diag(*(e.cov for e in each))
        converged = all(e.converged for e in each)
        estimate = Estimate(
            params,
            np.concatenate([e.free for e in each]),
            sum(e.loglik for e in each),
            cov,
            self._sandwich(params, cov, notes if converged else None),
            converged,
            max(e.iterations for e in each),
            notes,
        )
        return MultiStateCoxResults(self, estimate, {"maxiter": maxiter}, fits)


def _narrowed(request: Request, frame: ModelFrame, rows: Array, state: str) -> Request:
    """The request for one transition, which its `update` starts from."""
    node, arguments = request.expanded.response, request.arguments()
    arguments.pop("istate", None)
    arguments["subset"] = np.zeros(len(request.columns), bool)
    arguments["subset"][frame.positions[rows]] = True
    terms = frame.recipe.formula.removeprefix(node.text)
    if node.kind == "name":  # a ready-made Surv object: recode a copy of it
        response = copy.copy(request.context[node.value])
        code = response.states.index(state) + 1
        response.status = np.where(response.missing, -1, response.status == code).astype(np.int32)
        response.states, response.event_label = None, state
        arguments["context"] = request.context | {node.value: response}
        return Request(node.text + terms, request.columns, **arguments)
    # Otherwise rewrite the call of Surv, with "factor(status) == state" as its event.
    parts = []
    for keyword, argument in zip(node.keywords, node.args, strict=True):
        text = argument.text
        if frame.response.names["status"] in (text, argument.label):
            text = f"{text if argument.value == 'factor' else f'factor({text})'} == {state!r}"
        if keyword != "type":
            parts.append(f"{keyword} = {text}" if keyword else text)
    narrowed = Request(f"Surv({', '.join(parts)}){terms}", request.columns, **arguments)
    narrowed.columns, narrowed.context_used = request.columns, request.context_used
    return narrowed


def _rows_of(frame: ModelFrame, rows: Array, response: Any, formula: str) -> ModelFrame:
    """Some rows of a frame, with another response and the same design."""
    described = {"event_label": response.event_label, "response_kind": response.describe()}
    part = frame.take(
        rows,
        sample=replace(frame.sample, formula=formula, **described),
        response=response,
        recipe=replace(frame.recipe, formula=formula),
    )
    part.groups.pop("istate", None)
    # Transitions that have all the rows, as competing risks do, share one design in memory.
    return replace(part, matrices=frame.matrices) if len(rows) == len(frame) else part
