"""What to write instead, for those who bring the names of R, lifelines or scikit-survival.

The tests run each piece of code that this advice shows.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

from survform.errors import DataError, OptionError, listing, suggestion
from survform.interchange import read_once

P = ParamSpec("P")
T = TypeVar("T")

_TABLES = ("data", "newdata", "base", "updates")
"""The arguments of public functions that take a table."""
_HABITS_OF_PREDICT = ("type", "se_fit", "se.fit", "data", "df", "X", "p", "conditional_after")


def _each(names: str, advice: T) -> dict[str, T]:
    """The same `advice` for each of several `names`, which spaces separate."""
    return dict.fromkeys(names.split(), advice)


# An argument of R or lifelines, and those of ours that may stand for it, the likeliest first.
_SYNONYMS: dict[str, tuple[str, ...]] = {
    "method": ("ties", "test", "estimator", "weighting"),
    "type": ("kind", "estimator", "baseline"),
    **_each("ctype stype", ("baseline", "estimator")),
    **_each("error robust", ("variance",)),
    **_each("iter_max iter control max_iter", ("maxiter",)),
    "na_action": ("missing",),
    **_each("data df X", ("newdata", "data")),
    "newdata": ("data",),
    "p": ("probs",),
    **_each("rmean ymax", ("tau",)),
    **_each("failcode etype state states event_of_interest", ("cause",)),
    "distribution": ("dist",),
    **_each("weights_col sample_weight", ("weights",)),
    "cluster_col": ("cluster",),
    "id_col": ("id",),
    "weightings": ("weighting",),
    "time_transform": ("transform",),
    "initial_point": ("init",),
    "show_progress": ("progress",),
    "random_state": ("seed",),
    **_each("B R", ("n_boot",)),
    **_each("timeline t", ("times",)),
    # Plots
    **_each("risk_table at_risk_counts", ("at_risk",)),
    "pval": ("pvalue",),
    **_each("mark_time show_censors", ("censor",)),
    **_each("conf_int ci_show", ("ci",)),
    **_each("col color palette", ("colors",)),
    **_each("lty linetype linestyle ls", ("linestyles",)),
    **_each("label legend_labs", ("labels",)),
    **_each("break_time_by break_x_by", ("breaks",)),
    "surv_median_line": ("median",),
    "facet_by": ("by",),
    "main": ("title",),
    "xlab": ("xlabel",),
    "ylab": ("ylabel",),
}
# Arguments that have no synonym, or whose synonym means something a little different.
_LEVEL = "Write alpha=0.05 for 95% confidence intervals, or alpha=0.1 for 90%."
_ARGUMENTS = {
    **_each("conf_int conf_level level", _LEVEL),
    **_each("x y model", "Remove it: a fit always keeps its rows."),
    **_each("times timeline", "For curves at chosen times, write `curves.at(times)`."),
    "rmean": "For the restricted mean, write `curves.rmst(tau)`.",
    "se_fit": "For standard errors, use `fit.get_prediction(new)`; curves always have them.",
    "strata": "Write strata(...) in the formula.",
    "offset": "Write offset(...) in the formula.",
    "nocenter": "Remove it: in R it only chooses which columns are centred while fitting.",
    **_each(
        "duration_col event_col durations event_observed",
        "The formula names the time and the status, as in "
        "`sf.coxph('Surv(time, status) ~ age', data)`.",
    ),
    **_each(
        "entry entry_col start_col stop_col",
        "The formula names the entry time, as in `sf.coxph('Surv(start, time, status) ~ age', "
        "data)`.",
    ),
    **_each(
        "penalizer l1_ratio",
        "For a penalised Cox model, write `sf.CoxPH.from_formula(formula, data)"
        ".fit_regularized(0.1, 0.5, standardize=True)`, with the penalizer and then the l1_ratio.",
    ),
    "conditional_after": "For patients who have survived to a time, write `fit.predict(new, "
    "'survival', times=365, start_time=100)`. The times count from the origin, and not from "
    "start_time as in lifelines.",
    "influence": "Remove it, and ask the result: `fit.influence()` for a regression, or "
    "`sf.pseudo(curves, times)` for the pseudo-values of curves.",
    "parms": "The degrees of freedom of the t distribution are df=, as in "
    "`sf.survreg(formula, data, dist='t', df=8)`.",
    "timefix": "Write it in the response, as in "
    "`sf.survfit('Surv(time, status, timefix=FALSE) ~ 1', data)`.",
    "singular_ok": "Remove it: an aliased column always gets NaN, with a warning.",
    "extend": "Remove it: `curves.at(times)` gives a row for every time.",
    "xscale": "Change the unit in the formula, as in "
    "`sf.survfit('Surv(time / 365.25, status) ~ sex', data).plot(time_unit='years')`.",
}
# The attributes of R, lifelines and scikit-learn, and ours for each, the likeliest first.
_ATTRIBUTES: dict[str, tuple[str, ...]] = {
    **_each("coef coefficients coefs coef_ params_", ("params",)),
    **_each("var vcov variance_matrix_", ("cov_params()",)),
    **_each("loglik logLik log_likelihood_", ("llf",)),
    **_each("linear_predictors fitted fittedvalues", ("predict()",)),
    **_each("surv time n_risk n_event std_err pstate", ("to_frame()",)),
    **_each("survival_function_ event_table timeline cumulative_density_", ("to_frame()",)),
    **_each("table tidy summary_frame to_pandas to_dataframe", ("to_frame()",)),
    **_each("chisq chi2 test_statistic", ("statistic",)),
    **_each("p p_value", ("pvalue", "pvalues")),
    **_each("obs exp", ("to_frame()",)),
    **_each("se standard_errors_", ("bse",)),
    **_each("confint confidence_intervals_ confidence_interval_", ("conf_int()", "to_frame()")),
    **_each("AIC AIC_ AIC_partial_", ("aic",)),
    **_each("BIC BIC_", ("bic",)),
    "n": ("nobs",),
    "nevent": ("n_events",),
    "print_summary": ("summary()",),
    "hazard_ratios_": ("hazard_ratios()",),
    "concordance_index_": ("concordance()",),
    "log_likelihood_ratio_test": ("lr_test()",),
    "baseline_cumulative_hazard_": ("basehaz()",),
    "baseline_survival_": ("survfit()",),
    "median_survival_time_": ("median()",),
    "percentile": ("quantile(0.25)",),
    "cumulative_hazard_": ("cumhaz()",),
    "smoothed_hazard_": ("hazard()",),
    **_each("survival_function_at_times cumulative_density_at_times", ("at(times)",)),
    "predict": ("at(times)",),
    "predict_survival_function": ("predict(new, 'survival', times=times)",),
    "predict_cumulative_hazard": ("predict(new, 'cumhaz', times=times)",),
    "predict_partial_hazard": ("predict(new, 'risk')",),
    "predict_log_partial_hazard": ("predict(new, 'lp')",),
    **_each("predict_median predict_percentile", ("predict(new, 'quantile', probs=0.5)",)),
    "plot": ("plot_forest()",),
    "plot_survival_function": ("plot()", "survfit(new).plot()"),
    "plot_partial_effects_on_outcome": ("survfit(new).plot()",),
    "plot_cumulative_density": ("plot(fun='event')",),
    "plot_cumulative_hazard": ("plot(fun='cumhaz')",),
    "plot_loglogs": ("plot(fun='cloglog')",),
}
_COX = "'Surv(time, status) ~ age + sex', data"
_GROUPS = "'Surv(time, status) ~ sex', data"
_CAUSES = "'Surv(time, cause) ~ sex', data"
# The functions and classes of lifelines, scikit-survival and R, and a call that does the same.
_FUNCTIONS = {
    **_each("KaplanMeierFitter kaplan_meier_estimator kaplan_meier", f"sf.survfit({_GROUPS})"),
    **_each("NelsonAalenFitter nelson_aalen_estimator", f"sf.survfit({_GROUPS}).cumhaz()"),
    **_each("logrank_test multivariate_logrank_test logrank", f"sf.survdiff({_GROUPS})"),
    "compare_survival": f"sf.survdiff({_GROUPS})",
    **_each("pairwise_logrank_test pairwise_survdiff", f"sf.survdiff({_GROUPS}).pairwise()"),
    **_each("CoxPHFitter CoxPHSurvivalAnalysis PHReg cph cox", f"sf.coxph({_COX})"),
    "CoxTimeVaryingFitter": "sf.coxph('Surv(start, time, status) ~ age', data)",
    **_each("CoxnetSurvivalAnalysis glmnet", f"sf.CoxPH.from_formula({_COX}).fit_regularized(0.1)"),
    "coxphf": f"sf.coxph({_COX}, firth=True)",
    **_each("WeibullFitter WeibullAFTFitter psm flexsurvreg", f"sf.survreg({_COX})"),
    "ExponentialFitter": f"sf.survreg({_COX}, dist='exponential')",
    **_each("LogNormalFitter LogNormalAFTFitter", f"sf.survreg({_COX}, dist='lognormal')"),
    **_each("LogLogisticFitter LogLogisticAFTFitter", f"sf.survreg({_COX}, dist='loglogistic')"),
    **_each(
        "GeneralizedGammaFitter GeneralizedGammaRegressionFitter",
        f"sf.survreg({_COX}, dist='gengamma')",
    ),
    **_each("SplineFitter CRCSplineFitter flexsurvspline", f"sf.survreg({_COX}, dist='spline')"),
    "PiecewiseExponentialFitter": f"sf.survreg({_COX}, dist='piecewise', breaks=[365])",
    "find_best_parametric_model": f"sf.rank_distributions({_GROUPS})",
    "AalenJohansenFitter": f"sf.cuminc({_CAUSES})",
    "FGR": f"sf.crr({_CAUSES}, cause=1)",
    "AalenAdditiveFitter": f"sf.aareg({_COX})",
    **_each("proportional_hazard_test check_assumptions zph coxzph", "sf.cox_zph(fit)"),
    **_each("concordance_index concordance_index_censored cindex", "sf.concordance(fit)"),
    "concordance_index_ipcw": "sf.concordance(fit, method='uno')",
    **_each("cumulative_dynamic_auc brier_score Score timeROC", "sf.assess(fit, times)"),
    "k_fold_cross_validation": "sf.validate(fit, method='cv')",
    **_each("restricted_mean_survival_time rmst rmst2", "curves.rmst(tau)"),
    **_each("median_survival_times median", "curves.median()"),
    **_each("survSplit to_episodic_format", f"sf.surv_split({_COX}, cut=[365])"),
    "survcheck": "sf.surv_check('Surv(start, time, status) ~ 1', data, id='id')",
    "basehaz": "fit.basehaz()",
    "predict": "fit.predict(new)",
    "residuals": "fit.residuals()",
    "drop1": "fit.drop1()",
    "stepAIC": "sf.step(fit)",
    **_each("ggsurvplot ggsurvfit add_at_risk_counts", "curves.plot()"),
    "ggforest": "fit.plot_forest()",
    "ggcoxzph": "sf.cox_zph(fit).plot()",
    "termplot": "fit.plot_terms()",
    "nomogram": "fit.plot_nomogram(times)",
    "tbl_regression": "sf.regression_table(fit)",
    "tbl_survfit": f"sf.survival_table({_GROUPS}, times)",
    "svycoxph": f"sf.coxph({_COX}, weights=sf.Survey('weight'))",
    "mice": f"sf.impute({_COX})",
    **_each("load_lung lung", "sf.datasets.load('lung')"),
}
# Methods of lifelines that are functions here.
_METHODS = {"check_assumptions": "sf.cox_zph(fit)"}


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
        advice = (
            "Give alpha=0.05 (for 95%) to the call that makes the confidence intervals or the "
            "curves."
        )
    else:
        advice = f"{suggestion(name, known)} It takes {listing(known, 30) or 'none'}.".lstrip()
    return UnknownArgument(f"{function}() has no argument {name}=. {advice}")


def unknown_attribute(owner: object, name: str) -> AttributeError:
    """The error for a missing attribute, with what to write instead."""
    known = [word for word in dir(owner) if not word.startswith("_")]
    ours = [code for code in _ATTRIBUTES.get(name, ()) if code.partition("(")[0] in known]
    if ours:
        advice = f" Write .{ours[0]} instead."
    elif name in _METHODS:
        advice = f" Write {_METHODS[name]} instead."
    else:
        advice = suggestion(name, known)
    return AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}.{advice}")


def unknown_function(name: str, known: Collection[str]) -> AttributeError:
    """The error for a name that the package does not have, with what to write instead."""
    call = _FUNCTIONS.get(name)
    advice = f" Write {call} instead." if call else suggestion(name, known)
    return AttributeError(f"module 'survform' has no attribute {name!r}.{advice}")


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


def _reading_tables_once(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function get each of its tables through `read_once`."""
    parameters = inspect.signature(function).parameters.values()
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    places = [place for place, name in enumerate(positional) if name in _TABLES]

    def reading(*args: Any, **kwargs: Any) -> T:
        values = [read_once(value) if k in places else value for k, value in enumerate(args)]
        tables = {name: read_once(kwargs[name]) for name in _TABLES if name in kwargs}
        return function(*values, **(kwargs | tables))  # type: ignore[arg-type]

    return reading


def with_advice(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function answer an unknown keyword, or a lack of memory, with advice.

    It also reads a table that is a stream or a query, so that the function gets its rows.
    """
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    guarded = within_memory(function)
    if set(known) & set(_TABLES):
        guarded = _reading_tables_once(guarded)
    if "ax" in known or function.__name__.startswith("plot"):
        guarded = _leaving_no_figure(guarded)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            # predict takes any keyword, but those of R and lifelines still deserve their advice.
            habit = "kind" in known and name in _HABITS_OF_PREDICT
            if name not in known and (habit or not takes_any):
                raise unknown_argument(function.__name__, name, [k for k in known if k != "self"])
        return guarded(*args, **kwargs)

    return checked
