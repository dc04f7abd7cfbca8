"""Doubly robust curves, and the mean curve of a whole population."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.prediction import augmented
from tests.support import close, frozen, numerical_jacobian

R = frozen("treatment_effects")
COHORT = pd.DataFrame(R["cohort"]).assign(d=lambda d: 1 * (d["cause"] > 0))
SURVIVAL = "Surv(t, d) ~ trt + z"
CAUSES = "Surv(t, factor(cause)) ~ trt + z"
MODELS = {"propensity": "trt ~ x + z", "censoring": "~ x + trt"}
TIMES = [2, 5]


def risks(curves, times=TIMES):
    """The risk of the first cause, and its standard error."""
    table = curves.at(times)
    if "state" not in table:
        return 1 - table["survival"].to_numpy(), table["std_err"].to_numpy()
    return table.query("state == '1'")[["probability", "std_err"]].to_numpy().T


@pytest.mark.parametrize(("formula", "name"), [(SURVIVAL, "survival"), (CAUSES, "competing")])
def test_the_risks_are_those_of_riskregression(formula, name):
    curves = sf.coxph(formula, COHORT).adjusted_curves("trt", **MODELS)
    risk, std_err = risks(curves)
    # The two differ by terms of order 1 / n, in the form of their curves of censoring.
    close(risk, R[name]["risk"], rtol=0, atol=1e-3)
    close(std_err, R[name]["se"], rtol=0.03)
    cause = {"cause": 1} if name == "competing" else {}
    close(curves.compare("risk", TIMES, **cause)["std_err"], R[name]["difference_se"], rtol=0.03)


def test_saturated_models_give_kaplan_meier_even_with_tied_events_and_censorings():
    # Within a group, all then have one propensity and one prediction, and the augmentation is 0.
    tied = COHORT.assign(t=np.ceil(COHORT["t"]))
    curves = sf.survreg("Surv(t, d) ~ trt", tied).adjusted_curves("trt", propensity="trt ~ 1")
    columns = ["n_risk", "n_event", "survival"]
    close(curves.at(TIMES)[columns], sf.survfit("Surv(t, d) ~ trt", tied).at(TIMES)[columns])


@pytest.mark.parametrize("formula", [SURVIVAL, CAUSES])
def test_the_standard_errors_are_numerical_derivatives_through_all_three_models(formula):
    data = COHORT[:40]
    # Rows move in five clusters, which keeps the refits few.
    data = data.assign(site=np.arange(40) % 5, w=1 + np.arange(40) % 3 / 2)

    def estimates(logs):
        weights = data["w"] * np.exp(logs[data["site"]])
        fit = sf.coxph(formula, data, weights=weights, cluster="site")
        return risks(fit.adjusted_curves("trt", **MODELS), [3])

    with pytest.warns(sf.SurvformWarning, match="clusters"):
        slopes = numerical_jacobian(lambda logs: estimates(logs)[0], np.zeros(5))
        std_err = estimates(np.zeros(5))[1]
    # The influence on the product limit of censoring is taken from that on its cumulative hazard.
    close(std_err, np.sqrt((slopes**2).sum(axis=0)), rtol=0.005)


@pytest.mark.parametrize("formula", [SURVIVAL, CAUSES])
def test_a_few_knots_give_nearly_the_answer_of_all_the_times(formula, monkeypatch):
    fit = sf.coxph(formula, COHORT)
    monkeypatch.setattr(augmented, "_EXACT_CELLS", 0)
    coarse = risks(fit.adjusted_curves("trt", **MODELS))
    monkeypatch.setattr(augmented, "_FEWEST_KNOTS", 300)
    monkeypatch.setattr(augmented, "_INFLUENCE_KNOTS", 300)
    exact = risks(fit.adjusted_curves("trt", **MODELS))
    close(coarse[0], exact[0], rtol=0, atol=5e-4)
    close(coarse[1], exact[1], rtol=0.005)


def test_the_curve_without_a_group_is_the_mean_prediction():
    fit = sf.coxph("Surv(t, d) ~ x + strata(z)", COHORT)
    close(fit.adjusted_curves().at(TIMES)["survival"], fit.predict(None, "survival", TIMES).mean())


def test_censoring_alone_corrects_the_curve_of_the_whole_sample():
    # With no covariates in the model of censoring, nor in that of the outcome, it is Kaplan-Meier.
    curves = sf.coxph("Surv(t, d) ~ 1", COHORT).adjusted_curves(censoring="~ 1")
    close(curves.at(TIMES)["survival"], sf.survfit("Surv(t, d) ~ 1", COHORT).at(TIMES)["survival"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": "~ x"}, "needs propensity= too"),
        ({"propensity": "z ~ x"}, "the group on its left"),
        (MODELS | {"censoring": "d ~ x"}, "one-sided formula"),
        (MODELS | {"censoring": "~ tvc(x)"}, "Remove tvc"),
        (MODELS | {"newdata": COHORT}, "Remove newdata"),
        (MODELS | {"values": [0, 2]}, "has no propensity"),
        (MODELS | {"variance": "robust"}, "take no variance="),
        ({"propensity": "trt ~ gaps"}, "missing value in propensity="),
        ({"propensity": "trt ~ I(trt + 0)"}, "perfectly predicted"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    fit = sf.coxph(SURVIVAL, COHORT.assign(gaps=COHORT["x"].where(COHORT["z"] > 0)))
    with pytest.raises(sf.SurvformError, match=message):
        fit.adjusted_curves("trt", **options)


@pytest.mark.parametrize("formula", [SURVIVAL, CAUSES])
def test_saved_curves_keep_their_standard_errors(formula, tmp_path):
    curves = sf.coxph(formula, COHORT).adjusted_curves("trt", **MODELS)
    curves.save(tmp_path / "curves")
    close(risks(sf.load(tmp_path / "curves")), risks(curves))


def test_a_patient_who_stands_for_many_censored_ones_is_warned_of():
    # One of 100 frail patients stays, and so weighs about 100. Each of the 200 others weighs 1.
    frail = np.arange(300) < 100
    time = np.where(frail, np.linspace(0.1, 3, 300), np.linspace(1, 9, 300))
    time[0] = 8.0
    data = pd.DataFrame({"t": time, "d": 1 * (time > 1.5), "frail": frail})
    fit = sf.coxph("Surv(t, d) ~ frail", data)
    with pytest.warns(sf.SurvformWarning, match="censoring weights .* the largest is 100"):
        curves = fit.adjusted_curves(censoring="~ strata(frail)")
    assert "extreme" in str(curves)


def test_a_model_of_censoring_that_separates_is_refused_and_strata_mend_it():
    fit = sf.coxph(SURVIVAL, COHORT.assign(stays=COHORT["d"] * (COHORT["x"] > 0)))
    with pytest.raises(sf.DataError, match="perfectly predicted"):
        fit.adjusted_curves(censoring="~ stays")
    assert np.isfinite(risks(fit.adjusted_curves(censoring="~ strata(stays)"))).all()


def test_under_a_survey_the_risk_table_counts_people():
    fit = sf.coxph(SURVIVAL, COHORT.assign(w=2.5 + COHORT["trt"]), weights=sf.Survey("w"))
    figure = fit.adjusted_curves("trt", propensity="trt ~ z").plot(at_risk=True).figure
    shown = {text.get_text() for panel in figure.axes for text in panel.texts}
    assert set(COHORT["trt"].value_counts().astype(str)) <= shown
