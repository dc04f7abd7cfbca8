"""Penalties in survreg, its measures of influence, collapsed residuals, and frailties by df.

R's values are from tests/r/parity.R. The other tests compare two routes to one answer.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import survform as sf
from tests.support import close, frozen

R = frozen("parity")
Y = "Surv(time, status) ~ "
ROWS = [0, 2, 5, 39]


@pytest.mark.parametrize("case", R["penalized"], ids=lambda case: case["dist"])
def test_penalised_survreg_matches_r(lung, case):
    fit = sf.survreg(Y + case["right"], lung, dist=case["dist"])
    close(fit.params, case["params"], 1e-6)
    close(fit.bse, case["bse"], 1e-6)
    close([fit.llnull, fit.llf], case["loglik"])
    close(fit.effective_df, case["df"][1:-1], 1e-6)


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "gompertz", "gengamma"])
def test_the_strength_gives_the_degrees_of_freedom(lung, dist):
    fit = sf.survreg(Y + "pspline(age, df = 3) + ridge(sex, ph.ecog, df = 1.5)", lung, dist=dist)
    close(fit.effective_df, [3, 1.5], 1e-4)
    assert fit.converged and "non-linear" in str(fit)


@pytest.mark.parametrize(("verb", "x"), [("survreg", "age"), ("coxph", "meal.cal")])
def test_the_search_for_the_least_aic_does_not_cycle(lung, verb, x):
    """R too finds a straight line."""
    fit = getattr(sf, verb)(Y + f"pspline({x}, df = 0)", lung)
    close(fit.effective_df, 1, 1e-2)
    assert all(
        fit.aic < fit.update(f". ~ pspline({x}, df = {df}, nterm = 15)").aic for df in (2, 6, 12)
    )


def test_aic_does_not_depend_on_where_zero_is(lung):
    """R's does, since it gives the intercept a share of a degree of freedom."""
    fit = sf.survreg(Y + "pspline(age, theta = 0.9) + sex", lung)
    close(fit.aic, fit.update(". ~ . - sex + I(sex + 100)").aic)
    close(fit.aic, -2 * fit.llf + 2 * (fit.effective_df.sum() + 2))


def test_a_stiff_spline_is_a_line(lung):
    line = sf.survreg(Y + "age + sex", lung)
    stiff = sf.survreg(Y + "pspline(age, theta = 0.9999999, nterm = 4) + sex", lung)
    close(
        stiff.get_prediction(lung[:5], "quantile"), line.get_prediction(lung[:5], "quantile"), 1e-4
    )
    close(stiff.drop1(), line.drop1(), 1e-3)
    close(stiff.influence()["sex"], line.influence()["sex"], 1e-3, 1e-6)
    close(*(f.conf_int(method="profile").loc["sex"] for f in (stiff, line)), 1e-4)


def test_a_spline_is_tested_against_its_line_by_the_penalised_likelihood(lung):
    spline = sf.survreg(Y + "pspline(age, df = 4) + sex", lung)
    line = sf.survreg(Y + "age + sex", lung)
    close(sf.anova(line, spline)["statistic"].iloc[1], 2 * (spline.penalized_llf - line.llf))
    with pytest.raises(sf.DataError, match="different dist"):
        sf.anova(line.update(dist="lognormal"), spline)


def test_terms_of_a_penalised_fit_are_refitted(lung):
    fit = sf.survreg(Y + "pspline(age, df = 2) + sex", lung, ancillary="~ sex")
    close(fit.drop1().loc["ancillary:sex", "aic"], fit.update(ancillary=None).aic)
    close(sf.anova(fit)["loglik"].iloc[1], sf.survreg(Y + "pspline(age, df = 2)", lung).llf)


def test_a_ridge_identifies_collinear_columns(lung):
    twice = sf.survreg(Y + "ridge(age, I(age + 0), theta = 10)", lung)
    once = sf.survreg(Y + "ridge(age, theta = 5)", lung)
    close(twice.params.iloc[1:3], [once.params.iloc[1] / 2] * 2, 1e-6)


@pytest.mark.parametrize("case", R["influence"], ids=lambda case: case["dist"])
def test_influence_and_log_quantiles_match_r(lung, case):
    fit = sf.survreg(case["formula"], lung, dist=case["dist"])
    for kind, wanted in case["residuals"].items():
        close(fit.residuals(kind).iloc[ROWS], wanted, 1e-5, 1e-8)
    quantiles = fit.get_prediction(lung.iloc[ROWS], "uquantile", probs=[0.1, 0.8])
    close(quantiles["estimate"], case["uquantile"], 1e-6)
    close(quantiles["std_err"], case["uquantile_se"], 1e-6)


def test_derivatives_for_interval_censored_rows_match_finite_differences(cosmesis):
    fit = sf.survreg(
        "Surv(lower, upper, type='interval2') ~ treat", cosmesis[5:50], dist="gaussian"
    )
    rows = cosmesis[5:50].query("upper > lower > 0")

    def g(move, stretch):
        """Each row's log likelihood, with its mean moved and its log scale stretched."""
        dist = norm(fit.predict(rows, "lp") + move, fit.scale * np.exp(stretch))
        return np.log(dist.cdf(rows["upper"]) - dist.cdf(rows["lower"]))

    h = 1e-3
    derivatives = fit.residuals("matrix").loc[rows.index]
    close(derivatives["ds"], (g(0, h) - g(0, -h)) / (2 * h), 1e-4)
    close(derivatives["dds"], (g(0, h) - 2 * g(0, 0) + g(0, -h)) / h**2, 1e-4, 1e-6)
    close(derivatives["dsg"], (g(h, h) - g(h, -h) - g(-h, h) + g(-h, -h)) / (4 * h**2), 1e-4, 1e-6)


def test_likelihood_displacement_is_score_times_dfbeta_in_other_families(lung):
    fit = sf.survreg(Y + "age", lung, dist="gompertz")
    close(fit.residuals("ldcase"), (fit.residuals("score") * fit.residuals("dfbeta")).sum(axis=1))
    with pytest.raises(sf.OptionError, match="ldcase"):
        fit.residuals("ldshape")


def test_terms_and_collapsed_residuals_match_r(bladder2):
    wanted = R["collapsed"]
    weibull = sf.survreg("Surv(stop - start, event) ~ rx + factor(enum)", bladder2, weights="size")
    close(weibull.predict(kind="terms").iloc[ROWS], wanted["terms"], 1e-5)
    close(weibull.residuals("dfbeta", collapse="number", weighted=True), wanted["dfbeta"], 1e-4)
    cox = sf.coxph("Surv(start, stop, event) ~ rx + number", bladder2)
    close(cox.residuals(collapse=list(bladder2["size"])), wanted["martingale"], 1e-5)
    close(cox.residuals("score", collapse=bladder2["size"]), wanted["score"], 1e-5)
    each = cox.residuals("schoenfeld")
    by_id = each.groupby(bladder2["id"][each.index], sort=False).sum()
    pd.testing.assert_frame_equal(
        cox.residuals("schoenfeld", collapse="id"), by_id, check_names=False
    )


def test_a_terms_standard_error_is_the_coefficients_times_the_centred_covariate(lung):
    """R multiplies it by the coefficient once too often."""
    fit = sf.survreg(Y + "age", lung)
    wanted = (lung["age"] - lung["age"].mean()).abs() * fit.bse["age"]
    close(fit.get_prediction(kind="terms")["std_err"], wanted)


def test_collapse_takes_groups_for_all_rows_or_for_those_used(lung):
    fit, sex = sf.coxph(Y + "wt.loss", lung), lung["sex"].map({1: "m", 2: "f"})
    wanted = fit.residuals().groupby(sex).sum()
    for given in (sex, sex[lung["wt.loss"].notna()][::-1], list(sex[lung["wt.loss"].notna()])):
        assert fit.residuals(collapse=given).to_dict() == pytest.approx(wanted.to_dict())


@pytest.mark.parametrize("given", ["inst", [1, 2], 3], ids=["missing", "short", "number"])
def test_collapse_refuses_what_does_not_give_each_row_a_group(lung, given):
    fit = sf.coxph(Y + "wt.loss", lung)
    with pytest.raises(sf.SurvformError):
        fit.residuals(collapse=given)


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
@pytest.mark.parametrize(
    ("method", "option", "tolerance"), [("df", "df = 10", 1e-4), ("aic", "method = 'aic'", 1e-3)]
)
def test_frailties_by_df_and_aic_match_r(kidney, dist, method, option, tolerance):
    fit = sf.coxph(Y + f"age + sex + frailty.{dist}(id, {option}, sparse = FALSE)", kidney)
    close([fit.frailty_variance, *fit.params], R["frailties"][dist][method], tolerance)
    assert "against zero" not in str(fit)


@pytest.mark.parametrize(
    "options", ["df = 50", "df = 3, theta = 1", "method = 'reml'", "method = 'df'", "df = 0"]
)
def test_impossible_options_of_a_frailty_are_refused(kidney, options):
    with pytest.raises(sf.SurvformError, match="df"):
        sf.coxph(Y + f"age + frailty(id, {options})", kidney)


@pytest.mark.parametrize("subset", ["1:100", "-3", [0, 1, 2], range(5), slice(5)])
def test_subsets_by_position_say_what_to_write(lung, subset):
    with pytest.raises(sf.SurvformError, match=r"data\.iloc"):
        sf.coxph(Y + "age", lung, subset=subset)


@pytest.mark.parametrize("function", [sf.coxph, sf.survfit])
def test_surv2_is_refused_with_what_to_write(lung, function):
    with pytest.raises(sf.FormulaError, match=r"Surv\(day, stop, to\)"):
        function("Surv2(time, status) ~ sex", lung)


def test_nocenter_is_refused_with_what_to_write(lung):
    with pytest.raises(sf.OptionError, match="Remove it: in R it only chooses"):
        sf.coxph(Y + "age", lung, nocenter=[0, 1])
