"""Expected survival: that of people like the subjects, in the population at large.

A group's curve is exp(-integral of its mean population hazard). The methods differ in who is
followed and in the weights of that mean. `survexp` gives the equations and references, and
`mean_hazard` does the integration.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.result import Result
from survform.base.traits import CurveTraits
from survform.curves.labels import arrange, label_parts
from survform.curves.plot_options import PlotOptions
from survform.data.arguments import read_time, read_times
from survform.data.values import Parts
from survform.errors import FormulaError, OptionError, check_choice, listing
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.models.population.cohort import Cohort, Matching, check_days
from survform.models.population.mean_hazard import MeanHazard, mean_hazard
from survform.models.population.responses import read_as_follow_up
from survform.numerics import Array
from survform.plotting import curves as curve_plots
from survform.report.plots import style
from survform.report.plots.canvas import Canvas
from survform.report.plots.time_plot import Drawing
from survform.report.summary import Summary
from survform.report.table import Table

_ACCEPTS = Accepts("survexp", "curves", ("strata",), merge_ties=False, needs_events=False)
_POWERS = {"ederer": -1, "hakulinen": -1, "conditional": 0}
"""The `power` of `mean_hazard` for each method. Ederer's differs in that nobody leaves."""
_METHODS = (*_POWERS, "individual.h", "individual.s")
_SCALES = {"survival": "survival", "event": "mortality", "cumhaz": "cumulative hazard"}
_SCALES |= {"log": "survival", "cloglog": "log(-log survival)"}


class ExpectedSurvival(Result):
    """The expected survival of each of `groups`.

    The population's rates are taken as known, so there are no standard errors.
    """

    _traits = CurveTraits(stepped=False)
    _group_parts: dict[str, Parts] | None = None
    _plot_alpha = 0.05  # the curves have no intervals of their own

    def __init__(
        self,
        groups: list[str],
        times: Array,
        hazard: MeanHazard,
        n_risk: Array,
        facts: Sequence[tuple[str, str]],
    ) -> None:
        self.groups = groups
        self._times = times
        self._facts = list(facts)
        self._hazard = hazard
        self._n_risk = n_risk

    def _description(self) -> dict[str, Any]:
        """What the curves of all imputations must share."""
        facts = dict(self._facts)
        shared = {name.lower(): facts.get(name) for name in ("Formula", "Method")}
        return shared | {"groups": self.groups, "last time": float(self._times.max())}

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The curves at the times that `survexp` was given, or else at each follow-up time.

        Returns
        -------
        DataFrame
            The columns are `group time survival n_risk`. Survival is NaN once nobody in the group
            is followed.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.RateTable({"age": [0], "rate": [0.1]}, year=None)
        >>> sf.survexp("~ 1", {"age": [60]}, ratetable=table, times=[730.5]).to_frame()
          group   time  survival  n_risk
        0   all  730.5  0.818731     1.0
        """
        return self.at(self._times)

    @with_advice
    def at(self, times: Any) -> pd.DataFrame:
        """The curves at other times.

        Parameters
        ----------
        times : float or array_like
            In the unit of `to_frame`. The cumulative hazard is interpolated between some hundreds
            of points, and is NaN past the last time that `survexp` was given.

        Returns
        -------
        DataFrame
            The columns are `group time survival n_risk`.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.RateTable({"age": [0], "rate": [0.1]}, year=None)
        >>> sf.survexp("~ 1", {"age": [60]}, ratetable=table, times=[730.5]).at(365.25)
          group    time  survival  n_risk
        0   all  365.25  0.904837     1.0
        """
        times = read_times(times)
        grid = self._hazard.time
        after = np.minimum(np.searchsorted(grid, times), len(grid) - 1)
        cumhaz = self._hazard.at(np.arange(len(self.groups))[:, None], times)
        n_risk = np.where(times <= grid[-1], self._n_risk[:, after], np.nan)
        survival = np.where(n_risk > 0, np.exp(-cumhaz), np.nan)
        labels = pd.array(self.groups, dtype="str").repeat(len(times))
        columns = {"time": np.tile(times, len(self.groups)), "survival": survival.ravel()}
        return pd.DataFrame({"group": labels} | columns | {"n_risk": n_risk.ravel()})

    @with_advice
    def plot(
        self,
        *,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
        **options: Any,
    ) -> Any:
        """Draw the curves. On the axes of observed curves they are dashed, in the same colours.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on, such as those that ``survfit(...).plot()`` returns.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the groups, as in the `plot` of any curves.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.
        **options
            Those of any plot of curves, such as `colors` and `fun`.

        Returns
        -------
        Axes
            Or an array of them, for several panels.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.RateTable({"age": [0], "rate": [0.1]}, year=None)
        >>> ax = sf.survexp("~ 1", {"age": [60]}, ratetable=table, times=[3650]).plot()
        """
        drawn = [line for line in getattr(ax, "lines", ()) if line.get_gid() == "curve"]
        if drawn and xlim is None:
            xlim = ax.get_xlim()
        if labels is not None:
            options["labels"] = labels
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, time_unit=time_unit)
        if not drawn:
            return canvas.finish(curve_plots.plot(self, canvas=canvas, **options))
        colours = {line.get_label(): line.get_color() for line in drawn}
        keys = arrange(self.groups, self._shown_parts, {"": ("",)}, labels, None, "")[1]
        names = [keys[group][0] for group in self.groups]
        beside: dict[str, Any] = {"linestyles": "--", "legend": True}
        # If every expected curve has the name of an observed one, it takes that curve's colour.
        paired = all(style.literal(name) in colours for name in names)
        if paired:
            beside["colors"] = [colours[style.literal(name)] for name in names]
        if labels is None and len(names) == 1:
            options["labels"] = ["expected"]
        elif labels is None or paired:
            options["labels"] = [f"{name}, expected" for name in names]
        # The observed curves' titles stay, unless this call has something to say in their place.
        titles = {"xlabel": ax.get_xlabel()} if time_unit is None else {}
        if ylabel is None:
            titles["ylabel"] = ax.get_ylabel()
        curve_plots.plot(self, canvas=canvas, **beside | options).set(**titles)
        return canvas.finish(ax)

    @property
    def _shown_parts(self) -> list[Parts]:
        return label_parts(self.groups, self._group_parts)

    def _plotted_states(self, asked: PlotOptions) -> dict[str, tuple[str, ...]]:
        return {"": ("",)}

    def _drawing(self, asked: curve_plots.PlotOptions) -> Drawing:
        unused = "band", "censor", "median", "tail", "bandwidth", "kernel", "cause", "stacked"
        asked.refuse("A plot of expected survival", *unused)
        if asked.insists:
            raise OptionError(
                "A rate table is a census, so there are no confidence intervals. Remove ci=."
            )
        fun = check_choice("fun", asked.fun or "survival", _SCALES)
        lines = self.at(self._hazard.time).rename(columns={"survival": "estimate"})
        lines = curve_plots.rescaled(lines.assign(state=""), fun, "estimate")
        drawing = curve_plots.on_scale(lines, fun, f"Expected {_SCALES[fun]}")
        drawing.steps = False
        drawing.top = 1.02 if fun in ("survival", "event") else None  # keeps 1 clear of the frame
        return drawing

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        if what != "n_risk":
            raise OptionError(f"Expected survival has no {what!r}. Use table='n_risk'.")
        counts = self.at(times)["n_risk"].fillna(0).to_numpy().reshape(len(self.groups), -1)
        return pd.DataFrame(counts, self.groups, times)

    def _hazard_ratios(self, groups: list[str]) -> NoReturn:
        raise OptionError("Expected survival has no hazard ratio. Remove hazard_ratio=.")

    def _test_note(self, groups: list[str], states: Any) -> NoReturn:
        raise OptionError("Expected curves have no test. To test the excess, see pyears.")

    @with_advice
    def summary(self) -> Summary:
        """The data, and the curves at up to a dozen of their times.

        Returns
        -------
        Summary
            It prints, and converts to other formats.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.RateTable({"age": [0], "rate": [0.1]}, year=None)
        >>> html = sf.survexp("~ 1", {"age": [60]}, ratetable=table, times=365).summary().as_html()
        """
        chosen = np.unique(np.linspace(0, len(self._times) - 1, 12).round().astype(int))
        table = self.at(self._times[chosen]).set_index("group").rename_axis(None)
        tables = [Table.of_facts(self._facts), Table.of_frame(table, most=200)]
        return Summary("Expected survival", tables)


@with_advice
def survexp(
    formula: str,
    data: Any,
    *,
    ratetable: Any = None,
    rmap: Mapping[str, Any] | None = None,
    method: str | None = None,
    times: Any = None,
    scale: float = 1,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Expected survival from population mortality rates, by the Ederer or Hakulinen method.

    Parameters
    ----------
    formula : str
        ``"~ group"``, or ``"time ~ group"`` with follow-up in days.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    ratetable : RateTable
        The population's rates.
    rmap : dict, optional
        For each dimension of the table, a column's name, an expression or an array that gives its
        value at entry: the age in years, the date (or the calendar year), and so on. One that is
        left out is the column of the same name.
    method : str, optional
        "ederer" follows everyone for ever, and is the default without a left side. "hakulinen", the
        default with one, follows each subject for the time on the left, which should be the
        *potential* follow-up, as if nobody had died. "conditional" takes the actual follow-up (it
        is also called Ederer II). "individual.h" and "individual.s" give each row's cumulative
        hazard or survival over its own time.
    times : float or array_like
        The days at which to report the curves; by default, each follow-up time.
    scale : float
        The reported times are divided by this; 365.25 gives years.
    weights : str or array_like, optional
        A weight for each row: a column, an expression, an array or a `Counts`.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    ExpectedSurvival, or for an individual method a Series that is indexed like the rows used
        ``to_frame()`` has `group time survival n_risk`.

    Notes
    -----
    Let h_i be a subject's population hazard, S_i its survival, and Y_i(t) 1 while the subject is
    followed. The cohort's hazard is sum(Y_i S_i h_i) / sum(Y_i S_i) by Hakulinen's method, and
    sum(Y_i h_i) / sum(Y_i) by the conditional one. Ederer's curve is the mean of the S_i.

    References
    ----------
    Ederer, Axtell and Cutler (1961). The relative survival rate: a statistical methodology.
    National Cancer Institute Monograph 6, 101-121.

    Hakulinen (1982). Cancer survival corrected for heterogeneity in patient withdrawal.
    Biometrics 38, 933-942.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.RateTable(sf.datasets.load("us_rates"))
    >>> rmap = {"year": "dxyr", "sex": "ifelse(sex == 'M', 'male', 'female')"}
    >>> mgus = sf.datasets.load("mgus2")
    >>> sf.survexp("~ sex", mgus, ratetable=table, rmap=rmap, times=[3652]).to_frame().round(3)
       group    time  survival  n_risk
    0  sex=F  3652.0     0.602   631.0
    1  sex=M  3652.0     0.521   753.0
    """
    matching = Matching(ratetable, rmap)
    per_row = {"weights": weights, "subset": subset, **matching.arguments}
    request = Request(formula, data, missing=missing, context=context, **per_row)
    matching.check_columns(request)
    timed = request.expanded.response is not None
    method = ("hakulinen" if timed else "ederer") if method is None else method
    if check_choice("method", method, _METHODS) != "ederer" and not timed:
        raise FormulaError(
            f"method={method!r} needs each subject's follow-up, in days, as in 'time ~ 1'."
        )
    scale = read_time(scale, "scale")
    if not scale > 0:
        raise OptionError(f"scale={scale:g} must be positive.")
    if method not in _POWERS and (times is not None or scale != 1 or weights is not None):
        raise OptionError(
            f"method={method!r} gives a number for each row, over its own follow-up. Remove "
            "times=, scale= and weights=."
        )
    if times is None and not timed:
        raise OptionError("Give times=, in days, or a follow-up time on the left of the ~.")
    read_as_follow_up(request)
    frame = model_frame(request, _ACCEPTS)
    follow_up = frame.response.time
    check_days(follow_up, frame.response.names["time"], frame.response.unit)
    horizon = None
    if method == "ederer":  # everyone is followed to the last of the times
        horizon = float(np.max(follow_up if times is None else read_times(times)))
    cohort = matching.cohort(request, frame, horizon)
    if method not in _POWERS:
        cumhaz = cohort.cumhaz(np.zeros(len(frame)), follow_up)
        values = cumhaz if method == "individual.h" else np.exp(-cumhaz)
        return pd.Series(values, frame.index, name=method)
    return _cohort_curves(frame, cohort, method, times, scale)


def _cohort_curves(
    frame: ModelFrame, cohort: Cohort, method: str, times: Any, scale: float
) -> ExpectedSurvival:
    """Each group's expected curve by Ederer's, Hakulinen's or the conditional method."""
    follow_up = frame.response.time
    group = frame.groups["group"]
    if times is None:
        times = np.unique(follow_up)
    else:
        times = read_times(times)
        if (times < 0).any():
            raise OptionError(f"times must not be negative, but holds {listing(times[times < 0])}.")
        check_days(times, "times")
    end = times.max()
    stop = np.full(len(frame), end) if method == "ederer" else np.minimum(follow_up, end)
    start = np.zeros(len(frame))
    in_days = mean_hazard(cohort, _POWERS[method], start, stop, frame.weights, group, times)[0]
    # Hakulinen's weights are survival; the number at risk is that of the subjects themselves.
    exits = np.zeros(in_days.cumhaz.shape)
    np.add.at(exits, (group.codes, np.searchsorted(in_days.time, stop)), frame.weights)
    n_risk = exits[:, ::-1].cumsum(axis=1)[:, ::-1]
    facts = [fact for fact in frame.sample.facts() if fact[0] != "Events"]
    facts.append(("Method", method.capitalize()))
    hazard = MeanHazard(in_days.time / scale, in_days.cumhaz)
    curves = ExpectedSurvival(group.labels, times / scale, hazard, n_risk, facts)
    curves._group_parts = group.parts
    return curves
