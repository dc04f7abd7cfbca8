"""A fitted model, as the tools see it: estimates, their influence, a forecast, and refitting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from operator import methodcaller
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Results

from survform.advice import with_advice
from survform.base.model import Model
from survform.base.result import Result
from survform.base.traits import ModelTraits
from survform.data.values import Logical, numbers_of
from survform.errors import OptionError, check_choice, warn
from survform.formula import terms as algebra
from survform.formula.newdata import NewRows, Profiles, Rows
from survform.formula.weighting import Weighting
from survform.inference.sampling.variance import Sampling
from survform.inference.tails import critical_value, two_sided_pvalue
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram


class Fit(Result, Results):
    """The base of every fitted regression: its estimates, their variance, and how to fit it again.

    Attributes
    ----------
    converged : bool
        Whether the estimates are a finite solution.
    notes : list of str
        The warnings of the fit, which the summary repeats.
    """

    model: Model
    _heading: ClassVar[str] = "Regression"

    def __init__(
        self,
        model: Model,
        params: Array,
        cov: Array,
        *,
        free: Array | None = None,
        converged: bool = True,
        notes: Sequence[str] = (),
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        """Parameters that are not `free` are aliased: zero inside, and NaN to the user."""
        if model.sample.designed and not model.robust:
            raise OptionError(
                f"{model.verb} has no variance that accounts for survey or propensity weights "
                "here. Use a model that has a robust variance, such as coxph or survreg."
            )
        self.model = model
        self._free = np.ones(len(params), bool) if free is None else free
        self._beta = np.where(self._free, params, 0.0)
        self._cov = np.where(self._free & self._free[:, None], cov, 0.0)
        self.converged = bool(converged)
        self.notes = list(notes)
        self._fit_options = fit_options or {}
        self._note_spent_df()

    @property
    def _n_estimated(self) -> int:
        """The parameters that take degrees of freedom from a survey's design."""
        return int(self._free.sum())

    @property
    def _interval_df(self) -> float:
        """The degrees of freedom of all the fit's intervals and tests; infinite for the normal."""
        return self.model.sample.residual_df(self._n_estimated)

    @property
    def use_t(self) -> bool:  # type: ignore[override]
        """Whether confidence intervals and p-values use Student's t, as with survey weights."""
        return bool(np.isfinite(self._interval_df))

    def _note_spent_df(self) -> None:
        """Warn if the model has more parameters than a survey has degrees of freedom for."""
        sample = self.model.sample
        if not sample.lacks_df(self._n_estimated):
            return
        note = (
            f"The model's {self._n_estimated} parameters use up the survey design's "
            f"{sample.design_df:g} degrees of freedom. Confidence intervals and p-values use 1, "
            "so they say little. Remove terms, or set the number with sf.Survey(..., df=)."
        )
        if note not in self.notes:
            self.notes.append(note)
            warn(note)

    @property
    def _traits(self) -> ModelTraits:
        """What kind of model this is. A subclass replaces the fields in which it differs."""
        designs = self.model.recipe.designs
        return ModelTraits(
            formulas=tuple(name for name in designs if name),
            varies_in_time=bool(designs[""].special("tvc") or designs[""].special("tt")),
        )

    def _require_rows(self) -> None:
        """Refuse, with the reason, if the fit is not that of one sample of rows."""

    def _take_replicates(self, changes: Array, scale: Array) -> None:
        """Take the variance from R replicates, whose estimates differ by the (R, p) `changes`."""
        self._cov = gram(changes, scale)

    def _check_loaded(self) -> None:
        """Refuse a damaged file now, rather than give wrong numbers later."""
        size = len(self._beta)
        shapes = self._beta.shape, self._free.shape, self._cov.shape
        if shapes != ((size,), (size,), (size, size)):
            raise ValueError("its estimates and their covariance differ in size")

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        raise OptionError("A result cannot be initialised again. Use update().")

    def _series(self, values: Array, name: str | None = None) -> pd.Series:
        """A value for each parameter, by name, with NaN for those that are aliased."""
        values = np.where(self._free, values, np.nan)
        return pd.Series(
            values, _labels(tuple(self.model.exog_names)).view(), name=name, copy=False
        )

    @property
    def params(self) -> pd.Series:
        """The estimated coefficients; NaN for a column that is collinear with others (aliased)."""
        return self._series(self._beta)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, robust if the fit is."""
        return self._series(self._std_errors)

    @property
    def _std_errors(self) -> Array:
        return np.sqrt(np.maximum(self._cov.diagonal(), 0.0))

    @property
    def tvalues(self) -> pd.Series:
        """Wald's statistic for each parameter: the estimate over its standard error."""
        return self._series(ratio(self._beta, self._std_errors, np.nan))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each Wald z statistic, or t statistic with survey weights."""
        return two_sided_pvalue(self.tvalues, self._interval_df)

    def _pvalues_by(self, method: str) -> pd.Series:
        """The p-values of the tests that the intervals of `conf_int` invert."""
        return self.pvalues

    def cov_params(self) -> pd.DataFrame:
        """The variance matrix of the estimates, robust if the fit is.

        Returns
        -------
        DataFrame
            A row and a column for each parameter; NaN for those that are aliased.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.cov_params().round(5)
                 age      sex
        age  0.00009  0.00009
        sex  0.00009  0.02804
        """
        cov = np.where(np.outer(self._free, self._free), self._cov, np.nan)
        return pd.DataFrame(cov, self.model.exog_names, self.model.exog_names)

    @with_advice
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Wald confidence intervals: each estimate, plus or minus z standard errors.

        With survey weights, Student's t takes the place of z.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald"}
            Only a fit that has a likelihood offers another.

        Returns
        -------
        DataFrame
            A row for each parameter, with the confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.conf_int().loc["sex"].round(3).tolist()
        [-0.841, -0.185]
        """
        check_choice("method", method, ("wald",))
        margin = critical_value(alpha, self._interval_df) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @with_advice
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of coefficients, as numbers. It is statsmodels' name for `to_frame`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with its `estimate` and `std_err`, Wald's z as `statistic`,
            its two-sided `pvalue`, and the confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.summary_frame().round(3)
             estimate  std_err  statistic  pvalue  lower  upper
        age     0.017    0.009      1.848   0.065 -0.001  0.035
        sex    -0.513    0.167     -3.065   0.002 -0.841 -0.185
        """
        columns = {"estimate": self.params, "std_err": self.bse}
        columns |= {"statistic": self.tvalues, "pvalue": self.pvalues}
        return pd.DataFrame(columns).join(self.conf_int(alpha))

    @with_advice
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of coefficients, as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with its `estimate` and `std_err`, Wald's z as `statistic`,
            its two-sided `pvalue`, and the confidence interval from `lower` to `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.to_frame()["estimate"].round(3).to_dict()
        {'age': 0.017, 'sex': -0.513}
        """
        return self.summary_frame(alpha)

    def _ratio_table(self, name: str, alpha: float, method: str = "wald") -> pd.DataFrame:
        """exp(coefficient) of the covariates: `name`, `lower upper pvalue`."""
        table = self.conf_int(alpha, method)
        table.insert(0, name, self.params)
        with np.errstate(over="ignore"):
            return np.exp(table).assign(pvalue=self._pvalues_by(method)).iloc[self._covariates]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.sample.nobs

    @property
    def n_events(self) -> int:
        """The number of events in the rows used."""
        return self.model.sample.n_events

    @property
    def n_dropped(self) -> int:
        """Rows of the subset that were left out, for a missing value or a weight of zero."""
        return self.model.sample.n_dropped

    @property
    def df_model(self) -> float:
        """The number of covariate columns that were estimated."""
        return int(self._free[self._covariates].sum())

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self.model.formula

    @property
    def terms(self) -> list[str]:
        """The labels of the terms that have coefficients."""
        return list(self.model.term_columns)

    @property
    def _covariates(self) -> Array:
        """The positions of the terms' parameters, which leaves out an intercept or a scale."""
        return np.unique(np.concatenate([np.empty(0, int), *self.model.term_columns.values()]))

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        """Fit again with a changed formula, data or arguments.

        Parameters
        ----------
        formula : str
            The new formula, in which a dot stands for that side of the old, as in ``". ~ . + x"``.
        data : DataFrame or dict, optional
            Other data. Arguments that were arrays, such as `weights`, must then be given again.
        **changes
            New values for arguments of the function that made the fit, such as ``ties="breslow"``.

        Returns
        -------
        regression result
            A new fit. This one is not changed.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"))
        >>> fit.update(". ~ . + sex", ties="breslow").terms
        ['age', 'sex']
        """
        model = self.model
        same = data is None
        arguments = model.request.arguments() | model.options | self._fit_options
        kept = [value for name, value in model.request.per_row.items() if name not in changes]
        keeps_arrays = any(not isinstance(value, str | Weighting) for value in kept)
        if keeps_arrays and not same:
            raise OptionError(
                "This fit was given arrays (as weights, subset, id or cluster) that belong to its "
                "own rows. With other data, give them again, or None."
            )
        subset = changes.get("subset")
        weighting = model.request.weighting
        if same and weighting is not None and isinstance(subset, np.ndarray | Logical):
            wanted = np.flatnonzero(numbers_of(subset) == 1)
            if np.isin(wanted, model.frame.positions).all():  # as when a tool refits on them
                arguments["weights"] = weighting._for_used_rows()
        listed = isinstance(formula, list | tuple)  # a multi-state model may have a list
        text = formula if listed else algebra.update(model.recipe.formula, formula)
        table = model.request.columns if same else data
        return model._fit_again(text, table, arguments | changes)

    @property
    def _imputations(self) -> Sequence[Fit]:
        """The fits that have rows: those that a pooled fit combines, or else this one alone."""
        return (self,)

    def _each_refitted(self, refit: Callable[[Any], Any]) -> Any:
        """``refit(self)``. A pooled fit refits each imputation on its own rows, and pools."""
        return refit(self)

    def _pooled_risks(self, risks_of: Callable[[Any], Array]) -> Array:
        """``risks_of(self)``. A pooled fit combines the risks that each imputation predicts."""
        return risks_of(self)

    def _read_rows(self, newdata: Any, may_be_empty: bool = False) -> Rows:
        """New data, coded as the fitted data were; for None, the fitted rows."""
        if newdata is None:
            return self.model.frame
        return NewRows(self.model.recipe, newdata, may_be_empty)

    @property
    def _diverged(self) -> Array:
        """The coefficients that ran off to infinity, but have a small robust standard error."""
        return np.zeros(len(self._beta), bool)

    def _diverging(self, matrix: Array) -> Array:
        """The rows of ``matrix @ _beta`` of which the same is true."""
        return np.zeros(len(matrix), bool)

    def _refit(self, model: Any) -> Self:
        """Fit a model from `Model._with_rows`, in the way that this one was fitted."""
        self._require_rows()
        return model.fit(**self._fit_options)

    @cached_property
    def _row_influence(self) -> Array:
        """(n, p): the derivative of the estimates by the log of each row's weight."""
        self._require_rows()
        raise NotImplementedError

    @with_advice
    def influence(self) -> pd.DataFrame:
        """The influence (dfbeta) of each row: the estimates' derivative by the log of its weight.

        Returns
        -------
        DataFrame
            A row for each row used, and a column for each parameter.

        Notes
        -----
        Leaving a row out changes the estimates by about minus its influence. The cross-product
        of the sums within clusters is the robust (sandwich) variance.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"), robust=True)
        >>> round(float((fit.influence()["age"] ** 2).sum() ** 0.5 / fit.bse["age"]), 6)
        1.0
        """
        if self.model._partitions is not None:
            return self.model._partitions.by_row(self, "influence", methodcaller("influence"))
        with np.errstate(all="ignore"):  # only a diverged fit overflows, and it has warned
            values = np.where(self._free, self._row_influence, np.nan)
        return pd.DataFrame(values, self.model.frame.index, self.cov_params().columns)

    def _forecast(self, rows: Profiles, errors: bool = True) -> Any:
        """The `Forecast` (or for several states, the `StateForecast`) of the rows."""
        self._require_rows()
        raise OptionError(f"A {self.model.verb} fit predicts no curve over time. Use predict().")

    def _from_all_causes(self, fitted_rows: bool) -> Self:
        """A copy that only predicts, and adds the population's hazard to the excess.

        It can predict for the fit's rows if `fitted_rows`, and otherwise only for new ones.
        """
        raise OptionError(
            "all_cause=True adds the population's hazard to a model of the excess hazard, which "
            "this is not. Remove it, or fit survreg with ratetable= and rmap=."
        )

    @property
    def _curve_sampling(self) -> Sampling:
        """What turns the rows' influence on a forecast into its variance."""
        self._require_rows()
        return self.model._sampling

    # What statsmodels' MICE reads of a result

    @property
    def scale(self) -> Any:
        """1, since the variance has no separate scale."""
        return 1.0

    @property
    def _results(self) -> Self:
        return self


@lru_cache(maxsize=16)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Building an index of strings costs as much as a Newton step of a small fit."""
    return pd.Index(list(names))
