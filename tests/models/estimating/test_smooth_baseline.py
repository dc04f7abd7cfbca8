"""discretereg(baseline=): pooled logistic regression."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, numerical_jacobian

VETERAN = sf.datasets.load("veteran")
VETERAN = VETERAN.assign(month=np.minimum(np.ceil(VETERAN.time / 30), 20), id=range(len(VETERAN)))
Y = "Surv(month, status) ~ "
BY_TREATMENT = "~ trt * (period + I(period^2))"


@pytest.fixture(scope="module")
def fit():
    return sf.discretereg(Y + "karno + trt", VETERAN, baseline=BY_TREATMENT)


@pytest.mark.parametrize("r", frozen("smooth_baseline")["fits"], ids=lambda r: r["baseline"])
def test_the_fit_is_rs_glm_on_the_person_periods(r):
    fit = sf.discretereg(Y + r["formula"], VETERAN, baseline="~" + r["baseline"], link=r["link"])
    close(np.sort(fit.params.dropna()), r["params"], rtol=1e-5)
    close(np.sort(fit.bse.dropna()), r["bse"], rtol=1e-5)
    close([fit.llf, fit.aic], [r["llf"], r["aic"]])
    hazards = fit.get_prediction(VETERAN.iloc[[99]], "hazard", [1, 2, 3, 4])
    close(hazards["estimate"], r["hazard"], rtol=1e-5)
    close(hazards["std_err"], r["hazard_se"], rtol=1e-5)


def test_a_term_of_both_formulas_enters_once_under_its_usual_name(fit):
    added = ["Intercept", "period", "I(period^2)", "trt:period", "trt:I(period^2)"]
    assert list(fit.params.index) == ["karno", "trt", *added]
    assert fit.lr_test().df == 4


def survival(params, karno, trt, month):
    """The closed form of the model of `fit`, for each patient."""
    k = np.arange(1, month + 1)[:, None]
    eta = params[0] * karno + params[2] + params[3] * k + params[4] * k**2
    eta = eta + trt * (params[1] + params[5] * k + params[6] * k**2)
    return np.prod(1 / (1 + np.exp(eta)), axis=0)


def test_predicted_curves_follow_the_closed_form_and_the_delta_method(fit):
    patients = VETERAN.iloc[[0, 99]]
    karno, trt = patients[["karno", "trt"]].to_numpy().T

    def at_17(params):  # no row ends in month 17
        return survival(params, karno, trt, 17)

    gradient = numerical_jacobian(at_17, fit.params, 1e-7)
    table = fit.survfit(patients).at(17.5)
    close(table["survival"], at_17(fit.params.to_numpy()))
    close(table["std_err"] ** 2, np.diag(gradient.T @ fit.cov_params() @ gradient), 1e-5, 0)


def test_adjusted_curves_are_the_mean_of_the_closed_form(fit):
    def difference(params):
        first, second = (survival(params, VETERAN.karno.to_numpy(), trt, 6) for trt in (1, 2))
        return (second - first).mean()

    gradient = numerical_jacobian(difference, fit.params, 1e-7)
    table = fit.adjusted_curves("trt", VETERAN).compare("survival", 6)
    close(table["difference"], difference(fit.params.to_numpy()))
    close(table["std_err"] ** 2, gradient @ fit.cov_params() @ gradient, rtol=1e-5)


def test_split_follow_up_gives_the_same_fit_and_knots():
    options = {"baseline": "~ trt * ns(period, 2)", "robust": True, "id": "id"}
    rows = sf.surv_split(Y + "karno + trt + id", VETERAN, [2, 5], start="start")
    split = sf.discretereg("Surv(start, month, status) ~ karno", rows, **options)
    whole = sf.discretereg(Y + "karno", VETERAN, **options)
    close(split.summary_frame(), whole.summary_frame(), rtol=1e-6)


def test_strata_are_an_interaction_with_the_whole_baseline():
    by_strata = sf.discretereg(Y + "karno + strata(trt)", VETERAN, baseline="~ period")
    crossed = sf.discretereg(Y + "karno", VETERAN, baseline="~ trt * period")
    close(by_strata.llf, crossed.llf)
    patients = VETERAN.iloc[[0, 99]]
    got, want = (f.get_prediction(patients, "survival", [3, 9]) for f in (by_strata, crossed))
    close(got, want, rtol=1e-6)


@pytest.mark.parametrize("weights", [None, sf.Censoring("~ age")])
def test_a_factor_of_the_period_is_the_free_baseline(weights):
    rows = VETERAN.assign(
        month=VETERAN.month.clip(upper=5), status=VETERAN.status * (VETERAN.month < 6)
    )
    free = sf.discretereg(Y + "karno", rows, weights=weights)
    dummies = free.update(baseline="~ factor(period)")
    numbers = ["time", "n_risk", "n_event", "estimate", "std_err"]
    close(dummies.baseline[numbers], free.baseline[numbers], rtol=1e-6)
    close(dummies.residuals(), free.residuals(), atol=1e-7)


def test_nested_baselines_are_compared_by_their_likelihood_ratio(fit):
    small = fit.update(baseline="~ period")
    table = sf.anova(small, fit)
    close(table[["statistic", "df"]].iloc[-1], [2 * (fit.llf - small.llf), 3])


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_fit_predicts_the_same(fit, rows, tmp_path):
    fit.save(tmp_path / "fit", rows=rows)
    loaded = sf.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(*(f.survfit(VETERAN[:2]).to_frame() for f in (loaded, fit)))


@pytest.mark.parametrize(
    ("formula", "baseline", "message"),
    [
        ("Surv(time / 30, status) ~ karno", "~ period", "must be whole numbers"),
        ("Surv(month - 1, status) ~ karno", "~ period", "count periods from 1"),
        (Y + "karno", "period", "one-sided formula"),
        (Y + "karno", "~ month", "does not use period"),
        (Y + "karno", "~ I(trt * period)", "trt:period"),
        (Y + "karno", "~ 0 + period", "always has an intercept"),
        (Y + "karno", "~ period + strata(trt)", "takes no strata"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(formula, baseline, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.discretereg(formula, VETERAN, baseline=baseline)


def test_a_subgroup_keeps_the_baseline():
    rows = VETERAN.assign(old=VETERAN.age > 60)
    fit = sf.discretereg(Y + "trt", rows, baseline="~ karno * period")
    ratios = [fit.update(subset=rows.old == old).odds_ratios().iloc[0, 0] for old in (False, True)]
    table = sf.subgroups(fit, "trt", "old").to_frame()
    close(table.filter(regex="ratio|estimate").iloc[-2:, 0], ratios)


def test_selection_is_refused_where_the_baseline_would_keep_a_dropped_term(fit):
    with pytest.raises(sf.SurvformError, match="baseline= has covariates"):
        sf.step(fit)


def test_an_effect_that_changes_has_no_linear_predictor(fit):
    with pytest.raises(sf.SurvformError, match="changes with the period"):
        fit.predict()
