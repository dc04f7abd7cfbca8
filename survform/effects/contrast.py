"""The effect of changing one column of the data, through every term that reads it.

Let x(v, z) be the row of the design matrix where the column has the value v and the others have
z. The contrast of v against the reference r is

    d'b + the change in any offset,    d = x(v, z) - x(r, z),

with the variance d'Vd. Its exponential is a hazard ratio or a time ratio. Terms that do not read
the column cancel, so z matters only for the *modifiers*, which share a term with it.

In a Royston-Parmar model, the hazard ratio of a tvc() is not linear in b. There d is the gradient
of its logarithm, and the variance is that of the delta method.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.base.contract import Regression, has_smoothed_effects, is_by_quantile
from survform.base.covariates import (
    Covariate,
    check_known,
    columns_in,
    columns_of,
    design_rows,
    shown,
    special_columns,
)
from survform.base.fit_columns import FitColumns
from survform.data.arguments import read_times
from survform.effects.contrast_results import ContrastResults
from survform.effects.estimable import inestimable
from survform.errors import (
    DataError,
    OptionError,
    StorageError,
    check_alpha,
    check_choice,
    check_flag,
    held_warnings,
    listing,
    warn,
)
from survform.formula.design import Term
from survform.formula.newdata import NewRows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.multiplicity import ADJUSTMENTS, adjusted
from survform.numerics import Array

_MOST_CURVES = 24
"""With more settings than this a plot of a curve for each could not be read, so none is kept."""
_MOST_ROWS = 100_000
"""A longer table is surely a mistake, such as a whole column given as `values` and in `at`."""
_RUG_PLACES = 1000
"""A rug has at most one mark in each of this many parts of its axis."""


def contrast(
    fit: Regression,
    variable: str,
    values: Any = None,
    reference: Any = None,
    at: Mapping[str, Any] | None = None,
    pairwise: bool = False,
    adjust: str | None = None,
    alpha: float = 0.05,
) -> ContrastResults:
    """The effect of changing one column of the data, through every term that reads it."""
    alpha = check_alpha(alpha)
    pairwise = check_flag("pairwise", pairwise)
    adjust = None if adjust is None else check_choice("adjust", adjust, ADJUSTMENTS)
    if adjust == "tukey" and not pairwise:
        raise OptionError("adjust='tukey' is for all pairs. Add pairwise=True, or use 'holm'.")
    change, notes = Change.of(fit, variable)
    settings, held = _settings(change, at)
    pairs, chosen = pairs_of(change.covariate, values, reference, pairwise)
    table = change.table(pairs, settings, alpha)
    if adjust is not None:
        notes.append(_adjust_pvalues(table, len(pairs), adjust, fit._interval_df))
    compared = table[table["value"] != table["reference"]]
    assumed = compared["std_err"] == 0
    quantiles = bool(chosen) and not change.covariate.is_discrete
    if quantiles and len(compared) and (assumed & (compared["difference"] == 0)).all():
        notes += _warn_of_flat_range(change, pairs)
    elif assumed.any():
        notes.append(
            "Where the standard error is 0, the model's terms do not tell the two values apart, "
            "so the result is assumed and not estimated."
        )
    curve, rug = None, None
    numeric = change.covariate.has_rows and not change.covariate.is_discrete
    if numeric and len(table) <= _MOST_CURVES * len(pairs):
        curve = _curve(change, pairs, reference is None, settings, alpha)
        rug = _rug(change.covariate)
    facts = [("Model", fit._heading), ("Formula", fit.formula)]
    if fit.model.robust:
        facts.append(("Variance", "robust"))
    notes = chosen + held + notes + fit.notes
    ratio_name = (fit.at(table["quantile"][0]) if is_by_quantile(fit) else fit)._traits.ratio_name
    ratio_name = "HR" if change.of_hazards else ratio_name
    return ContrastResults(variable, table, ratio_name, alpha, facts, notes, curve, rug)


def _adjust_pvalues(table: pd.DataFrame, n_pairs: int, method: str, df: float) -> str:
    """Adjust the table's p-values in place, and return a note that says how.

    A family is the pairs at one setting. If there is only one pair, it is all the settings.
    """
    families = table["pvalue"].to_numpy().reshape(-1, n_pairs)
    if n_pairs == 1 and method != "tukey":
        families = families.T
    table["pvalue"] = np.concatenate([adjusted(family, method, df) for family in families])
    size = np.isfinite(families).sum(axis=1).max()
    where = " at each setting" if len(families) > 1 else ""
    return (
        f"The p-values are adjusted by {ADJUSTMENTS[method]}'s method for {size} "
        f"comparison(s){where}. The confidence intervals are not."
    )


@dataclass(frozen=True)
class Change:
    """What changing one column does to a fit's linear predictor. `terms` are those that read it."""

    fit: Regression
    covariate: Covariate
    terms: list[Term]
    in_offset: bool

    @classmethod
    def of(cls, fit: Regression, variable: str) -> tuple[Change, list[str]]:
        """The change, and notes on what it leaves out."""
        recipe = fit.model.recipe
        notes = []
        design = recipe.designs[""]
        offsets = special_columns(recipe, "offset")
        known = list(dict.fromkeys(columns_of(recipe, design.terms) + offsets))
        if str(variable) in special_columns(recipe, "strata"):
            raise OptionError(
                f"{variable} is in strata(), so the model has no one ratio between its values. "
                f"Make it a covariate, or compare adjusted_curves({variable!r})."
            )
        random = {term.label for term in design.special("random")}  # these are zero on average
        for part, other in recipe.designs.items():
            if part not in {"", *random} and str(variable) in columns_of(recipe, other.terms, part):
                notes.append(
                    f"{variable} is in {part}=, whose part in its effect a contrast leaves out. "
                    f"For the whole effect, compare adjusted_curves({variable!r})."
                )
        if notes and str(variable) not in known:
            raise OptionError(notes[0])
        check_known("variable", variable, known)
        for note in notes:
            warn(note)
        terms = [term for term in design.terms if variable in columns_of(recipe, [term])]
        return cls(fit, Covariate(fit, variable), terms, variable in offsets), notes

    @property
    def varying(self) -> bool:
        """Whether the effect changes with time."""
        return any(term.special in ("tt", "tvc") for term in self.terms)

    @property
    def of_hazards(self) -> bool:
        """Whether the effect is a ratio of fitted hazards, and not a change in the predictor."""
        return self.varying and self.fit.model._hazard_ratio_columns is not None

    @property
    def modifiers(self) -> list[str]:
        """The other columns on which the effect depends."""
        recipe = self.fit.model.recipe
        names = columns_of(recipe, self.terms)
        if self.in_offset:
            names = names + special_columns(recipe, "offset")
        if self.of_hazards:
            names = names + list(self.fit.model._hazard_ratio_columns or ())
        return [name for name in dict.fromkeys(names) if name != self.covariate.name]

    def table(
        self, pairs: list[tuple[Any, Any]], settings: dict[str, list[Any]], alpha: float
    ) -> pd.DataFrame:
        """A row for each (value, reference) of `pairs`, at each combination of `settings`."""
        size = len(pairs) * math.prod(map(len, settings.values()))
        if size > _MOST_ROWS:
            raise OptionError(f"That makes {size:,} contrasts. Give fewer values= or at=.")
        limits.check_result_size(size, len(self.fit._beta), "The contrasts", "Ask for fewer.")
        rows = [(*s, *pair) for s in itertools.product(*settings.values()) for pair in pairs]
        *columns, value, reference = map(list, zip(*rows, strict=True))
        at = dict(zip(settings, columns, strict=True))
        # Both sides go in one table, so that a function of the user's treats them alike.
        both = {name: at[name] * 2 for name in self.modifiers}
        both[self.covariate.name] = value + reference
        x = design_rows(self.fit.model.recipe, self.terms, both)
        offset = NewRows(self.fit.model.recipe, both).offset if self.in_offset else None
        shift = np.zeros(size) if offset is None else offset[:size] - offset[size:]
        times = np.array(at["time"] * 2, dtype=float) if self.varying else None
        # A covariate with the name of one of the table's columns gets an underscore.
        taken = ContrastResults._COLUMNS
        described = {f"{name}_" if name in taken else name: at[name] for name in at}
        described |= {"value": value, "reference": reference}
        if times is not None and self.of_hazards:
            beta = self.fit._beta
            log_hazard, gradient = self.fit.model._log_hazards(beta, self.terms, both, times)
            # The tangent at the estimates has the value and the variance of the log ratio.
            level = log_hazard - gradient @ beta
            shift = level[:size] - level[size:]
            predictors: list[Any] = [({}, self.fit, gradient)]
        else:
            predictors = self._predictors(x, times)
        parts = []
        for label, fit, matrix in predictors:
            matrix = matrix[:size] - matrix[size:]
            self._check_estimable(fit, matrix, label, described)
            if self.fit.model._coding_note and (np.count_nonzero(matrix, axis=1) > 1).any():
                warn(self.fit.model._coding_note)
            is_ratio = self.of_hazards or fit._traits.ratio_name is not None
            numbers = _estimates(fit, matrix, shift, times, alpha, is_ratio)
            parts.append(pd.DataFrame(label | described | numbers))
        return pd.concat(parts, ignore_index=True)

    def differences(self, pairs: list[tuple[Any, Any]]) -> Array:
        """What multiplies the parameters in each pair's effect, where that is one number."""
        values, references = zip(*pairs, strict=True)
        both = {self.covariate.name: [*values, *references]}
        x = self._predictors(design_rows(self.fit.model.recipe, self.terms, both), None)[0][2]
        return np.asarray(x[: len(pairs)] - x[len(pairs) :])

    def _predictors(self, x: Array, times: Array | None) -> list[tuple[dict[str, Any], Any, Array]]:
        """For each linear predictor of the model: its label, its fit, and what `x` multiplies."""
        fit, model = self.fit, self.fit.model
        if times is not None and fit._traits.varies_in_time:
            at_times = model._covariates_at(x, times)
            if at_times is not None:
                return [({}, fit, at_times)]
        labels = [{"transition": name} for name in fit._traits.transitions] or [{}]
        matrices = np.zeros((len(labels), len(x), len(model.exog_names)))
        for term in self.terms:
            for matrix, columns in zip(matrices, model._copies_of(term), strict=True):
                matrix[:, columns[columns >= 0]] += x[:, term.columns[columns >= 0]]
        if is_by_quantile(fit):  # a column for each quantile
            solved = fit.params.dropna(axis=1, how="all").columns
            if solved.empty:
                raise DataError("No quantile could be estimated, so there is nothing to contrast.")
            return [({"quantile": q}, fit.at(q), matrices[0]) for q in solved]
        return [(label, fit, matrix) for label, matrix in zip(labels, matrices, strict=True)]

    def _check_estimable(
        self, fit: Regression, matrix: Array, label: dict[str, Any], described: dict[str, list[Any]]
    ) -> None:
        """Refuse the first row of `matrix` that depends on an aliased coefficient, and name it."""
        blamed = inestimable(fit, matrix)
        if not blamed.any():
            return
        k = int(blamed.any(axis=1).argmax())
        row = label | {name: shown(column[k]) for name, column in described.items()}
        compared = f"{self.covariate.name} = {row.pop('value')} against {row.pop('reference')}"
        where = "".join(f", at {name} = {value}" for name, value in row.items())
        names = listing(np.array(fit.model.exog_names, dtype=object)[blamed[k]])
        raise DataError(
            f"The contrast of {compared}{where} cannot be estimated. It depends on {names}, which "
            "is aliased: the data have no such rows, or cannot tell it from other terms. Choose "
            "other values= or at=, or simplify the model."
        )


def _estimates(
    fit: Regression, matrix: Array, shift: Array, times: Array | None, alpha: float, is_ratio: bool
) -> dict[str, Any]:
    """The numeric columns for the differences ``matrix @ beta + shift``."""
    if times is not None and has_smoothed_effects(fit):
        effect = fit._effects_at(matrix, times[: len(matrix)])
        effect = Prediction.wald(effect.estimate + shift, effect.std_err, alpha, fit._interval_df)
        pvalue = effect.pvalue
    elif np.isnan(fit._cov).all():  # as for the elastic net
        effect = Prediction.linear(matrix, fit._beta, fit._cov, alpha, shift)
        pvalue = effect.pvalue
    else:
        test = fit.t_test(Hypothesis(matrix, -shift, [""] * len(matrix)))
        lower, upper = test.conf_int(alpha).to_numpy().T + shift
        # An infinite estimate may have a small robust standard error, which means nothing.
        infinite = fit._diverging(matrix)
        lower, upper = np.where(infinite, -np.inf, lower), np.where(infinite, np.inf, upper)
        effect = Prediction(test.effect + shift, test.sd, lower, upper)
        pvalue = np.where(infinite, np.nan, test.pvalue)
    ratios = {"ratio": effect.estimate, "ratio_lower": effect.lower, "ratio_upper": effect.upper}
    scale = 1.0 if is_ratio else np.nan
    with np.errstate(over="ignore"):
        ratios = {name: scale * np.exp(np.asarray(log)) for name, log in ratios.items()}
    return effect.named("difference") | {"pvalue": pvalue} | ratios


def _settings(change: Change, at: Any) -> tuple[dict[str, list[Any]], list[str]]:
    """The values of the other columns, and notes on those that the caller left to us."""
    if at is not None and not isinstance(at, Mapping):
        raise OptionError("at must be a dict of columns' values, as in at={'age': [50, 70]}.")
    fit = change.fit
    name = change.covariate.name
    recipe = fit.model.recipe
    design = recipe.designs[""]
    known = columns_of(recipe, design.terms)
    known += special_columns(recipe, "strata") + special_columns(recipe, "offset")
    known += change.modifiers
    timed = bool(design.special("tt") + design.special("tvc"))
    if change.varying and "time" in change.modifiers + [name]:
        raise OptionError("The covariate 'time' has the name that at= keeps for tvc(). Rename it.")
    settings = {}
    for other, given in (at or {}).items():
        if other == name:
            raise OptionError(f"at= is for the other columns. Give those of {name} as values=.")
        if other == "time" and timed and (change.varying or other not in known):
            settings[other] = _times(fit, given)
        elif other == "time" and other not in known:
            raise OptionError(
                f"The model has no tvc() or tt() term, so a contrast of {name} has no time. "
                "Remove 'time' from at=, or add such a term."
            )
        elif other not in known and other in FitColumns.of(recipe).predictors:
            raise OptionError(
                f"{other} is not a fixed effect of the main formula, so a contrast of {name} does "
                f"not depend on it. Remove it from at=, or compare adjusted_curves({name!r})."
            )
        else:
            check_known("Each key of at=", other, list(dict.fromkeys(known)))
            settings[other] = Covariate(fit, other).read(given, f"at[{other!r}]")
    notes = _add_defaults(change, settings)
    return settings, notes


def _add_defaults(change: Change, settings: dict[str, list[Any]]) -> list[str]:
    """Add to `settings` what the effect depends on and `at` left out. Return a note on each."""
    fit = change.fit
    notes = []
    for other in (other for other in change.modifiers if other not in settings):
        covariate = Covariate(fit, other)
        if covariate.levels is None:
            _need_rows(covariate, f"at={{{other!r}: ...}}")
            settings[other] = covariate.quantiles([0.5])
            how = f"is held at its median, {shown(settings[other][0])}"
            _warn_of_hidden_levels(change, covariate, settings[other][0])
        else:
            settings[other] = covariate.levels
            how = "takes each of its levels"
        notes.append(f"The effect depends on {other}, which {how}.")
    if change.varying and "time" not in settings:
        _need_rows(change.covariate, "at={'time': ...}")
        settings["time"] = [float(np.median(_event_times(fit)))]
        notes.append(
            "The effect changes with time, and is given at the median event time. "
            "For others, use at={'time': [...]}."
        )
    return notes


def _warn_of_hidden_levels(change: Change, modifier: Covariate, median: Any) -> None:
    """Warn if a modifier that is held at its median is really groups, coded as numbers or cut."""
    recipe = change.fit.model.recipe
    variables = recipe.designs[""].variables
    cuts = [
        label
        for term in change.terms
        for label in term.variables
        if variables[label].levels
        and columns_in(recipe, [variables[label].source]) == [modifier.name]
    ]
    if len(modifier.distinct) < 2 or not (modifier.is_discrete or cuts):
        return
    ends = ", ".join(map(shown, modifier.plain(modifier.distinct[[0, -1]])))
    others = "both of its values" if modifier.is_discrete else f"other levels of {cuts[0]}"
    warn(
        f"The effect of {change.covariate.name} depends on {modifier.name}, and is given only at "
        f"its median, {shown(median)}. For {others}, give at={{{modifier.name!r}: [{ends}]}}."
    )


def _warn_of_flat_range(change: Change, pairs: list[tuple[Any, Any]]) -> list[str]:
    """Say that the values chosen by default lie on one side of a cut-point."""
    covariate = change.covariate
    value, reference = map(shown, pairs[0])
    least, most = map(shown, covariate.plain(covariate.distinct[[0, -1]]))
    note = (
        f"The model's terms are the same at {covariate.name} = {value} and {reference}, as when "
        "both lie on one side of a cut-point, so the difference of 0 is not an estimate. Choose "
        f"values on either side, as in values={most}, reference={least}."
    )
    warn(note)
    return [note]


def _warn_of_other_reference(covariate: Covariate, levels: list[Any]) -> list[str]:
    """Say so if the formula codes a factor against another level than its first in the data."""
    recipe = covariate.fit.model.recipe
    design = recipe.designs[""]
    for term in design.terms:
        main_effect = len(term.variables) == 1 and not term.special
        if not main_effect or columns_of(recipe, [term]) != [covariate.name]:
            continue
        if not design.variables[term.variables[0]].levels:
            continue
        # The reference is the one level for which all the term's columns are 0.
        coding = design_rows(recipe, [term], {covariate.name: levels})[:, term.columns]
        baseline = np.flatnonzero(~coding.any(axis=1))
        if len(baseline) == 1 and baseline[0] > 0:
            note = (
                f"The reference is {shown(levels[0])}, the first level of {covariate.name} in the "
                f"data, but that of {term.label} is {shown(levels[baseline[0]])}. To compare with "
                f"that, give reference={levels[baseline[0]]!r}."
            )
            warn(note)
            return [note]
    return []


def _event_times(fit: Regression) -> Array:
    response = fit.model.frame.response
    return np.asarray(response.time[response.event])


def _times(fit: Regression, given: Any) -> list[float]:
    """The times in `at`, with a warning of any that lie outside the fitted data."""
    times = read_times(given)
    try:
        last = _event_times(fit).max()
    except StorageError:
        last = np.inf
    outside = (times > last) | (times < 0)
    if outside.any():
        warn(
            f"time = {listing(times[outside])} is outside the fitted data (0 to the last event, "
            f"{last:g}), so the result is an extrapolation."
        )
    return list(times.tolist())


def _need_rows(covariate: Covariate, remedy: str) -> None:
    """Refuse to choose a default from a fit that was saved without its rows."""
    if not covariate.has_rows:
        raise StorageError(
            f"The default needs the rows of the data, which this fit does not hold. Give {remedy}."
        )


def pairs_of(
    covariate: Covariate, values: Any, reference: Any, pairwise: bool
) -> tuple[list[tuple[Any, Any]], list[str]]:
    """Each (value, reference), and notes on those that the caller left to us."""
    name, levels = covariate.name, covariate.levels
    if levels is None and covariate.is_discrete:
        levels = covariate.plain(covariate.distinct)
    values = None if values is None else covariate.read(values, "values")
    if levels is not None and len(levels) < 2 and (values is None or reference is None):
        raise DataError(f"{name} is always {shown(levels[0])} in the rows used: it has no effect.")
    if pairwise:
        if reference is not None:
            raise OptionError("pairwise=True has no one reference. Remove reference=.")
        values = levels if values is None else values
        if values is None or len(values) < 2 or len(set(values)) < len(values):
            raise OptionError(f"pairwise=True needs two or more different values= of {name}.")
        limits.check_result_size(len(values), 100 * len(values), "The pairs", "Give fewer values.")
        return [(later, earlier) for earlier, later in itertools.combinations(values, 2)], []
    if reference is not None:
        reference, *more = covariate.read(reference, "reference")
        if more:
            raise OptionError("reference must be one value. For all pairs, use pairwise=True.")
    if levels is not None:
        notes = _warn_of_other_reference(covariate, levels) if reference is None else []
        reference = levels[0] if reference is None else reference
        values = [level for level in levels if level != reference] if values is None else values
        return [(value, reference) for value in values], notes
    if values is not None and reference is not None:
        return [(value, reference) for value in values], []
    _need_rows(covariate, "values= and reference=")
    least, lower, median, upper, most = covariate.quantiles([0, 0.25, 0.5, 0.75, 1])
    if values is not None:
        return [(value, median) for value in values], [f"The reference is the median of {name}."]
    if reference is not None:
        return [(upper, reference)], [f"The value is the upper quartile of {name}."]
    if lower == upper:
        return [(most, least)], [
            f"The quartiles of {name} are equal, so its lowest and highest values are compared."
        ]
    return [(upper, lower)], [f"The upper quartile of {name} is compared with the lower."]


def _curve(
    change: Change,
    pairs: list[tuple[Any, Any]],
    from_median: bool,
    settings: dict[str, list[Any]],
    alpha: float,
) -> pd.DataFrame | None:
    """The table of a number's whole range against one reference, if that can be estimated."""
    covariate = change.covariate
    reference = covariate.quantiles([0.5])[0] if from_median else pairs[0][1]
    for grid in covariate.grids():
        points = sorted({*grid, reference})
        try:
            with held_warnings():
                return change.table([(point, reference) for point in points], settings, alpha)
        except (DataError, OptionError):
            continue
    return None


def _rug(covariate: Covariate) -> pd.Series:
    """The values that were seen, no closer together than a plot can show."""
    seen = covariate.distinct
    first = np.unique(np.floor(_RUG_PLACES * (seen - seen[0]) / np.ptp(seen)), return_index=True)[1]
    return pd.Series(covariate.plain(seen[first]))
