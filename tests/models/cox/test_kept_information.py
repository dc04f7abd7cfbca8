"""An elastic net that keeps its information, against Newton's method with a fresh one each step."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.penalized import elastic_net
from tests.benchmarks.data import sample

DATA, TERMS = sample(600, 25, tied=True)
DATA = DATA.assign(w=np.linspace(0.5, 2, 600), entry=DATA["t"] * DATA["arm"] / 2)


@pytest.mark.parametrize(
    ("formula", "weights", "options"),
    [
        (f"Surv(t, d) ~ {TERMS}", None, {}),
        (f"Surv(entry, t, d) ~ {TERMS} + strata(arm) + offset(w)", "w", {"keep": ["x3"]}),
        (f"Surv(t, d) ~ {TERMS} + I(x0 + x1) + I(1e4 + 100 * w)", None, {"L1_wt": 0.5}),
    ],
    ids=["lasso", "late entry, strata and weights", "collinear columns"],
)
def test_a_kept_information_gives_newtons_path_more_cheaply(formula, weights, options, monkeypatch):
    model = sf.CoxPH.from_formula(formula, DATA, weights=weights)
    informations = []
    evaluate = PartialLikelihood.evaluate

    def counted(engine, beta):
        informations.append(beta)
        return evaluate(engine, beta)

    monkeypatch.setattr(PartialLikelihood, "evaluate", counted)
    newton = model.regularization_path(20, folds=2, **options)
    by_newton = len(informations)
    monkeypatch.setattr(elastic_net, "_LEAST_ROWS", 0)
    monkeypatch.setattr(elastic_net, "_ROWS_TO_A_COLUMN", 0)
    kept = model.regularization_path(20, folds=2, **options)
    assert len(informations) - by_newton < by_newton / 2
    np.testing.assert_allclose(kept.params, newton.params, atol=1e-6)
    pd.testing.assert_frame_equal(kept.table, newton.table, rtol=1e-5)


@pytest.mark.parametrize("least_rows", [0, 10_000], ids=["kept", "fresh"])
@pytest.mark.parametrize("separating", [1 - DATA["d"], DATA["t"] < 50], ids=["no events", "early"])
def test_an_infinite_unpenalised_estimate_warns(least_rows, separating, monkeypatch):
    monkeypatch.setattr(elastic_net, "_LEAST_ROWS", least_rows)
    model = sf.CoxPH.from_formula("Surv(t, d) ~ x0 + z", DATA.assign(z=1.0 * separating))
    with pytest.warns(sf.ConvergenceWarning, match="did not converge|'z' seems to be infinite"):
        model.fit_regularized(alpha=0.01, keep=["z"])
