"""survform's side. Each family yields (name, function) for the quantities of theirs.R."""

from functools import cache

import numpy as np

import survform as sf

PROBS = [0.25, 0.5, 0.75]
LIMITS = ["lower", "upper"]


def fitted(verb, case):
    return verb(case.formula, case.data, **case.options)


def estimates(fit):
    yield "converged", lambda: fit.converged
    yield "params", lambda: fit.params
    yield "cov", fit.cov_params
    yield "loglik", lambda: [fit.llnull, fit.llf]


def cox_tests(fit):
    yield from estimates(fit)
    yield "n", lambda: [fit.nobs, fit.n_events]
    yield "wald", lambda: fit.wald_test().statistic
    yield "score", lambda: fit.score_test().statistic
    yield "lr", lambda: [fit.lr_test().statistic, fit.lr_test().df]


def pair(concordance):
    return [concordance.estimate, concordance.std_err]


def predictions(fit, name, new, kind, **options):
    yield name, lambda: fit.predict(new, kind, **options)
    yield f"{name} se", lambda: fit.get_prediction(new, kind, **options)["std_err"]


def coxph(case):
    fit, new, extra = fitted(sf.coxph, case), case.new, case.extra
    yield from cox_tests(fit)
    yield "naive se", lambda: fit.naive_bse
    yield "anova", lambda: sf.anova(fit)["loglik"]
    yield "drop1", lambda: np.sort(fit.drop1()["aic"])
    yield "concordance", lambda: pair(fit.concordance())
    for kind in ("martingale", "deviance", "score", "dfbeta", "dfbetas", "partial"):
        yield f"{kind} residuals", lambda kind=kind: fit.residuals(kind)
    for kind in ("schoenfeld", "scaledsch"):
        yield f"{kind} residuals", lambda kind=kind: np.sort(fit.residuals(kind), axis=0)
    yield "zph", lambda: sf.cox_zph(fit, extra["transform"]).table[["statistic", "df"]]
    for kind in ("lp", "risk"):
        yield from predictions(fit, kind, new, kind, reference=extra["reference"])
    yield "fitted lp", lambda: fit.predict(reference=extra["reference"])
    yield from predictions(fit, "terms", new, "terms")
    yield from predictions(fit, "expected", new, "expected")
    yield "fitted expected", lambda: fit.predict(kind="expected")
    yield "basehaz", lambda: fit.basehaz()[["time", "cumhaz"]]

    @cache
    def curve():
        return fit.survfit(new.head(1), extra["baseline"], conf_type=extra["conf_type"])

    yield from curve_tables(curve)


def curve_tables(curve):
    yield "counts", lambda: curve().to_frame()[["time", "n_risk", "n_event", "n_censor"]]
    for name in ("survival", "std_err", "cumhaz", "cumhaz_se", *LIMITS):
        yield name, lambda name=name: curve().to_frame()[name]
    for name in ("quantile", *LIMITS):
        yield f"quantile {name}", lambda name=name: curve().quantile(PROBS)[name]


def exact(case):
    yield from cox_tests(fitted(sf.coxph, case))


def clogit(case):
    yield from cox_tests(fitted(sf.clogit, case))


def survfit(case):
    fit = fitted(sf.survfit, case)
    yield from curve_tables(lambda: fit)
    if case.times[-1] > case.options.get("start_time", 0):
        yield "rmst", lambda: fit.rmst(case.times[-1])["rmst"]
        yield "rmst se", lambda: fit.rmst(case.times[-1])["std_err"]
    yield "at", lambda: fit.at(case.times)["survival"]
    yield "at n_risk", lambda: fit.at(case.times)["n_risk"]


def survdiff(case):
    test = fitted(sf.survdiff, case)
    yield "statistic", lambda: test.statistic
    yield "df", lambda: test.df
    yield "pvalue", lambda: test.pvalue
    yield "table", lambda: test.table[["observed", "expected"]]


def survreg(case):
    fit, new = fitted(sf.survreg, case), case.new
    yield from estimates(fit)
    yield "anova", lambda: sf.anova(fit)["loglik"]
    for kind in ("response", "deviance", "working", "dfbeta"):
        yield f"{kind} residuals", lambda kind=kind: fit.residuals(kind)
    for kind in ("lp", "response"):
        yield from predictions(fit, kind, new, kind)
    yield from predictions(fit, "quantile", new, "quantile", probs=PROBS)
    yield "fitted lp", lambda: fit.predict(kind="lp")


def by_time(table):
    return table.sort_values(["group", "time"], kind="stable")


def aalen_johansen(case):
    fit = fitted(sf.survfit, case)
    for name in ("probability", "std_err", *LIMITS):
        yield name, lambda name=name: by_time(fit.at(case.times))[name]
    yield "rmst", lambda: fit.rmst(case.times[-1])["rmst"]


def multistate_cox(case):
    fit = fitted(sf.coxph, case)
    yield from cox_tests(fit)
    yield (
        "probability",
        lambda: by_time(fit.survfit(case.new.head(1)).at(case.times))["probability"],
    )


def cuminc(case):
    fit = fitted(sf.cuminc, case)
    table = fit.at(case.times).sort_values(["cause", "group"], kind="stable")
    yield "incidence", lambda: table["incidence"]
    yield "variance", lambda: table["std_err"] ** 2
    yield "gray", lambda: fit.tests["statistic"]
    yield "gray df", lambda: fit.tests["df"]


def crr(case):
    fit, used = fitted(sf.crr, case), case.used
    yield from estimates(fit)
    first = used.stop[used.cause == case.options["cause"]]
    yield "cif", lambda: fit.predict(case.new.head(1), "cif", times=np.unique(first))


def concordance(case):
    result = fitted(sf.concordance, case)
    yield "estimate", lambda: result.estimate
    yield "std_err", lambda: result.std_err
    yield "pairs", lambda: [result.concordant, result.discordant, result.tied_risk]


def pyears(case):
    table = fitted(sf.pyears, case)
    yield "table", lambda: table[["events", "time", *LIMITS]]
    yield "n", lambda: table["n"]


def surv_split(case):
    yield "rows", lambda: sf.surv_split(case.formula, case.data, **case.options, episode="part")


def tmerge(case):
    span = {"tstart": "start", "tstop": "stop"} if case.extra["late"] else {}
    base = sf.tmerge(case.data[["id", "z"]], case.data, "id", death="event(stop, d)", **span)
    merged = sf.tmerge(base, case.extra["updates"], "id", **case.options)
    yield "rows", lambda: merged
