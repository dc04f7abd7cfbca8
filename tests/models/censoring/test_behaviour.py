"""Censoring weights against R, in resamples, and on bad input."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.analysis.resampling.resample import Resampler
from survform.formula.weight_paths import WeightPaths
from survform.risksets import RiskSets
from survform.risksets.varying import weighted_sets
from tests.models.censoring.studies import visits
from tests.support import close, frozen

LUNG = sf.datasets.load("lung")
DROPOUT = sf.Censoring("~ age + sex + ph.ecog")
ROWS = visits()
CURVE = "Surv(start, stop, death) ~ 1"


def curve(rows=ROWS, formula="switched ~ marker", **options):
    return sf.survfit(CURVE, rows, id="id", weights=sf.Censoring(formula, **options))


def test_curves_equal_rs_on_rows_weighted_one_by_one():
    table = sf.survfit("Surv(time, status) ~ sex", LUNG, weights=DROPOUT).at([180, 365, 730])
    close(table["survival"], frozen("censoring")["survival"])
    close(table["std_err"], frozen("censoring")["std_err"])


def test_a_cox_fit_equals_rs_on_rows_weighted_one_by_one():
    fit = sf.coxph("Surv(time, status) ~ sex + age", LUNG, weights=DROPOUT)
    close(fit.params, frozen("censoring")["coef"], 1e-6)
    close(fit.bse, frozen("censoring")["se"], 1e-6)


@pytest.mark.parametrize("caps", [None, (0.8, 3.0)])
def test_sums_over_steep_rows_equal_those_over_the_whole_table(caps):
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(0, 2.5, 400))
    start = rng.uniform(0, 1, 400)
    stop = start + np.minimum(rng.exponential(2 / rate), 1)
    times = np.sort(rng.uniform(0, 2, 3000))
    cumhaz = np.append(0, times)
    level = -rate * cumhaz[np.searchsorted(times, start)]
    paths = WeightPaths(level, rate, times, cumhaz, np.sqrt(np.arange(3001) / 1000), caps)
    strata = np.arange(400) % 3
    ordinary = RiskSets(stop, rng.random(400) < 0.7, start, strata)
    sets, final = weighted_sets(ordinary, np.ones(400), paths)

    at_risk = (start[:, None] < sets.time) & (sets.time <= stop[:, None])
    at_risk &= strata[:, None] == sets.strata.ids
    table = np.where(at_risk, paths.in_steps(np.arange(400)[:, None], paths.steps(sets.time)), 0)
    close(sets.at_risk(final), table.sum(axis=0), 1e-8)
    close(final * sets.accumulate(sets.time), table @ sets.time, 1e-8)


def test_dropout_is_the_end_of_a_subjects_last_row_without_an_event():
    rows = ROWS.assign(lost=~ROWS["id"].duplicated(keep="last") & (ROWS["death"] == 0))
    close(curve(rows, "~ marker").at(2)["survival"], curve(rows, "lost ~ marker").at(2)["survival"])


def test_an_offset_gives_a_weight_of_one_to_those_who_cannot_switch():
    rows = ROWS.assign(switched=ROWS["switched"] * ROWS["arm"])
    weights = sf.Censoring("switched ~ marker + offset(ifelse(arm, 0, -30))", stabilize=False)
    curves = sf.survfit("Surv(start, stop, death) ~ arm", rows, id="id", weights=weights)
    apart = [sf.survfit(CURVE, rows.query("arm == 0")), curve(rows.query("arm == 1"))]
    close(curves.at(2)["survival"], [each.at(2)["survival"].item() for each in apart], 1e-6)


def test_a_resample_fits_the_weights_again():
    options = {"id": "id", "weights": sf.Censoring("switched ~ marker")}
    resampler = Resampler(sf.coxph("Surv(start, stop, death) ~ x", ROWS, **options))
    copies = resampler.draw(np.random.default_rng(0))
    drawn = pd.DataFrame({"old": np.arange(len(copies)).repeat(copies)}).reset_index(names="id")
    rows = drawn.merge(ROWS.rename(columns={"id": "old"}))
    direct = sf.coxph("Surv(start, stop, death) ~ x", rows, **options)
    close(resampler.refit(copies).params, direct.params, 1e-6)


def test_without_any_censoring_the_curve_is_kaplan_and_meiers():
    with pytest.warns(sf.SurvformWarning, match="weights are all 1"):
        weighted = curve(ROWS.assign(switched=0))
    close(weighted.at(2)["survival"], sf.survfit(CURVE, ROWS).at(2)["survival"])


def test_without_any_event_the_curve_stays_at_one():
    table = curve(ROWS.assign(death=0), truncate=0.01).at(2)
    close(table[["survival", "std_err"]], [[1, 0]])


def test_the_summary_describes_the_weights_and_the_plot_shows_them():
    curves = curve(truncate=0.01)
    assert "Cox model, " + str(ROWS["switched"].sum()) + " censored" in str(curves)
    assert "the 1% and 99% points" in str(curves)
    assert "taking the weights as known" in str(curves)
    assert curves.plot_weights().get_yscale() == "log"


def test_the_plot_of_fit_shows_the_weighted_curves():
    ax = sf.coxph("Surv(time, status) ~ sex", LUNG, weights=DROPOUT).plot_fit(by="sex")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert np.isclose(drawn[:, None], frozen("censoring")["survival"]).any(axis=0).all()


def test_fits_with_different_models_of_censoring_are_not_compared():
    smaller = sf.coxph("Surv(time, status) ~ sex", LUNG, weights=sf.Censoring("~ sex"))
    larger = sf.coxph("Surv(time, status) ~ sex + age", LUNG, weights=sf.Censoring("~ age"))
    with pytest.raises(sf.DataError, match="different weights"):
        sf.anova(smaller, larger)


def with_one_who_stays_against_the_odds(marker):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    leaving = rng.exponential(np.exp(-x))
    time = np.minimum(leaving, rng.exponential(size=4000))
    data = {"t": [*time, 1.0], "d": [*(time < leaving), True], "x": [*x, marker]}
    return sf.survfit("Surv(t, d) ~ 1", data, weights=sf.Censoring("~ x"))


def test_a_subject_who_outweighs_the_rest_gets_a_warning():
    with pytest.warns(sf.SurvformWarning, match="weights are extreme"):
        with_one_who_stays_against_the_odds(2.2)


def test_a_probability_of_zero_is_refused():
    with pytest.raises(sf.DataError, match="staying uncensored is zero.*4000"):
        with_one_who_stays_against_the_odds(3.6)


LATER = ROWS["start"] == 1


@pytest.mark.parametrize(
    ("rows", "formula", "message"),
    [
        (ROWS[~LATER], "~ marker", "leave a gap"),
        (ROWS.assign(marker=ROWS["marker"].mask(LATER)), "~ marker", "are missing"),
        (ROWS.assign(start=ROWS["start"] - 0.5 * LATER), "~ marker", "overlap"),
        (ROWS.assign(switched=LATER), "switched ~ marker", "Cut it there"),
        (ROWS.assign(switched=ROWS["death"]), "switched ~ marker", "both in an event"),
        (ROWS.assign(switched=2 * ROWS["switched"]), "switched ~ marker", "must be 1 on the row"),
        (ROWS.assign(z=ROWS["switched"]), "switched ~ marker + z", "perfectly predicted.*by 'z',"),
        (ROWS, "switched ~ strata(arm)", "takes no strata"),
        (ROWS, "Surv(stop, switched) ~ marker", "takes its times from the analysis"),
    ],
)
def test_bad_histories_and_models_are_refused(rows, formula, message):
    with pytest.raises(sf.SurvformError, match=message):
        curve(rows, formula)


def test_the_advice_on_rows_after_a_switch_works():
    data = ROWS.assign(switched=1 * ((ROWS["id"] % 3 == 0) & LATER & (ROWS["death"] == 0)))
    with pytest.raises(sf.DataError) as refusal:
        curve(data)
    cut = eval(str(refusal.value).partition("that is ")[2].removesuffix("."), {"data": data})
    assert curve(cut).nobs == len(data.query("id % 3 != 0 or start < 2"))


@pytest.mark.parametrize(
    "options", [{"formula": "age"}, {"truncate": 0.99}, {"truncate": "1%"}, {"stabilize": "no"}]
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(sf.SurvformError, match=next(iter(options))):
        sf.Censoring(**{"formula": "~ age"} | options)


@pytest.mark.parametrize(
    ("rows", "terms", "message"),
    [
        (ROWS, "marker", "changes between a subject's rows"),
        (ROWS.query("id % 2 == 0 or start > 0"), "arm", "enters after time 0"),
    ],
)
def test_a_regression_of_the_mean_needs_each_subject_from_the_start(rows, terms, message):
    weights = sf.Censoring("switched ~ marker")
    with pytest.raises(sf.DataError, match=message):
        sf.rmstreg(f"Surv(start, stop, death) ~ {terms}", rows, tau=2, id="id", weights=weights)


def test_a_missing_first_visit_is_not_taken_for_late_entry():
    rows = ROWS.assign(marker=ROWS["marker"].mask((ROWS["start"] == 0) & (ROWS["id"] < 20)))
    with pytest.raises(sf.DataError, match="'marker' are missing.*With sf.Censoring"):
        curve(rows)


def test_a_covariate_of_censoring_that_reads_the_outcome_is_warned_of():
    with pytest.warns(sf.SurvformWarning, match="reads 'time', which is the outcome"):
        sf.survfit("Surv(time, status) ~ 1", LUNG, weights=sf.Censoring("~ I(time %% 7)"))


@pytest.mark.parametrize(
    ("function", "response", "reason"),
    [
        (sf.survreg, "Surv(time, status)", r"survreg cannot follow\. They work in survfit"),
        (sf.coxph, "Surv(time, factor((status - 1) * sex))", "when the response is multi-state"),
    ],
)
def test_a_refusal_blames_the_response_only_if_another_would_do(function, response, reason):
    with pytest.raises(sf.OptionError, match=reason):
        function(f"{response} ~ age", LUNG, weights=DROPOUT)


def test_the_main_table_has_the_numbers_of_the_weighted_estimators():
    formula = "Surv(start, stop, death) ~ arm"
    options = {"id": "id", "weights": sf.Censoring("switched ~ marker")}
    table = sf.survival_table(formula, ROWS, times=2, **options).to_frame()
    estimates = table.set_index("measure")["estimate"]
    close(estimates["survival"], sf.survfit(formula, ROWS, **options).at(2)["survival"])
    close(estimates["hazard_ratio"], [1, *np.exp(sf.coxph(formula, ROWS, **options).params)])
    close(estimates["pvalue"], sf.survdiff(formula, ROWS, **options).pvalue)
    close(estimates["n"], ROWS.groupby("arm")["id"].nunique())


def test_the_main_table_of_competing_risks_takes_censoring_weights_too():
    formula = "Surv(start, stop, factor(death * (1 + id %% 2))) ~ arm"
    options = {"id": "id", "weights": sf.Censoring("switched ~ marker")}
    table = sf.survival_table(formula, ROWS, times=2, **options)
    rows = table.to_frame().query("measure == 'incidence' and cause == '1'")
    close(rows["estimate"], sf.cuminc(formula, ROWS, **options).at(2, cause=1)["incidence"])
    assert "compare('risk', time)" in str(table)
