"""A fitted multi-state Cox model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survform import limits
from survform.core.likelihood import Estimate
from survform.core.members import refused
from survform.data.arguments import read_time
from survform.data.values import level_label
from survform.errors import DataError, OptionError, check_choice, check_text, listing, warn
from survform.formula.newdata import Profiles, Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.models.cox.results import CoxResults
from survform.models.multistate.occupancy import CovariatePaths, TransitionBaselines
from survform.numerics import Array
from survform.tools import results
from survform.tools.average import NOT_ROBUST
from survform.tools.likelihood_results import LikelihoodResults
from survform.tools.predict import state_probability
from survform.tools.predicted_states import PredictedStates


class MultiStateCoxResults(LikelihoodResults):
    """Cox models for all transitions. Parameters are named like ``(s0)->death:age``.

    Tests take hypotheses across transitions, and a term is tested in all of them at once.
    """

    heading = "Multi-state Cox model"
    ratio_name = "HR"
    prediction_kinds = {"lp": None, "risk": None, "probability": "times"}
    _prediction_options = dict.fromkeys(
        ("state", "istate", "start_time", "variance"), "probability"
    )

    hazard_ratios = results.hazard_ratios

    def __init__(
        self, model: Any, estimate: Estimate, fit_options: dict[str, Any], fits: list[CoxResults]
    ) -> None:
        super().__init__(model, estimate, fit_options)
        self.transition_fits = fits

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return list(self.model.states)

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of rows from each state (rows) to each state (columns)."""
        return self.model.transition_counts.copy()

    @refused
    def plot_terms(self, *args: Any, **kwargs: Any) -> Any:
        raise OptionError("Plot one transition at a time, as in transition(a, b).plot_terms().")

    def transition(self, origin: Any, target: Any) -> CoxResults:
        """The Cox fit of one transition, with all that such a fit offers."""
        pairs = [(self.states[a], self.states[b]) for a, b in self.model.state_pairs.tolist()]
        if (wanted := (level_label(origin), level_label(target))) not in pairs:
            raise OptionError(
                f"No row goes from {wanted[0]!r} to {wanted[1]!r}. The transitions are "
                f"{listing(pairs, 20)}."
            )
        return self.transition_fits[pairs.index(wanted)]

    def residuals(self, kind: str | None = "martingale") -> pd.DataFrame:
        """The transitions' residuals side by side, with NaN where a row is not at risk.

        For Schoenfeld residuals, use `transition`.
        """
        if check_text("kind", kind) in ("schoenfeld", "scaledsch"):
            raise OptionError(f"Use transition(origin, target).residuals({kind!r}).")
        model, columns = self.model, {}
        for label, fit, (origin, _) in zip(
            model.transition_labels, self.transition_fits, model.state_pairs, strict=True
        ):
            part = fit.residuals(kind)
            part = part.to_frame(label) if part.ndim == 1 else part.add_prefix(f"{label}:")
            columns[label] = part.set_axis(np.flatnonzero(model.histories.origin == origin))
        table = pd.concat(columns.values(), axis=1).reindex(np.arange(len(model.frame)))
        return table.set_axis(model.frame.index)

    def restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if not np.array_equal(self.model.histories.origin, small.model.histories.origin):
            raise DataError("The fits have different transitions, so they cannot be compared.")
        assert isinstance(small, MultiStateCoxResults)
        each = [
            a.restriction_to(b)
            for a, b in zip(self.transition_fits, small.transition_fits, strict=True)
        ]
        matrix, values = (
            block_diag(*(h.matrix for h in each)),
            np.concatenate([h.values for h in each]),
        )
        return Hypothesis(matrix, values, [label for h in each for label in h.labels])

    def _model_facts(self) -> list[tuple[str, str]]:
        counts = zip(self.model.transition_labels, self.transition_fits, strict=True)
        transitions = ", ".join(f"{label} ({fit.n_events:,})" for label, fit in counts)
        return [("Transitions", transitions), ("Ties", self.model.options["ties"].capitalize())]

    # Prediction

    @property
    def _coefficients(self) -> Array:
        return np.array(self.model.by_transition(self.beta))

    @cached_property
    def _baselines(self) -> TransitionBaselines:
        model, parts = self.model, [cast(Any, fit.fitted_baseline) for fit in self.transition_fits]
        method = "efron" if model.options["ties"] == "efron" else "breslow"
        return TransitionBaselines.of(
            model.frame, model.histories, model.state_pairs, parts, method
        )

    def forecast(
        self,
        rows: Profiles,
        errors: bool = True,
        istate: Any = None,
        start_time: Any = None,
        variance: str | None = None,
    ) -> CovariatePaths:
        base = self._baselines
        start = -np.inf if start_time is None else read_time(start_time, "start_time")
        if (start > base.timeline.ends[rows.strata]).any():
            raise OptionError(
                f"start_time={start:g} is after the last observation, "
                f"{base.timeline.ends[rows.strata].min():g}. Choose an earlier one."
            )
        initial = base.initial[rows.strata]
        if istate is not None:
            initial = 0 * initial + np.eye(len(self.states))[self._state_number(istate, "istate")]
        elif start_time is not None and len(np.unique(base.pairs[:, 0])) > 1:
            raise OptionError(f"With start_time=, give istate=: one of {listing(self.states, 12)}.")
        # An id alone calls for no warning: in a Markov model, its rows act as independent.
        if errors and variance is None and self.model.dependent:
            warn(NOT_ROBUST)
        robust = (
            variance is not None
            and check_choice("variance", variance, ("model", "robust")) == "robust"
        )
        own = rows.exog, rows.offset, rows.strata, initial
        return CovariatePaths(
            base, self._coefficients, self.cov, *own, start, self if robust else None
        )

    def baseline_influence(self, by: list[Array]) -> Array:
        """The sum of the transitions' own, with one of `by` for each."""
        model, out = self.model, np.zeros((self.nobs, by[0].shape[1]))
        for fit, (origin, _), own in zip(self.transition_fits, model.state_pairs, by, strict=True):
            out[model.histories.origin == origin] += fit.baseline_influence(
                own, fit.model.ties == "efron"
            )
        return out

    def _curve_notes(self, robust: bool) -> list[str]:
        return [NOT_ROBUST] * (self.model.dependent and not robust) + self.notes

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        if np.any(missing := description.pop("missing", None)):
            raise DataError(
                f"newdata has missing values at index {listing(np.array(labels)[missing])}. "
                "Fill them in, or drop those rows."
            )
        if not isinstance(forecast, tuple):
            size = forecast.width * (1 + len(self.beta) // len(self.states))
            limits.check_result_size(
                len(labels), size, "The curves", "Use predict(), or fewer rows."
            )
        start = (forecast[0][0] if isinstance(forecast, tuple) else forecast).start
        description["facts"] += [("Start time", f"{start:g}")] * bool(np.isfinite(start))
        return PredictedStates(title, labels, self.states, forecast, **description)

    def _state_number(self, given: Any, name: str) -> int:
        if given is None or level_label(given) not in self.states:
            raise OptionError(f"{name}={given!r} must be one of {listing(self.states, 12)}.")
        return self.states.index(level_label(given))

    def survfit(
        self,
        newdata: Any = None,
        *,
        istate: Any = None,
        start_time: float | None = None,
        conf_type: str = "log",
        alpha: float = 0.05,
        variance: str | None = None,
    ) -> PredictedStates:
        """The probability of each state over time, for each row of `newdata`.

        Curves begin in the state `istate`, just before `start_time`; by default, from the start,
        with the fitted data's starting distribution, which is taken as known. `newdata` may be
        left out only if the formula has no variables. The process is assumed to be Markov.
        `variance` is as for a Cox model of one event.
        """
        options = {"istate": istate, "start_time": start_time, "variance": variance}
        return self._survfit(newdata, conf_type, alpha, **options)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if grid is None:
            x = rows.exog - self._baselines.centre
            each = [
                Prediction.linear(x, f.beta, f.cov, alpha, rows.offset)
                for f in self.transition_fits
            ]
            linear = Prediction.joined(each, np.column_stack)
            linear = replace(
                linear, columns=pd.Index(self.model.transition_labels, name="transition")
            )
            return linear if kind == "lp" else linear.exp()
        state = self._state_number(options.pop("state", None), "state")
        forecast = self.forecast(Profiles.of(rows), alpha is not None, **options)
        return state_probability(forecast, self.states, state, grid, alpha)
