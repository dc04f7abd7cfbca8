"""The nomogram: a linear predictor laid out as rulers (Harrell 2015).

Each term belongs to the ruler of one of its predictors. Where a term has others, that ruler is
drawn once for each of their values, so every term is counted exactly once.

If predictor j adds f_j to the linear predictor, its points are 100 (f_j - min f_j) / R, where R is
the widest range of any f_j. The linear predictor is then sum(min f_j) + R * total points / 100, and
the rulers at the bottom mark the predictions that follow from it.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from survform.base.contract import Regression
from survform.base.fit import Fit
from survform.base.row_values import row_values
from survform.data.arguments import read_times
from survform.data.columns import Columns
from survform.data.values import Dates, Days, Factor, Logical, Value, level_label, to_numbers
from survform.errors import DataError, OptionError, listing
from survform.formula.design import Term
from survform.formula.newdata import Profiles
from survform.formula.parser import names_in, parse
from survform.numerics import Array
from survform.report.labels import Naming
from survform.report.plots.canvas import Canvas
from survform.report.plots.nomogram import Ruler, draw_nomogram, round_numbers

_MOST_RULERS = 40
"""More do not fit on a page."""
_MOST_LEVELS = 12
"""A number that a factor reads is drawn by its values, if it has no more than this."""
_MANY_ROWS = 200
_OUTLIERS = 9
"""With `_MANY_ROWS`, a ruler leaves out this many values at each end, as does rms's datadist."""
_FEW_LOST = 0.02
"""With `_MANY_ROWS`, a ruler may leave out this share of them in order to end at a round mark."""
# The probabilities to mark, the most wanted first, since a crowded ruler drops some.
_CHANCES = (0.5, 0.9, 0.1, 0.7, 0.3, 0.8, 0.2, 0.6, 0.4, 0.95, 0.05, 0.99, 0.01, 0.98, 0.02, 0.85)


@dataclass(frozen=True)
class _Predictor:
    """A column, or a variable made of columns that nothing else reads, at some of its values.

    `columns` gives the data at each. Discrete ones have `labels`, and the others `values`
    (ascending), `ticks` (the roundest first) and `typical` places, at which others are drawn.
    """

    name: str
    columns: dict[str, Value]
    labels: list[str]
    values: Array | None = None
    ticks: Any = None
    typical: Any = None

    @property
    def rank(self) -> tuple[bool, int]:
        """Of those that interact the highest gets the ruler: a number, or else the most levels."""
        return (False, len(self.labels)) if self.values is None else (True, 0)

    @property
    def conditions(self) -> list[int]:
        """The places among its values at which the ruler of an interacting predictor is drawn."""
        return list(range(len(self.labels)) if self.values is None else self.typical)


def plot_nomogram(
    fit: Regression,
    times: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    canvas: Canvas,
) -> Any:
    """Draw the model as rulers from which a prediction can be read by hand."""
    return draw_nomogram(rulers_of(fit, times, at, canvas), canvas)


def rulers_of(
    fit: Regression, times: Any, at: Any = None, canvas: Canvas | None = None
) -> list[Ruler]:
    """The rulers of a nomogram from the top down, on which 100 points are a length of 1."""
    grid = np.empty(0) if times is None else read_times(times)
    if at is not None and not isinstance(at, Mapping):
        raise OptionError("at must be a dict, with the names of columns as its keys.")
    canvas = canvas or Canvas()
    direction = _direction(fit)
    predictors, reads = _predictors(fit, dict(at or {}))
    for time in grid:  # in labels=, 3 is then the time, and not a level of some factor
        canvas.naming.exact(level_label(float(time)))
    shown = {name: _renamed(one, canvas.naming) for name, one in predictors.items()}
    effects = [
        _effects(fit, direction, shown[owner], [shown[k] for k in others], terms)
        for owner, (others, terms) in _owners(fit, predictors, reads).items()
    ]
    joined = [np.hstack([effect for *_, effect in one]) for one in effects]
    lows = [values.min() for values in joined]
    spans = np.array([np.ptp(values) for values in joined])
    if not spans.max() > 0:
        raise DataError("Every coefficient is zero, so there is no nomogram to draw.")
    marks = np.arange(0, 101, 10)
    rulers = [Ruler("Points", marks / 100, [str(mark) for mark in marks], 0, above=True, fine=True)]
    for low, span, one in zip(lows, spans, effects, strict=True):
        for predictor, title, effect in one if span > 0 else ():
            rulers += _predictor_rulers(predictor, title, (effect - low) / spans.max())
    # The total runs a little past the highest of the fitted rows, who are rarely worst in all.
    seen = fit.model.frame.exog @ direction - sum(lows)
    totals = round_numbers(0, 100 * min(1.1 * seen.max(), spans.sum()) / spans.max(), 12)
    rulers.append(
        Ruler("Total points", totals / totals[-1], [f"{t:g}" for t in totals], 2, fine=True)
    )
    scores = sum(lows) + np.linspace(0, totals[-1] / 100 * spans.max(), 2001)
    return rulers + _prediction_rulers(fit, direction, scores, grid, canvas)


def _renamed(predictor: _Predictor, naming: Naming) -> _Predictor:
    """The predictor with the caller's names for it, and for any levels."""
    labels = predictor.labels
    if predictor.values is None:
        labels = [naming.value(predictor.name, level) for level in labels]
    return replace(predictor, name=naming.name(predictor.name), labels=labels)


def _direction(fit: Regression) -> Array:
    """The coefficient of each design column, signed so that a higher sum means a higher risk."""
    model, design = fit.model, fit.model.recipe.designs[""]
    refusal = "A nomogram needs one linear predictor that does not change with time, but "
    if len(model.recipe.designs) > 1 or design.special("offset") or not design.terms:
        raise OptionError(f"{refusal}this fit has several, or an offset, or no covariate.")
    if fit._traits.varies_in_time:
        raise OptionError(f"{refusal}this fit has a tvc() or tt() term. Plot its curves instead.")
    direction = np.zeros(len(design.column_names))
    try:
        risk = fit._risk_scores(model.frame)
    except OptionError:
        risk = None
    if risk is None or fit._prediction_kinds.get("lp", "") is not None:
        raise OptionError(f"{refusal}this {model.verb} fit has none. Plot its curves instead.")
    for term in design.terms:
        direction[term.columns] = fit._beta[model.term_columns[term.label]]
    # In an accelerated failure time model, for one, a higher linear predictor means a lower risk.
    return direction * (1 if (risk - risk.mean()) @ (model.frame.exog @ direction) >= 0 else -1)


def _predictors(
    fit: Regression, at: dict[str, Any]
) -> tuple[dict[str, _Predictor], dict[str, list[str]]]:
    """The predictors by name, and those that each variable of the formula reads."""
    variables, positions = fit.model.recipe.designs[""].variables, fit.model.frame.positions
    table = Columns(fit.model.request.columns).take(positions, {})
    reads = {
        label: [name for name in dict.fromkeys(names_in(parse(v.source))) if name in table]
        for label, v in variables.items()
    }
    every = [name for names in reads.values() for name in names]
    predictors: dict[str, _Predictor] = {}
    for label, variable in variables.items():
        names = reads[label]
        factor = variable.levels is not None
        if not names:
            raise OptionError(f"{label} is not made of the data's columns. Add it to the data.")
        data = {name: table.read(name) for name in names}
        # A variable whose columns nothing else reads can be a predictor itself, as can I(a / b).
        alone = all(every.count(name) == 1 for name in names)
        if alone and (factor or (len(names) > 1 and len(variable.suffixes) == 1)):
            value = row_values(fit, variable.source)
            plain = len(names) == 1 and not variable.logical
            name = names[0] if plain else label.removeprefix("I")
            # The levels of strata() have the columns' names in them already.
            if label == f"strata({name})":
                value = Factor.of(data[name], name)
            elif label.startswith("strata(") and "stratum" not in [*predictors, *every]:
                name = "stratum"
            predictors[name] = _observed(name, data, value)
            reads[label] = [name]
            continue
        for name, value in data.items():
            coded = any(v.levels is not None and reads[k] == [name] for k, v in variables.items())
            predictors[name] = _column(name, value, at.get(name), coded)
    numeric = [
        name for name in table.names if name in predictors and predictors[name].values is not None
    ]
    if unknown := [key for key in at if key not in numeric]:
        raise OptionError(
            f"at= has {listing(unknown)}. It is for the numeric covariates [{listing(numeric)}]."
        )
    return predictors, reads


def _range_of(x: Array) -> Array:
    """The ends of a ruler: the range of `x`, without its outliers if that leaves a range."""
    ordered = np.sort(x)
    tail = _OUTLIERS if len(x) >= _MANY_ROWS else 0
    return ordered[[tail, -1 - tail] if ordered[tail] < ordered[-1 - tail] else [0, -1]]


def _ticks(low: float, high: float, whole: bool) -> Array:
    """Round values within a range, the roundest first. Fine ones serve where a ruler stretches."""
    series = [round_numbers(low, high, count) for count in (3, 6, 12)]
    if low >= 0 and high > 30 * max(low, whole):  # a skewed scale is often drawn by its logarithm
        series += [k * 10.0 ** (np.floor(np.log10(high)) - np.arange(4)) for k in (1, 5, 2)]
    series += [np.arange(10.0)] if whole and high < 100 else []
    ticks = np.array(list(dict.fromkeys(np.concatenate(series))))
    return ticks[(ticks >= low) & (ticks <= high) & ~(whole & (ticks % 1 != 0))]


def _rounded(value: float, span: float, down: bool | int) -> float:
    """`value`, rounded one way to the precision at which a range of that `span` is read."""
    digits = 2 - int(np.floor(np.log10(span)))
    scaled = round(value * 10.0**digits, 6)
    return round(float(np.floor(scaled) if down else np.ceil(scaled)) / 10.0**digits, digits) + 0.0


def _observed(name: str, data: dict[str, Value], value: Value) -> _Predictor:
    """A predictor at the values that it was seen to have, each by one row of the data."""
    if isinstance(value, Factor | Logical) or len(np.unique(to_numbers(value, name))) < 3:
        factor = Factor.of(value, name).used()
        rows = np.unique(factor.codes, return_index=True)[1]
        return _Predictor(name, {k: v[rows] for k, v in data.items()}, factor.labels)
    x = to_numbers(value, name)
    low, high = _range_of(x)
    values, rows = np.unique(x, return_index=True)
    values, rows = (a[(values >= low) & (values <= high)] for a in (values, rows))
    typical = np.unique(np.searchsorted(values[:-1], np.quantile(x, [0.25, 0.5, 0.75])))
    labels = [f"{v:.4g}" for v in values]
    columns = {k: v[rows] for k, v in data.items()}
    return _Predictor(name, columns, labels, values, _ticks(low, high, False), typical)


def _column(name: str, value: Value, given: Any, coded: bool) -> _Predictor:
    """A column: its levels, or a fine grid of its numbers. If `coded`, a factor reads it too."""
    if isinstance(value, Dates):
        raise OptionError(f"{name} is a date. For a nomogram, fit a number, such as its year.")
    if isinstance(value, Factor | Logical):
        return _observed(name, {name: value}, value)
    x = to_numbers(value, name)
    distinct = len(np.unique(x))
    if given is None and (distinct < 3 or (coded and distinct <= _MOST_LEVELS)):
        return _observed(name, {name: value}, Factor.of(value, name))
    if given is None:
        ends = _range_of(x)
        ticks = _ticks(ends[0], ends[1], not (x % 1).any())
        typical = np.quantile(x, [0.25, 0.5, 0.75], method="nearest")
        # A ruler ends at a round mark, unless that would leave out many rows.
        for k, mark in enumerate((ticks.min(initial=ends[1]), ticks.max(initial=ends[0]))):
            lost = np.mean(x > mark if k else x < mark)
            loses_few = len(x) >= _MANY_ROWS and lost < _FEW_LOST
            ends[k] = mark if loses_few else _rounded(ends[k], np.ptp(ends), k)
        ticks = np.append(ends, ticks[(ticks > ends[0]) & (ticks < ends[1])])
    else:
        ticks = typical = np.unique(read_times(given, f"at[{name!r}]"))
        ends = ticks[[0, -1]]
    values = np.unique(np.concatenate([np.linspace(ends[0], ends[1], 400), ticks, typical]))
    column = Days(values) if isinstance(value, Days) else values
    labels = [level_label(v) for v in values.tolist()]
    places = values.searchsorted(np.unique(typical))
    return _Predictor(name, {name: column}, labels, values, ticks, places)


def _owners(
    fit: Regression, predictors: dict[str, _Predictor], reads: dict[str, list[str]]
) -> dict[str, tuple[list[str], list[Term]]]:
    """For each predictor that has a ruler, the others on which that depends, and its terms."""
    order = sorted(predictors, key=lambda name: predictors[name].rank, reverse=True)
    owned: dict[str, list[Term]] = {name: [] for name in order}
    joined = {name: {name} for name in order}
    for term in fit.model.recipe.designs[""].terms:
        names = {name for label in term.variables for name in reads[label]}
        owner = min(names, key=order.index)
        owned[owner].append(term)
        joined[owner] |= names
    # A main effect moves into the rulers that are already drawn for each of its values.
    for host, guest in itertools.combinations(order, 2):
        if owned[host] and joined[guest] <= joined[host]:
            owned[host], owned[guest] = owned[host] + owned[guest], []
    owners = {
        name: ([other for other in predictors if other in joined[name] - {name}], owned[name])
        for name in predictors
        if owned[name]
    }
    count = sum(np.prod([len(predictors[k].conditions) for k in ks]) for ks, _ in owners.values())
    if count > _MOST_RULERS:
        raise OptionError(
            f"The nomogram would have {count:.0f} rulers, and over {_MOST_RULERS} cannot be read. "
            "Fit fewer terms or interactions, or give fewer values in at=."
        )
    return owners


def _effects(
    fit: Regression,
    direction: Array,
    predictor: _Predictor,
    others: list[_Predictor],
    terms: list[Term],
) -> list[tuple[_Predictor, str, Array]]:
    """What `terms` add to the linear predictor along `predictor`, at each value of the `others`.

    Each item has the predictor, the title of its ruler, and the effect at each of its values.
    """
    columns = np.concatenate([t.columns for t in terms])
    size = len(predictor.labels)
    effects = []
    table = fit.model.request.columns
    # Columns that these terms do not read keep the values of the first fitted row.
    first = fit.model.frame.positions[:1].repeat(size)
    for places in itertools.product(*(other.conditions for other in others)):
        data = dict(predictor.columns)
        held = []
        for other, place in zip(others, places, strict=True):
            data |= {name: value[np.full(size, place)] for name, value in other.columns.items()}
            held.append(f"{other.name} = {other.labels[place]}")
        rows = fit._read_rows(Columns(table).take(first, data))
        effect = rows.exog[:, columns] @ direction[columns]
        if rows.missing.any():
            raise DataError(
                f"The model is not defined at all the values of {predictor.name}. Use at=."
            )
        effects.append(
            (predictor, f"{predictor.name} ({', '.join(held)})" if held else predictor.name, effect)
        )
    return effects


def _predictor_rulers(predictor: _Predictor, title: str, places: Array) -> list[Ruler]:
    """One ruler, or one for each stretch between the turns of a number's effect."""
    values = predictor.values
    if values is None:
        return [Ruler(title, places, predictor.labels, 1, every=True)]
    steps = np.sign(np.round(np.diff(places), 12))  # rounding error on a flat stretch is no turn
    moving = np.flatnonzero(steps)
    turns = moving[1:][np.diff(steps[moving]) != 0]
    rulers: list[Ruler] = []
    for start, stop in itertools.pairwise([0, *turns, len(values) - 1]):
        ticks = predictor.ticks[
            (predictor.ticks >= values[start]) & (predictor.ticks <= values[stop])
        ]
        ticks = np.array(list(dict.fromkeys(ticks)))
        labels = [level_label(tick) for tick in ticks.tolist()]
        if len(turns):  # a turn is marked too, to the precision of the range
            digits = 2 - int(np.ceil(np.log10(np.ptp(values)) - 0.3))
            ends = [values[k] for k in (start, stop) if k in turns]
            ticks = np.append(ticks, ends)
            labels += [level_label(round(float(end), digits) + 0.0) for end in ends]
        line = places[start], places[stop]
        name = title if not rulers else ""
        rulers.append(Ruler(name, np.interp(ticks, values, places), labels, 1, ends=line))
    return rulers


def _risks(rows: Profiles, times: Array, fit: Fit) -> Array:
    """(rows, times): the chance of the event by each time, or NaN where it is not known."""
    forecast = fit._forecast(rows, False)
    log_survival = forecast.log_survival(forecast.locate(times[None]))
    return np.where(forecast.unknown(times[None], log_survival), np.nan, -np.expm1(log_survival))


def _prediction_rulers(
    fit: Regression, direction: Array, scores: Array, times: Array, canvas: Canvas
) -> list[Ruler]:
    """The rulers below the total, along which the signed linear predictor has these `scores`."""
    frame = fit.model.frame
    places = np.linspace(0, 1, len(scores))
    centre = frame.exog.mean(axis=0)
    if not len(times):
        linear = scores - centre @ direction
        marks = round_numbers(linear[0], linear[-1], 12)
        marks = marks[(marks >= linear[0]) & (marks <= linear[-1])]
        marked_at = np.interp(marks, linear, places)
        return [Ruler("Risk score, from the mean", marked_at, [f"{mark:g}" for mark in marks], 2)]
    # Any row with the right linear predictor will do: these differ from the mean in one column.
    x = np.tile(centre, (len(scores), 1))
    j = np.argmax(np.abs(direction) * frame.exog.std(axis=0))
    x[:, j] += (scores - centre @ direction) / direction[j]
    if not {"survival", "cif"} & set(fit._prediction_kinds):
        raise OptionError(f"A {fit.model.verb} fit predicts no curve over time. Remove times=.")
    incidence = "cif" in fit._prediction_kinds
    strata = frame.recipe.strata or [""]
    rulers = []
    if len(strata) * len(times) > _MOST_RULERS:
        raise OptionError(
            f"{len(strata)} strata at {len(times)} times make too many rulers. Give fewer times=."
        )
    for k, stratum in enumerate(strata):
        rows = Profiles({"": x}, np.zeros(len(x)), np.full(len(x), k))
        risks = fit._pooled_risks(partial(_risks, rows, times))
        for time, risk in zip(times, risks.T, strict=True):
            known = ~np.isnan(risk)
            if not known.any() or not np.ptp(risk[known]) > 0:
                raise DataError(
                    f"Time {time:g} is before the first event or past the follow-up"
                    f"{f' of {stratum}' if stratum else ''}. Choose other times."
                )
            low, high = risk[known][[0, -1]] if incidence else 1 - risk[known][[-1, 0]]
            chances = [
                p
                for p in dict.fromkeys([*_CHANCES, *round_numbers(low, high, 10)])
                if low < p < high
            ]
            marked_at = np.interp(
                chances if incidence else 1 - np.array(chances), risk[known], places[known]
            )
            title = f"{'Incidence by' if incidence else 'Survival to'} {canvas.time_text(time)}"
            title = canvas.naming.exact(level_label(float(time)), title)
            if stratum:
                title += f" ({stratum})"
            rulers.append(Ruler(title, marked_at, [f"{p:g}" for p in chances], 2))
    return rulers
