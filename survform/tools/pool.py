"""Fits to several imputations, pooled into one regression."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from survform.core import nesting
from survform.core.curves import Curves
from survform.core.members import refused
from survform.core.result import TestResult, make_summary
from survform.core.state_plots import StateResult
from survform.errors import DataError, OptionError, check_alpha, check_choice, listing, warn
from survform.habits import advising
from survform.inference.delta import delta_error
from survform.inference.hypothesis import Hypothesis
from survform.inference.intervals import closing_limits
from survform.inference.rubin import (
    barnard_rubin,
    denominator_df,
    pooled_prediction,
    pooled_values,
    total_covariance,
)
from survform.inference.tails import critical_value
from survform.numerics import Array, ratio
from survform.numerics.linalg import inverse, quadratic_form
from survform.report.table import Table
from survform.tools.design_tests import f_pvalue, residual_df
from survform.tools.likelihood_results import LikelihoodResults
from survform.tools.pooled_curves import PooledCurves, stacked
from survform.tools.pooled_states import PooledStates
from survform.tools.results import RegressionResults
from survform.tools.term_tests import tests_frame

if TYPE_CHECKING:
    from survform.report.summary import Summary

_RATIOS = ("hazard_ratios", "odds_ratios", "time_ratios")
_RISKS = ("cif", "probability")
_POSITIVE = ("cumhaz", "hazard", "risk", "expected", "quantile", "response", "density")


@advising
def pool(fits: Any) -> Any:
    """Combine the fits, or the curves, of several imputations by Rubin's rules.

    Parameters
    ----------
    fits : list
        One regression fitted to each completed table, or one set of curves from each.
        The imputations may come from `impute` or from any other tool.

    Returns
    -------
    PooledResults, PooledCurves or PooledStates
        A regression whose `summary_frame()` adds `df` and `fmi`, or curves.

    Notes
    -----
    The estimate is the mean of the m estimates. With U the mean of their variances and B the
    variance between them, its variance is T = U + (1 + 1/m) B. Its limits and p-value come from
    Student's t, on Barnard and Rubin's degrees of freedom. Those of complete data are taken as
    the events less the parameters or, for a survey, the design's.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86.

    Examples
    --------
    >>> import survform as sf
    >>> formula = "Surv(time, status) ~ age + wt.loss"
    >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=5)
    >>> sf.pool([sf.coxph(formula, table) for table in tables]).nobs
    228
    """
    several = isinstance(fits, Iterable) and not isinstance(fits, str | pd.DataFrame)
    fits = list(fits.values() if isinstance(fits, Mapping) else fits) if several else [fits]
    if len(fits) < 2:
        raise OptionError("pool needs a list of two or more fits, one for each imputation.")
    if all(isinstance(each, Curves) for each in fits):
        return PooledCurves(fits)
    if all(isinstance(each, StateResult) for each in fits):
        return PooledStates(fits)
    if not all(isinstance(fit, RegressionResults) and np.ndim(fit.params) == 1 for fit in fits):
        kinds = listing(dict.fromkeys(type(fit).__name__ for fit in fits))
        raise OptionError(
            "pool takes a list of curves, or of regressions that have one coefficient for each "
            f"column, and not of {kinds}."
        )
    for number, fit in enumerate(fits):
        fit.cov_params()  # an elastic net refuses here
        _check_alike(fits[0], fit, number)
    pooled = PooledResults(fits)
    for note in pooled.notes:
        warn(note)
    return pooled


def _check_alike(first: Any, other: Any, number: int) -> None:
    """Refuse fits whose coefficients do not mean the same."""
    a, b, which = first.model, other.model, f"fits[0] and fits[{number}]"
    if isinstance(other, PooledResults):
        raise OptionError(f"fits[{number}] is pooled already. Give all the imputations at once.")
    if type(first) is not type(other) or a.recipe.formula != b.recipe.formula:
        raise DataError(
            f"{which} are different models: {a.verb} of {a.formula!r}, and {b.verb} of "
            f"{b.formula!r}. Fit one model to every imputation."
        )
    for name in (k for k in a.options if k != "tt" and not _same(a.options[k], b.options.get(k))):
        raise DataError(f"{which} differ in {name}=. Fit one model to every imputation.")
    if (meaning := _weighted_by(a.sample)) != (own := _weighted_by(b.sample)):
        raise DataError(
            f"{which} differ in their weights: {meaning}, and {own}. Weigh every imputation alike."
        )
    for part, design in a.recipe.designs.items():
        for label, variable in design.variables.items():
            levels = variable.levels, b.recipe.designs[part].variables[label].levels
            if not _same(*levels):
                raise DataError(
                    f"{label} has the levels {listing(levels[0] or (), 8)} and "
                    f"{listing(levels[1] or (), 8)} in {which}. Give it the same in every "
                    "imputation: merge rare levels, and give cut() its breaks as numbers."
                )
    for text, learned in a.recipe.learned.items():
        if not _same(learned, b.recipe.learned.get(text)):
            raise DataError(
                f"{text} depends on the data, and differs between {which}, so their coefficients "
                "do not mean the same. Write its knots as numbers, as in ns(x, knots = c(10, 20), "
                "Boundary.knots = c(0, 40)) or rcs(x, c(5, 15, 30)). For scale() or poly(), write "
                "I((x - 10) / 5) or poly(x, 2, raw = TRUE)."
            )
    if a.exog_names != b.exog_names or (first.free != other.free).any():
        names = [{*fit.params.dropna().index} for fit in (first, other)]
        raise DataError(
            f"{listing(sorted(names[0] ^ names[1]))} is estimated in only one of {which}. Merge "
            "rare levels, or remove the term."
        )


def _weighted_by(sample: Any) -> str:
    """What the weights mean. Their values may well differ between imputations."""
    if sample.design_df is not None:
        return "survey weights"
    if sample.designed:
        return str(dict(sample.weight_facts)["Weights"])
    return "case weights" if sample.weighted else "none"


def _same(a: Any, b: Any) -> bool:
    """Whether two options, or two things that a formula learned, are equal throughout."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if type(a) is type(b) and a is not b and hasattr(a, "__dataclass_fields__"):
        return all(_same(getattr(a, name), getattr(b, name)) for name in a.__dataclass_fields__)
    return a is b or bool(np.array_equal(a, b))


class PooledResults(RegressionResults):
    """A regression pooled over imputations.

    `wald_test` is Li, Raghunathan and Rubin's (1991) D1, and `lr_test` is Meng and Rubin's (1992)
    D3. Both are F statistics, whose `df` and `df_denom` the result has. Predictions and curves
    are made by each fit and then pooled, with normal limits on the scale of the pooling, so
    `get_prediction` takes no `conf_type`. `update` fits each imputation again and pools the fits,
    so it takes no `data`. The summary adds each coefficient's fraction of missing information.

    Attributes
    ----------
    fits : list
        The fit to each imputation, for residuals and other checks.
    """

    def __init__(self, fits: Sequence[Any]) -> None:
        self.fits, first = list(fits), fits[0]
        estimates = np.array([fit.beta for fit in fits])
        covs = np.array([fit.cov for fit in fits])
        self._within = covs.mean(axis=0)
        total = total_covariance(estimates[:, :, None], estimates[:, None], covs)
        notes = list(dict.fromkeys(note for fit in fits for note in fit.notes))
        if len(sizes := {fit.nobs for fit in fits}) > 1:
            notes.append(
                f"The fits use between {min(sizes):,} and {max(sizes):,} rows, which is right only "
                "if a subset depends on an imputed value. The counts shown are the first fit's."
            )
        converged = all(fit.converged for fit in fits)
        super().__init__(
            first.model,
            estimates.mean(axis=0),
            total,
            free=first.free,
            converged=converged,
            notes=notes,
        )

    @property
    def heading(self) -> str:  # type: ignore[override]
        return f"{self.fits[0].heading}, pooled"

    @property
    def ratio_name(self) -> str | None:  # type: ignore[override]
        return self.fits[0].ratio_name

    @property
    def prediction_kinds(self) -> dict[str, str | None]:  # type: ignore[override]
        return self.fits[0].prediction_kinds

    def inapplicable(self) -> tuple[str, ...]:
        return tuple(name for name in (*_RATIOS, "survfit") if not hasattr(self.fits[0], name))

    # Coefficients

    @property
    def _missing_share(self) -> Array:
        """The share of each variance that is due to the missing values."""
        return np.asarray(1 - ratio(np.diag(self._within), np.diag(self.cov), 1.0))

    @property
    def _df(self) -> Array:
        return self._student_df(np.eye(len(self.beta)))

    def _student_df(self, matrix: Array) -> Array:
        within, total = (delta_error(matrix, cov) ** 2 for cov in (self._within, self.cov))
        events = np.mean([fit.model.sample.heads.events for fit in self.fits])
        complete = min(max(events - self.free.sum(), 1), residual_df(self))
        return barnard_rubin(1 - ratio(within, total, 1.0), len(self.fits), complete)

    @property
    def pvalues(self) -> pd.Series:
        """From Student's t."""
        return self._series(2 * special.stdtr(self._df, -np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence limits from Student's t, on Barnard and Rubin's degrees of freedom.

        Parameters
        ----------
        method : {"wald"}
            A pooled fit has no profile likelihood.

        Returns
        -------
        DataFrame
            A row for each parameter, with the limits `lower` and `upper`.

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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled coefficients, a row for each.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        DataFrame
            As for any fit: `estimate`, `std_err`, `statistic` (here Student's t), `pvalue`, and
            the limits `lower` and `upper`. Then `df`, which is Barnard and Rubin's degrees of
            freedom, and `fmi` the fraction of the information that is missing.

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

    def _ratios(self, name: str, alpha: float) -> pd.DataFrame:
        """The table that each fit has under `name`."""
        if not hasattr(self.fits[0], name):
            raise OptionError(f"A {self.model.verb} fit has no {name}(). Use summary_frame().")
        own = getattr(self.fits[0], name)(alpha)
        table = self.ratio_table(own.columns[0], alpha)
        plain = self.fits[0].ratio_table(own.columns[0], alpha)
        if own.shape == plain.shape and np.allclose(
            own.iloc[:, 0], plain.iloc[:, 0], equal_nan=True
        ):
            return table
        # The ratio is a function of several parameters, so its logs are pooled themselves.
        tables = [np.log(getattr(fit, name)(alpha).iloc[:, :3]) for fit in self.fits]
        errors = (stacked(tables, "upper") - stacked(tables, "lower")) / (2 * critical_value(alpha))
        logs = pooled_prediction("identity", stacked(tables, own.columns[0]), errors, alpha)
        found = logs.exp().named(own.columns[0]) | {"pvalue": logs.pvalue}
        return own.assign(**{column: found[column] for column in own})

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled hazard ratios, if the model has them.

        Returns
        -------
        DataFrame
            Each `hazard_ratio`, with the limits `lower` and `upper`, and its `pvalue`.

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

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled odds ratios, if the model has them.

        Returns
        -------
        DataFrame
            Each `odds_ratio`, with the limits `lower` and `upper`, and its `pvalue`.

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

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled factors by which covariates lengthen life, if the model has them.

        Returns
        -------
        DataFrame
            Each `time_ratio`, with the limits `lower` and `upper`, and its `pvalue`.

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

    def run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        if test == "score":
            raise OptionError("Score tests cannot be pooled. Use test='wald' or test='lr'.")
        wald, k = check_choice("test", test, ("wald", "lr")) == "wald", len(hypothesis)
        name = "Wald test (D1)" if wald else "Likelihood-ratio test (D3)"
        facts = [("Hypothesis", hypothesis.text)]
        if not k:
            return TestResult(name, 0.0, 0, statistic_name="F", facts=facts)
        chi_square, increase = self._d1(hypothesis) if wald else self._d3(hypothesis)
        statistic = chi_square / (k * (1 + increase))
        denominator = min(denominator_df(increase, k, len(self.fits)), residual_df(self))
        notes = [f"The {name} is undefined: some imputation cannot test it."] * int(
            np.isnan(statistic)
        )
        pvalue = f_pvalue(statistic, k, denominator)
        result = TestResult(
            name, statistic, k, pvalue=pvalue, statistic_name="F", facts=facts, notes=notes
        )
        result.df_denom = denominator
        return result

    def _d1(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """Wald's statistic by the variance within imputations, and its relative increase."""
        matrix, k = hypothesis.matrix, len(hypothesis)
        within = matrix @ self._within @ matrix.T
        statistic, rank = quadratic_form(matrix @ self.beta - hypothesis.values, within)
        if rank < k:
            return np.nan, 0.0
        return statistic, max(np.trace(inverse(within) @ matrix @ self.cov @ matrix.T) / k - 1, 0.0)

    def _d3(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """The mean deviance at the pooled estimates, and the relative increase in variance that
        is shown by its gap from the mean at each fit's own."""
        self._check_likelihood()
        nulls = [fit.restricted_maximum(hypothesis) for fit in self.fits]
        if not all(null.converged or null.unbounded for null in nulls):
            return np.nan, 0.0
        pairs, m = list(zip(self.fits, nulls, strict=True)), len(nulls)
        own = 2 * np.mean([fit.llf - null.at.loglik for fit, null in pairs])
        natural = [
            null.params if fit.working_basis is None else fit.working_basis @ null.params
            for fit, null in pairs
        ]
        small = np.mean(natural, axis=0)
        shared = 2 * np.mean(
            [f.model.loglike(self.beta) - f.model.loglike(small) for f in self.fits]
        )
        increase = (m + 1) / (len(hypothesis) * (m - 1)) * (own - shared)
        return max(shared, 0.0), max(increase, 0.0)

    def _check_likelihood(self) -> None:
        plain = isinstance(self.fits[0], LikelihoodResults) and not self.model.robust
        # With random effects, `llf` is an integral and no longer the model's own `loglike`.
        plain = plain and not getattr(self.model, "is_penalized", False)
        if not plain or not np.isclose(
            self.model.loglike(self.fits[0].beta), self.fits[0].llf, 1e-9
        ):
            raise OptionError(
                "A pooled likelihood-ratio test needs fits by plain maximum likelihood, with no "
                "robust variance, penalty or random effect. Use wald_test(), or test='wald'."
            )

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
        return self.reported_test("lr", hypothesis, terms)

    @property
    def llf(self) -> float:
        """The mean of the fits' log likelihoods. It describes them, and is no basis for a test."""
        return float(np.mean([getattr(fit, "llf", np.nan) for fit in self.fits]))

    @property
    def n_params(self) -> float:
        return int(self.free.sum())

    def _likelihoods(self) -> list[Any]:
        if not isinstance(self.fits[0], LikelihoodResults):
            raise OptionError(
                f"A {self.model.verb} fit has no likelihood. Use wald_test(terms=...)."
            )
        return self.fits

    def holding(self, hypothesis: Hypothesis) -> PooledResults:
        return PooledResults([fit.holding(hypothesis) for fit in self._likelihoods()])

    def test_against(self, small: Any, test: str) -> TestResult:
        """Test a nested pooled fit, of the same imputations, against this one."""
        if not isinstance(small, PooledResults) or len(small.fits) != len(self.fits):
            raise DataError(
                "Both fits must be pooled over the same imputations, in the same order."
            )
        hypotheses = []
        for big, other in zip(self._likelihoods(), small.fits, strict=True):
            nesting.check_comparable(big, other)
            try:
                hypotheses.append(big.restriction_to(other))
            except nesting.NotNested as error:
                raise nesting.NotNested(
                    f"{str(error).removesuffix(' Compare their AIC instead.')} Both must be "
                    "fitted to the same imputations, in the same order."
                ) from None
        return self.reported_test(test, hypotheses[0])

    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Any:
        if data is not None:
            raise OptionError("A pooled fit has a table for each imputation. Fit each, and pool().")
        return pool([fit.update(formula, **changes) for fit in self.fits])

    # Predictions

    def _each(self, method: str, *args: Any, **options: Any) -> list[Any]:
        found = [getattr(fit, method)(*args, **options) for fit in self.fits]
        if not all(table.index.equals(found[0].index) for table in found):
            raise DataError("The fits use different rows, so give newdata to predict for.")
        return found

    def _scale(self, kind: str | None, values: Array) -> str:
        """The scale on which a kind of prediction is pooled."""
        kind = next(iter(self.prediction_kinds)) if kind is None else kind
        if (values < 0).any():
            return "identity"
        if kind == "survival" and not (values > 1).any():
            return "log-log"
        return "log" if kind in _POSITIVE else "identity"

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
        found = self._each("predict", newdata, kind, times, probs, **options)
        values = np.array([table.to_numpy(float).ravel() for table in found])
        mean = pooled_values(self._scale(kind, values), values, np.zeros_like(values))[0]
        pooled = found[0].copy()
        pooled.iloc[:] = mean.reshape(pooled.shape)
        return pooled

    def get_prediction(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        if "conf_type" in options:
            raise OptionError("Pooled limits are on the scale of the pooling. Remove conf_type=.")
        found = self._each("get_prediction", newdata, kind, times, probs, **options)
        values, errors = stacked(found, "estimate"), stacked(found, "std_err")
        pooled = pooled_prediction(self._scale(kind, values), values, errors, alpha).arrays
        if kind in _RISKS:
            limits = closing_limits(pooled["estimate"], pooled["std_err"], alpha, "log-log")
            pooled["lower"], pooled["upper"] = limits
        return found[0].assign(**pooled)

    def risk_scores(self, rows: Any) -> NoReturn:
        self._refuse()

    def survfit(self, *args: Any, **options: Any) -> Any:
        """The curves that each fit predicts, pooled.

        Parameters
        ----------
        *args, **options
            The arguments of the fits' `survfit`, such as `newdata`.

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
        if not hasattr(self.fits[0], "survfit"):
            raise OptionError(f"A {self.model.verb} fit predicts no curve. Use predict().")
        return pool([fit.survfit(*args, **options) for fit in self.fits])

    def adjusted_curves(self, group: str, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """Each fit's curves with everyone put in each group in turn, pooled.

        Parameters
        ----------
        group : str
            The covariate or stratum whose levels are compared.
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
        return pool([fit.adjusted_curves(group, *args, **options) for fit in self.fits])

    @refused
    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise OptionError(
            "A pooled fit has no one set of rows to check, score or resample. Do that with each "
            "of its .fits, one for each imputation."
        )

    forecast = residuals = influence = refit = plot_fit = plot_residuals = _refuse  # type: ignore[assignment]
    plot_coefficients = _refuse  # type: ignore[assignment]
    row_influence = curve_sampling = property(_refuse)  # type: ignore[assignment]

    # The summary

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, pooled = super()._coefficient_table(alpha), self.summary_frame(alpha)
        return table.rename(columns={"z": "t"}).assign(
            df=pooled["df"].round(1), fmi=pooled["fmi"].round(2)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        tests = self._global_tests() if self.df_model else []
        overall = tests_frame(tests, pd.Index([test.name for test in tests]))
        overall.insert(2, "denominator df", [round(test.df_denom or 0, 1) for test in tests])
        tables = [
            Table.of_facts([*self.model.sample.facts(), ("Imputations", str(len(self.fits)))]),
            Table.of_frame(self._coefficient_table(alpha)),
            Table.of_frame(overall.rename(columns={"statistic": "F", "pvalue": "p"})),
        ]
        notes = self.notes + [note for test in tests for note in test.notes]
        if (most := 100 * self._missing_share.max(initial=0.0)) > 2 * len(self.fits):
            notes.append(
                f"Up to {most:.0f}% of a variance is due to missing values. For errors that "
                f"another seed would repeat, use about {most:.0f} imputations."
            )
        return make_summary(self.heading + " (NOT CONVERGED)" * (not self.converged), tables, notes)
