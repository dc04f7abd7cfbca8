"""Substantive-model-compatible fully conditional specification (Bartlett et al. 2015).

A missing value x is drawn from f(outcome | x, z) f(x | z), where z is the other covariates. The
first factor is the analysis model's own likelihood, so the imputations keep whatever interactions
and curves it has. Each cycle draws that model afresh, then each column's regression and values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from survform.analysis.missing.columns import (
    MOST_LEVELS,
    grouping_of,
    read_columns,
    variables_of,
)
from survform.analysis.missing.covariate_models import (
    CovariateModel,
    NormalProposal,
    Proposal,
    complete_predictor,
    group_means,
)
from survform.analysis.missing.outcome_model import OutcomeModel, log_acceptance
from survform.analysis.missing.sampler import draw_codes
from survform.analysis.missing.working_formula import WorkingFormula
from survform.data.response import Surv
from survform.data.values import Value
from survform.errors import held_warnings, listing, warn
from survform.formula.evaluate import special_name
from survform.formula.parser import Node, names_in
from survform.formula.request import Request
from survform.numerics import Array
from survform.risksets import RiskSets

_START_LEFT = 0.2
"""The most of a chain's starting error that may remain. A cycle keeps about the missing share."""

_OUTSIDE = 0.1
"""The share of a column's predictions that may lie beyond its observed values without a warning."""

_COARSE = 0.25
"""When this share of those at risk fail at one time, a strong effect is weakened by about 3%."""


class CompatibleImputer:
    """What all the chains share. `values` and `options` are those of the formula's variables."""

    def __init__(
        self,
        request: Request,
        values: Mapping[str, Any],
        options: Mapping[str, dict[str, Any]],
        auxiliary: list[str],
        rows: Array,
    ) -> None:
        nodes = [node for node in variables_of(request) if special_name(node) != "cluster"]
        labels = {part.value for node in nodes for part in grouping_of(node) if part.kind == "name"}
        unimputed = (labels & _group_identifiers(nodes, values)) - set(auxiliary)
        self.columns = read_columns(request, nodes, auxiliary, rows, labels, unimputed)
        self._many_groups = []
        for name, column in self.columns.items():
            if name in labels and column.n_levels > MOST_LEVELS and not column.incomplete:
                self._many_groups.append(column)
            else:
                column.check_levels()
        formula = WorkingFormula(request, values, options, self.columns, auxiliary)
        self._compromises = formula.compromises
        with held_warnings():  # the fits will give those that concern the user's own formula
            self._outcome = OutcomeModel(request, formula.text, self.columns, rows)

        fixed = np.column_stack([np.ones(len(rows)), *_entry_predictors(request.response[rows])])
        complete = [
            complete_predictor(column, fixed)
            for column in self.columns.values()
            if not column.incomplete and column not in self._many_groups
        ]
        self._complete = np.hstack([fixed, *complete])
        self._models = {
            name: CovariateModel(column, self._complete)
            for name, column in self.columns.items()
            if column.incomplete
        }
        self._beyond_range: set[str] = set()

    def impute(self, cycles: int, rng: np.random.Generator) -> dict[str, Array]:
        """Run one chain, and give every row's code in each incomplete column."""
        codes = {}
        table = dict(self._outcome.table)
        for name, model in self._models.items():
            column = model.column
            start = rng.choice(column.numbers[~column.missing], column.missing.sum())
            codes[name] = column.filled(column.codes_of(start))
            table[name] = column.values_of(codes[name])
        varying = {name: model for name, model in self._models.items() if model.size > 1}
        beta = None
        for cycle in range(cycles):
            beta, log_expected = self._outcome.draw(table, beta, rng)
            for name, model in varying.items():
                column = model.column
                # The starting values are unrelated to anything, so the first fit leaves them out.
                fitted = slice(None) if cycle else ~column.missing
                proposal = model.draw(codes[name], self._predictors(name, codes), fitted, rng)
                if not cycle and isinstance(proposal, NormalProposal):
                    self._note_range(name, proposal)
                imputed = self._update(model, proposal, table, beta, log_expected, rng)
                codes[name][column.missing] = imputed
                table[name] = column.values_of(codes[name])
        return codes

    def _predictors(self, name: str, codes: Mapping[str, Array]) -> Array:
        """The design matrix of the regression of one column on the others."""
        parts = [self._complete]
        parts += [m.as_predictor(codes[k]) for k, m in self._models.items() if k != name]
        model = self._models[name]
        for groups in self._many_groups:
            x = model.as_predictor(codes[name])
            parts.append(group_means(groups.numbers.astype(np.intp), x, ~model.column.missing))
        return np.hstack(parts)

    def _update(
        self,
        model: CovariateModel,
        proposal: Proposal,
        table: Mapping[str, Value],
        beta: Array,
        log_expected: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw a column's missing codes, and bring `log_expected` up to date with them."""
        column, outcome = model.column, self._outcome
        rows = np.flatnonzero(column.missing)
        current, _ = outcome.contribution(column.name, table[column.name][rows], table, rows, beta)
        without_column = log_expected[rows] - current
        failed = outcome.failed[rows]
        modelled = np.isin(rows, outcome.rows, kind="table")

        def log_expected_with(which: Array, codes: Array) -> tuple[Array, Array]:
            value = column.values_of(codes)
            added, undefined = outcome.contribution(column.name, value, table, rows[which], beta)
            return without_column[which] + added, undefined

        def judge(which: Array, codes: Array) -> Array:
            logs, undefined = log_expected_with(which, codes)
            acceptance = np.where(undefined, -np.inf, log_acceptance(logs, failed[which]))
            return np.where(modelled[which], acceptance, 0.0)

        codes = draw_codes(proposal, judge, len(rows), model.size, rng)
        log_expected[rows] = log_expected_with(np.arange(len(rows)), codes)[0]
        return codes

    def _note_range(self, name: str, proposal: NormalProposal) -> None:
        if proposal.share_outside > _OUTSIDE and len(proposal.mean) * proposal.share_outside > 5:
            self._beyond_range.add(name)

    def warn_of_limits(self, cycles: int) -> None:
        """Say what the chains that have run could not honour."""
        for message in dict.fromkeys(self._compromises):
            warn(message)
        tied = self._outcome.tied_share
        if tied > _COARSE:
            warn(
                f"The times are coarse: {tied:.0%} of those at risk fail at a typical event time. "
                "The imputations take times to be exact, which can weaken the imputed columns' "
                "effects by up to a tenth. Use finer times, or compare with the complete rows."
            )
        if self._beyond_range:
            warn(
                f"Many missing values of {listing(sorted(self._beyond_range))} are predicted to "
                "lie beyond all the observed ones, and were imputed within the observed range. "
                "The data say little about such patients: compare with an analysis without them."
            )
        shares = {name: model.column.missing.mean() for name, model in self._models.items()}
        name = max(shares, key=shares.__getitem__)
        needed = int(np.ceil(np.log(_START_LEFT) / np.log(shares[name])))
        if cycles < needed:
            warn(
                f"{name} is missing in {shares[name]:.0%} of the rows, so the imputations may not "
                f"have converged in {cycles} cycle(s). Use cycles={2 * needed} or more."
            )


def _group_identifiers(nodes: list[Node], values: Mapping[str, Any]) -> set[str]:
    """The columns that only name the groups of a frailty, or a random effect's many groups."""
    identifiers: set[str] = set()
    covariates: set[str] = set()
    for node in nodes:
        special = special_name(node)
        many = special == "random" and len(values[node.label].levels) > MOST_LEVELS
        (identifiers if special == "frailty" or many else covariates).update(names_in(node))
    return identifiers - covariates


def _entry_predictors(response: Surv) -> list[Array]:
    """The entry time and the Nelson-Aalen hazard up to it, standardised.

    Patients who enter late have survived that long, so their covariates lean toward low risk.
    """
    if response.entry is None:
        return []
    sets = RiskSets.of(response)
    ones = np.ones(len(response))
    hazard = np.append(0.0, np.cumsum(sets.events(ones) / sets.at_risk(ones)))
    return [(x - x.mean()) / x.std() for x in (response.entry, hazard[sets.first]) if np.ptp(x)]
