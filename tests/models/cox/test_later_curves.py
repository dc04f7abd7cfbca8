"""Cox curves from a later start, R's names for baselines, and survival at each row's own time."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, numerical_jacobian

R = frozen("states")
DATA, FORMULA = pd.DataFrame(R["competing"]), "Surv(start, t, k > 0) ~ x + strata(g)"
NEW = pd.DataFrame({"x": [0.5, -1], "g": [1, 2], "start": [0, 2], "t": [4, 9], "k": 1})
FIT = sf.coxph(FORMULA, DATA)


@pytest.mark.parametrize(
    ("name", "options"),
    [("later", {"start_time": 3}), ("product", {"stype": 1}), ("breslow", {"ctype": 1})],
)
def test_curves_are_rs(name, options):
    table, want = FIT.survfit(NEW, **options).at([3, 7]), R["cox_curves"][name]
    close(table["survival"], want["surv"], 1e-6)
    close(table["std_err"], want["std.err"], 1e-6)


def test_a_later_start_divides_the_curve_and_moves_its_area():
    whole, later = FIT.survfit(NEW), FIT.survfit(NEW, start_time=2.5)
    close(later.at(7)["survival"], whole.at(7)["survival"] / whole.at(2.5)["survival"])
    close(later.rmst(7)["rmst"], whole.mean_residual_life(2.5, 7)["mrl"])
    with pytest.raises(sf.OptionError, match="after the last"):
        FIT.survfit(NEW, start_time=500)


def test_robust_standard_errors_from_a_later_start_are_the_jackknifes():
    def curves(weights):
        fit = sf.coxph(FORMULA, DATA, weights=weights[DATA.id % 10], cluster="id %% 10")
        return fit.survfit(NEW, start_time=3, variance="robust").at(7)

    slopes = numerical_jacobian(lambda w: curves(w)["survival"], np.ones(10), 1e-4)
    close(curves(np.ones(10))["std_err"], np.linalg.norm(slopes, axis=0), 1e-5)


def test_survival_at_each_rows_own_time_is_rs():
    table = FIT.get_prediction(NEW, "survival")
    close(table["estimate"], R["own_time"]["fit"], 1e-6)
    close(FIT.predict(kind="survival"), np.exp(-FIT.residuals("coxsnell")))
    close(table["std_err"][0], FIT.get_prediction(NEW[:1], "survival", 4)["std_err"])
    with pytest.raises(sf.OptionError, match="times is needed"):
        FIT.predict(NEW[["x", "g"]], "survival")
