"""Draws of parameters and of event times."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.prediction.test_start_time import LUNG, MODELS, NEW, TIMES, Y, fitted
from tests.support import close

DRAWS = 4000
MONTE_CARLO = 4.5 * 0.5 / DRAWS**0.5
"""4.5 standard errors of a share, at their largest."""


@pytest.mark.parametrize("model", [*MODELS, "pooled"])
def test_simulated_times_follow_the_predicted_curve(model):
    fit = sf.pool([fitted("cox")] * 2) if model == "pooled" else fitted(model)
    draws = fit.simulate(NEW, DRAWS, censor=650, seed=1)
    alive = (draws["time"].to_numpy().reshape(len(NEW), -1, 1) > TIMES).mean(axis=1)
    assert np.abs(alive - fit.predict(NEW, "survival", TIMES).to_numpy()).max() < MONTE_CARLO
    assert (draws["status"][draws["time"] < 650] == 1).all()


def test_a_curve_that_ends_above_zero_censors_at_its_end():
    draws = fitted("strata").simulate(NEW.head(2), 500, seed=1).query("status == 0")
    ends = LUNG.groupby("sex")["time"].max()
    assert draws.groupby(level=0)["time"].unique().explode().tolist() == [ends[2], ends[1]]


def test_the_cured_are_censored_at_infinity():
    fit = sf.survreg("Surv(time, status) ~ 1", sf.datasets.load("colon").head(300), cure="~ 1")
    draws = fit.simulate(NEW.head(1), DRAWS, seed=1)
    assert (np.isinf(draws["time"]) == (draws["status"] == 0)).all()
    assert abs(1 - draws["status"].mean() - fit.predict(NEW, "cured")[0]) < MONTE_CARLO


def test_each_row_has_its_index_its_censoring_time_and_its_missing_values():
    new = NEW.assign(age=[50, np.nan, 60], stop=[1e-9, 5, np.inf]).set_axis(list("abc"))
    draws = fitted("weibull").simulate(new, 2, censor="stop", seed=1)
    assert draws.index.tolist() == list("aabbcc")
    assert draws["sim"].tolist() == [0, 1] * 3
    np.testing.assert_array_equal(draws["status"], [0, 0, np.nan, np.nan, 1, 1])


@pytest.mark.parametrize("model", ["cox", "cure", "additive"])
def test_drawn_parameters_have_the_estimates_mean_and_covariance(model):
    fit = fitted(model)
    z = (fit.sample_params(DRAWS, seed=1) - fit.params) / fit.bse
    assert z.mean().abs().max() < 4.5 / DRAWS**0.5
    correlation = fit.cov_params() / np.outer(fit.bse, fit.bse)
    assert np.abs(z.cov() - correlation).max(axis=None) < 4.5 * (2 / DRAWS) ** 0.5


def test_a_prediction_from_given_parameters_is_the_weibull_formula():
    params = {"Log(scale)": -0.1, "Intercept": 6, "age": -0.01, "sex": 0.5}
    want = np.exp(-((300 / np.exp(6 - 0.01 * NEW.age + 0.5 * NEW.sex)) ** np.exp(0.1)))
    close(fitted("weibull").predict(NEW, "survival", 300, params=params)[300], want)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(NEW, params=pd.Series({"age": 1})), "must have the names"),
        (lambda fit: fit.predict(NEW, params=[1, 2]), "needs 4 values"),
        (lambda fit: fit.predict(NEW, params=[1, np.nan, 2, 3]), "finite value for 'age'"),
        (lambda fit: fit.predict(NEW, params=fit.sample_params(2)), "Give one"),
        (lambda fit: fit.get_prediction(NEW, params=fit.params), "no standard error"),
        (lambda fit: fit.simulate(NEW, censor=-1), "negative"),
        (lambda fit: fit.simulate(NEW, n_sim=0), "n_sim"),
        (lambda fit: sf.rmstreg(Y + "age", LUNG, tau=300).simulate(), "no survival curve"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(sf.OptionError, match=message):
        call(fitted("weibull"))


@pytest.mark.parametrize("right", ["age + sex", "age + strata(sex)"])
def test_competing_causes_are_drawn_with_their_cumulative_incidences(right):
    fit = sf.coxph(f"Surv(ceiling(etime / 24), factor(cause)) ~ {right}", sf.datasets.load("mgus2"))
    new = {"age": [55, 80], "sex": ["F", "M"]}
    draws = fit.simulate(new, n_sim=40_000, censor=6, seed=1)
    shares = draws.groupby(level=0)["status"].value_counts(normalize=True).unstack()
    want = np.hstack([fit.predict(new, "probability", 6, state=state) for state in fit.states])
    np.testing.assert_allclose(shares, want, atol=0.01)  # four Monte Carlo standard errors
