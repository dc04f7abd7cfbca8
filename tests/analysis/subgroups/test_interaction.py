"""The test of interaction between subgroups that are fitted apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.support import close

Y = "Surv(t, d) ~ "


def study():
    rng, n = np.random.default_rng(5), 300
    x, site = rng.normal(size=n), np.arange(n) % 30
    arm = 1 * (rng.logistic(size=n) < 0.5 * x)
    event = rng.exponential(np.exp(-0.4 * x + arm * rng.normal(size=30)[site]))
    censor = rng.uniform(1, 5, n)
    columns = {"t": np.minimum(event, censor), "d": 1 * (event <= censor), "arm": arm, "x": x}
    columns |= {"g": rng.choice(list("abc"), n), "site": site, "w": rng.uniform(1, 3, n)}
    columns |= {"k": rng.integers(1, 4, n), "drug": rng.choice(list("pqr"), n)}
    return pd.DataFrame(columns).assign(cause=lambda d: d["d"] * (1 + (d["k"] == 3)))


DATA = study()
LEVELS = [rows for _, rows in DATA.groupby("g")]
MODELS = {
    "cox": lambda d: sf.coxph(Y + "arm + x", d),
    "counts": lambda d: sf.coxph(Y + "arm + x", d, weights=sf.Counts("k")),
    "propensity": lambda d: sf.coxph(Y + "arm", d, weights=sf.Propensity("arm ~ x")),
    "weibull": lambda d: sf.survreg(Y + "arm + x", d, ancillary="~ x"),
    "fine-gray": lambda d: sf.crr("Surv(t, cause) ~ arm + x", d, cause=1),
    "restricted mean": lambda d: sf.rmstreg(Y + "arm + x", d, tau=1),
}


def pvalue(fit, treatment="arm", by="g"):
    return sf.subgroups(fit, treatment, by).to_frame()["interaction_pvalue"][1]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_independent_subgroups_give_cochrans_q(model):
    fits = [model(rows) for rows in LEVELS]
    estimate, error = np.array([(fit.params["arm"], fit.bse["arm"]) for fit in fits]).T
    q = (((estimate - np.average(estimate, weights=error**-2)) / error) ** 2).sum()
    close(pvalue(model(DATA)), stats.chi2.sf(q, 2), 1e-6)


@pytest.mark.parametrize("treatment", ["arm", "drug"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster": "site"},
        {"cluster": "site", "weights": "w"},
        {"weights": sf.Survey("w", psu="site", strata="site %% 3")},
    ],
)
@pytest.mark.filterwarnings("ignore:The test of interaction with g rests on only 30 clusters")
def test_it_is_walds_test_in_the_model_where_every_term_interacts(treatment, options):
    full = sf.coxph(Y + f"({treatment} + x) * strata(g)", DATA, **options)
    test = full.wald_test(terms=f"{treatment}:strata(g)")
    fit = sf.coxph(Y + f"{treatment} + x", DATA, **options)
    denominator = fit.wald_test().df_denom
    if denominator:
        expected = stats.f.sf(test.statistic / test.df, test.df, denominator)
    else:
        expected = stats.chi2.sf(test.statistic, test.df)
    close(pvalue(fit, treatment), expected, 1e-5)


def test_clusters_that_span_subgroups_move_both_propensities():
    weights = sf.Propensity("arm ~ x * (g == 'a')")
    full = sf.coxph(Y + "arm * strata(g == 'a')", DATA, weights=weights, cluster="site")
    fit = sf.coxph(Y + "arm", DATA, weights=sf.Propensity("arm ~ x"), cluster="site")
    close(pvalue(fit, by="g == 'a'"), full.pvalues.iloc[1], 1e-5)


def test_imputations_give_the_pooled_wald_test():
    tables = [DATA.assign(x=DATA["x"] + np.sin(k * DATA.index)) for k in (1, 2, 3)]
    full = sf.pool([sf.coxph(Y + "(arm + x) * strata(g)", table) for table in tables])
    test = full.wald_test(terms="arm:strata(g)")
    fit = sf.pool([sf.coxph(Y + "arm + x", table) for table in tables])
    close(pvalue(fit), test.pvalue, 0.02)  # their degrees of freedom differ a little


def test_each_imputation_keeps_the_rows_that_it_did_not_trim():
    weights = sf.Propensity("arm ~ x", trim=0.3)
    tables = [DATA.assign(x=DATA["x"] + np.sin(k * DATA.index) / 3) for k in (1, 2)]
    fits = [sf.coxph(Y + "arm", table, weights=weights) for table in tables]
    logs = [np.log(sf.subgroups(fit, "arm", "g").to_frame()["ratio"]) for fit in fits]
    with pytest.warns(sf.SurvformWarning, match="The fits use between"):
        table = sf.subgroups(sf.pool(fits), "arm", "g").to_frame()
    close(np.log(table["ratio"]), np.mean(logs, axis=0))


def test_a_level_that_is_not_estimable_is_left_out_with_a_note():
    data = DATA.assign(d=DATA["d"] * ((DATA["g"] != "c") | (DATA["arm"] == 0)))
    result = sf.subgroups(MODELS["cox"](data), "arm", "g")
    close(result.to_frame()["interaction_pvalue"][1], pvalue(MODELS["cox"](data[data["g"] != "c"])))
    assert "leaves out what is NE" in str(result)


@pytest.mark.parametrize(("right", "options"), [("arm", {"ancillary": "~ g"}), ("0 + g + arm", {})])
def test_a_term_that_is_constant_in_a_subgroup_leaves_every_formula(right, options):
    table = sf.subgroups(sf.survreg(Y + right, DATA, **options), "arm", "g").to_frame()
    close(
        np.log(table["ratio"][1:]), [sf.survreg(Y + "arm", d).params["arm"] for d in LEVELS], 1e-6
    )


@pytest.mark.parametrize("term", ["w", "log(w)", "I(1 / w)", "I(w > 2)", "factor(arm)"])
def test_the_treatment_may_be_a_term(term):
    table = sf.subgroups(sf.coxph(Y + term, DATA), term, "g").to_frame()
    expected = pd.concat([sf.coxph(Y + term, rows).hazard_ratios() for rows in LEVELS])
    close(table[["ratio", "lower", "upper", "pvalue"]][1:], expected, 1e-6)


def test_a_transformed_column_is_refused_with_the_term_to_name():
    with pytest.raises(sf.OptionError, match=r"treatment='log\(w\)'"):
        sf.subgroups(sf.coxph(Y + "log(w)", DATA), "w", "g")


def test_a_subgroups_column_may_have_any_name():
    fit = MODELS["cox"](DATA.assign(**{"age group": DATA["g"]}))
    close(pvalue(fit, by="age group"), pvalue(fit))
