"""Net survival, by the estimator of Pohar Perme, Stare and Esteve (2012).

Subject i has the population hazard h_i and survival S_i, is at risk while Y_i = 1, and dies when
N_i jumps. The weight w_i = 1 / S_i makes up for those like i who have died of other causes. Then

    D(t) = sum(w_i dN_i) / sum(Y_i w_i)                    the weighted hazard of death
    P(t) = integral of sum(Y_i w_i h_i) / sum(Y_i w_i)     the population's part of it
    net survival = product(1 - D) exp(P)

So a curve drops at each death, and rises between deaths.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from survform.advice import with_advice
from survform.base.traits import CurveTraits
from survform.curves.survival import Curves
from survform.errors import DataError, listing, warn
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.inference.intervals import positive_limits
from survform.inference.sampling.variance import described
from survform.inference.tails import critical_value
from survform.models.population.cohort import Cohort, Matching, check_days
from survform.models.population.mean_hazard import MeanHazard, mean_hazard
from survform.models.population.units import check_table_is_all_cause
from survform.numerics import Array, ratio
from survform.plotting import curves as curve_plots
from survform.report.plots.time_plot import Drawing
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable, Steps

_ACCEPTS = Accepts("net_survival", "curves", ("strata",), ("entry",), needs_events=False)
_LABELS = {"survival": "Net survival", "log": "Net survival", "event": "Net probability of death"}
_LABELS |= {"cumhaz": "Cumulative excess hazard", "hazard": "Excess hazard"}
_HEAVY = 100  # a weight that few of the population would live to have


class NetSurvival(Curves):
    """Net survival in each group, with the tables and plots of any curves.

    `cumhaz` is the cumulative excess hazard. It falls while fewer die than in the population, so a
    curve can rise, and can pass 1.
    """

    _conf_types = ("log", "plain")
    _independent_groups = True
    _traits = CurveTraits(monotone=False, empirical=True)

    def __init__(self, *args: Any, population: MeanHazard, nobs: int, **description: Any) -> None:
        super().__init__(*args, **description)
        self._population = population
        self.nobs = nobs

    def _step_values(self, group: Array, time: Array) -> dict[str, Array]:
        """Between observed times the population goes on dying, so the curve rises."""
        values = super()._step_values(group, time)
        groups = self._table.groups
        step = groups.before(self._table.time, group, groups.search(self._table.time, group, time))
        rise = self._population.at(group, time) - self._population.at(group, step)
        values["cumhaz"] -= rise
        for name in ("survival", "std_err"):
            values[name] *= np.exp(rise)
        return values

    def _areas(self, tau: float) -> tuple[Array, Array]:
        """Each step counts for more than its width, by the mean of its rise."""

        def risen(group: Array, start: Array, width: Array) -> Array:
            """The integral of exp(rise) over a step, with the rise taken as linear in time."""
            rise = self._population.at(group, start + width) - self._population.at(group, start)
            return width * special.exprel(rise)

        groups = self._table.groups
        time = self._table.time
        widths = risen(groups.ids, time, super()._areas(tau)[1])
        first = risen(np.arange(len(groups)), np.zeros(1), np.minimum(time[groups.starts], tau))
        return first + groups.reduce(np.add, widths * self._survival), widths

    def _drawing(self, asked: curve_plots.PlotOptions) -> Drawing:
        drawing = curve_plots.survival_drawing(self, asked)
        shown = drawing.lines[drawing.lines["time"] <= (asked.end or np.inf)]["estimate"]
        drawing.top = drawing.top and max(drawing.top, 1.02 * shown.max())
        drawing.bottom = None if shown.min() < 0 else drawing.bottom
        drawing.ylabel = _LABELS.get(asked.fun or "survival", drawing.ylabel)
        return drawing

    def _limits(self, survival: Array, std_err: Array) -> tuple[Array, Array]:
        return positive_limits(survival, std_err, critical_value(self.alpha), self.conf_type)

    def _increments(self, of: str) -> Array:
        """Each step's addition to the variance of the cumulative excess hazard."""
        variance = self._steps.cumhaz_se**2
        return variance - self._table.groups.lag(variance, 0.0)


@with_advice
def net_survival(
    formula: str,
    data: Any,
    *,
    ratetable: Any = None,
    rmap: Mapping[str, Any] | None = None,
    conf_type: str = "log",
    alpha: float = 0.05,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> NetSurvival:
    """Net survival by the Pohar Perme estimator, for a relative survival analysis.

    It is the survival that there would be if the excess over the population's hazard were the only
    cause of death. It needs no causes of death, and does not depend on the population's own
    mortality, so it can be compared between countries and periods.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, dead) ~ stage"``, with time in days and death from any cause.
        ``Surv(start, stop, dead)`` gives a period analysis; age and date are those at time 0.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    ratetable : RateTable
        The population's rates. Follow-up must be in days.
    rmap : dict, optional
        The column or expression that holds each dimension of the rate table, such as age and year,
        as in `survexp`.
    conf_type : str
        "log" or "plain".
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    weights : str or array_like, optional
        Frequency weights if they are whole numbers, and otherwise sampling or standardising
        weights.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    NetSurvival
        Curves, whose ``to_frame()`` and ``at(times)`` have `group time n_risk n_event n_censor
        survival std_err lower upper cumhaz cumhaz_se`.

    Notes
    -----
    Each subject at risk has the weight w_i(t) = 1 / S_i(t), the inverse of survival in the
    population. The excess hazard's increment is (sum(w_i dN_i) - sum(Y_i w_i h_i) dt) / sum(Y_i
    w_i), where h_i is the population's hazard, and its variance is sum(w_i^2 dN_i) / sum(Y_i
    w_i)^2. Survival is the product integral. The population's part is integrated exactly, on no
    grid.

    References
    ----------
    Pohar Perme, Stare and Esteve (2012). On estimation in relative survival. Biometrics 68,
    113-120.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.RateTable(sf.datasets.load("us_rates"))
    >>> rmap = {"year": "dxyr", "sex": "ifelse(sex == 'M', 'male', 'female')"}
    >>> mgus = sf.datasets.load("mgus2").query("age < 75")
    >>> net = sf.net_survival("Surv(futime * 30.44, death) ~ 1", mgus, ratetable=table, rmap=rmap)
    >>> net.at([1826, 3652])[["time", "survival", "std_err"]].round(3)
         time  survival  std_err
    0  1826.0     0.882    0.017
    1  3652.0     0.764    0.026
    """
    matching = Matching(ratetable, rmap)
    per_row = {"weights": weights, "subset": subset, **matching.arguments}
    request = Request(formula, data, missing=missing, context=context, **per_row)
    matching.check_columns(request)
    frame = model_frame(request, _ACCEPTS)
    response = frame.response
    group = frame.groups["group"]
    check_days(response.time, response.names["time"], response.unit)
    check_table_is_all_cause(matching.table)
    if response.closed or (response.entry is not None and (response.entry < 0).any()):
        raise DataError(
            "net_survival takes rows at risk in (start, stop], from time 0 on. Remove closed=, "
            "and start no row before 0."
        )
    table, steps, population, inverse = _pohar_perme(frame, matching.cohort(request, frame))
    curves = NetSurvival(
        "Net survival (Pohar Perme)",
        group.labels,
        table,
        steps,
        population=population,
        nobs=len(frame),
        sizes=frame.roster().count_by(group.codes, len(group.levels)).subjects,
        conf_type=conf_type,
        alpha=alpha,
        facts=described(frame, not frame.sampling_weights).facts(),
        notes=_note_heavy(frame, inverse),
    )
    curves._group_parts = group.parts
    return curves


def _pohar_perme(frame: ModelFrame, cohort: Cohort) -> tuple[RiskTable, Steps, MeanHazard, Array]:
    """The counts, the estimates, the population's part of them, and each row's last weight."""
    response = frame.response
    group = frame.groups["group"]
    weights = frame.weights
    sets = RiskSets.of(response, group, every_time=True)
    table = RiskTable.of_rows(sets, frame)
    start = np.zeros(len(frame)) if response.entry is None else response.entry
    mean, at_risk, exit_cumhaz = mean_hazard(
        cohort, 1, start, response.time, weights, group, np.empty(0)
    )
    cells = table.groups.ids, np.searchsorted(mean.time, table.time)
    at_risk = at_risk[cells]
    population = mean.cumhaz[cells]
    inverse = np.exp(exit_cumhaz)

    # Where all at risk die, the two sums would differ by rounding alone.
    everyone = table.n_event >= table.n_risk * (1 - 1e-12)
    deaths = np.where(everyone, 1.0, np.minimum(ratio(sets.events(weights * inverse), at_risk), 1))
    # A count of w is w subjects, each with the weight 1 / S_i; a sampling weight is one, w / S_i.
    squares = (weights**2 if frame.sampling_weights else weights) * inverse**2
    cumhaz_se = np.sqrt(table.groups.cumsum(ratio(sets.events(squares), at_risk**2)))
    survival = table.groups.product_limit(deaths) * np.exp(population)
    std_err = np.where(survival > 0, survival * cumhaz_se, np.nan)
    steps = Steps(survival, std_err, table.groups.cumsum(deaths) - population, cumhaz_se)
    return table, steps, mean, inverse


def _note_heavy(frame: ModelFrame, inverse: Array) -> list[str]:
    """Warn of subjects who have so outlived the population that they decide the estimate."""
    heavy = inverse > _HEAVY
    if not heavy.any():
        return []
    note = (
        f"{heavy.sum():,} row(s), at index {listing(frame.index[heavy][:6])}, have outlived "
        f"{1 - 1 / _HEAVY:.0%} of people like them, and have weights of up to "
        f"{inverse.max():,.0f} each, so the late part of the curve is unstable. Check that their "
        "deaths were not missed, and report earlier times or younger subjects."
    )
    warn(note)
    return [note]
