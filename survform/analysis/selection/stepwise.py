"""Choosing terms: stepwise by an information criterion, and Collett's procedure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

from survform.advice import with_advice
from survform.analysis.selection.search import Key, TermSearch
from survform.api.cox import coxph
from survform.base.contract import Regression
from survform.base.fit import Fit
from survform.data.arguments import read_probs, read_time
from survform.errors import (
    OptionError,
    check_choice,
    check_flag,
    held_warnings,
    warn,
)
from survform.formula.evaluate import special_name
from survform.numerics import Array
from survform.results.likelihood import LikelihoodResults

_AKAIKE = 2
"""The price of a parameter in AIC, which is the default of `step`."""

_LEAST_GAIN = 1e-7
"""A smaller fall in the criterion is the fits' rounding error, and no reason to take a step."""


def _check_likelihood(fit: Regression, verb: str) -> None:
    """Refuse a fit without a likelihood of its own. `verb` names the calling function."""
    if isinstance(fit, Fit) and fit._traits.pooled:
        raise OptionError(
            f"{verb} compares the likelihoods of one table, but a pooled fit has a table for each "
            "imputation. Test its terms with anova(fit, typ=2), and drop them with update()."
        )
    if not isinstance(fit, LikelihoodResults):
        raise OptionError(f"{verb} needs a fit that has a likelihood, not a {type(fit).__name__}.")


def _refuse_design(fit: Regression) -> None:
    """Refuse survey and propensity weights, under which the likelihood ratio does not hold."""
    if fit.model.sample.designed:
        raise OptionError(
            "Selection goes by the likelihood, which ignores the design of survey, propensity or "
            "censoring weights. Use drop1(), add1() or anova(), whose tests account for it."
        )


@with_advice
def step(
    fit: Regression,
    scope: str | Sequence[str] | None = None,
    direction: str = "both",
    k: float = 2,
    keep: str | Sequence[str] = (),
    *,
    progress: bool = False,
) -> LikelihoodResults:
    """Stepwise selection of terms by AIC or BIC: backward, forward or both, as R's ``step``.

    Parameters
    ----------
    fit : regression result
        The model to start from. It must have a likelihood.
    scope : str or list of str, optional
        More terms that may enter, as a list or a formula (``"~ . + x + z"``, ``"~ .^2"``).
    direction : {"both", "backward", "forward"}
        Whether terms may be added and dropped, only dropped, or only added.
    k : float
        The penalty for each parameter: 2 for AIC, log(events) for BIC.
    keep : str or list of str
        Terms that are always in the model. Strata, clusters and offsets always are.
    progress : bool
        Whether to draw a progress bar.

    Returns
    -------
    regression result
        The chosen fit. Its `history` has a row for each step: the `action` and its `term`, the
        likelihood-ratio `statistic`, `df` and `pvalue`, and the new `loglik` and criterion `aic`.

    Notes
    -----
    Each step is the one that most lowers -2 loglik + k * parameters. An interaction never stays
    without its main effects. Every model uses the same rows: those that are complete in the whole
    scope. The chosen fit's p-values and confidence intervals do not account for the selection.

    References
    ----------
    Venables, W. N. and Ripley, B. D. (2002). Modern Applied Statistics with S, 4th edition.
    Springer.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> sf.step(sf.coxph("Surv(time, status) ~ celltype + karno + age", veteran)).terms
    ['celltype', 'karno']
    """
    _check_likelihood(fit, "step")
    check_choice("direction", direction, ("both", "backward", "forward"))
    price = read_time(k, "k")
    if price < 0:
        raise OptionError(f"k={k} must not be negative.")
    _refuse_design(fit)
    search = TermSearch(fit, scope, keep, check_flag("progress", progress))
    keys = list(dict.fromkeys(search.start + search.keep))
    if direction != "both" and (len(search.terms) > len(keys)) != (direction == "forward"):
        raise OptionError(
            "Forward selection needs new terms in scope=, and backward selection can use none."
        )

    path = _descend(search, keys, direction, price)
    before = next(path)
    search.record(before, before, price)
    for keys in path:
        search.record(before, keys, price)
        before = keys
    return search.finish(before)


def _descend(
    search: TermSearch, keys: list[Key], direction: str, price: float
) -> Iterator[list[Key]]:
    """The models on the way from `keys` to one whose criterion no single step lowers."""
    criterion = partial(search.criterion, price=price)
    visited = set()
    may_drop = direction != "forward"
    may_add = [] if direction == "backward" else list(search.terms)
    while True:
        yield keys
        visited.add(frozenset(keys))
        models = search.contenders(keys, may_drop, may_add, price)
        # A term that is wholly aliased goes first: dropping it costs no degree of freedom.
        idle = [m for m in models if len(m) < len(keys) and search.same_size(keys, m)]
        better = idle[-1:] or [m for m in models if criterion(m) < criterion(keys) - _LEAST_GAIN]
        better = [model for model in better if frozenset(model) not in visited]
        if not better:
            return
        keys = min(better, key=criterion)


def coefficients_after_step(search: TermSearch, copies: Array) -> Array | None:
    """The coefficients of ``step(fit)`` on so many `copies` of each row, zero for a dropped term.

    It spares a resample its formulas and results, and gives None where those are needed.
    """
    resampled = search.among(copies)
    if resampled is None:
        return None
    *_, chosen = _descend(resampled, resampled.start, "both", _AKAIKE)
    return resampled.coefficients(chosen)


@with_advice
def collett(
    formula: str,
    data: Any,
    *,
    alphas: Sequence[float] = (0.2, 0.1, 0.1, 0.1),
    interactions: bool = False,
    keep: str | Sequence[str] = (),
    model: Callable[..., Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> LikelihoodResults:
    """Variable selection by Collett's four-stage strategy, with likelihood-ratio tests.

    Parameters
    ----------
    formula : str
        A formula with all the candidate terms.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    alphas : sequence of four floats
        The significance level of each stage.
    interactions : bool
        In the last stage, also try the products of pairs of the chosen terms.
    keep : str or list of str
        Terms that are always in the model.
    model : callable, optional
        The function that fits, such as `survreg`; by default `coxph`.
    progress : bool
        Whether to draw a progress bar.
    **options
        Further arguments for `model`, such as `weights`.

    Returns
    -------
    regression result
        The chosen fit. Its `history` has the columns that `step` gives it, and the `stage`.

    Notes
    -----
    1. Screen each term alone.
    2. Fit those that passed together, and drop from them one at a time.
    3. Add from those that did not pass, one at a time.
    4. Drop and add among all, until nothing changes.

    Every model uses the rows that are complete in the whole formula. The chosen fit's p-values
    and confidence intervals do not account for the selection.

    References
    ----------
    Collett, D. (2003). Modelling Survival Data in Medical Research, 2nd edition. Chapman and Hall.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> sf.collett("Surv(time, status) ~ celltype + karno + age", veteran).terms
    ['celltype', 'karno']
    """
    levels = read_probs(alphas, "alphas")
    if len(levels) != 4:
        raise OptionError(f"alphas={alphas!r} must have a level for each of the four stages.")
    if model is not None and not callable(model):
        raise OptionError("model must be a function that fits, as in model=sf.survreg.")
    with held_warnings() as caught:
        full = (model or coxph)(formula, data, **options)
    _check_likelihood(full, "collett")
    for warning in caught:  # those about the data still hold; those about this fit do not
        if str(warning) not in full.notes:
            warn(str(warning))
    _refuse_design(full)
    search = TermSearch(full, None, keep, check_flag("progress", progress))
    passed = []
    for key, alone in search.moves(search.keep, False, list(search.terms)):
        _, _, pvalue = search.change(search.keep, alone)
        if pvalue < levels[0]:
            passed.append(key)
        search.record(search.keep, alone, stage=1)
        search.history[-1]["action"] = "pass" if key in passed else "fail"
    failed = [key for key in search.terms if key not in passed]
    keys = _by_pvalue(search, search.keep + passed, drop=True, add=[], alpha=levels[1], stage=2)
    keys = _by_pvalue(search, keys, drop=False, add=failed, alpha=levels[2], stage=3)
    keys = _by_pvalue(search, keys, drop=True, add=list(search.terms), alpha=levels[3], stage=4)
    if check_flag("interactions", interactions):
        plain = [k for k in keys if len(k) == 1 and not special_name(search.terms[k][0])]
        for a, b in combinations(plain, 2):
            search.terms.setdefault(a | b, search.terms[a] + search.terms[b])
        keys = _by_pvalue(search, keys, drop=True, add=list(search.terms), alpha=levels[3], stage=4)
    return search.finish(keys)


def _by_pvalue(
    search: TermSearch, keys: list[Key], drop: bool, add: list[Key], alpha: float, stage: int
) -> list[Key]:
    """Drop the least significant term, or else add the most, until neither passes `alpha`."""
    visited = {frozenset(keys)}
    while True:
        tried = [
            (search.change(keys, m)[2], m)
            for _, m in search.moves(keys, drop, add)
            if frozenset(m) not in visited
        ]
        # Negating p makes the least significant drop the minimum, as the best addition is.
        drops = [(-p, m) for p, m in tried if len(m) < len(keys) and p >= alpha]
        options = drops or [(p, m) for p, m in tried if len(m) > len(keys) and p < alpha]
        if not options:
            return keys
        before = keys
        keys = min(options, key=lambda option: option[0])[1]
        search.record(before, keys, stage=stage)
        visited.add(frozenset(keys))
