"""`impute`: multiple imputation of a survival model's covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.analysis.missing.chained import ChainedImputer
from survform.analysis.missing.columns import Column, variables_of
from survform.analysis.missing.outcome_model import UnsuitableModel
from survform.analysis.missing.smcfcs import CompatibleImputer
from survform.base.draws import generators, in_parallel
from survform.data.response import Surv
from survform.errors import (
    DataError,
    FormulaError,
    SurvformError,
    check_choice,
    check_texts,
    warn,
)
from survform.formula.evaluate import special_name
from survform.formula.request import Request
from survform.formula.selection import evaluate_variables
from survform.numerics import Array


@with_advice
def impute(
    formula: str,
    data: Any,
    m: int = 20,
    auxiliary: Sequence[str] = (),
    *,
    method: str | None = None,
    cycles: int = 10,
    seed: int | None = 0,
    n_jobs: int | None = 1,
    progress: bool = False,
    context: Mapping[str, Any] | None = None,
) -> list[pd.DataFrame]:
    """Multiple imputation of the missing covariates of a survival model, by SMC-FCS or MICE.

    It returns `m` completed data sets. Fit the model to each, and combine the fits with `pool`.

    Parameters
    ----------
    formula : str
        The model that will be fitted, with all its interactions, splines and strata. Every column
        on its right is imputed from all the others and from the outcome, except those of cluster()
        and frailty().
    data : DataFrame
        A row for each subject. A row whose outcome is missing is left as it is.
    m : int
        The number of imputations. It should be at least the percentage of incomplete rows.
    auxiliary : list of str
        Auxiliary variables: other columns that help to predict the missing values. They are imputed
        too.
    method : {"smcfcs", "chained"}, optional
        "smcfcs" draws from the distribution that the formula's proportional-hazards model implies.
        "chained" is multiple imputation by chained equations (MICE), as in R's mice, which biases
        strong effects toward zero. The default is "smcfcs". If a term such as rank(x) rules that
        out, "chained" is used, with a warning.
    cycles : int
        The number of iterations: how many times each imputation goes through the incomplete
        columns.
    seed : int, optional
        Fixes the random draws. None gives fresh ones.
    n_jobs : int
        The number of threads, or -1 for all. It does not change the result.
    progress : bool
        Draw a progress bar.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    list of DataFrame
        Copies of `data` as pandas tables, with the same index, columns and types.

    Notes
    -----
    Values are assumed to be missing at random, given the outcome and the columns that are used.
    An imputed value is always one that the column has in some other row.

    "smcfcs" is substantive-model-compatible fully conditional specification. A regression on the
    other covariates proposes a value, which is accepted according to the likelihood of the
    patient's outcome. That comes from a Cox model, one for each cause, which contains the Weibull
    model as well. The regression is normal for a number, on the square-root or log scale if it is
    skewed, and multinomial logistic for a factor or a number with up to seven values.

    In "chained", the outcome enters each equation as the event indicator and the Nelson-Aalen
    cumulative hazard. A numeric covariate is imputed by predictive mean matching, from the ten
    nearest rows, and a factor is drawn from a multinomial logistic regression.

    References
    ----------
    Bartlett, Seaman, White and Carpenter (2015). Multiple imputation of covariates by fully
    conditional specification: accommodating the substantive model. Statistical Methods in Medical
    Research 24.

    White and Royston (2009). Imputing missing covariate values for the Cox model. Statistics in
    Medicine 28.

    Examples
    --------
    >>> import survform as sf
    >>> tables = sf.impute("Surv(time, status) ~ age + wt.loss", sf.datasets.load("lung"), m=5)
    >>> len(tables), int(tables[0]["wt.loss"].isna().sum())
    (5, 0)
    """
    m = limits.check_refits("m", m, 1)
    cycles = limits.check_refits("cycles", cycles, 1)
    if method is not None:
        check_choice("method", method, ("smcfcs", "chained"))
    request = Request(formula, data, context=context)
    rows = _rows_with_outcome(request)
    values, options = evaluate_variables(request, {"": request.expanded})
    others = check_texts("auxiliary", auxiliary)

    def run(imputer: CompatibleImputer | ChainedImputer) -> list[pd.DataFrame]:
        streams = generators(seed, m)
        if not any(column.incomplete for column in imputer.columns.values()):
            warn("No covariate has a missing value, so the tables are all copies of the data.")
            return [table.copy() for _ in range(m)]
        tables = []
        chains = in_parallel(
            lambda k: imputer.impute(cycles, streams[k]), m, "Imputing", n_jobs, progress
        )
        for codes in chains:
            if isinstance(codes, SurvformError):
                raise codes
            tables.append(_completed(table, keys, rows, imputer.columns, codes))
        imputer.warn_of_limits(cycles)
        _warn_of_related_rows(request, values, rows)
        return tables

    table = request.columns.to_pandas()
    keys = dict(zip(request.columns.names, request.columns.keys, strict=True))
    if method != "chained":
        try:
            return run(CompatibleImputer(request, values, options, others, rows))
        except UnsuitableModel as error:
            problem = f'method="smcfcs" cannot use this model. {error}'
        if method == "smcfcs":
            raise FormulaError(f'{problem} Or use method="chained".')
        warn(f'{problem} So method="chained" is used, which can shrink the effects.')
    return run(ChainedImputer(request, values, others, rows))


def _completed(
    table: pd.DataFrame,
    keys: Mapping[str, Any],
    rows: Array,
    columns: Mapping[str, Column],
    imputed: Mapping[str, Array],
) -> pd.DataFrame:
    """A copy of the table, in which each missing cell of `rows` is copied from its donor's."""
    filled = table.copy()
    for name, codes in imputed.items():
        column = columns[name]
        source = np.arange(len(table))
        source[rows[column.missing]] = rows[column.donors[codes[column.missing]]]
        filled[keys[name]] = table[keys[name]].iloc[source].set_axis(table.index)
    return filled


def _rows_with_outcome(request: Request) -> Array:
    """The rows whose outcome is known, if it is of a kind that can be used."""
    if request.response.features - {"entry", "states"}:
        raise FormulaError(
            "impute needs a response whose events have known times, and this one is "
            f"{request.response.describe()}. Impute with another tool, and give the fits to pool."
        )
    rows = np.flatnonzero(~request.response.missing)
    response = request.response[rows]
    response._validate(request.columns.index[rows])
    if not response.event.any():
        raise DataError(f"There are no events ({response.event_label}). Check the status's coding.")
    return rows


def _warn_of_related_rows(request: Request, values: Mapping[str, Any], rows: Array) -> None:
    """Both methods take the rows to be different patients, independent given their groups."""
    if _looks_split(request.response[rows]):
        warn(
            "Many rows start when another stops, so a patient seems to have several. Each row is "
            "imputed on its own, and one patient's rows may get different values. Impute a table "
            "with one row for each patient, and split it afterwards."
        )
    for node in variables_of(request):
        if special_name(node) == "cluster" and len(values[node.label][rows].used().levels) < len(
            rows
        ):
            warn(
                f"Each row is imputed on its own, without regard to {node.text}. If the clusters "
                "are large, write frailty() in its place for impute. If they are patients, impute "
                "one row for each."
            )


def _looks_split(response: Surv) -> bool:
    """Whether start-stop rows are pieces of patients' follow-up, and not just late entries."""
    if response.entry is None:
        return False
    late = response.entry > response.entry.min()
    if not late.any():
        return False
    continues = response.entry[1:] == response.time[:-1]
    if continues.sum() > late.sum() / 2:
        return True
    # In any order of the rows, each later piece needs a row that stops when it starts.
    times, starting = np.unique(response.entry[late], return_counts=True)
    stops = np.sort(response.time)
    stopping = np.searchsorted(stops, times, "right") - np.searchsorted(stops, times)
    return bool((stopping >= starting).all())
