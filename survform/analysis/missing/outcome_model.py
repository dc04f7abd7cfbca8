"""The model of the outcome that the imputations must agree with: a Cox model for each cause.

Its baseline hazard is left free, so it contains the exponential, Weibull and Gompertz models.
A patient who is expected to have mu = H exp(x'b) events, where H is the baseline hazard summed over
their follow-up, has a likelihood proportional to mu^d exp(-mu). Causes multiply.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from survform.analysis.missing.columns import Column, variables_of
from survform.analysis.missing.posterior import PRIOR_PRECISION, Posterior
from survform.data.response import Surv
from survform.data.values import Value
from survform.errors import DataError, FormulaError
from survform.formula.design import Design
from survform.formula.evaluate import special_name
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.newdata import NewRows
from survform.formula.parser import names_in, parse
from survform.formula.request import Request
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns
from survform.risksets import RiskSets

_ACCEPTS = Accepts("impute", "baseline", ("strata", "offset", "ridge"), ("entry", "states"))

_EVENTS_PER_COEFFICIENT = 5
"""The complete rows give the first coefficients if they have this many events for each."""


class UnsuitableModel(FormulaError):
    """The formula cannot be evaluated for one proposed value at a time."""


class OutcomeModel:
    """The model with the `right` side, on the rows of the `columns`.

    Knots, levels and means are settled once, on a table that is filled with observed values.

    Attributes
    ----------
    rows : the rows in the model; the others have a term that is undefined
    failed : (n, causes) which cause, if any, ended each row's follow-up
    """

    def __init__(
        self, request: Request, right: str, columns: Mapping[str, Column], rows: Array
    ) -> None:
        self.table: dict[str, Value] = {}
        context = {}
        for name, value in (request.context | request.context_used).items():
            by_row = name in request.context_used and not callable(value)
            if by_row and len(value) == len(request.columns):
                self.table[name] = value[rows]
            else:
                context[name] = value
        for name, column in columns.items():
            source = np.arange(len(rows))
            source[column.missing] = np.resize(source[~column.missing], column.missing.sum())
            self.table[name] = column.value[source]
        response: Surv = request.response[rows]
        response.index = None
        left = "outcome"
        while left in self.table or left in context:
            left += "_"
        self.table.pop(request.expanded.response.text, None)
        working = Request(f"{left} ~ {right}", self.table, context=context | {left: response})
        try:
            frame = model_frame(working, _ACCEPTS)
            self.rows = frame.positions.astype(np.intp)
            self._learn_terms(frame, working, [c.name for c in columns.values() if c.incomplete])
            self._check_row_by_row(frame)
        except (DataError, FormulaError) as error:
            raise UnsuitableModel(str(error)) from None

        causes = np.unique(frame.response.status[frame.response.event])
        self.failed = response.status[:, None] == causes
        self._sets = [_risk_sets(frame, cause) for cause in causes]
        incomplete = np.any([column.missing for column in columns.values()], axis=0)
        self._complete = np.flatnonzero(~incomplete[self.rows])

        self._centre = frame.exog.mean(axis=0)
        self._free = independent_columns(gram(frame.exog - self._centre))
        # The prior is for an indicator's two values, or for one standard deviation of a number.
        indicator = np.isin(frame.exog, (0, 1)).all(axis=0)
        scale = np.where(indicator, 1.0, frame.exog.var(axis=0))
        self._precision = PRIOR_PRECISION * scale[self._free]

    @property
    def tied_share(self) -> float:
        """The mean, over events, of the share of those at risk who fail at the very same time."""
        ones = np.ones(len(self.rows))
        events = np.concatenate([sets.events(ones) for sets in self._sets])
        at_risk = np.concatenate([sets.at_risk(ones) for sets in self._sets])
        return float(np.average((events - 1) / at_risk, weights=events))

    def _learn_terms(self, frame: ModelFrame, working: Request, incomplete: list[str]) -> None:
        """Set apart the terms of each incomplete column: only they change with its value."""
        design = frame.design
        offsets = [node for node in variables_of(working) if special_name(node) == "offset"]
        designs = {}
        self._places: dict[str, Array] = {}
        self._needs: dict[str, set[str]] = {}
        for name in ["", *incomplete]:
            designs[name], self._places[name] = _terms_with(design, name)
            nodes = [parse(variable.source) for variable in designs[name].variables.values()]
            names = {each for node in nodes + offsets for each in names_in(node)}
            self._needs[name] = names & self.table.keys()
        self._recipe = replace(frame.recipe, designs=designs)

    def _check_row_by_row(self, frame: ModelFrame) -> None:
        """Refuse a term, such as rank(x), whose value in one row depends on the other rows."""
        sample = np.arange(len(frame))[::-2]  # every other row, in reverse order
        x, offset, _ = self._read("", self.table, self.rows[sample], {})
        offset_agrees = frame.offset is None or np.allclose(offset, frame.offset[sample])
        if not (np.allclose(x, frame.exog[sample]) and offset_agrees):
            raise FormulaError("A term's value in one row depends on the other rows.")

    def _read(
        self, name: str, table: Mapping[str, Value], rows: Array, changed: Mapping[str, Value]
    ) -> tuple[Array, Array, Array]:
        """The columns of the terms with `name` ("" for all), the offset, and the undefined rows."""
        values = {each: table[each][rows] for each in self._needs[name] - changed.keys()}
        if not values and not changed:
            return np.empty((len(rows), 0)), np.zeros(len(rows)), np.zeros(len(rows), bool)
        new = NewRows(self._recipe, {**values, **changed})
        try:
            x = new.part(name)
            offset = new.offset
        except DataError as error:  # a combination of values that the filled table did not have
            raise UnsuitableModel(str(error)) from None
        return x, np.zeros(len(rows)) if offset is None else offset, new.missing

    def contribution(
        self, name: str, value: Value, table: Mapping[str, Value], rows: Array, beta: Array
    ) -> tuple[Array, Array]:
        """What the column `name` adds to each cause's linear predictor, if `rows` have its `value`.

        The second result marks the rows in which that value leaves a term undefined.
        """
        x, offset, undefined = self._read(name, table, rows, {name: value})
        return x @ beta[self._places[name]] + offset[:, None], undefined

    def draw(
        self, table: Mapping[str, Value], previous: Array | None, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the model from its posterior, given a completed `table`.

        Returns the (p, causes) coefficients, and the (n, causes) log of each row's expected events.
        Without `previous` coefficients, the table's imputations are not yet related to the
        outcome. The complete rows then give a much better start.
        """
        x, offset, _ = self._read("", table, self.rows, {})
        x = (x - self._centre)[:, self._free]
        beta = np.zeros((len(self._free), len(self._sets)))
        log_expected = np.full(self.failed.shape, -np.inf)
        for cause, sets in enumerate(self._sets):
            engine = PartialLikelihood(x, sets, np.ones(len(x)), offset, efron=True)
            fitted = engine
            enough = engine.failed[self._complete].sum() > _EVENTS_PER_COEFFICIENT * x.shape[1]
            if previous is None and enough:
                fitted = engine.among(self._complete)
            drawn = np.zeros(x.shape[1]) if previous is None else previous[self._free, cause]
            if len(drawn):
                posterior = Posterior(fitted.evaluate, self._precision)
                drawn = posterior.plausible_draw(posterior.mode(drawn), rng)
            beta[self._free, cause] = drawn
            log_expected[self.rows, cause] = _draw_log_expected(engine, drawn, rng)
        return beta, log_expected


def log_acceptance(log_expected: Array, failed: Array) -> Array:
    """The log of each row's likelihood over its upper bound (Bartlett et al. 2015, section 6).

    For a censored row, exp(-mu) is at most 1. For an event, mu exp(-mu) is at most 1 / e.
    """
    with np.errstate(over="ignore"):
        return np.sum(np.where(failed, log_expected + 1, 0.0) - np.exp(log_expected), axis=1)


def _draw_log_expected(engine: PartialLikelihood, beta: Array, rng: np.random.Generator) -> Array:
    """Each row's log expected events, under a draw of the baseline hazard.

    Given the coefficients, the jump at a time with d events is its estimate times Gamma(d) / d
    (Kalbfleisch 1978, with a vague prior). Tied events share their jump by Efron's rule.
    """
    hazards = engine.hazards(engine.predictor(beta), squares=False)
    noise = rng.gamma(engine.deaths) / engine.deaths / hazards.total
    exposure = engine.exposure(
        hazards.hazard_factors[0] * noise, hazards.hazard_factors[1] * noise[engine.tied]
    )
    with np.errstate(divide="ignore"):  # a row that is at risk at no event time expects none
        return np.log(np.maximum(exposure, 0.0)) + np.log(hazards.risk)


def _risk_sets(frame: ModelFrame, cause: int) -> RiskSets:
    """Those of one cause, for which the other causes censor."""
    response = frame.response
    strata = None if frame.strata is None else frame.strata.codes
    failed = response.status == cause
    return RiskSets(response.time, failed, response.entry, strata, closed=response.closed)


def _terms_with(design: Design, name: str) -> tuple[Design, Array]:
    """The terms that use the column `name` (all, for ""), and their columns' places in `design`."""
    users = {
        label
        for label, variable in design.variables.items()
        if not name or name in names_in(parse(variable.source))
    }
    terms = []
    places: list[int] = []
    for term in design.terms:
        if users.intersection(term.variables):
            terms.append(replace(term, start=len(places), stop=len(places) + len(term.columns)))
            places.extend(term.columns)
    variables = {label: design.variables[label] for term in terms for label in term.variables}
    return Design(variables, terms, [], intercept=False), np.array(places, np.intp)
