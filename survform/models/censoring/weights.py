"""`Censoring`: inverse probability of censoring weights (Robins and Finkelstein 2000).

The hazard of censoring follows a Cox model, dH(t) exp(g'x(t)), in which x may change from one of a
subject's rows to the next. The chance of being uncensored just before t is then

    K_i(t) = exp(-sum over censoring times s < t of dH(s) exp(g'x_i(s)))

and the subject's weight at t is 1 / K_i(t). To stabilise it, it is multiplied by Kaplan and Meier's
estimate of that chance without covariates.

Tied censorings follow Efron's rule, in g and in H. Without covariates, exp(-dH) is then close to
the share that stays, however many leave at once. An event comes before a tied censoring.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.data.response import Surv
from survform.data.values import Factor, Value
from survform.errors import DataError, FormulaError, OptionError, check_flag, listing, warn
from survform.formula.evaluate import special_name
from survform.formula.hindsight import reading_outcome
from survform.formula.request import Request
from survform.formula.selection import Evaluated, evaluate_variables
from survform.formula.side_formulas import without_dot
from survform.formula.terms import Formula, expand
from survform.formula.weight_paths import WeightPaths
from survform.formula.weighting import Weighed, Weighting, levels_at
from survform.inference.sampling.known import KnownWeights
from survform.inference.sampling.treatment_model import TreatmentModel
from survform.models.censoring.histories import FollowUp
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.numerics.newton import evaluate_quietly, maximize
from survform.numerics.segments import Segments
from survform.risksets import RiskSets

_LEAST_CHANCE = 1e-10
"""No study is large enough to see a survivor this rare, so such a chance is in effect zero."""

# The percentiles for truncation are those of the pairs of an event time and a subject at risk.
# If the pairs exceed both limits, the event times are thinned evenly, to bound the memory.
_PAIRS = 1_000_000
_PAIRS_PER_SUBJECT = 20


@dataclass(frozen=True)
class Censoring(Weighting):
    """Inverse probability of censoring weights (IPCW), to be given as ``weights=``.

    They correct for dropout or switching that depends on measured covariates, by letting those who
    stay stand for the similar patients who left. `survfit`, `cuminc`, `survdiff`, `coxph`,
    `discretereg` and `rmstreg` take them. They can be multiplied by a `Survey` or a `Propensity`.

    Parameters
    ----------
    formula : str
        The covariates of a Cox model of censoring, as in ``"~ age + cd4"``. On (start, stop] rows
        with `id`, they may change over time. To model one reason for censoring, as in a
        per-protocol analysis, put on the left a column that is 1 on the row that ends for that
        reason: ``"switched ~ cd4"``. Any other censoring is then taken to be independent. If some
        rows cannot be censored, say so with an offset: ``offset(ifelse(progressed, 0, -30))``.
    stabilize : bool
        Whether to multiply by the Kaplan-Meier chance of being uncensored, which keeps the weights
        near 1. Unless the weights are truncated, this does not change a curve or a restricted mean.
    truncate : float, optional
        Cap the weights at this quantile and at one minus it. 0.01 caps them at the 1st and 99th
        percentiles of the weights of those at risk at the event times.

    Notes
    -----
    A subject's weight at time t is the inverse of the chance of being uncensored just before t, so
    it changes with time. One model serves all groups: put the group in the formula if censoring
    depends on it. Censoring at the last time of all is administrative, and is not modelled. An
    event comes before a censoring at the same time, and tied censorings follow Efron's rule.

    Standard errors are robust by subject and take the weights as known, which tends to make them a
    little too large. `bootstrap` fits the weights again in each resample. The result's
    `plot_weights()` shows the weights over time.

    References
    ----------
    Robins and Finkelstein (2000). Correcting for noncompliance and dependent censoring in an AIDS
    clinical trial with inverse probability of censoring weighted (IPCW) log-rank tests. Biometrics
    56, 779-788.

    Examples
    --------
    >>> import survform as sf
    >>> weights = sf.Censoring("~ age + sex + ph.ecog")
    >>> curve = sf.survfit("Surv(time, status) ~ 1", sf.datasets.load("lung"), weights=weights)
    >>> curve.at(365)["survival"].round(3).tolist()
    [0.416]
    """

    formula: str
    stabilize: bool = True
    truncate: float | None = None
    _can_resample = True
    _stage = 2
    _has_paths = True

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str) or "~" not in self.formula:
            raise FormulaError(
                "Censoring needs a formula: '~ age + cd4' for dropout, or 'switched ~ cd4' for one "
                "reason of censoring."
            )
        check_flag("stabilize", self.stabilize)
        share = self.truncate
        if share is not None and not (isinstance(share, numbers.Real) and 0 < share < 0.5):
            raise OptionError(
                f"truncate={share!r} must lie between 0 and 0.5. For caps at the 1st and 99th "
                "percentiles, give 0.01."
            )

    def _settled(self, request: Request) -> Censoring:
        return replace(self, formula=without_dot(self.formula, request))

    def _expressions(self) -> list[str]:
        return [self.formula]

    def _formula(self) -> Formula:
        """The formula of the model of censoring, whose only special term may be offset()."""
        formula = expand(self.formula)
        specials = [v for v in formula.variables if special_name(v) not in (None, "offset")]
        if specials:
            raise FormulaError(
                f"The formula of Censoring takes no {specials[0].text}: one Cox model serves all "
                "the rows. Enter the variable as a covariate, with interactions if need be."
            )
        if any(len(term) > 1 and any(map(special_name, term)) for term in formula.terms):
            raise FormulaError("An offset() cannot be in an interaction. Add it with +.")
        return formula

    def _needed_values(self, request: Request) -> dict[str, Value]:
        formula = self._formula()
        values = evaluate_variables(request, {"": formula})[0]
        if formula.response is not None:
            reason = request.scope.column(formula.response)
            if isinstance(reason, Surv):
                raise FormulaError(
                    "Censoring takes its times from the analysis. Left of the ~, put a 0/1 column "
                    "for the reason, or nothing for all censoring."
                )
            values[formula.response.label] = reason
        return values

    def _estimate(self, evaluated: Evaluated, rows: Array, sampled: Array | None) -> Weighed:
        """The rows' paths. Since those hold all of the weight, each row's constant one is 1."""
        follow_up = FollowUp.of(evaluated, rows)
        self._check_covariates(evaluated.request)
        reason = self._formula().response
        name = "Censoring" if reason is None else reason.label
        marks = None if reason is None else evaluated.needed[name][rows]
        censored = follow_up.censored(name, marks)
        ones = np.ones(len(rows))
        if censored.any():
            weights = ones if sampled is None else sampled / sampled.mean()
            sets = _censoring_sets(follow_up.response, censored)
            rate, hazard = self._fit(name, evaluated.needed, rows, censored, sets, weights)
            paths = self._paths(follow_up, sets, weights, rate, hazard)
        else:
            if reason is not None:
                warn(f"No row ends in {name} before the last time, so its weights are all 1.")
            paths = WeightPaths(np.zeros(len(rows)), ones, np.empty(0), np.zeros(1), np.zeros(1))
        if self.truncate is not None:
            paths = replace(paths, caps=_caps(paths, follow_up, self.truncate))
        return Weighed(
            ones,
            KnownWeights.of(evaluated, rows),
            self._facts(paths, int(censored.sum())),
            at=lambda time, places: paths.in_steps(places, paths.steps(np.asarray(time))),
            paths=paths,
        )

    def _check_covariates(self, request: Request) -> None:
        """Warn of a covariate that is the outcome, which is not known while a row is at risk."""
        variables = [node for term in self._formula().terms for node in term]
        guilty, outcome = reading_outcome(variables, request.response, request.columns.names)
        if guilty:
            warn(
                f"{listing(guilty)} in the formula of Censoring reads {listing(outcome)}, which is "
                "the outcome, so the weights are biased. The Cox model already follows time. Keep "
                "only what was known at the start of each row."
            )

    def _fit(
        self,
        name: str,
        values: dict[str, Any],
        rows: Array,
        censored: Array,
        sets: RiskSets,
        weights: Array,
    ) -> tuple[Array, Array]:
        """The Cox model's relative hazard for each row, and its baseline's step at each slot."""
        formula = self._formula()
        terms = tuple(term for term in formula.terms if not special_name(term[0]))
        outcome = Factor.of(1.0 * censored, name)
        model = TreatmentModel.of(name, outcome, replace(formula, terms=terms), values, rows)
        offsets = [values[v.label][rows] for v in formula.variables if special_name(v) == "offset"]
        offset = np.sum(offsets, axis=0) if offsets else None
        engine = PartialLikelihood(model.x, sets, weights, offset, efron=True)
        zeros = np.zeros(model.x.shape[1])
        at_zero = evaluate_quietly(engine.evaluate, zeros)
        # The baseline takes the place of the intercept, which is thus found to be aliased.
        free = independent_columns(at_zero.information, at_zero.magnitude)
        directions = np.eye(len(free))[:, free]
        optimum = maximize(engine.evaluate, zeros, directions=directions, at_start=at_zero)
        if not optimum.converged:
            moving = np.array(model.design.column_names, dtype=object)[optimum.moving]
            raise DataError(
                f"{name} is perfectly predicted in some rows, by "
                f"{listing(moving) or 'the covariates'}, so the model of censoring has no finite "
                "estimate. If such rows are always censored, no one is left to stand for them: "
                "merge rare levels, or remove the term. If they cannot be censored, replace the "
                "term by an offset, as in offset(ifelse(can_switch, 0, -30))."
            )
        hazards = engine.hazards_at(optimum.params)
        return hazards.risk / weights, hazards.hazard_factors[0] / hazards.total

    def _paths(
        self, follow_up: FollowUp, sets: RiskSets, weights: Array, rate: Array, hazard: Array
    ) -> WeightPaths:
        """The weights that follow from each row's `rate` and each slot's baseline `hazard`."""
        cumhaz = np.append(0.0, np.cumsum(hazard))
        # Within a row, -log K(t) = earlier + rate (H(t-) - H(start)), which is level + rate H(t-).
        earlier = follow_up.earlier_total(rate * sets.accumulate(hazard))
        level = earlier - rate * cumhaz[sets.first]
        paths = WeightPaths(level, rate, sets.time, cumhaz, np.zeros(len(cumhaz)))
        hopeless = paths.at(follow_up.response.time) > 1 / _LEAST_CHANCE
        if hopeless.any():
            raise DataError(
                f"The probability of staying uncensored is zero (below {_LEAST_CHANCE:g}) for "
                f"subject {levels_at(follow_up.subject, hopeless)}, who stayed, so the weight is "
                "infinite. Look for a mistyped covariate there, or transform a skewed one."
            )
        if not self.stabilize:
            return paths
        # Under late entry, all at risk may be censored before others enter. Any factor that is
        # common to all the rows will do to stabilise, so such a time is passed over.
        ones = np.ones(len(rate))
        others_stay = sets.at_risk(ones) > sets.events(ones)
        leaving = np.where(others_stay, sets.events(weights) / sets.at_risk(weights), 0.0)
        return replace(paths, stabiliser=np.append(0.0, -np.cumsum(np.log1p(-leaving))))

    def _facts(self, paths: WeightPaths, n_censored: int) -> tuple[tuple[str, str], ...]:
        """The summary's lines on the model. The model frame adds those on the weights' sizes."""
        kind = "stabilised censoring weights" if self.stabilize else "censoring weights"
        model = f"{' '.join(self.formula.split())} (Cox model, {n_censored:,} censored)"
        facts = [("Weights", kind), ("Censoring", model)]
        if paths.caps is not None and self.truncate is not None:
            low, high = paths.caps
            shares = f"{100 * self.truncate:g}% and {100 * (1 - self.truncate):g}%"
            facts.append(("Truncated", f"at {low:.3g} and {high:.3g}, the {shares} points"))
        return tuple(facts)


def _censoring_sets(response: Surv, censored: Array) -> RiskSets:
    """The risk sets of censoring. A row that has its event at such a time is no longer in them."""
    sets = RiskSets(response.time, censored, response.entry, closed=response.closed)
    tied = response.event & (sets.last > sets.first) & (sets.time[sets.last - 1] == response.time)
    sets.last = sets.last - tied
    return sets


def _caps(paths: WeightPaths, follow_up: FollowUp, share: float) -> tuple[float, float] | None:
    """The quantiles `share` and 1 - `share` of the weights of those at risk at the event times."""
    sets = RiskSets.of(follow_up.response)
    if not len(sets):
        return None
    room = max(_PAIRS, _PAIRS_PER_SUBJECT * int(follow_up.last.sum()))
    stride = min(int((sets.last - sets.first).sum()) // room + 1, len(sets))
    # Pair each row with those of the chosen event times at which it is at risk.
    slots = np.arange(stride // 2, len(sets), stride)
    first = np.searchsorted(slots, sets.first)
    pairs = Segments.from_sizes(np.searchsorted(slots, sets.last) - first)
    steps = paths.steps(sets.time[slots])[pairs.counting_from(first)]
    low, high = np.quantile(paths.in_steps(pairs.ids, steps), [share, 1 - share])
    return float(low), float(high)
