"""The models, the kinds of weights and the tools. One entry puts a new one under every identity."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import survform as sf


@dataclass(frozen=True)
class Model:
    """A function and its formula: {y} is the usual response, and {u} the unit of time.

    `gives` is "fit", "curves", "counts" or "test". `splits` says that it takes start-stop rows
    with id=. `in_time` holds the options that are times.
    """

    verb: Callable
    formula: str = "{y} ~ x + arm"
    options: dict = field(default_factory=dict)
    gives: str = "fit"
    splits: bool = False
    in_time: dict = field(default_factory=dict)

    def run(self, study, **options):
        response = f"Surv({study.start}, t, d)" if study.start else "Surv(t, d)"
        formula = self.formula.format(y=response, u=study.unit)
        times = {name: np.multiply(t, study.unit) for name, t in self.in_time.items()}
        return self.verb(formula, study.data, **self.options | times | study.options | options)


def lasso(formula, data, **options):
    return sf.CoxPH.from_formula(formula, data, **options).fit_regularized(0.01)


def pooled(formula, data, **options):
    completed = [data.assign(x=data["x"] + data["site"] % k / 9) for k in (2, 3, 4)]
    return sf.pool([sf.coxph(formula, one, **options) for one in completed])


def case_cohort(formula, data, **options):
    return sf.cch(formula, data.query("d == 1 | site < 9"), "site < 9", "id", len(data), **options)


def net_survival(formula, data, **options):
    ages = np.arange(110)
    table = sf.RateTable(pd.DataFrame({"age": ages, "rate": 1e-4 * np.exp(0.08 * ages)}), year=None)
    return sf.net_survival(formula, data, ratetable=table, rmap={"age": "age"}, **options)


def doubly_robust(formula, data, **options):
    fit = sf.coxph(formula, data, ties="breslow", **options)
    return fit.adjusted_curves("arm", propensity="arm ~ x + region")


def marginal_structural(formula, data, function, visits, weights=None, **options):
    """Rows cut at the `visits`, at each of which a drug is given or not, by a fixed rule."""
    spells = pd.DataFrame({"visit": np.arange(len(visits)), "start": visits})
    spells["stop"] = [*visits[1:], np.inf]
    rows = data.merge(spells, how="cross").query("start < t")
    rows["d"] *= rows["t"] <= rows["stop"]
    rows["t"] = np.minimum(rows["t"], rows["stop"])
    rows["drug"] = (rows["site"] + rows["visit"] ** 2) % 3 + rows["age"] / 15 > 5.4
    varying = sf.Propensity("drug ~ x + age", varying=True)
    weights = varying if weights is None else weights * varying
    return function(formula, rows, id="id", weights=weights, **options)


def excess_hazard(formula, data, **options):
    """The population's hazard is in the data's own unit of time, and the same for split rows."""
    rate = f"{0.02 / options.pop('unit')} * (1 + site %% 2)"
    return sf.survreg(formula, data, bhazard=rate, **options)


F = "{y} ~ x + arm"
INTERVALS = "Surv(low, high, type='interval2')"
CAUSES = "Surv(t, factor(cause))"
RECURRENT = "Surv(entry, t, cause == 1)"
SPELLS = "Surv(start, t, d)"
VISITS = {"visits": [0, 2, 4, 6]}
DEATHS = {"id": "id", "terminal": "cause == 2"}
MODELS = {
    "cox": Model(sf.coxph, splits=True),
    "cox_breslow": Model(sf.coxph, options={"ties": "breslow"}, splits=True),
    "cox_strata": Model(sf.coxph, F + " + strata(site %% 2)", splits=True),
    "cox_cluster": Model(sf.coxph, F + " + cluster(site)", splits=True),
    "cox_entry": Model(sf.coxph, "Surv(entry, t, d) ~ x + arm"),
    "cox_tvc": Model(sf.coxph, "{y} ~ tvc(x, breaks = 4 * {u}) + arm", splits=True),
    "cox_ridge": Model(sf.coxph, "{y} ~ ridge(x, theta = 2, scale = FALSE) + arm", splits=True),
    "cox_frailty": Model(sf.coxph, F + " + frailty(site, theta = 0.3)", splits=True),
    "cox_mixed": Model(sf.coxph, F + " + (1 | site)"),
    "coxme": Model(sf.coxme, F + " + (1 | site)", {"vfixed": 0.3}, splits=True),
    "cox_interval": Model(sf.coxph, INTERVALS + " ~ x + arm"),
    "multistate": Model(sf.coxph, CAUSES + " ~ x + arm"),
    "lasso": Model(lasso),
    "pooled": Model(pooled, splits=True),
    "cch": Model(case_cohort),
    "clogit": Model(sf.clogit, "d ~ x + arm + strata(site)"),
    "transreg": Model(sf.transreg),
    "weibull": Model(sf.survreg, splits=True),
    "gompertz": Model(sf.survreg, options={"dist": "gompertz"}, splits=True),
    "ancillary": Model(sf.survreg, options={"ancillary": "~ arm"}, splits=True),
    "excess_hazard": Model(excess_hazard, splits=True, in_time={"unit": 1}),
    "spline_tvc": Model(
        sf.survreg, "{y} ~ tvc(x, df = 2) + arm", {"dist": "spline", "df": 1}, splits=True
    ),
    "crr": Model(sf.crr, "Surv(t, cause) ~ x + arm"),
    "discretereg": Model(sf.discretereg, "Surv(period, d) ~ x + arm"),
    "pooled_logistic": Model(
        sf.discretereg, "Surv(period, d) ~ x + arm", {"baseline": "~ period + I(period^2)"}
    ),
    "aareg": Model(sf.aareg, options={"nmin": 20}, splits=True),
    "addreg": Model(sf.addreg, splits=True),
    "aftreg": Model(sf.aftreg),
    "ahreg": Model(sf.ahreg),
    "crq": Model(sf.crq, options={"quantiles": [0.25, 0.5]}),
    "mrlreg": Model(sf.mrlreg),
    "rmstreg": Model(sf.rmstreg, in_time={"tau": 6}),
    "kaplan_meier": Model(sf.survfit, "{y} ~ arm", gives="curves", splits=True),
    "turnbull": Model(sf.survfit, INTERVALS + " ~ arm", gives="curves"),
    "aalen_johansen": Model(sf.survfit, CAUSES + " ~ arm", gives="curves"),
    "cuminc": Model(sf.cuminc, CAUSES + " ~ arm", gives="curves"),
    "net_survival": Model(net_survival, "{y} ~ arm", gives="curves"),
    "mean_cumulative": Model(sf.mean_cumulative, "Surv(entry, t, d) ~ arm", {"id": "id"}, "counts"),
    "count_until_death": Model(sf.mean_cumulative, RECURRENT + " ~ arm", DEATHS, "counts"),
    "recreg": Model(sf.recreg, RECURRENT + " ~ x + arm", DEATHS),
    "doubly_robust": Model(doubly_robust, gives="curves"),
    "doubly_robust_causes": Model(doubly_robust, CAUSES + " ~ x + arm", gives="curves"),
    "changing_treatment": Model(
        marginal_structural, SPELLS + " ~ x + arm", {"function": sf.coxph}, in_time=VISITS
    ),
    "changing_treatment_curves": Model(
        marginal_structural, SPELLS + " ~ arm", {"function": sf.survfit}, "curves", in_time=VISITS
    ),
    "log_rank": Model(sf.survdiff, "{y} ~ arm", gives="test"),
}

WEIGHTS = {
    "unweighted": {},
    "numbers": {"weights": "w"},
    "counts": {"weights": sf.Counts("k")},
    "survey": {"weights": sf.Survey("w", psu="site")},
    "propensity": {"weights": sf.Propensity("arm ~ x")},
    "product": {"weights": sf.Survey("w", psu="site") * sf.Propensity("arm ~ x")},
    "censoring": {"weights": sf.Censoring("~ x + age")},
}


@dataclass(frozen=True)
class Tool:
    """`use(result, study)` gives a table, for the kinds of result in `takes`.

    Every tool meets every kind of weights on the models in THOROUGH. On the other models, only
    the `basic` tools do, since the rest reach the weights through them.
    """

    use: Callable
    takes: tuple = ("fit",)
    basic: bool = False


THOROUGH = ("cox", "addreg", "kaplan_meier", "cuminc")


def coefficients(fit, study):
    return np.ravel(fit.params)


def curves(result, study):
    """Curves as they are, or a fit's for the new patients. One without any says why."""
    if not hasattr(result, "params"):
        return result
    return result.survfit(study.new) if hasattr(result, "survfit") else result._forecast(None)


def restricted_mean(result, study):
    estimate = curves(result, study)
    columns = estimate.at(study.times).columns
    area = "time_lost" if "cause" in columns else "rmst"
    table = pd.DataFrame(getattr(estimate, area)(study.horizon))
    return table.apply(lambda column: column / study.unit if column.dtype == float else column)


def from_start(fit, study):
    if not hasattr(fit, "survfit"):
        return curves(fit, study)
    start = np.linspace(0.71, 1.63, len(study.new)) * study.unit
    return fit.survfit(study.new, start_time=start).at(study.times)


def simulated(fit, study):
    return (
        fit.simulate(study.new, 3, censor=5.01 * study.unit, seed=1)["time"].to_numpy() / study.unit
    )


def contrast(fit, study):
    return fit.contrast("arm").to_frame()[["difference", "std_err"]].abs()


def risk_differences(fit, study):
    table = curves(fit, study).compare("risk", study.times)
    return table[["difference", "std_err"]]


def printed_numbers(fit, study):
    body = str(sf.regression_table(fit)).split("\n\n")[0]
    return [float(number) for number in re.findall(r"-?\d+\.\d+", body)]


EITHER = ("fit", "curves")
TOOLS = {
    "coefficients": Tool(coefficients, basic=True),
    "std_errors": Tool(lambda fit, s: np.ravel(fit.bse), basic=True),
    "curves": Tool(
        lambda result, s: curves(result, s).at(s.times), (*EITHER, "counts"), basic=True
    ),
    "test": Tool(lambda test, s: [test.statistic, test.pvalue], ("test",), basic=True),
    "restricted_mean": Tool(restricted_mean, EITHER),
    "bands": Tool(lambda fit, s: curves(fit, s).bands("ep", 2 * s.unit, 6 * s.unit)),
    "compare": Tool(risk_differences),
    "start_time": Tool(from_start),
    "simulate": Tool(simulated),
    "wald_test": Tool(lambda fit, s: [np.log(fit.wald_test().pvalue)]),
    "variable_tests": Tool(lambda fit, s: fit.variable_tests()),
    "anova": Tool(lambda fit, s: sf.anova(fit, test="wald", typ=3)),
    "contrast": Tool(contrast),
    "influence": Tool(lambda fit, s: (fit.influence() ** 2).sum().to_numpy()),
    "bootstrap": Tool(lambda fit, s: sf.bootstrap(fit, n_boot=4, seed=1).summary_frame()),
    "validate": Tool(lambda fit, s: sf.validate(fit, n_boot=3, seed=1).to_frame()),
    "adjusted_curves": Tool(lambda fit, s: fit.adjusted_curves("arm").at(s.times)),
    "concordance": Tool(lambda fit, s: [sf.concordance(fit).estimate]),
    "brier": Tool(lambda fit, s: sf.brier(fit, s.times)),
    "assess": Tool(lambda fit, s: sf.assess(fit, s.times).auc),
    "uno": Tool(lambda fit, s: sf.assess(fit, s.times).concordance),
    "integrated": Tool(lambda fit, s: sf.assess(fit, s.times).integrated),
    "landmark": Tool(lambda fit, s: sf.assess(fit, s.times, start_time=s.unit).brier),
    "subgroups": Tool(lambda fit, s: sf.subgroups(fit, "arm", "region").to_frame()),
    "regression_table": Tool(printed_numbers),
}
