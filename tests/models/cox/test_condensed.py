"""Means and areas from a few nodes of the linear predictor, against those from every row."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.base.forecast import Forecast
from survform.models.cox.forecast import CoxForecast
from survform.models.interval.forecast import TransformationForecast
from survform.numerics.chebyshev import Panels
from survform.prediction.average import Average
from tests.benchmarks.data import peak_bytes


def cohort(n=500):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.normal(size=n), "skew": rng.lognormal(size=n)})
    data = data.assign(arm=rng.integers(0, 2, n), s=rng.integers(0, 2, n), id=np.arange(n) // 2)
    t = np.ceil(300 * rng.exponential(size=n) * np.exp(-data.x - 2 * data.arm)) / 3
    d = rng.random(n) < 0.8
    return data.assign(t=t, d=d, cause=d * rng.integers(1, 3, n), k=rng.integers(1, 4, n))


DATA = cohort()
PLAIN = "Surv(t, d) ~ x + skew + arm"
CASES = {
    "plain": (sf.coxph, PLAIN, {}, {}),
    "strata": (sf.coxph, PLAIN + " + strata(s) + offset(k / 3)", {"weights": "k"}, {}),
    "product": (sf.coxph, PLAIN, {}, {"baseline": "kalbfleisch-prentice"}),
    "weights": (sf.coxph, PLAIN, {"weights": "k / 3"}, {"variance": "model"}),
    "clusters": (sf.coxph, PLAIN, {"cluster": "id"}, {"variance": "model"}),
    "robust": (sf.coxph, PLAIN, {"cluster": "id"}, {"variance": "robust"}),
    "counts": (sf.coxph, PLAIN, {"weights": sf.Counts("k / 3")}, {}),
    "survey": (sf.coxph, PLAIN, {"weights": sf.Survey("k", strata="s")}, {}),
    "propensity": (sf.coxph, PLAIN, {"weights": sf.Propensity("arm ~ x")}, {}),
    "incidence": (sf.crr, "Surv(t, cause) ~ x + skew + arm", {}, {}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:Censoring depends on x")  # as it does in this cohort
def test_nodes_give_the_direct_sums(case, monkeypatch):
    function, formula, options, curve_options = CASES[case]
    fit = function(formula, DATA, **options)

    def everything():
        curves = fit.adjusted_curves("arm", **curve_options)
        if function is sf.crr:
            return curves.at([1, 30, 200]), curves.compare("time_lost", 200)
        areas = fit.get_prediction(DATA, "rmst", [20, 200, 1e4], **curve_options)
        return curves.at(np.unique(DATA.t)[::4]), curves.compare("rmst", 200), areas

    got = everything()
    assert len(fit._forecast(fit._profiles_of(fit.model.frame), False).condensed().curves) < 300
    monkeypatch.setattr(CoxForecast, "condensed", Forecast.condensed)
    monkeypatch.setattr(Average, "variance", Forecast.variance)
    for ours, direct in zip(got, everything(), strict=True):
        pd.testing.assert_frame_equal(ours, direct, rtol=1e-8, atol=1e-13)


def test_a_mean_keeps_its_digits_far_into_the_tail():
    values = np.random.default_rng(0).uniform(-3, 6, 20_000)
    panels, share = Panels.of(values, np.zeros(len(values), int)), np.full(len(values), 1 / 20_000)
    hazards = np.geomspace(1e-6, 5000, 40)
    got = panels.condense(share) @ np.exp(-np.exp(panels.nodes)[:, None] * hazards)
    direct = share @ np.exp(-np.exp(values)[:, None] * hazards)
    assert len(panels.nodes) < 200 and direct.min() < 1e-100
    np.testing.assert_allclose(got, direct, rtol=1e-8)


def test_equal_values_and_outliers_are_exact():
    values = np.append(np.ones(50), [-40, 300.0])
    panels = Panels.of(values, np.zeros(len(values), int))
    np.testing.assert_allclose(panels.interpolate(np.sin(panels.nodes)), np.sin(values), rtol=1e-14)


def test_a_long_prediction_takes_little_more_than_its_own_memory():
    fit, new, times = sf.coxph(PLAIN, DATA), pd.concat([DATA] * 8), np.arange(1.0, 366)
    size = fit.get_prediction(new, "survival", times).memory_usage().sum()
    assert peak_bytes(lambda: fit.get_prediction(new, "survival", times)) < 1.3 * size


def test_what_would_not_fit_in_memory_is_refused(monkeypatch):
    fit = sf.coxph(PLAIN, DATA)
    monkeypatch.setattr(sf.limits, "free_memory", lambda: 3e8)
    with pytest.raises(sf.DataError, match=r"needs 0.48 GB of memory, and only 0.3 GB"):
        fit.get_prediction(DATA, "survival", np.arange(20_000.0))
    monkeypatch.setattr(CoxForecast, "locate", lambda *_: np.empty(1 << 58))
    with pytest.raises(sf.DataError, match=r"predict\(\) ran out of memory \(Unable to allocate"):
        fit.predict(DATA, "survival", 1.0)


@pytest.mark.parametrize("error", ["logistic", "normal", "extreme"])
@pytest.mark.parametrize("robust", [False, True])
def test_nodes_serve_a_transformation_model(error, robust, monkeypatch):
    fit = sf.transreg(PLAIN, DATA, error=error, robust=robust)

    def everything():
        curves = fit.adjusted_curves("arm")
        areas = fit.get_prediction(DATA, "rmst", [20, 200])
        return curves.at([1, 30, 200]), curves.compare("rmst", 200), areas

    got = everything()
    monkeypatch.setattr(TransformationForecast, "condensed", Forecast.condensed)
    for ours, direct in zip(got, everything(), strict=True):
        pd.testing.assert_frame_equal(ours, direct, rtol=1e-8, atol=1e-13)
