"""Tests that compare groups: against R, brute force, and their published formulas."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import survform as sf
from survform.models.ranktests.maxima import brownian_maximum_tail, normal_maximum_tail
from tests.support import FEW_CLUSTERS, HINDSIGHT, close, frozen, messy_sample

BMT, LATE = "Surv(t2, d3) ~ group", "Surv(start, stop, d) ~ z + strata(s)"


@pytest.mark.parametrize("sample", range(3))
def test_rank_tests_match_r(sample):
    case = frozen("curves")["cases"][sample]
    for want in case["ranks"]:
        test = sf.survdiff("Surv(stop, d) ~ g + strata(s)", case["data"], rho=want["rho"])
        close(test.statistic, want["statistic"])
        close(test.table[["observed", "expected"]].T, [want["observed"], want["expected"]])
    formula = "Surv(start, stop, d) ~ g + strata(s)"
    close(sf.survdiff(formula, case["data"]).statistic, case["late_score"])
    robust = sf.survdiff(formula, case["data"], weights="w", cluster="c")
    close(robust.statistic, case["robust_score"])


def running_score(data, weight):
    """Time, weighted excess and its variance, from the 2 by 2 table at each event time."""
    rows = []
    for _, part in data.groupby("s"):
        km = peto = 1.0
        for t in np.unique(part["stop"][part["d"] == 1]):
            risk = part[(part["start"] < t) & (part["stop"] >= t)]
            dead = risk[(risk["stop"] == t) & (risk["d"] == 1)]
            n, d, p = len(risk), len(dead), risk["z"].mean()
            peto *= 1 - d / (n + 1)
            w = weight(n, km, peto)
            variance = w**2 * d * p * (1 - p) * (n - d) / max(n - 1, 1)
            rows.append((t, w * (dead["z"].sum() - d * p), variance))
            km *= 1 - d / n
    return pd.DataFrame(rows, columns=["t", "u", "v"]).groupby("t").sum()


@pytest.mark.parametrize(
    ("options", "weight"),
    [
        ({}, lambda n, km, peto: 1),
        ({"weighting": "gehan"}, lambda n, km, peto: n),
        ({"weighting": "tarone-ware"}, lambda n, km, peto: n**0.5),
        ({"weighting": "peto-prentice"}, lambda n, km, peto: peto),
        ({"rho": 0.5, "gamma": 2}, lambda n, km, peto: km**0.5 * (1 - km) ** 2),
    ],
)
def test_weighted_tests_match_sums_over_two_by_two_tables(options, weight):
    data = messy_sample(80)
    terms = running_score(data, weight)
    path = terms["u"].cumsum() / np.sqrt(terms["v"].sum())
    test = sf.survdiff(LATE, data, alternative="greater", **options)
    close([test.z, test.pvalue], [path.iloc[-1], stats.norm.sf(path.iloc[-1])])
    renyi = sf.renyi_test(LATE, data, **options)
    close([renyi.statistic, renyi.time], [path.abs().max(), path.abs().idxmax()])
    less = sf.renyi_test(LATE, data, alternative="less", **options)
    close(less.pvalue, 2 * stats.norm.cdf(min(path.min(), 0)))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("survdiff", {"weighting": "peto-prentice"}),
        ("survdiff", {"variance": "permutation"}),
        ("renyi_test", {}),
        ("maxcombo", {}),
        ("pepe_fleming", {}),
        ("cox_f_test", {}),
    ],
)
def test_counts_equal_repeated_rows_and_results_are_saved(function, options, tmp_path):
    data, run = messy_sample(), getattr(sf, function)
    weighted = run("Surv(stop, d) ~ z", data, weights="k", **options)
    repeated = run("Surv(stop, d) ~ z", data.loc[data.index.repeat(data["k"])], **options)
    close([weighted.statistic, weighted.pvalue], [repeated.statistic, repeated.pvalue])
    weighted.save(tmp_path / "test", rows=False)
    assert repr(sf.load(tmp_path / "test")) == repr(weighted)
    assert repr(pickle.loads(pickle.dumps(weighted))) == repr(weighted)


def test_robust_test_ignores_the_scale_of_weights():
    tests = [
        sf.survdiff(LATE, messy_sample(), weights=w, weighting="peto-prentice")
        for w in ("w", "w / 1000")
    ]
    close(*(test.statistic for test in tests))


@pytest.mark.parametrize("weighting", ["logrank", "gehan"])
def test_permutation_variance_is_that_of_all_permutations(weighting):
    data = {"t": [1, 2, 2, 3, 5, 6, 7], "d": [1, 1, 1, 0, 1, 1, 0]}
    options = {"weighting": weighting, "variance": "permutation"}
    tests = [
        sf.survdiff("Surv(t, d) ~ g", data | {"g": np.isin(range(7), chosen)}, **options)
        for chosen in itertools.combinations(range(7), 3)
    ]
    close(tests[0].variance.iloc[1, 1], np.var([test.score.iloc[1] for test in tests]))


def test_the_trend_test_is_the_contrast_of_the_scores(bmt):
    plain = sf.survdiff(BMT, bmt)
    doses = np.array([2, 1, 5])
    want = doses @ plain.score / np.sqrt(doses @ plain.variance @ doses)
    for trend in (doses, doses + 2e9, {3: 5, 1: 2, 2: 1}, pd.Series(doses, plain.table.index)):
        test = sf.survdiff(BMT, bmt, trend=trend)
        close([test.z, test.statistic, test.df], [want, want**2, 1])
    close(sf.survdiff(BMT, bmt, trend=True).statistic, 2.66103006204)  # R


def test_pairwise_tests_each_pair_alone(bmt):
    test = pickle.loads(pickle.dumps(sf.survdiff(BMT + " + strata(z10)", bmt, rho=1)))
    alone = [
        sf.survdiff(BMT + " + strata(z10)", bmt, rho=1, subset=f"group != {out}").pvalue
        for out in (3, 2, 1)
    ]
    close(test.pairwise("none")["pvalue_adjusted"], alone)
    close(test.pairwise("bonferroni")["pvalue_adjusted"], np.minimum(3 * np.array(alone), 1))
    holm = np.maximum.accumulate(np.sort(alone) * [3, 2, 1])
    close(np.sort(test.pairwise()["pvalue_adjusted"]), holm)


@pytest.mark.parametrize("variance", ["hypergeometric", "robust"])
def test_groups_that_never_meet_cost_degrees_of_freedom(variance):
    data = messy_sample(200)
    test = sf.survdiff("Surv(stop, d) ~ z + I(s + 0) + strata(s)", data, variance=variance)
    parts = [sf.survdiff("Surv(stop, d) ~ z", p, variance=variance) for _, p in data.groupby("s")]
    close([test.statistic, test.df], [sum(part.statistic for part in parts), 2])
    assert test.pairwise()["pvalue"].isna().sum() == 4


def test_a_comparison_at_one_time_is_a_z_test_of_independent_curves(lung):
    curves = sf.survfit("Surv(time, status) ~ sex", lung)
    (a, b), (se_a, se_b) = curves.at(365)[["survival", "std_err"]].to_numpy().T
    got = curves.compare("survival", 365).iloc[0]
    close(got["pvalue"], 2 * stats.norm.sf((b - a) / np.hypot(se_a, se_b)))
    close(got["ratio_upper"], b / a * np.exp(stats.norm.isf(0.025) * np.hypot(se_a / a, se_b / b)))
    with pytest.warns(sf.SurvformWarning, match="sex=2.*not known"):
        assert curves.compare("survival", 1000).drop(columns="group").isna().all(axis=None)


def test_pepe_fleming_matches_its_formula_summed_term_by_term():
    data = pd.DataFrame(frozen("curves")["alloauto"])
    times = np.unique(data["time"])
    one, two = (part for _, part in data.groupby("type"))

    def curve(part, status):
        t, d = part["time"].to_numpy()[:, None], part["delta"].to_numpy()[:, None]
        at_risk = ((t > times) | (t == times) & (d <= status)).sum(axis=0)
        return np.cumprod(1 - ((t == times) & (d == status)).sum(axis=0) / np.maximum(at_risk, 1))

    g1, g2, pooled = curve(one, 0), curve(two, 0), curve(data, 1)
    w = 101 * g1 * g2 / (50 * g1 + 51 * g2)
    area = np.diff(times) @ (w * (curve(one, 1) - curve(two, 1)))[:-1]
    variance, s, v = 0.0, np.append(1, pooled), np.append(1, w)
    for i in range(len(times) - 1):
        later = np.diff(times)[i:] @ (w * pooled)[i:-1]
        variance += later**2 * (s[i] - s[i + 1]) / (s[i] * s[i + 1] * v[i])
    test = sf.pepe_fleming("Surv(time, delta) ~ type", data)
    close(test.table["z"], np.sqrt(50 * 51 / 101) * area / np.sqrt(variance))


def test_without_censoring_the_area_is_a_difference_of_means():
    data = messy_sample()
    means = data["stop"].clip(upper=9).groupby(data["z"]).mean()
    close(sf.pepe_fleming("Surv(stop) ~ z", data, tau=9).table["area"], means[0] - means[1])


def test_cox_f_is_a_ratio_of_exponential_order_statistics():
    data = {"t": [1, 2, 2, 4, 5, 6, 6], "d": [1, 1, 1, 1, 1, 0, 0], "g": list("aababbb")}
    e = np.cumsum(1 / np.arange(7, 0, -1))
    tied = (e[1] + e[2]) / 2
    want = (e[0] + tied + e[3]) / 3 / ((tied + 3 * e[4]) / 2)
    test = sf.cox_f_test("Surv(t, d) ~ g", data)
    assert test.df == (6, 4)
    close([test.statistic, test.pvalue], [want, 2 * stats.f.cdf(want, 6, 4)])
    close(sf.cox_f_test("Surv(t, d) ~ g", data, alternative="less").pvalue, test.pvalue / 2)


@pytest.mark.parametrize("cluster", [None, "c"])
def test_maxcombo_is_made_of_weighted_tests(cluster):
    data = messy_sample(150)
    test = sf.maxcombo(LATE, data, cluster=cluster)
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1)]
    singles = [sf.survdiff(LATE, data, rho=r, gamma=g, cluster=cluster) for r, g in pairs]
    close(test.table["z"], [single.z for single in singles])
    assert test.table["pvalue"].min() < test.pvalue < 4 * test.table["pvalue"].min()
    close(sf.maxcombo(LATE, data, rho=[1], gamma=[0], cluster=cluster).pvalue, singles[2].pvalue)


def test_the_maxcombo_pvalue_matches_scipys_multivariate_normal():
    data = messy_sample(150)
    pairs = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    halves = [[(a + b) / 2 for b in pairs] for a in pairs]
    cov = [
        [sf.survdiff(LATE, data, rho=r, gamma=g).variance.iloc[1, 1] for r, g in h] for h in halves
    ]
    test = sf.maxcombo(LATE, data)
    edge = test.statistic * np.sqrt(np.diag(cov))
    inside = stats.multivariate_normal(cov=cov, allow_singular=True, seed=0).cdf(
        edge, lower_limit=-edge
    )
    close(test.pvalue, 1 - inside, atol=2e-4)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("level", [-1.0, 0.0, 2.0, 5.0])
def test_the_maximum_of_independent_normals_has_its_closed_form(size, level):
    tolerance, tail = (2e-4 if size <= 3 else 1e-2), special.ndtr(-level)
    close(normal_maximum_tail(level, np.eye(size), False), 1 - (1 - tail) ** size, tolerance, 0)
    if level >= 0:
        want = 1 - (1 - 2 * tail) ** size
        close(normal_maximum_tail(level, np.eye(size), True), want, tolerance, 0)


@pytest.mark.parametrize("level", [0.1, 0.3, 1.0, 2.2414])
def test_the_brownian_maximum_matches_its_fourier_series(level):
    odd = np.arange(1, 200, 2)
    inside = 4 / np.pi * ((-1) ** (odd // 2) / odd) @ np.exp(-((np.pi * odd / level) ** 2) / 8)
    close(brownian_maximum_tail(level, True), 1 - inside)


@pytest.mark.parametrize(
    ("function", "right", "options", "message"),
    [
        ("survdiff", "1", {}, "only the group"),
        ("survdiff", "z + strata(z)", {}, "never at risk together"),
        ("survdiff", "g", {"weighting": "gehan", "rho": 1}, "Remove weighting"),
        ("survdiff", "g", {"gamma": -1}, "negative"),
        ("survdiff", "g", {"alternative": "less"}, "two groups"),
        ("survdiff", "g", {"trend": [1, 2]}, "each of the 3"),
        ("survdiff", "g", {"trend": [1, 1, 1]}, "do not differ"),
        ("survdiff", "g", {"trend": {"a": 1}}, "groups are"),
        ("survdiff", "g", {"weights": "w", "variance": "hypergeometric"}, "robust"),
        ("survdiff", "g", {"cluster": "s"}, "too few"),
        ("renyi_test", "g", {}, "two groups"),
        ("renyi_test", "z", {"weights": "w"}, "counts"),
        ("renyi_test", "z + strata(z)", {}, "cannot be compared"),
        ("maxcombo", "z", {"rho": [0, 1]}, "one length"),
        ("maxcombo", "z + strata(z)", {}, "cannot be compared"),
        ("pepe_fleming", "z + strata(s)", {}, "strata"),
        ("pepe_fleming", "z", {"tau": 0.5}, "first event"),
        ("cox_f_test", "d", {}, "no events"),
    ],
)
@FEW_CLUSTERS
@HINDSIGHT
def test_options_that_do_not_apply_are_refused(function, right, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        getattr(sf, function)(f"Surv(stop, d) ~ {right}", messy_sample(), **options)
