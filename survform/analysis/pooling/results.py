"""A regression pooled over imputations.

The coefficients are pooled by Rubin's rules, and the ordinary tools read them as any fit's.
Whatever needs rows or a baseline is asked of each imputation's fit, and the answers are pooled.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy import special

from survform.advice import with_advice
from survform.analysis.pooling import tests as pooled_tests
from survform.analysis.pooling.checks import check_alike, notes_on_rows
from survform.analysis.pooling.states import pool_curves
from survform.analysis.pooling.tables import (
    Combiner,
    Pooled,
    first_of,
    mean_of,
    pooled_table,
    pooling,
)
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.effects.term_tests import tests_frame
from survform.errors import DataError, OptionError, check_alpha, check_choice, warn
from survform.inference.delta import Prediction, delta_error
from survform.inference.hypothesis import Hypothesis
from survform.inference.rubin import barnard_rubin, pooled_values, total_covariance
from survform.inference.tails import critical_value, two_sided_pvalue
from survform.numerics import Array, ratio
from survform.prediction.partitioned import PackedFit, predict_for_partitions
from survform.report.summary import Summary
from survform.report.table import Table, format_number
from survform.results.likelihood import LikelihoodResults
from survform.results.penalized import spline_tests
from survform.results.regression import RegressionResults

if TYPE_CHECKING:
    from survform.base.fit import Fit
    from survform.formula.newdata import Rows

_RATIOS = ("hazard_ratios", "odds_ratios", "time_ratios")
# The scale on which each kind of prediction is pooled. Any other is pooled as it is.
_SCALES = {"survival": "log-log"}
_SCALES |= dict.fromkeys(("cif", "probability", "cured"), "probability")
_SCALES |= dict.fromkeys(
    ("cumhaz", "hazard", "risk", "expected", "quantile", "response", "density"), "log"
)
# An additive model's cumulative hazard is linear in its estimates, and may be near or below zero.
_ADDITIVE_SCALES = {"survival": "log", "cumhaz": "identity"}
_NO_SCORE_TEST = "Score tests cannot be pooled. Use test='wald' or test='lr'."
_COMPARE_INSTEAD = "To compare nested pooled fits, use anova()."


def pool_fits(fits: Sequence[RegressionResults]) -> PooledResults:
    """The pooled regression, once the fits are found to be alike."""
    for number, fit in enumerate(fits):
        fit.cov_params()  # an elastic net refuses here
        check_alike(fits[0], fit, number)
    pooled = PooledResults(fits)
    for note in pooled.notes:
        warn(note)
    return pooled


class PooledResults(Pooled, RegressionResults):
    """A regression pooled over imputations.

    `wald_test` is Li, Raghunathan and Rubin's (1991) D1, and `lr_test` is Meng and Rubin's (1992)
    D3. Both are F statistics, whose `df` and `df_denom` the result has. Predictions and curves
    are made by each fit and then pooled. `update` fits each imputation again and pools the fits,
    so it takes no `data`. The summary adds each coefficient's fraction of missing information.
    If the fits have `transition`, `coefficient_curve`, `basehaz` or `mean_ratios`, so has this.

    Attributes
    ----------
    fits : list
        The fit to each imputation, for residuals and other checks.
    """

    _held_in = "fits"
    _survival_interval: str | None = "log-log"
    """The default `conf_type` of predicted survival. None is each fit's own. A file that does not
    record it was saved when it was log-log, and keeps the intervals that it gave."""
    _instead = dict.fromkeys(("aic", "bic", "add1"), _COMPARE_INSTEAD) | {
        "drop1": "To test each term given the others, use anova(fit, typ=2).",
        "score_test": "Use wald_test() or lr_test().",
    }

    def __init__(self, fits: Sequence[Any]) -> None:
        self.fits, first = list(fits), fits[0]
        estimates = np.array([fit._beta for fit in fits])
        covs = np.array([fit._cov for fit in fits])
        self._survival_interval = None
        self._within = covs.mean(axis=0)
        total = total_covariance(estimates[:, :, None], estimates[:, None], covs)
        notes = list(dict.fromkeys(note for fit in fits for note in fit.notes))
        notes += notes_on_rows(fits)
        converged = all(fit.converged for fit in fits)
        super().__init__(
            first.model,
            estimates.mean(axis=0),
            total,
            free=first._free,
            converged=converged,
            notes=notes,
        )

    @property
    def _heading(self) -> str:  # type: ignore[override]
        return f"{self.fits[0]._heading}, pooled"

    @cached_property
    def _traits(self) -> ModelTraits:  # type: ignore[override]
        """Those of the fits, with the tests that can be pooled."""
        first = self.fits[0]
        tests = ("wald",) if pooled_tests.obstacle_to_d3(first) else ("lr", "wald")
        return replace(first._traits, pooled=True, tests=tests)

    @property
    def _prediction_kinds(self) -> dict[str, str | None]:  # type: ignore[override]
        return self.fits[0]._prediction_kinds

    def _combiners(self) -> Mapping[str, Combiner]:
        return {
            "transition": lambda fits, _: pool_fits(fits),
            "states": first_of,
            "transitions": mean_of,
            "effective_df": mean_of,
            "basehaz": pooling("cumhaz", self._scale("cumhaz", {})),
            "coefficient_curve": pooling("estimate", "identity", self._interval_df),
            "mean_ratios": lambda _, alpha: self._ratios("mean_ratios", alpha),
        }

    @property
    def _imputations(self) -> Sequence[Fit]:
        return self.fits

    def _each_refitted(self, refit: Callable[[Any], Any]) -> PooledResults:
        return pool_fits([refit(fit) for fit in self.fits])

    @property
    def _event_mask(self) -> Array:
        return self.fits[0]._event_mask

    @property
    def df_model(self) -> float:
        """The number of covariate columns that were estimated, or their mean effective number."""
        mean = mean_of([fit.df_model for fit in self.fits])
        return int(mean) if mean % 1 == 0 else mean

    @property
    def scale(self) -> Any:
        """The scale of a parametric model's error, pooled on the log scale like its coefficient."""
        scales = [fit.scale for fit in self.fits]
        return None if scales[0] is None else np.exp(mean_of([np.log(one) for one in scales]))

    # Coefficients

    @property
    def _missing_share(self) -> Array:
        """The share of each variance that is due to the missing values."""
        return np.asarray(1 - ratio(np.diag(self._within), np.diag(self._cov), 1.0))

    @property
    def _df(self) -> Array:
        return self._student_df(np.eye(len(self._beta)))

    def _student_df(self, matrix: Array) -> Array:
        within, total = (delta_error(matrix, cov) ** 2 for cov in (self._within, self._cov))
        events = np.mean([fit.model.sample.heads.events for fit in self.fits])
        complete = min(max(events - self._free.sum(), 1), self._interval_df)
        return barnard_rubin(1 - ratio(within, total, 1.0), len(self.fits), complete)

    @property
    def use_t(self) -> bool:  # type: ignore[override]
        """True: the coefficients have Barnard and Rubin's degrees of freedom."""
        return True

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient, from Student's t."""
        return self._series(2 * special.stdtr(self._df, -np.abs(self.tvalues.to_numpy())))

    @with_advice
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence limits from Student's t, on Barnard and Rubin's degrees of freedom.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald"}
            A pooled fit has no profile likelihood.

        Returns
        -------
        DataFrame
            A row for each parameter, with the confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=3)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> pooled.conf_int().loc["sex"].round(1).tolist()
        [-0.9, -0.2]
        """
        check_choice("method", method, ("wald",))
        margin = special.stdtrit(self._df, 1 - check_alpha(alpha) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @with_advice
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled coefficients, a row for each. It is statsmodels' name for `to_frame`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            As for any fit: `estimate`, `std_err`, `statistic` (here Student's t), `pvalue`, and the
            confidence limits `lower` and `upper`. Then `df`, which is Barnard and Rubin's degrees
            of freedom, and `fmi` the fraction of the information that is missing.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=5)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> bool((pooled.summary_frame()["fmi"] < 0.3).all())
        True
        """
        share, df = self._missing_share, self._df
        fmi = share + (1 - share) * 2 / (df + 3)
        return super().summary_frame(alpha).assign(df=self._series(df), fmi=self._series(fmi))

    def _ratio_table(self, name: str, alpha: float, method: str = "wald") -> pd.DataFrame:
        """Only the rows that each fit shows: a coefficient of cure or of shape is no such ratio."""
        table = super()._ratio_table(name, alpha, method)
        return table[table.index.isin(self.fits[0]._ratio_table(name, alpha).index)]

    def _ratios(self, method: str, alpha: float) -> pd.DataFrame:
        """The table that each fit gives by that `method`."""
        if method not in dir(self.fits[0]):
            raise OptionError(f"This {self.model.verb} fit has no {method}(). Use to_frame().")
        tables = [getattr(fit, method)(alpha) for fit in self.fits]
        name = tables[0].columns[0]
        if tables[0].equals(self.fits[0]._ratio_table(name, alpha)):
            return self._ratio_table(name, alpha)
        # The ratio is a function of several parameters, so its logs are pooled themselves.
        df = self._interval_df
        pooled = pooled_table(tables, alpha, name, "log", df)
        std_err = np.log(pooled["upper"] / pooled["lower"]) / (2 * critical_value(alpha, df))
        statistic = ratio(np.log(pooled[name]), std_err, np.nan)
        return pooled.assign(pvalue=two_sided_pvalue(statistic, df))

    @with_advice
    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled hazard ratios, if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Each `hazard_ratio`, with the confidence limits `lower` and `upper`, and its `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=3)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> pooled.hazard_ratios()["hazard_ratio"].round(1).tolist()
        [0.6, 1.0]
        """
        return self._ratios("hazard_ratios", alpha)

    @with_advice
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled odds ratios, if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Each `odds_ratio`, with the confidence limits `lower` and `upper`, and its `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=3)
        >>> pooled = sf.pool([sf.survreg(formula, t, dist="loglogistic") for t in tables])
        >>> pooled.odds_ratios()["odds_ratio"].round(1).tolist()
        [0.4, 1.0]
        """
        return self._ratios("odds_ratios", alpha)

    @with_advice
    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled time ratios (acceleration factors), if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Each `time_ratio`, with the confidence limits `lower` and `upper`, and its `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=3)
        >>> pooled = sf.pool([sf.survreg(formula, table) for table in tables])
        >>> pooled.time_ratios()["time_ratio"].round(1).tolist()
        [1.5, 1.0]
        """
        return self._ratios("time_ratios", alpha)

    # Tests

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        if test == "score":
            raise OptionError(_NO_SCORE_TEST)
        if check_choice("test", test, ("wald", "lr")) == "wald":
            return pooled_tests.wald_d1(self, hypothesis)
        return pooled_tests.likelihood_ratio_d3(self, hypothesis)

    @with_advice
    def lr_test(self, hypothesis: Any = None, *, terms: Any = None) -> TestResult:
        """Meng and Rubin's likelihood-ratio test, D3.

        Parameters
        ----------
        hypothesis, terms : optional
            As in `wald_test`; by default, that no covariate has an effect.

        Returns
        -------
        TestResult
            An F `statistic`, with `df`, `df_denom` and `pvalue`.

        Notes
        -----
        With d the mean deviance of the m fits at their own estimates, and e that at the pooled
        ones, r = (m + 1) (d - e) / (k (m - 1)) for k constraints, and D3 = e / (k (1 + r)).

        References
        ----------
        Meng and Rubin (1992). Performing likelihood ratio tests with multiply-imputed data sets.
        Biometrika 79.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=5)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> pooled.lr_test(terms="sex").pvalue < 0.01
        True
        """
        return self._reported_test("lr", hypothesis, terms)

    @property
    def llf(self) -> float:
        """The mean of the fits' log likelihoods. It describes them, and is no basis for a test."""
        return (
            float(np.mean([fit.llf for fit in self.fits]))
            if self._traits.has_likelihood
            else np.nan
        )

    @property
    def _n_params(self) -> float:
        return mean_of([fit._n_params for fit in self._likelihoods()])

    def _likelihoods(self) -> list[Any]:
        """The imputations' fits, which are refused unless they have likelihoods."""
        if not isinstance(self.fits[0], LikelihoodResults):
            raise OptionError(
                f"This {self.model.verb} fit has no likelihood. Use anova(fit, typ=2), or "
                "wald_test(terms=...)."
            )
        return self.fits

    def _restricted_fit(self, hypothesis: Hypothesis) -> PooledResults:
        return PooledResults([fit._restricted_fit(hypothesis) for fit in self._likelihoods()])

    def _test_against(self, small: Any, test: str) -> TestResult:
        """Test a nested pooled fit, of the same imputations, against this one."""
        if len(small._imputations) != len(self._likelihoods()):
            raise DataError(
                "Both fits must be pooled over the same imputations, in the same order."
            )
        if test == "score":
            raise OptionError(_NO_SCORE_TEST)
        return pooled_tests.nested_test(self, small, test)

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        if data is not None:
            raise OptionError(
                "A pooled fit has a table for each imputation. Fit the model to each, and pool() "
                "the fits."
            )
        return self._each_refitted(lambda fit: fit.update(formula, **changes))

    # Predictions

    def _each(self, predict: Callable[[Any], Any]) -> list[Any]:
        tables = [predict(fit) for fit in self.fits]
        if not all(table.index.equals(tables[0].index) for table in tables):
            raise DataError("The fits use different rows, so give newdata to predict for.")
        return tables

    def _by_partition(self, method: str, newdata: Any, options: Mapping[str, Any]) -> Any:
        """The pooled predictions for a Dask DataFrame, as a Dask collection."""
        if newdata is None:
            raise OptionError("The fits' rows are in Dask DataFrames. Give one of them as newdata.")
        return predict_for_partitions(PackedFit(self), method, newdata, options)

    def _scale(self, kind: str | None, options: Mapping[str, Any]) -> str:
        """The scale on which a kind of prediction is pooled."""
        kind = next(iter(self._prediction_kinds)) if kind is None else kind
        may_rise = "monotone" in self.fits[0]._prediction_options and not options.get("monotone")
        scales = _SCALES | _ADDITIVE_SCALES if may_rise else _SCALES
        return scales.get(kind, "identity")

    def _pooled_risks(self, risks_of: Callable[[Any], Array]) -> Array:
        self._check_strata()
        risks = np.array([risks_of(fit) for fit in self.fits])
        if "survival" not in self._prediction_kinds:
            return np.asarray(risks.mean(axis=0))
        return 1 - pooled_values(self._scale("survival", {}), 1 - risks, np.zeros_like(risks))[0]

    def _risk_scores(self, rows: Rows) -> Array:
        self._check_strata()
        return np.asarray(np.mean([fit._risk_scores(rows) for fit in self.fits], axis=0))

    def _check_strata(self) -> None:
        """New rows are read once for all the fits, so those must number their strata alike."""
        if any(fit.model.recipe.strata != self.model.recipe.strata for fit in self.fits):
            raise DataError(
                "Some stratum is in only some of the imputations. Merge the rare strata."
            )

    def _effects_at(self, differences: Array, times: Array) -> Prediction:
        effects = [fit._effects_at(differences, times) for fit in self.fits]
        values = np.array([each.estimate for each in effects])
        variances = np.array([each.std_err**2 for each in effects])
        estimate, variance, _ = pooled_values("identity", values, variances)
        return Prediction(estimate, np.sqrt(variance))

    @with_advice
    @wraps(RegressionResults.plot_terms)
    def plot_terms(self, *args: Any, **options: Any) -> Any:
        if self._traits.transitions:
            raise OptionError(
                "Each transition has its own terms. Use transition(a, b).plot_terms()."
            )
        return super().plot_terms(*args, **options)

    def _varying(self) -> list[str]:
        return self.fits[0]._varying()

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        lines = [fit._coefficient_line(name, alpha) for fit in self.fits]
        _, xlabel, ylabel = lines[0]
        tables = [table for table, _, _ in lines]
        pooled = pooled_table(tables, alpha, "estimate", "identity", self._interval_df)
        return pooled, xlabel, ylabel

    @with_advice
    def predict(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        **options: Any,
    ) -> Any:
        """The mean of the fits' predictions.

        Survival is averaged on the log(-log) scale, and hazards and times on the log scale.

        Parameters
        ----------
        newdata, kind, times, probs, **options : optional
            As in the `predict` of the fits.

        Returns
        -------
        Series or DataFrame
            A row for each row, and a column for each of `times` or `probs`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=5)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> new = {"sex": [1, 2], "wt.loss": [5, 5]}
        >>> pooled.predict(new, "survival", times=[365])[365].round(1).tolist()
        [0.3, 0.5]
        """
        if self._is_on_dask(newdata):
            asked = {"kind": kind, "times": times, "probs": probs}
            return self._by_partition("predict", newdata, asked | options)
        tables = self._each(lambda fit: fit.predict(newdata, kind, times, probs, **options))
        if tables[0].empty:  # an empty partition, say
            return tables[0]
        values = np.array([table.to_numpy(float) for table in tables])
        pooled = tables[0].copy()
        pooled.iloc[:] = pooled_values(self._scale(kind, options), values, np.zeros_like(values))[0]
        return pooled

    @with_advice
    def get_prediction(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        if self._is_on_dask(newdata):
            asked = {"kind": kind, "times": times, "probs": probs, "alpha": alpha}
            return self._by_partition("get_prediction", newdata, asked | options)
        has_choice = "survival" in self.fits[0]._prediction_options.get("conf_type", "")
        if kind == "survival" and has_choice and self._survival_interval is not None:
            options.setdefault("conf_type", self._survival_interval)
        tables = self._each(
            lambda fit: fit.get_prediction(newdata, kind, times, probs, alpha=alpha, **options)
        )
        if tables[0].empty:
            return tables[0]
        return pooled_table(
            tables, alpha, "estimate", self._scale(kind, options), self._interval_df
        )

    @with_advice
    def survfit(self, newdata: Any = None, *args: Any, **options: Any) -> Any:
        """The curves that each fit predicts, pooled.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates, with a row for each curve.
        *args, **options
            The other arguments of the fits' `survfit`.

        Returns
        -------
        PooledCurves or PooledStates
            A group for each row of `newdata`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=3)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> pooled.survfit({"sex": [1, 2], "wt.loss": [5, 5]}).at(365)["survival"].round(1).tolist()
        [0.3, 0.5]
        """
        if {"survival", "cif", "probability"}.isdisjoint(self._prediction_kinds):
            raise OptionError(f"A {self.model.verb} fit predicts no curve. Use predict().")
        return pool_curves([fit.survfit(newdata, *args, **options) for fit in self.fits])

    @with_advice
    def adjusted_curves(  # type: ignore[override]
        self, group: str | None = None, newdata: Any = None, *args: Any, **options: Any
    ) -> Any:
        """Each fit's adjusted (standardised) curves, pooled by Rubin's rules.

        Parameters
        ----------
        group : str, optional
            The covariate or stratum whose levels are compared. Without it there is one curve.
        newdata : DataFrame, optional
            The population to average over; by default each imputation's fitted rows.
        *args, **options
            The other arguments of the fits' `adjusted_curves`.

        Returns
        -------
        PooledCurves or PooledStates
            A group for each level.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(time, status) ~ sex + wt.loss"
        >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=3)
        >>> pooled = sf.pool([sf.coxph(formula, table) for table in tables])
        >>> pooled.adjusted_curves("sex").at(365)["survival"].round(1).tolist()
        [0.3, 0.5]
        """
        return pool_curves(
            [fit.adjusted_curves(group, newdata, *args, **options) for fit in self.fits]
        )

    def _require_rows(self) -> NoReturn:
        raise OptionError(
            "A pooled fit has no one set of rows or baseline to check or resample. Do that with "
            "each of its .fits, one for each imputation."
        )

    # The summary

    def _model_facts(self) -> list[tuple[str, str]]:
        """The lines on the method that all the fits share."""
        first, *others = (fit._model_facts() for fit in self.fits)
        shared = [fact for fact in first if all(fact in facts for facts in others)]
        return [*shared, ("Imputations", str(len(self.fits)))]

    def _global_tests(self) -> list[TestResult]:
        splines = spline_tests(self) if self._traits.penalized else []
        return super()._global_tests() + splines

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        if self._traits.ratio_name:
            has_ratio = table.index.isin(self._ratio_table(self._traits.ratio_name, alpha).index)
            if not has_ratio.all():
                for column in table.columns[-3:]:
                    table[column] = table[column].map(format_number).where(has_ratio, "")
        pooled = self.summary_frame(alpha)
        table = table.assign(df=pooled["df"], fmi=pooled["fmi"])
        # A fit leaves out the coefficients of a penalised spline.
        return table[table.index.isin(self.fits[0]._coefficient_table(alpha).index)]

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        tests = self._global_tests() if self.df_model else []
        overall = tests_frame(tests, pd.Index([test.name for test in tests]))
        overall.insert(2, "denominator df", [round(test.df_denom or 0, 1) for test in tests])
        tables = [
            Table.of_facts(self.model.sample.facts() + self._model_facts()),
            Table.of_frame(self._coefficient_table(alpha)),
            Table.of_frame(overall.rename(columns={"statistic": "F", "pvalue": "p"})),
        ]
        notes = self.notes + [note for test in tests for note in test.notes]
        most = 100 * self._missing_share.max(initial=0.0)
        if most > 2 * len(self.fits):
            notes.append(
                f"Up to {most:.0f}% of a variance is due to missing values. For standard errors "
                f"that another seed would repeat, use about {most:.0f} imputations."
            )
        title = self._heading if self.converged else f"{self._heading} (NOT CONVERGED)"
        return Summary(title, tables, notes)
