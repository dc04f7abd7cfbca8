"""Tables for papers: one fit by term and level, and several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.nesting import check_same_rows, same_strata
from survform.core.result import Result, make_summary
from survform.errors import (
    DataError,
    OptionError,
    StorageError,
    check_count,
    check_flag,
    check_texts,
    listing,
    warn,
)
from survform.habits import advising
from survform.report.table import Table, confidence, format_likelihood, format_number
from survform.tools.effects import effect_table, rename_terms
from survform.tools.likelihood_results import LikelihoodResults
from survform.tools.results import RegressionResults
from survform.tools.search import TermSearch

if TYPE_CHECKING:
    from survform.report.summary import Summary


class PublicationTable(Result):
    """A formatted table. It prints, converts to other formats, and keeps its numbers."""

    _forest: dict[str, Any] | None = None

    def __init__(
        self, header: list[str], cells: list[list[str]], numbers: pd.DataFrame, notes: list[str]
    ) -> None:
        self._header, self._cells, self._numbers, self.notes = header, cells, numbers, notes

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers, a row for each model, term and level."""
        return self._numbers.copy()

    def summary(self) -> Summary:
        return make_summary("", [Table(self._header, self._cells)], self.notes)

    def as_text(self) -> str:
        """Plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """An HTML fragment."""
        return self.summary().as_html()

    def as_latex(self) -> str:
        """LaTeX, for the booktabs package."""
        return self.summary().as_latex()

    def as_csv(self) -> str:
        """CSV of the formatted cells."""
        return self.summary().as_csv()

    def as_markdown(self) -> str:
        """Markdown."""
        return self.summary().as_markdown()


@advising
def regression_table(
    fit: Any,
    *,
    univariable: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> PublicationTable:
    """A row for each level, with the reference shown, "HR (95% CI)" and a p-value for each term.

    Parameters
    ----------
    univariable : also show each term fitted alone, on the same rows and with the same strata.
        An interaction is fitted with its margins.
    labels : what to call terms, as in ``{"karno": "Karnofsky score"}``
    digits : decimals of the estimates
    """
    _check_fits([fit])
    columns, fits = {"": effect_table(fit, alpha)}, [fit]
    if check_flag("univariable", univariable):
        search, parts = TermSearch(fit), []
        for key in search.terms:
            fits.append(search.refit([other for other in search.terms if other <= key]))
            alone = effect_table(fits[-1], alpha)
            parts.append(alone[alone["term"] == search.label(key)])
        columns = {"Univariable": pd.concat(parts), "Multivariable": columns[""]}
    sample = fit.model.sample
    notes = [
        f"{sample.nobs:,} rows, {sample.n_events:,} events, {sample.n_dropped:,} rows dropped."
    ]
    markers = [term.label for term in fit.model.recipe.designs[""].markers]
    notes[0] += f" With {' and '.join(markers)}." * bool(markers)
    notes[0] += f" {'Robust ' * fit.model.robust}Wald intervals, and Wald tests of whole terms."
    if others := [
        term
        for term in fit.terms
        if term not in set(columns["Multivariable" * univariable]["term"])
    ]:
        notes.append(f"The model also has {', '.join(others)}, which its summary shows.")
    notes += dict.fromkeys(note for each in fits for note in each.notes)
    return _layout(columns, [fit] * len(columns), [], notes, labels, digits, alpha)


@advising
def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> PublicationTable:
    """Set fits side by side, with their sizes, log likelihoods, AIC and BIC.

    `names` heads the columns. The other options are those of `regression_table`.
    """
    _check_fits(fits)
    titles = (
        [f"Model {k + 1}" for k in range(len(fits))]
        if names is None
        else check_texts("names", names)
    )
    if len(titles) != len(fits) or len(set(titles)) < len(fits):
        raise OptionError(f"names= must have a different name for each of the {len(fits)} fits.")
    facts = [("Rows", [f"{f.nobs:,}" for f in fits]), ("Events", [f"{f.n_events:,}" for f in fits])]
    likelihoods = [fit for fit in fits if isinstance(fit, LikelihoodResults)]
    for name, member in (("Log likelihood", "llf"), ("AIC", "aic"), ("BIC", "bic")) * bool(
        likelihoods
    ):
        facts.append(
            (
                name,
                [format_likelihood(getattr(f, member)) if f in likelihoods else "" for f in fits],
            )
        )
    notes = [f"{title}: {fit.formula}" for title, fit in zip(titles, fits, strict=True)]
    notes += [f"{t}: {note}" for t, fit in zip(titles, fits, strict=True) for note in fit.notes]
    if reason := next(filter(None, (_mismatch(likelihoods[0], f) for f in likelihoods[1:])), None):
        notes.append(f"The log likelihoods, AIC and BIC cannot be compared: {reason}.")
        warn(notes[-1])
    columns = {title: effect_table(fit, alpha) for title, fit in zip(titles, fits, strict=True)}
    return _layout(columns, fits, facts, notes, labels, digits, alpha)


def read_digits(digits: Any, least: int = 1) -> int:
    if (digits := check_count("digits", digits, least)) > 15:
        raise OptionError(f"digits={digits} is more than a number has. Use at most 15.")
    return int(digits)


def _check_fits(fits: Sequence[Any]) -> None:
    odd = [f for f in fits if not isinstance(f, RegressionResults) or np.ndim(f.params) != 1]
    if odd or not fits:
        raise OptionError(
            "This table takes regressions that have one coefficient for each column, not "
            f"{listing(type(fit).__name__ for fit in odd) or 'nothing'}. Use its summary()."
        )


def _mismatch(first: Any, second: Any) -> str | None:
    """Why two likelihoods are not on one scale, if they are not."""
    if first.model.verb != second.model.verb:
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
    partial = first.model.accepts.terms == "baseline"
    return "the fits have different strata" if partial and not same_strata(*frames) else None


def _layout(
    columns: dict[str, pd.DataFrame],
    fits: Sequence[Any],
    facts: list[tuple[str, list[str]]],
    notes: list[str],
    labels: Mapping[str, str] | None,
    digits: int,
    alpha: float,
) -> PublicationTable:
    digits = read_digits(digits)
    numbers = pd.concat(columns, names=["model"]).reset_index("model").reset_index(drop=True)
    header = ["Term"]
    for title, fit in zip(columns, fits, strict=True):
        header += [f"{title} {fit.ratio_name or 'coef'} ({confidence(alpha)} CI)".strip(), "p"]
    cells = []
    for term, rows in rename_terms(numbers, labels).groupby("term", sort=False):
        found = {(row.model, row.level): row for row in rows.itertuples()}
        pvalues = dict(zip(rows["model"], rows["term_pvalue"], strict=True))
        for level in dict.fromkeys(["", *rows["level"]]):
            line = [f"  {level}" if level else str(term)]
            for title in columns:
                line.append(
                    _estimate(found[title, level], digits) if (title, level) in found else ""
                )
                line.append(_pvalue(pvalues[title]) if title in pvalues and not level else "")
            cells.append(line)
    cells += [[name, *(cell for value in values for cell in (value, ""))] for name, values in facts]
    return PublicationTable(header, cells, numbers, notes)


def _estimate(row: Any, digits: int) -> str:
    if row.reference:
        return "Reference"
    if np.isnan(row.estimate):
        return "NA"
    values = row.estimate, row.lower, row.upper
    # Add decimals until the limits can be told from the estimate, and the estimate from zero.
    shown = digits
    while shown < digits + 4 and (
        len({round(v, shown) for v in values}) < 3 or not round(values[0], shown)
    ):
        shown += 1
    texts = [
        f"{v:.{shown}f}" if 0 < abs(round(v, shown)) < 1e5 else format_number(v, 2) for v in values
    ]
    return "{} ({}, {})".format(*texts)


def _pvalue(value: float) -> str:
    return "NA" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
