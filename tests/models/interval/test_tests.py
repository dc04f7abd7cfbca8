"""Tests of groups and of quasi-independence, for interval-censored and truncated data."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.support import close, frozen

Y = "Surv(l, r, type='interval2')"


@pytest.mark.parametrize(("weighting", "rho"), [("sun", 0), ("wilcoxon", 1)])
def test_right_censored_intervals_give_the_usual_rank_tests(veteran, weighting, rho):
    data = veteran.assign(l=veteran["time"], r=veteran["time"].where(veteran["status"] == 1))
    got = sf.survdiff(f"{Y} ~ celltype + strata(trt)", data, weighting=weighting)
    formula = "Surv(time, status) ~ celltype + strata(trt)"
    want = sf.survdiff(formula, data, rho=rho, variance="permutation")
    close(got.table, want.table)
    close(got.pairwise()["z"], want.pairwise()["z"])
    close(got.statistic, want.statistic)


@pytest.mark.parametrize("weighting", ["sun", "finkelstein", "wilcoxon"])
def test_the_variance_is_that_over_all_permutations(visits, weighting):
    data = visits(7, 1)
    tests = [
        sf.survdiff(f"{Y} ~ a", data.assign(a=np.isin(range(7), pick)), weighting=weighting)
        for pick in itertools.combinations(range(7), 2)
    ]
    close(np.var([test.score.iloc[1] for test in tests]), tests[0].variance.iloc[1, 1])


@pytest.mark.parametrize(
    ("weighting", "error"), [("finkelstein", "extreme"), ("wilcoxon", "logistic")]
)
def test_the_scores_are_those_of_the_regressions(visits, weighting, error):
    data = visits(120)
    test = sf.survdiff(f"{Y} ~ g + strata(s)", data, weighting=weighting, weights="k")
    model = sf.TransReg.from_formula(f"{Y} ~ g + strata(s)", data, error=error, weights="k")
    close(test.score.iloc[1:], model.score([0, 0]), rtol=1e-6)
    for extra in ("", "+ cluster(c)"):
        formula = f"Surv(l, r, type='interval2', left_trunc=u) ~ g {extra}"
        want = sf.transreg(formula, data, error=error).score_test().statistic
        close(sf.survdiff(formula, data, weighting=weighting).statistic, want, rtol=1e-5)


def test_weighted_tests_are_those_of_repeated_rows(visits):
    data = visits(90)
    test = sf.survdiff(f"{Y} ~ g", data, weights="k", trend=[1, 2, 4], alternative="greater")
    many = data.loc[data.index.repeat(data["k"])]
    other = sf.survdiff(f"{Y} ~ g", many, trend=[1, 2, 4])
    close([test.z, test.pvalue], [other.z, stats.norm.sf(other.z)])
    clustered = sf.survdiff(f"{Y} ~ g", many, cluster=many.index.to_numpy())
    close(clustered.statistic, sf.survdiff(f"{Y} ~ g", data, weights="k / 7").statistic)
    assert pickle.loads(pickle.dumps(test)).pairwise().equals(test.pairwise())


def test_right_truncation_is_tested_in_reverse_time(aids):
    """The statistic is R's, frozen."""
    formula = "Surv(induct, right_trunc=8 - infect) ~ adult"
    test = sf.survdiff(formula, aids)
    close(test.statistic, frozen("interval")["reverse"]["logrank"])
    close(test.pairwise()["z"], test.z)
    assert test.z < -3 and sf.survdiff(formula, aids, weighting="finkelstein").z < -3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{Y} ~ 1", {}, "only the group"),
        (f"{Y} ~ z", {"weighting": "gehan"}, "not known"),
        (f"{Y} ~ z", {"rho": 1}, "exact times"),
        (f"{Y} ~ z + strata(z)", {}, "cannot be compared"),
        (f"{Y} ~ z", {"weights": "w", "variance": "permutation"}, "fractional"),
        ("Surv(l, r, type='interval2', left_trunc=u) ~ z", {"weighting": "sun"}, "finkelstein"),
        ("Surv(t, left_trunc=t / 2, right_trunc=t + 3) ~ z", {}, "doubly truncated"),
    ],
)
def test_comparisons_that_cannot_be_made_are_refused(visits, formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.survdiff(formula, visits(), **options)


@pytest.mark.parametrize("closed", [False, True])
def test_tsais_statistic_is_the_sum_over_risk_sets_by_brute_force(closed):
    rng = np.random.default_rng(2)
    u = rng.integers(0, 6, 50)
    s = rng.integers(0, 2, 50)
    d = rng.random(50) < 0.7
    k = rng.integers(1, 3, 50)
    data = pd.DataFrame({"u": u, "t": u + rng.integers(1, 6, 50), "d": d, "s": s, "k": k})
    total = variance = 0.0
    for _, part in data.loc[data.index.repeat(k)].groupby("s"):
        for time in part["t"][part["d"]].unique():
            risk = part[(part["t"] >= time) & (part["u"] < time + closed / 2)]
            scores = np.sign(risk["u"].to_numpy() - risk[["u"]].to_numpy()).sum(axis=1)
            dies, r = (risk["t"] == time) & risk["d"], len(risk)
            total += scores[dies].sum()
            variance += scores.var() * dies.sum() * (r - dies.sum()) / max(r - 1, 1)
    formula = f"Surv(u, t, d, closed={closed}) ~ strata(s)"
    test = sf.tsai_test(formula, data, weights="k")
    close(test.z, total / np.sqrt(variance))
    assert str(pickle.loads(pickle.dumps(test))) == str(test)


def test_without_real_truncation_tau_is_kendalls():
    """Every pair is comparable, so scipy's kendalltau gives the expected values."""
    rng = np.random.default_rng(3)
    t = rng.uniform(2, 3, 300)
    data = {"t": t, "u": rng.uniform(0, 1, 300) + t / 8, "v": rng.uniform(4, 5, 300) - t / 8}
    for bounds, name in (("left_trunc=u", "u"), ("right_trunc=v", "v")):
        test, want = sf.tsai_test(f"Surv(t, {bounds}) ~ 1", data), stats.kendalltau(t, data[name])
        close([test.tau, test.pvalue], [want.statistic, want.pvalue])
    one_width = sf.tsai_test("Surv(t, left_trunc=u, right_trunc=u + 3) ~ 1", data)
    close(one_width.tau, stats.kendalltau(t, data["u"]).statistic)
    signs = np.sign(t - t[:, None]) * np.sign(data["u"] - data["u"][:, None])
    close(one_width.z, signs.sum() / 2 / np.sqrt((signs.sum(axis=1) ** 2).sum() - 300 * 299 / 2))
    assert one_width.df == 1
    assert sf.tsai_test("Surv(t, left_trunc=u, right_trunc=v) ~ 1", data).df == 2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t) ~ 1", {}, "needs truncated"),
        ("Surv(0 * t, t, z) ~ 1", {}, "nothing to test"),
        ("Surv(t / 2, t, z) ~ 1", {"weights": "w"}, "counts"),
        ("Surv(t, z, right_trunc=t + 1) ~ 1", {}, "censored"),
    ],
)
def test_tsais_test_refuses_data_that_it_cannot_test(visits, formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.tsai_test(formula, visits(), **options)
