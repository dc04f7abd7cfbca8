"""CPU time and peak memory of every verb and tool, at n and at 10 n rows.

    python -m tests.benchmarks.scaling [--quick] [word ...]

Only the jobs whose name holds one of the words are run. `--quick` takes a tenth of the rows, and
leaves out the memory. The data has 5 covariates and distinct times. A job is marked if ten times
the rows take over twenty times as much of either.
"""

import sys
import tempfile
import time
import warnings
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import survform as sf
from tests.benchmarks.data import peak_bytes, sample

X = "x0 + x1 + x2 + x3 + arm"
SMOOTH = "tvc(x0) + x1 + x2 + x3 + arm"
RIGHT, LATE, BETWEEN = "Surv(t, d)", "Surv(start, t, d)", "Surv(lo, hi, type='interval2')"
CAUSES, STATES = "Surv(t, cause)", "Surv(t, factor(cause))"
TIMES = [90, 180, 365]
FIRST, DEATHS = "Surv(start, t, cause == 1)", {"id": "id", "terminal": "cause == 2"}


class Study:
    """The data, and the fits that the tools start from."""

    def __init__(self, n):
        data, rows = sample(n, 4)[0], np.arange(n)
        visit = 30 * (data["t"] // 30)
        self.data = data.assign(
            start=data["t"] * (rows % 3) / 4,
            lo=visit,
            hi=np.where(data["d"], visit + 30, np.nan),
            cap=data["t"] + rows % 400,
            month=visit / 30 + 1,
            id=rows,
            family=rows // 4,
            matched=rows // 10,
            site=rows % 50,
            sex=np.where(rows % 2, "male", "female"),
            age=60 + 8 * data["x0"].clip(-4, 4),
            entered=np.datetime64("2000-01-01") + rows % 3000,
            w=1 + rows % 7 / 3,
            gaps=data["x1"].where(rows % 9 > 0),
            subcohort=rows % 5 == 0,
        )

    def __call__(self, verb, left, right, **options):
        return getattr(sf, verb)(f"{left} ~ {right}", self.data, **options)

    cox = cached_property(lambda s: s("coxph", RIGHT, X))
    smaller = cached_property(lambda s: s("coxph", RIGHT, "x0 + arm"))
    excess = cached_property(lambda s: s("survreg", RIGHT, X, **population()))
    weibull = cached_property(lambda s: s("survreg", RIGHT, X))
    states = cached_property(lambda s: s("coxph", STATES, X))
    illness = cached_property(lambda s: illness_and_death(s.data))
    gray = cached_property(lambda s: s("crr", CAUSES, X))
    varying = cached_property(lambda s: s("coxph", RIGHT, SMOOTH))
    additive = cached_property(lambda s: s("aareg", RIGHT, X))
    odds = cached_property(lambda s: s("transreg", RIGHT, X, error="logistic"))
    curves = cached_property(lambda s: s("survfit", RIGHT, "arm"))
    completed = cached_property(lambda s: [sf.coxph(f"{RIGHT} ~ gaps", d) for d in imputed(s)])


def verb(name, left, right, **options):
    return lambda s: s(name, left, right, **options)


def tool(fit, use):
    """A job that starts from one of a study's fits, which is made before the clock starts."""

    def job(study):
        return use(getattr(study, fit), study.data)

    job.needs = fit
    return job


def log_time(x, t):
    return x * np.log(t)


def illness_and_death(data):
    """A Cox model in which those who fall ill, by the first cause, go on to die or be censored."""
    ill = data["cause"] == 1
    after = np.random.default_rng(0).exponential(300, len(data)) + 1
    dead = (data["cause"] == 2) | (ill & (data["id"] % 3 > 0))
    data = data.assign(end=data["t"] + ill * after, dead=dead)
    rows = sf.illness_death("Surv(t, cause == 1)", "Surv(end, dead)", data.drop(columns="id"))
    return sf.coxph(f"Surv(tstart, tstop, state) ~ {X}", rows, id="id")


def standardised(fit, data):
    return fit.adjusted_curves("arm").at(TIMES)


def doubly_robust(fit, data):
    return fit.adjusted_curves("arm", propensity="arm ~ x0 + x1", censoring=f"~ {X}").at(TIMES)


def saved_and_loaded(fit, data):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit"))
        return sf.load(path)


def imputed(study):
    return study("impute", RIGHT, "gaps + x0", m=3, seed=0)


def case_cohort(study):
    drawn = study.data.query("subcohort or d == 1")
    return sf.cch(f"{RIGHT} ~ {X}", drawn, "subcohort", "id", cohort_size=len(study.data))


@cache
def population():
    rates = sf.RateTable(sf.datasets.load("us_rates"))
    return {"ratetable": rates, "rmap": {"age": "age", "year": "entered", "sex": "sex"}}


def assessed(fit, data):
    scores = sf.assess(fit, TIMES, data)
    return scores.auc, scores.brier, scores.calibration


def marginal_structural(study):
    """Each ten rows become the visits of one subject."""
    visit = study.data["id"] % 10
    rows = study.data.assign(start=visit, stop=visit + 1, d=(visit == 9) & (study.data["d"] > 0))
    weights = sf.Propensity("arm ~ x0", varying=True)
    return sf.coxph("Surv(start, stop, d) ~ arm", rows, id="matched", weights=weights)


def at_landmark(fit, data):
    scores = sf.assess({"fit": fit, "marker": -data["x0"]}, TIMES, data, start_time=30)
    return scores.concordance, scores.integrated


def per_protocol(name, status="d", truncate=None, **options):
    """A job with censoring weights, in which each ten rows become the visits of one subject."""

    def job(study):
        data = study.data
        visit = data["id"] % 10
        last = visit == 9
        stop = np.where(last, 9 + data["t"] / data["t"].max(), visit + 1)
        rows = data.assign(start=visit, stop=stop, d=data["d"] * last, cause=data["cause"] * last)
        formula = f"Surv(start, stop, {status}) ~ I(matched %% 2)"
        weights = sf.Censoring("~ x0 + x1", truncate=truncate)
        return getattr(sf, name)(formula, rows, id="matched", weights=weights, **options)

    return job


def merged(study):
    data = study.data[["id", "t", "d", "start"]]
    rows = sf.tmerge(data[["id"]], data, "id", death="event(t, d)")
    return sf.tmerge(rows, data, "id", treated="tdc(start)")


# The jobs, under the larger of their two numbers of rows.
JOBS = {
    1_000_000: {
        "coxph": verb("coxph", RIGHT, X),
        "coxph, start-stop rows in clusters": verb("coxph", LATE, X, cluster="family"),
        "coxph, a marginal structural model": marginal_structural,
        "coxph, a stratum for every 10 rows": verb("coxph", RIGHT, f"{X} + strata(matched)"),
        "adjusted_curves, at 3 times": tool("cox", standardised),
        "adjusted_curves, at every time": tool(
            "cox", lambda f, d: f.adjusted_curves("arm").to_frame()
        ),
        "predict, rmst": tool("cox", lambda f, d: f.predict(d, "rmst", 365)),
        "get_prediction, rmst": tool("cox", lambda f, d: f.get_prediction(d, "rmst", 365)),
    },
    100_000: {
        "survfit": verb("survfit", RIGHT, "arm"),
        "survfit, clusters": verb("survfit", RIGHT, "arm", cluster="family"),
        "survfit, intervals": verb("survfit", BETWEEN, "arm", n_boot=0),
        "survfit, states": verb("survfit", STATES, "arm"),
        "survdiff": verb("survdiff", RIGHT, "arm"),
        "survdiff, intervals": verb("survdiff", BETWEEN, "arm"),
        "lifetable": verb("lifetable", RIGHT, "arm", breaks=[0, *TIMES]),
        "pepe_fleming": verb("pepe_fleming", RIGHT, "arm"),
        "renyi_test": verb("renyi_test", RIGHT, "arm"),
        "maxcombo": verb("maxcombo", RIGHT, "arm"),
        "cox_f_test": verb("cox_f_test", RIGHT, "arm"),
        "median_followup": verb("median_followup", RIGHT, "arm"),
        "mean_cumulative": verb("mean_cumulative", LATE, "arm", id="id"),
        "mean_cumulative, with deaths": verb("mean_cumulative", FIRST, "arm", **DEATHS),
        "recreg, with deaths": verb("recreg", FIRST, X, **DEATHS),
        "adjusted_curves, doubly robust": tool("cox", doubly_robust),
        "adjusted_curves, doubly robust, competing risks": tool("states", doubly_robust),
        "pyears": verb("pyears", RIGHT, "arm"),
        "cuminc": lambda s: s("cuminc", CAUSES, "arm").tests,
        "concordance": verb("concordance", RIGHT, "x0"),
        "surv_check": verb("surv_check", LATE, "1", id="id"),
        "surv_split": lambda s: sf.surv_split(f"{RIGHT} ~ x0", s.data, TIMES),
        "tmerge": merged,
        "coxph, smooth tvc": verb("coxph", RIGHT, SMOOTH),
        "coxph, tt of a binary": verb("coxph", RIGHT, f"{X} + tt(arm)", tt=log_time),
        "coxph, tvc in steps": verb("coxph", RIGHT, "tvc(x0, breaks = c(90, 365)) + x1 + arm"),
        "coxph, frailty": verb("coxph", RIGHT, f"{X} + frailty(site)"),
        "coxph, pspline": verb("coxph", RIGHT, "pspline(x0) + arm"),
        "coxph, firth": verb("coxph", RIGHT, X, firth=True),
        "coxph, intervals": verb("coxph", BETWEEN, X),
        "coxph, states": verb("coxph", STATES, X),
        "clogit": verb("clogit", "d", f"{X} + strata(matched)"),
        "survreg": verb("survreg", RIGHT, X),
        "survreg, spline": verb("survreg", RIGHT, X, dist="spline", df=3),
        "rank_distributions": verb("rank_distributions", RIGHT, X, dists=["weibull", "lognormal"]),
        "transreg": verb("transreg", BETWEEN, X),
        "crr": verb("crr", CAUSES, X),
        "crr, smooth tvc": verb("crr", CAUSES, SMOOTH),
        "aareg": verb("aareg", RIGHT, X),
        "addreg": verb("addreg", RIGHT, X),
        "aftreg": verb("aftreg", RIGHT, X),
        "mrlreg": verb("mrlreg", RIGHT, X, tau=365),
        "rmstreg": verb("rmstreg", RIGHT, X, tau=365),
        "discretereg": verb("discretereg", "Surv(month, d)", X),
        "discretereg, smooth baseline": verb(
            "discretereg", "Surv(month, d)", X, baseline="~ arm * ns(period, 3)"
        ),
        "survfit, survey times propensity": verb(
            "survfit", RIGHT, "arm", weights=sf.Survey("w", psu="site") * sf.Propensity("arm ~ x0")
        ),
        "survfit, Censoring": per_protocol("survfit"),
        "survfit, Censoring, truncated": per_protocol("survfit", truncate=0.01),
        "cuminc, Censoring": per_protocol("cuminc", "cause"),
        "survdiff, Censoring": per_protocol("survdiff"),
        "coxph, Censoring": per_protocol("coxph"),
        "rmstreg, Censoring": per_protocol("rmstreg", tau=9.2),
        "summary": lambda s: str(s("coxph", RIGHT, X)),
        "residuals, martingale": tool("cox", lambda f, d: f.residuals("martingale")),
        "residuals, dfbeta": tool("cox", lambda f, d: f.residuals("dfbeta")),
        "cox_zph": tool("cox", lambda f, d: sf.cox_zph(f)),
        "conf_int, profile": tool("smaller", lambda f, d: f.conf_int(method="profile")),
        "anova": tool("cox", lambda f, d: sf.anova(f)),
        "step": tool("cox", lambda f, d: sf.step(f)),
        "collett": verb("collett", RIGHT, X),
        "compare": tool("cox", lambda f, d: str(sf.compare(f, f))),
        "regression_table": tool("cox", lambda f, d: str(sf.regression_table(f))),
        "bootstrap, 10 resamples": tool("cox", lambda f, d: sf.bootstrap(f, n_boot=10, seed=0)),
        "brier": tool("cox", lambda f, d: sf.brier(f, TIMES)),
        "save and load": tool("cox", saved_and_loaded),
        "survfit of a fit, with bands": tool("cox", lambda f, d: f.survfit(d[:1]).bands()),
        "curves, with bands": tool("curves", lambda c, d: c.bands()),
        "get_prediction, start_time": tool(
            "cox", lambda f, d: f.get_prediction(d, "survival", TIMES, start_time="start")
        ),
        "get_prediction, start_time, rmst": tool(
            "cox", lambda f, d: f.get_prediction(d, "rmst", 365, start_time="start")
        ),
        "get_prediction, start_time, survreg": tool(
            "weibull", lambda f, d: f.get_prediction(d, "survival", TIMES, start_time="start")
        ),
        "simulate": tool("cox", lambda f, d: f.simulate(d, seed=1)),
        "predict, median": tool("cox", lambda f, d: f.predict(d, "quantile")),
        "get_prediction, median": tool("cox", lambda f, d: f.get_prediction(d, "quantile")),
        "get_prediction, smooth tvc": tool(
            "varying", lambda f, d: f.get_prediction(d, "survival", TIMES)
        ),
        "adjusted_curves, smooth tvc": tool("varying", standardised),
        "predict, additive": tool("additive", lambda f, d: f.predict(d, "survival", TIMES)),
        "predict, transreg, rmst": tool("odds", lambda f, d: f.predict(d, "rmst", 365)),
        "get_prediction, 3 times": tool("cox", lambda f, d: f.get_prediction(d, "survival", TIMES)),
        "get_prediction, 365 times": tool(
            "cox", lambda f, d: f.get_prediction(d, "survival", np.arange(1, 366))
        ),
        "get_prediction, survreg, 365 times": tool(
            "weibull", lambda f, d: f.get_prediction(d, "survival", np.arange(1, 366))
        ),
        "predict, survreg, rmst": tool("weibull", lambda f, d: f.predict(d, "rmst", 365)),
        "get_prediction, crr": tool("gray", lambda f, d: f.get_prediction(d, "cif", TIMES)),
        "cuminc, compare with clusters": lambda s: s(
            "cuminc", CAUSES, "arm", cluster="matched"
        ).compare("risk", TIMES),
        "survfit, bands with clusters": lambda s: s(
            "survfit", RIGHT, "arm", cluster="matched"
        ).bands(),
        "adjusted_curves, compare": tool(
            "cox", lambda f, d: f.adjusted_curves("arm").compare("rmst", 365)
        ),
        "adjusted_curves, survreg": tool("weibull", standardised),
        "adjusted_curves, crr": tool("gray", standardised),
        "lifetable_from_counts": lambda s: sf.lifetable_from_counts(
            np.arange(len(s.data) + 1), s.data["d"], 1 - s.data["d"]
        ),
        "illness_death": lambda s: sf.illness_death(
            "Surv(t / (1 + arm), arm)", RIGHT, s.data, id="id"
        ),
        "rttright": verb("rttright", RIGHT, "1"),
        "pseudo": tool("curves", lambda c, d: sf.pseudo(c, TIMES)),
        "finegray": verb("finegray", "Surv(month, cause)", "x0"),
        "survival_table": verb("survival_table", RIGHT, "arm", times=TIMES),
        "influence": lambda s: s("coxph", RIGHT, X).influence(),
        "contrast": tool("cox", lambda f, d: f.contrast("x0").to_frame()),
        "variable_tests": tool("cox", lambda f, d: f.variable_tests()),
        "drop1": tool("cox", lambda f, d: f.drop1()),
        "subgroups": tool("cox", lambda f, d: sf.subgroups(f, "arm", "sex").to_frame()),
        "coxph, Counts": verb("coxph", RIGHT, X, weights=sf.Counts("w")),
        "coxph, Survey": verb("coxph", RIGHT, X, weights=sf.Survey("w", psu="matched")),
        "coxph, Propensity": verb("coxph", RIGHT, "arm", weights=sf.Propensity("arm ~ x0 + x1")),
        "cch": case_cohort,
        "impute": imputed,
        "pool": tool("completed", lambda fits, d: sf.pool(fits).summary_frame()),
        "coxme": verb("coxme", RIGHT, f"{X} + (1 | site)"),
        "coxme, groups of 10": verb("coxme", RIGHT, f"{X} + (1 | matched)"),
        "screen, 4 columns": verb("screen", RIGHT, "arm", columns=["x0", "x1", "x2", "x3"]),
        "survexp": lambda s: s("survexp", "", "arm", times=TIMES, **population()),
        "pyears, expected": lambda s: s("pyears", RIGHT, "arm", **population()),
        "net_survival": lambda s: s("net_survival", RIGHT, "arm", **population()).at(TIMES),
        "survreg, excess hazard": lambda s: s("survreg", RIGHT, X, **population()),
        "survreg, spline with tvc": verb("survreg", RIGHT, SMOOTH, dist="spline"),
        "predict, life expectancy": tool(
            "excess", lambda f, d: f.predict(d, "mean", all_cause=True)
        ),
        "neardate": lambda s: sf.neardate(*(s.data[k] for k in ("family", "family", "t", "cap"))),
        "assess": tool("cox", assessed),
        "assess at a landmark, with Uno's C": tool("cox", at_landmark),
        "validate, 5 resamples": tool("cox", lambda f, d: sf.validate(f, 365, n_boot=5, seed=0)),
    },
    200_000: {
        "adjusted_curves, states": tool("states", standardised),
        "adjusted_curves, illness-death": tool(
            "illness", lambda f, d: f.adjusted_curves("arm", d).at(TIMES)
        ),
    },
    20_000: {
        "coxph, any other tt": verb("coxph", RIGHT, f"{X} + tt(x0)", tt=log_time),
        "predict, states": tool(
            "states", lambda f, d: f.predict(d, "probability", TIMES, state="1")
        ),
        "get_prediction, states": tool(
            "states", lambda f, d: f.get_prediction(d, "probability", TIMES, state="1")
        ),
        "predict, rmst, smooth tvc": tool("varying", lambda f, d: f.predict(d, "rmst", 365)),
        "ahreg": verb("ahreg", RIGHT, "x0 + arm"),
        "crq": verb("crq", RIGHT, X, quantiles=[0.3]),
    },
    3_000: {
        "predict, median, additive": tool("additive", lambda f, d: f.predict(d, "quantile")),
        "tsai_test": verb("tsai_test", LATE, "1"),
    },
}


def measure(job, study, memory):
    if hasattr(job, "needs"):
        getattr(study, job.needs)
    start = time.process_time()
    job(study)
    seconds = time.process_time() - start
    return seconds, peak_bytes(lambda: job(study)) / 1e6 if memory else np.nan


def main(words, quick):
    for most, jobs in JOBS.items():
        chosen = {k: job for k, job in jobs.items() if not words or any(w in k for w in words)}
        sizes = [most // (10 if quick else 1) // k for k in (10, 1)]
        if not chosen:
            continue
        print(f"\n{'':40}{sizes[0]:>15,} rows{sizes[1]:>15,} rows")
        studies = [Study(n) for n in (300, *sizes)]
        for name, job in chosen.items():
            measure(job, studies[0], False)  # for the imports
            costs = np.array([measure(job, study, not quick) for study in studies[1:]])
            text = "".join(
                f"{f'{s:.3f} s' + f', {mb:.0f} MB' * (not quick):>20}" for s, mb in costs
            )
            steep = (costs[1] > 20 * np.maximum(costs[0], [0.01, 1])).any()
            print(f"{name:40}{text}{'  steep' * bool(steep)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)
    with threadpool_limits(1):
        main([word for word in sys.argv[1:] if word != "--quick"], "--quick" in sys.argv)
