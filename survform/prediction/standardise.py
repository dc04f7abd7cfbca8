"""Standardised curves: the mean prediction if everyone were in each group in turn.

The method is Makuch's (1982), also called direct adjustment or the g-formula. For the group g,

    S_g(t) = sum p_i S(t | group = g, the other covariates of row i),

where p_i is the row's share of the population. Without a group, each row keeps all its
covariates. `prediction.average` has the algebra.

The variance is that of a weighted sum of predictions (Zhang, Loberiza, Klein and Zhang 2007), with
a further term if the population is itself a sample (Chen and Tsiatis 2001).
"""

from __future__ import annotations

import contextlib
import inspect
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import unknown_argument
from survform.base.contract import Regression
from survform.base.covariates import Covariate
from survform.base.fit_columns import FitColumns
from survform.base.forecast import Forecast
from survform.data.columns import Columns
from survform.data.values import Factor, Value, is_missing, numbers_of, read_column
from survform.errors import (
    DataError,
    OptionError,
    check_flag,
    held_warnings,
    listing,
    suggestion,
    warn,
)
from survform.formula.newdata import NewRows, Profiles
from survform.numerics import Array
from survform.prediction.average import Average, Population

_MOST_GROUPS = 20
"""A column with more values than this is probably continuous, so the user must choose some."""
_PROBE = 10_000
"""A column whose first so many values all differ is taken to be continuous."""


def adjusted_curves(
    fit: Regression,
    group: str | None,
    newdata: Any = None,
    *,
    values: Any = None,
    conf_type: str | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> Any:
    """The mean curve if everyone were in each group in turn, or without a group as they are."""
    all_cause = check_flag("all_cause", options.pop("all_cause", False))
    # The rows' influence is always on the fit as it was made, whichever copy of it predicts.
    predictor = fit._from_all_causes(False) if all_cause else fit
    known = list(inspect.signature(fit._forecast).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        raise unknown_argument(
            "adjusted_curves",
            unknown[0],
            ["values", "propensity", "censoring", "conf_type", "alpha", *known],
        )
    if group is None and values is not None:
        raise OptionError("values= are those of a group. Name the group first, or remove them.")
    partitions = fit.model._partitions
    if newdata is None and partitions is not None:
        settings, labels = None, ["all"]
        if group is not None:
            _check_group(fit, group)
            settings, labels = settings_of(Covariate(fit, group).observed, group, values)
        mean, robust = partitions.mean_forecast(fit, group, settings, **options)
    else:
        labels, mean, robust = _mean_in_memory(fit, predictor, group, newdata, values, options)
    over = "the fitted rows" if newdata is None else "newdata"
    curves = fit._curves(
        f"Standardised curves: {fit._heading}",
        labels,
        mean,
        conf_type=fit._conf_type if conf_type is None else conf_type,
        alpha=alpha,
        df=fit._interval_df,
        facts=[*fit._sample_facts(), ("Averaged over", over)],
        notes=fit._curve_notes(robust),
    )
    if group is not None:
        levels = {label: label.removeprefix(f"{group}=") for label in labels}
        curves._group_parts = {label: ((group, level),) for label, level in levels.items()}
    return curves


def _mean_in_memory(
    fit: Regression,
    predictor: Regression,
    group: str | None,
    newdata: Any,
    values: Any,
    options: dict[str, Any],
) -> tuple[list[str], Any, bool]:
    """The groups' labels, their mean forecast, and whether its errors are wholly robust."""
    table, weights = population_of(predictor, group, newdata)
    labels = ["all"]
    if group is not None:
        column = table.pop(group, None)
        if values is None and newdata is not None and column is not None:
            column = _groups_to_compare(fit, group, column)
        settings, labels = settings_of(column, group, values)
    first, members = _distinct(table, len(weights))
    parts = []
    distinct = {name: column[first] for name, column in table.items()}
    for k in range(len(labels)):
        if group is not None:
            distinct[group] = settings[np.full(len(first), k)]
        rows = NewRows(predictor.model.recipe, dict(distinct) or pd.DataFrame(index=first))
        profiles = Profiles.of(rows)
        incomplete = rows.missing[members]
        if incomplete.any():
            raise DataError(
                f"newdata has missing values in {incomplete.sum():,} row(s), the first at position "
                f"{incomplete.argmax()}. Remove them from the population."
            )
        # Only the first group warns, since the others would repeat it.
        with held_warnings() if k else contextlib.nullcontext():
            parts.append(predictor._forecast(profiles, **options))
    share = np.bincount(members, weights) / weights.sum()
    population = Population(share, members, fit) if newdata is None else Population(share)
    mean = Average.of(parts, population) if isinstance(parts[0], Forecast) else (parts, population)
    return labels, mean, parts[0].fit is not None


def _distinct(table: dict[str, Any], n: int) -> tuple[Array, Array]:
    """The first of each set of rows that are alike, and the set of each row."""
    columns = [v.codes if isinstance(v, Factor) else numbers_of(v) for v in table.values()]
    # Where a column is continuous, finding the few rows that repeat would cost more than it saves.
    if n > _PROBE and any(len(np.unique(column[:_PROBE])) == _PROBE for column in columns):
        return np.arange(n), np.arange(n)
    keys = pd.DataFrame(np.column_stack([np.zeros(n), *columns]))
    members = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    return np.unique(members, return_index=True)[1], members


def _check_group(fit: Regression, group: Any) -> None:
    names = FitColumns.of(fit.model.recipe).predictors
    if not isinstance(group, str) or group not in names:
        raise OptionError(
            f"group={group!r} is not a column that the model uses.{suggestion(str(group), names)} "
            f"Use one of {listing(dict.fromkeys(names), 12)}."
        )


def check_one_row_each(n_rows: int, n_subjects: int | None, start_stop: bool) -> None:
    """The fitted rows are a population only if each is a subject. Without ids, that is unknown."""
    if n_subjects is not None and n_subjects < n_rows:
        raise DataError("Subjects have several rows. Give newdata with one row for each subject.")
    if n_subjects is None and start_stop:
        warn("Each (start, stop] row counts as a subject. If it is not one, give newdata.")


def population_of(fit: Regression, group: str | None, newdata: Any) -> tuple[dict[str, Any], Array]:
    """The columns that the covariates need, and a weight for each row."""
    model = fit.model
    names = FitColumns.of(model.recipe).predictors
    if group is not None:
        _check_group(fit, group)
    if newdata is not None:
        columns = Columns(newdata)
        if not len(columns):
            raise DataError("newdata is empty: it has no rows.")
        table = {name: columns.read(name) for name in names if name in columns}
        return table, np.ones(len(columns))
    frame, request = model.frame, model.request
    subjects = frame.groups.get("id")
    n_subjects = None if subjects is None else len(subjects.levels)
    check_one_row_each(len(frame), n_subjects, frame.response.entry is not None)
    table = {k: v for k, v in request.context_used.items() if k not in model.recipe.context}
    table |= {name: request.columns.read(name) for name in names if name in request.columns}
    return {name: table[name][frame.positions] for name in names if name in table}, frame.weights


def _groups_to_compare(fit: Regression, group: str, column: Value) -> Value:
    """A population of one group, such as the treated, is put in each of the fitted groups."""
    if len(Factor.of(column, group).used().levels) > 1:
        return column
    fitted = Covariate(fit, group)
    if fitted.has_rows and len(Factor.of(fitted.observed, group).used().levels) <= _MOST_GROUPS:
        return fitted.observed
    if not fitted.has_rows and fitted.levels is not None:
        return read_column(pd.Categorical(fitted.levels, fitted.levels), group)
    warn(f"newdata has one value of {group}, so there is one curve. Give others as values=.")
    return column


def settings_of(column: Any, group: str, values: Any) -> tuple[Any, list[str]]:
    """The values to give the group, as a column, and their labels."""
    if values is None:
        if column is None:
            raise OptionError(f"newdata has no column {group!r}, so give its values=.")
        levels, first = np.unique(Factor.of(column, group).codes, return_index=True)
        settings = column[first[levels >= 0]]
        if len(settings) > _MOST_GROUPS:
            raise OptionError(f"{group} has {len(settings):,} values. Choose some with values=.")
    else:
        settings = read_column(values, "values")
    factor = Factor.of(settings, group)
    if not len(settings) or is_missing(settings).any() or len(set(factor.codes)) < len(settings):
        raise OptionError(f"values= must be one or more different values of {group}.")
    return settings, [f"{group}={factor.labels[code]}" for code in factor.codes]
