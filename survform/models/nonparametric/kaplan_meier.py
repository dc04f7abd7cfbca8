"""The estimates of Kaplan and Meier, Nelson and Aalen, Fleming and Harrington, Lai and Ying.

At each time of each group (a slot), n are at risk, d have the event, and the hazard is h = d / n.
Nelson and Aalen's cumulative hazard H is the running sum of h. Kaplan and Meier's S is the running
product of 1 - h, and Fleming and Harrington's is exp(-H). Lai and Ying's is Kaplan and Meier's with
h set to 0 where few are at risk, as happens early under late entry.

The variance of log S, or of H, is a running sum of

    d / (n (n - d))     Greenwood's, for log S
    d / n^2             Aalen's, for H or log S
    d (n - d) / n^3     Klein's, for H

The robust variance is instead the sum of the clusters' squared influences (see `influence`).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from survform.base.traits import CurveTraits
from survform.curves import pseudo
from survform.curves.pseudo import WithRowInfluence
from survform.curves.survival import Curves
from survform.data.arguments import read_time, read_type
from survform.errors import DataError, OptionError, check_choice, warn
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.inference.bands import FEWEST_KNOTS, MOST_KNOTS
from survform.inference.intervals import CONF_TYPES, binomial_limits, closing_limits
from survform.inference.sampling.variance import described, note_weight_range
from survform.models.nonparametric.curve_counts import CurveCounts
from survform.models.nonparametric.hazard_ratio import hazard_ratios
from survform.models.nonparametric.influence import CurveRows
from survform.models.nonparametric.robust_logrank import PartitionedCurveRows, robust_pvalue
from survform.models.nonparametric.weibull_tail import tail_shapes
from survform.models.ranktests.logrank import table_pvalue
from survform.numerics import Array, ratio
from survform.risksets.table import Steps
from survform.storage.absent import Withheld

ESTIMATORS = {
    "kaplan-meier": "Kaplan-Meier",
    "fleming-harrington": "Fleming-Harrington",
    "lai-ying": "Lai-Ying",
}
VARIANCES = ("greenwood", "aalen", "peto", "klein", "robust")
_NOBODY_LEFT = 1e-9
"""When this share of a risk set remains, it may be only the rounding of fractional weights."""
_BAND_CELLS = 10_000_000
"""A band's covariance comes from a table of rows by times. It is kept to 80 MB where it can be."""
_PLACES_NAMED = 3
"""A warning names so many times, to stay short."""
_FEW_EVENTS = 5
_MUCH_LARGER = 3
"""A group's variance is mostly noise with so few events. If the other group is this much larger,
it is also most of the variance of their difference."""


class ProductLimitCurves(WithRowInfluence, Curves):
    """Curves from right-censored or start-stop data, one for each group.

    Attributes
    ----------
    groups : the label of each curve
    estimator, ctype, variance, conf_type, alpha, start_time : as used by `survfit`
    nobs, n_events, n_dropped : rows used, their events, and rows with missing values or no weight
    """

    _conf_types = (*CONF_TYPES, "exact")
    _traits = CurveTraits(empirical=True)
    ctype = 1
    _untied: Array | None = None
    _plain_rows: Any = None
    # For a plot's test and hazard ratio: each row's time of entry, and the design's degrees of
    # freedom.
    _entry: Array | None = None
    _test_df: float | None = None

    def __init__(
        self,
        counts: CurveCounts,
        estimator: str,
        variance: str,
        *,
        start_time: float | None = None,
        min_risk: float | None = None,
        ctype: int = 1,
        **options: Any,
    ) -> None:
        frame = counts.frame
        group = frame.groups["group"]
        self.estimator = estimator
        self.variance = variance
        self.start_time = start_time
        self.nobs = len(frame)
        self.n_events = frame.sample.n_events
        self.n_dropped = frame.sample.n_dropped
        self._origin = start_time or 0.0
        self._group_parts = group.parts
        self._weight_history = frame.sample.weight_history
        self._table = table = counts.table
        self._hazard = counts.hazard()
        sample = described(frame, variance != "robust")
        facts = [*sample.facts(), ("Variance", variance)]
        if start_time is not None:
            facts.append(("Conditional on", f"survival to {start_time:g}"))
        if estimator == "lai-ying":
            sparse = (self._hazard > 0) & counts.too_few(min_risk)
            self._hazard[sparse] = 0.0
            facts.append(("Events left out", f"{table.n_event[sparse].sum():g}, with few at risk"))
        if ctype == 2:
            self.ctype = ctype
            self._untied = counts.untied() * (self._hazard > 0)
            facts.append(("Cumulative hazard", "corrected for ties"))
        self._rows = counts.influence() if variance == "robust" else None
        if isinstance(self._rows, CurveRows):
            self._entry = frame.response.entry
            self._test_df = frame.sample.design_df
        self._curve_subjects = counts.curve_subjects()
        if self._rows is None and not isinstance(self._curve_subjects, Withheld):
            self._plain_rows = counts.influence()
            self._entry = frame.response.entry
        self._independent_groups = self._rows is None or not (
            frame.n_units or frame.sample.designed
        )
        title = f"{ESTIMATORS[estimator]} estimate"
        if variance == "peto":
            title += " with Peto's variance"
        elif variance == "robust":
            title += " with a robust variance"
        sizes = counts.subjects(sample.heads.from_weights)
        steps = self._estimate()
        df = frame.sample.residual_df()
        super().__init__(
            title, group.labels, table, steps, sizes=sizes, df=df, facts=facts, **options
        )

    def _estimate(self) -> Steps:
        """Survival and the cumulative hazard at each slot, with their standard errors."""
        groups = self._table.groups
        hazard = self._hazard
        cumhaz = groups.cumsum(hazard if self._untied is None else self._untied[0])
        if self._replicated:
            std_err, cumhaz_se = (
                np.sqrt(sum(change**2 for change in self._changes(of)))
                for of in ("survival", "cumhaz")
            )
            return Steps(self._curve(hazard, "survival"), std_err, cumhaz, cumhaz_se)
        cumhaz_se = self._running_error("cumhaz")
        product = self.estimator != "fleming-harrington"
        survival = groups.product_limit(hazard) if product else np.exp(-cumhaz)
        if self.variance == "peto":
            # Peto's S^2 (1 - S) / n takes the number at risk at the latest event.
            latest = np.maximum.accumulate(np.where(hazard > 0, np.arange(len(hazard)), 0))
            std_err = survival * np.sqrt((1 - survival) / self._table.n_risk[latest])
        else:
            std_err = survival * self._running_error("survival")
        if self.variance != "robust":
            std_err[survival == 0] = np.nan
        return Steps(survival, std_err, cumhaz, cumhaz_se)

    def _curve(self, hazard: Array, of: str) -> Array:
        """The "survival" or the "cumhaz" that these hazards give."""
        groups = self._table.groups
        if of == "cumhaz":
            return groups.cumsum(hazard)
        product = self.estimator != "fleming-harrington"
        return groups.product_limit(hazard) if product else np.exp(-groups.cumsum(hazard))

    @property
    def _replicated(self) -> bool:
        """Whether the variance comes from estimating again under a survey's replicate weights."""
        rows = self._rows
        return self.ctype == 1 and isinstance(rows, CurveRows) and rows.replicates is not None

    def _changes(self, of: str) -> Iterator[Array]:
        """Each replicate's curves less the estimate, times the root of its scale."""
        assert self._rows is not None
        estimate = self._curve(self._hazard, of)
        for scale, hazard in self._rows.replicate_hazards():
            yield np.sqrt(scale) * (self._curve(hazard * (self._hazard > 0), of) - estimate)

    def _running_error(self, of: str) -> Array:
        """The standard error at each slot of H (`of` "cumhaz") or of log S ("survival")."""
        if self._rows is not None:
            return np.sqrt(self._rows.running_variance(*self._loading(of)))
        variance = self._table.groups.accumulate(np.add, self._terms(of))
        return np.sqrt(variance, out=variance)

    def _loading(self, of: str) -> tuple[Array, Array]:
        """How much one more event in each slot moves the cumulative hazard, or minus log S; and
        the share of that which one more at risk takes back."""
        n = self._table.n_risk
        hazard = self._hazard
        if self.estimator != "fleming-harrington" and of == "survival":
            return ratio(hazard > 0, n * (1 - hazard)), hazard
        if self._untied is None:
            return ratio(hazard > 0, n), hazard
        return self._untied[2], ratio(self._untied[1], self._untied[2])

    def _terms(self, of: str) -> Array:
        """Each slot's addition to the model-based variance of H or of log S, as a new array."""
        hazard = self._hazard
        n = self._table.n_risk
        variance = self.variance
        if variance == "klein" and (of == "cumhaz" or self.estimator == "fleming-harrington"):
            return np.asarray(hazard * (1 - hazard) / n)
        if of == "cumhaz" or variance == "aalen":
            return np.asarray(hazard / n) if self._untied is None else self._untied[1].copy()
        survivors = 1 - hazard
        survivors *= n
        return np.divide(hazard, survivors, out=survivors, where=survivors != 0)

    def _increments(self, of: str) -> Array | None:
        """`_terms`, or None where the variance is not a sum of independent steps."""
        pointwise = self.variance == "peto" and of == "survival"
        return None if pointwise or self.variance == "robust" else self._terms(of)

    def _linear_variance(
        self, weights: Array, of: str, reference: int = 0
    ) -> tuple[Array, Array] | None:
        if self._rows is None:
            return super()._linear_variance(weights, of, reference)
        if self._replicated:
            total = self._table.groups.reduce
            sums = np.array([total(np.add, weights * change) for change in self._changes(of)])
            return (sums**2).sum(axis=0), sums[:, reference] @ sums
        loading, hazard = self._loading(of)
        return self._rows.total_variance(self._leverage(weights, of) * loading, hazard, reference)

    @property
    def _band_knots(self) -> int:
        if self._rows is None:
            return MOST_KNOTS
        return int(np.clip(_BAND_CELLS // self.nobs, FEWEST_KNOTS, MOST_KNOTS))

    def _time_covariance(self, of: str, group: int, time: Array) -> Array:
        rows = self._rows
        if not isinstance(rows, CurveRows | Withheld):
            return super()._time_covariance(of, group, time)
        groups = self._table.groups
        curve = np.full(len(time), group)
        position = groups.search(self._table.time, curve, time)
        if self._replicated:
            changes = np.array([groups.before(c, curve, position) for c in self._changes(of)])
            if of == "survival":  # d log S = dS / S
                changes = ratio(changes, groups.before(self._survival, curve, position, 1.0))
            return np.asarray(changes.T @ changes)
        return rows.running_covariance(*self._loading(of), group, position)

    def _known_until(self) -> Array:
        """The time after which each curve is not known."""
        return np.where(self._survival[self._table.groups.stops - 1] > 0, self._last_times, np.inf)

    def _row_effects(self, times: Array, kind: str) -> list[pseudo.RowEffects]:
        """At each time, the rows' influence on the "probability", the "cumhaz" or the "area"."""
        groups = self._table.groups
        out = []
        rows = self._plain_rows if self._rows is None else self._rows
        of = "cumhaz" if kind == "cumhaz" else "survival"
        every = np.arange(len(groups))
        loading, hazard = self._loading(of)
        for time in times:
            if kind == "area":
                estimate, weights = self._areas(max(time, self._origin))
            else:
                position = groups.search(self._table.time, every, time)
                weights = np.bincount(position[position > groups.starts] - 1, None, len(hazard))
                estimate = self._step_values(every, time)[of]
            influence = rows.influence(self._leverage(weights, of) * loading, hazard)
            sign = 1 if kind == "cumhaz" else -1
            out.append(pseudo.RowEffects(estimate[:, None], sign * influence[:, None]))
        return out

    def _group_limits(self, group: Array, steps: Steps) -> tuple[Array, Array]:
        """Confidence intervals. The exact ones are binomial, for the share of a group alive."""
        if self.conf_type != "exact":
            return closing_limits(
                steps.survival, steps.std_err, self.alpha, self.conf_type, self._interval_df
            )
        table = self._table
        n = table.n_risk[table.groups.starts][group]
        # A completed tail is no count of survivors.
        counted = (steps.survival == 0) & ~np.isnan(steps.cumhaz)
        counted |= (steps.survival > 0) & (steps.cumhaz <= self._final_cumhaz[group])
        lower, upper = np.where(counted, binomial_limits(steps.survival, n, self.alpha), np.nan)
        return lower, upper

    @cached_property
    def _final_cumhaz(self) -> Array:
        return self._steps.cumhaz[self._table.groups.stops - 1]

    def _warn_of_few_events(self, time: float, reference: int) -> None:
        """Wald's test rejects a true hypothesis in a quarter of studies if a small group, with two
        expected events by `time`, is compared with a large one."""
        if self.variance == "robust":  # sampling weights do not count events
            return
        table = self._table
        events = table.groups.reduce(np.add, table.n_event * (table.time <= time))
        size = table.groups.reduce(np.maximum, table.n_risk)
        # Each other group is compared with the reference, and the reference with all of them.
        largest_rival = np.full(len(size), size[reference])
        largest_rival[reference] = np.delete(size, reference).max()
        doubtful = (events < _FEW_EVENTS) & (_MUCH_LARGER * size <= largest_rival)
        if doubtful.any():
            warn(
                f"The curve of {self._named(doubtful)} rests on fewer than {_FEW_EVENTS} events, "
                "and is compared with a much larger group. The confidence interval may be far too "
                "narrow, and the p-value too small. Test the difference with survdiff."
            )

    def _tail_shapes(self) -> Array:
        return tail_shapes(self._table, self._steps.survival, self._elapsed)

    def _logrank_pvalue(self, chosen: Array | None = None) -> float:
        """The log-rank test's p-value for all the groups, or for those `chosen`."""
        table = self._table if chosen is None else self._table.select(chosen)
        if len(table.groups) < 2 or not table.n_event.any():
            raise OptionError("pvalue=True needs two or more groups, and some events. Remove it.")
        if self.variance != "robust":
            return table_pvalue(table)
        chosen = np.arange(len(self.groups)) if chosen is None else chosen
        if isinstance(self._rows, PartitionedCurveRows):
            return self._rows.logrank_pvalue(chosen)
        entry_lost = table.entries is not None and self._entry is None
        if not isinstance(self._rows, CurveRows) or entry_lost:
            raise OptionError(
                "A robust log-rank test needs the rows, which these curves do not hold. Give "
                "the test, as in pvalue=sf.survdiff(...)."
            )
        return robust_pvalue(self._table, self._rows, self._entry, chosen, self._test_df)

    def _test_note(self, groups: list[str], states: Any) -> str:
        note = super()._test_note(groups, states)
        return note.replace(" p ", " (robust) p ") if self.variance == "robust" else note

    def _hazard_ratios(self, groups: list[str]) -> Array:
        rows = self._plain_rows
        subjects = self._curve_subjects
        entry_lost = self._table.entries is not None and not isinstance(self._entry, np.ndarray)
        if self.variance == "robust" or not isinstance(rows, CurveRows) or entry_lost:
            reason = "hold no rows (they were saved without them, or fitted on a Dask DataFrame)"
            if self.variance == "robust":
                reason = "have a robust variance"
            raise OptionError(
                f"These curves {reason}, so hazard_ratio= needs the Cox fit, as in "
                "hazard_ratio=sf.coxph(...) with the same formula, weights and clusters."
            )
        chosen = np.array([self.groups.index(group) for group in groups])
        counts = subjects is not None and subjects.declared
        return hazard_ratios(self._table, rows, self._entry, chosen, counts, self.alpha)

    def _check(self) -> None:
        """Refuse exact intervals that would not be exact, and warn of what the data cannot show."""
        if self.conf_type == "exact":
            self._check_binomial()
        if self._table.entries is not None:
            self._check_risk_sets()
        self._check_clusters()
        if self._replicated:
            self._check_replicates()
        subtracts = self._table.entries is not None or not self._independent_groups
        if subtracts and isinstance(self._rows, CurveRows):
            self.notes += note_weight_range(self._rows.weights)

    def _check_clusters(self) -> None:
        """Warn of a curve with one cluster, whose robust variance is 0; refuse if all have one."""
        if self._rows is not None and not self._independent_groups:
            lone = self._rows.n_units() < 2
            if lone.all():
                raise DataError(
                    "Each curve has only one cluster, so there is no robust variance. Remove "
                    "cluster=, or group by another variable."
                )
            if lone.any():
                self._note(
                    f"{self._named(lone)} has one cluster, so its standard errors of 0 mean "
                    "nothing."
                )

    def _check_replicates(self) -> None:
        """Warn if some replicate weights leave a group without rows."""
        assert self._rows is not None
        emptied = self._rows.emptied
        if emptied.any():
            self._note(
                f"{emptied.any(axis=1).sum()} of the {len(emptied)} replicate weights leave no "
                f"rows in {self._named(emptied.any(axis=0))}, and are set aside for its standard "
                "errors. It lies in few sampling units, so they may be too small. Merge small "
                "groups."
            )

    def _note(self, text: str) -> None:
        """Warn now, and again in the summary."""
        warn(text)
        self.notes.append(text)

    def _check_binomial(self) -> None:
        """Refuse exact intervals unless each curve is a simple proportion of its group."""
        table = self._table
        early = np.delete(table.n_censor, table.groups.stops - 1).any()
        plain = self.estimator == "kaplan-meier" and self.variance != "robust"
        if early or table.entries is not None or not plain:
            raise OptionError(
                "conf_type='exact' needs a Kaplan-Meier curve of independent rows, with no late "
                "entry and no censoring before the last time. Use conf_type='log-log'."
            )

    def _check_risk_sets(self) -> None:
        """Under late entry, warn if a risk set empties before its group's last time."""
        table = self._table
        groups = table.groups
        inner = np.arange(len(table.time)) < groups.stops[groups.ids] - 1
        wiped = np.flatnonzero(inner & (self._hazard == 1))
        left = table.n_risk - table.n_event - table.n_censor
        gaps = np.flatnonzero(inner & (left <= _NOBODY_LEFT * table.n_risk))
        gaps = gaps[table.at_risk(groups.ids[gaps], np.nextafter(table.time[gaps], np.inf)) == 0]
        if len(wiped):
            effect = "drops steeply" if self.estimator == "fleming-harrington" else "falls to 0"
            self._note(
                f"Everyone at risk in {self._where(wiped)} has the event, so the curve {effect} "
                "though others enter later. Condition on a later time with start_time=, or use "
                "estimator='lai-ying', whose min_risk= passes over small risk sets."
            )
        elif len(gaps) and self.estimator != "lai-ying":
            self._note(
                f"No one is at risk in {self._where(gaps, 'just after')}, so the curve assumes no "
                "hazard until the next entry. Read it only up to there, or condition on a later "
                "time with start_time=."
            )

    def _where(self, slots: Array, word: str = "at") -> str:
        """The groups and times of the first few `slots`, for a message."""
        ids = self._table.groups.ids
        time = self._table.time
        places = [f"{self.groups[ids[k]]!r} {word} time {time[k]:g}" for k in slots[:_PLACES_NAMED]]
        if len(slots) > _PLACES_NAMED:
            places.append("...")
        return ", ".join(places)


def product_limit(
    request: Request,
    conf_type: str = "log",
    alpha: float = 0.05,
    estimator: str = "kaplan-meier",
    variance: str | None = None,
    start_time: Any = None,
    min_risk: Any = None,
    ctype: int = 1,
    read: Callable[..., Any] = model_frame,
    count: type[CurveCounts] = CurveCounts,
) -> ProductLimitCurves:
    """`survfit` for right-censored and start-stop data, which it must `read` and `count`."""
    check_choice("estimator", estimator, ESTIMATORS)
    if min_risk is not None:
        if estimator != "lai-ying":
            raise OptionError("min_risk= is for estimator='lai-ying'. Remove it, or use that.")
        min_risk = read_time(min_risk, "min_risk")
        if min_risk < 0:
            raise OptionError(f"min_risk={min_risk:g} must not be negative.")
    accepts = Accepts(
        "survfit",
        "curves",
        ("strata", "cluster"),
        ("entry",),
        needs_events=False,
        designs=True,
        paths=True,
    )
    start_time = None if start_time is None else read_time(start_time, "start_time")
    counts = count.of(read(request, accepts), start_time)
    variance = choose_variance(counts.frame, variance, estimator)
    ctype = read_type("ctype", ctype)
    if ctype == 2 and variance == "klein":
        raise OptionError("variance='klein' is for ctype=1. Remove one of the two.")
    options = {"start_time": start_time, "min_risk": min_risk, "conf_type": conf_type}
    curves = ProductLimitCurves(counts, estimator, variance, ctype=ctype, alpha=alpha, **options)
    curves._check()
    return curves


def choose_variance(frame: ModelFrame, variance: str | None, estimator: str) -> str:
    """As in R, robust for clusters, fractional weights, or subjects with several events."""
    clustered = "cluster" in frame.groups
    if variance is None:
        if clustered or frame.sampling_weights or frame.recurrent:
            return "robust"
        return "aalen" if estimator == "fleming-harrington" else "greenwood"
    if check_choice("variance", variance, VARIANCES) != "robust" and frame.sample.designed:
        raise OptionError(
            "Survey, propensity and censoring weights always get a robust variance, which "
            f"accounts for their design. Remove variance={variance!r}."
        )
    if variance != "robust" and clustered:
        raise OptionError(
            f"Clusters matter only to a robust variance. Remove variance={variance!r}."
        )
    return variance
