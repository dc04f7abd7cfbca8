"""Choosing a distribution by AIC or BIC."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.diagnostics.extrapolation import plot_candidates
from survform.api.parametric import survreg
from survform.base.result import Result
from survform.errors import (
    DataError,
    OptionError,
    check_choice,
    held_warnings,
    listing,
    warn,
)
from survform.models.parametric.catalogue import OPTIONS, SYNONYMS
from survform.models.parametric.distribution import Distribution
from survform.models.parametric.results import SurvRegResults
from survform.report.plots.canvas import Canvas
from survform.report.summary import Summary
from survform.report.table import Table

_USUAL = ("exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz")
_COMPARABLE_KINDS = ("survival", "hazard", "cumhaz", "density", "rmst", "quantile", "mean", "cured")
"""The kinds of prediction that mean the same under every distribution."""
_PER_DISTRIBUTION = ("dist", "scale", "breaks", "df", "knots", "link")


class DistributionRanking(Result):
    """Fits of one formula under several distributions.

    Attributes
    ----------
    fits : dict
        Each distribution's result, by name, in order of rank.
    notes : list of str
        What went wrong with any of them.
    """

    def __init__(self, fits: dict[str, SurvRegResults], by: str, notes: list[str]) -> None:
        order = sorted(fits, key=lambda name: getattr(fits[name], by))
        self.fits = {name: fits[name] for name in order}
        self._by = by
        self.notes = notes

    @property
    def best(self) -> SurvRegResults:
        """The best fit among those that converged, or the first if none did."""
        fits = list(self.fits.values())
        return next((fit for fit in fits if fit.converged), fits[0])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each distribution, the best first.

        The columns are `n_params`, `loglik`, `aic`, `bic`, the distance `delta` from the lowest
        criterion, Akaike's (or Schwarz's) `weight`, and whether the fit `converged`.
        """
        rows = [(f._n_params, f.llf, f.aic, f.bic) for f in self.fits.values()]
        index = pd.Index(list(self.fits), name="dist")
        table = pd.DataFrame(rows, index, ["n_params", "loglik", "aic", "bic"])
        delta = table[self._by] - table[self._by].min()
        support = np.exp(-delta / 2)
        converged = [fit.converged for fit in self.fits.values()]
        return table.assign(delta=delta, weight=support / support.sum(), converged=converged)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The distributions in order of rank, with their likelihoods and criteria.

        Returns
        -------
        DataFrame
            A row for each distribution, the best first, with `n_params`, `loglik`, `aic`, `bic`,
            the distance `delta` from the lowest criterion, the Akaike (or Schwarz) `weight`, and
            whether the fit `converged`.

        Examples
        --------
        >>> import survform as sf
        >>> lung, dists = sf.datasets.load("lung"), ["exponential", "weibull"]
        >>> ranking = sf.rank_distributions("Surv(time, status) ~ sex", lung, dists=dists)
        >>> list(ranking.to_frame().index)
        ['weibull', 'exponential']
        """
        return self.table.copy()

    @with_advice
    def predict(
        self,
        newdata: Any = None,
        kind: str = "survival",
        times: Any = None,
        probs: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The predictions of all the fits, side by side.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates to predict for, in the columns that the formula names. By default they
            are those of the fitted rows.
        kind : str
            What to predict: "survival", "hazard", "cumhaz", "density", "rmst", "quantile", "mean"
            or "cured".
        times : float or array_like, optional
            The times, for a kind that changes with time, such as "survival".
        probs : float or array_like, optional
            For "quantile", the proportions that have had the event; by default 0.5, the median.
        **options
            `start_time` or `all_cause`, as in a fit's `predict`.

        Returns
        -------
        DataFrame
            A column for each distribution, the best first, indexed like the rows. With `times` or
            `probs`, a row is repeated for each `time` or `prob`.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> dists = ["weibull", "lognormal"]
        >>> ranking = sf.rank_distributions("Surv(time, status) ~ sex", lung, dists=dists)
        >>> ranking.predict({"sex": [2]}, "survival", times=[365, 1500]).round(3)
             time  weibull  lognormal
        0   365.0    0.546      0.544
        0  1500.0    0.020      0.113
        """
        check_choice("kind", kind, _COMPARABLE_KINDS)
        predictions = {
            name: fit.predict(newdata, kind, times, probs, **options)
            for name, fit in self.fits.items()
        }
        first = next(iter(predictions.values()))
        if not isinstance(first, pd.Series | pd.DataFrame):
            raise OptionError(
                "Predictions for a Dask DataFrame cannot be set side by side. Give newdata that "
                "are in memory, or use the predict() of one of the `fits`."
            )
        columns = {name: values.to_numpy().ravel() for name, values in predictions.items()}
        if isinstance(first, pd.Series):
            return pd.DataFrame(columns, first.index)
        grid = first.columns
        table = pd.DataFrame(columns, first.index.repeat(len(grid)))
        table.insert(0, grid.name, np.tile(grid, len(first)), allow_duplicates=True)
        return table

    @with_advice
    def plot(
        self,
        fun: str = "survival",
        xlim: Any = None,
        *,
        by: Any = None,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw all the fitted curves over the nonparametric estimate, in each group.

        A fitted curve is the mean of its group's rows, and has the colour of their observed curve.
        A model of the excess hazard is drawn for all causes, as the deaths were observed.

        Parameters
        ----------
        fun : {"survival", "hazard"}
            Survival over the Kaplan-Meier curve, or the hazard over its kernel estimate, which
            ends when fewer than 10 rows are followed.
        xlim : (float, float), optional
            The range of time, which may run past the follow-up.
        by : str or array_like, optional
            A column, an expression or an array that puts the rows in at most 8 groups. By default
            it is the model's first column that has at most 4 values, such as the arm of a trial.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        ylim : pair of float, optional
            The range of the vertical axis.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the distributions, and for the variable of `by` and its levels.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Examples
        --------
        >>> import survform as sf
        >>> ranking = sf.rank_distributions("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> ranking.plot(xlim=(0, 2000)).get_ylabel()
        'Survival probability'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        return canvas.finish(plot_candidates(self.fits, fun, by, canvas))

    @with_advice
    def summary(self) -> Summary:
        """The ranking as it is printed.

        Returns
        -------
        Summary
            A description of the data, the table of `to_frame`, and the notes.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> dists = ["weibull", "lognormal"]
        >>> ranking = sf.rank_distributions("Surv(time, status) ~ karno", veteran, dists=dists)
        >>> print(ranking.summary().as_text().splitlines()[0])
        Distributions by AIC
        """
        table = self.table.assign(
            converged=lambda t: t["converged"].map({True: "yes", False: "NO"})
        )
        tables = [Table.of_facts(self.best.model.sample.facts()), Table.of_frame(table)]
        return Summary(f"Distributions by {self._by.upper()}", tables, self.notes)


@with_advice
def rank_distributions(
    formula: str,
    data: Any,
    *,
    dists: Sequence[str | Distribution] | Mapping[str, Mapping[str, Any]] | None = None,
    by: str = "aic",
    **options: Any,
) -> DistributionRanking:
    """Fit several parametric survival models to the same data, and rank them by AIC or BIC.

    A distribution that cannot be fitted is left out, with a warning.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    dists : list or dict, optional
        Names and `Distribution` objects, or labels mapped to keywords of `survreg`, as in
        ``{"spline 2": {"dist": "spline", "df": 2}}``. By default they are the exponential, Weibull,
        lognormal, log-logistic, gamma, generalized gamma and Gompertz.
    by : {"aic", "bic"}
        The criterion to rank by.
    **options
        Keywords of `survreg` that go to every fit, such as `weights`, `subset`, `missing`,
        `context`, `cure` or `ratetable`. A `Survey` or `Propensity` is refused, since the criteria
        would ignore it.

    Returns
    -------
    DistributionRanking
        It has the criteria in `to_frame()`, the winning fit as `best`, and all of them as `fits`.
        Its `plot` and `predict` show how they differ beyond the follow-up.

    Notes
    -----
    For k parameters and n subjects, AIC = -2 loglik + 2 k and BIC = -2 loglik + k log n.
    With delta a fit's distance from the lowest criterion, its weight is exp(-delta / 2), scaled
    to sum to 1.

    References
    ----------
    Burnham and Anderson (2002). Model Selection and Multimodel Inference: A Practical
    Information-Theoretic Approach, second edition. Springer.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> dists = ["weibull", "lognormal"]
    >>> ranking = sf.rank_distributions("Surv(time, status) ~ karno", veteran, dists=dists)
    >>> ranking.table["delta"].round(1).to_dict()
    {'lognormal': 0.0, 'weibull': 9.0}
    """
    check_choice("by", by, ("aic", "bic"))
    if shared := [name for name in options if name in _PER_DISTRIBUTION]:
        raise OptionError(f"{listing(shared)} belongs to one distribution. Give it within dists=.")
    fits, notes, errors = {}, [], []
    for label, keywords in _candidates(dists).items():
        with held_warnings() as caught:
            try:
                fits[label] = survreg(formula, data, **(options | dict(keywords)))
            except (DataError, OptionError) as error:
                errors.append(error)
                notes.append(f"{label} was left out: {error}")
        notes += [f"{label}: {warning}" for warning in caught]
    if not fits:
        raise errors[0]
    if any(fit.model.sample.designed for fit in fits.values()):
        raise OptionError(
            "AIC and BIC are not valid with survey or propensity weights, whose design they "
            "ignore. Compare nested distributions with anova(), or look at each fit's plot_fit()."
        )
    if len({fit.nobs for fit in fits.values()}) > 1:
        raise DataError(
            "The fits use different rows, because of missing values. Use data.dropna()."
        )
    for note in notes:
        warn(note)
    return DistributionRanking(fits, by, notes)


def _candidates(dists: Any) -> Mapping[str, Mapping[str, Any]]:
    """Each candidate's label and its keywords for `survreg`, from any form of `dists`."""
    if isinstance(dists, Mapping):
        allowed = {*_PER_DISTRIBUTION, "cure", "ancillary", "init", "maxiter"}
        if dists and all(isinstance(v, Mapping) and set(v) <= allowed for v in dists.values()):
            return dists
        raise OptionError(f"dists must map each label to some of {listing(sorted(allowed), 12)}.")
    if dists is None:
        dists = _USUAL
    elif isinstance(dists, str | Distribution):
        dists = [dists]
    if not isinstance(dists, Collection) or not len(dists):
        raise OptionError(
            "dists must name some distributions, as in dists=['weibull', 'lognormal']."
        )
    known = [*OPTIONS, *SYNONYMS]
    return {
        d.name if isinstance(d, Distribution) else check_choice("dists", d, known): {"dist": d}
        for d in dists
    }
