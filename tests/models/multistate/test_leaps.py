"""Standardised state probabilities by leaps, against a sweep of every row through every step."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform import limits
from survform.models.multistate import leaps, occupancy
from tests.models.multistate.test_sweep import FORMULA, histories


@pytest.fixture(autouse=True)
def _sweep_small_strata(monkeypatch):
    monkeypatch.setattr(occupancy, "_SWEPT", 20)


def leap(monkeypatch):
    """Make a few rows leap as many would: in long runs, most interpolated, with checkpoints."""
    monkeypatch.setattr(occupancy, "_LEAPING", 20)
    monkeypatch.setattr(leaps, "_FREE_WALKERS", 10)
    monkeypatch.setattr(leaps, "_RUNS_TO_A_CHECKPOINT", 3)


def with_recovery():
    """Patients pass back and forth between two states, so that neither is absorbing."""
    rng = np.random.default_rng(1)
    stop = rng.exponential(5, (40, 4)).cumsum(axis=1)
    rows = pd.DataFrame({"id": np.arange(40).repeat(4), "tstop": stop.ravel(), "s": False})
    return rows.assign(
        tstart=rows.groupby("id")["tstop"].shift(fill_value=0.0),
        state=pd.Categorical(["ill", "well", "ill", "none"] * 40, ["none", "well", "ill"]),
        x0=rng.normal(size=160),
        x1=rng.normal(size=160),
    )


@pytest.mark.parametrize(
    ("rows", "formula", "options"),
    [
        (histories(False), FORMULA, {}),
        (histories(True), FORMULA, {"variance": "robust"}),
        (histories(False), FORMULA, {"start_time": 4, "istate": "illness"}),
        (histories(True), [FORMULA, "1:3 + 2:3 ~ x1 / common + shared"], {}),
        (with_recovery(), FORMULA, {}),
    ],
    ids=["distinct times", "tied and robust", "late start", "shared baseline", "recovery"],
)
@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
def test_leaps_give_the_mean_of_a_sweep(rows, formula, options, monkeypatch):
    fit = sf.coxph(formula, rows, id="id")
    new = rows[40:140].assign(x0=np.append(np.linspace(-3, 3, 98), [-40, 40]))

    def tables():
        curves = fit.adjusted_curves("x1", new, values=[0, 1], **options)
        at = curves.at([0.001, 5, 12])[["probability", "std_err"]]
        return np.vstack([at, curves.compare("rmst", 12)[["difference", "std_err"]]])

    swept = tables()
    leap(monkeypatch)
    leapt = tables()
    assert not np.array_equal(leapt, swept)  # it did take the other way
    np.testing.assert_allclose(leapt[:, 0], swept[:, 0], 1e-8, 1e-9)
    np.testing.assert_allclose(leapt[:, 1] ** 2, swept[:, 1] ** 2, 1e-7, 1e-15)


def test_competing_risks_that_are_too_many_to_sweep_leap(monkeypatch):
    mgus2 = sf.datasets.load("mgus2")[:300]
    fit = sf.coxph("Surv(etime, factor(cause)) ~ age + sex", mgus2)
    swept = fit.adjusted_curves("sex").at([24, 120])
    monkeypatch.setattr(limits, "WORK_CELLS", 1000)
    with pytest.raises(sf.DataError, match="would take too long"):
        fit.adjusted_curves("sex")
    leap(monkeypatch)
    pd.testing.assert_frame_equal(fit.adjusted_curves("sex").at([24, 120]), swept, rtol=1e-8)
