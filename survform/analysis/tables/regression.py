"""Tables for papers: one fit by term and level, and several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from survform.advice import with_advice
from survform.analysis.selection.search import Key, TermSearch
from survform.base.contract import Regression
from survform.base.nesting import check_same_rows, same_strata
from survform.base.result import Result
from survform.effects.rows import (
    COUNTS,
    NUMBERS,
    aligned_rows,
    forest_arguments,
    read_digits,
    readable_effects,
)
from survform.errors import (
    DataError,
    OptionError,
    StorageError,
    check_choice,
    check_flag,
    check_texts,
    listing,
    warn,
)
from survform.formula.headcount import count_text
from survform.report.convertible import Convertible
from survform.report.labels import Naming
from survform.report.plots.canvas import Canvas
from survform.report.plots.forest import draw_forest, estimate_text
from survform.report.summary import Summary
from survform.report.table import Table, confidence, format_likelihood
from survform.results.likelihood import LikelihoodResults
from survform.results.regression import RegressionResults


class PublicationTable(Convertible, Result):
    """A formatted table. It prints, converts to other formats, and keeps its numbers."""

    _forest: dict[str, Any] | None = None

    def __init__(
        self,
        header: list[str],
        cells: list[list[str]],
        numbers: pd.DataFrame,
        notes: list[str],
        forest: dict[str, Any] | None = None,
    ) -> None:
        self._header = header
        self._cells = cells
        self._numbers = numbers
        self.notes = notes
        self._forest = forest

    @with_advice
    def to_frame(self, formatted: bool = False) -> pd.DataFrame:
        """The unrounded numbers, or the cells as they print.

        Parameters
        ----------
        formatted : bool
            Give the printed cells as text, for a package that styles tables, such as great_tables.

        Returns
        -------
        DataFrame
            The numbers have the columns that `regression_table` or `survival_table` lists. The
            cells have the printed headings, with the model's name before any that repeats. The
            footnotes are in `notes`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> sf.regression_table(fit).to_frame()["estimate"].round(3).tolist()
        [0.588]
        """
        if not check_flag("formatted", formatted):
            return self._numbers.copy()
        return pd.DataFrame(self._cells, columns=self._distinct_headings())

    def _distinct_headings(self) -> list[str]:
        """The headings, none of them blank or repeated, since other packages select by name."""
        headings = pd.Series([self._header[0] or "Statistic", *self._header[1:]])
        if "model" in self._numbers:
            # A heading that repeats, such as "p", does so once for each model in turn.
            models = self._numbers["model"].unique()
            for heading in headings[headings.duplicated()].unique():
                repeats = headings == heading
                names = models if len(models) == repeats.sum() else range(1, repeats.sum() + 1)
                headings[repeats] = [f"{name} {heading}" for name in names]
        return headings.tolist()

    @with_advice
    def summary(self) -> Summary:
        return Summary("", [Table(self._header, self._cells)], self.notes)

    @with_advice
    def plot(
        self,
        *,
        ax: Any = None,
        xlim: Any = None,
        colors: Any = None,
        favours: tuple[str, str] | None = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw a table of regressions as a forest plot, with its models side by side.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        xlim : pair of float, optional
            The range of the axis. An interval that goes beyond it ends in an arrow.
        colors : color, list or dict, optional
            Of the models, which also differ in their markers.
        favours : pair of str, optional
            What each side of the line of no effect favours, the left first, as in
            ``("treatment", "placebo")``.
        title, xlabel, ylabel : str, optional
            The titles of the figure, of the axis, and of the column of names.
        ylim : pair of float, optional
            The first and the last row to draw, counted from 0 at the top.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for terms and levels, in place of the table's; see `regression_table`.

        Returns
        -------
        Axes
            The axes that hold the confidence intervals.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex + age", sf.datasets.load("lung"))
        >>> ax = sf.regression_table(fit, univariable=True).plot()
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['Univariable', 'Multivariable']
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        if self._forest is None:
            raise OptionError(
                "A forest plot needs a new table from regression_table(), or from compare() of "
                "fits with one kind of ratio. For curves, use survfit(...).plot()."
            )
        rows = {
            model: table.assign(label=self._renamed(table["label"], canvas.naming))
            for model, table in self._forest["rows"].items()
        }
        arguments: dict[str, Any] = self._forest | {"rows": rows}
        return canvas.finish(
            draw_forest(**arguments, colors=colors, favours=favours, canvas=canvas)
        )

    def _renamed(self, shown: pd.Series, naming: Naming) -> list[str]:
        """The name of each line of the forest: that of `naming`, or else the one it has `shown`."""
        names = zip(shown, self._line_names(naming), self._line_names(Naming(None)), strict=True)
        return [old if new == default else new for old, new, default in names]

    def _line_names(self, naming: Naming) -> list[str]:
        """As in `aligned_rows`, a name for each term, and then for each of its levels."""
        names = []
        for term, rows in self._numbers.groupby("term", sort=False):
            names.append(naming.name(str(term)))
            for level in rows.loc[rows["level"] != "", "level"].unique():
                is_coefficient = level.count(f":{term}") and "->" in level  # of a transition
                names.append(
                    naming.name(level) if is_coefficient else naming.value(str(term), level)
                )
        return names


@with_advice
def regression_table(
    fit: Regression,
    *,
    univariable: bool | str = False,
    labels: Mapping[Any, Any] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
    counts: bool = False,
    pvalues: str = "term",
) -> PublicationTable:
    """A publication table of a regression: hazard ratios, confidence intervals and p-values.

    It has a row for each level, including the reference, as gtsummary's ``tbl_regression`` does. A
    model without hazard ratios shows its own measure, such as time ratios.

    Parameters
    ----------
    fit : result
        A fitted regression whose coefficients are single numbers, such as one from `coxph`,
        `survreg` or `crr`.
    univariable : bool or "available"
        Also show each term fitted alone, with the same strata: on the same rows, or on all that are
        "available" for that term. An interaction is fitted with its main effects.
    labels : dict, optional
        What to call a term or its column, as in ``{"karno": "Karnofsky score"}``, and a level, as
        in ``{"adeno": "Adenocarcinoma", "sex=1": "Men"}`` or ``{"sex": {1: "Men"}}``.
    digits : int
        Decimals of the estimates. A row gets more if its confidence limits would otherwise print
        the same as its estimate.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    counts : bool
        Add the subjects and the events of each level, or of the two levels that a contrast
        compares. Rows with the same `id` are one subject, and a row of `Counts` is many.
    pvalues : {"term", "level", "both"}
        Wald's test of each whole term, of each level against its reference, or both.

    Returns
    -------
    PublicationTable
        Its `to_frame()` has `model term level reference estimate lower upper pvalue term_pvalue`,
        and with `counts` `n events`. Its `plot()` draws a forest plot.

    Notes
    -----
    The coefficients of a spline or an interaction mean nothing one at a time, so they are replaced
    by those of `fit.contrast`. A spline, or a polynomial, shows its upper quartile against its
    lower. A variable in an interaction shows its effect within each level, or at each quartile, of
    the others, and the interaction has a row for its test. The p-value beside such a variable tests
    all the terms that contain it.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ factor(sex) + age", sf.datasets.load("lung"))
    >>> table = sf.regression_table(fit, counts=True, labels={"sex": {1: "Men", 2: "Women"}})
    >>> table.to_frame()["events"].tolist()
    [112, 53, 165]
    """
    _check_fits([fit])
    layout = _Layout(Naming(labels), digits, alpha, counts, pvalues)
    available = isinstance(univariable, str)
    if available:
        check_choice("univariable", univariable, ["available"])
    effects = layout.effects(fit)
    models = {"": effects}
    fits = [fit]
    if (available or check_flag("univariable", univariable)) and len(effects):
        alone, others = _univariable(fit, effects, layout, not available)
        models = {"Univariable": alone, "Multivariable": effects}
        fits = [fit, *others]
    notes = [_footnote(fit, pvalues)]
    if available:
        counted = [each.nobs for each in fits[1:] or fits]
        sizes = f"{min(counted):,}"
        if max(counted) > min(counted):
            sizes += f" to {max(counted):,}"
        notes.append(f"Each univariable fit uses its own complete rows ({sizes}).")
    shown = {term for terms in effects["terms"] for term in terms}
    if hidden := [term for term in fit.terms if term not in shown]:
        notes.append(f"The model also has {', '.join(hidden)}, which its summary shows.")
    notes += [note for each in fits for note in each.notes]
    return layout.table(models, [fit._traits.ratio_name] * len(models), [], notes)


def _footnote(fit: Regression, pvalues: str) -> str:
    """The note under a table of one fit: its size, any strata or clusters, and its tests."""
    sample = fit.model.sample
    note = f"{_size(fit)}, {count_text(sample.heads.events)} events."
    if sample.n_dropped:
        reason = "missing values or no weight" if sample.n_weightless else "missing values"
        note += f" Left out for {reason}: {sample.n_dropped:,}."
    markers = [term.label for term in fit.model.recipe.designs[""].markers]
    if markers:
        note += f" With {' and '.join(markers)}."
    intervals = "Robust Wald" if fit.model.robust else "Wald"
    tested = {"term": "whole terms", "level": "each level", "both": "terms and of their levels"}
    return f"{note} {intervals} confidence intervals, and Wald tests of {tested[pvalues]}."


def _counts_patients(fit: Regression) -> bool:
    """Whether the fit knows its number of patients.

    Without an id, one patient may have several start-stop rows, or several rows in a cluster.
    """
    sample = fit.model.sample
    if sample.heads.subjects != sample.heads.rows:
        return True
    grouped = sample.n_clusters > 0 or fit._traits.random_effects or fit._traits.penalized
    return not grouped and "start-stop" not in sample.response_kind


def _size(fit: Regression) -> str:
    """The number of patients as text, or that of rows if it is all that is known."""
    heads = fit.model.sample.heads
    if _counts_patients(fit):
        return f"{count_text(heads.subjects)} patients"
    return f"{heads.rows:,} observations"


def _with_terms(terms: list[Key], same_rows: bool, fit: Regression) -> RegressionResults:
    """The fit with only these `terms`, and its strata, clusters and offsets."""
    return TermSearch(fit).refit(terms, same_rows)


def _univariable(
    fit: Regression, effects: pd.DataFrame, layout: _Layout, same_rows: bool
) -> tuple[pd.DataFrame, list[Any]]:
    """The rows of each term fitted alone, and those fits. Terms of one column stay together."""
    search = TermSearch(fit)
    parts = []
    fits = []
    keys = {search.label(key): key for key in search.terms}
    for term, terms in effects.drop_duplicates("term")[["term", "terms"]].to_numpy():
        chosen = [keys[label] for label in terms if label in keys]
        if len(chosen) != 1 or term not in keys:
            # The row is a variable that several terms read, and is fitted without interactions.
            chosen = [key for key in chosen if len(key) == 1]
        if chosen:
            margins = [other for other in search.terms if any(other <= key for key in chosen)]
            fits.append(fit._each_refitted(partial(_with_terms, margins, same_rows)))
            alone = layout.effects(fits[-1])
            parts.append(alone[alone["term"] == term])
    return pd.concat(parts or [effects[:0]]), fits


@with_advice
def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    labels: Mapping[Any, Any] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
    counts: bool = False,
    pvalues: str = "term",
) -> PublicationTable:
    """A publication table of several regressions side by side, with log likelihoods, AIC and BIC.

    Parameters
    ----------
    *fits : results
        Fitted regressions, of the kinds that `regression_table` takes.
    names : list of str, optional
        The heading of each fit.
    labels, digits, alpha, counts, pvalues : optional
        As in `regression_table`.

    Returns
    -------
    PublicationTable
        As that of `regression_table`. Its `plot()` draws one forest plot of all the fits.

    Examples
    --------
    >>> import survform as sf
    >>> crude = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
    >>> table = sf.compare(crude, crude.update(". ~ . + age"), names=["Crude", "Adjusted"])
    >>> table.to_frame().query("term == 'sex'")["estimate"].round(2).tolist()
    [0.59, 0.6]
    """
    _check_fits(fits)
    layout = _Layout(Naming(labels), digits, alpha, counts, pvalues)
    titles = (
        [f"Model {k + 1}" for k in range(len(fits))]
        if names is None
        else check_texts("names", names)
    )
    if len(titles) != len(fits) or len(set(titles)) < len(fits):
        raise OptionError(f"names= must have a different name for each of the {len(fits)} fits.")
    heads = [fit.model.sample.heads for fit in fits]
    if all(map(_counts_patients, fits)):
        facts = [("Patients", [count_text(each.subjects) for each in heads])]
    else:
        facts = [("Observations", [count_text(each.rows) for each in heads])]
    facts.append(("Events", [count_text(each.events) for each in heads]))
    likelihoods = [fit for fit in fits if isinstance(fit, LikelihoodResults)]
    if likelihoods:
        criteria = [(f.llf, f.aic, f.bic) if f in likelihoods else None for f in fits]
        for k, name in enumerate(("Log likelihood", "AIC", "BIC")):
            facts.append((name, [format_likelihood(each[k]) if each else "" for each in criteria]))
    notes = [f"{title}: {fit.formula}" for title, fit in zip(titles, fits, strict=True)]
    notes += [f"{t}: {note}" for t, fit in zip(titles, fits, strict=True) for note in fit.notes]
    if reason := next(filter(None, (_mismatch(likelihoods[0], f) for f in likelihoods[1:])), None):
        notes.append(f"The log likelihoods, AIC and BIC cannot be compared: {reason}.")
        warn(notes[-1])
    models = {title: layout.effects(fit) for title, fit in zip(titles, fits, strict=True)}
    return layout.table(models, [fit._traits.ratio_name for fit in fits], facts, notes)


def _check_fits(fits: Sequence[Regression]) -> None:
    """Refuse anything but regressions that have one set of coefficients."""
    odd = [f for f in fits if not isinstance(f, RegressionResults) or f._traits.by_quantile]
    if odd or not fits:
        raise OptionError(
            "This table takes regressions that have one coefficient for each column, not "
            f"{listing(type(fit).__name__ for fit in odd) or 'nothing'}. Use its summary()."
        )


def _mismatch(first: Regression, second: Regression) -> str | None:
    """Why two likelihoods are not on one scale, if they are not."""
    verbs = {first.model.verb, second.model.verb}
    if len(verbs) > 1 and verbs != {"coxph", "coxme"}:
        return "the models are of different kinds"
    if first.model.options.get("ties") != second.model.options.get("ties"):
        return "the fits treat ties differently"
    try:
        check_same_rows(first, second)
        frames = first.model.frame, second.model.frame
    except StorageError:
        return "a fit was saved without its rows, so they cannot be matched"
    except DataError:
        return "the fits use different rows, responses or weights"
    # A partial likelihood compares rows within strata, so other strata put it on another scale.
    if first.model._accepts.terms == "baseline" and not same_strata(*frames):
        return "the fits have different strata"
    return None


@dataclass
class _Layout:
    """The options that both tables share."""

    naming: Naming
    digits: int
    alpha: float
    counts: bool
    pvalues: str
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.digits, self.counts = read_digits(self.digits), check_flag("counts", self.counts)
        check_choice("pvalues", self.pvalues, ("term", "level", "both"))

    def effects(self, fit: Regression) -> pd.DataFrame:
        """A fit's rows by term and level. Their notes are kept for the table."""
        table, notes = readable_effects(fit, self.naming, self.alpha, self.counts)
        self.notes += notes
        return table

    def table(
        self,
        models: dict[str, pd.DataFrame],
        measures: Sequence[str | None],
        facts: list[tuple[str, list[str]]],
        notes: list[str],
    ) -> PublicationTable:
        """The table of the `models`' effects side by side, whose ratios are named by `measures`.

        `facts` are further rows, with a value under each model's estimates.
        """
        self.naming.check()
        level = confidence(self.alpha)
        lines = aligned_rows(models, self.pvalues)
        arguments = forest_arguments(lines, self.counts)
        first = next(iter(arguments["rows"].values()))
        per_model = arguments["right"][:-1]
        labels = ["  " * row.indent + row.label for row in first.itertuples()]
        columns = [["Term", *labels, *(name for name, _ in facts)]]

        def counted(rows: pd.DataFrame, names: list[str]) -> list[list[str]]:
            return [[name, *rows[name].fillna(""), *[""] * len(facts)] for name in names]

        columns += counted(first, arguments["left"])
        for k, (title, rows) in enumerate(arguments["rows"].items()):
            heading = f"{title} {measures[k] or 'coef'} ({level} CI)".strip()
            cells = [estimate_text(row, self.digits) for row in rows.itertuples()]
            columns += counted(rows, per_model)
            columns += [[heading, *cells, *(values[k] for _, values in facts)]]
            columns += counted(rows, ["p"])
        header, *body = map(list, zip(*columns, strict=True))
        numbers = pd.concat(models, names=["model"]).reset_index("model").reset_index(drop=True)
        counts = COUNTS if self.counts else ()
        numbers = numbers[["model", *NUMBERS, *counts]]
        forest = arguments | {"measure": measures[0], "level": level, "digits": self.digits}
        notes = list(dict.fromkeys([*notes, *self.notes]))
        if any("NE" in line[1:] for line in body):
            notes.append("NE: not estimable.")
        return PublicationTable(
            header, body, numbers, notes, forest if len({*measures}) == 1 else None
        )
