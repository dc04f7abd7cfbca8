"""One result of each kind, and what a loaded one must still answer.

Run as a module to write the files that the current format version lacks. None is ever rewritten:
they are the promise that saved results keep opening.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf
from survform import storage
from survform.analysis.pooling.states import PooledStates

FOLDER = Path(__file__).parent
NEW = pd.DataFrame({"karno": [40, 80], "age": [50, 65], "trt": [1, 2], "treat": [1, 2]})
NEW = NEW.assign(celltype=["large", "adeno"], z1=[20, 35], group=[1, 2], rx=[0, 1], litter=[1, 2])
Y, CAUSES = "Surv(time, status) ~ ", "Surv(t2, factor(cause)) ~ "
INTERVALS = "Surv(lower, upper, type='interval2') ~ treat"


def fading(x, t):
    return x * np.log(t + 20)


def half(x):
    return x / 2


def log_survival(t, lp):
    return -t * np.exp(-lp)


def log_density(t, lp):
    return log_survival(t, lp) - lp


FUNCTIONS = {"tt": fading, "tt(karno)": fading, "half": half}
FUNCTIONS |= {"log_survival": log_survival, "log_density": log_density}


@cache
def results():
    """A result of each kind, by the name of its file."""
    load = sf.datasets.load
    v, bmt, rats = load("veteran")[::3], load("bmt")[::3], load("rats")[:120]
    cosmesis, aids, heart = load("cosmesis")[::2], load("aids")[::6], load("heart")[:70]
    cox = sf.coxph(Y + "ns(karno, 2) + poly(age, 2) + celltype + strata(trt)", v)
    plain, weibull = sf.coxph(Y + "karno + trt", v), sf.survreg(Y + "karno + strata(trt)", v)
    states, gray = sf.coxph(CAUSES + "z1", bmt), sf.crr("Surv(t2, cause) ~ z1", bmt)
    net = plain.model.regularization_path(4, folds=3)
    crq = sf.crq(Y + "karno", v, quantiles=[0.25, 0.5])
    tied = sf.coxph([CAUSES + "1", "1:0 ~ z1 / common + shared"], bmt)
    interval = sf.coxph(INTERVALS, cosmesis)
    made = {
        "cox": cox,
        "cox_robust": sf.coxph(
            "Surv(start, stop, event) ~ scale(age)",
            heart,
            cluster="id",
            weights=1 + heart.id % 2 / 2,
        ),
        "cox_context": sf.coxph(
            Y + "half(karno) + I(age > cutoff)", v, context={"half": half, "cutoff": 60}
        ),
        "cox_arrays": sf.CoxPH(sf.Surv(v.time, v.status), v[["karno"]]).fit(),
        "cox_exact": plain.update(ties="exact"),
        "cox_firth": plain.update(firth=True),
        "cox_tt": plain.update(". ~ . + tt(karno)", tt=fading),
        "cox_tvc": sf.coxph(Y + "tvc(karno, breaks = 90) + tvc(age, df = 2)", v),
        "cox_penalised": sf.coxph(Y + "pspline(age, df = 2) + ridge(karno, trt, theta = 1)", v),
        "cox_frailty": sf.coxph(Y + "rx + frailty(litter, theta = 0.5)", rats),
        "coxme": sf.coxme(Y + "rx + (1 | litter)", rats),
        "cox_step": sf.step(plain),
        "cox_curves": cox.survfit(NEW),
        "cox_adjusted": plain.adjusted_curves("trt"),
        "cox_zph": sf.cox_zph(plain),
        "elastic_net_path": net,
        "elastic_net": net.best(),
        "clogit": sf.clogit("status ~ rx + strata(litter)", rats),
        "clogit_ridge": sf.clogit("status ~ ridge(rx, theta = 1) + strata(litter)", rats),
        "contrasts": plain.t_test("10 * karno"),
        "subgroups": sf.subgroups(plain, "trt", "prior"),
        "contrast": cox.contrast("karno"),
        "concordance": plain.concordance(),
        "test": plain.lr_test(),
        "table": sf.regression_table(plain),
        "curves": sf.survfit(Y + "trt", v),
        "curves_robust": sf.survfit("Surv(start, stop, event) ~ 1", heart, cluster="id"),
        "logrank": sf.survdiff(Y + "celltype", v),
        "renyi": sf.renyi_test(Y + "trt", v),
        "mean_cumulative": sf.mean_cumulative(
            "Surv(start, stop, event) ~ rx", load("bladder2"), id="id"
        ),
        "weibull": weibull,
        "parametric_curves": weibull.survfit(NEW),
        "parametric_cure": sf.survreg("Surv(t2, d3) ~ z1", bmt, cure="~ 1", ancillary="~ group"),
        "piecewise": sf.survreg(Y + "karno", v, dist="piecewise", breaks=[90]),
        "own_distribution": sf.survreg(
            Y + "karno", v, dist=sf.Distribution("own", log_density, log_survival)
        ),
        "ranking": sf.rank_distributions(Y + "karno", v, dists=["exponential", "lognormal"]),
        "turnbull": sf.survfit(INTERVALS, cosmesis, n_boot=20),
        "truncated": sf.survfit("Surv(induct, right_trunc = 8 - infect) ~ 1", aids, n_boot=20),
        "length_biased": sf.survfit(Y + "1", v, length_biased=True, n_boot=20),
        "interval_logrank": sf.survdiff(INTERVALS, cosmesis),
        "interval_cox": interval,
        "interval_curves": interval.survfit(NEW),
        "proportional_odds": sf.transreg(INTERVALS, cosmesis, error="logistic"),
        "probit": sf.transreg(Y + "karno", v, error="normal"),
        "tsai": sf.tsai_test("Surv(induct, right_trunc = 8 - infect) ~ 1", aids),
        "cuminc": sf.cuminc("Surv(t2, cause) ~ group", bmt),
        "aalen_johansen": sf.survfit(CAUSES + "1", bmt),
        "fine_gray": gray,
        "fine_gray_curves": gray.survfit(NEW),
        "multistate_cox": states,
        "multistate_list": tied,
        "multistate_list_curves": tied.survfit(NEW),
        "fine_gray_tvc": sf.crr("Surv(t2, cause) ~ tvc(z1, breaks = 200)", bmt),
        "curves_untied": sf.survfit(Y + "trt", v, stype=2, ctype=2),
        "multistate_curves": states.survfit(NEW),
        "crq": crq,
        "crq_median": crq.at(0.5),
        "rmstreg": sf.rmstreg(Y + "karno", v, tau=100),
        "discretereg": sf.discretereg("Surv(ceiling(time / 60), status) ~ karno", v),
        "additive_curves": sf.addreg(Y + "karno", v).survfit(NEW),
        "bootstrap": sf.bootstrap(plain, n_boot=20),
        "assess": sf.assess({"cox": plain, "weibull": weibull}, 60),
        "validate": sf.validate(plain, 60, n_boot=5, seed=1),
        "cox_path": sf.coxph("Surv(start, stop, event) ~ age", heart).survfit(heart[2:6], id="id"),
        "cox_robust_curves": plain.survfit(NEW, variance="robust"),
        "discrete_curves": sf.discretereg("Surv(ceiling(time / 60), status) ~ karno", v).survfit(
            NEW
        ),
        "weibull_adjusted": weibull.adjusted_curves("trt"),
        "multistate_adjusted": states.adjusted_curves("z1", values=[20, 30]),
    }
    made |= designed(v.assign(w=v["age"], unit=np.arange(len(v)) // 2, copy=v["age"] + v["prior"]))
    rates = sf.RateTable({"age": [0, 60], "rate": [0.01, 0.05]}, year=None)
    made["rate_table"] = rates
    made["expected_survival"] = sf.survexp("time ~ trt", v, ratetable=rates)
    made["net_survival"] = sf.net_survival(Y + "trt", v, ratetable=rates)
    made["weibull_penalised"] = sf.survreg(Y + "pspline(karno, df = 2) + trt", v)
    for verb in ("aareg", "addreg", "aftreg", "ahreg", "mrlreg"):
        made[verb] = getattr(sf, verb)(Y + "karno", v)
    for dist in ("t", "gamma", "gengamma", "lomax", "gompertz", "linear-hazard", "spline"):
        made[dist] = sf.survreg(Y + "karno", v, dist=dist)
    return made | absolute_effects(v, bmt) | extrapolated(v, rates)


def absolute_effects(v, bmt):
    """The results of weights that change over time, doubly robust curves and recurrent events."""
    dropout = sf.Censoring("~ karno")
    visits = sf.surv_split(Y + "karno + trt + age", v, cut=[30, 60, 120], id="id")
    visits["dose"] = (visits["age"] + visits["tstart"] // 30) % 3 == 0
    dosing = sf.Propensity("dose ~ karno", varying=True, numerator="~ 1")
    spells = sf.datasets.load("bladder2")
    last = ~spells["id"].duplicated(keep="last")
    spells["died"] = last & (spells["event"] == 0) & (spells["id"] % 3 == 0)
    recurrent = {"data": spells, "id": "id", "terminal": "died"}
    cox, causes = sf.coxph(Y + "karno + trt", v), sf.coxph(CAUSES + "z1 + z3", bmt)
    months = "Surv(ceiling(time / 60), status) ~ karno"
    return {
        "censoring_cox": sf.coxph(Y + "trt", v, weights=dropout),
        "censoring_curves": sf.survfit(Y + "trt", v, weights=dropout),
        "product_cox": sf.coxph(
            Y + "trt", v, weights=sf.Survey("age") * sf.Propensity("trt ~ karno")
        ),
        "structural_cox": sf.coxph(
            "Surv(tstart, time, status) ~ dose", visits, id="id", weights=dosing
        ),
        "smooth_discrete": sf.discretereg(months, v, baseline="~ period"),
        "recreg": sf.recreg("Surv(start, stop, event) ~ rx", **recurrent),
        "counts_until_death": sf.mean_cumulative("Surv(start, stop, event) ~ rx", **recurrent),
        "doubly_robust": cox.adjusted_curves("trt", propensity="trt ~ age"),
        "doubly_robust_states": causes.adjusted_curves("z3", propensity="z3 ~ z1"),
    }


def extrapolated(v, rates):
    """Excess hazards, effects that change with time in a spline model, and survivors' curves."""
    excess = sf.survreg(Y + "karno", v, ratetable=rates)
    return {
        "excess_hazard": excess,
        "excess_by_column": sf.survreg(Y + "karno", v, bhazard="age / 1e6"),
        "all_cause_curves": excess.survfit(NEW, all_cause=True),
        "spline_tvc": sf.survreg(Y + "tvc(karno, df = 2)", v, dist="spline"),
        "survivors_curves": sf.survreg(Y + "karno", v).survfit(NEW, start_time=[1, 2]),
    }


def designed(v):
    """The results of surveys, propensity weights, case-cohort samples and imputations."""
    survey, propensity = sf.Survey("w", "unit", "unit %% 2"), sf.Propensity("trt ~ age")
    replicates = sf.Survey("w", replicates=["copy", "w * trt", "karno"], scale=0.5)
    tables = [v.assign(karno=np.where(v["age"] > 65, value, v["karno"])) for value in (40, 50, 70)]
    pooled = sf.pool([sf.coxph(Y + "karno + trt", table) for table in tables])
    return {
        "survey_cox": sf.coxph(Y + "karno", v, weights=survey),
        "replicate_curves": sf.survfit(Y + "trt", v, weights=replicates),
        "propensity_cox": sf.coxph(Y + "trt", v, weights=propensity),
        "counted_weibull": sf.survreg(Y + "karno", v, weights=sf.Counts("trt")),
        "balance": propensity.balance(v),
        "case_cohort": sf.cch(
            Y + "karno", v, "status == 0 | trt == 1", np.arange(len(v)), 200, "LinYing"
        ),
        "pooled_cox": pooled,
        "pooled_states": sf.pool(
            [sf.cuminc("Surv(time, status * trt) ~ I(karno > 55)", t) for t in tables]
        ),
        "pooled_curves": pooled.survfit(NEW),
    }


def recorded_columns(result, table):
    """Pooled incidences have more columns than when the files of format 2 were recorded."""
    if not isinstance(result, PooledStates):
        return table
    return table.drop(columns=["conditional", "conditional_se", "one_minus_km"], errors="ignore")


QUESTIONS = {
    "estimates": lambda r: r.summary_frame(),
    "statistic": lambda r: [r.statistic, r.pvalue],
    "estimate": lambda r: [r.estimate, r.std_err],
    "wald": lambda r: r.wald_test().statistic,
    "score": lambda r: r.score_test().statistic,
    "drop1": lambda r: r.drop1(),
    "update": lambda r: r.update().params,
    "residuals": lambda r: (r.residuals() if callable(r.residuals) else r.residuals).head(3),
    "predict": lambda r: r.predict(NEW),
    "survival": lambda r: r.predict(NEW, "survival", times=[26]),
    "intervals": lambda r: r.get_prediction(NEW, "survival", times=[26]),
    "cif": lambda r: r.predict(NEW, "cif", times=[200]),
    "at": lambda r: recorded_columns(r, r.at([3, 26])),
    "rmst": lambda r: r.rmst(5),
    "pairwise": lambda r: r.pairwise(),
    "scores": lambda r: r.brier.join(r.calibration["slope"]),
    "net_benefit": lambda r: r.net_benefit(0.4),
    "table": lambda r: r.table,
    "frame": lambda r: r.to_frame().head(3),
}


def answers(result):
    """The numbers of each question that the result can answer."""
    numbers = {}
    for name, question in QUESTIONS.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sf.SurvformWarning)
                answer = question(result)
        except (sf.SurvformError, AttributeError):
            continue
        table = pd.DataFrame(np.ravel(answer) if np.ndim(answer) < 2 else answer)
        numbers[name] = table.select_dtypes("number").to_numpy(float).ravel().tolist()
    return numbers


def ways(result):
    """The values of rows= with which a result can be saved."""
    try:
        storage.writer._Writer(rows=False).encode(result, "")
    except sf.StorageError:
        return [True]
    return [False, True]


if __name__ == "__main__":
    folder = FOLDER / f"v{storage.VERSION}"
    folder.mkdir(exist_ok=True)
    for name, result in results().items():
        for rows in ways(result):
            path = folder / f"{name}{'' if rows else '-no-rows'}.survform"
            if not path.exists():
                result.save(path, rows=rows)
                asked = answers(sf.load(path, FUNCTIONS))
                # A standard error that needs the rows is NaN once loaded, and is not expected.
                asked = {k: np.isnan(v).sum() for k, v in asked.items()}
                expected = {
                    k: v for k, v in answers(result).items() if asked.get(k) == np.isnan(v).sum()
                }
                path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
