"""What is searched for or bounded among many long curves is what the whole curves give."""

import numpy as np
import pytest

import survform as sf
from survform import progress
from survform.models.cox import forecast
from tests.benchmarks.data import sample
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")

DATA = sample(2400, 2)[0]
ROW = np.arange(len(DATA))
DATA = DATA.assign(start=DATA.t * (ROW % 4) / 4.2, rare=ROW < 4, site=ROW % 2, family=ROW // 3)
NEW = DATA[:60].assign(x0=lambda d: d.x0 * 2)
RIGHT = "Surv(t, d) ~ x0 + x1 + rare"
FITS = {
    "plain": (sf.coxph, RIGHT, {}, {}),
    "log-log": (sf.coxph, RIGHT + " + strata(site)", {}, {"conf_type": "log-log"}),
    "entry": (sf.coxph, "Surv(start, t, d) ~ x0 + rare", {}, {"conf_type": "plain"}),
    "weights": (sf.coxph, RIGHT, {"weights": "1 + 30 * (family %% 40 == 0)"}, {}),
    "robust": (sf.coxph, RIGHT, {"cluster": "family"}, {"variance": "robust"}),
    "odds": (sf.transreg, RIGHT, {"error": "logistic"}, {}),
    "time scale": (sf.aftreg, "Surv(t, d) ~ x0 + x1", {}, {}),
}


@pytest.mark.parametrize("name", FITS)
def test_searched_quantiles_are_those_of_whole_curves(name):
    verb, formula, options, curve_options = FITS[name]
    fit, probs = verb(formula, DATA, **options), [0.002, 0.5, 0.97, 0.9995]
    searched = fit.get_prediction(NEW, "quantile", probs=probs, **curve_options)
    close(fit.predict(NEW, "quantile", probs=probs).to_numpy().ravel(), searched["estimate"], 1e-12)
    rows = slice(6 if name == "robust" else None)
    whole = fit.survfit(NEW[rows], **curve_options).quantile(probs)
    for ours, theirs in (("estimate", "quantile"), ("lower", "lower"), ("upper", "upper")):
        close(searched[ours][: len(whole)], whole[theirs], 1e-12)


@pytest.mark.parametrize("verb", [sf.aareg, sf.addreg])
def test_a_bounded_search_finds_the_running_maximum(verb):
    """The expected values are the running maximum of the raw estimate at every time."""
    fit, times = verb("Surv(t, d) ~ x0 + x1", DATA), [500, 1e-9, 100]
    new = NEW.assign(x0=np.linspace(-9, 9, len(NEW)))  # the hazards of some fall, or wander
    every = np.unique([*DATA.t[DATA.t <= 500], *times])
    raw = fit.predict(new, "cumhaz", every, monotone=False).to_numpy()
    highest = np.maximum.accumulate(raw.clip(0), axis=1)
    assert (highest > raw + 0.01).any()
    close(fit.predict(new, "cumhaz", times), highest[:, every.searchsorted(times)], 1e-12)


def test_long_work_shows_its_progress_unasked(monkeypatch, capsys):
    assert list(progress.progress_if_slow(range(5), "Work")) == [0, 1, 2, 3, 4]
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    assert list(progress.progress_if_slow(range(5), "Work")) == [0, 1, 2, 3, 4]
    assert capsys.readouterr().err.endswith("100/100\n")


def test_interpolated_robust_errors_move_a_limit_by_one_step_at_most(monkeypatch):
    fit = sf.coxph(RIGHT, DATA, cluster="family")
    exact = fit.get_prediction(NEW[4:], "quantile", probs=0.5, variance="robust")
    monkeypatch.setattr(forecast, "EXACT_WORK", 0)
    interpolated = fit.get_prediction(NEW[4:], "quantile", probs=0.5, variance="robust")
    events = np.sort(DATA.t[DATA.d == 1])
    steps = [events.searchsorted(table[["lower", "upper"]]) for table in (interpolated, exact)]
    assert np.abs(steps[0] - steps[1]).max() <= 1
