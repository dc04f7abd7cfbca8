"""Plausible wrong arguments get an error of survform's that names them."""

import numpy as np
import pytest

import survform as sf

Y = "Surv(time, status) ~ "


def test_the_estimator_refuses_two_sets_of_weights(veteran):
    estimators = pytest.importorskip("survform.sklearn")
    model = estimators.SurvivalEstimator("karno", options={"weights": sf.Survey("age")})
    with pytest.raises(sf.OptionError, match="Both sample_weight and"):
        model.fit(veteran, veteran[["time", "status"]], sample_weight=np.ones(len(veteran)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: sf.survfit(Y + "trt", v).plot(ax=v), "matplotlib Axes"),
        (lambda v: sf.cox_zph(sf.coxph(Y + "trt", v)).plot(ax=3), "matplotlib Axes"),
        (lambda v: sf.coxph(Y + "trt", v).summary().add_extra_txt(3), "etext"),
        (lambda v: sf.coxph(Y + "trt", v).summary().add_table_2cols(None, gleft="a"), "gleft"),
        (lambda v: sf.coxph(Y + "trt", v).plot_terms(3), "terms must be"),
        (lambda v: sf.coxph(Y + "trt", v).plot_fit(by=3), "has 1 values"),
        (lambda v: sf.impute(Y + "age + factor()", v), "factor"),
    ],
)
def test_a_wrong_argument_is_named(call, message, veteran):
    with pytest.raises(sf.SurvformError, match=message):
        call(veteran)


def test_one_note_need_not_be_in_a_list(veteran):
    summary = sf.coxph(Y + "trt", veteran).summary()
    summary.add_extra_txt("Times are in days.")
    assert summary.extra_txt == "Times are in days."


def test_numbers_at_risk_can_be_asked_for_twice_at_one_time(veteran):
    curves = sf.cuminc("Surv(time, status * trt) ~ 1", veteran)
    counted = [(veteran["time"] >= time).sum() for time in (30, 30, 10)]
    assert curves.at_risk([30, 30, 10]).iloc[0].tolist() == counted
