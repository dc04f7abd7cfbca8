"""Pooling copies of one result gives that result, which is the source of the expected values.

The exception is a coefficient's confidence interval and p-value. Those are from Student's t on
Barnard and Rubin's degrees of freedom, as in R's mice, even when the imputations agree.
"""

import pickle
from functools import cache
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survform as sf

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")


def cohort(n=100):
    rng = np.random.default_rng(3)
    x, arm, row = rng.normal(size=n).round(2), rng.integers(2, size=n), np.arange(n)
    event, end = rng.exponential(8 * np.exp(-0.3 * x - 0.4 * arm)), rng.uniform(6, 20, n)
    t, d = np.minimum(event, end).round(3) + 0.01, (event <= end) * 1
    columns = {"x": x, "arm": arm, "t": t, "d": d, "cause": d * rng.integers(1, 3, n)}
    columns |= {"low": np.floor(t), "high": np.where(d, np.floor(t) + 1, np.inf)}
    return pd.DataFrame(columns | {"site": row % 15, "id": row, "age": 70 + row % 9})


DATA = cohort()
NEW, TIMES, F = DATA[:2], [2.0, 4.5], "Surv(t, d) ~ x + arm"
INTERVALS = "Surv(low, high, type='interval2')"
SURVEY = sf.Survey("1 + site %% 3", psu="site")
RATES = sf.RateTable(pd.DataFrame({"age": np.arange(110), "rate": 0.09}), year=None)
FITS = {
    "cox": lambda: sf.coxph(F + " + strata(site %% 2)", DATA),
    "tvc": lambda: sf.coxph("Surv(t, d) ~ tvc(x, breaks = 4) + arm", DATA),
    "ridge": lambda: sf.coxph("Surv(t, d) ~ ridge(x, theta = 20, scale = FALSE) + arm", DATA),
    "coxme": lambda: sf.coxme(F + " + (1 | site)", DATA, vfixed=0.3),
    "survey": lambda: sf.coxph(F, DATA, weights=SURVEY),
    "propensity": lambda: sf.coxph(F, DATA, weights=sf.Propensity("arm ~ x", trim=0.3)),
    "multi-state": lambda: sf.coxph("Surv(t, factor(cause)) ~ x + arm", DATA),
    "interval cox": lambda: sf.coxph(INTERVALS + " ~ x + arm", DATA),
    "weibull": lambda: sf.survreg(F, DATA),
    "ancillary": lambda: sf.survreg("Surv(t, d) ~ arm", DATA, ancillary="~ x"),
    "cure": lambda: sf.survreg("Surv(t, d * (t < 6)) ~ arm", DATA, cure="~ x"),
    "crr": lambda: sf.crr("Surv(t, cause) ~ x + arm", DATA),
    "discretereg": lambda: sf.discretereg("Surv(ceiling(t), d) ~ x + arm", DATA),
    "aareg": lambda: sf.aareg(F, DATA),
    "addreg": lambda: sf.addreg(F, DATA),
    "aftreg": lambda: sf.aftreg(F, DATA),
    "mrlreg": lambda: sf.mrlreg(F, DATA),
    "rmstreg": lambda: sf.rmstreg(F, DATA, tau=6),
}


@cache
def fit_and_copies(name):
    fit = FITS[name]()
    return fit, sf.pool([fit, fit])


CURVES = {
    "kaplan-meier": lambda: sf.survfit("Surv(t, d) ~ arm", DATA),
    "conditional": lambda: sf.survfit("Surv(t, d) ~ arm", DATA, start_time=1, conf_type="logit"),
    "exact": lambda: sf.survfit("Surv(t, 1 + 0 * d) ~ arm", DATA, conf_type="exact"),
    "survey": lambda: sf.survfit("Surv(t, d) ~ arm", DATA, weights=SURVEY),
    "interval": lambda: sf.survfit(INTERVALS + " ~ arm", DATA, n_boot=8, seed=1),
    "net": lambda: sf.net_survival("Surv(t * 365, d) ~ arm", DATA, ratetable=RATES),
    "expected": lambda: sf.survexp("t * 365 ~ arm", DATA, ratetable=RATES),
    "mean count": lambda: sf.mean_cumulative("Surv(0 * t, t, d) ~ arm", DATA, id="id"),
    "incidence": lambda: sf.cuminc("Surv(t, cause) ~ arm", DATA),
    "states": lambda: sf.survfit("Surv(t, factor(cause)) ~ arm", DATA),
    **{
        f"predicted {name}": lambda name=name: fit_and_copies(name)[0].survfit(NEW)
        for name in ("cox", "interval cox", "weibull", "addreg", "crr", "multi-state")
    },
    **{
        f"adjusted {name}": lambda name=name: fit_and_copies(name)[0].adjusted_curves("arm")
        for name in ("survey", "addreg")
    },
}


@cache
def curves_and_copies(name):
    curves = CURVES[name]()
    return curves, sf.pool([curves, curves])


def assert_same(got, want):
    got, want = pd.DataFrame(got), pd.DataFrame(want)
    pd.testing.assert_frame_equal(got, want, check_dtype=False, rtol=1e-6, atol=1e-9)


def assert_same_or_both_refused(ask, original, pooled):
    try:
        want = ask(original)
    except (sf.SurvformError, AttributeError):
        with pytest.raises((sf.SurvformError, AttributeError)):
            ask(pooled)
    else:
        assert_same(ask(pooled), want)


def estimates(fit, **options):
    table = sf.regression_table(fit, **options).to_frame()
    return table.drop(columns=["lower", "upper", "pvalue", "term_pvalue"])


def nomogram(fit):
    ax = fit.plot_nomogram([4.0])
    places = [text.get_position() for text in ax.texts]
    pyplot.close("all")
    return places


OF_FITS = {
    "coefficients": lambda fit: fit.summary_frame()[["estimate", "std_err"]],
    "sizes": lambda fit: [fit.nobs, fit.n_events, fit.df_model, fit.scale],
    "hazard_ratios": lambda fit: fit.hazard_ratios().iloc[:, 0],
    "time_ratios": lambda fit: fit.time_ratios().iloc[:, 0],
    "mean_ratios": lambda fit: fit.mean_ratios().iloc[:, 0],
    "table": lambda fit: estimates(fit, counts=True),
    "contrast": lambda fit: fit.contrast("x").to_frame()[["difference", "std_err", "ratio"]],
    "anova": lambda fit: sf.anova(fit, typ=2, test="wald")[["df", "pvalue"]],
    "basehaz": lambda fit: fit.basehaz(),
    "coefficient_curve": lambda fit: fit.coefficient_curve("x", TIMES, alpha=0.1),
    "transition": lambda fit: fit.transition("(s0)", "1").params,
    "brier": lambda fit: sf.brier(fit, TIMES, DATA),
    "concordance": lambda fit: [sf.concordance(fit, DATA).estimate],
}


@pytest.mark.parametrize("tool", OF_FITS)
@pytest.mark.parametrize("model", FITS)
def test_pooled_copies_of_a_fit_are_that_fit(model, tool):
    assert_same_or_both_refused(OF_FITS[tool], *fit_and_copies(model))


@pytest.mark.parametrize("model", FITS)
def test_pooled_copies_predict_the_same_with_the_same_limits(model):
    fit, pooled = fit_and_copies(model)
    for kind, needs in fit._prediction_kinds.items():
        options = {"times": TIMES} if needs == "times" else {}
        options |= {"state": "1"} if kind == "probability" else {}
        assert_same_or_both_refused(
            methodcaller("get_prediction", NEW, kind, **options), fit, pooled
        )


@pytest.mark.parametrize("model", ["cox", "crr"])
def test_pooled_copies_have_the_same_nomogram(model):
    assert_same(*map(nomogram, fit_and_copies(model)))


def whole(curves):
    table = curves.to_frame()
    return table.filter(["group", "time", "survival", "incidence", "probability", "mean"])


OF_CURVES = {
    "at": lambda curves, unit: curves.at(unit * np.array([0.0, 2.0, 4.5, 50.0])),
    "tail": lambda curves, unit: curves.at(unit * 50, tail="weibull"),
    "to_frame": lambda curves, unit: whole(curves),
    "cumhaz": lambda curves, unit: curves.cumhaz(unit * 4),
    "quantile": lambda curves, unit: curves.quantile([0.25, 0.5, 0.9]),
    "rmst": lambda curves, unit: curves.rmst(unit * 5.5),
    "mean_residual_life": lambda curves, unit: curves.mean_residual_life(unit * 2, unit * 5.5),
    "time_lost": lambda curves, unit: curves.time_lost(unit * 5.5),
    "hazard": lambda curves, unit: curves.hazard([unit * 3]),
    "at_risk": lambda curves, unit: curves.at_risk([unit * 3]),
    "compare survival": lambda curves, unit: curves.compare("survival", unit * 4),
    "compare incidence": lambda curves, unit: curves.compare("incidence", unit * 4),
    "compare risk": lambda curves, unit: curves.compare("risk", [unit * 2, unit * 4]),
    "compare mean": lambda curves, unit: curves.compare("mean", unit * 4),
    "compare rmst": lambda curves, unit: curves.compare("rmst", unit * 5.5),
    "with_mass_at": lambda curves, unit: curves.with_mass_at("left").at(4.5),
}


@pytest.mark.parametrize(
    ("kind", "tool"),
    [
        (kind, tool)
        for kind in CURVES
        for tool in OF_CURVES
        if (kind, tool) != ("net", "tail")  # a Weibull tail needs a curve that is below 1
    ],
)
def test_pooled_copies_of_curves_are_those_curves(kind, tool):
    unit = 365 if kind in ("net", "expected") else 1
    assert_same_or_both_refused(lambda one: OF_CURVES[tool](one, unit), *curves_and_copies(kind))


@pytest.mark.parametrize("kind", ["interval", "net", "expected", "mean count", "incidence"])
def test_pooled_curves_are_saved_whole(kind):
    pooled = curves_and_copies(kind)[1]
    assert str(pickle.loads(pickle.dumps(pooled))) == str(pooled)


@pytest.mark.parametrize(
    ("small", "big"),
    [
        ({"dist": "exponential"}, {}),
        ({"dist": "gamma"}, {"dist": "gengamma"}),
        ({}, {"cure": "~ 1"}),
    ],
)
def test_nested_distributions_keep_their_pvalue(small, big):
    fits = [sf.survreg("Surv(t, d * (t < 9)) ~ arm", DATA, **options) for options in (small, big)]
    pooled = [sf.pool([fit, fit]) for fit in fits]
    assert_same(sf.anova(*pooled)[["df", "pvalue"]], sf.anova(*fits)[["df", "pvalue"]])


@pytest.mark.parametrize("model", ["cox", "propensity", "cure"])
def test_pooled_copies_have_the_same_univariable_estimates(model):
    assert_same(*(estimates(fit, univariable=True) for fit in fit_and_copies(model)))


def test_each_imputation_is_refitted_on_its_own_trimmed_rows():
    # With one term, the univariable fit is the fit itself.
    weights = sf.Propensity("arm ~ x", trim=0.4)
    tables = [DATA.assign(x=DATA["x"] + DATA["arm"] * (DATA["id"] % k == 0)) for k in (2, 3)]
    pooled = sf.pool([sf.coxph("Surv(t, d) ~ arm", table, weights=weights) for table in tables])
    alone, together = estimates(pooled, univariable=True)["estimate"]
    assert alone == pytest.approx(together)


GAPS = DATA.assign(x=DATA["x"].mask(DATA["id"] < 7))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sf.coxph(F, GAPS), r"7 row\(s\) for missing values in 'x'"),
        (lambda: sf.survreg("Surv(t, d) ~ arm", GAPS, cure="~ x"), "missing values in 'x'"),
        (lambda: sf.survfit("Surv(t, d) ~ I(x > 0)", GAPS), "7 with missing values"),
        (lambda: sf.cuminc("Surv(t, cause) ~ I(x > 0)", GAPS), "7 with missing values"),
    ],
)
def test_results_that_still_drop_rows_are_pooled_with_a_warning(make, message):
    result = make()
    with pytest.warns(sf.SurvformWarning, match=message):
        sf.pool([result, result])


def test_rows_without_an_outcome_are_dropped_without_a_warning():
    fit = sf.coxph(F, DATA.assign(t=DATA["t"].mask(DATA["id"] < 7)))
    assert sf.pool([fit, fit]).notes == []


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda: fit_and_copies("survey")[1].lr_test(), "have survey or propensity weights"),
        (lambda: fit_and_copies("addreg")[1].lr_test(), "have no likelihood"),
        (lambda: fit_and_copies("cox")[1].drop1(), r"not pooled.*anova\(fit, typ=2\)"),
        (lambda: sf.step(fit_and_copies("cox")[1]), "a table for each imputation"),
        (lambda: sf.cox_zph(fit_and_copies("cox")[1]), "no one set of residuals"),
        (
            lambda: sf.anova(*(sf.pool([sf.coxph(f, DATA)] * 2) for f in (F, F + " + (1 | site)"))),
            "not pooled for fits that have a penalty or random effects",
        ),
        (
            lambda: sf.pool([sf.crq(F, DATA, quantiles=[0.2, 0.4]).at(q) for q in (0.2, 0.4)]),
            "different quantiles",
        ),
        (lambda: sf.anova(*fit_and_copies("cox")), "Only some of these fits are pooled"),
        (lambda: sf.brier(fit_and_copies("survey")[1], 3), "no one set of rows"),
        (lambda: sf.pool([curves_and_copies("net")[1]] * 2), "pooled already"),
        (
            lambda: sf.pool([sf.survfit("Surv(t, d) ~ 1", DATA, alpha=a) for a in (0.05, 0.1)]),
            "differ in their alpha",
        ),
    ],
)
def test_a_refusal_gives_the_true_reason(ask, reason):
    with pytest.raises(sf.SurvformError, match=reason):
        ask()


def test_limits_that_are_symmetric_on_the_pooling_scale_follow_rubins_rule():
    each = [sf.survfit("Surv(t, d) ~ 1", DATA[k::3]).rmst(5) for k in range(3)]
    pooled = sf.pool([sf.survfit("Surv(t, d) ~ 1", DATA[k::3]) for k in range(3)]).rmst(5)
    table = pd.concat(each)
    std_err = np.sqrt((table["std_err"] ** 2).mean() + 4 / 3 * table["rmst"].var())
    want = table["rmst"].mean() + 1.959964 * std_err * np.array([-1, 1])
    assert pooled[["lower", "upper"]].to_numpy()[0] == pytest.approx(want)


def test_a_pooled_fit_that_was_saved_without_rows_has_the_same_summary(tmp_path):
    pooled = fit_and_copies("weibull")[1]
    pooled.save(tmp_path / "fit", rows=False)
    assert str(sf.load(tmp_path / "fit")) == str(pooled)


def test_the_summary_tests_a_penalised_spline():
    fit = sf.coxph("Surv(t, d) ~ pspline(x, df = 2)", DATA)
    assert "pspline(x, df = 2), non-linear" in str(sf.pool([fit, fit]))


def test_net_survival_is_pooled_on_the_log_scale():
    each = [sf.net_survival("Surv(t * 365, d) ~ 1", DATA[k::2], ratetable=RATES) for k in (0, 1)]
    want = np.sqrt(np.prod([curves.at([400, 900])["survival"] for curves in each], axis=0))
    assert sf.pool(each).at([400, 900])["survival"].to_numpy() == pytest.approx(want)
