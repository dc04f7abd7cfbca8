"""A treatment's effect within subgroups, with tests of interaction.

`_Trial` estimates and tests, and `Subgroups` reports. An *arm* is a level of the treatment, and
"NE" stands for not estimable. The refits are in `fits`, and the default test in `heterogeneity`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.subgroups.fits import fit_within, formula_within, subgroup_factor
from survform.analysis.subgroups.heterogeneity import Effects, equality_pvalue, few_clusters_caution
from survform.base.contract import Regression, maximizes_likelihood
from survform.base.covariates import columns_of, shown
from survform.base.fit import Fit
from survform.base.headcounts import roster_of
from survform.base.result import Result
from survform.data.values import Factor
from survform.effects.contrast import Change, pairs_of
from survform.effects.effect_contrasts import level_codes
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    check_texts,
    held_warnings,
    listing,
    warn,
)
from survform.formula.headcount import count_text
from survform.formula.parser import name_node
from survform.formula.terms import expand, labels_of, term_text
from survform.numerics import Array
from survform.report.labels import Naming, plain_level
from survform.report.plots.canvas import Canvas
from survform.report.plots.forest import draw_forest
from survform.report.summary import Summary
from survform.report.table import Table, confidence, format_interval, journal_pvalue
from survform.results.likelihood import LikelihoodResults

_MOST_LEVELS = 50
"""A column with more values is surely a measurement that was meant to be cut into groups."""
_DIVERGED_ERROR = 100
"""In a subgroup whose fit did not converge, a standard error this many times the overall one marks
an infinite estimate. A subgroup would otherwise need a ten-thousandth of the information."""
_EFFECT = ["estimate", "lower", "upper", "pvalue"]
_ARMS = ["n_treated", "events_treated", "n_reference", "events_reference"]


@with_advice
def subgroups(
    fit: Regression,
    treatment: str,
    by: Any,
    *,
    reference: Any = None,
    alpha: float = 0.05,
    interaction: str = "separate",
) -> Subgroups:
    """Subgroup analysis: the treatment effect in each subgroup, with tests of interaction.

    The result's `plot` is the forest plot of a trial report.

    Parameters
    ----------
    fit : regression result
        It is refitted in each subgroup, without the terms that are constant there.
    treatment : str
        A column of the data, which must have one effect in `fit`: no interaction and no tvc(). Each
        arm is compared with `reference`. For a continuous treatment the effect is that of an
        increase of 1, as it is for a term of the fit, such as ``"log(crp)"``.
    by : str or list of str
        Columns, or expressions such as ``"age >= 65"``. Rows in which one is missing are left out
        of its subgroups only.
    reference : optional
        The arm that the others are compared with. By default it is the fit's reference level, as
        ``relevel()`` sets it, or else the first.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    interaction : {"separate", "joint"}
        The test of interaction. "separate" compares the subgroups' own estimates, and "joint" tests
        a treatment-by-subgroup term in one model of all the patients.

    Returns
    -------
    Subgroups
        With `to_frame`, `summary` and `plot`. Where a level has one arm, no events or no finite
        estimate, its numbers are NaN and print as "NE" (not estimable).

    Notes
    -----
    The "separate" test is Wald's, that the levels' estimates are equal. Each level has its own
    baseline, covariate effects and propensity. It accounts for clusters and sampling units that
    span levels, and leaves out the levels that are not estimable.

    The "joint" test adds to the model the subgroup, as a factor, and then its product with the
    treatment. It is the likelihood ratio, or Wald's test if the fit is robust, is pooled or has no
    likelihood. It rejects too often if the levels differ in the shape of their baseline hazard,
    in a covariate's effect or in how treatment was chosen.

    No p-value is adjusted for the number of subgroups.

    References
    ----------
    Wang, Lagakos, Ware, Hunter and Drazen (2007). Statistics in medicine: reporting of subgroup
    analyses in clinical trials. New England Journal of Medicine 357, 2189-2194.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ trt + karno", sf.datasets.load("veteran"))
    >>> sf.subgroups(fit, "trt", "prior").to_frame()[["variable", "level", "n", "ratio"]].round(2)
      variable level    n  ratio
    0  Overall        137   1.19
    1    prior     0   97   1.45
    2    prior    10   40   0.75
    """
    if not isinstance(fit, Fit):
        raise OptionError(
            f"subgroups takes a fitted regression, not a {type(fit).__name__}. Give the result of "
            "a function such as coxph or survreg."
        )
    separate = check_choice("interaction", interaction, ("separate", "joint")) == "separate"
    trial = _Trial.of(fit, treatment, reference, check_alpha(alpha))
    groups = {text: trial.read_groups(text) for text in check_texts("by", by)}
    if not groups:
        raise OptionError("by= is empty. Name some columns, as in by=['sex', 'age >= 65'].")
    everyone = np.ones(fit.nobs, bool)
    parts = [trial.rows("Overall", "", everyone, fit).assign(interaction_pvalue=np.nan)]
    for text, factor in groups.items():
        levels, refits = [], []
        codes = factor.codes[fit.model.frame.positions]
        for code, level in enumerate(factor.labels):
            refits.append(trial.refit(factor.codes == code, f"{text} = {level}"))
            levels.append(trial.rows(text, level, codes == code, refits[-1]))
        if missing := int((codes < 0).sum()):
            trial.notes.append(f"{text} is missing in {missing:,} row(s), which it leaves out.")
        if separate:
            pvalue = trial.separate_pvalue(text, refits, levels)
        else:
            pvalue = trial.joint_pvalue(text, factor, levels)
        parts += [rows.assign(interaction_pvalue=pvalue) for rows in levels]
    table = pd.concat(parts, ignore_index=True).sort_values("pair", kind="stable")
    test = "Wald test that the subgroups' estimates are equal" if separate else trial.test_name
    facts = [("Model", fit._heading), ("Formula", fit.formula), ("Interaction", test)]
    arms = [] if trial.arm is None else [(shown(value), shown(base)) for value, base in trial.pairs]
    frame = fit.model.frame
    if frame.response.entry is not None and "id" not in frame.groups:
        facts.append(("N", "counts rows; id= in the fit would count patients"))
    notes = list(dict.fromkeys(fit.notes + trial.notes))
    return Subgroups(treatment, arms, table, fit._traits.ratio_name, trial.alpha, facts, notes)


def _column_behind(fit: Regression, treatment: str) -> str:
    """The column of the data that a treatment such as "log(crp)" or "factor(arm)" reads."""
    recipe = fit.model.recipe
    for term in recipe.designs[""].terms:
        if isinstance(treatment, str) and term.label.replace(" ", "") == treatment.replace(" ", ""):
            names = columns_of(recipe, [term])
            if len(names) != 1:
                raise OptionError(
                    f"The treatment {treatment} is not made of one column. Add it to the data as "
                    "a column, and fit that."
                )
            return names[0]
    return treatment


def _has_arms(change: Change, treatment: str) -> bool:
    """Whether the treatment is the values of a column, or a factor with a level for each."""
    covariate = change.covariate
    if treatment == covariate.name or not covariate.is_discrete:
        return covariate.is_discrete
    design = change.fit.model.recipe.designs[""]
    levels = design.variables[change.terms[0].variables[0]].levels
    return len(levels or ()) == len(Factor.of(covariate.column, treatment).used().levels)


def _dose(change: Change, treatment: str, reference: Any) -> Array:
    """Each row's value of a treatment that has no arms, which must be one column of the design."""
    labels = [term.label for term in change.terms]
    if len(labels) != 1 or len(change.terms[0].columns) != 1 or change.in_offset:
        raise OptionError(
            f"{treatment} has no arms, and no one coefficient for an effect per unit. Make it a "
            "factor in the data, or a plain term."
        )
    if treatment == change.covariate.name != labels[0]:
        raise OptionError(
            f"{treatment} has no arms, and the model reads it as {labels[0]}. For the effect per "
            f"unit of that, give treatment={labels[0]!r}."
        )
    if reference is not None:
        raise OptionError(f"{treatment} has no arms, so its effect is per unit. Remove reference=.")
    dose: Array = change.fit.model.frame.exog[:, change.terms[0].start]
    if not np.ptp(dose):
        raise DataError(f"{treatment} is constant in the rows used, so it has no effect.")
    return dose


def _fitted_reference(change: Change, arm: pd.Series) -> Any:
    """The first arm in the reference level of the fit's own factor, or None if it has no factor."""
    variables = change.fit.model.recipe.designs[""].variables
    for variable in (variables[label] for term in change.terms for label in term.variables):
        if variable.levels:
            rows = level_codes(change.fit, variable) == variable.reference_code
            return next(iter(arm[rows].drop_duplicates().sort_values()), None)
    return None


@dataclass(frozen=True)
class _Trial:
    """A fit and its treatment. `arm` has each row's, unless the treatment is a number.

    A number has each row's `dose`, and one pair of values that are `span` units of it apart.
    """

    fit: Regression
    change: Change
    pairs: list[tuple[Any, Any]]
    arm: pd.Series | None
    alpha: float
    notes: list[str]
    dose: Array | None = None
    span: float = 1.0

    @classmethod
    def of(cls, fit: Regression, treatment: str, reference: Any, alpha: float) -> _Trial:
        change, notes = Change.of(fit, _column_behind(fit, treatment))
        others = [*change.modifiers, "time"] if change.varying else change.modifiers
        if others:
            raise OptionError(
                f"The effect of {treatment} depends on {listing(others)} in this fit, so there is "
                "no one effect to report. Fit it as a term on its own, or use contrast()."
            )
        if fit._traits.by_quantile or fit._traits.transitions:
            raise OptionError(
                f"This fit has several effects of {treatment}. Choose one with transition(a, b), "
                "or with at(quantile)."
            )
        covariate = change.covariate
        column = change.covariate.column
        if not _has_arms(change, treatment):
            dose = _dose(change, treatment, reference)
            ends = np.array([dose.argmax(), dose.argmin()])
            if isinstance(column, Factor):
                high, low = (column.labels[code] for code in column.codes[ends])
            else:
                high, low = covariate.plain(covariate.numbers[ends])
            return cls(fit, change, [(high, low)], None, alpha, notes, dose, float(np.ptp(dose)))
        factor = Factor.of(column, treatment).used()
        arms = factor.labels if isinstance(column, Factor) else covariate.plain(covariate.distinct)
        arm = pd.Series(pd.Categorical.from_codes(factor.codes, pd.Index(arms)))
        reference = _fitted_reference(change, arm) if reference is None else reference
        return cls(fit, change, pairs_of(covariate, None, reference, False)[0], arm, alpha, notes)

    @property
    def treatment(self) -> str:
        return self.change.covariate.name

    @property
    def test(self) -> str:
        """Which test the joint model gets: the likelihood ratio wherever it is valid."""
        plain = isinstance(self.fit, LikelihoodResults) and not self.fit.model.robust
        return "lr" if plain else "wald"

    @property
    def test_name(self) -> str:
        return "likelihood-ratio test" if self.test == "lr" else "Wald test"

    def read_groups(self, text: str) -> Factor:
        """The subgroups that one item of ``by=`` defines."""
        if text == self.treatment:
            raise OptionError(
                f"{text} is the treatment, so it cannot define subgroups too. Remove it from by=."
            )
        factor = subgroup_factor(self.fit, text)
        if not 0 < len(factor.levels) <= _MOST_LEVELS:
            raise OptionError(
                f"{text} has {len(factor.levels):,} different values in the rows used. Make 1 to "
                f"{_MOST_LEVELS} groups of it, as with '{text} > 50' or cut()."
            )
        return factor

    def refit(self, inside: Array, where: str) -> Regression | None:
        """The fit to the table's rows `inside` a subgroup, or None with a note of why not."""
        members = inside[self.fit.model.frame.positions]
        events = self.fit._event_mask[members]
        values = pd.Series(self.dose) if self.arm is None else self.arm
        if values[members].nunique() < 2:
            reason = "it has only one arm"
        elif not events.any():
            reason = "it has no events"
        else:
            try:
                with held_warnings():
                    refit = fit_within(self.fit, inside)
            except (DataError, FormulaError) as error:
                reason = str(error).rstrip(".")
            else:
                reason = "the estimate is infinite" if self._diverged(refit) else ""
        if reason:
            self.notes.append(f"NE: the effect is not estimable where {where}: {reason}.")
            return None
        for note in (note for note in refit.notes if note not in self.fit.notes):
            self.notes.append(f"Where {where}: {note}")
            warn(self.notes[-1])
        return refit

    def _diverged(self, refit: Regression) -> bool:
        """Whether it is the treatment's own coefficients that did not converge."""
        if refit.converged:
            return False
        errors = []
        for fit in (self.fit, refit):
            columns: list[Any] = [
                fit.model.term_columns.get(term.label, []) for term in self.change.terms
            ]
            naive = (fit.naive_bse if maximizes_likelihood(fit) else fit.bse).to_numpy()
            errors.append(np.nanmin(naive[np.concatenate(columns).astype(int)], initial=np.inf))
        overall, in_subgroup = errors
        return not in_subgroup < _DIVERGED_ERROR * overall  # so that NaN counts as diverged

    def rows(
        self, variable: str, level: str, members: Array, fit: Regression | None
    ) -> pd.DataFrame:
        """A row for each pair of arms, from the `fit` to the `members` of one subgroup."""
        roster = roster_of(self.fit)
        rows = []
        heads = roster[members].count()
        converged = fit is not None and fit.converged
        for k, pair in enumerate(self.pairs):
            row: dict[str, Any] = {"pair": k, "variable": variable, "level": level}
            row |= {"n": heads.subjects, "events": heads.events}
            row |= dict.fromkeys(_EFFECT, np.nan)
            arms = []
            if self.arm is not None:
                arms = [roster[members & (self.arm == value).to_numpy()].count() for value in pair]
                counts = [count for arm in arms for count in (arm.subjects, arm.events)]
                row |= dict(zip(_ARMS, counts, strict=True))
            # Of several arms, one may have no rows or no events while the others are estimable.
            # A fit that converged needs only that each arm has rows.
            empty_arm = any(arm.rows == 0 for arm in arms)
            eventless_arm = any(arm.events == 0 for arm in arms)
            lacking = empty_arm or (eventless_arm and not converged)
            if fit is not None and lacking:
                self.notes.append(f"NE: an arm has no events where {variable} = {level}.")
            elif fit is not None:
                row |= self._effect(fit, pair, f"{variable} = {level}")
            rows.append(row)
        return pd.DataFrame(rows)

    def _effect(self, fit: Regression, pair: tuple[Any, Any], where: str) -> dict[str, float]:
        """The `_EFFECT` columns for a pair of arms, or nothing and a note of why."""
        try:
            with held_warnings():
                row = Change.of(fit, self.treatment)[0].table([pair], {}, self.alpha).iloc[0]
        except DataError as error:
            if fit is self.fit:
                raise
            self.notes.append(f"NE where {where}: {error}")
            return {}
        numbers = row[["difference", "lower", "upper"]].to_numpy(float) / self.span
        if fit._traits.ratio_name is not None:
            with np.errstate(over="ignore"):
                numbers = np.exp(numbers)
        return dict(zip(_EFFECT, [*numbers, float(row["pvalue"])], strict=True))

    def separate_pvalue(
        self, text: str, refits: list[Regression | None], levels: list[pd.DataFrame]
    ) -> float:
        """The test that the estimates in the rows of all `levels` are equal."""
        effects = []
        for fit, rows in zip(refits, levels, strict=True):
            estimated = np.flatnonzero(rows["estimate"].notna())
            if fit is not None and len(estimated):
                with held_warnings():
                    change = Change.of(fit, self.treatment)[0]
                    matrix = change.differences([self.pairs[k] for k in estimated])
                effects.append(Effects(fit, matrix, estimated))
        pvalue = equality_pvalue(self.fit, effects)
        caution = few_clusters_caution(self.fit, effects, pvalue)
        if caution:
            self.notes.append(f"The test of interaction with {text} {caution}")
            warn(self.notes[-1])
        if np.isnan(pvalue) and len(levels) > 1:
            self.notes.append(
                f"NE: the interaction with {text} cannot be tested. It needs two levels with "
                "estimates and standard errors, and more clusters than levels."
            )
        elif any(rows["estimate"].isna().any() for rows in levels):
            self.notes.append(f"The test of interaction with {text} leaves out what is NE.")
        return pvalue

    def _informs(self, members: Array, rows: pd.DataFrame) -> bool:
        """Whether a subgroup belongs in the joint test.

        One without events would only add to its degrees of freedom. An infinite estimate leaves
        the likelihood ratio sound, but not Wald's test.
        """
        if self.test == "wald" and rows["estimate"].isna().any():
            return False
        return bool(self.fit._event_mask[members].any())

    def joint_pvalue(self, text: str, factor: Factor, levels: list[pd.DataFrame]) -> float:
        """The test of the treatment's product with the subgroup, in one model of all `levels`."""
        codes = factor.codes[self.fit.model.frame.positions]
        informative = [k for k, rows in enumerate(levels) if self._informs(codes == k, rows)]
        if len(informative) < 2:
            return np.nan
        inside = np.isin(factor.codes, informative)
        source = name_node(text).text if text in self.fit.model.request.columns else text
        group = expand(f"~ factor({source})").terms[0]
        labels = [[term.label] for term in self.change.terms]
        try:
            with held_warnings():
                terms = formula_within(self.fit, self.fit.model.recipe.formula, inside).terms
                products = [t + group for t in terms if [node.label for node in t] in labels]
                # Columns that the model has already come out aliased, and are not counted.
                full: Any = fit_within(self.fit, inside, [group, *products])
                wanted = [labels_of(term_text(term))[0] for term in products]
                design = full.model.recipe.designs[""]
                tested = [t.label for t in design.terms if frozenset(t.variables) in wanted]
                return (
                    float(full._reported_test(self.test, terms=tested).pvalue) if tested else np.nan
                )
        except (DataError, FormulaError) as error:
            self.notes.append(f"NE: the interaction with {text} cannot be tested. {error}")
            return np.nan


class Subgroups(Result):
    """A treatment's effect in each subgroup, as `subgroups` gives it.

    Attributes
    ----------
    treatment : str
        The column or term whose effect is estimated.
    notes : list of str
        Why an effect is not estimable, and the warnings of the fits.
    """

    def __init__(
        self,
        treatment: str,
        arms: list[tuple[str, str]],
        table: pd.DataFrame,
        ratio_name: str | None,
        alpha: float,
        facts: list[tuple[str, str]],
        notes: list[str],
    ) -> None:
        self.treatment = treatment
        self._ratio_name = ratio_name
        self.notes = notes
        self._arms = arms
        self._table = table.reset_index(drop=True)
        self._alpha = alpha
        self._facts = facts

    @with_advice
    def to_frame(self, arms: bool = False) -> pd.DataFrame:
        """The overall row, then a row for each level.

        Parameters
        ----------
        arms : bool
            Add `n_treated events_treated n_reference events_reference`.

        Returns
        -------
        DataFrame
            For each `variable` and `level`, its `n` subjects and its `events`, the treatment's
            `ratio` with the confidence limits `lower` and `upper` and its `pvalue`, and the
            `interaction_pvalue`, which tests that the effect is the same at all levels. A model
            that has no ratio has `difference` in its place. With more than two arms the rows are
            repeated for each, and a last column `value` names it.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ trt", sf.datasets.load("veteran"))
        >>> sf.subgroups(fit, "trt", "prior").to_frame(arms=True)["n_treated"].tolist()
        [68, 49, 19]
        """
        if check_flag("arms", arms) and not self._arms:
            raise OptionError(f"{self.treatment} is a number, so it has no arms. Remove arms=.")
        names = ["variable", "level", "n", "events", *_EFFECT, "interaction_pvalue"]
        if arms:
            names += _ARMS
        table = self._table[names]
        if len(self._arms) > 1:
            table = table.assign(value=[self._arms[k][0] for k in self._table["pair"]])
        return table.rename(columns={"estimate": "ratio" if self._ratio_name else "difference"})

    def _lines(self, pair: int, naming: Naming) -> tuple[pd.DataFrame, list[str]]:
        """The lines of a report on one pair of arms, and the names of its columns of counts."""
        table = self._table[self._table["pair"] == pair].reset_index(drop=True)
        columns = {"Events/N": ("events", "n")}
        if self._arms:
            treated, base = (naming.group(self.treatment, arm, " = ") for arm in self._arms[pair])
            if treated == base:
                raise OptionError(
                    f"labels= must give different names to the arms of {self.treatment}."
                )
            columns = {treated: (_ARMS[1], _ARMS[0]), base: (_ARMS[3], _ARMS[2])}
        levels = map(naming.value, table["variable"][1:], table["level"][1:])
        lines = table.assign(label=["", *levels], indent=1, kind="effect")
        for name, (events, size) in columns.items():
            lines[name] = table[events].map(count_text) + "/" + table[size].map(count_text)
        lines["p"] = table["pvalue"].map(journal_pvalue)
        lines.loc[0, ["label", "indent", "kind"]] = "Overall", 0, "overall"
        first = table[1:].drop_duplicates("variable")
        headers = pd.DataFrame({"label": [naming.variable(name) for name in first["variable"]]})
        headers = headers.set_axis(first.index).assign(kind="header", indent=0)
        headers["Interaction p"] = first["interaction_pvalue"].map(journal_pvalue)
        return pd.concat([headers, lines]).sort_index(kind="stable"), list(columns)

    def _comparison(self, pair: int) -> str:
        """The title of the report on one pair of arms."""
        if not self._arms:
            return f"{self.treatment}, per unit"
        return "{}: {} vs {}".format(self.treatment, *map(plain_level, self._arms[pair]))

    @with_advice
    def summary(self) -> Summary:
        """A report of each arm's events and subjects, the effects, and the tests of interaction.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ trt", sf.datasets.load("veteran"))
        >>> "Interaction p" in sf.subgroups(fit, "trt", "age >= 65").summary().as_text()
        True
        """
        facts = [*self._facts, ("Counts", "events/N")] if self._arms else self._facts
        tables = [Table.of_facts(facts)]
        effect = f"{self._ratio_name or 'Difference'} ({confidence(self._alpha)} CI)"
        for pair in range(max(len(self._arms), 1)):
            lines, counts = self._lines(pair, Naming(None))
            lines["Subgroup"] = np.where(lines["indent"], "  ", "") + lines["label"].to_numpy(str)
            numbers = lines[["estimate", "lower", "upper"]].to_numpy()
            intervals = [format_interval(*row) for row in numbers]
            lines[effect] = np.where(lines["kind"] == "header", "", intervals)
            cells = lines[["Subgroup", *counts, effect, "p", "Interaction p"]].fillna("")
            title = self._comparison(pair)
            tables.append(Table(list(cells), cells.to_numpy().tolist(), title=title))
        return Summary("Subgroup analysis", tables, self.notes)

    @with_advice
    def plot(
        self,
        *,
        value: Any = None,
        labels: Any = None,
        digits: int = 2,
        favours: tuple[str, str] | None = None,
        xlim: Any = None,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
    ) -> Any:
        """Draw the subgroup forest plot, with each arm's counts and the tests of interaction.

        Parameters
        ----------
        value : optional
            With more than two arms, the one to draw against the reference.
        labels : dict, optional
            Names for the treatment, the variables of `by` and their levels, as in
            `regression_table`.
        digits : int
            Decimals of the estimates.
        favours : pair of str, optional
            What each side of the line of no effect favours, the left first, as in
            ``("treatment", "placebo")``.
        xlim : pair, optional
            The range of the axis. An interval that goes beyond it ends in an arrow.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title, xlabel, ylabel : str, optional
            The titles of the figure, of the axis, and of the column of names.
        ylim : pair of float, optional
            The first and the last row to draw, counted from 0 at the top.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ trt", sf.datasets.load("veteran"))
        >>> ax = sf.subgroups(fit, "trt", "age >= 65").plot(labels={"age >= 65": "Elderly"})
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        values = [arm for arm, _ in self._arms]
        if (value is not None or len(values) > 1) and shown(value) not in values:
            raise OptionError(f"value= must be one of the arms {listing(values) or 'of a factor'}.")
        treatment = canvas.naming.name(self.treatment)
        lines, counts = self._lines(
            0 if value is None else values.index(shown(value)), canvas.naming
        )
        headings = [f"{name}\nEvents/N" if self._arms else name for name in counts]
        return canvas.finish(
            draw_forest(
                lines.rename(columns=dict(zip(counts, headings, strict=True))),
                measure=self._ratio_name,
                level=confidence(self._alpha),
                heading="Subgroup" if self._arms else f"{treatment}, per unit",
                left=headings,
                right=["Interaction p"],
                digits=check_count("digits", digits),
                overall=lines["estimate"].iloc[0],
                favours=favours,
                canvas=canvas,
            )
        )
