"""`screen`: one Cox model for each of many columns.

The formula's own terms are fitted once. Numeric columns are then added to that *base* fit a block
at a time, by `Batch`. A column that the batch cannot take, or cannot settle, gets a `coxph` fit of
its own. A column is *lopsided* if it is too rare or skewed for the tail of Wald's test to hold.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.advice import with_advice
from survform.api.cox import coxph
from survform.data.columns import Columns
from survform.data.values import Logical, is_missing, numbers_of
from survform.effects.term_tests import TESTS
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_alpha,
    check_choice,
    check_flag,
    held_warnings,
    listing,
    warn,
)
from survform.formula.parser import name_node, names_in, parse
from survform.inference.tails import critical_value
from survform.models.cox.likelihood.batch import Batch, CandidateColumns
from survform.models.cox.likelihood.lopsided import lopsided
from survform.models.cox.results import CoxResults
from survform.numerics import Array
from survform.progress import track

_BLOCK = 60_000  # numbers in each array of a batch, so that it stays in cache
# A column's results. The limits are of the coefficient, and `_LOPSIDED` is 1 or 0.
_N, _ESTIMATE, _STD_ERR, _PVALUE, _LOWER, _UPPER, _LOPSIDED = range(7)
_N_RESULTS = 7
_NOTABLE = 0.05  # a larger p-value misleads nobody by being too small
_NEAR_OVERFLOW = 1e150  # the square of a larger sum may overflow, and make a column seem constant
_NO_VARIANCE = 1e-20  # a robust variance below this share of the model's is rounding error
_CONSTANT = "It does not vary among the rows at risk that have a value."


@with_advice
def screen(
    formula: str,
    data: Any,
    columns: Any,
    test: str | None = None,
    *,
    ties: str = "efron",
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    alpha: float = 0.05,
    progress: bool = False,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Screen many covariates, such as genes or biomarkers, with a separate Cox model for each.

    Each column is added in turn to the formula and tested. The q-values control the false discovery
    rate (FDR), by the Benjamini-Hochberg method.

    Parameters
    ----------
    formula : str
        The response and the terms that every model is adjusted for, such as ``"Surv(t, d) ~ 1"`` or
        ``"Surv(t, d) ~ age + strata(site)"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    columns : list of str, DataFrame or 2-d array
        Names of columns of `data`, or a separate table with the same rows.
    test : {"wald", "lr", "score"}, optional
        The test of each column, given the formula's terms. By default it is Wald's, but the
        likelihood-ratio test for a rare variant or another very skewed column.
    ties : str
        As in `coxph`.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    progress : bool
        Whether to draw a progress bar.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DataFrame
        A row for each column: `n estimate std_err pvalue qvalue ratio lower upper`. `n` counts
        the rows used. `lower` and `upper` are Wald's confidence interval of the hazard `ratio`, or
        the profile likelihood's where the default test is the likelihood ratio. A factor of three
        or more levels has only its test. A column that cannot be fitted, such as a constant one,
        has NaN and is named in a warning.

    Notes
    -----
    The numbers are those of separate `coxph` fits, each on the rows that are complete for it.
    Numeric columns are fitted together, many times faster. Factors are fitted one by one, as are
    all columns with exact ties, penalties, random effects, tt(), tvc(), or survey or propensity
    weights.

    With m p-values in ascending order, the `qvalue` of the i-th is the least of m p(j) / j over
    j >= i [1]_. Among the columns whose `qvalue` is below 0.05, at most 5% are expected to be
    false discoveries, if the tests are independent or positively dependent.

    That needs p-values that are right far into the tail. Wald's and the score test's are too small
    there if a column's skewness, over the square root of the number of events, passes 6 / z^3, or
    its excess kurtosis over that number passes 24 / z^4. Here z is the normal quantile for a
    two-sided p-value of 0.05 / m. Such columns get the likelihood-ratio test by default. With
    robust standard errors, or another `test`, a warning names those with a p-value below 0.05.

    References
    ----------
    .. [1] Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and
       powerful approach to multiple testing. JRSS B 57, 289-300.

    Examples
    --------
    >>> import survform as sf
    >>> lung = sf.datasets.load("lung")
    >>> table = sf.screen("Surv(time, status) ~ sex", lung, ["age", "ph.ecog", "wt.loss"])
    >>> table["n"].tolist(), table["qvalue"].round(3).tolist()
    ([228, 227, 214], [0.097, 0.0, 0.891])
    """
    if test is not None:
        check_choice("test", test, TESTS)
    alpha = check_alpha(alpha)
    progress = check_flag("progress", progress)
    options = {"ties": ties, "robust": robust, "id": id, "cluster": cluster, "weights": weights}
    parse(formula)
    table = Columns(data)
    base: Any = coxph(formula, table, subset=subset, missing=missing, context=context, **options)
    if not isinstance(base, CoxResults):
        raise FormulaError(
            f"screen takes right-censored or start-stop rows, and this response is "
            f"{base.model.sample.response_kind}. Name one event, as in Surv(t, state == 'a')."
        )
    source, names = _candidates(table, columns)
    # The likelihood ratio takes the rows to be independent, which a robust variance does not.
    adaptive = test is None and not base.model.robust
    testing = _Testing(test or "wald", adaptive, alpha, len(names))
    results = np.full((len(names), _N_RESULTS), np.nan)
    apart = np.ones(len(names), bool)  # the columns that still need a fit of their own
    # A column that the formula already reads is left to coxph, which has advice for that.
    taken = set(names_in(parse(base.model.recipe.formula))) if source is table else set()
    if _can_share(base, testing.test):
        batch = Batch(base._engine, base._beta, base._free)
        width = max(_BLOCK // base.nobs, 1)
        reader = _Numbers(source, names, base.model.frame.positions, taken)
        for start in track(range(0, len(names), width), "Screening", progress):
            places, values = reader.read(start, start + width)
            if len(places):
                results[places], apart[places] = _together(batch, base, values, testing)
        incomplete = results[:, _N] < base.nobs
        if missing == "raise" and incomplete.any():
            raise DataError(
                f"Values are missing in {listing(np.array(names)[incomplete])}. Fill them in, or "
                "use missing='drop' to leave those rows out of that column's model."
            )

    # Each kind of problem has the first such message, followed by the names of its columns.
    problems: dict[str, list[str]] = {}
    for k in np.flatnonzero(~apart & np.isnan(results[:, _ESTIMATE])).tolist():
        problems.setdefault("cannot be fitted", [_CONSTANT]).append(names[k])
    for k in track(np.flatnonzero(apart).tolist(), "Separate fits", progress and any(apart)):
        results[k], problem = _separately(base, source, names[k], source is table, testing)
        if problem:
            what = "cannot be fitted" if np.isnan(results[k, _PVALUE]) else "gave a warning"
            problems.setdefault(what, [problem]).append(names[k])
    for what, (first, *which) in problems.items():
        warn(f"{len(which):,} column(s) {what}: {listing(which)}. The first: {first}")
    if base.model.robust or test in ("wald", "score"):
        _warn_of_lopsided(base, names, results)
    return _as_frame(results, names)


def _as_frame(results: Array, names: list[str]) -> pd.DataFrame:
    """The table that `screen` returns, with Benjamini and Hochberg's q-values."""
    from statsmodels.stats.multitest import multipletests

    n, estimate, std_err, pvalue = results[:, :_LOWER].T
    qvalue = np.full(len(names), np.nan)
    tested = ~np.isnan(pvalue)
    if tested.any():
        qvalue[tested] = multipletests(pvalue[tested], method="fdr_bh")[1]
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(results[:, [_ESTIMATE, _LOWER, _UPPER]].T)
    out = {"n": np.nan_to_num(n).astype(int), "estimate": estimate, "std_err": std_err}
    out |= {"pvalue": pvalue, "qvalue": qvalue, "ratio": ratio, "lower": lower, "upper": upper}
    return pd.DataFrame(out, pd.Index(names, name="column"))


@dataclass(frozen=True)
class _Testing:
    """How each of `n_tests` columns is tested, with a confidence interval at 1 - `alpha`.

    If `adaptive`, a lopsided column gets the likelihood-ratio test in place of `test`, and the
    profile interval that agrees with it.
    """

    test: str
    adaptive: bool
    alpha: float
    n_tests: int

    def lopsided(self, fit: CoxResults, centred: Array, present: Array) -> Array:
        """Which of the (n, G) columns are, on the rows of `fit` in which they are `present`."""
        frame = fit.model.frame
        counts = fit._curve_sampling.counts
        events = frame.response.event * (1.0 if counts is None else counts)
        return lopsided(centred, frame.weights[:, None] * present, events @ present, self.n_tests)

    def wald_limits(self, estimate: Array, std_err: Array) -> Array:
        """The (2, G) lower and upper limits of Wald's confidence intervals."""
        z = critical_value(self.alpha)
        return np.array([estimate - z * std_err, estimate + z * std_err])


def _warn_of_lopsided(base: CoxResults, names: list[str], results: Array) -> None:
    """Name the columns, from the most significant, whose small p-values cannot be trusted."""
    pvalue = results[:, _PVALUE]
    doubtful = np.flatnonzero((results[:, _LOPSIDED] == 1) & (pvalue < _NOTABLE))
    if not len(doubtful):
        return
    remedy = "Use test='lr'."
    if base.model.robust:
        remedy = "Leave them out, add up rare variants into a score, or rank a skewed column."
    which = [names[k] for k in doubtful[np.argsort(pvalue[doubtful])]]
    warn(
        f"{len(which):,} column(s) are so rare or skewed, for the number of events, that their "
        f"p-values and q-values may be far too small: {listing(which)}. {remedy}"
    )


def _candidates(table: Columns, columns: Any) -> tuple[Columns, list[str]]:
    """The table that holds the columns, and their names."""
    if isinstance(columns, np.ndarray) and columns.ndim == 2:
        columns = pd.DataFrame(columns).rename(columns=lambda k: f"x{k + 1}")
        columns.index = table.index if len(columns) == len(table) else columns.index
    if isinstance(columns, Mapping) or getattr(columns, "shape", ())[1:]:
        source = Columns(columns)
        names = source.names
        if len(source) != len(table):
            raise DataError(
                f"columns has {len(source):,} rows, but the data has {len(table):,}. Give a row "
                "for each row of the data; if the genes are its rows, transpose it."
            )
        if source.labelled and table.labelled and not source.index.equals(table.index):
            raise DataError(
                "The index of columns is not that of the data. Put it in the same order with "
                ".loc[data.index], or use .to_numpy() to match the rows by position."
            )
    elif isinstance(columns, Iterable):
        source = table
        names = [columns] if isinstance(columns, str) else list(map(str, columns))
        unknown = [name for name in names if name not in table]
        if unknown:
            raise table.unknown(unknown[0])
    else:
        raise OptionError(f"columns must be a list of names or a table, not {columns!r:.60}.")
    if not names:
        raise OptionError("columns is empty. Name the columns to add to the model in turn.")
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()].unique()
        raise DataError(f"columns has {listing(twice)} more than once. Rename or drop the repeats.")
    return source, names


def _can_share(base: CoxResults, test: str) -> bool:
    """Whether the models are plain enough to be fitted in batches."""
    model = base.model
    plain = model._has_shortcuts and not model._is_penalized and model._time_effects is None
    tested = not model.sample.designed and (test == "wald" or not model.robust)
    return plain and tested and base.converged and not base._engine.exact_ties


class _Numbers:
    """Reads the numeric columns among `names`, on the fitted `rows`, a block at a time."""

    def __init__(self, source: Columns, names: list[str], rows: Array, skipped: set[str]) -> None:
        self.source = source
        self.names = names
        self.skipped = skipped
        self.rows = slice(None) if len(rows) == len(source) else rows
        # pandas gives all its columns of plain numbers at once, and often without a copy.
        self.plain = np.zeros(len(names), bool)
        if isinstance(source.table, pd.DataFrame) and len(set(source.names)) == len(source.names):
            known = {name: k for k, name in enumerate(source.names)}
            places = np.array([known[name] for name in names])
            types = source.table.dtypes.tolist()
            numeric = {t for t in set(types) if isinstance(t, np.dtype) and t.kind in "fiub"}
            self.plain[:] = [types[known[n]] in numeric and n not in skipped for n in names]
            chosen = places[self.plain]
            # Adjacent columns are taken by a slice, which copies nothing.
            run = len(chosen) and (np.diff(chosen) == 1).all()
            part = source.table.iloc[:, slice(chosen[0], chosen[-1] + 1) if run else chosen]
            self.matrix = part.to_numpy(None if len({types[k] for k in chosen}) == 1 else float)
            self.places = self.plain.cumsum() - 1

    def read(self, start: int, stop: int) -> tuple[Array, Array]:
        """Which of ``names[start:stop]`` are numbers, and their values."""
        wanted = np.arange(start, min(stop, len(self.names)))
        if self.plain[wanted].all():
            values = self.matrix[:, self.places[start] : self.places[start] + len(wanted)]
        else:
            read = {k: self.source.read(self.names[k]) for k in wanted.tolist()}
            numbers = {
                k: numbers_of(value)
                for k, value in read.items()
                if isinstance(value, np.ndarray | Logical) and self.names[k] not in self.skipped
            }
            wanted = np.array(list(numbers), int)
            values = np.reshape(list(numbers.values()), (-1, len(self.source))).T
        return wanted, np.ascontiguousarray(values[self.rows], float)


@np.errstate(all="ignore")  # a model whose numbers overflow is fitted again by itself
def _together(
    batch: Batch, base: CoxResults, values: Array, testing: _Testing
) -> tuple[Array, Array]:
    """A row of results for each column of `values`, and which need a fit of their own."""
    absent = np.isnan(values)
    p = batch.x.shape[1]
    if absent.any():
        n = (~absent).sum(axis=0)
        present = 1.0 - absent
        centred = np.where(absent, 0.0, values - np.nansum(values, axis=0) / np.maximum(n, 1))
    else:
        n = np.full(values.shape[1], len(values))
        present = np.ones((len(values), 1))
        centred = values - values.mean(axis=0)
    added = CandidateColumns(centred, present)
    null = batch.evaluate(added)
    constant = null.constant & (null.magnitude[:, -1] < _NEAR_OVERFLOW)
    # The added column's coefficient is the last. It starts at 0, so its move is its estimate.
    best, good = batch.maximize(added, null, p + 1, null.well_posed)
    estimate = best.moves[:, -1]
    variance = best.inverse()[:, -1, -1]
    if base.model.robust:
        robust = (base.model._sampling.totals(batch.influence(added, best)) ** 2).sum(axis=0)
        good = good & (robust > _NO_VARIANCE * variance)
        variance = robust

    skewed = testing.lopsided(base, centred, present)
    profiled = skewed & testing.adaptive
    needs_null = profiled | (testing.test != "wald")
    if absent.any() and needs_null.any():  # on fewer rows, the shared terms have other estimates
        null, settled = batch.maximize(added, null, p, good & needs_null)
        good &= settled | ~needs_null
    if testing.test == "score":
        statistic = np.einsum("gj,gjk,gk->g", null.score, null.inverse(), null.score)
    else:
        statistic = np.where(needs_null, 2 * (best.loglik - null.loglik), estimate**2 / variance)
    pvalue = special.chdtrc(1, np.maximum(statistic, 0))

    limits = testing.wald_limits(estimate, np.sqrt(variance))
    chosen = np.flatnonzero(profiled & good)
    if len(chosen):
        z = critical_value(testing.alpha)
        columns = added[chosen]
        maxima = best[chosen]
        limits[:, chosen] = [batch.profile_limit(columns, maxima, root) for root in (-z, z)]
        good[chosen] = np.isfinite(limits[:, chosen]).all(axis=0)
    results = np.where(good, [estimate, np.sqrt(variance), pvalue, *limits, skewed], np.nan)
    return np.vstack([n, results]).T, ~good & ~constant


def _separately(
    base: CoxResults, source: Columns, name: str, in_data: bool, testing: _Testing
) -> tuple[list[float], str]:
    """One column's results from `coxph` itself, and the first thing that went wrong."""
    request = base.model.request
    label = name
    changes = {}
    if not in_data:
        while label in request.columns or label in request.context:
            label += "_"
        changes["context"] = request.context | {label: source.read(name)}
    with held_warnings() as caught:
        try:
            fit = base.update(f". ~ . + {name_node(label).text}", **changes)
        except DataError as error:
            if request.missing == "raise" and np.any(is_missing(source.read(name))):
                raise
            return [np.nan] * _N_RESULTS, str(error)
        columns = fit.model.term_columns[label]
        results = np.full(_N_RESULTS, np.nan)
        # A factor's reference level may be the rare one, and the sum of the others then shows it.
        x = fit.model.frame.exog[:, columns]
        x = np.column_stack([x, x.sum(axis=1)])
        skewed = testing.lopsided(fit, x - x.mean(axis=0), np.ones((len(x), 1))).any()
        profiled = skewed and testing.adaptive
        results[[_N, _LOPSIDED]] = fit.nobs, skewed
        if fit._free[columns].any():
            test = "lr" if profiled else testing.test
            results[_PVALUE] = fit._reported_test(test, terms=[label]).pvalue
        if len(columns) == 1 and fit._free[columns[0]]:
            j = columns[0]
            results[[_ESTIMATE, _STD_ERR]] = fit.params.iloc[j], fit.bse.iloc[j]
            if profiled:
                # An estimate that runs off to infinity has no limit on that side to search for.
                endless = np.sign(fit._beta[j]) if base.converged and not fit.converged else 0
                limits = [
                    side * np.inf if side == endless else fit._profile_limit(j, side, testing.alpha)
                    for side in (-1, 1)
                ]
            else:
                limits = fit.conf_int(testing.alpha).iloc[j].tolist()
            results[[_LOWER, _UPPER]] = limits
    fresh = [str(warning) for warning in caught if str(warning) not in base.notes]
    return results.tolist(), fresh[0] if fresh else ""
