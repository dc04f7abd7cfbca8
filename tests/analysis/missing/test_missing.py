import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import survform as sf
from tests.support import close, frozen

LUNG = sf.datasets.load("lung")
Y = "Surv(time, status) ~ "
ROW = pd.Series(np.arange(1, len(LUNG) + 1))
TABLES = [
    LUNG.fillna({"wt.loss": ROW * k * 7 % 30 - 5, "meal.cal": 400 + ROW * (k + 2) * 37 % 1100})
    for k in range(1, 7)
]
FITS = [sf.coxph(Y + "age + sex + wt.loss + meal.cal", table) for table in TABLES]
NEW = pd.DataFrame({"age": [60, 70], "sex": [1, 2], "wt.loss": [5, 20], "meal.cal": [900, 500]})


def rubin(estimates, errors):
    """Rubin's estimate and standard error. With six imputations, 1 + 1/m is 7/6."""
    between = np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(np.mean(np.square(errors), axis=0) + 7 / 6 * between)


def test_pooled_coefficients_match_mice():
    table = sf.pool(FITS).summary_frame()
    want = frozen("designs")["pooled"]
    for ours, theirs in (("estimate", "estimate"), ("std_err", "se"), ("df", "df"), ("fmi", "fmi")):
        close(table[ours], want[theirs], 1e-4)
    close(table["upper"], table["estimate"] + stats.t.ppf(0.975, table["df"]) * table["std_err"])


def test_d1_and_d3_follow_their_definitions():
    small = [fit.update(Y + "age + sex") for fit in FITS]
    pooled = sf.pool(FITS)
    terms = ["wt.loss", "meal.cal"]
    q = np.array([fit.params[terms] for fit in FITS])
    inverse = np.linalg.inv(np.mean([fit.cov_params().loc[terms, terms] for fit in FITS], axis=0))
    r = 7 / 6 * np.trace(np.cov(q.T) @ inverse) / 2
    d1 = q.mean(axis=0) @ inverse @ q.mean(axis=0) / (2 * (1 + r))
    wald = pooled.wald_test(terms=terms)
    close([wald.statistic, wald.pvalue], [d1, stats.f.sf(d1, 2, 4 + 6 * (1 + 0.8 / r) ** 2)])

    def at_the_mean(fits):
        mean = np.mean([fit.params for fit in fits], axis=0)
        return np.mean([fit.model.loglike(mean) for fit in fits])

    shared = 2 * (at_the_mean(FITS) - at_the_mean(small))
    r = 7 / 10 * (2 * np.mean([a.llf - b.llf for a, b in zip(FITS, small, strict=True)]) - shared)
    close(pooled.lr_test(terms=terms).statistic, shared / (2 * (1 + r)), 1e-5)
    close(sf.anova(sf.pool(small), pooled)["statistic"].iloc[1], shared / (2 * (1 + r)), 1e-5)
    last = pooled.lr_test(terms="meal.cal").statistic
    close([sf.anova(pooled, typ=typ)["statistic"].iloc[-1] for typ in (1, 2, 3)], [last] * 3, 1e-5)


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg])
def test_survival_is_pooled_on_the_log_log_scale(verb):
    fits = [verb(FITS[0].formula, table) for table in TABLES]
    each = [fit.get_prediction(NEW, "survival", times=[365]) for fit in fits]
    s, error = (np.array([table[name] for table in each]) for name in ("estimate", "std_err"))
    mean, spread = rubin(np.log(-np.log(s)), error / (s * np.log(s)))
    survival = np.exp(-np.exp(mean))
    pooled = sf.pool(fits)
    want = np.column_stack([survival, survival * np.exp(mean) * spread])
    close(pooled.predict(NEW, "survival", times=[365]), survival)
    close(pooled.get_prediction(NEW, "survival", times=[365])[["estimate", "std_err"]], want)
    close(pooled.survfit(NEW).at([365])[["survival", "std_err"]], want)
    close(pooled.survfit(NEW).compare("survival", 365)["difference"], np.diff(survival))
    assert len(pooled.survfit(NEW).plot().get_lines()) >= 2
    pyplot.close("all")


def test_the_curves_of_an_imputed_group_follow_rubins_rules():
    each = [sf.survfit(Y + "I(meal.cal > 900)", table) for table in TABLES]
    pooled = sf.pool(each)
    for ask, name in (
        (lambda c: c.rmst(500), "rmst"),
        (lambda c: c.compare("rmst", 500), "difference"),
    ):
        want = rubin(*([ask(c)[column] for c in each] for column in (name, "std_err")))
        close(ask(pooled)[[name, "std_err"]].T, want)
    close(pooled.at([200])["n_risk"], np.mean([c.at([200])["n_risk"] for c in each], axis=0))
    assert (pooled.to_frame().groupby("group")["survival"].diff().dropna() <= 0).all()
    assert str(pickle.loads(pickle.dumps(pooled))) == str(pooled)
    assert len(pooled.plot().get_lines()) >= 2
    pyplot.close("all")


def test_competing_risks_are_pooled_as_they_are():
    left = "Surv(time, factor((status - 1) * sex)) ~ "
    for verb, name in ((sf.cuminc, "incidence"), (sf.survfit, "probability")):
        each = [verb(left + "I(meal.cal > 900)", table) for table in TABLES]
        pooled = sf.pool(each)
        tables = [curves.at([200, 400]) for curves in each]
        want = rubin(*([table[column] for table in tables] for column in (name, "std_err")))
        close(pooled.at([200, 400])[[name, "std_err"]].T, want)
        assert str(pickle.loads(pickle.dumps(pooled))) == str(pooled)
        assert pooled.plot(at_risk=True) is not None
    close(pooled.rmst(400)["rmst"].sum(), 800)
    pyplot.close("all")
    fit = sf.pool([sf.crr(left + "meal.cal", table) for table in TABLES])
    columns = ["std_err", "lower", "upper"]
    close(fit.get_prediction(NEW, "cif", [365])[columns], fit.survfit(NEW).at(365)[columns])


def test_random_effects_have_no_pooled_likelihood_ratio():
    pooled = sf.pool([sf.coxph(Y + "wt.loss + (1 | sex)", table) for table in TABLES[:2]])
    with pytest.raises(sf.OptionError, match="plain maximum likelihood"):
        pooled.lr_test()


def test_the_tools_report_a_pooled_fits_own_estimates():
    pooled = sf.pool(FITS)
    ratios = pooled.hazard_ratios()
    close(ratios[["lower", "upper"]], np.exp(pooled.conf_int()))
    columns = ["std_err", "lower", "upper", "pvalue"]
    close(pooled.contrast("sex").to_frame()[columns], pooled.summary_frame().loc["sex", columns])
    assert f"{ratios.loc['sex', 'hazard_ratio']:.2f}" in str(sf.regression_table(pooled))
    assert str(pickle.loads(pickle.dumps(pooled))) == str(pooled)


@pytest.mark.parametrize(
    "tool",
    [sf.bootstrap, sf.concordance, sf.step, sf.validate, sf.cox_zph, lambda f: sf.assess(f, 365)],
)
def test_a_tool_that_needs_one_set_of_rows_refuses_a_pooled_fit(tool):
    with pytest.raises(sf.OptionError):
        tool(sf.pool(FITS))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("ns(meal.cal, 3)", "Write its knots as numbers"),
        ("rcs(meal.cal, 3)", "Write its knots as numbers"),
        ("scale(meal.cal)", "depends on the data"),
        ("cut(meal.cal, quantile(meal.cal, c(0, .3, 1)), include.lowest=TRUE)", "levels"),
    ],
)
def test_fits_that_differ_are_refused(right, message):
    with pytest.raises(sf.DataError, match=message):
        sf.pool([sf.coxph(Y + right, table) for table in TABLES[:3]])


def test_fixed_knots_are_pooled_and_other_models_are_not():
    right = "ns(meal.cal, knots = 900, Boundary.knots = c(300, 1500)) + rcs(wt.loss, c(0, 7, 25))"
    assert len(sf.pool([sf.coxph(Y + right, table) for table in TABLES[:2]]).params) == 4
    for other in (FITS[1].update(". ~ . - age"), FITS[1].update(ties="breslow")):
        with pytest.raises(sf.DataError, match="one model"):
            sf.pool([FITS[0], other])


@pytest.mark.parametrize("method", ["smcfcs", "chained"])
def test_impute_keeps_types_and_known_values(method):
    rng = np.random.default_rng(0)
    n = len(LUNG)
    data = LUNG.set_axis(ROW % 100).assign(
        text=rng.choice(list("abc"), n),
        grade=pd.Categorical(rng.choice(["low", "high"], n), ["low", "high"], ordered=True),
        flag=pd.array(rng.random(n) < 0.5, "boolean"),
        count=pd.array(rng.poisson(3, n), "Int64"),
    )
    names = ["text", "grade", "flag", "count"]
    data[names] = data[names].mask(rng.random((n, 4)) < 0.2)
    formula = Y + "text + grade + flag + count + factor(ph.ecog)"
    tables = sf.impute(formula, data, 2, ["wt.loss"], method=method, cycles=2, seed=1)
    for table in tables:
        assert table.dtypes.equals(data.dtypes)
        assert table[[*names, "ph.ecog", "wt.loss"]].notna().all(axis=None)
        pd.testing.assert_frame_equal(table.mask(data.isna().to_numpy()), data)
    assert not tables[0].equals(tables[1])
    again = sf.impute(formula, data, 2, ["wt.loss"], method=method, cycles=2, seed=1, n_jobs=2)
    pd.testing.assert_frame_equal(again[1], tables[1])


def test_impute_recovers_a_known_effect():
    rng = np.random.default_rng(3)
    n = 16000
    g = rng.choice(3, n)
    event = rng.exponential(np.exp(-np.array([0, 0.8, -0.6])[g]))
    censor = rng.exponential(1.5, n)
    data = pd.DataFrame({"t": np.minimum(event, censor), "d": event <= censor, "g": g})
    whole = sf.coxph("Surv(t, d) ~ factor(g)", data)
    data["g"] = data["g"].mask(rng.random(n) < np.where(data["d"], 0.2, 0.6))
    pooled = sf.pool([whole.update(data=table) for table in sf.impute(whole.formula, data, 4)])
    close(pooled.params, whole.params, 0, 0.08)
    assert (pooled.bse > whole.bse).all()
