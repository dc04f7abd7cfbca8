"""The bootstrap of any statistic of a fit (Efron and Tibshirani 1993)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from survform import limits
from survform.advice import with_advice
from survform.analysis.resampling.resample import Resampler
from survform.base.contract import Regression
from survform.base.draws import generators, in_parallel
from survform.base.result import Result
from survform.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
    SurvformError,
    check_choice,
    listing,
    warn,
)
from survform.inference.tails import critical_value
from survform.numerics import Array, ratio
from survform.report.summary import Summary
from survform.report.table import Table, confidence
from survform.results.regression import RegressionResults

_JACKKNIFE_GROUPS = 200
"""BCa's jackknife leaves out one of this many random groups of units, to bound its cost."""
_LEAST_DENOMINATOR = 1e-9
"""BCa's level reaches 0 or 1 as its denominator falls to zero, and must not wrap round then."""


@with_advice
def bootstrap(
    fit: Regression,
    statistic: Callable[[Any], Any] | None = None,
    n_boot: int = 1000,
    *,
    seed: int | None = None,
    n_jobs: int | None = 1,
    progress: bool = False,
) -> Bootstrap:
    """The nonparametric bootstrap: refit a model to resamples, and compute a statistic from each.

    It gives standard errors, and percentile or BCa confidence intervals, for any function of a fit.

    Parameters
    ----------
    fit : regression result
        If it has clusters, whole clusters are resampled. Otherwise its frailty groups, subjects
        (`id`) or matched sets are, or failing those its rows. Refits keep its factor levels and
        spline knots.
    statistic : callable, optional
        ``statistic(fit)`` gives a number or a Series; by default the coefficients.
    n_boot : int
        The number of resamples.
    seed : int, optional
        Fixes the resamples, whatever `n_jobs` is.
    n_jobs : int
        The number of threads, or -1 for all cores. More than one is faster only from about 20,000
        rows.
    progress : bool
        Draw a progress bar.

    Returns
    -------
    Bootstrap
        Its `to_frame()` has the standard errors and confidence intervals, `replicates` the
        statistic in each resample, and `n_failed` the number of refits that failed.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). Bootstrap Methods and Their Application. Cambridge
    University Press.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ rx", sf.datasets.load("rats"), cluster="litter")
    >>> boot = sf.bootstrap(fit, lambda f: f.hazard_ratios()["hazard_ratio"], 200, seed=1)
    >>> list(boot.to_frame().columns)
    ['estimate', 'std_err', 'lower', 'upper']
    """
    if not isinstance(fit, RegressionResults):
        raise OptionError(
            f"bootstrap takes a fitted regression, not a {type(fit).__name__}. Give the result of "
            "a function such as coxph or survreg."
        )
    if statistic is not None and not callable(statistic):
        raise OptionError("statistic must be a function of a fit, as in lambda f: f.params['age'].")
    n_boot = limits.check_refits("n_boot", n_boot, 2)
    resampler = Resampler(fit)
    estimate = _as_series(fit.params if statistic is None else statistic(fit))
    limits.check_result_size(n_boot, len(estimate), "The replicates", "Lower n_boot.")
    _check_estimate(estimate, of_coefficients=statistic is None)
    streams = generators(seed, n_boot)

    def of_sample(copies: Array) -> Array:
        """The statistic of the refit to so many `copies` of each unit."""
        refit = resampler.refit(copies)
        if fit.converged and not refit.converged:
            raise DataError("The fit did not converge.")
        value = _as_series(refit.params if statistic is None else statistic(refit))
        value = value if value.index.equals(estimate.index) else value.reindex(estimate.index)
        if (value.isna() & estimate.notna()).any():
            raise DataError(
                f"{listing(value.index[value.isna()])} is NaN, as when a resample lacks a level "
                "of a factor."
            )
        return value.to_numpy()

    def jackknife() -> Array:
        group = generators(0, 1)[0].permutation(resampler.size) % _JACKKNIFE_GROUPS
        results = in_parallel(
            lambda k: of_sample(resampler.without(group == k)),
            int(group.max()) + 1,
            "Jackknife",
            n_jobs,
            progress,
        )
        return np.array([value for value in results if not isinstance(value, SurvformError)])

    results = in_parallel(
        lambda k: of_sample(resampler.draw(streams[k])), n_boot, "Bootstrap", n_jobs, progress
    )
    failed = [error for error in results if isinstance(error, SurvformError)]
    notes = []
    if failed:
        notes.append(
            f"{len(failed)} of {n_boot} refits failed, and are left out, so the confidence "
            f"intervals may be too narrow. The first: {failed[0]}"
        )
        if n_boot - len(failed) < 2:  # too few for a standard deviation
            raise DataError(notes[0])
        warn(notes[0], ConvergenceWarning)
    kept = {k: value for k, value in enumerate(results) if not isinstance(value, SurvformError)}
    replicates = pd.DataFrame(
        list(kept.values()), pd.Index(list(kept), name="replicate"), estimate.index
    )
    units = {
        "cluster": "clusters",
        "frailty": "groups",
        "id": "subjects",
        "strata": "strata",
        "row": "rows",
    }
    facts = [("Formula", fit.formula), ("Resampled", f"{resampler.size:,} {units[resampler.name]}")]
    return Bootstrap(estimate, replicates, len(failed), jackknife, facts, notes)


def _check_estimate(estimate: pd.Series, of_coefficients: bool) -> None:
    """Refuse a statistic with no value to resample, and warn of one that lacks some."""
    unknown = estimate.isna()
    if unknown.all() and of_coefficients:
        raise OptionError(
            "The fit has no coefficient to resample. Give a statistic, as in "
            "lambda f: f.survfit().at(365)['survival']."
        )
    if unknown.all():
        raise DataError(
            f"statistic gives {'only NaN' if len(estimate) else 'no value'} for the fit itself, so "
            "there is nothing to resample. Check what statistic(fit) returns."
        )
    if unknown.any() and not of_coefficients:  # the fit has warned of its aliased coefficients
        warn(
            f"statistic gives NaN at {listing(estimate.index[unknown])} for the fit itself, so "
            "those rows have no estimate."
        )


def _as_series(value: Any) -> pd.Series:
    """What the user's statistic returned, as a Series of floats. A table goes column by column."""
    if value is None:
        raise FormulaError("statistic gives None. It must return a number or a Series of numbers.")
    if isinstance(value, pd.DataFrame):
        value = value.T.stack(future_stack=True)
    try:
        return pd.Series(value, ["statistic"] if np.isscalar(value) else None, float)
    except (TypeError, ValueError):
        raise FormulaError(
            f"statistic must give a number or a Series of numbers, not {value!r:.60}."
        ) from None


class Bootstrap(Result):
    """The values of a statistic in refits to resamples.

    Attributes
    ----------
    estimate : Series
        The statistic of the fit itself.
    replicates : DataFrame
        A row for each refit that succeeded.
    n_failed : int
        The refits that raised an error, did not converge, or gave NaN.
    """

    def __init__(
        self,
        estimate: pd.Series,
        replicates: pd.DataFrame,
        n_failed: int,
        jackknife: Callable[[], Array],
        facts: list[tuple[str, str]],
        notes: list[str],
    ) -> None:
        self.estimate = estimate
        self.replicates = replicates
        self.n_failed = n_failed
        self._jackknife = jackknife
        self._facts = facts
        self.notes = notes

    @cached_property
    def _acceleration(self) -> Array:
        """A sixth of the skewness of the jackknife's influence values (Efron 1987)."""
        values = self._jackknife().reshape(-1, len(self.estimate))
        influence = values.sum(axis=0) / max(len(values), 1) - values
        return ratio((influence**3).sum(axis=0), 6 * (influence**2).sum(axis=0) ** 1.5)

    def _bca_quantiles(self, z: Array) -> Array:
        """The normal quantiles `z`, corrected for bias and skewness as `to_frame` says."""
        values = self.replicates.to_numpy()
        # A replicate equal to the estimate counts half. The share stays half a replicate inside
        # 0 and 1, where its normal quantile is finite.
        below = (1 + np.sign(self.estimate.to_numpy() - values)).mean(axis=0) / 2
        margin = 0.5 / len(values)
        bias = special.ndtri(np.clip(np.nan_to_num(below), margin, 1 - margin))
        denominator = 1 - np.nan_to_num(self._acceleration) * (bias + z)
        return np.asarray(bias + (bias + z) / np.maximum(denominator, _LEAST_DENOMINATOR))

    def _as_saved(self, rows: bool) -> Self:
        self._acceleration  # noqa: B018 - the statistic is a function, which is never saved
        return self

    @with_advice
    def to_frame(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """The statistic, with its bootstrap standard error and confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"percentile", "bca"}
            The replicates' percentiles, or those corrected for bias and skewness. "bca" takes up to
            200 more refits, each without a group of the resampled rows or clusters.

        Returns
        -------
        DataFrame
            A row for each part of the statistic, with the fit's own `estimate`, the replicates'
            standard deviation as `std_err`, and the confidence limits `lower` and `upper`.

        Notes
        -----
        The confidence limit at the level p is the (B + 1) p-th of the B ordered replicates. BCa
        replaces p = Phi(z) by Phi(w + (w + z) / (1 - a (w + z))), where Phi(w) is the share of
        replicates below the estimate, and a is a sixth of the skewness that the jackknife finds.

        References
        ----------
        Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American
        Statistical Association 82, 171-200.

        Davison, A. C. and Hinkley, D. V. (1997). Bootstrap Methods and Their Application,
        chapter 5. Cambridge University Press.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> sf.bootstrap(fit, n_boot=40, seed=1).to_frame().round(1)
             estimate  std_err  lower  upper
        sex      -0.5      0.1   -0.8   -0.3
        """
        values = self.replicates.to_numpy()
        z = critical_value(alpha) * np.array([[-1.0], [1.0]])
        z = np.broadcast_to(z, (2, len(self.estimate)))
        if check_choice("method", method, ("percentile", "bca")) == "bca":
            z = self._bca_quantiles(z)
        # The (B + 1) p-th ordered replicate (Davison and Hinkley 1997, 5.2). NumPy's default
        # lies further in, and so covers less.
        with np.errstate(invalid="ignore"):  # a median may be infinite
            ends = np.array(
                [
                    np.quantile(x, p, method="weibull")
                    for x, p in zip(values.T, special.ndtr(z).T, strict=True)
                ]
            )
            columns = {"estimate": self.estimate, "std_err": values.std(axis=0, ddof=1)}
        return pd.DataFrame(columns | {"lower": ends[:, 0], "upper": ends[:, 1]})

    summary_frame = to_frame  # statsmodels' name

    @with_advice
    def summary(self, alpha: float = 0.05, method: str = "percentile") -> Summary:
        """A report of the resampling, and the table of `to_frame`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"percentile", "bca"}
            How the confidence intervals are computed, as in `to_frame`.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> "20 (0 failed)" in sf.bootstrap(fit, n_boot=20, seed=1).summary().as_text()
        True
        """
        level = confidence(alpha)
        table = self.to_frame(alpha, method)
        table.columns = ["estimate", "std err", f"lower {level}", f"upper {level}"]
        facts = [
            ("Refits", f"{len(self.replicates):,} ({self.n_failed:,} failed)"),
            ("Confidence intervals", method),
        ]
        return Summary(
            "Bootstrap", [Table.of_facts(self._facts + facts), Table.of_frame(table)], self.notes
        )
