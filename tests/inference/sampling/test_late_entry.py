"""Propensity weights and pseudo-values warn of the late entry that biases them, and of no other."""

import numpy as np
import pandas as pd
import pytest

import survform as sf

pytestmark = pytest.mark.filterwarnings("error::survform.SurvformWarning")
Y = "Surv(entry, t, d) ~ "


def entrants(latest_untreated, latest_treated, n=3000):
    """The treatment is confounded by x and has no effect. Each arm's entry is uniform."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    arm = 1 * (rng.logistic(size=n) < 0.5 * x)
    t, entry = rng.exponential(np.exp(-0.7 * x)), rng.random(n)
    entry *= np.where(arm, latest_treated, latest_untreated)
    rows = pd.DataFrame({"entry": entry, "t": t.clip(max=3), "d": t < 3, "arm": arm, "x": x})
    return rows[t > entry].assign(id=lambda kept: kept.index)


def test_arms_that_enter_at_different_times_are_warned_of():
    with pytest.warns(sf.SurvformWarning, match="arm=1 still enter later than those with arm=0"):
        sf.coxph(Y + "arm", entrants(0.1, 2), weights=sf.Propensity("arm ~ x"), id="id")


@pytest.mark.parametrize("latest", [0, 1])
def test_arms_that_enter_alike_are_not_warned_of_and_show_no_effect(latest):
    fit = sf.coxph(Y + "arm", entrants(latest, latest), weights=sf.Propensity("arm ~ x"), id="id")
    assert abs(fit.tvalues["arm"]) < 2.5


def test_the_entry_time_in_the_propensity_removes_the_warning():
    rows = entrants(1, 1).query("(arm == 1) == (entry > 0.4) or id % 2 == 0")
    with pytest.warns(sf.SurvformWarning, match="enter later"):
        sf.coxph(Y + "arm", rows, weights=sf.Propensity("arm ~ x"), id="id")
    fit = sf.coxph(Y + "arm", rows, weights=sf.Propensity("arm ~ x + ns(entry, 3)"), id="id")
    assert abs(fit.tvalues["arm"]) < 2.5


@pytest.mark.parametrize("status", ["d", "factor(d * (1 + arm))"])
def test_pseudo_values_of_late_entrants_are_warned_of(status):
    curves = sf.survfit(f"Surv(entry, t, {status}) ~ 1", entrants(1, 1, 300), id="id")
    with pytest.warns(sf.SurvformWarning, match="of the subjects enter late"):
        sf.pseudo(curves, 1)


def test_pseudo_values_from_a_landmark_are_the_outcomes():
    """Nobody is censored before 3, and without censoring a pseudo-value is the outcome."""
    rows = entrants(1, 1, 300).query("entry < 0.5 < t")
    values = sf.pseudo(sf.survfit(Y + "1", rows, start_time=0.5), 2)[2]
    np.testing.assert_allclose(values, rows["t"] > 2, atol=1e-10)


def test_follow_up_that_is_cut_into_rows_is_not_late_entry():
    rows = entrants(0, 0, 300)
    first = rows.assign(t=rows["t"] / 2, d=False)
    pieces = pd.concat([first, rows.assign(entry=first["t"])], ignore_index=True)
    values = sf.pseudo(sf.survfit(Y + "1", pieces, id="id"), 2)[2]
    np.testing.assert_allclose(values, rows["t"] > 2, atol=1e-10)
