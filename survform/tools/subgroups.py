"""A treatment's effect within subgroups, with tests of interaction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.fit import Fit
from survform.core.result import Result, make_summary
from survform.data.columns import Columns
from survform.data.values import Factor, is_missing, numbers_of
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_alpha,
    check_count,
    check_flag,
    check_texts,
    held_warnings,
    listing,
    warn,
)
from survform.formula.evaluate import Scope, special_name
from survform.formula.parser import Node, name_node
from survform.formula.specials import Special
from survform.formula.terms import Formula, expand, labels_of, term_text
from survform.habits import advising
from survform.numerics import Array
from survform.report.plots.forest import draw_forest
from survform.report.table import Table, confidence, format_interval, journal_pvalue
from survform.tools.contrast import Change, pairs_of
from survform.tools.covariates import shown
from survform.tools.effect_contrasts import level_codes
from survform.tools.likelihood_results import LikelihoodResults
from survform.tools.plots.rows import row_values

if TYPE_CHECKING:
    from survform.report.summary import Summary

_MOST_LEVELS = 50
_EFFECT = ["estimate", "lower", "upper", "pvalue"]
_ARMS = ["n_treated", "events_treated", "n_reference", "events_reference"]


@advising
def subgroups(
    fit: Any, treatment: str, by: Any, *, reference: Any = None, alpha: float = 0.05
) -> Subgroups:
    """Estimate a treatment's effect in each level of some columns, as in a trial report.

    Parameters
    ----------
    fit : regression result
        It is refitted in each level, less the terms that are constant there.
    treatment : str
        A column of the data, which must have one effect in `fit`: no interaction and no tvc().
        Each arm is set against `reference`. A number with many values has its effect per unit.
    by : str or list of str
        Columns, or expressions such as ``"age >= 65"``. Rows in which one is missing are left out
        of its subgroups only.
    reference : optional
        The arm that the others are set against. By default it is the fit's reference level, as
        ``relevel()`` sets it, or else the first.
    alpha : float
        0.05 gives 95% limits.

    Returns
    -------
    Subgroups
        With `to_frame`, `summary` and `plot`. Where a level has one arm, no events or no finite
        estimate, its numbers are NaN and print as "NE".

    Notes
    -----
    The test of interaction adds to the model the subgroup, as a factor, and then its product with
    the treatment. It is the likelihood ratio, or Wald's test if the fit is robust, is pooled or has
    no likelihood. No p-value is adjusted for the number of subgroups.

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
        raise OptionError(f"subgroups takes a fitted regression, not a {type(fit).__name__}.")
    trial = _Trial.of(fit, treatment, reference, check_alpha(alpha))
    groups = {text: trial.read_groups(text) for text in check_texts("by", by)}
    if not groups:
        raise OptionError("by= is empty. Name some columns, as in by=['sex', 'age >= 65'].")
    everyone = np.ones(fit.nobs, bool)
    parts = [trial.rows("Overall", "", everyone, fit).assign(interaction_pvalue=np.nan)]
    for text, factor in groups.items():
        levels, informative = [], np.zeros(fit.nobs, bool)
        for code, level in enumerate(factor.labels):
            members = factor.codes == code
            refit = trial.refit(members, f"{text} = {level}")
            levels.append(trial.rows(text, level, members, refit))
            informative |= members & trial.informs(members, levels[-1])
        if missing := int((factor.codes < 0).sum()):
            trial.notes.append(f"{text} is missing in {missing:,} row(s), which it leaves out.")
        pvalue = trial.interaction_pvalue(text, informative)
        parts += [rows.assign(interaction_pvalue=pvalue) for rows in levels]
    table = pd.concat(parts, ignore_index=True).sort_values("pair", kind="stable")
    facts = [("Model", fit.heading), ("Formula", fit.formula), ("Interaction", trial.test_name)]
    arms = [(shown(value), shown(base)) for value, base in trial.pairs] * (trial.arm is not None)
    notes = list(dict.fromkeys(fit.notes + trial.notes))
    return Subgroups(treatment, arms, table, fit.ratio_name, trial.alpha, facts, notes)


def _own_reference(change: Change, arm: pd.Series) -> Any:
    """The first arm in the reference level of the fit's own factor, or None if it has no factor."""
    variables = change.fit.model.recipe.designs[""].variables
    for variable in (variables[label] for term in change.terms for label in term.variables):
        if variable.levels:
            rows = level_codes(change.fit, variable) == variable.reference_code
            return next(iter(arm[rows].drop_duplicates().sort_values()), None)
    return None


@dataclass(frozen=True)
class _Trial:
    """A fit and its treatment. `arm` has each row's, unless the treatment is a number."""

    fit: Any
    change: Change
    pairs: list[tuple[Any, Any]]
    arm: pd.Series | None
    alpha: float
    notes: list[str]

    @classmethod
    def of(cls, fit: Any, treatment: str, reference: Any, alpha: float) -> _Trial:
        change, notes = Change.of(fit, treatment)
        if others := change.modifiers + ["time"] * change.varying:
            raise OptionError(
                f"The effect of {treatment} depends on {listing(others)} in this fit, so there is "
                "no one effect to report. Fit it as a term on its own, or use contrast()."
            )
        if np.ndim(fit.params) == 2 or hasattr(fit.model, "transition_labels"):
            raise OptionError(
                f"This fit has several effects of {treatment}. Choose one with transition(a, b), "
                "or with at(quantile)."
            )
        covariate, column = change.covariate, change.covariate.column
        if not covariate.is_discrete:
            if [term.label for term in change.terms] != [treatment] or reference is not None:
                raise OptionError(
                    f"{treatment} has no arms, so it must be a plain term, whose effect is per "
                    "unit, and takes no reference=. Otherwise make it a factor in the data."
                )
            return cls(fit, change, [(1, 0)], None, alpha, notes)
        factor = Factor.of(column, treatment).used()
        arms = factor.labels if isinstance(column, Factor) else covariate.plain(covariate.distinct)
        arm = pd.Series(pd.Categorical.from_codes(factor.codes, pd.Index(arms)))
        reference = _own_reference(change, arm) if reference is None else reference
        return cls(fit, change, pairs_of(covariate, None, reference, False)[0], arm, alpha, notes)

    @property
    def treatment(self) -> str:
        return self.change.covariate.name

    @property
    def test(self) -> str:
        plain = isinstance(self.fit, LikelihoodResults) and not self.fit.model.robust
        return "lr" if plain else "wald"

    @property
    def test_name(self) -> str:
        return "likelihood-ratio test" if self.test == "lr" else "Wald test"

    def read_groups(self, text: str) -> Factor:
        if text == self.treatment:
            raise OptionError(f"{text} is the treatment, so it cannot define subgroups too.")
        factor = Factor.of(row_values(self.fit, text), text).used()
        for other in getattr(self.fit, "fits", ()):  # the imputations of a pooled fit
            theirs = Factor.of(row_values(other, text), text).with_levels(factor.labels)
            if not np.array_equal(theirs.codes, factor.codes):
                raise DataError(
                    f"{text} differs between the imputations, so its subgroups do too. Put its "
                    "interaction with the treatment in the model, and use contrast()."
                )
        if not 0 < len(factor.levels) <= _MOST_LEVELS:
            raise OptionError(
                f"{text} has {len(factor.levels):,} different values in the rows used. Make 1 to "
                f"{_MOST_LEVELS} groups of it, as with '{text} > 50' or cut()."
            )
        return factor

    def _update(self, terms: list[tuple[Node, ...]], members: Array) -> Any:
        """The fit of `terms` to some of the fitted rows."""
        model = self.fit.model
        subset = np.zeros(len(model.request.columns), bool)
        subset[model.frame.positions[members]] = True
        formula = Formula(None, tuple(terms), (), expand(model.recipe.formula).intercept)
        return self.fit.update(f". {formula.text}", subset=subset)

    def _terms_within(self, members: Array) -> list[tuple[Node, ...]]:
        """The model's terms, without the variables that are constant among `members`, and without
        the products that one of those makes zero."""
        model = self.fit.model
        scope = Scope(Columns(model.request.columns), model.request.context)
        rows = model.frame.positions[members]

        def varies(node: Node) -> bool:
            if special_name(node) in ("cluster", "offset"):
                return True
            value = scope.column(node)
            value = (value.value if isinstance(value, Special) else value)[rows]
            codes = value.codes if isinstance(value, Factor) else numbers_of(value)
            return bool((codes != codes[0]).any() or is_missing(value).any())

        def is_zero(node: Node) -> bool:
            value = scope.column(node)
            return isinstance(value, np.ndarray) and not value[rows].any()

        terms = expand(model.recipe.formula).terms
        nonzero = (term for term in terms if len(term) == 1 or not any(map(is_zero, term)))
        return [kept for term in nonzero if (kept := tuple(filter(varies, term)))]

    def refit(self, members: Array, where: str) -> Any:
        """The fit within one subgroup, or None with a note of why there is none."""
        covariate, events = self.change.covariate, self.fit.event_mask[members]
        values = pd.Series(covariate.numbers) if self.arm is None else self.arm
        reason = "it has no events" if not events.any() else ""
        reason = "it has only one arm" if values[members].nunique() < 2 else reason
        if not reason:
            try:
                with held_warnings():
                    found = self._update(self._terms_within(members), members)
            except (DataError, FormulaError) as error:
                reason = str(error).rstrip(".")
            else:
                reason = "the estimate is infinite" if self._diverged(found) else ""
        if reason:
            self.notes.append(f"NE: the effect is not estimable where {where}: {reason}.")
            return None
        for note in (note for note in found.notes if note not in self.fit.notes):
            self.notes.append(f"Where {where}: {note}")
            warn(self.notes[-1])
        return found

    def _diverged(self, found: Any) -> bool:
        """Whether it is the treatment's own coefficients that did not converge."""
        if found.converged:
            return False
        errors = []
        for fit in (self.fit, found):
            own = [fit.model.term_columns.get(term.label, []) for term in self.change.terms]
            naive = getattr(fit, "naive_bse", fit.bse).to_numpy()
            errors.append(np.nanmin(naive[np.concatenate(own).astype(int)], initial=np.inf))
        return not errors[1] < 100 * errors[0]

    def rows(self, variable: str, level: str, members: Array, fit: Any) -> pd.DataFrame:
        """A row for each pair of arms, from the `fit` to the `members` of one subgroup."""
        events, rows = self.fit.event_mask, []
        for k, pair in enumerate(self.pairs):
            row: dict[str, Any] = {"pair": k, "variable": variable, "level": level}
            row |= {"n": int(members.sum()), "events": int(events[members].sum())}
            row |= dict.fromkeys(_EFFECT, np.nan)
            if self.arm is not None:
                arms = [members & (self.arm == value).to_numpy() for value in pair]
                counts = [int(count) for arm in arms for count in (arm.sum(), events[arm].sum())]
                row |= dict(zip(_ARMS, counts, strict=True))
            # Of several arms, one may have no rows or no events while the others are estimable.
            lacking = self.arm is not None and 0 in counts[:: 2 if fit and fit.converged else 1]
            if fit is not None and lacking:
                self.notes.append(f"NE: an arm has no events where {variable} = {level}.")
            elif fit is not None:
                row |= self._effect(fit, pair, f"{variable} = {level}")
            rows.append(row)
        return pd.DataFrame(rows)

    def _effect(self, fit: Any, pair: tuple[Any, Any], where: str) -> dict[str, float]:
        try:
            with held_warnings():
                row = Change.of(fit, self.treatment)[0].table([pair], {}, self.alpha).iloc[0]
        except DataError as error:
            if fit is self.fit:
                raise
            self.notes.append(f"NE where {where}: {error}")
            return {}
        ratio = fit.ratio_name is not None
        names = (
            ["ratio", "ratio_lower", "ratio_upper"] if ratio else ["difference", "lower", "upper"]
        )
        numbers = row[[*names, "pvalue"]].astype(float)
        return dict(zip(_EFFECT, numbers, strict=True))

    def informs(self, members: Array, rows: pd.DataFrame) -> bool:
        """Whether a subgroup belongs in the test of interaction.

        One without events would only add to its degrees of freedom. An infinite estimate leaves
        the likelihood ratio sound, but not Wald's test.
        """
        if self.test == "wald" and rows["estimate"].isna().any():
            return False
        return bool(self.fit.event_mask[members].any())

    def interaction_pvalue(self, text: str, members: Array) -> float:
        factor = Factor.of(row_values(self.fit, text), text)[members].used()
        if len(factor.levels) < 2:
            return np.nan
        source = name_node(text).text if text in self.fit.model.request.columns else text
        group = expand(f"~ factor({source})").terms[0]
        labels = [[term.label] for term in self.change.terms]
        try:
            with held_warnings():
                terms = self._terms_within(members)
                products = [t + group for t in terms if [node.label for node in t] in labels]
                # Columns that the model has already come out aliased, and are not counted.
                full = self._update([*terms, group, *products], members)
                wanted = [labels_of(term_text(term))[0] for term in products]
                design = full.model.recipe.designs[""]
                tested = [t.label for t in design.terms if frozenset(t.variables) in wanted]
                return (
                    float(full.reported_test(self.test, terms=tested).pvalue) if tested else np.nan
                )
        except (DataError, FormulaError) as error:
            self.notes.append(f"NE: the interaction with {text} cannot be tested. {error}")
            return np.nan


class Subgroups(Result):
    """A treatment's effect in each subgroup, as `subgroups` gives it.

    Attributes
    ----------
    treatment : str
        The column whose effect is estimated.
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
        self.treatment, self.ratio_name, self.notes = treatment, ratio_name, notes
        self._arms, self._table = arms, table.reset_index(drop=True)
        self._alpha, self._facts = alpha, facts

    def to_frame(self, arms: bool = False) -> pd.DataFrame:
        """The overall row, then a row for each level.

        Parameters
        ----------
        arms : bool
            Add `n_treated events_treated n_reference events_reference`.

        Returns
        -------
        DataFrame
            For each `variable` and `level`, its `n` rows and its `events`, the treatment's
            `ratio` with the limits `lower` and `upper` and its `pvalue`, and the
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
        table = self._table[names + _ARMS * arms]
        if len(self._arms) > 1:
            table = table.assign(value=[self._arms[k][0] for k in self._table["pair"]])
        return table.rename(columns={"estimate": "ratio" if self.ratio_name else "difference"})

    def _lines(self, pair: int, labels: Mapping[str, str]) -> tuple[pd.DataFrame, list[str]]:
        """The lines of a report on one pair of arms, and the names of its columns of counts."""
        table = self._table[self._table["pair"] == pair].reset_index(drop=True)
        columns = {"Events/rows": ("events", "n")}
        if self._arms:
            treated, base = (f"{self.treatment} = {arm}" for arm in self._arms[pair])
            columns = {treated: (_ARMS[1], _ARMS[0]), base: (_ARMS[3], _ARMS[2])}
        lines = table.assign(label=table["level"], indent=1, kind="effect")
        for name, (events, size) in columns.items():
            lines[name] = [f"{a:,}/{b:,}" for a, b in zip(table[events], table[size], strict=True)]
        lines["p"] = table["pvalue"].map(journal_pvalue)
        lines.loc[0, ["label", "indent", "kind"]] = "Overall", 0, "overall"
        first = table[1:].drop_duplicates("variable")
        headers = pd.DataFrame({"label": [labels.get(name, name) for name in first["variable"]]})
        headers = headers.set_axis(first.index).assign(kind="header", indent=0)
        headers["Interaction p"] = first["interaction_pvalue"].map(journal_pvalue)
        return pd.concat([headers, lines]).sort_index(kind="stable"), list(columns)

    def _comparison(self, pair: int) -> str:
        if not self._arms:
            return f"{self.treatment}, per unit"
        return "{}: {} vs {}".format(self.treatment, *self._arms[pair])

    def summary(self) -> Summary:
        """A report of each arm's events and rows, the effects, and the tests of interaction.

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
        tables = [Table.of_facts(self._facts + [("Counts", "events/rows")] * bool(self._arms))]
        effect = f"{self.ratio_name or 'Difference'} ({confidence(self._alpha)} CI)"
        for pair in range(max(len(self._arms), 1)):
            lines, counts = self._lines(pair, {})
            lines["Subgroup"] = np.where(lines["indent"], "  ", "") + lines["label"].to_numpy(str)
            numbers = lines[["estimate", "lower", "upper"]].to_numpy()
            intervals = [format_interval(*row) for row in numbers]
            lines[effect] = np.where(lines["kind"] == "header", "", intervals)
            cells = lines[["Subgroup", *counts, effect, "p", "Interaction p"]].fillna("")
            title = self._comparison(pair)
            tables.append(Table(list(cells), cells.to_numpy().tolist(), title=title))
        return make_summary("Subgroup analysis", tables, self.notes)

    def plot(
        self,
        *,
        value: Any = None,
        labels: Mapping[str, str] | None = None,
        digits: int = 2,
        xlim: Any = None,
        ax: Any = None,
    ) -> Any:
        """The forest: each arm's events and rows, a line at the overall effect, and the tests.

        Parameters
        ----------
        value : optional
            With more than two arms, the one to draw against the reference.
        labels : dict, optional
            Names to show for the variables of `by`.
        digits : int
            Decimals of the estimates.
        xlim : pair, optional
            The range of the axis. An interval that goes beyond it ends in an arrow.

        Returns
        -------
        matplotlib.axes.Axes
            Those that were drawn on.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ trt", sf.datasets.load("veteran"))
        >>> ax = sf.subgroups(fit, "trt", "age >= 65").plot(labels={"age >= 65": "Elderly"})
        """
        values = [arm for arm, _ in self._arms]
        if (value is not None or len(values) > 1) and shown(value) not in values:
            raise OptionError(f"value= must be one of the arms {listing(values) or 'of a factor'}.")
        known = list(self._table.loc[1:, "variable"].unique())
        if labels is not None and not (isinstance(labels, Mapping) and set(labels) <= set(known)):
            raise OptionError(f"labels must be a dict whose keys are among {listing(known, 12)}.")
        lines, counts = self._lines(
            0 if value is None else values.index(shown(value)), labels or {}
        )
        headings = [f"{name}\nEvents/rows" if self._arms else name for name in counts]
        return draw_forest(
            lines.rename(columns=dict(zip(counts, headings, strict=True))),
            measure=self.ratio_name,
            level=confidence(self._alpha),
            heading="Subgroup" if self._arms else self._comparison(0),
            left=headings,
            right=["Interaction p"],
            digits=check_count("digits", digits),
            overall=lines["estimate"].iloc[0],
            xlim=xlim,
            ax=ax,
        )
