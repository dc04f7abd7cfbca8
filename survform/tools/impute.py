"""Multiple imputation of a survival model's covariates, by statsmodels' chained equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData

from survform.data.response import Surv
from survform.data.values import Basis, Factor, Logical, is_missing, numbers_of
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    SurvformError,
    check_count,
    check_texts,
    listing,
    warn,
)
from survform.formula.evaluate import special_name
from survform.formula.parser import names_in
from survform.formula.request import Request
from survform.formula.selection import evaluate_variables, usable_rows
from survform.formula.terms import term_label
from survform.habits import advising
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns, inverse, variance_root
from survform.numerics.logit import Logit
from survform.numerics.newton import Derivatives, maximize
from survform.risksets import RiskSets
from survform.tools.resample import generators, in_parallel

_DONORS = 10
_MOST_LEVELS = 50
_PRIOR_PRECISION = 0.04  # a log odds ratio has a prior standard deviation of 5, so stays finite
_AS_FACTOR = ("factor", "as.factor", "ordered", "as.ordered", "C", "strata", "relevel")


@advising
def impute(
    formula: str,
    data: Any,
    m: int = 20,
    auxiliary: Sequence[str] = (),
    *,
    cycles: int = 10,
    seed: int | None = 0,
    n_jobs: int | None = 1,
    progress: bool = False,
    context: Mapping[str, Any] | None = None,
) -> list[pd.DataFrame]:
    """Fill in the missing covariates of a survival model, m times over.

    Fit the model to each completed table, and give the fits to `pool`.

    Parameters
    ----------
    formula : str
        The model that will be fitted. Every column on its right is imputed from all the others
        and from the outcome. Those of cluster() and frailty() take no part.
    data : DataFrame
        A row for each subject. One whose outcome is missing is left as it is.
    m : int
        The number of imputations. It should be at least the percentage of incomplete rows.
    auxiliary : list of str
        Other columns that help to predict the missing values. They are imputed too.
    cycles : int
        How many times each imputation goes through the incomplete columns.
    seed : int, optional
        Fixes the random draws. None gives fresh ones.
    n_jobs : int
        The number of threads, or -1 for all. It does not change the result.
    progress : bool
        Draw a progress bar.
    context : dict, optional
        Extra values and functions for the formula.

    Returns
    -------
    list of DataFrame
        Copies of `data` as pandas tables, with the same index, columns and types.

    Notes
    -----
    The outcome enters each equation as the event indicator and the Nelson-Aalen cumulative
    hazard at the row's own time, one pair for each cause. Leaving it out would bias the
    coefficients toward zero. A number takes the observed value of one of the ten rows whose
    predicted means are nearest. A factor, a column of two values, or one that the formula makes a
    factor, is drawn from a multinomial logistic regression. The equations' parameters are drawn
    afresh at each step.

    Values are assumed to be missing at random, given the columns in the equations. These are
    linear, so they weaken any interaction or curve in an imputed column.

    References
    ----------
    White and Royston (2009). Imputing missing covariate values for the Cox model. Statistics in
    Medicine 28.

    Examples
    --------
    >>> import survform as sf
    >>> tables = sf.impute("Surv(time, status) ~ age + wt.loss", sf.datasets.load("lung"), m=5)
    >>> len(tables), int(tables[0]["wt.loss"].isna().sum())
    (5, 0)
    """
    m, cycles = check_count("m", m, 1), check_count("cycles", cycles, 1)
    request = Request(formula, data, context=context)
    rows = np.flatnonzero(~request.response.missing)
    outcome = _outcome(request, rows)
    columns = _covariates(request, check_texts("auxiliary", auxiliary), rows)
    incomplete = [name for name, column in columns.items() if column.gaps.any()]
    _warn_of_model(request, incomplete)
    table, streams = request.columns.to_pandas(), generators(seed, m)
    keys = dict(zip(request.columns.names, request.columns.keys, strict=True))

    def completed(k: int) -> pd.DataFrame:
        filled, chain = table.copy(), _Chain(columns, outcome, streams[k])
        chain.update_all(cycles if len(incomplete) > 1 else 1)  # one column has nothing to wait for
        for name in incomplete:
            source = np.arange(len(table))
            source[rows] = rows[columns[name].donors(chain.values_of(name))]
            filled[keys[name]] = table[keys[name]].iloc[source].set_axis(table.index)
        return filled

    found = in_parallel(completed, m, "Imputing", n_jobs, progress)
    for error in (each for each in found if isinstance(each, SurvformError)):
        raise error
    return [each for each in found if isinstance(each, pd.DataFrame)]


def _outcome(request: Request, rows: Array) -> Array:
    """For each cause, the indicator and the cumulative hazard over the row's own follow-up."""
    if request.response.features - {"entry", "states"}:
        raise FormulaError(
            "impute needs a response whose events have known times, and this one is "
            f"{request.response.describe()}. Impute with another tool, and give the fits to pool."
        )
    response: Surv = request.response[rows]
    response.validate(request.columns.index[rows])
    if not response.event.any():
        raise DataError(f"There are no events ({response.event_label}). Check the status's coding.")
    sets, columns = RiskSets.of(response), []
    at_risk = sets.at_risk(np.ones(len(rows)))
    for cause in np.unique(response.status[response.event]):
        failed = 1.0 * (response.status == cause)
        columns += [failed, sets.accumulate(sets.events(failed) / at_risk)]
    return np.column_stack(columns)


class _Column:
    """A covariate as `numbers`: standardised, or the codes of its `size` levels if a factor."""

    def __init__(self, name: str, value: Any, as_factor: bool) -> None:
        self.gaps = is_missing(value)
        if self.gaps.all() or (self.gaps.any() and (~self.gaps).sum() < _DONORS):
            raise DataError(
                f"{name} has only {(~self.gaps).sum()} known value(s), too few to impute from. "
                "Leave it out."
            )
        few = (
            isinstance(value, Factor | Logical) or len(np.unique(numbers_of(value)[~self.gaps])) < 3
        )
        self.size = 0
        if as_factor or few:
            factor = Factor.of(value, name).used()
            self.size, self.numbers = len(factor.levels), np.where(self.gaps, np.nan, factor.codes)
            if self.size > _MOST_LEVELS:
                raise DataError(
                    f"{name} has {self.size:,} levels, over the {_MOST_LEVELS} that impute takes. "
                    "Merge them, make it a number, or leave it out of this formula."
                )
        else:
            numbers = numbers_of(value)
            self.numbers = (numbers - np.nanmean(numbers)) / np.nanstd(numbers)

    def donors(self, imputed: Array) -> Array:
        """For each row, itself or, if its value is missing, one that has the `imputed` value."""
        known = np.flatnonzero(~self.gaps)
        values, first = np.unique(self.numbers[known], return_index=True)
        return np.where(
            self.gaps, known[first[np.searchsorted(values, imputed)]], np.arange(len(imputed))
        )


def _covariates(request: Request, auxiliary: list[str], rows: Array) -> dict[str, _Column]:
    formula, columns = request.expanded, request.columns
    nodes = [
        v for term in formula.terms for v in term if special_name(v) not in ("cluster", "frailty")
    ]
    for name in (name for name in auxiliary if name not in columns):
        raise columns.unknown(name)
    factors = {
        node.args[0].value
        for node in nodes
        if node.kind == "call" and node.value in _AS_FACTOR and node.args[0].kind == "name"
    }
    names = [name for node in nodes for name in names_in(node) if name in columns] + auxiliary
    if both := set(auxiliary) & set(names_in(formula.response)):
        raise OptionError(f"The outcome is always used. Remove {listing(both)} from auxiliary=.")
    if not names:
        raise FormulaError(f"{request.formula!r} has no covariate to impute.")
    values = {name: columns.read(name) for name in names}
    for name, value in values.items():
        usable_rows(request, {name: value})  # which refuses an infinite value
    return {name: _Column(name, value[rows], name in factors) for name, value in values.items()}


def _warn_of_model(request: Request, incomplete: list[str]) -> None:
    """Warn where the equations cannot do what the analysis needs."""
    values = evaluate_variables(request, {"": request.expanded})[0]
    if not incomplete:
        warn("No covariate has a missing value, so the tables are all copies of the data.")
        return
    terms = [t for t in request.expanded.terms if any({*names_in(v)} & {*incomplete} for v in t)]
    if bent := [t for t in terms if len(t) > 1 or isinstance(values[t[0].label], Basis)]:
        warn(
            "The imputations are linear in each column, so they weaken "
            f"{listing(map(term_label, bent))}. For an interaction with a complete factor, "
            "impute within each of its levels."
        )
    if request.response.entry is not None or request.specials & {"cluster", "frailty"}:
        warn(
            "Each row is imputed on its own, though it may share a subject or a cluster with "
            "others. If a subject has several rows, impute one and then split it."
        )


class _Chain(MICEData):
    """statsmodels' chain, which here reads arrays in place of formulas, and draws factors."""

    def __init__(
        self, columns: dict[str, _Column], outcome: Array, rng: np.random.Generator
    ) -> None:
        self.sizes = {name: column.size for name, column in columns.items()}
        # A column of noise parts the rows whose predictors are all alike, which would otherwise
        # share the same few donors.
        n = len(outcome)
        self.fixed = np.column_stack([np.ones(n), outcome, rng.standard_normal(n)])
        table = pd.DataFrame({f"x{k}": column.numbers for k, column in enumerate(columns.values())})
        super().__init__(table.assign(one=1.0), k_pmm=_DONORS, rng=rng)
        self.names = dict(zip(columns, table, strict=True))
        self.levels = dict(zip(table, self.sizes.values(), strict=True))

    def values_of(self, name: str) -> Array:
        return self.data[self.names[name]].to_numpy()

    def _predictors(self, vname: str) -> Array:
        parts = [self.fixed]
        for name, size in self.levels.items():
            values = self.data[name].to_numpy()[:, None]
            parts += [] if name == vname else [values == np.arange(1, size) if size else values]
        x = np.hstack(parts)
        return x[:, independent_columns(gram(x[self.ix_obs[vname]]))]

    def get_fitting_data(self, vname: str) -> tuple[Any, ...]:
        known = self.ix_obs[vname]
        return self.data[vname].to_numpy()[known], self._predictors(vname)[known], {}, {}

    def get_split_data(self, vname: str) -> tuple[Any, ...]:
        x, known = self._predictors(vname), self.ix_obs[vname]
        return self.data[vname].to_numpy()[known], x[known], x[self.ix_miss[vname]], {}, {}

    def update(self, vname: str) -> None:
        if not (size := self.levels[vname]):
            super().update(vname)
        elif size > 1:
            codes, known, unknown = self.get_split_data(vname)[:3]
            params = self._drawn(Logit(known, codes.astype(np.intp), size))
            logs = Logit(unknown, codes[:0], size).log_chances(params)
            drawn = np.argmax(logs + self.rng.gumbel(size=logs.shape), axis=1)
            self.data.loc[self.ix_miss[vname], vname] = drawn.astype(float)

    def _drawn(self, logit: Logit) -> Array:
        """Parameters from the normal approximation to their posterior."""
        prior = _PRIOR_PRECISION * np.eye((logit.size - 1) * logit.x.shape[1])

        def posterior(params: Array) -> Derivatives:
            at, pull = logit.evaluate(params), prior @ params
            return Derivatives(
                at.loglik - float(params @ pull) / 2, at.score - pull, at.information + prior
            )

        mode = maximize(posterior, np.zeros(len(prior)))
        root = variance_root(inverse(mode.at.information))
        return mode.params + root @ self.rng.standard_normal(root.shape[1])
