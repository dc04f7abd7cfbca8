"""A fitted multi-state Cox model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survform import limits
from survform.advice import with_advice
from survform.base import nesting
from survform.base.conditional import check_followed
from survform.base.likelihood import Estimate
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.data.arguments import read_time, read_type
from survform.data.values import level_label
from survform.errors import DataError, OptionError, cause_given, check_text, listing, warn
from survform.formula.headcount import count_text
from survform.formula.newdata import Profiles, Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.sampling.variance import forecast_variance
from survform.models.cox.results import CoxResults
from survform.models.multistate.aalen_johansen import read_distribution
from survform.models.multistate.occupancy import CovariatePaths, TransitionBaselines
from survform.numerics import Array
from survform.prediction.average import NOT_ROBUST
from survform.prediction.later import common_start, start_text
from survform.prediction.predict import state_probability
from survform.prediction.state_curves import PredictedStates
from survform.results.likelihood import LikelihoodResults
from survform.results.optional import WithHazardRatios

if TYPE_CHECKING:
    from survform.models.multistate.cox import MultiStateCox


class MultiStateCoxResults(WithHazardRatios, LikelihoodResults):
    """Cox models for all transitions. Parameters are named like ``(s0)->death:age``.

    Tests take hypotheses across transitions, and a term is tested in all of them at once. The
    attributes are those of any Cox fit, with `states` and `transitions`. `predict` has the kinds
    "lp" and "risk", with a column for each transition, and "probability", of one `cause` or state.
    """

    model: MultiStateCox

    _heading = "Multi-state Cox model"
    _prediction_kinds = {"lp": None, "risk": None, "probability": "times"}
    _prediction_options = dict.fromkeys(
        ("cause", "state", "istate", "p0", "variance", "stype"), "probability"
    )
    _paths: type[CovariatePaths] = CovariatePaths

    @property
    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits, ratio_name="HR", transitions=tuple(self.model._transition_labels)
        )

    def __init__(
        self, model: Any, estimate: Estimate, fit_options: dict[str, Any], fits: list[CoxResults]
    ) -> None:
        super().__init__(model, estimate, fit_options)
        self._transition_fits = fits

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return list(self.model.states)

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of rows from each state (rows) to each state (columns)."""
        return self.model._transition_counts.copy()

    def plot_terms(self, *args: Any, **kwargs: Any) -> Any:
        raise OptionError("Plot one transition at a time, as in transition(a, b).plot_terms().")

    @with_advice
    def transition(self, origin: Any, target: Any) -> CoxResults:
        """The Cox fit of one transition.

        Parameters
        ----------
        origin, target : str or int
            The names of the state left and of the state entered, as in `states`.

        Returns
        -------
        CoxResults
            An ordinary Cox fit to the rows in `origin`, whose `update` refits it alone.

        Examples
        --------
        >>> import survform as sf
        >>> mgus2 = sf.datasets.load("mgus2")
        >>> fit = sf.coxph("Surv(etime, factor(cause)) ~ age + sex", mgus2)
        >>> fit.transition("(s0)", 1).params.round(3).to_dict()
        {'age': 0.013, 'sex[T.M]': -0.025}
        """
        pairs = [(self.states[a], self.states[b]) for a, b in self.model._state_pairs.tolist()]
        wanted = (level_label(origin), level_label(target))
        if wanted not in pairs:
            raise OptionError(
                f"No row goes from {wanted[0]!r} to {wanted[1]!r}. The transitions are "
                f"{listing(pairs, 20)}."
            )
        return self._transition(pairs.index(wanted))

    def _transition(self, h: int) -> CoxResults:
        return self._transition_fits[h]

    @cached_property
    def _stacked_fit(self) -> CoxResults:
        """This fit as that of one Cox model, with a copy of each row for each transition."""
        maximum = replace(self._maximum, loglik=self.llf + self.model._idle_loglik)
        return CoxResults(self.model._stack.model, maximum, self._fit_options)

    @with_advice
    def residuals(self, kind: str | None = "martingale") -> pd.DataFrame:
        """The transitions' residuals side by side, with NaN where a row is not at risk.

        Parameters
        ----------
        kind : str
            As for a Cox model of one event.

        Returns
        -------
        DataFrame
            A row for each row used, and a column for each transition or each parameter.
            "schoenfeld" and "scaledsch" have a row for each event, by baseline and then time; the
            plain ones are 0 for the parameters of other transitions.

        Examples
        --------
        >>> import survform as sf
        >>> mgus2 = sf.datasets.load("mgus2")
        >>> fit = sf.coxph("Surv(etime, factor(cause)) ~ age + sex", mgus2)
        >>> list(fit.residuals().columns)
        ['(s0)->1', '(s0)->2']
        """
        if check_text("kind", kind) in ("schoenfeld", "scaledsch"):
            return self._stacked_fit.residuals(kind)
        return self._row_residuals(kind)

    def _row_residuals(self, kind: str | None) -> pd.DataFrame:
        """The residuals that have a row for each row of the data."""
        model = self.model
        columns = {}
        for label, fit, (origin, _) in zip(
            model._transition_labels, self._transition_fits, model._state_pairs, strict=True
        ):
            part = fit.residuals(kind)
            part = part.to_frame(label) if part.ndim == 1 else part.add_prefix(f"{label}:")
            columns[label] = part.set_axis(np.flatnonzero(model._histories.origin == origin))
        table = pd.concat(columns.values(), axis=1).reindex(np.arange(len(model.frame)))
        return table.set_axis(model.frame.index)

    def _test_against(self, small: LikelihoodResults, test: str) -> TestResult:
        if isinstance(small, MultiStateCoxResults) and not (
            self._transition_fits and small._transition_fits
        ):
            return self._stacked_fit._test_against(small._stacked_fit, test)
        return super()._test_against(small, test)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if not np.array_equal(self.model._histories.origin, small.model._histories.origin):
            raise DataError("The fits have different transitions, so they cannot be compared.")
        assert isinstance(small, MultiStateCoxResults)
        if not (self._transition_fits and small._transition_fits):
            nesting.check_comparable(self._stacked_fit, small._stacked_fit)
            return self._stacked_fit._restriction_to(small._stacked_fit)
        each = [
            a._restriction_to(b)
            for a, b in zip(self._transition_fits, small._transition_fits, strict=True)
        ]
        matrix = block_diag(*(h.matrix for h in each))
        values = np.concatenate([h.values for h in each])
        return Hypothesis(matrix, values, [label for h in each for label in h.labels])

    def _event_counts(self) -> list[float]:
        return [fit.model.sample.heads.events for fit in self._transition_fits]

    def _model_facts(self) -> list[tuple[str, str]]:
        counts = zip(self.model._transition_labels, self._event_counts(), strict=True)
        transitions = ", ".join(f"{label} ({count_text(count)})" for label, count in counts)
        return [("Transitions", transitions), ("Ties", self.model.options["ties"].capitalize())]

    # Prediction

    @property
    def _coefficients(self) -> Array:
        """(h, p): each transition's coefficient for each column of the design."""
        return np.array(self.model._by_transition(self._beta))

    @property
    def _baseline_method(self) -> str:
        return "efron" if self.model.options["ties"] == "efron" else "breslow"

    @cached_property
    def _baselines(self) -> TransitionBaselines:
        model = self.model
        parts = [cast(Any, fit._fitted_baseline) for fit in self._transition_fits]
        return TransitionBaselines.of(
            model.frame, model._histories, model._state_pairs, parts, self._baseline_method
        )

    def _read_starts(self, rows: Rows, given: Any) -> Array:
        """Paths count the events at their start, as R's do from a single `start.time`. A row that
        has its own time has survived past it, so its path begins an instant later."""
        start = super()._read_starts(rows, given)
        if not isinstance(given, str) and np.ndim(given) == 0:
            return start
        ends = self._baselines.timeline.ends[Profiles.of(rows).strata]
        return np.where(start < ends, np.nextafter(start, np.inf), start)

    def _forecast_from(self, rows: Profiles, start: Array, **options: Any) -> CovariatePaths:
        """The paths from each row's own `start`. One that is NaN is for the caller to blank."""
        ends = self._baselines.timeline.ends[rows.strata]
        check_followed(start, ends)
        start = np.where(np.isnan(start), ends, start)
        paths = self._forecast(rows, start_time=start.min(), **options)
        return replace(paths, start=common_start(start))

    def _forecast(
        self,
        rows: Profiles,
        errors: bool = True,
        istate: Any = None,
        start_time: Any = None,
        variance: str | None = None,
        p0: Any = None,
        stype: int = 2,
    ) -> CovariatePaths:
        base = self._baselines
        start = -np.inf if start_time is None else read_time(start_time, "start_time")
        check_followed(np.full(len(rows), start), base.timeline.ends[rows.strata])
        initial = base.initial[rows.strata]
        if p0 is not None:
            if istate is not None:
                raise OptionError("istate= and p0= both say where the curves begin. Give only one.")
            initial = np.tile(read_distribution(p0, self.states), (len(initial), 1))
        elif istate is not None:
            initial = np.zeros(initial.shape)
            initial[:, self._state_number(istate, "istate")] = 1.0
        elif start_time is not None and len(np.unique(base.pairs[:, 0])) > 1:
            # The fitted starting distribution is that of time zero, and says nothing of later.
            initial = np.zeros(initial.shape)
            initial[:, 0] = 1.0
        # An id alone calls for no warning: in a Markov model, its rows act as independent.
        variance = forecast_variance(self.model.sample, variance)
        if errors and variance is None and self.model._dependent:
            warn(NOT_ROBUST)
        return self._paths(
            base,
            self._coefficients,
            self._cov,
            rows.exog,
            rows.offset,
            rows.strata,
            initial,
            start,
            fit=self if variance == "robust" else None,
            direct=read_type("stype", stype) == 1,
        )

    def _baseline_influence(self, by: list[Array]) -> Array:
        """Each row's influence through the baselines, summed over the transitions. `by` has, for
        each transition, the gradient by its log increments."""
        model = self.model
        out = np.zeros((self.nobs, by[0].shape[1]))
        for fit, (origin, _), gradient in zip(
            self._transition_fits, model._state_pairs, by, strict=True
        ):
            efron = fit.model.ties == "efron"
            out[model._histories.origin == origin] += fit._baseline_influence(gradient, efron)
        return out

    def _curve_notes(self, robust: bool) -> list[str]:
        if self.model._dependent and not robust:
            return [NOT_ROBUST, *self.notes]
        return list(self.notes)

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        missing = description.pop("missing", None)
        if np.any(missing):
            raise DataError(
                f"newdata has missing values at index {listing(np.array(labels)[missing])}. "
                "Fill them in, or drop those rows."
            )
        if not isinstance(forecast, tuple):
            size = forecast.width * (1 + len(self._beta) // len(self.states))
            limits.check_result_size(
                len(labels), size, "The curves", "Use predict(), or fewer rows."
            )
        start = (forecast[0][0] if isinstance(forecast, tuple) else forecast).start
        if np.isfinite(start).all():
            description["facts"] += [("Start time", start_text(start))]
        return PredictedStates(title, labels, self.states, forecast, **description)

    def _state_number(self, given: Any, name: str) -> int:
        """The position of the state that the argument `name` gives."""
        if given is None or level_label(given) not in self.states:
            raise OptionError(f"{name}={given!r} must be one of {listing(self.states, 12)}.")
        return self.states.index(level_label(given))

    @with_advice
    def survfit(
        self,
        newdata: Any = None,
        *,
        istate: Any = None,
        p0: Any = None,
        start_time: Any = None,
        stype: int = 2,
        ctype: int | None = None,
        conf_type: str = "log",
        alpha: float = 0.05,
        variance: str | None = None,
    ) -> PredictedStates:
        """The probability of each state over time, for each row of `newdata`.

        Curves begin in the state `istate`, just before `start_time`; by default, from the start,
        with the fitted data's starting distribution, which is taken as known. `newdata` may be
        left out only if the formula has no variables. The process is assumed to be Markov.

        Parameters
        ----------
        newdata : DataFrame, optional
            Without the strata's columns, each row gets a curve in every stratum.
        istate : str, optional
            The state in which the curves begin.
        p0 : list or dict, optional
            The probability of beginning in each state, in the order of `states` or by name.
        start_time : float, str or array_like, optional
            When the curves begin: a number, one for each row, or a column's name. Without `istate`
            or `p0`, they begin in the first state.
        stype : {2, 1}
            Each step multiplies the probabilities by exp(dA), or with 1 by I + dA, which can
            make them negative.
        ctype : {1, 2}, optional
            Breslow's increments, or Efron's. It must agree with the fit's `ties`.
        conf_type : str
            The scale on which the confidence intervals are computed: "log", "log-log", "plain",
            "logit" or "arcsin".
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        variance : {"model", "robust"}, optional
            As for a Cox model of one event.

        Returns
        -------
        PredictedStates
            The curves, with `at`, `rmst` and `plot`.

        Examples
        --------
        >>> import survform as sf
        >>> mgus2 = sf.datasets.load("mgus2")
        >>> fit = sf.coxph("Surv(etime, factor(cause)) ~ age + sex", mgus2)
        >>> states = fit.survfit({"age": [60], "sex": ["F"]})
        >>> states.at(240)[["state", "probability"]].round(3)
          state  probability
        0  (s0)        0.373
        1     1        0.143
        2     2        0.483
        """
        method = None if ctype is None else ("breslow", "efron")[read_type("ctype", ctype) - 1]
        if ctype is not None and method != self._baseline_method:
            raise OptionError(f"For ctype={ctype}, fit with ties={method!r}; or remove it.")
        options = {"istate": istate, "p0": p0, "variance": variance}
        return self._survfit(newdata, conf_type, alpha, start_time, stype=stype, **options)

    def _linear(self, x: Array, offset: Any, alpha: float | None) -> list[Prediction]:
        """Each transition's linear predictor."""
        return [
            Prediction.linear(x, f._beta, f._cov, alpha, offset, self._interval_df)
            for f in self._transition_fits
        ]

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if grid is None:
            each = self._linear(rows.exog - self._baselines.centre, rows.offset, alpha)
            linear = Prediction.joined(each, np.column_stack)
            linear = replace(
                linear, columns=pd.Index(self.model._transition_labels, name="transition")
            )
            return linear if kind == "lp" else linear.exp()
        state = self._state_number(
            *cause_given(options.pop("cause", None), "state", options.pop("state", None))
        )
        profiles, start = Profiles.of(rows), options.pop("start_time", None)
        if start is None:
            forecast = self._forecast(profiles, alpha is not None, **options)
        else:
            start = np.where(rows.missing, np.nan, start)
            forecast = self._forecast_from(profiles, start, errors=alpha is not None, **options)
        return state_probability(forecast, self.states, state, grid, alpha, self._interval_df)
