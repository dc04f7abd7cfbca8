"""Censored quantile regression (Peng and Huang, JASA 2008).

The u-quantile of log T given x is x'b(u). `path` has the estimating equation and its solution. The
coefficients of all the quantiles are stacked in one vector, quantile by quantile, with a joint
variance.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice, within_memory
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.data.arguments import read_probs, read_time
from survform.errors import DataError, OptionError, check_choice, held_warnings, listing, warn
from survform.formula.frame import Accepts
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.tails import critical_value
from survform.models.estimating.equations import (
    EstimatingModel,
    EstimatingResults,
    find_column,
)
from survform.models.quantile.path import Level, PathInfluence, quantile_path
from survform.numerics import Array
from survform.report.table import confidence
from survform.results.optional import WithTimeRatios
from survform.results.regression import RegressionResults

QUARTILES = (0.25, 0.5, 0.75)
_MARGIN = 0.05
"""How far past the last quantile the path is followed, to see whether it is about to end."""
_SAME_QUANTILE = 1e-9
"""Probabilities this close differ only by rounding, as 0.3 and 0.1 * 3 do."""


class CensoredQuantReg(EstimatingModel):
    """The censored quantile regression model: the u-quantile of log T is x'b(u).

    `crq` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    quantiles : float or array_like
        The quantiles to model, each between 0 and 1, such as 0.5 for the median.
    spacing : float, optional
        The step of the grid of levels on which the equation is solved, from 0.0001 to 0.1. By
        default it is 0.01, and finer with more than 2,500 rows.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `offset` or `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.CensoredQuantReg(y, veteran[["karno"]], quantiles=0.5).fit()
    >>> print(fit.params.loc["karno", 0.5].round(3))
    0.039
    """

    _accepts = Accepts("crq", "intercept", ("cluster", "offset"))
    _maxiter = None

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        quantiles: Any = QUARTILES,
        spacing: float | None = None,
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.quantiles = np.unique(read_probs(quantiles, "quantiles"))
        if spacing is not None:
            spacing = read_time(spacing, "spacing")
            # A finer grid takes over 10,000 linear programs; a coarser one has under 10 steps.
            if not 1e-4 <= spacing <= 0.1:
                raise OptionError(f"spacing={spacing:g} must lie between 0.0001 and 0.1.")
        super().__init__(endog, exog, rows, robust, quantiles=self.quantiles, spacing=spacing)
        size = len(self.quantiles) * len(self.exog_names)
        limits.check_result_size(
            max(size, len(self._scaled_exog)), size, "The fit", "Use fewer quantiles."
        )
        self._require_events(self._scaled_exog.shape[1])
        self._require_rank(self.endog.event, "the events")

    @cached_property
    def _log_time(self) -> Array:
        offset = 0.0 if self.frame.offset is None else self.frame.offset
        return np.log(self._positive_times()) - offset

    def _quantile_levels(self, probs: Array) -> Iterator[Level]:
        """The solutions along the grid, as far as the last of `probs`."""
        # The grid's error is of the order of its spacing, which therefore shrinks with the standard
        # errors. The bounds keep it between 100 and 500 steps.
        fine = np.clip(0.5 / np.sqrt(self._counts.sum()), 0.002, 0.01)
        arrays = self._log_time, self._scaled_exog, self.endog.event, self.frame.weights
        return quantile_path(*arrays, probs, self.options["spacing"] or float(fine))

    def _solve(self, maxiter: int, notes: list[str]) -> QuantileResults:
        """Follow the path of quantiles from 0 to the last one asked for."""
        basis, probs = self._scaling.basis, self.quantiles
        linear = PathInfluence(self._log_time, self._scaled_exog, self.endog.event, self)
        params = np.zeros((len(probs), len(basis)))
        solved = np.zeros(len(probs), bool)
        influence = np.zeros((len(self._scaled_exog), *params.shape))
        reached = 0.0
        further = probs[-1] + min(_MARGIN, (1 - probs[-1]) / 2)
        for level in self._quantile_levels(np.append(probs, further)):
            reached = level.prob
            if solved[-1]:
                continue
            on_level = linear.advance(level)
            if on_level is not None:
                params[level.wanted] = basis @ level.beta
                influence[:, level.wanted] = on_level @ basis.T
                solved[level.wanted] = True
        if reached < further:
            notes += self._note_limit(reached, solved)
        free = np.outer(solved, self._scaling.free).ravel()
        return QuantileResults(
            self, params.ravel(), influence.reshape(len(influence), -1), notes, free=free
        )

    def _note_limit(self, reached: float, solved: Array) -> list[str]:
        """Warn that the path ended at `reached`, and return the note for the summary."""
        note = f"Censoring leaves the quantiles above {reached:.3g} inestimable."
        if not solved.all():
            note += f" The coefficients at {listing(self.quantiles[~solved], 12)} are NaN."
        near = solved & (self.quantiles > reached - _MARGIN)
        if near.any():
            note += (
                f" Those at {listing(self.quantiles[near], 12)} are near that limit, and their "
                "standard errors are unreliable."
            )
        note += " Ask for lower quantiles."
        warn(note)
        return [note]


class OneQuantileResults(WithTimeRatios):
    """One quantile of a `crq` fit, as an ordinary regression result.

    `predict` gives the "quantile" of time (the default), or "lp", its logarithm. The "response"
    residual is log time less "lp", and is censored where the time is.

    Attributes
    ----------
    quantile : float
        The level, such as 0.5 for the median.
    """

    model: CensoredQuantReg

    _heading = "Censored quantile regression"
    _risk_sign = -1
    _prediction_kinds = {"quantile": None, "lp": None}
    _residual_kinds = ("response",)
    quantile: float

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="TR")

    def _refit(self, model: Any) -> Any:
        return model.fit().at(self.quantile)

    @cached_property
    def _row_influence(self) -> Array:
        with held_warnings():
            return self.model.fit().influence()[self.quantile].fillna(0).to_numpy()

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        """Fit this quantile again with a changed formula, data or arguments.

        Parameters
        ----------
        formula : str
            The new formula, in which a dot stands for the old side, as in ``". ~ . + x"``.
        data : DataFrame, optional
            Other data. By default they are those of this fit.
        **changes
            Arguments of `crq` to change.

        Returns
        -------
        OneQuantileResults or QuantileResults
            The new fit. It is a whole `crq` fit if `quantiles` is among the changes.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> fit.at(0.5).update(". ~ . + age").params.index.tolist()
        ['Intercept', 'karno', 'age']
        """
        if "quantiles" in changes:
            return super().update(formula, data, **changes)
        return super().update(formula, data, quantiles=self.quantile, **changes).at(self.quantile)

    def _response(self) -> Array:
        return self.model._log_time - self.model.frame.exog @ self._beta

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Quantile", f"{self.quantile:g}, of log time")]


class QuantileResults(EstimatingResults):
    """A fitted censored quantile regression.

    `params`, `bse`, `tvalues`, `pvalues` and the "response" residuals have a column for each
    quantile, which is NaN if censoring leaves it inestimable. A Wald test is of its hypothesis at
    all the estimable quantiles at once; `at` gives one quantile on its own. `predict` gives the
    "quantile" of time (the default), or "lp", its logarithm, at `probs` among those fitted.

    statsmodels' `summary_col` takes one column of coefficients from each fit, so give it
    ``[fit.at(q) for q in fit.quantiles]``.
    """

    model: CensoredQuantReg

    _heading = OneQuantileResults._heading
    _prediction_kinds = {"quantile": "probs", "lp": "probs"}
    _residual_kinds = ("response",)

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, by_quantile=True, coefficient_curves=True)

    @property
    def quantiles(self) -> pd.Index:
        """The quantiles that were asked for, ascending."""
        return pd.Index(self.model.quantiles, name="quantile")

    @property
    def estimable(self) -> pd.Series:
        """Whether each quantile could be estimated."""
        return pd.Series(self._solved, index=self.quantiles, name="estimable")

    @cached_property
    def max_quantile(self) -> float:
        """The highest point of the grid that censoring leaves estimable."""
        return float(
            max((level.prob for level in self.model._quantile_levels(np.array([0.999]))), default=0)
        )

    @property
    def _solved(self) -> Array:
        """Whether each quantile has any coefficient that was estimated."""
        return np.asarray(self._free.reshape(len(self.quantiles), -1).any(axis=1))

    @property
    def _stacked(self) -> pd.MultiIndex:
        """The labels of the stacked coefficients."""
        levels = [self.quantiles, self.model.exog_names]
        return pd.MultiIndex.from_product(levels, names=["quantile", "parameter"])

    def _series(self, values: Array, name: str | None = None) -> pd.DataFrame:
        values = np.where(self._free, values, np.nan).reshape(len(self.quantiles), -1)
        return pd.DataFrame(values.T, self.model.exog_names, self.quantiles)

    @property
    def df_model(self) -> float:
        """The number of covariate columns that were estimated at each quantile."""
        if not self._solved.any():
            return 0
        return int(self.model._scaling.free[self._covariates].sum())

    def cov_params(self) -> pd.DataFrame:
        """The joint variance matrix of the coefficients at all the quantiles.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed by quantile and parameter.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> fit.cov_params().shape
        (4, 4)
        """
        cov = np.where(np.outer(self._free, self._free), self._cov, np.nan)
        return pd.DataFrame(cov, self._stacked, self._stacked)

    @property
    def _n_estimated(self) -> int:
        """The number of coefficients at one quantile, since each is a regression by itself."""
        return int(self._free.reshape(len(self.model.quantiles), -1).sum(axis=1).max())

    @with_advice
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence limits of the coefficients at each quantile.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald"}
            The only choice, since there is no likelihood to profile.

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`, indexed by quantile and parameter.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> fit.conf_int().loc[(0.5, "karno")].round(3).to_dict()
        {'lower': 0.029, 'upper': 0.048}
        """
        check_choice("method", method, ("wald",))
        return self.summary_frame(alpha)[["lower", "upper"]]

    @with_advice
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients at each quantile, as numbers; statsmodels' name for `to_frame`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Indexed by quantile and parameter: the `estimate`, its `std_err`, the z `statistic` and
            its `pvalue`, and the confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> fit.summary_frame().loc[(0.5, "karno"), ["estimate", "std_err"]].round(3).to_dict()
        {'estimate': 0.039, 'std_err': 0.005}
        """
        params = self.params
        margin = critical_value(alpha, self._interval_df) * self.bse
        wide = {"estimate": params, "std_err": self.bse, "statistic": self.tvalues}
        wide |= {"pvalue": self.pvalues, "lower": params - margin, "upper": params + margin}
        return pd.DataFrame({k: v.to_numpy().T.ravel() for k, v in wide.items()}, self._stacked)

    @with_advice
    def coefficient_curve(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """One coefficient across the fitted quantiles.

        Parameters
        ----------
        name : str
            The coefficient, as `params` names it.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each `quantile`, with the `estimate`, its `std_err`, and the pointwise
            confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> fit.coefficient_curve("karno").round(3)
           quantile  estimate  std_err  lower  upper
        0      0.25     0.043    0.006  0.032  0.054
        1      0.50     0.039    0.005  0.029  0.048
        """
        names = self.model.exog_names
        table = self.summary_frame(alpha).iloc[find_column(name, names) :: len(names)]
        return table.reset_index()[["quantile", "estimate", "std_err", "lower", "upper"]]

    def _varying(self) -> list[str]:
        return self.model.exog_names

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        table = self.coefficient_curve(name, alpha).rename(columns={"quantile": "time"})
        return table, "Quantile", f"Coefficient of {name}"

    def _place(self, prob: float) -> int:
        """The position of `prob` among the fitted quantiles."""
        match = np.abs(self.model.quantiles - prob) < _SAME_QUANTILE
        if not match.any():
            raise OptionError(
                f"The quantile {prob:g} was not fitted; {listing(self.model.quantiles, 12)} were. "
                f"Use update(quantiles={prob:g})."
            )
        return int(match.argmax())

    @with_advice
    def at(self, quantile: float) -> OneQuantileResults:
        """One of the fitted quantiles, as an ordinary regression result.

        Parameters
        ----------
        quantile : float
            One of `quantiles`. It is an error if censoring left it inestimable.

        Returns
        -------
        OneQuantileResults
            A fit with one column of coefficients, and so with `time_ratios` and the usual tests.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> fit.at(0.5).time_ratios().round(3)
               time_ratio  lower  upper  pvalue
        karno        1.04   1.03   1.05     0.0
        """
        k = self._place(read_time(quantile, "quantile"))
        p = len(self.model.exog_names)
        if not self._solved[k]:
            raise DataError(f"Censoring leaves the quantile {quantile:g} inestimable.")
        part = slice(k * p, (k + 1) * p)
        estimates = self._beta[part], self._cov[part, part]
        one = OneQuantileResults(self.model, *estimates, free=self._free[part], notes=self.notes)
        one.quantile = float(self.model.quantiles[k])
        return one

    def _at_each(self, given: Any, terms: Any, contrasts: Array, labels: list[str]) -> Hypothesis:
        """A hypothesis on one quantile's coefficients, for each row of `contrasts` of quantiles."""
        if not self._solved.any():
            raise DataError("No quantile could be estimated, so there is nothing to test.")
        one = RegressionResults._read_hypothesis(self.at(self.quantiles[0]), given, terms)
        text = [f"{row} {label}" for label in labels for row in one.labels]
        values = np.kron(contrasts.sum(axis=1), one.values)
        return Hypothesis(np.kron(contrasts, one.matrix), values, text)

    def _read_hypothesis(self, given: Any = None, terms: Any = None) -> Hypothesis:
        labels = [f"at {prob:g}" for prob in self.quantiles[self._solved]]
        return self._at_each(given, terms, np.eye(len(self.quantiles))[self._solved], labels)

    @with_advice
    def constancy_test(self, terms: Any = None) -> TestResult:
        """Test that the effects are the same at each quantile, as `aftreg` assumes.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to test; by default all but the intercept.

        Returns
        -------
        TestResult
            The Wald test that the differences between neighbouring estimable quantiles are all
            zero.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.crq("Surv(time, status) ~ karno", veteran, quantiles=[0.25, 0.5])
        >>> print(f"{fit.constancy_test().pvalue:.2f}")
        0.46
        """
        if self._solved.sum() < 2:
            raise OptionError("Comparing quantiles needs at least two that could be estimated.")
        contrasts = np.diff(np.eye(len(self.quantiles))[self._solved], axis=0)
        hypothesis = self._at_each(None, terms, contrasts, [""] * len(contrasts))
        result = self._run_test("wald", hypothesis)
        result.name = "Test of equal effects across quantiles"
        result.facts = [("Quantiles", listing(self.quantiles[self._solved], 12))]
        for note in result.notes:
            warn(note)
        return result

    def _grid(self, kind: str | None, times: Any, probs: Any) -> tuple[str, pd.Index | None]:
        return super()._grid(kind, times, self.model.quantiles if probs is None else probs)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        assert grid is not None
        names = ("estimate", "std_err", "lower", "upper")[: 1 if alpha is None else 4]
        columns = np.full((len(names), len(rows), len(grid)), np.nan)
        for j, prob in enumerate(grid):
            if self._solved[self._place(prob)]:
                one = self.at(prob)._predict(rows, kind, None, alpha)
                columns[:, :, j] = [getattr(one, name) for name in names]
        return Prediction(**dict(zip(names, columns, strict=True)))

    def _response(self) -> pd.DataFrame:
        fitted = self.predict(kind="lp").to_numpy()
        return pd.DataFrame(
            np.log(self.model.endog.time)[:, None] - fitted, self.model.frame.index, self.quantiles
        )

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Method", "Peng and Huang, on log time")]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = self.summary_frame(alpha)
        level = confidence(alpha)
        error = "robust se" if self.model.robust else "std err"
        table.columns = ["coef", error, "z", "p", f"lower {level}", f"upper {level}"]
        return table.set_axis([f"{prob:g}: {name}" for prob, name in table.index])


@with_advice
def crq(
    formula: str,
    data: Any,
    *,
    quantiles: Any = QUARTILES,
    spacing: float | None = None,
    robust: bool | None = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> QuantileResults:
    """Fit Peng and Huang's censored quantile regression, with a time ratio for each quantile.

    Censoring may depend on the covariates. The model must hold at all the lower quantiles too. A
    quantile that censoring leaves inestimable is NaN, with a warning.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    quantiles : float or array_like
        The quantiles to model, each between 0 and 1, such as 0.5 for the median.
    spacing : float, optional
        The step of the grid of levels on which the equation is solved, from 0.0001 to 0.1. By
        default it is 0.01, and finer with more than 2,500 rows.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    QuantileResults
        Its `params`, on the scale of log time, have a column for each quantile.

    See Also
    --------
    aftreg : One time ratio for all quantiles.

    Notes
    -----
    The u-quantile of log T is x'b(u). With y the log of the observed time, b(u) solves::

        sum of x over the events with y <= x'b(u) = integral from 0 to u of R(v) / (1 - v) dv

    where R(v) is the sum of x over the rows with y >= x'b(v). Each level needs those below it, so
    the path is followed up from 0. Without censoring these are the ordinary regression quantiles.
    Standard errors rest on a kernel estimate of the density, and are rough where events are few.

    References
    ----------
    Peng and Huang (2008). Survival analysis with quantile regression models. Journal of the
    American Statistical Association 103, 637-649.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.crq("Surv(time, status) ~ karno", veteran)
    >>> fit.params.loc["karno"].round(3).to_dict()
    {0.25: 0.043, 0.5: 0.039, 0.75: 0.033}
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    options = {"quantiles": quantiles, "spacing": spacing, "robust": robust, "cluster": cluster}
    return CensoredQuantReg.from_formula(formula, data, **options, **rows).fit()
