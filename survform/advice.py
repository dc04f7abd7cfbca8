"""What to write instead, for those who bring the arguments and attributes of R."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

from survform.errors import DataError, OptionError, listing, suggestion

P = ParamSpec("P")
T = TypeVar("T")

# R's argument, and those of ours that may stand for it, the likeliest first.
_SYNONYMS = {
    "method": ("ties", "test", "estimator", "weighting"),
    "type": ("kind", "estimator", "baseline"),
    "ctype": ("baseline", "estimator"),
    "stype": ("baseline", "estimator"),
    "error": ("variance",),
    "iter_max": ("maxiter",),
    "iter": ("maxiter",),
    "control": ("maxiter",),
    "na_action": ("missing",),
    "data": ("newdata",),
    "newdata": ("data",),
    "p": ("probs",),
    "conditional_after": ("start_time",),
    "start": ("start_time",),
    "nsim": ("n_sim",),
    "rmean": ("tau",),
    "ymax": ("tau",),
    "failcode": ("cause",),
    "etype": ("cause",),
    "distribution": ("dist",),
    "risk_table": ("at_risk",),
    "pval": ("pvalue",),
    "mark_time": ("censor",),
    "conf_int": ("ci",),
    "robust": ("variance",),
}
# R's arguments that have no synonym, and what to do without them.
_LEVEL = "Write alpha=0.05 for 95% intervals, or alpha=0.1 for 90%."
_KEPT = "Remove it: a fit always keeps its rows."
_ARGUMENTS = {
    **dict.fromkeys(("conf_int", "conf_level", "level"), _LEVEL),
    **dict.fromkeys(("x", "y", "model"), _KEPT),
    "times": "For curves at chosen times, write curves.at(times).",
    "rmean": "For the restricted mean, write curves.rmst(tau).",
    "se_fit": "For standard errors, use get_prediction(); curves always have them.",
    "strata": "Write strata(...) in the formula.",
    "offset": "Write offset(...) in the formula.",
    "nocenter": "Remove it, and choose the centre in predict(reference=) or basehaz(centered=).",
    **dict.fromkeys(("xlab", "ylab", "main"), "Write plot().set(xlabel=, ylabel=, title=)."),
}
# The attributes of R, lifelines and scikit-learn, and ours for each.
_ATTRIBUTES = {
    **dict.fromkeys(("coef", "coefficients", "coefs", "coef_", "params_"), "params"),
    **dict.fromkeys(("var", "vcov"), "cov_params()"),
    **dict.fromkeys(("loglik", "logLik"), "llf"),
    **dict.fromkeys(("resid", "residual"), "residuals()"),
    **dict.fromkeys(("linear_predictors", "fitted", "fittedvalues"), "predict()"),
    **dict.fromkeys(("surv", "time", "n_risk", "n_event", "std_err"), "to_frame()"),
    **dict.fromkeys(("chisq", "chi2"), "statistic"),
    **dict.fromkeys(("p", "p_value"), "pvalue"),
    **dict.fromkeys(("obs", "exp"), "table"),
    "se": "bse",
    "confint": "conf_int()",
    "AIC": "aic",
    "BIC": "bic",
    "n": "nobs",
    "nevent": "n_events",
    "print_summary": "summary()",
}


class UnknownArgument(OptionError, TypeError):
    """A keyword that the function does not have."""


def unknown_argument(function: str, name: str, known: Collection[str]) -> UnknownArgument:
    """The error for the keyword `name`, with what to write instead."""
    key = name.replace(".", "_")
    ours = [word for word in (key, *_SYNONYMS.get(key, ())) if word in known]
    if ours:
        advice = f"Write {ours[0]}= instead."
    elif key in _ARGUMENTS and (_ARGUMENTS[key] != _LEVEL or "alpha" in known):
        advice = _ARGUMENTS[key]
    elif key in _ARGUMENTS or key == "alpha":
        advice = "Give alpha=0.05 (for 95%) to the call that makes the intervals or the curves."
    else:
        advice = f"{suggestion(name, known)} It takes {listing(known, 30) or 'none'}.".lstrip()
    return UnknownArgument(f"{function}() has no argument {name}=. {advice}")


def unknown_attribute(owner: object, name: str) -> AttributeError:
    """The error for a missing attribute, with what to write instead."""
    known = [word for word in dir(owner) if not word.startswith("_")]
    ours = _ATTRIBUTES.get(name, "")
    advice = f" Write .{ours} instead." if ours.strip("()") in known else suggestion(name, known)
    return AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}.{advice}")


def within_memory(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function answer a lack of memory with advice."""
    name = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            asked = str(error).partition(" for an array")[0]  # NumPy's "Unable to allocate 8 GiB"
        detail = f" ({asked})" if asked else ""
        # Raised out here, it does not keep the arrays of the failed call alive.
        raise DataError(
            f"{name}() ran out of memory{detail}. Use fewer rows, columns or "
            "times at once, or round the times so that fewer are distinct."
        )

    return guarded


def _leaving_no_figure(function: Callable[P, T]) -> Callable[P, T]:
    """Make a plot that fails close the figure that it opened, which a notebook would show."""

    def open_figures() -> set[int]:
        pyplot = sys.modules.get("matplotlib.pyplot")
        return set() if pyplot is None else set(pyplot.get_fignums())

    def tidy(*args: P.args, **kwargs: P.kwargs) -> T:
        before = open_figures()
        try:
            return function(*args, **kwargs)
        except BaseException:
            for number in open_figures() - before:
                sys.modules["matplotlib.pyplot"].close(number)
            raise

    return tidy


def with_advice(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function answer an unknown keyword, or a lack of memory, with advice."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    guarded = within_memory(function)
    if "ax" in known or function.__name__.startswith("plot"):
        guarded = _leaving_no_figure(guarded)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            # predict takes any keyword, but these of R's predict() still deserve their advice.
            habit = "kind" in known and name in ("type", "se_fit", "data", "p")
            if name not in known and (habit or not takes_any):
                raise unknown_argument(function.__name__, name, [k for k in known if k != "self"])
        return guarded(*args, **kwargs)

    return checked
