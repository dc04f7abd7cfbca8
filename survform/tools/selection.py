"""Choosing terms: stepwise by an information criterion, and Collett's procedure."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

from survform.data.arguments import read_probs, read_time
from survform.errors import (
    OptionError,
    check_choice,
    check_flag,
    held_warnings,
    warn,
)
from survform.formula.evaluate import special_name
from survform.habits import advising
from survform.tools.likelihood_results import LikelihoodResults
from survform.tools.search import Key, TermSearch


def _check_likelihood(fit: Any, verb: str) -> None:
    if not isinstance(fit, LikelihoodResults):
        raise OptionError(f"{verb} needs a fit that has a likelihood, not a {type(fit).__name__}.")


def _refuse_design(fit: Any) -> None:
    if fit.model.sample.designed:
        raise OptionError(
            "Selection goes by the likelihood, which ignores the design of the weights. Use "
            "drop1(), add1() or anova(), whose tests allow for it."
        )


@advising
def step(
    fit: Any,
    scope: str | Sequence[str] | None = None,
    direction: str = "both",
    k: float = 2,
    keep: str | Sequence[str] = (),
    *,
    progress: bool = False,
) -> LikelihoodResults:
    """Add or drop one term at a time, while -2 loglik + k * parameters falls.

    An interaction never stays without its margins. Every model uses the same rows: those that
    are complete in the whole scope. Returns the chosen fit, with the steps in `history`.

    Parameters
    ----------
    scope : more terms that may enter, as a list or a formula (``"~ . + x + z"``, ``"~ .^2"``)
    direction : "both", "backward" or "forward"
    k : the price of a parameter: 2 for AIC, log(events) for BIC
    keep : terms that are always in the model. Strata, clusters and offsets always are.
    """
    _check_likelihood(fit, "step")
    check_choice("direction", direction, ("both", "backward", "forward"))
    if (price := read_time(k, "k")) < 0:
        raise OptionError(f"k={k} must not be negative.")
    _refuse_design(fit)
    search = TermSearch(fit, scope, keep, check_flag("progress", progress))
    keys = list(dict.fromkeys(search.start + search.keep))
    if direction != "both" and (len(search.terms) > len(keys)) != (direction == "forward"):
        raise OptionError("Forward selection needs new terms in scope=, and backward can use none.")

    def criterion(model: list[Key]) -> float:
        return price * search.score(model).size - 2 * search.score(model).loglik

    search.record(keys, keys, price)
    visited = {frozenset(keys)}
    while True:
        moves = search.moves(
            keys, direction != "forward", list(search.terms) * (direction != "backward")
        )
        # A term that is wholly aliased goes first, at no cost.
        idle = [m for _, m in moves if len(m) < len(keys) and search.change(keys, m)[1] == 0]
        better = idle[-1:] or [m for _, m in moves if criterion(m) < criterion(keys) - 1e-7]
        better = [model for model in better if frozenset(model) not in visited]
        if not better:
            return search.finish(keys)
        before, keys = keys, min(better, key=criterion)
        search.record(before, keys, price)
        visited.add(frozenset(keys))


@advising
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
    """Choose among the formula's terms in Collett's four stages, by likelihood-ratio tests.

    1. Screen each term alone. 2. Drop from those that passed, backward. 3. Add from those that
    did not, forward. 4. Drop and add among all, until nothing changes. Returns the chosen fit,
    with the steps in `history`. Every model uses the rows complete in the whole formula.

    Parameters
    ----------
    alphas : the significance level of each stage
    interactions : in the last stage, also try the products of pairs of the chosen terms
    keep : terms that are always in the model
    model : the verb that fits, by default `coxph`; it gets `options`, such as `weights`
    """
    levels = read_probs(alphas, "alphas")
    if len(levels) != 4:
        raise OptionError(f"alphas={alphas!r} must have a level for each of the four stages.")
    if model is not None and not callable(model):
        raise OptionError("model must be a function that fits, as in model=sf.survreg.")
    with held_warnings() as caught:
        full = (model or importlib.import_module("survform").coxph)(formula, data, **options)
    _check_likelihood(full, "collett")
    for warning in caught:  # those about the data still hold; those about this fit do not
        if str(warning) not in full.notes:
            warn(str(warning))
    _refuse_design(full)
    search = TermSearch(full, None, keep, check_flag("progress", progress))
    passed = []
    for key, alone in search.moves(search.keep, False, list(search.terms)):
        passed += [key] * int(search.change(search.keep, alone)[2] < levels[0])
        search.record(search.keep, alone, stage=1)
        search.history[-1]["action"] = "pass" if key in passed else "fail"
    keys = _by_pvalue(search, search.keep + passed, True, [], levels[1], 2)
    keys = _by_pvalue(
        search, keys, False, [k for k in search.terms if k not in passed], levels[2], 3
    )
    keys = _by_pvalue(search, keys, True, list(search.terms), levels[3], 4)
    if check_flag("interactions", interactions):
        plain = [k for k in keys if len(k) == 1 and not special_name(search.terms[k][0])]
        for a, b in combinations(plain, 2):
            search.terms.setdefault(a | b, search.terms[a] + search.terms[b])
        keys = _by_pvalue(search, keys, True, list(search.terms), levels[3], 4)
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
        drops = [(-p, m) for p, m in tried if len(m) < len(keys) and p >= alpha]
        options = drops or [(p, m) for p, m in tried if len(m) > len(keys) and p < alpha]
        if not options:
            return keys
        before, keys = keys, min(options, key=lambda option: option[0])[1]
        search.record(before, keys, stage=stage)
        visited.add(frozenset(keys))
