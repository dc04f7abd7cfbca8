"""`cuminc`: the cumulative incidence of competing causes.

The estimate is the Aalen-Johansen one, for a starting state with one way out for each cause, and
`multistate.jackknife` computes it and its robust variance. The variances that rest on counts alone
are here. In them S is the survival from every cause, F the incidence of one, and Y the number at
risk. Gray's test is in `gray`.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.traits import CurveTraits
from survform.curves import pseudo
from survform.curves.comparison import AREAS, GroupValues
from survform.curves.pseudo import WithRowInfluence
from survform.curves.states import Occupancy, StateTables, note_stuck, standard_errors
from survform.data.arguments import read_time
from survform.episodes.check import check_first_events
from survform.errors import DataError, OptionError, check_choice, listing, warn
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.inference.intervals import closing_limits
from survform.inference.sampling.variance import note_weight_range
from survform.inference.tails import chi2_pvalue
from survform.models.competing.gray import GrayScores, tie_factor
from survform.models.multistate.aalen_johansen import (
    check_several_clusters,
    curve_facts,
    rows_from,
    time_origin,
)
from survform.models.multistate.histories import START, Histories
from survform.models.multistate.jackknife import ProductIntegral
from survform.models.multistate.row_effects import state_effects
from survform.models.multistate.varying_jackknife import product_integral
from survform.numerics import Array, ratio
from survform.numerics.segments import Segments
from survform.report.summary import Summary
from survform.report.table import Table
from survform.risksets import RiskSets

_ACCEPTS = Accepts(
    "cuminc",
    "groups",
    ("strata", "cluster"),
    ("entry", "states"),
    needs_events=False,
    designs=True,
    paths=True,
)
_VARIANCES = {"aalen": "Aalen", "klein": "Klein-Moeschberger", "robust": "infinitesimal jackknife"}


@with_advice
def cuminc(
    formula: str,
    data: Any,
    *,
    rho: float = 0,
    conf_type: str = "log-log",
    alpha: float = 0.05,
    variance: str | None = None,
    start_time: float | None = None,
    id: Any = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CumulativeIncidence:
    """Estimate the cumulative incidence function (CIF) of competing risks, with Gray's test.

    This is the Aalen-Johansen estimate, in each group, of the probability of having failed of a
    cause by a time. One minus a Kaplan-Meier curve that censors the other causes overstates it.

    Parameters
    ----------
    formula : str
        ``Surv(time, cause) ~ group + strata(s)``, or ``Surv(entry, time, cause)`` for late entry,
        with one row for each subject. The cause is a factor whose first level is censoring, or
        whole numbers with 0 for censored. Strata affect only the tests.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    rho : float
        Gray's test weights each time by ``(1 - pooled incidence)^rho``, so 1 stresses early times.
    conf_type : str
        The scale on which the confidence intervals are computed: "log", "log-log", "plain", "logit"
        or "arcsin".
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    variance : {"aalen", "robust", "klein"}, optional
        By default Aalen's, or "robust", the infinitesimal jackknife, with clusters or sampling
        weights. Gray's test is not available with "robust". "klein" is Klein and Moeschberger's
        equation 4.7.2, which is too large once many have failed. That equation is for one time, so
        `time_lost` then has Aalen's.
    start_time : float, optional
        Estimate the incidence among those who are free of every cause until this time.
    id : str or array_like, optional
        The subject of each row, where follow-up is split into (start, stop] rows. Weights that
        change over follow-up need it.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW). A `Censoring` gives inverse probability of
        censoring weights (IPCW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    CumulativeIncidence
        The curves. `at` gives them at chosen times and `to_frame` at all, `tests` has Gray's test
        for each cause, `time_lost` the areas under them, and `plot` draws them.

    See Also
    --------
    crr : Regression for the cumulative incidence of one cause.
    survfit : The Aalen-Johansen estimate for any multi-state model.

    Notes
    -----
    With d_k failures of cause k among the n at risk at each event time u, and S the Kaplan-Meier
    curve of being free of every cause::

        F_k(t) = sum over u <= t of S(u-) d_k / n

    So the incidences and S add up to 1. Gray's test compares the groups' subdistribution hazards,
    ``dF_k / (1 - F_k)``, as the log-rank test compares hazards.

    References
    ----------
    Aalen (1978). Nonparametric estimation of partial transition probabilities in multiple
    decrement models. Annals of Statistics 6, 534-545.

    Gray (1988). A class of K-sample tests for comparing the cumulative incidence of a competing
    risk. Annals of Statistics 16, 1141-1154.

    Examples
    --------
    Cause 1 is progression to a plasma-cell malignancy, and cause 2 is death before it.

    >>> import survform as sf
    >>> curves = sf.cuminc("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
    >>> curves.at(120)[["group", "cause", "incidence", "lower", "upper"]].round(3)
       group cause  incidence  lower  upper
    0  sex=F     1      0.074  0.055  0.097
    1  sex=F     2      0.480  0.439  0.521
    2  sex=M     1      0.055  0.040  0.074
    3  sex=M     2      0.575  0.537  0.611

    By 120 months few have progressed, and about half have died first. The sexes differ clearly only
    in the incidence of death:

    >>> curves.tests["pvalue"].round(3).to_dict()
    {'1': 0.274, '2': 0.001}
    """
    if isinstance(rho, bool) or not isinstance(rho, numbers.Real) or not np.isfinite(float(rho)):
        raise OptionError(f"rho={rho!r} must be a finite number: 0 weights all times alike.")
    shared = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, **shared)
    request.status_is_state = True
    frame = model_frame(request, _ACCEPTS)
    if not frame.response.states:
        raise DataError(
            "The response names no cause. Write Surv(time, cause), with 0 for censored."
        )
    check_first_events(frame, "cuminc")
    if start_time is not None:
        start_time = read_time(start_time, "start_time")
    dependent = frame.sampling_weights or "cluster" in frame.groups
    variance = ("robust" if dependent else "aalen") if variance is None else variance
    if check_choice("variance", variance, _VARIANCES) != "robust" and dependent:
        raise OptionError(
            f"variance={variance!r} needs independent rows, and weights that are counts. "
            "Use variance='robust'."
        )
    return CumulativeIncidence(frame, float(rho), conf_type, alpha, start_time, variance)


class CumulativeIncidence(StateTables, WithRowInfluence):
    """The cumulative incidence of each cause, for each group.

    Attributes
    ----------
    groups, causes : list of str
        Their labels, in the order of the tables.
    tests : DataFrame
        Gray's test for each cause.
    """

    _traits = CurveTraits(split_by="cause")

    def __init__(
        self,
        frame: ModelFrame,
        rho: float,
        conf_type: str,
        alpha: float,
        start_time: float | None,
        method: str,
    ) -> None:
        causes = list(frame.response.states or ())
        labels = frame.groups["group"].labels
        self._group_parts = frame.groups["group"].parts
        kept = rows_from(frame, start_time)
        rows = Histories.of(frame, [START, *causes], np.zeros(len(frame), np.intp))[kept]
        group = frame.groups["group"].codes[kept]
        paths = None if frame.paths is None else frame.paths[kept]
        source = product_integral(rows, group, np.ones(len(group), bool), None, paths)
        leaving = rows.response.event | rows.ends(group)[1]  # the others go on in another row
        timeline = source.timeline
        counts = source.ending(rows.response.status, source.histories.weights * leaving)
        self._n_censor, self._n_event = np.hsplit(counts, [1])
        self._n_risk = source.n_risk[:, :1]
        self._survival, incidence = np.hsplit(source.probability, [1])
        self._curve_subjects = pseudo.CurveSubjects.of(frame, kept)
        self._source = replace(source)  # a copy without the work arrays

        self._jackknife = self._conditional_variance = None
        robust = method == "robust"
        if robust:
            check_several_clusters(rows, group, labels)
            variance, self._conditional_variance = _jackknife_variances(source)
            self._jackknife = self._source
        else:
            variance = self._counting_variance(timeline.curves, incidence, method)
        finished = self._survival[:, 0] == 0
        settled = finished[timeline.curves.stops - 1]
        error = standard_errors(variance, incidence)
        values = Occupancy(
            timeline, incidence, error, settled, time_origin(rows.response, start_time)
        )
        facts = curve_facts(frame, start_time, _VARIANCES[method])
        notes = note_stuck(labels, timeline, finished)
        if robust:
            notes += note_weight_range(rows.weights)
        super().__init__(
            labels, causes, values, conf_type, alpha, facts, notes, frame.sample.residual_df()
        )
        self._keep_weighting(frame, start_time)
        self._rho = rho
        self._tests = self._test(frame, kept, rho)

    # Variances

    @property
    def _n_other(self) -> Array:
        """(steps, causes): the events of all the other causes."""
        return self._n_event.sum(axis=1, keepdims=True) - self._n_event

    def _noise(self, curves: Segments) -> tuple[Array, Array]:
        """Each step's variance of S(u-) d / Y, for the d events of a cause, and of the rest."""
        unit = ratio(curves.lag(self._survival, 1.0), self._n_risk) ** 2
        of_cause, of_others = (
            unit * events * tie_factor(events, self._n_risk)
            for events in (self._n_event, self._n_other)
        )
        return of_cause, of_others

    def _counting_variance(self, curves: Segments, incidence: Array, method: str) -> Array:
        """The variance of F (Aalen 1978)."""
        a, b, c = self._counting_sums(curves, incidence, method)
        return np.asarray(a - 2 * incidence * b + incidence**2 * c)

    def _step_covariance(self, group: int, steps: Array) -> Array:
        if self._jackknife is not None:
            return replace(self._jackknife).time_covariance(steps)[1:]
        # A band needs only the shape of the covariance, so Aalen's serves Klein's variance too.
        curves, incidence = self._values.timeline.curves, self._values.probability
        earlier = np.minimum.outer(steps, steps)
        a, b, c = self._counting_sums(curves, incidence, "aalen")[:, earlier]
        one, other = incidence[steps, None], incidence[None, steps]
        return np.moveaxis(a - (one + other) * b + one * other * c, 2, 0)

    def _counting_sums(self, curves: Segments, incidence: Array, method: str) -> Array:
        """(3, steps, causes): the running sums a, b and c, with which for s <= t

            cov(F(s), F(t)) = a(s) - (F(s) + F(t)) b(s) + F(s) F(t) c(s).

        An event at u moves F(t) by its step times ``direct - (F(t) - F(u)) / S(u)``, where `direct`
        is 1 for an event of the cause and 0 for another. The square of that is expanded in powers
        of F(t), so that three running sums serve every t.

        Klein and Moeschberger's equation 4.7.2 is the same sum without the division by S(u), and
        with steps of S(u) / Y(u), where Aalen's are S(u-) / Y(u).
        """
        if method == "klein":
            unit = ratio(self._survival, self._n_risk) ** 2
            noises = unit * self._n_event, unit * self._n_other
            inverse = np.ones_like(self._survival)
        else:
            noises = self._noise(curves)
            inverse = ratio(1.0, self._survival)
        sums = np.zeros((3, *incidence.shape))
        for direct, noise in zip((1, 0), noises, strict=True):
            level = direct + incidence * inverse
            sums[0] += curves.cumsum(noise * level**2)
            sums[1] += curves.cumsum(noise * level * inverse)
            sums[2] += curves.cumsum(noise * inverse**2)
        return sums

    def _to_compare(self, measure: str, times: Array, reference: int) -> GroupValues:
        if self._jackknife is not None or measure in AREAS:
            return super()._to_compare(measure, times, reference)
        # The groups are independent, so the curves' standard errors are all that is needed.
        step, unknown = self._values.locate(times)
        value = np.where(unknown[:, :, None], np.nan, self._values.probability[step])
        variance = np.where(np.isnan(value), np.nan, self._values.std_err[step] ** 2)
        return GroupValues(value, variance, np.zeros_like(value))

    def _sum_variances(self, weights: Array, reference: int) -> tuple[Array, Array]:
        if self._jackknife is None:
            variance = self._counting_sum_variance(weights)
            return variance, np.zeros_like(variance)
        # The work arrays are cached on a copy, and so are freed with it.
        variance, shared = replace(self._jackknife).sum_variances(weights, reference)
        return variance[:, 1:], shared[:, 1:]

    def _counting_sum_variance(self, widths: Array) -> Array:
        """That of the area under F: as `_counting_variance`, with each effect integrated over t."""
        curves, incidence = self._values.timeline.curves, self._values.probability
        left = curves.cumsum(widths, reverse=True)[:, None]
        area = curves.cumsum(widths[:, None] * incidence, reverse=True)
        later = ratio(area - left * incidence, self._survival)
        of_cause, of_others = self._noise(curves)
        return curves.reduce(np.add, of_cause * (left - later) ** 2 + of_others * later**2)

    def _conditional_error(self, step: Array) -> Array:
        """The standard error of F / (F + S), the probability of a cause given no other.

        It is Pepe and Mori's (1993), as in Klein and Moeschberger's equation 4.7.4. As in their
        example, it is evaluated at the latest event, and so is a step function.
        """
        timeline, incidence = self._values.timeline, self._values.probability
        spared = incidence + self._survival
        if self._conditional_variance is not None:
            return np.sqrt(np.maximum(self._conditional_variance[step], 0.0))
        terms = spared**2 * self._n_event + incidence**2 * self._n_other
        total = timeline.curves.cumsum(ratio(terms, self._n_risk**2))
        has_event = self._n_event.any(axis=1)
        latest = np.maximum.accumulate(np.where(has_event, np.arange(len(incidence)), 0))
        just_before = timeline.curves.lag(self._survival, 1.0)[latest[step]]
        return ratio(just_before * np.sqrt(total[step]), spared[step] ** 2, np.nan)

    def _row_effects(self, times: Array, kind: str) -> list[pseudo.RowEffects]:
        causes = pd.Index(self._names, name="cause")
        return state_effects(self._source, self._values.origin, times, kind, causes)

    # Tables

    @property
    def causes(self) -> list[str]:
        """The names of the causes, in the order of the tables."""
        return list(self._names)

    def _columns(self, step: Array) -> dict[str, Array]:
        columns = self._estimates_at(step, "incidence")
        curves = self._values.timeline.curves
        incidence = columns["incidence"]
        alone = curves.product_limit(ratio(self._n_event, self._n_risk))
        return columns | {
            "conditional": ratio(incidence, incidence + self._survival[step], np.nan),
            "conditional_se": self._conditional_error(step),
            "one_minus_km": 1 - alone[step],
        }

    @with_advice
    def conditional(self, times: Any) -> pd.DataFrame:
        """The probability of each cause among those who have had no other, with its interval.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            The columns are `group cause time conditional std_err lower upper`. The confidence
            intervals are symmetric on the scale of `conf_type`.

        Notes
        -----
        With F the incidence of the cause and G that of the others, it is F / (1 - G).

        References
        ----------
        Pepe and Mori (1993). Kaplan-Meier, marginal or conditional probability curves in
        summarizing competing risks failure time data? Statistics in Medicine 12, 737-751.

        Examples
        --------
        >>> import survform as sf
        >>> bmt = sf.datasets.load("bmt")
        >>> curves = sf.cuminc("Surv(t2, cause) ~ 1", bmt, subset="group == 1")
        >>> curves.conditional(365)["conditional"].round(3).tolist()
        [0.302, 0.279]
        """
        table = self._at(times)
        value, std_err = table[["conditional", "conditional_se"]].to_numpy().T
        lower, upper = closing_limits(value, std_err, self.alpha, self.conf_type, self._interval_df)
        kept = table[["group", "cause", "time", "conditional"]]
        return kept.assign(std_err=std_err, lower=lower, upper=upper)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The curves at each observed time, with the counts behind them.

        Returns
        -------
        DataFrame
            The columns of `at`, and after `time` the counts `n_risk` (free of every cause),
            `n_event` (failing of this one) and `n_censor`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> curves.to_frame()[["cause", "time", "n_risk", "n_event", "incidence"]].head(2).round(3)
          cause  time  n_risk  n_event  incidence
        0     1   1.0   631.0      0.0      0.000
        1     1   2.0   610.0      2.0      0.003
        """
        counts = np.broadcast_arrays(self._n_risk, self._n_event, self._n_censor)
        return self._whole(dict(zip(("n_risk", "n_event", "n_censor"), counts, strict=True)))

    # Gray's test

    def _gray_pvalues(self) -> pd.Series:
        return self.tests["pvalue"]

    def _test(self, frame: ModelFrame, rows: Array, rho: float) -> pd.DataFrame | str:
        """The table of tests, or the reason why there is none."""
        size = len(self.groups)
        response = frame.response[rows]
        if size < 2:
            return "Gray's test needs two or more groups. Name them right of the ~."
        if frame.sample.weight_history is not None:
            return (
                "Gray's test takes no weights that change over time. Test the difference in risk "
                "or in time lost, as with compare('risk', time)."
            )
        if self._jackknife is not None:
            return (
                "Gray's test takes no clusters, sampling weights or robust variance. Use the "
                "score_test() of crr, with the group as a factor."
            )
        sets = RiskSets.of(response, None if frame.strata is None else frame.strata[rows])
        try:
            scores = GrayScores(sets, frame.groups["group"].codes[rows], size, frame.weights[rows])
        except DataError as too_large:
            return str(too_large)
        if scores.stuck:
            return (
                "Gray's test is undefined: in some group and stratum, all at risk fail before "
                "others enter. Choose a later start_time=."
            )
        tests = [scores.test(response.status == k + 1, rho) for k in range(len(self._names))]
        table = pd.DataFrame(tests, pd.Index(self._names, name="cause"), ["statistic", "df"])
        table.loc[table["df"] == 0, "statistic"] = np.nan
        undefined = table["statistic"].isna() & self._n_event.any(axis=0)
        if undefined.any():
            self.notes.append(
                f"Gray's test of cause {listing(table.index[undefined])} is undefined: there are "
                "too few events while the groups are at risk together."
            )
            warn(self.notes[-1])
        return table.assign(pvalue=[chi2_pvalue(*test) for test in table.to_numpy()])

    @property
    def _untested_notes(self) -> list[str]:
        """A cause without events does the curves no harm, so it is noted only beside the tests."""
        absent = np.array(self._names, dtype=object)[~self._n_event.any(axis=0)]
        if not len(absent):
            return []
        return [f"There are no events of cause {listing(absent)}, so Gray's test is NaN there."]

    @property
    def tests(self) -> pd.DataFrame:
        """Gray's test of equal incidence in all groups, for each cause: `statistic df pvalue`."""
        if isinstance(self._tests, str):
            raise DataError(self._tests)
        for note in self._untested_notes:
            warn(note)
        return self._tests.copy()

    @with_advice
    def summary(self) -> Summary:
        """Each curve at its group's last time, and Gray's tests.

        Returns
        -------
        Summary
            A report that prints, and converts to HTML, LaTeX, CSV or Markdown.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> print(curves.summary())  # doctest: +ELLIPSIS
        Cumulative incidence
        ...
        Gray's test
        ...
        """
        events = self._values.timeline.curves.reduce(np.add, self._n_event)
        facts = Table.of_facts([*self._facts, ("Confidence intervals", self.conf_type)])
        tables = [facts, self._final_table("incidence", events=events)]
        notes = list(self.notes)
        if not isinstance(self._tests, str):
            title = f"Gray's test (rho = {self._rho:g})" if self._rho else "Gray's test"
            tables.append(
                Table.of_frame(self._tests.set_axis(["chi-square", "df", "p"], axis=1), title)
            )
            notes += self._untested_notes
        elif len(self.groups) > 1:
            notes.append(self._tests)
        return Summary("Cumulative incidence", tables, notes)


def _jackknife_variances(source: ProductIntegral) -> tuple[Array, Array]:
    """The robust variances of each incidence F, and of F / (F + S) by the delta method."""
    covariance = source.covariance()
    survival, incidence = np.hsplit(source.probability, [1])
    variance = np.einsum("tkk->tk", covariance)
    top = survival**2 * variance[:, 1:] + incidence**2 * variance[:, :1]
    top -= 2 * survival * incidence * covariance[:, 0, 1:]
    return variance[:, 1:], ratio(top, (incidence + survival) ** 4, np.nan)
