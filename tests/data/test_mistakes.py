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
def test_the_outcome_among_the_covariates_gets_a_warning(verb, formula, veteran):
    with pytest.warns(sf.SurvformWarning, match=r"which is the outcome.*tt\(x\)"):
        verb(formula, veteran)


@pytest.mark.parametrize(
    "times", ["age, exit", "age, age + time", "exit - age", "exit, left_trunc = age"]
)
def test_the_entry_time_is_a_covariate_without_a_warning(times, veteran):
    data = veteran.assign(exit=veteran.age + veteran.time)
    assert sf.coxph(f"Surv({times}, status) ~ age", data).converged


def test_time_in_rows_split_at_every_event_is_a_time_transform(veteran):
    rows = sf.surv_split(Y + "trt", veteran, np.unique(veteran.time))
    want = sf.coxph(Y + "trt + tt(trt)", veteran, tt=lambda x, t: x * np.log(t))
    close(sf.coxph("Surv(tstart, time, status) ~ trt + trt:log(time)", rows).params, want.params)


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg, sf.survfit, sf.survdiff, sf.crr, sf.addreg])
def test_four_clusters_get_a_warning_and_a_note(verb, veteran):
    with pytest.warns(sf.SurvformWarning, match="only 4 clusters"):
        assert "too few" in str(verb(Y + "trt + cluster(celltype)", veteran))


def pairs(rng, n=150):
    """Matched pairs that share a frailty, with two causes and no effect of x."""
    x = np.tile([0, 1], n)
    risk = rng.gamma(2, 0.5, n).repeat(2)
    table = {"time": rng.exponential(1 / risk), "status": rng.choice(3, 2 * n, p=[0.2, 0.6, 0.2])}
    return pd.DataFrame(table | {"x": x, "pair": np.arange(2 * n) // 2})


def test_matched_pairs_are_the_units_of_a_fine_gray_fit():
    rng = np.random.default_rng(0)
    formula = Y + "x + strata(pair)"
    z = [sf.crr(formula, pairs(rng)).tvalues.iloc[0] for _ in range(300)]
    # Under the null z has a standard deviation of 1, here to 3 standard errors of 1 / sqrt(600).
    assert 0.88 < np.std(z) < 1.12  # rows as the units give 1.35
    data = pairs(rng)
    close(sf.crr(formula, data).bse, sf.crr(formula, data, cluster="pair").bse)
    with pytest.warns(sf.SurvformWarning, match="Give the stratum as cluster="):
        fit = sf.coxph("Surv(time, status == 1) ~ x + strata(pair)", data, robust=True)
    assert fit.update(cluster="pair").bse.iloc[0] > 1.2 * fit.bse.iloc[0]


def test_the_concordance_of_a_cure_model_is_that_of_its_one_covariate(bmt):
    cured = sf.survreg("Surv(t2, d3) ~ 1", bmt, cure="~ z1")
    sign = bool(cured.params["cure:z1"] < 0)
    want = sf.concordance("Surv(t2, d3) ~ z1", bmt, reverse=sign).estimate
    close(sf.concordance(cured).estimate, want)


@pytest.mark.parametrize("unit", [1, 365.25])
def test_the_concordance_of_a_spline_model_is_that_of_its_one_covariate(unit, veteran):
    want = sf.concordance(Y + "karno + strata(celltype)", veteran).estimate
    formula = f"Surv(time / {unit}, status) ~ karno + strata(celltype)"
    close(sf.concordance(sf.survreg(formula, veteran, dist="spline")).estimate, want)


@pytest.mark.parametrize(
    "call",
    [
        lambda v: sf.coxph(Y + "karno", v).hazard_ratios(0.95),
        lambda v: sf.coxph(Y + "karno", v).summary(0.95),
        lambda v: sf.survfit(Y + "1", v, alpha=0.95),
    ],
)
def test_a_confidence_level_given_for_alpha_gets_a_warning(call, veteran):
    with pytest.warns(sf.SurvformWarning, match="5% intervals.*alpha=0.05"):
        call(veteran)


def test_deviance_residuals_under_the_t_distribution_follow_their_definition(lung):
    fit = sf.survreg(Y + "age", lung, dist="t")
    errors = stats.t(4)
    z = (lung.time - fit.predict()) / fit.scale
    # A saturated model puts an event at the mode, and gives a censored row a survival of 1.
    exact = np.sign(z) * np.sqrt(2 * (errors.logpdf(0) - errors.logpdf(z)))
    want = np.where(lung.status == 2, exact, np.sqrt(-2 * errors.logsf(z)))
    close(fit.residuals("deviance"), want, 1e-6)


def test_a_restricted_mean_starts_at_start_time():
    curves = sf.survfit("Surv(t) ~ 1", {"t": [1, 5, 7, 20]}, start_time=4)
    close(curves.rmst(10).rmst, (1 + 3 + 6) / 3)  # the mean of min(t, 10) - 4, for t > 4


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
def test_a_dask_source_that_changes_between_passes_is_refused(verb, veteran):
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


def cox(data, **options):
    return sf.coxph(Y + "karno", data, **options)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda v: cox(v, method="breslow"), "Write ties="),
        (lambda v: cox(v).update(method="breslow"), "ties="),
        (lambda v: cox(v).residuals(type="deviance"), "Write kind="),
        (lambda v: cox(v).predict(type="lp"), "kind="),
        (lambda v: sf.survfit(Y + "1", v, conf_int=0.9), "alpha=0.1 for 90%"),
        (lambda v: sf.survfit(Y + "1", v, **{"conf.type": "plain"}), "Write conf_type="),
        (lambda v: sf.survfit(Y + "trt", v).summary(times=[30]), r"curves.at\(times\)"),
        (lambda v: cox(v, strata="trt"), r"strata\(...\) in the formula"),
        (lambda v: cox(v, weight="age"), "Did you mean 'weights'"),
    ],
)
def test_a_keyword_from_r_gets_advice(call, advice, veteran):
    with pytest.raises(sf.OptionError, match=advice) as caught:
        call(veteran)
    assert isinstance(caught.value, TypeError)  # as for any unknown keyword in Python


def test_an_attribute_from_r_gets_advice(veteran):
    with pytest.raises(AttributeError, match=r"Write \.params"):
        cox(veteran).coef  # noqa: B018
