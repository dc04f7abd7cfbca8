"""Refitting a model with other terms, always on the same rows."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.data.values import Logical, is_missing
from survform.errors import (
    DataError,
    FormulaError,
    check_texts,
    held_warnings,
    listing,
    warn,
)
from survform.formula import terms as algebra
from survform.formula.evaluate import Scope, special_name
from survform.formula.specials import WITHOUT_COLUMNS, Special
from survform.inference.tails import chi2_pvalue
from survform.progress import track

Key = frozenset[str]
"""A term, as the set of its variables."""


_SAME_SIZE = 1e-8
"""Effective numbers of parameters that are this near differ only by rounding."""


@dataclass(frozen=True)
class _Score:
    """What selection needs of a fit. `size` is its (effective) number of parameters."""

    loglik: float
    size: float
    converged: bool


class TermSearch:
    """Models made of some of the terms in a scope, all fitted to the rows complete in all of it.

    A model is a sequence of keys of `terms`. `start` is the fit's own, and `keep` may not be
    dropped. `fixed` has the strata, clusters and offsets, which every model has.
    """

    def __init__(
        self, fit: Regression, scope: Any = None, keep: Any = (), progress: bool = False
    ) -> None:
        self.fit = fit
        self.progress = progress
        formula = fit.model.recipe.formula
        parsed = algebra.expand(formula)
        self.intercept = parsed.intercept
        self.fixed = [term[0].text for term in parsed.terms if _is_marker(term)]
        self.terms = {_key(term): term for term in parsed.terms if not _is_marker(term)}
        self.start = list(self.terms)
        for term in _terms_of(scope, formula):
            if not _is_marker(term):
                self.terms.setdefault(_key(term), term)
            elif term[0].text not in self.fixed:
                raise FormulaError(
                    f"{term[0].text} cannot be selected. Put it in the model itself."
                )
        self.keep = [_key(term) for term in _terms_of(keep, formula) if not _is_marker(term)]
        if strangers := [key for key in self.keep if key not in self.terms]:
            raise FormulaError(
                f"keep= has {listing(map(':'.join, strangers))}, which is in neither the model "
                "nor the scope."
            )
        self.changes = self._common_rows()
        self.scores: dict[frozenset[Key], _Score] = {}
        self.history: list[dict[str, Any]] = []

    def _common_rows(self) -> dict[str, Any]:
        """Arguments that count a row as missing if any term of the scope is missing there."""
        request = self.fit.model.request
        used = self.fit.model.frame.positions
        scope = Scope(request.columns, request.context)
        complete = np.ones(len(request.columns), bool)
        blamed = []
        # A variable that the fit's formula subtracts has still cost it the rows that lack it.
        nodes = [*request.expanded.variables, *(v for term in self.terms.values() for v in term)]
        for node in {v.text: v for v in nodes}.values():
            value = scope.column(node)
            absent = is_missing(value.value if isinstance(value, Special) else value)
            if absent[used].any():
                blamed.append(node.label)
            complete &= ~absent
        if blamed:
            problem = (
                f"{listing(blamed)} is missing in {(~complete[used]).sum():,} of the fit's rows."
            )
            if request.missing == "raise":
                raise DataError(f"{problem} Fill them in, or use missing='drop'.")
            warn(f"{problem} Those are left out of every model, so that all can be compared.")
        wanted = np.ones(len(complete)) if request.subset is None else request.subset
        # Rows that the weights trim stay in, since each imputation of a pooled fit trims others.
        lost = (wanted != 0) & ~complete & (request.missing == "drop")
        return {"subset": Logical(np.where(lost, np.nan, wanted))} if lost.any() else {}

    def label(self, key: Key) -> str:
        return algebra.term_label(self.terms[key])

    def refit(self, keys: Sequence[Key], same_rows: bool = True) -> Any:
        """The fit with these terms: on the common rows, or else on all that are complete for it."""
        terms = [algebra.term_text(self.terms[key]) for key in keys]
        formula = ". ~ " + " + ".join([str(int(self.intercept)), *terms, *self.fixed])
        with held_warnings():
            return self.fit.update(formula, **(self.changes if same_rows else {}))

    def score(self, keys: Sequence[Key]) -> _Score:
        """The likelihood and size of a model, which is fitted only the first time."""
        if frozenset(keys) not in self.scores:
            fit = self.refit(keys)
            self.scores[frozenset(keys)] = _Score(fit.llf, fit._n_params, fit.converged)
        return self.scores[frozenset(keys)]

    def moves(self, keys: list[Key], drop: bool, add: Sequence[Key]) -> list[tuple[Key, list[Key]]]:
        """Each term that may be dropped or added, with the model that results, which is fitted.

        An interaction never stays without its margins, whose keys are subsets of its own.
        """
        droppable = [
            k for k in keys if drop and k not in self.keep and not any(k < o for o in keys)
        ]
        absent = [k for k in self.terms if k not in keys]
        addable = [k for k in add if k in absent and not any(o < k for o in absent)]
        moves = [(k, [o for o in keys if o != k]) for k in droppable]
        moves += [(k, [*keys, k]) for k in addable]
        for _, model in track(moves, f"Step {len(self.history)}", self.progress and bool(moves)):
            self.score(model)
        return moves

    def change(self, before: Sequence[Key], after: Sequence[Key]) -> tuple[float, float, float]:
        """The likelihood-ratio statistic, degrees of freedom and p-value between two models."""
        a = self.score(before)
        b = self.score(after)
        statistic = 2 * abs(a.loglik - b.loglik)
        df = abs(a.size - b.size)
        return statistic, df, chi2_pvalue(statistic, df) if df > _SAME_SIZE else 1.0

    def record(
        self, before: Sequence[Key], after: Sequence[Key], k: float = 2, **more: Any
    ) -> None:
        """Add a step to the history. `k` is the criterion's price of a parameter."""
        score = self.score(after)
        moved = set(before) ^ set(after)
        row = more | {
            "action": "start",
            "term": "",
            "statistic": np.nan,
            "df": np.nan,
            "pvalue": np.nan,
        }
        if moved:
            row |= {
                "action": "add" if len(after) > len(before) else "drop",
                "term": self.label(*moved),
            }
            row |= dict(zip(("statistic", "df", "pvalue"), self.change(before, after), strict=True))
        self.history.append(
            row | {"loglik": score.loglik, "aic": k * score.size - 2 * score.loglik}
        )

    def finish(self, keys: Sequence[Key]) -> Any:
        """The chosen fit, with its `history`, after the warnings that the search held back."""
        chosen = self.refit(keys)
        if self.changes:
            # If the subset makes no difference to this model, it need not carry one.
            plain = self.refit(keys, same_rows=False)
            if plain.nobs == chosen.nobs:
                chosen = plain
        if failed := sum(not score.converged for score in self.scores.values()):
            warn(
                f"{failed} of the {len(self.scores)} models tried did not converge to a finite fit."
            )
        if chosen.model.robust:
            warn(
                "Terms were chosen by the likelihood, which takes no account of the robust "
                "variance."
            )
        for note in chosen.notes:
            warn(note)
        chosen = copy.copy(chosen)
        chosen.history = pd.DataFrame(self.history).rename_axis("step")
        return chosen


def _key(term: algebra.Term) -> Key:
    return frozenset(node.label for node in term)


def _is_marker(term: algebra.Term) -> bool:
    """Whether a term has no coefficient, as strata(), cluster() and offset() have none."""
    return len(term) == 1 and special_name(term[0]) in WITHOUT_COLUMNS


def _terms_of(given: str | Sequence[str] | None, formula: str) -> tuple[algebra.Term, ...]:
    """The terms of a `given` list or formula, in which a dot stands for those of `formula`."""
    text = " + ".join(check_texts("Each of scope and keep", given))
    if not text:
        return ()
    return algebra.expand(algebra.update(formula, text if "~" in text else f"~ {text}")).terms
