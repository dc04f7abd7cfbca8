"""Expected survival, mortality ratios and net survival: against R, brute force and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.support import close, frozen

R = frozen("population")
TIMES = [100, 365, 1826, 5000]
DEATH = "Surv(days, death) ~ "
pytestmark = pytest.mark.filterwarnings("ignore:.*have outlived")


@pytest.mark.parametrize("method", ["ederer", "hakulinen", "conditional"])
def test_expected_curves_match_r(cohort, rates, method):
    curves = sf.survexp("days ~ sex", cohort, method=method, times=TIMES, **rates)
    close(curves.to_frame()["survival"], R[method], 1e-10)


def test_the_default_methods_and_times_are_rs(cohort, rates):
    close(sf.survexp("~ sex", cohort, times=TIMES, **rates).to_frame()["survival"], R["ederer"])
    every = sf.survexp("days ~ 1", cohort, scale=365.25, **rates).to_frame()
    close(every["survival"][:300:20], R["every_time"], 1e-10)
    close(every["time"], np.unique(cohort["days"]) / 365.25)
    close(every["n_risk"], [(cohort["days"] >= t).sum() for t in np.unique(cohort["days"])])


def test_curves_are_interpolated_between_their_times_and_unknown_beyond(cohort, rates):
    curves = sf.survexp("~ sex", cohort, times=[5000], **rates)
    close(curves.at(TIMES)["survival"], R["ederer"], 1e-5)
    assert curves.at(5001)["survival"].isna().all()
    past = sf.survexp("days ~ 1", cohort, times=[20000], **rates).to_frame()
    assert past["survival"].isna().all()


def test_individual_hazards_match_r(cohort, rates):
    hazard = sf.survexp("days ~ 1", cohort, method="individual.h", **rates)
    close(hazard[:20], R["individual"], 1e-10)
    close(sf.survexp(DEATH + "1", cohort, method="individual.s", **rates), np.exp(-hazard))


def test_mortality_ratios_match_r_and_have_exact_poisson_intervals(cohort, rates):
    table = sf.pyears(DEATH + "sex", cohort, scale=365.25, weights="w", **rates)
    close(table[["n", "events", "time", "expected"]], R["weighted"]["table"], 1e-10)
    close(table["smr"], table["events"] / table["expected"])
    close(stats.poisson.cdf(table["events"], table["smr_upper"] * table["expected"]), [0.025] * 2)
    close(
        stats.poisson.sf(table["events"] - 1, table["smr_lower"] * table["expected"]), [0.025] * 2
    )
    bare = sf.pyears("days ~ sex", cohort, scale=365.25, weights="w", **rates)
    pd.testing.assert_frame_equal(bare, table[["group", "n", "time", "expected"]])


def test_groups_that_change_with_time_match_r(cohort, rates):
    right = "tcut(years, c(50, 70, 85, 95), scale = 365.25) + sex + "
    right += "tcut(entered, as.Date(c('1960-01-01', '1985-07-01', '2010-01-01')), c('a', 'b'))"
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        table = sf.pyears(f"Surv(days / 3, days, death) ~ {right}", cohort, scale=365.25, **rates)
    close(table[["n", "events", "time", "expected"]], R["clocks"]["table"], 1e-10)
    close(table.attrs["offtable"], R["clocks"]["off"])
    assert table["group"][1] == "years=50+ thru 70, sex=F, entered=b"


def test_tcut_is_for_pyears_alone(cohort):
    with pytest.raises(sf.FormulaError, match="in pyears"):
        sf.coxph(DEATH + "tcut(years, c(0, 70, 200))", cohort)
    with pytest.raises(sf.DataError, match="unit of follow-up"):
        sf.pyears(DEATH + "tcut(years * 365.25, c(0, 70, 200))", cohort)
    incomplete = sf.pyears(DEATH + "tcut(hgb, c(0, Inf))", cohort)
    assert incomplete["n"].item() == cohort["hgb"].notna().sum()


def test_net_survival_matches_relsurv(cohort, rates):
    """relsurv integrates on a grid of days, and its year has 365.241 of them."""
    net = sf.net_survival(DEATH + "1", cohort, subset="years < 75", **rates).at(R["net"]["time"])
    close(net["survival"], R["net"]["survival"], 1e-4)
    close(net["std_err"], R["net"]["std_err"], 1e-4)


@pytest.mark.parametrize("weight", ["w", "w / 2"])
def test_net_survival_matches_its_definition(cohort, rates, weight):
    d = cohort[:25].assign(start=lambda d: d["days"] // 4 * (d["id"] % 2))
    times, w = np.unique(np.r_[d["days"], d["start"]]), d.eval(weight).to_numpy()
    long = d.merge(pd.DataFrame({"t": times}), how="cross")
    hazard = sf.survexp("t ~ 1", long, method="individual.h", **rates).to_numpy()
    inverse = np.exp(hazard.reshape(len(d), -1))
    survival, variance, wanted = 1.0, 0.0, []
    for k, t in enumerate(times[1:], 1):
        risk = ((d["start"] < t) & (d["days"] >= t)).to_numpy()
        dead = ((d["days"] == t) & (d["death"] == 1)).to_numpy()
        total = w[risk] @ inverse[risk, k]
        survival *= (total - w[dead] @ inverse[dead, k]) / (w[risk] @ inverse[risk, k - 1])
        variance += w[dead] ** (1 if weight == "w" else 2) @ inverse[dead, k] ** 2 / total**2
        if (d["days"] == t).any():
            wanted.append([survival, np.sqrt(variance)])
    net = sf.net_survival("Surv(start, days, death) ~ 1", d, weights=weight, **rates)
    close(net.to_frame()[["survival", "cumhaz_se"]], wanted, 1e-10)


def test_a_constant_rate_divides_kaplan_meier(cohort):
    table = sf.RateTable({"age": [0], "rate": [0.2]}, year=None)
    net = sf.net_survival(DEATH + "sex", cohort, ratetable=table)
    kaplan_meier = sf.survfit(DEATH + "sex", cohort)
    observed = kaplan_meier.to_frame()
    close(
        net.to_frame()["survival"], observed["survival"] * np.exp(0.2 * observed["time"] / 365.25)
    )
    at = net.at(1826)
    close(at["survival"], kaplan_meier.at(1826)["survival"] * np.exp(0.2 * 1826 / 365.25))
    noons = net.at(np.arange(1826) + 0.5).groupby("group")["survival"].sum()
    close(net.rmst(1826)["rmst"], noons)
    assert (at["lower"] > 1).all()
    close(net.compare("survival", 1826)["std_err"], np.hypot(*at["std_err"]))


def test_rates_change_on_birthdays_and_new_year_and_hold_beyond_the_table():
    frame = pd.DataFrame({"from": [50, 50, 60, 60], "period": [2000, 2001] * 2})
    table = sf.RateTable(frame.assign(h=[1, 2, 3, 4])[::-1], "h", "from", "period")
    people = {
        "age": [40, 59.5, 90],
        "on": ["1999-01-01", "2000-10-01", "2005-01-01"],
        "t": [365] * 3,
    }
    rmap = {"age": "age", "period": "on"}
    cumhaz = sf.survexp("t ~ 1", people, ratetable=table, rmap=rmap, method="individual.h")
    # The second person meets New Year after 92 days, and turns 60 after half a year.
    close(cumhaz * 365.25, [365, 92 + 2 * (182.625 - 92) + 4 * (365 - 182.625), 4 * 365])


def test_all_ways_to_give_ages_and_dates_agree(cohort, rates):
    def expected(data, **rmap):
        given = rates | {"rmap": rates["rmap"] | rmap}
        return sf.pyears(DEATH + "1", data, **given)["expected"]

    born = cohort["entered"] - pd.to_timedelta(cohort["years"] * 365.25, unit="D")
    close(expected(cohort.assign(born=born), age="entered - born"), expected(cohort))
    close(expected(cohort, year=1980), expected(cohort, year=pd.Timestamp("1980-01-01")))
    close(expected(cohort, age=cohort["years"].to_numpy()), expected(cohort))
    one_missing = cohort.assign(gender=cohort["gender"].mask(cohort["id"] == 1))
    close(expected(one_missing), expected(cohort[1:]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(index=500), "holes: 1 .* sex=male, age=60, year=1942"),
        (lambda f: f[:-1], "holes: 1 .* sex=female, age=109, year=2020"),
        (lambda f: f[f["age"] != 50], "steps of 1, but 50 is missing"),
        (lambda f: f[f["year"] != 1999], "1999 is missing"),
        (lambda f: f.assign(rate=f["rate"].mask(f.index == 7)), "rate is missing at index 7"),
        (lambda f: f.drop(columns="sex"), "more than one row"),
        (lambda f: f.assign(deaths=f.index), "'deaths'.* drop any"),
        (lambda f: f.assign(rate=f["rate"] * 1000), "per 1,000"),
        (lambda f: f.assign(rate=-f["rate"]), "not negative"),
        (lambda f: f.assign(age=f["age"] * 365.25), "in days"),
        (lambda f: f.assign(year=f["year"] - 1900), "whole calendar years"),
        (lambda f: f.drop(columns="year"), "no column 'year'.* or None"),
    ],
)
def test_faulty_rate_tables_are_refused(change, message):
    with pytest.raises(sf.DataError, match=message):
        sf.RateTable(change(sf.datasets.load("us_rates")))


def test_abridged_tables_have_no_holes():
    frame = sf.datasets.load("us_rates").query("(age == 1 or age % 5 == 0) and year % 10 == 0")
    assert len(sf.RateTable(frame).to_frame()) == len(frame)


@pytest.mark.parametrize(
    ("rmap", "message"),
    [
        ({"age": "years * 365.25"}, "looks like days"),
        ({"age": "-years"}, "negative"),
        ({"sex": "sex"}, "'F', 'M', which the rate table lacks"),
        ({"year": "dxyr - 1900"}, "neither a date nor a calendar year"),
        ({"race": "sex"}, "which the rate table does not"),
    ],
)
@pytest.mark.parametrize("function", ["survexp", "pyears", "net_survival"])
def test_subjects_who_do_not_fit_the_table_are_refused(cohort, rates, function, rmap, message):
    with pytest.raises(sf.SurvformError, match=message):
        getattr(sf, function)(DEATH + "1", cohort, **rates | {"rmap": rates["rmap"] | rmap})


def test_doubtful_analyses_warn(cohort, rates):
    with pytest.warns(sf.SurvformWarning, match="counts in days"):
        sf.pyears("Surv(days / 365.25, death) ~ 1", cohort, **rates)
    with pytest.warns(sf.SurvformWarning, match="nearest year is used"):
        sf.pyears(DEATH + "1", cohort, **rates | {"rmap": rates["rmap"] | {"year": "dxyr - 100"}})
    with pytest.warns(sf.SurvformWarning, match="have outlived"):
        sf.net_survival("Surv(days + 9000, death) ~ 1", cohort, **rates)
    with pytest.raises(sf.FormulaError, match="rmap=.'year'"):
        sf.survexp("days ~ 1", cohort, ratetable=rates["ratetable"])


def test_expected_curves_take_the_colours_of_observed_ones(cohort, rates):
    from matplotlib import pyplot

    ax = sf.survfit(DEATH + "sex", cohort).plot()
    sf.survexp("days ~ sex", cohort, **rates).plot(ax=ax)
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    assert colours["M, expected"] == colours["M"] != colours["F, expected"]
    pyplot.close(ax.figure)
