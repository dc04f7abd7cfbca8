"""Comparisons of groups that are adjusted for a Cox model's covariates.

Standardised curves are those of Makuch (1982), with the variance of Zhang, Loberiza, Klein and
Zhang (2007) and, for a sampled population, the further term of Chen and Tsiatis (2001).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.core.curves import Curves
from survform.data.columns import Columns
from survform.data.values import Factor, is_missing, read_column
from survform.errors import DataError, OptionError, check_choice, listing, suggestion, warn
from survform.formula.newdata import NewRows
from survform.formula.parser import names_in
from survform.formula.terms import expand
from survform.inference.tails import critical_value, normal_pvalue
from survform.models.cox.forecast import Forecast, Paths, squares
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets.table import RiskTable, Steps
from survform.storage import Storable

_MOST_GROUPS = 20


@dataclass(frozen=True)
class Mixture(Storable):
    """The mean of n subjects' curves at m times, in s of the model's strata.

    `hazard` (s, m) is the cumulative baseline; `pull` (s, m) and `gradient` (m, k) are minus the
    derivatives of the mean with respect to it and to the whitened coefficients. Each of the
    baseline's `slots` up to the last time has its `noise`, and its `places` in `hazard`.
    """

    _row_level = ["codes", "risk"]

    codes: Array
    risk: Array
    hazard: Array
    pull: Array
    gradient: Array
    slots: Array
    places: tuple[Array, Array]
    noise: Array

    def errors(self, by: Array, spread: Array | None, size: int) -> Array:
        """Independent parts of the error of ``by @ survival``: slots, coefficients, subjects."""
        noise = np.zeros(size)
        later = np.cumsum((self.pull * by)[:, ::-1], axis=1)[:, ::-1]
        noise[self.slots] = later[self.places] * self.noise
        if spread is None:
            return np.append(noise, by @ self.gradient)
        used, own = np.flatnonzero(by), np.zeros(len(self.risk))
        for block in _blocks(len(used), len(own)):
            own += (
                np.exp(-self.risk[:, None] * self.hazard[:, used[block]][self.codes])
                @ by[used[block]]
            )
        share, scale = spread
        return np.concatenate([noise, by @ self.gradient, scale * (own - share @ own)])


@dataclass(frozen=True, kw_only=True)
class PooledTable(RiskTable):
    """The counts of the fitted data, added over the strata that each curve `uses`."""

    source: RiskTable
    uses: Array

    def at_risk(self, group: Array, times: Array) -> Array:
        group, times = np.broadcast_arrays(group, times)
        strata = np.arange(self.uses.shape[1])
        return (self.source.at_risk(strata, times[..., None]) * self.uses[group]).sum(axis=-1)


class AdjustedCurves(Curves):
    """Standardised curves. `compare` allows for the groups' sharing one model and population.

    The counts in its tables are those of all the fitted rows in the strata that a curve uses.
    """

    _row_level = ["_spread"]

    def __init__(
        self, mixtures: list[Mixture], spread: Array | None, *args: Any, **options: Any
    ) -> None:
        super().__init__("Survival standardised by a Cox model", *args, **options)
        self._mixtures, self._spread = mixtures, spread

    def _linear_variance(self, weights: Array, of: str) -> tuple[Array, Array]:
        by = weights if of == "survival" else -ratio(weights, self._steps.survival)
        size = max(int(mixture.slots.max(initial=0)) for mixture in self._mixtures) + 1
        parts = zip(self._mixtures, np.split(by, self._table.groups.bounds[1:-1]), strict=True)
        errors = np.array([mixture.errors(own, self._spread, size) for mixture, own in parts])
        return squares(errors), errors @ errors[0]


def _blocks(size: int, width: int) -> list[slice]:
    step = max((1 << 18) // width, 1)
    return [slice(start, start + step) for start in range(0, size, step)]


def adjusted_curves(
    fit: Any, group: str, newdata: Any, values: Any, conf_type: str, alpha: float
) -> AdjustedCurves:
    if fit.model._effects is not None:
        raise OptionError(
            "Standardised curves are not available with tt() or tvc(). To let the groups' hazards "
            f"differ freely over time, fit with strata({group})."
        )
    forecast = fit._forecast(None, errors=True)
    table, weights = _population(fit, group, newdata)
    settings, labels = _settings(table.get(group), group, values)
    share, spread = weights / weights.sum(), None
    if newdata is None:
        scale = share if fit.model.frame.fractional_weights else np.sqrt(share / weights.sum())
        spread = np.array([share, scale])
    curves = []
    for k in range(len(labels)):
        rows = NewRows(fit.model.recipe, table | {group: settings[np.full(len(share), k)]})
        paths = fit._paths(rows)
        if rows.missing.any():
            raise DataError(
                f"newdata has missing values in {rows.missing.sum():,} row(s), the first at "
                f"position {rows.missing.argmax()}. Remove them from the population."
            )
        curves.append(_standardise(forecast, paths, share, spread))
    mixtures, uses, *columns = zip(*curves, strict=True)
    time, survival, std_err = map(np.concatenate, columns)
    with np.errstate(divide="ignore"):
        steps = Steps(survival, std_err, 0.0 - np.log(survival), ratio(std_err, survival, np.nan))
    counts = _pooled(forecast.baseline.table, np.array(uses), columns[0])
    population = "the fitted rows" if newdata is None else "newdata"
    return AdjustedCurves(
        list(mixtures),
        spread,
        labels,
        counts,
        steps,
        sizes=np.full(len(labels), len(share)),
        conf_type=conf_type,
        alpha=alpha,
        facts=[*fit.model.sample.facts(), ("Averaged over", population)],
        notes=fit._curve_notes,
    )


def _population(fit: Any, group: str, newdata: Any) -> tuple[dict[str, Any], Array]:
    """The columns that the covariates need, and a weight for each row."""
    model = fit.model
    nodes = [node for term in expand(model.recipe.formula).terms for node in term]
    ignored = ("cluster(", "frailty(", "frailty.")
    names = [name for node in nodes if not node.text.startswith(ignored) for name in names_in(node)]
    if not isinstance(group, str) or group not in names:
        raise OptionError(
            f"group={group!r} is not a column that the model uses.{suggestion(str(group), names)} "
            f"Use one of {listing(dict.fromkeys(names), 12)}."
        )
    if newdata is not None:
        columns = Columns(newdata)
        if not len(columns):
            raise DataError("newdata is empty: it has no rows.")
        return {name: columns.read(name) for name in names if name in columns}, np.ones(
            len(columns)
        )
    frame, request = model.frame, model.request
    subjects = frame.groups.get("id")
    if subjects is not None and len(subjects.levels) < len(frame):
        raise DataError("Subjects have several rows. Give newdata with one row for each subject.")
    if subjects is None and frame.response.entry is not None:
        warn("Each (start, stop] row counts as a subject. If it is not one, give newdata.")
    table = {k: v for k, v in request.context_used.items() if k not in model.recipe.context}
    table |= {name: request.columns.read(name) for name in names if name in request.columns}
    return {name: table[name][frame.positions] for name in names if name in table}, frame.weights


def _settings(column: Any, group: str, values: Any) -> tuple[Any, list[str]]:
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


def _standardise(
    forecast: Forecast, paths: Paths, share: Array, spread: Array | None
) -> tuple[Mixture, Array, Array, Array, Array]:
    """The mixture, the strata that it uses, and its times, survival and standard errors."""
    base, (strata, codes) = forecast.baseline, np.unique(paths.stratum, return_inverse=True)
    uses, end = np.isin(np.arange(len(base.sizes)), strata), base.last_time[strata].min()
    time = np.unique(base.table.time[uses[base.table.groups.ids] & (base.table.time <= end)])
    risk, z = forecast.risk(paths), forecast.whitened(paths.x)
    if len(risk) * len(time) > 2 * limits.MATRIX_CELLS:
        raise DataError(
            f"Averaging {len(risk):,} curves at {len(time):,} times would take too long. Give a "
            "sample of the rows as newdata, or round the times."
        )
    limits.check_result_size(
        len(strata), len(time) * (z.shape[1] + 3), "The baselines", "Use fewer strata."
    )
    position = base.strata.search(base.time, strata[:, None], time)
    hazard, _, variance, drift = (
        base.strata.before(v, strata[:, None], position) for v in forecast.running
    )
    survival, sampling = np.zeros((2, len(time)))
    pull, gradient = np.empty(hazard.shape), np.empty((len(time), z.shape[1]))
    for block in _blocks(len(time), len(risk)):
        own = risk[:, None] * hazard[:, block][codes]
        curves = np.exp(-own)
        survival[block] = share @ curves
        pull[:, block] = group_sums(codes, len(strata), share * risk, curves)
        gradient[block] = (own * curves).T @ (share[:, None] * z)
        if spread is not None:
            sampling[block] = spread[1] ** 2 @ (curves - survival[block]) ** 2
    gradient -= np.einsum("sm,smk->mk", pull, drift)
    start = ~hazard.any(axis=0)
    survival[start], sampling[start] = 1.0, 0.0  # exactly, whatever the shares add up to
    std_err = np.sqrt((pull**2 * variance).sum(axis=0) + squares(gradient) + sampling)
    slots = np.flatnonzero(uses[base.strata.ids] & (base.time <= end))
    places = (
        np.searchsorted(strata, base.strata.ids[slots]),
        np.searchsorted(time, base.time[slots]),
    )
    noise = np.sqrt(forecast.increments.variance[slots])
    mixture = Mixture(codes, risk, hazard, pull, gradient, slots, places, noise)
    return mixture, uses, time, survival, std_err


def _pooled(source: RiskTable, uses: Array, times: tuple[Array, ...]) -> PooledTable:
    counts = []
    for used, time in zip(uses, times, strict=True):
        rows = used[source.groups.ids] & (source.time <= time[-1])
        place = np.searchsorted(time, source.time[rows])
        n_risk = source.at_risk(np.flatnonzero(used)[:, None], time).sum(axis=0)
        ends = [np.bincount(place, n[rows]) for n in (source.n_event, source.n_censor)]
        counts.append(np.array([time, n_risk, *ends]))
    groups = Segments.from_sizes(np.array([len(time) for time in times]))
    return PooledTable(groups, *np.hstack(counts), source=source, uses=uses)


def baseline_ratio(fit: Any, times: Array, reference: str | None, alpha: float) -> pd.DataFrame:
    labels = fit.model.recipe.strata
    if labels is None or len(labels) < 2:
        raise OptionError("The ratio compares strata. Put the groups in strata() and fit again.")
    design = fit.model.recipe.designs[""]
    mixed = any(v.startswith("strata(") for term in design.terms for v in term.variables)
    if mixed or fit.model._effects is not None:
        raise OptionError(
            "With tt(), tvc() or an interaction with strata(), the ratio depends on the "
            "covariates. Use survfit(newdata).compare('cumhaz', time) instead."
        )
    first = 0 if reference is None else labels.index(check_choice("reference", reference, labels))
    limits.check_result_size(
        len(labels), len(times) * (len(fit._beta) + 1), "The table", "Ask for fewer times."
    )
    forecast = fit._forecast(None, errors=True)
    base, strata = forecast.baseline, np.arange(len(labels))[:, None]
    position = base.strata.search(base.time, strata, times)
    hazard, _, variance, drift = (base.strata.before(v, strata, position) for v in forecast.running)
    hazard[(hazard == 0) | (times > base.last_time[strata])] = np.nan
    risk = forecast.risk(fit._in_every_stratum(fit._centre.sample[None], np.zeros(1)))
    log_hazard, mean = np.log(hazard * risk[:, None]), drift / hazard[..., None]
    variance /= hazard**2
    others = np.delete(strata[:, 0], first)
    log_ratio = (log_hazard - log_hazard[first])[others].ravel()
    std_err = np.sqrt(variance + variance[first] + squares(mean - mean[first]))[others].ravel()
    margin, estimate = critical_value(alpha) * std_err, np.exp(log_ratio)
    table = {"stratum": pd.array(labels, dtype="str").take(others.repeat(len(times)))}
    table |= {"time": np.tile(times, len(others)), "ratio": estimate, "std_err": estimate * std_err}
    table |= {"lower": np.exp(log_ratio - margin), "upper": np.exp(log_ratio + margin)}
    return pd.DataFrame(table | {"pvalue": normal_pvalue(log_ratio / std_err)})
