"""Curves and their standard errors, against a direct delta method."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, messy_sample, numerical_jacobian

FULL = "Surv(stop, d) ~ x + z + strata(s)"
DATA = messy_sample(80)
NEW = pd.DataFrame({"x": [0.5, -1.0], "z": [1, 0], "s": [1, 1], "c": 0})


def delta_method(fit, function):
    """The value and standard error of function(beta, {(stratum, time): Breslow's jump})."""
    x = DATA[["x", "z"]].to_numpy()
    deaths = DATA[DATA.d == 1].groupby(["s", "stop"]).size()
    at_risk = np.array([(DATA.s == s) & (DATA.stop >= t) for s, t in deaths.index])

    def value(beta, noise):
        jumps = (deaths + np.sqrt(deaths) * noise) / (at_risk @ np.exp(x @ beta))
        return function(beta, jumps)

    beta, zero = fit.params.to_numpy(), np.zeros(len(deaths))
    slope = numerical_jacobian(lambda b: value(b, zero), beta)
    noise = numerical_jacobian(lambda e: value(beta, e), zero)
    return value(beta, zero), np.sqrt(slope @ fit.cov_params().to_numpy() @ slope + noise @ noise)


def areas(beta, jumps, rows, tau):
    """The restricted mean of each of (x, z, s) `rows`."""
    stratum, time = (jumps.index.get_level_values(k).to_numpy() for k in (0, 1))
    counted = (stratum == rows[:, 2, None, None]) & (time <= np.arange(tau)[:, None])
    return np.exp(-np.exp(rows[:, :2] @ beta)[:, None] * (counted @ jumps.to_numpy())).sum(axis=1)


def test_restricted_means_and_their_difference_follow_the_delta_method():
    fit, rows = sf.coxph(FULL, DATA, ties="breslow"), NEW.to_numpy()
    want = delta_method(fit, lambda b, h: areas(b, h, rows, 9)[0])
    close(fit.survfit(NEW).rmst(9)[["rmst", "std_err"]].iloc[0], want, 1e-6)
    close(fit.get_prediction(NEW, "rmst", times=9)[["estimate", "std_err"]].iloc[0], want, 1e-6)
    want = delta_method(fit, lambda b, h: np.diff(areas(b, h, rows, 9))[0])
    close(fit.survfit(NEW).compare("rmst", 9)[["difference", "std_err"]], want, 1e-6)


@pytest.mark.parametrize("group", ["z", "s"])
def test_standardised_curves_follow_the_delta_method(group):
    fit = sf.coxph(FULL, DATA, ties="breslow")
    rows = [DATA.assign(**{group: k})[["x", "z", "s"]].to_numpy() for k in (0, 1)]
    seen = []

    def gains(beta, jumps):
        seen.append(areas(beta, jumps, rows[1], 9) - areas(beta, jumps, rows[0], 9))
        return seen[-1].mean()

    gain, error = delta_method(fit, gains)
    fixed, sampled = fit.adjusted_curves(group, DATA), fit.adjusted_curves(group)
    close(fixed.compare("rmst", 9)[["difference", "std_err"]], [gain, error], 1e-6)
    close(sampled.compare("rmst", 9)["std_err"], np.sqrt(error**2 + seen[-1].var() / 80), 1e-6)
    each = fit.predict(DATA.assign(**{group: 1}), "survival", times=5)[5]
    close(sampled.at(5)["survival"].iloc[1], each.mean())
    added = sampled.at(5)["std_err"] ** 2 - fixed.at(5)["std_err"] ** 2
    close(added.iloc[1], each.var(ddof=0) / 80)
    one = fit.adjusted_curves(group, NEW.iloc[:1], values=[1]).at([2, 5])
    close(one.iloc[:, 1:], fit.survfit(NEW.iloc[:1]).at([2, 5]).iloc[:, 1:])


def test_the_ratio_of_baselines_follows_the_delta_method():
    fit = sf.coxph(FULL, DATA, ties="breslow")
    want = delta_method(fit, lambda b, h: h[1].loc[:6].sum() / h[0].loc[:6].sum())
    table = fit.baseline_ratio([6, 0.1, 1e4])
    close(table[["ratio", "std_err"]].iloc[0], want, 1e-6)
    assert table["ratio"].iloc[1:].isna().all()
    close(fit.baseline_ratio(6, reference="s=1")["ratio"], 1 / want[0])


def test_a_path_adds_the_hazards_of_its_strata_and_covariates():
    fit = sf.coxph("Surv(zero, stop, d) ~ x + z + strata(s)", DATA.assign(zero=0), ties="breslow")
    path = {"zero": [3, 0], "stop": [7.5, 3], "d": 0, "x": [1, -1], "z": 0, "s": [0, 1], "who": "a"}

    def cumhaz(beta, jumps):
        return np.exp(-beta[0]) * jumps[1].loc[:3].sum() + np.exp(beta[0]) * jumps[0].loc[4:7].sum()

    table = fit.survfit(path, id="who").at([7.5, 8])
    close(table[["cumhaz", "cumhaz_se"]].iloc[0], delta_method(fit, cumhaz), 1e-6)
    assert table["n_risk"].iloc[0] == ((DATA.s == 0) & (DATA.stop >= 7.5)).sum()
    assert np.isnan(table["survival"].iloc[1])
    with pytest.raises(sf.DataError, match="gap or an overlap"):
        fit.survfit(path | {"zero": [4, 0]}, id="who")


def test_without_covariates_the_product_limit_is_kaplan_meier():
    data = DATA[DATA.start < 5]
    fit = sf.coxph("Surv(start, stop, d) ~ strata(s)", data, weights="k")
    want = sf.survfit("Surv(start, stop, d) ~ s", data, weights="k").at([2, 5, 9])
    got = fit.survfit(baseline="kalbfleisch-prentice").at([2, 5, 9])
    close(got.iloc[:, 1:9], want.iloc[:, 1:9])


@pytest.mark.parametrize(
    "options",
    [{"kind": "survival", "times": [3, 8]}, {"kind": "rmst", "times": 8}, {"reference": "zero"}],
)
def test_an_offset_is_a_known_coefficient(options):
    fit = sf.coxph(FULL, DATA)
    fixed = sf.coxph(f"Surv(stop, d) ~ x + offset({fit.params['z']} * z) + strata(s)", DATA)
    close(fixed.predict(NEW, **options), fit.predict(NEW, **options))


def test_a_row_with_a_missing_value_has_a_missing_curve():
    fit, gap = sf.coxph(FULL, DATA), NEW.assign(x=[np.nan, 1])
    assert fit.survfit(gap).at(3)["survival"].isna().tolist() == [True, False]
    assert fit.survfit(gap).median()["quantile"].isna().tolist() == [True, False]


def test_a_row_without_a_stratum_has_a_curve_in_each():
    curves = sf.coxph(FULL, DATA).survfit(NEW.drop(columns="s"))
    assert curves.groups == ["0, s=0", "0, s=1", "1, s=0", "1, s=1"]


@pytest.mark.parametrize("kind", ["survival", "cumhaz", "rmst"])
def test_nothing_is_predicted_after_follow_up_ends(kind):
    assert sf.coxph(FULL, DATA).predict(NEW, kind, times=[1e3]).isna().all(axis=None)


def test_options_are_refused_where_they_mean_nothing():
    fit = sf.coxph(FULL, DATA)
    with pytest.raises(sf.OptionError, match="takes no reference"):
        fit.predict(NEW, "survival", times=1, reference="zero")
    with pytest.raises(sf.OptionError, match="not a column that the model uses"):
        fit.adjusted_curves("g")
    with pytest.raises(sf.DataError, match="centered=True"):
        fit.update(data=DATA.assign(x=DATA.x + 1e5)).basehaz(centered=False)
    with pytest.warns(sf.SurvformWarning, match="rows as independent"):
        fit.update(cluster="c").survfit(NEW)


def test_collapsed_dfbeta_is_the_robust_variance():
    fit = sf.coxph(FULL, DATA, weights="w", cluster="c")
    dfbeta = fit.residuals("dfbeta", collapse=True)
    close(dfbeta.T @ dfbeta, fit.cov_params())


def test_r_squared_follows_from_the_likelihood_ratio(leukemia):
    fit = sf.coxph("Surv(weeks, relapse) ~ trt", leukemia, ties="breslow")
    # The likelihood-ratio statistic is 15.2109, from 42 patients with 30 relapses.
    assert "0.304 (at most 0.989)" in str(fit)
    close(fit.pseudo_rsquared("events"), 1 - np.exp(-15.2109 / 30), 1e-5)


FITS = {
    "plain": lambda: sf.coxph(FULL, DATA),
    "exact": lambda: sf.coxph(FULL, DATA, ties="exact"),
    "tvc": lambda: sf.coxph("Surv(stop, d) ~ tvc(x, df = 3) + tvc(z, breaks = 4)", DATA),
    "firth": lambda: sf.coxph(FULL, DATA, firth=True),
    "penalised": lambda: sf.coxph("Surv(stop, d) ~ pspline(x) + z + frailty(c, theta = 1)", DATA),
    "net": lambda: sf.CoxPH.from_formula(FULL, DATA).fit_regularized(0.02),
}


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_prints_and_predicts_the_same(name, tmp_path):
    fit = FITS[name]()
    fit.save(tmp_path / "fit", rows=False)
    bare, whole = sf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(FITS[name]()))
    for loaded in (bare, whole):
        assert str(loaded) == str(fit)
        pd.testing.assert_frame_equal(loaded.survfit(NEW).to_frame(), fit.survfit(NEW).to_frame())
        close(loaded.predict(NEW, "quantile"), fit.predict(NEW, "quantile"))
    close(whole.predict(kind="expected"), fit.predict(kind="expected"))
    with pytest.raises(sf.StorageError):
        bare.predict(kind="expected")


RESULTS = {
    "curves": lambda fit: fit.survfit(NEW),
    "adjusted": lambda fit: fit.adjusted_curves("z"),
    "zph": sf.cox_zph,
    "path": lambda fit: fit.model.regularization_path(3, folds=2),
}


@pytest.mark.parametrize("name", RESULTS)
def test_saved_curves_tests_and_paths_print_the_same(name, tmp_path):
    result = RESULTS[name](sf.coxph(FULL, DATA))
    result.save(tmp_path / "result", rows=False)
    assert str(sf.load(tmp_path / "result")) == str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
