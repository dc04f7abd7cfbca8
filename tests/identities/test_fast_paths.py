"""A path that is taken for speed gives the answer of the plain one."""

from dataclasses import replace

import pytest

import survform as sf
from survform.models.cox.likelihood import engine
from survform.models.cox.time_varying import likelihood as varying
from survform.models.cox.time_varying import runs
from survform.prediction import quantiles
from tests.identities.grid import answer, assert_same, fitted, over
from tests.identities.registry import WEIGHTS
from tests.identities.study import DATA, ORIGINAL
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")

ON_THE_COX_ENGINE = ["cox", "cox_breslow", "cox_strata", "cox_cluster", "cox_tvc", "cox_frailty"]
ON_THE_COX_ENGINE += ["multistate", "lasso", "cch", "clogit", "crr"]
AFRESH = replace(ORIGINAL)  # shares no fits with the other tests


@over("large_data", models=ON_THE_COX_ENGINE)
def test_the_sums_for_large_data_equal_those_for_small(cell, monkeypatch):
    want = answer(cell)
    monkeypatch.setattr(engine, "SMALL", 0)
    assert_same(answer(cell, AFRESH), want)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_tiles_of_a_smooth_effect_equal_the_table_of_rows(weights, monkeypatch):
    def estimates():
        fit = sf.coxph("Surv(t, d) ~ tvc(x, df = 3) + arm", DATA, **WEIGHTS[weights])
        return [*fit.params, *fit.bse, *fit.predict(DATA, "survival", times=[4]).iloc[:, 0]]

    want = estimates()
    monkeypatch.setattr(varying, "SMALL", 0)
    monkeypatch.setattr(runs, "LONG", 0)
    close(estimates(), want, 1e-6)


@over("searched", weights=["unweighted"], tools=["adjusted_curves"])
def test_a_searched_median_equals_that_of_the_whole_curve(cell, monkeypatch):
    fit = fitted(cell.model, cell.weights)
    want = fit.predict(DATA[:5], "quantile")
    monkeypatch.setattr(quantiles, "LONG", 0)
    close(fit.predict(DATA[:5], "quantile"), want)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_a_screen_equals_one_fit_for_each_column(weights):
    row = sf.screen("Surv(t, d) ~ arm", DATA, ["x", "age"], test="wald", **WEIGHTS[weights]).loc[
        "x"
    ]
    fit = fitted("cox", weights)
    close(
        row[["estimate", "std_err", "pvalue"]],
        [fit.params["x"], fit.bse["x"], fit.pvalues["x"]],
        1e-5,
    )


@pytest.mark.parametrize("weights", ["unweighted", "numbers", "counts", "propensity"])
def test_the_shortcut_of_the_bootstrap_equals_whole_refits(weights):
    fit = fitted("cox", weights)
    whole = sf.bootstrap(fit, lambda refit: refit.params, n_boot=4, seed=1, n_jobs=1)
    close(sf.bootstrap(fit, n_boot=4, seed=1).summary_frame(), whole.summary_frame(), 1e-5)


@pytest.mark.parametrize("weights", ["unweighted", "numbers", "counts", "propensity"])
def test_the_shortcut_of_validation_equals_whole_refits(weights):
    fit = fitted("cox", weights)
    whole = sf.validate(fit, n_boot=3, seed=1, select=lambda refit: refit)
    # The optimism is a difference of numbers near 1, so the solver's error in it is absolute.
    close(sf.validate(fit, n_boot=3, seed=1).to_frame(), whole.to_frame(), 0, 1e-5)
