import numpy as np
import pytest

import survform as sf
from tests.support import close, frozen

Y = "Surv(time, status) ~ "


def test_step_takes_the_path_that_r_takes(veteran):
    # The expected values are from tests/r/workflow.R.
    small = sf.coxph(Y + "trt + strata(prior)", veteran)
    chosen = sf.step(small, "~ (trt + karno + age + celltype)^2", keep="trt")
    close(chosen.llf, frozen("workflow")["step"]["loglik"])
    close(chosen.history["aic"], frozen("workflow")["step"]["aic"])
    assert "strata(prior)" in chosen.formula and not hasattr(small, "history")


def test_every_model_has_the_same_rows(lung):
    scope = ["sex", "ph.ecog", "meal.cal"]
    with pytest.warns(sf.SurvformWarning, match="meal.cal.*left out of every model"):
        chosen = sf.step(sf.coxph(Y + "1", lung), scope, "forward")
    complete = sf.step(sf.coxph(Y + "1", lung.dropna(subset=scope)), scope, "forward")
    close(chosen.history["aic"], complete.history["aic"])
    assert chosen.nobs + chosen.n_dropped == len(lung)
    backward = sf.step(sf.coxph(Y + " + ".join(scope), lung), direction="backward")
    assert "meal.cal" not in backward.terms and backward.nobs == complete.nobs


def test_margins_stay_with_their_interaction():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 300))
    fit = sf.coxph("Surv(t) ~ a * b", {"t": rng.exponential(np.exp(a * b)), "a": a, "b": b})
    assert sf.step(fit, k=20).terms == ["a", "b", "a:b"]


def test_collett_ends_where_no_test_would_move_it(veteran, capsys):
    every = ["trt", "celltype", "karno", "diagtime", "age", "prior"]
    fit = sf.collett(Y + " + ".join(every), veteran, progress=True)
    assert (fit.drop1()["pvalue"] < 0.1).all()
    assert (fit.add1(every)["pvalue"] >= 0.1).all()
    alone = [sf.coxph(Y + term, veteran).lr_test().pvalue for term in every]
    close(fit.history.query("stage == 1")["pvalue"], alone)
    assert "6/6" in capsys.readouterr().err


def test_collett_finds_an_interaction():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 300))
    data = {"t": rng.exponential(np.exp(a + b + a * b / 2)), "a": a, "b": b}
    assert sf.collett("Surv(t) ~ a + b", data, interactions=True).terms == ["a", "b", "a:b"]


@pytest.mark.parametrize(
    "options", [{"direction": "forward"}, {"k": -1}, {"keep": "prior"}, {"scope": "strata(trt)"}]
)
def test_step_refuses_options_that_it_cannot_honour(options, veteran):
    with pytest.raises(sf.SurvformError):
        sf.step(sf.coxph(Y + "age", veteran), **options)
