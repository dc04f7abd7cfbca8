"""Multi-state Cox models from lists of formulas, and what is asked of all transitions together."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, numerical_jacobian

R = frozen("states")
ROWS, TIMES = pd.DataFrame(R["moving"]), R["times"]
ROWS["to"] = pd.Categorical(ROWS["to"], ["none", "a", "b", "dead"])
NEW = pd.DataFrame({"x": [0.5], "z": 1, "f": "q", "u": -1.0, "s": 2})
Y, START = "Surv(start, stop, to) ~ ", [0.3, 0.7, 0]
lists = pytest.mark.parametrize("name", R["lists"])


def fit_of(formula, rows=ROWS, **options):
    return sf.coxph(formula, rows, id="id", istate="state", **options)


@cache
def listed(name):
    return fit_of(R["lists"][name]["formula"])


def by_time(curves, column="probability"):
    return curves.at(TIMES)[column].to_numpy().reshape(-1, len(TIMES)).T


@lists
def test_estimates_are_rs(name):
    fit, want = listed(name), R["lists"][name]
    up = np.argsort(fit.params.to_numpy())
    close(fit.params.iloc[up], want["params"], 1e-6)
    close(fit.naive_bse.iloc[up], want["naive"], 1e-6)
    if "u" not in fit.terms:  # where a transition lacks some rows, R's sandwich is not its own
        close(fit.cov_params().iloc[up, up], want["cov"], 1e-5)
    close([fit.llnull, fit.llf], want["loglik"])


@pytest.mark.parametrize("name", [name for name, r in R["lists"].items() if r["zph"]])
def test_the_test_of_proportional_hazards_is_rs(name):
    test = sf.cox_zph(listed(name), robust=False)
    close(np.sort(test.table["statistic"]), R["lists"][name]["zph"], 1e-5)


@lists
def test_state_probabilities_are_rs(name):
    curves = listed(name).survfit(NEW, p0=START)
    close(by_time(curves), R["lists"][name]["probability"], 1e-6)


def test_names_say_which_transitions_a_coefficient_serves():
    assert listed("shared").params.index.tolist() == [
        *("a->b:z", "a->dead:z", "a|b->dead:x", "b->a:z", "b->dead:z"),
        "ph(b->dead/a->dead)",
    ]
    assert "a->b&b->a:u" in listed("common").params


def test_a_list_that_ties_nothing_is_the_plain_fit():
    plain, same = listed("plain"), fit_of([Y + "x", "0:0 ~ f"])
    pd.testing.assert_series_equal(same.params, plain.params, rtol=1e-6)
    pd.testing.assert_frame_equal(same.residuals(), plain.residuals(), rtol=1e-5)
    close(same.predict(NEW), plain.predict(NEW), 1e-5)
    for variance in ("model", "robust"):
        ours, theirs = (fit.survfit(NEW, variance=variance) for fit in (same, plain))
        close(by_time(ours, "std_err"), by_time(theirs, "std_err"), 1e-5)
        close(ours.rmst(7)["std_err"], theirs.rmst(7)["std_err"], 1e-5)


@pytest.mark.filterwarnings("ignore:Some probabilities are negative")
@pytest.mark.parametrize("stype", [2, 1])
def test_robust_errors_under_a_shared_baseline_are_the_jackknifes(stype):
    formulas = [Y + "z", "1:0 ~ x / common + shared", "2:1 ~ strata(s)"]
    rows = ROWS.assign(family=ROWS.id % 12)

    def curves(weights, **options):
        fit = fit_of(formulas, rows, weights=weights[rows.family], cluster="family")
        return fit.survfit(NEW, p0=START, stype=stype, variance="robust").at(3.5)

    slopes = numerical_jacobian(lambda w: curves(w)["probability"], np.ones(12), 1e-4)
    close(curves(np.ones(12))["std_err"], np.linalg.norm(slopes, axis=0), 1e-4)


def test_model_errors_of_two_causes_on_one_baseline_are_those_of_their_sum():
    rows = ROWS[ROWS.state == "a"].drop_duplicates("id").assign(time=lambda d: d.stop - d.start)
    tied = sf.coxph(["Surv(time, to) ~ 1", "1:0 ~ 1 + x / common"], rows)
    either = sf.coxph("Surv(time, to != 'none') ~ x", rows, ties="breslow")
    ours, want = tied.survfit(NEW), either.survfit(NEW)
    close(by_time(ours)[:, 0], want.at(TIMES)["survival"], 1e-6)
    close(by_time(ours, "std_err")[:, 0], want.at(TIMES)["std_err"], 1e-4)
    close(ours.rmst(7)["std_err"][0], want.rmst(7)["std_err"], 1e-4)


def test_a_row_is_dropped_only_where_its_missing_variable_is_used():
    fit = listed("own")
    lost = (ROWS.u.isna() & (ROWS.state == "a")).sum()
    assert fit.nobs == len(ROWS)
    assert f"a->b ({lost})" in str(fit)
    assert fit.transition("a", "b").nobs == (ROWS.state == "a").sum() - lost
    close(fit.bse.iloc[:4], fit.transition("a", "b").bse)
    assert fit_of([Y + "x", "1:0 ~ u"]).n_dropped == lost
    with pytest.raises(sf.DataError, match="missing"):
        fit_of([Y + "x", "1:2 ~ u"], missing="raise")


def test_an_untied_transition_is_a_cox_fit():
    alone = listed("strata").transition("a", "b")
    want = sf.coxph(
        "Surv(start, stop, to == 'b') ~ x + strata(s)", ROWS[ROWS.state == "a"], ties="breslow"
    )
    close(alone.params, want.params, 1e-6)
    close(*(fit.predict(NEW, "survival", TIMES) for fit in (alone, want)), 1e-6)
    with pytest.raises(sf.OptionError, match="tied to another"):
        listed("strata").transition("a", "dead")


def test_nested_lists_are_compared_and_updated():
    free, common = fit_of(Y + "z + x"), fit_of([Y + "z", "0:3 + 1:2 + 2:1 ~ x / common"])
    test = sf.anova(common, free, test="wald").iloc[1]
    equal = ", ".join(f"a->b:x = {label}:x" for label in ("a->dead", "b->a", "b->dead"))
    close(test[["statistic", "df"]], [free.wald_test(equal).statistic, 3])
    close(common.update(". ~ . - x").params, fit_of(Y + "z").params, 1e-6)
    close(common.update(". ~ . + s").llf, free.update([Y + "z + s", "0:0 ~ x / common"]).llf)
    with pytest.raises(sf.DataError, match="strata"):
        sf.anova(listed("shared"), free)


def test_aic_counts_the_transitions_without_terms():
    plain = fit_of(Y + "x")
    parts = [plain.transition(*pair) for pair in ("ab", "ba", ("a", "dead"), ("b", "dead"))]
    loglik = parts[0].llnull + parts[1].llnull + parts[2].llf + parts[3].llf
    close(listed("idle").aic, -2 * loglik + 4)
    with pytest.warns(sf.SurvformWarning, match="not robust"):
        close(sf.anova(listed("idle"), plain)["statistic"].iloc[1], 2 * (plain.llf - loglik))


def test_tests_of_terms_count_only_the_transitions_that_have_them():
    fit = fit_of([Y + "1", "0:3 ~ z * f / common", "1:2 ~ poly(x, 2)"])
    want = fit_of([Y + "1", "0:3 ~ z * C(f, sum) / common", "1:2 ~ poly(x, 2)"])
    table = sf.anova(fit, typ=3, test="wald")
    close(table.loc["z", ["statistic", "df"]], [want.wald_test(terms="z").statistic, 1], 1e-5)
    assert fit.variable_tests().loc["x", "df"].tolist() == [2, 1]


def test_contrasts_are_zero_where_a_transition_lacks_the_term():
    fit = listed("own")
    table = fit.contrast("u", values=1, reference=0).to_frame()
    close(table["difference"], [fit.params["a->b:u"], 0, 0, 0])


def test_a_saved_list_predicts_and_a_resampled_one_keeps_its_names(tmp_path):
    fit = listed("shared")
    with pytest.warns(sf.SurvformWarning, match="risk set"):
        fit.save(tmp_path / "fit", rows=False)
    loaded = sf.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    close(by_time(loaded.survfit(NEW), "std_err"), by_time(fit.survfit(NEW), "std_err"))
    assert sf.bootstrap(fit, n_boot=5, seed=1).replicates.columns.equals(fit.params.index)


def test_schoenfeld_residuals_are_each_transitions_own():
    fit = listed("plain")
    alone = fit.transition("a", "b").residuals("schoenfeld")
    table = fit.residuals("schoenfeld")
    close(table.iloc[: len(alone), :3], alone)
    assert not table.iloc[len(alone) :, :3].any(axis=None)
    scaled = sf.cox_zph(fit, robust=False).residuals
    assert scaled["a->b:x"].count() == len(alone)


def test_starting_values_go_by_name():
    fit = fit_of(Y + "x + f", init={"b->dead:x": 0.1, "fq_1:2": 0.2}, maxiter=0)
    assert fit.params[fit.params != 0].to_dict() == {"a->b:f[T.q]": 0.2, "b->dead:x": 0.1}
    with pytest.warns(sf.SurvformWarning, match="not R's"):
        fit_of(Y + "x", init=[0.1, 0.2, 0.3, 0.4], maxiter=0)
    with pytest.raises(sf.OptionError, match="no coefficient"):
        fit_of(Y + "x", init={"x": 0.1})


def test_direct_products_and_a_given_start_are_rs():
    with pytest.warns(sf.SurvformWarning, match="negative"):  # where the last few are at risk
        close(by_time(fit_of(Y + "x").survfit(NEW, stype=1)), R["direct"], 1e-6)
    curves = sf.survfit(Y + "1", ROWS, id="id", istate="state", p0={"a": 0.3, "b": 0.7})
    for column, want in R["p0"].items():
        close(by_time(curves, column), want)
    with pytest.raises(sf.OptionError, match="add up to 1"):
        sf.survfit(Y + "1", ROWS, id="id", istate="state", p0=[1, 1, 0])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("1:9 ~ x", "1 = 'a'"),
        ("1:'ill' ~ x", "not a state"),
        ("~ x", "name transitions"),
        ("2 ~ x", "not a transition"),
        ("1:2 ~ x / comon", "common and shared"),
        ("1:2 ~ offset(x)", "some transitions"),
        ("1:0 ~ 1 / common", "different strata"),
    ],
)
def test_bad_rules_are_refused(rule, message):
    with pytest.raises(sf.FormulaError, match=message):
        fit_of([Y + "z", "1:2 ~ strata(s)", rule])


def test_a_rule_without_effect_is_reported():
    with pytest.warns(sf.SurvformWarning, match="no effect"):
        fit_of([Y + "z", "3:1 ~ x"])
    with pytest.raises(sf.FormulaError, match="multi-state response"):
        sf.coxph(["Surv(stop, z) ~ x", "1:2 ~ s"], ROWS)


def test_surv_check_finds_changes_of_state_without_an_event():
    rows = {"start": [0, 2, 4, 7], "stop": [2, 4, 6, 9], "state": list("abab"), "id": [1] * 4}
    rows["to"] = pd.Categorical(["b", "none", "none", "none"], ["none", "b"])
    faults = sf.surv_check(Y + "1", rows, id="id", istate="state")
    assert faults["problem"].to_dict() == {2: "teleport", 3: "jump"}
