"""Nonparametric curves for interval-censored, truncated and length-biased data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import isotonic_regression
from scipy.sparse.csgraph import connected_components

import survform as sf
from survform.models.interval import bootstrap, curvature, curves, monotone
from tests.support import FEW_CLUSTERS, close, frozen

Y = "Surv(l, r, type='interval2')"


def dense_gradient(data, intervals, bounds):
    """The log likelihood, and its slope towards every possible time, by brute force."""
    ends = np.unique(data[["l", "r", "u", "v"]])
    ends = ends[np.isfinite(ends)]
    atoms = np.where(np.isinf(intervals["right"]), intervals["left"] + 1e-7, intervals["right"])
    points = np.concatenate([atoms, ends[ends > 0], ends + 1e-7])
    left, right, u, v = (data[[name]].to_numpy() for name in "lruv")
    window = ((points > u) | ("left" not in bounds)) & ((points <= v) | ("right" not in bounds))
    inside = np.where(left == right, points == left, (points > left) & (points <= right)) & window
    mass, k = np.append(intervals["mass"], np.zeros(len(points) - len(atoms))), data["k"].to_numpy()
    gradient = k / (inside @ mass) @ inside - k / (window @ mass) @ window
    return k @ np.log(inside @ mass / (window @ mass)), gradient, len(atoms)


@pytest.mark.parametrize(
    "bounds", ["", "left_trunc=u,", "right_trunc=v,", "left_trunc=u, right_trunc=v,"]
)
@pytest.mark.parametrize(
    "design", [{}, {"exact": 0.4}, {"visits": 1}, {"grid": True, "exact": 0.3}]
)
def test_kuhn_tucker_conditions_hold(visits, bounds, design):
    """The log likelihood and its gradient come from the dense incidence matrix."""
    data = visits(150, 3, **design)
    fit = sf.survfit(f"Surv(l, r, {bounds} type='interval2') ~ 1", data, weights="k")
    loglik, gradient, support = dense_gradient(data, fit.intervals, bounds)
    assert fit.converged and gradient.max() < 1e-7 * data["k"].sum()
    close(gradient[:support], np.zeros(support), atol=1e-7 * data["k"].sum())
    close(fit.llf, loglik, rtol=1e-10)


def test_turnbull_agrees_with_r(cosmesis):
    want = frozen("interval")["turnbull"]
    fit = sf.survfit("Surv(lower, upper, type='interval2') ~ 1", cosmesis, n_boot=0)
    close(fit.at(want["times"])["survival"], want["survival"], atol=2e-3)


@pytest.mark.parametrize("formula", [f"{Y} ~ z", "Surv(t, left_trunc=u, right_trunc=v + t) ~ 1"])
def test_iterative_and_direct_solves_agree(visits, monkeypatch, formula):
    """Conjugate gradients, forced by a limit of 0, against the banded Cholesky solve."""
    data = visits(400, exact=0.3)
    direct = sf.survfit(formula, data).intervals["mass"]
    monkeypatch.setattr(curvature, "_BAND_WORK", 0)
    close(sf.survfit(formula, data).intervals["mass"], direct, atol=1e-8)


def test_right_censored_intervals_give_kaplan_meier(lung):
    lung["r"] = lung["time"].where(lung["status"] == 2)
    lung["u"] = lung["time"] // 3 * (lung["age"] % 2)
    fit = sf.survfit("Surv(time, r, type='interval2', left_trunc=u) ~ sex", lung, n_boot=1500)
    want = sf.survfit("Surv(u, time, status) ~ sex", lung)
    columns = ["time", "n_risk", "n_event", "n_censor", "survival", "cumhaz"]
    close(fit.to_frame()[columns], want.to_frame()[columns])
    close(fit.median()["quantile"], want.median()["quantile"])
    close(fit.rmst(500)["rmst"], want.rmst(500)["rmst"])
    close(fit.at([200, 400])["std_err"], want.at([200, 400])["std_err"], rtol=0.08)
    close(fit.compare("rmst", 500)["std_err"], want.compare("rmst", 500)["std_err"], rtol=0.08)


def test_current_status_is_isotonic_regression():
    rng = np.random.default_rng(1)
    time, group = np.sort(rng.uniform(0, 3, 200)), rng.integers(0, 2, 200)
    failed = rng.exponential(size=200) < time
    data = {"l": np.where(failed, 0, time), "r": np.where(failed, time, np.inf), "g": group}
    fit = sf.survfit(f"{Y} ~ g", data, n_boot=0)
    for g in (0, 1):
        got = fit.at(time[group == g]).query(f"group == 'g={g}'")["survival"]
        close(got, 1 - isotonic_regression(failed[group == g]).x)
    assert "current status" in str(fit)


def test_the_curve_is_unknown_inside_an_interval_with_mass():
    """By hand: the intervals do not overlap, so each has its share of the four rows."""
    fit = sf.survfit(f"{Y} ~ 1", {"l": [0, 0, 4, 8], "r": [4, 4, 8, np.inf]}, n_boot=0)
    close(fit.at([0, 2, 4, 6, 8, 9])["survival"], [1, np.nan, 0.5, np.nan, 0.25, np.nan])
    close(fit.intervals[["left", "right", "mass"]], [[0, 4, 0.5], [4, 8, 0.25], [8, np.inf, 0.25]])
    close(fit.with_mass_at("left").at([1, 8])["survival"], [0.5, 0.25])
    close(fit.with_mass_at("right").at([1, 8])["survival"], [1, 0.25])
    close(fit.quantile([0.3, 0.6, 0.9])["quantile"], [2, 6, np.nan])
    with pytest.warns(sf.SurvformWarning, match="NaN for standard errors"):
        close(fit.rmst()["rmst"], 0.5 * 2 + 0.25 * 6 + 0.25 * 8)


def test_right_truncation_agrees_with_r(aids):
    want = frozen("interval")["reverse"]
    fit = sf.survfit("Surv(induct, right_trunc=8 - infect) ~ 1", aids, n_boot=0)
    close(fit.at(want["times"])["survival"], want["survival"])
    assert "conditional" in str(fit)


def test_double_truncation_is_refused_just_when_the_graph_is_not_strongly_connected():
    """Xiao and Hudgens's condition on the whole graph, and Efron and Petrosian's iteration."""
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        t = rng.integers(1, 14, 9)
        u, v = t - rng.integers(0, 9, 9), t + rng.integers(0, 9, 9)
        reaches = (t >= u[:, None]) & (t <= v[:, None])
        exists = connected_components(reaches, connection="strong")[0] == 1
        formula = "Surv(t, left_trunc=u, right_trunc=v, closed=TRUE) ~ 1"
        data = {"t": t, "u": u, "v": v}
        outcomes.add(exists)
        if not exists:
            with pytest.raises(sf.DataError, match="does not exist"):
                sf.survfit(formula, data)
            continue
        mass = np.ones(9)
        for _ in range(3000):
            mass = 1 / (1 / (reaches @ mass) @ reaches)
        want = pd.Series(mass / mass.sum()).groupby(t).sum()
        close(sf.survfit(formula, data).intervals["mass"], want, atol=1e-7)
    assert outcomes == {True, False}


def test_length_bias_agrees_with_vardis_iteration(veteran):
    times, event = np.unique(veteran["time"]), veteran[["status"]].to_numpy() == 1
    observed = veteran[["time"]].to_numpy()
    possible = np.where(event, times == observed, times >= observed)
    mass = np.ones(len(times))
    for _ in range(3000):
        mass = mass * (1 / (possible @ mass) @ possible) / times / len(observed)
    fit = sf.survfit("Surv(time, status) ~ 1", veteran, length_biased=True, n_boot=0)
    close(fit.at(times)["survival"], 1 - np.cumsum(mass) / mass.sum(), atol=1e-8)
    close(fit.llf, np.log(possible @ mass / (times @ mass)).sum())
    whole = sf.survfit("Surv(t) ~ 1", {"t": [1, 2, 4]}, length_biased=True)
    close(whole.intervals["mass"], np.array([4, 2, 1]) / 7)


def test_late_entry_that_empties_the_curve_warns_and_start_time_mends_it():
    data = {"l": [1, 3, 5, 5], "r": [2, 4, 6, np.inf], "u": [0, 2.5, 2.5, 2.5]}
    formula = "Surv(l, r, type='interval2', left_trunc=u) ~ 1"
    with pytest.warns(sf.SurvformWarning, match="falls to 0 at time 2"):
        sf.survfit(formula, data)
    fit = sf.survfit(formula, data, start_time=2.5)
    close(fit.at([3, 4, 6])["survival"], [1, 2 / 3, 0])
    with pytest.raises(sf.OptionError, match=r"inside \(3, 4\]"):
        sf.survfit(formula, data, start_time=3.5)


def test_curves_by_group_with_counts_are_those_of_repeated_rows_in_any_unit(visits):
    data = visits(90, exact=0.2)
    both = sf.survfit(f"{Y} ~ z", data, weights="k")
    parts = [
        sf.survfit(f"{Y} ~ 1", data.loc[data.index.repeat(data["k"])], subset=f"z == {z}")
        for z in (0, 1)
    ]
    close(both.llf, parts[0].llf + parts[1].llf)
    close(both.intervals["mass"], pd.concat([part.intervals["mass"] for part in parts]), atol=1e-8)
    scaled = sf.survfit("Surv(l * 1e9, r * 1e9, type='interval2') ~ z", data, weights="k * 1e-6")
    close(scaled.intervals["mass"], both.intervals["mass"], atol=1e-8)


def test_bootstrap_errors_are_those_of_a_beta_distribution():
    """With exponential weights, the share of 28 in 40 is Beta(28, 12), of variance pq / 41."""
    data = pd.DataFrame({"l": [0, 1], "r": [1, 2], "k": [12, 28]})
    fit = sf.survfit(f"{Y} ~ 1", data, weights="k", n_boot=4000)
    close(fit.at(1)["std_err"], np.sqrt(0.3 * 0.7 / 41), rtol=0.04)
    copies = data.loc[data.index.repeat(data["k"] * 5)].assign(c=np.arange(200) // 5)
    fit = sf.survfit(f"{Y} ~ cluster(c)", copies, n_boot=4000)
    close(fit.at(1)["std_err"], np.sqrt(0.3 * 0.7 / 41), rtol=0.04)


def test_bootstrap_is_repeatable_and_lazy(visits, monkeypatch, capsys):
    data = visits(40)
    errors = [
        sf.survfit(f"{Y} ~ 1", data, n_boot=20, seed=s).to_frame()["std_err"]
        for s in (None, None, 1)
    ]
    assert errors[0].equals(errors[1]) and not errors[0].equals(errors[2])
    monkeypatch.setattr(bootstrap, "_QUIET_ROWS", 10)
    fit = sf.survfit(f"{Y} ~ 1", data, n_boot=20)
    assert "has not run" in str(pickle.loads(pickle.dumps(fit))) + str(fit)
    assert not capsys.readouterr().err
    fit.median()
    assert "Bootstrap" in capsys.readouterr().err and "has not run" not in str(fit)
    monkeypatch.setattr(curves, "UNASKED_ROWS", 10)
    fit = sf.survfit(f"{Y} ~ 1", data)
    assert "n_boot=200" in str(fit)
    with pytest.warns(sf.SurvformWarning, match="only on request"):
        assert fit.to_frame()["std_err"].isna().all()


@pytest.mark.parametrize("rows", [True, False])
def test_saved_curves_are_the_same(visits, tmp_path, rows):
    fit = sf.survfit(f"{Y} ~ z", visits(40), n_boot=20)
    fit.save(tmp_path / "fit", rows=rows)
    back = sf.load(tmp_path / "fit")
    assert str(back) == str(fit) and back.rmst(4).equals(fit.rmst(4))
    assert back.at([1, 3]).equals(fit.at([1, 3])) and back.intervals.equals(fit.intervals)


def test_a_search_that_stops_short_says_so(visits, monkeypatch):
    monkeypatch.setattr(monotone, "MAXITER", 1)
    with pytest.warns(sf.ConvergenceWarning):
        fit = sf.survfit(f"{Y} ~ 1", visits(), n_boot=0)
    assert not fit.converged and "NOT CONVERGED" in str(fit)


def test_no_events_give_a_flat_curve():
    fit = sf.survfit(f"{Y} ~ 1", {"l": [1, 3], "r": [np.inf, np.inf]})
    close(fit.at([2, 3, 4])["survival"], [1, 1, np.nan])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{Y} ~ 1", {"length_biased": True}, "exact or right-censored"),
        ("Surv(l) ~ 1", {"length_biased": True}, "cannot select"),
        (f"{Y} ~ 1", {"id": "c"}, "Remove id"),
        (f"{Y} ~ 1", {"n_boot": 1}, "no variance"),
        (f"{Y} ~ 1", {"n_boot": 10**9}, "Lower n_boot"),
        (f"{Y} ~ 1", {"conf_type": "exact"}, "not known"),
        (f"{Y} ~ 1", {"start_time": 1e6}, "start_time"),
        (f"{Y} ~ z", {"cluster": "z"}, "one cluster"),
    ],
)
@FEW_CLUSTERS
def test_options_that_cannot_apply_are_refused(visits, formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.survfit(formula, visits(), **options)
