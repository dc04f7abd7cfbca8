"""Product-limit curves: against R (tests/r/curves.R), closed forms and numerical derivatives."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import survform as sf
from tests.support import FEW_CLUSTERS, close, frozen, messy_sample

RIGHT, LATE = "Surv(stop, d) ~ g", "Surv(start, stop, d) ~ g"
SIX = {"t": [1, 2, 2, 3, 4, 5], "d": [1, 1, 0, 1, 0, 0]}


@FEW_CLUSTERS
@pytest.mark.parametrize("sample", range(3))
@pytest.mark.parametrize("call", range(7))
def test_curves_match_r(sample, call):
    case = frozen("curves")["cases"][sample]
    want = case["curves"][call]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Everyone at risk|No one is at risk")
        curves = sf.survfit(want["formula"], case["data"], **want["options"])
    table = curves.to_frame()
    for column in ("survival", "std_err", "cumhaz", "cumhaz_se"):
        close(table[column], want[column])
    begun = table["survival"] < 1  # before that, some of R's limits are NA
    # Where a robust error of 0 comes out as 1e-17 in R, its limits are NA instead of 0.
    rounded = (table["lower"] == 0) & (table["std_err"] == 0) & pd.isna(want["lower"])
    begun &= ~rounded
    for column in ("lower", "upper"):
        close(table[column][begun], np.array(want[column], float)[begun])
    for column, values in want["quantile"].items():
        known = ~(pd.isna(values) & rounded.any())
        close(curves.quantile()[column][known], np.array(values, float)[known])
    close(curves.rmst(4)["rmst"], np.array(want["rmst"])[:, 0])
    if curves.variance == "greenwood":
        close(curves.rmst(4)["std_err"], np.array(want["rmst"])[:, 1])


def test_variances_match_their_closed_forms():
    n, s = np.array([6, 5, 3]), 5 / 6 * 4 / 5 * 2 / 3

    def at(**options):
        return sf.survfit("Surv(t, d) ~ 1", SIX, **options).at(4.5).iloc[0]

    close(at()["std_err"] ** 2, s**2 * (1 / (n * (n - 1))).sum())
    close(at(variance="aalen")["std_err"] ** 2, s**2 * (1 / n**2).sum())
    close(at(variance="peto")["std_err"] ** 2, s**2 * (1 - s) / 3)
    klein = ((n - 1) / n**3).sum()
    close(at(variance="klein")[["std_err", "cumhaz_se"]], [at()["std_err"], klein**0.5])
    both = at(variance="klein", estimator="fleming-harrington")
    close(both["std_err"], np.exp(-(1 / n).sum()) * klein**0.5)


@pytest.mark.parametrize("estimator", ["kaplan-meier", "fleming-harrington", "lai-ying"])
def test_counts_equal_repeated_rows(estimator):
    data = messy_sample(120)
    weighted = sf.survfit(RIGHT, data, weights="k", estimator=estimator)
    repeated = sf.survfit(RIGHT, data.loc[data.index.repeat(data["k"])], estimator=estimator)
    for ask in (
        lambda c: c.to_frame(),
        lambda c: c.bands("hw", 2, 9),
        lambda c: c.hazard([3, 6]),
        lambda c: c.at(200, tail="weibull"),
    ):
        pd.testing.assert_frame_equal(ask(weighted), ask(repeated))


@pytest.mark.parametrize("variance", ["greenwood", "robust"])
def test_splitting_follow_up_changes_nothing(variance):
    data = messy_sample(90).assign(start=0.0, id=np.arange(90))
    long = data[data["stop"] > 3]
    parts = [data[data["stop"] <= 3], long.assign(stop=3.0, d=0), long.assign(start=3.0)]
    whole = sf.survfit(RIGHT, data, variance=variance)
    split = sf.survfit(LATE, pd.concat(parts), id="id", variance=variance)
    for ask in (lambda c: c.at([2, 5, 99], tail="weibull"), lambda c: c.compare("rmst", 8)):
        close(
            *(ask(c).drop(columns=["group", "n_censor"], errors="ignore") for c in (whole, split))
        )


@pytest.mark.parametrize("estimator", ["kaplan-meier", "fleming-harrington", "lai-ying"])
def test_robust_errors_are_the_infinitesimal_jackknife(estimator):
    data = messy_sample(75, seed=3).assign(start=lambda x: x["start"] * x["s"])
    errors = []

    def estimates(weights):
        fit = sf.survfit(LATE, data, weights=weights, cluster="c", estimator=estimator)
        at, contrast = fit.at([2, 6]), fit.compare("rmst", 8)
        pairs = [(at, "survival"), (fit.cumhaz([2, 6]), "cumhaz"), (fit.rmst(8), "rmst")]
        pairs += [(contrast, "difference"), (fit.compare("survival", 5), "difference")]
        pairs += [(fit.compare("cumhaz", 5), "difference"), (fit.hazard([1, 5], 4), "hazard")]
        pairs += [(fit.mean_residual_life([0, 2.5], 8), "mrl")]
        ratio_error = np.log(contrast["ratio_upper"] / contrast["ratio"]) / stats.norm.isf(0.025)
        errors[:] = [*(table["std_err"] for table, _ in pairs), ratio_error]
        return np.concatenate([*(table[name] for table, name in pairs), np.log(contrast["ratio"])])

    moved = [estimates(data["w"] * (1 + 1e-7 * (data["c"] == c))) for c in data["c"].unique()]
    influence = (moved - estimates(data["w"])) / 1e-7
    close(np.concatenate(errors), np.sqrt((influence**2).sum(axis=0)), rtol=1e-5, atol=1e-7)


def test_robust_errors_survive_weights_of_any_size():
    rng = np.random.default_rng(0)
    n = 300
    w = np.geomspace(1e9, 1e-3, n) * rng.uniform(1, 2, n)
    d = rng.random(n) < 0.6
    table = sf.survfit("Surv(t, d) ~ 1", {"t": np.arange(1, n + 1), "d": d}, weights=w).to_frame()
    at_risk = np.cumsum(w[::-1])[::-1]
    steps = (np.diag(d) - np.tri(n) * (w * d / at_risk)) / at_risk
    close(table["cumhaz_se"], np.linalg.norm(w[:, None] * steps.cumsum(axis=1), axis=0), 1e-9)


def test_the_default_variance_is_robust_for_clusters_and_repeated_events(rats, bladder2):
    assert sf.survfit("Surv(time, status) ~ rx", rats, cluster="litter").variance == "robust"
    assert sf.survfit("Surv(start, stop, event) ~ rx", bladder2, id="id").variance == "robust"
    assert sf.survfit("Surv(time, status) ~ rx", rats, id=rats.index).variance == "greenwood"


def test_a_risk_set_that_empties_gets_a_warning_whose_advice_works(channing):
    formula, data = "Surv(ageentry, age, death) ~ gender", channing.query("ageentry < age")
    with pytest.warns(sf.SurvformWarning, match="gender=1' at time 781.*start_time"):
        assert "781" in repr(sf.survfit(formula, data))
    conditional = sf.survfit(formula, data, start_time=816).at(906)["survival"][0]
    close(conditional, 0.804531129477)  # R
    close(sf.survfit(formula, data, estimator="lai-ying").at(906)["survival"][0], conditional)
    with pytest.warns(sf.SurvformWarning, match="No one is at risk.*after time 2"):
        sf.survfit("Surv(a, b, d) ~ 1", {"a": [0, 0, 3], "b": [1, 2, 4], "d": [1, 0, 1]})


def test_lai_ying_passes_over_small_risk_sets():
    curves = sf.survfit("Surv(t, d) ~ 1", SIX, estimator="lai-ying", min_risk=5)
    close(curves.at(4)[["survival", "cumhaz"]], [4 / 6, 1 / 6 + 1 / 5])


def test_a_group_that_ends_before_start_time_is_named():
    with pytest.warns(sf.SurvformWarning, match="g=a"):
        curves = sf.survfit("Surv(t, d) ~ g", SIX | {"g": list("aabbbb")}, start_time=2.5)
    assert (curves.groups, curves.nobs) == (["g=b"], 3)


def test_exact_limits_are_clopper_pearson():
    curves = sf.survfit("Surv(t) ~ 1", {"t": np.arange(1, 11)}, conf_type="exact")
    want = [stats.binomtest(k, 10).proportion_ci() for k in (10, 7, 0)]
    close(curves.at([0.5, 3, 12])[["lower", "upper"]], want)
    close(curves.median()[["lower", "upper"]], [2, 9])  # the sign test's order statistics


def test_each_tail_continues_the_curve_by_its_definition():
    curves, s = sf.survfit("Surv(t, d) ~ 1", SIX), 4 / 9
    got = [
        curves.at(10, tail=tail)["survival"][0] for tail in (None, "efron", "gill", "exponential")
    ]
    close(got, [np.nan, 0, s, s**2])
    close(curves.at(10, tail="exponential")["std_err"], 2 * s * curves.at(5)["std_err"])
    t, d = np.array(SIX["t"]), np.array(SIX["d"]) == 1

    def weibull(shape):
        return stats.weibull_min(shape, scale=5 / (-np.log(s)) ** (1 / shape))

    best = optimize.minimize_scalar(
        lambda k: -weibull(k).logpdf(t[d]).sum() - weibull(k).logsf(t[~d]).sum(),
        bounds=(0.2, 5),
        options={"xatol": 1e-9},
    )
    close(curves.at([4, 10], tail="weibull")["survival"], [s, weibull(best.x).sf(10)], 1e-6)


def test_a_quantiles_standard_error_is_greenwoods_over_the_density():
    curves = sf.survfit("Surv(t) ~ 1", {"t": np.arange(1.0, 12) ** 2})
    density = (7 / 11 - 4 / 11) / (49 - 16)
    want = np.sqrt(5 / 11 * 6 / 11 / 11) / density
    close(curves.quantile(0.5, method="density")[["quantile", "std_err"]], [36, want])
    close(curves.semi_iqr()[["q1", "q3", "semi_iqr"]], [9, 81, 36])


def test_mean_residual_life_is_the_mean_of_a_conditional_curve(lung):
    got = sf.survfit("Surv(time, status) ~ sex", lung).mean_residual_life(200.5, 700)
    want = sf.survfit("Surv(time, status) ~ sex", lung, start_time=200.5).rmst(700)
    close(got[["mrl", "std_err"]], want[["rmst", "std_err"]])
    plain = sf.survfit("Surv(t) ~ 1", {"t": [1, 2, 4, 9]})
    close(plain.mean_residual_life([0, 2, 9])["mrl"], [4, 4.5, np.nan])


def test_an_area_past_follow_up_warns():
    curves = sf.survfit("Surv(t, d) ~ 1", SIX)
    assert curves.rmst().attrs["tau"] == 5
    with pytest.warns(sf.SurvformWarning, match="tau=5 or less"):
        close(curves.rmst(14)["rmst"], curves.rmst(5)["rmst"] + 4)


@pytest.mark.parametrize("at", [0, 30, 300, 1000])
def test_hazard_uses_the_published_boundary_kernel(lung, at):
    curves, b = sf.survfit("Surv(time, status) ~ 1", lung), 150
    table = curves.to_frame()
    q = min(at / b, (1022 - at) / b, 1)
    x = (at - table["time"]) / b * (1 if at < 500 else -1)
    scale = (1 + q) ** 4 * (19 - 18 * q + 3 * q**2)
    line = (64 * (2 - 4 * q + 6 * q**2 - 3 * q**3) + 240 * (1 - q) ** 2 * x) / scale
    terms = 0.75 * (1 - x**2) * line * (x.abs() <= 1) / b / table["n_risk"]
    want = [max(terms @ table["n_event"], 0), np.sqrt(terms**2 @ table["n_event"])]
    close(curves.hazard(at, b)[["hazard", "std_err"]], want)


@pytest.mark.parametrize("kernel", ["uniform", "epanechnikov", "biweight"])
def test_hazard_recovers_a_straight_line_up_to_both_ends(kernel):
    t = np.sqrt(1 - 2 * np.log(np.arange(0.5, 20_000) / 20_000)) - 1  # hazard 1 + t
    curves = sf.survfit("Surv(pmin(t, 1), t < 1) ~ 1", {"t": t})
    got = curves.hazard([0, 0.1, 0.5, 1, 1.1], 0.3, kernel)["hazard"]
    close(got, [1, 1.1, 1.5, 2, np.nan], rtol=3e-3)


@pytest.mark.parametrize("data", [{"t": [1, 2, 3], "d": [0, 0, 0]}, {"t": [3], "d": [0]}])
def test_without_events_the_curve_stays_at_one(data):
    curves = sf.survfit("Surv(t, d) ~ 1", data)
    close(curves.rmst(2)[["rmst", "std_err"]], [2, 0])
    close(curves.cumhaz(2)[["cumhaz", "lower", "upper"]], [0, 0, 0])
    close(curves.hazard(1, 1)["hazard"], 0)
    close(curves.at(9, tail="weibull")["survival"], 1)
    assert curves.bands().empty
    assert curves.bands("hw", 1, 2)["lower"].isna().all()


@pytest.mark.parametrize("cluster", [None, "litter"])
def test_saved_curves_give_the_same_results(rats, tmp_path, cluster):
    curves = sf.survfit("Surv(time, status) ~ rx", rats, cluster=cluster)
    curves.save(tmp_path / "whole")
    curves.save(tmp_path / "bare", rows=False)
    bare = sf.load(tmp_path / "bare")
    for reopened in (sf.load(tmp_path / "whole"), pickle.loads(pickle.dumps(curves))):
        pd.testing.assert_frame_equal(reopened.compare("rmst", 90), curves.compare("rmst", 90))
    assert repr(bare) == repr(curves) and bare.at(80).equals(curves.at(80))
    if cluster:
        with pytest.raises(sf.StorageError):
            bare.rmst(90)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "km"}, "estimator='km'"),
        ({"variance": "x"}, "variance='x'"),
        ({"variance": "greenwood", "cluster": "c"}, "robust"),
        ({"cluster": "g"}, "one cluster"),
        ({"conf_type": "exact"}, "no censoring"),
        ({"min_risk": 3}, "lai-ying"),
        ({"start_time": 1e6}, "past the last"),
        ({"start_time": [1, 2]}, "one number"),
        ({"n_boot": 10}, "n_boot"),
    ],
)
@FEW_CLUSTERS
def test_bad_options_of_survfit_are_refused(options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.survfit(RIGHT, messy_sample(), **options)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("at", (1, "flat"), "tail"),
        ("rmst", (0,), "after the start"),
        ("mean_residual_life", (4, 3), "pass tau"),
        ("hazard", (1, 0), "positive"),
        ("bands", ("ep", 3, 2), "before t_upper"),
        ("bands", ("ep", 1, 3, "logit", "cumhaz"), "conf_type"),
        ("compare", ("rmst", 3), "none to compare"),
    ],
)
def test_bad_arguments_of_a_curves_methods_are_refused(method, arguments, message):
    with pytest.raises(sf.SurvformError, match=message):
        getattr(sf.survfit("Surv(t, d) ~ 1", SIX), method)(*arguments)
