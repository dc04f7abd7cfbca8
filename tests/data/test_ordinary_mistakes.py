"""Mistakes that an analyst may easily make get a word, and sound analyses of the same kind none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survform as sf
from survform.plotting.nomogram import rulers_of
from survform.report.table import pvalue_text

Y = "Surv(t, d) ~ "


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    n = 240
    x = rng.normal(size=n)
    event, censoring = rng.exponential(1000 * np.exp(-0.5 * x)), rng.uniform(200, 3000, n)
    died = (event <= censoring).astype(int)
    time = np.minimum(event, censoring) + 1
    columns = {
        "t": time,
        "d": died,
        "entry": time * rng.uniform(0, 0.5, n),
        "cause": died * rng.integers(1, 3, n),
        "x": x,
        "arm": np.arange(n) % 2,
        "g": rng.choice(list("abc"), n),
        "site": np.arange(n) // 12,
        "w": rng.uniform(1, 5, n),
        "age": rng.integers(50, 81, n),
        "year": rng.integers(1990, 2005, n),
        "sex": rng.choice(["male", "female"], n),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def us():
    return sf.datasets.load("us_rates").query("1985 <= year <= 2015")


def warns(match):
    return pytest.warns(sf.SurvformWarning, match=match)


# Rate tables


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        (lambda t: t.rate / 365.25, "multiply it by 365.25"),
        (lambda t: np.exp(-t.rate), r"-log\(rate\)"),
        (lambda t: np.where(t.age == 109, 1, -np.expm1(-t.rate)), r"-log\(1 - rate\)"),
        (lambda t: t.rate * 10, "divide"),
    ],
)
def test_rates_in_other_units_are_noticed(us, wrong, advice):
    with warns(advice):
        sf.RateTable(us.assign(rate=wrong))


def test_the_incidence_of_a_rare_disease_is_no_mistake():
    table = sf.RateTable({"age": [40, 50, 60, 70, 80], "rate": np.arange(1, 6) * 2e-5}, year=None)
    assert table.rates.max() == pytest.approx(1e-4)


def test_net_survival_notices_monthly_rates(trial, us):
    with warns("multiply it by 12"):
        sf.net_survival(Y + "1", trial, ratetable=us.assign(rate=us.rate / 12))


@pytest.mark.parametrize("ages", ["age <= 64", "age >= 65"])
@pytest.mark.parametrize("verb", [sf.pyears, sf.net_survival, sf.survexp])
def test_a_table_that_lacks_the_patients_ages_is_noticed(trial, us, verb, ages):
    with warns("Extend the table to those ages"):
        verb(Y + "1", trial, ratetable=us.query(ages))


@pytest.mark.parametrize(
    "times", ["age * 365.25, age * 365.25 + t", "age, age + t / 365.25", "age * 365.25 + t"]
)
def test_age_as_the_time_scale_is_noticed(trial, us, times):
    with warns("counted twice"):
        sf.pyears(f"Surv({times}, d) ~ 1", trial, ratetable=us)


def test_age_as_the_time_scale_from_birth_expects_the_same_deaths(trial, us):
    formula = "Surv(age * 365.25, age * 365.25 + t, d) ~ 1"
    birth = {"age": 0, "year": "year - age"}
    by_age = sf.pyears(formula, trial, ratetable=us, rmap=birth)
    assert_allclose(by_age.expected, sf.pyears(Y + "1", trial, ratetable=us).expected, rtol=1e-4)


# Contrasts


@pytest.mark.parametrize(
    ("right", "variable", "advice", "remedy"),
    [
        ("relevel(g, 'c')", "g", "reference='c'", {"reference": "c"}),
        ("x * arm", "x", r"at=\{'arm': \[0, 1\]\}", {"at": {"arm": [0, 1]}}),
        ("x * I(age > 77)", "x", r"at=\{'age': \[50, 80\]\}", {"at": {"age": [50, 80]}}),
        ("I(age > 77)", "age", "values=80, reference=50", {"values": 80, "reference": 50}),
        ("pmax(age - 77, 0)", "age", "values=80, reference=50", {"values": 80, "reference": 50}),
    ],
)
def test_a_misleading_default_of_a_contrast_has_advice_that_works(
    trial, right, variable, advice, remedy
):
    fit = sf.coxph(Y + right, trial)
    with warns(advice):
        fit.contrast(variable)
    assert (fit.contrast(variable, **remedy).to_frame()["std_err"] > 0).all()


def test_a_table_compares_the_ends_where_the_quartiles_do_not_differ(trial):
    fit = sf.coxph(Y + "pmax(age - 77, 0) + I(pmax(age - 77, 0)^2)", trial)
    estimate = sf.regression_table(fit).to_frame()["estimate"]
    assert_allclose(estimate, np.exp(fit.params @ [3, 9]))  # at 80, against 50


def test_aalens_contrasts_depend_on_the_reference_unless_times_are_weighted_alike(trial):
    with warns("test='nrisk'"):
        sf.aareg(Y + "g", trial).contrast("g", "c", "b")
    first, second = (sf.aareg(Y + f"relevel(g, '{k}')", trial, test="nrisk") for k in "ab")
    assert_allclose(first.variable_tests().pvalue, second.variable_tests().pvalue)


# Competing risks and states


@pytest.fixture(scope="module")
def repeated(trial):
    first = trial.assign(id=trial.index, start=0.0, stop=trial.t, cause=1)
    return pd.concat([first, first.assign(start=trial.t, stop=trial.t + 99.5, cause=trial.cause)])


@pytest.mark.filterwarnings("ignore:.*everyone at risk")
@pytest.mark.parametrize("verb", [sf.crr, sf.cuminc])
def test_repeated_events_are_no_competing_risks(repeated, verb):
    formula = "Surv(start, stop, cause) ~ arm"
    with pytest.raises(sf.DataError, match="goes on after an event"):
        verb(formula, repeated, cluster="id")
    with warns("first event"):
        verb(formula, repeated)


def test_a_centre_may_have_many_first_events(trial):
    fit = sf.crr("Surv(entry, t, cause) ~ x", trial, cluster="site")
    assert fit.n_events == (trial.cause == 1).sum()


def test_a_censored_time_of_illness_may_follow_death():
    data = {"onset": [9], "ill": [0], "end": [5], "died": [1]}
    rows = sf.illness_death("Surv(onset, ill)", "Surv(end, died)", data)
    assert rows[["tstop", "state"]].to_numpy().tolist() == [[5, "death"]]


@pytest.mark.parametrize(("timefix", "distinct"), [(True, 1), (False, 2)])
def test_finegray_merges_near_ties_unless_told_not_to(timefix, distinct):
    data = {"t": [0.3, 0.1 + 0.2, 1], "cause": [1, 1, 2], "x": [1, 2, 3]}
    rows = sf.finegray("Surv(t, cause) ~ x", data, timefix=timefix)
    assert rows.fgstop[:2].nunique() == distinct


def test_a_prediction_of_a_state_follows_stype(trial):
    # Without covariates, the product of I + dA is Aalen and Johansen's estimate.
    formula = "Surv(t, factor(cause)) ~ 1"
    fit = sf.coxph(formula, trial)
    predicted = fit.predict(trial[:1], "probability", times=[500], state="1", stype=1)
    assert_allclose(predicted.iloc[0, 0], sf.survfit(formula, trial).at(500).probability[1])


def test_the_median_of_two_states_does_not_depend_on_the_variance(trial):
    fit = sf.coxph("Surv(t, factor(d)) ~ x", trial)
    model, robust = (fit.survfit(trial[:1], variance=v).median() for v in ("model", "robust"))
    assert robust["lower"][0] < robust["quantile"][0] == model["quantile"][0] < robust["upper"][0]


# Weights


def test_a_replicate_that_empties_a_group_is_set_aside(trial):
    rng = np.random.default_rng(1)
    draws = rng.multinomial(20, np.full(20, 0.05), size=12)
    columns = {f"b{k}": trial.w * draw[trial.site] for k, draw in enumerate(draws)}
    data = trial.assign(small=trial.site.isin([1, 3]), **columns)
    with warns("set aside"):
        design = sf.Survey("w", replicates=list(columns), scale=1 / 12)
        curves = sf.survfit(Y + "small", data, weights=design).at(400)
    # By brute force: the mean squared change over the replicates that have the group.
    small = data[data.small]
    kept = [name for name in columns if small[name].any()]
    each = [sf.survfit(Y + "1", small, weights=name).at(400).survival[0] for name in kept]
    assert_allclose(curves.std_err[1], np.sqrt(np.mean((each - curves.survival[1]) ** 2)))


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("Surv(t, d)", {"weights": sf.Propensity("arm ~ x")}),
        ("Surv(t, d)", {"weights": "w"}),
        ("Surv(entry, t, d)", {"weights": sf.Survey("w", psu="site")}),
        ("Surv(entry, t, d)", {"cluster": "site"}),
    ],
)
def test_the_pvalue_of_weighted_curves_is_that_of_survdiff(trial, response, options, tmp_path):
    formula = f"{response} ~ arm"
    sf.survfit(formula, trial, **options).save(tmp_path / "curves")
    note = sf.load(tmp_path / "curves")._test_note(["arm=0", "arm=1"], None)
    pvalue = sf.survdiff(formula, trial, **options).pvalue
    assert note == f"Log-rank (robust) {pvalue_text(pvalue)}"


def test_a_constant_column_is_balanced(trial):
    table = sf.Propensity("arm ~ x + one").balance(trial.assign(one=1)).to_frame()
    assert table.loc["one"].tolist() == [0, 0]


@pytest.mark.parametrize("distribution", ["gamma", "gaussian"])
def test_the_influence_under_a_frailty_is_the_numerical_derivative(trial, distribution):
    formula = Y + f"x + arm + frailty(site, theta = 0.5, distribution = '{distribution}')"
    up, down = (
        sf.coxph(formula, trial, weights=np.exp(h * (trial.index == 0))).params
        for h in (1e-3, -1e-3)
    )
    assert_allclose(sf.coxph(formula, trial).influence().iloc[0], (up - down) / 2e-3, rtol=1e-3)


# What is shown


def test_the_limits_of_a_smoothed_hazard_stay_near_its_standard_error():
    curves = sf.survfit("Surv(rfstime, status) ~ grade", sf.datasets.load("gbsg"))
    table = curves.hazard(np.arange(400)).dropna()
    # One event gives se = h, and an upper limit of h exp(1.96), or 7.1 h.
    assert (table.upper <= 7.1 * np.maximum(table.hazard, table.std_err)).all()
    assert ((table.lower <= table.hazard) & (table.hazard < table.upper)).all()


@pytest.mark.parametrize("robust", [False, True])
def test_a_level_without_events_is_not_estimable_in_a_table(trial, robust):
    with warns("may be infinite"):
        fit = sf.coxph(Y + "x + g", trial.assign(d=trial.d * (trial.g != "c")), robust=robust)
    rows = [line.split() for line in str(sf.regression_table(fit)).splitlines()]
    assert ["c", "NE"] in rows


def test_a_nomogram_has_a_ruler_for_each_stratum_that_interacts(trial):
    rulers = rulers_of(sf.coxph(Y + "x * strata(arm)", trial), [300])
    assert [ruler.title for ruler in rulers[1:3]] == ["x (arm = 0)", "x (arm = 1)"]
