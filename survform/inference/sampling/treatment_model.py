"""The logistic regression of a treatment on its confounders."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survform.data.values import Factor, Value
from survform.errors import DataError, listing
from survform.formula.design import Design, learn_design
from survform.formula.terms import Formula
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns, inverse
from survform.numerics.logit import Logit
from survform.numerics.newton import Optimum, maximize


@dataclass(frozen=True)
class TreatmentModel:
    """The `treatment` called `name`, the covariates `x`, and any survey's `weights`, by row."""

    name: str
    treatment: Factor
    x: Array
    design: Design
    weights: Array | None = None

    @classmethod
    def of(
        cls, name: str, treatment: Factor, formula: Formula, values: dict[str, Value], rows: Array
    ) -> TreatmentModel:
        """The model of the `treatment` of some `rows`, from the `values` of all."""
        # In a subgroup a confounder may have one level, and then confounds nothing.
        factors = {label: v for label, v in values.items() if isinstance(v, Factor)}
        same = {label for label, v in factors.items() if len(v[rows].used().levels) < 2}
        terms = (tuple(v for v in term if v.label not in same) for term in formula.terms)
        formula = replace(formula, terms=tuple(dict.fromkeys(filter(None, terms))))
        design = learn_design(formula, values, {}, rows, len(rows), False)
        return cls(name, treatment, design.fitted_matrix(values, len(rows), rows), design)

    def __getitem__(self, rows: Array) -> TreatmentModel:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, treatment=self.treatment[rows], x=self.x[rows], weights=weights)

    @property
    def relative_weights(self) -> Array:
        """The survey's weights over their mean, or ones."""
        return np.ones(len(self.x)) if self.weights is None else self.weights / self.weights.mean()

    def _maximize(self) -> tuple[Logit, Optimum]:
        """The likelihood and its maximum. A model that separates the treatments is refused."""
        x = self.x.copy()
        if self.design.intercept:
            # Centring changes no probability, and keeps the information well conditioned.
            x[:, 1:] -= x[:, 1:].mean(axis=0)
        free = independent_columns(gram(x))
        weights = None if self.weights is None else self.relative_weights
        logit = Logit(x[:, free], self.treatment.codes, len(self.treatment.levels), weights)
        optimum = maximize(logit.evaluate, np.zeros((logit.size - 1) * free.sum()))
        if not optimum.converged:
            moving = optimum.moving.reshape(logit.size - 1, -1).any(axis=0)
            names = np.array(self.design.column_names, dtype=object)[free][moving]
            named = listing(name for name in names if name != "Intercept") or "the covariates"
            raise DataError(
                f"{self.name} is perfectly predicted in some rows, by {named}. Those rows could "
                "have had no other treatment, so no weight can make the groups alike. Leave them "
                "out with subset=, merge rare levels, or remove the term."
            )
        return logit, optimum

    def fit(self) -> tuple[Logit, Array, Array]:
        """The model, its (n, K) probabilities, and each row's influence on its parameters."""
        logit, optimum = self._maximize()
        chances = np.exp(logit.log_chances(optimum.params))
        residuals = (logit.indicators - chances) * self.relative_weights[:, None]
        return logit, chances, logit.by_parameter(residuals) @ inverse(optimum.at.information)

    def log_chance_received(self) -> Array:
        """The log of each row's fitted probability of the treatment that it had."""
        if not self.x.shape[1]:  # "~ 0" makes every treatment as likely as the others
            return np.full(len(self.x), -np.log(len(self.treatment.levels)))
        logit, optimum = self._maximize()
        return logit.log_chances(optimum.params)[np.arange(len(self.x)), logit.codes]
