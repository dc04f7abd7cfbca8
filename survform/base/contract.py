"""What a tool may ask of a fit, a forecast and a set of curves.

Tools are typed by these protocols, so mypy checks both sides: that a tool asks for nothing else,
and that the classes provide it. Members that begin with an underscore are for tools and models,
and are not promised to users. What kind of thing it holds, a tool learns from `_traits`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self, TypeGuard

import pandas as pd

from survform.base.forecast import Forecast
from survform.base.likelihood import Estimate
from survform.base.model import Model
from survform.base.result import TestResult
from survform.base.traits import CurveTraits, ModelTraits
from survform.data.values import Parts
from survform.formula.newdata import Profiles, Rows
from survform.inference.hypothesis import Hypothesis
from survform.inference.sampling.variance import Sampling
from survform.numerics import Array
from survform.numerics.newton import Optimum


class Regression(Protocol):
    """Any fitted regression. `results.regression.RegressionResults` provides all of it."""

    # What it is

    @property
    def model(self) -> Model:
        """The specification and the rows: the recipe of the design, the frame and the counts."""

    @property
    def _traits(self) -> ModelTraits: ...
    @property
    def _heading(self) -> str:
        """The name of the method, which heads its summary."""

    @property
    def formula(self) -> str: ...
    @property
    def terms(self) -> list[str]: ...
    @property
    def nobs(self) -> int: ...
    @property
    def n_dropped(self) -> int: ...
    @property
    def df_model(self) -> float:
        """The number of covariate columns that were estimated, or their effective number."""

    @property
    def converged(self) -> bool: ...
    @property
    def notes(self) -> list[str]: ...
    @property
    def _imputations(self) -> Sequence[Regression]:
        """The fits that have rows: those that a pooled fit combines, or else this one alone."""

    # The estimates, from which follow contrasts, tables and Wald's tests

    @property
    def _beta(self) -> Array:
        """The estimates, with zero for a parameter that is not `_free`."""

    @property
    def _cov(self) -> Array:
        """The variance of the estimates, robust if the fit is; zero where they are aliased."""

    @property
    def _free(self) -> Array:
        """Which parameters were estimated, and are not aliased."""

    @property
    def _std_errors(self) -> Array: ...
    @property
    def _interval_df(self) -> float:
        """The degrees of freedom of Student's t in its intervals; infinite for the normal."""

    @property
    def _diverged(self) -> Array:
        """Which estimates ran off to infinity, but have a small robust standard error."""

    def _diverging(self, matrix: Array) -> Array:
        """The same for each row of ``matrix @ _beta``."""

    @property
    def params(self) -> pd.Series: ...
    @property
    def bse(self) -> pd.Series: ...
    def cov_params(self) -> pd.DataFrame: ...
    def conf_int(self, alpha: float = ..., method: str = ...) -> pd.DataFrame: ...
    def summary_frame(self, alpha: float = ...) -> pd.DataFrame: ...
    def _ratio_table(self, name: str, alpha: float, method: str = ...) -> pd.DataFrame:
        """exp(coefficient) of each covariate as `name`, with `lower`, `upper` and `pvalue`."""

    def _student_df(self, matrix: Array) -> Array | None:
        """The degrees of freedom of each row of ``matrix @ _beta``; None for the normal."""

    def _read_hypothesis(self, given: Any = ..., terms: Any = ...) -> Hypothesis:
        """The user's hypothesis as L b = q. By default, that no covariate has an effect."""

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        """Run one of `_traits.tests`. Its notes are returned, and not given as warnings."""

    def t_test(self, hypothesis: Any = ..., *, terms: Any = ...) -> Any: ...
    def wald_test(self, hypothesis: Any = ..., *, terms: Any = ...) -> TestResult: ...

    # The rows' influence, from which follow robust and design-based variances

    @property
    def _row_influence(self) -> Array:
        """(n, p): the derivative of the estimates by the log of each row's weight."""

    @property
    def _curve_sampling(self) -> Sampling:
        """What turns the rows' influence on a forecast into its variance."""

    @property
    def _event_mask(self) -> Array:
        """Which rows end in the event that is modelled."""

    def residuals(self, kind: str | None = ...) -> Any: ...

    # The forecast, from which follow predictions, curves and scores

    @property
    def _prediction_kinds(self) -> Mapping[str, str | None]:
        """Each kind, the default first, and what it needs: "times", "probs" or None."""

    @property
    def _conf_type(self) -> str:
        """The default scale of the confidence intervals of its curves, such as "log"."""

    def _read_rows(self, newdata: Any, may_be_empty: bool = ...) -> Rows:
        """New data, coded as the fitted data were; for None, the fitted rows."""

    def _profiles_of(self, rows: Rows) -> Profiles:
        """What a forecast needs of each row: its covariates, offset and stratum."""

    def _from_all_causes(self, fitted_rows: bool) -> Regression:
        """For a model of the excess hazard, a copy whose forecasts add the population's."""

    def _forecast(self, rows: Profiles, errors: bool = ...) -> Forecast:
        """The rows' cumulative hazards over time; with `errors`, able to give their variance."""

    def _risk_scores(self, rows: Rows) -> Array:
        """A number for each row that is higher where the event is expected earlier."""

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        """The result that holds a forecast's curves, one for each label."""

    def _pooled_risks(self, risks_of: Callable[[Any], Array]) -> Array:
        """``risks_of(self)``. A pooled fit combines the risks that each imputation predicts."""

    def _sample_facts(self) -> list[tuple[str, str]]:
        """The lines of a summary that describe the data, each a label and a text."""

    def _curve_notes(self, robust: bool) -> list[str]:
        """The notes for its curves, given whether their standard errors are `robust`."""

    def predict(
        self,
        newdata: Any = ...,
        kind: str | None = ...,
        times: Any = ...,
        probs: Any = ...,
        **options: Any,
    ) -> Any: ...

    # Coefficients that are curves, if `_traits.coefficient_curves`

    def _varying(self) -> list[str]:
        """The names of the coefficients that are curves."""

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        """One coefficient's curve, with its abscissa as `time`, and the labels of the axes."""

    # Fitting again, from which follow selection, subgroups, the bootstrap and validation

    def update(self, formula: str = ..., data: Any = ..., **changes: Any) -> Self: ...
    def _refit(self, model: Any) -> Self:
        """The same specification and design, on the rows of ``model._with_rows(...)``."""

    def _each_refitted(self, refit: Callable[[Any], Any]) -> Self:
        """``refit(self)``. A pooled fit refits each imputation, and pools those fits."""


class NestableRegression(Regression, Protocol):
    """A regression that can be tested against a smaller one: by a likelihood, or pooled ones."""

    @property
    def llf(self) -> float: ...
    @property
    def _n_params(self) -> float:
        """The degrees of freedom that AIC and BIC charge for."""

    def _restricted_fit(self, hypothesis: Hypothesis) -> Self:
        """The fit with the coefficients of the hypothesis held at zero."""

    def _test_against(self, small: Any, test: str) -> TestResult:
        """Test the nested fit `small` against this one."""


class LikelihoodRegression(NestableRegression, Protocol):
    """A regression that is itself the maximum of a likelihood."""

    _maximum: Estimate

    @property
    def _working_basis(self) -> Array | None:
        """The matrix that turns the coordinates of `_maximum` into `_beta`, if they differ."""

    @property
    def naive_bse(self) -> pd.Series:
        """Standard errors from the information alone, even if the fit is robust."""

    def _restricted_maximum(self, hypothesis: Hypothesis) -> Optimum:
        """The maximum of the likelihood under the hypothesis."""

    def _profile_limit(self, j: int, side: int, alpha: float) -> float:
        """The lower (`side` -1) or upper (1) end of parameter j's profile-likelihood interval."""


class MultiStateRegression(Regression, Protocol):
    """A regression of the transitions between several states."""

    @property
    def states(self) -> list[str]: ...
    @property
    def transitions(self) -> pd.DataFrame: ...


class QuantileRegression(Regression, Protocol):
    """A regression with a set of coefficients for each of several quantiles."""

    def at(self, quantile: float) -> Regression: ...


class SmoothedRegression(Regression, Protocol):
    """A regression whose coefficients at a time are estimated there, and are not parameters."""

    def _effects_at(self, matrix: Array, times: Array) -> Any:
        """The effect of each row of `matrix`, a difference in covariates, at its own time."""


def has_states(fit: Regression) -> TypeGuard[MultiStateRegression]:
    """Whether it models the transitions between several states."""
    return bool(fit._traits.transitions)


def has_smoothed_effects(fit: Regression) -> TypeGuard[SmoothedRegression]:
    """Whether an effect at a time is estimated there, and is not a combination of parameters."""
    return fit._traits.smoothed_effects


def is_by_quantile(fit: Regression) -> TypeGuard[QuantileRegression]:
    """Whether it has a set of coefficients for each of several quantiles."""
    return fit._traits.by_quantile


def is_nestable(fit: Regression) -> TypeGuard[NestableRegression]:
    """Whether it has a likelihood, or pools fits that have."""
    return fit._traits.has_likelihood


def maximizes_likelihood(fit: Regression) -> TypeGuard[LikelihoodRegression]:
    """Whether it has a likelihood of its own."""
    return fit._traits.has_likelihood and not fit._traits.pooled


class AnyForecast(Protocol):
    """What a `Forecast` of cumulative hazards and a `StateForecast` of probabilities share.

    Each of those two classes declares the rest of what a tool may ask of it.
    """

    @property
    def fit(self) -> Regression | None:
        """The fit, if standard errors are to come from the influence of its rows."""

    @property
    def wholly_robust(self) -> bool:
        """Whether the model's covariance, for a robust fit, is that of the rows' influence."""

    def __len__(self) -> int: ...
    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        """Two factors, whose product ``left.T @ right`` is the covariance of some estimates."""

    def influence(self, fit: Any, gradient: Array) -> Array:
        """Each fitted row's influence on the estimates that have this `gradient`."""


class Curve(Protocol):
    """Any set of curves, with one or several for each group. `curves.result` is their base."""

    @property
    def _traits(self) -> CurveTraits: ...
    @property
    def groups(self) -> list[str]: ...
    @property
    def _shown_parts(self) -> list[Parts]:
        """The variables and levels by which a plot describes each group."""

    def _plotted_states(self, asked: Any) -> Mapping[str, tuple[str, ...]]:
        """The curves to draw for each group: a label for each, and the states that it adds up."""

    def _drawing(self, asked: Any) -> Any:
        """The lines, bands and scales that the options of `plot` ask for."""

    @property
    def _plot_alpha(self) -> float:
        """One minus the confidence level of the intervals that a plot writes out."""

    def _hazard_ratios(self, groups: list[str]) -> Array:
        """For each of `groups` but the first, its hazard ratio to the first, and the interval."""

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        """The text of ``pvalue=True`` for one panel."""

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        """A row for each group: the patients at risk, the events or the censored at `times`."""
