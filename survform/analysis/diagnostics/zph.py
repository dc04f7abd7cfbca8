"""Grambsch and Therneau's (1994) test of proportional hazards, as an exact score test.

The coefficients are allowed to be b + c g(t), for a transform g of time, and c = 0 is tested. With
s the Schoenfeld residuals, and V(t) the information from the events at t, the scores and the
information at the fit are

    U_b = sum s,       I_bb = sum V(t),
    U_c = sum g(t) s,  I_cb = sum g(t) V(t),  I_cc = sum g(t)^2 V(t).

Because b was estimated, the test uses the part of U_c that U_b does not explain. With a penalty
b'Pb / 2 on the fit (usually P = 0) and A = I_cb (I_bb + P)^-1, that part and its variance are

    U = U_c - A (U_b - P b),    var U = I_cc - A (I_bb + 2 P) A'.

The statistic is U' (var U)^-1 U, for one term's components or for all of them. The fit supplies the
sums, as `TrendSums`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.fit import Fit
from survform.base.result import TestResult
from survform.errors import (
    ConvergenceWarning,
    OptionError,
    check_choice,
    check_count,
    check_flag,
    check_texts,
    listing,
    warn,
)
from survform.inference.tails import chi2_pvalue
from survform.models.cox.results import CoxResults
from survform.models.cox.trend import Events, TrendSums
from survform.models.multistate.cox_results import MultiStateCoxResults
from survform.numerics import Array, ratio
from survform.numerics.linalg import independent_columns, inverse, quadratic_form
from survform.report.plots import style
from survform.report.plots.canvas import Canvas, Limits, set_range
from survform.report.plots.scatter import draw_scatter, ticks_in_time
from survform.report.summary import Summary
from survform.report.table import Table, pvalue_text
from survform.results.regression import RegressionResults

_NOT_ROBUST = (
    "As in R, the test takes the rows as independent and the weights as counts, although the fit "
    "is robust. To account for its clusters and weights, use cox_zph(fit, robust=True)."
)


_CANCELLATION_MARGIN = 100
"""var U is a difference of sums, so rounding error in it is judged against this many times I_cc."""


class ProportionalHazardsTest(TestResult):
    """The tests of proportional hazards that `cox_zph` gives.

    Each is the score test that a term's effect is constant, against a line in transformed time.

    Attributes
    ----------
    table : DataFrame
        `statistic df pvalue` for each term, then for `GLOBAL`, which the attributes of those names
        repeat.
    time, transformed_time : ndarray
        Those of each event, in order of time.
    residuals : DataFrame
        The scaled Schoenfeld residuals, with a row for each event and a column for each term. Their
        local mean estimates the coefficient at that time. For a term with several columns it is the
        multiplier of the term's fitted effect, and so 1 on average.
    residual_variance : Series
        The variance of one residual of each term.
    estimates : Series
        The constant value of each term's coefficient, or multiplier.
    """

    table: pd.DataFrame
    transform: str
    time: Array
    transformed_time: Array
    residuals: pd.DataFrame
    residual_variance: pd.Series
    estimates: pd.Series

    @with_advice
    def summary(self) -> Summary:
        table = self.table.set_axis(["chi-square", "df", "p"], axis=1)
        return Summary(self.name, [Table.of_facts(self.facts), Table.of_frame(table)], self.notes)

    @with_advice
    def plot(
        self,
        terms: Any = None,
        *,
        ax: Any = None,
        df: int = 4,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw each term's scaled Schoenfeld residuals over time, with a smooth curve.

        Under proportional hazards the curve is flat, along the dashed line of the estimate.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to draw; by default all.
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw, with one for each term. By default a new figure is made.
        df : int
            The number of parameters of the spline. More let it bend more.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            A panel for each term.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> sf.cox_zph(fit).plot("sex").get_ylabel()
        'Coefficient of sex'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        known = list(self.residuals.columns)
        chosen = [check_choice("terms", t, known) for t in check_texts("terms", terms) or known]
        canvas.naming.accept(known)
        xlim = self._on_time_scale(canvas.take_xlim())
        made = canvas.panels(len(chosen))
        for panel, term in zip(made, chosen, strict=True):
            values = self.residuals[term].to_numpy()
            level = self.estimates[term]
            known_at = ~np.isnan(values)
            when = self.transformed_time[known_at]
            values = values[known_at]
            draw_scatter(panel, when, values, level=level, df=check_count("df", df, 2))
            if self.transform != "identity":
                ticks_in_time(panel, self.transformed_time, self.time)
            set_range(panel, "x", xlim)
            name = canvas.naming.name(term)
            if "->" in term:  # a transition takes a second line
                name = ",\n".join(name.rsplit(", ", 1))
            what = "Multiplier" if level == 1 else "Coefficient"
            style.label_axes(panel, style.TIME, f"{what} of {name}")
            panel.set_title(
                pvalue_text(self.table.loc[term, "pvalue"], "Schoenfeld test"),
                loc="right",
                fontsize="medium",
            )
        return canvas.finish(style.returned(made))

    def _on_time_scale(self, limits: Limits) -> Limits:
        """The places of two times on the transformed axis, which spans only the event times."""
        if self.transform == "identity":
            return limits
        low, high = (
            None if end is None else float(np.interp(end, self.time, self.transformed_time))
            for end in limits
        )
        return low, high


@np.errstate(over="ignore")  # only a diverged fit overflows, and it has warned
@with_advice
def cox_zph(
    fit: RegressionResults, transform: Any = "km", *, terms: bool = True, robust: bool | None = None
) -> ProportionalHazardsTest:
    """Test the proportional hazards assumption of a Cox fit, from scaled Schoenfeld residuals.

    This is the Grambsch-Therneau test, for each term and globally: R's ``cox.zph``, and the
    counterpart of lifelines' ``proportional_hazard_test``.

    A small p-value says that the term's hazard ratio changes with time. The result's `plot` shows
    how, and by how much.

    Parameters
    ----------
    fit : CoxResults or MultiStateCoxResults
        A fit of `coxph` or `coxme`. A multi-state fit has a test for each term in each transition,
        or set of them.
    transform : {"km", "rank", "identity", "log"} or callable
        The scale of time on which a trend is sought. "km" is one minus the Kaplan-Meier estimate. A
        function is given an array of times.
    terms : bool
        True tests whole terms, such as all the levels of a factor together. False tests each
        coefficient.
    robust : bool, optional
        Whether to account for the fit's clusters and sampling weights, which R's test does not. By
        default it does so only for `Survey` and `Propensity` weights; other robust fits warn.

    Returns
    -------
    ProportionalHazardsTest
        Its `to_frame()` has the columns `statistic df pvalue`, with a row for each term and a last
        row, `GLOBAL`, for all of them.

    Notes
    -----
    Each coefficient is allowed to be ``b + c g(t)``, where g is the transform. The test is the
    score test of c = 0, with the exact information at each event time.

    References
    ----------
    Grambsch and Therneau (1994). Proportional hazards tests and diagnostics based on weighted
    residuals. Biometrika 81, 515-526.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
    >>> sf.cox_zph(fit).table["pvalue"].round(2).to_dict()
    {'age': 0.65, 'sex': 0.11, 'GLOBAL': 0.25}
    """
    tested_rows: Array | slice = slice(None)
    if isinstance(fit, Fit) and fit._traits.pooled:
        raise OptionError(
            "A pooled fit has no one set of residuals. Use cox_zph on each of its .fits, or add "
            "a tvc() term to the model and test that."
        )
    stacked = isinstance(fit, MultiStateCoxResults)
    if isinstance(fit, MultiStateCoxResults):
        # The time scale comes from the transitions that have something to test.
        tested_rows = ~fit.model._layout.idle[fit.model._stack.transition]
        fit = fit._stacked_fit
    if not isinstance(fit, CoxResults) or fit._traits.matched:
        raise OptionError(f"cox_zph takes a right-censored coxph fit, not a {type(fit).__name__}.")
    fit.cov_params()  # an elastic net refuses here
    if not fit._free.any():
        raise OptionError(
            "The model has no covariates, so there is nothing to test. Add a covariate to the "
            "formula."
        )
    robust, notes = _choose_variance(fit, robust)

    groups = _directions(fit, check_flag("terms", terms))
    sums = fit._trend(transform, tested_rows)
    information = sums.information(0)
    table = _table(groups, *_efficient_score(fit, sums, information, robust))
    events = sums.events()

    name = transform if isinstance(transform, str) else "a function"
    test = ProportionalHazardsTest(
        "Robust test of proportional hazards" if robust else "Test of proportional hazards",
        table["statistic"].iloc[-1],
        int(table["df"].iloc[-1]),
        table=table,
        facts=[("Formula", fit.formula), ("Time scale", name)],
        notes=[*notes, *events.notes],
    )
    test.transform = name
    test.time = events.time
    test.transformed_time = events.transformed_time
    _add_residuals(test, fit, groups, information, sums, events)
    if stacked:  # an event says nothing of the coefficients of other transitions
        varies = sums.varying(np.column_stack([d.sum(axis=1) for d in groups.values()]))[1]
        test.residuals = test.residuals.where(varies[events.strata])
    return test


def _choose_variance(fit: CoxResults, robust: bool | None) -> tuple[bool, list[str]]:
    """Whether the test is to be robust, and the warnings given about that and about the fit."""
    if robust is not None:
        robust = check_flag("robust", robust)
    if fit.model.sample.designed:
        if robust is not None and not robust:
            raise OptionError(
                "Survey, propensity and censoring weights always get a robust variance, which "
                "accounts for their design. Remove robust=False."
            )
        robust = True
    notes = []
    if robust is None and fit.model.robust:
        notes.append(_NOT_ROBUST)
        warn(_NOT_ROBUST)
    if not fit.converged:
        notes.append("The fit did not converge, so this test cannot be trusted.")
        warn(notes[-1], ConvergenceWarning)
    return bool(robust), notes


def _directions(fit: CoxResults, terms: bool) -> dict[str, Array]:
    """For each test, the (p, k) combinations of parameters that may change with time.

    A pspline has too many parameters to test, so only the size of its fitted shape may change.
    """
    identity = np.eye(len(fit._free))
    names = fit.model.exog_names
    splines = [term.label for term in fit.model.recipe.designs[""].special("pspline")]
    groups = {}
    for label, columns in fit.model.term_columns.items():
        columns = columns[fit._free[columns]]
        if label in splines:
            groups[label] = identity[:, columns] @ fit._beta[columns, None]
        elif not terms:
            groups |= {names[j]: identity[:, [j]] for j in columns}
        elif len(columns):
            groups[label] = identity[:, columns]
    return groups


def _efficient_score(
    fit: CoxResults, sums: TrendSums, information: Array, robust: bool
) -> tuple[Array, Array, Array, Array]:
    """U, its variance by the model, I_cc, and the variance that the test is to use.

    `information` is I_bb.
    """
    beta = fit._beta
    model = fit.model
    penalty = np.zeros(information.shape)
    if model._is_penalized:
        penalty = fit._fitted_penalty().penalty.matrix
    i_cb = sums.information(1)
    i_cc = sums.information(2)
    projection = i_cb @ inverse(information + penalty, fit._free)
    score = sums.score(1) - projection @ (sums.score(0) - penalty @ beta)
    variance = i_cc - projection @ (information + 2 * penalty) @ projection.T
    return score, variance, i_cc, sums.robust_variance(projection) if robust else variance


def _table(
    groups: dict[str, Array], score: Array, variance: Array, size: Array, used: Array
) -> pd.DataFrame:
    """The test of each group of directions, and of all, from what `_efficient_score` returns.

    A direction with no `variance` is a trend that the model has already, and is left out.
    """
    rows = []
    for directions in [*groups.values(), np.hstack(list(groups.values()))]:
        magnitude = _CANCELLATION_MARGIN * np.diag(directions.T @ size @ directions)
        kept = directions[:, independent_columns(directions.T @ variance @ directions, magnitude)]
        statistic, rank = quadratic_form(score @ kept, kept.T @ used @ kept)
        df = kept.shape[1]
        statistic = statistic if df and rank == df else np.nan
        rows.append((statistic, df, chi2_pvalue(statistic, df)))
    index = pd.Index([*groups, "GLOBAL"], name="term")
    table = pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])
    untested = table["statistic"].isna()
    if untested.any():
        warn(
            f"{listing(index[untested])} cannot be tested: the model already has that trend, or "
            "there are too few event times or clusters."
        )
    return table


def _add_residuals(
    test: ProportionalHazardsTest,
    fit: CoxResults,
    groups: dict[str, Array],
    information: Array,
    sums: TrendSums,
    events: Events,
) -> None:
    """Scale the residuals of each term, or of its fitted effect, by their mean variance.

    With d events, the scaled residual b + d I^-1 s has about the mean b(t). It is stored on `test`.
    """
    single = [d.shape[1] == 1 and np.count_nonzero(d) == 1 for d in groups.values()]
    effects = [d @ (d.T @ fit._beta) if d.shape[1] > 1 else d[:, 0] for d in groups.values()]
    directions = np.column_stack(effects)
    estimates = np.where(single, fit._beta @ directions, 1.0)
    # A term that varies in only some strata has information from only their events.
    deaths, varies = sums.varying(directions)
    counts = deaths[:, None] * varies
    variance = inverse(ratio(directions.T @ information @ directions, counts.T @ varies))
    scaled = events.residuals @ directions @ variance + estimates
    test.residuals = pd.DataFrame(scaled, events.index, list(groups))
    test.residual_variance = pd.Series(np.diag(variance), list(groups))
    test.estimates = pd.Series(estimates, list(groups))
