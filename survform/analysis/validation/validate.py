"""`validate`: how much of a fit's performance is owed to having seen the rows.

The corrected score is the apparent score less an estimate of its optimism. The three estimates
are described in the docstring of `validate`; `judge` computes the scores of each refit.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.analysis.resampling.resample import Resampler
from survform.analysis.selection.search import TermSearch
from survform.analysis.selection.stepwise import step
from survform.analysis.validation.judge import Predictions, ResampleScorer
from survform.base.contract import Regression
from survform.base.draws import generators, in_parallel
from survform.base.folds import deal_folds, read_folds
from survform.base.result import Result
from survform.base.row_values import row_values
from survform.data.arguments import read_times
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    SurvformError,
    check_choice,
    check_count,
    check_flag,
    listing,
    warn,
)
from survform.numerics import Array, ratio
from survform.report.summary import Summary
from survform.report.table import Table
from survform.results.regression import RegressionResults

_UNITS = {"cluster": "clusters", "frailty": "groups", "id": "subjects", "row": "rows"}
# The chance that a unit is in a bootstrap sample, 1 - 1/e, as Efron and Tibshirani round it.
_IN_SAMPLE = 0.632
# In simulations, the bootstrap's corrected concordance is too high by 0.03 or more where the
# optimism is both this large, and this share of the apparent concordance's excess over 0.5.
_LARGE_OPTIMISM = 0.05
_LARGE_SHARE = 0.5


@with_advice
def validate(
    fit: Regression,
    times: Any = None,
    method: str = "bootstrap",
    n_boot: int = 200,
    folds: Any = 10,
    select: Callable[[Any], Any] | None = None,
    *,
    cause: Any = None,
    seed: int | None = None,
    n_jobs: int | None = 1,
    progress: bool = False,
) -> Validation:
    """Internal validation by bootstrap or cross-validation, which corrects scores for optimism.

    It estimates the C-index and the calibration slope, and with `times` the AUC and the Brier
    score, that the fit would have in new patients from the same population.

    Parameters
    ----------
    fit : regression result
        Its clusters, subjects or matched sets are resampled whole. An elastic net is refitted at
        its alpha.
    times : float or array_like, optional
        The times of any AUCs and Brier scores.
    method : {"bootstrap", ".632+", "cv"}
        The bootstrap's correction for optimism, the .632+ bootstrap, or cross-validation. The
        first corrects a heavily overfitted model too little, and then warns.
    n_boot : int
        The number of bootstrap samples.
    folds : int, str or array_like
        The number of random folds, or each row's fold, such as the column of its hospital.
    select : callable, optional
        ``select(fit)`` returns the selected fit, as `step` does. It is repeated in each resample,
        so give the model from before any selection.
    cause : str or int, optional
        The cause that a cause-specific Cox fit is judged on, by default the first.
    seed : int, optional
        Fixes the random draws, whatever `n_jobs` is.
    n_jobs : int
        The number of threads, or -1 for all cores.
    progress : bool
        Whether to draw a progress bar.

    Returns
    -------
    Validation
        Its `to_frame` has the columns `apparent optimism corrected`.

    Notes
    -----
    The optimism is the mean, over bootstrap samples, of a refit's score on its own sample minus its
    score on the original rows. Cross-validation scores each row by the refit without its fold, and
    compares rows only within a fold; its optimism is the apparent score minus that one.

    The .632+ bootstrap scores each refit on the rows that its sample left out. The corrected score
    is a weighted mean of that and the apparent score. The weight of the former rises from 0.632 to
    1 as it falls to the score of predictions that are unrelated to the outcomes.

    The calibration `slope` is the Cox (or Fine-Gray) coefficient of the linear predictor, with any
    offset held fixed. Below 1, it is the factor by which to shrink the coefficients. For other
    models the predictor is first scaled to a slope of 1 on the rows that were fitted. One without a
    single predictor, as with `tvc()`, ranks the rows by their risk at the last of `times`.

    References
    ----------
    Harrell, Lee and Mark (1996), Statistics in Medicine 15, 361-387.
    Efron and Tibshirani (1997), Journal of the American Statistical Association 92, 548-560.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ karno + celltype + age", sf.datasets.load("veteran"))
    >>> table = sf.validate(fit, 90, n_boot=50, seed=1).to_frame()
    >>> table.index.tolist()
    ['concordance', 'slope', 'auc(90)', 'brier(90)']
    """
    if not isinstance(fit, RegressionResults):
        raise OptionError(
            f"validate takes a fitted regression, not a {type(fit).__name__}. Give the result of "
            "a function such as coxph or survreg."
        )
    crossed = check_choice("method", method, ("bootstrap", ".632+", "cv")) == "cv"
    n_boot = limits.check_refits("n_boot", n_boot, 2)
    # An argument that differs from its default was given, and would be ignored by the other method.
    if crossed and n_boot != 200:
        raise OptionError("n_boot= is for the bootstrap. With method='cv', give folds=.")
    if not crossed and not (isinstance(folds, int) and folds == 10):
        raise OptionError("folds= is for cross-validation. Add method='cv'.")
    if select is not None and not callable(select):
        raise OptionError("select must be a function from a fit to a fit, as in select=sf.step.")
    grid = np.empty(0) if times is None else np.unique(read_times(times))
    resampler = Resampler(fit)
    judge = ResampleScorer(resampler, grid, cause)

    def chosen(model: Regression) -> Regression:
        """The fit that `select` makes of `model`."""
        selected = model if select is None else select(model)
        if not isinstance(selected, RegressionResults):
            raise OptionError(f"select must return a fit, but gave a {type(selected).__name__}.")
        return selected

    final = chosen(fit)
    fitted = judge.predictions(final, np.ones(len(judge.outcomes)))
    apparent = judge.apparent(fitted)
    whole = resampler.without(np.zeros(resampler.size, bool))
    search = TermSearch(fit) if select is step else None

    def trained(copies: Array) -> Predictions:
        """The predictions of the whole procedure, repeated on so many `copies` of each unit."""
        quick = judge.shortcut(copies, search) if select is None or select is step else None
        if quick is not None:
            return quick
        unselected = resampler.refit(copies)
        refit = chosen(unselected)
        if final.converged and not refit.converged:
            raise DataError("The fit did not converge.")
        if select is None and refit._free.sum() < fit._free.sum():
            lost = fit.params.dropna().index.difference(refit.params.dropna().index)
            raise DataError(
                f"{listing(lost)} is NaN, as when a resample lacks a level of a factor."
            )
        return judge.predictions(refit, judge.seen_by(unselected, copies))

    def optimism(k: int) -> Array:
        copies = resampler.draw(streams[k])
        return judge.optimism(trained(copies), copies)

    def out_of_bag(k: int) -> Array:
        copies = resampler.draw(streams[k])
        # Of m people alike who are drawn c times in all, m (1 - 1/m)^c are expected to be left out.
        # Rounding at random keeps that mean, and keeps the counts whole.
        expected = whole * (1 - 1 / whole) ** copies
        left_out = np.floor(expected + streams[k].random(resampler.size))
        if not left_out.any():
            raise DataError("The resample has every row, so none is left to score.")
        return judge.held_out([trained(copies)], left_out[None])

    check_flag("progress", progress)
    results: list[Any]
    if crossed:
        held = _folds(resampler, folds, generators(seed, 1)[0])
        results = in_parallel(
            lambda k: trained(whole - held[k]), len(held), "Folds", n_jobs, progress
        )
    else:
        streams = generators(seed, n_boot)
        task = optimism if method == "bootstrap" else out_of_bag
        results = in_parallel(task, n_boot, "Bootstrap", n_jobs, progress)
    kept = {k: value for k, value in enumerate(results) if not isinstance(value, SurvformError)}
    notes = _notes(fit, select, results, len(kept))
    if crossed:
        optimisms = pd.DataFrame([apparent - judge.held_out(list(kept.values()), held[list(kept)])])
    elif method == ".632+":
        left_out = pd.DataFrame(kept.values()).mean().to_numpy()
        uninformed = judge.uninformed(fitted)
        optimisms = pd.DataFrame([_optimism_632_plus(apparent, left_out, uninformed, judge.names)])
    else:
        optimisms = pd.DataFrame(kept.values())
        notes += _note_overfitting(fit, judge, apparent[0], optimisms[0])
    table = pd.DataFrame(
        {"apparent": apparent, "optimism": optimisms.mean().to_numpy()}, judge.names
    )
    table["corrected"] = table["apparent"] - table["optimism"]
    size = resampler.size if resampler.counts is None else int(resampler.counts.sum())
    how = {"cv": f"{len(results)}-fold cross-validation", ".632+": ".632+ bootstrap"}.get(
        method, method
    )
    facts = [("Formula", fit.formula)]
    if select is not None:
        facts.append(("Selected", final.formula))
    facts += [
        *judge.outcomes.facts(),
        ("Method", f"{how} of {size:,} {_UNITS.get(resampler.name, resampler.name)}"),
    ]
    facts.append(("Refits", f"{len(kept):,} ({len(results) - len(kept):,} failed)"))
    return Validation(table, len(results) - len(kept), facts, notes)


def _optimism_632_plus(
    apparent: Array, out_of_bag: Array, uninformed: Array, names: list[str]
) -> Array:
    """The apparent scores less Efron and Tibshirani's (1997) estimate, their equation 32.

    The relative overfitting R is the share of the way from the apparent score to the `uninformed`
    one at which the `out_of_bag` score lies, kept within 0 and 1.
    """
    gap = apparent - out_of_bag
    room = apparent - uninformed
    overfitting = np.clip(ratio(gap, room), 0, 1)
    # A fit that is no better than chance on its own rows has nothing to be overfitted by.
    lower_is_better = np.char.startswith(names, "brier")
    overfitting[np.where(lower_is_better, room >= 0, room <= 0)] = 0.0
    weight = _IN_SAMPLE / (1 - (1 - _IN_SAMPLE) * overfitting)
    return np.asarray(_IN_SAMPLE * gap + (weight - _IN_SAMPLE) * overfitting * room)


def _note_overfitting(
    fit: Regression, judge: ResampleScorer, apparent: float, optimism: pd.Series
) -> list[str]:
    """Warn where the bootstrap fails, by the `apparent` concordance and each resample's `optimism`.

    The original rows stand in for new ones, but a refit has seen 63% of them. A model that can
    memorise its rows therefore scores too well on them.
    """
    outcomes = judge.outcomes
    counts = outcomes.sampling.counts
    events = outcomes.case.sum() if counts is None else counts @ outcomes.case
    # Two standard errors keep the noise of a few resamples from raising the warning.
    large = optimism.mean() - 2 * optimism.sem() > _LARGE_OPTIMISM
    if len(fit._beta) > events:
        reason = f"has {len(fit._beta):,} columns for {events:,.0f} events"
    elif large and optimism.mean() > _LARGE_SHARE * (apparent - 0.5):
        reason = f"is heavily overfitted (the optimism of its C-index is {optimism.mean():.2f})"
    else:
        return []
    note = (
        f"The model {reason}. The bootstrap then corrects too little, and even pure noise would "
        "seem to predict. Use method='.632+' or method='cv'."
    )
    warn(note)
    return [note]


def _folds(resampler: Resampler, folds: Any, rng: np.random.Generator) -> Array:
    """(folds, units): how many copies of each unit each fold holds out."""
    frame = resampler.frame
    units = resampler.units
    whole = resampler.without(np.zeros(resampler.size, bool))
    if isinstance(folds, numbers.Real):
        count = check_count("folds", folds, 2)
        if resampler.counts is not None:
            return rng.multinomial(whole, np.full(count, 1 / count)).T
        if count > resampler.size or (resampler.name == "row" and 2 * count > resampler.size):
            raise OptionError(
                f"folds={count} is too many for {resampler.size} independent units (rows, "
                "subjects or clusters), since rows are compared within a fold. Use fewer."
            )
        fold = deal_folds(np.bincount(units, frame.response.event), count, rng)
    else:
        if not isinstance(folds, str) and np.ndim(folds) != 1:
            raise OptionError("folds must be a number, a column's name, or an array of each row's.")
        given, count = read_folds(row_values(resampler.fit, folds))
        fold = np.zeros(resampler.size, np.intp)
        fold[units] = given
        if (given < 0).any() or count < 2 or (fold[units] != given).any():
            raise DataError(
                "folds= must give each row one of two or more folds, and the same one to all the "
                "rows of a cluster, subject or matched set."
            )
    return np.asarray((fold == np.arange(count)[:, None]) * whole)


def _notes(fit: Regression, select: Any, results: list[Any], n_kept: int) -> list[str]:
    """Warn of refits that failed, and of a selection that was not repeated."""
    notes = []
    if failed := [error for error in results if isinstance(error, SurvformError)]:
        notes.append(
            f"{len(failed)} of {len(results)} refits failed, and are left out, so the optimism may "
            f"be too small. The first: {failed[0]}"
        )
        if n_kept < 2:
            raise DataError(notes[0])
        warn(notes[0], ConvergenceWarning)
    if select is None and "history" in vars(fit):
        notes.append(
            "The fit's terms were selected on these rows, and that was not repeated, so the "
            "optimism is too small. Give the model from before the selection, with select=sf.step."
        )
        warn(notes[-1])
    return notes


class Validation(Result):
    """A fit's scores on its own rows, corrected for optimism.

    Attributes
    ----------
    n_failed : int
        The refits that raised an error, did not converge, or could not be scored.
    """

    def __init__(
        self, table: pd.DataFrame, n_failed: int, facts: list[tuple[str, str]], notes: list[str]
    ) -> None:
        self._table = table
        self.n_failed = n_failed
        self._facts = facts
        self.notes = notes

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The apparent and the optimism-corrected scores.

        Returns
        -------
        DataFrame
            Each score on the fitted rows (`apparent`), its `optimism`, and the `corrected` score,
            which is their difference. The rows are `concordance` (the C-index) and the calibration
            `slope`, then for each time such rows as `auc(365)` and `brier(365)`. A Brier score's
            optimism is negative, as lower is better.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ karno + age", sf.datasets.load("veteran"))
        >>> sf.validate(fit, method="cv", seed=1).to_frame().shape
        (2, 3)
        """
        return self._table.copy()

    @with_advice
    def summary(self) -> Summary:
        """A report of the resampling, and the table of `to_frame`.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ karno + age", sf.datasets.load("veteran"))
        >>> "optimism" in sf.validate(fit, n_boot=10, seed=1).summary().as_text()
        True
        """
        rows = [[str(k), *(f"{v:.4f}" for v in row)] for k, row in self._table.iterrows()]
        tables = [Table.of_facts(self._facts), Table(["", *self._table], rows)]
        return Summary("Internal validation", tables, self.notes)
