"""A fitted parametric model."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.collapse import collapse_groups, level_index
from survform.base.forecast import Forecast
from survform.base.nesting import NotNested
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.effects.term_tests import TESTS
from survform.errors import OptionError, check_choice, check_flag, held_warnings, listing, warn
from survform.formula import terms as algebra
from survform.formula.frame import ModelFrame
from survform.formula.newdata import Profiles, Rows
from survform.formula.parser import parse
from survform.formula.side_formulas import has_dot
from survform.inference.boundary import boundary_pvalue
from survform.inference.delta import Prediction, delta_error
from survform.inference.hypothesis import Hypothesis
from survform.inference.tails import chi2_pvalue, critical_value, two_sided_pvalue
from survform.models.parametric import likelihood, nesting, residuals
from survform.models.parametric.all_cause import AllCause, PlaceReader, places
from survform.models.parametric.gamma import GammaFamily
from survform.models.parametric.hazards import PiecewiseExponential, RoystonParmar
from survform.models.parametric.location_scale import (
    ExtremeValue,
    LocationScale,
    Logistic,
    StudentT,
)
from survform.models.parametric.prediction import FittedLaw, ParametricForecast, block_of
from survform.models.parametric.search import is_sampled
from survform.models.population.cohort import Cohort, Matching
from survform.numerics import Array, ratio
from survform.numerics.linalg import solve_positive
from survform.prediction.curves import PredictedCurves
from survform.prediction.simulate import read_params
from survform.prediction.terms import by_term
from survform.report.table import format_number
from survform.results.likelihood import _INDEPENDENCE, LikelihoodResults
from survform.results.optional import WithSurvivalCurves
from survform.results.penalized import PenalizableResults

if TYPE_CHECKING:
    from survform.models.parametric.model import SurvReg


_EFFECTS = {
    "time": ("log time", "TR"),
    "shift": ("time", None),
    "hazard": ("the log hazard", "HR"),
    "odds": ("the log odds of failure", "OR"),
    "probit": ("the probit of failure", None),
    "rate": ("the hazard", None),
    "": ("", None),
}
"""For each `Family.effect`: what the covariates act on, and the name of exp(coefficient)."""

_LOGLIK_ERROR = 1e-6
"""A larger model whose log likelihood is lower by more than about this share missed its maximum."""
_SCALES_SHOWN = 12
"""The scales of so many strata fill a line of the summary."""


class SurvRegResults(WithSurvivalCurves, PenalizableResults):
    """A fitted parametric model.

    `predict` and `get_prediction` take the kinds "response" (the default), "lp", "quantile",
    "mean", "survival", "hazard", "cumhaz", "density", "rmst" and, with `cure`, "cured". Besides,
    "uquantile" is a quantile of log time (of time itself, for a family on the whole line), and
    "terms" is each term's part of the linear predictor, measured from the rows' mean.

    A model of the excess hazard predicts net survival. If it has a rate table, ``all_cause=True``
    in `predict`, `get_prediction`, `survfit` and `adjusted_curves` adds the population's hazard, so
    that "mean" is life expectancy in days.

    With a penalty, `llf` is the likelihood at the estimates, without the penalty, and AIC charges
    for effective degrees of freedom.
    """

    model: SurvReg

    _prediction_kinds = {
        "response": None,
        "lp": None,
        "quantile": "probs",
        "mean": None,
        "cured": None,
        "uquantile": "probs",
        "terms": None,
    }
    _prediction_kinds |= dict.fromkeys(("survival", "hazard", "cumhaz", "density", "rmst"), "times")
    _prediction_options = {"params": " ".join(_prediction_kinds)}
    _prediction_options |= {"all_cause": "quantile mean survival hazard cumhaz density rmst"}
    _residual_kinds = (
        "response",
        "deviance",
        "working",
        "coxsnell",
        "martingale",
        "score",
        "dfbeta",
        "dfbetas",
        "matrix",
        "ldcase",
        "ldresp",
        "ldshape",
    )
    _conf_type = "log-log"

    @property
    def _bic_size(self) -> float:
        return self.model.sample.heads.subjects

    @property
    def _heading(self) -> str:  # type: ignore[override]
        title = self.model._spec.family.title
        if not self.model._excess_hazard:
            return f"{title} regression"
        return f"{title} excess-hazard regression"

    @property
    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits,
            ratio_name=_EFFECTS[self.model._spec.family.effect][1],
            excess_hazard=self.model._excess_hazard,
        )

    @property
    def _risk_sign(self) -> int:  # type: ignore[override]
        return {"time": -1, "shift": -1, "": 0}.get(self.model._spec.family.effect, 1)

    @property
    def _law(self) -> FittedLaw:
        estimate = self._maximum
        cov = estimate.cov if estimate.robust_cov is None else estimate.robust_cov
        return FittedLaw(self.model._spec, estimate.params, cov)

    @property
    def scale(self) -> Any:
        """The scale parameter: a number, or a Series by stratum; None if the family has none.

        With `ancillary`, it is the scale where those covariates are zero.
        """
        spec = self.model._spec
        family = spec.uncured
        if not isinstance(family, LocationScale) or isinstance(family, GammaFamily):
            return None
        if family.scale is not None:
            return float(family.scale)
        values = np.exp(self._beta[spec.runs[1]][: spec.parts[1].constants])
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, index=self.model.recipe.strata, name="scale")

    @property
    def llf(self) -> float:
        """The log likelihood at the estimates, without any penalty."""
        if self._penalty_part is None:
            return self._maximum.loglik
        beta = self._maximum.params
        return float(self._maximum.loglik + beta @ self._penalty_part.penalty.matrix @ beta / 2)

    @property
    def _n_params(self) -> float:
        """The covariates' degrees of freedom, and one for each intercept, scale and shape."""
        return self.df_model + int(np.delete(self._free, self._covariates).sum())

    @cached_property
    def llnull(self) -> float:
        """The log likelihood with an intercept, but without covariates."""
        if self._penalty_part is not None:
            return self._under_its_penalty.llnull
        model, spec = self.model, self.model._spec
        if spec.parts[0].constants or model._constant_columns or not self.df_model:
            return super().llnull
        # Without an intercept the null model is no restriction of this one, and is fitted afresh.
        parts = [
            replace(p, names=p.names[: p.constants + p.levels], part=None, columns=None)
            for p in spec.parts
        ]
        needing_intercept = [0] if spec.family is spec.uncured else [0, -1]  # -1 is for cure
        for j in needing_intercept:
            names = [""] * (1 + parts[j].levels)
            parts[j] = replace(parts[j], names=names, part="", constants=1)
        null = replace(spec, parts=[replace(p, centre=np.zeros(len(p.names))) for p in parts])
        best = model._best_without_covariates(null)
        return np.nan if best is None else best.at.loglik

    # Ratios

    @property
    def _main(self) -> Array:
        """The covariates of the main formula whose effect is constant in time."""
        main = self._covariates[self._covariates < self.model._spec.runs[0].stop]
        varying = [term.columns for term in self.model.recipe.designs[""].special("tvc")]
        return main[~np.isin(main, np.concatenate([np.empty(0, int), *varying]))]

    def _ratios_of_main_formula(self, name: str, alpha: float, method: str) -> pd.DataFrame:
        """exp(coefficient), with a warning if a covariate also acts through `ancillary`."""
        designs = self.model.recipe.designs
        shared = "ancillary" in designs and [
            label for label in designs["ancillary"].variables if label in designs[""].variables
        ]
        if shared:
            warn(
                f"{listing(shared)} is also in ancillary=, so its effect is not one constant "
                f"{name.replace('_', ' ')}. Compare predictions instead."
            )
        varying = [term.options["variable"] for term in designs[""].special("tvc")]
        if varying:
            reason = (
                f"The effect of {listing(varying)} changes with time, so it has no one "
                f"{name.replace('_', ' ')}. Use contrast({varying[0]!r}, at={{'time': [...]}})."
            )
            if not len(self._main):
                raise OptionError(reason)
            warn(reason)
        return self._ratio_table(name, alpha, method)

    @with_advice
    def time_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The time ratios (acceleration factors) of an accelerated failure time model.

        In a cure model, these are the ratios among the uncured.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            Whether the confidence intervals come from the standard error or from the profile
            likelihood.

        Returns
        -------
        DataFrame
            A row for each covariate of the main formula, with its `time_ratio`, the confidence
            limits `lower` and `upper`, and the Wald test's `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.survreg("Surv(time, status) ~ karno", veteran)
        >>> fit.time_ratios().round(3)
               time_ratio  lower  upper  pvalue
        karno       1.036  1.026  1.045     0.0
        """
        if self.model._spec.family.effect != "time":
            raise self._no_ratios("time ratios")
        return self._ratios_of_main_formula("time_ratio", alpha, method)

    @with_advice
    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The hazard ratios, for a model whose hazards are proportional.

        In a cure model, these are the ratios among the uncured.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            Whether the confidence intervals come from the standard error or from the profile
            likelihood. A Weibull with an estimated scale has only Wald's.

        Returns
        -------
        DataFrame
            A row for each covariate of the main formula, with its `hazard_ratio`, the confidence
            limits `lower` and `upper`, and the Wald test's `pvalue`.

        Notes
        -----
        For a Weibull they are exp(-coefficient / scale), with confidence intervals by the delta
        method, and need a scale that is the same for all rows. Where the covariates act on the log
        hazard, they are exp(coefficient).

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.survreg("Surv(time, status) ~ karno", veteran)
        >>> fit.hazard_ratios().round(3)
               hazard_ratio  lower  upper  pvalue
        karno         0.966  0.957  0.976     0.0
        """
        return self._proportional("hazard", ExtremeValue, alpha, method)

    @with_advice
    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The odds ratios of failure by any time, for a model whose odds are proportional.

        In a cure model, these are the ratios among the uncured.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            Whether the confidence intervals come from the standard error or from the profile
            likelihood. A log-logistic with an estimated scale has only Wald's.

        Returns
        -------
        DataFrame
            A row for each covariate of the main formula, with its `odds_ratio`, the confidence
            limits `lower` and `upper`, and the Wald test's `pvalue`.

        Notes
        -----
        For a log-logistic they are exp(-coefficient / scale), with confidence intervals by the
        delta method, and need a scale that is the same for all rows. Where the covariates act on
        the log odds, they are exp(coefficient).

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.survreg("Surv(time, status) ~ karno", veteran, dist="loglogistic")
        >>> fit.odds_ratios().round(3)
               odds_ratio  lower  upper  pvalue
        karno       0.938  0.923  0.954     0.0
        """
        return self._proportional("odds", Logistic, alpha, method)

    def _no_ratios(self, what: str, why: str = "") -> OptionError:
        """The error for a kind of ratio that is not constant in this model."""
        return OptionError(
            f"This {self.model._spec.family.title} model has no constant {what}{why}. Compare "
            "predictions, or fit dist='weibull' (time and hazard ratios) or 'loglogistic' (time "
            "and odds ratios)."
        )

    def _proportional(
        self, effect: str, error_distribution: type[LocationScale], alpha: float, method: str
    ) -> pd.DataFrame:
        """Hazard or odds ratios: exp(coefficient) if the covariates act on that `effect`.

        With the `error_distribution` for which the effect is proportional too (extreme value for
        hazards, logistic for odds), they are exp(-coefficient / scale).
        """
        spec = self.model._spec
        name = f"{effect}_ratio"
        family = spec.uncured
        if family.effect == effect:
            return self._ratios_of_main_formula(name, alpha, method)
        if not isinstance(family, error_distribution):
            raise self._no_ratios(f"{effect} ratios")
        if family.scale is None and len(spec.parts[1].names) > 1:
            raise self._no_ratios(f"{effect} ratios", ", because its scale varies")
        main = self._main
        estimate = -self._beta[main] / self.scale
        gradient = -np.eye(spec.size)[main] / self.scale
        if family.scale is None:
            check_choice("method", method, ("wald",))
            gradient[:, spec.runs[1].start] = -estimate  # the derivative by log scale
        with np.errstate(over="ignore", invalid="ignore"):  # if the fit diverged
            error = delta_error(gradient, self._cov)
            ends = estimate + np.outer([-1, 1], critical_value(alpha, self._interval_df) * error)
        pvalues = two_sided_pvalue(ratio(estimate, error, np.nan), self._interval_df)
        if method != "wald":
            ends = -self.conf_int(alpha, method).to_numpy()[main].T[::-1] / self.scale
            pvalues = self._pvalues_by(method).to_numpy()[main]
        with np.errstate(over="ignore"):
            table = dict(zip((name, "lower", "upper"), np.exp([estimate, *ends]), strict=True))
        table["pvalue"] = pvalues
        index = self.params.index[main]
        return pd.DataFrame(table, index=index).mul(np.where(self._free[main], 1, np.nan), axis=0)

    # Predictions and residuals

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        params = options.pop("params", None)
        if params is not None:
            if alpha is not None:
                raise OptionError("A prediction from params= has no standard error. Use predict().")
            return self._with_params(params)._predict(rows, kind, grid, None, **options)
        law = self._law
        spec = self.model._spec
        if kind == "cured" and spec.family is spec.uncured:
            raise OptionError("This model has no cured fraction. Fit it with cure='~ 1'.")
        if kind == "terms":
            main = {t.label: t.columns for t in self.model.recipe.designs[""].terms}
            main.pop(self.model._constant_columns, None)
            return by_term(
                rows.exog - self._means, self._beta, self._cov, alpha, main, self._interval_df
            )
        if "start_time" in options:
            prediction = super()._predict(rows, kind, grid, alpha, **options)
        elif kind == "lp" or (kind == "response" and spec.family.effect in ("time", "shift")):
            block = block_of(rows, [""], spec.parts[0].levels > 0)
            prediction = law.location_only().predict(block, kind, grid, alpha, self._interval_df)
        else:
            prediction = law.predict(block_of(rows), kind, grid, alpha, self._interval_df)
        undefined = np.isnan(np.column_stack([prediction.estimate])).any(axis=1) & ~rows.missing
        if undefined.any():
            warn(
                f"The {kind} is undefined, and given as NaN, at index "
                f"{listing(rows.index[undefined][:6])}: the fitted hazard is not positive there, "
                "or the distribution has no such quantity."
            )
        return prediction

    def _with_params(self, params: Any) -> Self:
        """A copy that predicts from other values of the parameters, and is for nothing else."""
        other = copy.copy(self)
        beta = other._beta = read_params(self, params)
        basis = self._working_basis
        working = beta if basis is None else np.linalg.solve(basis, beta)
        other._maximum = replace(self._maximum, params=working)
        return other

    @property
    def _means(self) -> Array:
        """The mean of each column of the main design."""
        part = self.model._spec.parts[0]
        if part.constants and not is_sampled(self.nobs):  # these are kept even without the rows
            return part.centre[: len(part.names) - part.levels]
        return self.model._total_of(_column_sums, None) / self.nobs

    def _risk_scores(self, rows: Rows) -> Array:
        """Where covariates act through more than one predictor, minus the mean time alive."""
        designs = self.model.recipe.designs
        start, end = self.model._time_span
        elsewhere = any(design.terms for part, design in designs.items() if part)
        if self._risk_sign and not elsewhere and not self._traits.varies_in_time:
            return super()._risk_scores(rows)
        if self.model._spec.family.origin == 0:
            return -self._predict(rows, "rmst", np.array([end]), None).estimate[:, 0]
        return -self._predict(rows, "survival", np.linspace(start, end, 33), None).estimate.sum(1)

    def _forecast(self, rows: Profiles, errors: bool = True) -> Forecast:
        block = likelihood.Block(rows.matrices, rows.offset, rows.strata)
        return ParametricForecast(
            strata=rows.strata, law=self._law, block=block, span=self.model._time_span
        )

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        if not self._traits.varies_in_time:
            return super()._coefficient_line(name, alpha)
        raise OptionError(
            "In a spline model, the coefficient of a tvc() is not a log hazard ratio. Plot the "
            "ratio itself, with contrast(x, at={'time': [...]}).plot()."
        )

    # All-cause survival

    @property
    def _matching(self) -> Matching:
        """How rows are found in the fit's rate table."""
        return Matching(self.model.options["ratetable"], self.model.options["rmap"])

    @property
    def _cohort(self) -> Cohort:
        """The fitted rows in the rate table."""
        with held_warnings():  # they were given when the model was fitted
            return self._matching.cohort(self.model.request, self.model.frame)

    def _from_all_causes(self, fitted_rows: bool) -> Self:
        model = copy.copy(self.model)
        if "ratetable" not in model.options:
            if not model._excess_hazard:
                return super()._from_all_causes(fitted_rows)
            raise OptionError(
                "Survival from all causes needs the population's hazard at every time, and "
                "bhazard= has it only at each row's last. Fit with ratetable= and rmap=."
            )
        matching = self._matching
        model.recipe = replace(model.recipe, population=PlaceReader(matching, model._rmap_arrays))
        model._spec = replace(model._spec, family=AllCause(model._spec.family, matching.table))
        if fitted_rows:
            matrices = model.frame.matrices | {"population": places(self._cohort)}
            model.frame = replace(model.frame, matrices=matrices, recipe=model.recipe)
        fit = copy.copy(self)
        fit.model = model
        return fit

    def _predicted(
        self, rows: Rows, kind: str, grid: pd.Index | None, alpha: float | None, **options: Any
    ) -> Prediction:
        takes_it = kind in self._prediction_options["all_cause"].split()
        if not (takes_it and check_flag("all_cause", options.pop("all_cause", False))):
            return super()._predicted(rows, kind, grid, alpha, **options)
        fit = self._from_all_causes(isinstance(rows, ModelFrame))
        if isinstance(rows, ModelFrame):
            rows = fit.model.frame
        else:
            rows = copy.copy(rows)  # the copy marks missing values in the same array
            rows.recipe = fit.model.recipe
        return fit._predicted(rows, kind, grid, alpha, **options)

    def _curve_notes(self, robust: bool) -> list[str]:
        if not self.model._excess_hazard:
            return self.notes
        if self.model.recipe.population is None:
            return ["This is net survival: it leaves out the population's deaths.", *self.notes]
        return ["This is survival from all causes, with the population's deaths.", *self.notes]

    @with_advice
    def survfit(
        self,
        newdata: Any = None,
        *,
        conf_type: str | None = None,
        alpha: float = 0.05,
        start_time: Any = None,
        all_cause: bool = False,
    ) -> PredictedCurves:
        """The predicted survival curve of each row of `newdata`.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates of each curve, in a row. A model without covariates needs none. Without
            the columns of the strata, each row gets a curve in every stratum.
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}, optional
            The scale on which the confidence intervals are computed; by default "log-log".
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        start_time : float, str or array_like, optional
            Give the curves of patients who have survived past this time: a number, one for each
            row, or a column's name. Times stay on the original clock, and areas run from the start.
        all_cause : bool
            For a fit with a rate table, whether to multiply net survival by each row's expected
            survival. `newdata` then needs the columns of `rmap` too.

        Returns
        -------
        Curves
            A group for each row, with methods such as `at`, `median`, `rmst`, `compare` and `plot`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).median()["quantile"].round().tolist()
        [272.0, 405.0]
        """
        fit = self
        if check_flag("all_cause", all_cause):
            fit = self._from_all_causes(False)
            if newdata is None:
                raise OptionError("all_cause=True needs newdata, with the columns of rmap.")
        conf_type = self._conf_type if conf_type is None else conf_type
        return fit._survfit(newdata, conf_type, alpha, start_time)

    def _sampled_at(self, times: Array) -> Self:
        return self  # its coefficients are all the baseline that it has

    def _typical(self) -> Profiles | None:
        """Only a model without covariates has a curve that needs no newdata."""
        designs = self.model.recipe.designs
        if self.terms or designs[""].special("offset") or self.model.recipe.population:
            return None
        ones = {name: np.ones((1, len(design.column_names))) for name, design in designs.items()}
        return Profiles(ones, np.zeros(1), np.zeros(1, np.intp))

    @with_advice
    def residuals(
        self, kind: str | None = None, *, weighted: bool = False, collapse: Any = False
    ) -> Any:
        """Residuals and measures of influence, indexed like the rows used.

        Parameters
        ----------
        kind : str, optional
            "response" (the default), "deviance", "working", "coxsnell" or "martingale"; "score",
            "dfbeta" or "dfbetas", with a column for each parameter; "ldcase", "ldresp" or
            "ldshape", the likelihood displacement when a row's weight, time or scale is perturbed;
            or "matrix", a row's log likelihood and its derivatives.
        weighted : bool
            Multiply by the case weights.
        collapse : bool, str or array_like
            Add up the rows of each group, which is a column's name, an expression or an array. True
            stands for the `id`, or else the cluster.

        Returns
        -------
        Series or DataFrame
            "matrix" has R's columns: `g` is the log likelihood, on the scale of log time where
            the covariates act on that; `dg` and `ddg` are its derivatives by the linear
            predictor, `ds` and `dds` those by the log scale, and `dsg` is the mixed one.

        Notes
        -----
        A displacement is d'Vd, where V is the model-based variance and d the derivative of the
        score by the perturbation. "matrix", "ldresp" and "ldshape" need a family with just a
        location and a scale.

        References
        ----------
        Escobar and Meeker (1992). Assessing influence in regression analysis with censored data.
        Biometrics 48, 507-528.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.residuals("ldcase").head(3).round(4).tolist()
        [0.0038, 0.0058, 0.2336]
        """
        if self.model._partitions is not None:
            return self.model._partitions.residuals(self, kind, weighted, collapse)
        values = super().residuals(kind)
        units = collapse_groups(self, collapse)
        if check_flag("weighted", weighted):
            values = values.mul(self.model.frame.weights, axis=0)
        if units is None:
            return values
        totals = values.groupby(units.codes).sum().mask(values.isna().groupby(units.codes).any())
        return totals.set_axis(level_index(units))

    def _of_rows(self, residual: Any, *given: Array) -> Array:
        """Apply a function of the module `residuals` to the fitted rows and their predictors."""
        spec = self.model._spec
        block = self.model._block_columns
        return residual(spec, block, spec.predictors(block, self._maximum.params)[1], *given)

    def _response(self) -> Array:
        if self.model._excess_hazard:
            raise OptionError(
                "A model of the excess hazard predicts net survival, so its predicted times are "
                "not those observed. Use kind='martingale' with a rate table, or 'dfbeta'."
            )
        return self._of_rows(residuals.response, self.predict().to_numpy())

    def _deviance(self) -> Array:
        if self.model._excess_hazard:  # with this family's sign: positive for a long life
            return -super()._deviance()
        return self._of_rows(residuals.deviance)

    def _working(self) -> Array:
        return self._of_rows(residuals.working)

    def _coxsnell(self) -> Array:
        cumhaz = self._of_rows(residuals.coxsnell)
        if not self.model._excess_hazard:
            return cumhaz
        if "ratetable" not in self.model.options:
            raise OptionError(
                "This residual needs the population's cumulative hazard, and bhazard= has its "
                "hazard only at each row's last time. Fit with ratetable=, or use kind='dfbeta'."
            )
        response = self.model.frame.response
        start = np.zeros(self.nobs) if response.entry is None else response.entry
        return cumhaz + self._cohort.cumhaz(start, response.time)

    def _martingale(self) -> Array:
        return (self.model._block_columns.upper < np.inf) - self._coxsnell()

    def _dfbeta(self) -> Array:
        return self._row_influence / self.model.frame.weights[:, None]

    def _matrix(self) -> pd.DataFrame:
        return pd.DataFrame(self._of_rows(residuals.derivatives), self.model.frame.index)

    def _ldcase(self) -> Array:
        scores = likelihood.scores(
            self.model._spec, self.model._block_columns, self._maximum.params
        )
        return delta_error(scores, self._maximum.cov) ** 2

    def _ldresp(self) -> Array:
        return self._displacement("response")

    def _ldshape(self) -> Array:
        return self._displacement("scale")

    def _displacement(self, moved: str) -> Array:
        """d'Vd, with d the change in a row's score when its "response" or "scale" is `moved`."""
        spec = self.model._spec
        block = self.model._block_columns
        designs, p = spec.predictors(block, self._maximum.params)
        change = spec.gradient(designs, residuals.score_change(spec, block, p, moved))
        return delta_error(change, self._maximum.cov) ** 2

    # Tests and nested models

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        """A score test uses the scores' outer products if the information is not positive."""
        if test != "score" or not len(hypothesis) or self._penalty_part is not None:
            return super()._run_test(test, hypothesis)
        null = self._restricted_maximum(hypothesis)
        free = self._free
        model = self.model
        observed = null.at.information[np.ix_(free, free)]
        if not null.converged or solve_positive(observed, null.at.score[free])[1]:
            return super()._run_test(test, hypothesis)
        with np.errstate(all="ignore"):
            products = model._total_of(likelihood.score_products, model._spec, null.params)
        at = replace(null.at, information=products)
        with_products: Any = copy.copy(self)
        with_products._restricted_maximum = lambda _: replace(null, at=at)
        result = LikelihoodResults._run_test(with_products, test, hypothesis)
        result.name += " (outer product)"
        return result

    def _nesting_of(self, small: LikelihoodResults) -> tuple[Hypothesis | None, int]:
        """`nesting.restriction` to `small`, which must be a parametric fit too."""
        if not isinstance(small, SurvRegResults):
            raise NotNested(f"A SurvReg and a {type(small.model).__name__} are not nested.")
        return nesting.restriction(self, small)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if self._penalty_part is not None:
            return super()._restriction_to(small)
        hypothesis = self._nesting_of(small)[0]
        if hypothesis is None:
            raise OptionError(
                "The smaller model is on the boundary of the larger, or is not a linear "
                "restriction of it, so Wald and score tests do not apply. Use test='lr'."
            )
        return hypothesis

    def _test_against(self, small: LikelihoodResults, test: str) -> TestResult:
        if self._penalty_part is not None or small._traits.penalized:
            return super()._test_against(small, test)
        if check_choice("test", test, TESTS) != "lr":
            return self._reported_test(test, self._restriction_to(small))
        hypothesis, on_boundary = self._nesting_of(small)
        if self.model.sample.designed:
            if hypothesis is None or on_boundary:
                raise OptionError(
                    "Rao and Scott's test needs a smaller model that is a linear restriction of "
                    "the larger, within its range. Compare these fits with plot_fit()."
                )
            return self._reported_test(test, hypothesis)
        statistic = 2 * (self.llf - small.llf)
        df = int(self._n_params - small._n_params)
        notes = [_INDEPENDENCE] if self.model.robust else []
        if statistic < -_LOGLIK_ERROR * (1 + abs(self.llf)):
            notes.append("The larger fit is not the maximum: the smaller is better. Try init=.")
            statistic = np.nan
        statistic = max(statistic, 0.0)
        pvalue = boundary_pvalue(statistic, df) if on_boundary == 1 else chi2_pvalue(statistic, df)
        if on_boundary > 1:
            notes.append(
                f"The smaller model puts {on_boundary} parameters on a boundary, or leaves them "
                "undefined, so the chi-square p-value is only a rough guide. Test one at a time."
            )
        for note in notes:
            warn(note)
        return TestResult("Likelihood-ratio test", statistic, df, pvalue=pvalue, notes=notes)

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        """Fit again with a changed formula, data or arguments.

        Parameters
        ----------
        formula : str
            The new formula, in which a dot stands for the old side, as in ``". ~ . + x"``.
        data : DataFrame, optional
            Other data. By default they are those of this fit.
        **changes
            Arguments of `survreg` to change. A new `dist` does not inherit the old one's `scale`,
            `breaks`, `df`, `knots` or `link`. In a new `cure` or `ancillary`, a dot stands for the
            old one, if there is one.

        Returns
        -------
        SurvRegResults
            The new fit.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.survreg("Surv(time, status) ~ karno", veteran)
        >>> print(round(fit.aic), round(fit.update(dist="lognormal").aic))
        1458 1449
        """
        if changes.get("dist", self.model.options["dist"]) != self.model.options["dist"]:
            changes = dict.fromkeys(("scale", "breaks", "df", "knots", "link")) | changes
        if "ratetable" in changes and changes["ratetable"] is None:
            changes = {"rmap": None} | changes
        if "rmap" in changes:  # it replaces the old one whole, with any arrays
            changes |= {k: None for k in self.model.request.per_row if k.startswith("rmap[")}
        for part in ("ancillary", "cure"):
            old, new = self.model.options[part], changes.get(part)
            if old is not None and isinstance(new, str) and "~" in new and has_dot(parse(new)):
                changes[part] = algebra.update(old, new)
        return super().update(formula, data, **changes)

    # The summary

    def _model_facts(self) -> list[tuple[str, str]]:
        spec = self.model._spec
        options = self.model.options
        family = spec.uncured
        among = "" if options["cure"] is None else " of the uncured"
        facts = [(name.capitalize(), options[name]) for name in ("ancillary", "cure")]
        if family.effect:
            scale = _EFFECTS[family.effect][0]
            if family.effect == "hazard" and self._traits.varies_in_time:
                scale = "the log cumulative hazard"  # the two agree only for constant effects
            facts.append(("Covariates act on", scale + among))
        if isinstance(family, RoystonParmar | PiecewiseExponential):
            cuts = {"Breaks": family.kinks}
            if isinstance(family, RoystonParmar):
                cuts = {"Knots": np.exp(family.knots)}
                cuts |= {f"Knots of {name}": np.exp(x) for name, x in family.varying.items()}
            facts += [(name, ", ".join(f"{t:.4g}" for t in times)) for name, times in cuts.items()]
        if self.model._excess_hazard:
            source = "a rate table" if "ratetable" in options else "bhazard="
            facts.append(("Population hazard", f"from {source}"))
        if isinstance(family, StudentT):
            facts.append(("Degrees of freedom", f"{family.df:g}"))
        if spec.length_biased:
            facts.append(("Sampling", "length-biased"))
        return [(name, text) for name, text in facts if text]

    def _fit_facts(self) -> list[tuple[str, str]]:
        if self.scale is None or self.model.options["ancillary"]:
            return super()._fit_facts()
        text = ", ".join(map(format_number, np.atleast_1d(self.scale)[:_SCALES_SHOWN]))
        if self.model._spec.uncured.scale is not None:
            text += " (fixed)"
        if np.size(self.scale) > _SCALES_SHOWN:
            text += ", ..."
        return [("Scale", text), *super()._fit_facts()]

    def _ratio_table(self, name: str, alpha: float, method: str = "wald") -> pd.DataFrame:
        """Those of the main formula alone: other coefficients are on other scales."""
        table = super()._ratio_table(name, alpha, method)
        return table[table.index.isin(self.params.index[self._main])]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        return self._without_splines(self._with_ratios(super()._coefficient_table(alpha), alpha))

    def _with_ratios(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """The table, with ratios for the main formula's covariates alone."""
        if self._traits.ratio_name is None:
            return table
        if not len(self._main):
            ends = self.conf_int(alpha).set_axis(table.columns[-2:], axis=1)
            return table.iloc[:, :-3].join(ends)
        ratios = table.iloc[self._main, -3:].map(format_number)
        return table.iloc[:, :-3].join(ratios.reindex(table.index, fill_value=""))


def _column_sums(_: None, rows: likelihood.Block) -> Array:
    """The sums of the main matrix's columns, over one block of rows."""
    return rows.matrices[""].sum(axis=0)
