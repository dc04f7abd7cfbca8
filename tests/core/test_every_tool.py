"""Every tool on every model: each cell gives finite numbers, or is refused with its reason."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")


def cohort(n=150):
    rng = np.random.default_rng(3)
    x, arm = rng.normal(size=n).round(2), rng.integers(2, size=n)
    event, end = rng.exponential(8 * np.exp(-0.3 * x - 0.4 * arm)), rng.uniform(6, 20, n)
    t, d = np.minimum(event, end).round(3) + 0.01, (event <= end) * 1
    columns = {"x": x, "arm": arm, "t": t, "d": d, "cause": d * rng.integers(1, 3, n)}
    columns |= {"low": np.floor(t), "high": np.where(d, np.floor(t) + 1, np.inf)}
    return pd.DataFrame(columns | {"site": np.arange(n) % 15, "id": np.arange(n)})


DATA = cohort()
NEW, TIMES, F = DATA[:2], [3.0, 5.0], "Surv(t, d) ~ x + arm"
INTERVALS = "Surv(low, high, type='interval2') ~ x + arm"
MODELS = {
    "cox": (sf.coxph, F, {}),
    "cox stratified": (sf.coxph, F + " + strata(site %% 2)", {}),
    "cox tvc": (sf.coxph, "Surv(t, d) ~ tvc(x, breaks = 4) + arm", {}),
    "cox ridge": (sf.coxph, "Surv(t, d) ~ ridge(x, theta = 2, scale = FALSE) + arm", {}),
    "cox frailty": (sf.coxph, F + " + frailty(site, theta = 0.3)", {}),
    "coxme": (sf.coxme, F + " + (1 | site)", {"vfixed": 0.3}),
    "cox mixed": (sf.coxph, F + " + (1 | site)", {}),
    "cox survey": (sf.coxph, F, {"weights": sf.Survey("1 + site %% 3", psu="site")}),
    "cox propensity": (sf.coxph, F, {"weights": sf.Propensity("arm ~ x")}),
    "lasso": (lambda f, data: sf.CoxPH.from_formula(f, data).fit_regularized(0.01), F, {}),
    "pooled": (
        lambda f, data: sf.pool(
            [sf.coxph(f, data.assign(x=data.x + data.site % k / 9)) for k in (2, 3, 4)]
        ),
        F,
        {},
    ),
    "cch": (
        lambda f, data: sf.cch(f, data.query("d == 1 | site < 9"), "site < 9", "id", 150),
        F,
        {},
    ),
    "clogit": (sf.clogit, "d ~ x + arm + strata(site)", {}),
    "multi-state": (sf.coxph, "Surv(t, factor(cause)) ~ x + arm", {}),
    "interval cox": (sf.coxph, INTERVALS, {}),
    "transreg": (sf.transreg, F, {"error": "logistic"}),
    "weibull": (sf.survreg, F, {}),
    "gompertz": (sf.survreg, F, {"dist": "gompertz"}),
    "crr": (sf.crr, "Surv(t, cause) ~ x + arm", {}),
    "discretereg": (sf.discretereg, "Surv(ceiling(t), d) ~ x + arm", {}),
    "aareg": (sf.aareg, F, {}),
    "addreg": (sf.addreg, F, {}),
    "aftreg": (sf.aftreg, F, {}),
    # The times are exponential, and a constant hazard says nothing of its pace.
    "ahreg": (sf.ahreg, "Surv(3 * sqrt(t), d) ~ x + arm", {}),
    "crq": (sf.crq, F, {"quantiles": [0.25, 0.5]}),
    "mrlreg": (sf.mrlreg, F, {}),
    "rmstreg": (sf.rmstreg, F, {"tau": 6}),
}


@cache
def fitted(name):
    verb, formula, options = MODELS[name]
    return verb(formula, DATA, **options)


def curves(fit):
    """A model that has no `survfit` says why in its `forecast`."""
    return fit.survfit(NEW) if hasattr(fit, "survfit") else fit.forecast(None)


def time_spent(fit):
    found = curves(fit)
    return next(
        getattr(found, name)(5.0)
        for name in ("rmst", "time_lost", "time_in_state")
        if hasattr(found, name)
    )


TOOLS = {
    "wald_test": lambda fit: [fit.wald_test().statistic],
    "influence": lambda fit: fit.influence(),
    "bootstrap": lambda fit: sf.bootstrap(fit, n_boot=4).summary_frame(),
    "survfit": lambda fit: curves(fit).at(TIMES),
    "restricted mean": time_spent,
    "bands": lambda fit: curves(fit).bands("ep", 2, 6),
    "adjusted_curves": lambda fit: fit.adjusted_curves("arm").at(TIMES),
    "concordance": lambda fit: [sf.concordance(fit).estimate],
    "brier": lambda fit: sf.brier(fit, TIMES),
    "contrast": lambda fit: fit.contrast("arm").to_frame()[["difference", "std_err"]],
    "variable_tests": lambda fit: fit.variable_tests(),
    "anova": lambda fit: sf.anova(fit, test="wald", typ=3),
    "subgroups": lambda fit: sf.subgroups(fit, "arm", "site < 7").to_frame()["pvalue"],
    "assess": lambda fit: sf.assess(fit, TIMES).auc,
    "validate": lambda fit: sf.validate(fit, n_boot=3).to_frame(),
    "regression_table": lambda fit: [len(str(sf.regression_table(fit)))],
}

OF_CURVES = ["survfit", "restricted mean", "bands", "adjusted_curves"]
OF_RISKS = ["brier", "assess"]
OF_ROWS = ["influence", "bootstrap", "concordance", "validate"]
OF_ERRORS = ["wald_test", "influence", "variable_tests", "anova", "subgroups", "regression_table"]
REASONS = [
    (OF_CURVES, ["clogit"], "has no time scale"),
    (OF_CURVES, ["crq", "mrlreg", "rmstreg"], "predicts no curve over time"),
    (OF_CURVES + OF_ROWS, ["cch"], "coefficients and relative risks only"),
    (OF_RISKS + OF_ROWS, ["pooled"], "no one set of rows"),
    (OF_RISKS, ["cch", "clogit", "crq", "mrlreg", "rmstreg"], "predicts survival or incidence"),
    (["bands"], ["pooled"], "no simultaneous band"),
    (OF_ERRORS, ["lasso"], "no standard errors"),
    (["bootstrap", "validate"], ["cox survey"], "would ignore the design"),
    (["concordance"], ["cox tvc"], "changes with time"),
    (["concordance", "validate"], ["multi-state", "aareg", "ahreg", "crq"], "no one risk score"),
    (["validate"], ["cox tvc"], "no one risk score"),
    ([*OF_RISKS, "concordance", "validate"], ["interval cox"], "interval-censored"),
    (["subgroups"], ["multi-state", "crq"], "several effects"),
    (["subgroups"], ["cch"], "a cohort of another size"),
    (["regression_table"], ["crq"], "one coefficient for each column"),
]
REFUSED = {(t, m): reason for tools, models, reason in REASONS for t in tools for m in models}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("tool", TOOLS)
def test_cell(tool, model):
    if reason := REFUSED.get((tool, model)):
        with pytest.raises(sf.SurvformError, match=reason):
            TOOLS[tool](fitted(model))
    else:
        table = pd.DataFrame(TOOLS[tool](fitted(model))).select_dtypes("number")
        assert table.size
        errors = ["std_err", "lower", "upper", "cumhaz_se"] * (model == "lasso")  # it has none
        assert np.isfinite(table.drop(columns=errors, errors="ignore")).all(axis=None)


def derivative(model, row, value, h=1e-4):
    """The derivative of `value(fit)` by the log of a row's weight, from two refits."""
    verb, formula, options = MODELS[model]
    ends = [
        verb(formula, DATA, weights=np.where(DATA.index == row, np.exp(step), 1.0), **options)
        for step in (h, -h)
    ]
    return (np.asarray(value(ends[0])) - np.asarray(value(ends[1]))) / (2 * h)


SMOOTH = ["cox", "cox stratified", "cox tvc", "cox ridge", "multi-state", "interval cox"]
SMOOTH += ["transreg", "weibull", "gompertz", "discretereg", "addreg", "rmstreg"]


@pytest.mark.parametrize("model", SMOOTH)
def test_influence_is_the_derivative_by_the_log_weight(model):
    for row in (0, int(DATA["d"].argmin())):
        want = derivative(model, row, lambda fit: fit.params)
        close(fitted(model).influence().iloc[row], want, 1e-3, 1e-5)


def test_robust_cox_curves_have_the_infinitesimal_jackknife_variance():
    data, formula = DATA[:40], F + " + cluster(site)"

    def survival(site, step):
        fit = sf.coxph(formula, data, weights=np.where(data.site == site, np.exp(step), 1.0))
        return fit.predict(NEW, "survival", times=TIMES).to_numpy().ravel()

    influence = np.array([survival(k, 1e-4) - survival(k, -1e-4) for k in range(15)]) / 2e-4
    got = sf.coxph(formula, data).survfit(NEW, variance="robust").at(TIMES)["std_err"]
    close(got, np.sqrt((influence**2).sum(axis=0)), 1e-5)
