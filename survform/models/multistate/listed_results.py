"""A multi-state Cox model that was fitted from a list of formulas."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.errors import OptionError, held_warnings
from survform.formula import terms as algebra
from survform.inference.delta import Prediction
from survform.models.cox.results import CoxResults
from survform.models.multistate.cox_results import MultiStateCoxResults
from survform.models.multistate.formula_list import Rule, key_of
from survform.models.multistate.listed_paths import ListedBaselines, ListedPaths
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.models.multistate.listed import ListedCox


class ListedCoxResults(MultiStateCoxResults):
    """Cox models for transitions that have their own terms, common coefficients or one baseline.

    A common coefficient is named like ``(s0)|pcm->death:age``. The log ratio of a shared baseline
    to the first of its set is named like ``ph(pcm->death/(s0)->death)``.
    """

    model: ListedCox

    _paths = ListedPaths

    @property
    def _covariates(self) -> Array:
        """As in R, the global tests take in the ratios of shared baselines, which are no terms."""
        return np.arange(len(self._beta))

    def _transition(self, h: int) -> CoxResults:
        layout = self.model._layout
        parameters = layout.columns[h][layout.columns[h] >= 0]
        common = np.isin(parameters, np.delete(layout.columns, h, axis=0)).any()
        if common or np.count_nonzero(layout.baseline == layout.baseline[h]) > 1:
            raise OptionError(
                f"{self.model._transition_labels[h]} is tied to another transition by common or "
                "shared, so it is no Cox fit of its own. Use the whole fit's params, residuals "
                "and survfit, or cox_zph of it."
            )
        with held_warnings():  # they are the whole fit's
            return self.model._alone(h).fit(self._beta[parameters], **self._fit_options)

    def _row_residuals(self, kind: str | None) -> pd.DataFrame:
        model, stack = self.model, self.model._stack
        if kind == "partial":
            raise OptionError("Use transition(origin, target).residuals('partial').")
        values = self._stacked_fit.residuals(kind).to_numpy()
        if values.ndim == 2:
            return self._labelled(model._by_row(values), model.frame.index, "")
        table = np.full((self.nobs, len(model._state_pairs)), np.nan)
        table[stack.source, stack.transition] = values
        return pd.DataFrame(table, model.frame.index, model._transition_labels)

    @with_advice
    def update(self, formula: Any = ". ~ .", data: Any = None, **changes: Any) -> Self:
        """Fit again with a changed formula, data or arguments.

        Parameters
        ----------
        formula : str or list of str
            A term that is added, as by ``". ~ . + x"``, goes to the first formula, and one that is
            subtracted leaves them all. A list of formulas replaces the whole list.
        data : DataFrame, optional
            Other data. By default the fit's own.
        **changes
            New values for the arguments of `coxph`.

        Returns
        -------
        MultiStateCoxResults
            The new fit.

        Examples
        --------
        >>> import survform as sf
        >>> formulas = ["Surv(t2, factor(cause)) ~ 1", "1:3 ~ z1"]
        >>> fit = sf.coxph(formulas, sf.datasets.load("bmt"))
        >>> list(fit.update(". ~ . + z2").params.index)
        ['(s0)->1:z2', '(s0)->2:z2', '(s0)->2:z1']
        """
        if not isinstance(formula, str):
            return super().update(formula, data, **changes)
        first, *texts = self.model.formulas
        default, old = algebra.expand(first), algebra.expand(self.model.recipe.formula)
        new = algebra.expand(algebra.update(old.text, formula))
        gone = set(map(key_of, old.terms)) - set(map(key_of, new.terms))
        with held_warnings():  # the first formula need not have the term that goes
            first = algebra.update(first, formula)
        if gone:
            rules = [Rule.read(text, default).without(gone) for text in texts]
            texts = [rule.text for rule in rules if rule.changes or rule.options]
        return self.update([first, *texts], data, **changes)

    @property
    def aic(self) -> float:
        """Unlike `llf`, it counts the transitions without terms, so that lists can be compared."""
        return super().aic - 2 * self.model._idle_loglik

    @property
    def bic(self) -> float:
        """Like `aic`, it counts the transitions without terms."""
        return super().bic - 2 * self.model._idle_loglik

    def _fit_facts(self) -> list[tuple[str, str]]:
        facts = super()._fit_facts()
        if not self.model._idle_loglik:
            return facts
        text = f"{self.model._idle_loglik:.3f} more, from transitions without terms"
        return [*facts, ("AIC counts", text)]

    def _event_counts(self) -> list[float]:
        return self.model._transition_events.tolist()

    def _model_facts(self) -> list[tuple[str, str]]:
        lost = zip(self.model._transition_labels, self.model._transition_lost, strict=True)
        text = ", ".join(f"{label} ({count:,})" for label, count in lost if count)
        facts = super()._model_facts()
        return [*facts, ("Also dropped from", text)] if text else facts

    # Prediction

    @property
    def _coefficients(self) -> Array:
        return self.model._layout.by_transition(self._beta)[:, :-1]

    @cached_property
    def _baselines(self) -> ListedBaselines:
        base = cast(Any, self._stacked_fit._fitted_baseline)
        return ListedBaselines.of_stack(self.model, base, self._beta, self._baseline_method)

    def _baseline_influence(self, by: list[Array]) -> Array:
        """That of the stacked model, whose slots are the rows of the one array in `by`."""
        efron = self._baseline_method == "efron"
        return self.model._by_row(self._stacked_fit._baseline_influence(by[0], efron))

    def _linear(self, x: Array, offset: Any, alpha: float | None) -> list[Prediction]:
        layout = self.model._layout
        return [
            Prediction.linear(
                layout.spread(x, h), self._beta, self._cov, alpha, offset, self._interval_df
            )
            for h in range(len(layout.columns))
        ]
