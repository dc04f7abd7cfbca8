"""Chained equations, with the outcome among the predictors (White and Royston 2009)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData

from survform.analysis.missing.columns import (
    FEWEST_KNOWN,
    Column,
    grouping_of,
    read_columns,
    variables_of,
)
from survform.analysis.missing.covariate_models import predictor_columns
from survform.analysis.missing.posterior import PRIOR_PRECISION, Posterior
from survform.data.response import Surv
from survform.data.values import Basis
from survform.errors import listing, warn
from survform.formula.evaluate import special_name
from survform.formula.parser import Node, names_in
from survform.formula.request import Request
from survform.formula.terms import Term, term_label
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns
from survform.numerics.logit import Logit
from survform.risksets import RiskSets

_HALF_SHRUNK = 2.5
"""The variance of the log hazard at which the imputed rows keep about half of an effect.

It is a rule of thumb from simulations of normal covariates.
"""

_TOLERABLE_SHRINKAGE = 0.1

_REMEDY = 'The default, method="smcfcs", keeps them.'


class ChainedImputer:
    """What all the chains share. `values` are those of the formula's variables."""

    def __init__(
        self, request: Request, values: Mapping[str, Any], auxiliary: list[str], rows: Array
    ) -> None:
        self._request = request
        self._values = values
        nodes = [v for v in variables_of(request) if special_name(v) not in ("cluster", "frailty")]
        self.columns = read_columns(request, nodes, auxiliary, rows)
        for column in self.columns.values():
            column.check_levels()
        self._incomplete = [name for name, column in self.columns.items() if column.incomplete]
        self._response = request.response[rows]
        self._outcome = _outcome_predictors(self._response)

    def impute(self, cycles: int, rng: np.random.Generator) -> dict[str, Array]:
        """Run one chain, and give every row's code in each incomplete column."""
        chain = _Chain(self.columns, self._outcome, rng)
        chain.update_all(cycles if len(self._incomplete) > 1 else 1)  # one has nothing to wait for
        return {k: self.columns[k].codes_of(chain.values_of(k)) for k in self._incomplete}

    def warn_of_limits(self, cycles: int) -> None:
        """Say where linear equations cannot do what the analysis needs."""
        nodes = variables_of(self._request)
        if bent := [term for term in self._request.expanded.terms if self._is_bent(term)]:
            warn(
                "Chained equations are linear in each column, so they weaken "
                f"{listing(map(term_label, bent))}. {_REMEDY}"
            )
        if varying := [node.text for node in nodes if special_name(node) in ("tt", "tvc")]:
            warn(
                "The imputations assume proportional hazards, so they weaken the change over time "
                f"in {listing(varying)}. If that is the question, compare with the complete rows."
            )
        if grouped := [node.text for node in nodes if grouping_of(node)]:
            warn(
                f"Chained equations give the groups of {listing(grouped)} one baseline hazard, and "
                "take a random effect's numeric labels as a number. That can weaken the imputed "
                f"columns' effects. {_REMEDY}"
            )
        shrinkage = self._shrinkage()
        if shrinkage > _TOLERABLE_SHRINKAGE:
            warn(
                "The covariates' effects are strong and much is missing, so chained equations may "
                f"shrink the effects by roughly {shrinkage:.0%}. {_REMEDY}"
            )

    def _is_bent(self, term: Term) -> bool:
        """Whether a term is other than linear in an incomplete column."""
        names = {name for node in term for name in names_in(node) if name in self.columns}
        if names.isdisjoint(self._incomplete):
            return False
        return len(term) > 1 or len(names) > 1 or self._is_curved(term[0], names.pop())

    def _is_curved(self, node: Node, name: str) -> bool:
        """A basis, or a second function of one column as in x + I(x^2), but not log(x) alone."""
        if self.columns[name].n_levels or node.kind == "name":
            return False
        uses = sum(name in names_in(other) for other in variables_of(self._request))
        squared = "^" in node.text or "abs(" in node.text
        return isinstance(self._values[node.label], Basis) or uses > 1 or squared

    def _shrinkage(self) -> float:
        """Roughly the share of an effect that is lost, from a Cox model of the complete rows."""
        columns = self.columns.values()
        complete = ~np.any([column.missing for column in columns], axis=0)
        x = np.hstack([predictor_columns(c.numbers[complete], c.n_levels) for c in columns])
        response = self._response[complete]
        n_events = response.event.sum()
        if not 0 < x.shape[1] < n_events:
            return 0.0
        engine = PartialLikelihood(x, RiskSets.of(response), np.ones(len(x)), None, efron=True)
        posterior = Posterior(engine.evaluate, np.full(x.shape[1], PRIOR_PRECISION))
        beta = posterior.mode(np.zeros(x.shape[1])).params
        # Each coefficient adds about 1 / events to the variance by chance.
        variance = max(np.var(x @ beta) - len(beta) / n_events, 0.0)
        share = max(column.missing.mean() for column in columns)
        return float(share * variance / (variance + _HALF_SHRUNK))


def _outcome_predictors(response: Surv) -> Array:
    """For each cause, the indicator and the Nelson-Aalen hazard over the row's follow-up."""
    sets = RiskSets.of(response)
    at_risk = sets.at_risk(np.ones(len(response)))
    columns = []
    for cause in np.unique(response.status[response.event]):
        failed = 1.0 * (response.status == cause)
        columns += [failed, sets.accumulate(sets.events(failed) / at_risk)]
    return np.column_stack(columns)


class _Chain(MICEData):
    """statsmodels' chain, which here reads arrays in place of formulas, and draws factors."""

    def __init__(
        self, columns: dict[str, Column], outcome: Array, rng: np.random.Generator
    ) -> None:
        # A column of noise parts the rows whose predictors are all alike, which would otherwise
        # share the same few donors.
        n = len(outcome)
        self.fixed = np.column_stack([np.ones(n), outcome, rng.standard_normal(n)])
        table = pd.DataFrame({f"x{k}": column.numbers for k, column in enumerate(columns.values())})
        super().__init__(table.assign(one=1.0), k_pmm=FEWEST_KNOWN, rng=rng)
        self.names = dict(zip(columns, table, strict=True))
        self.levels = {self.names[name]: column.n_levels for name, column in columns.items()}

    def values_of(self, name: str) -> Array:
        return self.data[self.names[name]].to_numpy()

    def _split(self, vname: str) -> tuple[Array, Array, Array]:
        """A column's known values, their predictors, and those of its missing values."""
        others = [
            predictor_columns(self.data[name].to_numpy(), size)
            for name, size in self.levels.items()
            if name != vname
        ]
        x = np.hstack([self.fixed, *others])
        known = x.take(self.ix_obs[vname], axis=0)
        unknown = x.take(self.ix_miss[vname], axis=0)
        free = independent_columns(gram(known))
        return self.data[vname].to_numpy()[self.ix_obs[vname]], known[:, free], unknown[:, free]

    def get_fitting_data(self, vname: str) -> tuple[Any, ...]:
        return *self.current[:2], {"hasconst": True}, {}

    def get_split_data(self, vname: str) -> tuple[Any, ...]:
        return *self.current, {}, {}

    def update(self, vname: str) -> None:
        self.current = self._split(vname)
        size = self.levels[vname]
        if not size:
            super().update(vname)
        elif size > 1:
            codes, known, unknown = self.current
            logit = Logit(known, codes.astype(np.intp), size)
            precision = np.full((size - 1) * known.shape[1], PRIOR_PRECISION)
            posterior = Posterior(logit.evaluate, precision)
            mode = posterior.mode(np.zeros(len(precision)))
            # The other root would change the draws that a seed gave in version 0.1.0.
            params = posterior.normal_draw(mode, self.rng, stable=False)
            logs = Logit(unknown, codes[:0], size).log_chances(params)
            drawn = np.argmax(logs + self.rng.gumbel(size=logs.shape), axis=1)
            updated = self.data[vname].to_numpy(copy=True)
            updated[self.ix_miss[vname]] = drawn
            self.data[vname] = updated
