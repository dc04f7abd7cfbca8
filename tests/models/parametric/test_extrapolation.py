"""Excess hazards, all-cause survival, time-varying spline effects, and the figures."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import integrate

import survform as sf
from tests.support import close, frozen, numerical_jacobian

R = frozen("extrapolation")
YEAR = 365.25
COLON = sf.datasets.load("colon").query("etype == 2 and rx != 'Lev'")
COLON = COLON.assign(years=COLON["time"] / YEAR, treated=1 * (COLON["rx"] != "Obs"))
COLON["rate"] = 0.01 * np.exp(0.08 * (COLON["age"] + COLON["years"] - 60))
ARMS = pd.DataFrame({"treated": [0, 1], "node4": 1, "age": [50.0, 72.5]})
TIMES = [1, 3, 12]
IN_YEARS = "Surv(years, status) ~ treated + node4"
IN_DAYS = "Surv(time, status) ~ treated"
VARYING = "Surv(years, status) ~ tvc(treated, df=2) + tvc(node4, df=2)"
# Wide bands, so that a quadrature which ignored their edges would be visibly wrong.
BANDS, RATES = np.array([0, 60, 75, 90]), np.array([0.004, 0.02, 0.07, 0.3])
TABLE = sf.RateTable({"age": BANDS, "rate": RATES}, year=None)


def expected_hazard(age, days):
    """The table's cumulative hazard, from the years spent in each band."""
    ends = np.append(BANDS[1:], np.inf)
    return RATES @ (np.clip(age + days / YEAR, BANDS, ends) - np.clip(age, BANDS, ends))


@pytest.fixture(scope="module")
def cured():
    return sf.survreg(IN_DAYS, COLON, dist="lognormal", cure="~ treated", ratetable=TABLE)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


# Excess hazards


@pytest.mark.parametrize("dist", ["weibull", "lnorm", "llogis", "gompertz"])
def test_an_excess_hazard_is_flexsurvs(dist):
    fit = sf.survreg(IN_YEARS, COLON, dist=dist, bhazard="rate")
    close(fit.llf, R["excess"][dist]["loglik"], 1e-8)
    close(
        fit.predict(ARMS, "survival", TIMES).to_numpy().ravel(), R["excess"][dist]["survival"], 1e-4
    )


def test_a_constant_excess_is_the_death_rate_less_the_populations():
    fit = sf.survreg("Surv(years, status) ~ 1", COLON, dist="exponential", bhazard="0.03")
    close(np.exp(-fit.params["Intercept"]), COLON["status"].sum() / COLON["years"].sum() - 0.03)


@pytest.mark.parametrize("options", [{"dist": "spline", "link": "odds"}, {"cure": "~ treated"}])
def test_no_population_hazard_gives_the_ordinary_fit(options):
    ordinary = sf.survreg(IN_YEARS, COLON, **options)
    excess = sf.survreg(IN_YEARS, COLON, bhazard="0", **options)
    close(excess.params, ordinary.params, 1e-6)
    close(excess.bse, ordinary.bse, 1e-6)


def test_a_rate_table_gives_each_row_the_rate_at_its_last_age(cured):
    band = np.searchsorted(BANDS, COLON["age"] + COLON["years"], "right") - 1
    by_column = cured.update(ratetable=None, bhazard=RATES[band] / YEAR)
    close(by_column.params, cured.params)


def test_nested_excess_models_are_tested_and_others_refused(cured):
    smaller = cured.update(cure="~ 1")
    close(sf.anova(smaller, cured).iloc[1]["statistic"], 2 * (cured.llf - smaller.llf))
    with pytest.raises(sf.DataError, match="different population hazards"):
        sf.anova(smaller.update(ratetable=None), cured)


def test_a_spline_lets_the_excess_hazard_be_negative_and_warns():
    # Hazards of 0.6 for a year and 0.1 later, against a population's 0.2.
    exposure = -np.log1p(-np.linspace(0.001, 0.999, 500))
    death = np.where(exposure < 0.6, exposure / 0.6, 1 + (exposure - 0.6) / 0.1)
    data = {"t": np.minimum(death, 4), "d": death < 4}
    with pytest.warns(sf.SurvformWarning, match="excess hazard is negative near"):
        fit = sf.survreg("Surv(t, d) ~ 1", data, dist="spline", df=4, bhazard="0.2")
    assert fit.converged
    # The likelihood by its definition, with the hazard as the slope of the cumulative hazard.
    curve = fit.survfit()
    before, cumhaz, after = (curve.at(data["t"] + h)["cumhaz"] for h in (-1e-6, 0, 1e-6))
    excess = ((after - before) / 2e-6)[data["d"]]
    assert excess.min() < 0
    close(fit.llf, np.log(0.2 + excess).sum() - cumhaz.sum())


@pytest.mark.parametrize(
    "formula, options, message",
    [
        (IN_DAYS, {"bhazard": "rate"}, "divide the rate by 365.25"),
        (IN_YEARS, {"bhazard": "-rate"}, "not negative"),
        (IN_YEARS, {"bhazard": "rate", "ratetable": TABLE}, "Remove one of them"),
        (IN_YEARS, {"rmap": {"age": "age"}}, "Give ratetable= too"),
        (IN_YEARS, {"bhazard": "rate", "length_biased": True}, "length_biased"),
        ("Surv(years, years + 1, type='interval2') ~ 1", {"bhazard": "rate"}, "exact time"),
        (VARYING, {}, "only with dist='spline'"),
        ("Surv(years, status) ~ tvc(treated, breaks=2)", {"dist": "spline"}, "has steps"),
        (VARYING, {"dist": "spline", "ancillary": "~ treated"}, "varies with time twice"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.survreg(formula, COLON, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"bhazard": "rate / 365.25"}, "multiply the rate by 365.25"),
        ({"bhazard": "0.15", "maxiter": 0}, "negative on the whole"),
        ({"ratetable": TABLE}, "counts in days"),
    ],
)
def test_rates_that_do_not_suit_the_follow_up_warn(options, message):
    with pytest.warns(sf.SurvformWarning) as caught:
        sf.survreg(IN_YEARS, COLON, **options)
    assert any(message in str(warning.message) for warning in caught)


# All causes


@pytest.mark.parametrize("start", [0, 2000])
@pytest.mark.parametrize("row", [0, 1])
def test_life_expectancy_is_the_integral_of_net_times_expected_survival(cured, row, start):
    patient = ARMS.iloc[[row]]
    age = patient["age"].item()
    edges = np.unique(np.clip([0, *(BANDS - age) * YEAR, 200 * YEAR], start, None))
    days = np.concatenate([np.linspace(a, b, 2001) for a, b in zip(edges, edges[1:], strict=False)])
    days = np.unique(days)
    survival = cured.predict(patient, "survival", days).to_numpy()[0]
    survival = survival * np.exp([-expected_hazard(age, day) for day in days])
    options = {"start_time": start} if start else {}
    mean = cured.predict(patient, "mean", all_cause=True, **options)
    close(mean, [integrate.simpson(survival, x=days) / survival[0]], 1e-6)


def test_the_error_of_life_expectancy_is_the_delta_methods(cured):
    def mean(beta):
        params = pd.Series(beta, cured.params.index)
        return cured.predict(ARMS, "mean", all_cause=True, params=params).to_numpy()

    gradient = numerical_jacobian(mean, cured.params.to_numpy()).T
    errors = np.sqrt(np.diag(gradient @ cured.cov_params().to_numpy() @ gradient.T))
    close(cured.get_prediction(ARMS, "mean", all_cause=True)["std_err"], errors, 1e-5)


def test_adjusted_all_cause_curves_are_the_mean_of_the_rows(cured):
    rows = cured.predict(COLON.assign(treated=1), "survival", [900, 9000], all_cause=True)
    curves = cured.adjusted_curves("treated", values=[1], all_cause=True)
    close(curves.at([900, 9000])["survival"], rows.mean())


def test_a_missing_age_blanks_only_its_own_row(cured):
    means = cured.predict(ARMS.assign(age=[np.nan, 72.5]), "mean", all_cause=True)
    assert np.isnan(means[0])
    close(means[1], cured.predict(ARMS, "mean", all_cause=True)[1])


@pytest.mark.parametrize("n", [0, 1])
def test_new_data_without_a_complete_row_gives_only_nan(cured, n):
    means = cured.predict(ARMS.assign(age=np.nan).head(n), "mean", all_cause=True)
    assert means.isna().sum() == len(means) == n


def test_a_fit_saved_without_its_rows_predicts_for_all_causes(cured, tmp_path):
    cured.save(tmp_path / "fit", rows=False)
    loaded = sf.load(tmp_path / "fit")
    loaded.survfit(ARMS, all_cause=True).save(tmp_path / "curves")
    wanted = cured.predict(ARMS, "rmst", 9000, all_cause=True)[9000]
    close(sf.load(tmp_path / "curves").rmst(9000)["rmst"], wanted)


def test_cox_snell_residuals_include_the_populations_hazard(cured):
    first = COLON.iloc[0]
    net = cured.predict(COLON.head(1), "cumhaz", first["time"]).iloc[0, 0]
    close(cured.residuals("coxsnell").iloc[0], net + expected_hazard(first["age"], first["time"]))


@pytest.mark.parametrize(
    "options, message", [({}, "which this is not"), ({"bhazard": "rate"}, "Fit with ratetable=")]
)
def test_all_cause_survival_needs_a_rate_table(options, message):
    with pytest.raises(sf.OptionError, match=message):
        sf.survreg(IN_YEARS, COLON, **options).survfit(ARMS, all_cause=True)


# Effects that vary with time


@pytest.mark.parametrize("link", ["hazard", "odds", "probit"])
def test_a_varying_effect_and_its_hazard_ratio_are_flexsurvs(link):
    fit = sf.survreg(VARYING, COLON, dist="spline", df=2, link=link)
    close(fit.llf, R["varying"][link]["loglik"], 1e-8)
    control, treated = np.reshape(R["varying"][link]["hazard"], (2, -1))
    with pytest.warns(sf.SurvformWarning, match="extrapolation"):
        table = fit.contrast("treated", at={"time": TIMES, "node4": 1}).to_frame()
    close(table["ratio"], treated / control, 1e-3)


def test_the_error_of_a_varying_ratio_is_the_delta_methods():
    formula = "Surv(years, status) ~ tvc(treated, df=3) + age + strata(node4)"
    fit = sf.survreg(formula, COLON, dist="spline", df=2)

    def log_ratio(beta):
        params = pd.Series(beta, fit.params.index)
        hazards = fit.predict(ARMS.assign(age=60), "hazard", [1, 3], params=params)
        return np.diff(np.log(hazards.to_numpy()), axis=0)[0]

    gradient = numerical_jacobian(log_ratio, fit.params.to_numpy()).T
    table = fit.contrast("treated", at={"time": [1, 3], "node4": 1}).to_frame()
    close(table["difference"], log_ratio(fit.params.to_numpy()))
    close(table["std_err"] ** 2, np.diag(gradient @ fit.cov_params().to_numpy() @ gradient.T), 1e-5)


def test_a_constant_effect_is_nested_in_a_varying_one():
    constant = sf.survreg(IN_YEARS, COLON, dist="spline", df=2)
    varying = constant.update(VARYING)
    slopes = [f"tvc({name}, df = 2):gamma1" for name in ("treated", "node4")]
    beta = varying.params[slopes]
    wald = beta @ np.linalg.solve(varying.cov_params().loc[slopes, slopes], beta)
    close(sf.anova(constant, varying, test="wald").iloc[1]["statistic"], wald)
    with pytest.raises(sf.OptionError, match="changes with time"):
        varying.hazard_ratios()


# The figures


@pytest.mark.parametrize("fun", ["survival", "hazard"])
def test_the_ranking_draws_each_fits_predictions_in_its_arms_colour(fun):
    ranking = sf.rank_distributions(IN_DAYS, COLON, dists=["exp", "llogis"])
    ax = ranking.plot(fun, xlim=(0, 9000))
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["treated=0", "treated=1", "llogis", "exp"]
    observed = [line for line in ax.lines if line.get_gid() == "curve"]
    fitted = [line for line in ax.lines if line.get_gid() == "tail"]
    assert [line.get_color() for line in fitted] == 2 * [line.get_color() for line in observed]
    times, drawn = (values[20:] for values in fitted[1].get_data())
    close(drawn, ranking.predict({"treated": [1]}, fun, times)["llogis"], 1e-3)


def test_a_fitted_curve_over_an_observed_one_takes_its_colour_and_its_legend_entry():
    ax = sf.survfit(IN_DAYS, COLON).plot(at_risk=False)
    sf.survreg(IN_DAYS, COLON).survfit({"treated": [1, 0]}).plot(ax=ax)
    lines = [line for line in ax.lines if line.get_gid() == "curve"]
    assert [line.get_color() for line in lines[:1:-1]] == [line.get_color() for line in lines[:2]]
    assert [line.get_linestyle() for line in lines] == ["-", "-", "--", "--"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["treated=0", "treated=1"]


def test_all_cause_adjusted_curves_of_a_survey_are_the_weighted_mean_and_can_be_saved(tmp_path):
    lung = sf.datasets.load("lung").assign(year=1990, w=lambda d: 1 + d.index % 3 / 2)
    lung["sex"] = lung["sex"].map({1: "male", 2: "female"})
    rates = sf.RateTable(sf.datasets.load("us_rates"))
    fit = sf.survreg("Surv(time, status) ~ age", lung, ratetable=rates, weights=sf.Survey("w"))
    fit.adjusted_curves(all_cause=True).save(tmp_path / "curves")
    got = sf.load(tmp_path / "curves").at(365).iloc[0]
    each = fit.predict(lung, "survival", 365, all_cause=True)[365]
    assert got["survival"] == pytest.approx(np.average(each, weights=lung["w"]))
    # The population takes 3% off survival, and so about as much off its standard error.
    net = fit.adjusted_curves().at(365).iloc[0]
    assert got["std_err"] == pytest.approx(net["std_err"], rel=0.06)


def test_with_late_entry_the_fitted_hazard_of_a_mixed_group_falls_to_that_of_its_hardiest():
    """Each row's hazard is constant, so the survivors' mean hazard can only fall."""
    lung = sf.datasets.load("lung").assign(entry=lambda d: d["time"] * (d.index % 2) / 3)
    ranking = sf.rank_distributions("Surv(entry, time, status) ~ age", lung, dists=["exponential"])
    axes = ranking.plot("hazard", xlim=(0, 8000))
    time, hazard = next(line for line in axes.lines if line.get_gid() == "tail").get_data()
    assert (np.diff(hazard[time > 900]) < 0).all()
