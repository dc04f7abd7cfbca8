"""The whole workflow on samples with ties, late entry, strata and weights: see tests/r/cox.R."""

import re

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen

SAMPLES = frozen("cox")["samples"]
TIMES = [1, 2.5, 6]


def cases(name):
    pairs = [(pd.DataFrame(sample["data"]), case) for sample in SAMPLES for case in sample[name]]
    return pytest.mark.parametrize(("data", "case"), pairs, ids=[c["formula"] for _, c in pairs])


def fitted(data, case, **options):
    weights = "k" if case.get("weighted") else None
    return sf.coxph(case["formula"], data, ties=case["ties"], weights=weights, **options)


@cases("workflows")
def test_residuals_are_rs(data, case):
    fit = fitted(data, case)
    for kind, values in case["residuals"].items():
        close(fit.residuals(kind).iloc[:6], values, 1e-6, 1e-8)
    for kind, values in case.get("schoenfeld", {}).items():
        close(np.sort(fit.residuals(kind), axis=0)[:6], values, 1e-6)
    close(fit.residuals("coxsnell"), data.d - fit.residuals())


@cases("workflows")
def test_the_test_of_proportional_hazards_is_rs(data, case):
    fit = fitted(data, case)
    for transform, table in case["zph"].items():
        close(sf.cox_zph(fit, transform).table[["statistic", "df"]], table, 1e-6, 1e-8)
    if "zph_y" in case:
        close(np.sort(sf.cox_zph(fit).residuals, axis=0)[:6], case["zph_y"], 1e-6)


@cases("workflows")
def test_linear_predictions_and_their_standard_errors_are_rs(data, case):
    fit = fitted(data, case)
    for kind, want in case["linear"].items():
        got = fit.get_prediction(data.iloc[:3], kind)
        close(got["estimate"], want["fit"], 1e-6)
        if kind != "expected" or "start" not in case["formula"]:  # R subtracts two variances there
            close(got["std_err"], want["se.fit"], 1e-6)


@cases("workflows")
@pytest.mark.parametrize("baseline", ["breslow", "efron", "kalbfleisch-prentice"])
def test_curves_are_rs_with_each_baseline(data, case, baseline):
    fit, new, want = fitted(data, case), data.iloc[:3], np.array(case["curves"][baseline])
    got = fit.survfit(new, baseline).at(TIMES)
    close(got[["survival", "std_err", "lower", "upper"]], want[:, 1:], 1e-6)
    direct = fit.get_prediction(new, "survival", times=TIMES, baseline=baseline)
    close(direct.drop(columns="time"), want[:, 1:], 1e-6)
    if "start" not in case["formula"]:
        close(got["n_risk"], want[:, 0])


@cases("workflows")
def test_quantiles_and_the_baseline_hazard_are_rs(data, case):
    fit, new = fitted(data, case), data.iloc[:3]
    want = np.array(case["quantiles"], dtype=float)
    close(fit.predict(new, "quantile", probs=0.4), want[:, 0])
    close(fit.get_prediction(new, "quantile", probs=0.4)[["estimate", "lower", "upper"]], want)
    close(fit.survfit(new).quantile(0.4)[["quantile", "lower", "upper"]], want)
    close([fit.basehaz()["cumhaz"].sum(), len(fit.basehaz())], case["basehaz"], 1e-6)


def check_estimates(fit, case, rtol=1e-6):
    size = len(fit.params)
    close(fit.params, case["params"][:size], rtol, rtol / 10)
    close(fit.bse, case["bse"][:size], rtol)
    close(fit.llf, case["loglik"][1], rtol)
    if "gaussian" not in fit.formula:  # where R's null holds the normal density's constant
        close(fit.llnull, case["loglik"][0], rtol)


@cases("exact")
def test_estimates_with_exact_ties_are_rs(data, case):
    check_estimates(fitted(data, case), case)


@cases("tt")
def test_estimates_with_a_time_transform_are_rs(data, case):
    check_estimates(fitted(data, case, tt=lambda x, t: x * np.log(t)), case)


@cases("penalized")
def test_ridge_and_pspline_estimates_and_df_are_rs(data, case):
    fit = fitted(data, case)
    check_estimates(fit, case)
    close(fit.effective_df, case["df"], 1e-5)


@cases("frailty")
def test_frailties_of_a_fixed_variance_are_rs(data, case):
    fit = fitted(data, case)
    check_estimates(fit, case, 1e-5)
    close(fit.frailties, case["params"][2:], 1e-4, 1e-5)
    close(fit.frailty_table()["std_err"], case["bse"][2:], 1e-4)
    close(fit.effective_df.iloc[:2], case["df"][:2], 1e-4)


@cases("variance")
def test_the_estimated_frailty_variance_is_rs(data, case):
    """R's sparse Gaussian fit also approximates the coefficients' variance, which moves theta."""
    fit = sf.coxph(re.sub(r", eps = [\de-]+", "", case["formula"]), data)
    approximate = "gaussian" in case["formula"] and "sparse" not in case["formula"]
    close(fit.frailty_variance, case["theta"], 2e-2 if approximate else 1e-3, 2e-4)
    close(fit.params, case["params"][:2], 5e-3 if approximate else 1e-3, 2e-4)
    if "gaussian" not in case["formula"]:
        plain = sf.coxph("Surv(stop, d) ~ x + z", data)
        close(
            sf.anova(plain, fit)["statistic"].iloc[1],
            2 * (case["integrated"] - plain.llf),
            1e-4,
            1e-4,
        )


@pytest.mark.parametrize("sample", SAMPLES)
def test_conditional_logistic_estimates_are_rs(sample):
    fit = sf.clogit("d ~ x + z + strata(c)", sample["data"])
    check_estimates(fit, sample["clogit"])
    close(fit.odds_ratios()["odds_ratio"], np.exp(sample["clogit"]["params"]), 1e-6)
    assert fit.update(". ~ . - z").formula == "d ~ x + strata(c)"


@pytest.mark.parametrize("sample", SAMPLES)
def test_elastic_net_estimates_are_glmnets(sample):
    formula = "Surv(start, stop, d) ~ x + z + g + o + strata(s)"
    model = sf.CoxPH.from_formula(formula, sample["data"], ties="breslow", weights="k")
    for alpha, want in zip([0.1, 0.03], sample["net"], strict=True):
        close(model.fit_regularized(alpha, 0.6).params, want, 2e-3, 2e-4)
