"""Cox regression on a case-cohort sample: all the cases, and a random subcohort.

Each estimator compares a case with a weighted sample of those at risk, and all are fitted by the
one Cox engine (Therneau and Li 1999). The variance has two phases: that of the whole cohort's
estimate, which is the inverse information, and that of drawing the sample from the cohort.

    Self and Prentice (1988)  the subcohort alone is at risk
    Prentice (1986)           so is a case outside it, when it fails; the variance is the above
    Lin and Ying (1993)       all cases, and the subcohort's non-cases weighted up to the cohort's
    Borgan et al. (2000)      I and II are the first and third, with a weight for each stratum
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from survform.advice import with_advice, within_memory
from survform.base.model import Model
from survform.base.traits import ModelTraits
from survform.data.values import level_label
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_choice,
    check_flag,
    listing,
    warn,
)
from survform.formula.frame import Accepts
from survform.formula.request import Request
from survform.formula.weighting import levels_at
from survform.inference.sampling.survey import Stratified
from survform.inference.sampling.variance import Sampling
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, independent_columns, inverse
from survform.numerics.newton import Optimum, maximize
from survform.results.optional import WithHazardRatios
from survform.risksets import RiskSets

METHODS = {
    "Prentice": "Prentice",
    "SelfPrentice": "Self and Prentice",
    "LinYing": "Lin and Ying",
    "I.Borgan": "Borgan I",
    "II.Borgan": "Borgan II",
}
_ABSENT = -100.0  # an offset that takes a row out of the risk set, and leaves it its event


@with_advice
def cch(
    formula: str,
    data: Any,
    subcoh: Any,
    id: Any,
    cohort_size: Any,
    method: str = "Prentice",
    stratum: Any = None,
    *,
    robust: bool = False,
    missing: str = "raise",
    context: Mapping[str, Any] | None = None,
) -> CaseCohortResults:
    """Fit a Cox model to a case-cohort sample: every case, and a random subcohort.

    Parameters
    ----------
    formula : str
        A right-censored response, or one with late entry, and covariates.
    data : DataFrame
        A row for each case and each member of the subcohort, and for no one else.
    subcoh : str or array
        1 or True for the members of the subcohort.
    id : str or array
        Each row's subject. No subject may have two rows.
    cohort_size : int, or dict of int
        The size of the whole cohort. With `stratum`, that of each stratum, as a dict or a Series
        by label, or a list in the order of the levels.
    method : {"Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan"}
        The estimator, which decides who is in the risk set. For Self and Prentice it is the
        subcohort, and Prentice adds the case that fails. Lin and Ying use all cases, and weight the
        rest of the subcohort up to the cohort. Borgan's I and II are the first and the last of
        these, for a subcohort that was drawn within strata.
    stratum : str or array, optional
        The strata within which the subcohort was drawn. They share one baseline hazard.
    robust : bool
        For "LinYing", use the robust (sandwich) estimate for the full cohort's part of the variance
        too.
    missing : {"raise", "drop"}
        By default an incomplete row is refused. Dropping it is right only if the cases' values
        are missing at random.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    CaseCohortResults
        A regression with Wald's tests, `hazard_ratios`, and predictions of "lp" and "risk".

    Notes
    -----
    With I the information, and z the influence of each of the m sampled from a stratum's N, the
    variance is I^-1 plus the sum over strata of (1 - m / N) sum (z - mean z)^2. Borgan's
    estimators multiply each stratum's term by m / (m - 1). Prentice's estimate takes the variance
    of Self and Prentice's, to which it is asymptotically equal.

    References
    ----------
    Therneau and Li (1999). Computing the Cox model for case cohort designs. Lifetime Data
    Analysis 5.

    Borgan, Langholz, Samuelsen, Goldstein and Pogoda (2000). Exposure stratified case-cohort
    designs. Lifetime Data Analysis 6.

    Examples
    --------
    >>> import survform as sf
    >>> cohort = sf.datasets.load("rats").assign(n=range(300), drawn=lambda d: d.litter <= 40)
    >>> sample = cohort[cohort.drawn | (cohort.status == 1)]
    >>> fit = sf.cch("Surv(time, status) ~ rx", sample, "drawn", "n", cohort_size=300)
    >>> fit.hazard_ratios()["hazard_ratio"].round(1).tolist()
    [2.0]
    """
    for name, given in (("subcoh", subcoh), ("id", id)):
        if given is None:
            raise OptionError(f"cch needs {name}=, as a column's name or an array.")
    rows = {"subcoh": subcoh, "id": id, "stratum": stratum}
    request = Request(formula, data, missing=missing, context=context, **rows)
    return CaseCohort(request, cohort_size, method, robust).fit()


class CaseCohort(Model):
    """The model behind `cch`."""

    _accepts = Accepts("cch", "baseline", (), ("entry",))
    _takes_designs = False

    @within_memory
    def __init__(self, request: Request, cohort_size: Any, method: str, robust: bool) -> None:
        check_choice("method", method, METHODS)
        if method.endswith("Borgan") != ("stratum" in request.per_row):
            raise OptionError(
                "stratum= goes with method='I.Borgan' or 'II.Borgan', and they need it. Give both "
                "or neither."
            )
        if check_flag("robust", robust) and method != "LinYing":
            raise OptionError(f"robust=True is for method='LinYing', not {method!r}. Remove it.")
        super().__init__(request)
        self.robust = robust
        self.options = {"cohort_size": self._sizes(cohort_size), "method": method, "robust": robust}

    def _with_rows(self, *args: Any) -> NoReturn:
        raise OptionError(_NO_ROWS)

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        return cch(formula, data, **arguments)

    def _sizes(self, given: Any) -> Any:
        """`cohort_size` as a number, or as a dict in the order of the strata."""
        strata = self.frame.groups.get("stratum")
        if strata is None:
            sizes = [given]
        elif isinstance(given, Mapping | pd.Series):
            by_label = {level_label(key): size for key, size in given.items()}
            if set(by_label) != set(strata.labels):
                raise OptionError(
                    f"cohort_size has the strata {listing(by_label, 12)}, but the data have "
                    f"{listing(strata.labels, 12)}. Give the size of each."
                )
            sizes = [by_label[label] for label in strata.labels]
        else:
            sizes = np.atleast_1d(given).tolist()
        wanted = 1 if strata is None else len(strata.levels)
        if len(sizes) != wanted or not all(
            isinstance(size, numbers.Real) and np.isfinite(float(size)) for size in sizes
        ):
            each = "one number" if strata is None else f"a number for each of {wanted} strata"
            raise OptionError(f"cohort_size must be {each}: how many the whole cohort has.")
        sizes = [float(size) for size in sizes]
        return sizes[0] if strata is None else dict(zip(strata.labels, sizes, strict=True))

    def _subcohort(self) -> Array:
        """Which rows are in the subcohort, after checking that the sample is a case-cohort one."""
        frame = self.frame
        flag = frame.groups["subcoh"]
        subject = frame.groups["id"]
        if not set(flag.labels) <= {"0", "1", "FALSE", "TRUE"}:
            raise DataError(f"subcoh must be 0/1 or logical, but holds {listing(flag.labels)}.")
        inside = np.isin(flag.labels, ("1", "TRUE"))[flag.codes]
        twice = np.bincount(subject.codes)[subject.codes] > 1
        if twice.any():
            raise DataError(
                f"id {levels_at(subject, twice)} has several rows. Give each subject one, a case "
                "in the subcohort too."
            )
        stray = ~inside & ~frame.response.event
        if stray.any():
            raise DataError(
                f"{stray.sum():,} row(s) are neither cases nor in the subcohort, at index "
                f"{listing(frame.index[stray][:6])}. Leave them out: cohort_size counts them."
            )
        return inside

    def _sample(self, inside: Array) -> tuple[Array, Array, Array, Array]:
        """The rows drawn at random, their strata, and each stratum's number drawn and in all."""
        strata = self.frame.groups.get("stratum")
        event = self.endog.event
        codes = np.zeros(len(event), np.intp) if strata is None else strata.codes
        given = self.options["cohort_size"]
        cohort = np.array([given] if strata is None else list(given.values()))
        seen = np.bincount(codes)
        small = cohort < seen
        if small.any():
            raise DataError(
                f"cohort_size is {listing(cohort[small])}, but the sample alone has "
                f"{listing(seen[small])} rows. Give the size of the whole cohort."
            )
        drawn = np.flatnonzero(inside)
        if self._all_cases:  # the cases stand for themselves, and the rest for the non-cases
            drawn = drawn[~event[drawn]]
            cohort = cohort - np.bincount(codes, event)
        counts = np.bincount(codes[drawn], minlength=len(cohort))
        few = counts < np.minimum(cohort, 2)
        if few.any():
            where = "" if strata is None else f" in the stratum {listing(strata.levels[few])}"
            raise DataError(
                f"The subcohort has fewer than two {'non-cases' if self._all_cases else 'members'}"
                f"{where}, so its sampling error is not known. Check subcoh=, or merge strata."
            )
        return drawn, codes[drawn], counts, cohort

    @property
    def _all_cases(self) -> bool:
        """Whether every case is in the risk sets throughout its follow-up, with a weight of 1."""
        return self.options["method"] in ("LinYing", "II.Borgan")

    def _comparable_cases(self, inside: Array) -> tuple[Array, list[str]]:
        """The cases who have someone to be compared with, and a note of any others."""
        sets = RiskSets.of(self.endog)
        compared = self._all_cases | (sets.at_risk(1.0 * inside)[sets.event_slots] > 0)
        if compared.all():
            return sets.event_rows, []
        if not compared.any():
            raise DataError("No member of the subcohort is at risk at any event. Check subcoh=.")
        note = (
            f"{(~compared).sum():,} case(s) fail when no member of the subcohort is at risk, so "
            "they carry no information here. method='LinYing' or 'II.Borgan' uses them."
        )
        warn(note)
        return sets.event_rows[compared], [note]

    def _likelihood(self, drawn: Array, weights: Array, cases: Array) -> PartialLikelihood:
        """A censored row for each one `drawn`, then a row for each case.

        Unless all cases stand for themselves, a case is at risk only as a member of the subcohort.
        """
        y = self.endog
        both = np.concatenate([drawn, cases])
        event = np.arange(len(both)) >= len(drawn)
        entry = None if y.entry is None else y.entry[both]
        sets = RiskSets(y.time[both], event, entry, closed=y.closed)
        offset = np.append(np.log(weights), np.full(len(cases), 0 if self._all_cases else _ABSENT))
        return PartialLikelihood(self.exog[both], sets, np.ones(len(both)), offset, True)

    def _prentice(self, inside: Array) -> PartialLikelihood:
        """A case outside the subcohort is at risk only at the moment when it fails."""
        y = self.endog
        entry = np.full(len(y), -np.inf) if y.entry is None else y.entry
        moment = y.time if y.closed else np.nextafter(y.time, -np.inf)
        sets = RiskSets(y.time, y.event, np.where(inside, entry, moment), closed=y.closed)
        return PartialLikelihood(self.exog, sets, np.ones(len(y)), None, True)

    @within_memory
    def fit(self) -> CaseCohortResults:
        """Maximise the pseudo-likelihood.

        Returns
        -------
        CaseCohortResults
            The fit, as `cch` gives it.

        Examples
        --------
        >>> import survform as sf
        >>> rats = sf.datasets.load("rats").assign(n=range(300), drawn=lambda d: d.litter <= 40)
        >>> sample = rats[rats.drawn | (rats.status == 1)]
        >>> model = sf.cch("Surv(time, status) ~ rx", sample, "drawn", "n", cohort_size=300).model
        >>> model.fit().n_subcohort
        120
        """
        if not self.exog_names:
            raise DataError(f"{self.formula!r} leaves nothing to estimate. Add a covariate.")
        method = self.options["method"]
        inside = self._subcohort()
        drawn, strata, counts, cohort = self._sample(inside)
        weights = cohort[strata] / counts[strata]
        cases, notes = self._comparable_cases(inside)
        likelihood = self._likelihood(drawn, weights, cases)
        at = likelihood.evaluate(np.zeros(len(self.exog_names)))
        free = independent_columns(at.information, at.magnitude)
        notes += self._note_aliased(free)
        optimum = _maximum(likelihood, free)
        cov = inverse(optimum.at.information, free)
        influence = likelihood.scores(optimum.params) @ cov
        sampled = influence[: len(drawn)]
        if self.robust:  # the cohort's sum of squares, estimated from the sample
            cov = gram(influence[len(drawn) :]) + gram(sampled, 1 / weights)
        # The second phase: sampling without replacement, with its finite-population correction
        factor = 1 - ratio(counts, cohort)
        if method.endswith("Borgan"):
            factor *= ratio(counts, counts - 1)
        scheme = Stratified(np.arange(len(drawn)), strata, factor)
        cov = cov + Sampling(scheme=scheme).variance(sampled)
        optima = [optimum]
        if method == "Prentice":  # its estimates are its own, but it shares that variance
            optima.append(_maximum(self._prentice(inside), free))
        converged = all(each.converged for each in optima)
        if not converged:
            moving = np.any([each.moving for each in optima], axis=0)
            notes.append(
                f"The estimate of {listing(np.array(self.exog_names, dtype=object)[moving], 12)} "
                "may be infinite, as when a level has no case, or no member of the subcohort. Its "
                "standard error and tests mean nothing. Merge rare levels, or remove the term."
            )
            warn(notes[-1], ConvergenceWarning)
        fit = CaseCohortResults(
            self, optima[-1].params, cov, free=free, converged=converged, notes=notes
        )
        fit.n_subcohort = int(inside.sum())
        return fit


def _maximum(likelihood: PartialLikelihood, free: Array) -> Optimum:
    """The maximum over the `free` coefficients, with the others at zero."""
    return maximize(likelihood.evaluate, np.zeros(len(free)), directions=np.eye(len(free))[:, free])


_NO_ROWS = (
    "A cch fit gives coefficients and relative risks only: its rows are not a sample of the "
    "cohort as they stand. For curves, residuals or scores, weight each case 1 and each other row "
    "by the inverse of its sampling fraction, and use coxph with weights=sf.Survey(...)."
)


class CaseCohortResults(WithHazardRatios):
    """A Cox model fitted to a case-cohort sample. `n_subcohort` is the size of its subcohort."""

    model: CaseCohort

    _heading = "Case-cohort Cox model"
    _prediction_kinds = dict.fromkeys(("lp", "risk"))
    n_subcohort: int

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="HR", proportional_hazards=True)

    def _require_rows(self) -> NoReturn:
        raise OptionError(_NO_ROWS)

    def _risk_scores(self, rows: Any) -> NoReturn:
        self._require_rows()

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        if "subset" in changes:
            raise OptionError(
                "Part of a case-cohort sample has a cohort of another size. Call cch with those "
                "rows and their own cohort_size."
            )
        return super().update(formula, data, **changes)

    def _model_facts(self) -> list[tuple[str, str]]:
        sizes = self.model.options["cohort_size"]
        cohort = sum(sizes.values()) if isinstance(sizes, dict) else sizes
        strata = f", drawn in {len(sizes):,} strata" if isinstance(sizes, dict) else ""
        return [
            ("Subcohort", f"{self.n_subcohort:,} of {cohort:,.0f}{strata}"),
            ("Method", METHODS[self.model.options["method"]]),
        ]
