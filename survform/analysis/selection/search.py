"""Refitting a model with other terms, always on the same rows."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.same_rows import same_rows_by_expression
from survform.data.values import Logical, is_missing
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    SurvformError,
    check_texts,
    held_warnings,
    listing,
    warn,
)
from survform.formula import terms as algebra
from survform.formula.evaluate import Scope, special_name
from survform.formula.specials import WITHOUT_COLUMNS, Special
from survform.inference.tails import chi2_pvalue
from survform.models.cox.resampled import engine_among, is_engine_maximum
from survform.models.cox.results import CoxResults
from survform.models.cox.submodels import Submodels, Subset
from survform.numerics import Array
from survform.progress import track

Key = frozenset[str]
"""A term, as the set of its variables."""


_SAME_SIZE = 1e-8
"""Effective numbers of parameters that are this near differ only by rounding."""
_NEAR_BEST = 1e-6
"""A model whose bound is within this of the best criterion is fitted, lest rounding decide."""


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

    Plain Cox models are scored as `Submodels` of the largest, and others are fitted from formulas.
    """

    def __init__(
        self, fit: Regression, scope: Any = None, keep: Any = (), progress: bool = False
    ) -> None:
        if "baseline" in fit._traits.formulas:
            raise OptionError(
                "Selection changes only the model's formula, and this fit's baseline= has "
                "covariates too. Select with a baseline in period alone, and then add those."
            )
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
                "nor the scope. Add it to scope=, or remove it from keep=."
            )
        self.changes = self._common_rows()
        self.scores: dict[frozenset[Key], _Score] = {}
        self.history: list[dict[str, Any]] = []

    def _common_rows(self) -> dict[str, Any]:
        """Arguments that count a row as missing if any term of the scope is missing there."""
        request = self.fit.model.request
        if self.fit.model._partitions is not None and list(self.terms) == self.start:
            return same_rows_by_expression(self.fit)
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

    @cached_property
    def _largest(self) -> CoxResults | None:
        """The fit of all the terms, if the other models are the same engine on fewer columns."""
        fit = self.fit
        if not isinstance(fit, CoxResults) or not _has_margins(list(self.terms)):
            return None
        if not fit.model._has_shortcuts or fit.model._is_penalized:
            return None
        if len(self.terms) > len(self.start) or self._learns_from_rows():
            try:
                fit = self.refit(list(self.terms))
            except SurvformError:  # too large a model, whose smaller ones may still be fitted
                return None
        return fit if isinstance(fit, CoxResults) and is_engine_maximum(fit) else None

    def _learns_from_rows(self) -> bool:
        """Whether a term has knots or the like, which a resample's fit took from other rows.

        A factor's levels do not count: any that is absent shows as an aliased column.
        """
        calls = [text for text in self.fit.model.recipe.learned if not text.startswith("factor(")]
        texts = [node.text for term in self.terms.values() for node in term]
        return any(call in text for call in calls for text in texts)

    @cached_property
    def _submodels(self) -> Submodels | None:
        if self._largest is None:
            return None
        engine = self._largest.model._engine
        return Submodels(engine, self._largest._beta, engine.evaluate(self._largest._beta))

    @cached_property
    def _term_columns(self) -> dict[Key, list[int]]:
        """Each term's columns in the largest model."""
        if self._largest is None:
            return {}
        columns = self._largest.model.term_columns
        parsed = algebra.expand(self._largest.model.recipe.formula)
        labels = {_key(term): algebra.term_label(term) for term in parsed.terms}
        return {key: columns[label].tolist() for key, label in labels.items() if label in columns}

    def _subset(self, keys: Sequence[Key]) -> Subset | None:
        """A model's columns in the largest, or None if it has to be fitted from its formula."""
        known = self._term_columns
        if not known or not all(key in known for key in keys) or not _has_margins(keys):
            return None
        return tuple(sorted(column for key in keys for column in known[key]))

    def among(self, copies: Array) -> Self | None:
        """The same search on so many `copies` of each row, or None if that needs a whole refit.

        It fits no formula, and so can only give `coefficients`.
        """
        if self._largest is not self.fit or self._subset(self.start) is None:
            return None
        assert self._largest is not None
        submodels = Submodels.fitted(*engine_among(self._largest, copies))
        if submodels is None:
            return None
        search = copy.copy(self)
        search._submodels = submodels
        search.scores = {}
        search.history = []
        return search

    def coefficients(self, keys: Sequence[Key]) -> Array | None:
        """The chosen model's, on the largest design; None unless every model was a submodel."""
        if self._submodels is None or len(self._submodels.maxima) < len(self.scores):
            return None
        subset = self._subset(keys)
        return None if subset is None else self._submodels.maxima[subset].beta

    def score(self, keys: Sequence[Key]) -> _Score:
        """The likelihood and size of a model, which is fitted only the first time."""
        model = frozenset(keys)
        if model not in self.scores:
            self.scores[model] = self._score_as_submodel(keys) or self._score_by_formula(keys)
        return self.scores[model]

    def _score_as_submodel(self, keys: Sequence[Key]) -> _Score | None:
        subset = self._subset(keys)
        if subset is None or self._submodels is None:
            return None
        loglik = self._submodels.loglik(subset)
        return None if loglik is None else _Score(loglik, len(subset), True)

    def _score_by_formula(self, keys: Sequence[Key]) -> _Score:
        fit = self.refit(keys)
        return _Score(fit.llf, fit._n_params, fit.converged)

    def criterion(self, keys: Sequence[Key], price: float) -> float:
        """-2 log likelihood, plus the `price` of each parameter."""
        score = self.score(keys)
        return price * score.size - 2 * score.loglik

    def contenders(
        self, keys: list[Key], drop: bool, add: Sequence[Key], price: float
    ) -> list[list[Key]]:
        """The models of `moves`, less any whose criterion is bound not to be the lowest."""
        models = [model for _, model in self._neighbours(keys, drop, add)]
        best = self.criterion(keys, price)
        floors = self._floors(keys, models, price)
        fitted = []
        for k in self._tracked(sorted(range(len(models)), key=floors.__getitem__)):
            if floors[k] <= best + _NEAR_BEST:
                best = min(best, self.criterion(models[k], price))
                fitted.append(k)
        return [models[k] for k in sorted(fitted)]

    def _floors(self, keys: list[Key], models: list[list[Key]], price: float) -> list[float]:
        """For each of the `models` next to `keys`, a number that its criterion cannot go below."""
        submodels = self._submodels
        present = self._subset(keys)
        if submodels is None or present is None or present not in submodels.maxima:
            return [-np.inf] * len(models)
        submodels.move_to(present)
        return [
            -np.inf if subset is None else price * len(subset) - 2 * submodels.ceiling(subset)
            for subset in map(self._subset, models)
        ]

    def _tracked(self, items: list[Any]) -> Any:
        """The items, under this step's progress bar."""
        return track(items, f"Step {len(self.history)}", self.progress and bool(items))

    def moves(self, keys: list[Key], drop: bool, add: Sequence[Key]) -> list[tuple[Key, list[Key]]]:
        """Each term that may be dropped or added, with the model that results, which is fitted."""
        moves = self._neighbours(keys, drop, add)
        for _, model in self._tracked(moves):
            self.score(model)
        return moves

    def _neighbours(
        self, keys: list[Key], drop: bool, add: Sequence[Key]
    ) -> list[tuple[Key, list[Key]]]:
        """The `moves`, without fitting them.

        An interaction never stays without its margins, whose keys are subsets of its own.
        """
        droppable = [
            k for k in keys if drop and k not in self.keep and not any(k < o for o in keys)
        ]
        absent = [k for k in self.terms if k not in keys]
        addable = [k for k in add if k in absent and not any(o < k for o in absent)]
        moves = [(k, [o for o in keys if o != k]) for k in droppable]
        return moves + [(k, [*keys, k]) for k in addable]

    def change(self, before: Sequence[Key], after: Sequence[Key]) -> tuple[float, float, float]:
        """The likelihood-ratio statistic, degrees of freedom and p-value between two models."""
        a = self.score(before)
        b = self.score(after)
        statistic = 2 * abs(a.loglik - b.loglik)
        df = abs(a.size - b.size)
        return statistic, df, chi2_pvalue(statistic, df) if df > _SAME_SIZE else 1.0

    def same_size(self, before: Sequence[Key], after: Sequence[Key]) -> bool:
        """Whether two models have equally many parameters."""
        return self.score(before).size == self.score(after).size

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


def _has_margins(keys: Sequence[Key]) -> bool:
    """Whether each interaction has all its margins. Only then is a term always coded alike."""
    return all(key - {name} in keys for key in keys if len(key) > 1 for name in key)


def _is_marker(term: algebra.Term) -> bool:
    """Whether a term has no coefficient, as strata(), cluster() and offset() have none."""
    return len(term) == 1 and special_name(term[0]) in WITHOUT_COLUMNS


def _terms_of(given: str | Sequence[str] | None, formula: str) -> tuple[algebra.Term, ...]:
    """The terms of a `given` list or formula, in which a dot stands for those of `formula`."""
    text = " + ".join(check_texts("Each of scope and keep", given))
    if not text:
        return ()
    return algebra.expand(algebra.update(formula, text if "~" in text else f"~ {text}")).terms
