"""A fitted multi-state Cox model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survform import limits
from survform.core.likelihood import Estimate
from survform.core.states import Occupancy, StateCurves, standard_errors, state_limits
from survform.data.arguments import read_time
from survform.data.values import level_label
from survform.errors import DataError, OptionError, check_text, listing, warn
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.models.cox.prediction import NOT_ROBUST
from survform.models.cox.results import CoxResults
from survform.models.multistate.occupancy import CovariatePaths, TransitionBaselines
from survform.models.multistate.predicted_incidence import CurveCovariates
from survform.numerics import Array
from survform.tools.likelihood_results import LikelihoodResults

_BATCH_STEPS = 100_000


class PredictedStates(StateCurves):
    """State probabilities from a multi-state Cox model, with a group for each row of new data."""

    def __init__(
        self, fit: Any, labels: list[str], paths: CovariatePaths, conf_type: str, alpha: float
    ) -> None:
        p, started = paths.probability, np.isfinite(paths.start)
        timeline, error = paths.timeline, standard_errors(paths.variance(), p)
        origin = paths.start if started else fit._baselines.origin
        values = Occupancy(timeline, p, error, np.zeros(len(labels), bool), origin)
        facts = [("Formula", fit.formula)] + [("Start time", f"{paths.start:g}")] * int(started)
        super().__init__(
            labels, fit.states, values, conf_type, alpha, facts, fit._warn_of_errors() + fit.notes
        )
        self._source = replace(paths)


class MultiStateCoxResults(LikelihoodResults):
    """Cox models for all transitions. Parameters are named like ``(s0)->death:age``.

    Tests take hypotheses across transitions, and a term is tested in all of them at once.
    """

    _title = "Multi-state Cox model"
    _ratio = "HR"
    _kept = ["_baselines"]
    _predictions = {"lp": None, "risk": None, "probability": "times"}

    def __init__(
        self, model: Any, estimate: Estimate, fit_options: dict[str, Any], fits: list[CoxResults]
    ) -> None:
        super().__init__(model, estimate, fit_options)
        self._fits = fits

    @property
    def _bic_size(self) -> float:
        return self.n_events

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return list(self.model.states)

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of rows from each state (rows) to each state (columns)."""
        return self.model._counts.copy()

    def plot_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered for all transitions at once: use that of a `transition`."""
        raise OptionError("Plot one transition at a time, as in transition(a, b).plot_terms().")

    plot_fit = plot_terms

    def transition(self, origin: Any, target: Any) -> CoxResults:
        """The Cox fit of one transition, with all that such a fit offers."""
        pairs = [(self.states[a], self.states[b]) for a, b in self.model._pairs.tolist()]
        if (wanted := (level_label(origin), level_label(target))) not in pairs:
            raise OptionError(
                f"No row goes from {wanted[0]!r} to {wanted[1]!r}. The transitions are "
                f"{listing(pairs, 20)}."
            )
        return self._fits[pairs.index(wanted)]

    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """`hazard_ratio lower upper pvalue`, with the limits of `conf_int`."""
        return self._ratios("hazard_ratio", alpha, method)

    def residuals(self, kind: str = "martingale") -> pd.DataFrame:
        """The transitions' residuals side by side, with NaN where a row is not at risk.

        For Schoenfeld residuals, use `transition`.
        """
        if check_text("kind", kind) in ("schoenfeld", "scaledsch"):
            raise OptionError(f"Use transition(origin, target).residuals({kind!r}).")
        model, columns = self.model, {}
        for label, fit, (origin, _) in zip(model._labels, self._fits, model._pairs, strict=True):
            part = fit.residuals(kind)
            part = part.to_frame(label) if part.ndim == 1 else part.add_prefix(f"{label}:")
            columns[label] = part.set_axis(np.flatnonzero(model._histories.origin == origin))
        table = pd.concat(columns.values(), axis=1).reindex(np.arange(len(model.frame)))
        return table.set_axis(model.frame.index)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if not np.array_equal(self.model._histories.origin, small.model._histories.origin):
            raise DataError("The fits have different transitions, so they cannot be compared.")
        assert isinstance(small, MultiStateCoxResults)
        each = [a._restriction_to(b) for a, b in zip(self._fits, small._fits, strict=True)]
        matrix, values = (
            block_diag(*(h.matrix for h in each)),
            np.concatenate([h.values for h in each]),
        )
        return Hypothesis(matrix, values, [label for h in each for label in h.labels])

    def _model_facts(self) -> list[tuple[str, str]]:
        counts = zip(self.model._labels, self._fits, strict=True)
        transitions = ", ".join(f"{label} ({fit.n_events:,})" for label, fit in counts)
        return [("Transitions", transitions), ("Ties", self.model.options["ties"].capitalize())]

    # Prediction

    @property
    def _coefficients(self) -> Array:
        return np.array(self.model._split(self._beta))

    @cached_property
    def _baselines(self) -> TransitionBaselines:
        model, parts = self.model, [fit._baseline for fit in self._fits]
        method = "efron" if model.options["ties"] == "efron" else "breslow"
        return TransitionBaselines.of(model.frame, model._histories, model._pairs, parts, method)

    def _paths(self, rows: Rows | CurveCovariates, istate: Any, start_time: Any) -> CovariatePaths:
        base, x = self._baselines, rows.exog
        stratum = np.zeros(len(x), np.intp) if rows.strata is None else rows.strata.codes
        start = -np.inf if start_time is None else read_time(start_time, "start_time")
        if (start > base.timeline.ends[stratum]).any():
            raise OptionError(
                f"start_time={start:g} is after the last observation, "
                f"{base.timeline.ends[stratum].min():g}. Choose an earlier one."
            )
        initial = base.initial[stratum]
        if istate is not None:
            initial = np.tile(
                np.eye(len(self.states))[self._state_number(istate, "istate")], (len(x), 1)
            )
        elif start_time is not None and len(np.unique(base.pairs[:, 0])) > 1:
            raise OptionError(f"With start_time=, give istate=: one of {listing(self.states, 12)}.")
        offset = np.zeros(len(x)) if rows.offset is None else rows.offset
        return CovariatePaths(
            base, self._coefficients, self._cov, x, offset, stratum, initial, start
        )

    def _warn_of_errors(self) -> list[str]:
        """An id alone calls for no warning: in a Markov model, its rows act as independent."""
        if self.model._dependent:
            warn(NOT_ROBUST)
        return [NOT_ROBUST] * self.model._dependent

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
    ) -> PredictedStates:
        """The probability of each state over time, for each row of `newdata`.

        Curves begin in the state `istate`, just before `start_time`; by default, from the start,
        with the fitted data's starting distribution, which is taken as known. `newdata` may be
        left out only if the formula has no variables. The process is assumed to be Markov.
        """
        rows = CurveCovariates.of(self.model.recipe, newdata)
        paths = self._paths(rows, istate, start_time)
        k = len(self.states)
        limits.check_result_size(
            paths.curves.bounds[-1],
            k * (k + len(self._beta)),
            "The curves",
            "Use predict(), or fewer rows.",
        )
        return PredictedStates(self, rows.labels, paths, conf_type, alpha)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        known = () if grid is None else ("state", "istate", "start_time")
        if unknown := [name for name in options if name not in known]:
            raise OptionError(f"kind={kind!r} takes no {unknown[0]}=. Remove it.")
        if grid is not None:
            return self._probabilities(rows, grid, alpha, options)
        x, beta = rows.exog - self._baselines.centre, self._coefficients
        linear = Prediction(x @ beta.T + (0.0 if rows.offset is None else rows.offset[:, None]))
        if alpha is not None:
            variance = [((x @ fit._cov) * x).sum(axis=1) for fit in self._fits]
            linear = Prediction.wald(linear.estimate, np.sqrt(np.abs(variance)).T, alpha)
        linear = replace(linear, columns=pd.Index(self.model._labels, name="transition"))
        return linear if kind == "lp" else linear.exp()

    def _probabilities(
        self, rows: Rows, times: Array, alpha: float | None, options: Mapping[str, Any]
    ) -> Prediction:
        """That of one state, in batches of rows, since each row needs its whole curve."""
        state = self._state_number(options.get("state"), "state")
        paths = self._paths(rows, options.get("istate"), options.get("start_time"))
        p, error = np.zeros((2, len(rows), len(times)))
        size = max(_BATCH_STEPS // int(paths.curves.sizes.max()), 1)
        for block in (slice(j, j + size) for j in range(0, len(rows), size)):
            names = ("x", "offset", "stratum", "initial")
            batch = replace(paths, **{name: getattr(paths, name)[block] for name in names})
            step, unknown = batch.timeline.locate(times)
            p[block] = np.where(unknown, np.nan, batch.probability[step, state])
            if alpha is not None:
                spread = standard_errors(batch.variance(), batch.probability)
                error[block] = np.where(unknown, np.nan, spread[step, state])
        if alpha is None:
            return Prediction(p)
        self._warn_of_errors()
        return Prediction(p, error, *state_limits(p, error, alpha, "log"))
