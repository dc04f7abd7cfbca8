"""Tests of hypotheses in a Cox model, against R and against the refits that define them."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import survform as sf
from tests.support import close, frozen

Y = "Surv(time, status) ~ "


@pytest.fixture
def fit(veteran):
    return sf.coxph(Y + "trt + celltype + karno * age", veteran)


def test_anova_and_drop1_match_r(fit):
    close(sf.anova(fit)["loglik"], frozen("core")["anova"])
    close(fit.drop1()["aic"], frozen("core")["drop1"])


@pytest.mark.parametrize("test", ["lr", "wald", "score"])
def test_a_sequential_anova_equals_that_of_the_nested_fits(fit, test):
    fits = [fit.update(". ~ " + " + ".join(["1", *fit.terms[:k]])) for k in range(6)]
    close(sf.anova(fit, test=test), sf.anova(*fits, test=test), 1e-6)


@pytest.mark.parametrize("test", ["lr", "wald", "score"])
def test_a_constraint_is_tested_as_the_model_with_it_substituted(veteran, test):
    big = sf.coxph(Y + "karno + age + trt", veteran)
    small = sf.coxph(Y + "I(age + 2 * karno) + trt + offset(0.01 * karno)", veteran)
    close(big.lr_test("karno - 2*age = 0.01").statistic, 2 * (big.llf - small.llf))
    direct = getattr(big, f"{test}_test")(([[1, -2, 0]], [0.01])).statistic
    close(sf.anova(small, big, test=test)["statistic"].iloc[1], direct, 1e-6)


CHAIN = "celltype[T.smallcell] = celltype[T.adeno] = celltype[ T.large ] = 0"


@pytest.mark.parametrize("given", [CHAIN, np.eye(7)[1:4], CHAIN + ", celltype[T.adeno]"])
def test_every_way_to_write_a_hypothesis_gives_the_test_of_the_term(fit, given):
    test = fit.wald_test(given)
    close([test.statistic, test.df], [fit.wald_test(terms="celltype").statistic, 3])


def test_an_interaction_can_be_named_in_a_hypothesis(fit):
    close(fit.wald_test(terms=["age:karno"]).statistic, fit.tvalues["karno:age"] ** 2)
    close(fit.t_test("karno:age*2 = 0").effect, 2 * fit.params["karno:age"])


@pytest.mark.parametrize(
    "given", ["karno*age = 0", "agee = 0", "age = 0, age = 1", "1 = 1", "", [1, 2]]
)
def test_an_unreadable_or_contradictory_hypothesis_is_refused(fit, given):
    with pytest.raises(sf.FormulaError):
        fit.wald_test(given)


def test_profile_limits_are_where_the_test_turns(fit):
    """Holding the coefficient at a limit, by an offset, costs half the chi-square's 95% point."""
    for limit in fit.conf_int(method="profile").loc["trt"]:
        held = fit.update(f". ~ . - trt + offset({limit} * trt)")
        close(2 * (fit.llf - held.llf), stats.chi2.ppf(0.95, 1), 1e-6)


def test_add1_equals_anova(fit):
    close(fit.add1(["prior"]).iloc[0, :3], sf.anova(fit, fit.update(". ~ . + prior")).iloc[1, 1:])


def test_update_keeps_arguments_and_frees_rows(lung):
    fit = sf.coxph(Y + "age + wt.loss", lung, ties="breslow", subset="sex == 1")
    want = sf.coxph(Y + "age", lung[lung.sex == 1], ties="breslow")
    close(fit.update(". ~ . - wt.loss").params, want.params)


def test_fits_with_other_ties_or_responses_are_not_compared(fit):
    with pytest.raises(sf.DataError, match="ties"):
        sf.anova(fit, fit.update(". ~ . + prior", ties="breslow"))
    with pytest.raises(sf.DataError, match="responses"):
        sf.anova(fit, fit.update("Surv(time) ~ . + prior"))


def test_likelihood_ratio_of_a_robust_fit_warns(fit):
    with pytest.warns(sf.SurvformWarning, match="not robust"):
        fit.update(robust=True).lr_test()


def test_statsmodels_summary_col_shows_the_coefficients(fit):
    assert f"{fit.params['trt']:.4f}" in str(summary_col([fit, fit.update(". ~ trt")]))
