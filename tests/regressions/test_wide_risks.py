"""Risk scores that span e^60, under late entry and strata, against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special

import survform as sf
from tests.against_r import brute
from tests.support import close

FORMULA = "Surv(start, stop, d) ~ x + z + strata(s)"


def wide_sample(seed, n=90):
    """In one stratum each entrant is far frailer than those before, and in the other far hardier.

    Rows fail in the order of a Cox model, in pairs if their risks are alike.
    """
    rng = np.random.default_rng(seed)
    start, (s, z) = rng.integers(0, 30, n).astype(float), rng.integers(0, 2, (2, n))
    x = 4 * np.where(s, start, 30 - start) * (rng.random(n) < 0.8) + rng.normal(size=n)
    stop, d = np.full(n, 45.0), np.zeros(n, int)
    for time, stratum in np.ndindex(45, 2):
        rows = np.flatnonzero((s == stratum) & (start < time) & (stop >= time))
        rows = rows[np.argsort((z / 2 - x)[rows] - rng.gumbel(size=len(rows)))]
        rows = rows[x[rows] > x[rows[:1]] - 3][: rng.integers(1, 3)]
        stop[rows], d[rows] = time, 1
    columns = {"start": start, "stop": stop, "d": d, "s": s, "x": x, "z": z}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, n), "o": 0.0})


@pytest.fixture(scope="module", params=[(0, "efron"), (1, "breslow")], ids=str)
def pair(request):
    seed, ties = request.param
    data = wide_sample(seed)
    fit = sf.coxph(FORMULA, data, ties=ties, weights="w")
    truth = brute.Cox(data, data[["x", "z"]].to_numpy(), fit.params.to_numpy(), ties == "efron")
    assert np.ptp(truth.eta) > 60
    return data, fit, truth


def test_the_fit_is_the_maximum_of_the_brute_force_likelihood(pair):
    _, fit, truth = pair
    assert fit.converged
    close(truth.scores.sum(axis=0), [0, 0], atol=1e-7)
    close(fit.llf, truth.loglik, 1e-11)
    close(fit.cov_params(), np.linalg.inv(truth.information))


def test_residuals_match_brute_force(pair):
    _, fit, truth = pair
    close(fit.residuals("coxsnell"), truth.expected, 1e-9, 0)
    close(fit.residuals("score", weighted=True), truth.scores, atol=1e-8)
    close(fit.residuals("schoenfeld", weighted=True).sum(), [0, 0], atol=1e-7)


def test_cumulative_hazards_and_their_standard_errors_match_brute_force(pair):
    data, fit, truth = pair
    times, cov = [5, 10, 20, 30], fit.cov_params().to_numpy()
    for row in data.groupby("s").head(2).index:
        want = [truth.cumhaz(truth.x[row], 0, data.s[row], -1, t, cov) for t in times]
        got = fit.get_prediction(data.loc[[row]], "cumhaz", times=times)
        close(got[["estimate", "std_err"]], want, atol=0)
        close(fit.survfit(data.loc[[row]]).at(times)[["cumhaz", "cumhaz_se"]], want, atol=0)


def test_expected_events_of_new_rows_that_enter_late_match_brute_force(pair):
    data, fit, truth = pair
    cov, rows = fit.cov_params().to_numpy(), data.itertuples()
    want = [truth.cumhaz(truth.x[r.Index], 0, r.s, r.start, r.stop, cov) for r in rows]
    close(fit.get_prediction(data, "expected")[["estimate", "std_err"]], want, atol=0)


def test_the_exact_likelihood_is_the_sum_over_all_sets_that_could_have_failed():
    data = wide_sample(2)
    fit = sf.coxph(FORMULA, data, ties="exact")
    eta, loglik = data[["x", "z"]].to_numpy() @ fit.params.to_numpy(), 0.0
    for (s, time), failing in data[data.d > 0].groupby(["s", "stop"]):
        at_risk = eta[(data.s == s) & (data.start < time) & (data.stop >= time)]
        ways = [sum(way) for way in combinations(at_risk, len(failing))]
        loglik += eta[failing.index].sum() - special.logsumexp(ways)
    assert fit.converged and np.ptp(eta) > 60
    close(fit.llf, loglik, 1e-10)


def test_a_transition_of_a_multi_state_fit_is_the_brute_force_cox_fit():
    data = wide_sample(3, 150).assign(w=1)
    data["cause"] = data.d * (1 + data.index % 2)
    fit = sf.coxph(
        FORMULA.replace("d)", "factor(cause))"), data, id=data.index.to_numpy(), ties="efron"
    ).transition("(s0)", 2)
    rows = data.assign(d=data.cause == 2)
    truth = brute.Cox(rows, data[["x", "z"]].to_numpy(), fit.params.to_numpy())
    assert np.ptp(truth.eta) > 60
    close(truth.scores.sum(axis=0), [0, 0], atol=1e-7)
    close(fit.llf, truth.loglik, 1e-11)


def test_exponential_regression_solves_its_score_equations():
    """Its maximum has expected events that match the observed ones in every column."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-30, 30, 80)
    start = np.exp(x) * rng.random(80)
    data = {"start": start, "stop": start + rng.exponential(np.exp(x)), "x": x, "d": np.ones(80)}
    fit = sf.survreg("Surv(start, stop, d) ~ x", data, dist="exponential")
    expected = (data["stop"] - start) * np.exp(-fit.predict(kind="lp"))
    close([expected.sum(), expected @ x], [80, x.sum()])
    close(fit.residuals("coxsnell"), expected)
