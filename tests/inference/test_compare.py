"""`compare`, `plot_comparison` and simulated bands, on every kind of curves.

Variances are held to the infinitesimal jackknife by brute force: each cluster's weight is nudged,
and the curves are estimated again.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import survform as sf

ONE = "Surv(t, cause > 0) ~ arm"
CAUSES = "Surv(t, cause) ~ arm"
STATES = "Surv(t, factor(cause)) ~ arm"
TIMES = [0.4, 0.9]
N_SITES = 12


def study(seed=0, n=180):
    """Three arms, all of which are in every site. The sites differ in risk."""
    rng = np.random.default_rng(seed)
    site = np.arange(n) % N_SITES
    x = rng.normal(size=n)
    event = rng.exponential(np.exp(rng.normal(size=N_SITES)[site] / 2 + x / 3))
    censor = rng.uniform(0.5, 3, n)
    cause = rng.integers(1, 3, n) * (event <= censor)
    columns = {"t": np.minimum(event, censor).round(1) + 0.05, "cause": cause, "site": site}
    return pd.DataFrame(columns | {"arm": np.repeat(list("abc"), n // 3), "x": x, "id": range(n)})


DATA = study().assign(w=1.5, start=0.0)
SURVEY = sf.Survey("w", "site")
ARMS = {"arm": list("abc"), "x": [0, 0, 0]}
KINDS = {
    "kaplan-meier": lambda d: sf.survfit(ONE, d),
    "clustered": lambda d: sf.survfit(ONE, d, cluster="site"),
    "survey": lambda d: sf.survfit(ONE, d, weights=SURVEY),
    "predicted": lambda d: sf.coxph(ONE + " + x", d).survfit(ARMS),
    "adjusted": lambda d: sf.coxph(ONE + " + x", d).adjusted_curves("arm"),
    "smooth": lambda d: sf.survreg(ONE + " + x", d).adjusted_curves("arm"),
    "incidence": lambda d: sf.cuminc(CAUSES, d),
    "survey incidence": lambda d: sf.cuminc(CAUSES, d, weights=SURVEY),
    "states": lambda d: sf.survfit(STATES, d, cluster="site"),
    "fine-gray": lambda d: sf.crr(CAUSES + " + x", d).survfit(ARMS),
    "adjusted states": lambda d: sf.coxph(STATES + " + x", d, id="id").adjusted_curves("arm"),
    "pooled": lambda d: sf.pool(
        [sf.survfit(ONE, d[d["id"] % 5 != k], cluster="site") for k in (0, 1)]
    ),
    "pooled incidence": lambda d: sf.pool([sf.cuminc(CAUSES, d[d["id"] % 5 != k]) for k in (0, 1)]),
}
OF_CAUSES = ("incidence", "states", "fine-gray")


@cache
def curves_of(kind):
    return KINDS[kind](DATA)


def cause_of(kind):
    return {"cause": 1} if kind.endswith(OF_CAUSES) else {}


def risks(curves, **cause):
    """(groups, times), from `at`."""
    table = curves.at(TIMES, **cause)
    value = table.filter(["incidence", "probability"]) if cause else 1 - table["survival"]
    return value.to_numpy().reshape(3, -1)


def site_influences(make, read):
    """The derivative of an estimate by the log of each site's weight."""
    step = 1e-6
    nudged = [DATA.assign(w=1.5 + 1.5 * step * (DATA["site"] == k)) for k in range(N_SITES)]
    return (np.array([read(make(data)) for data in nudged]) - read(make(DATA))) / step


@pytest.mark.parametrize("kind", KINDS)
def test_differences_and_ratios_are_those_of_the_curves(kind):
    curves = curves_of(kind)
    a, b, c = risks(curves, **cause_of(kind))
    table = curves.compare("risk", TIMES[::-1], reference=curves.groups[1], **cause_of(kind))
    assert table.columns[:3].tolist() == ["group", "time", "difference"]
    assert table["group"].tolist() == list(np.repeat(curves.groups[::2], 2))
    assert table["time"].tolist() == TIMES * 2
    assert_allclose(table["difference"], np.append(a - b, c - b), atol=1e-9)
    assert_allclose(table["ratio"], np.append(a / b, c / b), rtol=1e-8)


@pytest.mark.parametrize("measure", ["risk", "time_lost"])
@pytest.mark.parametrize("kind", KINDS)
def test_changing_the_reference_reverses_a_comparison(kind, measure):
    curves = curves_of(kind)
    forth = curves.compare(measure, 0.9, **cause_of(kind)).iloc[1]
    back = curves.compare(measure, 0.9, reference=curves.groups[2], **cause_of(kind)).iloc[0]
    reversed_ = [-back["upper"], back["pvalue"], 1 / back["ratio_upper"]]
    assert_allclose(forth[["lower", "pvalue", "ratio_lower"]].astype(float), reversed_, rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "formula", "cause"),
    [(sf.survfit, ONE, {}), (sf.cuminc, CAUSES, {"cause": 1}), (sf.survfit, STATES, {"cause": 2})],
)
def test_groups_that_share_clusters_have_the_jackknifes_standard_error(function, formula, cause):
    def make(data):
        return function(formula, data, weights="w", cluster="site")

    influence = site_influences(make, lambda curves: risks(curves, **cause))
    variance = ((influence[:, :2] - influence[:, 2:]) ** 2).sum(axis=0).ravel()
    clustered = make(DATA).compare("risk", TIMES, reference="c", **cause)
    assert_allclose(clustered["std_err"], np.sqrt(variance), rtol=1e-4)

    # A survey of n units multiplies it by n / (n - 1), and has n - 1 degrees of freedom.
    table = function(formula, DATA, weights=SURVEY).compare("risk", TIMES, reference="c", **cause)
    std_err = np.sqrt(variance * N_SITES / (N_SITES - 1))
    t = stats.t(N_SITES - 1)
    assert_allclose(table["upper"] - table["difference"], t.isf(0.025) * std_err, rtol=1e-4)
    assert_allclose(table["pvalue"], 2 * t.sf(abs(table["difference"]) / std_err), rtol=1e-3)


def test_a_pooled_difference_of_incidences_follows_rubins_rules():
    pooled = curves_of("pooled incidence")
    each = pd.concat(c.compare("risk", 0.9, reference="b", cause=2)[1:] for c in pooled.curves)
    variance = (each["std_err"] ** 2).mean() + 1.5 * each["difference"].var()
    table = pooled.compare("risk", 0.9, reference="b", cause=2)
    assert table["std_err"][1] == pytest.approx(np.sqrt(variance))


def test_the_hazard_ratio_of_exponential_curves_is_that_of_the_model():
    fit = sf.survreg(ONE, DATA, dist="exponential")
    table = fit.survfit({"arm": list("abc")}).compare("hazard", 0.7)
    want = np.exp(-fit.conf_int().to_numpy()[1:, ::-1])
    assert_allclose(table[["ratio_lower", "ratio_upper"]], want)


def test_time_lost_is_counted_from_the_start_of_the_curves():
    curves = sf.survfit(ONE, DATA, start_time=0.3)
    lost = 1.2 - 0.3 - curves.rmst(1.2)["rmst"].to_numpy()
    assert_allclose(curves.compare("time_lost", 1.2)["ratio"], lost[1:] / lost[0])


def test_without_a_cause_each_has_its_rows():
    table = curves_of("incidence").compare("risk", TIMES)
    assert table.columns[:4].tolist() == ["group", "time", "cause", "difference"]
    second = table[table["cause"] == "2"].drop(columns="cause").reset_index(drop=True)
    assert second.equals(curves_of("incidence").compare("risk", TIMES, cause=2))


def test_mean_counts_need_no_measure():
    counts = sf.mean_cumulative("Surv(start, t, cause > 0) ~ arm", DATA, id="id")
    assert counts.compare(0.9).equals(counts.compare("mean", 0.9))
    assert counts.compare(time=0.9).equals(counts.compare("mean", 0.9))


@pytest.mark.parametrize("kind", ["clustered", "incidence", "states", "adjusted states"])
def test_a_time_past_the_follow_up_gives_nan_and_a_warning(kind):
    with pytest.warns(sf.SurvformWarning, match="not known at time=9,"):
        table = curves_of(kind).compare("risk", [0.9, 9], **cause_of(kind))
    assert table["difference"].isna().tolist() == [False, True] * 2


@pytest.mark.parametrize(
    ("kind", "ask", "message"),
    [
        ("survey", lambda c: c.compare("risk", 1, reference="d"), "'d' is not a group.*'arm=a'"),
        ("survey", lambda c: c.compare("risk", 1, cause=1), "one kind of event"),
        ("survey", lambda c: c.compare("hazard", 1), "no hazard rate"),
        ("survey", lambda c: c.compare("risk"), "time is needed"),
        ("survey", lambda c: c.compare(1), "measure=1 is not known"),
        ("incidence", lambda c: c.compare("risk", 1, cause=3), "cause= has '3'"),
        ("incidence", lambda c: c.compare("survival", 1), "'risk'"),
        ("survey", lambda c: c.plot_comparison("median"), "does not change"),
        ("survey", lambda c: c.plot_comparison("risk", "odds"), "scale='odds'"),
    ],
)
def test_bad_options_are_refused(kind, ask, message):
    with pytest.raises(sf.OptionError, match=message):
        ask(curves_of(kind))


@pytest.mark.parametrize(
    ("kind", "measure", "scale"),
    [
        ("survey", "rmst", "difference"),
        ("incidence", "risk", "ratio"),
        ("smooth", "hazard", "ratio"),
    ],
)
def test_the_plot_draws_the_table(kind, measure, scale):
    curves = curves_of(kind)
    options = {"reference": "b", **cause_of(kind)}
    ax = curves.plot_comparison(measure, scale, **options)
    lines = [line for line in ax.lines if line.get_gid() == "curve"]
    time, height = lines[1].get_xydata()[5]
    assert height == pytest.approx(curves.compare(measure, time, **options)[scale][1])
    assert [line.get_label() for line in lines] == ["a vs b", "c vs b"]
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("function", "formula", "cause"), [(sf.survfit, ONE, {}), (sf.cuminc, CAUSES, {"cause": 1})]
)
def test_a_band_over_two_times_has_the_bivariate_normals_critical_value(function, formula, cause):
    def make(data):
        return function(formula, data.assign(t=np.ceil(data["t"] * 2.5) / 2.5), **options)

    def values(curves):
        table = curves.at([0.4, 0.8], **cause)[:2]
        return table["incidence" if cause else "survival"].to_numpy()

    options = {"weights": "w", "cluster": "site"}
    influence = site_influences(make, values)
    std_err = np.sqrt((influence**2).sum(axis=0))
    p = values(make(DATA))
    upper = make(DATA).bands("ep", 0.4, 0.8)["upper"][:2].to_numpy()
    # The band is symmetric in arcsin(sqrt(p)).
    c = (np.arcsin(upper**0.5) - np.arcsin(p**0.5)) * 2 * np.sqrt(p * (1 - p)) / std_err
    normal = stats.multivariate_normal(cov=influence.T @ influence / np.outer(std_err, std_err))
    assert normal.cdf(c, lower_limit=-c) == pytest.approx(0.95, abs=0.005)  # 3 Monte Carlo errors


@pytest.mark.parametrize("kind", ["survey", "incidence", "states", "pooled", "pooled incidence"])
def test_a_band_lies_between_the_pointwise_interval_and_bonferronis(kind):
    curves = curves_of(kind)
    band = curves.bands("ep", 0.3, 1.0)
    keys = band.columns.intersection(["group", "cause", "state", "time"]).tolist()
    band = band.merge(curves.at(band["time"].unique())[[*keys, "std_err"]], on=keys)
    p = band[band.columns[len(keys)]]
    c = (np.arcsin(band["upper"] ** 0.5) - np.arcsin(p**0.5)) * 2 * np.sqrt(p * (1 - p))
    c = (c / band["std_err"]).dropna()
    t = stats.t(curves._interval_df)
    assert len(c) > 10
    assert c.between(t.isf(0.025), t.isf(0.025 / band["time"].nunique())).all()


def test_aalens_covariance_of_incidences_is_near_the_jackknifes():
    # They estimate the same thing, and differ by terms of order 1 / n.
    data = study(n=1200)
    aalen, robust = (
        sf.cuminc("Surv(t, cause) ~ 1", data, variance=variance).bands("ep", 0.2, 1.5)
        for variance in ("aalen", "robust")
    )
    assert_allclose(*(band["upper"] - band["lower"] for band in (aalen, robust)), rtol=0.02)
