"""Calls that run, but whose answer would mislead; and the habits of other tools."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from survform.sklearn import SurvivalEstimator
from tests.support import close

Y = "Surv(time, status) ~ "


@pytest.mark.parametrize(
    ("verb", "formula"),
    [
        (sf.coxph, Y + "trt + trt:time"),
        (sf.coxph, "Surv(age, age + time, status) ~ trt:log(time)"),
        (sf.survreg, "Surv(time / 30, status) ~ trt:sqrt(time)"),
        (sf.survfit, Y + "I(time > 100)"),
        (sf.survdiff, Y + "status"),
    ],
)
def test_the_outcome_on_the_right(verb, formula, veteran):
    with pytest.warns(sf.SurvformWarning, match=r"which is the outcome.*tt\(x\)"):
        verb(formula, veteran)


def test_entry_and_the_times_of_risk_sets_are_no_outcome(veteran):
    data = veteran.assign(exit=veteran.age + veteran.time)
    for left in ("age, exit", "age, age + time", "exit - age", "exit, left_trunc = age"):
        assert sf.coxph(f"Surv({left}, status) ~ age", data).converged
    rows = sf.surv_split(Y + "trt", veteran, np.unique(veteran.time))
    want = sf.coxph(Y + "trt + tt(trt)", veteran, tt=lambda x, t: x * np.log(t))
    close(sf.coxph("Surv(tstart, time, status) ~ trt + trt:log(time)", rows).params, want.params)


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg, sf.survfit, sf.survdiff, sf.crr, sf.addreg])
def test_too_few_clusters(verb, veteran):
    with pytest.warns(sf.SurvformWarning, match="only 4 clusters"):
        assert "too few" in str(verb(Y + "trt + cluster(celltype)", veteran))


def pairs(rng, n=150):
    x, risk = np.tile([0, 1], n), rng.gamma(2, 0.5, n).repeat(2)
    table = {"time": rng.exponential(1 / risk), "status": rng.choice(3, 2 * n, p=[0.2, 0.6, 0.2])}
    return pd.DataFrame(table | {"x": x, "pair": np.arange(2 * n) // 2})


def test_matched_pairs_are_the_units_of_a_fine_gray_fit():
    rng, formula = np.random.default_rng(0), Y + "x + strata(pair)"
    z = [sf.crr(formula, pairs(rng)).tvalues.iloc[0] for _ in range(300)]
    assert 0.88 < np.std(z) < 1.12  # rows as the units give 1.35
    data = pairs(rng)
    close(sf.crr(formula, data).bse, sf.crr(formula, data, cluster="pair").bse)
    with pytest.warns(sf.SurvformWarning, match="Give the stratum as cluster="):
        fit = sf.coxph("Surv(time, status == 1) ~ x + strata(pair)", data, robust=True)
    assert fit.update(cluster="pair").bse.iloc[0] > 1.2 * fit.bse.iloc[0]


def test_concordance_counts_every_part_of_a_parametric_model(veteran, bmt):
    cured = sf.survreg("Surv(t2, d3) ~ 1", bmt, cure="~ z1")
    sign = bool(cured.params["cure:z1"] < 0)
    want = sf.concordance("Surv(t2, d3) ~ z1", bmt, reverse=sign).estimate
    close(sf.concordance(cured).estimate, want)
    want = sf.concordance(Y + "karno + strata(celltype)", veteran).estimate
    for unit in (1, 365.25):
        formula = f"Surv(time / {unit}, status) ~ karno + strata(celltype)"
        close(sf.concordance(sf.survreg(formula, veteran, dist="spline")).estimate, want)


def test_a_level_given_for_alpha(veteran):
    fit = sf.coxph(Y + "karno", veteran)
    for call in (fit.hazard_ratios, fit.summary, lambda a: sf.survfit(Y + "1", veteran, alpha=a)):
        with pytest.warns(sf.SurvformWarning, match="5% intervals.*alpha=0.05"):
            call(0.95)


def test_deviance_residuals_under_the_t_law(lung):
    fit, law = sf.survreg(Y + "age", lung, dist="t"), stats.t(4)
    z = (lung.time - fit.predict()) / fit.scale
    exact = np.sign(z) * np.sqrt(2 * (law.logpdf(0) - law.logpdf(z)))
    want = np.where(lung.status == 2, exact, np.sqrt(-2 * law.logsf(z)))
    close(fit.residuals("deviance"), want, 1e-6)


def test_a_restricted_mean_starts_at_start_time():
    curves = sf.survfit("Surv(t) ~ 1", {"t": [1, 5, 7, 20]}, start_time=4)
    close(curves.rmst(10).rmst, (1 + 3 + 6) / 3)


def test_rows_that_start_at_zero_are_at_risk_there(bladder2):
    curves = sf.survfit("Surv(start, stop, event) ~ 1", bladder2, id="id")
    close([curves.at_risk([0]).iloc[0, 0], curves.at(0).n_risk[0]], [bladder2.id.nunique()] * 2)


def test_threads_leave_the_warning_filters_alone(veteran):
    fit = sf.coxph(Y + "karno + celltype", veteran)
    calls = [lambda: sf.regression_table(fit), lambda: sf.step(fit)]
    calls.append(lambda: sf.rank_distributions(Y + "karno", veteran, dists=["weibull"]))
    assert all(call() for call in calls)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: calls[k % 3](), range(60)))
    assert list(warnings.filters) == before


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg, sf.survfit, sf.survdiff])
def test_a_dask_source_that_changes(verb, veteran):
    rng = np.random.default_rng(0)

    def unsteady(part):
        return part.assign(status=rng.permutation(part.status))

    source = dd.from_pandas(veteran, npartitions=3).map_partitions(unsteady, meta=veteran[:0])
    with pytest.raises(sf.DataError, match="other rows when it was read again"):
        verb(Y + "trt", source)


def test_the_tables_of_a_summary_escape_and_can_be_added_to(veteran):
    fit = sf.coxph(Y + "arm", veteran.assign(arm=veteran.trt.map({1: "<a", 2: "<b>&"})))
    summary = fit.summary()
    assert "&lt;b&gt;&amp;" in summary.tables[1].as_html()
    assert r"\&" in summary.tables[1].as_latex_tabular()
    summary.add_table_2cols(fit, gleft=[("Site", ["Oslo"])], gright=[("Year", [1999])])
    assert all(word in summary.as_text() for word in ("Oslo", "1999"))


def test_partial_residuals_are_refused_where_there_are_none(veteran):
    with pytest.raises(sf.OptionError, match="no partial residuals"):
        sf.aareg(Y + "karno", veteran).plot_terms(residuals=True)


def test_the_estimator_knows_its_columns(veteran):
    x, y = veteran[["age", "karno"]], veteran[["time", "status"]]
    named = SurvivalEstimator().fit(x, y)
    assert list(named.feature_names_in_) == ["age", "karno"]
    close(named.predict(x.to_numpy()), named.predict(veteran))
    bare = SurvivalEstimator().fit(x.to_numpy(), y)
    assert not hasattr(bare, "feature_names_in_")
    with pytest.raises(ValueError, match="3 features.*expecting 2"):
        bare.predict(veteran[["trt", "age", "karno"]].to_numpy())


def test_the_habits_of_r_get_advice(veteran):
    fit, curves = sf.coxph(Y + "karno", veteran), sf.survfit(Y + "trt", veteran)
    habits = {
        "Write ties=": lambda: sf.coxph(Y + "karno", veteran, method="breslow"),
        "ties=": lambda: fit.update(method="breslow"),
        "Write kind=": lambda: fit.residuals(type="deviance"),
        "kind=": lambda: fit.predict(type="lp"),
        "alpha=0.1 for 90%": lambda: sf.survfit(Y + "1", veteran, conf_int=0.9),
        "Write conf_type=": lambda: sf.survfit(Y + "1", veteran, **{"conf.type": "plain"}),
        r"curves.at\(times\)": lambda: curves.summary(times=[30]),
        r"strata\(...\) in the formula": lambda: sf.coxph(Y + "karno", veteran, strata="trt"),
        "Did you mean 'weights'": lambda: sf.coxph(Y + "karno", veteran, weight="age"),
    }
    for advice, call in habits.items():
        with pytest.raises(sf.OptionError, match=advice) as caught:
            call()
        assert isinstance(caught.value, TypeError)
    with pytest.raises(AttributeError, match=r"Write \.params"):
        fit.coef  # noqa: B018
