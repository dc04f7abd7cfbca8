"""The differences from R that are understood. Each rule's docstring is its reason.

A rule says exactly where it applies. Where the numbers differ, it also works out what survform's
should be, by brute force or from R's, so that it cannot hide a second fault.
"""

from dataclasses import replace

import numpy as np

import survform as sf
from tests.against_r import direct
from tests.against_r.comparison import same, unequal
from tests.against_r.outcomes import from_survform

RULES = []
CURVES = ("coxph", "survfit", "aalen_johansen")
COX = ("coxph", "exact", "clogit", "multistate_cox")
LIMITS = ("lower", "upper", "quantile lower", "quantile upper")


def rule(families, *names):
    """Register a rule for some families' quantities; without names, for all of them."""

    def register(function):
        RULES.append((np.atleast_1d(families).tolist(), names, function))
        return function

    return register


def excuse(c):
    """The name of the first rule that explains a comparison."""
    for families, names, function in RULES:
        if c.case.family in families and (c.name in names or not names):
            with np.errstate(all="ignore"):
                if function(c):
                    return function.__name__.replace("_", " ")
    return None


def right(c, truth, rtol=1e-6):
    """Whether survform has the value `truth`, wherever it has one."""
    return c.got is not None and same(
        c.got, np.where(np.isnan(c.got), np.nan, np.ravel(truth)), rtol
    )


def follows_from(c, name, cause):
    """Whether `cause` explains a difference in the quantity from which this one is computed."""
    other = c.about(name)
    return other.aligned and not other.agrees and cause(other)


# Fits that have no finite maximum, or that one side refuses


@rule((*COX, "survreg", "crr"), "fit")
def r_is_silent_about_an_infinite_estimate(c):
    """R reaches the same likelihood far away, or calls the column aliased. survform warns."""
    params, loglik = c.about("params"), c.about("loglik")
    if not (c.ours.warned("may be infinite", "did not converge") and params.aligned):
        return False
    gain = loglik.got[1] - loglik.want[1]
    overflowed = (np.abs(params.want) > 100).any()
    return not same(params.got, params.want, 1e-2) and (-1e-5 < gain < 1e-2 or overflowed)


@rule("multistate_cox", "fit")
def r_overflows_on_calendar_years(c):
    """Its robust variance is then infinite. survform's fit is that of centred years."""
    if "infinite argument" not in c.theirs.error("fit") or "year" not in c.case.words:
        return False
    centred = replace(c.case, data=c.case.data.assign(year=c.case.data.year - 2005))
    return right(c.about("params"), direct.refit(sf.coxph, centred).params)


@rule(("coxph", "survreg", "multistate_cox"))
def a_robust_variance_of_zero(c):
    """R reports rounding error, and tests with it. survform gives NaN, and warns."""
    if not (c.ours.warned("has no robust variance") and c.aligned):
        return False
    return c.differs_only(np.isnan(c.got))


@rule("coxph")
def r_stops_on_a_curve_in_tiny_strata(c):
    """It gives an internal error, so there is nothing to compare."""
    tiny = "strata" in c.case.words and len(c.case.used) <= 12
    return tiny and "invalid 'times' argument" in c.theirs.error(c.name)


@rule(COX, "fit")
def r_stops_at_an_overflow(c):
    """On the way to an infinite estimate. survform returns an unconverged fit, and warns."""
    stopped = any(text in c.theirs.error("fit") for text in ("exp overflow", "NA/NaN/Inf"))
    return stopped and c.ours.warned("not converge", "infinite")


@rule("crr", "fit")
def crr_stops_at_a_singular_matrix(c):
    """survform gives NaN for an aliased column, or warns of an infinite estimate."""
    return "singular" in c.theirs.error("fit") and c.ours.warned(
        "cannot be estimated", "infinite", "not converge"
    )


@rule((*COX, "survreg", "crr", "cuminc", "concordance", "survdiff"), "fit")
def no_events(c):
    """R returns NA coefficients. survform raises an error."""
    return "no events" in c.ours.error("fit") and not c.case.used.d.any()


@rule(("survfit", "coxph", "survreg", "aalen_johansen"), "fit")
def one_cluster(c):
    """A robust variance from one cluster is zero in R. survform raises an error."""
    if "one cluster" not in c.ours.error("fit"):
        return False
    curves = c.case.family in ("survfit", "aalen_johansen")
    groups = direct.groups(c.case) if curves else [direct.rows_of(c.case)]
    return any(rows.unit.nunique() == 1 for rows in groups)


@rule((*COX, "survreg"), "fit")
def r_misses_an_aliased_column(c):
    """R gives it a coefficient, for no gain in likelihood. survform gives NaN, and warns."""
    params, loglik = c.about("params"), c.about("loglik")
    more = params.aligned and np.isnan(params.got).sum() > np.isnan(params.want).sum()
    return more and same(loglik.got, loglik.want)


@rule("survreg", "fit")
def survreg_hides_an_aliased_coefficient(c):
    """R prints NA for it but fits with its starting value, which shifts the other coefficients."""
    aliased = c.ours.warned("cannot be estimated") and c.ours.values["converged"]
    return aliased and c.about("loglik").agrees and c.about("fitted lp").agrees


@rule((*COX, "survreg"), "fit")
def r_runs_out_of_iterations(c):
    """R says so, and its likelihood is below survform's."""
    loglik = c.about("loglik")
    stopped = c.theirs.warned("Ran out of iterations") and loglik.aligned
    return stopped and loglik.got[1] > loglik.want[1]


@rule("survdiff", "fit")
def nothing_tells_the_groups_apart(c):
    """R gives a chi-square of 0 on 0 degrees of freedom. survform raises an error."""
    return "cannot be compared" in c.ours.error("fit") and same(c.about("statistic").want, 0.0)


@rule(("coxph", "concordance"), "concordance", "fit")
def no_comparable_pair(c):
    """R's concordance is NaN, with an error of 0. survform's is NaN, or refused."""
    want = c.want if c.name == "concordance" else c.about("estimate").want
    missing = "no pair" in c.ours.error("fit") or (c.aligned and np.isnan(c.got).all())
    return missing and want is not None and np.isnan(want[0])


@rule(COX, "wald", "score")
def singular_robust_variance(c):
    """With too few clusters R tests what it can, on the full df. survform gives NaN, and warns."""
    return c.got is not None and np.isnan(c.got).all() and c.ours.warned("is undefined")


# Cox models


@rule("coxph")
def r_has_no_curve_without_main_effects(c):
    """R refuses a curve for an interaction whose main effect is not in the model."""
    return "without the lower order effect" in c.theirs.error(c.name)


@rule("coxph", "risk se")
def error_of_a_risk_score(c):
    """R multiplies the error of the linear predictor by sqrt(risk); the delta method, by risk."""
    return right(c, c.theirs.values["lp se"] * c.ours.values["risk"])


@rule("coxph", "lp", "fitted lp", "risk")
def r_sometimes_centres_the_offset(c):
    """R subtracts the mean offset in some calls of predict, and not in others. survform never."""
    mean = direct.rows_of(c.case).o.mean()
    return c.aligned and right(c, c.want * np.exp(mean) if c.name == "risk" else c.want + mean)


@rule("coxph", "score")
def r_drops_the_offset_from_the_robust_score_test(c):
    """Its variance is computed at a linear predictor of zero, and not at the offset."""
    return "offset" in c.case.words and right(c, direct.robust_score_test(c.case))


@rule("coxph", "expected", "expected se")
def expected_events_with_an_offset(c):
    """For new rows, R's expected numbers do not match those of the same rows in the fit."""
    return "offset" in c.case.words and right(
        c, direct.expected_events(c.case)[int("se" in c.name)]
    )


@rule("coxph", "expected se")
def error_of_expected_events_after_late_entry(c):
    """R subtracts the variances at the two ends, which leaves out their covariance."""
    return "start" in c.case.words and right(c, direct.expected_events(c.case)[1])


@rule("coxph", "martingale residuals", "deviance residuals", "partial residuals", "fitted expected")
def r_loses_the_martingale_residuals(c):
    """With late entry and very large coefficients, R's lose some digits or all."""
    mine = c.about("fitted expected")
    lost = "start" in c.case.words and not mine.agrees
    return lost and right(mine, direct.cox(c.case)[3].expected, 1e-9)


@rule("coxph", "scaledsch residuals")
def r_stops_when_every_column_is_aliased(c):
    """survform's residuals are then NaN."""
    return "colnames" in c.theirs.error(c.name) and np.isnan(c.ours.values["params"]).all()


@rule("coxph", "concordance")
def r_breaks_ties_in_risk_by_rounding(c):
    """Linear predictors that are equal but for rounding error are tied in survform."""
    return c.aligned and same(c.got[0], direct.harrell(c.case)) and not same(c.got[0], c.want[0])


@rule(("coxph", "survreg"), "deviance residuals")
def square_root_of_rounding_error(c):
    """A deviance of zero comes out as +-1e-16, whose root is 1e-8, or NaN in R."""
    zero = c.aligned and (np.abs(c.got) < 1e-6) & ~(np.abs(c.want) > 1e-6) & unequal(c.got, c.want)
    return np.any(zero) and ((rest := c.apart_from(zero)).agrees or excuse(rest))


@rule("survreg", "deviance residuals")
def deviance_under_the_t_law(c):
    """R adds -4 log f(0) to the square of each exact row's, and turns the sign of those far out."""
    if not c.aligned or c.case.options["dist"] != "t":
        return False
    excess = np.nan_to_num(c.want**2 - c.got**2)  # at an interval, R's can be NaN
    return (np.isclose(excess, 0, atol=1e-4) | np.isclose(excess, -4 * np.log(3 / 8), 1e-3)).all()


@rule("aalen_johansen", "fit")
def r_stops_at_arcsine_limits_of_states(c):
    """It gives an internal error, so there is nothing to compare."""
    return c.case.options["conf_type"] == "arcsin" and bool(c.theirs.error("fit"))


@rule("coxph", "survival", "std_err", *LIMITS)
def kalbfleisch_prentice_when_all_fail(c):
    """The curve falls to exactly 0. R's search for the root ends near 0, or at NaN."""
    ours, counts = c.ours.values.get("survival"), c.ours.values.get("counts")
    if c.case.extra["baseline"] != "kalbfleisch-prentice" or not c.aligned:
        return False
    ended = np.cumsum(np.isclose(counts[1::4], counts[2::4]) & (counts[2::4] > 0)) > 0
    if c.name.startswith("quantile"):
        return follows_from(c, c.name.split()[1], kalbfleisch_prentice_when_all_fail)
    return ended.any() and not ours[ended].any() and c.differs_only(ended)


@rule("coxph", "zph")
def cox_zph_stops_at_a_singular_matrix(c):
    """R stops if a column is aliased, or has no trend to test. survform tests the others."""
    if c.got is None or c.want is not None:
        return False
    fewer = c.got[-1] < len(c.ours.values["params"])
    return fewer and any(text in c.theirs.error("zph") for text in ("singular", "dimnames"))


@rule("multistate_cox", "probability")
def state_probabilities_under_efrons_rule(c):
    """survival 3.5's multi-state hazards are not those of its own fits of single transitions."""
    return c.case.options["ties"] == "efron" and right(c, direct.state_predictions(c.case))


@rule("multistate_cox", "probability")
def r_stops_on_predicted_states(c):
    """It does for some small strata, and for calendar years as a covariate."""
    stopped = any(text in c.theirs.error(c.name) for text in ("dimensions", "transition matrix"))
    return stopped and right(c, direct.state_predictions(c.case))


# Curves


def probabilities(c):
    return c.ours.values.get("survival", c.ours.values.get("probability"))


@rule(CURVES, *LIMITS)
def limits_of_a_certain_probability(c):
    """Where a probability is 0 or 1 with no error, R's limits can be NA. survform's equal it."""
    if c.name.startswith("quantile"):
        cause = follows_from(c, c.name.split()[1], limits_of_a_certain_probability)
        return cause and right(c, direct.first_crossings(c, c.ours))
    p = probabilities(c)
    certain = c.aligned and np.isnan(c.want) & np.isclose(c.got, p) & np.isclose(p, p.round())
    return c.differs_only(certain)


@rule("survfit", *LIMITS)
def r_ends_a_curve_at_rounding_error(c):
    """With fractional weights, R's curve can end at 1e-17, which has limits, and not at 0."""
    if c.name.startswith("quantile"):
        return follows_from(c, c.name.split()[1], r_ends_a_curve_at_rounding_error)
    return c.differs_only((probabilities(c) == 0) & (c.theirs.values["survival"] != 0))


@rule("survfit", "at")
@rule("aalen_johansen", "probability", "std_err", "lower", "upper", "rmst")
def after_the_last_observation(c):
    """R carries a curve on. survform gives NaN, unless nobody is left to move."""
    if not c.aligned:
        return False
    times = c.case.times[-1:] if c.name == "rmst" else c.case.times
    after = np.ravel([times > rows.stop.max() for rows in direct.groups(c.case)])
    unknown = after.repeat(len(c.got) // len(after)) & np.isnan(c.got) & ~np.isnan(c.want)
    rest = c.apart_from(unknown)
    return unknown.any() and (rest.agrees or excuse(rest))


@rule(CURVES, "quantile lower", "quantile upper")
def a_limit_that_is_not_monotone(c):
    """If a limit crosses the level twice, R may give the later time. survform gives the first."""
    return c.aligned and right(c, direct.first_crossings(c, c.theirs))


@rule("survfit", "std_err", *LIMITS)
def robust_error_of_fleming_harrington(c):
    """R gives the error of the cumulative hazard as that of survival, and makes limits from it."""
    if c.name != "std_err":
        return follows_from(c, "std_err", robust_error_of_fleming_harrington)
    theirs = c.theirs.values
    return "estimator" in c.case.options and right(c, theirs["cumhaz_se"] * theirs["survival"])


@rule("survfit", "quantile lower", "quantile upper")
def quantile_limits_without_any_error(c):
    """A curve of one cluster is its own limits. R's for a quantile can be NA by rounding."""
    own = c.aligned and np.isnan(c.want) & (c.got == c.ours.values["quantile quantile"])
    return c.ours.warned("one cluster") and c.differs_only(own)


@rule("survfit", "rmst se")
def error_of_a_restricted_mean(c):
    """R always uses Greenwood's formula. survform uses the variance that the curve has."""
    options = c.case.options
    other = {"cluster", "estimator", "id"} & set(options) or options.get("weights") == "w"
    return other and right(c, direct.restricted_mean_errors(c.case))


@rule("survfit", "at n_risk")
def number_at_risk_between_late_entries(c):
    """R gives the number at the next observed time, which counts some who have yet to enter."""
    return "start" in c.case.words and right(c, direct.numbers_at_risk(c.case))


@rule("aalen_johansen", "std_err", "lower", "upper")
def clusters_of_multi_state_histories(c):
    """survival 3.5's errors are not the jackknife's when a cluster has several subjects."""
    if c.name != "std_err":
        return follows_from(c, "std_err", clusters_of_multi_state_histories)
    return "cluster" in c.case.options and right(c, direct.state_errors(c.case))


@rule("survdiff", "fit")
def survdiff_stops_at_a_singular_matrix(c):
    """R stops if strata cut some groups off from the rest. survform tests on fewer df."""
    groups = len(c.ours.values.get("table", ())) // 2
    return "singular" in c.theirs.error("fit") and groups and c.ours.values["df"] < groups - 1


@rule("cuminc")
def a_cause_only_in_rows_left_out(c):
    """survform lists it, with no incidence. Without those rows, the tables are the same."""
    if set(c.case.data.cause) - {0} == set(c.case.used.cause) - {0}:
        return False
    case = replace(c.case, data=c.case.used)
    rest = replace(c, case=case, ours=from_survform(case))
    return rest.agrees or excuse(rest)


@rule("cuminc", "gray")
def grays_test_with_a_singular_variance(c):
    """cmprsk gives -1 or rounding error. survform tests on fewer degrees of freedom."""
    groups = c.case.used["g" if "g" in c.case.words else "z"].nunique()
    return c.aligned and c.differs_only(c.ours.values["gray df"] < groups - 1)


@rule("cuminc", "incidence", "variance")
def incidence_after_everyone_has_failed(c):
    """cmprsk gives NA after the last time, and a variance of up to 1 to an incidence of 1."""
    if not c.aligned:
        return False
    p = c.ours.values["incidence"].reshape(c.case.used.cause.replace(0, np.nan).nunique(), -1)
    over = np.tile(np.isclose(p.sum(axis=0), 1), len(p))
    return c.differs_only((p.ravel() == 1) | (np.isnan(c.want) & over))


# Parametric models


@rule("survreg", "lp", "response", "quantile", "response se", "quantile se")
def survreg_drops_the_offset_of_new_rows(c):
    """survival 3.5 leaves the offset out of predictions for new data."""
    if "offset" not in c.case.words or not c.aligned:
        return False
    offset = np.repeat(c.case.new.o.to_numpy(), len(c.got) // len(c.case.new))
    logged = c.name != "lp" and c.case.options["dist"] not in (
        "gaussian",
        "logistic",
        "extreme",
        "t",
    )
    return right(c, c.want * np.exp(offset) if logged else c.want + offset)


@rule("survreg", "cov", "lp se", "response se", "quantile se")
def survreg_sandwich_with_weights_or_intervals(c):
    """survival 3.5 leaves the weights out of it, and builds it from the dfbeta below."""
    if c.name != "cov":
        return follows_from(c, "cov", survreg_sandwich_with_weights_or_intervals)
    options = c.case.options
    affected = "weights" in options or "interval2" in c.case.words
    robust = "cluster" in options or "robust" in options
    return affected and robust and right(c, direct.Parametric(c.case)._sandwich_of(), 1e-4)


@rule("survreg", "working residuals")
def working_residual_of_a_certain_row(c):
    """Where a censored row's probability is 1 to within 1e-300, survform's is 0 / 0."""
    return c.aligned and c.differs_only(
        np.isnan(c.got) & (c.ours.values["deviance residuals"] == 0)
    )


@rule("survreg", "loglik", "anova")
def survreg_stops_short_in_its_null_model(c):
    """With strata, R's fit of the intercept alone can end below the maximum, without a word."""
    if not (c.aligned and c.differs_only(np.arange(len(c.got)) == 0) and c.got[0] > c.want[0]):
        return False
    return same(c.got[-1] - c.got[0], direct.gain_over_the_null(c.case))


@rule("survreg", "dfbeta residuals")
def dfbeta_of_an_interval(c):
    """R's derivative of an interval's likelihood by the log scale is wrong."""
    return "interval2" in c.case.words and right(c, direct.Parametric(c.case).dfbeta(), 1e-4)


@rule("survreg", "response residuals", "deviance residuals")
def centre_of_an_interval(c):
    """R measures from an approximate centre; survform from the location that fits best."""
    if "interval2" not in c.case.words or not c.aligned:
        return False
    truth = direct.Parametric(c.case).interval_residuals(c.name.split()[0])
    if c.case.options["dist"] == "t" and "deviance" in c.name:  # whose sign follows R, and warns
        truth = np.copysign(truth, c.got)
    return not (unequal(c.got, c.want) & unequal(c.got, truth, 1e-4)).any()
