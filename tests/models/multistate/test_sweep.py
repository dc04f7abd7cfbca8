"""The probabilities of many rows, by a sweep, against each row's own product of matrices."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.models.multistate import occupancy
from survform.numerics import parallel
from tests.benchmarks.data import sample
from tests.support import close

FORMULA = "Surv(tstart, tstop, state) ~ x0 + x1 + strata(s)"


def histories(tied):
    data = sample(150, 2, tied)[0].assign(s=np.arange(150) < 30)
    data["t"] = np.ceil(data["t"] / 20) if tied else data["t"] / 20
    data = data.assign(ill=data["t"] * np.where(data["arm"], 0.5, 1))
    return sf.illness_death("Surv(ill, arm)", "Surv(t, d)", data)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        (FORMULA, {"start_time": 4, "istate": "illness"}),
        ([FORMULA, "1:3 + 2:3 ~ x1 / common + shared"], {}),
    ],
)
@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
def test_a_sweep_gives_each_rows_own_curve(tied, formula, options, monkeypatch):
    rows = histories(tied)
    fit = sf.coxph(formula, rows, id="id")
    new = rows[20:60].assign(x0=np.append(np.linspace(-3, 3, 37), [-40, 40, np.nan]))

    def predictions():
        asked = new, "probability", [12, 0.001, 5, 5, 30, 1e4]
        curves = fit.adjusted_curves("x1", new[:-3], values=[0, 1], **options)
        return [curves.at([5, 12, 12.5]), curves.compare("rmst", 12)[["difference", "std_err"]]] + [
            method(*asked, state=state, **options)
            for method in (fit.predict, fit.get_prediction)
            for state in fit.states[1:]
        ]

    direct = predictions()
    monkeypatch.setattr(occupancy, "_SWEPT", 20)  # so that one stratum is swept, and one is not
    paths = fit._forecast(fit._profiles_of(fit._read_rows(new[:-3])), False)
    assert 20 <= sum(map(len, paths.row_batches(1))) < len(paths)
    for ours, theirs in zip(predictions(), direct, strict=True):
        if "std_err" in ours:  # near certainty, either way leaves rounding error in a variance
            close(ours.pop("std_err") ** 2, theirs.pop("std_err") ** 2, 1e-8, 1e-15)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-12)
        assert ours.notna().to_numpy().mean() > 0.5


def test_fine_and_grays_errors_are_the_same_in_blocks_of_columns(monkeypatch):
    data, terms = sample(300, 5)
    whole = sf.crr(f"Surv(t, cause) ~ {terms}", data)
    monkeypatch.setattr(parallel, "LARGE", 100)
    close(sf.crr(f"Surv(t, cause) ~ {terms}", data).cov_params(), whole.cov_params())
