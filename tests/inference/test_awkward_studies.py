"""Awkward studies warn, and their sound neighbours do not. Any other warning is an error here."""

import numpy as np
import pandas as pd
import pytest

import survform as sf

Y = "Surv(t, d) ~ "


def survey_rows(heavy_weight):
    """20 strata of 4 units of one person. The first two strata have the heavy weight."""
    unit = np.arange(80)
    weights = np.where(unit < 8, heavy_weight, 1.0)
    return pd.DataFrame({"t": unit * 37 % 80 + 1, "d": 1, "layer": unit // 4, "w": weights})


def test_a_few_heavy_units_warn_with_satterthwaites_degrees_of_freedom():
    # Each stratum has 3 degrees of freedom: 3 (2 * 81 + 18)^2 / (2 * 81^2 + 18) = 7.4.
    with pytest.warns(sf.SurvformWarning, match=r"design's 60.*df=7\)"):
        sf.survfit(Y + "1", survey_rows(9), weights=sf.Survey("w", strata="layer"))


@pytest.mark.parametrize(("weight", "df", "shown"), [(1.5, None, "60"), (9, 7, "7 (given)")])
def test_like_weights_or_a_given_df_do_not_warn(weight, df, shown):
    curves = sf.survfit(Y + "1", survey_rows(weight), weights=sf.Survey("w", strata="layer", df=df))
    assert shown in curves.summary().as_text()


def incomplete_rows(width):
    rng = np.random.default_rng(0)
    x = np.where(np.arange(200) % 5, rng.normal(size=200), np.nan)
    return pd.DataFrame({"t": np.ceil(rng.exponential(size=200) / width), "d": 1, "x": x})


def test_impute_warns_of_coarse_times():
    with pytest.warns(sf.SurvformWarning, match="times are coarse"):
        sf.impute(Y + "x", incomplete_rows(1), m=1, cycles=2)


def test_impute_accepts_moderate_ties():
    assert sf.impute(Y + "x", incomplete_rows(0.1), m=1, cycles=2)[0]["x"].notna().all()


def arms(small):
    """In each arm the deaths are spread evenly up to time 1."""
    time = np.append(np.arange(1, 101) / 100, np.arange(1, small + 1) / small)
    return sf.survfit(Y + "arm", {"t": time, "d": time > 0, "arm": [0] * 100 + [1] * small})


@pytest.mark.parametrize("measure", ["survival", "rmst", "cumhaz"])
def test_a_small_group_with_few_events_warns_against_a_large_one(measure):
    with pytest.warns(sf.SurvformWarning, match="arm=1.*fewer than 5 events"):
        arms(20).compare(measure, 0.2)


@pytest.mark.parametrize(("small", "time"), [(20, 0.5), (100, 0.03)])
def test_enough_events_or_equal_groups_do_not_warn(small, time):
    assert arms(small).compare("survival", time)["difference"].item() == pytest.approx(0)


def test_a_comparison_before_the_first_event_says_why_it_has_no_pvalue():
    with pytest.warns(sf.SurvformWarning, match="standard error of 0"):
        assert arms(100).compare("survival", 0.001)["pvalue"].isna().all()


def test_grays_test_of_a_cause_without_events_says_why_it_is_nan():
    cause = pd.Categorical(["a", "a", "none", "a"] * 3, ["none", "a", "b"])
    curves = sf.cuminc(Y + "arm", {"t": np.arange(1, 13), "d": cause, "arm": [0, 1] * 6})
    assert "no events of cause" in " ".join(curves.summary().as_text().split())
    with pytest.warns(sf.SurvformWarning, match="no events of cause 'b'"):
        assert curves.tests["pvalue"].isna().tolist() == [False, True]


def test_brier_says_why_r_squared_is_nan_before_the_first_event():
    fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"))
    with pytest.warns(sf.SurvformWarning, match="r_squared is NaN at time 1"):
        assert sf.brier(fit, [1, 365])["r_squared"].isna().tolist() == [True, False]


@pytest.mark.parametrize("tail", ["exponential", "weibull"])
@pytest.mark.parametrize(("method", "column"), [("at", "survival"), ("rmst", "rmst")])
def test_no_tail_continues_net_survival_that_ends_above_1(tail, method, column):
    # One death among 40 men of 85 in five years is far fewer than the population has.
    rows = {"t": np.linspace(900, 1800, 40), "d": np.arange(40) == 3}
    rows = pd.DataFrame(rows).assign(age=85, year=1990, sex="male")
    net = sf.net_survival(Y + "1", rows, ratetable=sf.RateTable(sf.datasets.load("us_rates")))
    with pytest.warns(sf.SurvformWarning, match=f"No {tail} tail fits"):
        assert getattr(net, method)(3000, tail=tail)[column].isna().all()


def competing_rows(other_rate):
    """The arms have the same hazards, but the second is followed a third as long."""
    rng = np.random.default_rng(3)
    arm = np.arange(1000) % 2
    times = rng.exponential(size=(3, 1000)) / [[1], [0.7], [other_rate]]
    times[0] = rng.uniform(0, np.where(arm, 1.5, 4.5))
    return pd.DataFrame({"t": times.min(axis=0), "d": times.argmin(axis=0), "arm": arm})


def test_crr_warns_of_the_bias_that_cengroup_removes():
    rows = competing_rows(1)
    grouped = sf.crr(Y + "arm", rows, cengroup="arm")
    with pytest.warns(sf.SurvformWarning, match="Censoring depends on arm.*cengroup=") as caught:
        fit = sf.crr(Y + "arm", rows)
    shift = abs((fit.params - grouped.params) / fit.bse).item()
    assert f"about {shift:.1f} standard errors" in str(caught[0].message)


def test_unequal_censoring_does_not_warn_where_competing_events_are_too_rare_to_bias():
    assert sf.crr(Y + "arm", competing_rows(0.02)).notes == []


def clinic_fit(count):
    rng = np.random.default_rng(1)
    rows = {"t": rng.exponential(size=480), "level": rng.choice(list("abc"), 480)}
    rows = pd.DataFrame(rows).assign(d=1, clinic=np.arange(480) % count, arm=np.arange(480) % 2)
    return sf.coxph(Y + "arm + cluster(clinic)", rows)


def test_an_interaction_among_few_clusters_warns_with_hotellings_size():
    # The F on 2 and 10 degrees of freedom has a closed tail: (1 + 5.991 / 12)^-5 = 0.132.
    with pytest.warns(sf.SurvformWarning, match="12 clusters.*about 13%"):
        sf.subgroups(clinic_fit(12), "arm", ["level"])


def test_an_interaction_among_many_clusters_does_not_warn():
    table = sf.subgroups(clinic_fit(60), "arm", ["level"]).to_frame()
    assert table["interaction_pvalue"].notna().any()
