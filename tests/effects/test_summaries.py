"""Medians compared, completed means, permutation tests, and two checks from the textbooks."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import survform as sf
from tests.support import close

Y = "Surv(time, status) ~ "


def test_the_error_of_a_median_is_the_spread_of_its_plain_limits(lung):
    curves = sf.survfit(Y + "sex", lung)
    compared, steps = curves.compare("median"), curves.to_frame()
    errors = []
    for _, curve in steps.groupby("group"):
        error = curve.loc[curve["survival"] <= 0.5, "std_err"].iloc[0]
        ends = [
            curve.loc[curve["survival"] <= 0.5 + z * error, "time"].iloc[0] for z in (1.96, -1.96)
        ]
        errors.append((ends[1] - ends[0]) / 3.92)
    close(compared[["difference", "std_err", "ratio"]], [426 - 270, np.hypot(*errors), 426 / 270])


def test_medians_of_a_model_share_its_errors(lung):
    fit = sf.survreg(Y + "sex", lung)
    compared = fit.survfit(pd.DataFrame({"sex": [1, 2]})).compare("median")
    close(compared[["ratio", "ratio_lower", "ratio_upper"]], fit.time_ratios().iloc[0, :3], 1e-6)
    # The same rows twice, as clusters, have the same median for certain.
    twice = pd.concat([lung.assign(copy=k, unit=range(len(lung))) for k in (0, 1)])
    with warnings.catch_warnings():  # rounding decides whether the standard error is exactly 0
        warnings.filterwarnings("ignore", "A difference has a standard error of 0")
        compared = sf.survfit(Y + "copy", twice, cluster="unit").compare("median")
    close(compared["std_err"], 0, atol=1e-5)


def test_pooling_one_sample_twice_changes_no_estimate(lung):
    curves = sf.survfit(Y + "sex", lung)
    both, shown = (curves, sf.pool([curves, curves])), ["difference", "std_err"]
    close(*(each.compare("median")[shown] for each in both))
    close(*(each.rmst(tail="exponential")[["rmst", "std_err"]] for each in both))


def test_a_median_that_is_not_reached_compares_as_nan_with_a_warning(bmt):
    curves = sf.survfit("Surv(t2, d2) ~ group", bmt)
    with pytest.warns(sf.SurvformWarning, match="has no median"):
        assert curves.compare("median")["difference"].isna().all()
    with pytest.raises(sf.OptionError, match="takes no time"):
        curves.compare("median", 100)


@pytest.mark.parametrize("tail", ["efron", "gill", "exponential", "weibull"])
def test_rmst_is_the_area_under_the_completed_curve(bmt, tail):
    curves = sf.survfit("Surv(t2, d3) ~ 1", bmt, subset="group == 1")
    beyond = integrate.fixed_quad(
        lambda t: curves.at(t, tail)["survival"].to_numpy(), 2081, 4000, n=12
    )[0]
    close(curves.rmst(4000, tail)["rmst"], curves.rmst(2081)["rmst"] + beyond)
    close(*(curves.rmst(1000, t).iloc[:, 1:] for t in (tail, None)))


def test_the_mean_with_an_exponential_tail_matches_its_closed_form():
    # One death among two, at time 1, and follow-up to 2: the mean is 1 + s + 2 s / -log(s).
    curves, s = sf.survfit("Surv(t, d) ~ 1", {"t": [1, 2], "d": [1, 0]}), 0.5
    slope = 1 - 2 / np.log(s) + 2 / np.log(s) ** 2
    expected = [1 + s - 2 * s / np.log(s), slope * np.sqrt(s * (1 - s) / 2)]
    close(curves.rmst(tail="exponential")[["rmst", "std_err"]], expected)
    close(curves.rmst(tail="efron")["rmst"], 1.5)
    with pytest.raises(sf.OptionError, match="Give tau="):
        curves.rmst(tail="gill")


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_gehans_exact_test_is_wilcoxons_without_censoring(alternative):
    t = np.random.default_rng(1).exponential(size=14) * np.repeat([1, 3], 7)
    data = {"t": t, "g": np.repeat([0, 1], 7)}
    test = sf.survdiff("Surv(t) ~ g", data, weighting="gehan", alternative=alternative)
    expected = stats.mannwhitneyu(t[:7], t[7:], alternative=alternative, method="exact")
    close(test.permutation_test().pvalue, expected.pvalue)


@pytest.mark.parametrize("trend", [None, [0, 1, 5]])
@pytest.mark.parametrize("left", ["Surv(t, d)", "Surv(t - 1, t + 1, type = 'interval2')"])
def test_a_permutation_pvalue_is_the_share_of_all_relabellings(left, trend):
    data = pd.DataFrame({"t": [2, 4, 4, 7, 3, 9, 6], "d": [1, 1, 0, 1, 1, 1, 1]})
    data = data.assign(s=[0, 0, 0, 0, 1, 1, 1], g=[0, 0, 1, 2, 0, 1, 1])

    def test(groups):
        options = {"variance": "permutation", "trend": trend}
        return sf.survdiff(f"{left} ~ g + strata(s)", data.assign(g=groups), **options)

    each = [set(itertools.permutations(groups)) for _, groups in data.groupby("s")["g"]]
    every = np.array([test(a + b).statistic for a, b in itertools.product(*each)])
    observed = test(data["g"])
    exact = observed.permutation_test()
    close(exact.statistic, observed.statistic)
    close(exact.pvalue, (every >= observed.statistic - 1e-9).mean())
    drawn = observed.permutation_test(20_000, exact=False, seed=1)
    close(drawn.pvalue, exact.pvalue, atol=0.015)


def test_permutations_take_counts_and_refuse_dependent_rows(lung):
    data = pd.DataFrame({"t": [1, 2, 3, 4], "g": [0, 1, 0, 1], "w": [3, 1, 2, 4]})
    counted = sf.survdiff("Surv(t) ~ g", data, weights="w").permutation_test()
    repeated = sf.survdiff("Surv(t) ~ g", data.loc[data.index.repeat(data["w"])])
    close(counted.pvalue, repeated.permutation_test().pvalue)
    test = sf.survdiff(Y + "sex", lung)
    assert len({test.permutation_test(9000, seed=2, n_jobs=k).pvalue for k in (1, 2)}) == 1
    with pytest.raises(sf.OptionError, match="too many to list"):
        test.permutation_test(exact=True)
    with pytest.raises(sf.OptionError, match="cannot be permuted"):
        sf.survdiff(Y + "sex", lung, cluster="inst").permutation_test()


def test_kleins_variance_matches_the_textbook(bmt):
    """Klein and Moeschberger (2003), section 4.7: relapse within a year in the ALL group."""
    options = {"subset": "group == 1", "conf_type": "plain", "variance": "klein"}
    curves = sf.cuminc("Surv(t2, cause) ~ 1", bmt, **options)
    at_one_year = curves.at(365).iloc[0]
    close(at_one_year[["std_err", "lower", "upper"]], [0.069, 0.103, 0.373], atol=1e-3)
    close(curves.conditional(365).loc[0, ["lower", "upper"]], [0.131, 0.473], atol=1.5e-3)
    table = curves.to_frame()
    relapse, other = (table[table["cause"] == cause] for cause in "12")
    f, r, d = (v.to_numpy() for v in (relapse["incidence"], relapse["n_event"], other["n_event"]))
    s, rest = 1 - f - other["incidence"].to_numpy(), f[-1] - f
    terms = s**2 * (rest**2 * (r + d) + (1 - 2 * rest) * r) / relapse["n_risk"] ** 2
    close(relapse["std_err"].iloc[-1], np.sqrt(terms.sum()))
    with pytest.raises(sf.OptionError, match="robust"):
        sf.cuminc("Surv(t2, cause) ~ 1", bmt, variance="klein", cluster="z1")


def test_cumulative_residuals_are_those_of_least_squares_without_censoring():
    """Without censoring and at one landmark, the model is a linear regression."""
    rng = np.random.default_rng(4)
    x = rng.random(200)
    t = rng.exponential(1 + x)
    fit = sf.mrlreg("Surv(t) ~ x", {"t": t, "x": x}, times=[0])
    design = np.column_stack([np.ones(200), x])
    maker = np.eye(200) - design @ np.linalg.pinv(design)
    below = x[:, None] <= np.sort(x)[19:-1:20]
    residual = maker @ t
    statistic = np.abs(residual @ below).max()
    draws = np.abs((rng.normal(size=(5000, 200)) * residual) @ maker @ below).max(axis=1)
    row = fit.goodness_of_fit().table.loc["x"]
    close(row["statistic"], statistic / 200)
    close(row["pvalue"], (draws >= statistic).mean(), atol=0.025)
    bent = {"t": rng.gamma(4, 0.3 + 12 * (x - 0.5) ** 2), "x": x}
    assert sf.mrlreg("Surv(t) ~ x", bent).goodness_of_fit(999).pvalue < 0.01
    assert fit.goodness_of_fit(10**5, n_jobs=2).table.equals(fit.goodness_of_fit(10**5).table)
    with pytest.raises(sf.OptionError, match="saturated"):
        sf.mrlreg("Surv(t) ~ tvc(x > 0.5)", bent).goodness_of_fit()
