"""`survival_table`: the main table of a trial.

Nothing is estimated here. `survfit`, `cuminc`, `coxph` and `survdiff` are called on the same rows
and groups, and `_Rows` lays out their results.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.tables.regression import PublicationTable
from survform.api.cox import coxph
from survform.api.curves import survdiff, survfit
from survform.curves.labels import column_headings
from survform.data.arguments import read_probs, read_times
from survform.data.values import Factor
from survform.effects.rows import read_digits
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_alpha,
    check_choice,
    held_warnings,
    warn,
)
from survform.formula.evaluate import special_name
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.formula.terms import expand
from survform.models.competing.incidence import cuminc
from survform.numerics import Array
from survform.report.labels import check_time_unit, time_text
from survform.report.table import confidence, format_count, format_interval, journal_pvalue

_SPECIALS = ("strata", "cluster")
_ACCEPTS = Accepts(
    "survival_table",
    "groups",
    _SPECIALS,
    ("entry", "states"),
    needs_events=False,
    designs=True,
    paths=True,
)
_GROUP = "(group)"  # the name under which those functions are given the groups
_MOST_GROUPS = 30  # more columns than a page can hold suggest a measurement that was not cut
_MOST_CAUSES = 9  # a status with more values is likelier the wrong column than a list of causes
# In a fit that did not converge, a log hazard ratio with a larger standard error is taken to be
# infinite: its confidence interval would span 17 powers of ten.
_DIVERGED_ERROR = 10


@with_advice
def survival_table(
    formula: str,
    data: Any,
    times: Any = None,
    probs: Any = 0.5,
    *,
    labels: Any = None,
    time_unit: str | None = None,
    digits: int | None = None,
    conf_type: str | None = None,
    ties: str | None = None,
    alpha: float = 0.05,
    id: Any = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> PublicationTable:
    """A trial's efficacy table: events, median survival, survival rates, hazard ratio and log-rank.

    There is a column for each group. What is not reached, or is not estimable, prints as "NE". With
    competing risks the table has each cause's events, cumulative incidence and Gray's test.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ arm + strata(site)"``. The first group is the reference,
        which ``relevel()`` or ``C(arm, Treatment("a"))`` may choose. Strata affect the hazard
        ratio and the test, and not the curves.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    times : float or list of float, optional
        The landmark times at which to give the survival, or the cumulative incidence.
    probs : float or list of float
        The quantiles of time to give; None for none.
    labels : list or dict, optional
        Names for the groups and the causes, as in `plot`.
    time_unit : str, optional
        The unit of the times, such as "months", to write beside them. The times are not converted.
    digits : int, optional
        Decimals of the times and the percentages. By default one, or more for short times.
    conf_type : str, optional
        The scale of the confidence intervals; by default that of `survfit`, or of `cuminc`.
    ties : str, optional
        As in `coxph`; by default "efron".
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW). It also takes a `Censoring` (IPCW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    PublicationTable
        It prints, and converts with `as_html`, `as_latex`, `as_markdown`, `as_csv` and `to_docx`.
        Its `to_frame()` has a row for each `measure`, `cause`, `at` and `group`, with the
        `estimate` and its confidence limits `lower` and `upper`, unrounded. `measure` is "n",
        "events", "censored", "quantile", "survival", "incidence", "hazard_ratio" or "pvalue", and
        `at` is the probability or the time.

    Notes
    -----
    The numbers are those of `survfit`, `coxph`, `survdiff` and `cuminc`, all on the same rows.
    For the defaults of SAS, give ``conf_type="log-log", ties="breslow"``.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.survival_table("Surv(time, status) ~ sex", sf.datasets.load("lung"), times=365)
    >>> table.to_frame().query("measure == 'quantile'")["estimate"].tolist()
    [270.0, 426.0]
    """
    shared = {"weights": weights, "subset": subset, "cluster": cluster, "id": id}
    shared = {name: value for name, value in shared.items() if value is not None}
    with held_warnings() as early:  # the estimators will repeat some of them
        frame, request = _read(formula, data, missing=missing, context=context, **shared)
        frame = _with_reference_first(frame, request)
    group = frame.groups["group"]
    causes = list(frame.response.states or ())
    if len(group.levels) > _MOST_GROUPS:
        raise DataError(f"The table would have {len(group.levels):,} columns. Group with cut().")
    times = np.empty(0) if times is None else read_times(times)
    probs = np.empty(0) if probs is None else read_probs(probs)
    if causes and (ties is not None or probs.tolist() not in ([], [0.5])):
        raise OptionError("A table of competing risks takes no probs= or ties=. Remove it.")
    if ties is not None:
        check_choice("ties", ties, ("efron", "breslow", "exact", "marginal"))
    corner, headings, cause_names = column_headings(group.labels, group.parts, causes, labels)

    # Each estimator gets the same rows, since the group is missing in all the others.
    codes = np.full(len(request.columns), -1)
    codes[frame.positions] = group.codes
    shared["context"] = {**(context or {}), _GROUP: pd.Categorical.from_codes(codes, group.labels)}
    if request.weighting is not None:
        shared["weights"] = request.weighting._for_used_rows()
    parsed = expand(frame.recipe.formula)
    nodes = dict.fromkeys(node for term in parsed.terms for node in term)
    specials = {name: [n.text for n in nodes if special_name(n) == name] for name in _SPECIALS}
    assert parsed.response is not None
    pooled = " + ".join([f"{parsed.response.text} ~ `{_GROUP}`", *specials["cluster"]])
    stratified = " + ".join([pooled, *specials["strata"]])
    level: dict[str, Any] = {"alpha": check_alpha(alpha)}
    if conf_type is not None:
        level["conf_type"] = conf_type

    rows = _Rows(headings, confidence(alpha), None if digits is None else read_digits(digits, 0))
    rows.time_unit = check_time_unit(time_unit)
    within = f", within {' and '.join(specials['strata'])}" if specials["strata"] else ""
    sizes, events = _counts(frame, max(len(causes), 1))
    unit = "Rows" if frame.response.entry is not None and id is None else "Patients"
    rows.add(unit, "n", [format_count(size) for size in sizes], sizes)
    curves: Any
    with held_warnings() as held:
        if causes:
            curves = cuminc(stratified, request.columns, **level, **shared)
            _add_causes(rows, curves, cause_names, sizes, events, times, within)
        else:
            curves = survfit(pooled, request.columns, **level, **shared)
            _add_survival(rows, curves, sizes, events[0], times, probs, frame.recurrent)
            if len(sizes) > 1:
                _add_comparison(rows, stratified, request.columns, shared, ties, events[0], alpha)
                rows.notes[-1] += f"{within}."
    _add_notes(rows, frame, [*early, *held])
    numbers = pd.concat(rows.numbers, ignore_index=True)
    return PublicationTable([corner, *headings], rows.cells, numbers, rows.notes)


def _add_notes(rows: _Rows, frame: ModelFrame, warnings: list[Warning]) -> None:
    """Add the footnotes on weights, dropped rows and NE, and give each held warning once."""
    if frame.sampling_weights:
        rows.notes.append("The counts are not weighted.")
    rows.notes += [f"{name}: {text}." for name, text in frame.sample.weight_facts]
    if dropped := frame.sample.n_dropped:
        rows.notes.append(f"Rows left out, for a missing value or no weight: {dropped:,}.")
    if any("NE" in cell for line in rows.cells for cell in line[1:]):
        rows.notes.append("NE: not estimable, or not reached.")
    # A ratio that did not converge is shown as NE.
    said = [str(w) for w in warnings if not isinstance(w, ConvergenceWarning)]
    for message in dict.fromkeys(said):
        rows.notes.append(message.replace(f"`{_GROUP}`=", "").replace(f"{_GROUP}=", ""))
        warn(rows.notes[-1])


def _read(formula: str, data: Any, **arguments: Any) -> tuple[ModelFrame, Request]:
    """The rows and their request. A status of 0, 1, 2, ... names causes, as in `cuminc`."""
    request = Request(formula, data, **arguments)
    try:
        return model_frame(request, _ACCEPTS), request
    except DataError:
        request = Request(formula, data, **arguments)
        request.status_is_state = True
        with contextlib.suppress(DataError):
            frame = model_frame(request, _ACCEPTS)
            if 1 < len(frame.response.states or ()) <= _MOST_CAUSES:
                return frame, request
        raise


def _with_reference_first(frame: ModelFrame, request: Request) -> ModelFrame:
    """Move to the front the group that ``C(arm, Treatment("a"))`` names as the reference."""
    nodes = [node for (node,) in request.expanded.terms if special_name(node) is None]
    scope = request.scope
    group = frame.groups["group"]
    first = np.ones(len(frame), bool)
    for node in nodes:
        value = scope.column(node)
        if isinstance(value, Factor) and value.reference is not None:
            first &= value.codes[frame.positions] == value.labels.index(value.reference)
            if not first.any():
                raise DataError(f"No row used has the reference of {node.text}. Choose another.")
    labels = list(group.labels)
    labels.insert(0, labels.pop(group.codes[first].min()))
    return replace(frame, groups=frame.groups | {"group": group.with_levels(labels)})


def _counts(frame: ModelFrame, causes: int) -> tuple[Array, Array]:
    """Each group's subjects, and (causes, groups) events."""
    group = frame.groups["group"]
    response = frame.response
    status = response.status if response.states else response.event
    by_cause = [
        frame.roster(status == cause).count_by(group.codes, len(group.levels))
        for cause in range(1, causes + 1)
    ]
    return by_cause[0].subjects, np.array([heads.events for heads in by_cause])


@dataclass
class _Rows:
    """The table as it grows: its cells, its numbers and its notes."""

    groups: list[str]
    level: str
    digits: int | None
    cells: list[list[str]] = field(default_factory=list)
    numbers: list[pd.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cause: str = ""
    time_unit: str | None = None

    def add(
        self, label: str, measure: str, cells: list[str], values: Any, at: float = np.nan
    ) -> None:
        """Add a line. `values` has each group's estimate, and perhaps its confidence interval."""
        indent = "  " if self.cause else ""
        self.cells.append([indent + label, *cells])
        table = pd.DataFrame(np.asarray(values, float)).reindex(columns=range(3))
        keys = {"measure": measure, "cause": self.cause, "at": at, "group": self.groups}
        table.columns = ["estimate", "lower", "upper"]
        self.numbers.append(pd.DataFrame(keys).join(table))

    def add_counts(self, label: str, measure: str, counts: Array, sizes: Array | None) -> None:
        """Add a line of counts, with their percentages of any `sizes`."""
        cells = [format_count(count) for count in counts]
        if sizes is not None:
            shares = zip(cells, 100 * counts / sizes, strict=True)
            label = f"{label}, n (%)"
            cells = [f"{n} ({p:.{self.decimals}f})" for n, p in shares]
        self.add(label, measure, cells, counts)

    def add_probabilities(self, name: str, table: pd.DataFrame, times: Array) -> None:
        """Add a line for each time, from the column `name` of a table from the curves' `at`."""
        values = table[[name, "lower", "upper"]].to_numpy().reshape(-1, len(times), 3)
        for time, by_group in zip(times, values.swapaxes(0, 1), strict=True):
            cells = [_interval(100 * row, self.decimals) for row in by_group]
            label = f"{name.capitalize()} at {time_text(time, self.time_unit)}, % ({self.level} CI)"
            self.add(label, name, cells, by_group, time)

    def add_test(self, label: str, pvalue: float) -> None:
        """Add a p-value, which is printed in the last column and belongs to no one group."""
        size = len(self.groups)
        if size > 2:
            label += ", all groups"
        self.add(label, "pvalue", [""] * (size - 1) + [journal_pvalue(pvalue)], [pvalue] * size)
        self.numbers[-1] = self.numbers[-1][:1].assign(group="")

    @property
    def decimals(self) -> int:
        return 1 if self.digits is None else self.digits


def _interval(values: Array, digits: int) -> str:
    """An estimate and its confidence interval as text, with NE for what is not finite."""
    texts = [f"{value:.{digits}f}" if np.isfinite(value) else "NE" for value in values]
    return "NE" if set(texts) == {"NE"} else "{} ({}, {})".format(*texts)


def _add_survival(
    rows: _Rows, curves: Any, sizes: Array, events: Array, times: Array, probs: Array, many: bool
) -> None:
    """Add the counts, quantiles and survival. If `many`, a subject may have several events."""
    rows.add_counts("Events", "events", events, None if many else sizes)
    if not many:
        rows.add_counts("Censored", "censored", sizes - events, sizes)
    if len(probs):
        quantiles = curves.quantile(probs)[["quantile", "lower", "upper"]].to_numpy()
        # By default the longest time gets three significant digits, and at least one decimal.
        longest = np.nanmax(quantiles, initial=0.0) or 10.0
        digits = (
            max(2 - int(np.floor(np.log10(longest))), 1) if rows.digits is None else rows.digits
        )
        for prob, by_group in zip(
            probs, quantiles.reshape(-1, len(probs), 3).swapaxes(0, 1), strict=True
        ):
            name = "Median" if prob == 0.5 else f"{100 * prob:.10g}% quantile"
            if rows.time_unit is not None:
                name += f", {rows.time_unit}"
            cells = [_interval(row, digits) for row in by_group]
            rows.add(f"{name} ({rows.level} CI)", "quantile", cells, by_group, prob)
    if len(times):
        rows.add_probabilities("survival", curves.at(times), times)
    rows.notes.append(f"{curves._heading}; confidence intervals on the {curves.conf_type} scale.")


def _add_comparison(
    rows: _Rows, formula: str, data: Any, shared: Any, ties: Any, events: Array, alpha: float
) -> None:
    """Add each group's hazard ratio against the first, and the log-rank test."""
    ratios = np.full((len(events), 3), np.nan)
    pvalue = np.nan
    ties = ties or "efron"
    robust = False
    if events.any():
        fit = coxph(formula, data, ties=ties, **shared)
        ratios[1:] = fit.hazard_ratios(alpha)[["hazard_ratio", "lower", "upper"]]
        # Where the likelihood has no maximum, the estimate is only where the search stopped.
        if not fit.converged:
            ratios[1:][fit.bse.to_numpy() > _DIVERGED_ERROR] = np.nan
        ratios[(events == 0) | (events[0] == 0)] = np.nan
        robust = fit.model.robust
        same = dict(shared)
        # Declared weights need the subjects, and make the test robust by themselves.
        if "id" in same and not fit.model.sample.designed:
            subject = same.pop("id")
            if robust and "cluster" not in fit.model.frame.groups:
                same["cluster"] = subject  # a subject's rows are not independent
        pvalue = survdiff(formula, data, **same).pvalue
    ratios[0, 0] = 1.0
    cells = ["Reference", *(format_interval(*row) for row in ratios[1:])]
    rows.add(f"Hazard ratio ({rows.level} CI)", "hazard_ratio", cells, ratios)
    rows.add_test("Log-rank p-value", pvalue)
    model = "Robust Cox model" if robust else "Cox model"
    rows.notes.append(f"{model} (ties: {ties}) and two-sided test")


def _add_causes(
    rows: _Rows,
    curves: Any,
    names: Mapping[str, str],
    sizes: Array,
    events: Array,
    times: Array,
    within: str,
) -> None:
    """Add the censored, and then each cause's events, cumulative incidence and Gray's test."""
    rows.add_counts("Censored", "censored", sizes - events.sum(axis=0), sizes)
    rows.notes.append(
        f"Aalen-Johansen estimate; confidence intervals on the {curves.conf_type} scale."
    )
    pvalues = np.full(len(events), np.nan)
    if len(sizes) > 1:
        try:
            pvalues = curves.tests["pvalue"].to_numpy()
            if within:
                rows.notes.append(f"Gray's tests{within}.")
        except DataError as reason:
            rows.notes.append(str(reason))
    for (cause, name), by_group, pvalue in zip(names.items(), events, pvalues, strict=True):
        rows.cells.append([name, *[""] * len(by_group)])
        rows.cause = cause
        rows.add_counts("Events", "events", by_group, sizes)
        if len(times):
            rows.add_probabilities("incidence", curves.at(times, cause=cause), times)
        if len(sizes) > 1:
            rows.add_test("Gray's test p-value", pvalue)
