"""`survfit` for interval-censored, right- or doubly truncated, and length-biased data."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from survform import limits
from survform.advice import with_advice
from survform.base.traits import CurveTraits
from survform.data.arguments import read_time
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_count,
    check_flag,
    listing,
    warn,
)
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.inference.sampling.variance import described
from survform.models.interval.bootstrap import CurveReader, CurveResampler
from survform.models.interval.cells import CellRuns, Cells, innermost, kept
from survform.models.interval.comparison import compare_rows
from survform.models.interval.masses import unlinked_cells
from survform.models.interval.npmle import (
    Maximum,
    cell_masses,
    is_current_status,
    maximum,
    observed_points,
)
from survform.models.interval.steps import MIDPOINT_NOTE, IntervalCurves, expected_table
from survform.models.ranktests.logrank import rank_rows
from survform.numerics import Array
from survform.report.summary import Summary
from survform.report.table import format_likelihood
from survform.risksets.table import RiskTable, Steps

N_BOOT = 200
"""Replicates enough to give a standard error to about 5%, which is 1 / sqrt(2 * 200)."""
UNASKED_ROWS = 10_000
"""The most distinct rows that are bootstrapped without being asked."""

_ACCEPTS = Accepts(
    "survfit",
    "curves",
    ("strata", "cluster"),
    ("entry", "interval", "right_trunc"),
    needs_events=False,
)
_NO_ERRORS = (
    f"Standard errors and confidence intervals are NaN: with over {UNASKED_ROWS:,} distinct rows "
    f"the bootstrap runs only on request. Give n_boot={N_BOOT} for it, or n_boot=0 for the "
    "estimates alone."
)


class NPMLECurves(IntervalCurves):
    """The nonparametric maximum likelihood estimate of each group's survival curve.

    Standard errors come from a bootstrap, which runs when they are first needed. A curve is
    unknown, and NaN, inside the `intervals` in which it falls.

    Attributes
    ----------
    llf : float
        The log likelihood, summed over the groups.
    converged : bool
        Whether the conditions for a maximum were checked and hold.
    n_boot : int
        The number of bootstrap replicates.
    """

    _independent_groups = True

    _traits = CurveTraits(empirical=True, interval_censored=True)
    _rows_to_test: ModelFrame | None = None

    def __init__(
        self,
        title: str,
        labels: list[str],
        table: RiskTable,
        left: Array,
        best: Maximum,
        resampler: CurveResampler,
        n_boot: int,
        seed: int,
        **description: Any,
    ) -> None:
        self._values = resampler.reader.read(best.hazard[:, None])[..., 0]
        super().__init__(title, labels, table, None, **description)
        self._left = left
        self._resampler = resampler
        self.n_boot = n_boot
        self._seed = seed
        self.llf = float(best.loglik)
        self.converged = best.converged

    @property
    def _survival(self) -> Array:
        return self._values[0]

    def _logrank_pvalue(self, chosen: Array | None = None) -> float:
        """That of `survdiff` on the rows of the `chosen` groups."""
        frame = self._rows_to_test
        if frame is None:
            raise OptionError(
                "These curves hold no rows for a test, as when they have a start_time=. Give the "
                "test, as in pvalue=sf.survdiff(...)."
            )
        if chosen is not None:
            frame = frame.take(np.flatnonzero(np.isin(frame.groups["group"].codes, chosen)))
        if len(frame.groups["group"].levels) < 2:
            raise OptionError("pvalue=True needs two or more groups. Remove it.")
        exact = not frame.response.features & {"interval", "right_trunc"}
        return (rank_rows(frame) if exact else compare_rows(frame)).pvalue

    def _without_errors(self) -> Steps:
        unknown = np.full(self._values.shape[1], np.nan)
        return Steps(self._values[0], unknown, self._values[1], unknown)

    @cached_property
    def _replicates(self) -> Array:
        return self._resampler.replicates(self.n_boot, self._seed)

    @cached_property
    def _steps(self) -> Steps:  # type: ignore[override]
        if _NO_ERRORS in self.notes:
            warn(_NO_ERRORS)
        if self._replicates.shape[2] < 2:
            return self._without_errors()
        survival, cumhaz = self._values
        errors = self._replicates.std(axis=2, ddof=1)
        return Steps(survival, np.where(survival > 0, errors[0], np.nan), cumhaz, errors[1])

    def _limits(self, survival: Array, std_err: Array) -> tuple[Array, Array]:
        # Replicates can fall before the estimate does. An estimate of 1 then has a standard error,
        # but on most scales no confidence interval, so it gets the plain one.
        lower, upper = super()._limits(survival, std_err)
        blank = np.isnan(std_err) | ((survival == 1) & (std_err > 0) & ~(lower < 1))
        plain = self._wald(survival, std_err)
        return (
            np.where(blank, np.maximum(plain["lower"], 0), lower),
            np.where(blank, np.minimum(plain["upper"], 1), upper),
        )

    def _linear_variance(
        self, weights: Array, of: str, reference: int = 0
    ) -> tuple[Array, Array] | None:
        """Over the replicates: the variance of each group's weighted sum, and its covariance with
        the `reference` group's."""
        replicates = self._replicates[0 if of == "survival" else 1]
        if replicates.shape[1] < 2:
            return None
        sums = self._table.groups.reduce(np.add, weights[:, None] * replicates)
        sums -= sums.mean(axis=1, keepdims=True)
        shared = np.zeros(len(sums)) if self._independent_groups else sums @ sums[reference]
        return (sums**2).sum(axis=1) / (sums.shape[1] - 1), shared / (sums.shape[1] - 1)

    @with_advice
    def summary(self) -> Summary:
        """Each group's size, events and median survival time.

        Returns
        -------
        Summary
            What printing shows. It never starts a long bootstrap, so on large data the median has
            no confidence interval until another method, such as `median`, has run one.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> curves = sf.survfit(formula, sf.datasets.load("cosmesis"), n_boot=20)
        >>> print(curves.summary().as_text().splitlines()[0])
        Nonparametric MLE (Turnbull)
        """
        waiting = "_replicates" not in vars(self) and self._resampler.is_slow(self.n_boot)
        if self.n_boot and not waiting:
            return super().summary()
        quick = self.__copy__()
        quick._steps = self._without_errors()
        if waiting:
            quick.notes = [*self.notes, "The bootstrap has not run yet; median() will start it."]
        return IntervalCurves.summary(quick)


def npmle(
    request: Request,
    conf_type: str = "log",
    alpha: float = 0.05,
    start_time: float | None = None,
    length_biased: bool = False,
    n_boot: int | None = None,
    seed: int | None = None,
) -> NPMLECurves:
    """Estimate each group's curve. With `start_time`, it is that of those who last until then."""
    seed = 0 if seed is None else check_count("seed", seed)
    if "id" in request.per_row:
        raise OptionError("Each row is a whole subject here. Remove id=, or use cluster=.")
    frame = model_frame(request, _ACCEPTS)
    if frame.sample.declared and frame.fractional_weights:
        raise OptionError(
            "These curves' standard errors come from resampling people, so sf.Counts must be "
            "whole numbers here. Round them, or use survreg or transreg."
        )
    group = frame.groups["group"]
    biased = check_flag("length_biased", length_biased)

    cells, rows = _biased_cells(frame) if biased else innermost(frame.response, group.codes)
    runs, pattern = rows.distinct()
    lengths = cells.left if biased else None
    best = maximum(runs, np.bincount(pattern, frame.weights), lengths)

    # The curves are made of the hazards after the start time.
    start = -np.inf if start_time is None else read_time(start_time, "start_time")
    counted = (cells.right > start) | (cells.left >= start)
    facts = described(frame, _units(frame) is None).facts()
    notes = _checked(best, cells, runs, group.labels, counted)
    mass = cell_masses(cells.strata, best.hazard)
    table, left, through = expected_table(cells, rows, frame.response, frame.weights, mass)
    if frame.sampling_weights:
        people = expected_table(cells, rows, frame.response, np.ones(len(frame)), mass)[0]
        table = replace(table, people=people)
    if start_time is not None:
        later = _rows_from(start, cells, best.hazard, table, group.labels)
        table = table.take(kept(table.groups, later)[0], later)
        left, through = left[later], through[later]
        facts = [*facts, ("Start time", f"{start:g}")]
    reader = CurveReader(cells, counted, table.groups, through)
    resampler = CurveResampler(
        runs, pattern, frame.weights, _units(frame), lengths, best.jumps, reader
    )

    if (left < table.time).any():
        notes.append(MIDPOINT_NOTE)
    if n_boot is None and len(runs) > UNASKED_ROWS:
        notes.append(_NO_ERRORS)
    n_boot = _boot_size(n_boot, len(runs), len(left))
    facts.append(("Log likelihood", format_likelihood(best.loglik)))
    facts.append(
        ("Standard errors", f"Bayesian bootstrap, {n_boot:,} replicates" if n_boot else "none")
    )
    title = _title(frame, runs, biased)
    if not best.converged:
        title += " (NOT CONVERGED)"
    curves = NPMLECurves(
        title,
        group.labels,
        table,
        left,
        best,
        resampler,
        n_boot,
        seed,
        sizes=np.bincount(group.codes, None if frame.fractional_weights else frame.weights),
        conf_type=conf_type,
        alpha=alpha,
        facts=facts,
        notes=notes + _conditions(frame, biased),
    )
    curves._group_parts = group.parts
    curves._rows_to_test = frame if start_time is None else None
    curves._origin = 0.0 if start_time is None else start
    curves._independent_groups = "cluster" not in frame.groups
    return curves


def _biased_cells(frame: ModelFrame) -> tuple[Cells, CellRuns]:
    """The cells of a length-biased sample, whose times must be positive and not in intervals."""
    response = frame.response
    if response.features - {"entry"}:
        raise OptionError(
            "length_biased=True needs exact or right-censored times, but the response is "
            f"{response.describe()}. Give the entry times as left_trunc= instead, or use survreg."
        )
    empty = response.time <= 0
    if empty.any():
        raise DataError(
            f"The time {response.names['time']} is {listing(response.time[empty])} at index "
            f"{listing(frame.index[empty][:6])}, which length-biased sampling cannot select. "
            "Correct those rows, or leave them out with subset=."
        )
    return observed_points(response, frame.groups["group"].codes)


def _units(frame: ModelFrame) -> Array | None:
    """Each row's unit for the bootstrap, or None if the weights count independent subjects."""
    cluster = frame.groups.get("cluster")
    if cluster is None:
        return np.arange(len(frame)) if frame.fractional_weights else None
    group = frame.groups["group"]
    pairs = np.unique(group.codes * len(cluster.levels) + cluster.codes)
    alone = np.bincount(pairs // len(cluster.levels)) < 2
    if alone.any():
        raise DataError(
            f"All rows of {listing(np.array(group.labels)[alone])} are in one cluster, so there "
            "is no bootstrap variance. Remove the clusters."
        )
    return cluster.codes


def _boot_size(n_boot: int | None, n_rows: int, n_times: int) -> int:
    """The number of replicates: `n_boot` once checked, or the default for so many distinct rows."""
    if n_boot is None:
        return N_BOOT if n_rows <= UNASKED_ROWS else 0
    if limits.check_refits("n_boot", n_boot, 0) == 1:
        raise OptionError("n_boot=1 gives no variance. Use 2 or more, or 0 for no standard errors.")
    limits.check_result_size(n_times, n_boot, "The bootstrap", "Lower n_boot.")
    return int(n_boot)


def _checked(
    best: Maximum, cells: Cells, runs: CellRuns, labels: list[str], counted: Array
) -> list[str]:
    """Refuse an estimate that does not exist, and warn of one that cannot be trusted."""

    def where(chosen: Array) -> str:
        """The place of the first of the `chosen` cells, for a message."""
        time = f"time {cells.right[chosen[0]]:g}"
        return f"{time} in {labels[cells.strata.ids[chosen[0]]]}" if len(labels) > 1 else time

    starved = best.starved
    starved_after_start = starved[counted[starved]]
    notes = []
    if runs.left_truncated and runs.right_truncated:
        unlinked = unlinked_cells(runs)
        if len(unlinked) or len(starved):
            raise DataError(
                "The doubly truncated estimate does not exist, or is not unique: the windows do "
                f"not tie the rows near {where(unlinked if len(unlinked) else starved)} to the "
                "others in both directions. Leave out the isolated rows with subset=, or use "
                "survreg."
            )
    elif len(starved) and runs.right_truncated:
        notes.append(
            f"All rows that could have been seen at {where(starved)} and had failed by then may "
            "have failed just then, so no mass is left for earlier times, though rows have them. "
            "Leave out the earliest with subset=, or use survreg."
        )
    elif len(starved_after_start):
        notes.append(
            f"The curve falls to 0 at {where(starved_after_start)}, since no row that had entered "
            "by then is known to have lived longer, and so later rows count for nothing. Give a "
            "later start_time=, or use survreg."
        )
    for note in notes:
        warn(note)
    if not best.converged:
        notes.append("The search did not reach the maximum. Do not trust the estimates.")
        warn(notes[-1], ConvergenceWarning)
    return notes


def _rows_from(
    start: float, cells: Cells, hazard: Array, table: RiskTable, labels: list[str]
) -> Array:
    """The rows of the table that count from `start` on."""
    split = np.flatnonzero((cells.left < start) & (start < cells.right) & (hazard > 0))
    if len(split):
        raise OptionError(
            f"start_time={start:g} is inside ({cells.left[split[0]]:g}, {cells.right[split[0]]:g}]"
            ", where the curve is not known. Use one of those ends."
        )
    later = table.time >= start
    ended = table.groups.reduce(np.add, later.astype(float)) == 0
    if ended.any():
        raise OptionError(
            f"start_time={start:g} is after all of {listing(np.array(labels)[ended])}. Lower it."
        )
    return later


def _title(frame: ModelFrame, runs: CellRuns, biased: bool) -> str:
    """The name that the estimate has in the literature, for this kind of data."""
    response = frame.response
    if biased:
        return "Length-biased estimate (Vardi)"
    if response.upper is None and response.event.all():
        if response.entry is None:
            return "Right-truncated estimate (reverse-time product limit)"
        return "Doubly truncated estimate (Efron-Petrosian)"
    if is_current_status(runs):
        return "Nonparametric MLE (current status, by isotonic regression)"
    return "Nonparametric MLE (Turnbull)"


def _conditions(frame: ModelFrame, biased: bool) -> list[str]:
    """What a reader has to know of the distribution that was estimated."""
    response = frame.response
    if biased:
        note = "Onsets are taken to have occurred at a constant rate."
        if response.entry is not None:
            note += " Entry times are then uniform, and add nothing."
        return [note]
    limit = np.inf if response.right_trunc is None else response.right_trunc.max()
    if np.isfinite(limit):
        return [
            f"No time past {limit:g} could be seen, so each curve is conditional on an event "
            "within the range of its windows, and may lie far below the population's."
        ]
    return []
