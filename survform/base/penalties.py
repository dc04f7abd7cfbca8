"""The penalties of ridge() and pspline() on any likelihood, and the choice of their strengths.

The estimate maximises l(b) - b'Pb / 2. Each penalised term adds to P its *strength* times R'R. For
a ridge R is diagonal, and for a P-spline it takes second differences of the coefficients (Eilers
and Marx 1996).

With I the information of l and V = (I + P)^-1, the whole fit has trace(V I) effective degrees of
freedom, and `effective_df` gives those of one term (Gray 1992). A term's strength is either given,
as `theta`, or chosen to give it `df` degrees of freedom, or with ``df = 0`` to minimise AIC.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import optimize

from survform.base.likelihood import Estimate, LikelihoodModel
from survform.errors import ConvergenceWarning, DataError, OptionError, warn
from survform.formula.design import Term
from survform.numerics import Array
from survform.numerics.linalg import inverse
from survform.numerics.newton import Derivatives, Objective, Optimum, maximize

# A strength is searched for as the log of its ratio to the one that matches the information.
_REACH = 14.0
"""The bound on that log. A factor of a million leaves the penalty or the data nearly alone."""
_WEAKEST_BY_AIC = -8.0
"""The search by AIC goes no lower, since the term is by then practically unpenalised."""

_MOST_ROUNDS = 50
"""Rounds of fitting and adjusting the strengths, after which they are reported as unsettled."""
_LEAPS = 12
"""The first rounds, in which the search for the least AIC may go anywhere."""
_SETTLED = 1e-5
"""The search ends when no log strength changes by this much."""
_AIC_SLACK = 1e-3
"""A change that AIC asks for is multiplied by this first. AIC is flat near its minimum, so that
strength is neither found nor needed as exactly."""


@dataclass(frozen=True)
class Penalty:
    """The penalty ``b' matrix b / 2``, and that of frailties whose variance is `theta`."""

    matrix: Array
    theta: float = 0.0

    def applied(self, at: Derivatives, beta: Array) -> Derivatives:
        """The derivatives of the penalised likelihood, given those of the plain one at `beta`."""
        gradient = self.matrix @ beta
        magnitude = None if at.magnitude is None else at.magnitude + np.diag(self.matrix)
        information = at.information + self.matrix
        return Derivatives(
            at.loglik - beta @ gradient / 2, at.score - gradient, information, magnitude
        )


@dataclass(frozen=True)
class FittedPenalty:
    """The part that a penalised fit holds: its strength, each term's `df`, and any frailties."""

    penalty: Penalty
    df: dict[str, float]
    frailty: Any = None

    @classmethod
    def of(
        cls, model: PenalizableModel, cov: Array, frailty: Any = None, shrinkage: Any = 0.0
    ) -> Self:
        """From a model under its penalty. `shrinkage` is what frailties add to its matrix."""
        assert model._penalty_part is not None
        matrix = model._penalty_part.matrix + shrinkage
        terms = model.term_columns.items()
        df = {label: term_df(columns, model._free, cov, matrix) for label, columns in terms}
        return cls(model._penalty_part, df, frailty)


class PenalizableModel(LikelihoodModel):
    """A likelihood whose formula may have penalised terms."""

    _penalty_part: Penalty | None = None
    """Set only on the private copy whose `_evaluate` is the penalised likelihood."""

    @property
    def _penalized_terms(self) -> list[str]:
        design = self.recipe.designs[""]
        return [t.label for name in ("ridge", "pspline", "frailty") for t in design.special(name)]

    @property
    def _is_penalized(self) -> bool:
        return bool(self._penalized_terms)

    def _refuse_penalty_under_design(self, *others: str) -> None:
        """A design fixes the weights only up to a factor, on which a penalised fit depends."""
        names = [*self._penalized_terms, *others]
        if names and self.sample.designed:
            raise OptionError(
                f"The penalty of {names[0]} is weighed against the sum of the weights, so it has "
                "no meaning under the design of survey, propensity or censoring weights. Remove "
                "it; for a curve, use ns() or rcs()."
            )

    def _under_penalty(self, penalty: Penalty) -> Self:
        """A copy whose likelihood has the penalty."""
        free = self._free  # what is aliased must not depend on the strength
        other = copy.copy(self)
        other.__dict__.pop("_at_start", None)  # cached without this penalty
        other._penalty_part = penalty
        other._free = free
        return other

    def _score_variance(self, working: Array) -> Array:
        """A penalty counts as independent information, as it does in the model-based variance."""
        variance = super()._score_variance(working)
        return variance if self._penalty_part is None else variance + self._penalty_part.matrix


@dataclass(frozen=True)
class Smoother:
    """A penalised term, whose penalty is its strength times the squared length of `rows` @ b."""

    term: Term
    columns: Array
    rows: Array

    @classmethod
    def all_of(cls, model: PenalizableModel) -> list[Smoother]:
        """The model's ridge() terms, and then its pspline() terms."""
        design = model.recipe.designs[""]
        smoothers = []
        for term in design.special("ridge") + design.special("pspline"):
            columns = model.term_columns[term.label]
            if term.special == "ridge":
                root = np.diag(np.sqrt(term.options["scale"]))
            else:  # second differences; the first coefficient, which has no column, is zero
                root = np.diff(np.eye(len(columns) + 1), 2, axis=0)[:, 1:]
            rows = np.zeros((len(root), len(model.exog_names)))
            rows[:, columns] = root
            smoothers.append(cls(term, columns, rows))
        return smoothers

    @property
    def matrix(self) -> Array:
        return self.rows.T @ self.rows

    def initial(self, at: Derivatives) -> float:
        """The strength that was asked for, or else one of the size of the information."""
        theta = self.term.options["theta"]
        if theta is not None:  # as in R, a spline's theta runs from 0 (free) to 1 (a straight line)
            return theta if self.term.special == "ridge" else theta / (1 - theta)
        size = np.trace(self.matrix)
        return float(np.diag(at.information)[self.columns].sum() / size if size else 0.0) or 1.0


def combined(smoothers: list[Smoother], strengths: Any, size: int) -> Array:
    """P: the sum of the terms' penalty matrices, each times its strength."""
    terms = (strength * one.matrix for one, strength in zip(smoothers, strengths, strict=True))
    return sum(terms, np.zeros((size, size)))


def initial_penalty(model: PenalizableModel, at: Derivatives) -> Penalty:
    """The penalty from which the search for strengths starts. It settles what is aliased."""
    smoothers = Smoother.all_of(model)
    return Penalty(combined(smoothers, [one.initial(at) for one in smoothers], len(at.score)))


def effective_df(rows: Array, cov: Array, matrix: Array) -> float:
    """The degrees of freedom of ``rows @ b`` under a penalty `matrix` (Gray 1992).

    With L the k `rows`, they are trace[(L V L')^-1 L V I V L']. Since V I V = V - V P V, that is
    k - trace[(L V L')^-1 L V P V L'].
    """
    with_rows = rows @ cov
    return float(
        len(rows) - np.trace(inverse(with_rows @ rows.T) @ (with_rows @ matrix @ with_rows.T))
    )


def term_df(columns: Array, free: Array, cov: Array, matrix: Array) -> float:
    """The effective degrees of freedom of those of a term's `columns` that are not aliased."""
    return effective_df(np.eye(len(free))[columns[free[columns]]], cov, matrix)


class Tuner:
    """Finds the strengths of the `smoothers`.

    Each round maximises the penalised likelihood, and replaces l by its quadratic approximation
    there, b'z - b'Ib / 2. The estimate under any other penalty is then (I + P)^-1 z, so the
    strengths are adjusted without a pass over the rows. The rounds go on until they settle.
    """

    def __init__(self, model: PenalizableModel, init: Any, maxiter: int) -> None:
        self.model = model
        self.maxiter = maxiter
        self.free = model._free
        self.beta = model._starting_values
        if init is not None:
            self.beta = np.where(self.free, model._in_working_basis(init, "init"), 0.0)
        self.smoothers = Smoother.all_of(model)
        self.scales = [one.initial(model._at_start) for one in self.smoothers]
        self.strengths = list(self.scales)
        self.settled = True
        self._by_aic = any(one.term.options["df"] == 0 for one in self.smoothers)

    @property
    def matrix(self) -> Array:
        return combined(self.smoothers, self.strengths, len(self.free))

    def fit(self, likelihood: Objective) -> Optimum:
        """Settle the strengths for the unpenalised `likelihood`, and give the last maximum."""
        directions = np.eye(len(self.free))[:, self.free]
        tried: list[tuple[float, list[float], Array]] = []  # AIC / 2, the strengths, the estimate
        for step in range(_MOST_ROUNDS):
            penalty = Penalty(self.matrix)
            optimum = maximize(
                lambda beta: penalty.applied(likelihood(beta), beta),  # noqa: B023
                self.beta,
                directions=directions,
                maxiter=self.maxiter,
            )
            self.beta = optimum.params if optimum.converged else self.beta
            information = optimum.at.information - penalty.matrix
            target = optimum.at.information @ optimum.params + optimum.at.score  # z
            if self._by_aic:
                loglik = optimum.at.loglik + self.beta @ penalty.matrix @ self.beta / 2
                df = (inverse(optimum.at.information, self.free) * information).sum()
                tried.append((df - loglik, list(self.strengths), self.beta))
            if tried and step == _LEAPS:
                # Far from a fit its approximation can promise an AIC that is not there, and the
                # search then cycles. Go back to the best that was found, and take short steps.
                _, self.strengths, self.beta = min(tried, key=lambda each: each[0])
                continue
            leaps = step < _LEAPS
            changes = [self._adjust(k, information, target, leaps) for k in range(len(self.scales))]
            self.settled = max(changes, default=0.0) < _SETTLED
            if self.settled or not optimum.converged:
                break
        return optimum

    def _adjust(self, k: int, information: Array, target: Array, leaps: bool) -> float:
        """Set the k-th strength with the others held, and give the change in its log.

        The search by AIC stays within a factor of e of the present strength, unless it `leaps`.
        """
        one = self.smoothers[k]
        before = self.strengths[k]
        wanted = one.term.options["df"]
        if wanted is None:
            return 0.0

        others = self.matrix - before * one.matrix

        def solved(log_strength: float) -> tuple[Array, Array]:
            """V and P at this strength."""
            matrix = others + self.scales[k] * np.exp(log_strength) * one.matrix
            return inverse(information + matrix, self.free), matrix

        def excess(log_strength: float) -> float:
            return term_df(one.columns, self.free, *solved(log_strength)) - wanted

        def aic(log_strength: float) -> float:
            """-2 l + 2 trace(V I) on the quadratic approximation, up to a constant."""
            cov = solved(log_strength)[0]
            beta = cov @ target
            return beta @ information @ beta - 2 * beta @ target + 2 * (cov * information).sum()

        if wanted == 0:
            here = np.clip(np.log(before / self.scales[k]), _WEAKEST_BY_AIC, _REACH - 1)
            best = min(np.arange(_WEAKEST_BY_AIC, _REACH), key=aic) if leaps else here
            chosen = optimize.minimize_scalar(aic, bounds=(best - 1, best + 1)).x
            slack = _AIC_SLACK
        elif excess(-_REACH) < 0 or excess(_REACH) > 0:
            raise DataError(
                f"{one.term.label} cannot have {wanted:g} degrees of freedom: these data allow "
                f"between {excess(_REACH) + wanted:.3g} and {excess(-_REACH) + wanted:.3g}. "
                "Change df."
            )
        else:
            chosen = optimize.brentq(excess, -_REACH, _REACH, xtol=1e-8)  # well within _SETTLED
            slack = 1.0
        self.strengths[k] = self.scales[k] * float(np.exp(chosen))
        return abs(np.log(self.strengths[k] / before)) * slack

    def conclude(self, theta: float = 0.0) -> tuple[Any, Estimate]:
        """The model under the penalty that was found, and its estimate."""
        penalized = self.model._under_penalty(Penalty(self.matrix, theta))
        basis = self.model._working_basis
        start = self.beta if basis is None else basis @ self.beta
        estimate = penalized._maximize(start, self.maxiter)
        if estimate.converged and not self.settled:
            note = (
                "The strength of the penalty did not settle, so do not trust the fit. Give theta=."
            )
            warn(note, ConvergenceWarning)
            estimate = replace(estimate, converged=False, notes=[*estimate.notes, note])
        return penalized, estimate
